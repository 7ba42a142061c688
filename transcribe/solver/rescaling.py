"""Replace units that a solution shows to be far off. A scale that will do is returned as it is."""

from typing import Any

import numpy as np

from ..numerics import Array, finite_or_zero
from ..staged.model import Nominals, StagedModel
from ..staged.nominals import CONSTANT_COST_RTOL, MIN_OFFSET_FRACTION
from .nlp import Iterate

# Units this far from the solution's own sizes are replaced.
MISJUDGED = 100.0
# A unit that has been raised, perhaps by a wild iterate, is lowered again from this far.
INFLATED = 5.0
# A size under this share of its unit is within a rough solution's error of zero, and says nothing.
NOISE = 1e-4


def update_nominals(solved: Iterate) -> Nominals:
    """The solution's own sizes as units, where the estimate was far off."""
    old, sizes, model = solved.nominals, _sizes(solved), solved.evaluation.staged.model
    unit = (
        old.z
        if solved.abnormal
        else _replaced(old.z, sizes, model.default_nominals.z, NOISE, MISJUDGED)
    )
    new = old if np.array_equal(unit, old.z) else Nominals(unit, old.cost)
    size = _cost_size(solved, new)
    if size < CONSTANT_COST_RTOL * abs(solved.trajectory.cost):
        return new
    cost = float(
        _replaced(old.cost, size, model.default_nominals.cost, NOISE**2, MISJUDGED * model.nz)
    )
    return new if cost == old.cost else Nominals(new.z, cost)


def _replaced(unit: Any, size: Any, prior: Any, noise: float, most: float) -> Array:
    """A size under `noise` units says only that no unit beyond the `prior` is called for."""
    size = np.where(size > noise * unit, size, np.maximum(size, np.minimum(unit, prior)))
    least = np.where(unit > INFLATED * prior, unit / INFLATED, unit / MISJUDGED)
    wrong = np.isfinite(size) & ((size > most * unit) | (size < least))
    return np.where(wrong, size, unit)


def raise_nominals(reached: Iterate) -> Nominals:
    """With the units that an unfinished solve has outgrown raised to its sizes."""
    old = reached.nominals
    new = Nominals(np.fmax(old.z, finite_or_zero(_sizes(reached))), old.cost)
    return Nominals(new.z, max(old.cost, float(finite_or_zero(np.array(_cost_size(reached, new))))))


def _sizes(solved: Iterate) -> Array:
    trajectory, model = solved.trajectory, solved.evaluation.staged.model
    q = trajectory.x[:, : model.n]
    state = np.maximum(np.ptp(q, axis=0), MIN_OFFSET_FRACTION * np.abs(q).max(axis=0))
    return model.expand_to_z(
        state, trajectory.times[-1], np.abs(trajectory.u[:, : model.m]).max(axis=0)
    )


def lower_nominals(solved: Iterate) -> Nominals:
    """With a smaller unit for a state that has a fixed end, if the whole state is lost in it."""
    model, nominals = solved.evaluation.staged.model, solved.nominals
    largest = np.abs(solved.trajectory.x[:, : model.n]).max(axis=0)
    fixed = np.nan_to_num(model.equations.boundary.pinned).any(axis=0)
    lost = np.flatnonzero(fixed & (largest > 0) & (largest < NOISE * nominals.z[: model.n]))
    if not lost.size:
        return nominals
    unit = nominals.z.copy()
    unit[lost] = largest[lost]
    return Nominals(unit, nominals.cost)


def are_ends_out_of_scale(model: StagedModel, nominals: Nominals) -> bool:
    """Whether the fixed ends are of quite another size than the units, as when a state settles."""
    size = np.nan_to_num(np.abs(model.equations.boundary.pinned) / nominals.z[: model.n]).max()
    return bool(size > MISJUDGED or 0 < size < 1 / MISJUDGED)


def _cost_size(solved: Iterate, nominals: Nominals) -> float:
    """How much the cost changes when every variable moves by its unit."""
    evaluation, times, unit = solved.evaluation, solved.trajectory.times, nominals.z
    model, ends = evaluation.staged.model, evaluation.staged.ends
    rate, slopes = model.rhs_and_jacobian(times[:-1], evaluation.z)
    bends = model.rhs_hessian(times[:-1], evaluation.z, np.eye(model.nx + 1)[-1])
    terms = np.abs(slopes[:, -1]) @ unit + np.abs(bends) @ unit @ unit
    if model.equations.grid.free:
        terms += np.abs(rate[:, -1])
    end_unit, corner = (
        np.tile(unit[: model.nx], 2),
        ends.hessian(evaluation.x, 1.0, 0 * evaluation.ends.rows),
    )
    at_end = np.abs(evaluation.ends.phi_gradient) @ end_unit + np.abs(corner) @ end_unit @ end_unit
    if sample_cost := model.functions.sample_cost:
        bends = sample_cost.hessian(*evaluation.sample_arguments, np.ones(1))[0]
        at_end += np.sum(
            np.abs(evaluation.sample_cost_gradient) @ unit + np.abs(bends) @ unit @ unit
        )
    # A steep slope or a sharp bend, as of a rate that saturates, does not last for a unit.
    in_all = np.abs(evaluation.increments[:, -1]).sum()
    most = max(nominals.cost, INFLATED * (in_all + np.abs(evaluation.ends.phi_gradient) @ end_unit))
    return float(min(np.diff(times) @ terms + at_end, most))
