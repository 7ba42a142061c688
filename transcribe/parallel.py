"""Run independent solves here, on several processes, or on the user's executor."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any, TypeVar

from . import clock
from .errors import WorkerError
from .model.values import count
from .workers import Workers

Result = TypeVar("Result")
Progress = Callable[[int, int], None]

MOST_JOBS = 1024


def each(
    task: Callable[[Any], Result],
    items: Sequence[Any],
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> list[Result | Exception]:
    """`task(item)` for each item, in order. One that fails gives its error, and loses no other.

    The caller's deadline holds in every task: one that it cuts short, or that would start after
    it, gives a `TimeLimitError`. One whose worker is lost gives a `WorkerError`.
    """
    results: dict[int, Result | Exception] = {}
    deadline = clock.deadline()
    report = progress or (lambda done, total: None)
    report(0, len(items))
    if executor is None:
        for i, item in enumerate(items):
            results[i] = _attempt(task, item, deadline)
            report(len(results), len(items))
        return list(results.values())
    futures: dict[Future[Any], int] = {}
    try:
        for i, item in enumerate(items):
            try:
                futures[executor.submit(_attempt, task, item, deadline)] = i
            except BrokenExecutor as error:
                results[i] = WorkerError(f"the workers have stopped: {error}")
        for future in as_completed(futures):
            results[futures[future]] = _outcome(future)
            report(len(results), len(items))
    finally:
        for future in futures:
            future.cancel()
    return [results[i] for i in range(len(items))]


def _attempt(
    task: Callable[[Any], Result], item: Any, deadline: clock.Deadline | None
) -> Result | Exception:
    try:
        with clock.limited(deadline):
            clock.check()
            return task(item)
    except Exception as error:
        return error


def _outcome(future: Future[Any]) -> Any:
    """A task returns its own errors, so any that the future holds is the executor's."""
    lost = future.exception()
    if lost is None:
        return future.result()
    if isinstance(lost, WorkerError):
        return lost
    return WorkerError(f"a worker failed: {str(lost) or type(lost).__name__}")


@contextlib.contextmanager
def processes(jobs: int) -> Iterator[Executor | None]:
    """An executor with that many processes, or None for one job. They end with the block."""
    if count(jobs, "jobs", MOST_JOBS) == 1:
        yield None
        return
    workers = Workers(jobs)
    try:
        yield workers
    finally:
        workers.shutdown(wait=False)
