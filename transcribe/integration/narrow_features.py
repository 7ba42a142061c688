"""Find where the state passes a feature of the rhs that is too narrow for error control to see.

An error estimate sees nothing of a bump that lies between its nodes, as exp(-((x - c) / w)²) may.
But however narrow the bump, the argument of that exp varies slowly, and comes nearest to zero
there. So each piece is scanned, and a part of it is scanned more finely wherever such an argument
is near zero beside its own change. The ends of those parts become mesh points.

`breakpoints` does the same for features in time alone, which need no trajectory.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model import graph, table
from ..numerics import Array, generic_direction
from .integrator import CollocationFlow
from .mesh import NO_LOCATIONS, Locations
from .ode import OdeFunctions

# Each scan cuts a part into this many, and so many scans follow each other.
PARTS_PER_SCAN = 8
MAX_SCANS = 7
# A change of an argument is ignored if the state makes it by moving this fraction of its nominal
# value, since the interpolation between nodes is no more accurate.
MIN_FEATURE_WIDTH = 1e-6

# Operations that make their whole change while their operand moves by a few units.
_SATURATING = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_COSH, ca.OP_SINH, ca.OP_ATAN, ca.OP_ERF}


def find_narrow_features(flow: CollocationFlow, nominal: Array) -> Locations:
    """Return the mesh points that resolve the narrow features which `flow` passes.

    `nominal` (nz,) has the nominal values of z.
    """
    ode, pieces, found = flow.integrator.ode, flow.pieces, NO_LOCATIONS
    function, unit, is_table = _arguments(ode.functions)
    if not unit.size:
        return found
    direction = MIN_FEATURE_WIDTH * generic_direction(ode.nz) * nominal
    span, begin, width = pieces.span, pieces.begin_fraction, pieces.widths
    for _ in range(MAX_SCANS):
        fractions = begin[:, None] + np.outer(width, np.linspace(0, 1, PARTS_PER_SCAN + 1))
        t, z = flow.points_at(np.repeat(span, PARTS_PER_SCAN + 1), fractions.ravel())
        readings = function(t[:, None], z, direction, ode.parameters)
        values, noise = (each.reshape(*fractions.shape, -1) for each in readings)
        is_open = _may_hide_feature(values, np.abs(noise), unit)
        is_open[..., is_table] = np.abs(np.diff(values[..., is_table], axis=1)) > 1
        cell, part = np.nonzero(is_open.any(axis=2))
        if not cell.size:
            break
        span, begin, width = span[cell], fractions[cell, part], width[cell] / PARTS_PER_SCAN
        found = found.concatenate(Locations(np.tile(span, 2), np.append(begin, begin + width)))
    span, fraction = np.unique([found.span, found.fraction.round(14)], axis=1)
    is_inside = (fraction > 0) & (fraction < 1)
    return Locations(span[is_inside].astype(int), fraction[is_inside])


def _may_hide_feature(values: Array, noise: Array, unit: Array) -> Array:
    """Return (scans, parts, arguments): where an argument may come to zero between two readings.

    `values` and their `noise` are (scans, parts + 1, arguments). An argument with a `unit` counts
    if it changes by more than that. One without counts only if it turns: where it just crosses
    zero, the integrator finds an event or a pole.
    """
    change = np.diff(values, axis=1)
    padded = np.pad(np.abs(change), ((0, 0), (1, 1), (0, 0)))
    swing = np.maximum(np.abs(change), np.maximum(padded[:, :-2], padded[:, 2:]))
    bend = np.pad(np.abs(np.diff(change, axis=1)), ((0, 0), (1, 1), (0, 0)), "edge")
    turns = np.abs(change) <= np.maximum(bend[:, :-1], bend[:, 1:])
    nearest = np.minimum(np.abs(values[:, :-1]), np.abs(values[:, 1:]))
    is_large = swing > unit + np.minimum(noise[:, :-1], noise[:, 1:])
    return (nearest < swing) & is_large & (turns | (unit > 0))


@lru_cache(maxsize=8)
def _arguments(functions: OdeFunctions) -> tuple[Batched, Array, Array]:
    """Return the arguments near whose zeros the rhs may have a feature, and the unit of each.

    The function takes (t, z, direction, parameters), and gives the arguments and their slopes in
    that direction. The last result marks those of tables. They count knots, any of which may be a
    feature.
    """
    rhs, q = functions.rhs_expression, functions.z[: functions.n]
    sharp = [switch.argument for switch in graph.find_switches(rhs, singular=True)]
    saturating = []
    if graph.operations_in(rhs) & _SATURATING:
        saturating = [node.dep(0) for node in graph.walk_nodes(rhs) if node.op() in _SATURATING]
    knot_numbers = [
        table.Table(call.knots, np.arange(len(call.knots)))(call.argument)
        for call in graph.find_table_calls(rhs)
    ]
    groups = [graph.select_dependent(group, q) for group in (sharp, saturating, knot_numbers)]
    values = ca.vertcat(ca.SX(0, 1), *groups[0], *groups[1], *groups[2])
    direction = ca.SX.sym("direction", functions.nz)
    inputs = [functions.t, functions.z, direction, functions.parameters]
    function = Batched(inputs, [values, ca.jtimes(values, functions.z, direction)])
    counts = [len(group) for group in groups]
    return function, np.repeat([0.0, 4.0, 1.0], counts), np.repeat([False, False, True], counts)
