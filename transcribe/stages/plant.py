"""A problem's functions in the variables of the staged form, whatever the grid."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..integration.field import Field, Formulas
from ..model import graph
from ..model.equations import Equations
from ..model.grid import Schedule
from ..model.region import Region
from ..model.units import UnitFinder, Units
from ..numerics import Array
from .components import Components
from .ends import EndFormulas
from .memory import Memory
from .path import Path


class Scale(NamedTuple):
    """The unit of each entry of z, and that of the cost."""

    z: Array
    cost: float

    @property
    def joined(self) -> Array:
        return np.append(self.z, self.cost)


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
        clock_entries = [n, z.numel() - 1][: time.numel() + length.numel()]
        rate = ca.vertcat(symbols.f, symbols.f0)
        others = [symbols.path, symbols.samples, symbols.sample_cost]
        self.formulas = Formulas(t, z, p, rate, clock_entries, others)
        self.ends = EndFormulas(equations, self.nx)
        self.exact = not clock_entries and _is_linear_quadratic(rate, t, z)

        slow = np.flatnonzero(equations.holds > 1).tolist()
        changes = ca.vertcat(
            ca.SX(0, 1), *(u[j] - self.memory.earlier(slots, u, j, 1) for j in slow)
        )
        waypoints = q if equations.waypoints else ca.SX(0, 1)
        expressions = [symbols.path, symbols.samples, changes, waypoints]
        self.components = Components(
            self.formulas, [ca.densify(each) for each in expressions], n + time.numel()
        )
        self.sample_cost = None
        if not symbols.sample_cost.is_zero():
            self.sample_cost = self.formulas.pointwise(symbols.sample_cost)

        # (nx, nz): what x gains at the end of an interval, beside the motion of q.
        self.carry = np.zeros((self.nx, z.numel()))
        self.carry[n : n + length.numel(), -1] = 1
        for i, (control, age) in enumerate(self.memory.slots, self.nx - len(self.memory)):
            self.carry[i, [i, i - 1 if age > 1 else self.nx + control]] = -1, 1

    @cached_property
    def find_units(self) -> UnitFinder:
        return UnitFinder(self._equations)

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


class Plant:
    """`Compiled` formulas with a problem's numbers. It works on z = (x, u)."""

    def __init__(self, equations: Equations, compiled: Compiled | None = None) -> None:
        """`compiled` may be that of equations which differ only in their numbers."""
        if compiled is None or not compiled.serves(equations):
            compiled = Compiled(equations)
        self.equations, self.compiled = equations, compiled
        self.memory, self.components = compiled.memory, compiled.components
        self.field = Field(compiled.formulas, equations.parameters)
        self.n, self.m, self.nx, self.nz = equations.n, equations.m, compiled.nx, self.field.nz
        self.free_sampling = equations.grid.free_sampling
        # Whether x has a time after q, and where it has the memory.
        self.timed = equations.grid.free or self.free_sampling
        self.remembered = slice(self.n + self.timed, self.nx)

    @cached_property
    def control_set(self) -> Region:
        """The set of u: Ω, and no negative length."""
        omega = self.equations.control_set
        return omega.before(np.zeros(1), np.full(1, np.inf)) if self.free_sampling else omega

    @cached_property
    def units(self) -> Units:
        """The sizes that the statement of the problem suggests."""
        landmarks = self.field.breakpoints.until(self.equations.grid.likely_final_time)
        return self.compiled.find_units(self.equations, landmarks)

    @cached_property
    def prior(self) -> Scale:
        """The same for z."""
        units = self.units
        return Scale(self.sizes(units.state, units.time, units.control), units.cost)

    def sizes(self, state: Array, horizon: float, control: Array) -> Array:
        """(nz,): sizes for all of z, from those of the user's own variables."""
        parts: list[Any] = [state, [horizon] * self.timed, control[self.memory.control], control]
        if self.free_sampling:
            parts.append([horizon / self.equations.grid.intervals_until(horizon)])
        return np.concatenate(parts)

    def path(self, times: Array, q: Array, controls: Array) -> Path:
        """From the user's states (K+1, n) and controls (K, m)."""
        x = np.zeros((len(times), self.nx))
        x[:, : self.n] = q
        x[:, self.remembered] = self.memory.contents(self.equations.before, controls)
        if self.timed:
            x[:, self.n] = times if self.free_sampling else times[-1]
        if self.free_sampling:
            controls = np.column_stack([controls, np.diff(times)])
        return Path(times, x, controls)

    @property
    def is_digital(self) -> bool:
        """Whether the sampling times are part of what the problem says, beyond holding u."""
        stated = len(self.memory) or self.compiled.sample_cost or self.equations.samples.size
        return bool(stated or self.free_sampling)

    def first_schedule(self, intervals: int) -> Schedule:
        """The problem's own intervals; where their number is unknown, that many which stretch."""
        grid = self.equations.grid
        if not grid.counts_intervals:
            return grid.schedule()
        return grid.stretched(
            grid.intervals_until(self.units.time) if self.is_digital else intervals
        )

    def coarsened(self, schedule: Schedule, intervals: int) -> Schedule:
        return schedule if self.is_digital else schedule.coarsened(intervals)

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
