"""Tell what the columns of a table are when it has no header."""

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from .parts import Block, Parts, listed, looks_like_times

# How closely a first row must match the initial state to show which columns are the states:
# loose enough for any solver's tolerance, and far tighter than chance.
INITIAL_MATCH = 1e-6
# A control may equal the time by chance on this many rows: 0, 1 is both.
CHANCE_ROWS = 2


def time_runs_across(shape: tuple[int, ...], problem: Problem) -> bool:
    """Whether a table must be transposed. Controls alone are the first reading tried."""
    m, n, intervals = len(problem.controls), len(problem.states), problem.intervals
    for widths in ((m,), (1 + m, n + m, 1 + n + m)):
        for across, (rows, columns) in ((False, shape), (True, shape[::-1])):
            if columns in widths and intervals in (None, rows, rows - 1):
                return across
    for across, (rows, columns) in ((False, shape), (True, shape[::-1])):
        if columns in (1 + m, 1 + n + m) and intervals is not None and rows > intervals + 1:
            return across  # A log that is finer than the sampling.
    length = f"{intervals} or {intervals + 1} rows" if intervals else "a row for each interval"
    raise InputError(
        f"the table has {shape[0]} row(s) and {shape[1]} column(s). Expected {length}, with "
        f"{m} column(s) for the controls, and perhaps the time first and {n} for the states. "
        "Check the problem's period, or name the columns"
    )


def parts(table: Block, problem: Problem, across: bool = False) -> Parts:
    """`across` says that the columns of `table` were rows in the file."""
    found = _sorted(table, problem)
    order = found.source if found.times is None else f"the time, {found.source}"
    return found._replace(source=f"unnamed {'rows' if across else 'columns'} taken as {order}")


def _sorted(table: Block, problem: Problem) -> Parts:
    """Sort the columns: perhaps the time, then the controls with the states before or after."""
    m, n = len(problem.controls), len(problem.states)
    first, width = table.values[:, 0], table.values.shape[1]
    if width == m:
        if _is_the_grid(table, problem):
            raise _unclear(problem, "the first column holds the times, so a control is missing")
        return Parts(table, source=listed(problem.controls))
    timed = looks_like_times(first) or first.tolist() == [0]
    if not timed and width != n + m:
        gap = "" if np.isfinite(first).all() else " (it has an empty, NaN or infinite cell)"
        raise _unclear(problem, f"the first is not a time that starts at 0 and increases{gap}")
    if not timed or width not in (1 + m, 1 + n + m):
        if _is_the_grid(table, problem):
            raise _unclear(problem, "the first column holds the times, but the rest do not fit")
        return _with_states(table, problem)
    times, rest = table.columns([0]), table.columns(slice(1, None))
    if width == 1 + m:
        return Parts(rest, times=times, source=listed(problem.controls))
    return _with_states(rest, problem)._replace(times=times)


def _with_states(table: Block, problem: Problem) -> Parts:
    """The states are the columns that start at the initial state, if only one choice does."""
    m, n = len(problem.controls), len(problem.states)
    orders = [(slice(n, None), slice(n)), (slice(m), slice(m, None))]
    fitting = [order for order in orders if _starts_right(table.columns(order[1]), problem)]
    if len(fitting) != 1:
        raise _unclear(problem, "the initial state does not show which columns are the states")
    controls, states = fitting[0]
    if controls == slice(m):
        names = problem.controls + problem.states
    else:
        names = problem.states + problem.controls
    return Parts(table.columns(controls), table.columns(states), source=listed(names))


def _starts_right(states: Block, problem: Problem) -> bool:
    return all(
        abs(got - start) <= rounding + INITIAL_MATCH * max(1, abs(start))
        for got, rounding, start in zip(states.values[0], states.rounding, problem.initial)
        if isinstance(start, float)
    )


def _is_the_grid(table: Block, problem: Problem) -> bool:
    first, grid = table.values[:, 0], problem.times
    if len(first) <= CHANCE_ROWS or not looks_like_times(first):
        return False
    if grid is None:
        grid = np.arange(len(first)) * (problem.period or first[-1] / (len(first) - 1))
    # The last time may end a short interval.
    misses = abs(first[:-1] - grid[: len(first) - 1])
    return bool(misses.max() <= table.rounding[0] + INITIAL_MATCH * first[-1])


def _unclear(problem: Problem, why: str) -> InputError:
    names = ", ".join(("t", *problem.controls, *problem.states))
    return InputError(f"the columns have no names, and {why}. Name them, from: {names:.200}")
