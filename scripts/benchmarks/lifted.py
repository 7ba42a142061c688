"""The harder public problems of the corpus, against the script by lifted collocation."""

from functools import partial

import pmp_check
import transcribe

from . import lifted_script
from .measuring import CORPUS, Bench, geometric_mean, on_fresh, print_failures

PROBLEMS = tuple(sorted(file.stem for file in (CORPUS / "public").glob("*.toml")))
# The most time over the script's, in geometric mean.
TARGETS = {"solve": 1, "run": 2}
MAX_RUN_SECONDS = 30


def measure(bench: Bench) -> None:
    """`solve` and `run` over the time of lifted collocation, on the harder public problems."""
    if not (names := bench.chosen(PROBLEMS)):
        return
    print(f"{'problem':<19}{'script, s':>10}{'solve':>8}{'run':>8}{'its cost':>16}{'ours':>16}")
    ratios: dict[str, list[float]] = {side: [] for side in TARGETS}
    failing = []
    for name in names:
        fresh = partial(on_fresh, bench, CORPUS / "public" / f"{name}.toml")
        timings = bench.timed(
            {
                "script": fresh(lifted_script.solve),
                "solve": fresh(partial(transcribe.solve, time_limit=bench.time_limit)),
                "run": fresh(partial(pmp_check.run, time_limit=bench.time_limit)),
            }
        )
        script, run = timings["script"], timings["run"].result
        for side, values in ratios.items():
            # A failure counts as the whole time limit.
            seconds = bench.time_limit if timings[side].failure else timings[side].seconds
            values.append(seconds / script.seconds)
        theirs = f"{script.result.cost:.8g}" if script.result.converged else "failed"
        ours = f"{run.direct.cost:.8g}" if run is not None else "failed"
        figures = "".join(f"{values[-1]:>8.2f}" for values in ratios.values())
        print(f"{name:<19}{script.seconds:>10.3f}{figures}{theirs:>16}{ours:>16}", flush=True)
        print_failures(timings)
        if not (run and run.comparison and timings["run"].seconds < MAX_RUN_SECONDS):
            failing.append(name)
    for side, most in TARGETS.items():
        what = f"{side}: time over lifted collocation's, geometric mean"
        bench.target(what, geometric_mean(ratios[side]), most=most)
    but = f", but for {', '.join(failing)}" if failing else ""
    bench.require(f"all pass and are cross-checked within {MAX_RUN_SECONDS} s{but}", not failing)
