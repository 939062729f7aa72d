"""The ranks' solutions as one, in the order that the whole model gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr

from mesmodel.building.info import Cell
from mesmodel.reading.compiler import compile_model
from mesmodel.results.assemble import make_solution
from mesmodel.results.lookup import Lookup, Places
from mesmodel.results.solution import Solution, Values
from mesmodel.results.tables import COLUMNS, table
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array


class RankAnswer(NamedTuple):
    solution: Solution
    constant: float  # of its cost
    first_balance: Array  # by variable


def joined(answers: list[RankAnswer], order: Mapping[str, int], cells: list[Cell]) -> Solution:
    """`order` numbers the units and lines."""
    parts = [answer.solution for answer in answers]
    first, places = parts[0], {cell[:2]: k for k, cell in enumerate(cells)}

    def columns(name: str, key: Callable[[Any], int]) -> dict[Any, Any]:
        frames = (getattr(part, name) for part in parts)
        found = {c: v for f in frames for c, v in zip(f.columns, f.to_numpy().T, strict=True)}
        return {column: found[column] for column in sorted(found, key=key)}

    def part_of(column: Any) -> int:
        return order[column if isinstance(column, str) else column[0]]

    fields: dict[str, Any] = {"_numbers": _values(answers, order, cells)}
    for name in COLUMNS:
        key = places.__getitem__ if name == "prices" else part_of
        fields[name] = table(name, columns(name, key), first.dispatch.index)
    for name in ("components", "_ratings"):
        fields[name] = pd.concat(getattr(part, name) for part in parts).loc[list(order)]
    for name in ("warnings", "_run_warnings"):
        fields[name] = list(dict.fromkeys(text for part in parts for text in getattr(part, name)))
    if (real := first._calendar) is not None:
        held = columns("_calendar", lambda column: order.get(column.partition(":")[2], -1))
        fields["_calendar"] = pd.DataFrame(held | {"period": real["period"].array}, real.index)
    if first.history is not None:
        first.history["objective"] += sum(answer.constant for answer in answers[1:])
    return replace(first, objective=sum(part.objective for part in parts), **fields)


def _values(answers: list[RankAnswer], order: Mapping[str, int], cells: list[Cell]) -> Values:
    blocks = {kind + index_repr(name): k for name, k in order.items() for kind in ("unit", "line")}
    parts, early = [answer.solution._numbers for answer in answers], dict[str, int]()
    for part, answer in zip(parts, answers, strict=True):
        families = part.variables.families.items()
        early |= {name: answer.first_balance[min(places.values())] for name, places in families}

    def key(name: str) -> tuple[int, int]:
        return early.get(name, 0), blocks.get(name[: name.rfind("].") + 1], -1)

    def lookup(each: Sequence[tuple[Lookup, Any]]) -> tuple[Lookup, Any]:
        families: dict[str, Places] = {}
        start = 0
        for known, values in each:
            for name, places in known.families.items():
                families.setdefault(name, {}).update({i: start + k for i, k in places.items()})
            start += len(values)
        if balance := families.get("balance"):
            families["balance"] = {cell: balance[cell] for cell in cells}
        names = sorted(families, key=key)
        whole = Lookup.from_names(each[0][0].kind, {name: families[name] for name in names})
        return whole, np.concatenate([values for _, values in each])

    return Values(
        *lookup([(part.variables, part.values) for part in parts]),
        *lookup([(part.constraints, part.prices) for part in parts]),
        np.concatenate([part.spreads for part in parts]),
        lookup([part.expressions for part in parts]),
    )


def reviewed_whole(solution: Solution, model: pyo.ConcreteModel) -> Solution:
    """Where a unit cannot run its schedule, units of any rank may have to move for it."""
    compiled, known = compile_model(model), solution._numbers
    solution.load_into(model)
    families, rows = Lookup("constraint", compiled.constraints, model).families, known.constraints
    source = np.full(compiled.program.row_count, -1)  # an auxiliary row has no name
    for name, places in families.items():
        source[list(places.values())] = [rows.families[name][index] for index in places]
    prices, spreads = (
        np.append(a, 0)[source] * compiled.row_scales() for a in (known.prices, known.spreads)
    )
    whole = make_solution(
        compiled,
        compiled.read(),
        prices,
        status=Status.CONVERGED,
        method=solution.method,
        started=0.0,
        rounds=solution.rounds,
        messages=solution.messages,
        history=solution.history,
        agent_prices=(0 * spreads, spreads),
    )
    return replace(whole, iterations=solution.iterations, numbers_sent=solution.numbers_sent)
