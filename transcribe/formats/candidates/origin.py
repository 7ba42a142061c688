"""Count a candidate's times from t = 0, in the problem's unit, where its source does not."""

import contextlib

import numpy as np

from ...errors import InputError
from ...model.dates import SECONDS_IN
from ...model.problem import Problem, equations_of, source_of
from ..cells.block import Block
from ..cells.dates import DateColumn
from .parts import CandidateParts
from .unnamed import starts_at_initial_state

# The units of time differ by a factor of 24 or more. So a record whose length is within this factor
# of what the grid suggests has only one unit that fits.
MAX_LENGTH_RATIO = 4.0


def dates_to_times(column: DateColumn, problem: Problem) -> tuple[Block, str]:
    """Return the dates as times from the first, and a remark that says how they were counted.

    Where the problem states no unit, it is the one in which the record fits the problem's grid.
    """
    seconds = (column.dates.microseconds - column.dates.microseconds[0]) / 1e6
    _, stated_unit, start = source_of(problem)
    unit = stated_unit or _infer_unit(seconds, problem)
    times = Block(seconds[:, None] / SECONDS_IN[unit], np.zeros(1))
    remark = f"; its dates are counted in {unit} from the first, {column.dates.beginning}"
    with contextlib.suppress(InputError):  # Not every date can be compared with a start.
        if start is not None and (offset := column.dates.to_times(start, unit)[0]):
            remark += f", although that is t = {offset:.6g} by the problem's start"
    return times, remark


def _infer_unit(seconds: np.ndarray, problem: Problem) -> str:
    """Return the unit in which a record at these `seconds` fits the horizon, or else the period."""
    grid = equations_of(problem).grid
    length = seconds.max() * len(seconds) / max(len(seconds) - 1, 1)
    earliest, latest = grid.final_time_bounds
    if grid.has_free_final_time and grid.period:
        length, earliest, latest = length / len(seconds), grid.period, grid.period
    fitting = [
        unit
        for unit, size in SECONDS_IN.items()
        if earliest / MAX_LENGTH_RATIO <= length / size <= latest * MAX_LENGTH_RATIO
    ]
    if len(fitting) != 1 and length:
        raise InputError(
            "its times are dates, and the problem does not show what t is measured in. Give the "
            'problem unit = "s", "min", "h" or "d" under [time], or write the times as numbers'
        )
    return fitting[0] if fitting else "s"


def count_from_start(parts: CandidateParts, problem: Problem, held: str) -> CandidateParts | None:
    """Return the parts with their times moved so that the record starts at t = 0, or None.

    Controls that are `held` "before" their times may lack the row for that start. None means that
    the times need no move, or that the record seems to lack its first row.
    """
    if parts.times is None:
        return None
    times, grid = parts.times.values, equations_of(problem).grid
    first, second = times[0, 0], times[min(1, len(times) - 1), 0]
    origin = first
    if held == "before" and len(times) == problem.intervals:
        origin -= second - first if grid.times is None else grid.times[1]
    lacks_first_row = held == "after" and first > 0 and np.isclose(2 * first, second)
    if lacks_first_row and parts.states is not None:
        lacks_first_row = not starts_at_initial_state(parts.states, problem)
    elif lacks_first_row:  # Rows numbered 1, 2, ... may as well end their intervals as start them.
        lacks_first_row = len(times) != (problem.intervals or 0) + 1
    if first == 0 or origin == 0 or lacks_first_row:
        return None
    remark = f"; its first time, {first:.12g}, is taken as t = {first - origin:.12g}"
    moved = Block(times - origin, 2 * parts.times.rounding)
    return parts._replace(times=moved, provenance=parts.provenance + remark)
