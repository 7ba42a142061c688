"""Read a `Table` from a text file or a workbook: choose its columns, and put its rows in order."""

import os
import stat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..errors import InputError
from ..model.dates import Dates
from ..model.table import Table, check_increasing
from ..numerics import Array
from .cells import delimited, workbook
from .cells.block import format_names
from .cells.columns import DATE, EMPTY, NUMBER, TEXT, Columns
from .cells.dates import DateColumn, join_day_and_clock
from .files import decode_text, prefix_errors, read_bytes


class TableData(NamedTuple):
    """The increasing points of each argument, as numbers or as dates, and the values at them."""

    points: list[Array | Dates]
    values: Array

    def make_table(self, between: Any, start: Any, unit: Any, name: str) -> Table:
        """Return the table, with any dates counted from `start` in the `unit`."""
        at = [
            each.to_times(start, unit) if isinstance(each, Dates) else each for each in self.points
        ]
        return Table(at if len(at) > 1 else at[0], self.values, between, name=name)


def load_table(
    path: str | os.PathLike[str],
    *,
    at: Any = None,
    column: str | int | None = None,
    between: str = "linear",
    start: Any = None,
    unit: str | None = None,
    name: str = "",
) -> Table:
    """Read a `Table` from a text file or an `.xlsx` workbook.

    Args:
        at: the column of the points, by its heading or its number from 1; by default the first. A
            pair of columns gives a table of two arguments, from a row for each pair of points.
        column: that of the values. It is needed only where several could be meant.
        between, start, unit, name: as for `Table`. The name is by default the file's.

    Raises:
        InputError: the file cannot be read, or could mean two things.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the name of a file, got {path!r:.60}")
    data = read_table_data(Path(path), at, column)
    with prefix_errors(Path(path)):
        if start is not None and not any(isinstance(each, Dates) for each in data.points):
            raise InputError("start goes with dates, but its points are plain numbers")
        return data.make_table(between, start, unit, name or Path(path).stem)


def read_table_data(path: Path, at: Any, column: Any) -> TableData:
    """Return the data in the file at `path`. `at` and `column` are as for `load_table`."""
    _check_regular_file(path)
    content = read_bytes(path, limits.MAX_TABLE_FILE_BYTES)
    axes = list(at) if isinstance(at, list | tuple) else [at]
    headings = [each for each in (*axes, column) if isinstance(each, str)]
    with prefix_errors(path):
        if len(axes) not in (1, 2):
            raise InputError(f"at: expected one column or two, got {len(axes)}")
        if not workbook.is_spreadsheet(content):
            return _parse_text(decode_text(content, headings), axes, column, headings)
        sheets = workbook.load_sheets(content)
        texts = {title: workbook.format_sheet(rows) for title, rows in sheets.items()}
        title = _choose_sheet(texts, headings)
        with prefix_errors(f"sheet {title!r:.40}"):
            return _parse_text(texts[title], axes, column, headings)


def _check_regular_file(path: Path) -> None:
    """Refuse a folder, and a pipe or a device, which might be read for ever."""
    try:
        mode = path.stat().st_mode
    except (OSError, ValueError):  # The attempt to read it will say why.
        return
    if not stat.S_ISREG(mode):
        raise InputError(f"{path}: it is a folder, a pipe or a device, not a regular file")


def _choose_sheet(texts: dict[str, str], headings: list[str]) -> str:
    """Return the title of the only sheet, or of the only one with a table and the `headings`."""

    def has_table(text: str) -> bool:
        try:
            columns = Columns(text, headings)
            for heading in headings:
                columns.find(heading, "")
        except InputError:
            return False
        return columns.cells.row_count > 1

    titles = (
        list(texts) if len(texts) == 1 else [title for title in texts if has_table(texts[title])]
    )
    if len(titles) != 1:
        which = format_names(titles or list(texts))
        fault = f"the sheets {which} all have" if titles else f"none of the sheets {which} has"
        raise InputError(f"{fault} such a table. Give a column whose heading only one of them has")
    return titles[0]


def _parse_text(text: str, axes: list[Any], column: Any, headings: list[str]) -> TableData:
    """Return the data of a text table. `headings` are those among `axes` and `column`."""
    # Python's csv module writes a blank line after every row on Windows.
    if text.count("\n") > 3 * limits.MAX_TABLE_VALUES:
        raise InputError(f"it has more rows than the limit of {limits.MAX_TABLE_VALUES:,}")
    columns = Columns(text, headings)
    cells = columns.cells
    indices = [
        _default_axis(columns) if axis is None else columns.find(axis, "at") for axis in axes
    ]
    chosen = _only_values(columns, indices) if column is None else columns.find(column, "column")
    if len({*indices, chosen}) <= len(indices):
        raise InputError("at and column must be different columns")

    dated = {j: _parse_dates(columns, j) for j in indices if columns.kinds[j] == DATE}
    numeric = [j for j in (*indices, chosen) if j not in dated]
    for j in numeric:
        columns.check_decimal_points(j)
    texts = [cells.column(j) for j in numeric]
    block = delimited.parse_columns(texts, 0, cells.describe_row, columns.separator)
    numbers = dict(zip(numeric, block.values.T))
    is_missing = ~np.isfinite(block.values).all(axis=1)
    # A time that the clock skips may have an empty row.
    is_kept = ~(is_missing & np.any([each.is_skipped for each in dated.values()], axis=0))
    for row in np.flatnonzero(is_missing & is_kept).tolist():
        raise InputError(
            f"{cells.describe_row(row)}: an entry is missing or infinite, so the data have a gap; "
            "give a number"
        )

    rows = np.flatnonzero(is_kept)
    points = [dated[j].dates.microseconds if j in dated else numbers[j] for j in indices]
    if len(indices) == 1:
        rows = _put_in_order(
            rows, points[0], numbers[chosen], dated.get(indices[0]), columns, indices[0]
        )
        knots, values = [points[0][rows]], numbers[chosen][rows]
    else:
        knots, values = _fill_grid(rows, points, numbers[chosen], columns, indices)
        for j, of_rows in zip(indices, points):
            if j in dated:
                dated[j].check_regular(rows[np.unique(of_rows[rows], return_index=True)[1]])
    as_dates = [
        dated[j].dates._replace(microseconds=own) if j in dated else own
        for j, own in zip(indices, knots)
    ]
    return TableData(as_dates, values)


def _default_axis(columns: Columns) -> int:
    """Return the first column that is filled, unless it is the unnamed index that pandas writes."""
    first, *others = (j for j, kind in enumerate(columns.kinds) if kind != EMPTY)
    cells = [cell.strip().removesuffix(".0") for cell in columns.cells.column(first)]
    is_unnamed = not columns.headings[first] and all(columns.headings[j] for j in others)
    if is_unnamed and others[1:] and all(map(str.isdecimal, cells)):
        first, *others = others
    dated = [j for j in others if columns.kinds[j] == DATE]
    if columns.kinds[first] != DATE and dated:
        raise InputError(
            f"the points may be {columns.describe([first, *dated])}. Say which with at"
        )
    if columns.kinds[first] == TEXT:
        raise InputError(
            f"{columns.cells.describe_row(0)}: {cells[0]!r:.60} is not a number, a date such as "
            "2025-02-03 14:00, or a clock time. If another column has the points, name it with at"
        )
    return first


def _only_values(columns: Columns, axes: list[int]) -> int:
    """Return the one column of numbers beside the `axes`. An index before those is left out."""
    others = [j for j, kind in enumerate(columns.kinds) if kind != EMPTY and j not in axes]
    others = [
        j for j in others if j > min(axes) or columns.headings[j] or not any(columns.headings)
    ]
    numeric = [j for j in others if columns.kinds[j] == NUMBER] or others
    if not numeric:
        raise InputError(
            f"{columns.cells.describe_row(0)}: expected two columns, the point and its value, got 1"
        )
    if len(numeric) > 1:
        raise InputError(
            f"{columns.cells.describe_row(0)}: the values may be in any of the columns "
            f"{columns.describe(numeric)}. Say which with column = ..., by heading or by number"
        )
    return numeric[0]


def _parse_dates(columns: Columns, j: int) -> DateColumn:
    """Return column j as dates. The day and the clock time may be in two adjacent columns."""
    cells, heading = columns.cells.column(j), columns.name(j)
    last = j
    for other in (i for i in (j + 1, j - 1) if i in range(columns.cells.width)):
        beside = columns.cells.column(other)
        if joined := join_day_and_clock(cells, beside) or join_day_and_clock(beside, cells):
            cells, heading, last = joined, f"{heading} {columns.name(other)}", max(j, other)
            break
    if columns.cells.row(0)[last + 1 : last + 2] in (["AM"], ["PM"]):  # Split off by a space.
        cells = list(map(" ".join, zip(cells, columns.cells.column(last + 1))))
    return DateColumn(cells, heading, columns.cells.describe_row)


def _put_in_order(
    rows: Array, points: Array, values: Array, dates: DateColumn | None, columns: Columns, j: int
) -> Array:
    """Return the `rows` in increasing order of their `points`, which are column j's, each once."""
    if points[rows[-1]] < points[rows[0]] and (np.diff(points[rows]) < 0).mean() > 1 / 2:
        rows = rows[::-1]
    if dates:
        dates.check_regular(rows)
    pairs = np.column_stack([points[rows] - points[rows[0]], values[rows]])
    rows = rows[np.sort(np.unique(pairs, axis=0, return_index=True)[1])]
    cells = columns.cells.column(j)
    check_increasing(
        points[rows],
        lambda i: columns.cells.describe_row(rows[i]),
        lambda i: cells[rows[i]].strip(),
    )
    return rows


def _fill_grid(
    rows: Array, points: list[Array], values: Array, columns: Columns, indices: list[int]
) -> tuple[list[Array], Array]:
    """Return the knots of both arguments and the matrix of values, from a table in long form."""
    (first, first_rows, i), (second, second_rows, j) = (
        np.unique(each[rows], return_index=True, return_inverse=True) for each in points
    )
    cells, firsts, inverse = np.unique(i * len(second) + j, return_index=True, return_inverse=True)
    for clash in np.flatnonzero(values[rows] != values[rows[firsts]][inverse]):
        line, other = map(columns.cells.describe_row, rows[[clash, firsts[inverse[clash]]]])
        raise InputError(f"{line}: its points are those of {other}, but its value differs")
    if len(cells) < len(first) * len(second):
        lacking = int(np.argmax(np.append(cells, -1) != np.arange(len(cells) + 1)))
        examples = (
            rows[first_rows[lacking // len(second)]],
            rows[second_rows[lacking % len(second)]],
        )
        pair = " and ".join(
            f"{columns.name(index)} = {columns.cells.row(row)[index].strip()}"
            for index, row in zip(indices, examples)
        )
        raise InputError(f"no row has {pair}, so the data have a gap. Give every pair of points")
    return [first, second], values[rows[firsts]].reshape(len(first), len(second))
