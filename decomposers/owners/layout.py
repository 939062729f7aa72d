"""An owner's shard, from its own program and from what is public."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from decomposers.decomposition.model import PartialDecomposition, rows_of
from decomposers.operation.warm import Addresses, addresses
from decomposers.owners.border import LIMIT, OpenModel
from decomposers.partition.routes import Topology, find_routes, link_graph
from decomposers.partition.shard import PublicLayout, Shard, private_part
from decomposers.partition.split import Kind
from mesmodel.program.program import Program
from mesmodel.reading.compiler import compile_model
from mesmodel.support.arrays import Array


@dataclass(frozen=True, repr=False)
class OwnProblem(PartialDecomposition):
    """A model with one agent, whose slots are its parts of the coupling rows."""

    @classmethod
    def of(cls, opened: OpenModel, nonconvex: bool) -> OwnProblem:
        """Its slots are in the order of the rows' public numbers."""
        compiled = compile_model(opened.model)
        rows = rows_of(compiled, list(opened.parts.values()))
        owner = np.zeros(compiled.program.size, int)
        return cls.lifted_from(compiled, [opened.owner], owner, rows, nonconvex)

    def between(self, low: Array, high: Array) -> Program:
        """The program that the run had, with its parts between these bounds in place of zero."""
        return self._moved(self.lifted.program, low, high)

    def holding(self, parts: Array) -> OwnProblem:
        """With the parts as agreed, so that no review of its schedule changes them."""
        program = self._moved(self.compiled.program, parts, parts)
        return replace(self, compiled=replace(self.compiled, program=program))

    def worst_miss(self) -> float:
        """Of its own constraints as they were written, by the values in the model."""
        compiled, program = self.compiled, self.compiled.program
        values = program.row_values(compiled.read())
        misses = np.abs(values - values.clip(program.row_lower, program.row_upper))
        return float(np.delete(misses * compiled.row_scales(), self.routes.slot_row).max(initial=0))

    def _moved(self, program: Program, low: Array, high: Array) -> Program:
        lower, upper = program.row_lower.copy(), program.row_upper.copy()
        lower[self.routes.slot_row] += low
        upper[self.routes.slot_row] += high
        return replace(program, row_lower=lower, row_upper=upper)


def kinds_of(opened: OpenModel) -> tuple[list[Kind], Array]:
    """The kinds of coupling row, and the kind of each. They follow from the public rows alone."""
    number: dict[Kind, int] = {}
    kinds = [(q.carrier,) if q.what == LIMIT else (q.what, q.carrier) for q, _ in opened.rows]
    by_row = np.array([number.setdefault(kind, len(number)) for kind in kinds], int)
    return list(number), by_row


def make_shard(opened: OpenModel, own: OwnProblem, is_convex: bool) -> tuple[Shard, Array]:
    """The shard, and its slot for each of the owner's parts. In its other slots it relays."""
    roster, rows, program = opened.roster, own.routes.slot_row, own.lifted.program
    names, numbers = list(roster.owners), np.array(list(opened.parts), int)
    by_members: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for k, row in enumerate(opened.rows):
        by_members[tuple(map(names.index, row.quantity.owners))].append(k)
    graph, rank = link_graph(names, roster.links, None), roster.rank(opened.owner)
    routes = find_routes(graph, topology := Topology.of(graph), by_members)
    sides = np.zeros(len(opened.rows))  # of a state that the user has fixed
    sides[numbers] = program.row_upper[rows]
    kinds, row_kind = kinds_of(opened)
    layout = PublicLayout(
        names=names,
        agent_rank=np.arange(len(names)),
        topology=topology,
        routes=routes,
        share=sides[routes.slot_row],
        fixed_terms=np.zeros(len(routes.slot_row)),
        slot_kind=row_kind[routes.slot_row],
        kind_count=len(kinds),
        period_count=0,
        is_convex=is_convex,
        of_owners=True,
    )
    entries, part = program.matrix[rows].tocoo(), private_part(own, np.zeros(1, int))
    if part.is_sum is None:  # the stop's messages must have one form, whoever has long sums
        part = replace(part, is_sum=np.zeros(program.size, bool))
    terms = entries.data, (numbers[entries.row], entries.col)
    shard = Shard.of(part, sparse.coo_array(terms, (len(sides), program.size)), layout, rank)
    order = np.argsort(shard.slot_row)
    return shard, order[np.searchsorted(shard.slot_row, numbers, sorter=order)]


def addresses_of(opened: OpenModel, own: OwnProblem, shard: Shard) -> Addresses:
    rows = [opened.rows[k] for k in shard.slot_row.tolist()]
    slots = addresses([(repr(row.quantity), row.period) for row in rows])
    levels = [slots.get_level_values(k)[shard.arc_slot] for k in range(2)]
    arcs = pd.MultiIndex.from_arrays([*levels, shard.topology.target[shard.arc_link]])
    return Addresses(Addresses.of(own).variables, slots, arcs)
