"""Read Pyomo expressions into linear, quadratic and nonlinear parts.

`generate_standard_repn` would do the first two, but it multiplies squares of sums out, which
hides whose cost they are, and it returns the rest as one expression to be walked again.
Loops over a whole model read a variable's slots, such as `_fixed`: its properties are far slower.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from pyomo.common.numeric_types import native_numeric_types, native_types, value
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from mesmodel.program.terms import FUNCTIONS, Shape, Step
from mesmodel.reading.walking import Node, Walk, operands
from mesmodel.support.operations import apply_operation

Affine = tuple[list[int], list[float]]
Term = tuple[float, Shape, list[int], list[float]]  # weight, shape, columns, constants
Summand = tuple[float, Node]

SUMS = (SumExpression, LinearExpression)
PRODUCTS = (ProductExpression, MonomialTermExpression)
KINKS = (nodes.AbsExpression, nodes.MaxExpression, nodes.MinExpression)
LONGEST_SUM = 100  # variables in one nonlinear term
_GLANCE = 6  # nodes
_STEPS = {
    **dict.fromkeys(SUMS, "sum"),
    **dict.fromkeys(PRODUCTS, "mul"),
    nodes.NegationExpression: "neg",
    nodes.DivisionExpression: "div",
    PowExpression: "pow",
}


class UnknownNodeError(Exception):
    """An expression has a part that is not understood. The argument is that part."""


class LongTermError(Exception):
    """A nonlinear term has more variables than the reader was told to take."""


UNREADABLE = (UnknownNodeError, ValueError, ArithmeticError)


class Degree(IntEnum):
    CONSTANT = 0
    AFFINE = 1
    CURVED = 2


class Nature(NamedTuple):
    degree: Degree
    number: float = 0.0  # of a constant


_AFFINE, _CURVED = Nature(Degree.AFFINE), Nature(Degree.CURVED)


class Parts:
    """constant + Σ coefficient·x + Σ w·x_i·x_j + Σ w·(a·x)² + Σ terms."""

    __slots__ = ("constant", "columns", "coefficients", "products", "squares", "terms")

    def __init__(self) -> None:
        self.constant = 0.0
        self.columns: list[int] = []
        self.coefficients: list[float] = []
        self.products: list[tuple[int, int, float]] = []
        self.squares: list[tuple[float, Affine, float]] = []  # and the constant multiplied out
        self.terms: list[Term] = []

    def slopes(self) -> dict[int, float]:
        """The coefficient of each column that has one."""
        merged = dict.fromkeys(self.columns, 0.0)
        for column, coefficient in zip(self.columns, self.coefficients, strict=True):
            merged[column] += coefficient
        return {column: slope for column, slope in merged.items() if slope}

    def add_linear(self, other: Parts, factor: float) -> None:
        if factor:
            self.columns += other.columns
            self.coefficients += [factor * coefficient for coefficient in other.coefficients]

    def add_product(self, left: Affine, right: Affine, factor: float) -> None:
        for i, a in zip(*left, strict=True):
            self.products += [(i, j, factor * a * b) for j, b in zip(*right, strict=True)]


class ExpressionReader:
    """Walks expressions, and numbers the free variables in the order it meets them."""

    def __init__(self, longest_term: float = math.inf) -> None:
        self._longest_term = longest_term
        self.variables: list[VarData] = []
        self._column_of: dict[int, int] = {}
        self.fixed: dict[int, VarData] = {}  # those met, by id
        self._natures = Walk(self._noted_nature, self.deciding)
        self._shapes: dict[Hashable, Shape] = {}  # of chains, by their operations

    def column(self, variable: VarData) -> int:
        column = self._column_of.get(id(variable))
        if column is None:
            column = self._column_of[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def nature(self, node: Node) -> Nature:
        if type(node) in native_types:
            return Nature(Degree.CONSTANT, node)
        return _AFFINE if _is_plain(node) else self._natures(node)

    def _noted_nature(self, node: Node, below: list[Nature]) -> Nature:
        if isinstance(node, VarData) and node.fixed:
            self.fixed[id(node)] = node
        return _nature(node, below)

    def constant(self, node: Node) -> float | None:
        if type(node) in native_types:
            return node
        if _surely_varies(node):
            return None
        degree, number = self._natures(node)
        return None if degree else number

    def deciding(self, node: Node) -> Sequence[Node]:
        """A branch that is not taken may have no value, so it is not looked at."""
        is_choice = type(node) is nodes.Expr_ifExpression
        if is_choice and (condition := self.constant(node.args[0])) is not None:
            return (node.args[1 if condition else 2],)
        return operands(node)

    def parts(self, node: Node) -> Parts:
        parts = Parts()
        self.add(node, 1.0, parts)
        return parts

    def add(self, node: Node, factor: float, parts: Parts) -> None:
        """Add factor·node to parts."""
        for weight, summand in self.split(node, factor, parts):
            if not self.add_quadratic(summand, weight, parts):
                parts.terms.append((weight, *self.term(summand)))

    def split(
        self, root: Node, factor: float, parts: Parts, adds_squares: bool = False
    ) -> list[Summand]:
        """Add the affine summands of factor·root to parts, and return the others.

        With `adds_squares`, the squares of variables that were met before are added too.
        """
        curved: list[Summand] = []
        shared: list[Summand] = []
        seen: set[int] = set()
        columns, coefficients, column_of = parts.columns, parts.coefficients, self._column_of
        rest = iter(root.args if type(root) is LinearExpression else (root,))
        waiting: list[tuple[float, Iterator[Node]]] = []
        while True:
            for node in rest:  # most of reading a model is this loop, so it calls little
                weight, kind = factor, type(node)
                if kind is ExpressionData:
                    (node,) = node.args
                    kind = type(node)
                if kind is MonomialTermExpression or kind is ProductExpression:
                    scale, scaled = node.args
                    if type(scale) in native_numeric_types:
                        weight, node, kind = weight * scale, scaled, type(scaled)
                        if not weight:
                            continue
                if kind is VarData and not node._fixed:
                    columns.append(column_of.get(id(node)) or self.column(node))
                    coefficients.append(weight)
                elif kind in native_numeric_types:
                    parts.constant += weight * node
                elif kind is LinearExpression or (
                    kind is SumExpression and id(node) not in seen and weight
                ):
                    if kind is SumExpression:
                        seen.add(id(node))
                    waiting.append((factor, rest))
                    factor, rest = weight, iter(node.args)
                    break
                elif (
                    adds_squares
                    and kind is PowExpression
                    and (column := column_of.get(id((pair := node.args)[0])))
                    and type(pair[1]) is int
                    and pair[1] == 2
                ):
                    parts.products.append((column, column, weight))
                elif kind is PowExpression and _is_power_of_plain(*node.args):
                    curved.append((weight, node))
                elif kind is VarData:
                    self.fixed[id(node)] = node
                    parts.constant += weight * _value(node)
                elif (summed := self._as_sum(node)) is None:
                    if node.is_variable_type():
                        columns.append(self.column(node))
                        coefficients.append(weight)
                    else:
                        curved.append((weight, node))
                elif id(node) in seen:
                    shared.append((weight, node))
                elif weight := weight * summed[0]:
                    seen.add(id(node))
                    waiting.append((factor, rest))
                    factor, rest = weight, iter(summed[1])
                    break
            else:
                if shared and not waiting:
                    waiting = [(weight, iter((leaf,))) for weight, leaf in self._leaves(shared)]
                    shared = []
                if not waiting:
                    return curved
                factor, rest = waiting.pop()

    def _leaves(self, roots: list[Summand]) -> list[Summand]:
        """Multiply sums out, where a shared node gathers its whole weight before passing it on."""
        order: list[Node] = []

        def summands(node: Node) -> Sequence[Node]:
            summed = None if type(node) in native_types else self._as_sum(node)
            return summed[1] if summed and summed[0] else ()

        visit = Walk(lambda node, _: order.append(node), summands)
        weights: dict[int, float] = defaultdict(float)
        for weight, root in roots:
            visit(root)
            weights[id(root)] += weight
        leaves = []
        for node in reversed(order):
            weight = weights[id(node)]
            if type(node) in native_types or (summed := self._as_sum(node)) is None:
                leaves.append((weight, node))
            else:
                for summand in summed[1]:
                    weights[id(summand)] += weight * summed[0]
        return [leaf for leaf in leaves if leaf[0]]

    def _as_sum(self, node: Node) -> tuple[float, Sequence[Node]] | None:
        """A factor and summands, unless the node is a free variable or is nonlinear itself."""
        kind = type(node)
        if kind in SUMS:
            return 1.0, node.args
        if kind is nodes.NegationExpression:
            return -1.0, node.args
        if kind is PowExpression and self.constant(node.args[1]) == 1:
            return 1.0, node.args[:1]
        if kind in PRODUCTS:
            for scale, other in (node.args, node.args[::-1]):
                if (weight := self.constant(scale)) is not None:
                    return weight, (other,)
            return None
        if kind is nodes.DivisionExpression and (by := self.constant(node.args[1])) is not None:
            return 1 / by, node.args[:1]
        if _surely_varies(node):
            return None
        if node is None:
            raise ValueError("an Expression in it is empty")
        if node.is_named_expression_type():
            return 1.0, (node.expr,)
        if kind is nodes.Expr_ifExpression and len(taken := self.deciding(node)) == 1:
            return 1.0, taken
        number = self.constant(node)
        return None if number is None else (number, (1.0,))

    def affine_factors(self, node: Node) -> tuple[Node, Node] | None:
        """The two factors of a quadratic summand. Those of a square are one object."""
        if type(node) in PRODUCTS:
            left, right = node.args
        elif type(node) is PowExpression and self.constant(node.args[1]) == 2:
            left = right = node.args[0]
        else:
            return None
        if self.nature(left) is not _AFFINE:
            return None
        return (left, right) if left is right or self.nature(right) is _AFFINE else None

    def add_quadratic(self, node: Node, factor: float, parts: Parts) -> bool:
        """Add a summand if it is a square or a product of affine factors, and say if it was."""
        base, exponent = node.args if type(node) is PowExpression else (None, None)
        if type(base) is VarData and type(exponent) is int and exponent == 2:
            column = self.column(base)
            parts.products.append((column, column, factor))
        elif (factors := self.affine_factors(node)) is None:
            return False
        elif base is not None:
            _add_square(self._factor(base), factor, parts)
        else:
            left, right = map(self._factor, factors)
            parts.constant += factor * left.constant * right.constant
            parts.add_linear(left, factor * right.constant)
            parts.add_linear(right, factor * left.constant)
            parts.add_product(
                (left.columns, left.coefficients), (right.columns, right.coefficients), factor
            )
        return True

    def _factor(self, node: Node) -> Parts:
        if len((parts := self.parts(node)).columns) > self._longest_term:
            raise LongTermError
        return parts

    def term(self, root: Node) -> tuple[Shape, list[int], list[float]]:
        """The shape, columns and constants of a nonlinear expression."""
        operations, constants, end = _chain(root)
        if type(end) is not VarData or end._fixed:
            return self._any_term(root)
        if (shape := self._shapes.get(operations)) is None:
            shape = self._shapes[operations] = self._any_term(root)[0]
        return shape, [self.column(end)], constants

    def _any_term(self, root: Node) -> tuple[Shape, list[int], list[float]]:
        steps: list[Step] = []
        columns: list[int] = []
        constants: list[float] = []
        place_of: dict[int, int] = {}
        stack: list[tuple[Node, Iterator[Node], list[int]]] = [(root, iter((root,)), [])]
        while True:
            node, rest, places = stack[-1]
            for operand in rest:
                if (place := place_of.get(id(operand))) is None:
                    place = len(steps)
                    if (number := self.constant(operand)) is not None:
                        # It gets a step at each use, so that equal numbers do not change a shape.
                        steps.append(Step("const", (), len(constants)))
                        constants.append(number)
                    elif operand.is_variable_type():
                        steps.append(Step("var", (), len(columns)))
                        columns.append(self.column(operand))
                        place_of[id(operand)] = place
                    else:
                        stack.append((operand, iter(self._shaping(operand)), []))
                        break
                places.append(place)
            else:
                stack.pop()
                if not stack:
                    if len(columns) > self._longest_term:
                        raise LongTermError
                    return tuple(steps), columns, constants
                if step := self._step(node, tuple(places)):
                    steps.append(step)
                place_of[id(node)] = len(steps) - 1 if step else places[0]
                stack[-1][2].append(place_of[id(node)])

    def _shaping(self, node: Node) -> Sequence[Node]:
        if type(node) is PowExpression and self.constant(node.args[1]) is not None:
            return node.args[:1]  # the exponent is part of the shape: it decides convexity
        is_choice = type(node) is nodes.Expr_ifExpression
        if type(node) in KINKS or (is_choice and self.constant(node.args[0]) is None):
            raise UnknownNodeError(node)
        return self.deciding(node)

    def _step(self, node: Node, places: tuple[int, ...]) -> Step | None:
        """None for a node that only passes its operand on."""
        kind = type(node)
        if kind is PowExpression and len(places) == 1:
            return Step("power", places, float(self.nature(node.args[1]).number))
        if kind in _STEPS:
            return Step(_STEPS[kind], places)
        if kind is UnaryFunctionExpression and node.getname() in FUNCTIONS:
            return Step(node.getname(), places)
        if kind is nodes.Expr_ifExpression or node.is_named_expression_type():
            return None
        raise UnknownNodeError(node)


def _add_square(base: Parts, factor: float, parts: Parts) -> None:
    if base.constant:
        parts.constant += factor * base.constant**2
        parts.add_linear(base, 2 * factor * base.constant)
    affine = (base.columns, base.coefficients)
    if len(base.columns) == 1:
        column = base.columns[0]
        parts.products.append((column, column, factor * base.coefficients[0] ** 2))
    elif factor > 0:
        parts.squares.append((factor, affine, base.constant))
    else:
        parts.add_product(affine, affine, factor)


def _value(leaf: Node) -> float:
    if not hasattr(leaf, "is_fixed") or not leaf.is_fixed():  # such as a Port or a Set
        raise UnknownNodeError(leaf)
    if (number := value(leaf, exception=False)) is None:
        raise ValueError(f"{leaf.name} has no value")
    return number


def _nature(node: Node, below: list[Nature]) -> Nature:
    kind = type(node)
    if node is None:
        raise ValueError("an Expression in it is empty")
    if kind in native_types:
        return Nature(Degree.CONSTANT, node)
    if not below:
        free = node.is_variable_type() and not node.fixed
        return _AFFINE if free else Nature(Degree.CONSTANT, _value(node))
    if node.is_named_expression_type() or len(below) < node.nargs():  # or a branch was chosen
        return below[0]
    degree = max(each.degree for each in below)
    if not degree:
        number = apply_operation(node, [each.number for each in below])
        if isinstance(number, complex):
            raise ValueError("it takes a root of a negative number")
        return Nature(degree, number)
    fixed = None if below[-1].degree else below[-1].number
    if kind in PRODUCTS and Nature(Degree.CONSTANT, 0.0) in below:
        return Nature(Degree.CONSTANT, 0.0)
    if kind is PowExpression and fixed in (0, 1):
        return below[0] if fixed else Nature(Degree.CONSTANT, 1.0)
    if (
        kind in (*SUMS, nodes.NegationExpression)
        or (kind in PRODUCTS and not (below[0].degree and below[1].degree))
        or (kind is nodes.DivisionExpression and fixed is not None)
    ):
        return _AFFINE if degree is Degree.AFFINE else _CURVED
    return _CURVED


def _is_plain(node: Node) -> bool:
    """Whether a glance shows the node to be affine, and not constant."""
    for term in node.args[:2] if type(node) is LinearExpression else (node,):
        if type(term) is MonomialTermExpression:
            scale, term = term.args
            if type(scale) not in native_numeric_types or not scale:
                continue
        if type(term) is VarData and not term._fixed:
            return True
    return False


def _is_power_of_plain(base: Node, exponent: Node) -> bool:
    return type(exponent) in native_numeric_types and exponent not in (0, 1) and _is_plain(base)


def _surely_varies(node: Node) -> bool:
    """A glance, which spares a walk for a multiple, function or power of something plain."""
    return _is_plain(node if type(node) is LinearExpression else _chain(node)[2])


def _chain(node: Node) -> tuple[Hashable, list[float], Node]:
    """The outer operations that have one operand besides a number, their numbers, and the rest.

    No number is zero, so the node varies if the rest does. An exponent counts as an operation.
    """
    operations: list[object] = []
    numbers: list[float] = []
    for _ in range(_GLANCE):
        kind = type(node)
        if kind is UnaryFunctionExpression:
            operations.append(node.getname())
            (node,) = node.args
        elif kind not in _STEPS or len(pair := node.args) != 2:
            break
        elif kind is PowExpression:
            if type(pair[1]) not in native_numeric_types or not pair[1]:
                break
            node = pair[0]
            operations.append(pair[1])
        elif type(pair[0]) in native_numeric_types and pair[0]:
            node = pair[1]
            operations.append(kind)
            numbers.append(pair[0])
        else:
            break
    return tuple(operations), numbers, node
