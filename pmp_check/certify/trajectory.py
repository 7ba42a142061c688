"""A candidate's trajectory, with all that the conditions need of it, each computed once.

Each interval is integrated from the candidate's own state at its start, as in multiple shooting, so
an unstable plant does no harm. The control set Ω, the set S of the boundary condition
g(q(0), q(t_f)) ∈ S, and the constraints h are linearised into faces: one-sided inequalities, each
with a scaled distance that is positive inside and negative outside.

A constraint point is one constraint imposed at one time, and makes one row of its interval (stage).
See `scales` for scales and nominal values, and `pmp_check.certify` for x, z and the shapes.
"""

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

# The error that the integration may make over the whole horizon, relative to each nominal state.
INTEGRATION_TOLERANCE = 1e-11
# Where a constraint's gradient vanishes, its scale must still allow for rounding. So it is at least
# this fraction of its nominal value, or for a face of S, of its second-order terms.
CONSTRAINT_SCALE_FLOOR = 1e-9
# A constraint's scale is at most this many nominal values, so a huge gradient excuses no violation.
CONSTRAINT_SCALE_CAP = 10.0
# A face at a larger scaled distance than this has no bearing on a residual that could pass.
NEAR_FACE_DISTANCE = 1e-2


class ControlFaces(NamedTuple):
    """Ω linearised at each u_k, as `normals @ change of the scaled controls <= distances`.

    Attributes:
        normals: (K, faces, nu), of length 1, or 0 where a face's gradient vanishes.
        distances: (K, faces), negative outside Ω, and infinite where the normal is 0.
        lengths: (K, faces), what each gradient was divided by to give its normal.
    """

    normals: Array
    distances: Array
    lengths: Array


class EndFaces(NamedTuple):
    """S linearised at the ends, as `normals @ change of (x_0, x_K) <= slack`, in the user's units.

    Attributes:
        set_normals: (faces, entries of g), the outward normals in the space of g.
        normals: (faces, 2 nx), those times the Jacobian of g. They are not normalised.
        slack: (faces,), negative outside S.
    """

    set_normals: Array
    normals: Array
    slack: Array


class CandidateTrajectory:
    """States x (K+1, nx) and controls u (K, nu), integrated interval by interval.

    Attributes:
        times, lengths: the sampling times with t_f (K+1,), and the intervals' lengths (K,).
        scales: what residuals are divided by. `state_scale`, `state_nominal` and `control_nominal`
            are parts of it.
        staged: the staged problem, with a constraint point wherever a constraint nears its bound.
        evaluation: its functions at (x, u). `z`, `increments`, `defects`, `ends` and `cost` are
            taken from it, and are not finite where the integration fails.
        confirmed: False if an independent reference integration leaves that evaluation in doubt.
    """

    def __init__(self, model: StagedModel, schedule: Schedule, x: Array, u: Array) -> None:
        """Integrate the intervals, measure the scales, and find the constraint points."""
        # Only the problem's own bounds on t_f count, not those that keep the number of intervals.
        earliest, latest = model.equations.grid.final_time_bounds
        staged = StagedProblem(model, replace(schedule, earliest=earliest, latest=latest))
        self.model, self.schedule = model, schedule
        self.x, self.u = x, u
        self.times = staged.times(x)
        self.lengths = np.diff(self.times)

        self.scales = measure_scales(staged, x, u)
        evaluation = staged.evaluate(x, u, self.scales.nominals, INTEGRATION_TOLERANCE)
        # The clipped controls serve only to measure the scales again. u itself is not changed.
        effective = _clip_ineffective_controls(evaluation)
        if (effective != u[:, : model.m]).any():
            clipped = model.make_trajectory(self.times, x[:, : model.n], effective)
            self.scales = measure_scales(staged, clipped.x, clipped.u)
            evaluation = staged.evaluate(x, u, self.scales.nominals, INTEGRATION_TOLERANCE)
        self.state_scale = self.scales.z[: model.nx]
        self.state_nominal, self.control_nominal = np.split(self.scales.z_nominal, [model.nx])

        if np.isfinite(evaluation.increments).all():
            evaluation = exchange_points(evaluation, self.scales.nominals)
        self.staged = evaluation.staged
        self._unchecked_evaluation = evaluation
        self.evaluation, self.confirmed = self._confirm_evaluation()
        self.z = self.evaluation.z
        self.increments = self.evaluation.increments
        self.defects = self.evaluation.defects
        self.ends = self.evaluation.ends
        self.cost = self.evaluation.cost

    def _confirm_evaluation(self) -> tuple[Evaluation, bool]:
        """Return the evaluation to use, and whether it is trusted after a reference integration.

        Where the two disagree, the reference's flow replaces ours, and is trusted. That is no
        remedy if there are constraint points between the samples, since they were located on our
        flow. Nor is a finite flow by collocation trusted if the reference cannot follow it.
        """
        evaluation, nominal = self._unchecked_evaluation, self.scales.nominals.z_and_cost
        try:
            flow = confirm_flow(
                self.model.ode, self.staged.spans, evaluation.z, nominal, evaluation.flow
            )
        except ReferenceIntegrationError:
            return evaluation, False
        if flow is evaluation.flow:
            return evaluation, True
        if self._has_interior_points():
            return evaluation, False
        return replace(evaluation, flow=flow), True

    def _has_interior_points(self) -> bool:
        """Return whether any constraint nears its bound between two sampling times.

        This is asked of a flow that the reference integration overruled. If that flow came from the
        matrix exponential, its search for such points is in doubt too, so collocation repeats it.
        """
        evaluation = self._unchecked_evaluation
        if self.model.constraints.path_size and evaluation.flow is not self.dense_flow:
            by_collocation = replace(evaluation, flow=self.dense_flow)
            evaluation = exchange_points(by_collocation, self.scales.nominals)
        return bool(evaluation.staged.points.is_interior.any())

    @property
    def jacobian(self) -> Array:
        """(K, nx+1, nz): the derivatives of each interval's increments of state and cost."""
        return self.evaluation.jacobian

    @cached_property
    def scaled(self) -> ScaledEvaluation:
        """The evaluation as the flat vectors and matrices of an NLP, scaled by nominal values."""
        return ScaledEvaluation(NlpScaling(self.evaluation, self.scales.nominals), self.evaluation)

    @cached_property
    def dense_flow(self) -> CollocationFlow:
        """The flow by collocation, which also gives the states between the sampling times."""
        return dense_flow(self._unchecked_evaluation, self.scales.nominals, INTEGRATION_TOLERANCE)

    @cached_property
    def cost_sensitivity(self) -> float:
        """The first-order change of the cost when every variable changes by its own magnitude.

        It is Σ |∂cost/∂v| min(|v|, scale of v), over all states and controls v. Unlike the cost's
        scale it has no Hessian term, so a steep penalty that is met adds nothing to it. It tells
        how large an error in the cost a given tolerance can explain.
        """
        stage_changes = np.minimum(np.abs(self.z), self.scales.z)
        final_changes = np.minimum(np.abs(self.x[-1]), self.state_scale)
        running = np.abs(self.jacobian[:, -1]) * stage_changes
        terminal = np.abs(self.ends.phi_gradient[self.model.nx :]) * final_changes
        return float(running.sum() + terminal.sum())

    @cached_property
    def control_faces(self) -> ControlFaces:
        """The faces of Ω at each u_k, with the controls divided by their nominal values."""
        gradients, slack = self.model.control_set.half_spaces(self.u)
        normals, lengths = normalise_rows(gradients * self.control_nominal)
        distances = np.where(normals.any(axis=2), slack / lengths, np.inf)
        return ControlFaces(normals, distances, lengths)

    @cached_property
    def coupled_controls(self) -> Array:
        """(K, nu): whether a nearby face of Ω involves this control together with another."""
        control_set = self.model.control_set
        involves = np.abs(control_set.faces) @ control_set.incidence > 0  # (faces, nu)
        couples = involves & (involves.sum(axis=1) > 1)[:, None]
        # A product of Boolean matrices: whether any face is both near and couples the control.
        return (self.control_faces.distances < NEAR_FACE_DISTANCE) @ couples

    @cached_property
    def point_distances(self) -> Array:
        """(points, 2): the scaled slack of each constraint point, to its upper and lower bound.

        It is negative for a violation, inf for no bound, and -inf where h is NaN. The scale is
        |∂h/∂z| @ the scale of z, kept between CONSTRAINT_SCALE_FLOOR and CONSTRAINT_SCALE_CAP times
        the constraint's nominal value.
        """
        points = self.staged.points
        if not points:
            return np.empty((0, 2))
        at_points = self.evaluation.at_points
        slack = np.column_stack([points.upper - at_points.values, at_points.values - points.lower])
        gradients = np.abs(finite_or_zero(at_points.local_gradients))
        # A state that swings in step with the sampling moves further than its samples show.
        displacement = finite_or_zero(np.abs(at_points.z - self.z[points.stage])).max(axis=0)
        z_scale = np.maximum(self.scales.z, displacement)
        z_nominal = np.maximum(self.scales.z_nominal, displacement)
        nominal = self.evaluation.constraint_nominals(z_nominal)[points.constraint]
        floor, cap = CONSTRAINT_SCALE_FLOOR * nominal, CONSTRAINT_SCALE_CAP * nominal
        scale = np.clip(gradients @ z_scale, floor, cap)
        return np.nan_to_num(slack / scale[:, None], nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    @cached_property
    def _point_row_sides(self) -> Array:
        """(2, rows): whether each row has an upper, and a lower, bound in at least one stage.

        Only the rows of constraint points count: those of Ω are False.
        """
        has_bound = np.isfinite([self.staged.upper, self.staged.lower]).sum(axis=1) > 0
        has_bound[:, : self.staged.control_rows.row_count] = False
        return has_bound

    @cached_property
    def face_rows(self) -> Array:
        """(faces, rows): each face of a stage, as +1 on its row for an upper bound, -1 for a lower.

        The faces of Ω come first, then the upper and then the lower ones of the constraint points.
        """
        control_faces = self.model.control_set.faces
        identity = np.eye(self.staged.lower.shape[1])
        has_upper, has_lower = self._point_row_sides
        padded = control_faces @ identity[: control_faces.shape[1]]
        return np.vstack([padded, identity[has_upper], -identity[has_lower]])

    @cached_property
    def face_distances(self) -> Array:
        """(K, faces): the scaled distance of each stage to each of the faces in `face_rows`.

        It is negative outside. It is infinite where the row has no bound in that stage, and so can
        have no multiplier.
        """
        staged = self.staged
        by_row = np.full((*staged.lower.shape, 2), np.inf)
        by_row[staged.point_rows] = self.point_distances
        has_upper, has_lower = self._point_row_sides
        to_upper, to_lower = by_row[:, has_upper, 0], by_row[:, has_lower, 1]
        distances = np.hstack([self.control_faces.distances, to_upper, to_lower])
        is_bounded = np.isfinite(staged.lower) | np.isfinite(staged.upper)
        _, row_of_face = np.nonzero(self.face_rows)
        return np.where(is_bounded[:, row_of_face], distances, np.inf)

    @cached_property
    def end_faces(self) -> EndFaces:
        """The faces of S, linearised at the trajectory's ends."""
        set_normals, slack = self.staged.ends.set.half_spaces(self.ends.g)
        return EndFaces(set_normals, set_normals @ self.ends.g_jacobian, slack)

    @cached_property
    def end_distances(self) -> Array:
        """(faces of S,): the scaled slack of each, negative outside S, and -inf where g is NaN.

        The scale is the first-order change of the face when both ends move by the states' scales,
        plus CONSTRAINT_SCALE_FLOOR times the second-order change.
        """
        set_normals, normals, slack = self.end_faces
        first_order = np.abs(finite_or_zero(normals)) @ np.tile(self.state_scale, 2)
        g_terms = self.staged.ends.second_order_terms(self.x, self.state_scale)
        second_order = np.abs(set_normals) @ finite_or_zero(g_terms)
        scale = first_order + CONSTRAINT_SCALE_FLOOR * second_order
        return np.nan_to_num(np.where(slack == 0, 0.0, slack / scale), nan=-np.inf, neginf=-np.inf)


def _clip_ineffective_controls(evaluation: Evaluation) -> Array:
    """Return the user's controls (K, m), with values that have no effect clipped, for the scales.

    A value has an effect if the flow or the cost at the samples has a nonzero derivative in it. One
    that has none, as when it is delayed past the final time, must not widen the scales. So it is
    clipped to the largest magnitude among that control's effective values, if there are any.
    """
    model = evaluation.staged.model
    u = evaluation.u[:, : model.m]
    effects = np.abs(evaluation.flow.jacobian).sum(axis=1) + np.abs(evaluation.sample_cost_gradient)
    remembered, direct = effects[:, model.memory_slice], effects[:, model.nx : model.nx + model.m]
    has_effect = model.memory.add_to_controls(remembered, direct) != 0
    limit = np.where(has_effect.any(axis=0), np.abs(u * has_effect).max(axis=0), np.inf)
    return np.clip(u, -limit, limit)
