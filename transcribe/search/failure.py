"""Why there is no solution: a target out of reach, or an expression that is not finite."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..direct.approach import Missed
from ..direct.ipopt import DIVERGED
from ..direct.nlp import Iterate, NoSolution
from ..direct.passes import Transcription
from ..errors import InfeasibleError, SolveError
from ..model import graph
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import largest
from ..numerics.batch import Batched
from ..stages.path import Path
from ..stages.plant import Plant
from ..stages.scaled import Scaling

OUT_OF_REACH = "the target is out of reach from there"
# A miss under this share of the largest is not worth naming.
MINOR = 1e-3


class Closest(NamedTuple):
    """The trajectory that comes closest to the target, its distance in units, and in words."""

    iterate: Iterate
    distance: float
    misses: str


def closest(transcription: Transcription, schedule: Schedule, start: Iterate) -> Closest:
    """Minimise the squared miss of the conditions at the final time."""
    aiming = replace(transcription, goal=Missed)
    found = aiming.refine(schedule, aiming.rough(schedule, start))
    ends, scaling = found.at.stages.ends, Scaling(found.at, found.scale)
    rows = scaling.layout.end_rows
    shares = np.abs(Missed(scaling, found.at).misses[rows])
    sizes = shares * scaling.unit[rows] * scaling.layout.intervals
    named = np.flatnonzero(shares > MINOR * largest(shares)).tolist()
    misses = ", ".join(f"{ends.label(row)} by {sizes[row]:.3g}" for row in named)
    return Closest(Iterate(found.path._replace(forces=None), found.scale), largest(shares), misses)


def is_reach_convex(equations: Equations) -> bool:
    """Whether the ends that can be reached form a convex set, so that a local miss is the least."""
    symbols, ends = equations.symbols(), ca.SX.sym("ends", 2 * equations.n)
    maps = ca.vertcat(symbols.f, equations.boundary.general(ends, equations.parameters))
    return not equations.grid.free and graph.is_affine(maps, ca.vertcat(symbols.q, symbols.u, ends))


def unreachable(equations: Equations, approach: Closest) -> InfeasibleError:
    if is_reach_convex(equations):
        return InfeasibleError(
            f"the target cannot be reached: at best it is missed, {approach.misses}. "
            "Allow more time, a shorter period or larger controls"
        )
    return InfeasibleError(
        "the target cannot be reached from the starts tried: at best it is missed, "
        f"{approach.misses}. The problem is not known to be convex, so this infeasibility is "
        "local: a guess or more starts may still find a way"
    )


def failed(plant: Plant, failures: list[NoSolution], start: Path) -> SolveError:
    """The error for a search from `start` in which every attempt failed."""
    equations, statuses = plant.equations, [str(failure) for failure in failures]
    status = DIVERGED if DIVERGED in statuses else statuses[0]
    if status != DIVERGED and (singular := _singular_start(plant, start)):
        return SolveError(singular)
    return SolveError(f"the solver failed ({status}). {' '.join(_advice(equations, status))}")


def _singular_start(plant: Plant, start: Path) -> str | None:
    equations = plant.equations
    symbols, names = equations.symbols(), equations.states + equations.controls
    z = ca.vertcat(symbols.q, symbols.u)
    points = np.hstack([start.x[:, : plant.n], np.vstack([start.u, start.u[-1]])])
    for label, value in equations.labelled(symbols):
        orders = [value, ca.jacobian(value, z), ca.hessian(value, z)[0]]
        results = Batched([symbols.t, z], orders)(start.times[:, None], points)
        for what, result in zip(("", "the derivative of ", "the second derivative of "), results):
            for k in np.flatnonzero(~np.isfinite(result).all(axis=1))[:1]:
                point = ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, points[k]))
                return (
                    f"{what}{label}{graph.quoted(value)} is not finite at "
                    f"t = {start.times[k]:.6g}, {point}, where the solver starts. Move the guess "
                    "or the end off that point, or smooth the expression, as in sqrt(x^2 + 1e-12)"
                )
    return None


def _advice(equations: Equations, status: str) -> Iterator[str]:
    minimised = equations.sign > 0
    if status == DIVERGED:
        side = "lower" if minimised else "upper"
        yield f"The cost seems to have no {side} bound; bound the controls or the ends."
    elif parts := equations.nonsmooth_parts():
        yield (
            f"The optimum may lie on a kink, which is outside Theorem 1: {', '.join(parts[:5])}. "
            "Smooth it, or split it, as in u = a - b and |u| = a + b with a, b >= 0."
        )
        return
    else:
        yield (
            "The trajectory may blow up, or run into a point where a root, power, log or division "
            "is singular: keep bounds and targets a little away from such points."
        )
    if free := equations.boundary.unconstrained_start:
        yield f"Is {', '.join(equations.states[i] for i in free)} meant to be free at the start?"
    yield f"Is the cost meant to be {'minimised' if minimised else 'maximised'}?"
    guess = "another guess" if equations.guess else "a guess"
    yield f"If all that is right, try {guess}, or more starts."
