"""Read an answer's prices, and compare its dispatch, prices and tables with the reference's."""

from __future__ import annotations

from collections import defaultdict
from operator import is_
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mesmodel.building.info import named_cases
from mesmodel.results.solution import Solution
from mesmodel.support.arrays import Array
from validation.checks.finding import LIMITS, RESOLUTION, Finding, worst
from validation.checks.point import Point
from validation.checks.problem import Problem

_LONG = 50  # members of a constraint, from which reading it whole pays


def cases_of(model: pyo.ConcreteModel, solution: Solution) -> list[tuple[Any, Solution, float]]:
    """The block, the answer and the weight of each scenario, or of the one case."""
    if not solution.scenario:
        return [(model, solution, 1.0)]
    blocks, weights = named_cases(model), solution.scenarios["weight"]
    return [(blocks[name], part, weights[name]) for name, part in solution.scenario.items()]


class Prices:
    """The multipliers of the constraints. For a balance, the table of prices has the last word."""

    def __init__(self, problem: Problem, reference: Solution) -> None:
        self._problem, self._columns = problem, []
        self._families = defaultdict(list)
        for row, constraint in enumerate(problem.constraints):
            self._families[id(constraint.parent_component())].append(row)
        self.given = problem.sense * self.read(reference)
        self._cells: list[tuple[Array, ...]] = []  # of each case: row, period and column
        for case, part, _ in cases_of(problem.model, reference):
            column = {place: k for k, place in enumerate(part.prices.columns)}
            rows = self._families.get(id(case.component("balance")), []) if column else []
            cells = ((row, problem.constraints[row].index()) for row in rows)
            found = [(row, c[2], column[c[:2]]) for row, c in cells if _place(c) in column]
            self._cells.append(tuple(np.array(found, int).reshape(-1, 3).T))
            self._columns.append(part.prices.columns)
        # A user may have scaled a balance or turned it round. The reference shows by how much.
        tabled, weights = self._tabled(reference)
        self._factors = tabled / self.given
        self._is_tabled = np.isfinite(self._factors) & (self._factors != 0)
        hourly = 1 / (reference.hours.mean() if len(reference.prices) else 1.0)
        other = np.where(np.isnan(weights), problem.sense, hourly)
        self.shown = np.where(self._is_tabled, self._factors / weights, other)

    def of(self, solution: Solution) -> Array:
        prices = self._problem.sense * self.read(solution)
        tabled, weights = self._tabled(solution)
        return np.where(self._is_tabled & (weights != 0), tabled / self._factors, prices)

    def _tabled(self, solution: Solution) -> tuple[Array, Array]:
        """For each balance, its entry in the tables times its scenario's weight, and that."""
        tabled, weights = np.full((2, len(self.given)), np.nan)
        cases = cases_of(self._problem.model, solution)
        tables = zip(cases, self._columns, self._cells, strict=False)
        for (_, part, weight), columns, cells in tables:
            if len(rows := cells[0]):
                tabled[rows] = weight * part.prices.reindex(columns=columns).to_numpy()[cells[1:]]
                weights[rows] = weight
        return tabled, weights

    def read(self, solution: Solution, spreads: bool = False) -> Array:
        constraints, kept = self._problem.constraints, solution._numbers
        if sum(map(is_, constraints, kept.constraints.members)) == len(constraints):
            return (kept.spreads if spreads else kept.prices)[: len(constraints)]
        reader = solution.price_spread if spreads else solution.price_of
        numbers = np.zeros(len(constraints))
        for rows in self._families.values():
            read = reader(constraints[rows[0]].parent_component()) if len(rows) > _LONG else None
            if read is None or list(read.index) != [constraints[row].index() for row in rows]:
                read = [reader(constraints[row]) for row in rows]
            numbers[rows] = read
        return numbers


def _place(index: Any) -> Any:
    return index[:2] if isinstance(index, tuple) and len(index) == 3 else None


def dispatch_error(best: Point, z: Array) -> Finding:
    """The largest difference in a variable, over its market."""
    problem, sizes = best.problem, best.markets
    errors = np.where(problem.is_free & ~problem.is_kink, np.abs(z - best.z) / sizes, 0.0)
    return worst(errors, lambda k: f"{problem.name(k)} is {_against(z[k], best.z[k])}")


def price_error(best: Point, prices: Array, shown: Array) -> Finding:
    def describe(row: int) -> str:
        found, expected = (shown[row] * each[row] + 0.0 for each in (prices, best.y))
        return f"the price of {best.problem.row_name(row)} is {found:.6g}, against {expected:.6g}"

    return worst(best.priced * np.abs(prices - best.y) / best.price_levels(best.y), describe)


def disagreement(best: Point, prices: Array, spreads: Array, shown: Array) -> Finding:
    def describe(row: int) -> str:
        name, spread = best.problem.row_name(row), abs(shown[row] * spreads[row])
        return f"the agents' prices of {name} differ by {spread:.4g}"

    return worst(best.priced * spreads / best.price_levels(prices), describe)


def misreport(model: pyo.ConcreteModel, solution: Solution, reference: Solution) -> list[str]:
    """The loaded values are judged, so the tables must show those, or else the reference's."""
    if list(solution.scenario) != list(reference.scenario):
        return ["The answer's scenarios are not the model's."]
    pairs = zip(cases_of(model, solution), cases_of(model, reference), strict=True)
    found = (_misreport(case, part, expected) for (case, part, _), (_, expected, _) in pairs)
    return next(filter(None, found), [])


def _misreport(model: pyo.ConcreteModel, solution: Solution, reference: Solution) -> list[str]:
    for name in ("dispatch", "flows"):
        expected = getattr(reference, name)
        shown = getattr(solution, name).reindex(columns=expected.columns).to_numpy(float)
        numbers = expected.to_numpy(float)
        peaks = np.nan_to_num(np.abs(numbers)).max(axis=0, initial=0.0)
        allowed = LIMITS["violation"] * np.maximum(peaks, RESOLUTION * peaks.max(initial=0.0))
        differs = ~(np.abs(shown - numbers) <= allowed) & ~np.isnan(numbers)
        columns = expected.columns.tolist()
        for t, k in np.argwhere(differs).tolist():
            part, what = columns[k] if name == "dispatch" else (columns[k], "flow")
            entry = (
                model.unit[part].net[what, t] if name == "dispatch" else model.line[part].flow[t]
            )
            held = pyo.value(entry)
            if not abs(shown[t, k] - held) <= max(allowed[k], LIMITS["violation"] * abs(held)):
                return [
                    f"The tables give the {what} of {part} in period {expected.index[t]} "
                    f"as {shown[t, k]:.6g}, but the answer's variables give {held:.6g}."
                ]
    return []


def _against(found: float, expected: float) -> str:
    digits = 12 if abs(found - expected) < 1e-4 * abs(expected) else 6  # on top of a large base
    return f"{found:.{digits}g}, against {expected:.{digits}g}"
