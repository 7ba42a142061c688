"""The terminal cost and the boundary condition, as functions of the two ends (x_0, x_K)."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import Array


class EndFunctions:
    """(ends, a fixed final time, parameters) -> φ followed by the general boundary function."""

    def __init__(self, equations: Equations, nx: int) -> None:
        n = equations.n
        ends, fixed = ca.SX.sym("ends", 2 * nx), ca.SX.sym("fixed")
        p = ca.SX.sym("p", len(equations.parameters))
        first, last = ends[:n], ends[nx : nx + n]
        time = ends[nx + n] if equations.grid.free else fixed
        phi = equations.sign * equations.terminal_cost(time, last, p)
        values = ca.vertcat(phi, equations.boundary.function(first, last, p))
        jacobian, weights = ca.jacobian(values, ends), ca.SX.sym("weights", values.numel())
        hessian = ca.hessian(ca.dot(weights, values), ends)[0]
        self.values_and_jacobian = Batched([ends, fixed, p], [values, jacobian], matrices=[1])
        self.hessian = Batched([ends, fixed, p, weights], [hessian], matrices=[0])
        self.jacobian_sparsity = ca.DM.ones(jacobian.sparsity()).full() != 0
        self.hessian_sparsity = ca.DM.ones(hessian.sparsity()).full() != 0


class EndValues(NamedTuple):
    """φ, g and the rows of S at g, each with its derivatives in the ends (2 nx,)."""

    phi: float
    phi_gradient: Array
    g: Array
    g_jacobian: Array
    rows: Array
    row_jacobian: Array


class EndConditions:
    """g lies in `set`. It lists the ends that have bounds, and then the general function.

    Its first `added` components are not the user's: they bound the time and the memory in x.
    """

    def __init__(
        self, functions: EndFunctions, equations: Equations, schedule: Schedule, memory: Array
    ) -> None:
        """`memory` is what the last entries of x hold at the start."""
        self._formulas, self._numbers = functions, (schedule.fixed[-1], equations.parameters)
        boundary, n, nx = equations.boundary, equations.n, len(functions.hessian_sparsity) // 2
        added = [(nx - len(memory) + i, held, held, "`before`") for i, held in enumerate(memory)]
        final_time = schedule.earliest, schedule.latest, "the final time"
        if equations.grid.free_sampling:
            added = [(nx + n, *final_time), (n, 0.0, 0.0, "t = 0"), *added]
        elif equations.grid.free:
            added = [(n, *final_time), *added]
        self.set, self.labels, self.internal_count = boundary.set, boundary.labels, len(added)
        # The entries of the ends that the first components of g, and the first rows, are.
        self.bounded_ends = np.where(boundary.bounded < n, 0, nx - n) + boundary.bounded
        if added:
            entries, lower, upper, labels = zip(*added)
            self.set = self.set.after(np.array(lower), np.array(upper))
            self.labels, self.bounded_ends = (
                labels + self.labels,
                np.append(entries, self.bounded_ends),
            )
        self.rows = self.set.as_rows
        self._picks = np.eye(2 * nx)[self.bounded_ends]

    @cached_property
    def jacobian_sparsity(self) -> Array:
        """(rows, 2 nx): the ends on which each row depends."""
        return self.set.reads @ np.vstack([self._picks != 0, self._formulas.jacobian_sparsity[1:]])

    @cached_property
    def is_target(self) -> Array:
        """(rows,): the user's rows that are no mere bounds on the start."""
        at_start = np.flatnonzero(self.bounded_ends < self._picks.shape[1] // 2)
        rows = np.arange(self.rows.rows)
        return ~np.isin(rows, at_start) & (rows >= self.internal_count)

    @cached_property
    def hessian_sparsity(self) -> Array:
        """(2 nx, 2 nx): the ends that can meet in a second derivative, or in a squared miss."""
        alone = np.eye(len(self._formulas.hessian_sparsity), dtype=bool)
        return (
            alone
            | self._formulas.hessian_sparsity
            | (self.jacobian_sparsity.T @ self.jacobian_sparsity)
        )

    def evaluate(self, x: Array) -> EndValues:
        """The values for the trajectory x (K+1, nx)."""
        ends = x[[0, -1]].ravel()
        values, slopes = self._formulas.values_and_jacobian.at_point(ends, *self._numbers)
        g, g_slope = (
            np.append(ends[self.bounded_ends], values[1:]),
            np.vstack([self._picks, slopes[1:]]),
        )
        normals = self.rows.gradients(g) @ g_slope
        return EndValues(values[0], slopes[0], g, g_slope, self.rows.values(g), normals)

    def hessian(self, x: Array, p0: float, forces: Array) -> Array:
        """The Hessian (2 nx, 2 nx) of p0 φ less the rows weighted by `forces`."""
        at = self.evaluate(x)
        general = (forces @ self.rows.gradients(at.g))[len(self.bounded_ends) :]
        weights = np.append(p0, -general)
        (own,) = self._formulas.hessian.at_point(x[[0, -1]].ravel(), *self._numbers, weights)
        return own - at.g_jacobian.T @ self.rows.curvature(forces) @ at.g_jacobian

    def second_order_terms(self, x: Array, size: Array) -> Array:
        """The second-order change of each component of g when the ends move by `size` (nx,)."""
        both, picks = np.tile(size, 2), np.eye(len(self._formulas.jacobian_sparsity))[1:]
        result = np.zeros(self.set.size)
        if len(picks):
            hessians = self._formulas.hessian(x[[0, -1]].ravel(), *self._numbers, picks)[0]
            result[len(self.bounded_ends) :] = np.abs(hessians) @ both @ both
        return result

    def label(self, row: int) -> str:
        """What the user calls the condition to which a row belongs."""
        components = np.flatnonzero(self.set.reads[row])
        return ", ".join(dict.fromkeys(self.labels[i] for i in components))
