"""Recover the multipliers from the trajectory alone, as one sparse least-squares problem."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array
from transcribe.numerics.banded import Band, Solve, entries, numbered
from transcribe.numerics.polyhedra import along_faces, project_each, unit_rows

from ..motion.trajectory import Trajectory
from .multipliers import Multipliers

# The adjoint equation weighs this much more than the other conditions, so that a misfit shows where
# it is made. It is not imposed exactly: that would march it from one end, which can be unstable.
ADJOINT_WEIGHT = 1e4
# Combinations of end conditions that the controls move by less than this are redundant: their
# multipliers are left near zero, and not blown up to fit the integration error.
REDUNDANT = 1e-7
# The weight of a force that has the wrong sign.
WRONG_SIGN = 1e6
# No row of the fit weighs more than this many times another of its kind.
SPREAD = 1e6
ITERATIONS = 60


class _Guess(NamedTuple):
    """Scaled costates (K+1, nx) and forces (active faces,), with their residuals."""

    p: Array
    forces: Array
    rows: list[Array]
    pressed: Array
    misfit: float


class Fit:
    """The conditions of Theorem 1 as rows that are linear in (p, ψ), scaled by the units.

    A control on the boundary of Ω may have any gradient in the normal cone, so its row is the
    distance from that cone. That makes the misfit convex and piecewise quadratic; Newton's method
    minimises it.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        tolerance: float,
        like: Multipliers | None = None,
        weights: Mapping[str, float] | None = None,
        active: Array | None = None,
        redundant: float = REDUNDANT,
    ) -> None:
        """With `like`, each row is weighted by its size under those multipliers. `weights` are
        further factors on the conditions at the ends, by name."""
        self.trajectory, self._redundant = trajectory, redundant
        sizes, nx, intervals = trajectory.sizes, trajectory.model.nx, len(trajectory.u)
        self._p_unit = sizes.cost_unit / trajectory.state_unit
        share = trajectory.lengths[:, None] / trajectory.times[-1]
        natural = sizes.cost_unit / trajectory.control_unit
        rise = np.ones_like(trajectory.u)
        ends = np.ones((2, nx))
        if like:
            rise = np.clip(natural / trajectory.times[-1] / like.gradient_size, 1 / SPREAD, SPREAD)
            ends = ends * np.clip(self._p_unit / like.costate_size, 1 / SPREAD, SPREAD)
        ends[:, : trajectory.model.n] *= (weights or {}).get("transversality", 1.0)
        ends[0, trajectory.model.n :] *= (weights or {}).get("final_time", 1.0)
        rows = np.hstack(
            [np.broadcast_to(1 / self._p_unit, (intervals, nx)), rise / (natural * share)]
        )
        self._slopes = (
            trajectory.jacobian * np.append(self._p_unit, 1)[:, None] * rows[:, None]
        ).mT
        normals, distance, _ = trajectory.control_faces
        self.normals = unit_rows(normals * rise[:, None])[0]
        self.touching = distance <= tolerance
        self._choose_faces(trajectory.end_distances <= tolerance if active is None else active)
        self._phi = trajectory.ends.phi_slope / np.tile(self._p_unit, 2)
        stiffness = (ADJOINT_WEIGHT * intervals * max(1.0, ends.max())) ** -2.0
        self._softness = [
            np.full((intervals, nx), stiffness),
            np.ones_like(rise),
            ends.ravel() ** -2.0 / intervals,
        ]
        self._lay_out(intervals, nx)

    def _choose_faces(self, active: Array) -> None:
        """One force for each row of S that is met: of either sign where both its faces are."""
        trajectory = self.trajectory
        self.active = active
        opposite = trajectory.model.ends.set.opposite & active
        self._faces = np.flatnonzero(active & ~np.tril(opposite).any(axis=1))
        self._twins = opposite[self._faces]
        self.one_sided = self._twins.sum(axis=1) == 0
        scaled = trajectory.ends.normals[self._faces] * np.tile(trajectory.state_unit, 2)
        self.end_normals, self._lengths = unit_rows(scaled)
        # Independent conditions on the start alone just absorb p(0), however large it is.
        early = ~self.end_normals[:, trajectory.model.nx :].any(axis=1)
        apart = (
            not early.any()
            or np.linalg.matrix_rank(self.end_normals[early], tol=1e-3) == early.sum()
        )
        self._damped = ~(early & apart)
        self.may_hide_multipliers = bool(self._damped.any())

    def _lay_out(self, intervals: int, nx: int) -> None:
        """The augmented system [[softness, M], [Mᵀ, -damping]], whose condition is not squared."""
        m, k = self.trajectory.u.shape[1], np.arange(intervals + 1)[:, None]
        shapes = (intervals, nx + m), (2 * nx,), (intervals + 1, nx), (len(self._faces),)
        self._stage_rows, self._end_rows, self._p, self._forces = numbered(*shapes)
        at_start = self.end_normals[:, :nx].any(axis=1)
        places = np.concatenate([
            (k[:-1] + np.append(np.full(nx, 0.4), np.full(m, 0.6))).ravel(),
            np.repeat([-0.2, intervals + 0.2], nx),
            k.repeat(nx),
            np.where(at_start, -0.4, intervals + 0.4),
        ])  # fmt: skip
        self._reads = np.nonzero(self.end_normals)
        half = [
            entries(self._stage_rows, self._p[1:]),
            (self._stage_rows[:, :nx], self._p[:-1]),
            (self._end_rows, self._p[[0, -1]]),
            (self._end_rows[self._reads[1]], self._forces[self._reads[0]]),
        ]
        diagonal = np.arange(len(places))
        self._band = Band(
            places, [*half, *((columns, rows) for rows, columns in half), (diagonal, diagonal)]
        )

    def _factor(self, pressed: Array, held: Array) -> tuple[Solve, Array]:
        """The solver for faces of Ω that take up the gradient, and forces that are held at zero."""
        intervals, nx = self._p[1:].shape
        tangent = along_faces(self.normals, pressed)
        stage = np.concatenate(
            [self._slopes[:, :nx, :nx] + np.eye(nx), tangent @ self._slopes[:, nx:, :nx]], axis=1
        )
        half = [
            stage.ravel(),
            -np.ones(intervals * nx),
            np.repeat([1.0, -1.0], nx),
            -self.end_normals[self._reads],
        ]
        damping = intervals * np.where(held, WRONG_SIGN, self._redundant * self._damped) ** 2
        diagonal = [
            np.hstack(self._softness[:2]).ravel(),
            self._softness[2],
            np.zeros(self._p.size),
            -damping,
        ]
        solve = self._band.factor(np.concatenate([*half, *half, *diagonal]))
        return solve or (lambda right: right * np.nan), tangent

    def gradients(self, p: Array, p0: float) -> Array:
        """(K, nz): the scaled integrals of ∂H/∂z."""
        return np.einsum("kji,ki->kj", self._slopes[..., :-1], p[1:]) + p0 * self._slopes[..., -1]

    def _guess(self, p: Array, forces: Array) -> _Guess:
        nx, integrals = p.shape[1], self.gradients(p, -1.0)
        cone = np.where(self.touching, 0.0, np.inf)
        outside, pressure = project_each(self.normals, cone, np.nan_to_num(integrals[:, nx:]))
        ends = np.append(p[0], -p[-1]) - self._phi - forces @ self.end_normals
        rows = [np.diff(p, axis=0) + integrals[:, :nx], outside, ends]
        misfit = sum(np.sum(row**2 / soft) for row, soft in zip(rows, self._softness)) / len(
            outside
        )
        misfit += np.sum((WRONG_SIGN * np.minimum(forces, 0)[self.one_sided]) ** 2)
        rows[1] = integrals[:, nx:]
        return _Guess(p, forces, rows, pressure > 0, float(misfit))

    def normal(self) -> Multipliers:
        """The multipliers with p0 = -1 that fit best."""
        now = self._guess(np.zeros(self._p.shape), np.zeros(len(self._faces)))
        now = now._replace(pressed=self.touching, misfit=np.inf)
        faces = None
        for _ in range(ITERATIONS):
            held = self.one_sided & (now.forces < 0)
            if (
                changed := faces is None
                or (faces[0] != now.pressed).any()
                or (faces[1] != held).any()
            ):
                faces = now.pressed, held
                solve, tangent = self._factor(*faces)
            gradient = np.einsum("kij,kj->ki", tangent, now.rows[1])
            wrong = len(gradient) * WRONG_SIGN**2 * now.forces * held
            right = [
                -np.hstack([now.rows[0], gradient]).ravel(),
                -now.rows[2],
                np.zeros(self._p.size),
                wrong,
            ]
            new = self._line_search(now, solve(np.concatenate(right)))
            stalled = not new.misfit < (1 - 1e-6 if changed else 0.5) * now.misfit
            now = new
            if stalled or now.misfit < 1e-28:
                break
        return self.multipliers(*self._least(now))

    def _least(self, now: _Guess) -> tuple[Array, float, Array]:
        """Without what a redundant condition gathered for no gain, which inflates the sizes."""
        if np.abs(now.forces[self._damped]).max(initial=0) > 1:
            p, forces = self.null_space(self.touching)
            share = np.linalg.lstsq(forces.T, now.forces)[0]
            less = self._guess(now.p - np.tensordot(share, p, 1), now.forces - share @ forces)
            now = less if less.misfit <= 1.01 * now.misfit else now
        return now.p, -1.0, now.forces

    def _line_search(self, now: _Guess, step: Array) -> _Guess:
        """The whole step if it helps. Else the best along it, where the misfit is convex."""

        def at(length: float) -> _Guess:
            return self._guess(
                now.p + length * step[self._p], now.forces + length * step[self._forces]
            )

        whole = at(1.0)
        if whole.misfit <= now.misfit or not np.isfinite(whole.misfit):
            return whole
        if whole.misfit < (1 + 1e-6) * now.misfit or now.misfit < 1e-22:
            return now
        from scipy.optimize import minimize_scalar  # Slow to import, and seldom needed.

        best = at(minimize_scalar(lambda s: at(s).misfit, bounds=(0, 1), options={"xatol": 1e-9}).x)
        # A face that blocks at once must be crossed, for the next step to know of it.
        return (
            best
            if best.misfit < (1 - 1e-3) * now.misfit
            else best._replace(pressed=best.pressed & whole.pressed, misfit=best.misfit)
        )

    def null_space(self, pressed: Array, threshold: float = 0.5) -> tuple[Array, Array]:
        """A basis of the scaled (p, forces) that solve the conditions with p0 = 0, but for signs.

        One damped step from a unit force keeps just its part in that space.
        """
        damped = self._forces[self._damped]
        if not damped.size:
            return np.zeros((0, *self._p.shape)), np.zeros((0, len(self._faces)))
        right = np.zeros((self._band.size, len(damped)))
        right[damped] = -len(pressed) * self._redundant**2 * np.eye(len(damped))
        kept = np.nan_to_num(self._factor(pressed, np.zeros_like(self._damped))[0](right))
        shares, vectors = np.linalg.eigh((kept[damped] + kept[damped].T) / 2)
        basis = kept @ (vectors / np.maximum(shares, threshold))[:, shares > threshold]
        return np.moveaxis(basis[self._p], -1, 0), basis[self._forces].T

    def multipliers(self, p: Array, p0: float, forces: Array) -> Multipliers:
        """Back to the user's units, with each force on the face that it presses."""
        signed = forces * self.trajectory.sizes.cost_unit / self._lengths
        on_faces = np.maximum(-signed, 0) @ self._twins
        on_faces[self._faces] = np.maximum(signed, 0)
        return Multipliers(self.trajectory, p * self._p_unit, p0, on_faces)

    def scaled_forces(self, multipliers: Multipliers) -> Array:
        return multipliers.forces[self._faces] * self._lengths / self.trajectory.sizes.cost_unit
