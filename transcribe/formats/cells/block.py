"""Columns of numbers as a file has them, and the words with which errors point into it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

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


def format_names(names: Sequence[str], shown: int = MAX_NAMES_SHOWN, width: int = 40) -> str:
    """Return the names in quotes, cut to a `width`. Beyond those `shown`, they are only counted."""
    listed = ", ".join(repr(name[:width]) for name in names[:shown])
    return f"{listed} and {len(names) - shown} more" if len(names) > shown else listed


def is_row_index(column: Array) -> bool:
    """Whether a column only counts the rows: 0, 1, 2, ... or 1, 2, 3, ..."""
    return column[0] in (0, 1) and np.array_equal(column, column[0] + np.arange(len(column)))
