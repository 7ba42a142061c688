"""Public problems of the size that users bring: 3 to 50 states, and 50 or 100 intervals."""

from functools import partial

import numpy as np

import pmp_check
import transcribe
from transcribe.model.problem import equations_of

from . import plain_script
from .measuring import CORPUS, Bench, Timing, geometric_mean, on_fresh, print_failures

PROBLEMS = (
    "chain",
    "moonlander",
    "robot",
    "rocket",
    "glider",
    "space_shuttle",
    "springs_20",
    "springs_50",
)
# Time over the baseline's: the most in geometric mean, and the most on any one problem.
TARGETS = {"solve": (0.4, 1.25), "verify": (0.2, 1), "run": (1, 3)}
# The baseline's cost is off by this share, through four RK4 steps and IPOPT's relaxed bounds.
SAME_COST = 1e-6


def measure(bench: Bench) -> None:
    """`solve`, `verify` and `run` over the plain script's time, on eight public problems."""
    if not (names := bench.chosen(PROBLEMS)):
        return
    sides = "".join(f"{side:>8}" for side in TARGETS)
    print(f"{'problem':<15}{'baseline, s':>11}{'iter.':>6}{sides}{'cost':>16}{'worse by':>10}")
    ratios: dict[str, list[float]] = {side: [] for side in TARGETS}
    worse, failing = [], []
    for name in names:
        timings = _timings(bench, name)
        baseline, solution = timings["baseline"], timings["solve"].result
        for side, values in ratios.items():
            values.append(timings[side].seconds / baseline.seconds)
        loss = _loss(solution, baseline.result)
        print(
            f"{name:<15}{baseline.seconds:>11.3f}{baseline.result.iterations:>6}"
            + "".join(f"{values[-1]:>8.2f}" for values in ratios.values())
            + f"{solution.cost if solution else np.nan:>16.10g}{loss:>10.0e}",
            flush=True,
        )
        print_failures(timings)
        if not loss <= SAME_COST:
            worse.append(name)
        if not (baseline.result.converged and _checked(timings)):
            failing.append(name)
    for side, (mean, most) in TARGETS.items():
        what = f"{side}: time over the baseline's"
        bench.target(f"{what}, geometric mean", geometric_mean(ratios[side]), most=mean)
        slowest = int(np.argmax(ratios[side]))
        bench.target(f"{what}, largest ({names[slowest]})", ratios[side][slowest], most=most)
    bench.require(f"solve: no optimum worse than the baseline's{_but(worse)}", not worse)
    bench.require(f"all converge, pass and are cross-checked{_but(failing)}", not failing)


def _timings(bench: Bench, name: str) -> dict[str, Timing]:
    fresh = partial(on_fresh, bench, CORPUS / "benchmarks" / f"{name}.toml")
    timings = bench.timed(
        {
            "baseline": fresh(plain_script.solve),
            "solve": fresh(partial(transcribe.solve, time_limit=bench.time_limit)),
            "run": fresh(partial(pmp_check.run, time_limit=bench.time_limit)),
        }
    )
    if not (solution := timings["solve"].result):
        return timings | {"verify": Timing(np.nan, None)}
    return timings | bench.timed({"verify": fresh(partial(pmp_check.verify, candidate=solution))})


def _loss(solution: transcribe.Solution | None, baseline: plain_script.Answer) -> float:
    """The share by which our objective is worse than the baseline's. Negative if it is better."""
    if not (solution and solution.problem):
        return np.nan
    return (
        equations_of(solution.problem).sign * (solution.cost - baseline.cost) / abs(baseline.cost)
    )


def _checked(timings: dict[str, Timing]) -> bool:
    report, run = timings["verify"].result, timings["run"].result
    return bool(report and report.passed and run and run.comparison)


def _but(names: list[str]) -> str:
    return f", but for {', '.join(names)}" if names else ""
