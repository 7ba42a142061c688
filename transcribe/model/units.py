"""The natural size of each quantity, estimated from the statement of a problem alone.

Solvers work in these units, so that the user's units change nothing. The checker does not: it
measures a candidate against the candidate's own sizes.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..numerics import Array, finite, sampling
from ..numerics.batch import Batched
from .equations import Equations
from .guess import likely_ends, plain_guess

# Weights in the fit. What the user gave decides; a bound is only a hint, since it may be loose;
# and 1 is the unit of whatever nothing else speaks of.
GIVEN, HINT, LAST_RESORT = 1e2, 1e-3, 1e-6
# A bound within this factor of the size that the dynamics ask for is taken to be meant.
LOOSE = 100.0
# A state that moves little about a large value is still measured in this share of that value.
OFFSET_SHARE = 1e-3
# A cost that changes by less than this share of itself is constant but for rounding.
FLAT = 1e-13
# A rate that is this many times larger elsewhere says nothing of its state's size.
TAIL = 1e6
SAMPLES, LANDMARKS = 8, 200


@dataclass(frozen=True)
class Units:
    state: Array
    control: Array
    time: float
    cost: float


class UnitFinder:
    """Finds units in which the terms of the dynamics, and those of the cost, are all near 1.

    Each term gives one linear equation in the logarithms of the units, so that least squares
    answers a change of the user's units by exactly that change.
    """

    def __init__(self, equations: Equations) -> None:
        p = ca.SX.sym("p", len(equations.parameters))
        symbols = equations.symbols(p, steady=True)
        t, q, u, f, f0, phi = symbols
        z, start = ca.vertcat(q, u), ca.SX.sym("q0", equations.n)
        costs = ca.vertcat(f0, phi)
        slopes = ca.jacobian(costs, z)
        bends = ca.vertcat(*(ca.diag(ca.jacobian(slopes[i, :].T, z)).T for i in range(2)))
        g = equations.boundary.function(start, q, p)
        pace = ca.vertcat(f0, ca.jacobian(phi, t))
        jacobian = ca.jacobian(f, z)
        curves = ca.horzcat(*(ca.jacobian(jacobian[:, j], z[j]) for j in range(z.numel())))
        outputs = [jacobian, curves, slopes, bends, ca.jacobian(g, q), f, pace, g]
        self._terms = Batched([t, z, start, p], outputs, matrices=range(5))
        h = symbols.path
        self._path = Batched([t, z, p], [h, ca.jacobian(h, q)], matrices=[1]) if h.numel() else None

    def __call__(self, equations: Equations, landmarks: Array) -> Units:
        """`landmarks` are instants at which something may happen that is too brief to be sampled."""
        n, m = equations.n, equations.m
        time = equations.grid.likely_final_time
        spread = np.zeros(n + m)
        for _ in range(2):  # Terms that vanish at the guess show up once it can be stirred.
            times = np.linspace(0, time, SAMPLES + 1)
            states, controls = plain_guess(equations, times)
            z = np.hstack([states[:-1], controls]) + 0.2 * spread * _noise((SAMPLES, n + m))
            z[:, n:] = np.clip(z[:, n:], equations.control_set.lower, equations.control_set.upper)
            terms = self._typical(equations, times, z, landmarks)
            given = self._given(equations, times, z, states, terms[5])
            logs = _fit(equations, terms, given, time)
            time = float(np.clip(np.exp(logs[-2]), *equations.grid.span))
            spread = np.exp(logs[:-2]) * (np.abs(logs[:-2]) > LAST_RESORT)
        cost, whole = float(np.exp(logs[-1])), float(time * terms[6][0])
        cost = whole if cost < FLAT * whole else cost
        return Units(np.exp(logs[:n]), np.exp(logs[n:-2]), time, cost)

    def _sizes(self, equations: Equations, t: Array, z: Array) -> list[Array]:
        terms = self._terms(t[:, None], z, z[0, : equations.n], equations.parameters)
        return [np.abs(finite(term)) for term in terms]

    def _typical(self, equations: Equations, times: Array, z: Array, landmarks: Array) -> list[Array]:
        """The size of each term near the guess."""
        *sizes, g = self._sizes(equations, times[1:], z)
        typical = [np.sort(size, axis=0)[SAMPLES * 3 // 4] for size in sizes]
        landmarks = landmarks[(landmarks > 0) & (landmarks < times[-1])]
        if landmarks.size:
            edges = np.union1d(times, landmarks[sampling.spread(len(landmarks), LANDMARKS)])
            t = (edges[1:] + edges[:-1]) / 2
            sizes = self._sizes(equations, t, z[np.searchsorted(times, t) - 1])
            means = [np.average(size, axis=0, weights=np.diff(edges)) for size in sizes]
            typical = [np.where(mean > LOOSE * own, mean, own) for own, mean in zip(typical, means)]
        return [*typical, g[-1]]

    def _given(
        self, equations: Equations, times: Array, z: Array, states: Array, rates: Array
    ) -> Array:
        """The size of each state as far as it is known without a fit, and else 0."""
        moved, largest = np.ptp(states, axis=0), np.abs(states).max(axis=0)
        given = np.where(moved > 0, np.maximum(moved, OFFSET_SHARE * largest), largest)
        if self._path:
            # A state that the guess drives far, and that has room for it, outgrows its start.
            room = _room(*self._path.one(0, z[0], equations.parameters))
            drift = np.minimum(times[-1] * rates, room)
            given = np.where((moved == 0) & (drift > LOOSE * given), drift, given)
        if ((given == 0) & (rates > 0)).any():
            # A rate may be in its tail at the start, as exp(-x) is until x has been used up.
            lower = np.tile(z, (4, 1)) * np.abs(_noise((4 * SAMPLES, z.shape[1])))
            later = self._sizes(equations, np.tile(times[1:], 4), lower)[5].mean(axis=0)
            given = np.where((given == 0) & (rates > 0) & (later > TAIL * rates), times[-1] * later, given)
        return given


def _noise(shape: tuple[int, int]) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, shape)


def _room(h: Array, slopes: Array) -> Array:
    """(n,): the width that the constraints h <= 0 leave each state, or 0 where it is not finite."""
    with np.errstate(all="ignore"):
        distances = np.abs(h[:, None] / slopes)
    width = sum(np.where(side * slopes > 0, distances, np.inf).min(axis=0) for side in (-1, 1))
    return finite(np.asarray(width))


def _fit(equations: Equations, terms: list[Array], given: Array, horizon: float) -> Array:
    """The logarithms of the units of (q, u, t, cost)."""
    n, m = equations.n, equations.m
    matrix, sizes, weights = _balances(equations, terms, horizon)
    lower, upper = equations.control_set.hull
    reach = np.abs([lower, upper])
    reach = np.where(np.isfinite(reach), reach, 0).max(axis=0)
    reach = np.where(upper > lower, np.minimum(reach, upper - lower), reach)
    grid = equations.grid
    vague = grid.free and getattr(grid.final_time, "guess", 0) is None
    vague = vague and grid.span[1] > LOOSE * grid.span[0]
    prior = np.concatenate([given, reach, [grid.likely_final_time, 0]])
    trust = np.concatenate(
        [np.full(n, GIVEN), np.full(m, HINT), [HINT**1.5 if vague else 1e2 * GIVEN, 0]]
    )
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
    equations: Equations, terms: list[Array], horizon: float
) -> tuple[Array, Array, Array]:
    """Equations `row @ logs + size = 0`, one for each term, and their weights."""
    jacobian, curves, slopes, bends, ends, f, pace, miss = terms
    # A state that decays fast remembers its inputs for less than the horizon.
    memory = 1 / (1 + horizon * np.diag(jacobian))
    jacobian, curves, f = jacobian * memory[:, None], curves * memory[:, None], f * memory
    unit = np.eye(equations.n + equations.m + 2)
    z, time, cost = unit[:-2], unit[-2], unit[-1]
    rows = [(time + z[j] - z[i], jacobian[i, j], 1.0) for i, j in np.argwhere(jacobian) if i != j]
    rows += [(time + 2 * z[j] - z[i], curves[i, j], HINT) for i, j in np.argwhere(curves)]
    rows += [(time - z[i], f[i], 0.3) for i in np.flatnonzero(f)]
    for power, table in ((1, slopes), (2, bends)):
        rows += [
            (power * z[j] + (i == 0) * time - cost, table[i, j], 1.0) for i, j in np.argwhere(table)
        ]
    if equations.grid.free:
        rows += [(time - cost, rate, 1.0) for rate in pace if rate]
    rows += [(z[j], ends[i, j] / miss[i], 0.3) for i, j in np.argwhere(ends) if miss[i]]
    matrix = np.array([row[0] for row in rows]).reshape(len(rows), len(unit))
    return matrix, np.log([row[1] for row in rows]), np.array([row[2] for row in rows])
