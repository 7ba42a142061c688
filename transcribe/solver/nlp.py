"""The nonlinear program: the stages in units, on a mesh that stays as it is."""

from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..numerics import Array
from ..staged.exchange import exchange_points, is_inactive_at_samples
from ..staged.model import Nominals, Trajectory
from ..staged.problem import Evaluation
from ..staged.scaling import NlpScaling, PrimalDual, ScaledEvaluation, is_abnormal


class Iterate(NamedTuple):
    """All that one solve hands to the next: a path, its units, and the mesh that served it."""

    trajectory: Trajectory
    nominals: Nominals
    known_evaluation: Evaluation | None = None
    abnormal: bool = False
    converged: bool = False

    @property
    def evaluation(self) -> Evaluation:
        assert self.known_evaluation is not None, "this iterate has no mesh yet"
        return self.known_evaluation


class NoSolution(SolveError):
    """Nothing was found from this start. Holds the last point that was reached."""

    def __init__(self, status: str, reached: Iterate) -> None:
        super().__init__(status)
        self.reached = reached


class Nlp:
    """Minimise `cost` with lower <= `values` <= upper, where `at` gives those for any variables.

    `goal` makes them from the stages: as a rule with the problem's own cost. `lost` counts the
    points at which there was no trajectory.
    """

    def __init__(
        self, evaluation: Evaluation, nominals: Nominals, goal: type[ScaledEvaluation]
    ) -> None:
        self.scaling, self._goal = NlpScaling(evaluation, nominals), goal
        self.staged, self.layout = evaluation.staged, self.scaling.layout
        self._near, self.integration_failures = evaluation, 0
        start = self.scaling.scale(Trajectory(np.empty(0), evaluation.x, evaluation.u)).variables
        self._variables, self._last = start, goal(self.scaling, evaluation)
        self.lower, self.upper = self._last.lower, self._last.upper

    def evaluate(self, variables: Array) -> ScaledEvaluation:
        """The last evaluation is kept, since IPOPT asks for its parts one at a time."""
        if not np.array_equal(variables, self._variables):
            evaluation = self._near.reevaluate(*self.scaling.unscale_variables(variables))
            if np.isfinite(evaluation.increments).all():
                self._near = evaluation
            else:
                self.integration_failures += 1
            self._variables, self._last = variables.copy(), self._goal(self.scaling, evaluation)
        return self._last

    def nears_lazy_constraint(self, variables: Array) -> bool:
        """Whether it has no probes, though a constraint has come near to its bound."""
        if self.staged.points or not len(self.staged.model.constraints):
            return False
        return not is_inactive_at_samples(
            self.evaluate(variables).evaluation, self.scaling.nominals
        )

    def make_iterate(self, point: PrimalDual, scaled: ScaledEvaluation | None = None) -> Iterate:
        """Back to the user's units. An evaluation `at` within rounding of the point will do."""
        scaled = scaled or self.evaluate(point.variables)
        trajectory = scaled.scaling.unscale(point, scaled.evaluation)
        return Iterate(
            trajectory,
            scaled.scaling.nominals,
            scaled.evaluation,
            is_abnormal(scaled, point.multipliers),
        )

    def exchange_points(self, point: PrimalDual) -> tuple["Nlp", PrimalDual]:
        """The NLP with the probes that suit this point, and the point with its forces on those."""
        if not self.staged.points and not self.nears_lazy_constraint(point.variables):
            return self, point
        evaluation, nominals = self.evaluate(point.variables).evaluation, self.scaling.nominals
        if not np.isfinite(evaluation.increments).all():
            return self, point
        again = exchange_points(evaluation, nominals)
        if again.staged.points.has_same_rows_as(self.staged.points):
            return self, point
        nlp = Nlp(again, nominals, self._goal)
        forces = nlp.scaling.scale(self.scaling.unscale(point, evaluation)).multipliers
        return nlp, PrimalDual(nlp._variables, forces)
