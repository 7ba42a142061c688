"""Choose the probes that hold the constraints on one trajectory at every instant.

Quick tests that no constraint is near its bound, which spare a solve the cost of slack ones.
"""

import math
from dataclasses import replace

import numpy as np

from ..integration.error_control import integrate_to_tolerance
from ..integration.exponential import ExactFlow, integrate_exactly, van_loan
from ..integration.integrator import CollocationFlow, find_sign_changes, sample_locations
from ..numerics import Array, finite_or_zero
from .constraints import PATH, SAMPLE
from .model import Nominals, StagedModel
from .narrow_maxima import find_narrow_maxima
from .point_evaluation import END_MARGIN, KINK_OFFSET
from .points import NO_POINTS, ConstraintPoints, static_points
from .problem import Evaluation

# Where h is nearly flat, its peaks come and go. These shares of an interval are always held: with
# its ends they are Lobatto's nodes, whose weights can stand in for a multiplier that is a density.
FIXED_SHARES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(5)
# A peak is looked for in no fewer cells than this.
LEAST_CELLS = 1_000
# A change of h under this many sizes over an interval is rounding, and makes no peak.
FLAT = 1e-12
# A jump or a corner is held unless h climbs away from it by this many sizes in an interval.
LEVEL = 1e-3
# A peak that rises by less than this share of that above a fixed instant is held by that instant.
PROMINENT = 0.03
# After a Newton step under this the probes are kept, or peaks of no height would come and go.
MIN_EXCHANGE_STEP = 1e-6
# Overshoots, in sizes.
HELD, HARMLESS = 1e-12, 1e-10
# The accuracy of a motion that only serves to look for peaks, and that of one with probes inside.
ROUGH, ACCURATE = 1e-8, 1e-11

# A constraint further than this many sizes from its bound is left out.
SCREENING_MARGIN = 0.05
# Cells in which a peak is looked for: in each piece of the motion, and in each radian of a mode.
CELLS, CELLS_PER_RADIAN = 12, 4
# A linear plant that needs more cells than this in one interval is left to collocation.
MOST_CELLS = 200


def exchange_points(evaluation: Evaluation, nominals: Nominals) -> Evaluation:
    """The same trajectory, with a probe wherever a constraint comes near to its bound."""
    model = evaluation.staged.model
    if not len(model.constraints):
        return evaluation
    standing = with_static_points(evaluation, nominals)
    room = SCREENING_MARGIN * standing.constraint_nominals(nominals.z)
    points, values = standing.staged.points, standing.at_points.values
    margin = np.minimum(points.upper - values, values - points.lower)
    near = points[~(margin > room[points.constraint])]
    evaluation = with_points(
        evaluation,
        ConstraintPoints.concatenate(near, _inside(evaluation, nominals, room)),
        nominals,
    )
    if not model.constraints.has_nonaffine_path:
        return evaluation
    if model.constraints.kink_count and evaluation.staged.points:
        # A corner also looks like a peak, on which no probe can settle.
        points = evaluation.staged.points
        evaluation = with_points(
            evaluation, points[~points.tracks | evaluation.at_points.at_maximum], nominals
        )
    points, to_beat = evaluation.staged.points, np.tile(-room, (len(evaluation.u), 1))
    if points:
        heights = (
            evaluation.at_points.values + HARMLESS / SCREENING_MARGIN * room[points.constraint]
        )
        np.maximum.at(to_beat, (points.stage, points.constraint), heights)
    higher = find_narrow_maxima(evaluation, dense_flow(evaluation, nominals, ACCURATE), to_beat)
    return (
        with_points(evaluation, ConstraintPoints.concatenate(points, higher), nominals)
        if higher
        else evaluation
    )


def dense_flow(evaluation: Evaluation, nominals: Nominals, tolerance: float) -> CollocationFlow:
    """The motion in a form that also gives the states between the samples."""
    if evaluation.collocation_flow:
        return evaluation.collocation_flow
    return integrate_to_tolerance(
        evaluation.staged.model.ode,
        evaluation.staged.spans,
        evaluation.z,
        nominals.z_and_cost,
        tolerance,
    ).flow


def with_static_points(evaluation: Evaluation, nominals: Nominals) -> Evaluation:
    model = evaluation.staged.model
    if not len(model.constraints):
        return evaluation
    return with_points(
        evaluation, static_points(model, evaluation.staged.times(evaluation.x)), nominals
    )


def accumulate_points(evaluation: Evaluation, nominals: Nominals) -> Evaluation:
    """With every standing probe, and frozen inner ones: the old, and new ones where h peaks.

    Such rows are smooth however far the trajectory moves, as an interior-point method needs.
    """
    model = evaluation.staged.model
    if not len(model.constraints):
        return evaluation
    parts = [static_points(model, evaluation.staged.times(evaluation.x))]
    for source in (evaluation, exchange_points(evaluation, nominals)):
        if not source.staged.points:
            continue
        points = replace(source.staged.points.freeze(), fraction=source.at_points.fraction)
        if source is evaluation:  # The kinks that are crossed are found anew.
            points = points[~points.tracks]
        parts.append(points[points.is_interior & (points.constraint < model.constraints.path_size)])
    points = ConstraintPoints.concatenate(*parts)
    places = np.column_stack([points.stage, points.constraint, points.fraction.round(6)])
    distinct = np.unique(
        np.column_stack([places, finite_or_zero(points.time)]), axis=0, return_index=True
    )
    return with_points(evaluation, points[np.sort(distinct[1])], nominals)


def with_points(evaluation: Evaluation, points: ConstraintPoints, nominals: Nominals) -> Evaluation:
    staged = evaluation.staged.with_points(points)
    if points.is_interior.any() and not evaluation.collocation_flow:
        return staged.evaluate(evaluation.x, evaluation.u, nominals, ACCURATE)
    return replace(evaluation, staged=staged, point_fractions=None)


def max_violation(evaluation: Evaluation, nominals: Nominals) -> float:
    """The most, in sizes, by which a probe that can bear a force is out of its bounds."""
    points = evaluation.staged.points
    if not len(points):
        return 0.0
    values = evaluation.at_points.values
    excess = np.maximum(values - points.upper, points.lower - values)
    shares = excess / evaluation.constraint_nominals(nominals.z)[points.constraint]
    return float(np.nan_to_num(shares[~points.is_constant], nan=np.inf).max(initial=0))


def is_violation_negligible(excess: float, last: float) -> bool:
    """Whether an `overshoot` is rounding, or harmless and no longer falling from the `last`."""
    return excess < HELD or last / 4 < excess < HARMLESS


def _inside(evaluation: Evaluation, nominals: Nominals, room: Array) -> ConstraintPoints:
    """The fixed shares and the peaks at which h is above `-room`."""
    model, constraints = evaluation.staged.model, evaluation.staged.model.constraints
    if not constraints.path_size or not constraints.may_peak_inside.any():
        return NO_POINTS
    room = room[: constraints.path_size]
    if is_inactive_between_samples(evaluation, nominals, room):
        return NO_POINTS
    flow = dense_flow(evaluation, nominals, ROUGH)
    scan = _Scan(model, flow, np.diff(evaluation.staged.times(evaluation.x)), room)
    corners = _corners(model, flow, room) if constraints.kink_count else NO_POINTS
    if not scan.near.any():
        return corners
    stages = np.flatnonzero(np.bincount(scan.stage, scan.near.any(axis=1)))
    stage, share = np.repeat(stages, len(FIXED_SHARES)), np.tile(FIXED_SHARES, len(stages))
    values, _ = model.path_values_and_rates(*flow.points_at(stage, share))
    place, component = np.nonzero((values > -room) & constraints.may_peak_inside)
    return ConstraintPoints.concatenate(
        ConstraintPoints.create(stage[place], component, share[place]), *scan.peaks(), corners
    )


def _corners(model: StagedModel, flow: CollocationFlow, room: Array) -> ConstraintPoints:
    """Where the state crosses a kink at which h turns or jumps, on its higher side."""
    constraints, ode = model.constraints, model.ode

    def kinks(t: Array, z: Array) -> Array:
        values = constraints.function.values(z, ode.fixed_instants(t), ode.parameters)[0]
        return values[:, len(constraints) :]

    (stage, share), kink, _ = find_sign_changes(flow, kinks, sample_locations(flow, LEAST_CELLS))
    if not stage.size:
        return NO_POINTS
    sides = (flow.points_at(stage, np.clip(share + side * KINK_OFFSET, 0, 1)) for side in (-1, 1))
    (before, rise), (after, fall) = (model.path_values_and_rates(*side) for side in sides)
    jumps = np.abs(after - before) > LEVEL * room
    is_near, turns = np.maximum(before, after) > -room, (rise > 0) & (fall < 0)
    place, component = np.nonzero(is_near & (jumps | turns))
    side = np.where((jumps & (after > before))[place, component], 1, -1)
    return ConstraintPoints.create(
        stage[place], component, share[place], tracks=True, kink=kink[place], side=side
    )


class _Scan:
    """h and its rate at the ends of many cells, in order of time. Each piece is read from inside,
    so a cell of no width lies across each breakpoint."""

    def __init__(
        self, model: StagedModel, flow: CollocationFlow, lengths: Array, room: Array
    ) -> None:
        pieces = flow.pieces
        shares = np.linspace(0, 1, 1 + max(CELLS, -(-LEAST_CELLS // len(pieces))))
        t, z = flow.points_across(shares)
        t[:, 0] += pieces.margin
        t[:, -1] -= pieces.margin
        self.t, self.stage = t.ravel(), np.repeat(pieces.span, len(shares))
        self.share = (
            pieces.begin_fraction[:, None]
            + np.outer(pieces.end_fraction - pieces.begin_fraction, shares)
        ).ravel()
        self.h, rates = model.path_values_and_rates(self.t, z.reshape(-1, model.nz))
        # In h for each whole interval.
        self.rate, self.flat = rates * lengths[self.stage, None], FLAT / SCREENING_MARGIN * room
        self.across = (np.arange(len(self.t)) % len(shares) == len(shares) - 1)[:-1, None]
        # No peak in a cell is much above the tangents at its ends.
        width = np.abs(np.diff(self.share, append=1))[:, None]
        highest = self.h + 2 * np.maximum(self.rate, 0) * width
        self.near = ~(highest <= -room) & model.constraints.may_peak_inside

    def peaks(self) -> list[ConstraintPoints]:
        before, after = self.rate[:-1], self.rate[1:]
        near = (self.near[:-1] | self.near[1:]) & (np.diff(self.stage) == 0)[:, None]
        turns = near & (before > 0) & (after <= 0) & (before - after > self.flat)
        step = np.where(self.across & near, np.diff(self.h, axis=0), 0.0)
        rises, falls = step > self.flat, step < -self.flat
        level = LEVEL / FLAT * self.flat
        corner = self.across & (before - after > self.flat) & (np.minimum(before, -after) > -level)
        cell, component = np.nonzero(turns & ~corner)
        rise, fall = before[cell, component], after[cell, component]
        share = self.share[cell] + np.diff(self.share)[cell] * rise / (rise - fall)
        apart = np.abs(share[:, None] - np.append(FIXED_SHARES, [0, 1])).min(axis=1)
        bend = (rise - fall) / np.maximum(np.diff(self.share)[cell], END_MARGIN)
        inside = (apart > END_MARGIN) & (bend * apart**2 / 2 > PROMINENT * self.flat[component])
        return [
            ConstraintPoints.create(self.stage[cell], component, share, tracks=True)[inside],
            self._at_points((near & corner & ~rises) | (falls & (before > -level)), 0),
            self._at_points(rises & (after < level), 1),
            self._at_points(near & np.isnan(self.h[1:]) & np.isfinite(self.h[:-1]), 1),
        ]

    def _at_points(self, cells: Array, end: int) -> ConstraintPoints:
        """Probes that stay at one end of the `cells`: on a corner or a jump, or where h is lost."""
        cell, component = np.nonzero(cells)
        point = cell + end
        return ConstraintPoints.create(
            self.stage[point], component, self.share[point], time=self.t[point]
        )


def is_inactive_at_samples(evaluation: Evaluation, nominals: Nominals) -> bool:
    """Whether all constraints are inequalities that are far from binding as each interval starts.

    It is only a hint: it says nothing of the instants between, nor of the final time.
    """
    model = evaluation.staged.model
    if not len(model.constraints):
        return True
    are_stated = np.isin(model.constraints.kind, (PATH, SAMPLE)).all()
    if not are_stated or model.equations.samples.equalities.any():
        return False
    values, _ = evaluation.constraints_at_samples
    return bool((values < -SCREENING_MARGIN * evaluation.constraint_nominals(nominals.z)).all())


def is_inactive_between_samples(evaluation: Evaluation, nominals: Nominals, room: Array) -> bool:
    """Whether an exact motion keeps each affine h below `-room`. Of others it does not know."""
    model = evaluation.staged.model
    if not isinstance(evaluation.flow, ExactFlow) or model.constraints.has_nonaffine_path:
        return False
    times = evaluation.staged.times(evaluation.x)
    slopes = model.rhs_and_jacobian(times[:1], evaluation.z[:1])[1][0, : model.n, : model.n]
    if not np.isfinite(slopes).all():
        return False
    radians = np.abs(np.linalg.eigvals(slopes)).max() * np.diff(times).max()
    cells = max(CELLS, math.ceil(CELLS_PER_RADIAN * radians))
    if cells > MOST_CELLS:
        return False

    widths = np.diff(times) / cells
    step = integrate_exactly(model.ode, widths, evaluation.z, nominals.z, van_loan)
    z = np.tile(evaluation.z, (cells + 1, 1, 1))
    for cell in range(cells):
        z[cell + 1, :, : model.n] = (
            z[cell, :, : model.n] + step.integrate_from(z[cell]).increments[:, :-1]
        )
    t = times[:-1] + np.outer(np.arange(cells + 1), widths)
    h, rates = model.path_values_and_rates(t.ravel(), z.reshape(-1, model.nz))
    # No peak in a cell is much above the tangents at its ends.
    highest = h + 2 * np.abs(rates) * np.tile(widths, cells + 1)[:, None]
    return bool((highest <= -room).all())
