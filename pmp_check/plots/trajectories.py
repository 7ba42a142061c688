"""`plot_solution` and `plot_report`: controls, states and costates against time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from transcribe.errors import InputError, SolveError
from transcribe.model.problem import Problem, equations
from transcribe.solution import Contact, Solution, numbered_contacts

from ..report import ABNORMAL, INCONCLUSIVE, SADDLE, UNKNOWN, Report
from ..studies.comparison import Names, columns_for
from . import marks, theorem
from .constraints import Limits, waypoints
from .curves import costate_curves, judged, staircase, state_curves
from .page import INK, RED, SMALL, columns, key, page
from .panels import Layer, Stack

# Inches for the headings of the stacks, the time axis and the key.
MARGINS = 1.0
# Inches: the panels of a page with a single row are no lower than this.
LOWEST = 2.6
# The share of the horizon left free at each end, so that the axis hides no first or last interval.
END_ROOM = 0.015


def plot_solution(*solutions: Solution | None, report: Report | None = None) -> Figure:
    """The controls, states and costates of one solution, or of several overlaid.

    Their signals are matched by name, as in `compare`.

    A None among them, such as a run's `shooting` where it did not converge, is left out. With a
    `report`, the figure also has its verdict and its picture of Theorem 1.
    """
    given = _checked(solutions, report)
    names = Names.of(given[0])
    if report is not None:  # Its marks go by the order of its own problem.
        names = Names(report.problem.states, report.problem.controls)
    controls, states, costates = _stacks(given, names)
    gradient = None
    if report is not None and report.averaged_gradient is not None:
        candidate = judged(report)
        curves = state_curves(candidate), costate_curves(candidate)
        gradient = theorem.gradient_stack(report, *curves)
    return _figure(given, report, controls, states, costates, gradient)


def plot_report(report: Report) -> Figure:
    """The candidate that was judged, with the verdict, what fails, and the picture of Theorem 1.

    A report with no multipliers has only the controls and the states to show. Where the report
    fails and has the exact extremal nearest to the candidate, that is drawn over it.
    """
    _expect(report, Report, "plot_report takes a Report, as verify returns")
    shown = [judged(report)]
    if report.nearest is not None and not report.passed:
        shown.append(replace(report.nearest, method="corrected"))
    controls, states, costates = _stacks(shown, Names.of(shown[0]), report.costates is not None)
    gradient = None
    if costates:
        curves = states.layers[0].curves, costates.layers[0].curves
        gradient = theorem.gradient_stack(report, *curves)
    return _figure(shown, report, controls, states, costates, gradient)


def _checked(solutions: Sequence[Solution | None], report: Report | None) -> list[Solution]:
    given = [solution for solution in solutions if solution is not None]
    if not given:
        raise InputError("plot_solution takes at least one solution; a report has plot_report")
    for solution in given:
        _expect(solution, Solution, "plot_solution takes solutions, each as its own argument")
    shown: list[Solution | Report] = [*given]
    if report is not None:
        _expect(report, Report, "report: expected a Report, as verify returns")
        shown.append(report)
    if len({(each.states.shape[1], each.controls.shape[1]) for each in shown}) > 1:
        raise InputError("these differ in their numbers of states or controls; plot them apart")
    return given


def _expect(value: Any, kind: type, message: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{message}; got a {type(value).__name__}")


def _stacks(
    solutions: Sequence[Solution], names: Names, with_costates: bool = True
) -> tuple[Stack, Stack, Stack | None]:
    """The controls, the states and, if they are wanted, the costates, in the order of `names`."""
    controls, states, costates = [], [], []
    for i, (solution, label) in enumerate(zip(solutions, _labels(solutions))):
        order, stroke = columns_for(names, Names.of(solution)), _stroke(i, len(solutions))
        held = staircase(solution.times, solution.controls)
        controls.append(Layer(label, held.picked(order.controls), stroke))
        states.append(Layer(label, state_curves(solution).picked(order.states), stroke))
        if with_costates:
            costates.append(Layer(label, costate_curves(solution).picked(order.states), stroke))
    return (
        Stack("Controls", names.controls, controls, apart=True),
        Stack("States", names.states, states, dots=True),
        Stack("Costates", names.states, costates, dots=True, prefix="p_") if costates else None,
    )


def _stroke(index: int, count: int) -> dict[str, Any]:
    """The first of several is wide and pale, so that it shows from under one that coincides."""
    if count == 1:
        return {"linewidth": 1.6}
    if index == 0:
        return {"linewidth": 5.0, "alpha": 0.28, "solid_capstyle": "butt"}
    dashes = {1: "-", 2: "--", 3: ":"}.get(index, (0, (6, 2, *[1, 2] * (index - 3))))
    return {"linewidth": 1.3, "linestyle": dashes}


def _labels(solutions: Sequence[Solution]) -> list[str]:
    """The shortest names that tell the solutions apart."""
    methods = [solution.method for solution in solutions]
    sized = [f"{solution.method}, K = {len(solution.controls)}" for solution in solutions]
    for labels in (methods, sized):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{i}: {s.method}, cost {s.cost:.6g}" for i, s in enumerate(solutions, 1)]


def _figure(
    solutions: Sequence[Solution],
    report: Report | None,
    controls: Stack,
    states: Stack,
    costates: Stack | None,
    gradient: Stack | None,
) -> Figure:
    problem = solutions[0].problem if report is None else report.problem
    limits = Limits(problem, controls, states) if problem else None
    left = [stack for stack in (controls, gradient, *(limits.stacks if limits else ())) if stack]
    right = [stack for stack in (states, costates) if stack]
    layout = [left, right] if len(left) > 1 else [[stack] for stack in left + right]
    end = max(solution.final_time for solution in solutions)
    figure = _drawn(layout, end, *_heading(solutions, report, problem.name if problem else ""))
    entries = marks.Key()
    if len(solutions) > 1:
        entries = {each.label: marks.sample(each.stroke) for each in controls.layers}
    if problem and limits:
        entries |= marks.bounds(controls, problem) | marks.slow_updates(controls, problem)
        if equations(problem).grid.free_sampling:
            entries |= marks.free_times(left + right, solutions[0].times)
        entries |= limits.mark(_contacts(solutions[0], problem), costates)
        entries |= waypoints(states, problem)
    if report is not None:
        if gradient:
            entries |= theorem.mark_gradient(report, controls, gradient)
        entries |= theorem.mark_conditions(report, controls, states, costates)
        if limits:
            entries |= limits.mark_broken(report)
    key(figure, entries)
    return figure


def _heading(solutions: Sequence[Solution], report: Report | None, name: str) -> tuple[str, ...]:
    """The title, and for a candidate that has not passed, the cause and a colour."""
    name = f"{name}: " if name else ""
    if report is None:
        costs = dict.fromkeys(f"{solution.cost:.8g}" for solution in solutions)
        return (f"{name}cost {', '.join(costs)}",)
    kinds = {UNKNOWN: "", SADDLE: ", saddle"}
    kind = kinds.get(report.optimality, f", {report.optimality} optimum")
    cost = "" if report.cost is None else f", cost {report.cost:.8g}"
    title = f"{name}{report.verdict}{kind}{cost}"
    if report.passed:
        return (title,)
    return title, report.cause, INK if report.verdict in (ABNORMAL, INCONCLUSIVE) else RED


def _drawn(layout: Sequence[Sequence[Stack]], end: float, *heading: str) -> Figure:
    heights = [[height for stack in column for height in stack.heights] for column in layout]
    figure = page(max(LOWEST, *map(sum, heights)) + MARGINS, *heading)
    for column, panels in zip(layout, columns(figure, heights)):
        panels[-1].set_xlim(-END_ROOM * end, (1 + END_ROOM) * end)
        panels[-1].set_xlabel("t", fontsize=SMALL, labelpad=1)
        remaining = iter(panels)
        for stack in column:
            stack.draw([next(remaining) for _ in stack.groups])
    return figure


def _contacts(solution: Solution, problem: Problem) -> tuple[Contact, ...]:
    """The solution's contacts, numbered if they can be. Those that are not get no mark."""
    try:
        return numbered_contacts(solution, problem)
    except (InputError, SolveError):
        return solution.contacts
