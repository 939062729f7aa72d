"""The benchmark and stress commands report what they ran. Nothing here is timed."""

import json

import pytest

import mesmodel
import validation
from validation.benchmarking import benchmarks, highs, measurement
from validation.cli import main


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(benchmarks, "in_fresh_process", measurement.measure)


def test_a_fresh_process_hands_back_its_measurement():
    job = measurement.Workload(mesmodel.read_case("chp-4"), "consensus-admm", {})
    there, here = measurement.in_fresh_process(job), measurement.measure(job)
    assert (there.rounds, there.objective) == (here.rounds, pytest.approx(here.objective))


def test_the_benchmark_sets_a_method_against_the_faster_ipopt(tmp_path, capfd):
    plot = tmp_path / "scaling.png"
    command = ["benchmark", "--bodies", "2", "--periods", "3", "--plot", str(plot)]
    assert main([*command, "--json"]) == 0
    *references, run = json.loads(capfd.readouterr().out)["runs"]
    assert {reference["status"] for reference in references} == {"optimal"}
    assert (run["solver"], run["status"]) == ("consensus-admm", "converged")
    assert run["ratio"] == pytest.approx(run["seconds"] / min(r["seconds"] for r in references))
    assert run["cost_gap"] < 1e-4
    assert run["dispatch_error"] < 5e-4
    assert run["messages"] > run["rounds"] > 0
    picture = plot.read_bytes()
    assert picture.startswith(b"\x89PNG")
    assert main(command) == 2
    assert plot.read_bytes() == picture


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["benchmark", "--bodies", "0"], "bodies is 0"),
        (["benchmark", "--method", "fastest"], "no method 'fastest'"),
        (["benchmark", "--profile", "absent.csv", "load"], "no file absent.csv"),
        (["stress", "--cases", "0"], "--cases 1 or more"),
    ],
)
def test_bad_arguments_are_named(arguments, message, capfd):
    assert main(arguments) == 2
    assert message in capfd.readouterr().err


@pytest.mark.parametrize(("tol", "status"), [("1e-5", 0), ("0.1", 1)])
def test_the_stress_command_fails_on_a_wrong_answer(tol, status):
    assert main(["stress", "--cases", "1", "--method", "consensus-admm", "--tol", tol]) == status


def test_highs_is_a_peer_on_linear_cases():
    table = validation.benchmark(2, 2, linear=True).set_index("solver")
    assert (table.loc[["highs-ds", "highs-ipm"], "cost_gap"] < 1e-7).all()
    assert table["highs_ratio"].dropna().index.tolist() == ["consensus-admm"]
    assert ("highs-hipo" in table.index) == ("highs-hipo" in highs.installed_peers())
    assert (table.filter(like="hipo", axis=0)["cost_gap"] < 1e-7).all()


def test_another_solver_does_not_pass_for_hipo(monkeypatch):
    run = highs.run_highs
    monkeypatch.setattr(
        highs, "run_highs", lambda lp, **more: run(lp, **more | {"solver": "simplex"})
    )
    with pytest.raises(mesmodel.UnsupportedModelError, match="without HiPO"):
        highs.solve_by_highs(mesmodel.make_district(1, 4, linear=True).build(), "highs-hipo")


@pytest.mark.long
def test_ranks_are_timed_from_the_case_and_report_their_memory():
    pytest.importorskip("mpi4py")
    table = validation.benchmark(2, 2, reference=False, workers=2).set_index("workers")
    assert (table[["case_s", "seconds", "memory_mb"]] > 0).all(axis=None)
    assert table["speed_up"].dropna().index.tolist() == [2]
