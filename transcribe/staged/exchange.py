"""The exchange method: choose the constraint points that make h <= 0 hold at every instant.

A path constraint h makes the problem semi-infinite, and a point imposes it at one time only. An
exchange step replaces the points by those that suit the present trajectory, and a solver alternates
such steps with its own. The new points are:

- the static points, at sampling times and waypoints;
- two fixed fractions of each interval, for arcs along which h rests on its bound;
- on each smooth local maximum of h, where ḣ changes sign, a tracking point that moves with it;
- a point on each corner or jump at which h is locally highest;
- whatever `narrow_maxima` finds to be higher than all those.

Screening leaves out a point where h is further than a margin from its bound, so that an inactive
constraint costs a solve almost nothing. Values of h are judged against its nominal value.

A flow is the integration of the K intervals: by collocation on pieces of them, or for a
linear-quadratic problem exactly, which gives no states inside them. A kink is a function s of the
state that changes sign at a corner or a jump of h. A fraction is a place in an interval, 0 to 1.
"""

import math
from dataclasses import replace

import numpy as np

from ..integration.error_control import integrate_to_tolerance
from ..integration.exponential import ExactFlow, integrate_exactly, van_loan
from ..integration.integrator import CollocationFlow, find_sign_changes, sample_locations
from ..numerics import Array
from .constraints import PATH, SAMPLE
from .model import Nominals, StagedModel
from .narrow_maxima import find_narrow_maxima
from .point_evaluation import END_MARGIN, KINK_OFFSET
from .points import NO_POINTS, ConstraintPoints, static_points
from .problem import Evaluation

# A constraint further than this many nominal values from its bound gets no point.
SCREENING_MARGIN = 0.05
# Where h is nearly flat its local maxima come and go, so these fractions of an interval get points
# too. With its ends they are the four Lobatto nodes, whose weights can stand in for a multiplier
# that is a density.
LOBATTO_FRACTIONS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(5)
# One constraint gets points on at most this many maxima in an interval, which bounds the memory.
# Few can bind independently, since they all follow from one state and control.
MAX_MAXIMA_PER_INTERVAL = 16

# A scan for local maxima has at least this many cells over the horizon, however coarse the mesh.
MIN_SCAN_CELLS = 1_000
# It has at least this many in each piece, so that it is finest where the state moves fastest.
MIN_CELLS_PER_PIECE = 12
# An exact flow has no pieces. It gets this many cells for each radian of its fastest mode.
CELLS_PER_RADIAN = 4
# A linear plant that would need more cells than this in one interval is left to collocation.
MAX_EXACT_CELLS = 200

# A change of h by less than this many nominal values over an interval is rounding, and no maximum.
CONSTRAINT_ROUNDING_RTOL = 1e-12
# A corner or a jump gets a point unless h climbs away from it by this many nominal values per
# interval. On a kink, a step in h of over this fraction of the screening margin is a jump.
CORNER_RTOL = 1e-3
# A maximum needs no point of its own if it is above h at the nearest fixed fraction by less than
# this fraction of the rounding of h.
MIN_PROMINENCE = 0.03

# A scaled violation under this is rounding.
NEGLIGIBLE_VIOLATION = 1e-12
# One under this does no harm: it is accepted once it stops falling, and is not worth a new point.
HARMLESS_VIOLATION = 1e-10

# Where collocation replaces an exact flow: the tolerance if it serves only to scan for maxima,
SCAN_FLOW_TOLERANCE = 1e-8
# and the tolerance if constraint points are evaluated on it, as accurate as a solution must be.
POINT_FLOW_TOLERANCE = 1e-11


def exchange_points(evaluation: Evaluation, nominals: Nominals) -> Evaluation:
    """Take an exchange step: return `evaluation` with points where h is near or past its bound.

    The points that it had are dropped. A static point where h is NaN is kept.
    """
    constraints = evaluation.staged.model.constraints
    if not len(constraints):
        return evaluation
    static = with_static_points(evaluation, nominals)
    margins = SCREENING_MARGIN * static.constraint_nominals(nominals.z)
    points, values = static.staged.points, static.at_points.values
    slack = np.minimum(points.upper - values, values - points.lower)
    at_samples = points[~(slack > margins[points.constraint])]  # Negated, so that NaN is kept.
    inside = _find_points_inside(evaluation, nominals, margins)
    evaluation = with_points(evaluation, ConstraintPoints.concatenate(at_samples, inside), nominals)
    if not constraints.has_nonaffine_path:
        return evaluation

    if constraints.kink_count and evaluation.staged.points:
        # The scan also reports a corner as a smooth maximum, on which tracking cannot converge.
        # So drop the tracking points that have not converged.
        points = evaluation.staged.points
        is_kept = ~points.tracks | evaluation.at_points.at_maximum
        evaluation = with_points(evaluation, points[is_kept], nominals)
    return _add_narrow_maxima(evaluation, nominals, margins)


def accumulate_points(evaluation: Evaluation, nominals: Nominals) -> Evaluation:
    """`evaluation` with all static points, and both its old and new points inside the intervals.

    The new ones are those of an exchange step. Keeping the old ones too prevents a cycle, in which
    enforcing h <= 0 at one time violates it at another, and the reverse. Points on local maxima are
    frozen where they are, so that the rows are smooth however far the trajectory moves, as an
    interior-point method needs.
    """
    model = evaluation.staged.model
    if not len(model.constraints):
        return evaluation
    parts = [static_points(model, evaluation.staged.times(evaluation.x))]
    for source in (evaluation, exchange_points(evaluation, nominals)):
        if not source.staged.points:
            continue
        points = replace(source.staged.points.freeze(), fraction=source.at_points.fraction)
        # Drop the old points on kinks: the exchange step finds the kinks that are still crossed.
        if source is evaluation:
            points = points[~points.tracks]
        is_path = points.constraint < model.constraints.path_size
        parts.append(points[points.is_interior & is_path])
    return with_points(evaluation, ConstraintPoints.concatenate(*parts).distinct(6), nominals)


def with_static_points(evaluation: Evaluation, nominals: Nominals) -> Evaluation:
    """`evaluation` with all the static points, unscreened, in place of its own points."""
    model = evaluation.staged.model
    if not len(model.constraints):
        return evaluation
    times = evaluation.staged.times(evaluation.x)
    return with_points(evaluation, static_points(model, times), nominals)


def with_points(evaluation: Evaluation, points: ConstraintPoints, nominals: Nominals) -> Evaluation:
    """`evaluation` with these `points` in place of its own.

    The flow is reused, unless it is exact and a point inside an interval needs collocation.
    """
    staged = evaluation.staged.with_points(points)
    if points.is_interior.any() and not evaluation.collocation_flow:
        return staged.evaluate(evaluation.x, evaluation.u, nominals, POINT_FLOW_TOLERANCE)
    return replace(evaluation, staged=staged, point_fractions=None)


def dense_flow(evaluation: Evaluation, nominals: Nominals, tolerance: float) -> CollocationFlow:
    """A flow that gives the states between the samples too.

    It is the evaluation's own, however accurate. Only an exact one is replaced, by collocation to
    `tolerance`.
    """
    if evaluation.collocation_flow:
        return evaluation.collocation_flow
    ode, spans = evaluation.staged.model.ode, evaluation.staged.spans
    return integrate_to_tolerance(ode, spans, evaluation.z, nominals.z_and_cost, tolerance).flow


# When to stop


def point_violations(evaluation: Evaluation, nominals: Nominals) -> Array:
    """The scaled violation (points,) at each of the evaluation's points, and inf for a NaN.

    It is zero at the constant points, since no solver can change them.
    """
    points = evaluation.staged.points
    if not len(points):
        return np.empty(0)
    values = evaluation.at_points.values
    violations = np.maximum(values - points.upper, points.lower - values)
    scaled = violations / evaluation.constraint_nominals(nominals.z)[points.constraint]
    return np.where(points.is_constant, 0.0, np.nan_to_num(scaled, nan=np.inf))


def max_violation(evaluation: Evaluation, nominals: Nominals) -> float:
    """The largest of the `point_violations`, or 0 for none."""
    return float(point_violations(evaluation, nominals).max(initial=0))


def is_violation_negligible(violation: float, previous: float) -> bool:
    """Whether the exchange steps may stop, given `max_violation` now and at the `previous` step.

    They may if the violation is rounding, or is harmless and has fallen by less than a factor of 4.
    """
    return violation < NEGLIGIBLE_VIOLATION or previous / 4 < violation < HARMLESS_VIOLATION


# Screening


def is_inactive_at_samples(evaluation: Evaluation, nominals: Nominals) -> bool:
    """Whether every constraint is an inequality with h < -margin as each interval starts.

    The margin is that of screening. A solver may then try leaving the constraints out at first. It
    is only a hint: it says nothing of the times between the samples, nor of the final time. A
    waypoint, or a control that is kept for several intervals, makes it False.
    """
    model = evaluation.staged.model
    if not len(model.constraints):
        return True
    only_path_and_samples = np.isin(model.constraints.kind, (PATH, SAMPLE)).all()
    if not only_path_and_samples or model.equations.samples.equalities.any():
        return False
    values, _ = evaluation.constraints_at_samples
    return bool((values < -SCREENING_MARGIN * evaluation.constraint_nominals(nominals.z)).all())


def is_inactive_between_samples(evaluation: Evaluation, nominals: Nominals, margins: Array) -> bool:
    """Whether an exact flow keeps every path constraint below -`margins` (path constraints,).

    The matrix exponential steps through short cells, which spares a linear plant the collocation
    that a scan needs. False also means that this test cannot tell: the flow is not exact, a
    constraint is not affine, or the plant is too fast.
    """
    model, n = evaluation.staged.model, evaluation.staged.model.n
    if not isinstance(evaluation.flow, ExactFlow) or model.constraints.has_nonaffine_path:
        return False
    times = evaluation.staged.times(evaluation.x)
    _, jacobian = model.rhs_and_jacobian(times[:1], evaluation.z[:1])
    state_matrix = jacobian[0, :n, :n]
    if not np.isfinite(state_matrix).all():
        return False
    radians = np.abs(np.linalg.eigvals(state_matrix)).max() * np.diff(times).max()
    cells = max(MIN_CELLS_PER_PIECE, math.ceil(CELLS_PER_RADIAN * radians))
    if cells > MAX_EXACT_CELLS:
        return False

    widths = np.diff(times) / cells
    cell_flow = integrate_exactly(model.ode, widths, evaluation.z, nominals.z, van_loan)
    z = np.tile(evaluation.z, (cells + 1, 1, 1))  # (cells + 1, K, nz)
    for cell in range(cells):
        increments = cell_flow.integrate_from(z[cell]).increments
        z[cell + 1, :, :n] = z[cell, :, :n] + increments[:, :-1]
    t = times[:-1] + np.outer(np.arange(cells + 1), widths)
    h, rates = model.path_values_and_rates(t.ravel(), z.reshape(-1, model.nz))
    # An estimate, not a bound: in a short cell, h rises by at most twice what its tangent does.
    highest = h + 2 * np.abs(rates) * np.tile(widths, cells + 1)[:, None]
    return bool((highest <= -margins).all())


# The search inside the intervals


def _find_points_inside(
    evaluation: Evaluation, nominals: Nominals, margins: Array
) -> ConstraintPoints:
    """The points inside the intervals: at the Lobatto fractions, local maxima, corners and jumps.

    They are made only where h may be above -`margins` (constraints,).
    """
    model, constraints = evaluation.staged.model, evaluation.staged.model.constraints
    if not constraints.path_size or not constraints.may_peak_inside.any():
        return NO_POINTS
    margins = margins[: constraints.path_size]
    if is_inactive_between_samples(evaluation, nominals, margins):
        return NO_POINTS
    flow = dense_flow(evaluation, nominals, SCAN_FLOW_TOLERANCE)
    scan = _Scan(model, flow, np.diff(evaluation.staged.times(evaluation.x)), margins)
    on_kinks = _find_kink_points(model, flow, margins) if constraints.kink_count else NO_POINTS
    if not scan.is_near.any():
        return on_kinks

    near_stages = np.flatnonzero(np.bincount(scan.stage, scan.is_near.any(axis=1)))
    stage = np.repeat(near_stages, len(LOBATTO_FRACTIONS))
    fraction = np.tile(LOBATTO_FRACTIONS, len(near_stages))
    values, _ = model.path_values_and_rates(*flow.points_at(stage, fraction))
    location, constraint = np.nonzero((values > -margins) & constraints.may_peak_inside)
    at_lobatto = ConstraintPoints.create(stage[location], constraint, fraction[location])
    at_maxima = _keep_highest(ConstraintPoints.concatenate(*scan.find_maxima()), model, flow)
    return ConstraintPoints.concatenate(at_lobatto, at_maxima, on_kinks)


def _keep_highest(
    points: ConstraintPoints, model: StagedModel, flow: CollocationFlow
) -> ConstraintPoints:
    """The `points`, in order, but only the highest few of each constraint in each interval."""
    if len(points) <= MAX_MAXIMA_PER_INTERVAL:
        return points
    values, _ = model.path_values_and_rates(*flow.points_at(points.stage, points.fraction))
    heights = np.nan_to_num(values[np.arange(len(points)), points.constraint], nan=np.inf)
    group = points.stage * model.constraints.path_size + points.constraint
    order = np.lexsort((-heights, group))
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return points[np.sort(order[rank < MAX_MAXIMA_PER_INTERVAL])]


def _find_kink_points(
    model: StagedModel, flow: CollocationFlow, margins: Array
) -> ConstraintPoints:
    """A tracking point wherever the state crosses a kink at which h jumps or has a maximum.

    The point lies on the higher side of a jump, or just before a corner. It is made only where h is
    above -`margins` (path constraints,) on at least one side.
    """
    constraints, ode = model.constraints, model.ode

    def kink_values(t: Array, z: Array) -> Array:
        """The kinks s (points, kinks)."""
        (outputs,) = constraints.function.values(z, ode.fixed_instants(t), ode.parameters)
        return outputs[:, len(constraints) :]

    locations = sample_locations(flow, MIN_SCAN_CELLS)
    (stage, fraction), kink, _ = find_sign_changes(flow, kink_values, locations)
    if not stage.size:
        return NO_POINTS
    just_before = flow.points_at(stage, np.clip(fraction - KINK_OFFSET, 0, 1))
    just_after = flow.points_at(stage, np.clip(fraction + KINK_OFFSET, 0, 1))
    h_before, rate_before = model.path_values_and_rates(*just_before)
    h_after, rate_after = model.path_values_and_rates(*just_after)
    is_near = np.maximum(h_before, h_after) > -margins
    jumps = np.abs(h_after - h_before) > CORNER_RTOL * margins
    turns = (rate_before > 0) & (rate_after < 0)
    crossing, constraint = np.nonzero(is_near & (jumps | turns))
    jumps_up = jumps & (h_after > h_before)
    side = np.where(jumps_up[crossing, constraint], 1, -1)
    return ConstraintPoints.create(
        stage[crossing], constraint, fraction[crossing], tracks=True, kink=kink[crossing], side=side
    )


def _add_narrow_maxima(evaluation: Evaluation, nominals: Nominals, margins: Array) -> Evaluation:
    """`evaluation` with more points, where a finer search finds h higher than at its own.

    To count, a maximum must be above -`margins` (constraints,), and above all the points of its
    constraint and interval by more than a harmless violation.
    """
    points = evaluation.staged.points
    thresholds = np.tile(-margins, (len(evaluation.u), 1))
    if points:
        # `margins` / `SCREENING_MARGIN` is each constraint's nominal value.
        harmless = HARMLESS_VIOLATION / SCREENING_MARGIN * margins[points.constraint]
        heights = evaluation.at_points.values + harmless
        np.maximum.at(thresholds, (points.stage, points.constraint), heights)
    flow = dense_flow(evaluation, nominals, POINT_FLOW_TOLERANCE)
    higher = find_narrow_maxima(evaluation, flow, thresholds)
    if not higher:
        return evaluation
    return with_points(evaluation, ConstraintPoints.concatenate(points, higher), nominals)


class _Scan:
    """The path constraints and their rates at many times, read from the collocation polynomial.

    Each piece has evenly spaced readings from its start to its end, and cell i lies between the
    readings i and i + 1. The ends of a piece are read from inside it, so a cell of no width lies
    between two pieces. A corner or a jump at a breakpoint shows in such a cell.

    Attributes:
        t, stage, fraction: (readings,), where each reading is, in order of time.
        h: (readings, path constraints).
        rate: likewise, the derivative of h in the fraction: ḣ times the interval's length.
        is_near: likewise, whether h is NaN or may exceed -`margins` in the cell that follows.
        rounding: (path constraints,), the change of h that counts as none.
        is_between_pieces: (cells, 1), a mask of the cells of no width.
    """

    def __init__(
        self, model: StagedModel, flow: CollocationFlow, lengths: Array, margins: Array
    ) -> None:
        """Scan `flow`, whose intervals have `lengths` (K,). `margins` is (path constraints,)."""
        pieces = flow.pieces
        cells_per_piece = max(MIN_CELLS_PER_PIECE, math.ceil(MIN_SCAN_CELLS / len(pieces)))
        per_piece = cells_per_piece + 1
        in_piece = np.linspace(0, 1, per_piece)
        t, z = flow.points_across(in_piece)
        t[:, 0] += pieces.margin
        t[:, -1] -= pieces.margin
        self.t = t.ravel()
        self.stage = np.repeat(pieces.span, per_piece)
        offsets = np.outer(pieces.end_fraction - pieces.begin_fraction, in_piece)
        self.fraction = (pieces.begin_fraction[:, None] + offsets).ravel()
        ends_piece = np.arange(len(self.t)) % per_piece == per_piece - 1
        self.is_between_pieces = ends_piece[:-1, None]

        self.h, rates = model.path_values_and_rates(self.t, z.reshape(-1, model.nz))
        self.rate = rates * lengths[self.stage, None]
        self.rounding = CONSTRAINT_ROUNDING_RTOL / SCREENING_MARGIN * margins
        # An estimate, not a bound: in a cell, h rises by at most twice what its tangent does.
        width = np.abs(np.diff(self.fraction, append=1))[:, None]
        highest = self.h + 2 * np.maximum(self.rate, 0) * width
        self.is_near = ~(highest <= -margins) & model.constraints.may_peak_inside  # NaN is near.

    def find_maxima(self) -> list[ConstraintPoints]:
        """The points for the local maxima near a bound, in four groups.

        The first has tracking points on smooth maxima. The others have points at fixed times: just
        before a corner or a jump down; just after a jump up; and where h becomes NaN.
        """
        # All of these are (cells, path constraints).
        rate_before, rate_after = self.rate[:-1], self.rate[1:]
        in_one_stage = (np.diff(self.stage) == 0)[:, None]
        is_near = (self.is_near[:-1] | self.is_near[1:]) & in_one_stage
        rate_drops = rate_before - rate_after > self.rounding
        turns = is_near & (rate_before > 0) & (rate_after <= 0) & rate_drops
        jump = np.where(self.is_between_pieces & is_near, np.diff(self.h, axis=0), 0.0)
        jumps_up, jumps_down = jump > self.rounding, jump < -self.rounding
        becomes_nan = is_near & np.isnan(self.h[1:]) & np.isfinite(self.h[:-1])

        # A corner or a jump is no maximum if h climbs away from it, backwards or forwards in time.
        max_climb = CORNER_RTOL / CONSTRAINT_ROUNDING_RTOL * self.rounding
        rises_to_it = rate_before > -max_climb
        falls_from_it = rate_after < max_climb
        is_corner = self.is_between_pieces & rate_drops & rises_to_it & falls_from_it
        highest_before = (is_near & is_corner & ~jumps_up) | (jumps_down & rises_to_it)
        return [
            self._make_tracking_points(turns & ~is_corner),
            self._make_timed_points(highest_before, end=0),
            self._make_timed_points(jumps_up & falls_from_it, end=1),
            self._make_timed_points(becomes_nan, end=1),
        ]

    def _make_tracking_points(self, turns: Array) -> ConstraintPoints:
        """A tracking point in each cell of the mask `turns`, where the interpolated rate is zero.

        A maximum gets none if it is hardly higher than h at the nearest Lobatto fraction or end of
        the interval. At a distance d from there, it is higher by about |h''| d² / 2.
        """
        cell, constraint = np.nonzero(turns)
        rate_before, rate_after = self.rate[cell, constraint], self.rate[cell + 1, constraint]
        width = np.diff(self.fraction)[cell]
        fraction = self.fraction[cell] + width * rate_before / (rate_before - rate_after)
        distance = np.abs(fraction[:, None] - np.append(LOBATTO_FRACTIONS, [0, 1])).min(axis=1)
        curvature = (rate_before - rate_after) / np.maximum(width, END_MARGIN)
        is_prominent = curvature * distance**2 / 2 > MIN_PROMINENCE * self.rounding[constraint]
        points = ConstraintPoints.create(self.stage[cell], constraint, fraction, tracks=True)
        return points[(distance > END_MARGIN) & is_prominent]

    def _make_timed_points(self, cells: Array, end: int) -> ConstraintPoints:
        """Points fixed at the time when each of the masked `cells` starts (`end` 0) or ends (1)."""
        cell, constraint = np.nonzero(cells)
        reading = cell + end
        return ConstraintPoints.create(
            self.stage[reading], constraint, self.fraction[reading], time=self.t[reading]
        )
