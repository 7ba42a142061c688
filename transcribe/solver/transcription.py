"""Solve the NLP from one start: a coarse solve by IPOPT, and then refinement by SQP.

Both are loops of rounds. A round solves one NLP, and then checks the three things that this NLP
took as fixed: the mesh of the integration, the nominal values, and the constraint points. If one of
them has to change, another round follows. The mesh points subdivide the sampling intervals for
collocation. Nominal values are what the variables and the cost are divided by, for scaling. A
constraint point is one constraint imposed at one time, and an exchange step chooses them anew.

The coarse solve uses few intervals and a cheap mesh, since it only has to find the basin. The
refinement uses the true intervals, and its answer must pass a test of the KKT conditions, whatever
the optimiser reports.
"""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from .. import log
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
from .descent import descend
from .ipopt import END_RELAXATION, Barrier, Ipopt
from .nlp import Iterate, Nlp
from .rescaling import lower_nominals, raise_nominals, update_nominals
from .sqp import SqpPoint, polish, solve_sqp
from .status import Result, Status

logger = logging.getLogger(__name__)

# Integration errors, in nominal values and summed over the horizon: of the answer, of a coarse
# solution, and of the mesh for a start, which may move wildly and is not worth following closely.
FINAL_ACCURACY = 2e-11
COARSE_ACCURACY = 1e-4
START_ACCURACY = 1e-3
# A coarse solve is repeated if its integration error or its violation turns out to exceed this.
MAX_COARSE_ERROR = 1e-2
# With this integration error at the start, the plant moves too much for the coarsest grid.
MAX_START_ERROR = 1.0
# Mesh points for each interval: for a start, and for the restart of a failed solve.
START_MESH_BUDGET = 1
RESTART_MESH_BUDGET = 8
# IPOPT's tolerance in a coarse solve, and where it stands in for SQP.
COARSE_IPOPT_TOLERANCE = 1e-5
FINAL_IPOPT_TOLERANCE = 1e-11
# The intervals of a coarse solve; and more, for a plant that moves much within one of those.
COARSE_GRID_INTERVALS = 30
MEDIUM_GRID_INTERVALS = 360
# Beyond this many intervals, one piece in each is as a rule accurate enough.
FINE_GRID_INTERVALS = 1_000
# On a nonlinear problem, SQP gives up at a scaled step this long, which might leave the basin.
MAX_SQP_STEP_LENGTH = 2.5
# A coarse solution with scaled multipliers beyond this may be degenerate, and is polished by SQP.
MAX_COARSE_MULTIPLIER = 1e3
MAX_COARSE_ROUNDS = 6
MAX_REFINEMENT_ROUNDS = 10
# A free final time stays above this fraction of its nominal value, so that no interval vanishes.
MIN_FINAL_TIME_FRACTION = 1e-9
# Costs that differ by less than this fraction of the nominal cost are equal.
COST_TIE_RTOL = 1e-11

# After these, IPOPT's last point is not worth polishing.
_HOPELESS = {
    Status.DIVERGED,
    Status.NOT_FINITE,
    Status.INTEGRATION_FAILURES,
    Status.OUTGREW_NOMINALS,
    Status.LAZY_CONSTRAINT_NEAR,
}


@dataclass(frozen=True)
class Transcription:
    """The NLPs of one model on any grid, and the IPOPT that solves them.

    `objective` says what they minimise: see `Nlp`. In the methods, `relaxation` is how far IPOPT
    may violate the terminal conditions, in nominal values.
    """

    model: StagedModel
    ipopt: Ipopt = field(default_factory=Ipopt)
    objective: type[ScaledEvaluation] = ScaledEvaluation

    @property
    def is_restoration(self) -> bool:
        """Whether the NLPs minimise the violation of the constraints, and not the cost."""
        return self.objective is not ScaledEvaluation

    def staged_problem(self, schedule: Schedule) -> StagedProblem:
        """The problem on this schedule, with a free final time kept away from zero."""
        if schedule.has_free_final_time:
            shortest = MIN_FINAL_TIME_FRACTION * self.model.user_nominals.time
            earliest = min(max(schedule.earliest, shortest), schedule.latest)
            schedule = replace(schedule, earliest=earliest)
        return StagedProblem(self.model, schedule)

    def describe(self, result: Result[Iterate]) -> str:
        """A result in words for the log: its status, and the user's cost if it is a solution."""
        if not result.converged or self.is_restoration:
            return result.status.value
        cost = self.model.equations.sign * result.point.trajectory.cost + 0.0  # Never print -0.
        return f"{result.status.value}, cost {cost:.12g}"

    def solve_coarse(
        self,
        schedule: Schedule,
        start: Iterate,
        barrier: Barrier = Barrier.COLD,
        relaxation: float = 0.0,
    ) -> Result[Iterate]:
        """Find a local optimum to a few digits, on fewer intervals if `schedule` has many."""
        coarse = self.staged_problem(self.model.coarsen(schedule, COARSE_GRID_INTERVALS))
        meshed = _with_initial_mesh(coarse, start)
        # Use more intervals if the start's integration error is large, or NaN.
        if coarse.intervals < schedule.intervals and not meshed.evaluation.error < MAX_START_ERROR:
            medium = self.staged_problem(self.model.coarsen(schedule, MEDIUM_GRID_INTERVALS))
            meshed = _with_initial_mesh(medium, start)
        return self._coarse_rounds(meshed, barrier, relaxation)

    def solve_coarse_on(
        self, schedule: Schedule, start: Iterate, barrier: Barrier, relaxation: float = 0.0
    ) -> Result[Iterate]:
        """Find a local optimum to a few digits, on exactly the intervals of `schedule`."""
        meshed = _with_initial_mesh(self.staged_problem(schedule), start)
        return self._coarse_rounds(meshed, barrier, relaxation)

    def solve_by_descent(self, schedule: Schedule, start: Iterate) -> Result[Iterate]:
        """Find a local optimum to a few digits, by single shooting first and then by IPOPT.

        The problem must have no terminal condition. The descent ignores the path constraints too,
        and IPOPT then imposes them.
        """
        staged = self.staged_problem(self.model.coarsen(schedule, MEDIUM_GRID_INTERVALS))
        result = descend(staged, start)
        if not result.converged:  # It fails only if the start cannot be simulated.
            return result
        meshed = _with_mesh(staged, result.point, COARSE_ACCURACY)
        return self._coarse_rounds(meshed, Barrier.WARM, relaxation=0.0)

    def _coarse_rounds(
        self, start: Iterate, barrier: Barrier, relaxation: float
    ) -> Result[Iterate]:
        """Run IPOPT from a start that has its mesh, and again while a round calls for a restart.

        The path and sample constraints are lazy: if all are far from their bounds at the start,
        IPOPT runs without them, and starts over with them if one comes near. Restoration always
        has them. The last round's result is returned, even if it calls for another restart.
        """
        if self.is_restoration or not is_inactive_at_samples(start.evaluation, start.nominals):
            start = _with_static_points(start)
        for number in range(1, MAX_COARSE_ROUNDS + 1):
            with log.step(logger, f"coarse round {number}") as step:
                result = self._run_ipopt(start, barrier, relaxation, coarse=True)
                if result.status is Status.LAZY_CONSTRAINT_NEAR:
                    constrained = _with_static_points(start)
                    result = self._run_ipopt(constrained, barrier, relaxation, coarse=True)
                if result.converged:
                    restart, reason = self._restart_after_success(result.point)
                else:
                    restart, reason = self._restart_after_failure(start, result, number)
                step.outcome = self.describe(result) + (f"; {reason}" if restart else "")
            if restart is None:
                break
            start = restart
            if result.status in (Status.CONVERGED, Status.OUTGREW_NOMINALS):
                barrier = Barrier.WARM  # These restarts go on from where IPOPT stopped.
        return result

    def _restart_after_success(self, solution: Iterate) -> tuple[Iterate | None, str]:
        """Check a coarse solution. Return the start of another round and the reason for it, or
        (None, "") if the solution will do.

        Another round is needed if the nominal values are far off, or if the integration error or a
        violation between the constraint points exceeds `MAX_COARSE_ERROR`.
        """
        nominals = update_nominals(solution)
        restart = solution._replace(nominals=nominals)
        restart = restart._replace(known_evaluation=_refine_mesh(restart, MAX_COARSE_ERROR))
        if nominals is not solution.nominals:
            reason = "the nominal values change"
        elif not restart.evaluation.has_mesh_of(solution.evaluation):
            reason = "the mesh is too coarse"
        elif self._violation(_exchange_points(restart)) > MAX_COARSE_ERROR:
            reason = "a constraint is violated between its points"
        else:
            return None, ""
        finer = _refine_mesh(restart, COARSE_ACCURACY)
        return restart._replace(known_evaluation=accumulate_points(finer, nominals)), reason

    def _restart_after_failure(
        self, start: Iterate, failure: Result[Iterate], round_number: int
    ) -> tuple[Iterate | None, str]:
        """Remedy IPOPT's `failure` from `start`, by other nominal values or a finer mesh. Return
        the start of another round and the reason for it, or (None, "") to give up."""
        staged, reached = start.evaluation.staged, failure.point
        if round_number == MAX_COARSE_ROUNDS or failure.status is Status.INTEGRATION_FAILURES:
            return None, ""
        if failure.status is Status.DIVERGED:
            # The nominal values may be far too small, as when estimated from a target of sin(pi).
            nominals = update_nominals(reached)
            if nominals is reached.nominals:
                return None, ""
            restart = _with_initial_mesh(staged, start._replace(nominals=nominals))
            return restart, "starting over with other nominal values"
        if failure.status is Status.OUTGREW_NOMINALS:
            if not self.model.equations.boundary.constrains_end:
                return None, ""  # `solve_by_descent` does better.
            restart = _with_initial_mesh(staged, reached._replace(nominals=raise_nominals(reached)))
            return restart, "going on with larger nominal values"
        if round_number > 1:
            return None, ""
        # Any other failure may come of a mesh that is too coarse where IPOPT stopped.
        finer = _refine_mesh(reached, MAX_COARSE_ERROR, RESTART_MESH_BUDGET)
        if finer.has_mesh_of(reached.evaluation) or finer.error == np.inf:
            return None, ""
        evaluation = finer.reevaluate(start.trajectory.x, start.trajectory.u)
        return start._replace(known_evaluation=evaluation), "starting over on a finer mesh"

    def refine(self, schedule: Schedule, near: Iterate) -> Result[Iterate]:
        """Find the accurate optimum on `schedule` that lies near a known one, from any grid."""
        staged = self.staged_problem(schedule)
        is_fine = staged.intervals > FINE_GRID_INTERVALS
        if is_fine and not self.model.functions.is_linear_quadratic:
            near = self._solve_on_intermediate_grid(schedule, near)

        # Each round ends by estimating the integration error. So the start skips that estimate if
        # its mesh is probably fine: that of an earlier accurate solution, or any on a fine grid.
        known = near.known_evaluation if near.is_refined else None
        if known and known.staged.intervals != staged.intervals:
            known = None
        start = None
        if known and known.staged.has_same_flow_as(staged):
            evaluation = Evaluation(staged, known.x, known.u, known.flow, known.error)
            trajectory = near.trajectory._replace(x=known.x, u=known.u)
            start = near._replace(trajectory=trajectory, known_evaluation=evaluation)
        elif known or is_fine:
            start = _with_unchecked_mesh(staged, near, FINAL_ACCURACY, known)
        return self._refinement_rounds(start or _with_mesh(staged, near, FINAL_ACCURACY))

    def _solve_on_intermediate_grid(self, schedule: Schedule, near: Iterate) -> Iterate:
        """A better start for a fine `schedule`, by SQP on a grid between it and that of `near`.

        That grid has the geometric mean of their numbers of intervals. Returns `near` itself if
        `schedule` cannot be coarsened to it, if `near` is abnormal (p0 = 0), or if SQP fails.
        """
        intervals = math.isqrt(len(near.trajectory.u) * schedule.intervals)
        intermediate = self.model.coarsen(schedule, intervals)
        if intermediate is schedule or near.abnormal:
            return near
        staged = self.staged_problem(intermediate)
        start = _with_unchecked_mesh(staged, near, COARSE_ACCURACY, None)
        if start is None:
            return near
        nlp = Nlp(exchange_points(start.evaluation, start.nominals), start.nominals, self.objective)
        result = solve_sqp(
            nlp, nlp.scaling.scale(start.trajectory), MAX_SQP_STEP_LENGTH, exchange=True
        )
        if not result.converged:
            return near
        return nlp.make_iterate(result.point.primal_dual, result.point.scaled)

    def _refinement_rounds(self, start: Iterate) -> Result[Iterate]:
        """From a start that has its mesh: solve, rescale, refine the mesh, exchange the constraint
        points, and repeat. It has converged once the nominal values and the mesh stay as they are,
        the new points show no violation, and the integration error is within tolerance."""
        checked, violation = start.evaluation, np.inf
        start = _exchange_points(start)
        for number in range(1, MAX_REFINEMENT_ROUNDS + 1):
            with log.step(logger, f"refinement round {number}") as step:
                result = self._solve_accurately(start, checked)
                step.outcome = self.describe(result)
                if not result.converged:
                    return result
                solution = result.point
                start = solution._replace(nominals=lower_nominals(solution))
                checked = _refine_mesh(start, 2 * FINAL_ACCURACY)
                start = _exchange_points(start._replace(known_evaluation=checked))
                last_violation, violation = violation, self._violation(start)

                if start.nominals is not solution.nominals:
                    step.outcome += "; the nominal values change"
                elif not checked.has_mesh_of(solution.evaluation):
                    step.outcome += "; the mesh is too coarse"
                elif not is_violation_negligible(violation, last_violation):
                    step.outcome += (
                        f"; a constraint is violated by {violation:.1e} between its points"
                    )
                else:
                    step.outcome += f", integration error {checked.error:.1e}"
                    if checked.error > PRIMAL_TOLERANCE:
                        return Result(Status.INTEGRATION_ERROR, solution)
                    refined = solution._replace(known_evaluation=checked, is_refined=True)
                    return Result(Status.CONVERGED, refined)
        return Result(Status.REFINEMENT_LIMIT, start)

    def _solve_accurately(self, start: Iterate, before_exchange: Evaluation) -> Result[Iterate]:
        """Solve the NLP of `start` to full accuracy: by SQP, or where that fails by IPOPT.

        IPOPT tries with a warm barrier, and then with a cold one and relaxed terminal conditions.
        `before_exchange` is the evaluation of `start` with the constraint points of the last round.
        """
        nlp = Nlp(start.evaluation, start.nominals, self.objective)
        point = nlp.scaling.scale(start.trajectory)
        if start.abnormal:
            by_sqp = polish(nlp, point)
        else:
            radius = np.inf if self.model.functions.is_linear_quadratic else MAX_SQP_STEP_LENGTH
            by_sqp = solve_sqp(nlp, point, radius, exchange=True)
        if by_sqp.converged and _kkt_error(by_sqp.point) <= 1:
            solution = nlp.make_iterate(by_sqp.point.primal_dual, by_sqp.point.scaled)
            return Result(Status.CONVERGED, solution)

        # IPOPT gets the earlier constraint points as well as the new ones. Otherwise the exchange
        # method can cycle: enforcing h <= 0 at t1 violates it at t2, and the reverse.
        start = start._replace(known_evaluation=accumulate_points(before_exchange, start.nominals))
        result = self._run_ipopt(start, Barrier.WARM, 0.0, coarse=False)
        if result.converged:
            return result
        if result.status is Status.LOCALLY_INFEASIBLE and start.evaluation.staged.points:
            # The next try relaxes only the terminal conditions, which cannot cure path constraints.
            return result
        return self._run_ipopt(start, Barrier.COLD, END_RELAXATION, coarse=False)

    def _run_ipopt(
        self, start: Iterate, barrier: Barrier, relaxation: float, *, coarse: bool
    ) -> Result[Iterate]:
        """Run IPOPT once on the NLP of `start`, and polish its answer by SQP.

        A polished point with a small KKT error has converged, whatever IPOPT reports. Failing that,
        IPOPT's own point is returned, and its success counts only in a `coarse` solve. There is no
        polish after a `_HOPELESS` status, nor after a coarse success with moderate multipliers.
        """
        nlp = Nlp(start.evaluation, start.nominals, self.objective)
        variables = nlp.scaling.scale(start.trajectory).variables
        tolerance = COARSE_IPOPT_TOLERANCE if coarse else FINAL_IPOPT_TOLERANCE
        result = self.ipopt.solve(nlp, variables, barrier, tolerance, relaxation)
        is_believed = coarse and result.converged
        is_moderate = max_norm(result.point.multipliers) < MAX_COARSE_MULTIPLIER
        if not (is_believed and is_moderate) and result.status not in _HOPELESS:
            polished = polish(nlp, result.point).point
            if _kkt_error(polished) <= (100 if coarse else 1):
                solution = nlp.make_iterate(polished.primal_dual, polished.scaled)
                return Result(Status.CONVERGED, solution)
        status = Status.KKT_ERROR if result.converged and not is_believed else result.status
        return Result(status, nlp.make_iterate(result.point))

    def _violation(self, iterate: Iterate) -> float:
        """The largest scaled violation at the iterate's constraint points.

        It counts as zero in feasibility restoration, where violations are expected.
        """
        if self.is_restoration:
            return 0.0
        return max_violation(iterate.evaluation, iterate.nominals)


def _kkt_error(point: SqpPoint) -> float:
    """The larger of the primal and dual infeasibility, each over its tolerance. Up to 1 passes."""
    scaled, multipliers = point.scaled, point.primal_dual.multipliers
    dual = dual_infeasibility(scaled, multipliers, is_abnormal(scaled, multipliers))
    return max(primal_infeasibility(scaled), dual)


def _with_static_points(iterate: Iterate) -> Iterate:
    """The iterate with its constraints imposed at the sampling times and the waypoints."""
    evaluation = with_static_points(iterate.evaluation, iterate.nominals)
    return iterate._replace(known_evaluation=evaluation)


def _exchange_points(iterate: Iterate) -> Iterate:
    """The iterate with a constraint point wherever a constraint comes near its bound."""
    return iterate._replace(known_evaluation=exchange_points(iterate.evaluation, iterate.nominals))


def _with_initial_mesh(staged: StagedProblem, start: Iterate) -> Iterate:
    """The start, interpolated onto the grid of `staged` and integrated on a cheap mesh."""
    return _with_mesh(staged, start, START_ACCURACY, START_MESH_BUDGET)


def _with_mesh(
    staged: StagedProblem, iterate: Iterate, accuracy: float, budget: float = np.inf
) -> Iterate:
    """The iterate, interpolated onto the grid of `staged` and integrated to `accuracy` on a new
    mesh, with at most `budget` mesh points for each interval."""
    trajectory = staged.interpolate(iterate.trajectory)
    evaluation = staged.evaluate(
        trajectory.x, trajectory.u, iterate.nominals, accuracy, None, budget
    )
    return iterate._replace(trajectory=trajectory, known_evaluation=evaluation)


def _with_unchecked_mesh(
    staged: StagedProblem, iterate: Iterate, accuracy: float, known: Evaluation | None
) -> Iterate | None:
    """The iterate, interpolated onto the grid of `staged` and integrated with no error estimate.

    The mesh is that of `known`, or else one that is likely to give `accuracy`. Returns None if the
    integration fails on it.
    """
    trajectory = staged.interpolate(iterate.trajectory)
    evaluation = staged.evaluate_on_initial_mesh(
        trajectory.x, trajectory.u, iterate.nominals, accuracy, known
    )
    if not np.isfinite(evaluation.increments).all():
        return None
    return iterate._replace(trajectory=trajectory, known_evaluation=evaluation)


def _refine_mesh(iterate: Iterate, accuracy: float, budget: float = np.inf) -> Evaluation:
    """The iterate's evaluation, with its mesh refined until the integration has this `accuracy`, or
    `budget` mesh points for each interval."""
    trajectory, evaluation = iterate.trajectory, iterate.evaluation
    return evaluation.staged.evaluate(
        trajectory.x, trajectory.u, iterate.nominals, accuracy, evaluation, budget
    )
