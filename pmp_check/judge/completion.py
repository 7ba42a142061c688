"""Fill in what a candidate leaves out: its states, a free initial state, a free final time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.model.grid import Schedule
from transcribe.model.guess import plain_guess
from transcribe.numerics import Array, finite
from transcribe.numerics.banded import propagated
from transcribe.stages.plant import Plant
from transcribe.stages.stages import Stages

from ..motion.sizes import measure_sizes
from ..motion.trajectory import ACCURACY, Trajectory
from .free_values import REPLAY_TOLERANCE, Search

# The relative error that one interval of a replay adds to its increment.
STEP_ERROR = 1e-13
# A replay is done again in its own sizes where the estimated units were this many times too large.
TOO_COARSE = 100.0


class Completed(NamedTuple):
    """States (K+1, nx), NaN from where a replay was lost, and the names of what was chosen."""

    schedule: Schedule
    states: Array
    chosen: list[str]


def completions(plant: Plant, candidate: Candidate) -> Iterator[Completed]:
    """The trajectories that the candidate may mean: one, unless free values have several optima."""
    equations, n, controls = plant.equations, plant.n, candidate.controls
    schedule = equations.grid.schedule(len(controls))
    lower = np.append(equations.boundary.lower[:n], schedule.earliest)[: plant.nx]
    upper = np.append(equations.boundary.upper[:n], schedule.latest)[: plant.nx]
    stages, time = Stages(plant, schedule), plant.units.time
    if equations.grid.counts_intervals:
        time = (schedule.earliest + schedule.latest) / 2
    start = plant.widened(plain_guess(equations, np.array([0.0, time]))[0][0], time)
    start, free = np.clip(start, lower, upper), lower < upper
    if candidate.states is not None:
        start[:n], free[:n] = candidate.states[0], False
    if schedule.free and (known := _final_time(schedule, candidate.times)) is not None:
        start[n], free[n] = known, False
    names = [*(f"initial({state})" for state in equations.states), "t_f"]
    chosen = [name for name, is_free in zip(names, free) if is_free]
    lower[n:] += 1e-9 * start[n:]
    search = Search(stages, controls, start, free, (lower, upper))
    for first in search.optima() if chosen else [start]:
        if candidate.states is None:
            states = _replayed(stages, first, controls)
        else:
            states = np.hstack([candidate.states, np.tile(first[n:], (len(candidate.states), 1))])
        if len(states) == len(controls):
            states = np.vstack([states, states[-1]])
            states[-1] += stages.resolved(states, controls, plant.prior, ACCURACY).increments[
                -1, :-1
            ]
        yield Completed(schedule, states, chosen)


def _final_time(schedule: Schedule, times: Array | None) -> float | None:
    if times is None or not schedule.moving[len(times) - 1]:
        return None
    return float(times[-1] / schedule.moving[len(times) - 1])


def _replayed(stages: Stages, start: Array, controls: Array) -> Array:
    prior, nx = stages.plant.prior, stages.plant.nx
    states = stages.replay(start, controls, prior, REPLAY_TOLERANCE)
    if not np.isfinite(states).all():
        return states
    scale = measure_sizes(stages, states, controls).scale
    if (TOO_COARSE * scale.z[:nx] > prior.z[:nx]).all():
        return states
    return stages.replay(start, controls, scale, REPLAY_TOLERANCE)


def replay_error(trajectory: Trajectory) -> float:
    """How far, in sizes, the plant may have amplified the rounding in a replay."""
    nx, eps = trajectory.plant.nx, np.finfo(float).eps
    jacobian = finite(trajectory.jacobian[:, :nx])
    noise = STEP_ERROR * np.abs(trajectory.increments[:, :nx]) + eps * np.abs(trajectory.x[1:])
    noise += STEP_ERROR * np.einsum("kij,kj->ki", np.abs(jacobian[..., nx:]), np.abs(trajectory.u))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*noise.shape, 3))
    errors = np.abs(propagated(jacobian[..., :nx], noise[..., None] * signs)).max(axis=(0, 2))
    return float(np.nan_to_num(errors / trajectory.state_unit, nan=np.inf).max())
