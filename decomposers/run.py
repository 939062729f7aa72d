"""Run a distributed method on a Pyomo model."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from decomposers.decomposition import Decomposition, decompose
from decomposers.faults import Faults
from decomposers.interrupts import deferred_interrupt
from decomposers.loop import (
    DEFAULT_MAX_ROUNDS,
    DEFAULT_TOL,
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

_ADVICE = {
    "round-limit": "The run ended before the agents agreed. Raise max_rounds.",
    "stalled": "The residuals stopped falling. The model may be infeasible: mesmodel.solve tells.",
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
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Solution:
    """Solve a Pyomo model by its agents, and load the answer into it.

    `method` is a name, or a `Method` class or instance. Its options go in `options`, or as
    further keywords. `graph` and `agents` are as in `decompose`. `tol` bounds the relative
    residuals at the stop, which are checked every `check_every` rounds. `loss`, `delay`,
    `activity` and `seed` simulate bad links. `workers` is a number of MPI ranks. `progress`
    is shown by default on a terminal or in a notebook, once a run takes long.
    """
    started = time.perf_counter()
    settings = Settings(
        DEFAULT_TOL if tol is None else tol,
        DEFAULT_MAX_ROUNDS if max_rounds is None else max_rounds,
        Faults(loss, delay, activity, seed),
        check_every,
    )
    chosen = make_method(method, {**(options or {}), **more_options})
    decomposition = decompose(model, agents=agents, graph=graph)
    with progress_bar(chosen.name, settings.tol, progress) as on_check:
        outcome = coordinate(decomposition, chosen, settings, workers=workers, on_check=on_check)
    return to_solution(decomposition, chosen, outcome, started)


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
    return make_solution(
        compiled,
        outcome.x[: compiled.program.size],
        mean,
        status=outcome.status,
        method=method.name,
        convexity_doubts=decomposition.convexity_doubts,
        started=started,
        warnings=[note for note in notes if note],
        rounds=len(outcome.message_counts) - 1,
        messages=int(outcome.message_counts[-1]),
        history=_history(decomposition, outcome),
        agent_prices=(lowest, highest),
    )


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
