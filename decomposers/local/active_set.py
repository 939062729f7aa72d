"""The primal-dual active-set method for bands, apart from its arithmetic.

Active constraints are held by the method of multipliers. Between rounds most pieces keep them,
and so their factor. `banded.py` does the arithmetic with LAPACK, and `envelope.py` with Numba.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from decomposers.local.dense import DenseEngine
from decomposers.local.engines import Engine, PieceBatch, members
from decomposers.local.large import SparseEngine
from mesmodel.support.arrays import Array

PENALTY = 1e5  # on the active constraints; their multipliers do the rest
WRONG_SIGN = 1e-10
INCONSISTENT = 1e-6  # an active constraint that stays this far off conflicts with another
_CLEARLY_ACTIVE = 1e-8


class ActiveSetEngine(Engine):
    """Bounds and rows are one list of constraints, with the bounds first."""

    def __init__(self, batch: PieceBatch) -> None:
        super().__init__(batch)
        pieces, both = np.arange(len(batch.starts) - 1), (batch.starts, batch.row_starts)
        self._piece = piece = np.concatenate([np.repeat(pieces, np.diff(each)) for each in both])
        self._lower, self._upper, self._multipliers = np.zeros((3, len(piece)))
        batch.bound_multipliers, batch.row_multipliers = np.split(self._multipliers, [len(batch.z)])
        self._side = np.zeros(len(piece), np.int8)  # 1 at the upper limit, -1 at the lower
        self._stale = np.ones(len(pieces), bool)  # whether a piece needs a new factor

    def _read_rows(self) -> None:
        batch, lower, upper, side = self.batch, self._lower, self._upper, self._side
        lower[:] = np.append(batch.lower, batch.row_lower)
        upper[:] = np.append(batch.upper, batch.row_upper)
        side[np.isinf(np.where(side > 0, upper, lower))] = 0
        side[(lower == upper) & (side == 0)] = 1

    def reload(self, pieces: Array, rows_too: bool) -> None:
        if rows_too:
            self._read_rows()
        self._stale[pieces] = True

    @abstractmethod
    def _exchange(self, q: Array, pieces: Array) -> Array:
        """Solve and correct the active sets in turn. Returns the pieces that did not settle."""

    def solve(self, q: Array, pieces: Array) -> list[int]:
        """DAQP or PIQP solves what does not settle, and shows the active set to go on from."""
        batch, pieces = self.batch, self._exchange(q, pieces)
        if not len(pieces):
            return []
        is_small = batch.is_small(pieces)
        failed = DenseEngine(batch).solve(q, pieces[is_small])
        failed += SparseEngine(batch).solve(q, pieces[~is_small])
        own = np.append(members(batch.starts, pieces), len(q) + members(batch.row_starts, pieces))
        self._multipliers[own] = found = np.nan_to_num(self._multipliers[own], posinf=0, neginf=0)
        side = np.sign(found) * (np.abs(found) > _CLEARLY_ACTIVE)
        self._side[own] = np.where(self._lower[own] == self._upper[own], 1, side)
        self._stale[pieces] = True
        return failed
