"""What one rank does with its own bodies.

A balance that other ranks are in becomes Σ net − trade = 0. The trade is free, so that nothing is
concluded from half a row. It belongs to an agent that is in no shard, and the run never sees it.
"""

from __future__ import annotations

import pickle
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from decomposers.decomposition.model import PartialDecomposition, rows_of
from decomposers.decomposition.ownership import find_owners
from decomposers.parallel.job import Gather, Job, Report
from decomposers.parallel.pool import combined
from decomposers.partition.lifting import COUPLING
from decomposers.partition.routes import Topology, find_routes
from decomposers.partition.shard import PublicLayout, Shard, State, even_shares, private_part
from decomposers.partition.split import Kind, rows_by_members
from decomposers.runner import Runner
from decomposers.runtime.loop import Outcome, Settings
from mesmodel.building.build import build_model
from mesmodel.building.checks import CheckedCase
from mesmodel.building.network import add_demand
from mesmodel.reading.compiler import compile_model
from mesmodel.results.balances import block_of
from mesmodel.results.solution import Solution
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

_NONE = np.zeros(0, int)


@dataclass(frozen=True)
class Subcase:
    case: CheckedCase  # its own units and lines, with all agents and links
    rank: int
    agent_rank: Array
    graph: nx.Graph
    topology: Topology
    order: dict[str, int]  # of all units and lines
    method: bytes
    settings: Settings

    def solve(self, gather: Gather, run: Callable[[Job], Report]) -> Any:
        """Its solution and all balances, or None where it turns out that the whole is needed."""
        started = time.perf_counter() - self.settings.time_spent
        with PauseGC():
            own, public, cells = self._opened(build_model(self.case), gather)
            # Long sums change the form of messages, and a row of constants has no member here.
            is_odd = np.any(own.labels.is_sum) or len(self.agent_rank) in own.lifted.row_owner
            if is_odd or any(vars(own.convexity).values()) or len(own.lifted.program.integers):
                return None
            shard = self._shard(own, public, gather)
        gather(True)  # so that no rank runs without the others
        settings = replace(self.settings, time_spent=time.perf_counter() - started)
        if not isinstance(outcome := run(Job(shard, self.method, settings)), Outcome):
            raise outcome
        with PauseGC():
            solution = self._solution(own, public, shard, outcome, gather)
        return None if solution.status == Status.RELAXED else (solution, cells)

    def _opened(self, model: Any, gather: Gather) -> tuple[PartialDecomposition, Array, Any]:
        """Also the public number of each of its rows, and of all balances."""
        # As in the whole model, balances go by their first members, and flows come after nets.
        firsts = {cell: row.args[0].args[0] for cell, row in model.case_info.balances.items()}
        keys = [
            (not m.is_named_expression_type(), self.order[block_of(m).index()], k, cell)
            for k, (cell, m) in enumerate(firsts.items())
        ]
        ranks_in = Counter(key[-1] for key in sorted(chain(*gather(keys))))
        model.border = pyo.Block()
        model.border.agent, model.border.trade = "", pyo.Var(pyo.Any, dense=False)
        for cell in (cell for cell in firsts if ranks_in[cell] > 1):
            add_demand(model, cell, model.border.trade[cell])
        compiled, cells = compile_model(model), {cell: k for k, cell in enumerate(ranks_in)}
        own = PartialDecomposition.lifted_from(compiled, *find_owners(compiled, None), _NONE, False)
        # The rows that are no balances follow those, with the ranks taking turns.
        turns = (self.agent_rank.max() + 1) * np.arange(own.lifted.program.row_count)
        public = len(cells) + self.rank + turns
        public[rows_of(compiled, [model.balance[c] for c in firsts])] = [cells[c] for c in firsts]
        return own, public, cells

    def _shard(self, own: PartialDecomposition, public: Array, gather: Gather) -> Shard:
        """In the layout that the whole model has."""
        program, (kinds, kind) = own.lifted.program, own.row_kinds
        numbers, trader = public.tolist(), len(self.agent_rank)
        parts = [
            (numbers[row], set(agents) - {trader}, program.row_upper.item(row), kinds[kind[row]])
            for agents, rows in rows_by_members(own.lifted).items()
            for row in rows
        ]
        parts = sorted(chain(*gather(parts)), key=lambda part: part[0])
        members, number = defaultdict[int, set[int]](set), dict[Kind, int]()
        count = max([0, *(part[0] for part in parts)]) + 1
        sides, row_kind = np.zeros(count), np.zeros(count, int)
        for row, agents, side, name in parts:
            members[row] |= agents
            sides[row] += side
            row_kind[row] = number.setdefault(name, len(number))
        by_members: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for row, agents in members.items():
            by_members[tuple(sorted(agents))].append(row)
        routes = find_routes(self.graph, self.topology, by_members)
        whole = list(self.case.agents), self.agent_rank, self.topology, routes
        # Only the laws of networks fix variables.
        by_slot = even_shares(routes, sides), 0.0 * routes.slot_row, row_kind[routes.slot_row]
        layout = PublicLayout(*whole, *by_slot, len(number), period_count=0, is_convex=True)
        part = private_part(own, np.flatnonzero(self.agent_rank == self.rank))
        rows = np.flatnonzero(own.lifted.row_owner == COUPLING)
        entries = program.matrix[rows][:, part.variable_ids].tocoo()
        places = public[rows][entries.row], entries.col
        terms = sparse.coo_array((entries.data, places), (count, part.program.size))
        return Shard.of(part, terms, layout, self.rank)

    def _solution(
        self, own: PartialDecomposition, public: Array, shard: Shard, ran: Outcome, gather: Gather
    ) -> Solution:
        """With all ranks' counts and prices, and the trades held, so that no review moves them."""
        lifted, program = own.lifted.program, own.compiled.program
        told = replace(ran, x=_NONE, row_multipliers=_NONE, state=State(_NONE, _NONE))
        heard = gather((told, shard.slot_row, program.constant))
        outcomes, rows, constants = zip(*heard, strict=True)
        slot_row = pd.Index(public).get_indexer(np.concatenate(rows))
        price = np.concatenate([each.price for each in outcomes])[slot_row >= 0]
        x, trades = np.zeros(lifted.size), np.flatnonzero(own.lifted.owner == len(self.agent_rank))
        x[shard.variable_ids] = ran.x
        x[trades] = lifted.matrix[:, trades].T @ np.nan_to_num(lifted.row_upper - lifted.matrix @ x)
        program.lower[trades] = program.upper[trades] = x[trades]
        own = replace(own, routes=replace(own.routes, slot_row=slot_row[slot_row >= 0]))
        whole = replace(combined(outcomes), x=x, price=price, row_multipliers=ran.row_multipliers)
        solution = Runner(pickle.loads(self.method)[0], self.settings).solution(own, whole, 0.0)
        if solution.history is not None:
            solution.history["objective"] += sum(constants) - program.constant
        del own.compiled.model.border  # which leaves the trades without names
        return solution
