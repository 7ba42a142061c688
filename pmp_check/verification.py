"""`verify`, the checker's entry point: read a candidate, decide on it, and make the report.

`decision` reaches the verdict. `Diagnosis` explains a failure, which takes far longer, so those
fields of the report are left until they are first read.
"""

import logging
import os
from dataclasses import replace
from typing import Any

import numpy as np

from transcribe import clock, log
from transcribe.errors import InputError
from transcribe.formats.candidates import as_candidate, read_candidate
from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations_of
from transcribe.model.values import deadline_after
from transcribe.solution import Candidate, Solution
from transcribe.staged.contacts import list_contacts
from transcribe.staged.model import staged_model
from transcribe.staged.splitting import SplitModel, split_kinks

from .certify.conditions import averaged_gradient, check_multipliers, projected_gradient
from .certify.convexity import is_convex
from .certify.feasibility import worst_entry
from .certify.trajectory import CandidateTrajectory
from .certify.verdict import Certificate
from .decision import DEFAULT_TOLERANCE, Assessment, assess, round_up_tolerance, validate_tolerance
from .diagnosis.case import JudgedCandidate
from .diagnosis.diagnosis import Diagnosis
from .diagnosis.remarks import collect_remarks
from .names import Names, match_columns
from .propose.duality import dual_bound
from .propose.nearest import make_seed
from .propose.simulation import MAX_SIMULATION_ERROR, simulation_error, true_cost
from .propose.supplied import SuppliedMultipliers, read_supplied
from .report import EXTREMAL, INFEASIBLE, NOT_EXTREMAL, Distance, Later, Report

logger = logging.getLogger(__name__)


def verify(
    problem: Problem,
    candidate: Any,
    states: Any = None,
    *,
    times: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    costates: Any = None,
    p0: float = -1.0,
    psi: Any = None,
    held: str = "after",
    time_limit: float | None = None,
) -> Report:
    """Check Theorem 1 on a candidate, trusting nothing but its controls, states and times.

    Args:
        problem: the problem that the candidate is meant to solve.
        candidate: a `Solution`, an array of controls (K, m), or the path of a file.
        states: (K+1, n), beside an array of controls. An unstable plant needs them.
        times: (K+1,), beside an array of controls. They tell a final time that is free.
        tol: the relative residual up to which a condition holds.
        costates, p0, psi: multipliers to check in place of recovered ones; `costates` is (K+1, n).
        held: "before" if each row's control acts on the interval that ends at its time.
        time_limit: in seconds. Past it, a verdict that has been reached is kept, without the
            diagnosis of a failure.

    Returns:
        A `Report`, whether the candidate passes or not.

    Raises:
        InputError: if an argument cannot be read, or does not fit the problem.
        SolveError: the time limit passed before there was a verdict.
    """
    statement = equations_of(problem)
    tolerance = validate_tolerance(tol)
    deadline = deadline_after(time_limit)
    given = _to_candidate(problem, candidate, states, times, held)
    supplied = None
    if costates is not None:
        shape = len(given.controls) + 1, statement.n
        supplied = read_supplied(costates, p0, psi, shape, statement.boundary.set.size)
        if isinstance(candidate, Solution):
            supplied = supplied._replace(contacts=candidate.contacts)
    elif psi is not None or p0 != -1:
        raise InputError("p0 and psi are checked together with costates; give those too")
    with clock.limited(deadline, advice="Allow more time"):
        with log.phase(logger, "verifying") as phase, np.errstate(all="ignore"):
            assessment = assess(staged_model(statement), given, tolerance, supplied)
            report = _make_report(problem, given, held, supplied, tolerance, assessment)
            worst = assessment.certificate.worst_residual
            phase.outcome = f"{report.verdict}, {report.optimality}, largest residual {worst:.1e}"
        return finish_diagnosis(report) if deadline else report


def finish_diagnosis(report: Report) -> Report:
    """Return the report with all that it prints worked out now, while a time limit can stop that.

    Whatever the limit cuts off is left out, and a note says so.
    """
    try:
        report.to_dict()
        str(report)
    except clock.OutOfTime:
        fields = {
            name: value.otherwise if isinstance(value, Later) else value
            for name, value in vars(report).items()
        }
        note = "The time limit passed before the diagnosis was complete."
        fields.update(notes=(note, *fields["notes"]), _summary=())
        return Report(**fields)
    return report


def _to_candidate(
    problem: Problem, candidate: Any, states: Any, times: Any, held: str
) -> Candidate:
    """Return a `Candidate` from the arguments of `verify`: a solution, a file's path, or arrays."""
    if held not in ("after", "before"):
        raise InputError(f"held: expected 'after' or 'before', got {held!r:.40}")
    if not isinstance(candidate, Solution | str | os.PathLike):
        return as_candidate(problem, candidate, states, times, held)
    if states is not None or times is not None:
        raise InputError(
            "states and times go with an array of controls; a solution or a file has its own"
        )
    if isinstance(candidate, Solution):
        wanted, given = Names(problem.states, problem.controls), Names.of(candidate)
        controls, states = candidate.controls, candidate.states
        if tuple(map(len, wanted)) == tuple(map(len, given)):  # Otherwise the shape is refused.
            columns = match_columns(wanted, given)
            controls, states = controls[:, columns.controls], states[:, columns.states]
        return as_candidate(problem, controls, states, candidate.times, held)
    return read_candidate(candidate, problem, held)


def _make_report(
    problem: Problem,
    candidate: Candidate,
    held: str,
    supplied: SuppliedMultipliers | None,
    tolerance: float,
    assessment: Assessment,
) -> Report:
    """Return the `Report` of a decision, in the user's own variables and sign of the objective.

    The other arguments are what was decided on. The diagnosis keeps them for the fields that are
    computed when they are first read.
    """
    statement = equations_of(problem)
    certificate, schedule, samples, trajectory, relaxed = assessment
    split = _find_split(statement, certificate)
    try:
        minimised_cost = _find_true_cost(candidate, assessment)
    except clock.OutOfTime:  # The verdict has been reached, and is kept.
        minimised_cost = None
    cost = cost_gap = None
    if minimised_cost is not None:
        cost = statement.sign * minimised_cost + 0.0  # Adding 0.0 turns -0.0 into 0.0.
        cost_gap = _bound_cost_gap(relaxed or certificate, minimised_cost)
    seed = make_seed(certificate.multipliers) if certificate.multipliers else samples
    if split:
        seed = split.project(seed)
    judged = JudgedCandidate(
        problem,
        candidate,
        held,
        tolerance,
        certificate.passed,
        certificate.worst_residual,
        frozenset(certificate.failing if certificate.multipliers else ()),
        schedule,
        seed,
        cost,
        cost_gap,
    )
    remarks = [*certificate.notes, *collect_remarks(problem, assessment)]
    if candidate.provenance:
        remarks.append(candidate.provenance)
    diagnosis = Diagnosis(judged, supplied, tuple(remarks))
    if certificate.verdict == NOT_EXTREMAL and not (supplied or split):
        certificate = _name_furthest_control(certificate, diagnosis)
    return Report(
        certificate.verdict,
        certificate.cause,
        certificate.conditions,
        problem,
        samples.times,
        candidate.controls,
        samples.x[:, : statement.n],
        certificate.optimality,
        cost,
        cost_gap,
        multipliers_unique=certificate.multipliers_unique,
        nearest=Later(diagnosis.nearest),
        **_multiplier_fields(statement, certificate, split),
        **_diagnosis_fields(certificate, trajectory, diagnosis),
    )


def _find_split(statement: Equations, certificate: Certificate) -> SplitModel | None:
    """Return the split form of the problem's kinks, if the certificate's multipliers are for it."""
    model, multipliers = staged_model(statement), certificate.multipliers
    is_split = multipliers and multipliers.trajectory.model.equations is not statement
    return split_kinks(model) if is_split else None


def _find_true_cost(candidate: Candidate, assessment: Assessment) -> float | None:
    """Return what the controls cost on the true plant, as a cost that is minimised.

    None means that the integration fails, or that the plant is too unstable to tell. States that
    had to be simulated are trusted if they make an extremal, or if their estimated error is small.
    """
    trajectory = assessment.trajectory
    if not trajectory:
        return None
    in_doubt = candidate.states is None and assessment.certificate.verdict != EXTREMAL
    if in_doubt and simulation_error(trajectory) > MAX_SIMULATION_ERROR:
        return None
    return true_cost(trajectory)


def _bound_cost_gap(certificate: Certificate, minimised_cost: float) -> float | None:
    """Return a bound on |cost - optimal cost| for a feasible candidate of a convex problem."""
    multipliers = certificate.multipliers
    if not multipliers or certificate.verdict == INFEASIBLE:
        return None
    if not is_convex(multipliers.trajectory.model.equations):
        return None
    try:
        bound = dual_bound(multipliers, certificate.step, certificate.passed)
    except clock.OutOfTime:  # The verdict has been reached, and is kept.
        return None
    return bound.distance_to(minimised_cost) if bound else None


def _name_furthest_control(certificate: Certificate, diagnosis: Diagnosis) -> Certificate:
    """Return the certificate with a failed averaged gradient blamed on the control furthest off.

    One wrong control spoils the gradient everywhere, so the largest residual may be elsewhere. The
    errors are measured from the extremal that shooting finds. Without one, nothing changes.
    """
    multipliers = certificate.multipliers
    if not multipliers:
        return certificate
    conditions = check_multipliers(multipliers)
    is_blamed_on_margin = any(
        certificate.conditions[name] != conditions[name] for name in conditions
    )
    if conditions["averaged_gradient"].holds or is_blamed_on_margin:
        return certificate
    try:
        extremal = diagnosis.unchecked_extremal
    except clock.OutOfTime:  # The verdict has been reached, and is kept.
        return certificate
    controls = multipliers.trajectory.u
    if not extremal or len(extremal.controls) != len(controls):
        return certificate
    condition = averaged_gradient(multipliers, extremal.errors(controls))
    conditions = certificate.conditions | {"averaged_gradient": condition}
    return replace(certificate, cause=condition.cause, conditions=conditions)


def _multiplier_fields(
    statement: Equations, certificate: Certificate, split: SplitModel | None
) -> dict[str, Any]:
    """Return the fields of a `Report` that come from the multipliers: none, if there are none.

    The states, controls and end conditions that the staged problem adds are left out.
    """
    multipliers = certificate.multipliers
    if not multipliers:
        return {}
    descent = None
    if certificate.descent:
        x_change, u_change = certificate.descent
        descent = np.hstack([x_change[:-1, : statement.n], u_change[:, : statement.m]])
    projected_steps, _ = projected_gradient(multipliers)
    on_points = split.project_points(multipliers.on_points) if split else multipliers.on_points
    return {
        "p0": multipliers.p0,
        "psi": multipliers.psi[multipliers.trajectory.staged.ends.internal_count :],
        "costates": multipliers.costates,
        "contacts": list_contacts(statement, on_points),
        "averaged_gradient": multipliers.gradient_over_holds[:, : statement.m],
        "residuals": np.abs(projected_steps[:, : statement.m]),
        "descent": descent,
    }


def _diagnosis_fields(
    certificate: Certificate, trajectory: CandidateTrajectory | None, diagnosis: Diagnosis
) -> dict[str, Any]:
    """Return a `Report`'s `distance`, `passes_at` and `notes`, and its summary if it fails.

    A candidate that would pass at the default tolerance is so near its extremal that the check's
    own estimates give the first two. For any other, they are left until they are read.
    """
    fields: dict[str, Any] = {
        "distance": Later(diagnosis.distance),
        "passes_at": Later(diagnosis.passes_at),
        "notes": diagnosis.remarks,
    }
    if not certificate.passed:
        return fields | {
            "notes": Later(diagnosis.notes, diagnosis.remarks),
            "_summary": Later(diagnosis.summary),
        }
    cost = diagnosis.judged.cost
    step = certificate.step
    if (
        step
        and trajectory
        and cost is not None
        and certificate.least_tolerance <= DEFAULT_TOLERANCE
    ):
        changes = np.abs(step.changes[1][:, : trajectory.model.m])
        k, j = worst_entry(changes)
        # The step starts from the cost along the given states, which their defects make inexact.
        sign = trajectory.model.equations.sign
        difference = cost - sign * trajectory.cost - sign * step.cost_change
        fields["distance"] = Distance(float(changes[k, j]), k, difference + 0.0)
        fields["passes_at"] = round_up_tolerance(certificate.least_tolerance)
    return fields
