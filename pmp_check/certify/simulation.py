"""What the controls do on the true plant, whatever states came with them."""

import numpy as np

from transcribe.linalg.banded import solve_recurrence
from transcribe.numerics import Array, finite_or_zero, max_norm
from transcribe.staged.problem import StagedProblem

from .scales import measure_scales, relative_error
from .trajectory import CandidateTrajectory

# The tolerance of a replay, and the relative error that one interval adds to its increment.
SIMULATION_TOLERANCE, STEP_ERROR = 1e-12, 1e-13
# A replay is done again in its own sizes where the estimated units were this many times too large.
TOO_COARSE = 100.0
# Defects that add up to less than this, in sizes, are no larger than a replay's own error.
EXACT_STATES = 1e-9
# Over a change of the states this small, in units, the cost is linear to twelve digits.
LINEAR = 1e-6
# A plant that amplifies defects within the tolerance to this many tolerances is unstable.
UNSTABLE = 1e3
# A replay that may be off by more than this, in units, does not tell what the controls do.
MAX_SIMULATION_ERROR = 1e-5


def simulate_controls(staged: StagedProblem, start: Array, controls: Array) -> Array:
    """The states (K+1, nx) that the controls give, NaN from where the trajectory is lost."""
    prior, nx = staged.model.default_nominals, staged.model.nx
    states = staged.simulate(start, controls, prior, SIMULATION_TOLERANCE)
    if not np.isfinite(states).all():
        return states
    nominals = measure_scales(staged, states, controls).nominals
    if (TOO_COARSE * nominals.z[:nx] > prior.z[:nx]).all():
        return states
    return staged.simulate(start, controls, nominals, SIMULATION_TOLERANCE)


def simulation_error(trajectory: CandidateTrajectory) -> float:
    """How far, in sizes, the plant may have amplified the rounding in a replay."""
    nx, eps = trajectory.model.nx, np.finfo(float).eps
    jacobian = finite_or_zero(trajectory.jacobian[:, :nx])
    noise = STEP_ERROR * np.abs(trajectory.increments[:, :nx]) + eps * np.abs(trajectory.x[1:])
    noise += STEP_ERROR * np.einsum("kij,kj->ki", np.abs(jacobian[..., nx:]), np.abs(trajectory.u))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*noise.shape, 3))
    errors = np.abs(solve_recurrence(jacobian[..., :nx], noise[..., None] * signs)).max(axis=(0, 2))
    return float(np.nan_to_num(errors / trajectory.state_nominal, nan=np.inf).max())


def true_trajectory(given: CandidateTrajectory, tolerance: float) -> CandidateTrajectory | None:
    """The controls of `given` on the true plant. None where it is lost, or instability hides it.

    States that follow the dynamics to the tolerance stand for those of an unstable plant.
    """
    if _stands(given, tolerance):
        return given
    states = simulate_controls(given.staged, given.x[0], given.u)
    if not np.isfinite(states).all():
        return None
    true = CandidateTrajectory(given.model, given.schedule, states, given.u)
    return true if simulation_error(true) <= MAX_SIMULATION_ERROR else None


def true_cost(given: CandidateTrajectory, tolerance: float) -> float | None:
    """The cost of `true_trajectory`, without a replay where the states are nearly right."""
    nx = given.model.nx
    if _stands(given, tolerance):
        cost = given.cost
    elif max_norm((shift := _shift(given)) / given.state_nominal) <= LINEAR:
        cost = given.cost + float(np.sum(given.jacobian[:, nx, :nx] * shift[:-1]))
        cost += float(given.ends.phi_gradient[nx:] @ shift[-1])
    else:
        true = true_trajectory(given, tolerance)
        cost = true.cost if true else np.nan
    return cost if np.isfinite(cost) else None


def _stands(given: CandidateTrajectory, tolerance: float) -> bool:
    """Whether the given states tell more of the true plant than a replay would."""
    drift = relative_error(np.cumsum(given.defects, axis=0), given.state_scale).max()
    if drift <= EXACT_STATES:
        return True
    return (
        drift <= tolerance and max_norm(_shift(given) / given.state_nominal) > UNSTABLE * tolerance
    )


def _shift(given: CandidateTrajectory) -> Array:
    """(K+1, nx): the true states less the given ones, to first order."""
    nx = given.model.nx
    return solve_recurrence(given.jacobian[:, :nx, :nx], -given.defects[..., None])[..., 0]
