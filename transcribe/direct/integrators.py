"""Numerical integration over each interval, with its error measured."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model.grid import Schedule
from ..numerics import Array
from ..numerics.batch import Batched
from .plant import Plant, Scaling

# Written-out Runge-Kutta steps run 20 times faster than adaptive ones, but take time to build.
MOST_STEPS = 256
MOST_OPERATIONS = 40_000
MOST_IMPLICIT_STEPS = 128
# An interval this many decay times long costs an explicit method more steps than accuracy does.
STIFF = 100.0
# An adaptive step that has shrunk this far is at a blow-up, or the problem is out of reach.
STEP_LIMIT = 50_000
# The error is also measured this far off the trajectory: at an equilibrium any step looks exact.
PROBE = 1e-3
SAMPLED_INTERVALS = 64
HESSIAN_TOLERANCE = 1e-7


class Method(NamedTuple):
    """A CasADi integrator. With no tolerance it takes `steps` steps, and else at least as many.

    Fixed steps of `rosenbrock` damp a stiff transient without following it, which is far cheaper.
    """

    name: str = "rk"
    steps: int = 1
    tolerance: float = 0.0

    def for_hessian(self) -> "Method":
        """Newton's method needs only a few digits of the Hessian, the dearest derivative."""
        if not self.tolerance:
            return Method(self.name, max(min(self.steps, 8), self.steps // 6))
        return Method(self.name, 1, max(self.tolerance, HESSIAN_TOLERANCE))


class Integrator:
    """One interval's increments of (x, cost), from (z, clock, constants), and their derivatives.

    The interval starts at `clock[0] + clock[1] t_f`, and lasts `clock[2] + clock[3] t_f`.
    """

    def __init__(self, plant: Plant, method: Method) -> None:
        clock, s, moved = ca.SX.sym("clock", 4), ca.SX.sym("s"), ca.SX.sym("moved", plant.n)
        start, length = (clock[i] + clock[i + 1] * plant.final_time for i in (0, 2))
        here = plant.z + ca.vertcat(moved, ca.SX.zeros(plant.nz - plant.n))
        rate = length * ca.substitute(
            plant.rate, ca.vertcat(plant.t, plant.z), ca.vertcat(start + s * length, here)
        )
        symbols = [plant.z, clock, plant.constants]
        ode = {
            "t": s,
            "x": moved,
            "p": ca.vertcat(*symbols),
            "ode": rate[: plant.n],
            "quad": rate[-1],
        }
        flow = ca.integrator("interval", method.name, ode, 0, 1, _options(method))
        kind = ca.SX if method.name == "rk" else ca.MX
        self._inputs = [kind.sym("input", symbol.numel()) for symbol in symbols]
        end = (flow.expand() if kind is ca.SX else flow)(x0=0, p=ca.vertcat(*self._inputs))
        self._increment = ca.vertcat(end["xf"], kind.zeros(plant.nx - plant.n), end["qf"])
        self.values = Batched(self._inputs, [self._increment])

    @cached_property
    def linearised(self) -> Batched:
        jacobian = ca.jacobian(self._increment, self._inputs[0])
        return Batched(self._inputs, [self._increment, jacobian], matrices=[1])

    @cached_property
    def hessian(self) -> Batched:
        weights = type(self._increment).sym("weights", self._increment.numel())
        hessian = ca.hessian(ca.dot(weights, self._increment), self._inputs[0])[0]
        return Batched([*self._inputs, weights], [hessian], matrices=[0])


def _options(method: Method) -> dict[str, Any]:
    if method.name == "rk":
        return {"number_of_finite_elements": method.steps, "simplify": True}
    if not method.tolerance:
        return {"step_size": (1 + 1e-9) / method.steps, "show_eval_warnings": False}
    return {
        "reltol": method.tolerance,
        "abstol": method.tolerance / 10,
        "max_step_size": 1 / method.steps,
        "max_num_steps": STEP_LIMIT,
        "show_eval_warnings": False,
    }


class IntegratedIntervals:
    """An `Integrator` applied to all the intervals of a schedule."""

    def __init__(
        self,
        built: Callable[[Method], Integrator],
        method: Method,
        scaling: Scaling,
        schedule: Schedule,
    ) -> None:
        self._built, self._method = built, method
        self._integrator, self._constants = built(method), scaling.constants
        fixed, moving = schedule.fixed, schedule.moving
        self.clock = np.column_stack([fixed[:-1], moving[:-1], np.diff(fixed), np.diff(moving)])

    def values(self, z: Array) -> Array:
        return self._integrator.values(z, self.clock, self._constants)[0]

    def linearised(self, z: Array) -> tuple[Array, Array]:
        values, jacobian = self._integrator.linearised(z, self.clock, self._constants)
        return values, jacobian

    def hessian(self, z: Array, weights: Array) -> Array:
        return self._built(self._method.for_hessian()).hessian(
            z, self.clock, self._constants, weights
        )[0]

    def replay(self, z: Array) -> Array:
        """The states (K+1, nx) that the controls in z give from its first state."""
        z = np.vstack([z, z[-1]])
        for k, clock in enumerate(self.clock):
            step = self._integrator.values.one(z[k], clock, self._constants)[0][:-1]
            z[k + 1, : len(step)] = z[k, : len(step)] + step
        return z[:, : len(step)]

    def error(self, z: Array) -> float:
        """The error of the increments, and a hundredth of that of their derivatives, summed over the
        intervals. Infinite where the integration fails."""
        errors = self._halving(z, self.clock)
        some = _sample(len(z))
        nearby = z[some] + PROBE * np.cos(np.arange(z.shape[1]))
        slope = np.nan_to_num(self._halving(nearby, self.clock[some]) - errors[some]) / PROBE
        total = np.abs(errors).sum(axis=0) + np.abs(slope).mean(axis=0) * len(z) / 100
        total[:-1] /= np.maximum(np.ptp(z[:, : len(total) - 1], axis=0), 1)
        return float(np.nan_to_num(total.max(), nan=np.inf, posinf=np.inf))

    def _halving(self, z: Array, clock: Array) -> Array:
        """The increments less those from two intervals half as long."""
        flow, half = self._integrator.values, clock * [1, 1, 0.5, 0.5]
        first = flow(z, half, self._constants)[0]
        middle = z.copy()
        middle[:, : first.shape[1] - 1] += first[:, :-1]
        half[:, :2] += half[:, 2:]
        return flow(z, clock, self._constants)[0] - first - flow(middle, half, self._constants)[0]


def stiffness(plant: Plant, scaling: Scaling, times: Array, z: Array, controls: Array) -> float:
    """The length of an interval in decay times of its fastest mode, at most: with the controls in
    z, and with each row of `controls` in their place, since the solver will move them."""
    some = _sample(len(z))
    trials = np.tile(z[some], (1 + len(controls), 1, 1))
    trials[1:, :, plant.nx :] = controls[:, None]
    starts, lengths = (np.tile(each[some], len(trials)) for each in (times, np.diff(times)))
    slopes = plant.slopes(starts[:, None], np.vstack(trials), scaling.constants)[1]
    slopes = np.nan_to_num(slopes[:, : plant.n, : plant.n], posinf=0, neginf=0)
    return float(np.max(-np.linalg.eigvals(slopes).real.min(axis=1) * lengths))


def finer(
    plant: Plant, method: Method, error: float, tolerance: float, stiff: bool
) -> Method | None:
    """The method to try after one whose `error` is over `tolerance`, or None where none is left."""
    if stiff and method.name != "rosenbrock":
        return Method("rosenbrock", 4)
    if not method.tolerance:
        # The error falls with the fourth power of the step, once the step is small enough.
        steps = int(np.ceil(method.steps * (1.1 * (error / tolerance) ** 0.25 if error < 1 else 4)))
        if method.name == "rk":
            fits = steps <= MOST_STEPS and 4 * steps * ca.n_nodes(plant.rate) <= MOST_OPERATIONS
            return Method("rk", steps) if fits else Method("erk", 1, tolerance / 10)
        if method.steps < MOST_IMPLICIT_STEPS:
            # Once the transients are damped the error falls much faster, so do not overshoot.
            return Method(method.name, min(steps, 4 * method.steps, MOST_IMPLICIT_STEPS))
    if not 0 < method.tolerance <= tolerance:
        return Method(method.name, 1, tolerance / 10)
    if error == np.inf:
        return method._replace(name="rosenbrock") if method.name == "erk" else None
    if method.steps < 16:
        return Method(method.name, 4 * method.steps, max(method.tolerance / 5, 1e-14))
    return None


def _sample(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, SAMPLED_INTERVALS)).astype(int)
