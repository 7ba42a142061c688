"""Receding-horizon control of a Van der Pol oscillator, with a solver that is built once.

At each sample the controller solves from the measured state, and applies the first control. The
plant is pushed by a disturbance that the model does not know.
"""

import argparse

import numpy as np

import pmp_check
import transcribe


def closed_loop(steps: int) -> np.ndarray:
    """The states (steps + 1, 2) of the controlled plant."""
    problem = transcribe.load_problem("vanderpol").replace(final_time=5, period=0.25)
    solver, random = transcribe.Solver(problem), np.random.default_rng(0)
    states = [np.array(problem.initial)]
    for step in range(steps):
        plan = solver.solve(initial=states[-1])
        assert plan.problem
        verdict = pmp_check.verify(plan.problem, plan).verdict
        x1, x2 = states[-1]
        print(
            f"t = {0.25 * step:5.2f}  x = ({x1:+.3f}, {x2:+.3f})  u = {plan.controls[0, 0]:+.3f}  "
            f"{verdict}"
        )
        states.append(plan.states[1] + random.normal(scale=0.002, size=2))
    return np.array(states)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="samples to simulate (default 40)")
    closed_loop(parser.parse_args().steps)
