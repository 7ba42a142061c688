"""A candidate's controls, states and times as its source has them, and helpers for all readers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...numerics import Array

# Two values are the same if they differ by this fraction of the column's largest, which covers
# the rounding of any arithmetic that copies a control, and is below any solver's noise.
SAME_VALUE_RTOL = 1e-13
# They may also differ by a unit of the last digit kept, but by no more than this fraction of the
# column's largest: 0.7 and 0.8 are two controls.
MAX_LAST_DIGIT_RTOL = 1e-6
# Names shown in a message before the rest are only counted, to keep it short.
MAX_NAMES_SHOWN = 6

# Given a row's index, says where the user will find the row: "line 7", for example.
RowDescriber = Callable[[int], str]


class Block(NamedTuple):
    """Columns of numbers, with time down the rows.

    Attributes:
        values: (rows, columns), with NaN where a cell is empty.
        rounding: (columns,), how far each column may be from the numbers that were meant, because
            its source keeps few digits. 0 for an exact column.
    """

    values: Array
    rounding: Array

    @classmethod
    def from_array(cls, array: Array) -> "Block":
        """Copy a 2-D array of any real type. Floats shorter than 64 bits count as rounded."""
        values = np.array(array, dtype=float, order="C")
        is_short = array.dtype.kind == "f" and array.dtype.itemsize < values.dtype.itemsize
        unit_roundoff = float(np.finfo(array.dtype).eps) / 2 if is_short else 0.0
        return cls(values, unit_roundoff * _largest_magnitudes(values))

    def select(self, columns: slice | list[int]) -> "Block":
        """Return a block of just those columns."""
        return Block(self.values[:, columns], self.rounding[columns])

    def with_empty_row(self) -> "Block":
        """Return a block with one more row at the end, all NaN."""
        empty = np.full(self.values.shape[1], np.nan)
        return Block(np.vstack([self.values, empty]), self.rounding)

    def differs(self, rows: Array, others: Array) -> Array:
        """Return a mask of where `rows` and `others` differ by more than this block's rounding.

        Both are (columns,) or (any, columns), taken from this block. NaN differs from nothing.
        """
        largest = _largest_magnitudes(self.values)
        last_digit = np.minimum(2 * self.rounding, MAX_LAST_DIGIT_RTOL * largest)
        tolerance = SAME_VALUE_RTOL * largest + last_digit
        with np.errstate(over="ignore", invalid="ignore"):
            return abs(rows - others) > tolerance


def _largest_magnitudes(values: Array) -> Array:
    """Return the largest finite magnitude in each column, or 0 for a column that has none."""
    return abs(values).max(axis=0, initial=0, where=np.isfinite(values))


def _describe_array_row(row: int) -> str:
    """Say where a row is in a source that has no lines."""
    return f"row {row} (counted from 0)"


class CandidateParts(NamedTuple):
    """Controls, states and times whose rows are not yet assigned to the problem's intervals.

    Their numbers of rows may differ. Columns are in the problem's order.

    Attributes:
        controls: m columns.
        states: n columns, or None if the source has none.
        times: one column, or None if the source has none.
        describe_row: says where a row of the states or times is in the source, for errors.
        provenance: which columns or arrays were taken for what, in words.
        control_offset: by how many rows the controls were moved up against the states and times.
    """

    controls: Block
    states: Block | None = None
    times: Block | None = None
    describe_row: RowDescriber = _describe_array_row
    provenance: str = ""
    control_offset: int = 0

    def describe_control_row(self, row: int) -> str:
        """Say where a row of the controls is in the source."""
        return self.describe_row(row + self.control_offset)


def describe_provenance(
    controls: list[str], states: list[str], times: list[str], headings: list[str]
) -> str:
    """Say which headings gave the controls, states and times, and which other `headings` are left.

    For example: controls from 'u'; no states; times from 't'; not read: 'Q'.
    """
    taken = {"controls": controls, "states": states, "times": times}
    clauses = [
        f"{kind} from {format_names(own)}" if own else f"no {kind}" for kind, own in taken.items()
    ]
    used = {"", *controls, *states, *times}
    if unused := [heading for heading in headings if heading not in used]:
        clauses.append(f"not read: {format_names(unused)}")
    return "; ".join(clauses)


def format_names(names: Sequence[str]) -> str:
    """Return the names in quotes for a message. Of a long list, the rest are only counted."""
    shown = ", ".join(repr(name[:40]) for name in names[:MAX_NAMES_SHOWN])
    hidden = len(names) - MAX_NAMES_SHOWN
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def check_finite(values: Array, names: tuple[str, ...], describe_row: RowDescriber) -> None:
    """Refuse the first NaN or infinity in `values`, (rows, columns), whose columns have `names`."""
    is_finite = np.isfinite(values)
    if not is_finite.all():
        row, column = divmod(int(is_finite.argmin()), values.shape[1])
        fault = "empty or NaN" if np.isnan(values[row, column]) else "infinite"
        raise InputError(f"{describe_row(row)}: {names[column]} is {fault}; give a finite number")


def looks_like_times(column: Array) -> bool:
    """Whether a column is finite, starts at 0, never falls, and ends above 0.

    Equal neighbours are allowed, since few digits may have rounded a step away.
    """
    if not np.isfinite(column).all():
        return False
    return bool(column[0] == 0 < column[-1] and (column[1:] >= column[:-1]).all())


def is_row_index(column: Array) -> bool:
    """Whether a column only counts the rows: 0, 1, 2, ... or 1, 2, 3, ..."""
    return column[0] in (0, 1) and np.array_equal(column, column[0] + np.arange(len(column)))
