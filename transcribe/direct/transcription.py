"""All that is built for one problem, kept so that other grids, starts and parameters reuse it."""

from functools import cache, partial

import numpy as np

from ..errors import SolveError
from ..model.equations import Equations
from ..model.grid import Schedule
from ..model.units import UnitFinder
from ..numerics import Array
from . import integrators
from .exact import ExactIntervals
from .integrators import IntegratedIntervals, Integrator, Method
from .ipopt import Ipopt
from .iterate import Iterate
from .nlp import Intervals, Layout, Nlp, end_reads, packed
from .plant import Plant, Scaling

# Layouts and IPOPT instances that are kept for reuse.
KEPT = 8


class NoSolution(SolveError):
    """IPOPT found nothing from this start. Holds the last point that it reached."""

    def __init__(self, status: str, reached: Iterate) -> None:
        super().__init__(status)
        self.reached = reached


class Transcription:
    """Makes NLPs in the current `units`, with the current integration `method`.

    `equations` may be swapped for others that differ only in their numbers.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.plant = equations, Plant(equations)
        self._find_units = UnitFinder(equations)
        self.estimate_units()
        # The error that `method` was last seen to meet.
        self.method, self.accuracy = Method(), np.inf
        self._integrator = cache(partial(Integrator, self.plant))
        self._layouts: dict[tuple[int, int, bytes], Layout] = {}
        self._solvers: dict[Layout, Ipopt] = {}

    def estimate_units(self) -> None:
        self.estimate = self.units = self._find_units(self.equations)

    @property
    def scaling(self) -> Scaling:
        return self.plant.scaling(self.equations, self.units)

    def z(self, iterate: Iterate) -> Array:
        """(K, nz): the scaled state and control on each interval."""
        return packed(self.plant, self.scaling, iterate)[:-1]

    def integrated(self, schedule: Schedule) -> IntegratedIntervals:
        return IntegratedIntervals(self._integrator, self.method, self.scaling, schedule)

    def nlp(self, schedule: Schedule, near: Iterate) -> Nlp:
        equations, plant, scaling = self.equations, self.plant, self.scaling
        intervals: Intervals
        if plant.exact:
            intervals = ExactIntervals(plant, scaling, schedule, self.z(near)[-1])
        else:
            intervals = self.integrated(schedule)
        reads = end_reads(plant, equations)
        key = schedule.intervals, equations.control_set.rows, reads.tobytes()
        if key not in self._layouts:
            if len(self._layouts) >= KEPT:
                self._solvers.pop(self._layouts.pop(next(iter(self._layouts))), None)
            self._layouts[key] = Layout(plant, *key[:2], reads)
        return Nlp(equations, plant, scaling, schedule, intervals, self._layouts[key], near)

    def ipopt(self, nlp: Nlp) -> Ipopt:
        if nlp.layout not in self._solvers:
            self._solvers[nlp.layout] = Ipopt(nlp.layout)
        return self._solvers[nlp.layout]

    def start_over(self) -> None:
        """Go back to the cheapest integrator, which a new grid may be content with."""
        self.method, self.accuracy = Method(), np.inf

    def control_error(
        self, schedule: Schedule, at: Iterate, target: float, allowed: float = 0.0, rounds: int = 99
    ) -> bool:
        """Change the integrator until its error along `at` meets `target`. Says if it changed.

        With `allowed`, every interval is measured, and the present method may err by that much.
        """
        before, z = self.method, self.z(at)
        self.accuracy = 0.0
        for _ in range(0 if self.plant.exact else rounds):
            self.accuracy = self.integrated(schedule).error(z, thorough=allowed > 0)
            if self.accuracy <= max(target, allowed if self.method == before else 0):
                break
            method = integrators.finer(
                self.plant, self.method, self.accuracy, target, self.stiff(at)
            )
            if method is None:
                break
            self.method = method
        return self.method != before

    def stiff(self, at: Iterate) -> bool:
        omega, unit = self.equations.control_set, self.units.control
        nearby = at.controls.mean(axis=0) + np.outer([-1, 1], unit)
        controls = np.clip(nearby, omega.lower, omega.upper) / unit
        decays = integrators.stiffness(self.plant, self.scaling, at.times, self.z(at), controls)
        return decays > integrators.STIFF
