"""The exact extremal near a trajectory, and how far the controls are from it.

Approach an extremal by quadratic programs, where shooting cannot find what binds.

Shooting's Newton steps guess which bounds are active, and seek any stationary point. Each step here
solves the linearised problem with its inequalities, and goes downhill.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from transcribe.linalg.kkt import KktFactorisation, QuadraticProgram
from transcribe.linalg.qp import solve_qp
from transcribe.numerics import Array, max_norm
from transcribe.staged.exchange import MIN_EXCHANGE_STEP, exchange_points
from transcribe.staged.model import Multipliers, StagedModel, Trajectory
from transcribe.staged.problem import StagedProblem
from transcribe.staged.scaling import PrimalDual, dual_infeasibility, primal_infeasibility

from ..certify.convexity import is_convex
from ..certify.feasibility import worst_entry
from ..certify.multipliers import PmpMultipliers
from ..certify.scales import control_ranges
from ..report import Distance
from ..shooting.newton import FINE_TOLERANCE, STEP_NOISE
from ..shooting.solver import extremal_near, seeded_system
from ..shooting.system import (
    DUAL_REGULARISATION,
    PRIMAL_REGULARISATION,
    ShootingIterate,
    ShootingSystem,
)

# Controls within this share of their range of an extremal are close to it, and to no other.
CLOSE = 1e-2
# Scaled curvature and forces under this are within the error of the integration.
FLAT = 1e-11
# After this many damped steps, only a direction without curvature keeps this share of itself.
STEPS, KEPT = 4, 1e-5
# An extremal that takes over this many times as long as the trajectory is not near it.
LONGEST = 10.0

# Near an extremal, fewer steps than this converge.
MAX_SQP_ITERATIONS = 15
# A step of more units than this leaves the neighbourhood.
MAX_SQP_STEP = 3.0


class Extremal:
    """A `path` that solves Theorem 1 to rounding, with p0 = -1."""

    def __init__(self, staged: StagedProblem, trajectory: Trajectory) -> None:
        self.staged, self.trajectory = staged, trajectory
        self.controls = trajectory.u[:, : staged.model.m]

    @cached_property
    def shooting_system(self) -> tuple[ShootingSystem, ShootingIterate]:
        """The equations of shooting, and their unknowns at this extremal."""
        return seeded_system(self.staged, self.trajectory)

    @cached_property
    def ranges(self) -> Array:
        """(m,): what a difference in each control is measured by."""
        model, nominals = self.staged.model, self.shooting_system[0].nominals
        return control_ranges(self.controls, nominals.z[model.nx :][: model.m])

    @cached_property
    def isolated(self) -> Array:
        """(K, m): the controls that have the same value in every extremal nearby.

        A damped Newton step undoes a change of the variables, but for its part along which the
        equations still hold.
        """
        system, (point, scaled, _) = self.shooting_system
        held = (scaled.lower == scaled.upper) | (np.abs(point.multipliers) > FLAT)
        factorisation = KktFactorisation(
            scaled.lagrangian_hessian(point.multipliers),
            scaled.jacobian,
            1.0 - held,
            DUAL_REGULARISATION,
            FLAT,
        )
        change = np.random.default_rng(0).normal(size=system.layout.variable_count)
        for _ in range(STEPS):
            change = factorisation.solve(FLAT * change, np.zeros(len(held)))[0]
        return np.abs(change[system.layout.controls[:, : self.staged.model.m]]) <= KEPT

    def errors(self, controls: Array) -> Array:
        """(intervals that both have, m): the size of the difference, as a share of each range."""
        common = min(len(controls), len(self.controls))
        difference = controls[:common, : len(self.ranges)] - self.controls[:common]
        return np.abs(difference) / self.ranges

    def distance(self, controls: Array, cost: float | None) -> Distance:
        """From these controls, whose `cost` is one that is minimised."""
        loss = None
        if cost is not None:
            loss = self.staged.model.equations.sign * (cost - self.trajectory.cost) + 0.0
        errors = self.errors(controls)
        differences = errors * self.ranges
        k, j = worst_entry(differences)
        if not (self.isolated[k, j] and self.isolated[worst_entry(errors)]):
            return Distance(None, None, loss)
        return Distance(float(differences[k, j]), k, loss)


def nearest_extremal(model: StagedModel, seeds: Iterable[Trajectory]) -> Extremal | None:
    """Of the extremals that the seeds lead to, that whose controls are nearest to theirs."""
    best, least = None, np.inf
    for seed in seeds:
        for method in (extremal_near, sqp_to_extremal):
            found = _reached(model, seed, method)
            if found and (error := max_norm(found.errors(seed.u))) < least:
                best, least = found, error
            if least <= CLOSE or (best and is_convex(model.equations)):
                return best
    return best


def _reached(
    model: StagedModel,
    seed: Trajectory,
    method: Callable[[StagedProblem, Trajectory], Trajectory | None],
) -> Extremal | None:
    grid = model.equations.grid
    # With a fixed period, the best final time may need another number of intervals.
    count = len(seed.u)
    for _ in range(1 + grid.counts_intervals):
        staged = StagedProblem(model, grid.unconfined(count))
        trajectory = method(staged, seed)
        if trajectory is None or not 0 < trajectory.times[-1] <= LONGEST * seed.times[-1]:
            return None
        if grid.intervals_until(trajectory.times[-1]) == count:
            return (
                _sharpened(Extremal(staged, trajectory))
                if (np.diff(trajectory.times) > 0).all()
                else None
            )
        count = grid.intervals_until(trajectory.times[-1])
        end = grid.schedule(count).well_inside(trajectory.times[-1])
        seed = seed._replace(times=seed.times * (end / seed.times[-1]))
    return None


def _sharpened(extremal: Extremal) -> Extremal:
    """Shooting stops at a small residual, which leaves digits open where the cost is very flat."""
    system, iterate = extremal.shooting_system
    if max_norm(system.newton_step(iterate, 0.0).variables) <= STEP_NOISE:
        return extremal
    trajectory = sqp_to_extremal(extremal.staged, extremal.trajectory)
    return Extremal(extremal.staged, trajectory) if trajectory else extremal


def make_seed(multipliers: PmpMultipliers) -> Trajectory:
    """The trajectory as a start for shooting, with the multipliers if they are normal."""
    trajectory = multipliers.trajectory
    path = Trajectory(trajectory.times, trajectory.x, trajectory.u)
    if not multipliers.p0:
        return path
    on_omega = multipliers.on_rows[:, : trajectory.staged.control_rows.rows]
    forces = Multipliers(multipliers.p, on_omega, multipliers.on_end_rows, multipliers.on_points)
    return path._replace(multipliers=forces)


def sqp_to_extremal(staged: StagedProblem, seed: Trajectory) -> Trajectory | None:
    """The extremal to which the steps lead, if it solves Theorem 1 as shooting's answers must."""
    system, iterate = seeded_system(staged, seed)
    last = np.inf
    for _ in range(MAX_SQP_ITERATIONS):
        point, scaled = iterate.point, iterate.scaled
        rows = scaled.jacobian, scaled.values, scaled.lower, scaled.upper
        program = QuadraticProgram(
            scaled.lagrangian_hessian(point.multipliers),
            scaled.gradient,
            *rows,
            DUAL_REGULARISATION,
            PRIMAL_REGULARISATION,
            True,
        )
        if system.norm(iterate, 0.0) == np.inf or not (
            solution := solve_qp(program, point.multipliers)
        ):
            return None
        length = max_norm(solution.step)
        if not length < MAX_SQP_STEP:
            return None
        iterate = system.take_step(
            iterate, PrimalDual(solution.step, solution.multipliers - point.multipliers)
        )
        if length > MIN_EXCHANGE_STEP:
            evaluation = exchange_points(
                system.refine_mesh(iterate, FINE_TOLERANCE).scaled.evaluation, system.nominals
            )
            trajectory, system = (
                system.unscale(iterate),
                ShootingSystem(evaluation, system.nominals),
            )
            iterate = system.evaluate(system.scaling.scale(trajectory), evaluation)
        miss = max(
            primal_infeasibility(iterate.scaled),
            dual_infeasibility(iterate.scaled, iterate.point.multipliers),
        )
        if miss <= 1 and (length < STEP_NOISE or length > last):
            return system.unscale(iterate)
        last = length
    return None
