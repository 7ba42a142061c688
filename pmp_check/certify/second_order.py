"""The second-order test of an extremal, and the Newton step from it to the exact one.

An extremal is a strict local minimum if the Hessian W of the Lagrangian is positive definite on the
null space of A, the Jacobian of the dynamics and the strongly active constraints. That holds if

    W + weight AᵀA

is positive definite for some weight. This matrix is banded, where a reduced Hessian would be dense,
so its Cholesky factorisation takes time and memory linear in the number of intervals.

W is known only at the candidate, and only to the accuracy of the integration. So a diagonal matrix
that estimates its error is subtracted before a minimum is claimed, and added before a saddle is.

A face is a one-sided inequality: of the control set Ω, of the set S of the boundary condition, or
of a constraint point (one constraint at one time). Scaled means divided by nominal values.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from transcribe.linalg.kkt import AugmentedHessian, Hessian, Jacobian, KktFactorisation
from transcribe.linalg.projection import normalise_rows
from transcribe.numerics import EPSILON, Array, finite_or_zero, max_norm

from .conditions import face_multipliers
from .multipliers import PmpMultipliers
from .scales import points_inside_intervals
from .trajectory import NEAR_FACE_DISTANCE

# The Hessian's own error, relative to its terms. A scaled curvature under this proves nothing, and
# a variation that leaves a face by less than this stays on it.
HESSIAN_RTOL = 1e-7
# The exact extremal may be this many Newton steps away, so the curvature must keep its sign there.
UNCERTAINTY_RADIUS = 3.0
# The weights of AᵀA that are tried. A sum that is positive definite with any of them is a proof.
AUGMENTATION_WEIGHTS = (1e1, 1e3, 1e5, 1e7)
# Primal regularisation, which keeps the KKT matrix regular where a control has no effect.
VARIATION_CONTROL_REGULARISATION = 1e-11
# Dual regularisation, which does so where end conditions are redundant.
VARIATION_END_REGULARISATION = 1e-11
# Dual regularisation, which does so where the faces of one stage depend on each other.
VARIATION_ROW_REGULARISATION = 1e-14
# A scaled distance to a face, or a scaled multiplier of one, under this is rounding.
FACE_ATOL = 1e-11
# The most KKT solves for one variation, each with more faces in the working set than the last.
MAX_WORKING_SET_ROUNDS = 12
# The least eigenvalue of the scaled Hessian is looked for down to minus this.
MAX_EIGENVALUE_SHIFT = 1e9
# The steps of inverse iteration. The shift is within 2% of the eigenvalue, so few are needed.
INVERSE_ITERATIONS = 20
# A direction that its projection on the constraints shrinks to this fraction is their rounding.
MIN_PROJECTED_FRACTION = 1e-3


class NewtonStep(NamedTuple):
    """A step in the scaled `variables`, and how much it moves the cost, in nominal costs."""

    variables: Array
    predicted_decrease: float


class SecondVariation:
    """The Lagrangian to second order about a trajectory and its multipliers.

    A variation is a flat vector of changes of all scaled states and controls. A working set is a
    mask of faces, listed stage by stage and then those of S. A variation is admissible for it if it
    follows the linearised dynamics and moves along each of those faces.

    Attributes:
        active: the faces that are within the tolerance of their bound, or beyond it.
        strongly_active: the equalities, and the active faces whose scaled multiplier exceeds the
            tolerance. The test for a minimum fixes only these, so a doubtful face is left free.
        has_multiplier: the equalities, and the active faces with any multiplier above rounding. The
            search for a saddle fixes at least these, so it never leaves a doubtful face.
    """

    def __init__(self, multipliers: PmpMultipliers, tolerance: float) -> None:
        """Linearise the constraints, classify their faces, and scale the derivatives."""
        trajectory = multipliers.trajectory
        scaled, layout = trajectory.scaled, trajectory.staged.layout
        self.multipliers = multipliers
        self._scaled = scaled
        self._layout = layout

        # The rows of the stages get length 1, and the end rows length K, like the defects.
        normals, row_lengths = normalise_rows(scaled.jacobian.rows)
        end_normals, end_lengths = normalise_rows(scaled.jacobian.end_rows)
        self._jacobian = Jacobian(
            layout, scaled.jacobian.transitions, normals, layout.intervals * end_normals
        )

        # For each face: its row of the Jacobian, the factor that makes that row its outward unit
        # normal, and its distance along that normal, which is negative outside.
        stage_faces, end_faces = trajectory.face_rows, trajectory.staged.ends.set.faces
        _, stage_rows = np.nonzero(stage_faces)
        _, end_rows = np.nonzero(end_faces)
        rows = np.append(layout.rows[:, stage_rows], layout.end_rows[end_rows])
        self._row_of_face = rows
        stage_signs = np.tile(stage_faces.sum(axis=1), layout.intervals)
        self._outward = np.append(stage_signs, end_faces.sum(axis=1) / layout.intervals)
        bounds = np.where(self._outward > 0, scaled.upper[rows], scaled.lower[rows])
        lengths = np.append(row_lengths[:, stage_rows], end_lengths[end_rows])
        self._slack = np.sign(self._outward) * (bounds - scaled.values[rows]) / lengths

        self.active = np.append(trajectory.face_distances, trajectory.end_distances) <= tolerance
        # A row with both of its faces active is an equality.
        is_equality = np.bincount(rows, self.active, layout.constraint_count)[rows] > 1
        end_nominals = scaled.scaling.multiplier_nominal[layout.end_rows]
        end_nominals = end_nominals * layout.intervals / end_lengths
        on_end_faces = multipliers.on_end_faces / end_nominals[end_rows]
        on_faces = np.append(face_multipliers(multipliers), on_end_faces)
        self.strongly_active = is_equality | (self.active & (on_faces > tolerance))
        self.has_multiplier = is_equality | (self.active & (on_faces > FACE_ATOL))

        self._hessian = self._lagrangian_hessian(multipliers)
        # The residuals of the maximum principle. They have the sign of the Hamiltonian, so they are
        # minus the gradient of the Lagrangian that is minimised, without its terms for Ω.
        residuals = np.zeros(layout.variable_count)
        residuals[layout.states[:-1]] = multipliers.adjoint_defects
        residuals[layout.controls] = multipliers.gradient_integrals[:, layout.nx :]
        residuals[layout.ends] += multipliers.end_defects(multipliers.psi).ravel()
        self._newton_rhs = residuals * scaled.scaling.variable_nominal / scaled.scaling.cost_nominal

    # The second-order test.

    def is_minimum(self) -> bool:
        """Return whether the second-order sufficient condition holds, beyond the Hessian's error.

        The curvature must be positive on every variation that is admissible for the strongly
        active faces. False means only that this is not proved.
        """
        augmented = AugmentedHessian(self._hessian_bound(-1), self._jacobian)
        rows = self._working_rows(self.strongly_active)
        return any(augmented.cholesky(rows, weight) for weight in AUGMENTATION_WEIGHTS)

    def find_negative_curvature(
        self, null_multipliers: list[PmpMultipliers]
    ) -> tuple[Array, Array] | None:
        """Return a variation along which the cost surely curves down, or None if none is found.

        It is given as changes of x (K+1, nx) and u (K, nu) in the user's units, the largest of
        which is one nominal value. It crosses no active face, and stays on those with a multiplier.

        It must curve down for every valid choice of multipliers. So it is refused if any of the
        `null_multipliers`, the directions in which the multipliers can move, changes its curvature.
        """
        hessian = self._hessian_bound(1)
        for working_set in (self.active, self.has_multiplier):
            direction = self._find_lowest_eigenvector(working_set, hessian)
            if direction is None:
                continue
            for sign in (1, -1):
                variation = self._project_on_cone(working_set, sign * direction)
                curvature = self._curvature(variation, hessian)
                if not curvature < -HESSIAN_RTOL * (variation @ variation):
                    continue
                added_curvatures = (
                    self._curvature(variation, self._lagrangian_hessian(null))
                    for null in null_multipliers
                )
                if all(abs(added) < HESSIAN_RTOL * -curvature for added in added_curvatures):
                    return self._scaled.scaling.unscale_variables(variation / max_norm(variation))
        return None

    def restrict_to_strongly_active(self) -> tuple[Hessian, Jacobian]:
        """Return the scaled W and A, from which feedback gains are computed.

        A keeps the dynamics and the strongly active rows. Its other rows are set to 0.
        """
        return self._hessian, self._jacobian.scale_rows(self._working_rows(self.strongly_active))

    def _hessian_bound(self, sign: int) -> Hessian:
        """Return W + `sign` × its estimated error: a lower (-1) or upper (1) bound on exact W."""
        hessian, error = self._hessian, self._hessian_error
        return Hessian(
            hessian.blocks + sign * error.blocks, hessian.end_block + sign * error.end_block
        )

    @cached_property
    def _hessian_error(self) -> Hessian:
        """A diagonal D for which the exact extremal's Hessian should be within ±D of this one.

        It covers the Hessian's own error, HESSIAN_RTOL of each entry, and its change over
        UNCERTAINTY_RADIUS Newton steps. For a stage, that change is estimated as the interval's
        length times the change of the Hamiltonian's Hessian at one time inside it. D has the row
        sums of the magnitudes of both errors, which bound them by Gershgorin's theorem.
        """
        multipliers, trajectory = self.multipliers, self.multipliers.trajectory
        scaling, nx = self._scaled.scaling, self._layout.nx
        x_shift, u_shift = scaling.unscale_variables(UNCERTAINTY_RADIUS * self._newton.variables)
        intervals = np.arange(len(trajectory.u))
        t, z = points_inside_intervals(trajectory.times, trajectory.x, trajectory.u, intervals)
        shifted_z = z + np.hstack([x_shift[:-1], u_shift])
        here = trajectory.model.rhs_hessian(t, z, multipliers.adjoint_weights)
        there = trajectory.model.rhs_hessian(t, shifted_z, multipliers.adjoint_weights)
        end_block_there = trajectory.staged.ends.hessian(
            trajectory.x + x_shift, multipliers.p0, multipliers.on_end_rows
        )
        block_changes, end_block_there = self._scaled.scale_hessian(
            (there - here) * trajectory.lengths[:, None, None], end_block_there
        )
        blocks, end_block = self._hessian
        errors = (np.abs(block_changes) + HESSIAN_RTOL * np.abs(blocks)).sum(axis=2)
        # Where the terms of a control's curvature cancel, its error is still relative to them. The
        # scale of that control's gradient stands in for those terms.
        terms = multipliers.integral_scales * trajectory.scales.z_nominal / scaling.cost_nominal
        errors[:, nx:] += HESSIAN_RTOL * terms[:, nx:]
        end_change = np.abs(end_block_there - end_block)
        end_errors = (end_change + HESSIAN_RTOL * np.abs(end_block)).sum(axis=1)
        return Hessian(errors[..., None] * np.eye(errors.shape[1]), np.diag(end_errors))

    def _find_lowest_eigenvector(self, working_set: Array, hessian: Hessian) -> Array | None:
        """Return roughly the admissible variation of least curvature, with largest magnitude 1.

        The `working_set` is imposed by a penalty, so only nearly. Bisection finds the least shift
        of the diagonal with which the Cholesky factorisation succeeds, and inverse iteration with
        that shift finds the vector. None means that the least eigenvalue is not clearly negative,
        or is below -MAX_EIGENVALUE_SHIFT.
        """
        # The penalty has entries of weight × K², whose rounding must not swamp the curvature.
        weight = min(AUGMENTATION_WEIGHTS[-1], 1e-4 / EPSILON / self._layout.intervals**2)
        augmented = AugmentedHessian(hessian, self._jacobian)
        factorise_shifted = partial(augmented.cholesky, self._working_rows(working_set), weight)
        low, high = HESSIAN_RTOL, MAX_EIGENVALUE_SHIFT
        if factorise_shifted(low):
            return None
        while high > 1.02 * low:
            middle = np.sqrt(low * high)
            if factorise_shifted(middle):
                high = middle
            else:
                low = middle
        solve = factorise_shifted(high)
        if not solve:
            return None
        direction = np.random.default_rng(0).normal(size=self._layout.variable_count)
        for _ in range(INVERSE_ITERATIONS):
            direction = solve(direction)
            direction /= max_norm(direction)
        return direction

    def _project_on_cone(self, working_set: Array, direction: Array) -> Array:
        """Return a projection of `direction` that is admissible and crosses no active face.

        Each active face that it would cross joins the `working_set`, and it is projected again. The
        result is zero if that does not settle, or if hardly anything of the direction is left.
        """
        identity = Hessian.diagonal(self._layout, np.ones(self._layout.variable_count))
        for _ in range(MAX_WORKING_SET_ROUNDS):
            variation = self._solve_kkt(working_set, identity, direction)
            crossed = (self._outward_changes(variation) > HESSIAN_RTOL) & self.active & ~working_set
            if not crossed.any():
                return variation if max_norm(variation) > MIN_PROJECTED_FRACTION else 0 * variation
            working_set = working_set | crossed
        return 0 * direction

    # The Newton step, which estimates how far the exact extremal is.

    @property
    def predicted_decrease(self) -> float:
        """By how much the Newton step would move the cost, divided by the nominal cost."""
        return self._newton.predicted_decrease

    @property
    def control_step(self) -> float:
        """The largest change of a control in the Newton step, divided by its nominal value."""
        return max_norm(self._newton.variables[self._layout.controls])

    @property
    def control_changes(self) -> Array:
        """(K, nu): the changes of the controls in the Newton step, in the user's units."""
        _, changes = self._scaled.scaling.unscale_variables(self._newton.variables)
        return changes

    @property
    def cost_change(self) -> float:
        """What the Newton step δ adds to the minimised cost J: ∇J·δ + δᵀWδ/2.

        W is the Hessian of the Lagrangian. The result is in the user's units.
        """
        step = self._newton.variables
        change = self._scaled.gradient @ step + self._curvature(step, self._hessian) / 2
        return float(finite_or_zero(change) * self._scaled.scaling.cost_nominal)

    @cached_property
    def _newton(self) -> NewtonStep:
        """The Newton step on the KKT conditions, towards the exact extremal.

        The full step removes the defects of the dynamics, lands on the strongly active faces of Ω
        and S, and keeps the values of the strongly active constraint points. It is then shortened,
        so that it crosses no other face, and moves no control by more than its nominal value. Its
        predicted decrease is that of the quadratic model, but at least δᵀWδ/2 for the step δ.
        """
        layout, rows = self._layout, self._row_of_face
        working_set = self.strongly_active
        defects, _, _ = layout.split(self._scaled.values)
        row_changes = np.zeros(layout.constraint_count)
        row_changes[layout.defects] = -defects
        # Constraint points keep their values. Along an arc, a fit may put multipliers on points
        # that no trajectory could make active all at once.
        point_rows = layout.rows[:, self.multipliers.trajectory.staged.control_rows.row_count :]
        to_reach = (working_set | (self._slack < 0)) & ~np.isin(rows, point_rows)
        row_changes[rows[to_reach]] = finite_or_zero(self._slack / self._outward)[to_reach]
        slack = np.maximum(self._slack, FACE_ATOL)
        for _ in range(MAX_WORKING_SET_ROUNDS):
            working_changes = row_changes * self._working_rows(working_set)
            step = self._solve_kkt(working_set, self._hessian, self._newton_rhs, working_changes)
            slack_used = np.where(working_set, 0, self._outward_changes(step) / slack)
            # A near face that blocks the step joins the working set. Shortening the step to reach
            # it would keep all other controls from moving.
            blocking = (slack_used > 1) & (slack < NEAR_FACE_DISTANCE)
            if not blocking.any():
                break
            working_set = working_set | blocking
        length = 1 / max(max_norm(step[layout.controls]), slack_used.max(initial=1))
        quadratic_term = length**2 * self._curvature(step, self._hessian) / 2
        decrease = max(length * (self._newton_rhs @ step) - quadratic_term, quadratic_term)
        # The scaled cost is K times the cost over its nominal value.
        decrease = float(finite_or_zero(np.array(decrease))) / layout.intervals
        return NewtonStep(finite_or_zero(length * step), decrease)

    # The linear algebra of both.

    def _lagrangian_hessian(self, multipliers: PmpMultipliers) -> Hessian:
        """Return the scaled Hessian of the Lagrangian for `multipliers`, positive at a minimum."""
        trajectory = multipliers.trajectory
        ends = trajectory.staged.ends
        end_block = ends.hessian(trajectory.x, multipliers.p0, multipliers.on_end_rows)
        return self._scaled.scale_hessian(multipliers.full_hessian, end_block)

    def _curvature(self, variation: Array, hessian: Hessian) -> float:
        """Return the quadratic form δᵀWδ, for the `variation` δ and the `hessian` W."""
        return float(variation @ hessian.multiply(self._layout, variation))

    def _outward_changes(self, variation: Array) -> Array:
        """Return (faces,): how far `variation` moves along the outward unit normal of each face."""
        return self._outward * self._jacobian.multiply(variation)[self._row_of_face]

    def _working_rows(self, working_set: Array) -> Array:
        """Return (constraints,): 1 for the dynamics and each row of the `working_set`, else 0."""
        rows = np.zeros(self._layout.constraint_count)
        rows[self._layout.defects] = 1
        rows[self._row_of_face[working_set]] = 1
        return rows

    def _solve_kkt(
        self, working_set: Array, hessian: Hessian, rhs: Array, row_changes: Array | float = 0.0
    ) -> Array:
        """Return the variation δ at which δᵀWδ/2 - `rhs`·δ is stationary, with Aδ = `row_changes`.

        W is the `hessian`, and A has the linearised dynamics and the rows of the `working_set`.
        `row_changes` (constraints,) must be 0 on all other rows. δ is 0 if the KKT matrix is
        singular in spite of its regularisation.
        """
        layout = self._layout
        dual_regularisation = np.zeros(layout.constraint_count)
        dual_regularisation[layout.rows] = VARIATION_ROW_REGULARISATION
        dual_regularisation[layout.end_rows] = VARIATION_END_REGULARISATION * layout.intervals
        primal_regularisation = np.zeros(layout.variable_count)
        primal_regularisation[layout.controls] = VARIATION_CONTROL_REGULARISATION
        is_inactive = 1 - self._working_rows(working_set)
        factorisation = KktFactorisation(
            hessian, self._jacobian, is_inactive, dual_regularisation, primal_regularisation
        )
        variation, _ = factorisation.solve(rhs, np.zeros(layout.constraint_count) + row_changes)
        return finite_or_zero(variation)
