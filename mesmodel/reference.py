"""The central reference: the whole model, solved by Ipopt."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mesmodel.building.exact import exactly
from mesmodel.building.info import info_of
from mesmodel.building.physics.relaxing import relaxed
from mesmodel.diagnosis import explain_decisions, explain_failure, refuse_unbounded
from mesmodel.errors import (
    CaseError,
    InfeasibleError,
    MesmodelError,
    SolverError,
    UnboundedError,
    UnsupportedModelError,
)
from mesmodel.mixed_integer import is_infeasible, search, solver_for
from mesmodel.optimality.polishing import polished
from mesmodel.presolve.bounds import with_decisions
from mesmodel.presolve.fixed_values import RelaxFixedValues
from mesmodel.presolve.roots import DropHeldRoots
from mesmodel.presolve.steps import PresolveStep, undo_all
from mesmodel.program.program import Program
from mesmodel.program.scaling import sizes_from_data
from mesmodel.program.tolerances import PROVED_GAP, SEARCH_GAP
from mesmodel.reading.compiler import Compiled, compile_model
from mesmodel.reading.convexity import Convexity, check_convexity, judge_convexity
from mesmodel.reading.declared import declared_complementary
from mesmodel.reading.starts import given_start, nudged
from mesmodel.results.assemble import make_solution
from mesmodel.results.solution import Solution
from mesmodel.solvers.deadline import deadline
from mesmodel.solvers.ipopt import TOO_COARSE, attempts, run_ipopt
from mesmodel.solvers.result import Result
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

_SECONDS = 300.0
_LARGE = 30_000  # variables
_PENALTY = "A large penalty is paid, and the search cannot resolve the other costs beside it."
_LEAKY = (
    "A limit far above what a unit really takes lets it run while nearly off. Lower such limits."
)


def solve(
    model: pyo.Block,
    *,
    backend: str | None = None,
    options: Mapping[str, Any] | None = None,
    nonconvex: bool = False,
    exact: bool = False,
    time_limit: float | None = None,
) -> Solution:
    """Solve a Pyomo model with Ipopt, and load the answer into it.

    `backend` is "cyipopt" or "casadi"; by default the one that is faster at the model's size.
    For a linear model it may be "highs", which is faster on large ones. `options` go to that
    solver, which sees the model scaled to sizes near one. A model with no optimum raises
    `InfeasibleError` or `UnboundedError` with the reason, and keeps its values.

    `nonconvex` accepts a model of your own that is not convex. Its status is then `local`, as
    with AC or gas flows, and Ipopt starts from the values that you gave the variables.

    With integer variables, HiGHS or SCIP finds them within `time_limit` seconds, by default 300,
    and Ipopt gives the prices with those fixed. Without them, `time_limit` covers all of Ipopt's
    attempts and the diagnosis. `exact` puts on/off decisions in place of a case's relaxations.
    """
    started = time.perf_counter()
    if not (time_limit is None or isinstance(time_limit, Real) and time_limit > 0):
        raise CaseError(f"time_limit is {time_limit!r}. Give a number of seconds above 0.")
    with exactly(model, exact):
        compiled = compile_model(model)
        convexity = judge_convexity(compiled, nonconvex)
        return solve_compiled(compiled, convexity, started, backend, options, nonconvex, time_limit)


def solve_compiled(
    compiled: Compiled,
    convexity: Convexity,
    started: float,
    backend: str | None,
    options: Mapping[str, Any] | None,
    nonconvex: bool,
    time_limit: float | None,
) -> Solution:
    if backend == "highs" and not compiled.program.is_linear:
        raise UnsupportedModelError(
            'The backend "highs" takes linear models, and this one has a curved cost or '
            "constraint. Leave backend out, for Ipopt."
        )
    assemble = partial(make_solution, compiled, convexity=convexity, started=started)
    if len(compiled.program.integers):
        return _with_decisions(compiled, backend, options, time_limit or _SECONDS, assemble)
    with deadline(time_limit or math.inf):
        start = given_start(compiled) if convexity.breach else None
        try:
            result, warnings = _optimum(compiled, backend, options, start)
        except SolverError:
            _relaxed_bound(compiled.model, backend)  # which may prove that there is no answer
            raise
        if convexity.doubts or nonconvex and convexity.breach:
            beside = nudged(compiled.program, result.x)
            result = _better_from(beside, compiled, backend, options, result)
        if (start := _without_closing_rows(compiled, backend, options, start)) is not None:
            result = _better_from(start, compiled, backend, options, result)
        solution = assemble(
            result.x,
            result.row_prices,
            status=result.outcome,
            method="highs" if backend == "highs" else "ipopt",
            warnings=warnings + _speed_advice(compiled.program, backend),
        )
        if convexity.breach:
            solution.bound = _relaxed_bound(compiled.model, backend)
    return solution


def _speed_advice(program: Program, backend: str | None) -> list[str]:
    advice = (
        'This model is large and linear, so backend="highs" may solve it several times as fast.'
    )
    return [advice] if backend is None and program.size > _LARGE and program.is_linear else []


def _with_decisions(
    compiled: Compiled,
    backend: str | None,
    options: Mapping[str, Any] | None,
    seconds: float,
    assemble: Callable[..., Solution],
) -> Solution:
    """Find the decisions, and then the dispatch and the prices with those fixed."""
    with deadline(seconds):
        searches = _searches(compiled, backend, options, seconds)
    schedules = [
        found.x.round() * compiled.program.is_integer for found in searches if found.x.size
    ]
    answers = []
    for x in np.unique(schedules, axis=0):
        with suppress(InfeasibleError):
            fixed = replace(compiled, program=with_decisions(compiled.program, x))
            answers.append(_optimum(fixed, backend, options))
    if not answers:
        raise SolverError(f"The schedule that was found holds only roughly. {_LEAKY}")
    result, warnings = min(answers, key=lambda answer: compiled.program.cost(answer[0].x))
    cost, bound = compiled.program.cost(result.x), min(found.bound for found in searches)
    paid, ordinary = _paid(compiled.program, result.x), _ordinary(compiled.program, result.x)
    if bound > cost + PROVED_GAP * paid:  # the schedule itself shows that bound to be false
        bound = -math.inf
    bound = min(bound, cost - SEARCH_GAP * (paid - ordinary))  # a solver resolves no more
    if not (is_proved := cost - bound <= PROVED_GAP * ordinary):
        stopped = f"The search ended after {seconds:g} s. Raise time_limit to close the gap."
        was_stopped = any(found.outcome == Status.STOPPED for found in searches)
        cause = _PENALTY if cost - bound <= PROVED_GAP * paid else _LEAKY
        warnings.append(stopped if was_stopped else f"A gap is left. {cause}")
    return assemble(
        result.x,
        result.row_prices,
        status=Status.OPTIMAL if is_proved else Status.FEASIBLE,
        method=solver_for(compiled.program),
        warnings=warnings,
        bound=min(bound, cost),
    )


def _searches(
    compiled: Compiled, backend: str | None, options: Mapping[str, Any] | None, seconds: float
) -> list[Result]:
    """The searches over the integers, of which one has found a schedule. Raises if none has."""
    program = RelaxFixedValues(compiled.fixed_terms, backend=backend).apply(compiled.program)
    refuse_unbounded(replace(compiled, program=program), backend)
    searches = search(program)
    if any(found.x.size for found in searches):
        return searches
    if any(found.outcome == Status.STOPPED for found in searches):
        raise SolverError(f"No schedule was found in {seconds:g} s. Raise time_limit.")
    _optimum(compiled, backend, options)  # says why, if even the relaxation has no optimum
    if is_infeasible(searches):
        raise explain_decisions(compiled)
    raise SolverError(f"The search for a schedule failed: {searches[-1].message} {_LEAKY}")


def _paid(program: Program, x: Array) -> float:
    return np.abs(program.gradient(x) * x).sum()


def _ordinary(program: Program, x: Array) -> float:
    """What is paid, with each term cut to 100 times the median one or a decision's own cost."""
    terms = np.abs(program.gradient(x) * x)
    used = terms[(terms > 0) & (np.abs(x) > PROVED_GAP * sizes_from_data(program).columns)]
    median = np.quantile(used, 0.5, method="lower") if len(used) else np.inf
    cap = 100 * max(median, np.abs(program.linear[program.integers]).max())
    return float(np.minimum(terms, cap).sum())


def _without_closing_rows(
    compiled: Compiled, backend: str | None, options: Mapping[str, Any] | None, start: Array | None
) -> Array | None:
    """A start at which compressors are closed where that pays. A barrier keeps them all open."""
    if start is None or not (rows := declared_complementary(compiled.constraints)).any():
        return None
    program = replace(
        compiled.program, row_upper=np.where(rows, np.inf, compiled.program.row_upper)
    )
    found = run_ipopt(program, start=start, backend=backend, options=options)
    return found.x if found.outcome == Status.OPTIMAL else None


def _better_from(
    start: Array,
    compiled: Compiled,
    backend: str | None,
    options: Mapping[str, Any] | None,
    found: Result,
) -> Result:
    """A strong barrier forgets the start, and draws equal units to a tie even at a maximum."""
    program, weak = compiled.program, {"mu_strategy": "monotone", "mu_init": 1e-7}
    try:
        other = _optimum(compiled, backend, weak | dict(options or {}), start)[0]
    except MesmodelError:
        return found
    gain = program.cost(found.x) - program.cost(other.x)
    return other if gain > PROVED_GAP * _paid(program, found.x) else found


def _relaxed_bound(model: pyo.Block, backend: str | None) -> float | None:
    """The optimum of an AC model's cone relaxation, if the rest of the model is convex."""
    info = info_of(model)
    if not (info and info.layout and info.layout.ac and info.layout.settings.power_flow == "ac"):
        return None
    with relaxed(model, info, info.layout):
        try:
            compiled = compile_model(model)
            if check_convexity(compiled):
                return None
            found = _optimum(compiled, backend, None, is_for_cost=True)[0]
            return compiled.sense * compiled.program.cost(found.x)
        except (UnsupportedModelError, UnboundedError, SolverError):
            return None


def _optimum(
    compiled: Compiled,
    backend: str | None,
    options: Mapping[str, Any] | None,
    start: Array | None = None,
    is_for_cost: bool = False,
) -> tuple[Result, list[str]]:
    """Ipopt's checked answer and presolve's warnings, or else the error that says why not.

    Where only its cost is kept, a price that is zero but for noise is measured against all others.
    """
    steps: list[PresolveStep] = [RelaxFixedValues(compiled.fixed_terms, backend=backend)]
    compiled = replace(compiled, program=(program := steps[0].apply(compiled.program)))
    refuse_unbounded(compiled, backend)
    owners = [id(variable.parent_component()) for variable in compiled.variables]
    families = np.unique(owners, return_inverse=True)[1] * (not is_for_cost)
    solving = partial(attempts, start=start, backend=backend, options=options, families=families)
    first = next(results := solving(program))
    steps.append(DropHeldRoots(first.x if first.outcome == Status.OPTIMAL else None))
    if (rootless := steps[-1].apply(program)) is not program:
        first = next(results := solving(rootless))
    failures: list[Result] = []
    for result in (undo_all(steps, each) for each in chain([first], results)):
        if result.outcome == Status.OPTIMAL:
            names = list(compress(compiled.constraints, ~compiled.auxiliary_rows))
            x = polished(program, result.x, compiled.auxiliary_columns, compiled.tightened)
            result = replace(result, x=x)
            return result, [warning for step in steps for warning in step.warnings(names)]
        # Careful settings are slow to give up, so first ask whether there is anything to find.
        is_first = all(failure.outcome == Status.INEXACT for failure in failures)
        if result.outcome == Status.STOPPED or is_first and result.outcome != Status.INEXACT:
            error = explain_failure(compiled, result, backend, last=False)
            if result.outcome == Status.STOPPED or not isinstance(error, SolverError):
                raise error
        failures.append(result)
    too_coarse = [failure for failure in failures if failure.message == TOO_COARSE]
    raise explain_failure(compiled, (too_coarse or failures)[-1], backend)
