"""The conditions of the maximum principle (Theorem 1) that involve multipliers, one function each.

The Hamiltonian is H = <p, f> + p0 f0, and the Lagrangian has its sign, so larger is better. Ω is
the control set, φ the terminal cost, and ψ the multiplier of g(q(0), q(t_f)) ∈ S. G_k is the mean
of ∂H/∂u over interval k. A face is a one-sided inequality. See `pmp_check.certify` for the shapes.

Each condition is returned as a `Condition`, whose residual is an error divided by its scale, and
holds if that is at most the tolerance. The conditions that need no multiplier are in `feasibility`.
"""

import numpy as np

from transcribe.linalg.projection import normalise_rows, project_points
from transcribe.numerics import Array, finite_or_zero

from ..report import Condition
from .feasibility import CONDITION_NAMES, accumulated_defect, describe_interval, worst_entry
from .multipliers import PmpMultipliers
from .scales import relative_error

# In transversality, no costate's scale is under this fraction of the largest costate. One ψ serves
# them all, so the rounding of the largest reaches each of them.
TRANSVERSALITY_SCALE_FLOOR = 1e-7
# Stands in for a relative gradient that is larger, infinite or NaN, which could not be projected.
MAX_RELATIVE_GRADIENT = 1e9


def adjoint(multipliers: PmpMultipliers, tolerance: float) -> Condition:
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
    return Condition(residual, tolerance, k, cause)


def averaged_gradient(
    multipliers: PmpMultipliers, tolerance: float, control_errors: Array | None = None
) -> Condition:
    """Check the maximisation condition: <G_k, y - u_k> <= 0 for all y in Ω.

    The condition says that u_k = Proj_Ω(u_k + G_k), so the residual is the largest magnitude in the
    scaled Proj_Ω(u_k + G_k) - u_k.

    `control_errors` (K, m) estimates how far each control is from an extremal's, and only decides
    which one is named. One wrong control spoils the gradient everywhere, so of those that fail,
    the one with the largest error is a better suspect than the one with the largest residual.
    """
    m = multipliers.trajectory.model.m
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


def transversality(
    multipliers: PmpMultipliers, tolerance: float, psi: Array | None = None
) -> Condition:
    """Check p(0) = -∂₁gᵀψ and p(t_f) = ∂₂gᵀψ + p0 ∂φ/∂q, with -ψ in the normal cone of S.

    The ψ of `multipliers` is in that cone by construction, so the residual is the largest defect
    of the two equations, divided by that costate's scale. `psi` is a ψ that the user supplied,
    which may lie outside the cone. The equations must then hold with each of the two ψ.
    """
    trajectory = multipliers.trajectory
    n, state_nominal = trajectory.model.n, trajectory.state_nominal
    defects = np.abs(multipliers.end_defects(multipliers.psi))
    # The largest of all costates, converted to the units of each.
    largest = np.abs(multipliers.p * state_nominal).max() / state_nominal
    if psi is not None:
        supplied_defects = np.abs(multipliers.end_defects(psi))
        # A costate with no scale of its own is not failed for the rounding in the user's ψ.
        counts = (multipliers.costate_scale > 0) | (supplied_defects > tolerance * largest)
        defects = np.where(counts, np.maximum(defects, supplied_defects), defects)
    scale = np.maximum(multipliers.costate_scale, TRANSVERSALITY_SCALE_FLOOR * largest)
    residuals = relative_error(defects, scale)[:, :n]
    end, i = worst_entry(residuals)  # Row 0 is for t = 0, and row 1 for t_f.
    where, p = ("final time", multipliers.p[-1]) if end else ("start", multipliers.p[0])
    cause = (
        f"Transversality fails at the {where}: the costate of "
        f"{trajectory.model.equations.states[i]} is {p[i]:.6g}, which is "
        f"{defects[end, i]:.3g} from what a ψ with -ψ in the normal cone of S gives."
    )
    return Condition(residuals[end, i], tolerance, None, cause)


def final_time(multipliers: PmpMultipliers, tolerance: float) -> Condition:
    """Check the transversality condition on a free final time: H(t_f) + p0 ∂φ/∂t = 0.

    On a grid that stretches with t_f, the mean of H + t ∂H/∂t takes the place of H(t_f). Either is
    the derivative of the Lagrangian in t_f, and is computed as that. It is positive where a later
    t_f does better, which a bound on t_f may forbid. So the residual is the smaller of the scaled
    derivative and (the distance to the bound on the better side) / t_f.
    """
    trajectory = multipliers.trajectory
    model, scales = trajectory.model, trajectory.scales
    grid, t_f = model.equations.grid, trajectory.times[-1]
    derivative, scale, cost_scale = (terms[-1] for terms in _free_time_derivatives(multipliers))
    # φ's gradient is in (x_0, x_K), and entry n of x_K is t_f.
    derivative += multipliers.p0 * trajectory.ends.phi_gradient[model.nx + model.n]
    scale += abs(multipliers.p0) * scales.terminal_gradient[model.n]
    scale = multipliers.cap_scale(scale, scales.cost / t_f + cost_scale)
    earliest, latest = grid.final_time_bounds
    slack = latest - t_f if derivative > 0 else t_f - earliest
    residual = min(float(relative_error(derivative, scale)), max(slack, 0) / t_f)
    term = "the mean of H + t ∂H/∂t" if grid.stretches and not grid.free_sampling else "H(t_f)"
    cause = (
        f"The final time {t_f:.8g} is not stationary: {term} + p0 ∂φ/∂t = {derivative:.3g}, not 0, "
        f"so {'a later' if derivative > 0 else 'an earlier'} one does better."
    )
    return Condition(residual, tolerance, None, cause)


def sampling_times(multipliers: PmpMultipliers, tolerance: float) -> Condition:
    """Check that H has the same value on both sides of each free sampling time t_k.

    The drop in H is computed as the derivative of the Lagrangian in t_k, which also counts a cost
    or an active constraint that moves with t_k. It need not vanish where t_k would have to move
    into an empty interval. So the residual is the smaller of the scaled drop and (the length of the
    interval that a better t_k would shorten) / t_f.
    """
    trajectory = multipliers.trajectory
    drops, scales, cost_scales = (terms[:-1] for terms in _free_time_derivatives(multipliers))
    if not drops.size:
        return Condition(0.0, tolerance, None, "")
    t_f, lengths = trajectory.times[-1], trajectory.lengths
    scales = multipliers.cap_scale(scales, trajectory.scales.cost / t_f + cost_scales)
    slack = np.where(drops > 0, lengths[1:], lengths[:-1])
    residuals = np.minimum(relative_error(drops, scales), slack / t_f)
    k = int(np.argmax(residuals))
    cause = (
        f"The sampling time t = {trajectory.times[k + 1]:.8g} is not stationary: H drops by "
        f"{drops[k]:.3g} there, so {'a later' if drops[k] > 0 else 'an earlier'} one does better."
    )
    return Condition(residuals[k], tolerance, k + 1, cause)


def cost_of_violations(multipliers: PmpMultipliers) -> dict[str, float]:
    """Return what the violations are worth in cost, divided by the cost's scale, by condition name.

    A violation that is small beside the states still matters if the cost depends strongly on it. To
    first order it is worth multiplier × violation. The dynamics take the largest |running sum| of
    <p_(k+1), defect_k>. The boundary takes |Σ multiplier × slack|, in which positive slack counts
    too. Each kind of constraint takes the sum of magnitudes. `control_set` is not priced.
    """
    trajectory = multipliers.trajectory
    running_sum = np.cumsum(np.einsum("ki,ki->k", multipliers.p[1:], trajectory.defects))
    costs = {
        "dynamics": np.abs(running_sum).max(),
        "boundary": abs(multipliers.on_end_faces @ trajectory.end_faces.slack),
    }
    if points := trajectory.staged.points:
        values = trajectory.evaluation.at_points.values
        violations = values - np.clip(values, points.lower, points.upper)
        point_costs = np.abs(multipliers.on_rows[trajectory.staged.point_rows] * violations)
        kinds = trajectory.model.constraints.kind[points.constraint]
        for kind, name in CONDITION_NAMES.items():
            if kind in kinds:
                costs[name] = finite_or_zero(point_costs[kinds == kind]).sum()
    scale = trajectory.scales.cost
    return {name: float(relative_error(cost, scale)) for name, cost in costs.items()}


def projected_gradient(multipliers: PmpMultipliers) -> tuple[Array, Array]:
    """Return Proj_Ω(u + G) - u (K, nu), and the projection's multipliers (K, faces of Ω).

    Both are scaled: each entry of the averaged gradient G is divided by its scale, and each
    control by its nominal value. That changes the direction of G, which matters where a face of Ω
    couples controls. So coupled controls are projected in the norm with the weights scale × nominal
    value, in which the step is zero exactly when the unscaled G is in the normal cone of Ω. Ω is
    linearised at u, which leaves that cone as it is.
    """
    trajectory = multipliers.trajectory
    gradient, scale = multipliers.gradient, multipliers.gradient_scale
    magnitude = np.minimum(relative_error(gradient, scale), MAX_RELATIVE_GRADIENT)
    relative_gradient = np.nan_to_num(np.sign(gradient) * magnitude, nan=MAX_RELATIVE_GRADIENT)
    # The weighted norm is Euclidean in the variables `stretch` × scaled controls.
    weights = scale * trajectory.control_nominal * trajectory.coupled_controls
    stretch = np.sqrt(np.where(weights > 0, weights / weights.max(axis=1, keepdims=True), 1.0))
    faces = trajectory.control_faces
    normals, lengths = normalise_rows(faces.normals / stretch[:, None])
    slack = np.maximum(faces.distances, 0) / lengths
    steps, on_faces = project_points(normals, slack, relative_gradient * stretch)
    face_stretch = np.maximum(np.abs(normals) @ stretch[..., None], 1e-300)[..., 0]
    return steps / stretch, on_faces / face_stretch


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


def _free_time_derivatives(multipliers: PmpMultipliers) -> tuple[Array, Array, Array]:
    """Return the derivative of Σ_k ∫ H dt in each free time, its scale, and the cost's own scale.

    Each array has an entry for each of t_1, ..., t_K if the sampling times are free, and otherwise
    one for t_f. The caller must still apply `cap_scale` to the scale. The last array, which serves
    for that cap, sums the magnitudes of the same derivatives of the cost alone. φ is left out.
    """
    trajectory = multipliers.trajectory
    gradients, scales = multipliers.gradient_integrals, multipliers.integral_scales
    cost_scales = np.abs(trajectory.jacobian[:, -1])  # The last row is the cost.
    time = trajectory.model.n  # The entry of z that holds a time.
    if not trajectory.model.free_sampling:
        # That time is t_f, on which any interval may depend.
        return (
            gradients[:, time].sum(keepdims=True),
            scales[:, time].sum(keepdims=True),
            cost_scales[:, time].sum(keepdims=True),
        )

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
        sum_at_times(cost_scales[:, -1], cost_scales[:, time], 1),
    )


def _describe_counterexample(multipliers: PmpMultipliers, k: int, j: int) -> str:
    """Return a sentence that names control j of interval k, and a y in Ω with <G_k, y - u_k> > 0.

    y is a projected gradient step from u_k, onto the true Ω and not its linearisation. Each control
    moves by nominal value × its entry of G_k / that entry's scale, before the projection.
    """
    trajectory = multipliers.trajectory
    model, m = trajectory.model, trajectory.model.m
    u, gradient, scale = trajectory.u[k], multipliers.gradient[k], multipliers.gradient_scale[k]
    metric = np.sqrt(trajectory.control_nominal / np.where(scale > 0, scale, np.inf))
    metric = np.where(metric > 0, metric, metric.max() or 1.0)
    nearest = model.control_set.project(u + gradient * metric**2, metric)
    y = u if nearest is None else np.append(nearest[:m], u[m:])
    shown = ", ".join(f"{value:.8g}" for value in y[:m])
    return (
        f"The averaged-gradient inequality fails {describe_interval(trajectory, k)}, for the "
        f"control {model.equations.controls[j]} = {u[j]:.8g}: y = ({shown}) "
        f"lies in Ω and gives <G, y - u> = {gradient @ (y - u):.3g} > 0."
    )
