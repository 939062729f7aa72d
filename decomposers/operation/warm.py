"""Carry the agents' state from one model to the next, by the names of variables and rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from decomposers.decomposition.model import Decomposition
from decomposers.partition.lifting import Label
from decomposers.partition.shard import Scales, State
from mesmodel.support.arrays import Array

UNTIMED = -1

Key = tuple[str, int]  # a name without its period, and the period


def keys_of(members: Sequence[Any]) -> list[Key]:
    """Keys for the variables or constraints of a built model. Time is the last index."""
    known: dict[int, Key] = {}
    for member in members:
        if id(member) not in known:
            known.update((id(each), key) for each, key in keyed(member.parent_component()))
    return [known[id(member)] for member in members]


def keyed(family: Any) -> Iterator[tuple[Any, Key]]:
    """Each member with its key. Asking each one for its index takes many times as long."""
    if family.is_reference():  # its members have the keys of their own families
        return zip(members := list(family.values()), keys_of(members), strict=True)
    name, indices = family.name, list(family._data)
    rests, lasts = [()] * len(indices), indices
    if family.dim() != 1:
        split = [index if isinstance(index, tuple) else (index,) for index in indices]
        rests, lasts = [index[:-1] for index in split], [index[-1] for index in split]
    if (
        not isinstance(family, pyo.ConstraintList | pyo.VarList)
        and all(issubclass(kind, int | np.integer) for kind in set(map(type, lasts)))
        and 0 <= min(lasts, default=0) <= max(lasts, default=0) < len(family.model().periods)
    ):
        names = {rest: f"{name}{list(rest)}" for rest in set(rests)}
        keys: Iterator[Key] = zip(map(names.__getitem__, rests), map(int, lasts), strict=True)
    else:
        keys = ((f"{name}[{index!r}]", UNTIMED) for index in indices)
    return zip(family._data.values(), keys, strict=True)


def addresses(keys: Sequence[Key]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([[k[0] for k in keys], np.array([k[1] for k in keys], int)])


def looked_up(
    values: Array, known: pd.MultiIndex, wanted: pd.MultiIndex, periods: Array | None = None
) -> Array:
    """The values at the wanted addresses, or NaN. Period t takes that of the known `periods[t]`."""
    if periods is not None:
        levels, codes = list(wanted.levels), list(wanted.codes)
        levels[1], places = np.unique(np.append(periods, UNTIMED)[levels[1]], return_inverse=True)
        codes[1] = places[codes[1]]
        wanted = pd.MultiIndex(levels, codes, verify_integrity=False)
    return np.append(values, np.nan)[known.get_indexer(wanted)]


@dataclass(frozen=True)
class Addresses:
    """An address for each variable, slot and arc, which means the same in the next model."""

    variables: pd.MultiIndex
    slots: pd.MultiIndex
    arcs: pd.MultiIndex

    @classmethod
    def of(cls, decomposition: Decomposition, *keys: Sequence[Key]) -> Addresses:
        """`keys` are those of its variables and of its constraints, if they are known."""
        members = decomposition.compiled.variables, decomposition.compiled.constraints
        layout = _Layout(decomposition, *(keys or map(keys_of, members)))
        return cls(layout.variables, layout.slots, layout.arcs)


class _Layout:
    """Works the addresses out, also for the copies and slacks that the split added."""

    def __init__(
        self, decomposition: Decomposition, variable_keys: Sequence[Key], row_keys: Sequence[Key]
    ) -> None:
        def with_agent(index: pd.MultiIndex, agent: Array) -> pd.MultiIndex:
            levels, codes = [*index.levels, decomposition.names], [*index.codes, agent]
            return pd.MultiIndex(levels, codes, verify_integrity=False)

        self.decomposition, self._variables, self._rows = decomposition, variable_keys, row_keys
        routes, added = decomposition.routes, range(decomposition.lifted.program.size)
        self.variables = addresses(
            [*variable_keys, *map(self._variable, added[len(variable_keys) :])]
        )
        rows, place = np.unique(routes.slot_row, return_inverse=True)
        by_slot = addresses([self._row(row) for row in rows.tolist()])[place]
        self.slots = with_agent(by_slot, routes.slot_agent)
        far = decomposition.topology.target[routes.arc_link]
        self.arcs = with_agent(self.slots[routes.arc_slot], far)

    def _variable(self, column: int) -> Key:
        if column < len(self._variables):
            return self._variables[column]
        label = self.decomposition.lifted.added_variables[column - len(self._variables)]
        return self._added(label, self._variable if label[0] == "copy" else self._row)

    def _row(self, row: int) -> Key:
        if row < len(self._rows):
            return self._rows[row]
        label = self.decomposition.lifted.added_rows[row - len(self._rows)]
        return self._added(label, self._variable if label[0] in ("tie", "domain") else self._row)

    def _added(self, label: Label, key_of: Callable[[int], Key]) -> Key:
        what, origin, agent = label
        name, period = key_of(origin)
        return f"{what}({name}, {self.decomposition.names[agent]})", period


@dataclass(frozen=True)
class WarmStart:
    """Where a run ended. Each agent's part of it is its own."""

    layout: Addresses
    state: State

    def start_for(self, layout: Addresses, periods: Array | None = None) -> State:
        """The state in another layout, with NaN for what is new. See `looked_up` for `periods`."""
        old, state = self.layout, self.state
        arcs = looked_up(np.arange(len(old.arcs)), old.arcs, layout.arcs, periods)
        places = np.nan_to_num(arcs, nan=-1).astype(int)
        return State(
            looked_up(state.x, old.variables, layout.variables, periods),
            looked_up(state.price, old.slots, layout.slots, periods),
            {name: np.append(values, np.nan)[places] for name, values in state.memory.items()},
            self._scales_for(layout, periods),
        )

    def _scales_for(self, layout: Addresses, periods: Array | None) -> Scales | None:
        """A row keeps its scales, which a newcomer is told with its route. A new row has none."""
        if (scales := self.state.scales) is None:
            return None
        rows, wanted = self.layout.slots.droplevel(2), layout.slots.droplevel(2)
        first = np.flatnonzero(~rows.duplicated())
        slots = looked_up(first, rows[first], wanted, periods)
        return None if np.isnan(slots).any() else scales.take(slots.astype(int))
