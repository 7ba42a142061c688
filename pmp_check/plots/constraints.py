"""Show constraints in a figure: their bounds or slacks, contacts, violations and waypoints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from transcribe.model.problem import Problem, equations_of
from transcribe.numerics import Array
from transcribe.solution import Contact

from ..report import Report
from . import marks
from .curves import Curves
from .formulas import (
    PATH_KIND,
    SAMPLES_KIND,
    ConstraintEvaluator,
    WrittenConstraint,
    times_between_breakpoints,
)
from .page import GREY, INK, RED
from .panels import MAX_DETAILED_INTERVALS, Stack, thin_line

# More times of contact than this form arcs, so each gets a small mark and no vertical line.
MAX_ISOLATED_CONTACTS = 12

# A bound that moves, and comes near its signal, may stretch the axis by this many times its range.
MOVING_BOUND_STRETCH = 4.0
# A slack that varies by less than this fraction of its scale, the default tolerance, is constant.
SLACK_RESOLUTION = 1e-6

# For each kind of constraint, the heading of its stack of slacks.
SLACK_HEADINGS = {
    PATH_KIND: "Slack in the path constraints",
    SAMPLES_KIND: "Slack in the constraints at samples",
}
# For each kind of constraint, the label and the style of a simple bound.
BOUND_LINES: dict[str, tuple[str, marks.Style]] = {
    PATH_KIND: ("bound", marks.BOUND),
    SAMPLES_KIND: (
        "bound at the samples",
        marks.BOUND | {"linestyle": (0, (1, 2)), "linewidth": 1.2},
    ),
}
CONTACT: marks.Style = {"linestyle": "", "marker": "x", "color": INK, "markeredgewidth": 1.3}
SMALL_MARK: marks.Style = {"markersize": 3, "markeredgewidth": 0.6}
COSTATE_JUMP: marks.Style = {"color": GREY, "linewidth": 0.7, "linestyle": ":", "zorder": 0.6}
BREACH: marks.Style = {"color": RED, "linewidth": 2.6, "marker": ".", "markersize": 3, "zorder": 4}
WAYPOINT: marks.Style = {"marker": "D", "markersize": 7, "fillstyle": "none", "zorder": 4}


class _PlacedConstraint(NamedTuple):
    """A constraint, with where it shows in the figure.

    Attributes:
        evaluator: that of the constraint's kind.
        stack, signal: the state or control that it bounds, or else the signal that is its slack.
        violations: (K, points), the first layer's violation along its curve, relative to the
            constraint's scale. Negative where the constraint holds with slack.
    """

    evaluator: ConstraintEvaluator
    constraint: WrittenConstraint
    stack: Stack
    signal: int
    violations: Array


class ConstraintDisplay:
    """Shows a problem's path and sample constraints along the layers of `controls` and `states`.

    A simple bound shows as a line on the signal that it bounds. Any other constraint shows as its
    slack, which is a signal in one of `slack_stacks`. The caller must draw those stacks too, before
    it asks for any mark.
    """

    def __init__(self, problem: Problem, controls: Stack, states: Stack) -> None:
        self.slack_stacks: list[Stack] = []
        self._placed: list[_PlacedConstraint] = []
        t = controls.layers[0].curves.t
        self._times = np.append(t[:, 0], t[-1, -1])
        statement = equations_of(problem)
        for kind in SLACK_HEADINGS:
            if getattr(statement, kind).size:
                self._place(ConstraintEvaluator(statement, kind), controls, states)

    def _place(self, evaluator: ConstraintEvaluator, controls: Stack, states: Stack) -> None:
        """Assign each constraint of one kind to a signal, adding a stack of slacks if need be."""
        constraints = evaluator.constraints
        general = [i for i, each in enumerate(constraints) if each.bounded_variable is None]
        evaluated = [
            evaluator.evaluate_slacks(control_layer.curves, state_layer.curves)
            for control_layer, state_layer in zip(controls.layers, states.layers)
        ]
        layers = [
            layer._replace(curves=slacks.select(general))
            for layer, (slacks, _) in zip(states.layers, evaluated)
        ]
        heading = SLACK_HEADINGS[evaluator.kind]
        names = [constraints[i].label for i in general]
        slack_stack = Stack(heading, names, layers, separate_panels=True, use_captions=True)
        first_slacks, scales = evaluated[0]
        slack_stack.least_spans = SLACK_RESOLUTION * scales[general]
        if general:
            self.slack_stacks.append(slack_stack)

        n = len(states.names)
        for i, constraint in enumerate(constraints):
            if constraint.bounded_variable is None:
                stack, signal = slack_stack, general.index(i)
            elif constraint.bounded_variable < n:
                stack, signal = states, constraint.bounded_variable
            else:
                stack, signal = controls, constraint.bounded_variable - n
            if constraint.moves and stack is not slack_stack:
                stack.alone.add(signal)
            violations = -first_slacks.values[..., i] / scales[i]
            self._placed.append(_PlacedConstraint(evaluator, constraint, stack, signal, violations))

    def mark_bounds_and_contacts(
        self, contacts: Sequence[Contact], costates: Stack | None
    ) -> marks.Key:
        """Draw each constraint's bounds, with a cross at each contact, and return the key entries.

        If contacts are few, each also gets a vertical line among the costates, to show any jump.
        """
        contact_times = np.unique([contact.time for contact in contacts])
        are_isolated = len(contact_times) <= MAX_ISOLATED_CONTACTS
        style = CONTACT if are_isolated else CONTACT | SMALL_MARK
        key = marks.Key()
        for placed in self._placed:
            key |= _draw_bounds(placed, self._times[-1])
            numbers = placed.evaluator.first_number + placed.constraint.entries
            t = np.array([contact.time for contact in contacts if contact.number in numbers])
            if len(t):
                axes = placed.stack.axes_of(placed.signal)
                axes.plot(t, _contact_heights(placed, t), label="contact", **style)
                key["contact"] = Line2D([], [], **style)
        if costates and len(contact_times) and are_isolated:
            for axes, _ in costates.panels:
                marks.draw_vertical_lines(axes, contact_times, "time of a contact", COSTATE_JUMP)
            key["time of a contact"] = Line2D([], [], **COSTATE_JUMP)
        return key

    def mark_violations(self, report: Report) -> marks.Key:
        """Shade where the first layer violates a constraint, and return the entries for the key.

        Only a kind of constraint that the report fails is marked. The report's worst interval gets
        an arrowhead, and is always shaded: the violation may lie between the points of a curve.
        """
        times = self._times
        key = marks.Key()
        if not np.array_equal(times, report.times):  # The report is of another solution.
            return key
        for kind in SLACK_HEADINGS:
            k = marks.worst_interval(report, kind)
            if k is None:
                continue
            of_kind = [placed for placed in self._placed if placed.evaluator.kind == kind]
            violations = np.column_stack(
                [np.fmax.reduce(each.violations, axis=1) for each in of_kind]
            )
            violations = np.nan_to_num(violations, nan=np.inf)
            is_violated = violations > report.conditions[kind].tolerance
            worst = int(np.argmax(violations[k]))
            is_violated[k, worst] = True
            for i in np.flatnonzero(is_violated.any(axis=0)):
                stack = of_kind[i].stack
                marked = np.zeros((len(is_violated), len(stack.names)), dtype=bool)
                marked[:, of_kind[i].signal] = is_violated[:, i]
                key |= marks.shade_intervals(stack, times, marked, "failing", marks.FAILING)
                key |= _draw_breach(of_kind[i], report.conditions[kind].tolerance)
            stack, signal = of_kind[worst].stack, of_kind[worst].signal
            key |= marks.point_at_interval(stack, times, k, f"{kind}: interval {k}", signal)
        return key


def draw_waypoints(states: Stack, problem: Problem) -> marks.Key:
    """Draw a diamond at each value that a state must pass, and two joined ones for a range.

    Returns the entries for the key.
    """
    waypoints = equations_of(problem).waypoints
    style = WAYPOINT if len(waypoints) <= MAX_DETAILED_INTERVALS else WAYPOINT | SMALL_MARK
    key = marks.Key()
    for axes, group in states.panels:
        for i in group:
            # A NaN follows each waypoint, so that a line joins only the two ends of a range.
            y = np.ravel([(point.lower[i], point.upper[i], np.nan) for point in waypoints])
            if np.isfinite(y).any():
                t = np.repeat([point.time for point in waypoints], 3)
                y = np.where(np.isinf(y), np.nan, y)
                axes.plot(t, y, color=states.colour(i), linewidth=1, label="waypoint", **style)
                key["waypoint"] = Line2D([], [], color=GREY, linestyle="", **style)
    return key


def _draw_bounds(placed: _PlacedConstraint, final_time: float) -> marks.Key:
    """Draw the zero line of a slack, or those parts of a simple bound that are near its signal.

    Returns the entries for the key.
    """
    evaluator, constraint, stack, signal, _ = placed
    axes, group = next((axes, group) for axes, group in stack.panels if signal in group)
    if constraint.bounded_variable is None:
        line = axes.axhline(0, label="bound", **marks.BOUND)
        axes.autoscale(axis="y")
        return {"bound": line}
    label, style = BOUND_LINES[evaluator.kind]
    # In a shared panel, the colour tells which signal the bound belongs to.
    colour = stack.colour(signal) if len(group) > 1 else GREY
    coloured: marks.Style = style | {"color": colour}
    is_state = constraint.bounded_variable < evaluator.statement.n
    t = times_between_breakpoints(evaluator.statement, final_time).ravel()
    key = marks.Key()
    for bound in evaluator.evaluate_bounds(constraint, t).T:
        is_near = marks.is_near_signals(stack, group, bound, by_range_alone=is_state)
        if constraint.moves and is_near.any():  # The whole schedule is shown, unless it dwarfs all.
            is_near = marks.is_near_signals(stack, group, bound, is_state, MOVING_BOUND_STRETCH)
        if is_near.any():
            axes.plot(*thin_line(t, np.where(is_near, bound, np.nan)), label=label, **coloured)
            key[label] = Line2D([], [], **style)
    return key


def _draw_breach(placed: _PlacedConstraint, tolerance: float) -> marks.Key:
    """Draw the first layer in red where it violates a constraint by more than the `tolerance`."""
    curves = placed.stack.layers[0].curves
    if placed.evaluator.kind == SAMPLES_KIND:
        curves = curves.at_samples()
    elif curves.t.shape != placed.violations.shape:  # A control, which has two points in a row.
        held = np.repeat(curves.values[:, :1], placed.violations.shape[1], axis=1)
        curves = Curves(np.linspace(curves.t[:, 0], curves.t[:, 1], held.shape[1], axis=1), held)
    is_breached = placed.violations > tolerance
    if not is_breached.any():
        return {}
    y = np.where(is_breached, curves.values[..., placed.signal], np.nan)
    placed.stack.axes_of(placed.signal).plot(curves.t.ravel(), y.ravel(), label="breach", **BREACH)
    return {"breach": Line2D([], [], **BREACH)}


def _contact_heights(placed: _PlacedConstraint, t: Array) -> Array:
    """Return the y at which to mark a constraint's contacts at the times `t`.

    It is zero on a slack. On a simple bound, it is whichever side is nearest to the first layer.
    """
    if placed.constraint.bounded_variable is None:
        return np.zeros(len(t))
    bounds = placed.evaluator.evaluate_bounds(placed.constraint, t)
    curves = placed.stack.layers[0].curves
    values = np.interp(t, curves.t.ravel(), curves.values[..., placed.signal].ravel())
    nearest_side = np.abs(bounds - values[:, None]).argmin(axis=1)
    return bounds[np.arange(len(t)), nearest_side]
