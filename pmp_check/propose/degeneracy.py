"""Abnormal extremals, multipliers that are not unique, and a g that is not submersive."""

from collections.abc import Iterator

import numpy as np

from transcribe.linalg.projection import normalise_rows, projection_multipliers
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.contacts import costate_jumps

from ..certify.conditions import face_multipliers
from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import INTEGRATION_TOLERANCE, CandidateTrajectory
from .fit import REDUNDANT, MultiplierFit

# Scaled quantities under this are zero, for the purpose of a rank or a sign.
NEGLIGIBLE = 1e-6
# A direction that keeps this share of itself in a damped step is tried as an abnormal multiplier.
NEARLY_NULL = 1e-3
# One that keeps less than this is no spare multiplier, however hard it presses on the faces.
NOT_NULL = 1e-8
# How far, in units, controls and ends are moved to see whether a loss of rank is there everywhere.
ELSEWHERE = 0.1


def null_multipliers(
    fit: MultiplierFit, multipliers: PmpMultipliers, tolerance: float
) -> list[PmpMultipliers]:
    """Directions in which the multipliers can move and still satisfy Theorem 1."""
    slack = fit.active_faces & (face_multipliers(multipliers) <= tolerance)
    idle = np.where(fit.scaled_end_multipliers(multipliers) <= tolerance, fit.one_sided, False)
    p, forces = fit.null_space(fit.active_faces, NOT_NULL)
    free = np.array([_changes_no_condition(fit, *each) for each in zip(p, forces)], dtype=bool)
    p, forces = p[free], forces[free]
    return [
        fit.unscale(fit.evaluate(np.tensordot(d, p, 1), d @ forces, 0.0), 0.0)
        for d in _rays(fit, p, forces, slack, idle)
    ]


def has_dependent_contacts(
    fit: MultiplierFit, multipliers: PmpMultipliers, tolerance: float
) -> bool:
    """Whether other forces on the faces that are pressed, as along an arc, give other costates."""
    trajectory = fit.trajectory
    if not multipliers.on_points.value.size:
        return False
    pressed = fit.active_faces & (face_multipliers(multipliers) > tolerance)
    p, row_forces = fit.dependent_multipliers(pressed)
    jumps = costate_jumps(trajectory.evaluation, 0.0, row_forces)[1:]
    changes = p + jumps * trajectory.state_nominal / trajectory.scales.cost_nominal
    return bool(
        np.abs(finite_or_zero(changes[:, : trajectory.model.n])).max() > NEARLY_NULL / len(p)
    )


def _changes_no_condition(fit: MultiplierFit, p: Array, forces: Array) -> bool:
    """Whether the faces that are touched take up all that this direction adds to the conditions.

    The share that a damped step keeps cannot tell, since their pressures are damped too.
    """
    layout, residuals = fit.trajectory.staged.layout, fit.evaluate(p, forces, 0.0).residuals
    normals = (fit.normals * fit.active_faces[..., None]).mT
    by_stage = layout.by_stage(residuals)[..., None]
    left = by_stage - normals @ (np.linalg.pinv(normals) @ by_stage)
    misfit = (np.sum(left**2) + np.sum(residuals[-layout.nx :] ** 2)) / layout.intervals
    return bool(misfit <= REDUNDANT**2 * (forces @ forces))


def abnormal_multipliers(fit: MultiplierFit, tolerance: float) -> Iterator[PmpMultipliers]:
    """Nonzero multipliers with p0 = 0 to try, but for those that every control has.

    A redundant end condition gives such a multiplier to any feasible control. Where the rank is the
    same nearby, an optimum also has one with p0 = -1, so it is no excuse for lacking that.
    """
    layout = fit.trajectory.staged.layout
    p, forces = fit.null_space(fit.active_faces, NEARLY_NULL)
    redundant = None
    for direction in _rays(fit, p, forces, fit.active_faces, fit.one_sided):
        trial = fit.evaluate(np.tensordot(direction, p, 1), direction @ forces, 0.0)
        size = np.abs(trial.on_end_faces).max()
        if np.abs(trial.p).max() < NEGLIGIBLE * size:
            continue
        if np.abs(trial.residuals[layout.controls]).max() < 100 * NEGLIGIBLE * size:
            if redundant is None:
                here = fit.null_space(np.zeros_like(fit.active_faces), NEARLY_NULL)[1]
                redundant = len(here) <= len(_shared_by_all(fit, tolerance))
            if redundant:
                continue
        yield fit.unscale(trial, 0.0)


def tangents_are_feasible(fit: MultiplierFit, tolerance: float) -> bool:
    """Whether feasible controls follow each variation that keeps the linearised constraints."""
    omega = fit.trajectory.model.control_set
    normals = (fit.normals * fit.active_faces[..., None])[:, : len(omega.faces)]
    curved = normals[:, omega.faces[:, len(omega.as_rows.matrix) :].any(axis=1)]
    pinched = (curved @ normals.mT < NEGLIGIBLE - 1).any()
    abnormal = next(abnormal_multipliers(fit, tolerance), None)
    return not (pinched or abnormal or loses_rank_here(fit.trajectory, tolerance))


def _shared_by_all(fit: MultiplierFit, tolerance: float) -> Array:
    """The forces with p0 = 0 of some other control, which is in general position."""
    here = fit.trajectory
    omega = here.model.control_set
    shift = ELSEWHERE * here.control_nominal * np.random.default_rng(0).uniform(-1, 1, here.u.shape)
    inside = (here.u + shift >= omega.lower) & (here.u + shift <= omega.upper)
    controls = here.u + np.where(inside, shift, -shift)
    states = here.staged.simulate(here.x[0], controls, here.scales.nominals, INTEGRATION_TOLERANCE)
    if not np.isfinite(states).all():
        return np.empty(0)
    elsewhere = CandidateTrajectory(here.model, here.schedule, states, controls)
    other = MultiplierFit(elsewhere, tolerance, active=fit.active_end_faces)
    return other.null_space(np.zeros_like(other.active_faces), NEARLY_NULL)[1]


def _rays(
    fit: MultiplierFit, p: Array, forces: Array, faces: Array, signed: Array
) -> Iterator[Array]:
    """Combinations of a null space's basis that press, and never pull, on the faces given.

    The cone of them is {0} just when no basis vector, nor its opposite, projects to more.
    """
    if not len(p):
        return
    by_stage = fit.trajectory.staged.layout.by_stage
    residuals = np.stack(
        [by_stage(fit.evaluate(*each, 0.0).residuals) for each in zip(p, forces)], -1
    )
    normals = fit.normals * fit.active_faces[..., None]
    # Row i says how hard each basis vector presses on face i.
    on_faces = np.linalg.pinv(normals.mT) @ residuals
    independent = np.linalg.matrix_rank(normals, tol=NEGLIGIBLE) == fit.active_faces.sum(axis=1)
    presses = np.vstack([on_faces[faces & independent[:, None]], forces.T[signed]])
    presses = presses[np.abs(presses).max(axis=1) > NEGLIGIBLE]
    for target in np.vstack([np.eye(len(p)), -np.eye(len(p))]):
        force = projection_multipliers(-presses, np.zeros(len(presses)), target)
        if force is not None and np.abs(ray := target + force @ presses).max() > NEGLIGIBLE:
            yield ray


def is_submersive(trajectory: CandidateTrajectory, tolerance: float) -> bool:
    """Whether the differential of g is onto at the ends, but for slack inequalities."""
    slopes = _scaled_slopes(trajectory, trajectory.x)[_binding(trajectory, tolerance)]
    return _rank(slopes) == len(slopes)


def loses_rank_here(trajectory: CandidateTrajectory, tolerance: float) -> bool:
    """Whether the binding conditions depend on each other at these ends, and not nearby."""
    binding = _binding(trajectory, tolerance)
    shift = np.random.default_rng(0).uniform(-1, 1, (2, trajectory.model.nx))
    nearby = trajectory.x[[0, -1]] + ELSEWHERE * trajectory.state_nominal * shift
    here, there = (_rank(_scaled_slopes(trajectory, x)[binding]) for x in (trajectory.x, nearby))
    return here < there


def _binding(trajectory: CandidateTrajectory, tolerance: float) -> Array:
    """The components of g that lie on a face of S."""
    touched = trajectory.end_faces.set_normals[trajectory.end_distances <= tolerance]
    return np.abs(touched).sum(axis=0) > 0


def _scaled_slopes(trajectory: CandidateTrajectory, x: Array) -> Array:
    ends, unit = trajectory.staged.ends, trajectory.state_nominal
    rows, lengths = normalise_rows(finite_or_zero(ends.evaluate(x).g_jacobian) * np.tile(unit, 2))
    return rows * (lengths / (lengths + finite_or_zero(ends.second_order_terms(x, unit))))[:, None]


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=NEGLIGIBLE)) if matrix.size else 0
