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
from ..studies.sweeps import CRASHED, NO_SOLUTION, OUT_OF_TIME, SWEEP_COST_RTOL, Row, Sweep
from .page import (
    GREY,
    PALETTE,
    RED,
    SMALL_FONT_SIZE,
    add_columns,
    add_key,
    make_figure,
    set_heading,
)

# Inches, for one row of panels and the key.
SWEEP_FIGURE_HEIGHT = 3.8
# Periods that differ by more than this factor would pile up at the origin of a linear axis.
MAX_LINEAR_PERIOD_RATIO = 30
# On a logarithmic axis over more decades than this, only the powers of ten fit as labels.
MAX_SUBDIVIDED_DECADES = 3
# Matplotlib's markers: one for each verdict other than extremal, and one for saddles.
VERDICT_MARKERS = "sD^vP"
# The vertical line at a period without a cost. It is grey where nothing is known of the period.
UNSOLVED_LINES: dict[str, dict[str, Any]] = {
    NO_SOLUTION: {"label": "no solution", "color": RED, "linestyle": ":"},
    CRASHED: {"label": "crashed", "color": GREY, "linestyle": "-."},
    OUT_OF_TIME: {"label": "out of time", "color": GREY, "linestyle": ":"},
}


def plot_sweep(sweep: Sweep) -> Figure:
    """Plot the cost against the sampling period, with its estimated limit as the period shrinks.

    Where the sweep has an order of convergence, a second panel has the loss against that limit, on
    logarithmic axes.
    """
    if not isinstance(sweep, Sweep):
        raise InputError(
            f"plot_sweep takes a Sweep, as sweep returns; got a {type(sweep).__name__}"
        )
    rows = sorted(sweep.rows, key=lambda row: row.period)
    figure = make_figure(SWEEP_FIGURE_HEIGHT, "What each sampling period costs", sweep.note)
    heights = [[1], [1]] if sweep.order else [[1]]
    panels = [column[0] for column in add_columns(figure, heights)]
    set_heading(panels[0], "Objective (maximised)" if sweep.maximize else "Cost")
    _draw_costs(panels[0], rows, sweep.limit)
    if sweep.order:
        _draw_losses(panels[1], rows, sweep.order)
    key: dict[str, Artist] = {}
    for axes in panels:
        axes.set_xlabel("period T", fontsize=SMALL_FONT_SIZE)
        handles, labels = axes.get_legend_handles_labels()
        key |= dict(zip(labels, handles))
    add_key(figure, key)
    return figure


def _draw_costs(axes: Axes, rows: Sequence[Row], limit: float | None) -> None:
    """Draw the cost of each row, and a level line at the `limit` if there is one.

    The rows must be sorted by period.
    """
    axes.ticklabel_format(axis="y", useOffset=False)
    _draw_rows(axes, rows, [row.cost for row in rows])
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
    elif np.ptp(costs) <= SWEEP_COST_RTOL * abs(
        costs[0]
    ):  # The axis would zoom in on the solver's error.
        margin = 0.1 * abs(costs[0]) or 1.0
        axes.set_ylim(costs[0] - margin, costs[0] + margin)
    if rows[-1].period > MAX_LINEAR_PERIOD_RATIO * rows[0].period:
        axes.set_xscale("log")
        _use_decimal_ticks(axes.xaxis)
    else:
        axes.set_xlim(0, 1.05 * rows[-1].period)


def _draw_losses(axes: Axes, rows: Sequence[Row], order: float) -> None:
    """Draw each positive loss on logarithmic axes, over a band that grows as period^order.

    The rows must be sorted by period. The band starts at the first extremal's loss.
    """
    set_heading(axes, "Loss against permanent control")
    axes.set(xscale="log", yscale="log")
    losses = [row.loss if row.loss is not None and row.loss > 0 else None for row in rows]
    _draw_rows(axes, rows, losses)
    extremals = [
        (row.period, loss) for row, loss in zip(rows, losses) if loss and _outcome(row) == EXTREMAL
    ]
    if extremals:
        first_period, first_loss = extremals[0]
        last_period, _ = extremals[-1]
        periods = np.array([first_period, last_period])
        band = first_loss * (periods / first_period) ** order
        label = f"order {order:.2f}"
        axes.plot(periods, band, color=PALETTE[1], linewidth=5, alpha=0.35, zorder=1, label=label)
    axes.grid(color="#e9e9e9")
    _use_decimal_ticks(axes.xaxis)
    _use_decimal_ticks(axes.yaxis)


def _draw_rows(axes: Axes, rows: Sequence[Row], values: Sequence[float | None]) -> None:
    """Draw a value for each row against its period, leaving out those that are None.

    Extremals are joined by a line, and each other outcome has its own open red marker. A period
    that has no cost gets a vertical line.
    """
    points: dict[str, list[tuple[float, float]]] = {}
    for row, value in zip(rows, values):
        if value is not None:
            points.setdefault(_outcome(row), []).append((row.period, value))
    if EXTREMAL in points:
        axes.plot(*zip(*points[EXTREMAL]), "o-", color=PALETTE[0], markersize=5, label=EXTREMAL)
    # Markers go by the rows with a cost, so that an outcome has the same one in both panels.
    other_outcomes = sorted({_outcome(row) for row in rows if row.cost is not None} - {EXTREMAL})
    for outcome, marker in zip(other_outcomes, VERDICT_MARKERS):
        if outcome in points:
            axes.plot(*zip(*points[outcome]), marker, color=RED, fillstyle="none", label=outcome)
    for row in rows:
        if row.cost is None:
            axes.axvline(row.period, linewidth=1.3, **UNSOLVED_LINES[row.verdict])
    axes.autoscale()


def _outcome(row: Row) -> str:
    """Return a row's verdict, or "saddle" for an extremal that is one."""
    return SADDLE if row.optimality == SADDLE else row.verdict


def _use_decimal_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, such as 0.02, 0.05 and 0.1."""
    low, high = axis.get_view_interval()
    if high < 10**MAX_SUBDIVIDED_DECADES * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
