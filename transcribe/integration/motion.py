"""The motion over spans. Its derivatives come from pointwise ones by the chain rule."""

from functools import cached_property
from typing import Protocol

import numpy as np

from ..numerics import Array
from .collocation import Collocation, implicit_solve


class Motion(Protocol):
    """The increments (spans, n+1) of state and cost, and their derivatives in each span's z."""

    @property
    def increments(self) -> Array: ...

    @property
    def jacobian(self) -> Array:
        """(spans, n+1, nz)."""

    def hessian(self, weights: Array) -> Array:
        """(spans, nz, nz), of `weights` (spans, n+1) times the increments."""

    def again(self, z: Array) -> "Motion":
        """The motion from other z, integrated in the same way."""


class Nodes:
    """Solved collocation equations. `moved` is NaN where the trajectory is lost."""

    def __init__(self, equations: Collocation, moved: Array, unit: Array) -> None:
        self.equations, self.moved, self.unit = equations, moved, unit
        self.pieces, self.rule, self.n = equations.pieces, equations.rule, equations.field.n
        self.entering = equations.entering(moved)

    @cached_property
    def piece_increments(self) -> Array:
        """(pieces, n+1)."""
        cost = self._at_nodes[0][..., -1] @ self.rule.matrix[-1]
        return np.column_stack([self.moved[:, -1] - self.entering, cost])

    @cached_property
    def increments(self) -> Array:
        cost = self.pieces.per_span(self.piece_increments[:, -1])
        return np.column_stack([self.moved[self.pieces.lasts, -1], cost])

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array]:
        return self.equations.slopes(self.moved)

    @property
    def slopes(self) -> Array:
        """(pieces, nodes, n+1, nz)."""
        return self._at_nodes[1]

    @cached_property
    def piece_sensitivities(self) -> Array:
        """(pieces, nodes, n, nz): of each node's move within its piece, to z as it enters."""
        slopes, n = self.slopes[:, :, :-1], self.n
        driven = self.rule.matrix @ slopes.reshape(*slopes.shape[:2], -1)
        return implicit_solve(self.rule, slopes[..., :n], driven.reshape(slopes.shape), self.unit)

    @cached_property
    def piece_jacobian(self) -> Array:
        """(pieces, n+1, nz): of `piece_increments`, to z as it enters."""
        cost = self.slopes[:, :, -1:]
        cost = (cost + cost[..., : self.n] @ self.piece_sensitivities)[:, :, 0]
        weighted = self.rule.matrix[-1] @ cost
        return np.concatenate([self.piece_sensitivities[:, -1], weighted[:, None]], axis=1)

    @cached_property
    def _transitions(self) -> Array:
        return self.piece_jacobian[:, :-1, : self.n] + np.eye(self.n)

    @cached_property
    def entering_jacobian(self) -> Array:
        """(pieces, n, nz): of `entering`, to the span's z."""
        return self.pieces.entering(self.piece_jacobian[:, :-1], self._transitions)

    @cached_property
    def sensitivities(self) -> Array:
        """(pieces, nodes, n, nz): of `moved`, to the span's z."""
        own = self.piece_sensitivities
        if not self.pieces.chained:
            return own
        entering = self.entering_jacobian[:, None]
        return own + entering + own[..., : self.n] @ entering

    @cached_property
    def jacobian(self) -> Array:
        own = self.piece_jacobian
        if not self.pieces.chained:
            return own
        return self.pieces.per_span(own + own[..., : self.n] @ self.entering_jacobian)

    def hessian(self, weights: Array) -> Array:
        """Σ Sᵀ ∇²(ω·rates) S over the nodes, where ω is the weight of a node's rates."""
        n, rule, equations = self.n, self.rule, self.equations
        count, nodes, _, nz = self.slopes.shape
        cost_weights = weights[self.pieces.span, -1:] * rule.matrix[-1]
        pulls = cost_weights[..., None] * self.slopes[:, :, -1, :n]
        pulls[:, -1] += self.leaving_weights(weights)
        square = self.slopes[..., :n, :n]
        adjoint = implicit_solve(rule, square, pulls[..., None], self.unit, transposed=True)
        omega = np.concatenate([rule.matrix.T @ adjoint[..., 0], cost_weights[..., None]], axis=2)
        points = equations.points(self.moved)
        bends = equations.field.curvature(points, equations.clock, omega.reshape(-1, n + 1))
        whole = np.zeros((count, nodes, nz, nz)) + np.eye(nz)
        whole[:, :, :n] += self.sensitivities
        bent = bends.reshape(whole.shape) @ whole
        summed = whole.reshape(count, -1, nz).mT @ bent.reshape(count, -1, nz)
        return self.pieces.per_span(summed)

    def leaving_weights(self, weights: Array) -> Array:
        """(pieces, n): the gradient of weights·(last state, cost), in the state as it leaves."""
        pieces, n = self.pieces, self.n
        own = weights[pieces.span]
        if not pieces.chained:
            return own[:, :n]
        gains = self.piece_jacobian[..., :n].mT @ own[..., None]
        return own[:, :n] + pieces.entering(gains, self._transitions.mT, backward=True)[..., 0]

    def polynomial(self, piece: Array, share: Array) -> Array:
        """(places, n): `moved` at shares of pieces, by the collocation polynomial."""
        entering = self.entering[piece]
        within = self.moved[piece] - entering[:, None]
        return entering + np.einsum("ks,ksn->kn", self.rule.interpolation(share), within)

    def points_at(self, span: Array, share: Array) -> tuple[Array, Array]:
        """t (places,) and z (places, nz) at shares of spans, by the collocation polynomial."""
        piece, within = self.pieces.containing(span, share)
        z = self.equations.z[piece]
        instants = self.pieces.begin[piece] + within[:, None] * self.pieces.length[piece]
        t = self.equations.field.times(instants, z)
        z[:, : self.n] += self.polynomial(piece, within)
        return t, z

    def points_across(self, shares: Array) -> tuple[Array, Array]:
        """t (pieces, shares) and z (pieces, shares, nz) at the same shares of every piece."""
        field, z, entering = self.equations.field, self.equations.z, self.entering[:, None]
        begin, length = field.times(self.pieces.begin, z), field.times(self.pieces.length, z)
        points = np.repeat(z[:, None], len(shares), axis=1)
        within = self.rule.interpolation(shares) @ (self.moved - entering)
        points[..., : self.n] += entering + within
        return begin[:, None] + np.outer(length, shares), points
