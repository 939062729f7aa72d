"""From an answer's measurements to its verdict."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from mesmodel.errors import InfeasibleError, SolverError
from mesmodel.reference import solve
from mesmodel.results.solution import Solution
from mesmodel.statuses import ANSWERED, SOLVED, Status
from mesmodel.support.arrays import Array
from validation.checks import comparison, decisions, optimality
from validation.checks.concavity import concave_in
from validation.checks.entries import Entries
from validation.checks.finding import LIMITS, Finding, worst
from validation.checks.point import Point
from validation.checks.problem import Problem
from validation.checks.roles import roles_of

MEASURES = ("cost_gap", "violation", "dispatch_error", "price_error", "disagreement", "gain")
_LIKENESS = ("dispatch_error", "price_error")  # an optimum need not be unique, so these may be over
_NO_COST = 1e-9  # of the money at stake: an objective this small is zero, and has no relative gap
_ROUNDING = 1e-13  # of the objective
_TITLES = {
    "cost_gap": "Cost gap",
    "violation": "Violation",
    "dispatch_error": "Dispatch error",
    "price_error": "Price error",
    "disagreement": "Disagreement",
    "gain": "Gain from deviating",
    "marginal_error": "Marginal cost error",
    "incentive": "Marginal gain",
    "dual_error": "Dual error",
}
_RELAXED = (
    "This answer and Ipopt's are both of a relaxed model. They were compared with each other, "
    "and neither may be a schedule that the real units can run."
)
_POINTS = {
    "same": "Ipopt's local optimum",
    "equal": "another local optimum than Ipopt's, at the same cost",
    "better": "a better local optimum than Ipopt's",
    "worse": "a worse local optimum than Ipopt's",
}
_SOLVABLE = "Ipopt solved this model, so it is the method that did not cope with it."
_COARSE = "Ipopt's answer is not optimal, or too coarse to judge by"
_ADVICE = "Restate the model without its largest constants, and solve it again."
_NOT_CONVEX = (
    "The model was not shown to be convex, so no answer can be certified as its global optimum. "
    "To check it as a local one, pass nonconvex=True."
)


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """One method's answer, judged. Each of `measures` is relative, and has no units."""

    method: str
    solution: Solution | None = None
    failures: list[str] = field(default_factory=list)  # what failed, and where
    notes: list[str] = field(default_factory=list)
    measures: dict[str, float] = field(default_factory=dict)
    certified: bool = False  # it differs from the reference, and passed on the certificate
    refusal: str | None = None  # why the method did not run
    needs_coordinator: bool = False
    relative_gap: float | None = None  # |objective - Ipopt's| / |Ipopt's|. It has no limit
    point: str | None = None  # on a non-convex model, beside Ipopt's: same, equal, better or worse
    distance: float | None = None  # of on/off decisions from the optimum, as a share of that
    bound: float | None = None  # where the answer is not proved optimal: no objective is better
    gap: float | None = None  # its distance from that bound, as a share of its objective

    @property
    def passed(self) -> bool:
        return self.solution is not None and not self.failures

    @property
    def outcome(self) -> str:
        return "refused" if self.refusal else "passed" if self.passed else "failed"

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data, with None for what was not measured or is not finite."""
        run = ("status", "objective", "rounds", "messages", "iterations", "numbers_sent", "seconds")
        facts = {name: self.measures.get(name) for name in MEASURES}
        facts |= {
            name: getattr(self, name)
            for name in ("relative_gap", "point", "distance", "bound", "gap")
        }
        facts["incentive"] = self.measures.get("incentive")
        facts |= {name: getattr(self.solution, name, None) for name in run}
        return {
            "method": self.method,
            "passed": self.passed,
            "verdict": self.outcome,
            **{
                k: None if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in facts.items()
            },
            "certified": self.certified,
            "needs_coordinator": self.needs_coordinator,
            "refusal": self.refusal,
            "failures": list(self.failures),
            "notes": list(self.notes),
            "warnings": list(self.solution.warnings) if self.solution else [],
        }


class Judge:
    """Judges any number of answers against one reference. The model must not change meanwhile.

    `agents` is as in `decomposers.decompose`. The reference is left loaded in the model. With
    on/off decisions, an answer passes within `gap_limit` of the optimum, as a share of it.
    """

    def __init__(
        self,
        model: pyo.ConcreteModel,
        reference: Solution,
        *,
        agents: Mapping[Any, Any] | None = None,
        gap_limit: float = decisions.GAP_LIMIT,
    ) -> None:
        decisions.check_gap_limit(gap_limit)
        self._model, self._agents, self._gap_limit = model, agents, gap_limit
        self._reference, self._is_local = reference, reference._is_local
        if reference._has_decisions:  # each answer has other decisions, and so other yardsticks
            return
        with PauseGC(), np.errstate(all="ignore"):
            problem = self._problem = Problem(model)
            self._prices = comparison.Prices(problem, reference)
            roles = roles_of(problem, agents)
            self._best = best = Point(problem, roles, problem.load(reference), self._prices.given)
            self._money = optimality.money(best, best.usage.amount)
            self._doubts = self._doubts_of(best)

    def __call__(self, solution: Solution) -> Verdict:
        if not self._reference._has_decisions:
            return self._judge(solution)
        try:
            return self._with_decisions(solution)
        finally:
            self._reference.load_into(self._model)

    def _with_decisions(self, solution: Solution) -> Verdict:
        """The dispatch and the prices must be optimal for the decisions, and those nearly so."""
        reference, model = self._reference, self._model
        verdict = Verdict(method=solution.method, solution=solution)
        if solution.status not in ANSWERED:
            found = f"No schedule was found: the status is {solution.status}"
            return replace(verdict, failures=[f"{found}, after {solution.rounds} rounds."])
        with decisions.with_decisions_of(model, solution, decisions.was_exact(reference)) as broken:
            if broken:
                return replace(verdict, failures=broken)
            try:
                verdict = Judge(model, solve(model), agents=self._agents)(solution)
            except (InfeasibleError, SolverError) as error:
                return replace(verdict, failures=[f"With these decisions fixed: {error}"])
        distance = decisions.distance_from(reference, solution)
        what = "the optimum" if reference.status != Status.FEASIBLE else "the reference's bound"
        found = (
            f"The schedule is {distance:.3%} from {what}, and the limit is {self._gap_limit:.3%}."
        )
        if solution.gap is not None:
            found += f" The agents proved it to be within {solution.gap:.3%}."
        is_far = distance > self._gap_limit + LIMITS["cost_gap"]
        return replace(
            verdict,
            failures=verdict.failures
            + decisions.bound_failures(reference, solution)
            + [found] * is_far,
            notes=verdict.notes + [found] * (not is_far),
            relative_gap=distance,
            distance=distance,
            bound=solution.bound,
            gap=solution.gap,
        )

    def _judge(self, solution: Solution) -> Verdict:
        try:
            with PauseGC(), np.errstate(all="ignore"):
                z = self._problem.load(solution)
                findings, misreport = self._measure(solution, z)
                change = optimality.cost_change(self._best, z)
        finally:
            self._reference.load_into(self._model)
        over = [name for name, finding in findings.items() if finding.size > LIMITS[name]]
        objective = self._problem.objective(self._best.z)
        has_cost = abs(objective) > _NO_COST * self._money
        verdict = Verdict(
            method=solution.method,
            solution=solution,
            failures=self._status_failures(solution) + misreport,
            notes=[_RELAXED] if solution.status == self._reference.status == Status.RELAXED else [],
            measures={name: finding.size for name, finding in findings.items()},
            relative_gap=abs(change / objective) if has_cost else None,
        )
        if solution.status in (Status.STALLED, Status.DIVERGED):
            verdict.notes.append(_SOLVABLE)
        if self._is_local:
            return self._local(verdict, findings, over, is_worse=change > 0)
        return self._convex(verdict, findings, over)

    def _local(
        self, verdict: Verdict, findings: dict[str, Finding], over: list[str], is_worse: bool
    ) -> Verdict:
        """The answer must meet the first-order conditions, and be no worse than Ipopt's."""
        point = "equal" if set(_LIKENESS) & set(over) else "same"
        point = ("worse" if is_worse else "better") if "cost_gap" in over else point
        failed = [name for name in ("violation", "disagreement", "incentive") if name in over]
        failures = verdict.failures + [_sentence(name, findings[name]) for name in failed]
        if failures or verdict.solution is None:
            return replace(verdict, failures=failures)
        found = f"The agents found {_POINTS[point]}"
        found += f": {findings['cost_gap'].detail}." if "cost_gap" in over else "."
        bounded = replace(verdict.solution, bound=self._reference.bound)
        proved = "It is not proved to be the global optimum."
        if bounded.gap is not None:
            proved = (
                f"The cone relaxation bounds the objective by {bounded.bound:.10g}, so the answer "
                f"is within {bounded.gap:.2%} of the global optimum."
            )
        return replace(
            verdict,
            failures=[found] * (point == "worse"),
            notes=verdict.notes + [f"{found} {proved}"] * (point != "worse"),
            certified=point in ("equal", "better"),
            point=point,
            bound=bounded.bound,
            gap=bounded.gap,
        )

    def _convex(self, verdict: Verdict, findings: dict[str, Finding], over: list[str]) -> Verdict:
        differs = [name for name in _LIKENESS if name in over]
        failed = over if over != differs else []
        failures = self._doubts or self._coarseness(findings, failed)
        failures = failures + verdict.failures + [_sentence(n, findings[n]) for n in failed]
        certified, notes = bool(differs) and not failures, list(verdict.notes)
        if certified:
            what = " and ".join("prices" if n == "price_error" else "dispatch" for n in differs)
            notes.append(
                f"Differs from Ipopt in {what}, and passes on the certificate: it is feasible, "
                "no agent gains by deviating, and the marginal costs agree."
            )
        return replace(verdict, failures=failures, notes=notes, certified=certified)

    def _coarseness(self, findings: dict[str, Finding], failed: list[str]) -> list[str]:
        """The blame is the reference's where its own error could cause all that failed."""
        causes = set(failed) - set(_LIKENESS)
        if not causes or not causes <= {"marginal_error", "incentive"}:
            return []
        with np.errstate(all="ignore"):
            accuracy = self._best.accuracy(LIMITS["dispatch_error"])
        if max(findings[name].size for name in causes) > accuracy:
            return []
        found = f"it resolves marginal costs only to {accuracy:.1e} of their size"
        return [f"{_COARSE}: {found}. {_ADVICE}"]

    def _measure(self, solution: Solution, z: Array) -> tuple[dict[str, Finding], list[str]]:
        problem, best, shown = self._problem, self._best, self._prices.shown
        given = self._prices.of(solution)
        prices = best.priced * best.padded(given)
        if not (np.isfinite(z[list(problem.variables)]).all() and np.isfinite(prices).all()):
            return {}, ["The answer holds values or prices that are not finite."]
        objective, spreads = problem.objective(z), self._prices.read(solution, spreads=True)
        against = f"the objective is {objective:.10g}, against {problem.objective(best.z):.10g}"
        gap = abs(optimality.cost_change(best, z)) / self._money
        found = {
            "cost_gap": worst(np.array([gap]), lambda _: against),
            "violation": optimality.violation(best, z),
            "dispatch_error": comparison.dispatch_error(best, z),
            "price_error": comparison.price_error(best, prices, shown),
            "disagreement": comparison.disagreement(best, prices, best.padded(spreads), shown),
        }
        if self._is_local:
            own = Point(problem, best.roles, z, given)
            paid = Entries.of(own.jacobian).transposed.times(np.abs(own.y))
            found["incentive"] = optimality.incentive(own, z, np.maximum(own.marginal, paid))
        else:
            found["gain"] = optimality.gain(best, z, prices)
            found["marginal_error"] = optimality.marginal_error(best, z)
            found["incentive"] = max(
                optimality.incentive(best, z, best.deciding), optimality.faint_incentive(best, z)
            )
            found["dual_error"] = optimality.dual_error(best, prices)
        misreport = comparison.misreport(self._model, solution, self._reference)
        allowed = LIMITS["cost_gap"] / 100 * self._money + _ROUNDING * abs(objective)
        if not abs(objective - solution.objective) <= allowed:
            misreport.append(
                f"The reported objective is {solution.objective:.10g}, but the model's own is "
                f"{objective:.10g} at this answer."
            )
        return found, misreport

    def _doubts_of(self, best: Point) -> list[str]:
        """Why nothing can pass against this reference, if it fails its own conditions."""
        if self._is_local:
            return []
        if (found := optimality.violation(best, best.z)).size > LIMITS["violation"]:
            return [f"Ipopt's answer is itself infeasible: {found.detail}. {_ADVICE}"]
        if optimality.incentive(best, best.z, best.deciding).size > LIMITS["incentive"]:
            best.refit()
        if (found := optimality.incentive(best, best.z, best.deciding)).size > LIMITS["incentive"]:
            return [f"{_COARSE}: {found.detail}. {_ADVICE}"]
        if self._reference.convex and (name := concave_in(best)):
            return [f"The cost was taken as convex, but it is concave along a move of {name}."]
        return []

    def _status_failures(self, solution: Solution) -> list[str]:
        is_known = self._is_local or (solution.convex and self._reference.convex)
        failures = [] if is_known else [_NOT_CONVEX]
        if solution.status == Status.RELAXED:
            if self._reference.status != Status.RELAXED:
                reason = "".join(solution.warnings[:1])
                failures.append(f"The answer is relaxed, and Ipopt's is not. {reason}".strip())
        elif solution.status not in SOLVED:
            failures.append(
                f"The run did not converge: its status is {solution.status}, "
                f"after {solution.rounds} rounds."
            )
        return failures


def _sentence(name: str, finding: Finding) -> str:
    return f"{_TITLES[name]} {finding.size:.1e} is above {LIMITS[name]:.0e}: {finding.detail}."
