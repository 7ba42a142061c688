"""From a problem to one local optimum: further starts, and the number of intervals."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..model.grid import Schedule
from ..solution import Solution
from . import failure, passes
from .ipopt import COLD, NEAR, ROOM
from .iterate import Iterate
from .nlp import SHORTEST
from .passes import COARSE_INTERVALS, FEASIBLE, ROUGH
from .starts import defaults, longer
from .transcription import NoSolution, Transcription

# Neighbouring numbers of intervals that are tried beyond the best, and beyond the last infeasible.
PATIENCE, INFEASIBLE_PATIENCE = 2, 20
# A last interval under this share of the period is the solution with one interval less.
VANISHED = 1e-7
# Costs that differ by less than this share of the cost's unit are equal.
TIE = 1e-11
# A final time this many times its estimate is running away.
ENDLESS = 1e9
# A final time within this share of its start from its lower bound may be a poor local optimum.
COLLAPSED = 1e-3

Guess = Solution | Mapping[str, Any] | None


def first_schedule(transcription: Transcription) -> Schedule:
    """The problem's own intervals; where their number is unknown, a grid that stretches."""
    grid = transcription.equations.grid
    return grid.schedule() if grid.stretches or not grid.free else grid.stretched(COARSE_INTERVALS)


def from_guess(transcription: Transcription, guess: Guess) -> Iterate:
    """The rough optimum that the guess leads to, or else the default starts."""
    equations, schedule = transcription.equations, first_schedule(transcription)
    starts = defaults(transcription, schedule)
    if isinstance(guess, Solution):
        if (guess.states.shape[1], guess.controls.shape[1]) != (equations.n, equations.m):
            raise InputError("guess: that solution has other numbers of states and controls")
        starts = itertools.chain([Iterate(guess.times, guess.states, guess.controls)], starts)
    first = next(starts)
    try:
        found = passes.rough(
            transcription, schedule, first, NEAR if guess or equations.guess else COLD
        )
    except NoSolution as error:
        transcription.units = transcription.estimate
        return _from_longer(transcription) or _persisted(transcription, first, str(error), starts)
    collapsed = schedule.free and found.times[-1] < schedule.earliest + COLLAPSED * first.times[-1]
    return (collapsed and _from_longer(transcription, found.cost)) or found


def _from_longer(transcription: Transcription, to_beat: float = np.inf) -> Iterate | None:
    """The first optimum from a longer horizon that is clearly cheaper than `to_beat`."""
    schedule, units = first_schedule(transcription), transcription.units
    for start in longer(transcription, schedule):
        with contextlib.suppress(NoSolution):
            found = passes.rough(transcription, schedule, start, NEAR)
            if found.cost < to_beat - ROUGH * units.cost:
                return found
    transcription.units = units
    return None


def _persisted(
    transcription: Transcription, first: Iterate, status: str, others: Iterable[Iterate]
) -> Iterate:
    """After the `first` start failed: aim for the target alone, try the others, or say why not."""
    schedule, closest = first_schedule(transcription), None
    for start in itertools.chain([first], others):
        if start is not first:
            try:
                return passes.rough(transcription, schedule, start)
            except NoSolution:
                transcription.units = transcription.estimate
        with contextlib.suppress(NoSolution):
            if not (approach := failure.closest_approach(transcription, schedule, start)):
                continue
            closest = min(closest or approach, approach, key=lambda found: found.distance)
            if approach.distance < ROUGH:
                with contextlib.suppress(NoSolution):
                    return passes.explore(transcription, schedule, approach.iterate, NEAR, ROOM)
            if failure.is_reach_convex(transcription.equations):
                break
    if closest and closest.distance > FEASIBLE:
        raise failure.unreachable(transcription.equations, closest)
    raise failure.failed(transcription.equations, status, first)


def optimum(transcription: Transcription, rough: Iterate) -> Iterate:
    """The accurate solution that a rough one leads to."""
    grid, schedule = transcription.equations.grid, first_schedule(transcription)
    if grid.span[1] == np.inf and rough.times[-1] > ENDLESS * transcription.estimate.time:
        raise SolveError("the cost keeps improving as the final time grows; give it a max")
    try:
        best = (
            _best_count(transcription, rough)
            if grid.free and not grid.stretches
            else passes.refine(transcription, schedule, rough)
        )
    except NoSolution as error:
        with contextlib.suppress(NoSolution):
            approach = failure.closest_approach(transcription, schedule, rough)
            if approach and approach.distance > FEASIBLE:
                raise failure.unreachable(transcription.equations, approach) from None
        raise failure.failed(transcription.equations, str(error), rough) from None
    if best.times[-1] < 10 * SHORTEST * transcription.units.time:
        raise SolveError(
            "the best final time found is zero, which leaves nothing to control; give it a min"
        )
    return best


def _best_count(transcription: Transcription, near: Iterate) -> Iterate:
    """With the period fixed, each number of intervals K is an NLP with t_f in ((K-1)T, KT].

    The stretched solution says where to look, and the search walks both ways from there.
    """
    grid = transcription.equations.grid
    counts = grid.interval_counts()
    count = grid.intervals_until(near.times[-1])
    if count > COARSE_INTERVALS:
        near = passes.refine(transcription, grid.stretched(count), near)
    count = int(np.clip(grid.intervals_until(near.times[-1]), counts[0], counts[-1]))
    best = None
    for direction in (range(count, counts.stop), range(count - 1, counts.start - 1, -1)):
        idle = 0
        for found in _solutions(transcription, direction, near):
            better = (
                found is not None
                and found.cost < (best.cost if best else np.inf) - TIE * transcription.units.cost
            )
            best, idle = (found, 0) if better else (best, idle + 1)
            if idle >= (PATIENCE if best else INFEASIBLE_PATIENCE):
                break
    if best is None:
        raise NoSolution("no number of intervals has a solution", near)
    return best


def _solutions(
    transcription: Transcription, counts: range, near: Iterate
) -> Iterator[Iterate | None]:
    grid = transcription.equations.grid
    for count in counts:
        schedule = grid.schedule(count)
        # From the edge of its range the last interval would start with no length, and no gradient.
        end = np.clip(
            near.times[-1], 0.9 * schedule.earliest + 0.1 * schedule.latest, schedule.latest
        )
        try:
            near = passes.refine(
                transcription, schedule, replace(near, times=near.times * end / near.times[-1])
            )
        except NoSolution:
            yield None
            if counts.step < 0:
                return
            continue
        vanished = count > 1 and np.diff(near.times)[-1] < VANISHED * near.times[1]
        yield None if vanished and count > grid.interval_counts().start else near
