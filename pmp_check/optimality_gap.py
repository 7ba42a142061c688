"""How much better than a candidate the optimum of a convex problem can be."""

import numpy as np

from .checker.multipliers import Multipliers
from .checker.report import EXTREMAL
from .checker.trajectory import Trajectory
from .checker.verdict import Finding, judge
from .shooting.solver import extremal_near, from_nothing
from .shooting.system import Path

# A trajectory with residuals under this minimises the Lagrangian, to rounding.
STATIONARY = 1e-9
# Covers the error of the integration in the two costs, relative to the cost's size.
ROUNDING = 1e-11


def cost_gap(trajectory: Trajectory, finding: Finding) -> float | None:
    """The candidate's cost less a value of the Lagrangian dual, which no feasible control can beat.

    The Lagrangian is convex, so the dual function's value at given multipliers is the Lagrangian at
    any trajectory that is stationary for them. That is the candidate itself if it is an extremal to
    rounding. Otherwise shooting from it finds such a pair. None where it does not.
    """
    if not _stationary(finding):
        p = finding.multipliers.p if finding.multipliers else 0 * trajectory.x
        model, schedule = trajectory.model, trajectory.schedule
        path = extremal_near(model, schedule, Path(trajectory.times, trajectory.x, trajectory.u, p))
        path = path or from_nothing(model, schedule)
        if not path or not _stationary(
            finding := judge(Trajectory(model, schedule, path.x, path.u), 1e3 * STATIONARY)
        ):
            return None
    assert finding.multipliers
    return max(trajectory.cost - _dual_value(finding.multipliers), 0.0) + _allowance(
        finding.multipliers, finding
    )


def _stationary(finding: Finding) -> bool:
    return finding.verdict == EXTREMAL and all(
        c.residual <= STATIONARY for c in finding.conditions.values()
    )


def _dual_value(multipliers: Multipliers) -> float:
    trajectory = multipliers.trajectory
    defects = np.sum(multipliers.p[1:] * trajectory.defects)
    return float(trajectory.cost + defects - multipliers.forces @ trajectory.ends.slack)


def _allowance(multipliers: Multipliers, finding: Finding) -> float:
    """What the residuals that remain could still be worth."""
    sizes = multipliers.trajectory.sizes
    worst = max(condition.residual for condition in finding.conditions.values())
    return (ROUNDING + worst) * sizes.cost + 2 * max(finding.gain, 0) * sizes.cost_unit
