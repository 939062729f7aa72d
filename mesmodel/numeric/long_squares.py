"""A cost on a long sum, such as the miss of a year's target, without its dense Hessian."""

from __future__ import annotations

from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from mesmodel.numeric.auxiliaries import Auxiliaries
from mesmodel.numeric.expressions import PRODUCTS, Reader, Summand
from mesmodel.numeric.spans import Span

_LONGEST_SQUARE = 200  # terms
_FEW = 10  # terms of a sum for each long square: many such rows would be as dense as the Hessian


def shortened(
    summands: list[Summand],
    objective: ObjectiveData,
    reader: Reader,
    auxiliaries: Auxiliaries,
) -> list[Summand]:
    """The cost's summands, with an auxiliary for the sum in each long square."""
    long = {}
    for place, (_, node) in enumerate(summands):
        is_power = node.__class__ is nodes.PowExpression and node.args[0].__class__ is not VarData
        if is_power and (factors := reader.affine_factors(node)):
            columns = reader.parts(factors[0]).columns
            if len(columns) > _LONGEST_SQUARE:
                long[place] = columns
    if not long or any(_needs_squares(*summand, reader) for summand in summands):
        return summands
    summands = list(summands)
    for place, columns in long.items():
        if len(set(columns)) > max(_LONGEST_SQUARE, _FEW * len(long)):
            weight, node = summands[place]
            total, first = node.args[0], reader.variables[columns[0]]
            stand_in = auxiliaries.add("sum", total, objective, first, span=Span())
            auxiliaries.define(stand_in, stand_in - total == 0)
            summands[place] = weight, stand_in**2
    return summands


def _needs_squares(weight: float, node: nodes.NumericExpression, reader: Reader) -> bool:
    """Whether a summand may be convex only together with the squares beside it."""
    return node.__class__ in PRODUCTS or (weight < 0 and reader.affine_factors(node) is not None)
