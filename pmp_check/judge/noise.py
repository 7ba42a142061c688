"""What solvers leave behind: idle controls that are not quite zero, and bounds a hair exceeded.

A signal that is all noise has no size of its own to be measured by. It is removed, which is
allowed only if that changes nothing else.
"""

from dataclasses import replace

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.numerics import Array, finite
from transcribe.numerics.banded import propagated

from ..motion.trajectory import Trajectory

# A state that stays under this, as a number and in the problem's units, is rounding about zero.
ZERO = 1e-12
# Removing the noise may move the states and the cost by this many tolerances.
EFFECT = 10.0


def without_noise(
    trajectory: Trajectory, candidate: Candidate, tolerance: float, clip: bool
) -> Candidate | None:
    """The candidate with idle controls at zero and, with `clip`, all within their bounds; None if
    that is the same. Noise is under the tolerance as a number, in the problem's units, and beside
    Ω."""
    plant, u = trajectory.plant, candidate.controls
    omega, prior = plant.equations.control_set, plant.units
    lower, upper = omega.hull
    limit = tolerance * np.minimum(np.minimum(upper - lower, prior.control), 1)
    inside = np.clip(u, omega.lower, omega.upper)
    controls = np.where(clip & (np.abs(inside - u) <= limit), inside, u)
    controls = np.where(np.abs(u).max(axis=0) <= limit, 0.0, controls)
    changed, states = (controls != u).any(), candidate.states
    moved = _harmless_effect(trajectory, controls - u, tolerance) if changed else 0 * trajectory.x
    if moved is None:
        return None
    if states is not None:
        states = states + moved[: len(states), : plant.n]
        noise = max(tolerance * changed, ZERO) * np.minimum(prior.state, 1)
        states = np.where(np.abs(states).max(axis=0) <= noise, 0.0, states)
        changed |= (states != candidate.states).any()
    return replace(candidate, controls=controls, states=states) if changed else None


def _harmless_effect(trajectory: Trajectory, change: Array, tolerance: float) -> Array | None:
    """What a change (K, m) of the controls does to the states (K+1, nx), unless that, or what it
    does to the cost, is more than noise."""
    plant, nx, jacobian = trajectory.plant, trajectory.plant.nx, finite(trajectory.jacobian)
    effects = jacobian[..., nx : nx + plant.m] @ change[..., None]
    moved = propagated(jacobian[:, :nx, :nx], effects[:, :nx])[..., 0]
    unit = np.maximum(trajectory.state_unit, np.minimum(plant.prior.z[:nx], 1))
    cost = np.abs(effects[:, nx]).sum() / max(trajectory.sizes.cost_unit, plant.prior.cost)
    return moved if np.append(np.abs(moved) / unit, cost).max() <= EFFECT * tolerance else None
