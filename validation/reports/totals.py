"""An answer over its whole horizon, in tables with units for the screen and the page."""

from __future__ import annotations

import math
from collections.abc import Mapping

import pandas as pd
import pyomo.environ as pyo

from mesmodel.building.info import joint_info
from mesmodel.results.solution import Solution
from mesmodel.support.unit_names import UnitNames, with_unit
from mesmodel.system import System

_NOISE = 1e-7  # of a table's largest number: less is a solver's zero


def heading(words: str, solution: Solution, unit: str = "") -> str:
    """A table's heading, with its unit. It says so where the values are means over scenarios."""
    return with_unit(words, unit) + ", expected values" * bool(solution.scenario)


def areas_of(model: pyo.ConcreteModel | System | None) -> Mapping[str, str]:
    """The area of each body that has one."""
    if isinstance(model, System):
        return {str(row.name): str(row.area) for row in model.bodies if row.area}
    info = None if model is None else joint_info(model)
    return {name: row.area for name, row in (info.bodies if info else {}).items() if row.area}


def money_tables(solution: Solution, model: pyo.ConcreteModel | None) -> dict[str, pd.DataFrame]:
    """By heading: the settlement of several bodies and of their areas, and the scenarios' costs."""
    tables, money = {}, solution.units.of("money")
    by_body, areas = solution.settlement.by_body, areas_of(model)
    by_body = by_body.loc[:, by_body.any() | by_body.columns.isin(["cost", "surplus"])]
    area = by_body.index.map(lambda body: areas.get(body, body))
    by_area = by_body.groupby(area, sort=False).sum().mask(by_body.isna().groupby(area).any())
    for party, table in (("area", by_area if areas else by_area[:0]), ("body", by_body)):
        if len(table) > 1:
            table = table.mask(table.abs() < _NOISE * table.abs().max(axis=None), 0.0)
            words = heading(f"Costs by {party}", solution, money)
            tables[words] = table.rename(columns=_spaced).rename_axis(party)
    if solution.scenario:
        costs = solution.scenarios.rename(columns={"cost": with_unit("cost", money)})
        tables["Scenarios"] = costs.rename_axis("scenario")
    return tables


def risk_in_words(solution: Solution) -> list[str]:
    """A sentence on the expected cost and the CVaR, where there are scenarios."""
    if not solution.scenario:
        return []
    money = f" {solution.units.of('money')}".rstrip()
    said = f"The expected cost is {solution.expected_cost:.10g}{money}."
    if solution.risk_level is not None:
        worst = f"the mean of the worst {100 * (1 - solution.risk_level):.3g}%"
        said += f" The CVaR, {worst}, is {solution.cvar:.10g}{money}."
        said += f" Its weight in the objective is {solution.risk_weight:g}."
    return [said]


def by_technology(solution: Solution) -> pd.DataFrame:
    """The statistics. Carriers stay apart, since each has a unit of its own."""
    whole = solution.statistics(["carrier", "technology"])
    table, units = whole.drop(columns="energy"), whole.attrs["units"]
    peaks = table.abs().groupby(level="carrier").transform("max")
    peaks["curtailment"] = peaks["supply"]
    table = table.mask(table.abs() < _NOISE * peaks, 0.0).loc[table.index.unique("carrier")]
    table = table.loc[:, table.fillna(0.0).any()]
    table.index = table.index.map(": ".join).rename("carrier: technology")
    return table.rename(columns=lambda name: with_unit(_spaced(name), units.get(name, "")))


def capacities(solution: Solution) -> pd.DataFrame:
    """A size multiplies its row's limits and has no unit, so the rating stands beside it."""
    sized = solution._ratings.loc[solution.capacities.index]
    table = sized[["capacity", "rating"]].replace(math.inf, math.nan).dropna(axis=1, how="all")
    table = table.mask(table < _NOISE * table.max(), 0.0)
    unit = solution.units.listed("rate", filter(None, sized["carrier"]))
    return table.rename(columns={"rating": with_unit("rating", unit)})


def with_money(runs: pd.DataFrame, units: UnitNames) -> pd.DataFrame:
    """A table of windows or stretches, with the unit of their objectives."""
    return runs.rename(columns={"objective": with_unit("objective", units.of("money"))})


def _spaced(name: str) -> str:
    return name.replace("_", " ")
