"""Causes in how the answer was written down: too few digits, or controls in the wrong rows."""

import numpy as np

from transcribe.numerics import Array, largest

from .case import EXPLAINED, Case
from .integration import scheme_of_states

# A number is up to half a unit of its last digit off. Half as much is left to a solver.
ROUNDINGS = 1.5
# Numbers in memory that are the same with at most this many decimals have been rounded.
DECIMALS = 8


def too_few_digits(case: Case, passes_at: float | None) -> str | None:
    """The candidate is the exact extremal, but for the digits that it lacks."""
    exact, candidate = case.solution, case.candidate
    if not exact or not case.extremal or len(exact.controls) != len(case.controls):
        return None
    units, times = case.extremal.equations[0].scale.z[: case.plant.n], exact.times[:, None]
    parts = [(case.controls, exact.controls, candidate.control_rounding, case.extremal.ranges)]
    if candidate.states is not None:
        parts.append((candidate.states, exact.states, candidate.state_rounding, units))
    if candidate.times is not None and case.plant.timed:
        rounding = np.array([candidate.time_rounding]) if candidate.time_rounding else None
        parts.append((candidate.times[:, None], times, rounding, times[-1]))
    rounded = False
    for own, true, rounding, size in parts:
        apart = np.abs(own - true[: len(own)]).max(axis=0)
        explained = ROUNDINGS * (_rounding(own) if rounding is None else rounding)
        if (apart > explained + case.tolerance * size).any():
            return None
        rounded |= bool((np.minimum(apart, explained) > EXPLAINED * case.tolerance * size).any())
    if not rounded:
        return None
    remedy = f", or use a tolerance of {passes_at:.0e} (--tol)" if passes_at else ""
    return (
        "too few digits. The numbers are those of the exact extremal, rounded. Save more "
        f"digits{remedy}."
    )


def _rounding(values: Array) -> Array:
    """Half a unit in the last decimal, where all the values have few."""
    for decimals in range(DECIMALS + 1):
        if np.array_equal(values, values.round(decimals)):
            return np.full(values.shape[1], 0.5 * 10.0**-decimals)
    return np.zeros(values.shape[1])


def shifted_rows(case: Case) -> str | None:
    """Moved by a row, the controls are the extremal's, or give the states."""
    if _fits_shifted(case, 1):
        remedy = "Move them up by one row"
        if case.judged.held == "after":
            remedy = (
                "If each row's control acts on the interval that ends at its time, as in GEKKO, "
                'use --held before (held="before" in Python)'
            )
        return f"controls shifted by a row. Each belongs to the interval before. {remedy}."
    if _fits_shifted(case, -1):
        remedy = "The first is missing: move them down by one row"
        if case.judged.held == "before":
            remedy = "Leave out --held before"
        return f"controls shifted by a row. Each belongs to the interval after. {remedy}."
    return None


def _fits_shifted(case: Case, rows: int) -> bool:
    """Whether the control of each interval k is in the row k + `rows`."""
    intervals, nx = len(case.controls), case.plant.nx
    sources = np.arange(intervals) + rows
    shifted = case.controls[np.clip(sources, 0, intervals - 1)]
    if case.extremal and len(case.extremal.controls) == intervals:
        # The rows at the ends are left out: one has no control to move, and one none to receive.
        before = largest(case.extremal.errors(case.controls)[1:-1])
        after = largest(case.extremal.errors(shifted)[(sources >= 0) & (sources < intervals)])
        if before > case.tolerance and after < EXPLAINED * before:
            return True
    if not case.drift or not case.given:
        return False
    z = case.given.z.copy()
    z[:, nx : nx + case.plant.m] = shifted
    if scheme_of_states(case.given, case.given.z):
        return False
    return scheme_of_states(case.given, z) is not None
