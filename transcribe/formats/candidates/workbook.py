"""Read a sheet of an `.xlsx` workbook as a text table, with a line for each of its rows."""

import io
import zipfile
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ... import limits
from ...errors import InputError
from ...model.problem import Problem
from . import table
from .binary import ZIP, refusing_damage, unzipped
from .names import Names
from .parts import Parts, listed

# Parsed XML takes many times its size in memory, so a workbook gets this share of a file's limit.
# That is about 150,000 rows of five numbers.
XML_SHARE = 1 / 8
# Rows searched for a header when a sheet is chosen among several: room for titles and settings.
HEADER_ROWS = 100
# A row takes as long to read as this many cells, even if it is empty.
CELLS_PER_ROW = 16

_OLD_OR_LOCKED = b"\xd0\xcf\x11\xe0"
_TOO_LARGE = "its cells are over the limit for a workbook. Save the sheet as CSV"
_SAVE_AGAIN = "Save the sheet as CSV, or as .xlsx without a password"

Sheet = list[Sequence[Any]]


def is_spreadsheet(data: bytes) -> bool:
    if not data.startswith(ZIP):
        return data.startswith(_OLD_OR_LOCKED)
    with refusing_damage(".npz or .xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def parts(data: bytes, problem: Problem) -> Parts:
    if data.startswith(_OLD_OR_LOCKED):
        raise InputError(f"an .xls file or a locked workbook cannot be read. {_SAVE_AGAIN}")
    with refusing_damage(".xlsx", _SAVE_AGAIN):
        sheets = _sheets(data)
    title = _chosen(sheets, Names(problem))
    name = f"sheet {title!r:.40}"
    try:
        found = table.parts(_text(sheets[title]), problem)
        if found.times is None:
            _check_no_gap(sheets[title])
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return found._replace(
        place=lambda row: f"{name}: {found.place(row)}", source=f"in {name}, {found.source}"
    )


def _sheets(data: bytes) -> dict[str, Sheet]:
    """The visible sheets that hold anything. A formula gives the value that was saved with it."""
    import openpyxl  # Here, because it would slow the start of every command.

    most = int(XML_SHARE * limits.DATA_FILE_BYTES)
    # openpyxl unpacks without a bound, so it is given a copy that needs no unpacking.
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
        for name, content in unzipped(data, (".xml", ".rels"), most):
            archive.writestr(name, content)
    book = openpyxl.load_workbook(copy, read_only=True, data_only=True, keep_links=False)
    sheets, size = {}, 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # Some writers state too few rows.
        rows = []
        for row in sheet.iter_rows(values_only=True):
            # A few bytes can name a distant cell, or repeat a long text.
            size += CELLS_PER_ROW + len(row) + sum(len(c) for c in row if isinstance(c, str))
            if size > most:
                raise InputError(_TOO_LARGE)
            rows.append(row)
        if any(map(_filled, rows)):
            sheets[sheet.title] = rows
    return sheets


def _filled(row: Sequence[Any]) -> int:
    """The number of cells up to the last one that holds something."""
    return max((j for j, cell in enumerate(row, 1) if cell not in (None, "")), default=0)


def _chosen(sheets: dict[str, Sheet], names: Names) -> str:
    """The only sheet, or the only one whose header names a control."""
    if not sheets:
        raise InputError("no visible sheet holds a value")
    if len(sheets) == 1:
        return next(iter(sheets))
    headed = [
        title
        for title, rows in sheets.items()
        if any(_names_a_control(row, names) for row in rows[:HEADER_ROWS])
    ]
    if len(headed) > 1:
        raise InputError(f"the sheets {listed(headed)} all name the controls; keep only one")
    if not headed:
        raise InputError(
            f"none of the sheets {listed(list(sheets))} has a header that names the controls: "
            f"{', '.join(names.controls):.200}"
        )
    return headed[0]


def _names_a_control(row: Sequence[Any], names: Names) -> bool:
    return not _has_number(row) and any(names.is_control(c) for c in row if isinstance(c, str))


def _has_number(row: Sequence[Any]) -> bool:
    return any(isinstance(cell, int | float) for cell in row)


def _check_no_gap(rows: Sheet) -> None:
    """Without times, an empty row may be a missing control, and skipping it shifts the rest."""
    filled = [i for i, row in enumerate(rows) if _filled(row)]
    for above, below in pairwise(filled):
        if below > above + 1 and _has_number(rows[above]) and _has_number(rows[below]):
            raise InputError(
                f"line {above + 2} is empty, or has formulas that were never calculated. "
                "Fill it in or delete it"
            )


def _text(rows: Sheet) -> str:
    width = max(map(_filled, rows))
    if width * len(rows) > XML_SHARE * limits.DATA_FILE_BYTES:
        raise InputError(_TOO_LARGE)
    # A sheet does not tell 1 from 1.0, by which `table` knows the labels that pandas adds.
    # Whole numbers are kept only where those stand: in the first row, and under an empty corner.
    has_index = not _filled(rows[0][:1])
    lines = []
    for i, row in enumerate(rows):
        cells = [
            _cell(cell, i == 0 or (has_index and j == 0)) for j, cell in enumerate(row[:width])
        ]
        lines.append("\t".join(cells) + "\t" * (width - max(len(cells), 1)))
    return "\n".join(lines)


def _cell(value: Any, may_be_label: bool) -> str:
    if value in (None, ""):
        return ""
    if type(value) is int and not may_be_label:
        return f"{value}.0"
    if type(value) in (int, float):
        return repr(value)
    text = " ".join(str(value).replace('"', "'").split())
    return f'"{text}"'
