"""What the checker found."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from transcribe.model.problem import Problem
from transcribe.model.values import frozen
from transcribe.numerics import Array
from transcribe.solution import Contact, Solution

from .sheet import Sheet

EXTREMAL, ABNORMAL, NOT_EXTREMAL = "extremal", "abnormal", "not_extremal"
INFEASIBLE, INCONCLUSIVE = "infeasible", "inconclusive"
GLOBAL, LOCAL, SADDLE, UNKNOWN = "global", "local", "saddle", "unknown"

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


@dataclass(frozen=True)
class Condition:
    """One condition: its relative residual, the worst interval (from 0), and if it fails, why."""

    residual: float
    tolerance: float
    interval: int | None
    cause: str

    def __post_init__(self) -> None:
        largest = sys.float_info.max  # Stands for infinity and NaN, which JSON lacks.
        object.__setattr__(
            self, "residual", float(self.residual) + 0.0 if self.residual < largest else largest
        )
        object.__setattr__(self, "cause", "" if self.holds else self.cause)

    @property
    def holds(self) -> bool:
        return self.residual <= self.tolerance


class Conditions(Mapping[str, Condition]):
    """A mapping that cannot be changed, and pickles."""

    def __init__(self, items: Mapping[str, Condition]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> Condition:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The verdict on a candidate. It is true in an `if` just when it has `passed`.

    Attributes:
        verdict: extremal, abnormal, not_extremal, infeasible or inconclusive.
        cause: why, in words.
        conditions: each condition that applies, by name.
        optimality: global, local, saddle or unknown.
        cost: the candidate's true cost; None where it has no trajectory.
        cost_gap: the optimum is at most this much better; None unless the problem is convex.
        p0, psi, costates: the multipliers that fit best; None for an infeasible candidate.
        multipliers_unique: whether no others would do; None unless the verdict is extremal.
        times, controls, states: the trajectory that was judged.
        averaged_gradient: (K, m), the mean of ∂H/∂u over each interval.
        residuals: (K, m), the averaged-gradient residual of each control on each interval.
        descent: at a saddle, a change (K, n + m) of each interval's first state and control along
            which the cost falls.
        notes: whatever else the reader should know.
        contacts: where constraints bind, with the multipliers that fit best.
        nearest: the exact extremal near the candidate, or None.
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
    notes: tuple[str, ...] = field(default=())
    contacts: tuple[Contact, ...] = ()
    nearest: Solution | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "conditions", Conditions(self.conditions))
        for name in _ARRAYS:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because pickle would hand back writable arrays.
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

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
            "conditions": {
                name: {key: getattr(c, key) for key in parts} for name, c in self.conditions.items()
            },
            "contacts": [contact._asdict() for contact in self.contacts],
            "notes": list(self.notes),
        }

    def _sheet(self) -> Sheet:
        facts = [("verdict", self.verdict), ("optimality", self.optimality)]
        if self.cost is not None:
            gap = "" if self.cost_gap is None else f", within {self.cost_gap:.2g} of the optimum"
            facts.append(("cost", f"{self.cost:.12g}{' (maximised)' * self.problem.maximize}{gap}"))
        rows = [
            (
                name,
                f"{c.residual:.1e}" if c.residual < sys.float_info.max else "inf",
                f"{c.tolerance:.0e}"
                if float(f"{c.tolerance:.0e}") == c.tolerance
                else f"{c.tolerance:.3g}",
                "holds"
                if c.holds
                else "FAILS" + ("" if c.interval is None else f" on interval {c.interval}"),
            )
            for name, c in self.conditions.items()
        ]
        return Sheet(
            facts, ("condition", "residual", "tolerance", ""), rows, [self.cause, *self.notes]
        )

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().html()
