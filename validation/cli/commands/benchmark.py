"""Time Ipopt and the distributed methods on synthetic districts, or on your cases."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from mesmodel.errors import CaseError
from mesmodel.support.atomic import atomic_file
from mesmodel.support.wording import suggestion
from validation.cli.flags import add_force, add_run_flag, in_flags
from validation.cli.screen import Reply, say

_GROUPS = (  # each fits a terminal beside the keys
    ("status", "rounds", "messages", "seconds", "ratio"),
    ("build_s", "compile_s", "round_ms", "case_s", "memory_mb"),
    ("cost_gap", "dispatch_error", "speed_up", "highs_ratio"),
)
_KEY = ["bodies", "periods", "solver"]
_PASSED_ON = ("max_rounds", "time_limit", "areas")
_OF_DISTRICTS = "bodies periods seed no_lines linear topology profile workers plot"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cases", nargs="+", metavar="PATH", help="cases or folders of them, and no districts")
    add("--bodies", type=int, nargs="+", metavar="N", help="default: 5 50")
    add("--periods", type=int, nargs="+", metavar="T", help="default: 24")
    add("--method", action="append", metavar="M", help="a method's name, or all; may be repeated")
    add("--seed", type=int, metavar="S", help="seed the districts")
    add("--no-lines", action="store_true", help="one balance for each carrier")
    add("--linear", action="store_true", help="make every cost linear, and time HiGHS too")
    add("--topology", help="small-world, ring, path or star")
    add("--profile", nargs=2, metavar=("FILE", "COLUMN"), help="a series that shapes the loads")
    add("--no-reference", action="store_true", help="leave Ipopt and HiGHS out")
    add("--workers", type=int, metavar="N", help="also run on N MPI ranks")
    for name in _PASSED_ON:
        add_run_flag(parser, name.replace("_", "-"))
    add("--plot", metavar="FILE.png", help="write a plot of seconds against size")
    add_force(parser)


def run(arguments: argparse.Namespace) -> Reply:
    keywords = {name: value for name in _PASSED_ON if (value := vars(arguments)[name]) is not None}
    return (_on_cases if arguments.cases else _on_districts)(arguments, keywords)


def _on_cases(arguments: argparse.Namespace, keywords: dict[str, Any]) -> Reply:
    from validation.benchmarking.networks import METHODS, benchmark_cases

    for name in _OF_DISTRICTS.split():
        if (value := vars(arguments)[name]) is not None and value is not False:
            raise CaseError(
                f"--{name.replace('_', '-')} is for districts. Leave it or --cases out."
            )
    table = benchmark_cases(
        arguments.cases,
        arguments.method or METHODS,
        reference=not arguments.no_reference,
        on_row=lambda row: say("{case}, {method}: {status}".format(**row)),
        **keywords,
    )
    shown = table[["case", "method", "status", "rounds", "numbers_sent", "seconds"]].assign(
        ipopt_seconds=table["ipopt_seconds"],
        method=table["method"].mask(table["auto"].eq(True), table["method"] + "*"),
    )
    notes = [
        f"{r.case}, {r.method}: {in_flags(r.note)}"
        for r in table.dropna(subset="note").itertuples()
    ]
    legend = "* is what auto picks. Seconds are processor time."
    return Reply({"runs": table.to_dict("records")}, [shown.map(_short), legend, *notes])


def _on_districts(arguments: argparse.Namespace, keywords: dict[str, Any]) -> Reply:
    from matplotlib.figure import Figure

    from decomposers.methods import DEFAULT_METHOD
    from validation.benchmarking.benchmarks import benchmark, plot_scaling

    if arguments.plot and Path(arguments.plot).exists() and not arguments.force:
        raise CaseError(f"{arguments.plot} exists. Name another file, or pass --force.")
    workers = 1 if arguments.workers is None else arguments.workers
    table = benchmark(
        arguments.bodies or (5, 50),
        arguments.periods or 24,
        arguments.method or DEFAULT_METHOD,
        seed=arguments.seed or 0,
        lines=not arguments.no_lines,
        linear=arguments.linear,
        topology=arguments.topology or "small-world",
        profile=_series(*arguments.profile) if arguments.profile else None,
        reference=not arguments.no_reference,
        workers=workers,
        on_row=lambda row: say("{bodies} x {periods}, {solver}: {status}".format(**row)),
        **keywords,
    )
    if arguments.plot:
        figure = Figure(figsize=(6, 4), layout="constrained")
        plot_scaling(table, figure.subplots())
        with atomic_file(arguments.plot, overwrite=arguments.force) as temporary:
            figure.savefig(temporary, format="png", dpi=110)
    shown = table.dropna(axis="columns", how="all").map(_short)
    keys = _KEY + ["workers"] * (workers > 1)
    shown = shown.set_index(keys).drop(columns="workers", errors="ignore")
    parts = [shown[[name for name in group if name in shown]].reset_index() for group in _GROUPS]
    parts = [part for part in parts if len(part.columns) > len(keys)]
    return Reply({"runs": table.to_dict("records")}, parts)


def _short(value: Any) -> Any:
    if not isinstance(value, float) or value != value:
        return value
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _series(path: str, column: str) -> Any:
    from mesmodel.cases.profiles import read_profiles
    from mesmodel.cases.sheets import read_csv
    from mesmodel.cases.tables import Reading

    if not Path(path).is_file():
        raise CaseError(f"There is no file {path}. Give a CSV file with one row a period.")
    reading = Reading()
    profiles = read_profiles(read_csv(Path(path)), [column], {}, reading)
    if reading.faults:
        raise CaseError(*reading.faults)
    if profiles is None or column not in profiles:
        hint = suggestion(column, [] if profiles is None else profiles)
        raise CaseError(f"{path} has no column {column!r}. {hint}")
    return profiles[column]
