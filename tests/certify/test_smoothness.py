"""Kinks, jumps and blow-ups, where Theorem 1 does not apply: the report names them."""

import casadi as ca
import numpy as np
import pytest
from support import energy, mass, outcome, scalar

import pmp_check
from transcribe import Box, FreeTime
from transcribe.model import graph


@pytest.mark.parametrize(
    "kink", [lambda u: ca.if_else(u > 0, -u, u), lambda u: ca.if_else(u > 0, -1, 0)]
)
def test_a_kink_on_the_trajectory_is_outside_the_theorem(kink):
    report = pmp_check.verify(
        scalar(running_cost=lambda t, q, u: kink(u[0]), control_set=Box(-1, 1)), np.zeros(5)
    )
    assert report.verdict == "inconclusive" and "outside Theorem 1" in str(report).replace(
        "\n", " "
    )


def test_a_kink_elsewhere_is_only_flagged():
    problem = scalar(running_cost=lambda t, q, u: np.sign(u[0]) * u[0] + (u[0] - 1) ** 2)
    report = pmp_check.verify(problem, np.full(5, 0.5))
    assert report.passed and "sign in the running cost" in report.notes[-1]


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


def test_a_called_function_may_hide_a_local_maximum():
    table = ca.interpolant("table", "linear", [[-10, -2, 0, 1, 10]], [5, -3, 1, 0, 9])
    problem = scalar(
        running_cost=energy, terminal_cost=lambda t, q: table(q[0]), initial=[-0.5], period=0.5
    )
    report = pmp_check.verify(problem, [[0.5], [0.5]])
    assert report.verdict == "inconclusive" and "table" in str(report)


def test_a_called_function_is_not_taken_for_convex():
    """Its second derivative is zero wherever there is one, and u = 3 costs less than u = 0."""
    table = ca.interpolant("table", "linear", [[-10, 2, 3, 10]], [0, 0, -20, -20])
    problem = scalar(running_cost=lambda t, q, u: u[0] ** 2 + table(u[0]))
    report = pmp_check.verify(problem, np.zeros((5, 1)))
    assert report.optimality != "global" and report.cost_gap is None


@pytest.mark.parametrize(
    ("rhs", "start", "interval"),
    [
        (lambda x: x**2, 2, 2),
        (lambda x: -3 * np.sqrt(x) - 1, 1, 1),
        (lambda x: np.log(x) - 2, 1, 1),
    ],
)
def test_an_integration_failure_is_infeasible_and_names_its_interval(rhs, start, interval, capfd):
    problem = scalar(lambda t, q, u: rhs(q[0]) + u[0], initial=[start], running_cost=energy)
    report = pmp_check.verify(problem, np.zeros(5))
    assert (report.verdict, report.cost) == ("infeasible", None) and "blows up" in report.cause
    assert report.conditions["dynamics"].interval == interval
    assert outcome(problem, np.zeros(5), np.full(6, start * 1.0))[0] == "infeasible"
    assert capfd.readouterr() == ("", "")


HIDDEN_JUMPS = {
    "atan2": lambda x: np.arctan2(-x, -1),
    "a division": lambda x: np.arctan(1 / x),
    "tan": lambda x: np.arctan(np.tan(x + np.pi / 2)),
    "a sigmoid of a pole": lambda x: np.tanh(1 / x),
    "a quotient of a root": lambda x: x / np.sqrt(x**2),
    "a pole that does not change sign": lambda x: np.arctan(x / (x**2) ** 2),
    "a small jump beside a large constant": lambda x: 1e4 + 1e-3 * np.arctan(1 / x),
}


@pytest.mark.parametrize("place", ["running_cost", "dynamics"])
@pytest.mark.parametrize("at", [0.37, 0.4, 0.40001])
@pytest.mark.parametrize("jump", HIDDEN_JUMPS)
def test_a_jump_that_hides_in_smooth_operations(jump, at, place):
    hidden = HIDDEN_JUMPS[jump]
    functions = {
        "running_cost": lambda t, q, u: u[0] ** 2 + hidden(q[0] - at),
        "dynamics": lambda t, q, u: [u[0], hidden(q[0] - at)],
    }
    smooth = mass(dynamics=lambda t, q, u: [u[0], 0], final=[1, None], intervals=5)
    report = pmp_check.verify(smooth.replace(**{place: functions[place]}), np.ones(5))
    assert report.verdict == "inconclusive"


@pytest.mark.parametrize(
    "kink",
    [
        lambda u: -np.arccos(np.cos(u)),
        lambda u: -np.exp(np.log(u**2) / 2),
        lambda u: -((u**4) ** 0.25),
        lambda u: -1e-3 * np.sign(u) * u,
    ],
)
def test_a_kink_that_hides_and_bends_the_wrong_way(kink):
    problem = scalar(running_cost=lambda t, q, u: u[0] ** 2 + kink(u[0]))
    assert pmp_check.verify(problem, np.zeros(5)).verdict == "inconclusive"


def test_a_pole_elsewhere_and_a_power_above_one_do_no_harm():
    problem = scalar(running_cost=lambda t, q, u: u[0] + 1 / u[0], control_set=Box(0.1, 3))
    assert outcome(problem, np.ones(5)) == ("extremal", "local")
    problem = scalar(running_cost=lambda t, q, u: u[0] + u[0] ** 1.5, control_set=Box(0, 1))
    assert pmp_check.verify(problem, np.zeros(5)).passed


def test_opposite_kinks_in_the_boundary_condition_do_not_cancel():
    problem = mass(
        dynamics=lambda t, q, u: [u[0], 0],
        running_cost=lambda t, q, u: (u[0] - 1) ** 2,
        final=None,
        boundary=lambda a, b: [abs(b[0]) - b[1], b[1] - abs(b[0]) - 3],
        boundary_set=Box(upper=0),
    )
    report = pmp_check.verify(problem, np.zeros(8))
    assert report.verdict == "inconclusive" and "abs in the boundary condition" in report.cause


def test_a_kink_of_the_terminal_cost_in_a_free_final_time():
    problem = scalar(
        running_cost=energy,
        terminal_cost=lambda t, q: 3 * abs(t - 1),
        final=[1],
        final_time=FreeTime(0.5, 2),
    )
    report = pmp_check.verify(problem, np.ones(5), times=np.linspace(0, 1, 6))
    assert report.verdict == "inconclusive" and "abs in the terminal cost" in report.cause


def test_an_operation_that_is_not_listed_is_a_switch(monkeypatch):
    x = ca.SX.sym("x")
    assert graph.is_smooth(ca.cosh(x), x)
    monkeypatch.setattr(graph, "_SMOOTH", graph._SMOOTH - {ca.OP_COSH})
    assert not graph.is_smooth(ca.cosh(x), x)
    problem = scalar(running_cost=lambda t, q, u: u[0] ** 2 * np.cosh(u[0]))
    assert outcome(problem, np.zeros(5)) == ("extremal", "unknown")


def test_a_rest_for_one_short_interval_is_a_rest():
    problem = scalar(
        running_cost=lambda t, q, u: (u[0] - (t >= 0.009)) ** 2 - 100 * abs(q[0]) * (t < 0.009),
        times=[0, 0.009, 1],
    )
    assert outcome(problem, [0, 1])[0] == "inconclusive"


@pytest.mark.parametrize("final_time", [1, 2.42])
def test_a_graze_that_can_move_is_no_proof_of_a_minimum(final_time):
    """x touches 0 at t = 1. With less thrust it dips under, which gains like ε^1.5."""
    problem = mass(
        running_cost=lambda t, q, u: (u[0] - 1) ** 2 + np.fmin(q[0], 0),
        initial=[0.5, -1],
        final=None,
        final_time=final_time,
        intervals=2,
    )
    assert outcome(problem, [1, 1]) == ("extremal", "unknown")
