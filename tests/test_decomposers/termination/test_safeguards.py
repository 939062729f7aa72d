"""Each safeguard holds up a wrong answer that the residuals alone let through."""

import numpy as np
import pyomo.environ as pyo
import pytest

import decomposers
from decomposers.termination import residuals
from decomposers.termination.safeguards.cancellation import Cancellation
from decomposers.termination.safeguards.copies import Copies
from decomposers.termination.safeguards.kinks import Kinks
from decomposers.termination.safeguards.rays import Rays
from decomposers.termination.safeguards.shortages import Shortages
from mesmodel import CHP, Generator, Load, System
from tests.test_decomposers.termination.claims import claim, sites

POWER = {"carrier": "power"}


def budget(penalty):
    """A plant with a fuel budget of its own, beside load that is shed in both hours."""
    model = System(
        [
            Generator("plant", **POWER, max=90, cost_lin=[15, 19], cost_quad=0.2),
            Generator("shed", **POWER, cost_lin=penalty),
            Load("town", **POWER, must_run=[120, 140]),
        ]
    ).build()
    model.fuel = pyo.Constraint(expr=sum(model.unit["plant"].output.values()) <= 80)
    return model


def cancelling():
    run = decomposers.solve(budget(1e8), max_rounds=300)
    return run, abs(run.dispatch["plant", "power"].iloc[0] - 45) > 1


def exact_penalty():
    """The tie of an exact penalty is missed by a millionth, which costs a tenth of the rest."""
    model, (a, b, c) = sites((0, 100), (0, 100), (0, 100))
    model.demand = pyo.Constraint(expr=a + b + c == 100)
    model.cost = pyo.Objective(
        expr=20 * a + 30 * b + 45 * c + (a**2 + b**2 + c**2) / 10 + 1e7 * abs(a + b - 80)
    )
    run = decomposers.solve(model, max_rounds=120, check_every=1)
    return run, run.objective > 1.001 * 3135


def kink():
    """Demand is just above the cheap unit's limit, so the price is the dear one's cost."""
    model, (cheap, dear) = sites((0, 100), (0, 100))
    model.demand = pyo.Constraint(expr=cheap + dear == 100.0001)
    model.cost = pyo.Objective(expr=10 * cheap + 60 * dear)
    return claim(model, [100, 0], 20, drift=1e-3), True


def ray():
    """Each unit that is resold earns 1e-5, and there is no limit."""
    model, (bought, sold) = sites((0, None), (0, None))
    model.trade = pyo.Constraint(expr=bought - sold == 10)
    model.cost = pyo.Objective(expr=50 * bought - 50.00001 * sold)
    return claim(model, [11, 1], [50, 50.00001]), True


def shortage(method="consensus-admm"):
    """Demand rises by a little more than the plant can ramp, and the rest is shed for 800."""
    plant = Generator("plant", **POWER, max=200, cost_lin=15, cost_quad=0.01, ramp_up=40)
    town = Load("town", **POWER, must_run=[60, 100.0008, 90])
    shed = Generator("shed", **POWER, cost_lin=1e6)
    run = decomposers.solve(System([plant, town, shed]), method)
    return run, run.objective != pytest.approx(3967 + 800, rel=1e-4)


CASES = {
    Cancellation: cancelling,
    Copies: exact_penalty,
    Kinks: kink,
    Rays: ray,
    Shortages: shortage,
}


@pytest.mark.parametrize("safeguard", CASES)
def test_a_wrong_answer_converges_without_it(safeguard, monkeypatch):
    monkeypatch.setattr(safeguard, "error", lambda *_: 0.0)
    run, is_wrong = CASES[safeguard]()
    assert run.status == "converged" and is_wrong


@pytest.mark.parametrize("safeguard", [Cancellation, Kinks, Rays])
def test_it_holds_that_answer_up_and_says_why(safeguard):
    run, _ = CASES[safeguard]()
    assert run.status == "round-limit" and safeguard.reason in run.warnings


@pytest.mark.parametrize("method", ["consensus-admm", "interior-point"])
def test_a_slight_shortage_is_paid_for(method):
    run, is_wrong = shortage(method)
    assert run.status == "converged" and not is_wrong


@pytest.mark.parametrize(("penalty", "passes"), [(50, True), (1e3, False)])
def test_a_shortage_may_be_worth_tol_of_the_cost_and_no_more(penalty, passes):
    model, (plant, shed) = sites((0, 100), (0, 50))
    model.cost = pyo.Objective(expr=20 * plant + penalty * shed)
    model.balance = pyo.Constraint(expr=plant + shed == 100.0002)
    assert (claim(model, [100, 0], 30).status == "converged") == passes


def test_an_exact_penalty_ends_at_its_true_cost():
    run, _ = exact_penalty()
    assert run.status == "converged" and run.objective == pytest.approx(3135, rel=2e-5)


@pytest.mark.parametrize("penalty", [1e3, 1e4, 1e5, 1e6])
def test_a_budget_is_split_at_equal_marginal_costs(penalty):
    run = decomposers.solve(budget(penalty), max_rounds=1000)
    assert run.status == "converged"
    assert run.dispatch["plant", "power"].tolist() == pytest.approx([45, 35], abs=0.02)


@pytest.mark.parametrize("money", [1e-6, 1e6])
def test_so_it_is_in_any_unit_of_money(money):
    model = budget(1e5)
    model.total_cost.expr *= money
    run = decomposers.solve(model, max_rounds=1000)
    assert run.status == "converged"
    assert run.dispatch["plant", "power"].tolist() == pytest.approx([45, 35], abs=0.2)


def test_and_where_the_cost_is_on_the_fuel():
    model = budget(1e6)
    plant = model.unit["plant"]
    plant.fuel = pyo.Var(model.periods)
    plant.burn = pyo.Constraint(model.periods, rule=lambda b, t: b.fuel[t] == 2 * b.output[t])
    shed = 1e6 * sum(model.unit["shed"].output.values())
    model.total_cost.expr = shed + sum((7.5 + 2 * t + f / 20) * f for t, f in plant.fuel.items())
    run = decomposers.solve(model, max_rounds=1000)
    assert run.status == "converged"
    assert run.dispatch["plant", "power"].tolist() == pytest.approx([45, 35], abs=0.02)


def test_a_unit_that_its_own_rows_pin_holds_nothing_up():
    chp = CHP("chp", region=[(20, 0), (15, 30), (60, 50), (55, 0)], cost_power=25, cost_heat=5)
    units = [Generator(f"shed {c}", carrier=c, cost_lin=1e9) for c in ("power", "heat")]
    units += [Load(c, carrier=c, must_run=90) for c in ("power", "heat")]
    run = decomposers.solve(System([chp, *units]), max_rounds=300)
    assert run.status == "converged"
    assert run.dispatch["chp"].iloc[0].sort_values().tolist() == pytest.approx([50, 60])


def test_a_tie_breaker_holds_nothing_up():
    units = [Generator(f"g{k}", **POWER, cost_lin=20 + k, cost_quad=0.1) for k in range(3)]
    rounds = []
    for weight in (0, 1e-9):
        model = System([*units, Load("town", **POWER, must_run=[100, 120])]).build()
        model.site = pyo.Block()
        model.site.moved = pyo.Var(bounds=(-50, 50))
        for t, sign in enumerate((1, -1)):
            row = model.balance["pool", "power", t]
            row.set_value(row.body + sign * model.site.moved == row.upper)
        model.total_cost.expr += weight * model.site.moved
        rounds.append(decomposers.solve(model, max_rounds=500).rounds)
    assert rounds[1] <= 3 * rounds[0] < 500


def test_a_mismatch_is_worth_its_price():
    """A hundred-thousandth of the load is within the balance's tolerance, and most of the cost."""
    model, (plant, shed) = sites((0, 100), (0, None))
    model.demand = pyo.Constraint(expr=plant + shed == 100.0009)
    model.cost = pyo.Objective(expr=20 * plant + 1e7 * shed)
    last = claim(model, [100, 0], 1e7).history.iloc[-1]
    assert last["balance"] == pytest.approx(9e-6) and last["cost_error"] == 1
    assert claim(model, [100, 0.0009], 1e7).status == "converged"


def test_what_circulates_for_free_hides_no_mismatch(monkeypatch):
    model, (plant, out, back) = sites((0, 100), (0, None), (0, None))
    model.demand = pyo.Constraint(expr=plant - out + back == 50)
    model.cost = pyo.Objective(expr=0 * plant)
    assert claim(model, [49.9, 1e5, 1e5], 0).status == "round-limit"
    monkeypatch.setattr(residuals, "_LARGEST_TERM", np.inf)
    assert claim(model, [49.9, 1e5, 1e5], 0).status == "converged"


def test_history_shows_the_true_residuals():
    model, (a, b) = sites((0, 100), (0, 100))
    model.demand = pyo.Constraint(expr=a + b == 100)
    model.cost = pyo.Objective(expr=10 * a + 20 * b + (a**2 + b**2) / 10)
    last = claim(model, [70, 20], [24, 30]).history.iloc[-1]
    assert last["balance"] == pytest.approx(10 / 70)
    assert last["agreement"] == pytest.approx(6 / 30)
    assert last["stationarity"] == pytest.approx(6 / (24 + 30), rel=0.1)  # with its floor
