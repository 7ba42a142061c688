"""Constraints in a figure: bounds on their signals, panels for the rest, contacts and waypoints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array
from transcribe.solution import Contact

from ..report import Report
from . import marks
from .curves import POINTS
from .formulas import PATH, SAMPLES, Constraint, Constraints
from .page import GREY, INK
from .panels import DETAILED, Stack

HEADINGS = {PATH: "Room in the path constraints", SAMPLES: "Room in the constraints at samples"}
# With more instants of contact than this they form arcs, and each gets a small mark and no rule.
FEW_CONTACTS = 12

BOUNDS: dict[str, tuple[str, marks.Style]] = {
    PATH: ("bound", marks.BOUND),
    SAMPLES: ("bound at the samples", marks.BOUND | {"linestyle": (0, (1, 2)), "linewidth": 1.2}),
}
CONTACT: marks.Style = {"linestyle": "", "marker": "x", "color": INK, "markeredgewidth": 1.3}
SMALL_MARK: marks.Style = {"markersize": 3, "markeredgewidth": 0.6}
JUMP: marks.Style = {"color": GREY, "linewidth": 0.7, "linestyle": ":", "zorder": 0.6}
WAYPOINT: marks.Style = {"marker": "D", "markersize": 7, "fillstyle": "none", "zorder": 4}


class _Shown(NamedTuple):
    """A constraint, the signal of a stack on which it shows, and by what share of its size the
    first layer `misses` it on each interval (K,)."""

    among: Constraints
    constraint: Constraint
    stack: Stack
    signal: int
    misses: Array


class Limits:
    """The constraints of a problem, for the layers of these stacks.

    A plain bound shows on the signal that it bounds. Each other constraint is a signal of one of
    the new `stacks`, which are to be drawn before any mark.
    """

    def __init__(self, problem: Problem, controls: Stack, states: Stack) -> None:
        self.stacks: list[Stack] = []
        self._shown: list[_Shown] = []
        stated, t = equations(problem), controls.layers[0].curves.t
        self._times = np.append(t[:, 0], t[-1, -1])
        for kind in HEADINGS:
            if getattr(stated, kind).size:
                self._add(Constraints(stated, kind), controls, states)

    def _add(self, among: Constraints, controls: Stack, states: Stack) -> None:
        pairs = zip(controls.layers, states.layers)
        rooms, sizes = zip(*(among.room(held.curves, moving.curves) for held, moving in pairs))
        others = [i for i, constraint in enumerate(among.each) if constraint.signal is None]
        layers = [own._replace(curves=r.picked(others)) for own, r in zip(states.layers, rooms)]
        names = [among.each[i].label for i in others]
        own = Stack(HEADINGS[among.kind], names, layers, apart=True, captions=True)
        if others:
            self.stacks.append(own)
        for i, constraint in enumerate(among.each):
            if constraint.signal is None:
                stack, signal = own, others.index(i)
            elif constraint.signal < len(states.names):
                stack, signal = states, constraint.signal
            else:
                stack, signal = controls, constraint.signal - len(states.names)
            misses = -np.fmin.reduce(rooms[0].values[..., i], axis=1) / sizes[0][i]
            self._shown.append(_Shown(among, constraint, stack, signal, misses))

    def mark(self, contacts: Sequence[Contact], costates: Stack | None) -> marks.Key:
        """The bounds, the contacts on them, and where those are few, a rule among the costates."""
        key, instants = marks.Key(), np.unique([contact.time for contact in contacts])
        style = CONTACT if len(instants) <= FEW_CONTACTS else CONTACT | SMALL_MARK
        for shown in self._shown:
            key |= _bounds(shown, self._times[-1])
            numbers = shown.among.first_number + shown.constraint.components
            t = np.array([contact.time for contact in contacts if contact.number in numbers])
            if len(t):
                axes = shown.stack.axes_of(shown.signal)
                axes.plot(t, _touched(shown, t), label="contact", **style)
                key["contact"] = Line2D([], [], **style)
        if costates and 0 < len(instants) <= FEW_CONTACTS:
            for axes, _ in costates.panels:
                marks.rules(axes, instants, "time of a contact", JUMP)
            key["time of a contact"] = Line2D([], [], **JUMP)
        return key

    def mark_broken(self, report: Report) -> marks.Key:
        """Shade the intervals on which the first layer breaks a constraint, and point to the worst
        one, which is the report's: its peak may lie between the points of a curve."""
        key, times = marks.Key(), self._times
        if not np.array_equal(times, report.times):  # The report is of another solution.
            return key
        for kind in HEADINGS:
            if (k := marks.worst(report, kind)) is None:
                continue
            suspects = [shown for shown in self._shown if shown.among.kind == kind]
            misses = np.nan_to_num(np.column_stack([s.misses for s in suspects]), nan=np.inf)
            broken, worst = misses > report.conditions[kind].tolerance, int(np.argmax(misses[k]))
            broken[k, worst] = True
            for i in np.flatnonzero(broken.any(axis=0)):
                stack, signal = suspects[i].stack, suspects[i].signal
                marked = np.outer(broken[:, i], np.arange(len(stack.names)) == signal)
                key |= marks.shade(stack, times, marked, "failing", marks.FAILING)
            stack, signal = suspects[worst].stack, suspects[worst].signal
            key |= marks.point_at(stack, times, k, f"{kind}: interval {k}", signal)
        return key


def waypoints(stack: Stack, problem: Problem) -> marks.Key:
    """A diamond at each value that a state must pass, and at the ends of each range."""
    points, key = equations(problem).waypoints, marks.Key()
    style = WAYPOINT if len(points) <= DETAILED else WAYPOINT | SMALL_MARK
    for axes, group in stack.panels:
        for i in group:
            # A gap follows each waypoint, so that a line joins only the two ends of a range.
            y = np.ravel([(point.lower[i], point.upper[i], np.nan) for point in points])
            if np.isfinite(y).any():
                t = np.repeat([point.time for point in points], 3)
                y = np.where(np.isinf(y), np.nan, y)
                axes.plot(t, y, color=stack.colour(i), linewidth=1, label="waypoint", **style)
                key["waypoint"] = Line2D([], [], color=GREY, linestyle="", **style)
    return key


def _bounds(shown: _Shown, final_time: float) -> marks.Key:
    """The zero of a constraint's room, or the parts of a plain bound that are near its signal."""
    among, constraint, stack, signal, _ = shown
    axes, group = next(panel for panel in stack.panels if signal in panel[1])
    if constraint.signal is None:
        line = axes.axhline(0, label="bound", **marks.BOUND)
        axes.autoscale(axis="y")
        return {"bound": line}
    (label, style), key = BOUNDS[among.kind], marks.Key()
    t = np.linspace(0, final_time, 2 * POINTS)
    own: marks.Style = {"color": stack.colour(signal) if len(group) > 1 else GREY}
    for bound in among.bounds(constraint, t).T:
        near = marks.is_near(stack, group, bound, by_motion=constraint.signal < among.stated.n)
        if near.any():
            axes.plot(t, np.where(near, bound, np.nan), label=label, **style | own)
            key[label] = Line2D([], [], **style)
    return key


def _touched(shown: _Shown, t: Array) -> Array:
    """The height of the contacts at the times `t`: on the side of the bound that is nearest."""
    if shown.constraint.signal is None:
        return np.zeros(len(t))
    curves, bounds = shown.stack.layers[0].curves, shown.among.bounds(shown.constraint, t)
    values = np.interp(t, curves.t.ravel(), curves.values[..., shown.signal].ravel())
    return bounds[np.arange(len(t)), np.abs(bounds - values[:, None]).argmin(axis=1)]
