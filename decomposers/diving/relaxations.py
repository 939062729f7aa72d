"""The relaxation under more and more decisions, and what all agents hear of each solve."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decomposers.agents import Agents
from decomposers.diving.figures import AgentFigures, Decision
from decomposers.diving.propagation import can_balance, implied_by_all
from decomposers.diving.rough_stop import RoughStop
from decomposers.diving.rounding import Rounding
from decomposers.diving.runs import Runs
from decomposers.methods.consensus_admm import ConsensusAdmm
from decomposers.network.exchange import OutOfTime, RunOver
from decomposers.partition.shard import State
from decomposers.runtime.loop import Outcome
from decomposers.scaling.sizes import largest_bounds
from mesmodel.presolve.bounds import decided, implied_bounds, with_tight_big_m
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

ROUGH, CLOSE, FINAL = range(3)  # the accuracy of a solve: only the last gives a schedule
_DOUBTS = 5e-4, 1e-7  # what `RoughStop` allows for the first two
_LOOSE = 1e-3  # the tolerance of a close solve under the usual stop
_PATIENCE, _LEAST_ROUNDS = 3, 300  # beyond so many times the first solve's rounds, it is a dead end
_CONVERGED, _FAILED, _OUT_OF_TIME, _INTERRUPTED = range(4)  # of which the highest is heard


class Box(NamedTuple):
    """The bounds of the shard's variables."""

    lower: Array
    upper: Array

    def after(self, choices: Sequence[Decision]) -> Box:
        lower, upper = self.lower.copy(), self.upper.copy()
        for _, columns, below, is_up in choices:
            lower[columns] = np.where(is_up, below + 1, lower[columns])
            upper[columns] = np.where(is_up, upper[columns], below)
        return Box(lower, upper)

    def with_values(self, columns: Array, x: Array) -> Box:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = np.round(x[columns]) + 0.0
        return Box(lower, upper)


class Relaxation(NamedTuple):
    box: Box
    outcome: Outcome
    accuracy: int
    x: Array  # with what could be rounded for free
    # The rest is what all agents have heard.
    cost: float
    traded: float
    scores: Array  # by period, that of its surest open decision, or zero

    @property
    def openness(self) -> float:
        """How far the periods' surest open decisions are from whole numbers, in all."""
        return float(np.abs(self.scores - np.round(self.scores)).sum())

    @property
    def stake(self) -> float:
        """What a difference in cost is measured against."""
        return min(abs(self.cost), self.traded)


class Relaxations:
    """Its methods raise `RunOver`, `OutOfTime` or `KeyboardInterrupt` on all ranks alike."""

    def __init__(self, runs: Runs) -> None:
        """Cut the big-M rows, and solve the first relaxation."""
        self.runs, self.figures, shard = runs, AgentFigures(runs.shard), runs.shard
        lower, upper = shard.program.lower, shard.program.upper
        with suppress(RunOver):
            lower, upper = runs.reduce(implied_by_all)
        self._program = with_tight_big_m(shard.program, lower, upper)
        # For the schedule, rows are cut less, so that none binds unless it did as it was written.
        room = largest_bounds(lower, upper)
        room[room == 0] = 1.0
        self._final = with_tight_big_m(shard.program, lower - room, upper + room)
        self._is_admm = isinstance(runs.method, ConsensusAdmm)  # which `RoughStop` can judge
        self._roughest = ROUGH if self._is_admm else CLOSE
        self.first = runs.solve(self._program, shard.start)
        if scales := self.first.state.scales:
            self._agents = Agents(replace(shard, program=self._program), scales)
            self.rounding = Rounding(self._agents)

    def root(self) -> Relaxation | None:
        box = Box(self._program.lower, self._program.upper)
        return self._heard(self.first, box, box, CLOSE)

    def solve(
        self, box: Box, start: State, cutoff: float, accuracy: int = ROUGH
    ) -> Relaxation | None:
        """None at a dead end, which need not be infeasible: the method may only have failed.

        Unless it is final, a solve may end as soon as its cost is clearly above the cutoff.
        """
        accuracy, is_final = max(accuracy, self._roughest), accuracy == FINAL
        runs, implied = self.runs, implied_bounds(self._program, *box)
        if not runs.reduce(lambda trees: can_balance(trees, *implied)):
            return None
        # A variable that is pinned would take the multiplier of the row that pins it.
        program = decided(self._final, *box) if is_final else decided(self._program, *implied)
        rounds = max(_PATIENCE * len(self.first.message_counts), _LEAST_ROUNDS)
        rounds *= (4 if is_final else 1) * (5 if runs.method.ends_together else 1)
        changes: dict[str, Any] = {} if is_final else {"tol": max(runs.settings.tol, _LOOSE)}
        money: list[float] = []
        if not is_final and self._is_admm:
            stop = partial(RoughStop, self.figures, cutoff, money)
            changes = {"tol": _DOUBTS[accuracy], "stop": stop, "agents": self._agents._rebounded}
        outcome = runs.solve(program, start, max_rounds=rounds, has_successor=False, **changes)
        node = self._heard(outcome, box, Box(program.lower, program.upper), accuracy)
        if node is None and accuracy > ROUGH and np.isinf(cutoff):  # a dead end was overlooked
            self._roughest = CLOSE
        return node._replace(cost=money[0], traded=money[1]) if node and money else node

    def _heard(self, outcome: Outcome, box: Box, bounds: Box, accuracy: int) -> Relaxation | None:
        """One all-reduce: how the solve ended, what it costs, and how undecided it is."""
        figures, shard, x = self.figures, self.runs.shard, outcome.x
        sums, maxima = (np.zeros((k, len(shard.names))) for k in (2, 1 + shard.period_count))
        if outcome.interrupted:
            maxima[0] = _INTERRUPTED
        elif outcome.status != Status.CONVERGED:
            maxima[0] = _OUT_OF_TIME if outcome.status == Status.TIME_LIMIT else _FAILED
        else:
            sums, x = figures.money(x, outcome.price), self.rounding.for_free(x, *bounds)
            maxima[1:] = figures.by_period(self.rounding.openness(x))
        (cost, traded), highest = self.runs.reduce(lambda trees: trees.agree(sums, maxima))
        if highest[0] > _FAILED:
            raise KeyboardInterrupt if highest[0] == _INTERRUPTED else OutOfTime
        node = Relaxation(box, outcome, accuracy, x, cost, traded, highest[1:])
        return node if highest[0] == _CONVERGED else None

    def highest(self, scores: Array) -> Array:
        """By period, the highest of all agents' scores by decision."""
        maxima = self.figures.by_period(scores)
        return self.runs.reduce(lambda trees: trees.agree(maxima[:0], maxima))[1]
