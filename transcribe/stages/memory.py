"""Earlier controls as states, which are overwritten at each sampling time."""

import math

import casadi as ca
import numpy as np

from ..model import memory
from ..model.equations import Equations
from ..model.grid import SLIVER, Grid
from ..model.table import Table
from ..numerics import EPSILON, Array


class Memory:
    """Each slot holds a `control` as it was `age` intervals earlier."""

    def __init__(self, equations: Equations) -> None:
        self._lags, self._grid = equations.lags, equations.grid
        depths = memory.depths(equations.lags, equations.holds, equations.grid)
        self.slots = [(j, age) for j in sorted(depths) for age in range(1, depths[j] + 1)]
        self.control, self.age = np.array(self.slots, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.slots)

    def contents(self, before: Array, controls: Array) -> Array:
        """(K+1, slots): what they hold at each sampling time."""
        interval = np.arange(len(controls) + 1)[:, None] - self.age
        held = controls[np.maximum(interval, 0), self.control]
        return np.where(interval >= 0, held, self.start(before))

    def start(self, before: Array) -> Array:
        """(slots,): what they hold at t = 0. Where `before` is not given, nothing reads it."""
        return np.nan_to_num(before[self.control])

    def credited(self, on_slots: Array, on_controls: Array) -> Array:
        """`on_controls` (K, m), plus what each control earns (K, slots) while it is remembered."""
        total = on_controls.copy()
        for slot, (j, age) in enumerate(self.slots):
            total[:-age, j] += on_slots[age:, slot]
        return total

    def earlier(self, slots: ca.SX, u: ca.SX, control: int, age: int) -> ca.SX:
        """The symbol of a control as it was `age` intervals earlier."""
        return slots[self.slots.index((control, age))] if age else u[control]

    def lagged(self, t: ca.SX, slots: ca.SX, u: ca.SX) -> ca.SX:
        """The value of each of the problem's lags."""
        values = []
        for control, delay in self._lags:
            ages = {1: 1.0} if delay is None else _ages_read(t, delay, self._grid)
            values.append(sum(on * self.earlier(slots, u, control, i) for i, on in ages.items()))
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
