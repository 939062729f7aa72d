"""Ranks that build their own bodies, against one process."""

import json
import os
import re
import signal
import subprocess
import sys
from dataclasses import fields

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import decomposers
import mesmodel
from decomposers.parallel.launch import find_mpiexec
from decomposers.parallel.pool import kept_workers
from mesmodel import CaseError, Generator, InfeasibleError, Line, Load, Storage, System
from mesmodel.components import Body, LoadRatio

pytest.importorskip("mpi4py")
long = pytest.mark.long


@pytest.fixture(scope="module", autouse=True)
def one_crew():
    with kept_workers():
        yield


@pytest.fixture
def builds(monkeypatch):
    """The whole models that this process builds."""
    built, build = [], System.build
    monkeypatch.setattr(System, "build", lambda *a, **k: built.append(1) or build(*a, **k))
    return built


def assert_close(one, other):
    check = pd.testing.assert_frame_equal if one.ndim == 2 else pd.testing.assert_series_equal
    check(one, other, rtol=1e-6, atol=1e-5)


def assert_same(one, other):
    for field in (f for f in fields(one) if f.name not in ("seconds", "_numbers", "scenario")):
        a, b = getattr(one, field.name), getattr(other, field.name)
        if field.name == "history":
            same = ["round", "messages", "objective", "iteration", "numbers_sent"]
            assert_close(a[same], b[same])
        elif isinstance(a, pd.DataFrame | pd.Series):
            assert_close(a, b)
        elif isinstance(a, float | np.ndarray):
            assert a == pytest.approx(b, rel=1e-7), field.name
        elif field.name == "warnings":
            assert sorted(a) == sorted(b)
        else:
            assert a == b, field.name
    assert_close(one.settlement.by_component, other.settlement.by_component)
    assert_close(one.statistics("carrier"), other.statistics("carrier"))
    for kind, read in (("variables", "value_of"), ("constraints", "price_of")):
        names = getattr(one._numbers, kind).families
        assert names.keys() == getattr(other._numbers, kind).families.keys()
        # Prices are not unique in an idle storage, or where a CHP's corner meets a ramp.
        for name in [n for n in names if not re.search("energy_|region_|ramp", n)][:30]:
            a, b = (getattr(each, read)(name) for each in (one, other))
            assert np.allclose(a, b, rtol=1e-5, atol=1e-4, equal_nan=True), name


def pair(*more, **line):
    a, b = {"body": "a", "carrier": "power"}, {"body": "b", "carrier": "power"}
    parts = [
        Generator("cheap", **a, cost_quad=1, cost_const=7, max=9, emission_lin=1),
        Load("farm", **a, agent="farm", must_run=1, max=2, utility_lin=20),
        Generator("dear", **b, cost_quad=3, cost_const=5, max=9),
        Load("town", **b, must_run=[8, 5], max=9, utility_lin=20),
        Line("tie", carrier="power", from_="a", to="b", max=4, **line),
    ]
    return System([*parts, *more])


def district(bodies=4, periods=3, **keywords):
    return mesmodel.make_district(bodies, periods, **keywords)


def paid_to_waste(price=-5):
    """Its battery would charge and discharge at once."""
    wind = Generator("wind", body="a", carrier="power", max=30, cost_lin=price)
    limits = {"charge_max": 5, "discharge_max": 5, "energy_max": 1, "charge_efficiency": 0.8}
    return pair(wind, Storage("battery", body="a", carrier="power", **limits))


@pytest.mark.parametrize(
    ("system", "keywords"),
    [
        (district, {}),
        (lambda: pair(efficiency=0.9, cost_lin=0.5), {"loss": 0.2, "delay": 1}),
        (lambda: pair(cost_lin=0.5), {"max_rounds": 12}),
        (lambda: district(2, 1, lines=False), {}),
        pytest.param(lambda: district(6, 6, linear=True, seed=2), {}, marks=long),
        pytest.param(lambda: district(52, 1, topology="star"), {}, marks=long),
        pytest.param(lambda: district(7), {"workers": 3}, marks=long),
        pytest.param(lambda: district(2, 96).typical_days(2), {}, marks=long),
        pytest.param(district, {"method": "tracking-admm"}, marks=long),
    ],
)
def test_ranks_give_the_answer_of_one_process_without_a_whole_model(system, keywords, builds):
    shared = decomposers.solve(system(), **{"workers": 2} | keywords)
    assert not builds
    assert_same(decomposers.solve(system(), **keywords | {"workers": 1}), shared)


@pytest.mark.parametrize(
    ("system", "keywords"),
    [
        (lambda: pair(reactance=0.1), {}),
        (lambda: pair(LoadRatio("farm", "town", max=0.5)), {}),
        (lambda: System(pair(), emission_cap=5), {}),
        (lambda: pair(efficiency=0.9), {"exact": True, "max_rounds": 40}),
        (pair, {"extend": lambda model: model.line["tie"].flow[0].setub(1)}),
        (pair, {"graph": nx.path_graph(["cheap", "farm", "a-router", "b-router", "dear", "town"])}),
        (pair, {"method": "interior-point"}),
        (paid_to_waste, {}),
    ],
)
@pytest.mark.sampled
def test_what_needs_the_whole_model_builds_it_once(system, keywords, builds):
    shared = decomposers.solve(system(), workers=2, **keywords)
    assert builds == [1]
    assert_same(decomposers.solve(system(), **keywords), shared)


def test_a_rank_moves_its_own_units_to_a_schedule_that_they_can_run(builds):
    shared = decomposers.solve(paid_to_waste(price=0), workers=2)
    assert shared.status == "converged" and not builds
    changes = [warning for warning in shared.warnings if "schedule was changed" in warning]
    assert changes and all(warning.endswith("saw one rank's bodies.") for warning in changes)
    both = shared.table("charge") * shared.table("discharge")
    assert both.abs().max(axis=None) < 1e-3
    assert shared.dispatch.sum(axis=1).abs().max() < 1e-3
    assert shared.objective == pytest.approx(decomposers.solve(paid_to_waste(0)).objective)


def test_the_answer_is_saved_and_goes_into_a_model(tmp_path):
    solution, model = decomposers.solve(system := district(), workers=2), system.build()
    assert_close(mesmodel.load_solution(solution.save(tmp_path / "out")).prices, solution.prices)
    solution.load_into(model)
    assert model.total_cost() == pytest.approx(solution.objective)
    alone = decomposers.solve(model)
    assert_close(alone.price_spread(model.balance), solution.price_spread(model.balance))
    assert_close(
        alone.table("charge").sort_index(axis=1), solution.table("charge").sort_index(axis=1)
    )


@long
def test_errors_and_limits_are_those_of_one_process():
    with pytest.raises(CaseError, match="town"):
        decomposers.solve(pair().replace("town", max=1), workers=2)
    with pytest.raises(InfeasibleError, match="dear"):
        decomposers.solve(pair().replace("dear", initial=20, ramp_down=1), workers=2)
    assert decomposers.solve(pair(), workers=2, time_limit=1e-6).status == "time-limit"


@long
def test_progress_and_ctrl_c_reach_the_ranks(builds):
    def press(done, text):
        if not shown:
            os.kill(os.getpid(), signal.SIGINT)
        shown.append(text)

    shown = []
    solution = decomposers.solve(district(), workers=2, tol=1e-15, check_every=5, progress=press)
    assert solution.interrupted and "Interrupted" in solution.warnings[0] and not builds
    assert "round" in shown[0] and np.isfinite(solution.dispatch).all(axis=None)


@long
def test_the_command_under_mpiexec_shows_areas_and_explains_a_failure(tmp_path):
    def run(system, *flags):
        case = system.save(tmp_path / "case", overwrite=True)
        words = ["-m", "validation", "solve", case, "--method", "consensus-admm", *flags]
        command = [find_mpiexec(), "-n", "2", sys.executable, *words]
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)

    system = pair(Body("a", area="north"), Body("b", area="south"))
    assert "Costs by area" in run(system).stdout
    short = system.replace("dear", max=1)
    assert json.loads(run(short, "--json").stdout)["status"] == "infeasible"
