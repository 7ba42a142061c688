"""`local` and `saddle`, against the eigenvalues of the dense reduced Hessian and closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm, null_space
from support import outcome, scalar

import pmp_check
import transcribe
from transcribe import Ball, Box

SEEDS = range(16)
# The least eigenvalue is moved to these fractions of the largest, by a change in the weight on u.
MARGINS = (1e-3, -1e-3)


class Case:
    """A random linear plant with indefinite weights, and all that is fixed at zero.

    The unknowns are (x(0), u_0, ..., u_(K-1)), and zero is an extremal.
    """

    def __init__(self, seed, ends, terminal_cost):
        random = np.random.default_rng(seed)
        self.n, self.m = n, m = int(random.integers(2, 5)), int(random.integers(1, 3))
        self.intervals, self.period = int(random.integers(6, 25)), random.uniform(0.05, 0.2)
        self.a, self.b = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(n, m))
        weight, end = random.normal(size=(n + m, n + m)), random.normal(size=(n, n))
        self.weight, self.end = weight + weight.T, terminal_cost * (end + end.T) / 2
        self.weight[n:, n:] = random.uniform(0.2, 3) * np.eye(m)
        self.fixed = np.ones((2, n), dtype=bool)
        if ends != "fixed":
            self.fixed[1] = random.permutation(n) < (0 if ends == "free" else n // 2)
        if ends == "free start":
            self.fixed[0, random.integers(n)] = False

    def problem(self, shift):
        """With `shift` added to the weight on each control."""
        n, weight = self.n, self._shifted(shift)
        initial, final = ([0 if each else None for each in end] for end in self.fixed)
        return transcribe.linear_quadratic(
            *(self.a, self.b, weight[:n, :n], weight[n:, n:]),
            N=weight[:n, n:],
            Qf=self.end,
            initial=initial,
            final=final,
            final_time=self.intervals * self.period,
            intervals=self.intervals,
        )

    def _shifted(self, shift):
        return self.weight + block_diag(np.zeros((self.n, self.n)), shift * np.eye(self.m))

    def hessian(self, shift):
        """Of half the cost, and the rows that must vanish."""
        n, m, weight = self.n, self.m, self._shifted(shift)
        generator = np.vstack([np.hstack([self.a, self.b]), np.zeros((m, n + m))])
        step = expm(generator * self.period)[:n]
        stage = quad_vec(
            lambda s: expm(generator * s).T @ weight @ expm(generator * s), 0, self.period
        )[0]
        unknowns = np.eye(n + self.intervals * m)
        x, hessian = unknowns[:n], 0
        for u in np.split(unknowns[n:], self.intervals):
            z = np.vstack([x, u])
            x, hessian = step @ z, hessian + z.T @ stage @ z
        rows = np.vstack([unknowns[:n][self.fixed[0]], x[self.fixed[1]]])
        return hessian + x.T @ self.end @ x, rows

    def least_eigenvalue(self, shift):
        """As a fraction of the largest in magnitude."""
        hessian, rows = self.hessian(shift)
        basis = null_space(rows)
        eigenvalues = np.linalg.eigvalsh(basis.T @ hessian @ basis)
        return eigenvalues[0] / np.abs(eigenvalues).max()

    def shift_for(self, margin):
        """That which makes `margin` the least eigenvalue, where the start is fixed."""
        hessian, rows = self.hessian(0)
        basis = null_space(rows)
        low, *_, high = np.linalg.eigvalsh(basis.T @ hessian @ basis)
        return (margin * (high - low) - low) / self.period

    def assert_judged_rightly(self, shift):
        controls, states = (
            np.zeros((self.intervals, self.m)),
            np.zeros((self.intervals + 1, self.n)),
        )
        report = pmp_check.verify(self.problem(shift), controls, states)
        assert report.verdict == "extremal"
        if self.least_eigenvalue(shift) > 0:
            assert report.optimality == "local" and report.passed
            return
        assert report.optimality == "saddle" and not report.passed
        hessian, rows = self.hessian(shift)
        direction = np.append(report.descent[0, : self.n], report.descent[:, self.n :])
        assert direction @ hessian @ direction < 0
        assert np.abs(rows @ direction).max() < 1e-6 * np.abs(direction).max()


@pytest.mark.parametrize("terminal_cost", [False, True], ids=["running", "terminal"])
@pytest.mark.parametrize("ends", ["free", "fixed", "mixed", "free start"])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_weights(seed, ends, terminal_cost):
    Case(seed, ends, terminal_cost).assert_judged_rightly(0.0)


@pytest.mark.parametrize("terminal_cost", [False, True], ids=["running", "terminal"])
@pytest.mark.parametrize("ends", ["free", "fixed", "mixed"])
@pytest.mark.parametrize("seed", SEEDS[:5])
@pytest.mark.parametrize("margin", MARGINS)
def test_either_side_of_the_edge(seed, ends, terminal_cost, margin):
    case = Case(seed, ends, terminal_cost)
    shift = case.shift_for(margin)
    assert case.least_eigenvalue(shift) == pytest.approx(margin, rel=0.01)
    case.assert_judged_rightly(shift)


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
    "problem",
    [
        scalar(running_cost=lambda t, q, u: u[0] ** 2 - 2 * ca.fmax(u[0], 0) ** 2),
        scalar(running_cost=lambda t, q, u: -(u[0] ** 2), boundary=lambda a, b: [b[0] ** 4]),
        scalar(lambda t, q, u: u[0] ** 4, running_cost=lambda t, q, u: -(u[0] ** 2), final=[0]),
    ],
)
def test_no_second_order_claim_without_its_hypotheses(problem):
    assert pmp_check.verify(problem, np.zeros(5)).optimality == "unknown"


@pytest.mark.parametrize("kind", ["path", "samples"])
@pytest.mark.parametrize(("curvature", "optimality"), [(0.5, "local"), (1.5, "saddle")])
def test_the_curvature_of_a_constraint_decides_between_local_and_saddle(
    kind, curvature, optimality
):
    # On the constraint the cost is (1 - curvature) b^2.
    problem = scalar(
        controls=["a", "b"],
        running_cost=lambda t, q, u: u[1] ** 2 - u[0],
        **{kind: lambda t, q, u: [u[0] <= curvature * u[1] ** 2]},
    )
    report = pmp_check.verify(problem, np.zeros((5, 2)))
    assert (report.verdict, report.optimality) == ("extremal", optimality)


@pytest.mark.parametrize(("reward", "optimality"), [(0.2, "local"), (0.3, "saddle")])
def test_the_movement_of_a_contact_decides_between_local_and_saddle(reward, optimality):
    # The line of slope u that touches this parabola is at -u^2 / 4 when t = 1/2.
    problem = scalar(
        intervals=1,
        initial=[None],
        running_cost=lambda t, q, u: -q[0] - reward * u[0] ** 2,
        path=lambda t, q, u: [q[0] <= (t - 0.5) ** 2],
    )
    report = pmp_check.verify(problem, np.zeros((1, 1)), np.zeros((2, 1)))
    assert (report.verdict, report.optimality) == ("extremal", optimality)


def test_parking_against_an_obstacle_on_its_axis_is_a_saddle():
    """Steering by y = ε x / 2 lets the mass go further in x, and lowers the cost by 9.28 ε²."""
    problem = transcribe.Problem(
        states=["x", "y", "vx", "vy"],
        controls=["a", "b"],
        dynamics=lambda t, q, u: [q[2], q[3], u[0], u[1]],
        running_cost=lambda t, q, u: u @ u + (q[0] - 5) ** 2,
        path=lambda t, q, u: [(q[0] - 3) ** 2 + q[1] ** 2 >= 1],
        initial=[0, 0, 0, 0],
        final_time=6,
        period=0.5,
    )
    parked = transcribe.solve(problem.replace(path=lambda t, q, u: [q[0] <= 2]))
    assert pmp_check.verify(problem, parked.controls).optimality == "saddle"
    steered = parked.controls[:, :1] * np.array([1 + 0.2 * 0.1**2, 0.1 / 2])
    better = pmp_check.verify(problem, steered)
    assert better.conditions["path"].holds and better.cost < parked.cost - 0.09


@pytest.mark.parametrize("name", ["t", "a"])
def test_a_control_named_t_is_not_taken_for_the_time(name):
    """Time is nonnegative, which would make (t + w²)² convex. With t = -1, w = 0 is its maximum."""
    problem = scalar(
        lambda t, q, u: u[1],
        controls=[name, "w"],
        running_cost=lambda t, q, u: (u[0] + u[1] ** 2) ** 2,
        control_set=Box([-2, -1.2], [-1, 1.2]),
    )
    assert pmp_check.verify(problem, [[-1, 0]] * 5).optimality == "saddle"


def test_the_time_itself_is_known_to_be_nonnegative():
    problem = scalar(running_cost=lambda t, q, u: (t + u[0] ** 2) ** 2 + u[0] ** 2)
    assert pmp_check.verify(problem, np.zeros((5, 1))).optimality == "global"


@pytest.mark.parametrize(
    "changes",
    [
        {"running_cost": lambda t, q, u: u[1] ** 2, "sample_cost": lambda t, q, u: (u[0] - 1) ** 3},
        {
            "running_cost": lambda t, q, u: u[1],
            "samples": lambda t, q, u: [u[1] >= (u[0] - 1) ** 3],
        },
        {"running_cost": lambda t, q, u: u[1], "path": lambda t, q, u: [u[1] >= (u[0] - 1) ** 3]},
    ],
)
def test_an_inflection_is_no_minimum_wherever_it_is_written(changes):
    problem = scalar(controls=["a", "b"], **changes)
    assert outcome(problem, np.tile([1 + 1e-7, 0], (5, 1))) == ("extremal", "unknown")


@pytest.mark.parametrize(
    ("cost", "omega"),
    [
        (lambda a, b: -0.5 * a**2 + b**2 + 20 * a * b, Box(0, 1)),
        (lambda a, b: (a**2 - 1) ** 2 + b**2 + ca.fmax(b, 0) ** 2, None),
    ],
)
def test_a_descent_along_one_control_is_found_whatever_the_other_does(cost, omega):
    problem = scalar(controls=["a", "b"], running_cost=lambda t, q, u: cost(*u), control_set=omega)
    report = pmp_check.verify(problem, np.zeros((5, 2)))
    assert report.optimality == "saddle"
    assert pmp_check.verify(problem, 0.1 * report.descent[:, 1:].round(6)).cost < report.cost


@pytest.mark.parametrize(("reward", "optimality"), [(0.2, "unknown"), (0.3, "saddle")])
def test_the_movement_of_a_grazing_contact_counts_against_a_saddle(reward, optimality):
    # As above, with the contact on a sampling time, and a control that is held across it.
    problem = scalar(
        intervals=2,
        initial=[None],
        running_cost=lambda t, q, u: -q[0] - reward * u[0] ** 2,
        samples=lambda t, q, u: [t * (u[0] - u.previous[0]) == 0],
        before=[0],
        path=lambda t, q, u: [q[0] <= (t - 0.5) ** 2],
    )
    assert outcome(problem, np.zeros((2, 1)), np.zeros((3, 1))) == ("extremal", optimality)
