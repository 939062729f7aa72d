"""Runs on one model after another, each going on from where the last one ended."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from decomposers.decomposition.model import Decomposition
from decomposers.method import Method
from decomposers.operation.warm import Addresses, Key, WarmStart
from decomposers.runner import Runner
from decomposers.runtime.progress import Draw
from mesmodel import reference
from mesmodel.building.extensions import Extension, extended
from mesmodel.errors import CaseError, InfeasibleError, MesmodelError
from mesmodel.results.solution import Solution
from mesmodel.results.trajectory import SERIES, Trajectory
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array
from mesmodel.support.wording import listing
from mesmodel.system import System


def require_system(system: object, extend: Extension) -> None:
    if not isinstance(system, System):
        raise CaseError(
            f"Expected a System, not a {type(system).__name__}: the model is built anew at each "
            "change. Pass the system, and add constraints of your own with extend=function."
        )
    if extend is not None and not callable(extend):
        raise CaseError(f"extend is {extend!r}. Give a function that takes the built model.")


def built(system: System, extend: Extension) -> pyo.ConcreteModel:
    return extended(system.build(), extend)


@dataclass(frozen=True)
class RunFacts:
    """What a `Solution` says of its run, without its answer and its model."""

    status: str
    method: str
    interrupted: bool
    seconds: float
    rounds: int | None
    messages: int | None
    iterations: int | None
    numbers_sent: int | None
    history: pd.DataFrame | None
    trajectory: Trajectory | None
    warnings: list[str]
    _run_warnings: Sequence[str]

    @classmethod
    def of(cls, solution: Solution) -> RunFacts:
        return cls(*(getattr(solution, field.name) for field in fields(cls)))


Runs = Sequence[Solution | RunFacts | None]


class Slice(NamedTuple):
    """Some periods of a longer model. The keys count them from the first."""

    decomposition: Decomposition
    variable_keys: list[Key]
    row_keys: list[Key]


@dataclass
class AgentsMemory:
    """All that one run hands to the next."""

    round: int = 0
    start: WarmStart | None = None


class Succession:
    """Keeps the clock and the agents' state between runs."""

    def __init__(self, runner: Runner, warm: bool) -> None:
        self.memory, self.interrupted = AgentsMemory(), False
        self.runner, self._warm, self.tolerance = runner, warm, runner.settings.tol

    @property
    def choice(self) -> str:
        """Why `auto` took the method that it did."""
        return self.runner.choice

    @property
    def takes_slices(self) -> bool:
        """Whether a run needs nothing of the Pyomo model."""
        is_plain = type(self.runner.method).arrange is Method.arrange
        return is_plain and not (self.runner.record or self.runner.scales)

    def settle(self, model: pyo.ConcreteModel) -> Decomposition:
        """Fix the areas and the method of all runs by this model."""
        self.runner, decomposition = self.runner.prepare(model)
        return decomposition

    def solve(
        self,
        model: pyo.ConcreteModel | Slice,
        title: str,
        *,
        graph: nx.Graph | None = None,
        until: int | None = None,
        periods: Array | None = None,
        progress: Draw | bool | None = None,
    ) -> Solution:
        """Run, at most `until` that round. Period t starts from the last model's `periods[t]`."""
        started, memory, last = time.perf_counter(), self.memory, self.memory.start
        if isinstance(model, Slice):
            decomposition, layout = model.decomposition, Addresses.of(*model)
        else:
            self.runner, decomposition = self.runner.prepare(model, graph)
            layout = Addresses.of(decomposition)
        runner = self.runner if progress is None else replace(self.runner, progress=progress)
        start = last.start_for(layout, periods) if last else None
        if decomposition.convexity.breach:  # interior-point gains nothing from a start at limits
            start = None
        if start and not runner.method.rescales:  # nothing would correct scales that no longer fit
            start = replace(start, scales=None)
        faults = replace(runner.settings.faults, elapsed=memory.round)
        settings = replace(runner.settings, faults=faults, has_successor=self._warm)
        settings = replace(settings, is_one_of_many=periods is not None)
        if is_cut := until is not None and until - memory.round <= settings.max_rounds:
            settings = replace(settings, max_rounds=(until or 0) - memory.round)
        outcome = runner.run(decomposition, started, title, settings, start)
        if is_cut and outcome.status == Status.ROUND_LIMIT and not outcome.notes:
            outcome = replace(outcome, notes=["The next event came before the agents agreed."])
        if outcome.interrupted and not outcome.notes:  # the stop came too, but not the later runs
            outcome = replace(
                outcome, status=Status.ROUND_LIMIT, notes=["Interrupted before the end."]
            )
        # Each agent that hears another verdict falls back on its last checkpoint.
        if outcome.status in (Status.CONVERGED, Status.ROUND_LIMIT, Status.TIME_LIMIT):
            memory.start = WarmStart(layout, outcome.state) if self._warm else None
        memory.round += len(outcome.message_counts) - 1
        self.interrupted = outcome.interrupted
        return runner.solution(decomposition, outcome, started)


def joined_history(column: str, starts: Sequence[int], solutions: Runs) -> pd.DataFrame:
    """The histories of runs that began in these rounds, numbered in `column` and counted on."""
    tables, before, spent, seconds = [], np.zeros(3, int), 0.0, dict[int, float]()
    for number, (start, solution) in enumerate(zip(starts, solutions, strict=True)):
        if solution is not None and solution.history is not None:
            table = solution.history.assign(**{column: number})
            table[["round", "iteration", "messages", "numbers_sent"]] += [start, *before]
            seconds |= {start + k: spent + s for k, s in table.attrs.get("seconds", {}).items()}
            tables.append(table)
            before += [solution.iterations or 0, solution.messages or 0, solution.numbers_sent or 0]
            spent += solution.seconds
    joined = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    joined.attrs["seconds"] = seconds
    return joined


def joined_trajectory(column: str, starts: Sequence[int], solutions: Runs) -> Trajectory | None:
    """The same for their trajectories, with NaN for what a run did not have."""
    parts, tables, before = [], [], np.zeros(3, int)
    for number, (start, solution) in enumerate(zip(starts, solutions, strict=True)):
        if solution is not None and (part := solution.trajectory) is not None:
            counts = part.counts + [start, *before[1:]]
            tables.append(counts.set_axis(counts.index + before[0]).assign(**{column: number}))
            parts.append(part)
            before += [solution.iterations or 0, solution.messages or 0, solution.numbers_sent or 0]
    if not parts:
        return None
    counts = pd.concat(tables)
    series = {name: pd.concat([getattr(part, name) for part in parts]) for name in SERIES}
    return Trajectory(
        **{name: frame.set_axis(counts.index).sort_index(axis=1) for name, frame in series.items()},
        counts=counts,
    )


def joined_warnings(noun: str, solutions: Runs) -> list[str]:
    """What the runs said of how they got their answers, once each and with where it holds."""
    numbers: dict[str, list[int]] = defaultdict(list)
    for number, solution in enumerate(solutions):
        for warning in solution._run_warnings if solution else ():
            numbers[warning].append(number)
    return [
        warning if len(where) == len(solutions) else f"In {noun} {listing(where)}: {warning}"
        for warning, where in numbers.items()
    ]


def why_infeasible(model: pyo.ConcreteModel, failed: Solution | None) -> str:
    """Ipopt's reason, if the model of a failed run has no answer. The agents never hear it."""
    try:
        reference.solve(model, nonconvex=bool(failed and failed._is_local))
    except InfeasibleError as error:
        return str(error)
    except MesmodelError:
        pass
    finally:
        if failed:
            failed.load_into(model)
    return ""
