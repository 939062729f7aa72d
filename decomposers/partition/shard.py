"""The part of a decomposed model that one process holds: its own agents' data and no other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from decomposers.partition.lifting import COUPLING
from decomposers.partition.risk import RiskLabels
from decomposers.partition.routes import ROOT, Routes, Topology
from decomposers.partition.split import Split
from mesmodel.program.program import Program
from mesmodel.support.arrays import Array


@dataclass(frozen=True)
class Scales:
    """A typical quantity and price for each coupling row. They are guesses, to steer by."""

    quantity: Array  # by slot
    price: Array
    money: float  # a typical quantity times its price
    corrected_from: Array | None = None  # the prices before a run first corrected them

    @property
    def first_price(self) -> Array:
        """As guessed from the data, which leaves out a penalty even if it is paid."""
        return self.price if self.corrected_from is None else self.corrected_from

    def take(self, slots: Array) -> Scales:
        return Scales(self.quantity[slots], self.price[slots], self.money, self.first_price[slots])


@dataclass(frozen=True)
class State:
    """Where a run stands, or starts from. NaN marks what is not known."""

    x: Array  # by variable
    price: Array  # by slot
    memory: Mapping[str, Array] = field(default_factory=dict)  # the method's own, by arc
    scales: Scales | None = None  # where given, the agents need not agree on them again
    rescaled: Array | None = None  # by slot: whether its scales were corrected just now

    def part_for(self, shard: Shard) -> State:
        slots = shard.row_trees.ids
        memory = {name: values[shard.arc_ids] for name, values in self.memory.items()}
        scales = self.scales and self.scales.take(slots)
        return State(self.x[shard.variable_ids], self.price[slots], memory, scales)


@dataclass(frozen=True)
class Forest:
    """One shard's nodes of some trees that span the shards."""

    ids: Array  # sorted; messages are addressed to these
    parent: Array  # an id, or ROOT
    uplink: Array
    children: Array  # ids, wherever they are
    child_parent: Array  # a place among this shard's nodes
    child_uplink: Array

    @classmethod
    def of(cls, ids: Array, parent: Array, uplink: Array) -> Forest:
        place = np.full(len(parent) + 1, ROOT)  # the last is that of a root's parent
        place[ids] = np.arange(len(ids))
        below = np.flatnonzero(place[parent] != ROOT)
        return cls(ids, parent[ids], uplink[ids], below, place[parent[below]], uplink[below])

    @property
    def child_count(self) -> Array:
        return np.bincount(self.child_parent, minlength=len(self.ids))

    def places(self, ids: Array) -> Array:
        is_whole = self.ids[-1] == len(self.ids) - 1
        return ids if is_whole else np.searchsorted(self.ids, ids)


@dataclass(frozen=True)
class PublicLayout:
    """What all agents are told before a run. Coupling rows go by their numbers in `routes`."""

    names: list[str]
    agent_rank: Array
    topology: Topology
    routes: Routes
    share: Array  # by slot: its part of its row's right-hand side
    fixed_terms: Array  # by slot: the summed size of the fixed variables' terms in that side
    slot_kind: Array
    kind_count: int
    period_count: int  # of the integer variables, and zero if there are none
    is_convex: bool  # whether the whole model is taken to be
    of_owners: bool = False  # each slot holds a net trade alone, and no message may count anything


@dataclass(frozen=True)
class PrivatePart:
    """The data of one rank's agents. Arrays named `*_ids` give places in the gathered answer."""

    program: Program  # their costs and local constraints
    variable_ids: Array
    row_ids: Array
    variable_agent: Array  # a place among this rank's agents
    variable_series: Array  # the same for one variable in all periods
    variable_period: Array  # of an integer variable
    is_slack: Array  # by variable
    is_copy: Array
    is_auxiliary: Array  # it stands for a kinked expression of the user's, such as |x − y|
    is_share: Array  # a variable that stands for its agent's long or nonlinear part of a row
    is_sum: Array | None  # it stands for a long sum inside a term; None if the model has none
    is_complementary: Array | None  # by row: flow·breach ≤ 0; None if the model has none
    has_fixed_values: Array  # by agent: whether a local row holds a variable that the user fixed


@dataclass(frozen=True)
class Shard(PrivatePart):
    """A private part in its place in the layout. Indices are local, except in `*_ids`."""

    rank: int
    agent_rank: Array  # of every agent
    topology: Topology
    names: list[str]
    agent_tree: Forest
    coupling: sparse.csr_array  # slots × variables
    share: Array
    fixed_terms: Array
    row_trees: Forest  # over slots
    deepest_row: int
    all_slots: int  # their number, over all agents
    slot_agent: Array
    slot_row: Array
    slot_count: Array  # of each slot's row, over all agents
    slot_kind: Array
    kind_count: int
    period_count: int
    arc_ids: Array
    arc_slot: Array
    arc_link: Array
    arc_twin: Array  # a place among the own arcs followed by those that each peer sends
    border: Mapping[int, Array]  # for each peer in order of rank, the arcs that are sent to it
    is_convex: bool
    of_owners: bool
    start: State | None = None
    risk: RiskLabels | None = None
    is_one_of_many: bool = False  # it is solved again and again, in windows or in a dive

    @classmethod
    def of(cls, own: PrivatePart, terms: sparse.sparray, layout: PublicLayout, rank: int) -> Shard:
        """`terms` has the own variables' coefficients in the coupling rows, by their numbers."""
        routes, topology, agent_rank = layout.routes, layout.topology, layout.agent_rank
        mine = agent_rank == rank
        agents, slots = np.flatnonzero(mine), np.flatnonzero(mine[routes.slot_agent])
        slot_row = routes.slot_row[slots]
        slot_agent = np.searchsorted(agents, routes.slot_agent[slots])

        entries, keys = sparse.coo_array(terms), slot_row * len(agents) + slot_agent
        wanted = entries.row.astype(int) * len(agents) + own.variable_agent[entries.col]
        order = np.argsort(keys)
        places = order[np.searchsorted(keys, wanted, sorter=order)], entries.col

        arc_rank = agent_rank[routes.slot_agent[routes.arc_slot]]
        arcs, far_rank = np.flatnonzero(arc_rank == rank), arc_rank[routes.arc_twin]
        peers = sorted(set(agent_rank[topology.target[mine[topology.source]]].tolist()) - {rank})
        heard = [arcs, *(np.flatnonzero((arc_rank == peer) & (far_rank == rank)) for peer in peers)]
        arc_place = np.zeros(len(arc_rank), int)
        arc_place[np.concatenate(heard)] = np.arange(sum(map(len, heard)))
        return cls(
            **vars(own),
            rank=rank,
            agent_rank=agent_rank,
            topology=topology,
            names=[layout.names[agent] for agent in agents],
            agent_tree=Forest.of(agents, topology.parent, topology.uplink),
            coupling=sparse.csr_array((entries.data, places), (len(slots), own.program.size)),
            share=layout.share[slots],
            fixed_terms=layout.fixed_terms[slots],
            row_trees=Forest.of(slots, routes.slot_parent, routes.slot_uplink),
            deepest_row=routes.deepest,
            all_slots=len(routes.slot_row),
            slot_agent=slot_agent,
            slot_row=slot_row,
            slot_count=np.bincount(routes.slot_row)[slot_row],
            slot_kind=layout.slot_kind[slots],
            kind_count=layout.kind_count,
            period_count=layout.period_count,
            arc_ids=arcs,
            arc_slot=np.searchsorted(slots, routes.arc_slot[arcs]),
            arc_link=routes.arc_link[arcs],
            arc_twin=arc_place[routes.arc_twin[arcs]],
            border={peer: np.flatnonzero(far_rank[arcs] == peer) for peer in peers},
            is_convex=layout.is_convex,
            of_owners=layout.of_owners,
        )

    @cached_property
    def share_rows(self) -> sparse.csr_array:
        """Slots × local rows: a one where the row defines the share that stands in the slot."""
        shares = np.flatnonzero(self.is_share)
        return sparse.csr_array(-self.coupling[:, shares] @ self.program.matrix[:, shares].T)


def make_shards(
    whole: Split, agent_rank: Array | None = None, start: State | None = None
) -> list[Shard]:
    """One shard for each rank, by default a single one with every agent."""
    lifted, routes, (kinds, row_kind) = whole.lifted, whole.routes, whole.row_kinds
    program, rows = lifted.program, routes.slot_row
    layout = PublicLayout(
        names=whole.names,
        agent_rank=np.zeros(len(whole.names), int) if agent_rank is None else agent_rank,
        topology=whole.topology,
        routes=routes,
        share=even_shares(routes, program.row_upper),
        fixed_terms=lifted.fixed_terms[rows],
        slot_kind=row_kind[rows],
        kind_count=len(kinds),
        period_count=lifted.padded(whole.labels.period)[program.integers].max(initial=-1) + 1,
        is_convex=whole.labels.is_convex,
    )
    terms = sparse.diags_array(1.0 * (lifted.row_owner == COUPLING)) @ program.matrix
    shards, risk = [], whole.labels.risk
    if risk and (lifted.row_owner[np.flatnonzero(risk.is_tail)] != COUPLING).any():
        risk = None  # one agent has all the costs
    for rank in range(layout.agent_rank.max() + 1):
        own = private_part(whole, np.flatnonzero(layout.agent_rank == rank))
        shard = Shard.of(own, terms[:, own.variable_ids], layout, rank)
        own_risk = risk and risk.taken(shard.slot_row, shard.variable_ids)
        shards.append(replace(shard, start=start and start.part_for(shard), risk=own_risk))
    return shards


def even_shares(routes: Routes, sides: Array) -> Array:
    """By slot: its part of its row's right-hand side, which is nothing for a relay."""
    rows, is_member = routes.slot_row, routes.slot_is_member
    return is_member * sides[rows] / np.bincount(rows, is_member)[rows]


def private_part(whole: Split, agents: Array) -> PrivatePart:
    lifted, labels = whole.lifted, whole.labels
    variables = np.flatnonzero(np.isin(lifted.owner, agents))
    rows = np.flatnonzero(np.isin(lifted.row_owner, agents))
    added = [what for what, _, _ in lifted.added_variables]
    first = lifted.program.size - len(added)
    role = np.pad(np.array(added, "U5"), (first, 0))[variables]
    is_sum = lifted.extended(np.broadcast_to(labels.is_sum, first)) == 1
    complementary = np.flatnonzero(labels.is_complementary)
    return PrivatePart(
        program=lifted.program.restricted(variables, rows),
        variable_ids=variables,
        row_ids=rows,
        variable_agent=np.searchsorted(agents, lifted.owner[variables]),
        variable_series=np.unique(whole.variable_series[variables], return_inverse=True)[1],
        variable_period=lifted.padded(labels.period)[variables],
        is_slack=role == "slack",
        is_copy=role == "copy",
        is_auxiliary=lifted.padded(labels.is_auxiliary)[variables],
        is_share=role == "share",
        is_sum=is_sum[variables] if is_sum.any() else None,
        is_complementary=np.isin(rows, complementary) if len(complementary) else None,
        has_fixed_values=np.isin(agents, lifted.row_owner[lifted.fixed_terms > 0]),
    )
