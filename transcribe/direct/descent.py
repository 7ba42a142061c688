"""Lower the cost along true trajectories, for a problem with no target.

IPOPT may break the dynamics on its way, and so stray to where the model is singular and the cost
seems unbounded. Here each trial is replayed, so it visits only states that the plant can reach.
"""

from dataclasses import replace

import numpy as np

from ..numerics import Array, largest
from ..numerics.banded import propagated
from ..numerics.quadratic import solved
from ..numerics.staged import Curvature, Quadratic
from ..stages.scaled import Scaled, Scaling
from ..stages.stages import Expansion, Stages
from .nlp import Iterate, NoSolution
from .rescaling import grown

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


def descended(stages: Stages, start: Iterate) -> Iterate:
    """Near a local optimum, by Levenberg and Marquardt's method. The constraints are left out."""
    path = stages.adopted(start.path)._replace(forces=None)
    x = stages.replay(path.x[0], path.u, start.scale, REPLAY)
    if not np.isfinite(x).all():
        raise NoSolution("a start that blows up", start)
    at = stages.resolved(x, path.u, start.scale, SLOPES, None, CUTS)
    now, stiffness = Iterate(path._replace(x=x), start.scale, at), FIRST_STIFFNESS
    for _ in range(STEPS):
        scale = grown(now)
        at = now.at
        scaling = Scaling(at, scale)
        trial, stiffness, length = _step(Scaled(scaling, at), stiffness)
        if trial is None:
            break
        path = path._replace(times=stages.times(trial.x), x=trial.x, u=trial.u)
        now = Iterate(path, scale, trial)
        if length < SHORT:
            break
    return now._replace(expansion=None)


def _step(at: Scaled, stiffness: float) -> tuple[Expansion | None, float, float]:
    """A cheaper trajectory, the stiffness to go on with, and the length of the step."""
    scaling, here, layout = at.scaling, at.expansion, at.scaling.layout
    values, forces = at.values.copy(), _adjoint(at)
    values[layout.defects] = 0
    curvature = at.curvature(forces)
    chosen = np.zeros(layout.variables)
    chosen[layout.controls], chosen[layout.states[0]] = 1, layout.intervals
    rows = at.constraints, values, at.lower, at.upper
    program = Quadratic(curvature, at.gradient, *rows, damping=0, stiffness=0, downhill=True)
    for _ in range(TRIALS):
        extra = Curvature.diagonal(layout, stiffness * chosen)
        stiffer = curvature._replace(blocks=curvature.blocks + extra.blocks)
        answer = solved(replace(program, curvature=stiffer), forces)
        if answer and (length := largest(answer.step * (chosen > 0))) <= LONGEST:
            x, u = scaling.trajectory(answer.step)
            u = here.u + u
            x = here.stages.replay(here.x[0] + x[0], u, scaling.scale, REPLAY)
            if np.isfinite(x).all():
                trial = here.stages.resolved(x, u, scaling.scale, SLOPES, None, CUTS)
                if trial.cost < here.cost:
                    return trial, stiffness / GROWTH, length
        stiffness *= GROWTH
    return None, stiffness, 0.0


def _adjoint(at: Scaled) -> Array:
    """The forces on the defects that solve the adjoint equation from the final time."""
    layout, nx = at.scaling.layout, at.scaling.layout.nx
    changes = at.constraints.motion[:0:-1, :, :nx].mT - np.eye(nx)
    pulls = -at.gradient[layout.states[:0:-1]] / layout.intervals
    backwards = propagated(np.concatenate([0 * changes[:1], changes]), pulls[..., None])
    forces = np.zeros(layout.constraints)
    forces[layout.defects] = backwards[:0:-1, :, 0]
    return forces
