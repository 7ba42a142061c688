"""Array plumbing that knows nothing of optimal control, so solvers and checker may share it."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

EPSILON = float(np.finfo(float).eps)


def finite(values: Array) -> Array:
    """`values` with zero in place of whatever is not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def largest(values: Array) -> float:
    """The largest magnitude, which is zero for no values and infinite if any is NaN."""
    size = float(np.abs(values).max(initial=0))
    return size if size < np.inf else np.inf


def skew_direction(size: int) -> Array:
    """A direction with no zero and no symmetry in it."""
    return (-1.0) ** np.arange(size) / np.sqrt(1 + np.arange(size))
