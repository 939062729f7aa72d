"""Turn a Pyomo model into a `Program`, without changing the model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from scipy import sparse

from mesmodel.convexity.proof import examine
from mesmodel.errors import CaseError, UnsupportedModelError
from mesmodel.program.program import Program
from mesmodel.program.terms import CONE, OBJECTIVE, PRODUCT, SQUARE, Shape, TermGroup
from mesmodel.reading import understood
from mesmodel.reading.auxiliaries import Auxiliaries, Definition, Source
from mesmodel.reading.declared import declared_states
from mesmodel.reading.definedness import within_domains
from mesmodel.reading.evaluation import number
from mesmodel.reading.expressions import (
    LONGEST_SUM,
    UNREADABLE,
    ExpressionReader,
    LongTermError,
    Parts,
    Summand,
    Term,
    UnknownNodeError,
)
from mesmodel.reading.fixed_terms import fixed_terms
from mesmodel.reading.long_sums import LongSums
from mesmodel.reading.monotonicity import wrong_way
from mesmodel.reading.ranges import Ranges
from mesmodel.reading.reformulation import Reformulator
from mesmodel.reading.walking import Node
from mesmodel.support.arrays import Array

_LEAST_SCALE = 1e-30  # at its apex a squared cone has no finite price


@dataclass(frozen=True)
class Compiled:
    """A program, with the Pyomo variable of each column and the constraint of each row.

    Reformulations add auxiliary columns and rows. They come last, and are not in the user's model.
    """

    model: BlockData
    program: Program
    variables: list[VarData]
    constraints: list[ConstraintData]
    objective: ObjectiveData
    sense: float  # the user's objective is sense × the program's cost
    auxiliaries: Auxiliaries = field(repr=False)
    scales: Mapping[int, Node] = field(repr=False)  # of the rows that are cones: see `row_scales`
    square_offsets: Array = field(repr=False)  # offsets·squares is their part of the linear cost
    fixed_terms: Array = field(repr=False)  # by row: the summed size of fixed variables' terms

    @property
    def auxiliary_columns(self) -> Array:
        return np.arange(self.program.size)[::-1] < len(self.auxiliaries.members)

    @property
    def auxiliary_rows(self) -> Array:
        return np.arange(self.program.row_count)[::-1] < len(self.auxiliaries.definitions)

    @cached_property
    def anchors(self) -> Array:
        """For each column, the user's own column that it goes with, which is mostly itself."""
        anchors = np.arange(self.program.size)
        if members := self.auxiliaries.members.values():
            column_of = {id(variable): column for column, variable in enumerate(self.variables)}
            anchors[self.auxiliary_columns] = [column_of[id(each.anchor)] for each in members]
        return anchors

    @cached_property
    def siblings(self) -> Array:
        """For each column, the first column of the same Pyomo component."""
        first: dict[int, int] = {}
        families = map(id, [variable.parent_component() for variable in self.variables])
        return np.fromiter(map(first.setdefault, families, range(len(self.variables))), int)

    def source(self, row: int) -> Source:
        """The user's constraint or objective that a row, or `OBJECTIVE`, was read from."""
        if row == OBJECTIVE:
            return self.objective
        from_end = row - len(self.constraints)
        if -from_end > len(self.auxiliaries.definitions):
            return self.constraints[row]
        return self.auxiliaries.definitions[from_end].defined.source

    def row_scales(self) -> Array:
        """How many times each of the user's constraints is its row, where the model now is.

        The user's price is the row's price divided by this.
        """
        scales = np.ones(self.program.row_count)
        if self.scales:
            known = self.auxiliaries.tight_values({})
            scales[list(self.scales)] = [number(scale, known) for scale in self.scales.values()]
        return np.maximum(scales, _LEAST_SCALE)

    def read(self) -> Array:
        """The point that the model now holds, with auxiliaries tight and NaN for no value."""
        return self.tightened(np.array([variable._value for variable in self.variables], float))

    def tightened(self, x: Array) -> Array:
        """The point with each auxiliary at the value of what it stands for."""
        if not self.auxiliaries.members:
            return x
        given = dict(zip(map(id, self.variables), x.tolist(), strict=True))
        known = self.auxiliaries.tight_values(given)
        return np.array([known[id(variable)] for variable in self.variables])

    def load(self, x: Array) -> None:
        """Write an answer into the model's variables."""
        inside = np.clip(x, self.program.lower, self.program.upper)
        for variable, value in zip(self.variables, inside.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def compile_model(model: BlockData, *, to_solve: bool = True) -> Compiled:
    """Read the active constraints and the objective as they stand now.

    A model `to_solve` is refused if a variable in use is fixed outside its bounds.
    """
    with PauseGC():  # millions of short-lived objects, and no cycles among them
        understood.check_components(model)
        with suppress(LongTermError):  # few models have one, and looking for them takes time
            return _compiled(model, to_solve, longest_term=LONGEST_SUM)
        # A term may be convex only together with others on its sum's variables.
        with suppress(UnsupportedModelError):
            compiled = _compiled(model, to_solve, shortens=True)
            if not examine(compiled.program).unproved:
                return compiled
        return _compiled(model, to_solve)


def _compiled(
    model: BlockData, to_solve: bool, longest_term: float = math.inf, shortens: bool = False
) -> Compiled:
    objective = understood.only_objective(model)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    blamed: dict[int, Source] = {}
    while True:  # again without the reformulations that turn out to change the model
        compilation = _Compilation(
            model, constraints, blamed, ExpressionReader(longest_term), shortens
        )
        compiled = compilation.finished(objective)
        if to_solve:
            understood.check_fixed(compilation.reader.fixed.values())
        _refuse_missing_numbers(compiled)
        if not (found := _wrongly_reformulated(compiled)):
            return within_domains(compiled)
        assert found.keys() - blamed.keys(), "what is blamed is not reformulated again"
        blamed |= found


def _wrongly_reformulated(compiled: Compiled) -> dict[int, Source]:
    """The user's expressions, by id, whose auxiliaries would stray, and where they would."""
    auxiliaries, program = compiled.auxiliaries, compiled.program
    if not (members := list(auxiliaries.members.values())):
        return {}
    first = program.size - len(members)
    column_of = {id(member.variable): first + k for k, member in enumerate(members)}
    sides, defined = np.zeros(program.size, int), np.full(program.row_count, -1)
    sides[first:] = [member.side for member in members]
    defined[compiled.auxiliary_rows] = [
        column_of[id(definition.defined.variable)] for definition in auxiliaries.definitions
    ]
    return {
        id(node): compiled.source(row)
        for row, column in wrong_way(program, sides, defined)
        for node in members[column - first].replaced
    }


class _Compilation:
    """One reading of a model. All rows go into one growing list of coefficients."""

    def __init__(
        self,
        model: BlockData,
        constraints: list[ConstraintData],
        blamed: Mapping[int, Source],
        reader: ExpressionReader,
        shortens: bool,
    ) -> None:
        self._model, self._constraints = model, constraints
        self.reader, self._auxiliaries = reader, Auxiliaries(model)
        ranges = Ranges(self.reader, constraints)
        self._reformulator = Reformulator(self.reader, ranges, self._auxiliaries, blamed)
        self._long_sums = LongSums(reader, ranges, self._auxiliaries) if shortens else None
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._terms: list[tuple[int, Term]] = []
        self._scales: dict[int, Node] = {}
        self._starts, self._parts = [0], Parts()

    def finished(self, objective: ObjectiveData) -> Compiled:
        reader, auxiliaries, reformulator = self.reader, self._auxiliaries, self._reformulator
        sense, cost = 1.0 if objective.sense == pyo.minimize else -1.0, Parts()
        try:
            for reformulator.source in self._constraints:
                self._add_row(reformulator.source)
            reformulator.source = objective
            self._add_curved(reader.split(objective.expr, sense, cost, adds_squares=True), cost)
            for definition in auxiliaries.definitions:
                reformulator.source = definition.defined.source
                self._add_definition(definition)
        except UNREADABLE as error:
            raise _unreadable(reformulator.source, error) from None
        added = [reader.column(member.variable) for member in auxiliaries.members.values()]
        squares, offsets = _squares(cost, len(reader.variables))
        program, variables = self._program(cost, squares), reader.variables
        if added:
            order = np.append(np.delete(np.arange(program.size), added), added)
            variables = [variables[column] for column in order]
            program = program.restricted(order, np.arange(program.row_count))
            program = replace(program, constant=cost.constant)
        rows = self._constraints + [each.constraint for each in auxiliaries.definitions]
        fixed = np.pad(fixed_terms(reader, self._constraints), (0, len(auxiliaries.definitions)))
        hidden = auxiliaries, self._scales, offsets, fixed
        return Compiled(self._model, program, variables, rows, objective, sense, *hidden)

    def _add_row(self, constraint: ConstraintData) -> None:
        lower, body, upper = constraint.to_bounded_expression(True)
        if curved := self.reader.split(body, 1.0, self._parts):
            if len(curved) == 1 and self._add_squared(curved[0], lower, upper):
                return
            if (lower is None) != (upper is None):
                sign, bound = (1.0, upper) if lower is None else (-1.0, lower)
                curved = self._with_cone_reformulated(curved, sign, bound)
            self._add_curved(curved, self._parts)
        self._end_row(lower, upper)

    def _add_curved(self, summands: list[Summand], parts: Parts) -> None:
        if self._long_sums:
            summands = self._long_sums.shortened(summands, self._reformulator.source)
        self._reformulator.add(summands, parts)

    def _add_squared(self, summand: Summand, lower: float | None, upper: float | None) -> bool:
        """Add a row that only limits a root, such as a pressure, if that makes it linear."""
        parts = self._parts
        low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
        limits = low - parts.constant, high - parts.constant
        is_alone = len(parts.columns) == self._starts[-1]
        if not (found := is_alone and self._reformulator.squared(summand, *limits)):
            return False
        body, self._scales[len(self._lower)], ends = found
        parts.constant = 0.0
        self.reader.add(body, 1.0, parts)
        self._end_row(*ends)
        return True

    def _with_cone_reformulated(
        self, curved: list[Summand], sign: float, bound: float
    ) -> list[Summand]:
        """The row's nonlinear summands, after the row is rewritten if it is a cone."""
        parts, start, affine = self._parts, self._starts[-1], Parts()
        affine.constant = parts.constant - bound
        affine.columns, affine.coefficients = parts.columns[start:], parts.coefficients[start:]
        if (cone := self._reformulator.cone(curved, affine, sign)) is None:
            return curved
        body, self._scales[len(self._lower)] = cone
        del parts.columns[start:], parts.coefficients[start:]
        parts.constant = bound
        return self.reader.split(body, sign, parts)

    def _add_definition(self, definition: Definition) -> None:
        reader, parts = self.reader, self._parts
        if definition.entries:
            axis = definition.defined.variable
            lower, body, upper = None, -axis, 0.0
            for entry in definition.entries:
                parts.terms.append((1.0, CONE, [reader.column(entry), reader.column(axis)], [0.0]))
        else:
            lower, body, upper = definition.constraint.to_bounded_expression(True)
        reader.add(body, 1.0, parts)
        self._end_row(lower, upper)

    def _end_row(self, lower: float | None, upper: float | None) -> None:
        parts = self._parts
        if parts.products or parts.squares or parts.terms:
            self._terms += [(len(self._lower), term) for term in _take_terms(parts)]
        self._starts.append(len(parts.columns))
        self._lower.append(-np.inf if lower is None else lower - parts.constant)
        self._upper.append(np.inf if upper is None else upper - parts.constant)
        parts.constant = 0.0

    def _program(self, cost: Parts, squares: sparse.csr_array) -> Program:
        lower, upper, integers = understood.free_bounds(self.reader.variables)
        size = len(lower)
        entries = (np.array(self._parts.coefficients, float), np.array(self._parts.columns, int))
        matrix = sparse.csr_array((*entries, self._starts), shape=(len(self._lower), size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Program(
            lower=lower,
            upper=upper,
            constant=cost.constant,
            linear=np.bincount(np.array(cost.columns, int), cost.coefficients, size).astype(float),
            quadratic=_quadratic(cost, size),
            squares=squares,
            cost_terms=_grouped((OBJECTIVE, term) for term in cost.terms),
            matrix=matrix,
            row_terms=_grouped(self._terms),
            row_lower=np.array(self._lower, float),
            row_upper=np.array(self._upper, float),
            integers=integers,
            states=declared_states(
                [*map(self._auxiliaries.copied, self.reader.variables)] if self._terms else ()
            ),
        )


def _take_terms(parts: Parts) -> list[Term]:
    """Remove all that is nonlinear from one row, its quadratic part as squares and products."""
    for weight, affine, _ in parts.squares:
        parts.add_product(affine, affine, weight)
    merged: dict[tuple[int, int], float] = defaultdict(float)
    for i, j, weight in parts.products:
        merged[min(i, j), max(i, j)] += weight
    terms = parts.terms
    for (i, j), weight in merged.items():
        if weight:
            terms.append((weight, SQUARE, [i], []) if i == j else (weight, PRODUCT, [i, j], []))
    parts.products, parts.squares, parts.terms = [], [], []
    return terms


def _grouped(terms: Iterable[tuple[int, Term]]) -> tuple[TermGroup, ...]:
    by_shape: dict[Shape, list[tuple[list[int], list[float], float, int]]] = defaultdict(list)
    for row, (weight, shape, columns, constants) in terms:
        by_shape[shape].append((columns, constants, weight, row))
    groups = []
    for shape, members in by_shape.items():
        fields = zip(zip(*members, strict=True), (int, float, float, int), strict=True)
        groups.append(TermGroup(shape, *(np.array(each, dtype) for each, dtype in fields)))
    return tuple(groups)


def _quadratic(cost: Parts, size: int) -> sparse.csr_array:
    i, j, weights = np.fromiter(chain.from_iterable(cost.products), float).reshape(-1, 3).T
    half = sparse.csr_array((weights, (i.astype(int), j.astype(int))), shape=(size, size))
    return sparse.csr_array(half + half.T)


def _squares(cost: Parts, size: int) -> tuple[sparse.csr_array, Array]:
    starts, columns, values = [0], [], []
    for weight, (variables, coefficients), _ in cost.squares:
        root = (2 * weight) ** 0.5
        columns += variables
        values += [root * coefficient for coefficient in coefficients]
        starts.append(len(columns))
    entries = (np.array(values, float), np.array(columns, int), starts)
    squares = sparse.csr_array(entries, shape=(len(cost.squares), size))
    squares.sum_duplicates()
    squares.eliminate_zeros()
    offsets = np.array([(2 * weight) ** 0.5 * constant for weight, _, constant in cost.squares])
    kept = np.flatnonzero(np.diff(squares.indptr))
    return squares[kept], offsets[kept]


def _refuse_missing_numbers(compiled: Compiled) -> None:
    program = compiled.program
    broken = np.isnan(program.row_lower) | np.isnan(program.row_upper)
    broken |= ~np.isfinite(program.matrix @ np.ones(program.size))
    culprits = [compiled.source(row) for row in np.flatnonzero(broken)[:1]]
    if not np.isfinite(program.constant + program.linear.sum() + program.constant_hessian.sum()):
        culprits.append(compiled.objective)
    if culprits:
        raise CaseError(f"{culprits[0].name} holds NaN or infinity. Check the data behind it.")


def _unreadable(source: Source, error: Exception) -> Exception:
    if isinstance(error, UnknownNodeError):
        return understood.unknown_node(source.name, *error.args)
    return CaseError(f"{source.name} cannot be evaluated: {error}. Check its parameters.")
