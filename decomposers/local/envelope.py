"""Quadratic programs whose matrices are bands with a border, solved by compiled loops."""

from __future__ import annotations

import numpy as np

from decomposers.kernels import compiled
from decomposers.local import envelope_kernel as kernel
from decomposers.local.active_set import ActiveSetEngine
from decomposers.local.engines import PieceBatch
from decomposers.local.orders import bordering, reaches
from mesmodel.support.arrays import Array, counting


class EnvelopeEngine(ActiveSetEngine):
    """Each row of a factor is stored from its first entry on.

    So a size that all periods share, or a budget over them, adds one full row to a band and
    leaves the others short.
    """

    def __init__(self, batch: PieceBatch) -> None:
        super().__init__(batch)
        hessian, rows, size = batch.hessian_pattern, batch.row_pattern, len(batch.z)
        piece, row_piece = np.split(self._piece, [size])
        is_long = bordering(np.diff(rows.starts), row_piece)
        long, leftmost = np.flatnonzero(is_long), rows.columns[rows.starts[rows.rows]]
        shifts = np.searchsorted(row_piece[long], np.arange(len(batch.starts)))
        node = np.append(np.arange(size) + shifts[piece], np.full(len(is_long), kernel.SHORT))
        node[size + long] = batch.starts[row_piece[long] + 1] + np.arange(len(long))
        constraint, first = np.empty((2, size + len(long)), int)
        constraint[node[node != kernel.SHORT]] = np.flatnonzero(node != kernel.SHORT)
        short = ~is_long[rows.rows]
        ties = np.append(hessian.rows, rows.columns[short])
        reach = reaches(ties, np.append(hessian.columns, leftmost[short]), size)
        first[node[:size]] = node[:size] - reach
        first[node[size + long]] = node[rows.columns[rows.starts[long]]]
        lengths = np.arange(len(first)) - first
        factor = _entries(
            np.append(0, np.cumsum(lengths)),
            np.repeat(constraint, lengths),
            constraint[counting(lengths, first)],
            np.zeros(lengths.sum()),
        )
        self._q, self._state = np.zeros(size), np.zeros(len(self._stale), np.int8)
        row_starts = np.append(np.zeros(size, int), rows.starts)
        fields = [
            *_indices(batch.starts, size + batch.row_starts, batch.starts + shifts),
            self._stale,
            self._state,
            _entries(hessian.starts, hessian.rows, hessian.columns, batch.hessian),
            _entries(row_starts, size + rows.rows, rows.columns, batch.rows),
            factor,
            *_indices(np.flatnonzero(hessian.rows == hessian.columns), self._piece),
            *_indices(node, constraint, first),
            self._lower,
            self._upper,
            self._side,
            np.zeros(len(node), bool),
            self._multipliers,
            *np.zeros((6, len(node))),
        ]
        self._solve = compiled(kernel.solve, kernel.Pieces._make(fields), self._q, batch.z)
        self._read_rows()

    def _exchange(self, q: Array, pieces: Array) -> Array:
        self._q[:], self._state[:] = q, kernel.SETTLED
        self._state[pieces if len(pieces) < len(self._state) else slice(None)] = kernel.OPEN
        self._solve()
        return self._state.nonzero()[0]


def _indices(*arrays: Array) -> list[Array]:
    """Without a sign, so that the loops need not look for places that count from the end."""
    return [array.astype(np.uint32) for array in arrays]


def _entries(starts: Array, rows: Array, columns: Array, values: Array) -> kernel.SparseRows:
    return kernel.SparseRows._make([*_indices(starts, rows, columns), values])
