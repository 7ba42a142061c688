"""The nonlinear program (NLP) of direct multiple shooting, in scaled variables.

Its variables are the states at the sampling times and the controls. Its constraints are the defects
of the dynamics, the rows of each stage (the control set, and the constraint points), and the end
conditions. A constraint point is one path or other constraint, imposed at one time. The mesh of the
integration and the constraint points are fixed for one `Nlp`, so that its functions are smooth.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.problem import Problem
from ..numerics import Array, max_norm
from ..solution import Solution
from ..staged.exchange import is_inactive_at_samples
from ..staged.model import Nominals, Trajectory
from ..staged.problem import Evaluation
from ..staged.scaling import (
    NlpScaling,
    PrimalDual,
    ScaledEvaluation,
    dual_infeasibility,
    is_abnormal,
    primal_infeasibility,
)
from .cuts import exchange_after_step
from .invariants import NO_CONSTRAINTS, without_constraints
from .settings import SETTINGS


class Iterate(NamedTuple):
    """What one solve hands to the next, in the user's units.

    Attributes:
        trajectory: the states and controls, and the multipliers and the cost where they are known.
        nominals: the nominal values by which the next NLP is scaled.
        known_evaluation: the staged problem at this trajectory, with its mesh and its constraint
            points. None for a start that has not been integrated yet.
        abnormal: whether the multipliers are so large that the cost's own, p0, counts as 0.
        is_refined: whether it is a solution on an accurate mesh, which a later solve may reuse.
    """

    trajectory: Trajectory
    nominals: Nominals
    known_evaluation: Evaluation | None = None
    abnormal: bool = False
    is_refined: bool = False

    @property
    def evaluation(self) -> Evaluation:
        """`known_evaluation`, where the caller knows that there is one."""
        assert self.known_evaluation is not None, "this iterate has no mesh yet"
        return self.known_evaluation

    def to_solution(self, problem: Problem, stats: Mapping[str, float]) -> Solution:
        """This iterate as the direct method's answer to `problem`."""
        solution = Solution.from_trajectory(problem, self.trajectory, "direct", self.abnormal)
        return replace(solution, stats=stats)


class NlpPoint(NamedTuple):
    """A primal-dual point, with the evaluation and KKT residual there, or a tiny step before."""

    primal_dual: PrimalDual
    scaled: ScaledEvaluation
    residual: float

    @property
    def is_acceptable(self) -> bool:
        """Whether its primal and dual infeasibility are both within their tolerances."""
        scaled, multipliers = self.scaled, self.primal_dual.multipliers
        dual = dual_infeasibility(scaled, multipliers, is_abnormal(scaled, multipliers))
        return max(primal_infeasibility(scaled), dual) <= 1

    def to_iterate(self) -> Iterate:
        """The point in the user's units, with its rounding noise set to zero."""
        point, scaled = self.primal_dual, self.scaled
        trajectory = scaled.scaling.unscale(point, scaled.evaluation)
        abnormal = is_abnormal(scaled, point.multipliers)
        return Iterate(trajectory, scaled.scaling.nominals, scaled.evaluation, abnormal)


class Nlp:
    """Minimise `cost` subject to `lower <= values <= upper`, which `evaluate` gives at any point.

    The mesh stays fixed, so that these functions are smooth. But while `mesh_budget` is set, each
    new evaluation refines it to a medium accuracy, with at most that many points for each interval.
    """

    def __init__(
        self, evaluation: Evaluation, nominals: Nominals, left_out: Array = NO_CONSTRAINTS
    ) -> None:
        """The NLP on the mesh and the points of `evaluation`, less the constraints `left_out`."""
        evaluation = without_constraints(evaluation, left_out, nominals)
        self._left_out = left_out
        self.scaling = NlpScaling(evaluation, nominals)
        self.staged = evaluation.staged
        self.mesh_budget: float | None = None
        self.layout = self.scaling.layout
        self.lower, self.upper = self.scaling.lower, self.scaling.upper
        # The collocation equations at a new point are solved from this solution of them.
        self._last_integrated = evaluation
        start = Trajectory(np.empty(0), evaluation.x, evaluation.u)  # `scale` reads no times.
        self._cached_variables = self.scaling.scale(start).variables
        self._cached = ScaledEvaluation(self.scaling, evaluation)

    def evaluate(self, variables: Array) -> ScaledEvaluation:
        """The cost, the constraints and their derivatives at the scaled `variables`."""
        if not np.array_equal(variables, self._cached_variables):
            x, u = self.scaling.unscale_variables(variables)
            evaluation = self._last_integrated.reevaluate(x, u)
            if np.isfinite(evaluation.increments).all():
                if self.mesh_budget and evaluation.collocation_flow:
                    nominals, accuracy = self.scaling.nominals, SETTINGS.medium_accuracy
                    evaluation = self.staged.evaluate(
                        x, u, nominals, accuracy, evaluation, self.mesh_budget
                    )
                self._last_integrated = evaluation
            self._cached_variables = variables.copy()
            self._cached = ScaledEvaluation(self.scaling, evaluation)
        return self._cached

    def point_at(self, point: PrimalDual) -> NlpPoint:
        """`point` with its KKT residual, the worst of stationarity and the natural residual.

        The latter, Proj(c + λ) - c with the projection onto the bounds of the constraints c, covers
        feasibility and complementarity. If the largest multiplier exceeds 1, both λ and the
        Lagrangian's gradient are divided by it, since those of an abnormal solution are unbounded.
        """
        scaled, multipliers = self.evaluate(point.variables), point.multipliers
        norm = max(1.0, max_norm(multipliers))
        natural = np.clip(
            multipliers / norm, self.lower - scaled.values, self.upper - scaled.values
        )
        stationarity = scaled.lagrangian_gradient(multipliers) / norm
        return NlpPoint(point, scaled, max(max_norm(natural), max_norm(stationarity)))

    def exchange_points(self, before: NlpPoint, after: NlpPoint) -> tuple["Nlp", NlpPoint] | None:
        """One exchange step, after a step that led from `before` to `after`.

        Returns the NLP with the new constraint points, and `after` with its multipliers moved onto
        them. None if the rows have not changed.
        """
        evaluation, nominals = after.scaled.evaluation, self.scaling.nominals
        if not self.staged.points and is_inactive_at_samples(evaluation, nominals):
            return None
        on_points = after.primal_dual.multipliers[self.layout.rows[self.staged.point_rows]]
        exchanged = exchange_after_step(before.scaled.evaluation, evaluation, on_points, nominals)
        exchanged = without_constraints(exchanged, self._left_out, nominals)
        if exchanged.staged.points.has_same_rows_as(self.staged.points):
            return None
        nlp = Nlp(exchanged, nominals, self._left_out)
        multipliers = nlp.scaling.scale(
            self.scaling.unscale(after.primal_dual, evaluation)
        ).multipliers
        return nlp, nlp.point_at(PrimalDual(nlp._cached_variables, multipliers))
