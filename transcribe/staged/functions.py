"""A problem's functions as CasADi expressions in z = (x, u), whatever its numbers.

Free times and earlier controls would couple the stages. State augmentation keeps each stage a
function of its own z, and so keeps the KKT matrix banded:

    x = (q, time, memory)        u = (the user's controls, length)

q is the user's state. With free sampling, `time` is the sampling time t_k, and `length` is
t_(k+1) - t_k. If only the final time is free, `time` is t_f, a state that never changes. Otherwise
they are absent. `memory` is a shift register of earlier controls, which advances at each sampling
time. A lag is one use of an earlier control in the problem: `previous(u)`, or u(t - delay).
"""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from ..integration.ode import OdeFunctions
from ..model import graph, memory
from ..model.equations import Equations
from ..model.grid import GRID_RTOL, Grid
from ..model.table import Table
from ..numerics import EPSILON, Array
from .constraints import ConstraintFunctions
from .departures import find_departures
from .ends import EndFunctions


class StagedFunctions:
    """All that CasADi builds for a problem, with the parameters left as symbols.

    Attributes:
        nx: the length of x.
        memory: which earlier controls x holds.
        symbols: the problem's expressions in t, z and the parameters.
        ode: the dynamics f and the running cost f0.
        ends: the terminal cost and the boundary function.
        constraints: the constraints along the way.
        departures: those of them that are derivatives of path constraints, at a fixed end.
        sample_cost: the cost ℓ paid at the start of each interval, or None if there is none.
        sample_update: (nx, nz). Its product with z is the increment of the time and the memory.
        is_linear_quadratic: whether a matrix exponential integrates the stages exactly.
    """

    def __init__(self, equations: Equations) -> None:
        """Make the symbols of z, and write each of the problem's functions in them."""
        self._equations = equations
        self.memory = ControlMemory(equations)
        grid, n = equations.grid, equations.n

        t = ca.SX.sym("t")
        parameters = ca.SX.sym("p", len(equations.parameters))
        q = ca.SX.sym("q", n)
        u = ca.SX.sym("u", equations.m)
        # `time` and `length` have no entries where the problem does not need them.
        time = ca.SX.sym("time", int(grid.has_free_final_time or grid.free_sampling))
        slots = ca.SX.sym("memory", len(self.memory))
        length = ca.SX.sym("length", int(grid.free_sampling))
        z = ca.vertcat(q, time, slots, u, length)
        self.nx = n + time.numel() + slots.numel()
        lagged = self.memory.lagged_controls(t, slots, u)
        self.symbols = symbols = equations.apply(t, q, u, lagged, parameters)

        # The entries of z on which times depend: `time` and `length`.
        time_indices = [n] if time.numel() else []
        if grid.free_sampling:
            time_indices.append(z.numel() - 1)
        rhs = ca.vertcat(symbols.f, symbols.f0)
        own_samples = ca.densify(symbols.samples).nonzeros()
        del own_samples[len(own_samples) - equations.link_count :]  # Links read no data at a jump.
        not_integrated = [symbols.path, *own_samples, symbols.sample_cost]
        self.ode = OdeFunctions(t, z, parameters, rhs, time_indices, not_integrated)
        self.ends = EndFunctions(equations, self.nx)
        self.is_linear_quadratic = not time_indices and _is_linear_quadratic(rhs, t, z)

        # A control that is kept for several intervals needs a constraint on u_k - u_(k-1).
        slow_controls = np.flatnonzero(equations.hold_intervals > 1).tolist()
        changes = [u[j] - self.memory.past_control(slots, u, j, 1) for j in slow_controls]
        waypoints = q if equations.waypoints else ca.SX(0, 1)
        self.departures = find_departures(equations)
        departures = [departure.expression(symbols) for departure in self.departures]
        holds, rates = (ca.vertcat(ca.SX(0, 1), *each) for each in (changes, departures))
        pinnable = ca.vertcat(ca.SX(0, 1), *u.nonzeros()[equations.m - equations.pinnable :])
        by_kind = [symbols.path, symbols.samples, holds, waypoints, rates, pinnable]
        expressions = [ca.densify(each) for each in by_kind]
        self.constraints = ConstraintFunctions(self.ode, expressions, held_from=n + time.numel())

        self.sample_cost = None
        if not symbols.sample_cost.is_zero():
            self.sample_cost = self.ode.point_function(symbols.sample_cost)
        self.sample_update = self._build_sample_update(z.numel())

    @cached_property
    def has_smooth_stages(self) -> bool:
        """Whether the dynamics, the running cost and the cost at the samples are smooth in z."""
        symbols = self.symbols
        return graph.is_smooth(ca.vertcat(symbols.f, symbols.f0, symbols.sample_cost), self.ode.z)

    def _build_sample_update(self, nz: int) -> Array:
        """The matrix (nx, nz) that gives the increments of the entries of x after q.

        A free sampling time gains the length of its interval. Each slot of the memory loses its
        own value, and gains that of the next younger slot, or of the control itself.
        """
        update = np.zeros((self.nx, nz))
        if self._equations.grid.free_sampling:
            update[self._equations.n, -1] = 1
        for entry, (control, age) in enumerate(self.memory.slots, self.nx - len(self.memory)):
            source = entry - 1 if age > 1 else self.nx + control
            update[entry, entry] = -1
            update[entry, source] = 1
        return update

    def is_reusable_for(self, other: Equations) -> bool:
        """Whether these functions serve `other`, which is this problem with other numbers.

        Some numbers are built into the expressions, and must agree: the lags, how long each control
        is kept, the departures, whether t_f is free, and with a delay the sampling times.
        """
        own = self._equations
        if any(lag.delay is not None for lag in own.lags):
            same_times = np.array_equal(np.asarray(own.grid.times), np.asarray(other.grid.times))
            if not same_times or own.grid.period != other.grid.period:
                return False
        same_holds = np.array_equal(own.hold_intervals, other.hold_intervals)
        return (
            own.lags == other.lags
            and same_holds
            and self.departures == find_departures(other)
            and own.grid.has_free_final_time == other.grid.has_free_final_time
        )


def _is_linear_quadratic(rhs: ca.SX, t: ca.SX, z: ca.SX) -> bool:
    """Whether `rhs` has affine dynamics, a quadratic running cost (its last entry), and no t."""
    return bool(
        not ca.depends_on(rhs, t)
        and ca.is_linear(rhs[:-1], z)
        and ca.is_quadratic(rhs[-1], z)
        and graph.is_smooth(rhs, z)
    )


class ControlMemory:
    """The earlier controls that x holds, for `previous(u)`, delays and slow controls.

    A slow control is one that keeps its value for several intervals.

    Attributes:
        slots: a pair (control, age) for each entry of the memory. In interval k, that entry is
            u[k - age, control]. The slots of one control are adjacent, youngest first.
        control, age: (slots,), the two halves of those pairs.
    """

    def __init__(self, equations: Equations) -> None:
        """Give each control a slot for every age, up to the oldest that the problem reads."""
        self._lags = equations.lags
        self._grid = equations.grid
        depths = memory.count_remembered_values(
            equations.lags, equations.hold_intervals, equations.grid
        )
        self.slots = [(j, age) for j in sorted(depths) for age in range(1, depths[j] + 1)]
        self.control, self.age = np.array(self.slots, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.slots)

    def initial_values(self, before: Array) -> Array:
        """The memory (slots,) at t = 0, where `before` (m,) is the control for t < 0.

        NaN marks a value that the user did not give. Nothing reads it, so it becomes zero.
        """
        return np.nan_to_num(before[self.control])

    def values_along(self, before: Array, controls: Array) -> Array:
        """The memory (K+1, slots) at each sampling time, from `controls` (K, m) and `before`."""
        source_interval = np.arange(len(controls) + 1)[:, None] - self.age
        remembered = controls[np.maximum(source_interval, 0), self.control]
        return np.where(source_interval >= 0, remembered, self.initial_values(before))

    def add_to_controls(self, on_slots: Array, on_controls: Array) -> Array:
        """The total gradient (K, m) in the controls, by the chain rule through the memory.

        `on_controls` (K, m) and `on_slots` (K, slots) are each stage's partial derivatives. The
        derivative in a slot at stage k is added to that in the slot's control at stage k - age.
        """
        total = on_controls.copy()
        for slot, (control, age) in enumerate(self.slots):
            total[:-age, control] += on_slots[age:, slot]
        return total

    def past_control(self, slots: ca.SX, u: ca.SX, control: int, age: int) -> ca.SX:
        """The symbol, in `slots` or in `u`, of a control as it was `age` >= 0 intervals earlier."""
        return slots[self.slots.index((control, age))] if age else u[control]

    def lagged_controls(self, t: ca.SX, slots: ca.SX, u: ca.SX) -> ca.SX:
        """An expression (lags,) for each `previous(u)` and each u(t - delay) of the problem."""
        values = []
        for control, delay in self._lags:
            # `previous(u)` has no delay: its age is 1 at all times.
            indicators = {1: 1.0} if delay is None else _age_indicators(t, delay, self._grid)
            terms = (
                indicator * self.past_control(slots, u, control, age)
                for age, indicator in indicators.items()
            )
            values.append(sum(terms))
        return ca.vertcat(ca.SX(0, 1), *values)


def _age_indicators(t: ca.SX, delay: float, grid: Grid) -> dict[int, ca.SX]:
    """For each age, a function of t that is 1 while t - `delay` is that many intervals back.

    It is 0 at other times, so u(t - delay) = Σ indicator(t) u[k - age] in interval k. Ages that
    the delay never reaches are left out.
    """
    if (period := grid.even_period) is not None:
        oldest = math.ceil(delay / period - GRID_RTOL)
        if oldest - delay / period < GRID_RTOL:  # The delay is a whole number of periods.
            return {oldest: 1.0}
        if grid.times is None:  # The final time is free, so no table can list the changes.
            # The factor keeps rounding from putting a sampling time in the interval before it.
            phase = t - period * ca.floor(t / period * (1 + 4 * EPSILON))
            # Early in an interval, t - delay lies one interval further back than later on.
            is_early = phase < delay - (oldest - 1) * period
            return {oldest: is_early, oldest - 1: 1 - is_early}

    # The age changes at each sampling time, and `delay` after each. Two changes that coincide but
    # for rounding count as one.
    assert grid.times is not None
    starts, final_time = grid.times[:-1], grid.times[-1]
    delayed = starts[starts + delay < final_time] + delay
    latest_start = starts[np.searchsorted(starts, delayed * (1 + GRID_RTOL)) - 1]
    is_distinct = np.abs(delayed - latest_start) > GRID_RTOL * delay
    changes = np.union1d(grid.times, delayed[is_distinct])
    middles = (changes[1:] + changes[:-1]) / 2
    ages = np.searchsorted(starts, middles) - np.searchsorted(starts, middles - delay)
    ages = np.append(ages, ages[-1])
    return {int(age): Table(changes, 1.0 * (ages == age), "hold")(t) for age in np.unique(ages)}
