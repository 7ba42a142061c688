"""Bound the optimal cost of a convex problem by Lagrangian duality.

For multipliers of the right signs, no feasible control costs less than the dual function

    d(λ) = min over trajectories of L,    L = cost + Σ p·defect - Σ multiplier × slack.

L is convex, so its minimum is its value at any trajectory where it is stationary. No minimisation
is needed, only an extremal: the candidate itself, or one that shooting finds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.numerics import finite_or_zero

from ..certify.multipliers import PmpMultipliers
from ..shooting.newton import INITIAL_SMOOTHING, SMALL_SMOOTHING, dual_value
from ..shooting.solver import cold_systems, seeded_system
from ..shooting.system import ShootingIterate, ShootingSystem
from .nearest import make_seed

# A candidate with residuals up to this minimises the Lagrangian, to rounding.
MAX_STATIONARY_RESIDUAL = 1e-9
# Covers the error of the integration in the costs, relative to the cost's scale.
COST_INTEGRATION_RTOL = 1e-11


class DualBound(NamedTuple):
    """The least feasible cost is `optimum`, to within `uncertainty`. The cost is minimised."""

    optimum: float
    uncertainty: float

    def distance_to(self, cost: float) -> float:
        """Return a bound on how far `cost` is from the optimal cost.

        It may be on either side, since a candidate that violates a constraint can cost less.
        """
        return abs(cost - self.optimum) + self.uncertainty


def dual_bound(
    multipliers: PmpMultipliers, worst_residual: float, predicted_decrease: float
) -> DualBound | None:
    """Return the optimal cost of a convex problem with its uncertainty, or None if not found.

    Where the candidate is a normal extremal to rounding, that is its Lagrangian. Otherwise shooting
    seeks an extremal.

    Args:
        multipliers: those of the candidate, with its trajectory.
        worst_residual: the candidate's largest relative residual; inf if it is no extremal.
        predicted_decrease: how much a Newton step would lower its cost, over the nominal cost.
    """
    trajectory, scales = multipliers.trajectory, multipliers.trajectory.scales
    if multipliers.p0 and worst_residual <= MAX_STATIONARY_RESIDUAL:
        staged, on_rows = trajectory.staged, multipliers.on_rows
        bounds = np.where(on_rows > 0, staged.upper, staged.lower)
        duality_gap = multipliers.on_end_faces @ trajectory.end_faces.slack
        duality_gap += np.sum(finite_or_zero(on_rows * (bounds - trajectory.evaluation.rows)))
        duality_gap -= (multipliers.p[1:] * trajectory.defects).sum()
        uncertainty = (COST_INTEGRATION_RTOL + worst_residual) * scales.cost
        uncertainty += 2 * predicted_decrease * scales.cost_nominal
        return DualBound(trajectory.cost - float(duality_gap), float(uncertainty))
    for system, start, smoothing in _shooting_starts(multipliers):
        if found := dual_value(system, start, smoothing):
            optimum, uncertainty = found
            return DualBound(optimum, uncertainty + COST_INTEGRATION_RTOL * system.nominals.cost)
    return None


def _shooting_starts(
    multipliers: PmpMultipliers,
) -> Iterator[tuple[ShootingSystem, ShootingIterate, float]]:
    """Yield each (system, start, smoothing) to try: the candidate first, and then cold starts."""
    staged = multipliers.trajectory.staged
    seed = make_seed(multipliers)
    system, start = seeded_system(staged, seed)
    for smoothing in (0.0, SMALL_SMOOTHING, INITIAL_SMOOTHING):
        yield system, start, smoothing
    for system, start in cold_systems(staged, seed):
        yield system, start, INITIAL_SMOOTHING
