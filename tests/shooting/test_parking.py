"""Section 3 of the paper, against values computed from its formulas in rational arithmetic."""

from fractions import Fraction as F

import numpy as np
import pytest
from scipy.integrate import quad
from support import parking

import pmp_check
import transcribe
import transcribe.examples
from pmp_check.shooting import parking as paper

METHODS = [transcribe.solve, pmp_check.shoot]
TABLE = [
    (3, 0.5, F(19, 10), F(-12, 5), F(18, 5)),
    (3, 0.1, F(1790, 969), F(-2240, 969), F(1120, 323)),
    (3, 0.01, F(40503593, 21949375), F(-81104, 35119), F(121656, 35119)),
    (4, 1, F(4, 5), F(-4, 5), F(8, 5)),
    (4, 0.5, F(16, 21), F(-16, 21), F(32, 21)),
    (4, 0.1, F(400, 533), F(-400, 533), F(800, 533)),
    (4, 0.01, F(40000, 53333), F(-40000, 53333), F(80000, 53333)),
    (3, 0.4, F(1501, 800), F(-19, 8), F(143, 40)),
]


def assert_is_extremal_of(solution, cost, p1, p2):
    times, end = solution.times, solution.times[-1]
    controls = np.clip((float(p1) * (end - (times[1:] + times[:-1]) / 2) + float(p2)) / 2, -1, 1)
    costates = np.column_stack([np.full_like(times, p1), float(p1) * (end - times) + float(p2)])
    assert np.abs(solution.controls[:, 0] - controls).max() < 1e-10
    assert abs(solution.cost - cost) < 1e-10
    assert np.abs(solution.costates - costates).max() < 1e-8


def exact(final_time, intervals):
    """(cost, p1, p2(t_f)) for M = 2 and even K. The control is odd about the middle, so only the
    number of interior controls is unknown."""
    h, half = F(final_time, intervals), intervals // 2
    for interior in range(half, 0, -1):
        inner = h**3 * F(interior * (4 * interior**2 - 1), 12)
        slope = (1 - h**2 * F(half**2 - interior**2, 2)) / inner
        if slope * h * F(2 * interior - 1, 2) <= 1:
            return 2 * (slope**2 * inner + h * (half - interior)), -2 * slope, slope * final_time
    raise AssertionError


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("final_time", "period", "cost", "p1", "p2"), TABLE)
def test_table(method, final_time, period, cost, p1, p2):
    problem = parking(2, final_time, period=period)
    solution = method(problem)
    assert_is_extremal_of(solution, cost, p1, p2)
    report = pmp_check.assert_extremal(problem, solution.controls)
    assert np.abs(report.costates - solution.costates).max() < 1e-8
    assert (report.optimality, report.multipliers_unique) == ("global", True)


def test_the_rational_solution_reproduces_the_table():
    assert exact(3, 300) == TABLE[2][2:]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("final_time", [3, 4])
@pytest.mark.parametrize("intervals", [3_000, 30_000])
def test_fine_grids(method, final_time, intervals):
    solution = method(parking(2, final_time, intervals=intervals))
    assert_is_extremal_of(solution, *exact(final_time, intervals))


def test_a_single_feasible_control_has_many_multipliers():
    result = pmp_check.run(parking(period=1))
    for solution in (result.direct, result.shooting):
        assert solution.controls[:, 0] == pytest.approx([-1, 0, 1], abs=1e-10)
        assert solution.cost == pytest.approx(2, abs=1e-10)
        p1, p2 = solution.costates[-1]
        assert p1 <= -2 + 1e-8 and p2 == pytest.approx(-1.5 * p1, abs=1e-8)
    assert result.passed and result.report.multipliers_unique is False
    assert "not unique" in str(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("final_time", "intervals"), [(2.9, 3), (2.5, 10), (2.5, 3000), (3, 1)])
def test_out_of_reach(method, final_time, intervals):
    with pytest.raises(transcribe.InfeasibleError, match=r"cannot be reached: .*final\(x\) by \d"):
        method(parking(2, final_time, intervals=intervals))


def test_the_violation_is_the_least_possible():
    problem = parking(2, 2, intervals=4).replace(final=[-1, None])  # Full braking covers 2 of 3.
    with pytest.raises(transcribe.InfeasibleError, match=r"final\(x\) by 1\."):
        transcribe.solve(problem)


@pytest.mark.parametrize("final_time", [2.9, 3, 12**0.5, 4])
def test_permanent_control_parks_at_the_known_cost(final_time):
    def integral(function):
        def integrand(t):
            return function(t, paper.permanent_control(2, final_time, t))

        return quad(integrand, 0, final_time, epsabs=1e-11, epsrel=1e-11, limit=200)[0]

    saturated = final_time - 2 / 3 * np.sqrt(3 * (final_time**2 - 8))
    cost = saturated if final_time**2 < 12 else 48 / final_time**3
    assert integral(lambda t, u: u) == pytest.approx(0, abs=1e-8)
    assert integral(lambda t, u: u * (final_time - t)) == pytest.approx(-2, abs=1e-8)
    assert integral(lambda t, u: u**2) == pytest.approx(cost, abs=1e-8)
