"""Sequential quadratic programming (SQP), with the exact Hessian.

IPOPT stops a barrier's width from the bounds. SQP lands on them, and converges quadratically down
to rounding. It also carries a solution to a finer grid, or to nearby parameters.

Each step solves a convex `subproblem`, and is taken as far as the `line_search` allows. A step that
is cut short raises the damping of the next, as in the method of Levenberg and Marquardt. After each
step, the instants at which the path constraints are imposed are chosen anew.
"""

import logging
from dataclasses import replace

import numpy as np

from .. import log
from ..linalg.kkt import Hessian, KktFactorisation, QuadraticProgram
from ..linalg.qp import QpSolution, find_active_set_errors, solve_on_active_set, solve_qp
from ..numerics import EPSILON, Array, max_norm
from ..staged.scaling import PrimalDual
from .line_search import search_line
from .nlp import Nlp, NlpPoint
from .settings import SETTINGS
from .status import Result, Status
from .subproblem import build_subproblem

logger = logging.getLogger(__name__)

# A step this short, in scaled variables, is the last one.
SQP_STEP_TOLERANCE = 1e-12
# Steps shorter than this may be rounding error, and do not change the constraint points.
SQP_STEP_NOISE = 1e-9
# The KKT residual below which a point may be accepted, and that which no step can improve.
SQP_RESIDUAL_TOLERANCE = 1e-8
SQP_RESIDUAL_NOISE = 1e-14
# A start with a larger residual than this gets new costates.
MAX_UNFITTED_RESIDUAL = 1e-3
# The last factorisation is reused while each step is at most this fraction of the one before.
MAX_CHORD_CONTRACTION = 2e-3
# The least damping after a setback, the least factor by which it then falls, and its range.
FIRST_DAMPING = 1e-4
DAMPING_FACTOR = 4.0
MIN_DAMPING, MAX_DAMPING = 1e-9, 1e8
# After a setback, a step longer than this is integrated with error control.
MAX_UNCONTROLLED_STEP = 1e-4
# A step that lowers the cost by more than this fraction of its nominal value is progress.
MIN_DESCENT = 1e-9


def solve_sqp(nlp: Nlp, start: PrimalDual, steps: int = SETTINGS.sqp_steps) -> Result[NlpPoint]:
    """Find a local minimum from `start`, in at most that many `steps`.

    It has converged when the KKT residual is small and the step is negligible. The last digits have
    a budget: a point within the tolerances will do once a few steps have not improved on it. The
    result may have other rows than `nlp`.
    """
    with log.step(logger, f"SQP on {nlp.layout.intervals} intervals") as step:
        with log.statistics() as work:
            result = _Sqp(nlp, start).run(steps)
        step.outcome = (
            f"{result.status.value}, {log.format_iterations(work.iterations)}, "
            f"residual {result.point.residual:.1e}"
        )
    return result


class _Sqp:
    """One run of SQP.

    Attributes:
        nlp, point: the NLP with the present constraint points, and the iterate.
        best: the iterate with the least KKT residual since the cost last fell, or a later one
            within the tolerances to which the steps converge.
        damping: the least multiple of the identity in the next subproblem's Hessian.
        last_length: that of the last step taken.
        idle_steps: those since the last that lowered the cost, halved the residual, or was far
            shorter than the one before.
    """

    def __init__(self, nlp: Nlp, start: PrimalDual) -> None:
        self.nlp = nlp
        self.point = self.best = _with_fitted_costates(nlp, nlp.point_at(start))
        self.damping, self.last_length, self.idle_steps = 0.0, np.inf, 0
        self._residual_to_halve = self.point.residual
        self._has_had_setback, self._shift = False, 0.0
        self._whole_steps = 0  # In a row. The damping falls the faster, the more there are.
        # The last subproblem with its solution, if the next may reuse their factorisation.
        self._reusable: tuple[QuadraticProgram, QpSolution] | None = None
        self._try_active_set, self._is_closing_in = True, False
        self._mesh_budget = (
            self.point.scaled.evaluation.pieces_per_interval + SETTINGS.sqp_mesh_points
        )

    def run(self, steps: int) -> Result[NlpPoint]:
        """Take steps until one is the last, or they lead nowhere."""
        if self.point.residual == np.inf:
            return Result(Status.NOT_FINITE, self.point)
        for _ in range(steps):
            is_good_enough = (
                self.idle_steps > SETTINGS.last_digits_steps and self.best.is_acceptable
            )
            if (
                is_good_enough
                or self.idle_steps > SETTINGS.idle_steps
                or self.damping > MAX_DAMPING
            ):
                break
            log.count(iterations=1)
            self.idle_steps += 1
            qp, solution = self._solve_subproblem()
            if solution is None:
                self.damping = max(100 * self.damping, FIRST_DAMPING)
            elif final := _final_point(self.nlp, self.point, solution, self.last_length):
                return Result(Status.CONVERGED, final)
            else:
                self._take_step(qp, solution)
        return Result(Status.CONVERGED if self.best.is_acceptable else Status.STALLED, self.best)

    def _solve_subproblem(self) -> tuple[QuadraticProgram, QpSolution | None]:
        """The QP at the iterate, and its solution if one is found."""
        point, reusable, self._reusable = self.point, self._reusable, None
        if reusable and (chord := _chord_step(*reusable, point, self.last_length)):
            self._reusable = chord
            return chord
        qp, self._shift = build_subproblem(point, self.damping)
        expected_length = min(self.last_length, np.sqrt(point.residual))
        solution = solve_qp(
            qp, point.primal_dual.multipliers, self._try_active_set, expected_length
        )
        self._try_active_set = bool(solution and solution.factorisation)
        if solution and not self._shift:
            self._reusable = qp, solution
        elif solution and self._is_closing_in and (newton := _newton_step(point, solution)):
            return newton
        return qp, solution

    def _take_step(self, qp: QuadraticProgram, solution: QpSolution) -> None:
        """Search the line, adapt the damping, and exchange the constraint points."""
        before, step = self.point, solution.step
        # A front that moves within an interval leaves its mesh behind, and the merit would mislead.
        is_controlled = self._has_had_setback and max_norm(step) > MAX_UNCONTROLLED_STEP
        self.nlp.mesh_budget = self._mesh_budget if is_controlled else None
        self.point, fraction = search_line(self.nlp, before, qp, solution, self.best.residual)
        logger.debug(
            "residual %.1e, step %.1e, fraction %.2g, damping %.0e, shift %.0e",
            *(before.residual, max_norm(step), fraction, self.damping, self._shift),
        )
        is_undamped = fraction == 1 and not self.damping
        self._is_closing_in = is_undamped and self.point.residual < before.residual
        if fraction == 1:
            self._whole_steps += 1
            progress = before.residual / max(self.point.residual, EPSILON)
            factor = max(DAMPING_FACTOR * self._whole_steps, progress)
            self.damping = self.damping / factor if self.damping > MIN_DAMPING else 0.0
        else:
            # This much damping would have made the whole step as short as the part that was taken.
            curvature = step @ qp.hessian.multiply(self.nlp.layout, step) / (step @ step)
            self.damping = max(max(curvature, self.damping) / max(fraction, 0.01), FIRST_DAMPING)
            self._has_had_setback, self._reusable, self._whole_steps = True, None, 0
        if not fraction:
            return

        has_descended = before.scaled.gradient @ step < -MIN_DESCENT * self.nlp.layout.intervals
        if has_descended or self.point.residual < self._residual_to_halve / 2:
            self._residual_to_halve, self.idle_steps = self.point.residual, 0
        is_converging = is_undamped and max_norm(step) < self.last_length / 4
        if is_converging:
            self.idle_steps = 0
        self.last_length = fraction * max_norm(step)
        exchanged = (
            self.nlp.exchange_points(before, self.point)
            if self.last_length > SQP_STEP_NOISE
            else None
        )
        if exchanged:
            (self.nlp, self.point), self._reusable = exchanged, None
        if self._shift:
            self.point = _with_fitted_costates(self.nlp, self.point)
        is_outdated = has_descended or (exchanged and not self.best.is_acceptable)
        is_better = self.point.residual < self.best.residual
        if is_outdated or is_better or (is_converging and self.point.is_acceptable):
            self.best = self.point


def _with_fitted_costates(nlp: Nlp, point: NlpPoint) -> NlpPoint:
    """`point`, with the multipliers of the equalities fitted by least squares if they are poor.

    Those of another grid or mesh may be far off for a stiff state, and would spoil the Hessian.
    """
    if not MAX_UNFITTED_RESIDUAL < point.residual < np.inf:
        return point
    layout, (variables, multipliers) = nlp.layout, point.primal_dual
    identity = Hessian.diagonal(layout, np.ones(layout.variable_count))
    regularisation = np.full(layout.constraint_count, MAX_UNFITTED_RESIDUAL**2)
    regularisation[layout.defects] = 0  # Only the other equalities may depend on each other.
    is_kept = 1.0 * (nlp.lower < nlp.upper)
    factorisation = KktFactorisation(identity, point.scaled.jacobian, is_kept, regularisation)
    _, change = factorisation.solve(-point.scaled.lagrangian_gradient(multipliers), 0 * multipliers)
    fitted = nlp.point_at(PrimalDual(variables, multipliers + change))
    return fitted if fitted.residual < point.residual else point


def _newton_step(
    point: NlpPoint, shifted: QpSolution
) -> tuple[QuadraticProgram, QpSolution] | None:
    """The subproblem with the exact Hessian, and its solution on the active set of a `shifted` one.

    A shift makes the convergence linear, and the test of convexity may ask for one that a minimum
    does not need. None if that active set is then wrong, or the curvature along the step negative.
    """
    qp, _ = build_subproblem(point, None)
    factorisation = qp.factorise(1.0 * (shifted.active_set == 0))
    newton = solve_on_active_set(
        qp, factorisation, shifted.active_set, shifted.step, shifted.multipliers
    )
    curvature = newton.step @ qp.hessian.multiply(qp.jacobian.layout, newton.step)
    is_usable = curvature > 0 and not find_active_set_errors(qp, newton).any()
    return (qp, newton) if is_usable else None


def _chord_step(
    qp: QuadraticProgram, last: QpSolution, point: NlpPoint, last_length: float
) -> tuple[QuadraticProgram, QpSolution] | None:
    """A subproblem at `point` and its solution, from the Hessian and the factorisation of the last.

    None if there is no factorisation, the active set is now wrong, or the step is NaN or not much
    shorter than the last one.
    """
    if last.factorisation is None:
        return None
    scaled, (variables, multipliers) = point.scaled, point.primal_dual
    qp = replace(
        qp,
        gradient=scaled.gradient,
        jacobian=scaled.jacobian,
        values=scaled.values,
        anchor=multipliers,
    )
    solution = solve_on_active_set(
        qp, last.factorisation, last.active_set, 0 * variables, multipliers
    )
    is_short = max_norm(solution.step) <= max(
        MAX_CHORD_CONTRACTION * last_length, SQP_STEP_TOLERANCE
    )
    return (qp, solution) if is_short and not find_active_set_errors(qp, solution).any() else None


def _final_point(
    nlp: Nlp, point: NlpPoint, solution: QpSolution, last_length: float
) -> NlpPoint | None:
    """The answer, if the residual is small and this step ends the iteration. Otherwise None.

    It does if it is negligible, or if the next would be at this rate of contraction. From a
    residual that is all rounding, a longer step only wanders where the cost is flat, and is not
    taken.
    """
    variables, length = point.primal_dual.variables, max_norm(solution.step)
    rounding = 8 * EPSILON * nlp.layout.intervals * max(1.0, max_norm(variables))
    if point.residual > SQP_RESIDUAL_TOLERANCE + rounding:
        return None
    next_length = length**2 / last_length if 0 < last_length < np.inf else np.inf
    is_contracting = length < SQP_STEP_NOISE and next_length < SQP_STEP_TOLERANCE / 100
    if length < SQP_STEP_TOLERANCE or is_contracting:
        final = PrimalDual(variables + solution.step, solution.multipliers)
    elif point.residual < SQP_RESIDUAL_NOISE + rounding and length > 0.9 * last_length:
        final = point.primal_dual
    else:
        return None
    answer = point._replace(primal_dual=_snap_to_bounds(nlp, final, solution.active_set))
    # Where rows depend on each other, the new multipliers can be worse than the old.
    return point if point.is_acceptable and not answer.is_acceptable else answer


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
