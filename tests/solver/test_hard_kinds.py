"""Kinds of problem that defeat a plain solver: dependent constraints, and misleading sizes."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import DATA, checked, energy, mass, scalar

import pmp_check
import transcribe
from transcribe import Box, Table
from transcribe.model.problem import equations_of
from transcribe.refinement.invariants import find_invariants
from transcribe.solver.search import initial_schedule
from transcribe.staged.exchange import with_static_points
from transcribe.staged.model import staged_model
from transcribe.staged.problem import StagedProblem


def load(name):
    return transcribe.load_problem(DATA / "solver" / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("qubit", np.pi**2 / 4),
        ("big_control", -0.75 / 4 ** (1 / 3)),
        ("offset", 1.254386),
        ("sterilise", np.log(1e8) ** 2 / 10),
    ],
)
def test_the_controls_give_the_optimal_cost(name, cost):
    problem = load(name)
    solution = transcribe.solve(problem)
    report = pmp_check.verify(problem, solution.controls)
    assert report.passed
    assert (solution.cost, report.cost) == pytest.approx((cost, cost), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e-8, 1e-5, 1e2, 1e4, 1e9])
@pytest.mark.parametrize("power", [4, 6])
def test_a_high_power_of_a_control_in_other_units(unit, power):
    problem = scalar(running_cost=lambda t, q, u: (unit * u[0]) ** power - unit * u[0])
    best = power ** (-1 / (power - 1))
    assert unit * transcribe.solve(problem).controls == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("offset", [1e3, -1e5, 1e7])
def test_an_offset_on_the_state_changes_no_control(offset):
    def shifted(by):
        return scalar(
            lambda t, q, u: u[0] - (q[0] - by),
            running_cost=lambda t, q, u: (q[0] - by - 1) ** 2 + 0.1 * u[0] ** 2,
            initial=[by],
            path=lambda t, q, u: [q[0] - by + u[0] <= 1.5],
        )

    expected = checked(shifted(0)).controls
    assert transcribe.solve(shifted(offset)).controls == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("intervals", [3, 12, 70])
@pytest.mark.parametrize("angle", [0.4, 2.5])
def test_ends_that_repeat_a_conserved_quantity_need_no_second_attempt(angle, intervals):
    problem = scalar(
        lambda t, q, u: [-u[0] * q[1], u[0] * q[0]],
        states=["x", "y"],
        initial=[1, 0],
        final=[np.cos(angle), np.sin(angle)],
        running_cost=energy,
        intervals=intervals,
    )
    solution = transcribe.solve(problem)
    assert solution.cost == pytest.approx(angle**2, rel=1e-9) and solution.stats["attempts"] == 1


def test_redundant_equalities_are_solved_the_same_way_each_time():
    first, second = (transcribe.solve(load("redundant_equalities")) for _ in range(2))
    assert first.cost == second.cost and first.stats["attempts"] == 1
    assert pmp_check.verify(first.problem, first).passed


def test_a_start_where_the_cost_is_almost_flat_is_left():
    """The product is a millionth of its final size at the start. A known optimum is 13.117."""
    problem = load("fed_batch_lean")
    solution = transcribe.solve(problem)
    assert pmp_check.verify(problem, solution).optimality == "local"
    assert transcribe.solve(problem, guess={"u": 0.1}).cost > 13.117036 > 0.99 * solution.cost > 12


def test_many_constraints_that_say_no_more_change_nothing():
    def limited(count):
        return mass(path=lambda t, q, u: [q[1] <= 1.2 + 1e-4 * i * q[0] for i in range(count)])

    assert checked(limited(60)).cost == pytest.approx(checked(limited(1)).cost, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_store_with_held_prices_is_one_linear_program(seed):
    hours = 48
    prices = np.random.default_rng(seed).normal(1, 0.5, hours)
    price = Table(np.arange(hours), prices, "hold")
    problem = scalar(
        running_cost=lambda t, q, u: price(t) * u[0],
        control_set=Box(-1, 2),
        path=lambda t, q, u: [q[0] >= 0, q[0] <= 5],
        final_time=hours,
        intervals=hours,
    )
    levels = np.tril(np.ones((hours, hours)))
    limits = np.repeat([5, 0], hours)
    best = linprog(prices, np.vstack([levels, -levels]), limits, bounds=(-1, 2))
    solution = transcribe.solve(problem)
    assert solution.cost == pytest.approx(best.fun, rel=1e-10)
    assert solution.stats["attempts"] == 1 and solution.stats["iterations"] <= 3


def test_a_start_on_the_bound_may_not_leave_through_it():
    """x'' = u from rest on the floor x >= 0. Without the floor, the controls would be -1 and 1."""
    problem = mass(
        running_cost=lambda t, q, u: (u[0] + 2 - 4 * t) ** 2,
        final=None,
        intervals=2,
        path=lambda t, q, u: [q[0] >= 0],
    )
    solution = checked(problem)
    assert solution.controls[:, 0] == pytest.approx([0, 1], abs=1e-9)
    assert pmp_check.verify(problem, [-1e-3, 1]).verdict == "infeasible"
    assert pmp_check.verify(problem, [1e-2, 1]).verdict == "not_extremal"


def test_a_good_guess_is_kept_on_its_own_grid():
    problem = transcribe.load_problem("vanderpol").replace(intervals=400)
    cold = transcribe.solve(problem)
    warm = transcribe.solve(problem, cold)
    assert warm.cost == pytest.approx(cold.cost, rel=1e-11) and warm.stats["attempts"] == 1


def test_shooting_starts_from_an_array_of_controls():
    problem = transcribe.load_problem("vanderpol")
    direct = transcribe.solve(problem)
    found = pmp_check.shoot(problem, direct.controls.round(2))
    assert found.seeded and found.cost == pytest.approx(direct.cost, rel=1e-10)


@pytest.mark.parametrize("tiny", [1e-12, -1e-7, 1e-4])
def test_a_start_just_off_zero_is_solved_like_one_at_zero(tiny):
    problem = transcribe.load_problem("vanderpol")
    solution = transcribe.solve(problem.replace(initial=[tiny, 1]))
    assert solution.stats["attempts"] == 1
    assert solution.cost == pytest.approx(transcribe.solve(problem).cost, abs=2e-4)


@pytest.mark.parametrize(("drain", "invariants"), [(0, [0]), (0.1, [])])
def test_a_bound_is_left_out_only_if_the_dynamics_keep_it(drain, invariants):
    problem = scalar(
        lambda t, q, u: u[0] - 5 * q[0] - drain,
        running_cost=lambda t, q, u: q[0] + u[0],
        control_set=Box(0, 1),
        initial=[1],
        path=lambda t, q, u: [q[0] >= 0],
    )
    model = staged_model(equations_of(problem))
    staged, nominals = StagedProblem(model, initial_schedule(model)), model.default_nominals
    guess = staged.default_guess(1)
    evaluation = with_static_points(staged.evaluate(guess.x, guess.u, nominals, 1e-6), nominals)
    assert find_invariants(evaluation, nominals).tolist() == invariants
    assert checked(problem).states.min() > -1e-10


@pytest.mark.parametrize("rate", [30, 400])
def test_a_state_that_dies_out_within_one_interval_is_checked(rate):
    """It all ends in y, whatever the control does, so the best control is 1."""
    problem = scalar(
        lambda t, q, u: [-rate * u[0] * q[0], rate * u[0] * q[0]],
        states=["x", "y"],
        initial=[1, 0],
        running_cost=lambda t, q, u: (u[0] - 1) ** 2,
        terminal_cost=lambda t, q: q[0] + q[1],
        final_time=5,
    )
    report = pmp_check.verify(problem, np.ones(5), time_limit=30)
    assert report.passed and report.cost == pytest.approx(1)
