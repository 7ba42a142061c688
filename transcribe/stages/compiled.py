"""A problem's formulas in the variables of the staged form, whatever its numbers."""

import casadi as ca
import numpy as np

from ..integration.field import Formulas
from ..model import graph
from ..model.equations import Equations
from .components import Components
from .ends import EndFormulas
from .memory import Memory


class Compiled:
    """All that CasADi builds for a problem. It `serves` other numbers too.

    x is the state q, then a time if any is free, and then the memory. That time is the final one,
    which does not move; or with free sampling it is the time itself, and u ends with the length of
    its interval. Carried along like this, they keep each stage's equations local.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self.memory = equations, Memory(equations)
        grid, n = equations.grid, equations.n
        t, p = ca.SX.sym("t"), ca.SX.sym("p", len(equations.parameters))
        q, u = ca.SX.sym("q", n), ca.SX.sym("u", equations.m)
        time = ca.SX.sym("time", int(grid.free or grid.free_sampling))
        slots = ca.SX.sym("memory", len(self.memory))
        length = ca.SX.sym("length", int(grid.free_sampling))
        z = ca.vertcat(q, time, slots, u, length)
        self.nx = n + time.numel() + slots.numel()
        self.symbols = symbols = equations.applied(t, q, u, self.memory.lagged(t, slots, u), p)
        clock_entries = [n] if time.numel() else []
        if grid.free_sampling:
            clock_entries.append(z.numel() - 1)
        rate = ca.vertcat(symbols.f, symbols.f0)
        others = [symbols.path, symbols.samples, symbols.sample_cost]
        self.formulas = Formulas(t, z, p, rate, clock_entries, others)
        self.ends = EndFormulas(equations, self.nx)
        self.exact = not clock_entries and _is_linear_quadratic(rate, t, z)

        slow = np.flatnonzero(equations.holds > 1).tolist()
        changes = [u[j] - self.memory.earlier(slots, u, j, 1) for j in slow]
        waypoints = q if equations.waypoints else ca.SX(0, 1)
        kinds = [symbols.path, symbols.samples, ca.vertcat(ca.SX(0, 1), *changes), waypoints]
        expressions = [ca.densify(kind) for kind in kinds]
        self.components = Components(self.formulas, expressions, held_from=n + time.numel())
        self.sample_cost = None
        if not symbols.sample_cost.is_zero():
            self.sample_cost = self.formulas.pointwise(symbols.sample_cost)

        # (nx, nz): what x gains at the end of an interval, beside the motion of q.
        self.carry = np.zeros((self.nx, z.numel()))
        if grid.free_sampling:
            self.carry[n, -1] = 1
        for slot, (control, age) in enumerate(self.memory.slots, self.nx - len(self.memory)):
            source = slot - 1 if age > 1 else self.nx + control
            self.carry[slot, slot], self.carry[slot, source] = -1, 1

    def serves(self, other: Equations) -> bool:
        """Whether equations with other parameters have the same formulas. A delay's depend on its
        length, and on the grid."""
        own = self._equations
        if any(lag.delay is not None for lag in own.lags):
            same_times = np.array_equal(np.asarray(own.grid.times), np.asarray(other.grid.times))
            if not same_times or own.grid.period != other.grid.period:
                return False
        same_holds = np.array_equal(own.holds, other.holds)
        return own.lags == other.lags and same_holds and own.grid.free == other.grid.free


def _is_linear_quadratic(rate: ca.SX, t: ca.SX, z: ca.SX) -> bool:
    """Whether f is affine and f0 quadratic in z, and both constant in time, for any parameters."""
    return bool(
        not ca.depends_on(rate, t)
        and ca.is_linear(rate[:-1], z)
        and ca.is_quadratic(rate[-1], z)
        and graph.is_smooth(rate, z)
    )
