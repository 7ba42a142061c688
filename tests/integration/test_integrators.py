"""Collocation, exact integration and error control, against closed forms and SciPy."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm
from support import scipy_trajectory

from transcribe.integration import exponential
from transcribe.integration.collocation import radau_tableau
from transcribe.integration.error_control import integrate_to_tolerance
from transcribe.integration.integrator import Integrator, Mesh
from transcribe.integration.mesh import NO_LOCATIONS, Locations, Spans
from transcribe.integration.ode import Ode, OdeFunctions


def ode_of(rhs, n, nz, time_indices=()):
    """`rhs(t, z)` gives the rates of the n states, and then the running cost."""
    t, z = ca.SX.sym("t"), ca.SX.sym("z", nz)
    expression = ca.vertcat(*rhs(t, z))
    assert expression.numel() == n + 1
    return Ode(OdeFunctions(t, z, ca.SX(0, 1), expression, list(time_indices)), np.empty(0))


def spans_of(*times):
    """The spans between consecutive fixed times."""
    instants = np.array(times, dtype=float)[:, None]
    return Spans(instants[:-1], instants[1:])


def even_mesh_points(parts):
    """The mesh points that divide span 0 into that many equal pieces."""
    return Locations(np.zeros(parts - 1, dtype=int), np.arange(1, parts) / parts)


def integrator_of(ode, spans, points, nodes, stiff=False):
    return Integrator(ode, spans, Mesh(points, nodes, stiff), np.ones(ode.n), 1e-15)


def integrate_adaptively(ode, spans, z, tolerance):
    with np.errstate(all="ignore"):
        return integrate_to_tolerance(
            ode, spans, np.array(z, dtype=float), np.ones(ode.nz + 1), tolerance
        )


def by_scipy(rhs, n, span, z, method="DOP853"):
    """The increments of the states and the cost."""
    start = np.append(z[:n], 0)
    trajectory = scipy_trajectory(lambda t, y: rhs(t, np.append(y[:n], z[n:])), span, start, method)
    return trajectory(span[1]) - start


def pendulum(t, z):
    return [z[1], z[2] * ca.cos(t) - ca.sin(z[0]), z[0] ** 2 + z[1] * z[2] ** 2 + t * z[1]]


@pytest.mark.parametrize("nodes", range(1, 9))
def test_the_weights_are_exact_to_their_degree_and_no_further(nodes):
    radau, powers = radau_tableau(nodes), np.arange(2 * nodes)
    errors = np.abs(radau.matrix[-1] @ radau.nodes[:, None] ** powers - 1 / (powers + 1))
    assert errors[:-1].max() < 1e-14 and errors[-1] > 1e-10


@pytest.mark.parametrize(("nodes", "parts"), [(1, 100), (2, 25), (3, 10), (4, 4)])
def test_the_order_of_convergence(nodes, parts):
    ode, z = ode_of(pendulum, 2, 3), np.array([1, 0.5, 0.3])
    expected = by_scipy(pendulum, 2, (0, 2), z)
    integrators = [
        integrator_of(ode, spans_of(0, 2), even_mesh_points(k * parts), nodes) for k in (1, 2, 4)
    ]
    errors = [
        np.abs(integrator.integrate(z[None]).increments - expected).max()
        for integrator in integrators
    ]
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
    "points",
    [
        NO_LOCATIONS,
        Locations(np.array([0, 0, 0, 0, 0, 2]), np.array([0.1, 0.3, 0.35, 0.6, 0.9, 0.5])),
    ],
    ids=["whole", "chained"],
)
def test_derivatives_against_finite_differences(points, time, stiff):
    random, spans = np.random.default_rng(0), spans_of(0, 0.4, 0.7, 1.2)
    ode = ode_of(pendulum, 2, 4, [3] if time == "free" else [])
    if time == "free":  # The instants are these fractions of the last entry of z.
        spans = Spans(*(np.hstack([0 * fractions, fractions]) for fractions in spans))
    z, weights = random.uniform(0.5, 1.5, (3, 4)), random.normal(size=(3, 3))
    integrator = integrator_of(ode, spans, points, 3, stiff)
    found = integrator.integrate(z)
    assert len(found.pieces) == 3 + len(points.span)
    assert_allclose(
        found.jacobian, differences(lambda z: integrator.integrate(z).increments, z), atol=1e-8
    )
    hessian = differences(
        lambda z: np.einsum("ki,kij->kj", weights, integrator.integrate(z).jacobian), z
    )
    assert_allclose(found.hessian(weights), hessian, atol=1e-8)


@pytest.mark.parametrize("decay", [0, 1, 1e3])
def test_van_loan_against_quadrature(decay):
    random, lengths = np.random.default_rng(0), np.array([1e-3, 0.3, 2])
    generator, weight = random.normal(size=(2, 4, 4))
    generator[0, 0] -= decay
    weight += weight.T

    def integrand(s):
        return expm(generator * s).T @ weight @ expm(generator * s)

    for length, increment, cost in zip(lengths, *exponential.van_loan(generator, weight, lengths)):
        expected = quad_vec(integrand, 0, length, epsrel=1e-13)[0]
        assert_allclose(cost, expected, rtol=0, atol=1e-11 * np.abs(expected).max())
        assert_allclose(increment + np.eye(4), expm(generator * length), rtol=1e-10, atol=1e-13)


def test_a_very_short_interval_keeps_its_digits():
    increment, cost = exponential.van_loan(np.array([[-2.0]]), np.array([[3.0]]), np.array([1e-12]))
    assert_allclose(
        [increment.item(), cost.item()], [np.expm1(-2e-12), -0.75 * np.expm1(-4e-12)], 1e-14
    )


def test_the_exact_flow_with_offsets_and_uneven_nominal_values():
    def rhs(t, z):
        return [z[1] + 1, z[2] - 2 * z[0] - z[1], (z[0] - 3) ** 2 + z[1] * z[2] + z[2]]

    ode, lengths = ode_of(rhs, 2, 3), np.array([0.5, 0.2, 0.5])
    z, weights = np.random.default_rng(0).normal(size=(2, 3, 3))
    found = exponential.integrate_exactly(
        ode, lengths, z, np.array([100, 1, 0.01]), exponential.van_loan
    )
    expected = [by_scipy(rhs, 2, (0, length), row) for length, row in zip(lengths, z)]
    assert_allclose(found.increments, expected, atol=1e-11)
    assert_allclose(
        found.jacobian, differences(lambda z: found.integrate_from(z).increments, z), atol=1e-8
    )
    hessian = differences(
        lambda z: np.einsum("ki,kij->kj", weights, found.integrate_from(z).jacobian), z
    )
    assert_allclose(found.hessian(weights), hessian, atol=1e-8)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-11])
def test_the_error_is_within_the_tolerance(tolerance):
    times, z = (0, 3, 4, 10), np.array([[1, 0.5, 0.3], [3, 0, -1], [0, 2.5, 0.5]])
    found, error = integrate_adaptively(ode_of(pendulum, 2, 3), spans_of(*times), z, tolerance)
    expected = np.array([by_scipy(pendulum, 2, *each) for each in zip(pairwise(times), z)])
    assert error <= tolerance
    assert_allclose(found.increments, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("rate", [1e2, 1e5, 1e8])
def test_pieces_grow_only_with_the_logarithm_of_the_stiffness(rate):
    """Prothero and Robinson's equation, where x = sin t + x(0) exp(-rate t)."""
    ode = ode_of(lambda t, z: [ca.cos(t) - rate * (z[0] - ca.sin(t)), z[0]], 1, 1)
    found, error = integrate_adaptively(ode, spans_of(0, 2), [[1]], 1e-10)
    assert error <= 1e-10 and len(found.pieces) < 20 * np.log10(rate)
    assert_allclose(found.increments[0], [np.sin(2) - 1, 1 - np.cos(2) + 1 / rate], atol=1e-10)
    assert_allclose(found.jacobian[0, :, 0], [-1, 1 / rate], atol=1e-8)


def test_a_stiff_nonlinear_plant():
    """x' = -k x³ has x = (1 + 2 k t)^(-1/2), and ∫x² = log(1 + 2 k t) / (2 k)."""
    ode = ode_of(lambda t, z: [-1e6 * z[0] ** 3, z[0] ** 2], 1, 1)
    found, _ = integrate_adaptively(ode, spans_of(0, 1), [[1]], 1e-10)
    assert_allclose(found.increments[0], [(1 + 2e6) ** -0.5 - 1, np.log1p(2e6) / 2e6], atol=1e-10)


def test_only_the_intervals_that_need_it_are_subdivided():
    ode = ode_of(lambda t, z: [z[2] * z[1], -z[2] * z[0], z[0] ** 2], 2, 3)
    z = np.tile([1, 0, 0.1], (10, 1))
    z[6, 2] = 40
    found, _ = integrate_adaptively(ode, spans_of(*range(11)), z, 1e-9)
    assert np.flatnonzero(np.bincount(found.pieces.span) > 1).tolist() == [6]
    turned = np.column_stack([np.cos(z[:, 2]) - 1, -np.sin(z[:, 2])])
    assert_allclose(found.increments[:, :2], turned, atol=1e-9)


def test_a_blow_up_fails_only_its_own_interval():
    ode = ode_of(lambda t, z: [z[0] ** 2, 1], 1, 1)
    found, error = integrate_adaptively(ode, spans_of(0, 1, 2, 3), [[0.5], [2], [-1]], 1e-9)
    assert error == np.inf and np.isnan(found.increments[1, 0])
    assert_allclose(found.increments[::2, 0], [0.5, 0.5], atol=1e-9)


def test_an_interval_is_split_at_its_breakpoints():
    ode = ode_of(lambda t, z: [z[0] * (t > 0.3), ca.fabs(t - 1.6)], 1, 1)
    found = integrator_of(ode, spans_of(0, 1, 2), NO_LOCATIONS, 6).integrate(np.ones((2, 1)))
    assert_allclose(found.pieces.begin[:, 0], [0, 0.3, 1, 1.6], atol=1e-14)
    assert_allclose(found.increments, [[np.expm1(0.7), 1.1], [np.e - 1, 0.26]], atol=1e-10)
