"""What can be claimed of an extremal: that its residuals mean something, and what kind it is."""

from dataclasses import replace

import numpy as np

from ..motion.smoothness import grazes, rests_on_switch
from ..motion.trajectory import Trajectory
from ..optimality.convexity import is_convex
from ..optimality.second_order import SecondVariation
from ..report import GLOBAL, INFEASIBLE, LOCAL, SADDLE, UNKNOWN, Condition, Distance
from ..theorem import conditions as theorem
from ..theorem import degeneracy
from ..theorem.feasibility import worst_entry
from ..theorem.fit import Fit
from .amplification import unamplified
from .finding import Finding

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
    unique = not spare and not degeneracy.has_spare_contacts(fit, multipliers, tolerance)
    finding = replace(finding, conditions=conditions, unique=unique, gain=variation.gain)
    descent, optimality = None, UNKNOWN
    if is_convex(trajectory.plant.equations):
        optimality = GLOBAL
    elif not rests_on_switch(trajectory, tolerance):
        if variation.is_minimum():
            optimality = UNKNOWN if _may_add_interval(trajectory, tolerance) else LOCAL
        elif descent := variation.descent(spare):
            is_sure = degeneracy.tangents_are_feasible(fit, tolerance)
            direction = np.hstack([descent[0][:-1], descent[1]])
            if is_sure and not grazes(trajectory, tolerance, direction):
                optimality = SADDLE
    cause = f"{finding.cause} {_OPTIMALITY[optimality]}"
    finding = replace(finding, cause=cause, optimality=optimality)
    if optimality == SADDLE:
        return replace(finding, descent=descent)
    # A tighter tolerance must still count each face that bears a force as touched.
    distances = np.append(trajectory.face_distances, trajectory.end_distances)
    needs = max(finding.worst, distances[variation.pressed].max(initial=0))
    finding = replace(finding, step=_step(variation), needs=needs)
    return unamplified(finding, variation, tolerance)


def _step(variation: SecondVariation) -> Distance:
    plant = variation.multipliers.trajectory.plant
    moves = np.abs(variation.control_changes[:, : plant.m])
    k, j = worst_entry(moves)
    return Distance(float(moves[k, j]), k, -plant.equations.sign * variation.cost_change + 0.0)


def _may_add_interval(trajectory: Trajectory, tolerance: float) -> bool:
    """Whether a slightly later final time brings one more control, which the test did not vary."""
    grid, end = trajectory.plant.equations.grid, trajectory.times[-1] * (1 + tolerance)
    return bool(grid.free and end < grid.span[1] and grid.intervals_until(end) > len(trajectory.u))
