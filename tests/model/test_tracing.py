"""Ordinary Python in a model works, or the error names something that does."""

import subprocess
import sys
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, interp1d
from support import COSTS, TIME_LIMIT, parking

from transcribe import InputError, Table
from transcribe.model.problem import equations_of

T, Q, U = 1.5, np.array([0.7, -0.4]), np.array([0.3])
TIMES = np.arange(5.0)
DATA = TIMES**2
SPLINE = CubicSpline(TIMES, DATA)


def mass_matrix(q):
    return np.array([[2 + np.cos(q[0]), 0.1], [0.3, 1]])


def traced_rhs(dynamics):
    traced = equations_of(parking().replace(dynamics=dynamics)).dynamics
    return traced(T, Q, U, []).full().ravel()


@pytest.fixture(params=[0, 1])
def numpy_mode(request):
    if not hasattr(ca.GlobalOptions, "setNumpyMode"):
        yield
        return
    options, before = ca.GlobalOptions, ca.GlobalOptions.getNumpyMode()
    options.setNumpyMode(request.param)
    yield
    after = options.getNumpyMode()
    options.setNumpyMode(before)
    assert after == request.param


# What was written, what the error says, and that advice followed.
REWRITES = {
    "solve": (
        lambda t, q, u: np.linalg.solve(mass_matrix(q), [q[1], u[0]]),
        "casadi.solve",
        lambda t, q, u: ca.solve(mass_matrix(q), ca.vertcat(q[1], u[0])),
    ),
    "inv": (
        lambda t, q, u: np.linalg.inv(mass_matrix(q)) @ q,
        "casadi.inv",
        lambda t, q, u: ca.inv(mass_matrix(q)) @ q,
    ),
    "det": (
        lambda t, q, u: [np.linalg.det(mass_matrix(q)), u[0]],
        "casadi.det",
        lambda t, q, u: [ca.det(mass_matrix(q)), u[0]],
    ),
    "polyval": (
        lambda t, q, u: [np.polyval([1, 2, 3], q[0]), u[0]],
        "casadi.polyval",
        lambda t, q, u: [ca.polyval(ca.DM([1, 2, 3]), q[0]), u[0]],
    ),
    "and": (
        lambda t, q, u: [(t > 1) & (t < 2), u[0]],
        "np.logical_and",
        lambda t, q, u: [np.logical_and(t > 1, t < 2), u[0]],
    ),
    "or": (
        lambda t, q, u: [(t < 1) | (t > 2), u[0]],
        "np.logical_or",
        lambda t, q, u: [np.logical_or(t < 1, t > 2), u[0]],
    ),
    "spline": (
        lambda t, q, u: [SPLINE(t), u[0]],
        "transcribe.Table",
        lambda t, q, u: [Table(TIMES, DATA, between="spline")(t), u[0]],
    ),
    "interp1d": (
        lambda t, q, u: [interp1d(TIMES, DATA, "cubic")(t), u[0]],
        "transcribe.Table",
        lambda t, q, u: [Table(TIMES, DATA, between="spline")(t), u[0]],
    ),
    "index": (
        lambda t, q, u: [DATA[int(t)], u[0]],
        "transcribe.Table",
        lambda t, q, u: [Table(TIMES, DATA, between="hold")(t), u[0]],
    ),
}


@pytest.mark.usefixtures("numpy_mode")
@pytest.mark.parametrize("name", REWRITES)
def test_the_advice_gives_the_same_model(name):
    written, advice, rewritten = REWRITES[name]
    with pytest.raises(InputError, match=f"dynamics.*{advice}"):
        traced_rhs(written)
    assert traced_rhs(rewritten) == pytest.approx(np.array(written(T, Q, U), dtype=float))


WORKING = [
    lambda t, q, u: [np.linalg.norm(q), np.sin(u[0])],
    lambda t, q, u: np.sin(t) * q + np.array([[2.0, 1], [0, 1]]) @ q * np.cos(q[0]),
    lambda t, q, u: [np.interp(t, TIMES, DATA), np.float64(2) * u[0]],
    lambda t, q, u: [np.interp(t, TIMES, DATA, right=0), np.clip(t, 0, 1) * (u @ u)],
    lambda t, q, u: (q > 0) * q[0] + t * u,
]


@pytest.mark.usefixtures("numpy_mode")
@pytest.mark.parametrize("switch", ["present", "removed"])
@pytest.mark.parametrize("dynamics", WORKING)
def test_numpy_works_with_or_without_casadis_switch(dynamics, switch):
    with pytest.MonkeyPatch.context() as patch:
        if switch == "removed":
            patch.setattr(ca, "GlobalOptions", SimpleNamespace())
        assert traced_rhs(dynamics) == pytest.approx(dynamics(T, Q, U))


def test_a_casadi_function_must_say_which_input_is_which():
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", 2), ca.SX.sym("u")
    expression = ca.vertcat(x[1], u)
    f = ca.Function("f", [x, u], [expression])
    for written in (f, expression):
        with pytest.raises(InputError, match=r"lambda t, q, u: f\(q, u\)"):
            traced_rhs(written)
    for rewritten in (lambda t, q, u: f(q, u), ca.Function("f", [t, x, u], [expression])):
        assert traced_rhs(rewritten) == pytest.approx([Q[1], U[0]])


def test_sympy_is_told_to_lambdify():
    sympy = pytest.importorskip("sympy")
    x, v, a = sympy.symbols("x v a")
    matrix = sympy.Matrix([v, a - sympy.sin(x)])
    for written in (matrix, lambda t, q, u: sympy.Matrix([q[1], u[0]])):
        with pytest.raises(InputError, match=r"sympy\.lambdify"):
            traced_rhs(written)
    f = sympy.lambdify([x, v, a], list(matrix))
    assert traced_rhs(lambda t, q, u: f(*q, *u)) == pytest.approx([Q[1], U[0] - np.sin(Q[0])])


@pytest.mark.skipif(not hasattr(ca.GlobalOptions, "setNumpyMode"), reason="CasADi has no switch")
def test_casadis_numpy_mode():
    program = """
import casadi
casadi.GlobalOptions.setNumpyMode(1)
import pmp_check, transcribe
for name in ("rendezvous", "vanderpol", "parking_free_time"):
    problem = transcribe.load_problem(name)
    solution, result = transcribe.solve(problem), pmp_check.run(problem)
    assert result.passed and result.comparison
    print(solution.cost, pmp_check.assert_extremal(problem, solution.controls).cost)
assert casadi.GlobalOptions.getNumpyMode() == 1
"""
    command = [sys.executable, "-W", "error", "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
    assert (done.returncode, done.stderr) == (0, "")
    expected = np.repeat([COSTS["rendezvous"], COSTS["vanderpol"], COSTS["parking_free_time"]], 2)
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-8)
