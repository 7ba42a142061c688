"""Sweeps over the sampling period: the limit, the order of convergence, and the notes."""

import numpy as np
import pytest
from support import DIGITAL_COSTS, PARKING_PERIODS, parking, reference, scalar

import pmp_check
import transcribe
from pmp_check import sweep
from pmp_check.studies.sweeps import estimate_convergence
from transcribe import InputError


def test_parking_converges_with_order_two():
    result = pmp_check.sweep(parking(2, 4), PARKING_PERIODS)
    assert [row.verdict for row in result.rows] == ["no_solution", *["extremal"] * 4]
    assert result.rows[0].cost is None and "cannot be reached" in str(result)
    assert result.limit == pytest.approx(0.75, abs=1e-7) and result.order == pytest.approx(
        2, abs=0.02
    )
    assert result.rows[1].loss == pytest.approx(0.05, abs=1e-7)


def test_the_loss_of_a_maximum_is_positive():
    problem = scalar(running_cost=lambda t, q, u: 1 - (u[0] - t) ** 2, maximize=True)
    result = pmp_check.sweep(problem, [0.5, 0.25, 0.125])
    assert result.limit == pytest.approx(1) and result.rows[0].loss == pytest.approx(0.25 / 12)


@pytest.mark.parametrize(
    ("costs", "limit", "order"),
    [
        (lambda t: 3 + t, 3, 1),
        (lambda t: 3 + t**1.5, 3, 1.5),
        (lambda t: 3 + 0 * t, 3, None),
        (lambda t: 3 + np.array([2, 1, 3, 4]), None, None),
        (lambda t: 3 + np.array([1, 2, 4.8, 5]), None, None),
        (lambda t: np.log(t), None, None),
    ],
)
def test_a_limit_is_given_only_where_the_data_support_it(costs, limit, order):
    periods = np.array([0.1, 0.2, 0.4, 0.8])
    found = estimate_convergence(periods, costs(periods))
    assert found[:2] == pytest.approx((limit, order), abs=1e-4)
    assert order or "no order" in found.note or "No limit" in found.note


def test_a_sweep_with_a_path_constraint_finds_the_permanent_cost():
    result = sweep(reference("bryson_denham"), [0.05, 0.025, 0.0125])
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
    result = sweep(reference(f"{name}"), [0.5, 0.25])
    assert note in result.note and {row.verdict for row in result.rows} == {"extremal"}


def test_a_period_that_a_slow_control_forbids():
    with pytest.raises(
        InputError, match=r"cannot be changed to 0\.3: the period of valve: 2 is not"
    ):
        sweep(reference("two_rates"), [0.5, 0.3])


def test_a_sweep_with_a_path_constraint_has_the_known_costs():
    rows = pmp_check.sweep(reference("bryson_denham"), [0.25, 0.2, 0.1]).rows
    assert [row.cost for row in rows] == pytest.approx([41 / 8, 4.4159986923409, 4.08938822102])
    assert {row.verdict for row in rows} == {"extremal"}


def test_a_sweep_keeps_the_delay_and_several_starts_agree():
    problem = reference("delay")
    coarse, fine = pmp_check.sweep(problem, [0.25, 0.125]).rows
    assert fine.cost < coarse.cost == pytest.approx(DIGITAL_COSTS["delay"], rel=1e-10)
    assert coarse.verdict == fine.verdict == "extremal"
    (only,) = transcribe.local_optima(reference("rate_limit"), starts=3)
    assert only.cost == pytest.approx(DIGITAL_COSTS["rate_limit"], rel=1e-10)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_sweep_says_whether_it_maximises(maximize):
    sign = -1 if maximize else 1
    problem = scalar(running_cost=lambda t, q, u: sign * (u[0] - t) ** 2, maximize=maximize)
    result = pmp_check.sweep(problem, [0.5, 0.25])
    assert ("objective (maximised)" in str(result)) is maximize
    assert ("maximised" in pmp_check.plot_sweep(result).axes[0].get_title()) is maximize
    assert result.to_dict()["maximize"] is maximize
