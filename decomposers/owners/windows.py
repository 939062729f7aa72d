"""A rolling horizon that all owners run together, on open connections."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import pandas as pd
import pyomo.environ as pyo

from decomposers.operation.rolling.forecasts import ForecastLike
from decomposers.operation.rolling.joining import RollingSolution
from decomposers.operation.rolling.pipes import new_pipes
from decomposers.operation.rolling.sequence import RollingSettings, WindowSequence
from decomposers.operation.rolling.windows import Span, spans
from decomposers.operation.succession import Succession
from decomposers.owners.answer import OwnerSolution
from decomposers.owners.border import OpenModel
from decomposers.owners.places import describe
from decomposers.owners.solving import OwnerRun
from decomposers.owners.start import gather
from mesmodel.errors import InfeasibleError, MesmodelError, UnsupportedModelError
from mesmodel.statuses import ANSWERED, SOLVED, Status
from mesmodel.support.arrays import Array
from mesmodel.system import System

_NOISES = 10  # a joined row adds up the misses of a few. An idle owner has no flow to compare with


@dataclass(eq=False, repr=False, kw_only=True)
class RollingOwnerSolution(OwnerSolution, RollingSolution):
    """An owner's kept periods, with their bill. It has no proof, as it is seldom optimal."""


@dataclass
class _JointSolver:
    """In the place of a `Succession`: it opens each window's model to the others."""

    run: OwnerRun = field(init=False)
    ledgers: list[pd.DataFrame] = field(default_factory=list)
    interrupted: bool = False
    choice: str = ""
    tolerance: float = 0.0  # for pipes that store, which are refused

    def settle(self, model: pyo.ConcreteModel) -> None:
        """It has no areas to choose."""

    def solve(
        self, model: pyo.ConcreteModel, title: str, periods: Array | None, progress: Any, **_: Any
    ) -> OwnerSolution:
        connections = self.run.connections
        roster, owner = connections.roster, connections.owner
        said = gather(connections, {"places": describe(model, roster, owner)}, "start")
        places = {name: each["places"] for name, each in said.items()}
        self.run.runner = replace(self.run.runner, progress=progress)
        solution = self.run.solve(
            OpenModel(model, roster, owner, places, {}), periods, proves=False
        )
        self.interrupted = solution.interrupted
        self.ledgers.append(solution.ledger)
        return solution


class JointWindows(WindowSequence):
    def __init__(
        self, system: System, settings: RollingSettings, forecast: ForecastLike | None
    ) -> None:
        self._joint = _JointSolver()
        super().__init__(system, settings, cast(Succession, self._joint), forecast, [])
        if pipes := new_pipes(self._first_model, {}):
            raise UnsupportedModelError(
                f"Owners roll no pipes that store, such as {pipes[0].name}: the window that finds "
                "their start would need all owners. Solve the whole horizon at once."
            )

    def run(
        self,
        run: OwnerRun,
        open_whole: Callable[[pyo.ConcreteModel], object],
        has_forecast: bool,
        started: float,
    ) -> RollingOwnerSolution:
        """If any owner `has_forecast`, all plan again to the last window."""
        self._joint.run, settings, first_round = run, self._settings, run.connections.round
        count = len(self._horizon)
        self._spans = list(spans(count, settings.window, settings.keep, [0], has_forecast))

        def result() -> RollingOwnerSolution:
            self._settings = replace(settings, extend=open_whole)
            solution = self.joined(started, run.runner.nonconvex, _NOISES * run.noise)
            for status in (Status.LOCAL, Status.RELAXED):  # as another owner's model may make it
                if solution.status in SOLVED and (solution.windows["status"] == status).any():
                    solution.status, solution.convex = status, status != Status.LOCAL
            kept = [
                ledger.assign(period=ledger["period"] + each.start).query(f"period < {each.stop}")
                for ledger, each in zip(self._joint.ledgers, self.done, strict=False)
            ]
            return RollingOwnerSolution.of(
                solution,
                owner=run.connections.owner,
                ledger=pd.concat(kept, ignore_index=True),
                other_rounds=run.connections.round - first_round - (solution.rounds or 0),
            )

        try:
            self.solve(cast(bool | None, run.runner.progress))
        except MesmodelError as error:
            if self.done:
                error.partial = result()
                is_infeasible = isinstance(error, InfeasibleError)
                error.partial.status = Status.INFEASIBLE if is_infeasible else Status.ROUND_LIMIT
                error.partial.warnings.insert(0, str(error))
            raise
        if (solution := result()).status in ANSWERED:  # joining may have broken one owner's part
            run.settle_status(solution, [], solution.status == Status.LOCAL)
            solution.warnings[:] = dict.fromkeys(solution.warnings)
        return solution

    def _explained(self, span: Span, error: InfeasibleError, is_forecast: bool) -> InfeasibleError:
        return InfeasibleError(f"In the window from {self._horizon.labels[span.start]}: {error}")
