"""Comparing two solutions."""

from dataclasses import replace

import pytest
from support import in_units, parking, scalar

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


def test_each_signal_is_measured_by_its_own_size():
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
