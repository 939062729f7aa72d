"""Which constraints hold several agents and have a price, and which variables form a series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from mesmodel.building.info import cases_in
from mesmodel.support.arrays import Array, largest, smallest
from validation.checks.problem import Problem

_NOBODY = "the model"


class Roles(NamedTuple):
    owners: Array  # the name of each column's agent
    series: Array
    shared: Array  # whether each constraint holds several agents
    priced: Array  # whether it is shared, or stands on the model or a scenario itself


def roles_of(problem: Problem, agents: Mapping[Any, Any] | None) -> Roles:
    owners, count = _owners(problem, agents), len(problem.constraints)
    numbers = pd.factorize(owners)[0]
    rows, columns = (abs(problem.rows[:count]) @ problem.inside).nonzero()
    shared = smallest(rows, numbers[columns], count) < largest(rows, numbers[columns], count)
    tops = {id(problem.model), *(id(case) for case, _ in cases_in(problem.model))}
    outside = np.array([id(row.parent_block()) in tops for row in problem.constraints], bool)
    return Roles(owners, _series(problem), shared, shared | outside & np.isin(range(count), rows))


def _owners(problem: Problem, agents: Mapping[Any, Any] | None) -> Array:
    """The agent's name for each column: by `agents`, a block's `agent`, or the top-level block."""
    model, claims = problem.model, dict[int, str]()
    for name, parts in (agents or {}).items():
        for given in [parts] if hasattr(parts, "ctype") or isinstance(parts, str) else parts:
            part = model.find_component(given) if isinstance(given, str) else given
            members = part.values() if hasattr(part, "values") else [part]
            claims |= dict.fromkeys(map(id, members), str(name))

    def owner(block: BlockData) -> str:
        enclosing = [block]
        while enclosing[-1] is not model and enclosing[-1].parent_block() is not None:
            enclosing.append(enclosing[-1].parent_block())
        names = [claims.get(id(each)) for each in enclosing]
        names += [getattr(each, "agent", None) for each in enclosing]
        names += [each.name for each in enclosing[-2:-1]]
        return next((name for name in names if isinstance(name, str)), _NOBODY)

    owners, by_block = np.full(problem.size, _NOBODY, object), {}
    for column, variable in problem.variables.items():
        if id(block := variable.parent_block()) not in by_block:
            by_block[id(block)] = owner(block)
        owners[column] = claims.get(id(variable), by_block[id(block)])
    rows, columns = problem.inside.nonzero()
    owners[rows] = owners[columns]  # a term goes with one of its variables
    return owners


def _series(problem: Problem) -> Array:
    """A number for each column, shared by variables that differ in their last index alone."""
    series, firsts = np.arange(problem.size), dict[object, int]()
    for column, variable in problem.variables.items():
        index = variable.index()
        key = id(variable.parent_component()), index[:-1] if isinstance(index, tuple) else ()
        series[column] = firsts.setdefault(key, column)
    return series
