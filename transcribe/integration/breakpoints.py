"""Find the breakpoints: the times at which every span is split before it is integrated.

Collocation keeps its order only where the rhs is smooth, and an error estimate cannot see a pulse
that falls between its nodes. So the spans, the intervals of time that are integrated, are split at
each jump or kink in time, and around each brief smooth input.

These are found from the *signals*: the subexpressions that depend on t, but not on the states and
controls z. A feature, such as a pulse, lies at a *critical time*, where a signal is zero or
stationary, as t - c is in exp(-((t - c) / w)²). However narrow the feature, that inner signal
varies slowly, so a scan on a coarse grid brackets its root. A *switch* is an operation such as abs
or a comparison, which has a kink or a jump where its argument changes sign.
"""

from functools import partial

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model import graph
from ..numerics import Array, find_bracketed_roots, find_knot_crossings

# Times closer than this fraction of the horizon differ by rounding, as 0.3 and 3 * 0.1 do.
SAME_INSTANT_RTOL = 4e-15

# The scan for sign changes starts with this many cells, and doubles them for a fast signal.
MIN_SIGNAL_SCAN_CELLS = 2_000
# The doubling stops here, which bounds the memory for a signal that no scan resolves.
MAX_SIGNAL_SCAN_CELLS = 1_000_000
# The roots of one signal join the scan of the signals built on it, to this depth of nesting.
MAX_SIGNAL_NESTING = 4

# A feature's width is the distance at which it has made this fraction of its whole change.
FEATURE_CHANGE_FRACTION = 0.25
# It is brief if its width is under this fraction of the distance examined. A straight line, at 1/4,
# and a parabola, at 1/2, are not.
MAX_BRIEF_FRACTION = 1 / 8
# Widths are sought from this fraction of the horizon downwards. Error control sees wider ones.
MAX_FEATURE_WIDTH = 0.1
# That many distances are tried, each half the last. The least is still above the rounding of t.
FEATURE_WIDTH_HALVINGS = 40
# So many critical times are examined at once. That bounds the memory, and keeps one slow root from
# holding up all the others.
CRITICAL_TIMES_PER_BATCH = 512
# A change in a signal under this fraction of its value is rounding.
CONSTANT_SIGNAL_RTOL = 1e-13


class TimeSignals:
    """The subexpressions of `expressions` that depend on t but not on z, compiled for a scan in t.

    Each function takes (t, parameters). `values` and `indicators` exist only if `depends_on_time`.

    Attributes:
        depends_on_time: whether there is any such subexpression.
        values: gives a constant 1 and then each subexpression in which no table appears.
        indicators: gives the functions whose sign changes are sought: the arguments of switches in
            time, such as t - c in abs(t - c), then the `values`, and then their time derivatives.
        switch_count: how many of the `indicators` are arguments of switches.
        tables: for each argument of a table that depends on time alone, its function and its knots.
        has_opaque_call: whether a subexpression is the output of a call that cannot be inspected.
    """

    def __init__(self, expressions: ca.SX, t: ca.SX, z: ca.SX, parameters: ca.SX) -> None:
        subexpressions, switches, tables = [], [], []
        if ca.depends_on(expressions, t):
            subexpressions = graph.select_dependent_only(list(graph.walk_nodes(expressions)), t, z)
            arguments = [switch.argument for switch in graph.find_switches(expressions)]
            switches = graph.select_dependent_only(arguments, t, z)
            calls = graph.find_table_calls(expressions)
            tables = [call for call in calls if graph.select_dependent_only([call.argument], t, z)]
        self.depends_on_time = bool(subexpressions)
        self.switch_count = len(switches)
        if tables:
            subexpressions = [each for each in subexpressions if not graph.has_table(each)]
        self.has_opaque_call = any(each.is_output() for each in subexpressions)
        inputs = [t, parameters]
        self.tables = [(Batched(inputs, [call.argument]), call.knots) for call in tables]
        if self.depends_on_time:
            values = ca.vertcat(1, *subexpressions)
            indicators = ca.vertcat(*switches, values, ca.jacobian(values, t))
            self.values = Batched(inputs, [values])
            self.indicators = Batched(inputs, [indicators])


class Breakpoints:
    """The breakpoints for one choice of the parameters, found as far as they are asked for."""

    def __init__(self, signals: TimeSignals, parameters: Array) -> None:
        self._signals = signals
        self._parameters = parameters
        # The time up to which they have been sought, and those that were found.
        self._known: tuple[float, Array] = (0.0 if signals.depends_on_time else np.inf, np.empty(0))

    def until(self, horizon: float) -> Array:
        """Return the breakpoints in increasing order, up to `horizon` and perhaps beyond.

        They are cached. Each new search goes at least twice as far as the last, so a free final
        time that grows causes few searches. A horizon that is not finite gets those already known.
        """
        searched, breakpoints = self._known
        if searched < horizon < np.inf:
            # A brief input just after the horizon may have its flank before it.
            searched = max(2 * searched, horizon * (1 + MAX_FEATURE_WIDTH))
            with np.errstate(all="ignore"):
                kinks, critical_times = self._find_kinks_and_critical_times(searched)
                around_inputs = self._grade_around_brief_inputs(critical_times, searched)
            breakpoints = _distinct_times(np.concatenate([kinks, around_inputs]), searched)
            self._known = searched, breakpoints
        return breakpoints

    def _find_kinks_and_critical_times(self, horizon: float) -> tuple[Array, Array]:
        """Return the times of kinks and jumps up to `horizon`, and the critical times.

        A kink or jump is where a switch changes sign or a table's argument passes a knot. The
        critical times are 0 and wherever any indicator changes sign, in increasing order.

        Each round adds to the scan a time just before and just after each time found so far. That
        reveals sign changes of the outer signals which are too close together for the even scan.
        """
        t, changes_sign = self._scan_evenly(horizon)
        switch_times = np.empty(0)
        knot_times = np.empty(0)
        critical_times = np.zeros(1)
        both_sides = np.array([[-1], [1]]) * SAME_INSTANT_RTOL * horizon
        for _ in range(MAX_SIGNAL_NESTING):
            counts_before = len(critical_times), len(knot_times)
            cell, indicator = np.nonzero(changes_sign)
            if cell.size:
                roots = self._find_indicator_roots(t[cell], t[cell + 1], indicator)
                switch_times = roots[indicator < self._signals.switch_count]
                critical_times = _distinct_times(np.append(critical_times, roots), horizon)
            t = np.union1d(t, np.clip(critical_times + both_sides, 0, horizon))
            knot_times = _distinct_times(self._find_knot_times(t), horizon)
            if (len(critical_times), len(knot_times)) == counts_before:
                break
            t = np.union1d(t, np.clip(knot_times + both_sides, 0, horizon))
            changes_sign = self._detect_sign_changes(t)
        return np.append(switch_times, knot_times), critical_times

    def _scan_evenly(self, horizon: float) -> tuple[Array, Array]:
        """Return evenly spaced times from 0 to `horizon`, and the sign changes between them.

        The second result is the mask (cells, indicators). The cells are doubled, up to
        `MAX_SIGNAL_SCAN_CELLS`, while any indicator changes sign in over a tenth of them.
        """
        # Where a call hides its subexpressions, only a dense scan can find its features.
        cells = MIN_SIGNAL_SCAN_CELLS * (10 if self._signals.has_opaque_call else 1)
        while True:
            t = np.linspace(0, horizon, cells + 1)
            changes_sign = self._detect_sign_changes(t)
            if changes_sign.sum(axis=0).max() <= cells / 10 or 2 * cells > MAX_SIGNAL_SCAN_CELLS:
                return t, changes_sign
            cells *= 2

    def _evaluate_indicators(self, t: Array) -> Array:
        """Return the indicators (times, indicators) at `t`, with NaN read as zero."""
        return np.nan_to_num(self._signals.indicators(t[:, None], self._parameters)[0])

    def _detect_sign_changes(self, t: Array) -> Array:
        """Return a mask (len(t) - 1, indicators) of the sign changes between consecutive times."""
        return np.diff(np.sign(self._evaluate_indicators(t)), axis=0) != 0

    def _find_indicator_roots(self, low: Array, high: Array, indicator: Array) -> Array:
        """Return, to the last bit, where each `indicator` changes sign between `low` and `high`."""

        def own_indicator(chosen: Array, t: Array) -> Array:
            """Return the `chosen` indicator of each bracket, at that bracket's time."""
            return self._evaluate_indicators(t)[np.arange(len(t)), chosen]

        roots = np.empty(len(low))
        for first in range(0, len(low), CRITICAL_TIMES_PER_BATCH):
            batch = slice(first, first + CRITICAL_TIMES_PER_BATCH)
            function = partial(own_indicator, indicator[batch])
            roots[batch] = find_bracketed_roots(function, low[batch], high[batch], 0.0)
        return roots

    def _find_knot_times(self, t: Array) -> Array:
        """Return the times at which a table's argument passes a knot, by a scan over `t`."""

        def past_knot(argument: Batched, knot: Array | float, times: Array) -> Array:
            """Return the table's `argument` at those times, less the `knot`."""
            return argument(times[:, None], self._parameters)[0][:, 0] - knot

        found = [np.empty(0)]
        for argument, knots in self._signals.tables:
            cell, crossed = find_knot_crossings(knots, past_knot(argument, 0.0, t))
            if cell.size:
                function = partial(past_knot, argument, knots[crossed])
                found.append(find_bracketed_roots(function, t[cell], t[cell + 1], 0.0))
        return np.concatenate(found)

    def _grade_around_brief_inputs(self, critical_times: Array, horizon: float) -> Array:
        """Return the breakpoints of a geometrically graded mesh around each brief feature.

        Each side of each critical time is examined by itself. If the feature there is brief, the
        critical time is a breakpoint. If it is also brief compared with the gap to the next
        critical time, more follow at distances that double, from the feature's width outwards.
        """
        gaps = np.diff(critical_times, prepend=-np.inf, append=np.inf)
        halved = MAX_FEATURE_WIDTH * 0.5 ** np.arange(FEATURE_WIDTH_HALVINGS)
        # Changes are measured from just off the critical time, so that a jump there does not count.
        distances = np.append(halved, 2 * SAME_INSTANT_RTOL) * horizon
        breakpoints = [np.empty(0)]
        for side, gaps_on_side in ((-1, gaps[:-1]), (1, gaps[1:])):
            for first in range(0, len(critical_times), CRITICAL_TIMES_PER_BATCH):
                batch = slice(first, first + CRITICAL_TIMES_PER_BATCH)
                centres, gap = critical_times[batch, None], gaps_on_side[batch, None]
                t = centres + side * distances
                width = self._measure_feature_widths(t, distances)[:, None]
                breakpoints.append(centres[width < MAX_BRIEF_FRACTION * distances[0]])
                is_isolated = width < MAX_BRIEF_FRACTION * np.minimum(distances[0], gap)
                breakpoints.append(t[is_isolated & (distances >= width) & (distances < gap)])
        return np.concatenate(breakpoints)

    def _measure_feature_widths(self, t: Array, distances: Array) -> Array:
        """Return the width of the narrowest feature at each critical time; inf if nothing varies.

        Each row of `t` lies at the decreasing `distances` from one critical time. The width is the
        least distance at which any signal differs from its value at the nearest time, the last, by
        `FEATURE_CHANGE_FRACTION` of its largest such difference. Times before 0 do not count.
        """
        values = self._signals.values(t.reshape(-1, 1), self._parameters)[0].reshape(*t.shape, -1)
        change = np.nan_to_num(np.abs(values - values[:, -1:]), posinf=0)
        is_rounding = change <= CONSTANT_SIGNAL_RTOL * np.abs(values)
        change[is_rounding | (t < 0)[..., None]] = 0
        largest = change.max(axis=1, keepdims=True)
        has_changed = (change >= FEATURE_CHANGE_FRACTION * largest) & (largest > 0)
        return np.where(has_changed.any(axis=2), distances, np.inf).min(axis=1)


def _distinct_times(times: Array, horizon: float) -> Array:
    """Return the `times` sorted, without any that is within rounding of the one after it.

    The last of such a cluster stays, since there every held table has its new value.
    """
    ordered = np.sort(times)
    return ordered[np.diff(ordered, append=np.inf) > SAME_INSTANT_RTOL * horizon]
