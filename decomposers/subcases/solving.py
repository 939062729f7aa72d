"""The caller's side: whether a run needs the whole model, and if not, each rank's part of it."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import fields, replace
from numbers import Integral

import numpy as np
from pyomo.common.gc_manager import PauseGC

from decomposers.method import Method
from decomposers.parallel.assignment import assign_ranks
from decomposers.parallel.job import Task, packed
from decomposers.parallel.pool import default_workers, worker_pool
from decomposers.partition.routes import Topology, link_graph
from decomposers.runner import Runner
from decomposers.runtime.progress import progress_bar
from decomposers.subcases.joining import joined
from decomposers.subcases.rank import Subcase
from mesmodel.building.checks import CheckedCase
from mesmodel.building.links import agent_bodies
from mesmodel.components import Body, Component, Line, Link, LoadRatio, Node
from mesmodel.results.solution import Solution
from mesmodel.system import System

# What is not listed here takes the whole model, and so does whatever is added to the product later.
_KEYWORDS = ("method", "settings", "workers", "progress", "is_default")
_RECORDS = Component, Line, LoadRatio, Link, Body, Node


def solve_subcases(system: System, runner: Runner, started: float) -> Solution | None:
    """None where there is one rank, or the run needs the whole model."""
    workers = default_workers() if runner.workers is None else runner.workers
    if not (isinstance(workers, Integral) and workers > 1 and _can_cut(system, runner)):
        return None
    if (ranks := min(workers, len(agent_bodies(system._records)))) < 2:
        return None
    with worker_pool(ranks, Subcase.__module__) as pool:
        with PauseGC():
            if not (parts := _cut(system._checked(), ranks, runner, started)):
                return None
        with progress_bar(runner.method.name, runner.settings.tol, runner.progress) as show:
            answers = pool.run([Task(part.solve, ranks) for part in parts], show)
        with PauseGC():
            return None if None in answers else joined(answers, parts[0].order, started)


def _can_cut(system: System, runner: Runner) -> bool:
    method, kinds = runner.method, set(map(type, system._records))
    hooks = "choose", "arrange", "check"
    return (
        all(getattr(runner, f.name) is f.default for f in fields(runner) if f.name not in _KEYWORDS)
        and all(getattr(type(method), hook) is getattr(Method, hook) for hook in hooks)
        and not (method.needs_coordinator or method.needs_reliable_links and runner.settings.faults)
        # The `build` of a user's class may reach into any block.
        and all(issubclass(k, _RECORDS) and k.__module__.startswith("mesmodel.") for k in kinds)
        and system.emission_cap is None
    )


def _cut(case: CheckedCase, ranks: int, runner: Runner, started: float) -> list[Subcase]:
    """Empty unless balances alone tie the ranks."""
    layout, counts = case.layout, Counter(part.agent for part in case.parts)
    if layout.dc or layout.ac or layout.gas or layout.heat:
        return []
    topology = Topology.of(graph := link_graph(list(case.agents), case.links, None))
    work = np.array([1.0 + counts[agent] for agent in case.agents])
    agent_rank = assign_ranks(topology, list(case.agents.values()), work, ranks)
    of_agent = dict(zip(case.agents, agent_rank.tolist(), strict=True))
    home = {part.name: of_agent[part.agent] for part in case.parts}
    if len(set(home.values())) < ranks or any(home[r.load] != home[r.other] for r in case.ratios):
        return []
    # A node keeps a rank from pooling a carrier whose lines are all elsewhere.
    ends = {line.carrier: line.from_ for line in case.lines}
    nodes = {(body, c): Node(body, carrier=c) for c, body in ends.items()} | layout.nodes
    rest = replace(case, layout=replace(layout, nodes=nodes), records=[])

    def own(rank: int) -> CheckedCase:
        units = [unit for unit in case.units if home[unit.name] == rank]
        lines = [line for line in case.lines if home[line.name] == rank]
        ratios = [ratio for ratio in case.ratios if home[ratio.load] == rank]
        return replace(rest, units=units, lines=lines, ratios=ratios)

    settings = replace(runner.settings, time_spent=time.perf_counter() - started)
    order, method = {name: k for k, name in enumerate(home)}, packed(runner.method)
    public = agent_rank, graph, topology, order, method, settings
    return [Subcase(own(rank), rank, *public) for rank in range(ranks)]
