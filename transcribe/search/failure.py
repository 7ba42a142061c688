"""Why there is no solution: a target out of reach, or an expression that is not finite."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..direct.approach import Broken, Missed
from ..direct.ipopt import DIVERGED
from ..direct.nlp import Iterate, NoSolution
from ..direct.passes import Transcription
from ..errors import InfeasibleError, SolveError
from ..model import graph
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import finite, largest
from ..numerics.batch import Batched
from ..stages.acceptance import FEASIBLE
from ..stages.components import PATH, label
from ..stages.contacts import contacts, pushes_on
from ..stages.path import Path
from ..stages.plant import Plant
from ..stages.probes import standing_probes
from ..stages.scaled import Scaling
from ..stages.stages import Stages

OUT_OF_REACH = "the target is out of reach from there"
# A miss under this share of the largest is not worth naming.
MINOR = 1e-3


class Closest(NamedTuple):
    """The trajectory that comes closest to the target, its distance in units, and in words."""

    iterate: Iterate
    distance: float
    misses: str
    breaks_constraints: bool


def closest(transcription: Transcription, schedule: Schedule, start: Iterate) -> Closest:
    """Minimise the squared miss of the target, or else that of the constraints too."""
    try:
        return _closest(replace(transcription, goal=Missed), schedule, start)
    except NoSolution:
        if not len(transcription.plant.components):
            raise
    return _closest(replace(transcription, goal=Broken), schedule, start)


def _closest(aiming: Transcription, schedule: Schedule, start: Iterate) -> Closest:
    found = aiming.refine(schedule, aiming.rough(schedule, start))
    stages, scaling = found.at.stages, Scaling(found.at, found.scale)
    layout, equations = scaling.layout, aiming.plant.equations
    missed = aiming.goal(scaling, found.at)
    assert isinstance(missed, Missed) and found.path.forces
    shares, sizes = np.abs(missed.misses), np.abs(missed.misses) * scaling.unit
    named = shares > MINOR * largest(shares)
    misses = [
        f"{stages.ends.label(int(row))} by {sizes[layout.end_rows[row]] * layout.intervals:.3g}"
        for row in np.flatnonzero(named[layout.end_rows])
    ]
    on_rows = layout.split(named * np.sign(missed.misses) * sizes)[1]
    broken = sorted(contacts(equations, pushes_on(found.at, on_rows)), key=lambda c: c.multiplier)
    worst = {text: f"{text} by {size:.3g} at t = {time:.6g}" for text, time, size in broken}
    words = ", ".join([*misses, *worst.values()])
    # A force on a constraint that does not move the miss is no obstacle.
    pushes = found.path.forces.pushes
    if pushes.force.size:
        worth = np.abs(pushes.force) * found.at.component_sizes(found.scale.z)[pushes.component]
        felt = worth > MINOR * largest(shares) * found.scale.cost / len(worth)
        obstacles = contacts(equations, pushes.only(felt))
        if texts := dict.fromkeys(contact.constraint for contact in obstacles):
            words += f". The constraints that stand in the way are {', '.join(texts)}"
    iterate = Iterate(found.path._replace(forces=None), found.scale)
    return Closest(iterate, largest(shares), words, bool(worst))


def check_fixed_ends(plant: Plant, schedule: Schedule) -> None:
    """Refuse a fixed start, or a fixed target, that itself breaks a constraint."""
    if not len(plant.components):
        return
    stages, n = Stages(plant, schedule), plant.n
    path = stages.plain_path(plant.units.time)
    probes = standing_probes(plant, path.times)
    probes, field = probes[probes.idle], plant.field
    if not probes:
        return
    is_end = probes.share.astype(int)
    z = np.hstack([path.x[[0, -1]], path.u[[0, -1]]])
    z[:, :n] = np.nan_to_num(plant.equations.boundary.pinned)
    instants = field.instants(path.times[[0, -1]])
    on_path = plant.components.kind[probes.component] == PATH
    instants = field.beside(instants[is_end], z[is_end], (1 - 2 * is_end) * on_path, path.times[-1])
    values, slopes = plant.components.function.slopes(z[is_end], instants, field.parameters)
    each = np.arange(len(probes)), probes.component
    excess = values[each] - np.clip(values[each], probes.lower, probes.upper)
    rounding = np.abs(finite(slopes[each])) @ (FEASIBLE / 100 * plant.prior.z)
    if (broken := np.abs(excess) > rounding).any():
        i = int(np.argmax(broken))
        end, key, time = "start", "initial", path.times[0]
        if is_end[i]:
            end, key, time = "target", "final", path.times[-1]
        text = label(plant.equations, probes.component[i], time, excess[i])
        raise InfeasibleError(
            f"the {end} breaks the constraint {text}, by {abs(excess[i]):.6g} at t = {time:.6g}. "
            f"Change the {key} state, or relax the constraint"
        )


def is_reach_convex(equations: Equations) -> bool:
    """Whether the ends that can be reached form a convex set, so that a local miss is the least."""
    symbols, ends = equations.symbols(), ca.SX.sym("ends", 2 * equations.n)
    maps = ca.vertcat(symbols.f, equations.boundary.general(ends, equations.parameters))
    if equations.grid.free or equations.grid.free_sampling:
        return False
    maps = ca.vertcat(maps, symbols.path, symbols.samples)
    return graph.is_affine(maps, ca.vertcat(symbols.variables, ends))


def unreachable(equations: Equations, approach: Closest) -> InfeasibleError:
    what, missed = "the target cannot be reached", "it is missed"
    remedy = "Allow more time, a shorter period or larger controls"
    if approach.breaks_constraints:
        what, missed = "the constraints cannot be met", "they are missed"
        remedy = "Relax them, or allow a shorter period or larger controls"
    if is_reach_convex(equations):
        return InfeasibleError(f"{what}: at best {missed}, {approach.misses}. {remedy}")
    return InfeasibleError(
        f"{what} from the starts tried: at best {missed}, {approach.misses}. The problem is not "
        "known to be convex, so this infeasibility is local: a guess or more starts may still "
        "find a way"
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
    symbols, names = equations.symbols(steady=True), equations.states + equations.controls
    z = ca.vertcat(symbols.q, symbols.u)
    points = np.hstack([start.x[:, : plant.n], np.vstack([start.u, start.u[-1]])[:, : plant.m]])
    for name, value in equations.labelled(symbols):
        orders = [value, ca.jacobian(value, z), ca.hessian(value, z)[0]]
        results = Batched([symbols.t, z], orders)(start.times[:, None], points)
        for what, result in zip(("", "the derivative of ", "the second derivative of "), results):
            if not (regular := np.isfinite(result).all(axis=1)).all():
                k = int(np.argmin(regular))
                point = ", ".join(f"{key} = {x:.6g}" for key, x in zip(names, points[k]))
                return (
                    f"{what}{name}{graph.quoted(value)} is not finite at "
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
