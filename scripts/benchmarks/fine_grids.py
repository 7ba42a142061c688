"""Two states on thousands of intervals, against a script with one RK4 step in each."""

from functools import partial

import numpy as np
from peers import MODELS, Model, baseline

import pmp_check
import transcribe

from .measuring import Bench, Task, Timing, growth_targets, heading, megabytes, row

SMALL, LARGE, MILLION = 3_000, 30_000, 1_000_000
# The least speed of `solve` over the baseline's, on the small grid and on the large.
TARGETS = {"parking": (4, 8), "vanderpol": (5, 25)}
PROBLEMS = tuple(TARGETS)


def problem(model: Model, intervals: int) -> transcribe.Problem:
    return transcribe.Problem(
        states=["a", "b"],
        controls=["u"],
        dynamics=lambda t, q, u: model.dynamics(q, u[0]),
        running_cost=lambda t, q, u: model.cost(q, u[0]),
        control_set=transcribe.Box(-model.bound, model.bound),
        initial=model.initial,
        final=model.final,
        final_time=model.final_time,
        intervals=intervals,
    )


def solve(model: Model, intervals: int, time_limit: float) -> np.ndarray:
    return transcribe.solve(problem(model, intervals), time_limit=time_limit).controls[:, 0]


def shoot(model: Model, intervals: int, time_limit: float) -> np.ndarray:
    return pmp_check.shoot(problem(model, intervals), time_limit=time_limit).controls[:, 0]


def verify(model: Model, controls: np.ndarray, states: np.ndarray) -> None:
    pmp_check.assert_extremal(problem(model, len(controls)), controls, states)


def measure(bench: Bench) -> None:
    """Speed over the baseline's with 3,000 intervals."""
    heading()
    for name in bench.chosen(PROBLEMS):
        timings = _on_grid(bench, name, SMALL, weigh=False)[0]
        share = timings["verify"].seconds / timings["baseline"].seconds
        bench.target(f"verify, {name}, K = {SMALL:,}: time over the baseline's", share, most=0.5)
        _speed_target(bench, name, SMALL, timings)


def measure_growth(bench: Bench) -> None:
    """Speed with 30,000 intervals, and the growth of time and memory from 3,000. Takes minutes."""
    heading()
    for name in bench.chosen(PROBLEMS):
        timings, memory = zip(*(_on_grid(bench, name, k, weigh=True) for k in (SMALL, LARGE)))
        _speed_target(bench, name, LARGE, timings[1])
        for side in ("solve", "verify", "shoot"):
            seconds = [each[side].seconds for each in timings]
            growth_targets(bench, f"{side}, {name}", seconds, [each[side] for each in memory])
        if name == "parking":
            task = partial(shoot, MODELS[name], MILLION, bench.time_limit)
            row(name, MILLION, "shoot", million := bench.timed({"shoot": task})["shoot"])
            bench.target(
                f"shoot, parking, K = {MILLION:,}: time over the baseline's at {LARGE:,}",
                million.seconds / timings[1]["baseline"].seconds,
                most=1,
            )


def _on_grid(
    bench: Bench, name: str, intervals: int, weigh: bool
) -> tuple[dict[str, Timing], dict[str, float | None]]:
    """The time of each side and, with `weigh`, its memory."""
    model = MODELS[name]
    solution = transcribe.solve(problem(model, intervals), time_limit=bench.time_limit)
    tasks: dict[str, Task] = {
        "baseline": partial(baseline, model, intervals),
        "solve": partial(solve, model, intervals, bench.time_limit),
        "verify": partial(verify, model, solution.controls, solution.states),
        "shoot": partial(shoot, model, intervals, bench.time_limit),
    }
    timings = bench.timed(tasks)
    memory = {side: megabytes(task) if weigh else None for side, task in tasks.items()}
    for side, timing in timings.items():
        error = None if side == "shoot" else difference(timing, timings["shoot"])
        row(name, intervals, side, timing, memory[side], error)
    return timings, memory


def difference(a: Timing, b: Timing) -> float | None:
    """The largest between their controls, where both have any."""
    return None if a.result is None or b.result is None else np.abs(a.result - b.result).max()


def _speed_target(bench: Bench, name: str, intervals: int, timings: dict[str, Timing]) -> None:
    bench.target(
        f"solve, {name}, K = {intervals:,}: speed over the baseline's",
        timings["baseline"].seconds / timings["solve"].seconds,
        least=TARGETS[name][(SMALL, LARGE).index(intervals)],
    )
