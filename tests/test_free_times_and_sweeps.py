"""What `run` says of free sampling times, and sweeps of constrained and digital problems."""

from dataclasses import replace

import numpy as np
import pytest
from support import DATA, parking

import transcribe
from pmp_check import compare, run, sweep
from pmp_check.studies import free_times
from transcribe import InputError, clock, solve


def load(name):
    return transcribe.load_problem(DATA / f"{name}.toml")


def test_free_times_are_printed_with_the_cost_of_even_ones():
    result = run(load("digital/parking_free_samples"))
    # On even intervals the controls are -1, -5/9, 5/9 and 1.
    assert result.to_dict()["even_cost"] == pytest.approx(53 / 27)
    assert "sampling times  0, 0.8876276, 1.5, 2.112372" in str(result)
    assert "even sampling   cost 1.96296296296" in str(result)
    assert run(parking()).to_dict()["even_cost"] is None


def test_even_sampling_may_have_no_solution():
    result = run(parking(final_time=2.9, intervals=3, times="free"))
    assert result.passed and result.even_cost is None
    assert "On even sampling no solution was found" in " ".join(result.notes)


def test_the_time_limit_costs_only_the_even_solve():
    plan = solve(load("digital/regulator_free_samples"))
    with clock.limited(clock.Deadline(1, 0)):
        cost, notes = free_times.worth_of_times(plan, 1, 0, None)
    assert cost is None and notes == ["The time limit passed before even sampling was solved."]


def test_intervals_of_no_use_are_named_and_fail_no_comparison():
    result = run(load("digital/bang_free_samples").replace(intervals=4))
    assert result.passed and result.direct.cost == pytest.approx(np.sqrt(6))
    assert "2 of the 4 intervals would do as well" in " ".join(result.notes)


def test_a_free_time_that_matters_is_compared():
    plan = solve(load("digital/regulator_free_samples"))
    comparison = compare(plan, replace(plan, times=plan.times + 0.01 * (np.arange(6) == 2)))
    assert not comparison.agree and "differ, most at t = 0.52356" in comparison.notes[0]


def test_a_sweep_with_a_path_constraint_finds_the_permanent_cost():
    result = sweep(load("path/bryson_denham"), [0.05, 0.025, 0.0125])
    assert result.limit == pytest.approx(4, abs=1e-4) and round(result.order) == 2


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("two_rates", "The period of valve stays as it is"),
        ("rate_limit", "the problem itself changes with the period"),
        ("regulator_free_samples", "Each row has even sampling"),
    ],
)
def test_a_sweep_says_what_the_period_changes(name, note):
    result = sweep(load(f"digital/{name}"), [0.5, 0.25])
    assert note in result.note and {row.verdict for row in result.rows} == {"extremal"}


def test_a_period_that_a_slow_control_forbids():
    with pytest.raises(
        InputError, match=r"cannot be changed to 0\.3: the period of valve: 2 is not"
    ):
        sweep(load("digital/two_rates"), [0.5, 0.3])
