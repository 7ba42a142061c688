"""The conditions of the maximum principle (Theorem 1) that need no multiplier, one function each.

Each is returned as a `Condition`, whose residual is a violation divided by its scale, and holds if
that is at most the tolerance. The conditions on the multipliers are in `conditions`.

Ω is the control set, and g(q(0), q(t_f)) ∈ S the boundary condition. A face is a one-sided
inequality of either set. A constraint point is one constraint imposed at one time. A slow control
may change only every few intervals, which constraints of the kind HOLD impose.
"""

import numpy as np

from transcribe.numerics import Array
from transcribe.staged.constraints import HOLD, PATH, SAMPLE, WAYPOINT, constraint_label

from ..report import Condition
from .scales import relative_error
from .trajectory import CandidateTrajectory

# The name that a report gives to the condition on each kind of constraint.
CONDITION_NAMES = {PATH: "path", SAMPLE: "samples", WAYPOINT: "waypoints"}
# The most violated end conditions that a message lists. A longer list would bury it.
MAX_LISTED_END_VIOLATIONS = 3
# The most final states that a message lists, for the same reason.
MAX_LISTED_FINAL_STATES = 8


def check_feasibility(trajectory: CandidateTrajectory, tolerance: float) -> dict[str, Condition]:
    """Return each feasibility condition that applies to the problem, by its name in a report."""
    return {
        "dynamics": dynamics(trajectory, tolerance),
        "control_set": control_set(trajectory, tolerance),
        "boundary": boundary(trajectory, tolerance),
        **check_constraints(trajectory, tolerance),
    }


def dynamics(trajectory: CandidateTrajectory, tolerance: float) -> Condition:
    """Check the state equation q' = ∂H/∂p = f(t, q, u_k).

    The defect of interval k is q_(k+1) - q_k - ∫ f dt. The residual is the largest magnitude of a
    state's defects summed from t = 0, divided by that state's scale. It is infinite if the
    integration of some interval fails.
    """
    is_finite = np.isfinite(trajectory.increments).all(axis=1)
    if not is_finite.all():
        k = int(np.argmin(is_finite))
        cause = f"{describe_integration_failure(trajectory.times, k)}."
        return Condition(np.inf, tolerance, k, cause)
    n = trajectory.model.n
    residual, k, i = accumulated_defect(trajectory.defects[:, :n], trajectory.state_scale[:n])
    name = trajectory.model.equations.states[i]
    cause = (
        f"The states do not follow the dynamics: {name} drifts from them, most "
        f"{describe_interval(trajectory, k)}, "
        f"which it ends {trajectory.defects[k, i]:+.3g} from where its control leads."
    )
    return Condition(residual, tolerance, k, cause)


def control_set(trajectory: CandidateTrajectory, tolerance: float) -> Condition:
    """Check that u_k ∈ Ω, and that a slow control is held over all the intervals of its period.

    The residual is the larger of the scaled distance outside a face of Ω and the scaled change of
    a slow control within its period.
    """
    normals, distances, _ = trajectory.control_faces
    change, point = _worst_point(trajectory, HOLD)
    if change > -distances.min(initial=0):  # A distance is negative outside Ω.
        k = int(trajectory.staged.points.stage[point])
        return Condition(change, tolerance, k, _describe_hold_violation(trajectory, point))
    if not distances.size or distances.min() >= 0:
        return Condition(0.0, tolerance, None, "")
    k, face = worst_entry(-distances)
    values = _describe_controls(trajectory, k, normals[k, face] != 0)
    cause = f"{values} is outside the control set {describe_interval(trajectory, k)}."
    return Condition(-distances[k, face], tolerance, k, cause)


def boundary(trajectory: CandidateTrajectory, tolerance: float) -> Condition:
    """Check the boundary condition g(q(0), q(t_f)) ∈ S.

    The residual is the largest scaled distance outside a face of S.
    """
    violations = describe_end_violations(trajectory, tolerance)[:MAX_LISTED_END_VIOLATIONS]
    names = trajectory.model.equations.states[:MAX_LISTED_FINAL_STATES]
    final_states = [f"{name} = {value:.6g}" for name, value in zip(names, trajectory.x[-1])]
    if trajectory.model.n > MAX_LISTED_FINAL_STATES:
        final_states.append("...")
    cause = (
        f"The boundary condition is missed: {', '.join(violations)}. "
        f"The trajectory ends at {', '.join(final_states)}."
    )
    return Condition(-trajectory.end_distances.min(initial=0), tolerance, None, cause)


def check_constraints(trajectory: CandidateTrajectory, tolerance: float) -> dict[str, Condition]:
    """Check the path constraints, those at the samples, and the waypoints.

    Returns one condition, by its name in a report, for each of those kinds that the problem has.
    """
    return {
        name: _check_constraint_kind(trajectory, tolerance, kind)
        for kind, name in CONDITION_NAMES.items()
        if kind in trajectory.model.constraints.kind
    }


def _check_constraint_kind(
    trajectory: CandidateTrajectory, tolerance: float, kind: int
) -> Condition:
    """Check the constraints of one `kind`: PATH, SAMPLE or WAYPOINT.

    The residual is the largest scaled violation at a constraint point. The points of a path
    constraint include its local maxima between the sampling times.
    """
    residual, i = _worst_point(trajectory, kind)
    if not residual:
        return Condition(0.0, tolerance, None, "")
    points, at_points = trajectory.staged.points, trajectory.evaluation.at_points
    k, constraint = int(points.stage[i]), points.constraint[i]
    value, time = at_points.values[i], at_points.times[i]
    violation = value - np.clip(value, points.lower[i], points.upper[i])
    side = np.nan_to_num(violation, nan=1.0)  # Its sign tells which bound to quote.
    label = constraint_label(trajectory.model.equations, constraint, time, side)
    where = f"at t = {max(time, 0):.6g}, {describe_interval(trajectory, k)}"
    is_final = (points.stage == len(trajectory.u) - 1) & (points.fraction == 1)
    at_samples = (points.constraint == constraint) & ((points.fraction == 0) | is_final)
    if np.isnan(violation):
        cause = f"The constraint {label} is not a number {where}."
    elif kind == PATH and (trajectory.point_distances[at_samples] >= -tolerance).all():
        cause = (
            f"The constraint {label} holds at every sampling time, but fails between two: by "
            f"{violation:.3g} {where}."
        )
    else:
        cause = f"The constraint {label} is broken by {abs(violation):.3g} {where}."
    return Condition(residual, tolerance, k, cause)


def _worst_point(trajectory: CandidateTrajectory, kind: int) -> tuple[float, int]:
    """Return the largest scaled violation at the constraint points of one `kind`, and its point.

    Where none is violated, that is 0, and the index means nothing.
    """
    is_of_kind = trajectory.model.constraints.kind[trajectory.staged.points.constraint] == kind
    violations = np.where(is_of_kind, -trajectory.point_distances.min(axis=1), 0)
    violations = np.append(violations, 0)  # There may be no points, or only inactive ones.
    return float(violations.max()), int(np.argmax(violations))


def accumulated_defect(defects: Array, scale: Array) -> tuple[float, int, int]:
    """Return the largest |running sum of `defects` (K, n) in time| / `scale` (n,), with k and i.

    i is the column that attains it, and k the interval with that column's largest single defect.
    Summing keeps a finer grid, with its smaller defects, from hiding a drift.
    """
    drifts = relative_error(np.cumsum(defects, axis=0), scale).max(axis=0)
    i = int(np.argmax(drifts))
    k = int(np.argmax(np.abs(defects[:, i])))
    return float(drifts[i]), k, i


def worst_entry(table: Array) -> tuple[int, int]:
    """Return the row and column of the largest entry of a matrix, or of its first NaN."""
    row, column = np.unravel_index(np.argmax(table), table.shape)
    return int(row), int(column)


def describe_interval(trajectory: CandidateTrajectory, k: int) -> str:
    """Return a phrase such as "on interval 2 (t = 1 to 1.5)"."""
    return f"on interval {k} (t = {trajectory.times[k]:.6g} to {trajectory.times[k + 1]:.6g})"


def describe_integration_failure(times: Array, k: int) -> str:
    """Return a sentence, without its full stop, that says interval k could not be integrated."""
    return (
        f"No trajectory could be computed on interval {k} (t = {times[k]:.6g} to "
        f"{times[k + 1]:.6g}): it blows up, or leaves the domain of the model"
    )


def describe_end_violations(trajectory: CandidateTrajectory, tolerance: float) -> list[str]:
    """Return a phrase such as "final(x) by 0.3" for each violated face of S, the worst first.

    The order and the tolerance go by scaled distances. The amounts are in the user's units.
    """
    ends, distances = trajectory.staged.ends, trajectory.end_distances
    _, row_of_face = np.nonzero(ends.set.faces)
    slack = trajectory.end_faces.slack
    return [
        f"{ends.label(row_of_face[face])} by {-slack[face]:.3g}"
        for face in np.argsort(distances, kind="stable")
        if distances[face] < -tolerance
    ]


def _describe_hold_violation(trajectory: CandidateTrajectory, point: int) -> str:
    """Return a sentence that says which slow control changes too soon at a HOLD `point`."""
    model, points = trajectory.model, trajectory.staged.points
    # There is one HOLD constraint for each slow control, in the order of the controls.
    first_hold = int(np.argmax(model.constraints.kind == HOLD))
    slow_controls = np.flatnonzero(model.equations.hold_intervals > 1)
    j = slow_controls[points.constraint[point] - first_hold]
    k = int(points.stage[point])
    return (
        f"{model.equations.controls[j]} may change only every {model.equations.hold_intervals[j]} "
        f"intervals, but it goes from {trajectory.u[k - 1, j]:.8g} to {trajectory.u[k, j]:.8g} "
        f"{describe_interval(trajectory, k)}."
    )


def _describe_controls(trajectory: CandidateTrajectory, k: int, shown: Array) -> str:
    """Return "a = 1, b = 2" for the user's controls on interval k that the mask `shown` picks."""
    names, u = trajectory.model.equations.controls, trajectory.u[k]
    return ", ".join(f"{names[j]} = {u[j]:.8g}" for j in np.flatnonzero(shown[: len(names)]))
