"""A mismatch within the tolerance may be a real shortage, which only a far dearer unit can meet.

If demand is 0.001 above a plant's ramp limit and load is shed at 1e6, the row balances within
tolerance at the plant's price, and the cost lacks 1,000. So unless some unit can plainly take a
row's mismatch up at today's price, it is valued at the dearest marginal cost in that row.
"""

from __future__ import annotations

import numpy as np

from decomposers.network.figures import Named, Offer
from decomposers.scaling.votes import coarse
from decomposers.termination.residuals import LocalResiduals, RowResiduals, relative
from decomposers.termination.safeguards.base import Safeguard, Tally
from decomposers.termination.safeguards.kinks import STRICTER, Kinks
from decomposers.termination.snapshots import LOCAL_ACCURACY
from mesmodel.support.arrays import largest, summed


class Shortages(Safeguard):
    reason = Kinks.reason
    sums, maxima = ("shortage_value", "excess_value"), ("dearness",)

    def offer(self, local: LocalResiduals) -> Offer:
        agents, program, x = self._agents, self._agents.program, local.x
        entries = abs(agents.coupling).tocoo()
        cost = np.nan_to_num(np.abs(local.gradient), posinf=0.0) * (program.lower < program.upper)
        is_bound = (local.multipliers != 0) | (program.row_lower == program.row_upper)
        if self._shard.of_owners:  # the units are in the row that defines the net trade
            is_trade = np.bincount(entries.col, minlength=len(x)) > 0
            is_trade &= ~program.is_state & np.isinf(program.upper - program.lower)
            rows = entries.multiply(is_trade) @ abs(program.matrix).T
            entries = (rows @ abs(local.jacobian)).multiply(~is_trade).tocoo()
            entries.eliminate_zeros()
            is_bound &= rows.sum(axis=0) == 0
        slots, columns, weights = entries.row, entries.col, entries.data
        is_free = (is_bound @ abs(local.jacobian) == 0) & (np.bincount(columns, None, len(x)) == 1)
        room = np.minimum(x - program.lower, program.upper - x)
        room = np.where(is_free, room, 0.0)
        dearest = largest(slots, cost[columns] / weights, len(local.price))
        room = largest(slots, weights * room[columns], len(local.price))
        has_room = room > 10 * self._tol * agents.typical_quantity
        # An interior point may leave the shortage in a local row, such as the ramp itself.
        sizes, member = agents.sizes, agents.sizes.row_variable
        excess = np.maximum(local.excess / sizes.row - self._tol / STRICTER, 0.0)
        value = summed(
            agents.variable_agent[member], excess * sizes.cost_scale[member], len(agents.names)
        )
        maxima = {"dearest": coarse(dearest), "has_room": has_room}
        return Offer(maxima=maxima, by_agent={"excess_value": value})

    def report(self, rows: RowResiduals) -> Named:
        unseen = max(self._tol / STRICTER, LOCAL_ACCURACY) * rows.whole_size
        shortage = np.maximum(rows.mismatch - unseen, 0.0)
        dearest = rows.figures["dearest"]
        return {
            "shortage_value": shortage * dearest * (rows.figures["has_room"] == 0),
            "dearness": dearest / self._agents.typical_price[rows.slots],
        }

    def error(self, tally: Tally) -> float:
        value = tally["shortage_value"] + tally["excess_value"] * tally["dearness"]
        return float(relative(value, tally["cost"]))
