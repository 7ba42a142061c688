"""What a user may give as a guess."""

from collections.abc import Mapping
from typing import Any

from ..direct.nlp import Iterate
from ..model.problem import Problem, equations
from ..solution import Solution
from ..stages.plant import Plant, plant_of

Guess = Solution | Mapping[str, Any] | None


def with_guess(problem: Problem, guess: Guess) -> tuple[Problem, Iterate | None]:
    """A guess by name goes into the problem. An earlier solution becomes a start."""
    stated = equations(problem)
    if guess is None:
        return problem, None
    if not isinstance(guess, Solution):
        return problem.replace(guess=guess), None
    return problem, start_from(plant_of(stated), guess)


def start_from(plant: Plant, solution: Solution) -> Iterate:
    return Iterate(solution.path_for(plant)._replace(forces=None), plant.prior)
