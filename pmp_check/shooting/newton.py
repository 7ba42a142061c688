"""A damped semismooth Newton method, continued from rounded corners to sharp ones."""

import logging
from dataclasses import dataclass

import numpy as np

from transcribe import log
from transcribe.numerics import max_norm
from transcribe.staged.scaling import dual_infeasibility, primal_infeasibility

from .system import ShootingIterate, ShootingSystem

logger = logging.getLogger(__name__)

# A step this small, in scaled unknowns, is the last; so is one under NOISE that no longer shrinks.
CONVERGED, STEP_NOISE = 1e-11, 1e-8
# A residual that is all rounding. Steps from it would only wander, where the controls are singular.
EXACT, NEARLY_EXACT = 1e-12, 2e-9
# The residual may always rise to this, which rounding alone can cause.
HARMLESS = 1e-8
# The accuracy of the integration on the way to a solution, and at it.
COARSE_TOLERANCE, FINE_TOLERANCE = 1e-5, 1e-11
# The smoothing of a cold start, the one from which the sharp equations are tried, and the least.
INITIAL_SMOOTHING, SMALL_SMOOTHING, SHARPEST = 0.3, 2e-3, 1e-10
# Newton steps for one smoothing, and evaluations of the equations in all.
STEPS, EVALUATIONS = 25, 400
# Steps that take this many evaluations to halve the residual lead nowhere.
PATIENCE = 24
# How often a solution is found again because it needs another mesh.
MESH_ROUNDS = 6


@dataclass
class Budget:
    """The evaluations that are left for one job, however many systems it solves."""

    left: int = EVALUATIONS
    # The smoothing is lowered by no factor closer to 1 than this.
    gentlest: float = 0.9
    # A step that must be cut to less than this share leads nowhere.
    shortest: float = 1e-3


def solve_on_fixed_mesh(
    system: ShootingSystem, start: ShootingIterate, smoothing: float, budget: Budget
) -> ShootingIterate | None:
    """The extremal that `start` leads to on its own mesh, or None."""
    if not smoothing:
        return SemismoothNewton(system, budget).converged(start, 0.0)
    reached = SemismoothNewton(system, budget).continued(
        system.with_ball_multipliers(start, smoothing), smoothing
    )
    return next((iterate for iterate, level in reached if level == 0), None)


def solve_smoothed(
    system: ShootingSystem, start: ShootingIterate, budget: Budget
) -> ShootingIterate | None:
    """A solution with the corners still rounded, which is only good enough as a start."""
    eased = system.with_ball_multipliers(start, INITIAL_SMOOTHING)
    return SemismoothNewton(system, budget).converged(
        eased, INITIAL_SMOOTHING, goal=0.1 * INITIAL_SMOOTHING**2
    )


def solve_accurately(
    system: ShootingSystem, near: ShootingIterate, budget: Budget
) -> ShootingIterate | None:
    """The extremal near a rough one. It is measured, since a small step proves nothing."""
    iterate = system.refine_mesh(near, FINE_TOLERANCE)
    for _ in range(MESH_ROUNDS):
        if not (found := SemismoothNewton(system, budget).converged(iterate, 0.0)):
            return None
        moved = max_norm(found.point.variables - iterate.point.variables)
        iterate = system.refine_mesh(found, 2 * FINE_TOLERANCE) if moved > STEP_NOISE else found
        if iterate.scaled.evaluation.has_mesh_of(found.scaled.evaluation):
            miss = max(
                primal_infeasibility(iterate.scaled),
                dual_infeasibility(iterate.scaled, iterate.point.multipliers),
            )
            return iterate if miss <= 1 and iterate.scaled.evaluation.error <= STEP_NOISE else None
    return None


def dual_value(
    system: ShootingSystem, start: ShootingIterate, smoothing: float
) -> tuple[float, float] | None:
    """For a convex problem: a cost, and how far below it the optimum can lie at most.

    A smoothed solution will do where the sharp equations are singular. Its multipliers have the
    right signs, and each face adds at most the smoothing squared to the duality gap.
    """
    faces = 2 * (system.layout.rows.shape[1] + len(system.layout.end_rows))
    start = system.with_ball_multipliers(system.refine_mesh(start, FINE_TOLERANCE), smoothing)
    for iterate, level in reversed(SemismoothNewton(system, Budget()).continued(start, smoothing)):
        if level >= SMALL_SMOOTHING:
            break
        if solved := SemismoothNewton(system, Budget()).converged(
            system.refine_mesh(iterate, FINE_TOLERANCE), level
        ):
            size = max(1.0, *map(max_norm, solved.point))
            doubt = faces * level**2 + 10 * system.norm(solved, level) * size
            return solved.scaled.evaluation.cost, doubt * system.nominals.cost
    return None


class SemismoothNewton:
    def __init__(self, system: ShootingSystem, budget: Budget) -> None:
        self.system, self.budget = system, budget

    def continued(
        self, start: ShootingIterate, smoothing: float
    ) -> list[tuple[ShootingIterate, float]]:
        """Solutions for ever less smoothing, down to none if it gets that far.

        Each but the sharp one is only good enough to start the next. Strides shorten where one
        fails.
        """
        reached: list[tuple[ShootingIterate, float]] = []
        stride, target = 0.1, smoothing
        while self.budget.left > 0 and stride < self.budget.gentlest:
            if iterate := self.converged(start, target, goal=max(0.1 * target**2, EXACT)):
                reached.append((iterate, target))
                start, smoothing = iterate, target
                if 0 < target < SMALL_SMOOTHING and (
                    sharp := self.converged(iterate, 0.0, STEPS // 3)
                ):
                    return [*reached, (sharp, 0.0)]
            else:
                stride = stride**0.5
            if not reached or smoothing < SHARPEST:
                break
            target = stride * smoothing
        return reached

    def converged(
        self, iterate: ShootingIterate, smoothing: float, steps: int = STEPS, goal: float = EXACT
    ) -> ShootingIterate | None:
        """Along an arc of contacts no step may improve on a start that is nearly exact."""
        name = f"Newton on {self.system.layout.intervals} intervals, smoothing {smoothing:.2g}"
        with log.step(logger, name) as step, log.statistics() as statistics:
            found = self._iterated(iterate, smoothing, steps, goal)
            if not found and self.system.norm(iterate, smoothing) < NEARLY_EXACT:
                found = iterate
            status = "converged" if found else "no convergence"
            step.outcome = f"{status}, {statistics.iterations} iterations"
        return found

    def _iterated(
        self, iterate: ShootingIterate, smoothing: float, steps: int, goal: float
    ) -> ShootingIterate | None:
        system, last = self.system, np.inf
        # At first the residual may rise as far as the corners are rounded.
        norms = [smoothing, system.norm(iterate, smoothing)]
        milestone, deadline = norms[-1], max(self.budget.left - PATIENCE, 0)
        for _ in range(steps):
            if norms[-1] < goal:
                return iterate
            if norms[-1] == np.inf or self.budget.left < deadline:
                return None
            log.count(iterations=1)
            step = system.newton_step(iterate, smoothing)
            length = max_norm(step.variables)
            if length < CONVERGED or last / 2 < length < STEP_NOISE:
                settled = system.take_step(iterate, step)
                heft = max(1.0, max_norm(settled.point.multipliers))
                if system.norm(settled, smoothing) < HARMLESS * heft:
                    return settled
            # The residual may rise for a few steps, as it does when faces change.
            allowed, share = max(*norms[-3:], HARMLESS), 1.0
            while True:
                if share < self.budget.shortest or length == np.inf:
                    return None
                self.budget.left -= 1
                trial = system.take_step(iterate, step, share)
                if (norm := system.norm(trial, smoothing)) <= (1 - share / 1e3) * allowed:
                    break
                share /= 2
            iterate, last = trial, length
            norms.append(norm)
            if norm < milestone / 2:
                milestone, deadline = norm, max(self.budget.left - PATIENCE, 0)
        return None
