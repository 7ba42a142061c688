"""Read the sheets of an `.xlsx` workbook as text tables, with a line for each row."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

from ... import limits
from ...errors import InputError
from ..archives import ZIP_SIGNATURES, refuse_damaged, unzip_members
from .delimited import UNCALCULATED

# Parsed XML takes many times its size in memory, so a workbook gets this fraction of a file's
# limit. That is about 150,000 rows of five numbers.
MAX_XML_FRACTION = 1 / 8
# A row takes as long to read as this many cells, even if it is empty.
ROW_COST_IN_CELLS = 16

# How an `.xls` file starts, and also an `.xlsx` file with a password.
_XLS_OR_LOCKED_SIGNATURE = b"\xd0\xcf\x11\xe0"
# A clock time from 24:00 on is saved as a date early in 1900.
_ZERO_OF_CLOCK_TIMES = datetime.datetime(1899, 12, 31)
_END_OF_CLOCK_TIMES = datetime.datetime(1900, 2, 1)
_STRICT_NAMESPACE = b"purl.oclc.org/ooxml/spreadsheetml"
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")
_RECALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_TOO_LARGE = "its cells are over the limit for a workbook. Save the sheet as CSV"
_SAVE_AGAIN = "Save the sheet as CSV, or as .xlsx without a password"

# Rows of cell values, with None for an empty cell. The rows may differ in length.
Sheet = list[list[Any]]


def is_spreadsheet(data: bytes) -> bool:
    """Whether `data` is an Office or OpenDocument file, even of a kind that will be refused.

    Most are zip archives, as a `.npz` file is, and are told from one by their members.
    """
    if not data.startswith(ZIP_SIGNATURES):
        return data.startswith(_XLS_OR_LOCKED_SIGNATURE)
    with refuse_damaged(".npz or .xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def load_sheets(data: bytes) -> dict[str, Sheet]:
    """Return the visible sheets that are not empty, by title. There is at least one.

    A formula gives its saved value, or `UNCALCULATED` if it has none.
    """
    if data.startswith(_XLS_OR_LOCKED_SIGNATURE):
        raise InputError(f"an .xls file or a locked workbook cannot be read. {_SAVE_AGAIN}")
    with refuse_damaged(".xlsx", _SAVE_AGAIN):
        max_size = int(MAX_XML_FRACTION * limits.MAX_DATA_FILE_BYTES)
        members = dict(unzip_members(data, (".xml", ".rels"), max_size))
        book = members.get("xl/workbook.xml", b"")
        if _STRICT_NAMESPACE in book:
            raise InputError("Strict Open XML cannot be read. Save it as a plain Excel Workbook")
        # openpyxl unpacks without a bound, so it is given a copy that needs no unpacking.
        unpacked = io.BytesIO()
        with zipfile.ZipFile(unpacked, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        sheets = _read_cells(unpacked, max_size, saved_values=True)
        if any(_FORMULA_TAG.search(xml) for name, xml in members.items() if "worksheets/" in name):
            formulas = _read_cells(unpacked, max_size, saved_values=False)
            _mark_uncalculated(sheets, formulas, bool(_RECALCULATE_ON_LOAD.search(book)))
    sheets = {title: rows for title, rows in sheets.items() if any(map(filled_width, rows))}
    if not sheets:
        raise InputError("no visible sheet holds a value")
    return sheets


def _read_cells(file: io.BytesIO, max_size: int, saved_values: bool) -> dict[str, Sheet]:
    """Return the visible sheets: with the `saved_values`, or else with True for each formula."""
    import openpyxl  # Here, because it would slow the start of every command.

    def read(cell: Any) -> Any:
        if not saved_values:
            return cell.data_type == "f"
        return "" if cell.value is None and cell.data_type != "n" else cell.value

    book = openpyxl.load_workbook(file, read_only=True, data_only=saved_values, keep_links=False)
    sheets: dict[str, Sheet] = {}
    size = 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # Some writers state too few rows.
        sheets[sheet.title] = []
        for cells in sheet.iter_rows():
            row = list(map(read, cells))
            # A few bytes can name a distant cell or repeat a long text, so these are limited too.
            characters = sum(len(cell) for cell in row if isinstance(cell, str))
            size += ROW_COST_IN_CELLS + len(row) + characters
            if size > max_size:
                raise InputError(_TOO_LARGE)
            sheets[sheet.title].append(row)
    return sheets


def _mark_uncalculated(
    sheets: dict[str, Sheet], is_formula: dict[str, Sheet], asks_to_calculate: bool
) -> None:
    """Put `UNCALCULATED` in place of each formula that has no value.

    A program that writes formulas leaves their values out. Or it saves a zero for every one, and
    asks the spreadsheet to calculate them.
    """
    formulas = [
        (row, j)
        for title, rows in sheets.items()
        for row, flags in zip(rows, is_formula[title])
        for j, flag in enumerate(flags)
        if flag
    ]
    are_placeholders = asks_to_calculate and not any(row[j] for row, j in formulas)
    for row, j in formulas:
        if row[j] is None or (are_placeholders and row[j] == 0):
            row[j] = UNCALCULATED


def format_sheet(rows: Sheet) -> str:
    """Return a sheet as text: a line for each row, all of one width, with tabs between cells."""
    width = max(map(filled_width, rows))
    if width * len(rows) > MAX_XML_FRACTION * limits.MAX_DATA_FILE_BYTES:
        raise InputError(_TOO_LARGE)
    # A sheet does not tell 1 from 1.0, by which a reader knows the labels that pandas adds.
    # Whole numbers are kept only where those stand: in the first row, and under an empty corner.
    has_empty_corner = not filled_width(rows[0][:1])
    lines = []
    for i, row in enumerate(rows):
        cells = [
            _format_cell(cell, may_be_label=i == 0 or (has_empty_corner and j == 0))
            for j, cell in enumerate(row[:width])
        ]
        padding = "\t" * (width - max(len(cells), 1))
        lines.append("\t".join(cells) + padding)
    return "\n".join(lines)


def _format_cell(value: Any, may_be_label: bool) -> str:
    """Return a cell as text: a number with all its digits, anything else in quotes on one line.

    A whole number gets ".0", unless it `may_be_label`: one that pandas gave to a row or a column.
    """
    if value in (None, ""):
        return ""
    if type(value) is int and not may_be_label:
        return f"{value}.0"
    if type(value) in (int, float):
        return repr(value)
    if isinstance(value, datetime.datetime) and _ZERO_OF_CLOCK_TIMES < value < _END_OF_CLOCK_TIMES:
        value -= _ZERO_OF_CLOCK_TIMES
    if isinstance(value, datetime.timedelta):  # A clock time from 24:00 on.
        minutes, seconds = divmod(value.total_seconds(), 60)
        value = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    text = " ".join(str(value).replace('"', "'").split())
    return f'"{text}"'


def filled_width(row: Sequence[Any]) -> int:
    """Return the number of cells up to the last one that is not empty: 0 for an empty row."""
    return max((j for j, cell in enumerate(row, 1) if cell not in (None, "")), default=0)
