"""Every engine gives the answer that Ipopt gives for the same local problems."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import decomposers
import mesmodel
from decomposers.agents import Agents
from decomposers.local import dense, large, solver
from decomposers.partition.shard import Scales, make_shards
from mesmodel.solvers.ipopt import run_ipopt


def agents_of(system):
    (shard,) = make_shards(decomposers.decompose(system.build()))
    slots = np.ones(len(shard.share))
    return Agents(shard, Scales(100 * slots, 20 * slots, 2000.0))


def assert_matches_ipopt(agents, seed):
    random, program = np.random.default_rng(seed), agents.program
    for _ in range(2):  # the second starts warm, from other prices and penalties
        price = random.uniform(-10, 60, len(agents.share))
        penalty = 10 ** random.uniform(-2, 0, len(price))
        for _ in range(5):
            answer = agents.respond(price, penalty)
        penalised = replace(
            program,
            linear=program.linear - agents.revenue(price + penalty * agents.share),
            squares=sparse.vstack(
                [program.squares, sparse.diags_array(penalty**0.5) @ agents.coupling], "csr"
            ),
        )
        best = run_ipopt(penalised).x
        assert agents.injection(answer.x) == pytest.approx(agents.injection(best), abs=2e-3)
        held = answer.bound_multipliers + answer.row_multipliers @ program.matrix
        assert penalised.gradient(answer.x) + held == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("linear", [pytest.param(False, marks=pytest.mark.long), True])
@pytest.mark.parametrize(
    "limits",
    [
        {"_SMALLEST_BATCH": 1},
        {"_SMALLEST_BATCH": 10**6},
        {"LARGEST_DENSE": 0, "_WIDEST_BAND": 0},
        {"_WORTH_COMPILING": 0},
    ],
    ids=["banded", "daqp", "piqp", "envelope"],
)
def test_each_engine_agrees_with_ipopt(limits, linear, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(solver, name, value)
    assert_matches_ipopt(agents_of(mesmodel.make_district(4, 5, seed=3, linear=linear)), seed=1)


def test_ipopt_takes_over_where_the_engines_fail(monkeypatch):
    for engine in (dense.DenseEngine, dense.RescaledEngine, large.SparseEngine):
        monkeypatch.setattr(engine, "solve", lambda self, q, pieces: pieces.tolist())
    assert_matches_ipopt(agents_of(mesmodel.read_case("chp-4")), seed=2)


def test_answers_updated_round_by_round_do_not_drift_or_change_later(monkeypatch):
    system, random = mesmodel.make_district(2, 6, seed=4), np.random.default_rng(0)
    plain, compiled = agents_of(system), agents_of(system)
    price = random.uniform(0, 50, len(plain.share))
    plain.respond(price, 0.3)  # which chooses its engines
    monkeypatch.setattr(solver, "_WORTH_COMPILING", 0)
    kept = compiled.respond(price, 0.3)
    copies = [part.copy() for part in kept]
    for _ in range(300):
        price = price + random.normal(0, 0.01, len(price))
        expected, answer = plain.respond(price, 0.3), compiled.respond(price, 0.3)
    assert plain.injection(answer.x) == pytest.approx(plain.injection(expected.x), abs=1e-7)
    rows = (program := plain.program).matrix @ answer.x
    assert rows == pytest.approx(rows.clip(program.row_lower, program.row_upper), abs=1e-10)
    assert all(map(np.array_equal, kept, copies))


def test_no_digit_of_an_answer_depends_on_another_agents_prices(monkeypatch):
    monkeypatch.setattr(solver, "_WORTH_COMPILING", 0)
    system, random = mesmodel.make_district(2, 6, linear=True), np.random.default_rng(1)
    one, other = agents_of(system), agents_of(system)
    is_same = one.slot_agent % 2 == 0
    for price, noise in random.uniform(0, 50, (10, 2, len(is_same))):
        x = one.respond(price, 0.3).x
        y = other.respond(np.where(is_same, price, noise), np.where(is_same, 0.3, noise)).x
        assert (x == y)[one.variable_agent % 2 == 0].all() and (x != y).any()
