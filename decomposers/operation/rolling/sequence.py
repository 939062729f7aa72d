"""Solve the windows one after another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from os import PathLike
from typing import Any

import pyomo.environ as pyo

from decomposers.operation.events.event import Event
from decomposers.operation.rolling import pipes
from decomposers.operation.rolling.central import Central
from decomposers.operation.rolling.checkpoints import CheckpointFolder, SavedWindow, equations
from decomposers.operation.rolling.forecasts import ForecastLike, Forecasts
from decomposers.operation.rolling.joining import KeptWindow, RollingSolution, join
from decomposers.operation.rolling.slicing import Slicer
from decomposers.operation.rolling.stages import Stages
from decomposers.operation.rolling.windows import (
    Span,
    States,
    cut,
    shifted,
    spans,
    states_after,
    whole_horizon_faults,
)
from decomposers.operation.succession import Extension, Succession, built, why_infeasible
from decomposers.runtime.loop import require_count
from decomposers.runtime.progress import Draw, steps_bar
from mesmodel.building import checks
from mesmodel.building.timeline import profile_names
from mesmodel.diagnosis import explain_infeasibility
from mesmodel.errors import CaseError, InfeasibleError, MesmodelError
from mesmodel.results.solution import Solution
from mesmodel.statuses import ANSWERED
from mesmodel.support.arrays import Array
from mesmodel.system import System


@dataclass(frozen=True)
class RollingSettings:
    window: int
    keep: int
    hold_final: bool
    extend: Extension

    def __post_init__(self) -> None:
        require_count("window", self.window)
        require_count("keep", self.keep)
        if self.keep > self.window:
            found = f"keep is {self.keep}, and window is {self.window}"
            raise CaseError(f"{found}. Keep at most the window.")


class WindowSequence:
    """One rolling run. All that can be checked of its input is checked before the first window."""

    def __init__(
        self,
        system: System,
        settings: RollingSettings,
        solver: Central | Succession,
        forecast: ForecastLike | None,
        events: Sequence[Event],
    ) -> None:
        self.done: list[KeptWindow] = []
        self.was_short_sighted = False  # a window was infeasible, and the case need not be
        self._checked = lru_cache(1)(checks.check)  # a forecast or an event makes another system
        case = self._checked(system)
        checks.raise_faults(list(whole_horizon_faults(case)))
        count, window, keep = len(case.horizon), settings.window, settings.keep
        self._is_foreseen = forecast is None and not events
        self._system = system if self._is_foreseen else system.window(0, count)
        self._horizon, self._settings, self._solver = self._system._horizon(), settings, solver
        self._folder: CheckpointFolder | None = None
        # Areas and `auto` are settled on the case as it was given, for all windows and any restart.
        first = None if self._is_foreseen else solver.settle(self._first_model)
        self._stages = stages = Stages(self._system, events, first)
        if events:
            checks.raise_faults(list(whole_horizon_faults(checks.check(stages.real))))
        self._spans = list(spans(count, window, keep, stages.starts, forecast is not None))
        self._forecasts = None
        if forecast is not None:
            records = [*system._records, system._physics, *stages.changed_parts]
            used = profile_names(records, system.emission_price)
            self._forecasts = Forecasts(forecast, self._horizon, used, window, keep)
            for span in () if callable(forecast) else self._spans:
                self._forecasts.seen_from(span.planned)

    def save_in(self, path: str | PathLike[str], case: System, keywords: Mapping[str, Any]) -> None:
        stages, settings = self._stages, self._settings
        inputs = {
            "case": {k: v for k, v in vars(case).items() if k not in ("_notes", "_added")},
            "events": [stages.starts, [(str(e), e.fields, e.part) for e in stages.events]],
            "forecast": self._forecasts is None,
            **{name: getattr(settings, name) for name in ("window", "keep", "hold_final")},
            "equations": equations(self._first_model),
        }
        self._folder = CheckpointFolder(path, {**inputs, **keywords})
        if self._is_foreseen:
            self._solver.settle(self._first_model)

    @cached_property
    def _first_model(self) -> pyo.ConcreteModel:
        stop = min(self._settings.window, len(self._horizon))
        return built(self._cut(self._system, Span(0, stop, stop, 0), {}), self._settings.extend)

    def _cut(self, system: System, span: Span, states: States) -> System:
        return cut(system, self._checked(system), span, states, self._settings.hold_final)

    def solve(self, progress: bool | None) -> None:
        folder, solver = self._folder, self._solver
        seen_from = lru_cache(1)(self._forecasts.seen_from if self._forecasts else lambda _: {})
        with steps_bar("window", len(self._spans), progress) as bar_of:
            for number, span in enumerate(self._spans):
                draw, forecast = bar_of(number), seen_from(span.planned)
                if folder and (saved := folder.read(number, forecast)):
                    self.done.append(saved.kept)
                    solver.memory = saved.memory
                    continue
                kept = self._sliced(span, draw) or self._solved(span, forecast, draw)
                self.done.append(kept)
                if kept.run.status not in ANSWERED:
                    return
                if folder and not kept.run.interrupted:
                    folder.write(number, forecast, SavedWindow(kept, solver.memory))
                if solver.interrupted:
                    raise KeyboardInterrupt

    @cached_property
    def _slicer(self) -> Slicer | None:
        solver, is_plain = self._solver, self._is_foreseen and not self._settings.extend
        if is_plain and isinstance(solver, Succession) and solver.takes_slices:
            with suppress(MesmodelError):  # the window in which it fails says why
                return Slicer(solver.runner.prepare(self._system.build())[1])
        return None

    def _sliced(self, span: Span, draw: Draw | bool) -> KeptWindow | None:
        """The first window is always built, since it settles the method and the pipes' starts."""
        if not self.done or (last := self.done[-1]).pipes or not (slicer := self._slicer):
            return None
        solver, title = self._solver, f"window from {self._horizon.labels[span.start]}"
        memory = copy(solver.memory)
        try:
            if not (
                part := slicer.slice(span, last.values, last.states, self._settings.hold_final)
            ):
                return None
            run = solver.solve(part, title, periods=self._like(span), progress=draw)
        except InfeasibleError:  # the built window says why
            return None
        if run.status not in ANSWERED:
            window = self._cut(self._system, span, last.states)
            if not solver.interrupted and (reason := why_infeasible(window.build(), None)):
                raise self._explained(span, InfeasibleError(reason), False)
            return KeptWindow.of(part, [run], span.start, span.stop)
        if slicer.needs_review(span):  # which takes the window's own model
            solver.memory = memory
            return None
        kept = KeptWindow.of(part, [run], span.start, span.end)
        if span.end < len(self._horizon):
            kept.states.update(states_after(slicer.whole.compiled.model, span.end - 1, {}, []))
        return kept

    def _solved(self, span: Span, forecast: Mapping[Any, Array], draw: Draw | bool) -> KeptWindow:
        labels, solver = self._horizon.labels, self._solver
        title = f"window from {labels[span.start]}"
        states, starts = (self.done[-1].states, self.done[-1].pipes) if self.done else ({}, {})

        def model_of(window: System) -> pyo.ConcreteModel:
            model = built(window, self._settings.extend)
            for name in out:
                model.unit[name].deactivate()
            pipes.charge_shortfalls(model, starts, span.stop == len(labels))
            pipes.ease_temperatures(model, starts, solver.tolerance)
            return model

        def solved(model: pyo.ConcreteModel) -> Solution:
            graph = self._stages.graph_at(span.start)
            solution = solver.solve(
                model, title, graph=graph, periods=self._like(span), progress=draw
            )
            failed = solution.status not in ANSWERED
            if failed and not solver.interrupted and (reason := why_infeasible(model, solution)):
                raise InfeasibleError(reason)
            return solution

        try:
            known, out = self._stages.known_at(span.start, forecast)
            model = model_of(window := self._cut(known, span, states))
        except CaseError as error:
            if not forecast:
                raise
            raise CaseError(
                *(f"With the forecast for the {title}: {f}" for f in error.faults)
            ) from None
        try:
            runs = []
            if len(self._spans) > 1 and (new := pipes.new_pipes(model, starts)):
                model, trial = pipes.solved_repeating(window, new, model_of, solved)
                runs.append(trial)
                if trial.status in ANSWERED:
                    found = pipes.read_starts(model, trial, new)
                    starts = {**starts, **found}
                    runs.append(solved(model := model_of(pipes.started(window, found))))
            runs = runs or [solved(model)]
        except InfeasibleError as error:
            raise self._explained(span, error, bool(forecast)) from None
        failed = runs[-1].status not in ANSWERED
        end = span.stop if failed and self._is_foreseen else span.end
        kept = KeptWindow.of(model, runs, span.start, end)
        kept.pipes.update(starts)
        if not failed and end < len(labels):
            kept.states.update(states_after(model, end - span.start - 1, states, out))
        return kept

    def _like(self, span: Span) -> Array | None:
        """For each period, the one of the window before that its warm start comes from."""
        if len(self._spans) == 1:
            return None
        before = self._spans[max(len(self.done) - 1, 0)]
        durations = self._horizon.durations[before.start : span.stop]
        return shifted(before.stop - before.start, span.start - before.start, durations)

    def _explained(self, span: Span, error: InfeasibleError, is_forecast: bool) -> InfeasibleError:
        labels, advice = self._horizon.labels, ""
        if self.done and self._is_foreseen:
            so_far = built(self._system.window(0, span.stop, prorate=True), self._settings.extend)
            self.was_short_sighted = explain_infeasibility(so_far) is None
            advice = " The case itself has no schedule up to there, however far a window looks."
        if self.was_short_sighted or self.done and not self._is_foreseen:
            advice = " If the whole case has one, look further ahead."
        return InfeasibleError(
            f"The window from {labels[span.start]} to {labels[span.stop - 1]} has no schedule"
            f"{' under its forecast' * is_forecast}. Its period 0 is the case's period "
            f"{span.start}. {error}{advice}"
        )

    def joined(self, started: float, nonconvex: bool, noise: float = 0.0) -> RollingSolution:
        stages, stop, count = self._stages, self.done[-1].stop, len(self._horizon)
        covered = stages.real if stop == count else stages.real.window(0, stop, prorate=True)
        covered = pipes.started(covered, starts := self.done[-1].pipes)
        outages = {name: is_out[:stop] for name, is_out in stages.outages.items()}
        extend = self._settings.extend
        slicer = vars(self).get("_slicer") if stop == count else None
        solution = join(covered, outages, extend, self.done, started, nonconvex, noise, slicer)
        notes = [note for event in stages.events for note in event.warnings]
        notes += self._forecasts.warnings if self._forecasts else []
        if self._folder and (read := self._folder.read_count):
            notes.append(f"{read} of the windows were read from {self._folder.path}.")
        if stop < count:
            notes.append(f"The schedule covers {stop} of the case's {count} periods.")
        else:
            notes += pipes.drained(solution, starts)
        solution.warnings += dict.fromkeys(filter(None, [*notes, self._solver.choice]))
        return solution
