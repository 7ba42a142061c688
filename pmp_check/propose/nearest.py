"""Find the exact extremal near a trajectory, and measure how far given controls are from it.

An extremal solves Theorem 1, the sampled-data maximum principle. It is normal if the cost has the
weight p0 = -1. A seed is a trajectory to start from, with m controls on each of K intervals.

Small residuals bound only the backward error. The distance to an exact extremal is the forward
error, and two local methods are tried for it. Shooting comes first: its semismooth Newton steps
guess the active set, and seek any stationary point. Where that guess fails, SQP finds the active
set and goes downhill. Both run in the loop of refinement.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np

from transcribe.linalg.kkt import KktFactorisation
from transcribe.numerics import Array, max_norm
from transcribe.refinement.pieces import RESTING_RTOL
from transcribe.refinement.sqp import solve_sqp
from transcribe.staged.model import Multipliers, StagedModel, Trajectory
from transcribe.staged.problem import StagedProblem
from transcribe.staged.splitting import split_kinks

from ..certify.convexity import is_convex
from ..certify.feasibility import worst_entry
from ..certify.multipliers import PmpMultipliers
from ..certify.sizes import control_ranges
from ..report import Distance
from ..shooting.solver import extremal_near, refine_seed, seeded_system
from ..shooting.system import (
    DUAL_REGULARISATION,
    ShootingIterate,
    ShootingSystem,
)

# Controls within this fraction of their range of an extremal are so close that no other is sought.
CLOSE_CONTROL_RTOL = 1e-2
# From a seed that is near an extremal, SQP converges in fewer steps than this.
MAX_SQP_STEPS = 20
# An extremal that takes over this many times as long as its seed is not near it.
MAX_HORIZON_RATIO = 10.0
# Scaled curvature and multipliers under this are within the error of the integration.
ISOLATION_TOLERANCE = 1e-11
# After this many inverse iterations, only directions without curvature are left of a vector.
ISOLATION_ITERATIONS = 4
# A control is isolated if those iterations reduce a random change of order 1 in it to this.
MAX_ISOLATED_CHANGE = 1e-5


class Extremal:
    """A normal extremal: a `trajectory` of the `staged` problem, from converged shooting or SQP.

    `controls` (K, m) are the user's own, without the lengths of free sampling intervals.
    """

    def __init__(self, staged: StagedProblem, trajectory: Trajectory) -> None:
        self.staged = staged
        self.trajectory = trajectory
        self.controls = trajectory.u[:, : staged.model.m]

    @cached_property
    def shooting_system(self) -> tuple[ShootingSystem, ShootingIterate]:
        """The shooting equations, and their unknowns at this extremal. Held kinks are split."""
        staged, trajectory = self.staged, self.trajectory
        if split := split_kinks(staged.model):
            pieces = split.pieces_along(trajectory, RESTING_RTOL)
            staged = StagedProblem(split.restricted(pieces), staged.schedule)
            trajectory = split.lift(trajectory)
        return seeded_system(staged, trajectory)

    @cached_property
    def ranges(self) -> Array:
        """(m,): the range of each control, by which `errors` divides a difference in it."""
        model = self.staged.model
        system, _ = self.shooting_system
        return control_ranges(self.controls, system.nominals.z[model.nx :][: model.m])

    @cached_property
    def isolated(self) -> Array:
        """(K, m): the mask of the controls that the linearised equations determine uniquely.

        A distance to the extremal means something only in those. Inverse iteration with the KKT
        matrix, under a small primal regularisation, reduces a random change of the variables to its
        part in the null space. A control that this part moves is not isolated.
        """
        system, (point, scaled, _) = self.shooting_system
        is_equality = scaled.lower == scaled.upper
        active = is_equality | (np.abs(point.multipliers) > ISOLATION_TOLERANCE)
        factorisation = KktFactorisation(
            scaled.lagrangian_hessian(point.multipliers),
            scaled.jacobian,
            1.0 - active,
            DUAL_REGULARISATION,
            ISOLATION_TOLERANCE,
        )
        change = np.random.default_rng(0).normal(size=system.layout.variable_count)
        for _ in range(ISOLATION_ITERATIONS):
            change, _ = factorisation.solve(ISOLATION_TOLERANCE * change, np.zeros(len(active)))
        control_indices = system.layout.controls[:, : self.staged.model.m]
        return np.abs(change[control_indices]) <= MAX_ISOLATED_CHANGE

    def errors(self, controls: Array) -> Array:
        """Return |controls - the extremal's| / `ranges`, of shape (intervals that both have, m)."""
        common = min(len(controls), len(self.controls))
        difference = controls[:common, : len(self.ranges)] - self.controls[:common]
        return np.abs(difference) / self.ranges

    def distance(self, controls: Array, cost: float | None) -> Distance:
        """Return how far `controls` (K, m) and their `cost` are from the extremal's.

        `cost` is in the sign that is minimised, or None if unknown. The difference in cost is
        returned in the sign of the user's objective. The distance in the controls is None if the
        largest difference, absolute or relative, is in a control that is not isolated.
        """
        cost_difference = None
        if cost is not None:
            sign = self.staged.model.equations.sign
            cost_difference = sign * (cost - self.trajectory.cost) + 0.0  # Turns -0.0 into 0.0.
        errors = self.errors(controls)
        differences = errors * self.ranges
        k, j = worst_entry(differences)
        if not (self.isolated[k, j] and self.isolated[worst_entry(errors)]):
            return Distance(None, None, cost_difference)
        return Distance(float(differences[k, j]), k, cost_difference)


def make_seed(multipliers: PmpMultipliers) -> Trajectory:
    """Return the multipliers' trajectory as a seed. It carries the multipliers unless p0 = 0."""
    candidate = multipliers.trajectory
    seed = Trajectory(candidate.times, candidate.x, candidate.u)
    if not multipliers.p0:
        return seed
    on_omega = multipliers.on_rows[:, : candidate.staged.control_rows.row_count]
    normal = Multipliers(multipliers.p, on_omega, multipliers.on_end_rows, multipliers.on_points)
    return seed._replace(multipliers=normal)


def nearest_extremal(model: StagedModel, seeds: Iterable[Trajectory]) -> Extremal | None:
    """Return, of the extremals found, the one whose controls are nearest its seed's, or None.

    Shooting and then SQP are tried from each seed. The search ends at the first extremal within
    `CLOSE_CONTROL_RTOL` of its seed. On a convex problem it ends at the first extremal of all,
    since each is an optimum.
    """
    best, least_error = None, np.inf
    for seed in seeds:
        for method in (shoot_to_extremal, sqp_to_extremal):
            found = _solve_from_seed(model, seed, method)
            if found and (error := max_norm(found.errors(seed.u))) < least_error:
                best, least_error = found, error
            if least_error <= CLOSE_CONTROL_RTOL or (best and is_convex(model.equations)):
                return best
    return best


def _solve_from_seed(
    model: StagedModel,
    seed: Trajectory,
    method: Callable[[StagedProblem, Trajectory], Trajectory | None],
) -> Extremal | None:
    """Return the extremal to which `method` converges from `seed`, or None.

    With a fixed sampling period, a free final time that is found may need another number of
    intervals. The method then runs once more, with that number. An extremal is refused if it has an
    interval of no length, or lasts far longer than the seed.
    """
    grid = model.equations.grid
    intervals = len(seed.u)
    for _ in range(2 if grid.has_free_interval_count else 1):
        staged = StagedProblem(model, grid.relaxed_schedule(intervals))
        trajectory = method(staged, seed)
        if trajectory is None:
            return None
        final_time = trajectory.times[-1]
        if not 0 < final_time <= MAX_HORIZON_RATIO * seed.times[-1]:
            return None
        if grid.intervals_until(final_time) == intervals:
            if not (np.diff(trajectory.times) > 0).all():
                return None
            return Extremal(staged, trajectory)
        intervals = grid.intervals_until(final_time)
        final_time = grid.schedule(intervals).clip_starting_final_time(final_time)
        seed = seed._replace(times=seed.times * (final_time / seed.times[-1]))
    return None


def shoot_to_extremal(staged: StagedProblem, seed: Trajectory) -> Trajectory | None:
    """Return the normal extremal to which shooting leads from `seed`, or None.

    SQP resolves finer, so it adds the last digits, unless it leaves that extremal for a lower one.
    """
    found = extremal_near(staged, seed)
    finer = found and sqp_to_extremal(staged, found)
    if not (found and finer):
        return found
    if not finer.cost < found.cost:
        return finer
    has_left = max_norm(Extremal(staged, found).errors(finer.u)) > CLOSE_CONTROL_RTOL
    return found if has_left else finer


def sqp_to_extremal(staged: StagedProblem, seed: Trajectory) -> Trajectory | None:
    """Return the normal extremal to which SQP leads from `seed`, downhill, or None."""
    return refine_seed(staged, seed, partial(solve_sqp, steps=MAX_SQP_STEPS))
