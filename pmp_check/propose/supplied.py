"""Read the multipliers that a user supplies, and fill in those that the checker needs besides.

A user gives the cost's weight p0, the costates of the n states q at the K+1 sampling times, and
perhaps the multiplier ψ of the end conditions g(q(0), q(t_f)) ∈ S. With those fixed, the conditions
of Theorem 1, the sampled-data maximum principle, are linear in the rest, so the rest are the best
fit of the right sign:

    minimise |p0 ∇J - Aᵀλ|    over the unknown entries of λ, with λ >= 0 on the active faces,

for the cost J and the constraint Jacobian A. For the faces (one-sided inequalities) of the control
set Ω and of S, that is a projection onto a normal cone. Free sampling times and contacts (times at
which another constraint is active) couple the stages, and need bounded-variable least squares. The
supplied values are not adjusted, so an error in them shows in the residuals.

The checker's state x (nx,) is q, then a time if any is free, then remembered controls.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.errors import InputError
from transcribe.linalg.projection import project_points, projection_multipliers
from transcribe.linalg.qp import QP_MAGNIFICATION
from transcribe.model.values import check_number, check_numbers
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.contacts import Contact, costate_jumps, sample_sides
from transcribe.staged.point_evaluation import END_MARGIN
from transcribe.staged.points import ConstraintPoints

from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import CandidateTrajectory

# A fit with more unknowns than this is solved as a sparse QP.
MAX_DENSE_UNKNOWNS = 600


class SuppliedMultipliers(NamedTuple):
    """A user's multipliers, all divided by |p0| unless that is 0.

    Attributes:
        costates: (K+1, n), each just after any jump at its sampling time.
        p0: -1, 0 or 1. The last is a sign error, which the verdict reports.
        psi: one value for each of the user's components of g, or None if not given.
        contacts: those of a solution, if the costates come with one. Along an arc on the bound,
            any instants may carry the multipliers, and only these may fit its costates.
    """

    costates: Array
    p0: float
    psi: Array | None
    contacts: tuple[Contact, ...] = ()

    def with_signs(self, costate_sign: int, p0_sign: int, psi_sign: int) -> "SuppliedMultipliers":
        """Return these with each part multiplied by 1 or -1, to try another sign convention."""
        psi = None if self.psi is None else psi_sign * self.psi
        return self._replace(costates=costate_sign * self.costates, p0=p0_sign * self.p0, psi=psi)

    def points_at_contacts(self, trajectory: CandidateTrajectory) -> ConstraintPoints:
        """Return a point for each contact of a path constraint that lies inside an interval."""
        times, size = trajectory.times, trajectory.model.constraints.path_size
        of_path = [each for each in self.contacts if each.number in range(size)]
        t = np.array([each.time for each in of_path])
        stage = np.clip(np.searchsorted(times, t) - 1, 0, len(times) - 2)
        fraction = (t - times[stage]) / np.diff(times)[stage]
        points = ConstraintPoints.create(stage, [each.number for each in of_path], fraction)
        return points[(fraction > END_MARGIN) & (fraction < 1 - END_MARGIN)]

    def complete(self, trajectory: CandidateTrajectory) -> tuple[PmpMultipliers, Array | None]:
        """Return all the multipliers for `trajectory`, and the supplied ψ or None.

        The active faces get the nonnegative multipliers that fit the
        costates best. ψ takes no part in that fit. It is only padded in front with zeros, for the
        internal components of g, which bound the rest of x.
        """
        model, ends, n = trajectory.model, trajectory.ends, trajectory.model.n
        tolerance = trajectory.tolerance
        # The checker's costates are those before the jump that a cost at the samples causes.
        p = np.pad(self.costates, ((0, 0), (0, model.nx - n)))
        on_rows = np.zeros_like(trajectory.evaluation.rows)
        p -= costate_jumps(trajectory.evaluation, self.p0, on_rows)
        p[:, n:] = 0
        if trajectory.staged.points or model.free_sampling:
            p, on_rows = _fit_missing_multipliers(trajectory, p, self.p0)

        # This shares the array `p`, so its `end_defects` see the costate that is written below.
        no_end_multipliers = np.zeros(len(trajectory.end_distances))
        incomplete = PmpMultipliers(trajectory, p, self.p0, no_end_multipliers, on_rows)
        if model.has_time_state and not model.free_sampling:
            # The costate of a free t_f follows from its adjoint equation, summed from the end.
            terminal_costate = self.p0 * ends.phi_gradient[model.nx + n]
            terms = np.append(incomplete.gradient_integrals[:, n], terminal_costate)
            p[:, n] = np.cumsum(terms[::-1])[::-1]

        # The faces of S cancel what they can of the residual of transversality with ψ = 0.
        end_nominal = np.tile(trajectory.state_sizes, 2)
        end_slack = np.where(trajectory.end_distances <= tolerance, 0.0, np.inf)
        end_residuals = incomplete.end_defects(0 * ends.g).ravel() * end_nominal
        on_end_faces = projection_multipliers(
            trajectory.end_faces.normals * end_nominal, end_slack, end_residuals
        )
        if on_end_faces is None:
            on_end_faces = no_end_multipliers

        # The faces of Ω cancel what they can of ∫ ∂H/∂u dt.
        normals, distances, norms = trajectory.control_faces
        slack = np.where(distances <= tolerance, 0.0, np.inf)
        gradient = incomplete.gradient * trajectory.lengths[:, None] * trajectory.control_sizes
        _, on_omega = project_points(normals, slack, gradient)
        omega = model.control_set
        on_rows[:, : omega.as_rows.row_count] = on_omega / norms @ omega.faces

        psi = self.psi
        if psi is not None:
            psi = np.pad(psi, (trajectory.staged.ends.internal_count, 0))
        return PmpMultipliers(trajectory, p, self.p0, on_end_faces, on_rows), psi


def read_supplied(
    costates: Any, p0: Any, psi: Any, shape: tuple[int, int], psi_size: int
) -> SuppliedMultipliers:
    """Check the multipliers that a user gave, and divide them by |p0| unless that is 0.

    `shape` is (K+1, n), which the costates must have, or else their transpose. `psi` may be None.
    A normal extremal has p0 < 0. A positive p0 is kept, for the verdict to name the wrong sign.

    Raises:
        InputError: a shape is wrong, a value is not finite, or the costates and p0 are all zero.
    """
    p = check_numbers(costates, "costates")
    p0 = check_number(p0, "p0")
    if p.ndim == 1:
        p = p[:, None]
    if p.shape != shape and p.T.shape == shape:
        p = p.T
    if p.shape != shape:
        raise InputError(
            f"costates: expected the shape {shape}, a row for each sampling time and the final "
            f"time, got {p.shape}"
        )
    if not p0 and not p.any():
        raise InputError(
            "costates: (p, p0) must not be zero, since that satisfies Theorem 1 for any control"
        )
    if psi is not None:
        psi = check_numbers(psi, "psi").ravel()
        if psi.size != psi_size:
            raise InputError(
                f"psi: expected {psi_size} values, one for each component of g, got {psi.size}"
            )
    divisor = abs(p0) or 1.0
    return SuppliedMultipliers(p / divisor, p0 / divisor, None if psi is None else psi / divisor)


def _fit_missing_multipliers(
    trajectory: CandidateTrajectory, p_after: Array, p0: float
) -> tuple[Array, Array]:
    """Return the costates (K+1, nx) before each sample's contacts, and the rows' multipliers.

    `p_after` (K+1, nx) has the costates of q after those contacts, and zeros for the rest of x. The
    unknowns y are the multipliers of the active faces, which are nonnegative, and the
    costates of the rest of x. All scaled multipliers are then λ = known + expansion @ y, and y is
    fitted to Aᵀλ = p0 ∇J by bounded-variable least squares.

    The multipliers of the rows are (K, rows). Both results are in the user's units.
    """
    from scipy import sparse

    scaled, evaluation = trajectory.scaled, trajectory.evaluation
    layout, model, n = trajectory.staged.layout, trajectory.model, trajectory.model.n
    nominal, tolerance = scaled.scaling.multiplier_nominal, trajectory.tolerance

    # Each unknown is plus or minus one entry of λ: the stages' faces, those of S, the costates.
    stage, face = np.nonzero(trajectory.face_distances <= tolerance)
    # Each face is +1 or -1 on one row: these are that row and that sign.
    row = np.nonzero(trajectory.face_rows)[1][face]
    face_signs = trajectory.face_rows.sum(axis=1)[face]
    end_faces = trajectory.staged.ends.set.faces[trajectory.end_distances <= tolerance]
    end_entries = layout.end_rows[np.nonzero(end_faces)[1]]
    costate_entries = layout.defects[:, n:].ravel()
    entries = np.concatenate([layout.rows[stage, row], end_entries, costate_entries])
    signs = np.concatenate([face_signs, end_faces.sum(axis=1), np.ones(len(costate_entries))])
    shape = layout.constraint_count, len(entries)
    expansion = sparse.coo_array((signs, (entries, np.arange(len(entries)))), shape)

    # λ has the costate before a contact at the start of an interval: the given one, less the jump.
    at_start = np.zeros(evaluation.rows.shape, dtype=bool)
    at_start[trajectory.staged.point_rows] = sample_sides(evaluation) > 0
    jumping = np.flatnonzero(at_start[stage, row] & (stage > 0))
    jump_stage, jump_row = stage[jumping], row[jumping]
    signed_nominals = face_signs[jumping] * nominal[layout.rows[jump_stage, jump_row]]
    jumps = evaluation.row_jacobian[jump_stage, jump_row, :n] * signed_nominals[:, None]
    jump_entries = layout.defects[jump_stage - 1, :n]
    scaled_jumps = (jumps / nominal[jump_entries]).ravel()
    jump_indices = jump_entries.ravel(), np.repeat(jumping, n)
    expansion = expansion - sparse.coo_array((scaled_jumps, jump_indices), shape)

    known = np.zeros(layout.constraint_count)
    known[layout.defects] = p_after[1:] / nominal[layout.defects]
    constraint_indices, variable_indices = map(np.concatenate, zip(*layout.jacobian_pattern))
    transposed_jacobian = sparse.coo_array(
        (scaled.jacobian.entries(), (variable_indices, constraint_indices)),
        (layout.variable_count, layout.constraint_count),
    )
    matrix = (transposed_jacobian @ expansion).tocsr()
    rhs = p0 * scaled.gradient - transposed_jacobian @ known

    # λ has no p(0), so the adjoint equation of the first interval is added. It is the condition on
    # q(0) again, with the given p(0) in place of the multipliers of S and of contacts at t = 0.
    initial_state = layout.states[0, :n]
    replaced = np.append(layout.end_rows, layout.rows[0, at_start[0]])
    initial_costate = layout.intervals * p_after[0, :n] / nominal[layout.defects[0, :n]]
    matrix = sparse.vstack([matrix, matrix[initial_state].multiply(~np.isin(entries, replaced))])
    rhs = np.append(rhs, rhs[initial_state] - initial_costate)

    face_count = len(entries) - len(costate_entries)
    lower = np.where(np.arange(len(entries)) < face_count, 0, -np.inf)
    multipliers = (known + expansion @ _bounded_least_squares(matrix, rhs, lower)) * nominal

    later_costates, on_rows, _ = layout.split(multipliers)
    first_jump = (at_start[0] * on_rows[0]) @ evaluation.row_jacobian[0, :, : model.nx]
    p = np.vstack([p_after[0] - first_jump, later_costates])
    return p, on_rows


def _bounded_least_squares(matrix: Any, rhs: Array, lower: Array) -> Array:
    """Return the y >= `lower` with the least |matrix y - rhs|, for a sparse `matrix` of SciPy's.

    A dense active-set method is exact, but its cost is cubic. So a large fit goes to PIQP.
    """
    from scipy import sparse
    from scipy.optimize import lsq_linear  # Slow to import, and seldom needed.

    norms = np.maximum(np.sqrt(matrix.multiply(matrix).sum(axis=0)), 1e-300)
    matrix = matrix @ sparse.diags_array(1 / norms)
    rows, columns = matrix.shape
    if columns <= MAX_DENSE_UNKNOWNS:
        fit = lsq_linear(matrix.toarray(), rhs, (lower, np.inf), method="bvls", tol=1e-14)
        return fit.x / norms

    # The variables are y, and then the residuals. PIQP's tolerances are absolute.
    hessian = ca.sparsify(
        ca.DM(ca.Sparsity.diag(columns + rows), np.repeat([0, 1], [columns, rows]))
    )
    jacobian = ca.DM(sparse.csc_matrix(sparse.hstack([matrix, -sparse.eye_array(rows)])))
    options = {
        "piqp": {"verbose": False, "eps_abs": 1e-10, "eps_rel": 1e-13},
        "error_on_fail": False,
    }
    solver = ca.conic("fit", "piqp", {"h": hessian.sparsity(), "a": jacobian.sparsity()}, options)
    target, bounds = QP_MAGNIFICATION * rhs, np.append(lower, np.full(rows, -np.inf))
    found = solver(h=hessian, a=jacobian, lba=target, uba=target, lbx=bounds)
    return np.fmax(finite_or_zero(found["x"].full()[:columns, 0]), lower) / (
        QP_MAGNIFICATION * norms
    )
