"""A trajectory in the variables of the staged form."""

from typing import NamedTuple

import numpy as np

from ..numerics import Array


class Pushes(NamedTuple):
    """Forces on components of the constraints, whatever the probes: each at a time.

    At a sampling time, `side` is 1 for the interval that starts there and -1 for the one that ends.
    """

    component: Array = np.empty(0, dtype=int)
    time: Array = np.empty(0)
    side: Array = np.empty(0)
    force: Array = np.empty(0)

    def only(self, chosen: Array) -> "Pushes":
        return Pushes(*(part[chosen] for part in self))


class Forces(NamedTuple):
    """The costates (K+1, nx), the forces on the rows of Ω (K, rows) and on the end rows, and those
    on the constraints. They go with p0 = -1. A force is positive on an upper bound.

    The costates are those with which each stage is entered. They then make the `jumps` (K+1, nx).
    """

    costates: Array
    rows: Array
    ends: Array
    pushes: Pushes = Pushes()
    jumps: Array | float = 0.0


class Path(NamedTuple):
    """x (K+1, nx) and u (K, nz - nx) at `times`, in the user's units. The cost is minimised."""

    times: Array
    x: Array
    u: Array
    forces: Forces | None = None
    cost: float = np.inf
