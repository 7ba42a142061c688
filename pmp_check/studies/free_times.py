"""Compare free sampling times with even ones, and find those of them that are of no use."""

import logging
from concurrent.futures import Executor

import numpy as np

import transcribe
from transcribe import clock, log
from transcribe.errors import SolveError
from transcribe.model.problem import Problem, equations_of
from transcribe.numerics import Array
from transcribe.solution import Solution

from .restarts import is_better

logger = logging.getLogger(__name__)

# A control that changes by less than this fraction of its largest value has not changed.
UNCHANGED_CONTROL_RTOL = 1e-8
# A note lists at most this many sampling times, so that it stays readable.
MAX_TIMES_IN_NOTE = 8


def compare_with_even_sampling(
    solution: Solution, starts: int, seed: int, executor: Executor | None
) -> tuple[float | None, list[str]]:
    """Solve again on as many even intervals, and return that cost with notes on the free times.

    The cost is None where that solve fails or runs out of time, and a note then says so. Unless the
    solution's sampling times were free, the result is (None, []). `starts`, `seed` and `executor`
    go to `transcribe.solve`.
    """
    problem = solution.problem
    if problem is None or not equations_of(problem).grid.free_sampling:
        return None, []
    notes = _notes_on_unused_times(solution)
    even_problem = problem.replace(intervals=problem.intervals, times=None)
    try:
        with log.phase(logger, "solving again on even sampling"):
            even = transcribe.solve(even_problem, starts=starts, seed=seed, executor=executor)
    except (clock.OutOfTime, clock.TimeLimitError):
        return None, [*notes, "The time limit passed before even sampling was solved."]
    except SolveError as error:
        return None, [*notes, f"On even sampling no solution was found: {error}."]
    if is_better(problem, even, solution):
        notes.append("Even sampling does better, so these times are not the best. Try more starts.")
    return even.cost, notes


def find_unused_times(solution: Solution) -> Array:
    """Return the mask (K+1,) of the inner sampling times at which no control changes.

    An interval that shrank to nothing shows up so, since the solver returns it as one half of a
    longer one.
    """
    controls = solution.controls
    changes = np.abs(np.diff(controls, axis=0))
    unchanged = changes <= UNCHANGED_CONTROL_RTOL * np.abs(controls).max(axis=0)
    return np.pad(unchanged.all(axis=1), 1)


def has_movable_times(problem: Problem | None) -> bool:
    """Return whether a sampling time at which no control changes may lie anywhere.

    That needs free sampling times, and nothing else that depends on them: no earlier control, and
    no constraint or cost at the samples. It is False for None, an unknown problem.
    """
    if problem is None:
        return False
    statement = equations_of(problem)
    if not statement.grid.free_sampling or statement.lags or statement.samples.size:
        return False
    return bool(statement.symbols().sample_cost.is_zero())


def _notes_on_unused_times(solution: Solution) -> list[str]:
    """Return a note that lists the sampling times at which no control changes, if there are any."""
    times = solution.times[find_unused_times(solution)]
    if not len(times):
        return []
    listed = ", ".join(f"{time:.7g}" for time in times[:MAX_TIMES_IN_NOTE])
    more = ", ..." if len(times) > MAX_TIMES_IN_NOTE else ""
    note = f"No control changes at t = {listed}{more}"
    if not has_movable_times(solution.problem):
        return [f"{note}."]
    intervals = len(solution.controls)
    return [
        f"{note}: an interval was empty, or is of no use. {intervals - len(times)} of the "
        f"{intervals} intervals would do as well."
    ]
