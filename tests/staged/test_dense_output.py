"""States and costates between the samples, and the jumps of the costates at contacts."""

import itertools
import pickle
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import (
    CONTACT_MULTIPLIER,
    CONTACT_TIME,
    checked,
    from_text,
    mass,
    parking,
    reference,
    scalar,
    scipy_trajectory,
    solved,
)

import transcribe
from transcribe import Box, solve
from transcribe.model.problem import equations_of


def test_a_solution_at_any_time():
    solution = pickle.loads(pickle.dumps(transcribe.solve(parking(period=0.1))))
    u, (p1, p2) = solution.controls, solution.costates[-1]
    assert (solution.control_at([1.2 - 1e-6, 1.2, 3]) == u[[11, 12, -1]]).all()
    assert solution.state_at(0.25) == pytest.approx([2 - 0.25**2 / 2, -0.25], abs=1e-11)
    assert solution.costate_at(1.23) == pytest.approx([p1, p1 * 1.77 + p2], abs=1e-10)
    with pytest.raises(transcribe.InputError, match=r"\[0, 3\]"):
        solution.state_at(3.1)
    with pytest.raises(ValueError, match="read-only"):
        u[0] = 0


@pytest.mark.parametrize("name", ["vanderpol", "orbit_raising", "steering", "periodic_tracking"])
def test_trajectory_against_scipy(name):
    problem, solution = solved(name)
    statement, state = equations_of(problem), solution.states[0]
    for start, end, u in zip(solution.times, solution.times[1:], solution.controls):

        def rhs(t, q, u=u):
            return statement.dynamics(t, q, u, statement.parameters).full().ravel()

        within = [(2 * start + end) / 3, end]
        states = solve_ivp(rhs, (start, end), state, "LSODA", within, rtol=1e-12, atol=1e-13).y.T
        state = states[-1]
        if start in solution.times[[0, 5, -2]]:
            assert solution.state_at(within) == pytest.approx(states, abs=2e-8)


# The spring's restoring term, its derivative, and the final time.
SPRINGS = {
    "linear": (lambda x: x, lambda x: 1, 6),
    "nonlinear": (np.sin, np.cos, 6),
    "free time": (np.sin, np.cos, transcribe.FreeTime(5, 6)),
}


@pytest.mark.parametrize("spring", SPRINGS)
def test_states_and_costates_between_the_samples(spring):
    restoring, derivative, final_time = SPRINGS[spring]
    problem = scalar(
        lambda t, q, u: [q[1], u[0] - 4 * restoring(q[0])],
        states=["x", "v"],
        initial=[1, 0],
        running_cost=lambda t, q, u: q[0] ** 2 + u[0] ** 2,
        terminal_cost=lambda t, q: q[1] ** 2,
        final_time=final_time,
        intervals=4,
    )
    solution = transcribe.solve(problem)
    for k, span in enumerate(pairwise(solution.times)):

        def hamiltons_equations(t, y, u=solution.controls[k, 0]):
            x, v, p_x, p_v = y
            return [v, u - 4 * restoring(x), 4 * p_v * derivative(x) + 2 * x, -p_x]

        start = np.append(solution.states[k], solution.costates[k])
        t = np.linspace(*span, 14)
        expected = scipy_trajectory(hamiltons_equations, span, start)(t).T
        assert_allclose(solution.state_at(t), expected[:, :2], atol=1e-9)
        assert_allclose(solution.costate_at(t), expected[:, 2:], atol=1e-8)


def test_costates_between_samples_where_the_state_rests():
    problem = scalar(
        lambda t, q, u: u[0] - 10 * q[0],
        running_cost=lambda t, q, u: u[0],
        terminal_cost=lambda t, q: q[0],
        control_set=Box(0, 1),
        final_time=2,
        intervals=2,
    )
    t = np.array([1.0, 1.5, 1.9])
    assert transcribe.solve(problem).costate_at(t)[:, 0] == pytest.approx(
        -np.exp(10 * (t - 2)), abs=1e-9
    )


def test_costates_jump_as_the_adjoint_equation_says():
    problem = mass(
        dynamics=lambda t, q, u: [q[1], u[0] - np.sin(3 * q[0])],
        path=lambda t, q, u: [q[0] + 0.1 * q[0] ** 2 <= 0.05 + 1.4 * t**2],
        samples=lambda t, q, u: [q[1] <= 1.55],
        sample_cost=lambda t, q, u: 0.1 * q[1] ** 2,
    )
    solution = checked(problem)
    jumps = {t: np.array([0, 0.2 * v]) for t, v in zip(solution.times[:-1], solution.states[:, 1])}
    for text, t, eta in solution.contacts:
        gradient = [0, 1] if text.startswith("v") else [1 + 0.2 * solution.state_at(t)[0], 0]
        jumps[t] = jumps.get(t, 0) + eta * np.array(gradient)
    assert len({contact.constraint for contact in solution.contacts}) == 2

    def rhs(t, y, u):
        x, v, px, pv = y
        return [v, u - np.sin(3 * x), 3 * np.cos(3 * x) * pv, -px]

    y, instants = np.append(solution.states[0], solution.costates[0]), [*sorted(jumps), 1]
    for start, end in itertools.pairwise(instants):
        t, u = [(start + end) / 2, end], solution.control_at(start)
        middle, y = solve_ivp(rhs, (start, end), y, "DOP853", t, args=u, rtol=1e-12, atol=1e-12).y.T
        y[2:] += jumps.get(end, 0)
        assert solution.costate_at(t) == pytest.approx(np.array([middle, y])[:, 2:], abs=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_costates_jump_the_right_way_on_either_side_of_a_band(tmp_path, side):
    text = transcribe.examples.text("bryson_denham").replace('["x <= l"]', '["-l <= x <= l"]')
    problem = from_text(tmp_path, text).replace(initial=[0, side], final=[0, -side])
    solution = transcribe.solve(problem)
    before, after = solution.costate_at([CONTACT_TIME - 0.01, CONTACT_TIME + 0.01])[:, 0]
    assert after - before == pytest.approx(side * CONTACT_MULTIPLIER, rel=1e-7)


@pytest.mark.parametrize("side", [1, -1])
def test_costates_jump_the_right_way_at_an_equality_that_has_no_text(side):
    def samples(t, q, u):
        return [q[0] == side * sum(np.sin(t / i) ** 2 / i for i in range(1, 9))]

    solution = transcribe.solve(scalar(running_cost=lambda t, q, u: u @ u, samples=samples))
    assert solution.contacts[0].constraint.startswith("samples[0]")
    assert solution.costate_at(solution.times[:-1] + 0.1) == pytest.approx(2 * solution.controls)


@pytest.mark.parametrize("name", ["bryson_denham", "goddard", "ducted_fan", "rayleigh", "waypoint"])
def test_the_costate_carried_back_over_its_jumps_meets_each_sample(name):
    plan = solve(reference(f"{name}"))
    scale = np.abs(plan.costates).max()
    assert_allclose(plan.costate_at(plan.times), plan.costates, atol=1e-9 * scale)
