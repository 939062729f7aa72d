"""The cheap residual spares checks, and never decides a run."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import pytest

import decomposers
import mesmodel
from decomposers.local.solver import Answer
from decomposers.methods.consensus_admm import ConsensusAdmm
from decomposers.runner import coordinate
from decomposers.runtime.loop import Settings
from tests.test_decomposers.termination.claims import sites

SCREENED = Settings(is_one_of_many=True)


@dataclass
class Misreporting(ConsensusAdmm, register=False):
    said: float = 0.0

    def iterate(self, agents, links):
        for estimate in super().iterate(agents, links):
            yield replace(estimate, residual=lambda: np.full(len(agents.arc_slot), self.said))


def split(seed=0, **shape):
    return decomposers.decompose(mesmodel.make_district(3, 2, seed=seed, **shape).build())


@pytest.mark.parametrize("seed", range(3))
def test_fewer_checks_give_the_same_answer(seed):
    whole = split(seed)
    plain, screened = (coordinate(whole, ConsensusAdmm(), each) for each in (Settings(), SCREENED))
    assert plain.status == screened.status == "converged"
    assert len(screened.checks) < len(plain.checks)
    assert screened.number_counts[-1] < plain.number_counts[-1]
    assert screened.checks[-1].error <= SCREENED.tol
    assert screened.x == pytest.approx(plain.x, abs=1e-4 * np.abs(plain.x).max())


@pytest.mark.parametrize("said", [0.0, 1e9, np.nan])
def test_a_false_residual_only_moves_the_checks(said):
    whole = split()
    plain = coordinate(whole, ConsensusAdmm(), Settings())
    outcome = coordinate(whole, Misreporting(said=said), SCREENED)
    before, passed = outcome.checks[-2:]
    assert outcome.status == "converged" and passed.error <= SCREENED.tol
    assert passed.round >= plain.checks[-1].round and passed.round - before.round == 5


def test_a_kink_is_not_passed_by_a_check_that_follows_none():
    """The mismatch is large at the fourth check, and then stands within `tol` as prices rise."""
    model, (cheap, dear) = sites((0, 100), (0, 50))
    model.cost = pyo.Objective(expr=20 * cheap + 90 * dear)
    model.balance = pyo.Constraint(expr=cheap + dear == 100.0001)

    class Kinked(decomposers.Method, register=False):
        def iterate(self, agents, links):
            while True:
                links.exchange(arcs := np.ones(len(agents.arc_slot)))
                x = np.array([100.0 if links.round > 22 else 90.0, 0.0])
                price = np.full(len(agents.share), 30 + 1e-3 * links.round)
                answer = Answer(x, np.zeros(2), np.zeros(0))
                yield decomposers.Estimate(answer, price, is_exact=True, residual=arcs.copy)

    outcome = coordinate(decomposers.decompose(model), Kinked(), replace(SCREENED, max_rounds=120))
    assert min(check.error for check in outcome.checks) <= SCREENED.tol
    assert outcome.status == "round-limit"


def test_a_large_case_is_screened_unless_told_when_to_check():
    model = mesmodel.make_district(12, 24).build()
    gaps = np.diff(decomposers.solve(model, max_rounds=60).history["round"])
    assert gaps[0] >= 15
    told = decomposers.solve(model, max_rounds=30, check_every=5)
    assert set(np.diff(told.history["round"])) == {5}
