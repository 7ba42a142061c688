"""Solve a QP subproblem, by a primal-dual active-set method or else an interior-point method.

The active-set method guesses the active set from the multipliers, solves the KKT system for it, and
corrects every wrong guess at once. Near the solution of an SQP the first guess is right, so it
costs one factorisation and lands exactly on the bounds. But from further away it can cycle.

Mehrotra's predictor-corrector then takes over, since it needs no good guess. It stops just inside
the bounds, so its answer is given back to the active-set method for a crossover.

The QP is a `kkt.QuadraticProgram`, with the step d, the Hessian H, the Jacobian A and multipliers
λ. The tolerances are absolute, and assume a QP that is scaled to numbers near 1.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import Array, max_norm
from .kkt import KktFactorisation, QuadraticProgram

# A violation or a multiplier of the wrong sign that is this small is rounding.
ACTIVE_SET_TOLERANCE = 1e-12
# So is such a multiplier under this fraction of the largest.
MULTIPLIER_SIGN_RTOL = 1e-14
# Each guess of the active set costs a factorisation, so a slow run is left to the other method.
MAX_ACTIVE_SET_ITERATIONS = 12
# From the interior-point method's answer, the active set settles at once or not at all.
MAX_CROSSOVER_ITERATIONS = 3

# A cold start of the interior-point method has no slack and no dual under this.
COLD_START_SLACK = 0.1
# A warm start takes the expected step length in place of that, but no less than this.
MIN_WARM_START_SLACK = 1e-6
# Convergence needs the mean of slack × dual under this, so that the active set is plain to see.
COMPLEMENTARITY_TOLERANCE = 1e-15
# It also needs the residuals of the other equations under this fraction of their first values.
INTERIOR_RESIDUAL_RTOL = 1e-12
# If the method stops early, its iterate is still accepted with this fraction of them left.
ACCEPTABLE_INTERIOR_RESIDUAL_RTOL = 1e-6
# The complementarity tolerance is absolute. So a caller who needs exact multipliers magnifies the
# QP's gradient, values and bounds by this factor, and divides the answer by it.
QP_MAGNIFICATION = 1e3
# This ends a run that neither converges nor stalls.
MAX_INTERIOR_ITERATIONS = 60
# No step goes more than this fraction of the way to a zero slack or dual.
FRACTION_TO_BOUNDARY = 0.995
# A step length under this makes next to no progress, as on an infeasible QP.
STALLED_STEP_LENGTH = 1e-2
# After this many such steps in a row, the method stops.
MAX_STALLED_INTERIOR_STEPS = 8


class QpSolution(NamedTuple):
    """A stationary point of a QP subproblem.

    Attributes:
        step (variables,): the QP's unknown d.
        multipliers (constraints,): their new values, not their changes. Zero where inactive.
        active_set (constraints,): 1 on the upper bound, -1 on the lower, and 0 where inactive. An
            equality has either sign.
        factorisation: the KKT matrix of that active set, to solve for other right-hand sides. None
            where no active set settled, and the answer is that of the interior-point method.
    """

    step: Array
    multipliers: Array
    active_set: Array
    factorisation: KktFactorisation | None


def solve_qp(
    qp: QuadraticProgram,
    multipliers: Array,
    try_active_set: bool = True,
    expected_step: float = np.inf,
) -> QpSolution | None:
    """Find a stationary point of `qp`, from an estimate of its `multipliers` (constraints,).

    The result is None where none was found, as for an infeasible QP. Without `try_active_set`, the
    interior-point method goes first, and the active-set method is the last resort.

    `expected_step` is a guess at the max norm of the step. If it is small, the interior-point
    method first tries a warm start about that near to the bounds. It then stays with the active
    constraints, which matters since H may be positive definite only on their null space.

    If the crossover fails, the interior-point answer is returned.
    """
    zero_step = np.zeros_like(qp.gradient)
    if try_active_set:
        solution = _iterate_active_set(qp, zero_step, multipliers, MAX_ACTIVE_SET_ITERATIONS)
        if solution:
            return solution

    method = InteriorPointMethod(qp)
    interior = None
    if expected_step < COLD_START_SLACK:
        interior = method.solve(multipliers, max(expected_step, MIN_WARM_START_SLACK))
    if interior is None:
        interior = method.solve(multipliers)
    if interior is None:
        if try_active_set:  # That has failed already.
            return None
        return _iterate_active_set(qp, zero_step, multipliers, MAX_ACTIVE_SET_ITERATIONS)

    step, multipliers = interior.step, interior.multipliers
    if solution := _iterate_active_set(qp, step, multipliers, MAX_CROSSOVER_ITERATIONS):
        return solution
    active_set = _guess_active_set(qp, step, multipliers)
    return QpSolution(step, np.where(active_set == 0, 0.0, multipliers), active_set, None)


def _iterate_active_set(
    qp: QuadraticProgram, step: Array, multipliers: Array, max_iterations: int
) -> QpSolution | None:
    """Run the primal-dual active-set method from the estimate (`step`, `multipliers`).

    Each iteration adds every violated constraint to the active set, and drops every one whose
    multiplier has the wrong sign. The result is None if a KKT matrix is singular, or if the active
    set does not settle.
    """
    active_set = _guess_active_set(qp, step, multipliers)
    error_counts = [np.inf, np.inf]
    for _ in range(max_iterations):
        inactivity = 1.0 * (active_set == 0)
        solution = solve_on_active_set(qp, qp.factorise(inactivity), active_set, step, multipliers)
        if max_norm(solution.step) == np.inf:  # A singular matrix gives NaN, whose norm is inf.
            return None
        is_wrong = find_active_set_errors(qp, solution)
        if not is_wrong.any():
            return solution
        # Unless the errors are few or halve in every two iterations, assume that it is cycling.
        if is_wrong.sum() > max(error_counts[-2] / 2, 2):
            return None
        error_counts.append(is_wrong.sum())
        violated_side = _guess_active_set(qp, solution.step, solution.multipliers)
        corrected = np.where(active_set == 0, violated_side, 0)
        active_set = np.where(is_wrong, corrected, active_set)
    return None


def _guess_active_set(qp: QuadraticProgram, step: Array, multipliers: Array) -> Array:
    """Return 1 where value + multiplier reaches the upper bound, -1 for the lower, and else 0.

    The values are those after `step`. At a solution of the QP, this is its active set.
    """
    shifted = qp.constraint_values(step) - qp.relaxation(multipliers) + multipliers
    return np.where(shifted >= qp.upper, 1, np.where(shifted <= qp.lower, -1, 0))


def solve_on_active_set(
    qp: QuadraticProgram,
    factorisation: KktFactorisation,
    active_set: Array,
    step: Array,
    multipliers: Array,
) -> QpSolution:
    """Take Newton's step from (`step`, `multipliers`) on the KKT conditions of one active set.

    Active constraints go to their bounds, and inactive ones get a zero multiplier. Whether the
    active set was right is left to `find_active_set_errors`. `factorisation` must be for this
    `active_set`, but may be that of an earlier QP, which makes this a simplified Newton step.
    """
    is_inactive = active_set == 0
    bounds = np.where(active_set > 0, qp.upper, qp.lower)
    primal_rhs = -qp.lagrangian_gradient(step, multipliers)
    values = qp.constraint_values(step) - qp.relaxation(multipliers)
    dual_rhs = np.where(is_inactive, multipliers, bounds - values)
    step_change, multiplier_change = factorisation.solve(primal_rhs, dual_rhs)
    new_multipliers = np.where(is_inactive, 0.0, multipliers + multiplier_change)
    return QpSolution(step + step_change, new_multipliers, active_set, factorisation)


def find_active_set_errors(qp: QuadraticProgram, solution: QpSolution) -> Array:
    """Return a mask (constraints,) of the inequalities that the active set has wrong.

    Those are the inactive ones that the step violates, and the active ones whose multiplier has the
    wrong sign.
    """
    values = qp.constraint_values(solution.step) - qp.relaxation(solution.multipliers)
    violation = np.maximum(qp.lower - values, values - qp.upper)
    rounding = MULTIPLIER_SIGN_RTOL * max_norm(solution.multipliers)
    sign_error = -solution.active_set * solution.multipliers - rounding
    error = np.where(solution.active_set == 0, violation, sign_error)
    return (error > ACTIVE_SET_TOLERANCE) & (qp.lower < qp.upper)


class InteriorIterate(NamedTuple):
    """An iterate of the interior-point method, or a direction in which to change one.

    `step` (variables,) and `multipliers` (constraints,) are the QP's. `slacks` and `duals` (faces,)
    belong to the faces of the inequalities, and are positive in an iterate.
    """

    step: Array
    multipliers: Array
    slacks: Array
    duals: Array

    def advance(self, direction: "InteriorIterate", length: float) -> "InteriorIterate":
        """Return this iterate plus `length` times `direction`."""
        return InteriorIterate(*(own + length * change for own, change in zip(self, direction)))

    def max_step_length(self, direction: "InteriorIterate") -> float:
        """Return the longest step length, up to 1, that the fraction-to-boundary rule allows."""
        slack_decrease = np.max(-direction.slacks / self.slacks)
        dual_decrease = np.max(-direction.duals / self.duals)
        return FRACTION_TO_BOUNDARY / max(slack_decrease, dual_decrease, FRACTION_TO_BOUNDARY)

    def complementarity(self) -> float:
        """Return μ, the mean of slack × dual over the faces."""
        return np.mean(self.slacks * self.duals)


class _NewtonSystem(NamedTuple):
    """What the predictor and the corrector share at one iterate.

    That is the KKT matrix and the `inactivity` that it was factorised with, the `values` of the
    constraints, and the gradient of the Lagrangian.
    """

    factorisation: KktFactorisation
    inactivity: Array
    values: Array
    lagrangian_gradient: Array


class InteriorPointMethod:
    """Mehrotra's predictor-corrector for one QP, from a start that need not be feasible.

    Each finite bound of an inequality is a face, with the sign σ = 1 for an upper bound and -1 for
    a lower one. It has a slack s > 0 and a dual ν > 0, and Newton's method is applied to

        gradient + H d + Aᵀ λ = 0,    σ (value - bound) + s = 0,    s ν = μ,

    and to the equalities, while μ is driven to zero. The multiplier λ of an inequality is Σ σ ν
    over its faces. The slacks and duals are eliminated, which leaves the banded KKT matrix.
    """

    def __init__(self, qp: QuadraticProgram) -> None:
        self._qp = qp
        self._is_inequality = qp.lower < qp.upper
        with_upper = np.flatnonzero(self._is_inequality & np.isfinite(qp.upper))
        with_lower = np.flatnonzero(self._is_inequality & np.isfinite(qp.lower))
        # For each face: the index of its constraint, its sign σ, and its bound.
        self._face_row = np.concatenate([with_upper, with_lower])
        self._face_sign = np.repeat([1.0, -1.0], [len(with_upper), len(with_lower)])
        self._face_bound = np.concatenate([qp.upper[with_upper], qp.lower[with_lower]])

    def solve(
        self, multipliers: Array, start_slack: float = COLD_START_SLACK
    ) -> InteriorIterate | None:
        """Return the last iterate of a run from a zero step and estimated `multipliers`.

        Any `start_slack` but the default asks for a warm start, about that near to the bounds. The
        result is None where the QP has no face, or the residuals of the linear equations were not
        reduced enough. Only those decide: after an early stop, complementarity may not hold.
        """
        if not self._face_row.size:
            return None
        iterate = self._initial_iterate(multipliers, start_slack)
        # All equations but s ν = μ are linear, so a step length α leaves 1 - α of their residual.
        residual_fraction = 1.0
        stalled_steps = 0
        for _ in range(MAX_INTERIOR_ITERATIONS):
            mu = iterate.complementarity()
            if mu < COMPLEMENTARITY_TOLERANCE and residual_fraction < INTERIOR_RESIDUAL_RTOL:
                break
            if stalled_steps == MAX_STALLED_INTERIOR_STEPS:
                break
            direction = self._predict_and_correct(iterate, mu)
            if max_norm(direction.step) == np.inf:
                break
            length = iterate.max_step_length(direction)
            iterate = iterate.advance(direction, length)
            residual_fraction *= 1 - length
            stalled_steps = stalled_steps + 1 if length < STALLED_STEP_LENGTH else 0
        return iterate if residual_fraction < ACCEPTABLE_INTERIOR_RESIDUAL_RTOL else None

    def _initial_iterate(self, multipliers: Array, start_slack: float) -> InteriorIterate:
        """Choose positive slacks and duals, with each product at least `start_slack` squared.

        A warm start lets a face with a large multiplier lie nearer to its bound than `start_slack`,
        so that it stays active. A cold start takes one whole Newton step to learn how large the
        slacks and duals will be, and starts from their absolute values there.
        """
        qp, row, sign = self._qp, self._face_row, self._face_sign
        is_cold = start_slack == COLD_START_SLACK
        duals = np.maximum(sign * multipliers[row], 0)
        min_slacks = start_slack if is_cold else start_slack**2 / np.maximum(duals, start_slack)
        slacks = np.maximum(np.abs(sign * (self._face_bound - qp.values[row])), min_slacks)
        duals = duals + start_slack**2 / slacks
        iterate = self._make_iterate(0 * qp.gradient, multipliers, slacks, duals)
        if is_cold:
            affine = self._newton_direction(iterate, self._build_newton_system(iterate), 0.0)
            trial = iterate.advance(affine, 1.0)
            if max_norm(trial.step) < np.inf:
                slacks = np.maximum(np.abs(trial.slacks), start_slack)
                duals = np.maximum(np.abs(trial.duals), start_slack)
                iterate = self._make_iterate(trial.step, trial.multipliers, slacks, duals)
        return iterate

    def _predict_and_correct(self, iterate: InteriorIterate, mu: float) -> InteriorIterate:
        """Return Mehrotra's search direction at an iterate whose complementarity is `mu`.

        The predictor aims at s ν = 0, and its longest step would reach the complementarity μ_aff.
        The corrector aims at μ (μ_aff / μ)³, less the second-order term Δs Δν of that step.
        """
        system = self._build_newton_system(iterate)
        affine = self._newton_direction(iterate, system, 0.0)
        length = iterate.max_step_length(affine)
        affine_mu = iterate.advance(affine, length).complementarity()
        target_mu = max(mu * (affine_mu / mu) ** 3, COMPLEMENTARITY_TOLERANCE / 10)
        second_order = length**2 * affine.slacks * affine.duals
        return self._newton_direction(iterate, system, target_mu - second_order)

    def _build_newton_system(self, iterate: InteriorIterate) -> _NewtonSystem:
        """Factorise the Newton system at `iterate`, which the predictor and the corrector share.

        Each finite bound of a row has a slack s and a dual ν. Eliminating them leaves the row (1 -
        θ) A d - θ λ = b, with the inactivity θ = 1 / (1 + Σ ν / s): 0 if it is active, 1 if not.
        """
        qp = self._qp
        dual_to_slack = self._sum_per_row(iterate.duals / iterate.slacks)
        inactivity = np.where(self._is_inequality, 1 / (1 + dual_to_slack), 0.0)
        values = qp.constraint_values(iterate.step) - qp.relaxation(iterate.multipliers)
        gradient = qp.lagrangian_gradient(iterate.step, iterate.multipliers)
        return _NewtonSystem(qp.factorise(inactivity), inactivity, values, gradient)

    def _newton_direction(
        self, iterate: InteriorIterate, system: _NewtonSystem, target: Array | float
    ) -> InteriorIterate:
        """Return Newton's direction towards the KKT conditions with s ν = `target` on each face.

        With the residual r = σ (value - bound) + s, the equations of a face are

            Δs = -r - σ A Δd,        ν Δs + s Δν = target - s ν.

        They are eliminated, the KKT system gives Δd and Δλ, and they then give Δs and Δν.
        """
        qp, row, sign = self._qp, self._face_row, self._face_sign
        slacks, duals = iterate.slacks, iterate.duals
        residual = sign * (system.values[row] - self._face_bound) + slacks
        dual_offset = (target + duals * residual) / slacks - duals  # Δν if Δd were zero.
        inequality_rhs = -system.inactivity * self._signed_sum_per_row(dual_offset)
        dual_rhs = np.where(self._is_inequality, inequality_rhs, qp.lower - system.values)
        give = 0.0 if qp.anchor is None else qp.dual_diagonal
        # The factorisation regularises λ + b and not λ, on a row that is partly inactive.
        dual_rhs /= 1 + give * (1 - system.inactivity) * (system.inactivity > 0)
        d_step, d_multipliers = system.factorisation.solve(-system.lagrangian_gradient, dual_rhs)
        d_values = qp.jacobian.multiply(d_step) - give * d_multipliers
        d_slacks = -residual - sign * d_values[row]
        d_duals = (target - duals * d_slacks) / slacks - duals

        # On an active face s is tiny, so that quotient is all rounding, while Δλ is accurate. If
        # the row has no other active face, take Δν from Δλ instead, and then Δs from Δν.
        is_active = duals > slacks
        is_active &= self._sum_per_row(is_active)[row] == 1
        from_other_faces = self._signed_sum_per_row(d_duals * ~is_active)
        active_d_duals = sign * (d_multipliers - from_other_faces)[row]
        active_d_slacks = (target - slacks * (duals + active_d_duals)) / duals
        d_duals = np.where(is_active, active_d_duals, d_duals)
        d_slacks = np.where(is_active, active_d_slacks, d_slacks)
        return self._make_iterate(d_step, d_multipliers, d_slacks, d_duals)

    def _make_iterate(
        self, step: Array, multipliers: Array, slacks: Array, duals: Array
    ) -> InteriorIterate:
        """Assemble an iterate or a direction, with each inequality's multiplier set to Σ σ ν."""
        multipliers = np.where(self._is_inequality, self._signed_sum_per_row(duals), multipliers)
        return InteriorIterate(step, multipliers, slacks, duals)

    def _sum_per_row(self, on_faces: Array) -> Array:
        """Return the sum (constraints,) of `on_faces` (faces,) over each constraint's faces."""
        return np.bincount(self._face_row, on_faces, len(self._is_inequality))

    def _signed_sum_per_row(self, on_faces: Array) -> Array:
        """Return, for each constraint, `on_faces` at its upper face less that at its lower."""
        return self._sum_per_row(self._face_sign * on_faces)
