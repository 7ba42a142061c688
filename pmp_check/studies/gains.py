"""`feedback`: the gains that correct an optimal plan for a measured state, with notes on their use.

The gains themselves are computed in `riccati`.
"""

from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.formats.candidates import as_candidate
from transcribe.model.problem import equations_of
from transcribe.numerics import Array
from transcribe.solution import Solution
from transcribe.staged.model import staged_model

from ..certify.multipliers import PmpMultipliers
from ..certify.second_order import SecondVariation
from ..decision import DEFAULT_TOLERANCE, assess
from ..report import SADDLE, Report
from ..verification import verify
from .riccati import NeighbouringGains, neighbouring_gains

# A note lists at most this many ranges of intervals, so that it stays readable.
MAX_LISTED_RANGES = 6


class Gains(NamedTuple):
    """The feedback gains about a plan.

    Attributes:
        plan: the report on the trajectory that the gains correct.
        values: (K, m, n), as `feedback` returns them. NaN on an interval that has no gain.
        notes: what their user should know: where there are none, and what they leave out.
    """

    plan: Report
    values: Array
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the plan, the gains and the notes for JSON, with None in place of NaN."""
        plan = self.plan
        return {
            "state_names": list(plan.problem.states),
            "control_names": list(plan.problem.controls),
            "times": plan.times.tolist(),
            "controls": plan.controls.tolist(),
            "states": plan.states.tolist(),
            "gains": np.where(np.isnan(self.values), np.array(None), self.values).tolist(),
            "notes": self.notes,
        }

    def table(self) -> list[list[Any]]:
        """Return a header, and a row for each interval: t_k, u_k, q_k, and the gain row by row."""
        plan, problem = self.plan, self.plan.problem
        gain_names = [f"gain({u}:{q})" for u in problem.controls for q in problem.states]
        flat_gains = self.values.reshape(len(self.values), -1)
        rows = np.column_stack([plan.times[:-1], plan.controls, plan.states[:-1], flat_gains])
        return [["t", *problem.controls, *problem.states, *gain_names], *rows.tolist()]


def feedback(solution: Solution, *, tol: float = DEFAULT_TOLERANCE) -> Array:
    """Return the gains (K, m, n) of the law u = u_k - gains[k] @ (q - q_k) about an optimal plan.

    Each is minus the derivative of u_k in q(t_k), for the problem that remains at t_k. Its strongly
    active constraints stay active, and any remembered controls stay as planned. A gain is NaN where
    there is no such derivative, as when too few controls remain before a pinned end.

    Raises:
        InputError: the solution does not pass `verify` at the tolerance `tol`.
    """
    if not isinstance(solution, Solution):
        raise InputError(
            f"feedback takes a Solution, such as a run's `direct`; got a {type(solution).__name__}"
        )
    if solution.problem is None:
        raise InputError(
            "this solution does not know its problem; read it with load_solution(path, problem)"
        )
    report = verify(solution.problem, solution, tol=tol)
    if report.optimality == SADDLE:
        raise InputError(
            "there are no gains about a saddle; pmp_check.run leaves it for an optimum"
        )
    if not report.passed:
        raise InputError(
            f"there are no gains about a solution whose verdict is {report.verdict}. {report.cause}"
        )
    return gains_about(report).values


def gains_about(report: Report) -> Gains:
    """Return the gains, with notes, about the trajectory of a report that has passed."""
    tolerance = report.conditions["dynamics"].tolerance
    with np.errstate(all="ignore"):
        variation = SecondVariation(_exact_multipliers(report, tolerance))
        found = neighbouring_gains(variation)
        notes = [
            *_notes_on_missing_gains(found),
            *_notes_on_one_sided_gains(variation),
            *_notes_on_assumptions(variation),
        ]
    return Gains(report, found.gains[:, : len(report.problem.controls)], notes)


def _exact_multipliers(report: Report, tolerance: float) -> PmpMultipliers:
    """Return the multipliers of the SQP step from a plan that passes at the `tolerance`.

    Unlike a fit, they put nothing on a constraint point that only comes near its bound.
    """
    model = staged_model(equations_of(report.problem))
    candidate = as_candidate(report.problem, report.controls, report.states, report.times)
    step = assess(model, candidate, tolerance).certificate.step
    assert step
    return step.multipliers().with_complementarity()


def _notes_on_missing_gains(found: NeighbouringGains) -> list[str]:
    """Return notes that say on which intervals the gains are NaN, and why."""
    notes = []
    if found.confined.any():
        notes.append(
            f"No gain exists on {_format_intervals(found.confined)}: too few free controls remain "
            "to meet the active constraints and end conditions from another state."
        )
    undetermined = np.isnan(found.gains).any(axis=(1, 2)) & ~found.confined
    if undetermined.any():
        notes.append(
            f"No gain exists on {_format_intervals(undetermined)}: from another state, the cost "
            "does not single out one control."
        )
    return notes


def _notes_on_one_sided_gains(variation: SecondVariation) -> list[str]:
    """Return notes on where the gains may be right for deviations to one side only.

    That is at a face that is active but not strongly active, and at a grazing contact.
    """
    trajectory = variation.multipliers.trajectory
    active = trajectory.face_distances <= trajectory.tolerance
    strongly_active = variation.strongly_active[: active.size].reshape(active.shape)
    weakly_active = active & ~strongly_active
    notes = []
    if weakly_active.any():
        where = _format_intervals(weakly_active.any(axis=1))
        notes.append(
            f"A bound is active with a zero multiplier on {where}. The gains do not enforce it, so "
            "until then they are exact only for deviations that do not cross it."
        )
    if variation.grazes.side.size:
        notes.append(
            "A constraint is grazed at a sampling time, and a deviation may move that contact to "
            "either side. The gains keep it where it is."
        )
    return notes


def _notes_on_assumptions(variation: SecondVariation) -> list[str]:
    """Return notes on what the gains assume, where the best control depends on more than q(t_k).

    That is so with remembered controls, free times, or an end condition that couples both ends.
    """
    trajectory = variation.multipliers.trajectory
    model, grid = trajectory.model, trajectory.model.equations.grid
    notes = []
    if len(model.memory):
        notes.append("Each gain is for earlier controls that were as planned.")
    if grid.free_sampling:
        notes.append(
            "Each gain is for sampling times that are chosen anew, which it does not give."
        )
    elif grid.stretches:
        notes.append(
            "The first gain is for a final time that is chosen anew, which it does not give. That "
            "settles the length of the intervals, so the later gains keep the planned final time."
        )
    elif grid.has_free_final_time:
        notes.append("Each gain is for a final time that is chosen anew, which it does not give.")
    on_initial, on_final = np.split(trajectory.staged.ends.jacobian_sparsity, 2, axis=1)
    if (on_initial.any(axis=1) & on_final.any(axis=1)).any():
        notes.append("The end condition reads the initial state, which the gains keep as planned.")
    return notes


def _format_intervals(mask: Array) -> str:
    """Return the intervals in a mask (K,) as text, such as 'intervals 2, 5 to 7'."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    ranges = [f"{first}" if end == first + 1 else f"{first} to {end - 1}" for first, end in edges]
    more = ", ..." if len(ranges) > MAX_LISTED_RANGES else ""
    noun = "interval" if mask.sum() == 1 else "intervals"
    return f"{noun} {', '.join(ranges[:MAX_LISTED_RANGES])}{more}"
