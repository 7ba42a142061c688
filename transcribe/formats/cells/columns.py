"""Find the rows of data and the header of a text table whose headings are not known beforehand.

The rows of data are the many that look alike: they have numbers, dates and text in the same
columns. The lines above them are titles, and then the header, which may take several lines.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ...errors import InputError
from . import delimited
from .block import format_names
from .dates import is_date

NUMBER, DATE, TEXT, EMPTY = "number", "date", "text", "empty"
# The rows of data start within this many lines, and a header takes at most this many.
MAX_TITLE_LINES = 5_000
MAX_HEADER_LINES = 4

_UNIT = re.compile(r"\s*(?:\[[^\[\]]*\]|\([^()]*\))\s*$")


def kind_of(cell: str) -> str:
    """Return whether a cell is `EMPTY`, a `NUMBER`, a `DATE` or other `TEXT`."""
    if delimited.is_empty(cell):
        return EMPTY
    if delimited.is_number(cell) or cell.strip() == delimited.UNCALCULATED:
        return NUMBER
    return DATE if is_date(cell) else TEXT


class Columns:
    """The columns of the table in `text`. `wanted` are headings that its header should have.

    Attributes:
        cells: the rows of data.
        separator: what stood between their cells.
        kinds: for each column, that of its cells. A single number makes it a column of numbers.
        headings: for each column, its cell in each line of the header.
    """

    def __init__(self, text: str, wanted: Sequence[str] = ()) -> None:
        lines = text.split("\n")
        body, line_numbers = delimited.drop_blanks_and_comments(lines, 0)
        inspected = body[:: len(body) // delimited.INSPECTED_ROWS + 1]
        with_numbers = [line for line in inspected if _may_be_data(line)]
        if not with_numbers:
            raise InputError("there are no rows of numbers. Each row has a point and its value")
        # Titles may have numbers too, so the later half decides.
        rows = with_numbers[len(with_numbers) // 2 :]
        self.separator = delimited.detect_separator(rows, may_be_one_column=False)
        patterns = Counter(self._pattern_of(line) for line in reversed(rows))
        start = self._find_first_row(body, patterns.most_common(1)[0][0], wanted)
        end = len(body)
        while end > start + 1 and self._pattern_of(body[end - 1]) == (TEXT,):  # A footnote.
            end -= 1
        self.cells = delimited.split_rows(body[start:end], line_numbers[start:end], self.separator)
        self.kinds = [self._kind_of_column(j) for j in range(self.cells.width)]
        self.headings = self._read_header(lines[: line_numbers[start] - 1])

    def _split(self, line: str) -> list[str]:
        """Return a line's cells. Between spaces, a unit in brackets belongs to the cell before."""
        if self.separator == " ":
            line = re.sub(r"(?<=\S)\s+(?=[\[(])", "", line)
        return [cell.strip() for cell in delimited.split_line(line, self.separator)]

    def _pattern_of(self, line: str) -> tuple[str, ...]:
        """Return the kinds of a line's cells, up to the last that is filled."""
        kinds = list(map(kind_of, self._split(line)))
        while kinds and kinds[-1] == EMPTY:
            kinds.pop()
        return tuple(kinds)

    def _find_first_row(
        self, body: list[str], usual: tuple[str, ...], wanted: Sequence[str]
    ) -> int:
        """Return the index of the first row of data, which has the `usual` pattern or is mistyped.

        A row is never skipped for a mistake in it, since that would move the start.
        """

        def has_usual_cells(line: str) -> bool:
            cells = self._split(line)
            if wanted and all(any(_is_same(name, cell) for cell in cells) for name in wanted):
                return False
            pattern = self._pattern_of(line)
            is_alike = [a == b for a, b in zip(pattern, usual) if b in (NUMBER, DATE)]
            # With two cells or one, only the first may show that this is a row and no title.
            has_width = len(pattern) == len(usual) or (
                len(cells) >= len(usual) and is_alike[:1] == [True]
            )
            return has_width and any(is_alike)

        searched = enumerate(body[:MAX_TITLE_LINES])
        alike = (
            i for i, line in searched if self._pattern_of(line) == usual and has_usual_cells(line)
        )
        start = next(alike, 0)
        while start > 0 and has_usual_cells(body[start - 1]):
            start -= 1
        return start

    def _kind_of_column(self, j: int) -> str:
        column = self.cells.column(j)
        kinds = Counter(map(kind_of, column[:: len(column) // delimited.INSPECTED_ROWS + 1]))
        if kinds[DATE] > kinds[NUMBER]:
            return DATE
        return next((kind for kind in (NUMBER, TEXT) if kinds[kind]), EMPTY)

    def _read_header(self, lines: list[str]) -> list[list[str]]:
        """Return the `headings`, from the last of the `lines` that have a cell for each column."""
        width = max(j for j, kind in enumerate(self.kinds, 1) if kind != EMPTY)
        header: list[list[str]] = []
        for line in reversed([line for line in lines if not delimited.is_blank(line)]):
            comment = delimited.COMMENT_START.match(line)
            cells = self._split(line[comment.end() :] if comment else line)
            is_header = len(cells) >= width and sum(map(bool, cells)) >= min(2, width - 1)
            if is_header and not (comment and header) and len(header) < MAX_HEADER_LINES:
                header.insert(0, cells + [""] * self.cells.width)
            elif not comment:
                if not header and len(cells) == 1:
                    self._check_not_one_column(line)
                break
        return [[cells[j] for cells in header if cells[j]] for j in range(self.cells.width)]

    def _check_not_one_column(self, heading: str) -> None:
        """Refuse rows such as 10,25 under one `heading`, unless they start with plain points."""
        if self.separator != "," or self.cells.width != 2:
            return
        wholes, fractions = self.cells.column(0), self.cells.column(1)
        if not all(
            re.fullmatch(r"\s*[-+]?\d{1,15},\d+\s*", f"{a},{b}") for a, b in zip(wholes, fractions)
        ):
            return
        steps = {int(b) - int(a) for a, b in pairwise(wholes)}
        if min(steps, default=0) <= 0 or (len(steps) > 1 and int(wholes[0]) != 0):
            raise InputError(
                f"{self.cells.describe_row(0)}: under the one heading {heading.strip()!r:.40}, "
                "this is one column with decimal commas. Add a column for the points; or, if there "
                "are two, give each a heading"
            )

    def name(self, j: int) -> str:
        """Return the heading of column j, or its number from 1 if it has none."""
        return " ".join(self.headings[j]) or str(j + 1)

    def find(self, stated: Any, key: str) -> int:
        """Return the index of the column that the user's `key` gives, by heading or by number."""
        indices = range(self.cells.width)
        if isinstance(stated, int) and not isinstance(stated, bool):
            if stated - 1 not in indices:
                raise InputError(f"{key} = {stated}: the columns are numbered 1 to {len(indices)}")
            return stated - 1
        if not isinstance(stated, str):
            raise InputError(f"{key}: expected a heading or a column's number, got {stated!r:.60}")
        texts = [[self.name(j), *self.headings[j]] for j in indices]
        found = [j for j in indices if self.name(j) == stated]
        found = found or [j for j in indices if stated in texts[j]]
        found = found or [j for j in indices if any(_is_same(stated, text) for text in texts[j])]
        if len(found) != 1:
            fault = "several columns have" if found else "no column has"
            raise InputError(
                f"{key}: {fault} the heading {stated!r:.60}. Give one of "
                f"{self.describe(found or indices)}, or its number"
            )
        return found[0]

    def describe(self, indices: Sequence[int]) -> str:
        """Return the names of these columns, for a message."""
        return format_names([self.name(j) for j in indices], shown=20, width=80)


def _may_be_data(line: str) -> bool:
    """Whether a line has a number, whatever its separator is."""
    return any(kind_of(word) == NUMBER for word in delimited.split_words(line))


def _is_same(stated: str, heading: str) -> bool:
    """Whether a heading is the stated one, but for letter case, spaces and a unit after it."""
    wanted = "".join(stated.split()).casefold()
    return wanted in (
        "".join(text.split()).casefold() for text in (heading, _UNIT.sub("", heading))
    )
