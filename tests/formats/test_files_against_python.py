"""Files with constraints and digital controllers, against the same problems stated in Python."""

import pickle

import casadi as ca
import numpy as np
import pytest
from support import CORPUS, DOUBLE_INTEGRATOR, from_text, parking, statement_numbers

import transcribe
from transcribe import Box, FreeTime, InputError, Problem, Table
from transcribe.model.problem import equations_of

SHIPPED = ["bryson_denham", "goddard", "rayleigh", "regulator_free_samples", "waypoint"]
FILES = [*CORPUS.glob("path/*.toml"), *CORPUS.glob("digital/*.toml")]
FILES = sorted([*FILES, *map(transcribe.examples.path, SHIPPED)])
LOG = np.loadtxt(CORPUS / "digital" / "reference.csv", delimiter=",", skiprows=1)
REFERENCE = Table(*LOG.T, between="linear")
LAG = {
    "states": ["x"],
    "controls": ["u"],
    "dynamics": lambda t, q, u: u - q,
    "running_cost": lambda t, q, u: (q[0] - 1) ** 2 + 0.1 * u[0] ** 2,
    "control_set": Box(-5, 5),
    "initial": [0],
    "final_time": 2,
    "period": 0.25,
}


def tanks(t, q, u):
    flow = u[1] * np.sqrt(q[0])
    return [u[0] - flow, flow - 0.5 * np.sqrt(q[1])]


TWINS = {
    "delay": LAG | {"dynamics": lambda t, q, u: u.delayed(0.6) - q, "before": {"u": 0}},
    "rate_limit": LAG
    | {"samples": lambda t, q, u: [u - u.previous >= -0.5, u - u.previous <= 0.5], "before": [0]},
    "set_point_step": LAG
    | {"running_cost": lambda t, q, u: (q[0] - (t > 1.1)) ** 2 + 0.1 * u[0] ** 2},
    "tracking_table": LAG
    | {
        "running_cost": lambda t, q, u: (q[0] - REFERENCE(t)) ** 2 + 0.1 * u[0] ** 2,
        "control_set": None,
        "final_time": 24,
        "period": 1,
    },
    "smooth_vanderpol": {
        "states": ["x1", "x2"],
        "controls": ["u"],
        "dynamics": lambda t, q, u: [(1 - q[1] ** 2) * q[0] - q[1] + u.previous[0], q[0]],
        "running_cost": lambda t, q, u: q @ q + u @ u,
        "sample_cost": lambda t, q, u: 2 * (u[0] - u.previous[0]) ** 2,
        "control_set": Box(-0.75, 0.75),
        "before": {"u": 0.2},
        "initial": [0, 1],
        "final_time": 10,
        "period": 0.5,
    },
    "two_rates": {
        "states": ["upper", "lower"],
        "controls": ["pump", "valve"],
        "dynamics": tanks,
        "running_cost": lambda t, q, u: (q[0] - 1) ** 2 + 4 * (q[1] - 1.5) ** 2 + 0.1 * u[0] ** 2,
        "control_set": Box([0, 0.2], [1.5, 1]),
        "periods": {"valve": 2},
        "initial": [0.5, 0.5],
        "final_time": 12,
        "period": 0.5,
    },
    "parking_free_samples": DOUBLE_INTEGRATOR
    | {"control_set": Box(-1, 1), "final_time": 3, "intervals": 4, "times": "free"},
    "bang_free_samples": DOUBLE_INTEGRATOR
    | {
        "running_cost": 1,
        "control_set": Box(-1, 2),
        "final_time": FreeTime(1, 10, 3),
        "intervals": 2,
        "times": "free",
    },
    "regulator_free_samples": {
        "states": ["x"],
        "controls": ["u"],
        "dynamics": lambda t, q, u: q / 2 + u,
        "running_cost": lambda t, q, u: 2 * q @ q + u @ u,
        "initial": [1],
        "final_time": 4,
        "intervals": 5,
        "times": "free",
    },
    "waypoint": DOUBLE_INTEGRATOR
    | {"initial": [0, 0], "final_time": 2, "period": 0.25, "waypoints": {0.9: {"x": 1}}},
    "bryson_denham": DOUBLE_INTEGRATOR
    | {
        "parameters": {"l": 1 / 9},
        "running_cost": lambda t, q, u: u[0] ** 2 / 2,
        "path": lambda t, q, u, p: [q[0] <= p.l],
        "initial": [0, 1],
        "final": [0, -1],
        "final_time": 1,
        "intervals": 5,
    },
}


def shuttle_limits(t, q, u):
    angle, degrees = 89 * np.pi / 180, u[0] * 180 / np.pi
    shape = ca.polyval(ca.DM([-0.10117249e-5, 0.21286289e-3, -0.19213774e-1, 1.0672181]), degrees)
    heat = shape * 17700 * np.sqrt(0.002378 * np.exp(-1e5 * q[0] / 23800)) * q[3] ** 3.07
    return [
        q[0] >= 0,
        q[3] >= 1e-4,
        within(q[2], -angle, angle),
        within(q[4], -angle, angle),
        heat <= 70,
    ]


def insurance_limits(t, q, u):
    rest, health = 1 - q[3] + q[0] - q[1], 1.5 - 0.2 * t / (1 + q[1] ** 2)
    decay = np.exp(-10 * rest)
    bounds = [within(q[0], 0, 1.1), within(q[1], 0, 1.1)]
    return [bounds, rest >= 0, health >= 0, 1 - decay + health >= 0, 10 * decay >= 1e-8]


def within(x, low, high):
    return [low <= x, x <= high]


# For these only the constraints are new, so the rest of the twin is the file's.
PATHS = {
    "algal_bacterial": lambda t, q, u: q >= [0, 0, 0, 0.0027628, 0],
    "bioreactor": lambda t, q, u: np.array([0, 0, 0.001]) <= q,
    "ducted_fan": lambda t, q, u: within(q[4], -np.pi / 6, np.pi / 6),
    "goddard": lambda t, q, u: list(map(within, q, [1, 0, 0.6], [1.1, 0.1, 1])),
    "insurance": insurance_limits,
    "jacobson_lele": lambda t, q, u: q[1] <= 8 * (t - 0.5) ** 2 - 0.5,
    "obstacles": lambda t, q, u: [
        [within(x, 0, 2) for x in q],
        [((q - centre) ** 2).sum() >= 0.1 for centre in ([0.4, 0.5], [0.8, 1.5])],
    ],
    "quadrotor": lambda t, q, u: [
        [within(x, -np.pi / 2, np.pi / 2) for x in q[6:]],
        np.cos(q[7]) * np.cos(q[6]) >= np.cos(0.55),
    ],
    "rayleigh": lambda t, q, u: [u + q[0] / 6 <= 0, [within(x, -10, 10) for x in q]],
    "robbins": lambda t, q, u: q[:1] >= 0,
    "shuttle_heat": shuttle_limits,
}


def loaded(name):
    return transcribe.load_problem(next(path for path in FILES if path.stem == name))


@pytest.mark.parametrize("name", [path.stem for path in FILES])
def test_a_file_equals_its_twin_in_python(name):
    problem = loaded(name)
    twin = Problem(**TWINS[name]) if name in TWINS else problem.replace(path=PATHS[name])
    assert statement_numbers(twin) == pytest.approx(
        statement_numbers(problem), nan_ok=True, rel=1e-12
    )
    assert equations_of(twin).lags == equations_of(problem).lags
    assert (twin.period, twin.intervals) == (problem.period, problem.intervals)
    assert equations_of(pickle.loads(pickle.dumps(problem))).describe_nonsmooth_parts() == []


def test_what_the_files_say():
    rate = equations_of(loaded("rate_limit"))
    assert rate.lags == ((0, None),) and rate.before.tolist() == [0]
    assert rate.samples.labels == ("-0.5 <= u - previous(u) <= 0.5",) * 2
    assert rate.samples.function(0, 0, [3, 1], []).full().ravel().tolist() == [-2.5, 1.5]
    assert rate.path.size == 0 and rate.symbols().path.shape == (0, 1)
    assert equations_of(loaded("delay")).lags == ((0, 0.6),)
    assert equations_of(loaded("two_rates")).hold_intervals.tolist() == [1, 4]
    (point,) = equations_of(loaded("waypoint")).waypoints
    assert (point.time, *point.lower, *point.upper) == (0.9, 1, -np.inf, 1, np.inf)


DIGITAL = """
[parameters]
d = 0.5
previous = 2
[time]
final = 2
period = 0.25
[controls]
u = { min = -1, before = "d" }
[definitions]
unused = "u(t - 1)"
late = "u(t - d)"
[dynamics]
x = "previous * late + previous(u) + u(t - d) + u(t - 0.5) * (0 < t <= 1) + u(t)"
[[waypoints]]
t = "3 * d"
x = ["d", inf]
[[waypoints]]
t = 1
x = 0
"""


def test_numbers_follow_the_parameters_and_the_functions_stay(tmp_path):
    problem = from_text(tmp_path, DIGITAL)
    old = equations_of(problem)
    new = equations_of(problem.replace(parameters={"d": 0}, initial=[1]))
    assert old.lags == ((0, None), (0, 0.5), (0, 0.5))
    assert new.lags == ((0, None), (0, 0), (0, 0.5))
    assert [float(old.dynamics(t, 0, [1, 10, 100, 1000], [0.5, 2])) for t in (1, 2)] == [1311, 311]
    assert [point.time for point in old.waypoints + new.waypoints] == [1, 1.5, 0, 1]
    assert (*old.before, *new.before, *equations_of(problem.replace(before=[7])).before) == (
        0.5,
        0,
        7,
    )
    assert new.dynamics is old.dynamics and new.sample_cost is old.sample_cost
    assert new.path.function is old.path.function
    twin = problem.replace(
        running_cost=lambda t, q, u, p: u.delayed(p.d)[0],
        waypoints=lambda p: {p.d: {"x": p.previous}},
    )
    assert equations_of(twin).lags == old.lags and equations_of(twin).waypoints[0].time == 0.5


def test_free_sampling_times():
    problem = loaded("parking_free_samples")
    assert (problem.times, problem.period, problem.intervals) == (None, None, 4)
    finer = equations_of(problem.replace(intervals=2)).grid
    assert finer.free_sampling and finer.fractions.tolist() == [0, 0.5, 1]
    assert not equations_of(problem.replace(period=1)).grid.free_sampling
    assert problem.replace(times=None).period == 0.75
    assert parking().replace(times="free").intervals == 6


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ('[cost]\nterminal = "previous(u)"', "cannot be used here: a terminal cost"),
        ('[cost]\nterminal = "late"', "cannot be used here: a terminal cost"),
        ('[guess]\nx = "u(t - 1)"', "cannot be used here: a guess"),
        ('[constraints]\ncontrol = ["u <= previous(u)"]', "an earlier control.*samples"),
        ('[constraints]\nboundary = ["final(x) <= previous(u)"]', "cannot be used here"),
        ('[constraints]\npath = ["x == 1"]', "an equality"),
        ('[constraints]\npath = ["x < 1"]', "closed"),
        ('[constraints]\nsamples = ["d <= 1"]', "reads no state or control"),
        ('[cost]\nrunning = "previous(x)"', "name of one control: u"),
        ('[cost]\nrunning = "x(t - 1)"', "Only a control can be delayed"),
        ('[cost]\nrunning = "u(2 * t)"', r"u\(t - d\)"),
        ('[cost]\nrunning = "u(t - x)"', "must be a constant"),
        ('[cost]\nrunning = "u(t + 1)"', "reads the future"),
        ('[cost]\nrunning = "u(t + d)"', "reads the future"),
        ('[cost]\nrunning = "t > 1"', "inside parentheses"),
        ('[cost]\nrunning = "(t == 1)"', "takes <, <="),
        ("[[waypoints]]\nx = 1", "number 3: its time is missing"),
        ("[[waypoints]]\nt = 1\nxx = 1", "Did you mean 'x'"),
        ("[[waypoints]]\nt = 1\nx = 1", "contradict each other in x"),
        ("[tables]\nsin = { at = [0, 1], values = [0, 1] }", "taken by a function"),
        ("[path]\nx = 1", r"path = \["),
    ],
)
def test_mistakes_in_a_file(tmp_path, added, message):
    with pytest.raises(InputError, match=f"problem.toml: .*{message}"):
        from_text(tmp_path, DIGITAL + added)
