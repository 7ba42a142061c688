"""The nearest point of a small polyhedron."""

import numpy as np

from . import Array

# The dual residual of least-distance programming vanishes just when the polyhedron is empty.
EMPTY = 1e-14


def nearest_in_polyhedron(normals: Array, slack: Array, point: Array) -> Array | None:
    """The x nearest to `point` with `normals @ x <= slack`, or None where there is none.

    This is Lawson and Hanson's least-distance programming, by nonnegative least squares.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    excess = (normals @ point - slack) / lengths
    if (size := excess.max(initial=0)) <= 0:
        return point
    from scipy.optimize import nnls  # Slow to import, and not needed for boxes.

    dual = np.vstack([-normals.T / lengths, excess / size])
    target = np.append(np.zeros(len(point)), 1.0)
    residual = dual @ nnls(dual, target, maxiter=100 + 30 * len(slack))[0] - target
    return None if -residual[-1] < EMPTY else point - size * residual[:-1] / residual[-1]
