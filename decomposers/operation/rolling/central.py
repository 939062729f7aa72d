"""The reference solver, in the place of the agents' `Succession`."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from mesmodel import reference
from mesmodel.errors import CaseError, SolverError
from mesmodel.program.tolerances import FEASIBILITY
from mesmodel.results.solution import Solution
from mesmodel.solvers.deadline import seconds_left


class WindowTimeout(SolverError):
    """`time_limit` ran out before a window had an answer."""


class Central:
    interrupted, choice, memory = False, "", None
    tolerance = FEASIBILITY

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        given = {name: value for name, value in keywords.items() if value is not None}
        given.pop("progress", None)
        if given.get("record") is False:
            del given["record"]
        for name in given.keys() - {"backend", "options", "nonconvex", "time_limit"}:
            raise CaseError(f"{name} is for distributed methods. Ipopt takes options.")
        self._keywords = given

    def settle(self, model: pyo.ConcreteModel) -> None:
        """It has no areas and no method to choose."""

    def solve(self, model: pyo.ConcreteModel, title: str, **_: Any) -> Solution:
        started = time.perf_counter()
        try:
            return reference.solve(model, **self._keywords)
        except SolverError as error:
            limit = self._keywords.get("time_limit", math.inf)
            if seconds_left() and time.perf_counter() - started < limit:
                raise
            raise WindowTimeout(f"The time ran out in the {title}. {error}") from None
