"""Receding-horizon control of a Van der Pol oscillator, with a solver that is built once.

At each sample the controller solves from the measured state and the control that it applied last,
and applies the first control. The actuator has a rate limit, and x1 has a floor. The plant is
pushed by a disturbance that the model does not know.
"""

import argparse

import numpy as np

import pmp_check
import transcribe

PERIOD, MOST_MOVE, FLOOR = 0.25, 0.35, -0.4
# The disturbance may push x1 this far under its floor, until the next sample.
GRACE = 0.02


def closed_loop(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The states (steps + 1, 2) of the controlled plant, and its controls (steps,)."""
    problem = transcribe.load_problem("vanderpol").replace(
        final_time=5,
        period=PERIOD,
        control_set=transcribe.Box(-1.5, 1.5),
        before={"u": 0},
        samples=lambda t, q, u: [u - u.previous <= MOST_MOVE, u - u.previous >= -MOST_MOVE],
        path=lambda t, q, u: [q[0] >= FLOOR - GRACE * (t < PERIOD)],
    )
    solver, random = transcribe.Solver(problem), np.random.default_rng(0)
    states, controls = [np.array(problem.initial)], [0.0]
    for step in range(steps):
        plan = solver.solve(initial=states[-1], before={"u": controls[-1]})
        assert plan.problem
        verdict = pmp_check.verify(plan.problem, plan).verdict
        (x1, x2), u = states[-1], plan.controls[0, 0]
        print(f"t = {PERIOD * step:5.2f}  x = ({x1:+.3f}, {x2:+.3f})  u = {u:+.3f}  {verdict}")
        states.append(plan.states[1] + random.normal(scale=0.002, size=2))
        controls.append(u)
    return np.array(states), np.array(controls[1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="samples to simulate (default 40)")
    closed_loop(parser.parse_args().steps)
