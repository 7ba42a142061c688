"""The terminal cost and the boundary condition, as functions of the two ends."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.numerics import Array
from transcribe.numerics.batch import Batched

from .pointwise import Pointwise


class EndValues(NamedTuple):
    """At the ends (x(0), x(t_f)), (2 nx,): φ and g with their derivatives, and S linearised.

    Each face of S reads `normals @ change <= slack`. A free final time adds its bounds as faces.
    """

    phi: float
    phi_slope: Array
    g: Array
    g_slope: Array
    set_normals: Array
    normals: Array
    slack: Array


class Ends:
    def __init__(self, pointwise: Pointwise) -> None:
        equations, symbols, n = pointwise.equations, pointwise.symbols, pointwise.n
        boundary, grid, nx = equations.boundary, equations.grid, pointwise.nx
        ends = ca.SX.sym("ends", 2 * nx)
        states = ca.vertcat(ends[:n], ends[nx : nx + n])
        time = ends[-1] if grid.free else ca.SX(grid.span[1])
        phi = ca.substitute(
            symbols.phi, ca.vertcat(symbols.t, symbols.q), ca.vertcat(time, states[n:])
        )
        self.set, self.labels, self.extra = boundary.set, boundary.labels, nx - n
        outputs = ca.vertcat(
            phi, ends[n:nx] if grid.free else ca.SX(0, 1), boundary.g(states, equations.parameters)
        )
        if grid.free:
            self.set = self.set.after(*np.transpose([grid.span]))
            self.labels = ("the final time", *self.labels)
        self._slopes = Batched([ends], [outputs, ca.jacobian(outputs, ends)], matrices=[1])
        weights = ca.SX.sym("weights", outputs.numel())
        hessian = ca.hessian(ca.dot(weights, outputs), ends)[0]
        self._curvature = Batched([ends, weights], [hessian], matrices=[0])
        # Which ends each row of S reads, and which pairs of ends can meet in a Hessian.
        used = ca.DM.ones(ca.jacobian_sparsity(outputs, ends)).full() != 0
        reads = self.set.reads @ used[1:]
        self.pattern = reads, np.outer(used[0], used[0]) | (reads.T @ reads)

    def at(self, states: Array) -> EndValues:
        """The values for the trajectory `states` (K+1, nx)."""
        values, slopes = self._slopes.one(states[[0, -1]].ravel())
        normals, slack = self.set.half_spaces(values[1:])
        return EndValues(
            values[0], slopes[0], values[1:], slopes[1:], normals, normals @ slopes[1:], slack
        )

    def hessian(self, states: Array, p0: float, forces: Array) -> Array:
        """The Hessian (2 nx, 2 nx) of p0 φ less the rows of S, weighted by `forces`."""
        at, rows = self.at(states), self.set.as_rows
        weights, bend = np.append(p0, -forces @ rows.gradients(at.g)), rows.curvature(forces)
        return (
            self._curvature.one(states[[0, -1]].ravel(), weights)[0]
            - at.g_slope.T @ bend @ at.g_slope
        )

    def bends(self, states: Array, size: Array) -> Array:
        """The second-order change of each component of g when the ends move by `size` (nx,)."""
        both, picks = np.tile(size, 2), np.eye(1 + self.set.size)[1:]
        return (
            np.abs(self._curvature(states[[0, -1]].ravel(), picks)[0]) @ both @ both
            if len(picks)
            else picks[:, 0]
        )

    def label(self, face: int) -> str:
        """What the user calls the condition to which a face belongs."""
        components = np.flatnonzero(np.abs(self.set.faces[face]) @ self.set.reads)
        return ", ".join(dict.fromkeys(self.labels[i] for i in components))
