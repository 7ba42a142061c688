"""The feedback gains of neighbouring extremals, by a backward Riccati sweep in O(K).

To first order, the optimal response to a change of state solves the accessory problem: minimise the
second variation, subject to the linearised dynamics and strongly active constraints. Dynamic
programming solves it backwards. With d = (δx, δu), and each stage's Hessian H_k, transition matrix
F_k and active rows C_k,

    V_k(δx) = min over δu of  dᵀH_k d / 2 + V_(k+1)(F_k d),    subject to C_k d = 0.

The usual recursion needs a regular Hessian in δu, and constraints that each stage's controls can
meet. Pinned ends and state constraints break that. So each stage uses the null-space method, with
an SVD, and hands the constraints that its controls cannot meet to the stage before it.
"""

from typing import NamedTuple

import numpy as np

from transcribe.numerics import Array
from transcribe.staged.contacts import sample_sides

from ..certify.second_order import SecondVariation
from ..certify.trajectory import CandidateTrajectory

# Entries and singular values under this, of rows of norm 1, are zero. The derivatives are
# integrated to about a hundredth of that.
RICCATI_RANK_TOLERANCE = 1e-9
# Curvature under this fraction of the terms that make it up is their rounding.
RICCATI_CURVATURE_RTOL = 1e-10
# A scaled gain under this is the rounding of a zero.
NEGLIGIBLE_GAIN = 1e-13


class CostToGo(NamedTuple):
    """The cost dᵀ `hessian` d / 2 that lies ahead of a variation d, which must keep `rows` d = 0.

    `magnitudes` has the shape of `hessian`. It adds up the terms of each entry without their signs,
    which tells a true curvature from the rounding of terms that cancel.
    """

    hessian: Array
    magnitudes: Array
    rows: Array

    def prepend_stage(self, transition: Array, hessian: Array, rows: Array) -> "CostToGo":
        """Return the cost-to-go from one stage earlier, in that stage's variables (δx, δu).

        The stage has its own `hessian` (nz, nz) and active `rows` (rows, nz), and `transition`
        (nx, nz) takes its variables to d.
        """
        return CostToGo(
            hessian + transition.T @ self.hessian @ transition,
            np.abs(hessian) + np.abs(transition.T) @ np.abs(self.hessian) @ np.abs(transition),
            np.vstack([rows, self.rows @ transition]),
        )


class PartialMinimum(NamedTuple):
    """The result of minimising a cost-to-go over some of its variables.

    Attributes:
        response: (chosen, others). The best chosen variables are this matrix times the others.
        cost_to_go: what is left, in the others. Its rows are those that the chosen cannot meet.
        is_unique: False where other responses cost the same.
    """

    response: Array
    cost_to_go: CostToGo
    is_unique: bool


class NeighbouringGains(NamedTuple):
    """The feedback gains along an extremal.

    Attributes:
        gains: (K, m, n), in the user's units. They are NaN on the intervals that are `confined`,
            and where no single control is best.
        confined: (K,), the intervals whose state cannot change freely, because the controls that
            remain could not then meet the active constraints ahead.
    """

    gains: Array
    confined: Array


def neighbouring_gains(variation: SecondVariation) -> NeighbouringGains:
    """Return -∂u_k/∂q(t_k) for each k, where u_k is optimal for the problem that remains at t_k.

    What is past stays as planned: q(0) in the end conditions, the remembered controls, and the
    length of intervals that stretch, which is decided at the start. If the problem that remains at
    some t_k has no minimum, the sweep stops, and the gains up to that interval are NaN.
    """
    trajectory = variation.multipliers.trajectory
    model, grid = trajectory.model, trajectory.model.equations.grid
    intervals, n, m, nx = len(trajectory.u), model.n, model.m, model.nx
    hessian = variation.multipliers.scaled_hessian
    jacobian = variation.jacobian.scale_rows(variation.working_rows(variation.strongly_active))
    state_only = _state_rows_at_start(trajectory, jacobian.rows)
    end_rows = jacobian.end_rows / intervals
    # A free final time is entry n of x, and an active bound on it is a row on x(0).
    final_time_can_move = (
        grid.has_free_final_time and not grid.free_sampling and not end_rows[:, n].any()
    )

    gains = np.full((intervals, m, n), np.nan)
    confined = np.zeros(intervals, dtype=bool)
    is_control = np.arange(model.nz) >= nx
    final_hessian = hessian.end_block[nx:, nx:]
    cost_to_go = CostToGo(final_hessian, np.abs(final_hessian), end_rows[:, nx:])
    for k in reversed(range(intervals)):
        rows = jacobian.rows[k]
        stage = cost_to_go.prepend_stage(
            jacobian.transitions[k], hessian.blocks[k], rows[~state_only[k]]
        )
        minimum = minimise_over(stage, is_control)
        if minimum is None:
            break
        rows_ahead = np.vstack([minimum.cost_to_go.rows, rows[state_only[k], :nx]])
        cost_to_go = minimum.cost_to_go._replace(rows=rows_ahead)

        if final_time_can_move and (k == 0 or not grid.stretches):
            minimum = _minimise_over_final_time(minimum, n)
            if minimum is None:
                continue
        confined[k] = (np.abs(minimum.cost_to_go.rows[:, :n]) > RICCATI_RANK_TOLERANCE).any()
        if minimum.is_unique and not confined[k]:
            gains[k] = -minimum.response[:m, :n]
    gains[np.abs(gains) < NEGLIGIBLE_GAIN] = 0
    gain_nominals = trajectory.control_sizes[:m, None] / trajectory.state_sizes[:n]
    return NeighbouringGains(gains * gain_nominals, confined)


def _state_rows_at_start(trajectory: CandidateTrajectory, row_jacobian: Array) -> Array:
    """Return the mask (K, rows) of the rows on the state alone at the start of their interval.

    Once that state is measured they are past, so they do not restrict that interval's gain. They do
    constrain the intervals before it. `row_jacobian` (K, rows, nz) has rows of norm 1 or 0.
    """
    at_start = np.zeros(row_jacobian.shape[:2], dtype=bool)
    at_start[trajectory.staged.point_rows] = sample_sides(trajectory.evaluation) > 0
    control_gradients = row_jacobian[..., trajectory.model.nx :]
    return at_start & (np.abs(control_gradients) <= RICCATI_RANK_TOLERANCE).all(axis=2)


def _minimise_over_final_time(minimum: PartialMinimum, time_index: int) -> PartialMinimum | None:
    """Return the controls' `minimum` when the final time, x[time_index], is chosen anew as well.

    The response is still that of the controls, to the other entries of x. None where the cost has
    no minimum in the final time.
    """
    is_time = np.arange(len(minimum.cost_to_go.hessian)) == time_index
    over_time = minimise_over(minimum.cost_to_go, is_time)
    if over_time is None:
        return None
    response = minimum.response[:, ~is_time] + minimum.response[:, is_time] @ over_time.response
    return PartialMinimum(response, over_time.cost_to_go, minimum.is_unique and over_time.is_unique)


def minimise_over(cost_to_go: CostToGo, chosen: Array) -> PartialMinimum | None:
    """Minimise a cost-to-go over the variables in the mask `chosen`, by the null-space method.

    The chosen variables meet as many of its rows as they can, and the freedom that is left
    minimises the cost. Return None where the cost is unbounded below: a free direction has negative
    curvature, or has none and a gradient that is not zero.
    """
    hessian, magnitudes = cost_to_go.hessian, cost_to_go.magnitudes
    norms = np.linalg.norm(cost_to_go.rows, axis=1)
    nonzero = norms > RICCATI_RANK_TOLERANCE
    rows = cost_to_go.rows[nonzero] / norms[nonzero, None]

    # Write the variation as `particular` times the other variables, plus `null_basis` times any
    # vector. `unmet_rows` are then the constraints that are left on the other variables.
    identity = np.eye(len(chosen))
    particular, null_basis = identity[:, ~chosen], identity[:, chosen]
    unmet_rows = rows[:, ~chosen]
    if len(rows):
        left, singular_values, right = np.linalg.svd(rows[:, chosen])
        rank = int(np.sum(singular_values > RICCATI_RANK_TOLERANCE))
        minus_pseudoinverse = -(right[:rank].T / singular_values[:rank]) @ left[:, :rank].T
        particular[chosen] = minus_pseudoinverse @ unmet_rows
        null_basis = null_basis @ right[rank:].T
        unmet_rows = _row_space_basis(left[:, rank:].T @ unmet_rows)

    # Scale each free direction so that the terms of its curvature add up to 1, and diagonalise.
    scales = np.sqrt(np.einsum("ij,ij->j", np.abs(null_basis), magnitudes @ np.abs(null_basis)))
    null_basis = null_basis / np.where(scales > 0, scales, 1.0)
    curvatures, eigenvectors = np.linalg.eigh(null_basis.T @ hessian @ null_basis)
    null_basis = null_basis @ eigenvectors
    curved = curvatures > RICCATI_CURVATURE_RTOL
    # The gradient along each free direction, for a unit change of each other variable.
    gradients = null_basis.T @ hessian @ particular
    if not curved.all():
        rtol = np.sqrt(RICCATI_CURVATURE_RTOL)
        rounding = rtol * np.abs(null_basis.T) @ magnitudes @ np.abs(particular)
        has_linear_descent = (np.abs(gradients) > rounding)[~curved].any()
        if curvatures.min() < -RICCATI_CURVATURE_RTOL or has_linear_descent:
            return None

    best = particular - null_basis[:, curved] @ (gradients[curved] / curvatures[curved, None])
    new_hessian = best.T @ hessian @ best
    new_magnitudes = np.abs(best.T) @ magnitudes @ np.abs(best)
    remaining = CostToGo((new_hessian + new_hessian.T) / 2, new_magnitudes, unmet_rows)
    return PartialMinimum(best[chosen], remaining, bool(curved.all()))


def _row_space_basis(rows: Array) -> Array:
    """Return orthonormal rows that span the same space as `rows`, but for what is negligible."""
    _, singular_values, right = np.linalg.svd(rows, full_matrices=False)
    return right[singular_values > RICCATI_RANK_TOLERANCE]
