"""Euclidean projections onto small polyhedra {x : normals @ x <= slack}.

Each row of `normals` is the outward normal of a face, and `slack` is that face's slack at x = 0.
The projection of y is y - ν @ normals, where ν >= 0 are the multipliers of the faces.

They are found by Lawson and Hanson's least-distance programming, which solves the dual problem by
nonnegative least squares. It needs no feasible starting point, and it detects an empty polyhedron.
"""

import numpy as np

from ..numerics import Array

# The squared residual of the dual problem vanishes just when the polyhedron is empty. Under this,
# it counts as zero.
EMPTY_POLYHEDRON_TOLERANCE = 1e-14
# The answer of a quick method is kept where it meets the optimality conditions to this fraction.
PROJECTION_RTOL = 1e-13


def normalise_rows(rows: Array) -> tuple[Array, Array]:
    """Return `rows` (..., m) divided by their Euclidean lengths, and those divisors (...).

    A row of zeros stays zero, and has the divisor 1.
    """
    lengths = np.sqrt(np.einsum("...i,...i->...", rows, rows))
    lengths = np.where(lengths > 0, lengths, 1.0)
    return rows / lengths[..., None], lengths


def project_points(normals: Array, slack: Array, points: Array) -> tuple[Array, Array]:
    """Project each of `points` (K, m) onto its own polyhedron.

    `normals` (K, faces, m) must have length 1 or 0. `slack` (K, faces) must be zero or more, and is
    inf for a face that is absent. Returns the projections (K, m) and the multipliers (K, faces).
    """
    # First remove each face's violation along its own normal. That is exact where the violated
    # faces are orthogonal, as those of a box are.
    multipliers = np.maximum(np.einsum("ksm,km->ks", normals, points) - slack, 0)
    projections = points - np.einsum("ks,ksm->km", multipliers, normals)
    # Where the result is infeasible, or off a face that has a multiplier, use the general method.
    violation = np.einsum("ksm,km->ks", normals, projections) - slack
    error = np.where(multipliers > 0, np.abs(violation), violation).max(axis=1, initial=0)
    for k in np.flatnonzero(error > PROJECTION_RTOL * np.abs(points).max(axis=1)):
        exact = projection_multipliers(normals[k], slack[k], points[k])
        multipliers[k] = 0 if exact is None else exact  # 0 is feasible, so None is from rounding.
        projections[k] = points[k] - multipliers[k] @ normals[k]
    return projections, multipliers


def projection_multipliers(normals: Array, slack: Array, point: Array) -> Array | None:
    """Return the ν >= 0 (faces,) for which `point - ν @ normals` is the projection of `point` (m,).

    `normals` (faces, m) may have any lengths. A face whose `slack` (faces,) is inf is ignored. The
    result is None if the polyhedron is empty.

    With unit normals N and the point's violations v, scaled so that the largest is 1, let w >= 0
    minimise |Nᵀw|² + (1 - v·w)². That minimum is 1 - v·w, and ν is w / (1 - v·w), scaled back.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    violation = (normals @ point - slack) / lengths
    multipliers = np.zeros(len(slack))
    worst = violation.max(initial=0)
    if worst > 0:
        is_face = np.isfinite(violation)
        dual_matrix = np.vstack([-normals.T / lengths, violation / worst])[:, is_face]
        target = np.append(np.zeros(len(point)), 1.0)
        weights = _solve_nonnegative_least_squares(dual_matrix, target)
        squared_residual = 1 - dual_matrix[-1] @ weights
        if squared_residual < EMPTY_POLYHEDRON_TOLERANCE:
            return None
        multipliers[is_face] = worst * weights / squared_residual / lengths[is_face]
    return multipliers


def _solve_nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    """Return the w >= 0 that minimises |matrix @ w - target|.

    SciPy's `nnls` can be wrong where columns depend on each other, as at a degenerate vertex. So
    its answer is checked for optimality, and replaced if need be by bounded-variable least squares.
    """
    from scipy.optimize import lsq_linear, nnls  # Slow to import, and not needed for boxes.

    weights = nnls(matrix, target, maxiter=100 + 30 * matrix.shape[1])[0]
    # At the minimum, the negative gradient is zero where w > 0, and at most zero where w = 0.
    descent = matrix.T @ (target - matrix @ weights)
    error = np.where(weights > 0, np.abs(descent), descent).max()
    if error > PROJECTION_RTOL * (1 + weights.sum()):
        return lsq_linear(matrix, target, (0, np.inf), "bvls", tol=EMPTY_POLYHEDRON_TOLERANCE).x
    return weights
