"""The motion over each interval in closed form, for linear dynamics and a quadratic cost."""

import numpy as np
from scipy.linalg import expm, lapack

from transcribe.numerics import Array

from .flow import ACCURACY, Flow
from .pointwise import Pointwise

# Gauss points. Over a time in which the exponent is at most 1, these are exact to rounding.
NODES = 9


class LinearFlow(Flow):
    """Integrates matrix exponentials by Gauss quadrature, which the direct method does not use."""

    def _expand(self, origin: Array) -> None:
        """Expand about a point of the trajectory: zeros stay zero and offsets cost no digits."""
        pointwise, n, unit = self._pointwise, self._pointwise.n, self._unit[:-1]
        self._origin, schedule = origin.copy(), self._schedule
        rate, slopes = pointwise.slopes.one(0, self._origin)
        # With w = (z - origin, 1), the motion is w' = M w and the running cost is w Q w / 2.
        m = np.zeros((len(unit) + 1, len(unit) + 1))
        m[:n] = np.column_stack([slopes[:n], rate[:n]])
        curvature = pointwise.curvature.one(0, self._origin, np.eye(n + 1)[n])[0]
        q = np.block([[curvature, slopes[n, :, None]], [slopes[n], 2 * rate[n]]])
        scale = np.append(unit, 1.0)
        lengths, which = schedule.distinct_lengths()
        change, cost = _integrals(m * scale / scale[:, None], q * np.outer(scale, scale), lengths)
        self._change = (change * scale[:, None] / scale)[:, :n][which]
        self._cost = (cost / np.outer(scale, scale))[which]

    def measure(self, z: Array, accuracy: float = ACCURACY) -> Array:
        self._expand(z[-1])
        return self.values(z)

    def values(self, z: Array) -> Array:
        return self.linearised(z)[0]

    def linearised(self, z: Array) -> list[Array]:
        w = np.pad(z - self._origin, ((0, 0), (0, 1)), constant_values=1)
        slopes = np.concatenate(
            [self._change, np.einsum("kij,kj->ki", self._cost, w)[:, None]], axis=1
        )
        values = np.einsum("kij,kj->ki", slopes, w)
        values[:, -1] /= 2
        return [values, slopes[..., :-1]]

    def hessian(self, z: Array, weights: Array) -> Array:
        return self._cost[:, :-1, :-1] * weights[:, -1, None, None]

    def replay(self, start: Array, controls: Array, accuracy: float = ACCURACY) -> Array:
        n = len(start)
        forced = self.measure(np.hstack([np.tile(start, (len(controls), 1)), controls]))[:, :n]
        return start + propagated(self._change[..., :n], forced[..., None])[..., 0]


def _integrals(m: Array, q: Array, lengths: Array) -> tuple[Array, Array]:
    """e^(M h) - I and ∫₀ʰ e^(Mᵀs) Q e^(M s) ds, for each length h."""
    halvings = int(
        np.ceil(np.log2(max(1.0, np.nan_to_num(np.abs(m).sum(axis=1).max() * lengths.max()))))
    )
    step = lengths[:, None, None] / 2.0**halvings
    change, cost = np.zeros((2, len(lengths), *m.shape))
    # Where no chain of couplings leads, the exponential is zero, and not Padé's rounding.
    reached = np.linalg.matrix_power((m != 0) | np.eye(len(m), dtype=bool), len(m))
    for node, weight in zip(*np.polynomial.legendre.leggauss(NODES)):
        power = expm(m * step * (node + 1) / 2) * reached
        change += weight * step / 2 * (m @ power)
        cost += weight * step / 2 * (power.mT @ q @ power)
    for _ in range(halvings):
        cost = 2 * cost + change.mT @ cost + cost @ change + change.mT @ cost @ change
        change = 2 * change + change @ change
    return change, cost


def propagated(changes: Array, inputs: Array) -> Array:
    """y (K+1, n, r) with y_0 = 0 and y_(k+1) = y_k + changes_k y_k + inputs_k, by substitution."""
    intervals, n, _ = changes.shape
    band = np.zeros((intervals + 1, n, 2 * n))
    row, column = np.indices((n, n))
    band[:-1, column, n + row - column] = -(changes + np.eye(n))
    right = np.concatenate([np.zeros_like(inputs[:1]), inputs])
    solved = lapack.dtbtrs(
        band.reshape(-1, 2 * n).T, right.reshape(-1, right.shape[2]), "L", "N", "U"
    )[0]
    return solved.reshape(right.shape)


def flow_of(pointwise: Pointwise) -> Flow:
    equations = pointwise.equations
    return (LinearFlow if equations.linear_quadratic and not equations.grid.free else Flow)(
        pointwise
    )
