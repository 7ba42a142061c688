"""Judge a candidate as it comes: incomplete, rounded, or noisy about zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.model.grid import Schedule
from transcribe.numerics import Array
from transcribe.stages.path import Path
from transcribe.stages.plant import Plant
from transcribe.stages.stages import Stages

from ..motion.replay import replay_error
from ..motion.trajectory import Trajectory
from ..report import ABNORMAL, EXTREMAL, INCONCLUSIVE, INFEASIBLE, Condition
from ..theorem.feasibility import lost
from ..theorem.supplied import Supplied
from .completion import Completed, completions
from .finding import Finding
from .first_order import judge
from .noise import without_noise

# A replay whose own error is over this share of the tolerance cannot fail a candidate.
REPLAY_SHARE = 0.1

_UNSTABLE = (
    "The plant is unstable: replaying the controls from q(0) amplifies rounding beyond the "
    "tolerance, so they cannot be judged alone. Give the states at the sampling times too."
)


class Examined(NamedTuple):
    """A finding, with the path that was judged. A lost `trajectory` is None."""

    finding: Finding
    schedule: Schedule
    path: Path
    trajectory: Trajectory | None


def examine(
    plant: Plant, candidate: Candidate, tolerance: float, given: Supplied | None
) -> Examined:
    """Judge the candidate as it is, and also without a solver's noise, where it has any."""
    result = _best(plant, candidate, tolerance, given)
    if not (trajectory := result.trajectory):
        return result
    clip = result.finding.verdict != EXTREMAL
    if quiet := without_noise(trajectory, candidate, tolerance, clip):
        tidied = _best(plant, quiet, tolerance, given)
        if tidied.finding.verdict in (EXTREMAL, ABNORMAL):
            tidied.finding.notes.append(
                "Negligible noise, about zero or beyond a bound, was removed first."
            )
            return tidied._replace(finding=replace(tidied.finding, step=None))
    return result


def _best(plant: Plant, candidate: Candidate, tolerance: float, given: Supplied | None) -> Examined:
    """The first way to complete the candidate that passes, or else the cheapest feasible one."""
    results = []
    for completed in completions(plant, candidate):
        results.append(result := _examine(plant, candidate, completed, tolerance, given))
        if result.finding.passed:
            return result
    feasible = [result for result in results if result.finding.verdict != INFEASIBLE]
    return min(feasible or results, key=_cost)


def _cost(result: Examined) -> float:
    return result.trajectory.cost if result.trajectory else np.inf


def _examine(
    plant: Plant,
    candidate: Candidate,
    completed: Completed,
    tolerance: float,
    given: Supplied | None,
) -> Examined:
    schedule, states, controls, chosen = completed
    times, known = Stages(plant, schedule).times(states), np.isfinite(states).all(axis=1)
    trajectory: Trajectory | None
    reached: Trajectory | None
    if known.all():
        trajectory = reached = Trajectory(plant, schedule, states, controls)
        finding = judge(trajectory, tolerance, given)
    else:
        k = max(int(np.argmin(known)) - 1, 0)
        condition = Condition(np.inf, tolerance, k, f"{lost(times, k)}.")
        finding, trajectory = Finding(INFEASIBLE, condition.cause, {"dynamics": condition}), None
        reached = _before(plant, schedule, states, controls, k)
    doubted = (
        candidate.states is None
        and finding.verdict != EXTREMAL
        and "control_set" not in finding.failing
    )
    if doubted and reached and replay_error(reached) > REPLAY_SHARE * tolerance:
        finding = Finding(INCONCLUSIVE, _UNSTABLE, finding.conditions)
    if chosen:
        values = ", ".join(f"{name} = {value:.10g}" for name, value in chosen.items())
        finding.notes.append(
            "The candidate leaves out values that the problem leaves free; the best found for "
            f"these controls are {values}."
        )
    return Examined(finding, schedule, Path(times, states, controls), trajectory)


def _before(
    plant: Plant, schedule: Schedule, states: Array, controls: Array, k: int
) -> Trajectory | None:
    """The first k intervals."""
    part = replace(schedule, fixed=schedule.fixed[: k + 1], moving=schedule.moving[: k + 1])
    return Trajectory(plant, part, states[: k + 1], controls[:k]) if k and not plant.timed else None
