"""The windows of a system, and what one hands to the next."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from decomposers.operation.rolling.outages import state_while_out
from mesmodel.building import checks
from mesmodel.components.base import located
from mesmodel.periods.horizon import Window
from mesmodel.support.arrays import Array
from mesmodel.system import System

States = Mapping[str, Mapping[str, Any]]  # by unit or line, the fields with which it goes on

_INSTANT = 1e-7  # hours


class Span(NamedTuple):
    """A window's periods are those from `start` up to `stop`, and it keeps those up to `end`."""

    start: int
    end: int
    stop: int
    planned: int  # where it started before an event cut in


def spans(
    count: int, length: int, keep: int, events: Collection[int], has_forecast: bool
) -> Iterator[Span]:
    """An event ends what a window keeps, and the rest of that window is planned again."""
    for planned in range(0, count, keep):
        stop, end = min(planned + length, count), min(planned + keep, count)
        cuts = sorted({planned, end, *(t for t in events if planned < t < end)})
        for start, kept in pairwise(cuts):
            if stop == count and not has_forecast and start >= max(events, default=0):
                yield Span(start, stop, stop, planned)  # later windows would learn nothing more
                return
            yield Span(start, kept, stop, planned)


def cut(
    system: System, case: checks.CheckedCase, span: Span, states: States, hold_final: bool
) -> System:
    """A window that starts in these states, and leaves enough for those after it."""
    part_of = system._window(case, span.start, span.stop, keep_final=False, prorate=True)
    window = Window(case.horizon, span.start, span.stop)
    for part in case.parts:
        state = states.get(part.name, {})
        due = {} if window.is_last else part._at_window_end(window, state, hold_final)
        if state or due:
            part_of.replace(part.name, **{**state, **due})
    return part_of


def states_after(model: pyo.ConcreteModel, period: int, before: States, out: list[str]) -> States:
    states, parts = {}, model.case_info.components
    for name, block in (*model.unit.items(), *model.line.items()):
        if name in out:
            states[name] = {**before.get(name, {}), **state_while_out(parts[name], block, period)}
        elif hasattr(parts[name], "state_after"):
            states[name] = parts[name].state_after(block, period)
    return {name: state for name, state in states.items() if state}


def whole_horizon_faults(case: checks.CheckedCase) -> Iterator[str]:
    """What is decided once for the whole horizon, which no window sees."""
    if case.horizon.calendar is not None:
        yield (
            "A rolling horizon needs periods that follow one another, and typical days do not. "
            "Run it on the whole case, with the sizes that the typical days gave."
        )
    if case.scenarios:
        yield (
            "A rolling horizon takes no scenarios: each window must start from one state that has "
            "come about. Run it on system.in_scenario(name), and give what is expected as forecast."
        )
    if case.emission_cap is not None:
        yield (
            "settings, emission_cap: a cap over the whole horizon makes no sense in a rolling "
            "window. Leave it out, and give the emission_cap_price of a whole solve as the "
            "emission_price."
        )
    for record in case.records:
        yield from (located(record, *fault) for fault in record._rolling_faults())


def shifted(length: int, keep: int, step_hours: Any) -> Array:
    """For each period from `keep` on, the one of a window of `length` that is most like it.

    `step_hours` is one number, or the durations from that window's start to the next one's end.
    """
    durations = np.full(length + keep, step_hours) if np.isscalar(step_hours) else step_hours
    edges = np.append(0.0, np.cumsum(durations))
    times = edges[keep:-1] + _INSTANT
    if edges[length] > 24 - _INSTANT:  # the same hour of the last known day
        times -= 24 * np.maximum(np.ceil((times - edges[length]) / 24), 0)
    return np.minimum(np.searchsorted(edges, times) - 1, length - 1)
