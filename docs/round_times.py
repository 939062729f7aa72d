"""Time the default method's round with constraints of one's own: `python docs/round_times.py`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
import pyomo.environ as pyo

import decomposers
import mesmodel

ROUNDS = 100


def case(hours: int, **size: float) -> pyo.ConcreteModel:
    """Synthetic: three each of generators, renewables and storages, and one load."""
    day, units = 2 * np.pi * np.arange(hours) / 24, []
    for k in range(3):
        common: dict[str, Any] = {"carrier": "power", **size}
        costs = {"cost_lin": 20 + 10 * k, "cost_quad": 0.05}
        store = {"charge_max": 20, "discharge_max": 20, "energy_max": 80, "cost_quad": 0.02}
        units += [
            mesmodel.Generator(f"g{k}", max=100, ramp_up=40, ramp_down=40, **costs, **common),
            mesmodel.Renewable(f"r{k}", max=20 + 20 * np.sin(day / (k + 1)), **common),
            mesmodel.Storage(f"s{k}", charge_efficiency=0.9, **store, **common),
        ]
    load = mesmodel.Load("town", carrier="power", must_run=190 + 50 * np.sin(day - 1))
    return mesmodel.System([*units, load]).build()


def series(model: pyo.ConcreteModel, unit: str, name: str = "output") -> list[Any]:
    return list(getattr(model.unit[unit], name).values())


def windows(terms: Sequence[Any], length: int, step: int, mean: float) -> list[Any]:
    starts = range(0, len(terms) - length + 1, step)
    return [sum(terms[t : t + length]) <= mean * length for t in starts]


def both(model: pyo.ConcreteModel) -> list[Any]:
    return [a + b for a, b in zip(series(model, "g0"), series(model, "g1"), strict=True)]


def circles(model: pyo.ConcreteModel) -> list[Any]:
    rows = []
    for name in ("g0", "g1", "g2"):
        reactive = model.unit[name].reactive = pyo.Var(model.periods, bounds=(20, 50))
        rows += [p**2 + reactive[t] ** 2 <= 90**2 for t, p in model.unit[name].output.items()]
    return rows


ADDED: dict[str, Callable[[pyo.ConcreteModel], list[Any]]] = {
    "A budget on two generators over all hours": lambda m: windows(both(m), len(m.periods), 1, 110),
    "A daily limit on one generator": lambda m: windows(series(m, "g0"), 24, 24, 70),
    "A budget on one generator's squared ramps": lambda m: [
        sum((b - a) ** 2 for a, b in pairwise(series(m, "g0"))) <= 2 * len(m.periods)
    ],
    "A circle on each generator's output in each hour": circles,
    "A rolling limit of 48 hours on one generator": lambda m: windows(series(m, "g0"), 48, 1, 70),
    "The same on a storage's discharge": lambda m: windows(series(m, "s0", "discharge"), 48, 1, 2),
    "A rolling limit of 72 hours on two generators": lambda m: windows(both(m), 72, 1, 110),
}


def round_time(model: pyo.ConcreteModel, repeats: int) -> float:
    runs = [decomposers.solve(model, max_rounds=ROUNDS, progress=False) for _ in range(repeats)]
    return median(run.seconds / run.rounds for run in runs)


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=720)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args(words)
    plain = round_time(case(arguments.hours), arguments.repeats)
    models = {"A size for every unit": case(arguments.hours, capacity_cost=arguments.hours)}
    for name, rows in ADDED.items():
        model = models[name] = case(arguments.hours)
        added = rows(model)
        model.added = pyo.Constraint(range(len(added)), rule=dict(enumerate(added)))
    print("| Added | Ratio |\n| --- | ---: |")
    for name, model in models.items():
        print(f"| {name} | {round_time(model, arguments.repeats) / plain:.1f} |", flush=True)


if __name__ == "__main__":
    main()
