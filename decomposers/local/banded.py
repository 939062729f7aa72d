"""Quadratic programs whose matrices are narrow bands: thousands of small pieces, or a year."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbtrf, dpbtrs

from decomposers.local.active_set import INCONSISTENT, PENALTY, WRONG_SIGN, ActiveSetEngine
from decomposers.local.engines import FEASIBILITY, PieceBatch, members
from mesmodel.support.arrays import Array, summed


class _PaddedRows(NamedTuple):
    """Sparse rows as entries × rows, each padded with zeros at its last column."""

    columns: Array
    values: Array

    def take(self, rows: Array) -> _PaddedRows:
        return _PaddedRows(self.columns.take(rows, axis=1), self.values.take(rows, axis=1))

    def times(self, z: Array) -> Array:
        return np.einsum("ij,ij->j", self.values, z.take(self.columns))


class BandedEngine(ActiveSetEngine):
    """One banded factorisation serves all unsettled pieces. Its rows are linear, and stay."""

    def __init__(self, batch: PieceBatch) -> None:
        super().__init__(batch)
        pattern, entries = batch.hessian_pattern, batch.row_pattern
        depth = np.diff(entries.starts).max(initial=1)
        place = np.arange(len(entries)) - entries.starts[entries.rows]
        columns = np.tile(entries.columns[entries.starts[1:] - 1], (depth, 1))
        self._rows = _PaddedRows(columns, np.zeros(columns.shape))
        columns[place, entries.rows] = entries.columns
        self._rows.values[place, entries.rows] = batch.rows

        offset = pattern.rows - pattern.columns
        width = 1 + max(offset.max(), (columns[-1] - columns[0]).max(initial=0))
        self._band = np.zeros((len(batch.z), width))  # H[j + k, j] is at [j, k]
        self._below = np.flatnonzero(offset >= 0)
        self._band_places = (pattern.columns * width + offset)[self._below]

        self._factor = np.zeros_like(self._band)
        self._most_passes = 6 + 2 * int(np.diff(batch.starts).max()).bit_length()
        self._read_rows()

    def reload(self, pieces: Array, rows_too: bool) -> None:
        super().reload(pieces, rows_too)
        self._band.ravel()[self._band_places] = self.batch.hessian[self._below]
        # A constraint must be stiffer than the softest variable that it can move.
        stiffness = np.maximum(self._band[:, 0], 1.0)
        columns, values = self._rows
        by_row = np.where(values != 0, stiffness[columns], np.inf).min(axis=0)
        self._penalty = PENALTY * np.append(stiffness, np.where(by_row < np.inf, by_row, 1.0))

    def _exchange(self, q: Array, pieces: Array) -> Array:
        for _ in range(self._most_passes):
            if len(pieces):
                pieces = self._pass(q, pieces)
        return pieces

    def _part(self, pieces: Array) -> tuple[Array | slice, Array | slice, _PaddedRows]:
        """These pieces' variables and constraints, and their rows on those variables alone."""
        batch, size = self.batch, len(self._band)
        if len(pieces) == len(batch.starts) - 1:
            return slice(None), slice(None), self._rows
        variables, rows = members(batch.starts, pieces), members(batch.row_starts, pieces)
        place = np.empty(size, int)
        place[variables] = np.arange(len(variables))
        columns, values = self._rows.take(rows)
        return variables, np.append(variables, size + rows), _PaddedRows(place[columns], values)

    def _pass(self, q: Array, pieces: Array) -> Array:
        """Solve with the present active sets, then correct them. Returns the unsettled pieces."""
        variables, own, rows = self._part(pieces)
        side, lower, upper = self._side[own], self._lower[own], self._upper[own]
        active = np.flatnonzero(side)
        bound = np.where(side[active] > 0, upper[active], lower[active])
        held = self._multipliers[own][active]
        band = self._band[variables]
        split = np.searchsorted(active, len(band))
        penalty = self._penalty[own][active]
        holding = _ActiveSet(active[:split], rows.take(active[split:] - len(band)), bound, penalty)
        if self._stale[pieces].any():
            if (factor := holding.factorise(band)) is None:
                return pieces
            self._factor[variables], self._stale[pieces] = factor, False
        z = holding.solve(band, self._factor[variables], q[variables], held)
        if not np.isfinite(z).all():
            return pieces
        level = np.append(z, rows.times(z))
        over, under = level > upper + FEASIBILITY, level < lower - FEASIBILITY
        residual = np.abs(level[active] - bound)
        wrong = (held * side[active] < -WRONG_SIGN) & (lower != upper)[active]
        unsettled = over | under
        unsettled[active[wrong | (residual > FEASIBILITY)]] = True

        new_side = over.view(np.int8) - under.view(np.int8)
        new_side[active] = side[active] * ~wrong
        multipliers = np.zeros(len(side))
        multipliers[active] = held * ~(wrong | (residual > INCONSISTENT))
        self.batch.z[variables], self._side[own], self._multipliers[own] = z, new_side, multipliers
        self._stale[self._piece[own][unsettled]] = True
        return pieces[self._stale[pieces]]


class _ActiveSet(NamedTuple):
    """The active constraints: variables at a bound, then rows."""

    fixed: Array
    rows: _PaddedRows
    bound: Array
    penalty: Array

    def factorise(self, band: Array) -> Array | None:
        matrix, rows = band.copy(), self.rows
        on_bounds, on_rows = self.penalty[: len(self.fixed)], self.penalty[len(self.fixed) :]
        matrix[self.fixed, 0] += on_bounds
        for later, (column, value) in enumerate(zip(*rows, strict=True), start=1):
            places = rows.columns[:later] * (band.shape[1] - 1) + column
            penalties = rows.values[:later] * (on_rows * value)
            np.add.at(matrix.ravel(), places.ravel(), penalties.ravel())
        factor, trouble = dpbtrf(matrix.T, lower=1, overwrite_ab=1)
        return None if trouble else factor.T

    def solve(self, band: Array, factor: Array, q: Array, multipliers: Array) -> Array:
        """Two steps of the method of multipliers, the second of which also refines the first."""
        fixed, rows, split = self.fixed, self.rows, len(self.fixed)
        z, gap, slope = np.zeros(len(q)), -self.bound, q
        for refining in (False, True):
            if refining:
                slope = q + dsbmv(band.shape[1] - 1, 1.0, band.T, z, lower=1)
            dual = multipliers + self.penalty * gap
            gradient = slope + summed(
                rows.columns.ravel(), (rows.values * dual[split:]).ravel(), len(q)
            )
            gradient[fixed] += dual[:split]
            step = dpbtrs(factor.T, gradient, lower=1, overwrite_b=1)[0]
            z -= step
            # From the step and not from z, whose rounding the penalty would magnify.
            gap = gap - np.concatenate([step[fixed], rows.times(step)])
            multipliers += self.penalty * gap
        return z
