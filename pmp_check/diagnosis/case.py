"""A candidate beside the true plant and the exact extremal."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.model.equations import default_guess
from transcribe.model.grid import Schedule
from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array, max_norm
from transcribe.solution import Candidate, Solution
from transcribe.staged.model import Trajectory, staged_model

from ..certify.feasibility import dynamics
from ..certify.simulation import true_trajectory
from ..certify.trajectory import CandidateTrajectory
from ..propose.nearest import Extremal, nearest_extremal
from ..report import Distance

# A cause explains a miss if it leaves no more than this share of it.
EXPLAINED = 0.2


class JudgedCandidate(NamedTuple):
    """What the check has found. `path` is the candidate with all that it left out, and has NaN
    from where it is lost. `residual` is the largest, and `cost` the true one in the user's sign."""

    problem: Problem
    candidate: Candidate
    held: str
    tolerance: float
    passed: bool
    residual: float
    schedule: Schedule
    path: Trajectory
    cost: float | None
    cost_gap: float | None


class Case:
    """`extremal` is None until one is known, and `solution` is the same for a user."""

    def __init__(self, judged: JudgedCandidate) -> None:
        self.judged, self.candidate, self.tolerance = judged, judged.candidate, judged.tolerance
        self.plant = staged_model(equations(judged.problem))
        self.controls, self.times = judged.candidate.controls, judged.path.times
        self.extremal: Extremal | None = None
        self.solution: Solution | None = None
        self.distance: Distance | None = None
        self.is_saddle = False

    @cached_property
    def given(self) -> CandidateTrajectory | None:
        """The trajectory that was judged, unless it is lost."""
        trajectory = self.judged.path
        if not np.isfinite(trajectory.x).all():
            return None
        return CandidateTrajectory(self.plant, self.judged.schedule, trajectory.x, trajectory.u)

    @cached_property
    def true(self) -> CandidateTrajectory | None:
        """What the controls do on the true plant, where that can be told."""
        if self.judged.cost is None or not self.given:
            return None
        return true_trajectory(self.given, self.tolerance)

    @cached_property
    def drift(self) -> float:
        """The residual of the dynamics, where the candidate has states that fail them. Else 0."""
        if self.candidate.states is None or not self.given:
            return 0.0
        condition = dynamics(self.given, self.tolerance)
        return 0.0 if condition.holds else condition.residual

    @property
    def error(self) -> float:
        """The largest difference from the extremal's controls, as a share of their range."""
        return max_norm(self.extremal.errors(self.controls)) if self.extremal else np.inf

    @property
    def isolated_error(self) -> float:
        """The same, but zero where there is no one extremal to compare with."""
        return self.error if self.distance and self.distance.control is not None else 0.0

    def shoot(self) -> Extremal | None:
        return nearest_extremal(self.plant, self._seeds())

    def _seeds(self) -> Iterator[Trajectory]:
        """The controls with their own states, with the true ones, and with the problem's guess,
        which serves where an unstable plant has run away."""
        trajectory = self.judged.path
        if np.isfinite(trajectory.x).all():
            yield trajectory
        if self.drift and self.true:
            yield Trajectory(trajectory.times, self.true.x, trajectory.u)
        # From so far away, the search for contacts is slow and seldom ends well.
        if self.judged.cost is None or not self.plant.constraints.path_size:
            states = default_guess(self.plant.equations, trajectory.times)[0]
            yield self.plant.make_trajectory(trajectory.times, states, self.controls)

    def beside(self, extremal: Extremal, solution: Solution, is_saddle: bool) -> "Case":
        case = copy.copy(self)
        case.extremal, case.solution, case.is_saddle = extremal, solution, is_saddle
        cost = None if self.judged.cost is None else self.plant.equations.sign * self.judged.cost
        case.distance = extremal.distance(self.controls, cost)
        return case

    @property
    def differences(self) -> Array:
        """`Extremal.errors` in the user's units."""
        assert self.extremal
        return self.extremal.errors(self.controls) * self.extremal.ranges
