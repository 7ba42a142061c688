"""With the controls fixed, find the free parts of q(0), and a free final time."""

from collections.abc import Iterator

import numpy as np

from transcribe.numerics import Array, finite
from transcribe.numerics.banded import propagated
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


class Search:
    """The values that meet S, and among those the locally cheapest. It works on v, the change of
    the `free` entries of x(0) from `start`, in units."""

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
        self._last: tuple[bytes, list[Array]] = (b"", [])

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
            lambda v: np.minimum(self._at(v)[2], 0),
            v,
            lambda v: self._at(v)[3] * (self._at(v)[2] <= 0)[:, None],
            self.bounds,
            method="dogbox",
            max_nfev=25,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        ).x

    def _cheapest(self, v: Array) -> Array:
        from scipy.optimize import minimize

        _, _, slack, slopes = self._at(v)
        tight = slack < 100 * MET
        equalities = self.stages.ends.set.pinched(tight)
        if equalities.any() and np.linalg.matrix_rank(slopes[equalities], 10 * MET) == len(v):
            return v
        live = slopes.any(axis=1) | ~tight
        inside = {
            "type": "ineq",
            "fun": lambda v: self._at(v)[2][live] + MET / 100,
            "jac": lambda v: self._at(v)[3][live],
        }
        cheapest = minimize(
            lambda v: tuple(self._at(v)[:2]),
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
        return float(-self._at(v)[2].min(initial=0))

    def _state(self, v: Array) -> Array:
        state = self.start.copy()
        state[self.free] += v * self.unit[self.free]
        return state

    def _at(self, v: Array) -> list[Array]:
        """The cost and the slack of each face of S, in units, each with its derivatives in v."""
        if self._last[0] != v.tobytes():
            self._last = v.tobytes(), self._evaluated(v)
        return self._last[1]

    def _evaluated(self, v: Array) -> list[Array]:
        stages, prior, nx = self.stages, self.stages.plant.prior, len(self.start)
        x = stages.replay(self._state(v), self.controls, prior, REPLAY_TOLERANCE)
        if not np.isfinite(x).all():  # The trajectory is lost: anywhere else is better.
            slack = np.full(len(stages.ends.set.faces), -LOST)
            return [np.array(LOST), 0 * v, slack, np.zeros((len(slack), len(v)))]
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
        return [
            np.nan_to_num(at.cost / prior.cost, nan=LOST, posinf=LOST, neginf=LOST),
            finite(gradient / prior.cost),
            np.clip(np.nan_to_num(slack / self._size, nan=-LOST), -LOST, LOST),
            finite(-normals @ both / self._size[:, None]),
        ]
