"""The benchmark's two small plants, and how other tools solve them. Controls are (K,)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

QUIET = {"print_level": 0, "sb": "yes"}


class Model(NamedTuple):
    """Two states and one control with |u| <= bound."""

    dynamics: Callable[[Any, Any], list[Any]]
    cost: Callable[[Any, Any], Any]
    bound: float
    initial: list[float]
    final: list[float] | None
    final_time: float


def _car(q: Any, u: Any) -> list[Any]:
    return [q[1], u]


def _energy(q: Any, u: Any) -> Any:
    return u**2


def _oscillator(q: Any, u: Any) -> list[Any]:
    return [(1 - q[1] ** 2) * q[0] - q[1] + u, q[0]]


def _squares(q: Any, u: Any) -> Any:
    return q[0] ** 2 + q[1] ** 2 + u**2


MODELS = {
    "parking": Model(_car, _energy, 1, [2, 0], [0, 0], 3),
    "vanderpol": Model(_oscillator, _squares, 0.75, [0, 1], None, 10),
}


def rk4_step(rate: Callable[[Any, ca.SX], ca.SX], t: Any, q: ca.SX, h: Any) -> tuple[ca.SX, ca.SX]:
    """The next state and the cost on the way. `rate(t, q)` is the dynamics and then the cost."""
    slopes = [rate(t, q)]
    for part in (0.5, 0.5, 1):
        slopes.append(rate(t + part * h, q + part * h * slopes[-1][:-1]))
    moved = h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return q + moved[:-1], moved[-1]


def _runge_kutta(model: Model, length: float, steps: int) -> ca.Function:
    """(q, u) -> the state after `length`, and the cost on the way."""
    first, u, h = ca.SX.sym("q", 2), ca.SX.sym("u"), length / steps

    def rate(_: Any, q: ca.SX) -> ca.SX:
        return ca.vertcat(*model.dynamics(q, u), model.cost(q, u))

    q, cost = first, 0
    for step in range(steps):
        q, spent = rk4_step(rate, step * h, q, h)
        cost += spent
    return ca.Function("step", [first, u], [q, cost])


def baseline(model: Model, intervals: int) -> np.ndarray:
    """`Opti`, multiple shooting, one mapped RK4 step, simple bounds detected, IPOPT's defaults."""
    step = _runge_kutta(model, model.final_time / intervals, 1)
    opti = ca.Opti()
    states, controls = opti.variable(2, intervals + 1), opti.variable(1, intervals)
    reached, costs = step.map(intervals)(states[:, :-1], controls)
    opti.minimize(ca.sum2(costs))
    opti.subject_to(states[:, 1:] == reached)
    opti.subject_to(opti.bounded(-model.bound, controls, model.bound))
    opti.subject_to(states[:, 0] == model.initial)
    if model.final:
        opti.subject_to(states[:, -1] == model.final)
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, QUIET)
    return opti.solve().value(controls)


def built_fatrop(model: Model, intervals: int, steps: int) -> Callable[[np.ndarray], np.ndarray]:
    """initial state -> controls, by Fatrop's defaults on an NLP of SX with that many RK4 steps.

    The end is free. Each solve starts from the last solution.
    """
    step = _runge_kutta(model, model.final_time / intervals, steps)
    initial, q = ca.SX.sym("initial", 2), ca.SX.sym("q", 2)
    variables, cost, rows = [q], 0, []
    # Fatrop finds the stages from this order: a stage's defect, and then its other rows.
    for k in range(intervals):
        u, following = ca.SX.sym("u"), ca.SX.sym("q", 2)
        reached, spent = step(q, u)
        rows.append(following - reached)
        if k == 0:
            rows.append(q - initial)
        variables += [u, following]
        q, cost = following, cost + spent
    nlp = {"x": ca.vertcat(*variables), "p": initial, "f": cost, "g": ca.vertcat(*rows)}
    options = {
        "structure_detection": "auto",
        "equality": [True] * nlp["g"].numel(),
        "error_on_fail": True,
        "print_time": False,
        "fatrop": {"print_level": 0},
    }
    solver = ca.nlpsol("resolve", "fatrop", nlp, options)
    upper = ca.DM(np.resize([np.inf, np.inf, model.bound], nlp["x"].numel()))
    lower, last = -upper, ca.DM.zeros(upper.numel())

    def solve(state: np.ndarray) -> np.ndarray:
        nonlocal last
        last = solver(x0=last, p=state, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"]
        return last.full().ravel()[2::3]

    return solve


def with_rockit(model: Model, intervals: int) -> np.ndarray:
    import rockit

    ocp = rockit.Ocp(T=model.final_time)
    q, u = ocp.state(2), ocp.control()
    ocp.set_der(q, ca.vertcat(*model.dynamics(q, u)))
    ocp.add_objective(ocp.integral(model.cost(q, u)))
    ocp.subject_to(-model.bound <= (u <= model.bound))
    ocp.subject_to(ocp.at_t0(q) == model.initial)
    if model.final:
        ocp.subject_to(ocp.at_tf(q) == model.final)
    ocp.solver("ipopt", {"print_time": False, "ipopt": QUIET})
    ocp.method(rockit.MultipleShooting(N=intervals, intg="rk"))
    return ocp.solve().sample(u, grid="control")[1][:-1]


def with_python_control(model: Model, intervals: int) -> np.ndarray:
    """Parking only: its zero-order hold needs a linear plant, and its sum is exact only for ∫u²."""
    import control
    from control import optimal

    h = model.final_time / intervals
    plant = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0).sample(h)
    result = optimal.solve_ocp(
        plant,
        np.arange(intervals + 1) * h,
        model.initial,
        lambda q, u: h * model.cost(q, u[0]),
        optimal.input_range_constraint(plant, -model.bound, model.bound),
        terminal_constraints=optimal.state_range_constraint(plant, model.final, model.final),
        print_summary=False,
    )
    return result.inputs[0, :-1]
