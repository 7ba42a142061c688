"""Marks on top of the curves: bounds, sampling times, shaded intervals and pointers.

The stacks must have been drawn first. A function that returns a `Key` returns the entries that the
figure's key needs for its marks, which are none if it drew nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from transcribe.model.problem import Problem, equations_of
from transcribe.numerics import Array

from ..report import Report
from .page import GREY, PALETTE, RED
from .panels import MAX_DETAILED_INTERVALS, SIGNAL_NOISE_RTOL, Stack, find_runs

# Entries of a figure's key: each label with a sample of its mark.
Key = dict[str, Artist]
# Keyword arguments for a Matplotlib artist.
Style = dict[str, Any]

# A bound is shown only if that stretches its panel's axis by less than this many times its range.
MAX_AXIS_STRETCH = 1.0
# Points: the diameters of the smallest and the largest ring, so that rings at one value all show.
RING_SIZES = (8, 13)

BOUND: Style = {"color": GREY, "linewidth": 0.9, "linestyle": (0, (4, 3)), "zorder": 1}
SAMPLING_TIME: Style = {"color": "#c4c4c4", "linewidth": 0.7, "zorder": 0.5}
UPDATE: Style = {"linestyle": "", "marker": "s", "markersize": 4, "markeredgewidth": 0}
RING: Style = {"linestyle": "", "marker": "o", "fillstyle": "none", "clip_on": False}
# The outlines keep a shaded interval visible when it is narrower than a pixel.
SATURATED = {"facecolor": "#e9e9e9", "edgecolor": "#e0e0e0", "linewidth": 0.8, "zorder": 0.2}
FAILING = {"facecolor": "#fbdcdc", "edgecolor": to_rgba(RED, 0.7), "linewidth": 0.8, "zorder": 0.4}


def draw_control_bounds(controls: Stack, problem: Problem) -> Key:
    """Draw a level line at each bound of Ω that is near the controls of its panel."""
    control_set = equations_of(problem).control_set
    key = Key()
    for axes, group in controls.panels:
        for bound in np.unique([control_set.lower[group], control_set.upper[group]]):
            if is_near_signals(controls, group, bound):
                key["bound"] = axes.axhline(bound, label="bound", **BOUND)
                axes.autoscale(axis="y")
    return key


def is_near_signals(
    stack: Stack,
    group: list[int],
    values: Array,
    by_range_alone: bool = False,
    stretch: float = MAX_AXIS_STRETCH,
) -> Array:
    """Return which of the values a panel can show without flattening its `group` of signals.

    Distance from the signals is measured against the larger of their range and their magnitude.
    With `by_range_alone` it is measured against their range, unless they are constant: that suits
    a state, which may move little beside its value. Any finite value is near signals that are zero.
    """
    low, high = stack.range_of(group)
    magnitude = max(abs(high), abs(low))
    if by_range_alone and high - low > SIGNAL_NOISE_RTOL * magnitude:
        scale = high - low
    else:
        scale = max(high - low, magnitude)
    margin = stretch * scale if scale else np.inf
    return (low - margin < values) & (values < high + margin)


def draw_sampling_times(stacks: Sequence[Stack], times: Array) -> Key:
    """Draw a vertical line on every panel at each inner one of `times` (K+1,), if they are few."""
    if len(times) - 1 > MAX_DETAILED_INTERVALS:
        return {}
    for stack in stacks:
        for axes, _ in stack.panels:
            draw_vertical_lines(axes, times[1:-1], "sampling time", SAMPLING_TIME)
    return {"sampling time": Line2D([], [], **SAMPLING_TIME)}


def draw_slow_updates(controls: Stack, problem: Problem) -> Key:
    """Draw a square wherever a slow control of the first layer may change, if that is not often.

    A slow control is one that is held for several intervals.
    """
    holds = equations_of(problem).hold_intervals  # (m,), in intervals.
    t, values, _ = controls.layers[0].curves
    label = "update of a slow control"
    key = Key()
    is_marked = (holds > 1) & (len(t) <= MAX_DETAILED_INTERVALS * holds)
    for j in np.flatnonzero(is_marked).tolist():
        updates = slice(None, None, holds[j])
        controls.axes_of(j).plot(
            t[updates, 0], values[updates, 0, j], color=controls.colour(j), label=label, **UPDATE
        )
        key[label] = Line2D([], [], color=GREY, **UPDATE)
    return key


def draw_required_ends(states: Stack, problem: Problem, times: Array) -> Key:
    """Draw a ring at each value, or each end of a range, that a state must start or end at."""
    label = "required end value"
    key = Key()
    for axes, group in states.panels:
        # The rings differ in size, since several states often share one value.
        for i, size in zip(group, np.linspace(*RING_SIZES, len(group))):
            ends = [(times[0], problem.initial[i]), (times[-1], problem.final[i])]
            points = [(t, y) for t, end in ends if end is not None for y in np.ravel(end)]
            if points:
                t, y = zip(*points)
                axes.plot(t, y, color=states.colour(i), markersize=size, label=label, **RING)
                key[label] = Line2D([], [], color=GREY, **RING)
    return key


def draw_zero_lines(stack: Stack) -> None:
    """Draw the line y = 0 on each panel, and bring it into view."""
    for axes, _ in stack.panels:
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
        axes.autoscale(axis="y")


def draw_vertical_lines(axes: Axes, times: Array, label: str, style: Style) -> None:
    """Draw a line of the panel's full height at each time, without changing the axis limits."""
    segments = [[(t, 0), (t, 1)] for t in times]
    lines = LineCollection(segments, transform=axes.get_xaxis_transform(), label=label, **style)
    axes.add_collection(lines, autolim=False)


def tint_about_mean(stack: Stack) -> None:
    """Tint the areas between a stack's first layer and its second, the mean on each interval.

    The areas above and below the mean cancel. Nothing is drawn where it would be too fine to see.
    """
    pointwise, averaged = stack.layers
    t, values, is_line = pointwise.curves
    if not is_line or not stack.can_show_details(pointwise):
        return
    means = np.broadcast_to(averaged.curves.values[:, :1], values.shape)
    for axes, group in stack.panels:
        for i in group:
            edges = values[..., i].ravel(), means[..., i].ravel()
            axes.fill_between(t.ravel(), *edges, color=stack.colour(i), alpha=0.15, linewidth=0)


def shade_intervals(stack: Stack, times: Array, marked: Array, label: str, style: Style) -> Key:
    """Shade each panel on the intervals where one of its signals is `marked` (K, signals)."""
    for axes, group in stack.panels:
        runs = find_runs(times, marked[:, group].max(axis=1))
        # The top and bottom lie outside the panel, so that only the sides have an outline.
        boxes = [[(start, -1), (start, 2), (end, 2), (end, -1)] for start, end in runs]
        shading = PolyCollection(boxes, transform=axes.get_xaxis_transform(), label=label, **style)
        axes.add_collection(shading, autolim=False)
    return {label: Patch(**style)} if marked.any() else {}


def point_at_interval(
    stack: Stack, times: Array, interval: int, label: str, signal: int = 0
) -> Key:
    """Draw a red arrowhead over the middle of an interval, on the top edge of a signal's panel."""
    axes = stack.axes_of(signal)
    middle = times[interval : interval + 2].mean()
    arrow = Line2D([middle], [1], marker="v", color=RED, linestyle="", label=label, clip_on=False)
    arrow.set(transform=axes.get_xaxis_transform(), zorder=5, in_layout=False)
    axes.add_artist(arrow)
    return {label: Line2D([], [], marker="v", color=RED, linestyle="")}


def make_stroke_handle(stroke: Style) -> Line2D:
    """Return a line that stands for a layer's stroke in the key."""
    return Line2D([], [], color=PALETTE[0], **stroke)


def worst_interval(report: Report, name: str) -> int | None:
    """Return the interval on which the report's condition of that name fails most.

    None if the condition does not apply, holds, or names no interval.
    """
    condition = report.conditions.get(name)
    return None if condition is None or condition.holds else condition.interval
