"""Solve a `Quadratic` program: by guessing the active set, or else by an interior-point method."""

from typing import NamedTuple

import numpy as np

from . import Array, largest
from .barrier import FIRST_GAP, Barrier
from .staged import Factors, Quadratic

# A value this far out of bounds, or a relative force this far on the wrong side, is rounding.
ROUNDING = 1e-12
# Guesses of the active set. Each must halve the errors of the last but one, or they are cycling.
# Those that start from the interior-point method's answer need few.
GUESSES, LAST_GUESSES = 12, 3
# The barrier starts no nearer to the bounds than this.
LEAST_GAP = 1e-6


class Answer(NamedTuple):
    """The step, the forces after it, and each constraint's side: -1, 1, or 0 where it is slack.

    `factors` solve the same active set for other right sides. They are None where no active set
    settled, and the answer is then that of the interior-point method.
    """

    step: Array
    forces: Array
    sides: Array
    factors: Factors | None


def solved(
    program: Quadratic, forces: Array, guess_sides: bool = True, near: float = np.inf
) -> Answer | None:
    """A stationary point, from an estimate of its forces. None where none was found.

    Where the step is known to be about as short as `near`, the barrier starts that low. It then
    stays with the active constraints, on which alone the Hessian may be positive.
    """
    start = np.zeros_like(program.gradient)
    if guess_sides and (answer := _by_active_set(program, start, forces, GUESSES)):
        return answer
    barrier = Barrier(program)
    inside = barrier.solve(forces, max(near, LEAST_GAP)) if near < FIRST_GAP else None
    if not (inside := inside or barrier.solve(forces)):
        return None if guess_sides else _by_active_set(program, start, forces, GUESSES)
    if answer := _by_active_set(program, inside.step, inside.forces, LAST_GUESSES):
        return answer
    sides = _sides(program, inside.step, inside.forces)
    return Answer(inside.step, np.where(sides == 0, 0.0, inside.forces), sides, None)


def with_sides(
    program: Quadratic, factors: Factors, sides: Array, step: Array, forces: Array
) -> Answer:
    """Newton's step from (`step`, `forces`), with the constraints on those sides held."""
    values = program.values + program.constraints.times(step)
    bounds = np.where(sides > 0, program.upper, program.lower)
    right = np.where(sides == 0, forces, bounds - values)
    more, pushes = factors.solve(-program.lagrangian_gradient(step, forces), right)
    return Answer(step + more, np.where(sides == 0, 0.0, forces + pushes), sides, factors)


def wrong_sides(program: Quadratic, answer: Answer) -> Array:
    """The slack constraints that are out of bounds, and the held ones that pull."""
    values = program.values + program.constraints.times(answer.step)
    outside = np.maximum(program.lower - values, values - program.upper)
    pulls = -answer.sides * answer.forces / max(1.0, largest(answer.forces))
    wrong = np.where(answer.sides == 0, outside, pulls) > ROUNDING
    return wrong & (program.lower < program.upper)


def _sides(program: Quadratic, step: Array, forces: Array) -> Array:
    pushed = program.values + program.constraints.times(step) + forces
    return np.where(pushed >= program.upper, 1, np.where(pushed <= program.lower, -1, 0))


def _by_active_set(program: Quadratic, step: Array, forces: Array, guesses: int) -> Answer | None:
    sides, errors = _sides(program, step, forces), [np.inf, np.inf]
    for _ in range(guesses):
        answer = with_sides(program, program.factors(1.0 * (sides == 0)), sides, step, forces)
        if largest(answer.step) == np.inf:
            return None
        wrong = wrong_sides(program, answer)
        if not wrong.any():
            return answer if program.is_convex(1.0 * (sides == 0)) else None
        if wrong.sum() > max(errors[-2] / 2, 2):
            return None
        errors.append(wrong.sum())
        crossed = _sides(program, answer.step, answer.forces)
        sides = np.where(wrong, np.where(sides == 0, crossed, 0), sides)
    return None
