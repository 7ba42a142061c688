"""No false pass: each wrong answer below is near a true optimum, and must be refused.

The last test puts the error into the integrator that the solver and the checker have in common.
"""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from support import COSTS, SHORT_TIME_LIMIT, in_units, solved

import pmp_check
import transcribe
from transcribe.integration import collocation, exponential
from transcribe.model.problem import equations_of

REFUSED = ("not_extremal", "infeasible")
QUICK = sorted(COSTS.keys() - {"catalyst"})


def assert_refused(problem, controls, states, times):
    """With the states that came with it, and bare."""
    assert pmp_check.verify(problem, controls, states, times=times).verdict in REFUSED
    unstable = ("inconclusive",) * (problem.name == "inverted_pendulum")
    assert pmp_check.verify(problem, controls, times=times).verdict in REFUSED + unstable


def assert_other_optimum_refused(problem, other):
    found = transcribe.solve(other, solved(problem.name)[1])
    times = found.times if problem.times is None else None
    assert_refused(problem, found.controls, found.states, times)


@pytest.mark.parametrize("name", COSTS)
def test_the_optimum_passes_from_its_controls_alone(name):
    problem, solution = solved(name)
    report = pmp_check.verify(problem, solution.controls)
    if name == "inverted_pendulum":
        assert report.verdict == "inconclusive" and "Give the states" in report.cause
    else:
        assert report.passed and report.cost == pytest.approx(COSTS[name], rel=1e-8)


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("seed", range(3))
def test_one_control_moved(name, seed):
    problem, solution = solved(name)
    random, controls = np.random.default_rng(seed), solution.controls.copy()
    k, j = random.integers(controls.shape)
    lower, upper = equations_of(problem).control_set.bounding_box
    span = upper[j] - lower[j] if np.isfinite(upper[j]) else np.ptp(controls[:, j])
    controls[k, j] -= 1e-3 * span * (np.sign(controls[k, j] - controls[:, j].mean()) or 1)
    assert_refused(problem, controls, solution.states, solution.times)


@pytest.mark.parametrize("name", COSTS)
def test_controls_shifted(name):
    problem, solution = solved(name)
    late = np.vstack([solution.controls[:1], solution.controls[:-1]])
    assert_refused(problem, late, solution.states, solution.times)


@pytest.mark.parametrize(
    "name", ["parking", "vanderpol", "fishing", "hypersensitive", "linear_20", "inverted_pendulum"]
)
def test_optimum_of_an_euler_discretisation(name):
    problem, solution = solved(name)
    statement, opti = equations_of(problem), ca.Opti()
    q, u = opti.variable(*solution.states.T.shape), opti.variable(*solution.controls.T.shape)
    point, h = (solution.times[None, :-1], q[:, :-1], u, statement.parameters), problem.period
    end_cost = statement.terminal_cost(problem.final_time, q[:, -1], statement.parameters)
    opti.minimize(h * ca.sum2(statement.running_cost(*point)) + end_cost)
    opti.subject_to(q[:, 1:] == q[:, :-1] + h * statement.dynamics(*point))
    opti.subject_to(
        opti.bounded(statement.boundary.lower, ca.vec(q[:, [0, -1]]), statement.boundary.upper)
    )
    opti.subject_to(
        opti.bounded(statement.control_set.lower[0], ca.vec(u), statement.control_set.upper[0])
    )
    opti.set_initial(q, solution.states.T)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    euler = opti.solve()
    assert pmp_check.verify(problem, euler.value(u).T, euler.value(q).T).verdict == "infeasible"
    if name != "parking":  # There, by symmetry, Euler's controls are the true optimum.
        assert_refused(problem, euler.value(u).T, euler.value(q).T, None)


@pytest.mark.parametrize("name", sorted(set(QUICK) - {"parking_min_time"}))  # A vertex stays put.
def test_optimum_for_another_cost(name):
    problem, solution = solved(name)
    statement = equations_of(problem)
    tilt = 0.01 * solution.cost / solution.final_time**3 / np.abs(solution.controls).max()

    def cost(t, q, u):
        return statement.running_cost(t, q, u, statement.parameters) + tilt * t**2 * u[0]

    assert_other_optimum_refused(problem, problem.replace(running_cost=cost))


@pytest.mark.parametrize("name", QUICK)
def test_optimum_for_another_target(name):
    problem, solution = solved(name)
    i = len(problem.states) - 1 - (name == "orbit_raising")
    final = list(problem.final)
    final[i] = solution.states[-1, i] - 1e-3 * np.ptp(solution.states[:, i]) * np.sign(
        solution.states[-1, i] or 1
    )
    assert_other_optimum_refused(problem, problem.replace(final=final))


@pytest.mark.parametrize("name", sorted(set(QUICK) - {"parking_min_time"}))
def test_optimum_for_another_final_time(name):
    problem, solution = solved(name)
    if problem.times is None:
        other = problem.replace(final_time=solution.final_time * 1.001)
        other = other.replace(running_cost=lambda t, q, u: u[0] ** 2)
    else:
        other = problem.replace(final_time=solution.final_time * 1.01, times=solution.times * 1.01)
    assert_other_optimum_refused(problem, other)


@pytest.mark.parametrize("exponent", [-6, 6])
@pytest.mark.parametrize("quantity", ["state", "control", "time", "cost"])
def test_residuals_do_not_depend_on_units(quantity, exponent):
    problem, solution = solved("vanderpol")
    controls, factor = solution.controls.copy(), 10.0**exponent
    controls[7] += 1e-3
    usual = pmp_check.verify(problem, controls).conditions["averaged_gradient"]
    scaled = controls * (factor if quantity == "control" else 1)
    other = pmp_check.verify(in_units(problem, **{quantity: factor}), scaled).conditions[
        "averaged_gradient"
    ]
    assert other.residual == pytest.approx(usual.residual, rel=1e-4)


@pytest.mark.parametrize(("name", "k"), [("vanderpol", 7), ("cstr", 11), ("linear_20", 4)])
def test_the_moved_control_is_the_one_blamed(name, k):
    problem, solution = solved(name)
    controls = solution.controls.copy()
    controls[k] += 1e-3
    assert pmp_check.verify(problem, controls).conditions["averaged_gradient"].interval == k


def test_residuals_do_not_depend_on_the_grid():
    residuals = []
    for intervals in (100, 3000):
        problem = solved("vanderpol")[0].replace(intervals=intervals)
        controls = transcribe.solve(problem).controls.copy()
        controls[intervals // 2] += 1e-4
        residuals.append(
            pmp_check.verify(problem, controls).conditions["averaged_gradient"].residual
        )
    assert residuals[1] == pytest.approx(residuals[0], rel=0.3)


def wrong_derivatives(monkeypatch):
    right = collocation.CollocationEquations.rhs_and_jacobian

    def wrong_rhs_and_jacobian(self, displacements):
        rhs, jacobian = right(self, displacements)
        jacobian = jacobian.copy()
        jacobian[..., -1, -1] *= 1.001
        return rhs, jacobian

    monkeypatch.setattr(
        collocation.CollocationEquations, "rhs_and_jacobian", wrong_rhs_and_jacobian
    )


def wrong_values(monkeypatch):
    right = collocation.CollocationEquations.node_points
    monkeypatch.setattr(
        collocation.CollocationEquations, "node_points", lambda *given: right(*given) + 1e-3
    )


def wrong_exponential(monkeypatch):
    monkeypatch.setattr(exponential, "expm", lambda matrices: expm(1.001 * matrices))


@pytest.mark.parametrize(
    ("name", "inject_error", "verdict"),
    [
        ("vanderpol", wrong_derivatives, "not_extremal"),
        ("vanderpol", wrong_values, "infeasible"),
        ("parking", wrong_exponential, "infeasible"),
    ],
)
def test_the_reference_integration_catches_an_error_in_the_integrator(
    monkeypatch, name, inject_error, verdict
):
    right = transcribe.solve(transcribe.load_problem(name))
    assert right.cost == pytest.approx(COSTS[name], rel=1e-10)
    inject_error(monkeypatch)
    problem = transcribe.load_problem(name)
    wrong = transcribe.solve(problem, time_limit=SHORT_TIME_LIMIT)
    assert np.abs(wrong.controls - right.controls).max() > 1e-5
    assert pmp_check.verify(problem, wrong).verdict == verdict
    assert not pmp_check.verify(problem, wrong.controls).passed
    assert pmp_check.verify(problem, right).verdict == "extremal"

    # Without the reference integration, the checker would make the same error.
    monkeypatch.setattr("pmp_check.certify.trajectory.confirm_flow", lambda *given: given[-1])
    assert pmp_check.verify(problem, wrong).verdict == "extremal"
