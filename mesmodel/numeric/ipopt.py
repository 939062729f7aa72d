"""Ipopt on a `Program`, through cyipopt or through the copy that CasADi brings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from mesmodel.errors import CaseError
from mesmodel.numeric.program import Pattern, Program
from mesmodel.numeric.terms import Array

BACKENDS = ("cyipopt", "casadi")
_OUTCOMES = {0: "optimal", 1: "optimal", 2: "infeasible", 4: "unbounded"}
_CASADI_CODES = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 2,
    "Diverging_Iterates": 4,
    "Feasible_Point_Found": 6,
}


@dataclass(frozen=True)
class IpoptResult:
    outcome: str  # optimal, infeasible, unbounded or failed
    message: str
    x: Array
    row_prices: Array  # the change in cost for each unit that a row's bounds rise


def default_backend() -> str:
    return "cyipopt" if find_spec("cyipopt") else "casadi"


def run_ipopt(
    program: Program,
    *,
    start: Array | None = None,
    backend: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> IpoptResult:
    """Solve a program, and say how it went. Nothing is raised for a problem with no answer."""
    backend = backend or default_backend()
    if backend not in BACKENDS:
        raise CaseError(f"Unknown backend {backend!r}. Use one of: {', '.join(BACKENDS)}.")
    if backend == "cyipopt" and default_backend() != "cyipopt":
        raise CaseError("cyipopt is not installed. Install the extra [cyipopt-wheels].")
    x = program.inner_point() if start is None else np.clip(start, program.lower, program.upper)
    prices = np.zeros(program.row_count)

    # Ipopt counts a row that nothing can move against its degrees of freedom.
    movable = program.lower < program.upper
    rows, columns = program.jacobian_entries
    live = np.bincount(rows[movable[columns]], minlength=program.row_count) > 0
    if _broken_rows(program, x)[~live].any():
        return IpoptResult("infeasible", "A constraint fails on fixed values alone.", x, prices)
    if not movable.any():
        return IpoptResult("optimal", "Every variable is fixed.", x, prices)
    if not live.all():
        program = program.restricted(np.arange(program.size), np.flatnonzero(live))

    settings = {**_settings(program), **(options or {})}
    solver = _with_cyipopt if backend == "cyipopt" else _with_casadi
    code, message, x, multipliers = solver(replace(program, constant=0.0), x, settings)
    prices[live] = -multipliers
    return IpoptResult(_OUTCOMES.get(code, "failed"), message, x, prices)


def _broken_rows(program: Program, x: Array) -> Array:
    values = program.row_values(x)
    slack = 1e-9 * (abs(program.matrix) @ np.abs(x) + np.abs(values)) + 1e-13
    return (values < program.row_lower - slack) | (values > program.row_upper + slack)


def _settings(program: Program) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "acceptable_tol": 1e-7,
        "acceptable_constr_viol_tol": 1e-6,
        "bound_relax_factor": 1e-10,
        "mu_strategy": "adaptive",
        "max_iter": 1000,
    }
    if not program.row_terms:
        settings |= {"jac_c_constant": "yes", "jac_d_constant": "yes"}
        if not program.cost_terms:
            settings["hessian_constant"] = "yes"
    return settings


class _Callbacks:
    """The functions that cyipopt asks for, by the names it gives them."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.objective = program.cost
        self.gradient = program.gradient
        self.constraints = program.row_values
        self._jacobian = Pattern(*program.jacobian_entries, (program.row_count, program.size))
        i, j = program.hessian_entries
        self._below = i >= j
        self._hessian = Pattern(i[self._below], j[self._below], (program.size, program.size))

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian.rows, self._jacobian.columns

    def jacobian(self, x: Array) -> Array:
        return self._jacobian.gather(self._program.jacobian_values(x))

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian.rows, self._hessian.columns

    def hessian(self, x: Array, multipliers: Array, cost_weight: float) -> Array:
        values = self._program.hessian_values(x, multipliers, cost_weight)
        return self._hessian.gather(values[self._below])


def _with_cyipopt(
    program: Program, start: Array, settings: Mapping[str, Any]
) -> tuple[int, str, Array, Array]:
    import cyipopt

    problem = cyipopt.Problem(
        n=program.size,
        m=program.row_count,
        problem_obj=_Callbacks(program),
        lb=program.lower,
        ub=program.upper,
        cl=program.row_lower,
        cu=program.row_upper,
    )
    for name, setting in settings.items():
        try:
            problem.add_option(name, setting)
        except TypeError:
            raise CaseError(f"Ipopt refused the option {name}={setting!r}.") from None
    with np.errstate(all="ignore"):  # Ipopt steps back from points where a term is not finite
        x, info = problem.solve(start)
    return info["status"], info["status_msg"].decode(), x, info["mult_g"]


def _casadi_matrix(matrix: sparse.sparray) -> Any:
    columns = sparse.csc_array(matrix)
    columns.sum_duplicates()
    pattern = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.DM(pattern, columns.data)


def _with_casadi(
    program: Program, start: Array, settings: Mapping[str, Any]
) -> tuple[int, str, Array, Array]:
    x = casadi.MX.sym("x", program.size)
    cost = casadi.dot(x, program.linear + _casadi_matrix(program.constant_hessian / 2) @ x)
    rows = _casadi_matrix(program.matrix) @ x
    for group in program.cost_terms + program.row_terms:
        points = casadi.reshape(x[group.columns.ravel().tolist()], group.columns.T.shape)
        values = group.function()(points, casadi.DM(group.constants.T)).T
        if group.rows[0] < 0:
            cost += casadi.dot(values, group.weights)
        else:
            entries = (group.weights, (group.rows, np.arange(len(group))))
            spread = sparse.csc_array(entries, shape=(program.row_count, len(group)))
            rows += _casadi_matrix(spread) @ values
    options = {"ipopt": dict(settings), "print_time": False, "show_eval_warnings": False}
    problem = {"x": x, "f": cost, "g": casadi.densify(rows)}
    try:
        solver = casadi.nlpsol("reference", "ipopt", problem, options)
    except RuntimeError as error:
        raise CaseError(f"Ipopt refused its options: {str(error).splitlines()[-1]}") from None
    answer = solver(
        x0=start, lbx=program.lower, ubx=program.upper, lbg=program.row_lower, ubg=program.row_upper
    )
    message = solver.stats()["return_status"]
    code = _CASADI_CODES.get(message, -1)
    return code, message, answer["x"].full().ravel(), answer["lam_g"].full().ravel()
