"""`sweep`: solve one problem at several sampling periods T, to see what each period costs.

The cost of permanent control, the limit as T falls to 0, is estimated by Richardson extrapolation
with an observed order: cost(T) ≈ limit + c T^order.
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
from transcribe.model.problem import Problem, equations_of
from transcribe.model.values import check_numbers, check_positive, deadline_after
from transcribe.numerics import Array
from transcribe.parallel import Progress, run_each

from ..decision import DEFAULT_TOLERANCE, validate_tolerance
from ..report import EXTREMAL, SADDLE, UNKNOWN, is_pass
from ..text_layout import TextLayout
from .restarts import verify_and_improve

logger = logging.getLogger(__name__)

# Costs that differ by less than this fraction of themselves differ by the solver's error alone.
SWEEP_COST_RTOL = 1e-10
# Three points fit any order. It is believed when this near to a whole number, as theory gives for
# smooth problems, or to the order that the next three points fit.
MAX_ORDER_DEVIATION = 0.25
# The observed order is interpolated among these. One outside their range is not believed.
TRIAL_ORDERS = np.linspace(0.3, 4.5, 4201)

# The verdicts of a row without a cost. Only the first says anything about the period.
NO_SOLUTION = "no_solution"
CRASHED = "crashed"
OUT_OF_TIME = "out_of_time"


@dataclass(frozen=True)
class Row:
    """The result of a sweep at one sampling period.

    Attributes:
        period: the period, as it was given.
        verdict, cause, optimality: those of the report. Without a solution, the verdict is
            "no_solution", "crashed" or "out_of_time", and the cause says what happened.
        cost, intervals: those of the solution, or None without one.
        loss: how much worse the cost is than the sweep's limit, or None without either.
    """

    period: float
    verdict: str
    cause: str
    cost: float | None = None
    loss: float | None = None
    intervals: int | None = None
    optimality: str = UNKNOWN


@dataclass(frozen=True, repr=False)
class Sweep:
    """The rows in the order of the periods given, and the fit cost(T) ≈ limit + c T^order.

    `limit` estimates the cost of permanent control. It and `order` are None where the data do not
    support them, and `note` says why. `maximize` is the problem's.
    """

    rows: tuple[Row, ...]
    limit: float | None
    order: float | None
    note: str
    maximize: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return all the attributes as plain values, for JSON."""
        return asdict(self) | {"rows": [asdict(row) for row in self.rows]}

    def _layout(self) -> TextLayout:
        """Return what is printed: the fit, the rows, and why any row is not an extremal."""
        facts = [
            ("permanent limit", _format_optional(self.limit, ".8g")),
            ("order", _format_optional(self.order, ".2f")),
        ]
        objective = "objective (maximised)" if self.maximize else "cost"
        header = ("period", "intervals", objective, "loss", "verdict")
        rows = [_format_row(row, self.limit) for row in self.rows]
        causes = [
            f"T = {row.period:g}: {row.cause}" for row in self.rows if row.verdict != EXTREMAL
        ]
        return TextLayout(facts, header, rows, [self.note, *causes])

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        """Return the sweep as HTML, for a notebook."""
        return self._layout().html()


class UnfinishedSweepError(clock.TimeLimitError):
    """The time limit passed during a sweep. `sweep` has the rows, finished or not."""

    sweep: Sweep


def sweep(
    problem: Problem,
    periods: Sequence[float],
    *,
    tol: float = DEFAULT_TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """Solve and verify `problem` at each sampling period, and extrapolate to permanent control.

    A period with no solution is a row too, and so is one whose solve crashed. Each is solved on its
    own, so the result does not depend on the `executor`. `progress(done, total)` is called as they
    end. `tol` goes to `verify`, and `starts` and `seed` to `transcribe.solve`.

    Raises:
        SolveError: `time_limit` seconds have passed. Its attribute `sweep` has the finished rows.
    """
    end_time = deadline_after(time_limit)
    equations_of(problem)  # Refuses what is not a Problem.
    period_list = np.ravel(check_numbers(periods, "periods")).tolist()
    if not period_list:
        raise InputError("periods: give at least one")
    problems = [_with_period(problem, period) for period in period_list]
    task = partial(_solve_row, validate_tolerance(tol), starts, seed)
    with clock.limited(end_time):
        outcomes = run_each(task, problems, executor, progress)
    rows = [
        outcome if isinstance(outcome, Row) else _row_for_error(period, outcome)
        for period, outcome in zip(period_list, outcomes)
    ]
    result = _make_sweep(problem, rows)
    if unfinished := sum(row.verdict == OUT_OF_TIME for row in rows):
        error = UnfinishedSweepError(
            f"the time limit passed with {unfinished} of {len(rows)} periods unfinished. "
            "Allow more time, or leave out the shortest periods"
        )
        error.sweep = result
        raise error
    return result


def _with_period(problem: Problem, period: float) -> Problem:
    """Return the problem with that sampling period, or raise an `InputError` that names it."""
    check_positive(period, "period")
    try:
        return problem.replace(period=period)
    except InputError as error:
        raise InputError(f"periods: the period cannot be changed to {period:g}: {error}") from None


def _solve_row(tol: float, starts: int, seed: int, problem: Problem) -> Row:
    """Solve and verify a problem at its own period, and return its row, as yet without a loss.

    This is the task that an executor runs, perhaps in another process.
    """
    assert problem.period
    with log.phase(logger, f"period {problem.period:g}") as phase:
        found = transcribe.solve(problem, starts=starts, seed=seed)
        solution, report, _ = verify_and_improve(problem, found, tol)
        phase.outcome = report.verdict
    return Row(
        period=problem.period,
        verdict=report.verdict,
        cause=report.cause,
        cost=solution.cost,
        intervals=len(solution.controls),
        optimality=report.optimality,
    )


def _row_for_error(period: float, error: Exception) -> Row:
    """Return the row of a period whose task raised `error`. An `InputError` is raised again."""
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


def _make_sweep(problem: Problem, rows: list[Row]) -> Sweep:
    """Return the sweep of these rows, with the limit and the losses where the costs support them.

    Only extremals that are no saddles enter the extrapolation.
    """
    statement = equations_of(problem)
    sign, maximize = statement.sign, bool(problem.maximize)
    # Any period beyond the final time is the same single interval.
    _, latest_final_time = statement.grid.final_time_bounds
    minimised_costs = {
        min(row.period, latest_final_time): sign * row.cost
        for row in rows
        if row.cost is not None and is_pass(row.verdict, row.optimality)
    }
    periods = sorted(minimised_costs)
    costs = [minimised_costs[period] for period in periods]
    limit, order, note = estimate_convergence(np.array(periods), np.array(costs))
    if maximize:
        note += " The objective is maximised, so a loss is how far it falls short of the limit."
    note = " ".join([note, *_notes_on_period(statement)])
    if limit is None:
        return Sweep(tuple(rows), None, None, note, maximize)
    rows = [row if row.cost is None else replace(row, loss=sign * row.cost - limit) for row in rows]
    return Sweep(tuple(rows), sign * limit, order, note, maximize)


def _notes_on_period(statement: Equations) -> list[str]:
    """Return notes on what a change of period does to this problem that a reader may not expect."""
    notes = []
    if statement.grid.free_sampling:
        notes.append("Each row has even sampling, in place of the free sampling times.")
    slow_controls = [
        name for name, hold in zip(statement.controls, statement.hold_intervals) if hold > 1
    ]
    if slow_controls:
        notes.append(f"The period of {', '.join(slow_controls)} stays as it is, also in the limit.")
    uses_previous_control = any(lag.delay is None for lag in statement.lags)
    if uses_previous_control or not statement.symbols().sample_cost.is_zero():
        notes.append(
            "A previous control, or a cost at the samples, counts for each sample and not for "
            "each unit of time. So the problem itself changes with the period."
        )
    return notes


class Convergence(NamedTuple):
    """The fit cost(T) ≈ limit + c T^order.

    Each is None where the data do not support it. `note` says why, or how they were found.
    """

    limit: float | None
    order: float | None
    note: str


def estimate_convergence(periods: Array, costs: Array) -> Convergence:
    """Return the limit of the costs as the period T falls to 0, and their order of convergence.

    The `periods` are distinct and increasing, and the `costs` are to be minimised. The three
    shortest periods give the observed order r. With r rounded to a whole number if it is near one,
    the limit is the value at 0 of the parabola in T^r through those three points.
    """
    if len(periods) < 3:
        return _no_limit("that takes three periods with an extremal.")
    differences = np.diff(costs[:3])
    noise = SWEEP_COST_RTOL * np.abs(costs).max()
    if (np.abs(differences) <= noise).all():
        note = "The cost does not depend on the period, so there is no order."
        return Convergence(float(costs[0]), None, note)
    if (differences <= noise).any():
        return _no_limit(
            "the cost does not improve steadily over the three shortest periods. Add shorter ones."
        )
    order = _observed_order(periods[:3], costs[:3])
    next_order = _observed_order(periods[1:4], costs[1:4])
    is_whole = np.isfinite(order) and abs(order - round(order)) <= MAX_ORDER_DEVIATION
    if not is_whole and not abs(order - next_order) <= MAX_ORDER_DEVIATION:
        return _no_limit("the shortest periods do not follow one power of T. Add shorter ones.")
    powers = (periods[:3] / periods[0]) ** (round(order) if is_whole else order)
    limit = np.polynomial.polynomial.polyfit(powers, costs[:3], 2)[0]
    if limit > costs.min():
        return _no_limit(
            "a longer period does better than the limit would. These may be different local optima."
        )
    note = "The limit and the order are extrapolated from the three shortest periods."
    return Convergence(float(limit), order, note)


def _no_limit(reason: str) -> Convergence:
    """Return the fit that has neither limit nor order, with `reason` in its note."""
    return Convergence(None, None, f"No limit or order: {reason}")


def _observed_order(periods: Array, costs: Array) -> float:
    """Return the order r of the law cost = limit + c T^r through three points.

    It solves (T3^r - T2^r) / (T2^r - T1^r) = (cost3 - cost2) / (cost2 - cost1) by interpolation.
    NaN if there are fewer points, if the costs do not increase, or if r is outside `TRIAL_ORDERS`.
    """
    if len(periods) < 3 or not (np.diff(costs) > 0).all():
        return np.nan
    differences = np.diff((periods / periods[0])[:, None] ** TRIAL_ORDERS, axis=0)
    trial_ratios = differences[1] / differences[0]
    ratio = (costs[2] - costs[1]) / (costs[1] - costs[0])
    order = np.interp(np.log(ratio), np.log(trial_ratios), TRIAL_ORDERS, left=np.nan, right=np.nan)
    return float(order)


def _format_row(row: Row, limit: float | None) -> tuple[str, ...]:
    """Return the cells of a row of the printed table. The loss is also a percentage of `limit`."""
    loss = _format_optional(row.loss, ".3g")
    if row.loss and limit:
        loss += f" ({100 * row.loss / abs(limit):.3g}%)"
    verdict = row.verdict
    if row.optimality == SADDLE:
        verdict += ", saddle"
    intervals = _format_optional(row.intervals, "d")
    cost = _format_optional(row.cost, ".12g")
    return f"{row.period:g}", intervals, cost, loss, verdict


def _format_optional(value: float | None, spec: str) -> str:
    """Return the value in the format `spec`, or "-" for None."""
    return "-" if value is None else format(value, spec)
