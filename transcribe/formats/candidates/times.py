"""Check a candidate's times against the problem's grid, to within the digits written.

Turn rows whose controls act before their times into rows whose controls act after them.
"""

import numpy as np

from ...errors import InputError
from ...model.grid import Grid
from ...model.problem import Problem
from ...numerics import Array
from .parts import Block, Parts

# Times may be off by this fraction of the horizon whatever their digits say. It covers a sum of
# a million steps, a solver's tolerance, and times that were once single precision.
TIME_NOISE = 2e-7
# Few digits excuse no more than this fraction of an interval: 0, 1, 2 is not 0, 1.2, 2.4 ...
TIME_BLUR_PER_INTERVAL = 0.1
# ... or, on a fine grid, this fraction of the horizon, which five significant digits resolve.
TIME_BLUR_PER_HORIZON = 5e-5


def checked_times(parts: Parts, grid: Grid, intervals: int) -> Array:
    """The problem's own times if they are fixed, and otherwise those given."""
    assert parts.times is not None
    given, tolerance = parts.times.values[:, 0], time_tolerance(parts.times)
    if len(given) > 1 and given[-1] <= 0:
        raise InputError(f"{parts.place(len(given) - 1)}: the times must start at 0 and increase")
    if grid.free_sampling:
        return _free_times(parts, grid, intervals)
    expected = _nearest_grid(given, grid, intervals)
    # A stretched grid is scaled by the last time, which is rounded too.
    wrong = abs(given - expected) > (2 * tolerance if grid.stretches else tolerance)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{parts.place(row)}: the time is {given[row]:.12g}, but the problem's grid has "
            f"{expected[row]:.12g} there. Give the problem the period and final time that the "
            "controls were made for, or correct the times"
        )
    return given if grid.times is None else grid.times


def _free_times(parts: Parts, grid: Grid, intervals: int) -> Array:
    """Any times will do that start at 0 and increase. A fixed final time stays as it is."""
    assert parts.times is not None
    times = parts.times.values[:, 0].copy()
    tolerance, end = time_tolerance(parts.times), grid.span[1]
    if abs(times[0]) <= tolerance:
        times[0] = 0
    if not grid.free and len(times) > intervals:
        if abs(times[-1] - end) > tolerance:
            place = parts.place(len(times) - 1)
            raise InputError(
                f"{place}: the time is {times[-1]:.12g}, but the final time is {end:.12g}"
            )
        times[-1] = end
    wrong = np.append(times[0] != 0, np.diff(times) <= 0)
    if not grid.free:
        wrong[:intervals] |= times[:intervals] >= end
    if wrong.any():
        raise InputError(
            f"{parts.place(int(wrong.argmax()))}: the times must start at 0 and increase until the "
            "final time. Give an empty interval a part of another one, with that one's control"
        )
    return times


def _nearest_grid(given: Array, grid: Grid, intervals: int) -> Array:
    """The times of the grid's form that end where `given` does, as many as are given."""
    if grid.times is not None:
        return grid.times[: len(given)]
    if grid.fractions is not None:
        fractions = grid.fractions[: len(given)]
        return fractions * (given[-1] / fractions[-1] if len(given) > 1 else 0.0)
    assert grid.period is not None
    times = np.arange(len(given)) * grid.period
    if len(given) > intervals:
        times[-1] = np.clip(given[-1], times[-2], times[-1])
    return times


def time_rounding(times: Block) -> float:
    horizon = abs(times.values).max()
    step = horizon / max(len(times.values) - 1, 1)
    blur = max(TIME_BLUR_PER_INTERVAL * step, TIME_BLUR_PER_HORIZON * horizon)
    return float(min(times.rounding[0], blur))


def time_tolerance(times: Block) -> float:
    return time_rounding(times) + TIME_NOISE * abs(times.values).max()


def moved_up(parts: Parts, problem: Problem) -> Parts:
    """The same parts, with each control in the row where its interval starts."""
    controls, states, times = parts.controls, parts.states, parts.times
    rows = len(controls.values)
    if times is None:
        controls = controls.with_empty_row()  # Nothing else marks the final time.
    elif len(times.values) not in (rows, rows + 1):
        raise InputError(f"there are {rows} rows of controls, but {len(times.values)} times")
    at_start = _first_row_is_the_start(parts, problem)
    ends = rows - 1 if at_start else rows
    if ends < (problem.intervals or 1):
        raise InputError(
            f"{parts.place(rows - 1)}: the rows end after {ends} interval(s). Controls that are "
            "held before their times need a row for the end of each, up to the final time"
        )
    if at_start:
        moved = controls._replace(values=controls.values[1:])
        return parts._replace(controls=moved, control_offset=1)
    if times is not None and len(times.values) != rows:
        return parts
    if states is not None and len(states.values) == rows:
        states = _from_the_start(states, problem)
    if times is None:
        return parts._replace(controls=controls, states=states)
    return parts._replace(
        states=states,
        times=times._replace(values=np.vstack([0.0, times.values])),
        place=lambda row: parts.place(max(row - 1, 0)),
        control_offset=1,
    )


def _first_row_is_the_start(parts: Parts, problem: Problem) -> bool:
    """Whether the first row of controls is at t = 0, where no interval ends."""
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
        f"{parts.place(0)} may be at t = 0 or at the end of the first interval, since the final "
        "time is free. Give the times"
    )


def _from_the_start(states: Block, problem: Problem) -> Block:
    """States at the ends of the intervals, under the initial state that the problem fixes."""
    if not all(isinstance(start, float) for start in problem.initial):
        raise InputError(
            "the states start at the end of the first interval, and the problem does not fix "
            "the initial state. Add a row for t = 0"
        )
    return states._replace(values=np.vstack([problem.initial, states.values]))
