"""The search for one local optimum: attempts, each chosen by the way in which the last ones failed.

An attempt is a coarse solve from one start, followed by `refine_solution`. `REMEDIES` is the only
place that says which strategy follows which failure. A schedule is a sampling grid with a definite
number of intervals.
"""

import contextlib
import logging

import numpy as np

from .. import clock, log
from ..errors import SolveError
from ..model import graph
from ..model.grid import Schedule
from ..refinement.nlp import Iterate
from ..refinement.settings import SETTINGS
from ..refinement.status import Result, Status
from ..staged.model import StagedModel
from ..staged.scaling import PRIMAL_TOLERANCE
from . import failure
from .attempts import Attempt, Attempts, Strategy
from .free_times import reuse_empty_intervals, search_interval_counts
from .strong_variations import try_strong_variations
from .transcription import MIN_FINAL_TIME_FRACTION, Transcription

logger = logging.getLogger(__name__)

# A final time beyond this multiple of its nominal value is unbounded.
MAX_FINAL_TIME_FACTOR = 1e9
# A final time that is nearer to its lower bound than this fraction of the start's has collapsed.
COLLAPSED_TIME_FRACTION = 1e-3

# Every search begins with these.
FIRST_STRATEGIES = (Strategy.CONVEX_QP, Strategy.ROUNDED_KINKS, Strategy.GUESS)
# The strategies that a failure adds to the search, in order. None is added twice.
REMEDIES = {
    Status.NO_QP_SOLUTION: (Strategy.RESTORATION,),
    Status.LOCALLY_INFEASIBLE: (Strategy.FIXED_HORIZON, Strategy.RESTORATION),
    Status.TARGET_NOT_REACHED: (Strategy.OTHER_STARTS,),
    Status.FINAL_TIME_COLLAPSED: (Strategy.FIXED_HORIZON,),
    Status.NOT_FINITE: (Strategy.OTHER_STARTS, Strategy.RANDOM),
    Status.START_BLOWS_UP: (Strategy.OTHER_BARRIERS, Strategy.OTHER_STARTS),
    Status.DIVERGED: (
        Strategy.DESCENT,
        Strategy.BOXED_CONTROLS,
        Strategy.MULTIPLE_SHOOTING,
        Strategy.OTHER_BARRIERS,
    ),
    Status.OUTGREW_NOMINALS: (
        Strategy.DESCENT,
        Strategy.OTHER_BARRIERS,
        Strategy.MULTIPLE_SHOOTING,
    ),
}
# Those of any other failure.
GENERAL_REMEDIES = (
    Strategy.DESCENT,
    Strategy.RESTORATION,
    Strategy.MULTIPLE_SHOOTING,
    Strategy.OTHER_BARRIERS,
    Strategy.FIXED_HORIZON,
    Strategy.OTHER_STARTS,
    Strategy.RANDOM,
)


class Search:
    """One search for a local optimum, from `guess` or else from the problem's own guess."""

    def __init__(self, transcription: Transcription, guess: Iterate | None) -> None:
        self.transcription = transcription
        self.model = transcription.model
        self.equations = self.model.equations
        self.schedule = initial_schedule(self.model)
        self._attempts = Attempts(transcription, self.schedule, guess)
        self._strategies = list(FIRST_STRATEGIES)
        self._failures: list[Status] = []
        # A first solution whose free final time fell to its lower bound. That is often a poor local
        # optimum, so it is set aside while longer horizons are tried.
        self._collapsed: Iterate | None = None
        self._refinement_steps = 0

    def run(self) -> Iterate:
        """The solution of the first strategy that finds one, or a cheaper one near it.

        Raises:
            InfeasibleError: feasibility restoration leaves a violation.
            SolveError: every attempt has failed, or the budget is spent.
        """
        with log.statistics() as work:
            for strategy in self._strategies:  # The list grows with each failure.
                if solution := self._try(strategy, work):
                    return self._improve_by_strong_variations(
                        self._seek_second_opinion(solution, work)
                    )
        raise self._error()

    def _seek_second_opinion(self, solution: Iterate, work: log.Statistics) -> Iterate:
        """The cheaper of `solution` and that of multiple shooting, if the problem seems rugged.

        It does if the refinement had far to go, so that the coarse solve chose no basin. Path
        constraints make a refinement long in any case.
        """
        is_rugged = self._refinement_steps > SETTINGS.rugged_steps
        if is_rugged and not self.model.constraints.path_size:
            with contextlib.suppress(clock.OutOfTime, SolveError):
                other = self._try(Strategy.MULTIPLE_SHOOTING, work) or solution
                return min(solution, other, key=lambda each: each.trajectory.cost)
        return solution

    def _try(self, strategy: Strategy, work: log.Statistics) -> Iterate | None:
        """The first solution that the attempts of a strategy find, or None.

        Other barriers are tried only where IPOPT's path is erratic, and its end a matter of luck.
        So all of those are run, and the cheapest is taken.
        """
        solutions = []
        for attempt in self._attempts.of(strategy):
            if work.iterations > SETTINGS.search_iterations:
                log.note(logger, f"the budget of {SETTINGS.search_iterations} iterations is spent")
                break
            try:
                solutions += self._run(attempt, strategy)
            except clock.OutOfTime:
                if not solutions:
                    raise
                break
            if solutions and strategy is not Strategy.OTHER_BARRIERS:
                break
        if strategy is Strategy.FIXED_HORIZON and self._collapsed and not solutions:
            short, self._collapsed = Result(Status.CONVERGED, self._collapsed), None
            solutions = self._run(
                Attempt("from the short horizon that was set aside", lambda: short), strategy
            )
        return min(solutions, key=lambda solution: solution.trajectory.cost, default=None)

    def _run(self, attempt: Attempt, strategy: Strategy) -> list[Iterate]:
        """A list of the attempt's refined solution; or an empty one, with its failure recorded."""
        with log.phase(logger, attempt.description, strategy.value) as phase:
            result = self._defer_collapsed_solution(attempt.solve())
            if result.converged:
                with log.statistics() as refinement:
                    result = refine_solution(self.transcription, result.point)
                is_one_grid = not self.equations.grid.has_free_interval_count
                self._refinement_steps = refinement.iterations if is_one_grid else 0
            phase.outcome = self.transcription.describe(result)
        if result.converged:
            return [result.point]
        self._record_failure(result)
        return []

    def _defer_collapsed_solution(self, coarse: Result[Iterate]) -> Result[Iterate]:
        """Return `coarse`, or turn it into a failure so that the search tries longer horizons.

        While a collapsed solution is set aside, another passes only if it is clearly cheaper.
        """
        if not coarse.converged:
            return coarse
        trajectory = coarse.point.trajectory
        if self._collapsed:
            margin = SETTINGS.coarse_accuracy * self._collapsed.nominals.cost
            is_better = trajectory.cost < self._collapsed.trajectory.cost - margin
            return coarse if is_better else Result(Status.NO_IMPROVEMENT, coarse.point)
        stretches = self.schedule.has_free_final_time and not self.model.forbids_stretching_grid
        margin = COLLAPSED_TIME_FRACTION * self._attempts.first.trajectory.times[-1]
        has_collapsed = trajectory.times[-1] < self.schedule.earliest + margin
        if stretches and has_collapsed and Strategy.FIXED_HORIZON not in self._strategies:
            self._collapsed = coarse.point
            return Result(Status.FINAL_TIME_COLLAPSED, coarse.point)
        return coarse

    def _record_failure(self, result: Result[Iterate]) -> None:
        """Add the remedies for a failure, or raise `SolveError` if no other attempt can help."""
        status = result.status
        if status in failure.FAULTS_OF_THE_PROBLEM:
            raise failure.status_error(status)
        if status is Status.REFINEMENT_LIMIT and self.equations.describe_nonsmooth_parts():
            # The optimum probably lies on a kink, to which other starts would lead again.
            raise failure.search_error(self.model, [status], self._attempts.first.trajectory)
        remedies = REMEDIES.get(status, GENERAL_REMEDIES)
        self._strategies += [each for each in remedies if each not in self._strategies]
        if status not in (Status.FINAL_TIME_COLLAPSED, Status.NO_IMPROVEMENT):
            self._failures.append(status)

    def _improve_by_strong_variations(self, solution: Iterate) -> Iterate:
        """A cheaper solution that strong variations lead to, or else `solution` itself.

        A strong variation gives some intervals the best of many random controls, by the Hamiltonian
        H, and solves again. It is tried only where the dynamics are not affine in the control.
        Maxima of H that the running cost alone makes are not searched, nor is an abnormal solution
        varied. The time limit only ends the search for a cheaper solution.
        """
        ode, nx = self.model.ode.functions, self.model.nx
        dynamics = ode.rhs_expression[:-1]  # The last entry is the running cost.
        controls = ode.z[nx : nx + self.model.m]
        is_linear_quadratic = self.model.functions.is_linear_quadratic  # A shortcut for is_affine.
        if solution.abnormal or is_linear_quadratic or graph.is_affine(dynamics, controls):
            return solution
        try:
            improvements = try_strong_variations(
                self.transcription, self.schedule, solution, seed=0
            )
            if not improvements:
                return solution
            result = refine_solution(self.transcription, improvements[-1])
        except clock.OutOfTime:
            return solution
        is_better = result.converged and result.point.trajectory.cost < solution.trajectory.cost
        return result.point if is_better else solution

    def _error(self) -> SolveError:
        """The error that ends a search in which no attempt has converged."""
        least = self._attempts.least_violation
        if least and least.largest > PRIMAL_TOLERANCE:
            return failure.infeasible_error(self.equations, least)
        return failure.search_error(self.model, self._failures, self._attempts.first.trajectory)


def initial_schedule(model: StagedModel) -> Schedule:
    """The problem's intervals, or a first choice where their number is part of the answer."""
    return model.initial_schedule(SETTINGS.coarse_intervals)


def refine_solution(transcription: Transcription, near: Iterate) -> Result[Iterate]:
    """Carry a coarse solution, or one for other parameters, to the accurate solution near it.

    Where the number of intervals is free, it is searched for. Where the sampling times are free,
    intervals of no length are moved elsewhere. A free final time that is huge, or that ends at
    zero, is a failure with a status of its own.
    """
    grid = transcription.model.equations.grid
    nominal_time = transcription.model.user_nominals.time
    is_unlimited = grid.has_free_final_time and grid.final_time_bounds[1] == np.inf
    longest = MAX_FINAL_TIME_FACTOR * nominal_time if is_unlimited else np.inf
    if near.trajectory.times[-1] > longest:
        return Result(Status.FINAL_TIME_UNBOUNDED, near)
    with log.phase(logger, "refining") as phase:
        if grid.has_free_interval_count:
            result = search_interval_counts(transcription, near)
        else:
            result = transcription.refine(grid.schedule(), near)
        if result.converged and grid.free_sampling:
            result = Result(Status.CONVERGED, reuse_empty_intervals(transcription, result.point))
        phase.outcome = transcription.describe(result)
    if result.point.trajectory.times[-1] > longest:
        return Result(Status.FINAL_TIME_UNBOUNDED, result.point)
    is_zero = result.point.trajectory.times[-1] < 10 * MIN_FINAL_TIME_FRACTION * nominal_time
    if result.converged and grid.has_free_final_time and is_zero:
        return Result(Status.FINAL_TIME_ZERO, result.point)
    return result
