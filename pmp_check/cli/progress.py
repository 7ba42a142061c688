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

# Seconds. A job that ends sooner needs no sign of life.
QUIET = 2.0
# Seconds between updates, so that the count of seconds ticks evenly.
REFRESH = 0.2
# Columns, for a terminal that does not know its width.
USUAL_WIDTH = 80
LOGGERS = ("transcribe", "pmp_check")


@contextlib.contextmanager
def progress(job: str) -> Iterator[Progress | None]:
    """Show the block's phase and the time spent, and erase them at the end.

    Nothing is shown in a pipe, nor where the log is being printed.
    """
    is_terminal = all(stream and stream.isatty() for stream in (sys.stdout, sys.stderr))
    if not is_terminal or logging.getLogger(LOGGERS[0]).isEnabledFor(logging.INFO):
        yield None
        return
    line = _StatusLine(job, sys.stderr)
    # In a thread, because the job may be inside one call into IPOPT all the while.
    painter = threading.Thread(target=line.keep_showing, daemon=True)
    painter.start()
    try:
        with log.listening(line.enter):
            yield line.advance
    finally:
        line.finished.set()
        painter.join()


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Print the log of both packages, each line after the seconds since the block began."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_ElapsedFormatter())
    levels = {logger: logger.level for logger in map(logging.getLogger, LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.removeHandler(handler)
            logger.setLevel(level)


class _ElapsedFormatter(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"{record.created - self._start:7.2f}  {record.getMessage()}"


class _StatusLine:
    def __init__(self, job: str, terminal: TextIO) -> None:
        self.finished = threading.Event()
        self._job, self._terminal = job, terminal
        self._phase = self._count = ""
        self._start = time.monotonic()
        self._length = 0

    def enter(self, phase: str) -> None:
        self._phase = phase

    def advance(self, done: int, total: int) -> None:
        self._count = f"{done} of {total} done" if done < total else ""

    def keep_showing(self) -> None:
        if self.finished.wait(QUIET):
            return
        with contextlib.suppress(OSError):  # The terminal has been closed.
            self._show(self._text())
            while not self.finished.wait(REFRESH):
                self._show(self._text())
            self._show("")

    def _text(self) -> str:
        spent = f"{int(time.monotonic() - self._start)} s"
        return ", ".join(part for part in (self._job, spent, self._count, self._phase) if part)

    def _show(self, text: str) -> None:
        """Write over the last text. A line that wrapped could not be written over."""
        width = os.get_terminal_size(self._terminal.fileno()).columns or USUAL_WIDTH
        text = text[: width - 1]
        self._terminal.write(f"\r{text.ljust(self._length)}\r")
        self._terminal.flush()
        self._length = len(text)
