"""Dense output: the states and costates of a solution between its sampling times.

Nothing is interpolated. q(t) is integrated forward from the sample before t, and p(t) backward, by
the adjoint equation p' = -∂H/∂q, from the sample after it. At a contact, where a constraint h is
active with the multiplier η, p jumps by η ∂h/∂q. The equation is linear in p, so each jump on the
way is carried back to t separately, and subtracted.

For that, each contact must know its constraint. `identify_contacts` recovers it for a solution
that was read from a file. A stage has the variables z = (x, u), and x begins with the user's n
states q. H is the Hamiltonian, and p0 the multiplier of the cost in it.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, SolveError
from ..integration.error_control import integrate_to_tolerance
from ..integration.integrator import CollocationFlow, dense_costates, dense_displacements
from ..integration.mesh import Spans
from ..model.grid import Schedule
from ..numerics import Array, expand_ranges, finite_or_zero
from .constraints import constraints_by_label
from .contacts import Contact
from .model import StagedModel, Trajectory
from .point_evaluation import KINK_OFFSET
from .problem import StagedProblem

# Relative to the largest value of each state. It is as accurate as the samples themselves.
DENSE_OUTPUT_TOLERANCE = 1e-11


def dense_output(
    model: StagedModel, trajectory: Trajectory, p0: float, k: Array, t: Array
) -> Array:
    """p(t) if `trajectory` has multipliers, and otherwise q(t), as (len(t), n).

    `k` has the interval of each time in `t`. The trajectory's costates must be those after any
    jump, as a `Solution` has them, and p(t) is too. Raises `SolveError` if the integration fails.
    """
    if len(k) == 0:
        return np.empty((0, model.n))
    # Only the intervals that are asked for are integrated. `span` indexes those, for each time.
    intervals, span = np.unique(k, return_inverse=True)
    staged = StagedProblem(model, Schedule.from_times(trajectory.times))
    spans = Spans(staged.spans.begin[intervals], staged.spans.end[intervals])
    z = np.hstack([trajectory.x[:-1], trajectory.u])
    nominals = np.abs(np.append(np.abs(z).max(axis=0), trajectory.cost))
    nominals = np.where(nominals > 0, nominals, 1.0)
    fraction = np.clip((t - trajectory.times[k]) / np.diff(trajectory.times)[k], 0, 1)
    with np.errstate(all="ignore"):
        flow, _ = integrate_to_tolerance(
            model.ode, spans, z[intervals], nominals, DENSE_OUTPUT_TOLERANCE
        )
        if trajectory.multipliers is None:
            result = trajectory.x[k, : model.n] + dense_displacements(flow, span, fraction)
        else:
            # Undo the jump -p0 ∂ℓ/∂x that the sample cost ℓ makes at each sampling time.
            sample_cost_gradient = _sample_cost_gradient(model, trajectory)
            costates = trajectory.multipliers.costates + p0 * sample_cost_gradient
            at_end = costates[intervals + 1, : model.n]
            weights = np.column_stack([at_end, np.full(len(at_end), p0)])
            result = dense_costates(flow, weights, span, fraction)
            result -= _carry_jumps_back(model, trajectory, flow, span, k, t)
    if not np.isfinite(result).all():
        raise SolveError("the dynamics cannot be integrated between the samples of this solution")
    return result


def _sample_cost_gradient(model: StagedModel, trajectory: Trajectory) -> Array:
    """∂ℓ/∂x (K+1, nx) of the sample cost ℓ. It is zero at the final time, where ℓ is not paid."""
    gradient = np.zeros_like(trajectory.x)
    if sample_cost := model.functions.sample_cost:
        ode, times = model.ode, trajectory.times
        z = np.hstack([trajectory.x[:-1], trajectory.u])
        instants = ode.snap_to_breakpoints(ode.fixed_instants(times[:-1]), z, 0, times[-1])
        _, jacobian = sample_cost.values_and_jacobian(z, instants, ode.parameters)
        gradient[:-1] = jacobian[:, 0, : model.nx]
    return gradient


def _carry_jumps_back(
    model: StagedModel,
    trajectory: Trajectory,
    flow: CollocationFlow,
    span: Array,
    k: Array,
    t: Array,
) -> Array:
    """For each t, the jumps of p in (t, t_(k+1)], carried back to t and summed: (len(t), n).

    A contact at τ gives η ∂h/∂q(τ) ∂q(τ)/∂q(t). Each t lies in the interval `k` of the trajectory,
    which is the `span` of `flow`. The contacts must be in order of time.
    """
    assert trajectory.multipliers
    ode, times, on_points = model.ode, trajectory.times, trajectory.multipliers.points
    # From here on, arrays have an entry for each pair of a time and a contact that follows it.
    first, stop = np.searchsorted(on_points.time, [t, times[k + 1]], side="right")
    time_index, contact = expand_ranges(first, stop)
    total = np.zeros((len(t), model.n))
    if not time_index.size:
        return total
    stage = k[time_index]
    contact_time, constraint = on_points.time[contact], on_points.constraint[contact]
    flow_to_contact = flow.integrate_until(span[time_index], ode.fixed_instants(contact_time))

    # At a sampling time, h has one value with the old control and one with the new. The contact
    # is taken to be on the side where h is nearer to zero.
    z_before = flow_to_contact.z.copy()
    z_before[:, : model.n] += flow_to_contact.increments[:, :-1]
    next_stage = np.minimum(stage + 1, len(trajectory.u) - 1)
    z_after = np.hstack([trajectory.x[:-1], trajectory.u])[next_stage]
    h_before, gradient_before = _value_and_gradient(model, constraint, z_before, contact_time)
    h_after, gradient_after = _value_and_gradient(model, constraint, z_after, contact_time)
    at_sample = (contact_time == times[stage + 1]) & (contact_time < times[-1])
    is_after = at_sample & (np.abs(h_after) < np.abs(h_before))
    gradient = np.where(is_after[:, None], gradient_after, gradient_before)
    jumps = on_points.value[contact, None] * gradient

    # Each pair is a span of `flow_to_contact`, from the start of its interval to its contact.
    weights = np.pad(jumps[:, : model.n], ((0, 0), (0, 1)))  # The cost has no weight.
    fraction = finite_or_zero((t[time_index] - times[stage]) / (contact_time - times[stage]))
    pairs = np.arange(len(contact))
    carried = dense_costates(flow_to_contact, weights, pairs, np.clip(fraction, 0, 1))
    np.add.at(total, time_index, carried)
    return total


def _value_and_gradient(
    model: StagedModel, constraint: Array, z: Array, t: Array
) -> tuple[Array, Array]:
    """h (points,) and its gradient (points, nz) at each (t, z), for that point's `constraint`.

    On a corner or a jump of h, the gradient includes the `_kink_gradient`.
    """
    ode = model.ode
    values, jacobian = model.constraints.function.values_and_jacobian(
        z, ode.fixed_instants(t), ode.parameters
    )
    own = np.arange(len(z)), constraint
    return values[own], jacobian[own] + _kink_gradient(model, constraint, z, t)


def _kink_gradient(model: StagedModel, constraint: Array, z: Array, t: Array) -> Array | float:
    """μ ∇s (points, nz) with μ = -ḣ / ṡ, for each (t, z) that lies on a kink s = 0. Else zero.

    A kink is a corner or a jump of h, where s changes sign. The solver's row there is h + μ s, so
    the costate's jump has this term too. A contact does not record its kink. It is taken to lie on
    the nearest in time, by |s / ṡ|, if that is within 10 `KINK_OFFSET` × the latest t.
    """
    constraints, ode, path_size = model.constraints, model.ode, model.constraints.path_size
    if not constraints.kink_count:
        return 0.0
    outputs, jacobian = constraints.path_with_two_rates.values_and_jacobian(
        z, ode.fixed_instants(t), ode.parameters
    )
    # Each has the path constraints, and then the kinks.
    values, rates, _ = np.split(outputs, 3, axis=1)
    time_to_kinks = np.nan_to_num(np.abs(values / rates)[:, path_size:], nan=np.inf)
    kink_output = path_size + time_to_kinks.argmin(axis=1)
    on_kink = (time_to_kinks.min(axis=1) < 10 * KINK_OFFSET * t.max()) & (constraint < path_size)
    each = np.arange(len(z))
    h_rate = rates[each, np.minimum(constraint, path_size - 1)]  # `on_kink` masks the clipped ones.
    mu = finite_or_zero(-h_rate / rates[each, kink_output]) * on_kink
    return mu[:, None] * finite_or_zero(jacobian[each, kink_output])


def identify_contacts(
    model: StagedModel, trajectory: Trajectory, contacts: Sequence[Contact]
) -> tuple[Contact, ...]:
    """The contacts with their constraints' numbers, which those from a file lack.

    A file names a constraint by its text. The two sides of a band such as 0 <= x <= 1 share one
    text, so the side that is nearer to its bound at the contact's time is taken. Raises
    `InputError` for a text that the problem does not have.
    """
    if all(contact.number is not None for contact in contacts):
        return tuple(contacts)
    by_label = constraints_by_label(model.equations)
    times = np.array([contact.time for contact in contacts])
    identified = []
    for contact, distances in zip(contacts, _distances_to_bounds(model, trajectory, times)):
        signs = by_label.get(contact.constraint)
        if signs is None:
            raise InputError(
                f"the solution has a contact with {contact.constraint}, which the problem lacks"
            )
        number = min(signs, key=distances.__getitem__)
        identified.append(contact.numbered(number, signs[number]))
    return tuple(identified)


def _distances_to_bounds(model: StagedModel, trajectory: Trajectory, t: Array) -> Array:
    """|h| (len(t), constraints + kinks) at the times t: the distance to a bound of zero.

    At a sampling time it is the smaller of the values with the old and the new control.
    """
    ode, inner_times = model.ode, trajectory.times[1:-1]
    interval_before = np.searchsorted(inner_times, t, "left")
    interval_after = np.searchsorted(inner_times, t, "right")
    q = dense_output(model, trajectory._replace(multipliers=None), -1.0, interval_before, t)
    sides = []
    for k in (interval_before, interval_after):
        z = np.hstack([q, trajectory.x[k, model.n :], trajectory.u[k]])
        (values,) = model.constraints.function.values(z, ode.fixed_instants(t), ode.parameters)
        sides.append(np.abs(values))
    return np.fmin(*sides)
