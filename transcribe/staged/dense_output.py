"""States and costates between the sampling times."""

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

# Relative to the size of each state: as accurate as the samples themselves.
ACCURACY = 1e-11


def dense_output(
    model: StagedModel, trajectory: Trajectory, p0: float, k: Array, t: Array
) -> Array:
    """q(t), or p(t) if the path has forces, (len(t), n), for times that lie in the intervals k.

    The path's costates are those after any jump, and so is p(t).
    """
    if len(k) == 0:
        return np.empty((0, model.n))
    needed, span = np.unique(k, return_inverse=True)
    staged = StagedProblem(model, Schedule.of_times(trajectory.times))
    spans = Spans(staged.spans.begin[needed], staged.spans.end[needed])
    z = np.hstack([trajectory.x[:-1], trajectory.u])
    unit = np.abs(np.append(np.abs(z).max(axis=0), trajectory.cost))
    unit = np.where(unit > 0, unit, 1.0)
    share = np.clip((t - trajectory.times[k]) / np.diff(trajectory.times)[k], 0, 1)
    with np.errstate(all="ignore"):
        flow = integrate_to_tolerance(model.ode, spans, z[needed], unit, ACCURACY).flow
        if trajectory.multipliers is None:
            result = trajectory.x[k, : model.n] + dense_displacements(flow, span, share)
        else:
            later = (trajectory.multipliers.costates + p0 * _sample_cost_slope(model, trajectory))[
                needed + 1
            ]
            weights = np.column_stack([later[:, : model.n], np.full(len(later), p0)])
            result = dense_costates(flow, weights, span, share)
            result -= _jumps_ahead(model, trajectory, flow, span, k, t)
    if not np.isfinite(result).all():
        raise SolveError("the dynamics cannot be integrated between the samples of this solution")
    return result


def _sample_cost_slope(model: StagedModel, trajectory: Trajectory) -> Array:
    """(K+1, nx)."""
    slope, ode = np.zeros_like(trajectory.x), model.ode
    if sample_cost := model.functions.sample_cost:
        z = np.hstack([trajectory.x[:-1], trajectory.u])
        instants = ode.snap_to_breakpoints(
            ode.fixed_instants(trajectory.times[:-1]), z, 0, trajectory.times[-1]
        )
        slope[:-1] = sample_cost.values_and_jacobian(z, instants, ode.parameters)[1][
            :, 0, : model.nx
        ]
    return slope


def _jumps_ahead(
    model: StagedModel,
    trajectory: Trajectory,
    flow: CollocationFlow,
    span: Array,
    k: Array,
    t: Array,
) -> Array:
    """The jumps after each t and up to the end of its interval, carried back to t."""
    assert trajectory.multipliers
    ode, times, on_points = model.ode, trajectory.times, trajectory.multipliers.points
    place, push = expand_ranges(*np.searchsorted(on_points.time, [t, times[k + 1]], side="right"))
    total = np.zeros((len(t), model.n))
    if not place.size:
        return total
    when, stage = on_points.time[push], k[place]
    until = flow.integrate_until(span[place], ode.fixed_instants(when))
    before = until.z.copy()
    before[:, : model.n] += until.increments[:, :-1]
    # On a sampling time, the contact is with the control for which the constraint is tighter.
    after = np.hstack([trajectory.x[:-1], trajectory.u])[
        np.minimum(stage + 1, len(trajectory.u) - 1)
    ]
    h_before, slope_before = _value_and_gradient(model, on_points.constraint[push], before, when)
    h_after, slope_after = _value_and_gradient(model, on_points.constraint[push], after, when)
    on_sample = (when == times[stage + 1]) & (when < times[-1])
    is_after = on_sample & (np.abs(h_after) < np.abs(h_before))
    jumps = on_points.value[push, None] * np.where(is_after[:, None], slope_after, slope_before)
    weights = np.pad(jumps[:, : model.n], ((0, 0), (0, 1)))
    share = finite_or_zero((t[place] - times[stage]) / (when - times[stage]))
    np.add.at(
        total, place, dense_costates(until, weights, np.arange(len(push)), np.clip(share, 0, 1))
    )
    return total


def _value_and_gradient(
    model: StagedModel, constraint: Array, z: Array, t: Array
) -> tuple[Array, Array]:
    """For each point (t, z), the value and the gradient in z of its `constraint`."""
    ode = model.ode
    values, jacobian = model.constraints.function.values_and_jacobian(
        z, ode.fixed_instants(t), ode.parameters
    )
    each = np.arange(len(z)), constraint
    return values[each], jacobian[each] + _from_kinks(model, constraint, z, t)


def _from_kinks(model: StagedModel, component: Array, z: Array, t: Array) -> Array | float:
    """μ ∇s for the contacts that lie on a kink s = 0, as `Probed` has it."""
    constraints, ode, each = model.constraints, model.ode, np.arange(len(z))
    if not constraints.kink_count:
        return 0.0
    values, slopes = constraints.path_with_two_rates.values_and_jacobian(
        z, ode.fixed_instants(t), ode.parameters
    )
    (s, rates, _), size = np.split(values, 3, axis=1), constraints.path_size
    delays = np.nan_to_num(np.abs(s / rates)[:, size:], nan=np.inf)
    kink = size + delays.argmin(axis=1)
    on_kink = (delays.min(axis=1) < 10 * KINK_OFFSET * t.max()) & (component < size)
    mix = (
        finite_or_zero(-rates[each, np.minimum(component, size - 1)] / rates[each, kink]) * on_kink
    )
    return mix[:, None] * finite_or_zero(slopes[each, kink])


def identify_contacts(
    model: StagedModel, trajectory: Trajectory, contacts: Sequence[Contact]
) -> tuple[Contact, ...]:
    """The contacts with their constraints' numbers, which those from a file lack.

    A file names a constraint by its text. The two sides of a band such as 0 <= x <= 1 share one
    text, so the side that is nearer to its bound at the contact's time is taken.
    """
    if all(contact.number is not None for contact in contacts):
        return tuple(contacts)
    known = constraints_by_label(model.equations)
    distances = _distances_to_bounds(model, trajectory, np.array([c.time for c in contacts]))
    identified = []
    for contact, distance in zip(contacts, distances):
        signs = known.get(contact.constraint)
        if signs is None:
            raise InputError(
                f"the solution has a contact with {contact.constraint}, which the problem lacks"
            )
        number = min(signs, key=distance.__getitem__)
        identified.append(contact.numbered(number, signs[number]))
    return tuple(identified)


def _distances_to_bounds(model: StagedModel, trajectory: Trajectory, t: Array) -> Array:
    """|h| (len(t), constraints). At a sampling time, the lesser of its values on the two sides."""
    ode, inner_times = model.ode, trajectory.times[1:-1]
    before, after = (np.searchsorted(inner_times, t, side) for side in ("left", "right"))
    q = dense_output(model, trajectory._replace(multipliers=None), -1.0, before, t)
    sides = []
    for k in (before, after):
        z = np.hstack([q, trajectory.x[k, model.n :], trajectory.u[k]])
        values = model.constraints.function.values(z, ode.fixed_instants(t), ode.parameters)[0]
        sides.append(np.abs(values))
    return np.fmin(*sides)
