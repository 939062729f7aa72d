"""Read the answer that a built model holds into tables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from mesmodel.building.blocks import is_over_time
from mesmodel.building.info import Cell, ModelInfo, info_of
from mesmodel.components import Component, Hub
from mesmodel.components.algebra import members
from mesmodel.components.seasons import offsets_of
from mesmodel.components.sizing import capacity_of
from mesmodel.components.switching import is_switchable
from mesmodel.periods.calendar import Calendar
from mesmodel.reading.evaluation import numbers
from mesmodel.results.carbon import add_carbon
from mesmodel.results.reserves import add_reserves
from mesmodel.results.states import read_states
from mesmodel.support.arrays import Array

# Each table with periods as rows, and what its columns are.
COLUMNS = {
    "dispatch": ("unit", "carrier"),
    "prices": ("node", "carrier"),
    "flows": ("line",),
    "storage_levels": ("unit",),
    "emissions": ("unit",),
    "hub_splits": ("unit",),
    "costs": ("name",),
    "transfers": ("name", "body", "carrier"),
    "curtailment": ("unit",),
    "commitment": ("unit",),
    "carbon_costs": ("unit",),
    "carbon_prices": ("body",),
    "fees": ("line",),
    "reserves": ("unit", "reserve", "direction"),
    "reserve_prices": ("reserve", "direction"),
    "reserve_payments": ("unit",),
    **dict.fromkeys(("indoor_temperatures", "vehicle_energy", "shifted_load"), ("unit",)),
    **dict.fromkeys(("linepack", "heat_held", "packing"), ("line",)),
    **dict.fromkeys(("inflows", "outflows", "compressor_fuel"), ("line",)),
    **dict.fromkeys(("voltages", "angles"), ("node",)),
    **dict.fromkeys(
        ("pressures", "supply_temperatures", "return_temperatures"), ("node", "carrier")
    ),
}
COMPONENT_COLUMNS = (
    "name",
    "kind",
    "agent",
    "body",
    "carrier",
    "from",
    "to",
    "technology",
    "owner",
)
RATING_COLUMNS = ("name", "carrier", "rating", "capacity")
_SERIES = {"storage_levels": "energy", "emissions": "emission"}


def table(name: str, series: dict[Any, Any], labels: pd.Index) -> pd.DataFrame:
    """One of the tables of `COLUMNS`, from a sequence of numbers for each column."""
    columns = _columns(COLUMNS[name], tuple(series)).copy(deep=len(COLUMNS[name]) == 1)
    values = np.array(list(series.values()), float).reshape(len(series), len(labels))
    return pd.DataFrame(values.T + 0.0, index=labels, columns=columns)  # + 0.0: no "-0"


@lru_cache(maxsize=64)
def _columns(levels: tuple[str, ...], keys: tuple[Any, ...]) -> pd.Index:
    """Making an index takes longer than filling a small table."""
    if len(levels) > 1:
        return pd.MultiIndex.from_tuples(keys, names=levels)
    return pd.Index(list(keys), name=levels[0], dtype=str)


def read_tables(
    model: BlockData, prices: Mapping[Cell, float], row_prices: Mapping[int, float]
) -> dict[str, Any]:
    """The fields of a `Solution` that come from its case. Without one, the tables are empty.

    `row_prices` has, by the id of each constraint, the change of the case's cost with its bound.
    """
    info = info_of(model)
    if info is None:
        empty: dict[str, Any] = {name: table(name, {}, pd.RangeIndex(0)) for name in COLUMNS}
        empty |= {"step_hours": 1.0}
        return empty | {"components": components_table([]), "_ratings": ratings_table([])}
    periods = len(info.labels)
    found: dict[str, dict[Any, Any]] = {name: {} for name in COLUMNS}
    for name, rows in _expressions(model, info).items():
        values = numbers(list(chain.from_iterable(rows.values()))).reshape(len(rows), periods)
        found[name] = dict(zip(rows, values, strict=True))
    ratings = []
    for name, block in (*blocks(model, "unit"), *blocks(model, "line")):
        part = info.components.get(name)
        carrier, rating = "", math.nan
        if isinstance(part, Component) and block.active:
            carrier, rating = part._rating(block) or (carrier, rating)
            output = found["dispatch"].get((name, carrier))
            most = None if output is None else part._available(block)
            if most is not None and np.isfinite(most).all():
                found["curtailment"][name] = np.maximum(most - output, 0.0)
        ratings.append([name, carrier, rating, capacity_of(part, block)])
    found |= read_states(model, info.layout)
    for name, flow in found["flows"].items():
        if (fee := info.components[name].cost_lin).any():
            found["fees"][name] = fee * np.abs(flow)
    add_carbon(found, model, info.horizon, row_prices)
    add_reserves(found, model, info, row_prices)
    found["prices"] = _prices(prices, info)
    tables: dict[str, Any] = {name: table(name, each, info.labels) for name, each in found.items()}
    horizon = info.horizon
    steps = horizon.step_hours if horizon.is_even else pd.Series(horizon.durations, info.labels)
    tables |= {"step_hours": steps, "_weights": horizon.weights, "units": info.units}
    if horizon.calendar:
        tables["_calendar"] = _real_periods(model, info, horizon.calendar, tables)
    return tables | {"components": _components(model, info), "_ratings": ratings_table(ratings)}


def _expressions(model: pyo.ConcreteModel, info: ModelInfo) -> dict[str, dict[Any, list[Any]]]:
    """By table and column, what the model has for each period."""
    periods = len(info.labels)
    found: dict[str, dict[Any, list[Any]]] = defaultdict(dict)
    for unit, block in blocks(model, "unit"):
        for name, attribute in _SERIES.items():
            if is_over_time(series := block.component(attribute), model):
                found[name][unit] = _over_time(series, periods)
        if isinstance(info.components.get(unit), Hub) and block.component("split") is not None:
            found["hub_splits"][unit] = _over_time(block.split, periods)
        if is_switchable(info.components.get(unit)) and block.component("on") is not None:
            found["commitment"][unit] = _over_time(block.on, periods)
    for line, block in blocks(model, "line"):
        found["flows"][line] = _over_time(block.flow, periods)
    for name, block in (*blocks(model, "unit"), *blocks(model, "line")):
        found["costs"][name] = _over_time(block.cost, periods)
        for kind, attribute in getattr(info.components.get(name), "_tables", {}).items():
            if is_over_time(series := block.component(attribute), model):
                found[kind][name] = _over_time(series, periods)
        for kind, family, absent in (("dispatch", "net", math.nan), ("transfers", "net_at", 0.0)):
            if (nets := block.component(family)) is not None:
                rows: dict[Any, list[Any]] = defaultdict(([absent] * periods).copy)
                for index, net in members(nets).items():
                    rows[index[:-1]][index[-1]] = net
                found[kind] |= {(name, *place): row for place, row in rows.items()}
    return found


def _real_periods(
    model: BlockData, info: ModelInfo, calendar: Calendar, tables: dict[str, Any]
) -> pd.DataFrame:
    """By real period, the `period` that stands for it, and each level as `table:name`."""
    columns = {"period": calendar.periods}
    for name, block in (*blocks(model, "unit"), *blocks(model, "line")):
        own = {"storage_levels": "energy", **getattr(info.components.get(name), "_tables", {})}
        for kind, attribute in own.items():
            if name in tables[kind] and (offsets := offsets_of(block, attribute)) is not None:
                means = tables[kind][name].to_numpy()[calendar.periods]
                columns[f"{kind}:{name}"] = means + offsets
    return pd.DataFrame(columns, calendar.labels)


def components_table(rows: list[list[str]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=COMPONENT_COLUMNS, dtype=str).set_index("name")


def ratings_table(rows: Iterable[Sequence[Any]]) -> pd.DataFrame:
    """By name: a unit's main carrier, the most of it that it can supply, and a part's size."""
    names, carriers, ratings, sizes = list(zip(*rows, strict=True)) or [()] * 4
    columns = pd.Index(carriers, dtype=str), np.array(ratings, float), np.array(sizes, float)
    index = pd.Index(names, dtype=str, name="name")
    return pd.DataFrame(dict(zip(RATING_COLUMNS[1:], columns, strict=True)), index)


def _components(model: pyo.ConcreteModel, info: ModelInfo) -> pd.DataFrame:
    rows = []
    for name, block in blocks(model, "unit"):
        unit = info.components.get(name, block)
        technology = unit.technology if isinstance(unit, Component) else ""
        kind = type(unit).__name__
        rows.append([name, kind, block.agent, block.body, "", "", "", technology or "", ""])
    for name, block in blocks(model, "line"):
        line = info.components[name]
        ends = line.carrier, line.from_, line.to
        rows.append([name, "Line", block.agent, block.body, *ends, "", line.owner])
    return components_table(rows)


def blocks(model: pyo.ConcreteModel, kind: str) -> Iterable[tuple[str, BlockData]]:
    """The name and block of each "unit" or "line"."""
    family = model.component(kind)
    return () if family is None else family.items()


def _prices(found: Mapping[Cell, float], info: ModelInfo) -> dict[Any, Array]:
    """NaN where the model no longer has a balance."""
    places = dict.fromkeys(cell[:2] for cell in info.balances)
    prices = {place: np.full(len(info.labels), np.nan) for place in places}
    for (node, carrier, t), price in found.items():
        prices[node, carrier][t] = price
    return prices


def _over_time(series: pyo.Var | pyo.Expression, periods: int) -> list[Any]:
    row: list[Any] = [math.nan] * periods
    for t, member in members(series).items():
        row[t] = member
    return row
