"""The compiled loops of `EnvelopeEngine`, which solve one piece after another.

The active constraints are held by the method of multipliers, with the matrix H + Σ penalty·c·cᵀ.
A long row would fill that matrix, so it borders it instead, with its multiplier as an unknown.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from decomposers.kernels import compiled, inlined
from mesmodel.numeric.terms import Array

FACTORISED, SIDES_CHANGED, RELOADED = 0, 1, 2  # what a piece's factor lacks
SHORT = -1  # the node of a constraint that borders nothing
_PENALTY = 1e5
_FEASIBILITY = 1e-10
_WRONG_SIGN = 1e-10
_INCONSISTENT = 1e-6  # an active constraint that stays this far off conflicts with another
_MOST_DESCENTS = 50, 1000  # for a small piece, and for a large one
_MOST_TRIALS = 40  # of a line search


class Pieces(NamedTuple):
    """All pieces' data and state. A piece's nodes are its variables, and then its long rows."""

    # By piece, with one more for the end.
    variable_starts: Array
    constraint_starts: Array
    node_starts: Array
    staleness: Array
    # H in compressed rows.
    hessian_starts: Array
    hessian_columns: Array
    hessian: Array
    diagonal: Array  # by variable: its place in `hessian`
    # The constraints in compressed rows, with a piece's bounds as its first rows.
    starts: Array
    columns: Array
    values: Array
    lower: Array
    upper: Array
    node: Array
    penalty: Array
    side: Array  # 1 at the upper limit, -1 at the lower
    multipliers: Array
    # L·D·Lᵀ. Row i reaches from first[i], and holds L[i, j] at base[i] + j, and last 1/D[i].
    first: Array
    base: Array
    factor: Array
    # Room to work in: by variable, by node, and thrice by constraint.
    trial: Array
    step: Array
    level: Array
    change: Array
    next_multipliers: Array


@compiled
def solve(p: Pieces, q: Array, z: Array, pieces: Array, is_solved: Array) -> None:
    """Start from the last answers in `z`, and replace those of the pieces that settle."""
    for place, piece in enumerate(pieces):
        is_solved[place] = _exchange(p, piece, q, z) or _descend(p, piece, q, z)
        if is_solved[place]:
            for j in range(p.variable_starts[piece], p.variable_starts[piece + 1]):
                z[j] = p.trial[j]


@inlined
def _exchange(p: Pieces, piece: int, q: Array, z: Array) -> bool:
    """The primal-dual active-set method. It corrects all sides at once, and so it may cycle."""
    low, high = p.variable_starts[piece], p.variable_starts[piece + 1]
    shift = p.node_starts[piece] - low
    for _ in range(4 + 2 * int(np.log2(high - low))):
        if p.staleness[piece] and not _factorise(p, piece):
            return False
        for j in range(low, high):
            p.trial[j] = z[j]
        for _ in range(2):  # the second step also refines the first
            _newton_step(p, piece, q)
            for j in range(low, high):
                p.trial[j] += p.step[j + shift]
            for k in range(p.constraint_starts[piece], p.constraint_starts[piece + 1]):
                p.multipliers[k] = p.next_multipliers[k]
        is_settled = True
        for k in range(p.constraint_starts[piece], p.constraint_starts[piece + 1]):
            level, side = _times(p, k, p.trial, 0), p.side[k]
            if not np.isfinite(level):
                return False
            if side == 0:
                p.side[k] = _side_of(p, k, level, _FEASIBILITY)
            elif p.multipliers[k] * side < -_WRONG_SIGN and p.lower[k] != p.upper[k]:
                p.side[k], p.multipliers[k] = 0, 0.0
            else:
                gap = abs(level - _limit(p, k))
                is_settled &= gap <= _FEASIBILITY
                if gap > _INCONSISTENT:
                    p.multipliers[k] = 0.0
            if p.side[k] != side:
                is_settled, p.staleness[piece] = False, SIDES_CHANGED
        if is_settled:
            return True
    return False


@inlined
def _descend(p: Pieces, piece: int, q: Array, z: Array) -> bool:
    """Newton's method with exact line searches on the augmented Lagrangian, which cannot cycle."""
    low, high = p.variable_starts[piece], p.variable_starts[piece + 1]
    begin, end = p.constraint_starts[piece], p.constraint_starts[piece + 1]
    shift, exact_steps = p.node_starts[piece] - low, 0
    for j in range(low, high):
        p.trial[j] = z[j]
    for k in range(begin, end):
        p.multipliers[k] = 0.0
    for _ in range(min(_MOST_DESCENTS[0] + end - begin, _MOST_DESCENTS[1])):
        for k in range(begin, end):
            shifted = _times(p, k, p.trial, 0) + p.multipliers[k] / p.penalty[k]
            side = 1 if p.lower[k] == p.upper[k] else _side_of(p, k, shifted, 0.0)
            if side != p.side[k]:
                p.side[k], p.staleness[piece] = side, max(p.staleness[piece], SIDES_CHANGED)
        if p.staleness[piece] and not _factorise(p, piece):
            return False
        _newton_step(p, piece, q)
        sides_hold, gap = True, 0.0
        for k in range(begin, end):
            p.level[k] = _times(p, k, p.trial, 0) + p.multipliers[k] / p.penalty[k]
            p.change[k] = _times(p, k, p.step, shift)
            if not np.isfinite(p.change[k]):
                return False
            if p.side[k] == 0:
                sides_hold &= _side_of(p, k, p.level[k] + p.change[k], _FEASIBILITY) == 0
            elif p.lower[k] != p.upper[k]:
                sides_hold &= p.next_multipliers[k] * p.side[k] >= -_WRONG_SIGN
            gap = max(gap, abs(p.next_multipliers[k] - p.multipliers[k]) / p.penalty[k])
        length = 1.0 if sides_hold else _step_length(p, piece, q)
        for j in range(low, high):
            p.trial[j] += length * p.step[j + shift]
        if sides_hold:
            for k in range(begin, end):
                p.multipliers[k] = p.next_multipliers[k]
        exact_steps = exact_steps + 1 if sides_hold else 0
        if exact_steps > 1 and gap <= _FEASIBILITY:
            return True
    return False


@inlined
def _step_length(p: Pieces, piece: int, q: Array) -> float:
    """Where the slope along the step vanishes. It is piecewise linear, and it rises."""
    low = p.variable_starts[piece]
    shift, first_slope, first_curvature = p.node_starts[piece] - low, 0.0, 0.0
    for j in range(low, p.variable_starts[piece + 1]):
        bend = _curved(p, j, p.step, shift)
        first_slope += q[j] * p.step[j + shift] + bend * p.trial[j]
        first_curvature += bend * p.step[j + shift]
    length, short, long = 1.0, 0.0, 1.0
    for _ in range(_MOST_TRIALS):
        slope, curvature = first_slope + length * first_curvature, first_curvature
        for k in range(p.constraint_starts[piece], p.constraint_starts[piece + 1]):
            level = p.level[k] + length * p.change[k]
            excess = level - min(max(level, p.lower[k]), p.upper[k])
            if excess:
                slope += p.penalty[k] * excess * p.change[k]
                curvature += p.penalty[k] * p.change[k] ** 2
        if slope > 0:
            long = length
        else:
            short = length
        root = length - slope / curvature
        if abs(root - length) <= 1e-14 * length or short == long:
            return length
        length = root if short < root < long else (short + long) / 2
    return long


@inlined
def _newton_step(p: Pieces, piece: int, q: Array) -> None:
    """From `trial`, with the present sides. Leaves `step` and `next_multipliers`."""
    low, high = p.variable_starts[piece], p.variable_starts[piece + 1]
    begin, end = p.constraint_starts[piece], p.constraint_starts[piece + 1]
    shift, step = p.node_starts[piece] - low, p.step
    for j in range(low, high):
        step[j + shift] = -q[j] - _curved(p, j, p.trial, 0)
    for i in range(high + shift, p.node_starts[piece + 1]):
        step[i] = 0.0
    for k in range(begin, end):
        if p.side[k]:
            force, gap = p.multipliers[k], _times(p, k, p.trial, 0) - _limit(p, k)
            if p.node[k] == SHORT:
                force += p.penalty[k] * gap
            else:
                step[p.node[k]] = -gap
            p.next_multipliers[k] = force
            for entry in range(p.starts[k], p.starts[k + 1]):
                step[p.columns[entry] + shift] -= p.values[entry] * force
        else:
            p.next_multipliers[k] = 0.0

    for i in range(low + shift, p.node_starts[piece + 1]):
        base, total = p.base[i], step[i]
        for j in range(p.first[i], i):
            total -= p.factor[base + j] * step[j]
        step[i] = total
    for i in range(low + shift, p.node_starts[piece + 1]):
        step[i] *= p.factor[p.base[i] + i]
    for i in range(p.node_starts[piece + 1] - 1, low + shift, -1):
        base, value = p.base[i], step[i]
        for j in range(p.first[i], i):
            step[j] -= p.factor[base + j] * value

    for k in range(begin, end):
        if p.side[k]:
            if p.node[k] == SHORT:  # from the step, since the penalty magnifies a level's rounding
                p.next_multipliers[k] += p.penalty[k] * _times(p, k, step, shift)
            else:
                p.next_multipliers[k] += step[p.node[k]]


@inlined
def _factorise(p: Pieces, piece: int) -> bool:
    _assemble(p, piece)
    begin, end, factor = p.node_starts[piece], p.node_starts[piece + 1], p.factor
    border = begin + p.variable_starts[piece + 1] - p.variable_starts[piece]
    for i in range(begin, end):
        base, first = p.base[i], p.first[i]
        for j in range(first + 1, i):
            other, total = p.base[j], factor[base + j]
            for k in range(max(first, p.first[j]), j):
                total -= factor[base + k] * factor[other + k]
            factor[base + j] = total
        pivot = factor[base + i]
        for j in range(first, i):
            scaled = factor[base + j] * factor[p.base[j] + j]
            pivot -= scaled * factor[base + j]
            factor[base + j] = scaled
        if not (pivot > 0 if i < border else pivot < 0):
            return False
        factor[base + i] = 1 / pivot
    p.staleness[piece] = FACTORISED
    return True


@inlined
def _assemble(p: Pieces, piece: int) -> None:
    begin, last, factor = p.node_starts[piece], p.node_starts[piece + 1] - 1, p.factor
    shift = begin - p.variable_starts[piece]
    for place in range(p.base[begin] + begin, p.base[last] + last + 1):
        factor[place] = 0.0
    for i in range(p.variable_starts[piece], p.variable_starts[piece + 1]):
        base = p.base[i + shift] + shift
        for entry in range(p.hessian_starts[i], p.diagonal[i] + 1):
            factor[base + p.hessian_columns[entry]] = p.hessian[entry]
    for k in range(p.constraint_starts[piece], p.constraint_starts[piece + 1]):
        if p.staleness[piece] == RELOADED:
            # A constraint must be stiffer than the softest variable that it can move.
            softest = np.inf
            for entry in range(p.starts[k], p.starts[k + 1]):
                if p.values[entry]:
                    softest = min(softest, p.hessian[p.diagonal[p.columns[entry]]])
            p.penalty[k] = _PENALTY * max(softest, 1.0) if softest < np.inf else _PENALTY
        node = p.node[k]
        if node != SHORT:
            factor[p.base[node] + node] = -1 / p.penalty[k]
        if p.side[k]:
            for entry in range(p.starts[k], p.starts[k + 1]):
                i, value = p.columns[entry] + shift, p.values[entry]
                if node != SHORT:
                    factor[p.base[node] + i] = value
                    continue
                for other in range(p.starts[k], entry + 1):
                    place = p.base[i] + p.columns[other] + shift
                    factor[place] += p.penalty[k] * value * p.values[other]


@inlined
def _times(p: Pieces, constraint: int, vector: Array, shift: int) -> float:
    total = 0.0
    for entry in range(p.starts[constraint], p.starts[constraint + 1]):
        total += p.values[entry] * vector[p.columns[entry] + shift]
    return total


@inlined
def _curved(p: Pieces, variable: int, vector: Array, shift: int) -> float:
    total = 0.0
    for entry in range(p.hessian_starts[variable], p.hessian_starts[variable + 1]):
        total += p.hessian[entry] * vector[p.hessian_columns[entry] + shift]
    return total


@inlined
def _limit(p: Pieces, constraint: int) -> float:
    return p.upper[constraint] if p.side[constraint] > 0 else p.lower[constraint]


@inlined
def _side_of(p: Pieces, constraint: int, level: float, margin: float) -> int:
    return int(level > p.upper[constraint] + margin) - int(level < p.lower[constraint] - margin)
