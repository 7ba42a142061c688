"""What a report prints of the constraints that bind."""

import re

import numpy as np
import pytest
from support import parking, scalar

import pmp_check
import transcribe


def report_on(problem):
    return pmp_check.assert_extremal(problem, transcribe.solve(problem))


def test_isolated_contacts_and_their_worth():
    problem = transcribe.load_problem("bryson_denham")
    report = report_on(problem)
    worth = float(re.search(r"x <= l +(\S+) +at t = 0.328191, at t = 0.671809", str(report))[1])
    relaxed = transcribe.solve(problem.replace(parameters={"l": 1 / 9 + 1e-6}))
    assert worth == pytest.approx((report.cost - relaxed.cost) / 1e-6, rel=1e-4)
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
    worth, start = re.search(r"x <= 0.5 +(\S+) +from t = (\S+) to 1\n", str(report)).groups()
    assert (float(worth), float(start)) == pytest.approx((0.5, 0.5), abs=2e-3)
    assert len(report.contacts) >= 300 and "raises the objective" in str(report)


def test_many_places_stay_on_one_line():
    problem = scalar(
        running_cost=lambda t, q, u: (u[0] - np.sin(100 * np.pi * t)) ** 2,
        samples=lambda t, q, u: [u[0] <= 0.5],
        intervals=400,
    )
    assert re.search(r"u <= 0.5 .* and in \d+ more places\n", str(report_on(problem)))


def test_no_table_without_contacts():
    assert "binds" not in str(report_on(parking()))
