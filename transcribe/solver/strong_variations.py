"""Leave a local optimum by large changes of the control that raise an interval's Hamiltonian.

Unlike the gradient, these see other basins, such as that of an angle which is stuck at π and would
go on from -π.
"""

import contextlib

import numpy as np

from ..model.grid import Schedule
from ..numerics import Array, finite_or_zero
from ..staged.model import Trajectory
from .ipopt import WARM
from .nlp import Iterate, NoSolution
from .starts import LEVELS, midpoints, random_levels, rates_at_levels
from .transcription import FINER_INTERVALS, ROUGH, Transcription

JUMPS = 8


def jumped(
    transcription: Transcription, schedule: Schedule, best: Iterate, seed: int
) -> list[Iterate]:
    """The ever better rough optima that jumps lead to from a solved iterate."""
    model = transcription.model
    coarse = model.coarsen(schedule, FINER_INTERVALS)
    staged = transcription.staged_problem(coarse)
    levels = random_levels(model, np.random.default_rng(seed), 2 * LEVELS)
    found: list[Iterate] = []
    share = 0.0
    for _ in range(JUMPS):
        trajectory = staged.interpolate(best.trajectory)
        gains = _gains(transcription, trajectory, levels) / best.nominals.cost
        each = gains.max(axis=0)
        if each.sum() < ROUGH:
            break
        jumping = (each >= share * each.max()) & (each > ROUGH / len(each))
        controls = np.where(
            jumping[:, None], levels[gains.argmax(axis=0)], trajectory.u[:, : model.m]
        )
        start = Iterate(
            model.make_trajectory(trajectory.times, trajectory.x[:, : model.n], controls),
            best.nominals,
        )
        landed = best
        with contextlib.suppress(NoSolution):
            landed = transcription.solve_coarse_on(coarse, start, WARM)
        if landed.trajectory.cost < best.trajectory.cost - ROUGH / 10 * best.nominals.cost:
            best = landed
            found.append(best)
        elif jumping.sum() == 1 or share == 1:
            break
        else:
            share += 0.5  # Fewer intervals jump, and at last only one.
    return found


def _gains(transcription: Transcription, trajectory: Trajectory, levels: Array) -> Array:
    """(levels, K): how much each level would raise each interval's Hamiltonian, at least zero.

    Its slope is known from the forces on Ω, so only the rest is estimated at the midpoints.
    """
    assert trajectory.multipliers
    model, costates = transcription.model, trajectory.multipliers.costates
    weights = np.column_stack([costates[1:] + costates[:-1], np.full(len(trajectory.u), -2.0)]) / 2
    weights = model.restrict_to_q(weights) * np.diff(trajectory.times)[:, None]
    t, z = midpoints(trajectory)
    rates, slopes = model.ode.rhs_and_jacobian(z, model.ode.timing_at(t))
    u, gradients = trajectory.u[:, : model.m], model.control_set.as_rows.gradients(trajectory.u)
    true_slope = np.einsum("kr,krm->km", trajectory.multipliers.control_set, gradients)
    missed_slope = true_slope - np.einsum("ki,kim->km", weights, slopes[..., model.nx :])
    rises = np.einsum("ki,lki->lk", weights, rates_at_levels(model, trajectory, levels) - rates)
    rises += np.sum(missed_slope[:, : model.m] * (levels[:, None] - u), axis=2)
    return np.maximum(finite_or_zero(rises), 0)
