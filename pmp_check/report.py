"""`Report`: the checker's verdict on a candidate, with its evidence, as data and as text."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from transcribe.model.problem import Problem, equations_of
from transcribe.model.values import FrozenMapping, read_only_copy
from transcribe.numerics import Array
from transcribe.solution import Contact, Solution
from transcribe.staged.constraints import describe_constraint

from .text_layout import TextLayout, TextTable

Value = TypeVar("Value")

# The values of `Report.verdict`.
EXTREMAL = "extremal"  # Feasible, and Theorem 1 holds with p0 = -1.
ABNORMAL = "abnormal"  # Feasible, and Theorem 1 holds only with p0 = 0.
NOT_EXTREMAL = "not_extremal"  # Feasible, but no multipliers fit.
INFEASIBLE = "infeasible"  # The dynamics, Ω, a constraint or the boundary condition is violated.
INCONCLUSIVE = "inconclusive"  # The check could not be made to the tolerance.

# The values of `Report.optimality`.
GLOBAL = "global"  # An extremal of a convex problem.
LOCAL = "local"  # The second-order test shows a strict local optimum.
SADDLE = "saddle"  # A feasible direction has negative curvature.
UNKNOWN = "unknown"  # The test is degenerate, or the candidate is no extremal.

# The fields of a report that are made read-only.
_ARRAY_FIELDS = (
    "times",
    "controls",
    "states",
    "costates",
    "psi",
    "averaged_gradient",
    "residuals",
    "descent",
)

# A run of this many contacts, with no interval between them that lacks one, prints as one arc.
MIN_ARC_CONTACTS = 3
# The table of contacts has at most this many rows, so that it does not bury the verdict.
MAX_CONTACT_ROWS = 8
# A row of that table lists at most this many times or arcs, so that it stays on one line.
MAX_CONTACT_PLACES = 3


def is_pass(verdict: str, optimality: str) -> bool:
    """Whether a check with this outcome passes: a normal extremal, not known to be a saddle."""
    return verdict == EXTREMAL and optimality != SADDLE


@dataclass(frozen=True)
class Condition:
    """The result of checking one condition, of feasibility or of Theorem 1.

    Attributes:
        residual: the violation, relative to its scale. The largest float stands for inf and NaN,
            which JSON lacks.
        tolerance: the largest residual at which the condition holds.
        interval: the worst interval, counted from 0; None where there is none to name.
        cause: why it fails, in words. Empty if it holds.
    """

    residual: float
    tolerance: float
    interval: int | None
    cause: str

    def __post_init__(self) -> None:
        largest = sys.float_info.max
        # Adding zero turns -0.0 into 0.0. NaN fails the comparison, as inf does.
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


class Later(NamedTuple):
    """A placeholder, in a `Deferred` field, for the result of `compute()`.

    `compute` must pickle, since a report is pickled with its placeholders. `otherwise` is what is
    known of the result without it.
    """

    compute: Callable[[], Any]
    otherwise: Any = None


class Deferred(Generic[Value]):
    """A descriptor for a lazy field of a frozen dataclass.

    The field is given either a value or a `Later`, which is computed when the field is first read.
    `vars(instance)` shows what is stored, without computing it.
    """

    def __init__(self, default: Value) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        """Return the field's value, after replacing a `Later` by its result."""
        if instance is None:  # This is how `dataclass` asks for the field's default.
            return self._default
        stored = vars(instance)
        if isinstance(stored[self._name], Later):
            stored[self._name] = stored[self._name].compute()
        value: Value = stored[self._name]
        return value

    def __set__(self, instance: object, value: Value | Later) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The verdict on a candidate. It is true in an `if` just when it has `passed`.

    Attributes:
        verdict: extremal, abnormal, not_extremal, infeasible or inconclusive.
        cause: why, in words.
        conditions: each condition that applies, by name.
        problem: the problem that the candidate was checked against.
        times, controls, states: the trajectory that was judged, (K+1,), (K, m) and (K+1, n).
        optimality: global, local, saddle or unknown.
        cost: what the controls cost on the true plant; None where the integration fails, or an
            unstable plant amplifies its error too much.
        cost_gap: the optimum is within this of `cost`; None unless the problem is convex.
        p0, psi, costates: the multipliers that fit best, of the cost, of the boundary condition
            and, (K+1, n), of the dynamics; None for an infeasible candidate.
        multipliers_unique: whether no others would do; None unless the verdict is extremal.
        averaged_gradient: (K, m), the mean of ∂H/∂u over each interval.
        residuals: (K, m), the averaged-gradient residual of each control on each interval.
        descent: at a saddle, a change (K, n + m) of each interval's first state and control along
            which the cost falls.
        notes: the likely causes of a failure, and whatever else the reader should know.
        contacts: where constraints are active, with the multipliers that fit best.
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
    # The (label, text) rows that a failing report prints first: how far off it is, and likely why.
    _summary: Deferred[tuple[tuple[str, str], ...]] = Deferred(())

    def __post_init__(self) -> None:
        """Make the conditions and the arrays read-only."""
        object.__setattr__(self, "conditions", FrozenMapping(self.conditions))
        for name in _ARRAY_FIELDS:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_only_copy(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle through the constructor, since pickle would hand back writable arrays.

        Fields that are still deferred stay so.
        """
        return type(self), tuple(vars(self)[item.name] for item in fields(self))

    @property
    def passed(self) -> bool:
        """Whether the candidate is an extremal, and not known to be a saddle."""
        return is_pass(self.verdict, self.optimality)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """Return the report as the command line's JSON has it."""
        scalars = ("verdict", "cause", "optimality", "cost", "cost_gap", "p0", "multipliers_unique")
        arrays = {"psi": self.psi, "costates": self.costates}
        condition_keys = ("residual", "tolerance", "holds", "interval", "cause")
        conditions = {
            name: {key: getattr(condition, key) for key in condition_keys}
            for name, condition in self.conditions.items()
        }
        return {
            **{key: getattr(self, key) for key in scalars},
            **{key: None if array is None else array.tolist() for key, array in arrays.items()},
            "final_time": float(self.times[-1]),
            "passes_at": self.passes_at,
            "distance": None if self.distance is None else self.distance._asdict(),
            "conditions": conditions,
            "contacts": [contact._asdict() for contact in self.contacts],
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        return self._layout().html()

    def _layout(self) -> TextLayout:
        """Arrange the report for printing: summary, verdict, conditions, contacts and notes.

        What the summary has said, the cost and some of the notes, is not printed again.
        """
        facts = [("verdict", self.verdict), ("optimality", self.optimality)]
        if self.cost is not None and not self._summary:
            gap = "" if self.cost_gap is None else f", within {self.cost_gap:.2g} of the optimum"
            maximised = " (maximised)" if self.problem.maximize else ""
            facts.append(("cost", f"{self.cost:.12g}{maximised}{gap}"))
        rows = [(name, *_format_condition(each)) for name, each in self.conditions.items()]
        in_summary = {format_as_note(label, text) for label, text in self._summary}
        notes = [note for note in self.notes if note not in in_summary]
        contacts = None
        if self.contacts:
            contacts = _tabulate_contacts(self.contacts, self.times, self.problem, self.passed)
        return TextLayout(
            facts=facts,
            header=("condition", "residual", "tolerance", ""),
            rows=rows,
            sentences=[self.cause, *notes],
            summary=self._summary,
            second_table=contacts,
        )


def format_as_note(label: str, text: str) -> str:
    """Return a row of a report's summary in the form that it has in `notes`: "Label: text"."""
    return f"{label.capitalize()}: {text}"


def _format_condition(condition: Condition) -> tuple[str, str, str]:
    """Return the residual, the tolerance and the outcome, as a report's table prints them."""
    residual = f"{condition.residual:.1e}" if condition.residual < sys.float_info.max else "inf"
    tolerance = f"{condition.tolerance:.0e}"
    if float(tolerance) != condition.tolerance:  # One digit would misstate it.
        tolerance = f"{condition.tolerance:.3g}"
    if condition.holds:
        return residual, tolerance, "holds"
    where = "" if condition.interval is None else f" on interval {condition.interval}"
    return residual, tolerance, f"FAILS{where}"


def _tabulate_contacts(
    contacts: Sequence[Contact], times: Array, problem: Problem, is_optimal: bool
) -> TextTable:
    """Return a table of each active constraint, the sum of its multipliers, and its contact times.

    The largest sum comes first. A sum bounds the gain from relaxing the constraint
    only if the trajectory `is_optimal`, so only then is it called the constraint's worth.
    `times` (K+1,) are the sampling times and the final time.
    """
    contact_times: dict[str, list[float]] = {}
    totals: dict[str, float] = {}
    for contact in contacts:
        constraint, time, multiplier = contact
        if contact.number is not None:  # Its own text gives one side of an equality.
            constraint = describe_constraint(
                equations_of(problem), contact.number, time, contact.sign
            )
        contact_times.setdefault(constraint, []).append(time)
        totals[constraint] = totals.get(constraint, 0.0) + multiplier
    ranked = sorted(totals, key=lambda constraint: -totals[constraint])
    rows = []
    for constraint in ranked[:MAX_CONTACT_ROWS]:
        when = _describe_contact_times(np.array(contact_times[constraint]), times)
        rows.append((constraint, f"{totals[constraint]:.6g}", when))
    caption = []
    if len(ranked) > MAX_CONTACT_ROWS:
        caption.append(f"{len(ranked) - MAX_CONTACT_ROWS} more constraint(s) bind; see `contacts`.")
    if not is_optimal:
        return TextTable(("constraint", "multipliers, summed", "binds"), rows, " ".join(caption))
    effect = "raises the objective" if problem.maximize else "lowers the cost"
    caption.append(
        f"Relaxing a constraint by a small ε {effect} by at most ε times its worth, and by just "
        "that unless other constraints take over."
    )
    return TextTable(("constraint", "worth", "binds"), rows, " ".join(caption))


def _describe_contact_times(contact_times: Array, times: Array) -> str:
    """Describe one constraint's sorted contact times, as in "at t = 0.2, from t = 0.5 to 1".

    Enough contacts in the same or adjacent intervals of `times` (K+1,) are given as one arc.
    """
    intervals = np.searchsorted(times[1:-1], contact_times, side="right")
    run_starts = 1 + np.flatnonzero(np.diff(intervals) > 1)
    places = []
    for run in np.split(contact_times, run_starts):
        if len(run) >= MIN_ARC_CONTACTS:
            places.append(f"from t = {run[0]:.6g} to {run[-1]:.6g}")
        else:
            places += [f"at t = {time:.6g}" for time in run]
    if len(places) > MAX_CONTACT_PLACES:
        listed = places[: MAX_CONTACT_PLACES - 1]
        return f"{', '.join(listed)}, and in {len(places) - len(listed)} more places"
    return ", ".join(places)
