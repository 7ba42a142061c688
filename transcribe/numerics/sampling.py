"""Take rows from a time series, and move it to other times."""

import numpy as np

from . import Array


def spread(count: int, most: int) -> Array:
    """At most `most` of the indices below `count`, evenly spread, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def out_of_step(count: int) -> Array:
    """Shares between 0 and 1 that follow no period: multiples of the golden ratio."""
    return (5**0.5 - 1) / 2 * np.arange(1, count + 1) % 1


def at_nodes(new: Array, old: Array, values: Array) -> Array:
    """The columns of `values`, known at the times `old`, interpolated to the times `new`."""
    result = np.empty((len(new), values.shape[1]))
    for i, column in enumerate(values.T):
        result[:, i] = np.interp(new, old, column)
    return result


def on_intervals(new: Array, old: Array, values: Array) -> Array:
    """The same for values that are held between those times, by their middles."""
    return at_nodes(new[1:] + new[:-1], old[1:] + old[:-1], values)


def knots_passed(knots: Array, values: Array) -> tuple[Array, Array]:
    """Each time that a series of `values` passes a knot: the index before that, and the knot's."""
    index = np.searchsorted(knots, values, side="right")
    return ranges(np.minimum(index[:-1], index[1:]), np.maximum(index[:-1], index[1:]))


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Every index from each start to before its stop: which range it is in, and the index."""
    counts = np.maximum(stops - starts, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - starts)[owner]
