"""Which decisions are whole, and which an agent can round by itself as nothing else has to move."""

from __future__ import annotations

import numpy as np

from decomposers.agents import Agents
from mesmodel.support.arrays import Array, joined, largest, smallest

_WHOLE = 1e-6  # a value this near to a whole number is one,
_BIG_M = 1e3  # unless its coefficient is this many times the other terms of a row, or more


class Rounding:
    def __init__(self, agents: Agents) -> None:
        """The agents have their big-M rows as they are solved."""
        self._program = program = agents.program
        entries = abs(program.matrix).tocoo()
        terms = entries.data * (agents.sizes.variable * ~program.is_integer)[entries.col]
        others = largest(entries.row, terms, program.row_count)[entries.row]
        kept = (others > 0) & (entries.data > 0)
        felt = smallest(entries.col[kept], others[kept] / entries.data[kept], program.size)
        self.unit = np.minimum(_BIG_M * felt, 1.0)  # by variable: far below one beside a big-M

        is_tied = (program.linear != 0) | (abs(agents.coupling).sum(axis=0) > 0)
        is_tied[joined(program.hessian_entries, int)] = True
        is_tied |= 1.0 * (program.row_lower == program.row_upper) @ abs(program.matrix) > 0
        self._free = np.flatnonzero(program.is_integer & ~is_tied)
        self._by_column = program.matrix.tocsc()

    def openness(self, x: Array) -> Array:
        """By decision: its fractional part, or zero where it is whole."""
        columns = self._program.integers
        return x[columns] % 1 * (np.abs(x - np.round(x)) > _WHOLE * self.unit)[columns]

    def for_free(self, x: Array, lower: Array, upper: Array) -> Array:
        """x, with each decision at a whole number where that costs and breaks nothing.

        The way of a storage that only charges is one.
        """
        program, by_column = self._program, self._by_column
        x, values = x.copy(), program.row_values(x)
        for rounding in (np.ceil, np.floor):
            for k in self._free[x[self._free] % 1 != 0].tolist():
                own = slice(*by_column.indptr[k : k + 2])
                rows, slopes, whole = by_column.indices[own], by_column.data[own], rounding(x[k])
                after = values[rows] + slopes * (whole - x[k])
                allowed = after.clip(program.row_lower[rows], program.row_upper[rows])
                holds = np.abs(after - allowed) <= _WHOLE * self.unit[k] * np.abs(slopes)
                if holds.all() and lower[k] <= whole <= upper[k]:
                    x[k], values[rows] = whole, after
        return x
