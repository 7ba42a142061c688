"""The picture of Theorem 1, and the marks of a report's findings."""

import numpy as np

from transcribe.model.problem import equations

from ..report import Report
from . import marks
from .curves import Curves, staircase
from .formulas import has_point_terms, pointwise_gradient
from .panels import Layer, Stack

POINTWISE = {"linewidth": 1.0, "alpha": 0.55}
AVERAGED = {"linewidth": 2.2, "solid_capstyle": "butt", "solid_joinstyle": "miter"}


def gradient_stack(report: Report, states: Curves, costates: Curves) -> Stack:
    """The averaged gradient of each interval over the pointwise one. Needs multipliers."""
    assert report.averaged_gradient is not None
    layers = [
        Layer("pointwise", pointwise_gradient(report, states, costates), POINTWISE),
        Layer("averaged", staircase(report.times, report.averaged_gradient), AVERAGED),
    ]
    return Stack("Theorem 1: ∂H/∂u", report.problem.controls, layers, apart=True)


def mark_gradient(report: Report, controls: Stack, gradient: Stack) -> marks.Key:
    """Where the averaged gradient may differ from zero, and where it wrongly does."""
    marks.zero(gradient)
    mean = "its mean on each interval"
    if (equations(report.problem).holds > 1).any():
        mean = "its mean on each hold"
    if has_point_terms(report):
        mean += ", with the terms at instants"
    else:
        marks.tint_between(gradient)
    key: marks.Key = {
        "pointwise ∂H/∂u": marks.sample(POINTWISE),
        mean: marks.sample(AVERAGED),
    }
    saturated, failing = marks.saturated(report), marks.failing(report)
    for stack in (controls, gradient):
        key |= marks.shade(stack, report.times, saturated, "saturated", marks.SATURATED)
        key |= marks.shade(stack, report.times, failing, "failing", marks.FAILING)
    if (k := marks.worst(report, "averaged_gradient")) is not None:
        key |= marks.point_at(gradient, report.times, k, f"worst: interval {k}")
    return key


def mark_conditions(
    report: Report, controls: Stack, states: Stack, costates: Stack | None
) -> marks.Key:
    """Each other condition that fails, on the signals that it is about."""
    key = marks.Key()
    subjects = {"control_set": controls, "dynamics": states, "adjoint": costates}
    subjects |= {"waypoints": states, "sampling_times": controls}
    for name, stack in subjects.items():
        if stack and (k := marks.worst(report, name)) is not None:
            marked = np.zeros((len(report.controls), len(stack.names)), dtype=bool)
            marked[k] = True
            key |= marks.shade(stack, report.times, marked, "failing", marks.FAILING)
            key |= marks.point_at(stack, report.times, k, f"{name}: interval {k}")
    if "boundary" in report.conditions and not report.conditions["boundary"].holds:
        key |= marks.required_ends(states, report.problem, report.times)
    return key
