"""Small residuals certify nothing where the exact extremal is far away all the same."""

from dataclasses import replace

import numpy as np

from transcribe.numerics import EPSILON, largest

from ..motion.sizes import control_ranges
from ..motion.trajectory import Trajectory
from ..optimality.nearest import nearest_extremal, seed_of
from ..optimality.second_order import SecondVariation
from ..report import INCONCLUSIVE, UNKNOWN
from ..theorem.feasibility import on_interval, worst_entry
from .finding import Finding

# Residuals within the tolerance should leave the controls and the cost within about the tolerance
# of the exact extremal's. Where both are this many times further off, they certify nothing.
HIDDEN = 10.0
# Nor do they where a control is this many tolerances of its range away, whatever that costs.
FAR = 1e3
# A Newton step that is cut back at a bound, or damped, may be this many times too short.
UNDERSTATED = 10.0


def unamplified(finding: Finding, variation: SecondVariation, tolerance: float) -> Finding:
    """The finding of an extremal, unless the exact one has clearly other controls."""
    trajectory = variation.multipliers.trajectory
    m, change = trajectory.plant.m, variation.gain * trajectory.sizes.cost_unit
    needed = min(variation.control_step / HIDDEN, tolerance_that_hides(trajectory, change))
    if needed > tolerance:
        return amplified_in_cost(finding, change)
    moves = variation.control_changes[:, :m]
    ranges = control_ranges(trajectory.u[:, :m] + moves, trajectory.control_unit[:m])
    errors = np.abs(moves) / ranges
    if UNDERSTATED * largest(errors) > FAR * tolerance:
        if extremal := nearest_extremal(trajectory.plant, [seed_of(variation.multipliers)]):
            errors = extremal.errors(trajectory.u)
            errors, ranges = errors * extremal.isolated[: len(errors)], extremal.ranges
            finding = replace(finding, step=extremal.distance(trajectory.u, trajectory.cost))
        elif not variation.is_minimum():  # The step then means nothing.
            errors, finding = 0 * errors, replace(finding, step=None)
    if largest(errors) <= FAR * tolerance:
        return replace(finding, needs=max(finding.needs, needed, largest(errors) / FAR))
    k, j = worst_entry(errors)
    name = trajectory.plant.equations.controls[j]
    where = on_interval(trajectory, k)
    return _amplified(finding, f"{name} is {errors[k, j] * ranges[j]:.3g} away {where}")


def tolerance_that_hides(trajectory: Trajectory, change: float) -> float:
    """The least tolerance whose residuals can account for this change of the cost."""
    excess = change - 10 * EPSILON * trajectory.sizes.cost_unit
    return float(np.divide(excess, HIDDEN * trajectory.cost_at_stake)) if excess > 0 else 0.0


def amplified_in_cost(finding: Finding, change: float) -> Finding:
    return _amplified(finding, f"the controls are others, and the cost is about {change:.3g} away")


def _amplified(finding: Finding, difference: str) -> Finding:
    cause = (
        "Each condition holds to the tolerance, but this problem amplifies residuals: in the "
        f"exact extremal, {difference}."
    )
    return replace(finding, verdict=INCONCLUSIVE, cause=cause, optimality=UNKNOWN, unique=None)
