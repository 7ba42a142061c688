"""Refine a solution that may rest on held kinks, by an active-set method on their pieces.

Each round solves a smooth problem, in which each argument stays on the piece where it is. Where it
rests on a knot, the pieces on both sides are open. An argument that ends on another knot opens the
next piece for the next round. So the cost falls in each round, until no piece opens.

Where a kink bends the wrong way, the parts of two open pieces overlap. One of the two is then
closed, and if that gains nothing the other, as in branch and bound.
"""

import logging
from collections.abc import Callable

import numpy as np

from .. import log
from ..staged.problem import StagedProblem
from ..staged.splitting import Pieces, SplitModel, split_kinks
from .nlp import Iterate
from .settings import SETTINGS
from .status import Result, Status

logger = logging.getLogger(__name__)

# An argument rests on a knot within this fraction of its nominal value. For a start that is not
# accurate, the second fraction is tried if the first leaves no solution.
RESTING_RTOL = 1e-5
ROUGH_RESTING_RTOL = 0.1

# Finds the accurate solution of a smooth problem near a start, which may be on another grid.
Refiner = Callable[[StagedProblem, Iterate], Result[Iterate]]


def refine_on_pieces(staged: StagedProblem, start: Iterate, refiner: Refiner) -> Result[Iterate]:
    """Return what `refiner` finds near `start`, on the split problem if there are held kinks.

    The result is in the user's own variables. One of a split problem has no evaluation.
    """
    split = split_kinks(staged.model)
    if split is None:
        return refiner(staged, start)
    best = Iterate(staged.interpolate(start.trajectory)._replace(cost=np.inf), start.nominals)
    search = _PieceSearch(split, staged, refiner)
    found = search.improve(best, RESTING_RTOL) or search.improve(best, ROUGH_RESTING_RTOL)
    if not found:
        return Result(search.failure, best)
    while found:
        (best, solved), last = found, best
        has_gained = best.trajectory.cost < last.trajectory.cost - _tie(best)
        if not has_gained or solved.contains(split.pieces_along(best.trajectory, RESTING_RTOL)):
            break
        found = search.improve(best, RESTING_RTOL)
    return Result(Status.CONVERGED, best)


def lift_iterate(split: SplitModel, iterate: Iterate) -> Iterate:
    """Return an iterate of the user's model as one of the split models."""
    return Iterate(split.lift(iterate.trajectory), split.lift_nominals(iterate.nominals))


def project_iterate(split: SplitModel, iterate: Iterate) -> Iterate:
    """Return an iterate of a split model in the user's own variables, with no evaluation."""
    nominals = split.project_nominals(iterate.nominals)
    return Iterate(split.project(iterate.trajectory), nominals, abnormal=iterate.abnormal)


def _tie(iterate: Iterate) -> float:
    """Return the difference under which two costs are equal."""
    return SETTINGS.cost_tie * iterate.nominals.cost


class _PieceSearch:
    """The solves of one refinement, with the budget that they share and the last `failure`."""

    def __init__(self, split: SplitModel, staged: StagedProblem, refiner: Refiner) -> None:
        self._split, self._schedule, self._refiner = split, staged.schedule, refiner
        self._solves_left = SETTINGS.piece_solves
        self.failure = Status.REFINEMENT_LIMIT

    def improve(self, start: Iterate, rtol: float) -> tuple[Iterate, Pieces] | None:
        """Return a true solution on the pieces near `start`, with those that were open; or None.

        It is cheaper than `start`, or as cheap if no piece had to be closed.
        """
        split = self._split
        widest, lifted = split.pieces_along(start.trajectory, rtol), lift_iterate(split, start)
        pending = [widest]
        while pending and self._solves_left > 0:
            pieces = pending.pop()
            if not (found := self._solve(pieces, lifted)):
                # An overlap may lower the cost without bound, so try each side by itself.
                if pieces is widest and (widest.first < widest.last).any():
                    first, last = split.pieces_along(start.trajectory, 0.0)
                    pending = [Pieces(first, first), Pieces(last, last)]
                continue
            gain, u = start.trajectory.cost - found.trajectory.cost, found.trajectory.u
            branches = split.branch_at_overlap(pieces, u)
            is_enough = gain > _tie(start) or (pieces is widest and gain > -_tie(start))
            if is_enough and not branches:
                return project_iterate(split, found), pieces
            if branches and gain > _tie(start):
                # Closing all the overlaps at once is tried first, and as a rule suffices.
                pending += [*reversed(branches), split.close_overlaps(pieces, u)]
        return None

    def _solve(self, pieces: Pieces, start: Iterate) -> Iterate | None:
        """Return the solution of the split problem on these `pieces`, or None."""
        self._solves_left -= 1
        both_sides = int((pieces.first < pieces.last).sum())
        with log.step(logger, f"with {both_sides} kink(s) open on both sides") as step:
            staged = StagedProblem(self._split.restricted(pieces), self._schedule)
            result = self._refiner(staged, start)
            step.outcome = result.status.value
        if not result.converged:
            self.failure = result.status
        return result.point if result.converged else None
