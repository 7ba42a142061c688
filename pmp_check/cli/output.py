"""What a command prints, saves and draws, and its exit code."""

import contextlib
import csv
import io
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TextIO

from transcribe.errors import InputError
from transcribe.formats.files import check_writable, written_whole
from transcribe.formats.solution_file import SUFFIXES, save_solution
from transcribe.solution import Solution

from ..report import ABNORMAL, EXTREMAL, INCONCLUSIVE, SADDLE

PASSED, FAILED, BAD_INPUT, NO_SOLUTION, UNDECIDED = range(5)


def exit_code(verdict: str, optimality: str) -> int:
    if verdict in (ABNORMAL, INCONCLUSIVE):
        return UNDECIDED
    return PASSED if verdict == EXTREMAL and optimality != SADDLE else FAILED


class Output:
    """Checks the paths first, so that no long solve is lost to a wrong one."""

    def __init__(
        self,
        as_json: bool,
        out: Path | None = None,
        plot: Path | None = None,
        inputs: Sequence[Any] = (),
    ) -> None:
        self.as_json, self.out, self.plot = as_json, out, plot
        if out:
            check_writable(out, SUFFIXES)
            if any(out.resolve() == Path(source).resolve() for source in inputs):
                raise InputError(f"--out {out}: that would overwrite an input; choose another name")
        if plot:
            from .. import plots  # Matplotlib is slow to import.

            check_writable(plot, plots.SUFFIXES)

    def save_solution(self, solution: Solution) -> None:
        if self.out:
            save_solution(solution, self.out)

    def save(self, document: dict[str, Any], rows: list[dict[str, Any]]) -> None:
        """The document as JSON, or the rows as CSV."""
        if not self.out:
            return
        text = io.StringIO()
        if self.out.suffix.lower() == ".json":
            text.write(_strict(document) + "\n")
        else:
            writer = csv.DictWriter(
                text, [key for key in rows[0] if key != "cause"], extrasaction="ignore"
            )
            writer.writeheader()
            writer.writerows(rows)
        with written_whole(self.out) as file:
            file.write(text.getvalue().encode())

    def draw(self, function: str, *arguments: Any, **options: Any) -> None:
        if self.plot:
            from .. import plots

            plots.save_figure(getattr(plots, function)(*arguments, **options), self.plot)

    def show(self, document: Callable[[], dict[str, Any]], text: Any) -> None:
        say(_strict(document()) if self.as_json else str(text))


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
