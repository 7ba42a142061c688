"""Theorem 1 as a square system of equations in (q, p, u) on every interval, with p0 = -1."""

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

# Keep the Jacobian regular where a condition is redundant, and where a control has no effect.
DUAL_REGULARISATION, PRIMAL_REGULARISATION = 1e-10, 1e-12
# A row within this of its bound, when scaled, is on it, for a first estimate of its force.
TOUCHING = 1e-6


class ShootingIterate(NamedTuple):
    """The unknowns, the stages there, and the equations that hold no projection."""

    point: PrimalDual
    scaled: ScaledEvaluation
    stationarity: Array


class ShootingSystem:
    """The state is integrated forward over each interval and the costate backward, each from its
    own unknown. Every inequality is a projection equation, v = Proj(v + force), whose corners are
    rounded off by `smoothing`. Unknowns and equations are scaled.
    """

    def __init__(self, near: Evaluation, nominals: Nominals) -> None:
        self.staged, self.nominals, self.scaling = near.staged, nominals, NlpScaling(near, nominals)
        self.layout = layout = self.scaling.layout
        # A norm is the root mean square along the horizon, with the conditions at the ends.
        self._weights = np.full(
            layout.variable_count + layout.constraint_count, layout.intervals**-0.5
        )
        at_ends = np.append(layout.ends, layout.variable_count + layout.end_rows)
        self._weights[at_ends] = 1 / layout.intervals

    def evaluate(self, point: PrimalDual, evaluation: Evaluation) -> ShootingIterate:
        """At `point`, whose trajectory is that of `expansion`."""
        layout, scaling = self.layout, self.scaling
        p, row_forces, end_forces = layout.split(point.multipliers * scaling.multiplier_nominal)
        integrals = evaluation.hamiltonian_gradient(
            np.column_stack([p, -np.ones(len(p))]), row_forces
        )
        equations = np.zeros(layout.variable_count)
        # The averaged gradient: ∫ ∂H/∂u dt is the force of Ω.
        equations[layout.controls] = integrals[:, layout.nx :]
        # The adjoint equation: p(t_k) = p(t_(k+1)) + ∫ ∂H/∂q dt.
        equations[layout.states[:-1]] = p + integrals[:, : layout.nx]
        equations[layout.states[1:]] -= p
        # Transversality: what is left at the two ends is the pull of φ and the force of S.
        equations[layout.ends] -= (
            evaluation.ends.phi_gradient + end_forces @ evaluation.ends.row_jacobian
        )
        scaled = equations * scaling.variable_nominal / scaling.cost_nominal
        return ShootingIterate(point, ScaledEvaluation(scaling, evaluation), scaled)

    def take_step(
        self, iterate: ShootingIterate, step: PrimalDual, share: float = 1.0
    ) -> ShootingIterate:
        point = PrimalDual(*(now + share * change for now, change in zip(iterate.point, step)))
        x, u = self.scaling.unscale_variables(point.variables)
        return self.evaluate(point, iterate.scaled.evaluation.reevaluate(x, u))

    def refine_mesh(self, iterate: ShootingIterate, accuracy: float) -> ShootingIterate:
        """The same unknowns, on a mesh that is accurate there."""
        old = iterate.scaled.evaluation
        new = self.staged.evaluate(old.x, old.u, self.nominals, accuracy, old)
        return self.evaluate(iterate.point, new)

    def _with_forces(self, iterate: ShootingIterate, forces: Array) -> ShootingIterate:
        return self.evaluate(iterate.point._replace(multipliers=forces), iterate.scaled.evaluation)

    def with_fitted_multipliers(self, iterate: ShootingIterate) -> ShootingIterate:
        """With the nearest forces that fit the trajectory best, on the rows that are on a bound."""
        scaled, layout = iterate.scaled, self.layout
        identity = Hessian.diagonal(layout, np.ones(layout.variable_count))
        if self.staged.points:
            # Contacts along an arc depend on each other, so only their signs single out the forces.
            values, lower, upper = QP_MAGNIFICATION * np.array(
                [scaled.values, scaled.lower, scaled.upper]
            )
            values, gradient = np.clip(values, lower, upper), QP_MAGNIFICATION * scaled.gradient
            program = QuadraticProgram(
                identity, gradient, scaled.jacobian, values, lower, upper, DUAL_REGULARISATION, 0
            )
            if solution := solve_qp(program, 0 * iterate.point.multipliers, try_active_set=False):
                return self._with_forces(iterate, solution.multipliers / QP_MAGNIFICATION)
        touching = np.minimum(scaled.values - scaled.lower, scaled.upper - scaled.values) < TOUCHING
        factorisation = KktFactorisation(
            identity, scaled.jacobian, 1.0 - touching, DUAL_REGULARISATION
        )
        change = factorisation.solve(
            iterate.stationarity, np.where(touching, 0.0, iterate.point.multipliers)
        )[1]
        return self._with_forces(iterate, iterate.point.multipliers + finite_or_zero(change))

    def with_ball_multipliers(self, iterate: ShootingIterate, smoothing: float) -> ShootingIterate:
        """With some pressure on each ball, whose curvature may be all that fixes a control."""
        omega, forces = self.staged.control_rows, iterate.point.multipliers.copy()
        curved = self.layout.rows[:, len(omega.matrix) : omega.rows]
        forces[curved] = np.maximum(forces[curved], smoothing)
        return self._with_forces(iterate, forces)

    def unscale(self, iterate: ShootingIterate) -> Trajectory:
        return self.scaling.unscale(iterate.point, iterate.scaled.evaluation)

    def norm(self, iterate: ShootingIterate, smoothing: float) -> float:
        misses, _ = self._projections(iterate, smoothing)
        weighted = self._weights * np.append(iterate.stationarity, misses)
        return float(np.nan_to_num(np.linalg.norm(weighted), nan=np.inf))

    def newton_step(self, iterate: ShootingIterate, smoothing: float) -> PrimalDual:
        misses, slopes = self._projections(iterate, smoothing)
        hessian = iterate.scaled.lagrangian_hessian(iterate.point.multipliers)
        damping = np.full(len(slopes), DUAL_REGULARISATION)
        damping[self.layout.rows[:, self.staged.control_rows.rows :]] *= ROW_REGULARISATION_FACTOR
        factorisation = KktFactorisation(
            hessian, iterate.scaled.jacobian, slopes, damping, PRIMAL_REGULARISATION
        )
        return PrimalDual(*factorisation.solve(iterate.stationarity, misses))

    def _projections(self, iterate: ShootingIterate, smoothing: float) -> tuple[Array, Array]:
        """Proj(v + force) - v for each constraint, and the slope of that projection."""
        scaled = iterate.scaled
        pushed, apart = scaled.values + iterate.point.multipliers, scaled.lower < scaled.upper
        value = np.clip(pushed, scaled.lower, scaled.upper)
        slope = 1.0 * ((scaled.lower < pushed) & (pushed < scaled.upper))
        if smoothing:
            for sign, gap in ((-1, pushed - scaled.upper), (1, scaled.lower - pushed)):
                root = np.hypot(gap, 2 * smoothing)
                excess = np.where(apart, 2 * smoothing**2 / (root + np.abs(gap)), 0.0)
                value += sign * excess
                slope += np.where(gap >= 0, 1, -1) * excess / root
        return value - scaled.values, np.clip(slope, 0, 1)
