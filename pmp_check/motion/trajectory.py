"""A candidate with all that the conditions need of it, each computed once."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.integration.flow import Collocated
from transcribe.model.grid import Schedule
from transcribe.numerics import Array, finite
from transcribe.numerics.polyhedra import unit_rows
from transcribe.stages.peaks import dense, watched
from transcribe.stages.plant import Plant
from transcribe.stages.scaled import Scaled, Scaling
from transcribe.stages.stages import Expansion, Stages

from .sizes import measure_sizes
from .witness import Unconfirmed, witnessed

# What the integration may lose over the whole horizon, relative to each state's unit.
ACCURACY = 1e-11
# The share of a face's second-order size that rounding alone can make it miss by.
BEND_FLOOR = 1e-9
# No constraint is measured by a slope over this many times its usual one.
STEEPEST = 10.0
# In units of control: a face that is further away has no bearing on a residual that could pass.
NEAR_FACE = 1e-2


class ControlFaces(NamedTuple):
    """Ω linearised at each control, in control units: unit `normals` (K, s, m), the `distances`
    (K, s) to the faces, and the `lengths` by which the normals were divided."""

    normals: Array
    distances: Array
    lengths: Array


class EndFaces(NamedTuple):
    """S linearised: each face reads `normals @ change of the ends <= slack`, and `set_normals`
    are the same normals in the space of g."""

    set_normals: Array
    normals: Array
    slack: Array


class Trajectory:
    """States x (K+1, nx) and controls u (K, m), integrated interval by interval.

    `confirmed` says whether a second integrator could follow it.
    """

    def __init__(self, plant: Plant, schedule: Schedule, x: Array, u: Array) -> None:
        earliest, latest = plant.equations.grid.span
        stages = Stages(plant, replace(schedule, earliest=earliest, latest=latest))
        self.plant, self.schedule, self.x, self.u = plant, schedule, x, u
        self.times = stages.times(x)
        self.lengths = np.diff(self.times)
        self.sizes = measure_sizes(stages, x, u)
        at = stages.resolved(x, u, self.sizes.scale, ACCURACY)
        if ((acting := _acting(at)) != u[:, : plant.m]).any():
            path = plant.path(self.times, x[:, : plant.n], acting)
            self.sizes = measure_sizes(stages, path.x, path.u)
            at = stages.resolved(x, u, self.sizes.scale, ACCURACY)
        self.state_size = self.sizes.z[: plant.nx]
        self.state_unit, self.control_unit = np.split(self.sizes.unit, [plant.nx])
        scale = self.sizes.scale
        if np.isfinite(at.increments).all():
            at = watched(at, scale)
        self.stages, self._found, self.confirmed = at.stages, at, True
        try:
            motion = witnessed(plant.field, stages.spans, at.z, scale.joined, at.motion)
        except Unconfirmed:
            motion, self.confirmed = at.motion, False
        if motion is not at.motion and self._binds_between_samples():
            self.confirmed = False  # The peaks were found on a motion that has been overruled.
        elif motion is not at.motion:
            at = replace(at, motion=motion)
        self.expansion, self.z, self.increments = at, at.z, at.increments
        self.defects, self.ends, self.cost = at.defects, at.ends, at.cost

    def _binds_between_samples(self) -> bool:
        """By collocation, since an exact motion that is in doubt cannot vouch for the clearance."""
        at = self._found
        if self.plant.components.path_size and at.motion is not self.dense:
            at = watched(replace(at, motion=self.dense), self.sizes.scale)
        return bool(at.stages.probes.inner.any())

    @property
    def jacobian(self) -> Array:
        """(K, nx+1, nz): the derivatives of each interval's increments of state and cost."""
        return self.expansion.jacobian

    @cached_property
    def scaled(self) -> Scaled:
        return Scaled(Scaling(self.expansion, self.sizes.scale), self.expansion)

    @cached_property
    def dense(self) -> Collocated:
        """The motion in a form that also gives the states between the samples."""
        return dense(self._found, self.sizes.scale, ACCURACY)

    @cached_property
    def cost_at_stake(self) -> float:
        """How much the cost changes, to first order, when every variable changes by its own value.
        Unlike the cost's size, a stiff penalty that is met adds nothing to it."""
        nx = self.plant.nx
        stages = np.abs(self.jacobian[:, -1]) * np.minimum(np.abs(self.z), self.sizes.z)
        at_end = np.abs(self.ends.phi_slope[nx:]) * np.minimum(np.abs(self.x[-1]), self.state_size)
        return float(stages.sum() + at_end.sum())

    @cached_property
    def coupled(self) -> Array:
        """(K, m): the controls that a row of Ω ties together, when near that row."""
        omega = self.plant.control_set
        reads = np.abs(omega.faces) @ omega.reads > 0
        ties = reads & (reads.sum(axis=1) > 1)[:, None]
        return (self.control_faces.distances < NEAR_FACE) @ ties

    @cached_property
    def control_faces(self) -> ControlFaces:
        normals, slack = self.plant.control_set.half_spaces(self.u)
        normals, lengths = unit_rows(normals * self.control_unit)
        return ControlFaces(
            normals, np.where(normals.any(axis=2), slack / lengths, np.inf), lengths
        )

    @cached_property
    def probe_distances(self) -> Array:
        """(probes, 2): how far inside its upper and its lower bound each is, in sizes."""
        probes = self.stages.probes
        if not probes:
            return np.empty((0, 2))
        probed = self.expansion.probed
        slack = np.column_stack([probes.upper - probed.values, probed.values - probes.lower])
        slopes = np.abs(finite(probed.local_slopes))
        # A state that swings in step with the sampling moves further than its samples show.
        swing = finite(np.abs(probed.points - self.z[probes.stage])).max(axis=0)
        moved, unit = np.maximum(self.sizes.z, swing), np.maximum(self.sizes.unit, swing)
        # A huge slope must not excuse a miss, nor one that vanishes forbid rounding.
        usual = self.expansion.component_sizes(unit)[probes.component]
        size = np.clip(slopes @ moved, BEND_FLOOR * usual, STEEPEST * usual)
        return np.nan_to_num(slack / size[:, None], nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    @cached_property
    def _probe_faces(self) -> Array:
        """(2, rows): which rows after those of Ω have an upper, and a lower, face in any stage."""
        faces = np.isfinite([self.stages.upper, self.stages.lower]).sum(axis=1) > 0
        faces[:, : self.stages.omega.rows] = False
        return faces

    @cached_property
    def face_rows(self) -> Array:
        """(s, rows): each face of a stage as plus or minus one of its rows. Ω's are first."""
        faces, pick = self.plant.control_set.faces, np.eye(self.stages.lower.shape[1])
        above, below = self._probe_faces
        return np.vstack([faces @ pick[: faces.shape[1]], pick[above], -pick[below]])

    @cached_property
    def face_distances(self) -> Array:
        """(K, s): how far inside each face the stage is, in sizes. Negative outside, and infinite
        where the face can bear no force."""
        stages = self.stages
        by_row = np.full((*stages.lower.shape, 2), np.inf)
        by_row[stages.probe_rows] = self.probe_distances
        above, below = self._probe_faces
        distances = np.hstack(
            [self.control_faces.distances, by_row[:, above, 0], by_row[:, below, 1]]
        )
        bounded = np.isfinite(stages.lower) | np.isfinite(stages.upper)
        return np.where(bounded[:, np.nonzero(self.face_rows)[1]], distances, np.inf)

    @cached_property
    def end_faces(self) -> EndFaces:
        normals, slack = self.stages.ends.set.half_spaces(self.ends.g)
        return EndFaces(normals, normals @ self.ends.g_slope, slack)

    @cached_property
    def end_distances(self) -> Array:
        """(faces,): the same for the ends and the faces of S."""
        set_normals, normals, slack = self.end_faces
        bends = np.abs(set_normals) @ finite(self.stages.ends.bends(self.x, self.state_size))
        size = np.abs(finite(normals)) @ np.tile(self.state_size, 2) + BEND_FLOOR * bends
        return np.nan_to_num(np.where(slack == 0, 0.0, slack / size), nan=-np.inf, neginf=-np.inf)


def _acting(at: Expansion) -> Array:
    """The user's controls, each cut down to the largest of its values that has an effect. One that
    has none, as when it is delayed past the final time, must not widen the tolerances."""
    plant = at.stages.plant
    own, u = slice(plant.nx, plant.nx + plant.m), at.u[:, : plant.m]
    effects = np.abs(at.motion.jacobian).sum(axis=1) + np.abs(at.sample_cost_slope)
    acts = plant.memory.credited(effects[:, plant.remembered], effects[:, own]) != 0
    largest = np.where(acts.any(axis=0), np.abs(u * acts).max(axis=0), np.inf)
    return np.clip(u, -largest, largest)
