"""Fill in what a candidate leaves out: its states, a free initial state, a free final time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.model.candidate import Candidate
from transcribe.model.grid import Grid, Schedule
from transcribe.model.guess import plain_guess
from transcribe.numerics import Array
from transcribe.stages.plant import Plant
from transcribe.stages.stages import Stages

from ..motion.replay import replayed
from ..motion.trajectory import ACCURACY
from .free_values import Search


class Completed(NamedTuple):
    """x (K+1, nx), NaN from where a replay was lost, u, and the values that were chosen."""

    schedule: Schedule
    states: Array
    controls: Array
    chosen: dict[str, float]


def completions(plant: Plant, candidate: Candidate) -> Iterator[Completed]:
    """The trajectories that the candidate may mean: one, unless free values have several optima."""
    equations, n, grid = plant.equations, plant.n, plant.equations.grid
    schedule = grid.schedule(len(candidate.controls))
    stages, time = Stages(plant, schedule), plant.units.time
    if grid.counts_intervals:
        time = (schedule.earliest + schedule.latest) / 2
    times = _sampling_times(grid, candidate) if grid.free_sampling else schedule.times_near(time)
    _, x, controls, *_ = plant.path(times, plain_guess(equations, times)[0], candidate.controls)
    start, lower, upper = x[0].copy(), x[0].copy(), x[0].copy()
    lower[:n], upper[:n] = equations.boundary.lower[:n], equations.boundary.upper[:n]
    start[:n] = np.clip(start[:n], lower[:n], upper[:n])
    if candidate.states is not None:
        start[:n] = lower[:n] = upper[:n] = candidate.states[0]
    if schedule.free and not grid.free_sampling:
        if (known := _final_time(schedule, candidate.times)) is None:
            lower[n], upper[n] = schedule.earliest + 1e-9 * start[n], schedule.latest
        else:
            start[n] = known
    free = lower < upper
    names = [*(f"initial({state})" for state in equations.states), "t_f"]

    search = Search(stages, controls, start, free, (lower, upper))
    for first in search.optima() if free.any() else [start]:
        if candidate.states is None:
            states = replayed(stages, first, controls)
        else:
            states = _with_states(stages, x + (first - x[0]), controls, candidate.states)
        chosen = {names[i]: float(first[i]) for i in np.flatnonzero(free)}
        yield Completed(schedule, states, controls, chosen)


def _with_states(stages: Stages, x: Array, controls: Array, given: Array) -> Array:
    """x with the states that are given. A final one that is left out is integrated."""
    plant = stages.plant
    x[: len(given), : plant.n] = given
    if len(given) < len(x):
        moved = stages.resolved(x, controls, plant.prior, ACCURACY).increments
        x[-1, : plant.n] = given[-1] + moved[-1, : plant.n]
    return x


def _sampling_times(grid: Grid, candidate: Candidate) -> Array:
    times = candidate.times
    if times is not None and len(times) == len(candidate.controls) and not grid.free:
        times = np.append(times, grid.span[1])
    if times is None or len(times) == len(candidate.controls):
        raise InputError(
            'with times = "free", a candidate needs its sampling times and its final time'
        )
    return times


def _final_time(schedule: Schedule, times: Array | None) -> float | None:
    if times is None or not schedule.moving[len(times) - 1]:
        return None
    return float(times[-1] / schedule.moving[len(times) - 1])
