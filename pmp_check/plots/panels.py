"""Draw one kind of signal on a stack of panels, with a colour to a signal and a stroke to a layer.

`Stack` does the drawing. The functions after it share the signals out among the panels, shorten
their names for a legend, and drop detail that no screen could show.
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
from .page import PALETTE, SMALL_FONT_SIZE, add_legend, set_heading

# A stack with more panels than this leaves each too low to read.
MAX_PANELS = 3
# Inches, so that a stack with a single panel is not a thin strip.
MIN_STACK_HEIGHT = 1.9
# Inches, enough for a few ticks.
MIN_PANEL_HEIGHT = 1.0
# Inches that a panel needs for each row of the legend beside it.
LEGEND_ROW_HEIGHT = 0.17
# With more intervals than this, details such as dots at the samples merge into a band.
MAX_DETAILED_INTERVALS = 40
# A legend names at most this many signals, evenly picked; their colours then run in order.
MAX_LEGEND_ENTRIES = 20
# Characters of a caption that fit above a panel.
MAX_CAPTION_LENGTH = 60
# Matplotlib overflows when it scales an axis to values near the largest float.
MAX_DRAWN_VALUE = 1e150

# A signal is legible while its panel's range is at most this many times its own.
MAX_RANGE_RATIO = 10.0
# More signals than this are read as a family, not one by one.
MAX_INDIVIDUAL_SIGNALS = 8
# So in a family, a panel's range may be this many times a signal's.
MAX_FAMILY_RANGE_RATIO = 50.0
# A change under this fraction of a signal is rounding, and so is a signal under this fraction of
# the largest.
SIGNAL_NOISE_RTOL = 1e-10

# A longer name loses its middle, or the legend would crowd the panels out.
MAX_NAME_LENGTH = 24
# Where that loses the difference between two names, each keeps three parts of this length.
NAME_PART_LENGTH = MAX_NAME_LENGTH // 3

# The horizon is divided into this many slots, each no wider than a pixel of a saved panel.
TIME_SLOTS = 800


class Layer(NamedTuple):
    """One set of curves on a stack, as of one solution. `stroke` has Matplotlib line properties."""

    label: str
    curves: Curves
    stroke: dict[str, Any]


@dataclass(eq=False)
class Stack:
    """The signals of one kind, such as the states, on a few panels one above another.

    Attributes:
        heading: the title above the top panel.
        names: of the signals. Elsewhere a signal is known by its index here.
        layers: each has a curve for every signal.
        separate_panels: give each signal a panel of its own, if they are few.
        sample_dots: put dots at the samples, if the intervals are few.
        legend_prefix: stands before each name in a legend.
        use_captions: name a signal that is alone in its panel above it, where a formula fits.
        alone: the signals that get a panel of their own, if they are few.
        least_spans: (signals,), the range under which each is constant but for rounding.
        panels: each panel with its group of signals. Empty until `draw`.
    """

    heading: str
    names: Sequence[str]
    layers: Sequence[Layer]
    separate_panels: bool = False
    sample_dots: bool = False
    legend_prefix: str = ""
    use_captions: bool = False
    alone: set[int] = field(default_factory=set)
    least_spans: Array | None = None
    panels: list[tuple[Axes, list[int]]] = field(default_factory=list)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """Each signal's least and greatest value, (signals,), or 0 if it has none to draw."""
        tables = [layer.curves.values.reshape(-1, len(self.names)) for layer in self.layers]
        values = _mask_huge(np.concatenate(tables))
        return np.nan_to_num(np.fmin.reduce(values)), np.nan_to_num(np.fmax.reduce(values))

    @cached_property
    def groups(self) -> list[list[int]]:
        """The signals of each panel, from the top."""
        if self.separate_panels and len(self.names) <= MAX_PANELS:
            return [[i] for i in range(len(self.names))]
        if not 0 < len(self.alone) <= MAX_PANELS:
            return group_by_magnitude(*self.ranges, MAX_PANELS)
        (low, high), groups = self.ranges, [[i] for i in self.alone]
        if others := [i for i in range(len(self.names)) if i not in self.alone]:
            shared = group_by_magnitude(low[others], high[others], max(MAX_PANELS - len(groups), 2))
            groups += [[others[i] for i in group] for group in shared]
        return sorted(groups)

    @property
    def heights(self) -> list[float]:
        """The height of each panel in inches, which is at least that of its legend."""
        least = MIN_PANEL_HEIGHT
        if not self.use_captions:
            least = max(least, MIN_STACK_HEIGHT / len(self.groups))
        legend_rows = [_legend_shape(len(group))[0] for group in self.groups]
        return [max(least, LEGEND_ROW_HEIGHT * (rows + 1)) for rows in legend_rows]

    @property
    def is_crowded(self) -> bool:
        """Whether there are more signals than the palette has colours."""
        return len(self.names) > len(PALETTE)

    def can_show_details(self, layer: Layer) -> bool:
        """Return whether signals and the layer's intervals are few enough for dots and tints."""
        return len(layer.curves.t) <= MAX_DETAILED_INTERVALS and not self.is_crowded

    def colour(self, signal: int) -> Any:
        """Return a signal's colour: from the palette, or along a colour map if there are many."""
        if not self.is_crowded:
            return PALETTE[signal]
        return colormaps["viridis"](0.9 * signal / (len(self.names) - 1))  # Yellow is too faint.

    def range_of(self, group: list[int]) -> tuple[float, float]:
        """Return the least and the greatest value of any signal in a group."""
        low, high = self.ranges
        return low[group].min(), high[group].max()

    def axes_of(self, signal: int) -> Axes:
        """Return the panel that shows a signal. The stack must have been drawn."""
        return next(axes for axes, group in self.panels if signal in group)

    def draw(self, panels: Sequence[Axes]) -> None:
        """Draw every layer, with a heading and legends, on one empty panel for each of `groups`."""
        self.panels = list(zip(panels, self.groups))
        set_heading(panels[0], self.heading)
        for axes, group in self.panels:
            axes.set_label(self.heading)
            axes.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10], min_n_ticks=3)
            for layer in self.layers:
                for signal in group:
                    self._draw_signal(axes, layer, signal)
            if self.use_captions and len(group) == 1:
                self._add_caption(axes, group[0])
            else:
                self._add_legend(axes, group)
            least_span = 0.0 if self.least_spans is None else self.least_spans[group].min()
            _widen_if_constant(axes, *self.range_of(group), least_span)

    def _draw_signal(self, axes: Axes, layer: Layer, signal: int) -> None:
        """Draw one signal of one layer: as a line, as dots at the samples, or as both."""
        t, values, is_line = layer.curves
        y = _mask_huge(values[..., signal])
        label = f"{layer.label}: {self.names[signal]}"
        style = layer.stroke | {"color": self.colour(signal)}
        if self.is_crowded:
            style["linewidth"] *= 0.7
        if is_line:
            axes.plot(*thin_line(t.ravel(), y.ravel()), label=label, **style)
        if not is_line or (self.sample_dots and self.can_show_details(layer)):
            dot_size = 4 if is_line else style["linewidth"] + 3
            style |= {"linestyle": "", "marker": "o", "markersize": dot_size}
            sample_times = np.append(t[:, 0], t[-1, -1])
            samples = np.append(y[:, 0], y[-1, -1])
            axes.plot(sample_times, samples, label=f"{label}, samples", markeredgewidth=0, **style)

    def _add_caption(self, axes: Axes, signal: int) -> None:
        """Write a signal's name above its panel, and raise the stack's heading clear of it."""
        caption = textwrap.shorten(self.names[signal], MAX_CAPTION_LENGTH, placeholder=" …")
        top_panel, _ = self.panels[0]
        if axes is top_panel:
            set_heading(axes, self.heading, pad=2 * SMALL_FONT_SIZE)
        axes.annotate(
            caption,
            (0.5, 1),
            xycoords="axes fraction",
            xytext=(0, 4),
            textcoords="offset points",
            ha="center",
            fontsize=SMALL_FONT_SIZE,
            color=self.colour(signal),
            parse_math=False,
        )

    def _add_legend(self, axes: Axes, group: list[int]) -> None:
        """Name a panel's signals on its right, or an even selection of them if they are many."""
        count = min(len(group), MAX_LEGEND_ENTRIES)
        picked = np.linspace(0, len(group) - 1, count).round().astype(int)
        labels = shorten_names(self.names)
        entries = [
            (self.legend_prefix + labels[i], Line2D([], [], color=self.colour(i), linewidth=2))
            for i in np.array(group)[picked]
        ]
        _, columns = _legend_shape(len(group))
        add_legend(
            axes,
            entries,
            ncols=columns,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.3,
            labelspacing=2 / SMALL_FONT_SIZE,
            handlelength=1,
            handletextpad=0.5,
            columnspacing=0.8,
        )


def _legend_shape(signals: int) -> tuple[int, int]:
    """Return the numbers of rows and columns in the legend of a panel with this many signals."""
    columns = 1 if signals <= MAX_LEGEND_ENTRIES // 2 else 2
    return math.ceil(min(signals, MAX_LEGEND_ENTRIES) / columns), columns


def _mask_huge(values: Array) -> Array:
    """Return the values with NaN, which is not drawn, in place of those too large for an axis."""
    return np.where(np.abs(values) < MAX_DRAWN_VALUE, values, np.nan)


def _widen_if_constant(axes: Axes, low: float, high: float, least_span: float) -> None:
    """Widen the y axis if the data's range, `low` to `high`, is only rounding.

    Matplotlib would otherwise zoom in on the last digits.
    """
    if high - low <= max(SIGNAL_NOISE_RTOL * abs(high), least_span):
        margin = 0.1 * abs(high) if abs(high) > least_span else 1.0
        axes.update_datalim([(0, low - margin), (0, high + margin)], updatex=False)


def group_by_magnitude(low: Array, high: Array, max_groups: int) -> list[list[int]]:
    """Share signals out among panels, so that a large one does not flatten a small one.

    `low` and `high` (signals,) are each signal's least and greatest value. A panel's range may be
    only some multiple of the range of each of its signals, or of the magnitude of a constant one.
    That multiple is raised until the panels are few enough. Returns the signals of each panel.
    """
    magnitude = np.maximum(np.abs(low), np.abs(high))
    extent = np.where(high - low > SIGNAL_NOISE_RTOL * magnitude, high - low, magnitude)
    extent[magnitude <= SIGNAL_NOISE_RTOL * magnitude.max()] = np.inf  # Zero fits any scale.
    largest_first = np.argsort(-magnitude)
    is_family = len(magnitude) > MAX_INDIVIDUAL_SIGNALS
    ratio = MAX_FAMILY_RANGE_RATIO if is_family else MAX_RANGE_RATIO
    while len(groups := _group_first_fit(low, high, ratio * extent, largest_first)) > max_groups:
        ratio *= 1.5
    return sorted(sorted(group) for group in groups)


def _group_first_fit(low: Array, high: Array, max_range: Array, order: Array) -> list[list[int]]:
    """Put each signal, in `order`, into the first group that it fits, or else into a new one.

    A group's range, from its least `low` to its greatest `high`, may not exceed the `max_range` of
    any member. All four arrays are (signals,).
    """
    groups: list[list[int]] = []
    for i in order.tolist():
        for group in groups:
            joined = [*group, i]
            if high[joined].max() - low[joined].min() <= max_range[joined].min():
                group.append(i)
                break
        else:
            groups.append([i])
    return groups


def shorten_names(names: Sequence[str]) -> list[str]:
    """Return a label for each name that is short enough for a legend, and unlike all the others.

    A long name loses its middle. If two are then alike, each shows the part where they differ, and
    if that is not enough, its position in the list too.
    """
    labels = [_elide_middle(name) for name in names]
    uses = Counter(labels)
    labels = [
        label if uses[label] == 1 else _elide_around_difference(name, names)
        for name, label in zip(names, labels)
    ]
    uses = Counter(labels)
    return [label if uses[label] == 1 else f"{label} #{i}" for i, label in enumerate(labels, 1)]


def _elide_middle(name: str) -> str:
    """Return the name, with an ellipsis for its middle if it is too long."""
    half = MAX_NAME_LENGTH // 2
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"


def _elide_around_difference(name: str, names: Sequence[str]) -> str:
    """Return a name's start, the part where it departs from the most similar name, and its end."""
    part = NAME_PART_LENGTH
    first_difference = max(_common_prefix_length(name, other) for other in names if other != name)
    start = max(part, first_difference - part // 4)
    end = min(start + part, len(name) - part)
    return f"{name[:part]}…{name[start:end]}…{name[-part:]}"


def _common_prefix_length(a: str, b: str) -> int:
    """Return the number of characters at the start of two strings that are the same."""
    return next((i for i, (x, y) in enumerate(zip(a, b)) if x != y), min(len(a), len(b)))


def thin_line(t: Array, y: Array) -> tuple[Array, Array]:
    """Return the points (t, y) of a long line without those that no screen could show.

    The first, last, lowest and highest point of each pixel-wide slot of time are kept, so no spike
    is lost. `t` must not decrease.
    """
    if len(t) <= 4 * TIME_SLOTS:
        return t, y
    slot_times = np.linspace(t[0], t[-1], TIME_SLOTS, endpoint=False)
    firsts = np.unique(np.searchsorted(t, slot_times))
    counts = np.diff(firsts, append=len(t))
    kept = [firsts, firsts + counts - 1]
    index = np.arange(len(t))
    for extreme in (np.fmin, np.fmax):
        is_extreme = y == np.repeat(extreme.reduceat(y, firsts), counts)
        kept.append(np.maximum.reduceat(np.where(is_extreme, index, 0), firsts))
    chosen = np.unique(np.concatenate(kept))
    return t[chosen], y[chosen]


def find_runs(times: Array, marked: Array) -> Array:
    """Return the start and end time (runs, 2) of each run of `marked` (K,) intervals of `times`.

    Runs that are less than a pixel-wide slot apart are joined.
    """
    edges = times[np.flatnonzero(np.diff(marked, prepend=False, append=False))]
    gaps = edges[2::2] - edges[1:-1:2]  # From the end of each run to the start of the next.
    slot_length = (times[-1] - times[0]) / TIME_SLOTS
    is_kept = np.ones(len(edges), dtype=bool)
    is_kept[1:-1] = np.repeat(gaps >= slot_length, 2)
    return edges[is_kept].reshape(-1, 2)
