"""From a problem to one local optimum: other starts where one fails, and the number of intervals."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..model.grid import Schedule
from ..model.solution import Solution
from . import failure
from .ipopt import COLD, NEAR, ROOM
from .iterate import Iterate
from .nlp import SHORTEST
from .starts import defaults
from .transcription import COARSE_INTERVALS, FEASIBLE, ROUGH, NoSolution, Transcription

# Neighbouring numbers of intervals that are tried beyond the best, and beyond the last infeasible.
PATIENCE, INFEASIBLE_PATIENCE = 2, 20
# A last interval under this share of the period is the solution with one interval less.
VANISHED = 1e-7
# Costs that differ by less than this share of the cost's unit are equal.
TIE = 1e-11
# A final time this many times its estimate is running away.
ENDLESS = 1e9

Guess = Solution | Mapping[str, Any] | None


def first_schedule(nlp: Transcription) -> Schedule:
    """The problem's own intervals; where their number is unknown, a grid that stretches."""
    grid = nlp.equations.grid
    return grid.schedule() if grid.stretches or not grid.free else _stretched(nlp, COARSE_INTERVALS)


def from_guess(nlp: Transcription, guess: Guess) -> Iterate:
    """The rough optimum that the guess leads to, or else the default starts."""
    starts = defaults(nlp, first_schedule(nlp))
    if isinstance(guess, Solution):
        if (guess.states.shape[1], guess.controls.shape[1]) != (nlp.equations.n, nlp.equations.m):
            raise InputError("guess: that solution has other numbers of states and controls")
        starts = itertools.chain([Iterate(guess.times, guess.states, guess.controls)], starts)
    return _rough_optimum(nlp, starts, NEAR if guess or nlp.equations.guess else COLD)


def _rough_optimum(nlp: Transcription, starts: Iterable[Iterate], setting: str) -> Iterate:
    """The first rough solution that one of the `starts` leads to, or an error that says why none."""
    schedule, tried, closest = first_schedule(nlp), [], None
    for start in starts:
        try:
            return nlp.rough(schedule, start, setting)
        except NoSolution as error:
            nlp.units = nlp.estimate
            tried.append((str(error), start))
        with contextlib.suppress(NoSolution):
            approach = failure.closest_approach(nlp, schedule, start)
            if approach is None:
                continue
            closest = min(closest or approach, approach, key=lambda found: found.distance)
            if approach.distance < ROUGH:
                with contextlib.suppress(NoSolution):
                    return nlp.explore(schedule, approach.iterate, NEAR, room=ROOM)
            if failure.is_reach_convex(nlp.equations):
                break
        setting = COLD
    if closest and closest.distance > FEASIBLE:
        raise failure.unreachable(nlp.equations, closest)
    raise failure.failed(nlp.equations, *tried[0])


def optimum(nlp: Transcription, rough: Iterate) -> Iterate:
    """The accurate solution that a rough one leads to."""
    grid, schedule = nlp.equations.grid, first_schedule(nlp)
    if grid.span[1] == np.inf and rough.times[-1] > ENDLESS * nlp.estimate.time:
        raise SolveError("the cost keeps improving as the final time grows; give it a max")
    try:
        best = (
            _best_count(nlp, rough)
            if grid.free and not grid.stretches
            else nlp.refine(schedule, rough)
        )
    except NoSolution as error:
        with contextlib.suppress(NoSolution):
            approach = failure.closest_approach(nlp, schedule, rough)
            if approach and approach.distance > FEASIBLE:
                raise failure.unreachable(nlp.equations, approach) from None
        raise failure.failed(nlp.equations, str(error), rough) from None
    if best.times[-1] < 10 * SHORTEST * nlp.units.time:
        raise SolveError(
            "the best final time is zero, which leaves nothing to control; give it a min"
        )
    return best


def _stretched(nlp: Transcription, intervals: int) -> Schedule:
    grid = nlp.equations.grid
    return replace(grid, period=None, fractions=np.linspace(0, 1, intervals + 1)).schedule()


def _best_count(nlp: Transcription, near: Iterate) -> Iterate:
    """With the period fixed, each number of intervals K is an NLP with t_f in ((K-1)T, KT].

    The stretched solution says where to look, and the search walks both ways from there.
    """
    grid = nlp.equations.grid
    counts = grid.interval_counts()
    count = grid.intervals_until(near.times[-1])
    if count > COARSE_INTERVALS:
        near = nlp.refine(_stretched(nlp, count), near)
    count = int(np.clip(grid.intervals_until(near.times[-1]), counts[0], counts[-1]))
    best = None
    for direction in (range(count, counts.stop), range(count - 1, counts.start - 1, -1)):
        idle = 0
        for found in _solutions(nlp, direction, near):
            better = (
                found is not None
                and found.cost < (best.cost if best else np.inf) - TIE * nlp.units.cost
            )
            best, idle = (found, 0) if better else (best, idle + 1)
            if idle >= (PATIENCE if best else INFEASIBLE_PATIENCE):
                break
    if best is None:
        raise NoSolution("no number of intervals has a solution", near)
    return best


def _solutions(nlp: Transcription, counts: range, near: Iterate) -> Iterator[Iterate | None]:
    grid = nlp.equations.grid
    for count in counts:
        schedule = grid.schedule(count)
        # From the edge of its range the last interval would start with no length, and no gradient.
        end = np.clip(
            near.times[-1], 0.9 * schedule.earliest + 0.1 * schedule.latest, schedule.latest
        )
        try:
            near = nlp.refine(schedule, replace(near, times=near.times * end / near.times[-1]))
        except NoSolution:
            yield None
            if counts.step < 0:
                return
            continue
        vanished = count > 1 and np.diff(near.times)[-1] < VANISHED * near.times[1]
        yield None if vanished and count > grid.interval_counts().start else near
