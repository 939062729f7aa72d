"""Li, Liao, Wu and others: tables (28) and (29), and four test functions."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from matplotlib.figure import Figure

from decomposers.methods.pdom import Pdom
from decomposers.methods.sequential_admm import SequentialAdmm
from mesmodel.numeric.terms import Array
from mesmodel.reference import solve
from validation.studies._findings import Claim, Findings
from validation.studies._iterates import follow

PAPER = "004"

Cost = Callable[[Any, Any], Any]  # of an agent's number, from 1, and its x
_FUNCTIONS: dict[str, Cost] = {
    "sphere": lambda i, x: x**2,
    "sum of squares": lambda i, x: i * x**2,
    "different powers": lambda i, x: x ** (i + 1),
    "modified Zakharov": lambda i, x: x**2 + 0.5 * i * x**2 + 0.5 * i * x**4,
}
_PRINTED = {
    10: [0.1359, 0.3173, 0.5373, 0.6942, 0.8092, 0.8846, 0.9386, 0.9900, 1.0566, 1.1488],
    50: [0.1299, 0.2598, 0.3898, 0.5197, 0.6496, 0.7794, 0.9091, 1.0389, 1.1687, 1.2985],
}
_ACCURACY = 1e-4  # of the cost and of the constraint, both relative
_MOST_ITERATIONS = 2000


def run(quick: bool) -> Findings:
    ring = _ring_of_ten()
    draws = _compare((10,) if quick else (10, 20, 30), 1 if quick else 3)
    table = draws.groupby(level=["function", "n"], sort=False).mean()
    tables = {"tables-28-29": ring, "test-functions": table, "draws": draws}
    return Findings(_claims(ring, draws), tables, {"iterations": _bars(table)})


def separable_model(cost: Cost, weights: Array, total: float, lowest: float | None = None) -> Any:
    """Minimise Σ cost(i, x_i) subject to Σ weights_i·x_i = total, with one block an agent."""
    model = pyo.ConcreteModel()
    model.node = pyo.Block(range(len(weights)))
    for block in model.node.values():
        block.x = pyo.Var(bounds=(lowest, None))
    x = [block.x for block in model.node.values()]
    model.cost = pyo.Objective(expr=sum(cost(k + 1, x[k]) for k in range(len(x))))
    model.total = pyo.Constraint(expr=pyo.sum_product(weights, x, index=range(len(x))) == total)
    return model


def _ring(n: int, chords: bool = False) -> nx.Graph:
    """Chords to the opposite agents make the degree three."""
    graph = nx.circulant_graph(n, [1, n // 2] if chords else [1])
    return nx.relabel_nodes(graph, lambda k: f"node[{k}]")


def _ring_of_ten() -> pd.DataFrame:
    weights = np.arange(1.0, 11.0)
    model = separable_model(_FUNCTIONS["sphere"], weights, 50.0)
    # The paper's balances have no shortfall. At the default stiffness it shows in the fifth place.
    x = follow(model, Pdom(widen=False, stiffness=1e6), 50, _ring(10)).x
    table = pd.DataFrame(index=pd.RangeIndex(1, 11, name="agent"))
    table["optimum"] = 50 * weights / (weights @ weights)
    for iteration, printed in _PRINTED.items():
        table[f"after {iteration}"], table[f"printed after {iteration}"] = x[iteration - 1], printed
    return table


def _compare(sizes: tuple[int, ...], draws: int) -> pd.DataFrame:
    rows = {
        (name, n, seed): _one_draw(name, np.random.default_rng([n, seed]).uniform(-20, 20, n))
        for name, n, seed in product(_FUNCTIONS, sizes, range(draws))
    }
    return pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=["function", "n", "seed"])
    )


def _one_draw(name: str, weights: Array) -> dict[str, float]:
    cost, n, total, lowest = _FUNCTIONS[name], len(weights), np.abs(weights).sum(), None
    if name == "different powers":  # each x takes its weight's sign, so solve for |x|
        weights, lowest = np.abs(weights), 0.0
    model = separable_model(cost, weights, total, lowest)
    least = solve(model).objective

    def is_accurate(x: Array) -> bool:
        errors = cost(np.arange(1, n + 1), x).sum() / least - 1, weights @ x / total - 1
        return bool(np.abs(errors).max() <= _ACCURACY)

    areas = follow(model, Pdom(widen=False), _MOST_ITERATIONS, _ring(n, n > 10), is_accurate)
    adapted = follow(model, SequentialAdmm(), _MOST_ITERATIONS, _ring(n), is_accurate)
    # The paper gives no penalty. The usual first guess runs just long enough to test the claim.
    plain = follow(model, SequentialAdmm(rho=1.0), 3 * len(areas.x), _ring(n), is_accurate)
    return {
        "pdom iterations": len(areas.x),
        "sequential-admm iterations": len(adapted.x),
        "pdom rounds": areas.rounds[-1],
        "sequential-admm rounds": adapted.rounds[-1],
        "both accurate": is_accurate(areas.x[-1]) and is_accurate(adapted.x[-1]),
        "three times slower at rho 1": not is_accurate(plain.x[-1]),
    }


def _claims(ring: pd.DataFrame, draws: pd.DataFrame) -> list[Claim]:
    def deviation(column: str, other: str) -> float:
        return float((ring[column] - ring[other]).abs().max())

    def ratio(unit: str) -> str:
        means = draws.groupby(level=["function", "n"]).mean()
        ratios = means[f"pdom {unit}"] / means[f"sequential-admm {unit}"]
        return f"{ratios.min():.2f} to {ratios.max():.2f} times (median {ratios.median():.2f})"

    def share(column: str) -> str:
        return f"in {draws[column].sum()} of {len(draws)} draws"

    third = "a third or less"
    return [
        Claim(
            "Table (28), after 10 iterations",
            "0.1359, 0.3173, 0.5373, ...",
            f"within {deviation('after 10', 'printed after 10'):.0e} of the table",
        ),
        Claim(
            "Table (29), error after 50", "at most 2e-4", f"{deviation('after 50', 'optimum'):.1e}"
        ),
        Claim(
            "Both methods reach the minimum", "yes", f"to {_ACCURACY:.0e} {share('both accurate')}"
        ),
        Claim(
            "Iterations against ADMM at rho 1", third, f"so {share('three times slower at rho 1')}"
        ),
        Claim("Iterations against ADMM with rho adapted", third, ratio("iterations")),
        Claim("Rounds against ADMM with rho adapted", "not stated", ratio("rounds")),
    ]


def _bars(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    places = np.arange(len(table))
    for ax, unit in zip(figure.subplots(1, 2, sharey=True), ("iterations", "rounds"), strict=True):
        for shift, method in ((-0.2, "pdom"), (0.2, "sequential-admm")):
            ax.barh(places + shift, table[f"{method} {unit}"], 0.4, label=method)
        ax.set_yticks(places, [f"{name}, n = {n}" for name, n in table.index])
        ax.set(xlabel=f"mean {unit} to an error of {_ACCURACY:.0e}", ylim=(len(table) - 0.4, -0.6))
    ax.legend()
    return figure
