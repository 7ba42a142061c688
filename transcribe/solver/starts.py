"""Starting points for the NLP: from the user's guess, and generated ones for when that fails.

q are the user's n states, and x is q followed by any time or remembered controls. There are m
controls and K intervals, and z = (x, u). A nominal value is a quantity's typical size.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..linalg.banded import solve_recurrence
from ..model.equations import resting_control
from ..model.grid import Schedule
from ..model.problem import Problem
from ..numerics import Array, finite_or_zero, max_norm
from ..refinement.nlp import Iterate
from ..refinement.settings import SETTINGS
from ..solution import Solution
from ..staged.model import StagedModel, Trajectory
from ..staged.problem import StagedProblem

# A simulation that takes a state this many nominal values from its start has blown up.
MAX_SIMULATED_DISTANCE = 1e3
# How far, in nominal values, a start is moved off a point where derivatives vanish or do not exist.
START_PERTURBATION = 0.1

# A solution, values or functions by name, or an array of controls.
Guess = Solution | Mapping[str, Any] | ArrayLike | None


def start_from_guess(problem: Problem, model: StagedModel, guess: Guess) -> Iterate | None:
    """The start that a solution or an array of controls gives.

    None for no guess, and for a guess by name, which the caller puts into the problem instead.
    """
    if guess is None or isinstance(guess, Mapping):
        return None
    if isinstance(guess, Solution):
        trajectory = guess.to_trajectory(model)._replace(multipliers=None)
    else:
        trajectory = _trajectory_of_controls(model, _read_controls(problem, guess))
    return Iterate(trajectory, model.default_nominals)


def _read_controls(problem: Problem, guess: Guess) -> Array:
    """The controls (K, m) of a guess that is an array, in any shape that `verify` takes."""
    from ..formats.candidates import as_candidate  # A solve has no other need of the readers.

    try:
        return as_candidate(problem, guess).controls
    except InputError as error:
        raise InputError(
            f"guess: {error}. A guess is a solution, an array of controls, or a mapping by name"
        ) from None


def _trajectory_of_controls(model: StagedModel, controls: Array) -> Trajectory:
    """The `controls` (K, m) with their simulated states.

    The default guess's states are used instead if the simulation blows up or is NaN, or if it
    amplifies an error in the initial state by 1 / `SETTINGS.coarse_accuracy` or more.
    """
    nominals = model.default_nominals
    staged = StagedProblem(model, model.equations.grid.schedule(len(controls)))
    default = staged.default_guess(
        staged.schedule.clip_starting_final_time(model.user_nominals.time)
    )
    default = model.make_trajectory(default.times, default.x[:, : model.n], controls)
    x = staged.simulate(default.x[0], default.u, nominals, SETTINGS.coarse_accuracy / 10)
    x_nominal = nominals.z[: model.nx]
    if not max_norm((x - x[0]) / x_nominal) < MAX_SIMULATED_DISTANCE:
        return default
    jacobian = staged.evaluate(x, default.u, nominals, SETTINGS.coarse_accuracy).jacobian
    in_x = finite_or_zero(jacobian[:, :-1, : model.nx])  # ∂(x_(k+1) - x_k)/∂x_k
    # ∂x_k/∂x_0 - I at each sampling time, in nominal values.
    amplification = solve_recurrence(in_x, in_x * x_nominal) / x_nominal[:, None]
    return (
        default._replace(x=x) if max_norm(amplification) < 1 / SETTINGS.coarse_accuracy else default
    )


class Starts:
    """Generates starts on `schedule`, or on a coarser grid if that has very many intervals."""

    def __init__(self, model: StagedModel, schedule: Schedule) -> None:
        self._model = model
        self._staged = StagedProblem(model, model.coarsen(schedule, SETTINGS.medium_intervals))

    def default(self, final_time: float | None = None) -> Iterate:
        """The problem's own guess. What that leaves out is filled in: states on a straight line
        between the ends, and controls at rest."""
        trajectory = self._staged.default_guess(final_time or self._model.user_nominals.time)
        return Iterate(trajectory, self._model.default_nominals)

    def simulate(self, start: Iterate) -> Iterate:
        """`start` with the states that its controls give, or unchanged if those blow up."""
        guess = self._staged.interpolate(start.trajectory)
        x = self._staged.simulate(
            guess.x[0], guess.u, start.nominals, SETTINGS.coarse_accuracy / 10
        )
        limit = MAX_SIMULATED_DISTANCE * start.nominals.z[: self._model.nx]
        if not (np.abs(x - guess.x[0]) < limit).all():
            return start
        return Iterate(Trajectory(guess.times, x, guess.u), start.nominals)

    def perturb(self, states: bool) -> Iterate:
        """The default start with each control, and if `states` each state, shifted by a constant.

        The cosines make the shifts unequal, which breaks symmetries.
        """
        model, default = self._model, self.default().trajectory
        nominals = model.user_nominals
        q, u = default.x[:, : model.n], default.u[:, : model.m]
        u = u + START_PERTURBATION * nominals.control * np.cos(np.arange(model.m))
        if states:
            q = q + START_PERTURBATION * nominals.state * np.cos(np.arange(model.n))
        return self._make_start(default.times, q, u)

    def draw(self, seed: int, index: int) -> Iterate:
        """A random start, which depends on nothing but `seed` and `index`.

        The final time, the sampling times and q(0) are drawn where they are free. The control is
        piecewise constant with one to three values, since optimal controls are far from white
        noise. The states are simulated, or if that blows up, are the default's, bent to this q(0).
        """
        model, generator = self._model, np.random.default_rng([seed, index])
        final_time = model.user_nominals.time * 3 ** generator.uniform(-1, 1)
        default = self.default(final_time).trajectory
        times, q = default.times, default.x[:, : model.n]
        if model.free_sampling:
            fractions = generator.dirichlet(np.full(len(times) - 1, 2))
            times = times[-1] * np.append(0, np.cumsum(fractions))
        switch_times = np.sort(generator.uniform(0, times[-1], index % 3))
        values = sample_controls(model, generator, len(switch_times) + 1)
        controls = values[np.searchsorted(switch_times, times[:-1])]
        boundary = model.equations.boundary
        q0 = q[0] + model.user_nominals.state * generator.uniform(-1, 1, model.n)
        q0 = np.clip(q0, boundary.lower[: model.n], boundary.upper[: model.n])
        q = q + np.outer(1 - times / times[-1], q0 - q[0])
        return self.simulate(self._make_start(times, q, controls))

    def _make_start(self, times: Array, q: Array, controls: Array) -> Iterate:
        """A start from the user's states (K+1, n) and controls (K, m)."""
        trajectory = self._model.make_trajectory(times, q, controls)
        return Iterate(trajectory, self._model.default_nominals)


def sample_controls(model: StagedModel, generator: np.random.Generator, count: int) -> Array:
    """(count, m): a Latin hypercube sample of the control set Ω.

    It is drawn from Ω's bounding box, widened by a tenth on each side, and projected, so that some
    points lie on the boundary. An infinite side is put one nominal value from `resting_control`.
    """
    control_set, nominal = model.equations.control_set, model.user_nominals.control
    rest = resting_control(model.equations)
    lower, upper = control_set.bounding_box
    lower = np.where(np.isfinite(lower), lower, rest - nominal)
    upper = np.where(np.isfinite(upper), upper, rest + nominal)
    strata = generator.permuted(np.tile(np.arange(count)[:, None], len(nominal)), axis=0)
    fractions = (strata + generator.uniform(size=strata.shape)) / count
    samples = lower + (upper - lower) * (1.2 * fractions - 0.1)
    if not control_set.row_count:
        return np.clip(samples, control_set.lower, control_set.upper)
    return np.array([control_set.project(sample, nominal) for sample in samples])
