"""Check a candidate's times against the problem's grid, and shift controls held before their times.

Times need match only to within the digits that were written: see `time_tolerance`.
"""

import numpy as np

from ...errors import InputError
from ...model.grid import Grid
from ...model.problem import Problem
from ...numerics import Array
from ..cells.block import Block
from .parts import CandidateParts

# Times may be off by this fraction of the horizon whatever their digits say. It covers a sum of
# a million steps, a solver's tolerance, and times that were once single precision.
GIVEN_TIME_RTOL = 2e-7
# Few digits excuse no more than this fraction of an interval: 0, 1, 2 is not 0, 1.2, 2.4.
MAX_ROUNDING_PER_INTERVAL = 0.1
# On a fine grid they excuse this fraction of the horizon, which five significant digits resolve.
MAX_ROUNDING_PER_HORIZON = 5e-5


def time_tolerance(times: Block) -> float:
    """Return how far given times may be from the true ones: their rounding, and a little more."""
    return time_rounding(times) + GIVEN_TIME_RTOL * abs(times.values).max()


def time_rounding(times: Block) -> float:
    """Return the rounding of the times, capped so that few digits cannot excuse another grid."""
    horizon = abs(times.values).max()
    mean_step = horizon / max(len(times.values) - 1, 1)
    cap = max(MAX_ROUNDING_PER_INTERVAL * mean_step, MAX_ROUNDING_PER_HORIZON * horizon)
    return float(min(times.rounding[0], cap))


def match_times(parts: CandidateParts, grid: Grid, intervals: int) -> Array:
    """Refuse times that do not fit the grid, and return those that the candidate is to have.

    These are the problem's own, (K+1,), if it fixes them all. Otherwise they are the given ones:
    (K+1,), or (K,) without the final time. K is `intervals`, and `parts` must have times.
    """
    assert parts.times is not None
    given = parts.times.values[:, 0]
    tolerance = time_tolerance(parts.times)
    if len(given) > 1 and given[-1] <= 0:
        place = parts.describe_row(len(given) - 1)
        raise InputError(f"{place}: the times must start at 0 and increase")
    if grid.free_sampling:
        return _match_free_sampling_times(parts, grid, intervals)
    expected = _make_expected_times(given, grid, intervals)
    if grid.stretches:  # The grid is scaled by the last time, which is rounded too.
        tolerance = 2 * tolerance
    is_wrong = abs(given - expected) > tolerance
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{parts.describe_row(row)}: the time is {given[row]:.12g}, but the problem's grid has "
            f"{expected[row]:.12g} there. Give the problem the period and final time that the "
            "controls were made for, or correct the times"
        )
    return given if grid.times is None else grid.times


def _match_free_sampling_times(parts: CandidateParts, grid: Grid, intervals: int) -> Array:
    """Return the given times, where the problem allows any that start at 0 and increase.

    A first time within tolerance of 0 is made exact, and so is a last one at a fixed final time.
    """
    assert parts.times is not None
    times = parts.times.values[:, 0].copy()
    tolerance = time_tolerance(parts.times)
    final_time = grid.final_time_bounds[1]  # Used only if it is fixed.
    if abs(times[0]) <= tolerance:
        times[0] = 0
    if not grid.has_free_final_time and len(times) > intervals:
        if abs(times[-1] - final_time) > tolerance:
            place = parts.describe_row(len(times) - 1)
            raise InputError(
                f"{place}: the time is {times[-1]:.12g}, but the final time is {final_time:.12g}"
            )
        times[-1] = final_time
    is_wrong = np.append(times[0] != 0, np.diff(times) <= 0)
    if not grid.has_free_final_time:
        is_wrong[:intervals] |= times[:intervals] >= final_time
    if is_wrong.any():
        place = parts.describe_row(int(is_wrong.argmax()))
        raise InputError(
            f"{place}: the times must start at 0 and increase until the final time. "
            "Give an empty interval a part of another one, with that one's control"
        )
    return times


def _make_expected_times(given: Array, grid: Grid, intervals: int) -> Array:
    """Return the grid's first sampling times, as many as are `given`.

    A free final time is taken from the last given time. A grid without a period is stretched to
    it. With a period, only the last of the `intervals` may be shortened to end there.
    """
    if grid.times is not None:
        return grid.times[: len(given)]
    if grid.fractions is not None:
        fractions = grid.fractions[: len(given)]
        final_time = given[-1] / fractions[-1] if len(given) > 1 else 0.0
        return fractions * final_time
    assert grid.period is not None
    times = np.arange(len(given)) * grid.period
    if len(given) > intervals:
        times[-1] = np.clip(given[-1], times[-2], times[-1])
    return times


def shift_to_held_after(parts: CandidateParts, problem: Problem) -> CandidateParts:
    """Convert parts whose controls are held before their times to the usual form, held after.

    Each control is given in the row where its interval ends, and is returned in the row where it
    starts. If the first row is at t = 0, its controls act on no interval and are dropped. Otherwise
    t = 0 and the initial state are put before the times and states, where these lack them.
    """
    controls, states, times = parts.controls, parts.states, parts.times
    rows = len(controls.values)
    if times is None:
        controls = controls.with_empty_row()  # Nothing else marks the final time.
    elif len(times.values) not in (rows, rows + 1):
        raise InputError(f"there are {rows} rows of controls, but {len(times.values)} times")
    starts_at_zero = _is_first_row_at_zero(parts, problem)
    intervals = rows - 1 if starts_at_zero else rows
    if intervals < (problem.intervals or 1):
        raise InputError(
            f"{parts.describe_row(rows - 1)}: the rows end after {intervals} interval(s). Controls "
            "that are held before their times need a row for the end of each, up to the final time"
        )
    if starts_at_zero:
        shifted = controls._replace(values=controls.values[1:])
        return parts._replace(controls=shifted, control_offset=1)
    if times is not None and len(times.values) == rows + 1:
        return parts  # K controls between K+1 times mean the same either way.
    if states is not None and len(states.values) == rows:
        states = _prepend_initial_state(states, problem)
    if times is None:
        return parts._replace(controls=controls, states=states)
    return parts._replace(
        states=states,
        times=times._replace(values=np.vstack([0.0, times.values])),
        describe_row=lambda row: parts.describe_row(max(row - 1, 0)),
        control_offset=1,
    )


def _is_first_row_at_zero(parts: CandidateParts, problem: Problem) -> bool:
    """Whether the first row of controls held before their times is at t = 0, so ends no interval.

    The times tell, if there are any, or else the problem's number of intervals. If that is free, it
    takes an empty first row (yes) or one more row of states (no); anything else is refused.
    """
    rows = len(parts.controls.values)
    if parts.times is not None:
        times = parts.times.values
        return len(times) == rows and abs(times[0, 0]) <= time_tolerance(parts.times)
    if problem.intervals is not None:
        return rows > problem.intervals
    if np.isnan(parts.controls.values[0]).all():
        return True
    if parts.states is not None and len(parts.states.values) == rows + 1:
        return False
    raise InputError(
        f"{parts.describe_row(0)} may be at t = 0 or at the end of the first interval, since the "
        "final time is free. Give the times"
    )


def _prepend_initial_state(states: Block, problem: Problem) -> Block:
    """Return `states` under a new first row with q(0), all of which the problem must fix."""
    if not all(isinstance(initial, float) for initial in problem.initial):
        raise InputError(
            "the states start at the end of the first interval, and the problem does not fix "
            "the initial state. Add a row for t = 0"
        )
    return states._replace(values=np.vstack([problem.initial, states.values]))
