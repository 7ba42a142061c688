"""What can be claimed of an extremal: that its residuals mean something, and what kind it is."""

from dataclasses import replace

import numpy as np

from ..motion.smoothness import rests_on_switch
from ..motion.trajectory import Trajectory
from ..optimality.convexity import is_convex
from ..optimality.second_order import SecondVariation
from ..report import GLOBAL, INCONCLUSIVE, INFEASIBLE, LOCAL, SADDLE, UNKNOWN, Condition
from ..theorem import conditions as theorem
from ..theorem import degeneracy
from ..theorem.fit import Fit
from .finding import Finding

# Residuals within the tolerance should leave the controls and the cost within about the tolerance
# of the exact extremal's. Where both are this many times further off, they certify nothing.
HIDDEN = 10.0

_OPTIMALITY = {
    GLOBAL: "The problem is convex, so this is a global optimum.",
    LOCAL: "The second-order test shows a strict local optimum; a better one may lie elsewhere.",
    SADDLE: "But it is a saddle, not an optimum: the cost improves along a feasible direction.",
    UNKNOWN: "The second-order test is degenerate here, so it may or may not be an optimum.",
}


def qualified(finding: Finding, fit: Fit, tolerance: float) -> Finding:
    """Make sure that small residuals mean what they seem to, and classify the extremal."""
    multipliers, conditions = finding.multipliers, dict(finding.conditions)
    assert multipliers
    trajectory = multipliers.trajectory
    for name, worth in theorem.worth_of_misses(multipliers).items():
        cause = (
            f"The miss in the {name} condition is small beside the states, but it is worth "
            f"{worth * trajectory.sizes.cost:.3g} of cost."
        )
        conditions[name] = Condition(
            max(worth, conditions[name].residual), tolerance, conditions[name].interval, cause
        )
        if not conditions[name].holds:
            return replace(finding, verdict=INFEASIBLE, cause=cause, conditions=conditions)
    variation = SecondVariation(multipliers, tolerance)
    spare = degeneracy.spare_multipliers(fit, multipliers, tolerance)
    finding = replace(finding, conditions=conditions, unique=not spare, gain=variation.gain)
    descent, optimality = None, UNKNOWN
    if is_convex(trajectory.plant.equations):
        optimality = GLOBAL
    elif not rests_on_switch(trajectory, tolerance):
        if variation.is_minimum():
            optimality = UNKNOWN if _may_add_interval(trajectory, tolerance) else LOCAL
        elif descent := variation.descent(spare):
            is_sure = degeneracy.tangents_are_feasible(fit, tolerance)
            optimality = SADDLE if is_sure and not trajectory.grazes(tolerance) else UNKNOWN
    change = variation.gain * trajectory.sizes.cost_unit
    far = variation.control_step > HIDDEN * tolerance
    if optimality != SADDLE and far and is_material(trajectory, change, tolerance):
        return amplified(finding, change)
    cause = f"{finding.cause} {_OPTIMALITY[optimality]}"
    return replace(
        finding,
        cause=cause,
        optimality=optimality,
        descent=descent if optimality == SADDLE else None,
    )


def is_material(trajectory: Trajectory, change: float, tolerance: float) -> bool:
    """Whether a change of the cost is more than residuals within the tolerance should hide."""
    rounding = 10 * np.finfo(float).eps * trajectory.sizes.cost_unit
    return bool(change > HIDDEN * tolerance * trajectory.cost_at_stake + rounding)


def amplified(finding: Finding, change: float) -> Finding:
    cause = (
        "Each condition holds to the tolerance, but this problem amplifies residuals: the exact "
        "extremal has "
        f"other controls, and a cost about {change:.3g} away. Use a tighter tolerance to see where "
        "they differ."
    )
    return replace(finding, verdict=INCONCLUSIVE, cause=cause, optimality=UNKNOWN, unique=None)


def _may_add_interval(trajectory: Trajectory, tolerance: float) -> bool:
    """Whether a slightly later final time brings one more control, which the test did not vary."""
    grid, end = trajectory.plant.equations.grid, trajectory.times[-1] * (1 + tolerance)
    return bool(grid.free and end < grid.span[1] and grid.intervals_until(end) > len(trajectory.u))
