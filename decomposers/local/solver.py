"""All of a shard's agents answer at once, each from its own data."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decomposers.kernels import can_compile
from decomposers.local.banded import BandedEngine
from decomposers.local.conic import ConeGroup
from decomposers.local.dense import DenseEngine
from decomposers.local.engines import LARGEST_DENSE, Engine, ScalarEngine
from decomposers.local.envelope import EnvelopeEngine
from decomposers.local.group import Group, inner_bounds, off_the_edges
from decomposers.local.large import SparseEngine
from decomposers.local.orders import narrow_order
from decomposers.scaling.sizes import LocalSizes
from mesmodel.program.cones import Cones
from mesmodel.program.program import Program
from mesmodel.support.arrays import Array, joined, summed

_WIDEST_BAND = 12
_SMALLEST_BATCH = 600  # variables; fewer are solved sooner piece by piece
_WIDEST_ENVELOPE = 100
# Variables of a band, from which the compiled loops soon repay the wait for their first compile.
_WORTH_COMPILING = 25_000
_MANY_RUNS = 12  # what the work of one window or one step of a dive counts for
_ONE_CALL = 40  # of DAQP, in such variables


class Answer(NamedTuple):
    """A point of the agents' feasible sets, with multipliers that are positive at upper bounds."""

    x: Array
    bound_multipliers: Array
    row_multipliers: Array


class LocalSolver:
    """Minimises `program`'s cost plus the terms given, over its constraints, from the last answer.

    A weak proximal term settles ties, and a nonlinear cost is met to a few percent
    of the step. Both errors vanish as a run settles; repeat a call to shrink them.
    """

    def __init__(
        self,
        program: Program,
        coupling: sparse.csr_array,
        sizes: LocalSizes,
        x: Array,
        is_one_of_many: bool = False,
    ) -> None:
        self._program, self._coupling = program, coupling
        ties = sparse.csr_array(abs(coupling.T) @ abs(coupling) + _ties(program))
        conic = Cones.of(program).rows
        self._groups = [
            (ConeGroup if np.isin(rows, conic).any() else Group)(
                program, columns, rows, ties, sizes, engine, x
            )
            for columns, rows, engine in _sorted_pieces(program, ties, sizes, is_one_of_many)
        ]
        self._weights: tuple[Array, Array] | None = None
        self._place = np.zeros(program.size, int)
        self._group_of = np.zeros(program.size, int)
        for number, group in enumerate(self._groups):
            self._place[group.columns] = np.arange(len(group.columns))
            self._group_of[group.columns] = number

    def set_bounds(self, lower: Array, upper: Array, x: Array) -> None:
        for group in self._groups:
            group.set_bounds(*(each[group.columns] for each in (lower, upper, x)))

    def set_curvature(self, matrix: sparse.sparray) -> None:
        """Add ½ xᵀ·matrix·x from now on. It may tie only what a cost or a slot already ties."""
        entries = sparse.coo_array(matrix)
        for number, group in enumerate(self._groups):
            own = (self._group_of[entries.row] == number) & (entries.data != 0)
            rows, columns = entries.row[own], entries.col[own]
            places = group.pattern.find(self._place[rows], self._place[columns])
            if (places == len(group.pattern)).any() or (self._group_of[columns] != number).any():
                raise ValueError("The curvature ties variables that no cost or slot ties.")
            group.set_curvature(summed(places, entries.data[own], len(group.pattern)))
        self._weights = None

    def set_penalties(self, by_slot: Array | float = 0.0, by_variable: Array | float = 0.0) -> None:
        """Add ½ Σ by_slot·(coupling·x)² + ½ Σ by_variable·x² from now on."""
        if self._weights and all(map(np.array_equal, (by_slot, by_variable), self._weights)):
            return
        self._weights = np.array(by_slot), np.array(by_variable)
        by_slot, by_variable = map(np.broadcast_to, self._weights, self._coupling.shape)
        for group, spread in zip(self._groups, self._penalty_maps, strict=True):
            curvature = spread @ by_slot
            if self._weights[1].any():
                curvature[group.diagonal] += by_variable[group.columns]
            group.set_curvature(curvature)

    @cached_property
    def _penalty_maps(self) -> list[sparse.csr_array]:
        """For each group, what a unit penalty on each slot adds to each entry of its Hessian."""
        by_variable = self._coupling.T.tocsr()
        return [
            by_variable[group.columns[group.pattern.rows]]
            * by_variable[group.columns[group.pattern.columns]]
            for group in self._groups
        ]

    def minimise(self, linear: Array) -> Answer:
        """Add linear·x for this call, and solve."""
        if not np.isfinite(linear).all():
            raise FloatingPointError("A method's state is no longer finite.")
        program = self._program
        answer = Answer(np.empty(program.size), np.empty(program.size), np.zeros(program.row_count))
        for group in self._groups:
            group.solve(linear.take(group.columns))
            answer.x[group.columns] = group.x
            answer.bound_multipliers[group.columns] = group.bound_multipliers
            answer.row_multipliers[group.rows] = group.row_multipliers
        return answer


class Projector:
    """Steps that stay feasible: argmin gradient·(z − x) + ½ (z − x)ᵀ·metric·(z − x)."""

    def __init__(
        self, program: Program, coupling: sparse.csr_array, sizes: LocalSizes, x: Array
    ) -> None:
        costless = program.with_cost(np.zeros(program.size), 0.0 * _ties(program))
        lower, upper = inner_bounds(program, sizes.variable)
        self._program, self._size = program, sizes.variable
        self._solver = LocalSolver(replace(costless, lower=lower, upper=upper), coupling, sizes, x)

    def set_metric(self, metric: sparse.sparray | Array) -> None:
        """A matrix such as the cost's Hessian plus a diagonal, or just a diagonal."""
        self._metric = sparse.diags_array(metric) if metric.ndim == 1 else metric
        self._solver.set_curvature(self._metric)

    def step(self, x: Array, gradient: Array) -> Answer:
        answer = self._solver.minimise(gradient - self._metric @ x)
        return answer._replace(x=off_the_edges(self._program, answer.x, self._size))


def _ties(program: Program) -> sparse.csr_array:
    """Ones wherever a second derivative can be other than zero."""
    entries = [program.hessian_entries, program.quadratic.tocoo().coords]
    i, j = (joined((pair[k] for pair in entries), int) for k in (0, 1))
    return sparse.csr_array((np.ones(len(i)), (i, j)), shape=(program.size, program.size))


def _sorted_pieces(
    program: Program, ties: sparse.csr_array, sizes: LocalSizes, is_one_of_many: bool
) -> list[tuple[Array, Array, type[Engine]]]:
    """The variables and rows of each group, piece by piece, and the engine that suits it."""
    width = np.bincount(sizes.piece)
    height = np.bincount(sizes.row_piece, minlength=len(width))
    nonlinearity = np.zeros_like(width)  # 1 for a nonlinear cost, 2 for such a row, 3 for a cone
    for level, groups in enumerate((program.cost_terms, program.row_terms), start=1):
        nonlinearity[sizes.piece[joined((group.columns[:, 0] for group in groups), int)]] = level
    nonlinearity[sizes.piece[Cones.of(program).axes]] = 3
    columns, band, envelope = narrow_order(program, ties, sizes)
    scalar = (width == 1) & (height == 0)
    banded = ~scalar & (band <= _WIDEST_BAND) & (nonlinearity < 2)
    batch = nonlinearity * 2 + (width > _WIDEST_BAND)  # chains take more passes, so they go apart
    banded &= (summed(batch, width * banded, 8)[batch] >= _SMALLEST_BATCH) | (width > LARGEST_DENSE)
    compiled = ~scalar & (envelope <= _WIDEST_ENVELOPE)
    # Roughly what the other engines would take, in variables of a band. A curved row makes DAQP
    # start afresh.
    work = np.where(banded, width, _ONE_CALL * (1 + nonlinearity**2) + width**2 / 4)
    runs = _MANY_RUNS if is_one_of_many else 1
    compiled &= runs * work[compiled].sum() >= _WORTH_COMPILING and can_compile()
    engines = (ScalarEngine, EnvelopeEngine, BandedEngine, DenseEngine, SparseEngine)
    engine = np.select([scalar, compiled, banded, width <= LARGEST_DENSE], [0, 1, 2, 3], 4)
    label = np.where(engine == 2, batch, nonlinearity * 2) * len(engines) + engine
    rows = np.argsort(sizes.row_piece, kind="stable")
    column_label, row_label = label[sizes.piece[columns]], label[sizes.row_piece[rows]]
    return [
        (columns[column_label == kind], rows[row_label == kind], engines[kind % len(engines)])
        for kind in np.unique(label)
    ]
