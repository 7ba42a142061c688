"""Sort the columns of a text table into controls, states and times.

Find where the numbers of a text table start, and the header among the lines before them.
"""

import re
from collections.abc import Iterator
from itertools import accumulate, takewhile
from typing import NamedTuple

from ... import limits
from ...errors import InputError
from ...model.problem import Problem
from . import delimited, unnamed
from .delimited import (
    COMMENT,
    SEPARATORS,
    Rows,
    all_numbers,
    content,
    is_blank,
    is_empty,
    is_number,
    rows,
    separator_of,
    split,
    words_of,
)
from .names import Names, Roles
from .parts import Parts, counts_rows, looks_like_times, sources

# Room for a blank line after every row, which Python's csv module writes on Windows.
MOST_LINES = 3 * limits.INTERVALS

# The start of a file that is searched for a header: room for a solver's log above the table.
PREAMBLE_CHARACTERS = 300_000
# A longer line is judged by its start: room for the names of the largest problem, three times.
LINE_CHARACTERS = 100_000
_UNIT_APART = re.compile(r"(?<=\S)\s+(?:\[[^\[\]]*\]|\([^()]*\))")
_LABEL = re.compile(r"^\s*[\w ]+:\s")
_STARTS_AS_CELL = re.compile(r"[-+−.#]|\d(?!/)")
_RULE = re.compile(r"[\s|+:,;]*[-=]{2}[-=\s|+:,;]*")


class Header(NamedTuple):
    line: int  # Counted from 1.
    headings: list[str]


def parts(text: str, problem: Problem) -> Parts:
    if text.count("\n") > MOST_LINES:
        raise InputError(f"it has more rows than the limit of {limits.INTERVALS:,} intervals")
    lines, names = text.split("\n"), Names(problem)
    start = first_row(lines, names)
    body, numbers = content(lines, start)
    if not body:
        raise InputError("there are no rows of numbers under the header")
    one_column = len(problem.controls) == 1 and not (start and "," in lines[start - 1])
    separator = separator_of(body, one_column)
    table = rows(body, numbers, separator)
    header = header_in(lines[:start], table.width, separator, names)
    if header is None:
        return _unnamed(table, separator, problem)
    return _named(table, header, separator, names)


def _named(table: Rows, header: Header, separator: str, names: Names) -> Parts:
    try:
        roles = names.roles(header.headings)
    except InputError as error:
        raise InputError(f"line {header.line}: {error}") from None
    if separator == " " and table.missing_at_end:
        table = _last_row_aligned(table, roles)
    time = _unlabelled_time(table, header, roles, separator) if roles.time is None else roles.time
    used = roles.controls + roles.states
    columns = [table.column(j) for j in used + ([] if time is None else [time])]
    block = delimited.block(columns, len(used), table.place, separator)
    m = len(roles.controls)
    headings = [heading.strip() or f"column {j}" for j, heading in enumerate(header.headings, 1)]
    return Parts(
        block.columns(slice(m)),
        block.columns(slice(m, len(used))) if roles.states else None,
        None if time is None else block.columns([-1]),
        table.place,
        sources(
            [headings[j] for j in roles.controls],
            [headings[j] for j in roles.states],
            [] if time is None else [headings[time]],
            headings,
        ),
    )


def _last_row_aligned(table: Rows, roles: Roles) -> Rows:
    """Between spaces an empty cell leaves no trace. What a last row lacks is its controls."""
    if table.missing_at_end != len(roles.controls):
        raise InputError(f"{table.place(-1)} is short of cells; write NaN for each empty one")
    given = iter(table.cells[-table.width :])
    last = ["" if j in roles.controls else next(given) for j in range(table.width)]
    return table._replace(cells=table.cells[: -table.width] + last)


def _unlabelled_time(table: Rows, header: Header, roles: Roles, separator: str) -> int | None:
    """A column of times must not go unchecked for having an unknown heading."""
    for j, heading in enumerate(header.headings):
        if j in roles.controls + roles.states:
            continue
        try:
            column = delimited.block([table.column(j)], 0, table.place, separator).values[:, 0]
        except InputError:
            continue
        if looks_like_times(column) and not counts_rows(column):
            if not heading:
                return j
            raise InputError(
                f"line {header.line}: the column {heading!r:.40} looks like the times. "
                "Name it t if it is, and otherwise remove it or add a column t"
            )
    return None


def _unnamed(table: Rows, separator: str, problem: Problem) -> Parts:
    table = _without_frame_labels(table, problem)
    span = _filled_span(table)
    place: delimited.Place
    across = unnamed.time_runs_across((len(table.lines), len(span)), problem)
    if across:
        columns = [table.row(i)[span.start : span.stop] for i in range(len(table.lines))]
        place = lambda j: f"column {span[j] + 1}"  # noqa: E731
    else:
        columns, place = [table.column(j) for j in span], table.place
    time = 0 if len(columns) > len(problem.controls) else None
    block = delimited.block(columns, time, place, separator)
    return unnamed.parts(block, problem, across)._replace(place=place)


def _filled_span(table: Rows) -> range:
    """The columns, without empty ones at either side."""
    every = range(table.width)
    first, last = (
        next((j for j in order if any(map(str.strip, table.column(j)))), 0)
        for order in (every, reversed(every))
    )
    return range(first, last + 1)


def _without_frame_labels(table: Rows, problem: Problem) -> Rows:
    """pandas heads columns that have no names 0, 1, ..., which is also a row of numbers."""
    if len(table.lines) < 2:
        return table
    first, labels = table.row(0), [str(j) for j in range(table.width)]
    if first == ["", *labels[:-1]] and table.row(1)[0] == "0":
        kept = [cell for i, cell in enumerate(table.cells[table.width :]) if i % table.width]
        return Rows(kept, table.width - 1, table.lines[1:], 0)
    # pandas writes every float with a point or an exponent, so it would have written 0.0.
    if (
        first == labels
        and table.width == len(problem.controls)
        and len(table.lines) != problem.intervals
        and not any(cell.lstrip("-").isdecimal() for cell in table.cells[table.width :])
    ):
        raise InputError(
            f"{table.place(0)} may be controls, or the column numbers that pandas writes as a "
            f"header. Head the columns with the names {', '.join(problem.controls):.200}"
        )
    return table


def first_row(lines: list[str], names: Names) -> int:
    """The index of the first line of data: the one after a header, or else the first of numbers.

    A row is never skipped for being malformed, since that would shift every control.
    """
    starts = accumulate((len(line) + 1 for line in lines), initial=0)
    within = takewhile(lambda start: start < PREAMBLE_CHARACTERS, starts)
    head = [line[:LINE_CHARACTERS] for line, _ in zip(lines, within)]
    written = [i for i, line in enumerate(head) if not is_blank(line) and not COMMENT.match(line)]
    numeric = next((i for i in written if all_numbers(head[i])), None)
    before = [i for i in written if numeric is None or i < numeric]
    if (header := _last_header(head, before, names)) is not None:
        after = [i for i in written if i > header]
        return next((i for i in after if not _is_decoration(head[i])), len(lines))
    if numeric is None:
        raise InputError(
            "found no table: no row of numbers, and no header that names "
            f"{', '.join(names.controls):.200}"
        )
    while before and _is_damaged_row(head[before[-1]]):
        numeric = before.pop()
    return numeric


def _last_header(lines: list[str], among: list[int], names: Names) -> int | None:
    """The last line of names before the rows start. Rows may hold notes beside their numbers."""
    header = None
    for i in among:
        words = words_of(lines[i])
        if 2 * sum(map(is_number, words)) >= len(words):
            if header is not None:
                break
        elif any(_is_header(way, names) for way in _readings(lines[i])):
            header = i
    return header


def header_in(preamble: list[str], width: int, separator: str, names: Names) -> Header | None:
    """The line that names the columns. A comment counts if it holds a name, as NumPy's does."""
    lines = [
        (i, line[:LINE_CHARACTERS]) for i, line in enumerate(preamble, 1) if not is_blank(line)
    ]
    # The nearest line with the most names, since a unit under the header may also be a name.
    lines.reverse()
    lines.sort(key=lambda item: (bool(COMMENT.match(item[1])), -_names_in(item[1], names)))
    for number, line in lines:
        ways = [way for way in _readings(line) if any(map(names.knows, way))]
        if fitting := [way for way in ways if len(_trimmed(way, width)) == width]:
            best = max(fitting, key=lambda way: sum(map(names.knows, way)))
            if not _is_prose(line, best):
                return Header(number, _trimmed(best, width))
        for way in ways:
            if _is_header(way, names) and sum(map(names.knows, way)) >= min(2, len(way)):
                raise InputError(
                    f"line {number} names {len(way)} column(s), but the rows have {width}. Name "
                    "each column, and use no comma both as decimal mark and as separator"
                )
    plain = [(number, line) for number, line in lines if not COMMENT.match(line)]
    return _foreign_header(*max(plain), width, separator) if plain else None


def _names_in(line: str, names: Names) -> int:
    return max(sum(map(names.knows, way)) for way in _readings(line))


def _foreign_header(number: int, line: str, width: int, separator: str) -> Header | None:
    """A header with none of the problem's names. It must not pass for a title."""
    headings = _trimmed(split(_UNIT_APART.sub("", line), separator), width)
    filled = [heading for heading in headings if heading.strip()]
    is_title = len(filled) == 1 and (width > 1 or len(filled[0].split()) > 1)
    return Header(number, headings) if len(headings) == width and not is_title else None


def _readings(line: str) -> Iterator[list[str]]:
    """The cells under each separator, since a header need not use that of the rows."""
    if mark := COMMENT.match(line):
        line = _LABEL.sub("", line[mark.end() :])
    for separator in SEPARATORS:
        text = _UNIT_APART.sub("", line) if separator == " " else line
        if separator == " " or separator in line:
            yield [cell.strip() for cell in split(text, separator)]
    yield [line.strip()]


def _trimmed(headings: list[str], width: int) -> list[str]:
    """Without the empty cells that a trailing separator adds."""
    return headings if any(map(str.strip, headings[width:])) else headings[:width]


def _is_header(cells: list[str], names: Names) -> bool:
    """Whether at least half of the cells are names, as in no title."""
    filled = [cell for cell in cells if cell]
    known = sum(map(names.knows, filled))
    return 2 * known >= len(filled) > 0 and not any(map(is_number, filled))


def _is_prose(line: str, cells: list[str]) -> bool:
    """Whether a comment only mentions a name, as in `# u = 0`."""
    return bool(COMMENT.match(line)) and any(cell == "=" or is_number(cell) for cell in cells)


def _is_decoration(line: str) -> bool:
    """Whether a line under the header is a rule, or a row of units, where - stands for none."""
    words = words_of(line)
    if _RULE.fullmatch(line) or (words and all(word[0] in "[(" for word in words)):
        return not re.search(r"[\[(][-+]?[\d.]+[\])]", line)
    units = [word for word in words if word != "-"]
    return len(words) > 1 and not any(_STARTS_AS_CELL.match(u) or is_empty(u) for u in units)


def _is_damaged_row(line: str) -> bool:
    """Whether a line just above the numbers looks more like one of them than like a title."""
    words = words_of(line)
    if not words or is_number(words[0]) or is_empty(words[0]) or words[0][0] == "#":
        return sum(word.isalpha() for word in words) <= 1
    return bool(re.match(r"[-+−.]*\d", words[0])) and not re.match(r"\d+[-/.]\d+[-/.]\d", words[0])
