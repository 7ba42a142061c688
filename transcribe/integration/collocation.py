"""Radau IIA collocation: with s nodes it has order 2s - 1, and it damps stiff modes.

The collocation equations of all pieces at once, and their solution.
"""

import contextlib
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..numerics import Array, max_norm
from .mesh import Pieces
from .ode import Ode

SWEEPS, NEWTON_STEPS = 30, 14
# A change that no longer shrinks is rounding if it is under this share of the state. Newton's
# method has more, since it serves stiff plants.
SWEEP_NOISE, NEWTON_NOISE = 1e-13, 1e-10
# Along a chain of integrators, sweeps may grow for this long before they shrink.
FIRST_SWEEPS = 4
# Entries of the matrices that are formed at one time.
MATRIX_ENTRIES = 4_000_000


class RadauTableau(NamedTuple):
    """On [0, 1]. The last of the `nodes` (s,) is 1, so the last row of `matrix` is the weights."""

    nodes: Array
    matrix: Array
    to_legendre: Array

    def interpolation(self, shares: Array) -> Array:
        """(..., s): the weights of the node values in the polynomial that is zero at 0."""
        return legendre.legvander(2 * shares - 1, len(self.nodes)) @ self.to_legendre


@cache
def radau_tableau(count: int) -> RadauTableau:
    roots = legendre.legroots([0] * (count - 1) + [-1, 1])
    roots[-1] = 1
    lagrange = np.linalg.inv(legendre.legvander(roots, count - 1))
    matrix = legendre.legvander(roots, count) @ legendre.legint(lagrange, lbnd=-1) / 2
    to_legendre = np.linalg.inv(legendre.legvander(np.append(-1, roots), count))[:, 1:]
    return RadauTableau((roots + 1) / 2, matrix, to_legendre)


class CollocationEquations:
    """moved = entering + A rates(q + moved) on each piece, where q is its span's first state.

    `moved` is (pieces, nodes, n), and `entering` is its last node on the piece before.
    """

    def __init__(self, ode: Ode, pieces: Pieces, tableau: RadauTableau, z: Array) -> None:
        self.ode, self.pieces, self.tableau = ode, pieces, tableau
        self.z = z[pieces.span]
        nodes = len(tableau.nodes)
        self.shape = (len(pieces), nodes, ode.n)
        length = np.repeat(pieces.length[:, None], nodes, axis=1)
        instants = pieces.begin[:, None] + tableau.nodes[:, None] * length
        if margin := pieces.margin:  # A piece of no length is read from after its instant.
            whole = ode.evaluate_times(pieces.length, self.z)[:, None]
            elapsed = tableau.nodes * whole
            inside = np.maximum(np.minimum(elapsed, whole - margin), margin)
            instants[..., 0] += np.where(whole > -margin, inside - elapsed, 0)
        self.timing = np.concatenate([instants, length], axis=2).reshape(-1, 2 * length.shape[2])
        self._starts = np.repeat(self.z, nodes, axis=0)

    def node_points(self, moved: Array) -> Array:
        """(pieces × nodes, nz): z at each node."""
        points = self._starts.copy()
        points[:, : self.ode.n] += moved.reshape(-1, self.ode.n)
        return points

    def rhs(self, moved: Array) -> Array:
        """(pieces, nodes, n+1)."""
        return self.ode.rhs(self.node_points(moved), self.timing).reshape(*self.shape[:2], -1)

    def rhs_and_jacobian(self, moved: Array) -> tuple[Array, Array]:
        """The rates, and their Jacobian (pieces, nodes, n+1, nz)."""
        rates, slopes = self.ode.rhs_and_jacobian(self.node_points(moved), self.timing)
        by_node = self.shape[:2]
        return rates.reshape(*by_node, -1), slopes.reshape(*by_node, *slopes.shape[1:])

    def entry_displacements(self, moved: Array) -> Array:
        """(pieces, n): how far the state has moved when each piece begins."""
        result = np.zeros_like(moved[:, -1])
        result[1:] = moved[:-1, -1]
        result[self.pieces.firsts] = 0
        return result

    def solve(self, guess: Array, unit: Array, precision: float, sweep: bool) -> tuple[Array, bool]:
        """`moved` to `precision` in the states' `unit`, and whether sweeps were enough."""
        moved = self._by_sweeps(guess, unit, precision) if sweep else None
        if moved is None:
            return self._by_newton(guess, unit, precision), False
        return moved, True

    def _by_sweeps(self, moved: Array, unit: Array, precision: float) -> Array | None:
        """By fixed-point sweeps, which need no Jacobian. None where they do not contract."""
        last, weight = np.inf, 1 / unit
        for sweep in range(SWEEPS):
            swept = self.tableau.matrix @ self.rhs(moved)[..., :-1]
            if self.pieces.is_subdivided:
                swept += self.pieces.exclusive_scan(swept[:, -1])[:, None]
            change, moved = max_norm((swept - moved) * weight), swept
            foreseen = change * min(2 * change / last, 1) if sweep > 1 else change
            if foreseen <= precision:
                return moved
            if change > last / 2 and change < SWEEP_NOISE * self._size(moved, unit).max():
                return moved
            if change == np.inf or (change > 2 * last and sweep >= FIRST_SWEEPS):
                break
            last = change
        return None

    def _by_newton(self, moved: Array, unit: Array, precision: float) -> Array:
        """By Newton's method, on whole spans and then piece by piece. NaN from where that fails."""
        moved = self._newton(moved, unit, precision)
        lost = np.isnan(moved[:, -1, 0])
        for depth in range(self.pieces.index_in_span[lost].max(initial=-1) + 1):
            chosen = np.flatnonzero(lost & (self.pieces.index_in_span == depth))
            entering = moved[chosen - 1, -1] if depth else np.zeros((len(chosen), self.ode.n))
            reached = np.isfinite(entering[:, 0])
            if not reached.any():
                break
            chosen, entering = chosen[reached], entering[reached]
            alone = self.restrict_to_pieces(chosen, entering, self.tableau)
            within = alone._newton(np.zeros(alone.shape), unit, precision)
            moved[chosen] = entering[:, None] + within
        return moved

    def restrict_to_pieces(
        self, chosen: Array | slice, entering: Array, tableau: RadauTableau
    ) -> "CollocationEquations":
        """The equations of the chosen pieces, each from where the state enters it."""
        z = self.z[chosen].copy()
        z[:, : self.ode.n] += entering
        return CollocationEquations(self.ode, self.pieces.as_separate_spans(chosen), tableau, z)

    def _size(self, moved: Array, unit: Array) -> Array:
        """(pieces,): the largest state, in units, and at least 1."""
        states = np.abs(self.z[:, : self.ode.n]) + np.abs(moved[:, -1])
        return np.maximum((states / unit).max(axis=1), 1)

    def _newton(self, moved: Array, unit: Array, precision: float) -> Array:
        pieces, n = self.pieces, self.ode.n
        last = np.full(len(pieces.firsts), np.nan)
        settled = np.zeros(len(last), dtype=bool)
        for _ in range(NEWTON_STEPS):
            rates, slopes = self.rhs_and_jacobian(moved)
            misses = (
                self.entry_displacements(moved)[:, None]
                + self.tableau.matrix @ rates[..., :-1]
                - moved
            )
            right = misses[..., None]
            if pieces.is_subdivided:  # Also solve for the effect of a change in what enters.
                right = np.concatenate([right, np.broadcast_to(np.eye(n), (*self.shape, n))], 3)
            solved = solve_linearised_collocation(self.tableau, slopes[..., :n, :n], right, unit)
            step = solved[..., :1]
            if pieces.is_subdivided:
                entering = pieces.exclusive_scan(step[:, -1], solved[:, -1, :, 1:])
                step = step + solved[..., 1:] @ entering[:, None]
            moved = moved + step[..., 0]
            by_piece = np.abs(step[..., 0] / unit).max(axis=(1, 2))
            change = np.maximum.reduceat(by_piece, pieces.firsts)
            noise = NEWTON_NOISE * self._size(moved, unit)[pieces.lasts]
            foreseen = change * np.fmin(change / last, 1)
            settled = (foreseen <= precision) | ((change < noise) & (settled | (change > last / 2)))
            if (settled | ~np.isfinite(change)).all():
                break
            last = change
        return np.where(settled[pieces.span, None, None], moved, np.nan)


def solve_linearised_collocation(
    tableau: RadauTableau, slopes: Array, right: Array, unit: Array, transposed: bool = False
) -> Array:
    """Solve (I - A slopes) x = right on each piece, or the transposed system.

    `slopes` is (pieces, nodes, n, n), and `right` is (pieces, nodes, n, columns). The states'
    `unit` makes the pivots independent of the user's units.
    """
    count, nodes, n, columns = right.shape
    size, result = nodes * n, np.empty_like(right)
    scale = (1 / unit if transposed else unit)[:, None]
    chunk = max(1, MATRIX_ENTRIES // size**2)
    for first in range(0, count, chunk):
        part = slice(first, first + chunk)
        scaled = (slopes[part] * (unit / unit[:, None])).transpose(0, 2, 1, 3)
        matrix = (-tableau.matrix[:, None, :, None] * scaled[:, None]).reshape(-1, size, size)
        matrix.reshape(len(matrix), -1)[:, :: size + 1] += 1
        sides = (right[part] / scale).reshape(-1, size, columns)
        solved = _solved(matrix.mT if transposed else matrix, sides)
        result[part] = solved.reshape(-1, nodes, n, columns) * scale
    return result


def _solved(matrices: Array, sides: Array) -> Array:
    """NaN for the systems that are singular, where NumPy would refuse them all."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, sides)
    regular = np.linalg.slogdet(matrices).sign != 0
    result = np.full_like(sides, np.nan)
    result[regular] = np.linalg.solve(matrices[regular], sides[regular])
    return result
