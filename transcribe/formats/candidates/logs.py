"""Reduce a log that is finer than the sampling to one row for each hold, if it is constant."""

import math

import numpy as np

from ...errors import InputError
from ...model.grid import Grid
from ...model.problem import Problem, equations
from ...numerics import Array
from .parts import Block, Parts, check_finite
from .times import time_tolerance

# A simulator that computes floor(t / T) may switch a row late, as 0.3 / 0.1 is below 3. That is
# believed of a hold with this many rows. With fewer, a control for a shorter period looks the same.
ROWS_TO_EXCUSE_ONE = 5


def is_log(parts: Parts, problem: Problem) -> bool:
    """Whether there are times, a control for each, and more of them than the sampling has."""
    if parts.times is None:
        return False
    times, grid = parts.times.values[:, 0], equations(problem).grid
    if len(times) - len(parts.controls.values) not in (0, 1):
        return False
    tolerance = time_tolerance(parts.times)
    if problem.intervals is not None:
        return int(np.count_nonzero(times <= grid.span[1] + tolerance)) > problem.intervals + 1
    assert grid.period is not None
    return len(times) > 2 and times[-1] + tolerance < (len(times) - 2) * grid.period


def sampled(parts: Parts, problem: Problem) -> tuple[Parts, str]:
    """The rows at the sampling times, and what to tell the reader about those left out."""
    assert parts.times is not None
    times, grid = parts.times.values[:, 0], equations(problem).grid
    # A stretched grid is scaled by the last time, which is rounded too.
    tolerance = time_tolerance(parts.times) * (2 if grid.stretches else 1)
    _check_times(parts, times, grid, tolerance)
    sampling = _sampling_times(times[-1], grid, tolerance)
    controls, late = _constant_controls(parts, problem.controls, sampling, tolerance)
    remarks = ""
    if grid.free:
        remarks += f"; its last time, {times[-1]:.12g}, is taken as the final time"
    elif times[-1] < sampling[-1] - tolerance:
        remarks += f"; it ends at {times[-1]:.12g}, and its last control is held to the final time"
    if late:
        remarks += f"; {late} switch(es) a row late are put down to rounding of the time"
    states = None
    if parts.states is not None:
        states = _states_at(sampling, parts, problem.states, tolerance)
        if states is None:
            remarks += "; its states are not used, since some sampling times have no row"
    return Parts(controls, states, parts.times._replace(values=sampling[:, None])), remarks


def _check_times(parts: Parts, times: Array, grid: Grid, tolerance: float) -> None:
    if (back := np.diff(times) < 0).any():
        row = int(back.argmax()) + 1
        raise InputError(
            f"{parts.place(row)}: the time goes back from {times[row - 1]:.12g} to "
            f"{times[row]:.12g}. Give one run, in order of time"
        )
    if abs(times[0]) > tolerance or times[-1] <= tolerance:
        raise InputError(f"{parts.place(0)}: the times must start at 0 and increase")
    if not grid.free and (beyond := times > grid.span[1] + tolerance).any():
        row = int(beyond.argmax())
        raise InputError(
            f"{parts.place(row)}: the time is {times[row]:.12g}, after the final time "
            f"{grid.span[1]:.12g}. Cut the log there, or correct the problem's final time"
        )


def _sampling_times(end: float, grid: Grid, tolerance: float) -> Array:
    if grid.times is not None:
        return grid.times
    if grid.period is None:
        return grid.times_until(end)
    intervals = math.ceil((end - tolerance) / grid.period)
    return np.append(np.arange(intervals) * grid.period, end)


def _constant_controls(
    parts: Parts, names: tuple[str, ...], sampling: Array, tolerance: float
) -> tuple[Block, int]:
    """The control of each hold, then an empty row; and how many switches came a row late."""
    assert parts.times is not None
    values, intervals = parts.controls.values, len(sampling) - 1
    times = parts.times.values[: len(values), 0]
    # Rows at the final time get the number K, and may be empty.
    hold = np.searchsorted(sampling, times + tolerance, side="right").clip(1) - 1
    inside = hold < intervals
    check_finite(values[inside], names, parts.control_place)
    counts = np.bincount(hold, minlength=intervals + 1)
    if not counts[:-1].all():
        k = int(counts[:-1].argmin())
        raise InputError(
            f"the log has no row from t = {sampling[k]:.12g} until {sampling[k + 1]:.12g}, so the "
            "control of that interval is unknown. Check the problem's period and final time"
        )

    # A row at a sampling time may still show the control before, if another row there follows.
    at_switch = inside & (hold > 0) & (times <= sampling[hold] + tolerance)
    same_hold_next = np.append(np.diff(hold) == 0, False)
    repeated = at_switch & same_hold_next & np.append(at_switch[1:], False)
    # Times such as 0.25 are exact in binary, and their rounding excuses nothing.
    inexact = (times < sampling[hold]) | (sampling[:-1].astype(np.float32) != sampling[:-1]).any()
    may_be_late = at_switch & same_hold_next & inexact & (counts[hold] >= ROWS_TO_EXCUSE_ONE)
    sure = np.flatnonzero(~(repeated | may_be_late))
    firsts = sure[np.searchsorted(hold[sure], np.arange(intervals))]

    controls, own = values[firsts], hold.clip(max=intervals - 1)
    changed = parts.controls.differs(values, controls[own])
    stale = changed & ~parts.controls.differs(values, controls[own - 1])
    wrong = changed & ~(stale & (repeated | may_be_late)[:, None])
    if wrong.any():
        row, j = divmod(int(wrong.argmax()), len(names))
        k = own[row]
        raise InputError(
            f"{parts.control_place(row)}: {names[j]} is {values[row, j]}, but it is "
            f"{controls[k, j]} at {parts.control_place(firsts[k])}. A log must be constant on the "
            f"hold from t = {sampling[k]:.12g} to {sampling[k + 1]:.12g}. "
            + _remedy(values[max(row - 1, 0) : row + 2, j])
        )
    late = np.count_nonzero(stale.any(axis=1) & ~repeated)
    return parts.controls._replace(values=controls).with_empty_row(), int(late)


def _remedy(around: Array) -> str:
    """Advice from a wrong value and its two neighbours. A held control never ramps."""
    steps = np.sign(np.diff(around))
    if len(steps) == 2 and steps[0] == steps[1] != 0:
        return (
            "It changes from row to row, so it looks interpolated, or made for a shorter period: "
            "log it through a zero-order hold, or give the problem that period"
        )
    return "Give the problem the period that the controls were made for"


def _states_at(
    sampling: Array, parts: Parts, names: tuple[str, ...], tolerance: float
) -> Block | None:
    """The logged states at the sampling times, perhaps but for the last. None is interpolated."""
    assert parts.states is not None and parts.times is not None
    values, logged = parts.states.values, len(parts.times.values)
    if len(values) != logged:
        raise InputError(f"the log has {logged} times, but {len(values)} rows of states")
    times = parts.times.values[:, 0]
    after = np.searchsorted(times, sampling).clip(1, logged - 1)
    nearest = np.where(times[after] - sampling < sampling - times[after - 1], after, after - 1)
    present = abs(times[nearest] - sampling) <= tolerance
    if not present[:-1].all():
        return None
    rows = nearest[present]
    check_finite(values[rows], names, lambda k: parts.place(rows[k]))
    return parts.states._replace(values=values[rows])
