"""The gains about a solution, against closed forms and finite differences of new solves."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import in_units, parking, reference, scalar, solved

from pmp_check import feedback, verify
from pmp_check.studies import riccati
from pmp_check.studies.gains import gains_about
from transcribe import Ball, Box, FreeTime, InputError, linear_quadratic, sampled_lqr, solve

A, B = [[0, 1], [0, 0]], [0, 1]


def notes(solution):
    return " ".join(gains_about(verify(solution.problem, solution)).notes)


def differences(plan, k, step=1e-6, **changes):
    """Minus the derivative of the first control of the problem that remains at sample k, which
    must not read the time."""
    remaining = {"final_time": plan.final_time - plan.times[k], "intervals": len(plan.controls) - k}
    if "period" in changes:
        remaining = {}
    problem = plan.problem.replace(**remaining | changes)
    arrays = {name: getattr(plan, name)[k:] for name in ("controls", "states", "costates")}
    guess = replace(plan, times=plan.times[k:] - plan.times[k], contacts=(), **arrays)
    columns = []
    for move in step * np.eye(plan.states.shape[1]):
        starts = plan.states[k] - move, plan.states[k] + move
        low, high = (solve(problem.replace(initial=start), guess).controls[0] for start in starts)
        columns.append((low - high) / (2 * step))
    return np.column_stack(columns)


def assert_like_differences(plan, samples, **changes):
    gains = feedback(plan)
    for k in samples:
        assert_allclose(gains[k], differences(plan, k, **changes), rtol=1e-6, atol=1e-6)
    return gains


def test_vanderpol_with_its_saturated_intervals():
    plan = solved("vanderpol")[1]
    gains = assert_like_differences(plan, range(20))
    saturated = np.isclose(np.abs(plan.controls[:, 0]), 0.75, rtol=1e-12)
    assert gains.shape == (20, 1, 2) and saturated.any()
    assert not gains[saturated].any() and gains[~saturated].all()


def test_a_contact_between_samples_stays_active_with_its_curvature():
    gains = assert_like_differences(solve(reference("bryson_denham")), range(3), step=1e-7)
    assert np.isnan(gains[3:]).all()


def test_a_path_constraint_on_a_nonlinear_plant():
    plan = solve(solved("vanderpol")[0].replace(path=lambda t, q, u: [q[0] >= -0.4]))
    gains = assert_like_differences(plan, [0, 5, 6, 7])
    # The contact is on interval 4, and only the first control before it is not saturated.
    assert 2 < plan.contacts[0].time < 2.5 and np.isnan(gains[1:5]).all()
    assert_allclose(plan.controls[1:5], 0.75)


def test_a_mixed_constraint_decides_the_control():
    gains = assert_like_differences(solve(reference("rayleigh")), [40, 88])
    assert_allclose(gains[0], [[1 / 6, 0]], atol=1e-12)


def test_a_static_point_just_beside_a_contact_is_not_active_too():
    # The first contact is 1.6e-4 from an instant at which the constraint is always read.
    assert_like_differences(solve(reference("robbins")), [0], step=1e-7)


def test_a_bound_on_the_measured_state_is_past():
    climb = scalar(running_cost=lambda t, q, u: u[0] ** 2 - 40 * q[0])
    plan = solve(climb.replace(samples=lambda t, q, u: [q[0] <= 0.1]))
    assert_allclose(plan.states[1:, 0], 0.1)
    assert_allclose(feedback(plan), 1 / 0.2)  # Each control brings the next sample to the bound.


def test_a_waypoint():
    plan = solve(reference("waypoint"))
    assert_like_differences(plan, [2], waypoints={0.4: {"x": 1}})
    assert_like_differences(plan, [4, 6], waypoints=None)


def test_controls_on_a_ball():
    problem = linear_quadratic(
        [[0, 1], [-1, 0]],
        np.eye(2),
        1,
        0.1,
        control_set=Ball([0, 0], 1),
        initial=[2, 1],
        final_time=4,
        intervals=8,
    )
    plan = solve(problem)
    assert np.linalg.norm(plan.controls[1]) == pytest.approx(1)
    assert np.abs(assert_like_differences(plan, [0, 1, 6])[1]).max() > 0.01


@pytest.mark.parametrize("intervals", [8, 3000])
def test_a_pinned_end_has_the_closed_form_until_too_few_controls_remain(intervals):
    plan = solve(parking(final_time=4, intervals=intervals))
    gains, left, period = feedback(plan)[:, 0], np.arange(intervals, 1, -1), 4 / intervals
    expected = [6 / (left * (left + 1) * period**2), (4 * left + 1) / (left * (left + 1) * period)]
    assert_allclose(gains[:-1], np.transpose(expected), rtol=1e-8)
    assert np.isnan(gains[-1]).all()
    assert f"No gain exists on interval {intervals - 1}: too few free controls" in notes(plan)


def test_a_pinned_chain_of_integrators_on_a_fine_grid():
    ends = {"initial": [1, 0, 0, 0], "final": [0] * 4, "final_time": 2, "intervals": 400}
    plan = solve(linear_quadratic(np.eye(4, k=1), [0, 0, 0, 1], 1, 1, **ends))
    gains = feedback(plan)
    for k in (0, 200):
        assert_allclose(gains[k], differences(plan, k, step=0.1), rtol=1e-6)


def test_a_long_horizon_tends_to_the_sampled_regulator():
    plan = solve(linear_quadratic(A, B, 1, 1, initial=[1, 0], final_time=30, period=0.5))
    assert_allclose(feedback(plan)[0], sampled_lqr(A, B, 1, 1, period=0.5)[0], atol=1e-11)


def test_the_sweep_takes_one_small_step_for_each_interval(monkeypatch):
    shapes, choose = [], riccati.minimise_over

    def counted(ahead, chosen):
        shapes.append(max(*ahead.hessian.shape, *ahead.rows.shape))
        return choose(ahead, chosen)

    monkeypatch.setattr(riccati, "minimise_over", counted)
    feedback(solve(reference("bryson_denham").replace(intervals=300)))
    assert len(shapes) == 300 and max(shapes) < 12


def test_the_units_and_the_sense_of_the_cost_do_not_matter():
    problem, plan = solved("vanderpol")
    other = solve(in_units(problem, state=np.array([1e4, 1e-3]), control=50, time=1e-2, cost=1e5))
    assert_allclose(feedback(other) * [1e4, 1e-3] / 50, feedback(plan), atol=1e-8)
    gain = problem.replace(maximize=True, running_cost=lambda t, q, u: -(q @ q + u @ u))
    assert_allclose(feedback(solve(gain)), feedback(plan), atol=1e-8)


def test_remembered_controls_stay_as_planned():
    plan = solve(reference("smooth_vanderpol"))
    for k in (1, 8, 15):
        assert_like_differences(plan, [k], before=plan.controls[k - 1])
    assert "earlier controls that were as planned" in notes(plan)
    assert_like_differences(solve(reference("delay")), [0])


def test_a_slow_control_has_no_gain_within_its_hold():
    gains = assert_like_differences(solve(reference("two_rates")), [4, 8])
    assert not gains[np.arange(24) % 4 > 0, 1].any() and gains[4, 1].all()


def test_a_free_final_time_is_chosen_anew():
    plan = solved("parking_free_time")[1]
    assert_like_differences(plan, [0, 3, 6], period=plan.problem.period)
    assert "final time that is chosen anew" in notes(plan)


def test_a_free_final_time_on_its_bound_stays_there():
    problem = parking(final_time=FreeTime(1, 3.8), period=0.5)
    fixed = solve(problem.replace(final_time=3.8))
    assert_allclose(feedback(solve(problem)), feedback(fixed), rtol=1e-8)


def test_intervals_that_stretch_get_their_length_at_the_start():
    plan = solve(solved("parking_free_time")[0].replace(intervals=8))
    assert_like_differences(plan, [0], final_time=plan.problem.final_time)
    assert_like_differences(plan, [1, 4])
    assert "later gains keep the planned final time" in notes(plan)


def test_free_sampling_times_are_chosen_anew():
    plan = solve(reference("regulator_free_samples"))
    # The cost is quadratic in the state, so the best times do not depend on it and u is linear.
    assert_allclose(feedback(plan)[:, 0], -plan.controls / plan.states[:-1], rtol=1e-8)
    assert_like_differences(solve(reference("parking_free_samples")), [1])


def test_ends_that_are_coupled_keep_the_planned_start():
    problem, plan = solved("periodic_tracking")
    pinned = problem.replace(
        boundary=None, boundary_set=None, initial=plan.states[0], final=plan.states[0]
    )
    assert_allclose(feedback(plan), feedback(solve(pinned)), rtol=1e-7)
    assert "reads the initial state" in notes(plan)


def test_a_control_without_effect_has_no_gain_and_spoils_no_other():
    problem = scalar(
        lambda t, q, u: u.previous[0],
        running_cost=lambda t, q, u: q[0] ** 2,
        initial=[1],
        before=[0],
    )
    plan = solve(problem)
    assert np.isnan(assert_like_differences(plan, [0])).ravel().tolist() == [False] * 4 + [True]
    assert "interval 4: from another state, the cost does not single out" in notes(plan)


def test_a_bound_with_a_zero_multiplier_is_taken_as_inactive():
    regulator = scalar(running_cost=lambda t, q, u: q[0] ** 2 + u[0] ** 2)
    plan = solve(regulator.replace(control_set=Box(0, 1)))
    plan = replace(plan, controls=0 * plan.controls, states=0 * plan.states)
    assert_allclose(feedback(plan), feedback(solve(regulator)))
    assert "active with a zero multiplier on intervals 0 to 4" in notes(plan)


def test_what_has_not_passed_is_refused():
    problem, plan = solved("saddle")
    with pytest.raises(InputError, match="about a saddle"):
        feedback(replace(plan, controls=0 * plan.controls, states=0 * plan.states))
    with pytest.raises(InputError, match="verdict is infeasible"):
        feedback(replace(plan, controls=0.9 * plan.controls))
    with pytest.raises(InputError, match="load_solution"):
        feedback(replace(plan, problem=None))
    with pytest.raises(InputError, match=r"takes a Solution.*got a Problem"):
        feedback(problem)
