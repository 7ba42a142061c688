"""What the main job returns.

The two methods together: shooting that may be seeded, and the main job.
"""

import logging
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import transcribe
from transcribe import clock, log
from transcribe.formats.solution_file import solution_document
from transcribe.model.problem import Problem, equations
from transcribe.model.values import deadline
from transcribe.numerics import Array
from transcribe.parallel import Progress
from transcribe.solution import Solution

from ..decision import TOLERANCE, relative_tolerance
from ..report import ABNORMAL, Report
from ..shooting.solver import shoot_cold, shoot_from
from ..text_layout import TextLayout
from .comparison import Comparison, compare
from .free_times import worth_of_times
from .restarts import Settled, attempt, is_better, settled

logger = logging.getLogger(__name__)

# Free sampling times that are printed. The rest are in the solution.
SHOWN_TIMES = 40


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The direct solution with its report and its cross-check.

    `shooting` and `comparison` are None where shooting did not converge. `optima` holds the costs
    of the distinct local optima that several starts found, best first. `even_cost` is the cost on
    even sampling, where the sampling times are free and even ones have a solution.
    """

    direct: Solution
    report: Report
    shooting: Solution | None
    comparison: Comparison | None
    optima: tuple[float, ...]
    notes: tuple[str, ...]
    even_cost: float | None = None

    @property
    def passed(self) -> bool:
        return self.report.passed and (self.comparison is None or self.comparison.agree)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        return {
            "direct": solution_document(self.direct),
            "report": self.report.to_dict(),
            "shooting": None if self.shooting is None else solution_document(self.shooting),
            "comparison": None if self.comparison is None else self.comparison.to_dict(),
            "optima": list(self.optima),
            "even_cost": self.even_cost,
            "notes": list(self.notes),
        }

    def _sheets(self) -> list[TextLayout]:
        facts, notes = [], list(self.notes)
        if self.shooting and self.comparison is not None:
            start = (
                "seeded from the direct solution" if self.shooting.seeded else "from a cold start"
            )
            compared = self.comparison._layout()
            facts = [("shooting", f"cost {self.shooting.cost:.12g}, {start}"), *compared.facts]
            notes += compared.sentences
        report = self.report._layout()
        heading = describe(self.direct, self.optima)
        return [
            report._replace(facts=[*heading, *report.facts, *beside_even(self.even_cost)]),
            TextLayout(facts, (), (), notes),
        ]

    def __repr__(self) -> str:
        return "\n\n".join(sheet.text() for sheet in self._sheets())

    def _repr_html_(self) -> str:
        return "".join(sheet.html() for sheet in self._sheets())


def describe(solution: Solution, optima: tuple[float, ...]) -> list[tuple[str, str]]:
    """The facts that head a result: what was solved, and the optima that several starts found."""
    problem = solution.problem
    period = f" of {problem.period:.6g}" if problem and problem.period else ""
    title = f"{problem.name}, " if problem and problem.name else ""
    grid = f"{len(solution.controls)} intervals{period} until t = {solution.final_time:.11g}"
    facts = [("problem", title + grid)]
    if problem and equations(problem).grid.free_sampling:
        facts.append(("sampling times", _listed(solution.times[:-1])))
    if optima:
        facts.append(("local optima", ", ".join(f"{cost:.10g}" for cost in optima)))
    return facts


def beside_even(cost: float | None) -> list[tuple[str, str]]:
    """The fact that follows the cost of free sampling times."""
    return [] if cost is None else [("even sampling", f"cost {cost:.12g}")]


def _listed(times: Array) -> str:
    more = f", and {len(times) - SHOWN_TIMES} more" if len(times) > SHOWN_TIMES else ""
    return ", ".join(f"{time:.7g}" for time in times[:SHOWN_TIMES]) + more


def shoot(
    problem: Problem, guess: Solution | None = None, *, time_limit: float | None = None
) -> Solution:
    """Solve the equations of Theorem 1 for a normal extremal, which need not be the best one.

    It starts cold, or from `guess`. Only where a cold start fails is the direct solution taken as
    the start, and then the solution's `seeded` is true.

    Raises:
        SolveError: it did not converge. `InfeasibleError` where the target cannot be reached.
    """
    with clock.limited(deadline(time_limit)), log.statistics() as statistics:
        if guess is not None:
            found = shoot_from(problem, guess)
        else:
            found = attempt(shoot_cold, problem) or shoot_from(problem, transcribe.solve(problem))
    return replace(found, stats=statistics.as_dict())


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
    log.note(logger, "shooting found another extremal than the direct method")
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
