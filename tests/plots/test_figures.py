"""What the figures draw, read back from their lines and compared with closed forms."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    PARKING,
    PARKING_OPTIMUM,
    THEOREM_HEADING,
    curve,
    figure_lines,
    legend_texts,
    panels,
    parking,
    rendered,
    shaded,
)

import pmp_check
import transcribe
from pmp_check import Sweep, plot_report, plot_solution, plot_sweep, shoot, verify
from pmp_check.plots import SUFFIXES, save_figure
from pmp_check.plots.panels import (
    TIME_SLOTS,
    find_runs,
    group_by_magnitude,
    shorten_names,
    thin_line,
)
from pmp_check.studies.sweeps import Row
from transcribe import Ball, InputError, Polytope, Problem, Solution

# p1 and p2(t_f) for M = 2, t_f = 3 and T = 0.5, from the paper's formulas.
P1, P2_FINAL = -12 / 5, 18 / 5


def scalar_from_one(dynamics, **changes):
    """Least ∫u² from x = 1, over four intervals until t = 2, unless told otherwise."""
    defaults = {"states": ["x"], "controls": ["u"], "initial": [1], "final_time": 2, "intervals": 4}
    return Problem(dynamics=dynamics, running_cost=lambda t, q, u: u[0] ** 2, **defaults | changes)


@pytest.fixture(scope="module")
def shot():
    return shoot(PARKING)


@pytest.fixture(scope="module")
def overlay(shot):
    return plot_solution(transcribe.solve(PARKING), shot, report=verify(PARKING, PARKING_OPTIMUM))


@pytest.mark.parametrize("method", ["direct", "shooting"])
def test_curves_are_the_closed_forms(overlay, method):
    t, u = curve(overlay, "Controls", f"{method}: u")
    assert_allclose(t, np.repeat(np.arange(7) / 2, 2)[1:-1])
    assert_allclose(u, np.repeat(PARKING_OPTIMUM, 2), atol=1e-9)
    t, x = curve(overlay, "States", f"{method}: x")
    since = np.maximum(t[:, None] - np.arange(6) / 2, 0)
    assert np.diff(t).max() < 0.01
    assert_allclose(x, 2 + since**2 / 2 @ np.diff(PARKING_OPTIMUM, prepend=0), atol=1e-9)
    t, p2 = curve(overlay, "Costates", f"{method}: v")
    assert_allclose(p2, P1 * (3 - t) + P2_FINAL, atol=1e-8)


def test_the_picture_of_theorem_1_is_the_papers_gamma(overlay):
    t, pointwise = curve(overlay, THEOREM_HEADING, "pointwise: u").reshape(2, 6, -1)
    assert_allclose(pointwise, P1 * (3 - t) + P2_FINAL - 2 * PARKING_OPTIMUM[:, None], atol=1e-8)
    averaged = curve(overlay, THEOREM_HEADING, "averaged: u")[1]
    assert_allclose(averaged, np.repeat([-1, 0, 0, 0, 0, 1], 2), atol=1e-8)
    (axes,) = panels(overlay, THEOREM_HEADING)
    assert shaded(axes, "saturated") == [[0, 0.5], [2.5, 3]]
    assert shaded(axes, "failing") == []
    assert overlay.get_suptitle() == "parking: extremal, global optimum, cost 1.9"


@pytest.mark.parametrize("name", ["steering", "orbit_raising"])  # A free time; a maximum.
def test_the_staircase_is_the_mean_of_the_pointwise_gradient(name):
    problem = transcribe.load_problem(name).replace(intervals=8)
    figure = plot_report(verify(problem, transcribe.solve(problem)))
    for control in problem.controls:
        t, pointwise = curve(figure, THEOREM_HEADING, f"pointwise: {control}").reshape(2, 8, -1)
        mean = np.trapezoid(pointwise, t) / np.ptp(t, axis=1)
        averaged = curve(figure, THEOREM_HEADING, f"averaged: {control}")[1, ::2]
        assert_allclose(mean, averaged, atol=1e-4 * np.abs(pointwise).max())


def test_coinciding_solutions_both_stay_visible(overlay):
    (under,), (over,) = (figure_lines(overlay, "States", f"{m}: x") for m in ("direct", "shooting"))
    assert under.get_linewidth() > 3 * over.get_linewidth()
    assert legend_texts(overlay.legends[0])[:2] == ["direct", "shooting"]


def test_solutions_of_one_method_are_told_apart(shot):
    coarse = replace(shoot(PARKING.replace(period=1)), problem=None)
    figure = plot_solution(replace(shot, problem=None), None, coarse)
    assert legend_texts(figure.legends[0]) == ["shooting, K = 6", "shooting, K = 3"]


def test_a_solution_without_its_problem_shows_only_samples(shot):
    figure = plot_solution(replace(shot, problem=None))
    assert not figure_lines(figure, "States", "shooting: v")
    speeds = curve(figure, "States", "shooting: v, samples")[1]
    assert_allclose(speeds, np.append(0, np.cumsum(PARKING_OPTIMUM) / 2), atol=1e-12)


def test_only_near_bounds_are_shown(shot):
    problem = PARKING.replace(control_set=transcribe.Box(-1.5, 100))
    figure = plot_solution(replace(shot, problem=problem))
    assert [line.get_ydata()[0] for line in figure_lines(figure, "Controls", "bound")] == [-1.5]
    assert panels(figure, "Controls")[0].get_ylim()[0] < -1.5


@pytest.mark.parametrize("omega", [Ball(0, 1, [[1, 1, 0]]), Polytope([[1, 1, 0]], [1])])
def test_saturation_on_a_ball_and_a_polytope(omega):
    # With no cost on x, each control tracks the mean of its target, so a = b = min(t - 1, 1/2).
    problem = Problem(
        states=["x"],
        controls=["a", "b", "c"],
        dynamics=lambda t, q, u: [u[0]],
        running_cost=lambda t, q, u: (u[0] - t + 1) ** 2 + (u[1] - t + 1) ** 2 + (u[2] - 1) ** 2,
        control_set=omega,
        initial=[0],
        times=[0, 1.5, 2, 3],
        final_time=3,
    )
    report = verify(problem, [[-0.25, -0.25, 1], [0.5, 0.5, 1], [0.5, 0.5, 1]])
    assert report.verdict == "extremal"
    marked = [shaded(axes, "saturated") for axes in panels(plot_report(report), THEOREM_HEADING)]
    assert marked == [[[1.5, 3]], [[1.5, 3]], []]


def test_one_failing_interval_among_30000_shows_in_small_files(tmp_path):
    problem = PARKING.replace(intervals=30_000)
    controls = shoot(problem).controls.copy()
    controls[12_345] += 1e-3
    figure = plot_report(verify(problem, controls))
    (axes,) = panels(figure, THEOREM_HEADING)
    assert shaded(axes, "failing") == [[1.2345, 1.2346]]
    t, averaged = curve(figure, THEOREM_HEADING, "averaged: u")
    assert averaged[abs(t - 1.2345) < 0.01].min() == pytest.approx(-2e-3, rel=0.01)
    assert "not_extremal" in figure.get_suptitle()
    save_figure(figure, tmp_path / "fine.svg")
    assert (tmp_path / "fine.svg").stat().st_size < 300_000
    pixels = rendered(figure)
    column, row = axes.transData.transform((1.2345, 1)).round().astype(int)
    red, green, _ = pixels[-row, column - 1 : column + 2].T
    assert (red - green).max() > 60


def test_an_infeasible_candidate_has_each_failure_marked(shot):
    controls, states = PARKING_OPTIMUM.copy(), shot.states.copy()
    controls[5], states[3:, 0] = 1.01, states[3:, 0] + 0.3
    figure = plot_report(verify(PARKING, controls, states))
    assert [axes.get_label() for axes in figure.axes] == ["Controls", "States"]
    assert [shaded(axes, "failing") for axes in figure.axes] == [[[2.5, 3]], [[1, 1.5]]]
    rings = [
        line.get_xydata().tolist() for line in figure_lines(figure, "States", "required end value")
    ]
    assert rings == [[[0, 2], [3, 0]], [[0, 0], [3, 0]]]
    assert figure.get_suptitle().startswith("parking: infeasible")


def test_states_are_drawn_up_to_a_blow_up():
    problem = scalar_from_one(
        lambda t, q, u: [q[0] ** 2 + u[0]], initial=[0.8]
    )  # x = 1 / (1.25 - t)
    figure = plot_report(verify(problem, np.zeros(4)))
    t, x = curve(figure, "States", "candidate: x")
    assert_allclose(x[t <= 1], 1 / (1.25 - t[t <= 1]), rtol=1e-8)
    assert np.isnan(x[t > 1]).all()
    assert shaded(panels(figure, "States")[0], "failing") == [[1, 1.5]]
    rendered(figure)


def test_a_model_that_fails_at_once_is_marked_on_the_first_interval():
    problem = scalar_from_one(lambda t, q, u: [np.sqrt(u[0])])
    figure = plot_report(verify(problem, -np.ones(4)))
    assert shaded(panels(figure, "States")[0], "failing") == [[0, 0.5]]
    rendered(figure)


def test_an_abnormal_gradient_leaves_the_cost_out():
    figure = plot_report(verify(transcribe.load_problem("abnormal"), np.zeros(5)))
    assert_allclose(
        curve(figure, THEOREM_HEADING, "pointwise: u")[1], 0, atol=1e-12
    )  # 1 with p0 = -1.
    assert "p0 = 0" in figure.get_suptitle()


def test_names_are_shown_as_they_are_and_twenty_of_them_fit():
    names = (r"$\nope$", "_x", "λ_1", "a$", *(f"x{i}" for i in range(16)))
    times, values = np.linspace(0, 1, 4), np.outer(np.arange(4.0), np.arange(1, 21))
    figure = plot_solution(Solution(times, values[1:], values, values, 0, "$_$", names, names))
    rendered(figure)
    for axes in figure.axes:
        prefix = "p_" if axes.get_label() == "Costates" else ""
        assert legend_texts(axes.get_legend()) == [prefix + name for name in names]
        assert figure.bbox.contains(*axes.get_legend().get_window_extent().max)


@pytest.mark.parametrize(
    ("ranges", "groups"),
    [
        ([(0, 2), (-1, 0)], [[0, 1]]),
        ([(0, 1), (0, 1e-3), (0, 0.5), (0, 2e-3)], [[0, 2], [1, 3]]),
        ([(300, 301), (0, 200)], [[0], [1]]),  # A small change on a large offset.
        ([(0, 1), (-1e-17, 1e-17), (0.5, 0.5)], [[0, 1, 2]]),  # Rounding, and a constant.
        ([(0, 1), (0, 50), (0, 1e5), (0, 1e8)], [[0, 1], [2], [3]]),
        ([(0, 0), (0, 0)], [[0, 1]]),
    ],
)
def test_signals_of_different_sizes_get_different_panels(ranges, groups):
    assert group_by_magnitude(*np.array(ranges, dtype=float).T, max_groups=3) == groups


def test_thinning_keeps_spikes_and_gaps():
    t, y = np.linspace(0, 1, 100_000), np.zeros(100_000)
    y[[7, 50_001]], y[90_000:] = (5, -3), np.nan
    kept, values = thin_line(t, y)
    assert len(kept) <= 4 * TIME_SLOTS
    assert (kept[np.nanargmax(values)], kept[np.nanargmin(values)]) == (t[7], t[50_001])
    assert np.isnan(values[kept > 0.9]).all()


def test_marks_closer_than_a_pixel_are_joined():
    marked = np.zeros(30_000, dtype=bool)
    marked[100:200:2] = marked[-1] = True
    assert find_runs(np.arange(30_001), marked).tolist() == [[100, 199], [29_999, 30_000]]


def labelled(axes):
    return {line.get_label(): np.array(line.get_data(), dtype=float) for line in axes.lines}


def test_a_sweep_shows_limit_order_and_each_kind_of_row():
    rows = [Row(T, "extremal", "", 0.75 + T**2, T**2) for T in (0.5, 0.1, 0.25)]
    rows += [Row(4, "no_solution", ""), Row(2, "inconclusive", "", 0.5, -0.25)]
    rows += [Row(1, "extremal", "", 3.75, 3, optimality="saddle")]
    figure = plot_sweep(Sweep(tuple(rows), 0.75, 2.0, ""))
    cost, loss = map(labelled, figure.axes)
    assert_allclose(cost["extremal"], [[0.1, 0.25, 0.5], [0.76, 0.8125, 1]])
    assert_allclose(cost["estimated permanent limit, 0.75"][1], 0.75)
    assert_allclose(cost["no solution"][0], 4)
    assert_allclose(cost["inconclusive"], [[2], [0.5]])
    assert_allclose(loss["saddle"], [[1], [3]])
    assert_allclose(loss["order 2.00"], [[0.1, 0.5], [0.01, 0.25]])
    assert "inconclusive" not in loss
    assert (figure.axes[1].get_xscale(), figure.axes[1].get_yscale()) == ("log", "log")
    assert all(axes.get_xlim()[1] > 4 for axes in figure.axes)
    rendered(figure)


@pytest.mark.parametrize(
    ("cost", "limit", "title"),
    [(2.0, None, "Cost"), (0.0, 0.0, "Cost"), (None, None, "No period has a solution")],
)
def test_a_sweep_with_no_order_has_one_panel_and_says_why(cost, limit, title):
    verdict = "no_solution" if cost is None else "extremal"
    rows = tuple(Row(period, verdict, "", cost) for period in (0.01, 1))
    figure = plot_sweep(Sweep(rows, limit, None, "The reason."))
    (axes,) = figure.axes
    rendered(figure)
    assert axes.get_title() == title
    assert axes.get_xlim()[0] < 0.01 < 1 < axes.get_xlim()[1]
    assert "The reason." in figure.get_suptitle()


@pytest.mark.parametrize(("suffix", "start"), [*zip(SUFFIXES, (b"\x89PNG", b"<?xml", b"%PDF"))])
def test_the_suffix_sets_the_format(overlay, tmp_path, suffix, start):
    save_figure(overlay, path := tmp_path / f"figure{suffix.upper()}")
    assert path.read_bytes().startswith(start)
    assert list(tmp_path.iterdir()) == [path]


def test_bad_input_is_named(overlay, shot, tmp_path):
    other = replace(shot, states=shot.states[:, :1])
    for call, message in [
        (lambda: save_figure(overlay, tmp_path / "a.jpg"), ".png, .svg, .pdf"),
        (lambda: save_figure(overlay, tmp_path / "none" / "a.png"), "no folder"),
        (lambda: plot_solution(), "at least one"),
        (lambda: plot_solution([shot]), "got a list"),
        (lambda: plot_solution(shot, other), "numbers of states"),
        (lambda: plot_solution(shot, report=shot), "expected a Report"),
        (lambda: plot_report(shot), "takes a Report"),
        (lambda: plot_sweep(shot), "takes a Sweep"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_a_notebook_gets_a_picture_with_no_pyplot_and_no_change_of_settings():
    program = """
import sys, matplotlib
before = matplotlib.rcParams.copy()
import pmp_check, transcribe
figure = pmp_check.plot_solution(pmp_check.shoot(transcribe.load_problem("parking")))
assert figure._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
assert all(matplotlib.rcParams[key] == before[key] for key in before if key != "backend")
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


@pytest.mark.parametrize(
    "middles", [["left", "right"], ["1", "2", "11"], ["a_upper_side_a", "a_upper_side_b", "b"]]
)
def test_long_names_in_a_legend_stay_distinct(middles):
    names = [f"temperature_of_the_{middle}_battery_module_casing" for middle in middles]
    labels = shorten_names(names)
    assert len(set(labels)) == len(names)
    assert all(len(label) < len(name) for label, name in zip(labels, names))


def test_costates_are_named_after_their_states():
    figure = pmp_check.plot_solution(transcribe.solve(parking()))
    legends = [axes.get_legend() for axes in figure.axes if axes.get_label() == "Costates"]
    assert [text.get_text() for each in legends for text in each.get_texts()] == ["p_x", "p_v"]
