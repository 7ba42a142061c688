"""The proof of convexity, and the dual bound that it gives on a candidate's loss of cost."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import energy, from_text, parking, scalar

import pmp_check
import transcribe
from pmp_check.certify.convexity import is_convex
from transcribe import Ball, Box, FreeTime, Polytope
from transcribe.model.problem import equations_of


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
    assert is_convex(equations_of(from_text(tmp_path, text))) is convex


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
    assert not is_convex(equations_of(parking().replace(**change)))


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
def test_the_cost_gap_is_just_above_the_true_loss(changes, controls, optimum):
    report = pmp_check.verify(scalar(**changes), controls)
    assert 0 <= report.cost_gap - (report.cost - optimum) < 1e-3


@pytest.mark.parametrize("seed", range(60))
def test_small_degenerate_convex_problems(seed):
    """Sparse whole-number data give idle controls, zero states, redundant ends and ties."""
    random = np.random.default_rng([7, seed])
    n, m, intervals = *random.integers(1, 4, 2), int(random.choice([1, 2, 3, 8, 40]))

    def sparse(*shape):
        return np.round(random.normal(size=shape) * (random.random(shape) < 0.6))

    matrix, price, end_price, state = sparse(n, n + m), sparse(n + m), sparse(n), sparse(n)
    squared = np.eye(n + m)[random.integers(n + m)] * random.integers(2)
    sets = [Box(-1, 1), Ball(), Box(0, 1) & Polytope(np.ones(m), 1), Box(0, 1) & Ball()]
    feasible, start = random.uniform(0, 0.9 / m, (intervals, m)), state
    for u in feasible:
        state = expm(np.vstack([matrix, np.zeros((m, n + m))]) / intervals)[:n] @ np.append(
            state, u
        )
    problem = scalar(
        lambda t, q, u: matrix @ np.append(q, u),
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
