"""The fixed-step integrators that other solvers use, to see whether one of them was at work.

Causes in the solver's integration: too few steps, or inputs that it interpolated.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from transcribe.integration.mesh import Spans
from transcribe.integration.ode import Ode
from transcribe.numerics import Array, finite_or_zero, max_norm

from ..certify.trajectory import CandidateTrajectory
from ..propose.nearest import Extremal
from .case import EXPLAINED, Case

# Newton steps for the stages of an implicit scheme, and the relative change at which they end.
ITERATIONS, SOLVED = 12, 1e-13

# States are compared on this many intervals that are furthest off, and as many where u moves most.
COMPARED = 16
# A scheme gave the states if it leaves this share of their defects. Others of its order leave more.
REPRODUCED = 0.02
# No scheme is tried with more steps than this, nor with more than that many numbers of steps.
MOST_STEPS, TRIES = 64, 3
# Enough steps of `RADAU` to tell an interpolated input from a held one.
FINE_STEPS = 8
# Newton steps towards the optimum that a scheme would give.
NEWTON_STEPS = 4
# An error in the integration moves the controls by up to this many times its relative size.
AMPLIFIED = 30.0
# The steps that are advised aim at this share of the tolerance, since the order is only a limit.
MARGIN = 0.5


class Scheme(NamedTuple):
    """A Runge-Kutta method, by its Butcher tableau."""

    name: str
    order: int
    matrix: Array
    weights: Array


def _explicit(name: str, nodes: list[float], weights: list[float]) -> Scheme:
    """One in which each stage reads only the last, and whose order is its number of stages."""
    return Scheme(name, len(weights), np.diag(nodes, -1), np.array(weights))


def _collocation(name: str, order: int, nodes: list[float]) -> Scheme:
    integrals = []
    for node in nodes:
        basis = Polynomial([1.0])
        for other in nodes:
            if other != node:
                basis = basis * Polynomial([-other, 1]) / (node - other)
        integrals.append(basis.integ()(np.append(nodes, 1.0)))
    table = np.transpose(integrals)
    return Scheme(name, order, table[:-1], table[-1])


RK4 = _explicit("RK4", [0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
RADAU = _collocation("3-point Radau collocation", 5, [0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
# Where two agree, as on a linear plant, the more usual one is first.
SCHEMES = (
    RK4,
    _explicit("Euler's method", [], [1]),
    _collocation("implicit Euler", 1, [1]),
    _collocation("the trapezoidal rule", 2, [0, 1]),
    _explicit("Heun's method", [1], [0.5, 0.5]),
    _explicit("the midpoint method", [0.5], [0, 1]),
    _collocation("the implicit midpoint rule", 2, [0.5]),
    _collocation("2-point Radau collocation", 3, [1 / 3, 1]),
    _collocation("Hermite-Simpson collocation", 4, [0, 0.5, 1]),
    _collocation("2-point Gauss collocation", 4, [0.5 - 12**-0.5, 0.5 + 12**-0.5]),
    RADAU,
    _collocation("3-point Gauss collocation", 6, [0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]),
)


class Stepper(NamedTuple):
    """A scheme with that many equal `steps` in each span."""

    field: Ode
    spans: Spans
    scheme: Scheme
    steps: int

    def increments(self, z: Array, ramp: Array | float = 0.0) -> Array:
        """(spans, n+1), of state and cost. Over its span, z also changes evenly by `ramp`."""
        total = np.zeros((len(z), self.field.n + 1))
        for step in range(self.steps):
            total += self.scheme.weights @ self._stages(z, total, step, ramp)[0]
        return total

    def with_jacobian(self, z: Array) -> tuple[Array, Array]:
        """The increments, and their derivatives (spans, n+1, nz)."""
        n, (_, _, matrix, weights) = self.field.n, self.scheme
        total, jacobian = np.zeros((len(z), n + 1)), np.zeros((len(z), n + 1, z.shape[1]))
        for step in range(self.steps):
            rates, points, clocks = self._stages(z, total, step, 0.0)
            slopes = self._slopes(points, clocks)[1]
            direct = slopes + slopes[..., :n] @ jacobian[:, None, :n]
            moved = np.einsum("ij,kjab->kiab", matrix, self._solved(slopes, direct[:, :, :n]))
            jacobian += np.einsum("i,kiab->kab", weights, direct + slopes[..., :n] @ moved)
            total += weights @ rates
        return total, jacobian

    def _stages(self, z: Array, moved: Array, step: int, ramp: Array | float) -> list[Array]:
        """The rates (spans, stages, n+1) of one step, and the points and clocks that give them."""
        n, matrix = self.field.n, self.scheme.matrix
        shares = (step + matrix.sum(axis=1)[:, None]) / self.steps
        begin, length = self.spans.begin[:, None], (self.spans.end - self.spans.begin)[:, None]
        clocks = np.dstack(np.broadcast_arrays(begin + shares * length, length / self.steps))
        points = z[:, None] + shares * np.broadcast_to(ramp, z.shape)[:, None]
        start = points[..., :n] + moved[:, None, :n]
        rates = np.zeros((len(z), len(matrix), n + 1))
        if not np.triu(matrix).any():
            for i, row in enumerate(matrix):
                points[:, i, :n] = start[:, i] + row @ rates[..., :n]
                rates[:, i] = self.field.rhs(points[:, i], clocks[:, i])
            return [rates, points, clocks]
        guess = rates[..., :n]
        for _ in range(ITERATIONS):
            points[..., :n] = start + matrix @ guess
            rates, slopes = self._slopes(points, clocks)
            miss = rates[..., :n] - guess
            if not (np.abs(miss) > SOLVED * np.abs(points[..., :n]).max(axis=(0, 1))).any():
                break
            guess = guess + self._solved(slopes, miss[..., None])[..., 0]
        return [rates, points, clocks]

    def _slopes(self, points: Array, clocks: Array) -> list[Array]:
        both = self.field.rhs_and_jacobian(
            *(each.reshape(-1, each.shape[2]) for each in (points, clocks))
        )
        return [each.reshape(*points.shape[:2], *each.shape[1:]) for each in both]

    def _solved(self, slopes: Array, right: Array) -> Array:
        """y (spans, stages, n, columns) with y_i - ∂f/∂q(stage i) Σ a_ij y_j = right_i."""
        n, size = self.field.n, self.field.n * len(self.scheme.weights)
        coupling = np.einsum(
            "ij,kiab->kiajb", self.scheme.matrix, finite_or_zero(slopes[:, :, :n, :n])
        )
        matrix = np.eye(size) - coupling.reshape(-1, size, size)
        try:
            return np.linalg.solve(matrix, right.reshape(len(right), size, -1)).reshape(right.shape)
        except np.linalg.LinAlgError:
            return right * np.nan


class Match(NamedTuple):
    scheme: Scheme
    steps: int


def too_few_steps(case: Case) -> str | None:
    """Some usual scheme reproduces the states, or else has these controls as its optimum."""
    error = case.isolated_error
    if case.drift and case.given:
        match = scheme_of_states(case.given, case.given.z)
        evidence = "The states are those of"
        if error > AMPLIFIED * case.drift:
            return None
    elif case.extremal and case.given and error > case.tolerance:
        match = _scheme_of_controls(case.extremal, case.controls)
        evidence = "These controls are the optimum for"
    else:
        return None
    if not match:
        return None
    needed = _steps_needed(match, max(case.judged.residual, error), case.tolerance)
    remedy = f"Use about {_counted(needed)}"
    if needed > MOST_STEPS and match.scheme.order < RK4.order:
        steps = _steps_needed(Match(RK4, 1), _error_of_rk4(case.given), case.tolerance)
        remedy = f"It would need about {needed:,}. Use RK4 with {_counted(steps)}"
    return (
        f"too few integration steps. {evidence} {match.scheme.name} with {_counted(match.steps)} "
        f"in each interval. {remedy}, or an adaptive integrator."
    )


def _counted(steps: int) -> str:
    return "1 step" if steps == 1 else f"{steps:,} steps"


def interpolated_inputs(case: Case) -> str | None:
    """Lines between the controls give the states, or else have the extremal's as their means."""
    change = np.diff(case.controls, axis=0, append=case.controls[-1:])
    if case.drift and case.given:
        given, nx = case.given, case.plant.nx
        ramp = np.zeros_like(given.z)
        ramp[:, nx : nx + case.plant.m] = change
        chosen, defects = _worst_defects(given)
        moved = _stepper(given, chosen, RADAU, FINE_STEPS).increments(given.z[chosen], ramp[chosen])
        if not _explains(_departure(given, chosen, moved), defects, EXPLAINED):
            return None
        evidence = "The states follow straight lines between the controls"
    elif case.extremal and case.candidate.states is None and case.error > case.tolerance:
        before, after = (
            max_norm(case.extremal.errors(controls[:-1]))
            for controls in (case.controls, case.controls + change / 2)
        )
        if not after < EXPLAINED * before:
            return None
        evidence = "Straight lines between the controls have about the right mean on each interval"
    else:
        return None
    return (
        f"inputs that were interpolated, and not held. {evidence}. Make the solver hold each "
        "control constant until the next sampling time."
    )


def scheme_of_states(given: CandidateTrajectory, z: Array) -> Match | None:
    """The scheme that leads from each z (K, nz) to the next of the given states."""
    chosen, defects = _worst_defects(given)

    def departure(scheme: Scheme, steps: int) -> Array:
        moved = _stepper(given, chosen, scheme, steps).increments(z[chosen])
        return _departure(given, chosen, moved)

    return _matching(departure, defects, REPRODUCED)


def _worst_defects(given: CandidateTrajectory) -> tuple[Array, Array]:
    """The intervals that tell most, and their defects in units."""
    n = given.model.n
    defects = given.defects[:, :n] / given.state_nominal[:n]
    jumps = np.abs(np.diff(given.u, axis=0, prepend=given.u[:1], append=given.u[-1:]))
    changes = (jumps[:-1] + jumps[1:]) / given.control_nominal
    worst = [np.argsort(-np.abs(each).max(axis=1))[:COMPARED] for each in (defects, changes)]
    chosen = np.union1d(*worst)
    return chosen, defects[chosen]


def _stepper(given: CandidateTrajectory, chosen: Array, scheme: Scheme, steps: int) -> Stepper:
    spans = Spans(*(ends[chosen] for ends in given.staged.spans))
    return Stepper(given.model.ode, spans, scheme, steps)


def _departure(given: CandidateTrajectory, chosen: Array, increments: Array) -> Array:
    """How far these increments of the states are from the true ones, in units."""
    n = given.model.n
    return (increments[:, :n] - given.increments[chosen, :n]) / given.state_nominal[:n]


def _explains(predicted: Array, observed: Array, share: float) -> bool:
    return max_norm(observed - predicted) < share * max_norm(observed)


def _matching(
    effect: Callable[[Scheme, int], Array], observed: Array, share: float
) -> Match | None:
    """The scheme whose `effect` comes nearest to the observed one, if it leaves only that share."""
    best, least = None, share * max_norm(observed)
    for scheme in SCHEMES:
        steps = 1
        for _ in range(TRIES):
            predicted = effect(scheme, steps)
            if (left := max_norm(observed - predicted)) < least / (2 if best else 1):
                best, least = Match(scheme, steps), left
            ratio = min(max_norm(predicted) / max_norm(observed), MOST_STEPS)
            likely = max(round(steps * ratio ** (1 / scheme.order)), 1)
            if likely == steps or likely > MOST_STEPS:
                break
            steps = likely
    return best


class Stepped:
    """The `Motion` of a scheme. Its Hessian is the true motion's, which is near enough."""

    def __init__(self, stepper: Stepper, z: Array, hessian: Callable[[Array], Array]) -> None:
        self._stepper, self._hessian = stepper, hessian
        self.increments, self.jacobian = stepper.with_jacobian(z)

    def hessian(self, weights: Array) -> Array:
        return self._hessian(weights)

    def integrate_from(self, z: Array) -> "Stepped":
        return Stepped(self._stepper, z, self._hessian)


def _scheme_of_controls(extremal: Extremal, controls: Array) -> Match | None:
    # A scheme says nothing of the states between its steps, where a peak would have to be read.
    if (
        len(controls) != len(extremal.controls)
        or extremal.shooting_system[0].staged.points.is_interior.any()
    ):
        return None
    observed = (controls - extremal.controls) / extremal.ranges
    return _matching(partial(_moved_optimum, extremal, max_norm(observed)), observed, EXPLAINED)


def _moved_optimum(extremal: Extremal, observed: float, scheme: Scheme, steps: int) -> Array:
    """How the controls move, as shares of their ranges, when a scheme integrates the problem.

    One Newton step shows the size of that, and more are taken only if it is near the `observed`.
    """
    system, iterate = extremal.shooting_system
    model, evaluation = system.staged.model, iterate.scaled.evaluation
    motion = Stepped(
        Stepper(model.ode, evaluation.staged.spans, scheme, steps),
        evaluation.z,
        evaluation.flow.hessian,
    )
    iterate = system.evaluate(iterate.point, replace(evaluation, flow=motion))
    for _ in range(NEWTON_STEPS):
        step = system.newton_step(iterate, 0.0)
        controls = system.scaling.unscale_variables(iterate.point.variables + step.variables)[1]
        moved = (controls[:, : model.m] - extremal.controls) / extremal.ranges
        if not EXPLAINED * observed < max_norm(moved) < observed / EXPLAINED:
            break
        iterate = system.take_step(iterate, step)
    return moved


def _error_of_rk4(given: CandidateTrajectory) -> float:
    """The drift, in units, that one step of RK4 in each interval would leave."""
    every = np.arange(len(given.u))
    moved = _stepper(given, every, RK4, 1).increments(given.z)
    return min(max_norm(np.cumsum(_departure(given, every, moved), axis=0)), 1.0)


def _steps_needed(match: Match, error: float, tolerance: float) -> int:
    """By the scheme's order, rounded up to two digits."""
    steps = max(match.steps * (error / (MARGIN * tolerance)) ** (1 / match.scheme.order), 1.0)
    unit = 10 ** max(math.floor(math.log10(steps)) - 1, 0)
    return int(math.ceil(steps / unit) * unit)
