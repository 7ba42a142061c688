"""The discrete choices that free times bring, which no single NLP can make.

With a fixed sampling period T and a free final time t_f, each number of intervals K is an NLP of
its own, and `search_interval_counts` does a local search over them. With free sampling times an
interval may shrink to nothing, and `reuse_empty_intervals` moves it to where it helps.

A breakpoint is a known time at which the problem's data jump or have a kink.
"""

import logging
from dataclasses import replace

import numpy as np

from .. import log
from ..model.grid import Grid, Schedule
from ..numerics import Array
from ..refinement.nlp import Iterate
from ..refinement.settings import SETTINGS
from ..refinement.status import Result, Status
from ..staged.model import StagedModel
from .ipopt import Barrier
from .transcription import Transcription

logger = logging.getLogger(__name__)

# The search gives up a direction after this many values of K in a row that gain nothing; or after
# the second number, while no K has converged yet.
MAX_COUNTS_WITHOUT_GAIN = 2
MAX_COUNTS_WITHOUT_SOLUTION = 20
# Final times that agree to this relative tolerance are the same. So a last interval under this
# fraction of the period is the solution with one interval less.
FINAL_TIME_RTOL = 1e-7
# More breakpoints than this in the last interval are dense data, whose kinks are slight.
MAX_FINAL_TIME_KINKS = 4
# A range of the final time starts this fraction after a breakpoint, to be on the far side of it.
PAST_BREAKPOINT_FRACTION = 1e-11

# An interval under this fraction of the mean length is empty.
EMPTY_INTERVAL_FRACTION = 1e-6
# The number of long intervals into which an empty one is moved on trial.
SPLIT_CANDIDATES = 3
# The fraction of the nominal cost that may be lost by taking the empty intervals out.
MERGE_COST_RTOL = 1e-8
# An empty interval that must stay gets this fraction of the mean length.
MIN_INTERVAL_FRACTION = 1e-10


def search_interval_counts(transcription: Transcription, near: Iterate) -> Result[Iterate]:
    """Find a locally best number of intervals K, and its solution, for a fixed period T.

    For each K the final time lies in ((K-1)T, KT]. The search starts at the final time of the
    coarse solution `near`, and walks up and then down, each until the cost stops improving. The
    walk down also ends at the first K that does not converge, which is taken to be too short.
    """
    grid = transcription.model.equations.grid
    count = grid.intervals_until(near.trajectory.times[-1])
    if count > SETTINGS.coarse_intervals and not transcription.model.forbids_stretching_grid:
        # Equal intervals that stretch give the final time more exactly than the coarse grid did.
        result = transcription.refine(grid.stretching_schedule(count), near)
        if not result.converged:
            return result
        near = result.point
    allowed = grid.interval_counts()
    first = int(np.clip(grid.intervals_until(near.trajectory.times[-1]), allowed[0], allowed[-1]))

    # `lowest_cost` steers the walk. Unlike `cost_to_beat`, it includes the solutions that cannot be
    # returned because their last interval is empty.
    best: Iterate | None = None
    cost_to_beat = lowest_cost = np.inf
    for counts in (range(first, allowed.stop), range(first - 1, allowed.start - 1, -1)):
        start, counts_without_gain, any_converged = near, 0, best is not None
        for count in counts:
            solutions = _solve_with_count(transcription, count, start)
            counts_without_gain += 1
            for solution in solutions:
                start, any_converged = solution, True
                cost, tie = solution.trajectory.cost, SETTINGS.cost_tie * solution.nominals.cost
                if cost < lowest_cost - tie:
                    lowest_cost, counts_without_gain = cost, 0
                if cost < cost_to_beat and not _has_needless_last_interval(grid, solution):
                    best, cost_to_beat = solution, cost - tie
            is_too_short = not solutions and counts.step < 0
            patience = MAX_COUNTS_WITHOUT_GAIN if any_converged else MAX_COUNTS_WITHOUT_SOLUTION
            if is_too_short or counts_without_gain >= patience:
                break
    if best is None:
        return Result(Status.NO_INTERVAL_COUNT, near)
    return Result(Status.CONVERGED, _with_true_costates(transcription, best))


def _solve_with_count(transcription: Transcription, count: int, near: Iterate) -> list[Iterate]:
    """Refine `near` on `count` intervals, and return the solutions that converge.

    The range of t_f is split by `_split_at_breakpoints`, and each part is solved once, from `near`
    stretched in time to end within it. These solves are local, so an empty list does not prove
    that `count` intervals are infeasible.
    """
    solutions = []
    for schedule in _split_at_breakpoints(transcription.model, count):
        times = near.trajectory.times
        stretch = schedule.clip_starting_final_time(times[-1]) / times[-1]
        start = near._replace(trajectory=near.trajectory._replace(times=times * stretch))
        name = f"{count} intervals, t_f from {schedule.earliest:.6g} to {schedule.latest:.6g}"
        with log.phase(logger, name) as phase:
            result = transcription.refine(schedule, start)
            phase.outcome = transcription.describe(result)
        if result.converged:
            solutions.append(result.point)
    return solutions


def _split_at_breakpoints(model: StagedModel, count: int) -> list[Schedule]:
    """Schedules of `count` intervals, which split the range of t_f at the problem's breakpoints.

    The cost may have a kink in t_f at a breakpoint, which an NLP cannot handle. With more than
    `MAX_FINAL_TIME_KINKS` breakpoints inside it, the range is left whole.
    """
    schedule = model.equations.grid.schedule(count)
    low, high = schedule.earliest, schedule.latest
    kinks = model.ode.breakpoints.until(high) if model.has_time_breakpoints else np.empty(0)
    kinks = kinks[(kinks > low * (1 + FINAL_TIME_RTOL)) & (kinks < high * (1 - FINAL_TIME_RTOL))]
    if len(kinks) > MAX_FINAL_TIME_KINKS:
        return [schedule]
    ranges = zip([low, *kinks * (1 + PAST_BREAKPOINT_FRACTION)], [*kinks, high])
    return [replace(schedule, earliest=earliest, latest=latest) for earliest, latest in ranges]


def _has_needless_last_interval(grid: Grid, solution: Iterate) -> bool:
    """Whether the last interval has shrunk to nothing, and the problem allows one less."""
    times = solution.trajectory.times
    period = times[1]
    may_be_fewer = len(times) - 1 > grid.interval_counts().start
    return may_be_fewer and bool(times[-1] - times[-2] < FINAL_TIME_RTOL * period)


def _with_true_costates(transcription: Transcription, best: Iterate) -> Iterate:
    """`best`, if possible with multipliers that do not depend on the bounds (K-1)T <= t_f <= KT.

    Those bounds are the search's and not the user's, so the maximum principle has no multiplier for
    them. If one is active, the NLP is solved again without them, and the new multipliers are taken
    if t_f has not moved. This is not tried on a problem with breakpoints.
    """
    model, trajectory = transcription.model, best.trajectory
    grid = model.equations.grid
    assert trajectory.multipliers
    # End row 0 bounds t_f.
    is_bound_active = (
        trajectory.multipliers.ends[0] and trajectory.times[-1] not in grid.final_time_bounds
    )
    if not is_bound_active or model.has_time_breakpoints:
        return best
    result = transcription.refine(grid.relaxed_schedule(len(trajectory.u)), best)
    found = result.point.trajectory
    if result.converged and np.allclose(found.times, trajectory.times, FINAL_TIME_RTOL, atol=0):
        return best._replace(trajectory=trajectory._replace(multipliers=found.multipliers))
    return best


def reuse_empty_intervals(transcription: Transcription, solution: Iterate) -> Iterate:
    """Rid a solution with free sampling times of its empty intervals, so that its times increase.

    To move an empty interval is to delete it and halve a long one. First, moves are made for as
    long as solving again lowers the cost. Then all that remain are moved at once, and the result is
    refined. If that fails, empties an interval again, or costs over `MERGE_COST_RTOL` more, they
    stay where they were, with a tiny length. An empty interval can be of use: under a rate limit,
    two samples at one time allow two steps of the control.
    """
    model = transcription.model
    schedule = model.equations.grid.schedule()
    for _ in range(len(solution.trajectory.u)):
        if not _is_empty(solution).any():
            return solution
        better = _improve_by_splitting(transcription, schedule, solution)
        if better is None:
            break
        solution = better

    merged = solution
    while _is_empty(merged).any():
        longest = int(np.argmax(np.diff(merged.trajectory.times)))
        merged = _move_empty_interval(model, merged, longest)
    if merged is solution:
        return solution
    result = transcription.refine(schedule, merged)
    highest_cost = solution.trajectory.cost + MERGE_COST_RTOL * solution.nominals.cost
    is_no_worse = result.converged and result.point.trajectory.cost <= highest_cost
    if is_no_worse and not _is_empty(result.point).any():
        return result.point
    return _with_positive_lengths(model, solution)


def _improve_by_splitting(
    transcription: Transcription, schedule: Schedule, solution: Iterate
) -> Iterate | None:
    """Delete the first empty interval, halve one of the longest instead, and solve again. Return
    the first result that is cheaper than `solution`, or None if no such move gives one."""
    longest = np.argsort(-np.diff(solution.trajectory.times), kind="stable")[:SPLIT_CANDIDATES]
    cost_to_beat = solution.trajectory.cost - SETTINGS.cost_tie * solution.nominals.cost
    for k in longest[~_is_empty(solution)[longest]]:
        with log.phase(logger, f"moving an empty interval into interval {k}") as phase:
            start = _move_empty_interval(transcription.model, solution, k)
            result = transcription.solve_coarse(schedule, start, Barrier.WARM)
            if result.converged:
                result = transcription.refine(schedule, result.point)
            phase.outcome = transcription.describe(result)
        if result.converged and result.point.trajectory.cost < cost_to_beat:
            return result.point
    return None


def _with_positive_lengths(model: StagedModel, solution: Iterate) -> Iterate:
    """The solution with every interval at least a tiny length long, and the same final time.

    It is not solved again: the states, controls, multipliers and cost are kept. Its evaluation and
    its flag `abnormal` are dropped.
    """
    old = solution.trajectory
    lengths = np.diff(old.times)
    lengths = np.maximum(lengths, MIN_INTERVAL_FRACTION * lengths.mean())
    times = np.append(0, np.cumsum(lengths)) * (old.times[-1] / lengths.sum())
    new = model.make_trajectory(times, old.x[:, : model.n], old.u[:, : model.m])
    return Iterate(new._replace(multipliers=old.multipliers, cost=old.cost), solution.nominals)


def _is_empty(iterate: Iterate) -> Array:
    """(K,): which intervals have shrunk to nothing."""
    lengths = np.diff(iterate.trajectory.times)
    return lengths < EMPTY_INTERVAL_FRACTION * lengths.mean()


def _move_empty_interval(model: StagedModel, iterate: Iterate, k: int) -> Iterate:
    """The iterate with its first empty interval removed, and interval `k` split in two halves.

    Both get its control, and the state and costate between them are interpolated.
    """
    old = iterate.trajectory
    assert old.multipliers
    empty = int(np.argmax(_is_empty(iterate)))
    empty_after_split = empty + (empty > k)  # The split shifts later intervals by one.

    def at_samples(values: Array) -> Array:
        split = np.insert(values, k + 1, (values[k] + values[k + 1]) / 2, axis=0)
        return np.delete(split, max(empty_after_split, 1), axis=0)  # The row of t = 0 stays.

    def on_intervals(values: Array) -> Array:
        split = np.insert(values, k, values[k], axis=0)
        return np.delete(split, empty_after_split, axis=0)

    q, controls = at_samples(old.x[:, : model.n]), on_intervals(old.u[:, : model.m])
    new = model.make_trajectory(at_samples(old.times), q, controls)
    multipliers = old.multipliers._replace(
        costates=at_samples(old.multipliers.costates),
        control_set=on_intervals(old.multipliers.control_set),
    )
    return Iterate(new._replace(multipliers=multipliers, cost=old.cost), iterate.nominals)
