"""Share signals out among panels, so that a large one does not flatten a small one."""

import numpy as np

from transcribe.numerics import Array

# A signal is legible while its panel spans at most this many times its own extent.
SQUEEZE = 10.0
# More signals than this are read as a family, in which each may be squeezed further.
FAMILY, FAMILY_SQUEEZE = 8, 50.0
# A change under this share of a signal, or a signal under this share of the largest, is rounding.
ROUNDING = 1e-10


def by_magnitude(low: Array, high: Array, most: int) -> list[list[int]]:
    """At most `most` groups of signals, from the least and greatest value (signals,) of each."""
    size = np.maximum(np.abs(low), np.abs(high))
    extent = np.where(high - low > ROUNDING * size, high - low, size)
    extent[size <= ROUNDING * size.max()] = np.inf  # Zero is legible on any scale.
    squeeze = FAMILY_SQUEEZE if len(size) > FAMILY else SQUEEZE
    while len(groups := _groups(low, high, squeeze * extent, np.argsort(-size))) > most:
        squeeze *= 1.5
    return sorted(sorted(group) for group in groups)


def _groups(low: Array, high: Array, widest: Array, order: Array) -> list[list[int]]:
    """Put each signal in the first group whose span then exceeds no member's `widest`."""
    groups: list[list[int]] = []
    for i in order.tolist():
        for group in groups:
            joined = [*group, i]
            if high[joined].max() - low[joined].min() <= widest[joined].min():
                group.append(i)
                break
        else:
            groups.append([i])
    return groups
