"""What the main job returns."""

from dataclasses import dataclass
from typing import Any

from transcribe.formats.solution_file import solution_document
from transcribe.model.problem import equations
from transcribe.numerics import Array
from transcribe.solution import Solution

from ..report import Report
from ..sheet import Sheet
from .comparison import Comparison

# Free sampling times that are printed. The rest are in the solution.
SHOWN_TIMES = 40


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The direct solution with its report and its cross-check.

    `shooting` and `comparison` are None where shooting did not converge. `optima` holds the costs
    of the distinct local optima that several starts found, best first. `even_cost` is the cost on
    even sampling, where the sampling times are free and even ones have a solution.
    """

    direct: Solution
    report: Report
    shooting: Solution | None
    comparison: Comparison | None
    optima: tuple[float, ...]
    notes: tuple[str, ...]
    even_cost: float | None = None

    @property
    def passed(self) -> bool:
        return self.report.passed and (self.comparison is None or self.comparison.agree)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        return {
            "direct": solution_document(self.direct),
            "report": self.report.to_dict(),
            "shooting": None if self.shooting is None else solution_document(self.shooting),
            "comparison": None if self.comparison is None else self.comparison.to_dict(),
            "optima": list(self.optima),
            "even_cost": self.even_cost,
            "notes": list(self.notes),
        }

    def _sheets(self) -> list[Sheet]:
        facts, notes = [], list(self.notes)
        if self.shooting and self.comparison is not None:
            start = (
                "seeded from the direct solution" if self.shooting.seeded else "from a cold start"
            )
            compared = self.comparison._sheet()
            facts = [("shooting", f"cost {self.shooting.cost:.12g}, {start}"), *compared.facts]
            notes += compared.sentences
        report = self.report._sheet()
        heading = describe(self.direct, self.optima)
        return [
            report._replace(facts=[*heading, *report.facts, *beside_even(self.even_cost)]),
            Sheet(facts, (), (), notes),
        ]

    def __repr__(self) -> str:
        return "\n\n".join(sheet.text() for sheet in self._sheets())

    def _repr_html_(self) -> str:
        return "".join(sheet.html() for sheet in self._sheets())


def describe(solution: Solution, optima: tuple[float, ...]) -> list[tuple[str, str]]:
    """The facts that head a result: what was solved, and the optima that several starts found."""
    problem = solution.problem
    period = f" of {problem.period:.6g}" if problem and problem.period else ""
    title = f"{problem.name}, " if problem and problem.name else ""
    grid = f"{len(solution.controls)} intervals{period} until t = {solution.final_time:.11g}"
    facts = [("problem", title + grid)]
    if problem and equations(problem).grid.free_sampling:
        facts.append(("sampling times", _listed(solution.times[:-1])))
    if optima:
        facts.append(("local optima", ", ".join(f"{cost:.10g}" for cost in optima)))
    return facts


def beside_even(cost: float | None) -> list[tuple[str, str]]:
    """The fact that follows the cost of free sampling times."""
    return [] if cost is None else [("even sampling", f"cost {cost:.12g}")]


def _listed(times: Array) -> str:
    more = f", and {len(times) - SHOWN_TIMES} more" if len(times) > SHOWN_TIMES else ""
    return ", ".join(f"{time:.7g}" for time in times[:SHOWN_TIMES]) + more
