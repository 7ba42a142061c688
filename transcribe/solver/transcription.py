"""Solve the NLP from one start: roughly by IPOPT, and then in full by Newton's method."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..model.grid import Schedule
from ..numerics import max_norm
from ..staged.exchange import (
    accumulate_points,
    exchange_points,
    is_inactive_at_samples,
    is_violation_negligible,
    max_violation,
    with_static_points,
)
from ..staged.model import StagedModel
from ..staged.problem import Evaluation, StagedProblem
from ..staged.scaling import (
    PRIMAL_TOLERANCE,
    ScaledEvaluation,
    dual_infeasibility,
    is_abnormal,
    primal_infeasibility,
)
from .descent import descended
from .ipopt import (
    COLD,
    DIVERGED,
    INFEASIBLE,
    INVALID,
    LOST,
    OUTGROWN,
    ROOM,
    SUCCEEDED,
    UNGUARDED,
    WARM,
    Ipopt,
)
from .nlp import Iterate, Nlp, NoSolution
from .rescaling import lower_nominals, raise_nominals, update_nominals
from .sqp import Polished, polish, sqp

# The integration error, in units and summed over the horizon: of the answer, and of the rough
# solution from which it is reached.
ACCURATE, ROUGH = 2e-11, 1e-4
# A rough solution is done again if the integration turns out this bad along it.
MISLEADING = 1e-2
# The first mesh aims at this error, with this many cuts for each interval. Where it keeps the last
# error, the plant moves too much for a coarse grid.
SKETCH, SKETCH_CUTS, USELESS = 1e-3, 1, 1.0
# The cuts for each interval with which a failed solve is tried again.
MENDING_CUTS = 8
# IPOPT's tolerance for a rough solution, and for a full one.
ROUGH_TOLERANCE, FULL_TOLERANCE = 1e-5, 1e-11
# The rough grid, and that for a plant which moves much within an interval of the first.
COARSE_INTERVALS, FINER_INTERVALS = 30, 360
# On a grid finer than this, one step in each interval is as a rule enough.
FINE_INTERVALS = 1_000
# Newton's method on a nonlinear problem is trusted not to leave its basin with steps this short.
TRUSTED_STEP = 2.5
# Scaled forces beyond this are suspect even in a rough solution, which is then polished.
SUSPECT = 1e3
# How often a solve is repeated because its answer needs another mesh or other units.
ROUGH_ROUNDS, FULL_ROUNDS = 6, 10
# A free final time stays above this share of its unit, so that no interval vanishes.
SHORTEST = 1e-9
# Costs that differ by less than this share of the cost's unit are equal.
TIE = 1e-11
UNSETTLED = "a mesh or contacts that would not settle"


@dataclass(frozen=True)
class Transcription:
    """The NLPs of one plant, with one `goal`, and the IPOPT that solves them."""

    model: StagedModel
    ipopt: Ipopt = field(default_factory=Ipopt)
    objective: type[ScaledEvaluation] = ScaledEvaluation

    def staged_problem(self, schedule: Schedule) -> StagedProblem:
        if schedule.free:
            earliest = max(schedule.earliest, SHORTEST * self.model.user_nominals.time)
            schedule = replace(schedule, earliest=min(earliest, schedule.latest))
        return StagedProblem(self.model, schedule)

    def solve_coarse(
        self, schedule: Schedule, start: Iterate, setting: str = COLD, room: float = 0.0
    ) -> Iterate:
        """A local optimum to a few digits, on a coarse grid where the true one is fine."""
        coarse = self.staged_problem(self.model.coarsen(schedule, COARSE_INTERVALS))
        placed = _sketched(coarse, start)
        if coarse.intervals < schedule.intervals and not placed.evaluation.error < USELESS:
            placed = _sketched(
                self.staged_problem(self.model.coarsen(schedule, FINER_INTERVALS)), start
            )
        return self._explored(placed, setting, room)

    def solve_coarse_on(
        self, schedule: Schedule, start: Iterate, setting: str, room: float = 0.0
    ) -> Iterate:
        """The same on just this grid."""
        return self._explored(_sketched(self.staged_problem(schedule), start), setting, room)

    def solve_by_descent(self, schedule: Schedule, start: Iterate) -> Iterate:
        """The same by way of true trajectories, which is surer where there is no target."""
        staged = self.staged_problem(self.model.coarsen(schedule, FINER_INTERVALS))
        return self._explored(_placed(staged, descended(staged, start), ROUGH), WARM, 0.0)

    def _explored(self, start: Iterate, setting: str, room: float) -> Iterate:
        """IPOPT with rough integration, and again where that, the units or the probes misled it."""
        if self.objective is not ScaledEvaluation or not is_inactive_at_samples(
            start.evaluation, start.nominals
        ):
            start = _guarded(start)
        for attempt in range(ROUGH_ROUNDS):
            try:
                found = self._rough_point(start, setting, room)
            except NoSolution as failure:
                tries = ROUGH_ROUNDS - 1 if str(failure) in (DIVERGED, OUTGROWN) else 1
                if str(failure) == OUTGROWN and not self.model.equations.boundary.constrains_end:
                    raise  # `descend` does better.
                mended = _mended(start, failure) if attempt < tries else None
                if mended is None:
                    raise
                start, setting = mended, WARM if str(failure) == OUTGROWN else setting
                continue
            nominals = update_nominals(found)
            checked = _resolved(found._replace(nominals=nominals), MISLEADING)
            broken = (
                self.objective is ScaledEvaluation
                and max_violation(exchange_points(checked, nominals), nominals) > MISLEADING
            )
            if checked.has_mesh_of(found.evaluation) and nominals is found.nominals and not broken:
                break
            start, setting = found._replace(nominals=nominals, known_evaluation=checked), WARM
            start = start._replace(
                known_evaluation=accumulate_points(_resolved(start, ROUGH), nominals)
            )
        return found

    def _rough_point(self, start: Iterate, setting: str, room: float) -> Iterate:
        """Constraints are left out until an iterate nears one, so that slack ones cost nothing."""
        try:
            return self._interior_point(start, setting, ROUGH_TOLERANCE, room)
        except NoSolution as failure:
            if str(failure) != UNGUARDED:
                raise
        return self._interior_point(_guarded(start), setting, ROUGH_TOLERANCE, room)

    def refine(self, schedule: Schedule, near: Iterate) -> Iterate:
        """The optimum on `schedule` that lies near a known one, accurately integrated."""
        staged = self.staged_problem(schedule)
        if staged.intervals > FINE_INTERVALS and not self.model.functions.is_linear_quadratic:
            near = self._halfway(schedule, near)
        # The answer's mesh is measured anyway. The first need not be, where it is likely to do.
        known = near.known_evaluation if near.converged else None
        known = known if known and known.staged.intervals == staged.intervals else None
        if known and known.staged.has_same_flow_as(staged):
            evaluation = Evaluation(staged, known.x, known.u, known.flow, known.error)
            trajectory = near.trajectory._replace(x=known.x, u=known.u)
            return self.converge(near._replace(trajectory=trajectory, known_evaluation=evaluation))
        if known or staged.intervals > FINE_INTERVALS:
            start = _unmeasured(staged, near, ACCURATE, known)
            if start is not None:
                return self.converge(start)
        return self.converge(_placed(staged, near, ACCURATE))

    def _halfway(self, schedule: Schedule, near: Iterate) -> Iterate:
        """A better start for a fine grid, from a few cheap steps on one in between."""
        known = len(near.trajectory.u)
        between = self.model.coarsen(schedule, math.isqrt(known * schedule.intervals))
        if between is schedule or near.abnormal:
            return near
        start = _unmeasured(self.staged_problem(between), near, ROUGH, None)
        if start is None:
            return near
        nlp = Nlp(exchange_points(start.evaluation, start.nominals), start.nominals, self.objective)
        result = sqp(nlp, nlp.scaling.scale(start.trajectory), TRUSTED_STEP, follow=True)
        return nlp.make_iterate(result.point, result.at) if result.converged else near

    def converge(self, near: Iterate) -> Iterate:
        """The same from a start that has its mesh. The answer is measured on the final mesh."""
        checked, excess = near.evaluation, np.inf
        near = near._replace(known_evaluation=exchange_points(checked, near.nominals))
        for _ in range(FULL_ROUNDS):
            found = self._corrected(near, checked)
            near = found._replace(nominals=lower_nominals(found))
            checked = _resolved(near, 2 * ACCURATE)
            settled = checked.has_mesh_of(found.evaluation) and near.nominals is found.nominals
            near = near._replace(known_evaluation=exchange_points(checked, near.nominals))
            last, excess = (
                excess,
                max_violation(near.evaluation, near.nominals)
                if self.objective is ScaledEvaluation
                else 0.0,
            )
            if settled and is_violation_negligible(excess, last):
                if checked.error > PRIMAL_TOLERANCE:
                    raise NoSolution(f"an integration error of {checked.error:.1e}", found)
                return found._replace(known_evaluation=checked, converged=True)
        raise NoSolution(UNSETTLED, near)

    def _corrected(self, near: Iterate, before: Evaluation) -> Iterate:
        """By Newton's method. Where that fails, IPOPT does the work. It keeps the probes that the
        same trajectory had `before`, or it could break two instants by turns for ever."""
        nlp = self._nlp(near)
        start, reach = nlp.scaling.scale(near.trajectory), TRUSTED_STEP
        if self.model.functions.is_linear_quadratic:
            reach = np.inf
        result = polish(nlp, start) if near.abnormal else sqp(nlp, start, reach, follow=True)
        if result.converged and _miss(result) <= 1:
            return nlp.make_iterate(result.point, result.at)
        near = near._replace(known_evaluation=accumulate_points(before, near.nominals))
        try:
            return self._interior_point(near, WARM, FULL_TOLERANCE, 0.0)
        except NoSolution as failure:
            if str(failure) == INFEASIBLE and near.evaluation.staged.points:
                raise  # The room that follows is at the ends, and not along the way.
            return self._interior_point(near, COLD, FULL_TOLERANCE, ROOM)

    def _interior_point(
        self, start: Iterate, setting: str, tolerance: float, room: float
    ) -> Iterate:
        """IPOPT and the polish. A full solution is measured, whatever the status says."""
        nlp, is_rough = self._nlp(start), tolerance == ROUGH_TOLERANCE
        variables = nlp.scaling.scale(start.trajectory).variables
        reached, status = self.ipopt(nlp, variables, setting, tolerance, room)
        if is_rough and status == SUCCEEDED and max_norm(reached.multipliers) < SUSPECT:
            return nlp.make_iterate(reached)
        if status not in (DIVERGED, INVALID, LOST, OUTGROWN, UNGUARDED):
            result = polish(nlp, reached)
            if _miss(result) <= (100 if is_rough else 1):
                return nlp.make_iterate(result.point, result.at)
            if is_rough and status == SUCCEEDED:
                return nlp.make_iterate(reached)
        raise NoSolution(status, nlp.make_iterate(reached))

    def _nlp(self, iterate: Iterate) -> Nlp:
        return Nlp(iterate.evaluation, iterate.nominals, self.objective)


def _miss(result: Polished) -> float:
    """At most 1 for an answer that may be returned."""
    scaled, forces = result.at, result.point.multipliers
    return max(
        primal_infeasibility(scaled),
        dual_infeasibility(scaled, forces, is_abnormal(scaled, forces)),
    )


def _guarded(start: Iterate) -> Iterate:
    return start._replace(known_evaluation=with_static_points(start.evaluation, start.nominals))


def _sketched(staged: StagedProblem, start: Iterate) -> Iterate:
    """With a cheap mesh. A guess may move wildly, and is not worth following closely."""
    return _placed(staged, start, SKETCH, SKETCH_CUTS)


def _placed(
    staged: StagedProblem, iterate: Iterate, tolerance: float, budget: float = np.inf
) -> Iterate:
    """The iterate on these stages, with a mesh of its own."""
    trajectory = staged.interpolate(iterate.trajectory)
    evaluation = staged.evaluate(
        trajectory.x, trajectory.u, iterate.nominals, tolerance, None, budget
    )
    return iterate._replace(trajectory=trajectory, known_evaluation=evaluation)


def _unmeasured(
    staged: StagedProblem, iterate: Iterate, tolerance: float, known: Evaluation | None
) -> Iterate | None:
    """The same on the `known` mesh, or on a likely one. None if the motion is lost on that."""
    trajectory = staged.interpolate(iterate.trajectory)
    evaluation = staged.evaluate_on_initial_mesh(
        trajectory.x, trajectory.u, iterate.nominals, tolerance, known
    )
    if not np.isfinite(evaluation.increments).all():
        return None
    return iterate._replace(trajectory=trajectory, known_evaluation=evaluation)


def _resolved(iterate: Iterate, tolerance: float) -> Evaluation:
    trajectory, evaluation = iterate.trajectory, iterate.evaluation
    return evaluation.staged.evaluate(
        trajectory.x, trajectory.u, iterate.nominals, tolerance, evaluation
    )


def _mended(start: Iterate, failure: NoSolution) -> Iterate | None:
    """The start with the units or the mesh that the failure calls for. None if it calls for none.

    Seeming divergence may come of units that are far too small, as after a target of sin(pi).
    """
    reached = failure.reached
    if str(failure) == DIVERGED:
        nominals = update_nominals(reached)
        if nominals is reached.nominals:
            return None
        return _sketched(start.evaluation.staged, start._replace(nominals=nominals))
    if str(failure) == OUTGROWN:
        return _sketched(
            start.evaluation.staged, reached._replace(nominals=raise_nominals(reached))
        )
    if str(failure) == LOST:
        return None
    evaluation = reached.evaluation
    finer = evaluation.staged.evaluate(
        evaluation.x, evaluation.u, reached.nominals, MISLEADING, evaluation, MENDING_CUTS
    )
    if finer.has_mesh_of(reached.evaluation) or finer.error == np.inf:
        return None
    return start._replace(known_evaluation=finer.reevaluate(start.trajectory.x, start.trajectory.u))
