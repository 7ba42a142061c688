"""Marks on top of the curves. A function returns what the figure's key should say of them.

Which controls are saturated, and which fail, on each interval of a report.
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

from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array

from ..report import Report
from .page import GREY, PALETTE, RED
from .panels import DETAILED, ROUNDING, Stack, spans

Key = dict[str, Artist]
Style = dict[str, Any]

# A bound is near when showing it stretches the axis by no more than this many times its span.
NEAR = 1.0

BOUND: Style = {"color": GREY, "linewidth": 0.9, "linestyle": (0, (4, 3)), "zorder": 1}
SAMPLING_TIME: Style = {"color": "#c4c4c4", "linewidth": 0.7, "zorder": 0.5}
UPDATE: Style = {"linestyle": "", "marker": "s", "markersize": 4, "markeredgewidth": 0}
RING: Style = {"linestyle": "", "marker": "o", "fillstyle": "none", "clip_on": False}
RING_SIZES = (8, 13)
# The outlines keep a span visible when it is narrower than a pixel.
SATURATED = {"facecolor": "#e9e9e9", "edgecolor": "#e0e0e0", "linewidth": 0.8, "zorder": 0.2}
FAILING = {"facecolor": "#fbdcdc", "edgecolor": to_rgba(RED, 0.7), "linewidth": 0.8, "zorder": 0.4}


def sample(stroke: Style) -> Line2D:
    """A layer's stroke, for the key."""
    return Line2D([], [], color=PALETTE[0], **stroke)


def bounds(stack: Stack, problem: Problem) -> Key:
    """The bounds of the controls, where they are near."""
    omega, key = equations(problem).control_set, Key()
    for axes, group in stack.panels:
        for bound in np.unique([omega.lower[group], omega.upper[group]]):
            if is_near(stack, group, bound):
                key["bound"] = axes.axhline(bound, label="bound", **BOUND)
                axes.autoscale(axis="y")
    return key


def is_near(stack: Stack, group: list[int], values: Array, by_motion: bool = False) -> Array:
    """Which of the values the panel of a `group` of signals has room for.

    A state may move little beside its value, so its room goes `by_motion` alone.
    """
    least, most = stack.ranges[0][group].min(), stack.ranges[1][group].max()
    size = max(abs(most), abs(least))
    moves = by_motion and most - least > ROUNDING * size
    span = most - least if moves else max(most - least, size)
    room = NEAR * span if span else np.inf
    return (least - room < values) & (values < most + room)


def free_times(stacks: Sequence[Stack], times: Array) -> Key:
    """Upright rules at sampling times that are part of the answer, where they are few."""
    if len(times) - 1 > DETAILED:
        return {}
    for stack in stacks:
        for axes, _ in stack.panels:
            rules(axes, times[1:-1], "sampling time", SAMPLING_TIME)
    return {"sampling time": Line2D([], [], **SAMPLING_TIME)}


def rules(axes: Axes, times: Array, label: str, style: Style) -> None:
    lines = [[(t, 0), (t, 1)] for t in times]
    upright = LineCollection(lines, transform=axes.get_xaxis_transform(), label=label, **style)
    axes.add_collection(upright, autolim=False)


def slow_updates(stack: Stack, problem: Problem) -> Key:
    """Dots where a slow control of the first layer may change."""
    holds, (t, values, _) = equations(problem).holds, stack.layers[0].curves
    label, key = "update of a slow control", Key()
    for j in np.flatnonzero((holds > 1) & (len(t) <= DETAILED * holds)).tolist():
        chosen = t[:: holds[j], 0], values[:: holds[j], 0, j]
        stack.axes_of(j).plot(*chosen, color=stack.colour(j), label=label, **UPDATE)
        key[label] = Line2D([], [], color=GREY, **UPDATE)
    return key


def zero(stack: Stack) -> None:
    for axes, _ in stack.panels:
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
        axes.autoscale(axis="y")


def tint_between(stack: Stack) -> None:
    """Tint the areas between a curve and its mean, the stack's two layers, which cancel."""
    (t, curve, known), mean = stack.layers[0].curves, stack.layers[1].curves.values[:, :1]
    if known and stack.has_room_for(stack.layers[0]):
        level = np.broadcast_to(mean, curve.shape)
        for axes, group in stack.panels:
            for i in group:
                sides = curve[..., i].ravel(), level[..., i].ravel()
                axes.fill_between(t.ravel(), *sides, color=stack.colour(i), alpha=0.15, linewidth=0)


def shade(stack: Stack, times: Array, marked: Array, label: str, style: Style) -> Key:
    """Shade each panel on the intervals where one of its signals is `marked` (K, signals)."""
    for axes, group in stack.panels:
        runs = spans(times, marked[:, group].max(axis=1))
        # The top and bottom lie outside the panel, so that only the sides have an outline.
        boxes = [[(start, -1), (start, 2), (end, 2), (end, -1)] for start, end in runs]
        shading = PolyCollection(boxes, transform=axes.get_xaxis_transform(), label=label, **style)
        axes.add_collection(shading, autolim=False)
    return {label: Patch(**style)} if marked.any() else {}


def point_at(stack: Stack, times: Array, interval: int, label: str, signal: int = 0) -> Key:
    """An arrowhead on the top edge of a signal's panel."""
    axes, middle = stack.axes_of(signal), times[interval : interval + 2].mean()
    arrow = Line2D([middle], [1], marker="v", color=RED, linestyle="", label=label, clip_on=False)
    arrow.set(transform=axes.get_xaxis_transform(), zorder=5, in_layout=False)
    axes.add_artist(arrow)
    return {label: Line2D([], [], marker="v", color=RED, linestyle="")}


def required_ends(stack: Stack, problem: Problem, times: Array) -> Key:
    """Rings at the values, or the ends of the ranges, that the states must start and end at."""
    label, key = "required end value", Key()
    for axes, group in stack.panels:
        # Rings of different sizes, since several states often share one value.
        for i, size in zip(group, np.linspace(*RING_SIZES, len(group))):
            ends = zip(times[[0, -1]], (problem.initial[i], problem.final[i]))
            if points := [(t, y) for t, end in ends if end is not None for y in np.ravel(end)]:
                axes.plot(
                    *zip(*points), color=stack.colour(i), markersize=size, label=label, **RING
                )
                key[label] = Line2D([], [], color=GREY, **RING)
    return key


def saturated(report: Report) -> Array:
    """(K, m): the controls that a face of Ω holds, to the report's tolerance."""
    omega, u = equations(report.problem).control_set, report.controls
    rows, width = omega.as_rows, omega.hull[1] - omega.hull[0]
    # A bounded control that stays near zero has no size of its own, and is measured against 1.
    size = np.minimum(width, np.maximum(np.abs(u).max(axis=0), np.isfinite(width)))
    sizes = np.append(np.abs(rows.matrix) @ size, [radius for _, _, radius in rows.balls])
    with np.errstate(over="ignore", invalid="ignore"):
        values = rows.values(u)
        distance = np.minimum(np.abs(values - rows.row_lower), np.abs(values - rows.row_upper))
    return (distance <= report.conditions["dynamics"].tolerance * sizes) @ omega.reads


def failing(report: Report) -> Array:
    """(K, m): the controls that break the averaged-gradient inequality. Needs multipliers."""
    assert report.residuals is not None
    return ~(report.residuals <= report.conditions["averaged_gradient"].tolerance)


def worst(report: Report, condition: str) -> int | None:
    """The interval on which a condition fails most; None unless it fails on one."""
    found = report.conditions.get(condition)
    return None if found is None or found.holds else found.interval
