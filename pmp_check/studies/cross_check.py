"""`run`, the main job, which checks the direct method against shooting; and `shoot` by itself."""

import logging
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import transcribe
from transcribe import clock, log
from transcribe.formats.solution_file import to_document
from transcribe.model.problem import Problem, equations_of
from transcribe.model.values import deadline_after
from transcribe.numerics import Array
from transcribe.parallel import Progress, notes_on_lost_tasks
from transcribe.solution import Solution
from transcribe.staged.model import Trajectory, staged_model

from ..decision import DEFAULT_TOLERANCE, validate_tolerance
from ..report import ABNORMAL, GLOBAL, INFEASIBLE, UNKNOWN, Report
from ..shooting.solver import shoot_cold, shoot_from
from ..text_layout import TextLayout
from ..verification import finish_diagnosis, verify
from .comparison import Comparison, compare, have_same_cost
from .free_times import compare_with_even_sampling
from .restarts import (
    EQUAL_OBJECTIVE_RTOL,
    VerifiedSolution,
    is_better,
    solve_or_none,
    verify_and_improve,
)

logger = logging.getLogger(__name__)

# A heading prints at most this many free sampling times. The rest are in the solution.
MAX_TIMES_IN_HEADING = 40
# Cold shooting may do this fraction of the direct method's work, or else this much for each
# hundred intervals.
COLD_WORK_FRACTION = 0.25
MIN_COLD_WORK = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The direct solution with its report and its cross-check. True in an `if` when it `passed`.

    Attributes:
        direct: the solution of the direct method.
        report: the check of Theorem 1 on it.
        shooting, comparison: the solution by shooting, and how the two compare. They are None where
            there was no cross-check, as when shooting did not converge. A note then says why.
        optima: the costs of the distinct local optima that several starts found, best first. It is
            empty for a single start.
        notes: sentences on restarts, other extremals and whatever was left undone.
        even_cost: the cost on even sampling, where the sampling times are free and even ones have a
            solution. Otherwise None.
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
        """Whether the report passed, and shooting agrees if there was a cross-check."""
        return self.report.passed and (self.comparison is None or self.comparison.agree)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """Return all the attributes as plain values, for JSON."""
        return {
            "direct": to_document(self.direct),
            "report": self.report.to_dict(),
            "shooting": None if self.shooting is None else to_document(self.shooting),
            "comparison": None if self.comparison is None else self.comparison.to_dict(),
            "optima": list(self.optima),
            "even_cost": self.even_cost,
            "notes": list(self.notes),
        }

    def _layouts(self) -> list[TextLayout]:
        """Return the two printed blocks: the report, and the cross-check with the notes."""
        shooting_facts = []
        notes = list(self.notes)
        if self.shooting and self.comparison is not None:
            seeded = self.shooting.seeded
            start = "seeded from the direct solution" if seeded else "from a cold start"
            comparison = self.comparison._layout()
            shooting_facts = [("shooting", f"cost {self.shooting.cost:.12g}, {start}")]
            shooting_facts += comparison.facts
            notes += comparison.sentences
        report = self.report._layout()
        heading = heading_facts(self.direct, self.optima)
        return [
            report._replace(facts=[*heading, *report.facts, *even_sampling_facts(self.even_cost)]),
            TextLayout(shooting_facts, (), (), notes),
        ]

    def __repr__(self) -> str:
        return "\n\n".join(layout.text() for layout in self._layouts())

    def _repr_html_(self) -> str:
        """Return the run as HTML, for a notebook."""
        return "".join(layout.html() for layout in self._layouts())


def run(
    problem: Problem,
    *,
    tol: float = DEFAULT_TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Run:
    """Solve by the direct method, verify Theorem 1, solve again by shooting, and compare.

    From a saddle, it restarts along the direction that the checker finds. Where shooting lands on
    another extremal, it gives both costs and cross-checks the better one. `tol` is the relative
    tolerance of the check and of the comparison. Past `time_limit`, in seconds, a verdict that has
    been reached is kept without the cross-check or the diagnosis. The other arguments are those of
    `transcribe.local_optima`.

    Raises:
        SolveError: the direct method found no solution, or time ran out before the first verdict.
    """
    tol = validate_tolerance(tol)
    optima = []
    with clock.limited(deadline_after(time_limit)):
        with clock.metered() as direct:
            if starts != 1:
                optima = transcribe.local_optima(
                    problem, starts=starts, seed=seed, executor=executor, progress=progress
                )
            solution = optima[0] if optima else transcribe.solve(problem)
        cold_budget = max(
            MIN_COLD_WORK * max(1, len(solution.controls) / 100), COLD_WORK_FRACTION * direct.work
        )
        verified = verify_and_improve(problem, solution, tol, explore=starts == 1)
        costs = tuple(optimum.cost for optimum in optima)
        try:
            result = _cross_check(problem, verified, costs, tol, cold_budget)
        except clock.OutOfTime:
            reason = "The time limit has passed: no cross-check."
            result = _without_cross_check(verified, costs, reason)
        even_cost, notes = compare_with_even_sampling(result.direct, starts, seed, executor)
        if time_limit is not None:
            result = replace(result, report=finish_diagnosis(result.report))
    notes = [*notes_on_lost_tasks(solution.stats), *result.notes, *notes]
    return replace(result, even_cost=even_cost, notes=tuple(notes))


def shoot(problem: Problem, guess: Any = None, *, time_limit: float | None = None) -> Solution:
    """Solve the equations of Theorem 1 for a normal extremal, which need not be the best one.

    It starts from `guess`, which is as for `transcribe.solve`, or else cold. Only where a cold
    start fails is the direct solution taken as the start. The solution's `seeded` is true unless it
    was found from a cold start. `time_limit` is in seconds.

    Raises:
        SolveError: it did not converge. `InfeasibleError` where the target cannot be reached.
    """
    with clock.limited(deadline_after(time_limit)), log.statistics() as statistics:
        if isinstance(guess, Mapping):
            problem, guess = problem.replace(guess=guess), None
        if guess is None:
            cold = solve_or_none(shoot_cold, problem)
            found = cold or shoot_from(problem, transcribe.solve(problem))
        else:
            found = shoot_from(problem, _as_seed(problem, guess))
    return replace(found, stats=statistics.as_dict())


def _as_seed(problem: Problem, guess: Any) -> Solution | Trajectory:
    """Return a solution itself, and an array of controls with the states that they give."""
    if isinstance(guess, Solution):
        return guess
    from transcribe.solver.starts import start_from_guess  # No other shooting loads that package.

    start = start_from_guess(problem, staged_model(equations_of(problem)), guess)
    assert start
    return start.trajectory


def _cross_check(
    problem: Problem,
    verified: VerifiedSolution,
    optima: tuple[float, ...],
    tol: float,
    cold_budget: float,
) -> Run:
    """Solve by shooting, and return the run that compares the result with the direct solution.

    A cold start comes first, since it is independent. Where it fails, spends `cold_budget`, or
    finds an extremal to which the direct solution does not move, shooting is seeded from the direct
    solution. `optima` is only passed on to the run.
    """
    if verified.report.verdict == ABNORMAL:
        reason = "Shooting seeks extremals with p0 = -1, so it has none to converge to here."
        return _without_cross_check(verified, optima, reason)
    # A slow control is kept constant by constraints, which cannot be left out.
    lazy_constraints = (
        not verified.solution.contacts and (equations_of(problem).hold_intervals == 1).all()
    )
    shooting = None
    with clock.metered(cold_budget):
        shooting = solve_or_none(shoot_cold, problem, lazy_constraints)
    comparison = compare(verified.solution, shooting, tol=tol) if shooting else None
    if (
        shooting
        and not comparison
        and not have_same_cost(verified.solution, shooting, EQUAL_OBJECTIVE_RTOL)
    ):
        verified = _keep_better_extremal(problem, verified, shooting, tol)
        comparison = compare(verified.solution, shooting, tol=tol)
    if not (shooting and comparison):
        shooting = solve_or_none(shoot_from, problem, verified.solution)
        if shooting is None:
            reason = "Shooting did not converge, even from the direct solution: no cross-check."
            return _without_cross_check(verified, optima, reason)
        comparison = compare(verified.solution, shooting, tol=tol)
    unique = verified.report.multipliers_unique
    direct = replace(verified.solution, multipliers_unique=unique)
    shooting = replace(shooting, multipliers_unique=unique)
    if not comparison and (excuse := _excuse_difference(problem, verified, shooting, tol)):
        return _without_cross_check(verified, optima, excuse)
    return Run(direct, verified.report, shooting, comparison, optima, tuple(verified.notes))


def _excuse_difference(
    problem: Problem, verified: VerifiedSolution, shooting: Solution, tol: float
) -> str | None:
    """Return why a solution by shooting that differs says nothing against the direct one, or None.

    Either it breaks a bound that is finer than shooting resolves, or both may belong to a family of
    extremals that have the same cost.
    """
    report = verify(problem, shooting, tol=tol)
    # Such a report has multipliers only if the violation is too small to show in a residual.
    if report.verdict == INFEASIBLE and report.p0 is not None:
        return "Shooting cannot resolve a bound that is so small beside the states: no cross-check."
    optimality = verified.report.optimality
    may_be_family = optimality == UNKNOWN or (optimality == GLOBAL and report.passed)
    if (
        verified.report.passed
        and may_be_family
        and have_same_cost(verified.solution, shooting, tol)
    ):
        return (
            "Shooting moved to other controls of the same cost. The optimum may not be unique, so "
            "the controls are not cross-checked."
        )
    return None


def _keep_better_extremal(
    problem: Problem, verified: VerifiedSolution, shooting: Solution, tol: float
) -> VerifiedSolution:
    """Return the direct solution to go on with, after shooting has found another extremal.

    If shooting's is better, the direct method restarts from it, and that result is taken if it is
    better too. Either way, a note gives both costs.
    """
    log.note(logger, "shooting found another extremal than the direct method")
    notes = [
        *verified.notes,
        f"From a cold start, shooting found another extremal, of cost {shooting.cost:.12g} against "
        f"the direct method's {verified.solution.cost:.12g}. The better one is cross-checked.",
    ]
    if is_better(problem, shooting, verified.solution):
        restarted = solve_or_none(transcribe.solve, problem, shooting)
        if restarted and is_better(problem, restarted, verified.solution):
            better = verify_and_improve(problem, restarted, tol)
            return better._replace(notes=notes + better.notes)
    return verified._replace(notes=notes)


def _without_cross_check(verified: VerifiedSolution, optima: tuple[float, ...], reason: str) -> Run:
    """Return the run that has no shooting solution, with `reason` as its last note."""
    direct = replace(verified.solution, multipliers_unique=verified.report.multipliers_unique)
    return Run(direct, verified.report, None, None, optima, (*verified.notes, reason))


def heading_facts(solution: Solution, optima: tuple[float, ...]) -> list[tuple[str, str]]:
    """Return the (label, text) lines that head a printed result.

    They give the problem and its grid, any free sampling times, and the costs `optima` that several
    starts found.
    """
    problem = solution.problem
    period = f" of {problem.period:.6g}" if problem and problem.period else ""
    title = f"{problem.name}, " if problem and problem.name else ""
    grid = f"{len(solution.controls)} intervals{period} until t = {solution.final_time:.11g}"
    facts = [("problem", title + grid)]
    if problem and equations_of(problem).grid.free_sampling:
        facts.append(("sampling times", _format_times(solution.times[:-1])))
    if optima:
        facts.append(("local optima", ", ".join(f"{cost:.10g}" for cost in optima)))
    return facts


def even_sampling_facts(cost: float | None) -> list[tuple[str, str]]:
    """Return the (label, text) line that gives the cost on even sampling, or no line for None."""
    return [] if cost is None else [("even sampling", f"cost {cost:.12g}")]


def _format_times(times: Array) -> str:
    """Return the first of the times as text, and how many more there are."""
    hidden = len(times) - MAX_TIMES_IN_HEADING
    more = f", and {hidden} more" if hidden > 0 else ""
    return ", ".join(f"{time:.7g}" for time in times[:MAX_TIMES_IN_HEADING]) + more
