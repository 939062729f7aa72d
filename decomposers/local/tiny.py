"""Thousands of tiny quadratic programs of one shape, solved in a few array operations."""

from __future__ import annotations

import numpy as np

from decomposers.local.engines import FEASIBILITY, Batch, DenseEngine, Engine
from mesmodel.numeric.terms import Array

_MOST_PIVOTS = 12
_EMPTY = -1
# Keeps a dependent working set solvable. Its multipliers then show which constraint must go.
_REGULARISATION = 1e-13


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("pij,pj->pi", matrices, vectors)


class TinyEngine(Engine):
    """An active-set method over all pieces at once.

    Between rounds most pieces keep their active constraints, so their answer is a stored linear
    map. The others pivot together, and the few that do not settle go to DAQP.
    """

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        count = len(batch.starts) - 1
        self._width = width = int(batch.starts[1])
        height = int(batch.row_starts[1])
        rows = np.zeros((count * height, width))
        rows[batch.row_pattern.rows, batch.row_pattern.columns % width] = batch.rows
        identity = np.broadcast_to(np.eye(width), (count, width, width))
        self._normals = np.concatenate([identity, rows.reshape(count, height, width)], axis=1)
        self._lower = np.hstack(
            [batch.lower.reshape(count, -1), batch.row_lower.reshape(count, height)]
        )
        self._upper = np.hstack(
            [batch.upper.reshape(count, -1), batch.row_upper.reshape(count, height)]
        )
        places = width + (height > 0)  # bounds alone are never dependent
        self._working = np.full((count, places), _EMPTY)
        self._side = np.zeros((count, places))  # 1 at an upper bound, -1 at a lower
        self._sign = np.zeros((count, places))  # that a multiplier must have; 0 for either
        self._inverse = np.zeros((count, width, width))
        # The answer and the working set's multipliers are gain·q + offset.
        self._gain = np.zeros((count, width + places, width))
        self._offset = np.zeros((count, width + places))
        self._fallback: DenseEngine | None = None

    def reload(self, pieces: Array, rows_too: bool) -> None:
        pattern, width = self.batch.hessian_pattern, self._width
        hessians = np.zeros((len(self.batch.z), width))
        hessians[pattern.rows, pattern.columns % width] = self.batch.hessian
        self._inverse[pieces] = np.linalg.inv(hessians.reshape(-1, width, width)[pieces])
        self._factorise(pieces)

    def _factorise(self, pieces: Array) -> None:
        working, side, inverse = self._working[pieces], self._side[pieces], self._inverse[pieces]
        chosen, used = (pieces[:, None], working), working != _EMPTY
        normals = self._normals[chosen] * used[:, :, None]
        lower, upper = self._lower[chosen], self._upper[chosen]
        bound = np.where(used, np.where(side > 0, upper, lower), 0.0)
        self._sign[pieces] = side * (lower < upper)
        moves = normals @ inverse
        schur = moves @ normals.transpose(0, 2, 1)
        diagonal = np.einsum("pii->pi", schur)
        diagonal += _REGULARISATION * diagonal + ~used
        solved = -np.linalg.solve(schur, np.concatenate([moves, bound[:, :, None]], axis=2))
        answer = -moves.transpose(0, 2, 1) @ solved
        answer[:, :, :-1] -= inverse
        both = np.concatenate([answer, solved], axis=1)
        self._gain[pieces], self._offset[pieces] = both[:, :, :-1], both[:, :, -1]

    def solve(self, q: Array, pieces: Array) -> list[int]:
        batch, width, count = self.batch, self._width, len(self._working)
        linear, stuck = q.reshape(count, width), []
        for _ in range(_MOST_PIVOTS):
            chosen = slice(None) if len(pieces) == count else pieces
            both = _times(self._gain[chosen], linear[chosen]) + self._offset[chosen]
            z, multipliers = both[:, :width], both[:, width:]
            values = _times(self._normals[chosen], z)
            over, under = values - self._upper[chosen], self._lower[chosen] - values
            excess, wrong = np.maximum(over, under), -self._sign[chosen] * multipliers
            spread = np.zeros((len(z), values.shape[1] + 1))  # the last column takes _EMPTY
            spread[np.arange(len(z))[:, None], self._working[chosen]] = multipliers
            batch.z.reshape(count, width)[chosen] = z
            batch.bound_multipliers.reshape(count, width)[chosen] = spread[:, :width]
            batch.row_multipliers.reshape(count, values.shape[1] - width)[chosen] = spread[
                :, width:-1
            ]
            unsettled = np.zeros(len(z), bool)
            unsettled[np.flatnonzero(excess > FEASIBILITY) // excess.shape[1]] = True
            unsettled[np.flatnonzero(wrong > 1e-13) // wrong.shape[1]] = True
            pieces = pieces[unsettled]
            if not len(pieces):
                break
            moved = self._pivot(pieces, wrong[unsettled], excess[unsettled], over[unsettled])
            stuck += pieces[~moved].tolist()
            pieces = pieces[moved]
            self._factorise(pieces)
        return self._rescue(q, np.array(stuck + pieces.tolist(), int))

    def _pivot(self, pieces: Array, wrong: Array, excess: Array, over: Array) -> Array:
        """Drop the worst multiplier, or else add the worst violation. Says which pieces could."""
        each, working = np.arange(len(pieces)), self._working[pieces]
        drops = wrong.max(axis=1) > 1e-13
        worst = excess.argmax(axis=1)
        adds = ~drops & (working == _EMPTY).any(axis=1) & (working != worst[:, None]).all(axis=1)
        place = np.where(drops, wrong.argmax(axis=1), working.argmin(axis=1))
        moved = drops | adds
        chosen = pieces[moved], place[moved]
        self._working[chosen] = np.where(drops, _EMPTY, worst)[moved]
        self._side[chosen] = np.where(drops, 0.0, np.where(over[each, worst] > 0, 1.0, -1.0))[moved]
        return moved

    def _rescue(self, q: Array, pieces: Array) -> list[int]:
        if not len(pieces):
            return []
        self._working[pieces], self._side[pieces] = _EMPTY, 0.0
        self._factorise(pieces)
        self._fallback = self._fallback or DenseEngine(self.batch)
        self._fallback.reload(pieces, rows_too=True)
        return self._fallback.solve(q, pieces)
