"""A backward Riccati sweep with equality constraints, in time linear in the number of stages."""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array

# A row of length 1 that reads a variable by less than this does not read it. The derivatives are
# integrated to about a hundredth of that.
UNREAD = 1e-9
# Curvature under this share of the terms that make it up is their rounding.
FLAT = 1e-10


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
