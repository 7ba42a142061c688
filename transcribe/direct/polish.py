"""Active-set Newton steps on the NLP's optimality conditions.

An interior-point method stops a barrier's width from the bounds. These steps land on them, and
take the error to rounding. They also carry a solution to a finer grid or to nearby parameters.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..numerics.banded import Solve
from .nlp import ZERO, Evaluation, Nlp, Point

# A step this small, in scaled variables, is the last one.
CONVERGED = 1e-12
# Steps under this that no longer shrink are the noise of rounding and of adaptive integration.
NOISE = 1e-8
# The residual of a point that counts as solved.
SOLVED = 1e-8
# Keeps the matrix regular where conditions are redundant, or a control has no effect. It changes
# the steps, and not the point to which they lead.
DUAL_DAMPING, PRIMAL_DAMPING = 1e-9, 1e-13
# On a singular arc the cost is so flat that whole steps leap between bounds. Near a solution, the
# controls are then held back by each of these in turn.
RESTRAINTS, NEARLY = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11), 1e-4
# Multipliers beyond this are not unique, or do not exist.
LARGE = 1e4
# While steps shrink this fast, the old factors serve.
FAST = 0.01
FACTORISATIONS = 12
# At a degenerate solution Newton's method only halves the error, and may go on for this long.
STEPS = 80


class Polished(NamedTuple):
    point: Point
    residual: float
    converged: bool


def polish(nlp: Nlp, start: Point) -> Polished:
    """The best of a few ways to run Newton's method from IPOPT's solution, or that solution."""
    best = Polished(start, residual(nlp, start), False)
    size = np.abs(start.lam).max()
    if size > LARGE:
        least = newton(nlp, start, shrink=True)
        if least.converged and np.abs(least.point.lam).max() < size / 10:
            return least
    for damping in (0.0, DUAL_DAMPING) if size > LARGE else (DUAL_DAMPING, 0.0):
        result = newton(nlp, start, damping)
        if result.converged:
            return result
        best = min(best, result, key=lambda polished: polished.residual)
    for restraint in RESTRAINTS if best.residual < NEARLY else ():
        result = newton(nlp, best.point, restraint=restraint)
        best = min(best, result, key=lambda polished: polished.residual)
    return best


def newton(
    nlp: Nlp,
    start: Point,
    damping: float = DUAL_DAMPING,
    reach: float = np.inf,
    shrink: bool = False,
    restraint: float = PRIMAL_DAMPING,
) -> Polished:
    """Newton's method from `start`, given up where a step is longer than `reach`.

    With `shrink`, the first step goes to the least multipliers that will do. `restraint` is the
    damping of the controls.
    """
    point, size = start, len(start.x)
    best = Polished(start, np.inf, False)
    sides, solve, last, factorisations = np.empty(0), None, np.inf, 0
    for _ in range(STEPS):
        state = _State(nlp, point)
        if not np.isfinite(state.residual):
            break
        if state.residual < best.residual:
            best = Polished(point, state.residual, False)
        if not state.agrees_with(sides):
            sides, solve = state.sides(), None
        step = solve(state.right_side(sides)) if solve else np.array([np.inf])
        if np.abs(step[:size]).max() > max(FAST * last, CONVERGED) or not solve:
            solve = _factor(nlp, point, state.at, sides, damping, restraint)
            if solve is None:
                break
            right_side = state.right_side(sides)
            if shrink:
                right_side[size:] += damping * point.lam * (sides[size:] != 0)
            step, shrink = solve(right_side), False
            factorisations += not 0.3 * last < np.abs(step[:size]).max() < 0.9 * last
        length = np.abs(step[:size]).max()
        if not length < reach or factorisations > FACTORISATIONS:
            break
        point = Point(point.x + step[:size], point.lam + step[size:])
        settled = length < CONVERGED or 0.9 * last < length < NOISE
        # Where the held constraints are a hair too many, the multipliers drift until one lets go.
        if (
            settled
            and state.residual < SOLVED + state.rounding
            and _State(nlp, point, state.at).agrees_with(sides)
        ):
            return Polished(_tidied(nlp, point, sides), state.residual, True)
        last = length
    return best._replace(
        point=best.point._replace(x=np.clip(best.point.x, nlp.x_lower, nlp.x_upper))
    )


def residual(nlp: Nlp, point: Point) -> float:
    return _State(nlp, point).residual


def violation(nlp: Nlp, x: Array) -> float:
    """How far x is from feasible, with the defects added up along the horizon."""
    g, layout = nlp.evaluate(x).g, nlp.layout
    miss = g - np.clip(g, nlp.g_lower, nlp.g_upper)
    miss[layout.defects] = np.cumsum(miss[layout.defects], axis=0) / nlp.weight
    miss[layout.end_rows] /= nlp.weight
    return float(np.abs(np.append(miss, x - np.clip(x, nlp.x_lower, nlp.x_upper))).max())


class _State:
    """The variables and constraints as one list of values, each with bounds and a multiplier."""

    def __init__(self, nlp: Nlp, point: Point, at: Evaluation | None = None) -> None:
        self.at = at or nlp.evaluate(point.x)
        self.size = len(point.x)
        self.values = np.concatenate([point.x, self.at.g])
        self.forces = np.concatenate([-nlp.lagrangian_gradient(self.at, point.lam), point.lam])
        self.lower = np.concatenate([nlp.x_lower, nlp.g_lower])
        self.upper = np.concatenate([nlp.x_upper, nlp.g_upper])
        self.heft = max(1.0, np.abs(point.lam).max())
        self.rounding = 8 * np.finfo(float).eps * nlp.weight * max(1.0, np.abs(point.x).max())
        pushed = self.forces / self.heft
        gaps = np.clip(pushed, self.lower - self.values, self.upper - self.values)
        self.residual = float(np.nan_to_num(np.abs(gaps).max(), nan=np.inf, posinf=np.inf))

    def sides(self) -> Array:
        """-1 for a value to hold at its lower bound, 1 at its upper one, and 0 for a free one."""
        trial = self.values + self.forces
        return np.where(trial >= self.upper, 1, np.where(trial <= self.lower, -1, 0))

    def agrees_with(self, sides: Array) -> bool:
        """Whether no free value is out of bounds, and no held one pulls away from its bound."""
        if not sides.size:
            return False
        outside = np.maximum(self.lower - self.values, self.values - self.upper)
        wrong = np.where(sides == 0, outside, -sides * self.forces / self.heft)
        return bool((wrong[self.lower < self.upper] <= CONVERGED).all())

    def right_side(self, sides: Array) -> Array:
        free = np.concatenate([self.forces[: self.size], -self.forces[self.size :]])
        return np.where(sides == 0, free, np.where(sides > 0, self.upper, self.lower) - self.values)


def _factor(
    nlp: Nlp, point: Point, at: Evaluation, sides: Array, damping: float, restraint: float
) -> Solve | None:
    """The equation of a held variable, and of a free constraint, is just that of its own step."""
    layout = nlp.layout
    free, held = sides[: layout.variables] == 0, sides[layout.variables :] != 0
    rows, columns = layout.jacobian
    values = [
        nlp.hessian(point.x, 1.0, point.lam) * free[layout.hessian[0]],
        at.jacobian * free[columns],
        at.jacobian * held[rows],
        np.where(free, np.where(layout.is_control, restraint, PRIMAL_DAMPING), 1.0),
        np.where(held, -damping, 1.0),
    ]
    return layout.kkt.factor(np.concatenate(values))


def _tidied(nlp: Nlp, point: Point, sides: Array) -> Point:
    """Held variables exactly on their bounds, and those that are zero throughout exactly zero."""
    x, sides = point.x.copy(), sides[: len(point.x)]
    for block in (nlp.layout.states, nlp.layout.controls):
        x[block[:, np.abs(x[block]).max(axis=0) < ZERO]] = 0
    x = np.where(sides == 0, x, np.where(sides > 0, nlp.x_upper, nlp.x_lower))
    return Point(np.clip(x, nlp.x_lower, nlp.x_upper), point.lam)
