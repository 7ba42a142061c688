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
        self._q, self._u = true[: self.n], true[self.nx :]
        self.rate_unit = ca.vertcat(self._unit[: self.n], self._cost)
        self.final_time = true[self.n] if self.free else ca.SX(0)
        rate = self.true_rate(self.t, 0) / self.rate_unit
        self.rate = ca.vertcat(rate[:-1], ca.SX.zeros(self.nx - self.n), rate[-1])

    def true_rate(self, t: ca.SX, moved: ca.SX) -> ca.SX:
        """(f, f0) in the user's units, once the state has `moved` from that in z."""
        equations, point = self._equations, (t, self._q + moved, self._u, self._p)
        return ca.vertcat(
            equations.dynamics(*point), equations.sign * equations.running_cost(*point)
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
