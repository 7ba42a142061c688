"""Verify a direct solution, and leave it where the check shows that it is not the end."""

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
from transcribe.model.problem import Problem, equations
from transcribe.solution import Solution
from transcribe.staged.model import staged_model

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

# How many saddles in a row are left, and how far along the direction found, in units.
RESTARTS = 5
STRIDES = (0.3, 0.02)
# Costs that differ by less than this share of themselves are equal.
TIE = 1e-10
# Nor is another start better by less than this share of the cost's unit, which near zero is all
# that can be asked.
SAME_COST = 1e-8
# The starts that are tried where an answer may be a mere stationary point.
OTHER_STARTS = 6
# Controls this close to the default start, relative to it, have not moved.
UNMOVED = 1e-9


class Settled(NamedTuple):
    solution: Solution
    report: Report
    notes: list[str]


def settled(problem: Problem, solution: Solution, tol: float, explore: bool = False) -> Settled:
    """`solution` with its report, or a better one to which that report points.

    With `explore`, other starts are tried where nothing shows that it is an optimum. Once there is
    a verdict, the time limit only ends the search for a better one.
    """
    now = Settled(solution, verify(problem, solution, tol=tol), [])
    try:
        now = _past_saddles(problem, _mended(problem, now, tol), tol)
        if explore and (doubt := _doubt(problem, now)):
            now = _past_saddles(problem, _from_other_starts(problem, now, doubt, tol), tol)
    except clock.OutOfTime:
        now.notes.append("The time limit ended the search for a better solution.")
    return now


def attempt(solver: Callable[..., Solution], *arguments: Any) -> Solution | None:
    with contextlib.suppress(SolveError):
        return solver(*arguments)
    return None


def is_better(problem: Problem, a: Solution, b: Solution, noise: float = 0.0) -> bool:
    gain = equations(problem).sign * (b.cost - a.cost)
    return gain > noise + TIE * max(abs(a.cost), abs(b.cost))


def _mended(problem: Problem, now: Settled, tol: float) -> Settled:
    """The checker measures in the solution's own sizes, which may be finer than the solver's units.
    Shooting takes its Newton steps in those sizes."""
    holds = all(condition.holds for condition in now.report.conditions.values())
    is_amplified = now.report.verdict == INCONCLUSIVE and holds and now.report.p0 is not None
    if now.report.verdict not in (NOT_EXTREMAL, INFEASIBLE) and not is_amplified:
        return now
    log.note(logger, "the direct solution fails the check, so the extremal near it is sought")
    if not (shot := now.report.nearest):
        return now
    report = verify(problem, shot, tol=tol)
    if report.verdict != EXTREMAL:
        return now
    note = "The direct solution narrowly failed the check, and was mended by further Newton steps."
    refined = replace(shot, method="direct", seeded=False, stats=now.solution.stats)
    return Settled(refined, report, [*now.notes, note])


def _past_saddles(problem: Problem, now: Settled, tol: float) -> Settled:
    for _ in range(RESTARTS):
        if now.report.optimality != SADDLE or not (lower := _downhill(problem, now)):
            break
        note = (
            f"The direct method first stopped on a saddle, of cost {now.solution.cost:.12g}, and "
            "was restarted along the direction found."
        )
        now = Settled(lower, verify(problem, lower, tol=tol), [*now.notes, note])
    return now


def _downhill(problem: Problem, now: Settled) -> Solution | None:
    log.note(logger, "the solution is a saddle, so the solver restarts along its descent direction")
    saddle = best = now.solution
    assert now.report.descent is not None
    states, controls = np.split(now.report.descent, [len(problem.states)], axis=1)
    states = np.vstack([states, states[-1]])
    for stride in STRIDES:
        for step in (stride, -stride):
            moved = {
                "states": saddle.states + step * states,
                "controls": saddle.controls + step * controls,
            }
            found = attempt(transcribe.solve, problem, replace(saddle, **moved))
            if found and is_better(problem, found, best):
                best = found
        if best is not saddle:
            return best
    return None


def _doubt(problem: Problem, now: Settled) -> str | None:
    """Why this may be no optimum, though nothing shows that it is not."""
    if now.report.optimality == GLOBAL:
        return None
    start = default_guess(equations(problem), now.solution.times)[1]
    if np.allclose(now.solution.controls, start, rtol=UNMOVED, atol=0):
        return "The direct method ended where it started"
    if now.report.verdict == EXTREMAL and now.report.optimality == UNKNOWN:
        return "The second-order test was degenerate"
    return None


def _from_other_starts(problem: Problem, now: Settled, doubt: str, tol: float) -> Settled:
    log.note(logger, f"{doubt}, so other starts are tried")
    tried = f"{doubt}, at a cost of {now.solution.cost:.12g}, so other starts were tried."
    found = attempt(lambda: transcribe.solve(problem, starts=OTHER_STARTS))
    noise = SAME_COST * staged_model(equations(problem)).user_nominals.cost
    if found and is_better(problem, found, now.solution, noise):
        report = verify(problem, found, tol=tol)
        if report.verdict == EXTREMAL or now.report.verdict != EXTREMAL:
            return Settled(found, report, [*now.notes, f"{tried} The best is shown."])
        outcome = f"One costs {found.cost:.12g}, but its verdict is {report.verdict}."
        return now._replace(notes=[*now.notes, f"{tried} {outcome}"])
    return now._replace(notes=[*now.notes, f"{tried} None does better."])
