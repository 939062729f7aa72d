"""HiGHS as a peer on linear models, from the same compiled form and into the same tables."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import linprog

from mesmodel.errors import SolverError, UnsupportedModelError
from mesmodel.program.program import Program
from mesmodel.reading.compiler import compile_model
from mesmodel.results.assemble import make_solution
from mesmodel.results.solution import Solution
from mesmodel.solvers.highs import run_highs
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

HIGHS = ("highs-ds", "highs-ipm", "highs-hipo")  # its dual simplex, and its two interior points
_HIPO: dict[str, Any] = {"solver": "hipo", "threads": 1, "log_to_console": False}


def installed_peers() -> tuple[str, ...]:
    """HiPO needs the extra `highspy[extras]`, without which HiGHS does not take the option."""
    import highspy

    (highs := highspy.Highs()).silent()
    return HIGHS if highs.setOptionValue("solver", "hipo") == highspy.HighsStatus.kOk else HIGHS[:2]


def solve_by_highs(model: pyo.ConcreteModel, method: str) -> Solution:
    started = time.perf_counter()
    compiled = compile_model(model)
    program = compiled.program
    if not program.is_linear or len(program.integers):
        raise UnsupportedModelError("HiGHS is timed on linear, continuous models only.")
    x, prices = _by_hipo(program) if method == "highs-hipo" else _by_scipy(program, method)
    return make_solution(compiled, x, prices, status=Status.OPTIMAL, method=method, started=started)


def _by_hipo(program: Program) -> tuple[Array, Array]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        log = Path(folder, "log")
        found = run_highs(program, output_flag=True, log_file=str(log), **_HIPO)
        said = log.read_text()
    if found.outcome != Status.OPTIMAL:
        raise SolverError(f"HiGHS found no optimum. {found.message}")
    if "Running HiPO" not in said:
        raise UnsupportedModelError("HiGHS solved this model without HiPO.")
    return found.x, found.row_prices


def _by_scipy(program: Program, method: str) -> tuple[Array, Array]:
    equal = program.row_lower == program.row_upper
    upper, lower = (np.isfinite(end) & ~equal for end in (program.row_upper, program.row_lower))
    result = linprog(
        program.linear,
        A_ub=sparse.vstack([program.matrix[upper], -program.matrix[lower]]),
        b_ub=np.append(program.row_upper[upper], -program.row_lower[lower]),
        A_eq=program.matrix[equal],
        b_eq=program.row_upper[equal],
        bounds=np.column_stack([program.lower, program.upper]),
        method=method,
    )
    if not result.success:
        raise SolverError(f"HiGHS found no optimum. {result.message}")
    prices, limited = np.zeros(program.row_count), result.ineqlin.marginals
    prices[equal], prices[upper] = result.eqlin.marginals, limited[: upper.sum()]
    prices[lower] -= limited[upper.sum() :]
    return result.x, prices
