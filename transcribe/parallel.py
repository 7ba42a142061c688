"""Run independent solves here, on several processes, or on the user's executor."""

import contextlib
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from typing import Any, TypeVar

from .errors import SolveError
from .model.values import count

Result = TypeVar("Result")
Progress = Callable[[int, int], None]

MOST_JOBS = 1024


def each(
    task: Callable[[Any], Result],
    items: Sequence[Any],
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> list[Result | Exception]:
    """`task(item)` for each item, in order. One that fails gives its error, and loses no other."""
    results: dict[int, Result | Exception] = {}
    report = progress or (lambda done, total: None)
    report(0, len(items))
    if executor is None:
        for i, item in enumerate(items):
            results[i] = _attempt(task, item)
            report(len(results), len(items))
        return list(results.values())
    futures: dict[Future[Any], int] = {}
    try:
        for i, item in enumerate(items):
            try:
                futures[executor.submit(_attempt, task, item)] = i
            except BrokenExecutor as error:
                results[i] = SolveError(f"the workers have stopped: {error}")
        for future in as_completed(futures):
            lost = future.exception()
            results[futures[future]] = (
                SolveError(f"a worker failed: {lost}") if lost else future.result()
            )
            report(len(results), len(items))
    finally:
        for future in futures:
            future.cancel()
    return [results[i] for i in range(len(items))]


def _attempt(task: Callable[[Any], Result], item: Any) -> Result | Exception:
    try:
        return task(item)
    except Exception as error:
        return error


@contextlib.contextmanager
def processes(jobs: int) -> Iterator[Executor | None]:
    """An executor with that many processes, or None for one job."""
    if count(jobs, "jobs", MOST_JOBS) == 1:
        yield None
        return
    # Forking a process that has threads, as BLAS does, can deadlock. The parent handles Ctrl-C.
    context, ignore = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(jobs, context, signal.signal, ignore) as pool:
        yield pool
