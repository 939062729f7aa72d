"""Whether this process runs under the user's own mpiexec. Quick to import."""

from __future__ import annotations

import os
from pathlib import Path

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def launcher_size() -> int:
    """How many ranks the launcher of this process started, or 1."""
    channel = os.environ.get("PMI_FD", "")
    if channel.isdigit() and not Path(f"/dev/fd/{channel}").is_socket():
        return 1  # a rank's child has its environment, but not its connection
    names = (*_SIZE_VARIABLES, *(["SLURM_STEP_NUM_TASKS"] if "PMIX_RANK" in os.environ else []))
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), 1)


def use_mpi_ranks() -> int:
    """Under mpiexec, make the other ranks the workers of rank 0. Returns the number of ranks.

    Only rank 0 returns from this call. The others run the shards that it sends, and exit when it
    does. Outside mpiexec nothing happens.
    """
    if launcher_size() == 1:
        return 1
    from decomposers.parallel.serve import rank_crew

    return rank_crew().size
