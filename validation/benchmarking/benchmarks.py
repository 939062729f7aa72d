"""Ipopt and the distributed methods on seeded synthetic districts, side by side in one run."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from decomposers.methods import DEFAULT_METHOD
from mesmodel.errors import UnsupportedModelError
from mesmodel.synthetic import make_district
from validation.benchmarking.highs import installed_peers
from validation.benchmarking.measurement import (
    Measurement,
    Workload,
    in_fresh_process,
    installed_references,
    method_names,
)

_COLUMNS = ["bodies", "periods", "solver", "workers", "status", "rounds", "messages"]
_COLUMNS += ["build_s", "compile_s", "round_ms", "seconds", "memory_mb", "ratio", "speed_up"]
_COLUMNS += ["cost_gap", "dispatch_error", "highs_ratio", "case_s"]


def benchmark(
    bodies: int | Iterable[int] = (5, 50),
    periods: int | Iterable[int] = 24,
    methods: str | Iterable[str] = DEFAULT_METHOD,
    *,
    seed: int = 0,
    lines: bool = True,
    linear: bool = False,
    topology: str = "small-world",
    profile: Any = None,
    reference: bool = True,
    workers: int = 1,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    areas: int | None = None,
    on_row: Callable[[dict[str, Any]], None] | None = None,
) -> pd.DataFrame:
    """One row for each size and solver, each measured in a fresh process on one thread.

    `seconds` runs from the built Pyomo model to the loaded answer, and `ratio` is that over
    that of the fastest Ipopt installed. Where costs are `linear`, `highs_ratio` is the same against
    the fastest of HiGHS's methods. With `workers` above 1 each method runs again on that many
    ranks, and `speed_up` compares the loops. A further run then gives `case_s`, the seconds from
    the case to the tables, and the largest rank's memory. The keywords up to `profile` are those of
    `mesmodel.make_district`, and `max_rounds`, `time_limit` and `areas` those of a method's run.
    """
    names = method_names(_listed(methods))
    keywords = {"max_rounds": max_rounds, "time_limit": time_limit, "areas": areas}
    shape = {"seed": seed, "lines": lines, "linear": linear, "topology": topology}
    references = installed_references() if reference else []
    peers = installed_peers() if reference and linear else ()
    rows = []
    for size in ((count, length) for count in _listed(bodies) for length in _listed(periods)):
        system = make_district(*size, profile=profile, **shape)  # type: ignore[arg-type]
        runs = [(name, 1) for name in (*references, *peers)]
        runs += [(name, ranks) for name in names for ranks in dict.fromkeys((1, workers))]
        done: dict[tuple[str, int], Measurement] = {}
        for name, ranks in runs:
            row = dict(zip(_COLUMNS, (*size, name, ranks), strict=False))
            try:
                job = Workload(system, name, keywords | {"workers": ranks})
                done[name, ranks] = in_fresh_process(job)
                rivals = [] if name in references else [done[other, 1] for other in references]
                fastest = min(rivals, key=lambda rival: rival.seconds, default=None)
                row |= _figures(done[name, ranks], fastest, done[name, 1])
                if peers and name in names:
                    least = min(done[peer, 1].seconds for peer in peers if (peer, 1) in done)
                    row |= {"highs_ratio": done[name, ranks].seconds / least}
                if workers > 1 and name in names:
                    whole = in_fresh_process(replace(job, from_case=True))
                    row |= {"case_s": whole.seconds, "memory_mb": whole.memory_mb}
            except UnsupportedModelError:
                row["status"] = "refused"
            rows.append(row)
            if on_row:
                on_row(row)
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"rounds": "Int64", "messages": "Int64"})


def _listed(values: Any) -> list[Any]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]


def _figures(run: Measurement, reference: Measurement | None, alone: Measurement) -> dict[str, Any]:
    figures = {name: getattr(run, name) for name in _COLUMNS if hasattr(run, name)}
    if run.rounds:
        figures["round_ms"] = 1000 * run.loop_s / run.rounds
    if run is not alone:
        figures["speed_up"] = alone.loop_s / run.loop_s
    if reference is not None:
        figures["ratio"] = run.seconds / reference.seconds
        figures["cost_gap"] = abs(run.objective / reference.objective - 1)
        error = np.abs(run.dispatch - reference.dispatch).max()
        figures["dispatch_error"] = error / np.abs(reference.dispatch).max()
    return figures


def plot_scaling(table: pd.DataFrame, ax: Any = None) -> Any:
    """Seconds against size, for a table from `benchmark`. Takes and returns matplotlib axes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots()[1]
    size = "bodies" if table["bodies"].nunique() >= table["periods"].nunique() else "periods"
    other = "periods" if size == "bodies" else "bodies"
    for (solver, ranks, count), rows in table.groupby(["solver", "workers", other], sort=False):
        label = f"{solver}, {count} {other}" + (f", {ranks} ranks" if ranks > 1 else "")
        ax.loglog(rows[size], rows["seconds"], marker="o", label=label)
    ax.set(xlabel=size, ylabel="seconds, compile included")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
