"""Measured data: `Table`, and `[tables]` in a file."""

import os
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline, make_interp_spline
from support import from_text, scalar

from transcribe import InputError, Table, limits
from transcribe.model import graph
from transcribe.model.problem import equations_of

AT, VALUES = np.array([0, 0.3, 1, 2.5, 4]), np.array([1, -2, 0.5, 3, 2])
X, Y = ca.SX.sym("x"), ca.SX.sym("y")
FILE = """
[time]
final = 1
intervals = 2
[controls]
u = [-1, 1]
[tables]
f = {}
[dynamics]
x = "u + f(t)"
"""


def evaluated(expression, points):
    return ca.Function("f", [X], [expression])(np.atleast_2d(points)).full()


@pytest.mark.parametrize(("between", "degree"), [("linear", 1), ("spline", 3)])
def test_values_and_derivatives_are_scipys(between, degree):
    table, spline = Table(AT, VALUES, between), make_interp_spline(AT, VALUES, degree)
    points = np.concatenate([AT, np.linspace(0.01, 3.99, 23)])
    second, first = ca.hessian(table(X), X)
    found = evaluated(ca.vertcat(table(X), first, second), points)
    assert found == pytest.approx(np.array([spline(points, nu) for nu in range(3)]), abs=1e-11)
    assert table(points) == pytest.approx(spline(points))
    assert evaluated(ca.vertcat(table(X), first), [-1, 1e300]).tolist() == [[1, 2], [0, 0]]


def test_a_hold_is_continuous_from_the_right_to_the_last_digit():
    at = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 100_000))
    table = Table(at, np.arange(len(at)), "hold")
    chosen = np.append(np.arange(1, len(at), 997), len(at) - 1)
    points = np.concatenate([at[chosen], np.nextafter(at[chosen], 0), [-np.inf, np.inf]])
    expected = [*chosen, *(chosen - 1), 0, len(at) - 1]
    assert table(points).tolist() == evaluated(table(X), points)[0].tolist() == expected
    assert ca.n_nodes(table(X)) <= 3 and ca.depends_on(table(X), X)


@pytest.mark.parametrize(("between", "degree"), [("linear", 1), ("spline", 3)])
def test_two_arguments(between, degree):
    other = np.array([-1, 0, 2, 3.0])
    values = np.random.default_rng(1).normal(size=(5, 4))
    table = Table([AT, other], values, between)
    surface = RectBivariateSpline(AT, other, values, kx=degree, ky=degree)
    function = ca.Function("f", [X, Y], [table(X, Y)])
    for x, y in [(0.1, -0.5), (3, 2.5), (4, 3), (9, 1), (1, -7)]:
        assert [table(x, y), float(function(x, y))] == pytest.approx([float(surface.ev(x, y))] * 2)
    calls = graph.find_table_calls(table(X, 2 * Y))
    assert [call.knots.tolist() for call in calls] == [AT.tolist(), other.tolist()]


def test_the_graph_knows_a_table_after_pickling_and_substitution():
    table = Table(AT, VALUES, "hold", name="prix €")
    opaque = ca.interpolant("opaque", "linear", [AT], VALUES)
    function = pickle.loads(pickle.dumps(ca.Function("f", [X], [table(2 * X) + opaque(X)])))
    expression = ca.substitute(function(X), X, Y + 1)
    (call,) = graph.find_table_calls(expression)
    assert (call.name, call.between, call.knots.tolist()) == ("prix €", "hold", AT.tolist())
    assert float(ca.substitute(call.argument, Y, 2)) == 6
    assert graph.find_opaque_calls(expression, Y) == ["opaque"]
    assert not graph.is_smooth(table(X), X) and not graph.is_affine(table(X), X)
    assert graph.is_affine(table(X) * Y, Y) and not graph.is_affine(table(X) * Y**2, Y)


def test_a_problem_takes_its_table_to_another_process():
    table = Table(AT, VALUES)
    problem = scalar(lambda t, q, u: table(q) + u)
    program = """
import pickle, sys
from transcribe.model import graph, problem
stated = problem.equations_of(pickle.load(sys.stdin.buffer))
print(stated.dynamics(0, 1.75, 0, []), len(graph.find_table_calls(stated.symbols().f)[0].knots))
"""
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, input=pickle.dumps(problem), capture_output=True, check=True)
    assert done.stdout.split() == [b"1.75", b"5"]


def test_only_a_table_of_the_variables_is_nonsmooth():
    table = Table(AT, VALUES, name="loss")
    of_time = equations_of(scalar(lambda t, q, u: u[0] + table(t) * (t > 0.5)))
    of_state = equations_of(scalar(lambda t, q, u: u[0] + table(q[0])))
    assert of_time.describe_nonsmooth_parts() == []
    assert of_state.describe_nonsmooth_parts() == ["the table 'loss' in the dynamics of x"]


def test_interp_of_time_is_a_table():
    statement = equations_of(scalar(lambda t, q, u: u[0] + np.interp(t, AT, VALUES)))
    (call,) = graph.find_table_calls(statement.symbols().f)
    assert call.knots.tolist() == AT.tolist() and statement.advise_tables() == []


def test_other_ways_to_read_data_work_and_are_pointed_to_a_table():
    times = np.linspace(0, 1, 51)
    interpolant = ca.interpolant("f", "linear", [times], times)
    for data in (interpolant, lambda t: ca.pw_const(t, times[1:], times)):
        statement = equations_of(scalar(lambda t, q, u, data=data: u[0] + data(t)))
        (note,) = statement.advise_tables()
        assert "the dynamics of x" in note and "transcribe.Table" in note
        assert float(statement.dynamics(0.5, 0, 0, [])) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ("{ at = [0, 2, 1], values = [1, 2, 3] }", "at, row 3: 1 follows 2"),
        ("{ at = [0, 1, 1], values = [1, 2, 3] }", "at, row 3: 1 is repeated"),
        ("{ at = [0, 1], values = [1, nan] }", "values, row 2: .*missing"),
        ("{ at = [0, 1], values = [1, 2, 3] }", "expected 2, .*got 3"),
        ("{ at = [0], values = [1] }", "at least two"),
        ("{ at = [0, 1], values = [1, [2]] }", "rows of one length"),
        ('{ at = [0, "x"], values = [1, 2] }', "at, row 2.*only numbers"),
        ('{ at = [0, 1], values = [1, 2], between = "lineal" }', 'expected "hold", "linear"'),
        ("{ at = [[0, 1], [0, 1]], values = [[1, 2], [3, 4]] }", "takes 2 argument"),
        ("{ at = [0, 1] }", "either at and values, or file"),
        ("[0, 1]", "expected { at"),
        ("{ file = 1 }", "a name in quotes"),
        ('{ file = "absent.csv" }', "absent.csv: cannot be read"),
        ('{ file = "." }', "not a regular file"),
    ],
)
def test_mistakes(tmp_path, stated, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, FILE.format(stated))


def from_data(folder, data):
    (folder / "data.csv").write_bytes(data)
    return equations_of(from_text(folder, FILE.format('{ file = "data.csv" }')))


@pytest.mark.parametrize(
    "data",
    [
        b"0,1.5\n2,2.5\n",
        "Prices for 2024\r\n\r\nZeit;Preis €\r\n0;1,5\r\n2;2,5\r\n".encode("cp1252"),
        "t\tprice\n0\t1.5\n2\t2.5".encode("utf-16"),
        b'# logged\n"t","price",\n"0","1.5",\n"2","2.5",\n',
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    assert float(from_data(tmp_path, data).dynamics(1, 0, 0, [])) == 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"t,f\n0,1\n2,2\n1,3\n", "line 4: 1 follows 2"),
        (b"0,1\n0,2\n", "line 2: 0 is repeated"),
        (b"0,1\n1,\n2,3\n", "line 2: .*missing"),
        (b"0,1O\n1,2\n2,3\n", "line 1: '1O' is not a number"),
        (b"0,1,2\n1,2,3\n", "line 1: the values may be in any of the columns '2', '3'"),
        (b"t,f\n", "no rows of numbers"),
    ],
)
def test_mistakes_in_a_file_name_the_line(tmp_path, data, message):
    with pytest.raises(InputError, match=rf"\[tables\] f: .*data.csv: .*{message}"):
        from_data(tmp_path, data)


def test_a_file_over_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_FILE_BYTES", 5)
    with pytest.raises(InputError, match="over the limit"):
        from_data(tmp_path, b"0,1\n1,2\n")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        from_text(tmp_path, FILE.format('{ file = "pipe" }'))
