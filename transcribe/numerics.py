"""Array helpers that know nothing of optimal control, so solvers and checker may share them.

They cover norms, deterministic sampling, interpolation of time series, and root finding on many
brackets at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

EPSILON = float(np.finfo(float).eps)

# Every other step at least halves a bracket, so this many reach the last bit.
MAX_ROOT_STEPS = 130


def finite_or_zero(values: Array) -> Array:
    """Return `values` with zero in place of NaN and ±inf."""
    return np.where(np.isfinite(values), values, 0.0)


def flatten(*parts: Any) -> Array:
    """Return the entries of all the `parts`, in order, as one vector."""
    return np.concatenate([np.ravel(part) for part in parts])


def max_norm(values: Array) -> float:
    """Return the largest absolute value: zero for an empty array, and inf if any entry is NaN."""
    norm = float(np.abs(values).max(initial=0))
    return norm if norm < np.inf else np.inf


def generic_direction(size: int) -> Array:
    """Return the vector (size,) with entries (-1)^i / √(i + 1).

    It stands in for a random direction. No entry is zero and no two have the same magnitude, so a
    symmetry of the problem is unlikely to cancel a derivative along it.
    """
    return (-1.0) ** np.arange(size) / np.sqrt(1 + np.arange(size))


def spread_indices(count: int, limit: int) -> Array:
    """Return at most `limit` evenly spread indices from 0 to `count` - 1, both included."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def golden_fractions(count: int) -> Array:
    """Return the fractional parts (count,) of the first multiples of the golden ratio.

    They fill (0, 1) evenly and have no period, so samples there do not alias a periodic signal.
    """
    return (5**0.5 - 1) / 2 * np.arange(1, count + 1) % 1


def interpolate_columns(new_times: Array, old_times: Array, values: Array) -> Array:
    """Interpolate each column of `values` (old times, columns) linearly to the `new_times`.

    `old_times` must increase. Outside them, the first or last value is continued.
    """
    result = np.empty((len(new_times), values.shape[1]))
    for i, column in enumerate(values.T):
        result[:, i] = np.interp(new_times, old_times, column)
    return result


def interpolate_held(new_times: Array, old_times: Array, values: Array) -> Array:
    """Carry `values` (old intervals, columns), each held over its interval, to a new grid.

    Each value is placed at the midpoint of its interval, and they are interpolated linearly to the
    midpoints of the new intervals. The result is (len(new_times) - 1, columns).
    """
    # These sums are twice the midpoints, which interpolates alike.
    new_sums = new_times[1:] + new_times[:-1]
    old_sums = old_times[1:] + old_times[:-1]
    return interpolate_columns(new_sums, old_sums, values)


def expand_ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Concatenate range(starts[i], stops[i]) over all i, and return each entry's i and its value.

    For starts (2, 7) and stops (4, 8), that is (0, 0, 1) and (2, 3, 7).
    """
    counts = np.maximum(stops - starts, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    offsets = np.cumsum(counts) - counts - starts
    return owner, np.arange(len(owner)) - offsets[owner]


def find_knot_crossings(knots: Array, values: Array) -> tuple[Array, Array]:
    """Return the pairs (i, j) for which the series passes knots[j] between values[i] and the next.

    `knots` must increase. The series may pass them in either direction, and several in one step.
    """
    cell = np.searchsorted(knots, values, side="right")
    return expand_ranges(np.minimum(cell[:-1], cell[1:]), np.maximum(cell[:-1], cell[1:]))


def find_bracketed_roots(
    function: Callable[[Array], Array], low: Array, high: Array, width: Array | float
) -> Array:
    """Find where `function` changes sign in each of the brackets from `low` to `high` (brackets,).

    `function` maps one point for each bracket to its value. A secant step, which is quick on a
    smooth function, alternates with a bisection, which also finds a jump.

    Each result is the upper end of a bracket no wider than `width`, so the sign has already changed
    there. A `width` of 0 asks for the last bit. Where the function is zero at `low`, the result is
    the lower end.
    """
    at_low, at_high = function(low), function(high)
    low_sign = np.sign(at_low)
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
            is_before = np.sign(value) == low_sign
            low, at_low = np.where(is_before, trial, low), np.where(is_before, value, at_low)
            high, at_high = np.where(is_before, high, trial), np.where(is_before, at_high, value)
    return np.where(low_sign == 0, low, high)
