"""`validate` does once what both sides need, and its shortcuts change no number."""

import copy

import numpy as np
import pyomo.environ as pyo
import pytest

import decomposers
import mesmodel
import validation
from decomposers.decomposition import model as decomposition
from mesmodel.reading import compiler
from mesmodel.synthetic.extended import extended_case
from validation.checks import expressions
from validation.checks.comparison import Prices
from validation.checks.problem import Problem

METHODS = ["consensus-admm", "interior-point"]


def counted(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def test_one_compile_and_one_split_give_each_side_its_own_answer(monkeypatch):
    system = mesmodel.read_case("ramps-4")
    compiles = counted(monkeypatch, compiler, "_compiled")
    splits = counted(monkeypatch, decomposition, "split")
    report = validation.validate(system, METHODS)
    assert report.passed and (len(compiles), len(splits)) == (1, 1)
    assert report.reference.objective == mesmodel.solve(system.build()).objective
    for method in METHODS:
        shared, alone = report[method].solution, decomposers.solve(system, method)
        assert shared.rounds == alone.rounds and shared.dispatch.equals(alone.dispatch)


def test_a_model_that_has_changed_is_compiled_anew():
    model = mesmodel.read_case("wood-wollenberg-3").build()
    before = validation.validate(model).reference.objective
    next(model.component_data_objects(pyo.Objective, active=True)).expr += 100
    report = validation.validate(model)
    assert report.passed and report.reference.objective == pytest.approx(before + 100)


@pytest.mark.parametrize("seed", range(12))
def test_flat_expressions_are_read_as_any_other(seed, monkeypatch):
    model = extended_case(seed).model
    fast = Problem(model)
    monkeypatch.setattr(expressions, "_FLAT", ())
    plain = Problem(model)
    assert list(map(id, fast.variables.values())) == list(map(id, plain.variables.values()))
    np.testing.assert_array_equal(fast.cost, plain.cost)
    np.testing.assert_array_equal(fast.rows.toarray(), plain.rows.toarray())


def test_prices_by_position_are_those_by_name():
    model = mesmodel.read_case("ramps-4").build()
    answer = decomposers.solve(model)
    prices, stored = Prices(Problem(model), answer), copy.deepcopy(answer)
    assert not stored._numbers.constraints.members
    for spreads in (False, True):
        assert prices.read(answer, spreads).any()
        np.testing.assert_array_equal(prices.read(answer, spreads), prices.read(stored, spreads))
