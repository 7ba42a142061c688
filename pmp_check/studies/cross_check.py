"""The two methods together: shooting that may be seeded, and the main job."""

from concurrent.futures import Executor
from dataclasses import replace

import transcribe
from transcribe import clock
from transcribe.model.problem import Problem, equations
from transcribe.model.values import deadline
from transcribe.parallel import Progress
from transcribe.solution import Solution

from ..judge.decision import TOLERANCE, relative_tolerance
from ..report import ABNORMAL
from ..shooting.solver import shoot_cold, shoot_from
from .comparison import compare
from .free_times import worth_of_times
from .run_result import Run
from .settling import Settled, attempt, is_better, settled


def shoot(
    problem: Problem, guess: Solution | None = None, *, time_limit: float | None = None
) -> Solution:
    """Solve the equations of Theorem 1 for a normal extremal, which need not be the best one.

    It starts cold, or from `guess`. Only where a cold start fails is the direct solution taken as
    the start, and then the solution's `seeded` is true.

    Raises:
        SolveError: it did not converge. `InfeasibleError` where the target cannot be reached.
    """
    with clock.limited(deadline(time_limit)):
        clock.stage("shooting")
        if guess is not None:
            return shoot_from(problem, guess)
        return attempt(shoot_cold, problem) or shoot_from(problem, transcribe.solve(problem))


def run(
    problem: Problem,
    *,
    tol: float = TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Run:
    """The main job: solve the NLP, verify Theorem 1, solve again by shooting, and compare.

    It leaves a saddle along the direction that the checker finds. Where shooting lands on another
    extremal, it gives both costs and cross-checks the better one. Past `time_limit`, in seconds, a
    verdict that has been reached is kept without the cross-check. The other arguments are those of
    `transcribe.local_optima`.
    """
    tol, optima = relative_tolerance(tol), []
    with clock.limited(deadline(time_limit)):
        if starts != 1:
            optima = transcribe.local_optima(
                problem, starts=starts, seed=seed, executor=executor, progress=progress
            )
        first = optima[0] if optima else transcribe.solve(problem)
        now = settled(problem, first, tol, explore=starts == 1)
        costs = tuple(optimum.cost for optimum in optima)
        try:
            result = _cross_checked(problem, now, costs, tol)
        except clock.OutOfTime:
            result = _unchecked(now, costs, "The time limit has passed: no cross-check.")
        even_cost, notes = worth_of_times(result.direct, starts, seed, executor)
    return replace(result, even_cost=even_cost, notes=(*result.notes, *notes))


def _cross_checked(problem: Problem, now: Settled, costs: tuple[float, ...], tol: float) -> Run:
    if now.report.verdict == ABNORMAL:
        why = "Shooting seeks extremals with p0 = -1, so it has none to converge to here."
        return _unchecked(now, costs, why)
    clock.stage("shooting")
    slack = not now.solution.contacts and (equations(problem).holds == 1).all()
    shot = attempt(shoot_cold, problem, slack)
    if shot and not compare(now.solution, shot, tol=tol):
        now = _with_the_better(problem, now, shot, tol)
        shot = shot if compare(now.solution, shot, tol=tol) else None
    shot = shot or attempt(shoot_from, problem, now.solution)
    if shot is None:
        why = "Shooting did not converge, even from the direct solution: no cross-check."
        return _unchecked(now, costs, why)
    direct, shot = (
        replace(each, multipliers_unique=now.report.multipliers_unique)
        for each in (now.solution, shot)
    )
    return Run(direct, now.report, shot, compare(direct, shot, tol=tol), costs, tuple(now.notes))


def _with_the_better(problem: Problem, now: Settled, shot: Solution, tol: float) -> Settled:
    notes = [
        *now.notes,
        f"From a cold start, shooting found another extremal, of cost {shot.cost:.12g} against the "
        f"direct method's {now.solution.cost:.12g}. The better one is cross-checked.",
    ]
    if is_better(problem, shot, now.solution):
        again = attempt(transcribe.solve, problem, shot)
        if again and is_better(problem, again, now.solution):
            better = settled(problem, again, tol)
            return better._replace(notes=notes + better.notes)
    return now._replace(notes=notes)


def _unchecked(now: Settled, costs: tuple[float, ...], why: str) -> Run:
    direct = replace(now.solution, multipliers_unique=now.report.multipliers_unique)
    return Run(direct, now.report, None, None, costs, (*now.notes, why))
