"""Solvers for many independent, strictly convex, well-scaled quadratic programs.

    minimise ½ zᵀHz + q·z   subject to   lower ≤ z ≤ upper,   row_lower ≤ Cz ≤ row_upper

Each piece has consecutive variables and rows. Multipliers are positive at upper bounds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from mesmodel.program.program import Pattern
from mesmodel.support.arrays import Array, counting

FEASIBILITY = 1e-10
LARGEST_DENSE = 200  # variables of one piece


@dataclass
class PieceBatch:
    """The data of all pieces, and their latest answers. Arrays are changed in place."""

    starts: Array  # each piece's first variable, and the end
    row_starts: Array
    hessian_pattern: Pattern
    row_pattern: Pattern
    hessian: Array
    rows: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    z: Array
    bound_multipliers: Array
    row_multipliers: Array

    def __post_init__(self) -> None:
        self.slices = cache(self._slices)  # of a piece's variables, and of its rows

    def _slices(self, piece: int) -> tuple[slice, slice]:
        return slice(*self.starts[piece : piece + 2]), slice(*self.row_starts[piece : piece + 2])

    def is_small(self, pieces: Array | int) -> Array:
        return self.starts[pieces + 1] - self.starts[pieces] <= LARGEST_DENSE

    def multipliers(self, piece: int) -> Array:
        """Of one piece's bounds, and then of its rows."""
        columns, rows = self.slices(piece)
        return np.append(self.bound_multipliers[columns], self.row_multipliers[rows])

    def write(self, piece: int, z: Array, multipliers: Array) -> None:
        columns, rows = self.slices(piece)
        self.z[columns], self.bound_multipliers[columns] = z, multipliers[: len(z)]
        self.row_multipliers[rows] = multipliers[len(z) :]

    def limits(self, piece: int) -> tuple[Array, Array]:
        """The lower and the upper limits of one piece's variables, and then of its rows."""
        columns, rows = self.slices(piece)
        return (
            np.append(self.lower[columns], self.row_lower[rows]),
            np.append(self.upper[columns], self.row_upper[rows]),
        )

    def dense_hessian(self, piece: int) -> Array:
        columns = self.slices(piece)[0]
        return _block(self.hessian_pattern, self.hessian, columns, columns, True)

    def blocks(self, piece: int, dense: bool) -> tuple[Any, Any]:
        """One piece's H and C."""
        columns, rows = self.slices(piece)
        return (
            _block(self.hessian_pattern, self.hessian, columns, columns, dense),
            _block(self.row_pattern, self.rows, rows, columns, dense),
        )


def _block(pattern: Pattern, values: Array, rows: slice, columns: slice, dense: bool) -> Any:
    stored = slice(pattern.starts[rows.start], pattern.starts[rows.stop])
    places = (pattern.rows[stored] - rows.start, pattern.columns[stored] - columns.start)
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    if not dense:
        return sparse.csc_matrix((values[stored], places), shape=shape)
    block = np.zeros(shape)
    block[places] = values[stored]
    return block


class Engine:
    """It solves one piece after another by `solve_one`, unless it has a `solve` of its own."""

    def __init__(self, batch: PieceBatch) -> None:
        self.batch = batch

    def reload(self, pieces: Array, rows_too: bool) -> None:
        """Take up a new H for these pieces, and new rows if asked."""

    def solve(self, q: Array, pieces: Array) -> list[int]:
        """Write these pieces' answers into the batch, and return those that failed."""
        return [piece for piece in pieces.tolist() if not self.solve_one(q, piece)]

    def solve_one(self, q: Array, piece: int) -> bool:
        raise NotImplementedError


class ScalarEngine(Engine):
    """One variable between bounds: a closed form for all pieces at once."""

    def solve(self, q: Array, pieces: Array) -> list[int]:
        batch = self.batch
        chosen = slice(None) if len(pieces) == len(q) else pieces
        free = -q[chosen] / batch.hessian[chosen]
        batch.z[chosen] = z = np.minimum(np.maximum(free, batch.lower[chosen]), batch.upper[chosen])
        batch.bound_multipliers[chosen] = batch.hessian[chosen] * (free - z)
        return []


def members(starts: Array, pieces: Array) -> Array:
    """These pieces' variables or rows, given where each piece's start."""
    return counting(starts[pieces + 1] - starts[pieces], starts[pieces])
