"""The first lines of a failing report: how far off the candidate is, in the user's own units."""

import numpy as np

from transcribe.numerics import max_norm
from transcribe.staged.constraints import describe_constraint

from ..certify.feasibility import (
    CONDITION_NAMES,
    describe_end_violations,
    describe_interval,
    worst_entry,
)
from ..certify.trajectory import CandidateTrajectory
from ..propose.nearest import CLOSE_CONTROL_RTOL
from .case import Case, find_violations

# Controls within this fraction of their range are as near as a good solver comes at its defaults.
VERY_CLOSE_RTOL = 1e-4
# Further violations are only counted, to keep the summary short.
MAX_LISTED_VIOLATIONS = 4


def summarise(case: Case, passes_at: float | None) -> tuple[tuple[str, str], ...]:
    """Return (label, text) rows on how far off a candidate is, without those that do not apply.

    `passes_at` is the least tolerance that the candidate passes, or None if it passes none.
    """
    rows = {
        "in short": _grade_candidate(case),
        "controls": _describe_control_error(case),
        "times": _describe_time_error(case),
        "true cost": _describe_cost(case),
        "misses": _describe_violations(case),
        "states": _describe_state_error(case),
        "passes at": f"--tol {passes_at:.0e}" if passes_at else "no tolerance up to 1e-02",
    }
    return tuple((label, text) for label, text in rows.items() if text)


def _grade_candidate(case: Case) -> str:
    """Say in one line how near the controls and times are to the exact extremal's."""
    if not case.distance:
        return "no exact extremal was found near these controls"
    if case.is_saddle:
        return "not near an optimum: the nearest exact extremal is a saddle"
    if case.distance.control is None:
        return "the exact extremal is not isolated, so only the costs are compared"
    error = max(case.control_error, _time_error(case))
    if error <= case.tolerance:
        return "the controls are right to the tolerance; the fault is elsewhere"
    if error > CLOSE_CONTROL_RTOL:
        return f"FAR OFF: wrong by {error:,.0%} of the range"
    grade = "VERY CLOSE" if error <= VERY_CLOSE_RTOL else "CLOSE"
    return f"{grade}: right to about {round(-np.log10(error))} digits"


def _describe_control_error(case: Case) -> str:
    """Say which control is furthest from the extremal's, where, and by how much.

    The text is empty if there is no isolated extremal, or no difference.
    """
    if not case.extremal or not case.distance or not case.distance.control:
        return ""
    times = case.times
    differences = case.control_differences
    relative_errors = case.extremal.errors(case.controls)
    largest = worst_entry(differences)
    entries = [largest]
    # With several controls, the largest difference need not be the largest fraction of a range.
    if relative_errors.max() > 2 * relative_errors[largest]:
        entries.append(worst_entry(relative_errors))
    return "; ".join(
        f"{case.judged.problem.controls[j]} is {differences[k, j]:.3g} from the exact "
        f"extremal on interval {k} (t = {times[k]:.6g} to {times[k + 1]:.6g})"
        for k, j in entries
    )


def _describe_time_error(case: Case) -> str:
    """Say which free time is furthest from the extremal's, and by how much.

    The text is empty if there is no extremal, or no free time that is off by over the tolerance.
    """
    if not case.extremal or not case.model.has_time_state or _time_error(case) <= case.tolerance:
        return ""
    times = case.times
    exact = case.extremal.trajectory.times
    k = int(np.argmax(np.abs(times - exact))) if case.model.free_sampling else -1
    name = "the final time" if k in (-1, len(times) - 1) else f"sampling time {k}"
    text = f"{name} is {abs(times[k] - exact[k]):.3g} from the exact extremal's {exact[k]:.8g}"
    if len(exact) != len(times):
        return f"{text}, which has {len(exact) - 1} intervals"
    return text


def _time_error(case: Case) -> float:
    """Return the largest difference from the extremal's times, as a fraction of its final time.

    If the two have different numbers of intervals, only the final times are compared.
    """
    assert case.extremal
    exact = case.extremal.trajectory.times
    if len(exact) != len(case.times):
        return float(abs(exact[-1] - case.times[-1]) / exact[-1])
    return float(max_norm(exact - case.times) / exact[-1])


def _describe_cost(case: Case) -> str:
    """Give the controls' cost on the true plant, beside the extremal's or else the dual bound."""
    cost = case.judged.cost
    exact = case.solution
    maximised = " (maximised)" if case.judged.problem.maximize else ""
    if cost is None:
        text = "unknown: the simulation fails, or instability hides it"
        return f"{text}. The exact extremal's is {exact.cost:.12g}{maximised}" if exact else text
    text = f"{cost:.12g}{maximised}"
    if exact and cost == exact.cost:
        return f"{text}, the same as the exact extremal's"
    if exact:
        side = "above" if cost > exact.cost else "below"
        difference = abs(cost - exact.cost)
        return f"{text}: {difference:.3g} {side} the exact extremal's {exact.cost:.12g}"
    gap = case.judged.cost_gap
    return text if gap is None else f"{text}, within {gap:.2g} of the optimum"


def _describe_violations(case: Case) -> str:
    """List by how much the true trajectory violates the boundary condition, constraints and Ω.

    Where the true trajectory is unknown, the candidate's own states are used, and the text says so.
    It is empty if there are none.
    """
    trajectory = case.true_trajectory
    if not trajectory and case.candidate.states is not None:
        trajectory = case.given_trajectory
    if not trajectory:
        return ""
    # A violation that fails by its worth is listed however small it is.
    tolerances = {
        name: 0.0 if name in case.judged.priced else case.tolerance
        for name in ("boundary", *CONDITION_NAMES.values())
    }
    violations = [
        *describe_end_violations(trajectory, tolerances["boundary"]),
        *_describe_constraint_violations(trajectory, tolerances),
        *_describe_control_set_violation(trajectory, tolerances["control_set"]),
    ]
    if len(violations) > MAX_LISTED_VIOLATIONS:
        unlisted = len(violations) - MAX_LISTED_VIOLATIONS
        violations[MAX_LISTED_VIOLATIONS:] = [f"and {unlisted} more"]
    text = "; ".join(violations) or "nothing: the ends and constraints are met"
    return text if case.true_trajectory else f"going by the given states: {text}"


def _describe_constraint_violations(
    trajectory: CandidateTrajectory, tolerances: dict[str, float]
) -> list[str]:
    """Return a phrase for each violated constraint, at its worst point. The worst comes first."""
    found = find_violations(trajectory)
    kinds = trajectory.model.constraints.kind[found.constraint]
    failing = found.select(found.distance > [tolerances[CONDITION_NAMES[kind]] for kind in kinds])
    phrases = []
    for constraint in dict.fromkeys(failing.constraint[np.argsort(-failing.distance)]):
        own = failing.select(failing.constraint == constraint)
        worst = np.argmax(np.abs(own.excess))
        time, excess = own.time[worst], own.excess[worst]
        label = describe_constraint(trajectory.model.equations, constraint, time, excess)
        phrases.append(f"{label} by {abs(excess):.3g} at t = {max(time, 0):.6g}")
    return phrases


def _describe_control_set_violation(trajectory: CandidateTrajectory, tolerance: float) -> list[str]:
    """Return a phrase for the worst violation of a face of Ω, or none if all are in tolerance."""
    distances = trajectory.control_faces.distances
    if not distances.min(initial=0) < -tolerance:
        return []
    k, face = worst_entry(-distances)
    _, slacks = trajectory.model.control_set.half_spaces(trajectory.u[k])
    return [f"the control set by {-slacks[face]:.3g} {describe_interval(trajectory, k)}"]


def _describe_state_error(case: Case) -> str:
    """Say which of the candidate's states is furthest from the true plant's, when scaled.

    The text is empty unless the candidate's states fail the dynamics and the true ones are known.
    """
    if not case.dynamics_residual or not case.given_trajectory or not case.true_trajectory:
        return ""
    n = case.model.n
    errors = np.abs(case.given_trajectory.x - case.true_trajectory.x)[:, :n]
    k, i = worst_entry(errors / case.true_trajectory.state_sizes[:n])
    name = case.judged.problem.states[i]
    time = case.times[k]
    return f"the given {name} is {errors[k, i]:.3g} from the true plant's at t = {time:.6g}"
