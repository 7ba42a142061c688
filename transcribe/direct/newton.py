"""Newton's method on the NLP's optimality conditions, with a quadratic program for each step.

An interior-point method stops a barrier's width from the bounds. These steps land on them, and
take the error to rounding. They also carry a solution to a finer grid or to nearby parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics import EPSILON, Array, largest
from ..numerics.quadratic import Answer, solved, with_sides, wrong_sides
from ..numerics.staged import Curvature, Quadratic
from ..stages.peaks import FOLLOWED
from ..stages.scaled import Point, Scaled
from .nlp import Nlp

# A step this small, in scaled variables, is the last one; so is one that foretells far less.
CONVERGED = 1e-12
# Steps under this that no longer shrink are the noise of rounding.
NOISE = 1e-8
# The residual of a point that counts as solved, and of one that no step can improve.
SOLVED, EXACT = 1e-8, 1e-14
# Keep the matrix regular where conditions are redundant, or a control has no effect. They change
# the steps, and not the point to which the steps lead.
DAMPING, STIFFNESS = 1e-9, 1e-13
# Away from the solution a redundant end condition contradicts the others, and would take a huge
# force. Damping by this share of the residual prevents that, and keeps convergence quadratic.
STABILISING = 1e-2
# Forces beyond this are not unique, or do not exist.
LARGE = 1e4
# While steps shrink this fast, the old factors serve.
FAST = 2e-3
# Steps that fail to shrink by a tenth, before the method is given up.
SETBACKS = 4
# At a degenerate solution Newton's method only halves the error, and may go on for this long.
STEPS = 80


class Polished(NamedTuple):
    """A point, and an evaluation within rounding of it."""

    point: Point
    at: Scaled
    residual: float
    converged: bool


def polish(nlp: Nlp, start: Point) -> Polished:
    """Newton's method from IPOPT's answer. The better of two ways where its forces are large:
    from the least forces that will do, and with no damping, so that they may grow without bound."""
    size = largest(start.forces)
    if size > LARGE:
        least = newton(nlp, start, shrink=True)
        if least.converged and largest(least.point.forces) < size / 10:
            return least
    results = []
    for damping in (0.0, DAMPING) if size > LARGE else (DAMPING, 0.0):
        results.append(newton(nlp, start, damping=damping))
        if results[-1].converged:
            return results[-1]
    return min(results, key=lambda polished: polished.residual)


def newton(
    nlp: Nlp,
    point: Point,
    reach: float = np.inf,
    damping: float = DAMPING,
    shrink: bool = False,
    follow: bool = False,
) -> Polished:
    """From `point`, given up at a step longer than `reach`. Where it does not converge, the result
    is the point with the least residual. With `shrink`, the first step goes to the least forces.
    With `follow`, the probes are chosen again after each step."""
    best, answer, curvature = None, None, None
    last, setbacks, guess_sides = np.inf, 0, True
    for _ in range(STEPS):
        if follow and FOLLOWED < last < np.inf:
            old, (nlp, point) = nlp, nlp.watched(point)
            answer = answer if nlp is old else None
        at = nlp.at(point.variables)
        residual = _residual(nlp, at, point.forces)
        gaining = best is None or residual < best.residual / 100
        if best is None or residual < best.residual:
            best = Polished(point, at, residual, False)
        if residual == np.inf or setbacks > SETBACKS:
            break
        if answer and curvature:
            answer = _with_old_factors(_program(nlp, at, curvature, damping), answer, point, last)
        if not answer:
            curvature = at.curvature(point.forces)
            yielded = -damping * point.forces if shrink else 0.0
            program = _program(nlp, at, curvature, damping, yielded)
            if damping and not shrink:
                program = _stabilised(nlp, program, min(residual, 1.0))
            answer = solved(program, point.forces, guess_sides, min(last, np.sqrt(residual)))
            guess_sides = bool(answer and answer.factors)
        if not answer or not largest(answer.step) < reach:
            break
        length, stepped = largest(answer.step), Point(point.variables + answer.step, answer.forces)
        rounding = 8 * EPSILON * nlp.layout.intervals * max(1.0, largest(point.variables))
        stalled = length > 0.9 * last
        if not shrink and residual < SOLVED + rounding:
            foretold = length**2 / last if 0 < last < np.inf else np.inf
            if length < CONVERGED or (length < NOISE / 10 and foretold < CONVERGED / 100):
                return Polished(_on_bounds(nlp, stepped, answer.sides), at, residual, True)
            if stalled and not gaining and (length < NOISE or residual < EXACT + rounding):
                return Polished(_on_bounds(nlp, point, answer.sides), at, residual, True)
        point, last, setbacks, shrink = stepped, length, setbacks + stalled, False
    assert best
    return best


def _program(
    nlp: Nlp, at: Scaled, curvature: Curvature, damping: float, shift: Array | float = 0.0
) -> Quadratic:
    # Contacts that come and go, or another number of intervals, may lead to a saddle that IPOPT
    # has had no chance to avoid.
    stages = nlp.stages
    downhill = bool(stages.probes.inner.any()) or stages.plant.equations.grid.counts_intervals
    rows = at.constraints, at.values + shift, nlp.lower, nlp.upper
    own = np.zeros(nlp.layout.variables)
    nlp.layout.by_stage(own)[:] = np.abs(np.diagonal(curvature.blocks, 0, 1, 2))
    # A curvature that is slight but there, as late in a discounted cost, is not drowned.
    stiffness = np.where(own > 0, np.minimum(STIFFNESS, SOLVED * own), STIFFNESS)
    stiffness[nlp.layout.states[1:]] = 0  # They follow from the rest.
    if max(largest(at.gradient), *map(largest, curvature)) < SOLVED:
        stiffness += 1  # The cost is constant, so the nearest feasible point is as good as any.
    return Quadratic(curvature, at.gradient, *rows, damping, stiffness, downhill)


def _stabilised(nlp: Nlp, program: Quadratic, residual: float) -> Quadratic:
    """A free sampling time at which nothing changes has no curvature, and is kept from drifting."""
    stiffness = program.stiffness + (residual if nlp.stages.plant.free_sampling else 0.0)
    return replace(program, end_damping=STABILISING * residual, stiffness=stiffness)


def _with_old_factors(program: Quadratic, old: Answer, point: Point, last: float) -> Answer | None:
    """The step by the last matrix and active set, if they still serve."""
    if old.factors is None:
        return None
    answer = with_sides(program, old.factors, old.sides, 0 * point.variables, point.forces)
    serves = largest(answer.step) <= max(FAST * last, CONVERGED)
    return answer if serves and not wrong_sides(program, answer).any() else None


def _residual(nlp: Nlp, at: Scaled, forces: Array) -> float:
    heft = max(1.0, largest(forces))
    gaps = np.clip(forces / heft, nlp.lower - at.values, nlp.upper - at.values)
    return max(largest(gaps), largest(at.lagrangian_gradient(forces) / heft))


def _on_bounds(nlp: Nlp, point: Point, sides: Array) -> Point:
    """With each control that a bound holds exactly on it."""
    rows = nlp.layout.rows[:, : len(nlp.stages.bounded)]
    controls, variables = nlp.layout.stages[:, nlp.stages.bounded], point.variables.copy()
    bounds = np.where(sides[rows] > 0, nlp.upper[rows], nlp.lower[rows])
    held = (sides[rows] != 0) & (np.abs(bounds - variables[controls]) < CONVERGED)
    variables[controls[held]] = bounds[held]
    return Point(variables, point.forces)
