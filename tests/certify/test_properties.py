"""Random problems whose truth is known in closed form: no false pass, and no false alarm.

Each is judged as it is stated, in other units, and with offsets too.
"""

import numpy as np
import pytest

import pmp_check
from transcribe import Box, Problem

SEEDS = range(4)
FORMS = ["as stated", "units", "offsets"]
parametrize = pytest.mark.parametrize


class Restated:
    """A problem in the variables unit × (old + offset), which judges candidates in the old ones.

    The ends and waypoints are dictionaries from a state's index to its (lower, upper).
    """

    def __init__(self, random, form, f, f0, initial, final_time, intervals, m=1, **more):
        n = len(initial)

        def units(count):
            return 10.0 ** random.uniform(-5, 5, count) if form != "as stated" else np.ones(count)

        self.a, self.b, (self.time, self.cost) = units(n), units(m), units(2)
        reach = (form == "offsets") * more.get("largest_offset", 1e3)
        self.c = reach * random.uniform(-1, 1, n)
        self.d, shift = (form == "offsets") * 1e3 * random.uniform(-1, 1, m), reach

        def old_q(q):
            return [q[i] / self.a[i] - self.c[i] for i in range(n)]

        def old(function):
            return lambda t, q, u: function(
                t / self.time, old_q(q), [u[j] / self.b[j] - self.d[j] for j in range(m)]
            )

        def bounds(given):
            return {f"q{i}": tuple(self.a[i] * (np.array(given[i]) + self.c[i])) for i in given}

        phi = more.get("phi", lambda q: 0)
        lower, upper = (self.b * (np.array(side) + self.d) for side in more["omega"])
        self.problem = Problem(
            states=[f"q{i}" for i in range(n)],
            controls=[f"u{j}" for j in range(m)],
            dynamics=lambda *z: [a * rate / self.time for a, rate in zip(self.a, old(f)(*z))],
            running_cost=lambda *z: old(f0)(*z) * self.cost / self.time,
            terminal_cost=lambda t, q: self.cost * (phi(old_q(q)) + shift),
            control_set=Box(lower, upper),
            initial=bounds({i: np.broadcast_to(each, 2) for i, each in enumerate(initial)}),
            final=bounds(more.get("final", {})),
            waypoints={t * self.time: bounds(at) for t, at in more.get("waypoints", {}).items()},
            final_time=final_time * self.time,
            intervals=intervals,
            **{kind: old(more[kind]) for kind in ("path", "samples") if kind in more},
        )
        self.shape = intervals, m

    def verify(self, controls, states=None):
        controls = self.b * (np.broadcast_to(controls, self.shape) + self.d)
        states = None if states is None else self.a * (states + self.c)
        return pmp_check.verify(self.problem, controls, states)


# Each is negative just where x and y, in half-widths from the centre, are inside the obstacle. All
# reach to |y| = 1 at x = 0, and no further anywhere.
OBSTACLES = {
    "ellipse": lambda x, y: x**2 + y**2 - 1,
    "norm": lambda x, y: np.sqrt(x**2 + y**2) - 1,
    "rounded box": lambda x, y: x**8 + y**8 - 1,
    "nearly a box": lambda x, y: x**20 + y**20 - 1,
    "box": lambda x, y: np.fmax(np.fabs(x), np.fabs(y)) - 1,
    "diamond": lambda x, y: np.fabs(x) + np.fabs(y) - 1,
    "hill": lambda x, y: np.exp(-1) - np.exp(-(x**2) - y**2),
    "pole": lambda x, y: 1 - 1 / (x**2 + y**2),
    "logarithm": lambda x, y: np.log(x**4 + y**4),
    "indicator": lambda x, y: 0.5 - (np.fabs(x) < 1) * (np.fabs(y) < 1),
}


@parametrize("form", FORMS)
@parametrize("shape", OBSTACLES)
@parametrize("seed", SEEDS[:2])
def test_an_obstacle_across_a_straight_path(seed, shape, form):
    random = np.random.default_rng([seed, list(OBSTACLES).index(shape)])
    centre, half_width = random.uniform(5, 95), 10 ** random.uniform(-2.5, 0.5)
    half_height = half_width * 10 ** random.uniform(-0.5, 0.5)
    intervals = int(random.choice([1, 3, 10, 40]))
    for height, hits in [(random.uniform(-0.95, 0.95), True), (random.uniform(1.05, 3), False)]:

        def path(t, q, u, height=height):
            x, y = (q[0] - centre) / half_width, q[1] / half_height - height
            return [OBSTACLES[shape](x, y) >= 0]

        case = Restated(
            *(random, form, lambda t, q, u: u, lambda t, q, u: u[0] ** 2 + u[1] ** 2),
            *([0, 0], 10, intervals, 2),
            omega=(-np.inf, np.inf),
            final={0: (100, 100), 1: (0, 0)},
            path=path,
            largest_offset=100,
        )
        report = case.verify([10, 0])
        assert report.verdict == "infeasible" if hits else report.passed, report.cause


def as_bound(kind, time, limit):
    """The arguments that keep the first state under `limit` at `time`, the final time."""
    return {
        "final": {"final": {0: (-np.inf, limit)}},
        "waypoint": {"waypoints": {time: {0: (-np.inf, limit)}}},
        "samples": {"samples": lambda t, q, u: [(t > 0.999 * time) * (q[0] - limit) <= 0]},
        "path": {"path": lambda t, q, u: [q[0] <= limit + 5 * (1 - t / time)]},
    }[kind]


@parametrize("form", FORMS)
@parametrize("kind", ["final", "waypoint", "samples", "path"])
@parametrize("seed", SEEDS)
def test_a_quantity_that_decays_by_many_orders(seed, kind, form):
    """N' = -u N must fall from 1 to 10^-orders. The least ∫u² has a constant rate."""
    random = np.random.default_rng([seed, 1])
    orders, time = 10 - random.uniform(0, 5) * (seed > 0), random.uniform(2, 20)
    best = np.log(10) * orders / time
    case = Restated(
        *(random, form, lambda t, q, u: [-u[0] * q[0]], lambda t, q, u: u[0] ** 2),
        *([1], time, int(random.choice([3, 10, 50]))),
        omega=[(0, 3 * best), (-np.inf, np.inf)][seed % 2],
        largest_offset=10 ** (6 - orders),  # A larger one would leave the bound too few digits.
        **as_bound(kind, time, 10**-orders),
    )
    assert case.verify(best).passed, case.verify(best).cause
    for error in (1e-4, 1e-2, 0.3):
        assert case.verify(best * (1 + error)).verdict == "not_extremal"
        assert case.verify(best * (1 - error)).verdict == "infeasible"


@parametrize("form", FORMS)
@parametrize("kind", ["final", "waypoint", "samples", "path"])
@parametrize("seed", SEEDS[:2])
def test_a_bound_with_a_margin_or_slightly_broken(seed, kind, form):
    """x' = u would like u = 2, but may get only as far as u = 1 takes it."""
    random = np.random.default_rng([seed, 2])
    time = random.uniform(1, 4)
    case = Restated(
        *(random, form, lambda t, q, u: u, lambda t, q, u: (u[0] - 2) ** 2),
        *([0], time, int(random.choice([2, 7, 30]))),
        omega=[(-3, 3), (-np.inf, np.inf)][seed % 2],
        **as_bound(kind, time, time),
    )
    for error in (0, 1e-9, -1e-9):
        assert case.verify(1 + error).passed
    for error in (2e-5, 1e-3):
        assert case.verify(1 - error).verdict == "not_extremal"
        assert case.verify(1 + error).verdict == "infeasible"


@parametrize("form", FORMS)
@parametrize("time", [0.3, 0.1, 0.01, 3])
def test_a_waypoint_that_is_small_beside_its_state(time, form):
    """A jerk j takes x from rest to 1,000. Early on, x may be only 3/4 of what it would like."""
    random, lengths = np.random.default_rng([int(100 * time), 3]), np.full(50, 2.0)
    starts = np.arange(50) * 2.0

    def reach(t):
        return (np.maximum(t - starts, 0) ** 3 - np.maximum(t - starts - lengths, 0) ** 3) / 6

    free = np.linalg.lstsq(reach(100)[None], [1000])[0]
    limit = 0.75 * reach(time) @ free
    rows = np.array([reach(100) / 1000, reach(time) / limit])
    best = np.linalg.lstsq(rows, [1, 1])[0]
    case = Restated(
        *(random, form, lambda t, q, u: [q[1], q[2], u[0]], lambda t, q, u: u[0] ** 2),
        *([0, 0, 0], 100, 50),
        omega=(-np.inf, np.inf),
        final={0: (1000, 1000)},
        waypoints={time: {0: (-np.inf, limit)}},
        largest_offset=1e5 * limit,
    )
    assert case.verify(best[:, None]).passed, case.verify(best[:, None]).cause
    assert case.verify(free[:, None]).verdict == "infeasible"
    assert not case.verify(np.linalg.lstsq(rows, [1, 0.9])[0][:, None]).passed


# The optimum of each is u = 0, with every state at rest.
AT_REST = {
    "free": {"omega": (-np.inf, np.inf)},
    "on a bound of the control": {"omega": (0, 1)},
    "pressed on a bound of the control": {"omega": (0, 1), "price": 1},
    "on a path constraint": {"omega": (-1, 1), "path": lambda t, q, u: [q[0] >= 0]},
    "pressed on a path constraint": {
        "omega": (-1, 1),
        "path": lambda t, q, u: [q[1] >= 0],
        "pull": 1,
    },
    "on a bound at the samples": {"omega": (-1, 1), "samples": lambda t, q, u: [q[0] + u[0] <= 0]},
    "at a pinned end": {"omega": (-1, 1), "final": {0: (0, 0), 1: (0, 0)}},
    "at a waypoint": {"omega": (-np.inf, 2), "waypoints": {0.7: {0: (0, np.inf)}}},
}


@parametrize("form", FORMS)
@parametrize("kind", AT_REST)
@parametrize("seed", SEEDS[:2])
def test_an_optimum_that_is_exactly_zero(seed, kind, form):
    random, more = np.random.default_rng([seed, 4]), AT_REST[kind]
    damping, intervals = random.uniform(0, 2), int(random.choice([4, 10, 60]))

    def dynamics(t, q, u):
        return [q[1], u[0] - damping * q[1] - seed % 2 * q[1] ** 3]

    def cost(t, q, u):
        return q[0] ** 2 + u[0] ** 2 + more.get("price", 0) * u[0] + more.get("pull", 0) * q[1]

    case = Restated(random, form, dynamics, cost, [0, 0], random.uniform(1, 5), intervals, **more)
    assert case.verify(0).passed, case.verify(0).cause
    assert case.verify(0, np.zeros((intervals + 1, 2))).passed
    assert not case.verify(random.uniform(0, 1e-2, (intervals, 1))).passed


@parametrize("form", FORMS)
@parametrize("seed", SEEDS)
def test_a_cost_that_is_only_an_optimised_constant(seed, form):
    """Full braking from the speed v keeps the peak of x at v² / 2, inside an interval."""
    random = np.random.default_rng([seed, 5])
    speed, intervals = random.uniform(0.5, 3), int(random.choice([3, 10, 40]))
    time = speed * (1 + random.uniform(0.1, 0.9) / intervals)
    case = Restated(
        *(random, form, lambda t, q, u: [q[1], u[0], 0], lambda t, q, u: 0),
        *([0, speed, (-np.inf, np.inf)], time, intervals),
        omega=(-1, 1),
        phi=lambda q: q[2],
        path=lambda t, q, u: [q[0] <= q[2]],
    )
    t = np.linspace(0, time, intervals + 1)

    def braking(top):
        return np.column_stack([speed * t - t**2 / 2, speed - t, np.full(len(t), top)])

    peak = speed**2 / 2
    assert case.verify(-1).passed, case.verify(-1).cause
    assert case.verify(-1, braking(peak)).passed
    assert case.verify(-1, braking(peak * (1 + 1e-4))).verdict == "not_extremal"
    assert case.verify(-1, braking(peak * (1 - 1e-4))).verdict == "infeasible"
    assert case.verify(-0.999).verdict == "not_extremal"
