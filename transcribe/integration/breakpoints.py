"""The instants at which every interval is cut: jumps and kinks in time, and brief smooth inputs.

They are found from the expressions. A feature of a function of t lies where one of its inner
parts, such as the t - c in exp(-((t - c) / w)^2), is zero or turns. However narrow the feature,
that part is wide, so coarse samples find it.
"""

from functools import partial

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model import graph
from ..numerics import Array, find_bracketed_roots, find_knot_crossings

# Instants closer than this share of the horizon differ by rounding, as 0.3 and 3 * 0.1 do.
SAME_INSTANT_RTOL = 4e-15
# The first samples. They are doubled while any part changes sign at over a tenth of them.
SAMPLES, MOST_SAMPLES = 2_000, 1_000_000
# A part's zeros are samples for the parts built on it. They are nested no deeper than this.
NESTING = 4
# A feature's width is where it has made this share of its change. It is brief if that is under this
# share of the distance looked at, which a straight line or a parabola is not.
CHANGE, BRIEF = 0.25, 1 / 8
# Widths are looked for from this share of the horizon, down by this many halvings.
WIDEST, HALVINGS = 0.1, 40
# A change under this share of a value is rounding.
FLAT = 1e-13


class TimeSignals:
    """What in `rate` depends on t and on no variable: the switches, the arguments of tables, and
    the parts in which no table appears."""

    def __init__(self, rate: ca.SX, t: ca.SX, z: ca.SX, p: ca.SX) -> None:
        parts, switches, tables = [], [], []
        if ca.depends_on(rate, t):
            parts = graph.only_depending(list(graph.nodes(rate)), t, z)
            arguments = [switch.argument for switch in graph.switches(rate)]
            switches = graph.only_depending(arguments, t, z)
            calls = graph.table_calls(rate)
            tables = [call for call in calls if graph.only_depending([call.argument], t, z)]
        self.depends_on_time, self.switch_count = bool(parts), len(switches)
        if tables:
            parts = [part for part in parts if not graph.has_table(part)]
        self.has_opaque_call = any(part.is_output() for part in parts)
        self.tables = [(Batched([t, p], [call.argument]), call.knots) for call in tables]
        if self.depends_on_time:
            values = ca.vertcat(1, *parts)
            watched = ca.vertcat(*switches, values, ca.jacobian(values, t))
            self.values, self.indicators = Batched([t, p], [values]), Batched([t, p], [watched])


class Breakpoints:
    """The cuts for one choice of parameters, found as far as they are asked for."""

    def __init__(self, signals: TimeSignals, parameters: Array) -> None:
        self._signals, self._parameters = signals, parameters
        self._known: tuple[float, Array] = (0.0 if signals.depends_on_time else np.inf, np.empty(0))

    def until(self, horizon: float) -> Array:
        """The cuts in order, up to `horizon` and perhaps beyond."""
        reach, cuts = self._known
        if reach < horizon < np.inf:
            reach = max(2 * reach, horizon * (1 + WIDEST))
            with np.errstate(all="ignore"):
                switches, landmarks = self._zeros(reach)
                cuts = np.concatenate([switches, self._around_brief_inputs(landmarks, reach)])
            cuts = _distinct(cuts, reach)
            self._known = reach, cuts
        return cuts

    def _watched(self, t: Array) -> Array:
        values = self._signals.indicators(t[:, None], self._parameters)[0]
        return np.nan_to_num(values)

    def _zeros(self, horizon: float) -> tuple[Array, Array]:
        """Where a switch changes sign or a table has a knot, and where any part or its slope
        changes sign."""
        # Where a call hides its inner parts, only dense samples can find its features.
        count = 10 * SAMPLES if self._signals.has_opaque_call else SAMPLES
        while True:
            t = np.linspace(0, horizon, count + 1)
            changes = np.diff(np.sign(self._watched(t)), axis=0) != 0
            if changes.sum(axis=0).max() <= count / 10 or 2 * count > MOST_SAMPLES:
                break
            count *= 2
        switches, knots, landmarks = np.empty(0), np.empty(0), np.zeros(1)
        aside = np.array([[-1], [1]]) * SAME_INSTANT_RTOL * horizon
        for _ in range(NESTING):
            known = len(landmarks), len(knots)
            cell, part = np.nonzero(changes)
            if cell.size:
                roots = self._roots(t[cell], t[cell + 1], part)
                switches = roots[part < self._signals.switch_count]
                landmarks = _distinct(np.append(landmarks, roots), horizon)
            t = np.union1d(t, np.clip(landmarks + aside, 0, horizon))
            knots = _distinct(self._knots(t), horizon)
            if (len(landmarks), len(knots)) == known:
                break
            t = np.union1d(t, np.clip(knots + aside, 0, horizon))
            changes = np.diff(np.sign(self._watched(t)), axis=0) != 0
        return np.append(switches, knots), landmarks

    def _knots(self, t: Array) -> Array:
        """Where the argument of a table passes a knot, between the samples `t`."""
        found = [np.empty(0)]
        for argument, knots in self._signals.tables:

            def past(t: Array, knot: Array | float, argument: Batched = argument) -> Array:
                return argument(t[:, None], self._parameters)[0][:, 0] - knot

            cell, knot = find_knot_crossings(knots, past(t, 0.0))
            if cell.size:
                found.append(
                    find_bracketed_roots(partial(past, knot=knots[knot]), t[cell], t[cell + 1], 0.0)
                )
        return np.concatenate(found)

    def _roots(self, low: Array, high: Array, part: Array) -> Array:
        return find_bracketed_roots(
            lambda t: self._watched(t)[np.arange(len(t)), part], low, high, 0.0
        )

    def _around_brief_inputs(self, landmarks: Array, horizon: float) -> Array:
        """Cuts at each brief feature, and from its width outwards at distances that double."""
        gaps = np.diff(landmarks, prepend=-np.inf, append=np.inf)
        # The last distance is just off the landmark, so that a jump there does not count.
        distances = np.append(WIDEST * 0.5 ** np.arange(HALVINGS), 2 * SAME_INSTANT_RTOL) * horizon
        cuts = [np.empty(0)]
        for side, rooms in ((-1, gaps[:-1]), (1, gaps[1:])):
            for landmark, room in zip(landmarks, rooms):
                t = landmark + side * distances
                values = self._signals.values(t[:, None], self._parameters)[0]
                change = np.nan_to_num(np.abs(values - values[-1]), posinf=0)
                change[(change <= FLAT * np.abs(values)) | (t < 0)[:, None]] = 0
                most = change.max(axis=0)
                made = ((change >= CHANGE * most) & (most > 0)).any(axis=1)
                width = distances[made].min(initial=np.inf)
                if width < BRIEF * distances[0]:
                    cuts.append(np.array([landmark]))
                if width < BRIEF * min(distances[0], room):
                    cuts.append(t[(distances >= width) & (distances < room)])
        return np.concatenate(cuts)


def _distinct(instants: Array, horizon: float) -> Array:
    ordered = np.sort(instants)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_INSTANT_RTOL * horizon]
