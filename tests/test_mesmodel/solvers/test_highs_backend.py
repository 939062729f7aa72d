"""HiGHS as the reference of a linear model."""

import pytest

import decomposers
import mesmodel as mes
import validation
from mesmodel import reference
from validation.cli import main

POWER = {"carrier": "power"}
FEW_STEPS = {"solver": "simplex", "simplex_iteration_limit": 1, "presolve": "off"}
SINK = mes.Grid("sink", **POWER, buy_price=50, sell_price=20, export_max=float("inf"))
DISTRICT = mes.make_district(1, 4, linear=True)


def merit_order(demand=(3, 8), **cheap):
    return mes.System(
        [
            mes.Generator("cheap", **POWER, **{"max": 5, "cost_lin": 10} | cheap),
            mes.Generator("dear", **POWER, max=5, cost_lin=30),
            mes.Load("town", **POWER, must_run=list(demand)),
        ],
        step_hours=2,
    )


def test_it_gives_the_optimum_and_its_prices():
    answer = mes.solve(merit_order().build(), backend="highs")
    assert (answer.status, answer.method) == ("optimal", "highs")
    assert answer.objective == pytest.approx(2 * (30 + 50 + 90))
    assert answer.prices.iloc[:, 0].tolist() == pytest.approx([10, 30])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in range(1, 8))]
)
def test_it_agrees_with_ipopt_and_judges_the_agents(seed):
    system = mes.make_district(2, 6, seed=seed, linear=True)
    report = validation.validate(system, backend="highs")
    assert report.passed and "HiGHS" in report.headline
    assert report.reference.objective == pytest.approx(mes.solve(system.build()).objective)


@pytest.mark.parametrize(
    ("system", "options", "error", "message"),
    [
        (merit_order(cost_quad=1), {}, mes.UnsupportedModelError, "highs.*linear models"),
        (merit_order((3, 11)), {}, mes.InfeasibleError, "power.*period 1"),
        (merit_order(max=float("inf")).add(SINK), {}, mes.UnboundedError, "cheap"),
        (DISTRICT, {"time_limit": 1e-9}, mes.SolverError, "HiGHS stopped early.*in options"),
        (DISTRICT, FEW_STEPS, mes.SolverError, "HiGHS found no optimum.*leave backend out"),
        (merit_order(), {"print_level": 5}, mes.CaseError, "HiGHS refused the option print_level"),
    ],
)
def test_what_it_cannot_solve_is_named(system, options, error, message):
    with pytest.raises(error, match=message):
        mes.solve(system.build(), backend="highs", options=options)


def test_the_time_limit_holds():
    with pytest.raises(mes.SolverError, match="HiGHS stopped early.*Raise time_limit"):
        mes.solve(DISTRICT.build(), backend="highs", time_limit=1e-9)


@pytest.mark.parametrize(
    "system",
    [
        merit_order(min=4, switchable=True),
        merit_order().add(
            mes.Scenario("calm", probability=0.5), mes.Scenario("tight", probability=0.5)
        ),
    ],
    ids=["decisions", "scenarios"],
)
def test_it_agrees_with_the_default_on(system):
    answer = mes.solve(system.build(), backend="highs")
    assert (answer.status, answer.method) == ("optimal", "highs")
    assert answer.objective == pytest.approx(mes.solve(system.build()).objective)


def test_windows_take_it():
    rolled = decomposers.rolling_horizon(merit_order(), 1, method="ipopt", backend="highs")
    assert rolled.objective == pytest.approx(340)


def test_it_is_suggested_on_large_linear_models_alone(monkeypatch):
    def is_suggested(system, **keywords):
        return "highs" in "".join(mes.solve(system.build(), **keywords).warnings)

    assert not is_suggested(merit_order())
    monkeypatch.setattr(reference, "_LARGE", 3)
    assert is_suggested(merit_order())
    assert not is_suggested(merit_order(), backend="highs")
    assert not is_suggested(merit_order(cost_quad=1))


@pytest.mark.parametrize("command", ["solve", "validate"])
def test_the_command_takes_it(command, tmp_path, capsys):
    assert main([command, str(merit_order().save(tmp_path / "case")), "--backend", "highs"]) == 0
    assert "highs" in capsys.readouterr().out.lower()
