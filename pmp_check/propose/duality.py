"""How far from a candidate's cost the optimum of a convex problem can be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.numerics import finite_or_zero

from ..certify.multipliers import PmpMultipliers
from ..shooting.newton import INITIAL_SMOOTHING, SMALL_SMOOTHING, dual_value
from ..shooting.solver import cold_systems, seeded_system
from ..shooting.system import ShootingIterate, ShootingSystem
from .nearest import make_seed

# A candidate with residuals under this minimises the Lagrangian, to rounding.
STATIONARY = 1e-9
# Covers the error of the integration in the costs, relative to the cost's size.
ROUNDING = 1e-11


class DualBound(NamedTuple):
    """The least cost is `optimum`, to within the `doubt`."""

    optimum: float
    uncertainty: float

    def distance_to(self, cost: float) -> float:
        """A bound on the distance from `cost`, which may be lower where a constraint is missed."""
        return abs(cost - self.optimum) + self.uncertainty


def dual_bound(multipliers: PmpMultipliers, worst: float, gain: float) -> DualBound | None:
    """A value of the Lagrangian dual, which no feasible control can beat.

    The Lagrangian is convex, so the dual function's value at given multipliers is the Lagrangian at
    any trajectory that is stationary for them. That is the candidate itself if it is an extremal to
    rounding: `worst` is its largest residual, and `gain` what a Newton step would gain, in units.
    Otherwise shooting finds such a pair. None where it does not.
    """
    trajectory, scales = multipliers.trajectory, multipliers.trajectory.scales
    if multipliers.p0 and worst <= STATIONARY:
        slack = multipliers.on_end_faces @ trajectory.end_faces.slack
        staged, forces = trajectory.staged, multipliers.on_rows
        bounds = np.where(forces > 0, staged.upper, staged.lower)
        slack += np.sum(finite_or_zero(forces * (bounds - trajectory.evaluation.rows)))
        slack -= (multipliers.p[1:] * trajectory.defects).sum()
        doubt = (ROUNDING + worst) * scales.cost + 2 * gain * scales.cost_nominal
        return DualBound(trajectory.cost - float(slack), float(doubt))
    for system, start, smoothing in _starts(multipliers):
        if found := dual_value(system, start, smoothing):
            value, doubt = found
            return DualBound(value, doubt + ROUNDING * system.nominals.cost)
    return None


def _starts(multipliers: PmpMultipliers) -> Iterator[tuple[ShootingSystem, ShootingIterate, float]]:
    """Where shooting may start, and with what smoothing: the nearest to the candidate first."""
    trajectory, near = multipliers.trajectory, make_seed(multipliers)
    system, start = seeded_system(trajectory.staged, near)
    for smoothing in (0.0, SMALL_SMOOTHING, INITIAL_SMOOTHING):
        yield system, start, smoothing
    for system, start in cold_systems(trajectory.staged, near):
        yield system, start, INITIAL_SMOOTHING
