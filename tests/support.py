"""What several test files need: known answers, small problems, checks, and readers of figures."""

import csv
import functools
import io
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import scipy.io
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy.integrate import solve_ivp

import pmp_check
import transcribe
from transcribe import Ball, Box, FreeTime, Polytope, Problem
from transcribe.model.problem import equations_of

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
CORPUS = ROOT / "corpus"
SCRIPTS = ROOT / "scripts"

with (CORPUS / "costs.csv").open(encoding="utf-8", newline="") as file:
    KNOWN_COSTS = {row["problem"]: float(row["cost"]) for row in csv.DictReader(file)}


def known_costs(folder, names):
    """The recorded cost of each of the space-separated `names` in that folder of the corpus."""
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

PARKING = transcribe.load_problem("parking")
LEAST_TIME_PARKING = transcribe.load_problem("parking_min_time")
# The optimal controls of `PARKING` (M = 2, t_f = 3, T = 0.5), from the paper's formulas.
PARKING_OPTIMUM_LIST = [-1, -0.9, -0.3, 0.3, 0.9, 1]
PARKING_OPTIMUM = np.array(PARKING_OPTIMUM_LIST)
# Periods for a sweep of `parking(2, 4)`, the first of which has no solution.
PARKING_PERIODS = [4, 1, 0.5, 0.1, 0.05]
# Bryson and Denham's problem on five intervals: its first contact, and the multiplier of each.
CONTACT_TIME, CONTACT_MULTIPLIER = 0.32819082931581, 22.090040201639
# Arguments of a `Problem`, but for its times: x'' = u from rest at 2 to rest at 0, for least ∫u².
DOUBLE_INTEGRATOR = {
    "states": ["x", "v"],
    "controls": ["u"],
    "dynamics": lambda t, q, u: [q[1], u[0]],
    "running_cost": lambda t, q, u: u[0] ** 2,
    "initial": [2, 0],
    "final": [0, 0],
}

# Seconds, far beyond what a test needs, so that a solve that goes astray fails rather than hangs.
TIME_LIMIT = 60
SHORT_TIME_LIMIT = 20

COMMAND = [sys.executable, "-m", "pmp_check"]
THEOREM_HEADING = "Theorem 1: ∂H/∂u"


def reference(name):
    """The problem of that name, from the corpus, the tests' data, or else the examples."""
    folders = [CORPUS / "path", CORPUS / "digital", CORPUS / "awkward", DATA / "problems"]
    files = [folder / f"{name}.toml" for folder in folders]
    return transcribe.load_problem(next(filter(Path.exists, files), name))


@functools.cache
def solved(name):
    """The problem of that name and its best direct solution, solved once in each process."""
    problem = reference(name)
    return problem, transcribe.solve(problem, GUESSES.get(name))


def energy(t, q, u):
    """The running cost |u|²."""
    return u @ u


def rate_limit(most):
    """The constraints at samples that let the control move by at most that much at each."""
    return lambda t, q, u: [u[0] - u.previous[0] <= most, u[0] - u.previous[0] >= -most]


def parking(distance=2, final_time=3, **sampling):
    """The paper's parking problem, at a period of 0.5 unless told otherwise."""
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
    defaults = {"states": ["x"], "controls": ["u"], "initial": [0], "final_time": 1}
    sampling = {} if {"period", "times"} & changes.keys() else {"intervals": 5}
    return Problem(dynamics=dynamics, **defaults | sampling | changes)


def mass(**changes):
    """x'' = u from rest at 0 to rest at 1 for least ∫u², over eight intervals until t = 1, unless
    told otherwise. Its greatest speed is then 1.52."""
    defaults = {
        "states": ["x", "v"],
        "controls": ["u"],
        "dynamics": lambda t, q, u: [q[1], u[0]],
        "running_cost": lambda t, q, u: u[0] ** 2,
        "initial": [0, 0],
        "final": [1, 0],
        "final_time": 1,
    }
    sampling = {} if {"period", "times"} & changes.keys() else {"intervals": 8}
    return Problem(**defaults | sampling | changes)


def checked(problem, optimality=None):
    """The direct solution, once it has passed the checker and shooting has agreed."""
    result = pmp_check.run(problem, time_limit=60)
    assert result.report.verdict == "extremal", result.report
    assert result.passed and result.comparison.agree, result
    assert optimality in (None, result.report.optimality)
    return result.direct


def passing_solution(problem):
    """The direct solution of a run that has no time limit, passes, and has both methods agree."""
    result = pmp_check.run(problem)
    assert result.passed and result.comparison.agree, result
    return result.direct


def passing_run(problem):
    """The whole result of a run that passes, and has both methods agree."""
    result = pmp_check.run(problem, time_limit=TIME_LIMIT)
    assert result.passed and result.comparison, str(result)
    return result


def outcome(problem, controls, *states):
    """The checker's verdict on a candidate, and the optimality that it claims."""
    report = pmp_check.verify(problem, controls, *states)
    return report.verdict, report.optimality


def scipy_trajectory(rhs, span, start, method="DOP853"):
    """The solution of y' = rhs(t, y) over `span` as a function of t, almost to rounding."""
    return solve_ivp(rhs, span, start, method, rtol=1e-13, atol=1e-14, dense_output=True).sol


def path_constraint_maxima(solution, points=200):
    """The largest value of each h in h <= 0, on SciPy's trajectory from each sample."""
    statement, values = equations_of(solution.problem), []
    spans = zip(solution.times, solution.times[1:], solution.states, solution.controls)
    for start, end, state, u in spans:

        def rhs(t, q, u=u):
            return statement.dynamics(t, q, u, statement.parameters).full().ravel()

        t = start + (end - start) * np.linspace(1e-12, 1 - 1e-12, points)
        q = solve_ivp(rhs, (start, end), state, "DOP853", t, rtol=1e-12, atol=1e-13).y
        values.append(statement.path.function(t[None], q, u, statement.parameters).full())
    return np.hstack(values).max(axis=1)


def from_text(folder, text):
    """The problem that this TOML states, by way of a file in `folder`."""
    path = folder / "problem.toml"
    path.write_text(text, encoding="utf-8")
    return transcribe.load_problem(path)


def mat_bytes(compressed=True, **variables):
    """The content of a MATLAB file that holds these variables."""
    scipy.io.savemat(file := io.BytesIO(), variables, do_compression=compressed)
    return file.getvalue()


def statement_numbers(problem):
    """Everything that a solver reads, with each function taken at a few points."""
    statement = equations_of(problem)
    random = np.random.default_rng(0)
    t = [[0.5, 1.3, 17.2]]
    q = random.uniform(0.2, 1, (statement.n, 3))
    u = random.uniform(0.2, 1, (statement.m + len(statement.lags), 3))
    functions = [statement.dynamics, statement.running_cost, statement.sample_cost]
    functions += [statement.path.function, statement.samples.function]
    parts = [function(np.array(t), q, u, statement.parameters).full() for function in functions]
    parts += [
        statement.before,
        statement.hold_intervals,
        statement.path.equalities,
        statement.samples.equalities,
    ]
    parts += [statement.boundary.lower, statement.boundary.upper, statement.grid.final_time_bounds]
    parts += [statement.control_set.lower, statement.control_set.upper]
    parts += [part for point in statement.waypoints for part in point]
    return np.concatenate([np.ravel(part) for part in parts])


def as_set(region, factor):
    """The set in which `factor * x` lies when x lies in `region`."""
    scaled = Box(region.lower * factor, region.upper * factor)
    flat = len(region.matrix)
    for sign, bound in ((1, region.row_upper), (-1, region.row_lower)) if flat else ():
        scaled &= Polytope(sign * region.matrix / factor, sign * bound[:flat])
    for matrix, center, radius in region.balls:
        scaled &= Ball(center, radius, matrix / factor)
    return scaled


def in_units(problem, state=1.0, control=1.0, time=1.0, cost=1.0):
    """The same problem, with each quantity multiplied by its factor."""
    old = equations_of(problem)
    p, ends, grid = old.parameters, old.boundary, old.grid
    a, b = np.ones(old.n) * state, np.ones(old.m) * control
    end = grid.final_time
    end = FreeTime(end.min * time, end.max * time) if grid.has_free_final_time else end * time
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


def panels(figure, heading):
    """The axes that stand under that heading."""
    return [axes for axes in figure.axes if axes.get_label() == heading]


def figure_lines(figure, heading, label):
    """The lines with that label, in all the panels under that heading."""
    found = [line for axes in panels(figure, heading) for line in axes.lines]
    return [line for line in found if line.get_label() == label]


def curve(figure, heading, label):
    """The points (2, count) of the only line with that label under that heading."""
    (line,) = figure_lines(figure, heading, label)
    return line.get_xydata().T


def shaded(axes, label):
    """The [start, end] in time of each shaded band with that label."""
    layers = [layer for layer in axes.collections if layer.get_label() == label]
    edges = [path.vertices[:, 0] for layer in layers for path in layer.get_paths()]
    return [[round(x.min(), 9), round(x.max(), 9)] for x in edges]


def legend_texts(legend):
    """The entries of a legend, as strings."""
    return [text.get_text() for text in legend.get_texts()]


def rendered(figure):
    """The pixels of a figure, as RGB values (rows, columns, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].astype(int)
