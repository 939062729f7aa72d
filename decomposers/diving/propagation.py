"""What the coupling rows imply for the agents' bounds, by reductions up and down their trees."""

from __future__ import annotations

from typing import Any

import numpy as np

from decomposers.network.trees import Trees
from mesmodel.presolve.bounds import implied_bounds
from mesmodel.program.tolerances import CANCELLATION, FEASIBILITY
from mesmodel.support.arrays import Array, summed

_MOST_SWEEPS = 30
_MARGIN = 0.01  # of a limit from the others, so that a row which is cut to it leaves prices bounded


def can_balance(trees: Trees, lower: Array, upper: Array) -> bool:
    """Whether every agent's own rows hold, and each coupling row is within reach."""
    return _sweep(trees, lower, upper, None)[0]


def implied_by_all(trees: Trees) -> tuple[Array, Array]:
    """The shard's bounds, as its own rows and the coupling rows tighten them."""
    shard, program = trees.shard, trees.shard.program
    box = implied_bounds(program, program.lower, program.upper)
    has_gained: Any = np.ones(program.size, bool)
    for _ in range(_MOST_SWEEPS):
        is_possible, limits = _sweep(trees, *box, has_gained)
        if not is_possible:  # which the solves will find for themselves
            return program.lower, program.upper
        if limits is None:
            break
        wider = program.with_rows(shard.coupling, *limits)
        before, box = box, implied_bounds(wider, *box)
        has_gained = (np.abs(box) < np.abs(before) / 2).any(axis=0)
    return box


def _sweep(
    trees: Trees, lower: Array, upper: Array, has_gained: Array | None
) -> tuple[bool, Array | None]:
    """Add up the least and the most that each slot can inject.

    Returns whether all rows can hold. While any agent's variable `has_gained`, it also returns the
    lower and upper limits that the other slots put on each slot's part of its row.
    """
    shard, entries = trees.shard, trees.shard.coupling.tocoo()
    count = len(shard.share)
    ends = np.array([lower, upper])[:, entries.col]
    terms = np.sort(entries.data * np.where(entries.data == 0, 0.0, ends), axis=0)

    def by_slot(values: Array) -> Array:
        return np.array([summed(entries.row, end, count) for end in values])

    finite = np.nan_to_num(terms, posinf=0.0, neginf=0.0)
    reach, size = by_slot(finite) - shard.share, by_slot(np.abs(finite)) + np.abs(shard.share)
    own = np.concatenate([reach, size, by_slot(np.isinf(terms))])
    width = 0 if has_gained is None else len(own)

    def conclude(_: Array, totals: Array) -> tuple[Array, Array]:
        reach, size, endless = np.split(totals, 3)
        is_lost = ((reach * [[1], [-1]] > FEASIBILITY * size) & (endless == 0)).any(axis=0)
        return totals[:width], np.array([is_lost, 0 * is_lost], float)

    flags = np.zeros((2, len(shard.names)))
    flags[0, shard.variable_agent[lower > upper]] = 1.0
    if has_gained is not None:
        flags[1, shard.variable_agent[has_gained]] = 1.0
    totals, (_, (is_lost, goes_on)) = trees.agree_by_row(
        (own, own[:0]), (flags[:0], flags), conclude, width
    )
    if not goes_on:
        return not is_lost, None
    others, _, endless = np.split(totals - own, 3)
    left, size = np.abs(others - shard.share), np.split(totals, 3)[1]
    # Where nothing is left, rounding alone would be the new big-M, which no solve can resolve.
    margin = _MARGIN * np.where(_MARGIN * left > CANCELLATION * size, left, size)
    limits = shard.share - others + np.where(endless > 0, np.inf, margin) * [[1], [-1]]
    return not is_lost, limits[::-1]
