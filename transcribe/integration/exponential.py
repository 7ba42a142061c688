"""Exact integration of linear dynamics and a quadratic cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ..linalg.banded import solve_recurrence
from ..numerics import EPSILON, Array
from .ode import Ode

# (M, W, lengths) -> e^(M h) - I and ∫₀ʰ e^(Mᵀs) W e^(M s) ds, for each length h.
Exponentials = Callable[[Array, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class ExactFlow:
    """A `Motion`. With w = (z - origin, 1), the state gains `growth` w and the cost w `cost` w.

    With `origin` on the trajectory, zeros stay zero and a large offset costs no digits.
    """

    z: Array
    origin: Array
    increment_matrix: Array
    cost_matrix: Array

    @cached_property
    def _w(self) -> Array:
        return np.column_stack([self.z - self.origin, np.ones(len(self.z))])

    @cached_property
    def _half_cost_slope(self) -> Array:
        return np.einsum("kij,kj->ki", self.cost_matrix, self._w)

    @cached_property
    def increments(self) -> Array:
        cost = np.einsum("ki,ki->k", self._half_cost_slope, self._w)
        return np.column_stack([np.einsum("kij,kj->ki", self.increment_matrix, self._w), cost])

    @cached_property
    def jacobian(self) -> Array:
        return np.concatenate([self.increment_matrix, 2 * self._half_cost_slope[:, None]], axis=1)[
            ..., :-1
        ]

    def hessian(self, weights: Array) -> Array:
        return 2 * weights[:, -1, None, None] * self.cost_matrix[:, :-1, :-1]

    def simulate(self) -> Array:
        """(spans + 1, n): how far the state has moved from that in z, which all spans share, when
        each starts from the end of the last."""
        n = self.increment_matrix.shape[1]
        return solve_recurrence(self.increment_matrix[..., :n], self.increments[:, :n, None])[
            ..., 0
        ]

    def integrate_from(self, z: Array) -> "ExactFlow":
        return ExactFlow(z, self.origin, self.increment_matrix, self.cost_matrix)


def integrate_exactly(
    ode: Ode, lengths: Array, z: Array, unit: Array, exponentials: Exponentials
) -> ExactFlow:
    """The motion from z (spans, nz) over fixed `lengths`. `unit` (nz,) balances the matrices."""
    n, origin, clock = ode.n, z[-1:].copy(), ode.timing_at(np.zeros(1))
    rate, slope = (each[0] for each in ode.rhs_and_jacobian(origin, clock))
    generator, weight = np.zeros((2, ode.nz + 1, ode.nz + 1))
    generator[:n] = np.column_stack([slope[:-1], rate[:-1]])
    weight[:-1, :-1] = ode.hessian(origin, clock, np.eye(n + 1)[n])[0] / 2
    weight[-1, :-1] = weight[:-1, -1] = slope[-1] / 2
    weight[-1, -1] = rate[-1]
    scale = np.append(unit, 1.0)
    distinct, which = _distinct(lengths)
    growth, cost = exponentials(
        generator * scale / scale[:, None], weight * np.outer(scale, scale), distinct
    )
    # Where no chain of couplings leads, the exponential is zero, and not Padé's rounding.
    reached = generator != 0
    while ((further := reached | (1.0 * reached @ reached > 0)) != reached).any():
        reached = further
    growth = (growth * reached * scale[:, None] / scale)[:, :n]
    return ExactFlow(z, origin[0], growth[which], (cost / np.outer(scale, scale))[which])


def _distinct(lengths: Array) -> tuple[Array, Array]:
    """The lengths that differ by more than the rounding of the times, and which each span has."""
    ordered = np.unique(lengths)
    firsts = ordered[np.diff(ordered, prepend=-np.inf) > 8 * EPSILON * lengths.sum()]
    which = np.searchsorted(firsts, lengths, side="right") - 1
    excess = np.bincount(which, lengths - firsts[which]) / np.bincount(which)
    return firsts + excess, which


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
