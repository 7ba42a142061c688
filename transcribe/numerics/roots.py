"""Many scalar roots at once."""

from collections.abc import Callable

import numpy as np

from . import Array

# Every other step at least halves a bracket, so this many reach the last bit.
STEPS = 130


def bracketed(function: Callable[[Array], Array], low: Array, high: Array, width: float) -> Array:
    """For each bracket, a point within `width` of where the sign stops being that at `low`.

    `function` maps one point for each bracket to its value. A secant step, which is quick on a
    smooth function, alternates with a bisection, which also finds a jump.
    """
    at_low, at_high = function(low), function(high)
    sign = np.sign(at_low)
    for step in range(STEPS):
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
