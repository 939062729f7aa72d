"""Multi-energy models in Pyomo, and their central solution by Ipopt."""

from typing import TYPE_CHECKING

from mesmodel._lazy import lazy_names

if TYPE_CHECKING:
    from mesmodel.cases import copy_example, list_examples, read_case
    from mesmodel.components import (
        CHP,
        Chp,
        ChpRegion,
        Component,
        Converter,
        CostPoint,
        Generator,
        Grid,
        Hub,
        Line,
        Link,
        Load,
        LoadRatio,
        Renewable,
        Storage,
        number,
    )
    from mesmodel.errors import (
        CaseError,
        InfeasibleError,
        MesmodelError,
        SolverError,
        UnboundedError,
        UnsupportedModelError,
    )
    from mesmodel.reference import solve
    from mesmodel.results import load_solution
    from mesmodel.solution import Solution
    from mesmodel.synthetic import make_district, random_case, restate
    from mesmodel.system import System

__all__ = [
    "CHP",
    "CaseError",
    "Chp",
    "ChpRegion",
    "Component",
    "Converter",
    "CostPoint",
    "Generator",
    "Grid",
    "Hub",
    "InfeasibleError",
    "Line",
    "Link",
    "Load",
    "LoadRatio",
    "MesmodelError",
    "Renewable",
    "Solution",
    "SolverError",
    "Storage",
    "System",
    "UnboundedError",
    "UnsupportedModelError",
    "copy_example",
    "list_examples",
    "load_solution",
    "make_district",
    "number",
    "random_case",
    "read_case",
    "restate",
    "solve",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "cases": "copy_example list_examples read_case",
        "components": "CHP Chp ChpRegion Component Converter CostPoint Generator Grid Hub Line Link Load LoadRatio Renewable Storage number",
        "errors": "CaseError InfeasibleError MesmodelError SolverError UnboundedError UnsupportedModelError",
        "reference": "solve",
        "results": "load_solution",
        "solution": "Solution",
        "synthetic": "make_district random_case restate",
        "system": "System",
    },
)
