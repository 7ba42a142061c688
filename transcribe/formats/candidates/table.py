"""Sort the columns of a text table into controls, states and times."""

from ... import limits
from ...errors import InputError
from ...model.problem import Problem
from . import cells, unnamed
from .header import Header, first_row, header_in
from .names import Names, Roles
from .parts import Parts, counts_rows, looks_like_times, sources
from .rows import Rows, content, rows, separator_of

# Room for a blank line after every row, which Python's csv module writes on Windows.
MOST_LINES = 3 * limits.INTERVALS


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
    block = cells.block(columns, len(used), table.place, separator)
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
            column = cells.block([table.column(j)], 0, table.place, separator).values[:, 0]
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
    place: cells.Place
    across = unnamed.time_runs_across((len(table.lines), len(span)), problem)
    if across:
        columns = [table.row(i)[span.start : span.stop] for i in range(len(table.lines))]
        place = lambda j: f"column {span[j] + 1}"  # noqa: E731
    else:
        columns, place = [table.column(j) for j in span], table.place
    time = 0 if len(columns) > len(problem.controls) else None
    block = cells.block(columns, time, place, separator)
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
