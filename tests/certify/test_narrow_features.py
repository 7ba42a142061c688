"""Features of the dynamics or the cost that are narrower than any mesh, or than the tolerance."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad
from support import energy, mass, scalar

import pmp_check
from transcribe import Table

STRAIGHT = np.tile([1.0, 0.0], (5, 1))
# Each has the area 1 in s = (x - centre) / width.
BUMPS = {
    "Gaussian": lambda s: np.exp(-(s**2)) / np.sqrt(np.pi),
    "table": lambda s: Table([-1e6, -1, 0, 1, 1e6], [0, 0, 1, 0, 0])(s),
    "parabola": lambda s: 0.75 * np.fmax(1 - s**2, 0),
    "tent": lambda s: np.fmax(1 - np.fabs(s), 0),
    "plateau": lambda s: (np.tanh(s + 0.5) - np.tanh(s - 0.5)) / 2,
    "quotient": lambda s: 4 * np.sin(np.pi / 8) / np.pi / (1 + s**8),
}


def plane(**changes):
    """(x, y)' = u from the origin to (1, 0) for least energy, unless told otherwise."""
    defaults = {"dynamics": lambda t, q, u: u, "running_cost": energy, "final": [1, 0]}
    return scalar(states=["x", "y"], controls=["a", "b"], initial=[0, 0], **defaults | changes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bump", BUMPS)
def test_a_narrow_bump_that_the_state_passes_is_integrated(bump, seed):
    random = np.random.default_rng([seed, list(BUMPS).index(bump)])
    centre, width = random.uniform(0.1, 0.9), 10 ** random.uniform(-4, -2)

    def height(x):
        return BUMPS[bump]((x - centre) / width) / width

    pushed = plane(dynamics=lambda t, q, u: [u[0], u[1] + height(q[0])])
    report = pmp_check.verify(pushed, STRAIGHT)
    assert report.verdict == "infeasible" and report.states[-1] == pytest.approx([1, 1], abs=1e-6)
    report = pmp_check.verify(plane(running_cost=lambda t, q, u: u @ u + height(q[0])), STRAIGHT)
    # Crossing it faster would cost less.
    assert not report.passed and report.cost == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_the_tail_of_a_hill_inflates_no_size(unit):
    def hill(x, y):
        return 50 * np.exp(-((x - 0.431) ** 2 + (y - 0.01) ** 2) / 0.02**2)

    problem = plane(
        running_cost=lambda t, q, u: u[0] ** 2 + (u[1] / unit) ** 2 + hill(q[0], q[1] / unit)
    )
    report = pmp_check.verify(problem, STRAIGHT)
    assert report.verdict == "not_extremal"
    assert report.cost == pytest.approx(1 + quad(hill, 0, 1, (0,), points=[0.431])[0], rel=1e-9)


@pytest.mark.parametrize(
    ("cost", "final", "controls"),
    [
        (lambda u: (u - 0.5) ** 2 + 1e8 * ca.fmax(u - 1, 0) ** 2, None, [1 + 1e-8] * 5),
        (lambda u: (u - 0.5) ** 2 + 1e-7 * np.exp((u - 1) / 1e-8), None, [1] * 5),
        (lambda u: np.sqrt(u**2 + 1e-13) + u**2, [1], [1.25] * 4 + [0]),
        (lambda u: u * np.tanh(u / 1e-11) + u**2, [1], [1.25] * 4 + [0]),
        (lambda u: -np.log(u), [1], [1.25 - 0.25e-7] * 4 + [1e-7]),
    ],
)
def test_a_curvature_that_does_not_last_excuses_nothing(cost, final, controls):
    """The optimum is u = 1 where the end is fixed, and otherwise 0.5."""
    problem = scalar(running_cost=lambda t, q, u: cost(u[0]), final=final)
    report = pmp_check.verify(problem, controls)
    best = pmp_check.assert_extremal(problem, np.full(5, 1.0 if final else 0.5))
    assert not report.passed
    assert report.cost_gap is None or report.cost_gap >= report.cost - best.cost


def test_a_stiff_penalty_that_truly_binds_still_passes_with_an_error():
    problem = mass(final=None, terminal_cost=lambda t, q: 1e8 * np.fmax(0, 1 - q[0]) ** 2)
    middles = 1 - (np.arange(8) + 0.5) / 8
    reach = middles @ middles / 8
    best = middles / (reach + 1e-8)
    assert pmp_check.verify(problem, best * (1 - 1e-9)).passed
