"""Judge a candidate as it comes: incomplete, rounded, or noisy about zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.model.grid import Schedule
from transcribe.numerics import Array
from transcribe.stages.plant import Plant
from transcribe.stages.stages import Stages

from ..motion.sizes import relative
from ..motion.trajectory import Trajectory
from ..report import ABNORMAL, EXTREMAL, INCONCLUSIVE, INFEASIBLE, NOT_EXTREMAL, SADDLE, Condition
from ..theorem.feasibility import lost
from ..theorem.supplied import Supplied
from .completion import Completed, completions, replay_error
from .finding import Finding
from .first_order import judge
from .noise import without_noise

# A replay whose own error is over this share of the tolerance cannot fail a candidate.
REPLAY_SHARE = 0.1
# Rounding to few digits can explain a residual up to this many times its own relative size.
ROUNDING_FACTOR = 10.0
# A looser tolerance than this is not suggested, since a pass would then say little.
LOOSEST = 1e-2

_UNSTABLE = (
    "The plant is unstable: replaying the controls from q(0) amplifies rounding beyond the "
    "tolerance, so they cannot be judged alone. Give the states at the sampling times too."
)


class Examined(NamedTuple):
    """A finding, with the times and the states (K+1, nx) judged. A lost `trajectory` is None."""

    finding: Finding
    times: Array
    states: Array
    trajectory: Trajectory | None


def examine(
    plant: Plant, candidate: Candidate, tolerance: float, given: Supplied | None
) -> Examined:
    """Judge the candidate as it is, and also without a solver's noise, where it has any."""
    result = _best(plant, candidate, tolerance, given)
    if not (trajectory := result.trajectory):
        return result
    if quiet := without_noise(
        trajectory, candidate, tolerance, clip=result.finding.verdict != EXTREMAL
    ):
        tidied = _best(plant, quiet, tolerance, given)
        if tidied.finding.verdict in (EXTREMAL, ABNORMAL):
            tidied.finding.notes.append(
                "Negligible noise, about zero or beyond a bound, was removed first."
            )
            return tidied
    if result.finding.verdict in (INFEASIBLE, NOT_EXTREMAL):
        result.finding.notes.extend(_rounding_note(trajectory, candidate, result.finding))
    return result


def _best(plant: Plant, candidate: Candidate, tolerance: float, given: Supplied | None) -> Examined:
    """The first way to complete the candidate that passes, or else the cheapest."""
    results = []
    for completed in completions(plant, candidate):
        results.append(result := _examine(plant, candidate, completed, tolerance, given))
        if result.finding.verdict == EXTREMAL and result.finding.optimality != SADDLE:
            return result
    return min(results, key=lambda result: result.trajectory.cost if result.trajectory else np.inf)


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
        values = dict(
            zip([*(f"initial({name})" for name in plant.equations.states), "t_f"], states[0])
        )
        finding.notes.append(
            "The candidate leaves out values that the problem leaves free; the best found for "
            "these controls are "
            + ", ".join(f"{name} = {values[name]:.10g}" for name in chosen)
            + "."
        )
    return Examined(finding, times, states, trajectory)


def _before(
    plant: Plant, schedule: Schedule, states: Array, controls: Array, k: int
) -> Trajectory | None:
    """The first k intervals."""
    part = replace(schedule, fixed=schedule.fixed[: k + 1], moving=schedule.moving[: k + 1])
    return Trajectory(plant, part, states[: k + 1], controls[:k]) if k and not plant.timed else None


def _rounding_note(trajectory: Trajectory, candidate: Candidate, finding: Finding) -> list[str]:
    n = trajectory.plant.n
    explained = candidate.time_rounding / trajectory.times[-1] * trajectory.plant.timed
    if candidate.control_rounding is not None:
        spread = max(1.0, float(np.max(trajectory.sizes.reach / trajectory.state_unit)))
        explained += spread * np.max(
            candidate.control_rounding / trajectory.control_unit[: trajectory.plant.m]
        )
    if candidate.state_rounding is not None:
        explained += relative(candidate.state_rounding, trajectory.state_unit[:n]).max()
    worst = finding.worst
    if not worst <= min(ROUNDING_FACTOR * explained, LOOSEST):
        return []
    suggestion = min(10.0 ** np.ceil(np.log10(max(worst, explained))), LOOSEST)
    return [
        "The file's few digits alone can explain this miss. Save more digits, or use a tolerance "
        f"of {suggestion:.0e} (--tol)."
    ]
