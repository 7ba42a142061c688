"""Fill in what a candidate leaves out: its states, a free initial state, a free final time."""

from typing import NamedTuple

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.model.grid import Schedule
from transcribe.model.guess import plain_guess
from transcribe.numerics import Array

from .linear_flow import propagated
from .pointwise import finite
from .trajectory import Model, Trajectory

# The relative error that one interval of a replay adds to its increment.
STEP_ERROR = 1e-13
# A replay is done again in its own sizes where the estimated units were this many times too large.
TOO_COARSE = 100.0
# Ends that miss S by less than this, in units, meet it.
MET = 1e-9


class Completed(NamedTuple):
    """States (K+1, nx), which are NaN from where a replay was lost, and the names of what was chosen."""

    schedule: Schedule
    states: Array
    chosen: list[str]


def completed(model: Model, candidate: Candidate) -> Completed:
    equations, n, controls = model.equations, model.n, candidate.controls
    schedule = equations.grid.schedule(len(controls))
    lower = np.append(equations.boundary.lower[:n], schedule.earliest)[: model.nx]
    upper = np.append(equations.boundary.upper[:n], schedule.latest)[: model.nx]
    time = (
        model.prior.time if equations.grid.stretches else (schedule.earliest + schedule.latest) / 2
    )
    start = np.append(plain_guess(equations, np.array([0.0, time]))[0][0], time)[: model.nx]
    start, free = np.clip(start, lower, upper), lower < upper
    if candidate.states is not None:
        start[:n], free[:n] = candidate.states[0], False
    if schedule.free and (known := _final_time(schedule, candidate.times)) is not None:
        start[n], free[n] = known, False
    model.flow.use(schedule, model.prior_unit, model.prior.cost)
    if free.any():
        lower[n:] += 1e-9 * start[n:]
        start = _Search(model, controls, start, free).best(lower, upper)
    chosen = [
        name
        for name, is_free in zip([*(f"initial({s})" for s in equations.states), "t_f"], free)
        if is_free
    ]
    if candidate.states is None:
        return Completed(schedule, _replayed(model, schedule, start, controls), chosen)
    states = np.hstack([candidate.states, np.tile(start[n:], (len(candidate.states), 1))])
    if len(states) == len(controls):
        states = np.vstack(
            [states, states[-1] + model.flow.measure(np.hstack([states, controls]))[-1, :-1]]
        )
    return Completed(schedule, states, chosen)


def _final_time(schedule: Schedule, times: Array | None) -> float | None:
    if times is None or not schedule.moving[len(times) - 1]:
        return None
    return float(times[-1] / schedule.moving[len(times) - 1])


def _replayed(model: Model, schedule: Schedule, start: Array, controls: Array) -> Array:
    states, unit = model.flow.replay(start, controls), model.prior_unit
    moved = finite(np.ptp(states, axis=0))
    coarse = np.flatnonzero((moved > 0) & (TOO_COARSE * moved < unit[: model.nx]))
    if not coarse.size:
        return states
    unit[coarse] = np.maximum(moved, 1e-9 * unit[: model.nx])[coarse]
    model.flow.use(schedule, unit, model.prior.cost)
    return model.flow.replay(start, controls)


def replay_error(trajectory: Trajectory) -> float:
    """How far, in sizes, the plant may have amplified the rounding of a replay and of its controls."""
    nx, eps = trajectory.model.nx, np.finfo(float).eps
    jacobian = finite(trajectory.jacobian[:, :nx])
    noise = STEP_ERROR * np.abs(trajectory.increments[:, :nx]) + eps * np.abs(trajectory.x[1:])
    noise += STEP_ERROR * np.einsum("kij,kj->ki", np.abs(jacobian[..., nx:]), np.abs(trajectory.u))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*noise.shape, 3))
    errors = np.abs(propagated(jacobian[..., :nx], noise[..., None] * signs)).max(axis=(0, 2))
    return float(np.nan_to_num(errors / trajectory.state_unit, nan=np.inf).max())


class _Search:
    """With the controls fixed, the free parts of x(0) that meet S, and among those the cheapest."""

    def __init__(self, model: Model, controls: Array, start: Array, free: Array) -> None:
        self.model, self.controls, self.start, self.free = model, controls, start, free
        self.unit = model.prior_unit[: model.nx]
        self._last: tuple[bytes, list[Array]] = (b"", [])

    def best(self, lower: Array, upper: Array) -> Array:
        from scipy.optimize import least_squares, minimize  # Slow to import, and seldom needed.

        bounds = [((side - self.start) / self.unit)[self.free] for side in (lower, upper)]
        v = np.zeros(self.free.sum())
        if len(self._at(v)[2]):
            fits = []
            for shift in (0.0, 0.5, -0.5, 2.0):
                fits.append(least_squares(
                    lambda v: np.minimum(self._at(v)[2], 0),
                    np.clip(v + shift, *bounds),
                    lambda v: self._at(v)[3] * (self._at(v)[2] <= 0)[:, None],
                    bounds, "dogbox", 1e-15, 1e-15, 1e-15, max_nfev=40,
                ))  # fmt: skip
                if np.abs(fits[-1].fun).max() < MET:
                    break
            v = min(fits, key=lambda fit: fit.cost).x
        faces = self.model.ends.set.faces
        tight = self._at(v)[2] < 1e3 * MET
        equalities = tight & ((faces @ faces.T < 0) & tight).any(axis=1)
        if self._miss(v) < 1e3 * MET and np.linalg.matrix_rank(
            np.vstack([self._at(v)[3][equalities], 0 * v]), 1e-7
        ) < len(v):
            live = np.abs(self._at(v)[3]).max(axis=1) > 0
            slack = {
                "type": "ineq",
                "fun": lambda v: self._at(v)[2][live] + MET / 10,
                "jac": lambda v: self._at(v)[3][live],
            }
            cheapest = minimize(
                lambda v: tuple(self._at(v)[:2]), v, jac=True, method="SLSQP", bounds=list(zip(*bounds)),
                constraints=[slack] if live.any() else [], options={"ftol": 1e-16, "maxiter": 60},
            ).x  # fmt: skip
            v = cheapest if self._miss(cheapest) <= max(self._miss(v), MET) else v
        return self._state(v)

    def _miss(self, v: Array) -> float:
        return float(-self._at(v)[2].min(initial=0))

    def _state(self, v: Array) -> Array:
        state = self.start.copy()
        state[self.free] += v * self.unit[self.free]
        return state

    def _at(self, v: Array) -> list[Array]:
        """The cost and the slack of each face of S, in units, each with its derivatives in v."""
        if self._last[0] != v.tobytes():
            model, nx = self.model, self.model.nx
            x = model.flow.replay(self._state(v), self.controls)
            z = np.hstack([x[:-1], self.controls])
            cost = model.flow.measure(z)[:, -1].sum()
            slopes, ends = model.flow.linearised(z)[1][..., :nx], model.ends.at(x)
            seed = np.diag(self.unit)[:, self.free]
            moves = seed + propagated(slopes[:, :nx], slopes[:, :nx] @ seed)
            both = np.vstack([moves[0], moves[-1]])
            gradient = np.einsum("ki,kij->j", slopes[:, nx], moves[:-1]) + ends.phi_slope @ both
            if not self._last[0]:
                self._size = finite(np.abs(ends.normals) @ np.tile(self.unit, 2))
                self._size[self._size == 0] = 1
            values = [
                np.nan_to_num(
                    (cost + ends.phi) / model.prior.cost, nan=1e30, posinf=1e30, neginf=1e30
                ),
                finite(gradient / model.prior.cost),
                np.clip(np.nan_to_num(ends.slack / self._size, nan=-1e30), -1e30, 1e30),
                finite(-ends.normals @ both / self._size[:, None]),
            ]
            self._last = v.tobytes(), values
        return self._last[1]
