"""The conditions that need no multiplier, one function each. Every residual is relative."""

import numpy as np

from transcribe.numerics import Array
from transcribe.stages.components import HOLD, PATH, SAMPLE, WAYPOINT, label

from ..motion.sizes import relative
from ..motion.trajectory import Trajectory
from ..report import Condition

# The name of the condition on each kind of component.
CONSTRAINTS = {PATH: "path", SAMPLE: "samples", WAYPOINT: "waypoints"}
# Longer lists would bury a message.
NAMED_MISSES, NAMED_STATES = 3, 8


def feasible(trajectory: Trajectory, tolerance: float) -> dict[str, Condition]:
    always = {
        check.__name__: check(trajectory, tolerance) for check in (dynamics, control_set, boundary)
    }
    return always | constraints(trajectory, tolerance)


def dynamics(trajectory: Trajectory, tolerance: float) -> Condition:
    """q' = ∂H/∂p = f(t, q, u(kT)). Defects are added up, so a finer grid cannot hide a drift."""
    n = trajectory.plant.n
    residual, k, i = drift(trajectory.defects[:, :n], trajectory.state_size[:n])
    name = trajectory.plant.equations.states[i]
    if not np.isfinite(trajectory.increments).all():
        k = int(np.argmin(np.isfinite(trajectory.increments).all(axis=1)))
        return Condition(np.inf, tolerance, k, f"{lost(trajectory.times, k)}.")
    cause = (
        f"The states do not follow the dynamics: {name} drifts from them, most "
        f"{on_interval(trajectory, k)}, "
        f"which it ends {trajectory.defects[k, i]:+.3g} from where its control leads."
    )
    return Condition(residual, tolerance, k, cause)


def control_set(trajectory: Trajectory, tolerance: float) -> Condition:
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
        f"{values} is outside the control set {on_interval(trajectory, k)}.",
    )


def _changed_too_often(trajectory: Trajectory, tolerance: float, miss: float, i: int) -> Condition:
    plant, probes = trajectory.plant, trajectory.stages.probes
    first = int(np.argmax(plant.components.kind == HOLD))
    slow = np.flatnonzero(plant.equations.holds > 1)
    j, k = slow[probes.component[i] - first], int(probes.stage[i])
    cause = (
        f"{plant.equations.controls[j]} may change only every {plant.equations.holds[j]} "
        f"intervals, but it goes from {trajectory.u[k - 1, j]:.8g} to {trajectory.u[k, j]:.8g} "
        f"{on_interval(trajectory, k)}."
    )
    return Condition(miss, tolerance, k, cause)


def boundary(trajectory: Trajectory, tolerance: float) -> Condition:
    """g(q(0), q(t_f)) ∈ S."""
    words = ", ".join(missed_ends(trajectory, tolerance)[:NAMED_MISSES])
    final = zip(trajectory.plant.equations.states[:NAMED_STATES], trajectory.x[-1])
    end = ", ".join(f"{name} = {value:.6g}" for name, value in final)
    if trajectory.plant.n > NAMED_STATES:
        end += ", ..."
    cause = f"The boundary condition is missed: {words}. The trajectory ends at {end}."
    return Condition(-trajectory.end_distances.min(initial=0), tolerance, None, cause)


def missed_ends(trajectory: Trajectory, tolerance: float) -> list[str]:
    """Each condition on the ends that is missed, and by how much. The worst is first."""
    ends, distances = trajectory.stages.ends, trajectory.end_distances
    rows, slack = np.nonzero(ends.set.faces)[1], trajectory.end_faces.slack
    return [
        f"{ends.label(rows[face])} by {-slack[face]:.3g}"
        for face in np.argsort(distances, kind="stable")
        if distances[face] < -tolerance
    ]


def constraints(trajectory: Trajectory, tolerance: float) -> dict[str, Condition]:
    """One condition for each kind of constraint that the problem has."""
    return {
        name: _constraint(trajectory, tolerance, kind)
        for kind, name in CONSTRAINTS.items()
        if kind in trajectory.plant.components.kind
    }


def _constraint(trajectory: Trajectory, tolerance: float, kind: int) -> Condition:
    probes, equations = trajectory.stages.probes, trajectory.plant.equations
    residual, i = _worst_probe(trajectory, kind)
    if not residual:
        return Condition(0.0, tolerance, None, "")
    probed, k = trajectory.expansion.probed, int(probes.stage[i])
    excess = probed.values[i] - np.clip(probed.values[i], probes.lower[i], probes.upper[i])
    text = label(equations, probes.component[i], probed.times[i], np.nan_to_num(excess, nan=1.0))
    where = f"at t = {max(probed.times[i], 0):.6g}, {on_interval(trajectory, k)}"
    cause = f"The constraint {text} is broken by {abs(excess):.3g} {where}."
    is_final = (probes.stage == len(trajectory.u) - 1) & (probes.share == 1)
    at_samples = (probes.component == probes.component[i]) & ((probes.share == 0) | is_final)
    if np.isnan(excess):
        cause = f"The constraint {text} is not a number {where}."
    elif kind == PATH and (trajectory.probe_distances[at_samples] >= -tolerance).all():
        cause = (
            f"The constraint {text} holds at every sampling time, but fails between two: by "
            f"{excess:.3g} {where}."
        )
    return Condition(residual, tolerance, k, cause)


def _worst_probe(trajectory: Trajectory, kind: int) -> tuple[float, int]:
    """The largest miss among the probes of one kind, and which probe that is."""
    chosen = trajectory.plant.components.kind[trajectory.stages.probes.component] == kind
    misses = np.append(np.where(chosen, -trajectory.probe_distances.min(axis=1), 0), 0)
    return float(misses.max()), int(np.argmax(misses))


def lost(times: Array, k: int) -> str:
    return (
        f"No trajectory could be computed on interval {k} (t = {times[k]:.6g} to "
        f"{times[k + 1]:.6g}): it blows up, or leaves the domain of the model"
    )


def drift(defects: Array, size: Array) -> tuple[float, int, int]:
    """The largest running sum of the defects, its component, and that one's worst interval."""
    sums = relative(np.cumsum(defects, axis=0), size).max(axis=0)
    i = int(np.argmax(sums))
    return float(sums[i]), int(np.argmax(np.abs(defects[:, i]))), i


def worst_entry(table: Array) -> tuple[int, int]:
    row, column = np.unravel_index(np.argmax(table), table.shape)
    return int(row), int(column)


def on_interval(trajectory: Trajectory, k: int) -> str:
    return f"on interval {k} (t = {trajectory.times[k]:.6g} to {trajectory.times[k + 1]:.6g})"


def _named(trajectory: Trajectory, values: Array, shown: Array) -> str:
    names = trajectory.plant.equations.controls
    return ", ".join(f"{names[j]} = {values[j]:.8g}" for j in np.flatnonzero(shown[: len(names)]))
