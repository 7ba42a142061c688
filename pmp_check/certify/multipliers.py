"""A choice of (p, p0, ψ), and the terms of Theorem 1 that it gives."""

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
    interior_samples,
    relative_error,
)
from .trajectory import CandidateTrajectory

# No size counts for more than this many times what the cost alone could make it. Otherwise a
# redundant condition could take a huge multiplier, and hide any error behind it.
CAP = 100.0
# Controls that a face of Ω ties together share its pressure, so their sizes are within this ratio.
TIED = 1e-2
# An interval under this share of the mean is empty.
EMPTY = 1e-8
# A scaled force under this makes no contact.
NEGLIGIBLE_FORCE = 1e-9


@dataclass(frozen=True, eq=False)
class PmpMultipliers:
    """p (K+1, nx), p0, a force (>= 0) on each face of S, of which ψ is minus the resultant, and the
    forces (K, rows) on the rows of the stages.

    The costates of the memory are kept at zero. What they would carry is credited to the controls.
    """

    trajectory: CandidateTrajectory
    p: Array
    p0: float
    on_end_faces: Array
    on_rows: Array

    @property
    def psi(self) -> Array:
        return -self.on_end_faces @ self.trajectory.end_faces.set_normals

    @property
    def on_end_rows(self) -> Array:
        """The forces on the rows of S: positive on an upper bound."""
        return self.on_end_faces @ self.trajectory.staged.ends.set.faces

    @cached_property
    def adjoint_weights(self) -> Array:
        """(K, nx+1): (p, p0) at the end of each interval."""
        return np.column_stack([self.p[1:], np.full(len(self.p) - 1, self.p0)])

    @cached_property
    def costates(self) -> Array:
        """(K+1, n): those of the user's states, after any jump."""
        jumps = costate_jumps(self.trajectory.evaluation, self.p0, self.on_rows)
        return (self.p + jumps)[:, : self.trajectory.model.n]

    @property
    def on_points(self) -> PointMultipliers:
        """The forces on the constraints, without those that are rounding."""
        trajectory = self.trajectory
        scaling = trajectory.scaled.scaling
        unit = scaling.layout.split(scaling.multiplier_nominal)[1]
        felt = np.abs(self.on_rows) > NEGLIGIBLE_FORCE * unit
        return to_point_multipliers(trajectory.evaluation, self.on_rows * felt)

    def _credited(self, terms: Array) -> Array:
        """(K, nz - nx): the terms (K, nz) of each control, and those while it is remembered."""
        model = self.trajectory.model
        total = terms[:, model.nx :].copy()
        total[:, : model.m] = model.memory.add_to_controls(
            terms[:, model.memory_slice], total[:, : model.m]
        )
        return total

    @cached_property
    def _constraint_forces(self) -> Array:
        """`row_forces` without those of Ω, which Theorem 1 states as an inequality instead."""
        forces = self.on_rows.copy()
        forces[:, : self.trajectory.staged.control_rows.rows] = 0
        return forces

    @cached_property
    def gradient_integrals(self) -> Array:
        """(K, nz): ∫ ∂H/∂z dt over each interval, with p(t) solving the adjoint equation in it."""
        return self.trajectory.evaluation.hamiltonian_gradient(
            self.adjoint_weights, self._constraint_forces
        )

    @cached_property
    def hessian(self) -> Array:
        """(K, nz, nz): the derivatives of `integrals` in the interval's first state and control."""
        return self.trajectory.evaluation.hamiltonian_hessian(
            self.adjoint_weights, self._constraint_forces
        )

    @property
    def full_hessian(self) -> Array:
        """The same, with the curvature of the peaks and of the faces of Ω that are pressed."""
        evaluation, nx = self.trajectory.evaluation, self.p.shape[1]
        blocks = self.hessian + evaluation.tracking_hessian(self.on_rows)
        if evaluation.staged.control_rows.balls:
            blocks[:, nx:, nx:] -= evaluation.staged.control_rows.curvature(self.on_rows)
        return blocks

    @property
    def adjoint_defects(self) -> Array:
        """(K, nx)."""
        return np.diff(self.p, axis=0) + self.gradient_integrals[:, : self.p.shape[1]]

    @property
    def gradient(self) -> Array:
        """(K, m): the averaged gradient G."""
        return self._credited(self.gradient_integrals) / self.trajectory.lengths[:, None]

    @property
    def gradient_over_holds(self) -> Array:
        """(K, m): G of the user's controls, where that of a slow one is averaged over its hold."""
        lengths, holds = self.trajectory.lengths, self.trajectory.model.equations.holds
        gradient = self.gradient[:, : len(holds)]
        for j in np.flatnonzero(holds > 1):
            hold = np.arange(len(lengths)) // holds[j]
            means = np.bincount(hold, gradient[:, j] * lengths) / np.bincount(hold, lengths)
            gradient[:, j] = means[hold]
        return gradient

    def end_defects(self, psi: Array) -> Array:
        """(2, nx): p(0) + ∂₁gᵀψ, and ∂₂gᵀψ + p0 ∂φ/∂q - p(t_f)."""
        ends = self.trajectory.ends
        pulls = (self.p0 * ends.phi_gradient + psi @ ends.g_jacobian).reshape(2, -1)
        return pulls + np.array([self.p[0], -self.p[-1]])

    @cached_property
    def costate_floor(self) -> Array:
        return costate_floor(self.trajectory.scales, self.p, self.p0)

    @cached_property
    def integral_scales(self) -> Array:
        """(K, nz): the terms of `integrals` without their signs, plus what a change of the state
        and control by their own sizes would do to it."""
        trajectory = self.trajectory
        weights = np.abs(self.adjoint_weights) + np.append(self.costate_floor, 0)
        weights[:, trajectory.model.memory_slice] = 0
        terms = np.einsum("ki,kij->kj", weights, np.abs(trajectory.jacobian))
        forces, normals = (
            np.abs(self._constraint_forces),
            np.abs(trajectory.evaluation.row_jacobian),
        )
        terms += np.einsum("ki,kij->kj", forces, normals)
        return terms + np.abs(finite_or_zero(self.hessian)) @ trajectory.scales.z

    @cached_property
    def gradient_rounding(self) -> Array:
        """(K, m): the rounding that terms leave when they cancel over an interval."""
        trajectory = self.trajectory
        points = interior_samples(
            trajectory.times, trajectory.x, trajectory.u, np.arange(len(trajectory.u))
        )
        slopes = np.abs(finite_or_zero(trajectory.model.rhs_and_jacobian(*points)[1]))
        return ROUNDING_FLOOR * self._credited(
            np.einsum("ki,kij->kj", np.abs(self.adjoint_weights), slopes)
        )

    @property
    def cancellation(self) -> float:
        """How far the terms of G exceed its capped size. Above 1, huge multipliers cancel."""
        trajectory = self.trajectory
        terms = np.einsum("ki,kij->kj", np.abs(self.adjoint_weights), np.abs(trajectory.jacobian))
        mean = self._credited(terms) / trajectory.lengths[:, None]
        return float(relative_error(mean + self.gradient_rounding, self.gradient_scale).max())

    @cached_property
    def gradient_scale(self) -> Array:
        """(K, m)."""
        trajectory = self.trajectory
        unit, tied = trajectory.control_nominal, trajectory.coupled_controls
        lengths = trajectory.lengths[:, None]
        drive = np.append(attainable_costates(trajectory.scales), 1)
        drive[trajectory.model.memory_slice] = 0
        natural = self._credited(drive @ np.abs(trajectory.jacobian)) / lengths
        # A cost at the samples does not shrink with its interval.
        span = len(lengths) * lengths if trajectory.model.functions.sample_cost else lengths.sum()
        natural += trajectory.scales.cost_nominal / span / unit
        size = self._credited(self.integral_scales) / lengths + self.gradient_rounding
        size = self.cap_scale(size, natural)
        if trajectory.model.free_sampling:
            # The control of an empty interval matters only through the terms at its sample.
            at_sample = trajectory.scales.cost / (len(lengths) * lengths) / unit
            size = np.where(lengths < EMPTY * lengths.mean(), np.maximum(size, at_sample), size)
        shared = (size * unit * tied).max(axis=1, keepdims=True)
        return np.maximum(size, TIED * shared / unit * tied)

    @cached_property
    def costate_scale(self) -> Array:
        """(nx,)."""
        scales = self.trajectory.scales
        size = (
            np.abs(self.p).max(axis=0) + self.costate_floor + abs(self.p0) * scales.costate_source
        )
        natural = attainable_costates(scales) + scales.cost_nominal / self.trajectory.state_nominal
        return self.cap_scale(size, natural)

    def without_noise(self, tolerance: float, negligible: float) -> "PmpMultipliers":
        """These, but zero for each costate that misses its own equations, if it is at most the
        share `negligible` of the largest.

        A costate that is truly zero comes out as noise, which fails when measured by its own size.
        Zero is just another choice of multiplier, and is measured like any other.
        """
        scaled = np.abs(self.p).max(axis=0) * self.trajectory.state_nominal
        misses = np.vstack([self.end_defects(self.psi), np.cumsum(self.adjoint_defects, axis=0)])
        misses[:, self.trajectory.model.n :] = 0
        is_small = scaled <= negligible * max(scaled.max(), -self.p0 * self.trajectory.scales.cost)
        fails = np.abs(misses).max(axis=0) > tolerance * self.costate_scale
        noise = is_small & fails
        if not (noise & (scaled > 0)).any():
            return self
        needed = self.trajectory.end_faces.normals[:, ~np.tile(noise, 2)].any(axis=1)
        quiet = replace(self, p=self.p * ~noise, on_end_faces=self.on_end_faces * needed)
        return quiet.without_noise(tolerance, negligible)

    def multiply(self, factor: float) -> "PmpMultipliers":
        """For p0 = 0, where any positive multiple does as well."""
        forces, rows = factor * self.on_end_faces, factor * self.on_rows
        return replace(self, p=factor * self.p, on_end_faces=forces, on_rows=rows)

    def cap_scale(self, size: Array, natural: Array | float) -> Array:
        return np.minimum(size, CAP * natural) if self.p0 else size
