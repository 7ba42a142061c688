"""Replace units that a solution shows to be far off."""

from dataclasses import replace

import numpy as np

from ..model.units import OFFSET_SHARE, Units
from .iterate import Iterate
from .nlp import packed
from .transcription import Transcription

# Units this far from the solution's own sizes are replaced.
MISJUDGED = 100.0
# A size under this share of its unit is within a rough solution's error of zero, and says nothing.
NOISE = 1e-4


def rescale(transcription: Transcription, solved: Iterate) -> bool:
    """Take the solution's own sizes as units where the estimate was far off. Says if it was."""
    old, n = transcription.units, transcription.plant.n
    state = np.maximum(
        np.ptp(solved.states, axis=0), OFFSET_SHARE * np.abs(solved.states).max(axis=0)
    )
    sizes = np.concatenate([state, np.abs(solved.controls).max(axis=0), solved.times[-1:]])
    before = np.concatenate([old.state, old.control, [old.time]])
    ratio = sizes / before
    wrong = ((ratio > MISJUDGED) | ((ratio > NOISE) & (ratio < 1 / MISJUDGED))) & (
        not solved.abnormal
    )
    sizes = np.where(wrong, sizes, before)
    transcription.units = Units(sizes[:n], sizes[n:-1], sizes[-1], old.cost)
    cost = _cost_size(transcription, solved)
    if NOISE**2 < cost < 1 / MISJUDGED or MISJUDGED * transcription.plant.nz < cost < np.inf:
        transcription.units = replace(transcription.units, cost=old.cost * cost)
        return True
    return bool(wrong.any())


def ends_outgrew_units(transcription: Transcription) -> bool:
    """Whether the fixed ends are now of quite another size than the units, as when a state
    settles."""
    size = np.nan_to_num(
        np.abs(transcription.equations.boundary.pinned) / transcription.estimate.state
    ).max()
    return bool(size > MISJUDGED or 0 < size < 1 / MISJUDGED)


def shrink_to(transcription: Transcription, solved: Iterate) -> bool:
    """Replace the unit of a state with a fixed end, if the whole state is lost in it. Says if
    so."""
    largest, units = np.abs(solved.states).max(axis=0), transcription.units
    fixed = np.nan_to_num(transcription.equations.boundary.pinned).any(axis=0)
    lost = fixed & (largest > 0) & (largest < NOISE * units.state)
    transcription.units = replace(units, state=np.where(lost, largest, units.state))
    return bool(lost.any())


def _cost_size(transcription: Transcription, solved: Iterate) -> float:
    """How much the scaled cost changes when every variable moves by its unit."""
    plant, scaling = transcription.plant, transcription.scaling
    z = packed(plant, scaling, solved)
    arguments = solved.times[:-1, None], z[:-1], scaling.constants
    rate, slopes = plant.slopes(*arguments)
    terms = np.abs(slopes[:, -1]).sum(axis=1) + plant.free * np.abs(rate[:, -1])
    terms += np.abs(plant.cost_curvature(*arguments)[0]).sum(axis=(1, 2))
    ends, only_cost = z[[0, -1], : plant.nx].ravel(), np.eye(len(plant.ends_used))[0]
    _, slope, bend = plant.ends.one(ends, solved.times[-1], scaling.constants, only_cost)
    return float(np.diff(solved.times) @ terms + np.abs(slope[0]).sum() + np.abs(bend).sum())
