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

from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.contacts import costate_jumps, to_point_multipliers
from transcribe.staged.model import PointMultipliers

from .scales import (
    ROUNDING_FLOOR,
    attainable_costates,
    costate_floor,
    points_inside_intervals,
    relative_error,
)
from .trajectory import CandidateTrajectory

# For p0 = -1, `cap_scale` keeps a scale within this many times what the cost alone could make it.
# Otherwise a redundant condition could take a huge multiplier, and hide any error behind it.
MAX_SCALE_INFLATION = 100.0
# Controls that a face of Ω couples share its multiplier. So none of their gradient scales, in
# scaled controls, is under this fraction of the largest.
MIN_COUPLED_SCALE_RATIO = 1e-2
# An interval shorter than this fraction of the mean length counts as empty.
VANISHED_INTERVAL_FRACTION = 1e-8
# A scaled multiplier up to this is rounding, and is not reported as a contact.
MIN_CONTACT_MULTIPLIER = 1e-9


@dataclass(frozen=True, eq=False)
class PmpMultipliers:
    """Multipliers for a trajectory, in the user's units. They need not satisfy Theorem 1.

    Attributes:
        p: (K+1, nx), the costates at the sampling times, before any jump there. Those of the
            remembered controls are kept at zero: what they would carry is added to the gradient
            of the control itself.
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
        return np.column_stack([self.p[1:], np.full(len(self.p) - 1, self.p0)])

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

        No constraint point follows a maximum or a kink of h here: `full_hessian` adds that term.
        """
        evaluation = self.trajectory.evaluation
        return evaluation.hamiltonian_hessian(self.adjoint_weights, self._on_point_rows)

    @property
    def full_hessian(self) -> Array:
        """(K, nz, nz): minus the stage blocks of the Lagrangian's Hessian, for second-order tests.

        The sign is that of H, so `scale_hessian` negates it. To `hessian` it adds the curvature of
        the balls of Ω, and a term for each tracking point: a constraint point that moves in time
        with a local maximum or kink of h. The block of φ and g, at the ends, is not included.
        """
        evaluation, nx = self.trajectory.evaluation, self.trajectory.model.nx
        control_rows = evaluation.staged.control_rows
        blocks = self.hessian + evaluation.tracking_hessian(self.on_rows)
        if control_rows.balls:
            blocks[:, nx:, nx:] -= control_rows.row_hessian(self.on_rows)
        return blocks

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
    def costate_floor(self) -> Array:
        """(nx,): the noise that errors in the trajectory leave in a costate that is truly zero."""
        return costate_floor(self.trajectory.scales, self.p, self.p0)

    @cached_property
    def costate_scale(self) -> Array:
        """(nx,): what the defects of each costate are divided by.

        It is max_k |p_k| + `costate_floor` + |p0| × what the cost feeds directly into that costate.
        `cap_scale` limits it to a multiple of `attainable_costates` + nominal cost / nominal state.
        """
        scales = self.trajectory.scales
        largest = np.abs(self.p).max(axis=0)
        scale = largest + self.costate_floor + abs(self.p0) * scales.costate_source
        nominal = scales.cost_nominal / self.trajectory.state_nominal
        return self.cap_scale(scale, attainable_costates(scales) + nominal)

    @cached_property
    def integral_scales(self) -> Array:
        """(K, nz): the scale of each of `gradient_integrals`, before any cap.

        It is the sum of the magnitudes of that integral's terms, with `costate_floor` added to each
        |p|. To that is added |`hessian`| @ the scale of z, which is how much the integral changes
        when the state and the control move by their scales.
        """
        trajectory = self.trajectory
        weights = np.abs(self.adjoint_weights) + np.append(self.costate_floor, 0)
        weights[:, trajectory.model.memory_slice] = 0
        terms = np.einsum("ki,kij->kj", weights, np.abs(trajectory.jacobian))
        row_jacobian = trajectory.evaluation.row_jacobian
        terms += np.einsum("ki,kij->kj", np.abs(self._on_point_rows), np.abs(row_jacobian))
        return terms + np.abs(finite_or_zero(self.hessian)) @ trajectory.scales.z

    @cached_property
    def gradient_scale_floor(self) -> Array:
        """(K, nu): a small term added to the scale of G, so that the scale cannot vanish by chance.

        `integral_scales` takes magnitudes after integrating. So it is near zero if ∂f/∂u changes
        sign and integrates to zero, though the error of that integral is not. This term takes them
        before: ROUNDING_FLOOR × (|p_(k+1)|·|∂f/∂u| + |p0| |∂f0/∂u|), at one time inside interval k.
        The terms of later intervals that remember u_k are added.
        """
        trajectory = self.trajectory
        intervals = np.arange(len(trajectory.u))
        t, z = points_inside_intervals(trajectory.times, trajectory.x, trajectory.u, intervals)
        _, jacobian = trajectory.model.rhs_and_jacobian(t, z)
        magnitudes = np.abs(finite_or_zero(jacobian))
        terms = np.einsum("ki,kij->kj", np.abs(self.adjoint_weights), magnitudes)
        return ROUNDING_FLOOR * self._sum_per_control(terms)

    @cached_property
    def gradient_scale(self) -> Array:
        """(K, nu): what each entry of the averaged gradient G is divided by.

        It is the size that G would have if its terms did not cancel, plus its change when z moves
        by its scale. That is capped, so that huge multipliers cannot hide an error. It is then
        raised on an empty interval, and for controls that a nearby face of the control set couples.
        """
        trajectory = self.trajectory
        nominal, coupled = trajectory.control_nominal, trajectory.coupled_controls
        lengths = trajectory.lengths[:, None]
        scale = self._sum_per_control(self.integral_scales) / lengths + self.gradient_scale_floor
        scale = self.cap_scale(scale, self._attainable_gradient())
        if trajectory.model.free_sampling:
            # The control of an empty interval matters only through the terms at its sample.
            is_empty = lengths < VANISHED_INTERVAL_FRACTION * lengths.mean()
            # One interval's part of the cost's scale, for each nominal control, over T_k as G is.
            at_sample = trajectory.scales.cost / (len(lengths) * lengths) / nominal
            scale = np.where(is_empty, np.maximum(scale, at_sample), scale)
        largest_coupled = (scale * nominal * coupled).max(axis=1, keepdims=True)
        return np.maximum(scale, MIN_COUPLED_SCALE_RATIO * largest_coupled / nominal * coupled)

    def _attainable_gradient(self) -> Array:
        """Return (K, nu): how large the cost alone could make the averaged gradient.

        It is the sum of the magnitudes of the gradient's terms at the attainable costates, plus
        nominal cost / (t_f × nominal control). With a cost at the samples, K T_k replaces t_f,
        since that cost does not shrink with its interval.
        """
        trajectory = self.trajectory
        model, lengths = trajectory.model, trajectory.lengths[:, None]
        weights = np.append(attainable_costates(trajectory.scales), 1)  # The 1 is |p0|.
        weights[model.memory_slice] = 0
        terms = self._sum_per_control(weights @ np.abs(trajectory.jacobian)) / lengths
        duration = len(lengths) * lengths if model.functions.sample_cost else lengths.sum()
        return terms + trajectory.scales.cost_nominal / duration / trajectory.control_nominal

    def cap_scale(self, scale: Array, attainable: Array | float) -> Array:
        """Return `scale`, but at most MAX_SCALE_INFLATION times what is `attainable` by the cost.

        With p0 = 0 the cost says nothing of how large the multipliers are, so there is no cap.
        """
        return np.minimum(scale, MAX_SCALE_INFLATION * attainable) if self.p0 else scale

    @property
    def cancellation(self) -> float:
        """The largest ratio of the summed magnitudes of G's terms in p and p0 to `gradient_scale`.

        It exceeds 1 only where that scale was capped. A small G then means only that the terms of
        huge multipliers cancel.
        """
        trajectory = self.trajectory
        terms = np.einsum("ki,kij->kj", np.abs(self.adjoint_weights), np.abs(trajectory.jacobian))
        mean = self._sum_per_control(terms) / trajectory.lengths[:, None]
        return float(relative_error(mean + self.gradient_scale_floor, self.gradient_scale).max())

    # Other choices of multipliers.

    def zero_noisy_costates(self, tolerance: float, max_fraction: float) -> "PmpMultipliers":
        """Return these multipliers with zero for each costate that is small and fails its checks.

        A costate that is truly zero is fitted as noise, which fails the adjoint equation or
        transversality when measured by its own scale. Zero is just another choice of multiplier,
        and is measured like any other, so this cannot cause a false pass.

        A costate is small if max |p| × nominal state is at most `max_fraction` times the larger of
        the largest such product and |p0| × the cost's scale. Zeroing one costate may make another
        fail, so this repeats.
        """
        trajectory = self.trajectory
        magnitudes = np.abs(self.p).max(axis=0) * trajectory.state_nominal
        reference = max(magnitudes.max(), -self.p0 * trajectory.scales.cost)
        is_small = magnitudes <= max_fraction * reference
        defects = np.vstack([self.end_defects(self.psi), np.cumsum(self.adjoint_defects, axis=0)])
        defects[:, trajectory.model.n :] = 0  # Only the costates of the user's states can fail.
        fails = np.abs(defects).max(axis=0) > tolerance * self.costate_scale
        is_noise = is_small & fails
        if not (is_noise & (magnitudes > 0)).any():
            return self
        # A face of S that involves only those states loses its multiplier too.
        is_face_kept = trajectory.end_faces.normals[:, ~np.tile(is_noise, 2)].any(axis=1)
        zeroed = replace(self, p=self.p * ~is_noise, on_end_faces=self.on_end_faces * is_face_kept)
        return zeroed.zero_noisy_costates(tolerance, max_fraction)

    def multiply(self, factor: float) -> "PmpMultipliers":
        """Return these multipliers times `factor`, except p0. It normalises those with p0 = 0."""
        return replace(
            self,
            p=factor * self.p,
            on_end_faces=factor * self.on_end_faces,
            on_rows=factor * self.on_rows,
        )
