"""The log and the statistics of a job.

Work is wrapped in `step`s, each of which logs one line when it ends: its name, its outcome and its
duration. A `phase` is a step that may be long, so it also logs a line when it begins, and the lines
within it are indented. They go to the standard `logging` module, at the level INFO.

The nesting and the counts belong to the calling context, as the time limit does, so that no loop
has to pass them down. A task in another process or thread writes a `Transcript` instead, which its
caller passes on.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from .clock import OutOfTime

Value = TypeVar("Value")

LOGGERS = ("transcribe", "pmp_check")


@dataclass
class Step:
    """A step in progress. The code that runs it sets the `outcome` that its line will show."""

    outcome: str = "done"


@dataclass
class Statistics:
    """The work that a block has done so far."""

    iterations: int = 0
    attempts: int = 0
    started: float = field(default_factory=time.perf_counter)

    def as_dict(self) -> dict[str, float]:
        """The counts and the seconds until now, as `Solution.stats` has them."""
        seconds = time.perf_counter() - self.started
        return {"seconds": seconds, "iterations": self.iterations, "attempts": self.attempts}


class Line(NamedTuple):
    """One line of the log. `strategy` is set on the line that begins an attempt."""

    logger: str
    text: str
    strategy: str | None = None


class Transcript(NamedTuple):
    """The lines that a task would have logged, and the work that it counted."""

    lines: list[Line]
    statistics: Statistics


_depth: ContextVar[int] = ContextVar("depth", default=0)
_open_statistics: ContextVar[tuple[Statistics, ...]] = ContextVar("statistics", default=())
_transcript: ContextVar[Transcript | None] = ContextVar("transcript", default=None)
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def note(logger: logging.Logger, text: str, strategy: str | None = None) -> None:
    """Log one line, at the present nesting."""
    line = Line(logger.name, "  " * _depth.get() + text, strategy)
    if transcript := _transcript.get():
        transcript.lines.append(line)
    else:
        logger.info("%s", line.text, extra={"strategy": strategy})


@contextlib.contextmanager
def step(logger: logging.Logger, name: str) -> Iterator[Step]:
    """Time the block, and log its outcome. An exception that ends it is the outcome."""
    running, started = Step(), time.perf_counter()
    try:
        yield running
    except OutOfTime:
        running.outcome = "stopped by the time limit"
        raise
    except BaseException as error:
        running.outcome = f"failed: {str(error) or type(error).__name__}"
        raise
    finally:
        note(logger, f"{name}: {running.outcome} [{time.perf_counter() - started:.3f} s]")


@contextlib.contextmanager
def phase(logger: logging.Logger, name: str, strategy: str | None = None) -> Iterator[Step]:
    """A `step` that is announced as it begins, in the log and to the progress line.

    With a `strategy`, it is an attempt: one try at a solution, from one start. It is counted, and
    the record of its first line has the attribute `strategy`.
    """
    note(logger, f"{name} ...", strategy)
    if listener := _listener.get():
        listener(name)
    if strategy:
        count(attempts=1)
    with step(logger, name) as running, _set(_depth, _depth.get() + 1):
        yield running


@contextlib.contextmanager
def handled_by(handler: logging.Handler) -> Iterator[None]:
    """Send the log of both packages to `handler`, until the block ends."""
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


def format_iterations(number: int) -> str:
    """A number of iterations in words, for an outcome."""
    return "1 iteration" if number == 1 else f"{number} iterations"


def listening(listener: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
    """Give `listener` the name of each phase that begins in the block."""
    return _set(_listener, listener)


def count(iterations: int = 0, attempts: int = 0) -> None:
    """Add work to the `statistics` of every enclosing block."""
    for totals in _open_statistics.get():
        totals.iterations += iterations
        totals.attempts += attempts


@contextlib.contextmanager
def statistics() -> Iterator[Statistics]:
    """Collect the work that is counted in the block."""
    totals = Statistics()
    with _set(_open_statistics, (*_open_statistics.get(), totals)):
        yield totals


@contextlib.contextmanager
def transcribed() -> Iterator[Transcript]:
    """Hold back the lines and the counts of the block, for `forward` to pass on."""
    transcript = Transcript([], Statistics())
    with (
        _set(_transcript, transcript),
        _set(_open_statistics, (transcript.statistics,)),
        _set(_depth, 0),
    ):
        yield transcript


def forward(transcript: Transcript) -> None:
    """Log and count a task's work as if it had been done here."""
    for line in transcript.lines:
        note(logging.getLogger(line.logger), line.text, line.strategy)
    count(transcript.statistics.iterations, transcript.statistics.attempts)


@contextlib.contextmanager
def _set(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
