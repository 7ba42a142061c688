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

import numpy as np

from transcribe.numerics import finite_or_zero

from ..certify.multipliers import PmpMultipliers
from ..shooting.newton import INITIAL_SMOOTHING, SMALL_SMOOTHING, dual_value
from ..shooting.solver import cold_systems, seeded_system
from ..shooting.system import ShootingIterate, ShootingSystem
from .nearest import make_seed

# A candidate with relative residuals up to this is taken to minimise the Lagrangian.
MAX_STATIONARY_RESIDUAL = 1e-9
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


def dual_bound(
    multipliers: PmpMultipliers, worst_residual: float, predicted_decrease: float
) -> DualBound | None:
    """Return the optimal cost of a convex problem with its uncertainty, or None if not found.

    If the candidate is a normal extremal, to `MAX_STATIONARY_RESIDUAL`, the optimal cost is the
    Lagrangian L at the candidate. Otherwise shooting seeks an extremal. Convexity is assumed.

    Args:
        multipliers: those of the candidate, with its trajectory.
        worst_residual: the candidate's largest relative residual; inf if it is no extremal.
        predicted_decrease: how much a Newton step would lower its cost, over the nominal cost.
    """
    trajectory, scales = multipliers.trajectory, multipliers.trajectory.scales
    if multipliers.p0 and worst_residual <= MAX_STATIONARY_RESIDUAL:
        staged, on_rows = trajectory.staged, multipliers.on_rows
        # A multiplier is positive on its row's upper bound. `finite_or_zero` drops 0 × inf.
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
