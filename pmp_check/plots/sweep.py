"""`plot_sweep`: what each sampling period costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from transcribe.errors import InputError

from ..report import EXTREMAL, SADDLE
from ..studies.sweeps import CRASHED, FLAT, NO_SOLUTION, OUT_OF_TIME, Row, Sweep
from .page import GREY, PALETTE, RED, SMALL, columns, head, key, page

# Inches.
HEIGHT = 3.8
# Periods that differ by more than this factor would pile up at the origin of a linear axis.
WIDE = 30
# An axis over more decades than this has room to label only the powers of ten.
DECADES = 3
# One shape for each verdict other than extremal, and one for saddles.
SHAPES = "sD^vP"
# The upright rule at a period without a cost. It is grey where nothing is known of the period.
RULES: dict[str, dict[str, Any]] = {
    NO_SOLUTION: {"label": "no solution", "color": RED, "linestyle": ":"},
    CRASHED: {"label": "crashed", "color": GREY, "linestyle": "-."},
    OUT_OF_TIME: {"label": "out of time", "color": GREY, "linestyle": ":"},
}


def plot_sweep(sweep: Sweep) -> Figure:
    """Cost against period, with the limit. Where there is an order, also the loss, on log axes."""
    if not isinstance(sweep, Sweep):
        raise InputError(
            f"plot_sweep takes a Sweep, as sweep returns; got a {type(sweep).__name__}"
        )
    rows = sorted(sweep.rows, key=lambda row: row.period)
    figure = page(HEIGHT, "What each sampling period costs", sweep.note)
    panels = [column[0] for column in columns(figure, [[1]] * (2 if sweep.order else 1))]
    head(panels[0], "Objective (maximised)" if sweep.maximize else "Cost")
    _cost(panels[0], rows, sweep.limit)
    if sweep.order:
        _loss(panels[1], rows, sweep.order)
    entries: dict[str, Artist] = {}
    for axes in panels:
        axes.set_xlabel("period T", fontsize=SMALL)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles))
    key(figure, entries)
    return figure


def _cost(axes: Axes, rows: Sequence[Row], limit: float | None) -> None:
    axes.ticklabel_format(axis="y", useOffset=False)
    _points(axes, rows, [row.cost for row in rows])
    if limit is not None:
        label = f"estimated permanent limit, {limit:.8g}"
        axes.axhline(limit, color=GREY, linestyle="--", linewidth=1, zorder=1, label=label)
        axes.autoscale(axis="y")
    costs = [row.cost for row in rows if row.cost is not None]
    if not costs:
        axes.set_yticks([])
        all_tried = all(row.verdict == NO_SOLUTION for row in rows)
        title = "No period has a solution" if all_tried else "No period was solved"
        axes.set_title(title, fontsize=10, color=RED)
    elif np.ptp(costs) <= FLAT * abs(costs[0]):
        room = 0.1 * abs(costs[0]) or 1.0
        axes.set_ylim(costs[0] - room, costs[0] + room)
    if rows[-1].period > WIDE * rows[0].period:
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis)
    else:
        axes.set_xlim(0, 1.05 * rows[-1].period)


def _loss(axes: Axes, rows: Sequence[Row], order: float) -> None:
    head(axes, "Loss against permanent control")
    axes.set(xscale="log", yscale="log")
    losses = [row.loss if row.loss is not None and row.loss > 0 else None for row in rows]
    _points(axes, rows, losses)
    fitted = [(row.period, loss) for row, loss in zip(rows, losses) if loss and _is_plain(row)]
    if fitted:
        periods = np.array([fitted[0][0], fitted[-1][0]])
        law = fitted[0][1] * (periods / periods[0]) ** order
        label = f"order {order:.2f}"
        axes.plot(periods, law, color=PALETTE[1], linewidth=5, alpha=0.35, zorder=1, label=label)
    axes.grid(color="#e9e9e9")
    _plain_ticks(axes.xaxis)
    _plain_ticks(axes.yaxis)


def _points(axes: Axes, rows: Sequence[Row], values: Sequence[float | None]) -> None:
    """Extremals joined by a line, other verdicts as open shapes, a rule for no cost."""
    shown = [(row, value) for row, value in zip(rows, values) if value is not None]
    if plain := [(row.period, value) for row, value in shown if _is_plain(row)]:
        axes.plot(*zip(*plain), "o-", color=PALETTE[0], markersize=5, label=EXTREMAL)
    others = sorted({_verdict(row) for row in rows if row.cost is not None} - {EXTREMAL})
    for verdict, shape in zip(others, SHAPES):
        if points := [(row.period, value) for row, value in shown if _verdict(row) == verdict]:
            axes.plot(*zip(*points), shape, color=RED, fillstyle="none", label=verdict)
    for row in rows:
        if row.cost is None:
            axes.axvline(row.period, linewidth=1.3, **RULES[row.verdict])
    axes.autoscale()


def _verdict(row: Row) -> str:
    return SADDLE if row.optimality == SADDLE else row.verdict


def _is_plain(row: Row) -> bool:
    return _verdict(row) == EXTREMAL


def _plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis as 0.02, 0.05, 0.1."""
    low, high = axis.get_view_interval()
    if high < 10**DECADES * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
