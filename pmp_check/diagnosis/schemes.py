"""The fixed-step integrators that other solvers use, to see whether one of them was at work."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from transcribe.integration.field import Field
from transcribe.integration.pieces import Spans
from transcribe.numerics import Array, finite

# Newton steps for the stages of an implicit scheme, and the relative change at which they end.
ITERATIONS, SOLVED = 12, 1e-13


class Scheme(NamedTuple):
    """A Runge-Kutta method, by its Butcher tableau."""

    name: str
    order: int
    matrix: Array
    weights: Array


def _explicit(name: str, nodes: list[float], weights: list[float]) -> Scheme:
    """One in which each stage reads only the last, and whose order is its number of stages."""
    return Scheme(name, len(weights), np.diag(nodes, -1), np.array(weights))


def _collocation(name: str, order: int, nodes: list[float]) -> Scheme:
    integrals = []
    for node in nodes:
        basis = Polynomial([1.0])
        for other in nodes:
            if other != node:
                basis = basis * Polynomial([-other, 1]) / (node - other)
        integrals.append(basis.integ()(np.append(nodes, 1.0)))
    table = np.transpose(integrals)
    return Scheme(name, order, table[:-1], table[-1])


RK4 = _explicit("RK4", [0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
RADAU = _collocation("3-point Radau collocation", 5, [0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
# Where two agree, as on a linear plant, the more usual one is first.
SCHEMES = (
    RK4,
    _explicit("Euler's method", [], [1]),
    _collocation("implicit Euler", 1, [1]),
    _collocation("the trapezoidal rule", 2, [0, 1]),
    _explicit("Heun's method", [1], [0.5, 0.5]),
    _explicit("the midpoint method", [0.5], [0, 1]),
    _collocation("the implicit midpoint rule", 2, [0.5]),
    _collocation("2-point Radau collocation", 3, [1 / 3, 1]),
    _collocation("Hermite-Simpson collocation", 4, [0, 0.5, 1]),
    _collocation("2-point Gauss collocation", 4, [0.5 - 12**-0.5, 0.5 + 12**-0.5]),
    RADAU,
    _collocation("3-point Gauss collocation", 6, [0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]),
)


class Stepper(NamedTuple):
    """A scheme with that many equal `steps` in each span."""

    field: Field
    spans: Spans
    scheme: Scheme
    steps: int

    def increments(self, z: Array, ramp: Array | float = 0.0) -> Array:
        """(spans, n+1), of state and cost. Over its span, z also changes evenly by `ramp`."""
        total = np.zeros((len(z), self.field.n + 1))
        for step in range(self.steps):
            total += self.scheme.weights @ self._stages(z, total, step, ramp)[0]
        return total

    def with_jacobian(self, z: Array) -> tuple[Array, Array]:
        """The increments, and their derivatives (spans, n+1, nz)."""
        n, (_, _, matrix, weights) = self.field.n, self.scheme
        total, jacobian = np.zeros((len(z), n + 1)), np.zeros((len(z), n + 1, z.shape[1]))
        for step in range(self.steps):
            rates, points, clocks = self._stages(z, total, step, 0.0)
            slopes = self._slopes(points, clocks)[1]
            direct = slopes + slopes[..., :n] @ jacobian[:, None, :n]
            moved = np.einsum("ij,kjab->kiab", matrix, self._solved(slopes, direct[:, :, :n]))
            jacobian += np.einsum("i,kiab->kab", weights, direct + slopes[..., :n] @ moved)
            total += weights @ rates
        return total, jacobian

    def _stages(self, z: Array, moved: Array, step: int, ramp: Array | float) -> list[Array]:
        """The rates (spans, stages, n+1) of one step, and the points and clocks that give them."""
        n, matrix = self.field.n, self.scheme.matrix
        shares = (step + matrix.sum(axis=1)[:, None]) / self.steps
        begin, length = self.spans.begin[:, None], (self.spans.end - self.spans.begin)[:, None]
        clocks = np.dstack(np.broadcast_arrays(begin + shares * length, length / self.steps))
        points = z[:, None] + shares * np.broadcast_to(ramp, z.shape)[:, None]
        start = points[..., :n] + moved[:, None, :n]
        rates = np.zeros((len(z), len(matrix), n + 1))
        if not np.triu(matrix).any():
            for i, row in enumerate(matrix):
                points[:, i, :n] = start[:, i] + row @ rates[..., :n]
                rates[:, i] = self.field.rates(points[:, i], clocks[:, i])
            return [rates, points, clocks]
        guess = rates[..., :n]
        for _ in range(ITERATIONS):
            points[..., :n] = start + matrix @ guess
            rates, slopes = self._slopes(points, clocks)
            miss = rates[..., :n] - guess
            if not (np.abs(miss) > SOLVED * np.abs(points[..., :n]).max(axis=(0, 1))).any():
                break
            guess = guess + self._solved(slopes, miss[..., None])[..., 0]
        return [rates, points, clocks]

    def _slopes(self, points: Array, clocks: Array) -> list[Array]:
        both = self.field.slopes(*(each.reshape(-1, each.shape[2]) for each in (points, clocks)))
        return [each.reshape(*points.shape[:2], *each.shape[1:]) for each in both]

    def _solved(self, slopes: Array, right: Array) -> Array:
        """y (spans, stages, n, columns) with y_i - ∂f/∂q(stage i) Σ a_ij y_j = right_i."""
        n, size = self.field.n, self.field.n * len(self.scheme.weights)
        coupling = np.einsum("ij,kiab->kiajb", self.scheme.matrix, finite(slopes[:, :, :n, :n]))
        matrix = np.eye(size) - coupling.reshape(-1, size, size)
        try:
            return np.linalg.solve(matrix, right.reshape(len(right), size, -1)).reshape(right.shape)
        except np.linalg.LinAlgError:
            return right * np.nan
