"""Projections onto small polyhedra {x : normals @ x <= slack}."""

import numpy as np

from ..numerics import Array

# The dual residual of least-distance programming vanishes just when the polyhedron is empty.
EMPTY = 1e-14
# A projection found by a shortcut is kept where it is right to this share of the point's length.
ROUNDING = 1e-13


def projection_multipliers(normals: Array, slack: Array, point: Array) -> Array | None:
    """The ν >= 0 for which `point - ν @ normals` is nearest to `point`; None if the set is empty.

    This is Lawson and Hanson's least-distance programming, by nonnegative least squares.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    excess = (normals @ point - slack) / lengths
    result, rows = np.zeros(len(slack)), np.isfinite(excess)
    if (size := excess.max(initial=0)) > 0:
        dual = np.vstack([-normals.T / lengths, excess / size])[:, rows]
        target = np.append(np.zeros(len(point)), 1.0)
        weights = _nonnegative_fit(dual, target)
        if (residual := 1 - dual[-1] @ weights) < EMPTY:
            return None
        result[rows] = size * weights / residual / lengths[rows]
    return result


def _nonnegative_fit(matrix: Array, target: Array) -> Array:
    from scipy.optimize import lsq_linear, nnls  # Slow to import, and not needed for boxes.

    weights = nnls(matrix, target, maxiter=100 + 30 * matrix.shape[1])[0]
    slope = matrix.T @ (target - matrix @ weights)
    # Where columns depend on each other, as at a degenerate vertex, nnls can be wrong.
    if np.where(weights > 0, np.abs(slope), slope).max() > ROUNDING * (1 + weights.sum()):
        return lsq_linear(matrix, target, (0, np.inf), "bvls", tol=EMPTY).x
    return weights


def project_points(normals: Array, slack: Array, points: Array) -> tuple[Array, Array]:
    """The projections (K, m) of K points, and their `pressures` (K, s).

    `normals` (K, s, m) have length 1 or 0, and `slack` (K, s) is zero or more, or infinite.
    """
    force = np.maximum(np.einsum("ksm,km->ks", normals, points) - slack, 0)
    nearest = points - np.einsum("ks,ksm->km", force, normals)
    # That is exact where the faces that are crossed are orthogonal, as those of a box are.
    excess = np.einsum("ksm,km->ks", normals, nearest) - slack
    error = np.where(force > 0, np.abs(excess), excess).max(axis=1, initial=0)
    for k in np.flatnonzero(error > ROUNDING * np.abs(points).max(axis=1)):
        exact = projection_multipliers(normals[k], slack[k], points[k])
        force[k] = 0 if exact is None else exact
        nearest[k] = points[k] - force[k] @ normals[k]
    return nearest, force


def normalise_rows(rows: Array) -> tuple[Array, Array]:
    """The rows with length 1, or 0 where they are zero, and what each was divided by."""
    lengths = np.sqrt(np.einsum("...i,...i->...", rows, rows))
    lengths = np.where(lengths > 0, lengths, 1.0)
    return rows / lengths[..., None], lengths
