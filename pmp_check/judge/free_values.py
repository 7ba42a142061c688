"""With the controls fixed, find the free parts of q(0), and a free final time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array, finite
from transcribe.numerics.banded import propagated
from transcribe.stages.peaks import watched, with_standing_probes
from transcribe.stages.stages import Expansion, Stages

from ..motion.replay import REPLAY_TOLERANCE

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


class Outcome(NamedTuple):
    """The cost, and the slack of each face of S and then of the constraints. All are in units, and
    come with their derivatives in v."""

    cost: float
    gradient: Array
    slack: Array
    slopes: Array


class Search:
    """The values that meet S and the constraints, and among those the locally cheapest. It works
    on v, the change of the `free` entries of x(0) from `start`, in units."""

    def __init__(
        self,
        stages: Stages,
        controls: Array,
        start: Array,
        free: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self.stages, self.controls, self.start, self.free = stages, controls, start, free
        self.unit = stages.plant.prior.z[: len(start)]
        self.bounds = [((side - start) / self.unit)[free] for side in bounds]
        self._near: Expansion | None = None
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
        stages, prior, nx = self.stages, self.stages.plant.prior, len(self.start)
        x = stages.replay(self._state(v), self.controls, prior, REPLAY_TOLERANCE)
        if not np.isfinite(x).all():  # The trajectory is lost: anywhere else is better.
            faces = len(stages.ends.set.faces) + 2 * stages.intervals * len(stages.plant.components)
            return Outcome(LOST, 0 * v, np.full(faces, -LOST), np.zeros((faces, len(v))))
        self._near = at = stages.resolved(x, self.controls, prior, SLOPE_ACCURACY, self._near)
        slopes, seed = at.jacobian[..., :nx], np.diag(self.unit)[:, self.free]
        moves = seed + propagated(slopes[:, :nx], slopes[:, :nx] @ seed)
        both = np.vstack([moves[0], moves[-1]])
        gradient = np.einsum("ki,kij->j", slopes[:, nx], moves[:-1]) + at.ends.phi_slope @ both
        normals, slack = stages.ends.set.half_spaces(at.ends.g)
        normals = normals @ at.ends.g_slope
        if not self._size.size:
            self._size = finite(np.abs(normals) @ np.tile(self.unit, 2))
            self._size[self._size == 0] = 1
        on_the_way, its_slopes = _least_slack(at, moves)
        slack = np.append(slack / self._size, on_the_way)
        return Outcome(
            float(np.nan_to_num(at.cost / prior.cost, nan=LOST, posinf=LOST, neginf=LOST)),
            finite(gradient / prior.cost),
            np.clip(np.nan_to_num(slack, nan=-LOST), -LOST, LOST),
            finite(np.vstack([-normals @ both / self._size[:, None], its_slopes])),
        )


def _least_slack(at: Expansion, moves: Array) -> tuple[Array, Array]:
    """For each side of each constraint on each interval, its least slack in sizes, and the slope of
    that as the states change by `moves` (K+1, nx, free values). With no bound, the slack is 1."""
    plant = at.stages.plant
    shape = 2, len(at.u), len(plant.components)
    slack, slopes = np.full(shape, np.inf), np.zeros((*shape, moves.shape[2]))
    for source in (with_standing_probes(at, plant.prior), watched(at, plant.prior)):
        if not (probes := source.stages.probes):
            continue
        size = source.component_sizes(plant.prior.z)[probes.component]
        values, normals = source.probed.values, source.probed.normals[:, : plant.nx]
        rises = np.einsum("pi,pij->pj", normals, moves[probes.stage]) / size[:, None]
        for side, (sign, bound) in enumerate([(1, probes.upper), (-1, probes.lower)]):
            own = np.nan_to_num(sign * (bound - values) / size, nan=-LOST, posinf=np.inf)
            place = probes.stage, probes.component
            np.minimum.at(slack[side], place, own)
            least = np.isfinite(own) & (own == slack[side][place])
            slopes[side, probes.stage[least], probes.component[least]] = -sign * rises[least]
    return np.where(slack < np.inf, slack, 1.0).ravel(), slopes.reshape(-1, moves.shape[2])
