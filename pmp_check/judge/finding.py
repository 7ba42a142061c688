"""A verdict with its evidence, before it is put in a report."""

from dataclasses import dataclass, field

from transcribe.numerics import Array

from ..report import EXTREMAL, SADDLE, UNKNOWN, Condition, Distance
from ..theorem.multipliers import Multipliers


@dataclass(frozen=True, eq=False)
class Finding:
    """Of an extremal, `gain` is how much a Newton step would move the cost, in its unit, and `step`
    is that step where it can be believed. `needs` is the least tolerance that it passes."""

    verdict: str
    cause: str
    conditions: dict[str, Condition]
    multipliers: Multipliers | None = None
    optimality: str = UNKNOWN
    unique: bool | None = None
    gain: float = 0.0
    step: Distance | None = None
    needs: float = 0.0
    descent: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return self.verdict == EXTREMAL and self.optimality != SADDLE

    @property
    def worst(self) -> float:
        return max(condition.residual for condition in self.conditions.values())

    @property
    def failing(self) -> set[str]:
        return {name for name, condition in self.conditions.items() if not condition.holds}
