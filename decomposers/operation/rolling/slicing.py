"""Windows as slices of the whole horizon's Program, which is built, compiled and split once.

A slice has the columns and rows of its periods, with the period before it at its kept values.
That is the window's own problem only where the tests here pass. Any other window is built anew.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from decomposers.decomposition.model import Decomposition
from decomposers.operation.rolling.windows import Span, States
from decomposers.operation.succession import Slice
from decomposers.operation.warm import Key, keys_of
from decomposers.partition.split import split
from mesmodel.components import Storage
from mesmodel.components.fields import columns_of
from mesmodel.components.modes import ONE_WAY, HasModes
from mesmodel.periods.horizon import Window
from mesmodel.program.program import Program
from mesmodel.reading.evaluation import numbers
from mesmodel.support.arrays import Array

_ROUNDING = 1e-12


class Slicer:
    def __init__(self, whole: Decomposition) -> None:
        self.whole, compiled = whole, whole.compiled
        self._info, self._links = compiled.model.case_info, list(whole.graph.edges)
        self.variable_keys, self.row_keys = map(keys_of, (compiled.variables, compiled.constraints))
        self._period = np.array([t for _, t in self.variable_keys], int)
        self._row_period = np.array([t for _, t in self.row_keys], int)
        self._column = {id(variable): k for k, variable in enumerate(compiled.variables)}
        self._is_exact = self._is_a_chain()
        if self._is_exact:
            x, random = compiled.program.inner_point(), np.random.default_rng(0)
            points = x, compiled.program.start_near(random.normal(x, 1 + np.abs(x)))
            self._probes = [(point, self._costs(point)) for point in points]
            self._opposites = self._opposite_flows()

    def _is_a_chain(self) -> bool:
        """Whether each variable is a series, and each row ties its period to the one before alone.

        A class of the user's may treat the ends of whatever horizon it is built on as it likes.
        """
        compiled, convexity = self.whole.compiled, self.whole.convexity
        program, kinds = compiled.program, set(map(type, self._info.components.values()))
        rows, columns = program.jacobian_entries
        counts = Counter(name for name, _ in self.variable_keys)
        return (
            all(kind.__module__.startswith("mesmodel.") for kind in kinds)
            and not (program.row_terms or len(program.integers) or compiled.auxiliaries.members)
            and not (convexity.doubts or convexity.breach)
            and set(counts.values()) == {len(self._info.labels)}
            and bool(np.isin(self._row_period[rows] - self._period[columns], (0, 1)).all())
            and min(self._period.min(), self._row_period.min(initial=0)) == 0
        )

    def _costs(self, x: Array) -> Array:
        """The cost of each period, as the model has it."""
        model = self.whole.compiled.model
        self.whole.compiled.load(x)
        blocks = *model.unit.values(), *model.line.values()
        return self._info.horizon.hours * sum(numbers([*each.cost.values()]) for each in blocks)

    def _opposite_flows(self) -> Array:
        """The pairs of columns that a review nets, if that moves a level or may raise the cost."""
        model, program, pairs = self.whole.compiled.model, self.whole.compiled.program, []
        for name, block in (*model.unit.items(), *model.line.items()):
            part = self._info.components[name]
            for each in part.operating_modes(block, 1.0) if isinstance(part, HasModes) else ():
                self._is_exact &= each.modes is ONE_WAY
                pairs.append([self._column[id(variable)] for variable in each.variables[:2]])
        found = np.array(pairs, int).reshape(-1, 2)
        entries = np.ones(found.size), found.ravel(), 2 * np.arange(len(found) + 1)
        both = sparse.csr_array(entries, shape=(len(found), program.size))
        matters = abs(both @ program.matrix.T).sum(axis=1) + both @ np.abs(program.lower) > 0
        for x, _ in self._probes:
            matters |= both @ program.gradient(x) < 0
        return found[matters]

    def slice(
        self, span: Span, kept: Mapping[Key, float], states: States, hold_final: bool
    ) -> Slice | None:
        """`kept` has the values of the period before the window."""
        if not self._is_exact:
            return None
        compiled, labels = self.whole.compiled, self.whole.labels
        columns, rows = (
            np.flatnonzero((span.start <= period) & (period < span.stop))
            for period in (self._period, self._row_period)
        )
        matrix, before = compiled.program.matrix[rows], np.zeros(compiled.program.size)
        past = matrix.indices[self._period[matrix.indices] < span.start]
        before[past] = np.array([kept.get(self.variable_keys[k]) for k in past.tolist()], float)
        program = compiled.program.restricted(columns, rows).with_rows_moved(-(matrix @ before))
        lower, constant = self._lower(span, states, hold_final), self._constant(program, span)
        if lower is None or constant is None or np.isnan(before).any():
            return None
        program = replace(program, lower=lower[columns], constant=constant)
        squares = np.flatnonzero(np.diff(compiled.program.squares[:, columns].indptr))
        own = replace(
            compiled,
            model=pyo.ConcreteModel(),  # no case, so its answer has no review and no tables
            program=program,
            variables=[compiled.variables[k] for k in columns.tolist()],
            constraints=[compiled.constraints[k] for k in rows.tolist()],
            square_offsets=compiled.square_offsets[squares],
            fixed_terms=compiled.fixed_terms[rows],
        )
        by_column = ("series", "period", "is_auxiliary", "is_sum")
        own_labels = replace(
            labels,
            **{name: getattr(labels, name)[columns] for name in by_column},
            row_names=own.constraints,
            row_kind=lambda row: labels.row_kind(rows[row]),
            tie_kind=lambda column: labels.tie_kind(columns[column]),
            square_offsets=own.square_offsets,
            fixed_terms=own.fixed_terms,
        )
        parts = split(program, self.whole.lifted.owner[columns], own_labels, self._links, False)
        keys = (
            [(name, t - span.start) for name, t in map(known.__getitem__, places.tolist())]
            for known, places in ((self.variable_keys, columns), (self.row_keys, rows))
        )
        return Slice(replace(self.whole, **vars(parts), compiled=own), *keys)

    def _lower(self, span: Span, states: States, hold_final: bool) -> Array | None:
        """The lower bounds with what is due at the window's end, if bounds can say that."""
        compiled, window = self.whole.compiled, Window(self._info.horizon, span.start, span.stop)
        lower = compiled.program.lower.copy()
        for name, part in () if window.is_last else self._info.components.items():
            due = part._at_window_end(window, states.get(name, {}), hold_final)
            for field, value in (part._in_window(window) | due).items():
                if value is None or columns_of(type(part))[field].period != -1:
                    continue
                if not isinstance(part, Storage):
                    return None
                column = self._column[id(compiled.model.unit[name].energy[span.stop - 1])]
                lower[column] = max(lower[column], value)
        return lower

    def _constant(self, program: Program, span: Span) -> float | None:
        """What it lacks of its periods' costs, which is a constant unless a cost spans an end."""
        own = (span.start <= self._period) & (self._period < span.stop)
        costs = [costs[span.start : span.stop] for _, costs in self._probes]
        first, second = np.sum(costs, axis=1) - [program.cost(x[own]) for x, _ in self._probes]
        return float(first) if abs(first - second) <= _ROUNDING * np.abs(costs).sum() else None

    def needs_review(self, span: Span) -> bool:
        """Whether the answer that is loaded has opposite flows in the window."""
        period, variables = self._period[self._opposites[:, 0]], self.whole.compiled.variables
        pairs = self._opposites[(span.start <= period) & (period < span.stop)].tolist()
        flows = np.array([(variables[i].value, variables[j].value) for i, j in pairs], float)
        return bool(pairs) and bool((flows.min(axis=1) > _ROUNDING * flows.max()).any())
