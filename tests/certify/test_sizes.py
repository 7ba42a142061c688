"""Problems whose scales or kinks could make a wrong control pass, or a right one fail."""

import casadi as ca
import numpy as np
import pytest
from support import energy, outcome, scalar

import pmp_check
import transcribe
from transcribe import Ball, Box, FreeTime, Polytope

TWO_CONTROLS = {"controls": ["a", "b"]}
WRONG = {
    "a small control that an unstable plant amplifies": (
        scalar(
            lambda t, q, u: q[0] + u[0],
            running_cost=energy,
            control_set=Box(-1, 1),
            final=[0],
            final_time=20,
        ),
        np.full(5, 9e-7),
    ),
    **{
        f"a penalty of {weight:g} that is met": (
            scalar(
                running_cost=lambda t, q, u, *, w=weight: w * (u[0] - u[1]) ** 2 + (u[0] - 2) ** 2,
                **TWO_CONTROLS,
            ),
            np.ones((5, 2)),
        )
        for weight in (1e6, 1e10)
    },
    **{
        f"a penalty that is met, {name}": (
            scalar(
                lambda t, q, u: u[0] - q[0] ** 3,
                running_cost=lambda t, q, u: 1e6 * (u[0] - u[1]) ** 2 + (u[0] - 3) ** 2,
                control_set=Box(1, 2),
                **TWO_CONTROLS,
            ),
            np.transpose([levels, levels]),
        )
        for name, levels in {
            "on the wrong bound": np.ones(5),
            "with one control nearly right": [2 - 1e-5, 1.5, 1.5, 1.5, 1.5],
        }.items()
    },
    "a state that ends beside a pole of the cost": (
        scalar(
            lambda t, q, u: -u[0] * q[0],
            running_cost=energy,
            initial=[1],
            terminal_cost=lambda t, q: 4 * np.log(q[0]),
            final_time=10,
        ),
        np.full(5, 1.9),
    ),
    **{
        f"a dose that lasts {length:g}": (
            scalar(
                lambda t, q, u, *, h=length: (
                    u[0] + ca.if_else((t > 0.5137) * (t < 0.5137 + h), 1 / h, 0)
                ),
                running_cost=energy,
                final=[0],
            ),
            np.zeros(5),
        )
        for length in (1e-3, 1e-7)
    },
    "a smooth dose": (
        scalar(
            lambda t, q, u: u[0] + np.exp(-(((t - 0.5137) / 1e-4) ** 2)),
            running_cost=energy,
            final=[0],
        ),
        np.zeros(5),
    ),
    "a toll that is entered and left within one interval": (
        scalar(
            running_cost=lambda t, q, u: (
                u[0] ** 2 - u[0] + ca.if_else((q[0] - 0.25) ** 2 < 0.03**2, 100, 0)
            )
        ),
        np.full(5, 0.5),
    ),
    "an offset in both state and control": (
        scalar(
            lambda t, q, u: u[0] - 1e6,
            running_cost=lambda t, q, u: (u[0] - 1e6) ** 2,
            initial=[1e6],
            final=[1e6 + 0.5],
        ),
        np.full(5, 1e6),
    ),
}
RIGHT = {
    "at rest on a bound": (
        scalar(running_cost=lambda t, q, u: u[0], control_set=Box(0, 1)),
        np.zeros(5),
    ),
    "a corner where one control has no gradient": (
        scalar(running_cost=lambda t, q, u: -u[1], control_set=Box(0, 1) & Ball(), **TWO_CONTROLS),
        np.tile([0, 1], (5, 1)),
    ),
    "a degenerate vertex": (
        scalar(
            lambda t, q, u: q[0] + 2 * u[2],
            controls=["a", "b", "c"],
            initial=[1],
            intervals=8,
            running_cost=lambda t, q, u: q[0] ** 2 - 2 * u[0],
            control_set=Box(0, 1) & Polytope([[1, 1, 1]], [1]),
        ),
        np.tile([1, 0, 0], (8, 1)),
    ),
    "a pendulum balanced at pi": (
        scalar(
            lambda t, q, u: [q[1], u[0] - np.sin(q[0])],
            states=["x", "v"],
            running_cost=energy,
            initial=[np.pi, 0],
            final=[np.pi, 0],
        ),
        np.zeros(5),
    ),
    "an equilibrium that is held": (
        scalar(
            lambda t, q, u: u[0] - q[0] ** 3,
            running_cost=lambda t, q, u: (q[0] - 1.1) ** 2,
            initial=[1.1],
        ),
        np.full(5, 1.331),
    ),
    "a relaxed bound, with the states that it gave": (
        scalar(running_cost=lambda t, q, u: u[0] + q[0] ** 2, control_set=Box(0, 1), initial=[0.2]),
        np.full(5, -1e-8),
        0.2 - 1e-8 * np.linspace(0, 1, 6),
    ),
    "forcing that averages out": (
        scalar(
            lambda t, q, u: u[0] + np.sin(2 * np.pi * t),
            running_cost=energy,
            final=[0],
            final_time=5,
        ),
        np.zeros(5),
    ),
    "a price that averages out": (
        scalar(
            running_cost=lambda t, q, u: u[0] * np.sin(2 * np.pi * t),
            control_set=Box(-1, 1),
            final_time=5,
        ),
        np.full(5, 0.5),
    ),
    "a zero state with a costate": (
        scalar(
            lambda t, q, u: -q[0],
            running_cost=lambda t, q, u: q[0] ** 2,
            terminal_cost=lambda t, q: -2 * q[0],
        ),
        np.zeros(5),
    ),
    "a free start with a stationary point at the guess": (
        scalar(running_cost=lambda t, q, u: u[0] ** 2 + (q[0] ** 2 - 1) ** 2, initial=[None]),
        np.zeros(5),
    ),
}


@pytest.mark.parametrize("case", WRONG)
def test_no_false_pass(case):
    assert pmp_check.verify(*WRONG[case]).verdict != "extremal"


@pytest.mark.parametrize("case", RIGHT)
def test_no_false_alarm(case):
    pmp_check.assert_extremal(*RIGHT[case])


def test_a_loose_tolerance_gives_no_false_pass_or_false_alarm():
    def cost(t, q, u):
        return 1e4 * (u[0] - u[1]) ** 2 + (u[0] - 2) ** 2

    penalised = scalar(running_cost=cost, control_set=Box(1, 3), **TWO_CONTROLS)
    assert not pmp_check.verify(penalised, np.ones((5, 2)), tol=1e-3).passed
    idle = scalar(
        running_cost=lambda t, q, u: (u[0] - 0.5) ** 2 + u[1] ** 2,
        control_set=Box(0, 1),
        **TWO_CONTROLS,
    )
    pmp_check.assert_extremal(idle, np.tile([0.5, 1.4e-5], (5, 1)), tol=1e-3)
    slight = scalar(
        running_cost=lambda t, q, u: u[0] + 5e-4 * u[0] * (1 - u[0] / 2),
        terminal_cost=lambda t, q: -q[0],
        control_set=Box(0, 1),
    )
    pmp_check.assert_extremal(slight, np.zeros(5), tol=1e-3)


def test_a_state_that_decays_by_nine_orders():
    problem = scalar(
        lambda t, q, u: -u[0] * q[0], running_cost=energy, initial=[1], final=[1e-9], final_time=10
    )
    best = np.full(5, np.log(1e9) / 10)
    verdicts = [
        pmp_check.verify(problem, u).verdict
        for u in (best, best + 0.01, best + np.linspace(-0.01, 0.01, 5))
    ]
    assert verdicts == ["extremal", "infeasible", "not_extremal"]


def test_an_offset_costs_no_digits():
    problem = scalar(running_cost=lambda t, q, u: (u[0] - 1e8) ** 2)
    assert pmp_check.verify(problem, np.full(5, 1e8 + 1)).cost == pytest.approx(1, rel=1e-12)


def test_bare_controls_with_a_curved_end_and_a_free_time():
    problem = scalar(
        lambda t, q, u: [q[1], u[0] - np.sin(q[0])],
        states=["x", "v"],
        initial=[0.1, 0],
        running_cost=lambda t, q, u: u[0] ** 2 + np.cos(2 * q[0]),
        boundary=lambda a, b: [b @ b],
        boundary_set=Box(0.5, np.inf),
        final_time=FreeTime(0.5, 3),
        period=0.4,
    )
    pmp_check.assert_extremal(problem, transcribe.solve(problem).controls)


def test_loose_bounds_widen_no_tolerance():
    problem = scalar(
        running_cost=lambda t, q, u: (q[0] - 1) ** 2 + u @ u, control_set=Box(-1e12, 1e12)
    )
    best = transcribe.solve(problem).controls
    assert [outcome(problem, u)[0] for u in (best, best + 1e-4, 0 * best, 1e-20 + 0 * best)] == [
        "extremal",
        *["not_extremal"] * 3,
    ]


def test_a_heavy_term_hides_no_light_one():
    problem = scalar(
        controls=["a", "b"],
        running_cost=lambda t, q, u: 1e9 + 1e8 * (u[0] - 1) ** 2 + (u[1] - 1) ** 2,
    )
    assert outcome(problem, np.ones((5, 2)))[0] == "extremal"
    assert outcome(problem, np.tile([1, 1.001], (5, 1)))[0] == "not_extremal"


def test_a_solvers_noise_about_zero_passes():
    problem = scalar(running_cost=lambda t, q, u: u[0], control_set=Box(0, 1))
    assert outcome(problem, np.full(5, 1e-9)) == ("extremal", "global")


def test_an_unstable_plant_cannot_shrink_a_residual_away():
    """The end is free and only effort costs, so doing nothing is best. The stabilising control has
    a costate of e^-60 at the end, which no tolerance tells from zero."""
    problem = scalar(
        lambda t, q, u: 3 * q[0] + u[0],
        initial=[1],
        running_cost=energy,
        final_time=20,
        intervals=40,
    )
    stabilised = transcribe.solve(problem.replace(final=[0]))
    assert not pmp_check.verify(problem, stabilised).passed
    assert pmp_check.verify(problem, np.zeros(40)).passed


def test_a_control_with_an_offset_and_one_loose_bound():
    problem = scalar(
        lambda t, q, u: u[0] - 1e6,
        running_cost=lambda t, q, u: (u[0] - 1e6 - 2) ** 2,
        control_set=Box(0, 1e6 + 1),
    )
    verdicts = [outcome(problem, np.full(5, 1e6 + u))[0] for u in (0.5, 1, 1.5)]
    assert verdicts == ["not_extremal", "extremal", "infeasible"]


def test_a_wrong_start_of_a_state_that_grows_by_seven_orders():
    problem = scalar(
        lambda t, q, u: u[0] * q[0], initial=[1], running_cost=lambda t, q, u: (u[0] - 16) ** 2
    )
    controls, states = np.full(5, 16), np.exp(16 * problem.times)
    assert pmp_check.verify(problem, controls, states).passed
    assert not pmp_check.verify(problem, controls, 1.5 * states).passed


@pytest.mark.parametrize("unit", [1e-8, 1, 1e6, 1e10])
def test_a_cheaper_source_that_is_left_at_zero(unit):
    problem = scalar(
        lambda t, q, u: u[0] + u[1],
        controls=["a", "b"],
        running_cost=lambda t, q, u: u[0] + 0.999 * u[1],
        final=[unit],
        control_set=Box([0, 0], 2 * unit),
    )
    report = pmp_check.verify(problem, np.tile([unit, 0], (5, 1)))
    assert report.verdict == "not_extremal"
    assert 1e-3 * unit <= report.cost_gap <= 1.01e-3 * unit
    assert pmp_check.verify(problem, np.tile([0, unit], (5, 1))).passed


@pytest.mark.parametrize("unit", [1e-5, 1, 1e3, 1e7])
def test_a_saddle_along_a_state_that_is_zero(unit):
    """The flight goes straight over the top of a hazard."""

    def cost(t, q, u):
        return u @ u / unit**2 + 5 / (1 + 10 * ((q[0] / unit - 0.5) ** 2 + (q[1] / unit) ** 2))

    problem = scalar(
        lambda t, q, u: u,
        states=["x", "y"],
        controls=["a", "b"],
        running_cost=cost,
        initial=[0, 0],
        final=[unit, 0],
    )
    plan = transcribe.solve(problem)
    assert not plan.states[:, 1].any() and outcome(problem, plan.controls)[1] == "saddle"


@pytest.mark.parametrize("kind", ["path", "samples"])
def test_a_control_is_not_zero_beside_its_own_small_limit(kind):
    limit = {kind: lambda t, q, u: [u[0] <= 1e-7]}
    problem = scalar(running_cost=lambda t, q, u: -u[0], **limit)
    verdicts = [outcome(problem, np.full(5, u))[0] for u in (0, 1e-7, 2e-7)]
    assert verdicts == ["not_extremal", "extremal", "infeasible"]


def test_a_tiny_waypoint_is_not_met_by_resting():
    problem = scalar(running_cost=energy, waypoints={0.4: [1e-12]})
    assert outcome(problem, np.zeros(5))[0] == "infeasible"
    assert pmp_check.verify(problem, [2.5e-12, 2.5e-12, 0, 0, 0]).passed


def test_an_interval_that_is_nearly_empty_is_no_strict_optimum():
    problem = scalar(running_cost=lambda t, q, u: (u[0] - t) ** 2, intervals=3, times="free")
    times = [0, 0.5 - 1e-7, 0.5 + 1e-7, 1]
    assert pmp_check.verify(problem, [0.25, 7, 0.75], times=times).optimality != "local"


def test_a_pole_of_the_hessian_does_not_inflate_the_size_of_the_cost():
    def cost(t, q, u):
        return abs(u[0]) ** 1.5 + abs(u[0]) + 3 * (q[0] - 1) ** 2

    problem = scalar(running_cost=cost)
    assert outcome(problem, [1, 0.3, 0.1, 1e-30, 1e-30])[0] == "not_extremal"
    result = pmp_check.run(problem)
    assert result.passed and result.shooting.cost == pytest.approx(result.direct.cost, rel=1e-9)
