"""Quadratic programs in stages: by guessing the active set, or else by an interior-point method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import Array, largest
from .staged import Constraints, Curvature, Factors

# A value this far out of bounds, or a relative force this far on the wrong side, is rounding.
ROUNDING = 1e-12
# The rows of the stages get this share of the damping. Where a state rests on a bound they are
# nearly dependent, and more would let them yield.
ROW_DAMPING = 1e-6
# Guesses of the active set. Each must halve the errors of the last but one, or they are cycling.
# Those that start from the interior-point method's answer need few.
GUESSES, LAST_GUESSES = 12, 3
# The interior-point method starts this far from the bounds, and ends at this complementarity.
FIRST_GAP, LEAST_GAP, LAST_PRODUCT = 0.1, 1e-6, 1e-15
BARRIER_STEPS = 60
# No step goes more than this share of the way to a bound.
TO_BOUND = 0.995


class Answer(NamedTuple):
    """The step, the forces after it, and each constraint's side: -1, 1, or 0 where it is slack.

    `factors` solve the same active set for other right sides. They are None where no active set
    settled, and the answer is then that of the interior-point method.
    """

    step: Array
    forces: Array
    sides: Array
    factors: Factors | None


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Minimise gradient·d + d·H d / 2, with lower <= values + A d <= upper.

    A force is positive on an upper bound. `damping` and `stiffness` are those of `Factors`.
    """

    curvature: Curvature
    gradient: Array
    constraints: Constraints
    values: Array
    lower: Array
    upper: Array
    damping: float
    stiffness: float

    def solve(self, forces: Array, guess_sides: bool = True, near: float = np.inf) -> Answer | None:
        """A stationary point, from an estimate of its forces. None where none was found.

        Where the step is known to be about as short as `near`, the barrier starts that low. It then
        stays with the active constraints, on which alone the Hessian may be positive.
        """
        start = np.zeros_like(self.gradient)
        if guess_sides and (answer := self._by_active_set(start, forces)):
            return answer
        interior = self._by_barrier(forces, max(near, LEAST_GAP)) if near < FIRST_GAP else None
        if not (interior := interior or self._by_barrier(forces, FIRST_GAP)):
            return None
        return self._by_active_set(interior.step, interior.forces, LAST_GUESSES) or interior

    def with_sides(self, factors: Factors, sides: Array, step: Array, forces: Array) -> Answer:
        """Newton's step from (`step`, `forces`), with the constraints on those sides held."""
        values = self.values + self.constraints.times(step)
        bounds = np.where(sides > 0, self.upper, self.lower)
        right = np.where(sides == 0, forces, bounds - values)
        more, pushes = factors.solve(-self._lagrangian_gradient(step, forces), right)
        return Answer(step + more, np.where(sides == 0, 0.0, forces + pushes), sides, factors)

    def wrong_sides(self, answer: Answer) -> Array:
        """The slack constraints that are out of bounds, and the held ones that pull."""
        values = self.values + self.constraints.times(answer.step)
        outside = np.maximum(self.lower - values, values - self.upper)
        pulls = -answer.sides * answer.forces / max(1.0, largest(answer.forces))
        wrong = np.where(answer.sides == 0, outside, pulls) > ROUNDING
        return wrong & (self.lower < self.upper)

    def _lagrangian_gradient(self, step: Array, forces: Array) -> Array:
        bend = self.curvature.times(self.constraints.layout, step) if step.any() else 0.0
        return self.gradient + bend + self.constraints.transposed(forces)

    def _factors(self, slack: Array) -> Factors:
        layout = self.constraints.layout
        damping = np.full(len(slack), self.damping)
        damping[layout.defects] = 0  # They never depend on each other.
        damping[layout.rows] *= ROW_DAMPING
        return Factors(self.curvature, self.constraints, slack, damping, self.stiffness)

    def _sides(self, step: Array, forces: Array) -> Array:
        pushed = self.values + self.constraints.times(step) + forces
        return np.where(pushed >= self.upper, 1, np.where(pushed <= self.lower, -1, 0))

    def _by_active_set(self, step: Array, forces: Array, guesses: int = GUESSES) -> Answer | None:
        sides, errors = self._sides(step, forces), [np.inf, np.inf]
        for _ in range(guesses):
            answer = self.with_sides(self._factors(1.0 * (sides == 0)), sides, step, forces)
            if largest(answer.step) == np.inf:
                return None
            wrong = self.wrong_sides(answer)
            if not wrong.any():
                return answer
            if wrong.sum() > max(errors[-2] / 2, 2):
                return None
            errors.append(wrong.sum())
            crossed = self._sides(answer.step, answer.forces)
            sides = np.where(wrong, np.where(sides == 0, crossed, 0), sides)
        return None

    def _by_barrier(self, forces: Array, first_gap: float = FIRST_GAP) -> Answer | None:
        """Mehrotra's predictor and corrector, with a gap and a pressure on each face."""
        apart = self.lower < self.upper
        above = np.flatnonzero(apart & np.isfinite(self.upper))
        below = np.flatnonzero(apart & np.isfinite(self.lower))
        row = np.concatenate([above, below])
        sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        bound = np.concatenate([self.upper[above], self.lower[below]])
        if not row.size:
            return None

        def by_row(on_faces: Array) -> Array:
            return np.bincount(row, on_faces, len(forces))

        step = np.zeros_like(self.gradient)
        gap, pressure = sign * (bound - self.values[row]), np.maximum(sign * forces[row], 0)
        least = first_gap if first_gap == FIRST_GAP else first_gap**2 / np.maximum(pressure, first_gap)
        gap = np.maximum(np.abs(gap), least)
        pressure += first_gap**2 / gap
        unmet = 1.0  # The share that is left of the first residuals, which are linear.
        for _ in range(BARRIER_STEPS):
            forces = np.where(apart, by_row(sign * pressure), forces)
            product = np.mean(gap * pressure)
            if product < LAST_PRODUCT and unmet < ROUNDING:
                break
            values = self.values + self.constraints.times(step)
            excess = sign * (values[row] - bound) + gap
            slack = np.where(apart, 1 / (1 + by_row(pressure / gap)), 0.0)
            factors, slope = self._factors(slack), self._lagrangian_gradient(step, forces)
            target: Array | float = 0.0
            for corrected in (False, True):
                shift = (target + pressure * excess) / gap - pressure
                right = np.where(apart, -slack * by_row(sign * shift), self.lower - values)
                more, pushes = factors.solve(-slope, right)
                closing = excess + sign * self.constraints.times(more)[row]
                rising = (target + pressure * closing) / gap - pressure
                # On a face that is pressed, that quotient is all rounding, and the push is not.
                pressed = pressure > gap
                own = sign * (pushes - by_row(sign * rising * ~pressed))[row]
                pressed &= by_row(pressed)[row] == 1
                rising = np.where(pressed, own, rising)
                closing = np.where(pressed, (gap * (rising + pressure) - target) / pressure, closing)
                longest = 1 / max(np.max(closing / gap), np.max(-rising / pressure), 1e-300)
                length = min(1.0, TO_BOUND * longest)
                if not corrected:
                    predicted = np.mean((gap - length * closing) * (pressure + length * rising))
                    aim = max(product * (predicted / product) ** 3, LAST_PRODUCT / 10)
                    target = aim + length**2 * closing * rising
            if largest(more) == np.inf or not length > ROUNDING:
                break
            step, forces = step + length * more, forces + length * pushes
            gap, pressure = gap - length * closing, pressure + length * rising
            unmet *= 1 - length
        if unmet > np.sqrt(ROUNDING):
            return None
        sides = self._sides(step, forces)
        return Answer(step, np.where(sides == 0, 0.0, forces), sides, None)
