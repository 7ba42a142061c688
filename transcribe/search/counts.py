"""The number of intervals, where the period is fixed and the final time is free."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..direct.nlp import Iterate, NoSolution
from ..direct.passes import COARSE_INTERVALS, Transcription

# Neighbouring numbers of intervals that are tried beyond the best, and beyond the last infeasible.
PATIENCE, INFEASIBLE_PATIENCE = 2, 20
# A last interval under this share of the period is the solution with one interval less.
VANISHED = 1e-7
# Costs that differ by less than this share of the cost's unit are equal.
TIE = 1e-11


def best_count(transcription: Transcription, near: Iterate) -> Iterate:
    """Each number of intervals K is an NLP with t_f in ((K-1)T, KT].

    The solution on a stretched grid says where to look, and the search walks both ways from there.
    """
    grid = transcription.plant.equations.grid
    counts, count = grid.interval_counts(), grid.intervals_until(near.path.times[-1])
    if count > COARSE_INTERVALS and not transcription.plant.keeps_its_clock:
        near = transcription.refine(grid.stretched(count), near)
    count = int(np.clip(grid.intervals_until(near.path.times[-1]), counts[0], counts[-1]))
    best, to_beat = None, np.inf
    for direction in (range(count, counts.stop), range(count - 1, counts.start - 1, -1)):
        idle = 0
        for found in _solutions(transcription, direction, near):
            idle += 1
            if found and found.path.cost < to_beat:
                best, to_beat, idle = found, found.path.cost - TIE * found.scale.cost, 0
            if idle >= (PATIENCE if best else INFEASIBLE_PATIENCE):
                break
    if best is None:
        raise NoSolution("no number of intervals has a solution", near)
    return _released(transcription, best)


def _solutions(
    transcription: Transcription, counts: range, near: Iterate
) -> Iterator[Iterate | None]:
    grid = transcription.plant.equations.grid
    for count in counts:
        schedule, times = grid.schedule(count), near.path.times
        stretch = schedule.well_inside(times[-1]) / times[-1]
        start = near._replace(path=near.path._replace(times=times * stretch))
        try:
            near = transcription.refine(schedule, start)
        except NoSolution:
            yield None
            if counts.step < 0:
                return
            continue
        times = near.path.times
        vanished = count > 1 and times[-1] - times[-2] < VANISHED * times[1]
        yield None if vanished and count > grid.interval_counts().start else near


def _released(transcription: Transcription, best: Iterate) -> Iterate:
    """A final time on a sampling time may lean on the edge of its range, which is no bound of the
    user's. Without that edge the solution stays, and its costates become those of Theorem 1."""
    grid, path = transcription.plant.equations.grid, best.path
    assert path.forces
    if path.forces.ends[0] and path.times[-1] not in grid.span:
        with contextlib.suppress(NoSolution):
            found = transcription.refine(grid.unconfined(len(path.u)), best)
            if grid.intervals_until(found.path.times[-1]) == len(path.u):
                return found
    return best
