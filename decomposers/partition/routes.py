"""Who tracks each coupling row, and over which links.

A *slot* is one agent's view of one row. An *arc* is one slot's end of a link to another slot
of the same row. Rows with the same agents in them, such as the periods of a balance, share a
route. All of this follows from who is linked to whom, and uses no agent's data.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from mesmodel.errors import CaseError
from mesmodel.support.arrays import Array, counting

ROOT = -1  # the parent of a tree's root
Neighbours = Mapping[int, Iterable[int]]


@dataclass(frozen=True)
class Topology:
    """The directed links, and a shallow spanning tree. Link k ^ 1 is link k the other way."""

    source: Array
    target: Array
    parent: Array  # of each agent
    depth: Array

    @classmethod
    def of(cls, graph: nx.Graph) -> Topology:
        ends = np.array(sorted(sorted(edge) for edge in graph.edges), int).reshape(-1, 2)
        parent, depth = np.full(len(graph), ROOT), np.zeros(len(graph), int)
        for agent, above in _central_tree(nx.to_dict_of_lists(graph)).items():
            if above != ROOT:
                parent[agent], depth[agent] = above, depth[above] + 1
        return cls(ends.ravel(), ends[:, ::-1].ravel(), parent, depth)

    @cached_property
    def link(self) -> dict[tuple[int, int], int]:
        pairs = zip(self.source.tolist(), self.target.tolist(), strict=True)
        return {pair: number for number, pair in enumerate(pairs)}

    @cached_property
    def uplink(self) -> Array:
        """Each agent's link to its parent, or ROOT."""
        return np.array([self.link.get(pair, ROOT) for pair in enumerate(self.parent.tolist())])


@dataclass(frozen=True)
class Routes:
    deepest: int  # the depth of the deepest row's tree
    slot_agent: Array
    slot_row: Array
    slot_is_member: Array  # False for a relay
    slot_parent: Array  # the next slot towards the root of the row's tree, or ROOT
    slot_uplink: Array
    arc_slot: Array
    arc_twin: Array  # the arc at the other end
    arc_link: Array


def link_graph(
    names: list[str], links: Iterable[tuple[str, str]], groups: Iterable[tuple[int, ...]] | None
) -> nx.Graph:
    """The links among these agents, by their numbers.

    With `groups` of agents that share rows, each group that is not yet connected is linked as a
    shallow tree, small groups first, and then all agents are.
    """
    number, graph = {name: k for k, name in enumerate(names)}, nx.empty_graph(len(names))
    known = ((a, b) for a, b in links if a != b and a in number and b in number)
    graph.add_edges_from((number[a], number[b]) for a, b in known)
    for group in [] if groups is None else [*sorted(groups, key=len), tuple(graph)]:
        heads = sorted(min(part) for part in nx.connected_components(graph.subgraph(group)))
        graph.add_edges_from((heads[(k - 1) // 4], heads[k]) for k in range(1, len(heads)))
    if len(parts := sorted(nx.connected_components(graph), key=len)) > 1:
        listed = "; ".join(_few([names[k] for k in sorted(part)]) for part in parts)
        raise CaseError(
            f"The links split the agents into {len(parts)} parts: {listed}. "
            "Add a link between the parts."
        )
    return graph


def _few(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def find_routes(
    graph: nx.Graph,
    topology: Topology,
    rows_of: Mapping[tuple[int, ...], list[int]],
    everywhere: Mapping[tuple[int, ...], list[int]] | None = None,
) -> Routes:
    """Lay out slots and arcs, given the rows that each group of agents has in common.

    Further rows in `everywhere` are tracked by all agents, over all links.
    """
    neighbours = {agent: sorted(graph[agent]) for agent in graph}
    routed = [(members, rows, _route(neighbours, members)) for members, rows in rows_of.items()]
    routed += [(members, rows, neighbours) for members, rows in (everywhere or {}).items()]
    nodes: list[tuple[int, ...]] = []  # agents on routes, each of which has a slot for each row
    ends: list[tuple[int, ...]] = []  # of links, each of which has an arc for each row
    deepest = 0
    for number, (members, _, around) in enumerate(routed):
        tree, is_member = _central_tree(around), set(members).__contains__
        deepest = max(deepest, *_depths(tree).values())
        place = {agent: k for k, agent in enumerate(tree, len(nodes))} | {ROOT: ROOT}
        for i, above in tree.items():
            nodes.append(
                (number, i, is_member(i), place[above], topology.link.get((i, above), ROOT))
            )
            for j in (j for j in around[i] if i < j):
                ends += (place[i], topology.link[i, j]), (place[j], topology.link[j, i])
    route, agent, member, parent, uplink = np.array(nodes, int).reshape(-1, 5).T
    node, link = np.array(ends, int).reshape(-1, 2).T
    row_counts = np.array([len(rows) for _, rows, _ in routed], int)
    all_rows = np.array([row for _, rows, _ in routed for row in rows], int)
    slots, arcs = row_counts[route], row_counts[route[node]]
    first_row, first_slot, first_arc = (np.cumsum(n) - n for n in (row_counts, slots, arcs))
    return Routes(
        deepest,
        slot_agent=np.repeat(agent, slots),
        slot_row=all_rows[counting(slots, first_row[route])],
        slot_is_member=np.repeat(member > 0, slots),
        slot_parent=np.where(
            np.repeat(parent == ROOT, slots), ROOT, counting(slots, first_slot[parent])
        ),
        slot_uplink=np.repeat(uplink, slots),
        arc_slot=counting(arcs, first_slot[node]),
        arc_twin=counting(arcs, first_arc[np.arange(len(arcs)) ^ 1]),
        arc_link=np.repeat(link, arcs),
    )


def tracked_by_all(routes: Routes, topology: Topology, rows: Array) -> Routes:
    """The same routes, except that every agent tracks these rows."""
    members: dict[int, list[int]] = defaultdict(list)
    slots = np.flatnonzero(routes.slot_is_member)
    for slot in slots[np.lexsort((routes.slot_agent[slots], routes.slot_row[slots]))]:
        members[int(routes.slot_row[slot])].append(int(routes.slot_agent[slot]))
    kept: dict[tuple[int, ...], list[int]] = defaultdict(list)
    spread: dict[tuple[int, ...], list[int]] = defaultdict(list)
    chosen = set(rows.tolist())
    for row, agents in members.items():
        (spread if row in chosen else kept)[tuple(agents)].append(row)
    graph = nx.empty_graph(len(topology.parent))
    graph.add_edges_from(topology.link)
    return find_routes(graph, topology, kept, spread)


def _route(neighbours: Neighbours, members: tuple[int, ...]) -> dict[int, list[int]]:
    """The links among the members and, where those leave some apart, the relays between them."""
    chosen = set(members)
    among = {i: [j for j in neighbours[i] if j in chosen] for i in members}
    if len(_search(among, members[0])) == len(members):
        return among
    hub = max(members, key=lambda agent: len(among[agent]))
    parent = _search(neighbours, hub, wanted=chosen)
    for agent in members:
        while (agent := parent[agent]) != ROOT and agent not in chosen:
            chosen.add(agent)
    return {i: [j for j in neighbours[i] if j in chosen] for i in sorted(chosen)}


def _search(neighbours: Neighbours, root: int, wanted: set[int] | None = None) -> dict[int, int]:
    """Each agent's parent, breadth first. Paths go through `wanted`, and end once all are met."""
    parent, frontier = {root: ROOT}, [root]
    missing = set(wanted or neighbours) - {root}
    while frontier and missing:
        reached = []
        for agent in frontier:
            for neighbour in neighbours[agent]:
                if neighbour not in parent:
                    parent[neighbour] = agent
                    reached.append(neighbour)
        frontier = sorted(reached, key=lambda agent: agent not in missing)
        missing.difference_update(reached)
    return parent


def _central_tree(neighbours: Neighbours) -> dict[int, int]:
    """A shallow breadth-first tree: the stop travels up it and down again."""
    farthest: dict[int, int] = dict.fromkeys(neighbours, 0)  # lower bounds on each one's reach
    best: dict[int, int] = {}
    least, root = len(farthest), next(iter(neighbours))
    for _ in range(8):
        tree = _search(neighbours, root)
        outlier = next(reversed(tree))
        reach = _depths(tree)[outlier]
        if reach < least:
            best, least = tree, reach
        for agent, distance in _depths(_search(neighbours, outlier)).items():
            farthest[agent] = max(farthest[agent], distance)
        root = min(farthest, key=farthest.__getitem__)
        if farthest[root] >= least:
            break
    return best


def _depths(tree: dict[int, int]) -> dict[int, int]:
    depths: dict[int, int] = {}
    for agent, parent in tree.items():
        depths[agent] = depths.get(parent, -1) + 1
    return depths
