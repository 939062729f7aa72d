"""Typical sizes, taken from the agents' data, so that no step or tolerance depends on units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from decomposers.shard import Scales, Shard
from decomposers.trees import Trees
from mesmodel.numeric.program import Program, joined, summed
from mesmodel.numeric.terms import Array


def largest(index: Array, values: Array, size: int) -> Array:
    """The largest of `values` by `index`, and zero where there is none."""
    result = np.zeros(size)
    np.maximum.at(result, index, values)
    return result


def _slopes(program: Program) -> tuple[Array, Array]:
    """The size of each variable's marginal cost, and of its curvature, at a modest point."""
    x = np.clip(0.0, program.lower, program.upper)
    with np.errstate(all="ignore"):
        x = np.where(np.isfinite(program.gradient(x)), x, program.inner_point())
        slope, curvature = np.abs(program.gradient(x)), program.hessian(x).diagonal()
    return np.nan_to_num(slope, posinf=0.0), np.nan_to_num(np.abs(curvature), posinf=0.0)


def _reach(program: Program) -> Array:
    """The larger finite bound of each variable, in size."""
    bounds = np.abs([program.lower, program.upper])
    return np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)


def agree_on_scales(shard: Shard, trees: Trees) -> Scales:
    """Average every slot's idea of a quantity and a price, up the spanning tree and down again."""
    program, slot_count = shard.program, len(shard.share)
    entries = shard.coupling.tocoo()
    slots, columns, weight = entries.row, entries.col, np.abs(entries.data)
    slope, curvature = _slopes(program)
    reach = _reach(program)
    free = program.lower < program.upper
    least = np.abs(np.clip(0.0, program.lower, program.upper))
    forced = largest(slots, weight * least[columns], slot_count) + np.abs(shard.share)
    # A bound such as 1e9 says less about a quantity than the cost or the right-hand side does.
    bends = (slope > 0) & (curvature > 0)
    extent = np.where(bends, np.minimum(reach, 100 * slope / np.where(bends, curvature, 1)), reach)
    quantity = largest(slots, weight * extent[columns], slot_count)
    quantity = quantity.clip(forced, np.where(shard.share != 0, 1000 * forced, np.inf))
    sloped = largest(slots, (slope * free)[columns], slot_count) > 0
    # A cost that is flat at zero still has a slope at the sizes that the variable takes.
    typical = np.where(reach > 0, reach / 2, 0.0)
    typical[columns] = np.where(reach[columns] > 0, typical[columns], forced[slots] / weight)
    slope = np.where(slope > 0, slope, curvature * typical) * free
    price = largest(slots, slope[columns] / weight, slot_count)
    stiffness = largest(slots, (curvature * free)[columns] / weight**2, slot_count)

    def by_kind(values: Array, fold: Callable[..., Array] = summed) -> Array:
        place = shard.slot_kind * len(shard.names) + shard.slot_agent
        shape = (shard.kind_count, len(shard.names))
        return fold(place, values, shape[0] * shape[1]).reshape(shape)

    votes = []
    for hint in (quantity, price, stiffness):
        votes += [by_kind(hint > 0), by_kind(np.log(np.where(hint > 0, hint, 1.0)))]
    votes += [
        by_kind(np.where(quantity > 0, quantity, np.inf) ** -0.5),
        by_kind(forced),
        by_kind(sloped),
    ]
    totals, most_forced = trees.agree(np.concatenate(votes), by_kind(forced, largest))
    return _scales(totals.reshape(len(votes), -1), most_forced)


def _scales(totals: Array, most_forced: Array) -> Scales:
    count, inverse_roots, forced = totals[0], totals[6], totals[7]
    with np.errstate(all="ignore"):  # NaN stands for a kind with no hint
        quantity, price, stiffness = (np.exp(totals[k + 1] / totals[k]) for k in (0, 2, 4))
        # Bounds such as 1e9 must not set the scale, nor may many tiny units beside a large load.
        ceiling = 10 * np.maximum((count / inverse_roots) ** 2, most_forced)
        quantity = np.clip(quantity, forced / count, ceiling)
    quantity = np.where(np.isnan(quantity), price / stiffness, quantity)
    price = np.where((totals[8] == 0) & ~np.isnan(quantity), quantity * stiffness, price)
    values = quantity * price
    known = values[~np.isnan(values)]
    money = float(np.exp(np.log(known).mean())) if len(known) else 1.0
    quantity = np.where(np.isnan(quantity), np.nan_to_num(money / price, nan=1.0), quantity)
    return Scales(quantity, np.where(np.isnan(price), money / quantity, price), money)


@dataclass(frozen=True)
class Sizes:
    """What each agent makes of the scales for its own variables and constraints.

    A *piece* is a set of one agent's variables that no constraint, cost or slot ties to others.
    """

    variable: Array
    row: Array
    worth: Array  # by variable: the money at stake in its piece
    piece: Array  # by variable
    row_piece: Array


def find_sizes(
    program: Program, coupling: sparse.csr_array, quantity: Array, price: Array, money: float
) -> Sizes:
    """Sizes for a program whose slots have these typical quantities and prices."""
    size = program.size
    entries = coupling.tocoo()
    per_size = largest(entries.col, np.abs(entries.data) / quantity[entries.row], size)
    reach = _reach(program)
    boxed = np.isfinite(program.upper - program.lower) & (reach > 0)
    cap = np.where(boxed, reach, np.inf)
    with np.errstate(all="ignore"):
        variable = np.where(per_size > 0, np.minimum(1 / per_size, cap), 0.0)
        rows, columns = program.jacobian_entries
        weight = np.abs(np.nan_to_num(program.jacobian_values(program.inner_point()), posinf=0.0))
    rows, columns, weight = rows[weight > 0], columns[weight > 0], weight[weight > 0]
    # A variable that is in no slot takes its size from those it shares a constraint with.
    for _ in range(3):
        row = largest(rows, weight * variable[columns], program.row_count)
        implied = np.minimum(largest(columns, row[rows] / weight, size), cap)
        variable = np.where(variable > 0, variable, implied)
    variable = np.where(variable > 0, variable, np.where(reach > 0, reach, 1.0))
    row = largest(rows, weight * variable[columns], program.row_count)

    piece, row_piece = _pieces(program, entries)
    traded = largest(piece, variable * (abs(coupling).T @ price), size)
    own = largest(piece, variable * _slopes(program)[0], size)
    worth = np.where(traded > 0, traded, np.where(own > 0, own, money))[piece]
    return Sizes(variable, np.where(row > 0, row, 1.0), worth, piece, row_piece)


def _pieces(program: Program, coupling: sparse.coo_array) -> tuple[Array, Array]:
    size, rows_end = program.size, program.size + program.row_count
    rows, columns = program.jacobian_entries
    i, j = program.hessian_entries
    ties = (
        joined([size + rows, i, rows_end + coupling.row], int),
        joined([columns, j, coupling.col], int),
    )
    shape = (rows_end + coupling.shape[0],) * 2
    _, label = connected_components(
        sparse.coo_array((np.ones(len(ties[0])), ties), shape=shape), directed=False
    )
    return label[:size], label[size:rows_end]
