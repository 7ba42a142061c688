"""The forces on the constraints: on the rows of one set of probes, and as a user reads them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.equations import Equations
from ..numerics import Array
from .constraints import constraint_label
from .model import PointMultipliers
from .problem import Evaluation

# Instants within this share of an interval of each other are one contact.
SAME_CONTACT = 1e-7
# A force under this share of all those on its constraint is what a barrier leaves behind.
NEGLIGIBLE = 1e-10


class _ContactFields(NamedTuple):
    constraint: str
    time: float
    multiplier: float


class Contact(_ContactFields):
    """A constraint that binds at `time`. Relaxing it by ε improves the cost by ε `multiplier`.

    `constraint` is text for people to read. The code goes by `number`, the constraint's index in
    `ConstraintFunctions`, and by `sign`, which is 1 on its upper bound and -1 on its lower. They
    are no part of the tuple, and files do not hold them: see `identify_contacts`.
    """

    number: int | None = None
    sign: float = 1.0

    def numbered(self, number: int, sign: float) -> "Contact":
        """A copy that knows its constraint's `number` and `sign`."""
        contact = Contact(*self)
        contact.number, contact.sign = number, sign
        return contact


def to_point_multipliers(
    evaluation: Evaluation, row_forces: Array, x: Array | None = None
) -> PointMultipliers:
    """From the forces (K, rows), on the sampling times of x if that is a last step beyond `at`."""
    staged = evaluation.staged
    if not staged.points:
        return PointMultipliers()
    force, time, side = (
        row_forces[staged.point_rows],
        evaluation.at_points.times,
        sample_sides(evaluation),
    )
    times = staged.times(evaluation.x if x is None else x)
    time = np.where(side == 0, time, times[staged.points.stage + (side < 0)])
    return PointMultipliers(staged.points.constraint, time, side, force).select(force != 0)


def to_row_multipliers(
    evaluation: Evaluation, on_omega: Array, on_points: PointMultipliers, rounding: Array
) -> Array:
    """(K, rows), with each push on the nearest probe of its component, or on a peak beside that
    which breaks its bound by more than `rounding` (K, rows)."""
    staged, points = evaluation.staged, evaluation.staged.points
    forces = np.zeros(staged.lower.shape)
    forces[:, : staged.control_rows.rows] = on_omega
    if not points:
        return forces
    nudge = SAME_CONTACT * np.diff(staged.times(evaluation.x)).mean()
    ours, theirs = (
        evaluation.at_points.times + nudge * sample_sides(evaluation),
        on_points.time + nudge * on_points.side,
    )
    values = evaluation.at_points.values
    heights = np.where(points.tracks & (values > rounding[staged.point_rows]), values, 0.0)
    for component in np.intersect1d(on_points.constraint, points.constraint[~points.is_constant]):
        own = np.flatnonzero((points.constraint == component) & ~points.is_constant)
        own = own[np.argsort(ours[own])]
        chosen = on_points.constraint == component
        nearest = np.searchsorted((ours[own][1:] + ours[own][:-1]) / 2, theirs[chosen])
        around = own[np.clip(nearest[:, None] + [0, -1, 1], 0, len(own) - 1)]
        highest = around[np.arange(len(around)), heights[around].argmax(axis=1)]
        rows = tuple(index[highest] for index in staged.point_rows)
        np.add.at(forces, rows, on_points.value[chosen])
    return forces


def costate_jumps(evaluation: Evaluation, p0: float, row_forces: Array) -> Array:
    """(K+1, nx): how far p jumps as each interval starts."""
    staged, nx = evaluation.staged, evaluation.staged.model.nx
    jumps = np.zeros_like(evaluation.x)
    jumps[:-1] = -p0 * evaluation.sample_cost_gradient[:, :nx]
    if staged.points:
        force = row_forces[staged.point_rows] * (sample_sides(evaluation) > 0)
        normals = evaluation.row_jacobian[staged.point_rows][:, :nx]
        np.add.at(jumps, staged.points.stage, force[:, None] * normals)
    return jumps


def sample_sides(evaluation: Evaluation) -> Array:
    """For each probe: 1 as its interval starts, -1 as it ends, and 0 inside."""
    if not evaluation.staged.points:
        return np.empty(0)
    share = evaluation.at_points.fraction
    return 1.0 * (share < SAME_CONTACT) - (share > 1 - SAME_CONTACT)


def list_contacts(
    equations: Equations, on_points: PointMultipliers, factor: float = 1.0
) -> tuple[Contact, ...]:
    """The contacts in order of time, with their multipliers times `factor`.

    Multipliers on one bound of one constraint at one instant are added up.
    """
    totals: dict[tuple[float, int, float], float] = {}
    whole = np.bincount(on_points.constraint, np.abs(on_points.value))[on_points.constraint]
    on_points = on_points.select(np.abs(on_points.value) > NEGLIGIBLE * whole)
    for number, time, _, value in zip(*(part.tolist() for part in on_points)):
        key = time, number, math.copysign(1.0, value)
        totals[key] = totals.get(key, 0.0) + factor * abs(value)
    contacts = [
        Contact(text, time, total).numbered(number, sign)
        for (time, number, sign), total in totals.items()
        if (text := constraint_label(equations, number, time, sign))
    ]
    return tuple(sorted(contacts, key=lambda contact: (contact.time, contact.constraint)))


def contact_multipliers(contacts: Iterable[Contact]) -> PointMultipliers:
    """The multipliers of numbered contacts. On which side of a sampling time is not known."""
    rows = [(each.number, each.time, 0.0, each.sign * each.multiplier) for each in contacts]
    return PointMultipliers(*map(np.array, zip(*rows)))
