"""The picture of Theorem 1, and the marks of the conditions that a report fails.

The picture shows ∂H/∂u along the trajectory, and its mean on each interval. The theorem asks that
the mean be zero, or point out of Ω where the control is on its boundary.
"""

import numpy as np

from transcribe.model.problem import equations_of
from transcribe.numerics import Array

from ..report import Report
from . import marks
from .curves import Curves, staircase_curves
from .formulas import has_point_terms, pointwise_gradient
from .panels import Layer, Stack

POINTWISE_STROKE = {"linewidth": 1.0, "alpha": 0.55}
AVERAGED_STROKE = {"linewidth": 2.2, "solid_capstyle": "butt", "solid_joinstyle": "miter"}


def make_gradient_stack(report: Report, states: Curves, costates: Curves) -> Stack:
    """Return a stack with the pointwise ∂H/∂u and, over it, its mean on each interval.

    The report must have multipliers, and the curves must be those of its candidate.
    """
    assert report.averaged_gradient is not None
    pointwise = pointwise_gradient(report, states, costates)
    averaged = staircase_curves(report.times, report.averaged_gradient)
    layers = [
        Layer("pointwise", pointwise, POINTWISE_STROKE),
        Layer("averaged", averaged, AVERAGED_STROKE),
    ]
    return Stack("Theorem 1: ∂H/∂u", report.problem.controls, layers, separate_panels=True)


def mark_gradient(report: Report, controls: Stack, gradient: Stack) -> marks.Key:
    """Shade where the averaged gradient may differ from zero, and where it wrongly does.

    Both stacks are shaded: grey where a control is saturated, and red where the condition fails.
    Returns the entries for the key, with those of the gradient's two strokes.
    """
    marks.draw_zero_lines(gradient)
    mean_label = "its mean on each interval"
    if (equations_of(report.problem).hold_intervals > 1).any():
        mean_label = "its mean on each hold"
    if has_point_terms(report):  # The areas about the mean would not cancel.
        mean_label += ", with the terms at instants"
    else:
        marks.tint_about_mean(gradient)
    key: marks.Key = {
        "pointwise ∂H/∂u": marks.make_stroke_handle(POINTWISE_STROKE),
        mean_label: marks.make_stroke_handle(AVERAGED_STROKE),
    }
    saturated = _find_saturated_controls(report)
    failing = _find_failing_controls(report)
    for stack in (controls, gradient):
        key |= marks.shade_intervals(stack, report.times, saturated, "saturated", marks.SATURATED)
        key |= marks.shade_intervals(stack, report.times, failing, "failing", marks.FAILING)
    if (k := marks.worst_interval(report, "averaged_gradient")) is not None:
        key |= marks.point_at_interval(gradient, report.times, k, f"worst: interval {k}")
    return key


def mark_conditions(
    report: Report, controls: Stack, states: Stack, costates: Stack | None
) -> marks.Key:
    """Mark each failing condition's worst interval on the signals that it is about.

    A failing boundary condition gets rings at the required values instead. The averaged gradient
    and the constraints are marked elsewhere. Returns the entries for the key.
    """
    stack_of_condition = {
        "control_set": controls,
        "dynamics": states,
        "adjoint": costates,
        "waypoints": states,
        "sampling_times": controls,
    }
    key = marks.Key()
    for name, stack in stack_of_condition.items():
        if stack and (k := marks.worst_interval(report, name)) is not None:
            marked = np.zeros((len(report.controls), len(stack.names)), dtype=bool)
            marked[k] = True
            key |= marks.shade_intervals(stack, report.times, marked, "failing", marks.FAILING)
            key |= marks.point_at_interval(stack, report.times, k, f"{name}: interval {k}")
    if "boundary" in report.conditions and not report.conditions["boundary"].holds:
        key |= marks.draw_required_ends(states, report.problem, report.times)
    return key


def _find_saturated_controls(report: Report) -> Array:
    """Return which controls (K, m) are in a row of Ω that is active, to the report's tolerance."""
    control_set = equations_of(report.problem).control_set
    rows = control_set.as_rows
    u = report.controls
    lower, upper = control_set.bounding_box
    width = upper - lower
    # A bounded control that stays near zero has no scale of its own, and is measured against 1.
    least_scale = np.where(np.isfinite(width), 1.0, 0.0)
    control_scales = np.minimum(width, np.maximum(np.abs(u).max(axis=0), least_scale))
    radii = [radius for _, _, radius in rows.balls]
    row_scales = np.append(np.abs(rows.matrix) @ control_scales, radii)
    with np.errstate(over="ignore", invalid="ignore"):
        values = rows.row_values(u)
        distances = np.minimum(np.abs(values - rows.row_lower), np.abs(values - rows.row_upper))
    is_active = distances <= report.conditions["dynamics"].tolerance * row_scales
    return is_active @ control_set.incidence


def _find_failing_controls(report: Report) -> Array:
    """Return which controls (K, m) fail the averaged-gradient condition. A NaN residual fails."""
    assert report.residuals is not None
    return ~(report.residuals <= report.conditions["averaged_gradient"].tolerance)
