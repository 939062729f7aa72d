"""Read Pyomo expressions into linear, quadratic and nonlinear parts.

`generate_standard_repn` would do the first two, but it multiplies squares of sums out, which
hides whose cost they are, and it returns the rest as one expression to be walked again.
"""

from __future__ import annotations

from typing import Any

from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.expr import numeric_expr as nodes

from mesmodel.numeric.terms import FUNCTIONS, Shape

Affine = tuple[list[int], list[float]]
Term = tuple[float, Shape, list[int], list[float]]  # weight, shape, columns, constants

_SUMS = (nodes.SumExpression, nodes.LinearExpression)
_PRODUCTS = (nodes.ProductExpression, nodes.MonomialTermExpression)


class NotSmoothError(Exception):
    """An expression has a part that has no derivatives."""


class Parts:
    """constant + Σ coefficient·x + Σ w·x_i·x_j + Σ w·(a·x)² + Σ terms."""

    __slots__ = ("constant", "columns", "coefficients", "products", "squares", "terms")

    def __init__(self) -> None:
        self.constant = 0.0
        self.columns: list[int] = []
        self.coefficients: list[float] = []
        self.products: list[tuple[int, int, float]] = []
        self.squares: list[tuple[float, Affine]] = []
        self.terms: list[Term] = []

    @property
    def is_affine(self) -> bool:
        return not (self.products or self.squares or self.terms)

    def add_linear(self, other: Parts, factor: float) -> None:
        if factor:
            self.columns += other.columns
            self.coefficients += [factor * coefficient for coefficient in other.coefficients]

    def add_product(self, left: Affine, right: Affine, factor: float) -> None:
        for i, a in zip(*left, strict=True):
            self.products += [(i, j, factor * a * b) for j, b in zip(*right, strict=True)]


class Reader:
    """Walks expressions, and numbers the free variables in the order it meets them."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}

    def column(self, variable: Any) -> int:
        column = self._column_of.get(id(variable))
        if column is None:
            column = self._column_of[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def parts(self, node: Any) -> Parts:
        parts = Parts()
        self.add(node, 1.0, parts)
        return parts

    def add(self, node: Any, factor: float, parts: Parts) -> None:
        """Add factor·node to parts."""
        kind = node.__class__
        if kind in native_numeric_types:
            parts.constant += factor * node
        elif kind in _SUMS:
            for argument in node.args:
                self.add(argument, factor, parts)
        elif kind in _PRODUCTS:
            left, right = node.args
            if left.__class__ not in native_numeric_types:
                self._add_product(node, factor, parts)
            elif left:
                self.add(right, factor * left, parts)
        elif node.is_variable_type():
            if node.fixed:
                parts.constant += factor * value(node)
            else:
                parts.columns.append(self.column(node))
                parts.coefficients.append(factor)
        elif node.is_named_expression_type():
            self.add(node.arg(0), factor, parts)
        elif kind is nodes.NegationExpression:
            self.add(node.args[0], -factor, parts)
        elif kind is nodes.PowExpression and _is_fixed(node.args[1]):
            self._add_power(node, factor, parts)
        elif kind is nodes.DivisionExpression and _is_fixed(node.args[1]):
            self.add(node.args[0], factor / value(node.args[1]), parts)
        elif kind is nodes.Expr_ifExpression and _is_fixed(node.args[0]):
            self.add(node.args[1 if value(node.args[0]) else 2], factor, parts)
        elif not node.is_potentially_variable():
            parts.constant += factor * value(node)
        else:
            self._add_term(node, factor, parts)

    def _add_product(self, node: Any, factor: float, parts: Parts) -> None:
        for scale, other in (node.args, node.args[::-1]):
            if _is_fixed(scale):
                if weight := factor * value(scale):
                    self.add(other, weight, parts)
                return
        left, right = (self.parts(argument) for argument in node.args)
        if not (left.is_affine and right.is_affine):
            self._add_term(node, factor, parts)
            return
        parts.constant += factor * left.constant * right.constant
        parts.add_linear(left, factor * right.constant)
        parts.add_linear(right, factor * left.constant)
        parts.add_product(
            (left.columns, left.coefficients), (right.columns, right.coefficients), factor
        )

    def _add_power(self, node: Any, factor: float, parts: Parts) -> None:
        exponent = value(node.args[1])
        if exponent in (0, 1):
            self.add(node.args[0] if exponent else 1.0, factor, parts)
            return
        base = self.parts(node.args[0]) if exponent == 2 else None
        if base is None or not base.is_affine:
            self._add_term(node, factor, parts)
            return
        if base.constant:
            parts.constant += factor * base.constant**2
            parts.add_linear(base, 2 * factor * base.constant)
        affine = (base.columns, base.coefficients)
        if len(base.columns) == 1:
            column = base.columns[0]
            parts.products.append((column, column, factor * base.coefficients[0] ** 2))
        elif factor > 0:
            parts.squares.append((factor, affine))
        else:
            parts.add_product(affine, affine, factor)

    def _add_term(self, node: Any, factor: float, parts: Parts) -> None:
        columns: dict[int, int] = {}
        constants: list[float] = []
        try:
            shape = self._shape(node, columns, constants)
        except NotSmoothError:
            if not node.is_fixed():
                raise
            columns.clear()
        if columns:
            parts.terms.append((factor, shape, list(columns), constants))
        else:
            parts.constant += factor * value(node)

    def _shape(self, node: Any, columns: dict[int, int], constants: list[float]) -> Shape:
        kind = node.__class__
        if kind not in native_numeric_types and node.is_potentially_variable():
            if node.is_named_expression_type():
                return self._shape(node.expr, columns, constants)
            if not node.is_variable_type():
                return self._branch(node, columns, constants)
            if not node.fixed:
                return ("var", columns.setdefault(self.column(node), len(columns)))
        constants.append(value(node))
        return ("const", len(constants) - 1)

    def _branch(self, node: Any, columns: dict[int, int], constants: list[float]) -> Shape:
        kind = node.__class__
        if kind is nodes.PowExpression and _is_fixed(node.args[1]):
            # The exponent is part of the shape: it decides convexity, and x**3 is fast.
            exponent = ("num", float(value(node.args[1])))
            return ("pow", self._shape(node.args[0], columns, constants), exponent)
        if kind is nodes.NegationExpression:
            return ("mul", ("num", -1.0), self._shape(node.args[0], columns, constants))
        name = _BRANCHES.get(kind) or node.getname()
        if kind in _BRANCHES or name in FUNCTIONS:
            return (name, *(self._shape(part, columns, constants) for part in node.args))
        if node.is_fixed():
            return self._shape(value(node), columns, constants)
        raise NotSmoothError(name)


_BRANCHES = {
    **dict.fromkeys(_SUMS, "sum"),
    **dict.fromkeys(_PRODUCTS, "mul"),
    nodes.DivisionExpression: "div",
    nodes.PowExpression: "pow",
}


def _is_fixed(node: Any) -> bool:
    if node.__class__ in native_numeric_types or node.__class__ is bool:
        return True
    return bool(node.fixed if node.is_variable_type() else node.is_fixed())
