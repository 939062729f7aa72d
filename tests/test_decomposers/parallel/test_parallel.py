"""Real MPI ranks on this machine."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

import decomposers
import mesmodel
from decomposers import Event
from decomposers.methods import distinct_methods, make_method
from decomposers.methods.consensus_admm import ConsensusAdmm
from decomposers.parallel import wire
from decomposers.parallel.assignment import split_agents
from decomposers.parallel.launch import find_mpiexec
from decomposers.parallel.pool import kept_workers
from decomposers.partition.shard import make_shards
from decomposers.runner import coordinate
from decomposers.runtime.loop import Settings
from mesmodel import CaseError, InfeasibleError, SolverError, UnsupportedModelError

pytest.importorskip("mpi4py")
psutil = pytest.importorskip("psutil")

NEIGHBOURLY = [m for m in distinct_methods() if not make_method(m).needs_coordinator]
FAULT_TOLERANT = [m for m in NEIGHBOURLY if not make_method(m).needs_reliable_links]
BAD_LINKS = {"loss": 0.3, "delay": 3, "activity": 0.7, "seed": 5}


def quick_for(*quick, among=NEIGHBOURLY):
    return [pytest.param(m, marks=[pytest.mark.long] * (m not in quick)) for m in among]


def model_of(case="chp-4"):
    return mesmodel.read_case(case).build()


def assert_same(one, other):
    assert (one.status, one.rounds, one.messages) == (other.status, other.rounds, other.messages)
    assert np.allclose(one.dispatch, other.dispatch, rtol=1e-7, atol=1e-6)
    assert np.allclose(one.prices, other.prices, rtol=1e-7, atol=1e-6)
    assert list(one.history["round"]) == list(other.history["round"])
    assert np.allclose(one.history["objective"], other.history["objective"])
    counted = ["iteration", "numbers_sent", "primal_residual", "price_spread"]
    assert np.allclose(one.history[counted], other.history[counted], rtol=1e-3, atol=1e-7)
    assert (one.iterations, one.numbers_sent) == (other.iterations, other.numbers_sent)


def alive(processes):
    """Those that have not ended within a generous while."""

    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(runs, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return list(filter(runs, processes))


def meddling(action):
    """A method that workers cannot import, which does something in round 20 on rank 1."""

    @dataclass
    class Meddling(ConsensusAdmm):
        def iterate(self, agents, links):
            for estimate in super().iterate(agents, links):
                if links.round == 20 and os.environ.get("PMI_RANK", "1") == "1":
                    action()
                yield estimate

    return Meddling


@pytest.fixture(scope="class")
def one_crew():
    with kept_workers():
        yield


@pytest.mark.usefixtures("one_crew")
class TestAnswers:
    @pytest.mark.parametrize("method", quick_for("consensus-admm", "interior-point"))
    def test_each_method_runs_as_in_one_process(self, method):
        model = model_of("five-bodies-lines")
        assert_same(*(decomposers.solve(model, method, workers=n, max_rounds=200) for n in (1, 2)))

    @pytest.mark.parametrize("method", NEIGHBOURLY)
    def test_each_method_stops_in_the_same_round(self, method):
        model = model_of("microgrid-supply")
        alone, shared = (decomposers.solve(model, method, workers=n) for n in (1, 2))
        assert shared.status == "converged"
        assert_same(alone, shared)

    @pytest.mark.parametrize(
        "method", quick_for("consensus-admm", "interior-point", among=FAULT_TOLERANT)
    )
    def test_bad_links_have_the_same_luck(self, method):
        model, keywords = model_of("ieee30-emission"), {"max_rounds": 600, **BAD_LINKS}
        assert_same(*(decomposers.solve(model, method, workers=n, **keywords) for n in (1, 2)))

    def test_events_go_on_from_the_state_of_all_ranks(self):
        system, events = mesmodel.read_case("five-bodies"), [Event("fail", "eb2-chp")]
        assert_same(*(decomposers.solve(system, events=events, workers=n) for n in (1, 2)))

    def test_a_dive_runs_on_the_ranks(self):
        model = mesmodel.read_case("ten-units").window(0, 1).build()
        alone, shared = (decomposers.solve(model, "auto", workers=n) for n in (1, 2))
        assert (shared.status, shared.bound) == ("feasible", pytest.approx(alone.bound))
        assert_same(alone, shared)

    def test_progress_reaches_the_caller(self):
        decomposition, checks = decomposers.decompose(model_of()), []
        outcome = coordinate(
            decomposition, ConsensusAdmm(), Settings(), workers=2, on_check=checks.append
        )
        assert checks == outcome.checks != [] and outcome.seconds > 0

    @pytest.mark.parametrize("workers", [1, 2])
    def test_ctrl_c_returns_the_last_iterate(self, workers):
        caller = os.getpid()
        method = meddling(lambda: os.kill(caller, signal.SIGINT))
        solution = decomposers.solve(model_of(), method, workers=workers, check_every=10**6)
        assert solution.status == "round-limit" and "Interrupted" in solution.warnings[0]
        assert 20 <= solution.rounds < 100_000
        assert solution.objective == pytest.approx(9257, rel=0.3)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    @pytest.mark.parametrize("workers", [1, 2])
    def test_a_method_that_gives_up_says_why(self, workers):
        class Quitter(ConsensusAdmm):
            def iterate(self, agents, links):
                yield from islice(super().iterate(agents, links), 5 if "g1" in agents.names else 50)
                return "I give up."

        solution = decomposers.solve(model_of(), Quitter, workers=workers)
        assert (solution.status, solution.warnings[0]) == ("stalled", "I give up.")

    def test_a_local_failure_is_a_divergence_as_in_one_process(self):
        def overflow():
            raise FloatingPointError("No longer finite.")

        solution = decomposers.solve(model_of(), meddling(overflow), workers=2)
        assert (solution.status, solution.warnings[0]) == ("diverged", "No longer finite.")

    def test_an_agent_that_is_infeasible_alone_is_named(self):
        model = model_of("wood-wollenberg-3")
        name, block = next(iter(model.unit.items()))
        block.too_much = pyo.Constraint(expr=block.net["power", 0] >= 1e4)
        with pytest.raises(InfeasibleError, match=name):
            decomposers.solve(model, workers=2)


@pytest.mark.long
def test_more_workers_than_agents_with_a_rank_that_only_relays(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = pyo.ConcreteModel()
    model.part = pyo.Block(["a", "b"])
    for block in model.part.values():
        block.x = pyo.Var(bounds=(0, 10))
    a, b = model.part["a"].x, model.part["b"].x
    model.total = pyo.Constraint(expr=a + b == 6)
    model.cost = pyo.Objective(expr=a**2 + 2 * b**2)
    graph = nx.path_graph(["part[a]", "relay", "part[b]"])
    assert decomposers.solve(model, graph=graph, workers=1000).status == "converged"
    assert (a.value, b.value) == pytest.approx((4, 2), rel=1e-4)
    assert not psutil.Process().children() and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: 1 / 0, "Worker 1 failed with ZeroDivisionError"),
        pytest.param(
            lambda: os.kill(os.getpid(), signal.SIGKILL), "was killed", marks=pytest.mark.long
        ),
    ],
)
def test_a_failing_worker_ends_all(action, message):
    with kept_workers():
        decomposers.solve(model_of(), workers=2, max_rounds=1)
        workers = psutil.Process().children(recursive=True)
        with pytest.raises(SolverError, match=message):
            decomposers.solve(model_of(), meddling(action), workers=2)
        assert len(workers) >= 3 and not alive(workers)


def test_refusals_say_what_to_do(monkeypatch):
    with pytest.raises(UnsupportedModelError, match="coordinator"):
        decomposers.solve(model_of(), "exchange-admm", workers=2)
    lock = threading.Lock()
    with pytest.raises(CaseError, match="cannot be sent"):
        decomposers.solve(model_of(), meddling(lambda: lock), workers=2)
    monkeypatch.setattr(wire, "find_spec", lambda name: None)
    with pytest.raises(CaseError, match=r"\[mpi\]: pip install mpi4py mpich"):
        decomposers.solve(model_of(), workers=2)


@pytest.mark.parametrize("ranks", [2, 4])
def test_bodies_stay_whole_and_few_links_cross(ranks):
    decomposition = decomposers.decompose(mesmodel.make_district(24, 2, topology="ring").build())
    rank = split_agents(decomposition, ranks)
    bodies = decomposition.agents.assign(rank=rank).groupby("body")["rank"]
    assert (bodies.nunique() == 1).all()
    ends = rank[decomposition.topology.source], rank[decomposition.topology.target]
    assert (ends[0] < ends[1]).sum() <= 2 * ranks  # an exact cut of the ring has one for each rank
    shards = make_shards(decomposition, rank)
    sizes = [shard.program.size for shard in shards]
    assert sum(sizes) == decomposition.lifted.program.size and max(sizes) < 1.3 * min(sizes)
    assert ranks < 4 or min(len(shard.border) for shard in shards) == 2


SCRIPT = """
import os, pathlib, sys, time
import decomposers, mesmodel
from decomposers.methods.consensus_admm import ConsensusAdmm

class Mine(ConsensusAdmm):
    def iterate(self, agents, links):
        for estimate in super().iterate(agents, links):
            if links.round == 20 and os.environ["PMI_RANK"] == "1":
                {action}
            yield estimate

model = mesmodel.read_case("chp-4"){build}
solution = decomposers.solve(model, Mine, workers=2, {keywords})
print(solution.status, round(solution.objective), *solution.warnings)
"""


def start_script(folder, action, keywords="", under_mpiexec=True, build=""):
    script = folder / "script.py"
    script.write_text(SCRIPT.format(action=action, keywords=keywords, build=build))
    launcher = [find_mpiexec(), "-n", "2"] if under_mpiexec else []
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*launcher, sys.executable, script], cwd=folder, text=True, **pipes)


def start_endless_script(folder, under_mpiexec):
    keywords = "check_every=10**9, max_rounds=10**9"
    process = start_script(folder, "pathlib.Path('running').touch()", keywords, under_mpiexec)
    while not (folder / "running").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    return process, psutil.Process(process.pid).children(recursive=True)


def test_the_command_runs_under_mpiexec():
    command = [Path(sys.executable).with_name("mesmodel"), "solve", "chp-4", "--json"]
    launched = [find_mpiexec(), "-n", "2", *command, "--method", "consensus-admm"]
    done = subprocess.run(launched, stdin=subprocess.DEVNULL, capture_output=True, timeout=120)
    answer = json.loads(done.stdout)
    assert done.returncode == 0 and answer["rounds"] == decomposers.solve(model_of()).rounds
    assert answer["objective"] == pytest.approx(9257.075, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("build", ["", ".build()"])
def test_an_exception_under_mpiexec_is_raised_on_rank_zero(tmp_path, build):
    process = start_script(tmp_path, "raise ValueError('my mistake')", build=build)
    out, err = process.communicate(timeout=120)
    assert process.returncode and not out
    assert err.count("SolverError: Worker 1 failed with ValueError: my mistake") == 1


@pytest.mark.long
def test_ctrl_c_under_mpiexec_returns_once(tmp_path):
    process, ranks = start_endless_script(tmp_path, under_mpiexec=True)
    process.send_signal(signal.SIGINT)
    out, _ = process.communicate(timeout=120)
    assert out.count("round-limit") == out.count("Interrupted in round") == 1
    assert not alive(ranks)


@pytest.mark.long
def test_workers_do_not_outlive_a_killed_caller(tmp_path):
    process, workers = start_endless_script(tmp_path, under_mpiexec=False)
    process.kill()
    process.communicate()
    assert len(workers) >= 3 and not alive(workers)
