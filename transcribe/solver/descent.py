"""Lower the cost along true trajectories, for a problem with no target.

IPOPT may break the dynamics on its way, and so stray to where the model is singular and the cost
seems unbounded. Here each trial is replayed, so it visits only states that the plant can reach.
"""

from dataclasses import replace

import numpy as np

from ..linalg.banded import solve_recurrence
from ..linalg.kkt import Hessian, QuadraticProgram
from ..linalg.qp import solve_qp
from ..numerics import Array, max_norm
from ..staged.problem import Evaluation, StagedProblem
from ..staged.scaling import NlpScaling, ScaledEvaluation
from .nlp import Iterate, NoSolution
from .rescaling import raise_nominals

# The tolerance of a replay, and the accuracy of the derivatives along it.
REPLAY, SLOPES = 1e-8, 1e-3
STEPS, TRIALS = 120, 20
# The most cuts for each interval.
CUTS = 12
# It ends at a step this short in units.
SHORT = 1e-3
# What is first added to the curvature of the controls, and by what factor that is changed.
FIRST_STIFFNESS, GROWTH = 1.0, 4.0
# The longest step of a control, in units.
LONGEST = 0.5


def descended(staged: StagedProblem, start: Iterate) -> Iterate:
    """Near a local optimum, by Levenberg and Marquardt's method. The constraints are left out."""
    trajectory = staged.interpolate(start.trajectory)._replace(multipliers=None)
    x = staged.simulate(trajectory.x[0], trajectory.u, start.nominals, REPLAY)
    if not np.isfinite(x).all():
        raise NoSolution("a start that blows up", start)
    evaluation = staged.evaluate(x, trajectory.u, start.nominals, SLOPES, None, CUTS)
    now, stiffness = Iterate(trajectory._replace(x=x), start.nominals, evaluation), FIRST_STIFFNESS
    for _ in range(STEPS):
        nominals = raise_nominals(now)
        evaluation = now.evaluation
        scaling = NlpScaling(evaluation, nominals)
        trial, stiffness, length = _step(ScaledEvaluation(scaling, evaluation), stiffness)
        if trial is None:
            break
        trajectory = trajectory._replace(times=staged.times(trial.x), x=trial.x, u=trial.u)
        now = Iterate(trajectory, nominals, trial)
        if length < SHORT:
            break
    return now._replace(known_evaluation=None)


def _step(scaled: ScaledEvaluation, stiffness: float) -> tuple[Evaluation | None, float, float]:
    """A cheaper trajectory, the stiffness to go on with, and the length of the step."""
    scaling, here, layout = scaled.scaling, scaled.evaluation, scaled.scaling.layout
    values, forces = scaled.values.copy(), _adjoint(scaled)
    values[layout.defects] = 0
    hessian = scaled.lagrangian_hessian(forces)
    chosen = np.zeros(layout.variable_count)
    chosen[layout.controls], chosen[layout.states[0]] = 1, layout.intervals
    rows = scaled.jacobian, values, scaled.lower, scaled.upper
    program = QuadraticProgram(
        hessian,
        scaled.gradient,
        *rows,
        dual_regularisation=0,
        primal_regularisation=0,
        needs_minimum=True,
    )
    for _ in range(TRIALS):
        extra = Hessian.diagonal(layout, stiffness * chosen)
        stiffer = hessian._replace(blocks=hessian.blocks + extra.blocks)
        solution = solve_qp(replace(program, hessian=stiffer), forces)
        if solution and (length := max_norm(solution.step * (chosen > 0))) <= LONGEST:
            x, u = scaling.unscale_variables(solution.step)
            u = here.u + u
            x = here.staged.simulate(here.x[0] + x[0], u, scaling.nominals, REPLAY)
            if np.isfinite(x).all():
                trial = here.staged.evaluate(x, u, scaling.nominals, SLOPES, None, CUTS)
                if trial.cost < here.cost:
                    return trial, stiffness / GROWTH, length
        stiffness *= GROWTH
    return None, stiffness, 0.0


def _adjoint(scaled: ScaledEvaluation) -> Array:
    """The forces on the defects that solve the adjoint equation from the final time."""
    layout, nx = scaled.scaling.layout, scaled.scaling.layout.nx
    changes = scaled.jacobian.transitions[:0:-1, :, :nx].mT - np.eye(nx)
    pulls = -scaled.gradient[layout.states[:0:-1]] / layout.intervals
    backwards = solve_recurrence(np.concatenate([0 * changes[:1], changes]), pulls[..., None])
    forces = np.zeros(layout.constraint_count)
    forces[layout.defects] = backwards[:0:-1, :, 0]
    return forces
