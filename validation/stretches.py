"""A run with events, with each stretch judged against Ipopt on the model as it then stood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from decomposers.methods import DEFAULT_METHOD, MethodLike
from decomposers.operation.events import EventRun, Stretch, run_events
from decomposers.operation.events.result import table_with_notes
from decomposers.operation.events.running import Events
from mesmodel.errors import InfeasibleError, SolverError
from mesmodel.support.unit_names import UnitNames
from mesmodel.system import System
from validation.checks.decisions import GAP_LIMIT, check_gap_limit
from validation.checks.judge import Judge, Verdict
from validation.reports.totals import with_money
from validation.verdict import BothSides

_MEASURES = ("cost_gap", "violation", "dispatch_error", "price_error")


@dataclass(frozen=True, eq=False, repr=False)
class EventReport:
    """A run, and the verdict on each of its stretches."""

    run: EventRun
    verdicts: list[Verdict]

    @property
    def passed(self) -> bool:
        """Whether the agents reached the optimum in every stretch."""
        return all(verdict.passed for verdict in self.verdicts)

    def __bool__(self) -> bool:
        return self.passed

    @property
    def table(self) -> pd.DataFrame:
        """A row for each stretch. `rounds` are those needed to recover from its events."""
        measures = pd.DataFrame([v.measures for v in self.verdicts], columns=_MEASURES, dtype=float)
        passed = [verdict.passed for verdict in self.verdicts]
        measures["relative_gap"] = pd.Series([v.relative_gap for v in self.verdicts], dtype=float)
        return self.run.table.assign(passed=passed).join(measures)

    @property
    def _units(self) -> UnitNames:
        answers = (stretch.solution for stretch in self.run.stretches if stretch.solution)
        return next((answer.units for answer in answers), UnitNames())

    @property
    def _shown(self) -> pd.DataFrame:
        return with_money(self.table, self._units)

    @property
    def headline(self) -> str:
        count = sum(verdict.passed for verdict in self.verdicts)
        has_decisions = any(v.distance is not None for v in self.verdicts)
        aim = "came within the gap limit" if has_decisions else "reached Ipopt's optimum"
        return (
            f"{'PASSED' if self.passed else 'FAILED'}: {count} of {len(self.verdicts)} stretches "
            f"{aim}, in {self.run.rounds:,} rounds"
        )

    @property
    def remarks(self) -> list[str]:
        """What failed, and in which stretch."""
        pairs = enumerate(zip(self.run.stretches, self.verdicts, strict=True))
        return [f"Stretch {k} ({s.label}): {text}" for k, (s, v) in pairs for text in v.failures]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data."""
        pairs = zip(self.run.stretches, self.verdicts, strict=True)
        return {
            "passed": self.passed,
            "rounds": self.run.rounds,
            "messages": self.run.messages,
            "iterations": self.run.iterations,
            "numbers_sent": self.run.numbers_sent,
            **({"units": dict(self._units)} if self._units else {}),
            "stretches": [verdict.to_dict() | stretch.to_dict() for stretch, verdict in pairs],
        } | ({"trajectory": recorded.to_dict()} if (recorded := self.run.trajectory) else {})

    def __repr__(self) -> str:
        return "\n".join([self.headline, self._shown.to_string(), *self.remarks])

    def _repr_html_(self) -> str:
        return table_with_notes(self._shown, self.remarks, self.headline)


def validate_events(
    system: System, events: Events, method: MethodLike = DEFAULT_METHOD, **keywords: Any
) -> EventReport:
    """Call `decomposers.run_events`, and judge each stretch."""
    check_gap_limit(gap_limit := keywords.pop("gap_limit", GAP_LIMIT))
    backend = keywords.pop("backend", None)
    run = run_events(system, events, method, **keywords)
    name = method if isinstance(method, str) else method.name
    keywords |= {"gap_limit": gap_limit, "backend": backend}
    return EventReport(run, [_judged(stretch, name, keywords) for stretch in run.stretches])


def _judged(stretch: Stretch, method: str, keywords: Mapping[str, Any]) -> Verdict:
    solution = stretch.solution
    if solution is None or stretch.reason:
        return Verdict(method=method, solution=solution, failures=[stretch.reason])
    try:
        sides = BothSides(stretch.model, keywords, keywords.get("exact") or False)
        reference = sides.reference(keywords["backend"])
        agents, limit = keywords.get("agents"), keywords["gap_limit"]
        return Judge(stretch.model, reference, agents=agents, gap_limit=limit)(solution)
    except (InfeasibleError, SolverError) as error:
        return Verdict(method=method, solution=solution, failures=[str(error)])
    finally:
        solution.load_into(stretch.model)
