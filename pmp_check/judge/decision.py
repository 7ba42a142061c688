"""The verdict on a candidate at one tolerance, and the tolerance at which it passes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.model.candidate import Candidate
from transcribe.model.values import positive
from transcribe.stages.plant import Plant

from ..optimality.convexity import is_convex
from ..optimality.cost_gap import Gap, cost_gap
from ..report import EXTREMAL, INFEASIBLE
from ..theorem.supplied import Supplied
from .amplification import amplified_in_cost, tolerance_that_hides
from .readings import Examined, examine

TOLERANCE = 1e-6
# The tolerances that `passes_at` may be. Tighter ones are rounding, and a looser one says little.
POWERS = tuple(float(f"1e{exponent}") for exponent in range(-15, -1))


class Decision(NamedTuple):
    examined: Examined
    gap: Gap | None


def relative_tolerance(tol: Any) -> float:
    tolerance = positive(tol, "tolerance")
    if tolerance >= 1:
        raise InputError(
            f"tolerance: it is relative, so {tolerance:g} would pass anything; use less than 1"
        )
    return tolerance


def decide(
    plant: Plant, candidate: Candidate, tolerance: float, given: Supplied | None = None
) -> Decision:
    examined = examine(plant, candidate, tolerance, given)
    trajectory, finding = examined.trajectory, examined.finding
    if not trajectory or not finding.multipliers or finding.verdict == INFEASIBLE:
        return Decision(examined, None)
    if not is_convex(plant.equations):
        return Decision(examined, None)
    worst = finding.worst if finding.verdict == EXTREMAL else np.inf
    gap = cost_gap(finding.multipliers, worst, finding.gain)
    if gap and finding.verdict == EXTREMAL:
        excess = trajectory.cost - gap.optimum
        needed = tolerance_that_hides(trajectory, excess - gap.doubt)
        if needed > tolerance:
            finding = amplified_in_cost(finding, excess)
        examined = examined._replace(finding=replace(finding, needs=max(finding.needs, needed)))
    return Decision(examined, gap)


def least_power(above: float) -> float | None:
    return next((power for power in POWERS if power >= above), None)


def passing_tolerance(
    plant: Plant, candidate: Candidate, given: Supplied | None, tolerance: float, passed: bool
) -> float | None:
    """The least of the `POWERS` that the candidate passes, from its verdict at one tolerance."""

    def passes(power: float) -> bool:
        return decide(plant, candidate, power, given).examined.finding.passed

    least = None
    if passed:
        for power in reversed([power for power in POWERS if power <= tolerance]):
            if power < tolerance and not passes(power):
                break
            least = power
    return least or next((power for power in POWERS if power > tolerance and passes(power)), None)
