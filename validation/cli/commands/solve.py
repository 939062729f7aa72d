"""Solve a case by Ipopt, or with --method by its agents."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import decomposers
import mesmodel
from decomposers.parallel.ranks import use_mpi_ranks
from mesmodel.errors import CaseError
from mesmodel.statuses import SOLVED, Status
from validation.cli import flags
from validation.cli.case import built_model, opened_case
from validation.cli.report import add_report, write_report
from validation.cli.screen import Heading, Reply

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo

    from mesmodel.results.solution import Solution

_MOST_ROWS = 60


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_case(parser)
    parser.add_argument("--method", metavar="M", help="a name from `mesmodel methods`")
    parser.add_argument("--out", metavar="DIR", help="write all results to a folder or an .xlsx")
    add_report(parser)
    flags.add_force(parser)
    flags.add_backend(parser)
    flags.add_run_flags(parser)


def run(arguments: argparse.Namespace) -> Reply:
    solver = _centrally if arguments.method in (None, "ipopt") else _by_agents
    with opened_case(arguments) as system:
        keywords = flags.run_keywords(arguments)
        extend, ranks = keywords.pop("extend", None), keywords.get("workers", use_mpi_ranks())
        # Ranks that are given the case build their own bodies.
        is_whole = ranks == 1 or solver is _centrally or extend or arguments.report
        model = built_model(system, extend) if is_whole else system
        solution = solver(model, arguments.method, keywords)
    return reply_with(solution, summary(solution, model), arguments, model)


def reply_with(
    solution: Solution, parts: list[Any], arguments: argparse.Namespace, model: Any = None
) -> Reply:
    """The reply to a solve, once its results are written to --out and --report."""
    if arguments.out is not None:
        solution.save(arguments.out, overwrite=arguments.force)
        parts.append(f"Wrote the results to {arguments.out}")
    parts += write_report(solution, arguments, model)
    done = solution.status in SOLVED
    return Reply(solution.to_dict() | {"method": solution.method}, parts, 0 if done else 1)


def _centrally(model: pyo.ConcreteModel, _: str | None, keywords: dict[str, Any]) -> Solution:
    names = ("options", "nonconvex", "time_limit", "backend")
    own = {name: keywords.pop(name) for name in names if name in keywords}
    if keywords:
        from decomposers.methods import DEFAULT_METHOD

        given = ", ".join(f"--{name.replace('_', '-')}" for name in keywords)
        raise CaseError(
            f"Only a distributed method takes {given}, and without --method the solver is Ipopt. "
            f"Add --method {DEFAULT_METHOD}."
        )
    return mesmodel.solve(model, **own)


def _by_agents(model: Any, method: Any, keywords: dict[str, Any]) -> Solution:
    if method == "all":
        raise CaseError("solve runs one method. Use `mesmodel validate CASE --method all`.")
    if "backend" in keywords:
        raise CaseError("--backend chooses the central solver. Leave it or --method out.")
    solution = decomposers.solve(model, method, **keywords)
    cut_short = "max_rounds" in keywords or solution.interrupted
    gave_up = (Status.STALLED, Status.DIVERGED, *([] if cut_short else [Status.ROUND_LIMIT]))
    if solution.status in gave_up:
        model = model.build() if isinstance(model, mesmodel.System) else model
        if error := mesmodel.diagnosis.explain_infeasibility(model):
            raise error
    return solution


def summary(solution: Solution, model: pyo.ConcreteModel | None = None) -> list[Any]:
    """An answer for the screen: its tables, then its status and warnings."""
    from mesmodel.results.solution import STATES
    from validation.reports import totals

    parts: list[Any] = []
    money, model = solution.units.of("money"), getattr(solution, "model", model)
    for title in ("dispatch", "flows", "prices", *(name for name in STATES if name != "angles")):
        if not (frame := getattr(solution, title)).empty:
            nodes = list(frame.columns.unique(0))  # prices are shown node by node
            table = _condensed(frame[nodes] if title == "prices" else frame, solution.hours)
            words = title.capitalize().replace("_", " ")
            over = f", over {len(frame)} periods" if len(frame) > 1 else ""
            parts += _titled(totals.heading(words, solution, solution.unit_of(title)) + over, table)
    if len(solution.capacities):
        parts += _titled("Capacities, as multiples of the limits", totals.capacities(solution))
    if (price := solution.emission_cap_price) is not None:
        amount = f"{price:.6g} {solution.units.of('emission_price')}".strip()
        parts.append(f"The emission cap has a price of {amount}.")
    for words, table in totals.money_tables(solution, model).items():
        parts += _titled(words, table)
    parts += totals.risk_in_words(solution)
    effort = f"{solution.method} took {solution.seconds:.2f} s"
    if solution.rounds is not None:
        effort += f", {solution.rounds:,} rounds and {solution.messages:,} messages"
        effort += f" ({solution.iterations:,} iterations, {solution.numbers_sent:,} numbers)"
    style = "bold green" if solution.status in SOLVED else "bold red"
    headline = f"{solution.status}: objective {solution.objective:.10g} {money}".strip()
    parts += [Heading(headline, style), effort]
    if solution.status in (Status.LOCAL, Status.FEASIBLE) and solution.gap is not None:
        parts.append(
            f"No objective is better than {solution.bound:.10g}: a gap of {solution.gap:.2%}."
        )
    return parts + flags.warning_lines(solution.warnings)


def _titled(title: str, table: pd.DataFrame) -> list[Any]:
    rest = f"and {len(table) - _MOST_ROWS} more rows: --out and --json give all"
    return [Heading(title), table.head(_MOST_ROWS), *[rest] * (len(table) > _MOST_ROWS)]


def _condensed(frame: pd.DataFrame, hours: pd.Series) -> pd.DataFrame:
    """A row for each column, with a solver's 1e-12 shown as the zero that it is."""
    peaks = frame.abs().max()
    peaks = peaks.groupby(level=-1).transform("max") if peaks.index.nlevels > 1 else peaks
    frame = frame.mask(frame.abs() < 1e-8 * peaks, 0.0)
    if len(frame) > 1:
        counted = frame.notna().mul(hours.to_numpy(), axis=0).sum()
        mean = frame.mul(hours.to_numpy(), axis=0).sum() / counted
        return frame.agg(["min", "mean", "max"]).T.assign(mean=mean)
    row = frame.iloc[0]
    if row.index.nlevels == 1:
        return row.to_frame("flow" if row.index.name == "line" else "value")
    return row.unstack().loc[row.index.unique(0)]
