"""A solve that finds no solution says why, and one that is interrupted stops."""

import casadi as ca
import numpy as np
import pytest
from support import TIME_LIMIT, energy, mass, parking, rate_limit, reference, scalar

import transcribe
from transcribe import Box, FreeTime, InfeasibleError, SolveError
from transcribe.staged.scaling import ScaledEvaluation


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


def test_an_unbounded_maximum_has_no_upper_bound():
    with pytest.raises(SolveError, match="no upper bound"):
        transcribe.solve(reference("unbounded_maximum"), time_limit=TIME_LIMIT)


@pytest.mark.parametrize(("maximize", "side"), [(True, "upper"), (False, "lower")])
def test_an_unbounded_terminal_cost_names_its_side(maximize, side):
    problem = scalar(terminal_cost=lambda t, q: q[0], maximize=maximize)
    with pytest.raises(SolveError, match=f"no {side} bound"):
        transcribe.solve(problem, time_limit=TIME_LIMIT)


CORNER = [-2, 0.3, 2], [5, 0, 5]


@pytest.mark.parametrize(
    ("price", "named"),
    [
        (ca.interpolant("price", "linear", [CORNER[0]], CORNER[1]), "the function 'price'"),
        (lambda u: 3 * np.sign(u - 0.3) * (u - 0.3), "sign"),
    ],
    ids=["interpolant", "sign"],
)
def test_an_optimum_on_a_corner_names_the_kink(price, named):
    problem = scalar(running_cost=lambda t, q, u: price(u[0]) + q[0] ** 2, control_set=Box(-1, 1))
    with pytest.raises(SolveError, match=f"kink.*{named} in the running cost") as caught:
        transcribe.solve(problem, time_limit=TIME_LIMIT)
    assert "blow up" not in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"path": lambda t, q, u: [q[0] >= 0.1]}, r"start breaks the constraint x >= 0.1, by 0.1"),
        ({"path": lambda t, q, u: [q[0] <= 0.9]}, r"target breaks the constraint x <= 0.9, by 0.1"),
        ({"waypoints": {0: {"x": 2}}}, r"start breaks the constraint x >= 2, by 2"),
        (
            {"path": lambda t, q, u: [q[1] <= 0.9, q[0] <= 5]},
            r"cannot be reached: .*final\(x\).* in the way are v <= 0.9\. ",
        ),
        (
            {"final": None, "path": lambda t, q, u: [q[0] >= t, q[1] <= 0.5]},
            r"constraints cannot be met: (?=.*v <= 0.5 by)(?=.*t <= x by)",
        ),
        (
            {"control_set": Box(-5, 5), "waypoints": {0.3: {"x": 2}}},
            r"constraints cannot be met: .*x >= 2 by 1.7[78] at t = 0.3",
        ),
    ],
)
def test_what_cannot_be_met_is_named(changes, words):
    with pytest.raises(InfeasibleError, match=words):
        transcribe.solve(mass(**changes), time_limit=60)


def test_a_rate_limit_that_puts_the_target_out_of_reach_is_named():
    with pytest.raises(InfeasibleError, match=r"in the way are u - previous\(u\) <= 0.1"):
        transcribe.solve(mass(before={"u": 0}, samples=rate_limit(0.1)), time_limit=60)


def test_ctrl_c_is_not_swallowed_by_ipopt(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ScaledEvaluation, "lagrangian_hessian", interrupt)
    with pytest.raises(KeyboardInterrupt):
        transcribe.solve(parking())
