"""Read a sheet of an `.xlsx` workbook as a text table, with a line for each of its rows."""

import io
import zipfile
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ... import limits
from ...errors import InputError
from ...model.problem import Problem
from ..files import prefix_errors
from .binary import ZIP_SIGNATURES, refuse_damaged, unzip_members
from .names import NameMatcher
from .parts import CandidateParts, format_names
from .table import extract_from_text

# Parsed XML takes many times its size in memory, so a workbook gets this fraction of a file's
# limit. That is about 150,000 rows of five numbers.
MAX_XML_FRACTION = 1 / 8
# Rows searched for a header when a sheet is chosen among several: enough for titles and settings.
MAX_HEADER_SEARCH_ROWS = 100
# A row takes as long to read as this many cells, even if it is empty.
ROW_COST_IN_CELLS = 16

# How an `.xls` file starts, and also an `.xlsx` file with a password.
_XLS_OR_LOCKED_SIGNATURE = b"\xd0\xcf\x11\xe0"
_TOO_LARGE = "its cells are over the limit for a workbook. Save the sheet as CSV"
_SAVE_AGAIN = "Save the sheet as CSV, or as .xlsx without a password"

# Rows of cell values, with None for an empty cell. The rows may differ in length.
Sheet = list[Sequence[Any]]


def is_spreadsheet(data: bytes) -> bool:
    """Whether `data` is an Office or OpenDocument file, even of a kind that will be refused.

    Most are zip archives, as a `.npz` file is, and are told from one by their members.
    """
    if not data.startswith(ZIP_SIGNATURES):
        return data.startswith(_XLS_OR_LOCKED_SIGNATURE)
    with refuse_damaged(".npz or .xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def extract_from_workbook(data: bytes, problem: Problem) -> CandidateParts:
    """Return the controls, states and times in a workbook. Errors and provenance name the sheet."""
    if data.startswith(_XLS_OR_LOCKED_SIGNATURE):
        raise InputError(f"an .xls file or a locked workbook cannot be read. {_SAVE_AGAIN}")
    with refuse_damaged(".xlsx", _SAVE_AGAIN):
        sheets = _load_sheets(data)
    title = _choose_sheet(sheets, NameMatcher(problem))
    place = f"sheet {title!r:.40}"
    with prefix_errors(place):
        parts = extract_from_text(_format_sheet(sheets[title]), problem)
        if parts.times is None:
            _check_no_gap(sheets[title])
    return parts._replace(
        describe_row=lambda row: f"{place}: {parts.describe_row(row)}",
        provenance=f"in {place}, {parts.provenance}",
    )


def _load_sheets(data: bytes) -> dict[str, Sheet]:
    """Return the visible sheets that are not empty, by title. A formula gives its saved value."""
    import openpyxl  # Here, because it would slow the start of every command.

    max_size = int(MAX_XML_FRACTION * limits.MAX_DATA_FILE_BYTES)
    # openpyxl unpacks without a bound, so it is given a copy that needs no unpacking.
    uncompressed = io.BytesIO()
    with zipfile.ZipFile(uncompressed, "w") as archive:
        for name, content in unzip_members(data, (".xml", ".rels"), max_size):
            archive.writestr(name, content)
    book = openpyxl.load_workbook(uncompressed, read_only=True, data_only=True, keep_links=False)
    sheets = {}
    size = 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # Some writers state too few rows.
        rows = []
        for row in sheet.iter_rows(values_only=True):
            # A few bytes can name a distant cell or repeat a long text, so these are limited too.
            characters = sum(len(cell) for cell in row if isinstance(cell, str))
            size += ROW_COST_IN_CELLS + len(row) + characters
            if size > max_size:
                raise InputError(_TOO_LARGE)
            rows.append(row)
        if any(map(_filled_width, rows)):
            sheets[sheet.title] = rows
    return sheets


def _choose_sheet(sheets: dict[str, Sheet], matcher: NameMatcher) -> str:
    """Return the title of the only sheet, or of the only one whose header names a control."""
    if not sheets:
        raise InputError("no visible sheet holds a value")
    if len(sheets) == 1:
        return next(iter(sheets))
    titles = [
        title
        for title, rows in sheets.items()
        if any(_is_header_with_control(row, matcher) for row in rows[:MAX_HEADER_SEARCH_ROWS])
    ]
    if len(titles) > 1:
        raise InputError(f"the sheets {format_names(titles)} all name the controls; keep only one")
    if not titles:
        raise InputError(
            f"none of the sheets {format_names(list(sheets))} has a header that names the "
            f"controls: {', '.join(matcher.controls):.200}"
        )
    return titles[0]


def _is_header_with_control(row: Sequence[Any], matcher: NameMatcher) -> bool:
    """Whether a row has no number, and has a cell that names a control."""
    texts = (cell for cell in row if isinstance(cell, str))
    return not _has_number(row) and any(map(matcher.is_control, texts))


def _format_sheet(rows: Sheet) -> str:
    """Return a sheet as text: a line for each row, all of one width, with tabs between cells."""
    width = max(map(_filled_width, rows))
    if width * len(rows) > MAX_XML_FRACTION * limits.MAX_DATA_FILE_BYTES:
        raise InputError(_TOO_LARGE)
    # A sheet does not tell 1 from 1.0, by which `table` knows the labels that pandas adds.
    # Whole numbers are kept only where those stand: in the first row, and under an empty corner.
    has_empty_corner = not _filled_width(rows[0][:1])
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
    text = " ".join(str(value).replace('"', "'").split())
    return f'"{text}"'


def _check_no_gap(rows: Sheet) -> None:
    """Refuse an empty row between two rows with numbers.

    In a sheet without times it may be a missing control, and skipping it would shift the rest.
    """
    filled = [i for i, row in enumerate(rows) if _filled_width(row)]
    for above, below in pairwise(filled):
        if below > above + 1 and _has_number(rows[above]) and _has_number(rows[below]):
            raise InputError(
                f"line {above + 2} is empty, or has formulas that were never calculated. "
                "Fill it in or delete it"
            )


def _filled_width(row: Sequence[Any]) -> int:
    """Return the number of cells up to the last one that is not empty: 0 for an empty row."""
    return max((j for j, cell in enumerate(row, 1) if cell not in (None, "")), default=0)


def _has_number(row: Sequence[Any]) -> bool:
    """Whether any cell of a row is a number."""
    return any(isinstance(cell, int | float) for cell in row)
