"""Read the `[tables]` of a problem file: measured data, written in place or in a file."""

from itertools import pairwise
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.dates import Dates, read_dates
from ..model.table import Table
from ..model.values import check_keys
from .expressions import Scope, parse_expression
from .files import prefix_errors
from .table_file import TableData, read_table_data

_ENTRY_KEYS = ("at", "values", "file", "column", "between")
_EXAMPLES = '{ at = [0, 1], values = [2, 3], between = "hold" } or { file = "data.csv", ... }'


def read_data_tables(
    entries: dict[str, Any], folder: Path, scope: Scope, start: Any, unit: str | None
) -> dict[str, Table]:
    """Return the `Table` of each of the `entries`, with dates counted from `start` in the `unit`.

    A file is looked for in `folder`. Numbers in quotes are parsed in `scope`.
    """
    data = {
        name: _read_entry(f"[tables] {name}", stated, folder, scope)
        for name, stated in entries.items()
    }
    if start is None:
        _check_one_beginning(data)
    tables = {}
    for name, own in data.items():
        with prefix_errors(f"[tables] {name}"):
            tables[name] = own.make_table(entries[name].get("between", "linear"), start, unit, name)
    return tables


def _read_entry(place: str, stated: Any, folder: Path, scope: Scope) -> TableData:
    """Return an entry's data: from its keys `at` and `values`, or from its `file` in `folder`."""
    if not isinstance(stated, dict):
        raise InputError(f"{place}: expected {_EXAMPLES}, got {stated!r:.60}")
    check_keys(stated, _ENTRY_KEYS, place, "key")
    given = stated.keys() - {"between"}
    with prefix_errors(place):
        if given == {"at", "values"}:
            points = _evaluate_entries(stated["at"], scope, "at")
            values = _evaluate_entries(stated["values"], scope, "values")
            return TableData([read_dates(points) or points], values)
        if "file" not in given or "values" in given:
            raise InputError(f"give either at and values, or file: {_EXAMPLES}")
        if not isinstance(stated["file"], str):
            raise InputError(f"file: expected a name in quotes, got {stated['file']!r:.60}")
        return read_table_data(folder / stated["file"], stated.get("at"), stated.get("column"))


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


def _check_one_beginning(data: dict[str, TableData]) -> None:
    """Refuse dated tables whose first rows may differ, since each would put t = 0 at its own."""
    dated = [
        (name, each) for name, own in data.items() for each in own.points if isinstance(each, Dates)
    ]
    dated.sort(key=lambda entry: not entry[1].has_days)
    for (name, dates), (other_name, other) in pairwise(dated):
        if not dates.begins_with(other):
            raise InputError(
                f"[tables] {name} begins at {dates.beginning}, and {other_name} at "
                f"{other.beginning}. Say which date t = 0 is, with start = ... under [time]"
            )
