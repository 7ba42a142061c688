"""The checker's second opinion on the motion.

Collocation and the matrix exponential also serve the direct method, so an error in them could hide
in its own judge. The state and its variational equations are therefore integrated again, by CasADi.
Where the two disagree, the checker believes CasADi.
"""

from dataclasses import dataclass

import numpy as np

from transcribe.integration.adaptive import probed
from transcribe.integration.exact import Exact
from transcribe.integration.field import Field
from transcribe.integration.motion import Motion, Nodes
from transcribe.integration.pieces import Spans
from transcribe.numerics import Array, skew_direction
from transcribe.numerics.sampling import spread

# The tolerance of the adaptive integrator.
TOLERANCE = 1e-10
# The two agree if their values, and their derivatives, differ by less than these in all, in units.
SAME_VALUES, SAME_DERIVATIVES = 1e-8, 1e-7
# One formula gives the exact motion on every span, so this many spans can vouch for it.
EXACT_SPANS = 3
# One rule serves all spans that are done in one step, so this many vouch for those. Each span that
# needed a cut answers for itself.
PLAIN_SPANS = 40


class Unconfirmed(Exception):
    """The adaptive integrator cannot follow a trajectory that collocation does."""


@dataclass(frozen=True, eq=False)
class Overruled:
    """A `Motion` with the witness's values and first derivatives."""

    increments: Array
    jacobian: Array
    doubted: Motion

    def hessian(self, weights: Array) -> Array:
        """Unknown, so that no second-order claim rests on an integration that was overruled."""
        return np.full_like(self.doubted.hessian(weights), np.nan)

    def again(self, z: Array) -> Motion:
        return self.doubted.again(z)


def witnessed(field: Field, spans: Spans, z: Array, unit: Array, motion: Motion) -> Motion:
    """`motion` if the witness confirms it, and else the witness's own. `unit` is (nz+1,)."""
    is_exact = isinstance(motion, Exact)
    some = spread(len(z), EXACT_SPANS if is_exact else PLAIN_SPANS)
    if isinstance(motion, Nodes):
        some = np.union1d(some, motion.pieces.span[motion.pieces.depth > 0])
    direction = skew_direction(field.nz) * unit[:-1]
    asked = Spans(spans.begin[some], spans.end[some])
    values, change = probed(field, asked, z[some], direction, unit, TOLERANCE)
    if not np.isfinite(values).all():
        if is_exact:  # As on a plant that oscillates a million times in a span.
            return motion
        # It may be only the derivatives that cannot be followed.
        values = probed(field, spans, z, np.empty(0), unit, TOLERANCE)[0]
        if np.isfinite(motion.increments).all() and not np.isfinite(values).all():
            raise Unconfirmed
        return Overruled(values, np.full_like(motion.jacobian, np.nan), motion)
    size = np.append(unit[: field.n], unit[-1])

    def agree(ours: Array, theirs: Array, allowed: float) -> bool:
        misses = np.abs(ours - theirs) / (size + np.abs(theirs))
        return bool(misses.mean(axis=0).max() * len(z) <= allowed)

    same_values = agree(motion.increments[some], values, SAME_VALUES)
    if same_values and agree(motion.jacobian[some] @ direction, change, SAME_DERIVATIVES):
        return motion
    columns = [probed(field, spans, z, step, unit, TOLERANCE) for step in np.diag(unit[:-1])]
    jacobian = np.stack([change for _, change in columns], axis=2) / unit[:-1]
    return Overruled(columns[0][0], jacobian, motion)
