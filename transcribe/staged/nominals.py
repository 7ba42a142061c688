"""The natural size of each quantity, estimated from the statement of a problem alone.

Solvers work in these units, so that the user's units change nothing. The checker does not: it
measures a candidate against the candidate's own sizes.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import numerics
from ..integration.ode import Ode
from ..model.equations import Equations, default_guess, likely_ends
from ..model.grid import FreeTime
from ..numerics import Array, finite_or_zero
from .functions import StagedFunctions

# Weights in the fit. What the user gave decides; a bound is only a hint, since it may be loose;
# and 1 is the unit of whatever nothing else speaks of.
GIVEN, HINT, LAST_RESORT = 1e2, 1e-3, 1e-6
# The horizon outweighs all that, unless it is free within wide bounds, which is less than a hint.
CERTAIN, VAGUE = 1e4, HINT**1.5
# A term's value at the guess says less than its slopes do, which weigh 1.
VALUE = 0.3
# A bound within this factor of the size that the dynamics ask for is taken to be meant.
LOOSE = 100.0
# A state that moves little about a large value is still measured in this share of that value.
MIN_OFFSET_FRACTION = 1e-3
# A cost that changes by less than this share of itself is constant but for rounding.
CONSTANT_COST_RTOL = 1e-13
# A rate that is this many times larger elsewhere says nothing of its state's size.
TAIL = 1e6
SAMPLES, LANDMARKS = 8, 200
# A dense plant is judged by about this many terms for each state.
TERMS = 8


@dataclass(frozen=True)
class UserNominals:
    state: Array
    control: Array
    time: float
    cost: float


class TermMagnitudes(NamedTuple):
    """The sizes of the terms of a problem in v = (q, u). Costs are the running and the terminal."""

    rates: Array  # f, (n,)
    jacobian: Array  # (n, n+m)
    pace: Array  # f0 and ∂φ/∂t, (2,)
    slopes: Array  # Of the costs, (2, n+m)
    bends: Array  # Their second derivatives in each variable, (2, n+m)
    end_slopes: Array  # Of g in the final state
    miss: Array  # g
    curves: Array  # The second derivatives of f in each variable, (n, n+m)


class NominalEstimator:
    """Finds units in which the terms of the dynamics, and those of the cost, are all near 1.

    Each term gives one linear equation in the logarithms of the units, so that least squares
    answers a change of the user's units by exactly that change.
    """

    def __init__(self, equations: Equations, functions: StagedFunctions, ode: Ode) -> None:
        self._equations, self._compiled, self._field = equations, functions, ode
        n, m, nx = equations.n, equations.m, functions.nx
        # (n+m, nz): from v to z, with each earlier control equal to the present one.
        self._spread = np.zeros((n + m, ode.nz))
        self._spread[np.arange(n + m), np.append(np.arange(n), nx + np.arange(m))] = 1
        self._spread[n + functions.memory.control, np.arange(nx - len(functions.memory), nx)] = 1

    def estimate(self) -> UserNominals:
        equations = self._equations
        n, omega, time = equations.n, equations.control_set, equations.grid.likely_final_time
        spread = np.zeros(n + equations.m)
        for _ in range(2):  # Terms that vanish at the guess show up once it can be stirred.
            times = np.linspace(0, time, SAMPLES + 1)
            states, controls = default_guess(equations, times)
            v = np.hstack([states[:-1], controls]) + 0.2 * spread * _noise((SAMPLES, len(spread)))
            v[:, n:] = np.clip(v[:, n:], omega.lower, omega.upper)
            terms = self._typical(times, v, states[0])
            logs = _fit(equations, terms, self._given(times, v, states, terms.rates), time)
            time = float(np.clip(np.exp(logs[-2]), *equations.grid.span))
            spread = np.exp(logs[:-2]) * (np.abs(logs[:-2]) > LAST_RESORT)
        cost, whole = float(np.exp(logs[-1])), float(time * terms.pace[0])
        cost = whole if cost < CONSTANT_COST_RTOL * whole else cost
        return UserNominals(np.exp(logs[:n]), np.exp(logs[n:-2]), time, cost)

    def _typical(self, times: Array, v: Array, start: Array) -> TermMagnitudes:
        """The terms near the guess, and their means over time where a brief input adds more."""
        sampled = self._terms(times[1:], v, start)
        typical = TermMagnitudes(*(np.sort(size, axis=0)[SAMPLES * 3 // 4] for size in sampled))
        landmarks = self._field.breakpoints.until(times[-1])
        landmarks = landmarks[(landmarks > 0) & (landmarks < times[-1])]
        if landmarks.size:
            edges = np.union1d(times, landmarks[numerics.spread_indices(len(landmarks), LANDMARKS)])
            t = (edges[1:] + edges[:-1]) / 2
            sizes = self._terms(t, v[np.searchsorted(times, t) - 1], start, curves=False)
            means = [np.average(size, axis=0, weights=np.diff(edges)) for size in sizes]
            typical = TermMagnitudes(
                *(np.where(b > LOOSE * a, b, a) for a, b in zip(typical, means))
            )
        return typical._replace(miss=sampled.miss[-1])

    def _terms(self, t: Array, v: Array, start: Array, curves: bool = True) -> TermMagnitudes:
        """At each point, on a first axis."""
        ode, n, nx, spread = self._field, self._equations.n, self._compiled.nx, self._spread
        z, clock = v @ spread, ode.timing_at(t)
        rates, slopes = ode.rhs_and_jacobian(z, clock)

        def bends(i: int) -> Array:
            hessians = ode.hessian(z, clock, np.eye(1, n + 1, i)[0])
            return np.einsum("kaj,aj->ka", spread @ finite_or_zero(hessians), spread)

        ends = np.zeros((len(t), 2 * nx))
        ends[:, :n], ends[:, nx + n :], ends[:, nx : nx + n] = start, t[:, None], v[:, :n]
        functions, arguments = self._compiled.ends, (ends, t[:, None], ode.parameters)
        values, end_slopes = functions.values_and_jacobian(*arguments)
        end_bends = functions.hessian(*arguments, np.eye(1, values.shape[1])[0])[0]
        final = np.eye(2 * nx, v.shape[1], -nx) * (np.arange(v.shape[1]) < n)
        slopes, in_time = finite_or_zero(slopes) @ spread.T, end_slopes[:, 0, nx + n :].sum(axis=1)
        second = np.zeros_like(slopes[:, :n])
        if curves and not self._compiled.is_linear_quadratic:
            second = np.stack([bends(i) for i in range(n)], axis=1)
        end_slopes, end_bends = (
            finite_or_zero(end_slopes) @ final,
            finite_or_zero(np.diagonal(end_bends, 0, 1, 2)),
        )
        terms = TermMagnitudes(
            rates=rates[:, :n],
            jacobian=slopes[:, :n],
            pace=np.column_stack([rates[:, n], in_time]),
            slopes=np.stack([slopes[:, n], end_slopes[:, 0]], axis=1),
            bends=np.stack([bends(n), end_bends @ final], axis=1),
            end_slopes=end_slopes[:, 1:],
            miss=values[:, 1:],
            curves=second,
        )
        return TermMagnitudes(*(np.abs(finite_or_zero(term)) for term in terms))

    def _given(self, times: Array, v: Array, states: Array, rates: Array) -> Array:
        """The size of each state as far as it is known without a fit, and else 0."""
        ode, constraints, n = self._field, self._compiled.constraints, self._equations.n
        moved, largest = np.ptp(states, axis=0), np.abs(states).max(axis=0)
        given = np.where(moved > 0, np.maximum(moved, MIN_OFFSET_FRACTION * largest), largest)
        if size := constraints.path_size:
            # A state that the guess drives far, and that has room for it, outgrows its start.
            first = v[0] @ self._spread, ode.fixed_instants(times[:1])[0], ode.parameters
            h, slopes = constraints.function.values_and_jacobian.at_point(*first)
            drift = np.minimum(times[-1] * rates, _room(h[:size], slopes[:size, :n]))
            given = np.where((moved == 0) & (drift > LOOSE * given), drift, given)
        unknown = (given == 0) & (rates > 0)
        if unknown.any():
            # A rate may be in its tail at the start, as exp(-x) is until x has been used up.
            lower = np.tile(v, (4, 1)) * np.abs(_noise((4 * SAMPLES, v.shape[1])))
            later = ode.rhs(lower @ self._spread, ode.timing_at(np.tile(times[1:], 4)))
            later = np.abs(finite_or_zero(later[:, :n])).mean(axis=0)
            given = np.where(unknown & (later > TAIL * rates), times[-1] * later, given)
        return given


@lru_cache(maxsize=8)
def _noise(shape: tuple[int, int]) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, shape)


def _room(h: Array, slopes: Array) -> Array:
    """(n,): the width that the constraints h <= 0 leave each state, or 0 where it is not finite."""
    with np.errstate(all="ignore"):
        distances = np.abs(h[:, None] / slopes)
    width = sum(np.where(side * slopes > 0, distances, np.inf).min(axis=0) for side in (-1, 1))
    return finite_or_zero(np.asarray(width))


def _fit(equations: Equations, terms: TermMagnitudes, given: Array, horizon: float) -> Array:
    """The logarithms of the units of (q, u, t, cost)."""
    n, m = equations.n, equations.m
    matrix, sizes, weights = _balances(equations, terms, horizon)
    lower, upper = equations.control_set.hull
    reach = np.abs([lower, upper])
    reach = np.where(np.isfinite(reach), reach, 0).max(axis=0)
    reach = np.where(upper > lower, np.minimum(reach, upper - lower), reach)
    grid = equations.grid
    unguessed = isinstance(grid.final_time, FreeTime) and grid.final_time.guess is None
    on_time = VAGUE if unguessed and grid.span[1] > LOOSE * grid.span[0] else CERTAIN
    prior = np.concatenate([given, reach, [grid.likely_final_time, 0]])
    trust = np.concatenate([np.full(n, GIVEN), np.full(m, HINT), [on_time, 0]])
    trust = np.where(prior > 0, trust, LAST_RESORT)
    prior = np.log(np.where(prior > 0, prior, 1.0))
    damping = np.ones(len(sizes))
    for _ in range(4):
        rows = np.vstack([matrix * (weights * damping)[:, None], np.diag(trust)])
        logs = np.linalg.lstsq(rows, np.append(-sizes * weights * damping, trust * prior))[0]
        # A term may well be small: only one that is too large spoils the scaling.
        damping = 1 / (1 + np.minimum(matrix @ logs + sizes, 0) ** 2) ** 0.5
        trust[n:-2][(reach > 0) & (prior - logs < np.log(LOOSE))[n:-2]] = GIVEN
    first, last = likely_ends(equations)
    logs[:n] = np.where(first != last, prior[:n], logs[:n])
    return logs


def _balances(
    equations: Equations, terms: TermMagnitudes, horizon: float
) -> tuple[Array, Array, Array]:
    """Equations `row @ logs + size = 0`, one for each term, and their weights."""
    # A state that decays fast remembers its inputs for less than the horizon.
    memory = 1 / (1 + horizon * np.diag(terms.jacobian))
    unit = np.eye(equations.n + equations.m + 2)
    v, time, cost = unit[:-2], unit[-2], unit[-1]
    parts = []
    couplings = terms.jacobian * (1 - np.eye(*terms.jacobian.shape))
    for power, table, weight in ((1, couplings, 1.0), (2, terms.curves, HINT)):
        i, j = _some_entries(table)
        parts.append((time + power * v[j] - v[i], table[i, j] * memory[i], weight))
    i = np.flatnonzero(terms.rates)
    parts.append((time - v[i], terms.rates[i] * memory[i], VALUE))
    for power, table in ((1, terms.slopes), (2, terms.bends)):
        i, j = np.nonzero(table)
        parts.append((power * v[j] + np.outer(i == 0, time) - cost, table[i, j], 1.0))
    if equations.grid.free:
        pace = terms.pace[terms.pace > 0]
        parts.append((np.tile(time - cost, (len(pace), 1)), pace, 1.0))
    i, j = np.nonzero(terms.end_slopes * terms.miss[:, None])
    parts.append((v[j], terms.end_slopes[i, j] / terms.miss[i], VALUE))
    rows, sizes, weights = zip(*parts)
    return np.vstack(rows), np.log(np.concatenate(sizes)), np.repeat(weights, list(map(len, sizes)))


def _some_entries(table: Array) -> tuple[Array, ...]:
    """The entries that are not zero. Of a dense table, some from each row and each column."""
    present = table != 0
    if present.sum() > TERMS * sum(table.shape):
        lots = np.where(present, _noise(table.shape), np.inf)
        drawn = [lots.argsort(axis=axis).argsort(axis=axis) < TERMS // 2 for axis in (0, 1)]
        present &= drawn[0] | drawn[1]
    return np.nonzero(present)
