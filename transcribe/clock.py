"""The time limit of a job, and the stage that it has reached.

Both belong to the calling context, so that every loop can read them without passing them down.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from .errors import SolveError


class Deadline(NamedTuple):
    """A limit in seconds, and when it ends by `time.time`, which other processes can read too."""

    seconds: float
    end: float


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes every handler that would try another start. `limited` catches it."""


class TimeLimitError(SolveError):
    """The time limit passed before there was an answer."""


_deadline: ContextVar[Deadline | None] = ContextVar("deadline", default=None)
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def deadline() -> Deadline | None:
    return _deadline.get()


def check() -> None:
    """Raise `OutOfTime` past the deadline. Each evaluation of a problem's functions calls this."""
    limit = _deadline.get()
    if limit is not None and time.time() > limit.end:
        raise OutOfTime


@contextlib.contextmanager
def limited(limit: Deadline | None) -> Iterator[None]:
    """Stop the block with a `SolveError` at the deadline. With None, an outer limit still holds."""
    if limit is None:
        yield
        return
    token = _deadline.set(limit)
    try:
        yield
    except OutOfTime:
        raise TimeLimitError(
            f"the time limit of {limit.seconds:g} s has passed. Allow more time, or give a guess"
        ) from None
    finally:
        _deadline.reset(token)


def enter_phase(name: str) -> None:
    """Say what the job is doing now, in a few words."""
    listener = _listener.get()
    if listener is not None:
        listener(name)


@contextlib.contextmanager
def reporting_phases(listener: Callable[[str], None]) -> Iterator[None]:
    """Tell `listener` of each stage that the block enters."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
