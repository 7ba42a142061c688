"""What the controls do on the true plant, whatever states came with them."""

import numpy as np

from transcribe.numerics import Array, finite, largest
from transcribe.numerics.banded import propagated
from transcribe.stages.stages import Stages

from .sizes import measure_sizes, relative
from .trajectory import Trajectory

# The tolerance of a replay, and the relative error that one interval adds to its increment.
REPLAY_TOLERANCE, STEP_ERROR = 1e-12, 1e-13
# A replay is done again in its own sizes where the estimated units were this many times too large.
TOO_COARSE = 100.0
# Defects that add up to less than this, in sizes, are no larger than a replay's own error.
EXACT_STATES = 1e-9
# Over a change of the states this small, in units, the cost is linear to twelve digits.
LINEAR = 1e-6
# A plant that amplifies defects within the tolerance to this many tolerances is unstable.
UNSTABLE = 1e3
# A replay that may be off by more than this, in units, does not tell what the controls do.
TRUSTED = 1e-5


def replayed(stages: Stages, start: Array, controls: Array) -> Array:
    """The states (K+1, nx) that the controls give, NaN from where the trajectory is lost."""
    prior, nx = stages.plant.prior, stages.plant.nx
    states = stages.replay(start, controls, prior, REPLAY_TOLERANCE)
    if not np.isfinite(states).all():
        return states
    scale = measure_sizes(stages, states, controls).scale
    if (TOO_COARSE * scale.z[:nx] > prior.z[:nx]).all():
        return states
    return stages.replay(start, controls, scale, REPLAY_TOLERANCE)


def replay_error(trajectory: Trajectory) -> float:
    """How far, in sizes, the plant may have amplified the rounding in a replay."""
    nx, eps = trajectory.plant.nx, np.finfo(float).eps
    jacobian = finite(trajectory.jacobian[:, :nx])
    noise = STEP_ERROR * np.abs(trajectory.increments[:, :nx]) + eps * np.abs(trajectory.x[1:])
    noise += STEP_ERROR * np.einsum("kij,kj->ki", np.abs(jacobian[..., nx:]), np.abs(trajectory.u))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*noise.shape, 3))
    errors = np.abs(propagated(jacobian[..., :nx], noise[..., None] * signs)).max(axis=(0, 2))
    return float(np.nan_to_num(errors / trajectory.state_unit, nan=np.inf).max())


def true_trajectory(given: Trajectory, tolerance: float) -> Trajectory | None:
    """The controls of `given` on the true plant. None where it is lost, or instability hides it.

    States that follow the dynamics to the tolerance stand for those of an unstable plant.
    """
    if _stands(given, tolerance):
        return given
    states = replayed(given.stages, given.x[0], given.u)
    if not np.isfinite(states).all():
        return None
    true = Trajectory(given.plant, given.schedule, states, given.u)
    return true if replay_error(true) <= TRUSTED else None


def true_cost(given: Trajectory, tolerance: float) -> float | None:
    """The cost of `true_trajectory`, without a replay where the states are nearly right."""
    nx = given.plant.nx
    if _stands(given, tolerance):
        cost = given.cost
    elif largest((shift := _shift(given)) / given.state_unit) <= LINEAR:
        cost = given.cost + float(np.sum(given.jacobian[:, nx, :nx] * shift[:-1]))
        cost += float(given.ends.phi_slope[nx:] @ shift[-1])
    else:
        true = true_trajectory(given, tolerance)
        cost = true.cost if true else np.nan
    return cost if np.isfinite(cost) else None


def _stands(given: Trajectory, tolerance: float) -> bool:
    """Whether the given states tell more of the true plant than a replay would."""
    drift = relative(np.cumsum(given.defects, axis=0), given.state_size).max()
    if drift <= EXACT_STATES:
        return True
    return drift <= tolerance and largest(_shift(given) / given.state_unit) > UNSTABLE * tolerance


def _shift(given: Trajectory) -> Array:
    """(K+1, nx): the true states less the given ones, to first order."""
    nx = given.plant.nx
    return propagated(given.jacobian[:, :nx, :nx], -given.defects[..., None])[..., 0]
