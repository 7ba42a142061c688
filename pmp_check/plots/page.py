"""The figure itself: its size, its columns of panels, its words, and its file."""

import io
import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from transcribe.formats.files import check_writable, written_whole

SUFFIXES = (".png", ".svg", ".pdf")
# Inches. At this width the type stays readable when a README or a notebook scales the figure.
WIDTH = 10.0
# Sharp on a dense screen, and still a small file.
SAVED_DPI = 150
# Characters of a title that fit across the page.
LINE = 115
# Points, for all but titles.
SMALL = 8.5

INK, GREY, RED = "#222222", "#777777", "#d62728"
# No red, which means failure here.
PALETTE = ("#0b62a4", "#e08a00", "#00916e", "#8a4fbf", "#3aaed8", "#8c564b", "#d16ba5", "#7f8c00")


class Page(Figure):
    """A figure that a notebook shows even if pyplot, which sets that up, was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def page(height: float, title: str, remark: str = "", colour: str = INK) -> Figure:
    """An empty figure, `height` inches tall beside what its heading takes."""
    lines = [*textwrap.wrap(title, LINE), *textwrap.wrap(remark, LINE, max_lines=3)]
    figure = Page(figsize=(WIDTH, height + 0.2 * len(lines)), layout="constrained")
    figure.suptitle("\n".join(lines), fontsize=10.5, color=colour, parse_math=False)
    return figure


def columns(figure: Figure, heights: Sequence[Sequence[float]]) -> list[list[Axes]]:
    """Columns of stacked panels, with these relative heights. A column shares its x axis."""
    result = []
    grid = figure.add_gridspec(1, len(heights))
    for i, ratios in enumerate(heights):
        stack = grid[i].subgridspec(len(ratios), 1, height_ratios=ratios)
        panels = list(stack.subplots(sharex=True, squeeze=False)[:, 0])
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(which="both", labelsize=SMALL, color=GREY)
            axes.ticklabel_format(axis="y", scilimits=(-3, 5))
            axes.xaxis.get_offset_text().set_fontsize(SMALL)
            axes.yaxis.get_offset_text().set_fontsize(SMALL)
        result.append(panels)
    return result


def head(axes: Axes, words: str, pad: float | None = None) -> None:
    axes.set_title(words, pad=pad, fontsize=10, fontweight="bold", color=INK)


def legend(owner: Axes | Figure, entries: Sequence[tuple[str, Artist]], **placing: Any) -> None:
    """A legend whose words stand as they are, where Matplotlib would read `$` and a leading `_`."""
    handles = [handle for _, handle in entries]
    made = owner.legend(handles, ["-"] * len(entries), frameon=False, fontsize=SMALL, **placing)
    for text, (words, _) in zip(made.get_texts(), entries):
        text.set(text=words, parse_math=False)


def key(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """What the styles and marks mean, under the whole figure, in as few rows as fit."""
    if entries:
        handle = 8  # The room that a sample of the style takes, in characters.
        rows = 1 + sum(len(words) + handle for words in entries) // (1.3 * LINE)
        placing = {"loc": "outside lower center", "ncols": math.ceil(len(entries) / rows)}
        legend(figure, list(entries.items()), columnspacing=1.5, **placing)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write PNG, SVG or PDF, as the suffix says, whole or not at all."""
    target = Path(path)
    check_writable(target, SUFFIXES)
    with written_whole(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=SAVED_DPI)
