"""A large number in one place widens no limit in another, and a poor reference passes nothing."""

import dataclasses

import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression

import mesmodel
import validation
from decomposers import kernels
from decomposers.runner import Runner
from mesmodel import Generator, Line, Load, System
from tests.test_validation.checks.test_verdict import demand, generator, output
from tests.test_validation.checks.test_verdict_scales import claim, complaints, market, supply
from validation import Judge, judge


def on_a_budget(penalty, quad, first):
    """Load is shed in both hours, so the plant's own costs decide when it burns its fuel."""
    plant = generator("plant", cost_lin=[first, 18], cost_quad=quad)
    shed = Generator("shed", carrier="power", cost_lin=penalty)
    model = System([plant, shed, demand([140, 190])]).build()
    model.fuel = pyo.Constraint(expr=output(model, "plant") + output(model, "plant", 1) <= 90)
    return model


def shifted(model, amount):
    signs = {("plant", 0): 1, ("plant", 1): -1, ("shed", 0): -1, ("shed", 1): 1}
    return [(output(model, *key), sign * amount) for key, sign in signs.items()]


@pytest.mark.parametrize("penalty", [1e4, 1e6])
@pytest.mark.parametrize(
    ("quad", "best", "words"), [(0.2, 50, "marginal cost of"), (0, 90, "would rather lower")]
)
def test_a_paid_penalty_does_not_hide_the_plants_own_costs(penalty, quad, best, words):
    model = on_a_budget(penalty, quad, 14)  # 14 + 0.4·x = 18 + 0.4·(90 - x) at 50
    reference = mesmodel.solve(model)
    assert output(model, "plant").value == pytest.approx(best, abs=1e-2)
    decide = Judge(model, reference)
    assert decide(claim(model, reference, shifted(model, -1e-4))).passed
    assert words in complaints(decide(claim(model, reference, shifted(model, -0.5))))


def test_a_small_multiplier_on_the_penalty_itself_is_not_lost_beside_it():
    model = on_a_budget(1e6, 0, 14)
    model.unit["demand"].demand[0].bounds = (60, 60)  # which the plant serves, and no more
    reference = mesmodel.solve(model)
    wrong = claim(model, reference, shifted(model, -0.5))
    assert "would rather lower unit[shed].output[0]" in complaints(judge(model, wrong, reference))


def test_a_reference_that_is_too_coarse_passes_nothing_not_even_itself():
    model = on_a_budget(1e6, 0.2, 14)
    coarse = claim(model, mesmodel.solve(model), shifted(model, -0.5))
    assert "too coarse to judge by" in complaints(judge(model, coarse, coarse))


def test_a_reference_whose_large_prices_lack_digits_still_serves():
    model = on_a_budget(1e6, 0.2, 14)
    solved = mesmodel.solve(model)
    rounded = claim(model, solved, [], [(model.fuel, solved.price_of(model.fuel) + 1)])
    assert judge(model, solved, rounded).passed


@pytest.mark.parametrize("price", [45, 1e6])
def test_a_shortage_within_the_feasibility_tolerance_must_still_be_paid_for(price):
    parts = [generator("a", cost_lin=15), generator("b", cost_lin=45), demand(170)]
    model = System([*parts, Generator("shed", carrier="power", cost_lin=1e6)]).build()
    output(model, "a").fix(70 - 2e-4)
    reference, row = mesmodel.solve(model), model.balance["pool", "power", 0]
    assert reference.objective == pytest.approx(5550 + 200, abs=0.1)
    unpaid = claim(model, reference, [(output(model, "shed"), -2e-4)], [(row, price)])
    text = complaints(judge(model, unpaid, reference))
    assert "Cost gap" in text and "Violation" not in text and "Ipopt's answer" not in text


@pytest.mark.parametrize("shape", ["norm", "abs"])
def test_an_exact_penalty_that_is_missed_by_a_hair_fails(shape):
    model = market()
    a, b = model.plant["a"].p, model.plant["b"].p
    misses = [a[t] - b[t] - 10 for t in range(3)]
    size = pyo.sqrt(sum(m**2 for m in misses)) if shape == "norm" else sum(map(abs, misses))
    model.cost.expr += 1e6 * size
    reference = mesmodel.solve(model)
    decide = Judge(model, reference)
    assert decide(claim(model, reference, [(a[0], 1e-4), (b[0], 1e-4)])).passed
    assert "Cost gap" in complaints(decide(claim(model, reference, [(a[0], 1e-3), (b[0], -1e-3)])))


@pytest.mark.parametrize("multiplied_out", [False, True])
def test_a_stiff_square_does_not_hide_a_move_that_it_is_blind_to(multiplied_out):
    model = market()
    model.third = pyo.Block(rule=lambda b: setattr(b, "p", pyo.Var(bounds=(0, 400))))
    a, b, c = model.plant["a"].p[0], model.plant["b"].p[0], model.third.p
    supply(model, 0, c)
    stiff = a**2 - 2 * a * b + b**2 if multiplied_out else (a - b) ** 2
    model.cost.expr += 10 * c + 0.1 * c**2 + 1e6 * stiff
    reference = mesmodel.solve(model)
    decide = Judge(model, reference)
    assert decide(claim(model, reference, [(a, 1e-3), (b, 1e-3), (c, -2e-3)])).passed
    wrong = claim(model, reference, [(a, 0.5), (b, 0.5), (c, -1)])
    assert "marginal cost of" in complaints(decide(wrong))


def test_the_last_digits_of_a_reference_in_a_stiff_square_fail_no_answer():
    model = market()
    a, b = model.plant["a"].p[0], model.plant["b"].p[0]
    solved = mesmodel.solve(model)
    model.cost.expr += 1e9 * (a - b) ** 2
    exact = claim(model, solved, [(a, 150 - a.value), (b, 150 - b.value)])
    assert judge(model, exact, claim(model, exact, [(a, 1e-8)])).passed


def test_a_paid_square_does_not_hide_a_price_beside_it():
    parts = [generator(name, cost_lin=30) for name in "ab"] + [generator("c", cost_lin=20)]
    model = System([*parts, demand(240)]).build()
    model.total_cost.expr += 1e6 * (output(model, "a") + output(model, "b") - 202) ** 2
    reference = mesmodel.solve(model)
    wrong = claim(model, reference, [], [(model.balance["pool", "power", 0], 20.1)])
    assert "Dual error" in complaints(judge(model, wrong, reference))


def test_terms_whose_changes_cancel_fail_no_other_optimum():
    model = System([generator(name, cost_lin=10) for name in "abc"] + [demand(90)]).build()
    a, b, c = (output(model, name) for name in "abc")
    model.total_cost.expr += a**2 - 2 * a * b + b**2
    reference = mesmodel.solve(model)
    assert judge(model, claim(model, reference, [(a, 5), (b, 5), (c, -10)]), reference).certified


def test_another_optimum_on_the_ray_of_a_squared_cone_passes():
    """A flow of (3, 4)·s needs a rating of 5·s, at a cost that just equals its worth."""
    model = market()
    site = model.site = pyo.Block()
    site.x, site.t = pyo.Var([0, 1]), pyo.Var(bounds=(5, 50))
    site.cone = pyo.Constraint(expr=site.x[0] ** 2 + site.x[1] ** 2 <= site.t**2)
    model.cost.expr += 5 * site.t - 3 * site.x[0] - 4 * site.x[1]
    reference = mesmodel.solve(model)
    along = [(site.x[0], 3), (site.x[1], 4), (site.t, 5)]
    assert judge(model, claim(model, reference, along), reference).certified


def test_a_concave_cost_that_was_taken_as_convex_passes_nothing():
    model = market()
    solved = mesmodel.solve(model)
    a, b = model.plant["a"].p[0], model.plant["b"].p[0]
    model.cost.expr += 1e9 * (a + b - 300) ** 2 - 0.2 * ((a - 150) ** 2 + (b - 150) ** 2)
    at_the_maximum = claim(model, solved, [(a, 150 - a.value), (b, 150 - b.value)])
    assert at_the_maximum.convex
    assert "it is concave" in complaints(judge(model, at_the_maximum, at_the_maximum))


@pytest.mark.parametrize(("price", "fits"), [(35, True), (49, True), (29, False), (51, False)])
def test_opposed_kinks_leave_the_prices_between_their_slopes(price, fits):
    model = pyo.ConcreteModel()
    model.grid = pyo.Block(rule=lambda b: setattr(b, "x", pyo.Var(bounds=(-9, 9))))
    model.home = pyo.Block(rule=lambda b: setattr(b, "x", pyo.Var(bounds=(4, 4))))
    bought = model.grid.x
    model.need = pyo.Constraint(expr=bought + model.home.x == 4)
    bill = 50 * MaxExpression([bought, 0]) - 30 * MaxExpression([-bought, 0])
    model.cost = pyo.Objective(expr=bill)
    reference = mesmodel.solve(model)
    answer = claim(model, reference, [], [(model.need, price)])
    assert judge(model, answer, reference).passed == fits


def test_a_lines_small_losses_are_not_held_to_their_own_last_digits():
    ends = {"xy": 1e-3, "xz": 5e-2, "zy": 5e-2}
    lines = [Line(n, carrier="power", from_=n[0], to=n[1], cost_quad=q) for n, q in ends.items()]
    model = System([generator("g", body="x", cost_lin=10), demand(60, body="y"), *lines]).build()
    reference = mesmodel.solve(model)
    decide, signs = Judge(model, reference), {"xy": -1, "xz": 1, "zy": 1}
    for step, fits in [(1e-3, True), (0.1, False)]:
        loop = [(model.line[name].flow[0], sign * step) for name, sign in signs.items()]
        assert decide(claim(model, reference, loop)).passed == fits


def test_fixed_values_that_the_reference_had_to_relax_fail_no_answer():
    parts = [generator("a", cost_lin=10), generator("b", cost_lin=20, max=0.01)]
    model = System([*parts, Load("town", carrier="power", must_run=[70.01, 50])]).build()
    output(model, "a").fix(70 - 1e-3 / 3)
    reference = mesmodel.solve(model)
    decide = Judge(model, reference)
    assert decide(reference).passed
    assert not decide(claim(model, reference, [(output(model, "a", 1), -0.05)])).passed


def test_loading_compiled_code_is_not_in_a_methods_seconds(monkeypatch):
    solve = Runner.solution

    def loading(*arguments, **keywords):
        kernels.loads.append(4.0)
        return dataclasses.replace(solve(*arguments, **keywords), seconds=5.0)

    monkeypatch.setattr(Runner, "solution", loading)
    assert validation.validate(market()).table["seconds"].tolist() == [pytest.approx(1.0)]
