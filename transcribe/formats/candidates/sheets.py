"""Choose the sheet of a workbook that has a candidate, and read it as a text table."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ...errors import InputError
from ...model.problem import Problem
from ..cells.block import format_names
from ..cells.workbook import Sheet, filled_width, format_sheet, load_sheets
from ..files import prefix_errors
from .names import NameMatcher
from .parts import CandidateParts
from .table import extract_from_text

# Rows searched for a header when a sheet is chosen among several: enough for titles and settings.
MAX_HEADER_SEARCH_ROWS = 100


def extract_from_workbook(data: bytes, problem: Problem) -> CandidateParts:
    """Return the controls, states and times in a workbook. Errors and provenance name the sheet."""
    sheets = load_sheets(data)
    title = _choose_sheet(sheets, NameMatcher(problem))
    place = f"sheet {title!r:.40}"
    with prefix_errors(place):
        parts = extract_from_text(format_sheet(sheets[title]), problem)
        if parts.times is None:
            _check_no_gap(sheets[title])
    return parts._replace(
        describe_row=lambda row: f"{place}: {parts.describe_row(row)}",
        provenance=f"in {place}, {parts.provenance}",
    )


def _choose_sheet(sheets: dict[str, Sheet], matcher: NameMatcher) -> str:
    """Return the title of the only sheet, or of the only one whose header names a control."""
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


def _check_no_gap(rows: Sheet) -> None:
    """Refuse an empty row between two rows with numbers.

    In a sheet without times it may be a missing control, and skipping it would shift the rest.
    """
    filled = [i for i, row in enumerate(rows) if filled_width(row)]
    for above, below in pairwise(filled):
        if below > above + 1 and _has_number(rows[above]) and _has_number(rows[below]):
            raise InputError(f"line {above + 2} is empty. Fill it in or delete it")


def _has_number(row: Sequence[Any]) -> bool:
    """Whether any cell of a row is a number."""
    return any(isinstance(cell, int | float) for cell in row)
