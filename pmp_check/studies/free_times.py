"""What free sampling times have gained over even ones, and which of them are of no use."""

import logging
from concurrent.futures import Executor

import numpy as np

import transcribe
from transcribe import clock, log
from transcribe.errors import SolveError
from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array
from transcribe.solution import Solution

from .restarts import is_better

logger = logging.getLogger(__name__)

# Controls that differ by less than this share of their largest value are the same.
SAME_CONTROL = 1e-8
# A note lists at most this many sampling times.
LISTED_TIMES = 8


def worth_of_times(
    solution: Solution, starts: int, seed: int, executor: Executor | None
) -> tuple[float | None, list[str]]:
    """The cost on as many even intervals, and notes. Neither, unless the times were free."""
    problem = solution.problem
    if problem is None or not equations(problem).grid.free_sampling:
        return None, []
    notes = _unused(solution)
    evenly = problem.replace(intervals=problem.intervals, times=None)
    try:
        with log.phase(logger, "solving again on even sampling"):
            even = transcribe.solve(evenly, starts=starts, seed=seed, executor=executor)
    except (clock.OutOfTime, clock.TimeLimitError):
        return None, [*notes, "The time limit passed before even sampling was solved."]
    except SolveError as error:
        return None, [*notes, f"On even sampling no solution was found: {error}."]
    if is_better(problem, even, solution):
        notes.append("Even sampling does better, so these times are not the best. Try more starts.")
    return even.cost, notes


def unchanged(solution: Solution) -> Array:
    """(K+1,): the sampling times at which no control changes.

    The solver returns an interval that shrank to nothing as one half of a longer one.
    """
    controls = solution.controls
    same = np.abs(np.diff(controls, axis=0)) <= SAME_CONTROL * np.abs(controls).max(axis=0)
    return np.pad(same.all(axis=1), 1)


def has_movable_times(problem: Problem | None) -> bool:
    """Whether a sampling time at which no control changes may lie anywhere: the times are free,
    and the problem says nothing of them beyond the hold."""
    if problem is None:
        return False
    stated = equations(problem)
    if not stated.grid.free_sampling or stated.lags or stated.samples.size:
        return False
    return bool(stated.symbols().sample_cost.is_zero())


def _unused(solution: Solution) -> list[str]:
    times, intervals = solution.times[unchanged(solution)], len(solution.controls)
    if not len(times):
        return []
    listed = ", ".join(f"{time:.7g}" for time in times[:LISTED_TIMES])
    note = f"No control changes at t = {listed}{', ...' if len(times) > LISTED_TIMES else ''}"
    if not has_movable_times(solution.problem):
        return [f"{note}."]
    return [
        f"{note}: an interval was empty, or is of no use. {intervals - len(times)} of the "
        f"{intervals} intervals would do as well."
    ]
