"""Which Pyomo models, components and variables can be read, and why the rest cannot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.kernel.base import ICategorizedObject

from mesmodel.errors import CaseError, InfeasibleError, UnsupportedModelError
from mesmodel.program.tolerances import INTEGRALITY
from mesmodel.reading.walking import Node
from mesmodel.support.arrays import Array

# By name, since importing pyomo.dae, gdp, mpec and network would slow every start.
_READ = {"Block", "Var", "Constraint", "Objective", "Expression", "Param"}
_INERT = {
    *("Set", "SetOf", "RangeSet", "ContinuousSet", "Suffix", "BuildAction", "BuildCheck"),
    *("Port", "BooleanVar", "ExternalFunction"),
}
_DISCRETE = "which is not convex. Deactivate it, or write it with binary variables."
_CHOICE = (
    "which is not convex. Apply TransformationFactory('gdp.bigm'), or fix each disjunct's "
    "indicator_var and apply 'gdp.fix_disjuncts'."
)
_UNDISCRETISED = (
    "and is not yet discretised. Apply TransformationFactory('dae.finite_difference') or "
    "'dae.collocation' to the model first."
)
_REFUSED = {
    "Arc": "an Arc, and is not yet expanded into constraints. "
    "Apply TransformationFactory('network.expand_arcs') to the model first.",
    "DerivativeVar": f"a DerivativeVar, {_UNDISCRETISED}",
    "Integral": f"an Integral, {_UNDISCRETISED}",
    "Disjunction": f"a Disjunction, {_CHOICE}",
    "Disjunct": f"a Disjunct, {_CHOICE}",
    "SOSConstraint": f"a SOSConstraint, {_DISCRETE}",
    "LogicalConstraint": f"a LogicalConstraint, {_DISCRETE}",
    "Complementarity": f"a Complementarity, {_DISCRETE}",
}
_FIXED_OUTSIDE = 1e-6  # of a bound: a solved value that was written to a file may be fixed again


def check_components(model: BlockData) -> None:
    """Refuse a model with anything active in it whose meaning would be lost."""
    if isinstance(model, ICategorizedObject):
        raise UnsupportedModelError(
            "This is a pyomo.kernel model, which is not understood. "
            "Write it as a ConcreteModel, with the components of pyomo.environ."
        )
    if not isinstance(model, BlockData):
        raise CaseError(
            f"Expected a Pyomo model, not a {type(model).__name__}. "
            "Pass the result of system.build()."
        )
    if not model.parent_component().is_constructed():
        raise CaseError(
            "This is an AbstractModel, or a Block that no model holds, so it has no data yet. "
            "Pass the result of model.create_instance(), or a ConcreteModel."
        )
    kinds = model.collect_ctypes()  # asking for the active ones alone takes much longer
    for kind in sorted(kinds, key=lambda kind: kind.__name__, reverse=True):
        if (name := kind.__name__) not in _READ | _INERT:
            for member in model.component_data_objects(kind, active=True):
                unknown = (
                    f"a {name}, which is not understood. Write it with Var, Constraint and Block, "
                    "or remove it."
                )
                raise UnsupportedModelError(f"{member.name} is {_REFUSED.get(name, unknown)}")
    for suffix in model.component_objects(pyo.Suffix, active=True) if pyo.Suffix in kinds else ():
        if suffix.local_name == "sosno" and len(suffix):
            raise UnsupportedModelError(f"{suffix.name} declares an ordered set, {_DISCRETE}")


def only_objective(model: BlockData) -> ObjectiveData:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives) or "none"
        raise UnsupportedModelError(
            f"A model needs exactly one active objective, and this one has: {names}. "
            "Add terms with `objective.expr += ...`, or deactivate the others."
        )
    return objectives[0]


def unknown_node(name: str, node: Node) -> UnsupportedModelError:
    if isinstance(node, nodes.ExternalFunctionExpression):
        fault = (
            f"the external function {node.getname()}, whose derivatives and convexity are "
            "unknown. Write its formula as a Pyomo expression"
        )
    elif isinstance(node, nodes.Expr_ifExpression):
        fault = (
            "Expr_if with a condition on variables. Unless its branches are linear and meet "
            "where the condition turns, write it with abs, MaxExpression or MinExpression"
        )
    elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ("floor", "ceil"):
        fault = f"{node.getname()}, which jumps and is not convex. Leave the rounding out"
    else:
        fault = f"{type(node).__name__}, which is not understood. Write it with plain arithmetic"
    return UnsupportedModelError(f"{name} uses {fault}, or fix the variables in it.")


def free_bounds(variables: Sequence[VarData]) -> tuple[Array, Array, Array]:
    """The bounds of variables, and the places of the integer ones."""
    discrete = set()
    for domain, variable in {id(each._domain): each for each in variables[::-1]}.items():
        if variable.is_integer():
            discrete.add(domain)
        elif not variable.is_continuous():
            raise UnsupportedModelError(
                f"Variable {variable.name} has a domain that is neither an interval nor its whole "
                "numbers. Write it as a multiple of an integer variable, or fix it."
            )
    integers = np.flatnonzero(
        [id(each.domain) in discrete for each in variables] if discrete else []
    )
    lower, upper = _bounds(variables)
    lower[integers] = np.ceil(lower[integers] - INTEGRALITY)
    upper[integers] = np.floor(upper[integers] + INTEGRALITY)
    for column in np.flatnonzero(lower > upper).tolist():
        raise InfeasibleError(
            f"Variable {variables[column].name} has a lower bound of {lower[column]:g}, above "
            f"its upper bound of {upper[column]:g}. Change one of them."
        )
    return lower, upper, integers


def check_fixed(fixed: Iterable[VarData]) -> None:
    """A fixed variable is read as a constant, so nothing later would notice its bounds."""
    variables = list(fixed)
    for variable in variables:
        if (
            variable.is_integer()
            and abs((variable.value or 0) - round(variable.value or 0)) > _FIXED_OUTSIDE
        ):
            found = f"Variable {variable.name} is integer, and fixed at {variable.value:g}"
            raise InfeasibleError(f"{found}. Fix it at a whole number, or change its domain.")
    lower, upper = _bounds(variables)
    values = np.array([variable.value for variable in variables], float)
    nearest = np.clip(values, lower, upper)
    width = np.where(upper > lower, np.minimum(upper - lower, 1.0), 1.0)
    outside = np.flatnonzero(
        np.abs(values - nearest) > _FIXED_OUTSIDE * np.fmax(abs(nearest), width / 10)
    )
    for k in outside:
        side = "below its lower" if values[k] < nearest[k] else "above its upper"
        others = f" So are {len(outside) - 1} more outside theirs." * (len(outside) > 1)
        raise InfeasibleError(
            f"Variable {variables[k].name} is fixed at {values[k]:.8g}, {side} bound of "
            f"{nearest[k]:.8g}.{others} Fix it within its bounds, or widen them."
        )


def _bounds(variables: Sequence[VarData]) -> tuple[Array, Array]:
    """Pyomo's `bounds` is slow, so it is asked only where they are not simply as given."""
    lower, upper = _plain([v._lb for v in variables], -1), _plain([v._ub for v in variables], 1)
    is_real = np.array([variable._domain is pyo.Reals for variable in variables], bool)
    others = np.flatnonzero(~(is_real & (lower < np.inf) & (upper > -np.inf)))
    asked = np.array([variables[k].bounds for k in others.tolist()], float).reshape(-1, 2)
    lower[others], upper[others] = np.where(np.isnan(asked), [-np.inf, np.inf], asked).T
    return lower, upper


def _plain(bounds: list[Node], side: int) -> Array:
    none = side * np.inf
    return np.array([b if b.__class__ is float else none if b is None else np.nan for b in bounds])
