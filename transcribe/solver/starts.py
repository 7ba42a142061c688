"""Points from which the NLP is solved.

What a user may give as a guess.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..linalg.banded import solve_recurrence
from ..model.equations import resting_control
from ..model.grid import Schedule
from ..model.problem import Problem, equations
from ..numerics import Array, finite_or_zero, max_norm
from ..solution import Solution
from ..staged.model import StagedModel, Trajectory, staged_model
from ..staged.problem import StagedProblem
from .nlp import Iterate
from .transcription import FINER_INTERVALS, ROUGH

# States that a replay takes this many units from the guess have blown up.
RUNAWAY = 1e3
# How far, in units, a start is moved off a point where derivatives vanish or do not exist.
NUDGE = 0.1
# Levels of the controls among which one is chosen for each interval.
LEVELS = 32

Guess = Solution | Mapping[str, Any] | ArrayLike | None


class Starts:
    """Starts on the problem's grid, or on a coarser one where that is fine."""

    def __init__(self, model: StagedModel, schedule: Schedule) -> None:
        self._plant, self._stages = (
            model,
            StagedProblem(model, model.coarsen(schedule, FINER_INTERVALS)),
        )

    def default(self, final_time: float | None = None) -> Iterate:
        """The problem's guess; elsewhere states on a line between the ends, controls at rest."""
        model = self._plant
        return Iterate(
            self._stages.default_guess(final_time or model.user_nominals.time),
            model.default_nominals,
        )

    def simulate(self, start: Iterate) -> Iterate:
        """`start` with the trajectory of its controls, unless that blows up."""
        trajectory = self._stages.interpolate(start.trajectory)
        x = self._stages.simulate(trajectory.x[0], trajectory.u, start.nominals, ROUGH / 10)
        tame = np.abs(x - trajectory.x[0]) < RUNAWAY * start.nominals.z[: self._plant.nx]
        return (
            Iterate(Trajectory(trajectory.times, x, trajectory.u), start.nominals)
            if tame.all()
            else start
        )

    def perturb(self, states: bool) -> Iterate:
        """The plain start with its controls moved a little, and with `states` those too."""
        model, trajectory = self._plant, self.default().trajectory
        nominals, q = model.user_nominals, trajectory.x[:, : model.n]
        controls = trajectory.u[:, : model.m] + NUDGE * nominals.control * np.cos(
            np.arange(model.m)
        )
        if states:
            q = q + NUDGE * nominals.state * np.cos(np.arange(model.n))
        return Iterate(model.make_trajectory(trajectory.times, q, controls), model.default_nominals)

    def quasi_steady(self) -> Iterate:
        """The plain start with the controls that keep the states nearest to it."""
        model, trajectory = self._plant, self.default().trajectory
        levels = random_levels(model, np.random.default_rng(0), LEVELS)
        rates = rates_at_levels(model, trajectory, levels)[..., : model.n]
        wanted = np.diff(trajectory.x[:, : model.n], axis=0) / np.diff(trajectory.times)[:, None]
        misses = np.sum(((rates - wanted) / model.user_nominals.state) ** 2, axis=2)
        chosen = np.nan_to_num(misses, nan=np.inf).argmin(axis=0)
        return Iterate(
            model.make_trajectory(trajectory.times, trajectory.x[:, : model.n], levels[chosen]),
            model.default_nominals,
        )

    def draw(self, seed: int, index: int) -> Iterate:
        """A random start, which depends on nothing but `seed` and `index`.

        Each control holds one to three levels, since optimal controls are far from white noise.
        """
        model, random = self._plant, np.random.default_rng([seed, index])
        times, x, *_ = self.default(
            model.user_nominals.time * 3 ** random.uniform(-1, 1)
        ).trajectory
        if model.free_sampling:
            times = times[-1] * np.append(0, np.cumsum(random.dirichlet(np.full(len(x) - 1, 2))))
        switches = np.sort(random.uniform(0, times[-1], index % 3))
        levels = random_levels(model, random, len(switches) + 1)
        n, ends = model.n, model.equations.boundary
        first = x[0, :n] + model.user_nominals.state * random.uniform(-1, 1, n)
        first = np.clip(first, ends.lower[:n], ends.upper[:n])
        q = x[:, :n] + np.outer(1 - times / times[-1], first - x[0, :n])
        trajectory = model.make_trajectory(times, q, levels[np.searchsorted(switches, times[:-1])])
        return self.simulate(Iterate(trajectory, model.default_nominals))


def random_levels(model: StagedModel, random: np.random.Generator, count: int) -> Array:
    """(count, m) points of Ω, some on its boundary, within a unit of rest where it is unbounded.

    Each control's range is covered evenly.
    """
    omega, unit = model.equations.control_set, model.user_nominals.control
    rest, (lower, upper) = resting_control(model.equations), omega.hull
    lower = np.where(np.isfinite(lower), lower, rest - unit)
    upper = np.where(np.isfinite(upper), upper, rest + unit)
    strata = random.permuted(np.tile(np.arange(count)[:, None], len(unit)), axis=0)
    shares = (strata + random.uniform(size=strata.shape)) / count
    levels = lower + (upper - lower) * (1.2 * shares - 0.1)
    if not omega.rows:
        return np.clip(levels, omega.lower, omega.upper)
    return np.array([omega.nearest(level, unit) for level in levels])


def midpoints(trajectory: Trajectory) -> tuple[Array, Array]:
    """t (K,) and z (K, nz) halfway through each interval."""
    t, x = (
        (trajectory.times[1:] + trajectory.times[:-1]) / 2,
        (trajectory.x[1:] + trajectory.x[:-1]) / 2,
    )
    return t, np.hstack([x, trajectory.u])


def rates_at_levels(model: StagedModel, trajectory: Trajectory, levels: Array) -> Array:
    """(levels, K, n+1): the rates halfway through each interval, with each level as its control."""
    t, z = midpoints(trajectory)
    points = np.tile(z, (len(levels), 1, 1))
    points[..., model.nx : model.nx + model.m] = levels[:, None]
    clock = model.ode.timing_at(np.tile(t, len(levels)))
    return model.ode.rhs(points.reshape(-1, model.nz), clock).reshape(len(levels), len(t), -1)


def is_by_name(guess: Guess) -> bool:
    return isinstance(guess, Mapping)


def with_guess(problem: Problem, guess: Guess) -> tuple[Problem, Iterate | None]:
    """A guess by name goes into the problem. Any other becomes a start."""
    if is_by_name(guess):
        return problem.replace(guess=guess), None
    return problem, start_from(problem, staged_model(equations(problem)), guess)


def start_from(problem: Problem, model: StagedModel, guess: Guess) -> Iterate | None:
    """The start that an earlier solution or an array of controls gives."""
    if guess is None or is_by_name(guess):
        return None
    if isinstance(guess, Solution):
        return Iterate(
            guess.to_trajectory(model)._replace(multipliers=None), model.default_nominals
        )
    return Iterate(_path_of(model, _controls(problem, guess)), model.default_nominals)


def _controls(problem: Problem, guess: Guess) -> Array:
    from ..formats.candidates import as_candidate  # A solve has no other need of the readers.

    try:
        return as_candidate(problem, guess).controls
    except InputError as error:
        raise InputError(
            f"guess: {error}. A guess is a solution, an array of controls, or a mapping by name"
        ) from None


def _path_of(model: StagedModel, controls: Array) -> Trajectory:
    """The controls with the states that they give. Where the plant is too unstable for those to
    mean anything, with the states of the problem's own guess."""
    staged = StagedProblem(model, model.equations.grid.schedule(len(controls)))
    plain = staged.default_guess(staged.schedule.well_inside(model.user_nominals.time))
    plain = model.make_trajectory(plain.times, plain.x[:, : model.n], controls)
    x = staged.simulate(plain.x[0], plain.u, model.default_nominals, ROUGH / 10)
    unit = model.default_nominals.z[: model.nx]
    if not max_norm((x - x[0]) / unit) < RUNAWAY:
        return plain
    slopes = finite_or_zero(
        staged.evaluate(x, plain.u, model.default_nominals, ROUGH).jacobian[:, :-1, : model.nx]
    )
    growth = solve_recurrence(slopes, slopes * unit) / unit[:, None]
    return plain._replace(x=x) if max_norm(growth) < 1 / ROUGH else plain
