"""Known answers, and ways to make problems from other problems."""

import functools
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import pmp_check
import transcribe
from transcribe import Ball, Box, FreeTime, Polytope, Problem
from transcribe.model.problem import equations

DATA = Path(__file__).parent / "data"

# By Radau collocation at a tolerance of 1e-12, confirmed with SciPy's DOP853; linear_20 by the
# Riccati recursion. For the nonconvex problems, the best values known.
COSTS = {
    "parking": 1.9,
    "parking_free_time": 2.75613934363,
    "parking_min_time": 2.85602197786,
    "rendezvous": 1.7746688549,
    "linear_20": 6226.54325862,
    "vanderpol": 3.31089721436,
    "cstr": 0.134155070864,
    "catalyst": 10.0941643747,
    "fishing": 1.34440772916,
    "orbit_raising": 1.5250686501,
    "steering": 0.55472469638,
    "hypersensitive": 1.33398254708,
    "periodic_tracking": 0.260027922622,
    "inverted_pendulum": 0.104506173424,
    "saddle": -8.67752112676,
}
# The same for problems with constraints, memory, tables or free sampling times: those that ship,
# and those in data/path and data/digital. The slow ones are in scripts/regression_table.py.
PATH_COSTS = {
    "bryson_denham": 4.4159986923409,
    "jacobson_lele": 0.170274433,
    "robbins": 19.6742725,
    "rayleigh": 44.94137299,
    "goddard": 1.012575794,
    "ducted_fan": 1832.212217,
    "waypoint": 26.274221548,
}
DIGITAL_COSTS = {
    "rate_limit": 0.72620090625,
    "delay": 1.06708743626,
    "smooth_vanderpol": 5.35409769988,
    "two_rates": 3.5961268388,
    "set_point_step": 0.279486416557,
    "tracking_table": 2.30401723004,
}
FREE_SAMPLING_COSTS = {
    "parking_free_samples": 1.9113378921,
    "regulator_free_samples": 2.03088807538,
    "bang_free_samples": 6**0.5,
}
# A start in the basin of the best optimum, for the examples whose default start leads elsewhere.
GUESSES = {"catalyst": {"u": lambda t: 0.785 + 0.115 * np.tanh(t - 500)}, "saddle": {"u": 0.5}}


def reference(name):
    """The problem of that name, from the tests' data or else from the examples."""
    files = [DATA / folder / f"{name}.toml" for folder in ("path", "digital")]
    return transcribe.load_problem(next(filter(Path.exists, files), name))


@functools.cache
def solved(name):
    problem = reference(name)
    return problem, transcribe.solve(problem, GUESSES.get(name))


def parking(distance=2, final_time=3, **sampling):
    return Problem(
        states=["x", "v"],
        controls=["u"],
        dynamics=lambda t, q, u: [q[1], u[0]],
        running_cost=lambda t, q, u: u[0] ** 2,
        control_set=Box(-1, 1),
        initial=[distance, 0],
        final=[0, 0],
        final_time=final_time,
        **(sampling or {"period": 0.5}),
    )


def scalar(dynamics=lambda t, q, u: u[0], **changes):
    """x' = u from 0, over five intervals until t = 1, unless told otherwise."""
    stated = {"states": ["x"], "controls": ["u"], "initial": [0], "final_time": 1}
    sampling = {} if {"period", "times"} & changes.keys() else {"intervals": 5}
    return Problem(dynamics=dynamics, **stated | sampling | changes)


def mass(**changes):
    """x'' = u from rest at 0 to rest at 1 for least ∫u², over eight intervals until t = 1, unless
    told otherwise. Its speed then peaks at 1.52."""
    stated = {
        "states": ["x", "v"],
        "controls": ["u"],
        "dynamics": lambda t, q, u: [q[1], u[0]],
        "running_cost": lambda t, q, u: u[0] ** 2,
        "initial": [0, 0],
        "final": [1, 0],
        "final_time": 1,
    }
    sampling = {} if {"period", "times"} & changes.keys() else {"intervals": 8}
    return Problem(**stated | sampling | changes)


def checked(problem, optimality=None):
    """The direct solution, once it has passed the checker and shooting has agreed."""
    result = pmp_check.run(problem, time_limit=60)
    assert result.report.verdict == "extremal", result.report
    assert result.passed and result.comparison.agree, result
    assert optimality in (None, result.report.optimality)
    return result.direct


def highest_on_path(solution, points=200):
    """The largest value of each h in h <= 0, on SciPy's trajectory from each sample."""
    stated, values = equations(solution.problem), []
    spans = zip(solution.times, solution.times[1:], solution.states, solution.controls)
    for start, end, state, u in spans:

        def slope(t, q, u=u):
            return stated.dynamics(t, q, u, stated.parameters).full().ravel()

        t = start + (end - start) * np.linspace(1e-12, 1 - 1e-12, points)
        q = solve_ivp(slope, (start, end), state, "DOP853", t, rtol=1e-12, atol=1e-13).y
        values.append(stated.path.function(t[None], q, u, stated.parameters).full())
    return np.hstack(values).max(axis=1)


def from_text(folder, text):
    path = folder / "problem.toml"
    path.write_text(text, encoding="utf-8")
    return transcribe.load_problem(path)


def statement_numbers(problem):
    """Everything that a solver reads, with each function taken at a few points."""
    stated = equations(problem)
    random = np.random.default_rng(0)
    t = [[0.5, 1.3, 17.2]]
    q = random.uniform(0.2, 1, (stated.n, 3))
    u = random.uniform(0.2, 1, (stated.m + len(stated.lags), 3))
    functions = [stated.dynamics, stated.running_cost, stated.sample_cost]
    functions += [stated.path.function, stated.samples.function]
    parts = [function(np.array(t), q, u, stated.parameters).full() for function in functions]
    parts += [stated.before, stated.holds, stated.path.equalities, stated.samples.equalities]
    parts += [stated.boundary.lower, stated.boundary.upper, stated.grid.span]
    parts += [stated.control_set.lower, stated.control_set.upper]
    parts += [part for point in stated.waypoints for part in point]
    return np.concatenate([np.ravel(part) for part in parts])


def as_set(region, unit):
    """The set in which `unit * x` lies when x lies in `region`."""
    stated = Box(region.lower * unit, region.upper * unit)
    flat = len(region.matrix)
    for sign, bound in ((1, region.row_upper), (-1, region.row_lower)) if flat else ():
        stated &= Polytope(sign * region.matrix / unit, sign * bound[:flat])
    for matrix, center, radius in region.balls:
        stated &= Ball(center, radius, matrix / unit)
    return stated


def in_units(problem, state=1.0, control=1.0, time=1.0, cost=1.0):
    """The same problem, with each quantity multiplied by its factor."""
    old = equations(problem)
    p, ends, grid = old.parameters, old.boundary, old.grid
    a, b = np.ones(old.n) * state, np.ones(old.m) * control
    end = grid.final_time
    end = FreeTime(end.min * time, end.max * time) if grid.free else end * time
    general = {"boundary": lambda q0, qf: ends.function(q0 / a, qf / a, p)}
    return Problem(
        states=old.states,
        controls=old.controls,
        dynamics=lambda t, q, u: old.dynamics(t / time, q / a, u / b, p) * ca.DM(a / time),
        running_cost=lambda t, q, u: old.running_cost(t / time, q / a, u / b, p) * cost / time,
        terminal_cost=lambda t, q: old.terminal_cost(t / time, q / a, p) * cost,
        maximize=problem.maximize,
        control_set=as_set(old.control_set, b),
        initial=Box(ends.lower[: old.n] * a, ends.upper[: old.n] * a),
        final=Box(ends.lower[old.n :] * a, ends.upper[old.n :] * a),
        final_time=end,
        **({"period": grid.period * time} if grid.period else {"intervals": problem.intervals}),
        **(general | {"boundary_set": as_set(ends.target, 1.0)} if ends.target.size else {}),
    )
