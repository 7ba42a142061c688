"""What a command prints, saves and draws, and its exit code.

What `solve` prints of a solution.
"""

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
from transcribe.formats.files import check_not_an_input, check_writable, is_same_file, written_whole
from transcribe.formats.solution_file import SUFFIXES, save_solution
from transcribe.numerics import spread_indices
from transcribe.solution import Contact, Solution

from ..report import ABNORMAL, EXTREMAL, INCONCLUSIVE, SADDLE, Report
from ..studies.cross_check import beside_even, describe
from ..studies.gains import gains_about
from ..text_layout import TextLayout

PASSED, FAILED, BAD_INPUT, NO_SOLUTION, UNDECIDED = range(5)

# Rows of a solution, and columns, that are printed. The rest is for --out.
SHOWN_ROWS, SHOWN_COLUMNS = 12, 7
# Constraints whose contacts are printed, and contacts of one whose times all are.
SHOWN_CONSTRAINTS, SHOWN_CONTACTS = 4, 3


def exit_code(verdict: str, optimality: str) -> int:
    if verdict in (ABNORMAL, INCONCLUSIVE):
        return UNDECIDED
    return PASSED if verdict == EXTREMAL and optimality != SADDLE else FAILED


class Output:
    """Where a command's results go. Paths are checked first, so that no long solve is lost."""

    def __init__(
        self,
        as_json: bool,
        out: Path | None = None,
        plot: Path | None = None,
        gains: Path | None = None,
        corrected: Path | None = None,
    ) -> None:
        self.as_json, self.out, self.plot = as_json, out, plot
        self.gains, self.corrected = gains, corrected
        options = {"--out": out, "--gains": gains, "--corrected": corrected, "--plot": plot}
        self._files = {option: path for option, path in options.items() if path is not None}
        for option, path in self._files.items():
            check_writable(path, _plot_suffixes() if option == "--plot" else SUFFIXES)
        for (first, a), (second, b) in itertools.combinations(self._files.items(), 2):
            if is_same_file(a, b):
                raise InputError(
                    f"{second} {b}: that would overwrite the file of {first}; choose another name"
                )

    def protect(self, inputs: Sequence[Path]) -> None:
        """Refuse to go on if any output would replace one of the command's `inputs`."""
        for option, path in self._files.items():
            try:
                check_not_an_input(path, inputs)
            except InputError as error:
                raise InputError(f"{option} {error}") from None

    def save_solution(self, solution: Solution) -> None:
        if self.out:
            save_solution(solution, self.out)

    def save(self, document: dict[str, Any], rows: list[dict[str, Any]]) -> None:
        """The document as JSON, or the rows as CSV."""
        if self.out:
            header = [key for key in rows[0] if key != "cause"]
            _write(self.out, document, [header, *([row[key] for key in header] for row in rows)])

    def save_gains(self, report: Report) -> list[str]:
        """Returns the notes on the gains, or on why there are none."""
        if not self.gains:
            return []
        if not report.passed:
            return [f"{self.gains} is not written: only a solution that passes has gains."]
        gains = gains_about(report)
        _write(self.gains, gains.to_dict(), gains.table())
        return gains.notes

    def save_corrected(self, report: Report) -> list[str]:
        """Returns a note where there is nothing to save."""
        if not self.corrected:
            return []
        if report.nearest is None:
            return [
                f"{self.corrected} is not written: no exact extremal was found near this "
                "candidate. `sampled-pmp run` solves the problem afresh."
            ]
        save_solution(report.nearest, self.corrected)
        return []

    def draw(self, function: str, *arguments: Any, **options: Any) -> None:
        if self.plot:
            from .. import plots

            plots.save_figure(getattr(plots, function)(*arguments, **options), self.plot)

    def show(self, document: Callable[[], dict[str, Any]], text: Any) -> None:
        say(_strict(document()) if self.as_json else str(text))


def _plot_suffixes() -> Sequence[str]:
    from .. import plots  # Matplotlib is slow to import.

    return plots.SUFFIXES


def _write(path: Path, document: dict[str, Any], table: list[list[Any]]) -> None:
    """The document as JSON, or the table as CSV, as the suffix says."""
    text = io.StringIO()
    if path.suffix.lower() == ".json":
        text.write(_strict(document) + "\n")
    else:
        csv.writer(text).writerows(table)
    with written_whole(path) as file:
        file.write(text.getvalue().encode())


def _strict(document: dict[str, Any]) -> str:
    return json.dumps(document, allow_nan=False)


def say(text: str) -> None:
    """Print, whatever the terminal's encoding, and quietly if the reader has gone."""
    if sys.stdout is None:
        raise UnwritableError("it is closed")
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        _abandon(sys.stdout)
    except OSError as error:
        _abandon(sys.stdout)
        raise UnwritableError(error.strerror) from None


class UnwritableError(Exception):
    """The standard output cannot be written, so not even an error can go there."""


def error_document(kind: str, message: str) -> dict[str, Any]:
    return {"error": {"kind": kind, "message": message}}


def fail(kind: str, message: str, as_json: bool) -> None:
    if as_json:
        say(_strict(error_document(kind, message)))
    else:
        complain(message)


def complain(message: str) -> None:
    """Print an error. If even that fails, the exit code is left to tell."""
    if sys.stderr is None:
        return
    try:
        print(f"error: {message}", file=sys.stderr, flush=True)
    except OSError:
        _abandon(sys.stderr)


def _abandon(stream: TextIO) -> None:
    """Send the rest nowhere, or Python would fail again when it flushes the stream at its exit."""
    with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def summary(
    solution: Solution, optima: tuple[float, ...], even_cost: float | None, notes: list[str]
) -> TextLayout:
    method = solution.method
    if solution.seeded:
        method += ", seeded from the direct solution"
    facts = [*describe(solution, optima), ("method", method), ("cost", f"{solution.cost:.12g}")]
    facts += beside_even(even_cost)
    if solution.contacts:
        facts.append(("contacts", _in_a_line(solution.contacts)))
    header = ("t", *solution.control_names, *solution.state_names)
    table = np.column_stack([solution.times[:-1], solution.controls, solution.states[:-1]])
    shown = table[spread_indices(len(table), SHOWN_ROWS), :SHOWN_COLUMNS]
    rows = [[f"{value:.6g}" for value in row] for row in shown]
    part = "This is a part; --out FILE saves all of it." if shown.size < table.size else ""
    return TextLayout(facts, header[:SHOWN_COLUMNS], rows, [part, *notes])


def _in_a_line(contacts: tuple[Contact, ...]) -> str:
    by_constraint: dict[str, list[str]] = {}
    for constraint, time, _ in contacts:
        by_constraint.setdefault(constraint, []).append(f"{time:.6g}")
    parts = []
    for constraint, times in list(by_constraint.items())[:SHOWN_CONSTRAINTS]:
        if len(times) <= SHOWN_CONTACTS:
            parts.append(f"{constraint} at t = {', '.join(times)}")
        else:
            parts.append(
                f"{constraint} at {len(times)} instants from t = {times[0]} to {times[-1]}"
            )
    if len(by_constraint) > SHOWN_CONSTRAINTS:
        parts.append(f"and {len(by_constraint) - SHOWN_CONSTRAINTS} more")
    return "; ".join(parts)
