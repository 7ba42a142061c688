"""Exact integration of linear dynamics and a quadratic cost over each interval."""

import numpy as np
from scipy.linalg import expm

from ..model.grid import Schedule
from ..numerics import Array
from .plant import Plant, Scaling


class ExactIntervals:
    """The increments of (x, cost) over each interval, as an affine and a quadratic function of z.

    They are expanded about `origin`, so that a state far from zero loses no digits.
    """

    def __init__(self, plant: Plant, scaling: Scaling, schedule: Schedule, origin: Array) -> None:
        nx, nz = plant.nx, plant.nz
        rate, slope = plant.slopes.one(0, origin, scaling.constants)
        # In w = (z - origin, 1) the dynamics are w' = generator w, and the running cost w weight w.
        generator, weight = np.zeros((2, nz + 1, nz + 1))
        generator[:nx] = np.column_stack([slope[:-1], rate[:-1]])
        weight[:-1, :-1] = plant.cost_curvature.one(0, origin, scaling.constants)[0] / 2
        weight[-1, :-1] = weight[:-1, -1] = slope[-1] / 2
        weight[-1, -1] = rate[-1]
        lengths, which = schedule.distinct_lengths()
        growth, cost = van_loan(generator, weight, lengths)
        self._origin = origin
        self._growth, self._cost = growth[:, :nx][which], cost[which]

    def values(self, z: Array) -> Array:
        return self.linearised(z)[0]

    def linearised(self, z: Array) -> tuple[Array, Array]:
        w = np.column_stack([z - self._origin, np.ones(len(z))])
        half = np.einsum("kij,kj->ki", self._cost, w)
        values = np.column_stack(
            [np.einsum("kij,kj->ki", self._growth, w), np.einsum("ki,ki->k", half, w)]
        )
        return values, np.concatenate([self._growth[..., :-1], 2 * half[:, None, :-1]], axis=1)

    def hessian(self, z: Array, weights: Array) -> Array:
        return 2 * weights[:, -1, None, None] * self._cost[:, :-1, :-1]


def van_loan(generator: Array, weight: Array, lengths: Array) -> tuple[Array, Array]:
    """e^(M h) - I and ∫₀ʰ e^(Mᵀs) W e^(M s) ds for each length h, by Van Loan's block exponential.

    That block holds e^(-Mᵀh), which overflows or cancels for a fast stable mode. So it is taken
    over a fraction of h, and the result is doubled back up. A third block gives e^(M h) - I without
    the cancellation that short intervals would otherwise suffer.
    """
    size, zero = len(generator), np.zeros_like(generator)
    norm = np.nan_to_num(np.abs(generator).sum(axis=0).max() * lengths.max(), posinf=1)
    doublings = int(np.ceil(np.log2(max(norm, 1))))
    heft = np.abs(weight).max() * lengths.max() or 1.0
    block = np.block(
        [[-generator.T, weight / heft, zero], [zero, generator, generator], [zero] * 3]
    )
    whole = expm(block * (lengths / 2**doublings)[:, None, None])
    growth = whole[:, size : 2 * size, 2 * size :]
    cost = heft * (growth + np.eye(size)).mT @ whole[:, :size, size : 2 * size]
    for _ in range(doublings):
        step = growth + np.eye(size)
        cost, growth = cost + step.mT @ cost @ step, growth + step @ growth
    return growth, (cost + cost.mT) / 2
