"""Constraints, digital controllers and corrections in the figures, read back from their lines."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    CONTACT_MULTIPLIER,
    CONTACT_TIME,
    DATA,
    PARKING,
    PARKING_OPTIMUM,
    THEOREM_HEADING,
    curve,
    figure_lines,
    legend_texts,
    panels,
    reference,
    rendered,
    scalar,
    shaded,
)

from pmp_check import plot_report, plot_solution, verify
from transcribe import load_problem, solve

PATH_SLACK, SAMPLES_SLACK = "Slack in the path constraints", "Slack in the constraints at samples"


def report_figure(problem):
    return plot_report(verify(problem, solve(problem)))


def test_a_bound_its_contacts_and_the_jumps():
    figure = plot_solution(solve(reference("bryson_denham")))
    assert_allclose(curve(figure, "States", "bound")[1], 1 / 9)
    assert_allclose(
        curve(figure, "States", "contact"), [[CONTACT_TIME, 1 - CONTACT_TIME], [1 / 9] * 2]
    )
    t, p = curve(figure, "Costates", "direct: x")
    jumps = np.flatnonzero(np.abs(np.diff(p)) > 1e-6)
    assert_allclose(np.diff(p)[jumps], [CONTACT_MULTIPLIER, CONTACT_MULTIPLIER])
    assert_allclose([t[jumps], t[jumps + 1]], [[CONTACT_TIME, 1 - CONTACT_TIME]] * 2, atol=1e-8)
    assert not panels(figure, PATH_SLACK)


def test_a_jump_on_a_sampling_time_is_upright():
    plan = solve(reference("bryson_denham").replace(intervals=4))
    t, p = curve(plot_solution(plan), "Costates", "direct: x")
    jumps = np.flatnonzero(np.abs(np.diff(p)) > 1e-6)
    assert jumps.size and np.diff(t)[jumps].max() < 1e-8


def test_a_bound_that_moves_and_one_that_is_far():
    t, bound = curve(plot_solution(solve(reference("jacobson_lele"))), "States", "bound")
    shown = np.isfinite(bound)
    assert shown.mean() > 0.5
    assert_allclose(bound[shown], 8 * (t[shown] - 0.5) ** 2 - 0.5, atol=1e-12)
    heights = panels(plot_solution(solve(reference("goddard"))), "States")[0]
    assert heights.get_ylim()[1] < 1.02  # The rocket rises to 1.013, and its bound is 1.1.


def test_a_mixed_constraint_has_a_panel_of_its_own():
    plan = solve(reference("rayleigh"))
    figure = plot_solution(plan)
    (axes,) = panels(figure, PATH_SLACK)
    assert [text.get_text() for text in axes.texts] == ["u + x / 6 <= 0"]
    t, slack = curve(figure, PATH_SLACK, "direct: u + x / 6 <= 0").reshape(2, 90, -1)
    assert_allclose(slack, -plan.controls - plan.state_at(t)[..., 0] / 6, atol=1e-8)
    assert_allclose(curve(figure, PATH_SLACK, "contact")[0], [c.time for c in plan.contacts])


def test_a_rate_limit_shows_at_the_samples():
    plan = solve(reference("rate_limit"))
    label = "direct: -0.5 <= u - previous(u) <= 0.5, samples"
    slack = curve(plot_solution(plan), SAMPLES_SLACK, label)[1]
    assert_allclose(slack, [*(0.5 - np.abs(np.diff(plan.controls[:, 0], prepend=0))), np.nan])


def test_waypoints():
    problem = reference("waypoint").replace(waypoints={0.9: {"x": 1}, 1.5: {"x": (0.2, 0.3)}})
    points = curve(plot_solution(solve(problem)), "States", "waypoint").T
    assert {(t, y) for t, y in points if np.isfinite(y)} == {(0.9, 1), (1.5, 0.2), (1.5, 0.3)}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("bryson_denham", {}),
        ("waypoint", {}),
        ("delay", {}),
        ("smooth_vanderpol", {"sample_cost": None, "final_time": 3}),
        ("regulator_free_samples", {}),
    ],
)
def test_the_staircase_is_still_the_mean_of_the_pointwise_gradient(name, changes):
    figure = report_figure(reference(name).replace(**changes))
    averaged = curve(figure, THEOREM_HEADING, "averaged: u")[1, ::2]
    t, pointwise = curve(figure, THEOREM_HEADING, "pointwise: u").reshape(2, len(averaged), -1)
    mean = np.trapezoid(pointwise, t) / np.ptp(t, axis=1)
    assert_allclose(mean, averaged, atol=1e-3 * np.abs(pointwise).max())
    assert "its mean on each interval" in legend_texts(figure.legends[0])


def test_the_key_says_when_the_mean_has_terms_that_no_curve_shows():
    key = legend_texts(report_figure(reference("rate_limit")).legends[0])
    assert "its mean on each interval, with the terms at instants" in key


def test_a_slow_control_shows_its_updates_and_no_memory():
    figure = report_figure(reference("two_rates"))
    assert_allclose(curve(figure, "Controls", "update of a slow control")[0], np.arange(0, 12, 2))
    named = [word for axes in figure.axes for word in legend_texts(axes.get_legend())]
    assert named == ["pump", "valve"] * 2 + ["upper", "lower", "p_upper", "p_lower"]


def test_free_sampling_times_are_ruled():
    (axes,) = panels(plot_solution(solve(reference("regulator_free_samples"))), "Controls")
    ruled = [start for start, _ in shaded(axes, "sampling time")]
    assert_allclose(ruled, [0.2280295, 0.5235686, 0.9436093, 1.6708436], atol=1e-7)


def test_a_constraint_violated_between_samples_is_shaded_on_its_own_state():
    problem = reference("bryson_denham")
    candidate = solve(problem.replace(path=None, samples=lambda t, q, u: [q[0] <= 1 / 9]))
    x, v = panels(plot_report(verify(problem, candidate)), "States")
    assert shaded(x, "failing") == [[0.2, 0.4], [0.6, 0.8]] and shaded(v, "failing") == []


def test_only_the_violated_constraint_is_shaded():
    both = scalar(samples=lambda t, q, u: [u[0] + q[0] == 1, u[0] - q[0] <= 0.9])
    figure = plot_report(verify(both, 0.8 ** np.arange(5)))
    assert [shaded(axes, "failing") for axes in panels(figure, SAMPLES_SLACK)] == [[], [[0, 0.2]]]


def test_a_violated_waypoint_is_shaded():
    (axes,) = panels(plot_report(verify(reference("waypoint"), np.zeros(8))), "States")
    assert shaded(axes, "failing") == [[0.75, 1]]


def test_many_constraints_and_an_integration_failure_still_draw():
    problem = scalar(
        lambda t, q, u: q[0] ** 2 + u[0],
        path=lambda t, q, u: [np.sqrt(q[0] + 1) * u[0] <= 100 + i for i in range(12)],
    )
    figure = plot_report(verify(problem, [1, 1, 50, 50, 50]))
    assert panels(figure, PATH_SLACK) and rendered(figure).min() < 50


def test_the_correction_is_drawn_over_a_candidate_that_fails():
    detour, exact = [-1, -0.85, -0.4, 0.35, 0.9, 1], solve(PARKING)
    figure = plot_report(replace(verify(PARKING, detour), nearest=exact))
    assert_allclose(curve(figure, "Controls", "candidate: u")[1, ::2], detour)
    assert_allclose(curve(figure, "Controls", "corrected: u")[1, ::2], PARKING_OPTIMUM)
    assert legend_texts(figure.legends[0])[:2] == ["candidate", "corrected"]
    rendered(figure)
    assert figure.legends[0].get_window_extent().width < figure.bbox.width
    passing = plot_report(replace(verify(PARKING, PARKING_OPTIMUM), nearest=exact))
    assert figure_lines(passing, "Controls", "corrected: u") == []


def test_rounding_is_not_drawn_as_a_breach():
    figure = plot_solution(solve(load_problem(DATA / "traps" / "power_balance.toml")))
    (panel,) = panels(figure, SAMPLES_SLACK)
    assert max(np.nanmax(np.abs(line.get_ydata())) for line in panel.lines) == 0


def test_a_breach_is_drawn_however_steep_its_constraint_is_elsewhere():
    problem = load_problem(DATA / "traps" / "box_obstacle.toml")
    (panel,) = panels(plot_report(verify(problem, np.tile([10, 0], (10, 1)))), PATH_SLACK)
    lowest = min(np.nanmin(line.get_ydata()) for line in panel.lines)
    assert lowest == pytest.approx(0.3**8 - 1, abs=1e-3)


def test_the_tables_of_time_and_a_bound_that_steps():
    problem = load_problem(DATA / "files" / "setback.toml")
    controls = solve(problem).controls.copy()
    figure = plot_report(verify(problem, controls))
    t, price = curve(figure, "Tables", "table: price")
    assert_allclose(price[(t > 7) & (t < 8)], 0.41)
    assert not panels(figure, PATH_SLACK) and len(panels(figure, "States")) == 2
    lines = {line.get_label(): line for line in panels(figure, "States")[0].lines[::-1]}
    t, least = lines["bound"].get_data()
    assert_allclose(least, np.where((t > 6.5) & (t < 22), 20.5, 17))
    assert "breach" not in lines

    controls[8:11] = 0
    t, room = curve(plot_report(verify(problem, controls)), "States", "breach")
    is_red = np.isfinite(room)
    assert is_red.any() and (room[is_red] < 20.5).all() and (t[is_red] >= 6.5).all()


def test_rounding_beyond_a_bound_is_not_magnified():
    problem = scalar(running_cost=lambda t, q, u: u[0] ** 2, path=lambda t, q, u: [q[0] <= 0])
    figure = plot_report(verify(problem, np.full(5, 1e-13)))
    for heading in ("Controls", "States"):
        assert np.ptp(panels(figure, heading)[0].get_ylim()) > 1
