"""A trajectory in the variables of the staged form."""

from typing import NamedTuple

import numpy as np

from ..numerics import Array


class Forces(NamedTuple):
    """The costates (K+1, nx), and the forces on the rows (K, rows) and on the end rows.

    They go with p0 = -1. A force is positive on an upper bound.
    """

    costates: Array
    rows: Array
    ends: Array


class Path(NamedTuple):
    """x (K+1, nx) and u (K, nz - nx) at `times`, in the user's units. The cost is minimised."""

    times: Array
    x: Array
    u: Array
    forces: Forces | None = None
    cost: float = np.inf
