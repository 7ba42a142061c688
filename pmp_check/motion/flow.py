"""The true motion over each sampling interval, from that interval's own starting state."""

import copy
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.model.grid import Schedule
from transcribe.numerics import Array
from transcribe.numerics.batch import Batched
from transcribe.numerics.sampling import spread

from .pointwise import SAMPLED, Pointwise, finite

# What the integration may lose over the whole horizon, relative to each state's unit.
ACCURACY = 1e-11
# Beyond this many decay times in one interval, the implicit method is the cheaper.
STIFF = 100.0
# An adaptive integration that needs more steps is at a blow-up, or out of reach.
MOST_ADAPTIVE_STEPS = {"erk": 100_000, "rosenbrock": 20_000}
MOST_FIXED_STEPS = {"erk": 256, "rosenbrock": 128}
MOST_OPERATIONS = 40_000
# No adaptive step spans more than this share of the horizon, lest it stride over a brief input.
LONGEST_STEP = 0.01
# Inputs are looked for down to this share of the horizon, and the steps shortened to catch them.
BRIEFEST = 1e-4
# The size, in units, of the perturbation that is integrated beside the state. Without it a step
# at an equilibrium looks exact however long it is, while its derivatives are wrong.
PROBE = 1e-2
REPLAY_CHUNK = 128


class Scheme(NamedTuple):
    """`erk` or `rosenbrock`, with either a tolerance or, for speed, a fixed number of steps."""

    family: str
    tolerance: float = 0.0
    steps: int = 1
    probed: bool = False


class Flow:
    """The increments (K, nx+1) of state and cost over the intervals, from z (K, nz).

    `measure` integrates adaptively, and that is what the checker believes. It also picks the scheme
    for the other methods: the cheapest one that reproduces its values and a derivative.
    """

    def __init__(self, pointwise: Pointwise) -> None:
        self._pointwise = pointwise
        self._stepper = cache(partial(_Stepper, pointwise))
        self._scheme, self._accuracy = Scheme("erk"), ACCURACY

    def copy(self) -> "Flow":
        """A flow with its own intervals and scheme, which shares what has been built."""
        return copy.copy(self)

    def use(self, schedule: Schedule, unit: Array, cost_unit: float) -> None:
        """Set the intervals, and the units (nz,) against which errors count."""
        fixed, moving = schedule.fixed, schedule.moving
        self._schedule = schedule
        self._clock = np.column_stack([fixed[:-1], np.diff(fixed), moving[:-1], np.diff(moving)])
        self._unit = np.append(unit, cost_unit)

    def measure(self, z: Array, accuracy: float = ACCURACY) -> Array:
        """The increments, NaN from the first interval on which no trajectory could be computed."""
        self._accuracy = accuracy
        for adaptive in self._adaptive_schemes(z, accuracy):
            self._scheme = adaptive._replace(probed=True)
            values, probe = self._stepper(self._scheme).values(z, self._clock, self._unit)
            if np.isfinite(values).all():
                self._economise(z, values, probe, accuracy)
                return values
        self._scheme = adaptive
        return self.values(z)

    def values(self, z: Array) -> Array:
        return self._stepper(self._scheme).values(z, self._clock, self._unit)[0]

    def partway(self, z: Array, share: float) -> Array:
        """The increments over the first `share` of each interval."""
        clock = self._clock * [1, share, 1, share]
        return self._stepper(self._scheme).values(z, clock, self._unit)[0]

    def linearised(self, z: Array) -> list[Array]:
        """The increments and their Jacobian (K, nx+1, nz)."""
        return self._stepper(self._scheme).linearised(z, self._clock, self._unit)

    def hessian(self, z: Array, weights: Array) -> Array:
        """The Hessian (K, nz, nz) of `weights` (K, nx+1) times the increments, to 7 digits."""
        scheme = self._scheme
        if scheme.tolerance:
            scheme = scheme._replace(tolerance=max(scheme.tolerance, 1e-9))
        elif scheme.family == "erk" and self._accuracy <= ACCURACY:
            scheme = scheme._replace(steps=max(min(scheme.steps, 16), scheme.steps // 4))
        return self._stepper(scheme).hessian(z, self._clock, self._unit, weights)[0]

    def replay(self, start: Array, controls: Array, accuracy: float = ACCURACY) -> Array:
        """The states (K+1, nx) that the controls give, NaN from where the trajectory is lost."""
        z = np.hstack([np.tile(start, (len(controls), 1)), controls])
        schemes = self._adaptive_schemes(z, accuracy)
        states = np.full((len(controls) + 1, len(start)), np.nan)
        states[0], k = start, 0
        for scheme, size in [(schemes[0], REPLAY_CHUNK), *((scheme, 1) for scheme in schemes)]:
            k = self._march(self._stepper(scheme), states, controls, k, size)
        return states

    def _march(self, stepper: "_Stepper", states: Array, controls: Array, k: int, size: int) -> int:
        """Fill in `states` from k on, `size` intervals a call. Returns how far that got."""
        while k < len(controls):
            part = slice(k, min(k + size, len(controls)))
            march = stepper.march(part.stop - k)
            reached = march.one(
                states[k], controls[part].ravel(), self._clock[part].ravel(), self._unit
            )[0]
            if not np.isfinite(reached).all():
                break
            states[k + 1 : part.stop + 1], k = reached.reshape(-1, states.shape[1]), part.stop
        return k

    def _adaptive_schemes(self, z: Array, accuracy: float) -> list[Scheme]:
        n, some = self._pointwise.n, spread(len(z), SAMPLED)
        times = self._schedule.times(z[0, n] if self._schedule.free else 0.0)
        slopes = finite(self._pointwise.slopes(times[some, None], z[some])[1][:, :n, :n])
        decay = -np.linalg.eigvals(slopes).real.min(axis=1) * np.diff(times)[some]
        steps = int(np.ceil(np.diff(times).max() / times[-1] / self._longest_step(z, times[-1])))
        families = ["rosenbrock"] if decay.max() > STIFF else ["erk", "rosenbrock"]
        return [Scheme(family, accuracy / 10, steps) for family in families]

    def _longest_step(self, z: Array, horizon: float) -> float:
        """Shorter where the equations have features in time that coarse sampling misses."""
        pointwise, count = self._pointwise, round(2 / BRIEFEST)
        if not ca.depends_on(pointwise.rate, pointwise.t) or len(z) * BRIEFEST > 1:
            return LONGEST_STEP
        t = horizon * (np.arange(count)[:, None] + 0.5) / count
        nudge = PROBE * _direction(z.shape[1]) * self._unit[:-1]
        rates = finite(pointwise.rates(t, z[len(z) // 2] + nudge)[0])
        coarse = rates[:: round(LONGEST_STEP / BRIEFEST / 2)]
        fine, seen = (np.abs(np.diff(each, axis=0)).sum(axis=0) for each in (rates, coarse))
        return (
            2 * BRIEFEST
            if (fine > 1.1 * seen + 1e-9 * np.abs(rates).sum(axis=0)).any()
            else LONGEST_STEP
        )

    def _economise(self, z: Array, values: Array, probe: Array, accuracy: float) -> None:
        nx, family = self._pointwise.nx, self._scheme.family
        unit = np.append(self._unit[:nx], self._unit[-1])
        direction, steps = PROBE * _direction(z.shape[1]) * self._unit[:-1], 1
        most = MOST_FIXED_STEPS[family]
        if family == "erk":
            most = min(most, MOST_OPERATIONS // (4 * ca.n_nodes(self._pointwise.rate) + 1))
        while steps <= most:
            scheme = Scheme(family, 0.0, steps)
            ours, jacobian = self._stepper(scheme).linearised(z, self._clock, self._unit)
            misses = np.abs(ours - values) + np.abs(jacobian @ direction - probe)
            error = (misses.sum(axis=0) / unit).max() / (5 * accuracy)
            if error <= 1:
                self._scheme = scheme
                return
            # Both families have at least order four, once the steps are short enough.
            steps = int(np.ceil(steps * (min(1.1 * error**0.25, 12) if error < np.inf else 4)))


class _Stepper:
    """One interval, by one scheme. It begins at c[0] + c[2] t_f, and lasts c[1] + c[3] t_f."""

    def __init__(self, pointwise: Pointwise, scheme: Scheme) -> None:
        n, nx, nz = pointwise.n, pointwise.nx, pointwise.nz
        ode, parameters = _scaled_ode(pointwise, scheme.probed)
        written_out = not scheme.tolerance and scheme.family == "erk"
        flow = ca.integrator(
            "flow", "rk" if written_out else scheme.family, ode, 0, 1, _options(scheme)
        )
        kind = ca.SX if written_out else ca.MX
        self._inputs = [kind.sym("input", symbol.numel()) for symbol in parameters]
        end = (flow.expand() if written_out else flow)(x0=0, p=ca.vertcat(*self._inputs))
        unit, still = self._inputs[2], kind.zeros(nx - n)
        both = [
            ca.vertcat(end["xf"][i * n : (i + 1) * n] * unit[:n], still, end["qf"][i] * unit[nz])
            for i in (0, int(scheme.probed))
        ]
        self._increment, self._nx = both[0], nx
        self.values = Batched(self._inputs, both)
        self.march = cache(self._march)

    @cached_property
    def linearised(self) -> Batched:
        outputs = [self._increment, ca.jacobian(self._increment, self._inputs[0])]
        return Batched(self._inputs, outputs, matrices=[1])

    @cached_property
    def hessian(self) -> Batched:
        weights = type(self._increment).sym("weights", self._nx + 1)
        hessian = ca.hessian(ca.dot(weights, self._increment), self._inputs[0])[0]
        return Batched([*self._inputs, weights], [hessian], matrices=[0])

    def _march(self, count: int) -> Batched:
        """(first state, controls, clocks, units) -> the states after each of `count` intervals."""
        increment = ca.Function("increment", self._inputs, [self._increment[: self._nx]])
        m = self._inputs[0].numel() - self._nx
        x, u, clock, unit = (
            ca.MX.sym("a", size) for size in (self._nx, m, 4, self._inputs[2].numel())
        )
        step = ca.Function(
            "step", [x, u, clock, unit], [x + increment(ca.vertcat(x, u), clock, unit)]
        )
        controls, clocks = ca.MX.sym("controls", m, count), ca.MX.sym("clocks", 4, count)
        return Batched(
            [x, controls, clocks, unit], [ca.vec(step.mapaccum(count)(x, controls, clocks, unit))]
        )


def _scaled_ode(pointwise: Pointwise, probed: bool) -> tuple[dict[str, ca.SX], list[ca.SX]]:
    """The equations for s in [0, 1] of y = (q - q_k) / unit, and if `probed` of a probe."""
    n, nz = pointwise.n, pointwise.nz
    start, clock, unit = ca.SX.sym("z", nz), ca.SX.sym("clock", 4), ca.SX.sym("unit", nz + 1)
    s, y = ca.SX.sym("s"), ca.SX.sym("y", n)
    final_time = start[n] if pointwise.nx > n else 0
    begin, length = clock[0] + clock[2] * final_time, clock[1] + clock[3] * final_time
    here = ca.vertcat(begin + s * length, start[:n] + y * unit[:n], start[n:])
    true = ca.vertcat(pointwise.rate[:n] / unit[:n], pointwise.rate[-1] / unit[nz])
    rate = length * ca.substitute(true, ca.vertcat(pointwise.t, pointwise.z), here)
    slope, cost = rate[:n], rate[n]
    if probed:
        v = ca.SX.sym("v", n)
        change = ca.jtimes(
            rate, ca.vertcat(y, start), ca.vertcat(v, PROBE * _direction(nz) * unit[:nz])
        )
        y, slope, cost = (
            ca.vertcat(y, v),
            ca.vertcat(slope, change[:n]),
            ca.vertcat(cost, change[n]),
        )
    parameters = [start, clock, unit]
    return {"t": s, "x": y, "p": ca.vertcat(*parameters), "ode": slope, "quad": cost}, parameters


def _direction(size: int) -> Array:
    """A direction with no zero and no symmetry in it."""
    return (-1.0) ** np.arange(size) / np.sqrt(1 + np.arange(size))


def _options(scheme: Scheme) -> dict[str, Any]:
    if scheme.tolerance:
        return {
            "reltol": scheme.tolerance,
            "abstol": scheme.tolerance / 100,
            "max_step_size": 1 / scheme.steps,
            "max_num_steps": MOST_ADAPTIVE_STEPS[scheme.family],
            "show_eval_warnings": False,
        } | ({"step0": 1.0} if scheme.steps == 1 else {})
    if scheme.family == "erk":
        return {"number_of_finite_elements": scheme.steps, "simplify": True}
    return {"step_size": (1 + 1e-9) / scheme.steps, "show_eval_warnings": False}
