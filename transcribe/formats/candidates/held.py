"""Turn rows whose controls act before their times into rows whose controls act after them."""

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from .parts import Block, Parts
from .times import time_tolerance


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
