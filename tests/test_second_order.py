"""`local` and `saddle`, against the eigenvalues of the dense reduced Hessian."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm, null_space

import pmp_check
import transcribe

SEEDS = range(16)
# The least eigenvalue is moved to these shares of the largest, by a change in the weight on u.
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
        """As a share of the largest in magnitude."""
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
