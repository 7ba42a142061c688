"""Theorem 1 is about C¹ functions. Find where a problem is not, and whether the trajectory goes there."""

import casadi as ca
import numpy as np

from transcribe.model import graph
from transcribe.numerics import Array
from transcribe.numerics.batch import Batched

from .pointwise import finite
from .trajectory import Trajectory

# Values and slopes are compared this many units to either side of a switch.
ASIDE = 1e-6
# They are continuous there if they differ by less than this share of their size on the trajectory.
JUMP = 1e-3
BISECTIONS = 40


def kink_met(trajectory: Trajectory) -> str | None:
    """Where the trajectory meets a point at which a value or a slope jumps, in words."""
    model, times, n = trajectory.model, trajectory.times, trajectory.model.n
    equations, symbols = model.equations, model.pointwise.symbols
    q, u, state_unit = trajectory.x[:, :n], trajectory.u, trajectory.state_unit[:n]
    first = np.column_stack([times[:-1], q[:-1], u])
    last = np.column_stack([times[1:], q[1:], u])
    inputs, unit = (
        ca.vertcat(symbols.t, symbols.q, symbols.u),
        np.concatenate([[0], state_unit, trajectory.control_unit]),
    )
    for label, value in equations.labelled(symbols):
        if found := _jump(value, inputs, first, last, unit):
            return f"{found[0]} in {label}, on interval {found[1]} (t = {times[found[1]]:.6g})"
    start = ca.SX.sym("start", n)
    inputs, unit = (
        ca.vertcat(symbols.t, start, symbols.q),
        np.concatenate([[0], state_unit, state_unit]),
    )
    ends = np.concatenate([times[-1:], q[0], q[-1]])[None]
    general = equations.boundary.general(inputs[1:], equations.parameters)
    for value in (symbols.phi, *general.nonzeros()):
        if found := _jump(value, inputs, ends, ends, unit):
            return f"{found[0]} in the terminal cost or the boundary condition"
    return None


def _jump(
    value: ca.SX, inputs: ca.SX, first: Array, last: Array, unit: Array
) -> tuple[str, int] | None:
    """The first switch at which `value` is not C¹, on a segment from `first` to `last`."""
    switches = [
        s for s in graph.switches(value, roots=True) if ca.depends_on(s.argument, inputs[1:])
    ]
    if not switches:
        return None
    slopes = Batched([inputs], [ca.vertcat(value, ca.gradient(value, inputs) * unit)])
    step = ASIDE * unit * np.cos(np.arange(len(unit)))
    around = np.vstack([first, last, first + 0.1 * step / ASIDE])
    size = np.abs(finite(slopes(around)[0]))
    size = np.append(size[:, 1:].max(), size[:, 1:].max(axis=0))
    for switch in switches:
        argument = Batched([inputs], [switch.argument])
        crossing = _crossings(argument, first, last)
        for points in (first, last, crossing):
            before, at, after = (argument(points + s)[0][:, 0] for s in (-step, 0, step))
            near = np.abs(at) <= np.abs(before - at) + np.abs(after - at)
            jumps = np.abs(slopes(points + 2 * step)[0] - slopes(points - 2 * step)[0])
            broken = near & ~(jumps <= JUMP * size).all(axis=1)
            if broken.any():
                return switch.name, int(np.argmax(broken))
    return None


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
