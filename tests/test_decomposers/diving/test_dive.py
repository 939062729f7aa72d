"""The dive steers by what travels over the links, and by no constant and no loose limit."""

import queue
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import decomposers
from decomposers.agents import Agents
from decomposers.diving.figures import Decision
from decomposers.diving.propagation import implied_by_all
from decomposers.diving.relaxations import CLOSE, FINAL, ROUGH, Relaxations
from decomposers.diving.runs import Runs
from decomposers.local.solver import LocalSolver
from decomposers.methods.consensus_admm import ConsensusAdmm
from decomposers.methods.interior_point import InteriorPoint
from decomposers.network.exchange import Network
from decomposers.network.faults import Faults
from decomposers.network.trees import Trees
from decomposers.parallel.job import Job, packed, run_job
from decomposers.parallel.pool import _merged
from decomposers.parallel.wire import Border
from decomposers.partition.shard import make_shards
from decomposers.runtime.loop import Settings
from mesmodel import Generator, Grid, InfeasibleError, Line, Load, System
from mesmodel.presolve.bounds import decided, implied_bounds
from tests.test_decomposers.diving.switching_cases import switching_case

HEAT = {"carrier": "heat"}
DEMAND = [4, 45, 22]
OPTIMUM = 4 * 70 + (600 + 45 * 25) + (600 + 22 * 25)  # the backup alone is cheaper below 13.3


def boilers(limit=100, *more):
    main = {"min": 8, "max": limit, "cost_lin": 25, "cost_const": 600, "switchable": True}
    units = [Generator("main", **HEAT, **main), Generator("backup", **HEAT, max=30, cost_lin=70)]
    return System([*units, Load("town", **HEAT, must_run=DEMAND), *more]).build()


@pytest.mark.parametrize("method", ["interior-point", "consensus-admm"])
@pytest.mark.parametrize("can_dump", [False, True], ids=["implied by the load", "not implied"])
def test_a_loose_limit_hides_no_decision(can_dump, method):
    dump = [Grid("cooler", **HEAT, import_max=0, buy_price=0, sell_price=0)] * can_dump
    run = decomposers.solve(boilers(3e9, *dump), method)
    assert (run.status, run.objective) == ("feasible", approx(OPTIMUM, rel=1e-4))
    assert run.commitment["main"].tolist() == [0, 1, 1] and run.bound <= OPTIMUM
    assert run.prices.iloc[:, 0].tolist() == approx([70, 25, 25], rel=1e-3)


@pytest.mark.parametrize("faults", [Faults(), Faults(loss=0.3, delay=2)])
def test_a_load_two_lines_away_limits_a_big_m_over_the_links(faults):
    power = {"carrier": "power"}
    plant = Generator("plant", body="a", **power, max=1e9, cost_lin=1, switchable=True)
    lines = [Line(a + b, **power, from_=a, to=b) for a, b in ("ab", "bc")]
    model = System([plant, *lines, Load("town", body="c", **power, must_run=50)]).build()
    (shard,) = make_shards(split := decomposers.decompose(model))
    network = Network(shard, faults, 10**4)
    output = [each.name for each in split.compiled.variables].index("unit[plant].output[0]")
    assert 50 <= implied_by_all(Trees(shard, network))[1][output] < 55
    assert network.number_counts[-1] > 0


@pytest.mark.parametrize("method", ["interior-point", "consensus-admm"])
@pytest.mark.parametrize(("least", "sun"), [(-20, 0), (0, 30)], ids=["can draw", "sun meets load"])
def test_a_period_with_nothing_left_to_supply_has_a_schedule_and_a_close_bound(least, sun, method):
    unit = {**HEAT, "max": 50, "switchable": True}
    units = [
        Generator("cheap", **unit, min=least, cost_lin=10, cost_const=100, start_cost=20, min_up=2),
        Generator("dear", **unit, min=10, cost_lin=30),
        Generator("sun", **HEAT, min=sun, max=sun),
        Load("town", **HEAT, must_run=sun + np.array([30, 0, 60])),
    ]
    run = decomposers.solve(System(units).build(), method)
    assert (run.status, run.objective) == ("feasible", approx(320 + 80 * 10 + 300, rel=1e-4))
    assert 1200 < run.bound <= 1420


def test_a_row_that_was_cut_has_no_price_unless_it_binds_as_written():
    model = pyo.ConcreteModel()
    model.plant = pyo.Block(range(2))
    cheap, dear = model.plant.values()
    for block, most in ((cheap, 40), (dear, None)):
        block.x, block.on = pyo.Var(bounds=(0, most)), pyo.Var(domain=pyo.Binary)
        block.link = pyo.Constraint(expr=block.x <= 1e11 * block.on)
    model.need = pyo.Constraint(expr=cheap.x + dear.x == 65)
    model.cost = pyo.Objective(expr=10 * cheap.x + 30 * dear.x + 200 * (cheap.on + dear.on))
    run = decomposers.solve(model, "interior-point")
    assert (run.status, run.objective) == ("feasible", approx(400 + 750 + 400, rel=1e-5))
    prices = [run.price_of(row) for row in (model.need, cheap.link, dear.link)]
    assert prices == approx([30, 0, 0], abs=1e-3)


def test_a_constant_changes_neither_the_schedule_nor_the_rounds():
    def run(constant, by_variable):
        model = boilers()
        model.unit["backup"].lease = lease = pyo.Var(bounds=(0, 2))
        model.unit["backup"].signed = pyo.Constraint(expr=lease == 1)
        model.total_cost.expr += constant + by_variable * lease
        return decomposers.solve(model, "interior-point")

    plain = run(0, 0)
    assert plain.objective == approx(OPTIMUM, rel=1e-5)
    for constant in (3e8, -OPTIMUM):
        other = run(constant, 0)
        assert (other.rounds, other.numbers_sent) == (plain.rounds, plain.numbers_sent)
        assert other.objective - constant == approx(plain.objective)
        assert other.bound - constant == approx(plain.bound)
    assert run(0, 1e5).objective - 1e5 == approx(OPTIMUM, rel=1e-3)


@pytest.mark.parametrize("limit", [3, 60])
def test_the_round_limit_holds_for_the_whole_search(limit):
    run = decomposers.solve(boilers(), "interior-point", max_rounds=limit)
    assert limit - 1 <= run.rounds <= limit


def steps_from_the_root(seed):
    """A case's solves, its root, and the boxes that switch one of its open decisions on."""
    (shard,) = make_shards(decomposers.decompose(switching_case(seed).build()))
    solves = Relaxations(Runs(shard, ConsensusAdmm(), Settings(), None, None, lambda: False))
    root = solves.root()
    columns = solves.figures.columns[solves.rounding.openness(root.x) > 0.05][:3]
    assert len(columns)
    return solves, root, [root.box.after([Decision(0, k, 0.0, True)]) for k in columns]


@pytest.mark.parametrize("seed", [3, pytest.param(4, marks=pytest.mark.long)])
def test_a_rough_solve_finds_the_cost_sooner_and_builds_one_local_solver(seed, monkeypatch):
    solves, root, boxes = steps_from_the_root(seed)
    built, build = [], Agents.new_solver

    def solved(box, accuracy, cutoff=np.inf):
        begun = solves.runs.round
        return solves.solve(
            box, root.outcome.state, cutoff, accuracy
        ).cost, solves.runs.round - begun

    exact = [solved(box, FINAL) for box in boxes]
    monkeypatch.setattr(Agents, "new_solver", lambda self: built.append(self) or build(self))
    for box, (cost, rounds) in zip(boxes, exact, strict=True):
        (rough, few), (close, more) = solved(box, ROUGH), solved(box, CLOSE)
        assert rough == approx(cost, abs=1e-3 * root.traded) and few < rounds / 2
        assert close == approx(cost, abs=5e-5 * root.traded)
        early, fewer = solved(box, CLOSE, cutoff := cost - 0.01 * root.traded)
        assert early > cutoff and fewer < more / 2
    assert len(built) == 1


@pytest.mark.parametrize("seed", [3, pytest.param(4, marks=pytest.mark.long)])
def test_a_local_solver_with_new_bounds_answers_as_a_new_one(seed):
    solves, root, boxes = steps_from_the_root(seed)
    whole, agents = solves._program, solves._agents
    linear = -agents.revenue(root.outcome.price)
    for box in [
        *boxes,
        root.box.with_values(whole.integers, root.box.lower),
        root.box,
    ]:
        lower, upper = implied_bounds(whole, *box)
        program = decided(whole, lower, upper)
        if (lower > upper).any():
            continue
        agents._rebounded(replace(solves.runs.shard, program=program), agents.scales)
        pair = agents._solver, LocalSolver(program, agents.coupling, agents.sizes, agents.start)
        for solver in pair:
            solver.set_penalties(1.0, agents.sizes.cost_scale / agents.sizes.variable**2)
        kept, new = (solver.minimise(linear).x / agents.sizes.variable for solver in pair)
        assert kept == approx(new, abs=1e-6)


def test_a_dive_ends_where_the_decisions_leave_every_price_at_zero():
    plant = Generator("main", **HEAT, min=8, max=100, cost_const=600, switchable=True)
    dump = Grid("cooler", **HEAT, import_max=3, buy_price=0, sell_price=0)
    town = Load("town", **HEAT, must_run=[2, 45])
    run = decomposers.solve(System([plant, dump, town]).build())
    assert (run.status, run.objective) == ("feasible", approx(600)) and run.rounds < 1000


class Queues:
    """A `Wire` between threads."""

    def __init__(self, boxes, rank):
        self.send = lambda content, to, tag: boxes[rank, to].put(content)
        self.receive = lambda peer, tag, seconds=None: boxes[peer, rank].get(timeout=60)
        self.flush = lambda: None


def on_ranks(model, method, ranks, faults=None):
    pytest.importorskip("cloudpickle")
    split = decomposers.decompose(model, graph=nx.path_graph(["main", "backup", "town"]))
    shards = make_shards(split, np.array(ranks))
    boxes = {(s.rank, peer): queue.SimpleQueue() for s in shards for peer in s.border}

    def work(shard):
        border = Border(Queues(boxes, shard.rank), shard)
        settings = Settings(recorded=999, faults=faults or Faults())
        report = run_job(Job(shard, packed(method), settings), border, lambda: False)
        border.close()
        return report

    with ThreadPoolExecutor(len(shards)) as pool:
        reports = list(pool.map(work, shards))
    assert all(box.empty() for box in boxes.values())
    for report in reports:
        if isinstance(report, Exception):
            raise report
    return _merged(shards, reports)


@dataclass
class Frail(InteriorPoint, register=False):
    """The main boiler's agent breaks down in each solve that has it on in the last hour."""

    error: type = FloatingPointError

    def iterate(self, agents, links):
        program = agents.program
        for estimate in super().iterate(agents, links):
            if program.lower[program.integers[-1:]].any():
                raise self.error("It broke.")
            yield estimate


@pytest.mark.parametrize("error", [FloatingPointError, InfeasibleError])
def test_ranks_dive_as_one_process_does_past_a_dead_end_that_only_one_sees(error):
    one, three = (on_ranks(boilers(), Frail(error=error), r) for r in ([0] * 3, [1, 0, 2]))
    assert one.status == three.status == "converged"
    assert three.x[decomposers.decompose(boilers()).lifted.program.integers].tolist() == [0, 1, 0]
    assert list(one.number_counts) == list(three.number_counts)
    assert (three.x, three.bound) == (approx(one.x, abs=1e-7), approx(one.bound))
    assert list(one.record.rounds) == list(three.record.rounds)


@pytest.mark.parametrize(
    "faults", [Faults(), pytest.param(Faults(loss=0.2, delay=1), marks=pytest.mark.long)]
)
def test_ranks_end_their_rough_solves_as_one_process_does(faults):
    one, three = (on_ranks(boilers(), ConsensusAdmm(), r, faults) for r in ([0] * 3, [1, 0, 2]))
    assert one.status == three.status == "converged"
    assert list(one.number_counts) == list(three.number_counts)
    assert three.x == approx(one.x, abs=1e-7)


def test_what_ends_the_dive_on_one_rank_ends_it_on_all():
    model = boilers()
    cut = on_ranks(model, Frail(error=KeyboardInterrupt), [1, 0, 2])
    assert (cut.interrupted, cut.status) == (True, "round-limit") and cut.bound < OPTIMUM
    model.unit["backup"].more = pyo.Constraint(expr=model.unit["backup"].output[0] >= 31)
    with pytest.raises(InfeasibleError, match="backup"):
        on_ranks(model, ConsensusAdmm(), [1, 0, 2])
