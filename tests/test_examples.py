"""Every shipped example reaches its known cost, and both methods agree on it."""

import casadi as ca
import numpy as np
import pytest
from support import COSTS, checked, in_units, solved

import pmp_check
import transcribe
from transcribe import examples

COLD = (
    "vanderpol hypersensitive inverted_pendulum periodic_tracking rendezvous linear_20 "
    "parking_free_time"
)
CONVEX = {"parking", "rendezvous", "linear_20"}


def test_every_example_is_tested_and_described():
    with_constraints = {"bryson_denham", "goddard", "rayleigh", "waypoint", "battery"}
    others = {"abnormal", "regulator_free_samples"}
    assert set(examples.names()) == {*COSTS, *with_constraints, *others}
    assert all(examples.summary(name) for name in examples.names())


@pytest.mark.parametrize("name", COSTS)
def test_main_job(name, capfd):
    result = pmp_check.run(transcribe.load_problem(name), starts=16 if name == "catalyst" else 1)
    assert result.direct.cost == pytest.approx(COSTS[name], rel=1e-8)
    assert result.report.cost == pytest.approx(COSTS[name], rel=1e-8)
    assert result.report.verdict == "extremal"
    assert result.report.optimality == ("global" if name in CONVEX else "local")
    assert result.comparison.agree and result.comparison.control < 1e-7
    assert not (result.shooting.seeded and name in COLD.split())
    scale = np.abs(result.report.costates).max()
    assert np.abs(result.direct.costates - result.report.costates).max() < 1e-7 * scale
    assert capfd.readouterr() == ("", "")


def test_abnormal():
    result = pmp_check.run(transcribe.load_problem("abnormal"))
    assert (result.report.verdict, result.report.p0, result.direct.p0) == ("abnormal", 0, 0)
    assert np.abs(result.direct.controls).max() < 1e-10 and result.report.costates.all()
    assert not result.passed


def test_the_battery_against_its_quadratic_program():
    t = np.arange(49) / 2
    prices = examples.path("battery").with_name("battery_prices.csv")
    price = np.repeat(np.loadtxt(prices, delimiter=",", skiprows=1, usecols=1), 2)
    house = np.interp(t, [0, 5, 7, 9, 16, 19, 22, 24], [2.5, 2.5, 3, 0.8, 1, 3.5, 1.2, 2.5])
    opti = ca.Opti("conic")
    power, size = opti.variable(48), opti.variable(48)
    opti.subject_to([size >= power, size >= -power])
    charge, drawn = 5 + ca.cumsum(power) / 2, power + (house[1:] + house[:-1]) / 2
    opti.minimize((ca.dot(price, drawn) + 0.03 * ca.sum1(size) + 0.004 * ca.sumsqr(power)) / 2)
    opti.subject_to(opti.bounded(-5, power, np.minimum(5, 6 - np.maximum(house[1:], house[:-1]))))
    opti.subject_to(opti.bounded(-1.5, ca.diff(ca.vertcat(0, power)), 1.5))
    opti.subject_to([opti.bounded(1.35, charge, 13.5), charge[-1] >= 5])
    opti.solver("qpoases", {"printLevel": "none"})  # An active-set method, so exact on a kink.
    expected = opti.solve()

    solution = checked(transcribe.load_problem("battery"), "global")
    assert solution.cost == pytest.approx(expected.value(opti.f), rel=1e-9)
    assert solution.controls[:, 0] == pytest.approx(expected.value(power), abs=1e-5)
    assert len({contact.constraint for contact in solution.contacts}) == 3


def test_listed_details():
    assert solved("parking_free_time")[1].final_time == pytest.approx(4.1474945758, abs=1e-9)
    assert len(solved("parking_free_time")[1].controls) == 9
    fastest = solved("parking_min_time")[1].controls
    assert len(fastest) == 8 and np.sum(np.abs(fastest) < 1) == 1
    assert solved("periodic_tracking")[1].costates[[0, -1]] == pytest.approx(
        np.array([[-0.13200943, 0.1062553]] * 2), abs=1e-7
    )
    finer = transcribe.solve(solved("linear_20")[0].replace(intervals=80))
    assert finer.cost == pytest.approx(6225.56778982, rel=1e-11)


def test_both_minima_of_cstr_are_listed_and_local():
    problem = transcribe.load_problem("cstr")
    optima = transcribe.local_optima(problem, starts=8)
    assert [s.cost for s in optima] == pytest.approx([0.134155070864, 0.244538097172], rel=1e-8)
    assert [pmp_check.verify(problem, s).optimality for s in optima] == ["local", "local"]
    assert transcribe.solve(problem, optima[1]).cost == pytest.approx(optima[1].cost, rel=1e-9)


@pytest.mark.parametrize("name", sorted(COSTS.keys() - {"catalyst", "hypersensitive"}))
@pytest.mark.parametrize("exponents", [(6, -6, 6, -6), (-6, 6, -6, 6), (6, 6, -6, -6)])
def test_units_change_nothing(name, exponents):
    state, control, time, cost = 10.0 ** np.array(exponents)
    problem, solution = solved(name)
    alternating = state ** (-1.0) ** np.arange(len(problem.states))
    result = pmp_check.run(in_units(problem, alternating, control, time, cost))
    assert result.passed and result.comparison.agree
    assert result.direct.cost / cost == pytest.approx(COSTS[name], rel=1e-8)
    assert np.abs(result.direct.controls / control) == pytest.approx(
        np.abs(solution.controls), abs=1e-6
    )
