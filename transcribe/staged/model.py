"""A trajectory in the variables of the staged form.

A problem's functions in the variables of the staged form, whatever the grid.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..integration.ode import Ode
from ..model.equations import Equations
from ..model.grid import Schedule
from ..model.sets import Region
from ..numerics import Array
from .functions import StagedFunctions
from .nominals import NominalEstimator, UserNominals


class PointMultipliers(NamedTuple):
    """Forces on components of the constraints, whatever the probes: each at a time.

    At a sampling time, `side` is 1 for the interval that starts there and -1 for the one that ends.
    """

    constraint: Array = np.empty(0, dtype=int)
    time: Array = np.empty(0)
    side: Array = np.empty(0)
    value: Array = np.empty(0)

    def select(self, chosen: Array) -> "PointMultipliers":
        return PointMultipliers(*(part[chosen] for part in self))


class Multipliers(NamedTuple):
    """The costates (K+1, nx), the forces on the rows of Ω (K, rows) and on the end rows, and those
    on the constraints. They go with p0 = -1. A force is positive on an upper bound.

    The costates are those with which each stage is entered. They then make the `jumps` (K+1, nx).
    """

    costates: Array
    control_set: Array
    ends: Array
    points: PointMultipliers = PointMultipliers()
    jumps: Array | float = 0.0


class Trajectory(NamedTuple):
    """x (K+1, nx) and u (K, nz - nx) at `times`, in the user's units. The cost is minimised."""

    times: Array
    x: Array
    u: Array
    multipliers: Multipliers | None = None
    cost: float = np.inf


class Nominals(NamedTuple):
    """The unit of each entry of z, and that of the cost."""

    z: Array
    cost: float

    @property
    def z_and_cost(self) -> Array:
        return np.append(self.z, self.cost)


class StagedModel:
    """`Compiled` formulas with a problem's numbers. It works on z = (x, u)."""

    functions: StagedFunctions
    ode: Ode

    def __init__(self, equations: Equations, like: "StagedModel | None" = None) -> None:
        """`like` has equations that differ only in their numbers. What it has built is reused."""
        if like and not like.functions.is_reusable_for(equations):
            like = None
        functions = like.functions if like else StagedFunctions(equations)
        self.equations, self.functions = equations, functions
        self.memory, self.constraints = functions.memory, functions.constraints
        self.ode = Ode(functions.ode, equations.parameters)
        if like and np.array_equal(like.ode.parameters, equations.parameters):
            self.ode = like.ode
        self.n, self.m, self.nx, self.nz = equations.n, equations.m, functions.nx, self.ode.nz
        self.free_sampling = equations.grid.free_sampling
        # Whether x has a time after q, and where it has the memory.
        self.has_time_state = equations.grid.free or self.free_sampling
        self.memory_slice = slice(self.n + self.has_time_state, self.nx)

    @cached_property
    def control_set(self) -> Region:
        """The set of u: Ω, and no negative length."""
        omega = self.equations.control_set
        return omega.before(np.zeros(1), np.full(1, np.inf)) if self.free_sampling else omega

    @cached_property
    def user_nominals(self) -> UserNominals:
        """The sizes that the statement of the problem suggests."""
        return NominalEstimator(self.equations, self.functions, self.ode).estimate()

    def reuse_nominals(self, other: "StagedModel") -> None:
        """Take those of a plant with nearly the same numbers, which saves their estimate."""
        self.user_nominals = other.user_nominals

    @cached_property
    def default_nominals(self) -> Nominals:
        """The same for z."""
        nominals = self.user_nominals
        return Nominals(
            self.expand_to_z(nominals.state, nominals.time, nominals.control), nominals.cost
        )

    def expand_to_z(self, state: Array, horizon: float, control: Array) -> Array:
        """(nz,): sizes for all of z, from those of the user's own variables."""
        parts: list[Any] = [
            state,
            [horizon] * self.has_time_state,
            control[self.memory.control],
            control,
        ]
        if self.free_sampling:
            parts.append([horizon / self.equations.grid.intervals_until(horizon)])
        return np.concatenate(parts)

    def make_trajectory(self, times: Array, q: Array, controls: Array) -> Trajectory:
        """From the user's states (K+1, n) and controls (K, m)."""
        x = np.zeros((len(times), self.nx))
        x[:, : self.n] = q
        x[:, self.memory_slice] = self.memory.values_along(self.equations.before, controls)
        if self.has_time_state:
            x[:, self.n] = times if self.free_sampling else times[-1]
        if self.free_sampling:
            controls = np.column_stack([controls, np.diff(times)])
        return Trajectory(times, x, controls)

    @property
    def depends_on_sampling(self) -> bool:
        """Whether the sampling times are part of what the problem says, beyond holding u."""
        stated = len(self.memory) or self.functions.sample_cost or self.equations.samples.size
        return bool(stated or self.free_sampling)

    @property
    def needs_fixed_period(self) -> bool:
        """Whether a fixed period with a free final time cannot be stood in for by a grid that
        stretches: that would change what the samples mean, or drag them across jumps in time."""
        return self.equations.grid.counts_intervals and (
            self.depends_on_sampling or self.has_time_breakpoints
        )

    @property
    def has_time_breakpoints(self) -> bool:
        signals = self.ode.functions.signals
        return bool(signals.switch_count or signals.tables)

    def initial_schedule(self, intervals: int) -> Schedule:
        """The problem's own intervals; where their number is unknown, that many which stretch."""
        grid = self.equations.grid
        if not grid.counts_intervals:
            return grid.schedule()
        if self.needs_fixed_period:
            return grid.schedule(grid.intervals_until(self.user_nominals.time))
        return grid.stretched(intervals)

    def coarsen(self, schedule: Schedule, intervals: int) -> Schedule:
        return schedule if self.depends_on_sampling else schedule.coarsened(intervals)

    def rhs_and_jacobian(self, t: Array, z: Array) -> tuple[Array, Array]:
        """The rates (points, nx+1) of x and of the cost, and their Jacobian, at single instants."""
        rates, slopes = self.ode.rhs_and_jacobian(z, self.ode.timing_at(t))
        return self.pad_to_x(rates), self.pad_to_x(slopes)

    def rhs_hessian(self, t: Array, z: Array, weights: Array) -> Array:
        """(points, nz, nz): the Hessian of `weights` (..., nx+1) times those rates."""
        return self.ode.hessian(z, self.ode.timing_at(t), self.restrict_to_q(weights))

    def path_values_and_rates(self, t: Array, z: Array) -> list[Array]:
        """h (points, path components), and its rate along the motion."""
        ode = self.ode
        both = self.constraints.path_with_rate.values(z, ode.fixed_instants(t), ode.parameters)[0]
        return np.split(both, 2, axis=1)

    def pad_to_x(self, values: Array) -> Array:
        """From the entries for q and the cost on axis 1, to those for x and the cost."""
        if self.nx == self.n:
            return values
        still = np.zeros((len(values), self.nx - self.n, *values.shape[2:]))
        return np.concatenate([values[:, :-1], still, values[:, -1:]], axis=1)

    def restrict_to_q(self, weights: Array) -> Array:
        """From the entries for x and the cost on the last axis, to those for q and the cost."""
        return np.concatenate([weights[..., : self.n], weights[..., -1:]], axis=-1)


@lru_cache(maxsize=4)
def staged_model(equations: Equations) -> StagedModel:
    """Kept, so that solving, checking and shooting one problem build its functions once."""
    return StagedModel(equations)
