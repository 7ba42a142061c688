"""The forward error: how far a candidate is from the exact extremal, by one step of SQP.

Small residuals are a backward error, and a problem may amplify them without limit. The step δ is a
stationary point of

    ∇J·δ + δᵀWδ / 2    subject to    lower <= c + A δ <= upper,

where J is the cost, W the Hessian of the Lagrangian, and c the dynamics and every constraint point
and face, active or not, with the Jacobian A. `StepProblem` states this QP, a proposer solves it,
and `Step` checks that solution and measures it.

The QP is scaled by local sizes, so that it sees a state which has decayed by ten orders as well as
any other. Its flat vectors are those of `transcribe.staged.scaling`, with the same factors K.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from transcribe.linalg.kkt import ROW_REGULARISATION_FACTOR, Hessian, Jacobian, QuadraticProgram
from transcribe.numerics import EPSILON, Array, finite_or_zero, max_norm

from .conditions import GRADIENT_ROUNDING
from .multipliers import PmpMultipliers
from .sizes import control_ranges
from .trajectory import INTEGRATION_TOLERANCE, ROUNDING, CandidateTrajectory

# A control may be this many tolerances of its range from the exact extremal's, but no more than the
# root of the tolerance. At the default tolerance, both are 1e-3.
MAX_CONTROL_AMPLIFICATION = 1e3
# A proposed step must solve the QP to this accuracy.
STEP_ACCURACY = 1e-9
# Where the cost is flat, the noise in its gradient moves the step by at most this.
MAX_NOISE_STEP = 1e-3
# Constraints may depend on each other, so each may give way by this times its multiplier's change.
STEP_REGULARISATION = 1e-14
# End conditions get more: where a quantity is conserved, the integration's error contradicts them.
END_REGULARISATION = 1e-12
# They also give way by as much as they are now violated if their multipliers change by this.
MAX_END_MULTIPLIER = 1e4


class StepProblem:
    """The QP at a trajectory, with the Hessian and the first `estimate` from its `multipliers`.

    Attributes:
        qp: it has two small terms that make its solution unique. `Step` bounds their effect.
        units: (variables,), the local sizes as fractions of the sizes.
        variable_units, multiplier_units: what takes the QP's unknowns to the user's units.
        magnitudes: (variables,), those of the trajectory's own values, in the QP's units.
        row_sizes: (constraints,), the change of each constraint when its variables move by 1.
    """

    def __init__(self, multipliers: PmpMultipliers) -> None:
        trajectory = multipliers.trajectory
        scaled, layout = trajectory.scaled, trajectory.staged.layout
        self.multipliers, self.layout = multipliers, layout

        # Rescale the trajectory's NLP from the sizes of the variables to their local sizes.
        units, row_units = _local_units(trajectory)
        stage_units, end_units = layout.by_stage(units), units[layout.ends]
        of_defects, of_rows, of_ends = layout.split(row_units)
        jacobian = Jacobian(
            layout,
            scaled.jacobian.transitions * stage_units[:, None] / of_defects[..., None],
            scaled.jacobian.rows * stage_units[:, None] / of_rows[..., None],
            scaled.jacobian.end_rows * end_units / of_ends[:, None],
        )
        self.units = units
        hessian = self.rescale(Hessian(*map(finite_or_zero, multipliers.scaled_hessian)))
        lower = scaled.lower / row_units - scaled.values / row_units
        upper = scaled.upper / row_units - scaled.values / row_units
        self.variable_units = scaled.scaling.variable_nominal * units
        self.multiplier_units = scaled.scaling.multiplier_nominal / row_units
        self.row_sizes = np.ones(layout.constraint_count)
        self.row_sizes[layout.end_rows] = layout.intervals
        self.magnitudes = np.abs(np.append(trajectory.z, trajectory.x[-1])) / self.variable_units
        parts = multipliers.p[1:].ravel(), multipliers.on_rows.ravel(), multipliers.on_end_rows
        self.estimate = np.concatenate(parts) / self.multiplier_units

        # The first small term is a curvature. Each entry of the Lagrangian's gradient has noise
        # from integration and rounding, which would otherwise move a flat direction without limit.
        terms = np.append(multipliers.term_magnitudes, np.zeros(layout.nx))
        terms *= self.variable_units / scaled.scaling.cost_nominal
        stiffness = Hessian(*map(np.abs, hessian)).multiply(layout, np.ones(len(units)))
        noise = INTEGRATION_TOLERANCE * terms + ROUNDING * (stiffness + terms.max())
        curvature = np.where(noise > 0, noise, 1) / MAX_NOISE_STEP
        curvature[layout.states[1:]] = 0  # The dynamics determine these.
        self._rounding = GRADIENT_ROUNDING * (1 + terms + stiffness * (1 + self.magnitudes))

        # The second lets dependent constraints give way. A bound on x(0) depends on no other, and
        # its multiplier may be of any magnitude, so of the end conditions only the targets do.
        end_violation = max_norm(np.clip(0, lower, upper)[layout.end_rows]) / layout.intervals
        give = END_REGULARISATION + min(end_violation, trajectory.tolerance) / MAX_END_MULTIPLIER
        give_at_ends = layout.intervals * trajectory.staged.ends.is_target * give
        dual = STEP_REGULARISATION / ROW_REGULARISATION_FACTOR  # The QP multiplies it by that.
        self.qp = QuadraticProgram(
            hessian,
            scaled.gradient * units,
            jacobian,
            values=np.zeros(layout.constraint_count),
            lower=lower,
            upper=upper,
            dual_regularisation=dual,
            primal_regularisation=curvature,
            end_regularisation=give_at_ends - dual,
        )

    def rescale(self, hessian: Hessian) -> Hessian:
        """Return a Hessian of the trajectory's NLP in the QP's units."""
        of_stages, of_ends = self.layout.by_stage(self.units), self.units[self.layout.ends]
        return Hessian(
            hessian.blocks * of_stages[:, None] * of_stages[..., None],
            hessian.end_block * np.outer(of_ends, of_ends),
        )

    @cached_property
    def jacobian_magnitudes(self) -> Jacobian:
        """|A|. The transitions are negated, since they enter the defects with a minus sign."""
        jacobian = self.qp.jacobian
        parts = -np.abs(jacobian.transitions), np.abs(jacobian.rows), np.abs(jacobian.end_rows)
        return Jacobian(self.layout, *parts)

    @property
    def is_stationary(self) -> bool:
        """Whether the Lagrangian's gradient is within the tolerance of its own terms.

        If not, only the curvature can excuse it, and that may not last beyond this point.
        """
        residual = self.qp.gradient + self.qp.jacobian.multiply_transposed(self.estimate)
        of_constraints = self.jacobian_magnitudes.multiply_transposed(np.abs(self.estimate))
        terms = np.abs(self.qp.gradient) + of_constraints
        allowed = self.multipliers.trajectory.tolerance * terms + self._rounding
        return bool((np.abs(residual) <= allowed).all())


@dataclass(frozen=True, eq=False)
class Step:
    """A proposed solution of a `StepProblem`: its `variables` δ and its multipliers `duals`."""

    problem: StepProblem
    variables: Array
    duals: Array

    @cached_property
    def is_accurate(self) -> bool:
        """Whether it solves the QP's optimality conditions, but for what the regularisation leaves.

        That may not be more than the tolerance in any constraint.
        """
        problem, qp = self.problem, self.problem.qp
        stationarity = qp.lagrangian_gradient(self.variables, self.duals)
        stationarity += qp.primal_regularisation * self.variables
        largest = max(1.0, max_norm(qp.gradient), max_norm(self.duals))
        values = qp.constraint_values(self.variables)
        # This is zero just where a constraint holds, and a multiplier is on an active bound.
        natural = np.abs(np.clip(self.duals, qp.lower - values, qp.upper - values))
        left = 2 * qp.dual_diagonal * np.abs(self.duals - problem.estimate) / problem.row_sizes
        allowed = STEP_ACCURACY + np.minimum(left, problem.multipliers.trajectory.tolerance)
        allowed = allowed * problem.row_sizes + self._constraint_rounding
        return bool(
            max_norm(stationarity) <= STEP_ACCURACY * largest and (natural <= allowed).all()
        )

    @cached_property
    def _constraint_rounding(self) -> Array:
        """(constraints,): how far the rounding of the variables can move each."""
        return ROUNDING * self.problem.jacobian_magnitudes.multiply(self.problem.magnitudes)

    @cached_property
    def changes(self) -> tuple[Array, Array]:
        """The changes of x (K+1, nx) and of u (K, nu), in the user's units."""
        changes = self.variables * self.problem.variable_units
        return changes[self.problem.layout.states], changes[self.problem.layout.controls]

    def multipliers(self, trajectory: CandidateTrajectory | None = None) -> PmpMultipliers:
        """Return the multipliers that the step leads to: for its own trajectory, or another."""
        duals = self.duals * self.problem.multiplier_units
        return PmpMultipliers.from_duals(trajectory or self.problem.multipliers.trajectory, duals)

    def control_errors(self, is_isolated: bool) -> Array:
        """Return (K, nu): each control's change over its range on an extremal that is isolated.

        Otherwise the extremal's range is one choice of many, and the control's size serves.
        """
        trajectory, (_, changes) = self.problem.multipliers.trajectory, self.changes
        sizes = trajectory.control_sizes
        if is_isolated:
            sizes = control_ranges(trajectory.u + changes, sizes)
        return np.abs(changes) / sizes

    @cached_property
    def cost_change(self) -> float:
        """What the step adds to the minimised cost, ∇J·δ + δᵀWδ / 2, in the user's units."""
        qp, step = self.problem.qp, self.variables
        change = qp.gradient @ step + step @ qp.hessian.multiply(self.problem.layout, step) / 2
        return float(change * self._cost_unit)

    @cached_property
    def cost_error(self) -> float:
        """|`cost_change`| over the cost's sensitivity, less what rounding accounts for.

        The sensitivity is Σ |∂J/∂v| × the local size of v over the variables, plus Σ |multiplier| ×
        the local size of its constraint, except for Ω. No variable errs by more than its value.
        It is at most the cost's size, so that huge multipliers hide nothing.
        """
        problem, layout = self.problem, self.problem.layout
        trajectory, gradient = problem.multipliers.trajectory, np.abs(problem.qp.gradient)
        worth = np.abs(problem.estimate) * problem.row_sizes
        worth[layout.rows[:, : trajectory.staged.control_rows.row_count]] = 0
        direct = gradient @ np.minimum(problem.magnitudes / trajectory.tolerance, 1)
        error = (abs(self.cost_change) - self.cost_rounding) / self._cost_unit
        sensitivity = min(direct + worth.sum(), layout.intervals)
        return 0.0 if error <= 0 else float(np.divide(error, sensitivity))

    @cached_property
    def cost_rounding(self) -> float:
        """How much of `cost_change` the rounding of the variables and of the step may cause."""
        of_variables = np.abs(self.duals) @ self._constraint_rounding
        of_step = ROUNDING * np.abs(self.problem.qp.gradient).sum()
        of_curvature = self.problem.layout.intervals * INTEGRATION_TOLERANCE**2
        return float((of_variables + of_step + of_curvature) * self._cost_unit)

    def forward_error(self, is_isolated: bool = False) -> float:
        """Return the least tolerance that covers the changes of the cost, controls and states."""
        of_states = self.changes[0] / self.problem.multipliers.trajectory.state_sizes
        error = max(max_norm(self.control_errors(is_isolated)), max_norm(of_states))
        return max(self.cost_error, error / MAX_CONTROL_AMPLIFICATION, error**2)

    @property
    def _cost_unit(self) -> float:
        return self.problem.multipliers.trajectory.scaled.scaling.cost_nominal


def _local_units(trajectory: CandidateTrajectory) -> tuple[Array, Array]:
    """Return the QP's units (variables,) and (constraints,), as fractions of the NLP's.

    That of a state is its local size, and that of a row its change when its variables move by
    theirs. A state that cannot move has no part in a row's, unless nothing in that row can move.
    """
    layout, jacobian = trajectory.staged.layout, trajectory.scaled.jacobian
    local = trajectory.local_sizes / trajectory.state_sizes
    reach, units = np.ones((2, layout.variable_count))
    reach[layout.states] = local
    local[0] = np.where(local[0] > 0, local[0], local[1])
    rounding = EPSILON * np.clip(np.abs(trajectory.x) / trajectory.state_sizes, EPSILON, 1)
    units[layout.states] = np.where(local > 0, np.maximum(local, rounding), 1)

    def sum_terms(changes: Array) -> Array:
        """Return |A| `changes` for the rows of the stages and of the ends."""
        rows = np.einsum("kij,kj->ki", np.abs(jacobian.rows), layout.by_stage(changes))
        ends = np.abs(jacobian.end_rows) @ changes[layout.ends] / layout.intervals
        return np.append(rows, ends)

    row_reach = sum_terms(reach)
    row_units = np.where(row_reach > 0, row_reach, sum_terms(units))
    return units, np.append(units[layout.states[1:]], np.where(row_units > 0, row_units, 1))
