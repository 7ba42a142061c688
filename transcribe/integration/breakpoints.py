"""The instants at which every interval is cut: jumps and kinks in time, and brief smooth inputs.

They are found from the expressions. A feature of a function of t lies where one of its inner
parts, such as the t - c in exp(-((t - c) / w)^2), is zero or turns. However narrow the feature,
that part is wide, so coarse samples find it.
"""

import casadi as ca
import numpy as np

from ..model import graph
from ..numerics import Array
from ..numerics.batch import Batched
from ..numerics.roots import bracketed

# Instants closer than this share of the horizon differ by rounding, as 0.3 and 3 * 0.1 do.
SAME_INSTANT = 4e-15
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


class Signals:
    """The parts of `rate` that depend on t and on no variable, and the switches among them."""

    def __init__(self, rate: ca.SX, t: ca.SX, z: ca.SX, p: ca.SX) -> None:
        parts, switches, self.hidden = [], [], False
        if ca.depends_on(rate, t):
            parts = graph.only_depending(list(graph.nodes(rate)), t, z)
            arguments = [switch.argument for switch in graph.switches(rate)]
            switches = graph.only_depending(arguments, t, z)
            self.hidden = any(part.is_output() for part in parts)
        self.parts, self.switches = len(parts), len(switches)
        if parts:
            values = ca.vertcat(*parts)
            watched = ca.vertcat(*switches, values, ca.jacobian(values, t))
            self.values, self.watched = Batched([t, p], [values]), Batched([t, p], [watched])


class Breakpoints:
    """The cuts for one choice of parameters, found as far as they are asked for."""

    def __init__(self, signals: Signals, parameters: Array) -> None:
        self._signals, self._parameters = signals, parameters
        self._known: tuple[float, Array] = (0.0 if signals.parts else np.inf, np.empty(0))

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
        values = self._signals.watched(t[:, None], self._parameters)[0]
        return np.nan_to_num(values)

    def _zeros(self, horizon: float) -> tuple[Array, Array]:
        """Where a switch changes sign, and where any part or its slope does."""
        # Where a call hides its inner parts, only dense samples can find its features.
        count = 10 * SAMPLES if self._signals.hidden else SAMPLES
        while True:
            t = np.linspace(0, horizon, count + 1)
            changes = np.diff(np.sign(self._watched(t)), axis=0) != 0
            if changes.sum(axis=0).max() <= count / 10 or 2 * count > MOST_SAMPLES:
                break
            count *= 2
        switches, landmarks = np.empty(0), np.zeros(1)
        for _ in range(NESTING):
            cell, part = np.nonzero(changes)
            if not cell.size:
                break
            roots = self._roots(t[cell], t[cell + 1], part)
            switches = roots[part < self._signals.switches]
            known, landmarks = len(landmarks), _distinct(np.append(landmarks, roots), horizon)
            if len(landmarks) == known:
                break
            aside = np.array([[-1], [1]]) * SAME_INSTANT * horizon
            t = np.union1d(t, np.clip(landmarks + aside, 0, horizon))
            changes = np.diff(np.sign(self._watched(t)), axis=0) != 0
        return switches, landmarks

    def _roots(self, low: Array, high: Array, part: Array) -> Array:
        return bracketed(lambda t: self._watched(t)[np.arange(len(t)), part], low, high, 0.0)

    def _around_brief_inputs(self, landmarks: Array, horizon: float) -> Array:
        """Cuts at each brief feature, and from its width outwards at distances that double."""
        gaps = np.diff(landmarks, prepend=-np.inf, append=np.inf)
        # The last distance is just off the landmark, so that a jump there does not count.
        distances = np.append(WIDEST * 0.5 ** np.arange(HALVINGS), 2 * SAME_INSTANT) * horizon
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
                    cuts += [t[(distances >= width) & (distances < room)], np.array([landmark])]
        return np.concatenate(cuts)


def _distinct(instants: Array, horizon: float) -> Array:
    ordered = np.sort(instants)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_INSTANT * horizon]
