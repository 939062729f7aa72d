"""Ipopt on a `Program`: scaled, checked afterwards, and tried again with other settings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mesmodel.errors import CaseError
from mesmodel.numeric.ipopt_backends import Backend, Reply, find_backend
from mesmodel.numeric.program import Program, joined
from mesmodel.numeric.sizes import Sizes, sizes_from_answer, sizes_from_data
from mesmodel.numeric.terms import Array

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
        "mumps_pivtol": 1e-10,  # linear costs end on tiny pivots, which are slow to put off
        "bound_mult_init_val": 1.0,
        "max_iter": 80,
        "least_square_init_primal": "no",
        "fast_step_computation": "yes",
    },
    _NO_HUGE_BOUNDS,
    {"mu_strategy": "monotone", "bound_relax_factor": 2e-8, "max_iter": 1000},
    {"mu_strategy": "monotone", "nlp_scaling_method": "gradient-based", "max_iter": 1000},
)
_AT_ODDS_WITH_MEHROTRA = {
    *("mu_strategy", "mu_oracle", "adaptive_mu_globalization", "corrector_type"),
    *("accept_every_trial_step", "hessian_approximation", "mehrotra_algorithm"),
}
_FAILURES = {"Infeasible_Problem_Detected": "infeasible", "Diverging_Iterates": "unbounded"}
_LIMITS = {
    "Maximum_Iterations_Exceeded": "max_iter",
    "Maximum_CpuTime_Exceeded": "max_cpu_time",
    "Maximum_WallTime_Exceeded": "max_wall_time",
}
_TOLERANCE = 1e-7  # of the check, relative to the terms that a residual is the sum of


@dataclass(frozen=True)
class IpoptResult:
    outcome: str  # optimal, inexact, infeasible, unbounded, failed, or stopped by the user's limit
    message: str
    x: Array
    row_prices: Array  # the change in cost for each unit that a row's bounds rise


def run_ipopt(
    program: Program,
    *,
    start: Array | None = None,
    backend: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> IpoptResult:
    """Solve a program, and say how it went. Nothing is raised for a problem with no answer."""
    failures: dict[str, IpoptResult] = {}
    for result in attempts(program, start=start, backend=backend, options=options):
        if result.outcome in ("optimal", "stopped"):
            return result
        if result.outcome in _FAILURES.values() and result.outcome in failures:
            return result  # two settings agree
        failures[result.outcome] = result
    return failures.get("infeasible") or failures.get("unbounded") or result


def attempts(
    program: Program,
    *,
    start: Array | None = None,
    backend: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Iterator[IpoptResult]:
    """Results from the fastest settings to the most careful. An optimal one has been checked."""
    solver, options = find_backend(backend), dict(options or {})
    movable = program.lower < program.upper
    x = program.inner_point()
    # Ipopt counts a row that nothing can move against its degrees of freedom.
    rows, columns = program.jacobian_entries
    live = np.bincount(rows[movable[columns]], minlength=program.row_count) > 0
    live &= np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    with np.errstate(all="ignore"):
        broken = _broken_rows(program, x)[~live].any()
    if broken or (program.row_lower > program.row_upper).any():
        yield IpoptResult("infeasible", "A constraint fails whatever moves.", x, 0.0 * live)
    elif not movable.any():
        yield IpoptResult("optimal", "Every variable is fixed.", x, 0.0 * live)
    else:
        if not live.all():
            program = program.restricted(np.arange(program.size), np.flatnonzero(live))
        for result in _tries(program, start, solver, options):
            prices = np.zeros(len(live))
            prices[live] = result.row_prices
            yield replace(result, row_prices=prices)


def _tries(
    program: Program, start: Array | None, solver: Backend, options: dict[str, Any]
) -> Iterator[IpoptResult]:
    with np.errstate(all="ignore"):
        sizes = sizes_from_data(program)
    # Mehrotra's method takes full steps, which curved rows do not bear, and fixes other options.
    bold = not program.row_terms and not options.keys() & _AT_ODDS_WITH_MEHROTRA
    for attempt in _ATTEMPTS[0 if bold else 1 :]:
        if "nlp_scaling_method" in attempt:  # in case the sizes are at fault
            sizes = Sizes(np.ones(program.size), np.ones(program.row_count), 1.0)
        for _ in range(3):  # the same settings again, while each answer corrects the sizes
            before = sizes
            with np.errstate(all="ignore"):  # Ipopt steps back from where a term is not finite
                result, sizes = _try(program, sizes, start, solver, attempt, options)
            yield result
            if (sizes.columns > before.columns / 100).all() and sizes.cost > before.cost / 100:
                break


def _try(
    program: Program,
    sizes: Sizes,
    start: Array | None,
    solver: Backend,
    attempt: dict[str, Any],
    options: dict[str, Any],
) -> tuple[IpoptResult, Sizes]:
    """One run of Ipopt, and the sizes for the next."""
    scaled = sizes.scaled(program)
    settings = _SETTINGS | _structure(program) | attempt | _with_tolerances(options)
    first = _starting_point(scaled, None if start is None else start / sizes.columns)
    status, point, multipliers = _with_freedom(solver, scaled, first, settings)
    if status == "Invalid_Option":
        raise CaseError(f"Ipopt cannot run with the options {options}. Change or remove them.")
    x = np.clip(point * sizes.columns, program.lower, program.upper)
    prices = -multipliers * sizes.cost / sizes.rows
    outcome, message = _FAILURES.get(status, "failed"), status.replace("_", " ").capitalize()
    if outcome == "unbounded" and _drops_bounds(scaled, settings):
        outcome = "failed"
    if _LIMITS.get(status) in options:
        outcome = "stopped"
    elif status.startswith(("Solve", "Search")) and np.isfinite(x).all():
        seen = sizes_from_answer(program, x, sizes)
        tolerance = max(_TOLERANCE, 100 * options.get("tol", 0.0))
        if is_optimal(program, x, prices, seen, tolerance):
            outcome = "optimal"
        else:
            sizes, outcome, message = seen, "inexact", "Its answer failed the check of optimality"
    return IpoptResult(outcome, f"{message}.", x, prices), sizes


def is_optimal(program: Program, x: Array, prices: Array, sizes: Sizes, tolerance: float) -> bool:
    """Whether the rows hold, and no variable or slack would gain by moving at these prices."""
    jacobian, values = program.jacobian(x), program.row_values(x)
    # A large flow that cancels out excuses no more than its rounding.
    counted = np.minimum(np.abs(x), 2 * sizes.columns) + 1e-6 * np.abs(x)
    row_terms = abs(jacobian) @ counted + np.abs(values) + sizes.rows
    below, above = values - program.row_lower, program.row_upper - values
    if not (np.minimum(below, above) >= -tolerance * row_terms).all():
        return False
    slack = np.minimum(np.where(prices > 0, below, above), row_terms)
    gradient = program.gradient(x)
    push = jacobian.T @ prices - gradient
    reach = np.maximum(np.abs(x), sizes.columns)
    room = np.minimum(np.where(push > 0, program.upper - x, x - program.lower), reach)
    forces = abs(jacobian.T) @ np.abs(prices) + np.abs(gradient) + np.abs(program.linear)
    rows_rest = np.abs(prices) * slack <= tolerance * (np.abs(prices) * row_terms + sizes.cost)
    columns_rest = np.abs(push) * room <= tolerance * (forces * reach + sizes.cost)
    return bool(rows_rest.all() and columns_rest.all())


def _drops_bounds(scaled: Program, settings: Mapping[str, Any]) -> bool:
    bounds = np.abs(joined([scaled.lower, scaled.upper, scaled.row_lower, scaled.row_upper]))
    return bool((bounds[np.isfinite(bounds)] >= settings.get("nlp_upper_bound_inf", np.inf)).any())


def _broken_rows(program: Program, x: Array) -> Array:
    values = program.row_values(x)
    slack = 1e-9 * (abs(program.matrix) @ np.abs(x) + np.abs(values)) + 1e-13
    return (values < program.row_lower - slack) | (values > program.row_upper + slack)


def _structure(program: Program) -> dict[str, Any]:
    if program.row_terms:
        return {}
    constant = {"jac_c_constant": "yes", "jac_d_constant": "yes"}
    return constant if program.cost_terms else constant | {"hessian_constant": "yes"}


def _with_tolerances(options: dict[str, Any]) -> dict[str, Any]:
    """A user's `tol` would mean nothing beside the default limit on complementarity."""
    return {"compl_inf_tol": options["tol"]} | options if "tol" in options else options


def _starting_point(scaled: Program, start: Array | None) -> Array:
    """A point well inside the bounds, moved about until every term has finite derivatives."""
    lower, upper = scaled.lower, scaled.upper
    margin = np.minimum((upper - lower) / 2, 0.5)
    x = np.clip(0.0, lower + margin, upper - margin) if start is None else start.clip(lower, upper)
    random = np.random.default_rng(0)
    for tried in range(60):
        bad = np.zeros(scaled.size, bool)
        for group in scaled.cost_terms + scaled.row_terms:
            finite = np.isfinite(group.at(x)[:, 0]) & (np.abs(group.at(x, 1)) < 1e8).all(axis=1)
            bad[group.columns[~finite]] = True
        if not bad.any():
            break
        reach = 10 ** random.uniform(-0.1 * tried, 0.1 * tried, scaled.size)
        centre = np.clip(0.0, lower, upper)
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        x = np.where(bad, low + random.uniform(0.02, 0.98, scaled.size) * (high - low), x)
    return x


def _with_freedom(
    solver: Backend, program: Program, start: Array, settings: Mapping[str, Any]
) -> Reply:
    """Ipopt drops the cost where equations match variables in number, and refuses more of them,
    although they may be redundant. Idle variables keep it from counting."""
    equations = np.count_nonzero(program.row_lower == program.row_upper)
    missing = equations + 1 - np.count_nonzero(program.lower < program.upper)
    if missing <= 0:
        return solver(program, start, settings)
    idle = sparse.csr_array((program.row_count, missing))
    padded = with_columns(program, idle, -1.0, 1.0)
    status, x, multipliers = solver(padded, np.append(start, np.zeros(missing)), settings)
    return status, x[: program.size], multipliers


def with_columns(program: Program, columns: sparse.sparray, lower: float, upper: float) -> Program:
    """The program with more variables, which enter the rows through `columns` and cost nothing."""
    count = columns.shape[1]
    quadratic, squares = program.quadratic.copy(), program.squares.copy()
    quadratic.resize((program.size + count,) * 2)
    squares.resize((squares.shape[0], program.size + count))
    return replace(
        program,
        lower=np.append(program.lower, np.full(count, lower)),
        upper=np.append(program.upper, np.full(count, upper)),
        linear=np.append(program.linear, np.zeros(count)),
        quadratic=quadratic,
        squares=squares,
        matrix=sparse.csr_array(sparse.hstack([program.matrix, columns])),
    )
