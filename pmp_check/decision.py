"""Judge a candidate as it comes, which may be incomplete.

`certify` needs a complete trajectory, but a candidate may lack its states, a free initial state or
a free final time. Each way to complete it is certified, and the best one counts. See
`pmp_check.certify` for the shapes.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.model.grid import Schedule
from transcribe.model.values import check_positive
from transcribe.solution import Candidate
from transcribe.staged.model import StagedModel, Trajectory
from transcribe.staged.problem import StagedProblem
from transcribe.staged.splitting import split_kinks

from .certify.feasibility import describe_integration_failure
from .certify.kinks import certify_with_kinks
from .certify.trajectory import CandidateTrajectory
from .certify.verdict import Certificate
from .propose.completion import Completion, complete_candidate
from .propose.search import search_and_certify
from .propose.simulation import correct_simulation, simulation_error
from .propose.supplied import SuppliedMultipliers
from .report import EXTREMAL, INCONCLUSIVE, INFEASIBLE, Condition

# The scaled residual up to which a condition holds, unless the user asks for another.
DEFAULT_TOLERANCE = 1e-6
# The values that `Report.passes_at` may take, 1e-15 to 1e-2. A tighter tolerance is rounding, and a
# looser one says little.
REPORTED_TOLERANCES = tuple(float(f"1e{exponent}") for exponent in range(-15, -1))
# A simulation whose own error is over this fraction of the tolerance cannot fail a candidate.
MAX_SIMULATION_ERROR_FRACTION = 0.1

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
        relaxed: with held kinks, the certificate for their relaxation, if that is convex.
    """

    certificate: Certificate
    schedule: Schedule
    samples: Trajectory
    trajectory: CandidateTrajectory | None
    relaxed: Certificate | None = None


def assess(
    model: StagedModel,
    candidate: Candidate,
    tolerance: float,
    supplied: SuppliedMultipliers | None = None,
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
    relaxed: Certificate | None = None
    if is_finite.all():
        trajectory = CandidateTrajectory(model, schedule, states, controls, tolerance)
        if candidate.states is None:
            trajectory = correct_simulation(trajectory)
        finite_part, states = trajectory, trajectory.x
        certify = functools.partial(search_and_certify, supplied=supplied)
        if split := split_kinks(model):
            certificate, relaxed = certify_with_kinks(trajectory, split, certify)
        else:
            certificate = certify(trajectory)
    else:
        k = max(int(np.argmin(is_finite)) - 1, 0)  # The interval that ends at the first NaN or inf.
        condition = Condition(np.inf, tolerance, k, f"{describe_integration_failure(times, k)}.")
        certificate = Certificate(INFEASIBLE, condition.cause, {"dynamics": condition})
        finite_part = _truncate(model, completed, k, tolerance)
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
    samples = Trajectory(times, states, controls)
    return Assessment(certificate, schedule, samples, trajectory, relaxed)


def _truncate(
    model: StagedModel, completed: Completion, k: int, tolerance: float
) -> CandidateTrajectory | None:
    """Return the trajectory over the first k intervals, or None if k is 0 or any time is free.

    A simulation that fails on interval k can still have its error estimated on this part.
    """
    if not k or model.has_time_state:
        return None
    schedule, states, controls, _ = completed
    shortened = replace(schedule, fixed=schedule.fixed[: k + 1], moving=schedule.moving[: k + 1])
    return CandidateTrajectory(model, shortened, states[: k + 1], controls[:k], tolerance)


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
    until one passes, unless the candidate is infeasible even at the loosest. Each trial is a whole
    check.
    """

    @functools.cache
    def certificate_at(power: float) -> Certificate:
        """Return the candidate's certificate with `power` as its tolerance."""
        return assess(model, candidate, power, supplied).certificate

    tighter = [power for power in REPORTED_TOLERANCES if power <= tolerance]
    looser = [power for power in REPORTED_TOLERANCES if power > tolerance]
    least = None
    if passed:
        for power in reversed(tighter):
            if power < tolerance and not certificate_at(power).passed:
                break
            least = power
    if least or not looser or certificate_at(looser[-1]).verdict == INFEASIBLE:
        return least
    return next((power for power in looser if certificate_at(power).passed), None)
