"""`solve` and `Solver`, the entry points of the direct method."""

import logging
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .. import clock, log
from ..model.problem import Problem, equations_of
from ..model.values import deadline_after
from ..refinement.nlp import Iterate
from ..refinement.rescaling import are_ends_out_of_scale
from ..solution import Solution
from ..staged.model import StagedModel, staged_model
from .failure import check_fixed_ends
from .multistart import local_optima
from .search import Search, initial_schedule, refine_solution
from .starts import Guess, start_from_guess
from .transcription import Transcription

logger = logging.getLogger(__name__)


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
    with clock.limited(deadline_after(time_limit)), log.statistics() as statistics:
        if starts != 1:
            return local_optima(problem, guess, starts=starts, seed=seed, executor=executor)[0]
        solution = Solver(problem).solve(guess=guess)
    return replace(solution, stats=statistics.as_dict())  # These include building the solver.


class Solver:
    """The direct method, built once and solved again for other parameters or initial states."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._model = staged_model(equations_of(problem))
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
        """Solve `self.problem` with these changes, starting from `guess` or the last solution.

        The changes hold for this call only. `before` gives the controls before t = 0.
        """
        changes = {"initial": initial, "parameters": parameters, "before": before}
        changes["guess"] = guess if isinstance(guess, Mapping) else None
        changes = {key: value for key, value in changes.items() if value is not None}
        with (
            clock.limited(deadline_after(time_limit)),
            log.statistics() as statistics,
            log.phase(logger, "solving by the direct method") as phase,
        ):
            problem, model = self.problem, self._model
            if changes:
                problem = problem.replace(**changes)
                model = StagedModel(equations_of(problem), like=model)
            transcription = Transcription(model)
            with np.errstate(all="ignore"):
                check_fixed_ends(model, initial_schedule(model))
                found = self._warm_start(transcription) if guess is None else None
                if found is None:
                    found = Search(transcription, start_from_guess(problem, model, guess)).run()
            self._last = found
            solution = found.to_solution(problem, statistics.as_dict())
            work = log.format_iterations(statistics.iterations)
            phase.outcome = f"cost {solution.cost:.12g}, {work} in all"
        return solution

    def _warm_start(self, transcription: Transcription) -> Iterate | None:
        """Carry the last solution over to the changed problem of `transcription`, with no search.
        None if there is no last solution, if it has other variables, or if the refinement fails."""
        last, model = self._last, transcription.model
        if last is None or len(last.nominals.z) != model.nz:
            return None
        if are_ends_out_of_scale(model, last.nominals):
            last = last._replace(nominals=model.default_nominals)
        elif last.known_evaluation:
            model.reuse_nominals(last.evaluation.staged.model)
        with log.phase(logger, "from the last solution", "warm start") as attempt:
            result = refine_solution(transcription, last)
            attempt.outcome = transcription.describe(result)
        return result.point if result.converged else None
