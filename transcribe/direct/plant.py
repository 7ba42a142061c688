"""The problem's functions in scaled variables, built once for any parameters and any units."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.equations import Equations
from ..model.units import Units
from ..numerics import Array
from ..numerics.batch import Batched


class Scaling(NamedTuple):
    """The unit of each entry of z, that of the cost, and both packed with the parameters."""

    z: Array
    cost: float
    constants: Array


class Plant:
    """Works on z = (x, u) over their units, where x is q and, when it is free, the final time.

    Carrying the final time along as a state that does not move keeps every interval's equations
    local, so the NLP stays banded.
    """

    def __init__(self, equations: Equations) -> None:
        self.free = equations.grid.free
        self.exact = equations.linear_quadratic and not self.free
        self.n, self.nx = equations.n, equations.n + self.free
        self.nz = self.nx + equations.m
        self._equations = equations
        self._p = ca.SX.sym("p", len(equations.parameters))
        self._unit, self._cost = ca.SX.sym("unit", self.nz), ca.SX.sym("cost")
        self.constants = ca.vertcat(self._p, self._unit, self._cost)
        self.z, self.t = ca.SX.sym("z", self.nz), ca.SX.sym("t")
        true = self.z * self._unit
        flow = (self.t, true[: self.n], true[self.nx :], self._p)
        self.final_time = true[self.n] if self.free else ca.SX(0)
        self.rate = ca.vertcat(
            equations.dynamics(*flow) / self._unit[: self.n],
            ca.SX.zeros(self.nx - self.n),
            equations.sign * equations.running_cost(*flow) / self._cost,
        )

    def scaling(self, equations: Equations, units: Units) -> Scaling:
        z = np.concatenate([units.state, [units.time] * self.free, units.control])
        return Scaling(z, units.cost, np.concatenate([equations.parameters, z, [units.cost]]))

    @cached_property
    def slopes(self) -> Batched:
        """(t, z, constants) -> the rate of (x, cost) and its Jacobian in z."""
        outputs = [self.rate, ca.jacobian(self.rate, self.z)]
        return Batched([self.t, self.z, self.constants], outputs, matrices=[1])

    @cached_property
    def cost_curvature(self) -> Batched:
        """(t, z, constants) -> the Hessian of the running cost in z."""
        hessian = ca.hessian(self.rate[-1], self.z)[0]
        return Batched([self.t, self.z, self.constants], [hessian], matrices=[0])

    @cached_property
    def ends(self) -> Batched:
        """((x(0), x(t_f)), fixed t_f, constants, weights) -> (terminal cost, general boundary
        function), its Jacobian, and the Hessian of its weighted sum."""
        both, fixed = ca.SX.sym("ends", 2 * self.nx), ca.SX.sym("fixed")
        first, last = (x * self._unit[: self.nx] for x in ca.vertsplit(both, self.nx))
        time, equations = last[self.n] if self.free else fixed, self._equations
        values = ca.vertcat(
            equations.sign * equations.terminal_cost(time, last[: self.n], self._p) / self._cost,
            equations.boundary.function(first[: self.n], last[: self.n], self._p),
        )
        weights = ca.SX.sym("weights", values.numel())
        outputs = [values, ca.jacobian(values, both), ca.hessian(ca.dot(weights, values), both)[0]]
        return Batched([both, fixed, self.constants, weights], outputs, matrices=[1, 2])

    @cached_property
    def ends_used(self) -> Array:
        """(1 + size of the boundary function, 2 nx): which ends each output of `ends` can read."""
        equations, blank = self._equations, np.zeros((1, self.n))

        def reads(function: ca.Function, argument: int) -> Array:
            return np.array(ca.DM.ones(function.jac_sparsity(0, argument)).full())

        general = equations.boundary.function
        used = np.zeros((1 + general.numel_out(0), 2, self.nx), dtype=bool)
        used[:, 0, : self.n] = np.vstack([blank, reads(general, 0)])
        used[:, 1, : self.n] = np.vstack([reads(equations.terminal_cost, 1), reads(general, 1)])
        used[0, 1, self.n :] = True
        return used.reshape(len(used), -1)
