"""The two steps from one start to an answer: a coarse solve, and then its refinement by SQP.

The coarse solve has a cheap mesh and perhaps few intervals, since it only has to find the basin.
The refinement has the true intervals and an accurate mesh. A schedule is a sampling grid with a
definite number of intervals.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..model.grid import Schedule
from ..refinement import loop
from ..refinement.nlp import Iterate, Nlp
from ..refinement.pieces import refine_on_pieces
from ..refinement.settings import SETTINGS
from ..refinement.sqp import solve_sqp
from ..refinement.status import Result, Status
from ..staged.exchange import exchange_points
from ..staged.model import StagedModel
from ..staged.problem import Evaluation, StagedProblem
from .coarse import solve_coarse
from .ipopt import Barrier
from .lifted_start import MIN_FIRST_PIECES
from .rounding import rounded_model

# A free final time stays above this fraction of its nominal value, so that no interval vanishes.
MIN_FINAL_TIME_FRACTION = 1e-9


@dataclass(frozen=True)
class Transcription:
    """The NLPs of one model, on any grid."""

    model: StagedModel

    def staged_problem(self, schedule: Schedule) -> StagedProblem:
        """The problem on this schedule, with a free final time kept away from zero."""
        if schedule.has_free_final_time:
            shortest = MIN_FINAL_TIME_FRACTION * self.model.user_nominals.time
            earliest = min(max(schedule.earliest, shortest), schedule.latest)
            schedule = replace(schedule, earliest=earliest)
        return StagedProblem(self.model, schedule)

    @property
    def rounded(self) -> "Transcription":
        """That of the model with its kinks rounded off, if it has any."""
        return Transcription(rounded_model(self.model))

    def describe(self, result: Result[Iterate]) -> str:
        """A result in words for the log: its status, and the user's cost if it is a solution."""
        if not result.converged:
            return result.status.value
        cost = self.model.equations.sign * result.point.trajectory.cost + 0.0  # Never print -0.
        return f"{result.status.value}, cost {cost:.12g}"

    def solve_coarse(self, schedule: Schedule, start: Iterate, barrier: Barrier) -> Result[Iterate]:
        """Find a local optimum to a few digits, on exactly the intervals of `schedule`."""
        return solve_coarse(self.staged_problem(schedule), start, barrier)

    def refine(self, schedule: Schedule, near: Iterate) -> Result[Iterate]:
        """Find the accurate optimum on `schedule` that lies near a known one, from any grid."""
        return refine_on_pieces(self.staged_problem(schedule), near, self._refine_smooth)

    def _refine_smooth(self, staged: StagedProblem, near: Iterate) -> Result[Iterate]:
        """Refine by SQP. Where that does not reach the optimum, IPOPT first brings it closer."""
        is_fine = staged.intervals > SETTINGS.fine_intervals
        if is_fine and not staged.model.functions.is_linear_quadratic:
            near = Transcription(staged.model)._solve_on_intermediate_grid(staged.schedule, near)
        start = _with_accurate_mesh(staged, near, unchecked=is_fine)
        result = loop.refine(start, solve_sqp)
        if result.converged or result.status is Status.INTEGRATION_ERROR:
            return result
        x, u = start.trajectory.x, start.trajectory.u
        meshed = staged.evaluate(
            x, u, start.nominals, SETTINGS.medium_accuracy, budget=SETTINGS.coarse_mesh_points
        )
        closer = solve_coarse(staged, start._replace(known_evaluation=meshed), Barrier.ACCURATE)
        if not closer.converged:
            return closer if closer.status is Status.LOCALLY_INFEASIBLE else result
        return loop.refine(_with_accurate_mesh(staged, closer.point), solve_sqp)

    def _solve_on_intermediate_grid(self, schedule: Schedule, near: Iterate) -> Iterate:
        """A better start for a fine `schedule`, by SQP on a grid between it and that of `near`.

        That grid has the geometric mean of their numbers of intervals. Returns `near` itself if
        `schedule` cannot be coarsened to it, if `near` is abnormal (p0 = 0), or if SQP fails.
        """
        intervals = math.isqrt(len(near.trajectory.u) * schedule.intervals)
        intermediate = self.model.coarsen(schedule, intervals)
        if intermediate is schedule or near.abnormal:
            return near
        start = _with_accurate_mesh(self.staged_problem(intermediate), near, unchecked=True)
        nlp = Nlp(exchange_points(start.evaluation, start.nominals), start.nominals)
        result = solve_sqp(nlp, nlp.scaling.scale(start.trajectory))
        return result.point.to_iterate() if result.converged else near


def _with_accurate_mesh(staged: StagedProblem, near: Iterate, unchecked: bool = False) -> Iterate:
    """`near`, interpolated onto the grid of `staged` and integrated there to the final accuracy.

    Each round of refinement ends by estimating the integration error. So that estimate is skipped
    here if the mesh is probably fine: that of an earlier accurate solution, or any if `unchecked`.
    A plant that needed many pieces even for a coarse solve gets a cheaper mesh for the first round.
    """
    known = near.known_evaluation if near.is_refined else None
    if known and known.staged.intervals != staged.intervals:
        known = None
    if known and known.staged.has_same_flow_as(staged):
        trajectory = near.trajectory._replace(x=known.x, u=known.u)
        evaluation = Evaluation(staged, known.x, known.u, known.flow, known.error)
        return near._replace(trajectory=trajectory, known_evaluation=evaluation)

    trajectory = staged.interpolate(near.trajectory)
    coarse = near.known_evaluation.collocation_flow if near.known_evaluation else None
    if not known and coarse and len(coarse.pieces) > 1.5 * max(staged.intervals, MIN_FIRST_PIECES):
        evaluation = staged.evaluate(
            trajectory.x, trajectory.u, near.nominals, SETTINGS.medium_accuracy
        )
        return near._replace(trajectory=trajectory, known_evaluation=evaluation)
    arguments = trajectory.x, trajectory.u, near.nominals, SETTINGS.final_accuracy
    if known or unchecked:
        evaluation = staged.evaluate_on_initial_mesh(*arguments, known)
        if np.isfinite(evaluation.increments).all():
            return near._replace(trajectory=trajectory, known_evaluation=evaluation)
    return near._replace(trajectory=trajectory, known_evaluation=staged.evaluate(*arguments))
