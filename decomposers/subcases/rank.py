"""What one rank does with its own bodies. Each `yield` is a reply to `solving`, which sends more.

A balance that other ranks are in becomes Σ net − trade = 0. The trade is free, so that nothing is
concluded from half a row. It belongs to an agent that is in no shard, and the run never sees it.
"""

from __future__ import annotations

import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from decomposers.decomposition.model import PartialDecomposition
from decomposers.decomposition.ownership import find_owners
from decomposers.parallel.job import Job, Routine
from decomposers.partition.lifting import COUPLING
from decomposers.partition.shard import PublicLayout, Shard, State, private_part
from decomposers.partition.split import Kind, rows_by_members
from decomposers.runner import to_solution
from decomposers.subcases.joining import RankAnswer
from mesmodel.building.build import build_model
from mesmodel.building.checks import CheckedCase
from mesmodel.building.info import Cell
from mesmodel.building.network import add_demand
from mesmodel.reading.compiler import compile_model
from mesmodel.reading.convexity import Convexity
from mesmodel.results.balances import block_of
from mesmodel.support.arrays import Array

_NONE = np.zeros(0, int)


class RowPart(NamedTuple):
    """What the layout needs of a coupling row, or of one rank's part of it."""

    members: tuple[int, ...]
    side: float
    kind: Kind


def own_bodies(given: tuple[CheckedCase, bool, int, int]) -> Routine:
    """Ends early, with None, where the model turns out to need the whole."""
    case, nonconvex, rank, ranks = given
    model = build_model(case)
    balances = model.case_info.balances
    # Balances are in the order of their first members, of which flows come after nets.
    firsts = ((cell, row.args[0].args[0]) for cell, row in balances.items())
    found = {c: (not m.is_named_expression_type(), block_of(m).index()) for c, m in firsts}
    numbers, shared = yield found

    with PauseGC():
        own = _opened(model, [cell for cell in balances if cell in shared], nonconvex)
        # Balances have public numbers. The other rows follow, with the ranks taking turns.
        public = (count := len(numbers)) + rank + ranks * np.arange(own.lifted.program.row_count)
        for row, member in enumerate(own.compiled.constraints):
            if member.parent_component() is model.balance:
                public[row] = numbers[member.index()]
        if (parts := _row_parts(own, public, len(case.agents))) is None:
            return None
    layout = yield parts

    shard, slots, slot_row = _placed(own, public, layout, rank)
    del layout, parts, numbers
    method, settings = yield True

    outcome = yield Job(shard, method, settings)
    whole = yield replace(outcome, x=_NONE, row_multipliers=_NONE, state=State(_NONE, _NONE))

    program = own.lifted.program
    x = np.zeros(program.size)
    x[shard.variable_ids] = outcome.x
    trades = np.flatnonzero(own.lifted.owner == len(case.agents))
    x[trades] = program.matrix[:, trades].T @ np.nan_to_num(program.row_upper - program.matrix @ x)
    whole = replace(whole, x=x, price=whole.price[slots], row_multipliers=outcome.row_multipliers)
    own = replace(own, routes=replace(own.routes, slot_row=slot_row))
    with PauseGC():
        solution = to_solution(own, pickle.loads(method)[0], whole, 0.0, moves=False)
        del model.border  # which leaves the trades without names
        # The whole model lists its variables by the first balance that they are in.
        entries, first = own.compiled.program.matrix.tocoo(), np.full(len(x), count)
        np.minimum.at(first, entries.col, public[entries.row])
        return RankAnswer(solution, program.constant, first)


def _opened(model: pyo.ConcreteModel, shared: list[Cell], nonconvex: bool) -> PartialDecomposition:
    model.border = pyo.Block()
    model.border.agent, model.border.trade = "", pyo.Var(range(len(shared)))
    for cell, trade in zip(shared, model.border.trade.values(), strict=True):
        add_demand(model, cell, trade)
    compiled = compile_model(model)
    names, owner = find_owners(compiled, None)
    return PartialDecomposition.lifted_from(compiled, names, owner, _NONE, nonconvex)


def _row_parts(own: PartialDecomposition, public: Array, trader: int) -> dict[int, RowPart] | None:
    """By public number. None unless the model is proved convex and has no decisions."""
    lifted, (kinds, kind) = own.lifted, own.row_kinds
    # Long sums change the form of the stop's messages, and a row of constants has no member here.
    is_odd = np.any(own.labels.is_sum) or trader in lifted.row_owner
    if is_odd or own.convexity != Convexity() or len(lifted.program.integers):
        return None
    numbers, sides = public.tolist(), lifted.program.row_upper.tolist()
    return {
        numbers[row]: RowPart(
            members[: -1 if trader in members else None], sides[row], kinds[kind[row]]
        )
        for members, rows in rows_by_members(lifted).items()
        for row in rows
    }


def _placed(
    own: PartialDecomposition, public: Array, layout: PublicLayout, rank: int
) -> tuple[Shard, Array, Array]:
    """The shard, all ranks' slots of its coupling rows, and the own row of each of those."""
    part = private_part(own, np.flatnonzero(layout.agent_rank == rank))
    rows = np.flatnonzero(own.lifted.row_owner == COUPLING)
    entries = own.lifted.program.matrix[rows][:, part.variable_ids].tocoo()
    own_row = np.full(layout.routes.slot_row.max(initial=0) + 1, -1)
    own_row[public[rows]] = rows
    places = public[rows][entries.row], entries.col
    terms = sparse.coo_array((entries.data, places), (len(own_row), part.program.size))
    slot_row = own_row[layout.routes.slot_row]
    slots = np.flatnonzero(slot_row >= 0)
    return Shard.of(part, terms, layout, rank), slots, slot_row[slots]
