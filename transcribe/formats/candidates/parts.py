"""A candidate's controls, states and times as its source has them, and helpers for all readers."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...numerics import Array
from ..cells.block import Block, RowDescriber, format_names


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
