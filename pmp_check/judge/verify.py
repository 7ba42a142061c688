"""`verify`: judge controls from anywhere."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from transcribe import clock
from transcribe.errors import InputError
from transcribe.formats.candidates import as_candidate, read_candidate
from transcribe.model.candidate import Candidate
from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations
from transcribe.solution import Solution
from transcribe.stages.contacts import contacts
from transcribe.stages.plant import plant_of

from ..deferred import Later
from ..diagnosis.case import Judged
from ..motion.replay import TRUSTED, replay_error, true_cost
from ..motion.trajectory import Trajectory
from ..optimality.nearest import seed_of
from ..report import EXTREMAL, NOT_EXTREMAL, Report
from ..theorem.conditions import ascent, averaged_gradient
from ..theorem.supplied import Supplied, supplied
from .decision import TOLERANCE, Decision, decide, least_power, relative_tolerance
from .finding import Finding
from .inquiry import Inquiry
from .readings import Examined
from .remarks import remarks_on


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
    given = None
    if costates is not None:
        given = supplied(
            costates, p0, psi, (len(judged.controls) + 1, stated.n), stated.boundary.set.size
        )
    elif psi is not None or p0 != -1:
        raise InputError("p0 and psi are checked together with costates; give those too")
    with np.errstate(all="ignore"):
        decision = decide(plant_of(stated), judged, tolerance, given)
        return _report(problem, judged, held, given, tolerance, decision)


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
    given: Supplied | None,
    tolerance: float,
    decision: Decision,
) -> Report:
    (finding, schedule, path, trajectory), stated = decision.examined, equations(problem)
    least = _cost(candidate, decision.examined, tolerance)
    cost = None if least is None else stated.sign * least + 0.0
    gap = decision.gap.to(least) if decision.gap and least is not None else None
    seed = seed_of(finding.multipliers) if finding.multipliers else path
    judged = Judged(
        problem,
        candidate,
        held,
        tolerance,
        finding.passed,
        finding.worst,
        schedule,
        seed,
        cost,
        gap,
    )
    remarks = [*finding.notes, *remarks_on(problem, decision.examined)]
    if candidate.reading:
        remarks.append(candidate.reading)
    inquiry = Inquiry(judged, given, tuple(remarks))
    if finding.verdict == NOT_EXTREMAL and not given:
        finding = _blamed(finding, inquiry)
    return Report(
        finding.verdict,
        finding.cause,
        finding.conditions,
        problem,
        path.times,
        candidate.controls,
        path.x[:, : stated.n],
        finding.optimality,
        cost,
        gap,
        multipliers_unique=finding.unique,
        nearest=Later(inquiry.nearest),
        **_of_multipliers(stated, finding),
        **_of_distance(finding, trajectory, inquiry),
    )


def _cost(candidate: Candidate, examined: Examined, tolerance: float) -> float | None:
    """What the controls cost on the true plant, as a cost that is minimised."""
    trajectory = examined.trajectory
    if not trajectory:
        return None
    is_replay = candidate.states is None and examined.finding.verdict != EXTREMAL
    if is_replay and replay_error(trajectory) > TRUSTED:
        return None
    return true_cost(trajectory, tolerance)


def _blamed(finding: Finding, inquiry: Inquiry) -> Finding:
    """One wrong control spoils the gradient everywhere. Name the one that is furthest off."""
    named, multipliers = finding.conditions["averaged_gradient"], finding.multipliers
    if named.holds or not multipliers:
        return finding
    try:
        extremal = inquiry.shot
    except clock.OutOfTime:  # The verdict has been reached, and is kept.
        return finding
    controls = multipliers.trajectory.u
    if not extremal or len(extremal.controls) != len(controls):
        return finding
    condition = averaged_gradient(multipliers, named.tolerance, extremal.errors(controls))
    conditions = finding.conditions | {"averaged_gradient": condition}
    return replace(finding, cause=condition.cause, conditions=conditions)


def _of_multipliers(stated: Equations, finding: Finding) -> dict[str, Any]:
    if not (multipliers := finding.multipliers):
        return {}
    descent = None
    if finding.descent:
        states, controls = finding.descent
        descent = np.hstack([states[:-1, : stated.n], controls[:, : stated.m]])
    return {
        "p0": multipliers.p0,
        "psi": multipliers.psi[multipliers.trajectory.stages.ends.added :],
        "costates": multipliers.costates,
        "contacts": contacts(stated, multipliers.pushes),
        "averaged_gradient": multipliers.gradient_over_holds,
        "residuals": np.abs(ascent(multipliers)[0][:, : stated.m]),
        "descent": descent,
    }


def _of_distance(
    finding: Finding, trajectory: Trajectory | None, inquiry: Inquiry
) -> dict[str, Any]:
    """A candidate that passes is so near its extremal that the check's own Newton step tells the
    distance. For any other, all this is left until it is read."""
    found: dict[str, Any] = {
        "distance": Later(inquiry.distance),
        "passes_at": Later(inquiry.passes_at),
        "notes": inquiry.remarks,
    }
    if not finding.passed:
        return found | {"notes": Later(inquiry.notes), "_opening": Later(inquiry.opening)}
    cost = inquiry.judged.cost
    if finding.step and trajectory and cost is not None and finding.needs <= TOLERANCE:
        unfollowed = cost - trajectory.plant.equations.sign * trajectory.cost
        found["distance"] = finding.step._replace(cost=unfollowed + (finding.step.cost or 0.0))
        found["passes_at"] = least_power(finding.needs)
    return found
