"""Problems that a plain script cannot do: very long holds, many states, and many local optima."""

from functools import partial

import numpy as np

import pmp_check
import transcribe

from .measuring import CORPUS, Bench, Timing, once, print_failures

PROBLEMS = ("long_hold", "linear_200", "fed_batch", "fed_batch_16")
# With no baseline these targets are in seconds, so they depend on the machine.
FEW_SECONDS, ABOUT_A_MINUTE = 5, 75
# The best known cost of long_hold, rounded up, and Luus's for fed_batch, rounded down.
LONG_HOLD, FED_BATCH = 100.8812, 32.61335
STARTS = 16


def measure(bench: Bench) -> None:
    """`run` on long_hold and on 200 states, and fed_batch from one start and from 16. Each once."""
    run = partial(pmp_check.run, time_limit=bench.time_limit)
    solve = partial(transcribe.solve, time_limit=bench.time_limit)
    names = bench.chosen(PROBLEMS)
    print(f"{'job':<28}{'seconds':>9}{'cost':>16}")
    if "long_hold" in names:
        cost = _checked_run(bench, "run, long_hold", once(partial(run, _loaded("long_hold"))))
        bench.require(f"run, long_hold: a cost of at most {LONG_HOLD}", cost <= LONG_HOLD)
    if "linear_200" in names:
        _checked_run(bench, "run, linear_200", once(partial(run, linear_plant(200))))
    if "fed_batch" in names:
        timing = once(partial(solve, _loaded("fed_batch")))
        _row("solve, fed_batch", timing, timing.result)
        bench.require("solve, fed_batch: a solution from the default start", not timing.failure)
    if "fed_batch_16" in names:
        what = f"solve, fed_batch, {STARTS} starts"
        limit = max(bench.time_limit, 2 * ABOUT_A_MINUTE)
        timing = once(partial(solve, _loaded("fed_batch"), starts=STARTS, time_limit=limit))
        cost = _row(what, timing, timing.result)
        bench.target(f"{what}: seconds", timing.seconds, most=ABOUT_A_MINUTE)
        bench.require(f"{what}: the published cost", cost >= FED_BATCH)


def linear_plant(states: int) -> transcribe.Problem:
    """A dense stable plant with two bounded controls, on 10 intervals."""
    random = np.random.default_rng(0)
    return transcribe.linear_quadratic(
        random.normal(size=(states, states)) / np.sqrt(states) - 1.5 * np.eye(states),
        random.normal(size=(states, 2)),
        Q=1,
        R=1,
        control_set=transcribe.Box(-1, 1),
        initial=random.normal(size=states),
        final_time=2,
        intervals=10,
    )


def _loaded(name: str) -> transcribe.Problem:
    return transcribe.load_problem(CORPUS / "benchmarks" / f"{name}.toml")


def _checked_run(bench: Bench, what: str, timing: Timing) -> float:
    run = timing.result
    cost = _row(what, timing, None if run is None else run.direct)
    bench.target(f"{what}: seconds", timing.seconds, most=FEW_SECONDS)
    bench.require(f"{what}: passes and is cross-checked", bool(run and run.comparison))
    return cost


def _row(what: str, timing: Timing, solution: transcribe.Solution | None) -> float:
    """Print the job, and return its cost."""
    cost = solution.cost if solution else np.nan
    print(f"{what:<28}{timing.seconds:>9.2f}{cost:>16.10g}", flush=True)
    print_failures({what: timing})
    return cost
