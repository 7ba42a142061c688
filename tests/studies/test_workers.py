"""Results are the same on any executor, and a crash loses only the task that it hits."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import PARKING_PERIODS, parking

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from pmp_check.studies import sweeps
from transcribe import clock
from transcribe.errors import WorkerError
from transcribe.parallel import open_process_pool, run_each

SWEEP = ["sweep", "parking", "--final-time", "4", "--periods", "4,1,0.5,0.25"]
solved_row = sweeps._solve_row


@pytest.fixture(params=["threads", "open_process_pool", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
        with cluster, distributed.Client(cluster) as client:
            yield client.get_executor()
    else:
        with ThreadPoolExecutor(3) if request.param == "threads" else open_process_pool(2) as pool:
            yield pool


def doubled_or_dead(number):
    if number % 3 == 0:
        os._exit(7)
    return 2 * number


def dying_at_one(tol, starts, seed, problem):
    if problem.period == 1:
        os._exit(7)
    return solved_row(tol, starts, seed, problem)


def raising_at_one(monkeypatch, error):
    def row(tol, starts, seed, problem):
        if problem.period == 1:
            raise error
        return solved_row(tol, starts, seed, problem)

    monkeypatch.setattr(sweeps, "_solve_row", row)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_results_do_not_depend_on_the_workers(executor):
    assert pmp_check.sweep(parking(2, 4), PARKING_PERIODS, executor=executor) == pmp_check.sweep(
        parking(2, 4), PARKING_PERIODS
    )
    problem = transcribe.load_problem("saddle")
    here, there = (transcribe.local_optima(problem, starts=6, executor=e) for e in (None, executor))
    assert len(here) == 3 and all(
        (a.controls == b.controls).all() for a, b in zip(here, there, strict=True)
    )


def test_one_failure_loses_no_other_result():
    calls = []
    with ThreadPoolExecutor(2) as pool:
        results = run_each(lambda x: 1 / x, [1, 0, 4], pool, lambda *counts: calls.append(counts))
    assert results[::2] == [1, 0.25] and isinstance(results[1], ZeroDivisionError)
    assert calls == [(0, 3), (1, 3), (2, 3), (3, 3)]


def test_a_dead_worker_loses_only_its_own_task():
    with open_process_pool(2) as pool:
        results = run_each(doubled_or_dead, range(6), pool)
    assert [results[i] for i in (1, 2, 4, 5)] == [2, 4, 8, 10]
    for failure in results[::3]:
        assert isinstance(failure, WorkerError) and "exit code 7" in str(failure)


def test_a_sweep_survives_a_dead_worker(monkeypatch, capsys):
    monkeypatch.setattr(sweeps, "_solve_row", dying_at_one)
    assert dispatch([*SWEEP, "--jobs", "2", "--json"]) == 3
    document = json.loads(capsys.readouterr().out)
    verdicts = [row["verdict"] for row in document["rows"]]
    assert verdicts == ["no_solution", "crashed", "extremal", "extremal"]
    assert document["error"]["kind"] == "crashed"


@pytest.mark.parametrize(
    ("error", "verdict", "words"),
    [
        (MemoryError(), "crashed", "out of memory"),
        (KeyError("x"), "crashed", "KeyError"),
        (clock.OutOfTime(), "out_of_time", "1 of 4 periods unfinished"),
    ],
)
def test_the_command_keeps_the_other_rows(monkeypatch, capsys, tmp_path, error, verdict, words):
    raising_at_one(monkeypatch, error)
    files = ["--out", str(tmp_path / "s.json"), "--plot", str(tmp_path / "s.svg")]
    assert dispatch([*SWEEP, *files, "--time-limit", "1e6"]) == 3
    out, err = capsys.readouterr()
    assert verdict in out and words in out + err and err.startswith("error: ")
    rows = json.loads((tmp_path / "s.json").read_text())["rows"]
    assert [row["verdict"] for row in rows] == ["no_solution", verdict, "extremal", "extremal"]
    assert verdict.replace("_", " ") in (tmp_path / "s.svg").read_text()
