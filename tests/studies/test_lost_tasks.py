"""An executor that cancels, loses or never starts a task costs that task alone, and says so."""

from concurrent.futures import Executor, Future

import pytest
from support import PARKING, reference

import pmp_check
from pmp_check.studies.sweeps import UnfinishedSweepError
from transcribe import parallel


class Unreliable(Executor):
    """Runs each task at once, but for the second, whose future it gives to `mishap`."""

    def __init__(self, mishap):
        self.mishap, self.count = mishap, 0

    def submit(self, function, /, *arguments):
        future = Future()
        self.count += 1
        if self.count == 2:
            self.mishap(future)
        else:
            future.set_result(function(*arguments))
        return future


def test_a_lost_start_gets_a_note():
    executor = Unreliable(lambda future: future.set_exception(OSError("gone")))
    result = pmp_check.run(reference("vanderpol"), starts=3, executor=executor)
    assert result.passed and "lost 1 of the tasks" in result.notes[0]
    assert not pmp_check.run(reference("vanderpol"), starts=3).notes


def test_a_cancelled_row_of_a_sweep_has_crashed():
    result = pmp_check.sweep(PARKING, periods=[1, 0.5, 0.25], executor=Unreliable(Future.cancel))
    assert sorted(row.verdict for row in result.rows) == ["crashed", "extremal", "extremal"]


def test_a_row_that_never_starts_is_out_of_time(monkeypatch):
    monkeypatch.setattr(parallel, "GRACE_SECONDS", 0)
    with pytest.raises(UnfinishedSweepError) as raised:
        pmp_check.sweep(PARKING, periods=[1, 0.5], executor=Unreliable(id), time_limit=1.5)
    assert "out_of_time" in [row.verdict for row in raised.value.sweep.rows]
