"""Solve the parking problem (M = 2) by the NLP and by the paper's shooting, and compare the two.

Each row has the NLP's cost, its error against the exact cost where that is known, and the largest
differences between the methods. The exit status is 1 if any row fails.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import corpus
import pmp_check
import transcribe
from pmp_check.shooting.solver import shoot_cold
from transcribe import Problem, Solution, SolveError

DISTANCE = 2
# Both methods are exact up to rounding, which these leave room for with 30,000 intervals. The
# costates get more, since the NLP's come from its multipliers.
LIMITS = {"control": 1e-10, "state": 1e-10, "costate": 1e-8, "cost": 1e-10}
COLUMNS = "{:>3}  {:>8}  {:>5}  {:>14}  {:>7}  {:>7}  {:>7}  {:>7}  {:>7}  {}"


class Case(NamedTuple):
    """`cost` is exact, from the paper's formulas in rational arithmetic; None where unknown."""

    final_time: float
    period: float
    cost: float | None = None
    feasible: bool = True


class Outcome(NamedTuple):
    passed: bool
    words: str
    cells: Sequence[str] = ("-",) * (2 + len(LIMITS))


def unsaturated(final_time: float, intervals: int) -> Case:
    """With no control saturated, the cost is 12 M²/t_f³ · K²/(K² - 1)."""
    cost = 12 * DISTANCE**2 / final_time**3 * intervals**2 / (intervals**2 - 1)
    return Case(final_time, final_time / intervals, cost)


CASES = (
    Case(3, 1, 2),
    Case(3, 0.5, 19 / 10),
    Case(3, 0.4, 1501 / 800),
    Case(3, 0.1, 1790 / 969),
    Case(3, 0.01, 40503593 / 21949375),
    Case(3, 3 / 3_000),
    Case(3, 3 / 30_000),
    *(unsaturated(4, intervals) for intervals in (4, 8, 40, 400, 3_000, 30_000)),
    Case(2.9, 2.9 / 3, feasible=False),
)


def outcome(case: Case, problem: Problem) -> Outcome:
    # A cold start, because `pmp_check.shoot` would fall back on the NLP's answer.
    direct, shot = attempt(transcribe.solve, problem), attempt(shoot_cold, problem)
    if not case.feasible:
        if isinstance(direct, transcribe.InfeasibleError) and isinstance(shot, SolveError):
            return Outcome(True, "infeasible: neither method returns a control")
        return Outcome(False, "DISAGREE: it should be found infeasible")
    if isinstance(direct, SolveError):
        return Outcome(False, f"DISAGREE: the NLP failed: {direct}")
    if isinstance(shot, SolveError):
        return Outcome(False, f"DISAGREE: shooting failed: {shot}")
    return compared(case, problem, direct, shot)


def attempt(method: Callable[[Problem], Solution], problem: Problem) -> Solution | SolveError:
    try:
        return method(problem)
    except SolveError as error:
        return error


def compared(case: Case, problem: Problem, direct: Solution, shot: Solution) -> Outcome:
    comparison, report = pmp_check.compare(direct, shot), pmp_check.verify(problem, direct)
    differences = {name: getattr(comparison, name) for name in LIMITS}
    # Where several sets of costates are right, `compare` agrees only if it has verified both.
    excused = ["costate"] if comparison.agree and report.multipliers_unique is False else []
    faults = [name for name in LIMITS if not (differences[name] <= LIMITS[name] or name in excused)]
    error = "-" if case.cost is None else f"{abs(direct.cost - case.cost):.0e}"
    if case.cost is not None and not abs(direct.cost - case.cost) <= LIMITS["cost"]:
        faults.append("exact cost")
    if not report.passed:
        faults.append(f"verdict {report.verdict}")
    cells = [f"{direct.cost:.12f}", error, *(f"{value:.0e}" for value in differences.values())]
    if faults:
        return Outcome(False, f"DISAGREE: {', '.join(faults)}", cells)
    return Outcome(True, "agree; the multipliers are not unique" if excused else "agree", cells)


def parking_rows() -> int:
    """Print them, and return how many fail."""
    parking, failed = transcribe.load_problem("parking").replace(parameters={"M": DISTANCE}), 0
    print("The last four numbers are the largest differences between the NLP and shooting.\n")
    print(COLUMNS.format("t_f", "T", "K", "NLP's cost", "error", *LIMITS, "result"))
    for case in CASES:
        problem = parking.replace(final_time=case.final_time, period=case.period)
        passed, words, cells = outcome(case, problem)
        sampling = f"{case.final_time:g}", f"{case.period:.3g}", problem.intervals
        print(COLUMNS.format(*sampling, *cells, words), flush=True)
        failed += not passed
    return failed


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--references",
        nargs="*",
        metavar="NAME",
        help="instead, run these problems of corpus.py; by default its folders path and digital",
    )
    parser.add_argument("--time-limit", default="300", help="seconds for each of those")
    options = parser.parse_args(arguments)
    if options.references is not None:
        names = options.references or ["path", "digital"]
        recorded = str(corpus.CORPUS / "results.csv")
        return corpus.main([*names, "--time-limit", options.time_limit, "--compare", recorded])
    rows, failed = len(CASES), parking_rows()
    print(f"\n{failed} of {rows} rows fail." if failed else f"\nAll {rows} rows pass.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
