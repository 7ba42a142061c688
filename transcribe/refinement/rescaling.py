"""Update the nominal values that scale the NLP, where an iterate shows that they are far off.

A nominal value is the typical size by which the cost, or an entry of z = (x, u), is divided. The
first ones are estimated from the problem's statement alone. Where nothing changes,
`update_nominals` and `lower_nominals` return the iterate's own object, so that a caller can tell by
identity whether it must solve again.
"""

from typing import Any

import numpy as np

from ..numerics import Array, finite_or_zero
from ..staged.model import Nominals, StagedModel
from ..staged.nominals import CONSTANT_COST_RTOL, MIN_OFFSET_FRACTION
from .nlp import Iterate

# A nominal value that is off by more than this factor is replaced.
MAX_NOMINAL_MISMATCH = 100.0
# One that has been raised above its estimate, perhaps by a wild iterate, is lowered again as soon
# as it is too large by this factor.
MAX_NOMINAL_INFLATION = 5.0
# A variable under this fraction of its nominal value is zero, to the accuracy of a coarse solve.
COARSE_ZERO_RTOL = 1e-4
# One under this fraction is zero, to the accuracy of a refined solution.
ACCURATE_ZERO_RTOL = 1e-8


def update_nominals(solution: Iterate) -> Nominals:
    """The nominal values, with each that is far off replaced by its magnitude in `solution`.

    That is a coarse solution. The cost's magnitude is its `_cost_variation`. An abnormal solution
    (p0 = 0) keeps the nominal values of z, and a cost that is all but constant keeps its own.
    """
    old, model = solution.nominals, solution.evaluation.staged.model
    estimated = model.default_nominals
    new = old
    if not solution.abnormal:
        magnitudes = _magnitudes(solution)
        z = _replace_if_off(old.z, magnitudes, estimated.z, COARSE_ZERO_RTOL, MAX_NOMINAL_INFLATION)
        if not np.array_equal(z, old.z):
            new = Nominals(z, old.cost)
    variation = _cost_variation(solution, new)
    if variation < CONSTANT_COST_RTOL * abs(solution.trajectory.cost):
        return new
    # The cost is quadratic near a zero, and its variation adds up the effects of all nz variables.
    zero_rtol, max_ratio = COARSE_ZERO_RTOL**2, MAX_NOMINAL_INFLATION * model.nz
    cost = float(_replace_if_off(old.cost, variation, estimated.cost, zero_rtol, max_ratio))
    return new if cost == old.cost else Nominals(new.z, cost)


def raise_nominals(iterate: Iterate) -> Nominals:
    """The nominal values, each raised to the magnitude that an unfinished solve has reached."""
    old = iterate.nominals
    z = np.fmax(old.z, finite_or_zero(_magnitudes(iterate)))
    variation = _cost_variation(iterate, Nominals(z, old.cost))
    return Nominals(z, max(old.cost, float(finite_or_zero(np.array(variation)))))


def lower_nominals(solution: Iterate) -> Nominals:
    """The nominal values, lowered where an accurate `solution` shows them to be far too large.

    If the controls are tiny but no noise, as where an offset was taken for a size, all are lowered.
    Otherwise only a state that is fixed to a nonzero value at one end is, since that value shows it
    to be no noise. If it is small throughout, it gets its largest magnitude. If it decays, and its
    costate shows that it still matters, it gets its own magnitude at each time.
    """
    model, nominals = solution.evaluation.staged.model, solution.nominals
    magnitudes = _magnitudes(solution)
    is_signal = magnitudes > ACCURATE_ZERO_RTOL * nominals.z
    is_tiny = magnitudes < COARSE_ZERO_RTOL * nominals.z
    controls = slice(model.nx, model.nx + model.m)
    if is_tiny[controls].all() and is_signal[controls].any() and not solution.abnormal:
        z = np.where(is_signal, np.minimum(magnitudes, nominals.z), nominals.z)
        return Nominals(z, _cost_variation(solution, Nominals(z, 0.0)) or nominals.cost)

    x, multipliers = solution.trajectory.x, solution.trajectory.multipliers
    has_nonzero_end = np.zeros(model.nx, dtype=bool)
    has_nonzero_end[: model.n] = np.nan_to_num(model.equations.boundary.fixed_ends).any(axis=0)
    sizes = np.abs(x) / nominals.z[: model.nx]
    is_negligible = (
        has_nonzero_end & (sizes.max(axis=0) > 0) & (sizes.max(axis=0) < COARSE_ZERO_RTOL)
    )
    if is_negligible.any():
        z = nominals.z.copy()
        z[: model.nx] *= np.where(is_negligible, sizes.max(axis=0), 1.0)
        return Nominals(z, nominals.cost)

    assert multipliers
    worth = np.abs(multipliers.costates) * nominals.z[: model.nx] / nominals.cost
    may_decay = has_nonzero_end & (x * x[0] > 0).all(axis=0)
    decay = np.where(may_decay, np.minimum(np.maximum(sizes, 1 / worth), 1.0), 1.0)
    old = nominals.decay if nominals.decay is not None and len(nominals.decay) == len(x) else 1.0
    is_far_smaller = (decay < COARSE_ZERO_RTOL) & (decay < old / MAX_NOMINAL_MISMATCH)
    return nominals._replace(decay=decay) if is_far_smaller.any() else nominals


def are_ends_out_of_scale(model: StagedModel, nominals: Nominals) -> bool:
    """Whether the largest fixed initial or final value, divided by its nominal value, is far from 1
    but not zero. A warm start must then drop the `nominals` of the last solution.

    That happens in a series of solves, as the initial state settles towards zero.
    """
    ratio = np.nan_to_num(np.abs(model.equations.boundary.fixed_ends) / nominals.z[: model.n]).max()
    return bool(ratio > MAX_NOMINAL_MISMATCH or 0 < ratio < 1 / MAX_NOMINAL_MISMATCH)


def _replace_if_off(
    nominal: Any, magnitude: Any, estimate: Any, zero_rtol: float, max_ratio: float
) -> Array:
    """Elementwise: the observed `magnitude` where `nominal` is far off, and otherwise `nominal`.

    Far off is too small by `max_ratio`, or too large by `MAX_NOMINAL_MISMATCH`. For a nominal value
    well above its first `estimate`, too large by `MAX_NOMINAL_INFLATION` is enough. A magnitude
    under `zero_rtol` times `nominal` is noise, and can lower it no further than to the `estimate`.
    """
    is_signal = magnitude > zero_rtol * nominal
    magnitude = np.where(is_signal, magnitude, np.maximum(magnitude, np.minimum(nominal, estimate)))
    is_inflated = nominal > MAX_NOMINAL_INFLATION * estimate
    smallest = np.where(
        is_inflated, nominal / MAX_NOMINAL_INFLATION, nominal / MAX_NOMINAL_MISMATCH
    )
    is_off = np.isfinite(magnitude) & ((magnitude > max_ratio * nominal) | (magnitude < smallest))
    return np.where(is_off, magnitude, nominal)


def _magnitudes(iterate: Iterate) -> Array:
    """(nz,): candidate nominal values. For a state, its range but at least `MIN_OFFSET_FRACTION` of
    max |state|; for a control, max |u|; and for a free time, the final time."""
    trajectory, model = iterate.trajectory, iterate.evaluation.staged.model
    q = trajectory.x[:, : model.n]
    states = np.maximum(np.ptp(q, axis=0), MIN_OFFSET_FRACTION * np.abs(q).max(axis=0))
    controls = np.abs(trajectory.u[:, : model.m]).max(axis=0)
    return model.expand_to_z(states, trajectory.times[-1], controls)


def _cost_variation(iterate: Iterate, nominals: Nominals) -> float:
    """How much the cost can change when each variable moves by its nominal value d.

    This is the candidate for the cost's nominal value. The running cost (by the rectangle rule),
    the terminal cost and the cost at the samples each add |gradient|·d + d·|Hessian| d. A free
    final time adds ∫ |running cost| dt. The sum is capped, but never below `nominals.cost`.
    """
    evaluation, times, d = iterate.evaluation, iterate.trajectory.times, nominals.z
    model = evaluation.staged.model

    # The running cost is the last entry of the right-hand side.
    rhs, jacobian = model.rhs_and_jacobian(times[:-1], evaluation.z)
    hessian = model.rhs_hessian(times[:-1], evaluation.z, np.eye(model.nx + 1)[-1])
    running = np.abs(jacobian[:, -1]) @ d + np.abs(hessian) @ d @ d
    if model.equations.grid.has_free_final_time:
        running += np.abs(rhs[:, -1])

    d_ends = np.tile(d[: model.nx], 2)
    hessian = evaluation.staged.ends.hessian(evaluation.x, 1.0, 0 * evaluation.ends.rows)
    terminal_linear = np.abs(evaluation.ends.phi_gradient) @ d_ends
    discrete = terminal_linear + np.abs(hessian) @ d_ends @ d_ends
    if sample_cost := model.functions.sample_cost:
        hessian = sample_cost.hessian(*evaluation.sample_arguments, np.ones(1))[0]
        discrete += np.sum(np.abs(evaluation.sample_cost_gradient) @ d + np.abs(hessian) @ d @ d)

    # Large derivatives, as of a rate that saturates, do not hold over a whole nominal value. So the
    # result is capped by a multiple of the cost that is in fact incurred.
    incurred = np.abs(evaluation.increments[:, -1]).sum() + terminal_linear
    cap = max(nominals.cost, MAX_NOMINAL_INFLATION * incurred)
    return float(min(np.diff(times) @ running + discrete, cap))
