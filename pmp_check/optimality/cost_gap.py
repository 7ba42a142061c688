"""How much better than a candidate the optimum of a convex problem can be."""

from typing import NamedTuple

from ..judge.finding import Finding
from ..motion.trajectory import Trajectory
from ..report import EXTREMAL
from ..shooting.newton import dual_value
from ..shooting.solver import systems_near
from ..shooting.system import Path

# A candidate with residuals under this minimises the Lagrangian, to rounding.
STATIONARY = 1e-9
# Covers the error of the integration in the costs, relative to the cost's size.
ROUNDING = 1e-11


class Gap(NamedTuple):
    """The bound is the sum: the distance to a dual value, and the doubt in that value."""

    distance: float
    doubt: float


def cost_gap(trajectory: Trajectory, finding: Finding) -> Gap | None:
    """The candidate's cost less a value of the Lagrangian dual, which no feasible control can beat.

    The Lagrangian is convex, so the dual function's value at given multipliers is the Lagrangian at
    any trajectory that is stationary for them. That is the candidate itself if it is an extremal to
    rounding. Otherwise shooting finds such a pair. None where it does not.
    """
    multipliers, sizes = finding.multipliers, trajectory.sizes
    assert multipliers
    worst = finding.worst
    if finding.verdict == EXTREMAL and worst <= STATIONARY:
        slack = (
            multipliers.forces @ trajectory.ends.slack
            - (multipliers.p[1:] * trajectory.defects).sum()
        )
        doubt = (ROUNDING + worst) * sizes.cost + 2 * finding.gain * sizes.cost_unit
        return Gap(max(float(slack), 0.0), float(doubt))
    near = Path(trajectory.times, trajectory.x, trajectory.u, multipliers.p * multipliers.p0**2)
    for system, start, smoothing in systems_near(
        trajectory.model, trajectory.schedule, near, also_cold=True
    ):
        if found := dual_value(system, start, smoothing):
            value, doubt = found
            return Gap(
                float(max(trajectory.cost - value, 0.0)), float(doubt + ROUNDING * system.cost_unit)
            )
    return None
