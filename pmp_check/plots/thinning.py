"""Drop what no screen could show, and keep every spike."""

import numpy as np

from transcribe.numerics import Array

# The horizon is cut into this many slots, each no wider than a pixel of a saved panel.
SLOTS = 800


def thinned(t: Array, y: Array) -> tuple[Array, Array]:
    """The first, last, lowest and highest point of a line in each slot. `t` must not decrease."""
    if len(t) <= 4 * SLOTS:
        return t, y
    starts = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], SLOTS, endpoint=False)))
    counts = np.diff(starts, append=len(t))
    index, kept = np.arange(len(t)), [starts, starts + counts - 1]
    for extreme in (np.fmin, np.fmax):
        attains = y == np.repeat(extreme.reduceat(y, starts), counts)
        kept.append(np.maximum.reduceat(np.where(attains, index, 0), starts))
    chosen = np.unique(np.concatenate(kept))
    return t[chosen], y[chosen]


def spans(times: Array, marked: Array) -> Array:
    """(runs, 2): where each run of `marked` (K,) intervals starts and ends.

    Runs less than a slot apart are joined.
    """
    edges = times[np.flatnonzero(np.diff(marked, prepend=False, append=False))]
    kept = np.ones(len(edges), dtype=bool)
    kept[1:-1] = np.repeat(edges[2::2] - edges[1:-1:2] >= (times[-1] - times[0]) / SLOTS, 2)
    return edges[kept].reshape(-1, 2)
