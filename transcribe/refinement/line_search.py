"""The line search of SQP, on an augmented Lagrangian with the subproblem's multipliers λ.

With the cost J, the constraints c and a penalty ρ, the merit function is

    J + λ·e + ρ |e|² / 2,        e = c - Proj(c + λ / ρ),

for the projection onto the bounds of c. Unlike an exact penalty, it accepts whole steps near a
solution. A step that halves the least KKT residual so far is accepted whatever its merit.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..linalg.kkt import Hessian, QuadraticProgram
from ..linalg.qp import QpSolution, solve_qp
from ..numerics import Array, max_norm
from ..staged.scaling import PrimalDual
from .nlp import Nlp, NlpPoint

# The penalties that are tried, in order, until the subproblem promises a lower merit.
MERIT_PENALTIES = 10.0 ** np.arange(8)
# A step must gain this fraction of what was promised. The merit's rounding is the second fraction.
SUFFICIENT_DECREASE = 0.01
MERIT_ROUNDING_RTOL = 1e-12
# A step that is refused is shortened by this factor, at most so often.
BACKTRACKING_FACTOR = 3.0
MAX_BACKTRACKS = 4
# Before that, it is corrected this often for the curvature of the constraints.
MAX_CORRECTIONS = 2
# This multiple of the identity keeps a correction short where the Hessian has no curvature.
CORRECTION_CURVATURE = 1e-2
# A scaled step shorter than this can do no harm, and is taken whole.
MIN_SEARCHED_STEP = 1e-6
# On a nonlinear problem no scaled step is longer than this, since it might leave the basin.
MAX_STEP_LENGTH = 1.0
# But from a residual under this, a long step only crosses a flat valley, and is tried whole.
FLAT_RESIDUAL = 1e-8


def search_line(
    nlp: Nlp, point: NlpPoint, qp: QuadraticProgram, solution: QpSolution, least_residual: float
) -> tuple[NlpPoint, float]:
    """The next point along the `solution` of `qp`, and the fraction of that step which leads there.

    Where no fraction is accepted, they are `point` itself and zero.
    """
    (variables, multipliers), step = point.primal_dual, solution.step
    merit = _Merit(point, qp, solution)

    def is_accepted(trial: NlpPoint, fraction: float) -> bool:
        is_finite = trial.residual < np.inf
        if max_norm(step) < MIN_SEARCHED_STEP:
            return is_finite
        return is_finite and (trial.residual < least_residual / 2 or merit.falls(trial, fraction))

    model = nlp.staged.model
    is_linear = model.functions.is_linear_quadratic and not model.constraints.has_nonaffine_path
    is_safe = is_linear or point.residual < FLAT_RESIDUAL
    fraction = 1.0 if is_safe else MAX_STEP_LENGTH / max(max_norm(step), MAX_STEP_LENGTH)
    for _ in range(MAX_BACKTRACKS + 1):
        blend = multipliers + fraction * (solution.multipliers - multipliers)
        trial = nlp.point_at(PrimalDual(variables + fraction * step, blend))
        for corrected in _with_corrections(nlp, qp, trial, fraction * max_norm(step)):
            if is_accepted(corrected, fraction):
                return corrected, fraction
        fraction /= BACKTRACKING_FACTOR
    return point, 0.0


def _with_corrections(
    nlp: Nlp, qp: QuadraticProgram, trial: NlpPoint, step_length: float
) -> Iterator[NlpPoint]:
    """`trial`, and then the points to which Newton steps back onto the constraints lead from it.

    These second-order corrections let a long step follow a curved valley. Each is the shortest in
    the metric of the subproblem's Hessian, and must be shorter than the step that it corrects.
    """
    yield trial
    layout = nlp.layout
    metric = qp.hessian.plus(
        Hessian.diagonal(layout, np.full(layout.variable_count, CORRECTION_CURVATURE))
    )
    for _ in range(MAX_CORRECTIONS):
        if trial.residual == np.inf:
            return
        scaled, (variables, multipliers) = trial.scaled, trial.primal_dual
        gradient = -scaled.jacobian.multiply_transposed(multipliers)  # The multipliers balance it.
        back = replace(
            qp,
            hessian=metric,
            gradient=gradient,
            jacobian=scaled.jacobian,
            values=scaled.values,
            anchor=multipliers,
        )
        correction = solve_qp(back, multipliers, expected_step=step_length**2)
        if not (correction and max_norm(correction.step) < step_length):
            return
        trial = nlp.point_at(PrimalDual(variables + correction.step, multipliers))
        yield trial


class _Merit:
    """The merit function for one step, and what the subproblem promises of it."""

    def __init__(self, point: NlpPoint, qp: QuadraticProgram, solution: QpSolution) -> None:
        self._start, self._multipliers = point.scaled, solution.multipliers
        step = solution.step
        self._slope = point.scaled.gradient @ step
        self._curvature = step @ qp.hessian.multiply(qp.jacobian.layout, step)
        self._change = qp.jacobian.multiply(step)
        wanted = -abs(self._curvature) / 4
        suffices = (each for each in MERIT_PENALTIES if self._promise(1.0, each) <= wanted)
        self._penalty = next(suffices, MERIT_PENALTIES[0])

    def falls(self, trial: NlpPoint, fraction: float) -> bool:
        """Whether the merit at `trial` is low enough, for that `fraction` of the step."""
        start = self._start
        change = trial.scaled.cost - start.cost + self._gain(trial.scaled.values, self._penalty)
        rounding = MERIT_ROUNDING_RTOL * (start.scaling.layout.intervals + abs(start.cost))
        promise = min(self._promise(fraction, self._penalty), 0.0)
        return change <= SUFFICIENT_DECREASE * promise + rounding

    def _promise(self, fraction: float, penalty: float) -> float:
        """The change in the merit by the subproblem's model, for that `fraction` of the step."""
        of_cost = fraction * self._slope + fraction**2 * self._curvature / 2
        return of_cost + self._gain(self._start.values + fraction * self._change, penalty)

    def _gain(self, values: Array, penalty: float) -> float:
        """How much the constraints add to the merit at these `values`, beyond their first ones."""
        start, multipliers = self._start, self._multipliers
        both = np.array([start.values, values])
        excess = both - np.clip(both + multipliers / penalty, start.lower, start.upper)
        before, after = excess @ multipliers + penalty * np.sum(excess**2, axis=1) / 2
        return float(after - before)
