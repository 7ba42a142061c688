"""Quick tests that no constraint is near its bound, which spare a solve the cost of slack ones."""

import math

import numpy as np

from ..integration.exact import Exact, exact, van_loan
from ..numerics import Array
from .components import PATH, SAMPLE
from .plant import Scale
from .stages import Expansion

# A constraint further than this many sizes from its bound is left out.
NEAR = 0.05
# Cells in which a peak is looked for: in each piece of the motion, and in each radian of a mode.
CELLS, CELLS_PER_RADIAN = 12, 4
# A linear plant that needs more cells than this in one interval is left to collocation.
MOST_CELLS = 200


def is_clear_at_samples(at: Expansion, scale: Scale) -> bool:
    """Whether all constraints are inequalities that are far from binding as each interval starts.

    It is only a hint: it says nothing of the instants between, nor of the final time.
    """
    plant = at.stages.plant
    if not len(plant.components):
        return True
    are_stated = np.isin(plant.components.kind, (PATH, SAMPLE)).all()
    if not are_stated or plant.equations.samples.equalities.any():
        return False
    values, _ = at.components_at_samples
    return bool((values < -NEAR * at.component_sizes(scale.z)).all())


def is_clear_between_samples(at: Expansion, scale: Scale, room: Array) -> bool:
    """Whether an exact motion keeps each affine h below `-room`. Of others it does not know."""
    plant = at.stages.plant
    if not isinstance(at.motion, Exact) or plant.components.may_be_narrow:
        return False
    times = at.stages.times(at.x)
    slopes = plant.slopes(times[:1], at.z[:1])[1][0, : plant.n, : plant.n]
    if not np.isfinite(slopes).all():
        return False
    radians = np.abs(np.linalg.eigvals(slopes)).max() * np.diff(times).max()
    cells = max(CELLS, math.ceil(CELLS_PER_RADIAN * radians))
    if cells > MOST_CELLS:
        return False

    widths = np.diff(times) / cells
    step = exact(plant.field, widths, at.z, scale.z, van_loan)
    z = np.tile(at.z, (cells + 1, 1, 1))
    for cell in range(cells):
        z[cell + 1, :, : plant.n] = z[cell, :, : plant.n] + step.again(z[cell]).increments[:, :-1]
    t = times[:-1] + np.outer(np.arange(cells + 1), widths)
    h, rates = plant.path_and_rate(t.ravel(), z.reshape(-1, plant.nz))
    # No peak in a cell is much above the tangents at its ends.
    highest = h + 2 * np.abs(rates) * np.tile(widths, cells + 1)[:, None]
    return bool((highest <= -room).all())
