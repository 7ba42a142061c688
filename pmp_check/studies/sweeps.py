"""What each sampling period costs."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import transcribe
from transcribe.errors import InputError
from transcribe.model.problem import Problem, equations
from transcribe.model.values import numbers
from transcribe.parallel import Progress, each

from ..judge.verify import TOLERANCE, relative_tolerance
from ..report import EXTREMAL, SADDLE, UNKNOWN
from ..sheet import Sheet
from .convergence import convergence
from .cross_check import settled

NO_SOLUTION = "no_solution"


@dataclass(frozen=True)
class Row:
    """One period. `loss` is how much worse its cost is than the limit."""

    period: float
    verdict: str
    cause: str
    cost: float | None = None
    loss: float | None = None
    intervals: int | None = None
    optimality: str = UNKNOWN


@dataclass(frozen=True, repr=False)
class Sweep:
    """The rows in the order of the periods given, and cost(T) ≈ limit + c T^order.

    `limit` estimates the cost of permanent control. It and `order` are None where the data do not
    support them, and `note` says why.
    """

    rows: tuple[Row, ...]
    limit: float | None
    order: float | None
    note: str

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"rows": [asdict(row) for row in self.rows]}

    def _sheet(self) -> Sheet:
        def shown(value: float | None, form: str) -> str:
            return "-" if value is None else format(value, form)

        def share(row: Row) -> str:
            return f" ({100 * row.loss / abs(self.limit):.3g}%)" if row.loss and self.limit else ""

        rows = [
            (
                f"{r.period:g}",
                shown(r.intervals, "d"),
                shown(r.cost, ".12g"),
                shown(r.loss, ".3g") + share(r),
                r.verdict + ", saddle" * (r.optimality == SADDLE),
            )
            for r in self.rows
        ]
        facts = [("permanent limit", shown(self.limit, ".8g")), ("order", shown(self.order, ".2f"))]
        causes = [
            f"T = {row.period:g}: {row.cause}" for row in self.rows if row.verdict != EXTREMAL
        ]
        return Sheet(
            facts, ("period", "intervals", "cost", "loss", "verdict"), rows, [self.note, *causes]
        )

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().html()


def sweep(
    problem: Problem,
    periods: Sequence[float],
    *,
    tol: float = TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Solve and verify `problem` at each sampling period. A period with no solution is a row too.

    Each period is solved on its own, so the result does not depend on the `executor`.
    `progress(done, total)` is called as they end.
    """
    stated, given = equations(problem), np.ravel(numbers(periods, "periods")).tolist()
    if not given:
        raise InputError("periods: give at least one")
    problems = [problem.replace(period=period) for period in given]
    results = each(
        partial(_row, relative_tolerance(tol), starts, seed), problems, executor, progress
    )
    for result in results:
        if isinstance(result, InputError):
            raise result
    rows = [
        r if isinstance(r, Row) else Row(period, NO_SOLUTION, str(r))
        for period, r in zip(given, results)
    ]
    # Any period beyond the final time is the same single interval.
    costs = {
        min(row.period, stated.grid.span[1]): stated.sign * row.cost
        for row in rows
        if row.cost is not None and row.verdict == EXTREMAL and row.optimality != SADDLE
    }
    least, order, note = convergence(*np.reshape(sorted(costs.items()), (-1, 2)).T)
    note += " The cost is maximised, so a loss is a lower cost." * problem.maximize
    if least is None:
        return Sweep(tuple(rows), None, None, note)
    rows = [
        row if row.cost is None else replace(row, loss=stated.sign * row.cost - least)
        for row in rows
    ]
    return Sweep(tuple(rows), stated.sign * least, order, note)


def _row(tol: float, starts: int, seed: int, problem: Problem) -> Row:
    solution, report, _ = settled(problem, transcribe.solve(problem, starts=starts, seed=seed), tol)
    assert problem.period
    return Row(
        problem.period,
        report.verdict,
        report.cause,
        solution.cost,
        None,
        len(solution.controls),
        report.optimality,
    )
