"""The number of intervals, where the period is fixed and the final time is free.

With free sampling times an interval may shrink to nothing. Its control is then put to use.
"""

import contextlib
from dataclasses import replace

import numpy as np

from ..model.grid import Grid, Schedule
from ..numerics import Array
from ..staged.model import StagedModel
from .ipopt import WARM
from .nlp import Iterate, NoSolution
from .transcription import COARSE_INTERVALS, TIE, Transcription

# Neighbouring numbers of intervals that are tried beyond the best, and beyond the last infeasible.
PATIENCE, INFEASIBLE_PATIENCE = 2, 20
# A last interval under this share of the period is the solution with one interval less.
VANISHED = 1e-7
# More breakpoints than this in one interval are dense data, whose kinks are slight.
MOST_KINKS = 4
# A range of the final time starts this share after a breakpoint, to be on its side of it.
PAST = 1e-11

# An interval under this share of the mean is empty.
EMPTY = 1e-6
# The longest intervals, into which an empty one is tried.
TRIED = 3
# The share of the cost's unit that may be lost when an empty interval is taken out.
NO_WORSE = 1e-8
# The share of the mean that an empty interval keeps where it is of use.
OPENED = 1e-10


def best_count(transcription: Transcription, near: Iterate) -> Iterate:
    """Each number of intervals K is an NLP with t_f in ((K-1)T, KT].

    The solution on a stretched grid says where to look, and the search walks both ways from there.
    """
    grid = transcription.model.equations.grid
    counts, count = grid.interval_counts(), grid.intervals_until(near.trajectory.times[-1])
    if count > COARSE_INTERVALS and not transcription.model.needs_fixed_period:
        near = transcription.refine(grid.stretched(count), near)
    count = int(np.clip(grid.intervals_until(near.trajectory.times[-1]), counts[0], counts[-1]))
    best, to_beat, lowest = None, np.inf, np.inf
    for direction in (range(count, counts.stop), range(count - 1, counts.start - 1, -1)):
        idle, feasible, start = 0, best is not None, near
        for number in direction:
            solutions = _solutions(transcription, number, start)
            idle, feasible = idle + 1, feasible or bool(solutions)
            for start in solutions:
                cost, tie = start.trajectory.cost, TIE * start.nominals.cost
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
    for schedule in _smooth_ranges(transcription.model, count):
        times = near.trajectory.times
        stretch = schedule.well_inside(times[-1]) / times[-1]
        start = near._replace(trajectory=near.trajectory._replace(times=times * stretch))
        with contextlib.suppress(NoSolution):
            found.append(transcription.refine(schedule, start))
    return found


def _smooth_ranges(model: StagedModel, count: int) -> list[Schedule]:
    """That many intervals, with the range of t_f split where the cost may have a kink in it."""
    schedule = model.equations.grid.schedule(count)
    low, high = schedule.earliest, schedule.latest
    kinks = model.ode.breakpoints.until(high) if model.has_time_breakpoints else np.empty(0)
    kinks = kinks[(kinks > low * (1 + VANISHED)) & (kinks < high * (1 - VANISHED))]
    if len(kinks) > MOST_KINKS:
        return [schedule]
    edges = zip([low, *kinks * (1 + PAST)], [*kinks, high])
    return [replace(schedule, earliest=earliest, latest=latest) for earliest, latest in edges]


def _has_vanished(grid: Grid, found: Iterate) -> bool:
    """Whether the last interval has, where there may be one less."""
    times = found.trajectory.times
    may_be_fewer = len(times) - 1 > grid.interval_counts().start
    return may_be_fewer and bool(times[-1] - times[-2] < VANISHED * times[1])


def _released(transcription: Transcription, best: Iterate) -> Iterate:
    """A final time on a sampling time may lean on the edge of its range, which is no bound of the
    user's. Without that edge the solution stays, and its costates become those of Theorem 1."""
    grid, trajectory = transcription.model.equations.grid, best.trajectory
    assert trajectory.multipliers
    leans = trajectory.multipliers.ends[0] and trajectory.times[-1] not in grid.span
    if leans and not transcription.model.has_time_breakpoints:
        with contextlib.suppress(NoSolution):
            found = transcription.refine(grid.unconfined(len(trajectory.u)), best)
            if np.allclose(found.trajectory.times, trajectory.times, rtol=VANISHED, atol=0):
                return best._replace(
                    trajectory=trajectory._replace(multipliers=found.trajectory.multipliers)
                )
    return best


def without_empty_intervals(transcription: Transcription, found: Iterate) -> Iterate:
    """Each empty interval is moved into a long one. Where that gains nothing, it stays there as one
    half of that interval, with the same control. Where that loses, as when two samples at one
    instant make two steps of a rate limit, it stays empty."""
    schedule = transcription.model.equations.grid.schedule()
    for _ in range(len(found.trajectory.u)):
        if not _empty(found).any():
            return found
        longest = np.argsort(-np.diff(found.trajectory.times), kind="stable")[:TRIED]
        for k in longest[~_empty(found)[longest]]:
            with contextlib.suppress(NoSolution):
                rough = transcription.solve_coarse_on(
                    schedule, _moved(transcription, found, k), WARM
                )
                better = transcription.refine(schedule, rough)
                if better.trajectory.cost < found.trajectory.cost - TIE * found.nominals.cost:
                    found = better
                    break
        else:
            break
    merged = found
    while _empty(merged).any():
        merged = _moved(transcription, merged, int(np.argmax(np.diff(merged.trajectory.times))))
    if merged is found:
        return found
    with contextlib.suppress(NoSolution):
        merged = transcription.refine(schedule, merged)
        no_worse = merged.trajectory.cost <= found.trajectory.cost + NO_WORSE * found.nominals.cost
        if no_worse and not _empty(merged).any():
            return merged
    return _opened(transcription, found)


def _opened(transcription: Transcription, found: Iterate) -> Iterate:
    """With a length for each empty interval, so that the times increase."""
    model, trajectory = transcription.model, found.trajectory
    lengths = np.diff(trajectory.times)
    lengths = np.maximum(lengths, OPENED * lengths.mean())
    times = np.append(0, np.cumsum(lengths)) * (trajectory.times[-1] / lengths.sum())
    opened = model.make_trajectory(times, trajectory.x[:, : model.n], trajectory.u[:, : model.m])
    return Iterate(
        opened._replace(multipliers=trajectory.multipliers, cost=trajectory.cost), found.nominals
    )


def _empty(found: Iterate) -> Array:
    lengths = np.diff(found.trajectory.times)
    return lengths < EMPTY * lengths.mean()


def _moved(transcription: Transcription, found: Iterate, k: int) -> Iterate:
    """With the first empty interval taken out, and the interval k split in two."""
    model, trajectory = transcription.model, found.trajectory
    assert trajectory.multipliers
    gone = int(np.argmax(_empty(found)))

    def nodes(values: Array) -> Array:
        split = np.insert(values, k + 1, (values[k] + values[k + 1]) / 2, axis=0)
        return np.delete(split, max(gone + (gone > k), 1), axis=0)

    def intervals(values: Array) -> Array:
        return np.delete(np.insert(values, k, values[k], axis=0), gone + (gone > k), axis=0)

    q, controls = nodes(trajectory.x[:, : model.n]), intervals(trajectory.u[:, : model.m])
    moved = model.make_trajectory(nodes(trajectory.times), q, controls)
    forces = trajectory.multipliers._replace(
        costates=nodes(trajectory.multipliers.costates),
        control_set=intervals(trajectory.multipliers.control_set),
    )
    return Iterate(moved._replace(multipliers=forces, cost=trajectory.cost), found.nominals)
