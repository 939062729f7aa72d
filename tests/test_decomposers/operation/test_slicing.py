"""A window that is sliced from the whole is the window that would be built, or is not sliced."""

import numpy as np
import pytest

import mesmodel
from decomposers import rolling_horizon
from decomposers.decomposition import model as decomposing
from decomposers.operation.rolling.slicing import Slicer
from decomposers.operation.rolling.windows import cut
from mesmodel import Generator, Grid, InfeasibleError, Line, Load, Storage, System
from mesmodel.building.checks import check
from mesmodel.solvers.ipopt import run_ipopt
from mesmodel.synthetic.random_cases import CASE_KINDS

COUNT, POWER = 10, {"carrier": "power"}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


def town(*parts, seed=0, **settings):
    demand = np.random.default_rng(seed).uniform(20, 60, COUNT)
    plant = Generator("plant", **POWER, max=200, cost_const=7, cost_lin=5, cost_quad=0.5)
    return System([plant, Load("town", **POWER, must_run=demand), *parts], **settings)


def battery(kind=Storage, **fields):
    limits = {"charge_max": 6, "discharge_max": 10, "energy_max": 40, "cost_quad": 0.05}
    return kind("battery", **POWER, **limits | fields)


def built_anew(system, *lengths, **keywords):
    return rolling_horizon(system, *lengths, extend=lambda model: None, **keywords)


def sliced_starts(system, window, keep, hold_final=False):
    """Where slices were made. Each must have the optimum of the window that is built there."""
    made, slice_of = [], Slicer.slice

    def noted(slicer, span, kept, states, hold_final):
        made.append((span, states, part := slice_of(slicer, span, kept, states, hold_final)))
        return part

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Slicer, "slice", noted)
        rolling_horizon(system, window, keep, hold_final=hold_final)
    for span, states, part in made:
        if part:
            program = part.decomposition.compiled.program
            own = mesmodel.solve(cut(system, check(system), span, states, hold_final).build())
            cost = program.cost(run_ipopt(program).x)
            assert cost == pytest.approx(own.objective, rel=1e-6, abs=1e-6)
    return [span.start for span, _, part in made if part]


class OwnStorage(Storage):
    pass


def car(**fields):
    limits = {"energy_max": 30, "charge_max": 8, "energy_arrival": 5, "energy_departure": 25}
    return mesmodel.Vehicle("car", **POWER, **limits, count=2, **fields)


def house():
    mass = {"capacitance": 5, "conductance": 1, "outdoor": 5, "max": 30}
    return mesmodel.Building("house", **POWER, **mass, temperature_min=19, temperature_max=23)


EVERY = [2, 4, 6]
RAMPS = {"ramp_up": 3, "ramp_down": 4, "max": 50, "cost_exp": 2, "cost_exp_rate": 0.05}
CASES = {
    "final energy": (lambda: town(battery(**LOSSY, energy_initial=20, energy_final=38)), EVERY),
    "ramps": (lambda: town(Generator("slow", **POWER, **RAMPS)), EVERY),
    "unequal steps": (
        lambda: town(battery(loss_per_hour=0.1), step_hours=[1, 2] * 5, weight=[3, 1] * 5),
        EVERY,
    ),
    "reserve": (
        lambda: town(battery(energy_initial=9), mesmodel.Reserve("spin", **POWER, up=100)),
        EVERY,
    ),
    "lossy line": (
        lambda: town(
            Generator("far", **POWER, body="b", cost_quad=0.3),
            Line("cable", **POWER, from_="b", to="main", max=30, efficiency=0.9),
        ),
        EVERY,
    ),
    "a cost that looks back": (lambda: town(battery(emission_lin=2), emission_price=3), []),
    "vehicle": (lambda: town(car(arrival="01:00", departure="07:00")), [4, 6]),
    "building": (lambda: town(house()), [6]),
    "shiftable load": (
        lambda: town(mesmodel.ShiftableLoad("pumps", **POWER, demand=9, within_hours=3, up_max=5)),
        [],
    ),
    "peak": (lambda: town(Grid("grid", **POWER, buy_price=30, peak_price=20, billing_hours=3)), []),
    "on and off": (lambda: town(Generator("unit", **POWER, max=9, switchable=True)), []),
    "a class of the user's": (lambda: town(battery(OwnStorage)), []),
}


@pytest.mark.parametrize("name", CASES)
def test_a_slice_is_the_window_or_is_not_taken(name):
    make, starts = CASES[name]
    assert sliced_starts(make(), 4, 2) == starts


def test_a_slice_holds_the_final_energy():
    system = town(battery(energy_initial=20, energy_final=30))
    assert sliced_starts(system, 3, 3, hold_final=True) == [3, 6, 9]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [kind for kind in CASE_KINDS if kind != "infeasible"])
def test_random_slices_are_their_windows(kind, seed):
    cases = (mesmodel.random_case(100 * seed + k, kind) for k in range(100))
    system = next(each for each in cases if len(check(each).horizon) >= 4)
    try:
        assert sliced_starts(system, 2, 1)
    except InfeasibleError as error:  # for short sight, which built windows have too
        with pytest.raises(InfeasibleError, match=str(error)[:30]):
            built_anew(system, 2, 1)


def test_only_the_first_window_and_the_whole_are_compiled(monkeypatch):
    system, compile_model, lengths = mesmodel.make_district(1, 8), decomposing.compile_model, []
    plain = built_anew(system, 4, 2)
    monkeypatch.setattr("decomposers.operation.rolling.joining.compile_model", None)
    monkeypatch.setattr(
        decomposing, "compile_model", lambda m: lengths.append(len(m.periods)) or compile_model(m)
    )
    sliced = rolling_horizon(system, 4, 2)
    assert lengths == [4, 8]
    assert sliced.feasible and sliced.warnings == plain.warnings
    for table in ("dispatch", "prices", "storage_levels"):
        assert np.allclose(getattr(sliced, table), getattr(plain, table), rtol=1e-3, atol=1e-2)
    costs = (each.history.groupby("window")["objective"].last() for each in (sliced, plain))
    assert np.allclose(*costs, rtol=1e-4)


def test_a_window_that_burns_energy_is_built_and_reviewed():
    price = np.where(np.arange(COUNT) == 7, -50.0, 20.0)
    grid = Grid("grid", **POWER, import_max=200, buy_price=price, cost_quad=0.01)
    system = town(grid, battery(**LOSSY, energy_max=2))
    sliced, plain = rolling_horizon(system, 4, 2), built_anew(system, 4, 2)
    statuses = ["converged"] * 2 + ["relaxed"] * 2
    assert list(sliced.windows["status"]) == list(plain.windows["status"]) == statuses
    assert sliced.status == "relaxed" and sliced.objective == pytest.approx(plain.objective, 1e-5)


def test_a_slice_that_does_not_converge_ends_the_run():
    system = town(battery()).replace("plant", cost_lin=[5] * 8 + [5000, 5], max=55)
    first = int(rolling_horizon(system, 4, 2).windows["rounds"].iloc[:-1].max())
    ended = rolling_horizon(system, 4, 2, max_rounds=first)
    assert list(ended.windows["status"]) == ["converged"] * 3 + ["round-limit"]
    assert "Raise max_rounds" in ended.warnings[0] and not ended.feasible
