"""The baseline for any problem with bounds on its controls and ends: a plain CasADi script.

It is `Opti`, multiple shooting, four RK4 steps mapped as one SX function, `detect_simple_bounds`
and IPOPT's defaults. It starts from the problem's guess, as `solve` does, and elsewhere from states
on a line between the ends and controls at rest. A free final time with no guess starts at 1. From
near its lower bound moonlander takes thousands of iterations, which would flatter the ratios.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from peers import QUIET, rk4_step

from transcribe import FreeTime, Problem
from transcribe.model.equations import Equations, default_guess
from transcribe.model.grid import Grid
from transcribe.model.problem import equations_of

OPTIONS = {"print_time": False, "show_eval_warnings": False, "detect_simple_bounds": True}
STEPS = 4
# The points of each interval at which path constraints are imposed. Each ends a step of its own.
PATH_POINTS = 20


class Answer(NamedTuple):
    """IPOPT's last iterate, converged or not. `cost` is the user's objective, by RK4."""

    times: np.ndarray
    controls: np.ndarray
    states: np.ndarray
    cost: float
    iterations: int
    converged: bool


def solve(problem: Problem) -> Answer:
    stated = equations_of(problem)
    grid, ends, omega = stated.grid, stated.boundary, stated.control_set
    if omega.row_count or ends.target.size or grid.has_free_interval_count:
        raise ValueError("the plain script takes only bounds, and a known number of intervals")
    guessed_times = grid.times_until(first_final_time(grid))
    count, interval = len(guessed_times) - 1, _interval(stated)

    opti = ca.Opti()
    states, controls = opti.variable(stated.n, count + 1), opti.variable(stated.m, count)
    final_time, times = add_times(opti, grid, guessed_times)
    reached, costs, path = interval.map(count)(states[:, :-1], controls, times[:-1], times[1:])
    terminal = stated.terminal_cost(final_time, states[:, -1], stated.parameters)
    opti.minimize(stated.sign * (ca.sum2(costs) + terminal))
    opti.subject_to(states[:, 1:] == reached)
    bound(opti, controls, omega.lower, omega.upper)
    bound(opti, ca.vertcat(states[:, 0], states[:, -1]), ends.lower, ends.upper)
    if stated.path.size:
        opti.subject_to(ca.vec(path) <= 0)

    guessed_states, guessed_controls = default_guess(stated, guessed_times)
    opti.set_initial(states, guessed_states.T)
    opti.set_initial(controls, guessed_controls.T)
    return run_ipopt(opti, stated, times, controls, states, QUIET)


def add_times(opti: ca.Opti, grid: Grid, guessed_times: np.ndarray) -> tuple[Any, Any]:
    """The final time and the row of all times, which stretch with it if it is free."""
    final_time = guessed_times[-1]
    if grid.has_free_final_time:
        final_time = opti.variable()
        opti.set_initial(final_time, guessed_times[-1])
        bound(opti, final_time, *np.reshape(grid.final_time_bounds, (2, 1)))
    times = final_time * ca.DM(guessed_times / guessed_times[-1]).T
    return final_time, times


def run_ipopt(
    opti: ca.Opti,
    stated: Equations,
    times: Any,
    controls: ca.MX,
    states: ca.MX,
    options: dict[str, Any],
) -> Answer:
    """Solve with these options of IPOPT's, and read the last iterate."""
    opti.solver("ipopt", OPTIONS, options)
    try:
        found = opti.solve()
    except RuntimeError:
        found = opti.debug
    return Answer(
        np.ravel(found.value(times)),
        np.reshape(found.value(controls), (stated.m, -1)).T,
        np.reshape(found.value(states), (stated.n, -1)).T,
        stated.sign * found.value(opti.f),
        opti.stats()["iter_count"],
        opti.stats()["success"],
    )


def _interval(stated: Equations) -> ca.Function:
    """(q, u, begin, end) -> the state reached, the cost, and the path constraints on the way."""
    first, u = ca.SX.sym("q", stated.n), ca.SX.sym("u", stated.m)
    begin, end, p = ca.SX.sym("begin"), ca.SX.sym("end"), stated.parameters
    steps = PATH_POINTS if stated.path.size else STEPS
    h = (end - begin) / steps

    def rate(t: ca.SX, q: ca.SX) -> ca.SX:
        return ca.vertcat(stated.dynamics(t, q, u, p), stated.running_cost(t, q, u, p))

    q, cost, path = first, 0, []
    for step in range(steps):
        t = begin + step * h
        q, spent = rk4_step(rate, t, q, h)
        cost += spent
        path.append(stated.path.function(t + h, q, u, p))
    return ca.Function("interval", [first, u, begin, end], [q, cost, ca.vertcat(*path)])


def bound(opti: ca.Opti, rows: ca.MX, lower: np.ndarray, upper: np.ndarray) -> None:
    for i, (low, high) in enumerate(zip(lower, upper)):
        if low == high:
            opti.subject_to(rows[i, :] == low)
        elif np.isfinite([low, high]).any():
            opti.subject_to(opti.bounded(low, rows[i, :], high))


def first_final_time(grid: Grid) -> float:
    guess = grid.final_time.guess if isinstance(grid.final_time, FreeTime) else None
    return float(np.clip(guess or 1.0, *grid.final_time_bounds))
