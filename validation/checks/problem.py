"""A Pyomo model as the verdict sees it: minimise cost·z subject to lower ≤ rows·z ≤ upper.

The columns of z are the constant 1, the variables and the nonlinear terms. The rows are the
constraints, and then the definitions of kinks and the domains of roots.
"""

from __future__ import annotations

from collections import defaultdict
from copy import copy
from itertools import chain

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from mesmodel.results.solution import Solution
from mesmodel.support.arrays import Array
from validation.checks.expressions import Form, Reader

_STEP = 1e-100  # of a complex-step derivative, which has no cancellation
_VERTICAL = 1e40


class Problem:
    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.model, reader = model, Reader()
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        self.sense = float(objective.sense)
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        sides = [constraint.to_bounded_expression(True) for constraint in self.constraints]
        forms = [reader.read(body) for _, body, _ in sides]
        cost = reader.read(objective.expr)
        self.size, self.variables = reader.size, reader.variables
        self.cost = self.sense * self._matrix([cost]).toarray()[0]
        implied = reader.definitions + [(0, form) for form in reader.domains]
        self.rows = self._matrix(forms + [form for _, form in implied])
        ends = [(lower, upper) for lower, _, upper in sides] + [(0, None)] * len(implied)
        self.lower, self.upper = _ends(ends)
        # For each row, the kink that it defines, or else 0.
        self.defines = np.array([0] * len(sides) + [kink for kink, _ in implied], int)
        self.least, self.most = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self._columns = list(self.variables)
        self.least[self._columns], self.most[self._columns] = _ends(reader.bounds)
        self._constants = np.zeros(self.size)
        self._constants[list(reader.constants)] = list(reader.constants.values())

        columns = np.arange(self.size)
        self.is_kink = np.isin(columns, self.defines[self.defines > 0])
        self.is_term = np.isin(columns, list(reader.terms)) & ~self.is_kink
        self.is_constant = np.isin(columns, list(reader.constants))
        self.is_free = ~self.is_term & ~self.is_constant

        # Terms of one depth and one function are evaluated together, the inner ones first.
        alike = defaultdict(list)
        for column, term in reader.terms.items():
            alike[term.depth, term.function].append(column)
        self._layers = []
        for (_, function), members in sorted(alike.items(), key=lambda item: item[0][0]):
            arguments = [reader.terms[column].arguments for column in members]
            places = np.repeat(members, list(map(len, arguments)))
            self._layers.append((function, places, self._matrix(list(chain(*arguments)))))
        # The variables that each column is a function of.
        self.inside = sparse.diags_array(1.0 * np.isin(columns, self._columns), format="csr")
        for _, places, arguments in self._layers:
            inner = self._gathered(places, np.ones(len(places))) @ abs(arguments) @ self.inside
            self.inside += inner.sign()
        # Each term that is a product of two linear forms, and those two.
        products = {
            column: term.arguments
            for column, term in reader.terms.items()
            if term.function is np.multiply
            and not any(self.is_term[k] for form in term.arguments for k in form)
        }
        self.products = np.array(list(products), int)
        free = sparse.diags_array(1.0 * self.is_free)
        self.factors = [
            self._matrix([pair[k] for pair in products.values()]) @ free for k in (0, 1)
        ]

    def load(self, solution: Solution) -> Array:
        """Put an answer into the model, and return its z."""
        solution.load_into(self.model)
        z = np.zeros(self.size)
        z[self._columns] = [v.value or 0.0 for v in self.variables.values()]
        is_held = self.is_constant & (z == 0)  # such a variable may have no value
        return self.completed(np.where(is_held, self._constants, z))

    def objective(self, z: Array) -> float:
        """In the user's sense."""
        return self.sense * float(self.cost[self.cost != 0] @ z[self.cost != 0])

    def completed(self, z: Array, kinks: bool = True) -> Array:
        """z with each term at the value that the variables give it."""
        given, z = z, z.copy()
        for function, places, arguments in self._layers:
            if function is np.maximum:
                z[places] = -np.inf
                np.maximum.at(z, places, arguments @ z)
            else:
                z[places[:: function.nin]] = function(*_split(function, arguments @ z))
            if not kinks:
                z[places] = np.where(self.is_kink[places], given[places], z[places])
        return z

    def gradients(self, z: Array) -> sparse.csr_array:
        """The gradient of each column in the free ones. A root has none at its domain's edge."""
        total = sparse.diags_array(1.0 * self.is_free, format="csr")
        for function, places, arguments in self._layers:
            if function is not np.maximum:
                values = _split(function, arguments @ z)
                steps = 1j * _STEP * np.eye(function.nin)[:, :, None]
                slopes = np.ravel([function(*(values + step)).imag / _STEP for step in steps], "F")
                has_slope = (np.abs(slopes) < _VERTICAL) & self.is_term[places]
                slopes = np.where(has_slope, slopes, 0.0)
                total += self._gathered(places, slopes) @ arguments @ total
        return total

    def with_terms(self, z: Array, sizes: Array, share: float) -> Array:
        """`sizes`, and for each term its change over `share`, if its arguments move by that."""
        given, sizes = sizes, sizes * self.is_free
        for function, places, arguments in self._layers:
            found = _largest(arguments, sizes)
            if function is not np.maximum:
                values, steps = _split(function, arguments @ z), share * _split(function, found)
                moved = function(*(values + np.where(values < 0, -steps, steps)))
                places = places[:: function.nin]
                found = np.nan_to_num(np.abs(moved - z[places]) / share, posinf=0.0)
            np.maximum.at(sizes, places, found)
        return np.where(self.is_constant, given, sizes)

    def moves(self, change: Array, sizes: Array) -> Array:
        """For each term, the largest change of an argument, over that argument's largest part."""
        moves, sizes = np.zeros(self.size), sizes * ~self.is_constant
        for _, places, arguments in self._layers:
            np.fmax.at(moves, places, np.abs(arguments @ change) / _largest(arguments, sizes))
        return moves

    def nearer_bounds(self, z: Array) -> Array:
        values = self.rows @ z
        return np.where(values - self.lower < self.upper - values, self.lower, self.upper)

    def bends(self) -> sparse.csr_array:
        """The coefficient of each variable's square in each row, without its sign."""
        return abs(self.rows[:, self.products]) @ abs(self.factors[0] * self.factors[1])

    def quadratic(self, row: Array) -> sparse.csr_array:
        """The symmetric matrix of a row's products."""
        half = self.factors[0].T @ sparse.diags_array(row[self.products] / 2) @ self.factors[1]
        return sparse.csr_array(half + half.T)

    def with_rows(
        self, rows: sparse.csr_array, z: Array, is_equality: Array | bool, kinks: Array | int = 0
    ) -> Problem:
        """A copy with more rows, each at least or exactly what it is at z."""
        more, ends = copy(self), rows @ z
        more.rows = sparse.vstack([self.rows, rows], format="csr")
        more.lower = np.append(self.lower, ends)
        more.upper = np.append(self.upper, np.where(is_equality, ends, np.inf))
        more.defines = np.append(self.defines, np.broadcast_to(kinks, len(ends)))
        return more

    def row_name(self, row: int) -> str:
        if row < len(self.constraints):
            return str(self.constraints[row].name)
        return f"a kink or cone in {self.name(self.rows[[row]].indices.max())}"

    def name(self, column: int) -> str:
        """That of a variable, or of the first one in a term."""
        return str(self.variables[int(self.inside[[column]].indices.min())].name)

    def _gathered(self, places: Array, values: Array) -> sparse.csr_array:
        entries = 1.0 * values, (places, np.arange(len(places)))
        return sparse.csr_array(entries, shape=(self.size, len(places)))

    def _matrix(self, forms: list[Form]) -> sparse.csr_array:
        starts = np.cumsum([0, *map(len, forms)])
        columns = np.fromiter(chain.from_iterable(forms), int)
        weights = np.fromiter(chain.from_iterable(map(dict.values, forms)), float)
        matrix = sparse.csr_array((weights, columns, starts), shape=(len(forms), self.size))
        matrix.eliminate_zeros()
        return matrix


def _split(function: np.ufunc, arguments: Array) -> Array:
    return arguments.reshape(-1, function.nin).T


def _largest(matrix: sparse.csr_array, sizes: Array) -> Array:
    return abs(matrix * sizes).max(axis=1).toarray().ravel()


def _ends(pairs: list[tuple[float | None, float | None]]) -> tuple[Array, Array]:
    lower, upper = np.array([*chain.from_iterable(pairs)], float).reshape(-1, 2).T
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
