"""The evidence for a diagnosis: a candidate, its true trajectory, and the nearest extremal."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.model.equations import default_guess
from transcribe.model.grid import Schedule
from transcribe.model.problem import Problem, equations_of
from transcribe.numerics import Array, max_norm
from transcribe.solution import Candidate, Solution
from transcribe.staged.model import Trajectory, staged_model
from transcribe.staged.points import static_points

from ..certify.feasibility import dynamics, violations_at_points
from ..certify.path import Violations, look_along_path
from ..certify.trajectory import CandidateTrajectory
from ..propose.nearest import Extremal, nearest_extremal
from ..propose.simulation import true_trajectory
from ..report import Distance

# A cause explains an error if allowing for it leaves less than this fraction of the error.
MAX_UNEXPLAINED_FRACTION = 0.2
# Each contact is integrated through all the breakpoints before it in its interval. With more than
# this many, that makes the search for an extremal take minutes, so it is not tried.
MAX_BREAKPOINTS_PER_INTERVAL = 1_000


class JudgedCandidate(NamedTuple):
    """A candidate, with what the check found. It holds nothing compiled, so it pickles.

    Attributes:
        held: "after" or "before": how the rows of controls were read, as in `verify`.
        tolerance: that of the check.
        passed: whether it is an extremal and no saddle.
        worst_residual: the largest residual of any condition.
        priced: the conditions whose violation fails only by what it is worth, and not by its size.
        schedule: the sampling times on which it was judged.
        trajectory: the candidate with the states and times that it left out filled in. The states
            are NaN from where the integration fails.
        cost: what the controls cost on the true plant, in the user's sign; None if unknown.
        cost_gap: the optimum is within this of `cost`; None if there is no such bound.
    """

    problem: Problem
    candidate: Candidate
    held: str
    tolerance: float
    passed: bool
    worst_residual: float
    priced: frozenset[str]
    schedule: Schedule
    trajectory: Trajectory
    cost: float | None
    cost_gap: float | None


class Case:
    """A judged candidate, with the quantities that the summary and the causes are read from.

    Attributes:
        controls, times: the candidate's, (K, m) and (K+1,).
        extremal: the exact extremal nearest to the candidate.
        solution: that extremal as a `Solution`, for the user.
        distance: how far the candidate is from it. These three are None until `with_extremal`.
        is_saddle: whether the extremal is a saddle.
    """

    def __init__(self, judged: JudgedCandidate) -> None:
        self.judged = judged
        self.candidate = judged.candidate
        self.tolerance = judged.tolerance
        self.model = staged_model(equations_of(judged.problem))
        self.controls = judged.candidate.controls
        self.times = judged.trajectory.times
        self.extremal: Extremal | None = None
        self.solution: Solution | None = None
        self.distance: Distance | None = None
        self.is_saddle = False

    @cached_property
    def given_trajectory(self) -> CandidateTrajectory | None:
        """The trajectory that was judged, or None if its states are not all finite."""
        trajectory = self.judged.trajectory
        if not np.isfinite(trajectory.x).all():
            return None
        return CandidateTrajectory(
            self.model, self.judged.schedule, trajectory.x, trajectory.u, self.tolerance
        )

    @cached_property
    def true_trajectory(self) -> CandidateTrajectory | None:
        """What the controls do on the true plant, whatever states came with them.

        None where the integration fails, or an unstable plant amplifies its error too much.
        """
        if self.judged.cost is None or not self.given_trajectory:
            return None
        return true_trajectory(self.given_trajectory)

    @cached_property
    def dynamics_residual(self) -> float:
        """The residual of the dynamics if the candidate came with states that fail them, else 0."""
        if self.candidate.states is None or not self.given_trajectory:
            return 0.0
        condition = dynamics(self.given_trajectory)
        return 0.0 if condition.holds else condition.residual

    @property
    def control_error(self) -> float:
        """The largest |u - the extremal's u|, as a fraction of that control's range.

        It is inf where there is no extremal.
        """
        return max_norm(self.extremal.errors(self.controls)) if self.extremal else np.inf

    @property
    def isolated_control_error(self) -> float:
        """`control_error` if the extremal is isolated, and 0 if it is not or there is none.

        The distance to one member of a family of extremals is no evidence of an error.
        """
        is_isolated = self.distance is not None and self.distance.control is not None
        return self.control_error if is_isolated else 0.0

    @property
    def control_differences(self) -> Array:
        """|u - the extremal's u| in the user's units, (intervals that both have, m)."""
        assert self.extremal
        return self.extremal.errors(self.controls) * self.extremal.ranges

    def with_extremal(self, extremal: Extremal, solution: Solution, is_saddle: bool) -> "Case":
        """Return a copy of the case that has this extremal, and the distance to it."""
        case = copy.copy(self)
        case.extremal = extremal
        case.solution = solution
        case.is_saddle = is_saddle
        cost = self.judged.cost
        minimised_cost = None if cost is None else self.model.equations.sign * cost
        case.distance = extremal.distance(self.controls, minimised_cost)
        return case

    def find_extremal(self) -> Extremal | None:
        """Shoot from the candidate, and return the nearest extremal that is found, or None."""
        breakpoints = self.model.ode.breakpoints.until(self.times[-1])
        has_path = self.model.constraints.path_size > 0
        if has_path and len(breakpoints) > MAX_BREAKPOINTS_PER_INTERVAL * len(self.controls):
            return None
        return nearest_extremal(self.model, self._generate_seeds())

    def _generate_seeds(self) -> Iterator[Trajectory]:
        """Yield starts for shooting, each with the candidate's controls.

        Their states are, in turn: those that were judged; the true ones, if they differ; and the
        problem's default guess, which serves where an unstable plant has run away.
        """
        trajectory = self.judged.trajectory
        if np.isfinite(trajectory.x).all():
            yield trajectory
        if self.dynamics_residual and self.true_trajectory:
            yield Trajectory(trajectory.times, self.true_trajectory.x, trajectory.u)
        # From as far away as the guess, the search for the contacts of path constraints is slow and
        # seldom converges. With those, the guess is tried only if the true trajectory is unknown.
        if self.judged.cost is None or not self.model.constraints.path_size:
            states = default_guess(self.model.equations, trajectory.times)[0]
            yield self.model.make_trajectory(trajectory.times, states, self.controls)


def find_violations(trajectory: CandidateTrajectory) -> Violations:
    """Return the violations at the sampling times, at the waypoints and along the path."""
    at_samples = trajectory.with_points(static_points(trajectory.model, trajectory.times))
    on_path, _ = look_along_path(trajectory)
    return violations_at_points(at_samples).join(on_path)
