"""The checker on problems with constraints: wrong answers fail by name, and right ones pass."""

import functools

import numpy as np
import pytest
from support import checked, mass, reference, solved

import pmp_check
import transcribe
from transcribe import Table

MIDDLE = 0.4321


@functools.cache
def unconstrained():
    return transcribe.solve(mass())


@functools.cache
def turning_at(bound):
    return transcribe.solve(reference("bryson_denham").replace(parameters={"l": bound}))


def failing_intervals(report):
    return {name: c.interval for name, c in report.conditions.items() if not c.holds}


def test_the_solution_under_samples_is_infeasible_under_path():
    problem = reference("bryson_denham")
    solution = checked(problem.replace(path=None, samples=lambda t, q, u, p: [q[0] <= p.l]))
    assert solution.cost == pytest.approx(4.3072702332, rel=1e-10)
    report = pmp_check.verify(problem, solution)
    assert report.verdict == "infeasible" and failing_intervals(report) in (
        {"path": 1},
        {"path": 3},
    )
    assert "x <= l holds at every sampling time, but fails between two: by 0.00403" in report.cause


@pytest.mark.parametrize(
    ("changes", "fails", "words"),
    [
        (
            {"path": lambda t, q, u: [q[1] <= 1.5]},
            "path",
            "v <= 1.5 is broken by 0.0238 at t = 0.5",
        ),
        (
            {"samples": lambda t, q, u: [u[0] >= -5]},
            "samples",
            "by 0.333 at t = 0.875, on interval 7",
        ),
        ({"samples": lambda t, q, u: [q[0] <= 0.99]}, "samples", "by 0.01 at t = 1, on interval 7"),
        ({"samples": lambda t, q, u: [q[0] * t == t]}, "samples", "t == x * t is broken"),
        (
            {"waypoints": {0.1: {"v": 1}}},
            "waypoints",
            "v >= 1 is broken by 0.467 at t = 0.1, on interval 0",
        ),
        ({"path": lambda t, q, u: [np.log(1.5 - q[1]) <= 9]}, "path", "is not a number"),
    ],
)
def test_a_violated_constraint_is_named(changes, fails, words):
    report = pmp_check.verify(mass(**changes), unconstrained().controls)
    assert report.verdict == "infeasible" and failing_intervals(report).keys() == {fails}
    assert words in report.cause and f"interval {failing_intervals(report)[fails]} " in report.cause


def test_a_mixed_constraint_holds_until_the_end_of_each_interval():
    # u v is 3.56 as interval 1 ends, and no more than 2.61 as any interval starts.
    controls = unconstrained().controls
    limit = {"samples": lambda t, q, u: [u[0] * q[1] <= 3]}
    assert pmp_check.verify(mass(**limit), controls).passed
    assert failing_intervals(pmp_check.verify(mass(path=limit["samples"]), controls)) == {"path": 1}


DIPS = {
    "bell": lambda s, width: np.exp(-((s / width) ** 2)),
    "wave": lambda s, width: 2.4 * s / width * np.exp(-((s / width) ** 2)),
    "pulse": lambda s, width: np.logical_and(s > 0, s < width),
    "table": lambda s, width: Table([-1, -width, 0, width, 1], [0, 0, 1, 0, 0])(s),
}


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("of_time", [True, False])
@pytest.mark.parametrize("dip", DIPS)
def test_a_narrow_dip_in_the_bound_is_found(dip, of_time, width):
    def path(t, q, u):
        return [q[1] <= 2 - DIPS[dip]((t if of_time else q[0]) - MIDDLE, width)]

    report = pmp_check.verify(mass(path=path), unconstrained().controls)
    assert failing_intervals(report) == {"path": 3} and "fails between two" in report.cause


@pytest.mark.parametrize("radius", [1e-2, 1e-4])
@pytest.mark.parametrize("power", [0.5, 1])
@pytest.mark.parametrize(("offset", "passes"), [(0, False), (0.5, False), (3, True)])
def test_a_small_disc_is_hit_or_cleared(radius, power, offset, passes):
    x, v = unconstrained().state_at(MIDDLE) + np.array([0, offset * radius])

    def path(t, q, u):
        squared = (q[0] - x) ** 2 + (q[1] - v) ** 2
        return [squared >= radius**2 if power == 1 else np.sqrt(squared) >= radius]

    report = pmp_check.verify(mass(path=path), unconstrained().controls)
    assert report.verdict == ("extremal" if passes else "infeasible")


@pytest.mark.parametrize(
    ("unit", "offset", "form"),
    [
        (1, 0, lambda x: x),
        (1e6, 0, lambda x: 1e-9 * x),
        (1e-6, 0, lambda x: 1e9 * x),
        (1, 1e4, lambda x: x),
        (1, 0, lambda x: x**2),
        (1, 0, lambda x: np.exp(200 * x)),
    ],
)
def test_no_unit_or_form_hides_a_violation_or_needless_slack(unit, offset, form):
    problem = mass(
        dynamics=lambda t, q, u: [unit * q[1], u[0]],
        initial=[offset, 1],
        final=[offset, -1],
        intervals=5,
        path=lambda t, q, u: [form(q[0]) <= form(offset + unit / 9)],
    )
    verdicts = [
        pmp_check.verify(problem, turning_at(1 / 9 + by).controls).verdict
        for by in (-1e-5, 0, 1e-5)
    ]
    assert verdicts == ["not_extremal", "extremal", "infeasible"]


def test_a_constraint_that_needs_a_negative_multiplier_is_not_extremal():
    # This reaches v = 1.6 at t = 0.5, which the optimum stays under.
    active = transcribe.solve(mass(waypoints={0.5: {"v": 1.6}}))
    for changes in (
        {"path": lambda t, q, u: [q[1] <= 1.6]},
        {"samples": lambda t, q, u: [q[1] <= 1.6]},
        {"waypoints": {0.5: {"v": (0, 1.6)}}},
    ):
        assert pmp_check.verify(mass(**changes), active).verdict == "not_extremal"


@pytest.mark.parametrize(("bound", "slack"), [(0.1, 20), (0.11, 1.01), (0.111, 1.01)])
def test_the_cost_gap_bounds_the_loss(bound, slack):
    problem, best = solved("bryson_denham")
    report = pmp_check.verify(problem, turning_at(bound))
    loss = report.cost - best.cost
    assert report.verdict == "not_extremal" and 0 < loss <= report.cost_gap < slack * loss


MUTATED = "bryson_denham jacobson_lele waypoint rate_limit delay smooth_vanderpol two_rates"


@pytest.mark.parametrize("name", MUTATED.split())
def test_bare_controls_pass_and_their_mutants_never_do(name):
    problem, solution = solved(name)
    assert pmp_check.verify(problem, solution.controls).passed
    random = np.random.default_rng(0)
    for trial in range(8):
        change = random.normal(size=solution.controls.shape)
        if trial % 2:
            change *= (np.arange(len(change)) == random.integers(len(change)))[:, None]
        change *= 10.0 ** -(1 + trial // 3) * np.ptp(solution.controls) / np.abs(change).max()
        assert not pmp_check.verify(problem, solution.controls + change).passed


@pytest.mark.parametrize("name", ["bryson_denham", "waypoint", "rate_limit", "delay"])
def test_feasible_mutants_never_pass(name):
    # The optimum of another cost is feasible, and has the same active constraints.
    problem, random = reference(name), np.random.default_rng(1)
    for phase, size in zip(random.uniform(0, 6, 3), (0.3, 0.03, 0.003)):

        def cost(t, q, u, p, phase=phase, size=size):
            own = u[0] ** 2 if len(q) == 2 else (q[0] - 1) ** 2 + 0.1 * u[0] ** 2
            return own + size * np.sin(9 * t + phase) * u[0]

        mutant = transcribe.solve(problem.replace(running_cost=cost))
        assert pmp_check.verify(problem, mutant).verdict == "not_extremal"


@pytest.mark.parametrize("name", [*MUTATED.split(), "regulator_free_samples"])
def test_supplied_costates(name):
    problem, solution = solved(name)
    assert pmp_check.verify(problem, solution, costates=solution.costates).passed
    assert "flipped sign" in pmp_check.verify(problem, solution, costates=-solution.costates).cause
    wrong = solution.costates.copy()
    wrong[2] += 0.01 * np.abs(wrong).max()
    assert not pmp_check.verify(problem, solution, costates=wrong).passed


@pytest.mark.parametrize(
    "changes",
    [
        # A store that ends as it starts, at a level that only its bounds settle.
        {
            "dynamics": lambda t, q, u: [u[0], 0],
            "running_cost": lambda t, q, u: u[0] ** 2 + 20 * np.sin(6 * t) * u[0] + q[0],
            "initial": {"v": 0},
            "final": None,
            "boundary": lambda first, last: [first[0] - last[0]],
            "path": lambda t, q, u: [q[0] >= 0, q[0] <= 2],
        },
        {
            "initial": {"x": 0},
            "final": {"x": 1},
            "final_time": transcribe.FreeTime(0.2, 5),
            "terminal_cost": lambda t, q: q[1] ** 2 + t,
            "path": lambda t, q, u: [q[1] <= 0.6],
        },
        {
            "running_cost": lambda t, q, u: u[0] ** 2 + q[0] ** 2,
            "initial": None,
            "final": None,
            "waypoints": {MIDDLE: {"x": 1}},
        },
    ],
)
def test_bare_controls_get_the_free_values_that_the_constraints_settle(changes):
    problem = mass(**changes)
    solution = transcribe.solve(problem)
    report = pmp_check.verify(problem, solution.controls)
    assert report.passed and report.contacts
    assert report.states == pytest.approx(solution.states, abs=1e-6)
    assert not pmp_check.verify(
        problem, solution.controls + 0.01 * np.cos(solution.times[1:, None])
    )


@pytest.mark.parametrize("turns", [1, 7, 20])
def test_a_swing_that_is_feasible_at_every_sample_is_seen(turns):
    """The plant turns a whole number of times in each interval, so x is 0 at all the samples."""
    rate = 2 * np.pi * 8 * turns

    def swinging(bound):
        return mass(
            dynamics=lambda t, q, u: [rate * q[1], u[0] - rate * q[0]],
            running_cost=lambda t, q, u: u[0] ** 2,
            initial=[0, 1],
            final=None,
            path=lambda t, q, u: [q[0] <= bound],
        )

    assert pmp_check.verify(swinging(1.5), np.zeros(8)).passed
    assert failing_intervals(pmp_check.verify(swinging(0.999), np.zeros(8))).keys() == {"path"}


def test_a_state_that_is_zero_at_every_sample_is_measured_by_its_swing():
    """x = u (1 - cos 4πt) reaches 2u between the samples."""
    problem = mass(
        dynamics=lambda t, q, u: [q[1], (4 * np.pi) ** 2 * (u[0] - q[0])],
        running_cost=lambda t, q, u: (u[0] - 1) ** 2,
        path=lambda t, q, u: [q[0] <= 1.2],
        final=None,
        final_time=3,
        period=1,
    )
    assert pmp_check.verify(problem, np.full(3, 0.6 + 1e-9)).passed
    assert failing_intervals(pmp_check.verify(problem, np.full(3, 0.6 + 1e-5))).keys() == {"path"}


def test_a_constraint_whose_gradient_vanishes_at_every_sample_is_met():
    problem = mass(path=lambda t, q, u: [q[1] * np.sin(8 * np.pi * t) ** 2 <= 1.3])
    assert checked(problem, "global").cost > unconstrained().cost
