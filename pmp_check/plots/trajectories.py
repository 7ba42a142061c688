"""`plot_solution` and `plot_report`: controls, states and costates against time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from transcribe.errors import InputError, SolveError
from transcribe.model.problem import Problem, equations_of
from transcribe.solution import Contact, Solution, numbered_contacts
from transcribe.staged.model import staged_model

from ..names import Names, match_columns
from ..report import ABNORMAL, INCONCLUSIVE, SADDLE, UNKNOWN, Report
from . import marks, theorem
from .constraints import ConstraintDisplay, draw_waypoints
from .curves import candidate_as_solution, costate_curves, staircase_curves, state_curves
from .formulas import tables_of_time
from .page import INK, RED, SMALL_FONT_SIZE, add_columns, add_key, make_figure
from .panels import Layer, Stack

# Inches beyond the panels, for the headings of the stacks, the time axis and the key.
MARGIN_HEIGHT = 1.0
# Inches, so that a figure with a single row of panels is not a thin strip.
MIN_COLUMN_HEIGHT = 2.6
# The fraction of the horizon left free at each end, so that no axis hides a first or last interval.
TIME_AXIS_MARGIN = 0.015
# A state or a control that varies by less than this fraction of its nominal value is constant.
SOLVER_NOISE_RTOL = 1e-9


class _Title(NamedTuple):
    """The words above a figure: a first line, a remark under it, and the colour of both."""

    text: str
    remark: str = ""
    colour: str = INK


def plot_solution(*solutions: Solution | None, report: Report | None = None) -> Figure:
    """Plot the controls, states and costates of one solution, or of several overlaid.

    Their signals are matched by name, as in `compare`.

    A None among them, such as a run's `shooting` where it did not converge, is left out. With a
    `report`, the figure also has its verdict and its picture of Theorem 1.
    """
    shown = [solution for solution in solutions if solution is not None]
    _check_arguments(shown, report)
    names = Names.of(shown[0])
    if report is not None:  # Its marks go by the order of its own problem.
        names = Names(report.problem.states, report.problem.controls)
    controls, states, costates = _make_stacks(shown, names)
    gradient = None
    if report is not None and report.averaged_gradient is not None:
        candidate = candidate_as_solution(report)
        curves = state_curves(candidate), costate_curves(candidate)
        gradient = theorem.make_gradient_stack(report, *curves)
    return _compose_figure(shown, report, controls, states, costates, gradient)


def plot_report(report: Report) -> Figure:
    """Plot the candidate that was judged, with the verdict, what fails, and Theorem 1's picture.

    A report with no multipliers has only the controls and the states to show. Where the report
    fails and has the exact extremal nearest to the candidate, that is drawn over it.
    """
    _check_type(report, Report, "plot_report takes a Report, as verify returns")
    shown = [candidate_as_solution(report)]
    if not report.passed and report.nearest is not None:
        shown.append(replace(report.nearest, method="corrected"))
    with_costates = report.costates is not None
    controls, states, costates = _make_stacks(shown, Names.of(shown[0]), with_costates)
    gradient = None
    if costates:
        curves = states.layers[0].curves, costates.layers[0].curves
        gradient = theorem.make_gradient_stack(report, *curves)
    return _compose_figure(shown, report, controls, states, costates, gradient)


def _check_arguments(solutions: Sequence[Solution], report: Report | None) -> None:
    """Raise `InputError` unless there is a solution, and all have the right types and sizes."""
    if not solutions:
        raise InputError("plot_solution takes at least one solution; a report has plot_report")
    for solution in solutions:
        _check_type(solution, Solution, "plot_solution takes solutions, each as its own argument")
    results: list[Solution | Report] = [*solutions]
    if report is not None:
        _check_type(report, Report, "report: expected a Report, as verify returns")
        results.append(report)
    if len({(result.states.shape[1], result.controls.shape[1]) for result in results}) > 1:
        raise InputError("these differ in their numbers of states or controls; plot them apart")


def _check_type(value: Any, expected: type, message: str) -> None:
    """Raise `InputError` with the message and the value's type, unless that is the expected one."""
    if not isinstance(value, expected):
        raise InputError(f"{message}; got a {type(value).__name__}")


def _make_stacks(
    solutions: Sequence[Solution], names: Names, with_costates: bool = True
) -> tuple[Stack, Stack, Stack | None]:
    """Return the stacks of controls, states and costates, with a layer for each solution.

    Signals are in the order of `names`. The last stack is None unless `with_costates`.
    """
    controls, states, costates = [], [], []
    for i, (solution, label) in enumerate(zip(solutions, _label_solutions(solutions))):
        order = match_columns(names, Names.of(solution))
        stroke = _choose_stroke(i, len(solutions))
        staircase = staircase_curves(solution.times, solution.controls)
        controls.append(Layer(label, staircase.select(order.controls), stroke))
        states.append(Layer(label, state_curves(solution).select(order.states), stroke))
        if with_costates:
            costates.append(Layer(label, costate_curves(solution).select(order.states), stroke))
    control_stack = Stack("Controls", names.controls, controls, separate_panels=True)
    state_stack = Stack("States", names.states, states, sample_dots=True)
    if not with_costates:
        return control_stack, state_stack, None
    costate_stack = Stack("Costates", names.states, costates, sample_dots=True, legend_prefix="p_")
    return control_stack, state_stack, costate_stack


def _label_solutions(solutions: Sequence[Solution]) -> list[str]:
    """Return the shortest labels that tell the solutions apart.

    They give the method; or that and the number of intervals; or a number, the method and the cost.
    """
    methods = [solution.method for solution in solutions]
    with_intervals = [f"{solution.method}, K = {len(solution.controls)}" for solution in solutions]
    for labels in (methods, with_intervals):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{i}: {each.method}, cost {each.cost:.6g}" for i, each in enumerate(solutions, 1)]


def _choose_stroke(index: int, count: int) -> dict[str, Any]:
    """Return the line properties of solution number `index`, from 0, among `count` overlaid ones.

    The first of several is wide and pale, so that it shows from under one that coincides with it.
    The others are solid, dashed, dotted, and then a dash with ever more dots.
    """
    if count == 1:
        return {"linewidth": 1.6}
    if index == 0:
        return {"linewidth": 5.0, "alpha": 0.28, "solid_capstyle": "butt"}
    dash_and_dots = (0, (6, 2, *[1, 2] * (index - 3)))
    return {"linewidth": 1.3, "linestyle": {1: "-", 2: "--", 3: ":"}.get(index, dash_and_dots)}


def _compose_figure(
    solutions: Sequence[Solution],
    report: Report | None,
    controls: Stack,
    states: Stack,
    costates: Stack | None,
    gradient: Stack | None,
) -> Figure:
    """Return the finished figure: the stacks in columns, the marks on them, and the key.

    The controls go on the left, over the tables of time, the gradient and the slacks, and the
    states on the right, over the costates. If the controls would be alone, each stack gets a column
    instead. The contacts and sampling times that are marked are those of the first solution.
    """
    problem = solutions[0].problem if report is None else report.problem
    constraints = ConstraintDisplay(problem, controls, states) if problem else None
    left = [controls, gradient] if gradient else [controls]
    if constraints:
        left += constraints.slack_stacks
    right = [states, costates] if costates else [states]
    final_time = max(solution.final_time for solution in solutions)
    if problem:
        nominals = staged_model(equations_of(problem)).user_nominals
        controls.least_spans = SOLVER_NOISE_RTOL * nominals.control
        states.least_spans = SOLVER_NOISE_RTOL * nominals.state
        names, curves = tables_of_time(equations_of(problem), final_time)
        if names:
            layers = [Layer("table", curves, _choose_stroke(0, 1))]
            left.insert(1, Stack("Tables", names, layers, separate_panels=True))
    columns = [left, right] if len(left) > 1 else [[stack] for stack in left + right]
    title = _make_title(solutions, report, problem.name if problem else "")
    figure = _draw_stacks(columns, final_time, title)

    key = marks.Key()
    if len(solutions) > 1:
        key = {layer.label: marks.make_stroke_handle(layer.stroke) for layer in controls.layers}
    if problem and constraints:
        key |= marks.draw_control_bounds(controls, problem)
        key |= marks.draw_slow_updates(controls, problem)
        if equations_of(problem).grid.free_sampling:
            key |= marks.draw_sampling_times(left + right, solutions[0].times)
        contacts = _try_numbering_contacts(solutions[0], problem)
        key |= constraints.mark_bounds_and_contacts(contacts, costates)
        key |= draw_waypoints(states, problem)
    if report is not None:
        if gradient:
            key |= theorem.mark_gradient(report, controls, gradient)
        key |= theorem.mark_conditions(report, controls, states, costates)
        if constraints:
            key |= constraints.mark_violations(report)
    add_key(figure, key)
    return figure


def _make_title(solutions: Sequence[Solution], report: Report | None, problem_name: str) -> _Title:
    """Return a title with the solutions' costs, or else with the report's verdict and cost.

    A report that has not passed adds its cause, and is red unless it is undecided.
    """
    prefix = f"{problem_name}: " if problem_name else ""
    if report is None:
        distinct_costs = dict.fromkeys(f"{solution.cost:.8g}" for solution in solutions)
        return _Title(f"{prefix}cost {', '.join(distinct_costs)}")
    text = f"{prefix}{report.verdict}"
    if report.optimality == SADDLE:
        text += ", saddle"
    elif report.optimality != UNKNOWN:
        text += f", {report.optimality} optimum"
    if report.cost is not None:
        text += f", cost {report.cost:.8g}"
    if report.passed:
        return _Title(text)
    is_undecided = report.verdict in (ABNORMAL, INCONCLUSIVE)
    return _Title(text, report.cause, INK if is_undecided else RED)


def _draw_stacks(columns: Sequence[Sequence[Stack]], final_time: float, title: _Title) -> Figure:
    """Return a new figure with these columns of stacks, each over the times 0 to `final_time`."""
    heights = [[height for stack in column for height in stack.heights] for column in columns]
    column_height = max(MIN_COLUMN_HEIGHT, *map(sum, heights))
    figure = make_figure(column_height + MARGIN_HEIGHT, title.text, title.remark, title.colour)
    for column, panels in zip(columns, add_columns(figure, heights)):
        panels[-1].set_xlim(-TIME_AXIS_MARGIN * final_time, (1 + TIME_AXIS_MARGIN) * final_time)
        panels[-1].set_xlabel("t", fontsize=SMALL_FONT_SIZE, labelpad=1)
        unused_panels = iter(panels)
        for stack in column:
            stack.draw([next(unused_panels) for _ in stack.groups])
    return figure


def _try_numbering_contacts(solution: Solution, problem: Problem) -> tuple[Contact, ...]:
    """Return the solution's contacts, each with its constraint's number if those can be found.

    Contacts that were read from a file lack their numbers. One without a number gets no cross.
    """
    try:
        return numbered_contacts(solution, problem)
    except (InputError, SolveError):
        return solution.contacts
