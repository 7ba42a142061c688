"""Recover the multipliers from the trajectory alone, as one sparse least-squares problem."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from transcribe.numerics import EPSILON, Array, finite
from transcribe.numerics.barrier import SHARPER
from transcribe.numerics.polyhedra import project_each, unit_rows
from transcribe.numerics.quadratic import solved
from transcribe.numerics.staged import Constraints, Curvature, Factors, Quadratic

from ..motion.trajectory import Trajectory
from .multipliers import Multipliers

# The adjoint equation weighs this much more than the other conditions, so that a misfit shows where
# it is made. It is not imposed exactly: that would march it from one end, which can be unstable.
ADJOINT_WEIGHT = 1e4
# Combinations of end conditions that the controls move by less than this are redundant: their
# multipliers are left near zero, and not blown up to fit the integration error.
REDUNDANT = 1e-7
# Keeps the matrix regular where the faces of one stage depend on each other.
FACE_DAMPING = 1e-14
# Pressures that change the conditions by less than this are idle. The steps remove all others.
IDLE, IDLE_STEPS = 1e-6, 3
# The weight of a force that has the wrong sign.
WRONG_SIGN = 1e6
# No row of the fit weighs more than this many times another of its kind.
SPREAD = 1e6
ITERATIONS = 60
# A misfit that changes by less than the first share is unchanged. One under the second is rounding.
UNCHANGED, PERFECT = 1e-6, 1e-28
# A first fit pays this for a force times its gap, so that it prefers the contacts that are exact.
GAP_PRICE = 1e-3


class Trial(NamedTuple):
    """Scaled costates p_1, ..., p_K and forces on the active faces of S, with what they leave.

    `pressures` (K, s) on the faces of the stages are the best for them. `residuals` are the
    weighted conditions before those pressures, in the order of the variables.
    """

    p: Array
    forces: Array
    pressures: Array
    residuals: Array
    misfit: float


class Fit:
    """The conditions of Theorem 1 are linear in the multipliers: one for each variable.

    A stage that touches faces may have any residual in their normal cone, so it counts with its
    distance from that cone. That makes the misfit convex and piecewise quadratic, and Newton's
    method minimises it.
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
        """With `like`, each condition is weighted by its size under those multipliers. `weights`
        are further factors on the conditions at the ends, by name."""
        self.trajectory, self._redundant = trajectory, redundant
        self._gap_price = 0.0 if like else GAP_PRICE
        self._scaled, self._layout = trajectory.scaled, trajectory.stages.layout
        self._weights = self._weights_of_conditions(like, weights or {})
        given = self._scaled.constraints
        stage_weights = self._layout.by_stage(self._weights)[:, None]
        _, self._row_lengths = unit_rows(given.normals * stage_weights)
        end_normals, self._end_lengths = unit_rows(given.end_normals)
        self._constraints = Constraints(
            self._layout,
            given.motion,
            given.normals / self._row_lengths[..., None],
            self._layout.intervals * end_normals,
        )
        self.normals = trajectory.face_rows @ (self._constraints.normals * stage_weights)
        self.touching = trajectory.face_distances <= tolerance
        self._choose_faces(trajectory.end_distances <= tolerance if active is None else active)

    def _weights_of_conditions(
        self, like: Multipliers | None, factors: Mapping[str, float]
    ) -> Array:
        trajectory, layout, n = self.trajectory, self._layout, self.trajectory.plant.n
        cost_unit, horizon = trajectory.sizes.cost_unit, trajectory.times[-1]
        gradient, ends = np.ones_like(trajectory.u), np.ones((2, layout.nx))
        if like:
            natural = cost_unit / trajectory.control_unit / horizon
            gradient = np.clip(natural / like.gradient_size, 1 / SPREAD, SPREAD)
            natural = cost_unit / trajectory.state_unit
            ends *= np.clip(natural / like.costate_size, 1 / SPREAD, SPREAD)
        ends[:, :n] *= factors.get("transversality", 1.0)
        ends[0, n : n + trajectory.plant.timed] *= factors.get("final_time", 1.0)
        ends[:, trajectory.plant.remembered] = ADJOINT_WEIGHT
        heaviest_end = max(1.0, ends[:, : trajectory.plant.remembered.start].max())
        weights = np.full(layout.variables, ADJOINT_WEIGHT * heaviest_end)
        # The gradient is averaged over its interval, and the ends count as much as all intervals.
        shares = layout.intervals * trajectory.lengths[:, None] / horizon
        weights[layout.controls] = gradient / shares
        weights[layout.controls[:, trajectory.plant.m :]] *= factors.get("sampling_times", 1.0)
        weights[layout.ends] = ends.ravel() / np.sqrt(layout.intervals)
        return weights

    def _choose_faces(self, active: Array) -> None:
        """One force for each row of S that is met: of either sign where both its faces are."""
        target, nx = self.trajectory.stages.ends.set, self._layout.nx
        self.active = active
        opposite = target.opposite & active
        self._faces = np.flatnonzero(active & ~np.tril(opposite).any(axis=1))
        self._twins = opposite[self._faces]
        self.one_sided = self._twins.sum(axis=1) == 0
        self._face_rows = target.faces[self._faces]
        normals = self._face_rows @ self._constraints.end_normals / self._layout.intervals
        # Independent conditions on the start alone just absorb p(0), however large it is.
        early = ~normals[:, nx:].any(axis=1)
        apart = not early.any() or np.linalg.matrix_rank(normals[early], tol=1e-3) == early.sum()
        self._damped = ~(early & apart)
        self.may_hide_multipliers = bool(self._damped.any())

    def _flat(self, p: Array, pressures: Array, forces: Array) -> Array:
        rows = pressures @ self.trajectory.face_rows
        return np.concatenate([p.ravel(), rows.ravel(), forces @ self._face_rows])

    def trial(self, p: Array, forces: Array, p0: float = -1.0) -> Trial:
        layout = self._layout
        pushed = self._constraints.transposed(self._flat(p, 0.0 * self.touching, forces))
        residuals = self._weights * (p0 * self._scaled.gradient - pushed)
        cone = np.where(self.touching, 0.0, np.inf)
        outside, pressures = project_each(
            self.normals, cone, np.nan_to_num(layout.by_stage(residuals))
        )
        misfit = (np.sum(outside**2) + np.sum(residuals[-layout.nx :] ** 2)) / layout.intervals
        misfit += np.sum((WRONG_SIGN * np.minimum(forces, 0)[self.one_sided]) ** 2)
        return Trial(p, forces, pressures, residuals, float(misfit))

    def _factors(self, pressed: Array, held: Array) -> Factors:
        """For the faces of the stages that take up residuals, and forces that are held at zero."""
        layout = self._layout
        used = self._flat(np.ones(layout.defects.shape), 0.0 * pressed, np.ones(len(held))) != 0
        used[layout.rows] = pressed @ (self.trajectory.face_rows != 0)
        softness = np.where(held, WRONG_SIGN, self._redundant * self._damped) ** 2
        damping = np.zeros(layout.constraints)
        damping[layout.rows] = FACE_DAMPING
        damping[layout.end_rows] = layout.intervals * softness @ np.abs(self._face_rows)
        curvature = Curvature.diagonal(layout, self._weights**-2.0)
        return Factors(curvature, self._constraints, 1.0 - used, damping)

    def _solved(self, factors: Factors, residuals: Array, pulls: Array) -> tuple[Array, Array]:
        """The changes of p and of the forces that remove `residuals`, and `pulls` on the forces."""
        right = np.zeros(self._layout.constraints)
        right[self._layout.end_rows] = self._layout.intervals * pulls @ self._face_rows
        p, _, ends = self._layout.split(factors.solve(residuals / self._weights, right)[1])
        return p, self._face_rows @ ends

    def normal(self) -> Multipliers:
        """The multipliers with p0 = -1 that fit best."""
        has_contacts = self.touching[:, len(self.trajectory.plant.control_set.faces) :].any()
        if has_contacts and (found := self._from_inside()):
            return self.multipliers(found, -1.0)
        now = self.trial(np.zeros(self._layout.defects.shape), np.zeros(len(self._faces)))
        now, pressed, factored = now._replace(misfit=np.inf), self.touching, None
        for _ in range(ITERATIONS):
            held = self.one_sided & (now.forces < 0)
            choice = pressed.tobytes() + held.tobytes()
            if changed := choice != factored:
                factors, factored = self._factors(pressed, held), choice
            residuals = now.residuals.copy()
            taken_up = np.einsum("ks,ksj->kj", now.pressures * pressed, self.normals)
            self._layout.by_stage(residuals)[:] -= taken_up
            step = self._solved(factors, residuals, WRONG_SIGN**2 * now.forces * held)
            new, pressed = self._line_search(now, *step)
            stalled = not new.misfit < (1 - UNCHANGED if changed else 0.5) * now.misfit
            now = new
            if stalled or now.misfit < PERFECT:
                break
        return self.multipliers(self._least(now), -1.0)

    def _from_inside(self) -> Trial | None:
        """The fit as the dual of a quadratic program. Along an arc of contacts the faces depend on
        each other from stage to stage, where only an interior-point method finds those pressed."""
        layout, faces = self._layout, self.trajectory.face_rows
        lower, upper = np.full(layout.constraints, -np.inf), np.full(layout.constraints, np.inf)
        lower[layout.defects] = upper[layout.defects] = 0
        end_faces = self.trajectory.stages.ends.set.faces[self.active]
        for bounds, sign in ((upper, 1), (lower, -1)):
            bounds[layout.rows[self.touching @ (faces == sign)]] = 0
            bounds[layout.end_rows[(end_faces == sign).any(axis=0)]] = 0
        curvature, zeros = Curvature.diagonal(layout, self._weights**-2.0), np.zeros(len(lower))
        damping = layout.intervals * self._redundant**2
        lengths = np.ones(layout.constraints)
        lengths[layout.rows] = self._row_lengths
        gradient, constraints = SHARPER * self._scaled.gradient, self._constraints.weighted(lengths)
        values, scaled = zeros.copy(), self._scaled
        outside = scaled.values - np.where(upper == 0, scaled.upper, scaled.lower)
        inside = np.where(upper == 0, np.minimum(outside, 0), np.maximum(outside, 0))
        gaps = finite(inside * (lower < upper))[layout.rows]
        values[layout.rows] = SHARPER * self._gap_price * gaps
        program = Quadratic(curvature, gradient, constraints, values, lower, upper, damping, 0.0)
        if not (answer := solved(program, zeros, guess_sides=False)):
            return None
        p, rows, ends = layout.split(answer.forces * lengths / SHARPER)
        pressures = np.maximum(rows @ faces.T, 0) * self.touching
        return Trial(p, self._face_rows @ ends, pressures, 0 * gradient, 0.0)

    def _least(self, now: Trial) -> Trial:
        """The same fit with the least forces. Large ones on a redundant condition inflate sizes."""
        if np.abs(now.forces[self._damped]).max(initial=0) <= 1:
            return now
        p, forces = self.null_space(self.touching)
        share = np.linalg.lstsq(forces.T, now.forces)[0]
        less = self.trial(now.p - np.tensordot(share, p, 1), now.forces - share @ forces)
        return less if less.misfit <= 1.01 * now.misfit else now

    def _line_search(self, now: Trial, p: Array, forces: Array) -> tuple[Trial, Array]:
        """The whole step if it helps, or else the best along it; and the faces to press next."""

        def at(length: float) -> Trial:
            return self.trial(now.p + length * p, now.forces + length * forces)

        whole = at(1.0)
        if whole.misfit <= now.misfit or not np.isfinite(whole.misfit):
            return whole, whole.pressures > 0
        rounding = 4 * EPSILON * ADJOINT_WEIGHT * self._layout.intervals
        if whole.misfit < (1 + UNCHANGED) * now.misfit or now.misfit < rounding**2:
            return now, now.pressures > 0
        from scipy.optimize import minimize_scalar  # Slow to import, and seldom needed.

        best = at(minimize_scalar(lambda s: at(s).misfit, bounds=(0, 1), options={"xatol": 1e-9}).x)
        if best.misfit < (1 - 1e-3) * now.misfit:
            return best, best.pressures > 0
        # A face that blocks at once must be crossed, for the next step to know of it.
        return best, (best.pressures > 0) & (whole.pressures > 0)

    def null_space(self, pressed: Array, threshold: float = 0.5) -> tuple[Array, Array]:
        """A basis of the scaled (p, forces) that solve the conditions with p0 = 0, but for signs.

        One damped step from a unit force keeps just its part in that space.
        """
        damped = np.flatnonzero(self._damped)
        if not damped.size:
            return np.zeros((0, *self._layout.defects.shape)), np.zeros((0, len(self._faces)))
        factors = self._factors(pressed, np.zeros_like(self._damped))
        pulls = -(self._redundant**2) * np.eye(len(self._faces))[damped]
        kept = [self._solved(factors, 0 * self._weights, pull) for pull in pulls]
        p, forces = (np.nan_to_num(np.array(part)) for part in zip(*kept))
        shares, vectors = np.linalg.eigh((forces[:, damped] + forces[:, damped].T) / 2)
        mix = (vectors / np.maximum(shares, threshold))[:, shares > threshold].T
        return np.tensordot(mix, p, 1), mix @ forces

    def idle_pressures(self, pressed: Array) -> tuple[Array, Array]:
        """Scaled costates, and forces (K, rows) in the user's units, that change no condition.

        They are what damped steps keep of random forces on the `pressed` faces: zero, unless those
        depend on each other.
        """
        layout, constraints = self._layout, self._scaled.constraints
        held = np.zeros(layout.constraints)
        held[layout.defects] = 1
        held[layout.rows] = pressed @ (self.trajectory.face_rows != 0)
        held[layout.end_rows] = ~self.one_sided @ (self._face_rows != 0)
        damping = np.zeros(layout.constraints)
        damping[layout.rows] = IDLE**2
        damping[layout.end_rows] = FACE_DAMPING
        identity = Curvature.diagonal(layout, np.ones(layout.variables))
        factors = Factors(identity, constraints, 1 - held, damping)
        forces = np.random.default_rng(0).normal(size=layout.constraints)
        for _ in range(IDLE_STEPS):
            forces = factors.solve(np.zeros(layout.variables), -damping * held * forces)[1]
        p, rows, _ = layout.split(forces)
        return p, rows * layout.split(self._scaled.scaling.force_unit)[1]

    def multipliers(self, trial: Trial, p0: float) -> Multipliers:
        """Back to the user's units, with each force on the face that it presses."""
        trajectory = self.trajectory
        signed = trial.forces * self._force_units
        on_faces = np.maximum(-signed, 0) @ self._twins
        on_faces[self._faces] = np.maximum(signed, 0)
        row_units = self._layout.split(self._scaled.scaling.force_unit)[1] / self._row_lengths
        rows = trial.pressures @ trajectory.face_rows * row_units
        later = trial.p * trajectory.sizes.cost_unit / trajectory.state_unit
        first = trajectory.expansion.first_costate(later[0], p0, rows[0])
        p = np.vstack([first, later])
        p[:, trajectory.plant.remembered] = 0
        return Multipliers(trajectory, p, p0, on_faces, rows)

    @property
    def _force_units(self) -> Array:
        units = self._scaled.scaling.force_unit[self._layout.end_rows] / self._end_lengths
        return self._layout.intervals * np.abs(self._face_rows) @ units

    def scaled_forces(self, multipliers: Multipliers) -> Array:
        return multipliers.forces[self._faces] / self._force_units
