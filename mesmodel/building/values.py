"""From the values that a user gave to checked arrays over the periods."""

from __future__ import annotations

import copy
import math
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mesmodel.components.base import Record, located, when
from mesmodel.components.fields import Column, columns_of
from mesmodel.periods.horizon import Horizon, UnequalStepsError, is_series
from mesmodel.periods.stays import resolve_moment
from mesmodel.support.wording import period_list

R = TypeVar("R", bound=Record)
TRUTH = dict.fromkeys(["true", "yes", "y", "on", "wahr", "ja", "vrai", "oui"], True)
TRUTH |= dict.fromkeys(["false", "no", "n", "off", "falsch", "nein", "faux", "non"], False)
_SINGLE = (float, int, Real, np.bool_)
_COORDINATE = Column("number")


class _Unreadable:
    """Stands for a cell whose fault the reader has reported, so that it raises no others."""

    def __str__(self) -> str:
        return ""


UNREADABLE: Any = _Unreadable()


def resolve(record: R, horizon: Horizon, faults: list[str]) -> R | None:
    """A copy whose numeric fields are arrays. None, with faults added, where that fails."""
    resolved = copy.copy(record)
    sound, series = True, set()
    for attribute, column in columns_of(type(record)).items():
        value = getattr(record, attribute)
        is_number = type(value) is float and column.is_by_period and not column.is_time
        if is_number and _plainly_fine(value, column):  # as most fields are
            setattr(resolved, attribute, horizon.constant(value))
            continue
        try:
            setattr(resolved, attribute, resolve_value(value, column, horizon))
        except ValueError as error:
            sound = False
            if str(error):
                faults.append(located(record, column.name, str(error)))
        if column.is_by_period and value is not column.default and _varies(value, horizon):
            series.add(attribute)
    if not sound:
        return None
    resolved._series, resolved._durations = frozenset(series), horizon.durations
    resolved._horizon = horizon
    resolved.complete()
    try:
        faults += [located(record, *fault) for fault in resolved.faults(horizon)]
    except UnequalStepsError as error:
        faults.append(located(record, "faults", str(error)))
    return resolved


def _varies(value: Any, horizon: Horizon) -> bool:
    return horizon.profile_named(value) is not None if isinstance(value, str) else is_series(value)


def is_empty(value: Any) -> bool:
    """Whether a value stands for an empty cell."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))


def resolve_value(value: Any, column: Column, horizon: Horizon) -> Any:
    """One field's value as `build` sees it. Raises ValueError with the remedy, unless reported."""
    if value is UNREADABLE:
        raise ValueError
    if is_empty(value):
        if column.required:
            raise ValueError("it is required. Give it a value.")
        if isinstance(value, float) and column.kind != "plain":
            raise ValueError("NaN is not a value. Give one, or None for the default.")
        value = column.default
    if value is None or column.kind == "plain":
        return value
    if column.kind in ("text", "carrier"):
        if not isinstance(value, str | int | np.integer):
            raise ValueError(f"{value!r} is not a name. Give text.")
        return str(value)
    if column.kind == "points":
        return _points(value, list(columns_of(column.rows))[1:], horizon)
    if column.is_time and (moment := resolve_moment(value, horizon)) is not None:
        return moment
    values = _numbers(value, column, horizon)
    if column.is_single:
        if (values != values[0]).any():
            raise ValueError("it changes by period. Give one number for the whole horizon.")
        return float(values[0])
    return values if column.period is None else float(values[column.period])


def _points(value: Any, names: list[str], horizon: Horizon) -> list[tuple[Any, ...]]:
    if not is_series(value) or not all(is_series(p) and len(p) == len(names) for p in value):
        pairs = "pairs, such as [(10, 0), (50, 40)]"
        wanted = pairs if len(names) == 2 else f"rows, each ({', '.join(names)})"
        raise ValueError(f"give a list of {wanted}.")
    arrays = [[_numbers(v, _COORDINATE, horizon) for v in point] for point in value]
    return [tuple(float(v[0]) if (v == v[0]).all() else v for v in point) for point in arrays]


def _numbers(value: Any, column: Column, horizon: Horizon) -> np.ndarray:
    if value is UNREADABLE:
        raise ValueError
    source = ""
    if isinstance(value, str):
        word = value.strip().casefold()
        if column.kind == "flag" and word in TRUTH and horizon.profile_named(value) is None:
            value = TRUTH[word]
        else:
            source, value = f" of profile {value!r}", horizon.profile(value).to_numpy()
    if isinstance(value, _SINGLE):
        values = horizon.constant(float(value))
        if _plainly_fine(float(value), column):
            return values
    elif is_series(value):
        values = series_values(value, horizon, source)
    else:
        kinds = "a number, a sequence, a Series or a profile's name"
        raise ValueError(f"a {type(value).__name__} is not a value. Give {kinds}.")
    _check_range(values, column, source)
    return values


def series_values(value: Any, horizon: Horizon, source: str = "") -> np.ndarray:
    """A sequence as one float a period. Raises ValueError with the remedy, unless reported."""
    value = horizon.without_skipped(value)
    if len(value) != len(horizon):
        raise ValueError(
            f"it has {len(value)} values, but the case has {len(horizon)} periods. "
            "Give one value a period, or a single number."
        )
    if isinstance(value, pd.Series) and horizon.is_misaligned(value.index):
        raise ValueError(
            f"its index ({value.index[0]} to {value.index[-1]}) is not the case's periods "
            f"({horizon.labels[0]} to {horizon.labels[-1]}) in their order. Reindex it, or "
            "pass its .to_numpy() to take it as it stands."
        )
    if getattr(value, "ndim", 1) > 1:
        raise ValueError("it has more than one dimension. Give one value a period.")
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype) and dtype.kind in "biuf":
        values = np.array(value, dtype=float)
    else:
        values = np.array([float(v) if isinstance(v, _SINGLE) else np.nan for v in value])
    missing = np.flatnonzero(np.isnan(values)).tolist()
    if missing:
        first = list(value)[missing[0]]
        if first is UNREADABLE:
            raise ValueError
        found = "empty" if is_empty(first) else f"not a number ({first!r})"
        raise ValueError(f"the value{source} is {found} in {period_list(missing)}. Fill it in.")
    return values


def _plainly_fine(value: float, column: Column) -> bool:
    """A quick pass for the single numbers that most fields hold."""
    if column.kind == "flag":
        return value in (0, 1)
    least = 0 if column.convex else column.at_least
    within = least <= value <= column.at_most and column.above < value < column.below
    return within or (math.isinf(value) and value == column.infinite)


def _check_range(values: np.ndarray, column: Column, source: str) -> None:
    ends = values.min(), values.max()
    if column.kind != "flag" and all(math.isfinite(e) and _plainly_fine(e, column) for e in ends):
        return
    finite = np.isfinite(values)
    rules = [
        (~finite & (values != column.infinite), "is not finite. Give a finite number"),
        (values < column.at_least, f"is too low. Give {column.at_least:g} or more"),
        (values > column.at_most, f"is too high. Give {column.at_most:g} or less"),
        (finite & (values <= column.above), f"is too low. Give more than {column.above:g}"),
        (finite & (values >= column.below), f"is too high. Give less than {column.below:g}"),
    ]
    if column.convex:
        rules.append((values < 0, "makes the cost concave, and it must be convex. Give 0 or more"))
    if column.kind == "flag":
        rules.append(((values != 0) & (values != 1), "is neither true nor false. Give 1 or 0"))
    for wrong, verdict in rules:
        if wrong.any():
            raise ValueError(f"the value {values[wrong][0]:g}{source}{when(wrong)} {verdict}.")
