import json

import numpy as np
import pyomo.environ as pyo
import pytest

import mesmodel
from mesmodel import CaseError, Generator, Grid, InfeasibleError, Load, SolverError, Storage, System
from mesmodel.solvers import ipopt_backends
from mesmodel.synthetic import CASE_KINDS, random_case, restate
from tests.places import EXPECTED
from tests.seeds import seeds

CASES = sorted(file.name.split(".")[0] for file in EXPECTED.glob("*.expected.json"))
LOOSE_PRICES = {("hubs-14", "power")}  # every supplier is at a limit, so it is not unique
INSTALLED = ["casadi"] + ["cyipopt"] * ipopt_backends.has_cyipopt()


@pytest.fixture(params=INSTALLED)
def solve(request):
    return lambda model, **more: mesmodel.solve(model, backend=request.param, **more)


def plant(demand, *generators):
    system = System()
    system.add(Load("load", carrier="power", must_run=demand))
    for k, fields in enumerate(generators):
        system.add(Generator(f"g{k}", carrier="power", **fields))
    return system


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        pytest.param(case, backend, marks=[pytest.mark.long] * (case == "district-50" or k > 0))
        for case in CASES
        for k, backend in enumerate(INSTALLED[::-1])
    ],
)
def test_expected_answers(case, backend, capfd):
    expected = json.loads((EXPECTED / f"{case}.expected.json").read_text())
    model = mesmodel.read_case(case).build()
    solution = mesmodel.solve(model, backend=backend)
    assert capfd.readouterr() == ("", "")
    assert solution.status == "optimal" and solution.convex
    assert solution.objective == pytest.approx(expected["objective"], rel=1e-7, abs=1e-6)
    assert pyo.value(model.total_cost) == pytest.approx(solution.objective, rel=1e-10)
    found, largest = solution.to_dict(), solution.dispatch.abs().max().max()
    for unit, carriers in expected.get("dispatch", {}).items():
        for carrier, rates in carriers.items():
            assert found["dispatch"][unit][carrier] == pytest.approx(rates, abs=5e-5 * largest)
    for node, carriers in expected.get("prices", {}).items():
        for carrier, prices in carriers.items():
            if (case, carrier) not in LOOSE_PRICES:
                assert found["prices"][node][carrier] == pytest.approx(prices, abs=5e-3)


@pytest.mark.parametrize("seed", seeds(2 * len(CASE_KINDS), quick=len(CASE_KINDS)))
@pytest.mark.sampled
def test_units_and_backends_do_not_change_the_answer(seed):
    system, kind = random_case(seed), CASE_KINDS[seed % len(CASE_KINDS)]
    units = [(1, 1), (1e3, 1e2), (1e-3, 1e-6)]
    runs = [
        (restate(system, *pair).build(), INSTALLED[k % len(INSTALLED)])
        for k, pair in enumerate(units)
    ]
    if kind == "infeasible":
        for model, backend in runs:
            with pytest.raises(InfeasibleError):
                mesmodel.solve(model, backend=backend)
        return
    first, *others = (mesmodel.solve(model, backend=backend) for model, backend in runs)
    for other, (quantity, money) in zip(others, units[1:], strict=True):
        assert other.objective / money == pytest.approx(first.objective, rel=1e-7)
        if kind != "ties":
            error = (other.dispatch / quantity - first.dispatch).abs().max().max()
            assert error <= 1e-6 * first.dispatch.abs().max().max()


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize("limit", [None, 100, 1e9, 1e15])
def test_two_generators_in_closed_form(solve, size, limit):
    most = None if limit is None else limit * size
    costs = ({"max": most, "cost_lin": b, "cost_quad": a / size} for a, b in [(0.1, 8), (0.2, 6)])
    solution = solve(plant(50 * size, *costs).build())
    assert list(solution.dispatch.iloc[0] / size) == pytest.approx([-50, 30, 20], rel=1e-7)
    assert solution.prices.iloc[0, 0] == pytest.approx(14, rel=1e-7)


def test_a_limit_that_only_just_binds_is_met_accurately(solve):
    costs = {"cost_lin": 8, "cost_quad": 0.1, "max": 30}, {"cost_lin": 6, "cost_quad": 0.2}
    assert solve(plant(50, *costs).build()).dispatch.iloc[0, 1] == pytest.approx(30, abs=5e-5)


def test_one_generator_and_one_load_have_a_price(solve):
    model = plant(50, {"max": 100, "cost_lin": 8, "cost_quad": 0.1}).build()
    assert solve(model).prices.iloc[0, 0] == pytest.approx(18)
    model.again = pyo.Constraint([1, 2], rule=lambda m, k: k * m.unit["g0"].output[0] == k * 50)
    assert solve(model).objective == pytest.approx(650)


@pytest.mark.parametrize("margin", [1e-3, 1e-6, 0])
def test_barely_feasible(solve, margin):
    fleet = {"max": 60, "cost_lin": 10}, {"max": 40, "cost_lin": 30}
    solution = solve(plant(100 * (1 - margin), *fleet).build())
    assert solution.objective == pytest.approx(1800 - 3000 * margin, rel=1e-8)
    assert solution.prices.iloc[0, 0] == pytest.approx(30, rel=1e-2)


@pytest.mark.parametrize("margin", [1e-3, 1e-5, 1e-7])
def test_barely_infeasible(solve, margin):
    model = plant(100 * (1 + margin), {"max": 60, "cost_lin": 10}, {"max": 40}).build()
    with pytest.raises(InfeasibleError, match="power is short"):
        solve(model)
    assert model.unit["g0"].output[0].value is None


@pytest.mark.parametrize("limit", [1e6, 1e9, 1e12])
def test_a_huge_limit_that_binds_is_no_runaway(solve, limit):
    system = plant(5, {"cost_lin": 1}, {"max": 3}, {"max": 4})
    system.add(Grid("grid", carrier="power", export_max=limit, buy_price=2))
    assert solve(system.build()).dispatch["grid", "power"].iloc[0] == pytest.approx(-limit)


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9, 1e12])
def test_huge_limits_on_every_side_do_not_hide_a_small_trade(solve, big):
    system = System()
    system.add(
        Grid("grid", carrier="power", import_max=big, export_max=big, buy_price=9, sell_price=2),
        Generator("g", carrier="power", max=big, cost_lin=5, cost_quad=100),
        Load("load", carrier="power", max=big, utility_lin=10, utility_quad=10),
        Storage("s", carrier="power", charge_max=big, discharge_max=big, energy_max=big),
    )
    nets = list(solve(system.build()).dispatch.iloc[0])
    assert nets == pytest.approx([0.03, 0.02, -0.05, 0], abs=1e-8)


@pytest.mark.parametrize("demand", [0, 50])
def test_an_idle_carrier_with_a_limit_that_is_rounding_noise(solve, demand):
    system = plant(demand, {"max": 100, "cost_lin": 8})
    system.add(
        Generator("solar", carrier="heat", max=np.sin(np.pi)),
        Generator("boiler", carrier="heat", max=100, cost_lin=5, cost_quad=1e-3),
        Load("rooms", carrier="heat", max=30, utility_lin=2),
    )
    assert solve(system.build()).objective == pytest.approx(8 * demand, abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda x, y: (x - 3e6) ** 2 + (y + 2e-6) ** 2 * 1e12, (3e6, -2e-6)),
        (lambda x, y: pyo.exp(x) - 2 * x + y * pyo.log(y), (np.log(2), 1 / np.e)),
        (lambda x, y: x**2 + y**2 - 4 * pyo.log(x - y), (1, -1)),
        (lambda x, y: pyo.sqrt(x**2 + y**2) + (x - 3) ** 2 + (y - 4) ** 2, (2.7, 3.6)),
        (lambda x, y: pyo.exp(x - 40) - x + (y - x) ** 2, (40, 40)),
    ],
)
def test_models_without_constraints(solve, cost, best):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=cost(m.x, m.y))
    solve(m)
    assert (m.x.value, m.y.value) == pytest.approx(best, rel=1e-6)


def test_an_optimum_where_all_slopes_and_curvature_vanish(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 6)
    m.cost = pyo.Objective(expr=sum((m.x[i] - i) ** 4 for i in m.x))
    assert list(solve(m).value_of(m.x)) == pytest.approx([0, 1, 2, 3], abs=2e-3)


@pytest.mark.parametrize("radius", [1e-5, 1, 1e5])
def test_a_ball_of_any_size(solve, radius):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.ball = pyo.Constraint(expr=m.x**2 + m.y**2 <= radius**2)
    m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    solution = solve(m)
    assert solution.objective == pytest.approx(5 * radius, rel=1e-7)
    assert solution.price_of(m.ball) == pytest.approx(2.5 / radius, rel=1e-6)


def test_a_model_with_nothing_to_choose(solve):
    model = plant(50, {"min": 50, "max": 50, "cost_lin": 2}).build()
    assert solve(model).objective == 100
    model.unit["g0"].output[0].bounds = (49, 49)
    with pytest.raises(InfeasibleError, match="short by 1"):
        solve(model)


def test_options_reach_ipopt(solve):
    model = mesmodel.read_case("five-bodies").build()
    with pytest.raises(SolverError, match="stopped early: Maximum iterations"):
        solve(model, options={"max_iter": 2})
    best = solve(model).objective
    for options in ({"tol": 1e-4}, {"mu_strategy": "monotone"}):
        assert solve(model, options=options).objective == pytest.approx(best, rel=1e-4)
    with pytest.raises(CaseError, match="max_itr"):
        solve(model, options={"max_itr": 2})


def test_casadi_serves_where_cyipopt_is_absent(monkeypatch):
    monkeypatch.setattr(ipopt_backends, "find_spec", lambda name: None)
    monkeypatch.setattr(ipopt_backends, "_with_cyipopt", None)
    model = mesmodel.read_case("wood-wollenberg-3").build()
    assert mesmodel.solve(model).objective == pytest.approx(8194.356, abs=1e-3)
    with pytest.raises(CaseError, match="cyipopt-wheels"):
        mesmodel.solve(model, backend="cyipopt")
    with pytest.raises(CaseError, match="Unknown backend"):
        mesmodel.solve(model, backend="gurobi")
