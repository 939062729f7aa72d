"""Which runs need no whole model, and each rank's part of their case."""

from __future__ import annotations

from collections import Counter
from dataclasses import fields, replace

import numpy as np

from decomposers.method import Method
from decomposers.parallel.assignment import assign_ranks
from decomposers.partition.routes import Topology
from decomposers.runner import Runner
from mesmodel.building.checks import CheckedCase
from mesmodel.components import Body, Component, Line, Link, LoadRatio, Node
from mesmodel.support.arrays import Array
from mesmodel.system import System

# What is not listed here takes the whole model, and so does whatever is added to the product later.
_KEYWORDS = ("method", "settings", "workers", "progress", "nonconvex", "is_default")
_RECORDS = Component, Line, LoadRatio, Link, Body, Node


def can_cut(system: System, runner: Runner) -> bool:
    """Whether, as far as can be told before any check, nothing asks for the whole model."""
    method, hooks = runner.method, ("choose", "arrange", "check")
    others = (each for each in fields(runner) if each.name not in _KEYWORDS)
    kinds = set(map(type, system._records))
    return (
        all(getattr(runner, each.name) is each.default for each in others)
        and all(getattr(type(method), hook) is getattr(Method, hook) for hook in hooks)
        and not (method.needs_coordinator or method.needs_reliable_links and runner.settings.faults)
        # The `build` of a user's class may reach into any block.
        and all(issubclass(k, _RECORDS) and k.__module__.startswith("mesmodel.") for k in kinds)
        and system.emission_cap is None
    )


def cut_case(
    case: CheckedCase, topology: Topology, ranks: int
) -> tuple[Array, list[CheckedCase]] | None:
    """The rank of each agent, and the ranks' cases. None unless balances alone tie those."""
    layout, counts = case.layout, Counter(part.agent for part in case.parts)
    if layout.dc or layout.ac or layout.gas or layout.heat:
        return None
    work = np.array([1.0 + counts[agent] for agent in case.agents])
    agent_rank = assign_ranks(topology, list(case.agents.values()), work, ranks)
    of_agent = dict(zip(case.agents, agent_rank.tolist(), strict=True))
    home = {part.name: of_agent[part.agent] for part in case.parts}
    if len(set(home.values())) < ranks or any(home[r.load] != home[r.other] for r in case.ratios):
        return None
    # A node keeps a rank from pooling a carrier whose lines are all elsewhere.
    ends = {line.carrier: line.from_ for line in case.lines}
    nodes = {(body, c): Node(body, carrier=c) for c, body in ends.items()} | layout.nodes
    return agent_rank, [
        replace(
            case,
            units=[unit for unit in case.units if home[unit.name] == rank],
            lines=[line for line in case.lines if home[line.name] == rank],
            ratios=[ratio for ratio in case.ratios if home[ratio.load] == rank],
            layout=replace(layout, nodes=nodes),
            warnings=list(case.warnings),
            records=[],
        )
        for rank in range(ranks)
    ]
