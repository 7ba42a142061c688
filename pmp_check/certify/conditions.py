"""The conditions of the maximum principle (Theorem 1) that involve multipliers, one function each.

The Hamiltonian is H = <p, f> + p0 f0, and the Lagrangian has its sign, so larger is better. Ω is
the control set, φ the terminal cost, and ψ the multiplier of g(q(0), q(t_f)) ∈ S. G_k is the mean
of ∂H/∂u over interval k. A face is a one-sided inequality. See `pmp_check.certify` for the shapes.

Each condition is returned as a `Condition`, whose residual is an error divided by its scale, and
holds if that is at most the tolerance. The conditions that need no multiplier are in `feasibility`.
"""

import numpy as np

from transcribe.linalg.projection import project_points
from transcribe.numerics import Array

from ..report import Condition
from .feasibility import accumulated_defect, describe_interval, worst_entry
from .multipliers import PmpMultipliers
from .sizes import relative_error

# A derivative of the Lagrangian that is worth less than this fraction of its size is rounding.
GRADIENT_ROUNDING = 1e-13


def check_multipliers(
    multipliers: PmpMultipliers, psi: Array | None = None
) -> dict[str, Condition]:
    """Return each of the conditions below that applies, by name. `psi` is the user's, if any."""
    trajectory = multipliers.trajectory
    conditions = {
        "adjoint": adjoint(multipliers),
        "averaged_gradient": averaged_gradient(multipliers),
        "transversality": transversality(multipliers, psi),
    }
    if trajectory.model.free_sampling:
        conditions["sampling_times"] = sampling_times(multipliers)
    if trajectory.schedule.has_free_final_time:
        conditions["final_time"] = final_time(multipliers)
    return conditions


def adjoint(multipliers: PmpMultipliers) -> Condition:
    """Check the adjoint equation p' = -∂H/∂q(t, q, p, p0, u_k).

    The defect of interval k is p_(k+1) - p_k + ∫ ∂H/∂q dt. The residual is the largest magnitude of
    a costate's defects summed from t = 0, divided by that costate's scale.
    """
    trajectory = multipliers.trajectory
    n = trajectory.model.n
    residual, k, i = accumulated_defect(
        multipliers.adjoint_defects[:, :n], multipliers.costate_scale[:n]
    )
    name = trajectory.model.equations.states[i]
    where = describe_interval(trajectory, k)
    cause = f"The costate of {name} breaks the adjoint equation, most {where}."
    return Condition(residual, trajectory.tolerance, k, cause)


def averaged_gradient(
    multipliers: PmpMultipliers, control_errors: Array | None = None
) -> Condition:
    """Check the maximisation condition: <G_k, y - u_k> <= 0 for all y in Ω.

    The condition says that u_k = Proj_Ω(u_k + G_k), so the residual is the largest magnitude in the
    scaled Proj_Ω(u_k + G_k) - u_k.

    `control_errors` (K, m) estimates how far each control is from an extremal's, and only decides
    which one is named. One wrong control spoils the gradient everywhere, so of those that fail,
    the one with the largest error is a better suspect than the one with the largest residual.
    """
    trajectory = multipliers.trajectory
    m, tolerance = trajectory.model.m, trajectory.tolerance
    steps, _ = projected_gradient(multipliers)
    residuals = np.abs(steps[:, :m])
    k, j = worst_entry(residuals)
    residual = float(residuals[k, j])
    if not residual > tolerance:
        return Condition(residual, tolerance, k, "")
    if control_errors is not None:
        suspects = control_errors[:, :m] * (residuals > tolerance)
        if suspects.any():
            k, j = worst_entry(suspects)
    return Condition(residual, tolerance, k, _describe_counterexample(multipliers, k, j))


def transversality(multipliers: PmpMultipliers, psi: Array | None = None) -> Condition:
    """Check p(0) = -∂₁gᵀψ and p(t_f) = ∂₂gᵀψ + p0 ∂φ/∂q, with -ψ in the normal cone of S.

    The ψ of `multipliers` is in that cone by construction, so the residual is the largest defect
    of the two equations, divided by that costate's scale plus the equation's change as the ends
    move. `psi` is a ψ that the user supplied, which may lie outside the cone. The equations must
    then hold with each of the two ψ.
    """
    trajectory = multipliers.trajectory
    defects = np.abs(multipliers.end_defects(multipliers.psi))
    if psi is not None:
        defects = np.maximum(defects, np.abs(multipliers.end_defects(psi)))
    scale = multipliers.costate_scale + multipliers.end_changes
    residuals = relative_error(defects, scale)[:, : trajectory.model.n]
    end, i = worst_entry(residuals)  # Row 0 is for t = 0, and row 1 for t_f.
    where, p = ("final time", multipliers.p[-1]) if end else ("start", multipliers.p[0])
    cause = (
        f"Transversality fails at the {where}: the costate of "
        f"{trajectory.model.equations.states[i]} is {p[i]:.6g}, which is "
        f"{defects[end, i]:.3g} from what a ψ with -ψ in the normal cone of S gives."
    )
    return Condition(residuals[end, i], trajectory.tolerance, None, cause)


def final_time(multipliers: PmpMultipliers) -> Condition:
    """Check the transversality condition on a free final time: H(t_f) + p0 ∂φ/∂t = 0.

    On a grid that stretches with t_f, the mean of H + t ∂H/∂t takes the place of H(t_f). Either is
    the derivative of the Lagrangian in t_f, and is computed as that. It is positive where a later
    t_f does better, which a bound on t_f may forbid. So the residual is the smaller of the scaled
    derivative and (the distance to the bound on the better side) / t_f.
    """
    trajectory = multipliers.trajectory
    model = trajectory.model
    grid, t_f = model.equations.grid, trajectory.times[-1]
    derivative, scale = (terms[-1] for terms in _free_time_derivatives(multipliers))
    # φ's gradient is in (x_0, x_K), and entry n of x_K is t_f.
    derivative += multipliers.p0 * trajectory.ends.phi_gradient[model.nx + model.n]
    scale += multipliers.lagrangian_size / t_f
    earliest, latest = grid.final_time_bounds
    slack = latest - t_f if derivative > 0 else t_f - earliest
    residual = min(float(relative_error(derivative, scale)), max(slack, 0) / t_f)
    term = "the mean of H + t ∂H/∂t" if grid.stretches and not grid.free_sampling else "H(t_f)"
    cause = (
        f"The final time {t_f:.8g} is not stationary: {term} + p0 ∂φ/∂t = {derivative:.3g}, not 0, "
        f"so {'a later' if derivative > 0 else 'an earlier'} one does better."
    )
    return Condition(residual, trajectory.tolerance, None, cause)


def sampling_times(multipliers: PmpMultipliers) -> Condition:
    """Check that H has the same value on both sides of each free sampling time t_k.

    The drop in H is computed as the derivative of the Lagrangian in t_k, which also counts a cost
    or an active constraint that moves with t_k. It need not vanish where t_k would have to move
    into an empty interval. So the residual is the smaller of the scaled drop and (the length of the
    interval that a better t_k would shorten) / t_f.
    """
    trajectory = multipliers.trajectory
    drops, scales = (terms[:-1] for terms in _free_time_derivatives(multipliers))
    if not drops.size:
        return Condition(0.0, trajectory.tolerance, None, "")
    t_f, lengths = trajectory.times[-1], trajectory.lengths
    scales = scales + multipliers.lagrangian_size / t_f
    slack = np.where(drops > 0, lengths[1:], lengths[:-1])
    residuals = np.minimum(relative_error(drops, scales), slack / t_f)
    k = int(np.argmax(residuals))
    cause = (
        f"The sampling time t = {trajectory.times[k + 1]:.8g} is not stationary: H drops by "
        f"{drops[k]:.3g} there, so {'a later' if drops[k] > 0 else 'an earlier'} one does better."
    )
    return Condition(residuals[k], trajectory.tolerance, k + 1, cause)


def projected_gradient(multipliers: PmpMultipliers) -> tuple[Array, Array]:
    """Return Proj_Ω(u + G) - u (K, nu), and the projection's multipliers (K, faces of Ω).

    Each control is divided by its size, and each entry of the averaged gradient G by its scale.
    Controls that Ω couples share one scale, which keeps the direction of G. Ω is linearised at u.
    """
    trajectory = multipliers.trajectory
    sizes, lengths = trajectory.control_sizes, trajectory.lengths[:, None]
    gradient, scale = multipliers.gradient * sizes, multipliers.gradient_scale * sizes
    rounding = GRADIENT_ROUNDING * multipliers.lagrangian_size / (len(lengths) * lengths)
    gradient = np.where(np.abs(gradient) <= rounding, 0.0, gradient)
    incidence = trajectory.model.control_set.incidence
    is_coupled = incidence[incidence.sum(axis=1) > 1].any(axis=0)
    scale = np.where(is_coupled, (scale * is_coupled).max(axis=1, keepdims=True), scale)
    magnitude = np.minimum(relative_error(gradient, scale), 1)
    normals, distances, _ = trajectory.control_faces
    return project_points(normals, np.maximum(distances, 0), np.copysign(magnitude, gradient))


def face_multipliers(multipliers: PmpMultipliers) -> Array:
    """Return the scaled multiplier (K, faces), at least 0, of each face of each stage.

    The faces are those of `CandidateTrajectory.face_rows`. The multipliers of Ω come first, and are
    those of `projected_gradient`. Those of the constraint points (each one constraint at one time)
    are divided by their nominal values. They tell which active faces are strongly active.
    """
    trajectory = multipliers.trajectory
    _, on_control_set = projected_gradient(multipliers)
    scaling = trajectory.scaled.scaling
    _, row_nominals, _ = scaling.layout.split(scaling.multiplier_nominal)
    point_faces = trajectory.face_rows[on_control_set.shape[1] :]
    on_points = (multipliers.on_rows / row_nominals) @ point_faces.T
    return np.hstack([on_control_set, np.maximum(on_points, 0)])


def _free_time_derivatives(multipliers: PmpMultipliers) -> tuple[Array, Array]:
    """Return the derivative of Σ_k ∫ H dt in each free time, and its scale. φ is left out.

    Each array has an entry for each of t_1, ..., t_K if the sampling times are free, and otherwise
    one for t_f.
    """
    trajectory = multipliers.trajectory
    gradients, scales = multipliers.gradient_integrals, multipliers.integral_scales
    time = trajectory.model.n  # The entry of z that holds a time.
    if not trajectory.model.free_sampling:
        # That time is t_f, on which any interval may depend.
        return gradients[:, time].sum(keepdims=True), scales[:, time].sum(keepdims=True)

    def sum_at_times(by_length: Array, by_start: Array, sign: int) -> Array:
        """Add up the terms (K,) of the two intervals that meet at each of t_1, ..., t_K.

        The terms are derivatives in each interval's length and in its start. A later t_k lengthens
        one interval, and it delays and shortens the next. The shortening counts with `sign`: -1 for
        a derivative, and 1 for a sum of magnitudes.
        """
        return by_length + np.append(by_start[1:] + sign * by_length[1:], 0)

    # That time is the interval's start, and the last entry of z is its length. The length also
    # advances the time state, which adds its costate to the derivative. That is no part of H.
    time_costate = multipliers.p[1:, time]
    return (
        sum_at_times(gradients[:, -1] - time_costate, gradients[:, time], -1),
        sum_at_times(scales[:, -1] - np.abs(time_costate), scales[:, time], 1),
    )


def _describe_counterexample(multipliers: PmpMultipliers, k: int, j: int) -> str:
    """Return a sentence that names control j of interval k, and a y in Ω with <G_k, y - u_k> > 0.

    y is a projected gradient step from u_k, onto the true Ω and not its linearisation. Each control
    moves by its size × its entry of G_k / that entry's scale, before the projection.
    """
    trajectory = multipliers.trajectory
    model, m = trajectory.model, trajectory.model.m
    u, gradient, scale = trajectory.u[k], multipliers.gradient[k], multipliers.gradient_scale[k]
    metric = np.sqrt(trajectory.control_sizes / np.where(scale > 0, scale, np.inf))
    metric = np.where(metric > 0, metric, metric.max() or 1.0)
    nearest = model.control_set.project(u + gradient * metric**2, metric)
    y = u if nearest is None else np.append(nearest[:m], u[m:])
    shown = ", ".join(f"{value:.8g}" for value in y[:m])
    return (
        f"The averaged-gradient inequality fails {describe_interval(trajectory, k)}, for the "
        f"control {model.equations.controls[j]} = {u[j]:.8g}: y = ({shown}) "
        f"lies in Ω and gives <G, y - u> = {gradient @ (y - u):.3g} > 0."
    )
