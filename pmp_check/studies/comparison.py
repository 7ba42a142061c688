"""Compare two solutions of one problem."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from transcribe.errors import InputError
from transcribe.numerics import Array
from transcribe.numerics.sampling import at_nodes
from transcribe.solution import Solution

from ..judge.verify import TOLERANCE, relative_tolerance, verify
from ..sheet import Sheet

# A difference under this share of the largest signal of its kind is rounding.
ROUNDING = 1e-14
# A state is measured by how far it moves, but by no less than this share of its value; and a cost
# near zero by this share of what the costates say that the motion is worth.
FLOOR = 1e-3


@dataclass(frozen=True, repr=False)
class Comparison:
    """The largest absolute differences between two solutions. True in an `if` when they `agree`.

    They agree when each signal differs by at most `tolerance` times its own size.
    """

    agree: bool
    control: float
    state: float
    costate: float
    cost: float
    tolerance: float
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.agree

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"notes": list(self.notes)}

    def _sheet(self) -> Sheet:
        differences = ", ".join(
            f"{key} {getattr(self, key):.1e}" for key in ("control", "state", "costate", "cost")
        )
        verdict = (
            f"{'agree' if self.agree else 'DISAGREE'} at a relative tolerance of {self.tolerance:g}"
        )
        return Sheet([("comparison", verdict), ("differences", differences)], (), (), self.notes)

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().html()


def compare(a: Solution, b: Solution, *, tol: float = TOLERANCE) -> Comparison:
    """Whether two solutions are the same, but for costates that are not unique."""
    tolerance = relative_tolerance(tol)
    if not (isinstance(a, Solution) and isinstance(b, Solution)):
        raise InputError("compare takes two solutions; read a file with transcribe.load_solution")
    if (a.states.shape[1], a.controls.shape[1]) != (b.states.shape[1], b.controls.shape[1]):
        raise InputError(
            "the solutions are of different problems: one has "
            f"{', '.join(a.state_names + a.control_names)}, "
            f"the other {', '.join(b.state_names + b.control_names)}"
        )
    same_grid = a.times.shape == b.times.shape and np.allclose(
        a.times, b.times, 0, tolerance * a.final_time
    )
    signals = {
        "control": (
            a.control_names,
            a.controls,
            b.controls if same_grid else b.control_at(np.minimum(a.times[:-1], b.final_time)),
        ),
        "state": (
            a.state_names,
            a.states,
            b.states if same_grid else at_nodes(a.times, b.times, b.states),
        ),
        "costate": (
            a.state_names,
            a.costates,
            b.costates if same_grid else at_nodes(a.times, b.times, b.costates),
        ),
    }
    notes = {kind: _mismatch(kind, a.times, *signal, tolerance) for kind, signal in signals.items()}
    work = np.abs(a.costates).max(axis=0) @ np.ptp(a.states, axis=0) * abs(a.p0)
    if abs(a.cost - b.cost) > tolerance * max(abs(a.cost), abs(b.cost), FLOOR * work):
        notes["cost"] = f"The costs are {a.cost:.12g} and {b.cost:.12g}."
    if not same_grid:
        notes = {
            "times": (
                f"The grids differ: {len(a.controls)} intervals until {a.final_time:.10g}, and "
                f"{len(b.controls)} until {b.final_time:.10g}."
            )
        }
    differing = {kind for kind, note in notes.items() if note}
    if differing == {"costate"} and _both_fit(a, b, tolerance):
        notes["costate"], differing = (
            "The costates differ, as they may: the multipliers are not unique.",
            set(),
        )
    control, state, costate = (
        float(np.abs(ours - theirs).max()) for _, ours, theirs in signals.values()
    )
    return Comparison(
        not differing,
        control,
        state,
        costate,
        abs(a.cost - b.cost),
        tolerance,
        tuple(filter(None, notes.values())),
    )


def _mismatch(
    kind: str, times: Array, names: tuple[str, ...], a: Array, b: Array, tolerance: float
) -> str:
    sizes = np.maximum(np.abs(a), np.abs(b)).max(axis=0)
    rounding = ROUNDING * sizes.max()
    if kind == "state":
        sizes = np.maximum(np.ptp(a, axis=0), FLOOR * sizes)
    excess = np.abs(a - b) / np.maximum(sizes, rounding / tolerance or 1.0)
    k, i = np.unravel_index(np.argmax(excess), excess.shape)
    if excess[k, i] <= tolerance:
        return ""
    return (
        f"The {kind} {'of ' * (kind == 'costate')}{names[i]} differs most at t = {times[k]:.6g}: "
        f"{a[k, i]:.10g} against {b[k, i]:.10g}."
    )


def _both_fit(a: Solution, b: Solution, tolerance: float) -> bool:
    """Whether both sets of costates are right. Without the problem, a saved finding must do."""
    if (problem := a.problem or b.problem) is None:
        return False in (a.multipliers_unique, b.multipliers_unique)
    tol = max(tolerance, TOLERANCE)
    reports = [verify(problem, s, costates=s.costates, p0=s.p0, tol=tol) for s in (a, b)]
    right = all(c.holds for report in reports for c in report.conditions.values())
    return right and not all(report.multipliers_unique for report in reports)
