"""Which controls are saturated, and which fail, on each interval of a report."""

import numpy as np

from transcribe.model.problem import equations
from transcribe.numerics import Array

from ..report import Report


def saturated(report: Report) -> Array:
    """(K, m): the controls that a face of Ω holds, to the report's tolerance."""
    omega, u = equations(report.problem).control_set, report.controls
    rows, width = omega.as_rows, omega.hull[1] - omega.hull[0]
    # A bounded control that stays near zero has no size of its own, and is measured against 1.
    size = np.minimum(width, np.maximum(np.abs(u).max(axis=0), np.isfinite(width)))
    sizes = np.append(np.abs(rows.matrix) @ size, [radius for _, _, radius in rows.balls])
    with np.errstate(over="ignore", invalid="ignore"):
        values = rows.values(u)
        distance = np.minimum(np.abs(values - rows.row_lower), np.abs(values - rows.row_upper))
    return (distance <= report.conditions["dynamics"].tolerance * sizes) @ omega.reads


def failing(report: Report) -> Array:
    """(K, m): the controls that break the averaged-gradient inequality. Needs multipliers."""
    assert report.residuals is not None
    return ~(report.residuals <= report.conditions["averaged_gradient"].tolerance)


def worst(report: Report, condition: str) -> int | None:
    """The interval on which a condition fails most; None unless it fails on one."""
    found = report.conditions.get(condition)
    return None if found is None or found.holds else found.interval
