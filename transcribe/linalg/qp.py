"""Solve a `Quadratic` program: by guessing the active set, or else by an interior-point method.

An interior-point method for a `Quadratic` program: Mehrotra's predictor and corrector.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import Array, max_norm
from .kkt import KktFactorisation, QuadraticProgram

# A value this far out of bounds, or a relative force this far on the wrong side, is rounding.
ROUNDING = 1e-12
# Guesses of the active set. Each must halve the errors of the last but one, or they are cycling.
# Those that start from the interior-point method's answer need few.
GUESSES, LAST_GUESSES = 12, 3
# The barrier starts no nearer to the bounds than this.
LEAST_GAP = 1e-6

# A cold start is this far from the bounds. The method ends at this complementarity.
FIRST_GAP, LAST_PRODUCT = 0.1, 1e-15
# That last product is fixed, so a program whose forces must be exact is magnified this much.
QP_MAGNIFICATION = 1e3
MAX_INTERIOR_ITERATIONS = 60
# No step goes more than this share of the way to a bound.
TO_BOUND = 0.995
# What may be left of the first residuals, as a share: at a solution, and where progress has ended.
MET, NEARLY_MET = 1e-12, 1e-6
# After this many steps in a row that are shorter than this, the method is going nowhere.
CRAWLS, CRAWL = 8, 1e-2
# What is added to a curvature that is negative, and by what factor that is raised or lowered.
LEAST_BEND, MOST_BEND, BEND_GROWTH = 1e-3, 1e4, 5.0


class QpSolution(NamedTuple):
    """The step, the forces after it, and each constraint's side: -1, 1, or 0 where it is slack.

    `factors` solve the same active set for other right sides. They are None where no active set
    settled, and the answer is then that of the interior-point method.
    """

    step: Array
    multipliers: Array
    active_set: Array
    factorisation: KktFactorisation | None


def solve_qp(
    program: QuadraticProgram,
    forces: Array,
    try_active_set: bool = True,
    expected_step: float = np.inf,
) -> QpSolution | None:
    """A stationary point, from an estimate of its forces. None where none was found.

    Where the step is known to be about as short as `near`, the barrier starts that low. It then
    stays with the active constraints, on which alone the Hessian may be positive.
    """
    start = np.zeros_like(program.gradient)
    if try_active_set and (solution := _by_active_set(program, start, forces, GUESSES)):
        return solution
    barrier = InteriorPointMethod(program)
    inside = (
        barrier.solve(forces, max(expected_step, LEAST_GAP)) if expected_step < FIRST_GAP else None
    )
    if not (inside := inside or barrier.solve(forces)):
        return None if try_active_set else _by_active_set(program, start, forces, GUESSES)
    if solution := _by_active_set(program, inside.step, inside.multipliers, LAST_GUESSES):
        return solution
    sides = _sides(program, inside.step, inside.multipliers)
    return QpSolution(inside.step, np.where(sides == 0, 0.0, inside.multipliers), sides, None)


def solve_on_active_set(
    program: QuadraticProgram,
    factorisation: KktFactorisation,
    sides: Array,
    step: Array,
    forces: Array,
) -> QpSolution:
    """Newton's step from (`step`, `forces`), with the constraints on those sides held."""
    values = program.values + program.jacobian.multiply(step)
    bounds = np.where(sides > 0, program.upper, program.lower)
    right = np.where(sides == 0, forces, bounds - values)
    more, pushes = factorisation.solve(-program.lagrangian_gradient(step, forces), right)
    return QpSolution(step + more, np.where(sides == 0, 0.0, forces + pushes), sides, factorisation)


def find_active_set_errors(program: QuadraticProgram, solution: QpSolution) -> Array:
    """The slack constraints that are out of bounds, and the held ones that pull."""
    values = program.values + program.jacobian.multiply(solution.step)
    outside = np.maximum(program.lower - values, values - program.upper)
    pulls = -solution.active_set * solution.multipliers / max(1.0, max_norm(solution.multipliers))
    wrong = np.where(solution.active_set == 0, outside, pulls) > ROUNDING
    return wrong & (program.lower < program.upper)


def _sides(program: QuadraticProgram, step: Array, forces: Array) -> Array:
    pushed = program.values + program.jacobian.multiply(step) + forces
    return np.where(pushed >= program.upper, 1, np.where(pushed <= program.lower, -1, 0))


def _by_active_set(
    program: QuadraticProgram, step: Array, forces: Array, guesses: int
) -> QpSolution | None:
    sides, errors = _sides(program, step, forces), [np.inf, np.inf]
    for _ in range(guesses):
        solution = solve_on_active_set(
            program, program.factorise(1.0 * (sides == 0)), sides, step, forces
        )
        if max_norm(solution.step) == np.inf:
            return None
        wrong = find_active_set_errors(program, solution)
        if not wrong.any():
            return solution if program.is_locally_convex(1.0 * (sides == 0)) else None
        if wrong.sum() > max(errors[-2] / 2, 2):
            return None
        errors.append(wrong.sum())
        crossed = _sides(program, solution.step, solution.multipliers)
        sides = np.where(wrong, np.where(sides == 0, crossed, 0), sides)
    return None


class InteriorIterate(NamedTuple):
    """The step and the forces, with a gap and a pressure on each face; or a change of them."""

    step: Array
    multipliers: Array
    slacks: Array
    duals: Array

    def plus(self, change: "InteriorIterate", length: float) -> "InteriorIterate":
        return InteriorIterate(*(now + length * more for now, more in zip(self, change)))

    def max_step_length(self, change: "InteriorIterate") -> float:
        """The share of `change` that keeps gaps and pressures positive."""
        steepest = max(np.max(-change.slacks / self.slacks), np.max(-change.duals / self.duals))
        return TO_BOUND / max(steepest, TO_BOUND)


class InteriorPointMethod:
    def __init__(self, program: QuadraticProgram) -> None:
        self._program, self._apart = program, program.lower < program.upper
        above = np.flatnonzero(self._apart & np.isfinite(program.upper))
        below = np.flatnonzero(self._apart & np.isfinite(program.lower))
        # For each face: its constraint, its outward sign, and its bound.
        self._row = np.concatenate([above, below])
        self._sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._bound = np.concatenate([program.upper[above], program.lower[below]])
        self._bend = 0.0

    def solve(self, forces: Array, first_gap: float = FIRST_GAP) -> InteriorIterate | None:
        """From an estimate of the forces. None where there is no face, or it does not converge."""
        if not self._row.size:
            return None
        now, unmet, crawls = self._start(forces, first_gap), 1.0, 0
        for _ in range(MAX_INTERIOR_ITERATIONS):
            product = np.mean(now.slacks * now.duals)
            if (product < LAST_PRODUCT and unmet < MET) or crawls == CRAWLS:
                break
            system = self._linearised(now)
            affine = self._change(now, system, 0.0)
            length = now.max_step_length(affine)
            predicted = now.plus(affine, length)
            aim = product * (np.mean(predicted.slacks * predicted.duals) / product) ** 3
            bend = length**2 * affine.slacks * affine.duals
            change = self._change(now, system, max(aim, LAST_PRODUCT / 10) - bend)
            if max_norm(change.step) == np.inf:
                break
            length = now.max_step_length(change)
            now, unmet = now.plus(change, length), unmet * (1 - length)
            crawls = crawls + 1 if length < CRAWL else 0
        return now if unmet < NEARLY_MET else None

    def _start(self, forces: Array, first_gap: float) -> InteriorIterate:
        program = self._program
        gap = np.abs(self._sign * (self._bound - program.values[self._row]))
        pressure = np.maximum(self._sign * forces[self._row], 0)
        is_cold = first_gap == FIRST_GAP
        least = first_gap if is_cold else first_gap**2 / np.maximum(pressure, first_gap)
        gap = np.maximum(gap, least)
        now = self._state(0 * program.gradient, forces, gap, pressure + first_gap**2 / gap)
        if is_cold:
            # One whole Newton step shows how large the gaps and pressures will be.
            step, forces, *faces = now.plus(self._change(now, self._linearised(now), 0.0), 1.0)
            if max_norm(step) < np.inf:
                now = self._state(step, forces, *np.maximum(np.abs(faces), first_gap))
        return now

    def _state(self, step: Array, forces: Array, gap: Array, pressure: Array) -> InteriorIterate:
        return InteriorIterate(
            step, np.where(self._apart, self._net(pressure), forces), gap, pressure
        )

    def _per_row(self, on_faces: Array) -> Array:
        return np.bincount(self._row, on_faces, len(self._apart))

    def _net(self, on_faces: Array) -> Array:
        return self._per_row(self._sign * on_faces)

    def _linearised(self, now: InteriorIterate) -> tuple[KktFactorisation, Array, Array, Array]:
        """The factors, their slack, the values of the constraints, and the Lagrangian's slope."""
        program = self._program
        slack = np.where(self._apart, 1 / (1 + self._per_row(now.duals / now.slacks)), 0.0)
        values = program.values + program.jacobian.multiply(now.step)
        slope = program.lagrangian_gradient(now.step, now.multipliers)
        # Where the step would lead to a saddle, the curvature is raised until it leads downhill.
        self._bend = self._bend / BEND_GROWTH if self._bend > LEAST_BEND else 0.0
        while self._bend < MOST_BEND and not program.is_locally_convex(slack, self._bend):
            self._bend = max(BEND_GROWTH * self._bend, LEAST_BEND)
        return program.factorise(slack, self._bend), slack, values, slope

    def _change(
        self,
        now: InteriorIterate,
        system: tuple[KktFactorisation, Array, Array, Array],
        target: Array | float,
    ) -> InteriorIterate:
        """Newton's step towards gap × pressure = `target`."""
        program, row, sign = self._program, self._row, self._sign
        factorisation, slack, values, slope = system
        excess = sign * (values[row] - self._bound) + now.slacks
        shift = (target + now.duals * excess) / now.slacks - now.duals
        right = np.where(self._apart, -slack * self._net(shift), program.lower - values)
        step, forces = factorisation.solve(-slope, right)
        gap = -excess - sign * program.jacobian.multiply(step)[row]
        pressure = (target - now.duals * gap) / now.slacks - now.duals
        # On a face that is pressed, that quotient is all rounding, and the force is not.
        pressed = now.duals > now.slacks
        pressed &= self._per_row(pressed)[row] == 1
        own = sign * (forces - self._net(pressure * ~pressed))[row]
        pressure = np.where(pressed, own, pressure)
        gap = np.where(pressed, (target - now.slacks * (now.duals + own)) / now.duals, gap)
        return self._state(step, forces, gap, pressure)
