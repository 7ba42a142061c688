"""Decide how many intervals a candidate has, and check its rows and times against the grid."""

import numpy as np

from ...errors import InputError
from ...model.candidate import Candidate
from ...model.grid import Grid
from ...model.problem import Problem, equations
from ...numerics import Array
from .parts import Block, Parts

# Times may be off by this fraction of the horizon whatever their digits say. It covers a sum of
# a million steps, a solver's tolerance, and times that were once single precision.
TIME_NOISE = 2e-7
# Few digits excuse no more than this fraction of an interval: 0, 1, 2 is not 0, 1.2, 2.4 ...
TIME_BLUR_PER_INTERVAL = 0.1
# ... or, on a fine grid, this fraction of the horizon, which five significant digits resolve.
TIME_BLUR_PER_HORIZON = 5e-5


def fitted(parts: Parts, problem: Problem) -> Candidate:
    grid = equations(problem).grid
    if parts.times is not None:
        _check_finite(parts.times.values, ("the time",), parts)
    intervals = problem.intervals or _intervals_in(parts, grid)
    _check_lengths(parts, intervals)
    controls = _held_controls(parts, intervals, problem.controls)
    times = None if parts.times is None else _checked_times(parts, grid, intervals)
    if parts.states is not None:
        _check_finite(parts.states.values, problem.states, parts)
    return Candidate(
        controls,
        None if parts.states is None else parts.states.values,
        times,
        _rounding(parts.controls),
        _rounding(parts.states),
        _time_rounding(parts.times) if parts.times is not None and grid.free else 0.0,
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
        if early > _time_tolerance(parts.times):
            return True
    if (controls[-1] != controls[-2]).any() or rows - 1 not in allowed:
        return False
    if rows not in allowed or not others:
        return rows not in allowed
    raise InputError(
        f"{parts.place(rows - 1)} repeats the controls before it, and the final time is free, so "
        f"there may be {rows - 1} intervals or {rows}. End with a row for the final time whose "
        "controls are empty or NaN"
    )


def _check_lengths(parts: Parts, intervals: int) -> None:
    for what, block in zip(("controls", "states", "times"), parts[:3]):
        if block is not None and len(block.values) not in (intervals, intervals + 1):
            raise InputError(
                f"there are {len(block.values)} rows of {what}, but {intervals} intervals need "
                f"{intervals}, or {intervals + 1} with the final time. Give the problem the period "
                "or the number of intervals that the controls were made for"
            )


def _held_controls(parts: Parts, intervals: int, names: tuple[str, ...]) -> Array:
    held, extra = np.split(parts.controls.values, [intervals])
    _check_finite(held, names, parts)
    if len(extra) and (changed := (extra[0] != held[-1]) & ~np.isnan(extra[0])).any():
        j = changed.argmax()
        raise InputError(
            f"{parts.place(intervals)}: {names[j]} is {extra[0, j]} at the final time but "
            f"{held[-1, j]} on the last of the {intervals} intervals. No control starts at the "
            "final time: repeat the one before, leave it empty, or drop the row. If each row "
            "holds the control that ends at its time, move the controls up by one row"
        )
    return held


def _check_finite(values: Array, names: tuple[str, ...], parts: Parts) -> None:
    if not (finite := np.isfinite(values)).all():
        row, j = divmod(int(finite.argmin()), values.shape[1])
        what = "empty or NaN" if np.isnan(values[row, j]) else "infinite"
        raise InputError(f"{parts.place(row)}: {names[j]} is {what}; give a finite number")


def _checked_times(parts: Parts, grid: Grid, intervals: int) -> Array:
    """The problem's own times if they are fixed, and otherwise those given."""
    assert parts.times is not None
    given, tolerance = parts.times.values[:, 0], _time_tolerance(parts.times)
    if len(given) > 1 and given[-1] <= 0:
        raise InputError(f"{parts.place(len(given) - 1)}: the times must start at 0 and increase")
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


def _time_rounding(times: Block) -> float:
    horizon = abs(times.values).max()
    step = horizon / max(len(times.values) - 1, 1)
    blur = max(TIME_BLUR_PER_INTERVAL * step, TIME_BLUR_PER_HORIZON * horizon)
    return float(min(times.rounding[0], blur))


def _time_tolerance(times: Block) -> float:
    return _time_rounding(times) + TIME_NOISE * abs(times.values).max()


def _rounding(block: Block | None) -> Array | None:
    return block.rounding if block is not None and block.rounding.any() else None
