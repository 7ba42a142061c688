"""Lay out a result as plain text for a terminal, or as HTML for a notebook."""

import html
import io
from collections.abc import Sequence
from typing import NamedTuple

# In characters, so that the text fits an ordinary terminal window.
TEXT_WIDTH = 88
# Spaces between the columns of a table.
COLUMN_GAP = 2


class TextTable(NamedTuple):
    """A table of strings, with a caption that is printed under it."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


class TextLayout(NamedTuple):
    """The parts of a printed result, any of which may be empty.

    They are printed in the order summary, facts, main table, second table, sentences.

    Attributes:
        facts: (label, text) pairs, one to a line.
        header, rows: the main table.
        sentences: each starts a line. Empty ones are left out.
        summary: more (label, text) pairs, in a block of their own.
        second_table: a table with other columns, or None.
    """

    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    sentences: Sequence[str]
    summary: Sequence[tuple[str, str]] = ()
    second_table: TextTable | None = None

    def text(self) -> str:
        """Return plain text, wrapped to the fixed width, with a blank line between the parts."""
        import rich.table  # Imported here, since a solve has no need of it.
        from rich.console import Console

        def make_columns(*headings: str) -> list[rich.table.Column]:
            """Return columns that wrap a long cell. Cut short, two names could look the same."""
            return [rich.table.Column(heading, overflow="fold") for heading in headings]

        parts: list[rich.table.Table | str] = []
        for facts in filter(None, (self.summary, self.facts)):
            grid = rich.table.Table.grid(*make_columns("", ""), padding=(0, COLUMN_GAP))
            for fact in facts:
                grid.add_row(*fact)
            parts.append(grid)
        for header, rows, caption in self._text_tables():
            table = rich.table.Table(*make_columns(*header), box=None, pad_edge=False)
            for row in rows:
                table.add_row(*row)
            parts.append(table)
            if caption:
                parts.append(caption)
        parts.append("\n".join(filter(None, self.sentences)))

        buffer = io.StringIO()
        console = Console(
            file=buffer,
            width=TEXT_WIDTH,
            color_system=None,
            markup=False,
            emoji=False,
            force_jupyter=False,
        )
        for part in parts:
            console.print(part)
            console.print()
        return "\n".join(line.rstrip() for line in buffer.getvalue().strip().splitlines())

    def html(self) -> str:
        """Return an HTML fragment, with all text escaped. A wide table is not split."""
        parts = [_html_facts(self.summary)] if self.summary else []
        parts += [_html_facts(self.facts), _html_table(self.header, self.rows)]
        sentences = list(self.sentences)
        if self.second_table:
            parts.append(_html_table(self.second_table.header, self.second_table.rows))
            sentences.insert(0, self.second_table.caption)
        parts += [f"<p>{html.escape(sentence)}</p>" for sentence in sentences if sentence]
        return "".join(parts)

    def _text_tables(self) -> list[TextTable]:
        """Return the main table, split into tables that fit the width, and then the second one."""
        tables = []
        for columns in self._group_columns():
            header = [self.header[i] for i in columns]
            rows = [[row[i] for i in columns] for row in self.rows]
            tables.append(TextTable(header, rows))
        if self.second_table:
            tables.append(self.second_table)
        return tables

    def _group_columns(self) -> list[list[int]]:
        """Return the indices of the main table's columns, in groups that fit the width.

        Each group starts with column 0, which names the rows, and takes the next column however
        wide that is. A table without rows has no groups.
        """
        if not self.rows:
            return []
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        groups = [[0]]
        for i in range(1, len(widths)):
            used = sum(widths[j] + COLUMN_GAP for j in groups[-1])
            if len(groups[-1]) > 1 and used + widths[i] > TEXT_WIDTH:
                groups.append([0])
            groups[-1].append(i)
        return groups


def _html_facts(facts: Sequence[tuple[str, str]]) -> str:
    """Return a paragraph with a line for each (label, text) pair, the label in bold."""
    lines = (f"<b>{html.escape(label)}</b> {html.escape(text)}<br>" for label, text in facts)
    return f"<p>{''.join(lines)}</p>"


def _html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a <table> with one row of headings."""
    body = "".join(_html_row(row, "td") for row in rows)
    return f"<table>{_html_row(header, 'th')}{body}</table>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    """Return a <tr> with each cell inside `tag`, which is "th" or "td"."""
    elements = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{elements}</tr>"
