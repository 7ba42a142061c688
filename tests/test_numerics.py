"""The staged linear system and the quadratic program, against dense solutions."""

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


def staged(random, intervals, periodic):
    """A definite Hessian and a Jacobian. The end rows tie the two ends, or read one each."""
    reads = np.ones((3, 2 * NX), dtype=bool)
    pairs = np.ones((2 * NX, 2 * NX), dtype=bool)
    if not periodic:
        reads[:2, NX:] = reads[2:, :NX] = pairs[:NX, NX:] = pairs[NX:, :NX] = False
    layout = Layout(intervals, NZ, ROWS, reads, pairs)
    roots, corner = random.normal(size=(intervals, NZ, NZ)), random.normal(size=pairs.shape) * pairs
    curvature = Hessian(roots @ roots.mT + np.eye(NZ), corner @ corner.T + np.eye(2 * NX))
    motion = np.eye(NX, NZ) + 0.3 * random.normal(size=(intervals, NX, NZ))
    normals = random.normal(size=(intervals, ROWS, NZ))
    return curvature, Jacobian(layout, motion, normals, random.normal(size=reads.shape) * reads)


def dense(curvature, constraints):
    """H and A, written out from the definitions."""
    layout = constraints.layout
    hessian = np.zeros((layout.variable_count, layout.variable_count))
    jacobian = np.zeros((layout.constraint_count, layout.variable_count))
    for k, z in enumerate(layout.stages):
        hessian[np.ix_(z, z)] = curvature.blocks[k]
        jacobian[np.ix_(layout.defects[k], z)] = -layout.intervals * constraints.transitions[k]
        jacobian[layout.defects[k], layout.states[k + 1]] = layout.intervals
        jacobian[np.ix_(layout.rows[k], z)] = constraints.rows[k]
    hessian[np.ix_(layout.ends, layout.ends)] += curvature.end_block
    jacobian[np.ix_(layout.end_rows, layout.ends)] = constraints.end_rows
    return hessian, jacobian


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("intervals", [1, 2, 7, 40])
def test_products_and_the_linear_system(intervals, periodic):
    random = np.random.default_rng(intervals)
    curvature, constraints = staged(random, intervals, periodic)
    layout, (hessian, jacobian) = constraints.layout, dense(curvature, constraints)
    a, b = random.normal(size=layout.variable_count), random.normal(size=layout.constraint_count)
    assert_allclose(curvature.multiply(layout, a), hessian @ a, atol=1e-12)
    assert_allclose(constraints.multiply(a), jacobian @ a, atol=1e-12)
    assert_allclose(constraints.multiply_transposed(b), jacobian.T @ b, atol=1e-12)

    slack, stiffness = np.zeros(layout.constraint_count), 0.25
    slack[layout.rows] = random.choice([0.3, 1], layout.rows.shape)
    slack[layout.rows[::2, 0]] = 0
    matrix = np.block(
        [
            [hessian + stiffness * np.eye(len(a)), jacobian.T],
            [(1 - slack[:, None]) * jacobian, -np.diag(slack)],
        ]
    )
    found = KktFactorisation(curvature, constraints, slack, stiffness=stiffness).solve(a, b)
    expected = np.linalg.solve(matrix, np.append(a, b))
    assert_allclose(np.concatenate(found), expected, atol=1e-10 * np.abs(expected).max())


def test_a_row_that_reads_nothing_is_singular_unless_it_is_damped():
    random = np.random.default_rng(0)
    curvature, constraints = staged(random, 5, periodic=False)
    layout = constraints.layout
    constraints.end_rows[2] = 0
    slack, b = np.zeros((2, layout.constraint_count))
    slack[layout.rows], a = 1, random.normal(size=layout.variable_count)
    assert np.isnan(KktFactorisation(curvature, constraints, slack).solve(a, b)[0]).all()
    hessian, jacobian = dense(curvature, constraints)
    basis = null_space(jacobian[slack == 0])
    expected = basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ a)
    step = KktFactorisation(curvature, constraints, slack, damping=1e-13).solve(a, b)[0]
    assert_allclose(step, expected, atol=1e-10)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_penalty_finds_the_least_eigenvalue_of_the_reduced_hessian(seed, periodic):
    curvature, constraints = staged(np.random.default_rng(seed), 8, periodic)
    curvature = curvature._replace(blocks=curvature.blocks - 5 * np.eye(NZ))
    layout, (hessian, jacobian) = constraints.layout, dense(curvature, constraints)
    held = np.ones(layout.constraint_count)
    held[layout.rows[:, 1]] = 0
    basis = null_space(jacobian[held == 1])
    least = np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]
    penalised = AugmentedHessian(curvature, constraints)
    assert penalised.cholesky(held, 1e7, shift=-least + 1e-3)
    assert penalised.cholesky(held, 1e7, shift=-least - 1e-3) is None


def dense_minimum(hessian, gradient, jacobian, lower, upper):
    """By Lawson and Hanson's reduction to least squares with signs, in the equalities' kernel."""
    equal = lower == upper
    start, basis = np.linalg.lstsq(jacobian[equal], lower[equal])[0], null_space(jacobian[equal])
    root = cholesky(basis.T @ hessian @ basis)
    basis = basis @ solve_triangular(root, np.eye(len(root)))
    centre = start - basis @ basis.T @ (gradient + hessian @ start)
    faces = np.vstack([jacobian[~equal], -jacobian[~equal]])
    needed = np.append(lower[~equal], -upper[~equal]) - faces @ centre
    matrix = np.column_stack([faces @ basis, needed])[np.isfinite(needed)].T
    last = np.eye(len(matrix))[-1]
    miss = matrix @ nnls(matrix, last)[0] - last
    return centre - basis @ miss[:-1] / miss[-1]


def program(seed, room):
    """Feasible by construction, with each row at most `room` from its bounds at some step."""
    random = np.random.default_rng(seed)
    curvature, constraints = staged(random, 12, periodic=seed % 2)
    layout = constraints.layout
    values = random.normal(size=layout.constraint_count)
    inside = values + constraints.multiply(random.normal(size=layout.variable_count))
    below, above = room * random.uniform(0.1, 1, (2, layout.constraint_count))
    equalities = np.append(layout.defects, layout.end_rows[:2])
    below[equalities] = above[equalities] = 0
    below[layout.rows[::3, 0]] = np.inf
    gradient = 3 * random.normal(size=layout.variable_count)
    return QuadraticProgram(
        curvature, gradient, constraints, values, inside - below, inside + above, 0, 0
    )


@pytest.mark.parametrize("room", [0.1, 2, 100])
@pytest.mark.parametrize("seed", range(6))
def test_a_quadratic_program(seed, room):
    stated = program(seed, room)
    hessian, jacobian = dense(stated.hessian, stated.jacobian)
    bounds = stated.lower - stated.values, stated.upper - stated.values
    answer = solve_qp(stated, np.zeros(len(jacobian)))
    expected = dense_minimum(hessian, stated.gradient, jacobian, *bounds)
    assert_allclose(answer.step, expected, atol=1e-8)
    assert_allclose(
        hessian @ expected + jacobian.T @ answer.multipliers, -stated.gradient, atol=1e-7
    )
    apart = stated.lower < stated.upper
    assert (np.sign(answer.multipliers) == answer.active_set)[apart].all()


def test_a_quadratic_program_with_no_feasible_step():
    stated = program(0, 1)
    first, second = stated.jacobian.layout.rows[4]
    stated.jacobian.rows[4, 1] = stated.jacobian.rows[4, 0]
    stated.values[second] = stated.values[first]
    stated.lower[second], stated.upper[second] = stated.upper[first] + np.array([1, 2])
    with np.errstate(all="ignore"):
        assert solve_qp(stated, np.zeros(len(stated.values))) is None
