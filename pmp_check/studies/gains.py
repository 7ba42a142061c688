"""`feedback`: what to do with each measurement, about a solution that has passed."""

from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.formats.candidates import as_candidate
from transcribe.model.problem import equations
from transcribe.numerics import Array
from transcribe.solution import Solution
from transcribe.staged.model import staged_model

from ..certify.multipliers import PmpMultipliers
from ..certify.second_order import SecondVariation
from ..certify.smoothness import has_grazing_contact
from ..decision import TOLERANCE, assess
from ..report import EXTREMAL, SADDLE, Report
from ..verification import verify
from .riccati import NeighbouringGains, neighbouring_gains

# At the verdict's tolerance, an instant that only comes near a bound counts as touching it. That
# changes the gains along a boundary arc, and their notes, so these tolerances are tried first.
SHARP = (1e-11, 1e-9)
# A note lists at most this many runs of intervals.
LISTED_RUNS = 6


class Gains(NamedTuple):
    """The `values` (K, m, n) about a `plan`, and what its user should know of them."""

    plan: Report
    values: Array
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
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
        """A header, and a row for each interval: its time, the plan, and the gain row by row."""
        plan, problem = self.plan, self.plan.problem
        entries = [f"gain({u}:{q})" for u in problem.controls for q in problem.states]
        flat = self.values.reshape(len(self.values), -1)
        rows = np.column_stack([plan.times[:-1], plan.controls, plan.states[:-1], flat])
        return [["t", *problem.controls, *problem.states, *entries], *rows.tolist()]


def feedback(solution: Solution, *, tol: float = TOLERANCE) -> Array:
    """The gains (K, m, n) of the law u = u_k - gains[k] @ (q - q_k) about an optimal plan.

    Each is minus the derivative of u_k in q(t_k), for the problem that remains at t_k, with its
    active constraints and any remembered controls held. It is NaN where there is no such
    derivative, as when too few controls remain before a pinned end.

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
    """The gains about the trajectory that a report has judged, which must have passed."""
    tolerance = report.conditions["dynamics"].tolerance
    with np.errstate(all="ignore"):
        multipliers, sharpest = _sharpest_fit(report, tolerance)
        variation = SecondVariation(multipliers, tolerance)
        found = neighbouring_gains(variation)
        notes = _gaps(found) + _one_sided(variation, sharpest) + _meaning(variation)
    return Gains(report, found.gains, notes)


def _sharpest_fit(report: Report, tolerance: float) -> tuple[PmpMultipliers, float]:
    """The multipliers at the least tolerance at which they fit, and that tolerance."""
    model = staged_model(equations(report.problem))
    candidate = as_candidate(report.problem, report.controls, report.states, report.times)
    for tried in [*(sharp for sharp in SHARP if sharp < tolerance), tolerance]:
        certificate = assess(model, candidate, tried, None).certificate
        if certificate.verdict == EXTREMAL:
            break
    assert certificate.multipliers
    return certificate.multipliers, tried


def _gaps(found: NeighbouringGains) -> list[str]:
    notes = []
    if found.confined.any():
        notes.append(
            f"No gain exists on {_listed(found.confined)}: too few free controls remain to hold "
            "the active constraints and end conditions from another state."
        )
    if (undecided := np.isnan(found.gains).any(axis=(1, 2)) & ~found.confined).any():
        notes.append(
            f"No gain exists on {_listed(undecided)}: from another state, the cost does not "
            "single out one control."
        )
    return notes


def _one_sided(variation: SecondVariation, tolerance: float) -> list[str]:
    trajectory, notes = variation.multipliers.trajectory, []
    touched = trajectory.face_distances <= tolerance
    idle = touched & ~variation.strongly_active[: touched.size].reshape(touched.shape)
    if idle.any():
        notes.append(
            f"A bound is touched with no force on {_listed(idle.any(axis=1))}. The gains do not "
            "hold it, so until then they are exact only for deviations that do not cross it."
        )
    if has_grazing_contact(trajectory, tolerance):
        notes.append(
            "A constraint is grazed at a sampling time, and a deviation may move that contact to "
            "either side. The gains keep it where it is."
        )
    return notes


def _meaning(variation: SecondVariation) -> list[str]:
    """What the gains leave out, for the kinds of problem in which the state is not all."""
    trajectory, notes = variation.multipliers.trajectory, []
    model, grid = trajectory.model, trajectory.model.equations.grid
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
    elif grid.free:
        notes.append("Each gain is for a final time that is chosen anew, which it does not give.")
    first, last = np.split(trajectory.staged.ends.jacobian_sparsity, 2, axis=1)
    if (first.any(axis=1) & last.any(axis=1)).any():
        notes.append("The end condition reads the initial state, which the gains keep as planned.")
    return notes


def _listed(marked: Array) -> str:
    """As in 'intervals 2, 5 to 7'."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{first}" if end == first + 1 else f"{first} to {end - 1}" for first, end in edges]
    more = ", ..." if len(runs) > LISTED_RUNS else ""
    noun = "interval" if marked.sum() == 1 else "intervals"
    return f"{noun} {', '.join(runs[:LISTED_RUNS])}{more}"
