"""Collocation, exact integration and dense output, against closed forms and SciPy."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from support import COSTS, scalar

import pmp_check
import transcribe
from transcribe.integration import collocation, exponential
from transcribe.integration.collocation import radau_tableau
from transcribe.integration.error_control import integrate_to_tolerance
from transcribe.integration.integrator import Integrator, Mesh
from transcribe.integration.mesh import NO_LOCATIONS, Locations, Spans
from transcribe.integration.ode import Ode, OdeFunctions

# Far beyond what any of these needs, so that a solve that goes astray fails rather than hangs.
LIMIT = 20


def field_of(rates, n, nz, clock_entries=()):
    """`rates(t, z)` gives the slopes of the n states, and then the running cost."""
    t, z = ca.SX.sym("t"), ca.SX.sym("z", nz)
    rate = ca.vertcat(*rates(t, z))
    assert rate.numel() == n + 1
    return Ode(OdeFunctions(t, z, ca.SX(0, 1), rate, list(clock_entries)), np.empty(0))


def spans_of(*times):
    instants = np.array(times, dtype=float)[:, None]
    return Spans(instants[:-1], instants[1:])


def even_cuts(parts):
    return Locations(np.zeros(parts - 1, dtype=int), np.arange(1, parts) / parts)


def flow_of(field, spans, cuts, nodes, stiff=False):
    return Integrator(field, spans, Mesh(cuts, nodes, stiff), np.ones(field.n), 1e-15)


def resolved(field, spans, z, tolerance):
    with np.errstate(all="ignore"):
        return integrate_to_tolerance(
            field, spans, np.array(z, dtype=float), np.ones(field.nz + 1), tolerance
        )


def integrated(slope, span, start, method="DOP853"):
    return solve_ivp(slope, span, start, method, rtol=1e-13, atol=1e-14, dense_output=True).sol


def by_scipy(rates, n, span, z, method="DOP853"):
    """The increments of the states and the cost."""
    start = np.append(z[:n], 0)
    path = integrated(lambda t, y: rates(t, np.append(y[:n], z[n:])), span, start, method)
    return path(span[1]) - start


def pendulum(t, z):
    return [z[1], z[2] * ca.cos(t) - ca.sin(z[0]), z[0] ** 2 + z[1] * z[2] ** 2 + t * z[1]]


@pytest.mark.parametrize("nodes", range(1, 9))
def test_the_weights_are_exact_to_their_degree_and_no_further(nodes):
    radau, powers = radau_tableau(nodes), np.arange(2 * nodes)
    errors = np.abs(radau.matrix[-1] @ radau.nodes[:, None] ** powers - 1 / (powers + 1))
    assert errors[:-1].max() < 1e-14 and errors[-1] > 1e-10


@pytest.mark.parametrize(("nodes", "parts"), [(1, 100), (2, 25), (3, 10), (4, 4)])
def test_the_order_of_convergence(nodes, parts):
    field, z = field_of(pendulum, 2, 3), np.array([1, 0.5, 0.3])
    expected = by_scipy(pendulum, 2, (0, 2), z)
    flows = [flow_of(field, spans_of(0, 2), even_cuts(k * parts), nodes) for k in (1, 2, 4)]
    errors = [np.abs(flow.integrate(z[None]).increments - expected).max() for flow in flows]
    # A measured order is off in proportion to the step, so two are extrapolated to a step of zero.
    coarse, fine = -np.diff(np.log2(errors))
    assert 2 * fine - coarse == pytest.approx(2 * nodes - 1, abs=0.05)


def differences(function, z, step=1e-5):
    """Central differences in each entry of z (spans, nz), on a new last axis."""
    steps = step * np.eye(z.shape[1])
    return np.stack([function(z + d) - function(z - d) for d in steps], axis=-1) / (2 * step)


@pytest.mark.parametrize("stiff", [False, True], ids=["sweeps", "newton"])
@pytest.mark.parametrize("time", ["fixed", "free"])
@pytest.mark.parametrize(
    "cuts",
    [
        NO_LOCATIONS,
        Locations(np.array([0, 0, 0, 0, 0, 2]), np.array([0.1, 0.3, 0.35, 0.6, 0.9, 0.5])),
    ],
    ids=["whole", "chained"],
)
def test_derivatives_against_finite_differences(cuts, time, stiff):
    random, spans = np.random.default_rng(0), spans_of(0, 0.4, 0.7, 1.2)
    field = field_of(pendulum, 2, 4, [3] if time == "free" else [])
    if time == "free":  # The instants are these shares of the last entry of z.
        spans = Spans(*(np.hstack([0 * shares, shares]) for shares in spans))
    z, weights = random.uniform(0.5, 1.5, (3, 4)), random.normal(size=(3, 3))
    flow = flow_of(field, spans, cuts, 3, stiff)
    found = flow.integrate(z)
    assert len(found.pieces) == 3 + len(cuts.span)
    assert_allclose(
        found.jacobian, differences(lambda z: flow.integrate(z).increments, z), atol=1e-8
    )
    bends = differences(lambda z: np.einsum("ki,kij->kj", weights, flow.integrate(z).jacobian), z)
    assert_allclose(found.hessian(weights), bends, atol=1e-8)


@pytest.mark.parametrize("decay", [0, 1, 1e3])
def test_van_loan_against_quadrature(decay):
    random, lengths = np.random.default_rng(0), np.array([1e-3, 0.3, 2])
    generator, weight = random.normal(size=(2, 4, 4))
    generator[0, 0] -= decay
    weight += weight.T

    def integrand(s):
        return expm(generator * s).T @ weight @ expm(generator * s)

    for length, growth, cost in zip(lengths, *exponential.van_loan(generator, weight, lengths)):
        expected = quad_vec(integrand, 0, length, epsrel=1e-13)[0]
        assert_allclose(cost, expected, rtol=0, atol=1e-11 * np.abs(expected).max())
        assert_allclose(growth + np.eye(4), expm(generator * length), rtol=1e-10, atol=1e-13)


def test_a_very_short_interval_keeps_its_digits():
    growth, cost = exponential.van_loan(np.array([[-2.0]]), np.array([[3.0]]), np.array([1e-12]))
    assert_allclose(
        [growth.item(), cost.item()], [np.expm1(-2e-12), -0.75 * np.expm1(-4e-12)], 1e-14
    )


def test_the_exact_motion_with_offsets_and_uneven_units():
    def rates(t, z):
        return [z[1] + 1, z[2] - 2 * z[0] - z[1], (z[0] - 3) ** 2 + z[1] * z[2] + z[2]]

    field, lengths = field_of(rates, 2, 3), np.array([0.5, 0.2, 0.5])
    z, weights = np.random.default_rng(0).normal(size=(2, 3, 3))
    found = exponential.integrate_exactly(
        field, lengths, z, np.array([100, 1, 0.01]), exponential.van_loan
    )
    expected = [by_scipy(rates, 2, (0, length), row) for length, row in zip(lengths, z)]
    assert_allclose(found.increments, expected, atol=1e-11)
    assert_allclose(
        found.jacobian, differences(lambda z: found.integrate_from(z).increments, z), atol=1e-8
    )
    bends = differences(
        lambda z: np.einsum("ki,kij->kj", weights, found.integrate_from(z).jacobian), z
    )
    assert_allclose(found.hessian(weights), bends, atol=1e-8)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-11])
def test_the_error_is_within_the_tolerance(tolerance):
    times, z = (0, 3, 4, 10), np.array([[1, 0.5, 0.3], [3, 0, -1], [0, 2.5, 0.5]])
    found, error = resolved(field_of(pendulum, 2, 3), spans_of(*times), z, tolerance)
    expected = np.array([by_scipy(pendulum, 2, *each) for each in zip(pairwise(times), z)])
    assert error <= tolerance
    assert_allclose(found.increments, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("rate", [1e2, 1e5, 1e8])
def test_pieces_grow_only_with_the_logarithm_of_the_stiffness(rate):
    """Prothero and Robinson's equation, where x = sin t + x(0) exp(-rate t)."""
    field = field_of(lambda t, z: [ca.cos(t) - rate * (z[0] - ca.sin(t)), z[0]], 1, 1)
    found, error = resolved(field, spans_of(0, 2), [[1]], 1e-10)
    assert error <= 1e-10 and len(found.pieces) < 20 * np.log10(rate)
    assert_allclose(found.increments[0], [np.sin(2) - 1, 1 - np.cos(2) + 1 / rate], atol=1e-10)
    assert_allclose(found.jacobian[0, :, 0], [-1, 1 / rate], atol=1e-8)


def test_a_stiff_nonlinear_plant():
    """x' = -k x³ has x = (1 + 2 k t)^(-1/2), and ∫x² = log(1 + 2 k t) / (2 k)."""
    field = field_of(lambda t, z: [-1e6 * z[0] ** 3, z[0] ** 2], 1, 1)
    found, _ = resolved(field, spans_of(0, 1), [[1]], 1e-10)
    assert_allclose(found.increments[0], [(1 + 2e6) ** -0.5 - 1, np.log1p(2e6) / 2e6], atol=1e-10)


def test_a_stiff_actuator_is_solved_and_checked():
    problem = scalar(
        lambda t, q, u: [q[1], 1e6 * (u[0] - q[1]) * (1 + q[1] ** 2)],
        states=["x", "v"],
        initial=[0, 0],
        final=[1, None],
        running_cost=lambda t, q, u: u[0] ** 2,
    )
    result = pmp_check.run(problem, time_limit=LIMIT)
    assert result.passed and result.comparison
    # ∫(u - v) dt = arctan(v) / 1e6, so that the mean control is 1 + arctan(1) / 1e6.
    assert result.direct.cost == pytest.approx((1 + np.pi / 4e6) ** 2, abs=1e-10)


def test_only_the_intervals_that_need_it_are_cut():
    field = field_of(lambda t, z: [z[2] * z[1], -z[2] * z[0], z[0] ** 2], 2, 3)
    z = np.tile([1, 0, 0.1], (10, 1))
    z[6, 2] = 40
    found, _ = resolved(field, spans_of(*range(11)), z, 1e-9)
    assert np.flatnonzero(np.bincount(found.pieces.span) > 1).tolist() == [6]
    turned = np.column_stack([np.cos(z[:, 2]) - 1, -np.sin(z[:, 2])])
    assert_allclose(found.increments[:, :2], turned, atol=1e-9)


def test_a_blow_up_loses_only_its_own_interval():
    field = field_of(lambda t, z: [z[0] ** 2, 1], 1, 1)
    found, error = resolved(field, spans_of(0, 1, 2, 3), [[0.5], [2], [-1]], 1e-9)
    assert error == np.inf and np.isnan(found.increments[1, 0])
    assert_allclose(found.increments[::2, 0], [0.5, 0.5], atol=1e-9)


def test_an_interval_is_cut_at_jumps_and_kinks_in_time():
    field = field_of(lambda t, z: [z[0] * (t > 0.3), ca.fabs(t - 1.6)], 1, 1)
    found = flow_of(field, spans_of(0, 1, 2), NO_LOCATIONS, 6).integrate(np.ones((2, 1)))
    assert_allclose(found.pieces.begin[:, 0], [0, 0.3, 1, 1.6], atol=1e-14)
    assert_allclose(found.increments, [[np.expm1(0.7), 1.1], [np.e - 1, 0.26]], atol=1e-10)


SWITCHES = {
    "<": lambda t, at: t < at,
    "<=": lambda t, at: t <= at,
    ">": lambda t, at: 1 - (t > at),
    ">=": lambda t, at: 1 - (t >= at),
    "sign": lambda t, at: (1 - np.sign(t - at)) / 2,
}


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize(("at", "cost"), [(1, 1), (0.3, 1 / 0.3), (1.04, 1 / 1.016)])
def test_a_switch_in_time_is_one_problem_however_it_is_written(switch, at, cost, capfd):
    """The least cost is T / Σ a², where a is the time for which each control acts."""
    problem = scalar(
        lambda t, q, u: u[0] * SWITCHES[switch](t, at),
        running_cost=lambda t, q, u: u[0] ** 2,
        final=[1],
        final_time=2,
        period=0.1,
    )
    result = pmp_check.run(problem, time_limit=LIMIT)
    assert result.passed and result.comparison
    assert result.direct.cost == pytest.approx(cost, rel=1e-10)
    assert "nonsmooth" not in str(result) and capfd.readouterr() == ("", "")


PULSES = {
    "bell": lambda s: np.exp(-(s**2) / 2) / np.sqrt(2 * np.pi),
    "edge": lambda s: (1 - np.tanh(s) ** 2) / 2,
}


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize(("centre", "width"), [(2.5, 0.05), (4, 1e-2), (7.77, 1e-3), (3.3, 1e-5)])
def test_a_brief_pulse_is_seen_by_solver_and_checker(shape, centre, width, capfd):
    problem = scalar(
        lambda t, q, u: u[0] + PULSES[shape]((t - centre) / width) / width,
        running_cost=lambda t, q, u: u[0] ** 2,
        final=[0],
        final_time=10,
    )
    assert_allclose(transcribe.solve(problem, time_limit=LIMIT).controls, -0.1, atol=1e-9)
    assert pmp_check.verify(problem, np.full((5, 1), -0.1)).passed
    assert pmp_check.verify(problem, np.zeros((5, 1))).verdict == "infeasible"
    assert capfd.readouterr() == ("", "")


# The spring's force, its slope, and the final time.
SPRINGS = {
    "linear": (lambda x: x, lambda x: 1, 6),
    "nonlinear": (np.sin, np.cos, 6),
    "free time": (np.sin, np.cos, transcribe.FreeTime(5, 6)),
}


@pytest.mark.parametrize("spring", SPRINGS)
def test_states_and_costates_between_the_samples(spring):
    force, slope, final_time = SPRINGS[spring]
    problem = scalar(
        lambda t, q, u: [q[1], u[0] - 4 * force(q[0])],
        states=["x", "v"],
        initial=[1, 0],
        running_cost=lambda t, q, u: q[0] ** 2 + u[0] ** 2,
        terminal_cost=lambda t, q: q[1] ** 2,
        final_time=final_time,
        intervals=4,
    )
    solution = transcribe.solve(problem)
    for k, span in enumerate(pairwise(solution.times)):

        def hamiltons_equations(t, y, u=solution.controls[k, 0]):
            x, v, p_x, p_v = y
            return [v, u - 4 * force(x), 4 * p_v * slope(x) + 2 * x, -p_x]

        start = np.append(solution.states[k], solution.costates[k])
        t = np.linspace(*span, 14)
        expected = integrated(hamiltons_equations, span, start)(t).T
        assert_allclose(solution.state_at(t), expected[:, :2], atol=1e-9)
        assert_allclose(solution.costate_at(t), expected[:, 2:], atol=1e-8)


def wrong_derivatives(monkeypatch):
    right = collocation.CollocationEquations.rhs_and_jacobian

    def slopes(self, moved):
        rates, jacobian = right(self, moved)
        jacobian = jacobian.copy()
        jacobian[..., -1, -1] *= 1.001
        return rates, jacobian

    monkeypatch.setattr(collocation.CollocationEquations, "rhs_and_jacobian", slopes)


def wrong_values(monkeypatch):
    right = collocation.CollocationEquations.node_points
    monkeypatch.setattr(
        collocation.CollocationEquations, "node_points", lambda *given: right(*given) + 1e-3
    )


def wrong_exponential(monkeypatch):
    monkeypatch.setattr(exponential, "expm", lambda matrices: expm(1.001 * matrices))


@pytest.mark.parametrize(
    ("name", "plant_error", "verdict"),
    [
        ("vanderpol", wrong_derivatives, "not_extremal"),
        ("vanderpol", wrong_values, "infeasible"),
        ("parking", wrong_exponential, "infeasible"),
    ],
)
def test_an_error_in_the_integration_cannot_hide_in_its_judge(
    monkeypatch, name, plant_error, verdict
):
    right = transcribe.solve(transcribe.load_problem(name))
    assert right.cost == pytest.approx(COSTS[name], rel=1e-10)
    plant_error(monkeypatch)
    problem = transcribe.load_problem(name)
    wrong = transcribe.solve(problem, time_limit=LIMIT)
    assert np.abs(wrong.controls - right.controls).max() > 1e-5
    assert pmp_check.verify(problem, wrong).verdict == verdict
    assert not pmp_check.verify(problem, wrong.controls).passed
    assert pmp_check.verify(problem, right).verdict == "extremal"

    # Without its second opinion, the checker would share the error.
    monkeypatch.setattr("pmp_check.certify.trajectory.confirm_flow", lambda *given: given[-1])
    assert pmp_check.verify(problem, wrong).verdict == "extremal"
