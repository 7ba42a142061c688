"""The conditions on the multipliers, one function each. Every residual is relative to a size."""

import numpy as np

from transcribe.linalg.projection import normalise_rows, project_points
from transcribe.numerics import Array, finite_or_zero

from ..report import Condition
from .feasibility import CONDITION_NAMES, accumulated_defect, describe_interval, worst_entry
from .multipliers import PmpMultipliers
from .scales import relative_error

# One ψ serves all costates, so none is measured by less than this share of the largest.
SHARED_ROUNDING = 1e-7
# Stands for a relative gradient that is infinite or unknown, which could not be projected.
HUGE = 1e9


def adjoint(multipliers: PmpMultipliers, tolerance: float) -> Condition:
    """p' = -∂H/∂q(t, q, p, p0, u(kT))."""
    trajectory, n = multipliers.trajectory, multipliers.trajectory.model.n
    residual, k, i = accumulated_defect(
        multipliers.adjoint_defects[:, :n], multipliers.costate_scale[:n]
    )
    name = trajectory.model.equations.states[i]
    return Condition(
        residual,
        tolerance,
        k,
        f"The costate of {name} breaks the adjoint equation, most {describe_interval(trajectory, k)}.",
    )


def averaged_gradient(
    multipliers: PmpMultipliers, tolerance: float, errors: Array | None = None
) -> Condition:
    """<G_k, y - u(kT)> <= 0 for all y in Ω, where G_k = (1/T) ∫ ∂H/∂u dt over the interval.

    That is u = Proj_Ω(u + G): the residual is how far the projection moves the control. One wrong
    control spoils the gradient everywhere, so of those that fail, the one named has the largest of
    the estimated `errors` (K, m), where they are given.
    """
    trajectory = multipliers.trajectory
    moves = projected_gradient(multipliers)[0][:, : trajectory.model.m]
    k, j = worst_entry(np.abs(moves))
    residual = float(np.abs(moves[k, j]))
    if not residual > tolerance:
        return Condition(residual, tolerance, k, "")
    if errors is not None:
        suspects = errors[:, : moves.shape[1]] * (np.abs(moves) > tolerance)
        k, j = worst_entry(suspects) if suspects.any() else (k, j)
    return Condition(residual, tolerance, k, _counterexample(multipliers, k, j))


def _counterexample(multipliers: PmpMultipliers, k: int, j: int) -> str:
    """A y in Ω for which the inequality fails on the interval k, in words."""
    trajectory, model = multipliers.trajectory, multipliers.trajectory.model
    u, gradient, size = trajectory.u[k], multipliers.gradient[k], multipliers.gradient_scale[k]
    metric = np.sqrt(trajectory.control_nominal / np.where(size > 0, size, np.inf))
    metric = np.where(metric > 0, metric, metric.max() or 1.0)
    y = model.control_set.nearest(u + gradient * metric**2, metric)
    y = u if y is None else np.append(y[: model.m], u[model.m :])
    shown = ", ".join(f"{value:.8g}" for value in y[: model.m])
    return (
        f"The averaged-gradient inequality fails {describe_interval(trajectory, k)}, for the control "
        f"{model.equations.controls[j]} = {u[j]:.8g}: y = ({shown}) "
        f"lies in Ω and gives <G, y - u> = {gradient @ (y - u):.3g} > 0."
    )


def transversality(
    multipliers: PmpMultipliers, tolerance: float, psi: Array | None = None
) -> Condition:
    """p(0) = -∂₁gᵀψ and p(t_f) = ∂₂gᵀψ + p0 ∂φ/∂q, with -ψ in the normal cone of S.

    A `psi` that the user gives must do as well as its part in the cone, which the multipliers hold.
    """
    trajectory, n = multipliers.trajectory, multipliers.trajectory.model.n
    defects = np.abs(multipliers.end_defects(multipliers.psi))
    scale = np.abs(multipliers.p * trajectory.state_nominal).max() / trajectory.state_nominal
    if psi is not None:
        own = np.abs(multipliers.end_defects(psi))
        counts = (multipliers.costate_scale > 0) | (own > tolerance * scale)
        defects = np.where(counts, np.maximum(defects, own), defects)
    size = np.maximum(multipliers.costate_scale, SHARED_ROUNDING * scale)
    residuals = relative_error(defects, size)[:, :n]
    end, i = worst_entry(residuals)
    cause = (
        f"Transversality fails at the {('start', 'final time')[end]}: the costate of "
        f"{trajectory.model.equations.states[i]} is {multipliers.p[-end, i]:.6g}, which is "
        f"{defects[end, i]:.3g} from what a ψ with -ψ in the normal cone of S gives."
    )
    return Condition(residuals[end, i], tolerance, None, cause)


def final_time(multipliers: PmpMultipliers, tolerance: float) -> Condition:
    """With a fixed period, H(t_f) + p0 ∂φ/∂t = 0. On a grid that stretches, the mean of
    H + t ∂H/∂t takes the place of H(t_f). At a bound on t_f it may have the sign that presses on
    it.

    Either term is the derivative in t_f of the intervals' Hamiltonians, and is computed as that.
    """
    trajectory, n = multipliers.trajectory, multipliers.trajectory.model.n
    grid, end = trajectory.model.equations.grid, trajectory.times[-1]
    value, size, natural = (terms[-1] for terms in _time_terms(multipliers))
    value += multipliers.p0 * trajectory.ends.phi_gradient[trajectory.model.nx + n]
    size += abs(multipliers.p0) * trajectory.scales.terminal_gradient[n]
    size = multipliers.cap_scale(size, trajectory.scales.cost / end + natural)
    room = grid.span[1] - end if value > 0 else end - grid.span[0]
    term = "the mean of H + t ∂H/∂t" if grid.stretches and not grid.free_sampling else "H(t_f)"
    cause = (
        f"The final time {end:.8g} is not stationary: {term} + p0 ∂φ/∂t = {value:.3g}, not 0, so "
        f"{'a later' if value > 0 else 'an earlier'} one does better."
    )
    return Condition(
        min(float(relative_error(value, size)), max(room, 0) / end), tolerance, None, cause
    )


def sampling_times(multipliers: PmpMultipliers, tolerance: float) -> Condition:
    """H has one value on both sides of each free sampling time. In general that jump is the
    derivative of the Lagrangian in t_k. Beside an empty interval it may press on that."""
    trajectory = multipliers.trajectory
    values, sizes, natural = (terms[:-1] for terms in _time_terms(multipliers))
    if not values.size:
        return Condition(0.0, tolerance, None, "")
    end, lengths = trajectory.times[-1], trajectory.lengths
    sizes = multipliers.cap_scale(sizes, trajectory.scales.cost / end + natural)
    room = np.where(values > 0, lengths[1:], lengths[:-1])
    residuals = np.minimum(relative_error(values, sizes), room / end)
    k = int(np.argmax(residuals))
    cause = (
        f"The sampling time t = {trajectory.times[k + 1]:.8g} is not stationary: H drops by "
        f"{values[k]:.3g} there, so {'a later' if values[k] > 0 else 'an earlier'} one does better."
    )
    return Condition(residuals[k], tolerance, k + 1, cause)


def _time_terms(multipliers: PmpMultipliers) -> list[Array]:
    """For each free time, the final one last: the derivative in it of the intervals' Hamiltonians,
    the size of that, and the part of that size which the cost makes."""
    trajectory, n = multipliers.trajectory, multipliers.trajectory.model.n
    terms = (
        multipliers.gradient_integrals,
        multipliers.integral_scales,
        np.abs(trajectory.jacobian[:, -1]),
    )
    if not trajectory.model.free_sampling:
        return [each[:, n].sum(keepdims=True) for each in terms]
    # t_k ends one interval, and it starts the next, which it also shortens.
    values, sizes, natural = (each[:, [n, -1]] for each in terms)
    values[:, 1] -= multipliers.p[1:, n]
    sizes[:, 1] -= np.abs(multipliers.p[1:, n])
    return [
        values[:, 1] + np.append(values[1:, 0] - values[1:, 1], 0),
        *(each[:, 1] + np.append(each[1:].sum(axis=1), 0) for each in (sizes, natural)),
    ]


def cost_of_violations(multipliers: PmpMultipliers) -> dict[str, float]:
    """What the defects, and the misses at the ends, are worth in cost, relative to the cost's size.

    A miss that is small beside the states is still no rounding if the cost hangs on it.
    """
    trajectory = multipliers.trajectory
    lost = np.cumsum(np.einsum("ki,ki->k", multipliers.p[1:], trajectory.defects))
    worth = {
        "dynamics": np.abs(lost).max(),
        "boundary": abs(multipliers.on_end_faces @ trajectory.end_faces.slack),
    }
    if points := trajectory.staged.points:
        forces = multipliers.on_rows[trajectory.staged.point_rows]
        values = trajectory.evaluation.at_points.values
        gains = np.abs(forces * (values - np.clip(values, points.lower, points.upper)))
        for kind, name in CONDITION_NAMES.items():
            if (chosen := trajectory.model.constraints.kind[points.constraint] == kind).any():
                worth[name] = finite_or_zero(gains[chosen]).sum()
    return {
        name: float(relative_error(value, trajectory.scales.cost)) for name, value in worth.items()
    }


def projected_gradient(multipliers: PmpMultipliers) -> tuple[Array, Array]:
    """Proj_Ω(u + G) - u, (K, m), and the pressure (K, s) on each face of Ω, both relative.

    G is divided by its size. So that it still points into the same normal cone, lengths are
    measured with the same weights, and Ω is linearised at u, which leaves that cone as it is.
    """
    trajectory, size = multipliers.trajectory, multipliers.gradient_scale
    normals, distance, _ = trajectory.control_faces
    weight = size * trajectory.control_nominal * trajectory.coupled_controls
    root = np.sqrt(np.where(weight > 0, weight / weight.max(axis=1, keepdims=True), 1.0))
    step = np.sign(multipliers.gradient) * np.minimum(
        relative_error(multipliers.gradient, size), HUGE
    )
    normals, lengths = normalise_rows(normals / root[:, None])
    room = np.maximum(distance, 0) / lengths
    moved, pressure = project_points(normals, room, np.nan_to_num(step, nan=HUGE) * root)
    return moved / root, pressure / np.maximum(np.abs(normals) @ root[..., None], 1e-300)[..., 0]


def face_multipliers(multipliers: PmpMultipliers) -> Array:
    """(K, s): the relative pressure on each face of each stage."""
    trajectory, on_omega = multipliers.trajectory, projected_gradient(multipliers)[1]
    scaling = trajectory.scaled.scaling
    forces = multipliers.on_rows / scaling.layout.split(scaling.multiplier_nominal)[1]
    other_faces = trajectory.face_rows[on_omega.shape[1] :]
    return np.hstack([on_omega, np.maximum(forces @ other_faces.T, 0)])
