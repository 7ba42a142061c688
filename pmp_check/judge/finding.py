"""A verdict with its evidence, before it is put in a report."""

from dataclasses import dataclass, field

from transcribe.numerics import Array

from ..report import UNKNOWN, Condition
from ..theorem.multipliers import Multipliers


@dataclass(frozen=True, eq=False)
class Finding:
    """`gain` is how much a Newton step would move the cost, in its unit."""

    verdict: str
    cause: str
    conditions: dict[str, Condition]
    multipliers: Multipliers | None = None
    optimality: str = UNKNOWN
    unique: bool | None = None
    gain: float = 0.0
    descent: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def worst(self) -> float:
        return max(condition.residual for condition in self.conditions.values())

    @property
    def failing(self) -> set[str]:
        return {name for name, condition in self.conditions.items() if not condition.holds}
