"""Pieces that share an engine, solved by successive quadratic models."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from decomposers.local.dense import RescaledEngine
from decomposers.local.engines import Engine, PieceBatch
from decomposers.local.large import SparseEngine
from decomposers.local.presolve import implied_constraints, rows_conflict, settled_rows
from decomposers.scaling.sizes import LocalSizes
from mesmodel.program.program import Pattern, Program
from mesmodel.solvers.ipopt import run_ipopt
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array, joined, summed

# A proximal term ½·weight·(x − centre)², centred on the last answer, makes every piece strictly
# convex and vanishes at a fixed point. Its weight is this share of the piece's largest curvature,
# taken within _CURVATURES so that one stiff variable does not freeze the others.
_WEIGHT = 1e-6
_CURVATURES = (0.1, 100.0)
# A variable that is stiff or dear gets more, or rounding would swamp the term.
_WEIGHT_PER_CURVATURE = 1e-12
_WEIGHT_PER_COST = 1e-7
_OFF_EDGE = 1e-12  # how far inside a term's domain a variable stays, as a share of its size
_LARGEST_PRESOLVED = 1000  # variables
_MOST_MODELS = 25
_FREE_TRIES = 3  # models in a round, after which the weight may only grow
_EXACT = 1e-9
_ROUGHEST = 1e-7  # the most of a row that is put down to rounding
_MODEL_ERROR = 0.02  # allowed, as a share of the step: so it too vanishes at a fixed point
CONFLICT = "conflict"  # the outcome for a piece whose linear rows are proved not to hold
fall_backs: Counter[str] = Counter()  # under "ipopt", the pieces that this process sent there


class LocalFailure(Exception):
    """A piece has no answer. The arguments are the outcome and one of its variables."""


def inner_bounds(program: Program, size: Array) -> tuple[Array, Array]:
    """The bounds, kept just off the edges at which a term has no finite curvature."""
    low, high = program.domain.box()
    edges = np.nan_to_num([low, high], posinf=0, neginf=0)
    below, above = _OFF_EDGE * np.maximum(size, np.abs(edges))
    lower = (low + below).clip(program.lower, program.upper)
    return lower, (high - above).clip(lower, program.upper)


def off_the_edges(program: Program, x: Array, size: Array) -> Array:
    """The point, moved back inside where an engine's tolerance let it slip out of a domain."""
    return program.domain.entered(x, size, _OFF_EDGE, _OFF_EDGE / 2) if program.domain else x


class Group:
    """minimise cost(x) + linear·x + ½ xᵀ·curvature·x over each piece's constraints."""

    def __init__(
        self,
        whole: Program,
        columns: Array,
        rows: Array,
        ties: sparse.csr_array,
        sizes: LocalSizes,
        engine: type[Engine],
        x: Array,
    ) -> None:
        self.columns, self.rows = columns, rows
        self.bound_multipliers, self.row_multipliers = np.zeros(len(columns)), np.zeros(len(rows))
        self._program = program = whole.restricted(columns, rows)
        self._size, self._row_size = sizes.variable[columns], sizes.row[rows]
        self._cost_scale = sizes.cost_scale[columns]
        self._lower, self._upper = inner_bounds(program, self._size)
        self.x = program.start_near(x[columns]).clip(self._lower, self._upper)
        idle = settled_rows(program, self._row_size)
        self._row_lower = np.where(idle, -np.inf, program.row_lower)
        self._row_upper = np.where(idle, np.inf, program.row_upper)
        labels, self._piece = np.unique(sizes.piece[columns], return_inverse=True)
        self._row_piece = np.searchsorted(labels, sizes.row_piece[rows])
        self._pieces = np.arange(len(labels))
        starts = np.searchsorted(self._piece, np.arange(len(labels) + 1))

        i, j = program.hessian_entries
        tied, diagonal = ties[columns][:, columns].tocoo(), np.arange(program.size)
        entries = joined([i, tied.row, diagonal], int), joined([j, tied.col, diagonal], int)
        self.pattern = pattern = Pattern(*entries, (program.size, program.size))
        constant = program.constant_hessian
        self._term_places = pattern.place[constant.nnz : len(i)]
        self._constant = summed(pattern.place[: constant.nnz], constant.data, len(pattern))
        self.diagonal = pattern.place[len(pattern.place) - program.size :]
        self._entry_piece = self._piece[pattern.rows]
        per_cost = self._size / self._cost_scale
        self._entry_scale = per_cost[pattern.rows] * self._size[pattern.columns]
        # The linear part of a stiff square is no cost: its curvature answers it.
        dear = np.abs(program.linear) - 100 * np.abs(constant.diagonal()) * self._size
        self._least_weight = _WEIGHT_PER_COST * dear * per_cost
        # A cost may be too slight to move its variable across its range against the proximal term,
        # as that of u in x ≤ 1e9·u is.
        drift = np.abs(program.linear) * per_cost * self._size / _WEIGHT
        is_flat = (ties.diagonal()[columns] == 0) & (drift > 0)
        extent = np.nan_to_num(self._upper - self._lower, posinf=0.0)
        self._slow = np.flatnonzero(is_flat & (drift < np.maximum(extent, self._size)))
        self._last = self.x[self._slow], self.x[self._slow]
        self._fixed, self._term_hessian = self._constant, pattern.matrix(np.zeros(len(pattern)))
        self._stale, self._steepest = np.ones(len(labels), bool), np.ones(len(labels))
        self._presolved = np.diff(starts) > _LARGEST_PRESOLVED
        self._slope = self._slope_at = np.empty(0)  # the latest gradient of the nonlinear costs
        self._is_nonlinear = bool(program.cost_terms or program.row_terms)

        row_pattern = Pattern(*program.jacobian_entries, (program.row_count, program.size))
        self._row_scale = self._size[row_pattern.columns] / self._row_size[row_pattern.rows]
        self._batch = PieceBatch(
            starts=starts,
            row_starts=np.searchsorted(self._row_piece, np.arange(len(labels) + 1)),
            hessian_pattern=pattern,
            row_pattern=row_pattern,
            hessian=np.zeros(len(pattern)),
            rows=row_pattern.gather(program.jacobian_values(self.x)) * self._row_scale,
            lower=self._lower / self._size,
            upper=self._upper / self._size,
            row_lower=self._row_lower / self._row_size,
            row_upper=self._row_upper / self._row_size,
            z=self.x / self._size,
            bound_multipliers=np.zeros(program.size),
            row_multipliers=np.zeros(program.row_count),
        )
        self._engine = engine(self._batch)
        # New curvature costs a factorisation, so larger pieces keep theirs while it serves.
        self._always_refresh = (np.diff(self._batch.starts) == 1) | bool(program.row_terms)

    def set_bounds(self, lower: Array, upper: Array, x: Array) -> None:
        """Go on from x within other bounds. The rows must be linear."""
        self._program = program = replace(self._program, lower=lower, upper=upper)
        self._lower, self._upper = inner_bounds(program, self._size)
        self.x = program.start_near(x).clip(self._lower, self._upper)
        batch, idle = self._batch, settled_rows(program, self._row_size)
        ends = np.where(idle, [[-np.inf], [np.inf]], [program.row_lower, program.row_upper])
        self._row_lower, self._row_upper = ends
        batch.row_lower[:], batch.row_upper[:] = ends / self._row_size
        batch.lower[:], batch.upper[:], batch.z[:] = [self._lower, self._upper, self.x] / self._size
        self._presolved = np.diff(batch.starts) > _LARGEST_PRESOLVED
        self._last = self.x[self._slow], self.x[self._slow]
        self._engine.reload(self._pieces, rows_too=True)

    def set_curvature(self, curvature: Array) -> None:
        """Take the added curvature, stored on `pattern`."""
        fixed = self._constant + curvature
        self._stale[self._entry_piece[fixed != self._fixed]] = True
        self._fixed = fixed

    def solve(self, linear: Array) -> None:
        self._solve_near(self._centre(), linear, self._pieces)

    def _centre(self) -> Array:
        """The last answer, extrapolated for the slow variables while they keep passing the centre.

        Their steps then double, so they reach the constraint that stops them in a few rounds.
        """
        if not len(slow := self._slow):
            return self.x
        x, centre = self.x[slow], self.x.copy()
        before, last_centre = self._last
        ahead = x + 2 * (x - before) * ((x - last_centre) * (x - before) > 0)
        centre[slow] = ahead.clip(self._lower[slow], self._upper[slow])
        self._last = x, centre[slow]
        return centre

    def _solve_near(self, centre: Array, linear: Array, pieces: Array, tries: int = 0) -> None:
        """Solve these pieces with this proximal centre, after so many tries in this round."""
        linear = linear + self._program.linear
        if self._is_nonlinear:
            with np.errstate(all="ignore"):
                failed = self._solve_by_models(centre, linear, pieces, tries)
        else:
            if self._stale.any():
                self._refresh(self._stale, tries)
            failed = self._step(linear, centre, pieces)
        for piece in failed:
            fall_backs["ipopt"] += 1
            self._solve_by_ipopt(piece, linear)

    def _worst(self, values: Array) -> Array:
        """The largest of each piece's values."""
        if len(values) == len(self._pieces):
            return values
        return np.maximum.reduceat(values, self._batch.starts[:-1])

    def _refresh(self, stale: Array, tries: int) -> None:
        batch, program = self._batch, self._program
        hessian = self._fixed
        if self._is_nonlinear:
            values, kept = program.hessian_values(self.x, self.row_multipliers), self._term_hessian
            curved = summed(self._term_places, values[program.constant_hessian.nnz :], len(hessian))
            if not np.isfinite(curved).all():
                curved = np.nan_to_num(curved, posinf=0)
            np.copyto(kept.data, curved, where=stale[self._entry_piece])
            hessian = hessian + kept.data
        hessian = hessian * self._entry_scale
        diagonal = hessian[self.diagonal]
        steepest = self._worst(diagonal).clip(*_CURVATURES)
        if tries >= _FREE_TRIES:  # a weight that comes and goes would send the models round a cycle
            steepest = np.maximum(steepest, self._steepest)
        self._steepest = steepest = np.where(stale, steepest, self._steepest)
        level = steepest[self._piece]
        weight = np.maximum(
            np.maximum(_WEIGHT_PER_CURVATURE * diagonal, self._least_weight), _WEIGHT * level
        )
        hessian[self.diagonal] = diagonal + weight
        np.divide(hessian, steepest[self._entry_piece], out=batch.hessian)
        unit = level * self._cost_scale  # of the engine's cost
        self._to_engine = self._size / unit
        self._weight = weight * self._cost_scale / self._size**2
        self._row_unit = unit[batch.starts[self._row_piece]] / self._row_size
        if program.row_terms:
            stored = batch.row_pattern.gather(program.jacobian_values(self.x))
            shift = batch.row_pattern.matrix(stored) @ self.x - program.row_values(self.x)
            batch.rows[:] = stored * self._row_scale
            batch.row_lower[:] = (self._row_lower + shift) / self._row_size
            batch.row_upper[:] = (self._row_upper + shift) / self._row_size
        self._engine.reload(np.flatnonzero(stale), rows_too=bool(program.row_terms))
        self._stale = np.zeros_like(stale)

    def _step(self, linear: Array, centre: Array, pieces: Array) -> list[int]:
        """Solve these pieces' quadratic models, and return those that no engine could."""
        batch, q = self._batch, self._weight * centre
        np.multiply(np.subtract(linear, q, out=q), self._to_engine, out=q)
        failed = self._engine.solve(q, pieces)
        if failed and not self._presolved[failed].all():
            for piece in failed:
                self._presolve(piece)
            failed = self._engine.solve(q, np.array(failed))
        for engine in (RescaledEngine, SparseEngine):
            failed = engine(batch).solve(q, np.array(failed)) if failed else []
        x = batch.z * self._size
        own: Any = True
        own_rows = own
        np.minimum(np.maximum(x, self._lower, out=x), self._upper, out=x)
        if failed or len(pieces) < len(self._pieces):
            solved = np.zeros(len(self._pieces), bool)
            solved[pieces], solved[failed] = True, False
            own, own_rows = solved[self._piece], solved[self._row_piece]
            x = np.where(own, x, self.x)
        self.x = x
        np.divide(batch.bound_multipliers, self._to_engine, out=self.bound_multipliers, where=own)
        np.multiply(batch.row_multipliers, self._row_unit, out=self.row_multipliers, where=own_rows)
        return failed

    def _presolve(self, piece: int) -> None:
        """Release, once and for good, the constraints that the piece's equalities imply."""
        if self._presolved[piece]:
            return
        batch, (columns, rows) = self._batch, self._batch.slices(piece)
        implied = implied_constraints(
            batch.blocks(piece, dense=True)[1],
            *batch.limits(piece),
            ~self._program.nonlinear_rows[rows],
        )
        bounds, idle = np.split(implied, [columns.stop - columns.start])
        batch.lower[columns][bounds], batch.upper[columns][bounds] = -np.inf, np.inf
        self._move_rows(piece, np.where(idle, -np.inf, 0.0), np.where(idle, np.inf, 0.0))
        self._presolved[piece] = True

    def _move_rows(self, piece: int, lower_by: Array, upper_by: Array) -> None:
        rows = self._batch.slices(piece)[1]
        self._row_lower[rows] += lower_by
        self._row_upper[rows] += upper_by
        self._batch.row_lower[rows] += lower_by / self._row_size[rows]
        self._batch.row_upper[rows] += upper_by / self._row_size[rows]
        self._engine.reload(np.array([piece]), rows_too=True)

    def _solve_by_models(
        self, centre: Array, linear: Array, pieces: Array, tries: int
    ) -> list[int]:
        open_ = np.zeros(len(self._pieces), bool)
        open_[pieces] = True
        failed: list[int] = []
        slope = self._slope if self._slope_at is self.x else self._program.term_gradient(self.x)
        for attempt in range(_MOST_MODELS):
            stale = open_ & (self._stale | self._always_refresh | (attempt > 1))
            if stale.any():
                self._refresh(stale, tries + attempt)
            before = self.x
            offset = slope - self._term_hessian @ before
            failed += self._step(linear + offset, centre, open_.nonzero()[0])
            open_[failed] = False
            slope, shortened = self._stay_defined(before)
            error = slope - offset - self._term_hessian @ self.x
            open_ &= shortened | ~self._is_accurate(error, before, centre)
            self._stale |= shortened
            if not open_.any():
                break
        self._slope, self._slope_at = slope, self.x
        return failed + np.flatnonzero(open_).tolist()

    def _stay_defined(self, before: Array) -> tuple[Array, Array]:
        """Shorten the steps that go too near a term's edge. Returns the slope, and which pieces."""
        program, shortened = self._program, np.zeros(len(self._pieces), bool)
        for share in (0.9, *[0.5] * 60):
            near = np.zeros(0, bool)
            if program.domain:
                near = program.domain.too_near(before, self.x, 1e3 * _OFF_EDGE * self._size)
            if not near.any():
                self.x = off_the_edges(program, self.x, self._size)
            slope = program.term_gradient(self.x)
            if not near.any():
                near = ~np.isfinite(slope)
                if not near.any():
                    break
            outside = self._worst(near)
            self.x = np.where(outside[self._piece], before + share * (self.x - before), self.x)
            shortened |= outside
        return slope, shortened

    def _is_accurate(self, error: Array, before: Array, centre: Array) -> Array:
        """Whether each piece's model still holds at its answer."""
        program, batch = self._program, self._batch
        allowed = _EXACT * self._to_engine * self._cost_scale / self._size
        step = np.abs(self.x - centre) / self._size * batch.hessian[self.diagonal]
        feasible = np.ones(len(self._pieces), bool)
        if program.row_terms:
            turn = program.jacobian_values(self.x) - program.jacobian_values(before)
            rows, columns = program.jacobian_entries
            error = error + summed(columns, turn * self.row_multipliers[rows], program.size)
            values = program.row_values(self.x)
            excess = np.maximum(values - program.row_upper, program.row_lower - values)
            # What the engine's rounding missed, another model would miss again.
            modelled = batch.row_pattern.matrix(batch.rows) @ (self.x / self._size)
            rounding = np.abs(modelled - modelled.clip(batch.row_lower, batch.row_upper))
            held = excess <= (_EXACT + np.minimum(rounding, _ROUGHEST)) * self._row_size
            feasible[self._row_piece[~held & program.nonlinear_rows]] = False
        missed = self._worst(np.abs(error) * self._to_engine - allowed)
        return feasible & (missed <= _MODEL_ERROR * self._worst(step))

    def _solve_by_ipopt(self, piece: int, linear: Array) -> None:
        """The last resort: slow, but sure, and able to tell an empty set from bad luck."""
        columns, rows = (np.arange(part.start, part.stop) for part in self._batch.slices(piece))
        program = self._program.restricted(columns, rows)
        # On a large piece, Ipopt takes many seconds to give up.
        is_large = not self._batch.is_small(piece)
        if is_large and rows_conflict(program, self._size[columns], self._row_size[rows]):
            raise LocalFailure(CONFLICT, int(self.columns[columns[0]]))
        # The last model may have been made far out on a steep cost, so its weight is no guide.
        weight = _WEIGHT * (self._cost_scale / self._size**2)[columns]
        self._stale[piece] = True
        curvature = self.pattern.matrix(self._fixed)[columns][:, columns]
        program = replace(
            program,
            linear=linear[columns] - weight * self.x[columns],
            quadratic=sparse.csr_array(curvature + sparse.diags_array(weight)),
            squares=sparse.csr_array((0, len(columns))),
        )
        result = run_ipopt(program)
        if result.outcome not in (Status.OPTIMAL, Status.INEXACT):  # the stop checks accuracy
            raise LocalFailure(result.outcome, int(self.columns[columns[0]]))
        x = np.clip(result.x, self._lower[columns], self._upper[columns])
        x = off_the_edges(program, x, self._size[columns])
        # Rows that can hold only to Ipopt's accuracy would defeat the engines in every round.
        values = program.row_values(x)
        gaps = values - values.clip(self._row_lower[rows], self._row_upper[rows])
        if result.outcome == Status.OPTIMAL:
            gaps[program.nonlinear_rows] = 0.0
            self._move_rows(piece, gaps, gaps)
        reduced = program.jacobian(x).T @ result.row_prices - program.gradient(x)
        room = np.where(reduced > 0, program.upper - x, x - program.lower)
        self.x = self.x.copy()
        self.x[columns], self.row_multipliers[rows] = x, -result.row_prices
        self.bound_multipliers[columns] = np.where(room <= 1e-6 * self._size[columns], reduced, 0.0)
