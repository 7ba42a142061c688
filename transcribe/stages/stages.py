"""The staged form of a problem on one grid:

x[k+1] = x[k] + increment_k(z[k])        cost = Σ cost_k(z[k]) + φ(x[0], x[K])
lower <= rows_k(z[k]) <= upper           g(x[0], x[K]) in S
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..integration.adaptive import replayed
from ..integration.error_control import resolve, unmeasured
from ..integration.exact import exact, van_loan
from ..integration.flow import Collocated
from ..integration.motion import Motion
from ..integration.pieces import Spans
from ..model.grid import Schedule
from ..model.guess import plain_guess
from ..numerics import Array, finite
from ..numerics.layout import Layout, layout
from ..numerics.sampling import at_nodes, on_intervals, out_of_step
from .ends import Ends, EndValues
from .path import Forces, Path
from .plant import Plant, Scale
from .probed import Probed
from .probes import NO_PROBES, Probes


class Stages:
    """The rows of each stage are those of Ω, and then one for each of its `probes`.

    Stages with fewer probes than others are filled up with rows that have no bounds.
    """

    def __init__(self, plant: Plant, schedule: Schedule) -> None:
        self.plant, self.schedule, self.intervals = plant, schedule, schedule.intervals
        remembered = plant.memory.start(plant.equations.before)
        self.ends = Ends(plant.compiled.ends, plant.equations, schedule, remembered)
        if plant.free_sampling:
            # As weights on (1, the time in x, the length in u).
            each = np.ones((self.intervals, 1))
            self.spans = Spans(begin=each * [0, 1, 0], end=each * [0, 1, 1])
        else:
            instants = np.column_stack([schedule.fixed, schedule.moving])[:, : 1 + plant.timed]
            self.spans = Spans(instants[:-1], instants[1:])
        omega = plant.control_set
        self.omega = omega.as_rows
        # The entries of z that the first rows of Ω bound.
        has_bound = np.isfinite(omega.lower) | np.isfinite(omega.upper)
        self.bounded = plant.nx + np.flatnonzero(has_bound)
        self._place(NO_PROBES)

    def with_probes(self, probes: Probes) -> "Stages":
        stages = copy.copy(self)
        vars(stages).pop("layout", None)
        stages._place(probes)
        return stages

    def _place(self, probes: Probes) -> None:
        omega, holds = self.omega, self.plant.equations.holds
        self.probes, self.probe_rows = probes, (probes.stage, omega.rows + probes.slot)
        shape = self.intervals, omega.rows + probes.slot.max(initial=-1) + 1
        self.lower, self.upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        self.lower[:, : omega.rows], self.upper[:, : omega.rows] = omega.row_lower, omega.row_upper
        self.lower[self.probe_rows] = np.where(probes.idle, -np.inf, probes.lower)
        self.upper[self.probe_rows] = np.where(probes.idle, np.inf, probes.upper)
        if (holds > 1).any():  # A slow control is bounded where it is chosen, and not again.
            kept = np.arange(self.intervals)[:, None] % holds > 0
            repeated = ~(~kept @ self.plant.control_set.reads.T)
            self.lower[:, : omega.rows][repeated] = -np.inf
            self.upper[:, : omega.rows][repeated] = np.inf

    @cached_property
    def layout(self) -> Layout:
        rows = self.lower.shape[1]
        return layout(self.intervals, self.plant.nz, rows, self.ends.reads, self.ends.pairs)

    def moves_as(self, other: "Stages") -> bool:
        """Whether both have the same motion from any z, whatever their ends and constraints."""
        same_spans = all(np.array_equal(*pair) for pair in zip(self.spans, other.spans))
        return self.plant.field is other.plant.field and same_spans

    def times(self, x: Array) -> Array:
        if self.plant.free_sampling:
            return x[:, self.plant.n]
        return self.schedule.times(x[0, self.plant.n] if self.plant.timed else 0.0)

    def resolved(
        self,
        x: Array,
        u: Array,
        scale: Scale,
        tolerance: float,
        near: "Expansion | None" = None,
        budget: float = np.inf,
    ) -> "Expansion":
        """The stages at (x, u), integrated to `tolerance` if a `budget` of cuts for each interval
        allows. The mesh starts as that of `near`."""
        z, field = np.hstack([x[:-1], u]), self.plant.field
        if self.plant.compiled.exact and not self.probes.inner.any():
            motion = exact(field, np.diff(self.schedule.fixed), z, scale.z, van_loan)
            return Expansion(self, x, u, motion, 0.0)
        start = near.collocated if near else None
        found, error = resolve(field, self.spans, z, scale.joined, tolerance, start, budget)
        share = near.slid if near and near.stages is self else None
        return Expansion(self, x, u, found, error, share)

    def unmeasured(
        self, x: Array, u: Array, scale: Scale, tolerance: float, near: "Expansion | None"
    ) -> "Expansion":
        """The same on the mesh of `near`, or on a likely one, with an error that is not known."""
        if self.plant.compiled.exact:
            return self.resolved(x, u, scale, tolerance)
        start = near.collocated if near else None
        z = np.hstack([x[:-1], u])
        motion = unmeasured(self.plant.field, self.spans, z, scale.joined, tolerance, start)
        return Expansion(self, x, u, motion, np.inf)

    def replay(self, start: Array, u: Array, scale: Scale, tolerance: float) -> Array:
        """The states (K+1, nx) that the controls give, NaN from where the trajectory is lost."""
        plant, n = self.plant, self.plant.n
        times = self.times(start[None])
        if plant.free_sampling:
            times = np.append(0, np.cumsum(u[:, -1]))
        x = plant.path(times, start[:n], u[:, : plant.m]).x
        z = np.hstack([x[:-1], u])
        if plant.compiled.exact:
            motion = exact(plant.field, np.diff(self.schedule.fixed), z, scale.z, van_loan)
            x[:, :n] += motion.replayed()
        else:
            x[1:, :n] = replayed(plant.field, self.spans, z, scale.joined, tolerance)
        return x

    def plain_path(self, final_time: float) -> Path:
        """The problem's guess, until the nearest final time that is allowed."""
        times = self.schedule.times_near(final_time)
        return self.plant.path(times, *plain_guess(self.plant.equations, times))

    def adopted(self, path: Path) -> Path:
        """The same curves on these intervals, stretched to a final time that they allow."""
        plant, times = self.plant, self.schedule.times_near(path.times[-1])
        if plant.free_sampling and len(times) == len(path.times):
            is_right = abs(path.times[-1] - times[-1]) <= 1e-9 * times[-1]
            times = path.times if is_right else path.times * (times[-1] / path.times[-1])
        if np.array_equal(times, path.times) and path.x.shape[1] == plant.nx:
            return path
        shares = times / times[-1], path.times / path.times[-1]
        q = at_nodes(*shares, path.x[:, : plant.n])
        moved = plant.path(times, q, on_intervals(*shares, path.u[:, : plant.m]))
        if path.forces is None or path.x.shape[1] != plant.nx:
            return moved
        # A force on Ω grows with the length of its interval.
        lengths = np.maximum(np.diff(shares[1]), 1e-9)[:, None]
        rows = on_intervals(*shares, path.forces.rows / lengths) * np.diff(shares[0])[:, None]
        costates, pushes = at_nodes(*shares, path.forces.costates), path.forces.pushes
        pushes = pushes._replace(time=pushes.time * (times[-1] / path.times[-1]))
        return moved._replace(forces=Forces(costates, rows, path.forces.ends, pushes))


@dataclass(frozen=True, eq=False)
class Expansion:
    """The stages at one trajectory, in the user's units. Derivatives are computed on demand.

    `error` is that of the integration, in units, when it was last measured on this mesh. `share`
    is where the probes were last, if they have slid from their own.
    """

    stages: Stages
    x: Array
    u: Array
    motion: Motion
    error: float
    share: Array | None = None

    def moved_to(self, x: Array, u: Array) -> "Expansion":
        """Another trajectory, integrated on the same mesh."""
        motion = self.motion.again(np.hstack([x[:-1], u]))
        return replace(self, x=x, u=u, motion=motion, share=self.slid)

    @property
    def collocated(self) -> Collocated | None:
        """The motion, if it has a mesh."""
        return self.motion if isinstance(self.motion, Collocated) else None

    def has_mesh_of(self, other: "Expansion") -> bool:
        if not (self.collocated and other.collocated):
            return True
        ours, theirs = self.collocated.flow.mesh, other.collocated.flow.mesh
        return ours.cuts is theirs.cuts and ours.nodes == theirs.nodes

    @property
    def moves_much(self) -> bool:
        """Whether the plant moves so much within an interval that a control should follow it."""
        cuts = len(self.collocated.flow.mesh.cuts.span) if self.collocated else 0
        return cuts > len(self.u) / 2

    @cached_property
    def z(self) -> Array:
        return np.hstack([self.x[:-1], self.u])

    @cached_property
    def probed(self) -> Probed:
        stages = self.stages
        share = stages.probes.share if self.share is None else self.share
        return Probed(stages.plant, stages.spans, stages.probes, self.z, self.motion, share)

    @property
    def slid(self) -> Array | None:
        return self.probed.share if "probed" in vars(self) else self.share

    @cached_property
    def at_samples(self) -> tuple[Array, Array, Array]:
        """The arguments of a `Pointwise` function at the start of each interval."""
        field, horizon = self.stages.plant.field, self.stages.times(self.x)[-1]
        return self.z, field.beside(self.stages.spans.begin, self.z, 0, horizon), field.parameters

    @cached_property
    def increments(self) -> Array:
        """(K, nx+1): of x and of the cost."""
        plant = self.stages.plant
        increments = plant.padded(self.motion.increments)
        if plant.nx > plant.n:
            increments[:, :-1] += self.z @ plant.compiled.carry.T
        if sample_cost := plant.compiled.sample_cost:
            increments = increments.copy()
            increments[:, -1:] += sample_cost.values(*self.at_samples)[0]
        return increments

    @cached_property
    def jacobian(self) -> Array:
        """(K, nx+1, nz)."""
        plant = self.stages.plant
        jacobian = plant.padded(self.motion.jacobian)
        if plant.nx > plant.n:
            jacobian[:, :-1] += plant.compiled.carry
        if plant.compiled.sample_cost:
            jacobian = jacobian.copy()
            jacobian[:, -1] += self.sample_cost_slope
        return jacobian

    @cached_property
    def sample_cost_slope(self) -> Array:
        """(K, nz)."""
        sample_cost = self.stages.plant.compiled.sample_cost
        return sample_cost.slopes(*self.at_samples)[1][:, 0] if sample_cost else 0 * self.z

    @cached_property
    def defects(self) -> Array:
        return np.diff(self.x, axis=0) - self.increments[:, :-1]

    @cached_property
    def rows(self) -> Array:
        """(K, rows)."""
        stages = self.stages
        rows = np.zeros(stages.lower.shape)
        rows[:, : stages.omega.rows] = stages.omega.values(self.u)
        if stages.probes:
            rows[stages.probe_rows] = np.where(stages.probes.idle, 0.0, self.probed.values)
        return rows

    @cached_property
    def normals(self) -> Array:
        """(K, rows, nz)."""
        stages = self.stages
        normals = np.zeros((*stages.lower.shape, stages.plant.nz))
        normals[:, : stages.omega.rows, stages.plant.nx :] = stages.omega.gradients(self.u)
        if stages.probes:
            idle = stages.probes.idle[:, None]
            normals[stages.probe_rows] = np.where(idle, 0.0, self.probed.normals)
        return normals

    def component_sizes(self, unit: Array) -> Array:
        """How much each component changes, as a rule, over a `unit` (nz,) of every variable."""
        values, _ = self.components_at_samples
        sizes = np.sort(self._component_slopes @ unit, axis=0)[len(values) * 3 // 4]
        sizes = np.where(sizes > 0, sizes, np.abs(finite(values)).max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def components_at_samples(self) -> list[Array]:
        components = self.stages.plant.components
        return [part[:, : len(components)] for part in components.function.slopes(*self.at_samples)]

    @cached_property
    def _component_slopes(self) -> Array:
        """(K, components, nz), without signs. A slope that varies in time may vanish at every
        sample, so those of the path are also read in between."""
        plant, (begin, end) = self.stages.plant, self.stages.spans
        slopes, count = np.abs(finite(self.components_at_samples[1])), plant.components.path_size
        if plant.components.may_be_narrow and plant.components.reads[:count, 0].any():
            instants = begin + out_of_step(len(begin))[:, None] * (end - begin)
            inside = plant.components.function.slopes(self.z, instants, plant.field.parameters)[1]
            slopes[:, :count] = np.maximum(slopes[:, :count], np.abs(finite(inside[:, :count])))
        return slopes

    @cached_property
    def ends(self) -> EndValues:
        return self.stages.ends.at(self.x)

    @cached_property
    def cost(self) -> float:
        return float(self.increments[:, -1].sum() + self.ends.phi)

    def slopes(self, weights: Array, forces: Array) -> Array:
        """(K, nz): the gradient of `weights` times the increments, less `forces` times the rows.

        With the weights (p, p0) at the end of each interval, that is ∫ ∂H/∂z dt less the forces.
        """
        pulls = np.einsum("ki,kij->kj", weights, self.jacobian)
        return pulls - np.einsum("ki,kij->kj", forces, self.normals)

    def first_costate(self, later: Array, p0: float, forces: Array) -> Array:
        """p(0) by the adjoint equation, from p at the next sample and the first stage's forces."""
        slope = np.append(later, p0) @ self.jacobian[0] - forces @ self.normals[0]
        return later + slope[: len(later)]

    def hessian(self, weights: Array, forces: Array) -> Array:
        """(K, nz, nz): the derivative of `slopes`, with each probe at a frozen instant."""
        stages, plant = self.stages, self.stages.plant
        on_motion, bends = plant.integrated(weights), None
        if stages.probes and forces[stages.probe_rows].any():
            bends, more = self.probed.hessian(-forces[stages.probe_rows])
            on_motion = on_motion + more
        blocks = self.motion.hessian(on_motion)
        if bends is not None:
            blocks += bends
        if sample_cost := plant.compiled.sample_cost:
            blocks += sample_cost.curvature(*self.at_samples, weights[:, -1:])[0]
        if stages.omega.balls:
            blocks[:, plant.nx :, plant.nx :] -= stages.omega.curvature(forces)
        return blocks

    def sliding_hessian(self, forces: Array) -> Array | float:
        """What the movement of the peaks adds to that."""
        stages = self.stages
        return -self.probed.sliding_curvature(forces[stages.probe_rows]) if stages.probes else 0.0
