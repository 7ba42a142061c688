"""Find where the problem's functions are not C¹ along a trajectory, as the maximum principle needs.

A kink that the trajectory only crosses does no harm, because the flow over an interval is still C¹.
A kink on which it rests does harm. So does any jump that it meets, unless time alone sets it off.

Both are found by differences, and not by the form of an expression: max(x, 0)² is C¹, and atan(1/x)
jumps. Over a shorter step, a continuous function changes less, and one that jumps does not.

The expression only says where to look, and what to call the finding. A switch is an operation that
is not known to be smooth where its argument is zero (see `transcribe.model.graph`). It has nothing
to do with the switching function ∂H/∂u. z is the state and the held control.
"""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from transcribe.batched import Batched
from transcribe.integration.integrator import sample_locations
from transcribe.model import graph
from transcribe.numerics import Array, finite_or_zero

from .trajectory import ROUNDING, CandidateTrajectory

# The step of the differences, as a fraction of each size. A point this near a switch is on it.
SWITCH_OFFSET = 1e-6
# A change is a jump if it is over half of that across a step this many times as long,
LONG_STEP_RATIO = 32
# and over this fraction of the function's magnitude, which no rounding explains.
MIN_JUMP = 1e-9
# A jump that is crossed shifts the extremal by about its height over the function's change across a
# size. Up to this many tolerances, as where pieces with rounded constants join, that is harmless.
HARMLESS_JUMP = 100.0
# A state that is tangent to a switch is on it for a moment. It rests only if it is still there
# for this fraction of its interval.
MIN_REST = 0.02
# The trajectory is read at no fewer locations than this, however coarse its mesh.
MIN_SEARCH_LOCATIONS = 200

NO_ROLES = np.empty((3, 0), dtype=bool)


class Suspects:
    """Functions that have switches, and the points at which the trajectory reads them.

    Args:
        parts: a (name in a message, expression) for each function.
        inputs: the column of their symbols, of which the first is t.
        points: (points, inputs), the values that the trajectory gives the inputs.
        sizes: (points, inputs), the inputs' sizes there, or 0 for one that is not varied.
        stage: (points,), their intervals, if they follow the trajectory in order of time. It then
            stays on a switch only where two in a row are on it. Otherwise one is enough.
        roles: with `stage`, masks (3, inputs) of the present and the remembered controls, and of
            the states that are free at the start and at the end.
    """

    def __init__(
        self,
        parts: list[tuple[str, ca.SX]],
        inputs: ca.SX,
        points: Array,
        sizes: Array,
        stage: Array | None = None,
        roles: Array = NO_ROLES,
    ) -> None:
        self._roles = roles
        self.parts, self.inputs, self.points, self.stage = parts, inputs, points, stage
        # The factors all differ, so the step also crosses a switch such as |a - b|.
        self.steps = SWITCH_OFFSET * sizes * np.cos(np.arange(inputs.numel()))
        self._values = ca.vertcat(*(value for _, value in parts))
        self._varied = inputs[np.flatnonzero(sizes.any(axis=0)).tolist()]
        switches = graph.find_kinks(self._values, self._varied, singular=True)
        self._arguments = [switch.argument for switch in switches]

    def _read(self, arguments: list[ca.SX], points: Array, steps: Array) -> tuple[Array, Array]:
        """Return two arrays (points, arguments): their values, and their changes over a step.

        A point is on a switch if the magnitude of the first is at most the second.
        """
        function = Batched([self.inputs], [ca.vertcat(*arguments)])
        before, at, after = (function(points + side * steps)[0] for side in (-1, 0, 1))
        return at, np.fmax(np.abs(before - at), np.abs(after - at))

    @cached_property
    def on_switch(self) -> tuple[Array, Array, Array]:
        """Masks (points,): where the trajectory is on some switch, grazes it, and rests on it.

        A graze is a passing stay on a switch that reads no control. The flow is C¹ there, but not
        C². One at a fixed end, as when a body leaves the ground, does not count at all.
        """
        none = np.zeros(len(self.points), dtype=bool)
        if not self._arguments:
            return none, none, none
        values, reach = self._read(self._arguments, self.points, self.steps)
        is_on = np.abs(values) <= reach
        on_any = is_on.sum(axis=1) > 0
        if self.stage is None:
            return on_any, none, on_any
        t = self.points[:, :1]
        gaps = np.diff(t, axis=0, append=t[-1:])
        is_later = gaps > SWITCH_OFFSET * t[-1] / len(t)
        stays = is_on & np.roll(is_on, -1, axis=0) & is_later

        # An argument is still if, at its rate to either side, it would stay on for an interval.
        firsts = np.flatnonzero(np.diff(self.stage, prepend=-1))
        interval = (np.maximum.reduceat(t, firsts) - t[firsts])[self.stage]
        changes = np.abs(np.diff(values, axis=0, append=values[-1:]))
        is_slow = (changes <= reach * gaps / interval) | ~is_later
        first, last = _find_runs(is_on & is_slow & np.roll(is_slow, 1, axis=0))
        rests = t[last, 0] - t[first, 0] >= MIN_REST * interval
        reads = graph.incidence(ca.vertcat(*self._arguments), self.inputs)
        is_held, is_free_at_start, is_free_at_end = self._roles @ reads.T
        rests |= is_held
        first, last = _find_runs(is_on)
        grazes = stays & ((first > 0) | is_free_at_start) & ((last < len(t) - 1) | is_free_at_end)
        return on_any, grazes.any(axis=1), (stays & rests).any(axis=1)

    @cached_property
    def _value_and_slope(self) -> Batched:
        """The function from a point and a direction to the values, and their slopes along it."""
        direction = ca.SX.sym("direction", self.inputs.numel())
        slopes = ca.jtimes(self._values, self.inputs, direction)
        return Batched([self.inputs, direction], [self._values, slopes])

    @cached_property
    def _breaks(self) -> Array:
        """(2, points, parts): where a function's value jumps, and where its slope does."""
        is_on, _, _ = self.on_switch
        breaks = np.zeros((2, len(self.points), self._values.numel()), dtype=bool)
        if not is_on.any():
            return breaks
        points, steps = self.points[is_on], self.steps[is_on]
        at = np.array(self._value_and_slope(points, steps))

        def change_over(length: float) -> Array:
            """Return the larger change to either side. One outside the domain does not count."""
            sides = (
                self._value_and_slope(points + side * steps, steps) for side in (-length, length)
            )
            return np.fmax(*(np.abs(np.array(side) - at) for side in sides))

        continuous = change_over(2 * LONG_STEP_RATIO) / 2 + MIN_JUMP * np.abs(at)
        breaks[:, is_on] = change_over(2) > continuous
        return breaks

    @property
    def is_twice_smooth(self) -> bool:
        """Whether the trajectory stays on no switch, and crosses no kink just at a sampling time.

        Either makes the curvature depend on the side to which the trajectory is varied.
        """
        (_, grazes, rests), (_, kinks) = self.on_switch, self._breaks
        ends_interval = np.flatnonzero(np.diff([] if self.stage is None else self.stage))
        return not (grazes.any() or rests.any() or kinks[ends_interval].any())

    def find_break(self) -> str | None:
        """Return a clause that says where a point on a switch is on a jump or rests on a kink."""
        (_, _, rests), (jumps, kinks) = self.on_switch, self._breaks
        for words, found in (("meets a jump", jumps), ("rests on a kink", kinks & rests[:, None])):
            for point, part in np.argwhere(found)[:1]:
                return self._describe(words, part, self.points[point], self.steps[point])
        return None

    def find_crossed_jump(self, tolerance: float) -> str | None:
        """Return a clause that says where a function jumps on the way from one point to the next.

        Each way is taken with the time frozen. Where the change of a function contradicts its
        slopes, the way is halved. For a continuous function the contradiction soon vanishes. One
        that is still there on a way as short as rounding is a jump.
        """
        if self.stage is None or not self._arguments:
            return None
        origin = np.flatnonzero(np.diff(self.stage) == 0)
        start, way = self.points[origin], np.diff(self.points, axis=0)[origin]
        frozen = start[:, 0] + way[:, 0] / 2
        _, slopes = self._value_and_slope(start, self.steps[origin] / SWITCH_OFFSET)
        threshold = HARMLESS_JUMP * tolerance * np.quantile(finite_or_zero(np.abs(slopes)), 0.9, 0)
        while len(origin):
            ends = [np.column_stack([frozen, end[:, 1:]]) for end in (start, start + way)]
            (first, first_slope), (last, last_slope) = (
                self._value_and_slope(end, ends[1] - ends[0]) for end in ends
            )
            contradiction = np.abs(last - first - (first_slope + last_slope) / 2)
            is_open = contradiction > threshold + MIN_JUMP * np.abs(first)
            shortest = SWITCH_OFFSET * np.abs(self.steps[origin]) + 4 * ROUNDING * np.abs(start)
            is_short = (np.abs(way) <= shortest)[:, 1:].all(axis=1, keepdims=True)
            # A kink contradicts its slopes too, but by less than the steeper of them.
            is_jump = is_open & (contradiction > np.fmax(np.abs(first_slope), np.abs(last_slope)))
            for i, part in np.argwhere(is_jump & is_short)[:1]:
                return self._describe("meets a jump", part, start[i], self.steps[origin[i]])
            # A smooth function may need many halvings, so only the worst ways are followed.
            kept = np.flatnonzero(is_open.any(axis=1))
            excess = np.nan_to_num(contradiction / threshold)[kept].max(axis=1)
            kept = np.sort(kept[np.argsort(-excess)[: len(self.points) // 2]]).repeat(2)
            origin, frozen, start, way = origin[kept], frozen[kept], start[kept], way[kept] / 2
            start[1::2] += way[1::2]
        return None

    def _describe(self, words: str, part: int, point: Array, step: Array) -> str:
        """Return the clause for a finding in one function, with the switch that it is on."""
        label, value = self.parts[part]
        switches = graph.find_kinks(value, self._varied, singular=True)
        names = [switch.name for switch in switches]
        if names:
            arguments = [switch.argument for switch in switches]
            values, reach = self._read(arguments, point[None], step)
            label = f"{names[np.argmax(np.abs(values) <= reach)]} in {label}"
        return f"the trajectory {words}: {label}, at t = {point[0]:.6g}"


def _find_runs(mask: Array) -> tuple[Array, Array]:
    """Return the first and the last row of the run of True that each entry of `mask` is in.

    For an entry that is False, the last is not after the first.
    """
    row, final = np.arange(len(mask))[:, None], len(mask) - 1
    first = np.maximum.accumulate(np.where(mask, 0, np.minimum(row + 1, final)))
    last = np.minimum.accumulate(np.where(mask, final, np.maximum(row - 1, 0))[::-1])[::-1]
    return first, last


def find_suspects(trajectory: CandidateTrajectory) -> Iterator[Suspects]:
    """Yield the problem's functions that may not be smooth, with the points where that matters.

    They are the terminal cost, the dynamics, the running cost, the cost at the samples, and each
    entry of g and each constraint where it is active.
    """
    model, ode, n = trajectory.model, trajectory.model.ode.functions, trajectory.model.n
    equations, symbols = model.equations, model.functions.symbols
    inputs = ca.vertcat(ode.t, ode.z, ode.parameters)
    local_sizes = np.maximum(trajectory.local_sizes[:-1], trajectory.local_sizes[1:])
    stage_sizes = np.tile(trajectory.sizes.z, (len(local_sizes), 1))
    stage_sizes[:, : model.nx] = np.where(local_sizes > 0, local_sizes, trajectory.state_sizes)

    def has_switch(parts: list[tuple[str, ca.SX]]) -> bool:
        """Return whether any of the expressions has an operation that is not smooth everywhere."""
        values = ca.vertcat(*(value for _, value in parts))
        return not graph.is_plainly_smooth(values, singular=True)

    def read_at(t: Array, z: Array, stage: Array) -> tuple[Array, Array]:
        """Return the values and the sizes of the inputs at the points (t, z) of these stages."""
        parameters = np.tile(equations.parameters, (len(t), 1))
        sizes = np.column_stack([0 * t, stage_sizes[stage], 0 * parameters])
        return np.column_stack([t, z, parameters]), sizes

    t, ends = ca.SX.sym("t"), ca.SX.sym("ends", 2 * n)
    g = ca.densify(equations.boundary.apply_function(ends, equations.parameters)).nonzeros()
    active_normals = trajectory.end_faces.set_normals[
        trajectory.end_distances <= trajectory.tolerance
    ]
    is_active = active_normals[:, len(trajectory.staged.ends.bounded_ends) :].any(axis=0)
    parts = [("the terminal cost", equations.terminal_cost(t, ends[n:], equations.parameters))]
    parts += [
        ("the boundary condition", entry) for entry, active in zip(g, is_active.flat) if active
    ]
    if has_switch(parts):
        t_f = trajectory.times[-1]
        point = np.append(t_f, trajectory.x[[0, -1], :n])
        sizes = np.append(t_f * equations.grid.has_free_final_time, stage_sizes[[0, -1], :n])
        yield Suspects(parts, ca.vertcat(t, ends), point[None], sizes[None])

    if has_switch(parts := equations.labelled_integrands(symbols)):
        locations = sample_locations(trajectory.dense_flow, MIN_SEARCH_LOCATIONS)
        points = read_at(*trajectory.dense_flow.points_at(*locations), locations.span)
        roles = np.zeros((3, inputs.numel()), dtype=bool)
        roles[0, 1:][model.memory_slice.start : model.nx + model.m] = True
        roles[1:, 1 : 1 + n] = np.isnan(equations.boundary.fixed_ends)
        yield Suspects(parts, inputs, *points, locations.span, roles)
    if has_switch(parts := [("the cost at the samples", symbols.sample_cost)]):
        stages = np.arange(len(trajectory.z))
        yield Suspects(parts, inputs, *read_at(trajectory.times[:-1], trajectory.z, stages))

    if constraint_points := trajectory.staged.points:
        at_points = trajectory.evaluation.at_points
        is_active = trajectory.point_distances.min(axis=1) <= trajectory.tolerance
        # The value at a point that tracks a kink is a smooth function of z, so it is left out.
        matters = is_active & (at_points.kink_multipliers == 0)
        for j, part in enumerate(equations.labelled_constraints(symbols)):
            own = matters & (constraint_points.constraint == j)
            if own.any() and has_switch([part]):
                points = read_at(
                    at_points.times[own], at_points.z[own], constraint_points.stage[own]
                )
                yield Suspects([part], inputs, *points)


def find_nonsmoothness(trajectory: CandidateTrajectory, suspects: list[Suspects]) -> str | None:
    """Return a clause that says why the functions may not be C¹ along the trajectory, or None.

    The reasons are a call of a function whose formula the checker cannot see, a kink or a jump in
    one of the `suspects`, and a derivative that is not finite.
    """
    if opaque := trajectory.model.equations.describe_opaque_calls():
        return f"{opaque[0]} is opaque to the checker, so it may hide a kink. Write it as a formula"
    for functions in suspects:
        if found := functions.find_break() or functions.find_crossed_jump(trajectory.tolerance):
            return found
    jacobians = np.concatenate([trajectory.jacobian, trajectory.evaluation.row_jacobian], axis=1)
    is_finite = np.isfinite(jacobians).all(axis=(1, 2))
    if not is_finite.all():
        k = int(np.argmin(is_finite))
        return f"a derivative is not finite on interval {k} (t = {trajectory.times[k]:.6g})"
    ends = trajectory.ends
    if not (np.isfinite(ends.phi_gradient).all() and np.isfinite(ends.g_jacobian).all()):
        return "a derivative of the terminal cost or of the boundary condition is not finite"
    return None
