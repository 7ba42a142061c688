"""The direct method on problems that are badly scaled or stiff."""

import numpy as np
import pytest
from support import (
    SHORT_TIME_LIMIT,
    energy,
    in_units,
    parking,
    passing_run,
    passing_solution,
    reference,
    scalar,
)

import pmp_check
import transcribe
from transcribe import Box


@pytest.mark.parametrize("omega", [None, Box(-1, 1)])
def test_a_tiny_cost(omega):
    problem = scalar(running_cost=lambda t, q, u: 1e-10 * (u[0] - 0.9) ** 2, control_set=omega)
    assert passing_solution(problem).controls == pytest.approx(0.9, abs=1e-12)


@pytest.mark.parametrize("rate", [30, 1e5])
def test_a_nonlinear_problem_that_is_linear_in_disguise(rate):
    """With y = sinh(x) it is a stiff linear problem, which is integrated exactly."""
    horizon = {"final_time": 2, "intervals": 4}
    linear = scalar(
        lambda t, q, u: rate * (u[0] - q[0]),
        initial=[1],
        running_cost=lambda t, q, u: (q[0] - 2) ** 2 + u @ u / 2,
        **horizon,
    )
    disguised = scalar(
        lambda t, q, u: rate * (u[0] - np.sinh(q[0])) / np.cosh(q[0]),
        initial=[np.arcsinh(1)],
        running_cost=lambda t, q, u: (np.sinh(q[0]) - 2) ** 2 + u @ u / 2,
        **horizon,
    )
    exact, found = transcribe.solve(linear), transcribe.solve(disguised)
    assert found.cost == pytest.approx(exact.cost, rel=1e-9)
    assert found.controls == pytest.approx(exact.controls, abs=1e-8)
    pmp_check.assert_extremal(disguised, found)


def test_a_control_whose_only_scale_is_in_a_nonlinearity():
    """Dido's problem: the largest area under a curve of given length."""
    dido = parking(0, 1, intervals=20).replace(
        dynamics=lambda t, q, u: [u[0], np.sqrt(1 + u[0] ** 2)],
        running_cost=lambda t, q, u: -q[0],
        control_set=None,
        final=[0, 1.3],
    )
    scaled = in_units(dido, control=1e6, time=1e-6, cost=1e6)
    assert passing_solution(scaled).cost / 1e6 == pytest.approx(
        passing_solution(dido).cost, rel=1e-9
    )


def test_late_controls_under_heavy_discounting():
    problem = scalar(
        running_cost=lambda t, q, u: np.exp(-t) * (u[0] - 1) ** 2, final_time=50, intervals=50
    )
    assert passing_solution(problem).controls == pytest.approx(1, abs=1e-9)


def test_a_target_that_is_zero_but_for_rounding():
    problem = scalar(
        running_cost=lambda t, q, u: (q[0] - 1) ** 2 + u[0] ** 2, final=[np.sin(np.pi)]
    )
    pmp_check.assert_agree(transcribe.solve(problem), transcribe.solve(problem.replace(final=[0])))


def test_a_stiff_actuator_is_solved_and_checked():
    problem = scalar(
        lambda t, q, u: [q[1], 1e6 * (u[0] - q[1]) * (1 + q[1] ** 2)],
        states=["x", "v"],
        initial=[0, 0],
        final=[1, None],
        running_cost=lambda t, q, u: u[0] ** 2,
    )
    result = pmp_check.run(problem, time_limit=SHORT_TIME_LIMIT)
    assert result.passed and result.comparison
    # ∫(u - v) dt = arctan(v) / 1e6, so that the mean control is 1 + arctan(1) / 1e6.
    assert result.direct.cost == pytest.approx((1 + np.pi / 4e6) ** 2, abs=1e-10)


def test_a_stiff_wall():
    assert passing_run(reference("soft_wall")).direct.cost == pytest.approx(3.699614433, rel=1e-9)


def test_a_stiff_penalty_on_the_end():
    """With the weight w, the least of ∫u² + w (x - 1)² is w / (1 + w)."""
    problem = scalar(
        running_cost=energy, terminal_cost=lambda t, q: 1e8 * np.fmax(0, 1 - q[0]) ** 2
    )
    assert passing_run(problem).direct.cost == pytest.approx(1e8 / (1 + 1e8), rel=1e-10)
