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
from transcribe.integration.mesh import Spans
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


class ReferenceIntegrationError(Exception):
    """The reference integration fails on a trajectory that collocation could integrate."""


@dataclass(frozen=True, eq=False)
class ReferenceFlow:
    """A `Flow` with the reference integration's values, in place of an `overruled` one.

    `increments` is (K, n+1), and `jacobian` is (K, n+1, nz). The Jacobian is NaN where the
    variational equations could not be integrated.
    """

    increments: Array
    jacobian: Array
    overruled: Flow

    def hessian(self, weights: Array) -> Array:
        """Return NaN (K, nz, nz), so that no second-order claim rests on the overruled flow."""
        return np.full_like(self.overruled.hessian(weights), np.nan)

    def integrate_from(self, z: Array) -> Flow:
        """Return the flow from another z (K, nz), by the overruled method and unchecked."""
        return self.overruled.integrate_from(z)


def confirm_flow(ode: Ode, spans: Spans, z: Array, nominal: Array, flow: Flow) -> Flow:
    """Return `flow` itself if the reference integration agrees with it, or else a `ReferenceFlow`.

    `flow` starts each span from its row of z (K, nz). `nominal` (nz+1,) has the nominal values of
    z and of the cost. If the reference fails, a flow by the matrix exponential stands unconfirmed.
    Any other flow is then left to `_integrate_without_jacobian`, which may raise.
    """
    is_exact = isinstance(flow, ExactFlow)
    checked = spread_indices(len(z), CHECKED_EXACT_SPANS if is_exact else CHECKED_COLLOCATION_SPANS)
    if isinstance(flow, CollocationSolution):
        subdivided = flow.pieces.span[flow.pieces.index_in_span > 0]
        checked = np.union1d(checked, subdivided)
    direction = generic_direction(ode.nz) * nominal[:-1]
    checked_spans = Spans(spans.begin[checked], spans.end[checked])
    increments, derivatives = integrate_with_sensitivity(
        ode, checked_spans, z[checked], direction, nominal, REFERENCE_TOLERANCE
    )
    if not np.isfinite(increments).all():
        if is_exact:  # As on a plant that oscillates a million times in a span.
            return flow
        return _integrate_without_jacobian(ode, spans, z, nominal, flow)
    increment_nominal = np.append(nominal[: ode.n], nominal[-1])

    def mismatch(values: Array, reference: Array) -> float:
        """Return the worst column's scaled difference, extrapolated to a sum over all spans."""
        errors = np.abs(values - reference) / (increment_nominal + np.abs(reference))
        return errors.mean(axis=0).max() * len(z)

    if (
        mismatch(flow.increments[checked], increments) <= MAX_INCREMENT_MISMATCH
        and mismatch(flow.jacobian[checked] @ direction, derivatives) <= MAX_DERIVATIVE_MISMATCH
    ):
        return flow
    return _integrate_with_jacobian(ode, spans, z, nominal, flow)


def _integrate_with_jacobian(
    ode: Ode, spans: Spans, z: Array, nominal: Array, overruled: Flow
) -> ReferenceFlow:
    """Return the reference flow on all spans, with one integration for each column of its Jacobian.

    It replaces the `overruled` flow, and is NaN from any span on which the reference fails.
    `nominal` (nz+1,) has the nominal values of z and of the cost.
    """
    results = [
        integrate_with_sensitivity(ode, spans, z, direction, nominal, REFERENCE_TOLERANCE)
        for direction in np.diag(nominal[:-1])
    ]
    increments, _ = results[0]
    jacobian = np.stack([derivatives for _, derivatives in results], axis=2) / nominal[:-1]
    return ReferenceFlow(increments, jacobian, overruled)


def _integrate_without_jacobian(
    ode: Ode, spans: Spans, z: Array, nominal: Array, overruled: Flow
) -> ReferenceFlow:
    """Return the reference flow of the states and cost alone, on all spans, with a NaN Jacobian.

    This is the fallback after the integration with variational equations has failed. Raises
    `ReferenceIntegrationError` if this fails too, although the `overruled` flow's increments are
    finite. `nominal` (nz+1,) has the nominal values of z and of the cost.
    """
    no_direction = np.empty(0)
    increments, _ = integrate_with_sensitivity(
        ode, spans, z, no_direction, nominal, REFERENCE_TOLERANCE
    )
    if np.isfinite(overruled.increments).all() and not np.isfinite(increments).all():
        raise ReferenceIntegrationError
    return ReferenceFlow(increments, np.full_like(overruled.jacobian, np.nan), overruled)
