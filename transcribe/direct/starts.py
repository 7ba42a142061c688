"""Points from which the NLP is solved."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.grid import Schedule
from ..model.guess import plain_guess, resting_control
from ..numerics import Array
from .iterate import Iterate
from .transcription import COARSE_INTERVALS, REFINEMENT, Transcription, coarsened

# States that a replay takes this many units from the guess have blown up.
RUNAWAY = 1e3
# How far, in units, a start is moved off a point where derivatives vanish or do not exist.
NUDGE = 0.1


def plain(nlp: Transcription, schedule: Schedule) -> Iterate:
    times = schedule.times(np.clip(nlp.units.time, schedule.earliest, schedule.latest))
    return Iterate(times, *plain_guess(nlp.equations, times))


def defaults(nlp: Transcription, schedule: Schedule) -> Iterator[Iterate]:
    """The starts to try in turn: the plain guess, the trajectory of its controls, and each nudged."""
    start, equations = plain(nlp, schedule), nlp.equations
    # Someone who guesses controls alone means the trajectory that they give.
    if equations.guess and not equations.guess.keys() & equations.states:
        yield followed(nlp, schedule, start)
        yield start
    else:
        yield start
        yield followed(nlp, schedule, start)
    states = start.states + NUDGE * nlp.units.state * np.cos(np.arange(equations.n))
    controls = start.controls + NUDGE * nlp.units.control * np.cos(np.arange(equations.m))
    yield replace(start, states=states, controls=controls)
    yield followed(nlp, schedule, replace(start, controls=controls))


def drawn(nlp: Transcription, schedule: Schedule, seed: int, index: int) -> Iterate:
    """A random start, which depends on nothing but `seed` and `index`.

    Each control holds one to three levels, since optimal controls are far from white noise.
    """
    random, equations, units = np.random.default_rng([seed, index]), nlp.equations, nlp.units
    if schedule.free:
        time = np.clip(units.time * 3 ** random.uniform(-1, 1), schedule.earliest, schedule.latest)
        times = schedule.times(time)
        start = Iterate(times, *plain_guess(equations, times))
    else:
        start = plain(nlp, schedule)
    switches = np.sort(random.uniform(0, start.times[-1], index % 3))
    levels = random_levels(nlp, random, len(switches) + 1)
    controls = levels[np.searchsorted(switches, start.times[:-1])]
    ends = equations.boundary
    first = start.states[0] + units.state * random.uniform(-1, 1, equations.n)
    first = np.clip(first, ends.lower[: equations.n], ends.upper[: equations.n])
    states = start.states + np.outer(1 - start.times / start.times[-1], first - start.states[0])
    return followed(nlp, schedule, Iterate(start.times, states, controls))


def random_levels(nlp: Transcription, random: np.random.Generator, count: int) -> Array:
    """(count, m) points of Ω, some on its boundary, within a unit of rest where it is unbounded."""
    omega, unit, rest = nlp.equations.control_set, nlp.units.control, resting_control(nlp.equations)
    lower, upper = omega.hull
    lower, upper = (
        np.where(np.isfinite(lower), lower, rest - unit),
        np.where(np.isfinite(upper), upper, rest + unit),
    )
    levels = lower + (upper - lower) * random.uniform(-0.1, 1.1, (count, len(unit)))
    return np.array([omega.nearest(level, unit) for level in levels])


def followed(nlp: Transcription, schedule: Schedule, start: Iterate) -> Iterate:
    """`start` with the trajectory of its controls, unless that blows up."""
    replay = nlp.replayed(coarsened(schedule, REFINEMENT * COARSE_INTERVALS), start)
    tame = np.abs(replay.states - start.states[0]) < RUNAWAY * nlp.units.state
    return replay if tame.all() else start
