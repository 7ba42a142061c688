"""Lay out a result for a terminal or a notebook."""

import html
import io
from collections.abc import Sequence
from typing import NamedTuple

# Columns of a terminal: the text fits an ordinary window.
WIDTH = 88
# Spaces between the columns of a table.
GAP = 2


class Sheet(NamedTuple):
    """Named facts, a table, and sentences. Any of them may be empty."""

    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    sentences: Sequence[str]

    def text(self) -> str:
        from rich.console import Console  # Imported here, since a solve has no need of it.
        from rich.table import Column, Table

        # Whatever is too long goes on in the next line. Cut short, two names could look the same.
        parts: list[Table | str] = []
        if self.facts:
            facts = Table.grid(Column(overflow="fold"), Column(overflow="fold"), padding=(0, GAP))
            for fact in self.facts:
                facts.add_row(*fact)
            parts.append(facts)
        for block in self._blocks():
            columns = [Column(self.header[i], overflow="fold") for i in block]
            table = Table(*columns, box=None, pad_edge=False)
            for row in self.rows:
                table.add_row(*(row[i] for i in block))
            parts.append(table)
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

        facts = "".join(
            f"<b>{html.escape(key)}</b> {html.escape(value)}<br>" for key, value in self.facts
        )
        table = line(self.header, "th") + "".join(line(row, "td") for row in self.rows)
        sentences = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self.sentences)
        return f"<p>{facts}</p><table>{table}</table>{sentences}"
