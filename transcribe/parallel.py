"""Run independent solves here, on several processes, or on the user's executor.

A pool of processes in which one that dies loses only its own task.

In a `ProcessPoolExecutor`, one death fails every task that is running or waiting.
"""

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, as_completed
from functools import partial
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from . import clock, log
from .errors import WorkerError
from .model.values import count

Result = TypeVar("Result")
Progress = Callable[[int, int], None]

MOST_JOBS = 1024

# Forking a process that has threads, as BLAS does, can deadlock.
_SPAWN = multiprocessing.get_context("spawn")
# Tasks share CasADi's expressions, which two threads must not copy or count at once.
_pickling = threading.Lock()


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
                futures[executor.submit(_attempt_transcribed, task, item, deadline)] = i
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


def _attempt_transcribed(
    task: Callable[[Any], Result], item: Any, deadline: clock.Deadline | None
) -> tuple[Result | Exception, log.Transcript]:
    """Run a task away from the caller, whose log cannot be reached from there."""
    with log.transcribed() as transcript:
        return _attempt(task, item, deadline), transcript


def _outcome(future: Future[Any]) -> Any:
    """A task returns its own errors, so any that the future holds is the executor's."""
    lost = future.exception()
    if lost is None:
        result, transcript = future.result()
        log.replay(transcript)
        return result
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


class Workers(Executor):
    """Each of `jobs` threads hands a task to a process, and waits for the answer."""

    def __init__(self, jobs: int) -> None:
        self._threads = ThreadPoolExecutor(jobs)
        self._workers = [_Worker() for _ in range(jobs)]
        # Last in, first out, so that a process that has started is used before a new one.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes: after their tasks if `wait`, and otherwise at once."""
        self._threads.shutdown(wait, cancel_futures=cancel_futures or not wait)
        for worker in self._workers:
            worker.stop()

    def _run(self, task: Callable[[], Any]) -> Any:
        worker = self._idle.get()
        try:
            return worker.run(task)
        finally:
            self._idle.put(worker)


class _Worker:
    """One process, started when it is first needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None

    def run(self, task: Callable[[], Any]) -> Any:
        with _pickling:
            request = pickle.dumps(task)
        if self._process is None or not self._process.is_alive():
            self._start()
        try:
            self._pipe.send_bytes(request)
            answer = self._pipe.recv_bytes()
        except (EOFError, OSError):
            self._process.join()
            raise WorkerError(_cause_of_death(self._process.exitcode)) from None
        with _pickling:
            result, error = pickle.loads(answer)
        if error is not None:
            raise error
        return result

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()

    def _start(self) -> None:
        self._pipe, far_end = _SPAWN.Pipe()
        process = _SPAWN.Process(target=_serve, args=(far_end,), daemon=True)
        _shield_from_ctrl_c()
        with far_end:  # Once only the worker holds it, its death ends the pipe.
            process.start()
        self._process = process


def _shield_from_ctrl_c() -> None:
    """Block it in this thread. A worker inherits that, and so prints no traceback as it starts."""
    if os.name == "posix":
        resource_tracker.ensure_running()  # Its own start would lift the block.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _cause_of_death(exit_code: int | None) -> str:
    if exit_code is None:
        return "a worker died"
    if exit_code >= 0:
        return f"a worker died, with exit code {exit_code}"
    cause = f"a worker died of signal {-exit_code}"
    if -exit_code == signal.SIGKILL:
        cause += ", as when the system runs out of memory"
    return cause


def _serve(pipe: Any) -> None:
    """The life of a worker: answer each task with its result and its error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        while True:
            pipe.send_bytes(_answer(pipe.recv_bytes()))
    except (EOFError, OSError):  # The parent has gone.
        return


def _answer(request: bytes) -> bytes:
    try:
        return pickle.dumps((pickle.loads(request)(), None))
    except Exception as error:
        return pickle.dumps((None, error))


def _exit_with_parent() -> None:
    """A parent that is killed outright has no chance to stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
