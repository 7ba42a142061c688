"""Recover the multipliers of Theorem 1 from a trajectory, by sign-constrained least squares.

Theorem 1 is the sampled-data maximum principle, on K intervals or stages. On a given trajectory its
conditions are linear in the multipliers. There is one condition for each variable: the adjoint
equation for an inner state, transversality for an end, and the averaged gradient (the mean of
∂H/∂u) for a control. With the scaled cost J, its weight p0 (-1, or 0 if abnormal), the constraint
Jacobian A and diagonal weights W, the residual is

    r = W (p0 ∇J - Aᵀλ),    λ = (costates, multipliers of the stages' rows, multipliers of S).

A row is a constraint with two bounds, and a face is one side of a row. A stage's rows are those of
the control set Ω and of its constraint points, each a constraint imposed at one time. An active
point is a contact. The end rows are those of the end conditions g(q(0), q(t_f)) ∈ S.

The multipliers of a stage's active faces can cancel any part of its residual r_k that lies in their
normal cone N_k, so they are eliminated by a projection. What is left to minimise is the misfit

    (Σ dist(r_k, N_k)² + |r_K|²) / K  +  a quadratic penalty on end multipliers of the wrong sign,

where r_K is the residual of the last state. It is convex and piecewise quadratic. A semismooth
Newton method minimises it, with one banded KKT solve, in O(K), for each step. Where path
constraints are active, an interior-point method solves the dual QP instead.

All costates are fitted at once, since integrating the adjoint equation from one end can be
unstable.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from transcribe.linalg.kkt import Hessian, Jacobian, KktFactorisation, QuadraticProgram
from transcribe.linalg.projection import normalise_rows, project_points
from transcribe.linalg.qp import QP_MAGNIFICATION, solve_qp
from transcribe.numerics import EPSILON, Array, finite_or_zero

from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import CandidateTrajectory

# The adjoint equation weighs this much more than the other conditions, so that a residual shows
# where it arises. To impose it exactly would be to integrate it from one end.
ADJOINT_WEIGHT = 1e4
# The weight of an end multiplier that has the wrong sign, in the misfit.
WRONG_SIGN_WEIGHT = 1e6
# The weight of multiplier × slack in an interior-point fit, so that it prefers exact contacts.
COMPLEMENTARITY_WEIGHT = 1e-3
# Combinations of end conditions that the controls move by less than this are redundant: their
# multipliers are left near zero, and not blown up to fit the integration error.
REDUNDANCY_THRESHOLD = 1e-7
# The dual regularisation that keeps the KKT matrix regular where faces depend on each other.
FIT_REGULARISATION = 1e-14
# Multipliers of faces that change the conditions by less than this show that the faces depend on
# each other.
DEPENDENCE_THRESHOLD = 1e-6
# The inverse iterations that reduce a random vector to such multipliers.
DEPENDENCE_ITERATIONS = 3
# Ends a fit whose active set keeps changing.
MAX_FIT_ITERATIONS = 60
# A misfit that changes by less than this fraction has stalled.
MISFIT_RTOL = 1e-6
# A misfit under this is rounding. It is a sum of squares.
NEGLIGIBLE_MISFIT = 1e-28


class FitIterate(NamedTuple):
    """Scaled multipliers, and how well they fit.

    Attributes:
        p: (K, nx), the costates p_1, ..., p_K.
        on_end_faces: (E,), the end multipliers: one for each active row of S.
        on_stage_faces: (K, s), the multipliers of the stages' faces that go best with those.
        residuals: (variables,), the weighted residuals before `on_stage_faces` cancel any of them.
        misfit: the objective of the fit.
    """

    p: Array
    on_end_faces: Array
    on_stage_faces: Array
    residuals: Array
    misfit: float


class MultiplierFit:
    """The least-squares problem for the multipliers of one trajectory.

    Its unknowns are the scaled costates (K, nx) and E end multipliers, one for each active row of
    S. Each stage has s faces: those of Ω, and then those of its constraint points.

    Attributes:
        normals: (K, s, nz), the unit normals of the faces, in the space of the weighted residuals.
        active_faces: (K, s), the mask of the stages' faces that are active.
        active_end_faces: the mask of the faces of S that are active.
        one_sided: (E,), the end multipliers that must not be negative. The rest are of equalities.
    """

    def __init__(
        self,
        trajectory: CandidateTrajectory,
        weights: Mapping[str, float] | None = None,
        active_end_faces: Array | None = None,
    ) -> None:
        """Set up the fit, on the trajectory's active faces.

        Args:
            weights: factors on "transversality", "final_time" or "sampling_times".
            active_end_faces: a mask of the faces of S, in place of the active ones.
        """
        self.trajectory = trajectory
        self._scaled = trajectory.scaled
        self._layout = trajectory.staged.layout
        self._weights = self._condition_weights(weights or {})

        # Normalise the rows, so that one regularisation and one threshold suit them all.
        jacobian = self._scaled.jacobian
        stage_weights = self._layout.by_stage(self._weights)[:, None]
        _, self._row_norms = normalise_rows(jacobian.rows * stage_weights)
        end_rows, self._end_row_norms = normalise_rows(jacobian.end_rows)
        self._jacobian = Jacobian(
            self._layout,
            jacobian.transitions,
            jacobian.rows / self._row_norms[..., None],
            self._layout.intervals * end_rows,
        )
        self.normals = trajectory.face_rows @ (self._jacobian.rows * stage_weights)
        self.active_faces = trajectory.face_distances <= trajectory.tolerance
        if active_end_faces is None:
            active_end_faces = trajectory.end_distances <= trajectory.tolerance
        self._set_end_faces(active_end_faces)

    def _condition_weights(self, factors: Mapping[str, float]) -> Array:
        """Return the diagonal of W, (variables,): the weight of each variable's condition.

        `factors` multiply the weights of conditions, by name.
        """
        trajectory, layout, model = self.trajectory, self._layout, self.trajectory.model
        end_weights = np.ones((2, layout.nx))
        # x is the user's n states, perhaps a time, and then the remembered controls.
        end_weights[:, : model.n] *= factors.get("transversality", 1.0)
        if model.has_time_state:
            end_weights[0, model.n] *= factors.get("final_time", 1.0)
        end_weights[:, model.memory_slice] = ADJOINT_WEIGHT

        weights = np.full(layout.variable_count, ADJOINT_WEIGHT)
        # The gradient is averaged over its interval, and the ends count as much as all intervals.
        relative_lengths = layout.intervals * trajectory.lengths[:, None] / trajectory.times[-1]
        weights[layout.controls] = 1 / relative_lengths
        # With free sampling times, the interval's length follows the user's m controls.
        weights[layout.controls[:, model.m :]] *= factors.get("sampling_times", 1.0)
        weights[layout.ends] = end_weights.ravel() / np.sqrt(layout.intervals)
        return weights

    def _set_end_faces(self, active: Array) -> None:
        """Give one end multiplier to each row of S that has a face in the mask `active`.

        Where both faces of a row are active, the multiplier is that of the first, and may have
        either sign.
        """
        end_set, nx = self.trajectory.staged.ends.set, self._layout.nx
        self.active_end_faces = active
        opposite = end_set.opposite_faces & active
        # For each end multiplier: its face; the opposite face if that is active, as a mask
        # (E, faces); and its face as plus or minus one row (E, end rows).
        is_second_of_pair = np.tril(opposite).any(axis=1)
        self._end_faces = np.flatnonzero(active & ~is_second_of_pair)
        self._opposite_faces = opposite[self._end_faces]
        self._end_face_rows = end_set.faces[self._end_faces]
        self.one_sided = self._opposite_faces.sum(axis=1) == 0

        # Independent conditions on x(0) alone just absorb p(0), however large it is. They cannot be
        # redundant, so they are not regularised.
        normals = self._end_face_rows @ self._jacobian.end_rows / self._layout.intervals
        initial = ~normals[:, nx:].any(axis=1)
        independent = (
            not initial.any() or np.linalg.matrix_rank(normals[initial], tol=1e-3) == initial.sum()
        )
        self._regularised = ~(initial & independent)

    def fit_normal(self) -> PmpMultipliers:
        """Return the best fit that is found with p0 = -1. The caller must check its residuals.

        If a constraint point is active, the interior-point method is tried first. Failing that,
        each Newton step solves the least-squares problem for one guess of the strongly active faces
        (those with a positive multiplier), at first all active ones. Steps with the same guess are
        iterative refinement, and go on only while they halve the misfit.
        """
        omega_face_count = len(self.trajectory.model.control_set.faces)
        has_contacts = self.active_faces[:, omega_face_count:].any()
        if has_contacts and (found := self._fit_by_interior_point()):
            return self.unscale(found, -1.0)

        iterate = self.evaluate(
            np.zeros(self._layout.defects.shape), np.zeros(len(self._end_faces))
        )
        iterate = iterate._replace(misfit=np.inf)  # So that the first step is taken in full.
        strongly_active = self.active_faces
        factorised_guess = None
        for _ in range(MAX_FIT_ITERATIONS):
            wrong_sign = self.one_sided & (iterate.on_end_faces < 0)
            guess = strongly_active.tobytes() + wrong_sign.tobytes()
            is_new_guess = guess != factorised_guess
            if is_new_guess:
                factorisation = self._factorise(strongly_active, wrong_sign)
                factorised_guess = guess

            residuals = iterate.residuals.copy()
            on_stage_faces = iterate.on_stage_faces * strongly_active
            cancelled = np.einsum("ks,ksj->kj", on_stage_faces, self.normals)
            self._layout.by_stage(residuals)[:] -= cancelled
            penalty_gradient = WRONG_SIGN_WEIGHT**2 * iterate.on_end_faces * wrong_sign
            step = self._solve_step(factorisation, residuals, penalty_gradient)

            required_misfit = (1 - MISFIT_RTOL if is_new_guess else 0.5) * iterate.misfit
            iterate, strongly_active = self._line_search(iterate, *step)
            has_improved = iterate.misfit < required_misfit  # False for NaN.
            if not has_improved or iterate.misfit < NEGLIGIBLE_MISFIT:
                break
        return self.unscale(self._remove_null_component(iterate), -1.0)

    def evaluate(self, p: Array, on_end_faces: Array, p0: float = -1.0) -> FitIterate:
        """Return the residuals and the misfit of scaled costates (K, nx) and end multipliers (E,).

        The multipliers of the stages' faces come from projecting each stage's residual onto the
        normal cone of its active faces.
        """
        layout = self._layout
        multipliers = self._flatten(p, 0.0 * self.active_faces, on_end_faces)
        constraint_terms = self._jacobian.multiply_transposed(multipliers)
        residuals = self._weights * (p0 * self._scaled.gradient - constraint_terms)
        # The projection onto the tangent cone is the part that the normal cone cannot cancel.
        slack = np.where(self.active_faces, 0.0, np.inf)
        uncancelled, on_stage_faces = project_points(
            self.normals, slack, np.nan_to_num(layout.by_stage(residuals))
        )
        misfit = (np.sum(uncancelled**2) + np.sum(residuals[-layout.nx :] ** 2)) / layout.intervals
        misfit += np.sum((WRONG_SIGN_WEIGHT * np.minimum(on_end_faces, 0)[self.one_sided]) ** 2)
        return FitIterate(p, on_end_faces, on_stage_faces, residuals, float(misfit))

    def _flatten(self, p: Array, on_stage_faces: Array, on_end_faces: Array) -> Array:
        """Return λ (constraints,) from the costates and the multipliers of the faces.

        The multiplier of a row is that of its upper face less that of its lower face.
        """
        on_rows = on_stage_faces @ self.trajectory.face_rows
        return np.concatenate([p.ravel(), on_rows.ravel(), on_end_faces @ self._end_face_rows])

    def _factorise(self, strongly_active: Array, wrong_sign: Array) -> KktFactorisation:
        """Factorise the KKT matrix [[W⁻², Aᵀ], [A, -D]] of one least-squares step.

        A has the defects, the active rows of S, and the faces in the mask `strongly_active` (K, s).
        D is the dual regularisation. For the end multipliers in the mask `wrong_sign` (E,) it is
        the curvature of their penalty, which keeps them near zero.
        """
        layout = self._layout
        # Flattening multipliers of 1 marks the defects and the active rows of S.
        costates, end_multipliers = np.ones(layout.defects.shape), np.ones(len(wrong_sign))
        active = self._flatten(costates, 0.0 * strongly_active, end_multipliers) != 0
        active[layout.rows] = strongly_active @ (self.trajectory.face_rows != 0)

        thresholds = REDUNDANCY_THRESHOLD * self._regularised
        penalties = np.where(wrong_sign, WRONG_SIGN_WEIGHT, thresholds) ** 2
        regularisation = np.zeros(layout.constraint_count)
        regularisation[layout.rows] = FIT_REGULARISATION
        regularisation[layout.end_rows] = layout.intervals * penalties @ np.abs(self._end_face_rows)
        hessian = Hessian.diagonal(layout, self._weights**-2.0)
        return KktFactorisation(hessian, self._jacobian, 1.0 - active, regularisation)

    def _solve_step(
        self, factorisation: KktFactorisation, residuals: Array, penalty_gradient: Array
    ) -> tuple[Array, Array]:
        """Return the steps of the costates (K, nx) and of the end multipliers (E,).

        They are part of the δ that minimises |residuals - W Aᵀδ|² / 2 + δᵀD δ / 2 + b·δ, with A and
        D as in `_factorise`. b is K times `penalty_gradient` (E,) on the end multipliers, else 0.
        """
        layout = self._layout
        rhs = np.zeros(layout.constraint_count)
        rhs[layout.end_rows] = layout.intervals * penalty_gradient @ self._end_face_rows
        _, step = factorisation.solve(residuals / self._weights, rhs)
        p_step, _, end_row_step = layout.split(step)
        return p_step, self._end_face_rows @ end_row_step

    def _line_search(
        self, iterate: FitIterate, p_step: Array, end_step: Array
    ) -> tuple[FitIterate, Array]:
        """Return the next iterate, and the faces (K, s) to take as strongly active from there.

        The full step is taken unless it raises the misfit to a finite value. If the rise is
        negligible, no step is taken. Otherwise the misfit is minimised over the step length.
        """

        def evaluate_at(length: float) -> FitIterate:
            """Return the iterate after that fraction of the step."""
            on_end_faces = iterate.on_end_faces + length * end_step
            return self.evaluate(iterate.p + length * p_step, on_end_faces)

        full = evaluate_at(1.0)
        if full.misfit <= iterate.misfit or not np.isfinite(full.misfit):
            return full, full.on_stage_faces > 0
        rounding = 4 * EPSILON * ADJOINT_WEIGHT * self._layout.intervals
        if full.misfit < (1 + MISFIT_RTOL) * iterate.misfit or iterate.misfit < rounding**2:
            return iterate, iterate.on_stage_faces > 0
        from scipy.optimize import minimize_scalar  # Slow to import, and seldom needed.

        minimum = minimize_scalar(
            lambda length: evaluate_at(length).misfit, bounds=(0, 1), options={"xatol": 1e-9}
        )
        best = evaluate_at(minimum.x)
        if best.misfit < (1 - 1e-3) * iterate.misfit:
            return best, best.on_stage_faces > 0
        # Some face blocks the step at once. Drop those whose multiplier the full step takes to
        # zero, or the next step would be the same.
        return best, (best.on_stage_faces > 0) & (full.on_stage_faces > 0)

    def _remove_null_component(self, iterate: FitIterate) -> FitIterate:
        """Return an equally good fit, with the end multipliers' part in `null_space` removed.

        Large multipliers on a redundant condition would inflate the checker's scales. The iterate
        is kept as it is if no regularised end multiplier exceeds 1 in magnitude, or if the misfit
        would rise by over 1%.
        """
        if np.abs(iterate.on_end_faces[self._regularised]).max(initial=0) <= 1:
            return iterate
        p_basis, end_basis = self.null_space(self.active_faces)
        coefficients = np.linalg.lstsq(end_basis.T, iterate.on_end_faces)[0]
        reduced = self.evaluate(
            iterate.p - np.tensordot(coefficients, p_basis, 1),
            iterate.on_end_faces - coefficients @ end_basis,
        )
        return reduced if reduced.misfit <= 1.01 * iterate.misfit else iterate

    def _fit_by_interior_point(self) -> FitIterate | None:
        """Return the fit with p0 = -1 as the multipliers of its dual QP, or None if that fails.

        The QP minimises ∇J·d + dᵀW⁻²d / 2 over the steps d that keep the linearised dynamics and
        cross no active face. Along a boundary arc, where a path constraint stays active, the faces
        depend on each other from stage to stage, and only an interior-point method finds which are
        strongly active.

        The result's `residuals` and `misfit` are not computed, and are zero.
        """
        layout, scaled, face_rows = self._layout, self._scaled, self.trajectory.face_rows
        lower = np.full(layout.constraint_count, -np.inf)
        upper = np.full(layout.constraint_count, np.inf)
        lower[layout.defects] = upper[layout.defects] = 0
        end_face_rows = self.trajectory.staged.ends.set.faces[self.active_end_faces]
        for bounds, sign in ((upper, 1), (lower, -1)):
            bounds[layout.rows[self.active_faces @ (face_rows == sign)]] = 0
            bounds[layout.end_rows[(end_face_rows == sign).any(axis=0)]] = 0

        # A row that starts inside its bound adds its multiplier times its slack to the dual's cost.
        offsets = scaled.values - np.where(upper == 0, scaled.upper, scaled.lower)
        inward_offsets = np.where(upper == 0, np.minimum(offsets, 0), np.maximum(offsets, 0))
        signed_slacks = finite_or_zero(inward_offsets * (lower < upper))[layout.rows]
        values = np.zeros(layout.constraint_count)
        values[layout.rows] = QP_MAGNIFICATION * COMPLEMENTARITY_WEIGHT * signed_slacks

        # The QP has the stages' rows as they were before they were normalised, like those slacks.
        row_norms = np.ones(layout.constraint_count)
        row_norms[layout.rows] = self._row_norms
        gradient = QP_MAGNIFICATION * scaled.gradient
        qp = QuadraticProgram(
            Hessian.diagonal(layout, self._weights**-2.0),
            gradient,
            self._jacobian.scale_rows(row_norms),
            values,
            lower,
            upper,
            dual_regularisation=layout.intervals * REDUNDANCY_THRESHOLD**2,
            primal_regularisation=0.0,
        )
        solution = solve_qp(qp, np.zeros(layout.constraint_count), try_active_set=False)
        if not solution:
            return None
        p, on_rows, on_end_rows = layout.split(solution.multipliers * row_norms / QP_MAGNIFICATION)
        on_stage_faces = np.maximum(on_rows @ face_rows.T, 0) * self.active_faces
        return FitIterate(p, self._end_face_rows @ on_end_rows, on_stage_faces, 0 * gradient, 0.0)

    def null_space(self, faces: Array, min_retained: float = 0.5) -> tuple[Array, Array]:
        """Return a basis of the multipliers that solve the conditions with p0 = 0, signs aside.

        It is B scaled costates (B, K, nx) with their end multipliers (B, E). The stages' faces in
        the mask `faces` (K, s) may take any multiplier.

        The method is one step of inverse iteration from each regularised end multiplier in turn, so
        only solutions that involve those are found. Of a direction with singular value σ it retains
        the fraction ρ² / (ρ² + σ²), where ρ is the redundancy threshold. The basis spans those
        directions that retain more than `min_retained`.
        """
        regularised = np.flatnonzero(self._regularised)
        if not regularised.size:
            return np.zeros((0, *self._layout.defects.shape)), np.zeros((0, len(self._end_faces)))
        factorisation = self._factorise(faces, np.zeros_like(self._regularised))
        gradients = -(REDUNDANCY_THRESHOLD**2) * np.eye(len(self._end_faces))[regularised]
        steps = [self._solve_step(factorisation, 0 * self._weights, each) for each in gradients]
        p, on_end_faces = (np.nan_to_num(np.array(part)) for part in zip(*steps))

        iteration_matrix = on_end_faces[:, regularised]
        retained, vectors = np.linalg.eigh((iteration_matrix + iteration_matrix.T) / 2)
        combinations = (vectors / np.maximum(retained, min_retained))[:, retained > min_retained].T
        return np.tensordot(combinations, p, 1), combinations @ on_end_faces

    def dependent_multipliers(self, faces: Array) -> tuple[Array, Array]:
        """Return multipliers λ with Aᵀλ ≈ 0, which can be added without changing any condition.

        They are scaled costates (K, nx), and multipliers of the rows (K, rows) in the user's units.
        A has the defects, the equalities of S, and the stages' faces in the mask `faces` (K, s).
        Inverse iteration from a random vector finds λ, which is about zero unless those faces and
        the other constraints depend on each other.
        """
        layout = self._layout
        active = np.zeros(layout.constraint_count)
        active[layout.defects] = 1
        active[layout.rows] = faces @ (self.trajectory.face_rows != 0)
        active[layout.end_rows] = ~self.one_sided @ (self._end_face_rows != 0)
        regularisation = np.zeros(layout.constraint_count)
        regularisation[layout.rows] = DEPENDENCE_THRESHOLD**2
        regularisation[layout.end_rows] = FIT_REGULARISATION
        identity = Hessian.diagonal(layout, np.ones(layout.variable_count))
        jacobian = self._scaled.jacobian
        factorisation = KktFactorisation(identity, jacobian, 1 - active, regularisation)

        multipliers = np.random.default_rng(0).normal(size=layout.constraint_count)
        for _ in range(DEPENDENCE_ITERATIONS):
            rhs = -regularisation * active * multipliers
            _, multipliers = factorisation.solve(np.zeros(layout.variable_count), rhs)
        p, on_rows, _ = layout.split(multipliers)
        _, row_nominals, _ = layout.split(self._scaled.scaling.multiplier_nominal)
        return p, on_rows * row_nominals

    def unscale(self, iterate: FitIterate, p0: float) -> PmpMultipliers:
        """Return the iterate's multipliers in the user's units, with p(0) by the adjoint equation.

        A negative end multiplier goes to the opposite face if that is active, and is otherwise
        dropped.
        """
        trajectory = self.trajectory
        signed = iterate.on_end_faces * self._end_multiplier_nominals
        on_end_faces = np.maximum(-signed, 0) @ self._opposite_faces
        on_end_faces[self._end_faces] = np.maximum(signed, 0)

        _, row_nominals, _ = self._layout.split(self._scaled.scaling.multiplier_nominal)
        on_rows = iterate.on_stage_faces @ trajectory.face_rows * (row_nominals / self._row_norms)

        later_costates = iterate.p * trajectory.sizes.cost / trajectory.state_sizes
        first_costate = trajectory.evaluation.initial_costate(later_costates[0], p0, on_rows[0])
        p = np.vstack([first_costate, later_costates])
        return PmpMultipliers(trajectory, p, p0, on_end_faces, on_rows)

    def scaled_end_multipliers(self, multipliers: PmpMultipliers) -> Array:
        """Return the multipliers of the active faces of S, (E,), scaled as in this fit.

        Of an equality only the first face is read, so a multiplier on its other face gives 0.
        """
        return multipliers.on_end_faces[self._end_faces] / self._end_multiplier_nominals

    @property
    def _end_multiplier_nominals(self) -> Array:
        """(E,): the factors that take the scaled end multipliers to the user's units."""
        layout = self._layout
        by_row = self._scaled.scaling.multiplier_nominal[layout.end_rows] / self._end_row_norms
        return layout.intervals * np.abs(self._end_face_rows) @ by_row
