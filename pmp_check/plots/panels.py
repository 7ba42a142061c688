"""Draw one kind of signal on a stack of panels: a colour to a signal, a stroke to a layer.

Share signals out among panels, so that a large one does not flatten a small one.

Names that are short enough for a legend, and still tell the signals apart.

Drop what no screen could show, and keep every spike.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from transcribe.numerics import Array

from .curves import Curves
from .page import PALETTE, SMALL, head, legend

# A stack with more panels than this leaves each too low to read.
MOST_PANELS = 3
# With more intervals than this, details such as dots at the samples merge into a band.
DETAILED = 40
# A legend names at most this many signals, evenly picked; their colours then run in order.
NAMED = 20
# Characters of a caption that fit above a panel.
CAPTION = 60
# Inches: a stack's least height, a panel's least height, and one row of a legend.
STACK, PANEL, ROW = 1.9, 1.0, 0.17
# Matplotlib overflows when it scales an axis to values near the largest float.
LARGEST = 1e150

# A signal is legible while its panel spans at most this many times its own extent.
SQUEEZE = 10.0
# More signals than this are read as a family, in which each may be squeezed further.
FAMILY, FAMILY_SQUEEZE = 8, 50.0
# A change under this share of a signal, or a signal under this share of the largest, is rounding.
ROUNDING = 1e-10

# A longer name loses its middle, or it would crowd the panels out.
LONGEST_NAME = 24
# Where that loses the difference between two names, each keeps three parts of this length.
PART = LONGEST_NAME // 3

# The horizon is cut into this many slots, each no wider than a pixel of a saved panel.
SLOTS = 800


class Layer(NamedTuple):
    """Curves, what they are called, and Matplotlib's properties for their lines."""

    label: str
    curves: Curves
    stroke: dict[str, Any]


@dataclass(eq=False)
class Stack:
    """The signals of one kind. `apart` gives each its own panel, if they are few.

    In a legend, `prefix` stands before each name. With `captions`, a signal that has a panel to
    itself is named above it, where there is room for a formula.
    """

    heading: str
    names: Sequence[str]
    layers: Sequence[Layer]
    apart: bool = False
    dots: bool = False
    prefix: str = ""
    captions: bool = False
    panels: list[tuple[Axes, list[int]]] = field(default_factory=list)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the greatest value (signals,) of each signal."""
        tables = [layer.curves.values.reshape(-1, len(self.names)) for layer in self.layers]
        values = _drawable(np.concatenate(tables))
        return np.nan_to_num(np.fmin.reduce(values)), np.nan_to_num(np.fmax.reduce(values))

    @cached_property
    def groups(self) -> list[list[int]]:
        if self.apart and len(self.names) <= MOST_PANELS:
            return [[i] for i in range(len(self.names))]
        return by_magnitude(*self.ranges, MOST_PANELS)

    @property
    def heights(self) -> list[float]:
        least = PANEL if self.captions else max(PANEL, STACK / len(self.groups))
        return [max(least, ROW * (_legend_shape(len(group))[0] + 1)) for group in self.groups]

    @property
    def crowded(self) -> bool:
        return len(self.names) > len(PALETTE)

    def has_room_for(self, layer: Layer) -> bool:
        """Whether each interval of the layer is wide enough, and alone enough, for details."""
        return len(layer.curves.t) <= DETAILED and not self.crowded

    def colour(self, signal: int) -> Any:
        if not self.crowded:
            return PALETTE[signal]
        return colormaps["viridis"](0.9 * signal / (len(self.names) - 1))  # Yellow is too faint.

    def axes_of(self, signal: int) -> Axes:
        return next(axes for axes, group in self.panels if signal in group)

    def draw(self, panels: Sequence[Axes]) -> None:
        self.panels = list(zip(panels, self.groups))
        head(panels[0], self.heading)
        for axes, group in self.panels:
            axes.set_label(self.heading)
            axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
            for layer in self.layers:
                for signal in group:
                    self._line(axes, layer, signal)
            if self.captions and len(group) == 1:
                self._caption(axes, group[0])
            else:
                self._name(axes, group)
            _hide_rounding(axes, self.ranges[0][group].min(), self.ranges[1][group].max())

    def _line(self, axes: Axes, layer: Layer, signal: int) -> None:
        t, values, known = layer.curves
        y, label = _drawable(values[..., signal]), f"{layer.label}: {self.names[signal]}"
        style = layer.stroke | {"color": self.colour(signal)}
        style["linewidth"] *= 0.7 if self.crowded else 1
        if known:
            axes.plot(*thinned(t.ravel(), y.ravel()), label=label, **style)
        if not known or (self.dots and self.has_room_for(layer)):
            size = 4 if known else style["linewidth"] + 3
            style |= {"linestyle": "", "marker": "o", "markersize": size}
            samples = np.append(t[:, 0], t[-1, -1]), np.append(y[:, 0], y[-1, -1])
            axes.plot(*samples, label=f"{label}, samples", markeredgewidth=0, **style)

    def _caption(self, axes: Axes, signal: int) -> None:
        words = textwrap.shorten(self.names[signal], CAPTION, placeholder=" …")
        if axes is self.panels[0][0]:
            head(axes, self.heading, pad=2 * SMALL)
        axes.annotate(
            words,
            (0.5, 1),
            xycoords="axes fraction",
            xytext=(0, 4),
            textcoords="offset points",
            ha="center",
            fontsize=SMALL,
            color=self.colour(signal),
            parse_math=False,
        )

    def _name(self, axes: Axes, group: list[int]) -> None:
        picked = np.linspace(0, len(group) - 1, min(len(group), NAMED)).round().astype(int)
        labels = short_names(self.names)
        entries = [
            (self.prefix + labels[i], Line2D([], [], color=self.colour(i), linewidth=2))
            for i in np.array(group)[picked]
        ]
        placing = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.3}
        spacing = {"handlelength": 1, "handletextpad": 0.5, "columnspacing": 0.8}
        across = _legend_shape(len(group))[1]
        legend(axes, entries, ncols=across, labelspacing=2 / SMALL, **placing, **spacing)


def _legend_shape(count: int) -> tuple[int, int]:
    """Rows and columns."""
    across = 1 if count <= NAMED // 2 else 2
    return math.ceil(min(count, NAMED) / across), across


def _drawable(values: Array) -> Array:
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def _hide_rounding(axes: Axes, low: float, high: float) -> None:
    """Give a constant some room, or the axis would zoom in on its last digits."""
    if high - low <= ROUNDING * abs(high):
        room = 0.1 * abs(high) or 1.0
        axes.update_datalim([(0, low - room), (0, high + room)], updatex=False)


def by_magnitude(low: Array, high: Array, most: int) -> list[list[int]]:
    """At most `most` groups of signals, from the least and greatest value (signals,) of each."""
    size = np.maximum(np.abs(low), np.abs(high))
    extent = np.where(high - low > ROUNDING * size, high - low, size)
    extent[size <= ROUNDING * size.max()] = np.inf  # Zero is legible on any scale.
    squeeze = FAMILY_SQUEEZE if len(size) > FAMILY else SQUEEZE
    while len(groups := _groups(low, high, squeeze * extent, np.argsort(-size))) > most:
        squeeze *= 1.5
    return sorted(sorted(group) for group in groups)


def _groups(low: Array, high: Array, widest: Array, order: Array) -> list[list[int]]:
    """Put each signal in the first group whose span then exceeds no member's `widest`."""
    groups: list[list[int]] = []
    for i in order.tolist():
        for group in groups:
            joined = [*group, i]
            if high[joined].max() - low[joined].min() <= widest[joined].min():
                group.append(i)
                break
        else:
            groups.append([i])
    return groups


def short_names(names: Sequence[str]) -> list[str]:
    """As many distinct labels as there are names."""
    labels = [_ends(name) for name in names]
    uses = Counter(labels)
    labels = [
        label if uses[label] == 1 else _around_difference(name, names)
        for name, label in zip(names, labels)
    ]
    uses = Counter(labels)
    return [label if uses[label] == 1 else f"{label} #{i}" for i, label in enumerate(labels, 1)]


def _ends(name: str) -> str:
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _around_difference(name: str, names: Sequence[str]) -> str:
    """The start, the end, and the part where it leaves the name that is most like it."""
    shared = max(_shared_start(name, other) for other in names if other != name)
    start = max(PART, shared - PART // 4)
    end = min(start + PART, len(name) - PART)
    return f"{name[:PART]}…{name[start:end]}…{name[-PART:]}"


def _shared_start(a: str, b: str) -> int:
    return next((i for i, (x, y) in enumerate(zip(a, b)) if x != y), min(len(a), len(b)))


def thinned(t: Array, y: Array) -> tuple[Array, Array]:
    """The first, last, lowest and highest point of a line in each slot. `t` must not decrease."""
    if len(t) <= 4 * SLOTS:
        return t, y
    starts = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], SLOTS, endpoint=False)))
    counts = np.diff(starts, append=len(t))
    index, kept = np.arange(len(t)), [starts, starts + counts - 1]
    for extreme in (np.fmin, np.fmax):
        attains = y == np.repeat(extreme.reduceat(y, starts), counts)
        kept.append(np.maximum.reduceat(np.where(attains, index, 0), starts))
    chosen = np.unique(np.concatenate(kept))
    return t[chosen], y[chosen]


def spans(times: Array, marked: Array) -> Array:
    """(runs, 2): where each run of `marked` (K,) intervals starts and ends.

    Runs less than a slot apart are joined.
    """
    edges = times[np.flatnonzero(np.diff(marked, prepend=False, append=False))]
    kept = np.ones(len(edges), dtype=bool)
    kept[1:-1] = np.repeat(edges[2::2] - edges[1:-1:2] >= (times[-1] - times[0]) / SLOTS, 2)
    return edges[kept].reshape(-1, 2)
