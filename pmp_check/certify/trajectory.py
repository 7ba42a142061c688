"""A candidate with all that the conditions need of it, each computed once."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.integration.integrator import CollocationFlow
from transcribe.linalg.projection import normalise_rows
from transcribe.model.grid import Schedule
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.exchange import dense_flow, exchange_points
from transcribe.staged.model import StagedModel
from transcribe.staged.problem import Evaluation, StagedProblem
from transcribe.staged.scaling import NlpScaling, ScaledEvaluation

from .reference_integration import ReferenceIntegrationError, confirm_flow
from .scales import measure_scales

# What the integration may lose over the whole horizon, relative to each state's unit.
INTEGRATION_TOLERANCE = 1e-11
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


class CandidateTrajectory:
    """States x (K+1, nx) and controls u (K, m), integrated interval by interval.

    `confirmed` says whether a second integrator could follow it.
    """

    def __init__(self, model: StagedModel, schedule: Schedule, x: Array, u: Array) -> None:
        earliest, latest = model.equations.grid.span
        staged = StagedProblem(model, replace(schedule, earliest=earliest, latest=latest))
        self.model, self.schedule, self.x, self.u = model, schedule, x, u
        self.times = staged.times(x)
        self.lengths = np.diff(self.times)
        self.scales = measure_scales(staged, x, u)
        evaluation = staged.evaluate(x, u, self.scales.nominals, INTEGRATION_TOLERANCE)
        if ((acting := _acting(evaluation)) != u[:, : model.m]).any():
            trajectory = model.make_trajectory(self.times, x[:, : model.n], acting)
            self.scales = measure_scales(staged, trajectory.x, trajectory.u)
            evaluation = staged.evaluate(x, u, self.scales.nominals, INTEGRATION_TOLERANCE)
        self.state_scale = self.scales.z[: model.nx]
        self.state_nominal, self.control_nominal = np.split(self.scales.z_nominal, [model.nx])
        nominals = self.scales.nominals
        if np.isfinite(evaluation.increments).all():
            evaluation = exchange_points(evaluation, nominals)
        self.staged, self._found, self.confirmed = evaluation.staged, evaluation, True
        try:
            flow = confirm_flow(
                model.ode, staged.spans, evaluation.z, nominals.z_and_cost, evaluation.flow
            )
        except ReferenceIntegrationError:
            flow, self.confirmed = evaluation.flow, False
        if flow is not evaluation.flow and self._binds_between_samples():
            self.confirmed = False  # The peaks were found on a motion that has been overruled.
        elif flow is not evaluation.flow:
            evaluation = replace(evaluation, flow=flow)
        self.evaluation, self.z, self.increments = evaluation, evaluation.z, evaluation.increments
        self.defects, self.ends, self.cost = evaluation.defects, evaluation.ends, evaluation.cost

    def _binds_between_samples(self) -> bool:
        """By collocation, since an exact motion that is in doubt cannot vouch for the clearance."""
        evaluation = self._found
        if self.model.constraints.path_size and evaluation.flow is not self.dense_flow:
            evaluation = exchange_points(
                replace(evaluation, flow=self.dense_flow), self.scales.nominals
            )
        return bool(evaluation.staged.points.is_interior.any())

    @property
    def jacobian(self) -> Array:
        """(K, nx+1, nz): the derivatives of each interval's increments of state and cost."""
        return self.evaluation.jacobian

    @cached_property
    def scaled(self) -> ScaledEvaluation:
        return ScaledEvaluation(NlpScaling(self.evaluation, self.scales.nominals), self.evaluation)

    @cached_property
    def dense_flow(self) -> CollocationFlow:
        """The motion in a form that also gives the states between the samples."""
        return dense_flow(self._found, self.scales.nominals, INTEGRATION_TOLERANCE)

    @cached_property
    def cost_sensitivity(self) -> float:
        """How much the cost changes, to first order, when every variable changes by its own value.
        Unlike the cost's size, a stiff penalty that is met adds nothing to it."""
        nx = self.model.nx
        stages = np.abs(self.jacobian[:, -1]) * np.minimum(np.abs(self.z), self.scales.z)
        at_end = np.abs(self.ends.phi_gradient[nx:]) * np.minimum(
            np.abs(self.x[-1]), self.state_scale
        )
        return float(stages.sum() + at_end.sum())

    @cached_property
    def coupled_controls(self) -> Array:
        """(K, m): the controls that a row of Ω ties together, when near that row."""
        omega = self.model.control_set
        reads = np.abs(omega.faces) @ omega.reads > 0
        ties = reads & (reads.sum(axis=1) > 1)[:, None]
        return (self.control_faces.distances < NEAR_FACE) @ ties

    @cached_property
    def control_faces(self) -> ControlFaces:
        normals, slack = self.model.control_set.half_spaces(self.u)
        normals, lengths = normalise_rows(normals * self.control_nominal)
        return ControlFaces(
            normals, np.where(normals.any(axis=2), slack / lengths, np.inf), lengths
        )

    @cached_property
    def point_distances(self) -> Array:
        """(probes, 2): how far inside its upper and its lower bound each is, in sizes."""
        points = self.staged.points
        if not points:
            return np.empty((0, 2))
        at_points = self.evaluation.at_points
        slack = np.column_stack([points.upper - at_points.values, at_points.values - points.lower])
        slopes = np.abs(finite_or_zero(at_points.local_gradients))
        # A state that swings in step with the sampling moves further than its samples show.
        swing = finite_or_zero(np.abs(at_points.z - self.z[points.stage])).max(axis=0)
        moved, unit = np.maximum(self.scales.z, swing), np.maximum(self.scales.z_nominal, swing)
        # A huge slope must not excuse a miss, nor one that vanishes forbid rounding.
        usual = self.evaluation.constraint_nominals(unit)[points.constraint]
        size = np.clip(slopes @ moved, BEND_FLOOR * usual, STEEPEST * usual)
        return np.nan_to_num(slack / size[:, None], nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    @cached_property
    def _probe_faces(self) -> Array:
        """(2, rows): which rows after those of Ω have an upper, and a lower, face in any stage."""
        faces = np.isfinite([self.staged.upper, self.staged.lower]).sum(axis=1) > 0
        faces[:, : self.staged.control_rows.rows] = False
        return faces

    @cached_property
    def face_rows(self) -> Array:
        """(s, rows): each face of a stage as plus or minus one of its rows. Ω's are first."""
        faces, pick = self.model.control_set.faces, np.eye(self.staged.lower.shape[1])
        above, below = self._probe_faces
        return np.vstack([faces @ pick[: faces.shape[1]], pick[above], -pick[below]])

    @cached_property
    def face_distances(self) -> Array:
        """(K, s): how far inside each face the stage is, in sizes. Negative outside, and infinite
        where the face can bear no force."""
        staged = self.staged
        by_row = np.full((*staged.lower.shape, 2), np.inf)
        by_row[staged.point_rows] = self.point_distances
        above, below = self._probe_faces
        distances = np.hstack(
            [self.control_faces.distances, by_row[:, above, 0], by_row[:, below, 1]]
        )
        bounded = np.isfinite(staged.lower) | np.isfinite(staged.upper)
        return np.where(bounded[:, np.nonzero(self.face_rows)[1]], distances, np.inf)

    @cached_property
    def end_faces(self) -> EndFaces:
        normals, slack = self.staged.ends.set.half_spaces(self.ends.g)
        return EndFaces(normals, normals @ self.ends.g_jacobian, slack)

    @cached_property
    def end_distances(self) -> Array:
        """(faces,): the same for the ends and the faces of S."""
        set_normals, normals, slack = self.end_faces
        bends = np.abs(set_normals) @ finite_or_zero(
            self.staged.ends.second_order_terms(self.x, self.state_scale)
        )
        size = np.abs(finite_or_zero(normals)) @ np.tile(self.state_scale, 2) + BEND_FLOOR * bends
        return np.nan_to_num(np.where(slack == 0, 0.0, slack / size), nan=-np.inf, neginf=-np.inf)


def _acting(evaluation: Evaluation) -> Array:
    """The user's controls, each cut down to the largest of its values that has an effect. One that
    has none, as when it is delayed past the final time, must not widen the tolerances."""
    model = evaluation.staged.model
    own, u = slice(model.nx, model.nx + model.m), evaluation.u[:, : model.m]
    effects = np.abs(evaluation.flow.jacobian).sum(axis=1) + np.abs(evaluation.sample_cost_gradient)
    acts = model.memory.add_to_controls(effects[:, model.memory_slice], effects[:, own]) != 0
    largest = np.where(acts.any(axis=0), np.abs(u * acts).max(axis=0), np.inf)
    return np.clip(u, -largest, largest)
