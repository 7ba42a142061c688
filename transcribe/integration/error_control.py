"""Refine a mesh, span by span, until the motion and its derivatives are accurate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics import EPSILON, Array, finite_or_zero, generic_direction
from .collocation import radau_tableau
from .integrator import CollocationFlow, Integrator, Mesh
from .mesh import Locations, Pieces, Spans
from .ode import Ode
from .sensitivity import CollocationSolution

# Beyond this many nodes, or equations in one piece, more pieces cost less than more nodes.
MOST_NODES, MOST_EQUATIONS = 7, 250
# The most parts into which a piece is cut in one round.
MOST_PARTS = 4
# The error of the derivatives counts as that of a change of z by this share of its units. Without
# it a step at an equilibrium looks exact however long it is.
PROBE = 1e-2
# The collocation equations are solved to this share of the tolerance, and to the second at least.
SOLVED, SMOOTH = 1e-2, 1e-9
# A trajectory that cannot be followed over this share of its span has blown up or left the domain.
HOPELESS = 1e-6
# Before a piece that is lost, errors under this cannot be the cause.
HARMLESS = 1e-4
# Numbers that the sensitivities may take, and pieces that may be added, before refinement stops.
MOST_NUMBERS, MOST_NEW_PIECES = 2e8, 100_000
ROUNDS = 40
# An error under this that has not halved in three rounds is the rounding of the model's formulas.
NOISE = 1e-7


class Integration(NamedTuple):
    """A motion, and its error in units, summed over the spans. Infinite where a span is lost."""

    flow: CollocationFlow
    error: float


def integrate_to_tolerance(
    ode: Ode,
    spans: Spans,
    z: Array,
    unit: Array,
    tolerance: float,
    near: CollocationFlow | None = None,
    budget: float = np.inf,
) -> Integration:
    """The motion from z to `tolerance`, starting from the mesh of one `near` it on the same spans.

    `unit` (nz+1,) has the units of z and of the cost. Only the pieces that need it are cut: the
    worst first, with at most `budget` cuts for each span, but for those that find a lost motion.
    """
    flow = integrate_on_initial_mesh(ode, spans, z, unit, tolerance, near)
    totals: list[float] = []
    most = min(len(flow.pieces) + MOST_NEW_PIECES, MOST_NUMBERS / (MOST_NODES * ode.nz**2))
    while True:
        integrator = flow.integrator
        errors = _errors(flow, unit)
        totals.append(float(errors.sum()))
        stalled = len(totals) > 3 and totals[-4] / 2 < totals[-1] < NOISE
        exhausted = len(totals) == ROUNDS or len(flow.pieces) >= most
        if totals[-1] <= tolerance or stalled or exhausted:
            break
        spare = budget * len(z) - len(integrator.mesh.points.span)
        mesh = _refined(flow, errors, tolerance, spare)
        if mesh is integrator.mesh:
            break
        flow = replace(integrator, mesh=mesh).integrate(z, flow)
    flow.integrator = replace(
        integrator, mesh=integrator.mesh._replace(stiff=not flow.used_fixed_point)
    )
    return Integration(flow, totals[-1])


def integrate_on_initial_mesh(
    ode: Ode, spans: Spans, z: Array, unit: Array, tolerance: float, near: CollocationFlow | None
) -> CollocationFlow:
    """The motion with which `resolve` would begin, for a caller that will measure a later one."""
    precision = min(SOLVED * tolerance, SMOOTH) / len(z)
    mesh = near.integrator.mesh if near else _first_mesh(len(z), tolerance)
    return Integrator(ode, spans, mesh, unit[: ode.n], precision).integrate(z, near)


def _first_mesh(spans: int, tolerance: float) -> Mesh:
    """Enough nodes for a plant that moves by a few radians over the horizon."""
    order = np.log(tolerance) / np.log(min(1 / spans, 0.05))
    return Mesh(nodes=int(np.clip(np.ceil((order + 1) / 2), 2, MOST_NODES)))


def _errors(flow: CollocationFlow, unit: Array) -> Array:
    """(pieces,): the difference from one more node, in units. Infinite for the first piece of a
    span that is lost, and zero for those after it."""
    integrator, n, equations = flow.integrator, flow.n, flow.equations
    followed = np.isfinite(flow.piece_increments).all(axis=1)
    reached = flow.pieces.exclusive_scan(np.where(followed, 0.0, 1.0)) == 0
    errors = np.where(reached & ~followed, np.inf, 0.0)
    followed &= reached
    chosen = slice(None) if followed.all() else np.flatnonzero(followed)
    if not followed.any():
        return errors
    entering, finer_rule = (
        flow.entry_displacements[chosen],
        radau_tableau(integrator.mesh.nodes + 1),
    )
    finer = equations.restrict_to_pieces(chosen, entering, finer_rule)
    guess = flow.tableau.interpolation(finer_rule.nodes) @ (
        flow.displacements[chosen] - entering[:, None]
    )
    moved, _ = finer.solve(guess, integrator.nominal, integrator.precision, flow.used_fixed_point)
    other = CollocationSolution(finer, moved, integrator.nominal)

    probe = np.tile(PROBE * generic_direction(len(unit) - 1) * unit[:-1], (len(entering), 1))
    if flow.pieces.is_subdivided:
        probe[:, :n] += finite_or_zero(flow.entry_jacobian[chosen] @ probe[0])
    values, jacobian = flow.piece_increments[chosen], flow.piece_jacobian[chosen]
    change = (jacobian @ probe[..., None])[..., 0]
    misses = np.abs(other.increments - values)
    misses += np.abs(finite_or_zero((other.jacobian @ probe[..., None])[..., 0] - change))
    rounding = (
        np.abs(values) + (np.abs(finite_or_zero(jacobian)) @ np.abs(finer.z)[..., None])[..., 0]
    )
    if (
        integrator.ode.functions.signals.depends_on_time
    ):  # The rounding of t shows in a signal that is brief.
        begin = integrator.ode.evaluate_times(finer.pieces.begin, finer.z)
        length = integrator.ode.evaluate_times(finer.pieces.length, finer.z)
        rounding += np.abs(values) * finite_or_zero(np.abs(begin / length))[:, None] / 4
    # A trajectory that outgrows its units is measured by its own size.
    size = np.append(unit[:n], unit[-1]) + np.abs(values) + np.abs(finite_or_zero(change))
    relative = (np.maximum(misses - 16 * EPSILON * rounding, 0) / size).max(axis=1)
    errors[chosen] = np.where(np.isnan(relative), 1.0, relative)
    return errors


def _refined(flow: CollocationFlow, errors: Array, tolerance: float, spare: float) -> Mesh:
    """More nodes where most pieces fail, and otherwise cuts in those that do."""
    mesh, pieces = flow.integrator.mesh, flow.pieces
    allowed = np.full(len(pieces), tolerance / len(pieces))
    lost = np.isinf(errors)
    allowed[np.isin(pieces.span, pieces.span[lost])] = max(HARMLESS, tolerance)
    hopeless = lost & (pieces.end_fraction - pieces.begin_fraction < HOPELESS)
    failing = (errors > allowed) & ~np.isin(pieces.span, pieces.span[hopeless])
    if not failing.any():
        return mesh
    most_nodes = int(np.clip(MOST_EQUATIONS // flow.n, 4, MOST_NODES))
    # No more nodes than a plant that moves by a radian in each piece has use for.
    most_nodes = min(most_nodes, int(np.ceil(-np.log10(tolerance) / 2)) + 1)
    if mesh.nodes < most_nodes and np.mean(failing & ~lost) > 1 / 4:
        # Each node gains about as many digits as those before it.
        typical = min(float(np.quantile(errors[failing & ~lost], 0.8)), 0.1)
        needed = mesh.nodes * np.log(tolerance / len(pieces)) / np.log(typical)
        return mesh._replace(nodes=int(np.clip(round(needed), mesh.nodes + 1, most_nodes)))
    parts = np.ceil((2 * errors / allowed) ** (1 / (2 * mesh.nodes - 1)))
    parts = np.where(failing, np.clip(parts, 2, MOST_PARTS), 1).astype(int)
    worst = np.argsort(-errors, kind="stable")
    parts[worst[(np.cumsum(parts[worst] - 1) > spare) & ~lost[worst]]] = 1
    if (parts == 1).all():
        return mesh
    return Mesh(mesh.points.concatenate(_even_cuts(pieces, parts)), mesh.nodes)


def _even_cuts(pieces: Pieces, parts: Array) -> Locations:
    piece, index = np.nonzero(np.arange(1, MOST_PARTS) < parts[:, None])
    width = (pieces.end_fraction - pieces.begin_fraction)[piece]
    return Locations(
        pieces.span[piece], pieces.begin_fraction[piece] + width * (index + 1) / parts[piece]
    )
