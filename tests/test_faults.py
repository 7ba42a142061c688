"""Problems that invite a wrong answer or a false alarm, each with a relative of its kind."""

import json
import subprocess
import sys
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import COSTS, parking, reference, scalar

import pmp_check
import transcribe
from pmp_check.cli.commands import dispatch
from pmp_check.studies import cross_check
from transcribe import Box, FreeTime, SolveError, Table, clock

# Far beyond what any of these needs, so that a search that goes astray fails rather than hangs.
LIMIT = 60


def passing_run(problem):
    result = pmp_check.run(problem, time_limit=LIMIT)
    assert result.passed and result.comparison, str(result)
    return result


def energy(t, q, u):
    return u @ u


def test_shooting_does_not_return_a_unicycle_that_stands_still():
    solution = pmp_check.shoot(reference("unicycle"), time_limit=LIMIT)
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
    solution = pmp_check.shoot(problem, time_limit=LIMIT)
    assert solution.cost == pytest.approx(4 * sides * np.tan(np.pi / sides), rel=1e-9)


def test_a_saddle_with_a_free_end():
    problem = reference("indefinite")
    assert pmp_check.verify(problem, np.zeros((24, 1))).optimality == "saddle"
    result = passing_run(problem)
    assert result.direct.cost == pytest.approx(-0.468323526077, rel=1e-9)
    assert "stopped on a saddle" in result.notes[0]


def test_a_saddle_that_only_the_terminal_cost_makes():
    problem = scalar(
        running_cost=energy, terminal_cost=lambda t, q: -1.1 * q[0] ** 2, control_set=Box(-1, 1)
    )
    assert pmp_check.verify(problem, np.zeros((5, 1))).optimality == "saddle"
    assert passing_run(problem).direct.cost == pytest.approx(-0.1)


def test_a_called_function_may_hide_a_peak():
    table = ca.interpolant("table", "linear", [[-10, -2, 0, 1, 10]], [5, -3, 1, 0, 9])
    problem = scalar(
        running_cost=energy, terminal_cost=lambda t, q: table(q[0]), initial=[-0.5], period=0.5
    )
    report = pmp_check.verify(problem, [[0.5], [0.5]])
    assert report.verdict == "inconclusive" and "table" in str(report)


def test_a_called_function_is_not_taken_for_convex():
    """Its second derivative is zero wherever there is one, and u = 3 costs less than u = 0."""
    table = ca.interpolant("table", "linear", [[-10, 2, 3, 10]], [0, 0, -20, -20])
    problem = scalar(running_cost=lambda t, q, u: u[0] ** 2 + table(u[0]))
    report = pmp_check.verify(problem, np.zeros((5, 1)))
    assert report.optimality != "global" and report.cost_gap is None


@pytest.mark.parametrize("parameters", [{}, {"c": 2.5, "w": 0.05}])
def test_a_pulse_is_cancelled(parameters, capfd):
    solution = passing_run(reference("pulse").replace(parameters=parameters)).direct
    assert solution.cost == pytest.approx(0.1) and solution.controls == pytest.approx(-0.1)
    assert capfd.readouterr() == ("", "")


def test_a_pulse_in_the_cost():
    """The cost is ∫u² + x(0.5)."""

    def cost(t, q, u):
        return u[0] ** 2 + q[0] * np.exp(-(((t - 0.5) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))

    controls = passing_run(scalar(running_cost=cost)).direct.controls
    assert controls[:, 0] == pytest.approx([-0.5, -0.5, -0.25, 0, 0], abs=1e-9)


def test_least_time_on_a_clock_with_other_bounds():
    """Full thrust for 2 and full braking for 6 cover 24."""
    problem = parking().replace(
        running_cost=1, control_set=Box(-1, 3), initial=[-24, 0], final_time=FreeTime(), period=0.5
    )
    assert passing_run(problem).direct.final_time == pytest.approx(8)


def test_a_switch_on_a_sampling_time_leaves_the_costates_open():
    """The costate of v may change sign anywhere within half a period of the switch."""
    problem = reference("least_time_car")
    solution = transcribe.solve(problem)
    for zero in (19.8, 20.2):
        line = np.column_stack([np.ones(31), zero - solution.times]) / (2 * (30 - zero))
        assert pmp_check.verify(problem, solution, costates=line).passed
    assert pmp_check.verify(problem, solution).multipliers_unique is False


def test_a_stiff_wall():
    assert passing_run(reference("soft_wall")).direct.cost == pytest.approx(3.699614433, rel=1e-9)


def test_a_stiff_penalty_on_the_end():
    """With the weight w, the least of ∫u² + w (x - 1)² is w / (1 + w)."""
    problem = scalar(
        running_cost=energy, terminal_cost=lambda t, q: 1e8 * np.fmax(0, 1 - q[0]) ** 2
    )
    assert passing_run(problem).direct.cost == pytest.approx(1e8 / (1 + 1e8), rel=1e-10)


def test_a_switch_on_a_sampling_time():
    assert passing_run(reference("switch_at_sample")).direct.cost == pytest.approx(25.6, rel=1e-10)


def test_a_price_that_changes_on_a_sampling_time():
    problem = scalar(running_cost=lambda t, q, u: (1 + 3 * (t >= 0.6)) * u[0] ** 2, final=[1])
    assert passing_run(problem).direct.cost == pytest.approx(1 / (0.6 + 0.4 / 4), rel=1e-10)


def test_ramseys_model_from_a_start_that_leaves_the_domain():
    solution = transcribe.solve(reference("ramsey"), time_limit=LIMIT)
    assert solution.cost == pytest.approx(3.55078171782, rel=1e-9)


def test_a_tank_that_the_default_start_would_drain():
    """Over one hold, the best outflow is the greatest that leaves the level at 0.25."""
    problem = scalar(
        lambda t, q, u: np.sqrt(q[0]) - u[0],
        running_cost=lambda t, q, u: np.log(u[0]),
        maximize=True,
        control_set=Box(0.01, 50),
        initial=[1],
        final=[(0.25, np.inf)],
        final_time=4 * np.log(1.5) - 1,
        intervals=1,
    )
    # With the outflow c, the level falls from 1 to 0.25 in 2 c log((c - 0.5) / (c - 1)) - 1.
    assert passing_run(problem).direct.controls.item() == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize(("name", "most"), [("sideways_car", 1e-10), ("cubic_input", 2.2)])
def test_run_leaves_a_start_that_is_stationary(name, most):
    result = pmp_check.run(reference(name), time_limit=LIMIT)
    assert result.passed and result.direct.cost < most


def test_run_leaves_a_start_that_is_a_local_optimum():
    def cost(u):
        return u**2 + 10 * (u**3 - 1) ** 2

    problem = scalar(
        lambda t, q, u: [u[0], 4 * q[0] ** 3],
        states=["x", "y"],
        initial=[0, 0],
        running_cost=energy,
        terminal_cost=lambda t, q: 10 * (q[1] - 1) ** 2,
        intervals=1,
    )
    result = passing_run(problem)
    assert result.direct.cost == pytest.approx(minimize_scalar(cost, (0.5, 1, 2)).fun)
    assert "ended where it started, at a cost of 10, so other starts" in result.notes[0]
    assert result.notes[0].endswith("The best is shown.")


def test_run_says_when_other_starts_do_no_better():
    result = pmp_check.run(scalar(lambda t, q, u: np.sin(u[0]), running_cost=energy))
    assert result.passed and result.direct.cost == 0 and "None does better" in result.notes[0]


@pytest.mark.parametrize("target", [[0, 1, 0], [0.6, 0, 0.8]])
def test_a_state_that_stays_on_a_sphere_with_all_ends_fixed(target):
    """The least energy turns it at a steady rate along a great circle."""
    problem = scalar(
        lambda t, q, u: ca.cross(ca.vertcat(*u), ca.vertcat(*q)),
        states=["x", "y", "z"],
        controls=["a", "b", "c"],
        running_cost=energy,
        initial=[1, 0, 0],
        final=target,
    )
    result = passing_run(problem)
    assert result.direct.cost == pytest.approx(np.arccos(target[0]) ** 2, rel=1e-9)
    assert result.report.multipliers_unique is False


@pytest.mark.parametrize("heading", [3, -2.5, 1])
def test_an_angle_reaches_the_far_side_of_its_range(heading):
    """A boat should go as far as it can along a heading that turns across ±π."""
    problem = scalar(
        lambda t, q, u: np.cos(u[0] - heading - 2 * t),
        terminal_cost=lambda t, q: q[0],
        maximize=True,
        control_set=Box(-np.pi, np.pi),
        intervals=10,
    )
    solution = transcribe.solve(problem, time_limit=LIMIT)
    assert solution.cost == pytest.approx(np.sin(0.1) / 0.1, rel=1e-9)


def test_least_time_with_an_angle_for_a_control():
    """Against a current of 0.5, a boat of speed 1 heads almost straight back."""
    problem = scalar(
        lambda t, q, u: [np.cos(u[0]) + 0.5, np.sin(u[0])],
        states=["x", "y"],
        running_cost=1,
        control_set=Box(-np.pi, np.pi),
        initial=[0, 0],
        final=[2 * np.cos(3) + 1, -2 * np.sin(3)],
        final_time=FreeTime(0.1),
        intervals=20,
    )
    solution = transcribe.solve(problem, time_limit=LIMIT)
    assert solution.cost == pytest.approx(2) and solution.controls == pytest.approx(-3)


@pytest.mark.skipif(not hasattr(ca.GlobalOptions, "setNumpyMode"), reason="CasADi has no switch")
def test_casadis_numpy_mode():
    program = """
import casadi
casadi.GlobalOptions.setNumpyMode(1)
import pmp_check, transcribe
for name in ("rendezvous", "vanderpol", "parking_free_time"):
    problem = transcribe.load_problem(name)
    solution, result = transcribe.solve(problem), pmp_check.run(problem)
    assert result.passed and result.comparison
    print(solution.cost, pmp_check.assert_extremal(problem, solution.controls).cost)
assert casadi.GlobalOptions.getNumpyMode() == 1
"""
    command = [sys.executable, "-W", "error", "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=LIMIT)
    assert (done.returncode, done.stderr) == (0, "")
    expected = np.repeat([COSTS["rendezvous"], COSTS["vanderpol"], COSTS["parking_free_time"]], 2)
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-8)


@pytest.fixture
def late_for_shooting(monkeypatch):
    """The clock passes every deadline as the cross-check begins."""
    shoot_cold = cross_check.shoot_cold

    def late(*arguments):
        monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: np.inf))
        return shoot_cold(*arguments)

    monkeypatch.setattr(cross_check, "shoot_cold", late)


@pytest.mark.usefixtures("late_for_shooting")
def test_a_late_run_keeps_its_verdict(capsys):
    assert dispatch(["run", "vanderpol", "--time-limit", "1e6", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["report"]["verdict"] == "extremal"
    assert result["direct"]["cost"] == pytest.approx(COSTS["vanderpol"])
    assert result["shooting"] is None and result["comparison"] is None
    assert result["notes"] == ["The time limit has passed: no cross-check."]


def test_a_run_that_is_late_for_a_verdict_has_no_solution(capsys):
    assert dispatch(["run", "vanderpol", "--time-limit", "1e-9"]) == 3
    out, err = capsys.readouterr()
    assert "time limit" in err and "extremal" not in out


@pytest.mark.parametrize(
    "solver",
    [
        transcribe.solve,
        transcribe.local_optima,
        lambda problem, **limit: transcribe.Solver(problem).solve(**limit),
        pmp_check.shoot,
        pmp_check.run,
    ],
)
def test_each_solver_takes_a_time_limit(solver):
    with pytest.raises(SolveError, match="time limit"):
        solver(transcribe.load_problem("vanderpol"), time_limit=1e-9)


def test_a_note_names_the_state_that_runs_away():
    problem = scalar(
        lambda t, q, u: [u[0], q[1] * u[0] ** 2],
        states=["x", "heat"],
        running_cost=energy,
        initial=[0, 1],
    )
    (note,) = (n for n in pmp_check.verify(problem, np.full((5, 1), 5)).notes if "runs away" in n)
    assert note.endswith(f"it moves heat by {np.expm1(25):.3g}.")
    assert "runs away" not in str(pmp_check.verify(problem, np.ones((5, 1))))


@pytest.mark.parametrize(
    ("bounds", "named"), [((0.1, 0.5), ["max = 0.5"]), ((2, 9), ["min = 2"]), ((0.1, 9), [])]
)
def test_a_note_names_the_bound_that_holds_a_free_time(bounds, named):
    """The cost is t_f + 1 / t_f."""
    problem = scalar(
        running_cost=lambda t, q, u: 1 + u @ u, final=[1], final_time=FreeTime(*bounds)
    )
    result = passing_run(problem)
    assert result.direct.final_time == pytest.approx(np.clip(1, *bounds))
    notes = [note for note in result.report.notes if "on its bound" in note]
    assert notes == [f"The free final time is on its bound, {bound}." for bound in named]


def test_an_unbounded_maximum_has_no_upper_bound():
    with pytest.raises(SolveError, match="no upper bound"):
        transcribe.solve(reference("unbounded_maximum"), time_limit=LIMIT)


@pytest.mark.parametrize(("maximize", "side"), [(True, "upper"), (False, "lower")])
def test_an_unbounded_terminal_cost_names_its_side(maximize, side):
    problem = scalar(terminal_cost=lambda t, q: q[0], maximize=maximize)
    with pytest.raises(SolveError, match=f"no {side} bound"):
        transcribe.solve(problem, time_limit=LIMIT)


CORNER = [-2, 0.3, 2], [5, 0, 5]


@pytest.mark.parametrize(
    ("price", "named"),
    [
        (Table(*CORNER, name="price"), "the table 'price'"),
        (ca.interpolant("price", "linear", [CORNER[0]], CORNER[1]), "the function 'price'"),
        (lambda u: 3 * np.abs(u - 0.3), "abs"),
    ],
    ids=["table", "interpolant", "abs"],
)
def test_an_optimum_on_a_corner_names_the_kink(price, named):
    problem = scalar(running_cost=lambda t, q, u: price(u[0]) + q[0] ** 2, control_set=Box(-1, 1))
    with pytest.raises(SolveError, match=f"kink.*{named} in the running cost") as caught:
        transcribe.solve(problem, time_limit=LIMIT)
    assert "blow up" not in str(caught.value)
