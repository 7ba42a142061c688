"""`verify`: judge controls from anywhere."""

import logging
import os
from dataclasses import replace
from typing import Any

import numpy as np

from transcribe import clock, log
from transcribe.errors import InputError
from transcribe.formats.candidates import as_candidate, read_candidate
from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations
from transcribe.solution import Candidate, Solution
from transcribe.staged.contacts import list_contacts
from transcribe.staged.model import staged_model

from .certify.conditions import averaged_gradient, projected_gradient
from .certify.simulation import MAX_SIMULATION_ERROR, simulation_error, true_cost
from .certify.trajectory import CandidateTrajectory
from .decision import TOLERANCE, Assessment, Decision, decide, least_power, relative_tolerance
from .diagnosis.case import JudgedCandidate
from .diagnosis.diagnosis import Diagnosis
from .diagnosis.remarks import remarks_on
from .propose.nearest import make_seed
from .propose.supplied import SuppliedMultipliers, read_supplied
from .report import EXTREMAL, NOT_EXTREMAL, Later, Report
from .verdict import Certificate

logger = logging.getLogger(__name__)


def verify(
    problem: Problem,
    candidate: Any,
    states: Any = None,
    *,
    times: Any = None,
    tol: float = TOLERANCE,
    costates: Any = None,
    p0: float = -1.0,
    psi: Any = None,
    held: str = "after",
) -> Report:
    """Check Theorem 1 on a candidate, trusting nothing but its controls, states and times.

    Args:
        candidate: a `Solution`, an array of controls (K, m), or the path of a file.
        states: (K+1, n), beside an array of controls. An unstable plant needs them.
        times: (K+1,), beside an array of controls. They tell a final time that is free.
        tol: the relative residual up to which a condition holds.
        costates, p0, psi: multipliers to check in place of recovered ones; `costates` is (K+1, n).
        held: "before" if each row's control acts on the interval that ends at its time.
    """
    stated, tolerance = equations(problem), relative_tolerance(tol)
    judged = _candidate(problem, candidate, states, times, held)
    supplied = None
    if costates is not None:
        supplied = read_supplied(
            costates, p0, psi, (len(judged.controls) + 1, stated.n), stated.boundary.set.size
        )
    elif psi is not None or p0 != -1:
        raise InputError("p0 and psi are checked together with costates; give those too")
    with log.phase(logger, "verifying") as phase, np.errstate(all="ignore"):
        decision = decide(staged_model(stated), judged, tolerance, supplied)
        report = _report(problem, judged, held, supplied, tolerance, decision)
        worst = decision.assessment.certificate.worst_residual
        phase.outcome = f"{report.verdict}, {report.optimality}, largest residual {worst:.1e}"
    return report


def _candidate(problem: Problem, candidate: Any, states: Any, times: Any, held: str) -> Candidate:
    if held not in ("after", "before"):
        raise InputError(f"held: expected 'after' or 'before', got {held!r:.40}")
    whole = isinstance(candidate, Solution | str | os.PathLike)
    if whole and (states is not None or times is not None):
        raise InputError(
            "states and times go with an array of controls; a solution or a file has its own"
        )
    if isinstance(candidate, Solution):
        return as_candidate(problem, candidate.controls, candidate.states, candidate.times, held)
    if whole:
        return read_candidate(candidate, problem, held)
    return as_candidate(problem, candidate, states, times, held)


def _report(
    problem: Problem,
    candidate: Candidate,
    held: str,
    supplied: SuppliedMultipliers | None,
    tolerance: float,
    decision: Decision,
) -> Report:
    (certificate, schedule, path, trajectory), stated = decision.assessment, equations(problem)
    least = _cost(candidate, decision.assessment, tolerance)
    cost = None if least is None else stated.sign * least + 0.0
    gap = (
        decision.dual_bound.distance_to(least)
        if decision.dual_bound and least is not None
        else None
    )
    seed = make_seed(certificate.multipliers) if certificate.multipliers else path
    judged = JudgedCandidate(
        problem,
        candidate,
        held,
        tolerance,
        certificate.passed,
        certificate.worst_residual,
        schedule,
        seed,
        cost,
        gap,
    )
    remarks = [*certificate.notes, *remarks_on(problem, decision.assessment)]
    if candidate.reading:
        remarks.append(candidate.reading)
    diagnosis = Diagnosis(judged, supplied, tuple(remarks))
    if certificate.verdict == NOT_EXTREMAL and not supplied:
        certificate = _blamed(certificate, diagnosis)
    return Report(
        certificate.verdict,
        certificate.cause,
        certificate.conditions,
        problem,
        path.times,
        candidate.controls,
        path.x[:, : stated.n],
        certificate.optimality,
        cost,
        gap,
        multipliers_unique=certificate.multipliers_unique,
        nearest=Later(diagnosis.nearest),
        **_of_multipliers(stated, certificate),
        **_of_distance(certificate, trajectory, diagnosis),
    )


def _cost(candidate: Candidate, assessment: Assessment, tolerance: float) -> float | None:
    """What the controls cost on the true plant, as a cost that is minimised."""
    trajectory = assessment.trajectory
    if not trajectory:
        return None
    is_replay = candidate.states is None and assessment.certificate.verdict != EXTREMAL
    if is_replay and simulation_error(trajectory) > MAX_SIMULATION_ERROR:
        return None
    return true_cost(trajectory, tolerance)


def _blamed(certificate: Certificate, diagnosis: Diagnosis) -> Certificate:
    """One wrong control spoils the gradient everywhere. Name the one that is furthest off."""
    named, multipliers = certificate.conditions["averaged_gradient"], certificate.multipliers
    if named.holds or not multipliers:
        return certificate
    try:
        extremal = diagnosis.shot
    except clock.OutOfTime:  # The verdict has been reached, and is kept.
        return certificate
    controls = multipliers.trajectory.u
    if not extremal or len(extremal.controls) != len(controls):
        return certificate
    condition = averaged_gradient(multipliers, named.tolerance, extremal.errors(controls))
    conditions = certificate.conditions | {"averaged_gradient": condition}
    return replace(certificate, cause=condition.cause, conditions=conditions)


def _of_multipliers(stated: Equations, certificate: Certificate) -> dict[str, Any]:
    if not (multipliers := certificate.multipliers):
        return {}
    descent = None
    if certificate.descent:
        states, controls = certificate.descent
        descent = np.hstack([states[:-1, : stated.n], controls[:, : stated.m]])
    return {
        "p0": multipliers.p0,
        "psi": multipliers.psi[multipliers.trajectory.staged.ends.internal_count :],
        "costates": multipliers.costates,
        "contacts": list_contacts(stated, multipliers.on_points),
        "averaged_gradient": multipliers.gradient_over_holds,
        "residuals": np.abs(projected_gradient(multipliers)[0][:, : stated.m]),
        "descent": descent,
    }


def _of_distance(
    certificate: Certificate, trajectory: CandidateTrajectory | None, diagnosis: Diagnosis
) -> dict[str, Any]:
    """A candidate that passes is so near its extremal that the check's own Newton step tells the
    distance. For any other, all this is left until it is read."""
    found: dict[str, Any] = {
        "distance": Later(diagnosis.distance),
        "passes_at": Later(diagnosis.passes_at),
        "notes": diagnosis.remarks,
    }
    if not certificate.passed:
        return found | {"notes": Later(diagnosis.notes), "_summary": Later(diagnosis.opening)}
    cost = diagnosis.judged.cost
    if (
        certificate.step
        and trajectory
        and cost is not None
        and certificate.least_tolerance <= TOLERANCE
    ):
        unfollowed = cost - trajectory.model.equations.sign * trajectory.cost
        found["distance"] = certificate.step._replace(
            cost=unfollowed + (certificate.step.cost or 0.0)
        )
        found["passes_at"] = least_power(certificate.least_tolerance)
    return found
