"""Liu, Zhu, Xu and Chen: fourteen hubs under four penalties."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from decomposers.methods.tracking_admm import TrackingAdmm
from decomposers.run import solve as solve_by_agents
from mesmodel.cases import read_case
from mesmodel.numeric.compiler import compile_model
from mesmodel.reference import solve
from validation.studies._findings import Claim, Findings
from validation.studies._iterates import follow
from validation.verdict import Judge

PAPER = "002"

_PENALTIES = {"0.01": 0.01, "0.1": 0.1, "1": 1.0, "5": 5.0, "adapted": None}
_ITERATIONS = 300  # as in the paper
_SMALL_STEP = 0.05  # the paper's stop


def run(quick: bool) -> Findings:
    model = read_case("hubs-14").build()
    judge = Judge(model, solve(model))
    histories, rows = {}, {}
    for label, rho in _PENALTIES.items():
        histories[label] = history = _history(model, rho)
        solution = solve_by_agents(model, TrackingAdmm(rho), max_rounds=1000 if quick else None)
        resting = history[history["largest step"] < _SMALL_STEP]
        rows[label] = {
            "status": solution.status,
            "passed": judge(solution).passed,
            "rounds": solution.rounds,
            "messages": solution.messages,
            f"error after {_ITERATIONS}": history["error"].iloc[-1],
            "error at the first small step": resting["error"].iloc[0] if len(resting) else np.nan,
        }
    runs = pd.DataFrame(rows.values(), pd.Index(rows, name="rho"))
    tables = {"runs": runs, "mismatch-by-round": pd.concat(histories, names=["rho"])}
    return Findings(_claims(runs, histories), tables, {"mismatch-by-round": _figure(histories)})


def _history(model: Any, rho: float | None) -> pd.DataFrame:
    """Errors by round, against the optimum that is loaded in the model."""
    compiled = compile_model(model)
    program, best = compiled.program, np.array([v.value for v in compiled.variables])
    rounds, x = follow(model, TrackingAdmm(rho), _ITERATIONS)
    table = pd.DataFrame(index=pd.Index(rounds, name="round"))
    row_of = {constraint.name: row for row, constraint in enumerate(compiled.constraints)}
    for carrier in ("power", "gas"):
        row = row_of[model.balance["pool", carrier, 0].name]
        table[f"{carrier} mismatch"] = (program.matrix @ x.T)[row] - program.row_upper[row]
    table["cost gap"] = [program.cost(point) / program.cost(best) - 1 for point in x]
    table["error"] = np.abs(x - best).max(axis=1) / np.abs(best).max()
    table["largest step"] = np.abs(np.diff(x, axis=0, prepend=np.inf)).max(axis=1)
    return table


def _claims(runs: pd.DataFrame, histories: dict[str, pd.DataFrame]) -> list[Claim]:
    def by_rho(values: Any, form: str) -> str:
        return ", ".join(f"{value:{form}} ({label})" for label, value in values.items())

    fixed = runs.drop("adapted")
    rounds = runs["rounds"].astype(str).where(runs["passed"], runs["status"])
    mismatch = {
        label: h.filter(like="mismatch").iloc[-1].abs().max() for label, h in histories.items()
    }
    return [
        Claim(
            "Convergence at rho 0.01, 0.1, 1 and 5",
            "at all four",
            f"{fixed['passed'].sum()} of 4 pass validation",
        ),
        Claim(
            "Rounds, by rho", "fewer as rho grows, until it tends to diverge", by_rho(rounds, "")
        ),
        Claim(
            f"Mismatch after {_ITERATIONS} iterations, by rho",
            "goes to zero",
            by_rho(mismatch, ".0e"),
        ),
        Claim(
            f"Error once steps are below {_SMALL_STEP}, by rho",
            "small enough to stop",
            by_rho(runs["error at the first small step"], ".2%"),
        ),
    ]


def _figure(histories: dict[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    labels = {
        "power mismatch": "power mismatch (pu)",
        "gas mismatch": "gas mismatch (pu)",
        "cost gap": "relative cost gap",
        "error": "relative error in dispatch",
    }
    for ax, column in zip(figure.subplots(2, 2, sharex=True).flat, labels, strict=True):
        for label, history in histories.items():
            ax.semilogy(history[column].abs(), label=label, linewidth=1)
        ax.set(xlabel="round", ylabel=labels[column])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, title="ρ")
    return figure
