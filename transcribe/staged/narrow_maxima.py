"""A second, slower search for maxima of path constraints too narrow for the scan in `exchange`.

A narrow feature of a constraint h is sought where one of its subexpressions is zero or turns, or
where a table's argument passes a knot. However narrow the feature, that subexpression usually
varies slowly, so a coarse search finds it: exp(-((x - 5) / 1e-4)²) is narrow, but x - 5 is not.
h is then read at geometrically growing distances from each feature, and at the roots of ḣ.
A location is a span, which here is one of the K sampling intervals, and a fraction of it.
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

# The search starts from at least this many locations over the horizon, however coarse the mesh.
MIN_SEARCH_LOCATIONS = 2_000
# Looking beside one feature can reveal another that is built on it. This many rounds are made.
MAX_FEATURE_NESTING = 3
# A change of sign by less than this fraction of a function's largest value is rounding.
SIGN_CHANGE_RTOL = 1e-9
# The fractions of an interval at which h is read to either side of a feature. They are
# geometric, since its width is not known.
FEATURE_OFFSETS = np.outer([-1, 1], np.geomspace(10 * EVENT_TOLERANCE, 0.01, 16)).ravel()

# A function along a trajectory: from locations to its values (locations, columns).
Profile = Callable[[Locations], Array]


def find_narrow_maxima(
    evaluation: Evaluation, flow: CollocationFlow, thresholds: Array
) -> ConstraintPoints:
    """A point where each path constraint is highest in each interval, if it is above its threshold.

    `thresholds` is (K, constraints), and `flow` gives the states of `evaluation` between the
    samples. NaN counts as higher than any number. The points do not track.
    """
    model = evaluation.staged.model
    ode, constraints, path_size = model.ode, model.constraints, model.constraints.path_size

    def make_profile(function: PointFunction, columns: slice = slice(None)) -> Profile:
        """Those `columns` of `function` at any location, read on the collocation polynomial."""

        def profile(locations: Locations) -> Array:
            t, z = flow.points_at(*locations)
            return function.values(z, ode.fixed_instants(t), ode.parameters)[0][:, columns]

        return profile

    h = make_profile(constraints.path_with_rate, slice(path_size))
    rates = make_profile(constraints.path_with_rate, slice(path_size, None))
    subexpressions = make_profile(constraints.subexpressions)
    tables = [(make_profile(argument), knots) for argument, knots in constraints.tables]

    locations = sample_locations(flow, MIN_SEARCH_LOCATIONS)
    locations = _refine_around_features(locations, subexpressions, tables)
    locations = _merge(locations, _find_zeros(rates, locations))
    # Negated, so that a NaN counts as above its threshold.
    index, constraint = np.nonzero(~(h(locations) <= thresholds[locations.span, :path_size]))
    if not index.size:
        return NO_POINTS

    # The polynomial is less accurate than an integration up to each point, which has the last word.
    points = ConstraintPoints.create(locations.span[index], constraint, locations.fraction[index])
    at_points = PointEvaluation(
        model, evaluation.staged.spans, points, evaluation.z, flow, points.fraction
    )
    heights = np.nan_to_num(at_points.values, nan=np.inf)
    is_above = heights > thresholds[points.stage, points.constraint]
    descending = np.argsort(-heights)
    descending = descending[is_above[descending]]
    # `unique` gives the first, and so the highest, point of each pair of stage and constraint.
    stage_and_constraint = points.stage * path_size + points.constraint
    _, highest = np.unique(stage_and_constraint[descending], return_index=True)
    return points[descending[highest]]


def _refine_around_features(
    locations: Locations, subexpressions: Profile, tables: list[tuple[Profile, Array]]
) -> Locations:
    """The `locations`, with more on both sides of each feature.

    A feature is where a column of `subexpressions` changes sign, or where the argument of one of
    the `tables` (argument, knots) passes a knot. Each round adds locations just beside the
    features so far and looks again, until it finds no more or `MAX_FEATURE_NESTING` rounds are up.
    """
    distances = np.abs(FEATURE_OFFSETS)
    least_offsets = FEATURE_OFFSETS[distances == distances.min()]
    locations = _merge(locations)
    feature_count = 0
    for _ in range(MAX_FEATURE_NESTING):
        at_knots = [_find_knots(argument, knots, locations) for argument, knots in tables]
        features = _merge(_find_zeros(subexpressions, locations), *at_knots)
        if len(features.span) == feature_count:
            break
        feature_count = len(features.span)
        locations = _merge(locations, _shift(features, least_offsets))
    return _merge(locations, _shift(features, FEATURE_OFFSETS))


def _find_zeros(profile: Profile, locations: Locations) -> Locations:
    """Where any column of `profile` changes sign between two adjacent `locations` of one span."""
    values = finite_or_zero(profile(locations))
    changes_sign = np.diff(np.sign(values), axis=0) != 0
    rounding = SIGN_CHANGE_RTOL * np.abs(values).max(axis=0)
    changes_sign &= np.abs(np.diff(values, axis=0)) > rounding
    in_one_span = (np.diff(locations.span) == 0)[:, None]
    cell, column = np.nonzero(changes_sign & in_one_span)
    return _find_roots(lambda trial: profile(trial)[np.arange(len(cell)), column], locations, cell)


def _find_knots(argument: Profile, knots: Array, locations: Locations) -> Locations:
    """Where a table's `argument` passes one of its `knots`, between adjacent `locations`."""
    cell, knot = find_knot_crossings(knots, argument(locations)[:, 0])
    in_one_span = np.diff(locations.span)[cell] == 0
    passed = knots[knot[in_one_span]]
    return _find_roots(lambda trial: argument(trial)[:, 0] - passed, locations, cell[in_one_span])


def _find_roots(
    function: Callable[[Locations], Array], locations: Locations, cell: Array
) -> Locations:
    """One root in each `cell`, where cell i lies between the `locations` i and i + 1.

    `function` takes one trial location for each entry of `cell`, and gives one value for each.
    """
    span = locations.span[cell]
    low, high = locations.fraction[cell], locations.fraction[cell + 1]
    if not cell.size:
        return Locations(span, low)
    roots = find_bracketed_roots(
        lambda fraction: function(Locations(span, fraction)), low, high, EVENT_TOLERANCE
    )
    return Locations(span, roots)


def _shift(locations: Locations, offsets: Array) -> Locations:
    """Each of the `locations` moved by each of the `offsets`, which are fractions of its span."""
    fractions = locations.fraction[:, None] + offsets
    return Locations(np.repeat(locations.span, len(offsets)), fractions.ravel())


def _merge(*parts: Locations) -> Locations:
    """The locations of all `parts` in order, clipped to inside their spans, without duplicates."""
    span, fraction = map(np.concatenate, zip(*parts))
    fraction = np.clip(fraction, END_MARGIN, 1 - END_MARGIN)
    order = np.lexsort((fraction, span))
    span, fraction = span[order], fraction[order]
    starts_span = np.diff(span, prepend=-1) > 0
    is_distinct = starts_span | (np.diff(fraction, prepend=0) > 2 * EVENT_TOLERANCE)
    return Locations(span[is_distinct], fraction[is_distinct])
