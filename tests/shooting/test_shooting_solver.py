"""Shooting recognises the paper's parking problem, and solves other problems by Newton's method."""

import numpy as np
import pytest
from scipy.linalg import null_space
from support import PATH_COSTS, TIME_LIMIT, energy, from_text, parking, reference, scalar, solved

import pmp_check
import transcribe
import transcribe.examples
from pmp_check.shooting import parking as paper
from pmp_check.shooting.solver import shoot_from
from transcribe.model.problem import equations_of
from transcribe.staged.model import staged_model


def test_parking_is_recognised_by_its_structure(tmp_path):
    text = transcribe.examples.text("parking").replace('x = "v"\nv = "u"', 'v = "u"\nx = "2*v - v"')
    swapped = from_text(tmp_path, text)
    assert paper.recognise(staged_model(equations_of(swapped))) == (2, [1, 0])
    pmp_check.assert_agree(transcribe.solve(swapped), pmp_check.shoot(swapped))


@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": lambda t, q, u: [q[1], u[0] - 0.01 * q[1]]},
        {"dynamics": lambda t, q, u: [q[1], u[0] + 0.01]},
        {"running_cost": lambda t, q, u: u[0] ** 2 + 0.01 * q[0] ** 2},
        {"running_cost": lambda t, q, u: u[0] ** 2 + 1},
        {"terminal_cost": lambda t, q: q[0] + 1},
        {"control_set": transcribe.Box(-1, 2)},
        {"initial": [2, -0.1]},
        {"final": [0, None]},
    ],
)
def test_a_lookalike_is_not_parking(change):
    problem = transcribe.load_problem("parking").replace(**change)
    assert paper.recognise(staged_model(equations_of(problem))) is None
    pmp_check.assert_agree(transcribe.solve(problem), pmp_check.shoot(problem))


@pytest.mark.parametrize("seed", range(40))
def test_random_parking(seed):
    """Three solvers agree, and a feasible change of 1e-4 is caught."""
    random = np.random.default_rng(seed)
    distance = 10 ** random.uniform(-2, 2)
    final_time = np.sqrt(distance * random.uniform(4.5, 12))
    problem = parking(distance, final_time, period=final_time / random.uniform(8, 200))
    direct, shot = transcribe.solve(problem), pmp_check.shoot(problem)
    pmp_check.assert_agree(direct, shot, tol=1e-9)
    pmp_check.assert_agree(direct, shoot_from(problem, direct), tol=1e-9)
    pmp_check.assert_extremal(problem, direct)

    u, lengths = direct.controls[:, 0].copy(), np.diff(direct.times)
    interior = np.abs(u) < 0.99
    effect = np.array([lengths, lengths * (direct.times[:-1] + lengths / 2)])
    harmless = null_space(effect[:, interior])
    change = harmless @ random.normal(size=harmless.shape[1])
    u[interior] += 1e-4 * change / np.abs(change).max()
    report = pmp_check.verify(problem, u)
    assert report.verdict == "not_extremal"
    assert report.cost_gap >= report.cost - direct.cost


def test_shooting_does_not_return_a_unicycle_that_stands_still():
    solution = pmp_check.shoot(reference("unicycle"), time_limit=TIME_LIMIT)
    assert solution.cost == pytest.approx(2.24512462117, rel=1e-9)


def test_shooting_where_only_a_bracket_reaches_the_target():
    """Brockett's integrator. The shortest polygon about a given area is the regular one."""
    sides = 8
    problem = scalar(
        lambda t, q, u: [u[0], u[1], (q[0] * u[1] - q[1] * u[0]) / 2],
        states=["x", "y", "area"],
        controls=["a", "b"],
        running_cost=energy,
        initial=[0, 0, 0],
        final=[0, 0, 1],
        intervals=sides,
    )
    solution = pmp_check.shoot(problem, time_limit=TIME_LIMIT)
    assert solution.cost == pytest.approx(4 * sides * np.tan(np.pi / sides), rel=1e-9)


def test_shooting_from_a_solution_that_rests_on_its_constraint():
    problem, solution = solved("robbins")
    shot = pmp_check.shoot(problem, solution, time_limit=30)
    assert shot.cost == pytest.approx(PATH_COSTS["robbins"], rel=1e-8)
