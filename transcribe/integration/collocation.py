"""Radau IIA collocation: its equations on all pieces at once, and their solution.

A span is an interval of time with its own z: the n initial states q, and then what stays constant
in it, such as the controls. Its pieces are the collocation elements.

With s nodes the method has order 2s - 1. It is L-stable, so it damps the fast modes of a stiff
plant, and its last node is the end of the piece. The unknowns are the displacements Y of the state
from its span's initial value q, which keeps the digits of a small change in a large state. With the
Butcher matrix A and the scaled rhs F (the rhs times the piece's length), each piece has

    Y_i = Y_entry + Σ_j A_ij F(q + Y_j)        for i = 1, ..., s,

where Y_entry is the last Y of the piece before, or zero at the start of a span.

Fixed-point iteration solves these with no Jacobian, where the pieces are short enough for it to
contract. Otherwise, as on a stiff plant, Newton's method does.
"""

import contextlib
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..numerics import Array, max_norm
from .mesh import Pieces
from .ode import Ode

# Where fixed-point iteration needs more iterations than this, Newton's method takes over.
MAX_FIXED_POINT_ITERATIONS = 30
# Along a chain of integrators, its changes may grow for this many iterations before they shrink.
FIXED_POINT_GRACE_ITERATIONS = 4
# A change that no longer shrinks is rounding if it is under this fraction of the state.
FIXED_POINT_STALL_RTOL = 1e-13
# Newton's method is undamped, so it converges soon or not at all.
MAX_COLLOCATION_NEWTON_ITERATIONS = 14
# It may stall at a larger fraction of the state, since it serves stiff plants.
COLLOCATION_NEWTON_STALL_RTOL = 1e-10
# Its matrices are formed in batches of at most this many entries, which bounds their memory.
MAX_BATCH_MATRIX_ENTRIES = 4_000_000


class RadauTableau(NamedTuple):
    """The Butcher tableau of Radau IIA with s nodes, on the interval [0, 1].

    Attributes:
        nodes (s,): in increasing order. The last is 1.
        matrix (s, s): A_ij is the integral from 0 to node i of the Lagrange polynomial of node j.
        to_legendre (s+1, s): from values at the nodes, to the Legendre coefficients on [-1, 1] of
            the polynomial that has those values and is zero at the start.
    """

    nodes: Array
    matrix: Array
    to_legendre: Array

    @property
    def weights(self) -> Array:
        """The quadrature weights (s,): the last row of the matrix, since the last node is 1."""
        return self.matrix[-1]

    def interpolation_weights(self, fractions: Array) -> Array:
        """Return the weights (..., s) on the values at the nodes that interpolate to `fractions`.

        The interpolant is the collocation polynomial: it has degree s, and is zero at 0.
        """
        return legendre.legvander(2 * fractions - 1, len(self.nodes)) @ self.to_legendre


@cache
def radau_tableau(node_count: int) -> RadauTableau:
    """Compute the tableau with s = `node_count` nodes.

    On [-1, 1] the nodes are the roots of P_s - P_(s-1), for the Legendre polynomials P. All is done
    in that basis, in which the Vandermonde matrices are well conditioned.
    """
    roots = legendre.legroots([0] * (node_count - 1) + [-1, 1])
    roots[-1] = 1
    lagrange = np.linalg.inv(legendre.legvander(roots, node_count - 1))
    matrix = legendre.legvander(roots, node_count) @ legendre.legint(lagrange, lbnd=-1) / 2
    to_legendre = np.linalg.inv(legendre.legvander(np.append(-1, roots), node_count))[:, 1:]
    return RadauTableau((roots + 1) / 2, matrix, to_legendre)


class CollocationEquations:
    """The equations Y = Y_entry + A F(q + Y) on all pieces of the spans from z (spans, nz).

    The unknowns Y are the `displacements`: the state at each node, less its span's initial state q.
    A is the Butcher matrix, and F is the rhs times the piece's length.

    Attributes:
        shape: (pieces, nodes, n), that of the displacements.
        z (pieces, nz): the initial z of each piece's span.
        timing (pieces × nodes, 2 + 2 time indices): each node's time and its piece's length, both
            as coefficients on 1 and on the free times in z: see the module `ode`.
    """

    def __init__(self, ode: Ode, pieces: Pieces, tableau: RadauTableau, z: Array) -> None:
        self.ode = ode
        self.pieces = pieces
        self.tableau = tableau
        self.z = z[pieces.span]
        node_count = len(tableau.nodes)
        self.shape = (len(pieces), node_count, ode.n)
        length = np.repeat(pieces.length[:, None], node_count, axis=1)
        instants = pieces.begin[:, None] + tableau.nodes[:, None] * length
        if margin := pieces.margin:
            # Read the rhs `margin` inside the ends of a piece, where it may jump. A piece of no
            # length is read just after its start, and one of negative length is left as it is.
            duration = ode.evaluate_times(pieces.length, self.z)[:, None]
            elapsed = tableau.nodes * duration
            inside = np.maximum(np.minimum(elapsed, duration - margin), margin)
            instants[..., 0] += np.where(duration > -margin, inside - elapsed, 0)
        self.timing = np.concatenate([instants, length], axis=2).reshape(-1, 2 * length.shape[2])
        self._z_per_node = np.repeat(self.z, node_count, axis=0)

    def node_points(self, displacements: Array) -> Array:
        """Return z at each node (pieces × nodes, nz): the span's z, with its state displaced."""
        points = self._z_per_node.copy()
        points[:, : self.ode.n] += displacements.reshape(-1, self.ode.n)
        return points

    def rhs(self, displacements: Array) -> Array:
        """Return the scaled rhs of the state and the cost at each node (pieces, nodes, n+1)."""
        rhs = self.ode.rhs(self.node_points(displacements), self.timing)
        return rhs.reshape(*self.shape[:2], -1)

    def rhs_and_jacobian(self, displacements: Array) -> tuple[Array, Array]:
        """Return the scaled rhs (pieces, nodes, n+1), and its Jacobian (pieces, nodes, n+1, nz)."""
        rhs, jacobian = self.ode.rhs_and_jacobian(self.node_points(displacements), self.timing)
        by_node = self.shape[:2]
        return rhs.reshape(*by_node, -1), jacobian.reshape(*by_node, *jacobian.shape[1:])

    def entry_displacements(self, displacements: Array) -> Array:
        """Return the displacement (pieces, n) at each piece's start: zero for a span's first."""
        entry = np.zeros_like(displacements[:, -1])
        entry[1:] = displacements[:-1, -1]
        entry[self.pieces.firsts] = 0
        return entry

    def restrict_to_pieces(
        self, chosen: Array | slice, entry: Array, tableau: RadauTableau
    ) -> "CollocationEquations":
        """Return the equations of the `chosen` pieces by that `tableau`, each as a span of its own.

        Each starts from the state q + `entry` (chosen, n), and its unknowns are the displacements
        from that state.
        """
        z = self.z[chosen].copy()
        z[:, : self.ode.n] += entry
        return CollocationEquations(self.ode, self.pieces.as_separate_spans(chosen), tableau, z)

    def solve(
        self, guess: Array, nominal: Array, precision: float, try_fixed_point: bool
    ) -> tuple[Array, bool]:
        """Solve for the displacements. Return them, and whether fixed-point iteration sufficed.

        `precision` is the error allowed in each state, relative to its `nominal` value (n,). The
        displacements are NaN from the first piece of a span on which no solution is found.
        """
        if try_fixed_point:
            displacements = self._iterate_fixed_point(guess, nominal, precision)
            if displacements is not None:
                return displacements, True
        return self._solve_by_newton(guess, nominal, precision), False

    def _iterate_fixed_point(
        self, displacements: Array, nominal: Array, precision: float
    ) -> Array | None:
        """Iterate Y ← Y_entry + A F(q + Y) from a guess. None unless it converges on every piece.

        Y_entry is summed from the new values, so one iteration carries a change along a whole span.
        It has converged when the predicted error is within `precision`, or its changes have stalled
        at the level of rounding.
        """
        inverse_nominal = 1 / nominal
        last_change = np.inf
        for iteration in range(MAX_FIXED_POINT_ITERATIONS):
            updated = self.tableau.matrix @ self.rhs(displacements)[..., :-1]  # Without the cost.
            if self.pieces.is_subdivided:
                updated += self.pieces.exclusive_scan(updated[:, -1])[:, None]
            change = max_norm((updated - displacements) * inverse_nominal)
            displacements = updated
            # The error is about the next change. Predict that from twice the observed contraction.
            error = change * min(2 * change / last_change, 1) if iteration > 1 else change
            if error <= precision:
                return displacements
            if change > last_change / 2:
                magnitude = self._state_magnitudes(displacements, nominal).max()
                if change < FIXED_POINT_STALL_RTOL * magnitude:
                    return displacements
            diverges = change > 2 * last_change and iteration >= FIXED_POINT_GRACE_ITERATIONS
            if change == np.inf or diverges:  # `max_norm` gives inf for NaN too.
                break
            last_change = change
        return None

    def _solve_by_newton(self, guess: Array, nominal: Array, precision: float) -> Array:
        """Return the displacements by Newton's method, with NaN from where it fails in a span.

        Whole spans are tried first. Those that fail are then marched piece by piece, each piece
        from the end of the one before, which needs no good guess.
        """
        displacements = self._iterate_newton(guess, nominal, precision)
        failed = np.isnan(displacements[:, -1, 0])
        index_in_span = self.pieces.index_in_span
        for index in range(index_in_span[failed].max(initial=-1) + 1):
            chosen = np.flatnonzero(failed & (index_in_span == index))
            entry = displacements[chosen - 1, -1] if index else np.zeros((len(chosen), self.ode.n))
            is_reached = np.isfinite(entry[:, 0])
            if not is_reached.any():
                break
            chosen, entry = chosen[is_reached], entry[is_reached]
            separate = self.restrict_to_pieces(chosen, entry, self.tableau)
            within = separate._iterate_newton(np.zeros(separate.shape), nominal, precision)
            displacements[chosen] = entry[:, None] + within
        return displacements

    def _iterate_newton(self, displacements: Array, nominal: Array, precision: float) -> Array:
        """Return the displacements after full Newton steps, or NaN on a span that fails.

        A span has converged when its predicted error is within `precision`, or its steps have
        stalled at the level of rounding. The steps go on with the other spans alone.
        """
        result = np.full_like(displacements, np.nan)
        equations, piece = self, np.arange(len(self.pieces))
        last_change = np.full(len(self.pieces.firsts), np.nan)
        for _ in range(MAX_COLLOCATION_NEWTON_ITERATIONS):
            pieces = equations.pieces
            step = equations._newton_step(displacements, nominal)
            displacements = displacements + step
            change_per_piece = np.abs(step / nominal).max(axis=(1, 2))
            change = np.maximum.reduceat(change_per_piece, pieces.firsts)
            # The error is about the next change. While no contraction is known, fmin gives 1.
            error = change * np.fmin(change / last_change, 1)
            magnitude = equations._state_magnitudes(displacements, nominal)[pieces.lasts]
            is_rounding = change < COLLOCATION_NEWTON_STALL_RTOL * magnitude
            converged = (error <= precision) | (is_rounding & (change > last_change / 2))
            result[piece[converged[pieces.span]]] = displacements[converged[pieces.span]]

            goes_on = ~converged & np.isfinite(change)
            if not goes_on.any():
                break
            last_change = change[goes_on]
            if not goes_on.all():
                piece, displacements = (
                    piece[goes_on[pieces.span]],
                    displacements[goes_on[pieces.span]],
                )
                z = equations.z[pieces.firsts[goes_on]]
                equations = CollocationEquations(
                    self.ode, pieces.of_spans(goes_on), self.tableau, z
                )
        return result

    def _newton_step(self, displacements: Array, nominal: Array) -> Array:
        """Return Newton's correction (pieces, nodes, n) to the `displacements`.

        Pieces are coupled only through Y_entry. So each is solved by itself, for its own residual
        and for a unit change in each entry of Y_entry. A linear recurrence along the span then
        gives the change in each Y_entry.
        """
        pieces, n = self.pieces, self.ode.n
        rhs, jacobian = self.rhs_and_jacobian(displacements)
        entry = self.entry_displacements(displacements)
        residual = entry[:, None] + self.tableau.matrix @ rhs[..., :-1] - displacements
        columns = residual[..., None]
        if pieces.is_subdivided:
            identity = np.broadcast_to(np.eye(n), (*self.shape, n))
            columns = np.concatenate([columns, identity], axis=3)
        solved = solve_linearised_collocation(self.tableau, jacobian[..., :n, :n], columns, nominal)
        step = solved[..., :1]
        if pieces.is_subdivided:
            entry_response = solved[..., 1:]
            entry_step = pieces.exclusive_scan(step[:, -1], entry_response[:, -1])
            step = step + entry_response @ entry_step[:, None]
        return step[..., 0]

    def _state_magnitudes(self, displacements: Array, nominal: Array) -> Array:
        """Return the largest (|q| + |Y|) / nominal over the states, at the end of each piece.

        The result (pieces,) is at least 1. The rounding of the equations is in proportion to it.
        """
        states = np.abs(self.z[:, : self.ode.n]) + np.abs(displacements[:, -1])
        return np.maximum((states / nominal).max(axis=1), 1)


def solve_linearised_collocation(
    tableau: RadauTableau, jacobians: Array, b: Array, nominal: Array, transposed: bool = False
) -> Array:
    """Solve X_i - Σ_j A_ij J_j X_j = b_i on each piece, or the transposed system.

    These are the linear systems of Newton's method and of the sensitivities. A is the Butcher
    matrix, and the `jacobians` J (pieces, nodes, n, n) are those of the scaled rhs in the state.
    `b` and the result X are (pieces, nodes, n, columns). The result is NaN on a piece whose system
    is singular.

    The states are scaled by their `nominal` values (n,), so the pivots do not depend on the user's
    units.
    """
    piece_count, node_count, n, columns = b.shape
    size = node_count * n
    result = np.empty_like(b)
    row_nominal = (1 / nominal if transposed else nominal)[:, None]
    batch_size = max(1, MAX_BATCH_MATRIX_ENTRIES // size**2)
    for first in range(0, piece_count, batch_size):
        batch = slice(first, first + batch_size)
        scaled = (jacobians[batch] * (nominal / nominal[:, None])).transpose(0, 2, 1, 3)
        # The axes of this product are (piece, node i, state, node j, state).
        matrices = (-tableau.matrix[:, None, :, None] * scaled[:, None]).reshape(-1, size, size)
        matrices.reshape(len(matrices), -1)[:, :: size + 1] += 1  # Add the identity in place.
        scaled_b = (b[batch] / row_nominal).reshape(-1, size, columns)
        solved = _solve_or_nan(matrices.mT if transposed else matrices, scaled_b)
        result[batch] = solved.reshape(-1, node_count, n, columns) * row_nominal
    return result


def _solve_or_nan(matrices: Array, rhs: Array) -> Array:
    """Solve a stack of linear systems, with NaN for a singular one, on which NumPy would raise."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, rhs)
    is_regular = np.linalg.slogdet(matrices).sign != 0
    result = np.full_like(rhs, np.nan)
    result[is_regular] = np.linalg.solve(matrices[is_regular], rhs[is_regular])
    return result
