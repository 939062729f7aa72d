"""Time the work that users wait for, each as a ratio of two sides: `python docs/speed.py -h`.

Each run has a fresh process and one thread. The sides take turns, after one run of each that is not
counted and fills Numba's cache. It needs Linux, for the memory.
"""

from __future__ import annotations

import argparse
import gc
import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import decomposers
import mesmodel
import validation

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
HEADER = ["Row", "Against", "Seconds", "Against, s", "Ratio", "Target", "Rounds", "Cost", "Peak MB"]

Side = dict[str, Any]  # the arguments of `prepared`, and whether the `released` code runs
Run = dict[str, Any]


class Row(NamedTuple):
    target: float
    ours: Side
    against: str
    others: list[Side]
    combined: Callable[[Iterable[float]], float] = min  # the others' seconds, as one figure


def rows(gas: str | None) -> dict[str, Row]:
    def over_release(target: float, **side: Any) -> Row:
        return Row(target, side, "the release", [side | {"released": True}])

    def over_builds(**case: Any) -> Row:
        ours = {"work": "reference", **case}
        builds = [ours | {"backend": name} for name in ("cyipopt", "casadi")]
        return Row(1.5, ours, "the faster Ipopt", builds)

    found = {}
    for n in (150, 500):
        found[f"default-{n}"] = over_release(0.6, work="method", bodies=n)
        found[f"linear-{n}"] = over_release(0.5, work="method", bodies=n, linear=True)
    found["rolling"] = over_release(0.4, work="rolling", bodies=3, periods=720)
    found["dive"] = over_release(0.3, work="method", case="ten-units")
    judged, *alone = ({"work": work, "bodies": 50} for work in ("validate", "reference", "method"))
    found["validate"] = Row(1.2, judged, "the reference and the method", alone, sum)
    found["gas"] = over_builds(case=gas)
    found["gas-steady"] = over_builds(case=gas, steady=True)
    for n in (50, 150, 500):
        case = {"bodies": n, "linear": True}
        peers = [case | {"work": "peer", "method": name} for name in ("highs-ds", "highs-ipm")]
        ours = case | {"work": "reference", "backend": "highs"}
        found[f"highs-{n}"] = Row(1.5, ours, "HiGHS alone", peers)
    one, two = ({"work": "ranks", "bodies": 500, "workers": count} for count in (1, 2))
    found["ranks"] = Row(0.62, two, "one rank", [one])
    return found


def prepared(
    work: str,
    case: str | None = None,
    bodies: int = 0,
    periods: int = 24,
    linear: bool = False,
    steady: bool = False,
    seed: int = 0,
    **keywords: Any,
) -> Callable[[], mesmodel.Solution]:
    """The call to time. Ranks and windows start from the System, and the rest from its model."""
    if case:
        system = mesmodel.read_case(case)
    else:
        system = mesmodel.make_district(bodies, periods, linear=linear, seed=seed)
    for part in list(system) if steady else ():
        if getattr(part, "linepack", None) is not None:
            system.replace(part.name, linepack=None)
    if work == "rolling":
        return partial(decomposers.rolling_horizon, system, 48, 24)
    if work == "ranks":
        return partial(decomposers.solve, system, **keywords)
    if work == "peer":  # the benchmark's own: our compile, SciPy's HiGHS, and our tables
        from validation.benchmarking.highs import solve_by_highs

        return partial(solve_by_highs, system.build(), **keywords)
    judged = partial(validated, validation.validate)  # no side's import is timed
    solve = {"method": decomposers.solve, "reference": mesmodel.solve, "validate": judged}[work]
    return partial(solve, system.build(), **keywords)


def validated(validate: Callable[[Any], Any], model: Any) -> mesmodel.Solution:
    (verdict,) = validate(model).verdicts.values()
    if not verdict.passed:
        sys.exit(f"The validation failed: {verdict.failures}")
    return verdict.solution


def measured(side: Side) -> Run:
    call = prepared(**side)
    gc.collect()  # the first walk over a new model is the build's cost
    started = time.perf_counter()
    answer = call()
    answer.dispatch, answer.prices  # noqa: B018, since tables may be made on first use
    seconds = time.perf_counter() - started
    peaks = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    if side.get("workers", 1) > 1:  # the largest of the processes that this one started
        peaks.append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
    return {
        "seconds": seconds,
        "rounds": answer.rounds,
        "cost": f"{answer.objective:,.8g} {answer.status}",
        "peaks": [int(peak) * 1024 / 1e6 for peak in peaks],
    }


def in_fresh_process(side: Side, arguments: argparse.Namespace) -> Run:
    side = side | {"seed": arguments.seed}
    code = Path(arguments.released).resolve() if side.pop("released", False) else ROOT
    for size in {"bodies", "periods"} & side.keys():
        side[size] = min(side[size], vars(arguments)[f"max_{size}"] or side[size])
    child = subprocess.run(
        [sys.executable, __file__, "--side", json.dumps(side)],
        env=os.environ | ONE_THREAD | {"PYTHONPATH": str(code)},
        capture_output=True,
        text=True,
    )
    if child.returncode:
        sys.exit(f"{side} failed in {code}:\n{child.stderr}")
    return json.loads(child.stdout.splitlines()[-1])


def cells(row: Row, arguments: argparse.Namespace) -> list[str]:
    """Medians. The last three cells have our side's figure, and then each other side's."""
    turns = [
        [in_fresh_process(side, arguments) for side in (row.ours, *row.others)]
        for _ in range(arguments.repeats + (not arguments.warm))
    ]
    sides = list(zip(*turns[-arguments.repeats :], strict=True))
    ours, *others = (median(run["seconds"] for run in runs) for runs in sides)
    theirs = row.combined(others)
    peaks = (map(median, zip(*(run["peaks"] for run in runs), strict=True)) for runs in sides)
    return [
        row.against,
        *(f"{figure:.2f}" for figure in (ours, theirs, ours / theirs)),
        f"{row.target:g}",
        " / ".join(f"{runs[0]['rounds']:,}" for runs in sides if runs[0]["rounds"]),
        " / ".join(dict.fromkeys(run["cost"] for runs in sides for run in runs)),
        " / ".join(" and ".join(f"{peak:,.0f}" for peak in each) for each in peaks),
    ]


def lacking(row: Row, arguments: argparse.Namespace) -> str:
    if any(side.get("released") for side in row.others) and not arguments.released:
        return "--released"
    return "--gas" if row.ours.get("case", "") is None else ""


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help=f"by default all of: {', '.join(rows(None))}")
    add("--repeats", type=int, default=3, metavar="N", help="counted runs of each side")
    add("--released", metavar="FOLDER", help="a checkout of the release, from `git worktree add`")
    add("--gas", metavar="FOLDER", help="a case with gas pressures and linepack")
    add("--seed", type=int, default=0, help="of the districts")
    add("--warm", action="store_true", help="Numba's cache is filled, so count the first runs too")
    add("--max-bodies", type=int, metavar="N", help="cut the districts down, for a quick try")
    add("--max-periods", type=int, metavar="T", help="the same for the rolling month")
    add("--side", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args(words)
    if arguments.side:
        print(json.dumps(measured(arguments.side)))
        return
    known = rows(arguments.gas)
    if unknown := [name for name in arguments.rows if name not in known]:
        parser.error(f"There is no row {unknown[0]}. Use some of: {', '.join(known)}.")
    if arguments.repeats < 1:
        parser.error("Give --repeats 1 or more.")
    if arguments.released and not Path(arguments.released, "mesmodel").is_dir():
        parser.error(f"{arguments.released} is no checkout. Make one with `git worktree add`.")
    print(f"| {' | '.join(HEADER)} |\n| --- | --- |{' ---: |' * (len(HEADER) - 2)}")
    for name in arguments.rows or known:
        if flag := lacking(known[name], arguments):
            print(f"{name} is left out. It needs {flag}.", file=sys.stderr)
        else:
            print(f"| {' | '.join([name, *cells(known[name], arguments)])} |", flush=True)


if __name__ == "__main__":
    main()
