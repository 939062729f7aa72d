from .decomposition import decompose
from .events import Event, read_events, run_events
from .method import Estimate, Method
from .methods import available_methods
from .parallel.ranks import use_mpi_ranks
from .rolling import rolling_horizon
from .run import solve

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
