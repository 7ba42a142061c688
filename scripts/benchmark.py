"""Time sampled-pmp against a careful hand-written CasADi script, as ratios within one run.

Each time runs from the statement of the problem to its controls: construction is included, imports
are not. Times are medians of runs in which the sides alternate. Peak memory, on Linux, is that
of a fresh process above what its imports took. Exits with 1 if a target is missed.
"""

import argparse
import ctypes
import gc
import importlib.util
import multiprocessing
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from peers import MODELS, Model, baseline, with_python_control, with_rockit

import pmp_check
import transcribe

SMALL, LARGE = 3_000, 30_000
# python-control takes minutes beyond this.
PEER_INTERVALS = 100
Task = Callable[[], Any]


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


def solve(model: Model, intervals: int) -> np.ndarray:
    return transcribe.solve(problem(model, intervals)).controls[:, 0]


def shoot(model: Model, intervals: int) -> np.ndarray:
    return pmp_check.shoot(problem(model, intervals)).controls[:, 0]


def verify(model: Model, controls: np.ndarray, states: np.ndarray) -> None:
    pmp_check.assert_extremal(problem(model, len(controls)), controls, states)


def timed(tasks: dict[str, Task], runs: int) -> tuple[dict[str, float], dict[str, Any]]:
    """The median time of each task, and its result."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    results = {}
    for _ in range(runs):
        for name, task in tasks.items():
            gc.collect()
            start = time.perf_counter()
            results[name] = task()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in times.items()}, results


def warm_up() -> None:
    for model in MODELS.values():
        baseline(model, 10)
        pmp_check.run(problem(model, 10))


def _growth(task: Task) -> float:
    """Linux only: hand free memory back, forget the peak so far, and read the peak again."""

    def peak() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3

    warm_up()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    task()
    return peak() - before


def megabytes(task: Task) -> float:
    if platform.libc_ver()[0] != "glibc":
        return np.nan
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_growth, task).result()


class Targets:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.missed = False

    def add(self, what: str, ratio: float, *, least: float = 0, most: float = np.inf) -> None:
        met = not (ratio < least or ratio > most)  # NaN was not measured.
        self.missed |= not met
        goal = f">= {least:g}" if least else f"<= {most:g}"
        self.lines.append(f"{what:<66}{ratio:>8.3g}  {goal:<8}{'' if met else 'MISSED'}")


def against_baseline(name: str, goals: tuple[float, float], runs: int, targets: Targets) -> float:
    """Measure one model on both grids. Returns the baseline's time on the larger."""
    model, seconds, memory = MODELS[name], {}, {}
    for intervals, goal in zip((SMALL, LARGE), goals):
        solution = transcribe.solve(problem(model, intervals))
        tasks: dict[str, Task] = {
            "baseline": partial(baseline, model, intervals),
            "solve": partial(solve, model, intervals),
            "verify": partial(verify, model, solution.controls, solution.states),
            "shoot": partial(shoot, model, intervals),
        }
        seconds[intervals], results = timed(tasks, runs if intervals == SMALL else min(runs, 3))
        memory[intervals] = {side: megabytes(task) for side, task in tasks.items()}
        for side, taken in seconds[intervals].items():
            error = (
                np.abs(results[side] - results["shoot"]).max()
                if side in ("baseline", "solve")
                else None
            )
            row(name, intervals, side, taken, memory[intervals][side], error)
        speed = seconds[intervals]["baseline"] / seconds[intervals]["solve"]
        targets.add(
            f"solve, {name}, K = {intervals:,}: speed over the baseline's", speed, least=goal
        )
    small, large = seconds[SMALL], seconds[LARGE]
    targets.add(
        f"verify, {name}, K = {SMALL:,}: share of the baseline's time",
        small["verify"] / small["baseline"],
        most=0.5,
    )
    for side in ("solve", "verify", "shoot"):
        targets.add(f"{side}, {name}, ten times K: time", large[side] / small[side], most=15)
        # Under a megabyte, the allocator's own reserve hides the growth.
        targets.add(
            f"{side}, {name}, ten times K: memory",
            memory[LARGE][side] / max(memory[SMALL][side], 1),
            most=15,
        )
    return large["baseline"]


def row(
    name: str, intervals: int, side: str, seconds: float, memory: float | None, error: float | None
) -> None:
    shown = ["" if memory is None else f"{memory:.0f}", "" if error is None else f"{error:.1e}"]
    print(
        f"{name:<11}{intervals:>9,}  {side:<16}{seconds:>9.4f}{shown[0]:>9}{shown[1]:>10}",
        flush=True,
    )


def resolving(runs: int) -> float:
    stated = problem(MODELS["vanderpol"], 50)
    solver, nearby = (
        transcribe.Solver(stated),
        iter(np.random.default_rng(0).normal([0, 1], 0.01, (1000, 2))),
    )
    solver.solve()
    tasks: dict[str, Task] = {
        "fresh solve": lambda: transcribe.solve(stated.replace(initial=next(nearby))),
        "re-solve": lambda: solver.solve(initial=next(nearby)),
    }
    seconds = timed(tasks, min(3 * runs, 300))[0]
    for side, taken in seconds.items():
        row("vanderpol", 50, side, taken, None, None)
    return seconds["fresh solve"] / seconds["re-solve"]


def whole_process(runs: int) -> float:
    def python(*arguments: str) -> Task:
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True
        )

    tasks = {
        "imports alone": python("-c", "import casadi, scipy.sparse.linalg"),
        "whole command": python("-m", "pmp_check", "run", "parking"),
    }
    seconds = timed(tasks, 2 * runs)[0]
    for side, taken in seconds.items():
        row("parking", 6, side, taken, None, None)
    return seconds["whole command"] / seconds["imports alone"]


def other_tools() -> None:
    model = MODELS["parking"]
    sides = {"baseline": baseline, "solve": solve}
    for module, name, peer in (
        ("rockit", "rockit", with_rockit),
        ("control", "python-control", with_python_control),
    ):
        if importlib.util.find_spec(module):
            importlib.import_module(module)
            sides[name] = peer
        else:
            print(f"{name} is not installed")
    seconds, results = timed(
        {name: partial(side, model, PEER_INTERVALS) for name, side in sides.items()}, 3
    )
    for side, taken in seconds.items():
        row(
            "parking",
            PEER_INTERVALS,
            side,
            taken,
            None,
            np.abs(results[side] - shoot(model, PEER_INTERVALS)).max(),
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=7, help="runs of each side (default 7)")
    runs, targets = parser.parse_args().runs, Targets()
    warm_up()
    print(f"{'problem':<11}{'K':>9}  {'side':<16}{'seconds':>9}{'peak MB':>9}{'error':>10}")
    slowest = against_baseline("parking", (4, 8), runs, targets)
    against_baseline("vanderpol", (1.5, 3), runs, targets)
    million = timed({"shoot": partial(shoot, MODELS["parking"], 1_000_000)}, runs)[0]["shoot"]
    row("parking", 1_000_000, "shoot", million, None, None)
    targets.add(
        f"shoot, parking, K = 1,000,000: share of the baseline at {LARGE:,}",
        million / slowest,
        most=1,
    )
    targets.add("re-solve, vanderpol, K = 50: speed over a fresh solve", resolving(runs), least=5)
    targets.add(
        "sampled-pmp run parking: time over that of the imports", whole_process(runs), most=2
    )
    other_tools()
    print(
        "\nerror: the largest difference of the controls from those that shooting gives\n",
        *targets.lines,
        sep="\n",
    )
    return int(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
