"""Lay out a result for a terminal or a notebook."""

import html
import io
from collections.abc import Sequence
from typing import NamedTuple

WIDTH = 88


class Sheet(NamedTuple):
    """Named facts, a table, and sentences. Any of them may be empty."""

    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    sentences: Sequence[str]

    def text(self) -> str:
        from rich.console import Console  # Imported here, since a solve has no need of it.
        from rich.table import Table

        facts, table = Table.grid(padding=(0, 2)), Table(*self.header, box=None, pad_edge=False)
        for fact in self.facts:
            facts.add_row(*fact)
        for row in self.rows:
            table.add_row(*row)
        buffer = io.StringIO()
        console = Console(
            file=buffer,
            width=WIDTH,
            color_system=None,
            markup=False,
            emoji=False,
            force_jupyter=False,
        )
        parts = [facts, table, "\n".join(filter(None, self.sentences))]
        for part, present in zip(parts, (self.facts, self.rows, self.sentences)):
            if present:
                console.print(part)
                console.print()
        return "\n".join(line.rstrip() for line in buffer.getvalue().strip().splitlines())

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
