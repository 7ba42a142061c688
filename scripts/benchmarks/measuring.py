"""Time, memory, and the targets that their ratios must meet."""

import ctypes
import gc
import multiprocessing
import platform
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pmp_check
import transcribe

from . import plain_script

CORPUS = Path(__file__).parents[2] / "corpus"
# A task that has taken this many seconds in all is not repeated.
ENOUGH = 10.0

Task = Callable[[], Any]


class Timing(NamedTuple):
    """The best time of a task and its result, or NaN and None where it found no solution."""

    seconds: float
    result: Any
    failure: str = ""


@dataclass
class Bench:
    """What the command line asks for, and the targets so far. No `problems` means all."""

    runs: int
    time_limit: float
    problems: tuple[str, ...] = ()
    lines: list[str] = field(default_factory=list)
    missed: bool = False

    def chosen(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if name in self.problems or not self.problems]

    def timed(self, tasks: Mapping[str, Task]) -> dict[str, Timing]:
        """The best of `runs` calls of each task, with the tasks in turn."""
        calls: dict[str, list[Timing]] = {name: [] for name in tasks}
        for _ in range(self.runs):
            for name, task in tasks.items():
                # After a failure the sum is NaN.
                if sum(call.seconds for call in calls[name]) < ENOUGH:
                    calls[name].append(once(task))
        return {name: _best(each) for name, each in calls.items()}

    def target(self, what: str, value: float, *, least: float = 0, most: float = np.inf) -> None:
        """NaN, which a failed solve leaves, misses any target."""
        goal = f">= {least:g}" if least else f"<= {most:g}"
        self.require(f"{what:<66}{value:>9.3g}  {goal:<8}", bool(least <= value <= most))

    def require(self, what: str, met: bool) -> None:
        self.missed |= not met
        self.lines.append(f"{what:<86}{'met' if met else 'MISSED'}")


def once(task: Task) -> Timing:
    gc.collect()
    start = time.perf_counter()
    try:
        result = task()
    except transcribe.SolveError as error:
        return Timing(np.nan, None, str(error))
    return Timing(time.perf_counter() - start, result)


def _best(calls: list[Timing]) -> Timing:
    return calls[-1] if calls[-1].failure else min(calls, key=lambda call: call.seconds)


def print_failures(timings: Mapping[str, Timing]) -> None:
    for name, timing in timings.items():
        if timing.failure:
            print(f"  {name} failed: {timing.failure}", flush=True)


def on_fresh(
    bench: Bench, file: Path, job: Callable[[transcribe.Problem], Any], **changes: Any
) -> Task:
    """`job`, each time on a problem of its own, since what is built for a problem is kept.

    The file is read beforehand: the plain script has no such cost.
    """
    problems = [transcribe.load_problem(file).replace(**changes) for _ in range(bench.runs)]
    return lambda: job(problems.pop())


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def warm_up() -> None:
    """Import all that is loaded on first use, plugins of CasADi included."""
    for name in ("parking", "vanderpol"):
        plain_script.solve(transcribe.load_problem(name))
        pmp_check.run(transcribe.load_problem(name), time_limit=60)


def megabytes(task: Task) -> float | None:
    """The peak memory of a fresh process above what its imports took. None without glibc."""
    if platform.libc_ver()[0] != "glibc":
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_growth, task).result()


def _growth(task: Task) -> float:
    """Hand free memory back, forget the peak so far, and read the peak again."""

    def peak() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3

    warm_up()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    return np.nan if once(task).failure else peak() - before


def growth_targets(
    bench: Bench, what: str, seconds: list[float], memory: list[float | None]
) -> None:
    """From one grid to another of ten times the intervals."""
    bench.target(f"{what}, ten times K: time", seconds[1] / seconds[0], most=15)
    if memory[0] is not None and memory[1] is not None:
        # Under a megabyte, the allocator's own reserve hides the growth.
        bench.target(f"{what}, ten times K: memory", memory[1] / max(memory[0], 1), most=15)


def heading() -> None:
    print(f"{'problem':<15}{'K':>9}  {'side':<16}{'seconds':>9}{'peak MB':>9}{'error':>10}")


def row(
    name: str,
    intervals: int,
    side: str,
    timing: Timing,
    memory: float | None = None,
    error: float | None = None,
) -> None:
    shown = ["" if memory is None else f"{memory:.0f}", "" if error is None else f"{error:.1e}"]
    figures = f"{timing.seconds:>9.4f}{shown[0]:>9}{shown[1]:>10}"
    print(f"{name:<15}{intervals:>9,}  {side:<16}{figures}", flush=True)
    print_failures({side: timing})
