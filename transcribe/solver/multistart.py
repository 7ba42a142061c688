"""Multistart: look for the best of several local optima.

There are three passes, each of independent tasks that may run in parallel: coarse solves from many
starts, strong variations (large changes of the control) of the best few, and the refinement of
every distinct optimum.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from .. import clock, limits, log
from ..errors import InputError, WorkerError
from ..model import values
from ..model.problem import Problem, equations_of
from ..parallel import LOST_TASKS, Progress, run_each
from ..refinement.nlp import Iterate
from ..refinement.settings import SETTINGS
from ..refinement.status import Result
from ..solution import Solution
from ..staged.model import staged_model
from .coarse import solve_coarse
from .descent import solve_by_descent
from .failure import check_fixed_ends, status_error
from .ipopt import Barrier
from .search import Search, initial_schedule, refine_solution
from .starts import Guess, Starts, start_from_guess
from .strong_variations import try_strong_variations
from .transcription import Transcription

logger = logging.getLogger(__name__)

# Optima whose variables differ by less than this fraction of their nominal values are one optimum.
SAME_OPTIMUM_RTOL = 1e-2
# This many of the best optima are each improved by strong variations.
OPTIMA_TO_VARY = 2

# (a transcription, one item of work) -> the optima found.
Task = Callable[[Transcription, Any], list[Iterate]]


def local_optima(
    problem: Problem,
    guess: Guess = None,
    *,
    starts: int = 16,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> list[Solution]:
    """The distinct solutions that `starts` starts lead to, best first.

    The first start is that of `solve`, and the others are drawn from `seed`. The best few solutions
    are then changed to controls that raise an interval's Hamiltonian, and solved again. The result
    does not depend on the `executor`. `progress(done, total)` is called as solves end, in each of
    the three passes. Each solution's `stats` are those of the whole search. They have the key
    "lost_tasks" if the executor lost any, so that a better optimum may have been missed.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: must be a whole number, zero or more, got {seed!r}")
    indices = range(values.check_count(starts, "starts", limits.MAX_STARTS))
    lost: list[WorkerError] = []

    def run_pass(name: str, task: Task, items: Sequence[Any]) -> list[Iterate]:
        """The optima that `task` finds for all the items. A task's error is raised only if it is
        bad input, or if every task has failed."""
        with log.phase(logger, name) as phase:
            results = run_each(partial(_run_task, task, problem), items, executor, progress)
            clock.check()
            errors = [result for result in results if isinstance(result, Exception)]
            for error in errors:
                if isinstance(error, InputError) or len(errors) == len(results):
                    raise error
            lost.extend(error for error in errors if isinstance(error, WorkerError))
            phase.outcome = f"{len(errors)} of {len(results)} failed"
        return [found for result in results if isinstance(result, list) for found in result]

    with (
        clock.limited(values.deadline_after(time_limit)),
        log.statistics() as statistics,
        np.errstate(all="ignore"),
    ):
        if isinstance(guess, Mapping):
            problem = problem.replace(guess=guess)
        model = staged_model(equations_of(problem))
        first = start_from_guess(problem, model, guess)
        check_fixed_ends(model, initial_schedule(model))
        from_start = partial(_solve_from_start, first, seed)
        coarse = _distinct(run_pass(f"solving from {len(indices)} starts", from_start, indices))
        varied = run_pass("varying the best", partial(_vary, seed), coarse[:OPTIMA_TO_VARY])
        optima = _distinct(run_pass("refining each optimum", _refine, _distinct(coarse + varied)))
    stats = statistics.as_dict() | ({LOST_TASKS: len(lost)} if lost else {})
    return [found.to_solution(problem, stats) for found in optima]


def find_cheaper(problem: Problem, known: Solution, starts: int) -> Solution | None:
    """A solution from a random start that is cheaper than `known`, or None if none is found.

    The `starts` share `SETTINGS.exploration_iterations`. Only the cheapest answer is refined.
    """
    model = staged_model(equations_of(problem))
    transcription = Transcription(model)
    optima: list[Iterate] = []
    schedule = initial_schedule(model)
    coarse = model.coarsen(schedule, SETTINGS.medium_intervals)
    staged = transcription.rounded.staged_problem(coarse)
    random_starts = Starts(model, schedule)
    with log.statistics() as work, np.errstate(all="ignore"):
        for index in range(1, starts + 1):
            if (left := SETTINGS.exploration_iterations - work.iterations) <= 0:
                break
            with log.phase(logger, f"from random start {index}", "random") as attempt:
                start = random_starts.draw(0, index)
                result = solve_coarse(staged, start, Barrier.WARM, iterations=left)
                attempt.outcome = transcription.describe(result)
            optima += [result.point] if result.converged else []
        if not optima:
            return None
        best = min(optima, key=lambda optimum: optimum.trajectory.cost)
        margin = SETTINGS.coarse_accuracy * best.nominals.cost
        if not best.trajectory.cost < model.equations.sign * known.cost - margin:
            return None
        result = refine_solution(transcription, best)
    return result.point.to_solution(problem, work.as_dict()) if result.converged else None


def _run_task(task: Task, problem: Problem, item: Any) -> list[Iterate]:
    """Run a task with a transcription of its own, so that it depends on no task before it.

    The results lose their evaluations, which cannot be sent to another process.
    """
    with np.errstate(all="ignore"):
        results = task(Transcription(staged_model(equations_of(problem))), item)
    return [found._replace(known_evaluation=None) for found in results]


def _solve_from_start(
    guess: Iterate | None, seed: int, transcription: Transcription, index: int
) -> list[Iterate]:
    """A list of one optimum: for `index` 0 by the whole `Search` from `guess`, and else by a coarse
    solve from a random start. A failure raises `SolveError`."""
    if index == 0:
        return [Search(transcription, guess).run()]
    model = transcription.model
    schedule = initial_schedule(model)
    with log.phase(logger, f"from random start {index} of seed {seed}", "random") as attempt:
        start = Starts(model, schedule).draw(seed, index)
        result = transcription.rounded.solve_coarse(
            model.coarsen(schedule, SETTINGS.medium_intervals), start, Barrier.WARM
        )
        if not result.converged and not model.equations.boundary.constrains_end:
            result = solve_by_descent(transcription, schedule, start)
        attempt.outcome = transcription.describe(result)
    return _optimum_of(result)


def _vary(seed: int, transcription: Transcription, optimum: Iterate) -> list[Iterate]:
    """The better optima that strong variations of this one lead to."""
    schedule = initial_schedule(transcription.model)
    return try_strong_variations(transcription, schedule, optimum, seed)


def _refine(transcription: Transcription, coarse: Iterate) -> list[Iterate]:
    """The accurate solution near a coarse one."""
    return _optimum_of(refine_solution(transcription, coarse))


def _optimum_of(result: Result[Iterate]) -> list[Iterate]:
    """A task's return value from its one result. A failure is raised as a `SolveError`."""
    if not result.converged:
        raise status_error(result.status)
    return [result.point]


def _distinct(optima: list[Iterate]) -> list[Iterate]:
    """The optima without repeats, the cheapest first."""
    kept: list[Iterate] = []
    for optimum in sorted(optima, key=lambda optimum: optimum.trajectory.cost):
        if not any(_is_same_optimum(optimum, other) for other in kept):
            kept.append(optimum)
    return kept


def _is_same_optimum(new: Iterate, known: Iterate) -> bool:
    """Whether both have as many intervals, controls and initial states that agree to
    `SAME_OPTIMUM_RTOL`, and costs that agree to `SETTINGS.coarse_accuracy`, in nominal values."""
    a, b = new.trajectory, known.trajectory
    x_tolerance, u_tolerance = np.split(SAME_OPTIMUM_RTOL * known.nominals.z, [a.x.shape[1]])
    return bool(
        a.u.shape == b.u.shape
        and (np.abs(a.u - b.u) <= u_tolerance).all()
        and (np.abs(a.x[0] - b.x[0]) <= x_tolerance).all()
        and abs(a.cost - b.cost) <= SETTINGS.coarse_accuracy * known.nominals.cost
    )
