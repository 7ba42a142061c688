"""Abnormal extremals, multipliers that are not unique, and a g that is not submersive."""

from collections.abc import Iterator

import numpy as np

from transcribe.numerics import Array, finite
from transcribe.numerics.polyhedra import pressures, unit_rows
from transcribe.stages.contacts import sample_jumps

from ..motion.trajectory import ACCURACY, Trajectory
from .conditions import face_pressures
from .fit import REDUNDANT, Fit
from .multipliers import Multipliers

# Scaled quantities under this are zero, for the purpose of a rank or a sign.
NEGLIGIBLE = 1e-6
# A direction that keeps this share of itself in a damped step is tried as an abnormal multiplier.
NEARLY_NULL = 1e-3
# One that keeps less than this is no spare multiplier, however hard it presses on the faces.
NOT_NULL = 1e-8
# How far, in units, controls and ends are moved to see whether a loss of rank is there everywhere.
ELSEWHERE = 0.1


def spare_multipliers(fit: Fit, multipliers: Multipliers, tolerance: float) -> list[Multipliers]:
    """Directions in which the multipliers can move and still satisfy Theorem 1."""
    slack = fit.touching & (face_pressures(multipliers) <= tolerance)
    idle = np.where(fit.scaled_forces(multipliers) <= tolerance, fit.one_sided, False)
    p, forces = fit.null_space(fit.touching, NOT_NULL)
    free = np.array([_changes_no_condition(fit, *each) for each in zip(p, forces)], dtype=bool)
    p, forces = p[free], forces[free]
    return [
        fit.multipliers(fit.trial(np.tensordot(d, p, 1), d @ forces, 0.0), 0.0)
        for d in _rays(fit, p, forces, slack, idle)
    ]


def has_spare_contacts(fit: Fit, multipliers: Multipliers, tolerance: float) -> bool:
    """Whether other forces on the faces that are pressed, as along an arc, give other costates."""
    trajectory = fit.trajectory
    if not multipliers.pushes.force.size:
        return False
    pressed = fit.touching & (face_pressures(multipliers) > tolerance)
    p, row_forces = fit.idle_pressures(pressed)
    jumps = sample_jumps(trajectory.expansion, 0.0, row_forces)[1:]
    changes = p + jumps * trajectory.state_unit / trajectory.sizes.cost_unit
    return bool(np.abs(finite(changes[:, : trajectory.plant.n])).max() > NEARLY_NULL / len(p))


def _changes_no_condition(fit: Fit, p: Array, forces: Array) -> bool:
    """Whether the faces that are touched take up all that this direction adds to the conditions.

    The share that a damped step keeps cannot tell, since their pressures are damped too.
    """
    layout, residuals = fit.trajectory.stages.layout, fit.trial(p, forces, 0.0).residuals
    normals = (fit.normals * fit.touching[..., None]).mT
    by_stage = layout.by_stage(residuals)[..., None]
    left = by_stage - normals @ (np.linalg.pinv(normals) @ by_stage)
    misfit = (np.sum(left**2) + np.sum(residuals[-layout.nx :] ** 2)) / layout.intervals
    return bool(misfit <= REDUNDANT**2 * (forces @ forces))


def abnormal_multipliers(fit: Fit, tolerance: float) -> Iterator[Multipliers]:
    """Nonzero multipliers with p0 = 0 to try, but for those that every control has.

    A redundant end condition gives such a multiplier to any feasible control. Where the rank is the
    same nearby, an optimum also has one with p0 = -1, so it is no excuse for lacking that.
    """
    layout = fit.trajectory.stages.layout
    p, forces = fit.null_space(fit.touching, NEARLY_NULL)
    redundant = None
    for direction in _rays(fit, p, forces, fit.touching, fit.one_sided):
        trial = fit.trial(np.tensordot(direction, p, 1), direction @ forces, 0.0)
        size = np.abs(trial.forces).max()
        if np.abs(trial.p).max() < NEGLIGIBLE * size:
            continue
        if np.abs(trial.residuals[layout.controls]).max() < 100 * NEGLIGIBLE * size:
            if redundant is None:
                here = fit.null_space(np.zeros_like(fit.touching), NEARLY_NULL)[1]
                redundant = len(here) <= len(_shared_by_all(fit, tolerance))
            if redundant:
                continue
        yield fit.multipliers(trial, 0.0)


def tangents_are_feasible(fit: Fit, tolerance: float) -> bool:
    """Whether feasible controls follow each variation that keeps the linearised constraints."""
    omega = fit.trajectory.plant.control_set
    normals = (fit.normals * fit.touching[..., None])[:, : len(omega.faces)]
    curved = normals[:, omega.faces[:, len(omega.as_rows.matrix) :].any(axis=1)]
    pinched = (curved @ normals.mT < NEGLIGIBLE - 1).any()
    abnormal = next(abnormal_multipliers(fit, tolerance), None)
    return not (pinched or abnormal or loses_rank_here(fit.trajectory, tolerance))


def _shared_by_all(fit: Fit, tolerance: float) -> Array:
    """The forces with p0 = 0 of some other control, which is in general position."""
    here = fit.trajectory
    omega = here.plant.control_set
    shift = ELSEWHERE * here.control_unit * np.random.default_rng(0).uniform(-1, 1, here.u.shape)
    inside = (here.u + shift >= omega.lower) & (here.u + shift <= omega.upper)
    controls = here.u + np.where(inside, shift, -shift)
    states = here.stages.replay(here.x[0], controls, here.sizes.scale, ACCURACY)
    if not np.isfinite(states).all():
        return np.empty(0)
    elsewhere = Trajectory(here.plant, here.schedule, states, controls)
    other = Fit(elsewhere, tolerance, active=fit.active)
    return other.null_space(np.zeros_like(other.touching), NEARLY_NULL)[1]


def _rays(fit: Fit, p: Array, forces: Array, faces: Array, signed: Array) -> Iterator[Array]:
    """Combinations of a null space's basis that press, and never pull, on the faces given.

    The cone of them is {0} just when no basis vector, nor its opposite, projects to more.
    """
    if not len(p):
        return
    by_stage = fit.trajectory.stages.layout.by_stage
    residuals = np.stack([by_stage(fit.trial(*each, 0.0).residuals) for each in zip(p, forces)], -1)
    normals = fit.normals * fit.touching[..., None]
    # Row i says how hard each basis vector presses on face i.
    on_faces = np.linalg.pinv(normals.mT) @ residuals
    independent = np.linalg.matrix_rank(normals, tol=NEGLIGIBLE) == fit.touching.sum(axis=1)
    presses = np.vstack([on_faces[faces & independent[:, None]], forces.T[signed]])
    presses = presses[np.abs(presses).max(axis=1) > NEGLIGIBLE]
    for target in np.vstack([np.eye(len(p)), -np.eye(len(p))]):
        force = pressures(-presses, np.zeros(len(presses)), target)
        if force is not None and np.abs(ray := target + force @ presses).max() > NEGLIGIBLE:
            yield ray


def submersive(trajectory: Trajectory, tolerance: float) -> bool:
    """Whether the differential of g is onto at the ends, but for slack inequalities."""
    slopes = _scaled_slopes(trajectory, trajectory.x)[_binding(trajectory, tolerance)]
    return _rank(slopes) == len(slopes)


def loses_rank_here(trajectory: Trajectory, tolerance: float) -> bool:
    """Whether the binding conditions depend on each other at these ends, and not nearby."""
    binding = _binding(trajectory, tolerance)
    shift = np.random.default_rng(0).uniform(-1, 1, (2, trajectory.plant.nx))
    nearby = trajectory.x[[0, -1]] + ELSEWHERE * trajectory.state_unit * shift
    here, there = (_rank(_scaled_slopes(trajectory, x)[binding]) for x in (trajectory.x, nearby))
    return here < there


def _binding(trajectory: Trajectory, tolerance: float) -> Array:
    """The components of g that lie on a face of S."""
    touched = trajectory.end_faces.set_normals[trajectory.end_distances <= tolerance]
    return np.abs(touched).sum(axis=0) > 0


def _scaled_slopes(trajectory: Trajectory, x: Array) -> Array:
    ends, unit = trajectory.stages.ends, trajectory.state_unit
    rows, lengths = unit_rows(finite(ends.at(x).g_slope) * np.tile(unit, 2))
    return rows * (lengths / (lengths + finite(ends.bends(x, unit))))[:, None]


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=NEGLIGIBLE)) if matrix.size else 0
