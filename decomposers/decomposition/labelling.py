"""Which rows are probably in one unit, and which variables are one quantity over the periods."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
from pyomo.core.base.component import Component

from decomposers.partition.risk import NONE, RiskLabels
from decomposers.partition.split import Kind, Labels
from mesmodel.building.info import ModelInfo, cases_in, info_of, joint_info, uncertainty_of
from mesmodel.reading.compiler import Compiled
from mesmodel.reading.declared import declared_complementary
from mesmodel.results.nested import NestedCases
from mesmodel.support.arrays import Array

_BY_CARRIER = ("balance", "flow_law")


def labels_of(compiled: Compiled, names: list[str], is_convex: bool) -> Labels:
    known: dict[int, tuple[str, bool]] = {}  # Pyomo's names are slow to look up

    def kind(member: Any) -> Kind:
        """Its constraint or variable, and its carrier."""
        family = member.parent_component()
        if id(family) not in known:
            is_built = info_of(family.parent_block()) is not None and family.dim() == 3
            known[id(family)] = _name(family), is_built and family.local_name in _BY_CARRIER
        name, by_carrier = known[id(family)]
        return (name, member.index()[1]) if by_carrier else (name,)

    info, is_sum = joint_info(compiled.model), np.zeros(compiled.program.size, bool)
    members = compiled.auxiliaries.members.values()
    is_sum[compiled.auxiliary_columns] = [member.kind == "sum" for member in members]
    return Labels(
        agents=names,
        bodies=info.agents if info else {},
        row_names=compiled.constraints,
        row_kind=lambda row: kind(compiled.constraints[row]),
        tie_kind=lambda column: kind(compiled.variables[column]),
        series=_series(compiled, len(info.labels)) if info else 0,
        period=_decision_periods(compiled, info),
        is_auxiliary=compiled.auxiliary_columns,
        is_sum=is_sum,
        square_offsets=compiled.square_offsets,
        fixed_terms=compiled.fixed_terms,
        is_complementary=not is_convex and declared_complementary(compiled.constraints),
        is_convex=is_convex,
        risk=_risk(compiled),
    )


def _risk(compiled: Compiled) -> RiskLabels | None:
    """The CVaR that was built with the model, if it stands as it was built."""
    model, program = compiled.model, compiled.program
    uncertainty, tail = uncertainty_of(model), model.component("tail")
    if not (uncertainty and 0 < uncertainty.risk_weight < 1 and tail is not None):
        return None
    row = {id(member): k for k, member in enumerate(compiled.constraints)}
    column = {id(member): k for k, member in enumerate(compiled.variables)}
    rows = [row.get(id(member), NONE) for member in tail.values()]
    columns = [column.get(id(v), NONE) for v in (*model.excess_cost.values(), model.value_at_risk)]
    shares, total = np.array([*uncertainty.probabilities.values()]), uncertainty.risk_weight
    cap = total * shares / (1 - uncertainty.risk_level)
    if NONE in rows + columns or not (
        np.allclose(program.linear[columns], [*cap, total], rtol=1e-12, atol=0)
        and np.isin(program.jacobian_entries[1], columns).sum() == 2 * len(rows)
        and not np.isin(program.hessian_entries[0], columns).any()
        and (program.matrix[rows][:, columns].data == -1).all()
        and np.isinf([*program.upper[columns], program.lower[columns[-1]]]).all()
        and not program.lower[columns[:-1]].any()
    ):
        return None
    row_scenario, excess_of = np.full(program.row_count, NONE), np.full(program.size, NONE)
    for k, places in enumerate(NestedCases(compiled).rows[:-1]):
        row_scenario[[*places, rows[k]]], excess_of[columns[k]] = k, k
    is_tail, is_threshold = (
        np.isin(range(program.row_count), rows),
        np.arange(program.size) == columns[-1],
    )
    return RiskLabels(
        (1 - total) * shares, cap, total, row_scenario, is_tail, is_threshold, excess_of
    )


def _name(family: Component) -> str:
    """A network's law or state is one kind for all its lines or routers."""
    blocks = family.parent_block().parent_component()
    home = blocks.parent_block()
    if blocks.local_name in ("line", "router") and home is not None and info_of(home):
        return f"{blocks.name}.{family.local_name}"
    return family.name


def _series(compiled: Compiled, period_count: int) -> Array:
    variables, labels, periods = (
        compiled.variables,
        compiled.siblings.copy(),
        set(range(period_count)),
    )
    counts = np.bincount(labels, minlength=len(labels))
    # Looking up an index is slow, and most variables have the periods alone.
    own = {id(case.component("periods")) for case, _ in cases_in(compiled.model)}
    is_plain = counts > 0
    is_plain[is_plain] = [
        id(variables[k].parent_component().index_set()) in own
        for k in np.flatnonzero(counts).tolist()
    ]
    first: dict[Hashable, int] = {}
    lasts: dict[int, set[Hashable]] = defaultdict(set)
    for column in np.flatnonzero(~is_plain[labels]).tolist():
        index = variables[column].index()
        rest, last = (index[:-1], index[-1]) if index.__class__ is tuple else ((), index)
        labels[column] = label = first.setdefault((int(labels[column]), rest), column)
        lasts[label].add(last)
    is_timed = is_plain & (counts == period_count)
    is_timed[[label for label, seen in lasts.items() if seen == periods]] = True
    # A period in which the coefficients are of another order may be in another unit.
    weight = abs(compiled.program.matrix).sum(axis=0)
    order = np.rint(np.log10(np.where(weight > 0, weight, 1.0)) / 2).astype(int) + 200
    return is_timed[labels] * (labels * 400 + order)


def _decision_periods(compiled: Compiled, info: ModelInfo | None) -> Array:
    """Time is the last index. A decision without one counts to the first period."""
    period, columns = np.zeros(compiled.program.size, int), compiled.program.integers
    for column in columns.tolist():
        index = compiled.variables[column].index()
        last = index[-1] if isinstance(index, tuple) else index
        if isinstance(last, int | np.integer) and (info is None or 0 <= last < len(info.labels)):
            period[column] = last
    if info is None:
        period[columns] = np.unique(period[columns], return_inverse=True)[1]
    return period
