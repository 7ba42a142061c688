"""The first mesh of lifted collocation, and the states at its nodes from which IPOPT starts."""

import math

import numpy as np

from ..integration.collocation import CollocationEquations, radau_tableau
from ..integration.error_control import MAX_COLLOCATION_PRECISION
from ..integration.integrator import NO_EVENTS, CollocationFlow, Integrator, Mesh
from ..integration.mesh import Locations, Spans, split_spans
from ..refinement.nlp import Iterate
from ..staged.points import ConstraintPoints
from ..staged.problem import StagedProblem

# The nodes of each piece, and the fewest pieces over the horizon, before any error is known.
FIRST_NODE_COUNT = 3
MIN_FIRST_PIECES = 20


def first_flow(
    staged: StagedProblem, start: Iterate, waypoints: ConstraintPoints
) -> CollocationFlow:
    """A flow that joins the states of `start`, and need not solve its collocation equations.

    If the start has a flow of its own, this has that mesh and follows it. Otherwise the states lie
    on straight lines. A piece ends at each of the `waypoints`, and at each breakpoint unless free
    times may move the intervals.
    """
    model, x = staged.model, start.trajectory.x
    z = np.hstack([x[:-1], start.trajectory.u])
    known = start.known_evaluation.collocation_flow if start.known_evaluation else None
    mesh = known.integrator.mesh if known else _first_mesh(staged.intervals)
    points = mesh.points.concatenate(Locations(waypoints.stage, waypoints.fraction))
    mesh = mesh._replace(points=points.distinct(0.0))
    pieces = split_spans(model.ode, staged.spans, mesh.points, z, not model.has_time_state)
    equations = CollocationEquations(model.ode, pieces, radau_tableau(mesh.node_count), z)

    fractions = pieces.begin_fraction[:, None] + np.outer(pieces.widths, equations.tableau.nodes)
    changes = np.diff(x[:, : model.n], axis=0)
    displacements = fractions[..., None] * changes[pieces.span, None]
    if known:
        defects = changes - known.increments[:, :-1]
        bent = (
            known.predict_displacements(equations)
            + fractions[..., None] * defects[pieces.span, None]
        )
        displacements = np.where(np.isfinite(bent), bent, displacements)

    # A copy of the spans keeps a later integration from taking these pieces for its own.
    spans, nominal = Spans(*staged.spans), start.nominals.z[: model.n]
    integrator = Integrator(model.ode, spans, mesh, nominal, MAX_COLLOCATION_PRECISION)
    return CollocationFlow(integrator, equations, displacements, NO_EVENTS, used_fixed_point=False)


def _first_mesh(intervals: int) -> Mesh:
    """One piece in each interval, or several equal ones if the intervals are few."""
    parts = math.ceil(MIN_FIRST_PIECES / intervals)
    span, index = np.indices((intervals, parts - 1)).reshape(2, -1)
    return Mesh(Locations(span, (index + 1) / parts), FIRST_NODE_COUNT)
