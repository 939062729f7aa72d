"""Solvers for many independent, strictly convex, well-scaled quadratic programs.

    minimise ½ zᵀHz + q·z   subject to   lower ≤ z ≤ upper,   row_lower ≤ Cz ≤ row_upper

Each piece has consecutive variables and rows. Multipliers are positive at upper bounds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any

import daqp
import numpy as np
import piqp
from scipy import sparse

from mesmodel.numeric.program import Pattern
from mesmodel.numeric.terms import Array

FEASIBILITY = 1e-10
LARGEST_DENSE = 200  # variables of one piece
_DAQP_INFINITY = 1e30
_DAQP_EQUALITY = 5
# DAQP's exit flags are positive for an optimum, and negative for a failure: -1 infeasible,
# -2 cycling, -4 too many iterations, -5 not convex, -6 dependent equalities. Rounding can cause
# each of them, so none is taken for a verdict on the piece.
_DAQP_SOLVED = 1
_DAQP_NOT_RUN = 0
_CLEARLY_ACTIVE = 1e-8
_HUGE = 1e3  # a multiplier
_SLIP = 1e-8  # the most by which a second try may miss a limit
_SHORT = 1e-5  # the most by which an answer is moved onto a bound
_FAR = 1e7  # a bound further away than this ruins an interior-point method's start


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

    def spans(self, piece: int) -> tuple[slice, slice]:
        return slice(*self.starts[piece : piece + 2]), slice(*self.row_starts[piece : piece + 2])

    def limits(self, piece: int) -> tuple[Array, Array]:
        """The lower and the upper limits of one piece's variables, and then of its rows."""
        columns, rows = self.spans(piece)
        return (
            np.append(self.lower[columns], self.row_lower[rows]),
            np.append(self.upper[columns], self.row_upper[rows]),
        )

    def blocks(self, piece: int, dense: bool) -> tuple[Any, Any]:
        """One piece's H and C."""
        columns, rows = self.spans(piece)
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


class Engine(ABC):
    def __init__(self, batch: PieceBatch) -> None:
        self.batch = batch

    @abstractmethod
    def reload(self, pieces: Array, rows_too: bool) -> None:
        """Take up a new H for these pieces, and new rows if asked."""

    @abstractmethod
    def solve(self, q: Array, pieces: Array) -> list[int]:
        """Write these pieces' answers into the batch, and return those that failed."""


class ScalarEngine(Engine):
    """One variable between bounds: a closed form for all pieces at once."""

    def reload(self, pieces: Array, rows_too: bool) -> None:
        """There is nothing to factorise."""

    def solve(self, q: Array, pieces: Array) -> list[int]:
        batch = self.batch
        chosen = slice(None) if len(pieces) == len(q) else pieces
        free = -q[chosen] / batch.hessian[chosen]
        batch.z[chosen] = z = np.clip(free, batch.lower[chosen], batch.upper[chosen])
        batch.bound_multipliers[chosen] = batch.hessian[chosen] * (free - z)
        return []


class DenseEngine(Engine):
    """One DAQP workspace for each piece, which keeps its active set between solves."""

    def __init__(self, batch: PieceBatch) -> None:
        super().__init__(batch)
        self._spans = cache(batch.spans)
        self._workspaces: dict[int, daqp.Model] = {}

    def reload(self, pieces: Array, rows_too: bool) -> None:
        batch = self.batch
        for piece in pieces.tolist():
            if piece in self._workspaces and not rows_too:
                columns = self._spans(piece)[0]
                hessian = _block(batch.hessian_pattern, batch.hessian, columns, columns, True)
                if self._workspaces[piece].update(H=hessian) >= _DAQP_NOT_RUN:
                    continue
            self._workspaces.pop(piece, None)

    def solve(self, q: Array, pieces: Array) -> list[int]:
        """DAQP loses the digits by which a cost dwarfs the rest, as an unused slack's does.

        So most of a huge multiplier is first moved into q. The answer is the same for as long as
        its constraint still binds.
        """
        batch = self.batch
        latest = np.append(batch.bound_multipliers, batch.row_multipliers)
        relief = latest - latest.clip(-_HUGE, _HUGE)
        if not relief.any():
            return self._solve(q, pieces)
        on_bounds, on_rows = np.split(relief, [len(q)])
        failed = self._solve(q + on_bounds + on_rows @ batch.row_pattern.matrix(batch.rows), pieces)
        again = []
        for piece in pieces.tolist():
            columns, rows = self._spans(piece)
            moved = np.append(on_bounds[columns], on_rows[rows])
            left = np.append(batch.bound_multipliers[columns], batch.row_multipliers[rows])
            released = (moved != 0) & (moved * left <= 0) & np.less(*batch.limits(piece))
            if piece in failed or released.any():
                again.append(piece)
            else:
                batch.bound_multipliers[columns] += on_bounds[columns]
                batch.row_multipliers[rows] += on_rows[rows]
        return self._solve(q, np.array(again, int))

    def _solve(self, q: Array, pieces: Array) -> list[int]:
        batch, failed = self.batch, []
        for piece in pieces.tolist():
            columns, rows = self._spans(piece)
            workspace, flag = self._workspaces.get(piece), _DAQP_NOT_RUN
            if workspace is not None:
                workspace.update(f=q[columns])
            else:  # new rows seldom change which constraints bind
                start = np.append(batch.bound_multipliers[columns], batch.row_multipliers[rows])
                workspace = self._set_up(piece, q[columns], start) if start.any() else None
            if workspace is not None:
                z, _, flag, info = workspace.solve()
            if flag < _DAQP_SOLVED and (workspace := self._set_up(piece, q[columns])):
                z, _, flag, info = workspace.solve()
            if flag < _DAQP_SOLVED:
                failed.append(piece)
                self._workspaces.pop(piece, None)
                continue
            batch.z[columns] = z
            batch.bound_multipliers[columns] = info["lam"][: len(z)]
            batch.row_multipliers[rows] = info["lam"][len(z) :]
        return failed

    def _set_up(self, piece: int, q: Array, start: Array | None = None) -> daqp.Model | None:
        hessian, matrix = self.batch.blocks(piece, dense=True)
        lower, upper = self.batch.limits(piece)
        if start is not None:
            start = np.where(np.isfinite(np.where(start > 0, upper, lower)), start, 0.0)
        workspace = _workspace(
            hessian, q.copy(), matrix, lower, upper, start, primal_tol=FEASIBILITY
        )
        if workspace is not None:
            self._workspaces[piece] = workspace
        return workspace


class RescaledEngine(Engine):
    """DAQP once more, for a small piece so stiff that DAQP took it for singular.

    It solves for the step from the last answer, in units that make no curvature larger than one.
    """

    def reload(self, pieces: Array, rows_too: bool) -> None:
        """Nothing is kept between solves."""

    def solve(self, q: Array, pieces: Array) -> list[int]:
        return [piece for piece in pieces.tolist() if not self._solve_one(q, piece)]

    def _solve_one(self, q: Array, piece: int) -> bool:
        batch, (columns, rows) = self.batch, self.batch.spans(piece)
        if columns.stop - columns.start > LARGEST_DENSE:
            return False
        hessian, matrix = batch.blocks(piece, dense=True)
        z = np.nan_to_num(batch.z[columns]).clip(batch.lower[columns], batch.upper[columns])
        unit = np.maximum(hessian.diagonal(), 1.0) ** -0.5
        row_unit = np.abs(matrix * unit).max(axis=1)
        row_unit[row_unit == 0] = 1.0
        units, levels = np.append(unit, row_unit), np.append(z, matrix @ z)
        lower, upper = ((limit - levels) / units for limit in batch.limits(piece))
        workspace = _workspace(
            hessian * unit * unit[:, None],
            (q[columns] + hessian @ z) * unit,
            matrix * unit / row_unit[:, None],
            lower,
            upper,
            primal_tol=10 * FEASIBILITY,
            sing_tol=1e-20,
            zero_tol=1e-25,
        )
        if workspace is None:
            return False
        step, _, flag, info = workspace.solve()
        levels = np.append(step, matrix @ (step * unit) / row_unit)
        if (
            flag < _DAQP_SOLVED
            or not (np.abs(levels - levels.clip(lower, upper)) * units < _SLIP).all()
        ):
            return False
        batch.z[columns] = z + step * unit
        multipliers = np.split(info["lam"] / units, [len(z)])
        batch.bound_multipliers[columns], batch.row_multipliers[rows] = multipliers
        return True


def _workspace(
    hessian: Array,
    q: Array,
    matrix: Array,
    lower: Array,
    upper: Array,
    start: Array | None = None,
    **settings: float,
) -> daqp.Model | None:
    sense = np.where(lower == upper, _DAQP_EQUALITY, 0).astype(np.intc)
    lower, upper = lower.clip(min=-_DAQP_INFINITY), upper.clip(max=_DAQP_INFINITY)
    workspace = daqp.Model()
    # DAQP's own regularisation would take a stiff piece for singular, and stop short on it.
    workspace.settings = settings | {"eps_prox": 0.0, "iter_limit": 100 + 10 * len(lower)}
    flag, _ = workspace.setup(hessian, q, matrix, upper, lower, sense, dual_start=start)
    return None if flag < _DAQP_NOT_RUN else workspace


class SparseEngine(Engine):
    """PIQP, for large pieces."""

    def __init__(self, batch: PieceBatch) -> None:
        super().__init__(batch)
        self._solvers: dict[
            int, tuple[piqp.SparseSolver, sparse.csc_matrix, sparse.csc_matrix]
        ] = {}
        self._idle: dict[int, Array] = {}
        self._reach_far: set[int] = set()  # the pieces whose far bounds have been met

    def reload(self, pieces: Array, rows_too: bool) -> None:
        for piece in pieces.tolist():
            self._solvers.pop(piece, None)

    def solve(self, q: Array, pieces: Array) -> list[int]:
        return [piece for piece in pieces.tolist() if not self._solve_one(q, piece)]

    def _solve_one(self, q: Array, piece: int) -> bool:
        """Solve for the step from the last answer, so that a large cost sets no tolerance."""
        batch = self.batch
        columns, rows = batch.spans(piece)
        solver, hessian, matrix = self._solvers.get(piece) or (None, *batch.blocks(piece, False))
        z = np.nan_to_num(batch.z[columns]).clip(batch.lower[columns], batch.upper[columns])
        equal = batch.row_lower[rows] == batch.row_upper[rows]
        far, levels = np.inf if piece in self._reach_far else _FAR, matrix @ z
        lower, upper = batch.row_lower[rows] - levels, batch.row_upper[rows] - levels
        data = {"c": q[columns] + hessian @ z, "b": upper[equal]}
        data["h_l"], data["h_u"] = _near(lower[~equal], upper[~equal], far)
        # PIQP prints a warning on a row without bounds, so such a row is emptied and holds.
        idle = np.isinf(data["h_l"]) & np.isinf(data["h_u"])
        data["h_l"][idle], data["h_u"][idle] = -1.0, 1.0
        data["x_l"], data["x_u"] = _near(batch.lower[columns] - z, batch.upper[columns] - z, far)
        if solver is None or not np.array_equal(idle, self._idle[piece]):
            self._idle[piece] = idle
            kept = sparse.csc_matrix(sparse.diags(1.0 * ~idle) @ matrix[~equal])
            solver = piqp.SparseSolver()
            settings = solver.settings
            settings.eps_abs = settings.eps_duality_gap_abs = FEASIBILITY
            settings.eps_rel = settings.eps_duality_gap_rel = 1e-13
            solver.setup(P=hessian, A=matrix[equal], G=kept, **data)
            self._solvers[piece] = solver, hessian, matrix
        else:
            solver.update(**data)
        if solver.solve() != piqp.PIQP_SOLVED:
            return False
        result = solver.result
        if np.abs(result.x).sum() > far:
            self._reach_far.add(piece)
            del self._solvers[piece]
            return self._solve_one(q, piece)
        # An interior point stops short of the bounds that hold it, by more than a tiny unit's size.
        z, lower, upper = z + result.x, batch.lower[columns], batch.upper[columns]
        push = result.z_bu - result.z_bl
        held = np.where(push > 0, upper, lower)
        batch.z[columns] = np.where(np.abs(held - z) < np.minimum(np.abs(push), _SHORT), held, z)
        batch.bound_multipliers[columns] = push
        batch.row_multipliers[rows][equal] = result.y
        batch.row_multipliers[rows][~equal] = result.z_u - result.z_l
        return True


def second_try(batch: PieceBatch, q: Array, pieces: Array) -> tuple[list[int], Array, Array]:
    """Solve by DAQP or PIQP what an active-set method could not, and tell it where to go on from.

    Returns the pieces that failed again, all the pieces' constraints as places in the list of
    bounds and then rows, and their multipliers, which are zero unless they clearly bind.
    """
    is_long = np.diff(batch.starts)[pieces] > LARGEST_DENSE
    failed = DenseEngine(batch).solve(q, pieces[~is_long])
    failed += SparseEngine(batch).solve(q, pieces[is_long])
    own = np.append(members(batch.starts, pieces), len(q) + members(batch.row_starts, pieces))
    found = np.append(batch.bound_multipliers, batch.row_multipliers)[own]
    return failed, own, np.where(np.abs(found) > _CLEARLY_ACTIVE, found, 0.0)


def members(starts: Array, pieces: Array) -> Array:
    """These pieces' variables or rows, given where each piece's start."""
    lengths = starts[pieces + 1] - starts[pieces]
    ends = np.cumsum(lengths)
    return np.repeat(starts[pieces + 1] - ends, lengths) + np.arange(ends[-1])


def _near(lower: Array, upper: Array, far: float) -> tuple[Array, Array]:
    return np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper)
