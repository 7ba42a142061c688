"""A damped semismooth Newton method, continued from rounded corners to sharp ones."""

import numpy as np

from transcribe.numerics import Array

from .system import Path, System, Terms

# A step this small, in scaled unknowns, is the last; so is one under NOISE that no longer shrinks.
CONVERGED, NOISE = 1e-11, 1e-8
SOLVED = 1e-8
# A residual that is all rounding. Steps from it would only wander, where the controls are singular.
EXACT = 1e-12
# The accuracy of the integration on the way to a solution, and at it.
ROUGH, FINE = 1e-6, 2e-12
# The smoothing of a cold start, and the one from which the sharp equations are tried.
SOFTEST, SHARP_ENOUGH = 0.3, 2e-3
# Newton steps for one smoothing, and in all.
STEPS, ALL_STEPS = 25, 150
SHORTEST_STEP = 1e-3


def solve(system: System, y: Array, smoothing: float, precise: bool = True) -> Path | None:
    """The extremal that the unknowns `y` lead to, or None where the method does not converge."""
    newton = _Newton(system)
    terms = newton.measured(system.eased(y, smoothing), ROUGH if smoothing else FINE)
    if smoothing:
        terms = newton.continued(terms, smoothing)
    if terms is not None and (precise or not smoothing):
        terms = newton.converged(newton.measured(terms.y, FINE) if smoothing else terms, 0.0)
    return None if terms is None else system.unpack(terms)


def dual_value(system: System, y: Array, smoothing: float) -> tuple[float, float] | None:
    """For a convex problem: a cost, and how far below it the optimum can lie at most.

    A smoothed solution will do where the sharp equations are singular. Its multipliers have the right
    signs, and each face adds at most the smoothing squared to the duality gap.
    """
    newton = _Newton(system)
    terms = newton.measured(system.eased(y, smoothing), FINE)
    if smoothing:
        newton.continued(terms, smoothing)
    elif not newton.converged(terms, 0.0, STEPS // 2):
        return None
    for terms, smoothing in reversed(newton.reached):
        if smoothing < SHARP_ENOUGH and (
            solved := _Newton(system).converged(
                newton.measured(terms.y, FINE), smoothing, tight=True
            )
        ):
            residual = system.norm(system.residual(solved, smoothing)) * max(
                1, np.abs(solved.y).max()
            )
            faces = 2 * (system.u.shape[1] + system.nu.shape[1] + len(system.mu))
            return solved.cost, (faces * smoothing**2 + 10 * residual) * system.cost_unit
    return None


class _Newton:
    def __init__(self, system: System) -> None:
        self.system, self.steps = system, 0
        self.reached: list[tuple[Terms, float]] = []

    def measured(self, y: Array, accuracy: float) -> Terms:
        """The terms at `y`, after choosing an integration that is accurate there."""
        self.system.flow.measure(y[self.system.z] * self.system.unit, accuracy)
        return self.system.terms(y)

    def continued(self, terms: Terms | None, smoothing: float) -> Terms | None:
        """Follow the smoothed solutions, in strides that shorten where one fails."""
        terms, stride = terms and self.converged(terms, smoothing), 0.1
        while terms is not None and self.steps < ALL_STEPS and stride < 0.9 and smoothing > 1e-10:
            if smoothing < SHARP_ENOUGH and (sharp := self.converged(terms, 0.0, STEPS // 3)):
                return sharp
            if following := self.converged(terms, stride * smoothing):
                terms, smoothing = following, stride * smoothing
            else:
                stride = stride**0.5
        return None

    def converged(
        self, terms: Terms, smoothing: float, steps: int = STEPS, tight: bool = False
    ) -> Terms | None:
        """The solution for one smoothing: only roughly, as the next start, unless `tight` or sharp."""
        solved = self._iterate(
            terms, smoothing, steps, EXACT if tight else max(0.1 * smoothing**2, EXACT)
        )
        if solved:
            self.reached.append((solved, smoothing))
        return solved

    def _iterate(self, terms: Terms, smoothing: float, steps: int, goal: float) -> Terms | None:
        system, last, recent = self.system, np.inf, []
        for _ in range(steps):
            residual = system.residual(terms, smoothing)
            recent.append(norm := system.norm(residual))
            if norm < goal:
                return terms
            self.steps += 1
            if (
                norm == np.inf
                or self.steps > ALL_STEPS + STEPS
                or not (solve := system.factor(terms, smoothing))
            ):
                return None
            step = -solve(residual)
            length = max(np.abs(step[system.z]).max(), np.abs(step[system.x[-1]]).max())
            if norm < SOLVED * max(1, np.abs(terms.y).max()) and (
                length < CONVERGED or last / 2 < length < NOISE
            ):
                return system.terms(terms.y + step)
            # The residual may rise for a few steps, as it does when faces change.
            share, allowed = 1.0, max(*recent[-3:], SOLVED)
            while (
                system.norm(
                    system.residual(trial := system.terms(terms.y + share * step), smoothing)
                )
                > (1 - share / 1e3) * allowed
            ):
                if (share := share / 2) < SHORTEST_STEP:
                    return None
            terms, last = trial, length
        return None
