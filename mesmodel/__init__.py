"""Multi-energy models in Pyomo, and their central solution by Ipopt."""

from importlib import import_module
from typing import Any

_HOMES = {
    "CaseError": "errors",
    "InfeasibleError": "errors",
    "UnsupportedModelError": "errors",
    "UnboundedError": "errors",
    "SolverError": "errors",
    "MesmodelError": "errors",
    "Component": "components",
    "Generator": "components",
    "Renewable": "components",
    "CHP": "components",
    "Chp": "components",
    "ChpRegion": "components",
    "Storage": "components",
    "Load": "components",
    "LoadRatio": "components",
    "Grid": "components",
    "Converter": "components",
    "Hub": "components",
    "Line": "components",
    "Link": "components",
    "System": "system",
    "read_case": "cases",
    "list_examples": "cases",
    "copy_example": "cases",
    "make_district": "synthetic",
    "random_case": "synthetic",
    "solve": "reference",
    "Solution": "solution",
    "load_solution": "results",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
