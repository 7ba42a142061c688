"""Array plumbing that knows nothing of optimal control, so solvers and checker may share it.

Take rows from a time series, and move it to other times.

Many scalar roots at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

EPSILON = float(np.finfo(float).eps)

# Every other step at least halves a bracket, so this many reach the last bit.
MAX_ROOT_STEPS = 130


def finite_or_zero(values: Array) -> Array:
    """`values` with zero in place of whatever is not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def max_norm(values: Array) -> float:
    """The largest magnitude, which is zero for no values and infinite if any is NaN."""
    size = float(np.abs(values).max(initial=0))
    return size if size < np.inf else np.inf


def generic_direction(size: int) -> Array:
    """A direction with no zero and no symmetry in it."""
    return (-1.0) ** np.arange(size) / np.sqrt(1 + np.arange(size))


def spread_indices(count: int, most: int) -> Array:
    """At most `most` of the indices below `count`, evenly spread, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def golden_fractions(count: int) -> Array:
    """Shares between 0 and 1 that follow no period: multiples of the golden ratio."""
    return (5**0.5 - 1) / 2 * np.arange(1, count + 1) % 1


def interpolate_columns(new: Array, old: Array, values: Array) -> Array:
    """The columns of `values`, known at the times `old`, interpolated to the times `new`."""
    result = np.empty((len(new), values.shape[1]))
    for i, column in enumerate(values.T):
        result[:, i] = np.interp(new, old, column)
    return result


def interpolate_held(new: Array, old: Array, values: Array) -> Array:
    """The same for values that are held between those times, by their middles."""
    return interpolate_columns(new[1:] + new[:-1], old[1:] + old[:-1], values)


def find_knot_crossings(knots: Array, values: Array) -> tuple[Array, Array]:
    """Each time that a series of `values` passes a knot: the index before that, and the knot's."""
    index = np.searchsorted(knots, values, side="right")
    return expand_ranges(np.minimum(index[:-1], index[1:]), np.maximum(index[:-1], index[1:]))


def expand_ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Every index from each start to before its stop: which range it is in, and the index."""
    counts = np.maximum(stops - starts, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - starts)[owner]


def find_bracketed_roots(
    function: Callable[[Array], Array], low: Array, high: Array, width: float
) -> Array:
    """For each bracket, a point within `width` of where the sign stops being that at `low`.

    `function` maps one point for each bracket to its value. A secant step, which is quick on a
    smooth function, alternates with a bisection, which also finds a jump.
    """
    at_low, at_high = function(low), function(high)
    sign = np.sign(at_low)
    for step in range(MAX_ROOT_STEPS):
        middle = (low + high) / 2
        if ((high - low <= width) | (middle == low) | (middle == high)).all():
            break
        trials = [middle]
        if step % 2 == 0:
            secant = low + (high - low) * at_low / (at_low - at_high)
            secant = np.where(np.isfinite(secant), secant, middle)
            # Points on either side of the secant's root close the bracket from both ends.
            margin = np.maximum((high - low) * 1e-3, width / 4)
            trials = [secant - margin, secant + margin]
        for trial in trials:
            trial = np.clip(trial, low, high)
            value = function(trial)
            same = np.sign(value) == sign
            low, at_low = np.where(same, trial, low), np.where(same, value, at_low)
            high, at_high = np.where(same, high, trial), np.where(same, at_high, value)
    return np.where(sign == 0, low, high)
