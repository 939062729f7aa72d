"""A model split into agents, as users can inspect it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from decomposers.decomposition.areas import AreasLike, Grouping, check_areas, find_areas
from decomposers.decomposition.labelling import labels_of
from decomposers.decomposition.ownership import find_owners, given_links
from decomposers.partition.lifting import COUPLING, VACANT, Lifted, lift
from decomposers.partition.presolve import presolved
from decomposers.partition.routes import ROOT, Routes, Topology, link_graph
from decomposers.partition.split import Split, rows_by_members, split
from decomposers.partition.subproblem import Subproblem
from mesmodel.building.info import joint_info
from mesmodel.errors import CaseError, InfeasibleError
from mesmodel.reading.compiler import Compiled, compile_model
from mesmodel.reading.convexity import Convexity, judge_convexity
from mesmodel.support.arrays import Array
from mesmodel.support.wording import listing


@dataclass(frozen=True, repr=False)
class Decomposition(Split):
    """The agents of a model, the rows that couple them, and who tracks each row."""

    compiled: Compiled
    convexity: Convexity
    _grouping: Grouping | None = None

    @property
    def convexity_doubts(self) -> list[str]:
        return self.convexity.doubts

    @property
    def areas(self) -> pd.Series:
        """The area of each body, and of each agent that has no body. Empty without `areas`."""
        given = self._grouping.of_site if self._grouping else {}
        return pd.Series(given, name="area", dtype=object).rename_axis("body")

    @property
    def graph(self) -> nx.Graph:
        """Who may talk to whom."""
        graph = nx.empty_graph(self.names)
        graph.add_edges_from((self.names[i], self.names[j]) for i, j in self.topology.link)
        return graph

    @property
    def agents(self) -> pd.DataFrame:
        """Each agent's body and size."""
        row_owner, routes = self.lifted.row_owner, self.routes
        counted = {
            "variables": self.lifted.owner,
            "local_constraints": row_owner[row_owner >= 0],
            "coupling_rows": routes.slot_agent[routes.slot_is_member],
            "relayed_rows": routes.slot_agent[~routes.slot_is_member],
            "neighbours": self.topology.source,
        }
        table = pd.DataFrame(
            {name: np.bincount(ids, minlength=len(self.names)) for name, ids in counted.items()},
            index=pd.Index(self.names, name="agent"),
        )
        table.insert(0, "body", [self.labels.bodies.get(name) for name in self.names])
        return table

    @property
    def coupling(self) -> pd.DataFrame:
        """Each coupling row, with the agents in it and the relays that also track it."""
        tracked: dict[int, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        routes = self.routes
        for slot in np.lexsort((routes.slot_agent, routes.slot_row)):
            role = 0 if routes.slot_is_member[slot] else 1
            tracked[int(routes.slot_row[slot])][role].append(self.names[routes.slot_agent[slot]])
        index = pd.Index([self.row_name(row) for row in tracked], name="row")
        return pd.DataFrame(list(tracked.values()), index=index, columns=["agents", "relays"])

    @property
    def warnings(self) -> list[str]:
        """What a user should know of the split before trusting a run on it."""
        if len(owners := np.unique(self.lifted.owner)) > 1:
            handed_over = [self._handed_over()] if len(self.lifted.handed_over) else []
            return [*self.lifted.warnings, *handed_over]
        remedy = (
            "Give a number of areas above 1."
            if self._grouping
            else "Put each agent's variables in a top-level Block of its own, or pass "
            "agents={name: [blocks or variables]}."
        )
        return [
            *self.lifted.warnings,
            f"The model has one agent, {self.names[owners[0]]}, who solved all of it alone, so the "
            f"run says nothing of the method. {remedy}",
        ]

    def _handed_over(self) -> str:
        lifted, first = self.lifted, len(self.compiled.variables)
        columns = [lifted.added_variables[copy - first][1] for copy in lifted.handed_over]
        givers = [self.names[agent] for agent in np.unique(lifted.owner[columns])]
        hosts = np.unique(lifted.owner[lifted.handed_over])
        return (
            "The cost multiplies variables of different agents. A product is convex only with the "
            f"squares beside it, so {listing(givers)} handed the whole linear and quadratic cost "
            f"of {listing([self.variable_name(column) for column in columns])} to "
            f"{listing([self.names[host] for host in hosts])}. To hand over the cross "
            "term alone, write it as a square of a sum, such as (x + y)**2."
        )

    def subproblem(self, agent: str) -> Subproblem:
        """One agent's own problem. Print it to read its equations."""
        if agent not in self.names:
            nearest = get_close_matches(str(agent), self.names, 1, 0)[0]
            raise CaseError(f"There is no agent {agent!r}. Did you mean {nearest!r}?")
        number, lifted, routes = self.names.index(agent), self.lifted, self.routes
        columns = np.flatnonzero(lifted.owner == number)
        rows = np.flatnonzero(lifted.row_owner == number)
        shared = routes.slot_row[(routes.slot_agent == number) & routes.slot_is_member]
        return Subproblem(
            agent=agent,
            program=lifted.program.restricted(columns, rows),
            coupling=lifted.program.matrix[shared][:, columns],
            variables=[self.variable_name(column) for column in columns.tolist()],
            constraints=[self.row_name(row) for row in rows.tolist()],
            coupling_rows=[self.row_name(row) for row in shared],
        )

    def variable_name(self, column: int) -> str:
        variables = self.compiled.variables
        if column < len(variables):
            return str(variables[column].name)
        what, of, agent = self.lifted.added_variables[column - len(variables)]
        source = self.variable_name(of) if what == "copy" else self.row_name(of)
        return f"{what}({source}, {self.names[agent]})"

    def row_name(self, row: int) -> str:
        constraints = self.compiled.constraints
        if row < len(constraints):
            return str(constraints[row].name)
        what, of, agent = self.lifted.added_rows[row - len(constraints)]
        source = self.variable_name(of) if what in ("tie", "domain") else self.row_name(of)
        return f"{what}({source}, {self.names[agent]})"

    def _headline(self) -> str:
        rows = int((self.lifted.row_owner == COUPLING).sum())
        return (
            f"{len(self.names)} agents, {len(self.topology.source) // 2} links, "
            f"{rows} coupling rows, {len(self.routes.slot_row)} slots"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n\n{self.agents!r}\n\n{self.coupling!r}"

    def _repr_html_(self) -> str:
        tables = (table.to_html(max_rows=20) for table in (self.agents, self.coupling))
        return f"<p>{self._headline()}</p>" + "".join(tables)


@dataclass(frozen=True, repr=False)
class PartialDecomposition(Decomposition):
    """What an owner or a rank holds of a model. Its slots only say which row each price is of."""

    @property
    def warnings(self) -> list[str]:
        return list(self.lifted.warnings)

    @classmethod
    def lifted_from(
        cls, compiled: Compiled, names: list[str], owner: Array, shared: Array, nonconvex: bool
    ) -> Self:
        """The `shared` rows couple, even with one agent in them, and have a slot each."""
        convexity = judge_convexity(compiled, nonconvex)
        labels = labels_of(compiled, names, is_convex=not convexity.breach)
        lifted = lift(compiled.program, owner, labels.square_offsets)
        lifted.row_owner[shared] = COUPLING
        lifted = presolved(compiled.fixed_terms, compiled.constraints, lifted)
        refuse_false_constants(compiled, lifted)
        zeros, roots, none = 0 * shared, np.full(len(shared), ROOT), np.zeros(0, int)
        routes = Routes(0, zeros, shared, zeros == 0, roots, roots, none, none, none)
        return cls(labels, lifted, Topology.of(nx.empty_graph(1)), routes, compiled, convexity)


def decompose(
    model: BlockData,
    *,
    agents: Mapping[Any, Any] | None = None,
    graph: nx.Graph | None = None,
    areas: AreasLike | None = None,
    nonconvex: bool = False,
) -> Decomposition:
    """Find the agents of a Pyomo model, and the rows that couple them. The model is not changed.

    `agents` maps names to the blocks or variables that each owns, where the model's blocks do
    not say so. `graph` is a NetworkX graph on agents' names: who may talk to whom.

    `areas` merges the agents into one for each area. It is a number of areas to find, or "case"
    for those of the table `bodies`, or a dict from each body to its area. `graph` may then name
    either the agents or the areas. `nonconvex` accepts a model of your own that is not convex.
    """
    if areas is not None:
        check_areas(areas)
    with PauseGC():
        compiled = compile_model(model)
        return split_compiled(compiled, judge_convexity(compiled, nonconvex), agents, graph, areas)


def split_compiled(
    compiled: Compiled,
    convexity: Convexity,
    agents: Mapping[Any, Any] | None,
    graph: nx.Graph | None,
    areas: AreasLike | None,
) -> Decomposition:
    with PauseGC():
        names, owner = find_owners(compiled, agents)
        found = None
        if areas is not None:
            found, owner, names, graph = _in_areas(compiled, names, owner, areas, graph)
        links, adds_links = given_links(compiled.model, names, graph)
        labels = labels_of(compiled, names, is_convex=not convexity.breach)
        parts = split(compiled.program, owner, labels, links, adds_links)
        refuse_false_constants(compiled, parts.lifted)
    return Decomposition(**vars(parts), compiled=compiled, convexity=convexity, _grouping=found)


def _in_areas(
    compiled: Compiled, names: list[str], owner: Array, wanted: AreasLike, given: nx.Graph | None
) -> tuple[Grouping, Array, list[str], nx.Graph]:
    """The areas, and the owners, names and links with those as the agents."""

    def links_from(graph: nx.Graph | None) -> nx.Graph:
        links, adds_links = given_links(compiled.model, names, graph)
        groups = rows_by_members(lift(compiled.program, owner, 0.0)) if adds_links else None
        return nx.relabel_nodes(link_graph(names, links, groups), dict(enumerate(names)))

    nodes = set(map(str, given)) if isinstance(given, nx.Graph) else set()
    names_areas = bool(nodes) and not nodes.issuperset(names)
    links, info = links_from(None if names_areas else given), joint_info(compiled.model)
    areas = find_areas(wanted, info, links)
    area = {name: areas.of_agent(name, info.agents if info else {}) for name in names}
    if names_areas and nodes.isdisjoint(area.values()):
        links_from(given)  # which says what agents it lacks
    number = {name: k for k, name in enumerate(dict.fromkeys(area.values()))}
    owner = np.array([number[area[name]] for name in names])[owner]
    return areas, owner, list(number), given if names_areas else nx.relabel_nodes(links, area)


def rows_of(compiled: Compiled, constraints: list[Any]) -> Array:
    place = {id(row): k for k, row in enumerate(compiled.constraints)}
    return np.array([place[id(row)] for row in constraints], int)


def refuse_false_constants(compiled: Compiled, lifted: Lifted) -> None:
    program = lifted.program
    broken = (program.row_lower > 1e-9) | (program.row_upper < -1e-9)
    for row in np.flatnonzero(broken & (lifted.row_owner == VACANT)):
        raise InfeasibleError(
            f"{compiled.constraints[row].name} does not hold, and has no free variable. "
            "Unfix a variable in it, or change its bound."
        )
