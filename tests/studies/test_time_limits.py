"""A time limit reaches every solver and every task, and loses only the work that is unfinished."""

import json
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from support import COSTS, DATA, parking, reference

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from pmp_check.diagnosis.case import Case
from pmp_check.studies import cross_check, free_times
from transcribe import SolveError, clock, solve
from transcribe.parallel import open_process_pool, run_each


@pytest.fixture
def late_for_shooting(monkeypatch):
    """The clock passes every deadline as the cross-check begins."""
    shoot_cold = cross_check.shoot_cold

    def late(*arguments):
        monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: np.inf))
        return shoot_cold(*arguments)

    monkeypatch.setattr(cross_check, "shoot_cold", late)


def deadline_seen(_):
    return clock.deadline()


@pytest.fixture(params=["here", "threads", "open_process_pool"])
def executor(request):
    jobs = 1 if request.param == "here" else 2
    with ThreadPoolExecutor(2) if request.param == "threads" else open_process_pool(jobs) as pool:
        yield pool


@pytest.mark.usefixtures("late_for_shooting")
def test_a_late_run_keeps_its_verdict(capsys):
    assert dispatch(["run", "vanderpol", "--time-limit", "1e6", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["report"]["verdict"] == "extremal"
    assert result["direct"]["cost"] == pytest.approx(COSTS["vanderpol"])
    assert result["shooting"] is None and result["comparison"] is None
    assert result["notes"] == ["The time limit has passed: no cross-check."]


def test_a_run_that_is_late_for_a_verdict_has_no_solution(capsys):
    assert dispatch(["run", "vanderpol", "--time-limit", "1e-9"]) == 3
    out, err = capsys.readouterr()
    assert "time limit" in err and "extremal" not in out


@pytest.mark.parametrize(
    "solver",
    [
        transcribe.solve,
        transcribe.local_optima,
        lambda problem, **limit: transcribe.Solver(problem).solve(**limit),
        pmp_check.shoot,
        pmp_check.run,
    ],
)
def test_each_solver_takes_a_time_limit(solver):
    with pytest.raises(SolveError, match="time limit"):
        solver(transcribe.load_problem("vanderpol"), time_limit=1e-9)


def test_the_deadline_reaches_each_task(executor):
    distant = clock.Deadline(1e6, time.time() + 1e6)
    with clock.limited(distant):
        assert run_each(deadline_seen, range(2), executor) == [distant, distant]
    with clock.limited(clock.Deadline(1, time.time() - 1)):
        late = run_each(deadline_seen, range(2), executor)
    assert [type(result) for result in late] == [clock.TimeLimitError] * 2
    assert run_each(deadline_seen, range(2), executor) == [None, None]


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


def test_the_time_limit_costs_only_the_even_solve():
    plan = solve(reference("regulator_free_samples"))
    with clock.limited(clock.Deadline(1, 0)):
        cost, notes = free_times.compare_with_even_sampling(plan, 1, 0, None)
    assert cost is None and notes == ["The time limit passed before even sampling was solved."]


@pytest.fixture
def late_for_the_diagnosis(monkeypatch):
    """The clock passes every deadline as the search for the nearest extremal begins."""
    find_extremal = Case.find_extremal

    def late(case):
        monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: np.inf))
        return find_extremal(case)

    monkeypatch.setattr(Case, "find_extremal", late)


@pytest.mark.usefixtures("late_for_the_diagnosis")
def test_a_late_check_keeps_its_verdict_without_the_diagnosis(monkeypatch):
    report = pmp_check.verify(parking(), DATA / "parking_detour.csv", time_limit=100)
    monkeypatch.setattr(Case, "find_extremal", None)  # Nothing is left to be worked out later.
    assert report.verdict == "not_extremal" and report.cost == pytest.approx(1.9075)
    assert (report.nearest, report.distance) == (None, None)
    assert "time limit passed before the diagnosis" in str(report)
    assert "Read 6 row" in report.to_dict()["notes"][-1]


@pytest.mark.usefixtures("late_for_the_diagnosis")
def test_the_command_keeps_that_verdict_too(capsys, tmp_path):
    corrected = tmp_path / "corrected.json"
    options = ["--time-limit", "100", "--json", "--corrected", str(corrected)]
    assert dispatch(["verify", "parking", str(DATA / "parking_detour.csv"), *options]) == 1
    assert json.loads(capsys.readouterr().out)["verdict"] == "not_extremal"
    assert not corrected.exists()


@pytest.mark.usefixtures("late_for_the_diagnosis")
def test_the_limit_of_a_run_covers_the_diagnosis(monkeypatch):
    result = pmp_check.run(transcribe.load_problem("abnormal"), time_limit=100)
    monkeypatch.setattr(Case, "find_extremal", None)
    assert result.report.verdict == "abnormal" and "before the diagnosis" in str(result)


def test_a_check_with_no_verdict_in_time_has_no_answer():
    candidate = DATA / "parking_detour.csv"
    with pytest.raises(SolveError, match=r"time limit of 1e-09 s has passed. Allow more time$"):
        pmp_check.verify(parking(), candidate, time_limit=1e-9)
    assert dispatch(["verify", "parking", str(candidate), "--time-limit", "1e-9"]) == 3
    assert pmp_check.verify(parking(), candidate, time_limit=100).distance.interval == 2
