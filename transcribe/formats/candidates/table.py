"""Pick out the controls, states and times of a text table.

A table may stand under a preamble of titles, comments, a solver's log, a header and units. So the
first row of data is found first, and the header is then looked for above it. With a header, the
columns are known by their names. Without one, `unnamed` infers them.
"""

import re
from collections.abc import Iterator
from itertools import accumulate, takewhile
from typing import NamedTuple

from ... import limits
from ...errors import InputError
from ...model.problem import Problem
from ..cells.block import RowDescriber, is_row_index
from ..cells.dates import DateColumn, is_date, join_day_and_clock
from ..cells.delimited import (
    COMMENT_START,
    SEPARATORS,
    CellTable,
    detect_separator,
    drop_blanks_and_comments,
    is_blank,
    is_empty,
    is_number,
    is_numeric_line,
    parse_columns,
    split_line,
    split_rows,
    split_words,
)
from ..files import prefix_errors
from . import unnamed
from .names import ColumnRoles, NameMatcher
from .origin import dates_to_times
from .parts import CandidateParts, describe_provenance, looks_like_times

# Allows a blank line after every row, which Python's csv module writes on Windows.
MAX_LINES = 3 * limits.MAX_INTERVALS
# The start of a file that is searched for a header: enough for a solver's log above the table.
MAX_PREAMBLE_CHARACTERS = 300_000
# A longer line is judged by its start: enough for the names of the largest problem, three times.
MAX_HEADER_CHARACTERS = 100_000

# A unit in brackets after a space, as in "u [m/s]". Between spaces it would pass for a heading.
_DETACHED_UNIT = re.compile(r"(?<=\S)\s+(?:\[[^\[\]]*\]|\([^()]*\))")
# Words before the headings in a comment, as in "# columns: t u".
_COMMENT_LABEL = re.compile(r"^\s*[\w ]+:\s")
# The start of a number or of a spreadsheet error, but not of the unit 1/s.
_DATA_CELL_START = re.compile(r"[-+−.#]|\d(?!/)")
# A line such as |---|---| under a header.
_HORIZONTAL_RULE = re.compile(r"[\s|+:,;]*[-=]{2}[-=\s|+:,;]*")


class Header(NamedTuple):
    """The line that names the columns: its number, counted from 1, and a heading for each."""

    line_number: int
    headings: list[str]


def extract_from_text(text: str, problem: Problem) -> CandidateParts:
    """Return the controls, states and times of the table in `text`, with or without a header."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it has more rows than the limit of {limits.MAX_INTERVALS:,} intervals")
    lines = text.split("\n")
    matcher = NameMatcher(problem)
    start = _find_first_row(lines, matcher)
    body, line_numbers = drop_blanks_and_comments(lines, start)
    if not body:
        raise InputError("there are no rows of numbers under the header")
    # Under a header such as "t,u", a comma is a separator and no decimal mark.
    has_comma_above = start > 0 and "," in lines[start - 1]
    may_be_one_column = len(problem.controls) == 1 and not has_comma_above
    separator = detect_separator(body, may_be_one_column)
    table = split_rows(body, line_numbers, separator)
    header = _find_header(lines[:start], table.width, separator, matcher)
    if header is None:
        return _extract_without_header(table, separator, problem)
    return _extract_by_header(table, header, separator, problem)


def _find_first_row(lines: list[str], matcher: NameMatcher) -> int:
    """Return the index of the first line of data, or len(lines) if a header has none under it.

    It is the line after the header and any rules or units, or else the first line of numbers. A row
    is never skipped for being malformed, since that would shift every control.
    """
    preamble = _limit_to_preamble(lines)
    filled = [
        i for i, line in enumerate(preamble) if not is_blank(line) and not COMMENT_START.match(line)
    ]
    first_numeric = next((i for i in filled if is_numeric_line(preamble[i])), None)
    above = [i for i in filled if first_numeric is None or i < first_numeric]
    header = _find_last_line_of_names(preamble, above, matcher)
    if header is not None:
        below = [i for i in filled if i > header]
        return next((i for i in below if not _is_rule_or_units(preamble[i])), len(lines))
    if first_numeric is None:
        raise InputError(
            "found no table: no row of numbers, and no header that names "
            f"{', '.join(matcher.controls):.200}"
        )
    start = first_numeric
    while above and _is_damaged_row(preamble[above[-1]]):
        start = above.pop()
    return start


def _limit_to_preamble(lines: list[str]) -> list[str]:
    """Return the lines that start within MAX_PREAMBLE_CHARACTERS, with very long ones shortened."""
    offsets = accumulate((len(line) + 1 for line in lines), initial=0)
    offsets_within = takewhile(lambda offset: offset < MAX_PREAMBLE_CHARACTERS, offsets)
    return [line[:MAX_HEADER_CHARACTERS] for line, _ in zip(lines, offsets_within)]


def _find_last_line_of_names(
    lines: list[str], indices: list[int], matcher: NameMatcher
) -> int | None:
    """Return the last of `indices` whose line looks like a header, or None if none does.

    After a header, the search stops at a line that is at least half numbers: that is a row, which
    may have notes beside its numbers.
    """
    header = None
    for i in indices:
        words = split_words(lines[i])
        if 2 * sum(map(is_number, words)) >= len(words):
            if header is not None:
                break
        elif any(
            _is_mostly_names(cells, matcher) for cells in _try_splits(lines[i])
        ) or _names_all_controls(lines, i, matcher):
            header = i
    return header


def _names_all_controls(lines: list[str], i: int, matcher: NameMatcher) -> bool:
    """Whether line i has a cell for each control and no number, and a later line as many cells.

    That makes it a header, however many other columns it names. Words between spaces do not count.
    """
    for separator in SEPARATORS[:-1]:
        cells = split_line(lines[i], separator)
        if sum(map(matcher.is_control, cells)) >= len(matcher.controls) and len(cells) > 1:
            widths = [len(split_line(line, separator)) for line in lines[i + 1 : i + 4]]
            return len(cells) in widths and not any(map(is_number, cells))
    return False


def _is_rule_or_units(line: str) -> bool:
    """Whether a line under the header is a horizontal rule or a row of units, and so not data.

    Units are words that are all in brackets, or two or more words of which none could be a cell of
    data. Among those, - stands for no unit.
    """
    words = split_words(line)
    if _HORIZONTAL_RULE.fullmatch(line) or (words and all(word[0] in "[(" for word in words)):
        has_bracketed_number = re.search(r"[\[(][-+]?[\d.]+[\])]", line)
        return not has_bracketed_number
    units = [word for word in words if word != "-"]
    could_be_data = any(_DATA_CELL_START.match(unit) or is_empty(unit) for unit in units)
    return len(words) > 1 and not could_be_data


def _is_damaged_row(line: str) -> bool:
    """Whether a line just above the numbers looks more like a mistyped row than like a title.

    It does if it starts with a cell of data and has at most one word of letters, or if it starts
    with a malformed number that is not a date.
    """
    words = split_words(line)
    if not words or is_number(words[0]) or is_empty(words[0]) or words[0][0] == "#":
        return sum(word.isalpha() for word in words) <= 1
    starts_like_number = re.match(r"[-+−.]*\d", words[0])
    starts_with_date = re.match(r"\d+[-/.]\d+[-/.]\d", words[0])
    return bool(starts_like_number) and not starts_with_date


def _find_header(
    preamble: list[str], width: int, separator: str, matcher: NameMatcher
) -> Header | None:
    """Return the line of `preamble` that names the table's `width` columns, or None if none does.

    A comment counts if it has a known name, as NumPy's header does. A line of names with the wrong
    number of cells is refused. `separator` is that of the rows.
    """
    lines = [
        (number, line[:MAX_HEADER_CHARACTERS])
        for number, line in enumerate(preamble, 1)
        if not is_blank(line)
    ]

    def rank(numbered_line: tuple[int, str]) -> tuple[bool, int, int]:
        """Put comments last; otherwise the most names first, and then the nearest to the rows."""
        number, line = numbered_line
        # Names come before nearness, since a unit under the header may also be a name.
        most_names = max(map(matcher.count_known, _try_splits(line)))
        return bool(COMMENT_START.match(line)), -most_names, -number

    for number, line in sorted(lines, key=rank):
        splits = [cells for cells in _try_splits(line) if any(map(matcher.knows, cells))]
        of_right_width = [cells for cells in splits if len(_trim_to_width(cells, width)) == width]
        if of_right_width:
            best = max(of_right_width, key=matcher.count_known)
            if not _is_prose(line, best):
                return Header(number, _trim_to_width(best, width))
        for cells in splits:
            has_enough_names = matcher.count_known(cells) >= min(2, len(cells))
            if has_enough_names and _is_mostly_names(cells, matcher):
                raise InputError(
                    f"line {number} names {len(cells)} column(s), but the rows have {width}. Name "
                    "each column, and use no comma both as decimal mark and as separator"
                )
    not_comments = [(number, line) for number, line in lines if not COMMENT_START.match(line)]
    if not not_comments:
        return None
    number, line = not_comments[-1]
    return _parse_unknown_header(number, line, width, separator)


def _parse_unknown_header(line_number: int, line: str, width: int, separator: str) -> Header | None:
    """Return a line with none of the problem's names as a header, if it has `width` cells.

    Such a header must not be skipped as a title, or its columns would be taken in the problem's
    order unchecked. The result is None for a true title: one filled cell above several columns, or
    several words above one.
    """
    headings = _trim_to_width(split_line(_DETACHED_UNIT.sub("", line), separator), width)
    filled = [heading for heading in headings if heading.strip()]
    is_title = len(filled) == 1 and (width > 1 or len(filled[0].split()) > 1)
    return Header(line_number, headings) if len(headings) == width and not is_title else None


def _try_splits(line: str) -> Iterator[list[str]]:
    """Yield the cells of a line under each separator that it may use, and then as a single cell.

    A header need not use the separator of the rows. A comment loses its mark and any label first.
    """
    if mark := COMMENT_START.match(line):
        line = _COMMENT_LABEL.sub("", line[mark.end() :])
    for separator in SEPARATORS:
        text = _DETACHED_UNIT.sub("", line) if separator == " " else line
        if separator == " " or separator in line:
            yield [cell.strip() for cell in split_line(text, separator)]
    yield [line.strip()]


def _trim_to_width(headings: list[str], width: int) -> list[str]:
    """Drop the headings beyond `width` if all are empty, as those after trailing separators are."""
    return headings if any(map(str.strip, headings[width:])) else headings[:width]


def _is_mostly_names(cells: list[str], matcher: NameMatcher) -> bool:
    """Whether at least half of the filled cells are known names and none is a number.

    That is true of a header, and of no title.
    """
    filled = [cell for cell in cells if cell]
    return 2 * matcher.count_known(filled) >= len(filled) > 0 and not any(map(is_number, filled))


def _is_prose(line: str, cells: list[str]) -> bool:
    """Whether a line, split into `cells`, is a comment that only mentions a name: `# u = 0`."""
    return bool(COMMENT_START.match(line)) and any(cell == "=" or is_number(cell) for cell in cells)


def _extract_by_header(
    table: CellTable, header: Header, separator: str, problem: Problem
) -> CandidateParts:
    """Return the columns that `header` names as controls, states and times. Others are ignored."""
    with prefix_errors(f"line {header.line_number}"):
        roles = NameMatcher(problem).assign_roles(header.headings)
    if separator == " " and table.missing_at_end:
        table = _align_last_row(table, roles)
    time_column = roles.time
    dates = _read_dates(table, header, roles)
    if dates:
        time_column = None
    elif time_column is None:
        time_column = _find_unlabelled_times(table, header, roles, separator)
    time_columns = [] if time_column is None else [time_column]

    # The block has the controls, then any states, then any times.
    controls_end = len(roles.controls)
    states_end = controls_end + len(roles.states)
    columns = [table.column(j) for j in roles.controls + roles.states + time_columns]
    time_index = states_end if time_columns else None
    block = parse_columns(columns, time_index, table.describe_row, separator)

    times, remark = block.select([-1]) if time_columns else None, ""
    if dates:
        time_columns, column = dates
        times, remark = dates_to_times(column, problem)
    headings = [heading.strip() or f"column {j}" for j, heading in enumerate(header.headings, 1)]
    return CandidateParts(
        controls=block.select(slice(controls_end)),
        states=block.select(slice(controls_end, states_end)) if roles.states else None,
        times=times,
        describe_row=table.describe_row,
        provenance=describe_provenance(
            [headings[j] for j in roles.controls],
            [headings[j] for j in roles.states],
            [headings[j] for j in time_columns],
            headings,
        )
        + remark,
    )


def _read_dates(
    table: CellTable, header: Header, roles: ColumnRoles
) -> tuple[list[int], DateColumn] | None:
    """Return the columns that give the times as dates, and those dates. None if numbers give them.

    Without a column that is named as the time, the first with dates that change is taken. A day and
    its clock time may be in two columns.
    """
    dated = [j for j, cell in enumerate(table.row(0)) if is_date(cell)]
    if roles.time is not None and roles.time not in dated:
        return None
    for j in dated:
        cells = table.column(j)
        joined = join_day_and_clock(cells, table.column(j + 1)) if j + 1 in dated else None
        used = [j, j + 1] if joined else [j]
        changes = len(set(joined or cells)) > 1
        if roles.time in used or (roles.time is None and changes):
            heading = " ".join(header.headings[i] for i in used)
            return used, DateColumn(joined or cells, heading, table.describe_row)
    return None


def _align_last_row(table: CellTable, roles: ColumnRoles) -> CellTable:
    """Return the table with the empty cells of its short last row moved under the controls.

    Between spaces an empty cell leaves no trace, and what a row for the final time lacks is its
    controls. A last row that lacks any other number of cells is refused.
    """
    if table.missing_at_end != len(roles.controls):
        raise InputError(
            f"{table.describe_row(-1)} is short of cells; write NaN for each empty one"
        )
    given = iter(table.cells[-table.width :])
    last_row = ["" if j in roles.controls else next(given) for j in range(table.width)]
    return table._replace(cells=table.cells[: -table.width] + last_row)


def _find_unlabelled_times(
    table: CellTable, header: Header, roles: ColumnRoles, separator: str
) -> int | None:
    """Return the index of a column with an empty heading that looks like times, or None.

    If such a column has an unknown heading instead, it is refused: times must not go unchecked.
    """
    for j, heading in enumerate(header.headings):
        if j in roles.controls + roles.states:
            continue
        try:
            column = parse_columns([table.column(j)], 0, table.describe_row, separator).values[:, 0]
        except InputError:  # It is not a column of numbers.
            continue
        if looks_like_times(column) and not is_row_index(column):
            if not heading:
                return j
            raise InputError(
                f"line {header.line_number}: the column {heading!r:.40} looks like the times. "
                "Name it t if it is, and otherwise remove it or add a column t"
            )
    return None


def _extract_without_header(table: CellTable, separator: str, problem: Problem) -> CandidateParts:
    """Return the controls, states and times of a table of bare numbers, which may be transposed."""
    table = _drop_pandas_labels(table, problem)
    filled = _find_filled_columns(table)

    def describe_column(j: int) -> str:
        """Say which column of the file is row `j` of the transposed table."""
        return f"column {filled[j] + 1}"

    describe_row: RowDescriber
    is_transposed = unnamed.is_transposed((table.row_count, len(filled)), problem)
    if is_transposed:
        columns = [table.row(i)[filled.start : filled.stop] for i in range(table.row_count)]
        describe_row = describe_column
    else:
        columns = [table.column(j) for j in filled]
        describe_row = table.describe_row
    time_index = 0 if len(columns) > len(problem.controls) else None
    block = parse_columns(columns, time_index, describe_row, separator)
    parts = unnamed.extract_by_layout(block, problem, is_transposed)
    return parts._replace(describe_row=describe_row)


def _drop_pandas_labels(table: CellTable, problem: Problem) -> CellTable:
    """Return the table without the labels 0, 1, ... that pandas gives to unnamed rows and columns.

    Under an empty corner they are certain. A first row 0, 1, ... with no index beside it may as
    well be controls, and is refused where both are plausible.
    """
    if table.row_count < 2:
        return table
    first_row = table.row(0)
    labels = [str(j) for j in range(table.width)]
    if first_row == ["", *labels[:-1]] and table.row(1)[0] == "0":
        without_index = [
            cell for i, cell in enumerate(table.cells[table.width :]) if i % table.width
        ]
        return CellTable(without_index, table.width - 1, table.line_numbers[1:], 0)
    # pandas writes every float with a point or an exponent, so it would have written 0.0.
    if (
        first_row == labels
        and table.width == len(problem.controls)
        and table.row_count != problem.intervals
        and not any(cell.lstrip("-").isdecimal() for cell in table.cells[table.width :])
    ):
        raise InputError(
            f"{table.describe_row(0)} may be controls, or the column numbers that pandas writes as "
            f"a header. Head the columns with the names {', '.join(problem.controls):.200}"
        )
    return table


def _find_filled_columns(table: CellTable) -> range:
    """Return the indices of the columns, without the empty ones at either side."""

    def is_filled(j: int) -> bool:
        """Whether any cell of column `j` is not blank."""
        return any(map(str.strip, table.column(j)))

    first = next(filter(is_filled, range(table.width)), 0)
    last = next(filter(is_filled, reversed(range(table.width))), 0)
    return range(first, last + 1)
