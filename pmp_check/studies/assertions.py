"""Assertions for a user's test suite. The message of a failure is the whole report."""

from typing import Any

from transcribe.model.problem import Problem
from transcribe.solution import Solution

from ..decision import DEFAULT_TOLERANCE
from ..report import Report
from ..verification import verify
from .comparison import Comparison, compare


def assert_extremal(problem: Problem, candidate: Any, states: Any = None, **options: Any) -> Report:
    """Assert that the candidate is an extremal and no saddle, and return its report.

    It takes the arguments of `verify`.
    """
    __tracebackhide__ = True
    report = verify(problem, candidate, states, **options)
    if not report.passed:
        raise AssertionError(f"the candidate does not pass\n\n{report}")
    return report


def assert_agree(a: Solution, b: Solution, *, tol: float = DEFAULT_TOLERANCE) -> Comparison:
    """Assert that two solutions agree, as `compare` judges it, and return the comparison."""
    __tracebackhide__ = True
    comparison = compare(a, b, tol=tol)
    if not comparison.agree:
        raise AssertionError(f"the solutions disagree\n\n{comparison}")
    return comparison
