"""A candidate's trajectory, with all that the conditions need of it, each computed once.

Each interval is integrated from the candidate's own state at its start, as in multiple shooting, so
an unstable plant does no harm. The control set Ω, the set S of the boundary condition
g(q(0), q(t_f)) ∈ S, and the constraints h are read as faces: one-sided inequalities. The distance
to a face is its slack over its gradient at that instant, in the sizes of the variables. It is
negative outside, and the face is active if it is at most the tolerance.

A constraint point is one constraint imposed at one time, and makes one row of its interval (stage).
See `pmp_check.certify` for x, z and the shapes.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.integration.error_control import integrate_to_tolerance, with_mesh_points
from transcribe.integration.integrator import CollocationFlow
from transcribe.integration.narrow_features import find_narrow_features
from transcribe.linalg.projection import normalise_rows
from transcribe.model.grid import Schedule
from transcribe.numerics import EPSILON, Array, finite_or_zero, golden_fractions
from transcribe.staged.model import StagedModel
from transcribe.staged.points import ConstraintPoints
from transcribe.staged.problem import Evaluation, StagedProblem
from transcribe.staged.scaling import NlpScaling, ScaledEvaluation

from .reference_integration import confirm_flow, flows_agree
from .sizes import measure_local_sizes, measure_sizes

# The error that the integration may make over the whole horizon, relative to each state's size.
INTEGRATION_TOLERANCE = 1e-11
# A state whose local size falls under this fraction of an earlier one is integrated to that size.
MAX_DECAY = 1e-3
# Rounding may change a variable by this fraction of itself.
ROUNDING = 4 * EPSILON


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


def distance_to_face(slack: Array, gradient_size: Array, rounding: Array) -> Array:
    """Return `slack` / `gradient_size`: 0 if the slack is within `rounding`, and -inf for NaN.

    `gradient_size` is |∇h| · the sizes of the variables. One that is not finite excuses nothing.
    """
    is_rounding = np.abs(slack) <= finite_or_zero(rounding)
    distance = np.where(is_rounding, 0.0, slack / finite_or_zero(gradient_size))
    return np.where(np.isnan(distance), -np.inf, distance)


class CandidateTrajectory:
    """States x (K+1, nx) and controls u (K, nu), to be judged at a `tolerance`.

    It has no constraint points until `with_points` gives it some.

    Attributes:
        times, lengths: the sampling times with t_f (K+1,), and the intervals' lengths (K,).
        sizes: those of z and the cost. `state_sizes` and `control_sizes` are parts of it.
        local_sizes: (K+1, nx), the size of each state at each sampling time.
        evaluation: the staged problem's functions at (x, u). They are not finite where the
            integration fails.
        is_confirmed: whether the independent reference integration vouches for that evaluation.
        is_overruled: whether the two integrations differ, so that the reference's values are used.
    """

    def __init__(
        self, model: StagedModel, schedule: Schedule, x: Array, u: Array, tolerance: float
    ) -> None:
        """Measure the sizes, integrate the intervals, and confirm that integration."""
        # Only the problem's own bounds on t_f count, not those that keep the number of intervals.
        earliest, latest = model.equations.grid.final_time_bounds
        staged = StagedProblem(model, replace(schedule, earliest=earliest, latest=latest))
        self.model, self.schedule, self.tolerance = model, schedule, tolerance

        self.sizes = measure_sizes(staged, x, u, tolerance)
        evaluation = staged.evaluate(x, u, self.sizes, INTEGRATION_TOLERANCE)
        effective = _clip_ineffective_controls(evaluation)
        if (effective != u[:, : model.m]).any():
            clipped = model.make_trajectory(staged.times(x), x[:, : model.n], effective)
            self.sizes = measure_sizes(staged, clipped.x, clipped.u, tolerance)
            evaluation = staged.evaluate(x, u, self.sizes, INTEGRATION_TOLERANCE)
        self.state_sizes, self.control_sizes = np.split(self.sizes.z, [model.nx])
        if flow := evaluation.collocation_flow:
            features = find_narrow_features(flow, self.sizes.z)
            if len(features.span):
                finer_mesh = replace(evaluation, flow=with_mesh_points(flow, features))
                evaluation = staged.evaluate(x, u, self.sizes, INTEGRATION_TOLERANCE, finer_mesh)
        self.local_sizes = measure_local_sizes(evaluation, self.sizes.z)
        # A state that decays by many orders must still be integrated to its own digits.
        peaks = np.maximum.accumulate(self.local_sizes)
        has_decayed = self.local_sizes < MAX_DECAY * peaks
        decayed = np.where(has_decayed, self.local_sizes, np.inf).min(axis=0)
        if np.isfinite(decayed).any():
            finer = np.clip(decayed, EPSILON * self.state_sizes, self.state_sizes)
            nominals = self.sizes._replace(z=np.append(finer, self.control_sizes))
            evaluation = staged.evaluate(x, u, nominals, INTEGRATION_TOLERANCE, evaluation)

        self._own_flow = evaluation.flow
        confirmed = confirm_flow(
            model.ode, staged.spans, evaluation.z, self.sizes.z_and_cost, self._own_flow
        )
        self.is_confirmed = confirmed is not None
        self.is_overruled = self.is_confirmed and confirmed is not self._own_flow
        self._set_evaluation(replace(evaluation, flow=confirmed or self._own_flow))

    def _set_evaluation(self, evaluation: Evaluation) -> None:
        """Take `evaluation`, and give short names to its parts."""
        self.evaluation, self.staged, self.ends = evaluation, evaluation.staged, evaluation.ends
        self.increments, self.defects = evaluation.increments, evaluation.defects
        self.x, self.u, self.z = evaluation.x, evaluation.u, evaluation.z
        self.cost = evaluation.cost
        self.times = self.staged.times(self.x)
        self.lengths = np.diff(self.times)

    def _copy_with(self, evaluation: Evaluation) -> "CandidateTrajectory":
        """Return a copy that has this `evaluation`, and the same sizes."""
        other = copy.copy(self)
        for name in vars(self):
            is_cached = isinstance(getattr(type(self), name, None), cached_property)
            if is_cached and name != "dense_flow":
                delattr(other, name)
        other._set_evaluation(evaluation)
        return other

    def moved(self, x_change: Array, u_change: Array) -> "CandidateTrajectory":
        """Return a copy with x and u changed by little. It keeps the mesh and the points."""
        return self._copy_with(self.evaluation.reevaluate(self.x + x_change, self.u + u_change))

    def with_points(self, points: ConstraintPoints) -> "CandidateTrajectory":
        """Return a copy that has these constraint points.

        One inside an interval needs collocation, which must agree with the flow that is confirmed.
        """
        flow = self.dense_flow if points.is_interior.any() else self.evaluation.flow
        other = self._copy_with(
            replace(
                self.evaluation,
                staged=self.staged.with_points(points),
                flow=flow,
                point_fractions=None,
            )
        )
        if flow is not self.evaluation.flow:
            other.is_confirmed &= flows_agree(flow, self.evaluation.flow, self.sizes.z_and_cost)
        return other

    @property
    def jacobian(self) -> Array:
        """(K, nx+1, nz): the derivatives of each interval's increments of state and cost."""
        return self.evaluation.jacobian

    @cached_property
    def scaled(self) -> ScaledEvaluation:
        """The evaluation as the flat vectors and matrices of an NLP, divided by the sizes."""
        return ScaledEvaluation(NlpScaling(self.evaluation, self.sizes), self.evaluation)

    @cached_property
    def dense_flow(self) -> CollocationFlow:
        """The flow by collocation, which also gives the states between the sampling times."""
        if isinstance(self._own_flow, CollocationFlow):
            return self._own_flow
        ode, spans, sizes = self.model.ode, self.staged.spans, self.sizes.z_and_cost
        return integrate_to_tolerance(ode, spans, self.z, sizes, INTEGRATION_TOLERANCE).flow

    # The faces.

    @cached_property
    def control_faces(self) -> ControlFaces:
        """The faces of Ω at each u_k, with the controls divided by their sizes."""
        gradients, slack = self.model.control_set.half_spaces(self.u)
        normals, lengths = normalise_rows(gradients * self.control_sizes)
        distances = np.where(normals.any(axis=2), slack / lengths, np.inf)
        return ControlFaces(normals, distances, lengths)

    @cached_property
    def end_faces(self) -> EndFaces:
        """The faces of S, linearised at the trajectory's ends."""
        set_normals, slack = self.staged.ends.set.half_spaces(self.ends.g)
        return EndFaces(set_normals, set_normals @ self.ends.g_jacobian, slack)

    @cached_property
    def end_distances(self) -> Array:
        """(faces of S,): the distance to each."""
        set_normals, normals, slack = self.end_faces
        terms = np.abs(normals) @ np.abs(self.x[[0, -1]].ravel())
        terms += np.abs(set_normals) @ np.abs(self.ends.g)
        sizes = np.tile(self.state_sizes, 2)

        def gradient_size(shift: Array) -> Array:
            """Return |∇face| · sizes, with both ends moved by `shift` (nz,)."""
            ends = self.staged.ends.evaluate(self.x[[0, -1]] + shift[: self.model.nx])
            return np.abs(set_normals @ ends.g_jacobian) @ sizes

        lasting = self._lasting(np.abs(normals) @ sizes, gradient_size)
        return distance_to_face(slack, lasting, ROUNDING * terms)

    def read_constraints(self, t: Array, z: Array) -> tuple[Array, Array, Array]:
        """Return h, |∇h| · sizes and h's rounding, each (points, constraints), at points (t, z)."""

        def read(shift: Array | float) -> list[Array]:
            """Return `values_and_changes` with z moved by `shift` (nz,)."""
            function = self.model.constraints.values_and_changes
            return function(t[:, None], z + shift, self.sizes.z, self.model.ode.parameters)

        values, gradient_size, terms = read(0.0)
        return values, self._lasting(gradient_size, lambda shift: read(shift)[1]), ROUNDING * terms

    def _lasting(self, gradient_size: Array, shifted: Callable[[Array], Array]) -> Array:
        """Return `gradient_size`, or less where it does not last for a few tolerances either way.

        The flank of a thin wall is steep, but that is no way out of it.
        """
        shift = self.tolerance * (3 + 3 * golden_fractions(self.model.nz)) * self.sizes.z
        nearby = np.fmax(shifted(shift), shifted(-shift))
        return np.where(nearby < gradient_size, nearby, gradient_size)

    @cached_property
    def point_distances(self) -> Array:
        """(points, 2): the distance of each constraint point to its upper and its lower bound."""
        points = self.staged.points
        if not points:
            return np.empty((0, 2))
        at_points = self.evaluation.at_points
        slack = np.column_stack([points.upper - at_points.values, at_points.values - points.lower])
        slack[np.isinf([points.upper, points.lower]).T] = np.inf  # Even if h is infinite too.
        first, location = at_points.locations
        _, gradient_size, rounding = self.read_constraints(
            at_points.times[first], at_points.z[first]
        )
        own = location[:, None], points.constraint[:, None]
        return distance_to_face(slack, gradient_size[own], rounding[own])

    @cached_property
    def face_rows(self) -> Array:
        """(faces, rows): each face of a stage, as +1 on its row for an upper bound, -1 for a lower.

        The faces of Ω come first, then the upper and then the lower ones of the constraint points.
        """
        staged, control_faces = self.staged, self.model.control_set.faces
        identity = np.eye(staged.lower.shape[1])
        is_point = np.arange(len(identity)) >= staged.control_rows.row_count
        upper = identity[is_point & np.isfinite(staged.upper).any(axis=0)]
        lower = identity[is_point & np.isfinite(staged.lower).any(axis=0)]
        return np.vstack([control_faces @ identity[~is_point], upper, -lower])

    @cached_property
    def face_distances(self) -> Array:
        """(K, faces): the distance to each of `face_rows`, or inf where the row has no bound."""
        staged = self.staged
        by_row = np.full((*staged.lower.shape, 2), np.inf)
        by_row[staged.point_rows] = self.point_distances
        _, row = np.nonzero(self.face_rows)
        distances = by_row[:, row, 1 * (self.face_rows.sum(axis=1) < 0)]
        distances[:, : len(self.model.control_set.faces)] = self.control_faces.distances
        is_bounded = np.isfinite(staged.lower) | np.isfinite(staged.upper)
        return np.where(is_bounded[:, row], distances, np.inf)


def _clip_ineffective_controls(evaluation: Evaluation) -> Array:
    """Return the user's controls (K, m), with values that have no effect clipped, for the sizes.

    A value on which neither the flow nor the cost at the samples depends, as when it is delayed
    past the final time, must not widen a size. So it is clipped to the range of the others.
    """
    model = evaluation.staged.model
    u = evaluation.u[:, : model.m]
    effects = np.abs(evaluation.flow.jacobian).sum(axis=1) + np.abs(evaluation.sample_cost_gradient)
    remembered, direct = effects[:, model.memory_slice], effects[:, model.nx : model.nx + model.m]
    counts = model.memory.add_to_controls(remembered, direct) != 0
    counts |= ~counts.any(axis=0)
    return np.clip(u, np.where(counts, u, np.inf).min(0), np.where(counts, u, -np.inf).max(0))
