"""Fill in what a candidate leaves out: its states, a free initial state, a free final time.

With the controls fixed, find the free parts of q(0), and a free final time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.linalg.banded import solve_recurrence
from transcribe.model.equations import default_guess
from transcribe.model.grid import Grid, Schedule
from transcribe.numerics import Array, finite_or_zero
from transcribe.solution import Candidate
from transcribe.staged.exchange import exchange_points, with_static_points
from transcribe.staged.model import StagedModel
from transcribe.staged.problem import Evaluation, StagedProblem

from ..certify.simulation import SIMULATION_TOLERANCE, simulate_controls
from ..certify.trajectory import INTEGRATION_TOLERANCE

# Ends that miss S by less than this, in units, meet it.
MET = 1e-8
# Where the searches start: in units from the guess, or in halves of the range where that is less.
SHIFTS = (0.0, 0.6, -0.6, 0.95, -0.95)
# Results closer than this, in units, are the same.
SAME = 1e-5
# The accuracy of the derivatives along a replay.
SLOPE_ACCURACY = 1e-10
# Stands for an infinite cost or miss, which SciPy's optimisers do not take.
LOST = 1e30


class Completed(NamedTuple):
    """x (K+1, nx), NaN from where a replay was lost, u, and the values that were chosen."""

    schedule: Schedule
    states: Array
    controls: Array
    chosen: dict[str, float]


def completions(model: StagedModel, candidate: Candidate) -> Iterator[Completed]:
    """The trajectories that the candidate may mean: one, unless free values have several optima."""
    equations, n, grid = model.equations, model.n, model.equations.grid
    schedule = grid.schedule(len(candidate.controls))
    staged, time = StagedProblem(model, schedule), model.user_nominals.time
    if grid.counts_intervals:
        time = (schedule.earliest + schedule.latest) / 2
    times = _sampling_times(grid, candidate) if grid.free_sampling else schedule.times_near(time)
    _, x, controls, *_ = model.make_trajectory(
        times, default_guess(equations, times)[0], candidate.controls
    )
    start, lower, upper = x[0].copy(), x[0].copy(), x[0].copy()
    lower[:n], upper[:n] = equations.boundary.lower[:n], equations.boundary.upper[:n]
    start[:n] = np.clip(start[:n], lower[:n], upper[:n])
    if candidate.states is not None:
        start[:n] = lower[:n] = upper[:n] = candidate.states[0]
    if schedule.free and not grid.free_sampling:
        if (known := _final_time(schedule, candidate.times)) is None:
            lower[n], upper[n] = schedule.earliest + 1e-9 * start[n], schedule.latest
        else:
            start[n] = known
    free = lower < upper
    names = [*(f"initial({state})" for state in equations.states), "t_f"]

    search = FreeValueSearch(staged, controls, start, free, (lower, upper))
    for first in search.optima() if free.any() else [start]:
        if candidate.states is None:
            states = simulate_controls(staged, first, controls)
        else:
            states = _with_states(staged, x + (first - x[0]), controls, candidate.states)
        chosen = {names[i]: float(first[i]) for i in np.flatnonzero(free)}
        yield Completed(schedule, states, controls, chosen)


def _with_states(staged: StagedProblem, x: Array, controls: Array, given: Array) -> Array:
    """x with the states that are given. A final one that is left out is integrated."""
    model = staged.model
    x[: len(given), : model.n] = given
    if len(given) < len(x):
        moved = staged.evaluate(
            x, controls, model.default_nominals, INTEGRATION_TOLERANCE
        ).increments
        x[-1, : model.n] = given[-1] + moved[-1, : model.n]
    return x


def _sampling_times(grid: Grid, candidate: Candidate) -> Array:
    times = candidate.times
    if times is not None and len(times) == len(candidate.controls) and not grid.free:
        times = np.append(times, grid.span[1])
    if times is None or len(times) == len(candidate.controls):
        raise InputError(
            'with times = "free", a candidate needs its sampling times and its final time'
        )
    return times


def _final_time(schedule: Schedule, times: Array | None) -> float | None:
    if times is None or not schedule.moving[len(times) - 1]:
        return None
    return float(times[-1] / schedule.moving[len(times) - 1])


class Outcome(NamedTuple):
    """The cost, and the slack of each face of S and then of the constraints. All are in units, and
    come with their derivatives in v."""

    cost: float
    gradient: Array
    slack: Array
    slopes: Array


class FreeValueSearch:
    """The values that meet S and the constraints, and among those the locally cheapest. It works
    on v, the change of the `free` entries of x(0) from `start`, in units."""

    def __init__(
        self,
        staged: StagedProblem,
        controls: Array,
        start: Array,
        free: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self.stages, self.controls, self.start, self.free = staged, controls, start, free
        self.unit = staged.model.default_nominals.z[: len(start)]
        self.bounds = [((side - start) / self.unit)[free] for side in bounds]
        self._near: Evaluation | None = None
        self._size = np.empty(0)
        self._last: tuple[bytes, Outcome] | None = None

    def optima(self) -> Iterator[Array]:
        """Each distinct x(0) that a start leads to. If none meets S, the one that comes closest."""
        stride = np.minimum((self.bounds[1] - self.bounds[0]) / 2, 1)
        found: list[Array] = []
        missed = []
        for shift in SHIFTS:
            v = self._feasible(np.clip(shift * stride, *self.bounds))
            if self._miss(v) > 100 * MET:
                missed.append(v)
                continue
            v = self._cheapest(v)
            if all(np.abs(v - other).max() > SAME for other in found):
                found.append(v)
                yield self._state(v)
        if not found:
            yield self._state(min(missed, key=self._miss))

    def _feasible(self, v: Array) -> Array:
        from scipy.optimize import least_squares  # Slow to import, and seldom needed.

        if not self._miss(v) > 0:
            return v
        return least_squares(
            lambda v: np.minimum(self._at(v).slack, 0),
            v,
            lambda v: self._at(v).slopes * (self._at(v).slack <= 0)[:, None],
            self.bounds,
            method="dogbox",
            max_nfev=25,
            ftol=1e-15,
            xtol=1e-15,
            gtol=1e-15,
        ).x

    def _cheapest(self, v: Array) -> Array:
        from scipy.optimize import minimize

        _, _, slack, slopes = self._at(v)
        tight = slack < 100 * MET
        target = self.stages.ends.set
        equalities = np.flatnonzero(target.pinched(tight[: len(target.faces)]))
        if equalities.size and np.linalg.matrix_rank(slopes[equalities], 10 * MET) == len(v):
            return v
        live = slopes.any(axis=1) | ~tight
        inside = {
            "type": "ineq",
            "fun": lambda v: self._at(v).slack[live] + MET / 100,
            "jac": lambda v: self._at(v).slopes[live],
        }
        cheapest = minimize(
            lambda v: (self._at(v).cost, self._at(v).gradient),
            v,
            jac=True,
            method="SLSQP",
            bounds=list(zip(*self.bounds)),
            constraints=[inside] if live.any() else [],
            options={"ftol": 1e-16, "maxiter": 60},
        ).x
        cheapest = self._feasible(np.clip(cheapest, *self.bounds))
        return cheapest if self._miss(cheapest) <= max(self._miss(v), MET) else v

    def _miss(self, v: Array) -> float:
        return float(-self._at(v).slack.min(initial=0))

    def _state(self, v: Array) -> Array:
        state = self.start.copy()
        state[self.free] += v * self.unit[self.free]
        return state

    def _at(self, v: Array) -> Outcome:
        if self._last is None or self._last[0] != v.tobytes():
            self._last = v.tobytes(), self._evaluated(v)
        return self._last[1]

    def _evaluated(self, v: Array) -> Outcome:
        staged, prior, nx = self.stages, self.stages.model.default_nominals, len(self.start)
        x = staged.simulate(self._state(v), self.controls, prior, SIMULATION_TOLERANCE)
        if not np.isfinite(x).all():  # The trajectory is lost: anywhere else is better.
            faces = len(staged.ends.set.faces) + 2 * staged.intervals * len(
                staged.model.constraints
            )
            return Outcome(LOST, 0 * v, np.full(faces, -LOST), np.zeros((faces, len(v))))
        self._near = evaluation = staged.evaluate(
            x, self.controls, prior, SLOPE_ACCURACY, self._near
        )
        slopes, seed = evaluation.jacobian[..., :nx], np.diag(self.unit)[:, self.free]
        moves = seed + solve_recurrence(slopes[:, :nx], slopes[:, :nx] @ seed)
        both = np.vstack([moves[0], moves[-1]])
        gradient = (
            np.einsum("ki,kij->j", slopes[:, nx], moves[:-1]) + evaluation.ends.phi_gradient @ both
        )
        normals, slack = staged.ends.set.half_spaces(evaluation.ends.g)
        normals = normals @ evaluation.ends.g_jacobian
        if not self._size.size:
            self._size = finite_or_zero(np.abs(normals) @ np.tile(self.unit, 2))
            self._size[self._size == 0] = 1
        on_the_way, its_slopes = _least_slack(evaluation, moves)
        slack = np.append(slack / self._size, on_the_way)
        return Outcome(
            float(np.nan_to_num(evaluation.cost / prior.cost, nan=LOST, posinf=LOST, neginf=LOST)),
            finite_or_zero(gradient / prior.cost),
            np.clip(np.nan_to_num(slack, nan=-LOST), -LOST, LOST),
            finite_or_zero(np.vstack([-normals @ both / self._size[:, None], its_slopes])),
        )


def _least_slack(evaluation: Evaluation, moves: Array) -> tuple[Array, Array]:
    """For each side of each constraint on each interval, its least slack in sizes, and the slope of
    that as the states change by `moves` (K+1, nx, free values). With no bound, the slack is 1."""
    model = evaluation.staged.model
    shape = 2, len(evaluation.u), len(model.constraints)
    slack, slopes = np.full(shape, np.inf), np.zeros((*shape, moves.shape[2]))
    for source in (
        with_static_points(evaluation, model.default_nominals),
        exchange_points(evaluation, model.default_nominals),
    ):
        if not (points := source.staged.points):
            continue
        size = source.constraint_nominals(model.default_nominals.z)[points.constraint]
        values, normals = source.at_points.values, source.at_points.gradients[:, : model.nx]
        rises = np.einsum("pi,pij->pj", normals, moves[points.stage]) / size[:, None]
        for side, (sign, bound) in enumerate([(1, points.upper), (-1, points.lower)]):
            own = np.nan_to_num(sign * (bound - values) / size, nan=-LOST, posinf=np.inf)
            place = points.stage, points.constraint
            np.minimum.at(slack[side], place, own)
            least = np.isfinite(own) & (own == slack[side][place])
            slopes[side, points.stage[least], points.constraint[least]] = -sign * rises[least]
    return np.where(slack < np.inf, slack, 1.0).ravel(), slopes.reshape(-1, moves.shape[2])
