"""Solve a model centrally and by its agents, and check one answer against the other."""

from __future__ import annotations

import dataclasses
import inspect
import time
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import pyomo.environ as pyo

from decomposers.decomposition.model import Decomposition, split_compiled
from decomposers.kernels import loads
from decomposers.method import Method
from decomposers.methods import (
    AUTO,
    DEFAULT_METHOD,
    MethodLike,
    available_methods,
    defaults_of,
    make_method,
)
from decomposers.run import solve as solve_by_agents
from decomposers.runner import NO_OPTIMUM, Runner
from mesmodel.building.exact import exactly
from mesmodel.building.extensions import extended
from mesmodel.errors import CaseError, SolverError, UnsupportedModelError
from mesmodel.reading.compiler import compile_model
from mesmodel.reading.convexity import judge_convexity
from mesmodel.reference import solve_compiled
from mesmodel.results.solution import Solution
from mesmodel.system import System
from validation.checks.decisions import GAP_LIMIT, check_gap_limit
from validation.checks.judge import Judge, Verdict
from validation.reports.report import Report

__all__ = ["Judge", "Report", "Verdict", "judge", "validate"]


def judge(
    model: pyo.ConcreteModel,
    solution: Solution,
    reference: Solution,
    *,
    agents: Mapping[Any, Any] | None = None,
    gap_limit: float = GAP_LIMIT,
) -> Verdict:
    """Judge an answer that already exists. For several answers, make one `Judge` and call it."""
    return Judge(model, reference, agents=agents, gap_limit=gap_limit)(solution)


def validate(
    model: pyo.ConcreteModel | System,
    methods: MethodLike | Iterable[MethodLike] | None = None,
    **keywords: Any,
) -> Report:
    """Run Ipopt and each method on a model or a `System`, and judge the methods' answers.

    `methods` is a name, a `Method` class or instance, a list of those, or "all". The keywords
    are those of `decomposers.solve`; an option goes to each method that has it. A method that
    refuses the model raises its error, unless it was only included by "all". There, `auto`
    repeats the verdict on the method that it picks. Ipopt's answer is left loaded in the model.

    With on/off decisions, `time_limit` holds for the reference too, and an answer passes within
    `gap_limit` of the optimum, by default 0.01.
    `backend` is the reference's, as in `mesmodel.solve`.
    """
    if methods is None:
        methods = keywords.pop("method", None)
    if keywords.pop("events", None) is not None:
        raise CaseError("A run with events has several optima. Use validation.validate_events.")
    extend, exact = keywords.pop("extend", None), keywords.pop("exact", None) or False
    check_gap_limit(gap_limit := keywords.pop("gap_limit", GAP_LIMIT))
    backend = keywords.pop("backend", None)
    own = set(inspect.signature(solve_by_agents).parameters) - {"method"}
    options = dict(keywords.pop("options", None) or {})
    options |= {key: keywords.pop(key) for key in list(keywords) if key not in own}
    chosen = _choose(methods, options)
    Runner.of(DEFAULT_METHOD, keywords)  # a bad keyword must not wait for Ipopt
    model = model.build(exact=exact) if isinstance(model, System) else model
    extended(model, extend)
    sides = BothSides(model, keywords, exact)
    reference = sides.reference(backend)
    if methods is None and not options and reference._is_local:
        chosen = _choose(AUTO, {})
    decide = Judge(model, reference, agents=keywords.get("agents"), gap_limit=gap_limit)
    verdicts: dict[str, Verdict] = {}
    try:
        for label, (method, by_name) in chosen.items():
            if label == AUTO and not by_name:
                runner, _ = Runner.of(method, keywords).prepare_on(sides.split())
                same = verdicts[runner.method.name]
                note = f"{runner.choice} This row repeats that run."
                verdicts[label] = dataclasses.replace(same, method=label, notes=[note])
                continue
            try:
                verdict = decide(sides.by_agents(method))
            except UnsupportedModelError as error:
                if by_name:
                    raise
                verdict = Verdict(method=label, refusal=str(error))
            except SolverError as error:
                verdict = Verdict(method=label, failures=[str(error)])
            verdicts[label] = dataclasses.replace(
                verdict, method=label, needs_coordinator=method.needs_coordinator
            )
            if verdict.solution and verdict.solution.interrupted:
                break
    finally:
        reference.load_into(model)
    layout = {key: keywords.get(key) for key in ("agents", "graph", "areas")}
    layout |= {"nonconvex": True} if keywords.get("nonconvex") else {}
    return Report(reference, verdicts, model, layout)


class BothSides:
    """A model that is compiled and split once, for the reference and for any number of methods.

    Each one's seconds include that work, as they would alone. `keywords` are those of a run.
    """

    def __init__(self, model: pyo.ConcreteModel, keywords: Mapping[str, Any], exact: bool) -> None:
        started, self._nonconvex = time.perf_counter(), keywords.get("nonconvex") or False
        self._exactly, self._keywords = partial(exactly, model, exact), keywords
        with self._exactly():
            self._compiled = compile_model(model)
            self._convexity = judge_convexity(self._compiled, self._nonconvex)
        self._split: Decomposition | None = None
        self._spent = time.perf_counter() - started

    def reference(self, backend: str | None) -> Solution:
        compiled, started = self._compiled, time.perf_counter() - self._spent
        # Ipopt alone is not hurried.
        seconds = self._keywords.get("time_limit") if len(compiled.program.integers) else None
        with self._exactly():
            return solve_compiled(
                compiled, self._convexity, started, backend, None, self._nonconvex, seconds
            )

    def split(self) -> Decomposition:
        if self._split is None:
            started = time.perf_counter()
            layout = map(self._keywords.get, ("agents", "graph", "areas"))
            with self._exactly():
                self._split = split_compiled(self._compiled, self._convexity, *layout)
            self._spent += time.perf_counter() - started
        return self._split

    def by_agents(self, method: Method) -> Solution:
        split = self.split()
        started, before = time.perf_counter() - self._spent, sum(loads)
        with self._exactly():
            runner, split = Runner.of(method, self._keywords).prepare_on(split)
            solution = runner.solution(split, runner.run(split, started), started)
        solution.seconds -= sum(loads) - before  # which only the first method would pay
        solution.warnings = [w for w in solution.warnings if w is not NO_OPTIMUM]
        return solution


def _choose(
    methods: MethodLike | Iterable[MethodLike] | None, options: dict[str, Any]
) -> dict[str, tuple[Method, bool]]:
    """Each method under a label of its own, and whether it was asked for by name."""
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [DEFAULT_METHOD if methods is None else methods]
    given = list(methods)
    if not given:
        raise CaseError('The list of methods is empty. Name one, or give "all".')
    asked = [(make_method(method), True) for method in given if method != "all"]
    if "all" in given:
        asked += [(make_method(name), False) for name in available_methods()]
    options = {key.replace("-", "_"): value for key, value in options.items()}
    unknown = set(options).difference(*(_accepted(method, options) for method, _ in asked))
    chosen: dict[str, tuple[Method, bool]] = {}
    for method, by_name in asked:
        mine = {k: v for k, v in options.items() if k in unknown | _accepted(method, options)}
        label = _label(method)
        method = make_method(method, mine)
        if label in chosen and vars(chosen[label][0]) != vars(method):
            label = f"{label} #{len(chosen) + 1}"
        chosen.setdefault(label, (method, by_name))
    return chosen


def _accepted(method: Method, options: dict[str, Any]) -> set[str]:
    """A method's options, with its paper's where that is asked for."""
    printed = method.as_printed if options.get("printed") else None
    return {*defaults_of(type(method)), *defaults_of(printed)}


def _label(method: Method) -> str:
    """The name, with the options in which an instance departs from its class."""
    changed = ["printed=True"] * getattr(method, "printed", False) + [
        f"{key}={getattr(method, key)}"
        for key, default in defaults_of(type(method)).items()
        if default is not dataclasses.MISSING and repr(getattr(method, key)) != repr(default)
    ]
    return f"{method.name}({', '.join(changed)})" if changed else method.name
