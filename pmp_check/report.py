"""Fields of a frozen dataclass that are worked out when they are first read.

What the checker found.

Where each constraint binds, and what relaxing it is worth.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from transcribe.model.problem import Problem
from transcribe.model.values import FrozenMapping, frozen
from transcribe.numerics import Array
from transcribe.solution import Contact, Solution

from .text_layout import TextLayout, TextTable

Value = TypeVar("Value")

EXTREMAL, ABNORMAL, NOT_EXTREMAL = "extremal", "abnormal", "not_extremal"
INFEASIBLE, INCONCLUSIVE = "infeasible", "inconclusive"
GLOBAL, LOCAL, SADDLE, UNKNOWN = "global", "local", "saddle", "unknown"
# How the notes start that say why a candidate fails.
LIKELY_CAUSE = "Likely cause: "

_ARRAYS = (
    "times",
    "controls",
    "states",
    "costates",
    "psi",
    "averaged_gradient",
    "residuals",
    "descent",
)

# A run of this many contacts, with no interval between them that lacks one, is an arc.
ARC = 3
# No more constraints are listed, nor more places for each.
CONSTRAINTS, PLACES = 8, 3


class Later(NamedTuple):
    """Stands for the result of `compute`, which must pickle."""

    compute: Callable[[], Any]


class Deferred(Generic[Value]):
    """A field that may be given as `Later`. `vars` shows it as it is stored."""

    def __init__(self, default: Value) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return self._default
        stored = vars(instance)
        if isinstance(stored[self._name], Later):
            stored[self._name] = stored[self._name].compute()
        value: Value = stored[self._name]
        return value

    def __set__(self, instance: object, value: Value | Later) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True)
class Condition:
    """One condition: its relative residual, the worst interval (from 0), and if it fails, why."""

    residual: float
    tolerance: float
    interval: int | None
    cause: str

    def __post_init__(self) -> None:
        largest = sys.float_info.max  # Stands for infinity and NaN, which JSON lacks.
        residual = float(self.residual) + 0.0 if self.residual < largest else largest
        object.__setattr__(self, "residual", residual)
        object.__setattr__(self, "cause", "" if self.holds else self.cause)

    @property
    def holds(self) -> bool:
        return self.residual <= self.tolerance


class Distance(NamedTuple):
    """How far a candidate is from the exact extremal near it.

    Attributes:
        control: the largest difference in a control, in the user's units.
        interval: where that is. Both are None where the extremal is not isolated.
        cost: the candidate's true cost less the extremal's; None where the first is unknown.
    """

    control: float | None
    interval: int | None
    cost: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The verdict on a candidate. It is true in an `if` just when it has `passed`.

    Attributes:
        verdict: extremal, abnormal, not_extremal, infeasible or inconclusive.
        cause: why, in words.
        conditions: each condition that applies, by name.
        optimality: global, local, saddle or unknown.
        cost: what the controls cost on the true plant; None where the trajectory is lost, or
            instability hides it.
        cost_gap: the optimum is within this of `cost`; None unless the problem is convex.
        p0, psi, costates: the multipliers that fit best; None for an infeasible candidate.
        multipliers_unique: whether no others would do; None unless the verdict is extremal.
        times, controls, states: the trajectory that was judged.
        averaged_gradient: (K, m), the mean of ∂H/∂u over each interval.
        residuals: (K, m), the averaged-gradient residual of each control on each interval.
        descent: at a saddle, a change (K, n + m) of each interval's first state and control along
            which the cost falls.
        notes: the likely causes of a failure, and whatever else the reader should know.
        contacts: where constraints bind, with the multipliers that fit best.
        nearest: the exact extremal near the candidate, or None.
        distance: how far the candidate is from that, or None.
        passes_at: the least power of ten that the candidate passes as a tolerance; None above 1e-2.

    The last three, and the notes of a failure, may be worked out only when they are first read.
    """

    verdict: str
    cause: str
    conditions: Mapping[str, Condition]
    problem: Problem
    times: Array
    controls: Array
    states: Array
    optimality: str = UNKNOWN
    cost: float | None = None
    cost_gap: float | None = None
    p0: float | None = None
    psi: Array | None = None
    costates: Array | None = None
    multipliers_unique: bool | None = None
    averaged_gradient: Array | None = None
    residuals: Array | None = None
    descent: Array | None = None
    notes: Deferred[tuple[str, ...]] = Deferred(())
    contacts: tuple[Contact, ...] = ()
    nearest: Deferred[Solution | None] = Deferred(None)
    distance: Deferred[Distance | None] = Deferred(None)
    passes_at: Deferred[float | None] = Deferred(None)
    _summary: Deferred[tuple[tuple[str, str], ...]] = Deferred(())

    def __post_init__(self) -> None:
        object.__setattr__(self, "conditions", FrozenMapping(self.conditions))
        for name in _ARRAYS:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because pickle would hand back writable arrays.
        return type(self), tuple(vars(self)[item.name] for item in fields(self))

    @property
    def passed(self) -> bool:
        """Whether the candidate is an extremal, and not known to be a saddle."""
        return self.verdict == EXTREMAL and self.optimality != SADDLE

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """The report as the command line's JSON has it."""
        keys = ("verdict", "cause", "optimality", "cost", "cost_gap", "p0", "multipliers_unique")
        arrays = {"psi": self.psi, "costates": self.costates}
        parts = ("residual", "tolerance", "holds", "interval", "cause")
        return {
            **{key: getattr(self, key) for key in keys},
            **{key: None if array is None else array.tolist() for key, array in arrays.items()},
            "final_time": float(self.times[-1]),
            "passes_at": self.passes_at,
            "distance": None if self.distance is None else self.distance._asdict(),
            "conditions": {
                name: {key: getattr(c, key) for key in parts} for name, c in self.conditions.items()
            },
            "contacts": [contact._asdict() for contact in self.contacts],
            "notes": list(self.notes),
        }

    def _layout(self) -> TextLayout:
        facts = [("verdict", self.verdict), ("optimality", self.optimality)]
        if self.cost is not None and not self._summary:
            gap = "" if self.cost_gap is None else f", within {self.cost_gap:.2g} of the optimum"
            maximised = " (maximised)" if self.problem.maximize else ""
            facts.append(("cost", f"{self.cost:.12g}{maximised}{gap}"))
        rows = [(name, *_cells(condition)) for name, condition in self.conditions.items()]
        causes = [note for note in self.notes if note.startswith(LIKELY_CAUSE)]
        opening = [("likely cause", cause.removeprefix(LIKELY_CAUSE)) for cause in causes]
        contacts = None
        if self.contacts:
            contacts = contact_table(self.contacts, self.times, self.problem.maximize, self.passed)
        return TextLayout(
            facts,
            ("condition", "residual", "tolerance", ""),
            rows,
            [self.cause, *(note for note in self.notes if note not in causes)],
            [*self._summary, *opening],
            contacts,
        )

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        return self._layout().html()


def _cells(condition: Condition) -> tuple[str, str, str]:
    """The residual, the tolerance and the outcome, as a report prints them."""
    residual = f"{condition.residual:.1e}" if condition.residual < sys.float_info.max else "inf"
    tolerance = f"{condition.tolerance:.0e}"
    if float(tolerance) != condition.tolerance:
        tolerance = f"{condition.tolerance:.3g}"
    if condition.holds:
        return residual, tolerance, "holds"
    where = "" if condition.interval is None else f" on interval {condition.interval}"
    return residual, tolerance, f"FAILS{where}"


def contact_table(
    contacts: Sequence[Contact], times: Array, maximize: bool, optimal: bool
) -> TextTable:
    """A row for each constraint, the most valuable first. Multipliers are prices only where the
    trajectory is `optimal`."""
    instants: dict[str, list[float]] = {}
    worth: dict[str, float] = {}
    for constraint, time, multiplier in contacts:
        instants.setdefault(constraint, []).append(time)
        worth[constraint] = worth.get(constraint, 0.0) + multiplier
    ranked = sorted(worth, key=lambda constraint: -worth[constraint])
    rows = [
        (constraint, f"{worth[constraint]:.6g}", _places(np.array(instants[constraint]), times))
        for constraint in ranked[:CONSTRAINTS]
    ]
    caption = []
    if len(ranked) > CONSTRAINTS:
        caption.append(f"{len(ranked) - CONSTRAINTS} more constraint(s) bind; see `contacts`.")
    if not optimal:
        return TextTable(("constraint", "multipliers, summed", "binds"), rows, " ".join(caption))
    effect = "raises the objective" if maximize else "lowers the cost"
    caption.append(f"Relaxing a constraint by a small ε {effect} by ε times its worth.")
    return TextTable(("constraint", "worth", "binds"), rows, " ".join(caption))


def _places(instants: Array, times: Array) -> str:
    intervals = np.searchsorted(times[1:-1], instants, side="right")
    places = []
    for run in np.split(instants, 1 + np.flatnonzero(np.diff(intervals) > 1)):
        if len(run) >= ARC:
            places.append(f"from t = {run[0]:.6g} to {run[-1]:.6g}")
        else:
            places += [f"at t = {time:.6g}" for time in run]
    if len(places) > PLACES:
        return f"{', '.join(places[: PLACES - 1])}, and in {len(places) - PLACES + 1} more places"
    return ", ".join(places)
