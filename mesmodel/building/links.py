"""Agents, and the graph over which they talk."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence

from mesmodel.building.bodies import ends_of
from mesmodel.components import Component, Line, Link, LoadRatio
from mesmodel.components.base import Record, located
from mesmodel.components.line import router_of
from mesmodel.support.graphs import connected_parts
from mesmodel.support.wording import listing, suggestion

log = logging.getLogger("mesmodel")
Pair = tuple[str, str]


def unit_agents(records: Sequence[Record]) -> dict[str, str]:
    """Each unit's agent: the one given, or that of the loads it is tied to, or its own name."""
    units = [r for r in records if isinstance(r, Component)]
    agents = {str(unit.name): str(unit.agent or unit.name) for unit in units}
    order = {str(unit.name): k for k, unit in enumerate(units) if not unit.agent}
    ties = [(str(r.load), str(r.other)) for r in records if isinstance(r, LoadRatio)]
    for group in connected_parts((), (pair for pair in ties if set(pair) <= order.keys())):
        agents.update(dict.fromkeys(group, min(group, key=order.__getitem__)))
    return agents


def agent_bodies(records: Sequence[Record]) -> dict[str, str]:
    """Each agent's body. An agent with units in several bodies counts to the first."""
    agent_of = unit_agents(records)
    bodies: dict[str, str] = {}
    for unit in records:
        if isinstance(unit, Component):
            bodies.setdefault(agent_of[str(unit.name)], str(unit.body))
    for line in records:
        if isinstance(line, Line):
            bodies.update({router_of(end): str(end) for end in (line.from_, line.to)})
    return bodies


def _members(agents: Mapping[str, str]) -> dict[str, list[str]]:
    """Each body's agents, its router first."""
    members: dict[str, list[str]] = {}
    for agent, body in agents.items():
        group = members.setdefault(body, [])
        group.insert(0 if agent == router_of(body) else len(group), agent)
    return members


def _unique(pairs: Iterable[Pair]) -> list[Pair]:
    seen: dict[frozenset[str], Pair] = {}
    for a, b in pairs:
        if a != b:
            seen.setdefault(frozenset((a, b)), (a, b))
    return list(seen.values())


def derive_links(
    agents: Mapping[str, str], lines: Sequence[Line], units: Sequence[Component] = ()
) -> list[Pair]:
    """A star in each body, links along lines and converters, and a de Bruijn graph over the rest.

    A de Bruijn graph has at most four links a node, and its diameter grows with the logarithm.
    """
    members = _members(agents)
    groups = list(members.values())
    stars = [(group[0], agent) for group in groups for agent in group[1:]]
    along = [(router_of(line.from_), router_of(line.to)) for line in lines]
    head = {body: group[0] for body, group in members.items()}
    joined = list(along)
    for unit in units:
        for body in list(ends_of(unit).values())[1:]:  # where it has no agent, the first to come
            far = head.setdefault(body, unit.agent)
            along.append((unit.agent, far))
            joined.append((head[agents[unit.agent]], head[agents[far]]))
    heads = [part[0] for part in connected_parts((group[0] for group in groups), joined)]
    count = len(heads)
    between = [(heads[k], heads[(2 * k + bit) % count]) for k in range(count) for bit in (0, 1)]
    return _unique([*stars, *along, *between])


def complete_links(
    links: Sequence[Link], agents: Mapping[str, str], faults: list[str], warnings: list[str]
) -> list[Pair]:
    """The user's links, plus one for each agent that they leave out. All must be connected."""
    unknown = [
        located(link, column, f"there is no agent {name!r}. {suggestion(name, agents)}")
        for link in links
        for column, name in (("from", link.from_), ("to", link.to))
        if name not in agents
    ]
    if unknown:
        faults += unknown
        return []
    pairs = _unique((link.from_, link.to) for link in links)
    named = {agent for pair in pairs for agent in pair}
    attached = []
    for group in _members(agents).values():
        host = next((agent for agent in group if agent in named), None)
        attached += [(agent, host) for agent in group if host and agent not in named]
    if attached:
        added = listing(f"{agent} is attached to {host}" for agent, host in attached)
        warnings.append(f"links: an agent that no link names joins one of its body: {added}.")
        log.info(warnings[-1])
    parts = sorted(connected_parts(agents, pairs + attached), key=len, reverse=True)
    if len(parts) > 1:
        source = links[0]._origin.partition(", row")[0] or "links"
        apart = listing(f"{{{listing(part)}}}" for part in parts[1:])
        faults.append(
            f"{source}: the links leave {apart} cut off from {{{listing(parts[0])}}}. "
            f"Add a link between the parts, such as {parts[1][0]} to {parts[0][0]}."
        )
    return pairs + attached


def without_agents(links: Sequence[Link], gone: set[str]) -> list[Link]:
    """The links without some agents. Neighbours that only they connected are linked directly."""
    kept = list(links)
    for agent in sorted(gone):
        ends = [(str(link.from_), str(link.to)) for link in kept]
        neighbours = [a if b == agent else b for a, b in ends if agent in (a, b) and a != b]
        kept = [link for link, pair in zip(kept, ends, strict=True) if agent not in pair]
        parts = connected_parts(neighbours, (pair for pair in ends if agent not in pair))
        kept += [Link(neighbours[0], part[0]) for part in parts[1:] if part[0] in neighbours]
    return kept
