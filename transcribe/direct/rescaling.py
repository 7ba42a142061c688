"""Replace units that a solution shows to be far off. A scale that will do is returned as it is."""

from typing import Any

import numpy as np

from ..numerics import Array, finite
from ..stages.plant import Plant, Scale
from ..stages.units import FLAT, OFFSET_SHARE
from .nlp import Iterate

# Units this far from the solution's own sizes are replaced.
MISJUDGED = 100.0
# A unit that has been raised, perhaps by a wild iterate, is lowered again from this far.
INFLATED = 5.0
# A size under this share of its unit is within a rough solution's error of zero, and says nothing.
NOISE = 1e-4


def rescaled(solved: Iterate) -> Scale:
    """The solution's own sizes as units, where the estimate was far off."""
    old, sizes, plant = solved.scale, _sizes(solved), solved.at.stages.plant
    unit = old.z if solved.abnormal else _replaced(old.z, sizes, plant.prior.z, NOISE, MISJUDGED)
    new = old if np.array_equal(unit, old.z) else Scale(unit, old.cost)
    size = _cost_size(solved, new)
    if size < FLAT * abs(solved.path.cost):
        return new
    cost = float(_replaced(old.cost, size, plant.prior.cost, NOISE**2, MISJUDGED * plant.nz))
    return new if cost == old.cost else Scale(new.z, cost)


def _replaced(unit: Any, size: Any, prior: Any, noise: float, most: float) -> Array:
    """A size under `noise` units says only that no unit beyond the `prior` is called for."""
    size = np.where(size > noise * unit, size, np.maximum(size, np.minimum(unit, prior)))
    least = np.where(unit > INFLATED * prior, unit / INFLATED, unit / MISJUDGED)
    wrong = np.isfinite(size) & ((size > most * unit) | (size < least))
    return np.where(wrong, size, unit)


def grown(reached: Iterate) -> Scale:
    """With the units that an unfinished solve has outgrown raised to its sizes."""
    old = reached.scale
    new = Scale(np.fmax(old.z, finite(_sizes(reached))), old.cost)
    return Scale(new.z, max(old.cost, float(finite(np.array(_cost_size(reached, new))))))


def _sizes(solved: Iterate) -> Array:
    path, plant = solved.path, solved.at.stages.plant
    q = path.x[:, : plant.n]
    state = np.maximum(np.ptp(q, axis=0), OFFSET_SHARE * np.abs(q).max(axis=0))
    return plant.sizes(state, path.times[-1], np.abs(path.u[:, : plant.m]).max(axis=0))


def shrunk(solved: Iterate) -> Scale:
    """With a smaller unit for a state that has a fixed end, if the whole state is lost in it."""
    plant, scale = solved.at.stages.plant, solved.scale
    largest = np.abs(solved.path.x[:, : plant.n]).max(axis=0)
    fixed = np.nan_to_num(plant.equations.boundary.pinned).any(axis=0)
    lost = np.flatnonzero(fixed & (largest > 0) & (largest < NOISE * scale.z[: plant.n]))
    if not lost.size:
        return scale
    unit = scale.z.copy()
    unit[lost] = largest[lost]
    return Scale(unit, scale.cost)


def ends_outgrew(plant: Plant, scale: Scale) -> bool:
    """Whether the fixed ends are of quite another size than the units, as when a state settles."""
    size = np.nan_to_num(np.abs(plant.equations.boundary.pinned) / scale.z[: plant.n]).max()
    return bool(size > MISJUDGED or 0 < size < 1 / MISJUDGED)


def _cost_size(solved: Iterate, scale: Scale) -> float:
    """How much the cost changes when every variable moves by its unit."""
    at, times, unit = solved.at, solved.path.times, scale.z
    plant, ends = at.stages.plant, at.stages.ends
    rate, slopes = plant.slopes(times[:-1], at.z)
    bends = plant.curvature(times[:-1], at.z, np.eye(plant.nx + 1)[-1])
    terms = np.abs(slopes[:, -1]) @ unit + np.abs(bends) @ unit @ unit
    if plant.equations.grid.free:
        terms += np.abs(rate[:, -1])
    end_unit, corner = np.tile(unit[: plant.nx], 2), ends.hessian(at.x, 1.0, 0 * at.ends.rows)
    at_end = np.abs(at.ends.phi_slope) @ end_unit + np.abs(corner) @ end_unit @ end_unit
    if sample_cost := plant.compiled.sample_cost:
        bends = sample_cost.curvature(*at.at_samples, np.ones(1))[0]
        at_end += np.sum(np.abs(at.sample_cost_slope) @ unit + np.abs(bends) @ unit @ unit)
    # A steep slope or a sharp bend, as of a rate that saturates, does not last for a unit.
    in_all = np.abs(at.increments[:, -1]).sum()
    most = max(scale.cost, INFLATED * (in_all + np.abs(at.ends.phi_slope) @ end_unit))
    return float(min(np.diff(times) @ terms + at_end, most))
