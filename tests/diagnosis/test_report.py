"""What a report prints: its table of contacts, its notes, and the message of a failed assertion."""

import json
import pickle
import re

import numpy as np
import pytest
from support import DATA, energy, parking, passing_run, scalar

import pmp_check
import transcribe
from transcribe import FreeTime


def report_on(problem):
    return pmp_check.assert_extremal(problem, transcribe.solve(problem))


def test_isolated_contacts_and_their_total_multiplier():
    problem = transcribe.load_problem("bryson_denham")
    report = report_on(problem)
    multiplier = float(
        re.search(r"x <= l +(\S+) +at t = 0.328191, at t = 0.671809", str(report))[1]
    )
    relaxed = transcribe.solve(problem.replace(parameters={"l": 1 / 9 + 1e-6}))
    assert multiplier == pytest.approx((report.cost - relaxed.cost) / 1e-6, rel=1e-4)
    assert "lowers the cost" in str(report)
    assert "<td>x &lt;= l</td><td>44.1801</td>" in report._repr_html_()


def test_hundreds_of_contacts_are_one_arc():
    """x rides its bound of 0.5 from t = 0.5 on, so raising that gains 0.5 for each unit."""
    problem = scalar(
        running_cost=lambda t, q, u: q[0],
        maximize=True,
        control_set=transcribe.Box(-1, 1),
        path=lambda t, q, u: [q[0] <= 0.5],
        intervals=600,
    )
    report = report_on(problem)
    multiplier, start = re.search(r"x <= 0.5 +(\S+) +from t = (\S+) to 1\n", str(report)).groups()
    assert (float(multiplier), float(start)) == pytest.approx((0.5, 0.5), abs=2e-3)
    assert len(report.contacts) >= 300 and "raises the objective" in str(report)


def test_many_separate_contacts_stay_on_one_line():
    problem = scalar(
        running_cost=lambda t, q, u: (u[0] - np.sin(100 * np.pi * t)) ** 2,
        samples=lambda t, q, u: [u[0] <= 0.5],
        intervals=400,
    )
    assert re.search(r"u <= 0.5 .* and in \d+ more places\n", str(report_on(problem)))


def test_no_table_without_contacts():
    assert "binds" not in str(report_on(parking()))


def test_reports_are_immutable_picklable_and_printable():
    report = pickle.loads(pickle.dumps(pmp_check.verify(parking(), DATA / "parking_detour.csv")))
    assert not report
    with pytest.raises(AttributeError):
        report.verdict = "extremal"
    with pytest.raises(ValueError, match="read-only"):
        report.costates[0] = 0
    with pytest.raises(TypeError):
        report.conditions["adjoint"] = None
    assert re.search(r"averaged_gradient .* FAILS on interval 2", str(report))
    assert "<td>averaged_gradient</td>" in report._repr_html_() and "&lt;G" in report._repr_html_()
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["p0"] == -1


def test_assertions_print_the_report():
    with pytest.raises(AssertionError, match=r"(?s)not_extremal.*FAILS on interval 2"):
        pmp_check.assert_extremal(parking(), DATA / "parking_detour.csv")
    with pytest.raises(AssertionError, match="saddle"):
        pmp_check.assert_extremal(transcribe.load_problem("saddle"), np.zeros(10))
    with pytest.raises(AssertionError, match=r"(?s)DISAGREE.*control u differs most"):
        pmp_check.assert_agree(transcribe.solve(parking()), transcribe.solve(parking(1.99)))


def test_the_report_says_what_was_left_loose():
    report = pmp_check.verify(scalar(running_cost=energy, initial=None), np.zeros(5), tol=1e-3)
    assert "leaves the start free" in report.notes[-2] and "tolerance 0.001" in report.notes[-1]


def test_a_note_names_the_state_that_runs_away():
    problem = scalar(
        lambda t, q, u: [u[0], q[1] * u[0] ** 2],
        states=["x", "heat"],
        running_cost=energy,
        initial=[0, 1],
    )
    (note,) = (n for n in pmp_check.verify(problem, np.full((5, 1), 5)).notes if "runs away" in n)
    assert note.endswith(f"it moves heat by {np.expm1(25):.3g}.")
    assert "runs away" not in str(pmp_check.verify(problem, np.ones((5, 1))))


@pytest.mark.parametrize(
    ("bounds", "named"), [((0.1, 0.5), ["max = 0.5"]), ((2, 9), ["min = 2"]), ((0.1, 9), [])]
)
def test_a_note_names_the_active_bound_of_a_free_time(bounds, named):
    """The cost is t_f + 1 / t_f."""
    problem = scalar(
        running_cost=lambda t, q, u: 1 + u @ u, final=[1], final_time=FreeTime(*bounds)
    )
    result = passing_run(problem)
    assert result.direct.final_time == pytest.approx(np.clip(1, *bounds))
    notes = [note for note in result.report.notes if "on its bound" in note]
    assert notes == [f"The free final time is on its bound, {bound}." for bound in named]
