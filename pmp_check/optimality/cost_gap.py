"""How far from a candidate's cost the optimum of a convex problem can be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.numerics import finite

from ..shooting.newton import SHARP_ENOUGH, SOFTEST, dual_value
from ..shooting.solver import cold_systems, seeded_system
from ..shooting.system import System, Terms
from ..theorem.multipliers import Multipliers
from .nearest import seed_of

# A candidate with residuals under this minimises the Lagrangian, to rounding.
STATIONARY = 1e-9
# Covers the error of the integration in the costs, relative to the cost's size.
ROUNDING = 1e-11


class Gap(NamedTuple):
    """The least cost is `optimum`, to within the `doubt`."""

    optimum: float
    doubt: float

    def to(self, cost: float) -> float:
        """A bound on the distance from `cost`, which may be lower where a constraint is missed."""
        return abs(cost - self.optimum) + self.doubt


def cost_gap(multipliers: Multipliers, worst: float, gain: float) -> Gap | None:
    """A value of the Lagrangian dual, which no feasible control can beat.

    The Lagrangian is convex, so the dual function's value at given multipliers is the Lagrangian at
    any trajectory that is stationary for them. That is the candidate itself if it is an extremal to
    rounding: `worst` is its largest residual, and `gain` what a Newton step would gain, in units.
    Otherwise shooting finds such a pair. None where it does not.
    """
    trajectory, sizes = multipliers.trajectory, multipliers.trajectory.sizes
    if multipliers.p0 and worst <= STATIONARY:
        slack = multipliers.forces @ trajectory.end_faces.slack
        stages, forces = trajectory.stages, multipliers.row_forces
        bounds = np.where(forces > 0, stages.upper, stages.lower)
        slack += np.sum(finite(forces * (bounds - trajectory.expansion.rows)))
        slack -= (multipliers.p[1:] * trajectory.defects).sum()
        doubt = (ROUNDING + worst) * sizes.cost + 2 * gain * sizes.cost_unit
        return Gap(trajectory.cost - float(slack), float(doubt))
    for system, start, smoothing in _starts(multipliers):
        if found := dual_value(system, start, smoothing):
            value, doubt = found
            return Gap(value, doubt + ROUNDING * system.scale.cost)
    return None


def _starts(multipliers: Multipliers) -> Iterator[tuple[System, Terms, float]]:
    """Where shooting may start, and with what smoothing: the nearest to the candidate first."""
    trajectory, near = multipliers.trajectory, seed_of(multipliers)
    system, start = seeded_system(trajectory.stages, near)
    for smoothing in (0.0, SHARP_ENOUGH, SOFTEST):
        yield system, start, smoothing
    for system, start in cold_systems(trajectory.stages, near):
        yield system, start, SOFTEST
