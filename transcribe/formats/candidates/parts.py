"""What a source holds, before it is known how its rows lie on the grid."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...numerics import Array

# Two values are the same if they differ by this fraction of the column's largest, which covers
# the rounding of any arithmetic that copies a control, and is below any solver's noise ...
ARITHMETIC_NOISE = 1e-13
# ... or by a unit of the last digit kept, up to this fraction: 0.7 and 0.8 are two controls.
LAST_DIGIT = 1e-6
# Names shown in a list before the rest are counted.
NAMES_SHOWN = 6


class Block(NamedTuple):
    """Values, (rows, columns), with NaN where a cell is empty, and each column's rounding."""

    values: Array
    rounding: Array

    @classmethod
    def of(cls, array: Array) -> "Block":
        """From a 2-D array of any real type. Floats shorter than 64 bits count as rounded."""
        values = np.array(array, dtype=float, order="C")
        short = array.dtype.kind == "f" and array.dtype.itemsize < values.dtype.itemsize
        rounding = float(np.finfo(array.dtype).eps) / 2 if short else 0.0
        return cls(values, rounding * _largest(values))

    def columns(self, which: slice | list[int]) -> "Block":
        return Block(self.values[:, which], self.rounding[which])

    def with_empty_row(self) -> "Block":
        empty = np.full(self.values.shape[1], np.nan)
        return Block(np.vstack([self.values, empty]), self.rounding)

    def differs(self, rows: Array, others: Array) -> Array:
        """Where rows of this block differ by more than rounding. An empty cell never does."""
        largest = _largest(self.values)
        noise = ARITHMETIC_NOISE * largest + np.minimum(2 * self.rounding, LAST_DIGIT * largest)
        with np.errstate(over="ignore", invalid="ignore"):
            return abs(rows - others) > noise


def _largest(values: Array) -> Array:
    return abs(values).max(axis=0, initial=0, where=np.isfinite(values))


def row_number(row: int) -> str:
    return f"row {row} (counted from 0)"


class Parts(NamedTuple):
    """Controls, states and times, whose numbers of rows may differ.

    Attributes:
        place: where a row stands in the source.
        source: which columns or arrays were taken for what, in words.
        control_offset: by how many rows the controls were moved up.
    """

    controls: Block
    states: Block | None = None
    times: Block | None = None
    place: Callable[[int], str] = row_number
    source: str = ""
    control_offset: int = 0

    def control_place(self, row: int) -> str:
        return self.place(row + self.control_offset)


def sources(controls: list[str], states: list[str], times: list[str], among: list[str]) -> str:
    """Say which of the headings `among` gave what, and which gave nothing."""
    taken = {"controls": controls, "states": states, "times": times}
    said = [f"{what} from {listed(own)}" if own else f"no {what}" for what, own in taken.items()]
    used = {"", *controls, *states, *times}
    if unread := [heading for heading in among if heading not in used]:
        said.append(f"not read: {listed(unread)}")
    return "; ".join(said)


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:NAMES_SHOWN])
    return shown if len(names) <= NAMES_SHOWN else f"{shown} and {len(names) - NAMES_SHOWN} more"


def check_finite(values: Array, names: tuple[str, ...], place: Callable[[int], str]) -> None:
    if not (finite := np.isfinite(values)).all():
        row, j = divmod(int(finite.argmin()), values.shape[1])
        what = "empty or NaN" if np.isnan(values[row, j]) else "infinite"
        raise InputError(f"{place(row)}: {names[j]} is {what}; give a finite number")


def looks_like_times(column: Array) -> bool:
    """Whether it starts at 0 and rises. Steps that few digits have rounded away are allowed."""
    if not np.isfinite(column).all():
        return False
    return bool(column[0] == 0 < column[-1] and (column[1:] >= column[:-1]).all())


def counts_rows(column: Array) -> bool:
    """Whether it is an index: 0, 1, 2, ... or 1, 2, 3, ..."""
    return column[0] in (0, 1) and np.array_equal(column, column[0] + np.arange(len(column)))
