"""Time sampled-pmp against plain CasADi scripts, as ratios within one run.

Each time runs from the statement of the problem to its answer: construction is included, imports
are not. It is the best of a few runs in which the sides alternate. Peak memory, on Linux, is that
of a fresh process above what its imports took. An error is the largest difference of the controls
from those of shooting or a fresh solve, or of a cost from its limit.
Exits with 1 if a target is missed.
"""

import argparse
import sys

from benchmarks import constrained, fine_grids, hard, lifted, public, small_jobs
from benchmarks.measuring import Bench, warm_up

SECTIONS = {
    "public": public.measure,
    "lifted": lifted.measure,
    "fine": fine_grids.measure,
    "growth": fine_grids.measure_growth,
    "resolve": small_jobs.measure_resolving,
    "command": small_jobs.measure_command,
    "peers": small_jobs.measure_peers,
    "hard": hard.measure,
    "path": constrained.measure,
    "path-growth": constrained.measure_growth,
    "slack": constrained.measure_slack,
}
PROBLEMS = [
    name for each in (public, lifted, fine_grids, hard, constrained) for name in each.PROBLEMS
]


def main(arguments: list[str] | None = None) -> int:
    listed = "\n".join(f"  {name:<13}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        choices=PROBLEMS,
        metavar="PROBLEM",
        help=f"in the sections with several problems, only these: {', '.join(PROBLEMS)}",
    )
    parser.add_argument("--runs", type=int, default=3, help="runs of each side (default 3)")
    parser.add_argument(
        "--time-limit", type=float, default=60, help="seconds for one of our solves (default 60)"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if options.runs < 1 or not options.time_limit > 0:
        parser.error("--runs and --time-limit must be greater than zero")

    bench = Bench(options.runs, options.time_limit, tuple(options.only))
    warm_up()
    for name in options.sections or SECTIONS:
        print(f"{name}: {SECTIONS[name].__doc__}")
        SECTIONS[name](bench)
        print()
    print(*bench.lines, sep="\n")
    return int(bench.missed)


if __name__ == "__main__":
    sys.exit(main())
