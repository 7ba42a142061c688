"""The NLP of multiple shooting in the form that IPOPT and the QP solvers read.

Each evaluation integrates the intervals, so the states between the samples are no variables: they
are condensed. That suits a flow that is exact, and data that vary too densely to be lifted.
"""

import numpy as np

from ..linalg.kkt import Hessian
from ..numerics import Array, flatten
from ..refinement.nlp import Iterate, Nlp
from ..refinement.settings import SETTINGS
from ..staged.exchange import with_static_points
from ..staged.problem import StagedProblem
from ..staged.scaling import PrimalDual


class CondensedNlp:
    """A `SparseNlp` from `start`, on the grid of `staged`.

    It has the mesh and the constraint points of the start, and otherwise a cheap mesh and the
    points at the sampling times and the waypoints.
    """

    name = "multiple shooting"

    def __init__(self, staged: StagedProblem, start: Iterate) -> None:
        x, u = start.trajectory.x, start.trajectory.u
        nominals, evaluation = start.nominals, start.known_evaluation
        if evaluation is None:
            evaluation = staged.evaluate(x, u, nominals, SETTINGS.coarse_accuracy, budget=1)
        if not evaluation.staged.points:
            evaluation = with_static_points(evaluation, nominals)
        self._nlp = nlp = Nlp(evaluation, nominals)
        staged, points = nlp.staged, nlp.staged.points
        self.layout = layout = nlp.layout
        self.start = nlp.scaling.scale(start.trajectory._replace(multipliers=None)).variables
        self.lower, self.upper = nlp.lower, nlp.upper
        self.points, self.point_rows = points, layout.rows[staged.point_rows]
        self.target_rows = layout.end_rows[staged.ends.is_target]

        # The first rows of each stage are bounds on controls, and the first end rows on states.
        is_bound = staged.model.constraints.bounded_variable[points.constraint] >= 0
        is_bound &= (points.fraction == 0) & ~points.is_interior
        of_controls = layout.rows[:, : len(staged.bounded_controls)]
        of_ends = layout.end_rows[: len(staged.ends.bounded_ends)]
        self.bound_rows = flatten(of_controls, self.point_rows[is_bound], of_ends)

        rows, columns = map(np.concatenate, zip(*layout.jacobian_pattern))
        self.jacobian_pattern = rows, columns
        rows, columns = map(np.concatenate, zip(*layout.hessian_pattern))
        self.hessian_pattern = rows, columns

    @property
    def cost_hessian(self) -> Hessian:
        """The Hessian of the scaled cost at the start."""
        return self._nlp.evaluate(self.start).lagrangian_hessian(np.zeros(len(self.lower)))

    def values(self, variables: Array) -> tuple[float, Array]:
        """The scaled cost and rows."""
        scaled = self._nlp.evaluate(variables)
        return scaled.cost, scaled.values

    def derivatives(self, variables: Array) -> tuple[Array, Array]:
        """The gradient of the scaled cost, and the Jacobian's entries in `jacobian_pattern`."""
        scaled = self._nlp.evaluate(variables)
        return scaled.gradient, scaled.jacobian.entries()

    def hessian(self, variables: Array, multipliers: Array, cost_weight: float) -> Array:
        """The entries, in `hessian_pattern`, of the Hessian of the scaled Lagrangian."""
        scaled = self._nlp.evaluate(variables)
        return scaled.lagrangian_hessian(multipliers, cost_weight).entries(self.layout)

    def make_iterate(self, point: PrimalDual) -> Iterate:
        """The trajectory at `point`, in the user's units."""
        return self._nlp.point_at(point).to_iterate()
