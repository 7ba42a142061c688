"""Look for the best of several local optima."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from .. import clock, limits
from ..errors import InputError, SolveError
from ..model import values
from ..model.problem import Problem, equations
from ..parallel import Progress, each
from ..solution import Solution
from ..staged.model import staged_model
from .failure import check_fixed_ends
from .ipopt import WARM
from .nlp import Iterate, NoSolution
from .search import Search, finished, first_schedule
from .starts import Guess, Starts, with_guess
from .strong_variations import jumped
from .transcription import ROUGH, Transcription

# Optima whose controls differ by less than this share of their unit are one optimum.
SAME_OPTIMUM = 1e-2
# This many of the best optima are each improved by jumps.
LEADERS = 2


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

    The first start is that of `solve`, and the others are drawn from `seed`. From the best few, the
    search then jumps to control levels that raise an interval's Hamiltonian. The result does not
    depend on the `executor`. `progress(done, total)` is called as solves end, in each phase.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: must be a whole number, zero or more, got {seed!r}")
    indices = range(values.count(starts, "starts", limits.STARTS))

    def phase(task: Callable[..., list[Iterate]], items: Sequence[Any]) -> list[Iterate]:
        results = each(partial(_on_its_own, task, problem), items, executor, progress)
        clock.check()
        errors = [result for result in results if isinstance(result, Exception)]
        for error in errors:
            if isinstance(error, InputError) or len(errors) == len(results):
                raise error
        return [found for result in results if isinstance(result, list) for found in result]

    with clock.limited(values.deadline(time_limit)), np.errstate(all="ignore"):
        problem, first = with_guess(problem, guess)
        model = staged_model(equations(problem))
        check_fixed_ends(model, first_schedule(model))
        rough = _distinct(phase(partial(_start, first, seed), indices))
        rough = _distinct(rough + phase(partial(_jumps, seed), rough[:LEADERS]))
        optima = _distinct(phase(_refined, rough))
    return [
        Solution.from_trajectory(problem, found.trajectory, "direct", found.abnormal)
        for found in optima
    ]


def _on_its_own(task: Callable[..., list[Iterate]], problem: Problem, item: Any) -> list[Iterate]:
    """No task depends on those before it, and its results can go to another process."""
    try:
        with np.errstate(all="ignore"):
            results = task(Transcription(staged_model(equations(problem))), item)
    except NoSolution as error:
        raise SolveError(f"the solver failed ({error})") from None
    return [found._replace(known_evaluation=None) for found in results]


def _start(
    first: Iterate | None, seed: int, transcription: Transcription, index: int
) -> list[Iterate]:
    if index == 0:
        return [Search(transcription, first).optimum()]
    schedule = first_schedule(transcription.model)
    start = Starts(transcription.model, schedule).draw(seed, index)
    try:
        return [transcription.solve_coarse(schedule, start, WARM)]
    except NoSolution:
        if transcription.model.equations.boundary.constrains_end:
            raise
    return [transcription.solve_by_descent(schedule, start)]


def _jumps(seed: int, transcription: Transcription, leader: Iterate) -> list[Iterate]:
    return jumped(transcription, first_schedule(transcription.model), leader, seed)


def _refined(transcription: Transcription, rough: Iterate) -> list[Iterate]:
    return [finished(transcription, rough)]


def _distinct(found: list[Iterate]) -> list[Iterate]:
    kept: list[Iterate] = []
    for new in sorted(found, key=lambda new: new.trajectory.cost):
        if not any(_same(new, old) for old in kept):
            kept.append(new)
    return kept


def _same(new: Iterate, old: Iterate) -> bool:
    a, b = new.trajectory, old.trajectory
    state_unit, control_unit = np.split(SAME_OPTIMUM * old.nominals.z, [a.x.shape[1]])
    return bool(
        a.u.shape == b.u.shape
        and (np.abs(a.u - b.u) <= control_unit).all()
        and (np.abs(a.x[0] - b.x[0]) <= state_unit).all()
        and abs(a.cost - b.cost) <= ROUGH * old.nominals.cost
    )
