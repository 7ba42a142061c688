"""The conditions of the maximum principle (Theorem 1) that need no multiplier, one function each.

Each is returned as a `Condition`, whose residual is a distance in the sizes of the variables. The
conditions on the multipliers are in `conditions`.

Ω is the control set, and g(q(0), q(t_f)) ∈ S the boundary condition. A face is a one-sided
inequality of either set. A constraint point is one constraint imposed at one time. A slow control
may change only every few intervals, which constraints of the kind HOLD impose.
"""

import numpy as np

from transcribe.numerics import Array
from transcribe.staged.constraints import (
    DEPARTURE,
    HOLD,
    PATH,
    PIN,
    SAMPLE,
    WAYPOINT,
    describe_constraint,
)

from ..report import Condition
from .path import Violations
from .sizes import relative_error
from .trajectory import CandidateTrajectory

# The name that a report gives to the condition on each kind of constraint.
CONDITION_NAMES = {
    PATH: "path",
    SAMPLE: "samples",
    HOLD: "control_set",
    WAYPOINT: "waypoints",
    DEPARTURE: "path",
    PIN: "control_set",
}
# The most violated end conditions that a message lists. A longer list would bury it.
MAX_LISTED_END_VIOLATIONS = 3
# The most final states that a message lists, for the same reason.
MAX_LISTED_FINAL_STATES = 8


def check_feasibility(
    trajectory: CandidateTrajectory, violations: Violations
) -> dict[str, Condition]:
    """Return each feasibility condition that applies to the problem, by its name in a report.

    `violations` are those of the constraints, at their points and between them.
    """
    conditions = {
        "dynamics": dynamics(trajectory),
        "control_set": control_set(trajectory),
        "boundary": boundary(trajectory),
    }
    for kind, name in CONDITION_NAMES.items():
        if kind in trajectory.model.constraints.kind:
            found = constraints(trajectory, violations, kind)
            # A path constraint that fails says more than its derivative does.
            if kind == DEPARTURE and not conditions[name].holds:
                continue
            if name not in conditions or found.residual > conditions[name].residual:
                conditions[name] = found
    return conditions


def violations_at_points(trajectory: CandidateTrajectory) -> Violations:
    """Return the violations at the trajectory's constraint points."""
    points = trajectory.staged.points
    if not points:
        return Violations()
    values, times = trajectory.evaluation.at_points.values, trajectory.evaluation.at_points.times
    excess = values - np.clip(values, points.lower, points.upper)
    distance = -trajectory.point_distances.min(axis=1)
    return Violations(points.constraint, points.stage, times, excess, distance).select(distance > 0)


def dynamics(trajectory: CandidateTrajectory) -> Condition:
    """Check the state equation q' = ∂H/∂p = f(t, q, u_k).

    The defect of interval k is q_(k+1) - q_k - ∫ f dt. The residual is the largest magnitude of a
    state's defects summed from t = 0, over its size. It is infinite if the integration fails.
    """
    is_finite = np.isfinite(trajectory.increments).all(axis=1)
    if not is_finite.all():
        k = int(np.argmin(is_finite))
        cause = f"{describe_integration_failure(trajectory.times, k)}."
        return Condition(np.inf, trajectory.tolerance, k, cause)
    n = trajectory.model.n
    residual, k, i = accumulated_defect(trajectory.defects[:, :n], trajectory.state_sizes[:n])
    name = trajectory.model.equations.states[i]
    cause = (
        f"The states do not follow the dynamics: {name} drifts from them, most "
        f"{describe_interval(trajectory, k)}, "
        f"which it ends {trajectory.defects[k, i]:+.3g} from where its control leads."
    )
    return Condition(residual, trajectory.tolerance, k, cause)


def control_set(trajectory: CandidateTrajectory) -> Condition:
    """Check that u_k ∈ Ω. The residual is the largest distance outside a face."""
    normals, distances, _ = trajectory.control_faces
    if not distances.size or distances.min() >= 0:
        return Condition(0.0, trajectory.tolerance, None, "")
    k, face = worst_entry(-distances)
    controls = zip(trajectory.model.equations.controls, trajectory.u[k], normals[k, face])
    values = ", ".join(f"{name} = {value:.8g}" for name, value, normal in controls if normal)
    cause = f"{values} is outside the control set {describe_interval(trajectory, k)}."
    return Condition(-distances[k, face], trajectory.tolerance, k, cause)


def boundary(trajectory: CandidateTrajectory) -> Condition:
    """Check that g(q(0), q(t_f)) ∈ S. The residual is the largest distance outside a face."""
    violations = describe_end_violations(trajectory, trajectory.tolerance)
    names = trajectory.model.equations.states[:MAX_LISTED_FINAL_STATES]
    final_states = [f"{name} = {value:.6g}" for name, value in zip(names, trajectory.x[-1])]
    if trajectory.model.n > MAX_LISTED_FINAL_STATES:
        final_states.append("...")
    cause = (
        f"The boundary condition is missed: {', '.join(violations[:MAX_LISTED_END_VIOLATIONS])}. "
        f"The trajectory ends at {', '.join(final_states)}."
    )
    return Condition(-trajectory.end_distances.min(initial=0), trajectory.tolerance, None, cause)


def constraints(trajectory: CandidateTrajectory, violations: Violations, kind: int) -> Condition:
    """Check the constraints of one `kind`. The residual is the largest distance outside one.

    The cause names the constraint that has it, at the instant where that is exceeded most.
    """
    model, tolerance = trajectory.model, trajectory.tolerance
    found = violations.select(model.constraints.kind[violations.constraint] == kind)
    if not len(found.stage):
        return Condition(0.0, tolerance, None, "")
    found = found.select(found.constraint == found.constraint[np.argmax(found.distance)])
    worst = np.argmax(np.abs(found.excess))
    constraint, k, time, excess, _ = (column[worst].item() for column in found)
    label = describe_constraint(model.equations, constraint, time, excess)
    where = f"at t = {max(time, 0):.6g}, {describe_interval(trajectory, k)}"
    to_sample = np.minimum(*np.abs(found.time - trajectory.times[[found.stage, found.stage + 1]]))
    at_sample = to_sample <= 1e-12 * trajectory.times[-1]
    if kind == HOLD:
        cause = _describe_hold_violation(trajectory, constraint, k)
    elif np.isnan(excess):
        cause = f"The constraint {label} is not a number {where}."
    elif kind == PATH and not (found.distance[at_sample] > tolerance).any():
        cause = (
            f"The constraint {label} holds at every sampling time, but fails between two: by "
            f"{excess:.3g} {where}."
        )
    else:
        cause = f"The constraint {label} is broken by {abs(excess):.3g} {where}."
    return Condition(found.distance.max(), tolerance, k, cause)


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

    The order and the `tolerance` go by distances. The amounts are in the user's units.
    """
    ends, distances = trajectory.staged.ends, trajectory.end_distances
    _, row_of_face = np.nonzero(ends.set.faces)
    slack = trajectory.end_faces.slack
    return [
        f"{ends.label(row_of_face[face])} by {-slack[face]:.3g}"
        for face in np.argsort(distances, kind="stable")
        if distances[face] < -tolerance
    ]


def _describe_hold_violation(trajectory: CandidateTrajectory, constraint: int, k: int) -> str:
    """Return a sentence that says which slow control changes too soon on interval k."""
    equations = trajectory.model.equations
    # There is one HOLD constraint for each slow control, in the order of the controls.
    first_hold = int(np.argmax(trajectory.model.constraints.kind == HOLD))
    j = np.flatnonzero(equations.hold_intervals > 1)[constraint - first_hold]
    return (
        f"{equations.controls[j]} may change only every {equations.hold_intervals[j]} "
        f"intervals, but it goes from {trajectory.u[k - 1, j]:.8g} to {trajectory.u[k, j]:.8g} "
        f"{describe_interval(trajectory, k)}."
    )
