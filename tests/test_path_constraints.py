"""Constraints along the path, at the samples and at waypoints: the answers, and their contacts."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import PATH_COSTS, checked, from_text, highest_on_path, mass, reference, scalar, solved

import pmp_check
import transcribe
from transcribe import Box, FreeTime, InfeasibleError, Table

BRYSON_DENHAM = [-4.6614435834702, -0.52820692141052, 0.37930100976139]
CONTACT, ETA = 0.32819082931581, 22.090040201639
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
    assert (highest_on_path(solution, 50) <= 1e-9 * np.ptp(solution.states, axis=0).min()).all()


def test_shooting_from_a_solution_that_rests_on_its_constraint():
    problem, solution = solved("robbins")
    shot = pmp_check.shoot(problem, solution, time_limit=30)
    assert shot.cost == pytest.approx(PATH_COSTS["robbins"], rel=1e-8)


def test_bryson_denham_has_its_controls_and_contacts():
    problem, solution = solved("bryson_denham")
    controls = BRYSON_DENHAM + BRYSON_DENHAM[1::-1]
    assert solution.controls[:, 0] == pytest.approx(controls, abs=1e-9)
    for found in (solution, pmp_check.shoot(problem), pmp_check.verify(problem, controls)):
        texts, times, multipliers = zip(*found.contacts)
        assert texts == ("x <= l", "x <= l")
        assert times == pytest.approx([CONTACT, 1 - CONTACT], abs=1e-7)
        assert multipliers == pytest.approx([ETA, ETA], rel=1e-7)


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
def test_the_multipliers_are_the_worth_of_relaxing_the_bound(constraint):
    solution = checked(mass(**constraint(0)))
    tight, loose = (transcribe.solve(mass(**constraint(b)), solution).cost for b in (-1e-5, 1e-5))
    worth = sum(contact.multiplier for contact in solution.contacts)
    assert worth > 0.1 and worth == pytest.approx((tight - loose) / 2e-5, rel=1e-6)


def test_slack_constraints_change_nothing():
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
def test_a_speed_limit_that_is_held_or_jumps_or_bends(limit):
    corners = np.union1d(np.arange(1, 8) / 8, [0.3, 0.44, 0.55, 0.8])
    lowest = np.minimum(limit(corners - 1e-13), limit(corners + 1e-13))
    solution = checked(mass(path=lambda t, q, u: [q[1] <= limit(t)]), "global")
    assert solution.cost == pytest.approx(least_effort(lowest, corners), rel=1e-8)


def test_a_bound_that_is_a_spline():
    limit, t = Table(*LIMITS, "spline"), np.linspace(0, 1, 2001)[1:-1]
    solution = checked(mass(path=lambda t, q, u: [q[1] <= limit(t)]), "global")
    assert solution.cost == pytest.approx(least_effort(limit(t), t), rel=1e-5)
    assert highest_on_path(solution) < 1e-9


@pytest.mark.parametrize("between", ["hold", "linear", "spline"])
def test_a_speed_limit_that_is_a_table_of_the_position_is_held(between):
    """Its contacts lie on corners and jumps, whose instants move with the trajectory."""

    def limited(slack):
        limit = Table(LIMITS[0], np.add(LIMITS[1], 0.2 + slack), between)
        return mass(path=lambda t, q, u: [q[1] <= limit(q[0])])

    solution = checked(limited(0), "local")
    assert highest_on_path(solution) < 1e-9
    costs = [transcribe.solve(limited(slack), solution).cost for slack in (-1e-5, 1e-5)]
    worth = sum(contact.multiplier for contact in solution.contacts)
    assert (costs[0] - costs[1]) / 2e-5 == pytest.approx(worth, rel=1e-6)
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


@pytest.mark.parametrize("sampling", [{"period": 0.17}, {"intervals": 7}])
@pytest.mark.parametrize(
    "constraint",
    [
        {"path": lambda t, q, u: [q[0] <= 0.1 + 0.6 * t**2]},
        {"path": lambda t, q, u: [u[0] * q[1] <= 1.2]},
        {"samples": lambda t, q, u: [q[1] <= 1]},
        {"waypoints": {0.45: {"x": 0.15}}},
    ],
)
def test_a_free_final_time_beats_its_neighbours(sampling, constraint):
    problem = mass(final_time=FreeTime(0.5, 4), terminal_cost=lambda t, q: 30 * t, **sampling)
    problem = problem.replace(**constraint)
    best = transcribe.solve(problem, time_limit=60)
    assert best.contacts and pmp_check.verify(problem, best).optimality == "local"
    for factor in (0.999, 1.001):
        near = transcribe.solve(problem.replace(final_time=factor * best.final_time), best)
        assert near.cost > best.cost
        assert not pmp_check.verify(problem, near).conditions["final_time"].holds


def test_periodic_ends():
    problem = reference("periodic_tracking").replace(path=lambda t, q, u: [q[0] <= 0.2])
    solution = transcribe.solve(problem)
    assert pmp_check.verify(problem, solution).passed
    assert solution.states[0] == pytest.approx(solution.states[-1], abs=1e-10)
    assert -1e-5 < highest_on_path(solution) < 1e-9


def test_a_solver_follows_a_bound_as_it_binds_and_lets_go():
    solver = transcribe.Solver(reference("bryson_denham"))
    for bound in (1 / 9, 0.2, 0.3, 0.12):
        solution = solver.solve(parameters={"l": bound})
        assert pmp_check.verify(solution.problem, solution).optimality == "global"
        assert bool(solution.contacts) == (bound < 0.25)


def test_a_sweep():
    rows = pmp_check.sweep(reference("bryson_denham"), [0.25, 0.2, 0.1]).rows
    assert [row.cost for row in rows] == pytest.approx([41 / 8, 4.4159986923409, 4.08938822102])
    assert {row.verdict for row in rows} == {"extremal"}


def test_several_starts_find_both_ways_round_an_obstacle():
    problem = scalar(
        running_cost=lambda t, q, u: u @ u,
        final=[0],
        path=lambda t, q, u: [(t - 0.5) ** 2 + (q[0] - 0.05) ** 2 >= 0.04],
    )
    optima = transcribe.local_optima(problem, starts=6, time_limit=60)
    assert [s.state_at(0.5)[0] for s in optima] == pytest.approx([-0.15, 0.25], abs=1e-8)
    assert [pmp_check.verify(problem, s).optimality for s in optima] == ["local", "local"]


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
        normal = [0, 1] if text.startswith("v") else [1 + 0.2 * solution.state_at(t)[0], 0]
        jumps[t] = jumps.get(t, 0) + eta * np.array(normal)
    assert len({contact.constraint for contact in solution.contacts}) == 2

    def slope(t, y, u):
        x, v, px, pv = y
        return [v, u - np.sin(3 * x), 3 * np.cos(3 * x) * pv, -px]

    y, instants = np.append(solution.states[0], solution.costates[0]), [*sorted(jumps), 1]
    for start, end in itertools.pairwise(instants):
        t, u = [(start + end) / 2, end], solution.control_at(start)
        middle, y = solve_ivp(
            slope, (start, end), y, "DOP853", t, args=u, rtol=1e-12, atol=1e-12
        ).y.T
        y[2:] += jumps.get(end, 0)
        assert solution.costate_at(t) == pytest.approx(np.array([middle, y])[:, 2:], abs=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_costates_jump_the_right_way_on_either_side_of_a_band(tmp_path, side):
    text = transcribe.examples.text("bryson_denham").replace('["x <= l"]', '["-l <= x <= l"]')
    problem = from_text(tmp_path, text).replace(initial=[0, side], final=[0, -side])
    solution = transcribe.solve(problem)
    before, after = solution.costate_at([CONTACT - 0.01, CONTACT + 0.01])[:, 0]
    assert after - before == pytest.approx(side * ETA, rel=1e-7)


@pytest.mark.parametrize("side", [1, -1])
def test_costates_jump_the_right_way_at_an_equality_that_has_no_text(side):
    def samples(t, q, u):
        return [q[0] == side * sum(np.sin(t / i) ** 2 / i for i in range(1, 9))]

    solution = transcribe.solve(scalar(running_cost=lambda t, q, u: u @ u, samples=samples))
    assert solution.contacts[0].constraint.startswith("samples[0]")
    assert solution.costate_at(solution.times[:-1] + 0.1) == pytest.approx(2 * solution.controls)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"path": lambda t, q, u: [q[0] >= 0.1]}, r"start breaks the constraint x >= 0.1, by 0.1"),
        ({"path": lambda t, q, u: [q[0] <= 0.9]}, r"target breaks the constraint x <= 0.9, by 0.1"),
        ({"waypoints": {0: {"x": 2}}}, r"start breaks the constraint x >= 2, by 2"),
        (
            {"path": lambda t, q, u: [q[1] <= 0.9, q[0] <= 5]},
            r"cannot be reached: .*final\(x\).* in the way are v <= 0.9\. ",
        ),
        (
            {"final": None, "path": lambda t, q, u: [q[0] >= t, q[1] <= 0.5]},
            r"constraints cannot be met: .*v <= 0.5 by .* t <= x by",
        ),
        (
            {"control_set": Box(-5, 5), "waypoints": {0.3: {"x": 2}}},
            r"constraints cannot be met: .*x >= 2 by 1.78 at t = 0.3",
        ),
    ],
)
def test_what_cannot_be_met_is_named(changes, words):
    with pytest.raises(InfeasibleError, match=words):
        transcribe.solve(mass(**changes), time_limit=60)
