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
from ..numerics import Array
from ..solution import Solution
from ..staged.exchange import exchange_points, is_inactive_at_samples
from ..staged.model import Nominals, Trajectory
from ..staged.problem import Evaluation
from ..staged.scaling import NlpScaling, PrimalDual, ScaledEvaluation, is_abnormal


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


class Nlp:
    """Minimise `cost` subject to `lower <= values <= upper`, which `evaluate` gives at any point.

    `objective` is the class of those evaluations: `ScaledEvaluation` for the problem's own cost, or
    a subclass from `restoration` for the violation. `integration_failures` counts the points at
    which the dynamics could not be integrated.
    """

    def __init__(
        self, evaluation: Evaluation, nominals: Nominals, objective: type[ScaledEvaluation]
    ) -> None:
        """The NLP on the mesh and the constraint points of `evaluation`."""
        self.scaling = NlpScaling(evaluation, nominals)
        self.staged = evaluation.staged
        self.layout = self.scaling.layout
        self.integration_failures = 0
        self._objective = objective
        # The collocation equations at a new point are solved from this solution of them.
        self._last_integrated = evaluation
        start = Trajectory(np.empty(0), evaluation.x, evaluation.u)  # `scale` reads no times.
        self._cached_variables = self.scaling.scale(start).variables
        self._cached = objective(self.scaling, evaluation)
        self.lower, self.upper = self._cached.lower, self._cached.upper

    def evaluate(self, variables: Array) -> ScaledEvaluation:
        """The cost, the constraints and their derivatives at the scaled `variables`.

        The last result is cached, since IPOPT asks for its parts one at a time.
        """
        if not np.array_equal(variables, self._cached_variables):
            x, u = self.scaling.unscale_variables(variables)
            evaluation = self._last_integrated.reevaluate(x, u)
            if np.isfinite(evaluation.increments).all():
                self._last_integrated = evaluation
            else:
                self.integration_failures += 1
            self._cached_variables = variables.copy()
            self._cached = self._objective(self.scaling, evaluation)
        return self._cached

    def nears_lazy_constraint(self, variables: Array) -> bool:
        """Whether this NLP has no constraint points, though at `variables` a constraint is near its
        bound or beyond it at a sampling time. The caller must then add the points."""
        if self.staged.points or not len(self.staged.model.constraints):
            return False
        evaluation = self.evaluate(variables).evaluation
        return not is_inactive_at_samples(evaluation, self.scaling.nominals)

    def make_iterate(self, point: PrimalDual, scaled: ScaledEvaluation | None = None) -> Iterate:
        """Unscale `point`, set its rounding noise to zero, and flag it if it is abnormal.

        `scaled` is the evaluation at `point`, or a tiny step before it, if the caller has one. That
        evaluation's scaling is used, since SQP may have changed the rows since this NLP was built.
        """
        scaled = scaled or self.evaluate(point.variables)
        trajectory = scaled.scaling.unscale(point, scaled.evaluation)
        abnormal = is_abnormal(scaled, point.multipliers)
        return Iterate(trajectory, scaled.scaling.nominals, scaled.evaluation, abnormal)

    def exchange_points(self, point: PrimalDual) -> tuple["Nlp", PrimalDual]:
        """One exchange step: choose the constraint points anew for the trajectory at `point`.

        Returns the NLP with those points, and `point` with its multipliers moved onto them. Both
        are the old objects if the rows have not changed, or the integration fails at `point`.
        """
        if not self.staged.points and not self.nears_lazy_constraint(point.variables):
            return self, point
        evaluation = self.evaluate(point.variables).evaluation
        if not np.isfinite(evaluation.increments).all():
            return self, point
        exchanged = exchange_points(evaluation, self.scaling.nominals)
        if exchanged.staged.points.has_same_rows_as(self.staged.points):
            return self, point
        nlp = Nlp(exchanged, self.scaling.nominals, self._objective)
        multipliers = nlp.scaling.scale(self.scaling.unscale(point, evaluation)).multipliers
        return nlp, PrimalDual(nlp._cached_variables, multipliers)
