"""Problems that tempt a checker to a false pass, a false alarm or a false claim."""

import re
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import DATA, mass, scalar, solved

import pmp_check
import transcribe
from transcribe import Box


def trap(name):
    return transcribe.load_problem(DATA / "traps" / f"{name}.toml")


def judged(name):
    return pmp_check.verify(trap(name), DATA / "traps" / f"{name}.csv")


@pytest.mark.parametrize(
    ("name", "verdict", "optimality", "words"),
    [
        ("needless_margin", "not_extremal", "unknown", "gains about 0.201"),
        ("needless_margin_at_end", "not_extremal", "unknown", "gains about 0.201"),
        ("small_waypoint", "infeasible", "unknown", "waypoints"),
        ("decay", "infeasible", "unknown", "boundary"),
        ("atan_of_quotient", "inconclusive", "unknown", "a jump: a division in the running cost"),
        ("grazed_saddle", "extremal", "saddle", "saddle"),
        ("at_rest", "extremal", "global", ""),
        ("stiff_root", "extremal", "global", ""),
        ("power_as_root", "inconclusive", "unknown", "rests on a kink: a power"),
        ("fee", "inconclusive", "unknown", "meets a jump"),
    ],
)
def test_verdicts(name, verdict, optimality, words):
    report = judged(name)
    assert (report.verdict, report.optimality) == (verdict, optimality) and words in report.cause


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("at_rest", 0),
        ("cruise", 250),
        ("minimax", 0.481166),
        ("never_both", -2.6704074074),
        ("power_balance", 2.4719224377),
        ("decay", np.log(1e9) ** 2 / 10),
        ("needless_margin", np.log(1e5) ** 2 / 10),
        ("small_waypoint", 0.00201544),
    ],
)
def test_runs_that_pass(name, cost):
    result = pmp_check.run(trap(name))
    assert result.passed and result.direct.cost == pytest.approx(cost, rel=2e-6, abs=1e-20)


@pytest.mark.parametrize(
    ("name", "control", "loss"),
    [
        ("needless_margin", 1.16 - np.log(1e5) / 10, 13.456 - np.log(1e5) ** 2 / 10),
        ("small_waypoint", 0.0098035117 - 0.0072, -1.49976e-5),
    ],
)
def test_the_distance_counts_the_bound(name, control, loss):
    distance = judged(name).distance
    assert (distance.control, distance.cost) == pytest.approx((control, loss), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "miss"), [("decay", r"final\(N\) by 3.05e-07"), ("small_waypoint", r".* by \d")]
)
def test_a_violation_that_fails_by_its_worth_is_listed(name, miss):
    assert re.search(f"misses +{miss}", str(judged(name)))


def test_a_decay_by_nine_orders_is_a_strict_optimum():
    assert pmp_check.verify(trap("decay"), np.full(10, np.log(1e9) / 10)).optimality == "local"


def test_the_way_round_a_box():
    problem = trap("box_obstacle")
    assert pmp_check.verify(problem, np.tile([10, 0], (10, 1))).verdict == "infeasible"
    result = pmp_check.run(problem)
    x, y = result.direct.state_at(np.linspace(0, 10, 20_001)).T
    assert result.passed and (((x - 45) / 2) ** 8 + ((y - 0.6) / 2) ** 8).min() > 1 - 1e-8


@pytest.mark.parametrize("power", [8, 20])
@pytest.mark.parametrize("half_width", [1e-1, 1e-2, 1e-3])
def test_the_steep_outside_of_a_small_box_excuses_nothing(half_width, power):
    def path(t, q, u):
        return [((q[0] - 45.3) / half_width) ** power + (q[1] / half_width - 0.3) ** power >= 1]

    problem = trap("box_obstacle").replace(path=path)
    assert pmp_check.verify(problem, np.tile([10, 0], (10, 1))).verdict == "infeasible"


def test_a_steep_gradient_excuses_no_missed_end():
    problem = scalar(
        running_cost=lambda t, q, u: u[0] ** 2,
        initial=[1e-14],
        boundary=lambda first, last: [np.sqrt(last[0])],
        boundary_set=Box(1, np.inf),
    )
    assert pmp_check.verify(problem, np.zeros(5)).verdict == "infeasible"


def test_a_wrapped_angle_is_named():
    report = pmp_check.run(trap("wrapped_angle")).report
    assert report.verdict == "inconclusive" and "a jump: atan2 in the running cost" in report.cause


@pytest.mark.parametrize(
    "fee",
    [
        lambda u: ca.if_else(u, 1, 0),
        lambda u: np.where(u, 1, 0),
        lambda u: np.logical_or(u, 0),
        lambda u: ca.logic_and(u, u + 5),
    ],
)
def test_a_condition_on_a_number_is_not_convex(fee):
    """One burst, u = 1, 0, 0, 0, costs 2, against 4.25 for a steady u."""
    problem = scalar(
        running_cost=lambda t, q, u: u[0] ** 2 + fee(u[0]), final=[1], final_time=4, intervals=4
    )
    report = pmp_check.verify(problem, np.full(4, 0.25))
    assert report.optimality == "local" and report.cost_gap is None
    assert pmp_check.verify(problem, [1, 0, 0, 0]).verdict == "inconclusive"


def test_the_descent_from_a_grazed_contact_lowers_the_cost():
    report = judged("grazed_saddle")
    guess = report.controls + 0.05 * report.descent[:, 6:]
    assert transcribe.solve(report.problem, guess).cost < 0.9963 * report.cost


def test_worth_is_an_upper_bound_where_other_constraints_take_over():
    """Relaxing either of two equal bounds gains nothing."""
    problem = mass(path=lambda t, q, u: [q[1] <= 1.3, 2 * q[1] <= 2.6])
    text = " ".join(str(pmp_check.verify(problem, transcribe.solve(problem))).split())
    assert "lowers the cost by at most ε times its worth" in text


def test_an_equality_is_printed_as_it_was_written():
    problem = trap("power_balance")
    text = str(pmp_check.verify(problem, transcribe.solve(problem)))
    assert len(re.findall(r"load\(t\) \+ c \+ sell (\S+) sun", text)) == 1 and "sell == sun" in text


def test_a_solution_is_read_by_name():
    problem, solution = solved("parking")
    swapped = replace(solution, states=solution.states[:, ::-1], state_names=("v", "x"))
    assert pmp_check.verify(problem, swapped).passed
    assert not pmp_check.verify(problem, replace(solution, state_names=("v", "x"))).passed


def test_costates_that_were_not_compared_are_said_to_be():
    solution = replace(solved("parking")[1], problem=None)
    other = replace(solution, costates=1e9 + solution.costates, multipliers_unique=False)
    assert "were not compared" in pmp_check.compare(solution, other).notes[0]


@pytest.mark.parametrize(("amplitude", "verdict"), [(1.01, "infeasible"), (0.99, "extremal")])
def test_a_bound_that_swings_fast(amplitude, verdict):
    problem = mass(
        initial=[0, 1],
        final=None,
        intervals=2,
        path=lambda t, q, u: [q[1] <= 2 - amplitude * np.sin(2 * np.pi * 300 * t)],
    )
    assert pmp_check.verify(problem, np.zeros(2)).verdict == verdict


@pytest.mark.parametrize("limit", [lambda v: 5 / v, lambda v: ca.fmin(3, 5 / v)])
def test_a_limit_on_power_does_not_bind_at_rest(limit):
    problem = scalar(
        running_cost=lambda t, q, u: u[0] ** 2,
        final=[1],
        path=lambda t, q, u: [u[0] <= limit(q[0])],
    )
    assert pmp_check.verify(problem, np.ones(5)).optimality == "local"


def test_no_minimum_is_claimed_where_a_kink_is_crossed_at_a_sampling_time():
    """The cost falls along (1, 1, -1, -1), and along its opposite."""
    problem = scalar(
        running_cost=lambda t, q, u: u[0] ** 2 - 24 * ca.fabs(q[0]),
        initial=[-1],
        final=[1],
        intervals=4,
    )
    report = pmp_check.verify(problem, [0.5, 3.5, 3.5, 0.5])
    assert report.verdict == "extremal" and report.optimality in ("unknown", "saddle")


@pytest.mark.parametrize("intervals", [3, 7, 20])
@pytest.mark.parametrize("angle", [1, np.pi / 2, np.pi])
def test_a_steady_turn_whose_radius_is_conserved(angle, intervals):
    problem = scalar(
        lambda t, q, u: [-u[0] * q[1], u[0] * q[0]],
        states=["x", "y"],
        running_cost=lambda t, q, u: u[0] ** 2,
        initial=[1, 0],
        final=np.round([np.cos(angle), np.sin(angle)], 15).tolist(),
        intervals=intervals,
    )
    assert pmp_check.verify(problem, np.full(intervals, angle)).optimality == "local"
    uneven = angle + np.linspace(-1e-3, 1e-3, intervals)
    assert pmp_check.verify(problem, uneven).verdict == "not_extremal"


def test_resting_on_the_wrong_bound_is_not_called_a_margin():
    problem = scalar(running_cost=lambda t, q, u: -u[0], control_set=Box(0, 2))
    report = pmp_check.verify(problem, np.zeros(5))
    assert report.verdict == "not_extremal" and "margin" not in report.cause
