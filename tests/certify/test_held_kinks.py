"""Optima that rest on a held kink, against linear programs that know nothing of the splitting."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from support import CORPUS, checked, energy, mass, outcome, scalar

import pmp_check
import transcribe
from pmp_check.certify import kinks
from transcribe import Box, FreeTime, Problem, Table
from transcribe.model.kinks import BrokenLine
from transcribe.staged import held_kinks, splitting


def load(name):
    return transcribe.load_problem(CORPUS / "data" / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "cost"),
    [("wear_abs", -2.78), ("buy_sell_max", 2.184), ("efficiency_curve", -3.1734584785)],
)
def test_a_battery_rests_on_its_kinks(name, cost):
    problem = load(name)
    solution = checked(problem, "global")
    assert solution.cost == pytest.approx(cost, abs=1e-9)
    report = pmp_check.verify(problem, solution.controls)
    assert report.optimality == "global" and report.cost_gap < 1e-8
    assert any("rest on a kink" in note for note in report.notes)
    assert report.averaged_gradient.shape == report.residuals.shape == (24, 1)
    assert "samples" not in report.conditions
    assert {contact.constraint for contact in report.contacts} == {"1 <= e <= 10"}


def random_store(seed):
    """A store with two controls, and a random convex broken line of an affine term in each cost."""
    generator = np.random.default_rng(seed)
    count = int(generator.integers(3, 9))
    price, load = generator.uniform(-1, 1, (2, count))
    mix, weights = generator.normal(size=(3, 2)), generator.uniform(0.1, 1, 3)
    knots = np.sort(np.append(generator.uniform(-1, 1, 3), [-9, 9]))
    slopes = np.sort(generator.normal(size=4))
    values = np.append(0, np.cumsum(slopes * np.diff(knots)))
    curve, t_k = Table(knots, values), np.arange(count)
    price_at, load_at = Table(t_k, price, "hold"), Table(t_k, load, "hold")

    def running_cost(t, q, u):
        kinked = [abs(mix[0] @ u), np.fmax(mix[1] @ u + load_at(t), 0), curve(mix[2] @ u)]
        return price_at(t) * u[0] + weights @ np.array(kinked)

    problem = Problem(
        states=["x"],
        controls=["a", "b"],
        dynamics=lambda t, q, u: [u[0] + 0.5 * u[1]],
        running_cost=running_cost,
        control_set=Box(-1, 1),
        path=lambda t, q, u: [q[0] <= 1.2, q[0] >= -0.7],
        initial=[0],
        final=[1],
        final_time=count,
        period=1,
    )
    # Each interval has a, b, and an upper bound on each of the three broken lines.
    lines = [(0, mix[0], 0), (0, -mix[0], 0), (1, mix[1], load), (1, 0 * mix[1], 0)]
    lines += [(2, s * mix[2], v - s * x) for s, v, x in zip(slopes, values, knots)]
    rows = [np.kron(np.eye(count), np.append(a, -np.eye(3)[i])) for i, a, _ in lines]
    bounds = [-np.broadcast_to(offset, count) for _, _, offset in lines]
    level = np.kron(np.tri(count), [1, 0.5, 0, 0, 0])
    program = linprog(
        np.column_stack([price, 0 * price, np.tile(weights, (count, 1))]).ravel(),
        np.vstack([*rows, level, -level]),
        np.concatenate([*bounds, np.full(count, 1.2), np.full(count, 0.7)]),
        level[-1:],
        [1],
        ([(-1, 1)] * 2 + [(None, None)] * 3) * count,
    )
    return problem, program.fun, program.x.reshape(count, 5)[:, :2]


@pytest.mark.parametrize("seed", range(8))
def test_random_broken_lines_against_linprog(seed):
    problem, cost, controls = random_store(seed)
    assert transcribe.solve(problem).cost == pytest.approx(cost, abs=1e-8)
    assert outcome(problem, controls) == ("extremal", "global")
    # A little of the way to another feasible plan stays feasible, and costs more.
    even = np.tile([1 / len(controls), 0], (len(controls), 1))
    report = pmp_check.verify(problem, controls + 1e-3 * (even - controls))
    assert report.verdict == "not_extremal" and report.cost_gap >= report.cost - cost > 0


def shrink(pull, weight=1.0, **changes):
    """The least of (u - pull)² / 2 + weight |u| is at zero just if |pull| <= weight."""
    return scalar(
        running_cost=lambda t, q, u: (u[0] - pull) ** 2 / 2 + weight * abs(u[0]), **changes
    )


@pytest.mark.parametrize("pull", [-0.999, 0, 0.999])
def test_a_rest_passes_if_the_cost_rises_to_both_sides(pull):
    assert outcome(shrink(pull), np.zeros(5)) == ("extremal", "global")


@pytest.mark.parametrize(("pull", "way"), [(-1.001, "falls"), (1.001, "rises")])
def test_a_rest_fails_where_it_should_leave(pull, way):
    report = pmp_check.verify(shrink(pull), np.zeros(5))
    assert report.verdict == "not_extremal"
    assert f"rests on a kink of abs, at u = 0, but does better as that {way}" in report.cause
    assert report.nearest.controls == pytest.approx(pull - np.sign(pull), abs=1e-12)
    assert report.distance.control == pytest.approx(1e-3)


@pytest.mark.parametrize("offset", [0, 1e-13, -1e-9])
@pytest.mark.parametrize("weight", [-1, -1e-3])
@pytest.mark.parametrize("bounds", [None, Box(-2, 2)])
def test_a_kink_that_bends_the_wrong_way_fails(weight, offset, bounds):
    """With this pull, the gradient is zero on the right, and the cost falls only to the left."""
    problem = shrink(weight, weight, control_set=bounds)
    assert outcome(problem, np.full(5, offset))[0] == "not_extremal"
    assert outcome(shrink(0, weight, control_set=bounds), np.full(5, offset))[0] == "not_extremal"


def test_a_local_optimum_beside_a_wrong_bend_is_not_called_global():
    problem = shrink(0.2, -1, control_set=Box(-2, 2))
    assert outcome(problem, np.full(5, -0.8)) == ("extremal", "local")


def walled(count):
    """The cost 2 u - |u| bends the wrong way, but a constraint keeps u from falling."""
    return scalar(
        running_cost=lambda t, q, u: 2 * u[0] - abs(u[0]),
        samples=lambda t, q, u: [u[0] >= 0],
        control_set=Box(-1, 1),
        intervals=count,
    )


def test_a_wrong_bend_that_a_constraint_blocks_is_no_failure(monkeypatch):
    assert pmp_check.verify(walled(3), np.zeros(3)).passed
    monkeypatch.setattr(kinks, "MAX_BRANCHES", 4)
    assert outcome(walled(3), np.zeros(3))[0] == "inconclusive"


def test_a_kink_on_a_bound_of_the_controls():
    assert outcome(shrink(-2, -1, control_set=Box(0, 1)), np.zeros(5)) == ("extremal", "global")


def test_a_split_that_misstates_the_problem_passes_nothing(monkeypatch):
    read_kink = splitting.read_kink
    monkeypatch.setattr(splitting, "read_kink", lambda *node: read_kink(*node)._replace(rest=1e-3))
    assert outcome(shrink(0.5), np.zeros(5))[0] == "inconclusive"


@pytest.mark.parametrize("seed", range(3))
def test_negative_prices_against_every_choice_of_pieces(seed):
    """Burning energy pays, so the relaxation charges and discharges at once, and is too cheap."""
    price = np.random.default_rng(seed).uniform(-1, 0.6, 4)
    price_at = Table(np.arange(4), price, "hold")
    problem = scalar(
        dynamics=lambda t, q, u: np.fmin(0.8 * u[0], 1.25 * u[0]),
        running_cost=lambda t, q, u: price_at(t) * u[0],
        control_set=Box(-1, 1),
        path=lambda t, q, u: [q[0] <= 0.5, q[0] >= 0],
        final_time=4,
        period=1,
    )
    costs = []
    for gains in itertools.product([0.8, 1.25], repeat=4):
        level = np.tri(4) * gains
        sides = [(0, 1) if gain < 1 else (-1, 0) for gain in gains]
        costs.append(
            linprog(price, np.vstack([level, -level]), [0.5] * 4 + [0] * 4, bounds=sides).fun
        )
    result = pmp_check.run(problem)
    assert result.passed and np.abs(np.array(costs) - result.direct.cost).min() < 1e-9
    assert result.report.optimality != "global" or result.direct.cost < min(costs) + 1e-9


def test_data_that_step_within_an_interval():
    """Each control follows the median of the three loads in its interval."""
    loads = np.array([[1, 5, 2], [-1, 0.5, 3]])
    load_at = Table(np.arange(6) / 6, loads.ravel(), "hold")
    problem = scalar(running_cost=lambda t, q, u: abs(u[0] - load_at(t)), intervals=2)
    assert checked(problem, "global").controls[:, 0] == pytest.approx([2, 0.5], abs=1e-10)
    assert outcome(problem, [1, 0.5])[0] == "not_extremal"


def test_total_variation_and_tracking_at_the_samples():
    problem = scalar(
        sample_cost=lambda t, q, u: 0.1 * abs(u[0] - u.previous[0]) + abs(q[0] - 1),
        before={"u": 0},
        final_time=5,
    )
    # One step to 1 and one back: x is 0 at the first sample, and u changes twice by 1.
    assert checked(problem, "global").cost == pytest.approx(1.2, abs=1e-10)


def test_a_kink_within_a_kink():
    problem = scalar(running_cost=lambda t, q, u: 3 * np.fmax(abs(u[0]) - 1, 0) + (u[0] + 2) ** 2)
    assert checked(problem, "global").controls == pytest.approx(-1, abs=1e-10)


def test_fuel_and_time_on_a_grid_that_stretches():
    """The best plan thrusts on the first and the last of four intervals, and coasts between."""
    problem = mass(
        running_cost=lambda t, q, u: 1 + 4 * abs(u[0]),
        control_set=Box(-1, 1),
        final_time=FreeTime(0.5, 10),
        intervals=4,
    )
    # A thrust u takes t_f = 4 / √(3 u), at the cost t_f (1 + 2 u), which is least at u = 1 / 2.
    solution = checked(problem, "local")
    assert solution.controls[:, 0] == pytest.approx([0.5, 0, 0, -0.5], abs=1e-9)


def test_a_sparse_control_of_a_pendulum_against_its_split_by_hand():
    def pendulum(torque, effort, **changes):
        return mass(
            dynamics=lambda t, q, u: [q[1], torque(u) - np.sin(q[0])],
            running_cost=lambda t, q, u: effort(u) + 0.1 * torque(u) ** 2,
            final=[1.5, 0],
            final_time=8,
            intervals=20,
            **changes,
        )

    by_hand = pendulum(
        lambda u: u[0] - u[1], lambda u: u[0] + u[1], controls=["a", "b"], control_set=Box(0, 1)
    )
    solution = checked(
        pendulum(lambda u: u[0], lambda u: abs(u[0]), control_set=Box(-1, 1)), "local"
    )
    u = solution.controls
    report = pmp_check.verify(by_hand, np.hstack([np.maximum(u, 0), np.maximum(-u, 0)]))
    assert report.passed and report.cost == pytest.approx(solution.cost, rel=1e-10)
    assert (np.abs(u) < 1e-12).sum() > 5
    assert pmp_check.feedback(solution).shape == (20, 1, 2)


def test_a_state_that_grazes_a_steep_kink():
    assert checked(load("load_following_max"), "global").cost == pytest.approx(0.7655, abs=1e-4)


def test_a_graze_by_a_state_with_an_offset_is_not_lost_in_rounding():
    def cost(t, q, u):
        lack = np.cos(2 * np.pi * t) + 100 - q[0]
        return 1000 * np.fmax(0, lack) + np.fmax(0, -lack)

    problem = scalar(running_cost=cost, control_set=Box(-1, 1), initial=[101], intervals=50)
    solution, without_offset = map(transcribe.solve, (problem, load("load_following_max")))
    assert solution.cost == pytest.approx(without_offset.cost, rel=1e-10)
    assert pmp_check.verify(problem, solution).optimality == "global"


def test_a_brief_excursion_across_a_kink_is_priced():
    """x = t (1 - t) passes 1/4 - d² for a time 2 d, far less than a scan resolves."""
    d = 1e-3
    problem = mass(
        running_cost=lambda t, q, u: energy(t, q, u) + 1e6 * np.fmax(q[0] - 0.25 + d**2, 0),
        initial=[0, 1],
        final=None,
        final_time=0.93,
        intervals=1,
    )
    assert pmp_check.verify(problem, [-2]).cost - 4 * 0.93 == pytest.approx(1e6 * 4 / 3 * d**3)


@pytest.mark.parametrize("step", [lambda t: t > 1, lambda t: 1 - (t <= 1)])
def test_a_step_at_a_sample_has_its_own_value_there(step):
    problem = scalar(
        sample_cost=lambda t, q, u: abs(u[0] - 2 * step(t)) + u[0] ** 2 / 2, final_time=3, period=1
    )
    assert checked(problem, "global").controls[:, 0] == pytest.approx([0, 0, 1], abs=1e-9)
    assert outcome(problem, [0, 1, 1])[0] == "not_extremal"


@pytest.mark.parametrize("count", [12, 49])
def test_knots_that_miss_the_sampling_times_by_rounding(count):
    levels = np.arange(count) % 2
    price = Table(np.nextafter(np.arange(count) / count, -1), 1 + levels, "hold")
    target = Table(np.nextafter(np.arange(count) / count, 2), levels, "hold")
    problem = scalar(
        running_cost=lambda t, q, u: price(t) * abs(u[0] - target(t)),
        sample_cost=lambda t, q, u: (price(t) - target(t)) / count,
        intervals=count,
    )
    solution = checked(problem, "global")
    assert solution.controls[:, 0] == pytest.approx(levels, abs=1e-9)
    assert solution.cost == pytest.approx(1)


def test_a_split_with_a_wrong_slope_passes_nothing(monkeypatch):
    steeper = BrokenLine(np.zeros(1), np.zeros(1), np.array([-2.0, 2.0]))
    read_kink = held_kinks.read_kink

    def misread(*node):
        kink = read_kink(*node)
        return kink and kink._replace(line=steeper)

    monkeypatch.setattr(held_kinks, "read_kink", misread)
    assert outcome(shrink(1.5), np.zeros(5))[0] == "inconclusive"


def test_an_idle_battery_fails_however_many_kinks_it_rests_on():
    rng = np.random.default_rng(1)
    t = np.arange(96) / 4
    price = Table(t, 0.15 + 0.12 * np.sin(t / 2) + 0.03 * rng.normal(size=96), "hold")
    house = Table(t, 1 + 2 * np.sin(t / 4) + 0.3 * rng.normal(size=96), "hold")

    def bill(t, q, u):
        drawn = u[0] + house(t)
        return price(t) * np.fmax(drawn, 0) + 0.05 * np.fmin(drawn, 0) + 0.01 * abs(u[0])

    problem = scalar(
        lambda t, q, u: 0.95 * np.fmax(u[0], 0) + np.fmin(u[0], 0) / 0.95,
        running_cost=bill,
        control_set=Box(-3, 3),
        path=lambda t, q, u: [q[0] >= 1, q[0] <= 10],
        initial=[5],
        final=[5],
        final_time=24,
        intervals=96,
    )
    assert outcome(problem, np.zeros(96))[0] == "not_extremal"
