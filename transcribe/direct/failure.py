"""Why there is no solution: a target out of reach, or an expression that is not finite."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..errors import InfeasibleError, SolveError
from ..model import graph
from ..model.boundary import Boundary
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import Array
from ..numerics.batch import Batched
from . import passes
from .ipopt import DIVERGED
from .iterate import Iterate
from .transcription import Transcription


class Approach(NamedTuple):
    """The trajectory that comes closest to the target, its distance in units, and in words."""

    iterate: Iterate
    distance: float
    misses: str


def closest_approach(
    transcription: Transcription, schedule: Schedule, start: Iterate
) -> Approach | None:
    """Minimise the squared miss of the conditions at the final time. None where there are none.

    Each condition gets a slack, which is one more state that is free and does not move.
    """
    equations, n = transcription.equations, transcription.equations.n
    ends = equations.boundary
    final = ends.bounded[ends.bounded >= n]
    if not ends.constrains_end:
        return None
    size = len(final) + ends.target.size
    t, u, p = ca.SX.sym("t"), ca.SX.sym("u", equations.m), ca.SX.sym("p", len(equations.parameters))
    first, x = ca.SX.sym("first", n + size), ca.SX.sym("x", n + size)
    both = ca.vertcat(first[:n], x[:n])
    g = ends.g(both, p)[len(ends.bounded) - len(final) :]
    slopes = Batched([both, p], [ca.jacobian(g, both)], matrices=[0])
    unit = np.abs(slopes.one(start.states[[0, -1]].ravel(), equations.parameters)[0])
    unit = np.nan_to_num(unit, posinf=0) @ np.tile(transcription.units.state, 2)
    unit = np.where(unit > 0, unit, 1.0)
    free = np.full(n + 2 * size, np.inf)
    relaxed = replace(
        equations,
        states=equations.states + tuple(f"slack {i}" for i in range(size)),
        dynamics=ca.Function(
            "f", [t, x, u, p], [ca.vertcat(equations.dynamics(t, x[:n], u, p), 0 * x[n:])]
        ),
        running_cost=ca.Function("f0", [t, x, u, p], [ca.SX(0)]),
        terminal_cost=ca.Function("phi", [t, x, p], [ca.sumsqr(x[n:])]),
        sign=1.0,
        boundary=Boundary(
            np.append(ends.lower[:n], -free),
            np.append(ends.upper[:n], free),
            ca.Function("g", [first, x, p], [g - x[n:] * unit]),
            ends.target.after(ends.lower[final], ends.upper[final]),
            ends.labels[-size:],
        ),
    )
    search = Transcription(relaxed)
    search.units = replace(
        transcription.units, state=np.append(transcription.units.state, np.ones(size)), cost=1.0
    )
    padded = Iterate(start.times, np.pad(start.states, ((0, 0), (0, size))), start.controls)
    found = passes.refine(search, schedule, passes.rough(search, schedule, padded))
    slack = found.states[-1, n:]
    distance = np.abs(slack).max()
    misses = ", ".join(
        f"{label} by {abs(miss):.3g}"
        for label, miss, share in zip(relaxed.boundary.labels, slack * unit, np.abs(slack))
        if share > 1e-3 * distance
    )
    return Approach(Iterate(found.times, found.states[:, :n], found.controls), distance, misses)


def is_reach_convex(equations: Equations) -> bool:
    """Whether the ends that can be reached form a convex set, so that a local miss is the least."""
    _, q, u, f, _, _ = equations.symbols()
    ends = ca.SX.sym("ends", 2 * equations.n)
    maps = ca.vertcat(f, equations.boundary.general(ends, equations.parameters))
    linear = ca.is_linear(maps, ca.vertcat(q, u, ends)) and not graph.switches(maps)
    return bool(linear and not equations.grid.free)


def unreachable(equations: Equations, approach: Approach) -> InfeasibleError:
    if is_reach_convex(equations):
        return InfeasibleError(
            f"the target cannot be reached: at best it is missed, {approach.misses}. Allow more "
            "time, a shorter period or larger controls"
        )
    return InfeasibleError(
        "the target cannot be reached from the starts tried: at best it is missed, "
        f"{approach.misses}. "
        "The problem is not known to be convex, so this infeasibility is local: a guess or more "
        "starts may still find a way"
    )


def failed(equations: Equations, status: str, start: Iterate) -> SolveError:
    """The error for a solve from `start` that IPOPT ended with `status`."""
    symbols = equations.symbols()
    z = ca.vertcat(symbols.q, symbols.u)
    points: Array = np.hstack([start.states, np.vstack([start.controls, start.controls[-1]])])
    for label, value in equations.labelled(symbols):
        orders = [value, ca.jacobian(value, z), ca.hessian(value, z)[0]]
        results = Batched([symbols.t, z], orders)(start.times[:, None], points)
        for what, result in zip(("", "the derivative of ", "the second derivative of "), results):
            for k in np.flatnonzero(~np.isfinite(result).all(axis=1))[:1]:
                names = equations.states + equations.controls
                point = ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, points[k]))
                return SolveError(
                    f"{what}{label}{graph.quoted(value)} is not finite at t = "
                    f"{start.times[k]:.6g}, "
                    f"{point}, where the solver starts. Move the guess or the end off that point, "
                    "or "
                    "smooth the expression, as in sqrt(x^2 + 1e-12)"
                )
    return SolveError(f"the solver failed ({status}). {' '.join(_advice(equations, status))}")


def _advice(equations: Equations, status: str) -> Iterator[str]:
    if parts := equations.nonsmooth_parts():
        yield (
            f"The problem is nonsmooth, which is outside Theorem 1: {', '.join(parts[:5])}. Smooth "
            "it, or split it, as in u = a - b and |u| = a + b with a, b >= 0."
        )
    if status == DIVERGED:
        yield "The cost seems to have no lower bound; bound the controls or the ends."
    else:
        yield (
            "The trajectory may blow up, or run into a point where a root, power, log or division "
            "is singular: keep bounds and targets a little away from such points."
        )
    if free := equations.boundary.unconstrained_start:
        yield f"Is {', '.join(equations.states[i] for i in free)} meant to be free at the start?"
    yield f"Is the cost meant to be {'minimised' if equations.sign > 0 else 'maximised'}?"
    yield (
        f"If all that is right, try {'another' if equations.guess else 'a'} guess, or more starts."
    )
