"""The direct method on small problems with known answers."""

import pickle

import numpy as np
import pytest
from support import from_text, in_units, parking, scalar, solved

import pmp_check
import transcribe
from transcribe import Box, FreeTime, Polytope, SolveError
from transcribe.model.problem import equations
from transcribe.staged.scaling import ScaledEvaluation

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


def energy(t, q, u):
    return u @ u


def passing(problem):
    result = pmp_check.run(problem)
    assert result.passed and result.comparison.agree, result
    return result.direct


@pytest.mark.parametrize("omega", [None, Box(-1, 1)])
def test_a_tiny_cost(omega):
    problem = scalar(running_cost=lambda t, q, u: 1e-10 * (u[0] - 0.9) ** 2, control_set=omega)
    assert passing(problem).controls == pytest.approx(0.9, abs=1e-12)


def test_more_equalities_than_variables():
    problem = parking(0, 1, intervals=1).replace(control_set=None, final=[0.5, 1])
    assert passing(problem).controls == pytest.approx(1, abs=1e-12)
    with pytest.raises(transcribe.InfeasibleError):
        transcribe.solve(problem.replace(final=[0.5001, 1]))


@pytest.mark.parametrize(
    "sampling", [{"intervals": 4}, {"period": 0.3}, {"period": 0.25}, {"period": 7}]
)
@pytest.mark.parametrize("distance", [1, 3])
def test_least_time_with_no_bounds(sampling, distance):
    problem = scalar(
        running_cost=1, control_set=Box(-1, 1), final=[distance], final_time=FreeTime(), **sampling
    )
    assert passing(problem).final_time == pytest.approx(distance, abs=1e-10)


@pytest.mark.parametrize("sampling", [{"intervals": 4}, {"period": 0.3}])
@pytest.mark.parametrize(("price", "end"), [(0, 2), (9, 0.5)])
def test_a_final_time_held_by_its_bound(sampling, price, end):
    problem = scalar(
        running_cost=lambda t, q, u: u @ u + price,
        final=[1],
        final_time=FreeTime(0.5, 2),
        **sampling,
    )
    assert passing(problem).cost == pytest.approx(1 / end + price * end, abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"running_cost": energy, "final": [1], "final_time": FreeTime()}, "give it a max"),
        ({"running_cost": 1, "final_time": FreeTime()}, "give it a min"),
        ({"terminal_cost": lambda t, q: q[0]}, "no lower bound"),
        ({"dynamics": lambda t, q, u: np.sin(u[0]), "final": [2]}, r"by 1\. .* local"),
        (
            {"dynamics": lambda t, q, u: u[0] - np.sqrt(q[0] - 9), "final": [1]},
            r"the dynamics of x `.*sqrt.*`.* t = 0, x = 0",
        ),
    ],
)
def test_no_solution_says_why(changes, message, capfd):
    with pytest.raises(SolveError, match=message):
        transcribe.solve(scalar(**changes))
    assert capfd.readouterr() == ("", "")


def test_drag_from_rest(tmp_path):
    controls = passing(from_text(tmp_path, DRAG)).controls
    assert controls[:, 1] == pytest.approx(2 * controls[:, 0], abs=1e-8)


def test_uneven_times():
    times = np.array([0, 0.1, 0.5, 0.55, 1])
    problem = scalar(running_cost=lambda t, q, u: (u[0] - t) ** 2, times=times)
    assert passing(problem).controls[:, 0] == pytest.approx((times[1:] + times[:-1]) / 2, abs=1e-12)


def test_an_equality_among_the_controls():
    simplex = Box(0, 1) & Polytope([[1, 1], [-1, -1]], [1, -1])
    problem = scalar(
        controls=["a", "b"],
        running_cost=lambda t, q, u: u[0] ** 2 + 3 * u[1] ** 2,
        control_set=simplex,
    )
    assert passing(problem).controls == pytest.approx(np.tile([0.75, 0.25], (5, 1)), abs=1e-12)


def test_a_long_singular_arc():
    problem = parking(0, 5, intervals=400).replace(
        running_cost=lambda t, q, u: q[0] ** 2, initial=[0, 1], final=None
    )
    report = pmp_check.assert_extremal(problem, transcribe.solve(problem))
    assert report.cost == pytest.approx(0.268394, abs=1e-5)  # Fuller's permanent optimum.


@pytest.mark.parametrize("rate", [30, 1e5])
def test_a_nonlinear_problem_that_is_linear_in_disguise(rate):
    """With y = sinh(x) it is a stiff linear problem, which is integrated exactly."""
    stated = {"final_time": 2, "intervals": 4}
    linear = scalar(
        lambda t, q, u: rate * (u[0] - q[0]),
        initial=[1],
        running_cost=lambda t, q, u: (q[0] - 2) ** 2 + u @ u / 2,
        **stated,
    )
    disguised = scalar(
        lambda t, q, u: rate * (u[0] - np.sinh(q[0])) / np.cosh(q[0]),
        initial=[np.arcsinh(1)],
        running_cost=lambda t, q, u: (np.sinh(q[0]) - 2) ** 2 + u @ u / 2,
        **stated,
    )
    exact, found = transcribe.solve(linear), transcribe.solve(disguised)
    assert found.cost == pytest.approx(exact.cost, rel=1e-9)
    assert found.controls == pytest.approx(exact.controls, abs=1e-8)
    pmp_check.assert_extremal(disguised, found)


@pytest.mark.parametrize("name", ["parking", "hypersensitive", "orbit_raising"])
def test_multipliers_are_sensitivities(name):
    problem, solution = solved(name)
    report, sign = pmp_check.verify(problem, solution), equations(problem).sign

    def slope(changed):
        costs = [
            transcribe.solve(problem.replace(**changed(step)), solution).cost
            for step in (1e-5, -1e-5)
        ]
        return sign * (costs[0] - costs[1]) / 2e-5

    def moved(end, i, step):
        return [value + step if j == i else value for j, value in enumerate(end)]

    pinned = next(i for i, value in enumerate(problem.final) if value is not None)
    assert slope(lambda h: {"initial": moved(problem.initial, 0, h)}) == pytest.approx(
        -report.costates[0, 0], rel=1e-5
    )
    assert slope(lambda h: {"final": moved(problem.final, pinned, h)}) == pytest.approx(
        report.psi[len(problem.states)], rel=1e-5
    )


def test_the_hamiltonian_is_the_sensitivity_to_the_final_time():
    costs = [transcribe.solve(parking(2, 3.3 + step)).cost for step in (1e-5, -1e-5)]
    report = pmp_check.verify(parking(2, 3.3), transcribe.solve(parking(2, 3.3)))
    u = report.controls[-1, 0]
    assert (costs[0] - costs[1]) / 2e-5 == pytest.approx(
        u**2 - report.costates[-1, 1] * u, rel=1e-6
    )


def test_a_solver_follows_parameters_and_initial_states():
    problem = scalar(
        lambda t, q, u, p: u[0] - p.a * q[0] ** 3,
        parameters={"a": 1, "limit": 1},
        control_set=lambda p: Box(-p.limit, p.limit),
        running_cost=lambda t, q, u: q @ q + 0.1 * u @ u,
        initial=[1],
    )
    solver = transcribe.Solver(problem)
    for change in (
        {},
        {"initial": [1.01]},
        {"parameters": {"a": 5}},
        {"initial": [-3], "parameters": {"limit": 0.2}},
        {},
    ):
        pmp_check.assert_agree(
            solver.solve(**change), transcribe.solve(problem.replace(**change)), tol=1e-8
        )


def test_a_solver_keeps_its_digits_as_the_state_settles():
    solver = transcribe.Solver(
        transcribe.linear_quadratic(
            [[0, 1], [1, 0]], [0, 1], 1, 1, initial=[1, 0], final_time=2, period=0.5
        )
    )
    usual = solver.solve().controls
    assert solver.solve(initial=[1e-13, 0]).controls / 1e-13 == pytest.approx(usual, rel=1e-9)


def test_a_solver_outlives_an_infeasible_case():
    solver = transcribe.Solver(transcribe.load_problem("parking"))
    solver.solve()
    with pytest.raises(transcribe.InfeasibleError):
        solver.solve(parameters={"M": 3})
    assert solver.solve(parameters={"M": 1}).cost == pytest.approx(12 / 27 * 36 / 35, abs=1e-12)


def test_ctrl_c_is_not_swallowed_by_ipopt(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ScaledEvaluation, "lagrangian_hessian", interrupt)
    with pytest.raises(KeyboardInterrupt):
        transcribe.solve(parking())


def test_an_option_file_in_the_working_directory_is_ignored(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert transcribe.solve(parking()).cost == pytest.approx(1.9)
    assert capfd.readouterr() == ("", "")


def test_a_solution_at_any_time():
    solution = pickle.loads(pickle.dumps(transcribe.solve(parking(period=0.1))))
    u, (p1, p2) = solution.controls, solution.costates[-1]
    assert (solution.control_at([1.2 - 1e-6, 1.2, 3]) == u[[11, 12, -1]]).all()
    assert solution.state_at(0.25) == pytest.approx([2 - 0.25**2 / 2, -0.25], abs=1e-11)
    assert solution.costate_at(1.23) == pytest.approx([p1, p1 * 1.77 + p2], abs=1e-10)
    with pytest.raises(transcribe.InputError, match=r"\[0, 3\]"):
        solution.state_at(3.1)
    with pytest.raises(ValueError, match="read-only"):
        u[0] = 0


def test_least_time_needs_a_longer_horizon_than_its_estimate():
    """An oscillator is brought to rest along arcs about (±1, 0), two whole ones in this case."""
    problem = parking(4, FreeTime(), period=np.pi / 4).replace(
        dynamics=lambda t, q, u: [q[1], u[0] - q[0]], running_cost=1
    )
    report = pmp_check.assert_extremal(problem, transcribe.solve(problem))
    assert report.cost == pytest.approx(2 * np.pi, abs=1e-6)


def test_a_plant_that_always_blows_up_has_no_solution():
    problem = scalar(
        lambda t, q, u: q[0] ** 2 + u[0],
        running_cost=energy,
        control_set=Box(-0.1, 0.1),
        initial=[1],
        final_time=2,
        intervals=10,
    )
    with pytest.raises(SolveError, match="blow up"):
        transcribe.solve(problem)


@pytest.mark.parametrize(("final_time", "intervals"), [(2.828427125, 2), (3.00000001, 3)])
def test_a_hair_from_infeasible(final_time, intervals):
    assert passing(parking(2, final_time, intervals=intervals)).controls[0] == pytest.approx(-1)


def test_a_control_whose_only_scale_is_in_a_nonlinearity():
    """Dido's problem: the largest area under a curve of given length."""
    dido = parking(0, 1, intervals=20).replace(
        dynamics=lambda t, q, u: [u[0], np.sqrt(1 + u[0] ** 2)],
        running_cost=lambda t, q, u: -q[0],
        control_set=None,
        final=[0, 1.3],
    )
    scaled = in_units(dido, control=1e6, time=1e-6, cost=1e6)
    assert passing(scaled).cost / 1e6 == pytest.approx(passing(dido).cost, rel=1e-9)


def test_late_controls_under_heavy_discounting():
    problem = scalar(
        running_cost=lambda t, q, u: np.exp(-t) * (u[0] - 1) ** 2, final_time=50, intervals=50
    )
    assert passing(problem).controls == pytest.approx(1, abs=1e-9)
