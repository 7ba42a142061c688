"""Stating path constraints, waypoints, delays and earlier controls in Python."""

import casadi as ca
import numpy as np
import pytest
from support import DOUBLE_INTEGRATOR, parking, scalar

from transcribe import FreeTime, InputError, Problem
from transcribe.model.problem import equations_of


def test_labels_and_signs_in_python():
    problem = parking().replace(
        before=0,
        maximize=True,
        sample_cost=3,
        path=lambda t, q, u: [
            q <= [2, np.inf],
            q[1] >= -1,
            np.sin(q @ q + t) ** 5 * (q @ q) * u[0] / 7 <= 1,
        ],
        samples=lambda t, q, u: [u[0] - u.previous[0] <= 0.2, q[0] * (q[1] + 1) == 2],
    )
    statement = equations_of(problem)
    assert statement.path.labels == ("x <= 2", "v >= -1", "path[3]")
    assert statement.samples.labels == ("u - previous(u) <= 0.2", "x * (v + 1) == 2")
    assert statement.samples.equalities.tolist() == [False, True]
    assert float(statement.sample_cost(0, 0, 0, [])) == 3 == -float(statement.symbols().sample_cost)


@pytest.mark.parametrize(
    "path",
    [
        lambda t, q, u, p: q <= p.top,
        lambda t, q, u, p: p.top >= q,
        lambda t, q, u, p: np.float64(2) >= q,
        lambda t, q, u, p: [np.float64(2) >= q[0], np.int64(2) >= q[1]],
        lambda t, q, u, p: np.eye(2) @ q <= np.full(2, 2),
        lambda t, q, u, p: np.logical_and(q[0] <= 2, q[1] <= 2),
        lambda t, q, u, p: ca.vertcat(q[0], q[1]) <= 2,
    ],
)
def test_ways_to_write_a_bound(path):
    statement = equations_of(
        Problem(**DOUBLE_INTEGRATOR, final_time=1, period=1, parameters={"top": 2}, path=path)
    )
    assert statement.path.function(0, [5, 7], 0, 2).full().ravel().tolist() == [3, 5]


def test_only_lags_that_are_read_count():
    problem = scalar(
        lambda t, q, u: u.delayed(0)[0] + u.delayed(0.3)[1],
        controls=["a", "b"],
        running_cost=lambda t, q, u: u.delayed(0.3)[1] * u.previous[0],
        before={"a": 1, "b": 2},
    )
    assert equations_of(problem).lags == ((0, None), (1, 0.3))
    assert float(equations_of(problem).dynamics(0, 0, [1, 2, 4, 8], [])) == 9
    fewer = equations_of(problem.replace(running_cost=0, before={"b": 2}))
    assert fewer.lags == ((1, 0.3),) and float(fewer.dynamics(0, 0, [1, 2, 8], [])) == 9


def test_code_that_needs_casadis_vectors_has_the_past_too():
    problem = scalar(lambda t, q, u: u.previous.nz[0] + u.delayed(1).nz[0] * u.numel(), before=0)
    assert float(equations_of(problem).dynamics(0, 0, [1, 2, 4], [])) == 6


def test_a_waypoint_raises_the_earliest_final_time():
    problem = scalar(final_time=FreeTime(1, 4, 2), waypoints={3: [1]})
    assert equations_of(problem).grid.final_time == FreeTime(3, 4, 3)
    assert problem.final_time == FreeTime(1, 4, 2)
    last = problem.replace(waypoints={4: [1]}, times=[0, 1, 2])
    assert equations_of(last).grid.times.tolist() == [0, 2, 4]


def test_only_functions_that_were_stated_are_needed_again_for_more_states():
    wider = {"states": ["x", "y"], "dynamics": lambda t, q, u: q + u, "initial": [0, 0]}
    assert equations_of(scalar().replace(**wider)).symbols().path.shape == (0, 1)
    with pytest.raises(InputError, match="path: the number of states or controls changed"):
        scalar(path=lambda t, q, u: q <= 1).replace(**wider)


def delayed(delay):
    return {"running_cost": lambda t, q, u: u.delayed(delay)[0], "before": 0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"path": lambda t, q, u: [0 <= q[0] <= 1]},
            r"test_relations_and_memory.py.*\[a <= x, x <= b\]",
        ),
        ({"path": lambda t, q, u: [q[0] < 1]}, r"path\[0\]: write <= or >="),
        ({"path": lambda t, q, u: q > 1}, "write <= or >="),
        ({"path": lambda t, q, u: [q[0] - 1]}, "expected a comparison"),
        ({"path": lambda t, q, u: [q[0] == 1]}, "'x == 1': an equality .*samples"),
        ({"path": lambda t, q, u: [t <= 1]}, "reads no state or control"),
        ({"path": lambda t, q, u: [True]}, "reads no state or control"),
        ({"path": lambda t, q, u: [q[0] >= np.inf]}, "no finite value"),
        ({"path": lambda t, q, u: [q[0] <= i for i in range(1001)]}, "1,000 comparisons"),
        ({"path": ["x <= 1"]}, "expected a function"),
        ({"sample_cost": lambda t, q, u: u.previous[0]}, r"before: previous\(u\) reads u"),
        ({"sample_cost": lambda t, q, u: u[0].previous}, r"Write u.previous\[0\]"),
        ({"sample_cost": lambda t, q, u: u[:1].previous}, r"Write u.previous\[0\]"),
        ({"sample_cost": lambda t, q, u: u.delayed(q[0])}, "must be a constant"),
        (delayed(-1), "reads the future"),
        (delayed(1e300), "must be remembered"),
        (delayed(0.4) | {"period": 0.001}, "3,000 intervals of 403"),
        (delayed(2) | {"times": np.linspace(0, 3, 901)}, "600 of them"),
        (delayed(1) | {"times": "free"}, 'a delay is not supported with times = "free"'),
        (delayed(1) | {"final_time": FreeTime(), "intervals": 3}, "a delay .* stretches"),
        ({"before": {"w": 0}}, "unknown control 'w'"),
        ({"periods": {"u": 0.7}}, "not a whole multiple"),
        ({"periods": {"u": 1}, "times": [0, 1, 3]}, "a slower control .* its times"),
        ({"periods": {"u": 1}, "times": "free"}, 'a slower control .*"free"'),
        ({"times": "free", "period": 1}, 'period: .*"free"'),
        ({"times": "fre"}, 'or "free"'),
        ({"waypoints": {1: {"x": 1}}, "times": "free"}, 'waypoints: .*"free"'),
        ({"waypoints": {4: {"x": 1}}}, "after the latest final time"),
        ({"waypoints": {-1: {"x": 1}}}, "starts at 0"),
        ({"waypoints": {1: {}}}, "bounds no state"),
        ({"waypoints": {1: {"x": (2, 1)}}}, "t = 1: .*crossed"),
        ({"waypoints": [1, 2]}, "a mapping from times"),
    ],
)
def test_mistakes_in_python(change, message):
    with pytest.raises(InputError, match=message):
        parking().replace(**change)
