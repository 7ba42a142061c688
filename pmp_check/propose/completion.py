"""Fill in what a candidate leaves out: its states, a free initial state, a free final time.

A candidate is an answer to be checked, with controls on K intervals. Missing states are simulated.
The free values v, entries of the initial state q(0) or the final time t_f, are chosen to suit the
candidate's controls. With the controls fixed they solve a small NLP, by single shooting:

    minimise cost(v)    subject to    slack(v) >= 0,

with a slack for each face (one-sided inequality) of the end conditions g(q(0), q(t_f)) ∈ S, and for
each side of each other constraint on each interval. Derivatives come from the forward sensitivities
of the states. Bounded least squares on the violations finds a feasible v, and SLSQP then lowers the
cost. Several starts are tried, because the candidate may be an extremal for only one of several
local optima.

The state x (nx,) is the user's n states q, then a time if any is free, then remembered controls. So
a free t_f is the entry x[n]. Scaled means divided by a nominal value, a typical magnitude.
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

from ..certify.trajectory import INTEGRATION_TOLERANCE
from .simulation import SIMULATION_TOLERANCE, simulate_controls

# The scaled violation that lowering the cost may leave. Up to 100 times this counts as feasible.
FREE_VALUE_FEASIBILITY_TOLERANCE = 1e-8
# Where the searches start: this far from the guess in nominal values, or in halves of the range
# between the bounds where that is less.
FREE_VALUE_STARTS = (0.0, 0.6, -0.6, 0.95, -0.95)
# Scaled free values that are closer than this are the same optimum.
MIN_FREE_VALUE_SEPARATION = 1e-5
# The tolerance of the integration that gives the derivatives along a simulation.
SENSITIVITY_TOLERANCE = 1e-10
# Stands for an infinite cost or violation, which SciPy's optimisers do not take.
FAILURE_PENALTY = 1e30


class Completion(NamedTuple):
    """A candidate with nothing left out.

    Attributes:
        schedule: its intervals.
        states: x (K+1, nx). They are NaN from where a simulation failed.
        controls: u (K, nz - nx).
        chosen: the free values that were searched for, by their names in the report.
    """

    schedule: Schedule
    states: Array
    controls: Array
    chosen: dict[str, float]


def complete_candidate(model: StagedModel, candidate: Candidate) -> Iterator[Completion]:
    """Yield the trajectories that the candidate may mean, each computed only when asked for.

    There is just one, unless free values must be searched for and the search has several results.
    """
    equations, grid, n = model.equations, model.equations.grid, model.n
    schedule = grid.schedule(len(candidate.controls))
    staged = StagedProblem(model, schedule)
    time_guess = model.user_nominals.time
    if grid.has_free_interval_count:
        time_guess = (schedule.earliest + schedule.latest) / 2
    if grid.free_sampling:
        times = _given_sampling_times(grid, candidate)
    else:
        times = schedule.times_near(time_guess)
    guess = model.make_trajectory(times, default_guess(equations, times)[0], candidate.controls)
    x, controls = guess.x, guess.u

    # A guess of x(0), and its bounds. They are equal for an entry that is known.
    start, lower, upper = x[0].copy(), x[0].copy(), x[0].copy()
    lower[:n], upper[:n] = equations.boundary.lower[:n], equations.boundary.upper[:n]
    start[:n] = np.clip(start[:n], lower[:n], upper[:n])
    if candidate.states is not None:
        start[:n] = lower[:n] = upper[:n] = candidate.states[0]
    if schedule.has_free_final_time and not grid.free_sampling:
        final_time = _given_final_time(schedule, candidate.times)
        if final_time is None:
            # At the earliest final time itself, an interval may have no length.
            lower[n], upper[n] = schedule.earliest + 1e-9 * start[n], schedule.latest
        else:
            start[n] = final_time
    free = lower < upper
    names = [*(f"initial({state})" for state in equations.states), "t_f"]

    search = FreeValueSearch(staged, controls, start, free, (lower, upper))
    for initial in search.find_optima() if free.any() else [start]:
        if candidate.states is None:
            states = simulate_controls(staged, initial, controls)
        else:
            # The shift gives every row of x the final time that was given or chosen.
            states = _insert_given_states(staged, x + (initial - x[0]), controls, candidate.states)
        chosen = {names[i]: float(initial[i]) for i in np.flatnonzero(free)}
        yield Completion(schedule, states, controls, chosen)


def _given_sampling_times(grid: Grid, candidate: Candidate) -> Array:
    """Return the candidate's times (K+1,), for a problem whose sampling times are free.

    A final time that the problem fixes may be left out, and is then appended.

    Raises:
        InputError: the candidate has no times, or lacks a final time that is free.
    """
    times = candidate.times
    if times is not None and len(times) == len(candidate.controls) and not grid.has_free_final_time:
        times = np.append(times, grid.final_time_bounds[1])
    if times is None or len(times) == len(candidate.controls):
        raise InputError(
            'with times = "free", a candidate needs its sampling times and its final time'
        )
    return times


def _given_final_time(schedule: Schedule, times: Array | None) -> float | None:
    """Return the free final time that a candidate's `times`, (K+1,) or (K,), imply, or None.

    On a grid that stretches, the last sampling time is a known fraction of t_f. With a fixed
    period, only the final time itself tells.
    """
    if times is None:
        return None
    fraction = schedule.moving[len(times) - 1]  # Of t_f. Zero for a time that does not move.
    return float(times[-1] / fraction) if fraction else None


def _insert_given_states(staged: StagedProblem, x: Array, controls: Array, given: Array) -> Array:
    """Write the user's states `given`, (K+1, n) or (K, n), into x (K+1, nx), and return x.

    A final state that is left out is integrated from the one before it.
    """
    model = staged.model
    x[: len(given), : model.n] = given
    if len(given) < len(x):
        evaluation = staged.evaluate(x, controls, model.default_nominals, INTEGRATION_TOLERANCE)
        x[-1, : model.n] = given[-1] + evaluation.increments[-1, : model.n]
    return x


class FreeValueEvaluation(NamedTuple):
    """The scaled cost and slacks at one choice v of the free values, with their derivatives in v.

    `slack` lists the faces of S, and then the results of `_constraint_slacks`. It is negative for a
    violation. `slack_jacobian` is (slacks, free values). All entries are finite.
    """

    cost: float
    gradient: Array
    slack: Array
    slack_jacobian: Array


class FreeValueSearch:
    """A local search for the free entries of x(0): first for feasibility, then for a low cost.

    The `controls` are fixed. The unknown v is the scaled change from `start` (nx,) of the entries
    in the mask `free` (nx,). `bounds` are the lower and upper bounds (nx,) of x(0).
    """

    def __init__(
        self,
        staged: StagedProblem,
        controls: Array,
        start: Array,
        free: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self.staged = staged
        self.controls = controls
        self.start = start
        self.free = free
        self.state_nominal = staged.model.default_nominals.z[: len(start)]
        self.scaled_bounds = [((bound - start) / self.state_nominal)[free] for bound in bounds]
        # The last integration, from whose mesh the next one starts.
        self._previous: Evaluation | None = None
        # The nominal value of each face of S. The first simulation that succeeds sets them.
        self._face_nominals = np.empty(0)
        self._cache: tuple[bytes, FreeValueEvaluation] | None = None

    def find_optima(self) -> Iterator[Array]:
        """Yield each distinct feasible x(0), (nx,), at which the search from a start ends.

        Each is meant to be a local optimum, but that is not verified here. If no start leads to a
        feasible x(0), yield the one of least violation.
        """
        lower, upper = self.scaled_bounds
        radius = np.minimum((upper - lower) / 2, 1)
        optima: list[Array] = []
        infeasible = []
        for offset in FREE_VALUE_STARTS:
            v = self._restore_feasibility(np.clip(offset * radius, lower, upper))
            if self._violation(v) > 100 * FREE_VALUE_FEASIBILITY_TOLERANCE:
                infeasible.append(v)
                continue
            v = self._minimise_cost(v)
            if all(np.abs(v - other).max() > MIN_FREE_VALUE_SEPARATION for other in optima):
                optima.append(v)
                yield self._initial_state(v)
        if not optima:
            yield self._initial_state(min(infeasible, key=self._violation))

    def _restore_feasibility(self, v: Array) -> Array:
        """Return v after bounded least squares on its violations. It may still be infeasible."""
        from scipy.optimize import least_squares  # Slow to import, and seldom needed.

        if not self._violation(v) > 0:
            return v
        return least_squares(
            lambda v: np.minimum(self._evaluate(v).slack, 0),
            v,
            lambda v: self._evaluate(v).slack_jacobian * (self._evaluate(v).slack <= 0)[:, None],
            self.scaled_bounds,
            method="dogbox",
            max_nfev=25,
            ftol=1e-15,
            xtol=1e-15,
            gtol=1e-15,
        ).x

    def _minimise_cost(self, v: Array) -> Array:
        """Return the free values at which SLSQP ends, when it minimises the cost from a feasible v.

        Their feasibility is then restored. Neither SLSQP's status nor the new cost is checked.

        v itself is returned in two cases: if the equalities among the end conditions leave it no
        freedom, or if the new violation exceeds both that of v and the feasibility tolerance.
        """
        from scipy.optimize import minimize  # Slow to import, and seldom needed.

        tolerance = FREE_VALUE_FEASIBILITY_TOLERANCE
        _, _, slack, jacobian = self._evaluate(v)
        active = slack < 100 * tolerance
        end_set = self.staged.ends.set
        equalities = np.flatnonzero(end_set.find_equality_faces(active[: len(end_set.faces)]))
        if equalities.size:
            rank = np.linalg.matrix_rank(jacobian[equalities], tol=10 * tolerance)
            if rank == len(v):
                return v

        # An active constraint that v does not move is left out, since no step could remove a slight
        # violation of it.
        imposed = jacobian.any(axis=1) | ~active
        constraints = {
            "type": "ineq",
            "fun": lambda v: self._evaluate(v).slack[imposed] + tolerance / 100,
            "jac": lambda v: self._evaluate(v).slack_jacobian[imposed],
        }
        result = minimize(
            lambda v: (self._evaluate(v).cost, self._evaluate(v).gradient),
            v,
            jac=True,
            method="SLSQP",
            bounds=list(zip(*self.scaled_bounds)),
            constraints=[constraints] if imposed.any() else [],
            options={"ftol": 1e-16, "maxiter": 60},
        ).x
        result = self._restore_feasibility(np.clip(result, *self.scaled_bounds))
        return result if self._violation(result) <= max(self._violation(v), tolerance) else v

    def _violation(self, v: Array) -> float:
        """Return the largest scaled violation of S or of a constraint at v, or 0 if none."""
        return float(-self._evaluate(v).slack.min(initial=0))

    def _initial_state(self, v: Array) -> Array:
        """Return the x(0), (nx,), that the scaled free values v stand for."""
        state = self.start.copy()
        state[self.free] += v * self.state_nominal[self.free]
        return state

    def _evaluate(self, v: Array) -> FreeValueEvaluation:
        """Return `_simulate(v)`. It is cached, since SciPy asks for each part in its own call."""
        if self._cache is None or self._cache[0] != v.tobytes():
            self._cache = v.tobytes(), self._simulate(v)
        return self._cache[1]

    def _simulate(self, v: Array) -> FreeValueEvaluation:
        """Simulate from the free values v, and return the cost and the slacks with derivatives.

        After an integration failure, the cost and every violation are `FAILURE_PENALTY`, so that
        any other v is better.
        """
        staged, model = self.staged, self.staged.model
        nominals, nx = model.default_nominals, len(self.start)
        x = staged.simulate(self._initial_state(v), self.controls, nominals, SIMULATION_TOLERANCE)
        if not np.isfinite(x).all():
            count = len(staged.ends.set.faces) + 2 * staged.intervals * len(model.constraints)
            slack = np.full(count, -FAILURE_PENALTY)
            return FreeValueEvaluation(FAILURE_PENALTY, 0 * v, slack, np.zeros((count, len(v))))
        evaluation = staged.evaluate(
            x, self.controls, nominals, SENSITIVITY_TOLERANCE, self._previous
        )
        self._previous = evaluation

        # The sensitivities dx_k/dv, (K+1, nx, free values), follow the linearised dynamics.
        increment_jacobian = evaluation.jacobian[:, :nx, :nx]
        initial = np.diag(self.state_nominal)[:, self.free]
        sensitivities = initial + solve_recurrence(increment_jacobian, increment_jacobian @ initial)
        end_sensitivities = np.vstack([sensitivities[0], sensitivities[-1]])

        cost = evaluation.cost / nominals.cost
        cost = np.nan_to_num(
            cost, nan=FAILURE_PENALTY, posinf=FAILURE_PENALTY, neginf=FAILURE_PENALTY
        )
        # Row nx of each interval's Jacobian is its running cost, and phi is the terminal cost.
        gradient = np.einsum("ki,kij->j", evaluation.jacobian[:, nx, :nx], sensitivities[:-1])
        gradient = gradient + evaluation.ends.phi_gradient @ end_sensitivities

        normals, end_slack = staged.ends.set.half_spaces(evaluation.ends.g)
        normals = normals @ evaluation.ends.g_jacobian
        if not self._face_nominals.size:
            self._face_nominals = finite_or_zero(np.abs(normals) @ np.tile(self.state_nominal, 2))
            self._face_nominals[self._face_nominals == 0] = 1
        end_jacobian = -normals @ end_sensitivities / self._face_nominals[:, None]
        constraint_slack, constraint_jacobian = _constraint_slacks(evaluation, sensitivities)
        slack = np.append(end_slack / self._face_nominals, constraint_slack)
        return FreeValueEvaluation(
            float(cost),
            finite_or_zero(gradient / nominals.cost),
            np.clip(np.nan_to_num(slack, nan=-FAILURE_PENALTY), -FAILURE_PENALTY, FAILURE_PENALTY),
            finite_or_zero(np.vstack([end_jacobian, constraint_jacobian])),
        )


def _constraint_slacks(evaluation: Evaluation, sensitivities: Array) -> tuple[Array, Array]:
    """Return the least scaled slack of each side of each constraint on each interval.

    The slacks are (2, K, constraints), flattened, with the upper sides first. Each is the least
    over the points at which the constraint is evaluated: sampling times, waypoints, and local
    maxima near the bound. It is 1 where there is no bound or no point. The second result is their
    Jacobian (slacks, free values), taken at the point of least slack, from the `sensitivities`
    (K+1, nx, free values) of the states.
    """
    model = evaluation.staged.model
    nominals = model.default_nominals
    shape = 2, len(evaluation.u), len(model.constraints)
    free_count = sensitivities.shape[2]
    slack = np.full(shape, np.inf)
    jacobian = np.zeros((*shape, free_count))
    for source in (with_static_points(evaluation, nominals), exchange_points(evaluation, nominals)):
        points = source.staged.points
        if not points:
            continue
        nominal = source.constraint_nominals(nominals.z)[points.constraint]
        values = source.at_points.values
        state_gradients = source.at_points.gradients[:, : model.nx]
        gradients = np.einsum("pi,pij->pj", state_gradients, sensitivities[points.stage])
        gradients = gradients / nominal[:, None]
        index = points.stage, points.constraint
        for side, (sign, bound) in enumerate([(1, points.upper), (-1, points.lower)]):
            point_slack = sign * (bound - values) / nominal
            point_slack = np.nan_to_num(point_slack, nan=-FAILURE_PENALTY, posinf=np.inf)
            np.minimum.at(slack[side], index, point_slack)
            least = np.isfinite(point_slack) & (point_slack == slack[side][index])
            jacobian[side, points.stage[least], points.constraint[least]] = -sign * gradients[least]
    return np.where(slack < np.inf, slack, 1.0).ravel(), jacobian.reshape(-1, free_count)
