"""Where functions of t and z change sign along a motion."""

from collections.abc import Callable

import numpy as np

from ..numerics import Array
from ..numerics.roots import bracketed
from .motion import Nodes
from .pieces import Cuts

# Crossings are located to this share of their span.
PRECISION = 1e-12


def sampled(nodes: Nodes, least: int = 0) -> Cuts:
    """Places in order: both ends of each span, and in each piece two for each node, or as many
    more as give `least` in all."""
    pieces = nodes.pieces
    each = max(2 * len(nodes.rule.nodes), -(-least // len(pieces)))
    shares = pieces.low[:, None] + (pieces.high - pieces.low)[:, None] * np.arange(each) / each
    after = (pieces.lasts + 1) * each
    span = np.insert(np.repeat(pieces.span, each), after, pieces.span[pieces.lasts])
    return Cuts(span, np.insert(shares.ravel(), after, 1.0))


def crossings(
    nodes: Nodes, function: Callable[[Array, Array], Array], places: Cuts
) -> tuple[Cuts, Array, Array]:
    """Where a column of `function(t, z)` changes sign between two of the `places`, which column
    that is, and the sign before."""
    signs = np.sign(function(*nodes.points_at(*places)))
    signs[signs == 0] = 1
    changed = (signs[1:] * signs[:-1] < 0) & (np.diff(places.span) == 0)[:, None]
    before, column = np.nonzero(changed)
    span = places.span[before]

    def value(share: Array) -> Array:
        return function(*nodes.points_at(span, share))[np.arange(len(span)), column]

    share = places.share[before]
    if before.size:
        share = bracketed(value, share, places.share[before + 1], PRECISION)
    return Cuts(span, share), column, signs[before, column]
