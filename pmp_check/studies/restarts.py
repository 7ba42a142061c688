"""Verify a direct solution, and improve it where the report shows a way.

A solution that narrowly fails is refined by Newton steps. From a saddle, the solver restarts along
a direction of negative curvature. Where the solution may be a mere stationary point, other starts
are tried.
"""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import transcribe
from transcribe import clock, log
from transcribe.errors import SolveError
from transcribe.model.equations import default_guess
from transcribe.model.problem import Problem, equations_of
from transcribe.solution import Solution

from ..report import (
    EXTREMAL,
    GLOBAL,
    INCONCLUSIVE,
    INFEASIBLE,
    NOT_EXTREMAL,
    SADDLE,
    UNKNOWN,
    Report,
)
from ..verification import verify

logger = logging.getLogger(__name__)

# A restart may end on another saddle. This many in a row are left.
MAX_SADDLE_RESTARTS = 5
# How far from a saddle a restart begins, in nominal values. The long step is tried first.
SADDLE_STEP_LENGTHS = (0.3, 0.02)
# Costs that differ by less than this fraction of themselves are equal.
EQUAL_OBJECTIVE_RTOL = 1e-10
# The most random starts that are tried where a solution may be a mere stationary point.
EXPLORATION_STARTS = 5
# Controls this close to the default guess, relative to it, have not moved.
UNMOVED_CONTROL_RTOL = 1e-9


class VerifiedSolution(NamedTuple):
    """A solution, the report on it, and notes for the user on how it was reached."""

    solution: Solution
    report: Report
    notes: list[str]


def verify_and_improve(
    problem: Problem, solution: Solution, tol: float, explore: bool = False
) -> VerifiedSolution:
    """Return `solution` with its report, or a better solution to which that report leads.

    With `explore`, other starts are tried where nothing shows that it is an optimum. Once there is
    a verdict, the time limit only ends the search for a better solution, and raises no error.
    """
    current = VerifiedSolution(solution, verify(problem, solution, tol=tol), [])
    try:
        refined = _refine_if_failed(problem, current, tol)
        current = _escape_saddles(problem, refined, tol)
        if explore and (reason := _reason_to_explore(problem, current)):
            explored = _try_other_starts(problem, current, reason, tol)
            current = _escape_saddles(problem, explored, tol)
    except clock.OutOfTime:
        current.notes.append("The time limit ended the search for a better solution.")
    return current


def solve_or_none(solver: Callable[..., Solution], *arguments: Any) -> Solution | None:
    """Return `solver(*arguments)`, or None if it raises a `SolveError`."""
    with contextlib.suppress(SolveError):
        return solver(*arguments)
    return None


def is_better(problem: Problem, a: Solution, b: Solution) -> bool:
    """Return whether the objective of `a` beats that of `b` by more than rounding."""
    improvement = equations_of(problem).sign * (b.cost - a.cost)
    return improvement > EQUAL_OBJECTIVE_RTOL * max(abs(a.cost), abs(b.cost))


def _refine_if_failed(problem: Problem, current: VerifiedSolution, tol: float) -> VerifiedSolution:
    """Return the exact extremal near a solution that fails the check, or else `current` itself.

    The checker's scales come from the solution, and may be finer than the solver's nominal values.
    The search for the nearest extremal takes its Newton steps at those scales. Its result is used
    only if it is verified as an extremal, and still counts as the direct method's.
    """
    report = current.report
    all_hold = all(condition.holds for condition in report.conditions.values())
    # Inconclusive with small residuals: the problem amplifies them into a large forward error.
    is_amplified = report.verdict == INCONCLUSIVE and all_hold and report.p0 is not None
    if report.verdict not in (NOT_EXTREMAL, INFEASIBLE) and not is_amplified:
        return current
    log.note(logger, "the direct solution fails the check, so the extremal near it is sought")
    nearest = report.nearest
    if not nearest:
        return current
    nearest_report = verify(problem, nearest, tol=tol)
    if nearest_report.verdict != EXTREMAL:
        return current
    note = "The direct solution narrowly failed the check, and was refined by further Newton steps."
    refined = replace(nearest, method="direct", seeded=False, stats=current.solution.stats)
    return VerifiedSolution(refined, nearest_report, [*current.notes, note])


def _escape_saddles(problem: Problem, current: VerifiedSolution, tol: float) -> VerifiedSolution:
    """Restart while the solution is a saddle and a restart improves it, and return the last."""
    for _ in range(MAX_SADDLE_RESTARTS):
        if current.report.optimality != SADDLE:
            break
        better = _restart_from_saddle(problem, current)
        if not better:
            break
        note = (
            f"The direct method first stopped on a saddle, of cost {current.solution.cost:.12g}, "
            "and was restarted along the direction found."
        )
        current = VerifiedSolution(better, verify(problem, better, tol=tol), [*current.notes, note])
    return current


def _restart_from_saddle(problem: Problem, current: VerifiedSolution) -> Solution | None:
    """Return a better solution than a saddle, or None if no restart finds one.

    The solver restarts from both sides of the saddle, along the report's direction of negative
    curvature, and the better result is kept. A shorter step is tried only if neither improves.
    """
    log.note(logger, "the solution is a saddle, so the solver restarts along its descent direction")
    saddle = best = current.solution
    descent = current.report.descent
    assert descent is not None
    state_direction, control_direction = np.split(descent, [len(problem.states)], axis=1)
    # The direction has a row for each interval, and none for the final state.
    state_direction = np.vstack([state_direction, state_direction[-1]])
    for length in SADDLE_STEP_LENGTHS:
        for step in (length, -length):
            guess = replace(
                saddle,
                states=saddle.states + step * state_direction,
                controls=saddle.controls + step * control_direction,
            )
            found = solve_or_none(transcribe.solve, problem, guess)
            if found and is_better(problem, found, best):
                best = found
        if best is not saddle:
            return best
    return None


def _reason_to_explore(problem: Problem, current: VerifiedSolution) -> str | None:
    """Return why the solution may be no optimum, as the start of a sentence, or None.

    Either the solver never left the default guess, or the second-order test could not decide.
    """
    solution, report = current.solution, current.report
    if report.optimality == GLOBAL:
        return None
    _, default_controls = default_guess(equations_of(problem), solution.times)
    if np.allclose(solution.controls, default_controls, rtol=UNMOVED_CONTROL_RTOL, atol=0):
        return "The direct method ended where it started"
    if report.verdict == EXTREMAL and report.optimality == UNKNOWN:
        return "The second-order test was degenerate"
    return None


def _try_other_starts(
    problem: Problem, current: VerifiedSolution, reason: str, tol: float
) -> VerifiedSolution:
    """Solve from several starts, and return the better of that result and `current`.

    An extremal is never given up for a cheaper solution that is none. A note, which begins with
    `reason`, tells the outcome.
    """
    from transcribe.solver.multistart import find_cheaper  # Shooting alone never loads the solver.

    log.note(logger, f"{reason}, so other starts are tried")
    tried = f"{reason}, at a cost of {current.solution.cost:.12g}, so other starts were tried."
    found = find_cheaper(problem, current.solution, EXPLORATION_STARTS)
    outcome = "None does better."
    if found and is_better(problem, found, current.solution):
        report = verify(problem, found, tol=tol)
        if report.verdict == EXTREMAL or current.report.verdict != EXTREMAL:
            return VerifiedSolution(found, report, [*current.notes, f"{tried} The best is shown."])
        outcome = f"One costs {found.cost:.12g}, but its verdict is {report.verdict}."
    return current._replace(notes=[*current.notes, f"{tried} {outcome}"])
