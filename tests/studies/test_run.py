"""What `run` adds to a solve: restarts from saddles and stationary starts, and the comparison of
free sampling times with even ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import COSTS, TIME_LIMIT, energy, parking, passing_run, reference, scalar

import pmp_check
import transcribe
from pmp_check import compare, run
from transcribe import Box, solve


def test_a_saddle_with_a_free_end():
    problem = reference("indefinite")
    assert pmp_check.verify(problem, np.zeros((24, 1))).optimality == "saddle"
    result = passing_run(problem)
    assert result.direct.cost == pytest.approx(-0.468323526077, rel=1e-9)
    assert "stopped on a saddle" in result.notes[0]


def test_a_saddle_that_only_the_terminal_cost_makes():
    problem = scalar(
        running_cost=energy, terminal_cost=lambda t, q: -1.1 * q[0] ** 2, control_set=Box(-1, 1)
    )
    assert pmp_check.verify(problem, np.zeros((5, 1))).optimality == "saddle"
    assert passing_run(problem).direct.cost == pytest.approx(-0.1)


@pytest.mark.parametrize(("name", "most"), [("sideways_car", 1e-10), ("cubic_input", 2.2)])
def test_run_leaves_a_start_that_is_stationary(name, most):
    result = pmp_check.run(reference(name), time_limit=TIME_LIMIT)
    assert result.passed and result.direct.cost < most


def test_run_leaves_a_start_that_is_a_local_optimum():
    def cost(u):
        return u**2 + 10 * (u**3 - 1) ** 2

    problem = scalar(
        lambda t, q, u: [u[0], 4 * q[0] ** 3],
        states=["x", "y"],
        initial=[0, 0],
        running_cost=energy,
        terminal_cost=lambda t, q: 10 * (q[1] - 1) ** 2,
        intervals=1,
    )
    result = passing_run(problem)
    assert result.direct.cost == pytest.approx(minimize_scalar(cost, (0.5, 1, 2)).fun)
    assert "ended where it started, at a cost of 10, so other starts" in result.notes[0]
    assert result.notes[0].endswith("The best is shown.")


def test_run_says_when_other_starts_do_no_better():
    result = pmp_check.run(scalar(lambda t, q, u: np.sin(u[0]), running_cost=energy))
    assert result.passed and result.direct.cost == 0 and "None does better" in result.notes[0]


def test_run_adopts_the_better_extremal_that_shooting_finds():
    result = pmp_check.run(transcribe.load_problem("cstr").replace(guess={"u": 0}))
    assert result.direct.cost == pytest.approx(COSTS["cstr"], rel=1e-8) and result.passed
    assert "0.2445380" in result.notes[0] and "0.1341550" in result.notes[0]


def test_free_times_are_printed_with_the_cost_of_even_ones():
    result = run(reference("parking_free_samples"))
    # On even intervals the controls are -1, -5/9, 5/9 and 1.
    assert result.to_dict()["even_cost"] == pytest.approx(53 / 27)
    assert "sampling times  0, 0.8876276, 1.5, 2.112372" in str(result)
    assert "even sampling   cost 1.96296296296" in str(result)
    assert run(parking()).to_dict()["even_cost"] is None


def test_even_sampling_may_have_no_solution():
    result = run(parking(final_time=2.9, intervals=3, times="free"))
    assert result.passed and result.even_cost is None
    assert "On even sampling no solution was found" in " ".join(result.notes)


def test_intervals_of_no_use_are_named_and_fail_no_comparison():
    result = run(reference("bang_free_samples").replace(intervals=4))
    assert result.passed and result.direct.cost == pytest.approx(np.sqrt(6))
    assert "2 of the 4 intervals would do as well" in " ".join(result.notes)


def test_a_free_time_that_matters_is_compared():
    plan = solve(reference("regulator_free_samples"))
    comparison = compare(plan, replace(plan, times=plan.times + 0.01 * (np.arange(6) == 2)))
    assert not comparison.agree and "differ, most at t = 0.52356" in comparison.notes[0]
