"""Approach an extremal by quadratic programs, where shooting cannot find what binds.

Shooting's Newton steps guess which bounds are active, and seek any stationary point. Each step here
solves the linearised problem with its inequalities, and goes downhill.
"""

import numpy as np

from transcribe.numerics import largest
from transcribe.numerics.quadratic import solved
from transcribe.numerics.staged import Quadratic
from transcribe.stages.acceptance import infeasibility, unstationarity
from transcribe.stages.path import Path
from transcribe.stages.peaks import FOLLOWED, watched
from transcribe.stages.scaled import Point
from transcribe.stages.stages import Stages

from ..shooting.newton import FINE, NOISE
from ..shooting.solver import seeded_system
from ..shooting.system import DAMPING, STIFFNESS, System

# Near an extremal, fewer steps than this converge.
STEPS = 15
# A step of more units than this leaves the neighbourhood.
REACH = 3.0


def approached(stages: Stages, seed: Path) -> Path | None:
    """The extremal to which the steps lead, if it solves Theorem 1 as shooting's answers must."""
    system, terms = seeded_system(stages, seed)
    last = np.inf
    for _ in range(STEPS):
        point, at = terms.point, terms.at
        rows = at.constraints, at.values, at.lower, at.upper
        program = Quadratic(
            at.curvature(point.forces), at.gradient, *rows, DAMPING, STIFFNESS, True
        )
        if system.norm(terms, 0.0) == np.inf or not (answer := solved(program, point.forces)):
            return None
        length = largest(answer.step)
        if not length < REACH:
            return None
        terms = system.moved(terms, Point(answer.step, answer.forces - point.forces))
        if length > FOLLOWED:
            expansion = watched(system.resolved(terms, FINE).at.expansion, system.scale)
            path, system = system.path(terms), System(expansion, system.scale)
            terms = system.terms(system.scaling.point(path), expansion)
        miss = max(infeasibility(terms.at), unstationarity(terms.at, terms.point.forces))
        if miss <= 1 and (length < NOISE or length > last):
            return system.path(terms)
        last = length
    return None
