"""Problems whose scales or kinks could make a wrong control pass, or a right one fail."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from support import scalar

import pmp_check
import transcribe
from transcribe import Ball, Box, FreeTime, Polytope

TWO = {"controls": ["a", "b"]}


def energy(t, q, u):
    return u[0] ** 2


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
                **TWO,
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
                **TWO,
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
        scalar(running_cost=lambda t, q, u: -u[1], control_set=Box(0, 1) & Ball(), **TWO),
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


@pytest.mark.parametrize(
    "problem",
    [
        scalar(running_cost=lambda t, q, u: u[0] ** 2 - 2 * ca.fmax(u[0], 0) ** 2),
        scalar(running_cost=lambda t, q, u: -(u[0] ** 2), boundary=lambda a, b: [b[0] ** 4]),
        scalar(lambda t, q, u: u[0] ** 4, running_cost=lambda t, q, u: -(u[0] ** 2), final=[0]),
    ],
)
def test_no_second_order_claim_without_its_hypotheses(problem):
    assert pmp_check.verify(problem, np.zeros(5)).optimality == "unknown"


def test_loose_tolerances():
    def cost(t, q, u):
        return 1e4 * (u[0] - u[1]) ** 2 + (u[0] - 2) ** 2

    penalised = scalar(running_cost=cost, control_set=Box(1, 3), **TWO)
    assert not pmp_check.verify(penalised, np.ones((5, 2)), tol=1e-3).passed
    idle = scalar(
        running_cost=lambda t, q, u: (u[0] - 0.5) ** 2 + u[1] ** 2, control_set=Box(0, 1), **TWO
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


def test_an_offset_costs_no_digits():
    problem = scalar(running_cost=lambda t, q, u: (u[0] - 1e8) ** 2)
    assert pmp_check.verify(problem, np.full(5, 1e8 + 1)).cost == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "controls", "optimum"),
    [
        ({"running_cost": energy}, np.ones(5), 0),
        (
            {"running_cost": energy, "terminal_cost": lambda t, q: 1e6 * (q[0] - 1) ** 2},
            [0.5, 1.5, 1, 1, 1],
            1e6 / (1e6 + 1),
        ),
        (
            {
                "running_cost": lambda t, q, u: -np.log(u[0]),
                "final": [1],
                "control_set": Box(0, np.inf),
            },
            [0.01] * 4 + [4.96],
            0,
        ),
    ],
)
def test_gaps(changes, controls, optimum):
    report = pmp_check.verify(scalar(**changes), controls)
    assert 0 <= report.cost_gap - (report.cost - optimum) < 1e-3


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


def test_a_target_that_is_zero_but_for_rounding():
    problem = scalar(
        running_cost=lambda t, q, u: (q[0] - 1) ** 2 + u[0] ** 2, final=[np.sin(np.pi)]
    )
    pmp_check.assert_agree(transcribe.solve(problem), transcribe.solve(problem.replace(final=[0])))


def test_costates_between_samples_where_the_state_rests():
    problem = scalar(
        lambda t, q, u: u[0] - 10 * q[0],
        running_cost=lambda t, q, u: u[0],
        terminal_cost=lambda t, q: q[0],
        control_set=Box(0, 1),
        final_time=2,
        intervals=2,
    )
    t = np.array([1.0, 1.5, 1.9])
    assert transcribe.solve(problem).costate_at(t)[:, 0] == pytest.approx(
        -np.exp(10 * (t - 2)), abs=1e-9
    )


@pytest.mark.parametrize("seed", range(60))
def test_small_degenerate_convex_problems(seed):
    """Sparse whole-number data give idle controls, zero states, redundant ends and ties."""
    random = np.random.default_rng([7, seed])
    n, m, intervals = *random.integers(1, 4, 2), int(random.choice([1, 2, 3, 8, 40]))

    def sparse(*shape):
        return np.round(random.normal(size=shape) * (random.random(shape) < 0.6))

    plant, price, end_price, state = sparse(n, n + m), sparse(n + m), sparse(n), sparse(n)
    squared = np.eye(n + m)[random.integers(n + m)] * random.integers(2)
    sets = [Box(-1, 1), Ball(), Box(0, 1) & Polytope(np.ones(m), 1), Box(0, 1) & Ball()]
    feasible, start = random.uniform(0, 0.9 / m, (intervals, m)), state
    for u in feasible:
        state = expm(np.vstack([plant, np.zeros((m, n + m))]) / intervals)[:n] @ np.append(state, u)
    problem = scalar(
        lambda t, q, u: plant @ np.append(q, u),
        states=list("xyz"[:n]),
        controls=list("abc"[:m]),
        intervals=intervals,
        control_set=sets[seed % 4],
        running_cost=lambda t, q, u: price @ np.append(q, u) + squared @ np.append(q, u) ** 2,
        terminal_cost=lambda t, q: end_price @ q,
        initial=start,
        final=[[None, x, (x, np.inf), (-np.inf, x)][random.integers(4)] for x in state.round(14)],
    )
    best = pmp_check.assert_extremal(problem, transcribe.solve(problem))
    report = pmp_check.verify(problem, feasible)
    assert report.cost_gap >= report.cost - best.cost - 1e-11
    assert not report.passed or report.cost - best.cost < 1e-6
