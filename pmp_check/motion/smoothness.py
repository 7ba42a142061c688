"""Theorem 1 is about C¹ functions. Find where the trajectory meets a kink or a jump."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.model import graph
from transcribe.numerics import Array
from transcribe.numerics.batch import Batched

from .flow import BRIEFEST
from .pointwise import finite
from .trajectory import Trajectory

# Values and slopes are compared this many units to either side of a switch.
ASIDE = 1e-6
# They are continuous there if they differ by less than this share of their size on the trajectory.
JUMP = 1e-3
BISECTIONS = 40
# The trajectory is searched for switches in at least this many pieces.
SEGMENTS = 500


class _Stretch(NamedTuple):
    """A function of `inputs`, of which t is the first, along segments from `first` to `last`."""

    label: str
    value: ca.SX
    inputs: ca.SX
    first: Array
    last: Array
    step: Array

    def switches(self) -> Iterator[tuple[str, Batched]]:
        for name, argument in graph.switches(self.value, roots=True):
            if ca.depends_on(argument, self.inputs[1:]):
                yield name, Batched([self.inputs], [argument])

    def near(self, argument: Batched, points: Array) -> Array:
        before, at, after = (argument(points + s)[0][:, 0] for s in (-self.step, 0, self.step))
        return np.abs(at) <= np.abs(before - at) + np.abs(after - at)


def kink_met(trajectory: Trajectory) -> str | None:
    """Where the trajectory meets a point at which a value or a slope jumps, in words."""
    for stretch in _stretches(trajectory):
        label, value, inputs, first, last, step = stretch
        slopes = Batched([inputs], [ca.vertcat(value, ca.gradient(value, inputs) * step / ASIDE)])
        size = np.abs(finite(slopes(np.vstack([first, last, first + 0.1 * step / ASIDE]))[0]))
        size = np.append(size[:, 1:].max(), size[:, 1:].max(axis=0))
        for name, argument in stretch.switches():
            for points in (first, last, _crossings(argument, first, last)):
                jumps = np.abs(slopes(points + 2 * step)[0] - slopes(points - 2 * step)[0])
                broken = stretch.near(argument, points) & ~(jumps <= JUMP * size).all(axis=1)
                if broken.any():
                    return f"{name} in {label}, at t = {points[broken, 0].min():.6g}"
    return _brief_pulse(trajectory)


def rests_on_switch(trajectory: Trajectory) -> bool:
    """Whether the trajectory stays on a switch for a while, where a second derivative may jump."""
    return any(
        (stretch.near(argument, stretch.first) & stretch.near(argument, stretch.last)).any()
        for stretch in _stretches(trajectory)
        for _, argument in stretch.switches()
    )


def _stretches(trajectory: Trajectory) -> Iterator[_Stretch]:
    """Each function that has switches, with the points at which the trajectory evaluates it."""
    model, n = trajectory.model, trajectory.model.n
    equations, symbols, unit = model.equations, model.pointwise.symbols, trajectory.state_unit[:n]
    ends = ca.vertcat(symbols.t, ca.SX.sym("start", n), symbols.q)
    at_ends = np.concatenate([trajectory.times[-1:], *trajectory.x[[0, -1], :n]])[None]
    general = equations.boundary.general(ends[1:], equations.parameters)
    for label, value in (
        ("the terminal cost", symbols.phi),
        ("the boundary condition", ca.sum1(general)),
    ):
        if graph.switches(value, roots=True):
            yield _Stretch(label, value, ends, at_ends, at_ends, _step(unit, unit))
    if graph.switches(model.pointwise.rate, roots=True):
        inputs, segments = ca.vertcat(symbols.t, symbols.q, symbols.u), _segments(trajectory)
        for label, value in equations.labelled(symbols):
            yield _Stretch(label, value, inputs, *segments, _step(unit, trajectory.control_unit))


def _step(*units: Array) -> Array:
    unit = np.concatenate([[0], *units])
    return ASIDE * unit * np.cos(np.arange(len(unit)))


def _segments(trajectory: Trajectory) -> tuple[Array, Array]:
    """(t, q, u) at both ends of short pieces of the true trajectory."""
    n, points = trajectory.model.n, []
    for share in np.linspace(0, 1, 2 + SEGMENTS // len(trajectory.u)):
        q = trajectory.x[:-1, :n] + trajectory.flow.partway(trajectory.z, share)[:, :n]
        points.append(
            np.column_stack([trajectory.times[:-1] + share * trajectory.lengths, q, trajectory.u])
        )
    return np.vstack(points[:-1]), np.vstack(points[1:])


def _brief_pulse(trajectory: Trajectory) -> str | None:
    """Two switches in time, inside an interval, that are too close for the integrator to see."""
    pointwise, times, roots = trajectory.model.pointwise, trajectory.times, [np.empty(0)]
    for _, argument in graph.switches(pointwise.rate):
        if not ca.depends_on(argument, pointwise.z):
            t = np.linspace(0, times[-1], round(1 / BRIEFEST))[:, None]
            found = _crossings(Batched([pointwise.t], [argument]), t[:-1], t[1:])
            roots.append(found[found != t[:-1]])
    ordered = np.sort(np.concatenate(roots))
    gaps = np.diff(ordered) / times[-1]
    brief = (gaps > 1e-13) & (gaps < BRIEFEST) & (np.diff(np.searchsorted(times, ordered)) == 0)
    return (
        f"a pulse too brief to integrate, at t = {ordered[:-1][brief][0]:.6g}"
        if brief.any()
        else None
    )


def _crossings(argument: Batched, first: Array, last: Array) -> Array:
    """On each segment the point at which `argument` changes sign, or else its start."""
    sign = np.sign(argument(first)[0])
    crosses = (sign * argument(last)[0] < 0)[:, 0]
    low, high, result = first[crosses], last[crosses], first.copy()
    for _ in range(BISECTIONS if crosses.any() else 0):
        middle = (low + high) / 2
        same = np.sign(argument(middle)[0]) == sign[crosses]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    result[crosses] = low
    return result
