"""Run the corpus: every problem file with a known cost, each from its own guess.

Each problem goes through `pmp_check.run` in a process of its own. Its row has the verdict, the
cost, how much worse that is than the known cost, the time, and the solver's attempts. The exit
status is 1 if a problem is missed; with --compare, only if one does worse than it did before.
"""

import argparse
import csv
import io
import logging
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from variations import VARIATIONS, write_variant

import pmp_check
import transcribe
from transcribe import examples, log
from transcribe.formats.files import write_atomically

CORPUS = Path(__file__).parents[1] / "corpus"
COLUMNS = "{:<32}  {:<12}  {:<10}  {:>18}  {:>9}  {:<8}  {:>7}  {:<6}  {}"
# The relative difference up to which two runs have the same cost.
SAME_COST = 1e-9
# A process is killed this many seconds after its time limit.
GRACE_SECONDS = 30


class Entry(NamedTuple):
    """A row of corpus/costs.csv. `name` is the file's folder and stem, as in "path/robbins"."""

    name: str
    cost: float
    rtol: float
    verdict: str

    @property
    def path(self) -> Path:
        folder, stem = self.name.split("/")
        return examples.path(stem) if folder == "examples" else CORPUS / f"{self.name}.toml"


class Outcome(NamedTuple):
    """A row of results, as it is printed and saved. What a failed run lacks is empty.

    `verdict` is the report's, or else says why there is none: refused, no_solution, out_of_time
    or crashed. `result` is "ok", "better" or "MISSED".
    """

    problem: str
    verdict: str
    optimality: str = ""
    cost: str = ""
    worse_by: str = ""
    shooting: str = ""
    seconds: str = ""
    result: str = "MISSED"
    attempts: str = ""


class AttemptCounter(logging.Handler):
    """Counts the solver's attempts by strategy, from its log."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        if strategy := getattr(record, "strategy", None):
            self.counts[strategy] += 1

    def summary(self) -> str:
        return ", ".join(f"{count} {strategy}" for strategy, count in self.counts.items())


def read_entries() -> list[Entry]:
    with (CORPUS / "costs.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return [
        Entry(row["problem"], float(row["cost"]), float(row["rtol"]), row["verdict"])
        for row in rows
    ]


def relative_difference(cost: float, reference: float) -> float:
    """(cost - reference) / |reference|, or the plain difference where the reference is 0."""
    return (cost - reference) / (abs(reference) or 1.0)


def run_problem(entry: Entry, options: argparse.Namespace) -> Outcome:
    """Run one problem in this process, restated first if `options.vary` asks for that."""
    counter, start = AttemptCounter(), time.perf_counter()
    try:
        problem, cost_unit = load(entry, options.vary, options.seed)
        with log.handled_by(counter):
            run = pmp_check.run(problem, time_limit=options.time_limit)
        outcome = grade(entry, run, cost_unit, problem.maximize)
    except transcribe.InputError:
        outcome = Outcome(entry.name, "refused")
    except transcribe.SolveError:
        timed_out = time.perf_counter() - start >= options.time_limit
        outcome = Outcome(entry.name, "out_of_time" if timed_out else "no_solution")
    seconds = time.perf_counter() - start
    return outcome._replace(seconds=f"{seconds:.1f}", attempts=counter.summary())


def load(entry: Entry, vary: Sequence[str], seed: int) -> tuple[transcribe.Problem, float]:
    """The problem or its variant, and the factor by which that multiplies the cost."""
    problem = transcribe.load_problem(entry.path)
    if not vary:
        return problem, 1.0
    with tempfile.TemporaryDirectory() as folder:
        variant = Path(folder) / entry.path.name
        cost_unit = write_variant(entry.path, variant, vary, seed)
        return transcribe.load_problem(variant), cost_unit


def grade(entry: Entry, run: pmp_check.Run, cost_unit: float, maximize: bool) -> Outcome:
    """A run is "ok" if it passes at the known cost, and "better" if it passes beyond it."""
    cost = run.direct.cost / cost_unit
    worse_by = relative_difference(cost, entry.cost) * (-1 if maximize else 1)
    # A problem without a normal extremal cannot pass, and must get the verdict that says so.
    is_right = run.passed if entry.verdict == "extremal" else run.report.verdict == entry.verdict
    if not (is_right and worse_by <= entry.rtol):
        result = "MISSED"
    else:
        result = "better" if worse_by < -entry.rtol else "ok"
    shooting = "none"
    if run.comparison is not None:
        shooting = "agrees" if run.comparison.agree else "differs"
    return Outcome(
        problem=entry.name,
        verdict=run.report.verdict,
        optimality=run.report.optimality or "",
        cost=f"{cost:.12g}",
        worse_by=f"{worse_by:.2e}",
        shooting=shooting,
        result=result,
    )


def send_outcome(pipe: Connection, entry: Entry, options: argparse.Namespace) -> None:
    pipe.send(tuple(run_problem(entry, options)))


def run_in_a_process(entry: Entry, options: argparse.Namespace) -> Outcome:
    """Run one problem where a crash or a hang cannot take the other rows with it."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=send_outcome, args=(sender, entry, options), daemon=True)
    start = time.perf_counter()
    process.start()
    sender.close()
    try:
        if receiver.poll(options.time_limit + GRACE_SECONDS):
            return Outcome(*receiver.recv())
        verdict = "out_of_time"
    except EOFError:
        verdict = "crashed"
    finally:
        process.kill()
        process.join()
        receiver.close()
    return Outcome(entry.name, verdict, seconds=f"{time.perf_counter() - start:.1f}")


def run_all(entries: Sequence[Entry], options: argparse.Namespace) -> Iterator[Outcome]:
    """The outcomes in the order of the entries, each as soon as it is known."""
    pool = ThreadPoolExecutor(options.jobs)
    try:
        yield from pool.map(partial(run_in_a_process, options=options), entries)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def summarise(outcomes: Sequence[Outcome]) -> str:
    reached = [outcome for outcome in outcomes if outcome.result != "MISSED"]
    cross_checked = sum(outcome.shooting == "agrees" for outcome in reached)
    misses = Counter(kind_of_miss(each) for each in outcomes if each.result == "MISSED")
    listed = ", ".join(f"{count} {kind}" for kind, count in misses.most_common())
    seconds = [float(outcome.seconds) for outcome in outcomes]
    return (
        f"{len(reached)} of {len(outcomes)} reach the known cost or better, {cross_checked} "
        f"of them cross-checked. Missed: {listed or 'none'}. "
        f"{sum(seconds):.0f} s in all, median {statistics.median(seconds):.1f} s."
    )


def kind_of_miss(outcome: Outcome) -> str:
    if outcome.verdict != "extremal":
        return outcome.verdict
    if outcome.optimality == "saddle":
        return "saddle"
    return "shooting differs" if outcome.shooting == "differs" else "worse cost"


def list_changes(old: Outcome, new: Outcome) -> list[str]:
    """What differs between two runs of one problem, apart from time and attempts."""
    fields = ["result", "verdict", "optimality", "shooting"]
    changed = [name for name in fields if getattr(old, name) != getattr(new, name)]
    if old.cost and new.cost and not same_cost(old, new):
        changed.append("cost")
    return [
        f"{name} {getattr(old, name) or '-'} -> {getattr(new, name) or '-'}" for name in changed
    ]


def same_cost(old: Outcome, new: Outcome) -> bool:
    # `worse_by` is absolute where the known cost is 0, so it also tells that both are rounding.
    both_known = max(abs(float(old.worse_by)), abs(float(new.worse_by))) <= SAME_COST
    return both_known or abs(relative_difference(float(new.cost), float(old.cost))) <= SAME_COST


def has_regressed(old: Outcome, new: Outcome) -> bool:
    """Whether a problem has lost its known cost, its verdict or its cross-check, or costs more."""
    if old.result != "MISSED" and new.result == "MISSED":
        return True
    if old.verdict == "extremal" and new.verdict != "extremal":
        return True
    if old.shooting == "agrees" and new.shooting != "agrees":
        return True
    # Where the known cost is still reached, a change within its tolerance is no loss.
    may_cost_more = new.result == "MISSED" and bool(old.cost and new.cost)
    return may_cost_more and not same_cost(old, new) and float(new.worse_by) > float(old.worse_by)


def compare(earlier: dict[str, Outcome], outcomes: Sequence[Outcome]) -> int:
    """Print what has changed since the earlier run, and return the number of regressions."""
    pairs = [(earlier[new.problem], new) for new in outcomes if new.problem in earlier]
    changed = regressed = 0
    for old, new in pairs:
        if changes := list_changes(old, new):
            changed += 1
            is_regression = has_regressed(old, new)
            regressed += is_regression
            label = "REGRESSED" if is_regression else "changed"
            print(f"{label} {new.problem}: {'; '.join(changes)}")
    before = sum(float(old.seconds) for old, _ in pairs)
    now = sum(float(new.seconds) for _, new in pairs)
    print(
        f"Of {len(pairs)} problems in both runs, {changed} changed and {regressed} regressed. "
        f"They took {before:.0f} s then, and {now:.0f} s now."
    )
    return regressed


def read_results(path: Path) -> dict[str, Outcome]:
    with path.open(encoding="utf-8", newline="") as file:
        return {row["problem"]: Outcome(**row) for row in csv.DictReader(file)}


def save_results(outcomes: Sequence[Outcome], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Outcome._fields, *outcomes])
    with write_atomically(path) as file:
        file.write(text.getvalue().encode())


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="problems or folders, such as robbins or path; by default, all")
    add("--time-limit", type=float, default=90, help="seconds for each problem (default 90)")
    add("--jobs", type=int, default=1, help="problems at a time; more than 1 disturbs the times")
    add("--vary", nargs="+", choices=VARIATIONS, default=[], help="restate each problem first")
    add("--seed", type=int, default=0, help="of the random variation (default 0)")
    add("--save", type=Path, metavar="CSV", help="write the results here")
    add("--compare", type=Path, metavar="CSV", help="an earlier --save, as corpus/results.csv")
    return parser


def select(entries: Sequence[Entry], name: str) -> list[Entry]:
    return [entry for entry in entries if name in (entry.name, *entry.name.split("/"))]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = make_parser()
    options = parser.parse_args(arguments)
    entries = read_entries()
    for name in options.names:
        if not select(entries, name):
            parser.error(f"corpus/costs.csv has no problem or folder named {name}")
    if options.names:
        entries = [entry for name in options.names for entry in select(entries, name)]
    if options.jobs < 1 or not options.time_limit > 0:
        parser.error("--jobs and --time-limit must be positive")
    if options.save and not options.save.parent.is_dir():
        parser.error(f"--save: there is no folder {options.save.parent}")
    try:
        earlier = read_results(options.compare) if options.compare else None
    except (OSError, KeyError, TypeError, UnicodeError) as error:
        parser.error(f"--compare: {options.compare} is not a file of saved results: {error}")

    print(COLUMNS.format(*Outcome._fields))
    outcomes = []
    for outcome in run_all(entries, options):
        print(COLUMNS.format(*(cell or "-" for cell in outcome)), flush=True)
        outcomes.append(outcome)
    print()
    if options.save:
        save_results(outcomes, options.save)
    if earlier is None:
        failures = sum(outcome.result == "MISSED" for outcome in outcomes)
    else:
        failures = compare(earlier, outcomes)
    print(summarise(outcomes))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
