"""Read the `[tables]` of a problem file: measured data, written in place or in a text file."""

import stat
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..model.table import Table, check_increasing
from ..model.values import check_keys
from ..numerics import Array
from .candidates import delimited
from .expressions import Scope, parse_expression
from .files import prefix_errors, read_text

_ENTRY_KEYS = ("at", "values", "file", "between")
_EXAMPLES = '{ at = [0, 1], values = [2, 3], between = "hold" } or { file = "data.csv", ... }'


def read_data_table(name: str, stated: Any, folder: Path, scope: Scope) -> Table:
    """Return the `Table` for the entry `name = stated` of `[tables]`.

    A file that it names is looked for in `folder`. Numbers in quotes are parsed in `scope`.
    """
    place = f"[tables] {name}"
    if not isinstance(stated, dict):
        raise InputError(f"{place}: expected {_EXAMPLES}, got {stated!r:.60}")
    check_keys(stated, _ENTRY_KEYS, place, "key")
    with prefix_errors(place):
        points, values = _read_points_and_values(stated, folder, scope)
        return Table(points, values, stated.get("between", "linear"), name=name)


def _read_points_and_values(stated: dict[str, Any], folder: Path, scope: Scope) -> tuple[Any, Any]:
    """Return an entry's data: from its keys `at` and `values`, or from its `file` in `folder`."""
    given = stated.keys() - {"between"}
    if given == {"at", "values"}:
        points = _evaluate_entries(stated["at"], scope, "at")
        values = _evaluate_entries(stated["values"], scope, "values")
        return points, values
    if given != {"file"}:
        raise InputError(f"give either at and values, or file: {_EXAMPLES}")
    if not isinstance(stated["file"], str):
        raise InputError(f"file: expected a name in quotes, got {stated['file']!r:.60}")
    return _read_data_file(folder / stated["file"])


def _evaluate_entries(stated: Any, scope: Scope, place: str) -> Any:
    """Return a copy of nested lists, with each expression such as "1 / 3" replaced by its value."""
    if isinstance(stated, list):
        return [
            _evaluate_entries(item, scope, f"{place}, row {row}")
            for row, item in enumerate(stated, 1)
        ]
    if isinstance(stated, str):
        return float(parse_expression(stated, scope, place).value)
    return stated


def _read_data_file(path: Path) -> tuple[Array, Array]:
    """Return the points and the values, each (rows,), from the two columns of a text file."""
    _check_regular_file(path)
    text = read_text(path, limits.MAX_TABLE_FILE_BYTES)
    with prefix_errors(path):
        return _parse_two_columns(text)


def _check_regular_file(path: Path) -> None:
    """Refuse a folder, and a pipe or a device, which might be read for ever."""
    try:
        mode = path.stat().st_mode
    except (OSError, ValueError):  # The attempt to read it will say why.
        return
    if not stat.S_ISREG(mode):
        raise InputError(f"{path}: it is a folder, a pipe or a device, not a regular file")


def _parse_two_columns(text: str) -> tuple[Array, Array]:
    """Return the points and the values, each (rows,), of a text table with two filled columns.

    Every entry must be finite, and the points must increase.
    """
    # Python's csv module writes a blank line after every row on Windows.
    if text.count("\n") > 3 * limits.MAX_TABLE_VALUES:
        raise InputError(f"it has more rows than the limit of {limits.MAX_TABLE_VALUES:,}")
    table, separator = _split_data_rows(text)
    columns = map(table.column, range(table.width))
    filled = [column for column in columns if "".join(column).strip()]
    if len(filled) != 2:
        raise InputError(
            f"{table.describe_row(0)}: expected two columns, the point and its value, "
            f"got {len(filled)}"
        )
    numbers = delimited.parse_columns(filled, 0, table.describe_row, separator).values
    bad_rows = np.flatnonzero(~np.isfinite(numbers).all(axis=1))
    if bad_rows.size:
        raise InputError(
            f"{table.describe_row(bad_rows[0])}: an entry is missing or infinite; give a number, "
            "or remove the row"
        )
    check_increasing(numbers[:, 0], table.describe_row)
    return numbers[:, 0], numbers[:, 1]


def _split_data_rows(text: str) -> tuple[delimited.CellTable, str]:
    """Return the cells of the rows under any titles and headings, and their separator."""
    body, line_numbers = delimited.drop_blanks_and_comments(text.split("\n"), 0)
    start = next((i for i, line in enumerate(body) if delimited.is_numeric_line(line)), None)
    if start is None:
        raise InputError(
            "there are no rows of numbers alone. Each row is a point and its value, "
            "with no units and no other column"
        )
    separator = delimited.detect_separator(body[start:], may_be_one_column=False)
    # A row with a mistyped number must not pass for a heading.
    while start > 0 and _looks_like_data(delimited.split_line(body[start - 1], separator)):
        start -= 1
    return delimited.split_rows(body[start:], line_numbers[start:], separator), separator


def _looks_like_data(cells: list[str]) -> bool:
    """Whether a row has exactly two filled cells, of which at least one is a number."""
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) == 2 and any(map(delimited.is_number, filled))
