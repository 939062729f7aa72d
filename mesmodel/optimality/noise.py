"""Round a solver's noise to zero or to a bound, since it cannot be measured against itself.

This only proposes points. Each is checked like any other.
"""

from __future__ import annotations

import numpy as np

from mesmodel.optimality.kkt import KktCheck, check_kkt
from mesmodel.optimality.point import KktPoint
from mesmodel.program.program import Program
from mesmodel.program.scaling import Scaling
from mesmodel.support.arrays import Array
from mesmodel.support.graphs import components

# In the solver's units: what is rounded off anywhere, and what is next to a fault.
_NOISE, _DOUBTFUL = 1e-11, 1e-5
_MOST_SWEEPS = 6


def check_rounded(
    program: Program, x: Array, prices: Array, units: Scaling, sizes: Scaling, tolerance: float
) -> KktCheck:
    """The first check to pass, or else the first, for a solver that worked in `units`."""
    ends = np.where(x - program.lower < program.upper - x, program.lower, program.upper)
    goals = np.where(np.abs(x - ends) < np.abs(x), ends, np.clip(0.0, program.lower, program.upper))
    away, faint = np.abs(x - goals) / units.columns, np.abs(prices) * units.rows / units.cost
    slight = np.abs(x - goals) <= tolerance * sizes.columns
    columns, rows = (away <= _NOISE) & ~program.domain.columns, faint <= _NOISE
    (i, j), checks = program.jacobian_entries, []
    for _ in range(_MOST_SWEEPS):
        rounded = program.defined_near(np.where(columns, goals, x)), np.where(rows, 0.0, prices)
        checks.append(check := check_kkt(KktPoint(program, *rounded, sizes), tolerance))
        if check.passed:
            return check
        if (costless := _is_costless(check) & ~rows).any():
            rows = rows | costless
            continue
        # A price that was lost shows a row that is slack by noise alone.
        faulty = check.violated | (check.point.prices == 0) & (faint > _DOUBTFUL)
        near_columns, near_rows = check.unsettled.copy(), np.zeros(len(rows), bool)
        near_rows[i[check.unsettled[j]]] = True
        near_columns[j[faulty[i]]] = True
        more = (near_columns & (away <= _DOUBTFUL) | check.unsettled & slight) & ~columns
        fainter = near_rows & (faint <= _DOUBTFUL) & ~rows
        unfelt = check.unsettled & (check.point.room <= 0.1 * tolerance * check.travel)
        if not (more.any() or fainter.any() or unfelt.any()):
            break
        goals[unfelt] = np.where(check.point.residual > 0, program.upper, program.lower)[unfelt]
        columns, rows = columns | more | unfelt, rows | fainter
    return checks[0]


def _is_costless(check: KktCheck) -> Array:
    """The rows of unsettled parts in which no move costs anything. Prices of zero settle those."""
    point, size = check.point, check.point.program.size
    i, j = point.program.jacobian_entries
    part = components(size + i[point.movable[j]], j[point.movable[j]], size + len(point.prices))
    costly = part[:size][point.movable & (point.gradient != 0)]
    return np.isin(part[size:], np.setdiff1d(part[:size][check.unsettled], costly))
