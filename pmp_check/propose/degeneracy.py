"""Test for degeneracy: abnormal extremals, multipliers that are not unique, a g that loses rank.

Each is a failure of a constraint qualification. The first two are read from the solutions of the
homogeneous conditions, those of the maximum principle (Theorem 1) with the cost's weight p0 = 0:

    Aᵀλ = 0,    with λ >= 0 on the active inequalities,

where A is the Jacobian of the active constraints. `MultiplierFit.null_space` gives a basis without
regard to signs, and projections onto the cone of right signs pick rays from it.

A dependence that holds for every control is only a redundant statement of the problem. It is told
from a true degeneracy by repeating the rank test at a random point nearby.

Ω is the control set, and g(q(0), q(t_f)) ∈ S the end conditions. A face is a one-sided inequality:
each of the K stages has s, and E end multipliers belong to the active faces of S. A contact is a
time at which a constraint on the path is active, where the costate p may jump.
"""

from collections.abc import Iterator

import numpy as np

from transcribe.linalg.projection import normalise_rows, projection_multipliers
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.contacts import costate_jumps

from ..certify.conditions import face_multipliers
from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import INTEGRATION_TOLERANCE, CandidateTrajectory
from .fit import REDUNDANCY_THRESHOLD, MultiplierFit

# Scaled quantities under this are zero, for the purpose of a rank or a sign.
DEGENERACY_TOLERANCE = 1e-6
# A direction of which inverse iteration retains this fraction is nearly in the null space. It is
# tried as an abnormal multiplier, or taken as a sign of dependent contacts.
MIN_RETAINED_NEARLY_NULL = 1e-3
# A direction of which it retains less than this is not in the null space, however large its
# multipliers on the faces are. The other directions are tested one by one.
MIN_RETAINED_POSSIBLY_NULL = 1e-8
# How far, in their sizes, controls and ends are moved to see whether a loss of rank is generic.
GENERIC_PERTURBATION = 0.1


def null_multipliers(fit: MultiplierFit, multipliers: PmpMultipliers) -> list[PmpMultipliers]:
    """Return directions, with p0 = 0, in which `multipliers` can move and still satisfy Theorem 1.

    Any such direction shows that they are not unique. It must not lower the multiplier of a weakly
    active face: an active one with a scaled multiplier of at most the tolerance. Only directions
    that change an end multiplier are found; `has_dependent_contacts` looks for others.
    """
    tolerance = fit.trajectory.tolerance
    weak_faces = fit.active_faces & (face_multipliers(multipliers) <= tolerance)
    weak_ends = fit.one_sided & (fit.scaled_end_multipliers(multipliers) <= tolerance)
    p_basis, end_basis = fit.null_space(fit.active_faces, MIN_RETAINED_POSSIBLY_NULL)
    is_null = np.array(
        [_changes_no_condition(fit, *vector) for vector in zip(p_basis, end_basis)], dtype=bool
    )
    p_basis, end_basis = p_basis[is_null], end_basis[is_null]
    return [
        fit.unscale(fit.evaluate(np.tensordot(ray, p_basis, 1), ray @ end_basis, 0.0), 0.0)
        for ray in _find_rays(fit, p_basis, end_basis, weak_faces, weak_ends)
    ]


def _changes_no_condition(fit: MultiplierFit, p: Array, on_end_faces: Array) -> bool:
    """Return whether the active faces can cancel all that this direction adds to the conditions.

    The direction is scaled costates (K, nx) and end multipliers (E,), with p0 = 0. The faces may
    take multipliers of either sign. `MultiplierFit.null_space` cannot decide this, since its
    regularisation hides a null direction that needs large multipliers on the faces.
    """
    layout = fit.trajectory.staged.layout
    residuals = fit.evaluate(p, on_end_faces, 0.0).residuals
    normals = (fit.normals * fit.active_faces[..., None]).mT
    by_stage = layout.by_stage(residuals)[..., None]
    uncancelled = by_stage - normals @ (np.linalg.pinv(normals) @ by_stage)
    misfit = (np.sum(uncancelled**2) + np.sum(residuals[-layout.nx :] ** 2)) / layout.intervals
    return bool(misfit <= REDUNDANCY_THRESHOLD**2 * (on_end_faces @ on_end_faces))


def _find_rays(
    fit: MultiplierFit, p_basis: Array, end_basis: Array, signed_faces: Array, signed_ends: Array
) -> Iterator[Array]:
    """Yield the coefficients (B,) of combinations of a null space's basis that have right signs.

    The basis is B costates (B, K, nx) and end multipliers (B, E). A combination must give no
    negative multiplier to the faces in the masks `signed_faces` (K, s) and `signed_ends` (E,).
    Stages whose active faces depend on each other are left out of that test.

    Such combinations form a cone, and the rays are the nonzero projections onto it of each basis
    vector and its opposite. So nothing is yielded if the cone is {0}.
    """
    if not len(p_basis):
        return
    layout = fit.trajectory.staged.layout
    iterates = (fit.evaluate(*vector, 0.0) for vector in zip(p_basis, end_basis))
    residuals = np.stack([layout.by_stage(iterate.residuals) for iterate in iterates], -1)
    normals = fit.normals * fit.active_faces[..., None]
    # (K, s, B): the multiplier that each basis vector gives to each face.
    on_faces = np.linalg.pinv(normals.mT) @ residuals
    ranks = np.linalg.matrix_rank(normals, tol=DEGENERACY_TOLERANCE)
    independent = ranks == fit.active_faces.sum(axis=1)

    # The cone is {c : cone_rows @ c >= 0}.
    cone_rows = np.vstack([on_faces[signed_faces & independent[:, None]], end_basis.T[signed_ends]])
    cone_rows = cone_rows[np.abs(cone_rows).max(axis=1) > DEGENERACY_TOLERANCE]
    identity = np.eye(len(p_basis))
    for vector in np.vstack([identity, -identity]):
        weights = projection_multipliers(-cone_rows, np.zeros(len(cone_rows)), vector)
        if weights is None:
            continue
        ray = vector + weights @ cone_rows
        if np.abs(ray).max() > DEGENERACY_TOLERANCE:
            yield ray


def has_dependent_contacts(fit: MultiplierFit, multipliers: PmpMultipliers) -> bool:
    """Return whether the contacts can take other multipliers, so the costates are not unique.

    That happens where strongly active faces, those with a scaled multiplier over the tolerance,
    depend on each other, as along a boundary arc. The costates compared are those after any jump.
    """
    trajectory = fit.trajectory
    if not multipliers.on_points.value.size:
        return False
    strongly_active = fit.active_faces & (face_multipliers(multipliers) > trajectory.tolerance)
    p, on_rows = fit.dependent_multipliers(strongly_active)
    jumps = costate_jumps(trajectory.evaluation, 0.0, on_rows)[1:]
    changes = p + jumps * trajectory.state_sizes / trajectory.sizes.cost
    largest_change = np.abs(finite_or_zero(changes[:, : trajectory.model.n])).max()
    return bool(largest_change > MIN_RETAINED_NEARLY_NULL / len(p))


def abnormal_multipliers(fit: MultiplierFit) -> Iterator[PmpMultipliers]:
    """Yield nonzero multipliers with p0 = 0 that may satisfy Theorem 1, for the caller to check.

    Multipliers that come from a redundant end condition are left out, since every feasible control
    has them. They are recognised by the end conditions having no higher rank at perturbed controls.
    An optimum then has multipliers with p0 = -1 too, and must be judged by those.
    """
    layout = fit.trajectory.staged.layout
    p_basis, end_basis = fit.null_space(fit.active_faces, MIN_RETAINED_NEARLY_NULL)
    is_generic = None  # Costs a simulation, so it is found only when needed.
    for ray in _find_rays(fit, p_basis, end_basis, fit.active_faces, fit.one_sided):
        iterate = fit.evaluate(np.tensordot(ray, p_basis, 1), ray @ end_basis, 0.0)
        magnitude = np.abs(iterate.on_end_faces).max()
        if np.abs(iterate.p).max() < DEGENERACY_TOLERANCE * magnitude:
            continue  # Theorem 1 needs (p, p0) to be nonzero.
        largest_gradient = np.abs(iterate.residuals[layout.controls]).max()
        if largest_gradient < 100 * DEGENERACY_TOLERANCE * magnitude:
            # The averaged gradient vanishes with no help from a face, as for a redundant condition.
            if is_generic is None:
                is_generic = _end_nullity(fit) <= _generic_end_nullity(fit)
            if is_generic:
                continue
        yield fit.unscale(iterate, 0.0)


def _end_nullity(fit: MultiplierFit) -> int:
    """Return how many independent combinations of the active end conditions no variation moves.

    That is the rank deficiency of the linearised end conditions, subject to the dynamics. The faces
    of the stages are ignored, so the controls vary freely.
    """
    _, end_basis = fit.null_space(np.zeros_like(fit.active_faces), MIN_RETAINED_NEARLY_NULL)
    return len(end_basis)


def _generic_end_nullity(fit: MultiplierFit) -> int:
    """Return the `_end_nullity` of randomly perturbed controls, with the same faces of S active.

    A deficiency that survives the perturbation comes from how the problem is stated. A perturbation
    that would cross a bound of Ω is reversed. The result is 0 if the simulation fails.
    """
    trajectory = fit.trajectory
    u, omega = trajectory.u, trajectory.model.control_set
    noise = np.random.default_rng(0).uniform(-1, 1, u.shape)
    shift = GENERIC_PERTURBATION * trajectory.control_sizes * noise
    within_bounds = (u + shift >= omega.lower) & (u + shift <= omega.upper)
    controls = u + np.where(within_bounds, shift, -shift)
    states = trajectory.staged.simulate(
        trajectory.x[0], controls, trajectory.sizes, INTEGRATION_TOLERANCE
    )
    if not np.isfinite(states).all():
        return 0
    perturbed = CandidateTrajectory(
        trajectory.model, trajectory.schedule, states, controls, trajectory.tolerance
    )
    return _end_nullity(MultiplierFit(perturbed, active_end_faces=fit.active_end_faces))


def tangents_are_feasible(fit: MultiplierFit) -> bool:
    """Return whether variations that keep the linearised constraints can be taken as feasible.

    This is the constraint qualification under which negative curvature proves a saddle. It is taken
    to hold unless one of three failures is found: `abnormal_multipliers` yields one; g loses rank;
    or a ball (a norm bound) of Ω touches another active face with the opposite normal, and so
    curves away from that face.
    """
    omega = fit.trajectory.model.control_set
    normals = (fit.normals * fit.active_faces[..., None])[:, : len(omega.faces)]
    is_ball = omega.faces[:, len(omega.as_rows.matrix) :].any(axis=1)
    cosines = normals[:, is_ball] @ normals.mT
    has_opposite_normals = (cosines < -1 + DEGENERACY_TOLERANCE).any()
    abnormal = next(abnormal_multipliers(fit), None)
    return not (has_opposite_normals or abnormal or loses_rank_here(fit.trajectory))


def is_submersive(trajectory: CandidateTrajectory) -> bool:
    """Return whether the active components of g have independent gradients at the ends.

    Theorem 1 promises transversality only if they do.
    """
    active = _active_g_components(trajectory)
    jacobian = _scaled_g_jacobian(trajectory, trajectory.x)[active]
    return _rank(jacobian) == len(jacobian)


def loses_rank_here(trajectory: CandidateTrajectory) -> bool:
    """Return whether the active components of g have a lower rank here than at random ends nearby.

    That is so for x² = 0, and not for a condition that is merely stated twice.
    """
    active = _active_g_components(trajectory)
    noise = np.random.default_rng(0).uniform(-1, 1, (2, trajectory.model.nx))
    nearby_ends = trajectory.x[[0, -1]] + GENERIC_PERTURBATION * trajectory.state_sizes * noise
    rank_here = _rank(_scaled_g_jacobian(trajectory, trajectory.x)[active])
    rank_nearby = _rank(_scaled_g_jacobian(trajectory, nearby_ends)[active])
    return rank_here < rank_nearby


def _active_g_components(trajectory: CandidateTrajectory) -> Array:
    """Return the mask of the components of g that enter an active face of S."""
    active_normals = trajectory.end_faces.set_normals[
        trajectory.end_distances <= trajectory.tolerance
    ]
    return np.abs(active_normals).sum(axis=0) > 0


def _scaled_g_jacobian(trajectory: CandidateTrajectory, x: Array) -> Array:
    """Return the Jacobian of g, (components, 2 nx), at x[0] and x[-1], scaled for a test of rank.

    Each row has the norm a / (a + b), where a and b are the first-order and second-order changes of
    its component over one size. So a gradient that is tiny beside the curvature, as that
    of x² near 0, counts as zero.
    """
    ends, nominal = trajectory.staged.ends, trajectory.state_sizes
    rows, norms = normalise_rows(finite_or_zero(ends.evaluate(x).g_jacobian) * np.tile(nominal, 2))
    second_order = finite_or_zero(ends.second_order_terms(x, nominal))
    return rows * (norms / (norms + second_order))[:, None]


def _rank(matrix: Array) -> int:
    """Return the numerical rank of a scaled matrix, which may be empty."""
    return int(np.linalg.matrix_rank(matrix, tol=DEGENERACY_TOLERANCE)) if matrix.size else 0
