"""Bound the optimal cost of a convex problem by Lagrangian duality.

For multipliers of the right signs, no feasible control costs less than the dual function

    d(λ) = min over trajectories of L,    L = cost + Σ p·defect - Σ multiplier × slack.

Here p are the costates, the defects are those of the dynamics, and each inequality has a slack. L
is convex, so its minimum is its value at any trajectory where it is stationary. No minimisation is
needed, only a normal extremal: a solution of the maximum principle in which the cost has the weight
p0 = -1. That is the candidate (the answer being checked), or one that shooting finds.
"""

from collections.abc import Iterator
from typing import NamedTuple

from transcribe.numerics import max_norm

from ..certify.forward_error import Step
from ..certify.multipliers import PmpMultipliers
from ..shooting.newton import INITIAL_SMOOTHING, SMALL_SMOOTHING, dual_value
from ..shooting.solver import cold_systems, seeded_system
from ..shooting.system import ShootingIterate, ShootingSystem
from .nearest import make_seed

# Over a step up to this, in local sizes, the cost is taken to be nearly quadratic.
MAX_QUADRATIC_STEP = 1e-6
# Covers the error of the integration in the costs, relative to the cost's scale.
COST_INTEGRATION_RTOL = 1e-11


class DualBound(NamedTuple):
    """The least feasible cost, to an estimated `uncertainty`. A maximised objective is negated."""

    optimum: float
    uncertainty: float

    def distance_to(self, cost: float) -> float:
        """Return a bound on how far `cost` is from the optimal cost.

        It may be on either side, since a candidate that violates a constraint can cost less.
        """
        return abs(cost - self.optimum) + self.uncertainty


def dual_bound(multipliers: PmpMultipliers, step: Step | None, passes: bool) -> DualBound | None:
    """Return the optimal cost of a convex problem with its uncertainty, or None if not found.

    If the candidate `passes` with a short SQP `step`, that leads to the extremal. Otherwise
    shooting seeks one from the candidate's `multipliers`.
    """
    trajectory = multipliers.trajectory
    step = step if step and step.is_accurate else None
    integration_error = COST_INTEGRATION_RTOL * trajectory.sizes.cost
    if step and passes and max_norm(step.variables) <= MAX_QUADRATIC_STEP:
        # The step is exact for a quadratic cost. One that is flatter has a little more to gain.
        uncertainty = abs(step.cost_change) + step.cost_rounding + integration_error
        return DualBound(trajectory.cost + step.cost_change, uncertainty)
    for system, start, smoothing in _shooting_starts(multipliers):
        if found := dual_value(system, start, smoothing):
            optimum, uncertainty = found
            # Shooting may stop at a violation that the step prices as dear.
            unseen = 0.0
            if step and step.cost_change > 0:
                unseen = max(trajectory.cost + step.cost_change - optimum, 0)
            return DualBound(optimum, uncertainty + unseen + integration_error)
    return None


def _shooting_starts(
    multipliers: PmpMultipliers,
) -> Iterator[tuple[ShootingSystem, ShootingIterate, float]]:
    """Yield each (system, start, smoothing) to try: the candidate first, and then cold starts.

    The smoothing rounds off complementarity, to help a poor start. Cold means zero multipliers.
    """
    staged = multipliers.trajectory.staged
    seed = make_seed(multipliers)
    system, start = seeded_system(staged, seed)
    for smoothing in (0.0, SMALL_SMOOTHING, INITIAL_SMOOTHING):
        yield system, start, smoothing
    for system, start in cold_systems(staged, seed):
        yield system, start, INITIAL_SMOOTHING
