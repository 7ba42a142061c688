"""The sampling times as part of the answer."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import FREE_SAMPLING_COSTS, checked, mass, path_constraint_maxima, reference, solved

import pmp_check
import transcribe
from transcribe import FreeTime, InputError

TIMES = {
    "parking_free_samples": [0.8876276, 1.5, 3 - 0.8876276],
    "regulator_free_samples": [0.2280295, 0.5235686, 0.9436093, 1.6708436],
    "bang_free_samples": [2 / 3 * 6**0.5],
}


@pytest.mark.parametrize("name", FREE_SAMPLING_COSTS)
def test_reference_problems(name):
    solution = checked(reference(name), "local")
    assert solution.cost == pytest.approx(FREE_SAMPLING_COSTS[name], rel=1e-9)
    assert solution.times[1:-1] == pytest.approx(TIMES[name], abs=1e-7)


def test_the_optimum_on_even_sampling_fails_sampling_times():
    problem = reference("regulator_free_samples")
    report = pmp_check.verify(problem, transcribe.solve(problem.replace(times=None)))
    assert report.verdict == "not_extremal"
    assert [name for name, c in report.conditions.items() if not c.holds] == ["sampling_times"]
    time = report.times[report.conditions["sampling_times"].interval]
    assert f"t = {time:.8g} is not stationary" in report.cause and "an earlier" in report.cause


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_one_time_a_little_off_fails(k):
    problem, best = solved("regulator_free_samples")
    times = best.times + 1e-3 * (np.arange(6) == k)
    report = pmp_check.verify(problem, transcribe.solve(problem.replace(times=times)))
    assert not report.passed and report.conditions["sampling_times"].interval == k


def test_bare_controls_need_their_times(tmp_path):
    problem, solution = solved("parking_free_samples")
    assert pmp_check.verify(problem, solution.controls, times=solution.times).passed
    transcribe.save_solution(solution, tmp_path / "saved.csv")
    assert pmp_check.verify(problem, tmp_path / "saved.csv").passed
    with pytest.raises(InputError, match="times"):
        pmp_check.verify(problem, solution.controls)


def test_a_price_on_moves_against_scipy():
    def cost(y):
        u, lengths = np.split(y, 2)
        return u**2 @ lengths + 0.1 * np.sum(np.diff(u, prepend=0) ** 2)

    def residuals(y):
        u, lengths = np.split(y, 2)
        middles = np.cumsum(lengths) - lengths / 2
        return [lengths.sum() - 1, u @ lengths, u @ (lengths * (1 - middles)) - 1]

    start = [4, 1, -1, -4, *[0.25] * 4]
    expected = minimize(cost, start, constraints={"type": "eq", "fun": residuals}, tol=1e-13)
    problem = mass(
        intervals=4,
        times="free",
        before={"u": 0},
        sample_cost=lambda t, q, u: 0.1 * (u[0] - u.previous[0]) ** 2,
    )
    solution = checked(problem, "local")
    assert solution.cost == pytest.approx(expected.fun, rel=1e-9)
    assert np.diff(solution.times) == pytest.approx(expected.x[4:], abs=1e-5)


@pytest.mark.parametrize("final_time", [1.3, FreeTime(0.3, 4)])
@pytest.mark.parametrize(
    "changes",
    [
        {"path": lambda t, q, u: [q[1] <= 1]},
        {"path": lambda t, q, u: [u[0] * q[1] <= 1.6]},
        {"sample_cost": lambda t, q, u: t * q[1] ** 2},
    ],
)
def test_the_times_beat_their_neighbours(final_time, changes):
    problem = mass(
        intervals=4,
        times="free",
        final_time=final_time,
        terminal_cost=lambda t, q: 30 * t,
        **changes,
    )
    best = transcribe.solve(problem, time_limit=60)
    assert pmp_check.verify(problem, best).passed
    if "path" in changes:
        assert path_constraint_maxima(best) < 1e-9
    for shift in (-2e-3, 2e-3):
        times = best.times + shift * np.array([0, 1, -1, 0.5, 0])
        near = transcribe.solve(problem.replace(times=times, final_time=times[-1]), best)
        assert near.cost > best.cost and not pmp_check.verify(problem, near).passed


@pytest.mark.parametrize("limit", [lambda move: move >= -2, lambda move: move <= 2.5])
def test_a_rate_limit_with_a_free_final_time(limit):
    problem = mass(
        intervals=4,
        times="free",
        final_time=FreeTime(0.3, 4),
        terminal_cost=lambda t, q: 30 * t,
        before={"u": 0},
        samples=lambda t, q, u: [limit(u[0] - u.previous[0])],
    )
    solution = transcribe.solve(problem, time_limit=60)
    assert pmp_check.verify(problem, solution).passed
    assert solution.cost < transcribe.solve(problem.replace(times=None)).cost


@pytest.mark.parametrize("intervals", [3, 4])
def test_more_intervals_than_are_of_use(intervals):
    problem = reference("bang_free_samples").replace(intervals=intervals)
    solution = transcribe.solve(problem, time_limit=60)
    assert solution.cost == pytest.approx(6**0.5, rel=1e-9)
    assert (np.diff(solution.times) > 0).all() and pmp_check.verify(problem, solution).passed


def test_samples_coincide_to_get_round_a_rate_limit():
    problem = reference("rate_limit").replace(times="free", intervals=6)
    solution = transcribe.solve(problem, time_limit=60)
    assert solution.control_at(1e-6) == pytest.approx(1.5)
    report = pmp_check.verify(problem, solution)
    assert report.passed and "empty, so samples coincide: 0 (t = 0), 1 " in " ".join(report.notes)


def test_an_empty_interval_that_is_only_a_step_may_have_any_control_between():
    problem = mass(
        intervals=4,
        times="free",
        before={"u": 0},
        samples=lambda t, q, u: [u[0] - u.previous[0] <= 3],
    )
    times = [0, 1e-11, 1 / 3, 2 / 3, 1]
    for step, verdict in [(2, "extremal"), (2.9, "extremal"), (1, "infeasible")]:
        report = pmp_check.verify(problem, [step, 4.5, 0, -4.5], times=times)
        assert report.verdict == verdict and report.optimality != "local"
    priced = problem.replace(sample_cost=lambda t, q, u: 0.01 * (t < 1e-12) * u[0] ** 2)
    assert not pmp_check.verify(priced, [2, 4.5, 0, -4.5], times=times).passed


def test_samples_coincide_where_each_costs_least():
    problem = mass(
        intervals=4,
        times="free",
        initial=[1, 0],
        final=None,
        sample_cost=lambda t, q, u: 10 * t + u[0] ** 2,
        terminal_cost=lambda t, q: q[0] ** 2,
    )
    solution = transcribe.solve(problem, time_limit=60)
    # One control acts throughout: 2 u^2 + (1 + u / 2)^2 is least at u = -2/9.
    assert solution.cost == pytest.approx(8 / 9) and pmp_check.verify(problem, solution).passed


def test_a_wasted_sample_is_not_a_strict_optimum():
    problem = reference("regulator_free_samples")
    fewer = transcribe.solve(problem.replace(intervals=4))
    controls = np.insert(fewer.controls, 1, fewer.controls[1], axis=0)
    for fraction in (0.3, 1e-9):
        times = np.insert(fewer.times, 2, fewer.times[1] + fraction * np.diff(fewer.times)[1])
        report = pmp_check.verify(problem, controls, times=times)
        assert report.optimality not in ("local", "global")
