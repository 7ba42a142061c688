"""A damped semismooth Newton method, continued from rounded corners to sharp ones."""

import numpy as np

from transcribe.numerics import Array

from .system import Path, System, Terms

# A step this small, in scaled unknowns, is the last; so is one under NOISE that no longer shrinks.
CONVERGED, NOISE = 1e-11, 1e-8
# The residual must then be under this.
SOLVED = 1e-8
# A residual that is all rounding. Steps from it would only wander, where the controls are singular.
EXACT = 1e-12
# The accuracy of the integration on the way to a solution, and at it.
ROUGH, FINE = 1e-6, 2e-12
# The smoothing of a cold start, the one from which the sharp equations are tried, and the least.
SOFTEST, SHARP_ENOUGH, SHARPEST = 0.3, 2e-3, 1e-10
# Newton steps for one smoothing, and in all.
STEPS, ALL_STEPS = 25, 175
# A step that must be cut to less than this share leads nowhere.
SHORTEST_STEP = 1e-3


def solve(system: System, y: Array, smoothing: float, precise: bool = True) -> Path | None:
    """The extremal that the unknowns `y` lead to, or None where the method does not converge."""
    newton = _Newton(system)
    if smoothing:
        reached = newton.continued(newton.measured(system.eased(y, smoothing), ROUGH), smoothing)
        if not reached or reached[-1][1]:
            return None
        if not precise:
            return system.unpack(reached[-1][0])
        y = reached[-1][0].y
    terms = _Newton(system).converged(newton.measured(y, FINE), 0.0)
    return None if terms is None else system.unpack(terms)


def dual_value(system: System, y: Array, smoothing: float) -> tuple[float, float] | None:
    """For a convex problem: a cost, and how far below it the optimum can lie at most.

    A smoothed solution will do where the sharp equations are singular. Its multipliers have the
    right signs, and each face adds at most the smoothing squared to the duality gap.
    """
    newton = _Newton(system)
    start = newton.measured(system.eased(y, smoothing), FINE)
    faces = 2 * (system.u.shape[1] + system.nu.shape[1] + len(system.mu))
    for terms, level in reversed(newton.continued(start, smoothing)):
        if level >= SHARP_ENOUGH:
            break
        if solved := _Newton(system).converged(newton.measured(terms.y, FINE), level):
            residual = system.norm(system.residual(solved, level)) * max(1, np.abs(solved.y).max())
            return solved.cost, (faces * level**2 + 10 * residual) * system.cost_unit
    return None


class _Newton:
    """Counts its steps, so that a hopeless start costs a bounded time."""

    def __init__(self, system: System) -> None:
        self.system, self.steps = system, 0

    def measured(self, y: Array, accuracy: float) -> Terms:
        """The terms at `y`, after choosing an integration that is accurate there."""
        self.system.flow.measure(y[self.system.z] * self.system.unit, accuracy)
        return self.system.terms(y)

    def continued(self, start: Terms, smoothing: float) -> list[tuple[Terms, float]]:
        """Solutions for ever less smoothing, down to none if it gets that far.

        Each but the sharp one is only good enough to start the next. Strides shorten where one
        fails.
        """
        reached: list[tuple[Terms, float]] = []
        stride, target = 0.1, smoothing
        while self.steps < ALL_STEPS and stride < 0.9:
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
        system, last, norms = self.system, np.inf, []
        for _ in range(steps):
            residual = system.residual(terms, smoothing)
            norms.append(system.norm(residual))
            if norms[-1] < goal:
                return terms
            self.steps += 1
            if norms[-1] == np.inf or not (solve := system.factor(terms, smoothing)):
                return None
            step = -solve(residual)
            length = max(np.abs(step[system.z]).max(), np.abs(step[system.x[-1]]).max())
            settled = length < CONVERGED or last / 2 < length < NOISE
            if settled and norms[-1] < SOLVED * max(1, np.abs(terms.y).max()):
                return system.terms(terms.y + step)
            # The residual may rise for a few steps, as it does when faces change.
            if not (
                following := self._line_search(terms, step, smoothing, max(*norms[-3:], SOLVED))
            ):
                return None
            terms, last = following, length
        return None

    def _line_search(
        self, terms: Terms, step: Array, smoothing: float, allowed: float
    ) -> Terms | None:
        system, share = self.system, 1.0
        while share >= SHORTEST_STEP:
            trial = system.terms(terms.y + share * step)
            if system.norm(system.residual(trial, smoothing)) <= (1 - share / 1e3) * allowed:
                return trial
            share /= 2
        return None
