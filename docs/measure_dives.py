"""Measures the figures of on-off.md: python docs/measure_dives.py [METHOD [CASE ...]]."""

import sys
import time
from pathlib import Path
from runpy import run_path

import numpy as np
import pyomo.environ as pyo

import decomposers
import mesmodel
from mesmodel import Generator, Load, Storage, System
from mesmodel.synthetic import make_district

TEN = mesmodel.read_case("ten-units")
POWER = {"carrier": "power"}


def fleet(count, seed, *more, curved=1.0):
    """A synthetic day: the ten units over and over, each with other costs and least times."""
    random, ten = np.random.default_rng(seed), [u for u in TEN if isinstance(u, Generator)]
    units = []
    for k, place in enumerate([*range(10), *random.permutation(10)][:count]):
        unit, u = ten[place], random.uniform
        costs = {"cost_lin": unit.cost_lin * u(0.95, 1.05), "cost_quad": unit.cost_quad * curved}
        costs |= {name: getattr(unit, name) * u(0.7, 1.3) for name in ("cost_const", "start_cost")}
        times = {name: round(getattr(unit, name) * u(0.6, 1.4)) for name in ("min_up", "min_down")}
        units.append(unit.replace(name=f"g{k}", **costs, **times))
    demand = TEN.profiles["demand"].to_numpy() * random.uniform(0.94, 1.04, 24)
    demand *= random.uniform(0.85, 0.97) * sum(unit.max for unit in units) / 1662
    return System([*units, Load("demand", **POWER, must_run=demand), *more], exact=True)


def with_reserve(system, share=0.1):
    model, units = system.build(), [u for u in system if isinstance(u, Generator)]
    model.reserve = pyo.ConstraintList()
    for t in model.periods:
        blocks = [(u.max, model.unit[u.name]) for u in units]
        room = sum(most * b.on[t] - (1 + share) * b.output[t] for most, b in blocks)
        model.reserve.add(room >= 0)
    return model


def district(bodies, seed):
    """Its burners and CHPs can be off."""
    system = make_district(bodies, 12, seed=seed, linear=True)
    for unit in list(system):
        if unit.name.endswith(("-fuel", "-boiler", "-chp")):
            fields = {"start_cost": 200, "cost_const": 500, "min_up": 3, "initial_hours": 3}
            system.replace(unit.name, switchable=True, **fields)
    return system


def store():
    rates = {"charge_max": 80, "discharge_max": 80, "energy_max": 240, "charge_efficiency": 0.85}
    return Storage("store", **POWER, **rates)


CASES = {
    "ten-units": TEN.build,
    "14 units": lambda: fleet(14, 1).build(),
    "reserve": lambda: with_reserve(fleet(10, 2), 0.07),
    "storage": lambda: fleet(10, 3, store()).build(),
    "linear": lambda: fleet(12, 4, curved=0).build(),
    "3 bodies": lambda: district(3, 5).build(),
    "10 units": lambda: fleet(10, 6).build(),
    "20 units": lambda: fleet(20, 7).build(),
    "ten-units, reserve": lambda: with_reserve(TEN),
    "size": lambda: fleet(
        8, 8, Generator("new", **POWER, max=1, cost_lin=24, capacity_cost=40, capacity_max=300)
    ).build(),
    "14 units, storage": lambda: fleet(14, 9, store()).build(),
    "4 bodies": lambda: district(4, 10).build(),
}
SEEDED = Path(__file__).parents[1] / "tests/test_decomposers/diving/switching_cases.py"
switching_case = run_path(str(SEEDED))["switching_case"]
CASES |= {f"seed {k}": lambda k=k: switching_case(k).build() for k in range(10)}

if __name__ == "__main__":
    method, *names = sys.argv[1:] or ["consensus-admm"]
    print("| Case | From the optimum | Proved gap | Rounds | Seconds |")
    for name in names or CASES:
        optimum, model = mesmodel.solve(CASES[name](), time_limit=10).objective, CASES[name]()
        started = time.process_time()
        run = decomposers.solve(model, method, progress=False)
        seconds, excess = time.process_time() - started, (run.objective - optimum) / abs(optimum)
        print(f"| {name} | {excess:.2%} | {run.gap:.2%} | {run.rounds:,} | {seconds:.1f} |")
