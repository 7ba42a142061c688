"""Tell how a job is going: in one line on a terminal, or with --verbose in the whole log."""

import contextlib
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

from transcribe import log
from transcribe.parallel import Progress

# Seconds before the status line appears. A job that ends sooner needs no sign of life.
STATUS_DELAY_SECONDS = 2.0
# Seconds between updates of the line: well under one, so that its count of seconds ticks evenly.
REFRESH_SECONDS = 0.2
# Characters, for a terminal that does not know its width.
DEFAULT_TERMINAL_WIDTH = 80


@contextlib.contextmanager
def progress(job: str) -> Iterator[Progress | None]:
    """While the block runs, show `job`, the time spent and the current phase, and then erase them.

    Yields a function of (done, total) that adds a count to the line. In a pipe, or where the log is
    being printed, nothing is shown and None is yielded.
    """
    is_terminal = all(stream and stream.isatty() for stream in (sys.stdout, sys.stderr))
    is_verbose = logging.getLogger(log.LOGGERS[0]).isEnabledFor(logging.INFO)
    if not is_terminal or is_verbose:
        yield None
        return
    line = _StatusLine(job, sys.stderr)
    # In a thread, because the job may be inside one call into IPOPT all the while.
    thread = threading.Thread(target=line.show_until_finished, daemon=True)
    thread.start()
    try:
        with log.listening(line.set_phase):
            yield line.set_count
    finally:
        line.finished.set()
        thread.join()


def logging_to_stderr() -> contextlib.AbstractContextManager[None]:
    """Print the log of both packages, each line after the seconds since the block began."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_ElapsedFormatter())
    return log.handled_by(handler)


class _ElapsedFormatter(logging.Formatter):
    """Formats the log with times that count from the creation of the formatter."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        """Return the record's message, after the seconds that had passed when it was made."""
        return f"{record.created - self._start:7.2f}  {record.getMessage()}"


class _StatusLine:
    """One line of a terminal that is written over, as in "solving, 4 s, 1 of 3 done, polishing".

    The job's thread sets the phase, the count and at last the event `finished`. Another thread runs
    `show_until_finished`, and does all the writing.
    """

    def __init__(self, job: str, terminal: TextIO) -> None:
        self.finished = threading.Event()
        self._job = job
        self._terminal = terminal
        self._phase = ""
        self._count = ""
        self._start = time.monotonic()
        self._shown_length = 0

    def set_phase(self, phase: str) -> None:
        """Name what the job is doing, from the next update on."""
        self._phase = phase

    def set_count(self, done: int, total: int) -> None:
        """Say how many parts of the job are done, or nothing once they all are."""
        self._count = f"{done} of {total} done" if done < total else ""

    def show_until_finished(self) -> None:
        """After a delay, keep the line up to date until `finished` is set, and then erase it."""
        if self.finished.wait(STATUS_DELAY_SECONDS):
            return
        with contextlib.suppress(OSError):  # The terminal has been closed.
            self._overwrite(self._text())
            while not self.finished.wait(REFRESH_SECONDS):
                self._overwrite(self._text())
            self._overwrite("")

    def _text(self) -> str:
        """Return the job, the whole seconds spent, and the count and phase if there are any."""
        spent = f"{int(time.monotonic() - self._start)} s"
        return ", ".join(part for part in (self._job, spent, self._count, self._phase) if part)

    def _overwrite(self, text: str) -> None:
        """Replace the line by `text`, cut to fit: a line that wrapped could not be written over."""
        width = os.get_terminal_size(self._terminal.fileno()).columns or DEFAULT_TERMINAL_WIDTH
        text = text[: width - 1]
        self._terminal.write(f"\r{text.ljust(self._shown_length)}\r")
        self._terminal.flush()
        self._shown_length = len(text)
