"""Rate limits, prices on moves, delays and slower controls."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize
from support import DIGITAL_COSTS, checked, mass, rate_limit, reference, scalar, solved

import pmp_check
import transcribe
from transcribe import Box, Problem

CONVEX = {"rate_limit", "delay", "set_point_step", "tracking_table"}


def random_problem(seed, applied=lambda u: u, **more):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, 2)) / 2, random.normal(size=2)
    return Problem(
        states=["x", "y"],
        controls=["u"],
        dynamics=lambda t, q, u: a @ np.sin(q) + b * applied(u)[0],
        running_cost=lambda t, q, u: q @ q + u @ u,
        control_set=Box(-0.5, 0.5),
        initial=random.normal(size=2),
        final_time=2.4,
        **more,
    )


@pytest.mark.parametrize("name", DIGITAL_COSTS)
def test_reference_problems(name):
    problem = reference(name)
    solution = checked(problem, "global" if name in CONVEX else "local")
    assert solution.cost == pytest.approx(DIGITAL_COSTS[name], rel=1e-9)
    assert solution.states.shape == solution.costates.shape
    assert solution.states.shape[1] == len(problem.states)


def test_a_rate_limit_a_price_on_moves_and_a_bound_against_a_plain_script():
    def rhs(q, u):
        return [(1 - q[1] ** 2) * q[0] - q[1] + u, q[0]]

    problem = Problem(
        states=["a", "b"],
        controls=["u"],
        dynamics=lambda t, q, u: rhs(q, u[0]),
        running_cost=lambda t, q, u: q @ q + u @ u,
        sample_cost=lambda t, q, u: 0.2 * (u[0] - u.previous[0]) ** 2,
        samples=rate_limit(0.4),
        path=lambda t, q, u: [q[0] >= -0.4],
        before={"u": 0},
        initial=[0, 1],
        final_time=4,
        period=0.5,
    )
    q, u = ca.SX.sym("q", 3), ca.SX.sym("u")
    ode = ca.Function("f", [q, u], [ca.vertcat(*rhs(q, u), ca.sumsqr(q[:2]) + u**2)])
    steps = ca.simpleRK(ode, 1).expand().mapaccum(8 * 200)
    controls = ca.MX.sym("controls", 8)
    states = steps([0, 1, 0], ca.kron(controls.T, ca.DM.ones(1, 200)), 0.5 / 200)
    moves = ca.diff(ca.vertcat(0, controls))
    cost = ca.Function("cost", [controls], [states[2, -1] + 0.2 * ca.sumsqr(moves)])
    slack = ca.Function("slack", [controls], [0.4 + ca.vertcat(moves, -moves, states[0, :].T)])
    constraints = {"type": "ineq", "fun": lambda u: slack(u).full().ravel()}
    expected = minimize(lambda u: float(cost(u)), np.zeros(8), constraints=constraints, tol=1e-11)

    solution = checked(problem, "local")
    assert {"a >= -0.4", "u - previous(u) <= 0.4"} <= {c.constraint for c in solution.contacts}
    # The script imposes the bound at its 200 points in each interval only.
    assert solution.cost == pytest.approx(expected.fun, rel=1e-6)
    assert solution.controls[:, 0] == pytest.approx(expected.x, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_delay_of_one_period_is_the_previous_control(seed):
    sampling = {"period": 0.3, "before": {"u": 0.2}}
    delayed = transcribe.solve(random_problem(seed, lambda u: u.delayed(0.3), **sampling))
    previous = transcribe.solve(random_problem(seed, lambda u: u.previous, **sampling))
    pmp_check.assert_agree(delayed, previous, tol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_control_alone_is_the_problem_at_its_period(seed):
    slow = checked(random_problem(seed, period=0.3, periods={"u": 0.6}))
    coarse = transcribe.solve(random_problem(seed, period=0.6))
    assert slow.cost == pytest.approx(coarse.cost, rel=1e-10)
    assert slow.controls == pytest.approx(np.repeat(coarse.controls, 2, axis=0), abs=1e-8)
    assert slow.costates[::2] == pytest.approx(coarse.costates, abs=1e-8)


@pytest.mark.parametrize("times", [np.arange(9) / 8, [0, 0.1, 0.35, 0.4, 0.7, 0.8, 1]])
@pytest.mark.parametrize("delay", [0.05, 0.25, 0.3])
def test_a_delayed_mass_against_least_squares(times, delay):
    problem = mass(
        times=times, before={"u": 1}, dynamics=lambda t, q, u: [q[1], u.delayed(delay)[0]]
    )
    left = np.maximum(1 - delay - np.append(-delay, times), 0)
    effect = -np.diff([left**2 / 2, left])
    weighted = effect[:, 1:] / np.sqrt(np.diff(times))
    scaled = np.linalg.lstsq(weighted, [1, 0] - effect[:, 0])[0]
    assert checked(problem, "global").cost == pytest.approx(scaled @ scaled, rel=1e-10)


def test_controls_that_act_too_late_may_be_anything_unless_they_cost():
    problem = mass(
        before={"u": 0},
        dynamics=lambda t, q, u: [q[1], u.delayed(0.3)[0]],
        running_cost=lambda t, q, u: u.delayed(0.3)[0] ** 2,
    )
    controls = checked(problem).controls.copy()
    controls[6:] = 77
    assert pmp_check.verify(problem, controls).passed
    priced = problem.replace(sample_cost=lambda t, q, u: 1e-3 * (t > 0.8) * u[0] ** 2)
    report = pmp_check.verify(priced, controls)
    assert report.verdict == "not_extremal" and "interval 7" in report.cause


def test_a_huge_control_without_effect_hides_no_error():
    problem = scalar(
        lambda t, q, u: u.delayed(0.5) - q,
        running_cost=lambda t, q, u: (q[0] - 1) ** 2 + 0.1 * u.delayed(0.5)[0] ** 2,
        before={"u": 0},
    )
    controls = transcribe.solve(problem).controls.copy()
    controls[-1] = 1e9
    assert pmp_check.verify(problem, controls).passed
    controls[0] += 0.1
    assert not pmp_check.verify(problem, controls).passed


def test_a_violated_rate_limit_is_named():
    problem, solution = solved("rate_limit")
    assert solution.controls[:3, 0] == pytest.approx([0.5, 1, 1.5], abs=1e-10)
    for k in (0, 2):
        controls = solution.controls.copy()
        controls[k:] += 0.01
        report = pmp_check.verify(problem, controls)
        assert report.verdict == "infeasible" and report.conditions["samples"].interval == k
        assert "u - previous(u) <= 0.5 is broken by 0.01" in report.cause


def test_a_slow_control_that_changes_too_often_is_named():
    problem, solution = solved("two_rates")
    controls = solution.controls.copy()
    controls[6:8, 1] += 0.01
    report = pmp_check.verify(problem, controls)
    assert report.verdict == "infeasible" and report.conditions["control_set"].interval == 6
    assert "valve may change only every 4 intervals" in report.cause


def test_the_gradient_of_a_slow_control_is_averaged_over_its_hold():
    problem, solution = solved("two_rates")
    report = pmp_check.verify(problem, solution)
    inside = (solution.controls[:, 1] > 0.2) & (solution.controls[:, 1] < 1)
    assert inside.any() and np.abs(report.averaged_gradient[inside, 1]).max() < 1e-8
    assert not pmp_check.verify(problem.replace(periods=None), solution).passed


def test_periodic_ends_with_a_rate_limit():
    problem = reference("periodic_tracking").replace(before={"u": 0}, samples=rate_limit(0.05))
    solution = checked(problem)
    assert solution.states[0] == pytest.approx(solution.states[-1], abs=1e-10)
    assert np.abs(np.diff(solution.controls[:, 0], prepend=0)).max() == pytest.approx(0.05)
