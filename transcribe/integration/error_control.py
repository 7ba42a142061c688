"""Refine a collocation mesh until the flow and its derivatives meet a tolerance.

A span is an interval of time with its own z: the n initial states, and then constants such as the
controls. Its pieces are the collocation elements. The flow gives the increments (the change in the
state, and the running cost) and their derivatives in z. Errors are divided by nominal values, the
typical magnitudes of z and of the cost.

The local error of a piece is estimated as its difference from a step with one more node, both in
the increments and in one directional derivative. The sum over all pieces must meet the tolerance.

The refinement is hp-adaptive. Where many pieces are too inaccurate, all get more nodes, which is
the cheaper way on a smooth solution. Otherwise only those pieces are split, so a boundary layer or
a single hard interval costs little. A mesh is never made coarser.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics import EPSILON, Array, finite_or_zero, generic_direction
from .collocation import radau_tableau
from .integrator import CollocationFlow, Integrator, Mesh
from .mesh import Locations, Pieces, Spans
from .ode import Ode
from .sensitivity import CollocationSolution

# The collocation equations are solved to this fraction of the tolerance, so that the error estimate
# sees the discretisation and not the iteration.
PRECISION_FRACTION = 1e-2
# However loose the tolerance, they are solved to this, so that the flow stays smooth in z.
MAX_COLLOCATION_PRECISION = 1e-9
# The error of the derivatives counts as that of a change in z by this fraction of its nominal
# values. Without it, a step at an equilibrium looks exact however long it is.
SENSITIVITY_ERROR_WEIGHT = 1e-2
# A state is its span's first value plus a displacement. Where those cancel, as in a steep decay,
# digits are lost. So no error is measured against less than this fraction of the displacement.
DISPLACEMENT_WEIGHT = 1e-4

# Beyond this many nodes, more pieces cost less than more nodes.
MAX_COLLOCATION_NODES = 7
# A piece's matrix is dense, so beyond 4 nodes it is limited to this many rows (nodes × states).
MAX_EQUATIONS_PER_PIECE = 250
# One round splits a piece into at most this many parts, since a large error predicts little.
MAX_PARTS_PER_SPLIT = 4
# A trajectory that cannot be followed over this fraction of its span has blown up or left the
# domain of the rhs, and that span is refined no further.
MIN_FAILED_PIECE_WIDTH = 1e-6
# In a span whose integration fails, a piece with an error under this is not blamed, and not split.
HARMLESS_PIECE_ERROR = 1e-4

# The rounds of refinement in one call, which bounds the time on a flow that never gets accurate.
MAX_MESH_ROUNDS = 40
# The pieces that one call may add, which bounds the time of each round.
MAX_NEW_PIECES = 100_000
# The numbers that the derivatives may take, at nz² for each node, which bounds the memory.
MAX_SENSITIVITY_ENTRIES = 2e8
# An error under this that has not halved in three rounds is the rounding of the model's formulas.
MAX_STALLED_ERROR = 1e-7


class Integration(NamedTuple):
    """A flow and its estimated error, which is scaled by nominal values and summed over the spans.

    The error is inf where the integration of any span failed.
    """

    flow: CollocationFlow
    error: float


def integrate_to_tolerance(
    ode: Ode,
    spans: Spans,
    z: Array,
    nominal: Array,
    tolerance: float,
    near: CollocationFlow | None = None,
    budget: float = np.inf,
) -> Integration:
    """Integrate from z (spans, nz), and refine the mesh until the error is within `tolerance`.

    Refinement also stops at the limits on its work, and where rounding stalls it. Nothing is
    raised, so the caller must look at the error that is returned.

    Args:
        nominal (nz+1,): the nominal values of z and of the cost, by which errors are scaled.
        near: a flow over the same spans, whose mesh and solution are the starting point.
        budget: the most mesh points for each span, on average. The worst pieces get them first.
            Pieces on which the integration fails are split regardless.
    """
    flow = integrate_on_initial_mesh(ode, spans, z, nominal, tolerance, near)
    pieces_in_memory = MAX_SENSITIVITY_ENTRIES / (MAX_COLLOCATION_NODES * ode.nz**2)
    max_pieces = min(len(flow.pieces) + MAX_NEW_PIECES, pieces_in_memory)
    totals: list[float] = []  # The error in each round.
    while True:
        integrator = flow.integrator
        errors = _estimate_errors(flow, nominal)
        totals.append(float(errors.sum()))
        stalled = len(totals) > 3 and totals[-4] / 2 < totals[-1] < MAX_STALLED_ERROR
        exhausted = len(totals) == MAX_MESH_ROUNDS or len(flow.pieces) >= max_pieces
        if totals[-1] <= tolerance or stalled or exhausted:
            break
        spare_points = budget * len(z) - len(integrator.mesh.points.span)
        mesh = _refine_mesh(flow, errors, tolerance, spare_points)
        if mesh is integrator.mesh:
            break
        flow = replace(integrator, mesh=mesh).integrate(z, flow)
    # Later integrations on this mesh skip fixed-point iteration if it failed here.
    mesh = integrator.mesh._replace(stiff=not flow.used_fixed_point)
    flow.integrator = replace(integrator, mesh=mesh)
    return Integration(flow, totals[-1])


def with_mesh_points(flow: CollocationFlow, points: Locations) -> CollocationFlow:
    """Return `flow`, integrated again with these further mesh points and no error control."""
    mesh = flow.integrator.mesh
    finer = mesh._replace(points=mesh.points.concatenate(points))
    return replace(flow.integrator, mesh=finer).integrate(flow.z, flow)


def with_nodes(flow: CollocationFlow, node_count: int) -> CollocationFlow:
    """Return `flow`, integrated again with at least this many nodes on every piece."""
    mesh = flow.integrator.mesh
    finer = mesh._replace(node_count=max(mesh.node_count, node_count))
    return replace(flow.integrator, mesh=finer).integrate(flow.z, flow)


def integrate_on_initial_mesh(
    ode: Ode, spans: Spans, z: Array, nominal: Array, tolerance: float, near: CollocationFlow | None
) -> CollocationFlow:
    """Integrate from z (spans, nz) on the mesh of `near`, or else on a guess at a sufficient one.

    This is the first step of `integrate_to_tolerance`, and has its arguments. The error is not
    estimated, which suits a caller that will only estimate it at a later z.
    """
    # The errors of the spans add up, so each gets an equal part.
    precision = min(PRECISION_FRACTION * tolerance, MAX_COLLOCATION_PRECISION) / len(z)
    mesh = near.integrator.mesh if near else _initial_mesh(len(z), tolerance)
    return Integrator(ode, spans, mesh, nominal[: ode.n], precision).integrate(z, near)


def _initial_mesh(span_count: int, tolerance: float) -> Mesh:
    """Return a first mesh: no span is split, and the number of nodes is a guess.

    The order 2s - 1 of s nodes is chosen so that h^order meets the `tolerance`, where h is one span
    as a fraction of the horizon, and at most 0.05. That suits a solution that oscillates by a few
    radians over the horizon.
    """
    order = np.log(tolerance) / np.log(min(1 / span_count, 0.05))
    return Mesh(node_count=int(np.clip(np.ceil((order + 1) / 2), 2, MAX_COLLOCATION_NODES)))


def _estimate_errors(flow: CollocationFlow, nominal: Array) -> Array:
    """Return the scaled local error (pieces,) of each piece.

    In a span whose integration fails, it is inf for the first piece that fails and zero after that.
    """
    is_finite = np.isfinite(flow.piece_increments).all(axis=1)
    earlier_failures = flow.pieces.exclusive_scan(np.where(is_finite, 0.0, 1.0))
    is_reached = earlier_failures == 0
    errors = np.where(is_reached & ~is_finite, np.inf, 0.0)
    is_integrated = is_finite & is_reached
    if is_integrated.any():
        chosen = slice(None) if is_integrated.all() else np.flatnonzero(is_integrated)
        errors[chosen] = _compare_with_higher_order(flow, chosen, nominal)
    return errors


def _compare_with_higher_order(
    flow: CollocationFlow, chosen: Array | slice, nominal: Array
) -> Array:
    """Return the local error of each `chosen` piece, against a step with one more node.

    The differences in the increments and in their response to a small change of z are added. What
    rounding explains is deducted, and the rest is divided by nominal value + |increment| +
    |response|. The error is the largest such ratio over the states and the cost. It is 1 where the
    step with more nodes fails.
    """
    n = flow.n
    finer = _integrate_with_extra_node(flow, chosen)
    increments = flow.piece_increments[chosen]
    jacobian = flow.piece_jacobian[chosen]

    # One change of the span's initial z, as it arrives at each piece.
    z_change = SENSITIVITY_ERROR_WEIGHT * generic_direction(len(nominal) - 1) * nominal[:-1]
    entry_change = np.tile(z_change, (len(increments), 1))
    if flow.pieces.is_subdivided:
        entry_change[:, :n] += finite_or_zero(flow.entry_jacobian[chosen] @ z_change)
    response = (jacobian @ entry_change[..., None])[..., 0]
    finer_response = (finer.jacobian @ entry_change[..., None])[..., 0]

    difference = np.abs(finer.increments - increments)
    difference += np.abs(finite_or_zero(finer_response - response))
    rounding = _estimate_rounding(finer, increments, jacobian)
    # A trajectory that outgrows its nominal values is measured against its own magnitude.
    increment_nominal = np.append(nominal[:n], nominal[-1])
    magnitude = increment_nominal + np.abs(increments) + np.abs(finite_or_zero(response))
    magnitude[:, :n] += DISPLACEMENT_WEIGHT * np.abs(flow.entry_displacements[chosen])
    errors = (np.maximum(difference - rounding, 0) / magnitude).max(axis=1)
    return np.where(np.isnan(errors), 1.0, errors)


def _integrate_with_extra_node(flow: CollocationFlow, chosen: Array | slice) -> CollocationSolution:
    """Integrate the `chosen` pieces again with one more node, each from where `flow` enters it."""
    integrator = flow.integrator
    tableau = radau_tableau(integrator.mesh.node_count + 1)
    entry = flow.entry_displacements[chosen]
    equations = flow.equations.restrict_to_pieces(chosen, entry, tableau)
    within = flow.displacements[chosen] - entry[:, None]
    guess = flow.tableau.interpolation_weights(tableau.nodes) @ within
    displacements, _ = equations.solve(
        guess, integrator.nominal, integrator.precision, try_fixed_point=flow.used_fixed_point
    )
    return CollocationSolution(equations, displacements, integrator.nominal)


def _estimate_rounding(steps: CollocationSolution, increments: Array, jacobian: Array) -> Array:
    """Return how much (pieces, n+1) rounding may change the `increments`, which no mesh can cure.

    It is 16 ε (|increments| + |jacobian| |z|). If the problem depends on time, it gains
    4 ε |increments| |t / length|, for a piece that begins at t. `steps` has each piece as a span of
    its own, and gives its z and its times.
    """
    ode, z = steps.equations.ode, steps.equations.z
    through_z = (np.abs(finite_or_zero(jacobian)) @ np.abs(z)[..., None])[..., 0]
    magnitude = np.abs(increments) + through_z
    if ode.functions.signals.depends_on_time:
        # The rounding of t matters in a brief input, whose pieces are far shorter than t itself.
        begin = ode.evaluate_times(steps.pieces.begin, z)
        length = ode.evaluate_times(steps.pieces.length, z)
        magnitude += np.abs(increments) * finite_or_zero(np.abs(begin / length))[:, None] / 4
    return 16 * EPSILON * magnitude


def _refine_mesh(
    flow: CollocationFlow, errors: Array, tolerance: float, spare_points: float
) -> Mesh:
    """Return a finer mesh for these `errors` (pieces,), or the flow's own if nothing can be done.

    Each piece is allowed an equal part of the `tolerance`. If over a quarter of them exceed that,
    all pieces get more nodes, up to `_max_useful_nodes`. Otherwise those that exceed it are split,
    the worst first, with at most `spare_points` new mesh points.

    An error of inf marks a failed integration. Such a piece is split regardless of `spare_points`,
    until it is under `MIN_FAILED_PIECE_WIDTH`. Its span is then left alone.
    """
    mesh, pieces = flow.integrator.mesh, flow.pieces
    failed = np.isinf(errors)
    allowed = np.full(len(pieces), tolerance / len(pieces))
    allowed[np.isin(pieces.span, pieces.span[failed])] = max(HARMLESS_PIECE_ERROR, tolerance)
    is_hopeless = failed & (pieces.widths < MIN_FAILED_PIECE_WIDTH)
    needs_refining = (errors > allowed) & ~np.isin(pieces.span, pieces.span[is_hopeless])
    if not needs_refining.any():
        return mesh

    is_inaccurate = needs_refining & ~failed
    max_nodes = _max_useful_nodes(flow.n, tolerance)
    if mesh.node_count < max_nodes and np.mean(is_inaccurate) > 1 / 4:
        # Each node gains about as many digits as those before it.
        typical_error = min(float(np.quantile(errors[is_inaccurate], 0.8)), 0.1)
        needed = mesh.node_count * np.log(tolerance / len(pieces)) / np.log(typical_error)
        return mesh._replace(node_count=int(np.clip(round(needed), mesh.node_count + 1, max_nodes)))

    # Splitting a piece into k parts divides its error by k^order. Aim at half of what is allowed.
    order = 2 * mesh.node_count - 1
    parts = np.ceil((2 * errors / allowed) ** (1 / order))
    parts = np.where(needs_refining, np.clip(parts, 2, MAX_PARTS_PER_SPLIT), 1).astype(int)
    worst_first = np.argsort(-errors, kind="stable")
    is_over_budget = np.cumsum(parts[worst_first] - 1) > spare_points
    parts[worst_first[is_over_budget & ~failed[worst_first]]] = 1
    if (parts == 1).all():
        return mesh
    # The new mesh is not marked stiff: on shorter pieces, fixed-point iteration may contract.
    return Mesh(mesh.points.concatenate(_subdivide_evenly(pieces, parts)), mesh.node_count)


def _max_useful_nodes(n: int, tolerance: float) -> int:
    """Return the number of nodes beyond which it is better to split pieces, for n states."""
    affordable = int(np.clip(MAX_EQUATIONS_PER_PIECE // n, 4, MAX_COLLOCATION_NODES))
    # A solution that oscillates by a radian in each piece gains about two digits from each node.
    sufficient = int(np.ceil(-np.log10(tolerance) / 2)) + 1
    return min(affordable, sufficient)


def _subdivide_evenly(pieces: Pieces, parts: Array) -> Locations:
    """Return the mesh points that split each piece into its number of equal `parts` (pieces,)."""
    piece, index = np.nonzero(np.arange(1, MAX_PARTS_PER_SPLIT) < parts[:, None])
    fraction = pieces.begin_fraction[piece] + pieces.widths[piece] * (index + 1) / parts[piece]
    return Locations(pieces.span[piece], fraction)
