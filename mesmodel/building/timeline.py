"""Finding a case's periods: in its profiles, or else in the series that its fields hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mesmodel.building.scenarios import with_missing_profiles
from mesmodel.building.values import resolve_value
from mesmodel.components import Scenario
from mesmodel.components.base import Record, located
from mesmodel.components.fields import Column, columns_of
from mesmodel.periods.calendar import Calendar
from mesmodel.periods.horizon import MAX_PERIODS, Horizon, is_series
from mesmodel.periods.labels import (
    StampError,
    hours,
    irregularity,
    is_same_step,
    is_timed,
    steps_of,
)
from mesmodel.periods.spacing import Spacing, durations_between, jumps, means_timestamps
from mesmodel.periods.table import ProfileTable, frame_columns, spacing_of
from mesmodel.periods.times import Times, find_times
from mesmodel.support.wording import period_list

# The settings that may change by period.
BY_PERIOD = {
    "step_hours": Column("number", unit="h", default=1.0, above=0),
    "weight": Column("number", default=1.0, above=0),
    "emission_price": Column("number", unit="money/emission", default=0.0),
}


def numeric_values(record: Record) -> Iterator[tuple[str, Any]]:
    """Each value of a record that may be a series, with its column."""
    for attribute, column in columns_of(type(record)).items():
        if type(value := getattr(record, attribute)) is float:
            continue
        if column.kind in ("number", "flag"):
            yield column.name, value
        elif column.kind == "points" and is_series(value):
            yield from ((column.name, v) for point in value if is_series(point) for v in point)


def profile_names(records: Iterable[Record], *settings: Any) -> set[str]:
    """The names of profiles that the fields and the settings refer to."""
    values = [value for record in records for _, value in numeric_values(record)]
    settings = tuple(value for value in settings if not means_timestamps(value))
    return {value for value in (*values, *settings) if isinstance(value, str)}


def find_horizon(
    profiles: pd.DataFrame | None,
    settings: Mapping[str, Any],
    records: Sequence[Record],
    faults: list[str],
) -> Horizon:
    """The periods that the profiles give, or else the series in the fields, or else one.

    `settings` are those of `BY_PERIOD`.
    """
    scenarios = [record for record in records if isinstance(record, Scenario)]
    values = (value for record in records for _, value in numeric_values(record))
    profiles = with_missing_profiles(profiles, scenarios, chain(values, settings.values()))
    frame, source, used = profiles, "profiles", profile_names(records, *settings.values())
    columns = [] if profiles is None else frame_columns(profiles, used)
    spacing = spacing_of(settings["step_hours"], settings["weight"], columns)
    if profiles is None or isinstance(profiles.index, pd.RangeIndex):
        series: list[tuple[Record | None, str, Any]]
        series = [(r, c, v) for r in records for c, v in numeric_values(r) if is_series(v)]
        series += [(None, name, value) for name, value in settings.items() if is_series(value)]
        if frame is None:
            lengths = [len(v) for _, _, v in series] or [1]
            frame = pd.DataFrame(
                index=range(max(set(lengths), key=lambda n: (lengths.count(n), n)))
            )
        if timed := _first_timed(series, len(frame), spacing):
            frame, source = timed
            columns = frame_columns(frame, ["values"])
    assert frame is not None
    if not 0 < len(frame) <= MAX_PERIODS:
        faults.append(f"{source}: {len(frame):,} periods. A case has 1 to {MAX_PERIODS:,}.")
        frame, columns = pd.DataFrame(index=range(len(frame) or 1)), []  # its series still fit

    table = ProfileTable(columns, spacing)
    try:
        times = find_times(table) or _without_times(frame.index, table)
    except StampError as error:
        faults.append(f"{source}, period {error.position}: {error}")
        times = Times(pd.RangeIndex(len(frame)), [], np.ones(len(frame), bool), spacing.step or 1)
    kept = None if times.kept.all() else times.kept
    if profiles is None:
        profiles = pd.DataFrame()
    elif kept is not None:
        profiles = profiles[kept]
    warnings = [f"{source}: {warning}" for warning in table.warnings]
    horizon = Horizon(times.labels, 1.0, profiles, warnings=warnings)
    horizon._written, horizon._kept = frame.index, kept
    if spacing.durations is not None:
        horizon.durations = _setting(settings, "step_hours", horizon, faults)
    else:
        if settings["step_hours"] is not None and not spacing.is_given:
            found = f"{settings['step_hours']!r} is not a number above 0"
            faults.append(f"settings, step_hours: {found}. Give hours.")
        horizon.durations = np.broadcast_to(_durations(times, spacing, faults), len(horizon))
    if spacing.is_weighted and len(
        jumped := np.flatnonzero(jumps(times.labels, horizon.durations))
    ):
        horizon.warnings.append(
            f"{source}: the timestamps jump after {period_list(jumped.tolist())}. The weights "
            "are taken to stand for the time between, and storages and ramps run straight on."
        )
    horizon.weights = _setting(settings, "weight", horizon, faults)
    horizon.emission_price = _setting(settings, "emission_price", horizon, faults)
    return horizon


def add_calendar(horizon: Horizon, days: Any, weight: Any, faults: list[str]) -> None:
    """Make the periods typical days. A `weight` that is one number is that of each real period."""
    try:
        calendar = Calendar.of(pd.Series(days), horizon.labels, horizon.durations)
    except ValueError as error:
        faults.append(f"typical_days: {error}")
        return
    horizon.calendar = calendar
    if not (is_series(weight) or isinstance(weight, str)):
        horizon.weights = horizon.weights * np.repeat(calendar.counts, calendar.day_length)


def _setting(
    settings: Mapping[str, Any], name: str, horizon: Horizon, faults: list[str]
) -> np.ndarray:
    """A setting as an array over the periods. One that has a fault gives its default."""
    try:
        return resolve_value(settings[name], BY_PERIOD[name], horizon)
    except ValueError as error:
        faults += [f"settings, {name}: {error}"] if str(error) else []
        return resolve_value(None, BY_PERIOD[name], horizon)


def _first_timed(
    series: Iterable[tuple[Record | None, str, Any]], length: int, spacing: Spacing
) -> tuple[pd.DataFrame, str] | None:
    """The first Series whose index has something to say about time, and where it stands."""
    seen: pd.Index = pd.RangeIndex(length)
    for record, column, value in series:
        if not isinstance(value, pd.Series) or len(value) != length or value.index.identical(seen):
            continue
        seen, frame = value.index, value.to_frame("values")
        table = ProfileTable(frame_columns(frame, ["values"]), spacing)
        with suppress(StampError):
            if not length or not (find_times(table) or table.warnings):
                continue
        return frame, located(record, column, "index") if record else f"settings, {column}: index"
    return None


def _without_times(index: pd.Index, table: ProfileTable) -> Times:
    labels = index
    if isinstance(index, pd.MultiIndex):
        labels = pd.Index([" ".join(map(str, parts)) for parts in index])
    if wrong := table.spacing.fault(labels):
        raise StampError(*wrong)
    if not table.spacing.is_given and len(labels) > 1 and labels.dtype.kind in "iuf":
        step = labels[1] - labels[0]
        if step != 1 and not table.warnings:
            found = f"the labels are {step:g} apart, and a period is taken as 1 h"
            table.warnings.append(f"{found}. Set step_hours in the settings.")
    return Times(labels, [], np.ones(len(labels), bool))


def _durations(times: Times, spacing: Spacing, faults: list[str]) -> Any:
    """From the labels, and from a `step_hours` that is no series."""
    labels, given, step = times.labels, spacing.step, times.step_hours
    if is_timed(labels) and len(labels) > 1:
        if spacing.is_free:
            return durations_between(labels, step)
        step = given if given and irregularity(labels) else hours(steps_of(labels)[0])
    if spacing.is_free and not step:
        found = "it is to come from timestamps, and the profiles do not have two of them"
        faults.append(f"settings, step_hours: {found}. Add a column of times, or give hours.")
    if step and given and not is_same_step(given, step):
        faults.append(
            f"settings, step_hours: {given:g} clashes with the timestamps of the profiles, "
            f"which are {step:g} h apart. Remove step_hours or correct it."
        )
    return step or given or 1.0


def in_hours(steps: Any) -> Any:
    """Lengths of time as numbers of hours. Anything else stays as it is."""
    if isinstance(steps, timedelta | np.timedelta64):
        return pd.Timedelta(steps) / pd.Timedelta(hours=1)
    if is_series(steps) and pd.api.types.infer_dtype(steps).startswith("timedelta"):
        return pd.to_timedelta(steps) / pd.Timedelta(hours=1)
    return steps


def stated_steps(horizon: Horizon) -> Any:
    """The `step_hours` that holds for any stretch of a horizon: one number, where that does."""
    is_plain = horizon.is_even and not jumps(horizon.labels, horizon.durations).any()
    return horizon.step_hours if is_plain else horizon.durations.copy()
