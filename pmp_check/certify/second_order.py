"""The second-order test of an extremal.

An extremal is a strict local minimum if the Hessian W of the Lagrangian is positive definite on the
null space of A, the Jacobian of the dynamics and the strongly active constraints. That holds if
W + weight AᵀA is positive definite for some weight, which a band Cholesky factorisation tests. It
is a saddle if W is negative along a variation that the constraints allow, which a proposer seeks.

W is known only at the candidate, and only to the accuracy of the integration. So a diagonal matrix
that estimates its error is subtracted before a minimum is claimed, and added before a saddle is.

A face is a one-sided inequality: of the control set Ω, of the set S of the boundary condition, or
of a constraint point (one constraint at one time). Scaled means divided by the sizes.
"""

from functools import cached_property

import numpy as np

from transcribe.linalg.kkt import AugmentedHessian, Hessian, Jacobian
from transcribe.linalg.projection import normalise_rows
from transcribe.numerics import Array, generic_direction, max_norm

from .conditions import face_multipliers
from .forward_error import Step
from .grazing import Grazes, find_grazes
from .multipliers import PmpMultipliers
from .sizes import points_inside_intervals

# The Hessian's own error, relative to its terms. A scaled curvature under this proves nothing, and
# a variation that leaves a face by less than this stays on it.
HESSIAN_RTOL = 1e-7
# The exact extremal may be this many steps away, so the curvature must keep its sign there.
UNCERTAINTY_RADIUS = 3.0
# The weights of AᵀA that are tried. A sum that is positive definite with any of them is a proof.
AUGMENTATION_WEIGHTS = (1e1, 1e3, 1e5, 1e7)
# A scaled multiplier under this is rounding.
NEGLIGIBLE_MULTIPLIER = 1e-11


class SecondVariation:
    """The Lagrangian to second order about a trajectory and its multipliers.

    A variation is a flat vector of changes of all scaled states and controls. A working set is a
    mask of faces, listed stage by stage and then those of S. A variation is admissible for it if it
    follows the linearised dynamics and moves along each of those faces.

    Attributes:
        jacobian: the scaled A of all constraints, with its rows normalised.
        active: the faces that are within the tolerance of their bound, or beyond it.
        strongly_active: the equalities, and the active faces whose scaled multiplier exceeds the
            tolerance. The test for a minimum fixes only these, so a doubtful face is left free.
        has_multiplier: the equalities, and the active faces with any multiplier above rounding. The
            test for a saddle fixes at least these, so it never leaves a doubtful face.
    """

    def __init__(self, multipliers: PmpMultipliers, step: Step | None = None) -> None:
        """Linearise the constraints, and classify their faces. `step` leads to the extremal."""
        trajectory = multipliers.trajectory
        scaled, layout = trajectory.scaled, trajectory.staged.layout
        self.multipliers, self.layout, self._step = multipliers, layout, step

        # The rows of the stages get length 1, and the end rows length K, like the defects.
        normals, _ = normalise_rows(scaled.jacobian.rows)
        end_normals, end_lengths = normalise_rows(scaled.jacobian.end_rows)
        self.jacobian = Jacobian(
            layout, scaled.jacobian.transitions, normals, layout.intervals * end_normals
        )

        # For each face: its row of the Jacobian, and the factor that makes that its outward normal.
        stage_faces, end_faces = trajectory.face_rows, trajectory.staged.ends.set.faces
        _, stage_rows = np.nonzero(stage_faces)
        _, end_rows = np.nonzero(end_faces)
        self._row_of_face = rows = np.append(layout.rows[:, stage_rows], layout.end_rows[end_rows])
        stage_signs = np.tile(stage_faces.sum(axis=1), layout.intervals)
        self._outward = np.append(stage_signs, end_faces.sum(axis=1) / layout.intervals)

        self.distances = np.append(trajectory.face_distances, trajectory.end_distances)
        self.active = self.distances <= trajectory.tolerance
        # A row with both of its faces active is an equality.
        is_equality = np.bincount(rows, self.active, layout.constraint_count)[rows] > 1
        end_nominals = scaled.scaling.multiplier_nominal[layout.end_rows]
        end_nominals = end_nominals * layout.intervals / end_lengths
        on_end_faces = multipliers.on_end_faces / end_nominals[end_rows]
        on_faces = np.append(face_multipliers(multipliers), on_end_faces)
        self.strongly_active = is_equality | (self.active & (on_faces > trajectory.tolerance))
        self.has_multiplier = is_equality | (self.active & (on_faces > NEGLIGIBLE_MULTIPLIER))

    @cached_property
    def is_minimum(self) -> bool:
        """Whether the second-order sufficient condition holds, beyond the Hessian's error.

        The curvature must be positive on every variation that is admissible for the strongly
        active faces. False means only that this is not proved. The test is made in the step's local
        sizes, in which a state that has decayed still counts.
        """
        assert self._step
        problem = self._step.problem
        augmented = AugmentedHessian(problem.rescale(self.hessian_bound(-1)), problem.qp.jacobian)
        rows = self.working_rows(self.strongly_active)
        return any(augmented.cholesky(rows, weight) for weight in AUGMENTATION_WEIGHTS)

    def is_descent(self, variation: Array) -> bool:
        """Return whether the cost surely curves down along a `variation` with largest entry 1.

        It must be admissible for the faces that have a multiplier, and cross no other active face.
        """
        held = self.jacobian.multiply(variation) * self.working_rows(self.has_multiplier)
        if max_norm(held) > HESSIAN_RTOL * self.layout.intervals or self.crossed(variation).any():
            return False
        curvature = variation @ self.hessian_bound(1).multiply(self.layout, variation)
        curvature += self.grazes.curvature(self.layout.by_stage(variation))
        return bool(curvature < -HESSIAN_RTOL * (variation @ variation))

    def crossed(self, variation: Array) -> Array:
        """Return (faces,): the active faces through which `variation` leaves the feasible set."""
        outward = self._outward * self.jacobian.multiply(variation)[self._row_of_face]
        return self.active & (outward > HESSIAN_RTOL)

    def working_rows(self, working_set: Array) -> Array:
        """Return (constraints,): 1 for the dynamics and each row of the `working_set`, else 0."""
        rows = np.zeros(self.layout.constraint_count)
        rows[self.layout.defects] = 1
        rows[self._row_of_face[working_set]] = 1
        return rows

    @cached_property
    def grazes(self) -> Grazes:
        """The contacts that add a curvature which W lacks."""
        return find_grazes(self.multipliers)

    def hessian_bound(self, sign: int) -> Hessian:
        """Return W + `sign` × its estimated error: a lower (-1) or upper (1) bound on exact W."""
        pairs = zip(self.multipliers.scaled_hessian, self._hessian_error)
        return Hessian(*(part + sign * error for part, error in pairs))

    @cached_property
    def _hessian_error(self) -> Hessian:
        """A diagonal D for which the exact extremal's Hessian should be within ±D of this one.

        It covers the Hessian's own error, HESSIAN_RTOL of each entry, and its change over
        UNCERTAINTY_RADIUS steps and a little more, to either side. That includes any jump of the
        Hessian at a switch. In local sizes, D has the row sums of the magnitudes of both errors,
        which bound them by Gershgorin's theorem.
        """
        assert self._step
        multipliers, trajectory = self.multipliers, self.multipliers.trajectory
        nx, (x_change, u_change) = self.layout.nx, self._step.changes
        nudge = HESSIAN_RTOL * generic_direction(trajectory.model.nz) * trajectory.sizes.z
        local = trajectory.local_sizes / trajectory.state_sizes
        x_shift = UNCERTAINTY_RADIUS * (x_change + nudge[:nx] * local)
        u_shift = UNCERTAINTY_RADIUS * (u_change + nudge[nx:])
        here, *sides = (
            self._hessian_at_instants(side * x_shift, side * u_shift) for side in (0, 1, -1)
        )
        units, errors = self._step.problem.units, []
        weights = self.layout.by_stage(units), units[self.layout.ends]
        for weight, exact, at, after, before in zip(
            weights, multipliers.scaled_hessian, here, *sides
        ):
            error = np.fmax(np.abs(after - at), np.abs(before - at)) + HESSIAN_RTOL * np.abs(exact)
            errors.append((error * weight[..., None, :]).sum(axis=-1) / weight)
        stage_errors, end_errors = errors
        # Where the terms of a control's curvature cancel, its error is still relative to them. The
        # scale of that control's gradient stands in for those terms.
        scaling = trajectory.scaled.scaling
        terms = multipliers.integral_scales * trajectory.sizes.z / scaling.cost_nominal
        stage_errors[:, nx:] += HESSIAN_RTOL * terms[:, nx:]
        return Hessian(stage_errors[..., None] * np.eye(trajectory.model.nz), np.diag(end_errors))

    def _hessian_at_instants(self, x_shift: Array, u_shift: Array) -> Hessian:
        """Return a rough W at shifted x and u, with each integrand read at one instant only."""
        multipliers, trajectory = self.multipliers, self.multipliers.trajectory
        model, points, ode = trajectory.model, trajectory.staged.points, trajectory.model.ode
        x, u = trajectory.x + x_shift, trajectory.u + u_shift
        shift = np.hstack([x_shift[:-1], u_shift])
        t, z = points_inside_intervals(trajectory.times, x, u, np.arange(len(u)))
        blocks = model.rhs_hessian(t, z, multipliers.adjoint_weights)
        blocks = blocks * trajectory.lengths[:, None, None]
        if sample_cost := model.functions.sample_cost:
            z, *others = trajectory.evaluation.sample_arguments
            blocks += sample_cost.hessian(z + shift, *others, np.array([multipliers.p0]))[0]
        on_points = multipliers.on_rows[trajectory.staged.point_rows]
        if (contact := np.flatnonzero(on_points)).size:
            at_points, stage = trajectory.evaluation.at_points, points.stage[contact]
            constraints = model.constraints
            weights = np.zeros((len(contact), len(constraints) + constraints.kink_count))
            weights[np.arange(len(contact)), points.constraint[contact]] = -on_points[contact]
            z = at_points.z[contact] + shift[stage]
            instants = ode.fixed_instants(at_points.times[contact])
            (of_contacts,) = constraints.function.hessian(z, instants, ode.parameters, weights)
            np.add.at(blocks, stage, of_contacts)
        end_block = trajectory.staged.ends.hessian(x, multipliers.p0, multipliers.on_end_rows)
        return trajectory.scaled.scale_hessian(blocks, end_block)
