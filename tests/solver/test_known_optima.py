"""The direct method on small problems with known optima, and its multipliers as sensitivities."""

import numpy as np
import pytest
from support import from_text, parking, passing_solution, scalar, solved

import pmp_check
import transcribe
from transcribe import Box, Polytope
from transcribe.model.problem import equations_of

DRAG = """
[time]
final = 2
intervals = 10
[controls]
a = [-inf, inf]
b = [-inf, inf]
[dynamics]
vx = "a - norm(vx, vy) * vx"
vy = "b - norm(vx, vy) * vy"
[cost]
running = "a^2 + b^2"
[initial]
vx = 0
vy = 0
[final]
vx = 1
vy = 2
"""


def test_more_equalities_than_variables():
    problem = parking(0, 1, intervals=1).replace(control_set=None, final=[0.5, 1])
    assert passing_solution(problem).controls == pytest.approx(1, abs=1e-12)
    with pytest.raises(transcribe.InfeasibleError):
        transcribe.solve(problem.replace(final=[0.5001, 1]))


def test_drag_from_rest(tmp_path):
    controls = passing_solution(from_text(tmp_path, DRAG)).controls
    assert controls[:, 1] == pytest.approx(2 * controls[:, 0], abs=1e-8)


def test_uneven_times():
    times = np.array([0, 0.1, 0.5, 0.55, 1])
    problem = scalar(running_cost=lambda t, q, u: (u[0] - t) ** 2, times=times)
    assert passing_solution(problem).controls[:, 0] == pytest.approx(
        (times[1:] + times[:-1]) / 2, abs=1e-12
    )


def test_an_equality_among_the_controls():
    simplex = Box(0, 1) & Polytope([[1, 1], [-1, -1]], [1, -1])
    problem = scalar(
        controls=["a", "b"],
        running_cost=lambda t, q, u: u[0] ** 2 + 3 * u[1] ** 2,
        control_set=simplex,
    )
    assert passing_solution(problem).controls == pytest.approx(
        np.tile([0.75, 0.25], (5, 1)), abs=1e-12
    )


def test_a_long_singular_arc():
    problem = parking(0, 5, intervals=400).replace(
        running_cost=lambda t, q, u: q[0] ** 2, initial=[0, 1], final=None
    )
    report = pmp_check.assert_extremal(problem, transcribe.solve(problem))
    assert report.cost == pytest.approx(0.268394, abs=1e-5)  # Fuller's permanent optimum.


@pytest.mark.parametrize("name", ["parking", "hypersensitive", "orbit_raising"])
def test_multipliers_are_sensitivities(name):
    problem, solution = solved(name)
    report, sign = pmp_check.verify(problem, solution), equations_of(problem).sign

    def derivative(changed):
        costs = [
            transcribe.solve(problem.replace(**changed(step)), solution).cost
            for step in (1e-5, -1e-5)
        ]
        return sign * (costs[0] - costs[1]) / 2e-5

    def shifted(end, i, step):
        return [value + step if j == i else value for j, value in enumerate(end)]

    pinned = next(i for i, value in enumerate(problem.final) if value is not None)
    assert derivative(lambda h: {"initial": shifted(problem.initial, 0, h)}) == pytest.approx(
        -report.costates[0, 0], rel=1e-5
    )
    assert derivative(lambda h: {"final": shifted(problem.final, pinned, h)}) == pytest.approx(
        report.psi[len(problem.states)], rel=1e-5
    )


def test_the_hamiltonian_is_the_sensitivity_to_the_final_time():
    costs = [transcribe.solve(parking(2, 3.3 + step)).cost for step in (1e-5, -1e-5)]
    report = pmp_check.verify(parking(2, 3.3), transcribe.solve(parking(2, 3.3)))
    u = report.controls[-1, 0]
    assert (costs[0] - costs[1]) / 2e-5 == pytest.approx(
        u**2 - report.costates[-1, 1] * u, rel=1e-6
    )


def test_an_option_file_in_the_working_directory_is_ignored(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert transcribe.solve(parking()).cost == pytest.approx(1.9)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("final_time", "intervals"), [(2.828427125, 2), (3.00000001, 3)])
def test_a_hair_from_infeasible(final_time, intervals):
    assert passing_solution(parking(2, final_time, intervals=intervals)).controls[
        0
    ] == pytest.approx(-1)
