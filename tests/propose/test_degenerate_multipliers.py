"""Multipliers that are not unique or are abnormal: the verdict claims only what is established."""

import casadi as ca
import numpy as np
import pytest
from support import (
    PARKING_OPTIMUM_LIST,
    energy,
    mass,
    outcome,
    parking,
    passing_run,
    reference,
    scalar,
    solved,
)

import pmp_check
import transcribe
from transcribe import Ball, Box

DETOUR = [-1, -0.85, -0.4, 0.35, 0.9, 1]


@pytest.mark.parametrize(
    "redundancy",
    [
        {
            "states": ["x", "v", "c"],
            "dynamics": lambda t, q, u: [q[1], u[0], 0],
            "initial": [2, 0, 5],
            "final": [0, 0, 5],
        },
        {
            "states": ["x", "v", "w"],
            "dynamics": lambda t, q, u: [q[1], u[0], 3 * u[0]],
            "initial": [2, 0, 0],
            "final": [0, 0, 0],
        },
        {"boundary": lambda a, b: [b[0] + b[1]]},
    ],
)
def test_a_redundant_condition_changes_no_verdict(redundancy):
    problem = parking().replace(
        running_cost=energy, terminal_cost=0, **{"boundary": None} | redundancy
    )
    result = pmp_check.run(problem)
    assert result.passed and result.report.multipliers_unique is False
    assert result.direct.controls[:, 0] == pytest.approx(PARKING_OPTIMUM_LIST, abs=1e-9)
    assert pmp_check.verify(problem, DETOUR).verdict == "not_extremal"


def test_pinning_a_conserved_quantity():
    problem = scalar(
        lambda t, q, u: [-u[0] * q[1], u[0] * q[0]],
        states=["x", "y"],
        initial=[1, 0],
        final=[0, 1],
        running_cost=lambda t, q, u: (1 + t) * u[0] ** 2,
    )
    best = 1 / (1.1 + 0.2 * np.arange(5))
    best *= np.pi / 2 / best.mean()
    assert transcribe.solve(problem).controls[:, 0] == pytest.approx(best, abs=1e-8)
    assert outcome(problem, best) == ("extremal", "local")
    for tolerance in (1e-6, 1e-2):
        assert (
            pmp_check.verify(problem, np.full(5, np.pi / 2), tol=tolerance).verdict
            == "not_extremal"
        )


@pytest.mark.parametrize(
    "problem",
    [
        scalar(
            lambda t, q, u: (u[0] - 0.5) ** 2,
            initial=[1],
            final=[1],
            running_cost=lambda t, q, u: u[0],
        ),
        scalar(
            controls=["a", "b"], final=[1], running_cost=lambda t, q, u: u[1], control_set=Ball()
        ),
    ],
)
def test_abnormal_extremals_are_found(problem):
    assert pmp_check.run(problem).report.verdict == "abnormal"


@pytest.mark.parametrize(
    ("u", "verdict"), [(0, "abnormal"), (-1e-9, "abnormal"), (-1e-4, "infeasible")]
)
def test_nearly_abnormal_is_no_pass(u, verdict):
    assert outcome(transcribe.load_problem("abnormal"), np.full(5, u))[0] == verdict


def test_g_that_is_not_submersive():
    problem = parking().replace(final=None, boundary=lambda a, b: [b @ b])
    report = pmp_check.verify(problem, PARKING_OPTIMUM_LIST, transcribe.solve(parking()).states)
    assert report.verdict == "inconclusive" and "not submersive" in report.notes[-1]
    two_sided = parking().replace(
        final=[None, 0], boundary=lambda a, b: [b[0], -b[0] - 1], boundary_set=Box(upper=0)
    )
    report = pmp_check.assert_extremal(two_sided, PARKING_OPTIMUM_LIST)
    assert "submersive" not in str(report)


def test_nearly_redundant_ends_decide_nothing():
    problem = scalar(
        lambda t, q, u: [u[0], u[0] * (1 + 1e-7 * t)],
        states=["x", "y"],
        running_cost=energy,
        initial=[0, 0],
        final=[1, 1 + 0.6e-7],
    )
    middle = np.arange(5) * 0.2 + 0.1
    assert (
        pmp_check.verify(problem, 1 + (middle - 0.5) * 0.1 / np.var(middle)).verdict
        == "inconclusive"
    )


def test_a_switch_on_a_sampling_time_leaves_the_costates_open():
    """The costate of v may change sign anywhere within half a period of the switch."""
    problem = reference("least_time_car")
    solution = transcribe.solve(problem)
    for zero in (19.8, 20.2):
        line = np.column_stack([np.ones(31), zero - solution.times]) / (2 * (30 - zero))
        assert pmp_check.verify(problem, solution, costates=line).passed
    assert pmp_check.verify(problem, solution).multipliers_unique is False


@pytest.mark.parametrize("target", [[0, 1, 0], [0.6, 0, 0.8]])
def test_a_state_that_stays_on_a_sphere_with_all_ends_fixed(target):
    """The least energy turns it at a steady rate along a great circle."""
    problem = scalar(
        lambda t, q, u: ca.cross(ca.vertcat(*u), ca.vertcat(*q)),
        states=["x", "y", "z"],
        controls=["a", "b", "c"],
        running_cost=energy,
        initial=[1, 0, 0],
        final=target,
    )
    result = passing_run(problem)
    assert result.direct.cost == pytest.approx(np.arccos(target[0]) ** 2, rel=1e-9)
    assert result.report.multipliers_unique is False


def test_costates_along_an_arc_from_the_start_are_not_unique_and_each_set_passes():
    """Both the bound on u and that on x keep x at zero until it pays to rise."""
    problem = mass(
        dynamics=lambda t, q, u: [u[0] * (1 + t**2), q[0]],
        running_cost=lambda t, q, u: u[0] ** 2 + 40 * q[0] * (1 - 1.5 * t),
        control_set=transcribe.Box(0, 1),
        final=None,
        path=lambda t, q, u: [q[0] >= 0],
    )
    result = pmp_check.run(problem)
    assert result.direct.controls[0] == 0 < result.direct.controls[-2]
    assert result.passed and result.comparison.agree
    for solution in (result.direct, result.shooting):
        assert pmp_check.verify(problem, solution, costates=solution.costates).passed
    wrong = result.direct.costates + np.array([0, 1e-3])
    assert not pmp_check.verify(problem, result.direct, costates=wrong).passed


@pytest.mark.parametrize(("name", "unique"), [("bryson_denham", True), ("robbins", False)])
def test_contacts_along_an_arc_leave_the_costates_open(name, unique):
    problem, solution = solved(name)
    assert pmp_check.verify(problem, solution).multipliers_unique is unique
    other = pmp_check.shoot(problem, solution)
    assert np.allclose(solution.costates, other.costates, rtol=0, atol=1e-6) is unique
