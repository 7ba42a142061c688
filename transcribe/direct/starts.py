"""Points from which the NLP is solved."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.grid import Schedule
from ..model.guess import plain_guess, resting_control
from ..numerics import Array
from . import passes
from .iterate import Iterate
from .passes import COARSE_INTERVALS, REFINEMENT, ROUGH
from .transcription import NoSolution, Transcription

# States that a replay takes this many units from the guess have blown up.
RUNAWAY = 1e3
# How far, in units, a start is moved off a point where derivatives vanish or do not exist.
NUDGE = 0.1
# Multiples of its estimate at which a free final time is held.
HORIZONS = (1, 3, 10, 30)


def _plain(transcription: Transcription, schedule: Schedule, final_time: float) -> Iterate:
    times = schedule.times_near(final_time)
    return Iterate(times, *plain_guess(transcription.equations, times))


def defaults(transcription: Transcription, schedule: Schedule) -> Iterator[Iterate]:
    """To try in turn: the plain guess, the trajectory of nudged controls, and all nudged."""
    equations, units = transcription.equations, transcription.units
    start = _plain(transcription, schedule, units.time)
    # Someone who guesses controls alone means the trajectory that they give.
    if equations.guess and not equations.guess.keys() & equations.states:
        yield followed(transcription, schedule, start)
    yield start
    states = start.states + NUDGE * units.state * np.cos(np.arange(equations.n))
    controls = start.controls + NUDGE * units.control * np.cos(np.arange(equations.m))
    yield followed(transcription, schedule, replace(start, controls=controls))
    yield replace(start, states=states, controls=controls)


def longer(transcription: Transcription, schedule: Schedule) -> Iterator[Iterate]:
    """For a free final time: rough solutions with it held, ever later.

    From an infeasible start, a free final time tends to collapse before the target is reached.
    """
    ends = transcription.estimate.time * np.array(HORIZONS if schedule.free else [])
    for end in np.unique(np.clip(ends, schedule.earliest, schedule.latest)):
        start = _plain(transcription, schedule, end)
        try:
            yield passes.rough(transcription, replace(schedule, earliest=end, latest=end), start)
        except NoSolution:
            transcription.units = transcription.estimate


def drawn(transcription: Transcription, schedule: Schedule, seed: int, index: int) -> Iterate:
    """A random start, which depends on nothing but `seed` and `index`.

    Each control holds one to three levels, since optimal controls are far from white noise.
    """
    random, equations, units = (
        np.random.default_rng([seed, index]),
        transcription.equations,
        transcription.units,
    )
    start = _plain(transcription, schedule, units.time * 3 ** random.uniform(-1, 1))
    switches = np.sort(random.uniform(0, start.times[-1], index % 3))
    levels = random_levels(transcription, random, len(switches) + 1)
    controls = levels[np.searchsorted(switches, start.times[:-1])]
    ends = equations.boundary
    first = start.states[0] + units.state * random.uniform(-1, 1, equations.n)
    first = np.clip(first, ends.lower[: equations.n], ends.upper[: equations.n])
    states = start.states + np.outer(1 - start.times / start.times[-1], first - start.states[0])
    return followed(transcription, schedule, Iterate(start.times, states, controls))


def random_levels(transcription: Transcription, random: np.random.Generator, count: int) -> Array:
    """(count, m) points of Ω, some on its boundary, within a unit of rest where it is unbounded."""
    omega, unit, rest = (
        transcription.equations.control_set,
        transcription.units.control,
        resting_control(transcription.equations),
    )
    lower, upper = omega.hull
    lower, upper = (
        np.where(np.isfinite(lower), lower, rest - unit),
        np.where(np.isfinite(upper), upper, rest + unit),
    )
    levels = lower + (upper - lower) * random.uniform(-0.1, 1.1, (count, len(unit)))
    return np.array([omega.nearest(level, unit) for level in levels])


def followed(transcription: Transcription, schedule: Schedule, start: Iterate) -> Iterate:
    """`start` with the trajectory of its controls, unless that blows up."""
    replay = _replayed(transcription, schedule.coarsened(REFINEMENT * COARSE_INTERVALS), start)
    tame = np.abs(replay.states - start.states[0]) < RUNAWAY * transcription.units.state
    return replay if tame.all() else start


def _replayed(transcription: Transcription, schedule: Schedule, start: Iterate) -> Iterate:
    start, plant = start.on(schedule), transcription.plant
    transcription.start_over()
    transcription.control_error(schedule, start, ROUGH)
    states = transcription.integrated(schedule).replay(transcription.z(start))[:, : plant.n]
    return replace(start, states=states * transcription.units.state)
