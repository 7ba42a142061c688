"""Solve the shooting equations by a damped semismooth Newton method, with smoothing continuation.

The equations F(w) = 0 are the maximum principle, with complementarity written by a projection, and
w is the scaled variables and multipliers. Near a solution, Newton's method on F finds the active
set by itself. From far away it can cycle between active sets, so the corners of F are first rounded
off by a smoothing μ (see `system`), and the solutions are followed as μ falls to 0.

The line search is nonmonotone, because the residual often rises when the active set changes. The
step length α is halved from 1 until

    |F(w + α d)| <= (1 - α / 1000) × max(the last three residual norms, RESIDUAL_NOISE).
"""

import logging
from dataclasses import dataclass

import numpy as np

from transcribe import log
from transcribe.numerics import max_norm
from transcribe.refinement.nlp import Nlp, NlpPoint
from transcribe.refinement.status import Result, Status
from transcribe.staged.scaling import PrimalDual

from .system import ShootingIterate, ShootingSystem

logger = logging.getLogger(__name__)

# A step under this, in the scaled variables, is the last if it leaves only noise in the residual.
SHOOTING_STEP_TOLERANCE = 1e-11
# So is a step under this that has stopped shrinking, since rounding alone can cause it.
STEP_NOISE = 1e-8
# A residual under this is all rounding. Steps from it would only wander, where the controls are
# singular.
SHOOTING_RESIDUAL_TOLERANCE = 1e-12
# A start with a residual under this is accepted where Newton's method cannot improve on it.
ACCEPTABLE_START_RESIDUAL = 2e-9
# The residual may always rise to this, which rounding alone can cause.
RESIDUAL_NOISE = 1e-8

# The tolerance of the integration on the way to a solution, where a cheap mesh will do.
COARSE_TOLERANCE = 1e-5
# The tolerance of the integration at a solution.
FINE_TOLERANCE = 1e-11

# The smoothing of a cold start, which knows nothing of the active set.
INITIAL_SMOOTHING = 0.3
# Under this smoothing the active set is nearly known, so the nonsmooth equations are tried.
SMALL_SMOOTHING = 2e-3
# Under this smoothing the continuation ends, even if the nonsmooth equations are not solved.
MIN_SMOOTHING = 1e-10

# Newton iterations for one value of the smoothing.
MAX_SEMISMOOTH_ITERATIONS = 25
# Evaluations of the equations in one `Budget`, unless the caller allows fewer.
MAX_SHOOTING_EVALUATIONS = 400
# Steps that take more evaluations than this to halve the residual lead nowhere.
MAX_EVALUATIONS_TO_HALVE = 24


@dataclass
class Budget:
    """The effort that is left for one job. All its Newton solves share it, and use it up.

    Attributes:
        evaluations: how many more trial points the line searches may evaluate.
        max_smoothing_factor: the continuation gives up once it can lower the smoothing only by a
            factor as close to 1 as this.
        min_step_length: the line search gives up under this step length.
    """

    evaluations: int = MAX_SHOOTING_EVALUATIONS
    max_smoothing_factor: float = 0.9
    min_step_length: float = 1e-3


class SemismoothNewton:
    """Newton's method for one shooting `system`, within a `budget`. It keeps the ODE's mesh."""

    def __init__(self, system: ShootingSystem, budget: Budget) -> None:
        self.system = system
        self.budget = budget

    def follow_smoothing(
        self, start: ShootingIterate, smoothing: float
    ) -> list[tuple[ShootingIterate, float]]:
        """Return (solution, smoothing) for ever less smoothing, from the one given.

        The last smoothing is 0 if the continuation gets that far, and the list is empty if the
        first solve fails. A smoothed solution is only accurate enough to start the next. Each
        smoothing is the last one solved times a factor. That starts at 0.1, and each failure
        replaces it by its square root.
        """
        solutions: list[tuple[ShootingIterate, float]] = []
        factor = 0.1
        target = smoothing
        while self.budget.evaluations > 0 and factor < self.budget.max_smoothing_factor:
            tolerance = max(0.1 * target**2, SHOOTING_RESIDUAL_TOLERANCE)
            if iterate := self.solve(start, target, tolerance=tolerance):
                solutions.append((iterate, target))
                start, smoothing = iterate, target
                if 0 < target < SMALL_SMOOTHING:
                    unsmoothed = self.solve(iterate, 0.0, MAX_SEMISMOOTH_ITERATIONS // 3)
                    if unsmoothed:
                        return [*solutions, (unsmoothed, 0.0)]
            else:
                factor = factor**0.5
            if not solutions or smoothing < MIN_SMOOTHING:
                break
            target = factor * smoothing
        return solutions

    def solve(
        self,
        start: ShootingIterate,
        smoothing: float,
        max_iterations: int = MAX_SEMISMOOTH_ITERATIONS,
        tolerance: float = SHOOTING_RESIDUAL_TOLERANCE,
    ) -> ShootingIterate | None:
        """Return the solution for one `smoothing`, or None, and log the outcome.

        `tolerance` bounds the norm of the residual. Where the iteration fails from a start that is
        nearly exact, that start is returned. Along an active path constraint, the equations are so
        nearly singular that steps may not improve on it.
        """
        name = f"Newton on {self.system.layout.intervals} intervals, smoothing {smoothing:.2g}"
        with log.step(logger, name) as step, log.statistics() as statistics:
            found = self._iterate(start, smoothing, max_iterations, tolerance)
            if not found and self.system.norm(start, smoothing) < ACCEPTABLE_START_RESIDUAL:
                found = start
            status = "converged" if found else "no convergence"
            step.outcome = f"{status}, {log.format_iterations(statistics.iterations)}"
        return found

    def _iterate(
        self, iterate: ShootingIterate, smoothing: float, max_iterations: int, tolerance: float
    ) -> ShootingIterate | None:
        """Take damped Newton steps, and return the solution or None.

        It has converged when the norm of the residual is under `tolerance`, or when the step is
        negligible and leaves a residual that is rounding. It fails when the residual is NaN or is
        too slow to halve, when the line search fails, or when iterations or budget run out.
        """
        system, budget = self.system, self.budget
        previous_step_norm = np.inf
        # The first entry lets the residual rise as far as the smoothing, for the first two steps.
        norms = [smoothing, system.norm(iterate, smoothing)]
        # Give up unless this norm is halved before `budget.evaluations` falls under `reserve`.
        norm_to_halve = norms[-1]
        reserve = max(budget.evaluations - MAX_EVALUATIONS_TO_HALVE, 0)
        for _ in range(max_iterations):
            if norms[-1] < tolerance:
                return iterate
            if norms[-1] == np.inf or budget.evaluations < reserve:
                return None
            log.count(iterations=1)
            step = system.newton_step(iterate, smoothing)
            step_norm = max_norm(step.variables)
            has_stagnated = previous_step_norm / 2 < step_norm < STEP_NOISE
            if step_norm < SHOOTING_STEP_TOLERANCE or has_stagnated:
                final = system.take_step(iterate, step)
                largest_multiplier = max(1.0, max_norm(final.point.multipliers))
                if system.norm(final, smoothing) < RESIDUAL_NOISE * largest_multiplier:
                    return final

            # The nonmonotone line search.
            reference_norm = max(*norms[-3:], RESIDUAL_NOISE)
            step_length = 1.0
            while True:
                if step_length < budget.min_step_length or step_norm == np.inf:
                    return None
                budget.evaluations -= 1
                trial = system.take_step(iterate, step, step_length)
                norm = system.norm(trial, smoothing)
                if norm <= (1 - step_length / 1e3) * reference_norm:
                    break
                step_length /= 2

            iterate = trial
            previous_step_norm = step_norm
            norms.append(norm)
            if norm < norm_to_halve / 2:
                norm_to_halve = norm
                reserve = max(budget.evaluations - MAX_EVALUATIONS_TO_HALVE, 0)
        return None


def solve_smoothed(
    system: ShootingSystem, start: ShootingIterate, budget: Budget
) -> ShootingIterate | None:
    """Return a solution at `INITIAL_SMOOTHING`, which is only good enough as a start, or None."""
    start = system.with_ball_multipliers(start, INITIAL_SMOOTHING)
    tolerance = 0.1 * INITIAL_SMOOTHING**2
    return SemismoothNewton(system, budget).solve(start, INITIAL_SMOOTHING, tolerance=tolerance)


def solve_on_fixed_mesh(
    system: ShootingSystem, start: ShootingIterate, smoothing: float, budget: Budget
) -> ShootingIterate | None:
    """Return a solution of the nonsmooth equations on the mesh of `start`, or None.

    The continuation begins at `smoothing`. With 0 there is none, only Newton's method.
    """
    newton = SemismoothNewton(system, budget)
    if not smoothing:
        return newton.solve(start, 0.0)
    solutions = newton.follow_smoothing(system.with_ball_multipliers(start, smoothing), smoothing)
    return next((iterate for iterate, its_smoothing in solutions if its_smoothing == 0), None)


def solve_nlp(budget: Budget, nlp: Nlp, start: PrimalDual) -> Result[NlpPoint]:
    """Solve the shooting equations of one NLP, as the `Method` of the loop of refinement.

    It tries a smoothing of zero, then a small and then a large one, since smoothing moves the
    iterate away from the start.
    """
    evaluation = nlp.evaluate(start.variables).evaluation
    system = ShootingSystem(evaluation, nlp.scaling.nominals)
    first = system.evaluate(start, evaluation)
    for smoothing in (0.0, SMALL_SMOOTHING, INITIAL_SMOOTHING):
        if found := solve_on_fixed_mesh(system, first, smoothing, budget):
            return Result(
                Status.CONVERGED, NlpPoint(found.point, found.scaled, system.norm(found, 0.0))
            )
    return Result(Status.STALLED, nlp.point_at(start))


def dual_value(
    system: ShootingSystem, start: ShootingIterate, smoothing: float
) -> tuple[float, float] | None:
    """Return the optimal cost of a convex problem and its uncertainty, in the user's units.

    The continuation runs from `start` and `smoothing`, and the cost is that of its least smoothed
    solution that also converges on an accurate mesh. The result is None if no such solution has a
    smoothing under `SMALL_SMOOTHING`.

    A smoothed solution will do where the nonsmooth equations are singular. Its multipliers have the
    right signs, and each face (one side of a constraint) adds at most the smoothing squared to the
    duality gap. The uncertainty is that gap plus an estimate of the effect of the residual.
    """
    # The scaled cost is K times too large, so the faces of all stages count as those of one.
    face_count = 2 * (system.layout.rows.shape[1] + len(system.layout.end_rows))
    start = system.with_ball_multipliers(system.refine_mesh(start, FINE_TOLERANCE), smoothing)
    solutions = SemismoothNewton(system, Budget()).follow_smoothing(start, smoothing)
    for iterate, its_smoothing in reversed(solutions):
        if its_smoothing >= SMALL_SMOOTHING:
            break
        refined = system.refine_mesh(iterate, FINE_TOLERANCE)
        if found := SemismoothNewton(system, Budget()).solve(refined, its_smoothing):
            largest_unknown = max(1.0, *map(max_norm, found.point))
            residual_effect = 10 * system.norm(found, its_smoothing) * largest_unknown
            uncertainty = face_count * its_smoothing**2 + residual_effect
            return found.scaled.evaluation.cost, uncertainty * system.nominals.cost
    return None
