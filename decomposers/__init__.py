"""Split a Pyomo model into agents and coordinate them."""

from typing import TYPE_CHECKING

from mesmodel._lazy import lazy_names

if TYPE_CHECKING:
    from decomposers.decomposition import decompose
    from decomposers.events import Event, read_events, run_events
    from decomposers.method import Estimate, Method
    from decomposers.methods import available_methods
    from decomposers.parallel.ranks import use_mpi_ranks
    from decomposers.rolling import rolling_horizon
    from decomposers.run import solve

__all__ = [
    "Estimate",
    "Event",
    "Method",
    "available_methods",
    "decompose",
    "read_events",
    "rolling_horizon",
    "run_events",
    "solve",
    "use_mpi_ranks",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "decomposition": "decompose",
        "events": "Event read_events run_events",
        "method": "Estimate Method",
        "methods": "available_methods",
        "parallel.ranks": "use_mpi_ranks",
        "rolling": "rolling_horizon",
        "run": "solve",
    },
)
