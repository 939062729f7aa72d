"""The compiled loops of `EnvelopeEngine`.

The matrix is H + Σ penalty·c·cᵀ over the active constraints. A long row would fill it, so it
borders it instead, with its multiplier as an unknown.

Most pieces have two or three variables, and most rows as few entries. So a loop runs over all the
entries of a span of pieces, since starting one for each row would take longer than its arithmetic.

They avoid `:=` and chained comparisons, some of which Numba cannot type.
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
_MOST_EXCHANGES = 40
_LARGE_FACTOR = 2000  # entries; its piece has too many wrong sides to change a few at a time
_MOST_IF_LARGE = 12
_STRICT_EXCHANGES = 4
_NEAR_WORST = 0.7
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
    holds: Array  # whether that side is right
    multipliers: Array
    stiffness: Array  # the penalty if it is active and borders nothing, and else zero
    limit: Array  # the active one, or zero
    level: Array
    step: Array
    balanced: Array  # the q at which the levels and multipliers are stationary
    pivots: Array  # by node: 1/D


def solve(p: Pieces, q: Array, z: Array) -> None:
    """The primal-dual active-set method, for the open pieces, from their last answers in `z`.

    It may cycle, and leave a piece open.
    """
    begin, count = 0, len(p.state)
    while begin < count:
        end = begin + 1
        while end < count and p.variable_starts[end] < p.variable_starts[begin] + _SPAN:
            end += 1
        for attempt in range(_MOST_EXCHANGES):
            a, is_done = begin, True
            while a < end:
                b = _run_end(p.state, OPEN, a, end)
                if b > a:
                    is_done &= _exchange(p, a, b, q, z, attempt)
                a = b + 1
            if is_done:
                break
        begin = end


@inlined
def _exchange(p: Pieces, a: int, b: int, q: Array, z: Array, attempt: int) -> bool:
    """Solve the pieces from a up to b, and correct their sides. Returns whether all settled."""
    begin = a
    while begin < b:
        end = _run_end(p.stale, True, begin, b)
        if end > begin:
            _assemble(p, begin, end, z)
            _factorise(p, begin, end)
        begin = end + 1
    for piece in range(a, b):
        p.state[piece], p.stale[piece] = SETTLED, False
    for refining in (False, True):
        _newton_step(p, a, b, q, refining)
    # A breach within tolerance would last, and be all that a unit of size zero supplies.
    margin = _STRICT_MARGIN if attempt < _STRICT_EXCHANGES else FEASIBILITY
    bounds, is_done = _span(p.variable_starts, a, b), True
    for span in (bounds, _span(p.row_starts, a, b)):
        for k in span:
            gap, is_active = abs(p.level[k] - p.limit[k]), p.side[k] != 0
            is_held = is_active & (gap <= FEASIBILITY) & (_wrong_sign(p, k) <= WRONG_SIGN)
            is_inside = (not is_active) & (_breach(p, k) <= margin) & (gap < np.inf)
            p.holds[k] = is_held | is_inside
            is_done &= p.holds[k]
        for k in span:
            if not (is_done or p.holds[k]):
                state = OPEN if np.isfinite(p.level[k]) else FAILED
                p.state[p.piece[k]] = max(p.state[p.piece[k]], state)
    for j in bounds:
        z[j] = p.level[j] if is_done or p.state[p.piece[j]] == SETTLED else z[j]
    for piece in range(a, a if is_done else b):
        if p.state[piece] == OPEN:
            _correct(p, piece, margin, attempt)
    return is_done


@inlined
def _correct(p: Pieces, piece: int, margin: float, attempt: int) -> None:
    """Change all wrong sides. That may cycle, so after some tries change only the worst."""
    spans = _span(p.variable_starts, piece, piece + 1), _span(p.row_starts, piece, piece + 1)
    breach, wrong = margin, WRONG_SIGN
    if len(_span(p.factor.starts, p.node_starts[piece], p.node_starts[piece + 1])) > _LARGE_FACTOR:
        p.state[piece] = OPEN if attempt + 1 < _MOST_IF_LARGE else FAILED
    elif attempt >= _STRICT_EXCHANGES:
        for span in spans:
            for k in span:
                wrong = max(wrong, _NEAR_WORST * _wrong_sign(p, k))
                breach = max(breach, 0.0 if p.side[k] else _NEAR_WORST * _breach(p, k))
    for span in spans:
        for k in span:
            if p.side[k] == 0:
                if _breach(p, k) > breach:
                    p.side[k] = 1 if p.level[k] > p.upper[k] else -1
            elif _wrong_sign(p, k) > wrong:
                p.side[k] = 0
            elif abs(p.level[k] - p.limit[k]) > INCONSISTENT:
                p.multipliers[k] = 0.0
    p.stale[piece] = True


@inlined
def _breach(p: Pieces, k: int) -> float:
    return max(p.level[k] - p.upper[k], p.lower[k] - p.level[k])


@inlined
def _wrong_sign(p: Pieces, k: int) -> float:
    return -p.multipliers[k] * (p.side[k] * (p.lower[k] != p.upper[k]))


@inlined
def _newton_step(p: Pieces, a: int, b: int, q: Array, refining: bool) -> None:
    """Move the levels and the multipliers, with the present sides.

    They are affine in q, so the first step answers just its change. The second starts from the
    whole residual, so no error lasts.
    """
    bounds, rows = _span(p.variable_starts, a, b), _span(p.row_starts, a, b)
    step, level, held = p.step, p.level, p.multipliers
    hessian, matrix, factor = p.hessian, p.matrix, p.factor
    in_rows = _span(matrix.starts, p.row_starts[a], p.row_starts[b])
    if refining:
        for j in bounds:
            held[j] += p.stiffness[j] * (level[j] - p.limit[j])
            step[j] = -q[j] - held[j]
        for k in rows:
            gap = level[k] - p.limit[k]
            held[k] += p.stiffness[k] * gap
            step[k] = -gap if (p.node[k] != SHORT) & (p.side[k] != 0) else 0.0
        for e in _span(hessian.starts, p.variable_starts[a], p.variable_starts[b]):
            step[hessian.columns[e]] -= hessian.values[e] * level[hessian.rows[e]]
        for e in in_rows:
            step[matrix.columns[e]] -= matrix.values[e] * held[matrix.rows[e]]
    else:
        for j in bounds:
            step[j], p.balanced[j] = p.balanced[j] - q[j], q[j]
        for k in rows:
            step[k], p.balanced[k] = p.balanced[k], 0.0

    low, high = factor.starts[p.node_starts[a]], factor.starts[p.node_starts[b]]
    for e in range(low, high):
        step[factor.rows[e]] -= factor.values[e] * step[factor.columns[e]]
    for i in _span(p.node_starts, a, b):
        step[p.constraint[i]] *= p.pivots[i]
    for back in range(low, high):
        f = np.uint64(low + high - 1 - back)
        step[factor.columns[f]] -= factor.values[f] * step[factor.rows[f]]

    for j in bounds:
        held[j] += p.stiffness[j] * step[j]
        level[j] += step[j]
    # The rows' levels come afresh, but last from the step, since the penalty magnifies rounding.
    for k in rows:
        held[k] += step[k]
        step[k] = 0.0 if refining else -level[k]
    source = step if refining else level
    for e in in_rows:
        step[matrix.rows[e]] += matrix.values[e] * source[matrix.columns[e]]
    for k in rows:
        held[k] += p.stiffness[k] * step[k]
        level[k] += step[k]


@inlined
def _factorise(p: Pieces, a: int, b: int) -> None:
    factor, starts, pivots = p.factor.values, p.factor.starts, p.pivots
    for i in _span(p.node_starts, a, b):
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
        is_sound = pivot > 0 if p.constraint[i] < len(p.diagonal) else pivot < 0
        pivots[i] = 1 / pivot if is_sound else np.nan


@inlined
def _assemble(p: Pieces, a: int, b: int, z: Array) -> None:
    """Take up these pieces' sides: their matrices, and their state at z."""
    hessian, matrix, factor = p.hessian, p.matrix, p.factor
    for e in _span(factor.starts, p.node_starts[a], p.node_starts[b]):
        factor.values[e] = 0.0
    for j in _span(p.variable_starts, a, b):
        curvature, slope = hessian.values[p.diagonal[j]], 0.0
        _hold(p, j, z[j], curvature)
        for e in _span(hessian.starts, j, j + 1):
            slope += hessian.values[e] * z[hessian.columns[e]]
            if e < p.diagonal[j]:
                factor.values[_place(p, j, hessian.columns[e])] = hessian.values[e]
        p.pivots[p.node[j]], p.balanced[j] = curvature + p.stiffness[j], -slope - p.multipliers[j]
    for k in _span(p.row_starts, a, b):
        level, softest, is_long = 0.0, np.inf, p.node[k] != SHORT
        entries = _span(matrix.starts, k, k + (p.side[k] != 0))
        for e in entries:
            level += matrix.values[e] * z[matrix.columns[e]]
            if matrix.values[e]:
                softest = min(softest, hessian.values[p.diagonal[matrix.columns[e]]])
        penalty = _hold(p, k, level, softest if softest < np.inf else 1.0)
        if is_long:
            p.pivots[p.node[k]], p.balanced[k] = -1 / penalty, p.limit[k] - level
        for e in entries:
            j, value = matrix.columns[e], matrix.values[e]
            p.balanced[j] -= value * p.multipliers[k]
            if is_long:
                factor.values[_place(p, k, j)] = value
                continue
            p.pivots[p.node[j]] += penalty * value * value
            for other in range(matrix.starts[k], e):
                place = _place(p, j, matrix.columns[other])
                factor.values[place] += penalty * value * matrix.values[other]


@inlined
def _hold(p: Pieces, k: int, level: float, softest: float) -> float:
    """Take up a constraint's side. Its penalty must outdo the softest variable that it can move."""
    penalty, side = PENALTY * max(softest, 1.0), p.side[k]
    is_long = k >= len(p.diagonal) and p.node[k] != SHORT
    p.level[k], p.limit[k] = level, p.upper[k] if side > 0 else p.lower[k] if side else 0.0
    p.stiffness[k] = penalty if side and not is_long else 0.0
    p.multipliers[k] = p.multipliers[k] + p.stiffness[k] * (level - p.limit[k]) if side else 0.0
    return penalty


@inlined
def _place(p: Pieces, row: int, column: int) -> int:
    """Where the entry between two constraints' nodes is in the factor."""
    return p.factor.starts[p.node[row]] + p.node[column] - p.first[p.node[row]]


@inlined
def _span(starts: Array, begin: int, end: int) -> range:
    return range(starts[begin], starts[end])


@inlined
def _run_end(marks: Array, mark: int, begin: int, end: int) -> int:
    while begin < end and marks[begin] == mark:
        begin += 1
    return begin
