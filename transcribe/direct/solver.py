"""The entry points of the direct method."""

import contextlib
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..errors import SolveError
from ..model.problem import Problem, equations
from ..solution import Solution
from . import search
from .iterate import Iterate
from .multistart import local_optima
from .rescaling import ends_outgrew_units
from .search import Guess
from .transcription import Transcription


def solve(
    problem: Problem,
    guess: Guess = None,
    *,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
) -> Solution:
    """Solve `problem` by direct transcription.

    Args:
        guess: an earlier solution, on any grid, or a guess by name as `Problem` takes it.
        starts, seed, executor: with more than one start, the best of `local_optima`.

    Raises:
        InfeasibleError: the target cannot be reached.
        SolveError: no solution was found.
    """
    if starts == 1:
        return Solver(problem).solve(guess=guess)
    return local_optima(problem, guess, starts=starts, seed=seed, executor=executor)[0]


class Solver:
    """The direct method, built once and solved again for other parameters or initial states."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        with np.errstate(all="ignore"):
            self._transcription = Transcription(equations(problem))
        self._last: Iterate | None = None

    def solve(
        self,
        *,
        initial: Any = None,
        parameters: Mapping[str, float] | None = None,
        guess: Guess = None,
    ) -> Solution:
        """Solve `self.problem` with these changes, starting from `guess` or the last solution."""
        changes = {"initial": initial, "parameters": parameters}
        changes["guess"] = None if isinstance(guess, Solution) else guess
        changes = {key: value for key, value in changes.items() if value is not None}
        problem = self.problem.replace(**changes) if changes else self.problem
        self._transcription.equations = equations(problem)
        with np.errstate(all="ignore"):
            if self._last is not None and ends_outgrew_units(self._transcription):
                self._transcription.estimate_units()
            self._last = (guess is None and self._resumed()) or self._afresh(guess)
        return self._last.solution(problem)

    def _resumed(self) -> Iterate | None:
        if self._last is not None:
            with contextlib.suppress(SolveError):
                return search.optimum(self._transcription, self._last)
        return None

    def _afresh(self, guess: Guess) -> Iterate:
        if self._last is not None:
            self._transcription.estimate_units()
        return search.optimum(self._transcription, search.from_guess(self._transcription, guess))
