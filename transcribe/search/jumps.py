"""Leave a local optimum by large changes of the control that raise an interval's Hamiltonian.

Unlike the gradient, these see other basins, such as that of an angle which is stuck at π and would
go on from -π.
"""

import contextlib

import numpy as np

from ..direct.ipopt import NEAR
from ..direct.nlp import Iterate, NoSolution
from ..direct.passes import FINER_INTERVALS, ROUGH, Transcription
from ..model.grid import Schedule
from ..numerics import Array, finite
from ..stages.path import Path
from .starts import LEVELS, midpoints, random_levels, rates_at_levels

JUMPS = 8


def jumped(
    transcription: Transcription, schedule: Schedule, best: Iterate, seed: int
) -> list[Iterate]:
    """The ever better rough optima that jumps lead to from a solved iterate."""
    plant = transcription.plant
    coarse = plant.coarsened(schedule, FINER_INTERVALS)
    stages = transcription.stages(coarse)
    levels = random_levels(plant, np.random.default_rng(seed), 2 * LEVELS)
    found: list[Iterate] = []
    share = 0.0
    for _ in range(JUMPS):
        path = stages.adopted(best.path)
        gains = _gains(transcription, path, levels) / best.scale.cost
        each = gains.max(axis=0)
        if each.sum() < ROUGH:
            break
        jumping = (each >= share * each.max()) & (each > ROUGH / len(each))
        controls = np.where(jumping[:, None], levels[gains.argmax(axis=0)], path.u[:, : plant.m])
        start = Iterate(plant.path(path.times, path.x[:, : plant.n], controls), best.scale)
        landed = best
        with contextlib.suppress(NoSolution):
            landed = transcription.explore(coarse, start, NEAR)
        if landed.path.cost < best.path.cost - ROUGH / 10 * best.scale.cost:
            best = landed
            found.append(best)
        elif jumping.sum() == 1 or share == 1:
            break
        else:
            share += 0.5  # Fewer intervals jump, and at last only one.
    return found


def _gains(transcription: Transcription, path: Path, levels: Array) -> Array:
    """(levels, K): how much each level would raise each interval's Hamiltonian, at least zero.

    Its slope is known from the forces on Ω, so only the rest is estimated at the midpoints.
    """
    assert path.forces
    plant, costates = transcription.plant, path.forces.costates
    weights = np.column_stack([costates[1:] + costates[:-1], np.full(len(path.u), -2.0)]) / 2
    weights = plant.integrated(weights) * np.diff(path.times)[:, None]
    t, z = midpoints(path)
    rates, slopes = plant.field.slopes(z, plant.field.clock_at(t))
    u, gradients = path.u[:, : plant.m], plant.control_set.as_rows.gradients(path.u)
    true_slope = np.einsum("kr,krm->km", path.forces.rows, gradients)
    missed_slope = true_slope - np.einsum("ki,kim->km", weights, slopes[..., plant.nx :])
    rises = np.einsum("ki,lki->lk", weights, rates_at_levels(plant, path, levels) - rates)
    rises += np.sum(missed_slope[:, : plant.m] * (levels[:, None] - u), axis=2)
    return np.maximum(finite(rises), 0)
