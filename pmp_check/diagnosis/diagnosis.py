"""What a report says beyond its verdict: the nearest extremal, the distance to it, and the causes.

This takes much longer than the verdict, so each part is worked out when it is first asked for.
"""

import logging
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from transcribe import log
from transcribe.model.problem import equations_of
from transcribe.solution import Candidate, Solution
from transcribe.staged.model import staged_model

from ..decision import DEFAULT_TOLERANCE, assess, find_passing_tolerance
from ..propose.nearest import Extremal
from ..propose.supplied import SuppliedMultipliers
from ..report import EXTREMAL, SADDLE, Distance, format_as_note
from .case import Case, JudgedCandidate
from .causes import find_likely_causes
from .summary import summarise

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The source of a report's deferred fields: each public method computes one of them.

    Attributes:
        judged: the candidate, with what the check found.
        supplied: the multipliers that the user asked to have checked, or None.
        remarks: the notes that the report has whatever its verdict.
    """

    judged: JudgedCandidate
    supplied: SuppliedMultipliers | None
    remarks: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields alone, without the cached results, which hold compiled functions."""
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

    def nearest(self) -> Solution | None:
        """Return the exact extremal near the candidate, or None if none is found and confirmed."""
        return self._case.solution

    def distance(self) -> Distance | None:
        """Return the candidate's distance from the nearest extremal, or None if there is none."""
        return self._case.distance

    def passes_at(self) -> float | None:
        """Return the least power of ten that passes as a tolerance, or None if none does."""
        return self._passes_at

    def notes(self) -> tuple[str, ...]:
        """Return the notes of a failing report: the likely causes, and then the remarks."""
        causes = [format_as_note(label, text) for label, text in self._cause_rows]
        return (*causes, *self.remarks)

    def summary(self) -> tuple[tuple[str, str], ...]:
        """Return the (label, text) rows that head a failing report: how far off it is, and why."""
        with np.errstate(all="ignore"):
            distance_rows = summarise(self._case, self._passes_at)
        return (*distance_rows, *self._cause_rows)

    @cached_property
    def unchecked_extremal(self) -> Extremal | None:
        """The extremal that shooting finds from the candidate, or None. It is not yet checked."""
        with log.phase(logger, "seeking the nearest extremal") as phase, np.errstate(all="ignore"):
            extremal = self._case_without_extremal.find_extremal()
            phase.outcome = "found" if extremal else "none found"
        return extremal

    @cached_property
    def _case_without_extremal(self) -> Case:
        """The candidate's case before any extremal is known."""
        return Case(self.judged)

    @cached_property
    def _case(self) -> Case:
        """The candidate's case, with the extremal from shooting if the checker confirms that."""
        case = self._case_without_extremal
        if not self.unchecked_extremal:
            return case
        problem = self.judged.problem
        solution = Solution.from_trajectory(problem, self.unchecked_extremal.trajectory, "shooting")
        exact = Candidate(solution.controls, solution.states, solution.times)
        with np.errstate(all="ignore"):
            model = staged_model(equations_of(problem))
            certificate = assess(model, exact, DEFAULT_TOLERANCE).certificate
            if certificate.verdict != EXTREMAL:
                return case
            solution = replace(solution, multipliers_unique=certificate.multipliers_unique)
            is_saddle = certificate.optimality == SADDLE
            return case.with_extremal(self.unchecked_extremal, solution, is_saddle)

    @cached_property
    def _passes_at(self) -> float | None:
        """The least power of ten that passes as a tolerance, found by checking again at each."""
        judged = self.judged
        model = staged_model(equations_of(judged.problem))
        with log.phase(logger, "finding the tolerance that passes"), np.errstate(all="ignore"):
            return find_passing_tolerance(
                model, judged.candidate, self.supplied, judged.tolerance, judged.passed
            )

    @cached_property
    def _cause_rows(self) -> list[tuple[str, str]]:
        """A (label, text) row of the summary for each likely cause of the failure."""
        # These are read first, so that the log shows their work outside the phase below.
        case = self._case
        passes_at = self._passes_at
        with log.phase(logger, "looking for likely causes"), np.errstate(all="ignore"):
            return [("likely cause", cause) for cause in find_likely_causes(case, passes_at)]
