"""Each condition fails where it should, and the report says where and why."""

import re

import numpy as np
import pytest
from scipy.integrate import quad
from support import DATA, PARKING_OPTIMUM_LIST, energy, parking, scalar, solved

import pmp_check
import transcribe
from transcribe import Ball, Box, FreeTime, Polytope, Problem

TIMES = np.linspace(0, 3, 7)
COSTATES = np.column_stack([np.full(7, -2.4), -2.4 * (3 - TIMES) + 3.6])


def failing_conditions(report):
    return {name for name, condition in report.conditions.items() if not condition.holds}


def test_dynamics():
    states = transcribe.solve(parking()).states.copy()
    states[4:, 0] += 1e-4
    report = pmp_check.verify(parking().replace(final=[None, 0]), PARKING_OPTIMUM_LIST, states)
    assert (report.verdict, failing_conditions(report)) == ("infeasible", {"dynamics"})
    assert report.conditions["dynamics"].interval == 3 and "x drifts" in report.cause


def test_a_drift_cannot_hide_in_many_small_defects():
    problem = scalar(running_cost=energy, final=[1.001], intervals=10_000)
    report = pmp_check.verify(problem, np.ones(10_000), np.linspace(0, 1.001, 10_001))
    assert failing_conditions(report) == {"dynamics"}


def test_a_defect_that_is_small_beside_the_states_but_worth_much():
    problem = scalar(
        lambda t, q, u: (20 + u[0]) * q[0],
        initial=[1],
        control_set=Box(0, 1),
        terminal_cost=lambda t, q: q[0],
        maximize=True,
    )
    states = np.exp(21 * problem.times)
    assert pmp_check.verify(problem, np.ones(5), states).passed
    states[1:] *= 1.01
    report = pmp_check.verify(problem, np.ones(5), states)
    assert (report.verdict, failing_conditions(report)) == ("infeasible", {"dynamics"})


@pytest.mark.parametrize("omega", [Box(-0.7, 0.7), Ball(0, 1), Polytope([[1, 1]], [1.4])])
def test_control_set(omega):
    problem = scalar(controls=["a", "b"], running_cost=energy, control_set=omega)
    controls = np.zeros((5, 2))
    controls[2] = 0.71
    report = pmp_check.verify(problem, controls)
    assert (report.verdict, failing_conditions(report)) == ("infeasible", {"control_set"})
    assert report.conditions["control_set"].interval == 2 and "a = 0.71" in report.cause


def test_boundary():
    report = pmp_check.verify(parking(), DATA / "parking_sampled_permanent.csv")
    assert (report.verdict, failing_conditions(report)) == ("infeasible", {"boundary"})
    assert report.states[-1] == pytest.approx([-0.664, -0.5], abs=1e-3)
    assert "final(x) by 0.664" in report.cause and report.cost_gap is None


def test_a_large_offset_hides_no_violation():
    problem = parking().replace(initial=[1e7 + 2, 0], final=[1e7, 0])
    assert pmp_check.verify(problem, PARKING_OPTIMUM_LIST).passed
    assert pmp_check.verify(problem, np.zeros(6)).verdict == "infeasible"


def test_averaged_gradient_names_the_interval_and_a_better_control():
    report = pmp_check.verify(parking(), DATA / "parking_detour.csv")
    assert (report.verdict, failing_conditions(report)) == ("not_extremal", {"averaged_gradient"})
    assert report.conditions["averaged_gradient"].interval == 2
    assert "t = 1 to 1.5" in report.cause and "control u" in report.cause
    y = float(re.search(r"y = \((\S+)\)", report.cause)[1])
    assert -1 <= y <= 1 and report.averaged_gradient[2, 0] * (y + 0.4) > 0
    assert 0.0075 <= report.cost_gap < 0.0075 + 1e-8


def test_the_better_control_lies_in_a_ball():
    problem = scalar(
        controls=["a", "b"], running_cost=lambda t, q, u: -u[0] - 3 * u[1], control_set=Ball()
    )
    report = pmp_check.verify(problem, np.tile([1.0, 0.0], (5, 1)))
    a, b = map(float, re.search(r"y = \((\S+), (\S+)\)", report.cause).groups())
    assert np.hypot(a, b) <= 1 + 1e-7 and a + 3 * b > 1


def test_a_saturated_control_with_the_gradient_pointing_inward():
    problem = scalar(running_cost=lambda t, q, u: u[0], control_set=Box(-1, 1))
    assert pmp_check.verify(problem, -np.ones(5)).passed
    report = pmp_check.verify(problem, [-1, -1, -1, 1, -1])
    assert report.verdict == "not_extremal" and report.conditions["averaged_gradient"].interval == 3


def test_the_pointwise_maximum_is_not_required():
    """H is convex in u, and u = -1 is only a local maximum of it."""
    problem = scalar(running_cost=lambda t, q, u: -((u[0] + 0.5) ** 2), control_set=Box(-1, 1))
    report = pmp_check.verify(problem, -np.ones(5))
    assert (report.verdict, report.optimality) == ("extremal", "local")
    assert "maximises" not in str(report) and "maximises" in str(
        pmp_check.verify(parking(), PARKING_OPTIMUM_LIST)
    )


def test_transversality_at_a_free_end():
    report = pmp_check.verify(parking().replace(final=[0, None]), PARKING_OPTIMUM_LIST)
    assert report.verdict == "not_extremal" and "transversality" in failing_conditions(report)


@pytest.mark.parametrize(
    ("ends", "passes"),
    [
        ({"final": [(1, 2)]}, True),
        ({"final": [(0, 1)]}, False),
        ({"boundary": lambda a, b: [b[0]], "boundary_set": Ball(2, 1)}, True),
        ({"boundary": lambda a, b: [b[0]], "boundary_set": Ball(0, 1)}, False),
        ({"boundary": lambda a, b: [np.exp(b[0])], "boundary_set": Box(np.e, np.inf)}, True),
        ({"boundary": lambda a, b: [np.exp(b[0])], "boundary_set": Box(0, np.e)}, False),
    ],
)
def test_psi_must_lie_in_the_right_cone(ends, passes):
    report = pmp_check.verify(scalar(running_cost=energy, **ends), np.ones(5))
    assert report.verdict == ("extremal" if passes else "not_extremal")


@pytest.mark.parametrize("sampling", [{"period": 0.5}, {"intervals": 8}])
def test_final_time(sampling):
    problem = solved("parking_free_time")[0].replace(**sampling)
    report = pmp_check.verify(problem, transcribe.solve(problem.replace(final_time=3.9)))
    assert (report.verdict, failing_conditions(report)) == ("not_extremal", {"final_time"})
    assert "a later one" in report.cause


def test_final_time_at_a_bound_is_an_inequality():
    def verdict(low, high):
        problem = scalar(running_cost=energy, final=[1], final_time=FreeTime(low, high))
        return pmp_check.verify(problem, np.full(5, 0.5), times=np.linspace(0, 2, 6)).verdict

    assert [verdict(1, 2), verdict(2, 3), verdict(1, 1.9)] == [
        "extremal",
        "not_extremal",
        "infeasible",
    ]


@pytest.mark.parametrize("sampling", [{"period": 0.3}, {"intervals": 3}])
def test_the_final_time_conditions_are_the_stated_formulas(sampling):
    problem = scalar(
        lambda t, q, u: u[0] - q[0],
        running_cost=lambda t, q, u: u[0] ** 2 + t,
        terminal_cost=lambda t, q: t**2 / 2,
        final=[1],
        final_time=FreeTime(),
        **sampling,
    )
    s = transcribe.solve(problem)
    pmp_check.assert_extremal(problem, s)

    def hamiltonian(t):
        u = s.control_at(t)[0]
        return s.costate_at(t)[0] * (u - s.state_at(t)[0]) - u**2 - t

    end = s.final_time
    if "period" in sampling:
        assert hamiltonian(end) - end == pytest.approx(0, abs=1e-8)
    else:
        mean = (
            sum(quad(lambda t: hamiltonian(t) - t, a, b)[0] for a, b in zip(s.times, s.times[1:]))
            / end
        )
        assert mean - end == pytest.approx(0, abs=1e-8) and abs(hamiltonian(end) - end) > 0.01


def test_supplied_multipliers():
    psi = [*-COSTATES[0], *COSTATES[-1]]
    assert pmp_check.verify(parking(), PARKING_OPTIMUM_LIST).psi == pytest.approx(psi)
    assert pmp_check.verify(parking(), PARKING_OPTIMUM_LIST, costates=COSTATES, psi=psi).passed
    assert pmp_check.verify(parking(), PARKING_OPTIMUM_LIST, costates=3 * COSTATES, p0=-3).passed
    assert failing_conditions(
        pmp_check.verify(parking(), PARKING_OPTIMUM_LIST, costates=COSTATES, psi=[1, 2, 3, 4])
    ) == {"transversality"}
    with pytest.raises(transcribe.InputError, match="must not be zero"):
        pmp_check.verify(parking(), PARKING_OPTIMUM_LIST, costates=0 * COSTATES, p0=0)


def test_adjoint():
    costates = COSTATES.copy()
    costates[0, 1] += 0.01
    report = pmp_check.verify(parking(), PARKING_OPTIMUM_LIST, costates=costates)
    assert failing_conditions(report) == {"adjoint"} and report.conditions["adjoint"].interval == 0
    assert "costate of v" in report.cause and "Other multipliers do fit" in report.cause


@pytest.mark.parametrize(("sign", "p0"), [(-1, -1), (1, 1), (-1, 1)])
def test_a_flipped_sign_is_named(sign, p0):
    report = pmp_check.verify(parking(), PARKING_OPTIMUM_LIST, costates=sign * COSTATES, p0=p0)
    assert not report.passed and "flipped sign" in report.cause


def test_the_tolerance_decides_on_a_solver_at_its_defaults():
    problem, path = parking(period=0.01), DATA / "parking_rockit_T0.01.csv"
    assert pmp_check.verify(problem, path).verdict == "not_extremal"
    assert pmp_check.verify(problem, path, tol=1e-3).verdict == "extremal"


def test_few_digits_get_a_tolerance_that_works(tmp_path):
    problem, solution = solved("vanderpol")
    np.savetxt(path := tmp_path / "u.csv", solution.controls, "%.4f")
    report = pmp_check.verify(problem, path)
    suggested = float(re.search(r"few digits.*tolerance of (\S+) ", report.notes[0])[1])
    assert not report.passed and pmp_check.verify(problem, path, tol=suggested).passed
    assert "digits" not in str(pmp_check.verify(parking(), DATA / "parking_detour.csv"))


def test_a_solver_is_not_believed():
    problem = parking()
    honest = transcribe.solve(problem)
    forged = transcribe.Solution.of(
        problem, honest.times, honest.controls, honest.states, 0 * honest.costates, -5, "direct"
    )
    report = pmp_check.verify(problem, forged)
    assert report.cost == pytest.approx(1.9) and report.costates == pytest.approx(COSTATES)


def test_a_vertex_of_a_polytope():
    problem = Problem(
        states=["x"],
        controls=["a", "b"],
        dynamics=lambda t, q, u: u[0],
        control_set=Polytope([[1, 2], [2, 1]], [3, 3]),
        initial=[0],
        final_time=1,
        intervals=2,
        parameters={"slope": 1.0},
        running_cost=lambda t, q, u, p: -u[0] - p.slope * u[1],
    )
    verdicts = [
        pmp_check.verify(problem.replace(parameters={"slope": s}), np.ones((2, 2))).verdict
        for s in (0.49, 0.51, 1.99, 2.01)
    ]
    assert verdicts == ["not_extremal", "extremal", "extremal", "not_extremal"]
