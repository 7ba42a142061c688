"""A crash or a time limit loses only the work that it hits."""

import json
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from support import parking

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from pmp_check.studies import sweeps
from transcribe import clock
from transcribe.errors import WorkerError
from transcribe.parallel import each, processes

SWEEP = ["sweep", "parking", "--final-time", "4", "--periods", "4,1,0.5,0.25"]
solved_row = sweeps._solved_row


def doubled_or_dead(number):
    if number % 3 == 0:
        os._exit(7)
    return 2 * number


def dying_at_one(tol, starts, seed, problem):
    if problem.period == 1:
        os._exit(7)
    return solved_row(tol, starts, seed, problem)


def deadline_seen(_):
    return clock.deadline()


def raising_at_one(monkeypatch, error):
    def row(tol, starts, seed, problem):
        if problem.period == 1:
            raise error
        return solved_row(tol, starts, seed, problem)

    monkeypatch.setattr(sweeps, "_solved_row", row)


@pytest.fixture(params=["here", "threads", "processes"])
def executor(request):
    jobs = 1 if request.param == "here" else 2
    with ThreadPoolExecutor(2) if request.param == "threads" else processes(jobs) as pool:
        yield pool


def test_a_dead_worker_loses_only_its_own_task():
    with processes(2) as pool:
        results = each(doubled_or_dead, range(6), pool)
    assert [results[i] for i in (1, 2, 4, 5)] == [2, 4, 8, 10]
    for lost in results[::3]:
        assert isinstance(lost, WorkerError) and "exit code 7" in str(lost)


def test_a_sweep_survives_a_dead_worker(monkeypatch, capsys):
    monkeypatch.setattr(sweeps, "_solved_row", dying_at_one)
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


def test_the_deadline_reaches_each_task(executor):
    distant = clock.Deadline(1e6, time.time() + 1e6)
    with clock.limited(distant):
        assert each(deadline_seen, range(2), executor) == [distant, distant]
    with clock.limited(clock.Deadline(1, time.time() - 1)):
        late = each(deadline_seen, range(2), executor)
    assert [type(result) for result in late] == [clock.TimeLimitError] * 2
    assert each(deadline_seen, range(2), executor) == [None, None]


def test_a_late_sweep_raises_with_its_finished_rows(monkeypatch):
    def jump_ahead(done, total):
        if done == 1:
            monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: float("inf")))

    with pytest.raises(transcribe.SolveError, match="time limit") as caught:
        pmp_check.sweep(parking(2, 4), [1, 0.5], progress=jump_ahead, time_limit=1e6)
    first, second = pickle.loads(pickle.dumps(caught.value)).sweep.rows
    assert first.cost == pytest.approx(0.8) and second.verdict == "out_of_time"


@pytest.mark.parametrize(
    "line",
    [
        "solve vanderpol",
        "solve vanderpol --method shooting",
        "solve vanderpol --starts 3",
        "sweep vanderpol --periods 1",
    ],
)
def test_the_flag_for_a_time_limit(capsys, line):
    assert dispatch([*line.split(), "--time-limit", "1e-9"]) == 3
    assert "the time limit" in capsys.readouterr().err
    assert dispatch([*line.split(), "--time-limit", "0"]) == 2
    assert "greater than zero" in capsys.readouterr().err
