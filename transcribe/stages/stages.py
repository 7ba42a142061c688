"""The staged form of a problem on one grid:

x[k+1] = x[k] + increment_k(z[k])        cost = Σ cost_k(z[k]) + φ(x[0], x[K])
lower <= rows_k(z[k]) <= upper           g(x[0], x[K]) in S
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..integration.adaptive import replayed
from ..integration.error_control import resolve
from ..integration.exact import exact, van_loan
from ..integration.flow import Collocated
from ..integration.motion import Motion
from ..integration.pieces import Spans
from ..model.grid import Schedule
from ..model.guess import plain_guess
from ..numerics import Array, staged
from ..numerics.sampling import at_nodes, on_intervals
from .ends import Ends, EndValues
from .path import Forces, Path
from .plant import Plant, Scale


class Stages:
    """The rows of each stage are those of Ω. Its first rows are bounds on the entries `bounded`."""

    def __init__(self, plant: Plant, schedule: Schedule) -> None:
        self.plant, self.schedule, self.intervals = plant, schedule, schedule.intervals
        self.ends = Ends(plant.compiled.ends, plant.equations, schedule)
        instants = np.column_stack([schedule.fixed, schedule.moving])[:, : 1 + plant.free]
        self.spans = Spans(instants[:-1], instants[1:])
        omega = plant.equations.control_set
        self.omega = omega.as_rows
        self.bounded = plant.nx + np.flatnonzero(
            np.isfinite([omega.lower, omega.upper]).any(axis=0)
        )
        self.lower = np.tile(self.omega.row_lower, (self.intervals, 1))
        self.upper = np.tile(self.omega.row_upper, (self.intervals, 1))

    @cached_property
    def layout(self) -> staged.Layout:
        rows = self.lower.shape[1]
        return staged.layout(self.intervals, self.plant.nz, rows, self.ends.reads, self.ends.pairs)

    def times(self, x: Array) -> Array:
        return self.schedule.times(x[0, self.plant.n] if self.plant.free else 0.0)

    def resolved(
        self, x: Array, u: Array, scale: Scale, tolerance: float, near: "Expansion | None" = None
    ) -> "Expansion":
        """The stages at (x, u), integrated to `tolerance`. The mesh starts as that of `near`."""
        z, field = np.hstack([x[:-1], u]), self.plant.field
        if self.plant.compiled.exact:
            motion = exact(field, np.diff(self.schedule.fixed), z, scale.z, van_loan)
            return Expansion(self, x, u, motion, 0.0)
        start = near.motion if near and isinstance(near.motion, Collocated) else None
        return Expansion(self, x, u, *resolve(field, self.spans, z, scale.joined, tolerance, start))

    def replay(self, start: Array, u: Array, scale: Scale, tolerance: float) -> Array:
        """The states (K+1, nx) that the controls give, NaN from where the trajectory is lost."""
        plant = self.plant
        x = np.tile(start, (self.intervals + 1, 1))
        z = np.hstack([x[:-1], u])
        if plant.compiled.exact:
            motion = exact(plant.field, np.diff(self.schedule.fixed), z, scale.z, van_loan)
            x[:, : plant.n] += motion.replayed()
        else:
            x[1:, : plant.n] = replayed(plant.field, self.spans, z, scale.joined, tolerance)
        return x

    def path(self, final_time: float, q: Array, controls: Array) -> Path:
        """From the user's states and controls on these intervals."""
        return Path(self.schedule.times(final_time), self.plant.widened(q, final_time), controls)

    def plain_path(self, final_time: float) -> Path:
        """The problem's guess, until the nearest final time that is allowed."""
        times = self.schedule.times_near(final_time)
        return self.path(times[-1], *plain_guess(self.plant.equations, times))

    def adopted(self, path: Path) -> Path:
        """The same curves on these intervals, stretched to a final time that they allow."""
        times = self.schedule.times_near(path.times[-1])
        if np.array_equal(times, path.times):
            return path
        shares = times / times[-1], path.times / path.times[-1]
        q = at_nodes(*shares, path.x[:, : self.plant.n])
        moved = self.path(times[-1], q, on_intervals(*shares, path.u))
        if path.forces is None:
            return moved
        # A force on Ω grows with the length of its interval.
        lengths = np.maximum(np.diff(shares[1]), 1e-9)[:, None]
        rows = on_intervals(*shares, path.forces.rows / lengths) * np.diff(shares[0])[:, None]
        costates = at_nodes(*shares, path.forces.costates)
        return moved._replace(forces=Forces(costates, rows, path.forces.ends))


@dataclass(frozen=True, eq=False)
class Expansion:
    """The stages at one trajectory, in the user's units. Derivatives are computed on demand.

    `error` is that of the integration, in units, when it was last measured on this mesh.
    """

    stages: Stages
    x: Array
    u: Array
    motion: Motion
    error: float

    def moved_to(self, x: Array, u: Array) -> "Expansion":
        """Another trajectory, integrated on the same mesh."""
        return replace(self, x=x, u=u, motion=self.motion.again(np.hstack([x[:-1], u])))

    def has_mesh_of(self, other: "Expansion") -> bool:
        if not (isinstance(self.motion, Collocated) and isinstance(other.motion, Collocated)):
            return True
        ours, theirs = self.motion.flow.mesh, other.motion.flow.mesh
        return ours.cuts is theirs.cuts and ours.nodes == theirs.nodes

    @property
    def moves_much(self) -> bool:
        """Whether the plant moves so much within an interval that a control should follow it."""
        return isinstance(self.motion, Collocated) and len(self.motion.pieces) > 1.5 * len(self.u)

    @cached_property
    def z(self) -> Array:
        return np.hstack([self.x[:-1], self.u])

    @cached_property
    def increments(self) -> Array:
        """(K, nx+1): of x and of the cost."""
        return self.stages.plant.padded(self.motion.increments)

    @cached_property
    def jacobian(self) -> Array:
        """(K, nx+1, nz)."""
        return self.stages.plant.padded(self.motion.jacobian)

    @cached_property
    def defects(self) -> Array:
        return np.diff(self.x, axis=0) - self.increments[:, :-1]

    @cached_property
    def rows(self) -> Array:
        """(K, rows)."""
        return self.stages.omega.values(self.u)

    @cached_property
    def normals(self) -> Array:
        """(K, rows, nz)."""
        normals = np.zeros((*self.rows.shape, self.stages.plant.nz))
        normals[..., self.stages.plant.nx :] = self.stages.omega.gradients(self.u)
        return normals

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
        """(K, nz, nz): the derivative of `slopes`."""
        plant, omega = self.stages.plant, self.stages.omega
        blocks = self.motion.hessian(plant.integrated(weights))
        if omega.balls:
            blocks[:, plant.nx :, plant.nx :] -= omega.curvature(forces)
        return blocks
