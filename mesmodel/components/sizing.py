"""Size as a decision, for every part that has limits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from mesmodel.components import algebra
from mesmodel.components.algebra import Vector, scaled
from mesmodel.components.base import Fault, Record
from mesmodel.components.fields import Numeric, limit, number

if TYPE_CHECKING:
    from mesmodel.periods.horizon import Horizon

_DUST = 1e-10


class Sized(Record):
    """A part whose size is a decision, once any of these fields is given.

        capacity_min ≤ capacity ≤ capacity_max
        each limit and ramp = the one given·capacity
        cost over the horizon = capacity_cost·capacity

    States and inflows do not grow with the size. With capacity_min = capacity_max the size is
    given, and no decision.
    """

    capacity_cost: Numeric = number(
        "money", "Cost of each unit of size, for the whole horizon.", None, is_single=True
    )
    capacity_min: Numeric = number(
        "", "Least size.", None, is_single=True, at_least=0, default_text="0"
    )
    capacity_max: Numeric = limit(
        "", "Greatest size.", None, is_single=True, at_least=0, default_text="no limit"
    )

    _per_unit: ClassVar[tuple[str, ...]] = ()  # the limits that are for each unit of size
    _given_size = math.nan  # which the limits of a resolved copy have been multiplied by

    def complete(self) -> None:
        least, most = size_range(self)
        if is_sized(self) and least == most:
            self._given_size = least
            for name in self._per_unit:
                if (limits := getattr(self, name)) is not None:
                    setattr(self, name, _times(limits, least))


def is_sized(part: object) -> bool:
    """Whether a part's size is a decision."""
    if not isinstance(part, Sized) or not math.isnan(part._given_size):
        return False
    return any(v is not None for v in (part.capacity_cost, part.capacity_min, part.capacity_max))


def size_range(part: Sized) -> tuple[float, float]:
    """The least and the most that a resolved part's limits will be multiplied by."""
    if not is_sized(part):
        return 1.0, 1.0
    return part.capacity_min or 0.0, math.inf if part.capacity_max is None else part.capacity_max


def solved_size(part: object, block: BlockData) -> float:
    """What a resolved part's limits are multiplied by, in an answer."""
    return float(block.capacity.value or 0.0) if is_sized(part) else 1.0


def capacity_of(part: object, block: BlockData) -> float:
    """The size in an answer, chosen or given. NaN for a part that has none."""
    return solved_size(part, block) if is_sized(part) else getattr(part, "_given_size", math.nan)


def nameplate(part: Sized, block: BlockData, available: np.ndarray) -> float:
    """The peak of an upper limit. A profile that stays below 1 is a share of the size."""
    peak = scaled(available.max(), solved_size(part, block))
    return float(np.fmax(peak, capacity_of(part, block)))


def reach(part: Sized, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The widest that two limits can be, at any size."""
    if not is_sized(part):
        return low, high
    lows, highs = ([_times(end, size) for size in size_range(part)] for end in (low, high))
    return np.minimum(*lows), np.maximum(*highs)


def _times(limits: np.ndarray, size: float) -> np.ndarray:
    """No limit stays none, and zero stays zero."""
    return np.where(np.isinf(limits), limits, scaled(np.where(np.isinf(limits), 0, limits), size))


def _without_dust(limits: np.ndarray) -> np.ndarray:
    """A profile's sin(π) is zero. As a coefficient, no row could be checked against it."""
    peak = np.abs(limits[np.isfinite(limits)]).max(initial=0.0)
    return np.where(np.abs(limits) < _DUST * peak, 0.0, limits)


def size_faults(part: Sized, *limits: str) -> Iterator[Fault]:
    """One of `limits` must depend on the size."""
    least, most = size_range(part)
    if least > most:
        found = f"{least:g} is above capacity_max ({most:g})"
        yield "capacity_min", f"{found}. Lower capacity_min or raise capacity_max."
    has_size = is_sized(part) or not math.isnan(part._given_size)
    ends = (getattr(part, name) for name in limits)
    if has_size and all(np.isinf(end).all() for end in ends):
        found = "the part has a size, and no limit that depends on it"
        yield limits[0], f"{found}. Give the limit for each unit of size, such as 1."


class Size:
    """Writes a part's limits: as bounds, or as rows against the variable `capacity` or `on`."""

    def __init__(
        self, block: BlockData, horizon: Horizon, part: Sized | None, on: Vector | None = None
    ) -> None:
        self.block, self.horizon, self._on = block, horizon, on
        self.is_decision = is_sized(part) or on is not None
        self.capacity: algebra.Entry = 1.0
        self.cost = Vector.zero(len(horizon))
        if part is None:
            return
        paid_for = part._given_size
        if is_sized(part):
            block.capacity = pyo.Var(bounds=tuple(map(algebra.finite, size_range(part))))
            self.capacity = paid_for = block.capacity
        if part.capacity_cost:  # spread evenly, since a block's cost is money an hour
            hourly = part.capacity_cost / (len(horizon) * horizon.step_hours)
            self.cost = Vector([hourly * paid_for] * len(horizon), len(horizon))

    def variable(self, name: str, low: ArrayLike, high: ArrayLike) -> Vector:
        """Add a variable between two limits."""
        ones = np.ones(len(self.horizon))
        lows, highs = np.multiply(low, ones), np.multiply(high, ones)
        bounds = lows, highs
        if self.is_decision:  # only a sign holds at every size
            lows, highs = _without_dust(lows), _without_dust(highs)
            bounds = np.where(lows >= 0, 0.0, -np.inf), np.where(highs <= 0, 0.0, np.inf)
        own = bounds if self._on is None else (np.minimum(lows, 0.0), np.maximum(highs, 0.0))
        self.block.add_component(name, algebra.variable(self.horizon, *own))
        x = Vector.of(self.block.component(name))
        if self.is_decision:
            self.constrain(name, x, (lows, highs), bounds)
        return x

    def constrain(
        self,
        name: str,
        body: Vector,
        limits: tuple[np.ndarray, np.ndarray],
        reached: tuple[ArrayLike, ArrayLike],
    ) -> None:
        """Keep `body` within limits, on each side where it can reach beyond them."""
        if not self.is_decision:
            algebra.constrain(self.block, name, algebra.ranges(body, limits, reached))
            return
        low, high = (end.tolist() for end in limits)
        size = [self.capacity] * len(low) if self._on is None else self._on.entries
        lower, upper = {}, {}
        for t in np.flatnonzero(np.less(limits[1], reached[1])).tolist():
            excess = body[t] - high[t] * size[t]
            upper[t] = excess == 0 if low[t] == high[t] else excess <= 0
        for t in np.flatnonzero(np.greater(limits[0], reached[0])).tolist():
            if not (t in upper and low[t] == high[t]):
                lower[t] = body[t] - low[t] * size[t] >= 0
        algebra.constrain(self.block, f"{name}_lower", lower)
        algebra.constrain(self.block, f"{name}_upper", upper)
