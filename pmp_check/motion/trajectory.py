"""A candidate with all that the conditions need of it, each computed once."""

from functools import cached_property

import numpy as np

from transcribe.model.equations import Equations
from transcribe.model.grid import Schedule
from transcribe.model.units import UnitFinder, Units
from transcribe.numerics import Array
from transcribe.numerics.polyhedra import unit_rows

from .ends import Ends
from .flow import Flow
from .linear_flow import flow_of
from .pointwise import Pointwise, finite
from .sizes import measure_sizes

# The share of a face's second-order size that rounding alone can make it miss by.
BEND_FLOOR = 1e-9
# In units of control: a face that is further away has no bearing on a residual that could pass.
NEAR_FACE = 1e-2


class Model:
    """The functions of one problem."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.pointwise = equations, Pointwise(equations)
        self.n, self.nx = self.pointwise.n, self.pointwise.nx
        self.ends, self.flow = Ends(self.pointwise), flow_of(self.pointwise)
        self.prior: Units = UnitFinder(equations)(equations)

    def times(self, schedule: Schedule, states: Array) -> Array:
        return schedule.times(states[0, self.n] if schedule.free else 0.0)

    @property
    def prior_unit(self) -> Array:
        """(nz,): the units of z as the statement of the problem suggests them."""
        prior = self.prior
        return np.concatenate([prior.state, [prior.time] * (self.nx - self.n), prior.control])


class Trajectory:
    """States x (K+1, nx) and controls u (K, m), integrated interval by interval."""

    def __init__(self, model: Model, schedule: Schedule, x: Array, u: Array) -> None:
        self.model, self.schedule, self.x, self.u = model, schedule, x, u
        self.z = np.hstack([x[:-1], u])
        self.times = model.times(schedule, x)
        self.lengths = np.diff(self.times)
        self.sizes = measure_sizes(model.pointwise, model.ends, model.prior, self.times, x, u)
        self.state_size = self.sizes.z[: model.nx]
        self.state_unit, self.control_unit = np.split(self.sizes.unit, [model.nx])
        self.flow: Flow = model.flow.copy()
        self.flow.use(schedule, self.sizes.unit, self.sizes.cost_unit)
        self.increments = self.flow.measure(self.z)
        self.defects = np.diff(x, axis=0) - self.increments[:, :-1]
        self.ends = model.ends.at(x)
        self.cost = float(self.increments[:, -1].sum() + self.ends.phi)

    @cached_property
    def jacobian(self) -> Array:
        """(K, nx+1, nz): the derivatives of each interval's increments of state and cost."""
        return self.flow.linearised(self.z)[1]

    @cached_property
    def cost_at_stake(self) -> float:
        """How much the cost changes, to first order, when every variable changes by its own value.
        Unlike the cost's size, a stiff penalty that is met adds nothing to it."""
        extent = np.minimum(
            np.abs(np.vstack([self.z, np.append(self.x[-1], self.u[-1])])), self.sizes.z
        )
        at_end = np.abs(self.ends.phi_slope[self.model.nx :]) @ extent[-1, : self.model.nx]
        return float(np.sum(np.abs(self.jacobian[:, -1]) * extent[:-1]) + at_end)

    @cached_property
    def coupled(self) -> Array:
        """(K, m): the controls that a row of Ω ties together, when near that row."""
        omega = self.model.equations.control_set
        reads = np.abs(omega.faces) @ omega.reads > 0
        return (self.control_faces[1] < NEAR_FACE) @ (reads * (reads.sum(axis=1) > 1)[:, None])

    @cached_property
    def control_faces(self) -> tuple[Array, Array, Array]:
        """Ω linearised at each control, in control units: unit normals (K, s, m), the distance to
        each face (K, s), and what the normals were divided by."""
        normals, slack = self.model.equations.control_set.half_spaces(self.u)
        normals, lengths = unit_rows(normals * self.control_unit)
        return normals, np.where(normals.any(axis=2), slack / lengths, np.inf), lengths

    @cached_property
    def end_distances(self) -> Array:
        """(faces,): how far inside each face of S the ends are, in sizes. Negative outside."""
        ends = self.ends
        bends = np.abs(ends.set_normals) @ finite(self.model.ends.bends(self.x, self.state_size))
        size = np.abs(finite(ends.normals)) @ np.tile(self.state_size, 2) + BEND_FLOOR * bends
        return np.nan_to_num(
            np.where(ends.slack == 0, 0.0, ends.slack / size), nan=-np.inf, neginf=-np.inf
        )
