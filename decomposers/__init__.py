"""Split a Pyomo model into agents and coordinate them."""

from importlib import import_module
from typing import Any

_HOMES = {
    "solve": "run",
    "decompose": "decomposition",
    "Method": "method",
    "Estimate": "method",
    "available_methods": "methods",
    "Event": "events",
    "read_events": "events",
    "run_events": "events",
    "rolling_horizon": "rolling",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
