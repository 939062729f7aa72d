"""A method with its settings, run on a decomposition, and its outcome as a `Solution`."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
import pyomo.environ as pyo

from decomposers.decomposition.areas import AreasLike, check_areas
from decomposers.decomposition.given_scales import GivenScales
from decomposers.decomposition.model import Decomposition, decompose
from decomposers.diving.runs import Runs
from decomposers.diving.search import run_shard
from decomposers.method import Method
from decomposers.methods import AUTO, DEFAULT_METHOD, MethodLike, make_method
from decomposers.network.faults import Faults
from decomposers.parallel.pool import default_workers, run_on_ranks
from decomposers.partition.shard import State, make_shards
from decomposers.runtime.loop import (
    Observer,
    Outcome,
    Settings,
    ShardRun,
    require,
    require_count,
)
from decomposers.runtime.progress import Draw, progress_bar
from decomposers.termination.check import Check
from decomposers.trajectories import make_history, make_trajectory, room_to_record
from mesmodel.errors import UnsupportedModelError
from mesmodel.reading.starts import given_start
from mesmodel.results.assemble import make_solution
from mesmodel.results.solution import Solution
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array
from mesmodel.support.interrupts import deferred_interrupt

_ADVICE = {
    Status.ROUND_LIMIT: "The run ended before the agents agreed. Raise max_rounds.",
    Status.TIME_LIMIT: "The time ran out before the agents agreed. Raise time_limit.",
    Status.STALLED: "The residuals stopped falling. If mesmodel.solve finds an optimum, try "
    "another method or raise tol.",
    Status.DIVERGED: "The run grew without limit. If mesmodel.solve finds an optimum, try another "
    "method.",
}
NO_OPTIMUM = "If the model is infeasible or unbounded, mesmodel.solve says why."
_CHECK_SCALES = "The scales that were given may be far from the real sizes. Try without them."
_SLOW_ROUNDS = 5000


@dataclass(frozen=True)
class Runner:
    """A method with the keywords of `solve`, checked, for any number of runs."""

    method: Method
    settings: Settings
    graph: nx.Graph | None = None
    agents: Mapping[Any, Any] | None = None
    workers: int | None = None
    progress: Draw | bool | None = None
    record: bool = False
    scales: GivenScales | None = None
    areas: AreasLike | None = None
    nonconvex: bool = False
    is_default: bool = False  # no method was named
    choice: str = ""  # why `auto` took this method

    def __post_init__(self) -> None:
        require(
            "record", self.record, object, lambda v: isinstance(v, bool | np.bool_), "True or False"
        )
        if self.areas is not None:
            check_areas(self.areas)

    @classmethod
    def of(cls, method: MethodLike, keywords: Mapping[str, Any]) -> Runner:
        """Keywords that `solve` does not name are the method's options."""
        left = dict(keywords)

        def taken(*names: str) -> dict[str, Any]:
            return {name: value for name in names if (value := left.pop(name, None)) is not None}

        faults = Faults(**taken("loss", "delay", "activity", "seed"))
        limits = taken("tol", "max_rounds", "time_limit", "check_every")
        settings = Settings(faults=faults, **limits)
        rest = taken("graph", "agents", "areas", "workers", "progress", "record", "nonconvex")
        rest |= {name: GivenScales(value) for name, value in taken("scales").items()}
        options = {**(left.pop("options", None) or {}), **left}
        is_default = method is DEFAULT_METHOD and not options
        return cls(make_method(method, options), settings, is_default=is_default, **rest)

    def prepare(
        self, model: pyo.ConcreteModel, graph: nx.Graph | None = None
    ) -> tuple[Runner, Decomposition]:
        """Split a model. The runner that is returned keeps its areas and its method for good."""
        graph = self.graph if graph is None else graph
        layout: dict[str, Any] = {"agents": self.agents, "graph": graph, "areas": self.areas}
        return self.prepare_on(decompose(model, nonconvex=self.nonconvex, **layout))

    def prepare_on(self, split: Decomposition) -> tuple[Runner, Decomposition]:
        gives_way = self.is_default and split.convexity.breach
        method, choice = (make_method(AUTO) if gives_way else self.method).choose(split)
        settled = replace(self, method=method, areas=split._grouping, choice=choice or self.choice)
        return settled, method.arrange(split)

    def run(
        self,
        decomposition: Decomposition,
        started: float,
        title: str = "",
        settings: Settings | None = None,
        start: State | None = None,
    ) -> Outcome:
        """The time limit counts from `started`, a reading of `time.perf_counter`."""
        method, settings = self.method, settings or self.settings
        settings = replace(settings, time_spent=time.perf_counter() - started)
        if self.record:
            settings = replace(
                settings, recorded=room_to_record(decomposition, settings.max_rounds)
            )
        if decomposition.convexity.breach and start is None:
            x = decomposition.lifted.extended(given_start(decomposition.compiled))
            start = State(x, np.full(len(decomposition.routes.slot_row), np.nan))
        if self.scales:
            start = self.scales.added_to(start, decomposition, is_first=not settings.faults.elapsed)
            settings = replace(settings, keeps_scales=True)
        name = f"{method.name}, {title}" if title else method.name
        with progress_bar(name, settings.tol, self.progress) as show:
            outcome = coordinate(
                decomposition, method, settings, workers=self.workers, start=start, on_check=show
            )
        if (
            self.scales
            and outcome.status in (Status.STALLED, Status.DIVERGED)
            and not outcome.notes
        ):
            return replace(outcome, notes=[_ADVICE[outcome.status], _CHECK_SCALES, method.advice])
        return outcome

    def solution(self, decomposition: Decomposition, outcome: Outcome, started: float) -> Solution:
        """The answer, with the reason for `auto`'s choice, and what may speed up a slow run."""
        solution = to_solution(decomposition, self.method, outcome, started)
        auto = "" if self.choice or decomposition.convexity.breach else 'method="auto", or '
        remedy = f"On a large network, try {auto}fewer and larger agents with areas=N."
        is_slow = len(outcome.message_counts) > _SLOW_ROUNDS and not self.settings.faults
        is_slow &= outcome.bound is None
        # A method that ends by its own decision gives its own reason and remedy.
        if (
            outcome.status in (Status.ROUND_LIMIT, Status.TIME_LIMIT, Status.STALLED)
            and not outcome.notes
        ):
            solution.warnings[0] += f" {remedy}"
        elif is_slow and outcome.status == Status.CONVERGED:
            solution.warnings.append(f"The run took {solution.rounds:,} rounds. {remedy}")
        solution.warnings += filter(None, [self.choice])
        return solution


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
    method, _ = method.choose(decomposition)
    if workers is None:
        workers = 1 if method.needs_coordinator or observer else default_workers()
    require_count("workers", workers)
    if workers > 1 and observer:
        raise ValueError("An observer sees every agent, so it needs them in one process.")
    faults = replace(settings.faults, activity=1.0) if method.allows_sleep else settings.faults
    if faults and method.needs_reliable_links:
        refused = "loss or delay" if method.allows_sleep else "loss, delay or activity"
        raise UnsupportedModelError(
            f"{method.name} needs every message to arrive in its own round. "
            f"Use {DEFAULT_METHOD} with {refused}."
        )
    if workers > 1 and method.needs_coordinator:
        raise UnsupportedModelError(
            f"{method.name} needs a coordinator, and runs in one process. "
            f"Use {DEFAULT_METHOD} with several workers."
        )
    if (breach := decomposition.convexity.breach) and not method.takes_nonconvex:
        raise UnsupportedModelError(
            f"{method.name} needs a convex model, and this one has {breach}. Use interior-point."
        )
    method.check(decomposition)
    if (ranks := min(workers, len(decomposition.names))) > 1:
        return run_on_ranks(decomposition, method, settings, ranks, start, on_check)
    (shard,) = make_shards(decomposition, start=start)
    with deferred_interrupt() as is_interrupted:
        if not observer:
            return run_shard(Runs(shard, method, settings, None, on_check, is_interrupted))
        return ShardRun(shard, method, settings, None, on_check, observer).run(is_interrupted)


def to_solution(
    decomposition: Decomposition, method: Method, outcome: Outcome, started: float
) -> Solution:
    compiled = decomposition.compiled
    mean, lowest, highest = row_prices(decomposition, outcome)
    advice = [_ADVICE[outcome.status], method.advice] if outcome.status in _ADVICE else []
    advice += [NO_OPTIMUM] if outcome.status in (Status.STALLED, Status.DIVERGED) else []
    notes = (outcome.notes or advice) + _findings(decomposition, outcome)
    solution = make_solution(
        compiled,
        decomposition.lifted.answer(outcome.x),
        mean,
        status=outcome.status,
        method=method.name,
        convexity=decomposition.convexity,
        started=started,
        warnings=decomposition.warnings,
        rounds=len(outcome.message_counts) - 1,
        messages=int(outcome.message_counts[-1]),
        history=make_history(decomposition, outcome),
        agent_prices=(lowest, highest),
        bound=None if outcome.bound is None else outcome.bound + compiled.program.constant,
    )
    for each in (solution, *solution.scenario.values()):
        each.interrupted = outcome.interrupted
        each.iterations, each.numbers_sent = outcome.iterations, int(outcome.number_counts[-1])
    if outcome.record:
        solution.trajectory = make_trajectory(decomposition, outcome, outcome.record, solution)
        if (kept := len(outcome.record.rounds)) < outcome.iterations:
            solution.warnings.append(
                f"The trajectory ends after {kept:,} of {outcome.iterations:,} iterations, "
                "since more would not fit in memory."
            )
    solution.warnings[:0] = filter(None, notes)  # why the run ended comes first
    return solution


def _findings(decomposition: Decomposition, outcome: Outcome) -> list[str]:
    """What the stop has to tell: which safeguard held the run up, or that it relaxed a row."""
    if outcome.status != Status.CONVERGED:
        late = outcome.checks[len(outcome.checks) // 2 :]
        return [check.reason for check in late if check.reason][-1:]
    if not (outcome.checks and outcome.checks[-1].is_relaxed):
        return []
    program, rows = decomposition.lifted.program, decomposition.routes.slot_row
    misses = np.abs(program.matrix @ outcome.x - program.row_upper)[rows]
    return [
        "The fixed values leave a mismatch that no agent can close, as rounded values do. The "
        f"agents relaxed {decomposition.row_name(rows[misses.argmax()])} by {misses.max():.2g}, "
        "and any other row by less. The prices of those rows are arbitrary."
    ]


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
