"""Recover the multipliers from the trajectory alone, as one sparse least-squares problem."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from transcribe.linalg.kkt import Hessian, Jacobian, KktFactorisation, QuadraticProgram
from transcribe.linalg.projection import normalise_rows, project_points
from transcribe.linalg.qp import QP_MAGNIFICATION, solve_qp
from transcribe.numerics import EPSILON, Array, finite_or_zero

from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import CandidateTrajectory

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


class FitIterate(NamedTuple):
    """Scaled costates p_1, ..., p_K and forces on the active faces of S, with what they leave.

    `pressures` (K, s) on the faces of the stages are the best for them. `residuals` are the
    weighted conditions before those pressures, in the order of the variables.
    """

    p: Array
    on_end_faces: Array
    on_stage_faces: Array
    residuals: Array
    misfit: float


class MultiplierFit:
    """The conditions of Theorem 1 are linear in the multipliers: one for each variable.

    A stage that touches faces may have any residual in their normal cone, so it counts with its
    distance from that cone. That makes the misfit convex and piecewise quadratic, and Newton's
    method minimises it.
    """

    def __init__(
        self,
        trajectory: CandidateTrajectory,
        tolerance: float,
        like: PmpMultipliers | None = None,
        weights: Mapping[str, float] | None = None,
        active: Array | None = None,
        redundant: float = REDUNDANT,
    ) -> None:
        """With `like`, each condition is weighted by its size under those multipliers. `weights`
        are further factors on the conditions at the ends, by name."""
        self.trajectory, self._redundant = trajectory, redundant
        self._gap_price = 0.0 if like else GAP_PRICE
        self._scaled, self._layout = trajectory.scaled, trajectory.staged.layout
        self._weights = self._weights_of_conditions(like, weights or {})
        given = self._scaled.jacobian
        stage_weights = self._layout.by_stage(self._weights)[:, None]
        _, self._row_lengths = normalise_rows(given.rows * stage_weights)
        end_normals, self._end_lengths = normalise_rows(given.end_rows)
        self._constraints = Jacobian(
            self._layout,
            given.transitions,
            given.rows / self._row_lengths[..., None],
            self._layout.intervals * end_normals,
        )
        self.normals = trajectory.face_rows @ (self._constraints.rows * stage_weights)
        self.active_faces = trajectory.face_distances <= tolerance
        self._choose_faces(trajectory.end_distances <= tolerance if active is None else active)

    def _weights_of_conditions(
        self, like: PmpMultipliers | None, factors: Mapping[str, float]
    ) -> Array:
        trajectory, layout, n = self.trajectory, self._layout, self.trajectory.model.n
        cost_unit, horizon = trajectory.scales.cost_nominal, trajectory.times[-1]
        gradient, ends = np.ones_like(trajectory.u), np.ones((2, layout.nx))
        if like:
            natural = cost_unit / trajectory.control_nominal / horizon
            gradient = np.clip(natural / like.gradient_scale, 1 / SPREAD, SPREAD)
            natural = cost_unit / trajectory.state_nominal
            ends *= np.clip(natural / like.costate_scale, 1 / SPREAD, SPREAD)
        ends[:, :n] *= factors.get("transversality", 1.0)
        ends[0, n : n + trajectory.model.has_time_state] *= factors.get("final_time", 1.0)
        ends[:, trajectory.model.memory_slice] = ADJOINT_WEIGHT
        heaviest_end = max(1.0, ends[:, : trajectory.model.memory_slice.start].max())
        weights = np.full(layout.variable_count, ADJOINT_WEIGHT * heaviest_end)
        # The gradient is averaged over its interval, and the ends count as much as all intervals.
        shares = layout.intervals * trajectory.lengths[:, None] / horizon
        weights[layout.controls] = gradient / shares
        weights[layout.controls[:, trajectory.model.m :]] *= factors.get("sampling_times", 1.0)
        weights[layout.ends] = ends.ravel() / np.sqrt(layout.intervals)
        return weights

    def _choose_faces(self, active: Array) -> None:
        """One force for each row of S that is met: of either sign where both its faces are."""
        target, nx = self.trajectory.staged.ends.set, self._layout.nx
        self.active_end_faces = active
        opposite = target.opposite & active
        self._faces = np.flatnonzero(active & ~np.tril(opposite).any(axis=1))
        self._twins = opposite[self._faces]
        self.one_sided = self._twins.sum(axis=1) == 0
        self._face_rows = target.faces[self._faces]
        normals = self._face_rows @ self._constraints.end_rows / self._layout.intervals
        # Independent conditions on the start alone just absorb p(0), however large it is.
        early = ~normals[:, nx:].any(axis=1)
        apart = not early.any() or np.linalg.matrix_rank(normals[early], tol=1e-3) == early.sum()
        self._damped = ~(early & apart)
        self.may_hide_multipliers = bool(self._damped.any())

    def _flat(self, p: Array, pressures: Array, forces: Array) -> Array:
        rows = pressures @ self.trajectory.face_rows
        return np.concatenate([p.ravel(), rows.ravel(), forces @ self._face_rows])

    def evaluate(self, p: Array, forces: Array, p0: float = -1.0) -> FitIterate:
        layout = self._layout
        pushed = self._constraints.multiply_transposed(
            self._flat(p, 0.0 * self.active_faces, forces)
        )
        residuals = self._weights * (p0 * self._scaled.gradient - pushed)
        cone = np.where(self.active_faces, 0.0, np.inf)
        outside, pressures = project_points(
            self.normals, cone, np.nan_to_num(layout.by_stage(residuals))
        )
        misfit = (np.sum(outside**2) + np.sum(residuals[-layout.nx :] ** 2)) / layout.intervals
        misfit += np.sum((WRONG_SIGN * np.minimum(forces, 0)[self.one_sided]) ** 2)
        return FitIterate(p, forces, pressures, residuals, float(misfit))

    def _factors(self, pressed: Array, held: Array) -> KktFactorisation:
        """For the faces of the stages that take up residuals, and forces that are held at zero."""
        layout = self._layout
        used = self._flat(np.ones(layout.defects.shape), 0.0 * pressed, np.ones(len(held))) != 0
        used[layout.rows] = pressed @ (self.trajectory.face_rows != 0)
        softness = np.where(held, WRONG_SIGN, self._redundant * self._damped) ** 2
        damping = np.zeros(layout.constraint_count)
        damping[layout.rows] = FACE_DAMPING
        damping[layout.end_rows] = layout.intervals * softness @ np.abs(self._face_rows)
        hessian = Hessian.diagonal(layout, self._weights**-2.0)
        return KktFactorisation(hessian, self._constraints, 1.0 - used, damping)

    def _solved(
        self, factorisation: KktFactorisation, residuals: Array, pulls: Array
    ) -> tuple[Array, Array]:
        """The changes of p and of the forces that remove `residuals`, and `pulls` on the forces."""
        right = np.zeros(self._layout.constraint_count)
        right[self._layout.end_rows] = self._layout.intervals * pulls @ self._face_rows
        p, _, ends = self._layout.split(factorisation.solve(residuals / self._weights, right)[1])
        return p, self._face_rows @ ends

    def fit_normal(self) -> PmpMultipliers:
        """The multipliers with p0 = -1 that fit best."""
        has_contacts = self.active_faces[:, len(self.trajectory.model.control_set.faces) :].any()
        if has_contacts and (found := self._from_inside()):
            return self.unscale(found, -1.0)
        now = self.evaluate(np.zeros(self._layout.defects.shape), np.zeros(len(self._faces)))
        now, pressed, factored = now._replace(misfit=np.inf), self.active_faces, None
        for _ in range(ITERATIONS):
            held = self.one_sided & (now.on_end_faces < 0)
            choice = pressed.tobytes() + held.tobytes()
            if changed := choice != factored:
                factorisation, factored = self._factors(pressed, held), choice
            residuals = now.residuals.copy()
            taken_up = np.einsum("ks,ksj->kj", now.on_stage_faces * pressed, self.normals)
            self._layout.by_stage(residuals)[:] -= taken_up
            step = self._solved(factorisation, residuals, WRONG_SIGN**2 * now.on_end_faces * held)
            new, pressed = self._line_search(now, *step)
            stalled = not new.misfit < (1 - UNCHANGED if changed else 0.5) * now.misfit
            now = new
            if stalled or now.misfit < PERFECT:
                break
        return self.unscale(self._least(now), -1.0)

    def _from_inside(self) -> FitIterate | None:
        """The fit as the dual of a quadratic program. Along an arc of contacts the faces depend on
        each other from stage to stage, where only an interior-point method finds those pressed."""
        layout, faces = self._layout, self.trajectory.face_rows
        lower, upper = (
            np.full(layout.constraint_count, -np.inf),
            np.full(layout.constraint_count, np.inf),
        )
        lower[layout.defects] = upper[layout.defects] = 0
        end_faces = self.trajectory.staged.ends.set.faces[self.active_end_faces]
        for bounds, sign in ((upper, 1), (lower, -1)):
            bounds[layout.rows[self.active_faces @ (faces == sign)]] = 0
            bounds[layout.end_rows[(end_faces == sign).any(axis=0)]] = 0
        hessian, zeros = Hessian.diagonal(layout, self._weights**-2.0), np.zeros(len(lower))
        damping = layout.intervals * self._redundant**2
        lengths = np.ones(layout.constraint_count)
        lengths[layout.rows] = self._row_lengths
        gradient, jacobian = (
            QP_MAGNIFICATION * self._scaled.gradient,
            self._constraints.scale_rows(lengths),
        )
        values, scaled = zeros.copy(), self._scaled
        outside = scaled.values - np.where(upper == 0, scaled.upper, scaled.lower)
        inside = np.where(upper == 0, np.minimum(outside, 0), np.maximum(outside, 0))
        gaps = finite_or_zero(inside * (lower < upper))[layout.rows]
        values[layout.rows] = QP_MAGNIFICATION * self._gap_price * gaps
        program = QuadraticProgram(hessian, gradient, jacobian, values, lower, upper, damping, 0.0)
        if not (solution := solve_qp(program, zeros, try_active_set=False)):
            return None
        p, rows, ends = layout.split(solution.multipliers * lengths / QP_MAGNIFICATION)
        pressures = np.maximum(rows @ faces.T, 0) * self.active_faces
        return FitIterate(p, self._face_rows @ ends, pressures, 0 * gradient, 0.0)

    def _least(self, now: FitIterate) -> FitIterate:
        """The same fit with the least forces. Large ones on a redundant condition inflate sizes."""
        if np.abs(now.on_end_faces[self._damped]).max(initial=0) <= 1:
            return now
        p, forces = self.null_space(self.active_faces)
        share = np.linalg.lstsq(forces.T, now.on_end_faces)[0]
        less = self.evaluate(now.p - np.tensordot(share, p, 1), now.on_end_faces - share @ forces)
        return less if less.misfit <= 1.01 * now.misfit else now

    def _line_search(self, now: FitIterate, p: Array, forces: Array) -> tuple[FitIterate, Array]:
        """The whole step if it helps, or else the best along it; and the faces to press next."""

        def at(length: float) -> FitIterate:
            return self.evaluate(now.p + length * p, now.on_end_faces + length * forces)

        whole = at(1.0)
        if whole.misfit <= now.misfit or not np.isfinite(whole.misfit):
            return whole, whole.on_stage_faces > 0
        rounding = 4 * EPSILON * ADJOINT_WEIGHT * self._layout.intervals
        if whole.misfit < (1 + UNCHANGED) * now.misfit or now.misfit < rounding**2:
            return now, now.on_stage_faces > 0
        from scipy.optimize import minimize_scalar  # Slow to import, and seldom needed.

        best = at(minimize_scalar(lambda s: at(s).misfit, bounds=(0, 1), options={"xatol": 1e-9}).x)
        if best.misfit < (1 - 1e-3) * now.misfit:
            return best, best.on_stage_faces > 0
        # A face that blocks at once must be crossed, for the next step to know of it.
        return best, (best.on_stage_faces > 0) & (whole.on_stage_faces > 0)

    def null_space(self, pressed: Array, threshold: float = 0.5) -> tuple[Array, Array]:
        """A basis of the scaled (p, forces) that solve the conditions with p0 = 0, but for signs.

        One damped step from a unit force keeps just its part in that space.
        """
        damped = np.flatnonzero(self._damped)
        if not damped.size:
            return np.zeros((0, *self._layout.defects.shape)), np.zeros((0, len(self._faces)))
        factorisation = self._factors(pressed, np.zeros_like(self._damped))
        pulls = -(self._redundant**2) * np.eye(len(self._faces))[damped]
        kept = [self._solved(factorisation, 0 * self._weights, pull) for pull in pulls]
        p, forces = (np.nan_to_num(np.array(part)) for part in zip(*kept))
        shares, vectors = np.linalg.eigh((forces[:, damped] + forces[:, damped].T) / 2)
        mix = (vectors / np.maximum(shares, threshold))[:, shares > threshold].T
        return np.tensordot(mix, p, 1), mix @ forces

    def dependent_multipliers(self, pressed: Array) -> tuple[Array, Array]:
        """Scaled costates, and forces (K, rows) in the user's units, that change no condition.

        They are what damped steps keep of random forces on the `pressed` faces: zero, unless those
        depend on each other.
        """
        layout, jacobian = self._layout, self._scaled.jacobian
        held = np.zeros(layout.constraint_count)
        held[layout.defects] = 1
        held[layout.rows] = pressed @ (self.trajectory.face_rows != 0)
        held[layout.end_rows] = ~self.one_sided @ (self._face_rows != 0)
        damping = np.zeros(layout.constraint_count)
        damping[layout.rows] = IDLE**2
        damping[layout.end_rows] = FACE_DAMPING
        identity = Hessian.diagonal(layout, np.ones(layout.variable_count))
        factorisation = KktFactorisation(identity, jacobian, 1 - held, damping)
        forces = np.random.default_rng(0).normal(size=layout.constraint_count)
        for _ in range(IDLE_STEPS):
            forces = factorisation.solve(np.zeros(layout.variable_count), -damping * held * forces)[
                1
            ]
        p, rows, _ = layout.split(forces)
        return p, rows * layout.split(self._scaled.scaling.multiplier_nominal)[1]

    def unscale(self, trial: FitIterate, p0: float) -> PmpMultipliers:
        """Back to the user's units, with each force on the face that it presses."""
        trajectory = self.trajectory
        signed = trial.on_end_faces * self._force_units
        on_faces = np.maximum(-signed, 0) @ self._twins
        on_faces[self._faces] = np.maximum(signed, 0)
        row_units = (
            self._layout.split(self._scaled.scaling.multiplier_nominal)[1] / self._row_lengths
        )
        rows = trial.on_stage_faces @ trajectory.face_rows * row_units
        later = trial.p * trajectory.scales.cost_nominal / trajectory.state_nominal
        first = trajectory.evaluation.initial_costate(later[0], p0, rows[0])
        p = np.vstack([first, later])
        p[:, trajectory.model.memory_slice] = 0
        return PmpMultipliers(trajectory, p, p0, on_faces, rows)

    @property
    def _force_units(self) -> Array:
        units = self._scaled.scaling.multiplier_nominal[self._layout.end_rows] / self._end_lengths
        return self._layout.intervals * np.abs(self._face_rows) @ units

    def scaled_end_multipliers(self, multipliers: PmpMultipliers) -> Array:
        return multipliers.on_end_faces[self._faces] / self._force_units
