"""Infer the layout of a table without a header: which way time runs, and what the columns are.

With m controls and n states, a table has m, 1 + m, n + m or 1 + n + m columns. The one extra is the
time, and comes first. The states stand before or after the controls, and are known by starting at
the problem's initial state.
"""

import numpy as np

from ...errors import InputError
from ...model.problem import Problem
from ..cells.block import Block, format_names
from .parts import CandidateParts, looks_like_times

# How closely numbers must match the initial state, or the sampling times, to show which columns
# they are: loose enough for any solver's tolerance, and far tighter than chance.
COLUMN_MATCH_RTOL = 1e-6
# A control may equal the time by chance on this many rows: 0, 1 is both.
MAX_CHANCE_MATCH_ROWS = 2


def is_transposed(shape: tuple[int, ...], problem: Problem) -> bool:
    """Whether time runs across a table of this shape, not down it. Refuse it if neither way fits.

    Layouts are tried in this order: controls alone; controls with times or states; a log that is
    finer than the sampling. For each, time down the rows is tried first.
    """
    m, n = len(problem.controls), len(problem.states)
    intervals = problem.intervals  # None if the number is free.
    orientations = ((False, shape), (True, shape[::-1]))
    for widths in ((m,), (1 + m, n + m, 1 + n + m)):
        for transposed, (rows, columns) in orientations:
            if columns in widths and intervals in (None, rows, rows - 1):
                return transposed
    for transposed, (rows, columns) in orientations:
        if columns in (1 + m, 1 + n + m) and intervals is not None and rows > intervals + 1:
            return transposed
    length = f"{intervals} or {intervals + 1} rows" if intervals else "a row for each interval"
    raise InputError(
        f"the table has {shape[0]} row(s) and {shape[1]} column(s). Expected {length}, with "
        f"{m} column(s) for the controls, and perhaps the time first and {n} for the states. "
        "Check the problem's period, or name the columns"
    )


def extract_by_layout(table: Block, problem: Problem, was_transposed: bool) -> CandidateParts:
    """Return the controls, states and times of a table without names, with time down its rows.

    `was_transposed` says that its columns were rows in the file, which the provenance then tells.
    """
    parts = _assign_columns(table, problem)
    order = parts.provenance if parts.times is None else f"the time, {parts.provenance}"
    in_file = "rows" if was_transposed else "columns"
    return parts._replace(provenance=f"unnamed {in_file} taken as {order}")


def _assign_columns(table: Block, problem: Problem) -> CandidateParts:
    """Divide the columns into perhaps the time, then the controls with any states before or after.

    The provenance of the result is only the names of the controls and states, in the table's order.
    """
    m, n = len(problem.controls), len(problem.states)
    first_column = table.values[:, 0]
    width = table.values.shape[1]
    if width == m:
        if _has_sampling_times_first(table, problem):
            raise _make_error(problem, "the first column holds the times, so a control is missing")
        return CandidateParts(table, provenance=format_names(problem.controls))
    may_have_times = looks_like_times(first_column) or first_column.tolist() == [0]
    if not may_have_times and width != n + m:
        gap = "" if np.isfinite(first_column).all() else " (it has an empty, NaN or infinite cell)"
        raise _make_error(problem, f"the first is not a time that starts at 0 and increases{gap}")
    if not may_have_times or width not in (1 + m, 1 + n + m):
        if _has_sampling_times_first(table, problem):
            raise _make_error(problem, "the first column holds the times, but the rest do not fit")
        return _separate_states(table, problem)
    times = table.select([0])
    rest = table.select(slice(1, None))
    if width == 1 + m:
        return CandidateParts(rest, times=times, provenance=format_names(problem.controls))
    return _separate_states(rest, problem)._replace(times=times)


def _separate_states(table: Block, problem: Problem) -> CandidateParts:
    """Divide n + m columns into controls and states, which are the first n or the last n.

    Exactly one of these two choices must start at the problem's initial state.
    """
    m, n = len(problem.controls), len(problem.states)
    leading = table.select(slice(n))
    trailing = table.select(slice(m, None))
    states_lead = starts_at_initial_state(leading, problem)
    states_trail = starts_at_initial_state(trailing, problem)
    if states_lead == states_trail:
        raise _make_error(problem, "the initial state does not show which columns are the states")
    if states_lead:
        order = format_names(problem.states + problem.controls)
        return CandidateParts(table.select(slice(n, None)), leading, provenance=order)
    order = format_names(problem.controls + problem.states)
    return CandidateParts(table.select(slice(m)), trailing, provenance=order)


def starts_at_initial_state(states: Block, problem: Problem) -> bool:
    """Whether the first row of `states` matches each initial value that the problem fixes."""
    return all(
        abs(given - initial) <= rounding + COLUMN_MATCH_RTOL * max(1, abs(initial))
        for given, rounding, initial in zip(states.values[0], states.rounding, problem.initial)
        if isinstance(initial, float)
    )


def _has_sampling_times_first(table: Block, problem: Problem) -> bool:
    """Whether the first column matches the problem's sampling times, on more rows than by chance.

    With a free final time, those are taken to be the multiples of the period, or else even steps.
    """
    column = table.values[:, 0]
    if len(column) <= MAX_CHANCE_MATCH_ROWS or not looks_like_times(column):
        return False
    expected = problem.times
    if expected is None:
        step = problem.period or column[-1] / (len(column) - 1)
        expected = np.arange(len(column)) * step
    # The last time may end a short interval.
    errors = abs(column[:-1] - expected[: len(column) - 1])
    return bool(errors.max() <= table.rounding[0] + COLUMN_MATCH_RTOL * column[-1])


def _make_error(problem: Problem, reason: str) -> InputError:
    """Return the error that asks for a header, because `reason` leaves the layout unknown."""
    names = ", ".join(("t", *problem.controls, *problem.states))
    return InputError(f"the columns have no names, and {reason}. Name them, from: {names:.200}")
