"""The conditions of Theorem 1, one function each. Every residual is relative to a size."""

import numpy as np

from transcribe.numerics import Array
from transcribe.numerics.polyhedra import project_each, unit_rows

from ..motion.sizes import relative
from ..motion.trajectory import Trajectory
from ..report import Condition
from .multipliers import Multipliers


def dynamics(trajectory: Trajectory, tolerance: float) -> Condition:
    """q' = ∂H/∂p = f(t, q, u(kT)). Defects are added up, so a finer grid cannot hide a drift."""
    residual, k, i = _drift(trajectory.defects, trajectory.state_size)
    name = trajectory.plant.equations.states[i]
    if not np.isfinite(trajectory.increments).all():
        k = int(np.argmin(np.isfinite(trajectory.increments).all(axis=1)))
        return Condition(np.inf, tolerance, k, f"{lost(trajectory.times, k)}.")
    cause = (
        f"The states do not follow the dynamics: {name} drifts from them, most "
        f"{_on(trajectory, k)}, "
        f"which it ends {trajectory.defects[k, i]:+.3g} from where its control leads."
    )
    return Condition(residual, tolerance, k, cause)


def control_set(trajectory: Trajectory, tolerance: float) -> Condition:
    """u(kT) ∈ Ω."""
    normals, distance, _ = trajectory.control_faces
    if not distance.size or distance.min() >= 0:
        return Condition(0.0, tolerance, None, "")
    k, face = _worst(-distance)
    values = _named(trajectory, trajectory.u[k], normals[k, face] != 0)
    return Condition(
        -distance[k, face],
        tolerance,
        k,
        f"{values} is outside the control set {_on(trajectory, k)}.",
    )


def boundary(trajectory: Trajectory, tolerance: float) -> Condition:
    """g(q(0), q(t_f)) ∈ S."""
    misses, ends, n = -trajectory.end_distances, trajectory.stages.ends, trajectory.plant.n
    worst = np.argsort(-misses, kind="stable")[: min(3, np.sum(misses > tolerance))]
    rows, slack = np.nonzero(ends.set.faces)[1], trajectory.end_faces.slack
    words = ", ".join(f"{ends.label(rows[face])} by {-slack[face]:.3g}" for face in worst)
    final = zip(trajectory.plant.equations.states[:8], trajectory.x[-1])
    end = ", ".join(f"{name} = {value:.6g}" for name, value in final) + ", ..." * (n > 8)
    cause = f"The boundary condition is missed: {words}. The trajectory ends at {end}."
    return Condition(max(0.0, misses.max(initial=0)), tolerance, None, cause)


def adjoint(multipliers: Multipliers, tolerance: float) -> Condition:
    """p' = -∂H/∂q(t, q, p, p0, u(kT))."""
    trajectory, n = multipliers.trajectory, multipliers.trajectory.plant.n
    residual, k, i = _drift(multipliers.adjoint_defects[:, :n], multipliers.costate_size[:n])
    name = trajectory.plant.equations.states[i]
    return Condition(
        residual,
        tolerance,
        k,
        f"The costate of {name} breaks the adjoint equation, most {_on(trajectory, k)}.",
    )


def averaged_gradient(
    multipliers: Multipliers, tolerance: float, errors: Array | None = None
) -> Condition:
    """<G_k, y - u(kT)> <= 0 for all y in Ω, where G_k = (1/T) ∫ ∂H/∂u dt over the interval.

    That is u = Proj_Ω(u + G): the residual is how far the projection moves the control. One wrong
    control spoils the gradient everywhere, so of those that fail, the one named has the largest of
    the estimated `errors` (K, m), where they are given.
    """
    trajectory = multipliers.trajectory
    moves = ascent(multipliers)[0]
    k, j = _worst(np.abs(moves))
    residual, cause = float(np.abs(moves[k, j])), ""
    if residual > tolerance:
        if errors is not None and (suspects := errors * (np.abs(moves) > tolerance)).any():
            k, j = _worst(suspects)
        u, gradient, unit = trajectory.u[k], multipliers.gradient[k], trajectory.control_unit
        metric = np.sqrt(
            unit / np.where(multipliers.gradient_size[k] > 0, multipliers.gradient_size[k], np.inf)
        )
        metric = np.where(metric > 0, metric, metric.max() or 1.0)
        y = trajectory.plant.equations.control_set.nearest(u + gradient * metric**2, metric)
        y = u if y is None else y
        witness = ", ".join(f"{value:.8g}" for value in y)
        cause = (
            f"The averaged-gradient inequality fails {_on(trajectory, k)}, for the control "
            f"{trajectory.plant.equations.controls[j]} = {u[j]:.8g}: y = ({witness}) "
            f"lies in Ω and gives <G, y - u> = {gradient @ (y - u):.3g} > 0."
        )
    return Condition(residual, tolerance, k, cause)


def transversality(
    multipliers: Multipliers, tolerance: float, psi: Array | None = None
) -> Condition:
    """p(0) = -∂₁gᵀψ and p(t_f) = ∂₂gᵀψ + p0 ∂φ/∂q, with -ψ in the normal cone of S.

    A `psi` that the user gives must do as well as its part in the cone, which the multipliers hold.
    """
    trajectory, n = multipliers.trajectory, multipliers.trajectory.plant.n
    defects = np.abs(multipliers.end_defects(multipliers.psi))
    if psi is not None:
        own = np.abs(multipliers.end_defects(psi))
        scale = np.abs(multipliers.p * trajectory.state_unit).max() / trajectory.state_unit
        defects = np.where(
            (multipliers.costate_size > 0) | (own > tolerance * scale),
            np.maximum(defects, own),
            defects,
        )
    residuals = relative(defects, multipliers.costate_size)[:, :n]
    end, i = _worst(residuals)
    cause = (
        f"Transversality fails at the {('start', 'final time')[end]}: the costate of "
        f"{trajectory.plant.equations.states[i]} is {multipliers.p[-end, i]:.6g}, which is "
        f"{defects[end, i]:.3g} from what a ψ with -ψ in the normal cone of S gives."
    )
    return Condition(residuals[end, i], tolerance, None, cause)


def final_time(multipliers: Multipliers, tolerance: float) -> Condition:
    """With a fixed period, H(t_f) + p0 ∂φ/∂t = 0. On a grid that stretches, the mean of
    H + t ∂H/∂t takes the place of H(t_f). At a bound on t_f it may have the sign that presses on
    it.

    Either term is the derivative in t_f of the intervals' Hamiltonians, and is computed as that.
    """
    trajectory, n = multipliers.trajectory, multipliers.trajectory.plant.n
    grid, end = trajectory.plant.equations.grid, trajectory.times[-1]
    value = multipliers.integrals[:, n].sum() + multipliers.p0 * trajectory.ends.phi_slope[-1]
    size = (
        multipliers.integral_sizes[:, n].sum() + abs(multipliers.p0) * trajectory.sizes.end_pull[n]
    )
    size = multipliers.capped(
        size, trajectory.sizes.cost / end + np.abs(trajectory.jacobian[:, -1, n]).sum()
    )
    room = grid.span[1] - end if value > 0 else end - grid.span[0]
    term = "the mean of H + t ∂H/∂t" if grid.stretches else "H(t_f)"
    cause = (
        f"The final time {end:.8g} is not stationary: {term} + p0 ∂φ/∂t = {value:.3g}, not 0, so "
        f"{'a later' if value > 0 else 'an earlier'} one does better."
    )
    return Condition(min(float(relative(value, size)), max(room, 0) / end), tolerance, None, cause)


def worth_of_misses(multipliers: Multipliers) -> dict[str, float]:
    """What the defects, and the misses at the ends, are worth in cost, relative to the cost's size.

    A miss that is small beside the states is still no rounding if the cost hangs on it.
    """
    trajectory = multipliers.trajectory
    drift = np.cumsum(np.einsum("ki,ki->k", multipliers.p[1:], trajectory.defects))
    worth = {
        "dynamics": np.abs(drift).max(),
        "boundary": abs(multipliers.forces @ trajectory.end_faces.slack),
    }
    return {name: float(relative(value, trajectory.sizes.cost)) for name, value in worth.items()}


def ascent(multipliers: Multipliers) -> tuple[Array, Array]:
    """Proj_Ω(u + G) - u, (K, m), and the pressure (K, s) on each face of Ω, both relative.

    G is divided by its size. So that it still points into the same normal cone, lengths are
    measured with the same weights, and Ω is linearised at u, which leaves that cone as it is.
    """
    trajectory, size = multipliers.trajectory, multipliers.gradient_size
    normals, distance, _ = trajectory.control_faces
    weight = size * trajectory.control_unit * trajectory.coupled
    root = np.sqrt(np.where(weight > 0, weight / weight.max(axis=1, keepdims=True), 1.0))
    step = np.sign(multipliers.gradient) * np.minimum(relative(multipliers.gradient, size), 1e9)
    normals, lengths = unit_rows(normals / root[:, None])
    moved, pressure = project_each(
        normals, np.maximum(distance, 0) / lengths, np.nan_to_num(step, nan=1e9) * root
    )
    return moved / root, pressure / np.maximum(np.abs(normals) @ root[..., None], 1e-300)[..., 0]


def face_pressures(multipliers: Multipliers) -> Array:
    """(K, s): the relative pressure on each face of each stage."""
    return ascent(multipliers)[1]


def lost(times: Array, k: int) -> str:
    return (
        f"No trajectory could be computed on interval {k} (t = {times[k]:.6g} to "
        f"{times[k + 1]:.6g}): "
        "it blows up, or leaves the domain of the model"
    )


def _drift(defects: Array, size: Array) -> tuple[float, int, int]:
    """The largest running sum of the defects, its component, and that one's worst interval."""
    sums = relative(np.cumsum(defects, axis=0), size).max(axis=0)
    i = int(np.argmax(sums))
    return float(sums[i]), int(np.argmax(np.abs(defects[:, i]))), i


def _worst(table: Array) -> tuple[int, int]:
    row, column = np.unravel_index(np.argmax(table), table.shape)
    return int(row), int(column)


def _on(trajectory: Trajectory, k: int) -> str:
    return f"on interval {k} (t = {trajectory.times[k]:.6g} to {trajectory.times[k + 1]:.6g})"


def _named(trajectory: Trajectory, values: Array, shown: Array) -> str:
    names = trajectory.plant.equations.controls
    return ", ".join(f"{names[j]} = {values[j]:.8g}" for j in np.flatnonzero(shown))
