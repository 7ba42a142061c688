"""The size of each variable and of the cost. Every error that the checker reports is in these.

A variable's size is its range over the horizon. One that hardly moves has no range to speak of, so
its size is at least the change in it that matters as much, in some equation, as the ranges of the
others do. Neither depends on units, offsets or the number of intervals. docs/reports.md has the
rule in full.

A state may also be far smaller at one time than at another, as when it decays by ten orders. Its
local size is what the controls can do to it by then. z = (x, u) is the state and the control.
"""

import numpy as np

from transcribe.integration.exponential import integrate_exactly, van_loan
from transcribe.linalg.banded import solve_recurrence
from transcribe.numerics import EPSILON, Array, finite_or_zero, golden_fractions, spread_indices
from transcribe.staged.model import Nominals
from transcribe.staged.problem import Evaluation, StagedProblem

# Typical magnitudes are read at this many times, spread over the intervals, however many they are.
MAGNITUDE_POINT_COUNT = 64
# No size is under this fraction of its variable's magnitude: tolerance × size must exceed rounding.
ROUNDING_FLOOR = 1e-5
# A state that rests, among others that all rest, has this fraction of its magnitude as its size.
SET_POINT_FRACTION = 1e-2
# A control whose range is under this fraction of its size is constant.
CONSTANT_CONTROL_RTOL = 1e-9
# The cost's derivatives are read with the variables moved by these fractions of their sizes.
SHIFTS = (0.0, 1 / 3, -1 / 3)


def measure_sizes(staged: StagedProblem, x: Array, u: Array, tolerance: float) -> Nominals:
    """Return the positive sizes of z and of the cost, for states x (K+1, nx) and controls u."""
    model, times, nx = staged.model, staged.times(x), staged.model.nx
    default = model.default_nominals
    intervals = np.resize(spread_indices(len(u), MAGNITUDE_POINT_COUNT), MAGNITUDE_POINT_COUNT)
    t, z = points_inside_intervals(times, x, u, intervals)
    magnitudes = np.append(np.abs(x).max(axis=0), np.abs(u).max(axis=0))
    ranges = np.append(np.ptp(x, axis=0), np.ptp(u, axis=0))

    # A variable is zero if it is negligible in its unit: 1, its nominal value or its own limit.
    units = np.minimum(default.z, 1)
    if (is_small := magnitudes <= tolerance * units).any():
        units = np.minimum(units, _limits(staged, t, z * ~is_small))
    is_zero = magnitudes <= tolerance * units
    ceilings = np.where(is_zero, default.z, magnitudes)

    # The equations are each state's, integrated over time, and the constraints. For each, these are
    # its derivatives, and how much each variable's own movement changes it.
    rhs, jacobian = model.rhs_and_jacobian(t, z)
    integrand = times[-1] * np.abs(finite_or_zero(jacobian[:, :nx]))
    swings = 2 * np.abs(z - np.median(z, axis=0))[:, None]
    own, gradients = np.eye(nx, model.nz), _constraint_gradients(staged, x, t, z)
    derivatives = np.vstack([own + integrand.mean(axis=0), gradients])
    terms = np.vstack([own * ranges + (integrand * swings).mean(axis=0), gradients * ranges])

    # Size the variables that are not zero. One that meets no movement has only its magnitude.
    moves = ~is_zero & (ranges > tolerance * magnitudes)
    equivalent = _equivalent_changes(derivatives, terms * moves, ceilings)
    alone = magnitudes * np.where(np.arange(model.nz) < nx, SET_POINT_FRACTION * ~moves, 1)
    sizes = np.where(equivalent < np.inf, equivalent, alone)
    sizes = np.max([sizes, ranges, ROUNDING_FLOOR * magnitudes], axis=0) * ~is_zero

    # One that is zero is also weighed against the others' sizes in the cost, to second order. If it
    # meets nothing at all, then nothing confirms a nominal value that is large.
    if is_zero.any():
        gradient, hessian = _cost_derivatives(staged, x, t, z, sizes)
        of_cost = (gradient + hessian @ sizes) * sizes
        slopes = gradient + np.sqrt(np.diag(hessian) * of_cost.sum())
        with_cost = np.vstack([derivatives, slopes]), np.vstack([terms * moves, of_cost])
        equivalent = np.minimum(equivalent, _equivalent_changes(*with_cost, ceilings))
        of_zeros = np.where(equivalent < np.inf, equivalent, units)
        sizes = np.where(is_zero, np.maximum(of_zeros, ranges), sizes)

    # Two bounds say how far a control may go, unless they are loose.
    lower, upper = model.control_set.bounding_box
    has_width = (lower < upper) & np.isfinite(upper - lower)
    bounded = np.min([ceilings[nx:], upper - lower, sizes[nx:] / SET_POINT_FRACTION], axis=0)
    controls = np.where(has_width, bounded, sizes[nx:])
    sizes = model.expand_to_z(sizes[: model.n], times[-1], controls[: model.m])

    # The cost's size is its change, to second order, when each variable moves by its own.
    gradient, hessian = _cost_derivatives(staged, x, t, z, sizes)
    cost = (gradient + hessian @ sizes) @ sizes
    cost += times[-1] * _typical_magnitude(rhs[:, nx]) * model.has_time_state
    return Nominals(sizes, cost if cost > EPSILON * default.cost else default.cost)


def measure_local_sizes(evaluation: Evaluation, sizes: Array) -> Array:
    """Return (K+1, nx): how far each state can be moved by each sampling time, up to its size.

    That is its largest linear response to four smooth changes of the controls and of a free initial
    state, each by about its size in `sizes` (nz,). It is 0 for an initial state that is fixed. The
    state's own movement within the interval before is added, so that a response which
    cancels at the sampling times is not mistaken for a small state.
    """
    staged, nx = evaluation.staged, evaluation.staged.model.nx
    phases = 2 * np.pi * golden_fractions(4 * len(sizes)).reshape(-1, 4)
    angles = np.outer(np.linspace(0, np.pi, staged.intervals), np.arange(4))
    changes = sizes[:, None] * np.cos(angles[:, None] + phases)  # (K, nz, 4)
    ends = staged.ends
    is_fixed = (ends.set.lower == ends.set.upper)[: len(ends.bounded_ends)]
    is_free = ~np.isin(np.arange(nx), ends.bounded_ends[is_fixed])
    changes[:, :nx] = initial = changes[0, :nx] * is_free[:, None]
    jacobian = finite_or_zero(evaluation.jacobian[:, :nx])
    responses = initial + solve_recurrence(jacobian[..., :nx], jacobian @ changes)
    local_sizes = np.abs(responses).max(axis=2)
    if flow := evaluation.collocation_flow:
        movement = np.maximum.reduceat(np.abs(flow.displacements).max(axis=1), flow.pieces.firsts)
    else:
        lengths = golden_fractions(1) * np.diff(staged.schedule.fixed)
        part = integrate_exactly(staged.model.ode, lengths, evaluation.z, sizes, van_loan)
        movement = np.abs(part.increments[:, :-1])
    local_sizes[1:, : staged.model.n] += movement
    return np.fmin(local_sizes, sizes[:nx])


def control_ranges(controls: Array, sizes: Array) -> Array:
    """Return (m,): the range of each of the `controls` (K, m), or its size if it is constant."""
    ranges = np.ptp(controls, axis=0)
    varies = ranges > CONSTANT_CONTROL_RTOL * sizes
    return np.where(varies, np.maximum(ranges, ROUNDING_FLOOR * sizes), sizes)


def relative_error(error: Array, scale: Array | float) -> Array:
    """Return |error| / scale: 0 where the error is 0, even over a zero scale, and inf for NaN."""
    ratio = np.where(error == 0, 0.0, np.abs(error) / scale)
    return np.where(np.isnan(ratio), np.inf, ratio)


def points_inside_intervals(times: Array, x: Array, u: Array, k: Array) -> tuple[Array, Array]:
    """Return a point t (len(k),), z (len(k), nz) inside each of the intervals `k`.

    The state is interpolated linearly. Each entry of `k` gets another fraction of its interval, so
    a signal that is in step with the sampling is not always read at the same phase.
    """
    fractions = golden_fractions(len(k))
    t = times[k] + fractions * (times[k + 1] - times[k])
    states = x[k] + fractions[:, None] * (x[k + 1] - x[k])
    return t, np.hstack([states, u[k]])


def _constraint_gradients(staged: StagedProblem, x: Array, t: Array, z: Array) -> Array:
    """Return (rows, nz): |∇g| at the ends, and the typical |∇h| at the points (t, z)."""
    model, ode = staged.model, staged.model.ode
    at_ends = np.abs(finite_or_zero(staged.ends.evaluate(x).g_jacobian)).reshape(-1, 2, model.nx)
    rows = np.pad(at_ends.sum(axis=1), ((0, 0), (0, model.nz - model.nx)))
    if not len(model.constraints):
        return rows
    function = model.constraints.function
    _, jacobian = function.values_and_jacobian(z, ode.fixed_instants(t), ode.parameters)
    return np.vstack([rows, _typical_magnitude(jacobian[:, : len(model.constraints)])])


def _equivalent_changes(derivatives: Array, terms: Array, ceilings: Array) -> Array:
    """Return (nz,): the least change of each variable that weighs as much as the others' `terms`.

    Both are magnitudes (equations, nz): of each derivative, and of how much each variable's own
    movement changes that equation. In x' = a + b, say, b gets the range of x over the horizon.
    A variable that has no terms then gets them from its result, and so passes that on to those that
    met none. The result is at most the `ceilings` (nz,), or inf for one that meets none at all.
    """
    changes = np.full(len(ceilings), np.inf)
    while True:
        others = terms @ (1 - np.eye(len(changes)))
        is_linked = (others > 0) & (derivatives > 0)
        ratios = others / np.where(is_linked, derivatives, 1)
        least = np.where(is_linked, ratios, np.inf).min(axis=0)
        is_new = np.isinf(changes) & (least < np.inf)
        if not is_new.any():
            return changes
        changes[is_new] = np.minimum(least, ceilings)[is_new]
        terms = np.where(terms.any(axis=0), terms, derivatives * finite_or_zero(changes))


def _limits(staged: StagedProblem, t: Array, z: Array) -> Array:
    """Return (nz,): for each variable that is 0 at the points (t, z), its least limit, or inf.

    A limit is the distance to a waypoint's bound, or to a constraint on such variables alone.
    """
    model, ode = staged.model, staged.model.ode
    limits = np.zeros((0, model.nz))
    if count := len(model.constraints):
        function = model.constraints.function
        h, jacobian = function.values_and_jacobian(z, ode.fixed_instants(t), ode.parameters)
        h, jacobian = _typical_magnitude(h[:, :count]), _typical_magnitude(jacobian[:, :count])
        is_alone = ~jacobian[:, z.any(axis=0)].any(axis=1)
        limits = finite_or_zero(h[is_alone, None] / jacobian[is_alone])
    bounds = [bound for _, *both in model.equations.waypoints for bound in both]
    of_waypoints = np.abs(bounds).reshape(-1, model.n)
    limits = np.vstack([limits, np.pad(of_waypoints, ((0, 0), (0, model.nz - model.n)))])
    return limits.min(axis=0, where=limits > 0, initial=np.inf)


def _cost_derivatives(
    staged: StagedProblem, x: Array, t: Array, z: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return the typical magnitudes of the whole cost's gradient (nz,) and Hessian (nz, nz).

    The running cost and the cost at the samples are read at the points (t, z), and the terminal
    cost at x(t_f). Each is also read a third of the `sizes` to either side, so that a pole of a
    derivative, as log x and |u|^1.5 have at 0, does not inflate the result.
    """
    ends, nx = staged.ends, staged.model.nx
    horizon = staged.times(x)[-1]
    here, above, below = (
        _stage_cost_derivatives(staged, horizon, t, z + shift * sizes) for shift in SHIFTS
    )
    derivatives = np.minimum(here, np.maximum(above, below))
    gradient, hessian = derivatives[0], derivatives[1:]

    shifted = [x[[0, -1]] + shift * sizes[:nx] for shift in SHIFTS]
    gradients = np.abs([ends.evaluate(each).phi_gradient[nx:] for each in shifted])
    no_rows = np.zeros(ends.rows.row_count)
    hessians = np.abs([ends.hessian(each, 1.0, no_rows)[nx:, nx:] for each in shifted])
    gradient[:nx] += finite_or_zero(np.fmin.reduce(gradients))
    hessian[:nx, :nx] += finite_or_zero(np.fmin.reduce(hessians))
    return gradient, hessian


def _stage_cost_derivatives(staged: StagedProblem, horizon: float, t: Array, z: Array) -> Array:
    """Return (1 + nz, nz): the typical gradient, then Hessian, of all but the terminal cost."""
    model, nx = staged.model, staged.model.nx
    _, jacobian = model.rhs_and_jacobian(t, z)
    gradient = horizon * _typical_magnitude(jacobian[:, nx])
    hessian = horizon * _typical_magnitude(model.rhs_hessian(t, z, np.eye(nx + 1)[nx]))
    if sample_cost := model.functions.sample_cost:
        arguments = z, model.ode.fixed_instants(t), model.ode.parameters
        _, jacobian = sample_cost.values_and_jacobian(*arguments)
        (hessians,) = sample_cost.hessian(*arguments, np.ones(1))
        gradient += staged.intervals * _typical_magnitude(jacobian[:, 0])
        hessian += staged.intervals * _typical_magnitude(hessians)
    return np.vstack([gradient, hessian])


def _typical_magnitude(values: Array) -> Array:
    """Return the upper quartile of |values| over time, which a singular point cannot inflate."""
    return np.sort(np.abs(finite_or_zero(values)), axis=0)[len(values) * 3 // 4]
