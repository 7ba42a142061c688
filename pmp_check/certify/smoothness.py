"""Find where the problem's functions are not C¹ along a trajectory, as the maximum principle needs.

A switch is an operation, such as abs, min, a comparison, a root or a table, that is not smooth
where its argument is zero. (It has nothing to do with the switching function ∂H/∂u.) Switches are
found in the expression graph. Whether one makes a kink (in the gradient) or a jump (in the value)
is then tested by differences across it, since max(x, 0)² has a switch and is C¹ all the same.

A kink that the trajectory only crosses does no harm, because the flow over an interval is still C¹.
A kink on which it rests does harm. So does any jump that it meets, unless time alone sets it off.

z is the state and the held control. A constraint point imposes h <= 0 at one time, and a tracking
point is one that moves in time with a local maximum or a kink of h.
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

# The step of the differences across a switch, as a fraction of each nominal value. A point within
# two steps of a switch is on it.
SWITCH_OFFSET = 1e-6
# A value or gradient is continuous at a switch if it changes by at most this fraction of its scale.
# That is far more than a smooth function changes over the step.
CONTINUITY_RTOL = 1e-3
# The trajectory is searched for switches at no fewer locations than this, however coarse its mesh.
MIN_SEARCH_LOCATIONS = 500


class NonsmoothFunction(NamedTuple):
    """One of the problem's scalar functions that has switches, and where the trajectory reads it.

    Attributes:
        label: its name in a message.
        value: its expression in the `inputs`.
        inputs: a vector of symbols, of which the first is t.
        points: (points, inputs), the values that the trajectory gives them.
        step: (inputs,), a small change of all of them but t, for differences.
        is_integrated: whether it is read all along the trajectory, which the `points` then cover
            in order of time. Otherwise it is read only at the `points`.
    """

    label: str
    value: ca.SX
    inputs: ca.SX
    points: Array
    step: Array
    is_integrated: bool

    def switches(self) -> Iterator[tuple[str, Batched]]:
        """Yield the name and the argument of each switch that depends on more than the time.

        The argument is a function of the inputs, and is zero on the switch.
        """
        for name, argument in graph.find_kinks(self.value, self.inputs[1:], roots=True):
            yield name, Batched([self.inputs], [argument])

    def is_on_switch(self, argument: Batched, points: Array) -> Array:
        """Return (points,): whether each point is within about two steps of `argument`'s zero."""
        before, at, after = (
            argument(points + shift)[0][:, 0] for shift in (-self.step, 0, self.step)
        )
        return np.abs(at) <= np.abs(before - at) + np.abs(after - at)

    def is_resting(self, argument: Batched) -> Array:
        """Return (points,): where the trajectory rests on the switch with this `argument`.

        For an integrated function, the next point must be on the switch too, and at a later time,
        which tells resting from crossing. For any other, being on the switch is enough.
        """
        is_on = self.is_on_switch(argument, self.points)
        if not self.is_integrated:
            return is_on
        t = self.points[:, 0]
        is_later = np.diff(t) > SWITCH_OFFSET * t[-1] / len(t)
        return np.append(is_on[1:] & is_on[:-1] & is_later, False)


def find_kink(trajectory: CandidateTrajectory, tolerance: float) -> str | None:
    """Return a clause that says where the trajectory meets a jump or rests on a kink, or None.

    A constraint counts only where it is active to the `tolerance`. A switch in t alone is ignored.
    """
    for function in _nonsmooth_functions(trajectory, tolerance):
        step = function.step
        value_and_gradient, scale = _compile_with_scale(function)
        for name, argument in function.switches():
            points = function.points
            if function.is_integrated:
                points = np.vstack([points, _find_crossings(trajectory, argument)])
            (after,) = value_and_gradient(points + 2 * step)
            (before,) = value_and_gradient(points - 2 * step)
            is_continuous = np.abs(after - before) <= CONTINUITY_RTOL * scale
            # Column 0 is for the value, and the others are for the gradient.
            is_broken = function.is_on_switch(argument, points)[:, None] & ~is_continuous
            is_resting = np.zeros(len(points), dtype=bool)
            is_resting[: len(function.points)] = function.is_resting(argument)
            for found, words in (
                (is_broken[:, 0], "meets a jump"),
                (is_resting & is_broken.any(axis=1), "rests on a kink"),
            ):
                if found.any():
                    time = points[found, 0].min()
                    return f"the trajectory {words}: {name} in {function.label}, at t = {time:.6g}"
    return None


def find_free_time_kink(trajectory: CandidateTrajectory, tolerance: float) -> str | None:
    """Return a clause that says why the cost has no derivative in some free time, or None.

    There are two reasons. With a fixed period, t_f may be a sampling time to the `tolerance`, where
    a new sample would add its cost or bring a delayed control into play. Or a free time may lie on
    a jump in t of the dynamics or the running cost. A kink of the terminal cost in t is not found.
    """
    model, times = trajectory.model, trajectory.times
    ode, grid, t_f = model.ode, model.equations.grid, times[-1]
    if (
        grid.has_free_interval_count
        and abs(trajectory.lengths[-1] - grid.period) <= tolerance * t_f
    ):
        remembered = ode.functions.z[model.memory_slice]
        if model.functions.sample_cost or ca.depends_on(ode.functions.rhs_expression, remembered):
            return f"the final time {t_f:.8g} is a sampling time, at which a new sample would act"
    is_free = np.zeros(len(times), dtype=bool)
    is_free[1:-1] = grid.free_sampling
    is_free[-1] = grid.has_free_final_time
    # At each time: the state there, and the rest of z from the interval that ends there.
    z = np.vstack([trajectory.z[:1], trajectory.z])
    z[:, : model.n] = trajectory.x[:, : model.n]
    before = ode.rhs(z, ode.timing_at(times - SWITCH_OFFSET * t_f))
    after = ode.rhs(z, ode.timing_at(times + SWITCH_OFFSET * t_f))
    scale = np.abs(finite_or_zero(np.vstack([before, after]))).max(axis=0)
    on_jump = is_free & (np.abs(after - before) > CONTINUITY_RTOL * scale).any(axis=1)
    if on_jump.any():
        return f"the free time {times[on_jump][0]:.8g} lies on a jump of the dynamics or the cost"
    return None


def rests_on_switch(trajectory: CandidateTrajectory, tolerance: float) -> bool:
    """Return whether the trajectory rests on any switch, even one at which the function is C¹.

    A second derivative may jump there, so the second-order test does not apply.
    """
    return any(
        function.is_resting(argument).any()
        for function in _nonsmooth_functions(trajectory, tolerance)
        for _, argument in function.switches()
    )


def has_grazing_contact(
    trajectory: CandidateTrajectory, tolerance: float, variation: Array | None = None
) -> bool:
    """Return whether a path constraint is active with ḣ = 0 at a point that tracks no maximum.

    A variation could turn such a contact into a local maximum beside the point, which adds a
    curvature that the Hessian lacks. Left out are points on a boundary arc, points whose value the
    problem fixes, and constraints that cannot have a maximum inside an interval. The time
    derivative ḣ is taken for zero up to √tolerance × the nominal value of h / t_f.

    With a `variation` (K, nz) of about one nominal value, a contact counts only if that variation
    changes ḣ, since it adds no curvature otherwise.
    """
    points, constraints = trajectory.staged.points, trajectory.model.constraints
    if not points or not constraints.path_size:
        return False
    at_points = trajectory.evaluation.at_points
    on_path = points.constraint < constraints.path_size
    is_active = trajectory.point_distances[:, 0] <= tolerance
    is_accounted_for = points.is_constant | at_points.at_maximum | _is_on_arc(trajectory, is_active)
    suspects = on_path & is_active & ~is_accounted_for
    suspects[on_path] &= constraints.may_peak_inside[points.constraint[on_path]]
    if not suspects.any():
        return False
    nominals = trajectory.evaluation.constraint_nominals(trajectory.scales.z_nominal)
    zero_rate = np.sqrt(tolerance) * nominals[points.constraint[suspects]] / trajectory.times[-1]
    rates, rate_gradients = at_points.rates_and_gradients(suspects)
    is_grazing = np.abs(rates) <= zero_rate
    if variation is not None:
        rate_changes = np.einsum("pj,pj->p", rate_gradients, variation[points.stage[suspects]])
        is_grazing &= ~(np.abs(rate_changes) <= zero_rate)  # NaN counts as a change.
    return bool(is_grazing.any())


def _is_on_arc(trajectory: CandidateTrajectory, is_active: Array) -> Array:
    """Return (points,): which constraint points lie on a boundary arc, and so do not graze.

    `is_active` is (points,). An interval is on an arc of a constraint if that is active at two or
    more fixed instants inside it. All its points of that constraint are then marked, active or not,
    and so are those of its neighbours at the sampling times that they share with it.
    """
    points = trajectory.staged.points
    # Row k + 1 counts those of interval k, so that every interval has a neighbour on each side.
    counts = np.zeros((len(trajectory.u) + 2, len(trajectory.model.constraints)))
    row = points.stage + 1
    counted = is_active & points.is_interior & ~points.tracks
    np.add.at(counts, (row[counted], points.constraint[counted]), 1)
    # The row before for a point at its interval's start, the row after at its end, else its own.
    neighbour = row - (points.fraction == 0) + (points.fraction == 1)
    return (counts[row, points.constraint] >= 2) | (counts[neighbour, points.constraint] >= 2)


def _nonsmooth_functions(
    trajectory: CandidateTrajectory, tolerance: float
) -> Iterator[NonsmoothFunction]:
    """Yield each of the problem's functions that has a switch, with the points where it matters.

    The functions are the terminal cost, the boundary condition, the dynamics, the running cost, the
    cost at the samples, and each constraint at its points that are active to the `tolerance`.
    """
    yield from _nonsmooth_end_functions(trajectory)
    model, functions = trajectory.model, trajectory.model.ode.functions
    equations, symbols = model.equations, model.functions.symbols
    inputs = ca.vertcat(functions.t, functions.z)
    step = _difference_step(trajectory.scales.z_nominal)

    def select_nonsmooth(parts: list[tuple[str, ca.SX]]) -> list[tuple[str, ca.SX]]:
        """Return the (label, expression) pairs with a switch in z, with the parameters put in."""
        if graph.is_plainly_smooth(ca.vertcat(*(value for _, value in parts)), roots=True):
            return []
        parameters = ca.SX(ca.DM(equations.parameters))
        parts = [
            (label, ca.substitute(value, functions.parameters, parameters))
            for label, value in parts
        ]
        return [part for part in parts if graph.find_kinks(part[1], functions.z, roots=True)]

    for label, value in select_nonsmooth(equations.labelled_integrands(symbols)):
        flow = trajectory.dense_flow
        points = np.column_stack(flow.points_at(*sample_locations(flow, MIN_SEARCH_LOCATIONS)))
        yield NonsmoothFunction(label, value, inputs, points, step, is_integrated=True)
    for label, value in select_nonsmooth([("the cost at the samples", symbols.sample_cost)]):
        points = np.column_stack([trajectory.times[:-1], trajectory.z])
        yield NonsmoothFunction(label, value, inputs, points, step, is_integrated=False)
    if not trajectory.staged.points:
        return
    at_points = trajectory.evaluation.at_points
    is_active = trajectory.point_distances.min(axis=1) <= tolerance
    # The value at a point that tracks a kink is a smooth function of z, so it is left out.
    matters = is_active & (at_points.kink_multipliers == 0)
    # Holds and waypoints, which are smooth, are numbered after the constraints in this list.
    labelled = equations.labelled_constraints(symbols)
    constraint = trajectory.staged.points.constraint
    for j in np.unique(constraint[matters & (constraint < len(labelled))]):
        for label, value in select_nonsmooth([labelled[j]]):
            points = np.column_stack([at_points.times, at_points.z])[matters & (constraint == j)]
            yield NonsmoothFunction(label, value, inputs, points, step, is_integrated=False)


def _nonsmooth_end_functions(trajectory: CandidateTrajectory) -> Iterator[NonsmoothFunction]:
    """Yield the terminal cost and the boundary function g, each unless it is plainly smooth.

    Each is a function of (t_f, q(0), q(t_f)), read only at the trajectory's ends. The entries of g,
    active or not, are summed to one scalar. So opposite kinks in two entries cancel and are missed.
    """
    equations, n = trajectory.model.equations, trajectory.model.n
    t, start, end = ca.SX.sym("t"), ca.SX.sym("start", n), ca.SX.sym("end", n)
    inputs = ca.vertcat(t, start, end)
    step = _difference_step(np.tile(trajectory.state_nominal[:n], 2))
    point = np.concatenate([trajectory.times[-1:], trajectory.x[0, :n], trajectory.x[-1, :n]])
    g = equations.boundary.apply_function(inputs[1:], equations.parameters)
    functions = {
        "the terminal cost": equations.terminal_cost(t, end, equations.parameters),
        "the boundary condition": ca.sum1(g),
    }
    for label, value in functions.items():
        if not graph.is_plainly_smooth(value, roots=True):
            yield NonsmoothFunction(label, value, inputs, point[None], step, is_integrated=False)


def _difference_step(nominal: Array) -> Array:
    """Return a step in (t, variables) that leaves t alone, for variables with `nominal` values.

    Variable i moves by cos(i) × SWITCH_OFFSET × its nominal value. Those factors all differ, so the
    step also crosses a switch such as |a - b|.
    """
    return SWITCH_OFFSET * np.append(0, nominal) * np.cos(np.arange(1 + len(nominal)))


def _compile_with_scale(function: NonsmoothFunction) -> tuple[Batched, Array]:
    """Return a map from points to the value and scaled gradient, and their scales (1 + inputs,).

    `find_kink` measures a change across a switch against these scales. The gradient is scaled by
    `step` / SWITCH_OFFSET, so it has the value's units. Each entry's scale is its largest magnitude
    at the function's points, and up to a tenth of a nominal value off them. The value's scale is
    the largest of the gradient's, so that a constant term cannot hide a jump. It is at least
    SWITCH_OFFSET times the largest |value|, to allow for rounding.
    """
    inputs, points, step = function.inputs, function.points, function.step
    gradient = ca.gradient(function.value, inputs) * step / SWITCH_OFFSET
    value_and_gradient = Batched([inputs], [ca.vertcat(function.value, gradient)])
    (results,) = value_and_gradient(np.vstack([points, points + 0.1 * step / SWITCH_OFFSET]))
    largest = np.abs(finite_or_zero(results)).max(axis=0)
    gradient_scale = largest[1:]
    value_scale = max(gradient_scale.max(), SWITCH_OFFSET * largest[0])
    return value_and_gradient, np.append(value_scale, gradient_scale)


def _find_crossings(trajectory: CandidateTrajectory, argument: Batched) -> Array:
    """Return (crossings, 1 + nz): each (t, z) inside an interval where `argument` changes sign."""
    flow = trajectory.dense_flow
    locations = sample_locations(flow, MIN_SEARCH_LOCATIONS)
    crossings, _, _ = find_sign_changes(
        flow, lambda t, z: argument(np.column_stack([t, z]))[0], locations
    )
    return np.column_stack(flow.points_at(*crossings))
