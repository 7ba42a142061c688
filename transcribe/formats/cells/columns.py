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

_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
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
        # So do most rows: one note with a semicolon in it does not.
        marks = [{mark for mark in delimited.SEPARATORS if mark in line} for line in rows]
        usual_marks = Counter(map(frozenset, marks)).most_common(1)[0][0] | {" ", ","}
        plain = [line for line, own in zip(rows, marks) if own <= usual_marks]
        self.separator = delimited.detect_separator(plain, may_be_one_column=False)
        patterns = Counter(self._pattern_of(line) for line in reversed(rows))
        start = self._find_first_row(body, patterns.most_common(1)[0][0], wanted)
        end = len(body)
        while end > start + 1 and self._is_footnote(body[end - 1]):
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

    def _is_footnote(self, line: str) -> bool:
        """Whether a line has only words, and does not start as a mistyped row would."""
        return set(self._pattern_of(line)) <= {TEXT, EMPTY} and not line.lstrip('" -')[:1].isdigit()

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
            if is_alike[:1] == [True] or delimited.is_numeric_line(line):
                return True
            return len(pattern) == len(usual) and any(is_alike)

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
        """Refuse rows such as 10,25 under one `heading`, unless they make a likely table."""
        if self.separator != "," or self.cells.width != 2:
            return
        wholes, fractions = self.cells.column(0), self.cells.column(1)
        lines = map(",".join, zip(wholes, fractions))
        if not all(re.fullmatch(r"[-+]?\d{1,15},\d+", line) for line in lines):
            return
        steps = {int(b) - int(a) for a, b in pairwise(wholes)}
        # Decimals are all of one length, or else have no trailing zero.
        are_decimals = len(set(map(len, fractions))) == 1 or all(b[-1] != "0" for b in fractions)
        is_one_word = len(delimited.split_words(_UNIT.sub("", heading))) == 1
        is_uneven = len(steps) > 1 and int(wholes[0]) != 0
        if are_decimals and (min(steps, default=0) <= 0 or (is_one_word and is_uneven)):
            raise InputError(
                f"{self.cells.describe_row(0)}: under the one heading {heading.strip()!r:.40}, "
                "this is one column with decimal commas. Add a column for the points; or, if there "
                "are two, give each a heading"
            )

    def check_decimal_points(self, j: int) -> None:
        """Refuse numbers such as 1.123 in column j, if there is a sign that points group digits."""
        cells = [cell.strip() for cell in self.cells.column(j)]
        dotted = [row for row, cell in enumerate(cells) if "." in cell]
        if not (dotted and all(_THOUSANDS.fullmatch(cells[row]) for row in dotted)):
            return
        numeric = (self.cells.column(i) for i, kind in enumerate(self.kinds) if kind == NUMBER)
        has_decimal_commas = any("," in "".join(column) for column in numeric)
        has_hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in cells)
        if has_decimal_commas or (self.separator == ";" and DATE in self.kinds and has_hundreds):
            raise InputError(
                f"{self.cells.describe_row(dotted[0])}: {cells[dotted[0]]!r} may have a decimal "
                "point or a thousands separator. Save the numbers with no thousands separator"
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
