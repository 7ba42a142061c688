"""Multipliers that a user supplies, in place of recovered ones."""

from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.linalg.projection import project_points, projection_multipliers
from transcribe.model.values import number, numbers
from transcribe.numerics import Array
from transcribe.staged.contacts import costate_jumps, sample_sides

from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import CandidateTrajectory


class SuppliedMultipliers(NamedTuple):
    """Costates (K+1, n), p0, and optionally ψ, with p0 scaled to -1, 0 or 1."""

    costates: Array
    p0: float
    psi: Array | None

    def with_signs(self, costates: int, p0: int, psi: int) -> "SuppliedMultipliers":
        return SuppliedMultipliers(
            costates * self.costates, p0 * self.p0, None if self.psi is None else psi * self.psi
        )

    def complete(
        self, trajectory: CandidateTrajectory, tolerance: float
    ) -> tuple[PmpMultipliers, Array | None]:
        """The multipliers, with the forces in the normal cone that come closest, and the full ψ."""
        model, ends, n = trajectory.model, trajectory.ends, trajectory.model.n
        p = np.pad(self.costates, ((0, 0), (0, model.nx - n)))
        rows = np.zeros_like(trajectory.evaluation.rows)
        p -= costate_jumps(trajectory.evaluation, self.p0, rows)
        p[:, n:] = 0
        if trajectory.staged.points or model.free_sampling:
            p, rows = _with_what_is_missing(trajectory, p, self.p0, tolerance)
        bare = PmpMultipliers(trajectory, p, self.p0, np.zeros(len(trajectory.end_distances)), rows)
        if model.has_time_state and not model.free_sampling:
            gains = np.append(
                bare.gradient_integrals[:, n], self.p0 * ends.phi_gradient[model.nx + n]
            )
            p[:, n] = np.cumsum(gains[::-1])[::-1]
        psi = (
            None
            if self.psi is None
            else np.pad(self.psi, (trajectory.staged.ends.internal_count, 0))
        )
        unit = np.tile(trajectory.state_nominal, 2)
        cone = np.where(trajectory.end_distances <= tolerance, 0.0, np.inf)
        pulls = bare.end_defects(0 * ends.g).ravel() * unit
        forces = projection_multipliers(trajectory.end_faces.normals * unit, cone, pulls)
        normals, distances, lengths = trajectory.control_faces
        gradient = bare.gradient * trajectory.lengths[:, None] * trajectory.control_nominal
        _, on_omega = project_points(
            normals, np.where(distances <= tolerance, 0.0, np.inf), gradient
        )
        omega = model.control_set
        rows[:, : omega.as_rows.rows] = on_omega / lengths @ omega.faces
        forces = bare.on_end_faces if forces is None else forces
        return PmpMultipliers(trajectory, p, self.p0, forces, rows), psi


def _with_what_is_missing(
    trajectory: CandidateTrajectory, after: Array, p0: float, tolerance: float
) -> tuple[Array, Array]:
    """p and the forces on the rows, where the costates `after` each sample's contacts are given.

    The unknowns are the forces on the faces that are touched, and the costates of the states that
    the user did not write. They are fitted to all conditions by least squares with bounds.
    """
    from scipy import sparse
    from scipy.optimize import lsq_linear  # Slow to import, and seldom needed.

    scaled, layout, model = trajectory.scaled, trajectory.staged.layout, trajectory.model
    evaluation, force_unit, n = trajectory.evaluation, scaled.scaling.multiplier_nominal, model.n
    stage, face = np.nonzero(trajectory.face_distances <= tolerance)
    row, sign = np.nonzero(trajectory.face_rows)[1][face], trajectory.face_rows.sum(axis=1)[face]
    end_faces = trajectory.staged.ends.set.faces[trajectory.end_distances <= tolerance]
    hidden = layout.defects[:, n:].ravel()
    chosen = np.concatenate(
        [layout.rows[stage, row], layout.end_rows[np.nonzero(end_faces)[1]], hidden]
    )
    signs = np.concatenate([sign, end_faces.sum(axis=1), np.ones(len(hidden))])
    shape = layout.constraint_count, len(chosen)
    to_forces = sparse.coo_array((signs, (chosen, np.arange(len(chosen)))), shape)
    # A contact as an interval starts takes its jump off the costate with which that is entered.
    starting = np.zeros(evaluation.rows.shape, dtype=bool)
    starting[trajectory.staged.point_rows] = sample_sides(evaluation) > 0
    jumping = np.flatnonzero(starting[stage, row] & (stage > 0))
    k, r = stage[jumping], row[jumping]
    jumps = (
        evaluation.row_jacobian[k, r, :n] * (sign[jumping] * force_unit[layout.rows[k, r]])[:, None]
    )
    entered = layout.defects[k - 1, :n]
    entries = (jumps / force_unit[entered]).ravel(), (entered.ravel(), np.repeat(jumping, n))
    to_forces = to_forces - sparse.coo_array(entries, shape)

    known = np.zeros(layout.constraint_count)
    known[layout.defects] = after[1:] / force_unit[layout.defects]
    rows, columns = map(np.concatenate, zip(*layout.jacobian_pattern))
    transposed = sparse.coo_array(
        (scaled.jacobian.entries(), (columns, rows)),
        (layout.variable_count, layout.constraint_count),
    )
    matrix = (transposed @ to_forces).toarray()
    right = p0 * scaled.gradient - transposed @ known

    # The conditions on x(0) hold no p(0), so its adjoint equation is added: the same rows, with
    # p(0) in place of the forces that come before it.
    start, before = layout.states[0, :n], np.append(layout.end_rows, layout.rows[0, starting[0]])
    entering = layout.intervals * after[0, :n] / force_unit[layout.defects[0, :n]]
    matrix = np.vstack([matrix, matrix[start] * ~np.isin(chosen, before)])
    right = np.append(right, right[start] - entering)

    lowest = np.where(np.arange(len(chosen)) < len(chosen) - len(hidden), 0, -np.inf)
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    fit = lsq_linear(matrix / norms, right, (lowest, np.inf), "bvls", 1e-14)
    later, on_rows, _ = layout.split((known + to_forces @ (fit.x / norms)) * force_unit)
    first = after[0] - (starting[0] * on_rows[0]) @ evaluation.row_jacobian[0, :, : model.nx]
    p = np.vstack([first, later])
    p[:, model.memory_slice] = 0
    return p, on_rows


def read_supplied(
    costates: Any, p0: Any, psi: Any, shape: tuple[int, int], components: int
) -> SuppliedMultipliers:
    """Check the shapes of what a user gave."""
    p, weight = numbers(costates, "costates"), number(p0, "p0")
    p = p[:, None] if p.ndim == 1 else p
    p = p.T if p.shape != shape and p.T.shape == shape else p
    if p.shape != shape:
        raise InputError(
            f"costates: expected the shape {shape}, a row for each sampling time and the final "
            f"time, got {p.shape}"
        )
    if not weight and not p.any():
        raise InputError(
            "costates: (p, p0) must not be zero, since that satisfies Theorem 1 for any control"
        )
    if psi is not None and (psi := numbers(psi, "psi").ravel()).size != components:
        raise InputError(
            f"psi: expected {components} values, one for each component of g, got {psi.size}"
        )
    scale = abs(weight) or 1.0
    return SuppliedMultipliers(p / scale, weight / scale, None if psi is None else psi / scale)
