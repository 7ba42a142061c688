"""What a user may give as a guess."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..direct.nlp import Iterate
from ..direct.passes import ROUGH
from ..errors import InputError
from ..model.problem import Problem, equations
from ..numerics import Array, finite, largest
from ..numerics.banded import propagated
from ..solution import Solution
from ..stages.path import Path
from ..stages.plant import Plant, plant_of
from ..stages.stages import Stages
from .starts import RUNAWAY

Guess = Solution | Mapping[str, Any] | ArrayLike | None


def is_by_name(guess: Guess) -> bool:
    return isinstance(guess, Mapping)


def with_guess(problem: Problem, guess: Guess) -> tuple[Problem, Iterate | None]:
    """A guess by name goes into the problem. Any other becomes a start."""
    if is_by_name(guess):
        return problem.replace(guess=guess), None
    return problem, start_from(problem, plant_of(equations(problem)), guess)


def start_from(problem: Problem, plant: Plant, guess: Guess) -> Iterate | None:
    """The start that an earlier solution or an array of controls gives."""
    if guess is None or is_by_name(guess):
        return None
    if isinstance(guess, Solution):
        return Iterate(guess.path_for(plant)._replace(forces=None), plant.prior)
    return Iterate(_path_of(plant, _controls(problem, guess)), plant.prior)


def _controls(problem: Problem, guess: Guess) -> Array:
    from ..formats.candidates import as_candidate  # A solve has no other need of the readers.

    try:
        return as_candidate(problem, guess).controls
    except InputError as error:
        raise InputError(
            f"guess: {error}. A guess is a solution, an array of controls, or a mapping by name"
        ) from None


def _path_of(plant: Plant, controls: Array) -> Path:
    """The controls with the states that they give. Where the plant is too unstable for those to
    mean anything, with the states of the problem's own guess."""
    stages = Stages(plant, plant.equations.grid.schedule(len(controls)))
    plain = stages.plain_path(stages.schedule.well_inside(plant.units.time))
    plain = plant.path(plain.times, plain.x[:, : plant.n], controls)
    x = stages.replay(plain.x[0], plain.u, plant.prior, ROUGH / 10)
    unit = plant.prior.z[: plant.nx]
    if not largest((x - x[0]) / unit) < RUNAWAY:
        return plain
    slopes = finite(stages.resolved(x, plain.u, plant.prior, ROUGH).jacobian[:, :-1, : plant.nx])
    growth = propagated(slopes, slopes * unit) / unit[:, None]
    return plain._replace(x=x) if largest(growth) < 1 / ROUGH else plain
