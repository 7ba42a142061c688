"""One choice of multipliers, the terms of the maximum principle (Theorem 1), and their scales.

H = <p, f> + p0 f0. Ω is the control set, φ the terminal cost, and ψ the multiplier of
g(q(0), q(t_f)) ∈ S. A face is a one-sided inequality. A constraint point imposes h <= 0 at one
time, and is a contact if it has a multiplier. G is the mean of ∂H/∂u over an interval. A scale is
what a residual is divided by. See `pmp_check.certify` for x, z and the shapes.

The costate is known only at the sampling times, and that is enough. Let Δ_k(z_k) be the increments
of the state and the cost over interval k. If p solves the adjoint equation backwards from p_(k+1),

    ∫ ∂H/∂z dt over interval k = (p_(k+1), p0) · ∂Δ_k/∂z_k.

So the integrals in the theorem come from the Jacobian of the flow, with no integration of p.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from transcribe.linalg.kkt import Hessian
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.contacts import costate_jumps, to_point_multipliers
from transcribe.staged.model import PointMultipliers

from .sizes import points_inside_intervals
from .trajectory import CandidateTrajectory

# No costate's scale is under this fraction of the cost's size over its state's size.
COSTATE_FLOOR = 1e-2
# A scaled multiplier up to this is rounding, and is not reported as a contact.
MIN_CONTACT_MULTIPLIER = 1e-9


@dataclass(frozen=True, eq=False)
class PmpMultipliers:
    """Multipliers for a trajectory, in the user's units. They need not satisfy Theorem 1.

    Attributes:
        p: (K+1, nx), the costates at the sampling times, before any jump there. Those of the
            remembered controls serve only the SQP step. In the conditions, what they would carry
            is added to the gradient of the control itself.
        p0: the weight of the cost in H: -1 for a normal extremal, and 0 for an abnormal one.
        on_end_faces: (faces of S,), the multipliers of those faces, at least 0. They determine ψ.
        on_rows: (K, rows), the multipliers of each stage's rows: of Ω, then of constraint points.
            Each is positive on an upper bound, and negative on a lower one.
    """

    trajectory: CandidateTrajectory
    p: Array
    p0: float
    on_end_faces: Array
    on_rows: Array

    @classmethod
    def from_duals(cls, trajectory: CandidateTrajectory, duals: Array) -> "PmpMultipliers":
        """Return the normal multipliers for those of the NLP's constraints, in the user's units."""
        later_costates, on_rows, on_end_rows = trajectory.staged.layout.split(duals)
        first_costate = trajectory.evaluation.initial_costate(later_costates[0], -1.0, on_rows[0])
        on_end_faces = np.maximum(trajectory.staged.ends.set.faces @ on_end_rows, 0)
        p = np.vstack([first_costate, later_costates])
        return cls(trajectory, p, -1.0, on_end_faces, on_rows)

    # The multipliers in other forms.

    @property
    def psi(self) -> Array:
        """ψ = -Σ multiplier × outward normal over the faces of S, with an entry for each of g."""
        return -self.on_end_faces @ self.trajectory.end_faces.set_normals

    @property
    def on_end_rows(self) -> Array:
        """The multipliers of the rows of S: positive on an upper bound, negative on a lower."""
        return self.on_end_faces @ self.trajectory.staged.ends.set.faces

    @cached_property
    def adjoint_weights(self) -> Array:
        """(K, nx+1): (p_(k+1), p0), which weight the increments of interval k's state and cost."""
        weights = np.column_stack([self.p[1:], np.full(len(self.p) - 1, self.p0)])
        weights[:, self.trajectory.model.memory_slice] = 0
        return weights

    @cached_property
    def costates(self) -> Array:
        """(K+1, n): the costates as reported: of the user's states, and just after any jump."""
        jumps = costate_jumps(self.trajectory.evaluation, self.p0, self.on_rows)
        return (self.p + jumps)[:, : self.trajectory.model.n]

    @property
    def on_points(self) -> PointMultipliers:
        """The multipliers of the constraint points, without those that are only rounding."""
        scaling = self.trajectory.scaled.scaling
        _, row_nominals, _ = scaling.layout.split(scaling.multiplier_nominal)
        is_contact = np.abs(self.on_rows) > MIN_CONTACT_MULTIPLIER * row_nominals
        return to_point_multipliers(self.trajectory.evaluation, self.on_rows * is_contact)

    @cached_property
    def _on_point_rows(self) -> Array:
        """(K, rows): `on_rows` with zero for Ω, which Theorem 1 states as an inequality instead."""
        on_rows = self.on_rows.copy()
        on_rows[:, : self.trajectory.staged.control_rows.row_count] = 0
        return on_rows

    # The terms of Theorem 1.

    @cached_property
    def gradient_integrals(self) -> Array:
        """(K, nz): ∫ ∂H/∂z dt over each interval, less Σ multiplier × ∂h/∂z over its contacts.

        Within the interval, p(t) solves the adjoint equation backwards from p_(k+1).
        """
        evaluation = self.trajectory.evaluation
        return evaluation.hamiltonian_gradient(self.adjoint_weights, self._on_point_rows)

    @property
    def adjoint_defects(self) -> Array:
        """(K, nx): p_(k+1) - p_k + ∫ ∂H/∂x dt, which is zero where the adjoint equation holds."""
        return np.diff(self.p, axis=0) + self.gradient_integrals[:, : self.trajectory.model.nx]

    @property
    def gradient(self) -> Array:
        """(K, nu): the averaged gradient G_k = (1/T_k) ∫ ∂H/∂u dt, with T_k the interval's length.

        It includes the terms of the contacts, and of later intervals that remember u_k.
        """
        return self._sum_per_control(self.gradient_integrals) / self.trajectory.lengths[:, None]

    @property
    def gradient_over_holds(self) -> Array:
        """(K, m): the averaged gradient as reported, for the user's controls.

        A control that is held over several intervals is one variable, so each of those intervals
        gets the mean Σ T_k G_k / Σ T_k over them, with T_k their lengths.
        """
        lengths, holds = self.trajectory.lengths, self.trajectory.model.equations.hold_intervals
        gradient = self.gradient[:, : len(holds)]
        for j in np.flatnonzero(holds > 1):
            hold = np.arange(len(lengths)) // holds[j]
            means = np.bincount(hold, gradient[:, j] * lengths) / np.bincount(hold, lengths)
            gradient[:, j] = means[hold]
        return gradient

    def end_defects(self, psi: Array) -> Array:
        """Return the defects (2, nx) of transversality: p(0) + ∂₁gᵀψ, ∂₂gᵀψ + p0 ∂φ/∂x - p(t_f)."""
        ends = self.trajectory.ends
        gradients = (self.p0 * ends.phi_gradient + psi @ ends.g_jacobian).reshape(2, -1)
        return gradients + np.array([self.p[0], -self.p[-1]])

    @cached_property
    def hessian(self) -> Array:
        """(K, nz, nz): the derivative of `gradient_integrals` in z_k, at fixed multipliers.

        No constraint point follows a maximum or a kink of h here: `scaled_hessian` adds that term.
        """
        evaluation = self.trajectory.evaluation
        return evaluation.hamiltonian_hessian(self.adjoint_weights, self._on_point_rows)

    @cached_property
    def scaled_hessian(self) -> Hessian:
        """The Hessian of the Lagrangian in the sizes of the variables, positive at a minimum.

        To `hessian` it adds the curvature of φ, g and the balls of Ω, and a term for each tracking
        point: a constraint point that moves in time with a local maximum or a kink of h.
        """
        trajectory, nx = self.trajectory, self.trajectory.model.nx
        blocks = self.hessian + trajectory.evaluation.tracking_hessian(self.on_rows)
        if trajectory.staged.control_rows.balls:
            blocks[:, nx:, nx:] -= trajectory.staged.control_rows.row_hessian(self.on_rows)
        end_block = trajectory.staged.ends.hessian(trajectory.x, self.p0, self.on_end_rows)
        return trajectory.scaled.scale_hessian(blocks, end_block)

    def _sum_per_control(self, terms: Array) -> Array:
        """Return (K, nu): for each u_k, the sum of all the `terms` (K, nz) that belong to it.

        Those are its own column on interval k, and the columns of the states that remember it on
        later intervals.
        """
        model = self.trajectory.model
        total = terms[:, model.nx :].copy()
        remembered = terms[:, model.memory_slice]
        total[:, : model.m] = model.memory.add_to_controls(remembered, total[:, : model.m])
        return total

    # The scales of those terms.

    @cached_property
    def term_magnitudes(self) -> Array:
        """(K, nz): what each of `gradient_integrals` would be if none of its terms cancelled.

        They may also cancel over time, so the integrand at one instant of the interval counts too.
        """
        trajectory, model = self.trajectory, self.trajectory.model
        weights = np.abs(self.adjoint_weights)
        intervals = np.arange(len(trajectory.u))
        t, z = points_inside_intervals(trajectory.times, trajectory.x, trajectory.u, intervals)
        _, integrand = model.rhs_and_jacobian(t, z)
        at_instant = finite_or_zero(integrand) * trajectory.lengths[:, None, None]
        jacobian = np.maximum(np.abs(trajectory.jacobian), np.abs(at_instant))
        row_jacobian = np.abs(trajectory.evaluation.row_jacobian)
        of_rows = np.einsum("ki,kij->kj", np.abs(self._on_point_rows), row_jacobian)
        return np.einsum("ki,kij->kj", weights, jacobian) + of_rows

    @cached_property
    def integral_scales(self) -> Array:
        """(K, nz): `term_magnitudes`, plus each integral's change as z moves by its local size."""
        trajectory = self.trajectory
        sizes = np.tile(trajectory.sizes.z, (len(trajectory.z), 1))
        sizes[:, : trajectory.model.nx] = trajectory.local_sizes[:-1]
        changes = np.einsum("kij,kj->ki", np.abs(finite_or_zero(self.hessian)), sizes)
        return self.term_magnitudes + changes

    @property
    def gradient_scale(self) -> Array:
        """(K, nu): the scale of the averaged gradient G, from `integral_scales`."""
        return self._sum_per_control(self.integral_scales) / self.trajectory.lengths[:, None]

    @property
    def end_changes(self) -> Array:
        """(2, nx): the change of p0 ∂φ/∂x at each end, as the ends move by their local sizes."""
        trajectory, ends = self.trajectory, self.trajectory.staged.ends
        hessian = finite_or_zero(ends.hessian(trajectory.x, self.p0, 0 * self.on_end_rows))
        return (np.abs(hessian) @ trajectory.local_sizes[[0, -1]].ravel()).reshape(2, -1)

    @cached_property
    def lagrangian_size(self) -> float:
        """The cost's size. For p0 = 0 the cost has no part, and it is the largest |p| × size."""
        if self.p0:
            return self.trajectory.sizes.cost
        return float(np.abs(self.p * self.trajectory.state_sizes).max())

    @property
    def costate_scale(self) -> Array:
        """(nx,): the largest |p| of each costate, plus a floor for one that is truly zero."""
        floor = COSTATE_FLOOR * self.lagrangian_size / self.trajectory.state_sizes
        return np.abs(self.p).max(axis=0) + floor

    # Other choices of multipliers.

    def with_complementarity(self) -> "PmpMultipliers":
        """Return these, with zero for each that has the wrong sign or is on an inactive face."""
        trajectory = self.trajectory
        on_faces = np.maximum(self.on_rows @ trajectory.face_rows.T, 0)
        on_faces *= trajectory.face_distances <= trajectory.tolerance
        on_rows = on_faces @ trajectory.face_rows
        is_active = trajectory.end_distances <= trajectory.tolerance
        on_end_faces = np.maximum(self.on_end_faces, 0) * is_active
        if (on_rows == self.on_rows).all() and (on_end_faces == self.on_end_faces).all():
            return self  # It keeps what has been computed.
        return replace(self, on_end_faces=on_end_faces, on_rows=on_rows)

    def multiply(self, factor: float) -> "PmpMultipliers":
        """Return these multipliers times `factor`, except p0. It normalises those with p0 = 0."""
        return replace(
            self,
            p=factor * self.p,
            on_end_faces=factor * self.on_end_faces,
            on_rows=factor * self.on_rows,
        )
