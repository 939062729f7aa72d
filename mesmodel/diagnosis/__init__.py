"""Why a model has no answer."""

from __future__ import annotations

from mesmodel.errors import InfeasibleError, SolverError, UnboundedError
from mesmodel.numeric.compiler import Compiled
from mesmodel.numeric.ipopt import IpoptResult


def explain_failure(compiled: Compiled, result: IpoptResult) -> Exception:
    """The error to raise for a solve that found no optimum."""
    kinds = {"infeasible": InfeasibleError, "unbounded": UnboundedError}
    return kinds.get(result.outcome, SolverError)(f"Ipopt found no optimum: {result.message}")
