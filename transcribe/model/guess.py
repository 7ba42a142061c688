"""Where a solver starts when it knows only the problem."""

import numpy as np

from ..numerics import Array
from .equations import Equations


def plain_guess(equations: Equations, times: Array) -> tuple[Array, Array]:
    """States (K+1, n) on a straight line between the ends, and controls (K, m) at rest.

    Whatever the problem's own guess names takes its place.
    """
    first, last = likely_ends(equations)
    states = first + np.outer(times / times[-1], last - first)
    controls = np.tile(resting_control(equations), (len(times) - 1, 1))
    for name, function in equations.guess.items():
        values = function(times[None, :], equations.parameters).full().ravel()
        if name in equations.states:
            states[:, equations.states.index(name)] = values
        else:
            controls[:, equations.controls.index(name)] = values[:-1]
    return states, np.clip(controls, equations.control_set.lower, equations.control_set.upper)


def likely_ends(equations: Equations) -> tuple[Array, Array]:
    """q(0) and q(t_f), each as near to the other, or else to zero, as its bounds allow."""
    lower, upper = equations.boundary.lower.reshape(2, -1), equations.boundary.upper.reshape(2, -1)
    first = np.clip(np.clip(0.0, lower[1], upper[1]), lower[0], upper[0])
    return first, np.clip(first, lower[1], upper[1])


def resting_control(equations: Equations) -> Array:
    """Zero for each control that has it strictly inside its bounds, else their middle."""
    lower, upper = equations.control_set.hull
    bounded = np.isfinite(lower) & np.isfinite(upper)
    middle = (np.where(bounded, lower, 0) + np.where(bounded, upper, 0)) / 2
    return np.clip(np.where((lower < 0) & (upper > 0), 0.0, middle), lower, upper)
