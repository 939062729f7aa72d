"""The caller's side: it checks and cuts the case, lays out the routes, and joins the answers."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import networkx as nx
import numpy as np
from pyomo.common.gc_manager import PauseGC

from decomposers.parallel.job import RoutineStep, packed
from decomposers.parallel.pool import combined, default_workers, worker_pool
from decomposers.partition.routes import Topology, find_routes, link_graph
from decomposers.partition.shard import PublicLayout, even_shares
from decomposers.partition.split import Kind
from decomposers.runner import Runner
from decomposers.runtime.progress import progress_bar
from decomposers.subcases.cutting import can_cut, cut_case
from decomposers.subcases.joining import joined, reviewed_whole
from decomposers.subcases.rank import RowPart, own_bodies
from mesmodel.building.info import Cell
from mesmodel.building.links import agent_bodies
from mesmodel.results.solution import Solution
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array
from mesmodel.system import System


def solve_subcases(system: System, runner: Runner, started: float) -> Solution | None:
    """None where there is one rank, or the run needs the whole model."""
    workers = default_workers() if runner.workers is None else runner.workers
    if not (isinstance(workers, Integral) and workers > 1 and can_cut(system, runner)):
        return None
    if (ranks := min(workers, len(agent_bodies(system._records)))) < 2:
        return None
    method, settings = packed(runner.method), runner.settings
    with worker_pool(ranks, own_bodies.__module__) as pool:
        with PauseGC():
            case = system._checked()
            names = list(case.agents)
            topology = Topology.of(graph := link_graph(names, case.links, None))
            if (cut := cut_case(case, topology, ranks)) is None:
                return None
        agent_rank, cases = cut
        order = {part.name: k for k, part in enumerate(case.parts)}
        starts = [
            RoutineStep((c, runner.nonconvex, k, ranks), own_bodies) for k, c in enumerate(cases)
        ]
        del case, cut, cases
        numbers, shared = _numbered(pool.run(starts), order)
        if None in (rows := pool.run([RoutineStep((numbers, shared))] * ranks)):
            return None
        with PauseGC():
            layout = _layout(rows, names, agent_rank, graph, topology)
        pool.run([RoutineStep(layout)] * ranks)
        slot_rank = agent_rank[layout.routes.slot_agent]
        del rows, layout
        settings = replace(settings, time_spent=time.perf_counter() - started)
        with progress_bar(runner.method.name, settings.tol, runner.progress) as show:
            outcomes = pool.run([RoutineStep((method, settings))] * ranks, show)
        whole = replace(combined(outcomes), price=np.empty(len(slot_rank)))
        for rank, outcome in enumerate(outcomes):
            whole.price[slot_rank == rank] = outcome.price
        with PauseGC():
            answers = pool.run([RoutineStep(whole)] * ranks)
            solution = joined(answers, order, list(numbers))
    if any(answer.solution.status == Status.RELAXED for answer in answers):
        solution = reviewed_whole(solution, system.build())
    solution.seconds = time.perf_counter() - started
    return runner.advised(solution, whole)


def _numbered(
    firsts: Sequence[Mapping[Cell, tuple[bool, str]]], order: Mapping[str, int]
) -> tuple[dict[Cell, int], set[Cell]]:
    """Each balance's row in the whole model, and the balances of several ranks."""
    found = [((last, order[name]), c) for each in firsts for c, (last, name) in each.items()]
    counts = Counter(cell for _, cell in sorted(found, key=lambda pair: pair[0]))
    return {cell: k for k, cell in enumerate(counts)}, {c for c, n in counts.items() if n > 1}


def _layout(
    parts: Sequence[Mapping[int, RowPart]],
    names: list[str],
    agent_rank: Array,
    graph: nx.Graph,
    topology: Topology,
) -> PublicLayout:
    """The one that the whole model has."""
    members: dict[int, tuple[int, ...]] = defaultdict(tuple)
    kinds: dict[Kind, int] = {}
    count = max(max(each, default=0) for each in parts) + 1
    sides, row_kind = np.zeros(count), np.zeros(count, int)
    for row, part in sorted(item for each in parts for item in each.items()):
        members[row] += part.members
        sides[row] += part.side
        row_kind[row] = kinds.setdefault(part.kind, len(kinds))
    rows_of: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for row, agents in members.items():
        rows_of[tuple(sorted(agents))].append(row)
    routes = find_routes(graph, topology, rows_of)
    return PublicLayout(
        names=names,
        agent_rank=agent_rank,
        topology=topology,
        routes=routes,
        share=even_shares(routes, sides),
        fixed_terms=np.zeros(len(routes.slot_row)),  # only the laws of networks fix variables
        slot_kind=row_kind[routes.slot_row],
        kind_count=len(kinds),
        period_count=0,
        is_convex=True,
    )
