"""Tables, kinks and jumps in a problem that is solved and checked."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import checked, mass, scalar

import pmp_check
import transcribe
from pmp_check.certify.trajectory import CandidateTrajectory
from transcribe import FreeTime, Table
from transcribe.model.grid import Schedule
from transcribe.model.problem import equations
from transcribe.staged.model import staged_model

AT, VALUES = [0, 0.33, 0.61, 1], [1, 2, 0.5, 1]
LINEAR, HOLD, SPLINE = (Table(AT, VALUES, between) for between in ("linear", "hold", "spline"))
GRID = [[-1, 0.3, 0.6, 2], [-1, 0.5, 1, 3]], np.arange(16).reshape(4, 4) ** 2 / 100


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

        def slope(t, q, u=u):
            return [q[1], u - float(drag(*q))]

        q = solve_ivp(slope, (0, 0.25), q, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert q == pytest.approx([1, 0], abs=1e-7)
    tilted = problem.replace(running_cost=lambda t, q, u: u[0] ** 2 + 0.1 * t**2 * u[0])
    assert pmp_check.verify(problem, transcribe.solve(tilted, solution)).verdict == "not_extremal"


def test_the_hessian_across_a_kink_against_finite_differences():
    problem = mass(
        intervals=1,
        dynamics=lambda t, q, u: [q[1], u[0] - np.fabs(q[1])],
        running_cost=lambda t, q, u: np.maximum(q[0], 0),
    )
    plant, schedule = staged_model(equations(problem)), Schedule.of_times(np.array([0.0, 1]))
    weights, z = np.array([[0.7, -1.3, -1]]), np.array([0.05, -1, 3])

    def at(z):
        with np.errstate(all="ignore"):
            return CandidateTrajectory(
                plant, schedule, np.array([z[:2], [1, 1]]), z[None, 2:]
            ).evaluation

    def gradient(z):
        return weights[0] @ at(z).jacobian[0]

    expected = [(gradient(z + step) - gradient(z - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    hessian = at(z).hamiltonian_hessian(weights, 0 * at(z).rows)[0]
    assert hessian == pytest.approx(np.array(expected), abs=1e-5) and np.abs(hessian).max() > 1


def test_resting_on_a_kink_is_inconclusive_and_named():
    problem = scalar(running_cost=lambda t, q, u: np.fabs(q[0]) + (u[0] - 0.1) ** 2)
    report = pmp_check.verify(problem, np.zeros((5, 1)))
    assert report.verdict == "inconclusive"
    assert "rests on a kink: abs in the running cost" in report.cause


def test_a_final_time_on_a_jump_is_inconclusive_and_named():
    # The cost is 1 / t_f, and from t = 1 on it rises by 5 for each unit of time.
    problem = scalar(
        running_cost=lambda t, q, u: u[0] ** 2 + 5 * (t > 1), final=[1], final_time=FreeTime(0.5, 2)
    )
    report = pmp_check.verify(problem, np.ones((5, 1)), times=np.linspace(0, 1, 6))
    assert report.verdict == "inconclusive" and "the free time 1 lies on a jump" in report.cause


def test_crossing_a_jump_is_inconclusive_and_named():
    problem = mass(dynamics=lambda t, q, u: [q[1], u[0] - (q[0] > 0.4)], final=None)
    report = pmp_check.verify(problem, np.full((8, 1), 5))
    assert report.verdict == "inconclusive"
    assert "meets a jump: a comparison in the dynamics of v, at t = 0.4" in report.cause
