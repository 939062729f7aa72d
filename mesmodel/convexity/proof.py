"""Prove a program convex over its variables' box, or show that it is not.

The Hessians of the cost and of all rows are laid along the diagonal of one matrix, which falls
into small blocks. A block is proved where a constant matrix below it is positive semidefinite,
and disproved where it has a negative eigenvalue at a sampled point. A proof forgives only
rounding, and counts no square of the cost as so stiff that its rounding could hide another term.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mesmodel.convexity.curvature import proved_convex
from mesmodel.program.intervals import (
    OF_POSITIVES,
    Interval,
    step_ranges,
    term_bounds,
    variable_box,
)
from mesmodel.program.program import Program
from mesmodel.program.terms import CONE, PRODUCT, SQUARE, TermGroup
from mesmodel.program.tolerances import EIGENVALUE
from mesmodel.support.arrays import Array, joined, largest, smallest, summed
from mesmodel.support.graphs import components

_CLEARLY_NEGATIVE = 1e-7  # an eigenvalue, once the diagonal is scaled to one
_STIFFEST = 1e8  # times the curvature that a square has to make up for
_SAMPLES = 40
_CELL_BUDGET = 1_000_000  # intervals that may be evaluated in refining a proof
_LARGEST_DENSE = 100

Entries = tuple[Array, Array, Array]  # the two nodes and the value of each matrix entry


class Counterexample(NamedTuple):
    row: int  # or OBJECTIVE
    columns: Array  # of a block that curves the wrong way
    sign: float  # 1 if it should have been convex, and -1 if concave


class ConvexityFindings(NamedTuple):
    unproved: list[int]  # rows, and OBJECTIVE
    counterexample: Counterexample | None = None


@np.errstate(all="ignore")
def examine(program: Program) -> ConvexityFindings:
    box = variable_box(program)
    unproved: dict[int, None] = {}
    for sign in (1.0, -1.0) if program.row_terms else (1.0,):  # -1: concave over a lower bound
        hessians = _Hessians(program, box, sign)
        hessians.keep(hessians.unproved(cells=1))
        if hessians.open.any():
            cells = int(np.clip(_CELL_BUDGET // hessians.open.sum(), 2, 1024))
            hessians.keep(hessians.unproved(cells))
        unproved |= dict.fromkeys(hessians.rows[hessians.open].tolist())
        if hessians.open.any() and (nodes := hessians.disproved()).size:
            found = Counterexample(hessians.rows[nodes[0]], hessians.columns[nodes], sign)
            return ConvexityFindings(list(unproved), found)
    return ConvexityFindings(list(unproved))


class _Hessians:
    """Second derivatives times a sign. A node is one variable within one row, or the cost."""

    def __init__(self, program: Program, box: Interval, sign: float) -> None:
        self.box = box
        bounded = np.isfinite(program.row_upper if sign > 0 else program.row_lower)
        groups = [
            group.select(bounded[group.rows]) for group in program.row_terms if group.shape != CONE
        ]
        groups += program.cost_terms if sign > 0 else ()
        self.groups = [replace(g, weights=sign * g.weights) for g in groups if len(g)]
        nothing = sparse.csr_array((1, 1))
        cost = (program.quadratic if sign > 0 else nothing).tocoo()
        squares = (program.squares.T @ program.squares if sign > 0 else nothing).tocoo()
        width = max(program.size, 1)
        keys = [
            *cost.coords,
            *squares.coords,
            *((g.rows[:, None] + 1) * width + g.columns for g in self.groups),
        ]
        distinct, places = np.unique(joined(keys, np.int64), return_inverse=True)
        self.rows, self.columns = distinct // width - 1, distinct % width
        a, b, c, d, *rest = np.split(places, np.cumsum([key.size for key in keys])[:-1])
        self.constant: Entries = (a, b, cost.data)
        self.squares: Entries = (c, d, squares.data)
        self.nodes: list[Array] = [
            n.reshape(g.columns.shape) for n, g in zip(rest, self.groups, strict=True)
        ]
        self.open = (box.low < box.high)[self.columns]  # the nodes that are not yet proved
        self.count = len(distinct)
        ties = [(*_pairs(n), np.ones(n.size * n.shape[1])) for n in self.nodes]
        i, j, _ = self._joined([self.squares, *ties])
        self.block = components(i, j, self.count)

    def keep(self, still_open: Array) -> None:
        """Go on with these nodes alone, and the terms that touch them."""
        self.open = still_open
        kept = [np.asarray(still_open[nodes].any(axis=1)) for nodes in self.nodes]
        self.groups = [g.select(k) for g, k in zip(self.groups, kept, strict=True) if k.any()]
        self.nodes = [n[k] for n, k in zip(self.nodes, kept, strict=True) if k.any()]

    def unproved(self, cells: int) -> Array:
        """The nodes of blocks that stay unproved when each variable's range is cut into cells."""
        entries: list[Entries] = []
        lone = np.flatnonzero(self.open)
        floor = np.zeros((len(lone), cells))  # the terms of one variable, summed cell by cell
        for group, nodes in zip(self.groups, self.nodes, strict=True):
            box = Interval(self.box.low[group.columns], self.box.high[group.columns])
            if group.shape in (SQUARE, PRODUCT):
                entries.append((*_pairs(nodes), group.evaluate(np.ones(nodes.shape), 2).ravel()))
            elif nodes.shape[1] == 1:
                free = self.open[nodes[:, 0]]
                least = _least_curvature(group, box, cells)
                np.add.at(floor, np.searchsorted(lone, nodes[free, 0]), least[free])
            elif (unruled := ~proved_convex(group, box)).any():
                inside = Interval(box.low[unruled], box.high[unruled])
                below = _matrices_below(group.select(unruled), inside)
                entries.append((*_pairs(nodes[unruled]), below.ravel()))
        entries.append((lone, lone, floor.min(axis=1)))
        entries.append(self._softened_squares(self._joined(entries)))
        indefinite, unknown = _judge(self._joined(entries), self.block, EIGENVALUE)
        return (indefinite | unknown)[self.block] & self.open

    def _softened_squares(self, others: Entries) -> Entries:
        """The squares, scaled down in each block. Being convex, less of them proves no more."""
        (i, j, values), (first, second, squares) = others, self.squares
        lacking = summed(i, np.where(i == j, -values, np.abs(values)), self.count)
        least = smallest(self.block[lacking > 0], lacking[lacking > 0], self.count)
        stiffest = largest(self.block[first], np.abs(squares), self.count)
        return first, second, squares * np.fmin(_STIFFEST * least / stiffest, 1)[self.block[first]]

    def disproved(self) -> Array:
        """The nodes of one block that curves the wrong way somewhere, or none."""
        random = np.random.default_rng(0)
        for sample in range(_SAMPLES if self.groups else 1):
            x = _sample(self.box, random, sample)
            entries = [self.squares]
            for group, nodes in zip(self.groups, self.nodes, strict=True):
                hessians = np.where(np.isfinite(group.at(x)), group.at(x, 2), np.nan)
                entries.append((*_pairs(nodes), hessians.ravel()))
                if group.shape not in (SQUARE, PRODUCT):  # room for rounding within a term
                    noise = 1e-10 * np.abs(group.at(x, 1) / x[group.columns])
                    entries.append((nodes.ravel(), nodes.ravel(), noise.ravel()))
            indefinite, _ = _judge(self._joined(entries), self.block, _CLEARLY_NEGATIVE)
            if indefinite.any():
                return np.flatnonzero(self.block == np.argmax(indefinite))
        return np.empty(0, int)

    def _joined(self, entries: list[Entries]) -> Entries:
        first, second, values = zip(self.constant, *entries, strict=True)
        i, j = joined(first, int), joined(second, int)
        kept = self.open[i] & self.open[j]
        return i[kept], j[kept], joined(values)[kept]


def _pairs(nodes: Array) -> tuple[Array, Array]:
    width = nodes.shape[1]
    return np.repeat(nodes, width, axis=1).ravel(), np.tile(nodes, width).ravel()


def _least_curvature(group: TermGroup, box: Interval, cells: int) -> Array:
    """A bound under the second derivative of terms of one variable: terms × cells."""
    edges = _edges(box, cells)
    pieces = Interval(edges[:, :-1].reshape(-1, 1), edges[:, 1:].reshape(-1, 1))
    repeated = group.select(np.repeat(np.arange(len(group)), cells))
    least = term_bounds(repeated, pieces, 2).low.reshape(-1, cells)
    inner = np.clip(edges, *_inside(box))
    inner_pieces = Interval(inner[:, :-1].reshape(-1, 1), inner[:, 1:].reshape(-1, 1))
    least[~_is_smooth(repeated, inner_pieces).reshape(-1, cells)] = np.nan
    least = np.minimum(least, 1e300)  # NaN stays, an overflow does not
    return np.where(proved_convex(group, box)[:, None], np.fmax(least, 0.0), least)


def _edges(box: Interval, cells: int) -> Array:
    """Even cuts of a finite range, and cuts that spread out geometrically along an endless one."""
    share = np.linspace(0, 1, cells + 1)
    even = box.low + share * (box.high - box.low)
    ends = np.arcsinh(np.clip(box, -1e9, 1e9) * 1e3)
    spread = np.sinh(ends[0] + share * (ends[1] - ends[0])) / 1e3
    edges = np.clip(np.where(np.isfinite(box.high - box.low), even, spread), *box)
    edges[:, :1], edges[:, -1:] = box
    return edges


def _matrices_below(group: TermGroup, box: Interval) -> Array:
    """For each term, a matrix that its Hessian exceeds everywhere in the box (Gershgorin)."""
    width = group.columns.shape[1]
    low, high = (end.reshape(-1, width, width) for end in term_bounds(group, box, 2))
    diagonal = np.eye(width, dtype=bool)
    ignored = diagonal | (box.low == box.high)[:, None, :]
    radius = np.where(ignored, 0.0, (high - low) / 2).sum(axis=2, keepdims=True)
    below = np.where(diagonal, low - radius, (low + high) / 2)
    return np.where(_is_smooth(group, _inside(box))[:, None, None], below, np.nan)


def _is_smooth(group: TermGroup, box: Interval) -> Array:
    """Whether each term has no kink, pole or gap in a box.

    Second derivatives do not show them: those of √(x²) and of x²/x are simplified to zero.
    """
    ranges = step_ranges(group.shape, box, group.constants)
    smooth = np.ones(len(group), bool)
    for (kind, places, number), own in zip(group.shape, ranges, strict=True):
        if kind in (*OF_POSITIVES, "pow") or (kind == "power" and number % 1):
            smooth &= (ranges[places[0]].low > 0) | (
                ranges[places[0]].high == ranges[places[0]].low
            )
        elif kind == "div" or (kind == "power" and number < 0):
            smooth &= (ranges[places[-1]].low > 0) | (ranges[places[-1]].high < 0)
        smooth &= ~np.isnan(own.low)
    return smooth


def _inside(box: Interval) -> Interval:
    """The box without its very ends, where a root or a logarithm may begin."""
    margins = (np.minimum(1e-13 * np.abs(end) + 1e-30, (box.high - box.low) / 4) for end in box)
    low, high = (np.nan_to_num(margin, posinf=0.0) for margin in margins)
    return Interval(box.low + low, box.high - high)


def _sample(box: Interval, random: np.random.Generator, number: int) -> Array:
    """Near the lower ends, near the upper ends, and then anywhere with a taste for the ends."""
    size = len(box.low)
    share = np.full(size, float(number)) if number < 2 else random.beta(0.5, 0.5, size)
    share = np.clip(share, 1e-4, 1 - 1e-4)
    reach = 10 ** random.uniform(-3, 5, size) if number % 2 else 10 ** random.normal(0, 0.5, size)
    loose = np.where(np.isfinite(box.high), box.high - reach, reach * random.choice([-1, 1], size))
    loose = np.where(np.isfinite(box.low), box.low + reach, loose)
    width = box.high - box.low
    return np.where(np.isfinite(width), box.low + share * width, loose)


def _judge(entries: Entries, block: Array, slack: float) -> tuple[Array, Array]:
    """Which blocks are not positive semidefinite, and which hold an entry that is not finite."""
    i, j, values = entries
    count, sizes = len(block), np.bincount(block)
    unknown = np.zeros(len(sizes), bool)
    unknown[block[i[~np.isfinite(values)]]] = True
    used = ~unknown[block[i]] & (values != 0)
    i, j, values = i[used], j[used], values[used]
    size = np.sqrt(summed(i[i == j], np.abs(values[i == j]), count))
    size[size == 0] = 1e-100  # any entry beside an empty diagonal makes a block indefinite
    scaled = np.clip(values / size[i] / size[j], -1e30, 1e30)
    matrix = sparse.csr_array((scaled, (i, j)), shape=(count, count))
    # Diagonal dominance settles most blocks at once.
    norms = abs(matrix).sum(axis=1)
    margin = 2 * matrix.diagonal().clip(min=0) - norms
    suspects = np.unique(block[margin < -slack])
    indefinite = np.zeros(len(sizes), bool)
    order, starts = np.argsort(block, kind="stable"), np.cumsum(sizes) - sizes
    for width in np.unique(sizes[suspects]):
        chosen = suspects[sizes[suspects] == width]
        members = order[starts[chosen, None] + np.arange(width)]
        norm = norms[members].max(axis=1).clip(1, width)
        indefinite[chosen] = _indefinite(matrix, members, slack * norm)
    return indefinite, unknown


def _indefinite(matrix: sparse.csr_array, members: Array, slacks: Array) -> Array:
    """Test the blocks of one size, each given by a row of `members`."""
    width = members.shape[1]
    if width > _LARGEST_DENSE:
        unit, blocks = sparse.eye_array(width), zip(members, slacks, strict=True)
        return np.array([not _has_cholesky(matrix[m][:, m] + slack * unit) for m, slack in blocks])
    part = matrix[members.ravel()][:, members.ravel()].tocoo()
    stack = np.zeros((len(members), width, width))
    stack[part.row // width, part.row % width, part.col % width] = part.data
    return np.linalg.eigvalsh(stack)[:, 0] < -slacks


def _has_cholesky(matrix: sparse.sparray) -> bool:
    try:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
