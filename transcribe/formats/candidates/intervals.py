"""Decide how many intervals a candidate has, lay its rows on them, and say how it was read."""

import numpy as np

from ...errors import InputError
from ...model.grid import Grid
from ...model.problem import Problem, equations
from ...numerics import Array
from ...solution import Candidate
from . import logs
from .parts import Block, Parts, check_finite
from .times import checked_times, moved_up, time_rounding, time_tolerance


def fitted(parts: Parts, problem: Problem, held: str = "after") -> Candidate:
    """The candidate whose controls are `held` "after" the times of their rows, or "before"."""
    if parts.times is not None:
        check_finite(parts.times.values, ("the time",), parts.place)
    try:
        return _fitted(parts, problem, held)
    except InputError as error:
        if held == "before" or not _fits_held_before(parts, problem):
            raise
        raise InputError(
            f"{error}. If each row's control acts on the interval that ends at its time, as in "
            'GEKKO, use --held before (held="before" in Python)'
        ) from None


def _fits_held_before(parts: Parts, problem: Problem) -> bool:
    try:
        _fitted(parts, problem, "before")
    except InputError:
        return False
    return True


def _fitted(given: Parts, problem: Problem, held: str) -> Candidate:
    grid = equations(problem).grid
    parts = moved_up(given, problem) if held == "before" else given
    rows, remarks = f"{len(given.controls.values)} row(s)", ""
    # The times of a log are judged by its own steps, which are finer than those of the grid.
    rounding = time_rounding(parts.times) if parts.times is not None and grid.free else 0.0
    if logs.is_log(parts, problem):
        parts, remarks = logs.sampled(parts, problem)
        rows = f"a log of {rows}"
    intervals = problem.intervals or _intervals_in(parts, grid)
    _check_lengths(parts, intervals)
    controls = _held_controls(parts, intervals, problem.controls)
    times = None if parts.times is None else checked_times(parts, grid, intervals)
    if parts.states is not None:
        check_finite(parts.states.values, problem.states, parts.place)
    return Candidate(
        controls,
        None if parts.states is None else parts.states.values,
        times,
        _rounding(parts.controls),
        _rounding(parts.states),
        rounding,
        reading=(
            f"Read {rows} as {intervals} interval(s), each control held {held} its time: "
            f"{given.source}{remarks}."
        ),
    )


def _intervals_in(parts: Parts, grid: Grid) -> int:
    """K, for a free final time with a fixed period."""
    rows, allowed = len(parts.controls.values), grid.interval_counts()
    intervals = rows - 1 if _ends_at_final_time(parts, grid) else rows
    if intervals not in allowed:
        raise InputError(
            f"there are controls for {intervals} intervals, but the period and the bounds on the "
            f"final time allow {allowed[0]} to {allowed[-1]}"
        )
    return intervals


def _ends_at_final_time(parts: Parts, grid: Grid) -> bool:
    """Whether the last row of controls belongs to the final time, and so starts no interval."""
    controls = parts.controls.values
    rows, allowed = len(controls), grid.interval_counts()
    others = [len(block.values) for block in (parts.states, parts.times) if block is not None]
    if rows == 1 or rows + 1 in others:
        return False
    if np.isnan(controls[-1]).all() or rows - 1 in others:
        return True
    if parts.times is not None and grid.period is not None:
        early = (rows - 1) * grid.period - parts.times.values[-1, 0]
        if early > time_tolerance(parts.times):
            return True
    if rows - 1 not in allowed:
        return False
    if rows not in allowed:
        return not parts.controls.differs(controls[-1], controls[-2]).any()
    if (controls[-1] != controls[-2]).any() or not others:
        return False
    raise InputError(
        f"{parts.place(rows - 1)} repeats the controls before it, and the final time is free, so "
        f"there may be {rows - 1} intervals or {rows}. End with a row for the final time whose "
        "controls are empty or NaN"
    )


def _check_lengths(parts: Parts, intervals: int) -> None:
    blocks = {"controls": parts.controls, "states": parts.states, "times": parts.times}
    for what, block in blocks.items():
        if block is not None and len(block.values) not in (intervals, intervals + 1):
            raise InputError(
                f"there are {len(block.values)} rows of {what}, but {intervals} intervals need "
                f"{intervals}, or {intervals + 1} with the final time. Give the problem the period "
                "or the number of intervals that the controls were made for. A finer log needs "
                "a time in every row"
            )


def _held_controls(parts: Parts, intervals: int, names: tuple[str, ...]) -> Array:
    held, extra = np.split(parts.controls.values, [intervals])
    check_finite(held, names, parts.control_place)
    if len(extra) and (changed := parts.controls.differs(extra[0], held[-1])).any():
        j = changed.argmax()
        raise InputError(
            f"{parts.control_place(intervals)}: {names[j]} is {extra[0, j]} at the final time but "
            f"{held[-1, j]} on the last of the {intervals} intervals. No control starts at the "
            "final time: repeat the one before, leave it empty, or drop the row"
        )
    return held


def _rounding(block: Block | None) -> Array | None:
    return block.rounding if block is not None and block.rounding.any() else None
