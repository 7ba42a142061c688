"""What the controls do on the true plant, whatever states came with them.

To simulate is to integrate the controls forward from q(0), as in single shooting. An unstable plant
amplifies the rounding in that, so its error is estimated through the linearised dynamics. Given
states with small defects can then say more of the true plant than a simulation does.

The true plant means the exact solution of the problem's dynamics. The defect of interval k is
x_(k+1) - x_k - increment_k, with the increment integrated from the given state x_k.
"""

import numpy as np

from transcribe.linalg.banded import solve_recurrence
from transcribe.numerics import EPSILON, Array, finite_or_zero, max_norm
from transcribe.staged.problem import StagedProblem

from ..certify.feasibility import accumulated_defect
from ..certify.sizes import measure_sizes
from ..certify.trajectory import CandidateTrajectory

# The integrator's tolerance in a simulation. It is tight, since the errors of all intervals add up.
SIMULATION_TOLERANCE = 1e-12
# The relative error that a simulation is taken to make in each interval's increment.
SIMULATED_INCREMENT_ERROR = 1e-13
# A default nominal value this many times the measured one loosens the tolerance too much, so the
# simulation is repeated.
MAX_NOMINAL_OVERESTIMATE = 100.0
# Scaled defects that add up to no more than this are no larger than a simulation's own error.
NEGLIGIBLE_DRIFT = 1e-9
# Over a scaled change of the states up to this, the cost is linear to twelve digits.
MAX_LINEAR_CORRECTION = 1e-6
# A plant that amplifies defects within the tolerance beyond this many tolerances is unstable.
MAX_STABLE_AMPLIFICATION = 1e3
# The most Newton steps that correct a simulation.
MAX_CORRECTIONS = 8
# A simulation whose scaled error may be larger than this does not tell what the controls do.
MAX_SIMULATION_ERROR = 1e-5


def simulate_controls(staged: StagedProblem, start: Array, controls: Array) -> Array:
    """Return the states (K+1, nx) that the `controls` (K, nu) give from x(0) = `start`.

    They are NaN from where the integration fails. Its tolerance is relative to nominal values, so
    it is repeated with measured ones if the model's defaults prove far too large.
    """
    default, nx = staged.model.default_nominals, staged.model.nx
    states = staged.simulate(start, controls, default, SIMULATION_TOLERANCE)
    if not np.isfinite(states).all():
        return states
    measured = measure_sizes(staged, states, controls, SIMULATION_TOLERANCE)
    if (MAX_NOMINAL_OVERESTIMATE * measured.z[:nx] > default.z[:nx]).all():
        return states
    return staged.simulate(start, controls, measured, SIMULATION_TOLERANCE)


def correct_simulation(trajectory: CandidateTrajectory) -> CandidateTrajectory:
    """Return a simulated trajectory with the defects removed that the checker finds in it.

    They arise where the simulation steps over a narrow feature. Newton's method removes them.
    """
    for _ in range(MAX_CORRECTIONS):
        if not _drift(trajectory) > max(trajectory.tolerance / 10, NEGLIGIBLE_DRIFT):
            break
        x = trajectory.x + _state_correction(trajectory)
        if not (trajectory.is_confirmed and np.isfinite(x).all()):
            break
        model, schedule = trajectory.model, trajectory.schedule
        trajectory = CandidateTrajectory(model, schedule, x, trajectory.u, trajectory.tolerance)
    return trajectory


def _drift(trajectory: CandidateTrajectory) -> float:
    """Return the largest running sum of a state's defects, over its size. It is inf for NaN."""
    drift, _, _ = accumulated_defect(trajectory.defects, trajectory.state_sizes)
    return drift


def simulation_error(trajectory: CandidateTrajectory) -> float:
    """Estimate the largest error of a simulation along `trajectory`, divided by the nominal states.

    Each interval adds the integrator's error in its increment, and the rounding of its final state.
    These get random signs, and are carried forward by the linearised dynamics. The worst of three
    draws is returned, which is huge or infinite if that overflows.
    """
    nx = trajectory.model.nx
    jacobian = finite_or_zero(trajectory.jacobian[:, :nx])
    # The controls' own terms count too, since they may cancel in the increment.
    control_terms = np.einsum("kij,kj->ki", np.abs(jacobian[..., nx:]), np.abs(trajectory.u))
    local_errors = SIMULATED_INCREMENT_ERROR * np.abs(trajectory.increments[:, :nx])
    local_errors += EPSILON * np.abs(trajectory.x[1:])
    local_errors += SIMULATED_INCREMENT_ERROR * control_terms
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*local_errors.shape, 3))
    propagated = solve_recurrence(jacobian[..., :nx], local_errors[..., None] * signs)
    errors = np.abs(propagated).max(axis=(0, 2))
    return float(np.nan_to_num(errors / trajectory.state_sizes, nan=np.inf).max())


def true_trajectory(given: CandidateTrajectory) -> CandidateTrajectory | None:
    """Return the trajectory that the controls of `given` produce on the true plant.

    That is `given` itself if `_should_keep_given_states`, and otherwise a simulation. None means
    that the integration fails, or that the plant is too unstable for a simulation to be believed.
    """
    if _should_keep_given_states(given):
        return given
    states = simulate_controls(given.staged, given.x[0], given.u)
    if not np.isfinite(states).all():
        return None
    simulated = CandidateTrajectory(given.model, given.schedule, states, given.u, given.tolerance)
    simulated = correct_simulation(simulated)
    return simulated if simulation_error(simulated) <= MAX_SIMULATION_ERROR else None


def true_cost(given: CandidateTrajectory) -> float | None:
    """Return the minimised cost of the controls of `given` on the true plant, or None if unknown.

    Where the given states are nearly right, a first-order correction saves the simulation.
    """
    if _should_keep_given_states(given):
        cost = given.cost
    else:
        correction = _state_correction(given)
        if max_norm(correction / given.state_sizes) <= MAX_LINEAR_CORRECTION:
            nx = given.model.nx
            # Row nx of the Jacobian is each interval's cost, and phi is the terminal cost.
            cost = given.cost + float(np.sum(given.jacobian[:, nx, :nx] * correction[:-1]))
            cost += float(given.ends.phi_gradient[nx:] @ correction[-1])
        else:
            simulated = true_trajectory(given)
            cost = simulated.cost if simulated else np.nan
    return cost if np.isfinite(cost) else None


def _should_keep_given_states(given: CandidateTrajectory) -> bool:
    """Return whether to take the given states for the true ones, rather than simulate.

    The states are kept if their `_drift` is negligible. They are also kept if it is within the
    tolerance, but the linearised dynamics amplify the defects beyond MAX_STABLE_AMPLIFICATION
    tolerances (or to NaN), so that a simulation would run away.
    """
    drift = _drift(given)
    if drift <= NEGLIGIBLE_DRIFT:
        return True
    if not drift <= given.tolerance:
        return False
    correction = max_norm(_state_correction(given) / given.state_sizes)
    return correction > MAX_STABLE_AMPLIFICATION * given.tolerance


def _state_correction(given: CandidateTrajectory) -> Array:
    """Return (K+1, nx): the true states less the given ones, to first order in the defects.

    It solves δ_(k+1) = δ_k + (∂increment_k/∂x) δ_k - defect_k, from δ_0 = 0.
    """
    nx = given.model.nx
    return solve_recurrence(given.jacobian[:, :nx, :nx], -given.defects[..., None])[..., 0]
