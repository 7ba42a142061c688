"""Why there is no solution: a target out of reach, or an expression that is not finite."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..batched import Batched
from ..errors import InfeasibleError, SolveError
from ..model import graph
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import finite_or_zero, max_norm
from ..staged.constraints import PATH, constraint_label
from ..staged.contacts import list_contacts, to_point_multipliers
from ..staged.model import StagedModel, Trajectory
from ..staged.points import static_points
from ..staged.problem import StagedProblem
from ..staged.scaling import PRIMAL_TOLERANCE, NlpScaling
from .ipopt import DIVERGED
from .nlp import Iterate, NoSolution
from .restoration import TargetViolation, TotalViolation
from .transcription import Transcription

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
        return _closest(replace(transcription, objective=TargetViolation), schedule, start)
    except NoSolution:
        if not len(transcription.model.constraints):
            raise
    return _closest(replace(transcription, objective=TotalViolation), schedule, start)


def _closest(aiming: Transcription, schedule: Schedule, start: Iterate) -> Closest:
    found = aiming.refine(schedule, aiming.solve_coarse(schedule, start))
    staged, scaling = found.evaluation.staged, NlpScaling(found.evaluation, found.nominals)
    layout, equations = scaling.layout, aiming.model.equations
    missed = aiming.objective(scaling, found.evaluation)
    assert isinstance(missed, TargetViolation) and found.trajectory.multipliers
    shares, sizes = np.abs(missed.misses), np.abs(missed.misses) * scaling.constraint_nominal
    named = shares > MINOR * max_norm(shares)
    misses = [
        f"{staged.ends.label(int(row))} by {sizes[layout.end_rows[row]] * layout.intervals:.3g}"
        for row in np.flatnonzero(named[layout.end_rows])
    ]
    on_rows = layout.split(named * np.sign(missed.misses) * sizes)[1]
    broken = sorted(
        list_contacts(equations, to_point_multipliers(found.evaluation, on_rows)),
        key=lambda c: c.multiplier,
    )
    worst = {text: f"{text} by {size:.3g} at t = {time:.6g}" for text, time, size in broken}
    words = ", ".join([*misses, *worst.values()])
    # A force on a constraint that does not move the miss is no obstacle.
    on_points = found.trajectory.multipliers.points
    if on_points.value.size:
        worth = (
            np.abs(on_points.value)
            * found.evaluation.constraint_nominals(found.nominals.z)[on_points.constraint]
        )
        felt = worth > MINOR * max_norm(shares) * found.nominals.cost / len(worth)
        obstacles = list_contacts(equations, on_points.select(felt))
        if texts := dict.fromkeys(contact.constraint for contact in obstacles):
            words += f". The constraints that stand in the way are {', '.join(texts)}"
    iterate = Iterate(found.trajectory._replace(multipliers=None), found.nominals)
    return Closest(iterate, max_norm(shares), words, bool(worst))


def check_fixed_ends(model: StagedModel, schedule: Schedule) -> None:
    """Refuse a fixed start, or a fixed target, that itself breaks a constraint."""
    if not len(model.constraints):
        return
    staged, n = StagedProblem(model, schedule), model.n
    trajectory = staged.default_guess(model.user_nominals.time)
    points = static_points(model, trajectory.times)
    points, ode = points[points.is_constant], model.ode
    if not points:
        return
    is_end = points.fraction.astype(int)
    z = np.hstack([trajectory.x[[0, -1]], trajectory.u[[0, -1]]])
    z[:, :n] = np.nan_to_num(model.equations.boundary.pinned)
    instants = ode.fixed_instants(trajectory.times[[0, -1]])
    on_path = model.constraints.kind[points.constraint] == PATH
    instants = ode.snap_to_breakpoints(
        instants[is_end], z[is_end], (1 - 2 * is_end) * on_path, trajectory.times[-1]
    )
    values, slopes = model.constraints.function.values_and_jacobian(
        z[is_end], instants, ode.parameters
    )
    each = np.arange(len(points)), points.constraint
    excess = values[each] - np.clip(values[each], points.lower, points.upper)
    rounding = np.abs(finite_or_zero(slopes[each])) @ (
        PRIMAL_TOLERANCE / 100 * model.default_nominals.z
    )
    if (broken := np.abs(excess) > rounding).any():
        i = int(np.argmax(broken))
        end, key, time = "start", "initial", trajectory.times[0]
        if is_end[i]:
            end, key, time = "target", "final", trajectory.times[-1]
        text = constraint_label(model.equations, points.constraint[i], time, excess[i])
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


def failed(model: StagedModel, failures: list[NoSolution], start: Trajectory) -> SolveError:
    """The error for a search from `start` in which every attempt failed."""
    equations, statuses = model.equations, [str(failure) for failure in failures]
    status = DIVERGED if DIVERGED in statuses else statuses[0]
    if status != DIVERGED and (singular := _singular_start(model, start)):
        return SolveError(singular)
    return SolveError(f"the solver failed ({status}). {' '.join(_advice(equations, status))}")


def _singular_start(model: StagedModel, start: Trajectory) -> str | None:
    equations = model.equations
    symbols, names = equations.symbols(steady=True), equations.states + equations.controls
    z = ca.vertcat(symbols.q, symbols.u)
    points = np.hstack([start.x[:, : model.n], np.vstack([start.u, start.u[-1]])[:, : model.m]])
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
