"""The ranks' solutions as one, in the order that the whole model gives."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.component_namer import index_repr

from mesmodel.results.lookup import Lookup, Places
from mesmodel.results.solution import Solution, Values
from mesmodel.results.tables import COLUMNS, table
from mesmodel.support.arrays import Array


def joined(answers: list[Any], order: Mapping[str, int], started: float) -> Solution:
    """The answers are those of `Subcase.solve`, and `order` numbers the units and lines."""
    parts, (first, cells) = [solution for solution, _ in answers], answers[0]
    nodes = {cell[:2]: k for cell, k in cells.items()}
    blocks = {kind + index_repr(name): k for name, k in order.items() for kind in ("unit", "line")}

    def columns(name: str, key: Callable[[Any], int]) -> dict[Any, Any]:
        frames = (getattr(part, name) for part in parts)
        found = {c: v for f in frames for c, v in zip(f.columns, f.to_numpy().T, strict=True)}
        return {column: found[column] for column in sorted(found, key=key)}

    def part_of(column: Any) -> int:
        return order[column if isinstance(column, str) else column[0]]

    def lookup(pairs: Iterable[tuple[Lookup, Array]]) -> tuple[Lookup, Array]:
        found, numbers = dict[str, Places](), np.zeros(0)
        for known, own in pairs:
            start, numbers = len(numbers), np.append(numbers, own)
            for name, places in known.families.items():
                found.setdefault(name, {}).update({i: start + k for i, k in places.items()})
        if balance := found.get("balance"):
            found["balance"] = {cell: balance[cell] for cell in cells}
        names = sorted(found, key=lambda name: blocks.get(name[: name.rfind("].") + 1], -1))
        return Lookup.from_names(known.kind, {name: found[name] for name in names}), numbers

    fields: dict[str, Any] = {"objective": sum(part.objective for part in parts)}
    for name in COLUMNS:
        key = nodes.__getitem__ if name == "prices" else part_of
        fields[name] = table(name, columns(name, key), first.dispatch.index)
    for name in ("components", "_ratings"):
        fields[name] = pd.concat(getattr(part, name) for part in parts).loc[list(order)]
    for name in ("warnings", "_run_warnings"):
        texts = dict.fromkeys(text for part in parts for text in getattr(part, name))
        fields[name] = [t.replace("saw the whole model", "saw one rank's bodies") for t in texts]
    if (real := first._calendar) is not None:
        held = columns("_calendar", lambda column: order.get(column.partition(":")[2], -1))
        fields["_calendar"] = pd.DataFrame(held | {"period": real["period"].array}, real.index)
    kept = [part._numbers for part in parts]
    fields["_numbers"] = Values(
        *lookup((each.variables, each.values) for each in kept),
        *lookup((each.constraints, each.prices) for each in kept),
        np.concatenate([each.spreads for each in kept]),
        lookup(each.expressions for each in kept),
    )
    return replace(first, seconds=time.perf_counter() - started, **fields)
