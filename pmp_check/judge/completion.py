"""Fill in what a candidate leaves out: its states, a free initial state, a free final time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.model.grid import Schedule
from transcribe.model.guess import plain_guess
from transcribe.numerics import Array

from ..motion.linear_flow import propagated
from ..motion.pointwise import finite
from ..motion.sizes import measure_sizes
from ..motion.trajectory import Model, Trajectory
from .free_values import Search

# The relative error that one interval of a replay adds to its increment.
STEP_ERROR = 1e-13
# A replay is done again in its own sizes where the estimated units were this many times too large.
TOO_COARSE = 100.0


class Completed(NamedTuple):
    """States (K+1, nx), NaN from where a replay was lost, and the names of what was chosen."""

    schedule: Schedule
    states: Array
    chosen: list[str]


def completions(model: Model, candidate: Candidate) -> Iterator[Completed]:
    """The trajectories that the candidate may mean: one, unless free values have several optima."""
    equations, n, controls = model.equations, model.n, candidate.controls
    schedule = equations.grid.schedule(len(controls))
    lower = np.append(equations.boundary.lower[:n], schedule.earliest)[: model.nx]
    upper = np.append(equations.boundary.upper[:n], schedule.latest)[: model.nx]
    time = (
        model.prior.time if equations.grid.stretches else (schedule.earliest + schedule.latest) / 2
    )
    start = np.append(plain_guess(equations, np.array([0.0, time]))[0][0], time)[: model.nx]
    start, free = np.clip(start, lower, upper), lower < upper
    if candidate.states is not None:
        start[:n], free[:n] = candidate.states[0], False
    if schedule.free and (known := _final_time(schedule, candidate.times)) is not None:
        start[n], free[n] = known, False
    names = [*(f"initial({state})" for state in equations.states), "t_f"]
    chosen = [name for name, is_free in zip(names, free) if is_free]
    lower[n:] += 1e-9 * start[n:]
    search = Search(model, schedule, controls, start, free, (lower, upper))
    for first in search.optima() if chosen else [start]:
        model.flow.use(schedule, model.prior_unit, model.prior.cost)
        if candidate.states is None:
            states = _replayed(model, schedule, first, controls)
        else:
            states = np.hstack([candidate.states, np.tile(first[n:], (len(candidate.states), 1))])
        if len(states) == len(controls):
            last = model.flow.measure(np.hstack([states, controls]))[-1, :-1]
            states = np.vstack([states, states[-1] + last])
        yield Completed(schedule, states, chosen)


def _final_time(schedule: Schedule, times: Array | None) -> float | None:
    if times is None or not schedule.moving[len(times) - 1]:
        return None
    return float(times[-1] / schedule.moving[len(times) - 1])


def _replayed(model: Model, schedule: Schedule, start: Array, controls: Array) -> Array:
    states, nx = model.flow.replay(start, controls), model.nx
    if not np.isfinite(states).all():
        return states
    sizes = measure_sizes(
        model.pointwise, model.ends, model.prior, model.times(schedule, states), states, controls
    )
    if (TOO_COARSE * sizes.unit[:nx] > model.prior_unit[:nx]).all():
        return states
    model.flow.use(schedule, sizes.unit, sizes.cost_unit)
    return model.flow.replay(start, controls)


def replay_error(trajectory: Trajectory) -> float:
    """How far, in sizes, the plant may have amplified the rounding in a replay."""
    nx, eps = trajectory.model.nx, np.finfo(float).eps
    jacobian = finite(trajectory.jacobian[:, :nx])
    noise = STEP_ERROR * np.abs(trajectory.increments[:, :nx]) + eps * np.abs(trajectory.x[1:])
    noise += STEP_ERROR * np.einsum("kij,kj->ki", np.abs(jacobian[..., nx:]), np.abs(trajectory.u))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*noise.shape, 3))
    errors = np.abs(propagated(jacobian[..., :nx], noise[..., None] * signs)).max(axis=(0, 2))
    return float(np.nan_to_num(errors / trajectory.state_unit, nan=np.inf).max())
