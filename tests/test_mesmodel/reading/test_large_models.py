"""The short cuts for large models change no answer."""

import gc
import itertools
import math
import weakref

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

import decomposers
import mesmodel
import validation
from mesmodel.reading.compiler import compile_model
from mesmodel.reading.evaluation import number, numbers
from mesmodel.reading.expressions import ExpressionReader
from mesmodel.reading.understood import free_bounds
from mesmodel.support import collector
from mesmodel.support.graphs import connected_parts

COUNT = 300


def with_a_total(term):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(2))
    for block in m.unit.values():
        block.x = pyo.Var(range(COUNT), bounds=(-10, 10))
    x, y = (list(block.x.values()) for block in m.unit.values())
    m.same = pyo.Constraint(range(COUNT), rule=lambda m, t: x[t] == y[t])
    m.cost = pyo.Objective(expr=sum(each**2 for each in y) + term(x))
    return m


def variance(x):
    mean = sum(x) / COUNT
    return sum((each - mean) ** 2 for each in x)


# All the variables are equal at the optimum, and each pair gives that value in closed form.
TERMS = {
    "a weak target": (lambda x: 1e-3 * (sum(x) - 600) ** 2, 0.6 / 1.3),
    "a stiff target": (lambda x: 1e3 * (sum(x) - 600) ** 2, 6e5 / (1 + 3e5)),
    "a rising price": (lambda x: sum(x) * (0.01 * sum(x) - 8), 1.0),
    "a logarithm": (lambda x: -2400 * pyo.log(sum(x)), 2.0),
    "a variance": (lambda x: variance(x) - 6 * sum(x), 3.0),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("solve", [mesmodel.solve, decomposers.solve])
def test_a_term_on_a_long_sum_stays_sparse(solve, name):
    term, each = TERMS[name]
    m = with_a_total(term)
    assert len(compile_model(m).program.hessian_entries[0]) <= 5 * COUNT
    solution = solve(m)
    assert solution.convex
    assert solution.objective == pytest.approx(pyo.value(m.cost), rel=1e-9)
    assert m.unit[0].x[7].value == pytest.approx(each, rel=1e-4)


@pytest.mark.parametrize("solve", [mesmodel.solve, decomposers.solve])
def test_a_limit_on_the_square_of_a_long_sum_has_its_price(solve):
    m = with_a_total(lambda x: -10 * sum(x))
    m.limit = pyo.Constraint(expr=sum(m.unit[0].x.values()) ** 2 <= 600**2)
    # With b for 600², the cost is b/300 − 10·√b.
    assert solve(m).price_of(m.limit) == pytest.approx(1 / 300 - 5 / 600, rel=1e-4)


@pytest.mark.parametrize("method", ["consensus-admm", "interior-point"])
def test_a_stiff_target_across_agents_passes_validation(method):
    power, demand = {"carrier": "power"}, np.random.default_rng(0).uniform(50, 100, 60)
    units = [mesmodel.Generator(f"g{k}", **power, max=60, cost_lin=20 + 9 * k) for k in range(3)]
    m = mesmodel.System([*units, mesmodel.Load("town", **power, must_run=demand)]).build()
    total = sum(m.unit[g].net["power", t] for g in ("g0", "g1") for t in m.periods)
    m.total_cost.expr += 1e3 * (total - 3000) ** 2
    assert validation.validate(m, method).passed


def test_a_sum_that_is_convex_only_with_its_variables_is_kept():
    m = with_a_total(lambda x: sum(each**2 for each in x) - sum(x) ** 2 / 600 - 6 * sum(x))
    assert mesmodel.solve(m).convex
    assert m.unit[0].x[7].value == pytest.approx(2.0, rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_values_by_recursion_are_pyomo_s(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=lambda m, k: k - 0.6)
    m.unset, m.p = pyo.Var(), pyo.Param(initialize=1.5, mutable=True)
    m.named = pyo.Expression(pyo.Any)
    pool = [*m.x.values(), m.p]
    steps = [
        lambda a, b: a + 2 * b - 1,
        lambda a, b: a * b,
        lambda a, b: a / b,
        lambda a, b: -(a**2),
        lambda a, b: a**0.5,
        lambda a, b: pyo.exp(-a),
        lambda a, b: pyo.log(a),
        lambda a, b: m.named.add(len(m.named), a),
    ]
    for _ in range(120):
        a, b = (pool[k] for k in random.integers(len(pool), size=2))
        pool.append(steps[random.integers(len(steps))](a, b))
    pool += [m.unset, m.x[1] * m.unset, m.unset + 1, 2.5, 3, math.nan]
    found = numbers(pool)
    assert found == pytest.approx(list(map(number, pool)), rel=1e-12, nan_ok=True)
    defined = np.flatnonzero(np.isfinite(found[:126]))
    assert len(defined) > 20
    assert found[defined] == pytest.approx([pyo.value(pool[k]) for k in defined], rel=1e-12)


def test_terms_of_one_outline_are_read_as_each_alone():
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x, m.p = pyo.Var(range(3), initialize=0.5), pyo.Param(initialize=1.5, mutable=True)
    m.x[2].fix()
    steps = [
        *(lambda u, c: c * u, lambda u, c: c + u, lambda u, c: u - c, lambda u, c: c / u),
        *(lambda u, c: u**c, lambda u, c: c**u, lambda u, c: m.p * u, lambda u, c: u * m.x[1]),
        *(lambda u, c: pyo.exp(u), lambda u, c: pyo.sin(u)),
    ]
    reader = ExpressionReader()
    for _ in range(600):
        term = m.x[int(random.integers(3))]
        for k in random.integers(len(steps), size=random.integers(1, 4)):
            term = steps[k](term, [2, 3, 2.5][random.integers(3)])
        assert reader.term(term) == reader._any_term(term), term
    assert 10 < len(reader._shapes) < 150


def test_bounds_are_pyomo_s():
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=1.5, mutable=True), pyo.VarList()
    domains = pyo.Reals, pyo.NonNegativeReals, pyo.UnitInterval
    lows, highs = (None, -math.inf, -1.0, 0, -m.p), (None, math.inf, 0.5, 2, np.float64(3), m.p)
    for domain, *bounds in itertools.product(domains, lows, highs):
        variable = m.x.add()
        variable.domain, variable.bounds = domain, bounds
    found = np.array(free_bounds(list(m.x.values()))[:2]).T
    expected = np.array([variable.bounds for variable in m.x.values()], float)
    assert np.array_equal(found, np.where(np.isnan(expected), [-np.inf, np.inf], expected))


def test_solutions_do_not_share_their_headings():
    system = mesmodel.read_case("ramps-4")
    first = mesmodel.solve(system.build())
    first.dispatch.columns.names, first.costs.columns.name = ["a", "b"], "c"
    second = mesmodel.solve(system.build())
    assert [*second.dispatch.columns.names, second.costs.columns.name] == [
        "unit",
        "carrier",
        "name",
    ]


@pytest.mark.parametrize("seed", range(5))
def test_connected_parts_are_networkx_s(seed):
    graph = nx.relabel_nodes(nx.gnm_random_graph(30, 6 * seed, seed), str)
    expected = [sorted(part, key=int) for part in nx.connected_components(graph)]
    assert connected_parts(graph, graph.edges) == expected


def test_discarded_models_are_still_collected(monkeypatch):
    monkeypatch.setattr(collector, "_MANY", 0)
    monkeypatch.setattr(collector, "_aged", weakref.WeakSet())
    first, second = (mesmodel.make_district(2, 2).build() for _ in range(2))
    assert list(collector._aged) == [first]
    left = [weakref.ref(first), weakref.ref(second)]
    del first, second
    gc.collect()
    assert [each() for each in left] == [None, None]
