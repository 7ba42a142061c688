"""What a report says beyond its verdict. Each part is worked out when it is first asked for."""

import logging
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from transcribe import log
from transcribe.model.problem import equations
from transcribe.solution import Candidate, Solution
from transcribe.staged.model import staged_model

from ..decision import TOLERANCE, decide, passing_tolerance
from ..propose.nearest import Extremal
from ..propose.supplied import SuppliedMultipliers
from ..report import EXTREMAL, SADDLE, Distance
from .case import Case, JudgedCandidate
from .causes import likely_causes
from .summary import summarise

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """It pickles as its fields, which hold nothing that was compiled or integrated."""

    judged: JudgedCandidate
    given: SuppliedMultipliers | None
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
            return summarise(self._case, self._passes_at)

    @cached_property
    def shot(self) -> Extremal | None:
        """What shooting finds from the candidate, before the checker has judged that."""
        with log.phase(logger, "seeking the nearest extremal") as phase, np.errstate(all="ignore"):
            extremal = self._unconfirmed.shoot()
            phase.outcome = "found" if extremal else "none found"
        return extremal

    @cached_property
    def _unconfirmed(self) -> Case:
        return Case(self.judged)

    @cached_property
    def _case(self) -> Case:
        case = self._unconfirmed
        if not self.shot:
            return case
        problem = self.judged.problem
        solution = Solution.from_trajectory(problem, self.shot.trajectory, "shooting")
        exact = Candidate(solution.controls, solution.states, solution.times)
        with np.errstate(all="ignore"):
            certificate = decide(
                staged_model(equations(problem)), exact, TOLERANCE
            ).assessment.certificate
            if certificate.verdict != EXTREMAL:
                return case
            solution = replace(solution, multipliers_unique=certificate.multipliers_unique)
            return case.beside(self.shot, solution, certificate.optimality == SADDLE)

    @cached_property
    def _passes_at(self) -> float | None:
        judged = self.judged
        model = staged_model(equations(judged.problem))
        with log.phase(logger, "finding the tolerance that passes"), np.errstate(all="ignore"):
            return passing_tolerance(
                model, judged.candidate, self.given, judged.tolerance, judged.passed
            )

    @cached_property
    def _causes(self) -> list[str]:
        case, passes_at = self._case, self._passes_at
        with log.phase(logger, "looking for likely causes"), np.errstate(all="ignore"):
            return likely_causes(case, passes_at)
