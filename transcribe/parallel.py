"""Run independent tasks in this process, on a pool of processes, or on the user's executor.

`run_each` gives every task its own result or its own error. The pool is `ProcessPool` rather than
the standard `ProcessPoolExecutor`, in which the death of one process fails every task that is
running or waiting.
"""

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from functools import partial
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from . import clock, log
from .errors import WorkerError
from .model.values import check_count

TaskResult = TypeVar("TaskResult")
# Called with the number of tasks that are done, and the number in all.
Progress = Callable[[int, int], None]

# A request for more processes than this is taken for a mistake.
MAX_JOBS = 1024
# How long after the deadline a task may take to stop by itself, and to send what it has.
GRACE_SECONDS = 1.0
# The key, in a solution's `stats`, of the number of tasks that ended in a `WorkerError`.
LOST_TASKS = "lost_tasks"

# Forking a process that has threads, as BLAS does, can deadlock.
_SPAWN = multiprocessing.get_context("spawn")
# Tasks share CasADi's expressions, which two threads must not copy or reference-count at once.
_pickle_lock = threading.Lock()


def run_each(
    task: Callable[[Any], TaskResult],
    items: Sequence[Any],
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> list[TaskResult | Exception]:
    """Return `task(item)` for each item, in order, or the exception where that call failed.

    Without an `executor` the tasks run here, one after another. The caller's deadline holds in
    every task: one that it cuts short, or that would start after it, gives a `TimeLimitError`. One
    whose worker dies, or that the executor cancels, gives a `WorkerError`.
    """
    results: dict[int, TaskResult | Exception] = {}
    deadline = clock.deadline()
    report_progress = progress or (lambda done, total: None)
    report_progress(0, len(items))
    if executor is None:
        for i, item in enumerate(items):
            results[i] = _run_task(task, item, deadline)
            report_progress(len(results), len(items))
        return list(results.values())
    index_of: dict[Future[Any], int] = {}
    try:
        for i, item in enumerate(items):
            try:
                future = executor.submit(_run_task_with_transcript, task, item, deadline)
                index_of[future] = i
            except BrokenExecutor as error:
                results[i] = WorkerError(f"the workers have stopped: {error}")
        for future in _as_done(index_of, deadline):
            results[index_of[future]] = _collect_result(future)
            report_progress(len(results), len(items))
    finally:
        for future in index_of:
            future.cancel()
    for i in set(range(len(items))) - results.keys():  # They were still waiting at the deadline.
        assert deadline
        results[i] = deadline.error()
    return [results[i] for i in range(len(items))]


def notes_on_lost_tasks(stats: Mapping[str, float]) -> list[str]:
    """Return one sentence if a solution's `stats` show that its search lost tasks, or none."""
    if LOST_TASKS not in stats:
        return []
    return [
        f"The workers lost {stats[LOST_TASKS]:.0f} of the tasks of the search from several starts, "
        "so a better optimum may have been missed."
    ]


def _as_done(
    futures: Collection[Future[Any]], deadline: clock.Deadline | None
) -> Iterator[Future[Any]]:
    """Yield each future as it ends or is cancelled, until `GRACE_SECONDS` after the deadline.

    The standard `as_completed` waits for ever for a future that a pool cancels on shutdown.
    """
    done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    with contextlib.suppress(queue.Empty):
        for _ in futures:
            seconds = max(deadline.end + GRACE_SECONDS - time.time(), 0) if deadline else None
            yield done.get(timeout=seconds)


def _run_task(
    task: Callable[[Any], TaskResult], item: Any, deadline: clock.Deadline | None
) -> TaskResult | Exception:
    """Return `task(item)`, run under the deadline, or the exception that it raises."""
    try:
        with clock.limited(deadline):
            clock.check()
            return task(item)
    except Exception as error:
        return error


def _run_task_with_transcript(
    task: Callable[[Any], TaskResult], item: Any, deadline: clock.Deadline | None
) -> tuple[TaskResult | Exception, log.Transcript]:
    """Return the result or exception of `task(item)`, and a transcript of what it logged.

    This runs in another thread or process, from which the caller's log cannot be reached.
    """
    with log.transcribed() as transcript:
        return _run_task(task, item, deadline), transcript


def _collect_result(future: Future[Any]) -> Any:
    """Return the result or exception of a finished task, and copy its transcript to the log.

    A task returns its own exceptions, so any that the future holds is a failure of the executor.
    That is returned as a `WorkerError`.
    """
    if future.cancelled():
        return WorkerError("the executor cancelled the task")
    failure = future.exception()
    if failure is None:
        result, transcript = future.result()
        log.forward(transcript)
        return result
    if isinstance(failure, WorkerError):
        return failure
    return WorkerError(f"a worker failed: {str(failure) or type(failure).__name__}")


@contextlib.contextmanager
def open_process_pool(jobs: int) -> Iterator[Executor | None]:
    """Yield an executor with `jobs` processes, or None for one job. They end with the block."""
    if check_count(jobs, "jobs", MAX_JOBS) == 1:
        yield None
        return
    pool = ProcessPool(jobs)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False)


class ProcessPool(Executor):
    """A pool of `jobs` processes, in which one that dies fails only its own task.

    Each of `jobs` threads takes an idle process, sends it a task, and waits for the reply.
    """

    def __init__(self, jobs: int) -> None:
        self._threads = ThreadPoolExecutor(jobs)
        self._workers = [_Worker() for _ in range(jobs)]
        # Last in, first out, so that a process that has started is used before a new one.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Schedule `fn(*args, **kwargs)` on a process. The call and its result must pickle."""
        return self._threads.submit(self._run_on_idle_worker, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes: after their tasks if `wait`, and otherwise at once."""
        self._threads.shutdown(wait, cancel_futures=cancel_futures or not wait)
        for worker in self._workers:
            worker.stop()

    def _run_on_idle_worker(self, task: Callable[[], Any]) -> Any:
        """Return `task()` as computed by an idle process. This runs in a thread of the pool."""
        worker = self._idle.get()
        try:
            return worker.run(task)
        finally:
            self._idle.put(worker)


class _Worker:
    """The parent's handle on one process, started when first needed and again after it dies."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None

    def run(self, task: Callable[[], Any]) -> Any:
        """Return `task()` as computed by the process, or raise what it raised there.

        Raises `WorkerError` if the process dies before it replies.
        """
        with _pickle_lock:
            request = pickle.dumps(task)
        if self._process is None or not self._process.is_alive():
            self._start()
        try:
            self._pipe.send_bytes(request)
            reply = self._pipe.recv_bytes()
        except (EOFError, OSError):
            self._process.join()
            raise WorkerError(_describe_death(self._process.exitcode)) from None
        with _pickle_lock:
            result, error = pickle.loads(reply)
        if error is not None:
            raise error
        return result

    def stop(self) -> None:
        """Kill the process, if one was started, and wait until it has ended."""
        if self._process is not None:
            self._process.kill()
            self._process.join()

    def _start(self) -> None:
        """Start a new process, with a new pipe to it."""
        self._pipe, child_end = _SPAWN.Pipe()
        process = _SPAWN.Process(target=_serve, args=(child_end,), daemon=True)
        _block_ctrl_c()
        # Close the parent's copy of that end, so that the death of the process closes the pipe.
        with child_end:
            process.start()
        self._process = process


def _block_ctrl_c() -> None:
    """Block SIGINT in this thread, on POSIX.

    A process started from this thread inherits the block, so Ctrl-C cannot make it print a
    traceback while it is still starting.
    """
    if os.name == "posix":
        resource_tracker.ensure_running()  # If it started later, it would lift the block.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _describe_death(exit_code: int | None) -> str:
    """Return the message for a process that died. A negative `exit_code` is minus a signal."""
    if exit_code is None:
        return "a worker died"
    if exit_code >= 0:
        return f"a worker died, with exit code {exit_code}"
    message = f"a worker died of signal {-exit_code}"
    if -exit_code == getattr(signal, "SIGKILL", None):  # Windows has none.
        message += ", as when the system runs out of memory"
    return message


def _serve(pipe: Any) -> None:
    """Run each task that arrives on the pipe, and reply. This is a worker process's main loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        while True:
            pipe.send_bytes(_run_request(pipe.recv_bytes()))
    except (EOFError, OSError):  # The parent has gone.
        return


def _run_request(request: bytes) -> bytes:
    """Run a pickled task, and return (result, None) or (None, exception), pickled."""
    try:
        task = pickle.loads(request)
        return pickle.dumps((task(), None))
    except Exception as error:
        return pickle.dumps((None, error))


def _exit_with_parent() -> None:
    """Wait for the parent process to end, and then end this one.

    A parent that is killed outright has no chance to stop its workers.
    """
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
