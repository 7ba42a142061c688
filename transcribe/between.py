"""States and costates between the sampling times."""

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from .errors import SolveError
from .model.equations import Equations
from .numerics import Array
from .numerics.batch import Batched

if TYPE_CHECKING:
    from .solution import Solution

# Relative to the size of each state: as accurate as the samples themselves.
ACCURACY = 1e-12
# Past this many explicit steps, an interval is taken to be stiff.
EXPLICIT_STEPS = 1_000
# The size of the perturbation, which sets the accuracy of the costates to a hundred times less.
PROBE = 1e-2


def between_samples(
    equations: Equations, solution: "Solution", k: Array, t: Array, costates: bool
) -> Array:
    """q(t) or p(t), (len(t), n), for times `t` that lie in the intervals `k`."""
    if len(k) == 0:
        return np.empty((0, equations.n))
    for method in ("erk", "rosenbrock"):
        inputs, end = _flow(equations, solution, method, probed=costates)
        start, u = solution.times[k], solution.controls[k]
        span = np.column_stack([start, t - start])
        result = Batched(inputs, [end])(solution.states[k], u, span)[0][:, :-1]
        if costates:
            # p(t) is the gradient in q(t) of <p, q> at the next sample plus p0 times the cost.
            weights = ca.MX.sym("weights", equations.n + 1)
            adjoint = Batched([*inputs, weights], [ca.gradient(ca.dot(weights, end), inputs[0])])
            span = np.column_stack([t, solution.times[k + 1] - t])
            later = np.column_stack([solution.costates[k + 1], np.full(len(k), solution.p0)])
            result = adjoint(result, u, span, later)[0]
        if np.isfinite(result).all():
            return result
    raise SolveError("the dynamics cannot be integrated between the samples of this solution")


def _flow(
    equations: Equations, solution: "Solution", method: str, probed: bool
) -> tuple[list[ca.MX], ca.MX]:
    """The state and the cost after a time, from (state, control, (start, duration)).

    With `probed`, a perturbation rides along, so that the steps also resolve the modes that q(t)
    leaves at rest and the costate does not.
    """
    t, q, u, f, f0, _ = equations.symbols()
    size = np.abs(solution.states).max(axis=0)
    size = ca.DM(np.where(size > 0, size, 1.0))
    cost = abs(solution.cost) or 1.0
    y, s, span = ca.SX.sym("y", equations.n), ca.SX.sym("s"), ca.SX.sym("span", 2)
    slope = ca.substitute(
        ca.vertcat(f / size, f0 / cost) * span[1],
        ca.vertcat(t, q),
        ca.vertcat(span[0] + s * span[1], y * size),
    )
    options = {"abstol": ACCURACY, "reltol": ACCURACY, "show_eval_warnings": False}
    options["max_num_steps"] = EXPLICIT_STEPS if method == "erk" else 300 * EXPLICIT_STEPS
    probe = ca.SX.sym("probe", equations.n * probed)
    change = ca.jtimes(slope, y, probe) if probed else ca.SX(1, 1)
    rates, costs = (
        ca.vertcat(slope[:-1], change[: probe.numel(), :]),
        ca.vertcat(slope[-1], change[-1]),
    )
    ode = {
        "t": s,
        "x": ca.vertcat(y, probe),
        "p": ca.vertcat(u, span),
        "ode": rates,
        "quad": ca.densify(costs),
    }
    inputs = [ca.MX.sym("q", equations.n), ca.MX.sym("u", equations.m), ca.MX.sym("span", 2)]
    end = ca.integrator("between", method, ode, 0, 1, options)(
        x0=ca.vertcat(inputs[0] / size, PROBE * np.cos(np.arange(probe.numel()))),
        p=ca.vertcat(*inputs[1:]),
    )
    return inputs, ca.vertcat(end["xf"][: equations.n] * size, end["qf"][0] * cost)
