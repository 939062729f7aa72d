"""Open an owner's model to the others. Each coupling row is Σ part = 0 over some owners.

    a balance   Σ net − trade = 0 at each owner            part = trade
    a limit     term + trade ≤ max/n at each of n owners   part = trade
    a state     such as an angle, at two owners            part = +state at one, −state at the other

So no row has a right-hand side, and none holds a variable of a unit. All owners list the same rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import SumExpression

from decomposers.operation.warm import UNTIMED
from decomposers.owners.angles import JoinedGrid
from decomposers.owners.places import (
    ELECTRIC,
    Facts,
    Places,
    cases_of,
    entry_fault,
    is_served,
    node_of,
    without_reactive,
)
from decomposers.owners.roster import Roster, SharedBody, SharedLimit
from mesmodel.building.emissions import emitted_by
from mesmodel.building.info import Cell, uncertainty_of
from mesmodel.building.network import add_demand
from mesmodel.building.physics import heat
from mesmodel.building.physics.ac import add_reactive
from mesmodel.building.physics.routers import state
from mesmodel.components import algebra
from mesmodel.components.algebra import Vector
from mesmodel.components.fields import Trait
from mesmodel.components.physics import REACTIVE
from mesmodel.components.shunt import Shunt
from mesmodel.components.traits import has
from mesmodel.errors import CaseError, UnsupportedModelError
from mesmodel.reading.compiler import compile_model
from mesmodel.reading.declared import declare_nonconvex, declare_states
from mesmodel.results.balances import find_balances
from mesmodel.support.wording import listing

EMISSIONS = "emissions"
BALANCE, LIMIT = "balance", "limit"
_STATES = {
    "dc": ["angle"],
    "ac": ["angle", "voltage"],
    "soc": ["voltage_squared"],
    "gas": ["pressure_squared"],
    "heat": ["supply_temperature", "return_temperature"],
}


class SharedQuantity(NamedTuple):
    what: str  # BALANCE, LIMIT, the name of a state, or the heat of the pipes on one side
    body: str
    carrier: str  # or a limit's name
    owners: tuple[str, ...]
    scenario: str = ""
    is_tie: bool = False

    @property
    def label(self) -> str:
        """Its line of the bill."""
        if self.what == LIMIT:
            return self.carrier
        words = "" if self.what == BALANCE else f" {self.what.replace('_', ' ')}"
        return f"{self.carrier}{words} at {self.body}"

    @property
    def name(self) -> str:
        return f"{self.label} in {self.scenario}" if self.scenario else self.label


class CouplingRow(NamedTuple):
    quantity: SharedQuantity
    period: int


def refuse_unsupported(model: BlockData) -> None:
    variables = model.component_data_objects(pyo.Var, active=True)
    for decision in (v for v in variables if v.is_integer() and not v.fixed):
        raise UnsupportedModelError(
            f"Owners take no on/off decisions, and {decision.name} is integer. Fix the decisions, "
            "or solve the joined case in one process."
        )
    if uncertainty_of(model) and model.component("tail") is not None:
        raise UnsupportedModelError(
            "Owners take no risk_weight: the worst scenarios are those of all costs together, "
            "which no owner sees. Set it to 0."
        )


class OpenModel:
    """Adds the block `border`, whose `part[k]` is the owner's part of `rows[k]`, set to zero."""

    def __init__(
        self,
        model: BlockData,
        roster: Roster,
        owner: str,
        places: Mapping[str, Places],
        terms: Mapping[str, Any],
    ) -> None:
        self.model, self.roster, self.owner = model, roster, owner
        self.rows: list[CouplingRow] = []
        self.has_relaxed_loops = False  # under soc, which no owner can check alone
        self.freed_angles: list[Any] = []  # the references that it would need on its own
        self._parts: dict[int, Any] = {}
        self._block = block = model.border = pyo.Block()
        for name in ("trade", "reactive_trade", "allowance", "state"):
            block.add_component(name, pyo.Var(pyo.Any, dense=False))
        declare_states(block.reactive_trade, block.state)
        block.limit, block.squared = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
        declare_nonconvex(block.squared, "Weymouth gas flow")
        for self._scenario, self._case in cases_of(model).items():
            facts = {
                entry: {o: places[o][self._scenario, *entry[:2]] for o in entry.owners}
                for entry in roster.shared
            }
            self._periods = range(len(self._case.periods))
            self._grids = self._joined_grids(facts)
            for entry, said in facts.items():
                self._share(entry, said)
        for limit in roster.limits:
            self._limit(limit, terms)
        algebra.constrain(block, "part", {k: part == 0 for k, part in self._parts.items()})

    @property
    def parts(self) -> Mapping[int, Any]:
        return self._block.component("part") or {}

    def release(self) -> None:
        """Leave the trades free, as they are where the others do whatever is needed."""
        for row in self.parts.values():
            row.deactivate()

    def _quantity(self, what: str, entry: SharedBody, owners: Iterable[str]) -> SharedQuantity:
        return SharedQuantity(what, *entry[:2], tuple(owners), self._scenario)

    def _add_row(self, quantity: SharedQuantity, t: int, part: Any) -> None:
        if self.owner in quantity.owners:
            self._parts[len(self.rows)] = part
        self.rows.append(CouplingRow(quantity, t))

    def _traded(self, quantity: SharedQuantity) -> Vector:
        """What this owner gives in each period, which is nothing unless it is one of several."""
        if len(quantity.owners) < 2:
            return Vector.zero(len(self._periods))
        family = self._block.reactive_trade if quantity.carrier == REACTIVE else self._block.trade
        is_own = self.owner in quantity.owners
        trades = [family[quantity.name, t] if is_own else 0.0 for t in self._periods]
        for t, trade in enumerate(trades):
            self._add_row(quantity, t, trade)
        return Vector(trades, len(trades))

    def _share(self, entry: SharedBody, said: Mapping[str, Facts]) -> None:
        holders = {owner: facts for owner, facts in said.items() if facts["law"]}
        law = next((facts["law"] for facts in holders.values()), "")
        given = self._traded(self._quantity(BALANCE, entry, said))
        if law == "heat":
            given = given + self._mix(entry, said, holders)
        if self.owner in said:
            self._draw((node_of(self._case, entry), entry.carrier), given)
        if law in ("ac", "soc"):
            self._share_reactive(entry, [owner for owner in said if "reactive" in said[owner]])
        stores = law == "gas" and all("linepack" in facts for facts in holders.values())
        for name in ["pressure"] if stores else _STATES.get(law, ()):
            for pair in self._tree(list(holders)):
                self._tie(self._quantity(name, entry, pair)._replace(is_tie=True))

    def _draw(self, place: tuple[str, str], given: Vector) -> None:
        """Take what is given to the others out of a balance, as one more demand."""
        case, balances = self._case, self._case.case_info.balances
        family = case.component("balance") or {}
        for t, trade in enumerate(given):
            cell = (*place, t)
            if cell in family and family[cell].active and family[cell].expr is balances[cell]:
                add_demand(case, cell, trade)
            elif len(rows := self._rewritten.get((id(case), cell), [])) == 1:
                ((row, factor),) = rows
                row.set_value((row.lower, row.body - factor * trade, row.upper))
            else:
                found = f"The balance of {place[1]} at {place[0]} in period {t} is shared"
                raise UnsupportedModelError(f"{found}, so it must stay one active constraint.")

    @cached_property
    def _rewritten(self) -> dict[tuple[int, Cell], list[tuple[Any, float]]]:
        """The rows that the user has made of each balance, and their factors."""
        compiled, found = compile_model(self.model), dict[Any, list[Any]]()
        values = [variable.value for variable in compiled.variables]
        compiled.load(compiled.program.inner_point())
        for case in cases_of(self.model).values():
            balances, hours = find_balances(compiled, case), case.case_info.horizon.hours
            for row, cell, factor in zip(*vars(balances).values(), strict=True):
                entry = compiled.constraints[row], float(factor * hours[cell[2]])
                found.setdefault((id(case), cell), []).append(entry)
        for variable, value in zip(compiled.variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
        return found

    def _share_reactive(self, entry: SharedBody, owners: list[str]) -> None:
        case, info = self._case, self._case.case_info
        given = self._traded(self._quantity(BALANCE, entry._replace(carrier=REACTIVE), owners))
        if self.owner not in entry.owners:
            return
        node, bus = node_of(case, entry), info.layout.nodes.get(entry[:2])
        has_shunt = has(bus, Trait.REACTIVE) or has(bus, Trait.CONDUCTIVE)
        shunt = info.components.get(f"{entry.body}-shunt")
        if has_shunt and not (
            isinstance(shunt, Shunt) and (REACTIVE, 0) in case.unit[shunt.name].net
        ):
            found = "a shunt there needs the voltage, and no AC line of this case ends there"
            raise UnsupportedModelError(
                entry_fault(entry, f"{found}. Let an owner of one have it.")
            )
        if self.owner not in owners:
            return
        if (node, REACTIVE, 0) not in info.balances:
            units = list(without_reactive(case, entry))
            for unit in units:
                add_reactive(case.unit[unit.name], info.horizon, unit)
            for t in self._periods:
                cell, nets = (
                    (node, REACTIVE, t),
                    [case.unit[u.name].net[REACTIVE, t] for u in units],
                )
                case.balance.index_set().add(cell)
                case.balance[cell] = info.balances[cell] = SumExpression(nets) == 0
        self._draw((node, REACTIVE), given)

    def _joined_grids(
        self, facts: Mapping[SharedBody, Mapping[str, Facts]]
    ) -> dict[str, JoinedGrid]:
        ends: dict[str, dict[tuple[str, str], Facts]] = {}
        for entry, said in facts.items():
            for owner in (owner for owner in said if said[owner]["law"] in ELECTRIC):
                ends.setdefault(entry.carrier, {})[owner, entry.body] = said[owner]
        grids = {carrier: JoinedGrid(own, len(self._periods)) for carrier, own in ends.items()}
        for carrier, grid in grids.items():
            laws = {owner: each["law"] for (owner, _), each in ends[carrier].items()}
            self.has_relaxed_loops |= "soc" in laws.values() and grid.has_loops
            if laws.get(self.owner) in ("dc", "ac"):
                self.freed_angles += grid.refer(self._case, self.owner, carrier)
        return grids

    def _tree(self, owners: list[str]) -> list[tuple[str, str]]:
        """Pairs that join these owners, over their own links where they have some."""
        graph = nx.complete_graph(owners)
        nx.set_edge_attributes(graph, dict.fromkeys(self.roster.links, 0), "weight")
        return sorted((min(pair), max(pair)) for pair in nx.minimum_spanning_tree(graph).edges)

    def _tie(self, quantity: SharedQuantity) -> None:
        name, body, carrier, owners, *_ = quantity
        for t in self._periods:
            if name == "angle" and self._grids[carrier].is_reference(body, t):
                continue
            own = 0.0
            if self.owner in owners:
                own = self._case.router[body].component(name)[carrier, t]
                if not own.is_variable_type():  # the square of a pressure
                    self._block.squared[quantity.name, t] = (
                        self._block.state[quantity.name, t] == own
                    )
                    own = self._block.state[quantity.name, t]
            self._add_row(quantity, t, own if self.owner == owners[0] else -own)

    def _mix(
        self, entry: SharedBody, said: Mapping[str, Facts], holders: Mapping[str, Facts]
    ) -> Vector:
        """One owner mixes the water of all pipes, from the heat H that they give off or take in.

            Σ c·m·supply outlet = into·return + H_in,    Σ c·m·return outlet = out·supply − H_out

        Returns the heat that rounded mass flows lose at a node without units.
        """
        case, place, count = self._case, entry[:2], len(self._periods)
        into, out = np.sum([facts["water"][:, :count] for facts in holders.values()], axis=0)
        out, host = (
            heat.without_noise(into, out),
            min(holders, key=lambda o: "pipes_only" in said[o]),
        )
        served = any("pipes_only" not in facts for facts in said.values())
        if not served and heat.is_unbalanced(into, out).any():
            found = f"the mass flows of {listing(holders)} do not add up there, and it has no unit"
            raise CaseError(entry_fault(entry, f"{found}. Make them equal."))
        heats = []
        for side, what in enumerate(("arriving", "leaving")):
            owners = [o for o in holders if o == host or holders[o]["water"][side].any()]
            given = self._traded(self._quantity(what, entry, owners))
            own = self._pipes_heat(entry, side) if self.owner in holders else Vector.zero(count)
            heats.append(own - given)
            if self.owner in owners and self.owner != host:
                self._constrain(what, place, algebra.zeros(own - given, np.ones(count, bool)))
        if self.owner in holders:
            for name in ("mixing", "outlet_limit"):
                for (carrier, _), row in (case.router[entry.body].component(name) or {}).items():
                    if carrier == entry.carrier:
                        row.deactivate()
        if self.owner != host:
            return Vector.zero(count)
        supply, back = (state(case, name, *place) for name in _STATES["heat"])
        outlets = into * back + heats[0], out * supply - heats[1]
        rows = heat.mixing_rows(case, case.case_info.layout, place, served, (into, out), *outlets)
        for name, family in rows.items():
            self._constrain(name, place, family)
        return np.where(served | (into == 0), 0.0, 1 - out / np.where(into, into, 1.0)) * heats[0]

    def _pipes_heat(self, entry: SharedBody, side: int) -> Vector:
        """What this owner's pipes give off there, or on the other side take in."""
        case, place, layout = self._case, entry[:2], self._case.case_info.layout
        junction = heat.junctions(layout)[place]
        into, out = junction.totals(len(self._periods))
        if (into != out).any() and not (place in layout.shared or is_served(case, place)):
            found = "the model was built with that node closed. Mark it as shared, in nodes."
            raise CaseError(entry_fault(entry, found))
        nets = (case.line[line.name].net_at for line in (junction.inflows, junction.outflows)[side])
        rates = (Vector([net[*place, t] for t in self._periods], len(into)) for net in nets)
        return (1.0, -1.0)[side] * algebra.total(case.case_info.horizon, rates)

    def _constrain(self, name: str, place: tuple[str, str], rows: Mapping[int, Any]) -> None:
        if self._block.component(name) is None:
            self._block.add_component(name, pyo.Constraint(pyo.Any))
        for t, row in rows.items():
            self._block.component(name)[self._scenario, *place, t] = row

    def _limit(self, limit: SharedLimit, terms: Mapping[str, Any]) -> None:
        """That of the emissions holds in each scenario."""
        cases = cases_of(self.model) if limit.name == EMISSIONS else {}
        for scenario, case in (cases or {"": None}).items():
            quantity = SharedQuantity(LIMIT, "", limit.name, limit.owners, scenario)
            is_own, is_shared = self.owner in limit.owners, len(limit.owners) > 1
            sold: Any = self._block.allowance[quantity.name] if is_own else None
            if is_shared:
                self._add_row(quantity, UNTIMED, sold)
            elif sold is not None:
                sold.setlb(0)
            if is_own:
                term = terms.get(limit.name)
                if term is None and case is not None:
                    term = emitted_by(case, case.case_info.horizon, case.unit, "the shared limit")
                self._block.limit[quantity.name] = term + sold <= limit.max / len(limit.owners)
