"""Pyomo expressions by period, so that a component writes each equation once for all periods."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from mesmodel.periods.horizon import Horizon

Entry: TypeAlias = Any  # a Pyomo variable or expression, or a float
Row: TypeAlias = RelationalExpression | tuple[float | None, Entry, float | None]


class Vector:
    """One expression a period, with arithmetic by period against numbers, arrays and vectors.

    A term whose coefficient is zero is left out. Entries are made only when they are read, so a
    term that is zero in every period takes no time to build.
    """

    __array_ufunc__ = None  # NumPy then leaves `array * vector` to this class
    __slots__ = ("_entries", "_length", "is_zero")

    def __init__(self, entries: list[Entry] | Callable[[], list[Entry]], length: int) -> None:
        self._entries, self._length, self.is_zero = entries, length, False

    @classmethod
    def of(cls, indexed: pyo.Var | pyo.Expression) -> Vector:
        return cls(list(indexed.values()), len(indexed))

    @classmethod
    def zero(cls, length: int) -> Vector:
        vector = cls([0.0] * length, length)
        vector.is_zero = True
        return vector

    @property
    def entries(self) -> list[Entry]:
        if callable(self._entries):
            self._entries = self._entries()
        return self._entries

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __getitem__(self, t: int) -> Entry:
        return self.entries[t]

    def __add__(self, other: Vector | ArrayLike) -> Vector:
        addend = self._vector(other)
        if self.is_zero or addend.is_zero:
            return addend if self.is_zero else self
        return Vector(lambda: [a + b for a, b in zip(self, addend, strict=True)], len(self))

    def __radd__(self, other: ArrayLike) -> Vector:
        return self._vector(other) + self

    def __sub__(self, other: Vector | ArrayLike) -> Vector:
        subtrahend = self._vector(other)
        if subtrahend.is_zero:
            return self
        return Vector(lambda: [a - b for a, b in zip(self, subtrahend, strict=True)], len(self))

    def __rsub__(self, other: ArrayLike) -> Vector:
        return self._vector(other) - self

    def __neg__(self) -> Vector:
        return Vector(lambda: [-a for a in self], len(self))

    def __rmul__(self, coefficients: ArrayLike) -> Vector:
        factors = _floats(coefficients, len(self))
        if self.is_zero or not any(factors):
            return Vector.zero(len(self))
        return Vector(
            lambda: [c * a if c else 0.0 for c, a in zip(factors, self, strict=True)], len(self)
        )

    def __truediv__(self, other: Vector) -> Vector:
        return Vector(lambda: [a / b for a, b in zip(self, other, strict=True)], len(self))

    def __pow__(self, exponent: int) -> Vector:
        return Vector(lambda: [a**exponent for a in self], len(self))

    def times(self, other: Vector) -> Vector:
        return Vector(lambda: [a * b for a, b in zip(self, other, strict=True)], len(self))

    def mapped(self, function: Callable[[Entry], Entry]) -> Vector:
        return Vector(lambda: [function(a) for a in self], len(self))

    def previous(self, initial: Entry) -> Vector:
        """x(t−1), with x(−1) = `initial`."""
        return Vector([initial, *self.entries[:-1]], len(self))

    def _vector(self, other: Vector | ArrayLike) -> Vector:
        if isinstance(other, Vector):
            return other
        numbers = _floats(other, len(self))
        return Vector(numbers, len(self)) if any(numbers) else Vector.zero(len(self))


def before(horizon: Horizon, x: Vector, initial: Entry | None = None) -> Vector:
    """x(t−1). Without `initial`, and on typical days, a cycle's first period follows its last."""
    if initial is not None and horizon.calendar is None:
        return x.previous(initial)
    return Vector([x[cycle[k - 1]] for cycle in horizon.cycles for k in range(len(cycle))], len(x))


def integral(horizon: Horizon, rates: Iterable[Any]) -> Entry:
    """The sum of some rates over the horizon, weighted. Each is indexed by period."""
    hours, rates = horizon.hours.tolist(), list(rates)
    if hours.count(hours[0]) == len(hours):
        return hours[0] * SumExpression([each for rate in rates for each in rate.values()])
    return SumExpression([hours[t] * each for rate in rates for t, each in rate.items()])


def exp(x: Vector) -> Vector:
    return x.mapped(pyo.exp)


def _floats(values: Any, length: int) -> list[float]:
    """Python floats, which Pyomo multiplies much faster than NumPy's."""
    return values.tolist() if getattr(values, "ndim", 0) else [float(values)] * length


def finite(bound: float) -> float | None:
    """A bound as Pyomo takes it."""
    return None if math.isinf(bound) else bound


class _Table(InitializerBase):
    """A Pyomo rule that reads `table[t]` or `table[key][t]`. A key may be a tuple.

    Unlike a lambda it can be pickled, and Pyomo spends no time inspecting its signature.
    """

    __slots__ = ("_table",)

    def __init__(self, table: Sequence[Any] | Mapping[Any, Any]) -> None:
        self._table: Any = table

    def __call__(self, block: BlockData, index: int | tuple[Any, ...]) -> Any:
        if not isinstance(index, tuple):
            return self._table[index]
        return self._table[index[0] if len(index) == 2 else index[:-1]][index[-1]]


class _Rows(_Table):
    """Reads `table[index]`. Given a plain dict, Pyomo would validate each index a second time."""

    __slots__ = ()

    def __call__(self, block: BlockData, index: Any) -> Any:
        return self._table[index]


def _bounds(horizon: Horizon, low: ArrayLike, high: ArrayLike) -> list[tuple[float | None, ...]]:
    lows, highs = _floats(low, len(horizon)), _floats(high, len(horizon))
    return list(zip(map(finite, lows), map(finite, highs), strict=True))


def variable(horizon: Horizon, low: ArrayLike, high: ArrayLike) -> pyo.Var:
    """One variable a period, between two limits."""
    lows, highs = _floats(low, len(horizon)), _floats(high, len(horizon))
    if lows.count(lows[0]) == highs.count(highs[0]) == len(horizon):  # Pyomo then sets them once
        return pyo.Var(horizon.periods, bounds=(finite(lows[0]), finite(highs[0])))
    return pyo.Var(horizon.periods, bounds=_Table(_bounds(horizon, low, high)))


def binary(horizon: Horizon, low: ArrayLike = 0, high: ArrayLike = 1) -> pyo.Var:
    bounds = _bounds(horizon, np.multiply(low, 1.0), np.multiply(high, 1.0))
    return pyo.Var(horizon.periods, domain=pyo.Binary, bounds=_Table(bounds))


def variables(horizon: Horizon, limits: Mapping[Any, tuple[ArrayLike, ArrayLike]]) -> pyo.Var:
    """The variables `x[k, t]`, for each key k of the limits."""
    bounds = {k: _bounds(horizon, *pair) for k, pair in limits.items()}
    return pyo.Var(list(bounds), horizon.periods, bounds=_Table(bounds))


def expression(horizon: Horizon, vector: Vector) -> pyo.Expression:
    """A named expression over the periods."""
    return pyo.Expression(horizon.periods, rule=_Table(vector.entries))


def injections(horizon: Horizon, nets: Mapping[Any, Vector]) -> pyo.Expression:
    """The expression `net[carrier, t]`, or with pairs as keys `net_at[body, carrier, t]`."""
    entries = {key: net.entries for key, net in nets.items()}
    return pyo.Expression(list(nets), horizon.periods, rule=_Table(entries))


def equation(horizon: Horizon, lhs: Vector, rhs: Vector) -> pyo.Constraint:
    """The constraint lhs − rhs = 0 in every period."""
    return pyo.Constraint(horizon.periods, rule=_Table([gap == 0 for gap in lhs - rhs]))


def constrain(block: BlockData, name: str, rows: Mapping[Any, Row]) -> None:
    """Add a constraint with just these indices, unless there are none."""
    if rows:
        block.add_component(name, pyo.Constraint(list(rows), rule=_Rows(rows)))


def zeros(body: Vector, where: np.ndarray) -> dict[int, Row]:
    """Rows body = 0, in some periods."""
    return {t: body[t] == 0 for t in np.flatnonzero(where).tolist()}


def at_most_zero(body: Vector, where: np.ndarray) -> dict[int, Row]:
    return {t: body[t] <= 0 for t in np.flatnonzero(where).tolist()}


def ranges(
    body: Vector, limits: tuple[np.ndarray, np.ndarray], reach: tuple[ArrayLike, ArrayLike]
) -> dict[int, Row]:
    """Rows that keep `body` within its limits, on each side where it can reach beyond them."""
    lows = np.where(np.greater(limits[0], reach[0]), limits[0], -np.inf).tolist()
    highs = np.where(np.less(limits[1], reach[1]), limits[1], np.inf).tolist()
    rows = {}
    for t, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if low == high:
            rows[t] = body[t] == low
        elif math.isfinite(low) or math.isfinite(high):
            rows[t] = (finite(low), body[t], finite(high))
    return rows


def total(horizon: Horizon, vectors: Iterable[Vector]) -> Vector:
    """The sum of any number of vectors."""
    result = Vector.zero(len(horizon))
    for vector in vectors:
        result = Vector((result + vector).entries, len(horizon))  # at once, so that nothing nests
    return result


def scaled(factor: np.ndarray | float, bound: ArrayLike) -> np.ndarray:
    """factor·bound, where nothing times an infinite bound is nothing."""
    return factor * np.where(factor == 0, 0.0, bound)


def members(indexed: pyo.Var | pyo.Expression | pyo.Param) -> Mapping[Any, Entry]:
    """Its members by index, in no set order. Pyomo's own iterators take several times as long."""
    return indexed if indexed.is_reference() or indexed.ctype is pyo.Param else indexed._data


def values_of(indexed: pyo.Var | pyo.Expression) -> np.ndarray:
    """The values of a solved variable or expression, and 0 for what was in no constraint."""
    return np.array([pyo.value(each, exception=False) or 0.0 for each in indexed.values()])
