"""Judge a candidate as it comes: incomplete, or with a solver's noise in it.

`verdict.certify` needs a complete trajectory, but a candidate may lack its states, a free initial
state or a free final time. Each way to complete it is certified, and the best one counts.

Solvers also leave noise behind: idle controls that are not quite zero, and bounds that are slightly
exceeded. A signal that is all noise has no scale of its own to be measured by. So the candidate is
also judged without its noise, provided that removing it hardly changes the states and the cost.

Theorem 1 is the maximum principle that `verdict` checks, and Ω is the control set. A nominal value
is a variable's typical magnitude. See `pmp_check.certify` for the shapes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.linalg.banded import solve_recurrence
from transcribe.model.grid import Schedule
from transcribe.model.values import check_positive
from transcribe.numerics import Array, finite_or_zero
from transcribe.solution import Candidate
from transcribe.staged.model import StagedModel, Trajectory
from transcribe.staged.problem import StagedProblem

from .certify.convexity import is_convex
from .certify.feasibility import describe_integration_failure
from .certify.simulation import simulation_error
from .certify.trajectory import CandidateTrajectory
from .propose.completion import Completion, complete_candidate
from .propose.duality import DualBound, dual_bound
from .propose.supplied import SuppliedMultipliers
from .report import ABNORMAL, EXTREMAL, INCONCLUSIVE, INFEASIBLE, Condition
from .verdict import Certificate, certify, tolerance_for_cost_error, withdraw_for_cost_error

# The scaled residual up to which a condition holds, unless the user asks for another.
DEFAULT_TOLERANCE = 1e-6
# The values that `Report.passes_at` may take, 1e-15 to 1e-2. A tighter tolerance is rounding, and a
# looser one says little.
REPORTED_TOLERANCES = tuple(float(f"1e{exponent}") for exponent in range(-15, -1))
# A simulation whose own error is over this fraction of the tolerance cannot fail a candidate.
MAX_SIMULATION_ERROR_FRACTION = 0.1
# A state that stays under this, as a number and over its nominal value, is rounding about zero.
ZERO_STATE_TOLERANCE = 1e-12
# Removing noise may move the scaled states and cost by this many tolerances. More is no noise.
MAX_NOISE_EFFECT = 10.0

_UNSTABLE_PLANT = (
    "The plant is unstable: simulating the controls from q(0) amplifies rounding beyond the "
    "tolerance, so they cannot be judged alone. Give the states at the sampling times too."
)


class Assessment(NamedTuple):
    """A certificate, with the completed candidate that it is about.

    Attributes:
        certificate: the verdict and its evidence.
        schedule: the candidate's intervals.
        samples: the times, states and controls that were judged. Simulated states are NaN from
            where the integration failed.
        trajectory: those samples, integrated and measured. None if any state is not finite.
    """

    certificate: Certificate
    schedule: Schedule
    samples: Trajectory
    trajectory: CandidateTrajectory | None


class Decision(NamedTuple):
    """An assessment, and a bound on the optimal cost if the problem is convex and one was found."""

    assessment: Assessment
    dual_bound: DualBound | None


def decide(
    model: StagedModel,
    candidate: Candidate,
    tolerance: float,
    supplied: SuppliedMultipliers | None = None,
) -> Decision:
    """Return the verdict on a candidate at one tolerance, with the `supplied` multipliers if any.

    For a convex problem, the Lagrangian dual also gives a lower bound on the optimal cost. If an
    extremal's cost exceeds that bound by more than residuals within the tolerance could explain,
    the verdict becomes INCONCLUSIVE.
    """
    assessment = assess(model, candidate, tolerance, supplied)
    trajectory, certificate = assessment.trajectory, assessment.certificate
    if not trajectory or not certificate.multipliers or certificate.verdict == INFEASIBLE:
        return Decision(assessment, None)
    if not is_convex(model.equations):
        return Decision(assessment, None)
    is_extremal = certificate.verdict == EXTREMAL
    residual = certificate.worst_residual if is_extremal else np.inf
    bound = dual_bound(certificate.multipliers, residual, certificate.predicted_decrease)
    if not (bound and is_extremal):
        return Decision(assessment, bound)
    gap = trajectory.cost - bound.optimum
    needed = tolerance_for_cost_error(trajectory, gap - bound.uncertainty)
    if needed > tolerance:
        certificate = withdraw_for_cost_error(certificate, gap)
    certificate = replace(certificate, least_tolerance=max(certificate.least_tolerance, needed))
    return Decision(assessment._replace(certificate=certificate), bound)


def assess(
    model: StagedModel, candidate: Candidate, tolerance: float, supplied: SuppliedMultipliers | None
) -> Assessment:
    """Certify the candidate as it is, and again without a solver's noise if it has any.

    The second result is returned, with a note, if its verdict is EXTREMAL or ABNORMAL. Otherwise
    the first is. Controls are clipped to their bounds only if the first verdict is not EXTREMAL.
    """
    as_given = _assess_best_completion(model, candidate, tolerance, supplied)
    if not as_given.trajectory:
        return as_given
    clip = as_given.certificate.verdict != EXTREMAL
    cleaned = _remove_noise(as_given.trajectory, candidate, tolerance, clip)
    if not cleaned:
        return as_given
    as_cleaned = _assess_best_completion(model, cleaned, tolerance, supplied)
    certificate = as_cleaned.certificate
    if certificate.verdict not in (EXTREMAL, ABNORMAL):
        return as_given
    certificate.notes.append("Negligible noise, about zero or beyond a bound, was removed first.")
    # Its Newton step starts from the cleaned controls, so it is no distance from the user's.
    return as_cleaned._replace(certificate=replace(certificate, step=None))


# Completing a candidate.


def _assess_best_completion(
    model: StagedModel, candidate: Candidate, tolerance: float, supplied: SuppliedMultipliers | None
) -> Assessment:
    """Certify each way to complete the candidate, and return the first that passes.

    If none passes, the one of least cost is returned. An INFEASIBLE one is chosen only if all are.
    """
    assessments = []
    for completed in complete_candidate(model, candidate):
        assessment = _assess_completion(model, candidate, completed, tolerance, supplied)
        if assessment.certificate.passed:
            return assessment
        assessments.append(assessment)
    feasible = [each for each in assessments if each.certificate.verdict != INFEASIBLE]
    return min(
        feasible or assessments,
        key=lambda each: each.trajectory.cost if each.trajectory else np.inf,
    )


def _assess_completion(
    model: StagedModel,
    candidate: Candidate,
    completed: Completion,
    tolerance: float,
    supplied: SuppliedMultipliers | None,
) -> Assessment:
    """Certify one completion of the candidate, and note the free values that it chose.

    If the candidate came without states, they were simulated, and the error of that simulation may
    be what fails it. Where the plant is too unstable to rule that out, the verdict is INCONCLUSIVE.
    """
    schedule, states, controls, free_values = completed
    times = StagedProblem(model, schedule).times(states)
    is_finite = np.isfinite(states).all(axis=1)
    trajectory: CandidateTrajectory | None = None
    finite_part: CandidateTrajectory | None
    if is_finite.all():
        trajectory = finite_part = CandidateTrajectory(model, schedule, states, controls)
        certificate = certify(trajectory, tolerance, supplied)
    else:
        k = max(int(np.argmin(is_finite)) - 1, 0)  # The interval that ends at the first NaN or inf.
        condition = Condition(np.inf, tolerance, k, f"{describe_integration_failure(times, k)}.")
        certificate = Certificate(INFEASIBLE, condition.cause, {"dynamics": condition})
        finite_part = _truncate(model, completed, k)
    may_be_simulation_error = (
        candidate.states is None
        and certificate.verdict != EXTREMAL
        and "control_set" not in certificate.failing  # That failure does not depend on the states.
    )
    max_error = MAX_SIMULATION_ERROR_FRACTION * tolerance
    if may_be_simulation_error and finite_part and simulation_error(finite_part) > max_error:
        certificate = Certificate(INCONCLUSIVE, _UNSTABLE_PLANT, certificate.conditions)
    if free_values:
        values = ", ".join(f"{name} = {value:.10g}" for name, value in free_values.items())
        certificate.notes.append(
            "The candidate leaves out values that the problem leaves free; the best found for "
            f"these controls are {values}."
        )
    return Assessment(certificate, schedule, Trajectory(times, states, controls), trajectory)


def _truncate(model: StagedModel, completed: Completion, k: int) -> CandidateTrajectory | None:
    """Return the trajectory over the first k intervals, or None if k is 0 or any time is free.

    A simulation that fails on interval k can still have its error estimated on this part.
    """
    if not k or model.has_time_state:
        return None
    schedule, states, controls, _ = completed
    shortened = replace(schedule, fixed=schedule.fixed[: k + 1], moving=schedule.moving[: k + 1])
    return CandidateTrajectory(model, shortened, states[: k + 1], controls[:k])


# Removing a solver's noise.


def _remove_noise(
    trajectory: CandidateTrajectory, candidate: Candidate, tolerance: float, clip: bool
) -> Candidate | None:
    """Return the candidate without its noise, or None if it has none that is harmless to remove.

    Noise in a control is at most tolerance × min(1, its nominal value, the width of Ω). A control
    that stays that small on every interval becomes zero. With `clip`, a value that exceeds a bound
    by no more than noise is put on that bound. Any given states are corrected to first order for
    those changes, and a state that is all noise becomes zero. `trajectory` is that of `candidate`.
    """
    model, u = trajectory.model, candidate.controls
    control_set, nominals = model.equations.control_set, model.user_nominals
    lower, upper = control_set.bounding_box
    control_noise = tolerance * np.minimum(np.minimum(upper - lower, nominals.control), 1)
    clipped = np.clip(u, control_set.lower, control_set.upper)
    controls = np.where(clip & (np.abs(clipped - u) <= control_noise), clipped, u)
    controls = np.where(np.abs(u).max(axis=0) <= control_noise, 0.0, controls)
    is_changed = (controls != u).any()
    state_changes: Array | None = 0 * trajectory.x
    if is_changed:
        state_changes = _harmless_state_changes(trajectory, controls - u, tolerance)
    if state_changes is None:
        return None
    states = candidate.states
    if states is not None:
        states = states + state_changes[: len(states), : model.n]
        # Noisy controls leave noise of their own order in the states. Otherwise it is rounding.
        state_tolerance = max(tolerance if is_changed else 0.0, ZERO_STATE_TOLERANCE)
        state_noise = state_tolerance * np.minimum(nominals.state, 1)
        states = np.where(np.abs(states).max(axis=0) <= state_noise, 0.0, states)
        is_changed |= (states != candidate.states).any()
    return replace(candidate, controls=controls, states=states) if is_changed else None


def _harmless_state_changes(
    trajectory: CandidateTrajectory, control_changes: Array, tolerance: float
) -> Array | None:
    """Return the first-order changes of x (K+1, nx) that `control_changes` (K, m) cause.

    None means that they are not harmless: they change a state, or the running cost at fixed states,
    by more than MAX_NOISE_EFFECT × tolerance × its nominal value. A trajectory that is all noise
    has tiny nominal values, so each is raised to the model's default (for a state, to at most 1).
    """
    model, nx = trajectory.model, trajectory.model.nx
    jacobian = finite_or_zero(trajectory.jacobian)
    increment_changes = jacobian[..., nx : nx + model.m] @ control_changes[..., None]
    state_changes = solve_recurrence(jacobian[:, :nx, :nx], increment_changes[:, :nx])[..., 0]
    cost_change = np.abs(increment_changes[:, nx]).sum()  # Row nx is the cost.
    default = model.default_nominals
    state_nominal = np.maximum(trajectory.state_nominal, np.minimum(default.z[:nx], 1))
    cost_nominal = max(trajectory.scales.cost_nominal, default.cost)
    effects = np.append(np.abs(state_changes) / state_nominal, cost_change / cost_nominal)
    return state_changes if effects.max() <= MAX_NOISE_EFFECT * tolerance else None


# Tolerances.


def validate_tolerance(tol: Any) -> float:
    """Return the user's `tol` as a float. Raises `InputError` unless 0 < tol < 1."""
    tolerance = check_positive(tol, "tolerance")
    if tolerance >= 1:
        raise InputError(
            f"tolerance: it is relative, so {tolerance:g} would pass anything; use less than 1"
        )
    return tolerance


def round_up_tolerance(tolerance: float) -> float | None:
    """Return the least of REPORTED_TOLERANCES that is at least `tolerance`, or None if none is."""
    return next((power for power in REPORTED_TOLERANCES if power >= tolerance), None)


def find_passing_tolerance(
    model: StagedModel,
    candidate: Candidate,
    supplied: SuppliedMultipliers | None,
    tolerance: float,
    passed: bool,
) -> float | None:
    """Return the least of REPORTED_TOLERANCES at which the candidate passes, or None.

    `passed` is the known result at `tolerance`. After a pass, tighter values are tried until one
    fails, and any below that are taken to fail too. If that gives no value, looser ones are tried
    until one passes. Each trial is a whole check.
    """

    def passes(power: float) -> bool:
        """Return whether the candidate passes with `power` as its tolerance."""
        return decide(model, candidate, power, supplied).assessment.certificate.passed

    tighter = [power for power in REPORTED_TOLERANCES if power <= tolerance]
    looser = [power for power in REPORTED_TOLERANCES if power > tolerance]
    least = None
    if passed:
        for power in reversed(tighter):
            if power < tolerance and not passes(power):
                break
            least = power
    return least or next((power for power in looser if passes(power)), None)
