"""The checker's second opinion on the motion.

Collocation and the matrix exponential also serve the direct method, so an error in them could hide
in its own judge. The state and its variational equations are therefore integrated again, by CasADi.
Where the two disagree, the checker believes CasADi.
"""

from dataclasses import dataclass

import numpy as np

from transcribe.integration.adaptive import integrate_with_sensitivity
from transcribe.integration.exponential import ExactFlow
from transcribe.integration.mesh import Spans
from transcribe.integration.ode import Ode
from transcribe.integration.sensitivity import CollocationSolution, Flow
from transcribe.numerics import Array, generic_direction, spread_indices

# The tolerance of the adaptive integrator.
TOLERANCE = 1e-10
# The two agree if their values, and their derivatives, differ by less than these in all, in units.
SAME_VALUES, SAME_DERIVATIVES = 1e-8, 1e-7
# One formula gives the exact motion on every span, so this many spans can vouch for it.
EXACT_SPANS = 3
# One rule serves all spans that are done in one step, so this many vouch for those. Each span that
# needed a cut answers for itself.
PLAIN_SPANS = 40


class ReferenceIntegrationError(Exception):
    """The adaptive integrator cannot follow a trajectory that collocation does."""


@dataclass(frozen=True, eq=False)
class ReferenceFlow:
    """A `Motion` with the witness's values and first derivatives."""

    increments: Array
    jacobian: Array
    doubted: Flow

    def hessian(self, weights: Array) -> Array:
        """Unknown, so that no second-order claim rests on an integration that was overruled."""
        return np.full_like(self.doubted.hessian(weights), np.nan)

    def integrate_from(self, z: Array) -> Flow:
        return self.doubted.integrate_from(z)


def confirm_flow(ode: Ode, spans: Spans, z: Array, unit: Array, flow: Flow) -> Flow:
    """`motion` if the witness confirms it, and else the witness's own. `unit` is (nz+1,)."""
    is_exact = isinstance(flow, ExactFlow)
    some = spread_indices(len(z), EXACT_SPANS if is_exact else PLAIN_SPANS)
    if isinstance(flow, CollocationSolution):
        some = np.union1d(some, flow.pieces.span[flow.pieces.index_in_span > 0])
    direction = generic_direction(ode.nz) * unit[:-1]
    asked = Spans(spans.begin[some], spans.end[some])
    values, change = integrate_with_sensitivity(ode, asked, z[some], direction, unit, TOLERANCE)
    if not np.isfinite(values).all():
        if is_exact:  # As on a plant that oscillates a million times in a span.
            return flow
        # It may be only the derivatives that cannot be followed.
        values = integrate_with_sensitivity(ode, spans, z, np.empty(0), unit, TOLERANCE)[0]
        if np.isfinite(flow.increments).all() and not np.isfinite(values).all():
            raise ReferenceIntegrationError
        return ReferenceFlow(values, np.full_like(flow.jacobian, np.nan), flow)
    size = np.append(unit[: ode.n], unit[-1])

    def agree(ours: Array, theirs: Array, allowed: float) -> bool:
        misses = np.abs(ours - theirs) / (size + np.abs(theirs))
        return bool(misses.mean(axis=0).max() * len(z) <= allowed)

    same_values = agree(flow.increments[some], values, SAME_VALUES)
    if same_values and agree(flow.jacobian[some] @ direction, change, SAME_DERIVATIVES):
        return flow
    columns = [
        integrate_with_sensitivity(ode, spans, z, step, unit, TOLERANCE)
        for step in np.diag(unit[:-1])
    ]
    jacobian = np.stack([change for _, change in columns], axis=2) / unit[:-1]
    return ReferenceFlow(columns[0][0], jacobian, flow)
