"""The central reference: the whole model, solved by Ipopt."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from mesmodel.diagnosis import explain_failure
from mesmodel.numeric.compiler import compile_model
from mesmodel.numeric.convexity import check_convexity
from mesmodel.numeric.ipopt import run_ipopt
from mesmodel.solution import Solution, make_solution


def solve(
    model: Any, *, backend: str | None = None, options: Mapping[str, Any] | None = None
) -> Solution:
    """Solve a Pyomo model with Ipopt, and load the answer into it.

    `backend` is "cyipopt" or "casadi"; by default the first where it is installed.
    `options` go to Ipopt.
    """
    started = time.perf_counter()
    compiled = compile_model(model)
    doubts = check_convexity(compiled)
    result = run_ipopt(compiled.program, backend=backend, options=options)
    if result.outcome != "optimal":
        raise explain_failure(compiled, result)
    return make_solution(
        compiled,
        result.x,
        result.row_prices,
        status="optimal",
        method="ipopt",
        convexity_doubts=doubts,
        started=started,
    )
