"""The ways to a coarse solution, by strategy. `search` says which to try, and when.

An attempt is a coarse solve, to a few digits, from one start. The target means the terminal
conditions. A schedule is a sampling grid with a definite number of intervals. A nominal value is
the typical size by which a quantity is scaled.
"""

import enum
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import log
from ..model.grid import Schedule
from ..refinement.nlp import Iterate
from ..refinement.pieces import lift_iterate, project_iterate
from ..refinement.settings import SETTINGS
from ..refinement.status import Result, Status
from ..staged.model import StagedModel
from ..staged.problem import StagedProblem
from ..staged.splitting import split_kinks
from . import convex_qp, failure
from .coarse import solve_on_few_intervals
from .descent import solve_by_descent
from .ipopt import Barrier
from .restoration import LeastViolation, minimise_violation
from .rounding import sharpen
from .starts import Starts
from .transcription import Transcription

logger = logging.getLogger(__name__)

RANDOM_STARTS = 3
# The multiples of its nominal value at which a free final time is fixed on trial.
HORIZON_FACTORS = (1, 3, 10, 30)
# After divergence, the controls are first kept within this many nominal values of the start.
CONTROL_BOX_RADIUS = 3.0


class Strategy(enum.Enum):
    """A kind of attempt. The values are its names in the log."""

    CONVEX_QP = "convex QP"
    ROUNDED_KINKS = "rounded kinks"
    GUESS = "guess"
    OTHER_BARRIERS = "other barriers"
    DESCENT = "descent"
    MULTIPLE_SHOOTING = "multiple shooting"
    BOXED_CONTROLS = "boxed controls"
    FIXED_HORIZON = "fixed horizon"
    RESTORATION = "restoration"
    OTHER_STARTS = "other start"
    RANDOM = "random"


class Attempt(NamedTuple):
    """A coarse solve that is yet to be run, with its description for the log."""

    description: str
    solve: Callable[[], Result[Iterate]]


class Attempts:
    """The attempts of one search, from `guess` or else from the problem's own guess.

    Attributes:
        first: the start of the first attempt, to which several strategies return.
        least_violation: the best that feasibility restoration has reached, if it has run.
    """

    def __init__(
        self, transcription: Transcription, schedule: Schedule, guess: Iterate | None
    ) -> None:
        self._transcription = transcription
        self._model = model = transcription.model
        self._equations = model.equations
        self._schedule = schedule
        # A cold start has the problem's own intervals, unless those are very many.
        self._cold_schedule = model.coarsen(schedule, SETTINGS.medium_intervals)
        self._starts = Starts(model, schedule)
        self._guess = guess
        self.least_violation: LeastViolation | None = None

        by_name = self._equations.guess
        self._default_name = "the problem's guess" if by_name else "the default guess"
        self._first_name = "the given guess" if guess else self._default_name
        self._default = self._starts.default()
        if guess is None and by_name and not by_name.keys() & self._equations.states:
            # Someone who guesses controls alone means the trajectory that they give.
            self._default = self._starts.simulate(self._default)
        self.first = guess or self._default

    def of(self, strategy: Strategy) -> Iterator[Attempt]:
        """The attempts of a strategy, or none if it does not apply."""
        makers: dict[Strategy, Callable[[], Iterator[Attempt]]] = {
            Strategy.CONVEX_QP: self._as_convex_qp,
            Strategy.ROUNDED_KINKS: self._with_rounded_kinks,
            Strategy.GUESS: self._from_guess,
            Strategy.OTHER_BARRIERS: self._with_other_barriers,
            Strategy.DESCENT: self._by_descent,
            Strategy.MULTIPLE_SHOOTING: self._by_multiple_shooting,
            Strategy.BOXED_CONTROLS: self._with_boxed_controls,
            Strategy.FIXED_HORIZON: self._with_fixed_horizons,
            Strategy.RESTORATION: self._by_restoration,
            Strategy.OTHER_STARTS: self._from_other_starts,
            Strategy.RANDOM: self._from_random_starts,
        }
        return makers[strategy]()

    def _solve(self, start: Iterate, barrier: Barrier = Barrier.COLD) -> Result[Iterate]:
        """A coarse solve on the grid of a cold start."""
        return self._transcription.solve_coarse(self._cold_schedule, start, barrier)

    def _as_convex_qp(self) -> Iterator[Attempt]:
        """One solve by a QP or LP solver, with any held kinks split into parts that may overlap."""
        split = split_kinks(self._model)
        model = split.relaxed if split else self._model
        if not convex_qp.is_quadratic_program(model):
            return
        is_fine = self._schedule.intervals > SETTINGS.fine_intervals
        may_coarsen = is_fine and not model.has_time_breakpoints  # Data keep all their intervals.
        schedule = self._schedule
        if may_coarsen:
            schedule = model.coarsen(schedule, SETTINGS.medium_intervals)
        start = lift_iterate(split, self.first) if split else self.first
        nlp = convex_qp.transcribe_if_convex(StagedProblem(model, schedule), start)
        if not nlp:
            return

        def solve() -> Result[Iterate]:
            result = convex_qp.solve_convex_qp(nlp)
            return Result(result.status, project_iterate(split, result.point)) if split else result

        yield Attempt("as a convex QP", solve)

    def _with_rounded_kinks(self) -> Iterator[Attempt]:
        """From the guess, with the kinks of the dynamics and the costs rounded off."""
        rounded = self._transcription.rounded
        if rounded.model is self._model:
            return

        def solve(attempt: Attempt) -> Result[Iterate]:
            result = attempt.solve()
            if not result.converged:
                return result
            staged = self._transcription.staged_problem(self._cold_schedule)
            return Result(result.status, sharpen(staged, result.point))

        for each in Attempts(rounded, self._schedule, self._guess).of(Strategy.GUESS):
            yield Attempt(f"{each.description}, with rounded kinks", partial(solve, each))

    def _from_guess(self) -> Iterator[Attempt]:
        """From a given guess, which is trusted, on its own intervals; or else from a cold start."""
        if self._guess:
            intervals = max(len(self.first.trajectory.u), SETTINGS.medium_intervals)
            schedule = self._model.coarsen(self._schedule, min(intervals, SETTINGS.fine_intervals))
            solve = partial(self._transcription.solve_coarse, schedule, self.first, Barrier.WARM)
            yield Attempt(f"from {self._first_name}", solve)
        yield Attempt(f"from {self._default_name}", self._solve_cold)

    def _solve_cold(self) -> Result[Iterate]:
        """From the problem's own guess. A few intervals are tried first, as a shortcut.

        Not so with path constraints, to which so few may be unable to keep.
        """
        few = self._model.coarsen(self._schedule, SETTINGS.coarse_intervals)
        if few is not self._schedule and not self._model.constraints.path_size:
            staged = self._transcription.staged_problem(few)
            if solution := solve_on_few_intervals(staged, self._default):
                return Result(Status.CONVERGED, solution)
        return self._solve(self._default)

    def _with_other_barriers(self) -> Iterator[Attempt]:
        """From the same start, with IPOPT's other options. Each takes another path from there."""
        for barrier in (Barrier.ADAPTIVE, Barrier.WARM, Barrier.DEFAULT):
            description = f"from {self._first_name}, {barrier.value}"
            yield Attempt(description, partial(self._solve, self.first, barrier))

    def _by_descent(self) -> Iterator[Attempt]:
        """By single shooting, which cannot stray from the dynamics, if there is no target."""
        if not self._equations.boundary.constrains_end:
            solve = partial(solve_by_descent, self._transcription, self._schedule, self.first)
            yield Attempt(f"by single shooting from {self._first_name}", solve)

    def _by_multiple_shooting(self) -> Iterator[Attempt]:
        """From the same start, with each interval integrated, which keeps nearer to the plant."""
        solve = partial(self._solve, self.first, Barrier.CONDENSED)
        yield Attempt(f"by multiple shooting from {self._first_name}", solve)

    def _with_boxed_controls(self) -> Iterator[Attempt]:
        """With extra bounds on the controls, around those of the first start, and then without.

        The cost may be bounded below only where the terminal conditions hold. IPOPT's iterates
        violate them, so it can lower the cost without limit.
        """

        def solve() -> Result[Iterate]:
            omega = self._equations.control_set
            u = self.first.trajectory.u[:, : self._model.m]  # Without the lengths of intervals.
            radius = CONTROL_BOX_RADIUS * self._model.user_nominals.control
            lower = np.maximum(omega.lower, u.min(axis=0) - radius)
            upper = np.minimum(omega.upper, u.max(axis=0) + radius)
            equations = replace(
                self._equations, control_set=replace(omega, lower=lower, upper=upper)
            )
            boxed = Transcription(StagedModel(equations, like=self._model))
            result = boxed.solve_coarse(self._cold_schedule, self.first, Barrier.COLD)
            return self._solve(result.point, Barrier.WARM) if result.converged else result

        if self._equations.boundary.constrains_end:
            yield Attempt(f"with the controls kept near {self._first_name}", solve)

    def _with_fixed_horizons(self) -> Iterator[Attempt]:
        """With a free final time fixed at first. From an infeasible start, it tends to collapse."""
        if self._schedule.has_free_final_time:
            horizons = self._model.user_nominals.time * np.array(HORIZON_FACTORS)
            for horizon in np.unique(np.clip(horizons, *self._equations.grid.final_time_bounds)):
                solve = partial(self._solve_with_fixed_horizon, horizon)
                yield Attempt(f"from a final time fixed at {horizon:.6g}", solve)

    def _solve_with_fixed_horizon(self, horizon: float) -> Result[Iterate]:
        """Solve with the final time fixed at `horizon`, and then free it.

        Where the sampling period must be kept, there is only one solve: on as many intervals as
        fill `horizon`, with the final time free within the last of them.
        """
        model, transcription = self._model, self._transcription
        if model.forbids_stretching_grid:
            grid = self._equations.grid
            schedule = model.coarsen(
                grid.schedule(grid.intervals_until(horizon)), SETTINGS.medium_intervals
            )
            start = Starts(model, schedule).default(horizon)
            return transcription.solve_coarse(schedule, start, Barrier.COLD)
        fixed = replace(self._cold_schedule, earliest=horizon, latest=horizon)
        result = transcription.solve_coarse(fixed, self._starts.default(horizon), Barrier.COLD)
        return self._solve(result.point, Barrier.WARM) if result.converged else result

    def _by_restoration(self) -> Iterator[Attempt]:
        """By feasibility restoration, if the problem has anything to violate."""
        if self._equations.boundary.constrains_end or len(self._model.constraints):
            yield Attempt(f"by feasibility restoration from {self._first_name}", self._restore)

    def _restore(self) -> Result[Iterate]:
        """Minimise the violation of the constraints, and then, if little is left, the cost.

        Raises:
            InfeasibleError: a violation is left and the constraints are convex, so that no other
                start could do better.
        """
        staged = self._transcription.staged_problem(self._schedule)
        cold = self._transcription.staged_problem(self._cold_schedule)
        result, self.least_violation = minimise_violation(cold, staged, self.first)
        if self.least_violation is None:
            return result
        log.note(logger, f"the least scaled violation is {self.least_violation.largest:.1e}")
        if self.least_violation.largest < SETTINGS.coarse_accuracy:
            return self._transcription.solve_coarse(self._schedule, result.point, Barrier.WARM)
        if failure.has_convex_feasible_set(self._equations):
            raise failure.infeasible_error(self._equations, self.least_violation)
        return Result(Status.TARGET_NOT_REACHED, result.point)

    def _from_other_starts(self) -> Iterator[Attempt]:
        """From starts that avoid a symmetry of the default one, or a point where it is singular."""
        starts = self._starts
        yield Attempt(
            "from perturbed controls",
            lambda: self._solve(starts.simulate(starts.perturb(states=False))),
        )
        yield Attempt(
            "from perturbed states and controls", lambda: self._solve(starts.perturb(states=True))
        )

    def _from_random_starts(self) -> Iterator[Attempt]:
        """From a few random starts, which are the same in every search."""
        for index in range(1, RANDOM_STARTS + 1):
            solve = partial(self._solve, self._starts.draw(0, index), Barrier.WARM)
            yield Attempt(f"from random start {index}", solve)
