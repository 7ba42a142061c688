"""A problem's functions in the variables of the staged form, whatever the grid."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..integration.field import Field, Formulas
from ..model.equations import Equations
from ..model.units import UnitFinder, Units
from ..numerics import Array
from .ends import EndFormulas


class Scale(NamedTuple):
    """The unit of each entry of z, and that of the cost."""

    z: Array
    cost: float

    @property
    def joined(self) -> Array:
        return np.append(self.z, self.cost)


class Compiled:
    """All that CasADi builds for a problem. It serves any numbers."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        p = ca.SX.sym("p", len(equations.parameters))
        symbols, free = equations.symbols(p), equations.grid.free
        final_time = ca.SX.sym("tf", int(free))
        z = ca.vertcat(symbols.q, final_time, symbols.u)
        clock_entries = [equations.n] if free else []
        self.nx = equations.n + final_time.numel()
        self.formulas = Formulas(symbols.t, z, p, ca.vertcat(symbols.f, symbols.f0), clock_entries)
        self.ends = EndFormulas(equations, self.nx)
        self.exact = not free and equations.linear_quadratic

    @cached_property
    def find_units(self) -> UnitFinder:
        return UnitFinder(self._equations)


class Plant:
    """Works on z = (x, u), where x is the state q and, when it is free, the final time.

    Carried along as a state that does not move, the final time keeps each stage's equations local.
    """

    def __init__(self, equations: Equations, compiled: Compiled | None = None) -> None:
        """`compiled` may be that of equations which differ only in their numbers."""
        self.equations, self.compiled = equations, compiled or Compiled(equations)
        self.field = Field(self.compiled.formulas, equations.parameters)
        self.n, self.nx, self.nz = equations.n, self.compiled.nx, self.field.nz
        self.free = equations.grid.free

    @cached_property
    def units(self) -> Units:
        """The sizes that the statement of the problem suggests."""
        return self.compiled.find_units(self.equations)

    @cached_property
    def prior(self) -> Scale:
        """The same for z."""
        units = self.units
        return Scale(np.append(self.widened(units.state, units.time), units.control), units.cost)

    def widened(self, q: Array, final_time: float) -> Array:
        """x (..., nx) from q (..., n)."""
        return np.concatenate([q, np.full((*q.shape[:-1], self.nx - self.n), final_time)], axis=-1)

    def slopes(self, t: Array, z: Array) -> tuple[Array, Array]:
        """The rates (points, nx+1) of x and of the cost, and their Jacobian, at single instants."""
        rates, slopes = self.field.slopes(z, self.field.clock_at(t))
        return self.padded(rates), self.padded(slopes)

    def curvature(self, t: Array, z: Array, weights: Array) -> Array:
        """(points, nz, nz): the Hessian of `weights` (..., nx+1) times those rates."""
        return self.field.curvature(z, self.field.clock_at(t), self.integrated(weights))

    def padded(self, values: Array) -> Array:
        """From the entries for q and the cost on axis 1, to those for x and the cost."""
        if self.nx == self.n:
            return values
        still = np.zeros((len(values), self.nx - self.n, *values.shape[2:]))
        return np.concatenate([values[:, :-1], still, values[:, -1:]], axis=1)

    def integrated(self, weights: Array) -> Array:
        """From the entries for x and the cost on the last axis, to those for q and the cost."""
        return np.concatenate([weights[..., : self.n], weights[..., -1:]], axis=-1)


@lru_cache(maxsize=4)
def plant_of(equations: Equations) -> Plant:
    """Kept, so that solving, checking and shooting one problem build its functions once."""
    return Plant(equations)
