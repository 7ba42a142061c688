"""What a report says beyond its verdict. Each part is worked out when it is first asked for."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from transcribe.model.candidate import Candidate
from transcribe.model.problem import equations
from transcribe.solution import Solution
from transcribe.stages.plant import plant_of

from ..diagnosis.case import Case, Judged
from ..diagnosis.causes import likely_causes
from ..diagnosis.opening import opening
from ..optimality.nearest import Extremal
from ..report import EXTREMAL, SADDLE, Distance
from ..theorem.supplied import Supplied
from .decision import TOLERANCE, decide, passing_tolerance


@dataclass(frozen=True, eq=False)
class Inquiry:
    """It pickles as its fields, which hold nothing that was compiled or integrated."""

    judged: Judged
    given: Supplied | None
    remarks: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

    def nearest(self) -> Solution | None:
        return self._case.solution

    def distance(self) -> Distance | None:
        return self._case.distance

    def passes_at(self) -> float | None:
        return self._passes_at

    def notes(self) -> tuple[str, ...]:
        return (*self._causes, *self.remarks)

    def opening(self) -> tuple[tuple[str, str], ...]:
        with np.errstate(all="ignore"):
            return opening(self._case, self._passes_at)

    @cached_property
    def shot(self) -> Extremal | None:
        """What shooting finds from the candidate, before the checker has judged that."""
        with np.errstate(all="ignore"):
            return self._unconfirmed.shoot()

    @cached_property
    def _unconfirmed(self) -> Case:
        return Case(self.judged)

    @cached_property
    def _case(self) -> Case:
        case = self._unconfirmed
        if not self.shot:
            return case
        problem = self.judged.problem
        solution = Solution.of_path(problem, self.shot.path, "shooting")
        exact = Candidate(solution.controls, solution.states, solution.times)
        with np.errstate(all="ignore"):
            finding = decide(plant_of(equations(problem)), exact, TOLERANCE).examined.finding
            if finding.verdict != EXTREMAL:
                return case
            solution = replace(solution, multipliers_unique=finding.unique)
            return case.beside(self.shot, solution, finding.optimality == SADDLE)

    @cached_property
    def _passes_at(self) -> float | None:
        judged = self.judged
        plant = plant_of(equations(judged.problem))
        with np.errstate(all="ignore"):
            return passing_tolerance(
                plant, judged.candidate, self.given, judged.tolerance, judged.passed
            )

    @cached_property
    def _causes(self) -> list[str]:
        with np.errstate(all="ignore"):
            return likely_causes(self._case, self._passes_at)
