"""A problem's functions in the variables of the staged form, whatever the grid."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..integration.field import Field
from ..model.equations import Equations
from ..model.grid import Schedule
from ..model.region import Region
from ..numerics import Array
from .compiled import Compiled
from .path import Path
from .units import UnitFinder, Units


class Scale(NamedTuple):
    """The unit of each entry of z, and that of the cost."""

    z: Array
    cost: float

    @property
    def joined(self) -> Array:
        return np.append(self.z, self.cost)


class Plant:
    """`Compiled` formulas with a problem's numbers. It works on z = (x, u)."""

    compiled: Compiled
    field: Field

    def __init__(self, equations: Equations, like: "Plant | None" = None) -> None:
        """`like` has equations that differ only in their numbers. What it has built is reused."""
        if like and not like.compiled.serves(equations):
            like = None
        compiled = like.compiled if like else Compiled(equations)
        self.equations, self.compiled = equations, compiled
        self.memory, self.components = compiled.memory, compiled.components
        self.field = Field(compiled.formulas, equations.parameters)
        if like and np.array_equal(like.field.parameters, equations.parameters):
            self.field = like.field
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
        return UnitFinder(self.equations, self.compiled, self.field).units()

    def borrow_units(self, other: "Plant") -> None:
        """Take those of a plant with nearly the same numbers, which saves their estimate."""
        self.units = other.units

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

    @property
    def keeps_its_clock(self) -> bool:
        """Whether a fixed period with a free final time cannot be stood in for by a grid that
        stretches: that would change what the samples mean, or drag them across jumps in time."""
        return self.equations.grid.counts_intervals and (self.is_digital or self.jumps_in_time)

    @property
    def jumps_in_time(self) -> bool:
        signals = self.field.formulas.signals
        return bool(signals.switches or signals.tables)

    def first_schedule(self, intervals: int) -> Schedule:
        """The problem's own intervals; where their number is unknown, that many which stretch."""
        grid = self.equations.grid
        if not grid.counts_intervals:
            return grid.schedule()
        if self.keeps_its_clock:
            return grid.schedule(grid.intervals_until(self.units.time))
        return grid.stretched(intervals)

    def coarsened(self, schedule: Schedule, intervals: int) -> Schedule:
        return schedule if self.is_digital else schedule.coarsened(intervals)

    def slopes(self, t: Array, z: Array) -> tuple[Array, Array]:
        """The rates (points, nx+1) of x and of the cost, and their Jacobian, at single instants."""
        rates, slopes = self.field.slopes(z, self.field.clock_at(t))
        return self.padded(rates), self.padded(slopes)

    def curvature(self, t: Array, z: Array, weights: Array) -> Array:
        """(points, nz, nz): the Hessian of `weights` (..., nx+1) times those rates."""
        return self.field.curvature(z, self.field.clock_at(t), self.integrated(weights))

    def path_and_rate(self, t: Array, z: Array) -> list[Array]:
        """h (points, path components), and its rate along the motion."""
        field = self.field
        both = self.components.with_rates.values(z, field.instants(t), field.parameters)[0]
        return np.split(both, 2, axis=1)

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
