"""The two methods together: shooting that may be seeded, and the main job."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import transcribe
from transcribe.errors import SolveError
from transcribe.formats.solution_file import solution_document
from transcribe.model.problem import Problem, equations
from transcribe.parallel import Progress
from transcribe.solution import Solution

from ..judge.verify import TOLERANCE, verify
from ..report import ABNORMAL, SADDLE, Report
from ..sheet import Sheet
from ..shooting.solver import shoot_cold, shoot_from
from .comparison import Comparison, compare

# How many saddles in a row are left, and how far along the direction found, in units.
RESTARTS = 5
STRIDES = (0.3, -0.3, 0.02, -0.02)
# Costs that differ by less than this share of themselves are equal.
TIE = 1e-10


def shoot(problem: Problem, guess: Solution | None = None) -> Solution:
    """Solve the equations of Theorem 1 for a normal extremal, which need not be the best one.

    It starts cold, or from `guess`. Only where a cold start fails is the direct solution taken as
    the start, and then the solution's `seeded` is true.

    Raises:
        SolveError: it did not converge. `InfeasibleError` where the target cannot be reached.
    """
    if guess is not None:
        return shoot_from(problem, guess)
    return _attempt(shoot_cold, problem) or shoot_from(problem, transcribe.solve(problem))


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The direct solution with its report and its cross-check.

    `shooting` and `comparison` are None where shooting did not converge. `optima` holds the costs
    of the distinct local optima that several starts found, best first.
    """

    direct: Solution
    report: Report
    shooting: Solution | None
    comparison: Comparison | None
    optima: tuple[float, ...]
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return self.report.passed and (self.comparison is None or self.comparison.agree)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        return {
            "direct": solution_document(self.direct),
            "report": self.report.to_dict(),
            "shooting": self.shooting and solution_document(self.shooting),
            "comparison": None if self.comparison is None else self.comparison.to_dict(),
            "optima": list(self.optima),
            "notes": list(self.notes),
        }

    def _sheets(self) -> list[Sheet]:
        facts, notes = [], list(self.notes)
        if self.shooting and self.comparison is not None:
            start = (
                "seeded from the direct solution" if self.shooting.seeded else "from a cold start"
            )
            compared = self.comparison._sheet()
            facts = [("shooting", f"cost {self.shooting.cost:.12g}, {start}"), *compared.facts]
            notes += compared.sentences
        report = self.report._sheet()
        return [
            report._replace(facts=[*describe(self.direct, self.optima), *report.facts]),
            Sheet(facts, (), (), notes),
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
    facts = [
        (
            "problem",
            f"{title}{len(solution.controls)} intervals{period} until t = "
            f"{solution.final_time:.11g}",
        )
    ]
    return facts + [("local optima", ", ".join(f"{cost:.10g}" for cost in optima))] * bool(optima)


def run(
    problem: Problem,
    *,
    tol: float = TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Run:
    """The main job: solve the NLP, verify Theorem 1, solve again by shooting, and compare.

    It leaves a saddle along the direction that the checker finds. Where shooting lands on another
    extremal, it gives both costs and cross-checks the better one. The other arguments are those of
    `transcribe.local_optima`.
    """
    optima = []
    if starts != 1:
        optima = transcribe.local_optima(
            problem, starts=starts, seed=seed, executor=executor, progress=progress
        )
    direct, report, notes = settled(
        problem, optima[0] if optima else transcribe.solve(problem), tol
    )
    costs = tuple(optimum.cost for optimum in optima)
    if report.verdict == ABNORMAL:
        notes.append("Shooting seeks extremals with p0 = -1, so it has none to converge to here.")
        return Run(direct, report, None, None, costs, tuple(notes))
    shot = _attempt(shoot_cold, problem)
    if shot and not compare(direct, shot, tol=tol):
        notes.append(
            f"From a cold start, shooting found another extremal, of cost {shot.cost:.12g} against "
            f"the direct method's {direct.cost:.12g}. The better one is cross-checked."
        )
        again = (
            _attempt(transcribe.solve, problem, shot) if _better(problem, shot, direct) else None
        )
        if again and _better(problem, again, direct):
            direct, report, more = settled(problem, again, tol)
            notes += more
        shot = shot if compare(direct, shot, tol=tol) else None
    direct = replace(direct, multipliers_unique=report.multipliers_unique)
    if not (shot := shot or _attempt(shoot_from, problem, direct)):
        notes.append("Shooting did not converge, even from the direct solution: no cross-check.")
        return Run(direct, report, None, None, costs, tuple(notes))
    shot = replace(shot, multipliers_unique=report.multipliers_unique)
    return Run(direct, report, shot, compare(direct, shot, tol=tol), costs, tuple(notes))


def _attempt(solver: Callable[..., Solution], *arguments: Any) -> Solution | None:
    try:
        return solver(*arguments)
    except SolveError:
        return None


def settled(problem: Problem, solution: Solution, tol: float) -> tuple[Solution, Report, list[str]]:
    """`solution` with its report, or, if it is a saddle, what lies downhill from it."""
    report, notes = verify(problem, solution, tol=tol), []
    for _ in range(RESTARTS):
        if report.optimality != SADDLE or not (lower := _downhill(problem, solution, report)):
            break
        notes.append(
            f"The direct method first stopped on a saddle, of cost {solution.cost:.12g}, and was "
            "restarted along the direction found."
        )
        solution, report = lower, verify(problem, lower, tol=tol)
    return solution, report, notes


def _downhill(problem: Problem, saddle: Solution, report: Report) -> Solution | None:
    assert report.descent is not None
    states, controls = np.split(report.descent, [len(problem.states)], axis=1)
    states, best = np.vstack([states, states[-1]]), saddle
    for stride in STRIDES:
        start = replace(
            saddle,
            states=saddle.states + stride * states,
            controls=saddle.controls + stride * controls,
        )
        if (found := _attempt(transcribe.solve, problem, start)) and _better(problem, found, best):
            best = found
        if stride < 0 and best is not saddle:
            return best
    return None


def _better(problem: Problem, a: Solution, b: Solution) -> bool:
    return equations(problem).sign * (b.cost - a.cost) > TIE * max(abs(a.cost), abs(b.cost))
