"""Y. Li, Gao, Gao, Zhang and Zhou: Newton steps, event triggers, concentrators, perturbed gains.

The participants and must-run loads are the paper's. The coefficients and links are synthetic.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from decomposers.agents import Agents
from decomposers.broadcasts import trigger_instants
from decomposers.methods.event_newton import TRIGGERS, EventNewton, Trigger
from decomposers.run import solve as solve_by_agents
from mesmodel.cases import read_case
from mesmodel.numeric.terms import Array
from mesmodel.reference import solve
from validation import plots
from validation.studies._findings import Claim, Findings
from validation.studies._races import Course, against, draw_errors, printed_flows, to_reach
from validation.verdict import Judge

PAPER = "000"

_PARAMETERS = ("leak", "saving", "price_weight", "integral_weight", "caution")
_CALM_ROUNDS = 50


def run(quick: bool) -> Findings:
    model, findings = read_case("five-bodies").build(), Findings()
    course = Course(model)
    _compare_flows(findings, course, 0.5 if quick else 1e-3)
    _compare_triggers(findings, course, [1e-2] if quick else [1e-1, 1e-2, 1e-3, 1e-5, 1e-4])
    _compare_layouts(findings, model)
    _perturb(findings, model, [0.5] if quick else [0.1, 0.25, 0.5, 0.9], 1 if quick else 5)
    findings.figures["trigger-instants"] = figure = Figure(figsize=(8, 3), layout="constrained")
    instants = trigger_instants(model, 100 if quick else 200)
    first_body = {agent: rounds for agent, rounds in instants.items() if agent.startswith("eb1")}
    plots.triggers(first_body, ax=figure.subplots())
    return findings


def _compare_flows(findings: Findings, course: Course, accuracy: float) -> None:
    flows = printed_flows(course, accuracy)
    findings.tables["printed-flows"] = table = to_reach(flows, [accuracy])
    newton, gradient = table["time"]
    findings.claims.append(
        Claim(
            f"Newton against gradient, unscaled, to {accuracy:g}",
            "11 s against 50 s: 4.5 times",
            f"{against(newton, gradient, 'time units')}: {gradient / newton:.1f} times",
        )
    )
    findings.figures["printed-flows"] = figure = Figure(figsize=(6, 4), layout="constrained")
    draw_errors(figure.subplots(), flows, "time", "Unscaled, in short steps")


def _compare_triggers(findings: Findings, course: Course, accuracies: list[float]) -> None:
    """The claims are those at the last of the accuracies."""
    runs = {
        f"{step}, {trigger}": course.run(EventNewton(trigger, step == "Newton"), min(accuracies))
        for step in ("Newton", "gradient")
        for trigger in TRIGGERS
    }
    findings.tables["to-reach"] = table = to_reach(runs, sorted(accuracies, reverse=True))
    accuracy = accuracies[-1]
    rounds, sent = (table[count].xs(accuracy, level=1) for count in ("rounds", "broadcasts"))
    ours, rival = "Newton, dynamic", "gradient, static"
    findings.claims += [
        Claim(
            f"Newton against gradient, with scaled steps, to {accuracy:g}",
            "4.5 times",
            f"{against(rounds[ours], rounds[rival], 'rounds')}: "
            f"{rounds[rival] / rounds[ours]:.1f} times",
        ),
        Claim(
            f"Broadcasts to {accuracy:g}, against a gradient with a static trigger",
            "about a third",
            f"{against(sent[ours], sent[rival], 'broadcasts')}: {sent[ours] / sent[rival]:.2f}",
        ),
        Claim(
            f"Broadcasts to {accuracy:g}, by trigger",
            "dynamic sends least",
            ", ".join(f"{sent[f'Newton, {trigger}']:,.0f} {trigger}" for trigger in TRIGGERS),
        ),
    ]
    findings.figures["triggers"] = figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, by in zip(figure.subplots(1, 2), ("rounds", "broadcasts"), strict=True):
        draw_errors(ax, runs, by)


def _compare_layouts(findings: Findings, model: Any) -> None:
    bodies: dict[str, list[Any]] = {}
    for block in model.unit.values():
        bodies.setdefault(block.body, []).append(block)
    apart = solve_by_agents(model, EventNewton(), progress=False)
    mesh = nx.complete_graph(bodies)
    joined = solve_by_agents(model, EventNewton(), agents=bodies, graph=mesh, progress=False)
    table = pd.DataFrame(
        {"point to point": apart.dispatch.iloc[0], "concentrators": joined.dispatch.iloc[0]}
    )
    findings.tables["layouts"] = table
    findings.claims.append(
        Claim(
            "One concentrator a body against point-to-point links",
            "the same dispatch, to 0.0004 MW",
            f"the same to {np.ptp(table.to_numpy(), axis=1).max():.4f} MW, in "
            f"{joined.rounds:,} against {apart.rounds:,} rounds and "
            f"{joined.messages:,} against {apart.messages:,} messages",
        )
    )


class _ShakenTrigger(Trigger):
    """After some rounds, each agent draws each of its five parameters anew in every round."""

    def __init__(self, reserve: Array, bound: float, seed: int) -> None:
        super().__init__(reserve)
        self._bound, self._random, self._rounds = bound, np.random.default_rng(seed), 0

    def fires(self, *drifts: Array) -> Array:
        self._rounds += 1
        for name in _PARAMETERS if self._rounds > _CALM_ROUNDS else ():
            change = self._random.uniform(-self._bound, self._bound, len(self.reserve))
            setattr(self, name, getattr(Trigger, name) * (1 + change))
        return super().fires(*drifts)


@dataclass
class _Perturbed(EventNewton):
    name = "perturbed-event-newton"

    bound: float = 0.0
    draw: int = 0

    def new_trigger(self, agents: Agents) -> Trigger:
        return _ShakenTrigger(super().new_trigger(agents).reserve, self.bound, self.draw)


def _perturb(findings: Findings, model: Any, bounds: list[float], draws: int) -> None:
    judge, rows = Judge(model, solve(model)), []
    for bound, draw in [(0.0, 0), *((bound, draw) for bound in bounds for draw in range(draws))]:
        solution = solve_by_agents(model, _Perturbed(bound=bound, draw=draw), progress=False)
        rows.append((bound, draw, judge(solution).passed, solution.rounds, solution.messages))
    table = pd.DataFrame(rows, columns=["bound", "draw", "passed", "rounds", "messages"])
    findings.tables["perturbed-gains"] = table.set_index(["bound", "draw"])
    shaken = table.iloc[1:]
    findings.claims.append(
        Claim(
            f"The trigger's gains perturbed by up to {max(bounds):.0%}",
            "still converges",
            f"{shaken['passed'].sum()} of {len(shaken)} runs pass validation, in "
            f"{shaken['rounds'].min():,} to {shaken['rounds'].max():,} rounds "
            f"({table['rounds'][0]:,} unperturbed)",
        )
    )
