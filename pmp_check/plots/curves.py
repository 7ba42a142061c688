"""The points to draw: the values of signals across each sampling interval."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from transcribe.errors import SolveError
from transcribe.numerics import Array
from transcribe.solution import Solution

from ..report import Report

# Points along the horizon, about one for each pixel of a panel. Each costs an integration.
CURVE_POINTS = 400
# One side of a jump is read this fraction of an interval from it: above rounding, yet invisible.
JUMP_OFFSET = 1e-8


class Curves(NamedTuple):
    """Signals over time, with a row for each sampling interval.

    Attributes:
        t: (K, points). Each row includes both ends of its interval, so a jump is drawn upright.
        values: (K, points, signals), NaN where there is nothing to draw.
        is_line: whether the points may be joined. If not, the values between the samples are
            unknown or meaningless, and only the samples are shown, as dots.
    """

    t: Array
    values: Array
    is_line: bool = True

    def select(self, signals: list[int]) -> "Curves":
        """Return the curves of the signals with these indices, in that order."""
        return self._replace(values=self.values[..., signals])

    def at_samples(self) -> "Curves":
        """Return only the two ends of each interval, to be drawn as dots."""
        return Curves(self.t[:, [0, -1]], self.values[:, [0, -1]], is_line=False)


def staircase_curves(times: Array, values: Array) -> Curves:
    """Return the curves of values (K, signals) that are held on each interval of `times` (K+1,)."""
    return Curves(_interval_ends(times), np.stack([values, values], axis=1))


def state_curves(solution: Solution) -> Curves:
    """Return a solution's states, integrated between the samples where that is possible."""
    return _integrate_curves(solution, of_costates=False)


def costate_curves(solution: Solution) -> Curves:
    """Return a solution's costates, integrated between the samples where that is possible."""
    return _integrate_curves(solution, of_costates=True)


def candidate_as_solution(report: Report) -> Solution:
    """Return the candidate that a report judged. Costates, p0 and cost are zero if it has none."""
    costates = np.zeros_like(report.states) if report.costates is None else report.costates
    return Solution.of(
        report.problem,
        report.times,
        report.controls,
        report.states,
        costates,
        report.cost or 0,
        "candidate",
        p0=report.p0 or 0.0,
        contacts=report.contacts,
    )


def nudge_inside(t: Array) -> Array:
    """Return the times (K, points) of curves, with both ends of each row moved just inside it.

    Whatever jumps at a sampling time is then evaluated on that row's own side of the jump.
    """
    start, end = t[:, :1], t[:, -1:]
    margin = JUMP_OFFSET * (end - start)
    return np.clip(t, start + margin, end - margin)


def _integrate_curves(solution: Solution, of_costates: bool) -> Curves:
    """Return the states or the costates at enough times in each interval to look smooth.

    After a blow-up, the values between samples are NaN. Where an interval is only about a pixel
    wide, the samples are joined directly. Where the solution lacks its problem, or the integration
    fails, they are returned as dots.
    """
    samples = solution.costates if of_costates else solution.states
    segments = math.ceil(CURVE_POINTS / len(solution.controls))  # In each interval.
    if segments > 1 and solution.problem is not None:
        t = _choose_times(solution, segments)
        values = np.full((*t.shape, samples.shape[1]), np.nan)
        values[:, [0, -1]] = _interval_ends(samples)
        finite_part = _truncate_at_blow_up(solution)
        intervals = len(finite_part.controls)
        # A costate may jump at the sampling time that ends a row, and its sample is the value after
        # the jump. So the end of the row is integrated too.
        integrated = np.s_[:intervals, 1:] if of_costates else np.s_[:intervals, 1:-1]
        with contextlib.suppress(SolveError):
            if intervals:
                evaluate = finite_part.costate_at if of_costates else finite_part.state_at
                t[integrated] = nudge_inside(t)[integrated]
                values[integrated] = evaluate(t[integrated])
                return Curves(t, values)
    return Curves(_interval_ends(solution.times), _interval_ends(samples), is_line=segments == 1)


def _choose_times(solution: Solution, segments: int) -> Array:
    """Return sorted times (K, points): an even grid on each interval, and its interior contacts.

    A costate jumps at a contact, so each gets two times: its own, and one just before. Rows with
    fewer contacts than others are padded with their start.
    """
    times = solution.times
    even = np.linspace(times[:-1], times[1:], segments + 1, axis=1)
    contact_times = np.setdiff1d([contact.time for contact in solution.contacts], times)
    interval = np.searchsorted(times[1:-1], contact_times)
    index_in_interval = np.arange(len(contact_times)) - np.searchsorted(interval, interval)
    most_contacts = index_in_interval.max(initial=-1) + 1

    extra = np.tile(times[:-1, None, None], (1, most_contacts, 2))
    offsets = np.outer(np.diff(times)[interval], [JUMP_OFFSET, 0])
    extra[interval, index_in_interval] = contact_times[:, None] - offsets
    extra = np.clip(extra.reshape(len(even), -1), even[:, :1], even[:, -1:])
    return np.sort(np.hstack([even, extra]), axis=1)


def _truncate_at_blow_up(solution: Solution) -> Solution:
    """Return the solution up to the last sample before a state is not finite, or its first one."""
    is_finite = np.isfinite(solution.states).all(axis=1)
    samples = max(int(np.argmin(np.append(is_finite, False))), 1)
    return replace(
        solution,
        times=solution.times[:samples],
        controls=solution.controls[: samples - 1],
        states=solution.states[:samples],
        costates=solution.costates[:samples],
    )


def _interval_ends(samples: Array) -> Array:
    """Return the values (K, 2, ...) at each interval's two ends, from samples (K+1, ...)."""
    return np.stack([samples[:-1], samples[1:]], axis=1)
