"""Compare two solutions of one problem.

Which state or control of one solution is which of another.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from transcribe import log
from transcribe.errors import InputError
from transcribe.numerics import Array, interpolate_columns
from transcribe.solution import Solution

from ..decision import TOLERANCE, relative_tolerance
from ..text_layout import TextLayout
from ..verification import verify
from .free_times import has_movable_times, unchanged

logger = logging.getLogger(__name__)

# A difference under this share of the largest signal of its kind is rounding.
ROUNDING = 1e-14
# A state is measured by how far it moves, but by no less than this share of its value; and a cost
# near zero by this share of what the costates say that the motion is worth.
FLOOR = 1e-3
# Costates that each fit to some residual may differ by a multiple of it, and be one set still.
# Beyond this multiple they are two sets, which proves that the multipliers are not unique.
DISTINCT = 100
# No residual counts as less than this, which the integration alone may leave.
LEAST_RESIDUAL = 1e-10

_NOT_UNIQUE = "The costates differ, as they may: the multipliers are not unique."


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

    def _layout(self) -> TextLayout:
        differences = ", ".join(
            f"{key} {getattr(self, key):.1e}" for key in ("control", "state", "costate", "cost")
        )
        outcome = "agree" if self.agree else "DISAGREE"
        verdict = f"{outcome} at a relative tolerance of {self.tolerance:g}"
        return TextLayout(
            [("comparison", verdict), ("differences", differences)], (), (), self.notes
        )

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        return self._layout().html()


class _Pair(NamedTuple):
    """The signals of one kind from both solutions, (times, signals), at the first one's times."""

    labels: Sequence[str]
    ours: Array
    theirs: Array
    # Whether a signal's size is how far it moves, rather than how large it is.
    by_motion: bool = False

    @property
    def difference(self) -> float:
        return float(np.abs(self.ours - self.theirs).max())


def compare(a: Solution, b: Solution, *, tol: float = TOLERANCE) -> Comparison:
    """Whether two solutions are the same, but for costates that are not unique.

    States and controls are matched by name. Where the names differ, they go by position.
    """
    tolerance = relative_tolerance(tol)
    if not (isinstance(a, Solution) and isinstance(b, Solution)):
        raise InputError("compare takes two solutions; read a file with transcribe.load_solution")
    with log.step(logger, "comparing two solutions") as step:
        comparison = _compare(a, b, tolerance)
        step.outcome = "they agree" if comparison.agree else "they disagree"
    return comparison


def _compare(a: Solution, b: Solution, tolerance: float) -> Comparison:
    naming = columns_for(Names.of(a), Names.of(b)).note
    whole = a, b
    if not _same_grid(a, b, tolerance) and has_movable_times(a.problem or b.problem):
        a, b = _merged(a), _merged(b)
    same_grid = _same_grid(a, b, tolerance)
    controls, states, costates = _pairs(a, arranged_like(a, b), same_grid)
    if same_grid:
        control, state, costate = (
            _mismatch(pair, a.times, tolerance) for pair in (controls, states, costates)
        )
        cost = _cost_mismatch(a, b, tolerance)
        notes = [control, state, costate, cost]
        agree = not any(notes)
        only_costates = bool(costate) and not (control or state or cost)
        if only_costates and (excuse := _why_costates_may_differ(*whole, costates, tolerance)):
            agree, notes = True, [excuse]
    elif a.times.shape == b.times.shape:
        k = int(np.argmax(np.abs(a.times - b.times)))
        agree = False
        notes = [f"The grids differ, most at t = {a.times[k]:.10g} against {b.times[k]:.10g}."]
    else:
        agree = False
        notes = [
            f"The grids differ: {len(a.controls)} intervals until {a.final_time:.10g}, and "
            f"{len(b.controls)} until {b.final_time:.10g}."
        ]
    return Comparison(
        agree=agree,
        control=controls.difference,
        state=states.difference,
        costate=costates.difference,
        cost=abs(a.cost - b.cost),
        tolerance=tolerance,
        notes=tuple(note for note in (*notes, naming) if note),
    )


def _same_grid(a: Solution, b: Solution, tolerance: float) -> bool:
    if a.times.shape != b.times.shape:
        return False
    return np.allclose(a.times, b.times, rtol=0, atol=tolerance * a.final_time)


def _merged(solution: Solution) -> Solution:
    """Without the sampling times at which no control changes."""
    kept = ~unchanged(solution)
    nodes = {name: getattr(solution, name)[kept] for name in ("times", "states", "costates")}
    return replace(solution, controls=solution.controls[kept[:-1]], **nodes)


def _pairs(a: Solution, b: Solution, same_grid: bool) -> tuple[_Pair, _Pair, _Pair]:
    """The controls, the states and the costates."""
    controls, states, costates = b.controls, b.states, b.costates
    if not same_grid:
        controls = b.control_at(np.minimum(a.times[:-1], b.final_time))
        states = interpolate_columns(a.times, b.times, states)
        costates = interpolate_columns(a.times, b.times, costates)
    return (
        _Pair([f"control {name}" for name in a.control_names], a.controls, controls),
        _Pair([f"state {name}" for name in a.state_names], a.states, states, by_motion=True),
        _Pair([f"costate of {name}" for name in a.state_names], a.costates, costates),
    )


def _mismatch(pair: _Pair, times: Array, tolerance: float) -> str:
    """Where the signals differ most, or nothing if they agree."""
    a, b = pair.ours, pair.theirs
    sizes = np.maximum(np.abs(a), np.abs(b)).max(axis=0)
    rounding = ROUNDING * sizes.max()
    if pair.by_motion:
        sizes = np.maximum(np.ptp(a, axis=0), FLOOR * sizes)
    least_size = rounding / tolerance if rounding else 1.0
    excess = np.abs(a - b) / np.maximum(sizes, least_size)
    k, i = np.unravel_index(np.argmax(excess), excess.shape)
    if excess[k, i] <= tolerance:
        return ""
    return (
        f"The {pair.labels[int(i)]} differs most at t = {times[k]:.6g}: "
        f"{a[k, i]:.10g} against {b[k, i]:.10g}."
    )


def _cost_mismatch(a: Solution, b: Solution, tolerance: float) -> str:
    work = np.abs(a.costates).max(axis=0) @ np.ptp(a.states, axis=0) * abs(a.p0)
    if abs(a.cost - b.cost) > tolerance * max(abs(a.cost), abs(b.cost), FLOOR * work):
        return f"The costs are {a.cost:.12g} and {b.cost:.12g}."
    return ""


def _why_costates_may_differ(a: Solution, b: Solution, costates: _Pair, tolerance: float) -> str:
    """A note if both sets of costates are right. Without the problem, a saved finding must do."""
    model = b if a.problem is None else a
    problem = model.problem
    if problem is None:
        return _NOT_UNIQUE if False in (a.multipliers_unique, b.multipliers_unique) else ""
    tol = max(tolerance, TOLERANCE)
    reports = [
        verify(problem, arranged, costates=arranged.costates, p0=arranged.p0, tol=tol)
        for arranged in (arranged_like(model, a), arranged_like(model, b))
    ]
    worst = max(held.residual for report in reports for held in report.conditions.values())
    if worst > tol:
        return ""
    distinct = _mismatch(costates, a.times, DISTINCT * max(worst, LEAST_RESIDUAL))
    found_unique = all(report.multipliers_unique for report in reports)
    return _NOT_UNIQUE if distinct or not found_unique else ""


class Names(NamedTuple):
    states: tuple[str, ...]
    controls: tuple[str, ...]

    @classmethod
    def of(cls, solution: Solution) -> "Names":
        return cls(tuple(solution.state_names), tuple(solution.control_names))

    def __str__(self) -> str:
        return f"the states {', '.join(self.states)} and the controls {', '.join(self.controls)}"


class Columns(NamedTuple):
    """For each wanted name, the column that holds it. `note` tells of any matched by position."""

    states: list[int]
    controls: list[int]
    note: str


def columns_for(wanted: Names, given: Names) -> Columns:
    """Match by name. Where the names differ, match by position, if no name contradicts that."""
    both = f"one has {wanted}, the other {given}"
    if (len(wanted.states), len(wanted.controls)) != (len(given.states), len(given.controls)):
        raise InputError(f"the solutions are of different problems: {both}")
    states = _positions(wanted.states, given.states)
    controls = _positions(wanted.controls, given.controls)
    ours = wanted.states + wanted.controls
    theirs = [given.states[i] for i in states] + [given.controls[i] for i in controls]
    renamed = [(our, their) for our, their in zip(ours, theirs) if our != their]
    for name, _ in renamed:
        if name in theirs:
            raise InputError(
                f"the solutions cannot be matched: {both}. The names differ, and '{name}' is in "
                "different places. Give both the same names"
            )
    note = ""
    if renamed:
        pairs = ", ".join(f"{our} with {their}" for our, their in renamed)
        note = f"The names differ, so these are matched by position: {pairs}."
    return Columns(states, controls, note)


def arranged_like(model: Solution, solution: Solution) -> Solution:
    """`solution` with the columns, the names and the problem of `model`."""
    columns = columns_for(Names.of(model), Names.of(solution))
    return replace(
        solution,
        controls=solution.controls[:, columns.controls],
        states=solution.states[:, columns.states],
        costates=solution.costates[:, columns.states],
        state_names=model.state_names,
        control_names=model.control_names,
        problem=model.problem,
    )


def _positions(wanted: tuple[str, ...], given: tuple[str, ...]) -> list[int]:
    if set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    return list(range(len(given)))
