"""The reference gives the same answer however a model is written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import mesmodel
from mesmodel import InfeasibleError, UnboundedError
from mesmodel.solvers import ipopt
from mesmodel.solvers.ipopt_backends import has_cyipopt
from tests.seeds import seeds

BACKENDS = ["casadi", "cyipopt" if has_cyipopt() else "casadi"]
CHANGES = ["row", "variable", "all", "bounds", "slack", "small", "loose", "two markets"]


def check_against_highs(seed, change, backend):
    """A random linear program with one optimum, restated, and read back in its plain units."""
    random = np.random.default_rng(seed)
    size, count = 8, 5
    matrix = random.uniform(-1, 2, (count, size)) * (random.random((count, size)) < 0.6)
    matrix[np.arange(count), np.arange(count)] = 1.0
    costs, top = random.uniform(-20, 40, size), random.uniform(20, 100, size)
    equal = np.arange(count) < 2
    sides = matrix @ (top * random.uniform(0.2, 0.8, size))
    rows = matrix[~equal], sides[~equal], matrix[equal], sides[equal]
    best = linprog(costs, *rows, bounds=np.column_stack([0 * top, top]))
    prices = np.append(best.eqlin.marginals, best.ineqlin.marginals)

    unit, weight = np.ones(size), np.ones(count)
    if change in ("row", "variable"):
        scales = weight if change == "row" else unit
        scales[random.integers(len(scales))] = random.choice([1e-9, 1e9])
    if change == "all":
        unit, weight = (10 ** random.uniform(-6, 6, n) for n in (size, count))
    m, left = pyo.ConcreteModel(), 1e12 if change == "bounds" else None
    m.x = pyo.Var(range(size), bounds=lambda m, j: (-(left or 0), left or top[j] / unit[j]))
    m.shed = pyo.Var(range(count), bounds=(0, None))
    m.small = pyo.Var(range(2), bounds=(0, 1e-9))
    x = [float(unit[j]) * m.x[j] for j in m.x]
    bodies = [sum(float(a) * v for a, v in zip(row, x, strict=True) if a) for row in matrix]
    cost = sum(float(c) * v for c, v in zip(costs, x, strict=True))
    if change == "bounds":
        m.limits = pyo.Constraint(range(size), rule=lambda m, j: (0, x[j], top[j]))
    if change == "slack":
        bodies = [body - m.shed[i] for i, body in enumerate(bodies)]
        cost += 1e9 * sum(m.shed.values())
    if change == "small":  # one is just in the money, and the other is best half used
        bodies[0] += sum(m.small.values())
        cost += (prices[0] - 0.1) * m.small[0] + (prices[0] - 1) * m.small[1]
        cost += 1e9 * m.small[1] ** 2
    if change == "loose":
        m.loose = pyo.Constraint(expr=sum(x) <= 1e12)
    if change == "two markets":  # the second is worth 1e-12 of the first
        m.need = pyo.Constraint(expr=sum(m.small.values()) == 1.5e-9)
        cost += m.small[0] + 2 * m.small[1]

    def row(m, i):
        body, side = float(weight[i]) * bodies[i], weight[i] * sides[i]
        return body == side if equal[i] else body <= side

    m.rows, m.cost = pyo.Constraint(range(count), rule=row), pyo.Objective(expr=cost)
    solution = mesmodel.solve(m, backend=backend)
    assert solution.objective == pytest.approx(best.fun, rel=1e-6)
    assert [pyo.value(v) for v in x] == pytest.approx(best.x, abs=1e-4)
    assert [solution.price_of(m.rows[i]) for i in m.rows] * weight == pytest.approx(
        prices, abs=1e-4
    )
    if change in ("small", "two markets"):
        assert [1e9 * v.value for v in m.small.values()] == pytest.approx([1, 0.5], abs=1e-4)
    if change == "two markets":
        assert solution.price_of(m.need) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("seed", seeds(4, quick=2))
@pytest.mark.parametrize("change", CHANGES)
def test_restated_linear_programs_match_highs(change, seed):
    check_against_highs(seed, change, BACKENDS[seed % 2])


def market(count=3, most=100):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, most))
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == 150)
    m.cost = pyo.Objective(expr=sum((20 + 2 * k) * x + 0.05 * x**2 for k, x in m.x.items()))
    return m


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("weight", [1e4, 1e8, 1e10])
def test_a_stiff_penalty_leaves_the_rest_accurate(weight, backend):
    m = market()
    m.cost.expr += weight * (m.x[0] - m.x[1] - 10) ** 2
    solution = mesmodel.solve(m, backend=backend)
    assert list(solution.value_of(m.x)) == pytest.approx([65, 55, 30], abs=2e-3)
    assert solution.price_of(m.balance) == pytest.approx(27, abs=2e-4)


@pytest.mark.parametrize("gain", [1, 1e-5, 1e-9])
@pytest.mark.parametrize("kind", ["alone", "trade", "beside a blocked gain", "logarithm", "root"])
def test_the_faintest_unbounded_ray_is_found(kind, gain):
    m = market(most=None)
    m.buy, m.sell, m.blocked = (pyo.Var(bounds=(0, None)) for _ in range(3))
    if kind == "trade":
        m.trade = pyo.Constraint(expr=m.sell <= m.buy)
        m.cost.expr += 1e3 * m.buy - (1e3 + gain) * m.sell
    else:
        curve = {"logarithm": pyo.log(1 + m.sell), "root": pyo.sqrt(m.sell)}.get(kind, m.sell)
        m.cost.expr += 1e3 * m.buy - gain * curve
    if kind == "beside a blocked gain":
        m.block = pyo.Constraint(expr=m.blocked <= m.x[0])
        m.cost.expr -= 1e3 * m.blocked
    with pytest.raises(UnboundedError, match="sell"):
        mesmodel.solve(m)


def test_a_trade_at_no_gain_is_not_unbounded():
    m = market()
    m.buy, m.sell = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.trade = pyo.Constraint(expr=m.sell <= 0.3 * m.buy)
    m.cost.expr += 0.3 * 7.1 * m.buy - 7.1 * m.sell
    assert mesmodel.solve(m).objective == pytest.approx(3635)


def test_a_small_market_cannot_hide_that_it_is_short():
    m = market()
    m.small = pyo.Var(range(2), bounds=(0, 1e-9))
    m.need = pyo.Constraint(expr=sum(m.small.values()) == 2.1e-9)
    with pytest.raises(InfeasibleError, match="need is missed by 1e-10"):
        mesmodel.solve(m)


def test_rounding_in_the_data_of_an_idle_row_is_no_conflict():
    m = market()
    m.idle = pyo.Var(range(3), bounds=(0, 10))
    m.need = pyo.Constraint(expr=sum(m.idle.values()) == 0.3 - 0.1 - 0.2)
    m.cost.expr += sum(m.idle.values())
    assert mesmodel.solve(m).objective == pytest.approx(3635)


SMALL_UNITS = {
    "logarithm": lambda p, size: 30 * p - 3 * size * pyo.log(p),
    "entropy": lambda p, size: 20 * p + 7 * p * pyo.log(p / size),
    "power": lambda p, size: 24 * p + 2 * size * (p / size) ** 1.5,
    "exponential": lambda p, size: 20 * p + 7 * size * pyo.exp(p / size - 1),
    "ball": lambda p, size: 20 * p,
}


@pytest.mark.parametrize("size", [1e-4, 1e-9])
@pytest.mark.parametrize("kind", SMALL_UNITS)
def test_a_small_curved_unit_is_right_by_its_own_size(kind, size):
    m = market()  # whose price is 27, which each unit's marginal cost reaches at its size
    m.small = pyo.Var(bounds=(0, 1e12))
    m.balance.set_value(m.balance.body + m.small == 150)
    m.cost.expr += SMALL_UNITS[kind](m.small, size)
    if kind == "ball":
        m.ball = pyo.Constraint(expr=m.small**2 <= size**2)
    mesmodel.solve(m)
    assert m.small.value / size == pytest.approx(1, rel=1e-3)


def test_dawn_and_free_hours_need_no_second_solve(monkeypatch):
    hours, power = np.arange(96), {"carrier": "power"}
    sun = (40 * np.sin(hours / 12 * np.pi)).clip(0)  # about 1e-15 at dawn and at dusk
    system = mesmodel.System(
        [
            mesmodel.Grid("grid", **power, import_max=100, buy_price=40 + 30 * np.sin(hours / 4)),
            mesmodel.Load("load", **power, must_run=10.0 * (hours % 5 > 1)),
            mesmodel.Renewable("pv", **power, max=sun),
            mesmodel.Storage("battery", **power, charge_max=20, discharge_max=20, energy_max=40),
        ]
    )
    monkeypatch.setattr(ipopt, "refined", None)
    assert mesmodel.solve(system.build()).status == "optimal"
