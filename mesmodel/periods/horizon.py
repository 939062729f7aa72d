"""The periods of a case: how many, how long, their labels, and the profiles over them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mesmodel.components.base import Record, located
from mesmodel.components.fields import columns_of
from mesmodel.periods.labels import (
    StampError,
    hours,
    irregularity,
    is_same_step,
    is_timed,
    steps_of,
)
from mesmodel.periods.table import ProfileTable, frame_columns, is_row_count
from mesmodel.periods.times import Times, find_times, written_times
from mesmodel.support.wording import plain, suggestion

MAX_PERIODS = 1_000_000  # nearly two years of minutes


@dataclass
class Horizon:
    """What a component needs to know of its case."""

    labels: pd.Index
    step_hours: float
    profiles: pd.DataFrame
    emission_price: Any = None  # an array over the periods
    periods: pyo.Set = None  # while a model is being built
    _columns: dict[str, list[Any]] = field(default_factory=dict)
    _constants: dict[float, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _is_exact: bool = False  # on/off decisions will take the place of the relaxations
    _written: pd.Index | None = None  # the index that the labels were read from
    _kept: np.ndarray | None = None  # which of its rows are periods, unless all are

    def __post_init__(self) -> None:
        for name in self.profiles.columns:
            self._columns.setdefault(plain(name), []).append(name)

    def __len__(self) -> int:
        return len(self.labels)

    def constant(self, value: float) -> np.ndarray:
        """One value in every period, as a read-only array that takes no memory."""
        if value not in self._constants:
            self._constants[value] = np.broadcast_to(value, len(self))
        return self._constants[value]

    def without_skipped(self, series: Any) -> Any:
        """A series without the rows that only fill an hour that the clocks skip."""
        if self._kept is None or len(series) != len(self._kept):
            return series
        if isinstance(series, pd.Series | np.ndarray):
            return series[self._kept]
        return [value for value, kept in zip(series, self._kept, strict=True) if kept]

    def is_misaligned(self, index: pd.Index) -> bool:
        """Series are taken by position, unless their labels plainly say something else."""
        known = [self.labels]
        if self._written is not None and not is_row_count(self._written):
            known.append(self._written if self._kept is None else self._written[self._kept])
        if any(index.equals(labels) for labels in known):
            return False
        readings = written_times(index) if is_timed(self.labels) else []
        if any(_same_times(times, self.labels) for times in readings):
            return False
        if isinstance(self.labels, pd.DatetimeIndex) and any(
            isinstance(times, pd.DatetimeIndex) for times in readings
        ):
            return True
        reordered = any(_same_times(times.sort_values(), self.labels) for times in readings)
        return reordered or any(set(index) == set(labels) for labels in known)

    def profile_named(self, name: str) -> Any:
        """The column of the profiles that a name means, or None."""
        spellings = self._columns.get(plain(name), [])
        if len(spellings) == 1:
            return spellings[0]
        return name if spellings.count(name) == 1 else None

    def profile(self, name: str) -> pd.Series:
        """A profile by its name. Raises ValueError with the remedy."""
        column = self.profile_named(name)
        if column is not None:
            return self.profiles[column]
        if plain(name) in self._columns:
            raise ValueError(f"several profiles are called {name!r}. Give each its own name.")
        remedy = "Write a number, or add profiles with a column of that name."
        if self._columns:
            remedy = suggestion(name, self.profiles.columns)
        raise ValueError(f"{name!r} is neither a number nor the name of a profile. {remedy}")


def _same_times(times: pd.Index, labels: pd.Index) -> bool:
    """Times without a zone are compared with what the labels' clock shows."""
    if isinstance(times, pd.DatetimeIndex) != isinstance(labels, pd.DatetimeIndex):
        return False
    if getattr(labels, "tz", None) is None:
        return getattr(times, "tz", None) is None and bool((times == labels).all())
    return bool((times == (labels.tz_localize(None) if times.tz is None else labels)).all())


def is_series(value: Any) -> bool:
    """Whether a field holds values by period, and not one number or a profile's name."""
    if value is None or isinstance(value, (float, int, str)):  # as most are
        return False
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, (list, tuple, range, pd.Series, pd.Index))


def numeric_values(record: Record) -> Iterator[tuple[str, Any]]:
    """Each value of a record that may be a series, with its column."""
    for attribute, column in columns_of(type(record)).items():
        value = getattr(record, attribute)
        if column.kind in ("number", "flag"):
            yield column.name, value
        elif column.kind == "points" and is_series(value):
            yield from ((column.name, v) for point in value if is_series(point) for v in point)


def profile_names(records: Iterable[Record], emission_price: Any) -> set[str]:
    """The names of profiles that the fields refer to."""
    values = [value for record in records for _, value in numeric_values(record)]
    return {value for value in (*values, emission_price) if isinstance(value, str)}


def find_horizon(
    profiles: pd.DataFrame | None,
    step_hours: Any,
    emission_price: Any,
    records: Sequence[Record],
    faults: list[str],
) -> Horizon:
    """The periods that the profiles give, or else the series in the fields, or else one."""
    given = _given_step(step_hours, faults)
    frame, source, used = profiles, "profiles", profile_names(records, emission_price)
    if profiles is None or isinstance(profiles.index, pd.RangeIndex):
        series: list[tuple[Record | None, str, Any]]
        series = [(r, c, v) for r in records for c, v in numeric_values(r) if is_series(v)]
        if is_series(emission_price):
            series.append((None, "emission_price", emission_price))
        if frame is None:
            lengths = [len(v) for _, _, v in series] or [1]
            frame = pd.DataFrame(
                index=range(max(set(lengths), key=lambda n: (lengths.count(n), n)))
            )
        if timed := _first_timed(series, len(frame), given):
            frame, source, used = *timed, {"values"}
    assert frame is not None
    if not 0 < len(frame) <= MAX_PERIODS:
        faults.append(f"{source}: {len(frame):,} periods. A case has 1 to {MAX_PERIODS:,}.")
        frame = pd.DataFrame(index=range(1))

    table = ProfileTable(frame_columns(frame, used), given)
    try:
        times = find_times(table) or _without_times(frame.index, table)
    except StampError as error:
        faults.append(f"{source}, period {error.position}: {error}")
        times = Times(pd.RangeIndex(len(frame)), [], np.ones(len(frame), bool))
    kept = None if times.kept.all() else times.kept
    if profiles is None:
        profiles = pd.DataFrame()
    elif kept is not None:
        profiles = profiles[kept]
    warnings = [f"{source}: {warning}" for warning in table.warnings]
    step = _step_hours(times, given, faults)
    return Horizon(
        times.labels, step, profiles, warnings=warnings, _written=frame.index, _kept=kept
    )


def _first_timed(
    series: Iterable[tuple[Record | None, str, Any]], length: int, step: float | None
) -> tuple[pd.DataFrame, str] | None:
    """The first Series whose index has something to say about time, and where it stands."""
    seen: pd.Index = pd.RangeIndex(length)
    for record, column, value in series:
        if not isinstance(value, pd.Series) or len(value) != length or value.index.identical(seen):
            continue
        seen, frame = value.index, value.to_frame("values")
        table = ProfileTable(frame_columns(frame, ["values"]), step)
        with suppress(StampError):
            if not length or not (find_times(table) or table.warnings):
                continue
        return frame, located(record, column, "index") if record else f"settings, {column}: index"
    return None


def _without_times(index: pd.Index, table: ProfileTable) -> Times:
    labels = index
    if isinstance(index, pd.MultiIndex):
        labels = pd.Index([" ".join(map(str, parts)) for parts in index])
    if wrong := irregularity(labels):
        raise StampError(*wrong)
    if table.step_hours is None and len(labels) > 1 and labels.dtype.kind in "iuf":
        step = labels[1] - labels[0]
        if step != 1 and not table.warnings:
            found = f"the labels are {step:g} apart, and a period is taken as 1 h"
            table.warnings.append(f"{found}. Set step_hours in the settings.")
    return Times(labels, [], np.ones(len(labels), bool))


def _given_step(given: Any, faults: list[str]) -> float | None:
    if given is None:
        return None
    if isinstance(given, int | float | np.number) and 0 < given < math.inf:
        return float(given)
    faults.append(f"settings, step_hours: {given!r} is not a number above 0. Give hours.")
    return None


def _step_hours(times: Times, given: float | None, faults: list[str]) -> float:
    step = times.step_hours
    if is_timed(times.labels) and len(times.labels) > 1:
        step = hours(steps_of(times.labels)[0])
    if step and given and not is_same_step(given, step):
        faults.append(
            f"settings, step_hours: {given:g} clashes with the timestamps of the profiles, "
            f"which are {step:g} h apart. Remove step_hours or correct it."
        )
    return step or given or 1.0
