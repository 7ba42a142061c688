"""Linear-quadratic problems from matrices, against the discrete Riccati recursion."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import quad_vec
from scipy.linalg import expm

import pmp_check
import transcribe
from transcribe import InputError, linear_quadratic

A, B = [[0, 1], [2, -0.5]], [[0], [1]]
HORIZON = {"initial": [1, 0], "final_time": 2, "intervals": 8}


@pytest.mark.parametrize("seed", range(5))
def test_against_the_riccati_recursion(seed):
    random, n, m, period, steps = np.random.default_rng(seed), 4, 2, 0.25, 20
    matrix, root = random.normal(size=(n, n + m)), random.normal(size=(n + m, n + m))
    weight, end, start = root @ root.T, np.diag(random.uniform(size=n)), random.normal(size=n)
    held = np.vstack([matrix, np.zeros((m, n + m))])
    stage = quad_vec(lambda s: expm(held * s).T @ weight @ expm(held * s), 0, period, epsrel=1e-13)[
        0
    ]
    step, value = expm(held * period)[:n], end
    for _ in range(steps):
        total = stage + step.T @ value @ step
        gain = np.linalg.solve(total[n:, n:], total[n:, :n])
        value = total[:n, :n] - total[:n, n:] @ gain

    problem = linear_quadratic(
        matrix[:, :n],
        matrix[:, n:],
        weight[:n, :n],
        weight[n:, n:],
        N=weight[:n, n:],
        Qf=end,
        initial=start,
        final_time=period * steps,
        period=period,
    )
    for solution in (transcribe.solve(problem), pmp_check.shoot(problem)):
        assert solution.cost == pytest.approx(start @ value @ start, rel=1e-10)
        assert solution.controls[0] == pytest.approx(-gain @ start, rel=1e-9)
        assert solution.costates[0] == pytest.approx(-2 * value @ start, rel=1e-9)


def test_from_a_system():
    expected = transcribe.solve(linear_quadratic(A, B, np.eye(2), [[0.1]], **HORIZON))
    labelled = SimpleNamespace(
        A=A, B=B, dt=0, state_labels=["angle", "rate"], input_labels=["torque"]
    )
    for system in (signal.StateSpace(A, B, [[1, 0]], 0), labelled):
        problem = linear_quadratic(system, [1, 1], R=0.1, **HORIZON)
        pmp_check.assert_agree(transcribe.solve(problem), expected, tol=1e-10)
    assert problem.states == ("angle", "rate")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((signal.StateSpace(A, B, [[1, 0]], 0, dt=0.1), 1, 1), "discrete time"),
        ((A, [[1, 2, 3]], 1, 1), "B n by m"),
        ((A, B, np.eye(3), 1), r"Q: expected the shape \(2, 2\)"),
        ((A, B, 1), r"expected \(A, B, Q, R\)"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(InputError, match=message):
        linear_quadratic(*arguments, **HORIZON)
