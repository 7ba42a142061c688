"""An interior-point method for a `Quadratic` program: Mehrotra's predictor and corrector."""

from typing import NamedTuple

import numpy as np

from . import Array, largest
from .staged import Factors, Quadratic

# A cold start is this far from the bounds. The method ends at this complementarity.
FIRST_GAP, LAST_PRODUCT = 0.1, 1e-15
# That last product is fixed, so a program whose forces must be exact is magnified this much.
SHARPER = 1e3
STEPS = 60
# No step goes more than this share of the way to a bound.
TO_BOUND = 0.995
# What may be left of the first residuals, as a share: at a solution, and where progress has ended.
MET, NEARLY_MET = 1e-12, 1e-6
# After this many steps in a row that are shorter than this, the method is going nowhere.
CRAWLS, CRAWL = 8, 1e-2
# What is added to a curvature that is negative, and by what factor that is raised or lowered.
LEAST_BEND, MOST_BEND, BEND_GROWTH = 1e-3, 1e4, 5.0


class State(NamedTuple):
    """The step and the forces, with a gap and a pressure on each face; or a change of them."""

    step: Array
    forces: Array
    gap: Array
    pressure: Array

    def plus(self, change: "State", length: float) -> "State":
        return State(*(now + length * more for now, more in zip(self, change)))

    def room(self, change: "State") -> float:
        """The share of `change` that keeps gaps and pressures positive."""
        steepest = max(np.max(-change.gap / self.gap), np.max(-change.pressure / self.pressure))
        return TO_BOUND / max(steepest, TO_BOUND)


class Barrier:
    def __init__(self, program: Quadratic) -> None:
        self._program, self._apart = program, program.lower < program.upper
        above = np.flatnonzero(self._apart & np.isfinite(program.upper))
        below = np.flatnonzero(self._apart & np.isfinite(program.lower))
        # For each face: its constraint, its outward sign, and its bound.
        self._row = np.concatenate([above, below])
        self._sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._bound = np.concatenate([program.upper[above], program.lower[below]])
        self._bend = 0.0

    def solve(self, forces: Array, first_gap: float = FIRST_GAP) -> State | None:
        """From an estimate of the forces. None where there is no face, or it does not converge."""
        if not self._row.size:
            return None
        now, unmet, crawls = self._start(forces, first_gap), 1.0, 0
        for _ in range(STEPS):
            product = np.mean(now.gap * now.pressure)
            if (product < LAST_PRODUCT and unmet < MET) or crawls == CRAWLS:
                break
            system = self._linearised(now)
            affine = self._change(now, system, 0.0)
            length = now.room(affine)
            predicted = now.plus(affine, length)
            aim = product * (np.mean(predicted.gap * predicted.pressure) / product) ** 3
            bend = length**2 * affine.gap * affine.pressure
            change = self._change(now, system, max(aim, LAST_PRODUCT / 10) - bend)
            if largest(change.step) == np.inf:
                break
            length = now.room(change)
            now, unmet = now.plus(change, length), unmet * (1 - length)
            crawls = crawls + 1 if length < CRAWL else 0
        return now if unmet < NEARLY_MET else None

    def _start(self, forces: Array, first_gap: float) -> State:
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
            if largest(step) < np.inf:
                now = self._state(step, forces, *np.maximum(np.abs(faces), first_gap))
        return now

    def _state(self, step: Array, forces: Array, gap: Array, pressure: Array) -> State:
        return State(step, np.where(self._apart, self._net(pressure), forces), gap, pressure)

    def _per_row(self, on_faces: Array) -> Array:
        return np.bincount(self._row, on_faces, len(self._apart))

    def _net(self, on_faces: Array) -> Array:
        return self._per_row(self._sign * on_faces)

    def _linearised(self, now: State) -> tuple[Factors, Array, Array, Array]:
        """The factors, their slack, the values of the constraints, and the Lagrangian's slope."""
        program = self._program
        slack = np.where(self._apart, 1 / (1 + self._per_row(now.pressure / now.gap)), 0.0)
        values = program.values + program.constraints.times(now.step)
        slope = program.lagrangian_gradient(now.step, now.forces)
        # Where the step would lead to a saddle, the curvature is raised until it leads downhill.
        self._bend = self._bend / BEND_GROWTH if self._bend > LEAST_BEND else 0.0
        while self._bend < MOST_BEND and not program.is_convex(slack, self._bend):
            self._bend = max(BEND_GROWTH * self._bend, LEAST_BEND)
        return program.factors(slack, self._bend), slack, values, slope

    def _change(
        self, now: State, system: tuple[Factors, Array, Array, Array], target: Array | float
    ) -> State:
        """Newton's step towards gap × pressure = `target`."""
        program, row, sign = self._program, self._row, self._sign
        factors, slack, values, slope = system
        excess = sign * (values[row] - self._bound) + now.gap
        shift = (target + now.pressure * excess) / now.gap - now.pressure
        right = np.where(self._apart, -slack * self._net(shift), program.lower - values)
        step, forces = factors.solve(-slope, right)
        gap = -excess - sign * program.constraints.times(step)[row]
        pressure = (target - now.pressure * gap) / now.gap - now.pressure
        # On a face that is pressed, that quotient is all rounding, and the force is not.
        pressed = now.pressure > now.gap
        pressed &= self._per_row(pressed)[row] == 1
        own = sign * (forces - self._net(pressure * ~pressed))[row]
        pressure = np.where(pressed, own, pressure)
        gap = np.where(pressed, (target - now.gap * (now.pressure + own)) / now.pressure, gap)
        return self._state(step, forces, gap, pressure)
