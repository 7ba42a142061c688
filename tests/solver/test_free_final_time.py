"""The final time as part of the answer, alone, under constraints and with digital controllers."""

import numpy as np
import pytest
from support import mass, parking, passing_run, passing_solution, rate_limit, scalar

import pmp_check
import transcribe
from transcribe import Box, FreeTime


@pytest.mark.parametrize(
    "sampling", [{"intervals": 4}, {"period": 0.3}, {"period": 0.25}, {"period": 7}]
)
@pytest.mark.parametrize("distance", [1, 3])
def test_least_time_with_no_bounds(sampling, distance):
    problem = scalar(
        running_cost=1, control_set=Box(-1, 1), final=[distance], final_time=FreeTime(), **sampling
    )
    assert passing_solution(problem).final_time == pytest.approx(distance, abs=1e-10)


@pytest.mark.parametrize("sampling", [{"intervals": 4}, {"period": 0.3}])
@pytest.mark.parametrize(("price", "end"), [(0, 2), (9, 0.5)])
def test_a_final_time_on_its_bound(sampling, price, end):
    problem = scalar(
        running_cost=lambda t, q, u: u @ u + price,
        final=[1],
        final_time=FreeTime(0.5, 2),
        **sampling,
    )
    assert passing_solution(problem).cost == pytest.approx(1 / end + price * end, abs=1e-10)


def test_least_time_needs_a_longer_horizon_than_its_estimate():
    """An oscillator is brought to rest along arcs about (±1, 0), two whole ones in this case."""
    problem = parking(4, FreeTime(), period=np.pi / 4).replace(
        dynamics=lambda t, q, u: [q[1], u[0] - q[0]], running_cost=1
    )
    report = pmp_check.assert_extremal(problem, transcribe.solve(problem))
    assert report.cost == pytest.approx(2 * np.pi, abs=1e-6)


def test_least_time_at_a_fixed_period_with_uneven_bounds():
    """Full thrust for 2 and full braking for 6 cover 24."""
    problem = parking().replace(
        running_cost=1, control_set=Box(-1, 3), initial=[-24, 0], final_time=FreeTime(), period=0.5
    )
    assert passing_run(problem).direct.final_time == pytest.approx(8)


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
def test_a_free_final_time_under_constraints_beats_its_neighbours(sampling, constraint):
    problem = mass(final_time=FreeTime(0.5, 4), terminal_cost=lambda t, q: 30 * t, **sampling)
    problem = problem.replace(**constraint)
    best = transcribe.solve(problem, time_limit=60)
    assert best.contacts and pmp_check.verify(problem, best).optimality == "local"
    for factor in (0.999, 1.001):
        near = transcribe.solve(problem.replace(final_time=factor * best.final_time), best)
        assert near.cost > best.cost
        assert not pmp_check.verify(problem, near).conditions["final_time"].holds


MOVES = {"sample_cost": lambda t, q, u: 0.1 * (u[0] - u.previous[0]) ** 2 + t * q[1] ** 2}


@pytest.mark.parametrize(
    "changes",
    [
        {"period": 0.17, "samples": rate_limit(2)},
        {"intervals": 7, "samples": rate_limit(2)},
        {"period": 0.17, **MOVES},
        {"intervals": 7, **MOVES},
        {"period": 0.17, "periods": {"u": 0.34}},
    ],
)
def test_a_free_final_time_with_a_digital_controller_beats_its_neighbours(changes):
    problem = mass(
        final_time=FreeTime(0.3, 4), terminal_cost=lambda t, q: 30 * t, before={"u": 0}, **changes
    )
    best = transcribe.solve(problem, time_limit=20)
    assert pmp_check.verify(problem, best).passed
    for factor in (0.999, 1.001):
        near = transcribe.solve(problem.replace(final_time=factor * best.final_time), best)
        assert near.cost > best.cost and not pmp_check.verify(problem, near).passed


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda t, q, u: [q[1], u.delayed(0.25)[0]]},
        {"sample_cost": lambda t, q, u: 3 + u[0] ** 2 / 100},
    ],
)
def test_a_best_final_time_on_a_sample_is_not_called_wrong(changes):
    problem = mass(
        final_time=FreeTime(0.3, 4),
        terminal_cost=lambda t, q: 30 * t,
        before={"u": 0},
        period=0.125,
    ).replace(**changes)
    best = transcribe.solve(problem, time_limit=30)
    for factor in (0.999, 1.001):
        near = transcribe.solve(problem.replace(final_time=factor * best.final_time))
        assert near.cost > best.cost and pmp_check.verify(problem, near).verdict == "not_extremal"
    report = pmp_check.verify(problem, best)
    assert report.verdict == "inconclusive" and "is a sampling time" in report.cause


def test_the_best_final_time_may_be_where_a_delayed_control_stops_acting():
    problem = mass(
        dynamics=lambda t, q, u: [q[1], u.delayed(0.25)[0]],
        final_time=FreeTime(0.3, 4),
        terminal_cost=lambda t, q: 30 * t,
        before={"u": 0},
        period=0.17,
    )
    best = transcribe.solve(problem)
    scan = [transcribe.solve(problem.replace(final_time=t)).cost for t in np.arange(1, 1.7, 0.05)]
    assert best.cost <= min(scan)
    assert (best.final_time - 0.25) / 0.17 == pytest.approx(len(best.controls) - 2)
    assert "lies on a jump" in pmp_check.verify(problem, best).cause
