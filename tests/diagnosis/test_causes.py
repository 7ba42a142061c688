"""Each likely cause is offered where it explains the error, and not where it only might."""

import re

import casadi as ca
import numpy as np
import pytest
from support import DATA, PARKING_OPTIMUM, from_text, parking, reference, scalar, solved

import pmp_check
import transcribe
from transcribe import examples
from transcribe.model.problem import equations_of

QUIET = {"print_level": 0, "sb": "yes"}


def causes(problem, *candidate, **options):
    report = pmp_check.verify(problem, *candidate, **options)
    assert not report.passed
    return " ".join(note for note in report.notes if note.startswith("Likely cause: "))


def with_rk4(name, steps, **options):
    """Controls and states from multiple shooting, as a usual script has it."""
    problem, solution = solved(name)
    statement, opti, count = equations_of(problem), ca.Opti(), len(solution.controls)
    z, u = ca.SX.sym("z", statement.n + 1), ca.SX.sym("u")
    point = 0, z[:-1], u, statement.parameters
    rhs = ca.vertcat(statement.dynamics(*point), statement.running_cost(*point))
    step = ca.simpleRK(ca.Function("f", [z, u], [rhs]), steps).expand()
    states, controls = opti.variable(statement.n + 1, count + 1), opti.variable(1, count)
    opti.minimize(states[-1, -1])
    opti.subject_to(states[:, 0] == [*problem.initial, 0])
    opti.subject_to(states[:, 1:] == step.map(count)(states[:, :-1], controls, solution.times[1]))
    opti.subject_to(
        opti.bounded(statement.control_set.lower, controls, statement.control_set.upper)
    )
    opti.set_initial(states[:-1, :], solution.states.T)
    opti.set_initial(controls, solution.controls.T)
    opti.solver("ipopt", {"print_time": False}, QUIET | {"tol": 1e-12} | options)
    found = opti.solve()
    return found.value(controls), found.value(states[:-1, :]).T


def noisy(values, size):
    return values + size * np.random.default_rng(0).uniform(-1, 1, values.shape)


@pytest.mark.parametrize(("name", "steps"), [("vanderpol", 1), ("vanderpol", 3), ("cstr", 2)])
@pytest.mark.parametrize("parts", [1, 2], ids=["controls", "states too"])
def test_too_few_steps_and_the_number_that_does(name, steps, parts):
    problem = solved(name)[0]
    said = causes(problem, *with_rk4(name, steps)[:parts])
    assert f"RK4 with {steps} step" in said and said.count("Likely") == 1
    advised = int(re.search(r"Use about (\d+) steps", said)[1])
    assert pmp_check.verify(problem, *with_rk4(name, advised)[:parts]).passed
    assert not pmp_check.verify(problem, *with_rk4(name, advised // 3)[:parts]).passed


def test_states_of_another_model_are_not_too_few_steps():
    problem, solution = solved("vanderpol")
    assert not causes(problem, solution.controls, noisy(solution.states, 1e-4))
    assert not causes(problem, solution.controls, 1.001 * solution.states)


def test_steps_are_not_blamed_for_controls_that_they_cannot_explain():
    problem = scalar(lambda t, q, u: u[0] - q[0], running_cost=lambda t, q, u: (u[0] - t) ** 2)
    controls, states = np.full(5, 2.0), [0.0]
    for u in controls:  # Heun's method.
        states.append(states[-1] + 0.18 * (u - states[-1]))
    assert not causes(problem, controls, states)


@pytest.mark.parametrize("barrier", [1e-4, 1e-6])
def test_a_barrier_and_its_remedy(barrier):
    problem = solved("vanderpol")[0]
    said = causes(problem, *with_rk4("vanderpol", 12, mu_target=barrier))
    assert float(re.search(r"barrier of (\S+)\. ", said)[1]) == pytest.approx(barrier, rel=0.3)
    assert said.count("Likely") == 1
    assert pmp_check.verify(problem, *with_rk4("vanderpol", 12)).passed


def test_controls_that_merely_keep_off_their_bounds_are_no_barrier():
    problem, solution = solved("vanderpol")
    assert not causes(problem, 0.999 * solution.controls)
    assert not causes(problem, np.minimum(solution.controls, 0.75 - 1e-3 * np.pi))


def test_a_control_without_effect_is_no_sign_of_a_barrier():
    """At rest, the steering of this car does nothing."""
    problem = reference("sideways_car")
    controls = np.zeros((20, 2))
    controls[6, 0] = -1e-3
    assert "barrier" not in causes(problem, controls, np.tile(problem.initial, (21, 1)))


def gekko_file(folder, problem):
    """Implicit Euler for x' = v, v' = u, with each control in the row where its interval ends."""
    rows = [[0, 0, *problem.initial]]
    for t, u in zip(problem.times[1:], transcribe.solve(problem).controls[:, 0]):
        v = rows[-1][3] + problem.period * u
        rows.append([t, u, rows[-1][2] + problem.period * v, v])
    np.savetxt(path := folder / "gekko.csv", rows, delimiter=",", header="t,u,x,v", comments="")
    return path


def test_a_gekko_file_whose_last_two_controls_are_equal(tmp_path):
    problem = parking(period=0.25)
    path = gekko_file(tmp_path, problem)
    assert re.search("shifted by a row.*--held before", causes(problem, path))
    assert "shifted" not in causes(problem, path, held="before")
    assert pmp_check.verify(problem, path, held="before").distance.control < 1e-9


def test_a_shift_shows_in_the_states_where_the_controls_are_poor_too():
    table = np.genfromtxt(DATA / "vanderpol_gekko.csv", delimiter=",", skip_header=1)
    late = np.append(0, table[:-2, 1])
    assert "--held before" in causes(solved("vanderpol")[0], late, table[:, 2:])


def test_controls_that_come_a_row_early():
    problem, solution = solved("vanderpol")
    early = np.vstack([solution.controls[1:], solution.controls[-1:]])
    assert "move them down" in causes(problem, early)


def test_one_wrong_row_is_no_shift():
    problem = scalar(running_cost=lambda t, q, u: (u[0] - 1) ** 2)
    assert not causes(problem, [np.pi, 1, 1, 1, 1])
    controls = np.repeat([-1, 1, 1 + 1e-3 * np.pi, 1], [2, 1, 1, 1])
    bang = scalar(running_cost=lambda t, q, u: (u[0] - np.sign(t - 0.4)) ** 2)
    assert not causes(bang, controls, np.append(0, 0.2 * np.cumsum(np.sign(controls))))


def test_one_wrong_row_among_many_equal_ones_is_no_shift():
    problem = solved("parking_min_time")[0].replace(intervals=200)
    solution = transcribe.solve(problem)
    controls = solution.controls.copy()
    controls[60] += 1e-3 * np.pi
    assert not causes(problem, controls, solution.states, times=solution.times)


def test_interpolated_inputs_from_the_controls_alone():
    """Joined by lines, the values of t at the sampling times have the optimal means."""
    problem = scalar(running_cost=lambda t, q, u: (u[0] - t) ** 2)
    assert "interpolated" in causes(problem, problem.times[:-1])


def test_a_shift_or_a_crude_scheme_is_no_interpolation():
    problem = scalar(running_cost=lambda t, q, u: (u[0] - t) ** 2)
    assert "interpolated" not in causes(problem, problem.times[:-1] - 0.1)
    assert "interpolated" not in causes(parking(), DATA / "parking_gekko.csv", held="before")


def bryson_denham(folder, kind):
    return from_text(folder, examples.text("bryson_denham").replace("path =", f"{kind} ="))


def test_constraints_imposed_at_the_samples_only(tmp_path):
    problem = bryson_denham(tmp_path, "path")
    looser = transcribe.solve(bryson_denham(tmp_path, "samples"))
    assert "held at the sampling times only" in causes(problem, looser)
    assert "x <= l by 0.00403" in str(pmp_check.verify(problem, looser))


def test_a_constraint_that_is_ignored_or_moved_was_not_imposed_at_the_samples(tmp_path):
    problem = bryson_denham(tmp_path, "path")
    assert "sampling times only" not in causes(problem, np.full(5, -2.0))
    moved = transcribe.solve(problem.replace(parameters={"l": 1 / 9 + 1e-4}))
    assert "sampling times only" not in causes(problem, moved)


@pytest.mark.parametrize("rounded", ["controls", "states"])
def test_too_few_digits(rounded):
    problem, solution = solved("vanderpol")
    parts = {"controls": solution.controls, "states": solution.states}
    parts[rounded] = parts[rounded].round(4)
    said = causes(problem, *parts.values())
    tolerance = float(re.search(r"too few digits.*tolerance of (\S+) ", said)[1])
    assert pmp_check.verify(problem, *parts.values(), tol=tolerance).passed


def test_few_digits_are_not_blamed_for_a_larger_error():
    problem, solution = solved("vanderpol")
    assert "digits" not in causes(problem, noisy(solution.controls, 4e-4).round(4))
    assert "digits" not in causes(parking(), PARKING_OPTIMUM, costates=np.ones((7, 2)))


def test_another_local_optimum():
    problem = solved("cstr")[0]
    worse = transcribe.solve(problem, {"u": 0})
    said = causes(problem, noisy(worse.controls, 1e-3))
    assert re.search(r"another local optimum.*0\.244538097.*0\.134155070.*--starts", said)


def test_no_other_optimum_is_offered_near_the_best_or_its_mirror_image():
    for name in ("cstr", "saddle"):
        problem, solution = solved(name)
        assert not causes(problem, noisy(solution.controls, 1e-3))
