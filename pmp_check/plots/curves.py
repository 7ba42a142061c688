"""The points to draw: signals on each interval, from its start to its end."""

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
POINTS = 400
# The side of a jump is read this share of an interval from it: beyond rounding, and never seen.
BESIDE = 1e-8


class Curves(NamedTuple):
    """Signals over time: `t` is (K, points) and `values` (K, points, signals).

    Each row runs from one sampling time to the next, both included, so a jump is drawn upright.
    Where the curves are not `known`, only the samples may be shown.
    """

    t: Array
    values: Array
    known: bool = True

    def picked(self, signals: list[int]) -> "Curves":
        return self._replace(values=self.values[..., signals])

    def at_samples(self) -> "Curves":
        """Only the two ends of each row."""
        return Curves(self.t[:, [0, -1]], self.values[:, [0, -1]], known=False)


def staircase(times: Array, held: Array) -> Curves:
    """Values (K, m) that are each held for an interval."""
    return Curves(_ends(times), np.stack([held, held], axis=1))


def state_curves(solution: Solution) -> Curves:
    return _curves(solution, costates=False)


def costate_curves(solution: Solution) -> Curves:
    return _curves(solution, costates=True)


def judged(report: Report) -> Solution:
    """The candidate of a report. Its costates are zero where the report has none."""
    costates = np.zeros_like(report.states) if report.costates is None else report.costates
    arrays = report.times, report.controls, report.states, costates
    more = {"p0": report.p0 or 0.0, "contacts": report.contacts}
    return Solution.of(report.problem, *arrays, report.cost or 0, "candidate", **more)


def just_inside(t: Array) -> Array:
    """The times (K, points) of curves, with the ends of each row moved into its interval."""
    margin = BESIDE * (t[:, -1:] - t[:, :1])
    return np.clip(t, t[:, :1] + margin, t[:, -1:] - margin)


def _curves(solution: Solution, costates: bool) -> Curves:
    times = solution.times
    samples = solution.costates if costates else solution.states
    pieces = math.ceil(POINTS / len(solution.controls))
    if pieces > 1 and solution.problem is not None:
        t = _instants(solution, pieces)
        values = np.full((*t.shape, samples.shape[1]), np.nan)
        values[:, [0, -1]] = _ends(samples)
        part = _before_blow_up(solution)
        reached = len(part.controls)
        # A costate may jump at the sampling time that ends a row, and the samples are after that.
        inner = np.s_[:reached, 1:] if costates else np.s_[:reached, 1:-1]
        with contextlib.suppress(SolveError):
            if reached:
                between = part.costate_at if costates else part.state_at
                t[inner] = just_inside(t)[inner]
                values[inner] = between(t[inner])
                return Curves(t, values)
    return Curves(_ends(times), _ends(samples), known=pieces == 1)


def _instants(solution: Solution, pieces: int) -> Array:
    """(K, points): even steps across each interval, and both sides of each contact inside it.

    Rows with fewer contacts than others are filled up with their start.
    """
    times = solution.times
    even = np.linspace(times[:-1], times[1:], pieces + 1, axis=1)
    contacts = np.setdiff1d([contact.time for contact in solution.contacts], times)
    interval = np.searchsorted(times[1:-1], contacts)
    slot = np.arange(len(contacts)) - np.searchsorted(interval, interval)
    more = np.tile(times[:-1, None, None], (1, slot.max(initial=-1) + 1, 2))
    more[interval, slot] = contacts[:, None] - np.outer(np.diff(times)[interval], [BESIDE, 0])
    more = np.clip(more.reshape(len(even), -1), even[:, :1], even[:, -1:])
    return np.sort(np.hstack([even, more]), axis=1)


def _before_blow_up(solution: Solution) -> Solution:
    finite = np.isfinite(solution.states).all(axis=1)
    count = max(int(np.argmin(np.append(finite, False))), 1)
    kept = {name: getattr(solution, name)[:count] for name in ("times", "states", "costates")}
    return replace(solution, controls=solution.controls[: count - 1], **kept)


def _ends(samples: Array) -> Array:
    """(K+1, ...) -> (K, 2, ...)."""
    return np.stack([samples[:-1], samples[1:]], axis=1)
