"""The rows that are a model's balances now, and how their prices become prices of energy.

A user may turn a balance round, scale it, add losses, or write it anew under any name. So the
price of a node is read from how the row answers to one more unit of demand there.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from statistics import median_low

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables

from mesmodel.building.info import Cell, info_of
from mesmodel.components import Line, Load
from mesmodel.reading.compiler import Compiled
from mesmodel.reading.evaluation import number, set_to
from mesmodel.support.arrays import Array

_STEP = 1e-3  # of the largest injection, for central differences
_MOST_PROBED = 9  # injections of one balance; each probe evaluates the whole row


@dataclass(frozen=True)
class Balances:
    """The price in each cell of `Solution.prices` is the sum of its rows' prices times factors."""

    rows: Array
    cells: list[Cell]
    factors: Array

    def prices(self, row_prices: Array) -> dict[Cell, float]:
        prices: dict[Cell, float] = defaultdict(float)
        shares = (self.factors * row_prices[self.rows]).tolist()
        for cell, share in zip(self.cells, shares, strict=True):
            prices[cell] += share
        return prices

    def row_prices(self, table: pd.DataFrame, row_prices: Array) -> Array:
        """`row_prices`, changed wherever the table of prices says something else."""
        column = {key: place for place, key in enumerate(table.columns)}
        shown, implied = table.to_numpy(), self.prices(row_prices)
        gaps = [shown[cell[2], column[cell[:2]]] - implied[cell] for cell in self.cells]
        changed = np.array(row_prices, float)
        np.add.at(changed, self.rows, np.array(gaps, float) / self.factors)
        return changed


def find_balances(
    compiled: Compiled,
    case: BlockData | None = None,
    rows: Sequence[int] | None = None,
    weight: float = 1.0,
) -> Balances:
    """The balances of a model that holds an answer. A model without a case has none.

    Those of a `case` within it are among `rows`, and its cost counts with `weight`.
    """
    case = compiled.model if case is None else case
    rows = range(len(compiled.constraints)) if rows is None else rows
    info = info_of(case)
    found = list(_Finder(compiled, case, rows).entries()) if info else []
    places, cells, factors = zip(*found, strict=True) if found else ((), (), ())
    hours = info.horizon.hours[[cell[2] for cell in cells]] if info else 1.0
    scale = (weight or math.nan) * hours
    return Balances(np.array(places, int), list(cells), np.array(factors, float) / scale)


class _Finder:
    """A balance's members are the nets and flows that it was built from."""

    def __init__(self, compiled: Compiled, case: BlockData, rows: Sequence[int]) -> None:
        self._compiled, self._case, self._info = compiled, case, case.case_info
        self._rows, self._family = rows, case.component("balance")
        self._own = {
            cell: row
            for row in rows
            if (constraint := compiled.constraints[row]).parent_component() is self._family
            and (cell := constraint.index()) in self._info.balances
        }

    def entries(self) -> Iterator[tuple[int, Cell, float]]:
        constraints = self._compiled.constraints
        for cell, built in self._info.balances.items():
            own = self._own.get(cell)
            if own is not None and constraints[own].expr is built:
                yield own, cell, 1.0
                continue
            members = built.args[0].args
            for row in self._stand_ins(members, cell[2]) if own is None else [own]:
                if factor := self._factor(constraints[row], members):
                    yield row, cell, factor

    def _is(self, kind: type, member: NumericValue) -> bool:
        return isinstance(self._info.components.get(block_of(member).index()), kind)

    def _stand_ins(self, members: Sequence[NumericValue], t: int) -> list[int]:
        """The rows that hold every member of a balance that was deleted or deactivated.

        Failing those, a row may give fixed demands as a number, or pool nodes so that their lines
        cancel. A reserve or a cap looks much the same, so it must be an equation or be `balance`.
        """
        units: list[set[int]] = []
        others: list[set[int]] = []
        for member in members:
            rows = self._rows_holding.get((id(block_of(member)), t), set())
            if any(map(_can_move, identify_variables(member))):
                (others if self._is(Line, member) else units).append(rows)
            elif self._is(Load, member) and block_of(member).active:
                others.append(rows)
        if whole := _common(units + others):
            return whole
        constraints = self._compiled.constraints
        return [
            row
            for row in _common(units)
            if constraints[row].equality or constraints[row].parent_component() is self._family
        ]

    @cached_property
    def _rows_holding(self) -> dict[tuple[int, int], set[int]]:
        """By block and period, the user's rows that hold one of its variables."""
        model, taken = self._case, set(self._own.values())
        parts = {id(block) for kind in (model.unit, model.line) for block in kind.values()}
        flow_law = model.component("flow_law")
        holding = defaultdict(set)
        for row in self._rows:
            constraint = self._compiled.constraints[row]
            if row in taken or self._compiled.auxiliary_rows[row]:
                continue
            if id(constraint.parent_block()) in parts or constraint.parent_component() is flow_law:
                continue
            for variable in identify_variables(constraint.body):
                index = variable.index()
                t = index[-1] if isinstance(index, tuple) else index
                holding[id(variable.parent_block()), t].add(row)
        return holding

    def _factor(self, row: ConstraintData, members: Sequence[NumericValue]) -> float:
        """How far the row's bound rises for one more unit of demand, or 0 if it does not."""
        body = row.body
        sizes = np.nan_to_num([abs(number(member)) for member in members])
        step = _STEP * float(sizes.max()) or 1.0
        held = {id(variable) for variable in identify_variables(body)}
        handles = [
            (member, variable)
            for member in members
            for variable in islice((v for v in identify_variables(member) if id(v) in held), 1)
        ]
        factor = _slope(body, [pair for pair in handles if self._is(Load, pair[0])], step)
        if not factor:  # with no load to ask, take the injections where their losses vanish
            idle = [variable for _, variable in handles]
            with set_to(idle, [0.0] * len(idle)):
                factor = _usual_slope(body, handles, step)
        factor = factor or _usual_slope(body, handles, step)
        return float(f"{factor:.10g}")  # without the rounding of the differences


Handle = tuple[NumericValue, VarData]  # an injection, and a variable of the row that moves it


def _usual_slope(body: NumericValue, handles: Sequence[Handle], step: float) -> float:
    slopes = filter(None, (_slope(body, [handle], step) for handle in handles[:_MOST_PROBED]))
    return median_low(sorted(slopes) or [0.0])


def _slope(body: NumericValue, handles: Sequence[Handle], step: float) -> float:
    """The change of `body` for each unit that these injections rise together, or 0 for none."""
    variables = [variable for _, variable in handles]
    ends = []
    for shift in (step, -step):
        with set_to(variables, [number(variable) + shift for variable in variables]):
            ends.append((number(body), sum(number(member) for member, _ in handles)))
    rise, injected = ends[0][0] - ends[1][0], ends[0][1] - ends[1][1]
    return rise / injected if injected and math.isfinite(rise / injected) else 0.0


def block_of(member: NumericValue) -> BlockData:
    """The block of a net, or of a flow with either sign."""
    is_negated = member.is_expression_type() and not member.is_named_expression_type()
    return (member.args[-1] if is_negated else member).parent_block()


def _can_move(variable: VarData) -> bool:
    return not variable.fixed and (variable.lb is None or variable.lb != variable.ub)


def _common(sets: Sequence[set[int]]) -> list[int]:
    return sorted(set.intersection(*sets)) if sets else []
