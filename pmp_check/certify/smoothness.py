"""Theorem 1 is about functions that are C¹ in state and control. Find where they are not.

A kink that the trajectory crosses does no harm: the motion over an interval is C¹ all the same.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.batched import Batched
from transcribe.integration.integrator import find_sign_changes, sample_locations
from transcribe.model import graph
from transcribe.numerics import Array, finite_or_zero

from .trajectory import CandidateTrajectory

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
    integrated: bool

    def switches(self) -> Iterator[tuple[str, Batched]]:
        for name, argument in graph.kinks_on(self.value, self.inputs[1:], roots=True):
            yield name, Batched([self.inputs], [argument])

    def near(self, argument: Batched, points: Array) -> Array:
        before, at, after = (argument(points + s)[0][:, 0] for s in (-self.step, 0, self.step))
        return np.abs(at) <= np.abs(before - at) + np.abs(after - at)

    def resting(self, argument: Batched) -> Array:
        """The points from which the trajectory stays on a switch for a while."""
        near = self.near(argument, self.points)
        if self.integrated:
            apart = np.diff(self.points[:, 0]) > ASIDE * self.points[-1, 0] / len(self.points)
            near = np.append(near[1:] & near[:-1] & apart, False)
        return near


def find_kink(trajectory: CandidateTrajectory, tolerance: float) -> str | None:
    """Where the trajectory rests on a kink or meets a jump, in words."""
    for function in _switching(trajectory, tolerance):
        label, value, inputs, along, step, integrated = function
        slopes = Batched([inputs], [ca.vertcat(value, ca.gradient(value, inputs) * step / ASIDE)])
        size = np.abs(finite_or_zero(slopes(np.vstack([along, along + 0.1 * step / ASIDE]))[0]))
        size = np.append(max(size[:, 1:].max(), ASIDE * size[:, 0].max()), size[:, 1:].max(axis=0))
        for name, argument in function.switches():
            points = np.vstack([along, _crossed(trajectory, argument)]) if integrated else along
            changes = np.abs(slopes(points + 2 * step)[0] - slopes(points - 2 * step)[0])
            broken = function.near(argument, points)[:, None] & ~(changes <= JUMP * size)
            rests = np.zeros(len(points), dtype=bool)
            rests[: len(along)] = function.resting(argument)
            for where, words in ((broken[:, 0], "meets a jump"), (rests, "rests on a kink")):
                if (where := where & broken.any(axis=1)).any():
                    time = points[where, 0].min()
                    return f"the trajectory {words}: {name} in {label}, at t = {time:.6g}"
    return None


def find_free_time_kink(trajectory: CandidateTrajectory, tolerance: float) -> str | None:
    """Where a free time lies on an instant at which the cost has a kink in that time, in words."""
    model, times, grid = trajectory.model, trajectory.times, trajectory.model.equations.grid
    ode, end = model.ode, times[-1]
    if grid.counts_intervals and abs(trajectory.lengths[-1] - grid.period) <= tolerance * end:
        functions = ode.functions
        if model.functions.sample_cost or ca.depends_on(
            functions.rhs_expression, functions.z[model.memory_slice]
        ):
            return f"the final time {end:.8g} is a sampling time, at which a new sample would act"
    moving = np.arange(len(times)) > 0 if grid.free_sampling else np.zeros(len(times), dtype=bool)
    moving[-1] = grid.free
    z = np.vstack([trajectory.z[:1], trajectory.z])  # Of the interval that ends at each time.
    z[:, : model.n] = trajectory.x[:, : model.n]
    before, after = (ode.rhs(z, ode.timing_at(times + s * ASIDE * end)) for s in (-1, 1))
    size = np.abs(finite_or_zero(np.vstack([before, after]))).max(axis=0)
    jumps = moving & (np.abs(after - before) > JUMP * size).any(axis=1)
    if jumps.any():
        return f"the free time {times[jumps][0]:.8g} lies on a jump of the dynamics or the cost"
    return None


def rests_on_switch(trajectory: CandidateTrajectory, tolerance: float) -> bool:
    """Whether the trajectory stays on a switch for a while, where a second derivative may jump."""
    return any(
        function.resting(argument).any()
        for function in _switching(trajectory, tolerance)
        for _, argument in function.switches()
    )


def has_grazing_contact(
    trajectory: CandidateTrajectory, tolerance: float, variation: Array | None = None
) -> bool:
    """Whether the path touches a constraint with no slope, other than on a peak or along an arc.

    The curvature that such a contact adds is not known. But it adds none to a `variation` (K, nz)
    of about a unit that leaves its slope at zero, and is then not counted.
    """
    points, constraints = trajectory.staged.points, trajectory.model.constraints
    if not points or not constraints.path_size:
        return False
    at_points = trajectory.evaluation.at_points
    on_path = points.constraint < constraints.path_size
    touched = trajectory.point_distances[:, 0] <= tolerance
    # An arc touches at both fixed instants inside an interval, and takes in that one's ends.
    inside = np.zeros((len(trajectory.u) + 2, len(constraints)))
    fixed = touched & points.is_interior & ~points.tracks
    np.add.at(inside, (points.stage[fixed] + 1, points.constraint[fixed]), 1)
    beside = points.stage + 1 - (points.fraction == 0) + (points.fraction == 1)
    on_arc = np.maximum(*inside[[points.stage + 1, beside], points.constraint]) >= 2
    chosen = on_path & touched & ~(points.is_constant | at_points.at_maximum | on_arc)
    chosen[on_path] &= constraints.may_peak_inside[points.constraint[on_path]]
    if not chosen.any():
        return False
    sizes = trajectory.evaluation.constraint_nominals(trajectory.scales.z_nominal)[
        points.constraint[chosen]
    ]
    level = np.sqrt(tolerance) * sizes / trajectory.times[-1]
    rates, normals = at_points.rates_and_gradients(chosen)
    grazing = np.abs(rates) <= level
    if variation is not None:
        tilts = np.einsum("pj,pj->p", normals, variation[points.stage[chosen]])
        grazing &= ~(np.abs(tilts) <= level)
    return bool(grazing.any())


def _switching(trajectory: CandidateTrajectory, tolerance: float) -> Iterator[Switching]:
    yield from _at_the_ends(trajectory)
    model, functions = trajectory.model, trajectory.model.ode.functions
    equations, inputs = model.equations, ca.vertcat(functions.t, functions.z)
    step = _step(trajectory.scales.z_nominal)

    def rough(parts: list[tuple[str, ca.SX]]) -> list[tuple[str, ca.SX]]:
        """Those with a switch, at the problem's own parameters."""
        if graph.is_plain(ca.vertcat(*(value for _, value in parts)), roots=True):
            return []
        numbers = ca.SX(ca.DM(equations.parameters))
        parts = [(label, ca.substitute(value, functions.p, numbers)) for label, value in parts]
        return [part for part in parts if graph.kinks_on(part[1], functions.z, roots=True)]

    symbols = model.functions.symbols
    for label, value in rough(equations.labelled(symbols)):
        points = np.column_stack(
            trajectory.dense_flow.points_at(*sample_locations(trajectory.dense_flow, PLACES))
        )
        yield Switching(label, value, inputs, points, step, True)
    for label, value in rough([("the cost at the samples", symbols.sample_cost)]):
        points = np.column_stack([trajectory.times[:-1], trajectory.z])
        yield Switching(label, value, inputs, points, step, False)
    # A constraint matters only where it is touched.
    touched = trajectory.point_distances.min(axis=1) <= tolerance
    if trajectory.staged.points:  # A probe that follows a kink across the interval is smooth.
        touched &= trajectory.evaluation.at_points.kink_multipliers == 0
    constraints, component = equations.constraints(symbols), trajectory.staged.points.constraint
    for j in np.unique(component[touched & (component < len(constraints))]):
        for label, value in rough([constraints[j]]):
            at_points, chosen = trajectory.evaluation.at_points, touched & (component == j)
            points = np.column_stack([at_points.times, at_points.z])[chosen]
            yield Switching(label, value, inputs, points, step, False)


def _at_the_ends(trajectory: CandidateTrajectory) -> Iterator[Switching]:
    equations, n = trajectory.model.equations, trajectory.model.n
    t, start, end = ca.SX.sym("t"), ca.SX.sym("start", n), ca.SX.sym("end", n)
    inputs, step = ca.vertcat(t, start, end), _step(np.tile(trajectory.state_nominal[:n], 2))
    points = np.concatenate([trajectory.times[-1:], *trajectory.x[[0, -1], :n]])[None]
    g = equations.boundary.general(inputs[1:], equations.parameters)
    functions = {
        "the terminal cost": equations.terminal_cost(t, end, equations.parameters),
        "the boundary condition": ca.sum1(g),
    }
    for label, value in functions.items():
        if not graph.is_plain(value, roots=True):
            yield Switching(label, value, inputs, points, step, False)


def _step(unit: Array) -> Array:
    return ASIDE * np.append(0, unit) * np.cos(np.arange(1 + len(unit)))


def _crossed(trajectory: CandidateTrajectory, argument: Batched) -> Array:
    """The inputs at which `argument` changes sign inside an interval."""
    dense = trajectory.dense_flow
    places, _, _ = find_sign_changes(
        dense, lambda t, z: argument(np.column_stack([t, z]))[0], sample_locations(dense, PLACES)
    )
    return np.column_stack(dense.points_at(*places))
