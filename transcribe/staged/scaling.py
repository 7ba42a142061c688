"""The staged form in units, as the flat vectors of `numerics.staged`.

Cost, defects and end rows are multiplied by K, so that gradients and forces stay near 1 on any
grid. The force on the defect of an interval is then the costate at its end.

What a solver measures on its own answer before it returns it.

Misses count against the sizes in the problem's statement. The answer's own numbers excuse only
their rounding, so neither a state that runs away nor a huge costate can make a miss look small.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.kkt import Hessian, Jacobian
from ..model.sets import Region
from ..numerics import Array, finite_or_zero, max_norm
from .contacts import costate_jumps, to_point_multipliers, to_row_multipliers
from .model import Multipliers, Nominals, Trajectory
from .problem import Evaluation

# A scaled signal that stays under the first, and a cost under the second, is rounding about zero.
ZERO, ZERO_COST = 1e-11, 1e-15

PRIMAL_TOLERANCE, DUAL_TOLERANCE = 1e-8, 1e-6
# The share of a state that sums of its increments may lose, and of a force that a gradient may.
STATE_ROUNDING, FORCE_ROUNDING = 1e-11, 1e-13
# Nor does the rounding of huge forces excuse more than this.
MOST_EXCUSED = 1e-3
# Scaled costates beyond this leave the cost no say: the extremal is abnormal.
ABNORMAL = 1e7


class PrimalDual(NamedTuple):
    variables: Array
    multipliers: Array


class NlpScaling:
    """Units for all variables and constraints. Those of the end rows are read at `near`."""

    def __init__(self, near: Evaluation, nominals: Nominals) -> None:
        staged = near.staged
        self.staged, self.nominals, self._near = staged, nominals, near
        self.layout, intervals, nx = staged.layout, staged.intervals, staged.model.nx
        self.state_nominal, self.end_nominal = nominals.z[:nx], np.tile(nominals.z[:nx], 2)
        self.variable_nominal = np.resize(nominals.z, self.layout.variable_count)
        g_size = finite_or_zero(np.abs(near.ends.g_jacobian) @ self.end_nominal)
        g_size = np.where(g_size > 0, g_size, finite_or_zero(np.abs(near.ends.g)))
        row_unit = np.ones(staged.lower.shape)
        row_unit[:, : staged.control_rows.rows] = _row_sizes(staged.control_rows, nominals.z[nx:])
        if staged.points:
            row_unit[staged.point_rows] = near.constraint_nominals(nominals.z)[
                staged.points.constraint
            ]
        self.constraint_nominal = _flat(
            np.tile(self.state_nominal / intervals, intervals),
            row_unit,
            _row_sizes(staged.ends.rows, g_size) / intervals,
        )
        zeros, ends = np.zeros(self.layout.defects.size), staged.ends.rows
        self.lower = _flat(zeros, staged.lower, ends.row_lower) / self.constraint_nominal
        self.upper = _flat(zeros, staged.upper, ends.row_upper) / self.constraint_nominal
        self.cost_nominal = nominals.cost / intervals
        self.multiplier_nominal = self.cost_nominal / self.constraint_nominal

    def scale(self, trajectory: Trajectory) -> PrimalDual:
        variables = (
            _flat(np.hstack([trajectory.x[:-1], trajectory.u]), trajectory.x[-1])
            / self.variable_nominal
        )
        forces = np.zeros(self.layout.constraint_count)
        if trajectory.multipliers is not None:
            costates, rows, ends, on_points, _ = trajectory.multipliers
            rows = to_row_multipliers(
                self._near, rows, on_points, ZERO * self.layout.split(self.constraint_nominal)[1]
            )
            if ends.shape != self.layout.end_rows.shape:  # They were for other ends.
                ends = np.zeros(self.layout.end_rows.shape)
            forces = _flat(costates[1:], rows, ends) / self.multiplier_nominal
        return PrimalDual(variables, forces)

    def unscale_variables(self, variables: Array) -> tuple[Array, Array]:
        """x and u in the user's units."""
        true = variables * self.variable_nominal
        return true[self.layout.states], true[self.layout.controls]

    def unscale(self, point: PrimalDual, evaluation: Evaluation) -> Trajectory:
        """The path at `point`, which is within rounding of `at`. What is zero but for rounding
        becomes zero, and p(0) comes from the first interval's adjoint equation."""
        layout, variables = self.layout, point.variables.copy()
        for block in (layout.states, layout.controls):
            variables[block[:, np.abs(variables[block]).max(axis=0) < ZERO]] = 0
        x, u = self.unscale_variables(variables)
        later, rows, ends = layout.split(point.multipliers * self.multiplier_nominal)
        # Rounding is no contact, and nor is what a barrier leaves on the wrong side.
        lower, upper, scaled = (
            layout.split(v)[1] for v in (self.lower, self.upper, point.multipliers)
        )
        bound = np.where(scaled > 0, upper, lower)
        rows = np.where((np.abs(scaled) > ZERO) & np.isfinite(bound), rows, 0.0)
        costates = np.vstack([evaluation.initial_costate(later[0], -1.0, rows[0]), later])
        costates[
            :, np.abs(costates).max(axis=0) * self.state_nominal < ZERO * self.nominals.cost
        ] = 0
        cost = (
            evaluation.cost
            + finite_or_zero(
                evaluation.jacobian[:, -1] * (np.hstack([x[:-1], u]) - evaluation.z)
            ).sum()
        )
        cost += finite_or_zero(
            evaluation.ends.phi_gradient * (x - evaluation.x)[[0, -1]].ravel()
        ).sum()
        cost = float(cost) if abs(cost) > ZERO_COST * self.nominals.cost else 0.0
        on_omega, jumps = (
            rows[:, : self.staged.control_rows.rows],
            costate_jumps(evaluation, -1.0, rows),
        )
        forces = Multipliers(
            costates, on_omega, ends, to_point_multipliers(evaluation, rows, x), jumps
        )
        return Trajectory(self.staged.times(x), x, u, forces, cost)


class ScaledEvaluation:
    """An `Expansion` in the units of a `Scaling`."""

    def __init__(self, scaling: NlpScaling, evaluation: Evaluation) -> None:
        self.scaling, self.evaluation = scaling, evaluation
        self.lower, self.upper = scaling.lower, scaling.upper

    @property
    def cost(self) -> float:
        return self.evaluation.cost / self.scaling.cost_nominal

    @cached_property
    def values(self) -> Array:
        evaluation = self.evaluation
        return (
            _flat(evaluation.defects, evaluation.rows, evaluation.ends.rows)
            / self.scaling.constraint_nominal
        )

    @cached_property
    def gradient(self) -> Array:
        scaling, evaluation = self.scaling, self.evaluation
        gradient = np.append(evaluation.jacobian[:, -1], np.zeros(scaling.layout.nx))
        gradient[scaling.layout.ends] += evaluation.ends.phi_gradient
        return gradient * scaling.variable_nominal / scaling.cost_nominal

    @cached_property
    def jacobian(self) -> Jacobian:
        scaling, evaluation = self.scaling, self.evaluation
        unit, (_, row_unit, end_row_unit) = (
            scaling.nominals.z,
            scaling.layout.split(scaling.constraint_nominal),
        )
        motion = evaluation.jacobian[:, :-1] * (unit / scaling.state_nominal[:, None])
        return Jacobian(
            scaling.layout,
            motion + np.eye(*motion.shape[1:]),
            evaluation.row_jacobian * unit / row_unit[..., None],
            evaluation.ends.row_jacobian * scaling.end_nominal / end_row_unit[:, None],
        )

    def lagrangian_gradient(self, forces: Array) -> Array:
        return self.gradient + self.jacobian.multiply_transposed(forces)

    def lagrangian_hessian(self, forces: Array, cost: float = 1.0) -> Hessian:
        """The Hessian of `cost` times the cost, plus `forces` times the constraints."""
        scaling, evaluation = self.scaling, self.evaluation
        costates, rows, ends = scaling.layout.split(forces * scaling.multiplier_nominal)
        weights = np.column_stack([costates, np.full(len(costates), -cost)])
        blocks = evaluation.hamiltonian_hessian(weights, rows) + evaluation.tracking_hessian(rows)
        return self.scale_hessian(blocks, evaluation.staged.ends.hessian(evaluation.x, -cost, ends))

    def scale_hessian(self, blocks: Array, corner: Array) -> Hessian:
        """From Hessians in the user's units, and in the signs of the Hamiltonian."""
        scaling = self.scaling
        unit, end_unit, factor = scaling.nominals.z, scaling.end_nominal, -1 / scaling.cost_nominal
        return Hessian(
            blocks * (factor * np.outer(unit, unit)),
            corner * (factor * np.outer(end_unit, end_unit)),
        )


def _flat(*parts: Array) -> Array:
    return np.concatenate([part.ravel() for part in parts])


def _row_sizes(rows: Region, unit: Array) -> Array:
    """How much each row changes over a unit of its arguments."""
    curved = [(np.abs(matrix) @ unit).max() for matrix, _, _ in rows.balls]
    sizes = np.append(np.abs(rows.matrix) @ unit, curved)
    return np.where(sizes > 0, sizes, 1.0)


def primal_infeasibility(scaled: ScaledEvaluation) -> float:
    """The largest miss of a constraint, over what is allowed. Defects are added up."""
    scaling, evaluation, nx = scaled.scaling, scaled.evaluation, scaled.scaling.layout.nx
    size = np.minimum(scaling.nominals.z, evaluation.staged.model.default_nominals.z)
    misses = (
        scaled.values - np.clip(scaled.values, scaled.lower, scaled.upper)
    ) * scaling.constraint_nominal
    defects, rows, ends = scaling.layout.split(misses)
    states = PRIMAL_TOLERANCE * size[:nx] + STATE_ROUNDING * np.abs(evaluation.x)
    stages = PRIMAL_TOLERANCE * size + STATE_ROUNDING * np.abs(evaluation.z)
    allowed = [
        np.maximum.accumulate(states)[1:],
        np.einsum("krj,kj->kr", np.abs(evaluation.row_jacobian), stages),
        np.abs(evaluation.ends.row_jacobian) @ states[[0, -1]].ravel(),
    ]
    missed = [np.cumsum(defects, axis=0), rows, ends]
    return max(max_norm(miss[miss != 0] / most[miss != 0]) for miss, most in zip(missed, allowed))


def dual_infeasibility(scaled: ScaledEvaluation, forces: Array, abnormal: bool = False) -> float:
    """The largest gradient of the Lagrangian, or idle force, over what is allowed."""
    scaling, heft = scaled.scaling, max(1.0, max_norm(forces))
    allowed = DUAL_TOLERANCE + min(FORCE_ROUNDING * scaling.layout.intervals * heft, MOST_EXCUSED)
    idle = np.clip(forces, scaled.lower - scaled.values, scaled.upper - scaled.values)
    worst = max(
        max_norm(scaled.lagrangian_gradient(forces)), max_norm(idle[scaled.lower < scaled.upper])
    )
    return worst / (DUAL_TOLERANCE * heft if abnormal else allowed)


def is_abnormal(scaled: ScaledEvaluation, forces: Array) -> bool:
    return max_norm(scaled.scaling.layout.split(forces)[0]) > ABNORMAL
