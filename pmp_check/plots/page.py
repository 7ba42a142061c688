"""What all figures share: their size and colours, columns of panels, titles, legends and files."""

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

from transcribe.formats.files import check_writable, write_atomically

SUFFIXES = (".png", ".svg", ".pdf")
# Inches. At this width the type stays readable when a README or a notebook scales the figure.
FIGURE_WIDTH = 10.0
# Sharp on a dense screen, and still a small file.
SAVED_DPI = 150
# Characters of a title that fit across the figure.
MAX_TITLE_LINE_LENGTH = 115
# Points, for all text but titles.
SMALL_FONT_SIZE = 8.5

INK = "#222222"
GREY = "#777777"
RED = "#d62728"
# The colours of signals. None is red, which means failure here.
PALETTE = ("#0b62a4", "#e08a00", "#00916e", "#8a4fbf", "#3aaed8", "#8c564b", "#d16ba5", "#7f8c00")


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot, which sets that up, was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def make_figure(height: float, title: str, remark: str = "", colour: str = INK) -> Figure:
    """Return a figure with only a title, and under it up to three lines of `remark`, in `colour`.

    `height` is in inches, and does not include those lines.
    """
    lines = textwrap.wrap(title, MAX_TITLE_LINE_LENGTH)
    lines += textwrap.wrap(remark, MAX_TITLE_LINE_LENGTH, max_lines=3)
    figure = NotebookFigure(figsize=(FIGURE_WIDTH, height + 0.2 * len(lines)), layout="constrained")
    figure.suptitle("\n".join(lines), fontsize=10.5, color=colour, parse_math=False)
    return figure


def add_columns(figure: Figure, heights: Sequence[Sequence[float]]) -> list[list[Axes]]:
    """Add columns of empty panels to a figure, and return the panels of each, from the top.

    `heights[i]` has the relative heights of the panels of column i, which share their x axis.
    """
    columns = []
    grid = figure.add_gridspec(1, len(heights))
    for i, ratios in enumerate(heights):
        column_grid = grid[i].subgridspec(len(ratios), 1, height_ratios=ratios)
        panels = list(column_grid.subplots(sharex=True, squeeze=False)[:, 0])
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(which="both", labelsize=SMALL_FONT_SIZE, color=GREY)
            axes.ticklabel_format(axis="y", scilimits=(-3, 5))
            axes.xaxis.get_offset_text().set_fontsize(SMALL_FONT_SIZE)
            axes.yaxis.get_offset_text().set_fontsize(SMALL_FONT_SIZE)
        columns.append(panels)
    return columns


def set_heading(axes: Axes, text: str, pad: float | None = None) -> None:
    """Put a bold heading `pad` points above a panel. None is Matplotlib's usual distance."""
    axes.set_title(text, pad=pad, fontsize=10, fontweight="bold", color=INK)


def add_legend(owner: Axes | Figure, entries: Sequence[tuple[str, Artist]], **options: Any) -> None:
    """Add a legend of (label, handle) entries, with Matplotlib's `options`.

    The labels are set afterwards, so that they show literally. Matplotlib would otherwise read `$`
    as mathematics, and drop a label that starts with `_`.
    """
    handles = [handle for _, handle in entries]
    placeholders = ["-"] * len(entries)
    legend = owner.legend(handles, placeholders, frameon=False, fontsize=SMALL_FONT_SIZE, **options)
    for text, (label, _) in zip(legend.get_texts(), entries):
        text.set(text=label, parse_math=False)


def add_key(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """Add the legend of strokes and marks under the whole figure, in as few rows as fit."""
    if not entries:
        return
    # Lengths are in characters. The key's type is smaller than the title's, so more of it fits.
    handle_length = 8
    row_length = 1.3 * MAX_TITLE_LINE_LENGTH
    rows = 1 + sum(len(label) + handle_length for label in entries) // row_length
    columns = math.ceil(len(entries) / rows)
    add_legend(
        figure, list(entries.items()), loc="outside lower center", ncols=columns, columnspacing=1.5
    )


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write PNG, SVG or PDF, as the suffix says, whole or not at all."""
    target = Path(path)
    check_writable(target, SUFFIXES)
    with write_atomically(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=SAVED_DPI)
