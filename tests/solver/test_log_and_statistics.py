"""The log says which start was tried, why it was given up, and where the time went."""

import json
import logging
import pickle
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support import COMMAND, PARKING, energy, parking, reference, scalar

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from transcribe import InfeasibleError, SolveError, Solver, clock
from transcribe.parallel import open_process_pool
from transcribe.refinement.status import Result, Status
from transcribe.solver import coarse, ipopt

SECONDS = re.compile(r" \[(\d+\.\d{3}) s\]$")
# A quartic cost keeps it from being a QP. The least cost is 1, with u = 1.
QUARTIC = scalar(lambda t, q, u: u, running_cost=lambda t, q, u: u[0] ** 4, initial=[0], final=[1])


@pytest.fixture
def log(caplog):
    for name in ("transcribe", "pmp_check"):
        caplog.set_level(logging.INFO, name)
    return caplog


def strategies(log):
    return [record.strategy for record in log.records if record.strategy]


def line_starting(log, words):
    (line,) = (text.strip() for text in log.messages if text.strip().startswith(words))
    return line


def fail_first_runs(monkeypatch, status, count):
    """Make that many runs of IPOPT end with `status`."""
    solve, left = coarse.solve_by_ipopt, iter(range(count))

    def failing(*arguments):
        result = solve(*arguments)
        return result if next(left, None) is None else Result(status, result.point)

    monkeypatch.setattr(coarse, "solve_by_ipopt", failing)


def test_the_library_is_silent_by_default(caplog, capfd):
    assert pmp_check.run(reference("vanderpol")).passed
    assert not caplog.records and capfd.readouterr() == ("", "")


def test_a_first_try_is_one_attempt_whose_iterations_add_up(log):
    solution = transcribe.solve(reference("vanderpol"))
    assert strategies(log) == ["guess"] and solution.stats["attempts"] == 1
    runs = re.findall(r"(?:IPOPT by|SQP on) .* (\d+) iteration", log.text)
    assert len(runs) >= 2 and solution.stats["iterations"] == sum(map(int, runs))
    attempt = line_starting(log, "from the default guess: converged, cost 3.3108972")
    assert 0 < float(SECONDS.search(attempt)[1]) <= solution.stats["seconds"] + 1e-3


def test_a_failed_attempt_says_why_and_the_next_says_what_it_tries(log, monkeypatch):
    fail_first_runs(monkeypatch, Status.STALLED, 1)
    solution = transcribe.solve(reference("vanderpol"))
    assert strategies(log) == ["guess", "descent"] and solution.stats["attempts"] == 2
    assert Status.STALLED.value in line_starting(log, "from the default guess:")
    assert "converged" in line_starting(log, "by single shooting from the default guess:")


@pytest.mark.parametrize(
    ("status", "remedy"),
    [(Status.DIVERGED, "boxed controls"), (Status.LOCALLY_INFEASIBLE, "restoration")],
)
def test_the_status_chooses_the_remedy(log, monkeypatch, status, remedy):
    fail_first_runs(monkeypatch, status, 1)
    assert transcribe.solve(QUARTIC).cost == pytest.approx(1)
    assert strategies(log) == ["guess", remedy]


def test_the_remedy_for_divergence_takes_free_sampling_times(log, monkeypatch):
    """The least energy that moves x and y by 1 is 2, with constant controls at any sampling."""
    ends = {"initial": [0, 0], "final": [1, 1]}
    names = {"states": ["x", "y"], "controls": ["a", "b"]}
    problem = scalar(
        lambda t, q, u: u, running_cost=energy, times="free", intervals=3, **ends | names
    )
    fail_first_runs(monkeypatch, Status.DIVERGED, 1)
    assert transcribe.solve(problem).cost == pytest.approx(2)
    assert strategies(log) == ["guess", "boxed controls"]


def test_every_strategy_is_tried_before_the_error_gives_the_status(log, monkeypatch):
    fail_first_runs(monkeypatch, Status.STALLED, 1000)
    with pytest.raises(SolveError, match=Status.STALLED.value):
        transcribe.solve(QUARTIC)
    expected = ["guess", "restoration", "multiple shooting", "other barriers"]
    expected += ["other start", "random"]
    assert list(dict.fromkeys(strategies(log))) == expected


def test_an_infeasible_problem_ends_in_restoration(log):
    with pytest.raises(InfeasibleError):
        transcribe.solve(parking(distance=3))
    assert strategies(log)[-1] == "restoration"
    assert "failed: the target cannot be reached" in log.messages[-1]


def test_the_time_limit_shows_where_it_struck(log, monkeypatch):
    def late(*arguments):
        raise clock.OutOfTime

    monkeypatch.setattr(ipopt, "call_ipopt", late)
    with pytest.raises(SolveError, match="time limit"):
        transcribe.solve(QUARTIC, time_limit=60)
    assert "stopped by the time limit" in line_starting(log, "IPOPT by lifted collocation")


def test_a_solver_counts_each_call_apart(log):
    solver = Solver(reference("vanderpol"))
    cold = solver.solve()
    warm = solver.solve(initial=[0.01, 1])
    assert strategies(log) == ["guess", "warm start"]
    assert warm.stats["attempts"] == 1 and 0 < warm.stats["iterations"] < cold.stats["iterations"]


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, open_process_pool])
def test_workers_log_and_count_as_one_process_does(log, pool):
    def work(executor):
        log.clear()
        stats = transcribe.solve(reference("cstr"), starts=3, executor=executor).stats
        lines = sorted(SECONDS.sub("", text) for text in log.messages)
        return lines, stats["iterations"], stats["attempts"]

    alone = work(None)
    assert strategies(log).count("random") == 2 and alone[2] == len(strategies(log))
    with pool(2) as executor:
        assert work(executor) == alone


def test_run_logs_both_methods_and_the_verdict(log):
    result = pmp_check.run(reference("vanderpol"))
    assert strategies(log) == ["guess", "cold shooting"]
    assert {record.name.split(".")[0] for record in log.records} == {"transcribe", "pmp_check"}
    assert line_starting(log, "verifying: extremal, local")
    assert result.shooting.stats["attempts"] == 1 and result.shooting.stats["iterations"] > 0


@pytest.mark.parametrize("solve", [transcribe.solve, pmp_check.shoot])
def test_statistics_are_frozen_and_pickled_but_neither_saved_nor_compared(solve, tmp_path):
    solution = solve(PARKING)
    assert set(solution.stats) == {"seconds", "iterations", "attempts"}
    assert all(value > 0 for value in solution.stats.values())
    with pytest.raises(TypeError):
        solution.stats["seconds"] = 0
    assert pickle.loads(pickle.dumps(solution)).stats == solution.stats
    assert pmp_check.compare(solution, replace(solution, stats={"seconds": np.inf})).agree
    transcribe.save_solution(solution, tmp_path / "a.json")
    assert "stats" not in json.loads((tmp_path / "a.json").read_text())
    assert transcribe.load_solution(tmp_path / "a.json").stats == {}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run parking", "shooting from a cold start: converged"),
        ("solve parking", "as a convex QP: converged"),
        ("solve parking --method shooting", "shooting from a cold start: converged"),
        ("verify parking a.json", "verifying: extremal"),
        ("compare a.json a.json", "they agree"),
        ("sweep parking --periods 1,0.5", "period 0.5: extremal"),
    ],
)
def test_verbose_adds_the_log_on_standard_error_alone(line, words, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    transcribe.save_solution(transcribe.solve(PARKING), "a.json")
    assert dispatch([*line.split(), "--json", "--verbose"]) == 0
    verbose = capfd.readouterr()
    assert words in verbose.err
    assert dispatch([*line.split(), "--json"]) == 0
    assert capfd.readouterr() == (verbose.out, "")


def test_verbose_covers_the_diagnosis_of_a_failure(tmp_path):
    (tmp_path / "u.csv").write_text("-1\n-0.85\n-0.4\n0.35\n0.9\n1\n")
    command = [*COMMAND, "verify", "parking", tmp_path / "u.csv", "--verbose"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "looking for likely causes: done" in done.stderr
