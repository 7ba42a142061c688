"""Reduce a log, which has more rows than there are sampling times, to a row for each of those.

A simulator writes such a log at its own steps. The controls must be constant on each interval, and
nothing is interpolated.
"""

import math

import numpy as np

from ...errors import InputError
from ...model.grid import Grid
from ...model.problem import Problem, equations_of
from ...numerics import Array
from ..cells.block import Block
from .parts import CandidateParts, check_finite
from .times import time_tolerance

# A simulator that computes floor(t / T) may switch a row late, as 0.3 / 0.1 is below 3. That is
# believed of a hold with this many rows. With fewer, a control for a shorter period looks the same.
MIN_ROWS_FOR_LATE_SWITCH = 5


def is_log(parts: CandidateParts, problem: Problem) -> bool:
    """Whether there are more times than the sampling has, with controls for all but perhaps one."""
    if parts.times is None:
        return False
    times = parts.times.values[:, 0]
    grid = equations_of(problem).grid
    if len(times) - len(parts.controls.values) not in (0, 1):
        return False
    tolerance = time_tolerance(parts.times)
    if problem.intervals is not None:
        times_in_horizon = int(np.count_nonzero(times <= grid.final_time_bounds[1] + tolerance))
        return times_in_horizon > problem.intervals + 1
    assert grid.period is not None
    # With a row for each sampling time, only the last step could be shorter than the period.
    return len(times) > 2 and times[-1] + tolerance < (len(times) - 2) * grid.period


def reduce_log(parts: CandidateParts, problem: Problem) -> tuple[CandidateParts, str]:
    """Return a log's parts at the K+1 sampling times, and remarks on what was assumed or ignored.

    The last row of controls is empty. Each remark starts with "; ", to follow the provenance.
    """
    assert parts.times is not None
    times = parts.times.values[:, 0]
    grid = equations_of(problem).grid
    tolerance = time_tolerance(parts.times)
    if grid.stretches:  # The grid is scaled by the last time, which is rounded too.
        tolerance = 2 * tolerance
    _check_log_times(parts, times, grid, tolerance)
    sampling_times = _make_sampling_times(times[-1], grid, tolerance)
    controls, late_switches = _reduce_controls(parts, problem.controls, sampling_times, tolerance)
    remarks = ""
    if grid.has_free_final_time:
        remarks += f"; its last time, {times[-1]:.12g}, is taken as the final time"
    elif times[-1] < sampling_times[-1] - tolerance:
        remarks += f"; it ends at {times[-1]:.12g}, and its last control is held to the final time"
    if late_switches:
        remarks += f"; {late_switches} switch(es) a row late are put down to rounding of the time"
    states = None
    if parts.states is not None:
        states = _reduce_states(parts, problem.states, sampling_times, tolerance)
        if states is None:
            remarks += "; its states are not used, since some sampling times have no row"
    reduced_times = parts.times._replace(values=sampling_times[:, None])
    return CandidateParts(controls, states, reduced_times), remarks


def _check_log_times(parts: CandidateParts, times: Array, grid: Grid, tolerance: float) -> None:
    """Refuse `times` that go back, do not start at 0 and leave it, or pass a fixed final time."""
    goes_back = np.diff(times) < 0
    if goes_back.any():
        row = int(goes_back.argmax()) + 1
        raise InputError(
            f"{parts.describe_row(row)}: the time goes back from {times[row - 1]:.12g} to "
            f"{times[row]:.12g}. Give one run, in order of time"
        )
    if abs(times[0]) > tolerance or times[-1] <= tolerance:
        raise InputError(f"{parts.describe_row(0)}: the times must start at 0 and increase")
    if (
        not grid.has_free_final_time
        and (is_beyond := times > grid.final_time_bounds[1] + tolerance).any()
    ):
        row = int(is_beyond.argmax())
        raise InputError(
            f"{parts.describe_row(row)}: the time is {times[row]:.12g}, after the final time "
            f"{grid.final_time_bounds[1]:.12g}. Cut the log there, or correct the problem's "
            "final time"
        )


def _make_sampling_times(last_time: float, grid: Grid, tolerance: float) -> Array:
    """Return the sampling times, (K+1,). A free final time is taken to be the log's `last_time`.

    If that passes a multiple of the period by no more than `tolerance`, it adds no interval.
    """
    if grid.times is not None:
        return grid.times
    if grid.period is None:
        return grid.times_until(last_time)
    intervals = math.ceil((last_time - tolerance) / grid.period)
    return np.append(np.arange(intervals) * grid.period, last_time)


def _reduce_controls(
    parts: CandidateParts, names: tuple[str, ...], sampling_times: Array, tolerance: float
) -> tuple[Block, int]:
    """Return each interval's controls and an empty row, (K+1, m); and how many switches came late.

    Every interval needs a row, and all its rows must have the same controls. But a row within
    `tolerance` of a sampling time may still have those of the interval before, in two cases:
    another row at that time follows it, or rounding of the time can explain a switch one row late.
    `names` are those of the controls.
    """
    assert parts.times is not None
    logged = parts.controls.values
    times = parts.times.values[: len(logged), 0]
    intervals = len(sampling_times) - 1
    # The interval of each row. Rows at the final time get the number K, and may be empty.
    interval = np.searchsorted(sampling_times, times + tolerance, side="right").clip(1) - 1
    is_before_end = interval < intervals
    check_finite(logged[is_before_end], names, parts.describe_control_row)
    row_counts = np.bincount(interval, minlength=intervals + 1)
    if not row_counts[:-1].all():
        k = int(row_counts[:-1].argmin())
        raise InputError(
            f"the log has no row from t = {sampling_times[k]:.12g} until "
            f"{sampling_times[k + 1]:.12g}, so the control of that interval is unknown. "
            "Check the problem's period and final time"
        )

    # Find the rows that may still have the controls of the interval before.
    interval_start = sampling_times[interval]
    is_at_switch = is_before_end & (interval > 0) & (times <= interval_start + tolerance)
    next_is_in_interval = np.append(np.diff(interval) == 0, False)
    next_is_at_switch = np.append(is_at_switch[1:], False)
    is_logged_again = is_at_switch & next_is_in_interval & next_is_at_switch
    # Times such as 0.25 are exact in binary, and their rounding excuses nothing.
    is_grid_inexact = (sampling_times[:-1].astype(np.float32) != sampling_times[:-1]).any()
    is_inexact = (times < interval_start) | is_grid_inexact
    has_enough_rows = row_counts[interval] >= MIN_ROWS_FOR_LATE_SWITCH
    may_be_late = is_at_switch & next_is_in_interval & is_inexact & has_enough_rows
    may_be_stale = is_logged_again | may_be_late

    # Each interval takes its controls from the first of its other rows.
    reliable_rows = np.flatnonzero(~may_be_stale)
    source_rows = reliable_rows[np.searchsorted(interval[reliable_rows], np.arange(intervals))]
    controls = logged[source_rows]

    # Compare every row with its interval's controls, and one at the final time with the last.
    interval = interval.clip(max=intervals - 1)
    differs = parts.controls.differs(logged, controls[interval])
    is_stale = differs & ~parts.controls.differs(logged, controls[interval - 1])
    is_wrong = differs & ~(is_stale & may_be_stale[:, None])
    if is_wrong.any():
        row, j = divmod(int(is_wrong.argmax()), len(names))
        k = interval[row]
        remedy = _suggest_remedy(logged[max(row - 1, 0) : row + 2, j])
        raise InputError(
            f"{parts.describe_control_row(row)}: {names[j]} is {logged[row, j]}, but it is "
            f"{controls[k, j]} at {parts.describe_control_row(source_rows[k])}. A log must be "
            f"constant on the hold from t = {sampling_times[k]:.12g} to "
            f"{sampling_times[k + 1]:.12g}. {remedy}"
        )
    late_switches = np.count_nonzero(is_stale.any(axis=1) & ~is_logged_again)
    return parts.controls._replace(values=controls).with_empty_row(), int(late_switches)


def _suggest_remedy(neighbourhood: Array) -> str:
    """Return advice on a control that changes within an interval.

    `neighbourhood` is the wrong value between its neighbours in the log. If the three rise or fall
    throughout, the control is a ramp, which a held one never is.
    """
    directions = np.sign(np.diff(neighbourhood))
    if len(directions) == 2 and directions[0] == directions[1] != 0:
        return (
            "It changes from row to row, so it looks interpolated, or made for a shorter period: "
            "log it through a zero-order hold, or give the problem that period"
        )
    return "Give the problem the period that the controls were made for"


def _reduce_states(
    parts: CandidateParts, names: tuple[str, ...], sampling_times: Array, tolerance: float
) -> Block | None:
    """Return the logged states at the sampling times: (K+1, n), or (K, n) without the final time.

    The result is None if any earlier sampling time has no row within `tolerance`, since states are
    never interpolated. `names` are those of the states.
    """
    assert parts.states is not None and parts.times is not None
    logged = parts.states.values
    times = parts.times.values[:, 0]
    if len(logged) != len(times):
        raise InputError(f"the log has {len(times)} times, but {len(logged)} rows of states")
    after = np.searchsorted(times, sampling_times).clip(1, len(times) - 1)
    before = after - 1
    is_after_nearer = times[after] - sampling_times < sampling_times - times[before]
    nearest = np.where(is_after_nearer, after, before)
    has_row = abs(times[nearest] - sampling_times) <= tolerance
    if not has_row[:-1].all():
        return None
    rows = nearest[has_row]
    check_finite(logged[rows], names, lambda k: parts.describe_row(rows[k]))
    return parts.states._replace(values=logged[rows])
