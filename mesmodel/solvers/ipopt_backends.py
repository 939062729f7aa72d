"""Two ways to call Ipopt: through cyipopt, or through the copy that CasADi brings."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from numbers import Real
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from mesmodel.errors import CaseError
from mesmodel.program.program import Pattern, Program
from mesmodel.program.terms import TermGroup
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array, joined
from mesmodel.support.interrupts import deferred_interrupt

BACKENDS = ("cyipopt", "casadi", "highs")
# The older MUMPS in cyipopt's wheels leaves a front for almost every pivot, and pays for each in
# every solve. CasADi's merges them, which from this many variables on is worth its longer set-up.
_WORTH_CASADI = 500
# CasADi's BLAS is slow on large fronts, and METIS keeps those of a large network small.
_WORTH_METIS = 10_000
_METIS = {"mumps_pivot_order": 5, "mumps_permuting_scaling": 0}


class Exit(NamedTuple):
    code: int | None = None  # cyipopt gives this, and CasADi the name
    outcome: Status = Status.FAILED  # a point at which Ipopt is content is inexact until checked
    is_worth_a_check: bool = False  # it may have given up on rounding alone
    limit: str = ""  # the option that ended the run


EXITS = {
    "Solve_Succeeded": Exit(0, Status.INEXACT, True),
    "Solved_To_Acceptable_Level": Exit(1, Status.INEXACT, True),
    "Infeasible_Problem_Detected": Exit(2, Status.INFEASIBLE),
    "Search_Direction_Becomes_Too_Small": Exit(3, Status.INEXACT, True),
    "Diverging_Iterates": Exit(4, Status.UNBOUNDED),
    "Diverging_Multipliers": Exit(5),  # stopped by `intermediate`
    "Maximum_Iterations_Exceeded": Exit(-1, is_worth_a_check=True, limit="max_iter"),
    "Restoration_Failed": Exit(-2, is_worth_a_check=True),
    "Error_In_Step_Computation": Exit(-3, is_worth_a_check=True),
    "Maximum_CpuTime_Exceeded": Exit(-4, limit="max_cpu_time"),
    "Maximum_WallTime_Exceeded": Exit(-5, limit="max_wall_time"),
    "Invalid_Option": Exit(-12),
    "Invalid_Number_Detected": Exit(-13),
    "Insufficient_Memory": Exit(-102),
}
# Ipopt takes no 60 for 60.0, nor 100.0 for 100. These are the endings of its integer options.
_INTEGER_OPTION = re.compile(
    r"(iters?|iter_max|levels?|msglvl|steps|trigger|resets|max_soc|soc_method|history|skipping|"
    r"index|variables|percent|order|scaling|size|nemin|page|flag|maxstore|amalgamation|fill|"
    r"corrections)$"
)

Reply = tuple[str, Array, Array]  # Ipopt's status, the point, and the rows' multipliers
Backend = Callable[[Program, Array, Mapping[str, Any]], Reply]


def has_cyipopt() -> bool:
    return find_spec("cyipopt") is not None


def find_backend(name: str | None, size: int, options: Mapping[str, Any]) -> Backend:
    """By default the faster build. Only cyipopt can have a linear solver of the user's own."""
    if not name:
        is_own = options.keys() & {"linear_solver", "option_file_name"}
        name = "cyipopt" if has_cyipopt() and (is_own or size < _WORTH_CASADI) else "casadi"
    if name not in BACKENDS:
        raise CaseError(f"Unknown backend {name!r}. Use one of: {', '.join(BACKENDS)}.")
    if name == "cyipopt" and not has_cyipopt():
        raise CaseError(
            "cyipopt is not installed. Install the extra [cyipopt-wheels], or use the backend "
            "casadi where that has no wheel for your system."
        )
    return _with_cyipopt if name == "cyipopt" else _with_casadi


def _typed(settings: Mapping[str, Any]) -> dict[str, str | int | float]:
    """The options as Ipopt wants them, with no file `ipopt.opt` to override them unasked."""
    typed: dict[str, str | int | float] = {"option_file_name": ""}
    for name, setting in settings.items():
        if isinstance(setting, bool | np.bool_):
            typed[name] = "yes" if setting else "no"
        elif isinstance(setting, str | os.PathLike):
            typed[name] = str(setting)
        elif not isinstance(setting, Real):
            raise CaseError(f"The option {name}={setting!r} is no number or word. Give Ipopt one.")
        elif not _INTEGER_OPTION.search(str(name)):
            typed[name] = float(setting)
        elif float(setting).is_integer() and abs(float(setting)) < 2**31:
            typed[name] = int(float(setting))
        else:
            raise CaseError(f"Ipopt refused the option {name}={setting}. Give a whole number.")
    return typed


class _Callbacks:
    """The functions that cyipopt asks for, by the names it gives them."""

    def __init__(self, program: Program, unguarded: bool) -> None:
        self._unguarded = unguarded
        self.is_interrupted: Callable[[], bool] = lambda: False
        self._program = program
        self.objective = program.cost
        self.gradient = program.gradient
        self.constraints = program.row_values
        self._jacobian = Pattern(*program.jacobian_entries, (program.row_count, program.size))
        i, j = program.hessian_entries
        self._below = i >= j
        self._hessian = Pattern(i[self._below], j[self._below], (program.size, program.size))

    def intermediate(self, *progress: float) -> bool:
        """Mehrotra's method never gives up, so stop it once its multipliers have blown up."""
        dual_infeasibility = progress[4]
        return not (self.is_interrupted() or self._unguarded and dual_infeasibility > 1e13)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian.rows, self._jacobian.columns

    def jacobian(self, x: Array) -> Array:
        return self._jacobian.gather(self._program.jacobian_values(x))

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian.rows, self._hessian.columns

    def hessian(self, x: Array, multipliers: Array, cost_weight: float) -> Array:
        values = self._program.hessian_values(x, multipliers, cost_weight)
        return self._hessian.gather(values[self._below])


def _with_cyipopt(program: Program, start: Array, settings: Mapping[str, Any]) -> Reply:
    import cyipopt

    if (log := logging.getLogger("cyipopt")).level == logging.NOTSET:
        log.setLevel(logging.WARNING)  # it logs each callback, and PyPSA turns all logging on
    callbacks = _Callbacks(program, settings.get("mehrotra_algorithm") == "yes")
    with deferred_interrupt() as callbacks.is_interrupted:  # in a callback, it is lost or crashes
        reply = _run_cyipopt(cyipopt, callbacks, program, start, settings)
    if callbacks.is_interrupted():
        raise KeyboardInterrupt
    return reply


def _run_cyipopt(
    cyipopt: Any, callbacks: _Callbacks, program: Program, start: Array, settings: Mapping[str, Any]
) -> Reply:
    problem = cyipopt.Problem(
        n=program.size,
        m=program.row_count,
        problem_obj=callbacks,
        lb=program.lower,
        ub=program.upper,
        cl=program.row_lower,
        cu=program.row_upper,
    )
    for name, setting in _typed(settings).items():
        try:
            problem.add_option(name, setting)
        except TypeError:
            found = f"Ipopt refused the option {name}={settings[name]!r}"
            raise CaseError(f"{found}. Check its name and range in Ipopt's manual.") from None
    x, info = problem.solve(start)
    names = (name for name, flag in EXITS.items() if flag.code == info["status"])
    return next(names, info["status_msg"].decode()), x, info["mult_g"]


def _casadi_matrix(matrix: sparse.sparray) -> casadi.DM:
    columns = sparse.csc_array(matrix)
    columns.sum_duplicates()
    pattern = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.DM(pattern, columns.data)


def _casadi_functions(program: Program) -> tuple[dict[str, Any], dict[str, casadi.Function]]:
    """The problem, and its Jacobian and Hessian from the terms' own derivatives. CasADi would find
    those by a sweep over the whole program for each entry of its densest row."""
    size, count = program.size, program.row_count
    x, weight, multipliers = map(casadi.MX.sym, "xwy", (size, 1, count))
    factors = casadi.vertcat(multipliers, weight)  # the objective's row is -1

    def terms(groups: tuple[TermGroup, ...], order: int) -> list[casadi.MX]:
        found = []
        for group in groups:
            points = casadi.reshape(x[group.columns.ravel().tolist()], group.columns.T.shape)
            values = casadi.vec(group.function(order)(points, casadi.DM(group.constants.T)))
            term = np.arange(len(group)).repeat(group.columns.shape[1] ** order)
            values *= group.weights[term]
            found.append(values * factors[group.rows[term].tolist()] if order == 2 else values)
        return found

    def summed(places: Array, values: list[casadi.MX], length: int) -> casadi.MX:
        kept = np.flatnonzero(places < length)
        spread = sparse.csc_array((np.ones(len(kept)), (places[kept], kept)), (length, len(places)))
        return casadi.densify(_casadi_matrix(spread) @ casadi.vertcat(casadi.MX(0, 1), *values))

    def matrix(i: Array, j: Array, values: list[casadi.MX], rows: int, kept: Array) -> casadi.MX:
        stored = Pattern(j[kept], i[kept], (size, rows))  # by column
        pattern = casadi.Sparsity(rows, size, stored.starts.tolist(), stored.columns.tolist())
        return casadi.sparsity_cast(summed(stored.find(j, i), values, len(stored)), pattern)

    cost = casadi.dot(x, program.linear + _casadi_matrix(program.constant_hessian / 2) @ x)
    cost += sum(map(casadi.sum1, terms(program.cost_terms, 0)))
    places = joined((group.rows for group in program.row_terms), int)
    rows = _casadi_matrix(program.matrix) @ x + summed(places, terms(program.row_terms, 0), count)
    i, j = program.jacobian_entries
    jacobian = matrix(i, j, [program.matrix.data, *terms(program.row_terms, 1)], count, i >= 0)
    i, j = program.hessian_entries
    curved = terms(program.cost_terms + program.row_terms, 2)
    hessian = matrix(i, j, [weight * program.constant_hessian.data, *curved], size, i <= j)
    given = [x, casadi.MX.sym("p", 0)]
    return {"x": x, "f": cost, "g": rows}, {
        "jac_g": casadi.Function("jac_g", given, [rows, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [*given, weight, multipliers], [hessian]),
    }


def _with_casadi(program: Program, start: Array, settings: Mapping[str, Any]) -> Reply:
    problem, derivatives = _casadi_functions(program)
    settings = {**_METIS, **settings} if program.size >= _WORTH_METIS else settings
    options = {"ipopt": _typed(settings), "print_time": False, "show_eval_warnings": False}
    options |= {"calc_lam_p": False, "no_nlp_grad": True, **derivatives}
    try:
        solver = casadi.nlpsol("reference", "ipopt", problem, options)
    except RuntimeError as error:
        raise CaseError(f"Ipopt refused its options: {str(error).splitlines()[-1]}") from None
    answer = solver(
        x0=start, lbx=program.lower, ubx=program.upper, lbg=program.row_lower, ubg=program.row_upper
    )
    status = solver.stats()["return_status"]
    if status == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
        raise KeyboardInterrupt
    return status, answer["x"].full().ravel(), answer["lam_g"].full().ravel()
