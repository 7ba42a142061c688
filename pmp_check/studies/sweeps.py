"""Estimate the cost of permanent control from the costs of sampled control.

What each sampling period costs.
"""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import transcribe
from transcribe import clock, log
from transcribe.errors import InputError, SolveError, WorkerError
from transcribe.model.equations import Equations
from transcribe.model.problem import Problem, equations
from transcribe.model.values import deadline, numbers, positive
from transcribe.numerics import Array
from transcribe.parallel import Progress, each

from ..decision import TOLERANCE, relative_tolerance
from ..report import EXTREMAL, SADDLE, UNKNOWN
from ..text_layout import TextLayout
from .restarts import settled

logger = logging.getLogger(__name__)

# Costs that differ by less than this share of themselves differ by the solver's error alone.
FLAT = 1e-10
# Three points fit any order. It is believed when this near to a whole number, as theory gives for
# smooth problems, or to the order that the next three points fit.
NEAR = 0.25
ORDERS = np.linspace(0.3, 4.5, 4201)

# The verdicts of a row without a cost. Only the first says anything about the period.
NO_SOLUTION, CRASHED, OUT_OF_TIME = "no_solution", "crashed", "out_of_time"


class Convergence(NamedTuple):
    """cost(T) ≈ limit + c T^order. Each is None where the data do not support it."""

    limit: float | None
    order: float | None
    note: str


def convergence(periods: Array, costs: Array) -> Convergence:
    """From distinct periods in increasing order, and their costs, which are to be minimised."""
    if len(periods) < 3:
        return _no_limit("that takes three periods with an extremal.")
    steps, noise = np.diff(costs[:3]), FLAT * np.abs(costs).max()
    if (np.abs(steps) <= noise).all():
        note = "The cost does not depend on the period, so there is no order."
        return Convergence(float(costs[0]), None, note)
    if (steps <= noise).any():
        return _no_limit(
            "the cost does not improve steadily over the three shortest periods. Add shorter ones."
        )
    order, following = (_order(periods[i : i + 3], costs[i : i + 3]) for i in (0, 1))
    whole = round(order) if np.isfinite(order) and abs(order - round(order)) <= NEAR else None
    if not whole and not abs(order - following) <= NEAR:
        return _no_limit("the shortest periods do not follow one power of T. Add shorter ones.")
    powers = (periods[:3] / periods[0]) ** (whole or order)
    limit = np.polynomial.polynomial.polyfit(powers, costs[:3], 2)[0]
    if limit > costs.min():
        return _no_limit(
            "a longer period does better than the limit would. These may be different local optima."
        )
    note = "The limit and the order are extrapolated from the three shortest periods."
    return Convergence(float(limit), order, note)


def _no_limit(reason: str) -> Convergence:
    return Convergence(None, None, f"No limit or order: {reason}")


def _order(periods: Array, costs: Array) -> float:
    """The order of the power law through three points, or NaN."""
    if len(periods) < 3 or not (np.diff(costs) > 0).all():
        return np.nan
    steps = np.diff((periods / periods[0])[:, None] ** ORDERS, axis=0)
    ratio = (costs[2] - costs[1]) / (costs[1] - costs[0])
    return float(np.interp(np.log(ratio), np.log(steps[1] / steps[0]), ORDERS, np.nan, np.nan))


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
    support them, and `note` says why. `maximize` is the problem's.
    """

    rows: tuple[Row, ...]
    limit: float | None
    order: float | None
    note: str
    maximize: bool = False

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"rows": [asdict(row) for row in self.rows]}

    def _layout(self) -> TextLayout:
        facts = [
            ("permanent limit", _shown(self.limit, ".8g")),
            ("order", _shown(self.order, ".2f")),
        ]
        objective = "objective (maximised)" if self.maximize else "cost"
        header = ("period", "intervals", objective, "loss", "verdict")
        rows = [_cells(row, self.limit) for row in self.rows]
        causes = [
            f"T = {row.period:g}: {row.cause}" for row in self.rows if row.verdict != EXTREMAL
        ]
        return TextLayout(facts, header, rows, [self.note, *causes])

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        return self._layout().html()


class UnfinishedSweepError(clock.TimeLimitError):
    """The time limit passed during a sweep. `sweep` holds the rows, finished or not."""

    sweep: Sweep


def sweep(
    problem: Problem,
    periods: Sequence[float],
    *,
    tol: float = TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """Solve and verify `problem` at each sampling period.

    A period with no solution is a row too, and so is one whose solve crashed. Each is solved on its
    own, so the result does not depend on the `executor`. `progress(done, total)` is called as they
    end.

    Raises:
        SolveError: `time_limit` seconds have passed. Its attribute `sweep` has the finished rows.
    """
    limit = deadline(time_limit)
    equations(problem)  # Refuses what is not a Problem.
    given = np.ravel(numbers(periods, "periods")).tolist()
    if not given:
        raise InputError("periods: give at least one")
    problems = [_at_period(problem, period) for period in given]
    task = partial(_solved_row, relative_tolerance(tol), starts, seed)
    with clock.limited(limit):
        outcomes = each(task, problems, executor, progress)
    rows = [
        outcome if isinstance(outcome, Row) else _failed_row(period, outcome)
        for period, outcome in zip(given, outcomes)
    ]
    result = _with_limit(problem, rows)
    if unfinished := sum(row.verdict == OUT_OF_TIME for row in rows):
        error = UnfinishedSweepError(
            f"the time limit passed with {unfinished} of {len(rows)} periods unfinished. "
            "Allow more time, or leave out the shortest periods"
        )
        error.sweep = result
        raise error
    return result


def _at_period(problem: Problem, period: float) -> Problem:
    positive(period, "period")
    try:
        return problem.replace(period=period)
    except InputError as error:
        raise InputError(f"periods: the period cannot be changed to {period:g}: {error}") from None


def _solved_row(tol: float, starts: int, seed: int, problem: Problem) -> Row:
    assert problem.period
    with log.phase(logger, f"period {problem.period:g}") as phase:
        found = transcribe.solve(problem, starts=starts, seed=seed)
        solution, report, _ = settled(problem, found, tol)
        phase.outcome = report.verdict
    return Row(
        period=problem.period,
        verdict=report.verdict,
        cause=report.cause,
        cost=solution.cost,
        intervals=len(solution.controls),
        optimality=report.optimality,
    )


def _failed_row(period: float, error: Exception) -> Row:
    if isinstance(error, InputError):
        raise error
    if isinstance(error, clock.TimeLimitError):
        return Row(period, OUT_OF_TIME, "the time limit passed before it was finished")
    if isinstance(error, WorkerError):
        return Row(period, CRASHED, str(error))
    if isinstance(error, SolveError):
        return Row(period, NO_SOLUTION, str(error))
    if isinstance(error, MemoryError):
        return Row(period, CRASHED, "out of memory; use a longer period, or fewer jobs")
    return Row(period, CRASHED, f"{type(error).__name__}: {error}")


def _with_limit(problem: Problem, rows: list[Row]) -> Sweep:
    """The sweep of these rows, with the limit and the losses where the costs support them."""
    stated, maximize = equations(problem), bool(problem.maximize)
    # Any period beyond the final time is the same single interval.
    costs = {
        min(row.period, stated.grid.span[1]): stated.sign * row.cost
        for row in rows
        if row.cost is not None and row.verdict == EXTREMAL and row.optimality != SADDLE
    }
    periods = sorted(costs)
    least, order, note = convergence(np.array(periods), np.array([costs[T] for T in periods]))
    if maximize:
        note += " The objective is maximised, so a loss is how far it falls short of the limit."
    note = " ".join([note, *_what_the_period_changes(stated)])
    if least is None:
        return Sweep(tuple(rows), None, None, note, maximize)
    rows = [
        row if row.cost is None else replace(row, loss=stated.sign * row.cost - least)
        for row in rows
    ]
    return Sweep(tuple(rows), stated.sign * least, order, note, maximize)


def _what_the_period_changes(stated: Equations) -> list[str]:
    """Notes on a problem whose rows, or whose limit, are not what a reader might take them for."""
    notes = []
    if stated.grid.free_sampling:
        notes.append("Each row has even sampling, in place of the free sampling times.")
    if slow := [name for name, hold in zip(stated.controls, stated.holds) if hold > 1]:
        notes.append(f"The period of {', '.join(slow)} stays as it is, also in the limit.")
    reads_previous = any(lag.delay is None for lag in stated.lags)
    if reads_previous or not stated.symbols().sample_cost.is_zero():
        notes.append(
            "A previous control, or a cost at the samples, counts for each sample and not for "
            "each unit of time. So the problem itself changes with the period."
        )
    return notes


def _cells(row: Row, limit: float | None) -> tuple[str, ...]:
    loss, verdict = _shown(row.loss, ".3g"), row.verdict
    if row.loss and limit:
        loss += f" ({100 * row.loss / abs(limit):.3g}%)"
    if row.optimality == SADDLE:
        verdict += ", saddle"
    return f"{row.period:g}", _shown(row.intervals, "d"), _shown(row.cost, ".12g"), loss, verdict


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
