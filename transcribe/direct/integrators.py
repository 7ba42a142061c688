"""Numerical integration over each interval, with its error measured."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model.grid import Schedule
from ..numerics import Array
from ..numerics.batch import Batched
from ..numerics.sampling import spread
from .plant import Plant, Scaling

# Written-out Runge-Kutta steps run 20 times faster than adaptive ones, but take time to build.
ORDERS = {"rk": 4, "dop853": 8}
MOST_RK_STEPS, MOST_STEPS = 5, 100
MOST_OPERATIONS = 40_000
MOST_IMPLICIT_STEPS = 128
# An interval this many decay times long costs an explicit method more steps than accuracy does.
STIFF = 100.0
# Adaptive steps in an interval, at a tolerance of 1; they grow with its fifth root. Any more mean a
# blow-up, or stiffness that did not show at the sampling times.
STEP_LIMIT = 100
# The error is also measured this far off the trajectory: at an equilibrium any step looks exact.
PROBE = 1e-3
SAMPLED_INTERVALS = 24
HESSIAN_TOLERANCE = 1e-7


class Method(NamedTuple):
    """An integrator. With no tolerance it takes `steps` steps, and else at least as many.

    `rk` (order 4) and `dop853` (order 8) are written out. `erk` and `rosenbrock` are CasADi's;
    fixed steps of `rosenbrock` damp a stiff transient without following it, which is far cheaper.
    """

    name: str = "rk"
    steps: int = 1
    tolerance: float = 0.0

    def for_hessian(self) -> "Method":
        """Newton's method needs only a few digits of the Hessian, the dearest derivative."""
        return (
            Method(self.name, 1, max(self.tolerance, HESSIAN_TOLERANCE)) if self.tolerance else self
        )


class Integrator:
    """One interval's increments of (x, cost), from (z, clock, constants), and their derivatives.

    The interval starts at `clock[0] + clock[1] t_f`, and lasts `clock[2] + clock[3] t_f`.
    """

    def __init__(self, plant: Plant, method: Method) -> None:
        self._inputs = [plant.z, ca.SX.sym("clock", 4), plant.constants]
        written_out = method.name in ORDERS
        # Only an adaptive method needs its variables scaled, and scaling takes time at every stage.
        ode, unit = _ode(plant, self._inputs, scaled=not written_out)
        if method.name == "dop853":
            moved = _dop853(ode, method.steps)
        else:
            flow = ca.integrator("interval", method.name, ode, 0, 1, _options(method))
            if not written_out:
                self._inputs = [ca.MX.sym("input", symbol.numel()) for symbol in self._inputs]
            end = (flow.expand() if written_out else flow)(x0=0, p=ca.vertcat(*self._inputs))
            moved = ca.vertcat(end["xf"], end["qf"])
        moved = moved / unit if written_out else moved
        self._increment = ca.vertcat(moved[:-1], np.zeros(plant.nx - plant.n), moved[-1])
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


def _ode(plant: Plant, inputs: list[ca.SX], scaled: bool) -> tuple[dict[str, ca.SX], ca.SX]:
    """The equations of (q - q_k, cost) for s from 0 to 1 over the interval, and their units."""
    clock, s, moved = inputs[1], ca.SX.sym("s"), ca.SX.sym("moved", plant.n)
    start, length = (clock[i] + clock[i + 1] * plant.final_time for i in (0, 2))
    unit = plant.rate_unit
    rate = length * plant.true_rate(start + s * length, moved * unit[:-1] if scaled else moved)
    rate = rate / unit if scaled else rate
    return {"t": s, "x": moved, "p": ca.vertcat(*inputs), "ode": rate[:-1], "quad": rate[-1]}, unit


def _dop853(ode: dict[str, ca.SX], steps: int) -> ca.SX:
    """Equal steps of Dormand and Prince's method of order 8, with SciPy's coefficients.

    CasADi can write out only order 4, which needs five times the work for eleven digits.
    """
    from scipy.integrate import DOP853  # Slow to import, and not needed on fine grids.

    rate = ca.Function(
        "rate", [ode["t"], ode["x"], ode["p"]], [ca.vertcat(ode["ode"], ode["quad"])]
    )
    slopes = ca.SX(rate.numel_out(0), 0)
    for row, node in zip(DOP853.A, DOP853.C):
        weights = ca.sparsify(ca.DM(row[: slopes.size2()] / steps))
        here = ode["x"] + (slopes @ weights)[:-1] if slopes.size2() else ode["x"]
        slopes = ca.horzcat(slopes, rate(ode["t"] + node / steps, here, ode["p"]))
    step = ca.Function(
        "step",
        [ode["t"], ode["x"], ode["p"]],
        [slopes @ ca.sparsify(ca.DM(DOP853.B / steps))],
        {"cse": True},
    )
    moved = ca.SX.zeros(rate.numel_out(0))
    for i in range(steps):
        moved += step(i / steps, moved[:-1], ode["p"])
    return moved


def _options(method: Method) -> dict[str, Any]:
    if method.name == "rk":
        return {"number_of_finite_elements": method.steps, "simplify": True}
    if not method.tolerance:
        return {"step_size": (1 + 1e-9) / method.steps, "show_eval_warnings": False}
    return {
        "reltol": method.tolerance,
        "abstol": method.tolerance / 10,
        "max_step_size": 1 / method.steps,
        "max_num_steps": round(STEP_LIMIT / method.tolerance**0.2),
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

    def error(self, z: Array, thorough: bool) -> float:
        """The error of the increments, and a hundredth of that of their derivatives, summed over
        the intervals. Infinite where the integration fails. Unless `thorough`, a sample of a long
        grid stands for all of it."""
        measured = np.arange(len(z)) if thorough else spread(len(z), 10 * SAMPLED_INTERVALS)
        errors, some = (
            self._halving(z[measured], self.clock[measured]),
            spread(len(measured), SAMPLED_INTERVALS),
        )
        nearby = z[measured[some]] + PROBE * np.cos(np.arange(z.shape[1]))
        slope = (
            np.nan_to_num(self._halving(nearby, self.clock[measured[some]]) - errors[some]) / PROBE
        )
        total = len(z) * (np.abs(errors).mean(axis=0) + np.abs(slope).mean(axis=0) / 100)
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
    some = spread(len(z), SAMPLED_INTERVALS)
    trials = np.tile(z[some], (1 + len(controls), 1, 1))
    trials[1:, :, plant.nx :] = controls[:, None]
    starts, lengths = (np.tile(each[some], len(trials)) for each in (times, np.diff(times)))
    slopes = plant.slopes(starts[:, None], trials.reshape(-1, plant.nz), scaling.constants)[1]
    slopes = np.nan_to_num(slopes[:, : plant.n, : plant.n], posinf=0, neginf=0)
    return float(np.max(-np.linalg.eigvals(slopes).real.min(axis=1) * lengths))


def finer(
    plant: Plant, method: Method, error: float, tolerance: float, stiff: bool
) -> Method | None:
    """The method to try after one whose `error` is over `tolerance`, or None where none is left."""
    if stiff and method.name != "rosenbrock":
        return Method("rosenbrock", 4)
    if not method.tolerance:
        # The error falls with a power of the step, once the step is small enough.
        growth = 1.1 * (error / tolerance) ** (1 / ORDERS.get(method.name, 4)) if error < 1 else 3
        steps = int(np.ceil(method.steps * growth))
        if method.name == "rk":
            return Method("rk", steps) if steps <= MOST_RK_STEPS else Method("dop853")
        if method.name == "dop853":
            fits = 12 * steps * ca.n_nodes(plant.rate) <= MOST_OPERATIONS and steps <= MOST_STEPS
            return Method("dop853", steps) if fits else Method("erk", 1, tolerance / 10)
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
