"""Points from which the NLP is solved."""

import numpy as np

from ..direct.nlp import Iterate
from ..direct.passes import FINER_INTERVALS, ROUGH
from ..model.grid import Schedule
from ..model.guess import resting_control
from ..numerics import Array
from ..stages.path import Path
from ..stages.plant import Plant
from ..stages.stages import Stages

# States that a replay takes this many units from the guess have blown up.
RUNAWAY = 1e3
# How far, in units, a start is moved off a point where derivatives vanish or do not exist.
NUDGE = 0.1
# Levels of the controls among which one is chosen for each interval.
LEVELS = 32


class Starts:
    """Starts on the problem's grid, or on a coarser one where that is fine."""

    def __init__(self, plant: Plant, schedule: Schedule) -> None:
        self._plant, self._stages = plant, Stages(plant, plant.coarsened(schedule, FINER_INTERVALS))

    def plain(self, final_time: float | None = None) -> Iterate:
        """The problem's guess; elsewhere states on a line between the ends, controls at rest."""
        plant = self._plant
        return Iterate(self._stages.plain_path(final_time or plant.units.time), plant.prior)

    def followed(self, start: Iterate) -> Iterate:
        """`start` with the trajectory of its controls, unless that blows up."""
        path = self._stages.adopted(start.path)
        x = self._stages.replay(path.x[0], path.u, start.scale, ROUGH / 10)
        tame = np.abs(x - path.x[0]) < RUNAWAY * start.scale.z[: self._plant.nx]
        return Iterate(Path(path.times, x, path.u), start.scale) if tame.all() else start

    def nudged(self, states: bool) -> Iterate:
        """The plain start with its controls moved a little, and with `states` those too."""
        plant, path = self._plant, self.plain().path
        units, q = plant.units, path.x[:, : plant.n]
        controls = path.u[:, : plant.m] + NUDGE * units.control * np.cos(np.arange(plant.m))
        if states:
            q = q + NUDGE * units.state * np.cos(np.arange(plant.n))
        return Iterate(plant.path(path.times, q, controls), plant.prior)

    def steadied(self) -> Iterate:
        """The plain start with the controls that keep the states nearest to it."""
        plant, path = self._plant, self.plain().path
        levels = random_levels(plant, np.random.default_rng(0), LEVELS)
        rates = rates_at_levels(plant, path, levels)[..., : plant.n]
        wanted = np.diff(path.x[:, : plant.n], axis=0) / np.diff(path.times)[:, None]
        misses = np.sum(((rates - wanted) / plant.units.state) ** 2, axis=2)
        chosen = np.nan_to_num(misses, nan=np.inf).argmin(axis=0)
        return Iterate(plant.path(path.times, path.x[:, : plant.n], levels[chosen]), plant.prior)

    def drawn(self, seed: int, index: int) -> Iterate:
        """A random start, which depends on nothing but `seed` and `index`.

        Each control holds one to three levels, since optimal controls are far from white noise.
        """
        plant, random = self._plant, np.random.default_rng([seed, index])
        times, x, *_ = self.plain(plant.units.time * 3 ** random.uniform(-1, 1)).path
        if plant.free_sampling:
            times = times[-1] * np.append(0, np.cumsum(random.dirichlet(np.full(len(x) - 1, 2))))
        switches = np.sort(random.uniform(0, times[-1], index % 3))
        levels = random_levels(plant, random, len(switches) + 1)
        n, ends = plant.n, plant.equations.boundary
        first = x[0, :n] + plant.units.state * random.uniform(-1, 1, n)
        first = np.clip(first, ends.lower[:n], ends.upper[:n])
        q = x[:, :n] + np.outer(1 - times / times[-1], first - x[0, :n])
        path = plant.path(times, q, levels[np.searchsorted(switches, times[:-1])])
        return self.followed(Iterate(path, plant.prior))


def random_levels(plant: Plant, random: np.random.Generator, count: int) -> Array:
    """(count, m) points of Ω, some on its boundary, within a unit of rest where it is unbounded.

    Each control's range is covered evenly.
    """
    omega, unit = plant.equations.control_set, plant.units.control
    rest, (lower, upper) = resting_control(plant.equations), omega.hull
    lower = np.where(np.isfinite(lower), lower, rest - unit)
    upper = np.where(np.isfinite(upper), upper, rest + unit)
    strata = random.permuted(np.tile(np.arange(count)[:, None], len(unit)), axis=0)
    shares = (strata + random.uniform(size=strata.shape)) / count
    levels = lower + (upper - lower) * (1.2 * shares - 0.1)
    if not omega.rows:
        return np.clip(levels, omega.lower, omega.upper)
    return np.array([omega.nearest(level, unit) for level in levels])


def midpoints(path: Path) -> tuple[Array, Array]:
    """t (K,) and z (K, nz) halfway through each interval."""
    t, x = (path.times[1:] + path.times[:-1]) / 2, (path.x[1:] + path.x[:-1]) / 2
    return t, np.hstack([x, path.u])


def rates_at_levels(plant: Plant, path: Path, levels: Array) -> Array:
    """(levels, K, n+1): the rates halfway through each interval, with each level as its control."""
    t, z = midpoints(path)
    points = np.tile(z, (len(levels), 1, 1))
    points[..., plant.nx : plant.nx + plant.m] = levels[:, None]
    clock = plant.field.clock_at(np.tile(t, len(levels)))
    return plant.field.rates(points.reshape(-1, plant.nz), clock).reshape(len(levels), len(t), -1)
