import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mesmodel
from mesmodel import CaseError, Generator, Load, Storage, System
from mesmodel.reading.compiler import compile_model
from mesmodel.results.assemble import make_solution

RULES = {
    "upper": (1, lambda m: m.x + m.y <= m.bound),
    "lower": (9, lambda m: m.x + m.y >= m.bound),
    "bound first": (9, lambda m: m.bound <= m.x + m.y),
    "equal": (1, lambda m: m.x + m.y == m.bound),
    "equal, bound first": (1, lambda m: m.bound == m.x + m.y),
    "range, top": (1, lambda m: (m.bound - 2, m.x + m.y, m.bound)),
    "range, bottom": (9, lambda m: (m.bound, m.x + m.y, m.bound + 2)),
    "curved": (4, lambda m: m.x**2 + pyo.exp(m.y) <= m.bound),
    "concave": (3, lambda m: pyo.log(m.x + 5) + pyo.log(m.y + 5) - 2 >= m.bound),
    "variables on both sides": (-3, lambda m: m.x <= m.y + m.bound),
    "greater side first": (-3, lambda m: m.y + m.bound >= m.x),
    "equal sides": (-3, lambda m: m.x == m.y + m.bound),
}


def bowl(sign=1):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.distance = pyo.Expression(expr=(m.x - 2) ** 2 + 3 * (m.y - 3) ** 2)
    m.goal = pyo.Objective(expr=sign * m.distance, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return m


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", RULES)
@pytest.mark.sampled
def test_a_price_is_the_slope_of_the_optimum(form, sign):
    bound, rule = RULES[form]
    m = bowl(sign)
    m.bound = pyo.Param(initialize=bound, mutable=True)
    m.rule = pyo.Constraint(rule=rule)
    price, ends = mesmodel.solve(m, backend="casadi").price_of(m.rule), []
    for step in (-1e-3, 1e-3):
        m.bound = bound + step
        ends.append(mesmodel.solve(m).objective)
    assert abs(price) > 0.1
    assert price == pytest.approx((ends[1] - ends[0]) / 2e-3, rel=1e-4)


def test_fixed_variables_and_deactivated_parts_are_respected():
    m = bowl()
    m.off = pyo.Constraint(expr=m.x <= 0)
    m.part = pyo.Block()
    m.part.rule = pyo.Constraint(expr=m.x >= 9)
    m.off.deactivate()
    m.part.deactivate()
    m.y.fix(1)
    solution = mesmodel.solve(m)
    assert (solution.objective, m.x.value) == pytest.approx((12, 2))
    m.y.fix(7)
    assert solution.value_of(m.y) == 1
    for absent in (m.off, m.part.rule, "off"):
        with pytest.raises(CaseError, match="deactivated"):
            solution.price_of(absent)


def test_a_later_namesake_has_no_price_and_wrong_things_are_named():
    m = bowl()
    m.budget = pyo.Constraint(expr=m.x <= 0)
    solution = mesmodel.solve(m)
    with pytest.raises(CaseError, match="nearest name is budget"):
        solution.price_of("budgte")
    with pytest.raises(CaseError, match="Expected a Pyomo Constraint"):
        solution.price_of(m.x)
    m.del_component(m.budget)
    m.budget = pyo.Constraint(expr=m.x <= 1)
    with pytest.raises(CaseError, match="added afterwards"):
        solution.price_of(m.budget)


def day(efficiency=1.0):
    system = System(profiles=pd.DataFrame({"demand": [10.0, 50]}, [7, 8]), step_hours=0.5)
    system.add(
        Generator("g", carrier="power", max=100, cost_quad=1, emission_lin=2),
        Load("load", carrier="power", must_run="demand"),
        Storage(
            "s",
            carrier="power",
            charge_max=40,
            discharge_max=40,
            energy_max=100,
            charge_efficiency=efficiency,
        ),
    )
    return system.build()


def test_tables_have_the_users_labels_and_prices_stay_costs_under_welfare():
    model = day()
    model.total_cost.deactivate()
    model.welfare = pyo.Objective(expr=-model.total_cost.expr, sense=pyo.maximize)
    solution = mesmodel.solve(model)
    assert solution.objective == pytest.approx(-900)
    assert solution.prices["pool", "power"].to_dict() == pytest.approx({7: 60, 8: 60})
    assert list(solution.price_of(model.balance)) == pytest.approx([-30, -30])
    assert list(solution.storage_levels["s"]) == pytest.approx([10, 0], abs=1e-6)
    assert list(solution.emissions["g"]) == pytest.approx([60, 60])
    assert solution.settlement.unassigned_cost == pytest.approx(0, abs=1e-6)


def test_hub_splits_follow_the_gas():
    model = mesmodel.read_case("hubs-14").build()
    solution = mesmodel.solve(model)
    assert len(solution.hub_splits.columns) > 1
    for name, split in solution.hub_splits.iloc[0].items():
        drawn = -solution.dispatch[name, "gas"].iloc[0]
        assert split * drawn == pytest.approx(model.unit[name].chp_gas[0].value)


def test_an_answer_outlives_changes_and_loads_back_netted():
    model = day()
    first = mesmodel.solve(model)
    model.idle = pyo.Constraint(expr=model.unit["s"].energy[0] <= 1)
    assert mesmodel.solve(model).objective > first.objective + 100
    for target in (model, day()):
        first.load_into(target)
        assert pyo.value(target.total_cost) == pytest.approx(900)
        assert target.unit["s"].discharge[0].value == pytest.approx(0, abs=1e-6)
    with pytest.raises(CaseError, match="lacks the variable"):
        first.load_into(bowl())


@pytest.mark.parametrize("how", ["constraint", "bound", "fixed", "cost"])
def test_netting_that_would_undo_the_users_wish_is_not_done(how):
    model = day(efficiency=0.9)
    discharge = model.unit["s"].discharge[0]
    if how == "constraint":
        model.mine = pyo.Constraint(expr=discharge >= 5)
    elif how == "bound":
        discharge.setlb(5)
    elif how == "fixed":
        discharge.fix(5)
    else:
        model.total_cost.expr += 100 * (discharge - 6) ** 2
    solution = mesmodel.solve(model)
    assert solution.status == "relaxed"
    assert "s charges and discharges at once" in solution.warnings[0]
    assert solution.value_of(discharge) == discharge.value >= 5 - 1e-6
    assert pyo.value(model.total_cost) == pytest.approx(solution.objective)


def test_a_diverged_run_gives_strict_json_and_keeps_its_status():
    compiled = compile_model(mesmodel.read_case("five-bodies-day-lines").build())
    x = np.resize([np.nan, np.inf, 1e300], compiled.program.size)
    prices = np.full(compiled.program.row_count, np.nan)
    solution = make_solution(compiled, x, prices, status="diverged", method="m", started=0.0)
    assert json.loads(json.dumps(solution.to_dict(), allow_nan=False))["objective"] is None
    assert "diverged" in repr(solution) and "diverged" in solution._repr_html_()
    assert solution.settlement.by_body["surplus"].isna().all()


def test_the_agents_disagreement_is_kept_for_each_constraint():
    m = bowl(-1)
    m.rule = pyo.Constraint(expr=m.x + m.y <= 1)
    solution = make_solution(
        compile_model(m),
        np.array([-1.0, 2.0]),
        np.array([-6.0]),
        status="converged",
        method="m",
        started=0.0,
        agent_prices=(np.array([-6.5]), np.array([-5.75])),
    )
    assert (solution.price_of(m.rule), solution.price_spread(m.rule)) == (6, 0.75)


def test_names_with_brackets_or_nearly_alike_find_their_own_numbers(tmp_path):
    sites = ["O'Hare", "OHare", "a, b", "a,b", "hall [2]", "["]

    def model():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(sites)
        m.least = pyo.Constraint(sites, rule=lambda m, site: m.x[site] >= 1 + sites.index(site))
        m.cost = pyo.Objective(expr=sum(m.x[site] ** 2 for site in sites) / 2)
        return m

    solution, other = mesmodel.solve(model()), model()
    for answer in (solution, mesmodel.load_solution(solution.save(tmp_path / "out"))):
        for least, site in enumerate(sites, 1):
            for row in (other.least[site], other.least[site].name):
                assert answer.price_of(row) == pytest.approx(least)


def test_values_by_name_come_in_the_order_of_the_index():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.step = pyo.Constraint(expr=m.x[2] >= m.x[0] + 2)
    m.cost = pyo.Objective(expr=sum((m.x[t] - t) ** 2 for t in (2, 0, 1)))
    assert list(mesmodel.solve(m).value_of("x").index) == [0, 1, 2]
