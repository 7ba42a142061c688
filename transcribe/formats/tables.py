"""The `[tables]` of a problem file, and the text files that they name."""

import stat
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..model.table import Table, check_increasing
from ..model.values import keyed
from ..numerics import Array
from .candidates import delimited
from .expressions import Scope, expression
from .files import naming, read_text

_KEYS = ("at", "values", "file", "between")
_EXAMPLES = '{ at = [0, 1], values = [2, 3], between = "hold" } or { file = "data.csv", ... }'


def table(name: str, stated: Any, folder: Path, scope: Scope) -> Table:
    """One entry of `[tables]`. A file is looked for in `folder`."""
    place = f"[tables] {name}"
    if not isinstance(stated, dict):
        raise InputError(f"{place}: expected {_EXAMPLES}, got {stated!r:.60}")
    keyed(stated, _KEYS, place, "key")
    with naming(place):
        at, values = _data(stated, folder, scope)
        return Table(at, values, stated.get("between", "linear"), name=name)


def _data(stated: dict[str, Any], folder: Path, scope: Scope) -> tuple[Any, Any]:
    given = stated.keys() - {"between"}
    if given == {"at", "values"}:
        return _numbers(stated["at"], scope, "at"), _numbers(stated["values"], scope, "values")
    if given != {"file"}:
        raise InputError(f"give either at and values, or file: {_EXAMPLES}")
    if not isinstance(stated["file"], str):
        raise InputError(f"file: expected a name in quotes, got {stated['file']!r:.60}")
    return _read_columns(folder / stated["file"])


def _numbers(stated: Any, scope: Scope, place: str) -> Any:
    """The same nested lists, with each expression such as "1 / 3" worked out."""
    if isinstance(stated, list):
        return [_numbers(item, scope, f"{place}, row {i + 1}") for i, item in enumerate(stated)]
    if isinstance(stated, str):
        return float(expression(stated, scope, place).value)
    return stated


def _read_columns(path: Path) -> tuple[Array, Array]:
    """The points and the values, from the two columns of a text file."""
    _check_regular(path)
    text = read_text(path, limits.TABLE_FILE_BYTES)
    with naming(path):
        return _columns(text)


def _check_regular(path: Path) -> None:
    """Reading a pipe or a device might never end."""
    try:
        mode = path.stat().st_mode
    except (OSError, ValueError):  # Reading it will say why.
        return
    if not stat.S_ISREG(mode):
        raise InputError(f"{path}: it is a folder, a pipe or a device, not a regular file")


def _columns(text: str) -> tuple[Array, Array]:
    # Python's csv module writes a blank line after every row on Windows.
    if text.count("\n") > 3 * limits.TABLE_VALUES:
        raise InputError(f"it has more rows than the limit of {limits.TABLE_VALUES:,}")
    grid, separator = _rows(text)
    filled = [column for column in map(grid.column, range(grid.width)) if "".join(column).strip()]
    if len(filled) != 2:
        raise InputError(
            f"{grid.place(0)}: expected two columns, the point and its value, got {len(filled)}"
        )
    numbers = delimited.block(filled, 0, grid.place, separator).values
    if (missing := np.flatnonzero(~np.isfinite(numbers).all(axis=1))).size:
        raise InputError(
            f"{grid.place(missing[0])}: an entry is missing or infinite; give a number, "
            "or remove the row"
        )
    check_increasing(numbers[:, 0], grid.place)
    return numbers[:, 0], numbers[:, 1]


def _rows(text: str) -> tuple[delimited.Rows, str]:
    """The rows under any titles and headings, and what separates their cells."""
    body, lines = delimited.content(text.split("\n"), 0)
    start = next((i for i, line in enumerate(body) if delimited.all_numbers(line)), None)
    if start is None:
        raise InputError(
            "there are no rows of numbers alone. Each row is a point and its value, "
            "with no units and no other column"
        )
    separator = delimited.separator_of(body[start:], False)
    # A row with a mistyped number must not pass for a heading.
    while start > 0 and _looks_like_data(delimited.split(body[start - 1], separator)):
        start -= 1
    return delimited.rows(body[start:], lines[start:], separator), separator


def _looks_like_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    return len(filled) == 2 and any(map(delimited.is_number, filled))
