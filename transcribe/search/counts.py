"""The number of intervals, where the period is fixed and the final time is free."""

import contextlib
from dataclasses import replace

import numpy as np

from ..direct.nlp import Iterate, NoSolution
from ..direct.passes import COARSE_INTERVALS, TIE, Transcription
from ..model.grid import Grid, Schedule
from ..stages.plant import Plant

# Neighbouring numbers of intervals that are tried beyond the best, and beyond the last infeasible.
PATIENCE, INFEASIBLE_PATIENCE = 2, 20
# A last interval under this share of the period is the solution with one interval less.
VANISHED = 1e-7
# More breakpoints than this in one interval are dense data, whose kinks are slight.
MOST_KINKS = 4
# A range of the final time starts this share after a breakpoint, to be on its side of it.
PAST = 1e-11


def best_count(transcription: Transcription, near: Iterate) -> Iterate:
    """Each number of intervals K is an NLP with t_f in ((K-1)T, KT].

    The solution on a stretched grid says where to look, and the search walks both ways from there.
    """
    grid = transcription.plant.equations.grid
    counts, count = grid.interval_counts(), grid.intervals_until(near.path.times[-1])
    if count > COARSE_INTERVALS and not transcription.plant.keeps_its_clock:
        near = transcription.refine(grid.stretched(count), near)
    count = int(np.clip(grid.intervals_until(near.path.times[-1]), counts[0], counts[-1]))
    best, to_beat, lowest = None, np.inf, np.inf
    for direction in (range(count, counts.stop), range(count - 1, counts.start - 1, -1)):
        idle, feasible, start = 0, best is not None, near
        for number in direction:
            solutions = _solutions(transcription, number, start)
            idle, feasible = idle + 1, feasible or bool(solutions)
            for start in solutions:
                cost, tie = start.path.cost, TIE * start.scale.cost
                if cost < lowest - tie:
                    lowest, idle = cost, 0
                if cost < to_beat and not _has_vanished(grid, start):
                    best, to_beat = start, cost - tie
            too_short = not solutions and direction.step < 0
            if too_short or idle >= (PATIENCE if feasible else INFEASIBLE_PATIENCE):
                break
    if best is None:
        raise NoSolution("no number of intervals has a solution", near)
    return _released(transcription, best)


def _solutions(transcription: Transcription, count: int, near: Iterate) -> list[Iterate]:
    found = []
    for schedule in _smooth_ranges(transcription.plant, count):
        times = near.path.times
        stretch = schedule.well_inside(times[-1]) / times[-1]
        start = near._replace(path=near.path._replace(times=times * stretch))
        with contextlib.suppress(NoSolution):
            found.append(transcription.refine(schedule, start))
    return found


def _smooth_ranges(plant: Plant, count: int) -> list[Schedule]:
    """That many intervals, with the range of t_f split where the cost may have a kink in it."""
    schedule = plant.equations.grid.schedule(count)
    low, high = schedule.earliest, schedule.latest
    kinks = plant.field.breakpoints.until(high) if plant.jumps_in_time else np.empty(0)
    kinks = kinks[(kinks > low * (1 + VANISHED)) & (kinks < high * (1 - VANISHED))]
    if len(kinks) > MOST_KINKS:
        return [schedule]
    edges = zip([low, *kinks * (1 + PAST)], [*kinks, high])
    return [replace(schedule, earliest=earliest, latest=latest) for earliest, latest in edges]


def _has_vanished(grid: Grid, found: Iterate) -> bool:
    """Whether the last interval has, where there may be one less."""
    times = found.path.times
    may_be_fewer = len(times) - 1 > grid.interval_counts().start
    return may_be_fewer and bool(times[-1] - times[-2] < VANISHED * times[1])


def _released(transcription: Transcription, best: Iterate) -> Iterate:
    """A final time on a sampling time may lean on the edge of its range, which is no bound of the
    user's. Without that edge the solution stays, and its costates become those of Theorem 1."""
    grid, path = transcription.plant.equations.grid, best.path
    assert path.forces
    leans = path.forces.ends[0] and path.times[-1] not in grid.span
    if leans and not transcription.plant.jumps_in_time:
        with contextlib.suppress(NoSolution):
            found = transcription.refine(grid.unconfined(len(path.u)), best)
            if np.allclose(found.path.times, path.times, rtol=VANISHED, atol=0):
                return best._replace(path=path._replace(forces=found.path.forces))
    return best
