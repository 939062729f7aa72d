"""Reformulate kinks, norms and cones with auxiliary variables, so that the program is smooth.

    max(a, b), abs(a)     t, with t ≥ a and t ≥ b; min likewise
    √(Σ u²), √(xᵀΣx)      t, with z = u and the cone |z| ≤ t
    Σ u² ≤ v², Σ u² ≤ a·b   a norm below a linear function, or Σ u²/a ≤ b where a is never zero

An auxiliary may exceed what it stands for. That changes nothing if a larger one is never better,
which `monotonicity` checks on the finished program.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache

import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import InequalityExpression

from mesmodel.errors import UnsupportedModelError
from mesmodel.program.terms import SIGNED_SQUARE, Shape
from mesmodel.program.tolerances import CANCELLATION
from mesmodel.reading.auxiliaries import Auxiliaries, RotatedCone, Source
from mesmodel.reading.expressions import (
    KINKS,
    PRODUCTS,
    Degree,
    ExpressionReader,
    Parts,
    Summand,
    UnknownNodeError,
)
from mesmodel.reading.quadratics import AffineForm, Product, Squares, as_cones, as_squares
from mesmodel.reading.ranges import Range, Ranges
from mesmodel.reading.walking import Node, Walk, with_operands


def _signed_square(x: float) -> float:
    return x * abs(x)


class Reformulator:
    """`wrong_way` has the source of each expression, by id, that an auxiliary cannot replace."""

    def __init__(
        self,
        reader: ExpressionReader,
        ranges: Ranges,
        auxiliaries: Auxiliaries,
        wrong_way: Mapping[int, Source],
    ) -> None:
        self.source: Source  # what is being read
        self._reader, self._ranges, self._auxiliaries = reader, ranges, auxiliaries
        self._wrong_way = wrong_way
        self._smoothed = Walk(self._reformulated, self._operands)
        self._merged_from: dict[int, list[Node]] = {}
        self._extremes: dict[Hashable, tuple[Node, list[Node]]] = {}  # with what each replaces

    def add(self, summands: list[Summand], parts: Parts) -> None:
        """Add nonlinear summands to parts, reformulated where they have to be."""
        kinked: list[Summand] = []
        for weight, node in summands:
            if not self._reader.add_quadratic(node, weight, parts):
                try:
                    shape, columns, constants = self._reader.term(node)
                except UnknownNodeError:
                    shape = ()
                if not shape or _has_root(shape):
                    kinked.append((weight, node))
                else:
                    parts.terms.append((weight, shape, columns, constants))
        for weight, node in self._merged(kinked) if kinked else ():
            self._reader.add(self._smoothed(node), weight, parts)

    def _operands(self, node: Node) -> Sequence[Node]:
        if self._reader.nature(node).degree <= Degree.AFFINE:
            return ()
        return self._signed(node) or self._reader.deciding(node)

    def _signed(self, node: Node) -> Sequence[Node]:
        """u alone, if the node is u·|u| of an affine u that takes both signs."""
        for one, other in (node.args, node.args[::-1]) if node.__class__ in PRODUCTS else ():
            if isinstance(other, nodes.AbsExpression) and all(
                self._reader.nature(each).degree == Degree.AFFINE for each in (one, *other.args)
            ):
                ends, gap = self._ranges.of(one), self._ranges.line(one - other.args[0])
                if ends.low < 0 < ends.high and not (gap.slopes or gap.constant):
                    return (one,)
        return ()

    def _reformulated(self, node: Node, operands: list[Node]) -> Node:
        if not operands:
            return node
        if len(operands) == 1 and node.__class__ in PRODUCTS:
            return nodes.UnaryFunctionExpression((operands[0],), SIGNED_SQUARE, _signed_square)
        if node.is_named_expression_type() or len(operands) < node.nargs():
            return operands[0]
        if kink := self._kink(node, operands):
            return self._extreme(node, *kink)
        if (norm := self._root(node, operands)) is not None:
            return norm
        return with_operands(node, operands)

    # Kinks

    def _kink(self, node: Node, operands: Sequence[Node]) -> tuple[str, Sequence[Node]] | None:
        """The name and the branches of abs, max or min, or of an Expr_if that is one of them."""
        if isinstance(node, nodes.AbsExpression):
            return "abs", (operands[0], -operands[0])
        if isinstance(node, KINKS):
            return node.getname(), operands
        if isinstance(node, nodes.Expr_ifExpression):
            condition, then, otherwise = operands
            if isinstance(condition, InequalityExpression):
                gaps = then - otherwise, condition.args[1] - condition.args[0]
                if all(self._reader.nature(gap).degree == Degree.AFFINE for gap in gaps):
                    ratio = self._ranges.line(gaps[0]).ratio_to(self._ranges.line(gaps[1]))
                    return None if ratio is None else ("max" if ratio > 0 else "min", operands[1:])
        return None

    def _merged(self, summands: list[Summand]) -> list[Summand]:
        """Add up opposed kinks at one place, as in buy·max(x, 0) − sell·max(−x, 0)."""
        at_place: dict[Hashable, list[tuple[Summand, float, Node, Node]]] = defaultdict(list)
        kept: list[Summand] = []
        for weight, node in summands:
            kind, branches = self._kink(node, node.args) or ("", ())
            plain = len(branches) == 2 and id(node) not in self._wrong_way
            if plain and all(self._reader.nature(b).degree <= Degree.AFFINE for b in branches):
                one, other = branches
                if (gap := self._ranges.line(one - other)).slopes:
                    direction, lead = gap.direction()
                    bend = weight * abs(lead) / 2 * (-1 if kind == "min" else 1)
                    found = (weight, node), bend, weight / 2 * (one + other), (one - other) / lead
                    at_place[direction, float(f"{gap.constant / lead:.13g}")].append(found)
                    continue
            kept.append((weight, node))
        for group in at_place.values():
            written, bends, means, gaps = zip(*group, strict=True)
            if min(bends) > 0 or max(bends) < 0:
                kept += written
                continue
            kink = nodes.AbsExpression((gaps[0],))
            self._merged_from[id(kink)] = [*(node for _, node in written), kink]
            net = sum(bends) if abs(sum(bends)) > CANCELLATION * max(bends) else 0.0
            kept += [(1.0, sum(means)), (net, kink)]
        return kept

    def _extreme(self, node: Node, kind: str, branches: Sequence[Node]) -> Node:
        """The windows of a rolling limit repeat each kink, and one variable serves them all."""
        replaced = list(self._merged_from.get(id(node), [node]))
        if id(node) in self._wrong_way or any(
            self._reader.nature(branch).degree > Degree.AFFINE for branch in branches
        ):
            return self._new_extreme(node, kind, branches, replaced)
        lines = [self._ranges.line(branch) for branch in branches]
        forms = frozenset((frozenset(line.slopes.items()), line.constant) for line in lines)
        key = kind, id(self.source.parent_component()), forms
        if key in self._extremes:
            self._extremes[key][1].extend(replaced)
        else:
            self._extremes[key] = self._new_extreme(node, kind, branches, replaced), replaced
        return self._extremes[key][0]

    def _new_extreme(
        self, node: Node, kind: str, branches: Sequence[Node], replaced: Sequence[Node]
    ) -> Node:
        side = -1 if kind == "min" else 1
        blamed = self._wrong_way.get(id(node))
        ranges = [self._ranges.of(branch, blamed is not None).moved(side) for branch in branches]
        best = max(range(len(ranges)), key=lambda k: ranges[k].low)
        floor = ranges[best].low
        live = [b for k, b in enumerate(branches) if k == best or ranges[k].high > floor]
        if len(live) == 2:
            lead = self._ranges.of(live[0] - live[1], blamed is not None).moved(side)
            live = live[:1] if lead.low >= 0 else live[1:] if lead.high <= 0 else live
        if len(live) == 1:
            return live[0]
        if blamed is not None:
            raise _kink_refusal(blamed, kind)
        tight = (nodes.MaxExpression if side > 0 else nodes.MinExpression)(tuple(live))
        ends = Range(max(floor, 0.0) if kind == "abs" else floor, max(each.high for each in ranges))
        namesake = self._first_variable(live)
        extreme = self._auxiliaries.add(
            kind,
            tight,
            self.source,
            namesake,
            ends=ends.moved(side),
            side=side,
            replaced=replaced,
        )
        for branch in live:
            if self._reader.constant(branch) is None:  # the bound holds a constant
                self._auxiliaries.define(extreme, side * (extreme - branch) >= 0)
        return extreme

    def _first_variable(self, expressions: Sequence[Node]) -> VarData:
        node = next(each for each in expressions if self._reader.constant(each) is None)
        return self._reader.variables[self._reader.term(node)[1][0]]

    # Norms

    def _root(self, node: Node, operands: Sequence[Node]) -> Node | None:
        """A root of a sum of squares, or of one even power, as a power of a norm or of abs."""
        if isinstance(node, nodes.PowExpression):
            exponent = self._reader.constant(operands[1]) or 0.0
        else:
            is_function = isinstance(node, nodes.UnaryFunctionExpression)
            exponent = 0.5 if is_function and node.getname() == "sqrt" else 0.0
        if exponent <= 0 or exponent % 1 == 0:
            return None
        rest = Parts()
        summands = self._reader.split(operands[0], 1.0, rest)
        if len(summands) == 1 and not (rest.constant or rest.slopes()):
            weight, inner = summands[0]
            if isinstance(inner, nodes.PowExpression) and weight > 0:
                base, even = inner.args[0], self._reader.constant(inner.args[1]) or 0.0
                if even > 0 and even % 2 == 0:
                    return self._power_of_abs(node, weight ** (1 / even) * base, even * exponent)
        if not summands or (products := self._products(summands)) is None:
            return None
        squares = as_squares(products, AffineForm(rest.slopes(), rest.constant))
        if squares is None or not squares.entries:
            return None
        if len(squares.entries) == 1:  # with a constant it is smooth, and of one direction
            only = self._expression(squares.entries[0])
            return None if squares.constant else self._power_of_abs(node, only, 2 * exponent)
        if id(node) in self._wrong_way:
            return None
        return self._norm(squares, [node]) ** (2 * exponent)

    def _power_of_abs(self, node: Node, base: Node, exponent: float) -> Node | None:
        exponent = round(exponent, 14)
        if exponent % 2 == 0:
            return base**exponent
        if exponent > 1 and id(node) in self._wrong_way:
            return None  # it has no kink, so it may be convex beside other terms
        return self._extreme(node, "abs", (base, -base)) ** exponent

    def _products(self, summands: list[Summand]) -> list[Product] | None:
        products = []
        for weight, node in summands:
            if (factors := self._reader.affine_factors(node)) is None:
                return None
            products.append(Product(weight, *map(self._ranges.line, factors)))
        return products

    def _expression(self, line: AffineForm) -> Node:
        variables = self._reader.variables
        return sum(slope * variables[j] for j, slope in line.slopes.items()) + line.constant

    def _norm(self, squares: Squares, replaced: Sequence[Node] = ()) -> VarData:
        auxiliaries, variables = self._auxiliaries, self._reader.variables
        constant = [AffineForm({}, math.sqrt(squares.constant))] if squares.constant > 0 else []
        lines = squares.entries + constant
        anchor = variables[next(iter(lines[0].slopes))]
        entries, reach = [], 0.0
        for line in lines:
            ends, members = self._ranges.of_line(line), [variables[j] for j in line.slopes]
            reach = math.hypot(reach, max(-ends.low, ends.high))
            tight = self._expression(line * -1.0 if ends.high <= 0 else line)
            namesake = members[0] if members else anchor
            entry = auxiliaries.add(
                "entry", tight, self.source, namesake, ends=Range(), anchor=anchor
            )
            # An entry with a kink in it may be overstated, if it keeps one sign.
            kinked = any(id(member) in auxiliaries.members for member in members)
            one_sided = kinked and (ends.low >= 0 or ends.high <= 0)
            auxiliaries.define(entry, entry - tight >= 0 if one_sided else entry - tight == 0)
            entries.append(entry)
        tight = pyo.sqrt(sum(entry**2 for entry in entries))
        ends = Range(0.0, 2 * reach or math.inf)  # never reached, but it tells the size
        norm = auxiliaries.add(
            "norm", tight, self.source, anchor, ends=ends, side=1, replaced=replaced
        )
        auxiliaries.define(norm, tight <= norm, entries)
        return norm

    def squared(
        self, summand: Summand, lower: float, upper: float
    ) -> tuple[Node, Node, Range] | None:
        """Limits on weight·√u, of an affine u, as limits on ±u where they would not be convex.

        The second expression is the ratio of the first form to the second.
        """
        weight, node = summand
        if not (isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt"):
            return None
        low, high = sorted((lower / weight, upper / weight))
        if not 0 < high < math.inf or self._reader.nature(node.args[0]).degree != Degree.AFFINE:
            return None
        if low <= 0 and self._ranges.of(node.args[0]).low < 0:
            return None
        sign, ends = (1 if weight > 0 else -1), Range(low**2 if low > 0 else -math.inf, high**2)
        return sign * node.args[0], abs(weight) / (2 * node + 1e-9 * high), ends.moved(sign)

    # Cones

    def cone(self, summands: list[Summand], affine: Parts, sign: float) -> tuple[Node, Node] | None:
        """sign·(Σ summands + affine) ≤ 0 as a convex function below zero, if it is a cone.

        The second expression is the ratio of the first form to the second, where they bind.
        """
        reader = self._reader
        if not all(_is_square(node, reader) or node.__class__ in PRODUCTS for _, node in summands):
            return None
        if all(sign * weight > 0 and node.__class__ not in PRODUCTS for weight, node in summands):
            return None
        signed = [(sign * weight, self._smoothed(node)) for weight, node in summands]
        if (products := self._products(signed)) is None:
            return None
        rest = AffineForm(affine.slopes(), affine.constant) * sign
        readings = list(as_cones(products, rest))
        for by_rows in (False, True):
            for squares, a, b in readings:
                lows = [self._ranges.of_line(line, by_rows).low for line in (a, b)]
                never_zero = max(lows) > 0 or (max(lows) == 0 and squares.constant)
                if never_zero and not by_rows:
                    return self._divided(squares, a, b)
                # One factor's sign settles the other's, unless their product can be zero.
                if min(lows) >= 0 or never_zero:
                    return self._unsquared(squares, a, b)
        return None

    def _divided(self, squares: Squares, a: AffineForm, b: AffineForm) -> tuple[Node, Node]:
        def steadiness(line: AffineForm) -> tuple[bool, bool, float]:
            low, high = self._ranges.of_line(line)
            return low > 0, low == 0, low / high if low > 0 else 0.0

        divisor, other = map(self._expression, sorted((a, b), key=steadiness, reverse=True))
        terms = sum(self._expression(entry) ** 2 / divisor for entry in squares.entries)
        return terms + (squares.constant / divisor if squares.constant else 0) - other, divisor

    def _unsquared(self, squares: Squares, a: AffineForm, b: AffineForm) -> tuple[Node, Node]:
        if a is b:
            axis = self._expression(a)
        else:
            # a·b is ((a + b)/2)² − ((a − b)/2)². That cancels, so one agent holds both factors.
            sizes = [self._ranges.of_line(line).high for line in (a, b)]
            balance = math.sqrt(sizes[1] / sizes[0]) if 0 < min(sizes) <= max(sizes) < 1e9 else 1.0
            anchor = self._reader.variables[next(iter([*squares.entries, a][0].slopes))]
            one, other = self._held(a * balance, anchor), self._held(b * (1 / balance), anchor)
            total = (
                sum(self._expression(entry) ** 2 for entry in squares.entries) + squares.constant
            )
            self._auxiliaries.rotated.append(RotatedCone(self.source, total, one, other))
            entries = [*squares.entries, self._ranges.line((one - other) / 2)]
            squares, axis = Squares(entries, squares.constant), (one + other) / 2
        if len(squares.entries) > 1 or (squares.entries and squares.constant):
            return self._norm(squares) - axis, 2 * axis
        if not squares.entries:
            return math.sqrt(squares.constant) - axis, 2 * axis
        only = self._expression(squares.entries[0])
        return self._smoothed(nodes.AbsExpression((only,))) - axis, 2 * axis

    def _held(self, line: AffineForm, anchor: VarData) -> VarData:
        tight, namesake = self._expression(line), self._reader.variables[next(iter(line.slopes))]
        held = self._auxiliaries.add(
            "factor", tight, self.source, namesake, ends=Range(), anchor=anchor
        )
        self._auxiliaries.define(held, held - tight == 0)
        return held


def _is_square(node: Node, reader: ExpressionReader) -> bool:
    return node.__class__ is nodes.PowExpression and reader.constant(node.args[1]) == 2


@lru_cache(maxsize=64)
def _has_root(shape: Shape) -> bool:
    """Whether it takes a root of anything but a variable, which may then be a norm."""
    return any(
        (kind == "sqrt" or (kind == "power" and number % 1)) and shape[operands[0]].kind != "var"
        for kind, operands, number in shape
    )


def _kink_refusal(source: Source, kind: str) -> UnsupportedModelError:
    wanted, bound, verb = (
        ("larger", "below", "maximised") if kind == "min" else ("smaller", "above", "minimised")
    )
    return UnsupportedModelError(
        f"{source.name} is not convex: the kink of {kind} in it bends the wrong way. {kind} may "
        f"be {verb} or bounded from {bound}, so that a {wanted} value of it is never worse. "
        "Bound its variables to one side of the kink, and solve each side by itself."
    )
