"""A choice of (p, p0, ψ), and the terms of Theorem 1 that it gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from transcribe.numerics import Array, finite
from transcribe.stages.contacts import pushes_on, sample_jumps
from transcribe.stages.path import Pushes

from ..motion.sizes import ROUNDED, costate_drive, costate_floor, inside, relative
from ..motion.trajectory import Trajectory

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
class Multipliers:
    """p (K+1, nx), p0, a force (>= 0) on each face of S, of which ψ is minus the resultant, and the
    forces (K, rows) on the rows of the stages.

    The costates of the memory are kept at zero. What they would carry is credited to the controls.
    """

    trajectory: Trajectory
    p: Array
    p0: float
    forces: Array
    row_forces: Array

    @property
    def psi(self) -> Array:
        return -self.forces @ self.trajectory.end_faces.set_normals

    @property
    def end_forces(self) -> Array:
        """The forces on the rows of S: positive on an upper bound."""
        return self.forces @ self.trajectory.stages.ends.set.faces

    @cached_property
    def weights(self) -> Array:
        """(K, nx+1): (p, p0) at the end of each interval."""
        return np.column_stack([self.p[1:], np.full(len(self.p) - 1, self.p0)])

    @cached_property
    def costates(self) -> Array:
        """(K+1, n): those of the user's states, after any jump."""
        jumps = sample_jumps(self.trajectory.expansion, self.p0, self.row_forces)
        return (self.p + jumps)[:, : self.trajectory.plant.n]

    @property
    def pushes(self) -> Pushes:
        """The forces on the constraints, without those that are rounding."""
        trajectory = self.trajectory
        scaling = trajectory.scaled.scaling
        unit = scaling.layout.split(scaling.force_unit)[1]
        felt = np.abs(self.row_forces) > NEGLIGIBLE_FORCE * unit
        return pushes_on(trajectory.expansion, self.row_forces * felt)

    def _credited(self, terms: Array) -> Array:
        """(K, nz - nx): the terms (K, nz) of each control, and those while it is remembered."""
        plant = self.trajectory.plant
        total = terms[:, plant.nx :].copy()
        total[:, : plant.m] = plant.memory.credited(terms[:, plant.remembered], total[:, : plant.m])
        return total

    @cached_property
    def _constraint_forces(self) -> Array:
        """`row_forces` without those of Ω, which Theorem 1 states as an inequality instead."""
        forces = self.row_forces.copy()
        forces[:, : self.trajectory.stages.omega.rows] = 0
        return forces

    @cached_property
    def integrals(self) -> Array:
        """(K, nz): ∫ ∂H/∂z dt over each interval, with p(t) solving the adjoint equation in it."""
        return self.trajectory.expansion.slopes(self.weights, self._constraint_forces)

    @cached_property
    def hessian(self) -> Array:
        """(K, nz, nz): the derivatives of `integrals` in the interval's first state and control."""
        return self.trajectory.expansion.hessian(self.weights, self._constraint_forces)

    @property
    def whole_hessian(self) -> Array:
        """The same, with the curvature of the peaks and of the faces of Ω that are pressed."""
        expansion, nx = self.trajectory.expansion, self.p.shape[1]
        blocks = self.hessian + expansion.sliding_hessian(self.row_forces)
        if expansion.stages.omega.balls:
            blocks[:, nx:, nx:] -= expansion.stages.omega.curvature(self.row_forces)
        return blocks

    @property
    def adjoint_defects(self) -> Array:
        """(K, nx)."""
        return np.diff(self.p, axis=0) + self.integrals[:, : self.p.shape[1]]

    @property
    def gradient(self) -> Array:
        """(K, m): the averaged gradient G."""
        return self._credited(self.integrals) / self.trajectory.lengths[:, None]

    @property
    def gradient_over_holds(self) -> Array:
        """(K, m): G of the user's controls, where that of a slow one is averaged over its hold."""
        lengths, holds = self.trajectory.lengths, self.trajectory.plant.equations.holds
        gradient = self.gradient[:, : len(holds)]
        for j in np.flatnonzero(holds > 1):
            hold = np.arange(len(lengths)) // holds[j]
            means = np.bincount(hold, gradient[:, j] * lengths) / np.bincount(hold, lengths)
            gradient[:, j] = means[hold]
        return gradient

    def end_defects(self, psi: Array) -> Array:
        """(2, nx): p(0) + ∂₁gᵀψ, and ∂₂gᵀψ + p0 ∂φ/∂q - p(t_f)."""
        ends = self.trajectory.ends
        pulls = (self.p0 * ends.phi_slope + psi @ ends.g_slope).reshape(2, -1)
        return pulls + np.array([self.p[0], -self.p[-1]])

    @cached_property
    def floor(self) -> Array:
        return costate_floor(self.trajectory.sizes, self.p, self.p0)

    @cached_property
    def integral_sizes(self) -> Array:
        """(K, nz): the terms of `integrals` without their signs, plus what a change of the state
        and control by their own sizes would do to it."""
        trajectory = self.trajectory
        weights = np.abs(self.weights) + np.append(self.floor, 0)
        weights[:, trajectory.plant.remembered] = 0
        terms = np.einsum("ki,kij->kj", weights, np.abs(trajectory.jacobian))
        forces, normals = np.abs(self._constraint_forces), np.abs(trajectory.expansion.normals)
        terms += np.einsum("ki,kij->kj", forces, normals)
        return terms + np.abs(finite(self.hessian)) @ trajectory.sizes.z

    @cached_property
    def gradient_rounding(self) -> Array:
        """(K, m): the rounding that terms leave when they cancel over an interval."""
        trajectory = self.trajectory
        points = inside(trajectory.times, trajectory.x, trajectory.u, np.arange(len(trajectory.u)))
        slopes = np.abs(finite(trajectory.plant.slopes(*points)[1]))
        return ROUNDED * self._credited(np.einsum("ki,kij->kj", np.abs(self.weights), slopes))

    @property
    def cancellation(self) -> float:
        """How far the terms of G exceed its capped size. Above 1, huge multipliers cancel."""
        trajectory = self.trajectory
        terms = np.einsum("ki,kij->kj", np.abs(self.weights), np.abs(trajectory.jacobian))
        mean = self._credited(terms) / trajectory.lengths[:, None]
        return float(relative(mean + self.gradient_rounding, self.gradient_size).max())

    @cached_property
    def gradient_size(self) -> Array:
        """(K, m)."""
        trajectory = self.trajectory
        unit, tied = trajectory.control_unit, trajectory.coupled
        lengths = trajectory.lengths[:, None]
        drive = np.append(costate_drive(trajectory.sizes), 1)
        drive[trajectory.plant.remembered] = 0
        natural = self._credited(drive @ np.abs(trajectory.jacobian)) / lengths
        # A cost at the samples does not shrink with its interval.
        span = len(lengths) * lengths if trajectory.plant.compiled.sample_cost else lengths.sum()
        natural += trajectory.sizes.cost_unit / span / unit
        size = self._credited(self.integral_sizes) / lengths + self.gradient_rounding
        size = self.capped(size, natural)
        if trajectory.plant.free_sampling:
            # The control of an empty interval matters only through the terms at its sample.
            at_sample = trajectory.sizes.cost / (len(lengths) * lengths) / unit
            size = np.where(lengths < EMPTY * lengths.mean(), np.maximum(size, at_sample), size)
        shared = (size * unit * tied).max(axis=1, keepdims=True)
        return np.maximum(size, TIED * shared / unit * tied)

    @cached_property
    def costate_size(self) -> Array:
        """(nx,)."""
        sizes = self.trajectory.sizes
        size = np.abs(self.p).max(axis=0) + self.floor + abs(self.p0) * sizes.costate_source
        natural = costate_drive(sizes) + sizes.cost_unit / self.trajectory.state_unit
        return self.capped(size, natural)

    def without_noise(self, tolerance: float, negligible: float) -> "Multipliers":
        """These, but zero for each costate that misses its own equations, if it is at most the
        share `negligible` of the largest.

        A costate that is truly zero comes out as noise, which fails when measured by its own size.
        Zero is just another choice of multiplier, and is measured like any other.
        """
        scaled = np.abs(self.p).max(axis=0) * self.trajectory.state_unit
        misses = np.vstack([self.end_defects(self.psi), np.cumsum(self.adjoint_defects, axis=0)])
        misses[:, self.trajectory.plant.n :] = 0
        is_small = scaled <= negligible * max(scaled.max(), -self.p0 * self.trajectory.sizes.cost)
        fails = np.abs(misses).max(axis=0) > tolerance * self.costate_size
        noise = is_small & fails
        if not (noise & (scaled > 0)).any():
            return self
        needed = self.trajectory.end_faces.normals[:, ~np.tile(noise, 2)].any(axis=1)
        quiet = replace(self, p=self.p * ~noise, forces=self.forces * needed)
        return quiet.without_noise(tolerance, negligible)

    def times(self, factor: float) -> "Multipliers":
        """For p0 = 0, where any positive multiple does as well."""
        forces, rows = factor * self.forces, factor * self.row_forces
        return replace(self, p=factor * self.p, forces=forces, row_forces=rows)

    def capped(self, size: Array, natural: Array | float) -> Array:
        return np.minimum(size, CAP * natural) if self.p0 else size
