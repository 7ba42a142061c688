"""Earlier controls as states, which are overwritten at each sampling time.

A problem's formulas in the variables of the staged form, whatever its numbers.
"""

import math

import casadi as ca
import numpy as np

from ..integration.ode import OdeFunctions
from ..model import graph, memory
from ..model.equations import Equations
from ..model.grid import SLIVER, Grid
from ..model.table import Table
from ..numerics import EPSILON, Array
from .constraints import ConstraintFunctions
from .ends import EndFunctions


class ControlMemory:
    """Each slot holds a `control` as it was `age` intervals earlier."""

    def __init__(self, equations: Equations) -> None:
        self._lags, self._grid = equations.lags, equations.grid
        depths = memory.depths(equations.lags, equations.holds, equations.grid)
        self.slots = [(j, age) for j in sorted(depths) for age in range(1, depths[j] + 1)]
        self.control, self.age = np.array(self.slots, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.slots)

    def values_along(self, before: Array, controls: Array) -> Array:
        """(K+1, slots): what they hold at each sampling time."""
        interval = np.arange(len(controls) + 1)[:, None] - self.age
        held = controls[np.maximum(interval, 0), self.control]
        return np.where(interval >= 0, held, self.initial_values(before))

    def initial_values(self, before: Array) -> Array:
        """(slots,): what they hold at t = 0. Where `before` is not given, nothing reads it."""
        return np.nan_to_num(before[self.control])

    def add_to_controls(self, on_slots: Array, on_controls: Array) -> Array:
        """`on_controls` (K, m), plus what each control earns (K, slots) while it is remembered."""
        total = on_controls.copy()
        for slot, (j, age) in enumerate(self.slots):
            total[:-age, j] += on_slots[age:, slot]
        return total

    def past_control(self, slots: ca.SX, u: ca.SX, control: int, age: int) -> ca.SX:
        """The symbol of a control as it was `age` intervals earlier."""
        return slots[self.slots.index((control, age))] if age else u[control]

    def lagged_controls(self, t: ca.SX, slots: ca.SX, u: ca.SX) -> ca.SX:
        """The value of each of the problem's lags."""
        values = []
        for control, delay in self._lags:
            ages = {1: 1.0} if delay is None else _ages_read(t, delay, self._grid)
            values.append(
                sum(on * self.past_control(slots, u, control, i) for i, on in ages.items())
            )
        return ca.vertcat(ca.SX(0, 1), *values)


def _ages_read(t: ca.SX, delay: float, grid: Grid) -> dict[int, ca.SX]:
    """For each age that a delay reaches: a function of t that is 1 while it does, and else 0."""
    if (period := grid.even_period) is not None:
        oldest = math.ceil(delay / period - SLIVER)
        if oldest - delay / period < SLIVER:
            return {oldest: 1.0}
        if grid.times is None:
            # The factor keeps a sampling time out of the interval before it.
            phase = t - period * ca.floor(t / period * (1 + 4 * EPSILON))
            early = phase < delay - (oldest - 1) * period
            return {oldest: early, oldest - 1: 1 - early}
    assert grid.times is not None
    starts, end = grid.times[:-1], grid.times[-1]
    delayed = starts[starts + delay < end] + delay
    apart = np.abs(delayed - starts[np.searchsorted(starts, delayed * (1 + SLIVER)) - 1])
    changes = np.union1d(grid.times, delayed[apart > SLIVER * delay])
    middles = (changes[1:] + changes[:-1]) / 2
    ages = np.searchsorted(starts, middles) - np.searchsorted(starts, middles - delay)
    ages = np.append(ages, ages[-1])
    return {int(i): Table(changes, 1.0 * (ages == i), "hold")(t) for i in np.unique(ages)}


class StagedFunctions:
    """All that CasADi builds for a problem. It `serves` other numbers too.

    x is the state q, then a time if any is free, and then the memory. That time is the final one,
    which does not move; or with free sampling it is the time itself, and u ends with the length of
    its interval. Carried along like this, they keep each stage's equations local.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self.memory = equations, ControlMemory(equations)
        grid, n = equations.grid, equations.n
        t, p = ca.SX.sym("t"), ca.SX.sym("p", len(equations.parameters))
        q, u = ca.SX.sym("q", n), ca.SX.sym("u", equations.m)
        time = ca.SX.sym("time", int(grid.free or grid.free_sampling))
        slots = ca.SX.sym("memory", len(self.memory))
        length = ca.SX.sym("length", int(grid.free_sampling))
        z = ca.vertcat(q, time, slots, u, length)
        self.nx = n + time.numel() + slots.numel()
        self.symbols = symbols = equations.applied(
            t, q, u, self.memory.lagged_controls(t, slots, u), p
        )
        clock_entries = [n] if time.numel() else []
        if grid.free_sampling:
            clock_entries.append(z.numel() - 1)
        rate = ca.vertcat(symbols.f, symbols.f0)
        others = [symbols.path, symbols.samples, symbols.sample_cost]
        self.ode = OdeFunctions(t, z, p, rate, clock_entries, others)
        self.ends = EndFunctions(equations, self.nx)
        self.is_linear_quadratic = not clock_entries and _is_linear_quadratic(rate, t, z)

        slow = np.flatnonzero(equations.holds > 1).tolist()
        changes = [u[j] - self.memory.past_control(slots, u, j, 1) for j in slow]
        waypoints = q if equations.waypoints else ca.SX(0, 1)
        kinds = [symbols.path, symbols.samples, ca.vertcat(ca.SX(0, 1), *changes), waypoints]
        expressions = [ca.densify(kind) for kind in kinds]
        self.constraints = ConstraintFunctions(self.ode, expressions, held_from=n + time.numel())
        self.sample_cost = None
        if not symbols.sample_cost.is_zero():
            self.sample_cost = self.ode.point_function(symbols.sample_cost)

        # (nx, nz): what x gains at the end of an interval, beside the motion of q.
        self.sample_update = np.zeros((self.nx, z.numel()))
        if grid.free_sampling:
            self.sample_update[n, -1] = 1
        for slot, (control, age) in enumerate(self.memory.slots, self.nx - len(self.memory)):
            source = slot - 1 if age > 1 else self.nx + control
            self.sample_update[slot, slot], self.sample_update[slot, source] = -1, 1

    def is_reusable_for(self, other: Equations) -> bool:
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
