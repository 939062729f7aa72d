"""From a solver's arrays to a `Solution`."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.var import VarData

from mesmodel.building.info import cases_in, uncertainty_of
from mesmodel.building.physics.exactness import inexact_flows
from mesmodel.components import Component
from mesmodel.components.algebra import members
from mesmodel.presolve.bounds import with_decisions
from mesmodel.reading.compiler import Compiled
from mesmodel.reading.convexity import Convexity
from mesmodel.reading.evaluation import number
from mesmodel.reading.starts import note_answer
from mesmodel.results.balances import find_balances
from mesmodel.results.by_period import evaluate_expressions
from mesmodel.results.expectation import ByScenario, expected_fields
from mesmodel.results.lookup import Lookup
from mesmodel.results.nested import NestedCases
from mesmodel.results.review import review_answer
from mesmodel.results.solution import Solution, Values
from mesmodel.results.states import reversed_temperatures
from mesmodel.results.tables import read_tables
from mesmodel.statuses import ANSWERED, Status
from mesmodel.support.arrays import Array
from mesmodel.support.wording import listing

_ANSWERED = (Status.OPTIMAL, Status.CONVERGED, Status.FEASIBLE)


def make_solution(
    compiled: Compiled,
    x: Array,
    row_prices: Array,
    *,
    status: str,
    method: str,
    convexity: Convexity | None = None,
    started: float,
    warnings: Iterable[str] = (),
    rounds: int | None = None,
    messages: int | None = None,
    history: pd.DataFrame | None = None,
    agent_prices: tuple[Array, Array] | None = None,
    reschedule: bool = True,
    bound: float | None = None,
) -> Solution:
    """Load an answer into the model, review it, and read its tables.

    `row_prices` and `agent_prices` (the lowest and the highest that any agent holds) are changes
    of the program's cost. `started` is a time from `time.perf_counter`. With `reschedule`, an
    optimum that the units cannot run gives way to one that they can. `bound` is on that cost.
    """
    program, convexity = compiled.program, convexity or Convexity()
    if (has_decisions := bool(len(program.integers))) and status in _ANSWERED:
        program = with_decisions(program, x)
        compiled, x = replace(compiled, program=program), x.clip(program.lower, program.upper)
        status = Status.FEASIBLE if status == Status.CONVERGED else status
    with PauseGC(), np.errstate(all="ignore"):
        x = compiled.tightened(program.defined_near(x))
        compiled.load(x)
        review = review_answer(compiled, x, reschedule and status in _ANSWERED)
        x, relaxations = review.x, review.relaxations
        note_answer(compiled.model, compiled.variables)
        for case, each in cases_in(compiled.model) if status in _ANSWERED else ():
            relaxations += inexact_flows(case, each.layout) if each.layout else []
        prices, scales = find_balances(compiled).prices(row_prices), compiled.row_scales()
        tables = read_tables(
            compiled.model, prices, _by_id(compiled.constraints, row_prices / scales)
        )
        x = compiled.tightened(x)
        objective = _objective(compiled, x)
        lowest, highest = (row_prices, row_prices) if agent_prices is None else agent_prices
        fixed = _fixed_variables(compiled.model)
        numbers = Values(
            Lookup("variable", compiled.variables + fixed, compiled.model),
            np.concatenate([x, np.array([variable.value for variable in fixed], float)]),
            Lookup("constraint", compiled.constraints, compiled.model),
            compiled.sense * row_prices / scales + 0.0,
            (highest - lowest) / scales,
            evaluate_expressions(compiled.model),
        )
    warnings = list(warnings)
    if review.rescheduled and rounds is not None:
        warnings.append(
            f"The agents' schedule was changed after the run, at the same cost and prices, to one "
            f"that {listing(review.rescheduled)} can follow. That step saw the whole model."
        )
    is_proved = not (convexity.doubts or convexity.breach)
    if bound is not None:
        bound = compiled.sense * bound if is_proved and np.isfinite(bound) else None
    elif status == Status.OPTIMAL and is_proved:
        bound = objective
    if status in _ANSWERED:
        is_local = not is_proved and status != Status.FEASIBLE
        status = Status.RELAXED if relaxations else Status.LOCAL if is_local else status
    solution = Solution(
        status=status,
        bound=bound,
        _has_decisions=has_decisions,
        _is_local=bool(convexity.breach),
        _run_warnings=warnings,
        method=method,
        objective=objective,
        maximised=compiled.sense < 0,
        warnings=[
            *relaxations,
            *warnings,
            *(reversed_temperatures(tables) if status in ANSWERED else ()),
            *compiled.auxiliaries.warnings(),
            *convexity.doubts,
            *_case_warnings(compiled.model),
        ],
        convex=is_proved,
        seconds=time.perf_counter() - started,
        rounds=None if rounds is None else int(rounds),
        messages=None if messages is None else int(messages),
        history=history,
        _numbers=numbers,
        **tables,
    )
    nested = NestedCases(compiled)
    if not nested.blocks:
        return solution
    with PauseGC(), np.errstate(all="ignore"):
        return _with_scenarios(solution, compiled, nested, row_prices)


def _with_scenarios(
    whole: Solution, compiled: Compiled, nested: NestedCases, row_prices: Array
) -> Solution:
    """The answer of each case within the model, and their expected values as the whole's tables."""
    table, numbers, parts = nested.table(row_prices), whole._numbers, ByScenario()
    variables, rows = numbers.variables.members, nested.rows
    columns = nested.places(variables)
    for k, (name, case) in enumerate(nested.blocks.items()):
        weight = float(table["weight"].iloc[k])
        balances = find_balances(compiled, case, rows[k] + rows[-1], weight)
        own = Values(
            Lookup("variable", [variables[column] for column in columns[k]], case),
            numbers.values[columns[k]],
            Lookup("constraint", [compiled.constraints[row] for row in rows[k]], case),
            compiled.sense * numbers.prices[rows[k]] / (weight or np.nan),
            numbers.spreads[rows[k]] / (weight or np.nan),
            evaluate_expressions(case),
        )
        by_id = _by_id(own.constraints.members, own.prices)
        tables = read_tables(case, balances.prices(row_prices), by_id)
        part = replace(whole, **tables, _numbers=own, maximised=False, bound=None, history=None)
        part.objective = float(part.hours @ part.costs.sum(axis=1))
        if (total := case.component("total_cost")) is not None:  # with what the user added
            part.objective = number(total.expr)
        for text in reversed_temperatures(tables) if whole.status in ANSWERED else ():
            whole.warnings.append(f"In the scenario {name!r}: {text}")  # all share this one list
        parts[name] = part
    table["cost"] = [part.objective for part in parts.values()]
    whole = replace(whole, **expected_fields([*parts.values()], [*table["probability"]]))
    whole.scenario, whole.scenarios = parts, table
    if uncertainty := uncertainty_of(compiled.model):
        whole.risk_weight, whole.risk_level = uncertainty.risk_weight, uncertainty.risk_level
    return whole


def _by_id(rows: Iterable[object], prices: Array) -> dict[int, float]:
    return dict(zip(map(id, rows), prices.tolist(), strict=True))


def _objective(compiled: Compiled, x: Array) -> float:
    """Multiplied out, a cost such as (x - 1e9)² loses its digits, so it is then read as written."""
    objective = compiled.sense * compiled.program.cost(x)
    if abs(compiled.program.constant) <= 1e4 * abs(objective):
        return objective
    given = dict(zip(map(id, compiled.variables), x.tolist(), strict=True))
    written = number(compiled.objective.expr, given)
    return written if np.isfinite(written) else objective


def _case_warnings(model: pyo.ConcreteModel) -> list[str]:
    warnings: list[str] = []
    for case, info in cases_in(model):
        warnings += info.warnings
        for name, block in case.unit.items():
            if block.active and isinstance(unit := info.components.get(name), Component):
                warnings += unit._remarks(block)
    return list(dict.fromkeys(warnings))


def _fixed_variables(model: pyo.ConcreteModel) -> list[VarData]:
    families = (v for v in model.component_objects(pyo.Var) if not v.is_reference())
    return [
        variable for family in families for variable in members(family).values() if variable._fixed
    ]
