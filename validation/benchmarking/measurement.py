"""One solver's time and memory on one system, taken in a process of its own."""

from __future__ import annotations

import gc
import math
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from decomposers.kernels import compilations
from decomposers.methods import distinct_methods, make_method
from decomposers.run import solve as solve_by_agents
from decomposers.runner import Runner
from mesmodel.errors import MesmodelError, SolverError, UnsupportedModelError
from mesmodel.reference import solve
from mesmodel.results.solution import Solution
from mesmodel.support.arrays import Array
from mesmodel.synthetic import make_district
from mesmodel.system import System
from validation.benchmarking.highs import HIGHS, solve_by_highs

REFERENCES = {"ipopt-cyipopt": "cyipopt", "ipopt-casadi": "casadi"}  # and their backends
_LONGEST_WAIT = 1e6  # seconds; the system's timers take little more
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Workload:
    system: System
    solver: str
    keywords: Mapping[str, Any]  # of a distributed method's run
    from_case: bool = False  # that run builds the model, which its ranks may do in parts


@dataclass(frozen=True)
class Measurement:
    status: str
    objective: float
    dispatch: Array
    rounds: int | None
    messages: int | None
    numbers_sent: int | None
    build_s: float
    compile_s: float | None
    loop_s: float
    seconds: float
    processor_s: float  # the same in this process's own time, which other work hardly moves
    memory_mb: float
    has_compiled: bool  # the loops for large cases, as only the first run after installing does


def installed_references() -> list[str]:
    return [name for name, module in REFERENCES.items() if find_spec(module)]


def method_names(given: Iterable[str]) -> list[str]:
    names = list(given)
    return distinct_methods() if "all" in names else [make_method(name).name for name in names]


def in_fresh_process(job: Workload, most_seconds: float = math.inf) -> Measurement:
    """So that one solver's peak memory, caches and imports do not count for the next."""
    first = _in_child(job, most_seconds)
    return _in_child(job, most_seconds) if first.has_compiled else first


def _in_child(job: Workload, most_seconds: float) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job")
        path.write_bytes(pickle.dumps(job))
        try:
            child = subprocess.run(
                [sys.executable, "-c", f"from {__name__} import serve; serve()", str(path)],
                env=os.environ | _ONE_THREAD,
                capture_output=True,
                text=True,
                timeout=most_seconds if most_seconds < _LONGEST_WAIT else None,
            )
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"{job.solver} was ended after {most_seconds:.0f} s.") from None
        if child.returncode:
            reason = (child.stderr.strip().splitlines() or ["It may have run out of memory."])[-1]
            raise SolverError(f"The benchmark of {job.solver} failed. {reason}")
        result = pickle.loads(path.read_bytes())
    if isinstance(result, MesmodelError):
        raise result
    return result


def measure(job: Workload) -> Measurement:
    centrally: Callable[[Any], Solution] = partial(solve, backend=REFERENCES.get(job.solver))
    if job.solver in HIGHS:
        centrally = partial(solve_by_highs, method=job.solver)
    if job.solver in (*REFERENCES, *HIGHS):  # loading a solver's libraries is no part of its time
        with suppress(UnsupportedModelError):  # presolve may leave nothing of it for HiPO
            centrally(make_district(1, 1, linear=job.solver in HIGHS).build())
        runner = None
    else:  # nor is importing a method
        runner = Runner.of(job.solver, job.keywords)
    began = time.perf_counter()
    model = None if job.from_case else job.system.build()
    gc.collect()  # the first walk over a new model is the build's cost, not a solver's
    build_s, processor = time.perf_counter() - began, time.process_time()
    compile_s, loop_s = None, 0.0
    if runner is None:
        solution = centrally(model)
    elif model is None:
        solution = solve_by_agents(job.system, job.solver, **job.keywords)
    else:
        started = time.perf_counter()
        runner, decomposition = runner.prepare(model)
        compile_s = time.perf_counter() - started
        outcome = runner.run(decomposition, started)
        solution = runner.solution(decomposition, outcome, started)
        loop_s = outcome.seconds
    return Measurement(
        status=solution.status,
        objective=solution.objective,
        dispatch=solution.dispatch.to_numpy(),
        rounds=solution.rounds,
        messages=solution.messages,
        numbers_sent=solution.numbers_sent,
        build_s=build_s,
        compile_s=compile_s,
        loop_s=loop_s,
        seconds=solution.seconds,
        processor_s=time.process_time() - processor,
        memory_mb=_peak_megabytes(job.keywords.get("workers", 1) > 1),
        has_compiled=bool(compilations),
    )


def _peak_megabytes(has_ranks: bool) -> float:
    """Of the largest rank. On Linux `ru_maxrss` includes the parent's peak, and /proc does not."""
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit, status = 1 if sys.platform == "darwin" else 1024, Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    own = int(peak[1]) if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(own, has_ranks * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) * unit / 1e6


def serve() -> None:
    """Replace the job in the file `argv[1]` by its measurement, or by the error that it met."""
    path = Path(sys.argv[1])
    result: Measurement | MesmodelError
    try:
        result = measure(pickle.loads(path.read_bytes()))
    except MesmodelError as error:
        result = error
    path.write_bytes(pickle.dumps(result))
