"""Constraints along the path, against the plain script with them at 20 points in each interval."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import transcribe
from corpus import read_entries
from transcribe import examples

from . import plain_script
from .measuring import (
    CORPUS,
    Bench,
    geometric_mean,
    growth_targets,
    heading,
    megabytes,
    on_fresh,
    print_failures,
    row,
)

PROBLEMS = ("bryson_denham", "jacobson_lele", "robbins", "rayleigh", "goddard", "ducted_fan")
# The best known costs. The baseline's are a little better, as it may cross a bound between points.
COSTS = {entry.path.stem: entry.cost for entry in read_entries() if entry.path.stem in PROBLEMS}
# Relative to the known costs, which have nine digits or more.
SAME_COST = 1e-8
GRIDS = (300, 3_000)
# Bryson and Denham's cost with permanent control, and how near to it the finer grid comes.
PERMANENT, NEAR_PERMANENT = 4, 1e-5
SLACK_PROBLEMS = ("parking", "vanderpol", "cstr", "fishing", "orbit_raising", "linear_20")
# A slack bound is this many times a state's largest value. It may move the controls by rounding.
SLACK, SAME_CONTROLS = 3, 1e-9


def measure(bench: Bench) -> None:
    """`solve` over the plain script's time, on six problems with path constraints."""
    if not (names := bench.chosen(PROBLEMS)):
        return
    print(f"{'problem':<15}{'baseline, s':>11}{'iter.':>6}{'solve':>8}{'cost':>16}{'known':>16}")
    ratios = []
    for name in names:
        fresh = partial(on_fresh, bench, _file(name))
        solve = partial(transcribe.solve, time_limit=bench.time_limit)
        timings = bench.timed({"baseline": fresh(plain_script.solve), "solve": fresh(solve)})
        baseline, ours = timings.values()
        ratios.append(ours.seconds / baseline.seconds)
        cost = ours.result.cost if ours.result else np.nan
        print(
            f"{name:<15}{baseline.seconds:>11.3f}{baseline.result.iterations:>6}"
            f"{ratios[-1]:>8.2f}{cost:>16.10g}{COSTS[name]:>16.10g}",
            flush=True,
        )
        print_failures(timings)
        right = baseline.result.converged and abs(cost / COSTS[name] - 1) <= SAME_COST
        bench.require(f"{name}: the baseline converges, and solve has the known cost", right)
    what = "solve with path constraints: over the baseline's, geometric mean"
    bench.target(what, geometric_mean(ratios), most=1)


def measure_growth(bench: Bench) -> None:
    """The growth of time and memory of bryson_denham, from 300 intervals to 3,000."""
    heading()
    seconds, memory = [], []
    for intervals in GRIDS:
        task = partial(_bryson_denham, intervals, bench.time_limit)
        timing = bench.timed({"solve": task})["solve"]
        seconds.append(timing.seconds)
        memory.append(megabytes(task))
        error = np.nan if timing.failure else abs(timing.result - PERMANENT)
        row("bryson_denham", intervals, "solve", timing, memory[-1], error)
    growth_targets(bench, "solve, bryson_denham", seconds, memory)
    what = f"solve, bryson_denham, K = {GRIDS[-1]:,}: distance of the cost from {PERMANENT}"
    bench.target(what, error, most=NEAR_PERMANENT)


def measure_slack(bench: Bench) -> None:
    """`solve` with slack bounds on two states, over its time without them."""
    print(f"{'problem':<15}{'without, s':>11}{'with':>8}{'controls':>10}")
    ratios, changes = [], []
    solve = partial(transcribe.solve, time_limit=bench.time_limit)
    for name in SLACK_PROBLEMS:
        reach = SLACK * np.abs(solve(transcribe.load_problem(name)).states[:, :2]).max(axis=0)
        sides = {
            "without": on_fresh(bench, _file(name), solve),
            "with": on_fresh(bench, _file(name), solve, path=partial(_within, reach)),
        }
        free, slack = bench.timed(sides).values()
        ratios.append(slack.seconds / free.seconds)
        changes.append(np.abs(slack.result.controls - free.result.controls).max())
        print(f"{name:<15}{free.seconds:>11.3f}{ratios[-1]:>8.2f}{changes[-1]:>10.0e}", flush=True)
    what, slowest = "slack constraints: time over that without", int(np.argmax(ratios))
    bench.target(f"{what}, largest ({SLACK_PROBLEMS[slowest]})", ratios[slowest], most=1.5)
    bench.target("slack constraints: change of the controls", max(changes), most=SAME_CONTROLS)


def _within(reach: np.ndarray, t: Any, q: Any, u: Any) -> list[Any]:
    return [-reach <= q[:2], q[:2] <= reach]


def _file(name: str) -> Path:
    if name in examples.names():
        return examples.path(name)
    return CORPUS / "path" / f"{name}.toml"


def _bryson_denham(intervals: int, time_limit: float) -> float:
    problem = transcribe.load_problem(_file("bryson_denham")).replace(intervals=intervals)
    return transcribe.solve(problem, time_limit=time_limit).cost
