"""Ipopt's options, BLAS's threads, and where each wheel is asked for."""

import configparser
import signal
from types import SimpleNamespace

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from packaging.requirements import Requirement
from threadpoolctl import threadpool_info, threadpool_limits

import mesmodel
from decomposers.runtime.threads import one_blas_thread
from mesmodel.reading.compiler import compile_model
from mesmodel.solvers import ipopt_backends
from mesmodel.solvers.ipopt_backends import has_cyipopt
from mesmodel.support.operations import apply_operation
from tests.places import ROOT

each_backend = pytest.mark.parametrize("backend", ["casadi"] + ["cyipopt"] * has_cyipopt())


def solve(backend, **options):
    model = mesmodel.read_case("wood-wollenberg-3").build()
    return mesmodel.solve(model, backend=backend, options=options).objective


def test_ipopt_is_silent_where_a_library_has_turned_logging_on(caplog):
    with caplog.at_level("INFO"):
        solve(None)
    assert not caplog.records


@each_backend
def test_options_of_any_numeric_type(backend, capfd):
    options = {"max_cpu_time": 60, "max_iter": 1e3, "tol": np.float32(1e-8)}
    options |= {"acceptable_iter": np.int64(9), "honor_original_bounds": True}
    assert solve(backend, **options) == pytest.approx(8194.356, abs=1e-3)
    assert capfd.readouterr().out == ""
    for wrong in ({"max_iter": 1.5}, {"tol": None}, {"tol": -1}, {"max_itr": 5}):
        with pytest.raises(mesmodel.CaseError, match="Ipopt"):
            solve(backend, **wrong)


@each_backend
def test_an_options_file_is_read_only_when_named(backend, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("output_file was-read.txt\n")
    assert solve(backend) == pytest.approx(8194.356, abs=1e-3)
    assert not (tmp_path / "was-read.txt").exists()
    solve(backend, option_file_name=tmp_path / "ipopt.opt")
    assert (tmp_path / "was-read.txt").exists()


@pytest.mark.skipif(not has_cyipopt(), reason="needs cyipopt")
@pytest.mark.parametrize(
    ("size", "options", "expected"),
    [(10, {}, "cyipopt"), (5000, {}, "casadi"), (5000, {"linear_solver": "ma57"}, "cyipopt")],
)
def test_the_default_build(size, options, expected):
    found = ipopt_backends.find_backend(None, size, options)
    assert found is ipopt_backends.find_backend(expected, size, options)


@pytest.mark.parametrize("seed", range(3))
def test_casadi_is_given_the_derivatives_that_it_would_find(seed):
    m, draw = pyo.ConcreteModel(), np.random.default_rng(seed).uniform
    m.x = pyo.Var(range(4), bounds=(1, 3))
    x = list(m.x.values())
    m.cost = pyo.Objective(expr=x[0] ** 2 + x[0] * x[3] + pyo.exp(x[1] - 2 * x[2]) + x[3] ** 3)
    m.rows = pyo.ConstraintList()
    for k in range(3):
        m.rows.add(draw() * x[k] * x[3] + pyo.log(x[2] + draw() * x[0]) + x[1] ** 2 + x[k] <= 9)
        m.rows.add(x[k] - draw() * x[3] <= 1)
    program = compile_model(m).program
    problem, given = ipopt_backends._casadi_functions(program)
    point, prices, weight = draw(1, 3, 4), draw(-1, 1, 6), draw()
    lagrangian = weight * problem["f"] + casadi.dot(problem["g"], prices)
    derived = [
        casadi.jacobian(problem["g"], problem["x"]),
        casadi.hessian(lagrangian, problem["x"])[0],
    ]
    own = casadi.Function("own", [problem["x"]], [problem["f"], problem["g"], *derived])
    cost, values, jacobian, hessian = (each.full() for each in own(point))
    assert cost.item() == pytest.approx(program.cost(point))
    assert values.ravel() == pytest.approx(program.row_values(point))
    assert given["jac_g"](point, [])[1].full() == pytest.approx(jacobian)
    assert given["hess_lag"](point, [], weight, prices).full() == pytest.approx(np.triu(hessian))


def test_operations_do_without_pyomos_private_method():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    nodes = {6: m.x * m.y, 5: m.x + m.y, 8: m.x**m.y, 2: abs(m.x), 2 / 3: m.x / m.y}
    for expected, node in nodes.items():
        public = SimpleNamespace(create_node_with_local_data=node.create_node_with_local_data)
        numbers = [2.0, 3.0][: node.nargs()]
        assert apply_operation(node, numbers) == apply_operation(public, numbers) == expected


def test_overlapping_runs_give_blas_its_threads_back():
    def threads():
        return max(library["num_threads"] for library in threadpool_info())

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == 1
        second.__exit__(None, None, None)
        assert threads() == 2


@pytest.mark.parametrize(
    ("system", "machine", "python", "expected"),
    [
        ("linux", "x86_64", "3.13", {"cyipopt-wheels", "mpich"}),
        ("linux", "aarch64", "3.14", {"mpich"}),
        ("darwin", "x86_64", "3.12", {"mpich"}),
        ("darwin", "arm64", "3.11", {"cyipopt-wheels", "mpich"}),
        ("win32", "AMD64", "3.12", {"cyipopt-wheels"}),
    ],
)
def test_wheels_are_asked_for_only_where_they_exist(system, machine, python, expected):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    lines = (extras["cyipopt-wheels"] + extras["mpi"]).strip().splitlines()
    place = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    wanted = {r.name for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(place)}
    assert wanted & {"cyipopt-wheels", "mpich"} == expected


@pytest.mark.skipif(not has_cyipopt(), reason="needs cyipopt")
@pytest.mark.parametrize("callback", ["jacobianstructure", "hessian"])
def test_ctrl_c_within_a_callback_of_cyipopt_is_neither_lost_nor_a_crash(callback, monkeypatch):
    called = getattr(ipopt_backends._Callbacks, callback)

    def pressed(self, *arguments):
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            signal.raise_signal(signal.SIGINT)
        return called(self, *arguments)

    monkeypatch.setattr(ipopt_backends._Callbacks, callback, pressed)
    with pytest.raises(KeyboardInterrupt):
        mesmodel.solve(mesmodel.read_case("chp-4").build(), backend="cyipopt")
