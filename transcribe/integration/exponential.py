"""The exact flow of affine dynamics with a quadratic cost, by Van Loan's block exponential.

Here z is the n states and then the controls, which are constant over a span of time. With
w = (z - origin, 1), such a problem has w' = M w and the running cost wᵀ W w, for constant matrices
M and W. Over a span of length h, therefore,

    w(h) - w(0) = (e^(M h) - I) w(0),        cost = w(0)ᵀ (∫₀ʰ e^(Mᵀs) W e^(M s) ds) w(0).

One matrix exponential gives both matrices, for all spans of that length. There is no mesh and no
discretisation error, however stiff or oscillatory the plant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ..linalg.banded import solve_recurrence
from ..numerics import EPSILON, Array
from .ode import Ode

# (M, W, lengths) -> e^(M h) - I and ∫₀ʰ e^(Mᵀs) W e^(M s) ds for each length h, as by `van_loan`.
Exponentials = Callable[[Array, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class ExactFlow:
    """A `Flow` in closed form, as a function of w = (z - origin, 1).

    Attributes:
        z (spans, nz): where each span starts.
        origin (nz,): the point about which the problem was expanded. It is taken from the
            trajectory, so that a large offset in z costs no digits.
        increment_matrix (spans, n, nz+1): the change in the state over a span is this times w.
        cost_matrix (spans, nz+1, nz+1): symmetric. The cost of a span is wᵀ times this times w.
    """

    z: Array
    origin: Array
    increment_matrix: Array
    cost_matrix: Array

    @cached_property
    def _w(self) -> Array:
        """The vector (z - origin, 1) of each span: (spans, nz+1)."""
        return np.column_stack([self.z - self.origin, np.ones(len(self.z))])

    @cached_property
    def _half_cost_gradient(self) -> Array:
        """The cost matrix times w (spans, nz+1), which is half the cost's gradient in w."""
        return np.einsum("kij,kj->ki", self.cost_matrix, self._w)

    @cached_property
    def increments(self) -> Array:
        """The change in the state over each span, and then its running cost: (spans, n+1)."""
        state = np.einsum("kij,kj->ki", self.increment_matrix, self._w)
        cost = np.einsum("ki,ki->k", self._half_cost_gradient, self._w)
        return np.column_stack([state, cost])

    @cached_property
    def jacobian(self) -> Array:
        """The Jacobian (spans, n+1, nz) of `increments` in z."""
        cost_gradient = 2 * self._half_cost_gradient[:, None]
        jacobian_in_w = np.concatenate([self.increment_matrix, cost_gradient], axis=1)
        return jacobian_in_w[..., :-1]

    def hessian(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the Hessian (spans, nz, nz) of `weights` (spans, n+1) times the increments.

        The states are affine, so only the cost contributes.
        """
        return 2 * weights[:, -1, None, None] * self.cost_matrix[:, :-1, :-1]

    def integrate_from(self, z: Array) -> "ExactFlow":
        """Return the flow from another z (spans, nz), which needs no new exponential."""
        return ExactFlow(z, self.origin, self.increment_matrix, self.cost_matrix)

    def simulate(self) -> Array:
        """Chain the spans, and return the state less its initial value at their ends: (spans+1, n).

        Every row of z must hold the initial state of the first span, followed by its own span's
        controls. The result is as if each span started where the one before it ended. The first row
        of the result is zero.
        """
        n = self.increment_matrix.shape[1]
        chained = solve_recurrence(self.increment_matrix[..., :n], self.increments[:, :n, None])
        return chained[..., 0]


def integrate_exactly(
    ode: Ode, lengths: Array, z: Array, nominal: Array, exponentials: Exponentials
) -> ExactFlow:
    """Return the flow from z (spans, nz) over spans of fixed `lengths` (spans,).

    The dynamics must be affine in z and the running cost quadratic, and neither may depend on time.
    That is not checked here. The `nominal` values (nz,) of z balance the matrices before they go to
    `exponentials`, a function such as `van_loan`.
    """
    # Subtracting each variable's value nearest zero loses no digits, however it grows or decays.
    origin = np.take_along_axis(z, np.abs(z).argmin(axis=0)[None], axis=0)
    generator, weight = _expand_about(ode, origin)
    w_nominal = np.append(nominal, 1.0)
    weight_scaling = np.outer(w_nominal, w_nominal)
    distinct_lengths, group = _group_lengths(lengths)
    increments, costs = exponentials(
        generator * w_nominal / w_nominal[:, None], weight * weight_scaling, distinct_lengths
    )
    # Entry (i, j) is exactly zero if w_j never affects w_i. Remove the rounding that expm leaves.
    is_coupled = _transitive_closure(generator != 0)
    increments = (increments * is_coupled * w_nominal[:, None] / w_nominal)[:, : ode.n]
    return ExactFlow(z, origin[0], increments[group], (costs / weight_scaling)[group])


def _expand_about(ode: Ode, origin: Array) -> tuple[Array, Array]:
    """Return M and W, both (nz+1, nz+1), with w' = M w and the running cost wᵀ W w.

    Here w = (z - origin, 1), for an `origin` (1, nz). They are the Taylor coefficients there, which
    are exact for affine dynamics and a quadratic cost.
    """
    n = ode.n
    timing = ode.timing_at(np.zeros(1))
    (rhs,), (jacobian,) = ode.rhs_and_jacobian(origin, timing)
    (cost_hessian,) = ode.hessian(origin, timing, np.eye(n + 1)[n])  # Row n of the rhs is the cost.
    generator, weight = np.zeros((2, ode.nz + 1, ode.nz + 1))
    generator[:n] = np.column_stack([jacobian[:-1], rhs[:-1]])
    weight[:-1, :-1] = cost_hessian / 2
    weight[-1, :-1] = weight[:-1, -1] = jacobian[-1] / 2
    weight[-1, -1] = rhs[-1]
    return generator, weight


def _group_lengths(lengths: Array) -> tuple[Array, Array]:
    """Group the `lengths` (spans,) that differ only by the rounding of the times.

    Returns the mean length of each group, and the group (spans,) of each span. An even grid then
    needs one exponential, and the mean keeps the total time right.
    """
    ordered = np.unique(lengths)
    shortest = ordered[np.diff(ordered, prepend=-np.inf) > 8 * EPSILON * lengths.sum()]
    group = np.searchsorted(shortest, lengths, side="right") - 1
    mean_offset = np.bincount(group, lengths - shortest[group]) / np.bincount(group)
    return shortest + mean_offset, group


def _transitive_closure(pattern: Array) -> Array:
    """Return where any positive power of a matrix with this boolean `pattern` can be nonzero."""
    while True:
        extended = pattern | ((1.0 * pattern) @ pattern > 0)
        if np.array_equal(extended, pattern):
            return pattern
        pattern = extended


def van_loan(generator: Array, weight: Array, lengths: Array) -> tuple[Array, Array]:
    """Return e^(M h) - I and ∫₀ʰ e^(Mᵀs) W e^(M s) ds for each of the `lengths` h.

    M is the `generator` and W the symmetric `weight`, both (size, size). Each result is (lengths,
    size, size). They are read from the exponential of h times

        [ -Mᵀ  W  0 ]
        [  0   M  M ]
        [  0   0  0 ]

    Its block (1, 2) is e^(-Mᵀh) times the integral, as Van Loan showed. Its block (2, 3) is
    e^(M h) - I, without the cancellation that a short interval would otherwise suffer.

    For a fast stable mode, e^(-Mᵀh) overflows or cancels. So the exponential is taken over h / 2^d,
    with the least d for which |M| h / 2^d <= 1 in the 1-norm at the longest h. The results are then
    carried to h by doubling the length d times.
    """
    size = len(generator)
    identity, zero = np.eye(size), np.zeros_like(generator)
    norm = np.abs(generator).sum(axis=0).max() * lengths.max()
    # A norm of inf or NaN is no error here. It gets no doublings, and the results are not finite.
    doublings = int(np.ceil(np.log2(norm))) if 1 < norm < np.inf else 0
    # The integral is linear in W, which is normalised so that it cannot dominate the block matrix.
    weight_norm = np.abs(weight).max() * lengths.max() or 1.0
    block = np.block(
        [[-generator.T, weight / weight_norm, zero], [zero, generator, generator], [zero] * 3]
    )
    exponential = expm(block * (lengths / 2**doublings)[:, None, None])
    increment = exponential[:, size : 2 * size, 2 * size :]
    cost = weight_norm * (increment + identity).mT @ exponential[:, :size, size : 2 * size]
    for _ in range(doublings):
        # Join two equal halves, of which the second starts from `transition` times w.
        transition = increment + identity
        cost = cost + transition.mT @ cost @ transition
        increment = increment + transition @ increment
    return increment, (cost + cost.mT) / 2
