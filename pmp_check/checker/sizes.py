"""The sizes against which residuals are measured.

They come from the candidate's own trajectory, so they depend neither on units nor on the number of
intervals. No size is a bound's width or a quotient of sizes: a loose bound or a tiny control must
never widen a tolerance.
"""

from typing import NamedTuple

import numpy as np

from transcribe.model.units import Units
from transcribe.numerics import Array

from .ends import EndValues, Ends
from .pointwise import Pointwise, finite, sampled

# A quantity that stays under this share of what its inputs could make it is noise about zero.
QUIET = 1e-4
# A state is never measured more finely than this share of its value, which rounding would fail.
OFFSET = 1e-5
# Slopes are also read this many sizes off the trajectory, since on it they may all vanish.
ASIDE = 1e-2
# A size under this share of the problem's own estimate is useless for scaling a matrix.
VANISHING = 1e-9


class Sizes(NamedTuple):
    """`z` (nz,) and `cost` set tolerances, and may be zero. The units are never zero, and only
    scale matrices. `memory`, `coupling` and `pull` are what `costate_sizes` needs."""

    z: Array
    cost: float
    unit: Array
    cost_unit: float
    reach: Array
    memory: Array
    coupling: Array
    pull: Array
    end_pull: Array


def measure_sizes(
    pointwise: Pointwise, ends: Ends, prior: Units, times: Array, x: Array, u: Array
) -> Sizes:
    """A state's size is how far it moves, and a control's its largest value, or Ω's width if less."""
    nx, equations = pointwise.nx, pointwise.equations
    lower, upper = equations.control_set.hull
    width = np.where(upper > lower, upper - lower, np.inf)
    largest, moved = np.abs(x).max(axis=0), np.ptp(x, axis=0)
    moved[pointwise.n :] = times[-1]
    control = np.minimum(np.abs(u).max(axis=0), width)
    some = sampled(len(u))
    t, z = times[some, None], np.hstack([x[:-1], u])[some]
    aside = z + ASIDE * np.append(moved, control) * np.cos(np.arange(z.size)).reshape(z.shape)
    slopes = np.maximum(*(_typical(pointwise.slopes(t, at)[1]) for at in (z, aside)))
    coupling = slopes[:nx, :nx] * (1 - np.eye(nx))
    # How long a state remembers an input: the horizon, unless it decays or oscillates sooner.
    memory = 1 / (1 / times[-1] + np.diag(slopes)[:nx] + np.sqrt(np.diag(coupling @ coupling)))
    usual = np.minimum(np.diff(times) @ np.abs(u) / times[-1], width)
    reach = _inflow(moved, memory[:, None] * coupling, memory * (slopes[:nx, nx:] @ usual))
    state = np.max([moved, np.minimum(largest, reach), QUIET * reach, OFFSET * largest], axis=0)
    size = np.append(state, control)
    bends = _typical(pointwise.curvature(t, z, np.eye(nx + 1)[nx])[0])
    pull = slopes[nx] + bends @ size
    at: EndValues = ends.at(x)
    end_bends = np.abs(finite(ends.hessian(x, 1.0, np.zeros(ends.set.as_rows.rows))))[nx:, nx:]
    end_pull = np.abs(finite(at.phi_slope[nx:])) + end_bends @ state
    cost = times[-1] * (pull @ size) + end_pull @ state
    if equations.grid.free:
        cost += times[-1] * _typical(pointwise.slopes(t, z)[0])[nx]
    estimate = np.concatenate([prior.state, times[-1:].repeat(nx - pointwise.n), prior.control])
    unit = np.append(np.where(moved < QUIET * reach, np.maximum(reach, state), state), control)
    unit = np.where(unit > VANISHING * estimate, unit, estimate)
    cost_unit = cost if cost > VANISHING**2 * prior.cost else prior.cost
    return Sizes(size, cost, unit, cost_unit, reach, memory, coupling, pull[:nx], end_pull)


def costate_floor(sizes: Sizes, costates: Array, p0: float) -> Array:
    """(nx,): the noise that errors in the trajectory leave in a costate that is truly zero."""
    own = np.abs(costates).max(axis=0)
    source = abs(p0) * (sizes.memory * sizes.pull + sizes.end_pull)
    return QUIET * np.maximum(own, _inflow(own, sizes.memory[:, None] * sizes.coupling.T, source))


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
    return np.sort(np.abs(finite(values)), axis=0)[len(values) * 3 // 4]


def relative(miss: Array, size: Array | float) -> Array:
    """|miss| / size, which is 0 where there is no miss, and infinite where it is not a number."""
    ratio = np.where(miss == 0, 0.0, np.abs(miss) / size)
    return np.where(np.isnan(ratio), np.inf, ratio)
