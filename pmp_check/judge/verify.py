"""`verify`: judge controls from anywhere."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from transcribe.errors import InputError
from transcribe.formats.candidates import as_candidate, read_candidate
from transcribe.model.candidate import Candidate
from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations
from transcribe.model.values import positive
from transcribe.numerics import Array, finite
from transcribe.solution import Solution
from transcribe.stages.contacts import contacts
from transcribe.stages.plant import plant_of

from ..optimality.convexity import is_convex, is_hamiltonian_concave
from ..optimality.cost_gap import cost_gap
from ..report import EXTREMAL, INFEASIBLE, Report
from ..theorem.conditions import ascent
from ..theorem.degeneracy import submersive
from ..theorem.supplied import supplied
from .claims import amplified, is_material
from .readings import Examined, examine

TOLERANCE = 1e-6
# A state that moves this many times its estimated unit has run away.
RUNAWAY = 1e6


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
        examined = examine(plant_of(stated), judged, tolerance, given)
        trajectory, finding, gap = examined.trajectory, examined.finding, None
        if (
            trajectory
            and finding.verdict != INFEASIBLE
            and finding.multipliers
            and is_convex(stated)
        ):
            gap = cost_gap(
                finding.multipliers,
                finding.worst if finding.verdict == EXTREMAL else np.inf,
                finding.gain,
            )
        if (
            trajectory
            and gap
            and finding.verdict == EXTREMAL
            and is_material(trajectory, gap.distance - gap.doubt, tolerance)
        ):
            examined = examined._replace(finding=amplified(finding, gap.distance))
        return replace(_report(problem, judged, examined), cost_gap=sum(gap) if gap else None)


def relative_tolerance(tol: Any) -> float:
    tolerance = positive(tol, "tolerance")
    if tolerance >= 1:
        raise InputError(
            f"tolerance: it is relative, so {tolerance:g} would pass anything; use less than 1"
        )
    return tolerance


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
    return (
        read_candidate(candidate, problem, held)
        if whole
        else as_candidate(problem, candidate, states, times, held)
    )


def _report(problem: Problem, candidate: Candidate, examined: Examined) -> Report:
    finding, times, states, trajectory = examined
    stated, multipliers = equations(problem), finding.multipliers
    known = trajectory is not None and np.isfinite(trajectory.cost)
    report = Report(
        finding.verdict,
        finding.cause,
        finding.conditions,
        problem,
        times,
        candidate.controls,
        states[:, : stated.n],
        finding.optimality,
        stated.sign * trajectory.cost + 0.0 if trajectory and known else None,
        multipliers_unique=finding.unique,
        notes=(*finding.notes, *_notes(problem, examined)),
    )
    if candidate.reading:
        report = replace(report, notes=(*report.notes, candidate.reading))
    if multipliers is None:
        return report
    return replace(
        report,
        p0=multipliers.p0,
        psi=multipliers.psi[multipliers.trajectory.stages.ends.added :],
        costates=multipliers.costates,
        contacts=contacts(stated, multipliers.pushes),
        averaged_gradient=multipliers.gradient_over_holds,
        residuals=np.abs(ascent(multipliers)[0][:, : stated.m]),
        descent=finding.descent
        and np.hstack([finding.descent[0][:-1, : stated.n], finding.descent[1][:, : stated.m]]),
    )


def _notes(problem: Problem, examined: Examined) -> list[str]:
    stated, finding, notes = equations(problem), examined.finding, []
    tolerance = finding.conditions["dynamics"].tolerance
    if finding.verdict == EXTREMAL and is_hamiltonian_concave(stated):
        notes.append(
            "H is concave in u, so each u(kT) also maximises the averaged Hamiltonian over Ω."
        )
    if free := stated.boundary.unconstrained_start:
        values = ", ".join(f"{stated.states[i]} = {examined.states[0, i]:.6g}" for i in free[:8])
        notes.append(f"The problem leaves the start free, and this trajectory has {values}.")
    notes += _final_time_on_bound(stated, examined.times[-1], tolerance)
    notes += _empty_intervals(stated, examined.times, tolerance)
    notes += _runaway(stated, examined.states)
    if finding.verdict == EXTREMAL and tolerance > TOLERANCE:
        notes.append(f"All this holds only to the tolerance {tolerance:g}, and so does the cost.")
    if finding.unique is False:
        notes.append(
            "The multipliers are not unique: another right method may give other costates."
        )
    if examined.trajectory and not submersive(examined.trajectory, tolerance):
        notes.append(
            "g is not submersive at these ends, so Theorem 1 does not promise transversality."
        )
    if finding.verdict != EXTREMAL and (parts := stated.nonsmooth_parts()):
        notes.append(f"The problem is nonsmooth: it has {', '.join(parts[:5])}.")
    return notes + stated.advice()


def _final_time_on_bound(stated: Equations, final_time: float, tolerance: float) -> list[str]:
    bounds = zip(("min", "max"), stated.grid.span) if stated.grid.free else []
    return [
        f"The free final time is on its bound, {name} = {bound:.10g}."
        for name, bound in bounds
        if abs(final_time - bound) <= tolerance * final_time
    ]


def _empty_intervals(stated: Equations, times: Array, tolerance: float) -> list[str]:
    empty = np.flatnonzero(np.diff(times) <= tolerance * times[-1])
    if not stated.grid.free_sampling or not empty.size:
        return []
    places = ", ".join(f"{k} (t = {times[k]:.6g})" for k in empty[:8])
    return [f"These intervals are empty, so samples coincide: {places}."]


def _runaway(stated: Equations, states: Array) -> list[str]:
    moved = finite(np.abs(states[:, : stated.n] - states[0, : stated.n])).max(axis=0)
    far = np.flatnonzero(moved > RUNAWAY * plant_of(stated).units.state)
    if not far.size:
        return []
    names = ", ".join(f"{stated.states[i]} by {moved[i]:.3g}" for i in far[:8])
    return [f"The trajectory runs away, far beyond the sizes in the problem: it moves {names}."]
