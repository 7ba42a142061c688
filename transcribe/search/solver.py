"""The entry points of the direct method."""

import contextlib
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import clock
from ..direct.ipopt import Ipopt
from ..direct.nlp import Iterate
from ..direct.passes import Transcription
from ..direct.rescaling import ends_outgrew
from ..errors import SolveError
from ..model.problem import Problem, equations
from ..model.values import deadline
from ..solution import Solution
from ..stages.plant import Plant, plant_of
from .failure import check_fixed_ends
from .guesses import Guess, is_by_name, start_from
from .multistart import local_optima
from .strategies import Search, finished, first_schedule


def solve(
    problem: Problem,
    guess: Guess = None,
    *,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Solve `problem` by direct transcription.

    Args:
        guess: an earlier solution, on any grid; an array of controls (K, m); or a guess by name
            as `Problem` takes it.
        starts, seed, executor: with more than one start, the best of `local_optima`.
        time_limit: in seconds.

    Raises:
        InfeasibleError: the target cannot be reached.
        SolveError: no solution was found, or the time limit has passed.
    """
    with clock.limited(deadline(time_limit)):
        if starts == 1:
            return Solver(problem).solve(guess=guess)
        return local_optima(problem, guess, starts=starts, seed=seed, executor=executor)[0]


class Solver:
    """The direct method, built once and solved again for other parameters or initial states."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._plant, self._ipopt = plant_of(equations(problem)), Ipopt()
        self._last: Iterate | None = None

    def solve(
        self,
        *,
        initial: Any = None,
        parameters: Mapping[str, float] | None = None,
        before: Any = None,
        guess: Guess = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve `self.problem` with these changes, starting from `guess` or the last solution."""
        changes = {"initial": initial, "parameters": parameters, "before": before}
        changes["guess"] = guess if is_by_name(guess) else None
        changes = {key: value for key, value in changes.items() if value is not None}
        problem, plant = self.problem, self._plant
        if changes:
            problem = problem.replace(**changes)
            plant = Plant(equations(problem), like=plant)
        transcription = Transcription(plant, self._ipopt)
        with clock.limited(deadline(time_limit)), np.errstate(all="ignore"):
            check_fixed_ends(plant, first_schedule(plant))
            found = self._resumed(transcription) if guess is None else None
            if found is None:
                found = Search(transcription, start_from(problem, plant, guess)).optimum()
        self._last = found
        return Solution.of_path(problem, found.path, "direct", found.abnormal)

    def _resumed(self, transcription: Transcription) -> Iterate | None:
        if (last := self._last) is None or len(last.scale.z) != transcription.plant.nz:
            return None
        if ends_outgrew(transcription.plant, last.scale):
            last = last._replace(scale=transcription.plant.prior)
        elif last.expansion:
            transcription.plant.borrow_units(last.at.stages.plant)
        with contextlib.suppress(SolveError):
            return finished(transcription, last)
        return None
