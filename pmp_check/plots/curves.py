"""The points to draw: signals on each interval, from its start to its end."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.errors import SolveError
from transcribe.model.problem import equations
from transcribe.numerics import Array
from transcribe.numerics.batch import Batched
from transcribe.solution import Solution

from ..report import Report

# Points along the horizon, about one for each pixel of a panel. Each costs an integration.
POINTS = 400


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
    return Solution.of(report.problem, *arrays, report.cost or 0, "candidate", p0=report.p0 or 0.0)


def pointwise_gradient(report: Report, states: Curves, costates: Curves) -> Curves:
    """∂H/∂u(t, q(t), p(t), p0, u(kT)), where H = <p, f> + p0 f0."""
    if states.t.shape != costates.t.shape:  # One of them could not be integrated.
        states, costates = (
            Curves(c.t[:, [0, -1]], c.values[:, [0, -1]], False) for c in (states, costates)
        )
    t, q, u, f, f0, _ = equations(report.problem).symbols()
    p = ca.SX.sym("p", q.numel())
    gradient = Batched([t, q, p, u], [ca.gradient(ca.dot(p, f) + report.p0 * f0, u)])
    held = np.repeat(report.controls, states.t.shape[1], axis=0)
    along = [values.reshape(len(held), -1) for values in (states.t, states.values, costates.values)]
    return states._replace(values=gradient(*along, held)[0].reshape(*states.t.shape, -1))


def _curves(solution: Solution, costates: bool) -> Curves:
    times, samples = solution.times, solution.costates if costates else solution.states
    pieces = -(-POINTS // len(solution.controls))
    if pieces > 1 and solution.problem is not None:
        t = np.linspace(times[:-1], times[1:], pieces + 1, axis=1)
        values = np.full((*t.shape, samples.shape[1]), np.nan)
        values[:, [0, -1]] = _ends(samples)
        part = _before_blow_up(solution)
        reached = len(part.controls)
        with contextlib.suppress(SolveError):
            if reached:
                between = part.costate_at if costates else part.state_at
                values[:reached, 1:-1] = between(t[:reached, 1:-1])
                return Curves(t, values)
    return Curves(_ends(times), _ends(samples), known=pieces == 1)


def _before_blow_up(solution: Solution) -> Solution:
    finite = np.isfinite(solution.states).all(axis=1)
    count = max(int(np.argmin(np.append(finite, False))), 1)
    kept = {name: getattr(solution, name)[:count] for name in ("times", "states", "costates")}
    return replace(solution, controls=solution.controls[: count - 1], **kept)


def _ends(samples: Array) -> Array:
    """(K+1, ...) -> (K, 2, ...)."""
    return np.stack([samples[:-1], samples[1:]], axis=1)
