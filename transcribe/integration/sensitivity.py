"""The motion over spans. Its derivatives come from pointwise ones by the chain rule."""

from functools import cached_property
from typing import Protocol

import numpy as np

from ..numerics import Array
from .collocation import CollocationEquations, solve_linearised_collocation


class Flow(Protocol):
    """The increments (spans, n+1) of state and cost, and their derivatives in each span's z."""

    @property
    def increments(self) -> Array: ...

    @property
    def jacobian(self) -> Array:
        """(spans, n+1, nz)."""

    def hessian(self, weights: Array) -> Array:
        """(spans, nz, nz), of `weights` (spans, n+1) times the increments."""

    def integrate_from(self, z: Array) -> "Flow":
        """The motion from other z, integrated in the same way."""


class CollocationSolution:
    """Solved collocation equations. `moved` is NaN where the trajectory is lost."""

    def __init__(self, equations: CollocationEquations, moved: Array, unit: Array) -> None:
        self.equations, self.displacements, self.nominal = equations, moved, unit
        self.pieces, self.tableau, self.n = equations.pieces, equations.tableau, equations.ode.n
        self.entry_displacements = equations.entry_displacements(moved)

    @cached_property
    def piece_increments(self) -> Array:
        """(pieces, n+1)."""
        cost = self._at_nodes[0][..., -1] @ self.tableau.matrix[-1]
        return np.column_stack([self.displacements[:, -1] - self.entry_displacements, cost])

    @cached_property
    def increments(self) -> Array:
        cost = self.pieces.sum_per_span(self.piece_increments[:, -1])
        return np.column_stack([self.displacements[self.pieces.lasts, -1], cost])

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array]:
        return self.equations.rhs_and_jacobian(self.displacements)

    @property
    def rhs_jacobians(self) -> Array:
        """(pieces, nodes, n+1, nz)."""
        return self._at_nodes[1]

    @cached_property
    def piece_sensitivities(self) -> Array:
        """(pieces, nodes, n, nz): of each node's move within its piece, to z as it enters."""
        slopes, n = self.rhs_jacobians[:, :, :-1], self.n
        driven = self.tableau.matrix @ slopes.reshape(*slopes.shape[:2], -1)
        return solve_linearised_collocation(
            self.tableau, slopes[..., :n], driven.reshape(slopes.shape), self.nominal
        )

    @cached_property
    def piece_jacobian(self) -> Array:
        """(pieces, n+1, nz): of `piece_increments`, to z as it enters."""
        cost = self.rhs_jacobians[:, :, -1:]
        cost = (cost + cost[..., : self.n] @ self.piece_sensitivities)[:, :, 0]
        weighted = self.tableau.matrix[-1] @ cost
        return np.concatenate([self.piece_sensitivities[:, -1], weighted[:, None]], axis=1)

    @cached_property
    def _transitions(self) -> Array:
        return self.piece_jacobian[:, :-1, : self.n] + np.eye(self.n)

    @cached_property
    def entry_jacobian(self) -> Array:
        """(pieces, n, nz): of `entering`, to the span's z."""
        return self.pieces.exclusive_scan(self.piece_jacobian[:, :-1], self._transitions)

    @cached_property
    def sensitivities(self) -> Array:
        """(pieces, nodes, n, nz): of `moved`, to the span's z."""
        own = self.piece_sensitivities
        if not self.pieces.is_subdivided:
            return own
        entering = self.entry_jacobian[:, None]
        return own + entering + own[..., : self.n] @ entering

    @cached_property
    def jacobian(self) -> Array:
        own = self.piece_jacobian
        if not self.pieces.is_subdivided:
            return own
        return self.pieces.sum_per_span(own + own[..., : self.n] @ self.entry_jacobian)

    def hessian(self, weights: Array) -> Array:
        """Σ Sᵀ ∇²(ω·rates) S over the nodes, where ω is the weight of a node's rates."""
        n, tableau, equations = self.n, self.tableau, self.equations
        count, nodes, _, nz = self.rhs_jacobians.shape
        cost_weights = weights[self.pieces.span, -1:] * tableau.matrix[-1]
        pulls = cost_weights[..., None] * self.rhs_jacobians[:, :, -1, :n]
        pulls[:, -1] += self.exit_adjoints(weights)
        square = self.rhs_jacobians[..., :n, :n]
        adjoint = solve_linearised_collocation(
            tableau, square, pulls[..., None], self.nominal, transposed=True
        )
        omega = np.concatenate(
            [tableau.matrix.T @ adjoint[..., 0], cost_weights[..., None]], axis=2
        )
        points = equations.node_points(self.displacements)
        bends = equations.ode.hessian(points, equations.timing, omega.reshape(-1, n + 1))
        whole = np.zeros((count, nodes, nz, nz)) + np.eye(nz)
        whole[:, :, :n] += self.sensitivities
        bent = bends.reshape(whole.shape) @ whole
        summed = whole.reshape(count, -1, nz).mT @ bent.reshape(count, -1, nz)
        return self.pieces.sum_per_span(summed)

    def exit_adjoints(self, weights: Array) -> Array:
        """(pieces, n): the gradient of weights·(last state, cost), in the state as it leaves."""
        pieces, n = self.pieces, self.n
        own = weights[pieces.span]
        if not pieces.is_subdivided:
            return own[:, :n]
        gains = self.piece_jacobian[..., :n].mT @ own[..., None]
        return (
            own[:, :n] + pieces.exclusive_scan(gains, self._transitions.mT, backward=True)[..., 0]
        )

    def interpolate(self, piece: Array, share: Array) -> Array:
        """(places, n): `moved` at shares of pieces, by the collocation polynomial."""
        entering = self.entry_displacements[piece]
        within = self.displacements[piece] - entering[:, None]
        return entering + np.einsum("ks,ksn->kn", self.tableau.interpolation(share), within)

    def points_at(self, span: Array, share: Array) -> tuple[Array, Array]:
        """t (places,) and z (places, nz) at shares of spans, by the collocation polynomial."""
        piece, within = self.pieces.locate(span, share)
        z = self.equations.z[piece]
        instants = self.pieces.begin[piece] + within[:, None] * self.pieces.length[piece]
        t = self.equations.ode.evaluate_times(instants, z)
        z[:, : self.n] += self.interpolate(piece, within)
        return t, z

    def points_across(self, shares: Array) -> tuple[Array, Array]:
        """t (pieces, shares) and z (pieces, shares, nz) at the same shares of every piece."""
        ode, z, entering = self.equations.ode, self.equations.z, self.entry_displacements[:, None]
        begin, length = (
            ode.evaluate_times(self.pieces.begin, z),
            ode.evaluate_times(self.pieces.length, z),
        )
        points = np.repeat(z[:, None], len(shares), axis=1)
        within = self.tableau.interpolation(shares) @ (self.displacements - entering)
        points[..., : self.n] += entering + within
        return begin[:, None] + np.outer(length, shares), points
