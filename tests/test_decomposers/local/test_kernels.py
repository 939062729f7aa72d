"""The compiled loops give the answers of the other engines, and only large cases load them."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import decomposers
import mesmodel
from decomposers import kernels
from decomposers.local import envelope, solver
from decomposers.scaling.sizes import LocalSizes
from mesmodel import Generator, Load, Renewable, Storage, System
from mesmodel.reading.compiler import compile_model
from mesmodel.solvers.ipopt import run_ipopt

pytestmark = pytest.mark.skipif(not kernels.can_compile(), reason="Numba is not installed")


@pytest.fixture
def settled(monkeypatch):
    """For each call of the compiled loops, whether they left no piece to another engine."""
    calls, exchange = [], envelope.EnvelopeEngine._exchange

    def noted(*arguments):
        calls.append(not len(left := exchange(*arguments)))
        return left

    monkeypatch.setattr(solver, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(envelope.EnvelopeEngine, "_exchange", noted)
    return calls


def bordered_pieces(seed):
    """Chains with ramps, some of them under one size, a budget or an exact total."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.rows, m.unit, cost = pyo.ConstraintList(), pyo.Block(range(4)), 0
    for block in m.unit.values():
        length = int(random.integers(2, 70))
        block.x, block.size = pyo.Var(range(length), bounds=(0, 1)), pyo.Var(bounds=(0, None))
        x, (sized, budget, total) = list(block.x.values()), random.random(3) < 0.5
        for t in range(length):
            m.rows.add((-0.3, x[t] - x[t - 1], 0.3))
            cost += random.uniform(0.05, 1) * x[t] ** 2 - random.uniform(-0.5, 1) * x[t]
            if sized:
                m.rows.add(x[t] <= random.uniform(0.5, 1) * block.size)
        if budget:
            m.rows.add(sum(random.uniform(0.5, 1) * each for each in x) <= 0.3 * length)
        if total:
            m.rows.add(sum(x) == 0.2 * length)
        m.rows.add(x[0] <= block.size)
        cost += random.choice([0.01, 0.1, 1.0]) * length * block.size
    m.cost = pyo.Objective(expr=cost)
    return compile_model(m).program


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.long] * (s >= 3)) for s in range(8)]
)
def test_bands_with_borders_match_ipopt(seed, settled):
    program = bordered_pieces(seed)
    pattern = abs(program.matrix)
    piece = sparse.csgraph.connected_components(pattern.T @ pattern)[1].astype(int)
    ones, row_piece = np.ones(program.size), piece[pattern.indices[pattern.indptr[:-1]]]
    limits = program.lower, program.upper
    sizes = LocalSizes(ones, np.ones(program.row_count), ones, piece, row_piece, *limits)
    local = solver.LocalSolver(program, sparse.csr_array((0, program.size)), sizes, 0 * ones)
    for extra in np.random.default_rng(seed).uniform(0, 0.5, (2, program.size)):
        for _ in range(4):
            answer = local.minimise(extra)
        best = run_ipopt(program.with_cost(program.linear + extra, program.quadratic))
        assert settled[-3:] == [True] * 3  # only a jump in prices may need another engine
        assert answer.x == pytest.approx(best.x, abs=1e-5)
        held = answer.bound_multipliers + answer.row_multipliers @ program.matrix
        assert program.gradient(answer.x) + extra + held == pytest.approx(0, abs=1e-7)


def test_sizes_mostly_need_no_other_engine(settled):
    random, power = np.random.default_rng(0), {"carrier": "power"}
    store = {"energy_max": 4, "charge_max": 1, "discharge_max": 1, "charge_efficiency": 0.9}
    model = System(
        [
            Generator("gas", **power, max=1, cost_lin=50, capacity_cost=900),
            Renewable("wind", **power, max=random.uniform(0, 1, 72), capacity_cost=700),
            Storage("built", **power, **store, cyclic=True, capacity_cost=300),
            Storage("unbuilt", **power, **store, cyclic=True, capacity_cost=600),
            Load("town", **power, must_run=random.uniform(50, 100, 72)),
        ]
    ).build()
    run = decomposers.solve(model)
    assert run.status == "converged" and np.mean(settled) > 0.5
    assert run.objective == pytest.approx(mesmodel.solve(model).objective, rel=1e-5)
    assert model.unit["built"].capacity.value > 1 > 1e4 * model.unit["unbuilt"].capacity.value


@pytest.mark.parametrize(
    "links", [pytest.param({}, marks=pytest.mark.long), {"loss": 0.2, "delay": 1}]
)
def test_a_fused_loop_rounds_as_numpy_does(links, monkeypatch):
    model = mesmodel.make_district(3, 2, linear=True).build()
    plain = decomposers.solve(model, max_rounds=160, **links)
    monkeypatch.setattr(kernels, "_WORTH_FUSING", 0)
    fused = decomposers.solve(model, max_rounds=160, **links)
    assert plain.rounds > 120  # so it has anchored
    assert fused.history.equals(plain.history)
    assert fused.dispatch.equals(plain.dispatch)


LOOP = """
import collections, sys, numpy as np
from decomposers import kernels

Pair = collections.namedtuple("Pair", "source target")
FACTOR = 2

@kernels.inlined
def scaled(value):
    return FACTOR * value

def loop(pair):
    for i in range(len(pair.source)):
        pair.target[i] = scaled(pair.source[i])

kernels.compiled(loop, pair := Pair(np.ones(1), np.full(1, 5.0)))()
print(pair.target[0], len(kernels.compilations), "numba" in sys.modules)
"""


def test_machine_code_is_kept_and_a_damaged_file_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert run_script(LOOP) == ["2.0", "1", "True"]
    (kept,) = tmp_path.glob("*/*")
    kept.write_bytes(kept.read_bytes()[:100])
    assert run_script(LOOP) == ["2.0", "1", "True"]
    assert run_script(LOOP) == ["2.0", "0", "False"]


@pytest.mark.long
def test_machine_code_of_an_earlier_version_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    run_script(LOOP)
    for old, new, result in [
        ("FACTOR = 2", "FACTOR = 4", "4.0"),
        ("FACTOR * value", "FACTOR + value", "3.0"),
        ("source target", "target source", "10.0"),
    ]:
        assert run_script(LOOP.replace(old, new))[:2] == [result, "1"]


@pytest.mark.long
def test_machine_code_that_cannot_be_kept_still_runs(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert run_script(LOOP) == ["2.0", "1", "True"]


def test_a_later_process_runs_the_loops_without_loading_numba():
    script = (
        "import sys, mesmodel, decomposers.kernels, decomposers.local.solver\n"
        "decomposers.kernels._WORTH_FUSING = decomposers.local.solver._WORTH_COMPILING = 0\n"
        "decomposers.solve(mesmodel.make_district(3, 48).build(), max_rounds=8)\n"
        "print(len(decomposers.kernels.loads) >= 2, 'numba' in sys.modules)"
    )
    assert ["True", "False"] in (run_script(script) for _ in range(2))


def test_a_fused_loop_takes_arrays_with_gaps(monkeypatch):
    @kernels.fused
    def double(x):
        for i in kernels.each(len(x)):
            x[i] *= 2

    monkeypatch.setattr(kernels, "_WORTH_FUSING", 0)
    double((x := np.ones(4))[::2])
    assert x.tolist() == [2, 1, 2, 1]


def test_a_run_that_ran_out_of_time_says_if_it_compiled(monkeypatch):
    model = mesmodel.read_case("chp-4").build()
    assert "compiling" not in decomposers.solve(model, time_limit=1e-6).warnings[0]
    monkeypatch.setattr("decomposers.runtime.loop.compilations", [np.inf])
    assert "compiling" in decomposers.solve(model, time_limit=1e-6).warnings[0]


def test_a_unit_of_size_zero_supplies_nothing(settled):
    m = pyo.ConcreteModel()
    m.x, m.size = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.limit = pyo.Constraint(expr=m.x <= m.size)
    m.cost = pyo.Objective(expr=m.x**2 / 2 - 5e-11 * m.x + m.size)
    program, ones, zeros = compile_model(m).program, np.ones(2), np.zeros(2, int)
    sizes = LocalSizes(ones, ones[:1], ones, zeros, zeros[:1], program.lower, program.upper)
    local = solver.LocalSolver(program, sparse.csr_array((0, 2)), sizes, 0 * ones)
    for _ in range(3):
        answer = local.minimise(0 * ones)
    assert all(settled) and answer.x == pytest.approx(0, abs=1e-14)


def run_script(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_small_case_does_not_load_numba():
    assert run_script(
        "import sys, mesmodel, decomposers\n"
        "model = mesmodel.read_case('five-bodies-day-lines').build()\n"
        "print('networkx' in sys.modules)\n"
        "print(decomposers.solve(model, max_rounds=40).rounds, 'llvmlite' in sys.modules)"
    ) == ["False", "40", "False"]


@pytest.mark.long
def test_a_large_case_runs_without_numba():
    assert run_script(
        "import sys; sys.modules['numba'] = None\n"
        "import mesmodel, decomposers.kernels, decomposers.local.solver\n"
        "decomposers.kernels._WORTH_FUSING = decomposers.local.solver._WORTH_COMPILING = 0\n"
        "print(decomposers.solve(mesmodel.make_district(2, 2).build()).status)"
    ) == ["converged"]


def test_a_missing_numba_is_noticed(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert not kernels.can_compile.__wrapped__()


def test_few_pieces_of_a_linear_case_cycle(monkeypatch):
    monkeypatch.setattr(solver, "_WORTH_COMPILING", 0)
    left, exchange = [], envelope.EnvelopeEngine._exchange
    monkeypatch.setattr(
        envelope.EnvelopeEngine, "_exchange", lambda *a: left.append(exchange(*a)) or left[-1]
    )
    decomposers.solve(mesmodel.make_district(12, 24, linear=True).build(), max_rounds=30)
    assert left and sum(map(len, left)) < 35  # about 60 if all wrong sides always change
