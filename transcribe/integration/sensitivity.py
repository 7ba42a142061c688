"""The flow over spans, and its first two derivatives for a solution by collocation.

A span is an interval of time with its own z: the n initial states q, and then constants such as the
controls. Its pieces are the collocation elements. Its increments are the change in q and the
running cost, and the displacements Y are the state at the nodes less q.

The derivatives are those of the discrete equations on a fixed mesh (internal numerical
differentiation). So they agree with the computed values however coarse the mesh, as Newton's method
needs. With the Butcher matrix A and the scaled rhs F (the rhs times the piece's length),
differentiating Y = A F(q + Y) on one piece gives the sensitivities S = ∂Y/∂z of its nodes:

    (I - A ∂F/∂q) S = A ∂F/∂z

The chain rule joins the pieces of a span. The Hessian of a weighted sum of the increments takes one
more solve, with the transposed matrix (the discrete adjoint), and no second-order sensitivities.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from ..numerics import Array
from .collocation import CollocationEquations, solve_linearised_collocation


class Flow(Protocol):
    """The solution map over spans, with its derivatives in each span's own initial z."""

    @property
    def increments(self) -> Array:
        """The change in the state over each span, and then its running cost: (spans, n+1).

        They are not finite where the integration failed.
        """

    @property
    def jacobian(self) -> Array:
        """The Jacobian (spans, n+1, nz) of the increments, in each span's initial z."""

    def hessian(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the Hessian (spans, nz, nz) of `weights` (spans, n+1) times the increments.

        `on_entries` (pieces, n) are further weights, on the state on entering each piece.
        """

    def integrate_from(self, z: Array) -> "Flow":
        """Return the flow from another z (spans, nz), by the same method and on the same mesh."""


class CollocationSolution:
    """A solution of collocation equations, with its derivatives computed on demand.

    A name that begins with `piece_` treats each piece by itself, as a function of z on entering
    that piece. The other derivatives are in the span's initial z.

    Attributes:
        displacements (pieces, nodes, n): the state at each node, less its span's initial state. NaN
            from where the integration failed.
        entry_displacements (pieces, n): the displacement at the start of each piece.
        nominal (n,): the nominal values of the states, which scale the linear systems.
    """

    def __init__(
        self, equations: CollocationEquations, displacements: Array, nominal: Array
    ) -> None:
        self.equations = equations
        self.pieces = equations.pieces
        self.tableau = equations.tableau
        self.n = equations.ode.n
        self.displacements = displacements
        self.entry_displacements = equations.entry_displacements(displacements)
        self.nominal = nominal

    @cached_property
    def _rhs_and_jacobians(self) -> tuple[Array, Array]:
        """The scaled rhs (pieces, nodes, n+1) at the solution, and its Jacobian."""
        return self.equations.rhs_and_jacobian(self.displacements)

    @property
    def rhs_jacobians(self) -> Array:
        """The Jacobian in z (pieces, nodes, n+1, nz) of the scaled rhs at each node."""
        return self._rhs_and_jacobians[1]

    @cached_property
    def piece_increments(self) -> Array:
        """The change in the state over each piece, and then its running cost: (pieces, n+1)."""
        rhs, _ = self._rhs_and_jacobians
        cost = rhs[..., -1] @ self.tableau.weights
        return np.column_stack([self.displacements[:, -1] - self.entry_displacements, cost])

    @cached_property
    def increments(self) -> Array:
        """The change in the state over each span, and then its running cost: (spans, n+1)."""
        cost = self.pieces.sum_per_span(self.piece_increments[:, -1])
        return np.column_stack([self.displacements[self.pieces.lasts, -1], cost])

    @cached_property
    def piece_sensitivities(self) -> Array:
        """The Jacobian S (pieces, nodes, n, nz) of each node's displacement within its piece.

        It is in z on entering the piece, and solves (I - A ∂F/∂q) S = A ∂F/∂z.
        """
        jacobians = self.rhs_jacobians[:, :, :-1]
        forcing = self.tableau.matrix @ jacobians.reshape(*jacobians.shape[:2], -1)
        return solve_linearised_collocation(
            self.tableau, jacobians[..., : self.n], forcing.reshape(jacobians.shape), self.nominal
        )

    @cached_property
    def piece_jacobian(self) -> Array:
        """The Jacobian (pieces, n+1, nz) of `piece_increments`, in z on entering the piece."""
        # The running cost at a node depends on z directly, and through the node's displacement.
        partial = self.rhs_jacobians[:, :, -1:]
        total = (partial + partial[..., : self.n] @ self.piece_sensitivities)[:, :, 0]
        cost_gradient = self.tableau.weights @ total
        return np.concatenate([self.piece_sensitivities[:, -1], cost_gradient[:, None]], axis=1)

    @cached_property
    def _piece_transitions(self) -> Array:
        """The Jacobian (pieces, n, n) of each piece's last state in its first state."""
        return self.piece_jacobian[:, :-1, : self.n] + np.eye(self.n)

    @cached_property
    def entry_jacobian(self) -> Array:
        """The Jacobian (pieces, n, nz) of `entry_displacements`, in the span's initial z."""
        return self.pieces.exclusive_scan(self.piece_jacobian[:, :-1], self._piece_transitions)

    @cached_property
    def sensitivities(self) -> Array:
        """The Jacobian (pieces, nodes, n, nz) of `displacements`, in the span's initial z."""
        within = self.piece_sensitivities
        if not self.pieces.is_subdivided:
            return within
        entry = self.entry_jacobian[:, None]
        return within + entry + within[..., : self.n] @ entry

    @cached_property
    def jacobian(self) -> Array:
        """The Jacobian (spans, n+1, nz) of `increments`, in the span's initial z."""
        per_piece = self.piece_jacobian
        if not self.pieces.is_subdivided:
            return per_piece
        return self.pieces.sum_per_span(per_piece + per_piece[..., : self.n] @ self.entry_jacobian)

    def exit_adjoints(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the adjoint state (pieces, n) at the end of each piece.

        It is the gradient, in the state there, of `weights` (spans, n+1) times the span's last
        state and its cost. So it is the costate, if the weights are the costate p at the span's end
        and the cost's weight p0. `on_entries` is as for `Flow.hessian`.
        """
        pieces, n = self.pieces, self.n
        piece_weights = weights[pieces.span]
        if not pieces.is_subdivided:
            return piece_weights[:, :n]
        gradients = self.piece_jacobian[..., :n].mT @ piece_weights[..., None]
        if on_entries is not None:
            gradients += on_entries[..., None]
        from_later = pieces.exclusive_scan(gradients, self._piece_transitions.mT, backward=True)
        return piece_weights[:, :n] + from_later[..., 0]

    def hessian(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the Hessian (spans, nz, nz) of `weights` (spans, n+1) times the increments.

        It is Σ Zᵀ ∇²(ω·F) Z over the nodes of a span. Here F is the scaled rhs, ω is its adjoint
        weight at the node, and Z is the Jacobian of the node's z in the span's initial z.
        """
        equations, n = self.equations, self.n
        piece_count, node_count, _, nz = self.rhs_jacobians.shape
        omega = self._rhs_weights(weights, on_entries).reshape(-1, n + 1)
        points = equations.node_points(self.displacements)
        node_hessians = equations.ode.hessian(points, equations.timing, omega)
        z_jacobians = np.zeros((piece_count, node_count, nz, nz)) + np.eye(nz)
        z_jacobians[:, :, :n] += self.sensitivities
        products = node_hessians.reshape(z_jacobians.shape) @ z_jacobians
        # With the nodes of a piece stacked, one matrix product also sums over them.
        stacked = piece_count, -1, nz
        return self.pieces.sum_per_span(z_jacobians.reshape(stacked).mT @ products.reshape(stacked))

    def _rhs_weights(self, weights: Array, on_entries: Array | None) -> Array:
        """Return ω (pieces, nodes, n+1), the gradient of weights·increments in each node's rhs F.

        For the cost, that is the cost's weight times the quadrature weight. For the states it is
        Aᵀμ, where the discrete adjoint μ solves (I - A ∂F/∂q)ᵀ μ = b. At each node, b is the
        gradient in the state of the weighted running cost there. At the last node it also has the
        adjoint state at the piece's end.
        """
        tableau, n = self.tableau, self.n
        on_cost = (weights[self.pieces.span, -1:] * tableau.weights)[..., None]
        gradients = on_cost * self.rhs_jacobians[:, :, -1, :n]
        gradients[:, -1] += self.exit_adjoints(weights, on_entries)
        jacobians = self.rhs_jacobians[..., :n, :n]
        adjoints = solve_linearised_collocation(
            tableau, jacobians, gradients[..., None], self.nominal, transposed=True
        )
        return np.concatenate([tableau.matrix.T @ adjoints[..., 0], on_cost], axis=2)

    def interpolate(self, piece: Array, fraction: Array) -> Array:
        """Return the displacements (points, n) at a `fraction` of each `piece`, both (points,).

        They come from the collocation polynomial, which between the ends of a piece has only about
        half the order of the method. `dense_displacements` has the full order.
        """
        entry = self.entry_displacements[piece]
        within = self.displacements[piece] - entry[:, None]
        return entry + np.einsum("ks,ksn->kn", self.tableau.interpolation_weights(fraction), within)

    def points_at(self, span: Array, fraction: Array) -> tuple[Array, Array]:
        """Return t (points,) and z (points, nz) interpolated at a `fraction` of each `span`."""
        piece, piece_fraction = self.pieces.locate(span, fraction)
        z = self.equations.z[piece]
        instants = self.pieces.begin[piece] + piece_fraction[:, None] * self.pieces.length[piece]
        t = self.equations.ode.evaluate_times(instants, z)
        z[:, : self.n] += self.interpolate(piece, piece_fraction)
        return t, z

    def points_across(self, fractions: Array) -> tuple[Array, Array]:
        """Return t and z at the same `fractions` of every piece, by interpolation.

        t is (pieces, fractions), and z is (pieces, fractions, nz).
        """
        ode, z = self.equations.ode, self.equations.z
        begin = ode.evaluate_times(self.pieces.begin, z)
        length = ode.evaluate_times(self.pieces.length, z)
        entry = self.entry_displacements[:, None]
        within = self.tableau.interpolation_weights(fractions) @ (self.displacements - entry)
        points = np.repeat(z[:, None], len(fractions), axis=1)
        points[..., : self.n] += entry + within
        return begin[:, None] + np.outer(length, fractions), points
