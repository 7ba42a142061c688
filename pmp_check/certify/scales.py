"""The scales by which the checker divides its residuals.

They are measured on the candidate's own trajectory, so a residual depends neither on the user's
units nor on the number of intervals. The width of a bound can only lower a scale, and no scale here
is a quotient of scales: a loose bound or a tiny control must never widen a tolerance.

A state's scale is its range over the horizon. That is useless for a state that hardly moves, so it
has floors. These are heuristic, and rest on an estimate of how far the state could have moved, from
typical magnitudes of the rhs f and its Jacobian. Below, |·| of a function is such a magnitude.

A scale sets a tolerance, and may be zero. A nominal value scales a matrix, and never is. f0 is the
running cost, φ the terminal cost, and Ω the control set. z = (x, u) is the state and the control.
"""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array, finite_or_zero, golden_fractions, spread_indices
from transcribe.staged.ends import EndConditions
from transcribe.staged.model import Nominals, StagedModel
from transcribe.staged.problem import StagedProblem

# Typical magnitudes are read at this many times, spread over the intervals, however many they are.
MAGNITUDE_POINT_COUNT = 64
# A state or costate that stays under this fraction of what it could attain is noise about zero.
NOISE_FRACTION = 1e-4
# A state that rests at a set point has no range, so this fraction of what it could attain serves.
SET_POINT_FRACTION = 1e-2
# No scale is under this fraction of the terms of its quantity. It is far above machine precision,
# since it is tolerance × scale that must exceed their rounding.
ROUNDING_FLOOR = 1e-5
# The Jacobian is also read this fraction of a range off the trajectory, since it may vanish on it.
JACOBIAN_OFFSET = 1e-2
# A measured value under this fraction of its expected one is as good as zero, and cannot be used
# to divide by. For the cost, which is often quadratic, the fraction is squared.
MIN_MEASURED_FRACTION = 1e-9


class ResidualScales(NamedTuple):
    """The scales of one trajectory, and the magnitudes from which its costates' scales are made.

    Attributes:
        z: (nz,), the scale of each state and control.
        cost: the scale of the cost.
        z_nominal: (nz,), the nominal values of z.
        cost_nominal: the nominal value of the cost.
        attainable: (nx,), how far its inputs could move each state.
        time_constants: (nx,), for how long each state remembers an input.
        coupling: (nx, nx), |∂f/∂x| with a zero diagonal.
        cost_gradient: (nx,), the scale of the running cost's gradient in x.
        terminal_gradient: (nx,), the scale of the terminal cost's gradient in x(t_f).
    """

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
        """(nx,): what the cost feeds directly into each costate, and not by way of the others."""
        return self.time_constants * self.cost_gradient + self.terminal_gradient

    @property
    def costate_gains(self) -> Array:
        """(nx, nx): at [i, j], how much of costate j the adjoint equation passes to costate i."""
        return self.time_constants[:, None] * self.coupling.T


def measure_scales(staged: StagedProblem, x: Array, u: Array) -> ResidualScales:
    """Return the scales of the trajectory with the states x (K+1, nx) and controls u (K, nu).

        control:  min(max |u|, width of Ω)
        state:    the largest of its range, min(max |x|, SET_POINT_FRACTION × attainable),
                  NOISE_FRACTION × attainable, and ROUNDING_FLOOR × max |x|
        cost:     t_f (|∂f0/∂z| + |∂²f0/∂z²| @ scale of z) · scale of z, plus like terms for φ and
                  for a cost at the samples, plus t_f |f0| if any time is free

    `attainable` is how far its inputs could move a state within its time constant. Each nominal
    value is the scale, with two exceptions. A state whose range is only noise takes at least
    `attainable`, and a value that would be almost zero takes the model's default.
    """
    model, times = staged.model, staged.times(x)
    n, nx, horizon = model.n, model.nx, times[-1]
    lower, upper = model.control_set.bounding_box
    width = np.where(upper > lower, upper - lower, np.inf)
    control_scale = np.minimum(np.abs(u).max(axis=0), width)
    largest, ranges = np.abs(x).max(axis=0), np.ptp(x, axis=0)
    # A time state takes the horizon as its range, and a remembered control that control's scale.
    ranges[n:] = model.expand_to_z(ranges[:n], horizon, control_scale[: model.m])[n:nx]

    intervals = np.resize(spread_indices(len(u), MAGNITUDE_POINT_COUNT), MAGNITUDE_POINT_COUNT)
    t, z = points_inside_intervals(times, x, u, intervals)
    rhs, jacobian = _typical_rhs_and_jacobian(model, t, z, np.append(ranges, control_scale))
    coupling = jacobian[:nx, :nx] * (1 - np.eye(nx))
    # A state remembers an input over the whole horizon, unless it decays or oscillates sooner.
    decay_rates = np.diag(jacobian)[:nx]
    frequencies = np.sqrt(np.diag(coupling @ coupling))
    time_constants = 1 / (1 / horizon + decay_rates + frequencies)
    mean_control = np.minimum(np.diff(times) @ np.abs(u) / horizon, width)
    # The other states feed in ROUNDING_FLOOR of their magnitudes. `noise_floor` undoes the divisor.
    floor_forcing = ROUNDING_FLOOR / NOISE_FRACTION * coupling @ largest
    forcing = rhs[:nx] + jacobian[:nx, nx:] @ mean_control + floor_forcing
    attainable = _propagate(ranges, time_constants[:, None] * coupling, time_constants * forcing)
    set_point_floor = np.minimum(largest, SET_POINT_FRACTION * attainable)
    noise_floor = NOISE_FRACTION * attainable
    state_scale = np.max([ranges, set_point_floor, noise_floor, ROUNDING_FLOOR * largest], axis=0)
    z_scale = np.append(state_scale, control_scale)

    # Row nx of the rhs and of its derivatives is the running cost f0.
    cost_hessian = _typical_magnitude(model.rhs_hessian(t, z, np.eye(nx + 1)[nx]))
    cost_gradient = jacobian[nx] + cost_hessian @ z_scale
    if model.functions.sample_cost:
        cost_gradient += _sample_cost_gradient_scale(model, t, z, z_scale) * len(u) / horizon
    terminal_gradient = _terminal_gradient_scale(staged.ends, x, state_scale)
    cost_rate = cost_gradient @ z_scale + rhs[nx] * model.has_time_state
    cost_scale = horizon * cost_rate + terminal_gradient @ state_scale

    default = model.default_nominals
    state_nominal = np.where(ranges < noise_floor, np.maximum(attainable, state_scale), state_scale)
    z_nominal = np.append(state_nominal, control_scale)
    z_nominal = np.where(z_nominal > MIN_MEASURED_FRACTION * default.z, z_nominal, default.z)
    has_cost = cost_scale > MIN_MEASURED_FRACTION**2 * default.cost
    return ResidualScales(
        z=z_scale,
        cost=cost_scale,
        z_nominal=z_nominal,
        cost_nominal=cost_scale if has_cost else default.cost,
        attainable=attainable,
        time_constants=time_constants,
        coupling=coupling,
        cost_gradient=cost_gradient[:nx],
        terminal_gradient=terminal_gradient,
    )


def relative_error(error: Array, scale: Array | float) -> Array:
    """Return |error| / scale: 0 where the error is 0, even over a zero scale, and inf for NaN."""
    ratio = np.where(error == 0, 0.0, np.abs(error) / scale)
    return np.where(np.isnan(ratio), np.inf, ratio)


def costate_floor(scales: ResidualScales, costates: Array, p0: float) -> Array:
    """Return (nx,): the noise that errors in the trajectory leave in a costate that is truly zero.

    It is NOISE_FRACTION times the larger of max |p| over the `costates` (K+1, nx), and what the
    cost and the other costates could feed into that one.
    """
    largest = np.abs(costates).max(axis=0)
    attainable = _propagate(largest, scales.costate_gains, abs(p0) * scales.costate_source)
    return NOISE_FRACTION * np.maximum(largest, attainable)


def attainable_costates(scales: ResidualScales) -> Array:
    """Return (nx,): how large the cost alone could make each costate, with p0 = -1 and ψ = 0."""
    source = scales.costate_source
    return _propagate(0 * source, scales.costate_gains, source)


def control_ranges(controls: Array, nominal: Array) -> Array:
    """Return (m,): the range of each of the `controls` (K, m), by which to divide an error in it.

    It is at least ROUNDING_FLOOR times the `nominal` value (m,). A control that is constant gets
    the nominal value itself.
    """
    ranges = np.ptp(controls, axis=0)
    varies = ranges > MIN_MEASURED_FRACTION * nominal
    return np.where(varies, np.maximum(ranges, ROUNDING_FLOOR * nominal), nominal)


def points_inside_intervals(times: Array, x: Array, u: Array, k: Array) -> tuple[Array, Array]:
    """Return one point (t, z) inside each of the intervals `k`, at which to read magnitudes.

    t is (len(k),). z (len(k), nz) is the state x, interpolated linearly and not integrated, and
    then the control u. Each entry of `k` gets another fraction of its interval, so an index may
    repeat, and a signal that is in step with the sampling is not always read at the same phase.
    """
    fractions = golden_fractions(len(k))
    t = times[k] + fractions * (times[k + 1] - times[k])
    states = x[k] + fractions[:, None] * (x[k + 1] - x[k])
    return t, np.hstack([states, u[k]])


def _typical_rhs_and_jacobian(
    model: StagedModel, t: Array, z: Array, ranges: Array
) -> tuple[Array, Array]:
    """Return typical magnitudes of (f, f0), (nx+1,), and of its Jacobian, (nx+1, nz), at (t, z).

    The Jacobian may vanish all along the trajectory, as at an equilibrium. So it is also read at
    points moved by up to JACOBIAN_OFFSET times the `ranges` (nz,), and the larger value counts.
    """
    # The cosines stand in for random numbers in [-1, 1].
    offsets = JACOBIAN_OFFSET * ranges * np.cos(np.arange(z.size)).reshape(z.shape)
    rhs, jacobian = model.rhs_and_jacobian(t, z)
    _, nearby_jacobian = model.rhs_and_jacobian(t, z + offsets)
    larger = np.maximum(_typical_magnitude(jacobian), _typical_magnitude(nearby_jacobian))
    return _typical_magnitude(rhs), larger


def _sample_cost_gradient_scale(model: StagedModel, t: Array, z: Array, z_scale: Array) -> Array:
    """Return (nz,): |∂ℓ/∂z| + |∂²ℓ/∂z²| @ `z_scale` for the cost ℓ at one sample.

    That is the scale of its gradient, as a part of the cost's scale. The magnitudes are typical
    ones over the points (t, z). The model must have such a cost.
    """
    sample_cost = model.functions.sample_cost
    assert sample_cost
    arguments = z, model.ode.fixed_instants(t), model.ode.parameters
    hessian = _typical_magnitude(sample_cost.hessian(*arguments, np.ones(1))[0])
    _, jacobian = sample_cost.values_and_jacobian(*arguments)
    return _typical_magnitude(jacobian[:, 0]) + hessian @ z_scale


def _terminal_gradient_scale(ends: EndConditions, x: Array, state_scale: Array) -> Array:
    """Return (nx,): the scale of the terminal cost's gradient, for the cost's and costates' scales.

    It is |∂φ/∂x| + |∂²φ/∂x²| @ `state_scale`, whose second term keeps it nonzero at a minimum of φ.
    Each entry is the least of its values at x(t_f) and at x(t_f) ± 0.3 × `state_scale`, so that a
    nearby pole, as log x has, does not inflate it. An entry that is finite at none of them is 0.
    """
    nx = len(state_scale)
    no_multipliers = np.zeros(ends.rows.row_count)
    estimates = []
    for shift in (0.0, 0.3, -0.3):
        end_states = x[[0, -1]] + shift * state_scale
        # The derivatives are in (x_0, x_K). With p0 = 1 and no multipliers, this is φ's Hessian.
        hessian = np.abs(ends.hessian(end_states, 1.0, no_multipliers))[nx:, nx:]
        gradient = np.abs(ends.evaluate(end_states).phi_gradient[nx:])
        estimates.append(gradient + hessian @ state_scale)
    return finite_or_zero(np.fmin.reduce(estimates))


def _propagate(observed: Array, gains: Array, source: Array) -> Array:
    """Return how large each of some coupled quantities could get: `source` + `gains` @ magnitudes.

    The magnitudes start as the `observed` ones (nx,). One that is under NOISE_FRACTION of its
    result is replaced by that result, and the sum is taken again. So an input reaches the end of a
    chain of quantities at rest. Each is replaced only once, so a feedback loop cannot inflate it.
    """
    magnitudes = observed.copy()
    is_replaced = np.zeros(len(observed), dtype=bool)
    while True:
        attainable = source + gains @ magnitudes
        to_replace = ~is_replaced & (observed < NOISE_FRACTION * attainable)
        if not to_replace.any():
            return attainable
        magnitudes[to_replace] = attainable[to_replace]
        is_replaced |= to_replace


def _typical_magnitude(values: Array) -> Array:
    """Return the upper quartile of |values| over time, which a singular point cannot inflate.

    Time is the first axis. A value that is not finite counts as 0.
    """
    return np.sort(np.abs(finite_or_zero(values)), axis=0)[len(values) * 3 // 4]
