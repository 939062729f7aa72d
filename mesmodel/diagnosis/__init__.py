"""Why a model has no answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from mesmodel.diagnosis.conflicts import Conflict, describe
from mesmodel.diagnosis.elastic import find_conflicts
from mesmodel.diagnosis.places import OWN, Places
from mesmodel.diagnosis.propagation import plain_conflicts
from mesmodel.diagnosis.rays import diverging, unbounded_ray
from mesmodel.errors import InfeasibleError, SolverError, UnboundedError
from mesmodel.mixed_integer import is_infeasible, search
from mesmodel.presolve.fixed_values import RelaxFixedValues
from mesmodel.reading.compiler import Compiled, compile_model
from mesmodel.reading.convexity import judge_convexity
from mesmodel.solvers.deadline import deadline, seconds_left
from mesmodel.solvers.ipopt import TOO_COARSE, run_ipopt
from mesmodel.solvers.result import Result
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array
from mesmodel.support.wording import listing

__all__ = ["explain_failure", "explain_infeasibility", "plain_causes", "plain_error"]

_SHOWN = 8
_SEARCH_SECONDS = 20.0


def explain_failure(
    compiled: Compiled, result: Result, backend: str | None = None, last: bool = True
) -> Exception:
    """The error for a solve that found no optimum. Ipopt's own verdict is not taken on trust.

    Only after the `last` attempt does a point that has run far count as a sign of no limit.
    """
    solver = "HiGHS" if backend == "highs" else "Ipopt"
    if result.outcome == Status.STOPPED and seconds_left():
        return SolverError(f"{solver} stopped early: {result.message} Raise that limit in options.")
    places = Places(compiled)
    causes = _causes(places, backend)
    if causes:
        return _infeasible(causes)
    if not seconds_left():
        return SolverError(f"{solver} stopped early: {result.message} Raise time_limit.")
    if causes is not None and last and (ray := diverging(compiled.program, result.x)).size:
        return _unbounded(places, ray)
    if causes is None and _is_local(compiled):
        nearest = describe(places, find_conflicts(places, backend) or [])[:_SHOWN]
        found = f" At the nearest point that it found, {' '.join(nearest)}" if nearest else ""
        return SolverError(
            f"Ipopt found no local optimum. The model is not convex, so it may still have one."
            f"{found} Give the variables other starting values, or loosen a limit."
        )
    if result.message == TOO_COARSE:
        return SolverError(
            "Ipopt found no answer that is exact enough where large numbers cancel, and the model "
            "may be infeasible by a small amount. Count large stocks and flows from their usual "
            "level, as in a reservoir's change since the start, and check the limits on them. "
            "Or a penalty is so large that doubles cannot resolve the costs beside it: lower it, "
            "or write it as a constraint."
        )
    known = "It was not shown to be infeasible" if causes is None else "It is feasible"
    remedy = (
        "Change its options, or leave backend out, for Ipopt."
        if backend == "highs"
        else "Look for a logarithm, root or ratio whose argument can reach zero, and add a small "
        "constant to it."
    )
    return SolverError(
        f"{solver} found no optimum of this model: {result.message} {known}. {remedy}"
    )


def explain_decisions(compiled: Compiled) -> InfeasibleError:
    """The error for a model whose relaxation is feasible, and no schedule of its decisions is."""
    places, program = Places(compiled), compiled.program
    found = (
        "no schedule of its on/off decisions meets all constraints, though fractions of them would"
    )
    # The balances and the user's rows may miss. Which do, at best, shows the place.
    rows = np.flatnonzero(places.kinds > OWN)
    elastic = program.with_slacks(np.tile(rows, 2), np.repeat([1.0, -1.0], len(rows)))
    with deadline(_SEARCH_SECONDS):
        best = search(elastic)[0]
    misses = np.subtract(*np.split(best.x[program.size :], 2))
    real = np.flatnonzero(np.abs(misses) > 1e-4 * np.abs(misses).max(initial=0.0))
    causes = describe(places, [Conflict({int(rows[k]): float(misses[k]) for k in real})])
    nearest = f" In the nearest schedule, {' '.join(causes[:_SHOWN])}" if causes else ""
    remedy = "Look at least loads, least times on and off, and initial_hours."
    return InfeasibleError(f"The model is infeasible: {found}.{nearest} {remedy}")


def refuse_unbounded(compiled: Compiled, backend: str | None = None) -> None:
    """Raise if the cost falls along a ray, which it may by a slope below any solver's tolerance."""
    if (ray := unbounded_ray(compiled.program)).size:
        places = Places(compiled)
        if causes := _causes(places, backend):
            raise _infeasible(causes)
        raise _unbounded(places, ray)


def explain_ray(compiled: Compiled) -> Exception | None:
    """The error for a ray along which the cost falls, if any. Feasibility is taken as known."""
    ray = unbounded_ray(compiled.program)
    return _unbounded(Places(compiled), ray) if ray.size else None


def explain_infeasibility(model: pyo.Block) -> InfeasibleError | None:
    """The error that says why a model is infeasible, or None where it is not shown to be."""
    try:
        causes = _causes(_places(model), None)
    except InfeasibleError as error:
        return error
    return _infeasible(causes) if causes else None


def plain_causes(model: pyo.Block) -> list[str]:
    """Sentences for what makes a model infeasible or unbounded, as far as bounds show it."""
    return _plain(model)[1]


def plain_error(model: pyo.Block) -> InfeasibleError | UnboundedError | None:
    """The same causes as one error, whose class tells infeasible from unbounded."""
    return _plain(model)[0]


def _plain(model: pyo.Block) -> tuple[InfeasibleError | UnboundedError | None, list[str]]:
    try:
        places = _places(model)
    except InfeasibleError as error:
        return error, [str(error)]
    if causes := _crossed_rows(places) or _plain_sentences(places):
        return _infeasible(causes), causes
    if (ray := unbounded_ray(places.compiled.program)).size:
        found = _unbounded(places, ray)
        return (None, []) if isinstance(found, SolverError) else (found, [str(found)])
    return None, []


def _places(model: pyo.Block) -> Places:
    compiled = compile_model(model)
    relaxed = RelaxFixedValues(compiled.fixed_terms).apply(compiled.program)
    return Places(replace(compiled, program=relaxed))


def _causes(places: Places, backend: str | None) -> list[str] | None:
    """The sentences, which are none for a feasible model. None where that stays open."""
    if crossed := _crossed_rows(places):
        return crossed
    conflicts = find_conflicts(places, backend)
    if conflicts == []:
        return [] if _is_local(places.compiled) else _outside_domains(places, backend)
    program = places.compiled.program
    costless = replace(places.compiled, program=program.with_cost(np.zeros(program.size)))
    # Without convexity, the least miss that was found may be only a local one.
    if conflicts is None or _is_local(costless):
        return _plain_sentences(places) or None
    # The least miss of a level is spread over its periods. Going forward, it is where it happens.
    worded = [c for c in conflicts if _is_of_a_level(places, c)]
    if worded and (forward := [c for c in plain_conflicts(places) if _is_of_a_level(places, c)]):
        conflicts = forward + [c for c in conflicts if not _is_of_a_level(places, c)]
    return describe(places, conflicts)


def _is_of_a_level(places: Places, conflict: Conflict) -> bool:
    """Whether a unit that has its own words for that misses its own rows."""
    return all(places.kinds[row] == OWN and places.row(row).misses for row in conflict.misses)


def _is_local(compiled: Compiled) -> bool:
    relaxation = replace(compiled.program, integers=np.zeros(0, int))
    return bool(judge_convexity(replace(compiled, program=relaxation), nonconvex=True).breach)


def _outside_domains(places: Places, backend: str | None) -> list[str]:
    """For constraints that can hold: whether they do so only where the cost is not defined."""
    program = places.compiled.program
    stated = program.with_domain().with_cost(np.zeros(program.size))
    if stated.row_count == program.row_count:
        return []
    if run_ipopt(stated, backend=backend).outcome != Status.INFEASIBLE:
        return []
    columns = np.unique(stated.matrix[program.row_count :].indices).tolist()
    found = map(places.column, columns)
    names = listing(dict.fromkeys(place.owner or place.part for place in found), _SHOWN)
    return [f"the constraints leave no point at which the logarithms and roots of {names} exist."]


def _plain_sentences(places: Places) -> list[str]:
    return describe(places, plain_conflicts(places), "by at least")


def _crossed_rows(places: Places) -> list[str]:
    program = places.compiled.program
    return [
        f"constraint {places.compiled.constraints[row].name} has its lower bound above its upper."
        for row in np.flatnonzero(program.row_lower > program.row_upper)
    ]


def _infeasible(causes: list[str]) -> InfeasibleError:
    remedy = "Loosen one of these, or change what is asked of them."
    if len(causes) == 1:
        return InfeasibleError(f"The model is infeasible: {causes[0]} {remedy}")
    lines = [f"- {cause}" for cause in causes[:_SHOWN]]
    lines += [f"- and {len(causes) - _SHOWN} more."] * (len(causes) > _SHOWN)
    return InfeasibleError("\n".join(["The model is infeasible:", *lines, remedy]))


def _unbounded(places: Places, ray: Array) -> UnboundedError | InfeasibleError | SolverError:
    """A ray of the relaxation is one of the model only if some whole decisions are feasible."""
    found, program = [places.column(column) for column in ray.tolist()], places.compiled.program
    names = listing(dict.fromkeys(place.owner or place.part for place in found), 10)
    reason = (
        f"{names} can run away{places.when(place.period for place in found)}, and the objective "
        "improves without limit. Give one of them a bound, such as a max."
    )
    if len(program.integers):
        with deadline(_SEARCH_SECONDS):
            searches = search(program.with_cost(np.zeros(program.size)))
        if is_infeasible(searches):
            return explain_decisions(places.compiled)
        if not any(each.x.size for each in searches):
            return SolverError(f"No schedule was found. If there is one, {reason}")
    return UnboundedError(f"The model is unbounded: {reason}")
