"""The NLP of coming as close to the target as the other constraints allow."""

from functools import cached_property

import numpy as np

from ..linalg.kkt import Hessian
from ..numerics import Array
from ..staged.constraints import PATH, SAMPLE, WAYPOINT
from ..staged.problem import Evaluation
from ..staged.scaling import NlpScaling, ScaledEvaluation


class TargetViolation(ScaledEvaluation):
    """The conditions at the final time and the waypoints, the `aims`, are let go. Their squared
    miss is the cost."""

    # The kinds of constraint that are aims too.
    kinds: tuple[int, ...] = (WAYPOINT,)

    def __init__(self, scaling: NlpScaling, evaluation: Evaluation) -> None:
        super().__init__(scaling, evaluation)
        layout, staged = scaling.layout, evaluation.staged
        self.aims = np.zeros(layout.constraint_count, dtype=bool)
        self.aims[layout.end_rows] = staged.ends.is_target
        kind = staged.model.constraints.kind[staged.points.constraint]
        self.aims[layout.rows[staged.point_rows]] = np.isin(kind, self.kinds)
        # End rows come multiplied by K.
        self._shrink = np.ones(layout.constraint_count)
        self._shrink[layout.end_rows] = 1 / layout.intervals
        self.lower = np.where(self.aims, -np.inf, self.lower)
        self.upper = np.where(self.aims, np.inf, self.upper)

    @cached_property
    def misses(self) -> Array:
        """How far each of them is out of bounds, in units."""
        scaling = self.scaling
        outside = self.values - np.clip(self.values, scaling.lower, scaling.upper)
        return np.where(self.aims, outside, 0.0) * self._shrink

    @property
    def cost(self) -> float:
        return float(self.scaling.layout.intervals * self.misses @ self.misses / 2)

    @cached_property
    def gradient(self) -> Array:
        return self.jacobian.multiply_transposed(self._pulls)

    @property
    def _pulls(self) -> Array:
        return self.scaling.layout.intervals * self._shrink * self.misses

    def lagrangian_hessian(self, forces: Array, cost: float = 1.0) -> Hessian:
        layout = self.scaling.layout
        blocks, corner = super().lagrangian_hessian(forces + cost * self._pulls, 0.0)
        felt = (self.misses != 0) | (self.aims & (self.scaling.lower == self.scaling.upper))
        aims = self.jacobian.scale_rows(felt * self._shrink)
        weight = cost * layout.intervals
        return Hessian(
            blocks + weight * aims.rows.mT @ aims.rows,
            corner + weight * aims.end_rows.T @ aims.end_rows,
        )


class TotalViolation(TargetViolation):
    """For constraints that cannot be met whatever the target: they are aims too."""

    kinds = (WAYPOINT, PATH, SAMPLE)
