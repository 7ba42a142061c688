"""The sizes against which residuals are measured.

They come from the candidate's own trajectory, so they depend neither on units nor on the number of
intervals. No size is a bound's width or a quotient of sizes: a loose bound or a tiny control must
never widen a tolerance.
"""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array, finite_or_zero, golden_fractions, spread_indices
from transcribe.staged.ends import EndConditions
from transcribe.staged.model import Nominals
from transcribe.staged.problem import StagedProblem

# Sizes and time scales are read from this many places, evenly spread.
SAMPLED = 64
# A quantity that stays under this share of what its inputs could make it is noise about zero.
QUIET = 1e-4
# A state that is held at a set point is measured by this share of what its inputs could make it.
HELD = 1e-2
# No quantity is measured more finely than this share of its terms, which rounding would fail.
ROUNDING_FLOOR = 1e-5
# Slopes are also read this many sizes off the trajectory, since on it they may all vanish.
ASIDE = 1e-2
# A size under this share of the problem's own estimate is useless for scaling a matrix.
VANISHING = 1e-9


class ResidualScales(NamedTuple):
    """`z` (nz,) and `cost` set tolerances, and may be zero. The units are never zero, and only
    scale matrices. `memory`, `coupling` and `pull` are what the costates' sizes need."""

    z: Array
    cost: float
    z_nominal: Array
    cost_nominal: float
    attainable: Array
    time_constants: Array
    coupling: Array
    cost_gradient: Array
    terminal_gradient: Array

    @property
    def nominals(self) -> Nominals:
        return Nominals(self.z_nominal, self.cost_nominal)

    @property
    def costate_source(self) -> Array:
        """(nx,): what the cost feeds directly into each costate."""
        return self.time_constants * self.cost_gradient + self.terminal_gradient


def measure_scales(staged: StagedProblem, x: Array, u: Array) -> ResidualScales:
    """A state's size is how far it moves, and a control's its largest value, up to Ω's width."""
    model, times = staged.model, staged.times(x)
    nx, horizon, prior = model.nx, times[-1], model.default_nominals
    lower, upper = model.control_set.hull
    width = np.where(upper > lower, upper - lower, np.inf)
    largest, moved = np.abs(x).max(axis=0), np.ptp(x, axis=0)
    control = np.minimum(np.abs(u).max(axis=0), width)
    moved[model.n :] = model.expand_to_z(moved[: model.n], horizon, control[: model.m])[
        model.n : nx
    ]
    t, z = interior_samples(times, x, u, np.resize(spread_indices(len(u), SAMPLED), SAMPLED))
    aside = z + ASIDE * np.append(moved, control) * np.cos(np.arange(z.size)).reshape(z.shape)
    rates, slopes = map(_typical, model.rhs_and_jacobian(t, z))
    slopes = np.maximum(slopes, _typical(model.rhs_and_jacobian(t, aside)[1]))
    coupling = slopes[:nx, :nx] * (1 - np.eye(nx))
    # How long a state remembers an input: the horizon, unless it decays or oscillates sooner.
    memory = 1 / (1 / horizon + np.diag(slopes)[:nx] + np.sqrt(np.diag(coupling @ coupling)))
    usual = np.minimum(np.diff(times) @ np.abs(u) / horizon, width)
    source = rates[:nx] + slopes[:nx, nx:] @ usual + ROUNDING_FLOOR / QUIET * coupling @ largest
    reach = _inflow(moved, memory[:, None] * coupling, memory * source)
    floors = [np.minimum(largest, HELD * reach), QUIET * reach, ROUNDING_FLOOR * largest]
    state = np.max([moved, *floors], axis=0)
    size = np.append(state, control)
    pull = slopes[nx] + _typical(model.rhs_hessian(t, z, np.eye(nx + 1)[nx])) @ size
    if sample_cost := model.functions.sample_cost:
        arguments = z, model.ode.fixed_instants(t), model.ode.parameters
        bends = _typical(sample_cost.hessian(*arguments, np.ones(1))[0])
        at_each = _typical(sample_cost.values_and_jacobian(*arguments)[1][:, 0]) + bends @ size
        pull += at_each * len(u) / horizon
    end_pull = _end_pull(staged.ends, x, state)
    cost = horizon * (pull @ size + rates[nx] * model.has_time_state) + end_pull @ state
    estimate = prior.z
    unit = np.append(np.where(moved < QUIET * reach, np.maximum(reach, state), state), control)
    unit = np.where(unit > VANISHING * estimate, unit, estimate)
    cost_unit = cost if cost > VANISHING**2 * prior.cost else prior.cost
    return ResidualScales(size, cost, unit, cost_unit, reach, memory, coupling, pull[:nx], end_pull)


def interior_samples(times: Array, x: Array, u: Array, k: Array) -> tuple[Array, Array]:
    """(t, z) somewhere inside each of the intervals `k`, and never in step with the sampling."""
    share = golden_fractions(len(k))[:, None]
    t = times[k, None] + share * (times[k + 1] - times[k])[:, None]
    return t[:, 0], np.hstack([x[k] + share * (x[k + 1] - x[k]), u[k]])


def _end_pull(ends: EndConditions, x: Array, size: Array) -> Array:
    """(nx,): the slope of φ, with its change over a size. It is the least of that at the end and to
    either side, so that a nearby pole, as log x has, does not count."""
    pulls, idle = [], np.zeros(ends.rows.rows)
    for shift in (0.0, 0.3, -0.3):
        at = x[[0, -1]] + shift * size
        bends = np.abs(ends.hessian(at, 1.0, idle))[len(size) :, len(size) :]
        pulls.append(np.abs(ends.evaluate(at).phi_gradient[len(size) :]) + bends @ size)
    return finite_or_zero(np.fmin.reduce(pulls))


def costate_floor(scales: ResidualScales, costates: Array, p0: float) -> Array:
    """(nx,): the noise that errors in the trajectory leave in a costate that is truly zero."""
    own = np.abs(costates).max(axis=0)
    source = abs(p0) * scales.costate_source
    return QUIET * np.maximum(
        own, _inflow(own, scales.time_constants[:, None] * scales.coupling.T, source)
    )


def attainable_costates(scales: ResidualScales) -> Array:
    """(nx,): how large the cost alone could make each costate."""
    source = scales.costate_source
    return _inflow(0 * source, scales.time_constants[:, None] * scales.coupling.T, source)


def _inflow(own: Array, coupling: Array, source: Array) -> Array:
    """What each quantity could get from `source` and from the others. One that is quiet passes on
    what it could get, once, so that a feedback loop cannot inflate it."""
    passed, quiet = own.copy(), np.zeros(len(own), dtype=bool)
    while True:
        inflow = source + coupling @ passed
        new = ~quiet & (own < QUIET * inflow)
        if not new.any():
            return inflow
        passed[new], quiet = inflow[new], quiet | new


def _typical(values: Array) -> Array:
    """The upper quartile of the magnitudes over time, which a singular point cannot inflate."""
    return np.sort(np.abs(finite_or_zero(values)), axis=0)[len(values) * 3 // 4]


def control_ranges(controls: Array, unit: Array) -> Array:
    """(m,): how far each control moves. One that is constant is measured by its `unit`."""
    moved = np.ptp(controls, axis=0)
    return np.where(moved > VANISHING * unit, np.maximum(moved, ROUNDING_FLOOR * unit), unit)


def relative_error(miss: Array, size: Array | float) -> Array:
    """|miss| / size, which is 0 where there is no miss, and infinite where it is not a number."""
    ratio = np.where(miss == 0, 0.0, np.abs(miss) / size)
    return np.where(np.isnan(ratio), np.inf, ratio)
