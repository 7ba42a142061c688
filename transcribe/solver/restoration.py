"""Feasibility restoration: minimise the violation of the constraints, whatever the cost.

If the least violation is zero, its trajectory is a feasible start. Otherwise it tells the user what
cannot be met, and by how much. The dynamics, the control set and the bounds on the initial state
are never relaxed. The target is the other boundary conditions. K is the number of intervals.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..refinement.nlp import Iterate
from ..refinement.status import Result
from ..staged.constraints import HOLD, PATH, SAMPLE, WAYPOINT
from ..staged.contacts import list_contacts, to_point_multipliers
from ..staged.exchange import exchange_points
from ..staged.problem import StagedProblem
from ..staged.scaling import NlpScaling, ScaledEvaluation
from .coarse import solve_coarse
from .elastic import ElasticNlp
from .ipopt import Barrier
from .sparse_nlp import SparseNlp

# A violation under this fraction of the largest is not worth naming.
MINOR_VIOLATION_FRACTION = 1e-3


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
    cold: StagedProblem, staged: StagedProblem, start: Iterate
) -> tuple[Result[Iterate], LeastViolation | None]:
    """Locally minimise the violation of the target and the waypoints, subject to the rest.

    It is first solved on the grid of `cold`, and then accurately on that of `staged`. If that does
    not converge, the path and sample constraints are relaxed too. Returns the last result, and what
    its trajectory violates, or None for that if it has not converged.
    """
    kinds = staged.model.constraints.kind
    for is_relaxed in (kinds == WAYPOINT, kinds != HOLD):

        def relax(nlp: SparseNlp, is_relaxed: Array = is_relaxed) -> SparseNlp:
            at_points = nlp.point_rows[is_relaxed[nlp.points.constraint]]
            return ElasticNlp(nlp, np.append(nlp.target_rows, at_points))

        result = solve_coarse(cold, start, Barrier.COLD, relax)
        if result.converged:
            result = solve_coarse(staged, result.point, Barrier.ACCURATE, relax)
        if result.converged:
            return result, _measure_violation(result.point, is_relaxed)
        if not np.isin(kinds, (PATH, SAMPLE)).any():
            break
    return result, None


def _measure_violation(solution: Iterate, is_relaxed: Array) -> LeastViolation:
    """Measure and describe what a `solution` of the restoration problem violates."""
    evaluation = exchange_points(solution.evaluation, solution.nominals)
    staged, scaling = evaluation.staged, NlpScaling(evaluation, solution.nominals)
    layout, values = scaling.layout, ScaledEvaluation(scaling, evaluation).values
    weights = np.zeros(len(values))
    weights[layout.end_rows] = staged.ends.is_target / layout.intervals  # They are scaled up by K.
    weights[layout.rows[staged.point_rows]] = is_relaxed[staged.points.constraint]
    outside = values - np.clip(values, scaling.lower, scaling.upper)
    largest = float(np.abs(weights * outside).max())
    is_named = np.abs(weights * outside) > MINOR_VIOLATION_FRACTION * largest
    _, on_rows, on_ends = layout.split(is_named * outside * scaling.constraint_nominal)

    at_ends = [
        f"{staged.ends.label(int(row))} by {abs(on_ends[row]):.3g}"
        for row in np.flatnonzero(on_ends)
    ]
    # Violations are listed as if they were multipliers, which gives each its text and its time.
    violated = list_contacts(staged.model.equations, to_point_multipliers(evaluation, on_rows))
    violated_in_order = sorted(violated, key=lambda contact: contact.multiplier)
    # A later entry overwrites an earlier one, which leaves the largest for each constraint.
    worst = {text: f"{text} by {size:.3g} at t = {t:.6g}" for text, t, size in violated_in_order}
    description = ", ".join([*at_ends, *worst.values()])
    if blocking := [text for text in _binding_constraints(solution, largest) if text not in worst]:
        description += f". The constraints that stand in the way are {', '.join(blocking)}"
    return LeastViolation(largest, description, bool(worst))


def _binding_constraints(solution: Iterate, violation: float) -> list[str]:
    """The texts of the constraints that keep the restoration's `solution` from doing better: those
    with a scaled multiplier that is not negligible beside the largest scaled `violation`."""
    assert solution.trajectory.multipliers
    on_points, nominals = solution.trajectory.multipliers.points, solution.nominals
    if not on_points.value.size:
        return []
    constraint_nominals = solution.evaluation.constraint_nominals(nominals.z)
    effects = np.abs(on_points.value) * constraint_nominals[on_points.constraint]
    of_violated = violation * nominals.cost / len(solution.trajectory.u)
    matters = effects > MINOR_VIOLATION_FRACTION * of_violated
    equations = solution.evaluation.staged.model.equations
    contacts = list_contacts(equations, on_points.select(matters))
    return list(dict.fromkeys(contact.constraint for contact in contacts))
