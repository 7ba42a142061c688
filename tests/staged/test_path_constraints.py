"""Constraints along the path, at the samples and at waypoints: the answers, and their contacts."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from support import (
    CONTACT_MULTIPLIER,
    CONTACT_TIME,
    PATH_COSTS,
    checked,
    mass,
    path_constraint_maxima,
    reference,
    scalar,
    solved,
)

import pmp_check
import transcribe
from transcribe import Table

BRYSON_DENHAM = [-4.6614435834702, -0.52820692141052, 0.37930100976139]
CONVEX = {"bryson_denham", "jacobson_lele", "robbins", "waypoint"}
LIMITS = [0, 0.3, 0.55, 0.8], [2, 1.1, 1.7, 1.0]


def least_effort(speed_limit, t):
    """The cost of `mass` with v <= `speed_limit` at the instants t, by SciPy."""
    speed = np.clip(t[:, None] - np.arange(8) / 8, 0, 1 / 8)
    ends = np.array([np.ones(8) / 8, (7.5 - np.arange(8)) / 64])
    constraints = [
        {"type": "eq", "fun": lambda u: ends @ u - [0, 1], "jac": lambda u: ends},
        {"type": "ineq", "fun": lambda u: speed_limit - speed @ u, "jac": lambda u: -speed},
    ]
    arguments = {"jac": lambda u: u / 4, "constraints": constraints, "tol": 1e-13}
    return minimize(lambda u: u @ u / 8, np.zeros(8), method="SLSQP", **arguments).fun


@pytest.mark.parametrize("name", PATH_COSTS)
def test_reference_problems(name):
    solution = checked(reference(name), "global" if name in CONVEX else "local")
    assert solution.cost == pytest.approx(PATH_COSTS[name], rel=1e-8)
    assert (
        path_constraint_maxima(solution, 50) <= 1e-9 * np.ptp(solution.states, axis=0).min()
    ).all()


def test_bryson_denham_has_its_controls_and_contacts():
    problem, solution = solved("bryson_denham")
    controls = BRYSON_DENHAM + BRYSON_DENHAM[1::-1]
    assert solution.controls[:, 0] == pytest.approx(controls, abs=1e-9)
    for found in (solution, pmp_check.shoot(problem), pmp_check.verify(problem, controls)):
        texts, times, multipliers = zip(*found.contacts)
        assert texts == ("x <= l", "x <= l")
        assert times == pytest.approx([CONTACT_TIME, 1 - CONTACT_TIME], abs=1e-7)
        assert multipliers == pytest.approx([CONTACT_MULTIPLIER, CONTACT_MULTIPLIER], rel=1e-7)


@pytest.mark.parametrize(
    ("intervals", "cost"), [(4, 41 / 8), (10, 4.08938822102), (50, 4.00359050824)]
)
def test_bryson_denham_on_other_grids(intervals, cost):
    solution = checked(reference("bryson_denham").replace(intervals=intervals), "global")
    assert solution.cost == pytest.approx(cost, rel=1e-10)


def test_bryson_denham_tends_to_permanent_control():
    problem = reference("bryson_denham").replace(intervals=3000)
    assert transcribe.solve(problem, time_limit=100).cost == pytest.approx(4, abs=1e-5)


def test_a_waypoint_on_a_sampling_time():
    problem = reference("waypoint").replace(waypoints={1: {"x": 1}})
    assert checked(problem, "global").cost == pytest.approx(25.6, rel=1e-10)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda b: {"path": lambda t, q, u: [q[1] <= 1.2 + b]},
        lambda b: {"path": lambda t, q, u: [q[0] <= 0.05 + t**2 + b]},
        lambda b: {"path": lambda t, q, u: [u[0] * q[1] <= 3 + b]},
        lambda b: {"samples": lambda t, q, u: [q[1] <= 1.2 + b]},
        lambda b: {"waypoints": {0.45: {"x": (-1, 0.2 + b)}}},
    ],
)
def test_the_multipliers_are_the_sensitivity_to_the_bound(constraint):
    solution = checked(mass(**constraint(0)))
    tight, loose = (transcribe.solve(mass(**constraint(b)), solution).cost for b in (-1e-5, 1e-5))
    total_multiplier = sum(contact.multiplier for contact in solution.contacts)
    assert total_multiplier > 0.1 and total_multiplier == pytest.approx(
        (tight - loose) / 2e-5, rel=1e-6
    )


def test_inactive_constraints_change_nothing():
    problem, free = solved("vanderpol")
    slack = problem.replace(
        path=lambda t, q, u: [q @ q <= 9],
        samples=lambda t, q, u: [u[0] + q[0] <= 5],
        waypoints={3.3: {"x1": (-4, 4)}},
    )
    solution = checked(slack, "local")
    assert solution.contacts == () and pmp_check.compare(solution, free, tol=1e-9).agree


@pytest.mark.parametrize(
    "limit",
    [
        lambda t: 1.2 + 0 * t,
        lambda t: 1 + (t > 0.44),
        lambda t: 1 + (t > 0.5),
        lambda t: 2 - (t >= 0.5),
        Table(*LIMITS, "hold"),
        Table(*LIMITS, "linear"),
        Table(LIMITS[0], [2, 1.1, 1.1, 2], "linear"),
    ],
)
def test_a_speed_limit_that_is_constant_or_has_jumps_or_kinks(limit):
    corners = np.union1d(np.arange(1, 8) / 8, [0.3, 0.44, 0.55, 0.8])
    lowest = np.minimum(limit(corners - 1e-13), limit(corners + 1e-13))
    solution = checked(mass(path=lambda t, q, u: [q[1] <= limit(t)]), "global")
    assert solution.cost == pytest.approx(least_effort(lowest, corners), rel=1e-8)


def test_a_bound_that_is_a_spline():
    limit, t = Table(*LIMITS, "spline"), np.linspace(0, 1, 2001)[1:-1]
    solution = checked(mass(path=lambda t, q, u: [q[1] <= limit(t)]), "global")
    assert solution.cost == pytest.approx(least_effort(limit(t), t), rel=1e-5)
    assert path_constraint_maxima(solution) < 1e-9


@pytest.mark.parametrize("between", ["hold", "linear", "spline"])
def test_a_speed_limit_that_is_a_table_of_the_position_is_met(between):
    """Its contacts lie on corners and jumps, whose instants move with the trajectory."""

    def limited(slack):
        limit = Table(LIMITS[0], np.add(LIMITS[1], 0.2 + slack), between)
        return mass(path=lambda t, q, u: [q[1] <= limit(q[0])])

    solution = checked(limited(0), "local")
    assert path_constraint_maxima(solution) < 1e-9
    costs = [transcribe.solve(limited(slack), solution).cost for slack in (-1e-5, 1e-5)]
    total_multiplier = sum(contact.multiplier for contact in solution.contacts)
    assert (costs[0] - costs[1]) / 2e-5 == pytest.approx(total_multiplier, rel=1e-6)
    assert solution.costate_at(solution.times[:-1]) == pytest.approx(
        solution.costates[:-1], rel=1e-6, abs=1e-6
    )


def test_two_contacts_in_one_interval():
    # The highest straight line under a wave lies on two of its troughs.
    problem = scalar(
        intervals=1,
        initial=[None],
        running_cost=lambda t, q, u: (q[0] - 2) ** 2,
        path=lambda t, q, u: [q[0] <= 1 + np.cos(4 * np.pi * t) / 2],
    )
    solution = checked(problem, "global")
    assert solution.cost == pytest.approx(2.25, rel=1e-10)
    assert np.array([c[1:] for c in solution.contacts]) == pytest.approx(
        np.array([[0.25, 1.5], [0.75, 1.5]]), abs=1e-7
    )


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (mass(path=lambda t, q, u: [q[0] >= 0, q[0] <= 1, q[1] >= 0]), 12 * 64 / 63),
        (
            scalar(
                running_cost=lambda t, q, u: (q[0] - 1) ** 2 + u @ u, path=lambda t, q, u: q <= 0
            ),
            1,
        ),
        (
            scalar(
                running_cost=lambda t, q, u: u @ u,
                terminal_cost=lambda t, q: -9 * q[0],
                path=lambda t, q, u: q <= 1,
            ),
            -8,
        ),
    ],
)
def test_a_start_or_an_end_on_the_constraint(problem, cost):
    assert checked(problem, "global").cost == pytest.approx(cost, rel=1e-9)


def test_periodic_ends():
    problem = reference("periodic_tracking").replace(path=lambda t, q, u: [q[0] <= 0.2])
    solution = transcribe.solve(problem)
    assert pmp_check.verify(problem, solution).passed
    assert solution.states[0] == pytest.approx(solution.states[-1], abs=1e-10)
    assert -1e-5 < path_constraint_maxima(solution) < 1e-9


@pytest.mark.parametrize("name", ["bryson_denham", "waypoint", "rate_limit"])
def test_contacts_survive_saving_and_pickling(tmp_path, name):
    problem, solution = solved(name)
    transcribe.save_solution(solution, tmp_path / "saved.json")
    t = np.linspace(0, solution.final_time, 23)
    for copy in (
        transcribe.load_solution(tmp_path / "saved.json", problem),
        pickle.loads(pickle.dumps(solution)),
    ):
        assert copy.contacts == solution.contacts != ()
        assert copy.costate_at(t) == pytest.approx(solution.costate_at(t), abs=1e-12)
    report = pmp_check.verify(problem, solution)
    assert pickle.loads(pickle.dumps(report)).contacts == report.contacts
