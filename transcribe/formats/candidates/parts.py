"""What a source holds, before it is known how its rows lie on the grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics import Array


class Block(NamedTuple):
    """Values, (rows, columns), with NaN where a cell is empty, and each column's rounding."""

    values: Array
    rounding: Array

    @classmethod
    def of(cls, array: Array) -> "Block":
        """From a 2-D array of any real type. Floats shorter than 64 bits count as rounded."""
        values = np.array(array, dtype=float, order="C")
        short = array.dtype.kind == "f" and array.dtype.itemsize < values.dtype.itemsize
        largest = abs(values).max(axis=0, initial=0, where=np.isfinite(values))
        return cls(values, largest * (float(np.finfo(array.dtype).eps) / 2 if short else 0.0))

    def columns(self, which: slice | list[int]) -> "Block":
        return Block(self.values[:, which], self.rounding[which])


def row_number(row: int) -> str:
    return f"row {row} (counted from 0)"


class Parts(NamedTuple):
    """Controls, states and times, whose numbers of rows may differ. `place` locates a row."""

    controls: Block
    states: Block | None = None
    times: Block | None = None
    place: Callable[[int], str] = row_number


def looks_like_times(column: Array) -> bool:
    """Whether it starts at 0 and rises. Steps that few digits have rounded away are allowed."""
    if not np.isfinite(column).all():
        return False
    return bool(column[0] == 0 < column[-1] and (column[1:] >= column[:-1]).all())


def counts_rows(column: Array) -> bool:
    """Whether it is an index: 0, 1, 2, ... or 1, 2, 3, ..."""
    return column[0] in (0, 1) and np.array_equal(column, column[0] + np.arange(len(column)))
