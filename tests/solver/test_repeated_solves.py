"""One `Solver`, used again as the parameters, the initial state and the earlier controls change."""

import pytest
from support import reference, scalar

import pmp_check
import transcribe
from transcribe import Box


def delayed_lag(delay):
    return scalar(
        lambda t, q, u, p: u.delayed(p.d) - q,
        running_cost=lambda t, q, u: (q[0] - 1) ** 2 + 0.1 * u[0] ** 2,
        parameters={"d": delay},
        before={"u": 0},
        final_time=2,
        period=0.25,
    )


def test_a_solver_follows_parameters_and_initial_states():
    problem = scalar(
        lambda t, q, u, p: u[0] - p.a * q[0] ** 3,
        parameters={"a": 1, "limit": 1},
        control_set=lambda p: Box(-p.limit, p.limit),
        running_cost=lambda t, q, u: q @ q + 0.1 * u @ u,
        initial=[1],
    )
    solver = transcribe.Solver(problem)
    for change in (
        {},
        {"initial": [1.01]},
        {"parameters": {"a": 5}},
        {"initial": [-3], "parameters": {"limit": 0.2}},
        {},
    ):
        pmp_check.assert_agree(
            solver.solve(**change), transcribe.solve(problem.replace(**change)), tol=1e-8
        )


def test_a_solver_keeps_its_digits_as_the_state_settles():
    solver = transcribe.Solver(
        transcribe.linear_quadratic(
            [[0, 1], [1, 0]], [0, 1], 1, 1, initial=[1, 0], final_time=2, period=0.5
        )
    )
    usual = solver.solve().controls
    assert solver.solve(initial=[1e-13, 0]).controls / 1e-13 == pytest.approx(usual, rel=1e-9)


def test_a_solver_outlives_an_infeasible_case():
    solver = transcribe.Solver(transcribe.load_problem("parking"))
    solver.solve()
    with pytest.raises(transcribe.InfeasibleError):
        solver.solve(parameters={"M": 3})
    assert solver.solve(parameters={"M": 1}).cost == pytest.approx(12 / 27 * 36 / 35, abs=1e-12)


def test_a_solver_follows_a_bound_between_active_and_inactive():
    solver = transcribe.Solver(reference("bryson_denham"))
    for bound in (1 / 9, 0.2, 0.3, 0.12):
        solution = solver.solve(parameters={"l": bound})
        assert pmp_check.verify(solution.problem, solution).optimality == "global"
        assert bool(solution.contacts) == (bound < 0.25)


def test_a_solver_follows_before():
    solver = transcribe.Solver(reference("rate_limit"))
    for before in (0, -1, 0.3):
        solution = solver.solve(before={"u": before})
        assert solution.controls[0, 0] == pytest.approx(before + 0.5, abs=1e-10)
        assert pmp_check.verify(solution.problem, solution).optimality == "global"


def test_a_solver_follows_a_delay():
    solver = transcribe.Solver(delayed_lag(0.6))
    for delay, cost in [(0.6, 1.06708743626), (0.5, 0.976856855606), (0.6, 1.06708743626)]:
        assert solver.solve(parameters={"d": delay}).cost == pytest.approx(cost, rel=1e-10)
