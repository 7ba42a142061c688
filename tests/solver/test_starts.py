"""Where a solve starts: arrays as guesses, default starts that are poor, and several starts."""

import numpy as np
import pytest
from support import CORPUS, COSTS, TIME_LIMIT, parking, passing_run, reference, scalar, solved

import pmp_check
import transcribe
from transcribe import Box, FreeTime
from transcribe.model.problem import equations_of
from transcribe.solver.starts import start_from_guess
from transcribe.staged.model import staged_model

# The two local minima of cstr, from Radau collocation.
CSTR_BEST, CSTR_OTHER = 0.134155070864, 0.244538097172
ENTRIES = {
    "solve": transcribe.solve,
    "Solver": lambda problem, guess: transcribe.Solver(problem).solve(guess=guess),
    "local_optima": lambda problem, guess: transcribe.local_optima(problem, guess, starts=1)[0],
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_array_chooses_between_mirror_images(entry, sign):
    found = ENTRIES[entry](transcribe.load_problem("saddle"), np.full(10, sign * 0.5))
    assert found.cost == pytest.approx(COSTS["saddle"])
    assert np.sign(found.controls[0, 0]) == sign


@pytest.mark.parametrize(("level", "cost"), [(0, CSTR_OTHER), (3, CSTR_BEST)])
def test_the_array_chooses_the_local_optimum(level, cost):
    found = transcribe.solve(transcribe.load_problem("cstr"), [level] * 20)
    assert found.cost == pytest.approx(cost)


@pytest.mark.parametrize("name", COSTS)
def test_rounded_optimal_controls_lead_to_the_optimum(name):
    problem, solution = solved(name)
    assert transcribe.solve(problem, solution.controls.round(3)).cost == pytest.approx(COSTS[name])


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("bryson_denham", 4.4159986923409),
        ("digital/delay", 1.06708743626),
        ("digital/two_rates", 3.5961268388),
        ("regulator_free_samples", 2.03088807538),
    ],
)
def test_problems_with_constraints_or_hidden_states(name, cost):
    problem = transcribe.load_problem(CORPUS / f"{name}.toml" if "/" in name else name)
    guess = transcribe.solve(problem).controls.round(2)
    assert transcribe.solve(problem, guess).cost == pytest.approx(cost)


def test_the_forms_that_verify_takes():
    row = [-1, -1, 0, 0, 1, 1]
    for guess in (row, np.array([row]), np.array([row]).T, [*row, 1]):
        assert transcribe.solve(parking(), guess).cost == pytest.approx(1.9)


@pytest.mark.parametrize("guess", [np.zeros(4), np.zeros((6, 2)), [np.nan] * 6, "zero", 0.5])
def test_a_wrong_array_is_refused(guess):
    with pytest.raises(transcribe.InputError, match=r"^guess: .*an array of controls"):
        transcribe.solve(parking(), guess)


def test_ramseys_model_from_a_start_that_leaves_the_domain():
    solution = transcribe.solve(reference("ramsey"), time_limit=TIME_LIMIT)
    assert solution.cost == pytest.approx(3.55078171782, rel=1e-9)


def test_a_tank_that_the_default_start_would_drain():
    """Over one hold, the best outflow is the greatest that leaves the level at 0.25."""
    problem = scalar(
        lambda t, q, u: np.sqrt(q[0]) - u[0],
        running_cost=lambda t, q, u: np.log(u[0]),
        maximize=True,
        control_set=Box(0.01, 50),
        initial=[1],
        final=[(0.25, np.inf)],
        final_time=4 * np.log(1.5) - 1,
        intervals=1,
    )
    # With the outflow c, the level falls from 1 to 0.25 in 2 c log((c - 0.5) / (c - 1)) - 1.
    assert passing_run(problem).direct.controls.item() == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("heading", [3, -2.5, 1])
def test_an_angle_reaches_the_far_side_of_its_range(heading):
    """A boat should go as far as it can along a heading that turns across ±π."""
    problem = scalar(
        lambda t, q, u: np.cos(u[0] - heading - 2 * t),
        terminal_cost=lambda t, q: q[0],
        maximize=True,
        control_set=Box(-np.pi, np.pi),
        intervals=10,
    )
    solution = transcribe.solve(problem, time_limit=TIME_LIMIT)
    assert solution.cost == pytest.approx(np.sin(0.1) / 0.1, rel=1e-9)


def test_least_time_with_an_angle_for_a_control():
    """Against a current of 0.5, a boat of speed 1 heads almost straight back."""
    problem = scalar(
        lambda t, q, u: [np.cos(u[0]) + 0.5, np.sin(u[0])],
        states=["x", "y"],
        running_cost=1,
        control_set=Box(-np.pi, np.pi),
        initial=[0, 0],
        final=[2 * np.cos(3) + 1, -2 * np.sin(3)],
        final_time=FreeTime(0.1),
        intervals=20,
    )
    solution = transcribe.solve(problem, time_limit=TIME_LIMIT)
    assert solution.cost == pytest.approx(2) and solution.controls == pytest.approx(-3)


def test_several_starts_find_both_ways_round_an_obstacle():
    problem = scalar(
        running_cost=lambda t, q, u: u @ u,
        final=[0],
        path=lambda t, q, u: [(t - 0.5) ** 2 + (q[0] - 0.05) ** 2 >= 0.04],
    )
    optima = transcribe.local_optima(problem, starts=6, time_limit=60)
    assert [s.state_at(0.5)[0] for s in optima] == pytest.approx([-0.15, 0.25], abs=1e-8)
    assert [pmp_check.verify(problem, s).optimality for s in optima] == ["local", "local"]


def test_an_array_guess_starts_at_a_finite_time_where_the_final_time_has_no_max():
    problem = scalar(running_cost=1, control_set=Box(-1, 1), final=[1], final_time=FreeTime(0.1))
    model = staged_model(equations_of(problem))
    assert np.isfinite(start_from_guess(problem, model, np.ones((5, 1))).trajectory.times).all()
    assert transcribe.solve(problem, np.ones((5, 1))).final_time == pytest.approx(1)
