"""Feasibility restoration: minimise the squared violation of the constraints, whatever the cost.

If the least violation is zero, its trajectory is a feasible start. Otherwise it tells the user what
cannot be met, and by how much. The dynamics, the control set and the bounds on the initial state
are never relaxed. The target is the other boundary conditions. K is the number of intervals.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.kkt import Hessian
from ..model.grid import Schedule
from ..numerics import Array, max_norm
from ..staged.constraints import PATH, SAMPLE, WAYPOINT
from ..staged.contacts import list_contacts, to_point_multipliers
from ..staged.problem import Evaluation
from ..staged.scaling import NlpScaling, ScaledEvaluation
from .nlp import Iterate
from .status import Result
from .transcription import Transcription

# A violation under this fraction of the largest is not worth naming.
MINOR_VIOLATION_FRACTION = 1e-3


class TargetViolation(ScaledEvaluation):
    """The NLP in which the terminal conditions and the waypoints are relaxed.

    Those constraints, `is_relaxed`, lose their bounds. The cost is K |v|² / 2 for their scaled
    `violations` v, with the factor K that every scaled cost has.
    """

    # The kinds of constraint that are relaxed along with the terminal conditions.
    relaxed_kinds: tuple[int, ...] = (WAYPOINT,)

    def __init__(self, scaling: NlpScaling, evaluation: Evaluation) -> None:
        super().__init__(scaling, evaluation)
        layout, staged = scaling.layout, evaluation.staged
        kinds = staged.model.constraints.kind[staged.points.constraint]
        self.is_relaxed = np.zeros(layout.constraint_count, dtype=bool)
        self.is_relaxed[layout.end_rows] = staged.ends.is_target
        self.is_relaxed[layout.rows[staged.point_rows]] = np.isin(kinds, self.relaxed_kinds)
        self.lower = np.where(self.is_relaxed, -np.inf, self.lower)
        self.upper = np.where(self.is_relaxed, np.inf, self.upper)
        # The scaled end rows are multiplied by K, which these weights undo.
        self._weights = np.ones(layout.constraint_count)
        self._weights[layout.end_rows] = 1 / layout.intervals

    @cached_property
    def violations(self) -> Array:
        """(constraints,): how far each relaxed constraint is above (+) or below (-) its bounds, in
        nominal values. It is zero for all others."""
        outside = self.values - np.clip(self.values, self.scaling.lower, self.scaling.upper)
        return np.where(self.is_relaxed, outside, 0.0) * self._weights

    @property
    def cost(self) -> float:
        return float(self.scaling.layout.intervals * self.violations @ self.violations / 2)

    @cached_property
    def gradient(self) -> Array:
        return self.jacobian.multiply_transposed(self._cost_derivatives)

    @property
    def _cost_derivatives(self) -> Array:
        """(constraints,): the derivative of the cost in the value of each constraint."""
        return self.scaling.layout.intervals * self._weights * self.violations

    def lagrangian_hessian(self, multipliers: Array, cost_weight: float = 1.0) -> Hessian:
        """The exact Hessian of `cost_weight` × cost + `multipliers` · constraints.

        The cost K |v|² / 2 gives K Σ v_i ∇²v_i, which is passed on as extra multipliers. It also
        gives the Gauss-Newton term K JᵀJ, where J has the gradients of those v_i that are not zero
        or belong to an equality.
        """
        on_constraints = multipliers + cost_weight * self._cost_derivatives
        blocks, end_block = super().lagrangian_hessian(on_constraints, 0.0)
        is_equality = self.is_relaxed & (self.scaling.lower == self.scaling.upper)
        jacobian = self.jacobian.scale_rows(((self.violations != 0) | is_equality) * self._weights)
        factor = cost_weight * self.scaling.layout.intervals
        return Hessian(
            blocks + factor * jacobian.rows.mT @ jacobian.rows,
            end_block + factor * jacobian.end_rows.T @ jacobian.end_rows,
        )


class TotalViolation(TargetViolation):
    """The NLP in which the constraints along the path and at the samples are relaxed too."""

    relaxed_kinds = (WAYPOINT, PATH, SAMPLE)


class LeastViolation(NamedTuple):
    """What a solution of the restoration problem still violates.

    Attributes:
        largest: the largest violation, in nominal values.
        description: each violation in the user's units, and the constraints that cause it.
        is_along_the_way: whether more than the terminal conditions is violated.
    """

    largest: float
    description: str
    is_along_the_way: bool


def minimise_violation(
    transcription: Transcription, schedule: Schedule, start: Iterate
) -> tuple[Result[Iterate], LeastViolation | None]:
    """Locally minimise the violation of the target and the waypoints, subject to the rest.

    If that does not converge, the path and sample constraints are relaxed too. Returns the last
    result, and what its trajectory violates, or None for that if it has not converged.
    """
    objectives = [TargetViolation]
    if len(transcription.model.constraints):
        objectives.append(TotalViolation)
    for objective in objectives:
        restoration = replace(transcription, objective=objective)
        result = restoration.solve_coarse(schedule, start)
        if result.converged:
            result = restoration.refine(schedule, result.point)
        if result.converged:
            return result, _measure_violation(result.point, objective)
    return result, None


def _measure_violation(solution: Iterate, objective: type[TargetViolation]) -> LeastViolation:
    """Measure and describe what a `solution` of the restoration problem violates."""
    evaluation, staged = solution.evaluation, solution.evaluation.staged
    scaling = NlpScaling(evaluation, solution.nominals)
    layout = scaling.layout
    scaled = objective(scaling, evaluation).violations
    largest = max_norm(scaled)
    is_named = np.abs(scaled) > MINOR_VIOLATION_FRACTION * largest
    _, on_rows, on_ends = layout.split(is_named * scaled * scaling.constraint_nominal)

    at_ends = [
        f"{staged.ends.label(int(row))} by {abs(on_ends[row]) * layout.intervals:.3g}"
        for row in np.flatnonzero(is_named[layout.end_rows])
    ]
    # Violations are listed as if they were multipliers, which gives each its text and its time.
    violated = list_contacts(staged.model.equations, to_point_multipliers(evaluation, on_rows))
    violated_in_order = sorted(violated, key=lambda contact: contact.multiplier)
    # A later entry overwrites an earlier one, which leaves the largest for each constraint.
    worst = {text: f"{text} by {size:.3g} at t = {t:.6g}" for text, t, size in violated_in_order}
    description = ", ".join([*at_ends, *worst.values()])
    if blocking := _blocking_constraints(solution, largest):
        description += f". The constraints that stand in the way are {', '.join(blocking)}"
    return LeastViolation(largest, description, bool(worst))


def _blocking_constraints(solution: Iterate, violation: float) -> list[str]:
    """The texts of the constraints that keep the restoration's `solution` from doing better: those
    with a scaled multiplier that is not negligible beside the largest scaled `violation`."""
    assert solution.trajectory.multipliers
    on_points, nominals = solution.trajectory.multipliers.points, solution.nominals
    if not on_points.value.size:
        return []
    constraint_nominals = solution.evaluation.constraint_nominals(nominals.z)
    effects = np.abs(on_points.value) * constraint_nominals[on_points.constraint]
    matters = effects > MINOR_VIOLATION_FRACTION * violation * nominals.cost / len(effects)
    equations = solution.evaluation.staged.model.equations
    contacts = list_contacts(equations, on_points.select(matters))
    return list(dict.fromkeys(contact.constraint for contact in contacts))
