"""The typical size of each agent's own variables and constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mesmodel.presolve.bounds import propagate
from mesmodel.program.cones import Cones
from mesmodel.program.program import Program
from mesmodel.program.scaling import median_by
from mesmodel.support.arrays import Array, joined, largest, summed
from mesmodel.support.graphs import components

_SLIGHTEST = 1e-4
_OVER_BASE = 10.0
_FAR = 1e3  # a figure that a closer look cuts by this factor was no guide
_FAINT = 30.0
_DEEPEST = 20  # constraints, through which a size is passed on


def marginal_costs(program: Program) -> tuple[Array, Array]:
    """The size of each variable's marginal cost, and of its curvature, at a modest point."""
    x = program.start_near(np.zeros(program.size))
    with np.errstate(all="ignore"):
        slope, curvature = program.gradient(x), np.abs(program.hessian(x).diagonal())
        # A stiff penalty on a sum is steep there, but is hardly paid at the optimum.
        squares = program.squares
        unpaid = (squares @ slope / (squares * squares).sum(axis=1)) @ squares
        rest = np.abs(slope - unpaid)
        stiff = (rest < np.abs(slope) / _FAR) & (rest > 1e-12 * np.abs(slope))
    slope = np.where(stiff, rest, np.abs(slope))
    curvature = np.where(stiff, np.abs(program.quadratic.diagonal()), curvature)
    return np.nan_to_num(slope, posinf=0.0), np.nan_to_num(curvature, posinf=0.0)


def limits(program: Program) -> tuple[Array, Array]:
    """Each variable's bounds, or the far tighter ones that the linear constraints imply."""
    rows = np.flatnonzero(~program.nonlinear_rows)
    entries, low, high = program.matrix[rows].tocoo(), program.lower, program.upper
    for _ in range(3):
        implied = propagate(entries, program.row_lower[rows], program.row_upper[rows], low, high)
        new_low, new_high = low.copy(), high.copy()
        np.maximum.at(new_low, entries.col, implied.lower)
        np.minimum.at(new_high, entries.col, implied.upper)
        tighter = np.maximum(np.abs(new_low), np.abs(new_high)) < np.maximum(-low, high) / 10
        tighter |= np.isinf(high - low) & ((new_low > low) | (new_high < high))
        if not (tighter := tighter & (new_low <= new_high)).any():
            break
        low, high = np.where(tighter, new_low, low), np.where(tighter, new_high, high)
    return low, high


def largest_bounds(low: Array, high: Array) -> Array:
    """The larger finite bound of each variable, in size."""
    bounds = np.abs([low, high])
    return np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)


def passed_on(program: Program, known: Array, power: int, wanted: Array) -> Array:
    """Sizes (`power` 1) or marginal costs (−1), spread through the constraints to the unknown."""
    entries = program.matrix.tocoo()
    rows, columns, weight = (each[entries.data != 0] for each in (*entries.coords, entries.data))
    weight = np.abs(weight) ** power
    for _ in range(_DEEPEST):
        if known[wanted].all():
            break
        by_row = mean_by(rows, known[columns] * weight, program.row_count)
        implied = mean_by(columns, by_row[rows] / weight, program.size)
        if not implied[known == 0].any():
            break
        known = np.where(known > 0, known, implied)
    return known


def mean_by(group: Array, values: Array, count: int) -> Array:
    """The geometric mean of each group's positive values, or zero."""
    group, values = group[values > 0], values[values > 0]
    members = np.bincount(group, minlength=count)
    return np.exp(summed(group, np.log(values), count) / np.maximum(members, 1)) * (members > 0)


@dataclass(frozen=True)
class LocalSizes:
    """What each agent makes of the scales for its own variables and constraints.

    A *piece* is a set of one agent's variables that no constraint, cost or slot ties to others.
    """

    variable: Array
    row: Array
    cost_scale: Array  # by variable: the money at stake in its piece
    piece: Array  # by variable
    row_piece: Array
    low: Array  # by variable: see `limits`
    high: Array
    highest_level: Array | float = np.inf

    @cached_property
    def nearest_zero(self) -> Array:
        """Each variable's value nearest to zero."""
        return np.clip(0.0, self.low, self.high)

    def moved(self, x: Array) -> Array:
        """The size of x, of which a large base that it cannot go below is no part."""
        return np.minimum(np.abs(x), _OVER_BASE * np.abs(x - self.nearest_zero))

    @cached_property
    def row_variable(self) -> Array:
        """For each row, a variable of the same piece."""
        member = np.zeros(len(self.piece), int)
        member[self.piece] = np.arange(len(self.piece))
        return member[self.row_piece]

    @cached_property
    def level(self) -> Array:
        """By variable: a typical marginal cost."""
        return np.minimum(self.cost_scale / self.variable, self.highest_level)


def find_sizes(
    program: Program, coupling: sparse.csr_array, quantity: Array, price: Array, money: float
) -> LocalSizes:
    """Sizes for a program whose slots have these typical quantities and prices."""
    size = program.size
    entries = coupling.tocoo()
    per_size = largest(entries.col, np.abs(entries.data) / quantity[entries.row], size)
    low, high = limits(program)
    reach = largest_bounds(low, high)
    boxed = np.isfinite(high - low) & (reach > 0)
    cap = np.where(boxed, reach, np.inf)
    with np.errstate(all="ignore"):
        traded_size = np.where(per_size > 0, 1 / per_size, 0.0)
        slopes = program.jacobian(program.inner_point()).tocoo()
    # Summed, so that a slight loss beside a linear part does not pass for a faint coefficient.
    slopes.sum_duplicates()
    (rows, columns), weight = slopes.coords, np.abs(np.nan_to_num(slopes.data, posinf=0.0))
    rows, columns, weight = rows[weight > 0], columns[weight > 0], weight[weight > 0]
    # A square of a sum says as much about its variables' sizes as a constraint does.
    squares = program.squares.tocoo()
    sums = np.append(rows, program.row_count + squares.row), np.append(columns, squares.col)
    sum_count, sum_weight = (
        program.row_count + squares.shape[0],
        np.append(weight, abs(squares.data)),
    )

    is_in_many = ((np.bincount(sums[1], minlength=size) > 3) & (traded_size == 0))[sums[1]]

    def spread(cap: Array | float) -> Array:
        """A variable that is in no slot takes its size from those it shares a constraint with."""
        variable = np.minimum(traded_size, cap)
        for _ in range(3):
            total = largest(sums[0], sum_weight * variable[sums[1]], sum_count)
            by_entry = total[sums[0]] / sum_weight
            # A faint coefficient, such as the sun at dusk, says nothing of a size.
            counted = np.where((by_entry > 0) & is_in_many, by_entry, np.nan)
            by_entry[by_entry > _FAINT * median_by(sums[1], counted, size)[sums[1]]] = 0.0
            implied = np.minimum(largest(sums[1], by_entry, size), cap)
            variable = np.where(variable > 0, variable, implied)
        # Deep inside an area, maxima would grow with every step.
        return np.minimum(passed_on(program, variable, 1, variable == 0), cap)

    piece, row_piece = _pieces(program, entries)
    variable, uncapped = spread(cap), spread(np.inf)
    # By its own size, a tiny unit in one piece with large ones would hardly move in a round.
    fullest = largest(piece, variable / np.where(uncapped > 0, uncapped, np.inf), size)
    variable = np.maximum(variable, _SLIGHTEST * fullest[piece] * uncapped)
    variable = Cones.of(program).alike(variable)
    variable = np.where(variable > 0, variable, np.where(reach > 0, reach, 1.0))
    row = largest(rows, weight * variable[columns], program.row_count)

    paid, (slope, curvature) = abs(coupling).T @ price, marginal_costs(program)
    traded, own = largest(piece, variable * paid, size), largest(piece, variable * slope, size)
    cost_scale = np.where(traded > 0, traded, np.where(own > 0, own, money))[piece]
    # In x ≤ 1e9·u the size of u is tiny, but its marginal cost is no larger for that.
    highest_level = np.where((slope > 0) & (curvature == 0), _FAR * (slope + paid), np.inf)
    row = np.where(row > 0, row, 1.0)
    return LocalSizes(variable, row, cost_scale, piece, row_piece, low, high, highest_level)


def _pieces(program: Program, coupling: sparse.coo_array) -> tuple[Array, Array]:
    size, rows_end = program.size, program.size + program.row_count
    rows, columns = program.jacobian_entries
    i, j = program.hessian_entries
    ties = (
        joined([size + rows, i, rows_end + coupling.row], int),
        joined([columns, j, coupling.col], int),
    )
    label = components(*ties, rows_end + coupling.shape[0])
    return label[:size], label[size:rows_end]
