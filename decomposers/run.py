"""Run a distributed method on a Pyomo model."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from decomposers.decomposition import Decomposition, decompose
from decomposers.faults import Faults
from decomposers.interrupts import deferred_interrupt
from decomposers.loop import (
    Observer,
    Outcome,
    Settings,
    ShardRun,
    require_count,
)
from decomposers.method import Method
from decomposers.methods import DEFAULT_METHOD, MethodLike, make_method
from decomposers.parallel.crew import default_workers, run_on_ranks
from decomposers.progress import progress_bar
from decomposers.shard import State, make_shards
from decomposers.stopping import Check
from mesmodel.errors import UnsupportedModelError
from mesmodel.numeric.terms import Array
from mesmodel.solution import Solution, make_solution
from mesmodel.system import System

_ADVICE = {
    "round-limit": "The run ended before the agents agreed. Raise max_rounds.",
    "stalled": "The residuals stopped falling. The model may be infeasible or unbounded: "
    "mesmodel.solve tells. Otherwise raise tol, or try another method.",
    "diverged": "The run grew without limit. The model may be infeasible or unbounded: "
    "mesmodel.solve tells.",
}


def solve(
    model: Any,
    method: MethodLike = DEFAULT_METHOD,
    *,
    graph: nx.Graph | None = None,
    agents: Mapping[Any, Any] | None = None,
    tol: float | None = None,
    max_rounds: int | None = None,
    loss: float = 0.0,
    delay: int = 0,
    activity: float = 1.0,
    seed: int = 0,
    workers: int | None = None,
    check_every: int | None = None,
    progress: bool | None = None,
    events: Any = None,
    extend: Callable[[Any], object] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Solution:
    """Solve a Pyomo model by its agents, and load the answer into it.

    `method` is a name, or a `Method` class or instance. Its options go in `options`, or as
    further keywords. `graph` and `agents` are as in `decompose`. `tol` bounds the relative
    residuals at the stop, which are checked every `check_every` rounds. `loss`, `delay`,
    `activity` and `seed` simulate bad links. `workers` is a number of MPI ranks. `progress`
    is shown by default on a terminal or in a notebook, once a run takes long.

    `model` may be a `System`, and must be one with `events`: see `run_events`, also for `extend`.
    """
    started = time.perf_counter()
    keywords: dict[str, Any] = {
        "graph": graph,
        "agents": agents,
        "tol": tol,
        "max_rounds": max_rounds,
        "loss": loss,
        "delay": delay,
        "activity": activity,
        "seed": seed,
        "workers": workers,
        "check_every": check_every,
        "progress": progress,
        "options": {**(options or {}), **more_options},
    }
    if events is not None:
        from decomposers.events import run_events  # which is built on this module

        return run_events(model, events, method, extend=extend, **keywords).solution
    runner = Runner.of(method, keywords)
    if isinstance(model, System):
        model = model.build()
    if extend:
        extend(model)
    decomposition = runner.decompose(model)
    return to_solution(decomposition, runner.method, runner.run(decomposition), started)


@dataclass(frozen=True)
class Runner:
    """A method with the keywords of `solve`, checked, for any number of runs."""

    method: Method
    settings: Settings
    graph: nx.Graph | None = None
    agents: Mapping[Any, Any] | None = None
    workers: int | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, method: MethodLike, keywords: Mapping[str, Any]) -> Runner:
        """Keywords that `solve` does not name are the method's options."""
        left = dict(keywords)

        def taken(*names: str) -> dict[str, Any]:
            return {name: value for name in names if (value := left.pop(name, None)) is not None}

        faults = Faults(**taken("loss", "delay", "activity", "seed"))
        settings = Settings(faults=faults, **taken("tol", "max_rounds", "check_every"))
        rest = taken("graph", "agents", "workers", "progress")
        options = left.pop("options", None) or {}
        return cls(make_method(method, {**options, **left}), settings, **rest)

    def decompose(self, model: Any, graph: nx.Graph | None = None) -> Decomposition:
        return decompose(model, agents=self.agents, graph=self.graph if graph is None else graph)

    def run(
        self,
        decomposition: Decomposition,
        title: str = "",
        settings: Settings | None = None,
        start: State | None = None,
    ) -> Outcome:
        method, settings = self.method, settings or self.settings
        name = f"{method.name}, {title}" if title else method.name
        with progress_bar(name, settings.tol, self.progress) as show:
            return coordinate(
                decomposition, method, settings, workers=self.workers, start=start, on_check=show
            )


def coordinate(
    decomposition: Decomposition,
    method: Method,
    settings: Settings,
    *,
    workers: int | None = None,
    start: State | None = None,
    on_check: Callable[[Check], None] | None = None,
    observer: Observer | None = None,
) -> Outcome:
    """Run the agents until they stop. The outcome's arrays cover the whole decomposition."""
    if workers is None:
        workers = 1 if method.needs_coordinator or observer else default_workers()
    require_count("workers", workers)
    if workers > 1 and observer:
        raise ValueError("An observer sees every agent, so it needs them in one process.")
    if settings.faults and method.needs_reliable_links:
        raise UnsupportedModelError(
            f"{method.name} needs every message to arrive in its own round. "
            f"Use {DEFAULT_METHOD} with loss, delay or activity."
        )
    if workers > 1 and method.needs_coordinator:
        raise UnsupportedModelError(
            f"{method.name} needs a coordinator, and runs in one process. "
            f"Use {DEFAULT_METHOD} with several workers."
        )
    method.check(decomposition)
    if (ranks := min(workers, len(decomposition.names))) > 1:
        return run_on_ranks(decomposition, method, settings, ranks, start, on_check)
    (shard,) = make_shards(decomposition, start=start)
    with deferred_interrupt() as is_interrupted:
        return ShardRun(shard, method, settings, None, on_check, observer).run(is_interrupted)


def to_solution(
    decomposition: Decomposition, method: Method, outcome: Outcome, started: float
) -> Solution:
    compiled = decomposition.compiled
    mean, lowest, highest = row_prices(decomposition, outcome)
    notes = outcome.notes or [_ADVICE.get(outcome.status, "")]
    solution = make_solution(
        compiled,
        outcome.x[: compiled.program.size],
        mean,
        status=outcome.status,
        method=method.name,
        convexity_doubts=decomposition.convexity_doubts,
        started=started,
        rounds=len(outcome.message_counts) - 1,
        messages=int(outcome.message_counts[-1]),
        history=_history(decomposition, outcome),
        agent_prices=(lowest, highest),
    )
    solution.warnings[:0] = filter(None, notes)  # why the run ended comes first
    return solution


def row_prices(decomposition: Decomposition, outcome: Outcome) -> tuple[Array, Array, Array]:
    """The mean, lowest and highest price that the agents hold for each of the model's rows."""
    row_owner, rows = decomposition.lifted.row_owner, decomposition.routes.slot_row
    mean = np.zeros(len(row_owner))
    mean[row_owner >= 0] = -outcome.row_multipliers
    np.add.at(mean, rows, outcome.price / np.bincount(rows)[rows])
    lowest, highest = mean.copy(), mean.copy()
    with np.errstate(invalid="ignore"):
        np.minimum.at(lowest, rows, outcome.price)
        np.maximum.at(highest, rows, outcome.price)
    count = decomposition.compiled.program.row_count
    return mean[:count], lowest[:count], highest[:count]


def _history(decomposition: Decomposition, outcome: Outcome) -> pd.DataFrame:
    compiled = decomposition.compiled
    table = pd.DataFrame(sorted(outcome.checks), columns=Check._fields, dtype=float)
    table["round"] = table["round"].astype(int)
    table.insert(1, "messages", outcome.message_counts[table["round"].to_numpy()])
    table["cost"] = compiled.sense * (table["cost"] + compiled.program.constant)
    return table.rename(columns={"cost": "objective"})
