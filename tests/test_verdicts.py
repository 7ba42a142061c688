"""Degenerate and awkward problems: the verdict claims what is established, and no more."""

import casadi as ca
import numpy as np
import pytest
from support import from_text, parking, scalar

import pmp_check
import transcribe
from pmp_check.certify.convexity import is_convex
from transcribe import Ball, Box, FreeTime
from transcribe.model.problem import equations

OPTIMUM, DETOUR = [-1, -0.9, -0.3, 0.3, 0.9, 1], [-1, -0.85, -0.4, 0.35, 0.9, 1]


def energy(t, q, u):
    return u @ u


def outcome(problem, controls, *states):
    report = pmp_check.verify(problem, controls, *states)
    return report.verdict, report.optimality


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
    assert result.direct.controls[:, 0] == pytest.approx(OPTIMUM, abs=1e-9)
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
    report = pmp_check.verify(problem, OPTIMUM, transcribe.solve(parking()).states)
    assert report.verdict == "inconclusive" and "not submersive" in report.notes[-1]
    two_sided = parking().replace(
        final=[None, 0], boundary=lambda a, b: [b[0], -b[0] - 1], boundary_set=Box(upper=0)
    )
    report = pmp_check.assert_extremal(two_sided, OPTIMUM)
    assert "submersive" not in str(report)


@pytest.mark.parametrize("intervals", [10, 3000])
def test_a_saddle_and_its_direction(intervals):
    problem = transcribe.load_problem("saddle").replace(intervals=intervals)
    report = pmp_check.verify(problem, np.zeros(intervals))
    assert (report.verdict, report.optimality, report.passed) == ("extremal", "saddle", False)
    assert pmp_check.verify(problem, 0.1 * report.descent[:, 1]).cost < 0


@pytest.mark.parametrize(("final_time", "optimality"), [(3.1, "local"), (3.2, "saddle")])
def test_the_conjugate_time(final_time, optimality):
    """∫ u² - x² with both ends fixed stops being a minimum at t = π."""
    problem = scalar(
        running_cost=lambda t, q, u: u[0] ** 2 - q[0] ** 2,
        final=[0],
        final_time=final_time,
        intervals=200,
    )
    assert outcome(problem, np.zeros(200)) == ("extremal", optimality)


@pytest.mark.parametrize(
    ("cost", "omega", "u", "optimality"),
    [
        (lambda u: u**3, None, 0, "unknown"),
        (lambda u: (u - 1) ** 3, None, 1 + 1e-7, "unknown"),
        (lambda u: -(u**4), None, 0, "unknown"),
        (lambda u: -(u**2), Box(0, 1), 0, "saddle"),
        (lambda u: -(u**2), Box(0, 1), 1, "local"),
        (lambda u: np.cos(u), None, np.pi, "local"),
        (lambda u: np.cos(u), None, 0, "saddle"),
    ],
)
def test_second_order_claims(cost, omega, u, optimality):
    problem = scalar(running_cost=lambda t, q, u: cost(u[0]), control_set=omega)
    assert outcome(problem, np.full(5, float(u))) == ("extremal", optimality)


@pytest.mark.parametrize(("weight", "optimality"), [(0.4, "local"), (0.6, "saddle")])
def test_the_curvature_of_a_ball_counts(weight, optimality):
    problem = scalar(
        controls=["a", "b"],
        running_cost=lambda t, q, u: -u[0] - weight * u[1] ** 2,
        control_set=Ball(),
    )
    assert outcome(problem, np.tile([1.0, 0.0], (5, 1))) == ("extremal", optimality)


def test_the_second_order_test_sees_oscillation_at_an_equilibrium():
    problem = scalar(
        lambda t, q, u: [q[1], -400 * np.sin(q[0]) + u[0]],
        states=["x", "v"],
        initial=[0, 0],
        running_cost=lambda t, q, u: u[0] ** 2 - 3e4 * q[0] ** 2,
        intervals=2,
    )
    linear = problem.replace(dynamics=lambda t, q, u: [q[1], -400 * q[0] + u[0]])
    for weight in (3e4, 3e5):
        cost = {"running_cost": lambda t, q, u, weight=weight: u[0] ** 2 - weight * q[0] ** 2}
        expected = "local" if weight == 3e4 else "saddle"
        assert {outcome(p.replace(**cost), [0, 0])[1] for p in (problem, linear)} == {expected}


@pytest.mark.parametrize(
    ("cost", "convex"),
    [
        ("u^2 + x^2 + 1.9 * x * u", True),
        ("u^2 + x^2 + 2.1 * x * u", False),
        ("1e-12 * u^2 + 1e12 * x^2 + 2.1 * x * u", False),
        ("exp(-t) * (u^2 + x^2 - x * u) + (x - sin(t))^2", True),
        ("sin(t) * u^2", False),
        ("u^4 + exp(x - u) + cosh(u) - log(2 + x) + norm(x, u, 1)", True),
        ("u^2 - exp(x)", False),
        ("(u^2 - 1)^2", False),
        ("u^3", False),
        ("sqrt(u^2 - x^2 + 9)", False),
        ("u^2 + sign(x)", False),
    ],
)
def test_convexity_is_proved_only_where_it_holds(tmp_path, cost, convex):
    text = (
        '[time]\nfinal = 9\nperiod = 1\n[controls]\nu = [-1, 1]\n[dynamics]\nx = "t * x + '
        f'u"\n[cost]\nrunning = "{cost}"'
    )
    assert is_convex(equations(from_text(tmp_path, text))) is convex


@pytest.mark.parametrize(
    "change",
    [
        {"maximize": True},
        {"final_time": FreeTime()},
        {"dynamics": lambda t, q, u: [q[1], u[0] * q[0]]},
        {"terminal_cost": lambda t, q: -(q[0] ** 2)},
        {"boundary": lambda a, b: [b @ b - 1]},
        {"boundary": lambda a, b: [b @ b], "boundary_set": Box(1, np.inf)},
    ],
)
def test_what_spoils_convexity(change):
    assert not is_convex(equations(parking().replace(**change)))


@pytest.mark.parametrize(
    "change",
    [
        {"running_cost": lambda t, q, u: u[0] ** 4 + (q[0] - t) ** 2},
        {"running_cost": lambda t, q, u: (t - 0.3) * u[0] + q[0], "control_set": Box(-1, 1)},
        {"running_cost": lambda t, q, u: np.log(3 + q[0]) - u[0] ** 2, "maximize": True},
        {"running_cost": lambda t, q, u: u[0] ** 2 + (q[0] - t) ** 2, "initial": [None]},
    ],
)
def test_the_gap_is_a_true_and_tight_bound(change):
    problem = scalar(**change)
    best = transcribe.solve(problem)
    for seed in range(3):
        report = pmp_check.verify(problem, np.random.default_rng(seed).uniform(-1, 1, 5))
        assert 0 <= report.cost_gap - abs(report.cost - best.cost) < 1e-7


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


def test_an_unstable_plant_cannot_shrink_a_miss_away():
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


@pytest.mark.parametrize(
    ("slope", "start", "interval"),
    [
        (lambda x: x**2, 2, 2),
        (lambda x: -3 * np.sqrt(x) - 1, 1, 1),
        (lambda x: np.log(x) - 2, 1, 1),
    ],
)
def test_a_trajectory_that_is_lost(slope, start, interval, capfd):
    problem = scalar(lambda t, q, u: slope(q[0]) + u[0], initial=[start], running_cost=energy)
    report = pmp_check.verify(problem, np.zeros(5))
    assert (report.verdict, report.cost) == ("infeasible", None) and "blows up" in report.cause
    assert report.conditions["dynamics"].interval == interval
    assert outcome(problem, np.zeros(5), np.full(6, start * 1.0))[0] == "infeasible"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kink", [abs, lambda u: -abs(u), lambda u: ca.if_else(u > 0, -1, 0)])
def test_a_kink_on_the_trajectory_is_outside_the_theorem(kink):
    report = pmp_check.verify(
        scalar(running_cost=lambda t, q, u: kink(u[0]), control_set=Box(-1, 1)), np.zeros(5)
    )
    assert report.verdict == "inconclusive" and "outside Theorem 1" in str(report).replace(
        "\n", " "
    )


def test_a_kink_elsewhere_is_only_flagged():
    problem = scalar(running_cost=lambda t, q, u: abs(u[0]) + (u[0] - 1) ** 2)
    report = pmp_check.verify(problem, np.full(5, 0.5))
    assert report.passed and "abs in the running cost" in report.notes[-1]
