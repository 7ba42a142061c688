"""Local sequential quadratic programming (SQP), with the exact Hessian and full steps.

IPOPT stops a barrier's width from the bounds. SQP lands on them, and converges quadratically down
to rounding. It also carries a solution to a finer grid, or to nearby parameters. It has no line
search: where it does not converge, the caller falls back on IPOPT.

End conditions may depend on each other, so their multipliers are regularised in proportion to the
residual, as in stabilised SQP (Fernández and Solodov, "Stabilized sequential quadratic programming:
a survey", Pesquisa Operacional 34(3), 2014).
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import log
from ..linalg.kkt import Hessian, QuadraticProgram
from ..linalg.qp import QpSolution, find_active_set_errors, solve_on_active_set, solve_qp
from ..numerics import EPSILON, Array, max_norm
from ..staged.exchange import MIN_EXCHANGE_STEP
from ..staged.scaling import PrimalDual, ScaledEvaluation
from .nlp import Nlp
from .status import Result, Status

logger = logging.getLogger(__name__)

# A step this short, in scaled variables, is the last one.
SQP_STEP_TOLERANCE = 1e-12
# Steps shorter than this that have stopped shrinking are rounding error.
SQP_STEP_NOISE = 1e-8
# The KKT residual below which a point may be accepted, and that which no step can improve.
SQP_RESIDUAL_TOLERANCE = 1e-8
SQP_RESIDUAL_NOISE = 1e-14
# These keep the KKT matrix regular where constraints are dependent, and where a control has no
# effect. They change the steps, but not the point to which the steps converge.
SQP_DUAL_REGULARISATION = 1e-9
SQP_PRIMAL_REGULARISATION = 1e-13
# Away from the solution, a redundant end condition contradicts the others and would get a huge
# multiplier. Dual regularisation by this factor times the residual prevents that, and keeps the
# convergence quadratic.
STABILISATION_FACTOR = 1e-2
# Scaled multipliers beyond this are not unique, or do not exist.
DEGENERATE_MULTIPLIER = 1e4
# The last factorisation is reused while each step is at most this fraction of the one before.
MAX_CHORD_CONTRACTION = 2e-3
# Steps, in all, that may fail to shrink by a tenth before the method is given up.
MAX_STALLED_STEPS = 4
# At a degenerate solution each step only halves the error, so it may take this many.
MAX_SQP_STEPS = 80


class SqpPoint(NamedTuple):
    """A primal-dual point, with the evaluation and KKT residual there, or a tiny step before."""

    primal_dual: PrimalDual
    scaled: ScaledEvaluation
    residual: float


def polish(nlp: Nlp, start: PrimalDual) -> Result[SqpPoint]:
    """Run SQP from IPOPT's answer, with and without dual regularisation if need be.

    Very large multipliers have two possible causes. If they are not unique, much smaller ones fit
    too: a first run looks for those, and counts only if they shrink tenfold. If the solution is
    abnormal (no finite multipliers exist), they must be free to grow, so the run without
    regularisation comes next. Of the two ordinary runs, the first that converges is returned, or
    else the one with the least residual.
    """
    multiplier_norm = max_norm(start.multipliers)
    regularisations = [SQP_DUAL_REGULARISATION, 0.0]
    if multiplier_norm > DEGENERATE_MULTIPLIER:
        result = solve_sqp(nlp, start, least_multipliers=True)
        shrunk_norm = max_norm(result.point.primal_dual.multipliers)
        if result.converged and shrunk_norm < multiplier_norm / 10:
            return result
        regularisations.reverse()
    results = []
    for regularisation in regularisations:
        result = solve_sqp(nlp, start, dual_regularisation=regularisation)
        if result.converged:
            return result
        results.append(result)
    return min(results, key=lambda result: result.point.residual)


def solve_sqp(
    nlp: Nlp,
    start: PrimalDual,
    max_step: float = np.inf,
    dual_regularisation: float = SQP_DUAL_REGULARISATION,
    least_multipliers: bool = False,
    exchange: bool = False,
) -> Result[SqpPoint]:
    """Take full SQP steps from `start`. On failure, return the point with the least KKT residual.

    Args:
        max_step: give up at a step this long, in the maximum norm of the scaled variables.
        dual_regularisation: the δ in the subproblem's constraints, c + A d - δ Δλ. Zero also turns
            the stabilisation off, so that the multipliers may grow without bound.
        least_multipliers: regularise the first step towards zero multipliers, and not towards those
            of `start`. Where they are not unique, that picks the smallest.
        exchange: after each step over `MIN_EXCHANGE_STEP`, choose anew the instants at which the
            path constraints are imposed. The result may then have other rows than `nlp`, so it
            must be unscaled with its own `scaled`.
    """
    with log.step(logger, f"SQP on {nlp.layout.intervals} intervals") as step:
        with log.statistics() as work:
            result = _iterate(
                nlp, start, max_step, dual_regularisation, least_multipliers, exchange
            )
        step.outcome = (
            f"{result.status.value}, {log.format_iterations(work.iterations)}, "
            f"residual {result.point.residual:.1e}"
        )
    return result


def _iterate(
    nlp: Nlp,
    point: PrimalDual,
    max_step: float,
    regularisation: float,
    least_multipliers: bool,
    exchange: bool,
) -> Result[SqpPoint]:
    """The loop of `solve_sqp`: update the points, evaluate, solve a QP subproblem, test, step.

    It converges when the KKT residual is small, and the step is either negligible or is noise that
    has stopped shrinking. `least_multipliers` applies to the first step only, which cannot be last.
    """
    best: SqpPoint | None = None
    qp: QpSolution | None = None
    hessian: Hessian | None = None
    last_length, stalled_steps, try_active_set = np.inf, 0, True
    for _ in range(MAX_SQP_STEPS):
        if exchange and MIN_EXCHANGE_STEP < last_length < np.inf:
            previous = nlp
            nlp, point = nlp.exchange_points(point)
            if nlp is not previous:
                qp = None  # Its factorisation was for other rows.

        scaled = nlp.evaluate(point.variables)
        residual = _kkt_residual(nlp, scaled, point.multipliers)
        is_improving = best is None or residual < best.residual / 100
        if best is None or residual < best.residual:
            best = SqpPoint(point, scaled, residual)
        if residual == np.inf:
            return Result(Status.NOT_FINITE, best)
        if stalled_steps > MAX_STALLED_STEPS:
            return Result(Status.STALLED, best)

        log.count(iterations=1)
        if qp and hessian:
            subproblem = _subproblem(nlp, scaled, hessian, regularisation)
            qp = _chord_step(subproblem, qp, point, last_length)
        if not qp:
            hessian = scaled.lagrangian_hessian(point.multipliers)
            # This moves the centre of the dual regularisation from these multipliers to zero.
            shift = -regularisation * point.multipliers if least_multipliers else 0.0
            subproblem = _subproblem(nlp, scaled, hessian, regularisation, shift)
            if regularisation and not least_multipliers:
                subproblem = _stabilise(nlp, subproblem, min(residual, 1.0))
            expected_length = min(last_length, np.sqrt(residual))
            qp = solve_qp(subproblem, point.multipliers, try_active_set, expected_length)
            try_active_set = bool(qp and qp.factorisation)
        if not qp:
            return Result(Status.QP_FAILED, best)
        length = max_norm(qp.step)
        if not length < max_step:
            return Result(Status.STEP_TOO_LONG, best)

        next_point = PrimalDual(point.variables + qp.step, qp.multipliers)
        has_stalled = length > 0.9 * last_length
        rounding = 8 * EPSILON * nlp.layout.intervals * max(1.0, max_norm(point.variables))
        if not least_multipliers and residual < SQP_RESIDUAL_TOLERANCE + rounding:
            is_noise = length < SQP_STEP_NOISE or residual < SQP_RESIDUAL_NOISE + rounding
            is_last_step = _is_last_step(length, last_length)
            if is_last_step or (has_stalled and not is_improving and is_noise):
                # A step that is only noise is not taken.
                solution = _snap_to_bounds(
                    nlp, next_point if is_last_step else point, qp.active_set
                )
                return Result(Status.CONVERGED, SqpPoint(solution, scaled, residual))
        point, last_length, least_multipliers = next_point, length, False
        stalled_steps += int(has_stalled)
    assert best
    return Result(Status.ITERATION_LIMIT, best)


def _is_last_step(length: float, last_length: float) -> bool:
    """Whether this step is negligible, or the next will be if they keep contracting as they do."""
    if length < SQP_STEP_TOLERANCE:
        return True
    next_length = length**2 / last_length if 0 < last_length < np.inf else np.inf
    return length < SQP_STEP_NOISE / 10 and next_length < SQP_STEP_TOLERANCE / 100


def _subproblem(
    nlp: Nlp,
    scaled: ScaledEvaluation,
    hessian: Hessian,
    dual_regularisation: float,
    shift: Array | float = 0.0,
) -> QuadraticProgram:
    """The QP subproblem at `scaled`, with `shift` added to the values of the constraints."""
    diagonal = np.zeros(nlp.layout.variable_count)
    nlp.layout.by_stage(diagonal)[:] = np.abs(np.diagonal(hessian.blocks, 0, 1, 2))
    # The regularisation must not drown a small true curvature, as late in a discounted cost.
    below_diagonal = np.minimum(SQP_PRIMAL_REGULARISATION, SQP_RESIDUAL_TOLERANCE * diagonal)
    primal_regularisation = np.where(diagonal > 0, below_diagonal, SQP_PRIMAL_REGULARISATION)
    primal_regularisation[nlp.layout.states[1:]] = 0  # The dynamics determine these states.
    if max(max_norm(scaled.gradient), *map(max_norm, hessian)) < SQP_RESIDUAL_TOLERANCE:
        primal_regularisation += 1  # The cost is constant, so take the nearest feasible point.

    # Constraint points between the samples, or another number of intervals, can lead to a saddle
    # that IPOPT has had no chance to avoid. The QP must then give a minimum.
    has_interior_points = bool(nlp.staged.points.is_interior.any())
    needs_minimum = has_interior_points or nlp.staged.model.equations.grid.has_free_interval_count
    return QuadraticProgram(
        hessian,
        scaled.gradient,
        scaled.jacobian,
        scaled.values + shift,
        nlp.lower,
        nlp.upper,
        dual_regularisation,
        primal_regularisation,
        needs_minimum,
    )


def _stabilise(nlp: Nlp, subproblem: QuadraticProgram, residual: float) -> QuadraticProgram:
    """Add regularisation that vanishes with the KKT `residual`.

    It is dual on the end conditions, which may be dependent. With free sampling times it is also
    primal, on all variables: a sampling time at which no control changes has no curvature, and
    would drift.
    """
    primal = residual if nlp.staged.model.free_sampling else 0.0
    return replace(
        subproblem,
        end_regularisation=STABILISATION_FACTOR * residual,
        primal_regularisation=subproblem.primal_regularisation + primal,
    )


def _chord_step(
    subproblem: QuadraticProgram, last: QpSolution, point: PrimalDual, last_length: float
) -> QpSolution | None:
    """A step that reuses the factorisation and the active set of the `last` QP.

    It saves a Hessian and a factorisation. None if there is no factorisation, the active set is now
    wrong, or the step is NaN or not much shorter than the last one, of `last_length`.
    """
    if last.factorisation is None:
        return None
    solution = solve_on_active_set(
        subproblem, last.factorisation, last.active_set, 0 * point.variables, point.multipliers
    )
    longest = max(MAX_CHORD_CONTRACTION * last_length, SQP_STEP_TOLERANCE)
    if not max_norm(solution.step) <= longest:
        return None
    return None if find_active_set_errors(subproblem, solution).any() else solution


def _kkt_residual(nlp: Nlp, scaled: ScaledEvaluation, multipliers: Array) -> float:
    """The largest error in stationarity, feasibility and complementarity.

    The last two are the natural residual Proj(c + λ) - c, with the projection onto the bounds of
    the constraints c. If the largest multiplier exceeds 1, both λ and the Lagrangian's gradient are
    divided by it, since the multipliers of an abnormal solution grow without bound.
    """
    norm = max(1.0, max_norm(multipliers))
    natural = np.clip(multipliers / norm, nlp.lower - scaled.values, nlp.upper - scaled.values)
    return max(max_norm(natural), max_norm(scaled.lagrangian_gradient(multipliers) / norm))


def _snap_to_bounds(nlp: Nlp, point: PrimalDual, active_set: Array) -> PrimalDual:
    """`point`, with each control that is within rounding of an active bound put exactly on it.

    `active_set` is 1 for a row on its upper bound, -1 on its lower bound, and 0 if it is inactive.
    """
    bounded = nlp.staged.bounded_controls
    bound_rows = nlp.layout.rows[:, : len(bounded)]
    control_indices = nlp.layout.stages[:, bounded]
    # These first rows of each stage are the scaled controls themselves, so they share their bounds.
    sides = active_set[bound_rows]
    bounds = np.where(sides > 0, nlp.upper[bound_rows], nlp.lower[bound_rows])
    variables = point.variables.copy()
    is_near = np.abs(bounds - variables[control_indices]) < SQP_STEP_TOLERANCE
    snapped = (sides != 0) & is_near
    variables[control_indices[snapped]] = bounds[snapped]
    return PrimalDual(variables, point.multipliers)
