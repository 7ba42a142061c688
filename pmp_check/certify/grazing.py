"""The curvature that a grazing contact adds to the second variation.

A path constraint h grazes its bound where it is active with ḣ = 0, at a constraint point that does
not move with a maximum of h, as at a sampling time. A variation that changes ḣ by δḣ then raises a
maximum beside the point, on the side to which h now climbs. With the point's multiplier η, that
adds η δḣ² / |ḧ| to the curvature, where ḧ is that of this side. A dot is d/dt.
"""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import EPSILON, Array
from transcribe.staged.points import ConstraintPoints

from .multipliers import PmpMultipliers
from .trajectory import CandidateTrajectory


class Grazes(NamedTuple):
    """The sides on which contacts graze.

    Attributes:
        stage: (sides,), the interval in which each lies.
        side: (sides,), 1 for after its contact and -1 for before it.
        rows: (sides, nz). Its product with the stage's scaled variation is δḣ √(η / |ḧ|), scaled.
    """

    stage: Array
    side: Array
    rows: Array

    def curvature(self, variation: Array) -> float:
        """Return what they add to the scaled curvature along a `variation` (K, nz)."""
        climbs = self.side * np.einsum("pj,pj->p", self.rows, variation[self.stage])
        return float(np.sum(np.maximum(climbs, 0) ** 2))


def find_grazes(multipliers: PmpMultipliers) -> Grazes:
    """Return the sides of the contacts on which |ḣ| is under √tolerance × the size of h / t_f.

    Left out are points on a boundary arc, points whose value the problem fixes, and constraints
    that cannot have a maximum inside an interval.
    """
    trajectory = multipliers.trajectory
    model, points = trajectory.model, trajectory.staged.points
    constraints = model.constraints
    none = Grazes(np.empty(0, dtype=int), np.empty(0), np.empty((0, model.nz)))
    if not points or not constraints.path_size:
        return none
    on_path = points.constraint < constraints.path_size
    is_active = trajectory.point_distances[:, 0] <= trajectory.tolerance
    is_accounted_for = points.is_constant | trajectory.evaluation.at_points.at_maximum
    suspects = on_path & is_active & ~is_accounted_for & ~_is_on_arc(trajectory, is_active)
    suspects[on_path] &= constraints.may_peak_inside[points.constraint[on_path]]

    # The side before a sampling time lies in the interval before. Where h may jump there, that
    # side has a point of its own.
    fraction = trajectory.evaluation.at_points.fraction
    is_shared = (points.stage > 0) & ~constraints.may_jump[points.constraint]
    after = np.flatnonzero(suspects & (fraction < 1))
    before = np.flatnonzero(suspects & ((fraction > 0) | is_shared))
    point, side = np.append(after, before), np.repeat([1, -1], [len(after), len(before)])
    if not point.size:
        return none
    steps_back = (side < 0) & (fraction[point] == 0)
    stage, constraint = points.stage[point] - steps_back, points.constraint[point]
    sides = ConstraintPoints.create(stage, constraint, fraction[point] + steps_back)
    at_sides = trajectory.with_points(sides).evaluation.at_points

    rates, gradients = at_sides.rates_and_gradients(np.arange(len(point)))
    arguments = at_sides.z, model.ode.fixed_instants(at_sides.times), model.ode.parameters
    (derivatives,) = constraints.path_with_two_rates.values(*arguments)
    own = np.arange(len(point)), constraint
    second_rates = np.split(derivatives, 3, axis=1)[2][own]
    _, gradient_size, _ = trajectory.read_constraints(at_sides.times, at_sides.z)
    rate_size = gradient_size[own] / trajectory.times[-1]
    bend = np.maximum(-second_rates, EPSILON**0.5 * rate_size / trajectory.times[-1])
    on_points = np.abs(multipliers.on_rows[trajectory.staged.point_rows][point])
    weights = np.sqrt(on_points / bend / trajectory.scaled.scaling.cost_nominal)
    grazes = np.abs(rates) <= np.sqrt(trajectory.tolerance) * rate_size
    rows = weights[:, None] * gradients * trajectory.sizes.z
    return Grazes(stage[grazes], side[grazes], rows[grazes])


def _is_on_arc(trajectory: CandidateTrajectory, is_active: Array) -> Array:
    """Return (points,): which constraint points lie on a boundary arc, and so do not graze.

    `is_active` is (points,). An interval is on an arc of a constraint if that is active at two or
    more fixed instants inside it. All its points of that constraint are then marked, active or not,
    and so are those of its neighbours at the sampling times that they share with it.
    """
    points = trajectory.staged.points
    # Row k + 1 counts those of interval k, so that every interval has a neighbour on each side.
    counts = np.zeros((len(trajectory.u) + 2, len(trajectory.model.constraints)))
    row = points.stage + 1
    counted = is_active & points.is_interior & ~points.tracks
    np.add.at(counts, (row[counted], points.constraint[counted]), 1)
    # The row before for a point at its interval's start, the row after at its end, else its own.
    neighbour = row - (points.fraction == 0) + (points.fraction == 1)
    return (counts[row, points.constraint] >= 2) | (counts[neighbour, points.constraint] >= 2)
