"""Theorem 1 is about functions that are C¹ in state and control. Find where they are not."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.integration.crossings import crossings, sampled
from transcribe.model import graph
from transcribe.numerics import Array, finite
from transcribe.numerics.batch import Batched

from .trajectory import Trajectory

# Values and slopes are compared this many units to either side of a switch.
ASIDE = 1e-6
# They are continuous there if they differ by less than this share of their size on the trajectory.
JUMP = 1e-3
# The trajectory is searched for switches at no fewer places than this.
PLACES = 500


class Switching(NamedTuple):
    """A function that has switches, of `inputs` whose first is t, and the `points` at which the
    trajectory evaluates it, in order. `step` is a small change of all inputs but t."""

    label: str
    value: ca.SX
    inputs: ca.SX
    points: Array
    step: Array
    along_path: bool

    def switches(self) -> Iterator[tuple[str, Batched]]:
        for name, argument in graph.switches(self.value, roots=True):
            if ca.depends_on(argument, self.inputs[1:]):
                yield name, Batched([self.inputs], [argument])

    def near(self, argument: Batched, points: Array) -> Array:
        before, at, after = (argument(points + s)[0][:, 0] for s in (-self.step, 0, self.step))
        return np.abs(at) <= np.abs(before - at) + np.abs(after - at)


def kink_met(trajectory: Trajectory) -> str | None:
    """Where the trajectory meets a point at which a value or a slope jumps, in words."""
    for function in _switching(trajectory):
        label, value, inputs, along, step, along_path = function
        slopes = Batched([inputs], [ca.vertcat(value, ca.gradient(value, inputs) * step / ASIDE)])
        size = np.abs(finite(slopes(np.vstack([along, along + 0.1 * step / ASIDE]))[0]))
        size = np.append(size[:, 1:].max(), size[:, 1:].max(axis=0))
        for name, argument in function.switches():
            points = np.vstack([along, _crossed(trajectory, argument)]) if along_path else along
            jumps = np.abs(slopes(points + 2 * step)[0] - slopes(points - 2 * step)[0])
            broken = function.near(argument, points) & ~(jumps <= JUMP * size).all(axis=1)
            if broken.any():
                return f"{name} in {label}, at t = {points[broken, 0].min():.6g}"
    return None


def rests_on_switch(trajectory: Trajectory) -> bool:
    """Whether the trajectory stays on a switch for a while, where a second derivative may jump."""
    for function in _switching(trajectory):
        for _, argument in function.switches():
            near = function.near(argument, function.points)
            if function.along_path:
                near = near[1:] & near[:-1] & (np.diff(function.points[:, 0]) > 0)
            if near.any():
                return True
    return False


def _switching(trajectory: Trajectory) -> Iterator[Switching]:
    plant, n = trajectory.plant, trajectory.plant.n
    equations, unit = plant.equations, trajectory.state_unit[:n]
    symbols = equations.symbols()
    ends = ca.vertcat(symbols.t, ca.SX.sym("start", n), symbols.q)
    at_ends = np.concatenate([trajectory.times[-1:], *trajectory.x[[0, -1], :n]])[None]
    general = ca.sum1(equations.boundary.general(ends[1:], equations.parameters))
    for label, value in (("the terminal cost", symbols.phi), ("the boundary condition", general)):
        if graph.switches(value, roots=True):
            yield Switching(label, value, ends, at_ends, _step(unit, unit), False)
    if graph.switches(ca.vertcat(symbols.f, symbols.f0), roots=True):
        inputs, step = (
            ca.vertcat(symbols.t, symbols.q, symbols.u),
            _step(unit, trajectory.control_unit),
        )
        points = _inputs(
            trajectory, *trajectory.dense.points_at(*sampled(trajectory.dense, PLACES))
        )
        for label, value in equations.labelled(symbols):
            if graph.switches(value, roots=True):
                yield Switching(label, value, inputs, points, step, True)


def _step(*units: Array) -> Array:
    unit = np.concatenate([[0], *units])
    return ASIDE * unit * np.cos(np.arange(len(unit)))


def _inputs(trajectory: Trajectory, t: Array, z: Array) -> Array:
    """(t, q, u)."""
    return np.column_stack([t, z[:, : trajectory.plant.n], z[:, trajectory.plant.nx :]])


def _crossed(trajectory: Trajectory, argument: Batched) -> Array:
    """The inputs at which `argument` changes sign inside an interval."""
    dense = trajectory.dense
    places, _, _ = crossings(
        dense, lambda t, z: argument(_inputs(trajectory, t, z))[0], sampled(dense, PLACES)
    )
    return _inputs(trajectory, *dense.points_at(*places))
