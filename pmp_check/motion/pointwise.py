"""The problem's functions and their derivatives at single instants."""

from functools import cached_property

import casadi as ca
import numpy as np

from transcribe.model.equations import Equations
from transcribe.numerics import Array
from transcribe.numerics.batch import Batched

# Sizes and time scales are read from this many intervals, evenly spread.
SAMPLED = 64


class Pointwise:
    """Functions of t and z = (x, u), where x is q and, when it is free, the final time.

    The final time is a state that does not move, and its costate gathers what the cost gains from
    it.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.symbols = symbols = equations.symbols()
        self.n, self.nx = equations.n, equations.n + equations.grid.free
        self.nz = self.nx + equations.m
        self.t, self.final_time = symbols.t, ca.SX.sym("tf", self.nx - self.n)
        self.z = ca.vertcat(symbols.q, self.final_time, symbols.u)
        self.rate = ca.vertcat(symbols.f, ca.SX.zeros(self.nx - self.n), symbols.f0)

    @cached_property
    def rates(self) -> Batched:
        """(t, z) -> the rates (f, f0), (nx+1,)."""
        return Batched([self.t, self.z], [self.rate])

    @cached_property
    def slopes(self) -> Batched:
        """(t, z) -> the rates and their Jacobian (nx+1, nz)."""
        return Batched([self.t, self.z], [self.rate, ca.jacobian(self.rate, self.z)], matrices=[1])

    @cached_property
    def curvature(self) -> Batched:
        """(t, z, (p, p0)) -> the Hessian of H in z."""
        weights = ca.SX.sym("p", self.nx + 1)
        hessian = ca.hessian(ca.dot(weights, self.rate), self.z)[0]
        return Batched([self.t, self.z, weights], [hessian], matrices=[0])


def finite(values: Array) -> Array:
    """`values` with zero in place of whatever is not finite."""
    return np.where(np.isfinite(values), values, 0.0)
