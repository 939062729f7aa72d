"""Run a distributed method on a Pyomo model."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
import pyomo.environ as pyo

from decomposers.decomposition.areas import AreasLike
from decomposers.decomposition.given_scales import ScalesLike
from decomposers.methods import DEFAULT_METHOD, MethodLike
from decomposers.operation.events import run_events
from decomposers.parallel.pool import kept_workers
from decomposers.runner import Runner
from decomposers.subcases.solving import solve_subcases
from mesmodel.building.exact import exactly
from mesmodel.building.extensions import extended
from mesmodel.results.solution import Solution
from mesmodel.system import System


def solve(
    model: pyo.ConcreteModel | System,
    method: MethodLike = DEFAULT_METHOD,
    *,
    graph: nx.Graph | None = None,
    agents: Mapping[Any, Any] | None = None,
    areas: AreasLike | None = None,
    tol: float | None = None,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    loss: float = 0.0,
    delay: int = 0,
    activity: float = 1.0,
    seed: int = 0,
    workers: int | None = None,
    check_every: int | None = None,
    progress: bool | None = None,
    record: bool = False,
    scales: ScalesLike | None = None,
    nonconvex: bool = False,
    exact: bool = False,
    events: Any = None,
    extend: Callable[[pyo.ConcreteModel], object] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Solution:
    """Solve a Pyomo model by its agents, and load the answer into it.

    `method` is a name, or a `Method` class or instance. Its options go in `options`, or as
    further keywords. `graph`, `agents` and `areas` are as in `decompose`. `tol` bounds the
    relative residuals at the stop, which are checked every `check_every` rounds. After
    `max_rounds`, or `time_limit` seconds, the run ends with its last iterate. `loss`, `delay`,
    `activity` and `seed` simulate bad links. `workers` is a number of MPI ranks. `progress`
    is shown by default on a terminal or in a notebook, once a run takes long.

    `record` keeps every iteration's prices and dispatch, as the solution's `trajectory`. `scales`
    is a typical (quantity, price), or a mapping from carriers or constraints to such pairs. With
    it, the agents send nothing to agree on scales.

    `nonconvex` accepts a model of your own that is not convex. On such a model, as with AC or gas
    flows, the default method is `auto`, and the status of an answer is `local`. With integer
    variables the agents dive, and a schedule is `feasible`. `exact` puts such decisions in place
    of a case's relaxations.

    `model` may be a `System`, and must be one with `events`: see `run_events`, also for `extend`.
    With `workers`, each rank then builds only its own bodies, where the case allows it.
    """
    started = time.perf_counter()
    keywords: dict[str, Any] = {
        "graph": graph,
        "agents": agents,
        "areas": areas,
        "tol": tol,
        "max_rounds": max_rounds,
        "time_limit": time_limit,
        "loss": loss,
        "delay": delay,
        "activity": activity,
        "seed": seed,
        "workers": workers,
        "check_every": check_every,
        "progress": progress,
        "record": record,
        "scales": scales,
        "nonconvex": nonconvex,
        "options": {**(options or {}), **more_options},
    }
    if events is not None:
        return run_events(model, events, method, extend=extend, exact=exact, **keywords).solution
    runner = Runner.of(method, keywords)
    with kept_workers():
        if isinstance(model, System):
            system = model._exactly(exact)
            if extend is None and (solution := solve_subcases(system, runner, started)):
                return solution
            model = system.build()
        extended(model, extend)
        with exactly(model, exact):
            runner, decomposition = runner.prepare(model)
            outcome = runner.run(decomposition, started)
            return runner.solution(decomposition, outcome, started)
