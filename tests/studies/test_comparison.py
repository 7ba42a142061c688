"""Comparing two solutions."""

from dataclasses import replace

import numpy as np
import pytest
from support import in_units, parking, reference, scalar

import pmp_check
import transcribe


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("field", ["controls", "states", "costates", "cost"])
def test_each_difference_counts_in_any_units(field, unit):
    solution = transcribe.solve(in_units(parking(), unit, unit, 1, unit))
    for change, agree in ((1e-8, True), (1e-5, False)):
        other = replace(solution, **{field: getattr(solution, field) * (1 + change)})
        comparison = pmp_check.compare(solution, other)
        assert comparison.agree is agree and getattr(comparison, field.removesuffix("s")) > 0


def test_costates_that_are_not_unique_must_still_be_right():
    solution = transcribe.solve(parking(period=1))
    assert pmp_check.compare(solution, replace(solution, costates=2 * solution.costates))
    assert not pmp_check.compare(solution, replace(solution, costates=-solution.costates))


def test_other_grids_and_other_problems():
    solution = transcribe.solve(parking())
    comparison = pmp_check.compare(solution, transcribe.solve(parking(period=0.25)))
    assert not comparison.agree and "grids differ" in str(comparison)
    with pytest.raises(transcribe.InputError, match="different problems"):
        pmp_check.compare(solution, transcribe.solve(scalar()))


def test_a_cost_of_zero():
    assert pmp_check.run(
        scalar(running_cost=lambda t, q, u: (q[0] - 0.3 * t) ** 2)
    ).comparison.agree


def test_each_signal_is_measured_by_its_own_scale():
    def solved(small):
        def cost(t, q, u):
            return (u[0] / 1e7 - 1) ** 2 + 1e12 * (u[1] - small) ** 2

        return transcribe.solve(scalar(controls=["a", "b"], running_cost=cost))

    assert not pmp_check.compare(solved(1e-6), solved(5e-6))
    moves = [
        scalar(running_cost=lambda t, q, u: u @ u, initial=[x], final=[x + 1])
        for x in (1e7, 1e7 + 5)
    ]
    assert not pmp_check.compare(*map(transcribe.solve, moves))


def tracking(order, goals):
    """Each state integrates the control of its name, which tracks its goal."""
    wanted = np.array([goals[name] for name in order])
    return transcribe.solve(
        scalar(
            lambda t, q, u: u,
            states=[f"x_{name}" for name in order],
            controls=list(order),
            initial=[0, 0],
            running_cost=lambda t, q, u: (u - wanted) @ (u - wanted) + q @ wanted,
        )
    )


def test_signals_are_matched_by_name():
    solution = tracking("ab", {"a": 1, "b": 2})
    same = pmp_check.compare(solution, tracking("ba", {"a": 1, "b": 2}))
    assert same.agree and not same.notes and max(same.control, same.state, same.costate) < 1e-9
    assert not pmp_check.compare(solution, tracking("ba", {"a": 2, "b": 1}))


def test_other_names_go_by_position_unless_one_has_moved():
    solution = tracking("ab", {"a": 1, "b": 2})
    renamed = pmp_check.compare(solution, tracking("ac", {"a": 1, "c": 2}))
    assert renamed.agree and "by position: x_b with x_c, b with c" in renamed.notes[0]
    swapped = replace(solution, state_names=("a", "b"), control_names=("x_a", "x_b"))
    for other in (tracking("bc", {"b": 1, "c": 2}), swapped):
        with pytest.raises(transcribe.InputError, match="in different places"):
            pmp_check.compare(solution, other)


def test_an_overlay_is_matched_by_name():
    first, second = (tracking(order, {"a": 1, "b": 2}) for order in ("ab", "ba"))
    second = replace(second, method="shooting")
    for report in (None, pmp_check.verify(second.problem, second)):
        figure = pmp_check.plot_solution(first, second, report=report)
        for heading, name in (("Controls", "a"), ("States", "x_a"), ("Costates", "x_b")):
            panels = [axes for axes in figure.axes if axes.get_label() == heading]
            drawn = {line.get_label(): line.get_ydata() for axes in panels for line in axes.lines}
            assert drawn[f"direct: {name}"] == pytest.approx(drawn[f"shooting: {name}"], abs=1e-8)


def test_two_right_sets_of_costates_need_no_other_proof(monkeypatch):
    def claiming_uniqueness(*arguments, **options):
        return replace(pmp_check.verify(*arguments, **options), multipliers_unique=True)

    solution = transcribe.solve(parking(period=1))
    monkeypatch.setattr("pmp_check.studies.comparison.verify", claiming_uniqueness)
    assert pmp_check.compare(solution, replace(solution, costates=2 * solution.costates))


def test_costates_that_pass_a_loose_check_do_not_pass_a_tight_comparison():
    solution = transcribe.solve(parking())
    nudged = replace(solution, costates=(1 + 1e-7) * solution.costates)
    assert not pmp_check.compare(solution, nudged, tol=1e-9)


def test_a_least_time_that_falls_on_a_sampling_time():
    result = pmp_check.run(reference("least_time_car"))
    assert result.passed and result.comparison.agree
    assert result.direct.final_time == pytest.approx(30)
    assert not pmp_check.compare(
        result.direct, replace(result.direct, costates=-result.direct.costates)
    )


def test_both_methods_meet_the_final_time_condition_on_a_sampling_time():
    problem = reference("least_time_car")
    result = pmp_check.run(problem)
    for solution in (result.direct, result.shooting):
        report = pmp_check.verify(problem, solution, costates=solution.costates)
        assert report.passed and report.conditions["final_time"].holds
