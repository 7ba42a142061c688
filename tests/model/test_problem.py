"""Stating a problem in Python."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from support import parking, scalar

import transcribe
from transcribe import Ball, Box, FreeTime, InputError, Polytope

A, B = np.array([[0, 1], [0, 0]]), np.array([[0], [1]])


def filled(t, q, u):
    rhs = np.zeros(2)
    rhs[0] = q[1]
    return rhs


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda t, q, u: A @ q + B @ u,
        lambda t, q, u: np.array([q[1], u[0]]),
        lambda t, q, u: (np.arcsinh(np.sinh(q[1])), np.log(np.exp(u))),
        lambda t, q, u: np.concatenate([q[1:], u]),
        lambda t, q, u: ca.mtimes(A, q) + ca.vertcat(0, u),
    ],
)
def test_ways_to_write_the_dynamics(dynamics):
    mode = ca.GlobalOptions.getNumpyMode()
    assert transcribe.solve(parking().replace(dynamics=dynamics)).cost == pytest.approx(
        1.9, abs=1e-9
    )
    assert ca.GlobalOptions.getNumpyMode() == mode


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda t, q, u: [math.sin(q[1]), u[0]]}, "dynamics: .*np.sin"),
        ({"running_cost": lambda t, q, u: max(0, math.sin(q[1]))}, "running_cost: .*math.sin"),
        ({"dynamics": filled}, "return a list"),
        (
            {"dynamics": lambda t, q, u: [q[1], u[0] if t > 1 else 0]},
            r"test_problem.py, line \d+.*`if`",
        ),
        ({"dynamics": lambda t, q, u: [q[1]]}, "must return 2 .*x, v"),
        ({"dynamics": lambda t, q, u: [q[2], u[0]]}, "Indices start at 0"),
        ({"dynamics": lambda q, u: [q[1], u[0]]}, r"must take \(t, q, u\)"),
        ({"dynamics": lambda t, q, u, p: [q[1], p.mass]}, "unknown parameter 'mass'"),
        ({"dynamics": None}, "dynamics: expected a function"),
        ({"initial": [2]}, "initial: expected 2 entries"),
        ({"initial": [np.nan, 0]}, "initial, x: NaN"),
        ({"final": {"vv": 0}}, "Did you mean 'v'"),
        ({"final": [(1, 0), 0]}, "final: the bounds of x are crossed"),
        ({"control_set": Box(1, -1)}, "bounds of u are crossed"),
        ({"control_set": Box([0, 0], 1)}, "expected one number or 1"),
        ({"control_set": [-1, 0, 1]}, "convex"),
        ({"control_set": Ball(0, -1)}, "radius: must be greater"),
        ({"control_set": Ball(5, 1) & Polytope([[1]], [0])}, "empty"),
        ({"period": 0}, "period: must be greater than zero"),
        ({"period": 1e-9}, "over the limit"),
        ({"intervals": 2.5}, "whole number"),
        ({"period": 1, "intervals": 3}, "exactly one"),
        ({"times": [0, 2, 1, 3]}, "1 follows 2"),
        ({"times": [0, 2, 4]}, "after the final time"),
        ({"final_time": FreeTime(2, 1)}, "min <= max"),
        ({"perod": 1}, "Did you mean 'period'"),
        ({"path_constraints": []}, "along the path"),
        ({"parameters": {"M": 1}}, "unknown parameter 'M'"),
        ({"controls": ["x"]}, "used twice"),
        ({"guess": {"w": 1}}, "unknown state or control 'w'"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(InputError, match=message):
        parking().replace(**change)


@pytest.mark.parametrize(
    ("final_time", "period", "intervals"), [(0.3, 0.1, 3), (2.1, 0.3, 7), (1, 0.3, 4), (1, 5, 1)]
)
def test_no_sliver_interval(final_time, period, intervals):
    problem = scalar(final_time=final_time, period=period)
    assert problem.intervals == intervals and problem.times[-1] == final_time


def test_a_problem_is_immutable_and_pickles_with_its_parameters():
    start = [0.0]
    problem = scalar(
        lambda t, q, u, p: p["gain"] * u[0],
        running_cost=lambda t, q, u: u @ u,
        parameters={"gain": 1, "goal": 1},
        initial=start,
        final=lambda p: [p.goal],
    )
    start[0] = 9.0
    changed = pickle.loads(pickle.dumps(problem)).replace(parameters={"goal": 3}, period=0.5)
    assert (changed.initial, changed.final, changed.intervals) == ((0,), (3,), 2)
    assert transcribe.solve(changed.replace(parameters={"gain": 2})).cost == pytest.approx(2.25)
    assert (problem.final, problem.intervals, problem.period) == ((1,), 5, 0.2)
    with pytest.raises(AttributeError, match="replace"):
        problem.period = 1
    with pytest.raises(TypeError):
        problem.parameters["gain"] = 2
