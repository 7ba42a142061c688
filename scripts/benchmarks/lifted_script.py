"""The second baseline: a plain CasADi script by lifted Radau collocation.

The states at three points of each interval are variables, and the path constraints hold at those
points. CasADi differentiates, and IPOPT runs at its defaults with a tolerance of 1e-6. It starts
from the problem's guess, as `solve` does. Its answers are good to three or four digits.
"""

import casadi as ca
from peers import QUIET

from transcribe import Problem
from transcribe.model.equations import Equations, default_guess
from transcribe.model.problem import equations_of
from transcribe.model.sets import Region

from .plain_script import Answer, add_times, bound, first_final_time, run_ipopt

NODES = ca.collocation_points(3, "radau")


def solve(problem: Problem) -> Answer:
    stated = equations_of(problem)
    grid, ends, omega = stated.grid, stated.boundary, stated.control_set
    guessed_times = grid.times_until(first_final_time(grid))
    count = len(guessed_times) - 1

    opti = ca.Opti()
    states, controls = opti.variable(stated.n, count + 1), opti.variable(stated.m, count)
    inner = [opti.variable(stated.n, count) for _ in NODES[:-1]]
    final_time, times = add_times(opti, grid, guessed_times)
    arguments = states[:, :-1], *inner, states[:, 1:], controls, times[:-1], times[1:]
    residuals, costs, path = _interval(stated).map(count)(*arguments)
    terminal = stated.terminal_cost(final_time, states[:, -1], stated.parameters)
    opti.minimize(stated.sign * (ca.sum2(costs) + terminal))
    opti.subject_to(ca.vec(residuals) == 0)
    if stated.path.size:
        opti.subject_to(ca.vec(path) <= 0)
    _keep_in(opti, controls, omega)
    bound(opti, ca.vertcat(states[:, 0], states[:, -1]), ends.lower, ends.upper)
    _keep_in(opti, ends.function(states[:, 0], states[:, -1], stated.parameters), ends.target)

    guessed_states, guessed_controls = default_guess(stated, guessed_times)
    opti.set_initial(states, guessed_states.T)
    opti.set_initial(controls, guessed_controls.T)
    for node, at_node in zip(NODES, inner):
        opti.set_initial(at_node, ((1 - node) * guessed_states[:-1] + node * guessed_states[1:]).T)
    return run_ipopt(opti, stated, times, controls, states, QUIET | {"tol": 1e-6})


def _interval(stated: Equations) -> ca.Function:
    """(q at the start and at each node, u, begin, end) -> the residuals, the cost, and the path."""
    slopes, _, weights = ca.collocation_coeff(NODES)
    q = [ca.SX.sym("q", stated.n) for _ in range(len(NODES) + 1)]
    u, begin, end = ca.SX.sym("u", stated.m), ca.SX.sym("begin"), ca.SX.sym("end")
    h = end - begin
    residuals, cost, path = [], 0, []
    for j, node in enumerate(NODES):
        at_node = begin + node * h, q[j + 1], u, stated.parameters
        residuals.append(ca.horzcat(*q) @ slopes[:, j] - h * stated.dynamics(*at_node))
        cost += h * weights[j] * stated.running_cost(*at_node)
        path.append(stated.path.function(*at_node))
    outputs = [ca.vertcat(*residuals), cost, ca.vertcat(*path)]
    return ca.Function("interval", [*q, u, begin, end], outputs)


def _keep_in(opti: ca.Opti, columns: ca.MX, region: Region) -> None:
    bound(opti, columns, region.lower, region.upper)
    if len(region.matrix):
        bound(
            opti, region.matrix @ columns, region.row_lower, region.row_upper[: len(region.matrix)]
        )
    for matrix, center, radius in region.balls:
        opti.subject_to(ca.sum1((matrix @ columns - center) ** 2) <= radius**2)
