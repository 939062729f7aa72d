"""Ipopt, or HiGHS in its place, on a `Program`: scaled, checked, and if need be tried again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mesmodel.errors import CaseError
from mesmodel.optimality.kkt import check_kkt
from mesmodel.optimality.noise import check_rounded
from mesmodel.optimality.refinement import Solver, refined, with_own_costs, without_offset_error
from mesmodel.program.cones import Cones, rounded_off
from mesmodel.program.program import Program
from mesmodel.program.scaling import Scaling, sizes_from_answer, sizes_from_data
from mesmodel.program.tolerances import CANCELLATION, FEASIBILITY, INFINITE, ROUNDING
from mesmodel.solvers.deadline import seconds_left
from mesmodel.solvers.highs import run_highs
from mesmodel.solvers.ipopt_backends import EXITS, Backend, Exit, Reply, find_backend
from mesmodel.solvers.result import Result
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array, joined

# All for the scaled program. The barrier ends far below the relaxation of the bounds, so that
# where supply just meets demand, the price is the least that fits and not any large number.
_SETTINGS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",
    "tol": 1e-9,
    "compl_inf_tol": 1e-12,
    "mu_min": 1e-13,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 5,
    "acceptable_compl_inf_tol": 1e-10,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "no",
    "diverging_iterates_tol": 1e14,
    "mu_strategy": "adaptive",
    "max_iter": 300,
}
# Between huge bounds, what costs nothing drifts to the middle and swamps the rest. The check
# notices if one of them should have bound.
_NO_HUGE_BOUNDS = {"nlp_lower_bound_inf": -1e5, "nlp_upper_bound_inf": 1e5}
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {
        **_NO_HUGE_BOUNDS,
        "mehrotra_algorithm": "yes",
        "bound_mult_init_val": 1.0,
        "max_iter": 80,
        "least_square_init_primal": "no",
        "fast_step_computation": "yes",
    },
    _NO_HUGE_BOUNDS,
    # Equations may repeat each other, as a first stage does with a balance that pins it anyway.
    {**_NO_HUGE_BOUNDS, "dependency_detector": "mumps", "dependency_detection_with_rhs": "yes"},
    {"mu_strategy": "monotone", "bound_relax_factor": 2e-8, "max_iter": 1000},
    {"mu_strategy": "monotone", "nlp_scaling_method": "gradient-based", "max_iter": 1000},
)
_HIGHS_PRESOLVE = ("choose", "off", "off")  # by attempt. It errs beside a big-M
_AT_ODDS_WITH_MEHROTRA = {
    *("mu_strategy", "mu_oracle", "adaptive_mu_globalization", "corrector_type"),
    *("accept_every_trial_step", "hessian_approximation", "mehrotra_algorithm"),
}
TOO_COARSE = "Its answer is too coarse where large numbers cancel."
_APEX_RADIUS = 1e-8  # of a cone's size
# Ipopt's own push off the bounds could take a start out of a term's domain.
_KEEP_START = dict.fromkeys(
    ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-8
)

# One attempt on a scaled program from a start: its result, and whether that is worth a check.
Run = Callable[[Program, Array], tuple[Result, bool]]


def run_ipopt(
    program: Program,
    *,
    start: Array | None = None,
    backend: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a program, and say how it went. Nothing is raised for a problem with no answer."""
    failures: dict[Status, Result] = {}
    backend = None if backend == "highs" else backend  # a diagnosis needs an interior point
    for result in attempts(program, start=start, backend=backend, options=options):
        if result.outcome in (Status.OPTIMAL, Status.STOPPED):
            return result
        if result.outcome in (Status.INFEASIBLE, Status.UNBOUNDED) and result.outcome in failures:
            return result  # two settings agree
        failures[result.outcome] = result
    return failures.get(Status.INFEASIBLE) or failures.get(Status.UNBOUNDED) or result


def attempts(
    program: Program,
    *,
    start: Array | None = None,
    backend: str | None = None,
    options: Mapping[str, Any] | None = None,
    families: Array | None = None,
) -> Iterator[Result]:
    """Results from the fastest settings to the most careful. An optimal one has been checked.

    `families` numbers the variables that may stand in for each other's size, by default all.
    With them, an answer must also be exact where large numbers cancel; see `offsets`.
    """
    options, by_highs = dict(options or {}), backend == "highs"
    ipopt = find_backend(None if by_highs else backend, program.size, options)
    count, program = program.row_count, program.with_domain()
    movable = program.lower < program.upper
    x = program.inner_point()
    # Ipopt counts a row that nothing can move against its degrees of freedom.
    rows, columns = program.jacobian_entries
    live = np.bincount(rows[movable[columns]], minlength=program.row_count) > 0
    live &= np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    if _violated_rows(program, x)[~live].any() or (program.row_lower > program.row_upper).any():
        yield Result(Status.INFEASIBLE, "A constraint fails whatever moves.", x, np.zeros(count))
    elif not movable.any():
        yield Result(Status.OPTIMAL, "Every variable is fixed.", x, np.zeros(count))
    else:
        if not live.all():
            program = program.restricted(np.arange(program.size), np.flatnonzero(live))
        runs = _highs_runs(options) if by_highs else _ipopt_runs(ipopt, program, options)
        trying = partial(_try, program, start, partial(_solve_step, ipopt, program), options)
        for result in _tries(program, trying, runs, families):
            prices = np.zeros(len(live))
            prices[live] = result.row_prices
            yield replace(result, row_prices=prices[:count])


def _tries(
    program: Program, trying: Callable[..., Any], runs: list[Run], families: Array | None
) -> Iterator[Result]:
    sizes = replace(sizes_from_data(program), families=families)
    for run in runs:
        if run is runs[-1]:  # in case the sizes are at fault
            sizes = Scaling(np.ones(program.size), np.ones(program.row_count), 1.0, families)
        for last in (False, False, True):  # the same settings, while each answer corrects the sizes
            result, better = trying(run, sizes, last)
            yield result
            if better is None:
                break
            sizes = better


@np.errstate(all="ignore")  # Ipopt steps back from where a term is not finite
def _try(
    exact: Program,
    start: Array | None,
    solve_step: Solver,
    options: dict[str, Any],
    run: Run,
    sizes: Scaling,
    last: bool,
) -> tuple[Result, Scaling | None]:
    """One run with its answer refined, or else better sizes for another."""
    cones, radii = Cones.of(exact), _APEX_RADIUS * sizes.columns
    program = rounded_off(exact, radii)
    scaled = sizes.scaled(program)
    first = _starting_point(scaled, None if start is None else start / sizes.columns)
    found, is_worth_a_check = run(scaled, first)
    x = cones.raised(program.defined_near(found.x * sizes.columns), radii)
    prices = found.row_prices * sizes.cost / sizes.rows
    failure = Result(found.outcome, found.message, x, prices)
    if has_converged := found.outcome == Status.INEXACT:
        failure = replace(failure, message="Its answer failed the check of optimality.")
    if not (is_worth_a_check and np.isfinite(program.cost(x) + prices.sum())):
        return failure, None

    seen = sizes_from_answer(exact, x, sizes)
    tolerance = max(FEASIBILITY, 100 * options.get("tol", 0.0))
    check = check_rounded(program, x, prices, sizes, seen, tolerance)
    if not has_converged and check_kkt(check.point, 1e3 * tolerance).violated.any():
        return failure, None
    if (seen.columns < sizes.columns / (1e4 if last else 50))[cones.axes].any():
        return failure, seen  # an apex was rounded off too widely
    if not check.passed:
        misled = (seen.columns < sizes.columns / 100).any() or seen.cost < sizes.cost / 100
        # Refining an unfinished point takes longer than solving again at the sizes that it shows.
        outgrown = (seen.columns > 100 * sizes.columns).any()
        if (misled if has_converged else outgrown) and not last:
            return failure, seen
        if not (check := refined(check, solve_step, tolerance)).passed:
            return failure, None
    final = check if sizes.families is None else without_offset_error(check, solve_step, tolerance)
    if final and sizes.families is not None:
        final = with_own_costs(final, solve_step, tolerance)
    if final is None:
        return Result(Status.INEXACT, TOO_COARSE, x, prices), None
    return Result(Status.OPTIMAL, found.message, final.point.x, final.point.prices), None


def _highs_runs(options: dict[str, Any]) -> list[Run]:
    def run(presolve: str, scaled: Program, start: Array) -> tuple[Result, bool]:
        found = run_highs(scaled, **{"presolve": presolve} | options)
        if found.outcome == Status.OPTIMAL:
            return replace(found, outcome=Status.INEXACT), True
        return replace(found, x=start, row_prices=np.zeros(scaled.row_count)), False

    return [partial(run, presolve) for presolve in _HIGHS_PRESOLVE]


def _ipopt_runs(solver: Backend, program: Program, options: dict[str, Any]) -> list[Run]:
    def run(attempt: dict[str, Any], scaled: Program, start: Array) -> tuple[Result, bool]:
        # A line's rating may be far above its flow, and its cone would be relaxed by that size.
        tight = {"bound_relax_factor": 1e-13} if len(program.states) else {}
        settings = _settings(scaled, tight | attempt, program) | _with_tolerances(options)
        if scaled.domain:
            settings = _KEEP_START | settings
            scaled = _off_the_edges(scaled, settings["bound_relax_factor"])
        status, x, multipliers = _with_freedom(solver, scaled, start, settings)
        if status == "Invalid_Option":
            raise CaseError(f"Ipopt cannot run with the options {options}. Change or remove them.")
        flag, message = EXITS.get(status, Exit()), status.replace("_", " ").capitalize() + "."
        if flag.limit in options or not (flag.is_worth_a_check or seconds_left()):
            flag = Exit(outcome=Status.STOPPED)
        elif flag.outcome == Status.UNBOUNDED and _drops_bounds(scaled, settings):
            flag = Exit()
        return Result(flag.outcome, message, x, -multipliers), flag.is_worth_a_check

    # Mehrotra's method takes full steps, which curved rows do not bear, and fixes other options.
    bold = not (program.row_terms or program.domain or options.keys() & _AT_ODDS_WITH_MEHROTRA)
    return [partial(run, attempt) for attempt in _ATTEMPTS[0 if bold else 1 :]]


def _solve_step(solver: Backend, whole: Program, step: Program) -> tuple[Array, Array] | None:
    """The point and the prices of a well-scaled quadratic program."""
    for attempt in _ATTEMPTS[:2]:
        settings = _settings(step, attempt, whole) | {"max_iter": 100}
        status, x, multipliers = _with_freedom(solver, step, _starting_point(step, None), settings)
        if EXITS.get(status, Exit()).outcome == Status.INEXACT:
            return x, -multipliers
    return None


def _drops_bounds(scaled: Program, settings: Mapping[str, Any]) -> bool:
    bounds = np.abs(joined([scaled.lower, scaled.upper, scaled.row_lower, scaled.row_upper]))
    return bool((bounds[np.isfinite(bounds)] >= settings.get("nlp_upper_bound_inf", np.inf)).any())


@np.errstate(all="ignore")
def _violated_rows(program: Program, x: Array) -> Array:
    values = program.row_values(x)
    slack = FEASIBILITY / 10 * (abs(program.matrix) @ np.abs(x) + np.abs(values)) + CANCELLATION
    return (values < program.row_lower - slack) | (values > program.row_upper + slack)


def _settings(scaled: Program, attempt: dict[str, Any], whole: Program) -> dict[str, Any]:
    """For the scaled form of the `whole` program, or for a step of its refinement."""
    constant = [] if scaled.row_terms else ["jac_c_constant", "jac_d_constant"]
    constant += [] if scaled.row_terms or scaled.cost_terms else ["hessian_constant"]
    longest = np.bincount(scaled.jacobian_entries[0]).max() if scaled.row_terms else 0
    # MUMPS puts off a pivot that is below this share of its column.
    if len(whole.states):  # free pressures leave tiny pivots, whose signs would pass for curvature
        least = 1e-3
    elif "mehrotra_algorithm" in attempt or longest > 10 * np.sqrt(scaled.size) + 100:
        least = 1e-10  # linear costs end on very many, and each would join a dense row's front
    else:
        least = 1e-6
    return _SETTINGS | dict.fromkeys(constant, "yes") | {"mumps_pivtol": least} | attempt


def _with_tolerances(options: dict[str, Any]) -> dict[str, Any]:
    """A user's `tol` would mean nothing beside the default limit on complementarity."""
    return {"compl_inf_tol": options["tol"]} | options if "tol" in options else options


def _starting_point(scaled: Program, start: Array | None) -> Array:
    """`start`, and where that is NaN a point well inside the bounds and the terms' domains."""
    start = np.full(scaled.size, np.nan) if start is None else start
    if np.isnan(start).any():
        lower, upper = (end.clip(scaled.lower, scaled.upper) for end in scaled.domain.box())
        margin = np.minimum((upper - lower) / 2, 0.5)
        start = np.where(np.isnan(start), np.clip(0.0, lower + margin, upper - margin), start)
    return scaled.start_near(start)


def _off_the_edges(scaled: Program, relaxation: float) -> Program:
    """Ipopt relaxes each bound, so those on the edge of a domain are first drawn in by as much."""

    def drawn_in(lower: Array, upper: Array, at_edge: Array) -> Array:
        margin = (relaxation + ROUNDING) * np.maximum(np.abs(lower), 1.0)
        return np.where(at_edge & (lower + 4 * margin < upper), lower + margin, lower)

    curved = scaled.domain.columns
    among = abs(scaled.matrix) @ ~curved == 0
    return replace(
        scaled,
        lower=drawn_in(scaled.lower, scaled.upper, curved),
        upper=-drawn_in(-scaled.upper, -scaled.lower, curved & np.isfinite(scaled.domain.box()[1])),
        row_lower=drawn_in(scaled.row_lower, scaled.row_upper, among & ~scaled.nonlinear_rows),
    )


def _with_freedom(
    solver: Backend, program: Program, start: Array, settings: Mapping[str, Any]
) -> Reply:
    """Ipopt drops the cost where equations match variables in number, and refuses more of them,
    although they may be redundant. Idle variables keep it from counting."""
    left = min(seconds_left(), settings.get("max_wall_time", INFINITE))
    settings = {**settings, "max_wall_time": max(left, 1e-9)}
    equations = np.count_nonzero(program.row_lower == program.row_upper)
    missing = equations + 1 - np.count_nonzero(program.lower < program.upper)
    if missing <= 0:
        return solver(program, start, settings)
    idle = sparse.csr_array((program.row_count, missing))
    padded = program.with_columns(idle, -1.0, 1.0)
    status, x, multipliers = solver(padded, np.append(start, np.zeros(missing)), settings)
    return status, x[: program.size], multipliers
