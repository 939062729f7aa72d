"""Read Pyomo expressions as linear forms, in the variables and in the nonlinear terms of them.

The solvers' reading of a model takes no part, so that a fault in it cannot pass on both sides.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import InequalityExpression

Form = dict[int, float]  # a coefficient for each column
ONE = 0  # the column of constants
_FLAT = (VarData, nodes.MonomialTermExpression, nodes.LinearExpression)
_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt")}
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    _FUNCTIONS |= {_name: getattr(np, _name), f"a{_name}": getattr(np, f"arc{_name}")}


class Term(NamedTuple):
    """A column that is a function of earlier ones. With `np.maximum`, it is their largest."""

    function: np.ufunc
    arguments: list[Form]
    depth: int


class Reader:
    """A kink is a column that counts as a variable, with `definitions` that are rows ≥ 0.

    For a max they are u - piece, and for a norm u² - Σ squares.
    """

    def __init__(self) -> None:
        self.variables: dict[int, VarData] = {}
        self.bounds: list[tuple[float | None, float | None]] = []  # of those, in their order
        self.terms: dict[int, Term] = {}
        self.definitions: list[tuple[int, Form]] = []
        self.domains: list[Form] = []  # what must be ≥ 0 under a root
        self.constants = {ONE: 1.0}  # with the variables that are fixed, or held by their bounds
        self._columns: dict[int, int] = {}  # by a variable's id
        self._known: dict[int, Form] = {}
        self._kept: list[Any] = []  # the known nodes, so that each id stays its own
        self._maxima: dict[frozenset[tuple[int, float]], tuple[Form, Form]] = {}

    @property
    def size(self) -> int:
        return 1 + len(self.variables) + len(self.terms)

    def read(self, expression: Any) -> Form:
        """Without recursion, since expressions may be thousands deep."""
        waiting: list[tuple[Any, Iterator[Any], list[Form]]] = []
        node, operands, forms = None, iter([expression]), list[Form]()
        while True:
            for operand in operands:
                if (form := self._at_once(operand)) is None:
                    while operand.__class__ is ExpressionData:
                        operand = operand.expr
                    waiting.append((node, operands, forms))
                    node, operands, forms = operand, iter(_operands(operand)), []
                    break
                forms.append(form)
            else:
                if not waiting:
                    return forms[0]
                self._known[id(node)] = form = self._combined(node, forms)
                self._kept.append(node)
                node, operands, forms = waiting.pop()
                forms.append(form)

    def _at_once(self, node: Any) -> Form | None:
        """The form of what is flat or has been read before, which most nodes are."""
        while (kind := node.__class__) is ExpressionData:
            node = node.expr
        if kind in native_types:
            return {ONE: node}
        if kind not in _FLAT:
            return self._known.get(id(node))
        form: Form = {}
        for term in node.args if kind is nodes.LinearExpression else (node,):
            if term.__class__ is nodes.MonomialTermExpression:
                weight, term = term.args
                weight = weight if weight.__class__ in native_types else _value(weight)
            elif term.__class__ is VarData or pyo.is_variable_type(term):
                weight = 1.0
            else:
                form[ONE] = form.get(ONE, 0.0) + (term if term.__class__ is float else _value(term))
                continue
            column = self._columns.get(id(term)) or self._variable(term)
            if weight:  # as in `_times`
                form[column] = form.get(column, 0.0) + weight
        return form

    def _combined(self, node: Any, forms: list[Form]) -> Form:
        """A node's form, from those of its operands."""
        if not forms:
            if node.is_variable_type():
                return {self._columns.get(id(node)) or self._variable(node): 1.0}
            return {ONE: _value(node)} if not node.is_potentially_variable() else {}
        if isinstance(node, nodes.SumExpression):
            return _sum(forms)
        if isinstance(node, nodes.ProductExpression):
            return self._product(*forms)
        if isinstance(node, nodes.NegationExpression):
            return _times(-1.0, forms[0])
        if isinstance(node, InequalityExpression):  # the test of an `Expr_if`
            return _difference(*forms[:2])
        is_chosen = isinstance(node, nodes.Expr_ifExpression) and len(forms) == 1
        if is_chosen or node.is_named_expression_type():
            return forms[0]
        return self._function(node, forms)

    def _variable(self, variable: VarData) -> int:
        column = self._columns[id(variable)] = self.size
        self.variables[column] = variable
        self.bounds.append(bounds := variable.bounds)
        lower, upper = (_value(variable),) * 2 if variable.fixed else bounds
        if lower is not None and lower == upper:
            self.constants[column] = lower
        return column

    def _constant(self, form: Form) -> float | None:
        total = 0.0
        for column, weight in form.items():
            if column not in self.constants:
                return None
            total += weight * self.constants[column]
        return total

    def _product(self, left: Form, right: Form) -> Form:
        for one, other in ((left, right), (right, left)):
            if (factor := self._constant(one)) is not None:
                return _times(factor, other)
        return self._term(np.multiply, left, right)

    def _function(self, node: Any, forms: list[Form]) -> Form:
        values = tuple(map(self._constant, forms))
        first, last = forms[0], values[-1]
        if isinstance(node, nodes.Expr_ifExpression):  # its branches meet where the test turns
            apart = _difference(*forms[1:])
            rises = sum(w * apart.get(k, 0.0) for k, w in first.items() if k not in self.constants)
            return self._extreme(forms[1:], -1.0 if rises > 0 else 1.0)
        if None not in values:
            return {ONE: _value(node.create_node_with_local_data(values))}
        if isinstance(node, nodes.DivisionExpression):
            return _times(1 / last, first) if last else self._term(np.divide, *forms)
        if isinstance(node, nodes.PowExpression):
            if last == 2:
                return self._term(np.multiply, first, first)
            if last in (0, 1):
                return first if last else {ONE: 1.0}
            if last == 0.5:
                return self._root(first)
            self.domains += [first] * bool(last is not None and last % 1)
            return self._term(np.power, *forms)
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            return self._extreme(forms, 1.0 if isinstance(node, nodes.MaxExpression) else -1.0)
        if (name := node.getname()) == "abs":
            return self._extreme([first, _times(-1.0, first)], 1.0)
        return self._root(first) if name == "sqrt" else self._term(_FUNCTIONS[name], first)

    def _term(self, function: np.ufunc, *arguments: Form) -> Form:
        terms, column = self.terms, self.size
        inner = [terms[k].depth for form in arguments for k in form if k in terms]
        terms[column] = Term(function, list(arguments), 1 + max(inner) if inner else 1)
        return {column: 1.0}

    def _extreme(self, pieces: list[Form], sign: float) -> Form:
        """The max, or with a sign of -1 the min."""
        pieces = [_times(sign, piece) for piece in pieces]
        if len(pieces) == 2:  # opposed kinks at one place must cancel, so they share a column
            apart = _difference(*pieces)
            keys = [frozenset((k, s * w) for k, w in apart.items() if w) for s in (1, -1)]
            for key, piece in zip(keys, pieces, strict=True):
                if key in self._maxima:
                    return _times(sign, _sum([piece, _difference(*self._maxima[key])]))
        kink = self._term(np.maximum, *pieces)
        self.definitions += [(self.size - 1, _difference(kink, piece)) for piece in pieces]
        if len(pieces) == 2:
            self._maxima[keys[0]] = kink, pieces[0]
        return _times(sign, kink)

    def _root(self, form: Form) -> Form:
        terms = [(self.terms[k], weight) for k, weight in form.items() if k in self.terms]
        squares = [w for term, w in terms if term.arguments == term.arguments[:1] * 2]
        root = self._term(np.sqrt, form)
        if min(squares, default=0) > 0 and all(term.function is np.multiply for term, _ in terms):
            column = self.size - 1
            self.definitions.append((column, _difference(self._product(root, root), form)))
        else:
            self.domains.append(form)
        return root


def _operands(node: Any) -> Sequence[Any]:
    """Those to read. A constant has none, and a fixed test leaves one branch."""
    if not node.is_potentially_variable() or node.is_variable_type():
        return ()
    if isinstance(node, nodes.Expr_ifExpression) and pyo.is_fixed(node.args[0]):
        return [node.args[1 if pyo.value(node.args[0]) else 2]]
    return node.args


def _value(constant: Any) -> float:
    try:
        return float(pyo.value(constant, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        return math.nan


def _times(factor: float, form: Form) -> Form:
    """A term of weight zero is in no solve, so its variables may have no value."""
    return {column: factor * weight for column, weight in form.items()} if factor else {}


def _sum(forms: Iterable[Form]) -> Form:
    total: Form = {}
    for form in forms:
        for column, weight in form.items():
            total[column] = total.get(column, 0.0) + weight
    return total


def _difference(one: Form, other: Form) -> Form:
    return _sum([one, _times(-1.0, other)])
