"""Assign a candidate's rows to the problem's K intervals, and make the `Candidate`.

There may be K rows, or K+1 with one for the final time, or a log with many rows for each interval.
With a free final time and a fixed period, K itself has to be inferred from the rows.
"""

import numpy as np

from ...errors import InputError
from ...model.grid import Grid
from ...model.problem import Problem, equations_of
from ...numerics import Array
from ...solution import Candidate
from ..cells.block import Block
from . import logs
from .origin import count_from_start
from .parts import CandidateParts, check_finite
from .times import match_times, shift_to_held_after, time_rounding, time_tolerance


def align_to_grid(parts: CandidateParts, problem: Problem, held: str = "after") -> Candidate:
    """Return the candidate with a control for each interval, or refuse rows that do not fit.

    `held` says whether each row's control acts "after" its time or "before" it. If the rows fit
    only as held before, the error suggests that. Times that do not start at 0 are moved there.
    """
    if parts.times is not None:
        check_finite(parts.times.values, ("the time",), parts.describe_row)
    try:
        return _build_candidate(parts, problem, held)
    except InputError as error:
        if moved := count_from_start(parts, problem, held):
            return _build_candidate(moved, problem, held)
        if held == "before" or not _fits_held_before(parts, problem):
            raise
        raise InputError(
            f"{error}. If each row's control acts on the interval that ends at its time, as in "
            'GEKKO, use --held before (held="before" in Python)'
        ) from None


def _fits_held_before(parts: CandidateParts, problem: Problem) -> bool:
    """Whether the parts make a valid candidate if each control is held before its time."""
    try:
        _build_candidate(parts, problem, "before")
    except InputError:
        return False
    return True


def _build_candidate(given: CandidateParts, problem: Problem, held: str) -> Candidate:
    """Bring the rows to one for each sampling time, check them, and return the candidate.

    Each control is `held` "after" or "before" its time. Any times must be finite.
    """
    grid = equations_of(problem).grid
    parts = shift_to_held_after(given, problem) if held == "before" else given
    # This is measured before a log is reduced: its own steps are finer than those of the grid.
    rounding_of_times = (
        time_rounding(parts.times) if parts.times is not None and grid.has_free_final_time else 0.0
    )
    rows_read = f"{len(given.controls.values)} row(s)"
    remarks = ""
    if logs.is_log(parts, problem):
        parts, remarks = logs.reduce_log(parts, problem)
        rows_read = f"a log of {rows_read}"
    intervals = problem.intervals or _infer_interval_count(parts, grid)
    _check_row_counts(parts, intervals)
    controls = _take_interval_controls(parts, intervals, problem.controls)
    times = None if parts.times is None else match_times(parts, grid, intervals)
    if parts.states is not None:
        check_finite(parts.states.values, problem.states, parts.describe_row)
    return Candidate(
        controls=controls,
        states=None if parts.states is None else parts.states.values,
        times=times,
        control_rounding=_rounding_or_none(parts.controls),
        state_rounding=_rounding_or_none(parts.states),
        time_rounding=rounding_of_times,
        provenance=(
            f"Read {rows_read} as {intervals} interval(s), each control held {held} its time: "
            f"{given.provenance}{remarks}."
        ),
    )


def _infer_interval_count(parts: CandidateParts, grid: Grid) -> int:
    """Return K for a free final time with a fixed period, if the bounds on that time allow it."""
    rows = len(parts.controls.values)
    allowed = grid.interval_counts()
    intervals = rows - 1 if _is_last_row_at_final_time(parts, grid) else rows
    if intervals not in allowed:
        raise InputError(
            f"there are controls for {intervals} intervals, but the period and the bounds on the "
            f"final time allow {allowed[0]} to {allowed[-1]}"
        )
    return intervals


def _is_last_row_at_final_time(parts: CandidateParts, grid: Grid) -> bool:
    """Whether the last row of controls belongs to a free final time, and so starts no interval.

    The first evidence that applies decides: the lengths of the states and times, or an empty last
    row; a last time before its multiple of the period; the bounds on the final time; a change of
    control. A repeated last row beside states or times could be either, and is refused.
    """
    controls = parts.controls.values
    rows = len(controls)
    allowed = grid.interval_counts()
    other_rows = [len(block.values) for block in (parts.states, parts.times) if block is not None]
    if rows == 1 or rows + 1 in other_rows:
        return False
    if np.isnan(controls[-1]).all() or rows - 1 in other_rows:
        return True
    if parts.times is not None and grid.period is not None:
        shortfall = (rows - 1) * grid.period - parts.times.values[-1, 0]
        if shortfall > time_tolerance(parts.times):
            return True
    if rows - 1 not in allowed:
        return False
    if rows not in allowed:
        return not parts.controls.differs(controls[-1], controls[-2]).any()
    if (controls[-1] != controls[-2]).any() or not other_rows:
        return False
    raise InputError(
        f"{parts.describe_row(rows - 1)} repeats the controls before it, and the final time is "
        f"free, so there may be {rows - 1} intervals or {rows}. End with a row for the final time "
        "whose controls are empty or NaN"
    )


def _check_row_counts(parts: CandidateParts, intervals: int) -> None:
    """Refuse controls, states or times that have neither `intervals` rows nor one more."""
    blocks = {"controls": parts.controls, "states": parts.states, "times": parts.times}
    for kind, block in blocks.items():
        if block is not None and len(block.values) not in (intervals, intervals + 1):
            raise InputError(
                f"there are {len(block.values)} rows of {kind}, but {intervals} intervals need "
                f"{intervals}, or {intervals + 1} with the final time. Give the problem the period "
                "or the number of intervals that the controls were made for. A finer log needs "
                "a time in every row"
            )


def _take_interval_controls(parts: CandidateParts, intervals: int, names: tuple[str, ...]) -> Array:
    """Return the first `intervals` rows of controls, (K, m), which must be finite.

    A further row, at the final time, must be empty or repeat the last. `names` are the controls'.
    """
    controls, extra = np.split(parts.controls.values, [intervals])
    check_finite(controls, names, parts.describe_control_row)
    if len(extra) and (changed := parts.controls.differs(extra[0], controls[-1])).any():
        j = changed.argmax()
        raise InputError(
            f"{parts.describe_control_row(intervals)}: {names[j]} is {extra[0, j]} at the final "
            f"time but {controls[-1, j]} on the last of the {intervals} intervals. No control "
            "starts at the final time: repeat the one before, leave it empty, or drop the row"
        )
    return controls


def _rounding_or_none(block: Block | None) -> Array | None:
    """Return the rounding of each column, or None if there is no block or all of it is exact."""
    return block.rounding if block is not None and block.rounding.any() else None
