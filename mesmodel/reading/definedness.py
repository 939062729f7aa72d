"""State once, for every solver and every check, where a model's terms are defined."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mesmodel.errors import InfeasibleError
from mesmodel.program.terms import TermGroup
from mesmodel.support.arrays import Array, summed

if TYPE_CHECKING:
    from mesmodel.reading.compiler import Compiled

_JUST_INSIDE = 1e-300


def within_domains(compiled: Compiled) -> Compiled:
    """Cut the bounds back to the terms' domains, and make constants of terms pinned to an edge.

    Such a term, as the root of a solar output at night, has a value but no derivatives.
    """
    program = compiled.program.with_defined_bounds()
    totals = np.zeros(program.row_count + 1)  # by row, and then for the cost

    def unpinned(groups: tuple[TermGroup, ...]) -> tuple[TermGroup, ...]:
        kept = []
        for group in groups:
            pinned = (program.lower == program.upper)[group.columns].all(axis=1)
            if pinned.any():
                pinned &= ~np.isfinite(group.at(program.lower, 2) + group.at(program.lower)).all(1)
            if pinned.any():
                values = _limits(compiled, group.select(pinned), program.lower)
                totals[:] += summed(group.rows[pinned] % len(totals), values, len(totals))
            kept.append(group.select(~pinned) if pinned.any() else group)
        return tuple(group for group in kept if len(group))

    with np.errstate(all="ignore"):
        costs, rows = unpinned(program.cost_terms), unpinned(program.row_terms)
    if sum(map(len, costs + rows)) == sum(map(len, program.cost_terms + program.row_terms)):
        return replace(compiled, program=program)  # which keeps what it has worked out
    program = replace(
        program,
        constant=program.constant + totals[-1],
        cost_terms=costs,
        row_terms=rows,
        row_lower=program.row_lower - totals[:-1],
        row_upper=program.row_upper - totals[:-1],
    )
    return replace(compiled, program=program)


def _limits(compiled: Compiled, group: TermGroup, x: Array) -> Array:
    """The terms' values, with x·log(x) as zero at zero. Raises for a term that has none."""
    values = group.at(x)[:, 0]
    values = np.where(np.isnan(values), group.at(x + _JUST_INSIDE)[:, 0], values)
    for k in np.flatnonzero(~np.isfinite(values)):
        place = compiled.source(group.rows[k])
        names = " and ".join(compiled.variables[column].name for column in group.columns[k])
        raise InfeasibleError(
            f"{place.name} has a logarithm, root or ratio that is defined nowhere within the "
            f"bounds of {names}. Widen those bounds, or shift its argument."
        )
    return values
