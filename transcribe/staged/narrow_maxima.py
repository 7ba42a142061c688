"""A second, slower search for the highest points of the path constraints, for features that are too
narrow or too sharp for `peaks`.

As with breakpoints in time, a feature of h lies where one of its inner parts is zero or turns.
However narrow the feature, that part is wide, so coarse samples find it.
"""

from collections.abc import Callable

import numpy as np

from ..integration.integrator import EVENT_TOLERANCE, CollocationFlow, sample_locations
from ..integration.mesh import Locations
from ..integration.ode import PointFunction
from ..numerics import Array, find_bracketed_roots, find_knot_crossings, finite_or_zero
from .point_evaluation import END_MARGIN, PointEvaluation
from .points import NO_POINTS, ConstraintPoints
from .problem import Evaluation

# The motion is first read at no fewer places than this.
PLACES = 2_000
# The zeros of a part are places for the parts built on it. They are nested no deeper than this.
NESTING = 3
# A change of sign by less than this share of a part's largest value is rounding.
NOISE = 1e-9
# Shares of an interval by which h is read to either side of a landmark.
ASIDE = np.outer([-1, 1], np.geomspace(10 * EVENT_TOLERANCE, 0.01, 16)).ravel()

# Values (places, columns) along a motion.
Reader = Callable[[Locations], Array]


def find_narrow_maxima(
    evaluation: Evaluation, flow: CollocationFlow, to_beat: Array
) -> ConstraintPoints:
    """A probe at the highest point of each h in each interval, if that is above `to_beat`
    (K, path components)."""
    model = evaluation.staged.model
    constraints, count = model.constraints, model.constraints.path_size

    def reader(function: PointFunction, columns: slice = slice(None)) -> Reader:
        def read(places: Locations) -> Array:
            t, z = flow.points_at(*places)
            ode = model.ode
            return function.values(z, ode.fixed_instants(t), ode.parameters)[0][:, columns]

        return read

    tables = [(reader(argument), knots) for argument, knots in constraints.tables]
    places = _around_landmarks(
        sample_locations(flow, PLACES), reader(constraints.subexpressions), tables
    )
    turns = _zeros(reader(constraints.path_with_rate, slice(count, None)), places)
    places = _joined(places, turns)
    heights = reader(constraints.path_with_rate, slice(count))(places)
    place, component = np.nonzero(~(heights <= to_beat[places.span, :count]))
    if not place.size:
        return NO_POINTS

    # So far the states were those of the collocation polynomial, which is less accurate.
    found = ConstraintPoints.create(places.span[place], component, places.fraction[place])
    at_points = PointEvaluation(
        model, evaluation.staged.spans, found, evaluation.z, flow, found.fraction
    )
    heights = np.nan_to_num(at_points.values, nan=np.inf)
    order = np.argsort(-heights)
    order = order[heights[order] > to_beat[found.stage, found.constraint][order]]
    _, highest = np.unique((found.stage * count + found.constraint)[order], return_index=True)
    return found[order[highest]]


def _around_landmarks(
    places: Locations, parts: Reader, tables: list[tuple[Reader, Array]]
) -> Locations:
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


def _zeros(read: Reader, places: Locations) -> Locations:
    values = finite_or_zero(read(places))
    changes = np.diff(np.sign(values), axis=0) != 0
    changes &= np.abs(np.diff(values, axis=0)) > NOISE * np.abs(values).max(axis=0)
    cell, column = np.nonzero(changes & (np.diff(places.span) == 0)[:, None])
    return _roots(lambda trial: read(trial)[np.arange(len(cell)), column], places, cell)


def _knots(argument: Reader, knots: Array, places: Locations) -> Locations:
    cell, knot = find_knot_crossings(knots, argument(places)[:, 0])
    inside = np.diff(places.span)[cell] == 0
    return _roots(lambda trial: argument(trial)[:, 0] - knots[knot[inside]], places, cell[inside])


def _roots(value: Callable[[Locations], Array], places: Locations, cell: Array) -> Locations:
    """One root of `value` between each of the places `cell` and the next."""
    span, low, high = places.span[cell], places.fraction[cell], places.fraction[cell + 1]
    if not cell.size:
        return Locations(span, low)
    return Locations(
        span,
        find_bracketed_roots(
            lambda share: value(Locations(span, share)), low, high, EVENT_TOLERANCE
        ),
    )


def _moved(places: Locations, shares: Array) -> Locations:
    return Locations(
        np.repeat(places.span, len(shares)), (places.fraction[:, None] + shares).ravel()
    )


def _joined(*parts: Locations) -> Locations:
    """In order, inside their intervals, and with no two at one place."""
    span, share = map(np.concatenate, zip(*parts))
    share = np.clip(share, END_MARGIN, 1 - END_MARGIN)
    order = np.lexsort((share, span))
    span, share = span[order], share[order]
    new = (np.diff(span, prepend=-1) > 0) | (np.diff(share, prepend=0) > 2 * EVENT_TOLERANCE)
    return Locations(span[new], share[new])
