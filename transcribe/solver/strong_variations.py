"""Leave a local optimum by strong variations: large changes of the control on some intervals.

As in the method of successive approximations, each interval takes, from some random candidates, the
control with the highest Hamiltonian H = p·f - f0 at the present states and costates p. Here f is
the dynamics and f0 the running cost. IPOPT then solves from there. Unlike the gradient, this sees
other basins, such as that of an angle which is stuck at π and should go on from -π.
"""

import logging

import numpy as np

from .. import log
from ..model.grid import Schedule
from ..numerics import Array, finite_or_zero
from ..refinement.nlp import Iterate
from ..refinement.settings import SETTINGS
from ..staged.model import StagedModel, Trajectory
from .ipopt import Barrier
from .starts import sample_controls
from .transcription import Transcription

logger = logging.getLogger(__name__)

# The random controls from which each interval takes the best.
CONTROL_SAMPLES = 64
MAX_STRONG_VARIATIONS = 12
# The search ends when a change of one interval alone has failed for this many.
MAX_SINGLE_VARIATIONS = 3


def try_strong_variations(
    transcription: Transcription, schedule: Schedule, best: Iterate, seed: int
) -> list[Iterate]:
    """The coarse solutions, each better than the last, to which strong variations of `best` lead.

    The list is empty if none improves on `best`, which must be a solution with its multipliers.
    """
    model = transcription.model
    schedule = model.coarsen(schedule, SETTINGS.medium_intervals)
    staged = transcription.staged_problem(schedule)
    candidates = sample_controls(model, np.random.default_rng(seed), CONTROL_SAMPLES)
    improvements: list[Iterate] = []
    # An interval is changed if its gain is at least this fraction of the largest gain.
    threshold = 0.0
    is_untried = np.ones(staged.intervals, dtype=bool)  # Whether a change of it alone may help.
    for _ in range(MAX_STRONG_VARIATIONS):
        trajectory = staged.interpolate(best.trajectory)
        gains = _hamiltonian_gains(model, trajectory, candidates) / best.nominals.cost
        best_gains = gains.max(axis=0) * is_untried
        if best_gains.sum() < SETTINGS.coarse_accuracy:
            break
        is_changed = best_gains >= threshold * best_gains.max()
        is_changed &= best_gains > SETTINGS.coarse_accuracy / len(best_gains)
        q, u = trajectory.x[:, : model.n], trajectory.u[:, : model.m]
        u = np.where(is_changed[:, None], candidates[gains.argmax(axis=0)], u)
        start = Iterate(model.make_trajectory(trajectory.times, q, u), best.nominals)

        name = f"from a strong variation on {is_changed.sum()} intervals"
        with log.phase(logger, name, "strong variation") as attempt:
            result = transcription.solve_coarse(schedule, start, Barrier.WARM)
            attempt.outcome = transcription.describe(result)
        cost_to_beat = best.trajectory.cost - SETTINGS.coarse_accuracy / 10 * best.nominals.cost
        if result.converged and result.point.trajectory.cost < cost_to_beat:
            best = result.point
            improvements.append(best)
            is_untried[:] = True
        elif is_changed.sum() == 1 or threshold == 1:
            is_untried &= ~is_changed
            if (~is_untried).sum() >= MAX_SINGLE_VARIATIONS:
                break
        else:
            threshold += 0.5  # Change fewer intervals, and at last one at a time.
    return improvements


def _hamiltonian_gains(model: StagedModel, trajectory: Trajectory, candidates: Array) -> Array:
    """(count, K): how much each of the control `candidates` (count, m) would raise ∫ H dt on each
    of the K intervals. A loss, or a value that is not finite, counts as zero.

    The integral is estimated by the midpoint rule, whose error in the linear term would show false
    gains. So that term is replaced by the gradient in u that the multipliers of the control set
    imply. This assumes that `trajectory` is a solution, and so stationary in u.
    """
    assert trajectory.multipliers
    costates, u = trajectory.multipliers.costates, trajectory.u[:, : model.m]
    # (p, -1) at the midpoints, times the lengths of the intervals.
    weights = np.column_stack([costates[1:] + costates[:-1], np.full(len(u), -2.0)]) / 2
    weights = model.restrict_to_q(weights) * np.diff(trajectory.times)[:, None]
    t, z = _midpoints(trajectory)
    rhs, jacobian = model.ode.rhs_and_jacobian(z, model.ode.timing_at(t))
    gains = np.einsum(
        "ki,lki->lk", weights, _rhs_with_controls(model, trajectory, candidates) - rhs
    )

    row_gradients = model.control_set.as_rows.row_jacobian(trajectory.u)
    implied_gradient = np.einsum("kr,krm->km", trajectory.multipliers.control_set, row_gradients)
    gradient_error = implied_gradient - np.einsum("ki,kim->km", weights, jacobian[..., model.nx :])
    gains += np.sum(gradient_error[:, : model.m] * (candidates[:, None] - u), axis=2)
    return np.maximum(finite_or_zero(gains), 0)


def _midpoints(trajectory: Trajectory) -> tuple[Array, Array]:
    """t (K,) and z (K, nz) halfway through each interval, with the states interpolated linearly."""
    t = (trajectory.times[1:] + trajectory.times[:-1]) / 2
    x = (trajectory.x[1:] + trajectory.x[:-1]) / 2
    return t, np.hstack([x, trajectory.u])


def _rhs_with_controls(model: StagedModel, trajectory: Trajectory, controls: Array) -> Array:
    """(count, K, n+1): the dynamics and then the running cost at the midpoint of each interval,
    with each of the `controls` (count, m) in place of the trajectory's own."""
    t, z = _midpoints(trajectory)
    points = np.tile(z, (len(controls), 1, 1))
    points[..., model.nx : model.nx + model.m] = controls[:, None]
    timing = model.ode.timing_at(np.tile(t, len(controls)))
    return model.ode.rhs(points.reshape(-1, model.nz), timing).reshape(len(controls), len(t), -1)
