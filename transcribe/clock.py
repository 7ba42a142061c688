"""The time limit of a job, and budgets of work within it.

They belong to the calling context, so that every loop can check them without passing them down.
Work is counted in the points at which a problem's functions are evaluated. Unlike time, that is the
same on every machine.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from .errors import SolveError

DEFAULT_ADVICE = "Allow more time, or give a guess"


class Deadline(NamedTuple):
    """A limit in seconds, and when it ends by `time.time`, which other processes can read too."""

    seconds: float
    end: float

    def error(self, advice: str = DEFAULT_ADVICE) -> "TimeLimitError":
        """The error that says that it has passed."""
        return TimeLimitError(f"the time limit of {self.seconds:g} s has passed. {advice}")


class OutOfTime(BaseException):
    """The deadline has passed. `limited` turns this into a `TimeLimitError`.

    Like Ctrl-C it is no `Exception`, so that it passes every handler that would try another start.
    """


class TimeLimitError(SolveError):
    """The time limit passed before there was an answer."""


_deadline: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def deadline() -> Deadline | None:
    """The deadline of the innermost `limited` block, or None outside any."""
    return _deadline.get()


def check() -> None:
    """Raise `OutOfTime` past the deadline."""
    limit = _deadline.get()
    if limit is not None and time.time() > limit.end:
        raise OutOfTime


@contextlib.contextmanager
def limited(limit: Deadline | None, advice: str = DEFAULT_ADVICE) -> Iterator[None]:
    """Stop the block with a `SolveError` at the deadline. With None, an outer limit still holds."""
    if limit is None:
        yield
        return
    token = _deadline.set(limit)
    try:
        yield
    except OutOfTime:
        raise limit.error(advice) from None
    finally:
        _deadline.reset(token)


@dataclass
class Meter:
    """The `work` that a `metered` block has done, and its `budget`."""

    budget: float
    work: int = 0


class _OutOfWork(BaseException):
    """The budget of the meter that is its argument is spent."""

    def __str__(self) -> str:
        return "its budget of work is spent"


_meters: ContextVar[tuple[Meter, ...]] = ContextVar("meters", default=())


def spend(work: int) -> None:
    """Charge that many evaluations to every open meter, and check the deadline."""
    check()
    for meter in _meters.get():
        meter.work += work
        if meter.work > meter.budget:
            raise _OutOfWork(meter)


@contextlib.contextmanager
def metered(budget: float = math.inf) -> Iterator[Meter]:
    """Count the work of the block, and leave the block, with no error, once it exceeds `budget`."""
    meter = Meter(budget)
    token = _meters.set((*_meters.get(), meter))
    try:
        yield meter
    except _OutOfWork as stop:
        if stop.args[0] is not meter:
            raise
    finally:
        _meters.reset(token)
