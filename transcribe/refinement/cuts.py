"""Constraint points for SQP where a path constraint is nearly flat in time, as along its bound.

A tracking point follows a local maximum of the constraint h, and its row is a quadratic model of
that maximum's height. Where h is flat, the least step moves the maximum far, and the model is
useless. So such a maximum gets a *cut* instead: a point at a fixed instant, as in the method of
cutting planes. A cut stays for as long as it has a multiplier, which keeps the exchange from
cycling. As the steps shrink, the maxima are tracked again, and convergence becomes quadratic.
"""

from dataclasses import replace

import numpy as np

from ..numerics import Array
from ..staged.exchange import LOBATTO_FRACTIONS, exchange_points, with_points
from ..staged.model import Nominals
from ..staged.points import ConstraintPoints
from ..staged.problem import Evaluation

# A maximum that one step moves by more than this fraction of its interval is not tracked.
MAX_TRACKED_DRIFT = 0.3


def exchange_after_step(
    before: Evaluation, after: Evaluation, multipliers: Array, nominals: Nominals
) -> Evaluation:
    """`exchange_points` for `after`, with cuts where the step from `before` shows h to be flat.

    Both have the same points, and `multipliers` (points,) are theirs.
    """
    exchanged = exchange_points(after, nominals)
    new, old = exchanged.staged.points, before.staged.points
    if not (new.tracks.any() or old.is_interior.any()):
        return exchanged
    if not (len(new) and len(old)):
        return exchanged
    drifts = exchanged.at_points.drifts(after.z - before.z)
    is_flat = (drifts > MAX_TRACKED_DRIFT) & (new.side == 0)
    new = replace(new, fraction=exchanged.at_points.fraction, tracks=new.tracks & ~is_flat)

    # An earlier maximum with a multiplier stays put, unless its interval has a tracked one.
    old = replace(old, fraction=before.at_points.fraction).freeze()
    path_size = before.staged.model.constraints.path_size
    is_maximum = old.is_interior & ~old.tracks & np.isnan(old.time) & (old.constraint < path_size)
    is_maximum &= ~np.isin(old.fraction, LOBATTO_FRACTIONS)
    tracked = new[new.tracks]
    is_tracked = np.isin(old.stage + 1j * old.constraint, tracked.stage + 1j * tracked.constraint)
    cuts = old[is_maximum & (multipliers > 0) & ~is_tracked]
    if not (is_flat.any() or len(cuts)):
        return exchanged
    # A maximum that has come to rest would otherwise add one more copy of its row at every step.
    return with_points(exchanged, ConstraintPoints.concatenate(new, cuts).distinct(4), nominals)
