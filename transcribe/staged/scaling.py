"""The staged form as a scaled NLP in flat vectors, and the test that a point solves it.

    minimise cost(variables)    subject to    lower <= values(variables) <= upper

The order of the vectors is that of `Layout`, and the Lagrangian is cost + multipliers · values.
Every quantity is divided by its nominal value. The cost, the defects and the end rows are also
multiplied by the number of intervals K, so that gradients and multipliers stay near 1 on any grid.
The multiplier of an interval's defect is then the scaled costate p at its end. A multiplier is
positive on an upper bound, and negative on a lower one. A stage has the variables z = (x, u), and
its rows are its constraints: those of the control set, and those imposed at constraint points.

No solver's status is believed: `primal_infeasibility` and `dual_infeasibility` measure each answer.
Large numbers in an answer excuse only their own rounding, so a state that runs away cannot hide a
residual. Nor can a huge costate, unless the answer is judged as abnormal (see `is_abnormal`).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.kkt import Hessian, Jacobian
from ..model.sets import Region
from ..numerics import Array, finite_or_zero, flatten, max_norm
from .contacts import costate_jumps, to_point_multipliers, to_row_multipliers
from .model import Multipliers, Nominals, Trajectory
from .problem import Evaluation

# A scaled variable, multiplier or violation under this is rounding about zero.
SCALED_ZERO_TOLERANCE = 1e-11
# A cost under this fraction of its nominal value is rounding about zero.
ZERO_COST_RTOL = 1e-15

# An answer may violate a constraint as much as moving z by this many nominal values would.
PRIMAL_TOLERANCE = 1e-8
# An answer may have this scaled residual of stationarity and of complementarity.
DUAL_TOLERANCE = 1e-6
# The fraction of a state that summing its increments may lose to rounding.
STATE_ROUNDING_RTOL = 1e-11
# Rounding may leave this × K × the largest multiplier in the Lagrangian's gradient.
MULTIPLIER_ROUNDING_RTOL = 1e-13
# However large the multipliers, their rounding excuses no larger residual than this.
MAX_DUAL_ROUNDING = 1e-3
# A scaled costate above this dwarfs the cost's gradient, so the solution counts as abnormal.
MAX_NORMAL_COSTATE = 1e7


class PrimalDual(NamedTuple):
    """A point of the scaled NLP: its flat variables, and a multiplier for each flat constraint."""

    variables: Array
    multipliers: Array


class NlpScaling:
    """The nominal values of one staged problem's NLP, and the conversions that they define.

    A quantity in the user's units is the scaled one times its nominal value here, which includes
    any factor 1 / K.

    Attributes:
        state_nominal, stage_nominal, end_nominal: (K+1, nx) for x, (K, nz) for z, and (2 nx,) for
            the ends (x_0, x_K).
        variable_nominal: for each flat variable.
        constraint_nominal, multiplier_nominal: for each flat constraint, and for its multiplier.
        cost_nominal: for the cost.
        lower, upper: the scaled bounds of the flat constraints.
    """

    def __init__(self, evaluation: Evaluation, nominals: Nominals) -> None:
        """Scale the problem of `evaluation`, at which the constraints' gradients are read.

        A constraint's nominal value is how much it changes as z moves by `nominals`.
        """
        staged = evaluation.staged
        intervals, nx = staged.intervals, staged.model.nx
        self._evaluation = evaluation
        self.staged = staged
        self.nominals = nominals
        self.layout = staged.layout
        # `resize` repeats z's values for each stage, and cuts the last repeat short at x_K.
        self.variable_nominal = np.resize(nominals.z, self.layout.variable_count)
        has_decayed = nominals.decay is not None and len(nominals.decay) == intervals + 1
        if has_decayed:
            self.variable_nominal[self.layout.states] *= nominals.decay
        self.state_nominal = self.variable_nominal[self.layout.states]
        self.stage_nominal = self.layout.by_stage(self.variable_nominal)
        self.end_nominal = self.variable_nominal[self.layout.ends]

        control_rows, end_rows = staged.control_rows, staged.ends.rows
        # g is the boundary function. An entry with no gradient falls back on its own magnitude.
        g_nominal = finite_or_zero(np.abs(evaluation.ends.g_jacobian) @ self.end_nominal)
        g_nominal = np.where(g_nominal > 0, g_nominal, finite_or_zero(np.abs(evaluation.ends.g)))
        row_nominal = np.ones(staged.lower.shape)
        row_nominal[:, : control_rows.row_count] = _row_nominals(control_rows, nominals.z[nx:])
        if staged.points:
            by_constraint = evaluation.constraint_nominals(nominals.z)
            row_nominal[staged.point_rows] = by_constraint[staged.points.constraint]
        if has_decayed:
            local = np.einsum("krj,kj->kr", np.abs(evaluation.row_jacobian), self.stage_nominal)
            row_nominal = np.where(local > 0, np.fmin(row_nominal, local), row_nominal)
        self.constraint_nominal = flatten(
            self.state_nominal[1:] / intervals,
            row_nominal,
            _row_nominals(end_rows, g_nominal) / intervals,
        )
        self.cost_nominal = nominals.cost / intervals
        self.multiplier_nominal = self.cost_nominal / self.constraint_nominal

        no_defects = np.zeros(self.layout.defects.size)
        self.lower = flatten(no_defects, staged.lower, end_rows.row_lower) / self.constraint_nominal
        self.upper = flatten(no_defects, staged.upper, end_rows.row_upper) / self.constraint_nominal

    def scale(self, trajectory: Trajectory) -> PrimalDual:
        """The point of the NLP for a trajectory on this grid. Multipliers that it lacks are zero.

        The multipliers of its constraint points move to nearby points: see `to_row_multipliers`.
        """
        layout = self.layout
        z = np.hstack([trajectory.x[:-1], trajectory.u])
        variables = flatten(z, trajectory.x[-1]) / self.variable_nominal
        if trajectory.multipliers is None:
            return PrimalDual(variables, np.zeros(layout.constraint_count))
        costates, on_control_set, on_ends, on_points, _ = trajectory.multipliers
        _, row_nominal, _ = layout.split(self.constraint_nominal)
        rounding = SCALED_ZERO_TOLERANCE * row_nominal
        on_rows = to_row_multipliers(self._evaluation, on_control_set, on_points, rounding)
        if on_ends.shape != layout.end_rows.shape:  # They were for other end conditions.
            on_ends = np.zeros(layout.end_rows.shape)
        multipliers = flatten(costates[1:], on_rows, on_ends) / self.multiplier_nominal
        return PrimalDual(variables, multipliers)

    def unscale_variables(self, variables: Array) -> tuple[Array, Array]:
        """x (K+1, nx) and u (K, nz - nx) in the user's units, from the flat scaled `variables`."""
        unscaled = variables * self.variable_nominal
        return unscaled[self.layout.states], unscaled[self.layout.controls]

    def unscale(self, point: PrimalDual, evaluation: Evaluation) -> Trajectory:
        """The trajectory at `point`, in the user's units, cleaned of rounding.

        A state, control or costate that is negligible at every time becomes exactly zero, and so
        does a negligible cost. But no variable is changed if that would change the cost, as it does
        where a nominal value is far too large. The multipliers of the rows are cleaned too: see
        `_unscale_multipliers`. `evaluation` must be at `point` or one tiny step before it, since
        the cost is extrapolated from there.
        """
        x, u = self.unscale_variables(point.variables)
        cost = _extrapolate_cost(evaluation, x, u)
        variables = point.variables.copy()
        for indices in (self.layout.states, self.layout.controls):
            is_zero = np.abs(variables[indices]).max(axis=0) < SCALED_ZERO_TOLERANCE
            variables[indices[:, is_zero]] = 0
        if not np.array_equal(variables, point.variables):
            cleaned = self.unscale_variables(variables)
            change = evaluation.reevaluate(*cleaned).cost - cost
            if abs(change) <= SCALED_ZERO_TOLERANCE * max(abs(cost), self.nominals.cost):
                (x, u), cost = cleaned, cost + change
        multipliers = self._unscale_multipliers(point.multipliers, evaluation, x)
        cost = 0.0 if abs(cost) <= ZERO_COST_RTOL * self.nominals.cost else cost
        return Trajectory(self.staged.times(x), x, u, multipliers, cost)

    def _unscale_multipliers(self, scaled: Array, evaluation: Evaluation, x: Array) -> Multipliers:
        """The flat `scaled` multipliers in the user's units, for a trajectory with the states x.

        No defect has p(0) as its multiplier, so that comes from the first stage's adjoint equation.
        A costate that is zero throughout but for rounding becomes exactly zero.
        """
        layout = self.layout
        later_costates, on_rows, on_ends = layout.split(scaled * self.multiplier_nominal)

        # Zero a row's multiplier if it is only rounding, or if its sign points to an infinite
        # bound, as an interior-point method can leave it. Either could be reported as a contact.
        bound = np.where(scaled > 0, self.upper, self.lower)
        _, is_kept, _ = layout.split((np.abs(scaled) > SCALED_ZERO_TOLERANCE) & np.isfinite(bound))
        on_rows = np.where(is_kept, on_rows, 0.0)

        p0 = -1.0  # The multiplier of the cost, in the sign of the maximum principle.
        first_costate = evaluation.initial_costate(later_costates[0], p0, on_rows[0])
        costates = np.vstack([first_costate, later_costates])
        cost_changes = np.abs(costates * self.state_nominal).max(axis=0)
        costates[:, cost_changes < SCALED_ZERO_TOLERANCE * self.nominals.cost] = 0

        on_control_set = on_rows[:, : self.staged.control_rows.row_count]
        jumps = costate_jumps(evaluation, p0, on_rows)
        on_points = to_point_multipliers(evaluation, on_rows, x)
        return Multipliers(costates, on_control_set, on_ends, on_points, jumps)


def _row_nominals(region: Region, nominal: Array) -> Array:
    """How much each row of `region` changes as its arguments move by `nominal`; 1 in place of 0.

    For a ball |M x - centre| <= radius, it is the largest change of an entry of M x.
    """
    of_balls = [(np.abs(matrix) @ nominal).max() for matrix, _, _ in region.balls]
    changes = np.append(np.abs(region.matrix) @ nominal, of_balls)
    return np.where(changes > 0, changes, 1.0)


def _extrapolate_cost(evaluation: Evaluation, x: Array, u: Array) -> float:
    """The cost at (x, u), to first order about `evaluation`, which saves an integration."""
    z_step = np.hstack([x[:-1], u]) - evaluation.z
    end_step = (x - evaluation.x)[[0, -1]].ravel()
    cost = evaluation.cost + finite_or_zero(evaluation.jacobian[:, -1] * z_step).sum()
    return float(cost + finite_or_zero(evaluation.ends.phi_gradient * end_step).sum())


class ScaledEvaluation:
    """The scaled NLP's functions and derivatives at one `Evaluation`, each computed on first use.

    `lower` and `upper` bound the `values`.
    """

    def __init__(self, scaling: NlpScaling, evaluation: Evaluation) -> None:
        self.scaling = scaling
        self.evaluation = evaluation
        self.lower, self.upper = scaling.lower, scaling.upper

    @property
    def cost(self) -> float:
        """The scaled cost."""
        return self.evaluation.cost / self.scaling.cost_nominal

    @cached_property
    def values(self) -> Array:
        """The flat scaled constraints: the defects, the rows of the stages, and the end rows."""
        evaluation = self.evaluation
        unscaled = flatten(evaluation.defects, evaluation.rows, evaluation.ends.rows)
        return unscaled / self.scaling.constraint_nominal

    @cached_property
    def gradient(self) -> Array:
        """The gradient of `cost` in the flat variables."""
        scaling, evaluation = self.scaling, self.evaluation
        gradient = np.append(evaluation.jacobian[:, -1], np.zeros(scaling.layout.nx))
        gradient[scaling.layout.ends] += evaluation.ends.phi_gradient
        return gradient * scaling.variable_nominal / scaling.cost_nominal

    @cached_property
    def jacobian(self) -> Jacobian:
        """The Jacobian of `values`, by blocks. `Jacobian` itself applies the defects' factor K."""
        scaling, evaluation = self.scaling, self.evaluation
        z_nominal = scaling.stage_nominal[:, None]
        _, row_nominal, end_row_nominal = scaling.layout.split(scaling.constraint_nominal)
        of_increments = evaluation.jacobian[:, :-1]
        unscaled = of_increments + np.eye(*of_increments.shape[1:])
        transitions = unscaled * (z_nominal / scaling.state_nominal[1:, :, None])
        rows = evaluation.row_jacobian * z_nominal / row_nominal[..., None]
        end_rows = evaluation.ends.row_jacobian * scaling.end_nominal / end_row_nominal[:, None]
        return Jacobian(scaling.layout, transitions, rows, end_rows)

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """The gradient of cost + `multipliers` · values in the flat variables."""
        return self.gradient + self.jacobian.multiply_transposed(multipliers)

    def lagrangian_hessian(self, multipliers: Array, cost_weight: float = 1.0) -> Hessian:
        """The Hessian of `cost_weight` × cost + `multipliers` · values, in the flat variables.

        It includes the movement of each constraint point that tracks a maximum or a kink in time,
        unless that point's multiplier is negative.
        """
        scaling, evaluation = self.scaling, self.evaluation
        costates, on_rows, on_ends = scaling.layout.split(multipliers * scaling.multiplier_nominal)
        p0 = -cost_weight
        weights = np.column_stack([costates, np.full(len(costates), p0)])
        blocks = evaluation.hamiltonian_hessian(weights, on_rows)
        blocks = blocks + evaluation.tracking_hessian(on_rows)
        end_block = evaluation.staged.ends.hessian(evaluation.x, p0, on_ends)
        return self.scale_hessian(blocks, end_block)

    def scale_hessian(self, blocks: Array, end_block: Array) -> Hessian:
        """The scaled Lagrangian's Hessian, from `blocks` (K, nz, nz) and `end_block` (2 nx, 2 nx).

        Both are in the user's units, and have the Hamiltonian's sign, so they are also negated.
        """
        scaling = self.scaling
        factor = -1 / scaling.cost_nominal
        return Hessian(
            blocks * (factor * scaling.stage_nominal[:, None]) * scaling.stage_nominal[..., None],
            end_block * (factor * np.outer(scaling.end_nominal, scaling.end_nominal)),
        )


def primal_infeasibility(scaled: ScaledEvaluation) -> float:
    """The largest ratio of a constraint's violation to what is allowed. At most 1 is feasible.

    Each variable is allowed an error of `PRIMAL_TOLERANCE` nominal values, plus its rounding. A row
    is allowed |its gradient| · those errors. No nominal value may exceed the one estimated from the
    problem's statement. The defects are summed along the horizon before they are compared with the
    error allowed in x, since many small ones can add up. A NaN gives inf.
    """
    scaling, evaluation = scaled.scaling, scaled.evaluation
    outside = scaled.values - np.clip(scaled.values, scaled.lower, scaled.upper)
    defects, on_rows, on_ends = scaling.layout.split(outside * scaling.constraint_nominal)
    violations = [np.cumsum(defects, axis=0), on_rows, on_ends]

    estimated = evaluation.staged.model.default_nominals.z
    state_nominal = np.minimum(scaling.state_nominal, estimated[: scaling.layout.nx])
    stage_nominal = np.minimum(scaling.stage_nominal, estimated)
    x_error = PRIMAL_TOLERANCE * state_nominal + STATE_ROUNDING_RTOL * np.abs(evaluation.x)
    z_error = PRIMAL_TOLERANCE * stage_nominal + STATE_ROUNDING_RTOL * np.abs(evaluation.z)
    allowances = [
        np.maximum.accumulate(x_error)[1:],
        np.einsum("krj,kj->kr", np.abs(evaluation.row_jacobian), z_error),
        np.abs(evaluation.ends.row_jacobian) @ x_error[[0, -1]].ravel(),
    ]
    return max(
        max_norm(violation[violation != 0] / allowed[violation != 0])
        for violation, allowed in zip(violations, allowances)
    )


def dual_infeasibility(
    scaled: ScaledEvaluation, multipliers: Array, abnormal: bool = False
) -> float:
    """The worst stationarity or complementarity residual over its tolerance: at most 1 passes.

    Stationarity is the Lagrangian's gradient. Complementarity is each inequality's multiplier
    clipped to [lower - value, upper - value]. At a feasible point its magnitude is
    min(|multiplier|, slack), for the slack to the upper bound if the multiplier is positive, and to
    the lower if it is negative. So a wrong sign shows here too, and so does a violated inequality.

    The tolerance is `DUAL_TOLERANCE` plus the multipliers' rounding, which is capped at
    `MAX_DUAL_ROUNDING`. If `abnormal`, the cost is negligible and the multipliers have no natural
    magnitude. The tolerance is then `DUAL_TOLERANCE` × max(1, largest multiplier), with no cap.
    """
    magnitude = max(1.0, max_norm(multipliers))
    if abnormal:
        allowed = DUAL_TOLERANCE * magnitude
    else:
        rounding = MULTIPLIER_ROUNDING_RTOL * scaled.scaling.layout.intervals * magnitude
        allowed = DUAL_TOLERANCE + min(rounding, MAX_DUAL_ROUNDING)
    clipped = np.clip(multipliers, scaled.lower - scaled.values, scaled.upper - scaled.values)
    complementarity = max_norm(clipped[scaled.lower < scaled.upper])
    stationarity = max_norm(scaled.lagrangian_gradient(multipliers))
    return max(stationarity, complementarity) / allowed


def is_abnormal(scaled: ScaledEvaluation, multipliers: Array) -> bool:
    """Whether the costates in the flat `multipliers` are so large that the cost plays no part."""
    costates, _, _ = scaled.scaling.layout.split(multipliers)
    return max_norm(costates) > MAX_NORMAL_COSTATE
