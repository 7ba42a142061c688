"""What a command prints, saves and draws, and its exit code."""

import contextlib
import csv
import io
import itertools
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from transcribe.errors import InputError
from transcribe.formats.files import (
    check_not_an_input,
    check_writable,
    is_same_file,
    write_atomically,
)
from transcribe.formats.solution_file import SOLUTION_SUFFIXES, save_solution
from transcribe.numerics import spread_indices
from transcribe.solution import Contact, Solution

from ..report import ABNORMAL, INCONCLUSIVE, Report, is_pass
from ..studies.cross_check import even_sampling_facts, heading_facts
from ..studies.gains import gains_about
from ..text_layout import TextLayout

EXIT_PASSED = 0  # Done, and every check that was made holds.
EXIT_FAILED = 1  # A check failed.
EXIT_BAD_INPUT = 2  # Also for output that cannot be written.
EXIT_NO_SOLUTION = 3  # The problem is infeasible, the solver failed, or the time ran out.
EXIT_UNDECIDED = 4  # The verdict is abnormal or inconclusive.

# Rows of a solution that are printed, so that it fits a screen. --out saves them all.
MAX_PRINTED_ROWS = 12
# Columns of a solution that are printed, with the time, so that it fits the width of the text.
MAX_PRINTED_COLUMNS = 7
# Constraints whose contacts are printed with a solution. The others are only counted.
MAX_PRINTED_CONSTRAINTS = 4
# A constraint with more contacts than this shows only their number, the first and the last.
MAX_PRINTED_CONTACTS = 3


class UnwritableError(Exception):
    """The standard output cannot be written, so not even an error can go there."""


def exit_code(verdict: str, optimality: str) -> int:
    """Return the exit code for a report's verdict and optimality: passed, failed or undecided."""
    if verdict in (ABNORMAL, INCONCLUSIVE):
        return EXIT_UNDECIDED
    return EXIT_PASSED if is_pass(verdict, optimality) else EXIT_FAILED


class Output:
    """Where a command's results go: the standard output, and the files that its options name.

    Each path is that of the option with the same name, or None, and a method that would write to
    None does nothing. The constructor raises `InputError` for a path that cannot be written or is
    named twice, so that no long solve is wasted.
    """

    def __init__(
        self,
        as_json: bool,
        out: Path | None = None,
        plot: Path | None = None,
        gains: Path | None = None,
        corrected: Path | None = None,
    ) -> None:
        self.as_json = as_json
        self.out = out
        self.plot = plot
        self.gains = gains
        self.corrected = corrected
        options = {"--out": out, "--gains": gains, "--corrected": corrected, "--plot": plot}
        self._paths = {option: path for option, path in options.items() if path is not None}
        for option, path in self._paths.items():
            check_writable(path, _plot_suffixes() if option == "--plot" else SOLUTION_SUFFIXES)
        for earlier, later in itertools.combinations(self._paths, 2):
            if is_same_file(self._paths[earlier], self._paths[later]):
                raise InputError(
                    f"{later} {self._paths[later]}: that would overwrite the file of {earlier}; "
                    "choose another name"
                )

    def protect_inputs(self, inputs: Sequence[Path]) -> None:
        """Raise `InputError` if any output would replace one of the command's `inputs`."""
        for option, path in self._paths.items():
            try:
                check_not_an_input(path, inputs)
            except InputError as error:
                raise InputError(f"{option} {error}") from None

    def save_solution(self, solution: Solution) -> None:
        """Write a solution to --out."""
        if self.out:
            save_solution(solution, self.out)

    def save_result(self, document: dict[str, Any], rows: list[dict[str, Any]]) -> None:
        """Write to --out the document as JSON, or the rows, less their "cause", as CSV."""
        if self.out:
            header = [key for key in rows[0] if key != "cause"]
            cells = [[row[key] for key in header] for row in rows]
            _write_json_or_csv(self.out, document, [header, *cells])

    def save_gains(self, report: Report) -> list[str]:
        """Write the feedback gains to --gains. Return notes on them, or on why there are none."""
        if not self.gains:
            return []
        if not report.passed:
            return [f"{self.gains} is not written: only a solution that passes has gains."]
        gains = gains_about(report)
        _write_json_or_csv(self.gains, gains.to_dict(), gains.table())
        return gains.notes

    def save_corrected(self, report: Report) -> list[str]:
        """Write the report's nearest extremal to --corrected. Return a note if it has none."""
        if not self.corrected:
            return []
        if report.nearest is None:
            return [
                f"{self.corrected} is not written: no exact extremal was found near this "
                "candidate. `sampled-pmp run` solves the problem afresh."
            ]
        save_solution(report.nearest, self.corrected)
        return []

    def save_plot(self, function_name: str, *arguments: Any, **options: Any) -> None:
        """Call the function of `pmp_check.plots` with this name, and write its figure to --plot.

        It goes by name so that Matplotlib is imported only when a figure is wanted.
        """
        if self.plot:
            from .. import plots

            figure = getattr(plots, function_name)(*arguments, **options)
            plots.save_figure(figure, self.plot)

    def show(self, make_document: Callable[[], dict[str, Any]], result: Any) -> None:
        """Print `make_document()` as JSON under --json, and else `str(result)`."""
        print_output(_to_json(make_document()) if self.as_json else str(result))


def _plot_suffixes() -> Sequence[str]:
    """Return the suffixes that a figure's file may have. Only now is Matplotlib imported."""
    from .. import plots

    return plots.SUFFIXES


def _write_json_or_csv(path: Path, document: dict[str, Any], table: list[list[Any]]) -> None:
    """Write the document as JSON, or the table as CSV, as the suffix says, whole or not at all."""
    text = io.StringIO()
    if path.suffix.lower() == ".json":
        text.write(_to_json(document) + "\n")
    else:
        csv.writer(text).writerows(table)
    with write_atomically(path) as file:
        file.write(text.getvalue().encode())


def _to_json(document: dict[str, Any]) -> str:
    """Return strict JSON. NaN and inf, which other parsers reject, raise `ValueError`."""
    return json.dumps(document, allow_nan=False)


def lay_out_solution(
    solution: Solution, optima: tuple[float, ...], even_cost: float | None, notes: list[str]
) -> TextLayout:
    """Return what `solve` prints: facts on the solution, some of its samples, and the notes.

    `optima` has the costs of the local optima that several starts found, if any. `even_cost` is
    the cost on even sampling, or None unless the sampling times are free.
    """
    method = solution.method
    if solution.seeded:
        method += ", seeded from the direct solution"
    facts = [
        *heading_facts(solution, optima),
        ("method", method),
        ("cost", f"{solution.cost:.12g}"),
    ]
    facts += even_sampling_facts(even_cost)
    if solution.contacts:
        facts.append(("contacts", _describe_contacts(solution.contacts)))
    header = ("t", *solution.control_names, *solution.state_names)
    table = np.column_stack([solution.times[:-1], solution.controls, solution.states[:-1]])
    shown = table[spread_indices(len(table), MAX_PRINTED_ROWS), :MAX_PRINTED_COLUMNS]
    rows = [[f"{value:.6g}" for value in row] for row in shown]
    omission = "This is a part; --out FILE saves all of it." if shown.size < table.size else ""
    return TextLayout(facts, header[:MAX_PRINTED_COLUMNS], rows, [omission, *notes])


def _describe_contacts(contacts: tuple[Contact, ...]) -> str:
    """Say in a line which constraints are active and when, as in "x <= 1 at t = 0.3, 0.7"."""
    times_by_constraint: dict[str, list[str]] = {}
    for constraint, time, _ in contacts:
        times_by_constraint.setdefault(constraint, []).append(f"{time:.6g}")
    phrases = []
    for constraint, times in list(times_by_constraint.items())[:MAX_PRINTED_CONSTRAINTS]:
        if len(times) <= MAX_PRINTED_CONTACTS:
            when = f"t = {', '.join(times)}"
        else:
            when = f"{len(times)} instants from t = {times[0]} to {times[-1]}"
        phrases.append(f"{constraint} at {when}")
    if len(times_by_constraint) > MAX_PRINTED_CONSTRAINTS:
        phrases.append(f"and {len(times_by_constraint) - MAX_PRINTED_CONSTRAINTS} more")
    return "; ".join(phrases)


def print_output(text: str) -> None:
    """Print on the standard output, with escapes for characters that its encoding lacks.

    A broken pipe, as from `| head`, is ignored. Any other failure raises `UnwritableError`.
    """
    if sys.stdout is None:
        raise UnwritableError("it is closed")
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        _redirect_to_null(sys.stdout)
    except OSError as error:
        _redirect_to_null(sys.stdout)
        raise UnwritableError(error.strerror) from None


def print_error(message: str) -> None:
    """Print an error on the standard error. If even that fails, the exit code is left to tell."""
    if sys.stderr is None:
        return
    try:
        print(f"error: {message}", file=sys.stderr, flush=True)
    except OSError:
        _redirect_to_null(sys.stderr)


def report_error(kind: str, message: str, as_json: bool) -> None:
    """Print an error as JSON on the standard output, or else as text on the standard error."""
    if as_json:
        print_output(_to_json(error_document(kind, message)))
    else:
        print_error(message)


def error_document(kind: str, message: str) -> dict[str, Any]:
    """Return an error as --json prints it. `kind` is a word for programs, such as "internal"."""
    return {"error": {"kind": kind, "message": message}}


def _redirect_to_null(stream: TextIO) -> None:
    """Point a failed stream at the null device, or Python's flush at its exit would fail again."""
    with contextlib.suppress(OSError), Path(os.devnull).open("wb") as null:
        os.dup2(null.fileno(), stream.fileno())
