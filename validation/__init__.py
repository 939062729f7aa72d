"""Check distributed answers against Ipopt's, and show them."""

from importlib import import_module
from typing import Any

_HOMES = {"validate": "verdict", "Report": "verdict", "benchmark": "benchmarks"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
