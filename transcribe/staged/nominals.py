"""Nominal values of the states, controls, time and cost, estimated from the statement alone.

Solvers divide each quantity by its nominal value, so that the user's choice of units changes
nothing. The checker does not: it measures a candidate against the candidate's own magnitudes.

The method is least squares in logarithms, as in Curtis and Reid's scaling of a matrix. Each term
of the dynamics and the cost should be near 1 once it is scaled. For example, with the nominal
values T of time, Q_i of a state and V_j of a state or a control,

    T |∂f_i/∂v_j| V_j / Q_i = 1    gives    log T + log V_j - log Q_i + log |∂f_i/∂v_j| = 0

The equations are linear in the logarithms, so their solution follows a change of the user's units.
The guess, the bounds and the horizon suggest values too, which enter as weighted priors.
Throughout, v = (q, u) is the user's n states and m controls, f the dynamics, f0 the running cost,
φ the terminal cost, and g the user's boundary function. The terms are read at a few test points
(t, v) near the default guess. `Ode` takes the staged variables z, which contain v.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..integration.ode import Ode
from ..model.equations import Equations, default_guess, guess_ends
from ..model.grid import FreeTime
from ..numerics import Array, finite_or_zero, spread_indices
from .functions import StagedFunctions

# Weights in the fit, where the equation for a first derivative weighs 1.
# A magnitude that the user gave decides.
KNOWN_WEIGHT = 1e2
# A control's bound may be loose, so it is only a hint. So is a second derivative of the dynamics.
HINT_WEIGHT = 1e-3
# A quantity of which nothing else speaks gets the nominal value 1.
FALLBACK_WEIGHT = 1e-6
# The horizon outweighs all the rest,
HORIZON_WEIGHT = 1e4
# unless it is free within wide bounds and has no guess, which says less than a hint.
VAGUE_HORIZON_WEIGHT = HINT_WEIGHT**1.5
# A function's value at the guess says less than its derivatives do.
VALUE_WEIGHT = 0.3

# Two magnitudes within this ratio are comparable. A control's bound that is not larger than the
# fitted value by more than this is trusted, and one estimate displaces another only beyond it.
MAX_COMPARABLE_RATIO = 100.0
# A state that moves little about a large value still gets this fraction of it as its nominal value.
MIN_OFFSET_FRACTION = 1e-3
# A cost that changes by less than this fraction of itself is constant but for rounding.
CONSTANT_COST_RTOL = 1e-13
# A state's value under this fraction of its drift is no guide to its size.
NEGLIGIBLE_VALUE_RTOL = 1e-3
# No choice of units makes a term this small. It is the far tail of a bump, and counts as zero.
MIN_TERM = 1e-80
# A rate that is this many times larger away from the guess says nothing of its state's magnitude.
MIN_TAIL_RATIO = 1e6

# A size that is far from where the terms were read is approached by this power of their ratio in
# each round. That is exact for a sixth power beside a linear term.
APPROACH_EXPONENT = 0.2
MAX_ESTIMATION_ROUNDS = 8

# The terms are read at this many times along the guess: enough for a quartile.
GUESS_SAMPLE_COUNT = 8
# They are also read between breakpoints, but of a long table only between this many.
MAX_SAMPLED_BREAKPOINTS = 200
# A densely coupled plant is judged by about this many terms for each state, to keep the fit small.
TERMS_PER_STATE = 8


@dataclass(frozen=True)
class UserNominals:
    """Nominal values of the user's states (n,) and controls (m,), the horizon and the cost."""

    state: Array
    control: Array
    time: float
    cost: float


class TermMagnitudes(NamedTuple):
    """The absolute values of a problem's functions and derivatives, with zero for any not finite.

    The shapes are those at one point. An axis of length 2 has the running cost f0, and then φ.

    Attributes:
        rhs: (n,), f.
        rhs_jacobian: (n, n+m), ∂f_i/∂v_j.
        rhs_curvatures: (n, n+m), ∂²f_i/∂v_j².
        cost_rates: (2,), f0 and ∂φ/∂t_f.
        cost_gradients: (2, n+m), in v.
        cost_curvatures: (2, n+m), the second derivatives in each v_j.
        boundary: (outputs,), the user's boundary function.
        boundary_jacobian: (outputs, n+m), its Jacobian in the final state. Zero for the controls.
    """

    rhs: Array
    rhs_jacobian: Array
    rhs_curvatures: Array
    cost_rates: Array
    cost_gradients: Array
    cost_curvatures: Array
    boundary: Array
    boundary_jacobian: Array


class NominalEstimator:
    """Reads a problem's terms near its default guess, and fits nominal values to them."""

    def __init__(self, equations: Equations, functions: StagedFunctions, ode: Ode) -> None:
        self._equations = equations
        self._functions = functions
        self._ode = ode
        n, m, nx, memory = equations.n, equations.m, functions.nx, functions.memory
        # z = v @ `_v_to_z`, with each remembered control equal to the present one.
        self._v_to_z = np.zeros((n + m, ode.nz))
        self._v_to_z[np.arange(n), np.arange(n)] = 1
        self._v_to_z[n + np.arange(m), nx + np.arange(m)] = 1
        self._v_to_z[n + memory.control, np.arange(nx - len(memory), nx)] = 1

    def estimate(self) -> UserNominals:
        """The nominal values, from two or more rounds of reading the terms and fitting.

        The first round reads them on the guess itself, where many vanish. The second perturbs the
        guess by up to a fifth of the first round's nominal values, which brings those terms out.
        A high power says little of sizes far from where it was read. So if the fit is far
        above that, or such a power swamps the cost's gradient at the guess, further rounds approach
        the size at which the two are alike.
        """
        equations = self._equations
        n, control_set = equations.n, equations.control_set
        horizon = equations.grid.likely_final_time
        amplitude = np.zeros(n + equations.m)
        for number in range(MAX_ESTIMATION_ROUNDS):
            times = np.linspace(0, horizon, GUESS_SAMPLE_COUNT + 1)
            states, controls = default_guess(equations, times)
            perturbation = 0.2 * amplitude * _fixed_noise((GUESS_SAMPLE_COUNT, len(amplitude)))
            v = np.hstack([states[:-1], controls]) + perturbation
            v[:, n:] = np.clip(v[:, n:], control_set.lower, control_set.upper)
            terms = self._typical_terms(times, v, states[0])
            known = self._known_magnitudes(times, v, states, terms.rhs)
            known = _without_negligible(known, terms, horizon)
            logs = _fit_logarithms(equations, terms, known, horizon)
            horizon = float(np.clip(np.exp(logs[-2]), *equations.grid.final_time_bounds))
            # `logs` is for (v, time, cost). A logarithm of about 0 is taken to be the fallback,
            # which says nothing of the variable, so that variable is not perturbed.
            fitted = np.exp(logs[:-2]) * (np.abs(logs[:-2]) > FALLBACK_WEIGHT)
            if not number:
                amplitude, on_guess = fitted, terms
                continue
            ratios = _ratios(fitted, amplitude)
            growth = _cost_growth(on_guess, terms)
            ratios = np.where(growth > 1, 1 / growth, np.maximum(ratios, 1))
            limit = MIN_TAIL_RATIO if number == 1 else MAX_COMPARABLE_RATIO
            is_far = np.maximum(ratios, 1 / ratios) > limit
            if not is_far.any():
                break
            amplitude = np.where(is_far, amplitude * ratios**APPROACH_EXPONENT, fitted)

        # The fit measures how much the cost varies. If that is only rounding, use its magnitude.
        cost = float(np.exp(logs[-1]))
        running_cost = float(horizon * terms.cost_rates[0])
        if cost < CONSTANT_COST_RTOL * running_cost:
            cost = running_cost
        return UserNominals(np.exp(logs[:n]), np.exp(logs[n:-2]), horizon, cost)

    def _typical_terms(self, times: Array, v: Array, initial_state: Array) -> TermMagnitudes:
        """One magnitude for each term: its upper quartile over the test points v (points, n+m).

        Point i stands for the time from `times[i]` to `times[i + 1]`, and is read at the latter. A
        brief input can fall between those times. So the terms are also read between the breakpoints
        (known times of jumps), and a term's mean over time is used if it is far larger than the
        quartile. The value of g is that at the last point.
        """
        at_points = self._evaluate_terms(times[1:], v, initial_state)
        quartile = GUESS_SAMPLE_COUNT * 3 // 4
        typical = [np.sort(term, axis=0)[quartile] for term in at_points]

        breakpoints = self._ode.breakpoints.until(times[-1])
        breakpoints = breakpoints[(breakpoints > 0) & (breakpoints < times[-1])]
        if breakpoints.size:
            kept = spread_indices(len(breakpoints), MAX_SAMPLED_BREAKPOINTS)
            edges = np.union1d(times, breakpoints[kept])
            middles = (edges[1:] + edges[:-1]) / 2
            v_between = v[np.searchsorted(times, middles) - 1]
            between = self._evaluate_terms(middles, v_between, initial_state, rhs_curvatures=False)
            means = [np.average(term, axis=0, weights=np.diff(edges)) for term in between]
            typical = [
                np.where(mean > MAX_COMPARABLE_RATIO * usual, mean, usual)
                for usual, mean in zip(typical, means)
            ]
        return TermMagnitudes(*typical)._replace(boundary=at_points.boundary[-1])

    def _evaluate_terms(
        self, t: Array, v: Array, initial_state: Array, rhs_curvatures: bool = True
    ) -> TermMagnitudes:
        """The terms at each time t (points,) with its v (points, n+m), on a first axis.

        φ and the boundary function are read as if a trajectory from `initial_state` ended at each
        point. The curvatures of f cost a Hessian per state, and are zero unless `rhs_curvatures`.
        """
        ode, end_functions, v_to_z = self._ode, self._functions.ends, self._v_to_z
        n, nx = self._equations.n, self._functions.nx
        z, timing = v @ v_to_z, ode.timing_at(t)

        def curvatures_of(output: int) -> Array:
            """The second derivatives (points, n+m) in each v_j, of one entry of (f, f0)."""
            hessians = ode.hessian(z, timing, np.eye(1, n + 1, output)[0])
            return np.einsum("kaj,aj->ka", v_to_z @ finite_or_zero(hessians), v_to_z)

        rhs, z_jacobian = ode.rhs_and_jacobian(z, timing)
        jacobian = finite_or_zero(z_jacobian) @ v_to_z.T
        curvatures = np.zeros_like(jacobian[:, :n])
        if rhs_curvatures and not self._functions.is_linear_quadratic:
            curvatures = np.stack([curvatures_of(i) for i in range(n)], axis=1)

        # The ends are the first and the last staged state. Of the entries after q, the end
        # functions read only a free final time, so all get t. Their output 0 is φ, and the rest g.
        ends = np.zeros((len(t), 2 * nx))
        ends[:, :n] = initial_state
        ends[:, nx : nx + n] = v[:, :n]
        ends[:, nx + n :] = t[:, None]
        arguments = ends, t[:, None], ode.parameters
        end_values, end_jacobian = end_functions.values_and_jacobian(*arguments)
        (phi_hessian,) = end_functions.hessian(*arguments, np.eye(1, end_values.shape[1])[0])
        phi_rate = end_jacobian[:, 0, nx + n :].sum(axis=1)
        # (2 nx, n+m): takes a derivative in the ends to one in v, where q is the final state.
        ends_to_v = np.eye(2 * nx, v.shape[1], -nx) * (np.arange(v.shape[1]) < n)
        end_jacobian = finite_or_zero(end_jacobian) @ ends_to_v
        phi_curvatures = finite_or_zero(np.diagonal(phi_hessian, 0, 1, 2)) @ ends_to_v

        terms = TermMagnitudes(
            rhs=rhs[:, :n],
            rhs_jacobian=jacobian[:, :n],
            rhs_curvatures=curvatures,
            cost_rates=np.column_stack([rhs[:, n], phi_rate]),
            cost_gradients=np.stack([jacobian[:, n], end_jacobian[:, 0]], axis=1),
            cost_curvatures=np.stack([curvatures_of(n), phi_curvatures], axis=1),
            boundary=end_values[:, 1:],
            boundary_jacobian=end_jacobian[:, 1:],
        )
        magnitudes = (np.abs(finite_or_zero(term)) for term in terms)
        return TermMagnitudes(*(each * (each > MIN_TERM) for each in magnitudes))

    def _known_magnitudes(self, times: Array, v: Array, states: Array, rates: Array) -> Array:
        """The magnitude (n,) of each state as far as it is known without a fit, and else 0.

        These are the fit's priors. Each is the state's range along the guess `states` (points + 1,
        n), or its value if it is constant there, unless the dynamics show that it will go much
        further. `rates` (n,) is the typical |f| at the test points v (points, n+m), which lie
        between the `times` (points + 1,).
        """
        ode, constraints, n = self._ode, self._functions.constraints, self._equations.n
        horizon = times[-1]
        ranges = np.ptp(states, axis=0)
        largest = np.abs(states).max(axis=0)
        known = np.where(ranges > 0, np.maximum(ranges, MIN_OFFSET_FRACTION * largest), largest)

        # A state that is constant in the guess outgrows that value if the dynamics drive it far,
        # and path constraints on both sides show that it is expected to go far.
        if path_size := constraints.path_size:
            at_start = v[0] @ self._v_to_z, ode.fixed_instants(times[:1])[0], ode.parameters
            h, jacobian = constraints.function.values_and_jacobian.at_point(*at_start)
            widths = _feasible_widths(h[:path_size], jacobian[:path_size, :n])
            drift = np.minimum(horizon * rates, widths)
            known = np.where((ranges == 0) & (drift > MAX_COMPARABLE_RATIO * known), drift, known)

        # A rate may be tiny at the guess and large later, as exp(-x) is if x starts large and
        # falls. So it is also read at points between v and zero.
        is_unknown = (known == 0) & (rates > 0)
        if is_unknown.any():
            factors = np.abs(_fixed_noise((4 * GUESS_SAMPLE_COUNT, v.shape[1])))
            smaller_v = np.tile(v, (4, 1)) * factors
            rhs = ode.rhs(smaller_v @ self._v_to_z, ode.timing_at(np.tile(times[1:], 4)))
            other_rates = np.abs(finite_or_zero(rhs[:, :n])).mean(axis=0)
            in_tail = is_unknown & (other_rates > MIN_TAIL_RATIO * rates)
            known = np.where(in_tail, horizon * other_rates, known)
        return known


def _ratios(above: Array, below: Array) -> Array:
    """`above` / `below` for two arrays of magnitudes, and 1 where either is zero."""
    return np.divide(above, below, out=np.ones(above.shape), where=(above > 0) & (below > 0))


def _cost_growth(on_guess: TermMagnitudes, perturbed: TermMagnitudes) -> Array:
    """The factor (n+m,) by which a high power has raised the cost's gradient, and else 1."""
    is_steep = perturbed.cost_curvatures > MAX_COMPARABLE_RATIO * on_guess.cost_curvatures
    growth = _ratios(perturbed.cost_gradients, on_guess.cost_gradients)
    return np.where(is_steep & (growth > MAX_COMPARABLE_RATIO), growth, 1.0).max(axis=0)


def _without_negligible(known: Array, terms: TermMagnitudes, horizon: float) -> Array:
    """The `known` magnitudes (n,) of the states, with 0 for each that is no guide to a size.

    An end such as sin(π) is zero but for rounding, beside where the cost draws its state. A start
    of 1e-7 says nothing if the dynamics drive its state far beyond that.
    """
    with np.errstate(all="ignore"):
        pull = finite_or_zero(terms.cost_gradients / terms.cost_curvatures)[:, : len(known)]
    drift = terms.rhs / (1 / horizon + np.diag(terms.rhs_jacobian))
    least = np.maximum(CONSTANT_COST_RTOL * pull.max(axis=0), NEGLIGIBLE_VALUE_RTOL * drift)
    return np.where(known < least, 0.0, known)


def _feasible_widths(h: Array, jacobian: Array) -> Array:
    """The width (n,) of the range in which each state, moving alone, keeps the linearised h <= 0.

    It suggests how far the user expects that state to go, and is 0 if either side is unbounded. `h`
    (constraints,) and `jacobian` (constraints, n) are the path constraints at one point, which is
    assumed feasible: a violation h > 0 is treated as a slack of the same amount.
    """
    with np.errstate(all="ignore"):
        distances = np.abs(h[:, None] / jacobian)
    below = np.where(jacobian < 0, distances, np.inf).min(axis=0)
    above = np.where(jacobian > 0, distances, np.inf).min(axis=0)
    return finite_or_zero(below + above)


def _fit_logarithms(
    equations: Equations, terms: TermMagnitudes, known: Array, horizon: float
) -> Array:
    """The logarithms (n+m+2,) of the nominal values of q, u, the time and the cost.

    They fit the `_scaling_equations` and the priors, by four rounds of reweighted least squares.
    `known` (n,) has the states' priors, with 0 for none.
    """
    n, m, grid = equations.n, equations.m, equations.grid
    matrix, log_terms, weights = _scaling_equations(equations, terms, horizon)

    # A control's prior is its largest finite bound, or the width of its range if that is less.
    lower, upper = equations.control_set.bounding_box
    bounds = np.abs([lower, upper])
    control_prior = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
    control_prior = np.where(upper > lower, np.minimum(control_prior, upper - lower), control_prior)
    has_no_guess = isinstance(grid.final_time, FreeTime) and grid.final_time.guess is None
    is_vague = (
        has_no_guess
        and grid.final_time_bounds[1] > MAX_COMPARABLE_RATIO * grid.final_time_bounds[0]
    )
    time_weight = VAGUE_HORIZON_WEIGHT if is_vague else HORIZON_WEIGHT
    # A prior of 0 means none, as for the cost, and is replaced by a very weak prior of 1.
    priors = np.concatenate([known, control_prior, [grid.likely_final_time, 0]])
    prior_weights = np.array([KNOWN_WEIGHT] * n + [HINT_WEIGHT] * m + [time_weight, 0])
    prior_weights = np.where(priors > 0, prior_weights, FALLBACK_WEIGHT)
    log_priors = np.log(np.where(priors > 0, priors, 1.0))

    controls = slice(n, -2)
    reweighting = np.ones(len(log_terms))
    for _ in range(4):
        rows = np.vstack([matrix * (weights * reweighting)[:, None], np.diag(prior_weights)])
        rhs = np.append(-log_terms * weights * reweighting, prior_weights * log_priors)
        logs = np.linalg.lstsq(rows, rhs)[0]
        # Only a large scaled term spoils the scaling, so the equation of one below 1 loses weight.
        log_scaled_terms = matrix @ logs + log_terms
        reweighting = 1 / (1 + np.minimum(log_scaled_terms, 0) ** 2) ** 0.5
        # A control's bound that is not far above the fitted value is trusted in later rounds.
        is_trusted = (log_priors - logs)[controls] < np.log(MAX_COMPARABLE_RATIO)
        prior_weights[controls][(control_prior > 0) & is_trusted] = KNOWN_WEIGHT

    # A state whose bounds force it to end away from its start gets exactly its prior.
    first, last = guess_ends(equations)
    logs[:n] = np.where((first != last) & (known > 0), log_priors[:n], logs[:n])
    return logs


def _scaling_equations(
    equations: Equations, terms: TermMagnitudes, horizon: float
) -> tuple[Array, Array, Array]:
    """The equations `matrix @ logs + log_terms = 0`, each of which says that a scaled term is 1.

    Returns `matrix` (equations, n+m+2), `log_terms` and the equations' weights. `logs` are the
    logarithms of the nominal values V of v, T of the time and C of the cost. A term that is zero
    gives no equation, and of a dense plant's derivatives only a random subset do.
    """
    # Rows of the identity pick log V_j, log T and log C out of `logs`. So the matrix row of a
    # product such as T V_j / V_i is written time + v[j] - v[i].
    identity = np.eye(equations.n + equations.m + 2)
    v, time, cost = identity[:-2], identity[-2], identity[-1]
    # Each group of equations is (rows of the matrix, terms, weight).
    groups = []

    # The dynamics: T |∂f_i/∂v_j| V_j / V_i for j ≠ i, T |∂²f_i/∂v_j²| V_j² / V_i and T |f_i| / V_i.
    # A state that decays at the rate |∂f_i/∂q_i| accumulates its inputs over only this fraction of
    # the horizon, which multiplies its terms. The sign is not known, so growth is treated as decay.
    time_fraction = 1 / (1 + horizon * np.diag(terms.rhs_jacobian))
    couplings = terms.rhs_jacobian * (1 - np.eye(*terms.rhs_jacobian.shape))
    for order, derivatives, weight in ((1, couplings, 1.0), (2, terms.rhs_curvatures, HINT_WEIGHT)):
        i, j = _thin_nonzeros(derivatives)
        groups.append((time + order * v[j] - v[i], derivatives[i, j] * time_fraction[i], weight))
    i = np.flatnonzero(terms.rhs)
    groups.append((time - v[i], terms.rhs[i] * time_fraction[i], VALUE_WEIGHT))

    # The costs: T |∂f0/∂v_j| V_j / C and |∂φ/∂v_j| V_j / C, and likewise to second order.
    for order, derivatives in ((1, terms.cost_gradients), (2, terms.cost_curvatures)):
        i, j = np.nonzero(derivatives)
        is_running = i == 0  # Row 0 is f0, which has the factor T, and row 1 is φ.
        groups.append((order * v[j] + np.outer(is_running, time) - cost, derivatives[i, j], 1.0))
    # A free final time: T |f0| / C and T |∂φ/∂t_f| / C.
    if equations.grid.has_free_final_time:
        cost_rates = terms.cost_rates[terms.cost_rates > 0]
        groups.append((np.tile(time - cost, (len(cost_rates), 1)), cost_rates, 1.0))

    # The boundary function: |∂g_i/∂q_j| V_j / |g_i|, so that a move by V_j brings g_i to zero.
    i, j = np.nonzero(terms.boundary_jacobian * terms.boundary[:, None])
    groups.append((v[j], terms.boundary_jacobian[i, j] / terms.boundary[i], VALUE_WEIGHT))

    rows, magnitudes, weights = zip(*groups)
    counts = [len(each) for each in magnitudes]
    return np.vstack(rows), np.log(np.concatenate(magnitudes)), np.repeat(weights, counts)


def _thin_nonzeros(matrix: Array) -> tuple[Array, ...]:
    """The indices (i, j) of the nonzeros; if there are many, of a random few per row and column."""
    is_kept = matrix != 0
    if is_kept.sum() > TERMS_PER_STATE * sum(matrix.shape):
        random_keys = np.where(is_kept, _fixed_noise(matrix.shape), np.inf)
        rank_in_column = random_keys.argsort(axis=0).argsort(axis=0)
        rank_in_row = random_keys.argsort(axis=1).argsort(axis=1)
        is_kept &= np.minimum(rank_in_column, rank_in_row) < TERMS_PER_STATE // 2
    return np.nonzero(is_kept)


@lru_cache(maxsize=8)
def _fixed_noise(shape: tuple[int, int]) -> Array:
    """Uniform noise on [-1, 1] that is the same at every call, so that estimates repeat."""
    return np.random.default_rng(0).uniform(-1, 1, shape)
