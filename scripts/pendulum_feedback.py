"""Hold an inverted pendulum from a disturbed start: the plan alone, and the plan with its gains.

The plan is solved once. At each sample the controller corrects the planned torque by the gain times
the measured deviation. SciPy integrates the true pendulum between the samples.
"""

import argparse

import numpy as np
from scipy.integrate import solve_ivp

import pmp_check
import transcribe

GRAVITY, MOST_TORQUE = 9.81, 4.0


def pendulum(t: float, state: np.ndarray, torque: float) -> list[float]:
    angle, rate = state
    return [rate, GRAVITY * np.sin(angle) + torque]


def simulate(plan: transcribe.Solution, gains: np.ndarray, push: float) -> np.ndarray:
    """The states (K+1, 2) at the sampling times, from an angle that is `push` off the plan's."""
    states = [plan.states[0] + [push, 0]]
    for k, gain in enumerate(gains):
        control = plan.controls[k] - gain @ (states[k] - plan.states[k])
        torque = np.clip(control[0], -MOST_TORQUE, MOST_TORQUE)
        motion = solve_ivp(pendulum, plan.times[k : k + 2], states[k], args=(torque,), rtol=1e-9)
        states.append(motion.y[:, -1])
    return np.array(states)


def angles(push: float) -> dict[str, np.ndarray]:
    """The angle (K+1,) at the sampling times, without the gains and with them."""
    plan = transcribe.solve(transcribe.load_problem("inverted_pendulum"))
    gains = pmp_check.feedback(plan)
    return {
        "the plan alone": simulate(plan, np.zeros_like(gains), push)[:, 0],
        "with its gains": simulate(plan, gains, push)[:, 0],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--push", type=float, default=0.02, help="in radians (default 0.02)")
    for name, angle in angles(parser.parse_args().push).items():
        print(f"{name}: largest angle {np.abs(angle).max():.3g}, final angle {angle[-1]:.3g}")
