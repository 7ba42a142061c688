"""Lay out a result for a terminal or a notebook."""

import html
import io
from collections.abc import Sequence
from typing import NamedTuple

# Columns of a terminal: the text fits an ordinary window.
WIDTH = 88
# Spaces between the columns of a table.
GAP = 2


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


class TextLayout(NamedTuple):
    """Named facts, a table, and sentences. Any of them may be empty. An `opening` of more facts
    comes before all that, and a `second` table after the first."""

    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    sentences: Sequence[str]
    opening: Sequence[tuple[str, str]] = ()
    second: TextTable | None = None

    def text(self) -> str:
        import rich.table  # Imported here, since a solve has no need of it.
        from rich.console import Console

        def columns(*headings: str) -> list[rich.table.Column]:
            # What is too long goes on in the next line. Cut short, two names could look the same.
            return [rich.table.Column(heading, overflow="fold") for heading in headings]

        parts: list[rich.table.Table | str] = []
        for facts in filter(None, (self.opening, self.facts)):
            parts.append(grid := rich.table.Table.grid(*columns("", ""), padding=(0, GAP)))
            for fact in facts:
                grid.add_row(*fact)
        for header, rows, caption in self._tables():
            parts.append(table := rich.table.Table(*columns(*header), box=None, pad_edge=False))
            for row in rows:
                table.add_row(*row)
            if caption:
                parts.append(caption)
        parts.append("\n".join(filter(None, self.sentences)))
        buffer = io.StringIO()
        console = Console(
            file=buffer,
            width=WIDTH,
            color_system=None,
            markup=False,
            emoji=False,
            force_jupyter=False,
        )
        for part in parts:
            console.print(part)
            console.print()
        return "\n".join(line.rstrip() for line in buffer.getvalue().strip().splitlines())

    def _tables(self) -> list[TextTable]:
        tables = [
            TextTable(
                [self.header[i] for i in block], [[row[i] for i in block] for row in self.rows]
            )
            for block in self._blocks()
        ]
        return [*tables, self.second] if self.second else tables

    def _blocks(self) -> list[list[int]]:
        """The columns of the table, in groups that fit the width. Each starts with the first."""
        if not self.rows:
            return []
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        blocks = [[0]]
        for i in range(1, len(widths)):
            used = sum(widths[j] + GAP for j in blocks[-1])
            if len(blocks[-1]) > 1 and used + widths[i] > WIDTH:
                blocks.append([0])
            blocks[-1].append(i)
        return blocks

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            return (
                "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            )

        def named(facts: Sequence[tuple[str, str]]) -> str:
            lines = (f"<b>{html.escape(key)}</b> {html.escape(value)}<br>" for key, value in facts)
            return f"<p>{''.join(lines)}</p>"

        def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
            return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"

        parts = [named(self.opening)] if self.opening else []
        parts += [named(self.facts), table(self.header, self.rows)]
        sentences = list(self.sentences)
        if self.second:
            parts.append(table(self.second.header, self.second.rows))
            sentences.insert(0, self.second.caption)
        parts += [f"<p>{html.escape(sentence)}</p>" for sentence in sentences if sentence]
        return "".join(parts)
