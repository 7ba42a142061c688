"""Known answers, and ways to make problems from other problems."""

import csv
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
ROOT = Path(__file__).parents[1]
CORPUS = ROOT / "corpus"

with (CORPUS / "costs.csv").open(encoding="utf-8", newline="") as file:
    KNOWN_COSTS = {row["problem"]: float(row["cost"]) for row in csv.DictReader(file)}


def known_costs(folder, names):
    return {name: KNOWN_COSTS[f"{folder}/{name}"] for name in names.split()}


# The problems of the corpus that are quick enough for the tests, by kind.
COSTS = known_costs(
    "examples",
    "parking parking_free_time parking_min_time rendezvous linear_20 vanderpol cstr catalyst "
    "fishing orbit_raising steering hypersensitive periodic_tracking inverted_pendulum saddle",
)
PATH_COSTS = known_costs("examples", "bryson_denham rayleigh goddard waypoint")
PATH_COSTS |= known_costs("path", "jacobson_lele robbins ducted_fan")
DIGITAL_COSTS = known_costs(
    "digital", "rate_limit delay smooth_vanderpol two_rates set_point_step tracking_table"
)
FREE_SAMPLING_COSTS = known_costs("digital", "parking_free_samples bang_free_samples")
FREE_SAMPLING_COSTS |= known_costs("examples", "regulator_free_samples")
# A start in the basin of the best optimum, for the examples whose default start leads elsewhere.
GUESSES = {"catalyst": {"u": lambda t: 0.785 + 0.115 * np.tanh(t - 500)}, "saddle": {"u": 0.5}}


def reference(name):
    """The problem of that name, from the corpus, the tests' data, or else the examples."""
    folders = [CORPUS / "path", CORPUS / "digital", CORPUS / "awkward", DATA / "faults"]
    files = [folder / f"{name}.toml" for folder in folders]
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
