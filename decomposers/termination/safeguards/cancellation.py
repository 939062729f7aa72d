"""Large prices that cancel must not hide the costs that decide who produces.

A penalty of 1e6 that is paid enters a balance's price, and leaves by that of a fuel budget. The
plant between them costs 30, so an error of 1e-5 in either price is a third of its cost. So prices
must be κ times more exact, where κ is the worst of these, over variables that no limit pins:

    level / (300 · its own marginal cost)      unless that is below 1e-6 of the level: a tie-breaker
    level / (10 · its smallest term)           if the level is huge, down to an ordinary price

A variable's level is the sum of the terms of its stationarity. The first holds in any units. The
second takes the first price scale as ordinary, which tells a penalty from a tie-breaker.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from decomposers.agents import Agents
from decomposers.network.figures import Named, Offer
from decomposers.partition.shard import Shard
from decomposers.scaling.votes import coarse
from decomposers.termination.residuals import LocalResiduals, RowResiduals, worst_by_agent
from decomposers.termination.safeguards.base import Safeguard, Tally
from decomposers.termination.snapshots import LOCAL_ACCURACY
from mesmodel.support.arrays import Array, joined, largest, smallest

_OWN_COST = 300.0
_TIE_BREAKER = 1e-6
_MARGIN = 10.0  # a term, or a limit's multiplier, this near the level is resolved anyway
_HUGE = 2 * 30.0  # times an ordinary marginal cost: a level with two prices of 30 times that


class Cancellation(Safeguard):
    reason = (
        "Prices far above the units' own costs cancel, as beside a huge penalty that is paid, and "
        "the agents did not resolve those costs beside them. Lower the penalty, or use "
        "interior-point."
    )
    maxima = ("by_cost", "by_term", "ordinary_error")

    def __init__(self, agents: Agents, shard: Shard, tol: float) -> None:
        super().__init__(agents, shard, tol)
        program, sizes = agents.program, agents.sizes
        # The first price scale, since a penalty that is paid raises the later ones.
        paid = sizes.variable * (agents.scales.first_price @ abs(agents.coupling))
        paid = largest(sizes.piece, paid, program.size)[sizes.piece]
        self._ordinary = np.where(paid > 0, paid / sizes.variable, sizes.level)
        alone = program.squares[np.flatnonzero(np.diff(program.squares.indptr) == 1)]
        self._curvature = np.abs(program.quadratic.diagonal() + (alone * alone).sum(axis=0))

    def offer(self, local: LocalResiduals) -> Offer:
        agents, level, slope = self._agents, local.level, np.abs(local.gradient)
        # A curved cost is told by its curvature, since a penalty may be part of its slope.
        rise = self._curvature * local.peak
        size = np.clip(agents.sizes.variable, local.peak, _MARGIN * local.peak)
        program = agents.program
        hessian = program.hessian(local.x) if program.cost_terms else program.constant_hessian
        own = np.fmax(slope, np.abs(hessian.diagonal()) * size)
        own = np.where(rise > 0, self._curvature * size, own)
        by_cost = np.where(own > _TIE_BREAKER * level, level / (_OWN_COST * own), 0.0)
        is_held = np.abs(local.reduced_cost) - local.error > level / _MARGIN
        is_held |= program.lower == program.upper
        by_term = np.zeros(len(level))
        if (is_huge := (level > _HUGE * self._ordinary) & ~is_held).any():
            by_term = is_huge * level / (_MARGIN * self._smallest_terms(local, rise))
        factors = np.where(is_held, 0.0, np.nan_to_num([by_cost, by_term]))
        if (factors > 1).any():
            factors *= self._can_move(local, is_held)
        return Offer(
            by_agent={
                "by_cost": coarse(worst_by_agent(agents, factors[0])),
                "by_term": coarse(worst_by_agent(agents, factors[1])),
                "ordinary_error": worst_by_agent(agents, local.error / self._ordinary),
            }
        )

    def _smallest_terms(self, local: LocalResiduals, rise: Array) -> Array:
        """A cost may reach a variable through a row, as that of its fuel does."""
        paid, borne = self._agents.coupling.tocoo(), local.jacobian.tocoo()
        terms = local.price[paid.row] * paid.data, local.multipliers[borne.row] * borne.data
        sizes, each = np.abs(joined([*terms, local.gradient, rise])), np.arange(len(rise))
        columns = joined([paid.col, borne.col, each, each], int)
        return smallest(columns[sizes > 0], sizes[sizes > 0], len(rise))

    def _can_move(self, local: LocalResiduals, is_held: Array) -> Array:
        """The variables that firmly binding local rows leave undetermined.

        They are those that some maximum matching of rows to variables leaves out (Dulmage and
        Mendelsohn, 1958): the unmatched, and all that alternating paths reach from them.
        """
        program, slopes = self._agents.program, abs(local.jacobian).tocoo()
        borne = np.abs(local.multipliers)[slopes.row] * slopes.data / local.level[slopes.col]
        is_firm = largest(slopes.row, np.nan_to_num(borne), program.row_count) > 1 / _MARGIN
        is_firm |= program.row_lower == program.row_upper
        kept = is_firm[slopes.row] & ~is_held[slopes.col] & (slopes.data > 0)
        rows, columns, size = slopes.row[kept], slopes.col[kept], program.size
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=slopes.shape)
        match = maximum_bipartite_matching(graph, perm_type="column")
        unmatched = np.flatnonzero(np.bincount(match[match >= 0], minlength=size) == 0)
        paired = match[rows] >= 0
        sources = np.append(columns[paired], np.full(len(unmatched), size))
        targets = np.append(match[rows[paired]], unmatched)
        paths = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (size + 1,) * 2)
        reached = breadth_first_order(paths, size, return_predecessors=False)
        return np.bincount(reached, minlength=size + 1)[:size] > 0

    def report(self, rows: RowResiduals) -> Named:
        return {"ordinary_error": rows.spread / self._agents.scales.first_price[rows.slots]}

    def error(self, tally: Tally) -> float:
        dual = max(tally["agreement"], tally["stationarity"])
        by_cost = min(tally["by_cost"], self._tol / (10 * LOCAL_ACCURACY))  # for a tiny `tol`
        return max(by_cost * dual, min(tally["by_term"] * dual, tally["ordinary_error"]))
