"""Choose the probes that hold the constraints on one trajectory at every instant."""

from dataclasses import replace

import numpy as np

from ..integration.crossings import crossings, sampled
from ..integration.error_control import resolve
from ..integration.flow import Collocated
from ..numerics import Array, finite
from .clearance import CELLS, NEAR, is_clear_between_samples
from .plant import Plant, Scale
from .probed import BESIDE, EDGE
from .probes import NO_PROBES, Probes, standing_probes
from .stages import Expansion
from .summits import summits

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
FOLLOWED = 1e-6
# Overshoots, in sizes.
HELD, HARMLESS = 1e-12, 1e-10
# The accuracy of a motion that only serves to look for peaks, and that of one with probes inside.
ROUGH, ACCURATE = 1e-8, 1e-11


def watched(at: Expansion, scale: Scale) -> Expansion:
    """The same trajectory, with a probe wherever a constraint comes near to its bound."""
    plant = at.stages.plant
    if not len(plant.components):
        return at
    standing = with_standing_probes(at, scale)
    room = NEAR * standing.component_sizes(scale.z)
    probes, values = standing.stages.probes, standing.probed.values
    margin = np.minimum(probes.upper - values, values - probes.lower)
    near = probes[~(margin > room[probes.component])]
    at = with_probes(at, Probes.joined(near, _inside(at, scale, room)), scale)
    if not plant.components.may_be_narrow:
        return at
    if plant.components.kinks and at.stages.probes:
        # A corner also looks like a peak, on which no probe can settle.
        probes = at.stages.probes
        at = with_probes(at, probes[~probes.slides | at.probed.on_peak], scale)
    probes, to_beat = at.stages.probes, np.tile(-room, (len(at.u), 1))
    if probes:
        heights = at.probed.values + HARMLESS / NEAR * room[probes.component]
        np.maximum.at(to_beat, (probes.stage, probes.component), heights)
    higher = summits(at, dense(at, scale, ACCURATE), to_beat)
    return with_probes(at, Probes.joined(probes, higher), scale) if higher else at


def dense(at: Expansion, scale: Scale, tolerance: float) -> Collocated:
    """The motion in a form that also gives the states between the samples."""
    if at.collocated:
        return at.collocated
    return resolve(at.stages.plant.field, at.stages.spans, at.z, scale.joined, tolerance).motion


def with_standing_probes(at: Expansion, scale: Scale) -> Expansion:
    plant = at.stages.plant
    if not len(plant.components):
        return at
    return with_probes(at, standing_probes(plant, at.stages.times(at.x)), scale)


def with_cuts(at: Expansion, scale: Scale) -> Expansion:
    """With every standing probe, and frozen inner ones: the old, and new ones where h peaks.

    Such rows are smooth however far the trajectory moves, as an interior-point method needs.
    """
    plant = at.stages.plant
    if not len(plant.components):
        return at
    parts = [standing_probes(plant, at.stages.times(at.x))]
    for source in (at, watched(at, scale)):
        if not source.stages.probes:
            continue
        probes = replace(source.stages.probes.frozen(), share=source.probed.share)
        if source is at:  # The kinks that are crossed are found anew.
            probes = probes[~probes.slides]
        parts.append(probes[probes.inner & (probes.component < plant.components.path_size)])
    probes = Probes.joined(*parts)
    places = np.column_stack([probes.stage, probes.component, probes.share.round(6)])
    distinct = np.unique(np.column_stack([places, finite(probes.time)]), axis=0, return_index=True)
    return with_probes(at, probes[np.sort(distinct[1])], scale)


def with_probes(at: Expansion, probes: Probes, scale: Scale) -> Expansion:
    stages = at.stages.with_probes(probes)
    if probes.inner.any() and not at.collocated:
        return stages.resolved(at.x, at.u, scale, ACCURATE)
    return replace(at, stages=stages, share=None)


def overshoot(at: Expansion, scale: Scale) -> float:
    """The most, in sizes, by which a probe that can bear a force is out of its bounds."""
    probes = at.stages.probes
    if not len(probes):
        return 0.0
    values = at.probed.values
    excess = np.maximum(values - probes.upper, probes.lower - values)
    shares = excess / at.component_sizes(scale.z)[probes.component]
    return float(np.nan_to_num(shares[~probes.idle], nan=np.inf).max(initial=0))


def is_held(excess: float, last: float) -> bool:
    """Whether an `overshoot` is rounding, or harmless and no longer falling from the `last`."""
    return excess < HELD or last / 4 < excess < HARMLESS


def _inside(at: Expansion, scale: Scale, room: Array) -> Probes:
    """The fixed shares and the peaks at which h is above `-room`."""
    plant, components = at.stages.plant, at.stages.plant.components
    if not components.path_size or not components.curves.any():
        return NO_PROBES
    room = room[: components.path_size]
    if is_clear_between_samples(at, scale, room):
        return NO_PROBES
    motion = dense(at, scale, ROUGH)
    scan = _Scan(plant, motion, np.diff(at.stages.times(at.x)), room)
    corners = _corners(plant, motion, room) if components.kinks else NO_PROBES
    if not scan.near.any():
        return corners
    stages = np.flatnonzero(np.bincount(scan.stage, scan.near.any(axis=1)))
    stage, share = np.repeat(stages, len(FIXED_SHARES)), np.tile(FIXED_SHARES, len(stages))
    values, _ = plant.path_and_rate(*motion.points_at(stage, share))
    place, component = np.nonzero((values > -room) & components.curves)
    return Probes.joined(Probes.of(stage[place], component, share[place]), *scan.peaks(), corners)


def _corners(plant: Plant, motion: Collocated, room: Array) -> Probes:
    """Where the state crosses a kink at which h turns or jumps, on its higher side."""
    components, field = plant.components, plant.field

    def kinks(t: Array, z: Array) -> Array:
        values = components.function.values(z, field.instants(t), field.parameters)[0]
        return values[:, len(components) :]

    (stage, share), kink, _ = crossings(motion, kinks, sampled(motion, LEAST_CELLS))
    if not stage.size:
        return NO_PROBES
    sides = (motion.points_at(stage, np.clip(share + side * BESIDE, 0, 1)) for side in (-1, 1))
    (before, rise), (after, fall) = (plant.path_and_rate(*side) for side in sides)
    jumps = np.abs(after - before) > LEVEL * room
    is_near, turns = np.maximum(before, after) > -room, (rise > 0) & (fall < 0)
    place, component = np.nonzero(is_near & (jumps | turns))
    side = np.where((jumps & (after > before))[place, component], 1, -1)
    return Probes.of(
        stage[place], component, share[place], slides=True, kink=kink[place], side=side
    )


class _Scan:
    """h and its rate at the ends of many cells, in order of time. Each piece is read from inside,
    so a cell of no width lies across each breakpoint."""

    def __init__(self, plant: Plant, motion: Collocated, lengths: Array, room: Array) -> None:
        pieces = motion.pieces
        shares = np.linspace(0, 1, 1 + max(CELLS, -(-LEAST_CELLS // len(pieces))))
        t, z = motion.points_across(shares)
        t[:, 0] += pieces.margin
        t[:, -1] -= pieces.margin
        self.t, self.stage = t.ravel(), np.repeat(pieces.span, len(shares))
        self.share = (pieces.low[:, None] + np.outer(pieces.high - pieces.low, shares)).ravel()
        self.h, rates = plant.path_and_rate(self.t, z.reshape(-1, plant.nz))
        # In h for each whole interval.
        self.rate, self.flat = rates * lengths[self.stage, None], FLAT / NEAR * room
        self.across = (np.arange(len(self.t)) % len(shares) == len(shares) - 1)[:-1, None]
        # No peak in a cell is much above the tangents at its ends.
        width = np.abs(np.diff(self.share, append=1))[:, None]
        highest = self.h + 2 * np.maximum(self.rate, 0) * width
        self.near = ~(highest <= -room) & plant.components.curves

    def peaks(self) -> list[Probes]:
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
        bend = (rise - fall) / np.maximum(np.diff(self.share)[cell], EDGE)
        inside = (apart > EDGE) & (bend * apart**2 / 2 > PROMINENT * self.flat[component])
        return [
            Probes.of(self.stage[cell], component, share, slides=True)[inside],
            self._at_points((near & corner & ~rises) | (falls & (before > -level)), 0),
            self._at_points(rises & (after < level), 1),
            self._at_points(near & np.isnan(self.h[1:]) & np.isfinite(self.h[:-1]), 1),
        ]

    def _at_points(self, cells: Array, end: int) -> Probes:
        """Probes that stay at one end of the `cells`: on a corner or a jump, or where h is lost."""
        cell, component = np.nonzero(cells)
        point = cell + end
        return Probes.of(self.stage[point], component, self.share[point], time=self.t[point])
