"""The KKT factorisation and the QP subproblem, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, null_space, solve_triangular
from scipy.optimize import nnls

from transcribe.linalg.kkt import (
    AugmentedHessian,
    Hessian,
    Jacobian,
    KktFactorisation,
    Layout,
    QuadraticProgram,
)
from transcribe.linalg.qp import solve_qp

NX, NZ, ROWS = 2, 4, 2


def random_stages(random, intervals, periodic):
    """A definite Hessian and a Jacobian. The end rows tie the two ends, or read one each."""
    jacobian_sparsity = np.ones((3, 2 * NX), dtype=bool)
    hessian_sparsity = np.ones((2 * NX, 2 * NX), dtype=bool)
    if not periodic:
        jacobian_sparsity[:2, NX:] = jacobian_sparsity[2:, :NX] = False
        hessian_sparsity[:NX, NX:] = hessian_sparsity[NX:, :NX] = False
    layout = Layout(intervals, NZ, ROWS, jacobian_sparsity, hessian_sparsity)
    roots = random.normal(size=(intervals, NZ, NZ))
    end_root = random.normal(size=hessian_sparsity.shape) * hessian_sparsity
    staged_hessian = Hessian(roots @ roots.mT + np.eye(NZ), end_root @ end_root.T + np.eye(2 * NX))
    transitions = np.eye(NX, NZ) + 0.3 * random.normal(size=(intervals, NX, NZ))
    rows = random.normal(size=(intervals, ROWS, NZ))
    end_rows = random.normal(size=jacobian_sparsity.shape) * jacobian_sparsity
    return staged_hessian, Jacobian(layout, transitions, rows, end_rows)


def dense(staged_hessian, staged_jacobian):
    """The Hessian and the Jacobian as dense matrices, written out from their definitions."""
    layout = staged_jacobian.layout
    hessian = np.zeros((layout.variable_count, layout.variable_count))
    jacobian = np.zeros((layout.constraint_count, layout.variable_count))
    for k, z in enumerate(layout.stages):
        hessian[np.ix_(z, z)] = staged_hessian.blocks[k]
        jacobian[np.ix_(layout.defects[k], z)] = -layout.intervals * staged_jacobian.transitions[k]
        jacobian[layout.defects[k], layout.states[k + 1]] = layout.intervals
        jacobian[np.ix_(layout.rows[k], z)] = staged_jacobian.rows[k]
    hessian[np.ix_(layout.ends, layout.ends)] += staged_hessian.end_block
    jacobian[np.ix_(layout.end_rows, layout.ends)] = staged_jacobian.end_rows
    return hessian, jacobian


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("intervals", [1, 2, 7, 40])
def test_products_and_the_kkt_solve(intervals, periodic):
    random = np.random.default_rng(intervals)
    staged_hessian, staged_jacobian = random_stages(random, intervals, periodic)
    layout, (hessian, jacobian) = staged_jacobian.layout, dense(staged_hessian, staged_jacobian)
    a, b = random.normal(size=layout.variable_count), random.normal(size=layout.constraint_count)
    assert_allclose(staged_hessian.multiply(layout, a), hessian @ a, atol=1e-12)
    assert_allclose(staged_jacobian.multiply(a), jacobian @ a, atol=1e-12)
    assert_allclose(staged_jacobian.multiply_transposed(b), jacobian.T @ b, atol=1e-12)

    weights, regularisation = np.zeros(layout.constraint_count), 0.25
    weights[layout.rows] = random.choice([0.3, 1], layout.rows.shape)
    weights[layout.rows[::2, 0]] = 0
    matrix = np.block(
        [
            [hessian + regularisation * np.eye(len(a)), jacobian.T],
            [(1 - weights[:, None]) * jacobian, -np.diag(weights)],
        ]
    )
    found = KktFactorisation(
        staged_hessian, staged_jacobian, weights, primal_regularisation=regularisation
    ).solve(a, b)
    expected = np.linalg.solve(matrix, np.append(a, b))
    assert_allclose(np.concatenate(found), expected, atol=1e-10 * np.abs(expected).max())


def test_a_zero_row_is_singular_without_dual_regularisation():
    random = np.random.default_rng(0)
    staged_hessian, staged_jacobian = random_stages(random, 5, periodic=False)
    layout = staged_jacobian.layout
    staged_jacobian.end_rows[2] = 0
    weights, b = np.zeros((2, layout.constraint_count))
    weights[layout.rows], a = 1, random.normal(size=layout.variable_count)
    assert np.isnan(KktFactorisation(staged_hessian, staged_jacobian, weights).solve(a, b)[0]).all()
    hessian, jacobian = dense(staged_hessian, staged_jacobian)
    basis = null_space(jacobian[weights == 0])
    expected = basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ a)
    step = KktFactorisation(
        staged_hessian, staged_jacobian, weights, dual_regularisation=1e-13
    ).solve(a, b)[0]
    assert_allclose(step, expected, atol=1e-10)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_penalty_finds_the_least_eigenvalue_of_the_reduced_hessian(seed, periodic):
    staged_hessian, staged_jacobian = random_stages(np.random.default_rng(seed), 8, periodic)
    staged_hessian = staged_hessian._replace(blocks=staged_hessian.blocks - 5 * np.eye(NZ))
    layout, (hessian, jacobian) = staged_jacobian.layout, dense(staged_hessian, staged_jacobian)
    active = np.ones(layout.constraint_count)
    active[layout.rows[:, 1]] = 0
    basis = null_space(jacobian[active == 1])
    least = np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]
    augmented = AugmentedHessian(staged_hessian, staged_jacobian)
    assert augmented.cholesky(active, 1e7, shift=-least + 1e-3)
    assert augmented.cholesky(active, 1e7, shift=-least - 1e-3) is None


def dense_minimum(hessian, gradient, jacobian, lower, upper):
    """The QP's minimiser, by Lawson and Hanson's reduction to NNLS in the equalities' kernel."""
    equal = lower == upper
    start, basis = np.linalg.lstsq(jacobian[equal], lower[equal])[0], null_space(jacobian[equal])
    root = cholesky(basis.T @ hessian @ basis)
    basis = basis @ solve_triangular(root, np.eye(len(root)))
    centre = start - basis @ basis.T @ (gradient + hessian @ start)
    faces = np.vstack([jacobian[~equal], -jacobian[~equal]])
    needed = np.append(lower[~equal], -upper[~equal]) - faces @ centre
    matrix = np.column_stack([faces @ basis, needed])[np.isfinite(needed)].T
    last = np.eye(len(matrix))[-1]
    residual = matrix @ nnls(matrix, last)[0] - last
    return centre - basis @ residual[:-1] / residual[-1]


def random_qp(seed, margin):
    """A feasible QP, with each row at most `margin` from its bounds at some step."""
    random = np.random.default_rng(seed)
    staged_hessian, staged_jacobian = random_stages(random, 12, periodic=seed % 2)
    layout = staged_jacobian.layout
    values = random.normal(size=layout.constraint_count)
    inside = values + staged_jacobian.multiply(random.normal(size=layout.variable_count))
    below, above = margin * random.uniform(0.1, 1, (2, layout.constraint_count))
    equalities = np.append(layout.defects, layout.end_rows[:2])
    below[equalities] = above[equalities] = 0
    below[layout.rows[::3, 0]] = np.inf
    gradient = 3 * random.normal(size=layout.variable_count)
    return QuadraticProgram(
        staged_hessian, gradient, staged_jacobian, values, inside - below, inside + above, 0, 0
    )


@pytest.mark.parametrize("margin", [0.1, 2, 100])
@pytest.mark.parametrize("seed", range(6))
def test_a_quadratic_program(seed, margin):
    qp = random_qp(seed, margin)
    hessian, jacobian = dense(qp.hessian, qp.jacobian)
    bounds = qp.lower - qp.values, qp.upper - qp.values
    solution = solve_qp(qp, np.zeros(len(jacobian)))
    expected = dense_minimum(hessian, qp.gradient, jacobian, *bounds)
    assert_allclose(solution.step, expected, atol=1e-8)
    assert_allclose(hessian @ expected + jacobian.T @ solution.multipliers, -qp.gradient, atol=1e-7)
    inequalities = qp.lower < qp.upper
    assert (np.sign(solution.multipliers) == solution.active_set)[inequalities].all()


def test_a_quadratic_program_with_no_feasible_step():
    qp = random_qp(0, 1)
    first, second = qp.jacobian.layout.rows[4]
    qp.jacobian.rows[4, 1] = qp.jacobian.rows[4, 0]
    qp.values[second] = qp.values[first]
    qp.lower[second], qp.upper[second] = qp.upper[first] + np.array([1, 2])
    with np.errstate(all="ignore"):
        assert solve_qp(qp, np.zeros(len(qp.values))) is None


@pytest.mark.parametrize("seed", range(4))
def test_eliminating_the_inactive_of_many_rows_changes_no_solution(seed):
    random = np.random.default_rng(seed)
    hessian, few = random_stages(random, 5, periodic=False)
    sparsities = few.layout.end_jacobian_sparsity, few.layout.end_hessian_sparsity
    layout = Layout(5, NZ, 80, *sparsities)
    jacobian = Jacobian(layout, few.transitions, random.normal(size=(5, 80, NZ)), few.end_rows)
    inactivity = np.zeros(layout.constraint_count)
    inactivity[layout.rows] = random.choice([1, 0.5, 1e-3], layout.rows.shape)
    inactivity[layout.rows[::2, 7]] = 0
    a, b = random.normal(size=layout.variable_count), random.normal(size=layout.constraint_count)
    step, multipliers = KktFactorisation(hessian, jacobian, inactivity).solve(a, b)
    h, j = dense(hessian, jacobian)
    assert_allclose(h @ step + j.T @ multipliers, a, atol=1e-7)
    assert_allclose((1 - inactivity) * (j @ step) - inactivity * multipliers, b, atol=1e-7)
