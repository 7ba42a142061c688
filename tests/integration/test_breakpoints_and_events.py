"""Solves across jumps and pulses in time (breakpoints), and across kinks in the state (events)."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from support import SHORT_TIME_LIMIT, checked, mass, passing_run, reference, scalar

import pmp_check
import transcribe
from pmp_check.certify.trajectory import CandidateTrajectory
from transcribe import Table
from transcribe.model.grid import Schedule
from transcribe.model.problem import equations_of
from transcribe.staged.model import staged_model

SWITCHES = {
    "<": lambda t, at: t < at,
    "<=": lambda t, at: t <= at,
    ">": lambda t, at: 1 - (t > at),
    ">=": lambda t, at: 1 - (t >= at),
    "sign": lambda t, at: (1 - np.sign(t - at)) / 2,
}
AT, VALUES = [0, 0.33, 0.61, 1], [1, 2, 0.5, 1]
LINEAR, HOLD, SPLINE = (Table(AT, VALUES, between) for between in ("linear", "hold", "spline"))
GRID = [[-1, 0.3, 0.6, 2], [-1, 0.5, 1, 3]], np.arange(16).reshape(4, 4) ** 2 / 100


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize(("at", "cost"), [(1, 1), (0.3, 1 / 0.3), (1.04, 1 / 1.016)])
def test_a_switch_in_time_is_one_problem_however_it_is_written(switch, at, cost, capfd):
    """The least cost is T / Σ a², where a is the time for which each control acts."""
    problem = scalar(
        lambda t, q, u: u[0] * SWITCHES[switch](t, at),
        running_cost=lambda t, q, u: u[0] ** 2,
        final=[1],
        final_time=2,
        period=0.1,
    )
    result = pmp_check.run(problem, time_limit=SHORT_TIME_LIMIT)
    assert result.passed and result.comparison
    assert result.direct.cost == pytest.approx(cost, rel=1e-10)
    assert "nonsmooth" not in str(result) and capfd.readouterr() == ("", "")


PULSES = {
    "bell": lambda s: np.exp(-(s**2) / 2) / np.sqrt(2 * np.pi),
    "edge": lambda s: (1 - np.tanh(s) ** 2) / 2,
}


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize(("centre", "width"), [(2.5, 0.05), (4, 1e-2), (7.77, 1e-3), (3.3, 1e-5)])
def test_a_brief_pulse_is_seen_by_solver_and_checker(shape, centre, width, capfd):
    problem = scalar(
        lambda t, q, u: u[0] + PULSES[shape]((t - centre) / width) / width,
        running_cost=lambda t, q, u: u[0] ** 2,
        final=[0],
        final_time=10,
    )
    assert_allclose(
        transcribe.solve(problem, time_limit=SHORT_TIME_LIMIT).controls, -0.1, atol=1e-9
    )
    assert pmp_check.verify(problem, np.full((5, 1), -0.1)).passed
    assert pmp_check.verify(problem, np.zeros((5, 1))).verdict == "infeasible"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("parameters", [{}, {"c": 2.5, "w": 0.05}])
def test_a_pulse_is_cancelled(parameters, capfd):
    solution = passing_run(reference("pulse").replace(parameters=parameters)).direct
    assert solution.cost == pytest.approx(0.1) and solution.controls == pytest.approx(-0.1)
    assert capfd.readouterr() == ("", "")


def test_a_pulse_in_the_cost():
    """The cost is ∫u² + x(0.5)."""

    def cost(t, q, u):
        return u[0] ** 2 + q[0] * np.exp(-(((t - 0.5) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))

    controls = passing_run(scalar(running_cost=cost)).direct.controls
    assert controls[:, 0] == pytest.approx([-0.5, -0.5, -0.25, 0, 0], abs=1e-9)


def test_dynamics_that_switch_on_a_sampling_time():
    assert passing_run(reference("switch_at_sample")).direct.cost == pytest.approx(25.6, rel=1e-10)


def test_a_price_that_changes_on_a_sampling_time():
    problem = scalar(running_cost=lambda t, q, u: (1 + 3 * (t >= 0.6)) * u[0] ** 2, final=[1])
    assert passing_run(problem).direct.cost == pytest.approx(1 / (0.6 + 0.4 / 4), rel=1e-10)


@pytest.mark.parametrize(
    ("table", "stated"),
    [
        (LINEAR, LINEAR),
        (HOLD, HOLD),
        (SPLINE, SPLINE),
        (LINEAR, lambda t: np.interp(t, AT, VALUES)),
        (LINEAR, lambda t: ca.pw_lin(t, ca.DM(AT), ca.DM(VALUES))),
        (HOLD, lambda t: ca.pw_const(t, ca.DM(AT[1:]), ca.DM(VALUES))),
        (LINEAR, ca.interpolant("price", "linear", [AT], VALUES)),
    ],
)
def test_a_price_that_changes_between_the_samples(table, stated):
    problem = scalar(running_cost=lambda t, q, u: stated(t) * u[0] ** 2, final=[1])
    weights = np.array([quad(table, k / 5, (k + 1) / 5, points=AT)[0] for k in range(5)])
    solution = checked(problem)
    assert solution.cost == pytest.approx(25 / np.sum(1 / weights), rel=1e-10)
    notes = " ".join(pmp_check.verify(problem, solution).notes)
    assert "nonsmooth" not in notes
    assert ("transcribe.Table" in notes) == isinstance(stated, ca.Function)


@pytest.mark.parametrize(
    "drag",
    [
        lambda x, v: LINEAR(x) * v,
        lambda x, v: SPLINE(x) * v,
        Table(*GRID, "linear"),
        Table(*GRID, "spline"),
        lambda x, v: np.fabs(v - 0.7),
    ],
)
def test_a_kink_that_is_crossed_gets_a_verdict(drag, capfd):
    problem = mass(intervals=4, dynamics=lambda t, q, u: [q[1], u[0] - drag(*q)])
    solution = transcribe.solve(problem)
    report = pmp_check.verify(problem, solution)
    assert (report.verdict, report.optimality) == ("extremal", "local")
    assert "nonsmooth" not in " ".join(report.notes) and capfd.readouterr() == ("", "")
    q = [0, 0]
    for u in solution.controls[:, 0]:

        def rhs(t, q, u=u):
            return [q[1], u - float(drag(*q))]

        q = solve_ivp(rhs, (0, 0.25), q, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert q == pytest.approx([1, 0], abs=1e-7)
    tilted = problem.replace(running_cost=lambda t, q, u: u[0] ** 2 + 0.1 * t**2 * u[0])
    assert pmp_check.verify(problem, transcribe.solve(tilted, solution)).verdict == "not_extremal"


def test_the_hessian_across_a_kink_against_finite_differences():
    problem = mass(
        intervals=1,
        dynamics=lambda t, q, u: [q[1], u[0] - np.fabs(q[1])],
        running_cost=lambda t, q, u: np.maximum(q[0], 0),
    )
    model, schedule = staged_model(equations_of(problem)), Schedule.from_times(np.array([0.0, 1]))
    weights, z = np.array([[0.7, -1.3, -1]]), np.array([0.05, -1, 3])

    def evaluate(z):
        with np.errstate(all="ignore"):
            return CandidateTrajectory(
                model, schedule, np.array([z[:2], [1, 1]]), z[None, 2:], 1e-6
            ).evaluation

    def gradient(z):
        return weights[0] @ evaluate(z).jacobian[0]

    expected = [(gradient(z + step) - gradient(z - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    hessian = evaluate(z).hamiltonian_hessian(weights, 0 * evaluate(z).rows)[0]
    assert hessian == pytest.approx(np.array(expected), abs=1e-5) and np.abs(hessian).max() > 1
