"""The model: a problem's staged functions with its numbers, on no particular grid.

Here too are the records that solvers and checker hand each other: a trajectory, its multipliers,
and nominal values.

There are K sampling intervals. The staged state x is the user's state q, then a time if any is
free, then the memory of earlier controls; and z = (x, u). Ω is the control set, p the costate, and
p0 the multiplier of the cost. A breakpoint is a known time at which a function jumps or has a kink.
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
    """Multipliers of constraint points, listed by time so that they outlast a change of the points.

    Attributes:
        constraint: (entries,), the number of each one's constraint in `ConstraintFunctions`.
        time: (entries,), when it acts.
        side: (entries,). At a sampling time, 1 for the interval that starts there and -1 for the
            one that ends there. 0 inside an interval, or where the side is not known.
        value: (entries,), positive on an upper bound and negative on a lower one.
    """

    constraint: Array = np.empty(0, dtype=int)
    time: Array = np.empty(0)
    side: Array = np.empty(0)
    value: Array = np.empty(0)

    def select(self, chosen: Array) -> "PointMultipliers":
        """The entries that the mask or the indices `chosen` pick."""
        return PointMultipliers(*(column[chosen] for column in self))


class Multipliers(NamedTuple):
    """All multipliers of a trajectory, for p0 = -1. That of a row is positive on its upper bound.

    Attributes:
        costates: (K+1, nx), p as each stage is entered, before `jumps`.
        control_set: (K, rows of Ω).
        ends: (end rows,).
        points: those of the constraint points.
        jumps: (K+1, nx), what the sample cost and the contacts at the start of each interval add
            to p. 0.0 where they have not been computed.
    """

    costates: Array
    control_set: Array
    ends: Array
    points: PointMultipliers = PointMultipliers()
    jumps: Array | float = 0.0


class Trajectory(NamedTuple):
    """Staged states x (K+1, nx) and controls u (K, nz - nx) at `times` (K+1,), in the user's units.

    It need not satisfy the dynamics. `cost` is the one that is minimised, so the negative of an
    objective that the user maximises. Where they are not known, the multipliers are None and the
    cost is inf.
    """

    times: Array
    x: Array
    u: Array
    multipliers: Multipliers | None = None
    cost: float = np.inf


class Nominals(NamedTuple):
    """The positive values by which z (nz,) and the cost are divided to scale them.

    `decay` (K+1, nx), if any, is a factor of at most 1 on the value of x at each sampling time, for
    a state that matters even after it has decayed by many orders.
    """

    z: Array
    cost: float
    decay: Array | None = None

    @property
    def z_and_cost(self) -> Array:
        """Both in one array (nz+1,), as the integrator takes them. A state has its least value."""
        both = np.append(self.z, self.cost)
        if self.decay is not None:
            both[: self.decay.shape[1]] *= self.decay.min(axis=0)
        return both


class StagedModel:
    """A problem's `StagedFunctions` together with its parameters, bounds and other numbers.

    Attributes:
        n, m: the numbers of the user's states and controls.
        nx, nz: the lengths of x and of z = (x, u).
        free_sampling: whether the sampling times are unknowns. Then u ends with a length.
        has_time_state: whether x[n] is a time: t_k with free sampling, or else the free t_f.
        memory_slice: where x holds the remembered controls.
    """

    functions: StagedFunctions
    ode: Ode

    def __init__(self, equations: Equations, like: "StagedModel | None" = None) -> None:
        """Build the model, reusing what fits from `like`: the same problem with other numbers."""
        if like and not like.functions.is_reusable_for(equations):
            like = None
        self.equations = equations
        self.functions = like.functions if like else StagedFunctions(equations)
        self.memory = self.functions.memory
        self.constraints = self.functions.constraints
        if like and np.array_equal(like.ode.parameters, equations.parameters):
            self.ode = like.ode
        else:
            self.ode = Ode(self.functions.ode, equations.parameters)
        self.n, self.m = equations.n, equations.m
        self.nx, self.nz = self.functions.nx, self.ode.nz
        self.free_sampling = equations.grid.free_sampling
        self.has_time_state = equations.grid.has_free_final_time or self.free_sampling
        self.memory_slice = slice(self.n + int(self.has_time_state), self.nx)

    @cached_property
    def control_set(self) -> Region:
        """The set in which u lies: Ω, and with free sampling a length that is not negative."""
        omega = self.equations.control_set
        return omega.append_box(np.zeros(1), np.full(1, np.inf)) if self.free_sampling else omega

    def make_trajectory(self, times: Array, q: Array, controls: Array) -> Trajectory:
        """The staged trajectory for the user's states `q` (K+1, n) and `controls` (K, m).

        The time in x, the memory and the lengths in u follow from `times` (K+1,) and the controls.
        """
        x = np.zeros((len(times), self.nx))
        x[:, : self.n] = q
        x[:, self.memory_slice] = self.memory.values_along(self.equations.before, controls)
        if self.has_time_state:
            x[:, self.n] = times if self.free_sampling else times[-1]
        if self.free_sampling:
            controls = np.column_stack([controls, np.diff(times)])
        return Trajectory(times, x, controls)

    # Nominal values

    @cached_property
    def user_nominals(self) -> UserNominals:
        """Nominal values of the user's own variables, estimated from the statement alone."""
        return NominalEstimator(self.equations, self.functions, self.ode).estimate()

    def reuse_nominals(self, other: "StagedModel") -> None:
        """Take the `user_nominals` of a model with nearly the same numbers, to save estimating."""
        self.user_nominals = other.user_nominals

    @cached_property
    def default_nominals(self) -> Nominals:
        """Nominal values of z and the cost, estimated from the statement alone."""
        user = self.user_nominals
        return Nominals(self.expand_to_z(user.state, user.time, user.control), user.cost)

    def expand_to_z(self, state: Array, horizon: float, control: Array) -> Array:
        """Magnitudes (nz,) of z, from those of the `state` (n,), the time and the `control` (m,).

        A remembered control gets its control's magnitude. A free interval length gets `horizon` /
        K.
        """
        parts: list[Any] = [
            state,
            [horizon] if self.has_time_state else [],
            control[self.memory.control],
            control,
        ]
        if self.free_sampling:
            parts.append([horizon / self.equations.grid.intervals_until(horizon)])
        return np.concatenate(parts)

    # Grids

    @property
    def depends_on_sampling(self) -> bool:
        """Whether the sampling times do more in the problem than say when u may change.

        They do with remembered controls, a cost or constraints at the samples, or free sampling. A
        coarser grid then gives another problem, and not an approximation of this one.
        """
        return bool(
            len(self.memory)
            or self.functions.sample_cost
            or self.equations.samples.size
            or self.free_sampling
        )

    @property
    def has_time_breakpoints(self) -> bool:
        """Whether the problem has a table or a switch, such as a step, that reads only the time."""
        signals = self.ode.functions.signals
        return bool(signals.switch_count or signals.tables)

    @property
    def forbids_stretching_grid(self) -> bool:
        """Whether K is unknown, and the search for the final time must keep the true period.

        With a fixed period and a free final time, K is unknown. Solvers normally estimate that time
        first on a stand-in for the true grid: a fixed number of equal intervals that stretch with
        it. They may not if the problem `depends_on_sampling`, or if stretching could drag the
        sampling times across breakpoints.
        """
        return self.equations.grid.has_free_interval_count and (
            self.depends_on_sampling or self.has_time_breakpoints
        )

    def initial_schedule(self, intervals: int) -> Schedule:
        """The grid on which to start: the problem's own, if its number of intervals is known.

        With a fixed period and a free final time, that number is unknown. The grid then has
        `intervals` equal intervals that stretch with the final time, or, if the model
        `forbids_stretching_grid`, as many periods as fill the nominal horizon.
        """
        grid = self.equations.grid
        if not grid.has_free_interval_count:
            return grid.schedule()
        if self.forbids_stretching_grid:
            return grid.schedule(grid.intervals_until(self.user_nominals.time))
        return grid.stretching_schedule(intervals)

    def coarsen(self, schedule: Schedule, intervals: int) -> Schedule:
        """`schedule` merged into that many `intervals`, for a coarse solve.

        Returns `schedule` itself if it has at most 2 × `intervals` already, or if the problem
        `depends_on_sampling`.
        """
        return schedule if self.depends_on_sampling else schedule.coarsen(intervals)

    # Values at single times t (points,), each with its z (points, nz)

    def rhs_and_jacobian(self, t: Array, z: Array) -> tuple[Array, Array]:
        """The rates (points, nx+1) of x and the cost, and their Jacobian (points, nx+1, nz)."""
        rhs, jacobian = self.ode.rhs_and_jacobian(z, self.ode.timing_at(t))
        return self.pad_to_x(rhs), self.pad_to_x(jacobian)

    def rhs_hessian(self, t: Array, z: Array, weights: Array) -> Array:
        """The Hessian (points, nz, nz) of `weights` (..., nx+1) times the rates of x and the cost.

        For the weights (p, p0), that is the Hessian of the Hamiltonian.
        """
        return self.ode.hessian(z, self.ode.timing_at(t), self.restrict_to_q(weights))

    def path_values_and_rates(self, t: Array, z: Array) -> list[Array]:
        """The path constraints h and their rates ḣ, each (points, path constraints)."""
        ode = self.ode
        both = self.constraints.path_with_rate.values(z, ode.fixed_instants(t), ode.parameters)[0]
        return np.split(both, 2, axis=1)

    # The integrator knows only q and the cost, since the rest of x is constant in an interval.

    def pad_to_x(self, values: Array) -> Array:
        """`values` (points, n+1, ...) for q and the cost, with zeros put in for the rest of x.

        The result is (points, nx+1, ...). Where x is just q, it is `values` itself and no copy.
        """
        if self.nx == self.n:
            return values
        zeros = np.zeros((len(values), self.nx - self.n, *values.shape[2:]))
        return np.concatenate([values[:, :-1], zeros, values[:, -1:]], axis=1)

    def restrict_to_q(self, weights: Array) -> Array:
        """The entries (..., n+1) for q and the cost, of `weights` (..., nx+1) on x and the cost."""
        return np.concatenate([weights[..., : self.n], weights[..., -1:]], axis=-1)


@lru_cache(maxsize=4)
def staged_model(equations: Equations) -> StagedModel:
    """The model of `equations`, cached so that solving, checking and shooting build it once."""
    return StagedModel(equations)
