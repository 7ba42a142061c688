"""Newton's method on the NLP's optimality conditions, with a quadratic program for each step.

An interior-point method stops a barrier's width from the bounds. These steps land on them, and
take the error to rounding. They also carry a solution to a finer grid or to nearby parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.kkt import Hessian, QuadraticProgram
from ..linalg.qp import QpSolution, find_active_set_errors, solve_on_active_set, solve_qp
from ..numerics import EPSILON, Array, max_norm
from ..staged.exchange import MIN_EXCHANGE_STEP
from ..staged.scaling import PrimalDual, ScaledEvaluation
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

    point: PrimalDual
    at: ScaledEvaluation
    residual: float
    converged: bool


def polish(nlp: Nlp, start: PrimalDual) -> Polished:
    """Newton's method from IPOPT's answer. The better of two ways where its forces are large:
    from the least forces that will do, and with no damping, so that they may grow without bound."""
    size = max_norm(start.multipliers)
    if size > LARGE:
        least = sqp(nlp, start, shrink=True)
        if least.converged and max_norm(least.point.multipliers) < size / 10:
            return least
    results = []
    for damping in (0.0, DAMPING) if size > LARGE else (DAMPING, 0.0):
        results.append(sqp(nlp, start, damping=damping))
        if results[-1].converged:
            return results[-1]
    return min(results, key=lambda polished: polished.residual)


def sqp(
    nlp: Nlp,
    point: PrimalDual,
    reach: float = np.inf,
    damping: float = DAMPING,
    shrink: bool = False,
    follow: bool = False,
) -> Polished:
    """From `point`, given up at a step longer than `reach`. Where it does not converge, the result
    is the point with the least residual. With `shrink`, the first step goes to the least forces.
    With `follow`, the probes are chosen again after each step."""
    best, solution, hessian = None, None, None
    last, setbacks, guess_sides = np.inf, 0, True
    for _ in range(STEPS):
        if follow and MIN_EXCHANGE_STEP < last < np.inf:
            old, (nlp, point) = nlp, nlp.exchange_points(point)
            solution = solution if nlp is old else None
        scaled = nlp.evaluate(point.variables)
        residual = _residual(nlp, scaled, point.multipliers)
        gaining = best is None or residual < best.residual / 100
        if best is None or residual < best.residual:
            best = Polished(point, scaled, residual, False)
        if residual == np.inf or setbacks > SETBACKS:
            break
        if solution and hessian:
            solution = _with_old_factors(
                _program(nlp, scaled, hessian, damping), solution, point, last
            )
        if not solution:
            hessian = scaled.lagrangian_hessian(point.multipliers)
            yielded = -damping * point.multipliers if shrink else 0.0
            program = _program(nlp, scaled, hessian, damping, yielded)
            if damping and not shrink:
                program = _stabilised(nlp, program, min(residual, 1.0))
            solution = solve_qp(
                program, point.multipliers, guess_sides, min(last, np.sqrt(residual))
            )
            guess_sides = bool(solution and solution.factorisation)
        if not solution or not max_norm(solution.step) < reach:
            break
        length, stepped = (
            max_norm(solution.step),
            PrimalDual(point.variables + solution.step, solution.multipliers),
        )
        rounding = 8 * EPSILON * nlp.layout.intervals * max(1.0, max_norm(point.variables))
        stalled = length > 0.9 * last
        if not shrink and residual < SOLVED + rounding:
            foretold = length**2 / last if 0 < last < np.inf else np.inf
            if length < CONVERGED or (length < NOISE / 10 and foretold < CONVERGED / 100):
                return Polished(
                    _on_bounds(nlp, stepped, solution.active_set), scaled, residual, True
                )
            if stalled and not gaining and (length < NOISE or residual < EXACT + rounding):
                return Polished(_on_bounds(nlp, point, solution.active_set), scaled, residual, True)
        point, last, setbacks, shrink = stepped, length, setbacks + stalled, False
    assert best
    return best


def _program(
    nlp: Nlp, scaled: ScaledEvaluation, hessian: Hessian, damping: float, shift: Array | float = 0.0
) -> QuadraticProgram:
    # Contacts that come and go, or another number of intervals, may lead to a saddle that IPOPT
    # has had no chance to avoid.
    staged = nlp.staged
    downhill = bool(staged.points.is_interior.any()) or staged.model.equations.grid.counts_intervals
    rows = scaled.jacobian, scaled.values + shift, nlp.lower, nlp.upper
    own = np.zeros(nlp.layout.variable_count)
    nlp.layout.by_stage(own)[:] = np.abs(np.diagonal(hessian.blocks, 0, 1, 2))
    # A curvature that is slight but there, as late in a discounted cost, is not drowned.
    stiffness = np.where(own > 0, np.minimum(STIFFNESS, SOLVED * own), STIFFNESS)
    stiffness[nlp.layout.states[1:]] = 0  # They follow from the rest.
    if max(max_norm(scaled.gradient), *map(max_norm, hessian)) < SOLVED:
        stiffness += 1  # The cost is constant, so the nearest feasible point is as good as any.
    return QuadraticProgram(hessian, scaled.gradient, *rows, damping, stiffness, downhill)


def _stabilised(nlp: Nlp, program: QuadraticProgram, residual: float) -> QuadraticProgram:
    """A free sampling time at which nothing changes has no curvature, and is kept from drifting."""
    stiffness = program.primal_regularisation + (
        residual if nlp.staged.model.free_sampling else 0.0
    )
    return replace(
        program, end_regularisation=STABILISING * residual, primal_regularisation=stiffness
    )


def _with_old_factors(
    program: QuadraticProgram, old: QpSolution, point: PrimalDual, last: float
) -> QpSolution | None:
    """The step by the last matrix and active set, if they still serve."""
    if old.factorisation is None:
        return None
    solution = solve_on_active_set(
        program, old.factorisation, old.active_set, 0 * point.variables, point.multipliers
    )
    serves = max_norm(solution.step) <= max(FAST * last, CONVERGED)
    return solution if serves and not find_active_set_errors(program, solution).any() else None


def _residual(nlp: Nlp, scaled: ScaledEvaluation, forces: Array) -> float:
    heft = max(1.0, max_norm(forces))
    gaps = np.clip(forces / heft, nlp.lower - scaled.values, nlp.upper - scaled.values)
    return max(max_norm(gaps), max_norm(scaled.lagrangian_gradient(forces) / heft))


def _on_bounds(nlp: Nlp, point: PrimalDual, sides: Array) -> PrimalDual:
    """With each control that a bound holds exactly on it."""
    rows = nlp.layout.rows[:, : len(nlp.staged.bounded_controls)]
    controls, variables = nlp.layout.stages[:, nlp.staged.bounded_controls], point.variables.copy()
    bounds = np.where(sides[rows] > 0, nlp.upper[rows], nlp.lower[rows])
    held = (sides[rows] != 0) & (np.abs(bounds - variables[controls]) < CONVERGED)
    variables[controls[held]] = bounds[held]
    return PrimalDual(variables, point.multipliers)
