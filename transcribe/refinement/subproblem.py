"""The QP subproblem of SQP, made so that it always has exactly one solution.

It is stabilised: each constraint but the dynamics gives way by δ times the change of its
multiplier, where δ falls with the KKT residual. So rows that depend on each other, as along a
boundary arc or where a quantity is conserved, need no special case. Convergence stays quadratic.

It is convexified. At a minimum the Hessian H is convex only along the active constraints. A penalty
on leaving those makes it convex throughout, and leaves the solution as it is while they stay
active. Only where that does not suffice is a multiple of the identity added.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..linalg.kkt import ROW_REGULARISATION_FACTOR, AugmentedHessian, Hessian, QuadraticProgram
from ..numerics import EPSILON, Array, max_norm
from ..staged.scaling import MAX_NORMAL_COSTATE, ScaledEvaluation
from .nlp import NlpPoint

# δ is this times the residual, for an end condition. The rows of the stages get a fraction of it.
STABILISATION_FACTOR = 1e-2
ROW_STABILISATION_FACTOR = 1e-6
# δ is at least this, which keeps the KKT matrix regular at the solution too.
MIN_STABILISATION = 1e-9
# This keeps it regular where a control has no effect, unless a true curvature is far smaller still.
PRIMAL_REGULARISATION = 1e-13
MAX_REGULARISATION_OF_CURVATURE = 1e-8

# Negative curvature that is weaker than this counts as none.
NEGLIGIBLE_CURVATURE = 1e-4
# The penalties on leaving the active inequalities that are tried, in order.
ACTIVE_PENALTIES = 10.0 ** np.arange(-2, 5)
# The test of convexity stands for the equalities by a penalty in this range. Its rounding grows
# with the square of the number of intervals, so a fine grid gets a low one.
EQUALITY_PENALTIES = 1e3, 1e6
# The multiple of the identity grows by this factor until H is convex, but not beyond the limit.
SHIFT_FACTOR = 5.0
MAX_SHIFT = 1e8
# It is then lowered where it can be, on each of this many parts of the horizon.
SHIFTED_PARTS = 8


def build_subproblem(point: NlpPoint, damping: float | None) -> tuple[QuadraticProgram, float]:
    """The QP at `point`, and the multiple of the identity in its Hessian: at least `damping`.

    With None for that, the Hessian is left exact, even if it is not convex.
    """
    scaled, multipliers = point.scaled, point.primal_dual.multipliers
    hessian = scaled.lagrangian_hessian(multipliers)
    residual = min(point.residual, 1.0)
    primal = _primal_regularisation(scaled, hessian, residual)
    gradient, shift = scaled.gradient, 0.0
    if damping is not None:
        hessian, gradient, shift = convexify(scaled, hessian, multipliers, damping)

    # Dividing by the multipliers' size lets them grow without bound at an abnormal solution.
    size = max(1.0, max_norm(multipliers))
    least = MIN_STABILISATION / size ** (3 if size > MAX_NORMAL_COSTATE else 2)
    of_rows = least + ROW_STABILISATION_FACTOR / ROW_REGULARISATION_FACTOR * residual / size
    of_ends = least + STABILISATION_FACTOR * residual / size**2
    qp = QuadraticProgram(
        hessian,
        gradient,
        scaled.jacobian,
        scaled.values,
        scaled.lower,
        scaled.upper,
        dual_regularisation=of_rows,
        primal_regularisation=primal,
        end_regularisation=of_ends - of_rows,
        anchor=multipliers,
    )
    return qp, shift


def _primal_regularisation(scaled: ScaledEvaluation, hessian: Hessian, residual: float) -> Array:
    """What is added to the diagonal (variables,) of the KKT matrix, where H has no curvature."""
    layout = scaled.scaling.layout
    diagonal = np.zeros(layout.variable_count)
    layout.by_stage(diagonal)[:] = np.abs(np.diagonal(hessian.blocks, 0, 1, 2))
    # It must not drown a small true curvature, as late in a discounted cost.
    below_diagonal = np.minimum(PRIMAL_REGULARISATION, MAX_REGULARISATION_OF_CURVATURE * diagonal)
    regularisation = np.where(diagonal > 0, below_diagonal, PRIMAL_REGULARISATION)
    regularisation[layout.states[1:]] = 0  # The dynamics determine these states.
    if max(max_norm(scaled.gradient), *map(max_norm, hessian)) < MAX_REGULARISATION_OF_CURVATURE:
        regularisation += 1  # The cost is constant, so take the nearest feasible point.
    if scaled.evaluation.staged.model.free_sampling:
        regularisation += residual  # A sampling time at which no control changes would drift.
    return regularisation


def convexify(
    scaled: ScaledEvaluation,
    hessian: Hessian,
    multipliers: Array,
    least_shift: float,
    shift_weights: Array | float = 1.0,
) -> tuple[Hessian, Array, float]:
    """A Hessian and a gradient for a QP that is convex where the equalities hold, and the shift.

    The shift, a multiple of the identity, is raised from `least_shift` only if no penalty on the
    active inequalities suffices. Those are the ones that the `multipliers` press to their bounds.
    Each variable's shift is multiplied by its entry in `shift_weights`.
    """
    layout, jacobian = scaled.scaling.layout, scaled.jacobian
    is_equality = scaled.lower == scaled.upper
    bounds = np.where(multipliers > 0, scaled.upper, scaled.lower)
    is_active = (np.abs(multipliers) > np.sign(multipliers) * (bounds - scaled.values)) & (
        multipliers != 0
    )
    is_active &= ~is_equality

    augmented = AugmentedHessian(hessian, jacobian)
    rounding = 64 * EPSILON * layout.intervals**2
    of_equalities = float(np.clip(NEGLIGIBLE_CURVATURE / rounding, *EQUALITY_PENALTIES))
    negligible = max(NEGLIGIBLE_CURVATURE, rounding * of_equalities)

    def is_convex(penalty: float, shifts: Array) -> bool:
        activity = np.where(is_equality, 1.0, is_active * penalty / of_equalities)
        diagonal = shift_weights * shifts + negligible
        return augmented.cholesky(activity, of_equalities, diagonal) is not None

    penalty, shifts = 0.0, np.full(layout.variable_count, least_shift)
    if not is_convex(0.0, shifts):
        shifts = _raise_shifts(partial(is_convex, ACTIVE_PENALTIES[-1]), shifts)
        suffices = (each for each in ACTIVE_PENALTIES[:-1] if is_convex(each, shifts))
        penalty = next(suffices, ACTIVE_PENALTIES[-1])

    gradient = scaled.gradient
    if penalty:
        weights = penalty * augmented.weights * is_active
        rows = jacobian.scale_rows(np.sqrt(weights))
        hessian = hessian.plus(Hessian(rows.rows.mT @ rows.rows, rows.end_rows.T @ rows.end_rows))
        gaps = np.where(is_active, scaled.values - bounds, 0.0)
        # A row with slack may be unable to close it, if a nearly equal row binds first. A pull that
        # outweighs its multiplier would then stay in the multipliers of the solution.
        gaps[weights * gaps * multipliers < -(multipliers**2)] = 0
        gradient = gradient + jacobian.multiply_transposed(weights * gaps)
    if shifts.any():
        hessian = hessian.plus(Hessian.diagonal(layout, shift_weights * shifts))
    return hessian, gradient, float(shifts.max())


def _raise_shifts(is_convex: Callable[[Array], bool], least: Array) -> Array:
    """Shifts (variables,) of the diagonal, no less than `least`, with which the QP `is_convex`.

    A shift slows the steps, and negative curvature is often confined to a few intervals. So one
    shift is first found for all, and then lowered on each part of the horizon that can do without.
    """
    shifts = least
    while shifts[0] < MAX_SHIFT and not is_convex(shifts):
        shifts = np.maximum(SHIFT_FACTOR * shifts, NEGLIGIBLE_CURVATURE)
    if shifts is least:
        return least
    for part in np.array_split(np.arange(len(shifts)), SHIFTED_PARTS):
        for lower in (least[part], np.maximum(shifts[part] / SHIFT_FACTOR**2, least[part])):
            lowered = shifts.copy()
            lowered[part] = lower
            if is_convex(lowered):
                shifts = lowered
                break
    return 2 * shifts - least  # A Hessian that is barely convex would give a huge step.
