"""From a problem to one local optimum. The order of starts and retries stands here alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import SolveError
from ..model import graph
from ..model.grid import Schedule
from ..staged.model import StagedModel
from ..staged.scaling import PRIMAL_TOLERANCE
from . import failure
from .free_times import best_count, without_empty_intervals
from .ipopt import COLD, DIVERGED, ROOM, WARM
from .nlp import Iterate, NoSolution
from .starts import Starts
from .strong_variations import jumped
from .transcription import COARSE_INTERVALS, ROUGH, SHORTEST, UNSETTLED, Transcription

# IPOPT iterations after which no further attempt is begun.
BUDGET = 2_000
RANDOM_STARTS = 6
# Multiples of its estimate at which a free final time is held.
HORIZONS = (1, 3, 10, 30)
# How far, in units, the controls may go from a start that diverged without a limit.
FENCE = 3.0
# A final time this many times its estimate is running away.
ENDLESS = 1e9
# A final time within this share of its start from its lower bound may be a poor local optimum.
COLLAPSED = 1e-3

# Gives a rough solution, or raises `NoSolution`.
Attempt = Callable[[], Iterate]


class Search:
    """One search, with what it has learnt so far. Each strategy yields attempts."""

    def __init__(self, transcription: Transcription, guess: Iterate | None) -> None:
        self.transcription, self.plant = transcription, transcription.model
        self.schedule = first_schedule(self.plant)
        self.starts = Starts(self.plant, self.schedule)
        equations = self.plant.equations
        self.guessed = guess is not None or bool(equations.guess)
        self.first = guess or self.starts.default()
        if guess is None and equations.guess and not equations.guess.keys() & equations.states:
            # Someone who guesses controls alone means the trajectory that they give.
            self.first = self.starts.simulate(self.first)
        self.failures: list[NoSolution] = []
        self.closest: failure.Closest | None = None
        # An optimum whose free final time has collapsed, which a longer horizon may beat.
        self.collapsed: Iterate | None = None

    def optimum(self) -> Iterate:
        strategies = {
            "solving": self._from_the_guess,
            "trying longer horizons": self._with_the_final_time_held,
            "keeping the short horizon": self._collapsed_after_all,
            "following true trajectories": self._by_descent,
            "loosening the ends": self._with_the_ends_loosened,
            "aiming for the target": self._target_first,
            "trying other starts": self._from_other_starts,
            "trying random starts": self._from_random_starts,
        }
        ipopt = self.transcription.ipopt
        spent = ipopt.iterations + BUDGET
        for name, strategy in strategies.items():
            for attempt in strategy():
                if ipopt.iterations > spent and not self.collapsed:
                    raise self._no_solution()
                pass
                try:
                    if found := self._kept(attempt()):
                        return self._past_jumps(finished(self.transcription, found))
                except NoSolution as error:
                    self.failures.append(error)
                    if str(error) == UNSETTLED and self.plant.equations.nonsmooth_parts():
                        # A contact on a corner, to which other starts would lead again.
                        raise failure.failed(self.plant, [error], self.first.trajectory) from None
        raise self._no_solution()

    def _kept(self, found: Iterate) -> Iterate | None:
        """The rough solution, unless it is put aside in the hope of a better one."""
        if self.collapsed is None:
            shortest = self.schedule.earliest + COLLAPSED * self.first.trajectory.times[-1]
            stretches = self.schedule.free and not self.plant.needs_fixed_period
            if stretches and not self.failures and found.trajectory.times[-1] < shortest:
                self.collapsed = found
                return None
            return found
        to_beat = self.collapsed.trajectory.cost - ROUGH * self.collapsed.nominals.cost
        return found if found is self.collapsed or found.trajectory.cost < to_beat else None

    def _past_jumps(self, found: Iterate) -> Iterate:
        """Where the control acts nonlinearly, H may have a higher maximum that a jump reaches."""
        functions, nx = self.plant.ode.functions, self.plant.nx
        dynamics, controls = functions.rhs_expression[:-1], functions.z[nx : nx + self.plant.m]
        if (
            found.abnormal
            or self.plant.functions.is_linear_quadratic
            or graph.is_affine(dynamics, controls)
        ):
            return found
        if not (landings := jumped(self.transcription, self.schedule, found, seed=0)):
            return found
        try:
            better = finished(self.transcription, landings[-1])
        except SolveError:
            return found
        return better if better.trajectory.cost < found.trajectory.cost else found

    def _no_solution(self) -> SolveError:
        if self.closest and self.closest.distance > PRIMAL_TOLERANCE:
            return failure.unreachable(self.plant.equations, self.closest)
        return failure.failed(self.plant, self.failures, self.first.trajectory)

    def _rough(self, start: Iterate, setting: str = COLD, room: float = 0.0) -> Iterate:
        return self.transcription.solve_coarse(self.schedule, start, setting, room)

    def _from_the_guess(self) -> Iterator[Attempt]:
        yield partial(self._rough, self.first, WARM if self.guessed else COLD)

    def _with_the_final_time_held(self) -> Iterator[Attempt]:
        """From an infeasible start, a free final time tends to collapse too soon."""

        def attempt(end: float) -> Iterate:
            if self.plant.needs_fixed_period:
                schedule = grid.schedule(grid.intervals_until(end))
                return self.transcription.solve_coarse(
                    schedule, Starts(self.plant, schedule).default(end)
                )
            held = replace(self.schedule, earliest=end, latest=end)
            return self._rough(
                self.transcription.solve_coarse(held, self.starts.default(end)), WARM
            )

        grid = self.plant.equations.grid
        if self.schedule.free:
            ends = self.plant.user_nominals.time * np.array(HORIZONS)
            for end in np.unique(np.clip(ends, *grid.span)):
                yield partial(attempt, end)

    def _collapsed_after_all(self) -> Iterator[Attempt]:
        if collapsed := self.collapsed:
            yield lambda: collapsed
            self.collapsed = None

    def _by_descent(self) -> Iterator[Attempt]:
        if not self.plant.equations.boundary.constrains_end:
            yield partial(self.transcription.solve_by_descent, self.schedule, self.first)

    def _with_the_ends_loosened(self) -> Iterator[Attempt]:
        if not self.plant.equations.boundary.constrains_end:
            return
        if str(self.failures[0]) == DIVERGED:
            yield lambda: self._rough(self._fenced(), WARM)
        else:
            # A redundant end condition contradicts the others by the integration's error.
            yield partial(self._rough, self.first, COLD, 10 * ROUGH)

    def _fenced(self) -> Iterate:
        """A rough solution with the controls held near the start's. Until the target is met, a cost
        that only the target bounds can lead IPOPT away."""
        equations, u = self.plant.equations, self.first.trajectory.u
        omega, reach = equations.control_set, FENCE * self.plant.user_nominals.control
        lower = np.maximum(omega.lower, u.min(axis=0) - reach)
        upper = np.minimum(omega.upper, u.max(axis=0) + reach)
        fenced = replace(equations, control_set=replace(omega, lower=lower, upper=upper))
        inside = replace(self.transcription, model=StagedModel(fenced, like=self.plant))
        found = inside.solve_coarse(self.schedule, self.first)
        return Iterate(found.trajectory._replace(multipliers=None), found.nominals)

    def _target_first(self, start: Iterate | None = None) -> Iterator[Attempt]:
        """Come as close to the target as possible, and only then care for the cost."""

        def attempt() -> Iterate:
            found = failure.closest(self.transcription, self.schedule, start or self.first)
            if self.closest is None or found.distance < self.closest.distance:
                self.closest = found
            if found.distance > PRIMAL_TOLERANCE and failure.is_reach_convex(self.plant.equations):
                raise failure.unreachable(self.plant.equations, found)
            if found.distance > ROUGH:
                raise NoSolution(failure.OUT_OF_REACH, found.iterate)
            return self.transcription.solve_coarse_on(self.schedule, found.iterate, WARM, ROOM)

        if self.plant.equations.boundary.constrains_end or len(self.plant.constraints):
            yield attempt

    def _from_other_starts(self) -> Iterator[Attempt]:
        starts = self.starts
        if self.guessed:
            yield partial(self._rough, starts.default())
        yield partial(self._rough, starts.quasi_steady())
        for start in (starts.simulate(starts.perturb(states=False)), starts.perturb(states=True)):
            yield partial(self._rough, start)
            yield from self._target_first(start)

    def _from_random_starts(self) -> Iterator[Attempt]:
        for index in range(1, RANDOM_STARTS + 1):
            yield partial(self._rough, self.starts.draw(0, index), WARM)


def first_schedule(model: StagedModel) -> Schedule:
    return model.initial_schedule(COARSE_INTERVALS)


def finished(transcription: Transcription, rough: Iterate) -> Iterate:
    """The accurate solution that a rough one leads to."""
    grid, time = transcription.model.equations.grid, rough.trajectory.times[-1]
    if grid.span[1] == np.inf and time > ENDLESS * transcription.model.user_nominals.time:
        raise SolveError("the cost keeps improving as the final time grows; give it a max")
    pass
    if grid.counts_intervals:
        best = best_count(transcription, rough)
    else:
        best = transcription.refine(grid.schedule(), rough)
    if grid.free_sampling:
        best = without_empty_intervals(transcription, best)
    if (
        grid.free
        and best.trajectory.times[-1] < 10 * SHORTEST * transcription.model.user_nominals.time
    ):
        raise SolveError(
            "the best final time found is zero, which leaves nothing to control; give it a min"
        )
    return best
