"""The sampled-data maximum principle as a square system, for indirect multiple shooting.

This is Theorem 1 with p0 = -1, so H = p·f - f0 for the dynamics f and the running cost f0. Each of
the K sampling intervals has its own unknown state, control and costate. The state is integrated
forward over the interval and the costate backward, so an unstable plant amplifies errors over one
interval only. There is one equation for each variable (the adjoint equation, the averaged gradient
∫ ∂H/∂u dt, or transversality), and one for each constraint lower <= c <= upper with multiplier λ:

    Π(c + λ) - c = 0,    where Π projects onto [lower, upper].

This natural residual says at once that c is feasible, that λ has the right sign, and that the two
are complementary, so no active set has to be known. For an equality, such as a defect, it is just
bound - c. Π has corners, which a smoothing μ rounds off by the Chen-Harker-Kanzow-Smale function

    max(a, 0) ≈ (a + √(a² + 4μ²)) / 2.

For a single bound that makes slack × multiplier = μ², as on the central path of an interior-point
method, but iterates need not stay feasible. All unknowns and equations are scaled.

Besides the defects, the constraints are the rows of the control set Ω, of the end conditions g ∈ S,
and of the constraint points. A point imposes a constraint at one time. An active one is a contact.
"""

from typing import NamedTuple

import numpy as np

from transcribe.linalg.kkt import (
    ROW_REGULARISATION_FACTOR,
    Hessian,
    KktFactorisation,
    QuadraticProgram,
)
from transcribe.linalg.qp import QP_MAGNIFICATION, solve_qp
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.model import Nominals, Trajectory
from transcribe.staged.problem import Evaluation
from transcribe.staged.scaling import NlpScaling, PrimalDual, ScaledEvaluation

# Keeps the KKT matrix regular where a constraint is redundant.
DUAL_REGULARISATION = 1e-10
# Keeps the KKT matrix regular where a control has no effect.
PRIMAL_REGULARISATION = 1e-12
# A row with less scaled slack than this is active, for a first estimate of the multipliers.
MAX_SEED_ACTIVE_SLACK = 1e-6


class ShootingIterate(NamedTuple):
    """One value of the unknowns, and the equations there.

    Attributes:
        point: the scaled variables and multipliers. The multipliers of the defects are costates.
        scaled: the cost and the constraints there, with their derivatives.
        stationarity: (variables,), the residuals of the adjoint equation, the averaged gradient and
            transversality. That is minus the gradient of the Lagrangian.
    """

    point: PrimalDual
    scaled: ScaledEvaluation
    stationarity: Array


class ShootingSystem:
    """The shooting equations of one staged problem, with a fixed set of constraint points.

    The problem and its points are those of the evaluation `near`, at which the scaling of the
    constraints is also read. `nominals` scale the variables and the cost.
    """

    def __init__(self, near: Evaluation, nominals: Nominals) -> None:
        self.staged = near.staged
        self.nominals = nominals
        self.scaling = NlpScaling(near, nominals)
        self.layout = layout = self.scaling.layout
        # These make `norm` a root mean square along the horizon. The equations at the ends were
        # multiplied by K in the scaling, which their weight undoes.
        equation_count = layout.variable_count + layout.constraint_count
        self._norm_weights = np.full(equation_count, layout.intervals**-0.5)
        at_ends = np.append(layout.ends, layout.variable_count + layout.end_rows)
        self._norm_weights[at_ends] = 1 / layout.intervals

    def evaluate(self, point: PrimalDual, evaluation: Evaluation) -> ShootingIterate:
        """Return the iterate at `point`, given the `evaluation` of that point's trajectory."""
        layout, scaling, ends = self.layout, self.scaling, evaluation.ends
        p, on_rows, on_end_rows = layout.split(point.multipliers * scaling.multiplier_nominal)
        p_and_p0 = np.column_stack([p, -np.ones(len(p))])
        # (K, nz): ∫ ∂H/∂z dt over each interval, less the rows' gradients times their multipliers.
        integrals = evaluation.hamiltonian_gradient(p_and_p0, on_rows)
        residuals = np.zeros(layout.variable_count)
        # The averaged gradient: the multipliers of Ω and of the contacts balance ∫ ∂H/∂u dt.
        residuals[layout.controls] = integrals[:, layout.nx :]
        # The adjoint equation: p(t_k) = p(t_(k+1)) + ∫ ∂H/∂q dt.
        residuals[layout.states[:-1]] = p + integrals[:, : layout.nx]
        residuals[layout.states[1:]] -= p
        # Transversality: the terminal cost φ and the multipliers of S balance p(0) and -p(t_f).
        residuals[layout.ends] -= ends.phi_gradient + on_end_rows @ ends.row_jacobian
        stationarity = residuals * scaling.variable_nominal / scaling.cost_nominal
        return ShootingIterate(point, ScaledEvaluation(scaling, evaluation), stationarity)

    def norm(self, iterate: ShootingIterate, smoothing: float) -> float:
        """Return the weighted 2-norm of all the residuals at that smoothing.

        NaN gives inf, but an infinite norm gives the largest finite float.
        """
        natural_residuals, _ = self._natural_residuals(iterate, smoothing)
        weighted = self._norm_weights * np.append(iterate.stationarity, natural_residuals)
        return float(np.nan_to_num(np.linalg.norm(weighted), nan=np.inf))

    def newton_step(self, iterate: ShootingIterate, smoothing: float) -> PrimalDual:
        """Return the semismooth Newton step (d, δλ), which is NaN if the KKT matrix is singular.

        With the Lagrangian L, the Jacobian A of the constraints c, and the diagonal derivative D of
        the projection Π, it solves these equations, with a small regularisation added:

            ∇²L d + Aᵀδλ = stationarity,    (1 - D) A d - D δλ = Π(c + λ) - c.
        """
        natural_residuals, derivative = self._natural_residuals(iterate, smoothing)
        hessian = iterate.scaled.lagrangian_hessian(iterate.point.multipliers)
        # Constraint points along a boundary arc are nearly dependent. With the full regularisation
        # the step would violate them.
        regularisation = np.full(len(derivative), DUAL_REGULARISATION)
        point_rows = self.layout.rows[:, self.staged.control_rows.row_count :]
        regularisation[point_rows] *= ROW_REGULARISATION_FACTOR
        factorisation = KktFactorisation(
            hessian, iterate.scaled.jacobian, derivative, regularisation, PRIMAL_REGULARISATION
        )
        return PrimalDual(*factorisation.solve(iterate.stationarity, natural_residuals))

    def _natural_residuals(self, iterate: ShootingIterate, smoothing: float) -> tuple[Array, Array]:
        """Return Π(c + λ) - c and the derivative of Π, both (constraints,).

        Π is the smoothed projection onto the bounds of the constraint c, whose multiplier is λ.
        Without smoothing its derivative is 0 where c is active, and 1 where it is inactive.
        Equalities are never smoothed.
        """
        scaled = iterate.scaled
        shifted = scaled.values + iterate.point.multipliers
        projection = np.clip(shifted, scaled.lower, scaled.upper)
        derivative = 1.0 * ((scaled.lower < shifted) & (shifted < scaled.upper))
        if smoothing:
            is_inequality = scaled.lower < scaled.upper
            for inward, beyond in ((-1, shifted - scaled.upper), (1, scaled.lower - shifted)):
                # (a + √(a² + 4μ²)) / 2 - max(a, 0) at a = `beyond`, in a form that does not cancel.
                root = np.hypot(beyond, 2 * smoothing)
                offset = np.where(is_inequality, 2 * smoothing**2 / (root + np.abs(beyond)), 0.0)
                projection += inward * offset
                derivative += np.where(beyond >= 0, 1, -1) * offset / root
        return projection - scaled.values, np.clip(derivative, 0, 1)

    def take_step(
        self, iterate: ShootingIterate, step: PrimalDual, step_length: float = 1.0
    ) -> ShootingIterate:
        """Return the iterate at `iterate + step_length * step`, integrated on the same mesh."""
        point = PrimalDual(
            iterate.point.variables + step_length * step.variables,
            iterate.point.multipliers + step_length * step.multipliers,
        )
        x, u = self.scaling.unscale_variables(point.variables)
        return self.evaluate(point, iterate.scaled.evaluation.reevaluate(x, u))

    def refine_mesh(self, iterate: ShootingIterate, tolerance: float) -> ShootingIterate:
        """Return the iterate with its unknowns unchanged, on a mesh refined for `tolerance`."""
        old = iterate.scaled.evaluation
        new = self.staged.evaluate(old.x, old.u, self.nominals, tolerance, old)
        return self.evaluate(iterate.point, new)

    def with_fitted_multipliers(self, iterate: ShootingIterate) -> ShootingIterate:
        """Return the iterate with least-squares estimates of the multipliers for its trajectory.

        They minimise |∇J + Aᵀλ|, for the cost J and the Jacobian A of the active constraints. Where
        that leaves a choice, they stay near the iterate's own. Contacts along a boundary arc depend
        on each other, and only the conditions on their signs single out the multipliers. So with
        constraint points, the estimates are the multipliers of the QP min ∇J·d + |d|² / 2 over the
        linearised constraints, if an interior-point method can solve that.
        """
        scaled, multipliers = iterate.scaled, iterate.point.multipliers
        identity = Hessian.diagonal(self.layout, np.ones(self.layout.variable_count))
        if self.staged.points:
            lower, upper = QP_MAGNIFICATION * scaled.lower, QP_MAGNIFICATION * scaled.upper
            qp = QuadraticProgram(
                identity,
                QP_MAGNIFICATION * scaled.gradient,
                scaled.jacobian,
                np.clip(QP_MAGNIFICATION * scaled.values, lower, upper),
                lower,
                upper,
                dual_regularisation=DUAL_REGULARISATION,
                primal_regularisation=0,
            )
            if solution := solve_qp(qp, 0 * multipliers, try_active_set=False):
                return self._with_multipliers(iterate, solution.multipliers / QP_MAGNIFICATION)
        slack = np.minimum(scaled.values - scaled.lower, scaled.upper - scaled.values)
        active = slack < MAX_SEED_ACTIVE_SLACK
        factorisation = KktFactorisation(
            identity, scaled.jacobian, 1.0 - active, DUAL_REGULARISATION
        )
        # The second rhs takes the multipliers of the inactive rows to zero.
        _, change = factorisation.solve(iterate.stationarity, np.where(active, 0.0, multipliers))
        return self._with_multipliers(iterate, multipliers + finite_or_zero(change))

    def with_ball_multipliers(self, iterate: ShootingIterate, smoothing: float) -> ShootingIterate:
        """Return the iterate with a multiplier of at least `smoothing` on each ball of Ω.

        A ball is a bound on a norm of the controls. Its curvature enters the Hessian times its
        multiplier, and may be all that determines a control, so that multiplier must not start at
        0.
        """
        omega = self.staged.control_rows
        ball_rows = self.layout.rows[:, len(omega.matrix) : omega.row_count]
        multipliers = iterate.point.multipliers.copy()
        multipliers[ball_rows] = np.maximum(multipliers[ball_rows], smoothing)
        return self._with_multipliers(iterate, multipliers)

    def _with_multipliers(self, iterate: ShootingIterate, multipliers: Array) -> ShootingIterate:
        """Return the iterate with other scaled multipliers. Nothing is integrated again."""
        point = iterate.point._replace(multipliers=multipliers)
        return self.evaluate(point, iterate.scaled.evaluation)

    def unscale(self, iterate: ShootingIterate) -> Trajectory:
        """Return the iterate's trajectory, with its multipliers and cost, in the user's units."""
        return self.scaling.unscale(iterate.point, iterate.scaled.evaluation)
