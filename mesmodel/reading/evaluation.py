"""The value of a Pyomo expression of any depth. Faster than `pyomo.value`, and it never raises."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)
from pyomo.core.expr.numvalue import NumericValue

from mesmodel.support.arrays import Array
from mesmodel.support.operations import apply_operation

_DEEPEST, _LONG = 5, 8  # levels and summands, which limit how often shared parts are read


def _product(left: float, right: float) -> float:
    """A term of weight zero is in no solve, so its variables may have no value."""
    return left * right if left and right else 0.0


def _quotient(top: float, bottom: float) -> float:
    return 0.0 if not top and math.isnan(bottom) else top / bottom


_SUMS = {SumExpression, LinearExpression}
_OPERATORS: dict[type, Callable[..., float]] = {
    ProductExpression: _product,
    MonomialTermExpression: _product,
    nodes.NegationExpression: operator.neg,
    nodes.DivisionExpression: _quotient,
    PowExpression: math.pow,
}


def number(expression: NumericValue | float | None, known: dict[int, float] | None = None) -> float:
    """The value of an expression, or NaN where it has none.

    `known` has values by id, which take the place of variables' own. It also keeps those of
    subexpressions between calls, for as long as nothing changes.
    """
    known = {} if known is None else known
    waiting: list[tuple[ExpressionBase, Iterator[NumericValue], list[float]]] = []
    node: ExpressionBase = None
    arguments: Iterator[NumericValue] = iter((expression,))
    values: list[float] = []
    while True:
        for argument in arguments:
            kind = type(argument)
            if kind is float:
                values.append(argument)
            elif id(argument) in known:
                values.append(known[id(argument)])
            elif kind is VarData and (value := argument.value) is not None:
                values.append(value)
            elif kind in native_types or not argument.is_expression_type():
                values.append(_leaf(argument))
            else:
                waiting.append((node, arguments, values))
                node, arguments, values = argument, iter(argument.args), []
                break
        else:
            if not waiting:
                return float(values[0])
            result = known[id(node)] = _applied(node, values)
            node, arguments, values = waiting.pop()
            values.append(result)


def numbers(expressions: Sequence[NumericValue | float]) -> Array:
    """`number` of each, and sooner: shallow and plain arithmetic is done by recursion."""
    known: dict[int, float] = {}  # a cost may hold all earlier periods' expressions
    values = np.array([_plain_sum((each,), known, _DEEPEST) for each in expressions], float)
    for place in np.flatnonzero(~np.isfinite(values)).tolist():
        values[place] = number(expressions[place], known)
    return values


def _plain_sum(terms: Sequence[Any], known: dict[int, float], depth: int) -> float:
    """NaN where a value is missing. What is not plain is left to `number`."""
    total = 0.0
    try:
        for node in terms:
            weight, kind = 1.0, type(node)
            if kind is ExpressionData:
                (node,) = node.args
                kind = type(node)
            if kind is MonomialTermExpression or kind is ProductExpression:
                scale, scaled = node.args
                if type(scale) is float or type(scale) is int:
                    weight, node, kind = scale, scaled, type(scaled)
            if kind is VarData:
                value = node._value
            elif kind is float or kind is int:
                value = node
            elif not depth:
                value = number(node, known)
            elif kind in _SUMS and len(summands := node.args) < _LONG:
                value = _plain_sum(summands, known, depth - 1)
            elif kind is PowExpression and type((pair := node.args)[1]) is int:
                base, exponent = pair
                is_variable = type(base) is VarData
                base = base._value if is_variable else _plain_sum((base,), known, depth - 1)
                value = math.pow(base, exponent)
            elif kind is UnaryFunctionExpression and node.getname() == "exp":
                value = math.exp(_plain_sum(node.args, known, depth - 1))
            else:
                value = number(node, known)
            total += weight * value
    except (TypeError, ValueError, ArithmeticError):
        return math.nan
    return total


@contextmanager
def set_to(variables: Sequence[VarData], values: Sequence[float]) -> Iterator[None]:
    """Give variables other values for a while, so as to evaluate at another point."""
    before = [variable.value for variable in variables]
    try:
        for variable, value in zip(variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
        yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.set_value(value, skip_validation=True)


def _leaf(leaf: NumericValue | float | None) -> float:
    value = pyo.value(leaf, exception=False)
    if value is None and isinstance(leaf, VarData) and leaf.lb == leaf.ub:
        value = leaf.lb  # no solver saw it, as a demand that a rewritten balance gives as a number
    return math.nan if value is None else value


def _applied(node: ExpressionBase, values: list[float]) -> float:
    kind = type(node)
    try:
        if kind in _SUMS:
            return sum(values)
        if kind in _OPERATORS:
            return _OPERATORS[kind](*values)
        if node.is_named_expression_type():
            return values[0]
        # max and comparisons would pass over a NaN, and the branch not taken may be one.
        needed = values[:1] if isinstance(node, nodes.Expr_ifExpression) else values
        if any(value != value for value in needed):
            return math.nan
        return float(apply_operation(node, values))
    except (TypeError, ValueError, ArithmeticError):
        return math.nan
