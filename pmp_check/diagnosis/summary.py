"""The first lines of a failing report: how far off the candidate is, in the user's own units."""

import numpy as np

from transcribe.numerics import max_norm
from transcribe.staged.constraints import HOLD, constraint_label

from ..certify.feasibility import describe_end_violations, describe_interval, worst_entry
from ..certify.trajectory import CandidateTrajectory
from ..propose.nearest import CLOSE
from .case import Case

# Controls within this share of their range are as near as a good solver comes at its defaults.
VERY_CLOSE = 1e-4
# No more misses are listed.
LISTED = 4


def summarise(case: Case, passes_at: float | None) -> tuple[tuple[str, str], ...]:
    lines = {
        "in short": _summary(case),
        "controls": _controls(case),
        "times": _times(case),
        "true cost": _cost(case),
        "misses": _misses(case),
        "states": _states(case),
        "passes at": f"--tol {passes_at:.0e}" if passes_at else "no tolerance up to 1e-02",
    }
    return tuple((name, text) for name, text in lines.items() if text)


def _summary(case: Case) -> str:
    if not case.distance:
        return "no exact extremal was found near these controls"
    if case.is_saddle:
        return "not near an optimum: the nearest exact extremal is a saddle"
    if case.distance.control is None:
        return "the exact extremal is not isolated, so only the costs are compared"
    error = max(case.error, _time_error(case))
    if error <= case.tolerance:
        return "the controls are right to the tolerance; the fault is elsewhere"
    if error > CLOSE:
        return f"FAR OFF: wrong by {error:,.0%} of the range"
    grade = "VERY CLOSE" if error <= VERY_CLOSE else "CLOSE"
    return f"{grade}: right to about {round(-np.log10(error))} digits"


def _controls(case: Case) -> str:
    if not case.extremal or not case.distance or not case.distance.control:
        return ""
    errors, times = case.extremal.errors(case.controls), case.times
    # With several controls, the largest difference need not be the largest share of a range.
    entries = [worst_entry(case.differences)]
    if errors.max() > 2 * errors[entries[0]]:
        entries.append(worst_entry(errors))
    return "; ".join(
        f"{case.judged.problem.controls[j]} is {case.differences[k, j]:.3g} from the exact "
        f"extremal on interval {k} (t = {times[k]:.6g} to {times[k + 1]:.6g})"
        for k, j in entries
    )


def _time_error(case: Case) -> float:
    """The largest difference in a free time, as a share of the horizon."""
    assert case.extremal
    exact = case.extremal.trajectory.times
    if len(exact) != len(case.times):
        return float(abs(exact[-1] - case.times[-1]) / exact[-1])
    return float(max_norm(exact - case.times) / exact[-1])


def _times(case: Case) -> str:
    if not case.extremal or not case.plant.has_time_state or _time_error(case) <= case.tolerance:
        return ""
    exact, own = case.extremal.trajectory.times, case.times
    k = int(np.argmax(np.abs(own - exact))) if case.plant.free_sampling else -1
    name = "the final time" if k in (-1, len(own) - 1) else f"sampling time {k}"
    words = f"{name} is {abs(own[k] - exact[k]):.3g} from the exact extremal's {exact[k]:.8g}"
    if len(exact) != len(own):
        return f"{words}, which has {len(exact) - 1} intervals"
    return words


def _cost(case: Case) -> str:
    cost, gap, exact = case.judged.cost, case.judged.cost_gap, case.solution
    maximised = " (maximised)" if case.judged.problem.maximize else ""
    if cost is None:
        words = "unknown: the trajectory is lost, or instability hides it"
        return f"{words}. The exact extremal's is {exact.cost:.12g}{maximised}" if exact else words
    words = f"{cost:.12g}{maximised}"
    if exact and cost == exact.cost:
        return f"{words}, the same as the exact extremal's"
    if exact:
        side = "above" if cost > exact.cost else "below"
        apart = abs(cost - exact.cost)
        return f"{words}: {apart:.3g} {side} the exact extremal's {exact.cost:.12g}"
    return words if gap is None else f"{words}, within {gap:.2g} of the optimum"


def _misses(case: Case) -> str:
    trajectory = case.true or (case.given if case.candidate.states is not None else None)
    if not trajectory:
        return ""
    tolerance = case.tolerance
    misses = [
        *describe_end_violations(trajectory, tolerance),
        *_broken_constraints(trajectory, tolerance),
        *_outside_omega(trajectory, tolerance),
    ]
    if len(misses) > LISTED:
        misses[LISTED:] = [f"and {len(misses) - LISTED} more"]
    words = "; ".join(misses) or "nothing: the ends and constraints are met"
    return words if case.true else f"going by the given states: {words}"


def _broken_constraints(trajectory: CandidateTrajectory, tolerance: float) -> list[str]:
    """The worst instant of each constraint that is broken."""
    points, stated = trajectory.staged.points, trajectory.model.equations
    distances, worst = trajectory.point_distances.min(axis=1), {}
    for i in np.argsort(distances)[: np.sum(distances < -tolerance)]:
        at_points, component = trajectory.evaluation.at_points, points.constraint[i]
        if component in worst:
            continue
        excess = at_points.values[i] - np.clip(
            at_points.values[i], points.lower[i], points.upper[i]
        )
        text = constraint_label(
            stated, component, at_points.times[i], np.nan_to_num(excess, nan=1.0)
        )
        if trajectory.model.constraints.kind[component] == HOLD:
            text = "the hold of a slow control"
        worst[component] = f"{text} by {abs(excess):.3g} at t = {max(at_points.times[i], 0):.6g}"
    return list(worst.values())


def _outside_omega(trajectory: CandidateTrajectory, tolerance: float) -> list[str]:
    distances = trajectory.control_faces.distances
    if not distances.min(initial=0) < -tolerance:
        return []
    k, face = worst_entry(-distances)
    excess = -trajectory.model.control_set.half_spaces(trajectory.u[k])[1][face]
    return [f"the control set by {excess:.3g} {describe_interval(trajectory, k)}"]


def _states(case: Case) -> str:
    if not case.drift or not case.given or not case.true:
        return ""
    n = case.plant.n
    apart = np.abs(case.given.x - case.true.x)[:, :n]
    k, i = worst_entry(apart / case.true.state_nominal[:n])
    name = case.judged.problem.states[i]
    return f"the given {name} is {apart[k, i]:.3g} from the true plant's at t = {case.times[k]:.6g}"
