"""What each agent puts into an all-reduce between two solves, from its own variables alone.

All hear the same totals, so all draw the same conclusion, and none needs to give an order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from decomposers.partition.shard import Shard
from decomposers.runtime.loop import Outcome
from mesmodel.presolve.bounds import implied_bounds
from mesmodel.support.arrays import Array, largest, summed


class Decision(NamedTuple):
    """All agents hear the period. On a rank without its owner, the arrays are empty."""

    period: int
    columns: Array
    below: Array  # the whole number just below the branch
    is_up: Array | bool


class AgentFigures:
    def __init__(self, shard: Shard) -> None:
        self._shard, program, self._count = shard, shard.program, len(shard.names)
        self.columns = program.integers
        self.periods = shard.variable_period[self.columns]
        self._owners = shard.variable_agent[self.columns]
        self._tie_breaks = 1e-5 * (1 + (shard.variable_ids[self.columns] * (5**0.5 - 1) / 2) % 1)
        least = np.clip(0.0, *implied_bounds(program, program.lower, program.upper))
        with np.errstate(all="ignore"):
            self._base = np.nan_to_num(self._costs(program.start_near(least)), posinf=0, neginf=0)

    def _costs(self, x: Array) -> Array:
        program = self._shard.program
        costs = x * (program.linear + program.constant_hessian @ x / 2)
        for group in program.cost_terms:
            costs += summed(group.columns[:, 0], group.at(x)[:, 0], len(x))
        return costs

    def money(self, x: Array, price: Array, is_paid: bool = True) -> Array:
        """By agent: its cost, less what it `is_paid` at its prices, and the value that it trades.

        The cost counts from that at its least values, so no constant is in it, however written.
        """
        shard = self._shard
        cost = summed(shard.variable_agent, self._costs(x) - self._base, self._count)
        paid = price * (shard.coupling @ x - shard.share)
        traded = np.abs(price) * (abs(shard.coupling) @ np.abs(x) + np.abs(shard.share))
        paid, traded = (summed(shard.slot_agent, each, self._count) for each in (paid, traded))
        return np.array([cost - is_paid * paid, traded])

    def bound(self, root: Outcome, tol: float) -> float:
        """This shard's part of it. The stop leaves a cost uncertain by about `tol` of the trade."""
        cost, traded = self.money(root.x, root.price).sum(axis=1)
        return float(self._base.sum() + cost - 2 * tol * traded)

    def _unique(self, scores: Array) -> Array:
        return np.where(scores > 0, scores + self._tie_breaks, 0.0)

    def by_period(self, scores: Array) -> Array:
        """Periods × agents: each agent's highest of these scores by decision."""
        places, size = self.periods * self._count + self._owners, self._shard.period_count
        return largest(places, self._unique(scores), size * self._count).reshape(size, -1)

    def winner(self, scores: Array, highest: Array, period: int) -> Array:
        """The column whose owner sees that its own score is the one that came down, if here."""
        return self.columns[(self.periods == period) & (self._unique(scores) == highest[period])]

    def is_with(self, columns: Array) -> Array:
        """By decision: whether it is of the same agent."""
        return np.isin(self._owners, self._shard.variable_agent[columns])
