"""The search for one local optimum: a list of attempts, tried in order until one converges.

An attempt is a coarse solve (by IPOPT, to a few digits) from one start, followed by
`refine_solution`. `Search._attempts` is the only place that says which starts and remedies there
are, and in what order. The target means the terminal conditions. A schedule is a sampling grid with
a definite number of intervals. A nominal value is the typical size by which a quantity is scaled.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import log
from ..errors import SolveError
from ..model import graph
from ..model.grid import Schedule
from ..staged.model import StagedModel
from ..staged.scaling import PRIMAL_TOLERANCE
from . import failure
from .free_times import reuse_empty_intervals, search_interval_counts
from .ipopt import END_RELAXATION, Barrier
from .nlp import Iterate
from .restoration import LeastViolation, minimise_violation
from .starts import Starts
from .status import Result, Status
from .strong_variations import try_strong_variations
from .transcription import (
    COARSE_ACCURACY,
    COARSE_GRID_INTERVALS,
    MIN_FINAL_TIME_FRACTION,
    Transcription,
)

logger = logging.getLogger(__name__)

# The `Ipopt.effort` after which no further attempt is begun.
IPOPT_BUDGET = 2_000
RANDOM_STARTS = 6
# The multiples of its nominal value at which a free final time is fixed on trial.
HORIZON_FACTORS = (1, 3, 10, 30)
# After divergence, the controls are first kept within this many nominal values of the start.
CONTROL_BOX_RADIUS = 3.0
# A final time beyond this multiple of its nominal value is unbounded.
MAX_FINAL_TIME_FACTOR = 1e9
# A final time that is nearer to its lower bound than this fraction of the start's has collapsed.
COLLAPSED_TIME_FRACTION = 1e-3


class Attempt(NamedTuple):
    """A coarse solve that is yet to be run, with its strategy and its start for the log."""

    strategy: str
    description: str
    solve: Callable[[], Result[Iterate]]


class Search:
    """One search for a local optimum, from `guess` or else from the problem's own guess.

    Attributes:
        first: the start of the first attempt, to which several remedies return.
        failures: the status of each attempt that has failed. Later attempts depend on them.
        least_violation: the best that feasibility restoration has reached, if it has run.
        collapsed: a coarse solution whose free final time fell to its lower bound. That is often a
            poor local optimum, so it is set aside while longer horizons are tried.
    """

    def __init__(self, transcription: Transcription, guess: Iterate | None) -> None:
        self.transcription = transcription
        self.model = transcription.model
        self.equations = self.model.equations
        self.schedule = initial_schedule(self.model)
        self.starts = Starts(self.model, self.schedule)
        self.failures: list[Status] = []
        self.least_violation: LeastViolation | None = None
        self.collapsed: Iterate | None = None

        by_name = self.equations.guess
        self.has_guess = guess is not None or bool(by_name)
        self.default_name = "the problem's guess" if by_name else "the default guess"
        self.first_name = self.default_name if guess is None else "the given guess"
        self.first = guess or self.starts.default()
        if guess is None and by_name and not by_name.keys() & self.equations.states:
            # Someone who guesses controls alone means the trajectory that they give.
            self.first = self.starts.simulate(self.first)

    def run(self) -> Iterate:
        """The accurate solution of the first attempt that converges, or a cheaper one that strong
        variations of it lead to.

        Raises:
            InfeasibleError: feasibility restoration leaves a violation.
            SolveError: every attempt has failed, or the budget is spent.
        """
        ipopt = self.transcription.ipopt
        last_effort = ipopt.effort + IPOPT_BUDGET
        for attempt in self._attempts():
            if ipopt.effort > last_effort and not self.collapsed:
                log.note(logger, f"the budget of {IPOPT_BUDGET} IPOPT iterations is spent")
                break
            with log.phase(logger, attempt.description, attempt.strategy) as phase:
                result = self._defer_collapsed_solution(attempt.solve())
                if result.converged:
                    result = refine_solution(self.transcription, result.point)
                phase.outcome = self.transcription.describe(result)
            if result.converged:
                return self._improve_by_strong_variations(result.point)
            self._record_failure(result.status)
        raise self._error()

    def _attempts(self) -> Iterator[Attempt]:
        """Every attempt, in order. `run` records each one's failure before it asks for the next."""
        first, starts = self.first, self.starts
        has_target = self.equations.boundary.constrains_end
        barrier = Barrier.WARM if self.has_guess else Barrier.COLD
        yield self._attempt_from("guess", self.first_name, first, barrier)

        if self.schedule.has_free_final_time:
            horizons = self.model.user_nominals.time * np.array(HORIZON_FACTORS)
            for horizon in np.unique(np.clip(horizons, *self.equations.grid.final_time_bounds)):
                solve = partial(self._solve_with_fixed_horizon, horizon)
                yield Attempt("fixed horizon", f"from a final time fixed at {horizon:.6g}", solve)
        if self.collapsed:
            solve = partial(Result, Status.CONVERGED, self.collapsed)
            yield Attempt("short horizon", "from the short horizon that was set aside", solve)
            self.collapsed = None

        if not has_target:
            solve = partial(self.transcription.solve_by_descent, self.schedule, first)
            yield Attempt("descent", f"by single shooting from {self.first_name}", solve)
        elif self.failures[0] is Status.DIVERGED:
            description = f"with the controls kept near {self.first_name}"
            yield Attempt("boxed controls", description, self._solve_with_boxed_controls)
        else:
            # Integration error can make redundant terminal conditions inconsistent, so relax them.
            solve = partial(self._solve_coarse, first, Barrier.COLD, 10 * COARSE_ACCURACY)
            description = f"with relaxed terminal conditions, from {self.first_name}"
            yield Attempt("relaxed ends", description, solve)
        yield from self._restoration_from(self.first_name, first)

        if self.has_guess:
            name = f"{self.default_name}, with a cold barrier"
            yield self._attempt_from("cold guess", name, starts.default())
        yield self._attempt_from("quasi-steady", "quasi-steady controls", starts.quasi_steady())
        perturbed = {
            "perturbed controls": starts.simulate(starts.perturb(states=False)),
            "perturbed states and controls": starts.perturb(states=True),
        }
        for name, start in perturbed.items():
            yield self._attempt_from("perturbed", name, start)
            yield from self._restoration_from(name, start)
        for index in range(1, RANDOM_STARTS + 1):
            start = starts.draw(0, index)
            yield self._attempt_from("random", f"random start {index}", start, Barrier.WARM)

    def _attempt_from(
        self, strategy: str, name: str, start: Iterate, barrier: Barrier = Barrier.COLD
    ) -> Attempt:
        """A plain coarse solve from `start`, which the log calls `name`."""
        return Attempt(strategy, f"from {name}", partial(self._solve_coarse, start, barrier))

    def _restoration_from(self, name: str, start: Iterate) -> Iterator[Attempt]:
        """An attempt by feasibility restoration, if the problem has anything to violate."""
        if self.equations.boundary.constrains_end or len(self.model.constraints):
            solve = partial(self._solve_after_restoration, start)
            yield Attempt("restoration", f"by feasibility restoration from {name}", solve)

    def _solve_coarse(
        self, start: Iterate, barrier: Barrier, relaxation: float = 0.0
    ) -> Result[Iterate]:
        """`Transcription.solve_coarse` on this search's schedule."""
        return self.transcription.solve_coarse(self.schedule, start, barrier, relaxation)

    def _solve_with_fixed_horizon(self, horizon: float) -> Result[Iterate]:
        """Solve with the final time fixed at `horizon`, and then free it.

        From an infeasible start, a free final time tends to collapse before the target is reached.
        Where the sampling period must be kept, there is only one solve: on as many intervals as
        fill `horizon`, with the final time free within the last of them.
        """
        if self.model.forbids_stretching_grid:
            grid = self.equations.grid
            schedule = grid.schedule(grid.intervals_until(horizon))
            start = Starts(self.model, schedule).default(horizon)
            return self.transcription.solve_coarse(schedule, start)
        fixed = replace(self.schedule, earliest=horizon, latest=horizon)
        result = self.transcription.solve_coarse(fixed, self.starts.default(horizon))
        return self._solve_coarse(result.point, Barrier.WARM) if result.converged else result

    def _solve_with_boxed_controls(self) -> Result[Iterate]:
        """Solve with extra bounds on the controls, around those of the first start, and then solve
        again from that solution without them.

        This is the remedy for divergence. The cost may be bounded below only where the terminal
        conditions hold. IPOPT's iterates violate them, so it can lower the cost without limit.
        """
        control_set = self.equations.control_set
        u = self.first.trajectory.u[:, : self.model.m]  # Without the lengths of free intervals.
        radius = CONTROL_BOX_RADIUS * self.model.user_nominals.control
        lower = np.maximum(control_set.lower, u.min(axis=0) - radius)
        upper = np.minimum(control_set.upper, u.max(axis=0) + radius)
        boxed = replace(self.equations, control_set=replace(control_set, lower=lower, upper=upper))
        transcription = replace(self.transcription, model=StagedModel(boxed, like=self.model))
        result = transcription.solve_coarse(self.schedule, self.first)
        if not result.converged:
            return result
        return self._solve_coarse(_as_start(result.point), Barrier.WARM)

    def _solve_after_restoration(self, start: Iterate) -> Result[Iterate]:
        """Minimise the violation of the constraints from `start`, and then, if it has fallen to
        `COARSE_ACCURACY`, the cost from there. This updates `least_violation`.

        Raises:
            InfeasibleError: a violation is left and the constraints are convex, so that no other
                start could do better.
        """
        result, violation = minimise_violation(self.transcription, self.schedule, start)
        if violation is None:
            return result
        log.note(logger, f"the least scaled violation is {violation.largest:.1e}")
        if self.least_violation is None or violation.largest < self.least_violation.largest:
            self.least_violation = violation
        if violation.largest > PRIMAL_TOLERANCE and failure.has_convex_feasible_set(self.equations):
            raise failure.infeasible_error(self.equations, violation)
        if violation.largest > COARSE_ACCURACY:
            return Result(Status.TARGET_NOT_REACHED, result.point)
        feasible = _as_start(result.point)
        return self.transcription.solve_coarse_on(
            self.schedule, feasible, Barrier.WARM, END_RELAXATION
        )

    def _defer_collapsed_solution(self, coarse: Result[Iterate]) -> Result[Iterate]:
        """Return `coarse`, or turn it into a failure so that the search tries longer horizons.

        If the first attempt's free final time has fallen to its lower bound, its solution is kept
        in `collapsed`. While it is there, another solution passes only if it is clearly cheaper.
        """
        if not coarse.converged or coarse.point is self.collapsed:
            return coarse
        trajectory = coarse.point.trajectory
        if self.collapsed:
            margin = COARSE_ACCURACY * self.collapsed.nominals.cost
            is_better = trajectory.cost < self.collapsed.trajectory.cost - margin
            return coarse if is_better else Result(Status.NO_IMPROVEMENT, coarse.point)
        stretches = self.schedule.has_free_final_time and not self.model.forbids_stretching_grid
        margin = COLLAPSED_TIME_FRACTION * self.first.trajectory.times[-1]
        has_collapsed = trajectory.times[-1] < self.schedule.earliest + margin
        if stretches and has_collapsed and not self.failures:
            self.collapsed = coarse.point
            return Result(Status.FINAL_TIME_COLLAPSED, coarse.point)
        return coarse

    def _record_failure(self, status: Status) -> None:
        """Remember why an attempt failed, or raise `SolveError` if no other attempt can help."""
        if status in failure.REMEDIES:
            raise failure.status_error(status)
        if status is Status.REFINEMENT_LIMIT and self.equations.describe_nonsmooth_parts():
            # The optimum probably lies on a kink, to which other starts would lead again.
            raise failure.search_error(self.model, [status], self.first.trajectory)
        if status not in (Status.FINAL_TIME_COLLAPSED, Status.NO_IMPROVEMENT):
            self.failures.append(status)

    def _improve_by_strong_variations(self, solution: Iterate) -> Iterate:
        """A cheaper solution that strong variations lead to, or else `solution` itself.

        A strong variation gives some intervals the best of many random controls, by the Hamiltonian
        H, and solves again. It is tried only where the dynamics are not affine in the control.
        Maxima of H that the running cost alone makes are not searched, nor is an abnormal solution
        varied.
        """
        ode, nx = self.model.ode.functions, self.model.nx
        dynamics = ode.rhs_expression[:-1]  # The last entry is the running cost.
        controls = ode.z[nx : nx + self.model.m]
        is_linear_quadratic = self.model.functions.is_linear_quadratic  # A shortcut for is_affine.
        if solution.abnormal or is_linear_quadratic or graph.is_affine(dynamics, controls):
            return solution
        improvements = try_strong_variations(self.transcription, self.schedule, solution, seed=0)
        if not improvements:
            return solution
        result = refine_solution(self.transcription, improvements[-1])
        is_better = result.converged and result.point.trajectory.cost < solution.trajectory.cost
        return result.point if is_better else solution

    def _error(self) -> SolveError:
        """The error that ends a search in which no attempt has converged."""
        if self.least_violation and self.least_violation.largest > PRIMAL_TOLERANCE:
            return failure.infeasible_error(self.equations, self.least_violation)
        return failure.search_error(self.model, self.failures, self.first.trajectory)


def initial_schedule(model: StagedModel) -> Schedule:
    """The problem's intervals, or a first choice where their number is part of the answer."""
    return model.initial_schedule(COARSE_GRID_INTERVALS)


def refine_solution(transcription: Transcription, near: Iterate) -> Result[Iterate]:
    """Carry a coarse solution, or one for other parameters, to the accurate solution near it.

    Where the number of intervals is free, it is searched for. Where the sampling times are free,
    intervals of no length are moved elsewhere. A free final time that is huge at the start, or
    zero at the end, is a failure with a status of its own.
    """
    grid = transcription.model.equations.grid
    nominal_time = transcription.model.user_nominals.time
    if (
        grid.final_time_bounds[1] == np.inf
        and near.trajectory.times[-1] > MAX_FINAL_TIME_FACTOR * nominal_time
    ):
        return Result(Status.FINAL_TIME_UNBOUNDED, near)
    with log.phase(logger, "refining") as phase:
        if grid.has_free_interval_count:
            result = search_interval_counts(transcription, near)
        else:
            result = transcription.refine(grid.schedule(), near)
        if result.converged and grid.free_sampling:
            result = Result(Status.CONVERGED, reuse_empty_intervals(transcription, result.point))
        phase.outcome = transcription.describe(result)
    is_zero = result.point.trajectory.times[-1] < 10 * MIN_FINAL_TIME_FRACTION * nominal_time
    if result.converged and grid.has_free_final_time and is_zero:
        return Result(Status.FINAL_TIME_ZERO, result.point)
    return result


def _as_start(solution: Iterate) -> Iterate:
    """The solution of another NLP without its multipliers and its mesh, which do not carry over."""
    return Iterate(solution.trajectory._replace(multipliers=None), solution.nominals)
