"""The forces on the constraints: on the rows of one set of probes, and as a user reads them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.equations import Equations
from ..numerics import Array
from .constraints import constraint_label, labelled
from .model import PointMultipliers
from .problem import Evaluation

# Instants within this share of an interval of each other are one contact.
SAME_CONTACT = 1e-7
# A force under this share of all those on its constraint is what a barrier leaves behind.
NEGLIGIBLE = 1e-10


class Contact(NamedTuple):
    """A constraint that binds at `time`. Relaxing it by ε improves the cost by ε `multiplier`."""

    constraint: str
    time: float
    multiplier: float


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
    """In order of time, with the forces on one constraint at one instant added up."""
    totals: dict[tuple[float, str], float] = {}
    whole = np.bincount(on_points.constraint, np.abs(on_points.value))[on_points.constraint]
    on_points = on_points.select(np.abs(on_points.value) > NEGLIGIBLE * whole)
    for component, time, _, force in zip(*(part.tolist() for part in on_points)):
        if text := constraint_label(equations, component, time, force):
            totals[time, text] = totals.get((time, text), 0.0) + factor * abs(force)
    return tuple(Contact(text, time, totals[time, text]) for time, text in sorted(totals))


def pushes_of(equations: Equations, listed: Iterable[Contact]) -> PointMultipliers:
    """The pushes that give these contacts. On which side of a sampling time is not known."""
    known, rows = labelled(equations), []
    for text, time, multiplier in listed:
        if text not in known:
            raise InputError(f"the solution has a contact with {text}, which the problem lacks")
        component, sign = known[text]
        rows.append((component, time, 0.0, sign * multiplier))
    return PointMultipliers(*map(np.array, zip(*rows)))
