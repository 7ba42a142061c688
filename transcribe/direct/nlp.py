"""The nonlinear program: the stages in units, on a mesh that stays as it is."""

from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..numerics import Array
from ..stages.acceptance import is_abnormal
from ..stages.clearance import is_clear_at_samples
from ..stages.path import Path
from ..stages.peaks import watched
from ..stages.plant import Scale
from ..stages.scaled import Point, Scaled, Scaling
from ..stages.stages import Expansion


class Iterate(NamedTuple):
    """All that one solve hands to the next: a path, its units, and the mesh that served it."""

    path: Path
    scale: Scale
    expansion: Expansion | None = None
    abnormal: bool = False
    finished: bool = False

    @property
    def at(self) -> Expansion:
        assert self.expansion is not None, "this iterate has no mesh yet"
        return self.expansion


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

    def __init__(self, expansion: Expansion, scale: Scale, goal: type[Scaled]) -> None:
        self.scaling, self._goal = Scaling(expansion, scale), goal
        self.stages, self.layout = expansion.stages, self.scaling.layout
        self._near, self.lost = expansion, 0
        start = self.scaling.point(Path(np.empty(0), expansion.x, expansion.u)).variables
        self._variables, self._last = start, goal(self.scaling, expansion)
        self.lower, self.upper = self._last.lower, self._last.upper

    def at(self, variables: Array) -> Scaled:
        """The last evaluation is kept, since IPOPT asks for its parts one at a time."""
        if not np.array_equal(variables, self._variables):
            expansion = self._near.moved_to(*self.scaling.trajectory(variables))
            if np.isfinite(expansion.increments).all():
                self._near = expansion
            else:
                self.lost += 1
            self._variables, self._last = variables.copy(), self._goal(self.scaling, expansion)
        return self._last

    def ignores_a_constraint(self, variables: Array) -> bool:
        """Whether it has no probes, though a constraint has come near to its bound."""
        if self.stages.probes or not len(self.stages.plant.components):
            return False
        return not is_clear_at_samples(self.at(variables).expansion, self.scaling.scale)

    def iterate(self, point: Point, at: Scaled | None = None) -> Iterate:
        """Back to the user's units. An evaluation `at` within rounding of the point will do."""
        at = at or self.at(point.variables)
        path = at.scaling.path(point, at.expansion)
        return Iterate(path, at.scaling.scale, at.expansion, is_abnormal(at, point.forces))

    def watched(self, point: Point) -> tuple["Nlp", Point]:
        """The NLP with the probes that suit this point, and the point with its forces on those."""
        if not self.stages.probes and not self.ignores_a_constraint(point.variables):
            return self, point
        at, scale = self.at(point.variables).expansion, self.scaling.scale
        if not np.isfinite(at.increments).all():
            return self, point
        again = watched(at, scale)
        if again.stages.probes.are_like(self.stages.probes):
            return self, point
        nlp = Nlp(again, scale, self._goal)
        forces = nlp.scaling.point(self.scaling.path(point, at)).forces
        return nlp, Point(nlp._variables, forces)
