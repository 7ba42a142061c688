"""The conditions that need no multiplier, one function each. Every residual is relative."""

import numpy as np

from transcribe.numerics import Array
from transcribe.staged.constraints import HOLD, PATH, SAMPLE, WAYPOINT, constraint_label

from ..report import Condition
from .scales import relative_error
from .trajectory import CandidateTrajectory

# The name of the condition on each kind of component.
CONDITION_NAMES = {PATH: "path", SAMPLE: "samples", WAYPOINT: "waypoints"}
# Longer lists would bury a message.
NAMED_MISSES, NAMED_STATES = 3, 8


def check_feasibility(trajectory: CandidateTrajectory, tolerance: float) -> dict[str, Condition]:
    always = {
        check.__name__: check(trajectory, tolerance) for check in (dynamics, control_set, boundary)
    }
    return always | constraints(trajectory, tolerance)


def dynamics(trajectory: CandidateTrajectory, tolerance: float) -> Condition:
    """q' = ∂H/∂p = f(t, q, u(kT)). Defects are added up, so a finer grid cannot hide a drift."""
    n = trajectory.model.n
    residual, k, i = accumulated_defect(trajectory.defects[:, :n], trajectory.state_scale[:n])
    name = trajectory.model.equations.states[i]
    if not np.isfinite(trajectory.increments).all():
        k = int(np.argmin(np.isfinite(trajectory.increments).all(axis=1)))
        return Condition(
            np.inf, tolerance, k, f"{describe_integration_failure(trajectory.times, k)}."
        )
    cause = (
        f"The states do not follow the dynamics: {name} drifts from them, most "
        f"{describe_interval(trajectory, k)}, "
        f"which it ends {trajectory.defects[k, i]:+.3g} from where its control leads."
    )
    return Condition(residual, tolerance, k, cause)


def control_set(trajectory: CandidateTrajectory, tolerance: float) -> Condition:
    """u(kT) ∈ Ω, and each slow control is held for its own period."""
    normals, distance, _ = trajectory.control_faces
    changed, i = _worst_probe(trajectory, HOLD)
    if changed > -distance.min(initial=0):
        return _changed_too_often(trajectory, tolerance, changed, i)
    if not distance.size or distance.min() >= 0:
        return Condition(0.0, tolerance, None, "")
    k, face = worst_entry(-distance)
    values = _named(trajectory, trajectory.u[k], normals[k, face] != 0)
    return Condition(
        -distance[k, face],
        tolerance,
        k,
        f"{values} is outside the control set {describe_interval(trajectory, k)}.",
    )


def _changed_too_often(
    trajectory: CandidateTrajectory, tolerance: float, miss: float, i: int
) -> Condition:
    model, points = trajectory.model, trajectory.staged.points
    first = int(np.argmax(model.constraints.kind == HOLD))
    slow = np.flatnonzero(model.equations.holds > 1)
    j, k = slow[points.constraint[i] - first], int(points.stage[i])
    cause = (
        f"{model.equations.controls[j]} may change only every {model.equations.holds[j]} "
        f"intervals, but it goes from {trajectory.u[k - 1, j]:.8g} to {trajectory.u[k, j]:.8g} "
        f"{describe_interval(trajectory, k)}."
    )
    return Condition(miss, tolerance, k, cause)


def boundary(trajectory: CandidateTrajectory, tolerance: float) -> Condition:
    """g(q(0), q(t_f)) ∈ S."""
    words = ", ".join(describe_end_violations(trajectory, tolerance)[:NAMED_MISSES])
    final = zip(trajectory.model.equations.states[:NAMED_STATES], trajectory.x[-1])
    end = ", ".join(f"{name} = {value:.6g}" for name, value in final)
    if trajectory.model.n > NAMED_STATES:
        end += ", ..."
    cause = f"The boundary condition is missed: {words}. The trajectory ends at {end}."
    return Condition(-trajectory.end_distances.min(initial=0), tolerance, None, cause)


def describe_end_violations(trajectory: CandidateTrajectory, tolerance: float) -> list[str]:
    """Each condition on the ends that is missed, and by how much. The worst is first."""
    ends, distances = trajectory.staged.ends, trajectory.end_distances
    rows, slack = np.nonzero(ends.set.faces)[1], trajectory.end_faces.slack
    return [
        f"{ends.label(rows[face])} by {-slack[face]:.3g}"
        for face in np.argsort(distances, kind="stable")
        if distances[face] < -tolerance
    ]


def constraints(trajectory: CandidateTrajectory, tolerance: float) -> dict[str, Condition]:
    """One condition for each kind of constraint that the problem has."""
    return {
        name: _constraint(trajectory, tolerance, kind)
        for kind, name in CONDITION_NAMES.items()
        if kind in trajectory.model.constraints.kind
    }


def _constraint(trajectory: CandidateTrajectory, tolerance: float, kind: int) -> Condition:
    points, equations = trajectory.staged.points, trajectory.model.equations
    residual, i = _worst_probe(trajectory, kind)
    if not residual:
        return Condition(0.0, tolerance, None, "")
    at_points, k = trajectory.evaluation.at_points, int(points.stage[i])
    excess = at_points.values[i] - np.clip(at_points.values[i], points.lower[i], points.upper[i])
    text = constraint_label(
        equations, points.constraint[i], at_points.times[i], np.nan_to_num(excess, nan=1.0)
    )
    where = f"at t = {max(at_points.times[i], 0):.6g}, {describe_interval(trajectory, k)}"
    cause = f"The constraint {text} is broken by {abs(excess):.3g} {where}."
    is_final = (points.stage == len(trajectory.u) - 1) & (points.fraction == 1)
    at_samples = (points.constraint == points.constraint[i]) & ((points.fraction == 0) | is_final)
    if np.isnan(excess):
        cause = f"The constraint {text} is not a number {where}."
    elif kind == PATH and (trajectory.point_distances[at_samples] >= -tolerance).all():
        cause = (
            f"The constraint {text} holds at every sampling time, but fails between two: by "
            f"{excess:.3g} {where}."
        )
    return Condition(residual, tolerance, k, cause)


def _worst_probe(trajectory: CandidateTrajectory, kind: int) -> tuple[float, int]:
    """The largest miss among the probes of one kind, and which probe that is."""
    chosen = trajectory.model.constraints.kind[trajectory.staged.points.constraint] == kind
    misses = np.append(np.where(chosen, -trajectory.point_distances.min(axis=1), 0), 0)
    return float(misses.max()), int(np.argmax(misses))


def describe_integration_failure(times: Array, k: int) -> str:
    return (
        f"No trajectory could be computed on interval {k} (t = {times[k]:.6g} to "
        f"{times[k + 1]:.6g}): it blows up, or leaves the domain of the model"
    )


def accumulated_defect(defects: Array, size: Array) -> tuple[float, int, int]:
    """The largest running sum of the defects, its component, and that one's worst interval."""
    sums = relative_error(np.cumsum(defects, axis=0), size).max(axis=0)
    i = int(np.argmax(sums))
    return float(sums[i]), int(np.argmax(np.abs(defects[:, i]))), i


def worst_entry(table: Array) -> tuple[int, int]:
    row, column = np.unravel_index(np.argmax(table), table.shape)
    return int(row), int(column)


def describe_interval(trajectory: CandidateTrajectory, k: int) -> str:
    return f"on interval {k} (t = {trajectory.times[k]:.6g} to {trajectory.times[k + 1]:.6g})"


def _named(trajectory: CandidateTrajectory, values: Array, shown: Array) -> str:
    names = trajectory.model.equations.controls
    return ", ".join(f"{names[j]} = {values[j]:.8g}" for j in np.flatnonzero(shown[: len(names)]))
