"""The cause that the solver has found a local optimum, and there is a better one."""

from collections.abc import Iterator

import numpy as np

from transcribe.model.guess import resting_control
from transcribe.numerics import Array
from transcribe.stages.path import Path
from transcribe.stages.plant import Plant
from transcribe.stages.stages import Stages

from ..optimality.convexity import is_convex
from ..optimality.nearest import nearest_extremal
from ..shooting.newton import ROUGH, SOFTEST, Budget, rough_extremal
from ..shooting.solver import COARSE_INTERVALS, COLD_EVALUATIONS, cold_systems
from .case import EXPLAINED, Case

# The levels that are tried, in units from rest, as far as the bounds allow.
STRIDES = (0.0, 2.0, -2.0, 8.0, -8.0)


def another_optimum(case: Case) -> str | None:
    """The candidate is near its extremal, and shooting from elsewhere finds a cheaper one."""
    plant, extremal = case.plant, case.extremal
    if not extremal or case.error > EXPLAINED or is_convex(plant.equations):
        return None
    to_beat = extremal.path.cost - ROUGH * extremal.equations[0].scale.cost
    cheaper = [path for path in _rough_extremals(plant, extremal.path) if path.cost < to_beat]
    for seed in sorted(cheaper, key=lambda path: path.cost):
        better = nearest_extremal(plant, [extremal.stages.adopted(seed)])
        if better and better.path.cost < to_beat:
            sign = plant.equations.sign
            return (
                "another local optimum does better. The extremal near these controls has a cost "
                f"of {sign * extremal.path.cost:.10g}, and one elsewhere has "
                f"{sign * better.path.cost:.10g}. Try other guesses, as `run --starts 16` does."
            )
    return None


def _rough_extremals(plant: Plant, near: Path) -> Iterator[Path]:
    """On a coarse grid, from controls that stay at one level."""
    schedule = plant.equations.grid.unconfined(len(near.u))
    stages = Stages(plant, plant.coarsened(schedule, COARSE_INTERVALS))
    plain = stages.plain_path(near.times[-1])
    for level in _levels(plant):
        path = plant.path(plain.times, near.x[0, : plant.n], np.tile(level, (len(plain.u), 1)))
        x = stages.replay(path.x[0], path.u, plant.prior, ROUGH)
        if not np.isfinite(x).all():
            continue
        system, start = next(cold_systems(stages, path._replace(x=x)))
        start = system.with_fitted_forces(start)
        if found := rough_extremal(system, start, SOFTEST, Budget(COLD_EVALUATIONS)):
            yield system.path(found)


def _levels(plant: Plant) -> list[Array]:
    rest, (lower, upper) = resting_control(plant.equations), plant.equations.control_set.hull
    levels = [np.clip(rest + stride * plant.units.control, lower, upper) for stride in STRIDES]
    return list(np.unique(levels, axis=0))
