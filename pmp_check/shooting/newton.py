"""A damped semismooth Newton method, continued from rounded corners to sharp ones."""

from dataclasses import dataclass

import numpy as np

from transcribe.numerics import largest
from transcribe.stages.acceptance import infeasibility, unstationarity

from .system import System, Terms

# A step this small, in scaled unknowns, is the last; so is one under NOISE that no longer shrinks.
CONVERGED, NOISE = 1e-11, 1e-8
# A residual that is all rounding. Steps from it would only wander, where the controls are singular.
EXACT, NEARLY_EXACT = 1e-12, 2e-9
# The residual may always rise to this, which rounding alone can cause.
HARMLESS = 1e-8
# The accuracy of the integration on the way to a solution, and at it.
ROUGH, FINE = 1e-5, 1e-11
# The smoothing of a cold start, the one from which the sharp equations are tried, and the least.
SOFTEST, SHARP_ENOUGH, SHARPEST = 0.3, 2e-3, 1e-10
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


def rough_extremal(system: System, start: Terms, smoothing: float, budget: Budget) -> Terms | None:
    """The extremal that `start` leads to on its own mesh, or None."""
    if not smoothing:
        return Newton(system, budget).converged(start, 0.0)
    reached = Newton(system, budget).continued(system.eased(start, smoothing), smoothing)
    return next((terms for terms, level in reached if level == 0), None)


def soft_extremal(system: System, start: Terms, budget: Budget) -> Terms | None:
    """A solution with the corners still rounded, which is only good enough as a start."""
    eased = system.eased(start, SOFTEST)
    return Newton(system, budget).converged(eased, SOFTEST, goal=0.1 * SOFTEST**2)


def accurate_extremal(system: System, near: Terms, budget: Budget) -> Terms | None:
    """The extremal near a rough one. It is measured, since a small step proves nothing."""
    terms = system.resolved(near, FINE)
    for _ in range(MESH_ROUNDS):
        if not (found := Newton(system, budget).converged(terms, 0.0)):
            return None
        moved = largest(found.point.variables - terms.point.variables)
        terms = system.resolved(found, 2 * FINE) if moved > NOISE else found
        if terms.at.expansion.has_mesh_of(found.at.expansion):
            miss = max(infeasibility(terms.at), unstationarity(terms.at, terms.point.forces))
            return terms if miss <= 1 and terms.at.expansion.error <= NOISE else None
    return None


def dual_value(system: System, start: Terms, smoothing: float) -> tuple[float, float] | None:
    """For a convex problem: a cost, and how far below it the optimum can lie at most.

    A smoothed solution will do where the sharp equations are singular. Its multipliers have the
    right signs, and each face adds at most the smoothing squared to the duality gap.
    """
    faces = 2 * (system.layout.rows.shape[1] + len(system.layout.end_rows))
    start = system.eased(system.resolved(start, FINE), smoothing)
    for terms, level in reversed(Newton(system, Budget()).continued(start, smoothing)):
        if level >= SHARP_ENOUGH:
            break
        if solved := Newton(system, Budget()).converged(system.resolved(terms, FINE), level):
            size = max(1.0, *map(largest, solved.point))
            doubt = faces * level**2 + 10 * system.norm(solved, level) * size
            return solved.at.expansion.cost, doubt * system.scale.cost
    return None


class Newton:
    def __init__(self, system: System, budget: Budget) -> None:
        self.system, self.budget = system, budget

    def continued(self, start: Terms, smoothing: float) -> list[tuple[Terms, float]]:
        """Solutions for ever less smoothing, down to none if it gets that far.

        Each but the sharp one is only good enough to start the next. Strides shorten where one
        fails.
        """
        reached: list[tuple[Terms, float]] = []
        stride, target = 0.1, smoothing
        while self.budget.left > 0 and stride < self.budget.gentlest:
            if terms := self.converged(start, target, goal=max(0.1 * target**2, EXACT)):
                reached.append((terms, target))
                start, smoothing = terms, target
                if 0 < target < SHARP_ENOUGH and (sharp := self.converged(terms, 0.0, STEPS // 3)):
                    return [*reached, (sharp, 0.0)]
            else:
                stride = stride**0.5
            if not reached or smoothing < SHARPEST:
                break
            target = stride * smoothing
        return reached

    def converged(
        self, terms: Terms, smoothing: float, steps: int = STEPS, goal: float = EXACT
    ) -> Terms | None:
        """Along an arc of contacts no step may improve on a start that is nearly exact."""
        found = self._iterated(terms, smoothing, steps, goal)
        return terms if not found and self.system.norm(terms, smoothing) < NEARLY_EXACT else found

    def _iterated(self, terms: Terms, smoothing: float, steps: int, goal: float) -> Terms | None:
        system, last = self.system, np.inf
        # At first the residual may rise as far as the corners are rounded.
        norms = [smoothing, system.norm(terms, smoothing)]
        milestone, deadline = norms[-1], max(self.budget.left - PATIENCE, 0)
        for _ in range(steps):
            if norms[-1] < goal:
                return terms
            if norms[-1] == np.inf or self.budget.left < deadline:
                return None
            step = system.newton_step(terms, smoothing)
            length = largest(step.variables)
            if length < CONVERGED or last / 2 < length < NOISE:
                settled = system.moved(terms, step)
                heft = max(1.0, largest(settled.point.forces))
                if system.norm(settled, smoothing) < HARMLESS * heft:
                    return settled
            # The residual may rise for a few steps, as it does when faces change.
            allowed, share = max(*norms[-3:], HARMLESS), 1.0
            while True:
                if share < self.budget.shortest or length == np.inf:
                    return None
                self.budget.left -= 1
                trial = system.moved(terms, step, share)
                if (norm := system.norm(trial, smoothing)) <= (1 - share / 1e3) * allowed:
                    break
                share /= 2
            terms, last = trial, length
            norms.append(norm)
            if norm < milestone / 2:
                milestone, deadline = norm, max(self.budget.left - PATIENCE, 0)
        return None
