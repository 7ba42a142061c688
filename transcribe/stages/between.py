"""States and costates between the sampling times."""

import numpy as np

from ..errors import SolveError
from ..integration.dense import costates_at, moved_until
from ..integration.error_control import resolve
from ..integration.pieces import Spans
from ..model.grid import Schedule
from ..numerics import Array
from .path import Path
from .plant import Plant
from .stages import Stages

# Relative to the size of each state: as accurate as the samples themselves.
ACCURACY = 1e-11


def between_samples(plant: Plant, path: Path, p0: float, k: Array, t: Array) -> Array:
    """q(t), or p(t) if the path has forces, (len(t), n), for times that lie in the intervals k."""
    if len(k) == 0:
        return np.empty((0, plant.n))
    needed, span = np.unique(k, return_inverse=True)
    stages = Stages(plant, Schedule.of_times(path.times))
    spans = Spans(stages.spans.begin[needed], stages.spans.end[needed])
    z = np.hstack([path.x[:-1], path.u])
    unit = np.abs(np.append(np.abs(z).max(axis=0), path.cost))
    unit = np.where(unit > 0, unit, 1.0)
    share = np.clip((t - path.times[k]) / np.diff(path.times)[k], 0, 1)
    with np.errstate(all="ignore"):
        motion = resolve(plant.field, spans, z[needed], unit, ACCURACY).motion
        if path.forces is None:
            result = path.x[k, : plant.n] + moved_until(motion, span, share)
        else:
            later = path.forces.costates[needed + 1, : plant.n]
            result = costates_at(
                motion, np.column_stack([later, np.full(len(later), p0)]), span, share
            )
    if not np.isfinite(result).all():
        raise SolveError("the dynamics cannot be integrated between the samples of this solution")
    return result
