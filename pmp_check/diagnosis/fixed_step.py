"""Causes of a failure that lie in another solver's integrator: too few steps, or no hold.

The usual fixed-step Runge-Kutta schemes are imitated here, each from its Butcher tableau (a, b).
One step of length h from the state q is

    k_i = h f(t + c_i h, q + Σ_j a_ij k_j, u),    q ← q + Σ_i b_i k_i,    with c_i = Σ_j a_ij.

A scheme is blamed if its own error has the size and shape of the candidate's: in the defects of the
states where there are any, and else in the controls that would be optimal under that scheme. In
this module a stage is a Runge-Kutta stage, and each span is one sampling interval.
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
from .case import MAX_UNEXPLAINED_FRACTION, Case

# Newton iterations on the stage equations of an implicit scheme.
MAX_STAGE_ITERATIONS = 12
# They end once the residual is this small beside the state, which is near rounding.
STAGE_RTOL = 1e-13

# To save time, states are compared only on this many intervals with the largest defects, and on as
# many where the controls change most.
MAX_COMPARED_INTERVALS = 16
# A scheme gave the states if it leaves less than this fraction of their defects unexplained. Other
# schemes of its order leave more.
SCHEME_MATCH_RTOL = 0.02
# No scheme is tried with more steps in an interval than this. Where one of low order would need
# more, RK4 is advised instead.
MAX_SCHEME_STEPS = 64
# Numbers of steps that are tried for each scheme. Its order predicts the right one, so few will do.
MAX_STEP_COUNT_TRIALS = 3
# Enough steps of `RADAU` to tell an interpolated input from a held one.
INTERPOLATION_TEST_STEPS = 8
# Newton steps from the extremal towards the optimum that a scheme would give.
MAX_SCHEME_OPTIMUM_ITERATIONS = 4
# An error in the integration moves the controls by up to this many times its relative size.
MAX_DEFECT_AMPLIFICATION = 30.0
# The steps that are advised aim at this fraction of the tolerance, as the order is only asymptotic.
ADVISED_ERROR_FRACTION = 0.5


class Scheme(NamedTuple):
    """A Runge-Kutta method, by its Butcher tableau: `matrix` is a and `weights` is b."""

    name: str
    order: int
    matrix: Array
    weights: Array


def _explicit_scheme(name: str, subdiagonal: list[float], weights: list[float]) -> Scheme:
    """Return an explicit scheme in which each stage reads only the one before it.

    `subdiagonal` has the entries a_(i+1),i. The order is taken to be the number of stages.
    """
    return Scheme(name, len(weights), np.diag(subdiagonal, -1), np.array(weights))


def _collocation_scheme(name: str, order: int, nodes: list[float]) -> Scheme:
    """Return the collocation scheme with these nodes c_i in [0, 1].

    With L_j the Lagrange polynomial of node j, a_ij is its integral from 0 to c_i, and b_j to 1.
    """
    upper_limits = np.append(nodes, 1.0)
    integrals = []
    for node in nodes:
        lagrange = Polynomial([1.0])
        for other in nodes:
            if other != node:
                lagrange = lagrange * Polynomial([-other, 1]) / (node - other)
        integrals.append(lagrange.integ()(upper_limits))
    tableau = np.transpose(integrals)
    return Scheme(name, order, tableau[:-1], tableau[-1])


RK4 = _explicit_scheme("RK4", [0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
RADAU = _collocation_scheme("3-point Radau collocation", 5, [0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
# The more usual come first. Where two agree, as on a linear plant, the first is blamed.
SCHEMES = (
    RK4,
    _explicit_scheme("Euler's method", [], [1]),
    _collocation_scheme("implicit Euler", 1, [1]),
    _collocation_scheme("the trapezoidal rule", 2, [0, 1]),
    _explicit_scheme("Heun's method", [1], [0.5, 0.5]),
    _explicit_scheme("the midpoint method", [0.5], [0, 1]),
    _collocation_scheme("the implicit midpoint rule", 2, [0.5]),
    _collocation_scheme("2-point Radau collocation", 3, [1 / 3, 1]),
    _collocation_scheme("Hermite-Simpson collocation", 4, [0, 0.5, 1]),
    _collocation_scheme("2-point Gauss collocation", 4, [0.5 - 12**-0.5, 0.5 + 12**-0.5]),
    RADAU,
    _collocation_scheme("3-point Gauss collocation", 6, [0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]),
)


class SchemeMatch(NamedTuple):
    """A scheme, and its number of steps in each interval, that explain a candidate's error."""

    scheme: Scheme
    steps: int


class FixedStepIntegrator(NamedTuple):
    """Integrates each span from its own z, by `steps` equal steps of one scheme."""

    ode: Ode
    spans: Spans
    scheme: Scheme
    steps: int

    def integrate(self, z: Array, ramp: Array | float = 0.0) -> Array:
        """Return the increments (spans, n+1) of state and cost, from the starts z (spans, nz).

        `ramp` (spans, nz) is added to z linearly over each span, to imitate interpolated controls.
        """
        increments = np.zeros((len(z), self.ode.n + 1))
        for step in range(self.steps):
            stage_rhs, _, _ = self._solve_stages(z, increments, step, ramp)
            increments += self.scheme.weights @ stage_rhs
        return increments

    def integrate_with_jacobian(self, z: Array) -> tuple[Array, Array]:
        """Return the increments (spans, n+1), and their Jacobian (spans, n+1, nz) in z.

        The Jacobian J is the scheme's own, by differentiating each step. With F = h f at stage i,

            dk_i = ∂F/∂z + ∂F/∂q (J + Σ_j a_ij dk_j),    J ← J + Σ_i b_i dk_i,

        where only the rows of the states are taken inside the bracket.
        """
        n = self.ode.n
        a, b = self.scheme.matrix, self.scheme.weights
        increments = np.zeros((len(z), n + 1))
        jacobian = np.zeros((len(z), n + 1, z.shape[1]))
        for step in range(self.steps):
            stage_rhs, stage_z, timings = self._solve_stages(z, increments, step, 0.0)
            _, rhs_jacobians = self._rhs_and_jacobians(stage_z, timings)
            state_jacobians = rhs_jacobians[..., :n]
            uncoupled = rhs_jacobians + state_jacobians @ jacobian[:, None, :n]
            dk_of_states = self._solve_linearised_stages(rhs_jacobians, uncoupled[:, :, :n])
            coupling = np.einsum("ij,kjab->kiab", a, dk_of_states)
            dk = uncoupled + state_jacobians @ coupling
            jacobian += np.einsum("i,kiab->kab", b, dk)
            increments += b @ stage_rhs
        return increments, jacobian

    def _solve_stages(
        self, z: Array, increments: Array, step: int, ramp: Array | float
    ) -> tuple[Array, Array, Array]:
        """Solve the stage equations k_i = h f(t + c_i h, q + Σ_j a_ij k_j, u) of one step.

        An explicit scheme is solved by substitution, and an implicit one by Newton's method, whose
        last iterate is returned even if it has not converged.

        Args:
            z: (spans, nz), at the start of each span.
            increments: (spans, n+1), over the steps before this one.
            step: the index of this step in its span.
            ramp: what is added to z, linearly, over each whole span.

        Returns:
            The k_i (spans, stages, n+1), the z (spans, stages, nz) at which they were evaluated,
            and the timings (spans, stages, ·), each the stage's instant followed by h.
        """
        n = self.ode.n
        a = self.scheme.matrix
        fractions = (step + a.sum(axis=1)[:, None]) / self.steps  # Of the span, at each stage.
        begin = self.spans.begin[:, None]
        length = (self.spans.end - self.spans.begin)[:, None]
        timings = np.dstack(np.broadcast_arrays(begin + fractions * length, length / self.steps))
        stage_z = z[:, None] + fractions * np.broadcast_to(ramp, z.shape)[:, None]
        start = stage_z[..., :n] + increments[:, None, :n]
        stage_rhs = np.zeros((len(z), len(a), n + 1))

        is_explicit = not np.triu(a).any()
        if is_explicit:
            for i, row in enumerate(a):
                stage_z[:, i, :n] = start[:, i] + row @ stage_rhs[..., :n]
                stage_rhs[:, i] = self.ode.rhs(stage_z[:, i], timings[:, i])
            return stage_rhs, stage_z, timings

        k = stage_rhs[..., :n]
        for _ in range(MAX_STAGE_ITERATIONS):
            stage_z[..., :n] = start + a @ k
            stage_rhs, rhs_jacobians = self._rhs_and_jacobians(stage_z, timings)
            residual = stage_rhs[..., :n] - k
            state_scale = np.abs(stage_z[..., :n]).max(axis=(0, 1))
            if not (np.abs(residual) > STAGE_RTOL * state_scale).any():
                break
            k = k + self._solve_linearised_stages(rhs_jacobians, residual[..., None])[..., 0]
        return stage_rhs, stage_z, timings

    def _rhs_and_jacobians(self, stage_z: Array, timings: Array) -> list[Array]:
        """Return h f (spans, stages, n+1) at each stage, and its Jacobian (..., n+1, nz) in z."""
        spans, stages, nz = stage_z.shape
        results = self.ode.rhs_and_jacobian(
            stage_z.reshape(-1, nz), timings.reshape(-1, timings.shape[2])
        )
        return [result.reshape(spans, stages, *result.shape[1:]) for result in results]

    def _solve_linearised_stages(self, rhs_jacobians: Array, rhs: Array) -> Array:
        """Solve y_i - h ∂f/∂q(stage i) Σ_j a_ij y_j = rhs_i on each span.

        `rhs_jacobians` is (spans, stages, n+1, nz). `rhs` and the result y are (spans, stages, n,
        columns). All of y is NaN if the system of any span is singular.
        """
        n = self.ode.n
        size = n * len(self.scheme.weights)
        state_jacobians = finite_or_zero(rhs_jacobians[:, :, :n, :n])
        coupling = np.einsum("ij,kiab->kiajb", self.scheme.matrix, state_jacobians)
        matrix = np.eye(size) - coupling.reshape(-1, size, size)
        try:
            return np.linalg.solve(matrix, rhs.reshape(len(rhs), size, -1)).reshape(rhs.shape)
        except np.linalg.LinAlgError:
            return rhs * np.nan


class FixedStepFlow:
    """The `Flow` of a fixed-step scheme from the starts z (spans, nz), for shooting to use.

    The increments and their Jacobian are the scheme's. `hessian` is the method of the true flow,
    which is near enough for Newton's method.
    """

    def __init__(
        self, integrator: FixedStepIntegrator, z: Array, hessian: Callable[[Array], Array]
    ) -> None:
        self._integrator = integrator
        self._hessian = hessian
        self.increments, self.jacobian = integrator.integrate_with_jacobian(z)

    def hessian(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the true flow's Hessian (spans, nz, nz) of `weights` times the increments."""
        return self._hessian(weights)

    def integrate_from(self, z: Array) -> "FixedStepFlow":
        """Return the scheme's flow from other starts z. The Hessian is not updated."""
        return FixedStepFlow(self._integrator, z, self._hessian)


def blame_too_few_steps(case: Case) -> str | None:
    """Return the cause if a usual fixed-step scheme explains the candidate; else None.

    If the candidate's states fail the dynamics, the scheme must reproduce them. Otherwise it must
    have these controls as its optimum. The text says how many steps would pass.
    """
    control_error = case.isolated_control_error
    if case.dynamics_residual and (given := case.given_trajectory):
        if control_error > MAX_DEFECT_AMPLIFICATION * case.dynamics_residual:
            return None
        match = match_scheme_to_states(given, given.z)
        evidence = "The states are those of"
    elif case.extremal and (given := case.given_trajectory) and control_error > case.tolerance:
        match = _match_scheme_to_controls(case.extremal, case.controls)
        evidence = "These controls are the optimum for"
    else:
        return None
    if not match:
        return None
    error = max(case.judged.worst_residual, control_error)
    needed = _estimate_steps_needed(match, error, case.tolerance)
    remedy = f"Use about {_format_steps(needed)}"
    if needed > MAX_SCHEME_STEPS and match.scheme.order < RK4.order:
        rk4_steps = _estimate_steps_needed(SchemeMatch(RK4, 1), _rk4_error(given), case.tolerance)
        remedy = f"It would need about {needed:,}. Use RK4 with {_format_steps(rk4_steps)}"
    return (
        f"too few integration steps. {evidence} {match.scheme.name} with "
        f"{_format_steps(match.steps)} in each interval. {remedy}, or an adaptive integrator."
    )


def blame_interpolated_inputs(case: Case) -> str | None:
    """Return the cause if the solver joined the controls by straight lines; else None.

    If the candidate's states fail the dynamics, such lines must reproduce them. If it has no
    states, the mean of the line over each interval must be about the extremal's control.
    """
    change = np.diff(case.controls, axis=0, append=case.controls[-1:])
    if case.dynamics_residual and (given := case.given_trajectory):
        nx, m = case.model.nx, case.model.m
        ramp = np.zeros_like(given.z)
        ramp[:, nx : nx + m] = change
        intervals, defects = _select_intervals(given)
        integrator = _make_integrator(given, intervals, RADAU, INTERPOLATION_TEST_STEPS)
        increments = integrator.integrate(given.z[intervals], ramp[intervals])
        unexplained = max_norm(defects - _scaled_defects(given, intervals, increments))
        if not unexplained < MAX_UNEXPLAINED_FRACTION * max_norm(defects):
            return None
        evidence = "The states follow straight lines between the controls"
    elif case.extremal and case.candidate.states is None and case.control_error > case.tolerance:
        means = case.controls + change / 2
        # The last interval is left out, since the end of its line is not known.
        error = max_norm(case.extremal.errors(case.controls[:-1]))
        unexplained = max_norm(case.extremal.errors(means[:-1]))
        if not unexplained < MAX_UNEXPLAINED_FRACTION * error:
            return None
        evidence = "Straight lines between the controls have about the right mean on each interval"
    else:
        return None
    return (
        f"inputs that were interpolated, and not held. {evidence}. Make the solver hold each "
        "control constant until the next sampling time."
    )


def match_scheme_to_states(given: CandidateTrajectory, z: Array) -> SchemeMatch | None:
    """Return the scheme that leads from each z (K, nz) to the next given state, or None.

    `z` is the trajectory's own, or that with other controls to try.
    """
    intervals, defects = _select_intervals(given)

    def predict_defects(scheme: Scheme, steps: int) -> Array:
        """Return the scaled defects that this scheme would leave on the selected intervals."""
        increments = _make_integrator(given, intervals, scheme, steps).integrate(z[intervals])
        return _scaled_defects(given, intervals, increments)

    return _find_best_match(predict_defects, defects, SCHEME_MATCH_RTOL)


def _match_scheme_to_controls(extremal: Extremal, controls: Array) -> SchemeMatch | None:
    """Return the scheme under which these controls (K, m) are the optimum, or None."""
    if len(controls) != len(extremal.controls):
        return None
    system, _ = extremal.shooting_system
    # A scheme says nothing of the states between its steps, which such a constraint point needs.
    if system.staged.points.is_interior.any():
        return None
    errors = (controls - extremal.controls) / extremal.ranges
    predict_errors = partial(_predict_control_errors, extremal, max_norm(errors))
    return _find_best_match(predict_errors, errors, MAX_UNEXPLAINED_FRACTION)


def _find_best_match(
    predict: Callable[[Scheme, int], Array], observed: Array, rtol: float
) -> SchemeMatch | None:
    """Return the scheme and steps whose error, `predict(scheme, steps)`, is nearest to `observed`.

    None unless the two differ by less than `rtol` times the observed error. Each scheme is tried
    with one step, and then with the number that gives an error of the observed size, if errors fall
    as steps^-order. A later match must be twice as near to replace an earlier, more usual one.
    """
    observed_norm = max_norm(observed)
    best = None
    mismatch_to_beat = rtol * observed_norm
    for scheme in SCHEMES:
        steps = 1
        for _ in range(MAX_STEP_COUNT_TRIALS):
            predicted = predict(scheme, steps)
            mismatch = max_norm(observed - predicted)
            if mismatch < mismatch_to_beat:
                best = SchemeMatch(scheme, steps)
                mismatch_to_beat = mismatch / 2
            ratio = min(max_norm(predicted) / observed_norm, MAX_SCHEME_STEPS)
            next_steps = max(round(steps * ratio ** (1 / scheme.order)), 1)
            if next_steps == steps or next_steps > MAX_SCHEME_STEPS:
                break
            steps = next_steps
    return best


def _predict_control_errors(
    extremal: Extremal, observed_error: float, scheme: Scheme, steps: int
) -> Array:
    """Return how far the optimal controls (K, m) move when a scheme integrates the problem.

    The result is signed, and a fraction of each control's range. It comes from Newton's method on
    the shooting equations with the scheme's flow, started at the extremal. One step shows its size,
    and more are taken only while that is comparable to `observed_error`.
    """
    system, iterate = extremal.shooting_system
    model = system.staged.model
    evaluation = iterate.scaled.evaluation
    integrator = FixedStepIntegrator(model.ode, evaluation.staged.spans, scheme, steps)
    flow = FixedStepFlow(integrator, evaluation.z, evaluation.flow.hessian)
    iterate = system.evaluate(iterate.point, replace(evaluation, flow=flow))
    min_comparable = MAX_UNEXPLAINED_FRACTION * observed_error
    max_comparable = observed_error / MAX_UNEXPLAINED_FRACTION
    for _ in range(MAX_SCHEME_OPTIMUM_ITERATIONS):
        step = system.newton_step(iterate, 0.0)
        _, controls = system.scaling.unscale_variables(iterate.point.variables + step.variables)
        errors = (controls[:, : model.m] - extremal.controls) / extremal.ranges
        if not min_comparable < max_norm(errors) < max_comparable:
            break
        iterate = system.take_step(iterate, step)
    return errors


def _select_intervals(given: CandidateTrajectory) -> tuple[Array, Array]:
    """Return the intervals that best tell schemes apart, and their scaled defects (intervals, n).

    They are those with the largest defects, and those at whose ends the controls jump most.
    """
    n = given.model.n
    defects = given.defects[:, :n] / given.state_sizes[:n]
    jumps = np.abs(np.diff(given.u, axis=0, prepend=given.u[:1], append=given.u[-1:]))
    control_changes = (jumps[:-1] + jumps[1:]) / given.control_sizes
    by_defect = np.argsort(-np.abs(defects).max(axis=1))
    by_change = np.argsort(-control_changes.max(axis=1))
    intervals = np.union1d(by_defect[:MAX_COMPARED_INTERVALS], by_change[:MAX_COMPARED_INTERVALS])
    return intervals, defects[intervals]


def _make_integrator(
    given: CandidateTrajectory, intervals: Array, scheme: Scheme, steps: int
) -> FixedStepIntegrator:
    """Return an integrator over the trajectory's intervals that have these indices."""
    spans = given.staged.spans
    selected = Spans(spans.begin[intervals], spans.end[intervals])
    return FixedStepIntegrator(given.model.ode, selected, scheme, steps)


def _scaled_defects(given: CandidateTrajectory, intervals: Array, increments: Array) -> Array:
    """Return the scaled defects (intervals, n) of states that have these increments.

    That is (increments - the true ones on those `intervals`) / each state's nominal value.
    """
    n = given.model.n
    return (increments[:, :n] - given.increments[intervals, :n]) / given.state_sizes[:n]


def _rk4_error(given: CandidateTrajectory) -> float:
    """Return the largest running sum of the scaled defects of one-step RK4, capped at 1."""
    intervals = np.arange(len(given.u))
    increments = _make_integrator(given, intervals, RK4, 1).integrate(given.z)
    defects = _scaled_defects(given, intervals, increments)
    return min(max_norm(np.cumsum(defects, axis=0)), 1.0)


def _estimate_steps_needed(match: SchemeMatch, error: float, tolerance: float) -> int:
    """Return the steps in each interval that would bring the match's `error` within the tolerance.

    The error is taken to fall as steps^-order. The result is rounded up to two significant digits.
    """
    reduction = error / (ADVISED_ERROR_FRACTION * tolerance)
    steps = max(match.steps * reduction ** (1 / match.scheme.order), 1.0)
    second_digit = 10 ** max(math.floor(math.log10(steps)) - 1, 0)
    return int(math.ceil(steps / second_digit) * second_digit)


def _format_steps(steps: int) -> str:
    """Return a count in words, as "1 step" or "1,200 steps"."""
    return "1 step" if steps == 1 else f"{steps:,} steps"
