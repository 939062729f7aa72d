"""Let each unit look at the loaded answer, and make it runnable where that does no harm."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from mesmodel.building.info import cases_in
from mesmodel.building.network import nets_at
from mesmodel.components import Component, Line
from mesmodel.components.algebra import members
from mesmodel.components.modes import TOLERANCE, HasModes, Modes
from mesmodel.reading.compiler import Compiled
from mesmodel.reading.evaluation import number
from mesmodel.results.runnable import broken_rows, costs_more, find_runnable
from mesmodel.support.arrays import Array
from mesmodel.support.wording import period_list

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Review:
    x: Array
    relaxations: list[str] = field(default_factory=list)  # each makes the answer `relaxed`
    rescheduled: list[str] = field(default_factory=list)  # the units for which other units moved


@dataclass(eq=False)
class _Unit:
    """A unit or a lossy line with a `review`, and what came of it."""

    component: Component | Line
    block: BlockData
    prefix: str  # names the built model, where that is a block of the one that was solved
    warnings: list[str] = field(default_factory=list)
    changes: list[tuple[VarData, float | None, float]] = field(default_factory=list)  # old and new
    harm: str = ""  # why its changes were not kept

    def review(self) -> None:
        """Note the changes that the component makes, and take them back for now."""
        families = self.block.component_objects(pyo.Var)
        before = [(v, v._value) for family in families for v in members(family).values()]
        self.warnings, self.harm = list(self.component.review(self.block)), ""
        self.changes = [(v, old, v.value) for v, old in before if v._value != old]
        self.apply(False)

    def apply(self, changed: bool) -> None:
        for variable, old, new in self.changes:
            variable.set_value(new if changed else old, skip_validation=True)


def review_answer(compiled: Compiled, x: Array, is_optimum: bool) -> Review:
    """Net opposite flows. Where a unit still cannot run an optimum, look for another optimum."""
    units = list(_units(compiled.model)) if np.isfinite(x).all() else []
    x = _reviewed(compiled, x, units)
    if not (doubted := [unit for unit in units if unit.warnings or unit.harm]):
        return Review(x)
    modes, rescheduled = _modes(units), []
    if is_optimum and (found := find_runnable(compiled, x, list(modes.values()))) is not None:
        rescheduled = [unit.prefix + unit.component.name for unit in doubted]
        compiled.load(found)
        x = _reviewed(compiled, found, units)
    warnings = [u.prefix + warning for u in units for warning in _warnings(u, modes.get(u))]
    return Review(x, warnings, rescheduled)


def _units(model: BlockData) -> Iterator[_Unit]:
    for case, info in cases_in(model):
        prefix = "" if case is model else f"{case.name}: "
        for name, block in case.unit.items():
            component = info.components.get(name)
            if block.active and component and type(component).review is not Component.review:
                yield _Unit(component, block, prefix)
        for name, block in case.line.items():
            if block.active and block.component("forward") is not None:
                yield _Unit(info.components[name], block, prefix)


def _reviewed(compiled: Compiled, x: Array, units: Sequence[_Unit]) -> Array:
    for unit in units:
        unit.review()
    changed = [unit for unit in units if unit.changes]
    return _keep_harmless(compiled, compiled.read(), changed) if changed else x


def _keep_harmless(compiled: Compiled, x: Array, units: Sequence[_Unit]) -> Array:
    """Apply the units' changes, and find those that do harm by halving."""
    for unit in units:
        unit.apply(True)
    changed = compiled.read()
    if not (harm := _harm(compiled, x, changed, units)):
        return changed
    for unit in units:
        unit.apply(False)
    if len(units) == 1:
        units[0].harm = harm
        return x
    half = len(units) // 2
    return _keep_harmless(compiled, _keep_harmless(compiled, x, units[:half]), units[half:])


def _harm(compiled: Compiled, old: Array, new: Array, units: Sequence[_Unit]) -> str:
    """What going from one answer to another would spoil, or nothing."""
    program = compiled.program
    for unit in units:
        size = max(abs(value or 0.0) for _, _, value in unit.changes)
        for variable, before, after in unit.changes:
            if variable.fixed and abs(after - (before or 0.0)) > _ROUNDING * size:
                return "move a fixed variable"
    outside = np.maximum(program.lower - new, new - program.upper)
    for column in np.flatnonzero((old != new) & (outside > _ROUNDING * np.abs(new)))[:1]:
        return f"break the bounds of {compiled.variables[column].name}"
    still = np.zeros(program.size)  # an overlap may be huge, and must excuse nothing
    for row in np.flatnonzero(broken_rows(program, old, new, still))[:1]:
        return f"break {compiled.source(row).name}"
    return "change the objective" if costs_more(program, old, new, still) else ""


def _modes(units: Sequence[_Unit]) -> dict[_Unit, list[Modes]]:
    volumes: dict[str, float] = defaultdict(float)
    for case in {id(u.block.parent_block()): u.block.parent_block() for u in units}.values():
        for block in case.unit.values():
            for (carrier, _), net in block.net.items():
                volumes[carrier] = max(volumes[carrier], abs(number(net)))
    modes = {}
    for unit in units:
        if isinstance(unit.component, HasModes):
            volume = max(volumes[carrier] for (_, carrier, _), _ in nets_at(unit.block))
            modes[unit] = list(unit.component.operating_modes(unit.block, volume))
    return modes


def _warnings(unit: _Unit, modes: Sequence[Modes] | None) -> list[str]:
    component, bound = unit.component, "The objective is only a bound."
    if unit.warnings or not unit.harm:
        return unit.warnings
    if modes is None or not isinstance(component, HasModes):
        return [f"The review of {component.name} would {unit.harm}, and was undone. {bound}"]
    periods = [
        each.variables[0].index()
        for each in modes
        if min(each.breaches(np.array([v.value for v in each.variables], float))) > TOLERANCE
    ]
    if not periods:
        return []
    return [
        f"{component.name} {component.breach} in {period_list(periods)}, which a real one cannot, "
        f"and netting the two would {unit.harm}. {bound}"
    ]
