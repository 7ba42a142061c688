"""A second, slower search for the highest points of the path constraints, for features that are too
narrow or too sharp for `peaks`.

As with breakpoints in time, a feature of h lies where one of its inner parts is zero or turns.
However narrow the feature, that part is wide, so coarse samples find it.
"""

from collections.abc import Callable

import numpy as np

from ..integration.crossings import PRECISION, sampled
from ..integration.flow import Collocated
from ..integration.pieces import Cuts
from ..integration.pointwise import Pointwise
from ..numerics import Array, finite
from ..numerics.roots import bracketed
from ..numerics.sampling import knots_passed
from .probed import EDGE, Probed
from .probes import NO_PROBES, Probes
from .stages import Expansion

# The motion is first read at no fewer places than this.
PLACES = 2_000
# The zeros of a part are places for the parts built on it. They are nested no deeper than this.
NESTING = 3
# A change of sign by less than this share of a part's largest value is rounding.
NOISE = 1e-9
# Shares of an interval by which h is read to either side of a landmark.
ASIDE = np.outer([-1, 1], np.geomspace(10 * PRECISION, 0.01, 16)).ravel()

# Values (places, columns) along a motion.
Reader = Callable[[Cuts], Array]


def summits(at: Expansion, motion: Collocated, to_beat: Array) -> Probes:
    """A probe at the highest point of each h in each interval, if that is above `to_beat`
    (K, path components)."""
    plant = at.stages.plant
    components, count = plant.components, plant.components.path_size

    def reader(function: Pointwise, columns: slice = slice(None)) -> Reader:
        def read(places: Cuts) -> Array:
            t, z = motion.points_at(*places)
            field = plant.field
            return function.values(z, field.instants(t), field.parameters)[0][:, columns]

        return read

    tables = [(reader(argument), knots) for argument, knots in components.tables]
    places = _around_landmarks(sampled(motion, PLACES), reader(components.inner_parts), tables)
    turns = _zeros(reader(components.with_rates, slice(count, None)), places)
    places = _joined(places, turns)
    heights = reader(components.with_rates, slice(count))(places)
    place, component = np.nonzero(~(heights <= to_beat[places.span, :count]))
    if not place.size:
        return NO_PROBES

    # So far the states were those of the collocation polynomial, which is less accurate.
    found = Probes.of(places.span[place], component, places.share[place])
    probed = Probed(plant, at.stages.spans, found, at.z, motion, found.share)
    heights = np.nan_to_num(probed.values, nan=np.inf)
    order = np.argsort(-heights)
    order = order[heights[order] > to_beat[found.stage, found.component][order]]
    _, highest = np.unique((found.stage * count + found.component)[order], return_index=True)
    return found[order[highest]]


def _around_landmarks(places: Cuts, parts: Reader, tables: list[tuple[Reader, Array]]) -> Cuts:
    """The `places`, and more where a part changes sign or a table's argument passes a knot."""
    places, count = _joined(places), 0
    for _ in range(NESTING):
        knots = [_knots(argument, knots, places) for argument, knots in tables]
        landmarks = _joined(_zeros(parts, places), *knots)
        if len(landmarks.span) == count:
            break
        count = len(landmarks.span)
        places = _joined(places, _moved(landmarks, ASIDE[np.abs(ASIDE) == np.abs(ASIDE).min()]))
    return _joined(places, _moved(landmarks, ASIDE))


def _zeros(read: Reader, places: Cuts) -> Cuts:
    values = finite(read(places))
    changes = np.diff(np.sign(values), axis=0) != 0
    changes &= np.abs(np.diff(values, axis=0)) > NOISE * np.abs(values).max(axis=0)
    cell, column = np.nonzero(changes & (np.diff(places.span) == 0)[:, None])
    return _roots(lambda trial: read(trial)[np.arange(len(cell)), column], places, cell)


def _knots(argument: Reader, knots: Array, places: Cuts) -> Cuts:
    cell, knot = knots_passed(knots, argument(places)[:, 0])
    inside = np.diff(places.span)[cell] == 0
    return _roots(lambda trial: argument(trial)[:, 0] - knots[knot[inside]], places, cell[inside])


def _roots(value: Callable[[Cuts], Array], places: Cuts, cell: Array) -> Cuts:
    """One root of `value` between each of the places `cell` and the next."""
    span, low, high = places.span[cell], places.share[cell], places.share[cell + 1]
    if not cell.size:
        return Cuts(span, low)
    return Cuts(span, bracketed(lambda share: value(Cuts(span, share)), low, high, PRECISION))


def _moved(places: Cuts, shares: Array) -> Cuts:
    return Cuts(np.repeat(places.span, len(shares)), (places.share[:, None] + shares).ravel())


def _joined(*parts: Cuts) -> Cuts:
    """In order, inside their intervals, and with no two at one place."""
    span, share = map(np.concatenate, zip(*parts))
    share = np.clip(share, EDGE, 1 - EDGE)
    order = np.lexsort((share, span))
    span, share = span[order], share[order]
    new = (np.diff(span, prepend=-1) > 0) | (np.diff(share, prepend=0) > 2 * PRECISION)
    return Cuts(span[new], share[new])
