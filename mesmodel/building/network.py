"""The balances between blocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression

from mesmodel.building.info import POOL, Cell
from mesmodel.building.physics.layout import Wiring
from mesmodel.components import Line, algebra
from mesmodel.components.physics import REACTIVE


def nets_at(block: BlockData) -> Iterable[tuple[Cell, ExpressionData]]:
    """What a unit or a line with losses injects, by body, carrier and period."""
    if block.component("net_at") is not None:
        return block.net_at.items()
    nets = () if block.component("net") is None else block.net.items()
    return (((block.body, carrier, t), net) for (carrier, t), net in nets)


def add_demand(model: BlockData, cell: Cell, demand: algebra.Entry) -> None:
    """Take one more demand out of a balance that stands as it was built."""
    balances = model.case_info.balances
    balances[cell] = SumExpression([*balances[cell].args[0].args, -demand]) == 0
    model.balance[cell].set_value(balances[cell])


def add_balances(
    model: pyo.ConcreteModel, lines: Sequence[Line], layout: Wiring
) -> dict[Cell, EqualityExpression]:
    """Add `balance[node, carrier, t]`, at each body for a carrier with lines or nodes."""
    networks = {line.carrier for line in lines} | {carrier for _, carrier in layout.nodes}
    networks |= {REACTIVE} if layout.ac else set()
    inflows = defaultdict(list)
    for block in (*model.unit.values(), *model.line.values()):
        for (body, carrier, t), net in nets_at(block):
            inflows[body if carrier in networks else POOL, carrier, t].append(net)
    for line in (line for line in lines if model.line[line.name].component("net_at") is None):
        for t, flow in model.line[line.name].flow.items():
            inflows[line.from_, line.carrier, t].append(-flow)
            inflows[line.to, line.carrier, t].append(flow)
    rows = {cell: SumExpression(terms) == 0 for cell, terms in inflows.items()}
    algebra.constrain(model, "balance", rows)
    return rows
