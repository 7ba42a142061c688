"""The infinite-horizon regulator under a hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

from transcribe import InputError, sampled_lqr

A, B = np.array([[0, 1], [0, 0.0]]), np.array([[0], [1.0]])
OSCILLATOR = [[0, 1], [-1, 0]]
# The double integrator with Q = I, R = 1 and T = 0.5, from exact quadrature.
GAIN = [[0.661316482898, 1.326639535197]]


def test_the_double_integrator():
    gain, _, poles = sampled_lqr(A, B, np.eye(2), 1, period=0.5)
    assert_allclose(gain, GAIN, atol=1e-12)
    loop = np.array([[1, 0.5], [0, 1]]) - np.array([[0.125], [0.5]]) @ gain
    assert_allclose(np.sort_complex(poles), np.sort_complex(np.linalg.eigvals(loop)))


def test_it_takes_a_state_space_system_and_weights_by_name():
    system = signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)))
    assert_allclose(sampled_lqr(system, 1, 1, period=0.5)[0], GAIN)
    assert_allclose(sampled_lqr(A, [0, 1], Q=[1, 1], R=1, period=0.5)[0], GAIN)


def test_the_units_do_not_matter():
    gain = sampled_lqr(A * 1e-9, B * 1e6, [1e18, 1], 1e12, period=0.5)[0]
    assert_allclose(gain, np.multiply(GAIN, [1e3, 1e-6]), rtol=1e-9)


def test_it_tends_to_the_continuous_regulator():
    cross = np.array([[0.3], [-0.2]])
    continuous = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1), s=cross) + cross.T
    periods = np.array([1e-2, 1e-4, 1e-6])
    errors = [np.abs(sampled_lqr(A, B, 1, 1, N=cross, period=T)[0] - continuous) for T in periods]
    ratios = np.max(errors, axis=(1, 2)) / periods
    assert_allclose(ratios, ratios[0], rtol=0.02)


def test_s_is_the_true_cost_and_no_other_gain_does_better():
    a, cross, start = np.array([[0.2, 1], [-2, 0.1]]), np.array([0.3, -0.2]), np.array([1, -0.5])

    def rhs(t, y, u):
        x = y[:2]
        return [*(a @ x + B[:, 0] * u), x @ x + u**2 + 2 * u * (x @ cross)]

    def cost(gain):
        y = np.append(start, 0)
        for _ in range(50):
            y = solve_ivp(rhs, (0, 0.7), y, args=(-gain @ y[:2],), rtol=1e-11, atol=1e-13).y[:, -1]
        return y[2]

    (gain,), value, _ = sampled_lqr(a, B, 1, 1, N=cross, period=0.7)
    assert cost(gain) == pytest.approx(start @ value @ start, rel=1e-9)
    assert min(cost(gain + 0.01 * step) for step in [*np.eye(2), *-np.eye(2)]) > cost(gain)


@pytest.mark.parametrize(
    ("arguments", "period", "message"),
    [
        (
            (OSCILLATOR, B, 1, 1),
            np.pi,
            "cannot be stabilised at the period 3.14159: sampling hides",
        ),
        ((OSCILLATOR, B, 1, 1), 2 * np.pi, "cannot be stabilised at the period 6.28319"),
        ((np.eye(2), B, 1, 1), 1, "cannot be stabilised at the period 1, or at any other"),
        ((1, 1, 1, 1), 1e4, "cannot be stabilised .* Use a shorter period"),
        ((A, B, 0, 1), 1, "let Q weigh every mode"),
        ((A, B, 1, -1), 1, "R positive definite"),
        ((A, B, 1, 1), None, "period: missing"),
        ((A, B, 1, 1), -1, "period"),
        ((A, B, np.eye(3), 1), 1, "Q: expected the shape"),
        ((A, B, 1), 1, r"expected \(A, B, Q, R\)"),
        ((signal.StateSpace(A, B, [1, 0], 0, dt=0.1), 1, 1), 1, "discrete time"),
    ],
)
def test_refusals(arguments, period, message):
    with pytest.raises(InputError, match=message):
        sampled_lqr(*arguments, period=period)


def test_a_period_beside_a_hidden_mode_and_a_stable_mode_out_of_reach_will_do():
    assert np.abs(sampled_lqr(OSCILLATOR, B, 1, 1, period=3.14)[2]).max() < 1
    gain = sampled_lqr([[-1, 0], [0, 0]], B, 1, 1, period=0.5)[0]
    assert_allclose(gain, [[0, sampled_lqr(0, 1, 1, 1, period=0.5)[0].item()]], atol=1e-12)
