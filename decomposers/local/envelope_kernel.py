"""The compiled loops of `EnvelopeEngine`.

The matrix is H + Σ penalty·c·cᵀ over the active constraints. A long row would fill it, so it
borders it instead, with its multiplier as an unknown.

Most pieces have two or three variables, and most rows as few entries. So a loop runs over all the
entries of a span of pieces, since starting one for each row would take longer than its arithmetic.

The loops share one file, since their cache notices changes to that of `solve` alone. They avoid
`:=` and chained comparisons, some of which Numba cannot type.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from decomposers.kernels import inlined
from decomposers.local.active_set import INCONSISTENT, PENALTY, WRONG_SIGN
from decomposers.local.engines import FEASIBILITY
from mesmodel.support.arrays import Array

SHORT = 2**32 - 1  # the node of a row that borders nothing
SETTLED, OPEN, FAILED = 0, 1, 2
_STRICT_MARGIN = 1e-14
_MOST_EXCHANGES = 12
_STRICT_EXCHANGES = 4
_SPAN = 512  # variables, whose data stay in the processor's cache


class SparseRows(NamedTuple):
    """A sparse matrix, row by row."""

    starts: Array
    rows: Array
    columns: Array
    values: Array


class Pieces(NamedTuple):
    """All pieces' data and state.

    A variable has the number of its bounds among the constraints. A piece's nodes are its
    variables, and then its long rows.
    """

    # By piece. The starts have one more for the end.
    variable_starts: Array
    row_starts: Array
    node_starts: Array
    stale: Array
    state: Array
    # Their rows and columns are numbered as constraints.
    hessian: SparseRows
    matrix: SparseRows
    factor: SparseRows  # L of L·D·Lᵀ, with its starts by node
    diagonal: Array  # by variable: its place in `hessian`
    piece: Array  # by constraint
    node: Array  # by constraint
    constraint: Array  # by node
    first: Array  # by node: where its row of L begins
    # By constraint.
    lower: Array
    upper: Array
    side: Array  # 1 at the upper limit, -1 at the lower
    multipliers: Array
    stiffness: Array  # the penalty if it is active and borders nothing, and else zero
    limit: Array  # the active one, or zero
    level: Array
    step: Array
    pivots: Array  # by node: 1/D


def solve(p: Pieces, q: Array, z: Array) -> None:
    """The primal-dual active-set method, for the open pieces, from their last answers in `z`.

    It corrects all of a piece's sides at once, and so it may cycle and leave the piece open.
    """
    begin, count = 0, len(p.state)
    while begin < count:
        end = begin + 1
        while end < count and p.variable_starts[end] < p.variable_starts[begin] + _SPAN:
            end += 1
        for attempt in range(_MOST_EXCHANGES):
            # A breach within tolerance would last, and be all that a unit of size zero supplies.
            margin = _STRICT_MARGIN if attempt < _STRICT_EXCHANGES else FEASIBILITY
            a, is_done = begin, True
            while a < end:
                b = a
                while b < end and p.state[b] == OPEN:
                    b += 1
                if b > a:
                    is_done &= _exchange(p, a, b, q, z, margin)
                a = b + 1
            if is_done:
                break
        begin = end


@inlined
def _exchange(p: Pieces, a: int, b: int, q: Array, z: Array, margin: float) -> bool:
    """Solve the pieces from a up to b, and correct their sides. Returns whether all settled."""
    for piece in range(a, b):
        p.state[piece] = SETTLED
        if p.stale[piece]:
            _factorise(p, piece)
    bounds, rows = _span(p.variable_starts, a, b), _span(p.row_starts, a, b)
    for j in bounds:
        p.level[j] = z[j]
    for k in rows:
        p.level[k] = 0.0
    _add_product(p.matrix, p.row_starts[a], p.row_starts[b], p.level)
    for _ in range(2):  # the second step also refines the first
        _newton_step(p, a, b, q)
    for k in bounds:
        _correct(p, k, margin)
    for k in rows:
        _correct(p, k, margin)
    is_done = True
    for j in bounds:
        is_settled = p.state[p.piece[j]] == SETTLED
        z[j] = p.level[j] if is_settled else z[j]
        is_done &= is_settled
    return is_done


@inlined
def _correct(p: Pieces, k: int, margin: float) -> None:
    level, side, lower, upper = p.level[k], p.side[k], p.lower[k], p.upper[k]
    gap = abs(level - p.limit[k])
    is_wrong = (p.multipliers[k] * side < -WRONG_SIGN) & (lower != upper)
    is_inside = (level <= upper + margin) & (level >= lower - margin) & (gap < np.inf)
    if (side == 0) & is_inside | (side != 0) & (gap <= FEASIBILITY) & (not is_wrong):
        return
    piece = p.piece[k]
    p.state[piece] = max(p.state[piece], OPEN if gap < np.inf else FAILED)
    if side == 0 or is_wrong:
        p.side[k] = 0 if is_wrong else 1 if level > upper else -1
        p.stale[piece] = True
    if is_wrong or gap > INCONSISTENT:
        p.multipliers[k] = 0.0


@inlined
def _newton_step(p: Pieces, a: int, b: int, q: Array) -> None:
    """Move the levels and the multipliers, with the present sides."""
    bounds, rows = _span(p.variable_starts, a, b), _span(p.row_starts, a, b)
    step, level, held, hessian, matrix, factor = (
        p.step, p.level, p.multipliers, p.hessian, p.matrix, p.factor
    )  # fmt: skip
    for j in bounds:
        held[j] += p.stiffness[j] * (level[j] - p.limit[j])
        step[j] = -q[j] - held[j]
    for k in rows:
        gap = level[k] - p.limit[k]
        held[k] += p.stiffness[k] * gap
        step[k] = -gap if (p.node[k] != SHORT) & (p.side[k] != 0) else 0.0
    for e in _span(hessian.starts, p.variable_starts[a], p.variable_starts[b]):
        step[hessian.columns[e]] -= hessian.values[e] * level[hessian.rows[e]]
    for e in _span(matrix.starts, p.row_starts[a], p.row_starts[b]):
        step[matrix.columns[e]] -= matrix.values[e] * held[matrix.rows[e]]

    low, high = factor.starts[p.node_starts[a]], factor.starts[p.node_starts[b]]
    for e in range(low, high):
        step[factor.rows[e]] -= factor.values[e] * step[factor.columns[e]]
    for i in _span(p.node_starts, a, b):
        step[p.constraint[i]] *= p.pivots[i]
    for back in range(low, high):
        f = np.uint64(low + high - 1 - back)
        step[factor.columns[f]] -= factor.values[f] * step[factor.rows[f]]

    for k in rows:
        held[k] += step[k]
        step[k] = 0.0
    _add_product(matrix, p.row_starts[a], p.row_starts[b], step)
    for span in (bounds, rows):
        for k in span:  # from the step, since the penalty magnifies a level's rounding
            held[k] += p.stiffness[k] * step[k]
            level[k] += step[k]


@inlined
def _factorise(p: Pieces, piece: int) -> None:
    _assemble(p, piece)
    factor, starts, pivots = p.factor.values, p.factor.starts, p.pivots
    for i in _span(p.node_starts, piece, piece + 1):
        first = p.first[i]
        base = starts[i] - first  # L[i, j] is at base + j
        for j in range(first + 1, i):
            other, total = starts[j] - p.first[j], factor[base + j]
            for k in range(max(first, p.first[j]), j):
                total -= factor[base + k] * factor[other + k]
            factor[base + j] = total
        pivot = pivots[i]
        for j in range(first, i):
            scaled = factor[base + j] * pivots[j]
            pivot -= scaled * factor[base + j]
            factor[base + j] = scaled
        if not (pivot > 0 if p.constraint[i] < len(p.diagonal) else pivot < 0):
            p.state[piece] = FAILED
        pivots[i] = 1 / pivot
    p.stale[piece] = False


@inlined
def _assemble(p: Pieces, piece: int) -> None:
    hessian, matrix, factor = p.hessian, p.matrix, p.factor
    for e in _span(factor.starts, p.node_starts[piece], p.node_starts[piece + 1]):
        factor.values[e] = 0.0
    for j in _span(p.variable_starts, piece, piece + 1):
        curvature = hessian.values[p.diagonal[j]]
        _hold(p, j, curvature)
        p.pivots[p.node[j]] = curvature + p.stiffness[j]
        for e in range(hessian.starts[j], p.diagonal[j]):
            factor.values[_place(p, j, hessian.columns[e])] = hessian.values[e]
    for k in _span(p.row_starts, piece, piece + 1):
        softest, is_long = np.inf, p.node[k] != SHORT
        entries = range(matrix.starts[k], matrix.starts[k + 1] if p.side[k] else matrix.starts[k])
        for e in entries:
            if matrix.values[e]:
                softest = min(softest, hessian.values[p.diagonal[matrix.columns[e]]])
        penalty = _hold(p, k, softest if softest < np.inf else 1.0)
        if is_long:
            p.pivots[p.node[k]], p.stiffness[k] = -1 / penalty, 0.0
        for e in entries:
            j, value = matrix.columns[e], matrix.values[e]
            if is_long:
                factor.values[_place(p, k, j)] = value
                continue
            p.pivots[p.node[j]] += penalty * value * value
            for other in range(matrix.starts[k], e):
                place = _place(p, j, matrix.columns[other])
                factor.values[place] += penalty * value * matrix.values[other]


@inlined
def _hold(p: Pieces, k: int, softest: float) -> float:
    """Take up a constraint's side. Its penalty must outdo the softest variable that it can move."""
    penalty, side = PENALTY * max(softest, 1.0), p.side[k]
    p.limit[k] = p.upper[k] if side > 0 else p.lower[k] if side else 0.0
    p.stiffness[k], p.multipliers[k] = (penalty, p.multipliers[k]) if side else (0.0, 0.0)
    return penalty


@inlined
def _place(p: Pieces, row: int, column: int) -> int:
    """Where the entry between two constraints' nodes is in the factor."""
    return p.factor.starts[p.node[row]] + p.node[column] - p.first[p.node[row]]


@inlined
def _add_product(matrix: SparseRows, begin: int, end: int, vector: Array) -> None:
    """Add to these rows' places their products with the variables' places."""
    for e in _span(matrix.starts, begin, end):
        vector[matrix.rows[e]] += matrix.values[e] * vector[matrix.columns[e]]


@inlined
def _span(starts: Array, begin: int, end: int) -> range:
    return range(starts[begin], starts[end])
