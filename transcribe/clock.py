"""The time limit of a job.

It belongs to the calling context, so that every loop can check it without passing it down.
"""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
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
    """Raise `OutOfTime` past the deadline. Each evaluation of a problem's functions calls this."""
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
