"""A backward Riccati sweep with equality constraints, in time linear in the number of stages.

How the controls of an extremal change with the state at each sampling time.
"""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array
from transcribe.staged.contacts import sample_sides

from ..certify.second_order import SecondVariation
from ..certify.trajectory import CandidateTrajectory

# A row of length 1 that reads a variable by less than this does not read it. The derivatives are
# integrated to about a hundredth of that.
UNREAD = 1e-9
# Curvature under this share of the terms that make it up is their rounding.
FLAT = 1e-10

# A gain under this, in units of control for each unit of state, is the rounding of a zero.
ROUNDING = 1e-13


class Remainder(NamedTuple):
    """What lies ahead of a variation d: the cost d·`hessian` d / 2, and the need for `rows` d = 0.

    `terms` bounds the terms whose sum is each entry of `hessian`.
    """

    hessian: Array
    terms: Array
    rows: Array

    def after(self, motion: Array, hessian: Array, rows: Array) -> "Remainder":
        """In the variables of a stage with this `hessian` and these `rows`, which `motion` takes
        to d."""
        return Remainder(
            hessian + motion.T @ self.hessian @ motion,
            np.abs(hessian) + np.abs(motion.T) @ np.abs(self.hessian) @ np.abs(motion),
            np.vstack([rows, self.rows @ motion]),
        )


class Choice(NamedTuple):
    """The best values of the chosen variables are `response` times the others.

    The rows of the `remainder` are those that no choice can meet. Unless it `is_unique`, other
    responses cost the same.
    """

    response: Array
    remainder: Remainder
    is_unique: bool


def choose(ahead: Remainder, chosen: Array) -> Choice | None:
    """Minimise over the variables that the mask `chosen` picks. None where there is no minimum."""
    lengths = np.linalg.norm(ahead.rows, axis=1)
    rows = ahead.rows[lengths > UNREAD] / lengths[lengths > UNREAD, None]
    identity = np.eye(len(chosen))
    # The variation is `given` times the others, plus `free` times whatever the rows leave open.
    given, free, unmet = identity[:, ~chosen], identity[:, chosen], rows[:, ~chosen]
    if len(rows):
        left, strengths, right = np.linalg.svd(rows[:, chosen])
        rank = int(np.sum(strengths > UNREAD))
        given[chosen] = -(right[:rank].T / strengths[:rank]) @ left[:, :rank].T @ unmet
        free, unmet = free @ right[rank:].T, _basis(left[:, rank:].T @ unmet)

    sizes = np.sqrt(np.einsum("ij,ij->j", np.abs(free), ahead.terms @ np.abs(free)))
    free = free / np.where(sizes > 0, sizes, 1.0)
    bends, directions = np.linalg.eigh(free.T @ ahead.hessian @ free)
    free, curved = free @ directions, bends > FLAT
    slopes = free.T @ ahead.hessian @ given
    if not curved.all():
        rounding = np.sqrt(FLAT) * np.abs(free.T) @ ahead.terms @ np.abs(given)
        if bends.min() < -FLAT or (np.abs(slopes) > rounding)[~curved].any():
            return None
    best = given - free[:, curved] @ (slopes[curved] / bends[curved, None])
    hessian = best.T @ ahead.hessian @ best
    terms = np.abs(best.T) @ ahead.terms @ np.abs(best)
    remainder = Remainder((hessian + hessian.T) / 2, terms, unmet)
    return Choice(best[chosen], remainder, bool(curved.all()))


def _basis(rows: Array) -> Array:
    """Orthonormal rows that say the same."""
    _, strengths, right = np.linalg.svd(rows, full_matrices=False)
    return right[strengths > UNREAD]


class NeighbouringGains(NamedTuple):
    """The `gains` (K, m, n) in the user's units. They are NaN on the intervals (K,) where the
    constraints ahead leave the state `confined`, and where no one control is best."""

    gains: Array
    confined: Array


def neighbouring_gains(variation: SecondVariation) -> NeighbouringGains:
    """Minus the derivative of each u_k in q(t_k), for the problem that remains at t_k.

    What is past stays as planned: q(0) in the end conditions, the remembered controls, and the
    length of intervals that stretch, which is settled at the start.
    """
    trajectory = variation.multipliers.trajectory
    model, grid, intervals = trajectory.model, trajectory.model.equations.grid, len(trajectory.u)
    n, m, nx = model.n, model.m, model.nx
    (blocks, corner), held = variation.restrict_to_strongly_active()
    past = _past_rows(trajectory, held.rows)
    ends = held.end_rows / intervals
    # The bounds of a final time that x carries are rows on the start.
    may_end_freely = grid.free and not grid.free_sampling and not ends[:, n].any()

    gains, confined = np.full((intervals, m, n), np.nan), np.zeros(intervals, dtype=bool)
    ahead = Remainder(corner[nx:, nx:], np.abs(corner[nx:, nx:]), ends[:, nx:])
    controls = np.arange(model.nz) >= nx
    for k in reversed(range(intervals)):
        stage = ahead.after(held.transitions[k], blocks[k], held.rows[k, ~past[k]])
        if (choice := choose(stage, controls)) is None:
            break
        ahead = choice.remainder
        ahead = ahead._replace(rows=np.vstack([ahead.rows, held.rows[k, past[k], :nx]]))
        if may_end_freely and (k == 0 or not grid.stretches):
            choice = _with_final_time(choice, n)
        if choice is None:
            continue
        confined[k] = (np.abs(choice.remainder.rows[:, :n]) > UNREAD).any()
        if choice.is_unique and not confined[k]:
            gains[k] = -choice.response[:m, :n]
    gains[np.abs(gains) < ROUNDING] = 0
    units = trajectory.control_nominal[:m, None] / trajectory.state_nominal[:n]
    return NeighbouringGains(gains * units, confined)


def _past_rows(trajectory: CandidateTrajectory, normals: Array) -> Array:
    """(K, rows): those that read the state as an interval starts, and no control. Once that state
    is measured they are past, but they bind the intervals before."""
    starting = np.zeros(normals.shape[:2], dtype=bool)
    starting[trajectory.staged.point_rows] = sample_sides(trajectory.evaluation) > 0
    return starting & (np.abs(normals[..., trajectory.model.nx :]) <= UNREAD).all(axis=2)


def _with_final_time(choice: Choice, entry: int) -> Choice | None:
    """The choice of the controls when that `entry` of x is chosen too."""
    chosen = np.arange(len(choice.remainder.hessian)) == entry
    if (timing := choose(choice.remainder, chosen)) is None:
        return None
    response = choice.response[:, ~chosen] + choice.response[:, chosen] @ timing.response
    return Choice(response, timing.remainder, choice.is_unique and timing.is_unique)
