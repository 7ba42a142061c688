"""The multipliers of constraint points in their three forms, and the conversions between them.

Row multipliers (K, rows) belong to one set of points, and are what a solver works on.
`PointMultipliers` list them by time, and so survive an exchange step or a change of grid.
A `Contact` is what the user reads. At a contact with the multiplier η, the costate jumps:

    p(τ+) - p(τ-) = η ∂h/∂q

Here τ is its time, h the constraint, and q the user's state, with which the staged state x begins.
Each of the K stages has the rows of the control set Ω, and then a row for each of its points.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.equations import Equations
from ..numerics import Array
from .constraints import constraint_label
from .model import PointMultipliers
from .problem import Evaluation

# A point within this fraction of an interval of a sampling time counts as being at that time.
AT_SAMPLE_FRACTION = 1e-7
# A multiplier under this fraction of the sum on its constraint is no contact: it is what an
# interior-point method leaves on an inactive row.
CONTACT_MULTIPLIER_RTOL = 1e-10


class _ContactFields(NamedTuple):
    """The fields of a `Contact`. A `NamedTuple` cannot have the further attributes that it adds."""

    constraint: str
    time: float
    multiplier: float


class Contact(_ContactFields):
    """A constraint that is active at `time`. Relaxing it by ε improves the cost by ε `multiplier`.

    `constraint` is text for people to read. The code goes by `number`, the constraint's index in
    `ConstraintFunctions`, and by `sign`, which is 1 on its upper bound and -1 on its lower. They
    are no part of the tuple, and files do not hold them, so `number` is None for a contact that was
    read from one: see `identify_contacts`.
    """

    number: int | None = None
    sign: float = 1.0

    def numbered(self, number: int, sign: float) -> "Contact":
        """A copy that knows its constraint's `number` and `sign`."""
        contact = Contact(*self)
        contact.number, contact.sign = number, sign
        return contact


def to_point_multipliers(
    evaluation: Evaluation, row_multipliers: Array, x: Array | None = None
) -> PointMultipliers:
    """The nonzero multipliers of the points, listed by time, from `row_multipliers` (K, rows).

    A point at a sampling time gets exactly that time. If times are free, it is read from x
    (K+1, nx) where that is given, for a solver whose answer is one last step beyond `evaluation`.
    """
    staged, points = evaluation.staged, evaluation.staged.points
    if not points:
        return PointMultipliers()
    value = row_multipliers[staged.point_rows]
    side = sample_sides(evaluation)
    sampling_times = staged.times(evaluation.x if x is None else x)
    sample = points.stage + (side < 0)  # The end of interval k is sampling time k + 1.
    time = np.where(side == 0, evaluation.at_points.times, sampling_times[sample])
    return PointMultipliers(points.constraint, time, side, value).select(value != 0)


def to_row_multipliers(
    evaluation: Evaluation, on_control_set: Array, on_points: PointMultipliers, rounding: Array
) -> Array:
    """Multipliers (K, rows) to warm-start `evaluation`, from a solve that had other points.

    `on_control_set` (K, rows of Ω) is copied. Each entry of `on_points` is added to the point of
    its constraint that is nearest in time. But if that point or a neighbour tracks a maximum or a
    kink, and is violated by more than `rounding` (K, rows), the entry goes to the most violated
    such point, which is about to become active. Constant points get nothing, and an entry whose
    constraint has no other point is dropped.
    """
    staged, points = evaluation.staged, evaluation.staged.points
    multipliers = np.zeros(staged.lower.shape)
    multipliers[:, : staged.control_rows.row_count] = on_control_set
    if not points:
        return multipliers

    # A nudge into the interval tells the two sides of a sampling time apart.
    nudge = AT_SAMPLE_FRACTION * np.diff(staged.times(evaluation.x)).mean()
    point_times = evaluation.at_points.times + nudge * sample_sides(evaluation)
    multiplier_times = on_points.time + nudge * on_points.side
    values = evaluation.at_points.values
    # A tracking point imposes h <= 0, so a positive value is its violation.
    violations = np.where(points.tracks & (values > rounding[staged.point_rows]), values, 0.0)
    stage, row = staged.point_rows
    for constraint in np.intersect1d(on_points.constraint, points.constraint[~points.is_constant]):
        own = np.flatnonzero((points.constraint == constraint) & ~points.is_constant)
        own = own[np.argsort(point_times[own])]
        midpoints = (point_times[own][1:] + point_times[own][:-1]) / 2
        entries = on_points.constraint == constraint
        nearest = np.searchsorted(midpoints, multiplier_times[entries])
        # The nearest point comes first, so it wins where none is violated.
        options = own[np.clip(nearest[:, None] + [0, -1, 1], 0, len(own) - 1)]
        target = options[np.arange(len(options)), violations[options].argmax(axis=1)]
        np.add.at(multipliers, (stage[target], row[target]), on_points.value[entries])
    return multipliers


def sample_sides(evaluation: Evaluation) -> Array:
    """For each point: 1 if it is at the start of its interval, -1 at the end, and 0 inside."""
    if not evaluation.staged.points:
        return np.empty(0)
    fraction = evaluation.at_points.fraction
    return 1.0 * (fraction < AT_SAMPLE_FRACTION) - (fraction > 1 - AT_SAMPLE_FRACTION)


def costate_jumps(evaluation: Evaluation, p0: float, row_multipliers: Array) -> Array:
    """The jump (K+1, nx) of p as each interval starts. The last row is zero.

    It is -p0 ∂ℓ/∂x + Σ η ∂h/∂x. ℓ is the cost paid at each sampling time, and p0 the multiplier of
    the cost. The sum is over the points at that start, whose η are in `row_multipliers` (K, rows).
    """
    staged, nx = evaluation.staged, evaluation.staged.model.nx
    jumps = np.zeros_like(evaluation.x)
    jumps[:-1] = -p0 * evaluation.sample_cost_gradient[:, :nx]
    if staged.points:
        at_start = row_multipliers[staged.point_rows] * (sample_sides(evaluation) > 0)
        gradients = evaluation.row_jacobian[staged.point_rows][:, :nx]
        np.add.at(jumps, staged.points.stage, at_start[:, None] * gradients)
    return jumps


def list_contacts(
    equations: Equations, on_points: PointMultipliers, factor: float = 1.0
) -> tuple[Contact, ...]:
    """The contacts in order of time, each with `factor` × the magnitude of its multiplier.

    Multipliers on one bound of one constraint at one time are added up. Negligible ones are left
    out, and so are those of constraints that the user did not write, which have no label.
    """
    magnitudes = np.abs(on_points.value)
    constraint_sums = np.bincount(on_points.constraint, magnitudes)[on_points.constraint]
    on_points = on_points.select(magnitudes > CONTACT_MULTIPLIER_RTOL * constraint_sums)
    totals: dict[tuple[float, int, float], float] = {}
    for number, time, _, value in zip(*(column.tolist() for column in on_points)):
        key = time, number, math.copysign(1.0, value)
        totals[key] = totals.get(key, 0.0) + factor * abs(value)
    contacts = [
        Contact(text, time, total).numbered(number, sign)
        for (time, number, sign), total in totals.items()
        if (text := constraint_label(equations, number, time, sign))
    ]
    return tuple(sorted(contacts, key=lambda contact: (contact.time, contact.constraint)))


def contact_multipliers(contacts: Iterable[Contact]) -> PointMultipliers:
    """The signed multipliers of `contacts`, which must know their numbers.

    A contact does not say on which side of a sampling time it lies, so each `side` is 0.
    """
    entries = [(each.number, each.time, 0.0, each.sign * each.multiplier) for each in contacts]
    return PointMultipliers(*map(np.array, zip(*entries)))
