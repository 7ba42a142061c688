"""The entry points of the direct method."""

import contextlib
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import clock
from ..errors import SolveError
from ..model.problem import Problem, equations
from ..model.values import deadline
from ..solution import Solution
from ..staged.model import StagedModel, staged_model
from .failure import check_fixed_ends
from .ipopt import Ipopt
from .multistart import local_optima
from .nlp import Iterate
from .rescaling import are_ends_out_of_scale
from .search import Search, finished, first_schedule
from .starts import Guess, is_by_name, start_from
from .transcription import Transcription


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
        self._plant, self._ipopt = staged_model(equations(problem)), Ipopt()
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
        problem, model = self.problem, self._plant
        if changes:
            problem = problem.replace(**changes)
            model = StagedModel(equations(problem), like=model)
        transcription = Transcription(model, self._ipopt)
        with clock.limited(deadline(time_limit)), np.errstate(all="ignore"):
            check_fixed_ends(model, first_schedule(model))
            found = self._resumed(transcription) if guess is None else None
            if found is None:
                found = Search(transcription, start_from(problem, model, guess)).optimum()
        self._last = found
        return Solution.from_trajectory(problem, found.trajectory, "direct", found.abnormal)

    def _resumed(self, transcription: Transcription) -> Iterate | None:
        if (last := self._last) is None or len(last.nominals.z) != transcription.model.nz:
            return None
        if are_ends_out_of_scale(transcription.model, last.nominals):
            last = last._replace(nominals=transcription.model.default_nominals)
        elif last.known_evaluation:
            transcription.model.reuse_nominals(last.evaluation.staged.model)
        with contextlib.suppress(SolveError):
            return finished(transcription, last)
        return None
