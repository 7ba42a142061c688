"""Check the flow against an independent reference integration.

Collocation and the matrix exponential also serve the direct method, so an error in them could pass
its own check. The state and its variational equations are therefore integrated again, by an
adaptive integrator of CasADi's. To keep that cheap, only some spans and one directional derivative
are compared. Where the two disagree, the checker believes the reference.

A span is one interval, integrated from its own z (the state and the held control), and a piece is
one collocation element of it. A flow has each span's increments of the n states and the cost, and
their Jacobian in z.
"""

from dataclasses import dataclass

import numpy as np

from transcribe.integration.adaptive import integrate_with_sensitivity
from transcribe.integration.exponential import ExactFlow
from transcribe.integration.mesh import NO_LOCATIONS, Locations, Spans
from transcribe.integration.ode import Ode
from transcribe.integration.sensitivity import CollocationSolution, Flow
from transcribe.numerics import Array, generic_direction, spread_indices

# The tolerance of the adaptive integrator, well under the differences that are looked for.
REFERENCE_TOLERANCE = 1e-10
# The two integrations agree if their scaled increments differ by at most this, over all spans.
MAX_INCREMENT_MISMATCH = 1e-8
# And their scaled directional derivatives by at most this.
MAX_DERIVATIVE_MISMATCH = 1e-7
# One formula gives the matrix exponential's flow on every span, so this many can vouch for it.
CHECKED_EXACT_SPANS = 3
# One collocation rule serves all spans of a single piece, so this many can vouch for those. Every
# span of several pieces is checked as well.
CHECKED_COLLOCATION_SPANS = 40


@dataclass(frozen=True, eq=False)
class ReferenceFlow:
    """A `Flow` with the reference integration's values, in place of an `overruled` one.

    `increments` is (K, n+1), and `jacobian` is (K, n+1, nz). The Jacobian is NaN where the
    variational equations could not be integrated.
    """

    increments: Array
    jacobian: Array
    overruled: Flow

    def hessian(self, weights: Array, on_entries: Array | None = None) -> Array:
        """Return the overruled flow's Hessian (K, nz, nz), which is only an estimate."""
        return self.overruled.hessian(weights)

    def integrate_from(self, z: Array) -> Flow:
        """Return the flow from another z (K, nz), by the overruled method and unchecked."""
        return self.overruled.integrate_from(z)


def confirm_flow(ode: Ode, spans: Spans, z: Array, sizes: Array, flow: Flow) -> Flow | None:
    """Return `flow` itself if the reference integration agrees with it, or else a `ReferenceFlow`.

    `flow` starts each span from its row of z (K, nz). `sizes` (nz+1,) are those of z and the cost.
    None means that the reference gives up on a span which `flow` integrates. The matrix exponential
    needs no steps, so its flow stands even then, as on a plant that turns a million times.
    """
    is_exact = isinstance(flow, ExactFlow)
    checked = spread_indices(len(z), CHECKED_EXACT_SPANS if is_exact else CHECKED_COLLOCATION_SPANS)
    stops = NO_LOCATIONS
    if isinstance(flow, CollocationSolution):
        is_later = flow.pieces.index_in_span > 0
        stops = Locations(flow.pieces.span[is_later], flow.pieces.begin_fraction[is_later])
        checked = np.union1d(checked, stops.span)

    def integrate(chosen: Array, direction: Array, stop: bool = True) -> tuple[Array, Array]:
        """Return the reference's increments on some spans, and their derivatives in `direction`.

        With `stop` it halts wherever `flow` does, so that it steps over no feature which that sees.
        """
        some = Spans(spans.begin[chosen], spans.end[chosen])
        own = Locations(np.searchsorted(chosen, stops.span), stops.fraction)
        arguments = z[chosen], direction, sizes, REFERENCE_TOLERANCE
        return integrate_with_sensitivity(ode, some, *arguments, own if stop else NO_LOCATIONS)

    direction = generic_direction(ode.nz) * sizes[:-1]
    own = flow.increments[checked], flow.jacobian[checked] @ direction
    for stop in (False, True) if len(stops.span) else (False,):
        increments, derivatives = integrate(checked, direction, stop)
        if _agree(own, (increments, derivatives), sizes, len(z)):
            return flow

    everywhere = np.arange(len(z))
    if not np.isfinite(increments).all():
        if is_exact:
            return flow
        increments, _ = integrate(everywhere, np.empty(0))  # Without the variational equations.
        # The reference is NaN from its first failure on, so only that span counts.
        failed = np.flatnonzero(~np.isfinite(increments).all(axis=1))[:1]
        if failed.size and np.isfinite(flow.increments[failed]).all():
            return None
        return ReferenceFlow(increments, np.full_like(flow.jacobian, np.nan), flow)
    columns = [integrate(everywhere, direction) for direction in np.diag(sizes[:-1])]
    jacobian = np.stack([derivatives for _, derivatives in columns], axis=2) / sizes[:-1]
    increments, _ = columns[0]
    return ReferenceFlow(increments, jacobian, flow) if np.isfinite(increments).all() else None


def flows_agree(flow: Flow, reference: Flow, sizes: Array) -> bool:
    """Return whether two flows over the same spans have the same increments and derivatives."""
    direction = generic_direction(len(sizes) - 1) * sizes[:-1]
    own = flow.increments, flow.jacobian @ direction
    other = reference.increments, reference.jacobian @ direction
    return _agree(own, other, sizes, len(flow.increments))


def _agree(own: tuple[Array, Array], other: tuple[Array, Array], sizes: Array, spans: int) -> bool:
    """Return whether two (increments, derivatives) agree, as a sample that stands for `spans`."""
    of_increments, of_derivatives = (spans * _mismatch(a, b, sizes) for a, b in zip(own, other))
    return of_increments <= MAX_INCREMENT_MISMATCH and of_derivatives <= MAX_DERIVATIVE_MISMATCH


def _mismatch(values: Array, reference: Array, sizes: Array) -> float:
    """Return the worst column's mean difference between two arrays (spans, n+1), in `sizes`."""
    column_sizes = np.append(sizes[: values.shape[1] - 1], sizes[-1])
    errors = np.abs(values - reference) / (column_sizes + np.abs(reference))
    return float(errors.mean(axis=0).max())
