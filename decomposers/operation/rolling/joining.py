"""The kept periods of all windows, loaded into the whole model and checked there."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.var import VarData

from decomposers.operation.rolling.completing import complete
from decomposers.operation.rolling.outages import take_out
from decomposers.operation.rolling.pipes import PipeStart
from decomposers.operation.rolling.slicing import Slicer
from decomposers.operation.succession import (
    Extension,
    RunFacts,
    Slice,
    joined_history,
    joined_trajectory,
    joined_warnings,
)
from decomposers.operation.warm import UNTIMED, Key, keyed, keys_of
from mesmodel.building.extensions import extended
from mesmodel.reading.compiler import Compiled, compile_model
from mesmodel.reading.convexity import judge_convexity
from mesmodel.reading.evaluation import numbers
from mesmodel.results.assemble import make_solution
from mesmodel.results.balances import find_balances
from mesmodel.results.solution import Solution
from mesmodel.statuses import ANSWERED, Status
from mesmodel.support.arrays import Array
from mesmodel.system import System

_COUNTS = ("rounds", "messages", "iterations", "numbers_sent")
_MOST_VIOLATION = 1e-4
_LEAST_SIZE = 1e-3  # of the largest balance, for those in which next to nothing flows


@dataclass(eq=False, repr=False, kw_only=True)
class RollingSolution(Solution):
    """The kept periods of all windows, as one answer to the whole `model`.

    The status is that of the windows, each on its own: the whole is seldom optimal. It is
    `relaxed` where they converged and the joined schedule breaks a constraint of the whole.
    """

    windows: pd.DataFrame
    violation: float  # the worst breach in the whole model, relative to its constraint's size
    model: pyo.ConcreteModel

    @property
    def feasible(self) -> bool:
        return self.status in ANSWERED and self.violation <= _MOST_VIOLATION

    def to_dict(self) -> dict[str, Any]:
        windows = self.windows.astype({"first": str}).to_json(orient="records")
        violation = self.violation if np.isfinite(self.violation) else None
        more = {"feasible": self.feasible, "violation": violation, "windows": json.loads(windows)}
        return super().to_dict() | more


@dataclass(frozen=True)
class KeptWindow:
    """What stays of one window, keyed by the periods of the whole. Its model does not."""

    start: int
    stop: int
    run: RunFacts
    dispatch: pd.DataFrame
    values: dict[Key, float]
    prices: dict[Key, tuple[float, float]]  # of each constraint, with the agents' spread
    states: dict[str, Mapping[str, Any]] = field(default_factory=dict)  # that it leaves
    pipes: dict[str, PipeStart] = field(default_factory=dict)  # how they began the run

    @classmethod
    def of(
        cls, model: pyo.ConcreteModel | Slice, runs: Sequence[Solution], start: int, stop: int
    ) -> KeptWindow:
        """The last of its `runs` is the answer. The effort of all of them counts."""
        solution, found = runs[-1], runs[-1]._numbers

        def kept(pairs: Iterable[tuple[Any, Key]]) -> dict[Key, Any]:
            return {(name, start + t): each for each, (name, t) in pairs if 0 <= t < stop - start}

        def members(block: pyo.Block, kind: type) -> dict[Key, Any]:
            return kept(chain.from_iterable(map(keyed, block.component_objects(kind, active=True))))

        pairs = zip(found.prices.tolist(), found.spreads.tolist(), strict=True)
        if isinstance(model, Slice):
            values = kept(zip(found.values.tolist(), model.variable_keys, strict=True))
            prices = kept(zip(pairs, model.row_keys, strict=True))
        else:
            values = {key: variable.value for key, variable in members(model, pyo.Var).items()}
            by_id = dict(zip(map(id, found.constraints.members), pairs, strict=True))
            rows = members(model, pyo.Constraint)
            prices = {key: by_id[id(row)] for key, row in rows.items() if row.active}
        dispatch = solution.dispatch.reset_index(drop=True).reindex(range(stop - start))
        counts = ["seconds", *(() if solution.rounds is None else _COUNTS)]
        effort: dict[str, Any] = {name: sum(getattr(run, name) for run in runs) for name in counts}
        return cls(start, stop, replace(RunFacts.of(solution), **effort), dispatch, values, prices)


def join(
    system: System,
    outages: Mapping[str, Array],
    extend: Extension,
    windows: Sequence[KeptWindow],
    started: float,
    nonconvex: bool,
    noise: float = 0.0,
    slicer: Slicer | None = None,
) -> RollingSolution:
    """A constraint that is missed by no more than `noise` holds, however little flows.

    A `slicer` has the whole model already.
    """
    model = slicer.whole.compiled.model if slicer else system.build()
    built = ComponentSet(model.component_objects(pyo.Var))
    extended(model, extend)
    values = {key: value for window in windows for key, value in window.values.items()}
    for name, is_out in outages.items():
        take_out(model.case_info.components[name], model.unit[name], is_out, values)
    compiled, last = slicer.whole.compiled if slicer else compile_model(model), windows[-1].run
    members = compiled.variables, compiled.constraints
    keys, row_keys = (slicer.variable_keys, slicer.row_keys) if slicer else map(keys_of, members)
    solutions = [window.run for window in windows]
    dispatch = pd.concat([window.dispatch for window in windows])
    warnings = complete(model, *_load_values(compiled, keys, values), built, dispatch, nonconvex)
    warnings += joined_warnings("window", solutions)
    if last.status not in ANSWERED:
        cut_short = f"The schedule ends with window {len(windows) - 1}, which did not converge."
        status, warnings = last.status, [*last.warnings[:1], cut_short, *warnings]
    elif any(solution.status == Status.FEASIBLE for solution in solutions):
        status = Status.FEASIBLE
    else:
        status = Status.OPTIMAL if last.rounds is None else Status.CONVERGED
    prices, spreads = _prices(row_keys, windows) * compiled.row_scales()
    joined = make_solution(
        compiled,
        compiled.read(),
        compiled.sense * prices,
        status=status,
        method=last.method,
        convexity=slicer.whole.convexity if slicer else judge_convexity(compiled, nonconvex),
        started=started,
        warnings=warnings,
        agent_prices=(0 * spreads, spreads),
        reschedule=False,  # which would see further ahead than any window did
    )
    joined.interrupted, joined.bound = last.interrupted, None
    violation, breach = _worst_violation(compiled, row_keys, noise)
    if violation > _MOST_VIOLATION and joined.status in ANSWERED:
        joined.warnings.insert(0, f"The joined schedule is not feasible as a whole: {breach}.")
        joined.status = Status.RELAXED
    table = _table(windows, model.case_info.labels)
    if last.rounds is not None:
        for name in _COUNTS:
            setattr(joined, name, int(table[name].sum()))
        starts = (table["rounds"].cumsum() - table["rounds"]).tolist()
        joined.history = joined_history("window", starts, solutions)
        joined.trajectory = joined_trajectory("window", starts, solutions)
    parts = {each.name: getattr(joined, each.name) for each in fields(joined)}
    return RollingSolution(**parts, windows=table, violation=violation, model=model)


def _table(windows: Sequence[KeptWindow], labels: pd.Index) -> pd.DataFrame:
    facts = ("status", *_COUNTS, "seconds")
    rows = [
        {"first": labels[window.start], "kept": window.stop - window.start}
        | {name: getattr(window.run, name) for name in facts}
        for window in windows
    ]
    return pd.DataFrame(rows).dropna(axis="columns").rename_axis("window")


def _prices(keys: Sequence[Key], windows: Sequence[KeptWindow]) -> Array:
    """Prices and spreads. A constraint that spans the windows has none."""
    known = {key: pair for window in windows for key, pair in window.prices.items()}
    pairs = [known.get(key, (np.nan if key[1] == UNTIMED else 0.0,) * 2) for key in keys]
    return np.array(pairs).reshape(-1, 2).T


def _load_values(
    compiled: Compiled, keys: Sequence[Key], known: Mapping[Key, float]
) -> tuple[list[VarData], list[VarData]]:
    """Put the windows' values into the whole model. Returns its variables, and those in none."""
    x = np.array([known.get(key) for key in keys], float)
    compiled.load(np.where(np.isnan(x), compiled.program.inner_point(), x))
    variables = list(compress(compiled.variables, ~compiled.auxiliary_columns))
    return variables, list(compress(variables, np.isnan(x)))


def _worst_violation(compiled: Compiled, keys: Sequence[Key], noise: float) -> tuple[float, str]:
    """Evaluated by Pyomo, and relative to the largest term that the constraint ever has."""
    rows, program = compiled.constraints, compiled.program
    if not rows:
        return 0.0, ""
    lows, bodies, highs = zip(*(row.to_bounded_expression(True) for row in rows), strict=True)
    lower, value, upper = np.array(lows, float), numbers(bodies), np.array(highs, float)
    excess = np.abs(value - np.fmin(np.fmax(value, lower), upper))  # a missing bound is NaN
    excess[compiled.auxiliary_rows] = 0.0
    terms = abs(program.jacobian(x := compiled.read()) * x).max(axis=1).toarray().ravel()
    terms = np.maximum(terms * compiled.row_scales(), np.abs(value))
    size = pd.Series(terms).groupby([name for name, _ in keys]).transform("max").to_numpy()
    size = np.maximum(size, _LEAST_SIZE * size[find_balances(compiled).rows].max(initial=0.0))
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(np.where(excess <= noise, 0.0, excess / size), nan=np.inf)
    worst = int(relative.argmax())
    return float(relative[worst]), f"{rows[worst].name} is violated by {excess[worst]:.4g}"
